"""The backward and the forward rule of an edge whose g is kept on lattices.

Linear Gaussian observations stay Gaussian, and tilt the last step exactly. The lattices hold the rest. They get no
gradient: any fixed guide gives an unbiased estimate at every θ, and so an unbiased gradient.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.guides.lattice_steps import (
    VARIANCE_FACTOR,
    Cells,
    Nudge,
    choose_with_noise,
    fit_nudge,
    inverse_of,
    log_determinant,
)
from torchbffg.kernels.gaussians.steps import LinearStep, TrueStep
from torchbffg.kernels.interface import EdgeGuide, Engine, Move
from torchbffg.kernels.parameters import as_tensor
from torchbffg.messages import GaussianMessage
from torchbffg.messages.lattice import Frame, LatticeMessage, look_up, on_grid, unit_grid, with_bends
from torchbffg.messages.tilt import tilt
from torchbffg.support import _records
from torchbffg.support._linalg import LOG_2PI, dot, eye, mv, normal_log_density, psd_root

Seen = Callable[[Tensor, Tensor], Tensor | None]  # the log-density of what is seen at vertices, given their states
# The rounds of fitting at an edge's last step, which has no earlier fit to start from and meets the observation itself.
_LAST_ROUNDS = 3


class Resolution(NamedTuple):
    side: int  # the number of nodes, and of cells, along each axis
    cuts: int  # the number of subcells along each axis of a cell


class Steps(NamedTuple):
    """The true steps of some edges, as tables [edges, steps, ...]; or one of them."""

    linear: LinearStep
    true: TrueStep | None

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The scale has no more columns than the state has coordinates."""
        mean, scale = (self.linear.mean(x), None) if self.true is None else self.true.moments(x)
        scale = self.linear.scale if scale is None else scale
        return mean, psd_root(scale @ scale.mT, strict=False) if scale.shape[-1] > scale.shape[-2] else scale


