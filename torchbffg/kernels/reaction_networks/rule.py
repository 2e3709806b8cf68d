"""Counting processes and reaction networks, simulated jump by jump. `steps.py` has the guided rates."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler.random_numbers import derived_normals
from torchbffg.errors import NumericalError
from torchbffg.kernels.chains.uniformisation import real_jumps
from torchbffg.kernels.diffusions.linear_sde import Coefficients, LinearSde, exact_transition
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, HasLinearFilter
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import (
    EdgeAuxiliary,
    EdgeGuide,
    Edges,
    Engine,
    Family,
    Fit,
    JumpRule,
    Loop,
    Move,
    Setting,
    Traits,
)
from torchbffg.kernels.parameters import batch_of
from torchbffg.kernels.reaction_networks.steps import Firings, ReactionStep, hazard, log_densities, reaction_step
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.tilt import Pins, Quadratic
from torchbffg.support import _records
from torchbffg.support._linalg import dot, mv

_MOST_TURNS = 2**20  # on one edge: a process with more is taken to explode
CUT_SHORT = (
    "A path has more than {} jumps on one edge, and a value of a distribution has a fixed size. Use draw(), which has "
    "no such limit, or raise ReactionNetwork(events=...)."
)
_MOST_NOISE = 2**23  # numbers at a time
_PIN_VARIANCE = 1e-3  # of an exact count, in the guide only: small beside one jump, yet H stays finite
_LEAST_EVENTS = 0.05  # the guide expects at least so many of each reaction on an edge, or it would rule them out


class Network(NamedTuple):
    jumps: Tensor
    rates: UserFunction
    given: Coefficients | None  # the auxiliary, unless it is to be fitted
    grid: Grid
    events: int


class ReactionRule(JumpRule):
    """The points of a move are the states at the grid, then the time after each turn, then the state after each.

    A turn is a jump, or the crossing of a grid point. The noise and the points have room for so many `turns`. A path
    that needs more goes on with noise that is derived from its own, and its later turns are left out of the points.
    """

    def __init__(self, network: Network, setting: Setting) -> None:
        self.network, self.setting, self.steps = network, setting, network.grid.steps
        self.functions = [network.rates]
        self.turns, given = self.steps + network.events, network.given
        batch_shape = batch_of(network.rates.batch_shape, given.batch_shape if given else ())
        self.traits = Traits(
            batch_shape,
            2 * self.turns,
            self.steps + 2 * self.turns,
            continuous=True,
            linearises=given is None,
            smooth=False,
            work=setting.space.size**3,
            families=frozenset([Family.LINEAR_FILTER]),
            grid_points=self.steps,
        )

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        (jumps, function, given, grid, _), length = self.network, edges.length.unsqueeze(1)
        (h, _, marks), covariates = (
            grid.times(edges, self.steps),
            None if edges.covariates is None else edges.covariates.unsqueeze(1),
        )
        if given is not None:
            transitions = given.transitions(grid.starts(edges, self.steps), h, edges)
        else:
            x = (
                self.setting.typical.expand(*h.shape[:-1], -1)
                if fit.reference is None
                else fit.reference.along[:, : self.steps]
            )
            x = x.expand(*x.shape[:3], *batch_of(x.shape[3:-1], self.setting.swept(self.traits.batch_shape)), -1)
            with torch.no_grad():  # no path depends smoothly on the guide, so neither does the likelihood
                parts = x, *function.with_jacobian(None, x, covariates)
                x, rates, slopes = (part.mean(2, keepdim=True).nan_to_num(0, 0, 0) for part in parts)
                B, spread = jumps.T @ slopes, (rates.clamp_min(0) + _LEAST_EVENTS / length.clamp_min(1e-30)).sqrt()
                transitions = exact_transition(
                    [LinearSde(B, rates @ jumps - mv(B, x), jumps.T * spread.unsqueeze(-2))], h
                )
        return _ReactionAuxiliary(
            GaussianAuxiliary(transitions.as_step(), count=self.steps), self, length * marks[:, 1:], covariates
        )

    def events(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Times and states, the start included."""
        times, states = points[:, self.steps :].chunk(2, 1)
        return torch.cat([torch.zeros_like(times[:, :1]), times], 1)[..., :1], torch.cat([points[:, :1], states], 1)

    def is_whole(self, points: Tensor | None, edges: Edges) -> bool:
        """Whether the points hold every turn."""
        return points is not None and bool((self.events(points)[0][:, -1] >= edges.length).all())

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        return points[:, : self.steps], self.network.grid.times(edges, self.steps).marks[:, :-1].flatten(1)

    def history(self, x: Tensor, move: Move, edges: Edges) -> list[tuple[np.ndarray, Tensor, Tensor]]:
        assert move.points is not None
        times, states = (part.movedim(1, -1) for part in self.events(move.points))
        changed = (states.diff(dim=-1) != 0).any(-2, keepdim=True)
        times, states = real_jumps(times[..., 1:], states, changed, edges.length.unsqueeze(-1))
        return [(np.arange(len(x)), times.expand(*states.shape[:-1], -1), states)]


