"""Continuous-time chains on finitely many states, by uniformisation.

With λ at least every exit rate, the chain takes steps of R = I + Q/λ at the times of a Poisson process of rate λ.
Every term of exp(Qt) = Σ Poisson(n; λt)·Rⁿ is nonnegative, so zeros stay exact and tiny entries keep their digits.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import InputError, NumericalError
from torchbffg.kernels.chains.steps import FiniteAuxiliary, finite_traits, invert, is_dense, require_cover
from torchbffg.kernels.diffusions.linear_sde import TimedParameter
from torchbffg.kernels.discretisation import EXACTNESS, Discretised, off_grid_count, relative_change
from torchbffg.kernels.interface import EdgeAuxiliary, Edges, Fit, JumpRule, Move, Setting
from torchbffg.messages.finite import peak, pick
from torchbffg.support import _records
from torchbffg.support._linalg import diagonal, eye, safe_log
from torchbffg.support._memory import require_room
from torchbffg.support._private import untransformed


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


def _uniformised(generator: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """λ [..., 1], and at least the powers R⁰ … R^(count − 1), as [..., powers, K, K]."""
    rate = (-diagonal(generator.detach())).amax(-1, keepdim=True)
    rate = rate.masked_fill(rate == 0, 1)
    identity = eye(generator.shape[-1], generator)
    power = (identity + generator / rate.unsqueeze(-1)).unsqueeze(-3)
    powers = identity.expand_as(power)
    while powers.shape[-3] < count:
        powers, power = torch.cat([powers, powers @ power], -3), power @ power
    return rate, powers


def transition_matrix(generator: Tensor, h: Tensor) -> Tensor:
    """exp(generator·h), for h [..., 1]. A long time is halved until λh ≤ 1, and the result squared back."""
    rate, powers = _uniformised(generator, 18 + min(generator.shape[-1], 46))
    halvings = (rate * h.detach()).clamp_min(1).log2().ceil()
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


class UniformisedRule(JumpRule):
    """Rates that depend on time are held constant on each of `steps` equal pieces of an edge."""

    def __init__(self, setting: Setting, rates: TimedParameter, given: TimedParameter | None, steps: int) -> None:
        self.rates, self.given, self.steps = rates, given, steps
        self.traits = finite_traits(setting, rates.example, given.example if given else None)._replace(continuous=True)

    def _pieces(self, rates: TimedParameter, edges: Edges, steps: int) -> tuple[Tensor, Tensor]:
        """The generators [edges, pieces, 1, *batch, K, K], and the length of a piece."""
        h, times = edges.length.unsqueeze(1), None
        if rates.function:
            h = h / steps
            times = edges.time.flatten(1) + h.flatten(1) * (torch.arange(steps, device=h.device) + 0.5)
        return _generator(rates.table(times, edges)), h

    def matrices(self, rates: TimedParameter, edges: Edges, steps: int) -> Tensor:
        """The transition matrix of each whole edge, laid out as `FiniteAuxiliary` holds it."""
        whole = functools.reduce(torch.matmul, transition_matrix(*self._pieces(rates, edges, steps)).unbind(1))
        return whole.unsqueeze(1).unsqueeze(-3)

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        matrix, given = self.matrices(self.rates, edges, self.steps), None
        if self.given:
            require_cover(matrix, given := self.matrices(self.given, edges, self.steps))
        return _JumpAuxiliary(matrix, given, is_dense(matrix if given is None else given), self, edges)

    def history(self, x: Tensor, move: Move, edges: Edges) -> list[tuple[np.ndarray, Tensor, Tensor]]:
        """Edges that expect about as many jumps are drawn together, so that none is padded to the busiest of all."""
        generators, h = self._pieces(self.rates, edges, self.steps)
        expected = (-diagonal(generators) * h).flatten(1).amax(1).numpy(force=True)
        classes = np.log2(np.maximum(expected, 1)).round()
        found = []
        for rows in (np.flatnonzero(classes == busy) for busy in np.unique(classes)):
            own = _records.take((generators, h, x, move.state, edges.length), torch.as_tensor(rows, device=x.device))
            found.append((rows, *self._bridges(*own)))
        return found

    def _bridges(self, generators: Tensor, h: Tensor, x: Tensor, y: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
        matrices = transition_matrix(generators, h).unsqueeze(-3).unbind(1)
        h = h[:, 0].unsqueeze(-2)
        ahead = [torch.nn.functional.one_hot(y.long(), generators.shape[-1]).to(h.dtype)]
        for matrix in reversed(matrices[1:]):
            ahead.append((matrix * ahead[-1].unsqueeze(-2)).sum(-1))
        times, states = [], [x.unsqueeze(-1)]
        for piece, (generator, matrix) in enumerate(zip(generators.unsqueeze(-3).unbind(1), matrices)):
            end = _choose(pick(matrix.mT, x.unsqueeze(-1)) * ahead.pop())
            when, visited = bridge(generator, h, x, end)
            times.append(when + piece * h)
            states.append(visited)
            x = end
        visited = torch.cat(states, -1)
        return real_jumps(torch.cat(times, -1), visited, visited.diff(dim=-1) != 0, length.unsqueeze(-1))


class _JumpAuxiliary(FiniteAuxiliary, Discretised):
    rule: UniformisedRule
    edges: Edges

    def timing_error(self) -> Tensor | None:
        if not self.rule.rates.function:
            return None
        other = self.rule.matrices(self.rule.rates, self.edges, off_grid_count(self.rule.steps))
        return EXACTNESS * relative_change(self.matrix, other, self.matrix.maximum(other).clamp_min(1e-3))
