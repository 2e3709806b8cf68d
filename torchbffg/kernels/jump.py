"""Continuous-time chains on finitely many states, by uniformisation.

With λ at least every exit rate, the chain takes steps of R = I + Q/λ at the times of a Poisson process of rate λ.
Every term of exp(Qt) = Σ Poisson(n; λt)·Rⁿ is nonnegative, so zeros stay exact and tiny entries keep their digits.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbffg import _nest, _private
from torchbffg._linalg import diagonal, eye, safe_log
from torchbffg._memory import require_room
from torchbffg.errors import InputError, NumericalError
from torchbffg.kernels.base import Kernel, as_table, as_tensor, batch_of, require
from torchbffg.kernels.callables import InOwnPrecision
from torchbffg.kernels.finite import FiniteRule, invert, last_size, require_cover, require_finite
from torchbffg.kernels.functions import over_times
from torchbffg.kernels.grid import EXACTNESS, off_grid_count, relative_change
from torchbffg.kernels.rule import Edges, Move, Reference, Rule, Site
from torchbffg.messages.finite import peak, pick


class JumpChain(Kernel):
    """A Markov chain on the states 0, …, K − 1 that runs for the length of the edge.

    Args:
        rates: [..., K, K], where rates[i, j] is the rate of i → j; or a function of the time t. The diagonal is
            either zero or minus the sum of its row.
        auxiliary: other rates to guide with. Left out, the rule is exact.
        steps: only if rates depend on time: on each of so many equal pieces of an edge they are held at the midpoint.
    """

    def __init__(self, rates: Any, *, auxiliary: Any = None, steps: int = 32) -> None:
        super().__init__()
        require(isinstance(steps, int) and steps > 0, f"steps must be a positive integer, not {steps!r}.")
        self.hold(
            rates=rates, auxiliary=auxiliary.rates if isinstance(auxiliary, JumpChain) else auxiliary, steps=steps
        )

    @property
    def states(self) -> int:  # type: ignore[override]
        rates = self.rates
        if callable(rates):
            held = _private.module_tensors(self)
            rates = InOwnPrecision(rates)(
                torch.zeros((), dtype=torch.float64, device=held[0].device if held else "cpu")
            )
        return last_size(rates, "rates of JumpChain")

    def _rule(self, site: Site) -> Rule:
        require_finite(site, self)
        require(
            site.parents == 1,
            "JumpChain runs along one edge. "
            "Give the edges into a vertex with several parents an edge_type with a FiniteChain.",
        )
        return _Jumps(self, site)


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
    for done in range(int(halvings.amax())):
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


class _Jumps(FiniteRule):
    continuous = True

    def __init__(self, kernel: JumpChain, site: Site) -> None:
        self.given = [InOwnPrecision(rates) if callable(rates) else rates for rates in (kernel.rates, kernel.auxiliary)]
        self.steps, self.like, self.states = kernel.steps, site.anchor, kernel.states
        shapes = [
            self._read(rates, self.like.new_full((), site.times[0])).shape[:-2]
            for rates in self.given
            if rates is not None
        ]
        super().__init__(site, kernel.auxiliary is None, batch_of(*shapes))

    def _read(self, rates: Any, t: Tensor) -> Tensor:
        rates = as_tensor(rates(t) if callable(rates) else rates, self.like, "rates of JumpChain")
        require(
            rates.shape[-2:] == (self.states,) * 2,
            f"The rates of JumpChain must have shape [..., {self.states}, {self.states}], not {list(rates.shape)}.",
        )
        return rates

    def _pieces(self, rates: Any, edges: Edges, steps: int) -> tuple[Tensor, Tensor]:
        """The generators [edges, pieces, 1, *batch, K, K], and the length of a piece."""
        h = edges.length.unsqueeze(1)
        if not callable(rates):
            return _generator(as_table(self._read(rates, h), 2, edges)), h
        h = h / steps
        times = edges.time.flatten(1) + h.flatten(1) * (torch.arange(steps, device=h.device) + 0.5)
        values = over_times(lambda t: self._read(rates, t), times.flatten())
        return _generator(as_table(values.unflatten(0, times.shape), 2, edges, times.shape)), h

    def _whole(self, rates: Any, edges: Edges, steps: int) -> Tensor:
        whole, *rest = transition_matrix(*self._pieces(rates, edges, steps)).unbind(1)
        for piece in rest:
            whole = whole @ piece
        return whole

    def prepare(self, edges: Edges, reference: Reference | None) -> dict[str, Any]:
        matrix, auxiliary = (None if rates is None else self._whole(rates, edges, self.steps) for rates in self.given)
        assert matrix is not None
        if auxiliary is not None:
            require_cover(matrix, auxiliary)
        return self.plan_of(matrix, auxiliary)

    def timing_error(self, plan: dict[str, Any], edges: Edges) -> Tensor | None:
        if not callable(self.given[0]):
            return None
        matrix, other = plan["matrix"].squeeze(-3), self._whole(self.given[0], edges, off_grid_count(self.steps))
        return EXACTNESS * relative_change(matrix, other, torch.maximum(matrix, other).clamp_min(1e-3))

    def history(self, x: Tensor, move: Move, edges: Edges) -> list[tuple[np.ndarray, Tensor, Tensor]]:
        """Edges that expect about as many jumps are drawn together, so that none is padded to the busiest of all."""
        generators, h = self._pieces(self.given[0], edges, self.steps)
        expected = (-diagonal(generators) * h).flatten(1).amax(1).numpy(force=True)
        classes = np.log2(np.maximum(expected, 1)).round()
        found = []
        for rows in (np.flatnonzero(classes == busy) for busy in np.unique(classes)):
            own = _nest.take((generators, h, x, move.state, edges.length), torch.as_tensor(rows, device=x.device))
            found.append((rows, *self._bridges(*own)))
        return found

    def _bridges(self, generators: Tensor, h: Tensor, x: Tensor, y: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
        matrices = transition_matrix(generators, h).unsqueeze(-3).unbind(1)
        h = h[:, 0].unsqueeze(-2)
        ahead = [torch.nn.functional.one_hot(y.long(), self.states).to(h.dtype)]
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