class _ReactionAuxiliary(HasLinearFilter):
    rule: ReactionRule
    ends: Tensor  # the time since the start of the edge at which each step ends
    covariates: Tensor | None

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        assert isinstance(message, GaussianMessage)
        soft, pins = message, message.centred_pins
        if pins is not None:
            terms = -0.5 * dot(pins.value, pins.value), mv(pins.matrix.mT, pins.value), pins.matrix.mT @ pins.matrix
            c, F, H = message.quadratic.plus(Quadratic(*(term / _PIN_VARIANCE for term in terms)))
            soft = GaussianMessage(
                c - 0.5 * math.log(2 * math.pi * _PIN_VARIANCE) * pins.active.sum(-1), F, H, message.centre
            )
        pulled, starts = self.filter.pull_to_starts(soft, engine)
        return pulled, ReactionGuide(self.rule, self.ends, self.covariates, message, starts)


class ReactionGuide(EdgeGuide):
    rule: ReactionRule
    ends: Tensor
    covariates: Tensor | None
    message: GaussianMessage
    starts: Tensor  # the packed message at the start of each step

    def _inputs(self) -> ReactionStep:
        """As tables with one step. No path depends smoothly on the guide, so they have no gradient."""
        (jumps, rates, *_), firings = self.rule.network, None
        centre, pins = _records.apply(lambda x: x.detach().unsqueeze(1), (self.message.centre, self.message.pins))
        if isinstance(pins, Pins):
            effect = pins.matrix @ jumps.T
            fixed = (torch.linalg.matrix_rank(effect) == len(jumps)).unsqueeze(-1).to(effect)
            firings = Firings(pins, fixed, torch.linalg.pinv(effect))
        grid = _records.concatenate_last([self.ends, self.starts]).detach().movedim(1, -2).unsqueeze(1)
        return ReactionStep(rates, self.covariates, jumps[(None,) * (grid.dim() - 2)], grid, centre, firings)

    def _simulate(self, x: Tensor, noise: Tensor, engine: Engine, turns_kept: float) -> Move:
        """Run until every path has arrived. The points hold the turns of those rounds that begin below `turns_kept`."""
        inputs, z, size = self._inputs(), torch.unflatten(noise, -1, (-1, 2)).movedim(-2, 1), x.shape[-1]
        carry = _records.concatenate_last([x, x.new_tensor([0, self.rule.steps])])
        log_ratio, kept, done, own = x.new_zeros(()), [], 0, z
        at_grid = x.detach().unsqueeze(1).expand(-1, self.rule.steps + 1, *noise.shape[1:-1], -1)
        while True:
            loop = Loop(reaction_step, inputs._replace(z=own), own.shape[1], size**3, ends_early=True)
            carry, (gained, invalid), before = engine.run(loop._replace(keep_carries=turns_kept > 0), carry)
            _require_rates(invalid == 0)
            if before is not None:
                after = torch.cat([before[:, 1:], carry.unsqueeze(1)], 1).detach()
                place = torch.where(
                    after[..., -1:] < before[..., -1:], self.rule.steps - after[..., -1:], self.rule.steps
                )
                at_grid = at_grid.scatter(1, place.long().expand_as(after[..., :size]), after[..., :size])
                kept += [after] if done < turns_kept else []
            log_ratio, done = log_ratio + gained.squeeze(1), done + own.shape[1]
            if not carry[..., -1].any():
                break
            if done > _MOST_TURNS:
                raise NumericalError(f"A path has made {done:,} jumps on one edge. The process may be exploding.")
            own = derived_normals(z[:, 0], done, max(min(done, _MOST_NOISE // carry.numel()), z.shape[1]))
        end, points = carry[..., :size].detach(), None
        if kept:
            states, times, _ = torch.cat(kept, 1).split([size, 1, 1], -1)
            points = torch.cat([at_grid[:, :-1], times.expand_as(states), states], 1)
        return Move(end, self._weight(x, end, log_ratio), points)

    def _weight(self, x: Tensor, end: Tensor, log_ratio: Tensor) -> Tensor:
        g = self.message
        log_weight = log_ratio + g.evaluate(end) - Quadratic.unpack(self.starts[:, 0]).at(x - g.centre)
        return (
            log_weight if g.pins is None else log_weight.masked_fill((g.pins.gap(end).abs() > 1e-3).any(-1), -math.inf)
        )

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor]:
        assert move.points is not None
        (times, states), inputs = self.rule.events(move.points), self._inputs()
        if (times[:, -1] < self.ends[:, -1]).any():
            raise NumericalError(CUT_SHORT.format(self.rule.network.events))
        change = states.diff(dim=1)
        crossed = (change == 0).all(-1, keepdim=True).long()
        now = hazard(states[:, :-1], self.rule.steps - (crossed.cumsum(1) - crossed), inputs)
        _require_rates(now.rates >= 0)
        true, guided = (terms.sum(1) for terms in log_densities(now, times[:, :-1], times[:, 1:], change, inputs))
        return true, self._weight(x, states[:, -1], true - guided)

    def draw(self, x: Tensor, noise: Tensor, engine: Engine, turns_kept: float = 1) -> Move:
        move, pins = self._simulate(x, noise, engine, turns_kept), self.message.pins
        if pins is None:
            return move
        # A path that missed has weight zero. It starts again from the data, for the edges below.
        return move._replace(
            state=move.state + mv(torch.linalg.pinv(pins.matrix), pins.gap(move.state)).round().detach()
        )

    def advance(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        return self.draw(x, noise, engine, turns_kept=0)


def _require_rates(valid: Tensor) -> None:
    if not valid.all():
        raise NumericalError("A reaction rate is negative or NaN at a state that the process reaches.")
