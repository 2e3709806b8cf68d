"""Counting processes and reaction networks, simulated jump by jump under guided rates.

The guided rate is λ(x)·φ, where φ follows g(x + jump)/g(x) for a Gaussian g that is held constant over each step of
a grid. Between steps and jumps the rates are constant, so the simulation is exact, and the weight is the exact
likelihood ratio: the grid changes the variance and never the answer. φ is the ratio itself to first order, with
polynomial tails in place of Gaussian ones, which would make the weights heavy.

Where an exact observation fixes how often each reaction must fire, the Poisson guide takes over: a reaction with n
firings left has the rate n/(time left), and the path always arrives.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg._linalg import dot, mv, safe_log
from torchbffg.errors import NumericalError
from torchbffg.kernels.base import Kernel, as_tensor, batch_of, require, require_real
from torchbffg.kernels.chain import GaussianChain
from torchbffg.kernels.finite import as_uniform, invert
from torchbffg.kernels.functions import UserFunction
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.jump import real_jumps
from torchbffg.kernels.linear_diffusion import Coefficients, LinearDiffusion, as_plan, exact_transition
from torchbffg.kernels.rule import Context, Edges, Move, Reference, Rule, Site
from torchbffg.messages import GaussianMessage
from torchbffg.messages.tilt import Quadratic

_PIN_VARIANCE = 1e-3  # of an exact count, in the guide only
_LEAST_EVENTS = 0.05  # the guide expects at least so many of each reaction on an edge


class ReactionNetwork(Kernel):
    """Counts that jump by `jumps[r]` at the rate `rates(x)[r]`, for the length of the edge.

    `ReactionNetwork([[1]], rate)` is a Poisson process. The root must be a fixed vector of counts.

    Args:
        jumps: [reactions, d] integers.
        rates: x [..., d] ↦ [..., reactions], or constant rates [..., reactions].
        auxiliary: a LinearDiffusion; if left out, the linear noise approximation is fitted automatically.
        steps: how often the guide is updated along an edge.
        events: room for jumps on one edge. A path that needs more is an error, never cut short.
    """

    def __init__(
        self, jumps: Any, rates: Any, *, auxiliary: LinearDiffusion | None = None, steps: int = 16, events: int = 128
    ) -> None:
        super().__init__()
        require(
            isinstance(auxiliary, LinearDiffusion | None), "The auxiliary of ReactionNetwork must be a LinearDiffusion."
        )
        require(isinstance(events, int) and events > 0, f"events must be a positive integer, not {events!r}.")
        self.hold(jumps=jumps, rates=rates, auxiliary=auxiliary, grid=Grid(steps, None, "refined"), events=events)

    def _rule(self, site: Site) -> Rule:
        require_real(site, "ReactionNetwork")
        return _Reactions(self, site)


class _Hazard(NamedTuple):
    """Guided rates are `steady + owed/(time left)`. One of the two is zero."""

    steady: Tensor
    owed: Tensor


class _Reactions(Rule):
    """The points of a move are the states at the grid, then the time after each turn, then the state after each.

    A turn is a jump, or the crossing of a grid point.
    """

    continuous, smooth, unfused = True, False, "a ReactionNetwork has no fused rules"

    def __init__(self, kernel: ReactionNetwork, site: Site) -> None:
        self.jumps = jumps = as_tensor(kernel.jumps, site.anchor, "jumps")
        require(
            jumps.dim() == 2 and jumps.shape[1] == site.space.size,
            f"jumps must have shape [reactions, {site.space.size}], not {list(jumps.shape)}.",
        )
        require(
            bool((jumps == jumps.round()).all() and jumps.any(1).all()),
            "Each row of jumps must be whole numbers, not all zero.",
        )
        rates = kernel.rates
        if not callable(rates):
            constant = torch.atleast_1d(as_tensor(rates, site.anchor, "rates"))
            rates = lambda x: constant + 0 * x[..., :1]  # noqa: E731
        self.rates = UserFunction(rates, "rates", site, covariates=0, timed=False).expect(len(jumps))
        self.auxiliary = None if kernel.auxiliary is None else Coefficients(kernel.auxiliary, site)
        self.linearises, self.grid, self.steps = self.auxiliary is None, kernel.grid, kernel.grid.steps
        self.batch_shape = batch_of(self.rates.batch_shape, self.auxiliary.batch_shape if self.auxiliary else ())
        self.turns = self.steps + kernel.events
        self.points, self.noise_size = self.steps + 2 * self.turns, 2 * self.turns
        self.filter = GaussianChain(site, {}, self.batch_shape, site.space.size)
        self.filter.points = self.steps

    def prepare(self, edges: Edges, reference: Reference | None) -> dict[str, Tensor]:
        h, length = self.grid.widths(edges, self.steps), edges.length.unsqueeze(1)
        own = self.filter._own_tables(edges)
        if self.auxiliary is not None:
            transitions = self.auxiliary.transitions(self.grid.starts(edges, self.steps), h, edges)
        else:
            x = (
                self.filter.site.anchor.expand(*h.shape[:-1], -1)
                if reference is None
                else reference.along[:, : self.steps]
            )
            with torch.no_grad():  # no path depends smoothly on the guide, so neither does the likelihood
                rates, slopes = self.rates.with_jacobian(
                    None,
                    x.expand(*x.shape[:3], *batch_of(x.shape[3:-1], self.filter.site.swept(self.batch_shape)), -1),
                    own.get("covariates"),
                )
                x, rates, slopes = (part.mean(2, keepdim=True).nan_to_num(0, 0, 0) for part in (x, rates, slopes))
                B = self.jumps.T @ slopes
                spread = (rates.clamp_min(0) + _LEAST_EVENTS / length.clamp_min(1e-30)).sqrt()
                transitions = exact_transition(
                    [(B, rates @ self.jumps - mv(B, x), self.jumps.T * spread.unsqueeze(-2))], h
                )
        return as_plan(transitions) | own | {"ends": length * self.grid.marks(edges, self.steps)[:, 1:]}

    def pull(self, message: GaussianMessage, plan: dict[str, Tensor]) -> tuple[GaussianMessage, Tensor]:
        """The memo holds the message at the start of each step."""
        pins = message.centred_pins
        if pins is not None:
            soft = Quadratic(
                -0.5 * dot(pins.value, pins.value), mv(pins.matrix.mT, pins.value), pins.matrix.mT @ pins.matrix
            )
            height = -0.5 * math.log(2 * math.pi * _PIN_VARIANCE) * pins.active.sum(-1)
            c, F, H = message.quadratic.plus(Quadratic(*(term / _PIN_VARIANCE for term in soft)))
            message = GaussianMessage(c + height, F, H, message.centre)
        return self.filter.pull_to_starts(message, plan)

    def variance(self, plan: dict[str, Tensor]) -> Tensor:
        return self.filter.variance(plan)

    def _at_step(self, table: Tensor, step: Tensor) -> Tensor:
        """table [edges, steps, 1, *batch, n] at the steps [edges, turns, particles, *batch, 1]."""
        index = step.clamp_max(self.steps - 1).expand(*step.shape[:-1], table.shape[-1])
        return table.expand(len(index), -1, *index.shape[2:]).gather(1, index)

    def _counter(self, message: GaussianMessage) -> tuple[Tensor, Tensor] | None:
        """Where the pins fix the number of each reaction, and the matrix that gives those numbers."""
        if message.pins is None:
            return None
        effect = (message.pins.matrix @ self.jumps.T).unsqueeze(1)
        return (torch.linalg.matrix_rank(effect) == len(self.jumps)).unsqueeze(-1), torch.linalg.pinv(effect)

    def _hazard(self, x: Tensor, rates: Tensor, step: Tensor, context: Context, counter: Any) -> _Hazard:
        g = Quadratic.unpack(self._at_step(context.memo, step))
        slope = g.slope(x - context.message.centre.unsqueeze(1)) @ self.jumps.T
        gain = slope - 0.5 * ((self.jumps @ g.H) * self.jumps).sum(-1)
        steady = rates * torch.where(gain > 0, 1 + slope, 1 / (1 - gain))
        if counter is None:
            return _Hazard(steady, torch.zeros_like(steady))
        matrix, value = (part.unsqueeze(1) for part in context.message.pins)
        owed = mv(counter[1], value - mv(matrix, x)).round().clamp_min(0) * (rates > 0)
        return _Hazard(steady * ~counter[0], owed * counter[0])

    @torch.no_grad()
    def _simulate(self, x: Tensor, noise: Tensor, context: Context) -> Tensor:
        ends, counter = context.plan["ends"], self._counter(context.message)
        length, x = ends[:, -1:], x.unsqueeze(1)
        uniforms = as_uniform(noise).unsqueeze(1).unsqueeze(-1).unbind(-2)
        t, step = torch.zeros_like(x[..., :1]), torch.zeros_like(x[..., :1], dtype=torch.long)
        at_grid = x.repeat_interleave(self.steps + 1, 1)
        times, states = [], []
        for turn in range(self.turns):
            if turn % 8 == 0 and x.is_cpu and (step == self.steps).all():
                break
            steady, owed = self._hazard(
                x, self.rates(None, x, context.plan.get("covariates")).clamp_min(0), step, context, counter
            )
            wait, total, due = -uniforms[2 * turn].log(), steady.sum(-1, keepdim=True), owed.sum(-1, keepdim=True)
            arrival = torch.where(due > 0, length - (length - t) * (-wait / due).exp(), t + wait / total)
            end = self._at_step(ends, step)
            jumps = (arrival < end) & (step < self.steps)
            x = x + jumps * self.jumps[invert(steady + owed, uniforms[2 * turn + 1]).long().squeeze(-1)]
            t, step = torch.where(jumps, arrival, end), (step + ~jumps).clamp_max(self.steps)
            at_grid.scatter_(1, step.masked_fill(jumps, self.steps).expand_as(x), x)
            times.append(t.expand_as(x))
            states.append(x)
        if (step < self.steps).any():
            raise NumericalError(
                f"A path needs more than {self.turns - self.steps} jumps on one edge. "
                "Raise ReactionNetwork(events=...)."
            )
        spare = self.turns - len(times)
        return torch.cat([at_grid[:, :-1], *times, *times[-1:] * spare, *states, *states[-1:] * spare], 1)

    def _events(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Times and states, the start included."""
        start, times, states = points[:, :1], points[:, self.steps : -self.turns, ..., :1], points[:, -self.turns :]
        return torch.cat([torch.zeros_like(times[:, :1]), times], 1), torch.cat([start, states], 1)

    def score(self, x: Tensor, move: Move, context: Context) -> tuple[Tensor, Tensor]:
        assert move.points is not None
        times, states = self._events(move.points)
        before, change, elapsed = states[:, :-1], states.diff(dim=1), times.diff(dim=1)
        fired = (change.unsqueeze(-2) == self.jumps).all(-1)
        jumped = fired.any(-1, keepdim=True)
        rates = self.rates(None, before, context.plan.get("covariates"))
        if not (rates >= 0).all():
            raise NumericalError("A reaction rate is negative or NaN at a state that the process reaches.")

        def log_density(at_jump: Tensor, integral: Tensor) -> Tensor:
            return (safe_log((at_jump * fired).sum(-1, keepdim=True).masked_fill(~jumped, 1)) - integral).sum((1, -1))

        true = log_density(rates, rates.sum(-1, keepdim=True) * elapsed)
        with torch.no_grad():
            step = (~jumped).cumsum(1) - (~jumped).long()
            steady, owed = self._hazard(before, rates, step, context, self._counter(context.message))
            left = (context.plan["ends"][:, -1:] - times).clamp_min(torch.finfo(times.dtype).tiny)
            integral = steady.sum(-1, keepdim=True) * elapsed + owed.sum(-1, keepdim=True) * (
                left[:, :-1].log() - left[:, 1:].log()
            )
            proposed = log_density(steady + owed / left[:, 1:], integral)
        message, end = context.message, states[:, -1]
        log_weight = (
            true - proposed + message.evaluate(end) - Quadratic.unpack(context.memo[:, 0]).at(x - message.centre)
        )
        if message.pins is not None:
            log_weight = log_weight.masked_fill((message.pins.gap(end).abs() > 1e-3).any(-1), -math.inf)
        return true, log_weight

    def guide(self, x: Tensor, noise: Tensor, context: Context) -> Move:
        points = self._simulate(x, noise, context)
        move, pins = Move(points[:, -1], None, points), context.message.pins
        log_weight = self.score(x, move, context)[1]
        if pins is not None:  # a path that missed has weight zero; restart it from the data, for the edges below
            move = move._replace(
                state=move.state + mv(torch.linalg.pinv(pins.matrix), pins.gap(move.state)).round().detach()
            )
        return move._replace(log_weight=log_weight)

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        return points[:, : self.steps], self.grid.marks(edges, self.steps)[:, :-1].flatten(1)

    def history(self, x: Tensor, move: Move, edges: Edges) -> list[tuple[np.ndarray, Tensor, Tensor]]:
        assert move.points is not None
        times, states = (part.movedim(1, -1) for part in self._events(move.points))
        times, states = real_jumps(
            times[..., 1:], states, (states.diff(dim=-1) != 0).any(-2, keepdim=True), edges.length.unsqueeze(-1)
        )
        return [(np.arange(len(x)), times.expand(*states.shape[:-1], -1), states)]