class Ending(NamedTuple):
    """g at the edges' children, as its three factors, and the last step under it."""

    vertices: Tensor
    evidence: GaussianMessage | None  # from linear Gaussian observations
    seen: Seen | None  # from the other observations
    ahead: LatticeMessage  # from the edges below
    defence: float  # the share of last steps that follow the evidence alone, and so may leave the lattice
    cells: Cells | None = None

    def log_g(self, y: Tensor) -> Tensor:
        ahead, seen = self.ahead.evaluate(y, walled=True), self.seen and self.seen(self.vertices, y)
        return ahead if seen is None else ahead + seen

    def tilted(self, mean: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and the scale of a step given the evidence, and the log-density of that."""
        if (g := self.evidence) is None:
            return mean, scale, mean.new_zeros(())
        guide, away = tilt(g.F, g.H, scale, g.centred_pins), mean - g.centre
        return g.centre + guide.mean(away), guide.scale, g.c + guide.smoothed.at(away)


class _LastStep:
    """The last step of an edge from given starts. A wide step picks a lattice cell, and a narrow one is shifted."""

    def __init__(self, ending: Ending, mean: Tensor, scale: Tensor) -> None:
        self.mean, self.scale, self.log_evidence = ending.tilted(mean, scale)
        self.defence, self.cells, self.nudge = ending.defence, None, None
        with torch.no_grad():
            if ending.cells is not None and (wide := ending.cells.resolve(self.scale)).any():
                self.cells, self.wide = ending.cells, wide
                self.log_odds = ending.cells.log_odds(self.mean, self._wide_scale()).nan_to_num_(-1e30, -1e30, -1e30)
            if self.cells is None or not self.wide.all():
                self.nudge = fit_nudge(ending.log_g, self.mean, self.scale, Nudge.none(self.scale), _LAST_ROUNDS)

    def _wide_scale(self) -> Tensor:
        return torch.where(self.wide[..., None, None], self.scale, eye(self.scale.shape[-1], self.scale))

    def _either(self, by_cell: Tensor | None, by_nudge: Tensor | None, event: int = 0) -> Tensor:
        if by_cell is not None and by_nudge is not None:
            return torch.where(self.wide.reshape(self.wide.shape + (1,) * event), by_cell, by_nudge)
        either = by_nudge if by_cell is None else by_cell
        assert either is not None
        return either

    def log_pulled(self) -> Tensor:
        by_cell = None if self.cells is None else self.log_odds.logsumexp(-1)
        return self.log_evidence + self._either(by_cell, None if self.nudge is None else self.nudge[1])

    def draw(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The state, and its noise w if it was nudged."""
        unguided = torch.zeros_like(z[..., :1], dtype=torch.bool)
        if self.defence:
            index, z = choose_with_noise(as_tensor([1 - self.defence, self.defence], z, "shares").log(), z)
            unguided = index.unsqueeze(-1) == 1
        w = z if self.nudge is None else torch.where(unguided, z, self.nudge[0].noise(z))
        y, by_cell = self.mean + mv(self.scale, w), None
        if self.cells is not None:
            with torch.no_grad():
                by_cell = torch.where(unguided, y, self.cells.draw(self.log_odds, z.expand_as(y)))
        return self._either(by_cell, None if self.nudge is None else y, 1), w

    def log_ratio(self, y: Tensor, w: Tensor) -> Tensor:
        """The log of κ times the evidence, over the density of `draw`."""
        by_cell, by_nudge = None, None if self.nudge is None else self._defended(self.nudge[0].log_ratio(w))
        if self.cells is not None:
            scale = self._wide_scale()
            white = mv(inverse_of(scale), y - self.mean)
            true = -0.5 * (dot(white, white) + y.shape[-1] * LOG_2PI) - log_determinant(scale)
            ratio = true.detach() - self.cells.log_density(self.log_odds, y.detach())
            by_cell = self._defended(ratio) + (true - true.detach())
        return self.log_evidence + self._either(by_cell, by_nudge)

    def _defended(self, ratio: Tensor) -> Tensor:
        if not self.defence:
            return ratio
        return -torch.logaddexp(math.log1p(-self.defence) - ratio, ratio.new_full((), math.log(self.defence)))


class LatticeGuide(EdgeGuide):
    steps: Steps
    frames: Frame  # [edges, steps, 1, *batch, ...]: at the start of each step
    nudges: Tensor | None  # [edges, steps − 1, ...]: tables of the packed `Nudge` of each step but the last
    ending: Ending
    pulled: Tensor  # the table of κg, in the first frame
    keeps_points: bool

    def _walk(self, x: Tensor, z: Tensor | None, given: Move | None) -> tuple[Move, Tensor]:
        """Draw with the noise z, or follow a given move. The second result is the given move's true log-density."""
        count, points, terms, log_density = self.frames.centre.shape[1], [x], [], x.new_zeros(())
        tables = _records.by_step((self.steps, self.frames), count)
        twist = -LatticeMessage(tables[0][1], self.pulled).evaluate(x.detach())
        for number, (step, frame) in enumerate(tables):
            mean, scale = step.moments(x)
            inner, rank = number < count - 1, scale.shape[-1]
            if inner:
                assert self.nudges is not None
                nudge = Nudge.unpack(look_up(self.nudges[:, number], frame.unit(x.detach()).nan_to_num(0)))
            else:
                last = _LastStep(self.ending, mean, scale)
            if given is not None:
                x = given.points[:, number + 1] if inner and given.points is not None else given.state
                log_density = log_density + normal_log_density(x - mean, psd_root(scale @ scale.mT, strict=False))
                mean, scale = (mean, scale) if inner else (last.mean, last.scale)
                w = mv(torch.linalg.pinv(scale.detach().nan_to_num(0), rtol=1e-7), x - mean)
            elif inner:
                assert z is not None
                w = nudge.noise(z[..., number, :rank])
                x = mean + mv(scale, w)
            else:
                assert z is not None
                x, w = last.draw(z[..., number, :rank])
            if inner:
                points.append(x)
                terms.append((nudge, w))
        log_weight = last.log_ratio(x, w) + self.ending.ahead.evaluate(x.detach()) + twist
        if terms:
            nudge, w = _records.apply(lambda *each: torch.stack(each), *terms)
            log_weight = log_weight + nudge.log_ratio(w).sum(0)
        return Move(x, log_weight, torch.stack(points, 1) if self.keeps_points else None), log_density

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        return self._walk(x, noise.unflatten(-1, (self.frames.centre.shape[1], -1)), None)[0]

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        followed, log_density = self._walk(x, None, move)
        return log_density, followed.log_weight


def pull_on_lattice(steps: Steps, frames: Frame, ending: Ending, how: Resolution, keeps_points: bool) -> LatticeGuide:
    """Pull g back through the true steps, from the lattice after each one to the lattice before it."""
    count, size, like = frames.centre.shape[1], frames.centre.shape[-1], frames.centre
    nodes, nudges = unit_grid(how.side, size, like.dtype, like.device), list[Nudge]()
    with torch.no_grad():
        starts = frames.state(nodes.reshape(1, 1, len(nodes), *[1] * (like.dim() - 4), size))
        tables = _records.by_step((*steps.moments(starts), frames), count)
        mean, scale, frame = tables.pop()
        if count > 1 and ending.seen is None:  # g is then as smooth here as at any other step
            ending = ending._replace(defence=0.0)
        elif scale.shape[-1] == size:
            ending = ending._replace(cells=Cells.of(ending.log_g, ending.ahead.frame, how.side, how.cuts))
        pulled = LatticeMessage(frame, with_bends(_LastStep(ending, mean, scale).log_pulled(), size))
        nudge = Nudge.none(scale)
        for mean, scale, frame in reversed(tables):
            rounds = 1 if nudges else _LAST_ROUNDS  # each fit starts from that of the step after it
            nudge, values = fit_nudge(partial(pulled.evaluate, walled=True), mean, scale, nudge, rounds)
            pulled = LatticeMessage(frame, with_bends(values, size))
            nudges.append(nudge.no_narrower(1 / VARIANCE_FACTOR) if scale.shape[-1] == size else nudge)
    stacked = None
    if nudges:
        packed = _records.apply(lambda *each: torch.stack(each, 1), *nudges[::-1]).pack().float()
        stacked = on_grid(packed.flatten(0, 1), size).unflatten(0, packed.shape[:2])
    return LatticeGuide(steps, frames, stacked, ending, pulled.table, keeps_points)
