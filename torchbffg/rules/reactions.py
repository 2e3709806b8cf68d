"""Counting processes and reaction networks, simulated jump by jump under guided rates.

The guided rate is λ(x)·φ, where φ follows g(x + jump)/g(x) for a Gaussian g that is held constant over each step of
a grid. Between steps and jumps the rates are constant, so the simulation is exact, and the weight is the exact
likelihood ratio: the grid changes the variance and never the answer. φ is the ratio itself to first order, with
polynomial tails in place of Gaussian ones, which would make the weights heavy.

Where an exact observation fixes how often each reaction must fire, the Poisson guide takes over: a reaction with n
firings left has the rate n/(time left), and the path always arrives.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg._linalg import dot, mv, safe_log
from torchbffg.errors import NumericalError
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.tilt import Quadratic
from torchbffg.rules.finite_steps import as_uniform, invert
from torchbffg.rules.functions import UserFunction
from torchbffg.rules.gaussian_edges import GaussianAuxiliary, HasLinearFilter
from torchbffg.rules.grid import Grid
from torchbffg.rules.interface import EdgeAuxiliary, EdgeGuide, Edges, Engine, Fit, JumpRule, Move, Setting, Traits
from torchbffg.rules.jumps import real_jumps
from torchbffg.rules.linear_sde import Coefficients, LinearSde, exact_transition
from torchbffg.rules.parameters import batch_of

_PIN_VARIANCE = 1e-3  # of an exact count, in the guide only: small beside one jump, yet H stays finite
_LEAST_EVENTS = 0.05  # the guide expects at least so many of each reaction on an edge, or it would rule them out


class Network(NamedTuple):
    jumps: Tensor
    rates: UserFunction
    given: Coefficients | None  # the auxiliary, unless it is to be fitted
    grid: Grid
    events: int


class _Hazard(NamedTuple):
    """Guided rates are `steady + owed/(time left)`. One of the two is zero."""

    steady: Tensor
    owed: Tensor


class ReactionRule(JumpRule):
    """The points of a move are the states at the grid, then the time after each turn, then the state after each.

    A turn is a jump, or the crossing of a grid point.
    """

    def __init__(self, network: Network, setting: Setting) -> None:
        self.network, self.setting, self.steps = network, setting, network.grid.steps
        self.turns, given = self.steps + network.events, network.given
        batch_shape = batch_of(network.rates.batch_shape, given.batch_shape if given else ())
        self.traits = Traits(
            batch_shape,
            2 * self.turns,
            self.steps + 2 * self.turns,
            continuous=True,
            linearises=given is None,
            smooth=False,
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
        start, times, states = points[:, :1], points[:, self.steps : -self.turns, ..., :1], points[:, -self.turns :]
        return torch.cat([torch.zeros_like(times[:, :1]), times], 1), torch.cat([start, states], 1)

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
        return pulled, _ReactionGuide(self.rule, self.ends, self.covariates, message, starts)


class _ReactionGuide(EdgeGuide):
    rule: ReactionRule
    ends: Tensor
    covariates: Tensor | None
    message: GaussianMessage
    starts: Tensor  # the packed message at the start of each step

    @property
    def jumps(self) -> Tensor:
        return self.rule.network.jumps

    def _at_step(self, table: Tensor, step: Tensor) -> Tensor:
        """table [edges, steps, 1, *batch, n] at the steps [edges, turns, particles, *batch, 1]."""
        index = step.clamp_max(self.rule.steps - 1).expand(*step.shape[:-1], table.shape[-1])
        return table.expand(len(index), -1, *index.shape[2:]).gather(1, index)

    def _counter(self) -> tuple[Tensor, Tensor] | None:
        """Where the pins fix the number of each reaction, and the matrix that gives those numbers."""
        if self.message.pins is None:
            return None
        effect = (self.message.pins.matrix @ self.jumps.T).unsqueeze(1)
        return (torch.linalg.matrix_rank(effect) == len(self.jumps)).unsqueeze(-1), torch.linalg.pinv(effect)

    def _hazard(self, x: Tensor, rates: Tensor, step: Tensor, counter: tuple[Tensor, Tensor] | None) -> _Hazard:
        g = Quadratic.unpack(self._at_step(self.starts, step))
        slope = g.slope(x - self.message.centre.unsqueeze(1)) @ self.jumps.T
        gain = slope - 0.5 * ((self.jumps @ g.H) * self.jumps).sum(-1)
        steady = rates * torch.where(gain > 0, 1 + slope, 1 / (1 - gain))
        if counter is None or self.message.pins is None:
            return _Hazard(steady, torch.zeros_like(steady))
        matrix, value = self.message.pins.matrix.unsqueeze(1), self.message.pins.value.unsqueeze(1)
        owed = mv(counter[1], value - mv(matrix, x)).round().clamp_min(0) * (rates > 0)
        return _Hazard(steady * ~counter[0], owed * counter[0])

    @torch.no_grad()
    def _simulate(self, x: Tensor, noise: Tensor) -> Tensor:
        ends, counter = self.ends, self._counter()
        length, x = ends[:, -1:], x.unsqueeze(1)
        uniforms = as_uniform(noise).unsqueeze(1).unsqueeze(-1).unbind(-2)
        t, step = torch.zeros_like(x[..., :1]), torch.zeros_like(x[..., :1], dtype=torch.long)
        at_grid = x.repeat_interleave(self.rule.steps + 1, 1)
        times, states = [], []
        for turn in range(self.rule.turns):
            if turn % 8 == 0 and x.is_cpu and (step == self.rule.steps).all():
                break
            steady, owed = self._hazard(
                x, self.rule.network.rates(None, x, self.covariates).clamp_min(0), step, counter
            )
            wait, total, due = -uniforms[2 * turn].log(), steady.sum(-1, keepdim=True), owed.sum(-1, keepdim=True)
            arrival = torch.where(due > 0, length - (length - t) * (-wait / due).exp(), t + wait / total)
            end = self._at_step(ends, step)
            jumps = (arrival < end) & (step < self.rule.steps)
            x = x + jumps * self.jumps[invert(steady + owed, uniforms[2 * turn + 1]).long().squeeze(-1)]
            t, step = torch.where(jumps, arrival, end), (step + ~jumps).clamp_max(self.rule.steps)
            at_grid.scatter_(1, step.masked_fill(jumps, self.rule.steps).expand_as(x), x)
            times.append(t.expand_as(x))
            states.append(x)
        if (step < self.rule.steps).any():
            raise NumericalError(
                f"A path needs more than {self.rule.turns - self.rule.steps} jumps on one edge. "
                "Raise ReactionNetwork(events=...)."
            )
        spare = self.rule.turns - len(times)
        return torch.cat([at_grid[:, :-1], *times, *times[-1:] * spare, *states, *states[-1:] * spare], 1)

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor]:
        assert move.points is not None
        times, states = self.rule.events(move.points)
        before, change, elapsed = states[:, :-1], states.diff(dim=1), times.diff(dim=1)
        fired = (change.unsqueeze(-2) == self.jumps).all(-1)
        jumped = fired.any(-1, keepdim=True)
        rates = self.rule.network.rates(None, before, self.covariates)
        if not (rates >= 0).all():
            raise NumericalError("A reaction rate is negative or NaN at a state that the process reaches.")

        def log_density(at_jump: Tensor, integral: Tensor) -> Tensor:
            return (safe_log((at_jump * fired).sum(-1, keepdim=True).masked_fill(~jumped, 1)) - integral).sum((1, -1))

        true = log_density(rates, rates.sum(-1, keepdim=True) * elapsed)
        with torch.no_grad():
            step = (~jumped).cumsum(1) - (~jumped).long()
            steady, owed = self._hazard(before, rates, step, self._counter())
            left = (self.ends[:, -1:] - times).clamp_min(torch.finfo(times.dtype).tiny)
            integral = steady.sum(-1, keepdim=True) * elapsed + owed.sum(-1, keepdim=True) * (
                left[:, :-1].log() - left[:, 1:].log()
            )
            proposed = log_density(steady + owed / left[:, 1:], integral)
        message, end = self.message, states[:, -1]
        log_weight = (
            true - proposed + message.evaluate(end) - Quadratic.unpack(self.starts[:, 0]).at(x - message.centre)
        )
        if message.pins is not None:
            log_weight = log_weight.masked_fill((message.pins.gap(end).abs() > 1e-3).any(-1), -math.inf)
        return true, log_weight

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        points = self._simulate(x, noise)
        move, pins = Move(points[:, -1], None, points), self.message.pins
        log_weight = self.score(x, move)[1]
        if pins is not None:  # a path that missed has weight zero; restart it from the data, for the edges below
            move = move._replace(
                state=move.state + mv(torch.linalg.pinv(pins.matrix), pins.gap(move.state)).round().detach()
            )
        return move._replace(log_weight=log_weight)
