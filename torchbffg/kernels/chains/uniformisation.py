"""Continuous-time chains on finitely many states, by uniformisation.

With λ at least every exit rate, the chain takes steps of R = I + Q/λ at the times of a Poisson process of rate λ.
Every term of exp(Qt) = Σ Poisson(n; λt)·Rⁿ is nonnegative, so zeros stay exact and tiny entries keep their digits.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import InputError, NumericalError
from torchbffg.kernels.chains.steps import FiniteAuxiliary, finite_traits, invert, is_dense, require_cover
from torchbffg.kernels.diffusions.linear_sde import TimedParameter
from torchbffg.kernels.discretisation import EXACTNESS, Discretised, composed, off_grid, relative_change
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import EdgeAuxiliary, Engine, Fit, JumpRule, Loop, Move
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.messages.finite import peak, pick
from torchbffg.support import _records
from torchbffg.support._linalg import diagonal, eye, mm, safe_log
from torchbffg.support._memory import require_room
from torchbffg.support._private import untransformed
from torchbffg.support._records import concatenate_last

_FEW_STATES, _MANY_EDGES = 6, 512  # with so few states and so many edges, compiling the matrix exponential pays off


def _generator(rates: Tensor) -> Tensor:
    leaving = rates * (1 - eye(rates.shape[-1], rates))
    total, given = leaving.sum(-1), diagonal(rates)
    if not ((leaving >= 0).all() and total.isfinite().all()):
        raise NumericalError("The rates of a JumpChain must be finite, and nonnegative off the diagonal.")
    if not ((given == 0) | ((given + total).abs() <= 1e-4 * total)).all():
        raise InputError(
            "The diagonal of a JumpChain's rates must be zero, or minus the sum of its row: "
            "rates[i, j] is the rate of i → j."
        )
    return leaving - torch.diag_embed(total)


def _rate(generator: Tensor) -> Tensor:
    """λ [..., 1]."""
    rate = (-diagonal(generator.detach())).amax(-1, keepdim=True)
    return rate.masked_fill(rate == 0, 1)


def _uniformised(generator: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """λ [..., 1], and at least the powers R⁰ … R^(count − 1), as [..., powers, K, K]."""
    rate, identity = _rate(generator), eye(generator.shape[-1], generator)
    power = (identity + generator / rate.unsqueeze(-1)).unsqueeze(-3)
    powers = identity.expand_as(power)
    while powers.shape[-3] < count:
        powers, power = torch.cat([powers, powers @ power], -3), power @ power
    return rate, powers


class _Series(NamedTuple):
    jumps: Tensor  # λhR, for a time h that is short enough
    terms: int


def _sum_series(carry: Tensor, s: _Series) -> tuple[Tensor, tuple[Tensor, ...]]:
    """exp(λhR) with its rows scaled to 1, by the scheme of Paterson and Stockmeyer. It becomes the carry."""
    powers, block = [eye(s.jumps.shape[-1], s.jumps), s.jumps], math.ceil(math.sqrt(s.terms))  # the fewest products
    while len(powers) <= block:
        powers.append(mm(powers[-1], s.jumps))
    total = None
    for first in reversed(range(0, s.terms, block)):
        head, *rest = (power * (1 / math.factorial(first + n)) for n, power in enumerate(powers[:block]))
        total = sum(rest, head if total is None else head + mm(total, powers[block]))
    assert total is not None
    return (total / total.sum(-1, keepdim=True)).flatten(-2), ()


class _Doubling(NamedTuple):
    halvings: Tensor  # [..., 1]: how often the time was halved
    done: Tensor  # how many of those have been undone before this step


def _double(carry: Tensor, s: _Doubling) -> tuple[Tensor, tuple[Tensor, ...]]:
    matrix = torch.unflatten(carry, -1, (math.isqrt(carry.shape[-1]), -1))
    squared = mm(matrix, matrix)
    return torch.where(s.halvings > s.done, (squared / squared.sum(-1, keepdim=True)).flatten(-2), carry), ()


def _by_loops(generator: Tensor, h: Tensor, halvings: Tensor, terms: int, engine: Engine) -> Tensor:
    """`transition_matrix` for tables with one step, as loops that an engine can compile."""
    identity, most = eye(generator.shape[-1], generator), halvings.amax().clamp_min(6)
    doublings = 6 * 2 ** int((most / 6).log2().ceil().long())  # each number of steps needs a tape of its own
    jumps = (generator + _rate(generator).unsqueeze(-1) * identity) * (h / 2**halvings).unsqueeze(-1)
    done = torch.arange(doublings, dtype=h.dtype, device=h.device).reshape(1, -1, *[1] * (h.dim() - 2))
    carry, work = identity.flatten().expand(len(jumps), *jumps.shape[2:-2], -1), len(identity) ** 3
    carry = engine.run(Loop(_sum_series, _Series(jumps, terms), 1, work), carry).carry
    carry = engine.run(Loop(_double, _Doubling(halvings, done), doublings, work), carry).carry
    return torch.unflatten(carry, -1, identity.shape).unsqueeze(1)


def transition_matrix(generator: Tensor, h: Tensor, engine: Engine | None = None) -> Tensor:
    """exp(generator·h), for h [..., 1]. A long time is halved until λh ≤ 1, and the result squared back.

    Torch is slow at many small matrices, so those are left to the `engine`, if that runs native code.
    """
    size = generator.shape[-1]
    terms, halvings = 18 + min(size, 46), (_rate(generator) * h.detach()).clamp_min(1).log2().ceil()
    is_native = engine is not None and getattr(engine, "obstacle", "portable") is None
    if engine and is_native and size <= _FEW_STATES and len(h) >= _MANY_EDGES and generator.shape[1] == 1:
        return _by_loops(generator, h, halvings, terms, engine)
    rate, powers = _uniformised(generator, terms)
    n = torch.arange(powers.shape[-3], dtype=h.dtype, device=h.device)
    weights = (rate * h / 2**halvings) ** n * (-torch.lgamma(n + 1)).exp()
    matrix = torch.einsum("...n,...nij->...ij", weights, powers)
    matrix = matrix / matrix.sum(-1, keepdim=True)
    for done in range(int(untransformed(untransformed(halvings).amax()))):
        squared = matrix @ matrix
        matrix = torch.where((halvings > done).unsqueeze(-1), squared / squared.sum(-1, keepdim=True), matrix)
    return matrix


def _choose(weights: Tensor) -> Tensor:
    return invert(weights, 1 - torch.rand_like(weights[..., :1])).squeeze(-1)


def bridge(generator: Tensor, h: Tensor, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """The times of all steps of R between given ends (h where there is none), and the state after each.

    The number of steps is drawn first, given both ends, so nothing is ever rejected.
    """
    expected = float((-diagonal(generator).amin(-1, keepdim=True) * h).amax())
    count = math.ceil(expected + 8 * math.sqrt(expected) + generator.shape[-1] + 12)
    cure = "Draw fewer histories at a time, or check that the rates are not far too high for these edges."
    require_room(
        f"Histories with about {expected:.3g} jumps on an edge", (*end.shape, 2 * count, generator.shape[-1]), h, cure
    )
    rate, powers = _uniformised(generator, count)
    step = powers[..., 1, :, :]
    reach = pick(powers[..., :count, :, :], end[..., None, None])  # [..., n, from]: P(at the end after n steps)
    n = torch.arange(count, dtype=h.dtype, device=h.device)
    log_weights = torch.xlogy(n, rate * h) - torch.lgamma(n + 1) + safe_log(pick(reach, start.unsqueeze(-1)))
    left = _choose((log_weights - peak(log_weights)).exp())
    most = int(left.amax())
    shares = torch.rand(*left.shape, most, dtype=h.dtype, device=h.device)
    states, state = [], start
    for i in range(most):
        ahead = pick(reach.mT, (left - i - 1).clamp_min(0).unsqueeze(-1))
        state = torch.where(left > i, _choose(pick(step.mT, state.unsqueeze(-1)) * ahead), state)
        states.append(state)
    times = shares.masked_fill(n[:most] >= left.unsqueeze(-1), 1).sort(-1).values * h
    return times, torch.stack(states, -1) if states else times


def real_jumps(times: Tensor, states: Tensor, changed: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """Keep the events that changed the state, and pad with the end. `states` has one more entry, for the start."""
    order = (~changed).to(torch.uint8).argsort(dim=-1, stable=True)[..., : int(changed.sum(-1).amax())]
    kept = changed.gather(-1, order)
    after = states[..., 1:].gather(-1, order.expand(*states.shape[:-1], -1))
    return torch.where(kept, times.gather(-1, order), length), torch.cat(
        [states[..., :1], torch.where(kept, after, states[..., -1:])], -1
    )


def bridges(generators: Tensor, h: Tensor, states: Sequence[Tensor], length: Tensor) -> tuple[Tensor, Tensor]:
    """The jumps along edges, given the `states` at the ends of their pieces, each of which has its own generator."""
    h, times, visited = h.expand(-1, len(states) - 1, *h.shape[2:]).unsqueeze(-2), [], [states[0].unsqueeze(-1)]
    before = h.cumsum(1) - h
    for piece, (generator, start, end) in enumerate(zip(generators.unsqueeze(-3).unbind(1), states, states[1:])):
        when, after = bridge(generator, h[:, piece], start, end)
        times.append(when + before[:, piece])
        visited.append(after)
    path = torch.cat(visited, -1)
    return real_jumps(torch.cat(times, -1), path, path.diff(dim=-1) != 0, length.unsqueeze(-1))


class UniformisedRule(JumpRule):
    """Rates that depend on time are held constant on each step of a grid, which are the pieces of an edge.

    `entered` [edges, states] is 1 for a state that is entered exactly at the end of an edge.
    """

    def __init__(
        self,
        setting: Setting,
        rates: TimedParameter,
        given: TimedParameter | None,
        steps: int,
        entered: Callable[[], Tensor] | None,
    ) -> None:
        self.rates, self.given, self._find_entered, self.setting = rates, given, entered, setting
        self.grid = Grid(steps, None, "uniform")
        self.grid = self.grid.on(setting) if rates.function else self.grid
        traits = finite_traits(setting, rates.example, given.example if given else None)
        self._weighs = setting.weighs_events and entered is not None
        self.traits = traits._replace(
            continuous=True, exact_events=entered is not None, exact=traits.exact and not self._weighs
        )

    @functools.cached_property
    def entered(self) -> Tensor | None:
        return self._find_entered() if self._find_entered else None

    def without_data(self) -> "UniformisedRule":
        plain = copy.copy(self)
        plain.entered = None
        return plain

    def _pieces(self, rates: TimedParameter, edges: Edges, grid: Grid) -> tuple[Tensor, Tensor]:
        """The generators [edges, pieces, 1, *batch, K, K], and the lengths of the pieces."""
        if not rates.function:
            return _generator(rates.table(None, edges)), edges.length.unsqueeze(1)
        h = grid.times(edges, count := grid.count(self.setting.longest_edge)).h
        return _generator(rates.table((grid.starts(edges, count) + h / 2).flatten(1), edges)), h

    def generators(self, edges: Edges, h: Tensor) -> Tensor:
        """The generator on each of the pieces of the edges that have these lengths."""
        middles = (edges.time.unsqueeze(1) + h.cumsum(1) - h / 2).flatten(1) if self.rates.function else None
        return _generator(self.rates.table(middles, edges))

    def matrices(self, rates: TimedParameter, edges: Edges, grid: Grid, engine: Engine | None = None) -> Tensor:
        """The transition matrix of each whole edge, laid out as `FiniteAuxiliary` holds it."""
        return composed(transition_matrix(*self._pieces(rates, edges, grid), engine), torch.matmul).unsqueeze(-3)

    def _into_entered(self, rates: TimedParameter, edges: Edges) -> Tensor:
        """The rates [edges, 1, *batch, K, K] into the states that are entered at an edge's end, from the others."""
        assert self.entered is not None
        at_end = rates.table((edges.time + edges.length).flatten(1), edges)[:, 0]
        entered = self.entered.reshape(*edges.length.shape, -1)
        return at_end * entered * (1 - entered.mT)

    def _with_entries(self, matrix: Tensor, rates: TimedParameter, edges: Edges) -> Tensor:
        """These transition matrices, with the density of an exact entry in place of that state's probability."""
        assert self.entered is not None
        density = matrix @ self._into_entered(rates, edges).unsqueeze(1).unsqueeze(-3)
        return torch.where(self.entered.reshape(-1, *[1] * (matrix.dim() - 2), matrix.shape[-1]) > 0, density, matrix)

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        plain, given = self.matrices(self.rates, edges, self.grid, fit.engine), None
        has_entries = (fit.guided or self._weighs) and self.entered is not None
        matrix = self._with_entries(plain, self.rates, edges) if has_entries else plain
        if self._weighs:
            given = plain
        elif self.given:
            given = self.matrices(self.given, edges, self.grid)
            require_cover(matrix, given := self._with_entries(given, self.given, edges) if has_entries else given)
        return _JumpAuxiliary(matrix, given, is_dense(matrix if given is None else given), self, edges, plain)

    def history(self, x: Tensor, move: Move, edges: Edges) -> list[tuple[np.ndarray, Tensor, Tensor]]:
        """Edges that expect about as many jumps are drawn together, so that none is padded to the busiest of all."""
        generators, h = self._pieces(self.rates, edges, self.grid)
        expected = (-diagonal(generators) * h).flatten(1).amax(1).numpy(force=True)
        classes, end = np.log2(np.maximum(expected, 1)).round(), self._before_entry(x, move.state, edges)
        found = []
        for rows in (np.flatnonzero(classes == busy) for busy in np.unique(classes)):
            own = torch.as_tensor(rows, device=x.device)
            times, visited = self._bridges(*_records.take((generators, h, x, end, edges.length), own))
            if self.entered is not None:  # one more jump, at the very end
                length = edges.length[own].unsqueeze(-1)
                visited = torch.cat([visited, move.state[own].unsqueeze(-1)], -1)
                times, visited = real_jumps(
                    concatenate_last([times, length]), visited, visited.diff(dim=-1) != 0, length
                )
            found.append((rows, times, visited))
        return found

    def _before_entry(self, x: Tensor, y: Tensor, edges: Edges) -> Tensor:
        """The state just before the end of each edge. That is y, unless y was entered exactly there."""
        if self.entered is None:
            return y
        reached = pick(self.matrices(self.rates, edges, self.grid)[:, 0].mT, x.unsqueeze(-1))
        weights = reached * pick(self._into_entered(self.rates, edges).unsqueeze(-3), y.unsqueeze(-1))
        is_entered = pick(self.entered.reshape(*edges.length.shape, -1), y) * weights.sum(-1) > 0
        return torch.where(is_entered, _choose(weights), y)

    def _bridges(self, generators: Tensor, h: Tensor, x: Tensor, y: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
        matrices = transition_matrix(generators, h).unsqueeze(-3).unbind(1)
        ahead, states = [torch.nn.functional.one_hot(y.long(), generators.shape[-1]).to(h.dtype)], [x]
        for matrix in reversed(matrices[1:]):
            ahead.append((matrix * ahead[-1].unsqueeze(-2)).sum(-1))
        for matrix in matrices:
            states.append(_choose(pick(matrix.mT, states[-1].unsqueeze(-1)) * ahead.pop()))
        return bridges(generators, h, states, length)


class _JumpAuxiliary(FiniteAuxiliary, Discretised):
    rule: UniformisedRule
    edges: Edges
    plain: Tensor  # the transition probabilities, which `matrix` is but for exact entries

    @property
    def has_default_steps(self) -> bool:
        return not self.rule.grid.chosen

    def timing_error(self) -> Tensor | None:
        if not self.rule.rates.function:
            return None
        other = self.rule.matrices(self.rule.rates, self.edges, off_grid(self.rule.grid))
        return EXACTNESS * relative_change(self.plain, other, self.plain.maximum(other).clamp_min(1e-3))
