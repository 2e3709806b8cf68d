"""Counting processes and reaction networks, simulated jump by jump. `steps.py` has the guided rates."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler.random_numbers import derived_normals
from torchbffg.compiler.scalar import Unsupported
from torchbffg.errors import NumericalError
from torchbffg.kernels.chains.uniformisation import real_jumps
from torchbffg.kernels.diffusions.linear_sde import Coefficients, LinearSde, exact_transition
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, HasLinearFilter
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import (
    MOST_STEPS,
    EdgeAuxiliary,
    EdgeGuide,
    Engine,
    Family,
    Fit,
    JumpRule,
    Loop,
    LoopCall,
    LoopResult,
    Move,
    Traits,
)
from torchbffg.kernels.parameters import batch_of
from torchbffg.kernels.reaction_networks.steps import Firings, ReactionStep, hazard, log_densities, reaction_step
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.tilt import Pins, Quadratic
from torchbffg.support import _records
from torchbffg.support._linalg import dot, mv
from torchbffg.support._memory import MOST_NUMBERS

CUT_SHORT = (
    "A path has more than {} jumps on one edge, and a value of a distribution has a fixed size. Use draw(), which has "
    "no such limit, or raise ReactionNetwork(events=...)."
)
_PIN_VARIANCE = 1e-3  # the guide's variance for an exact count: small beside one jump, yet H stays finite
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
    A sweep of the whole graph leaves out all turns. They are drawn again from the noise if they are wanted.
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
            families=frozenset([Family.REACTIONS]),
            grid_points=self.steps,
        )

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        (jumps, function, given, grid, _), length = self.network, edges.length.unsqueeze(1)
        (h, _, marks) = grid.times(edges, self.steps)
        covariates = None if edges.covariates is None else edges.covariates.unsqueeze(1)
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
        linear = GaussianAuxiliary(transitions.as_step(), count=self.steps)
        return _ReactionAuxiliary(linear, self, length * marks[:, 1:], covariates, fit.guided)

    def events(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Times and states, the start included."""
        times, states = points[:, self.steps :].chunk(2, 1)
        return torch.cat([torch.zeros_like(times[:, :1]), times], 1)[..., :1], torch.cat([points[:, :1], states], 1)

    def is_whole(self, points: Tensor | None, edges: Edges) -> bool:
        """Whether the points hold every turn."""
        return (
            points is not None
            and points.shape[1] > self.steps
            and bool((self.events(points)[0][:, -1] >= edges.length).all())
        )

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
    guided: bool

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
        return pulled, ReactionGuide(self.rule, self.ends, self.covariates, message, starts, self.guided)


class ReactionGuide(EdgeGuide):
    rule: ReactionRule
    ends: Tensor
    covariates: Tensor | None
    message: GaussianMessage
    starts: Tensor  # the packed message at the start of each step
    guided: bool

    def _inputs(self) -> ReactionStep:
        """The inputs of `reaction_step`. No path depends smoothly on the guide, so they have no gradient."""
        (jumps, rates, *_), firings = self.rule.network, None
        centre, pins = _records.apply(lambda x: x.detach().unsqueeze(1), (self.message.centre, self.message.pins))
        if isinstance(pins, Pins):
            effect = pins.matrix @ jumps.T
            fixed = (torch.linalg.matrix_rank(effect) == len(jumps)).unsqueeze(-1).to(effect)
            firings = Firings(pins, fixed, torch.linalg.pinv(effect))
        grid = _records.concatenate_last([self.ends, self.starts]) if self.guided else self.ends
        grid, weighs = grid.detach().movedim(1, -2).unsqueeze(1), self.guided or torch.is_grad_enabled()
        jumps = jumps[(None,) * (grid.dim() - 2)]
        return ReactionStep(rates, self.covariates, jumps, grid, centre, firings, weighs=weighs)

    def _loop(self, z: Tensor, **options: Any) -> Loop[ReactionStep]:
        inputs = self._inputs()._replace(z=z, **options)
        return Loop(reaction_step, inputs, z.shape[1], inputs.jumps.shape[-1] ** 3, at_noise=("z",), ends_early=True)

    def advance_call(self, x: Tensor, noise: Tensor) -> LoopCall[Move]:
        return self.draw_call(x, noise, keeps_grid=False)

    def draw_call(self, x: Tensor, noise: Tensor, keeps_grid: bool = True) -> LoopCall[Move]:
        if self.message.pins is not None:
            raise Unsupported("a reaction network is seen exactly")
        ending = _records.apply(lambda table: table.unsqueeze(1), self.message) if self.guided else None
        loop = self._loop(_in_pairs(noise), ending=ending, keeps_grid=keeps_grid)._replace(scratch=3)

        def as_move(ran: LoopResult) -> Move:
            _require_rates(ran.outputs[0] == ran.outputs[0])
            points = ran.outputs[1].squeeze(1).movedim(-2, 1) if keeps_grid else None
            return Move(ran.carry, ran.outputs[0].squeeze(1), points)

        return LoopCall(loop, x, as_move)

    def _simulate(self, x: Tensor, noise: Tensor, engine: Engine, turns_kept: float) -> Move:
        """Simulate in rounds until every path has arrived. Rounds that begin below `turns_kept` keep their jumps."""
        z, size, carry = _in_pairs(noise), x.shape[-1], torch.nn.functional.pad(x, (0, 3))
        sums, kept, done, own = list[Tensor](), list[Tensor](), 0, z
        while not (done and carry[..., -1].all()):
            if done > MOST_STEPS:
                raise NumericalError(f"A path has made {done:,} jumps on one edge. The process may be exploding.")
            own = (
                derived_normals(z[:, 0], done, max(min(done, MOST_NUMBERS // carry.numel()), z.shape[1])) if done else z
            )
            loop = self._loop(own, keeps_grid=turns_kept > 0)._replace(keep_carries=done < turns_kept)
            carry, outputs, before = engine.run(loop, carry)
            _require_rates(outputs[0] == outputs[0])
            sums, done = [a + b for a, b in zip(sums, outputs)] if done else list(outputs), done + own.shape[1]
            kept += [] if before is None else [before[:, 1:], carry.unsqueeze(1)]
        end, points = carry[..., :size].detach(), None
        if kept:
            states, times, _ = torch.cat(kept, 1).split([size, 1, 2], -1)
            points = torch.cat([sums[1].squeeze(1).movedim(-2, 1), times.expand_as(states), states], 1).detach()
        return Move(end, self._weight(x, end, sums[0].squeeze(1)), points)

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
        now = hazard(states[:, :-1], (crossed.cumsum(1) - crossed).to(states), inputs)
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


def _in_pairs(noise: Tensor) -> Tensor:
    """Reshape noise to [rows, turns, ..., 2]: one pair for each jump or crossing of the grid."""
    return torch.unflatten(noise, -1, (-1, 2)).movedim(-2, 1)


def _require_rates(valid: Tensor) -> None:
    if not valid.all():
        raise NumericalError("A reaction rate is negative or NaN at a state that the process reaches, or it explodes.")
