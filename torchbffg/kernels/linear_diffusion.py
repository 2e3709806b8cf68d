"""Linear SDEs, by their exact transitions."""

from typing import Any

import torch
from torch import Tensor

from torchbffg._linalg import psd_root, safe_sqrt
from torchbffg._nest import common_shape
from torchbffg.kernels.base import Kernel, as_matrix, as_table, as_vector, batch_of, require, require_real
from torchbffg.kernels.callables import InOwnPrecision
from torchbffg.kernels.chain import GaussianChain
from torchbffg.kernels.functions import over_times
from torchbffg.kernels.grid import EXACTNESS, off_grid_count, relative_change
from torchbffg.kernels.rule import Edges, Reference, Rule, Site
from torchbffg.kernels.scan import Transition, compose


class LinearDiffusion(Kernel):
    """dX = (matrix·X + offset) dt + diffusion·dW, for the length of the edge. Exact: there is no time step.

    With no matrix and no offset this is Brownian motion.

    Args:
        matrix: [..., d, d], or a function of the time t.
        offset: [..., d], or a function of t.
        diffusion: [..., d, m], of any rank, or a function of t.
        steps: only if something depends on time: each edge is integrated in so many fourth-order steps.
    """

    def __init__(self, matrix: Any = None, offset: Any = None, *, diffusion: Any, steps: int = 32) -> None:
        super().__init__()
        require(isinstance(steps, int) and steps > 0, f"steps must be a positive integer, not {steps!r}.")
        self.hold(matrix=matrix, offset=offset, diffusion=diffusion, steps=steps)

    def _rule(self, site: Site) -> Rule:
        require_real(site, "LinearDiffusion")
        return _Exact(site, Coefficients(self, site), self.steps)


class Coefficients:
    """B, β and σ of a LinearDiffusion, checked, and laid out as tables."""

    def __init__(self, kernel: LinearDiffusion, site: Site) -> None:
        self._size, self._like = site.space.size, site.anchor
        given = {"matrix": kernel.matrix, "offset": kernel.offset, "diffusion": kernel.diffusion}
        self._given = {name: InOwnPrecision(value) if callable(value) else value for name, value in given.items()}
        self.timed = any(map(callable, self._given.values()))
        self.example = {
            name: self._checked(name, value(self._like.new_full((), site.times[0])) if callable(value) else value)
            for name, value in self._given.items()
            if value is not None
        }
        self.batch_shape = batch_of(*(x.shape[: -1 if name == "offset" else -2] for name, x in self.example.items()))

    def _checked(self, name: str, value: Any) -> Tensor:
        if name == "offset":
            return as_vector(value, self._size, self._like, "offset of LinearDiffusion")
        return as_matrix(
            value, self._size, self._size if name == "matrix" else None, self._like, f"{name} of LinearDiffusion"
        )

    def _table(self, name: str, times: Tensor, edges: Edges) -> Tensor:
        event, given = 1 if name == "offset" else 2, self._given[name]
        if not callable(given):
            return as_table(self.example[name] if given is not None else torch.zeros_like(self._like), event, edges)
        values = over_times(lambda t: self._checked(name, given(t)), times.flatten())
        return as_table(values.unflatten(0, times.shape[:2]), event, edges, times.shape[:2])

    def at(self, times: Tensor, edges: Edges) -> tuple[Tensor | None, Tensor, Tensor]:
        matrix = self._table("matrix", times, edges) if "matrix" in self.example else None
        return matrix, self._table("offset", times, edges), self._table("diffusion", times, edges)

    def transitions(self, start: Tensor, h: Tensor, edges: Edges) -> Transition:
        """Over [start, start + h]. Coefficients that vary are read at the two Gauss points."""
        nodes = [0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6] if self.timed else [0.5]
        return exact_transition([self.at(start + node * h if self.timed else start, edges) for node in nodes], h)


def exact_transition(nodes: list[tuple[Tensor | None, Tensor, Tensor]], h: Tensor) -> Transition:
    """Van Loan's block exponential: exp(h·[[B, σσᵀ, β], [0, −Bᵀ, 0], [0, 0, 0]]) holds Φ, QΦ⁻ᵀ and m.

    The block −Bᵀ would overflow on a long edge, so the edge is halved until it is short and then doubled back.
    With (B, β, σ) at two Gauss points, the exponent is Magnus's, of fourth order.
    """
    size, h = nodes[0][1].shape[-1], h.unsqueeze(-1)
    blocks = [(torch.zeros_like(s @ s.mT) if B is None else B, s @ s.mT, b.unsqueeze(-1)) for B, b, s in nodes]
    if size == 1 and len(nodes) == 1:
        (B, a, b) = blocks[0]
        return (B * h).exp(), (b * h * _relative_growth(B * h)).squeeze(-1), a * h * _relative_growth(2 * B * h)
    norms = [torch.stack([x.detach().abs().sum((-2, -1), keepdim=True) for x in same]).amax(0) for same in zip(*blocks)]
    unit_a, unit_b = (norm.masked_fill(norm == 0, 1) for norm in norms[1:])  # a and β enter linearly: give them norm 1
    halvings = (norms[0] * h.detach()).nan_to_num(0, 0).clamp_min(1).log2().ceil()
    short = h / 2**halvings
    exponents = []
    for B, a, b in blocks:
        lead = common_shape(short.shape[:-2], B.shape[:-2], a.shape[:-2], b.shape[:-2])
        Z = B.new_zeros(*lead, 2 * size + 1, 2 * size + 1)
        Z[..., :size, :size], Z[..., size:-1, size:-1] = B * short, -B.mT * short
        Z[..., :size, size:-1], Z[..., :size, -1:] = a / unit_a, b / unit_b
        exponents.append(Z)
    first, last = exponents[0], exponents[-1]
    if len(nodes) == 2:
        first = (first + last) / 2 + 3**0.5 / 12 * (halvings == 0) * (last @ first - first @ last)
    E = torch.linalg.matrix_exp(first.nan_to_num(0, 0, 0)) + 0 * first
    matrix = E[..., :size, :size]
    result = (
        matrix,
        (E[..., :size, -1:] * short * unit_b).squeeze(-1),
        E[..., :size, size:-1] @ matrix.mT * short * unit_a,
    )
    for done in range(int(halvings.amax())):
        more = halvings > done
        twice = compose(result, result)
        result = (
            twice[0].where(more, result[0]),
            twice[1].where(more[..., 0], result[1]),
            twice[2].where(more, result[2]),
        )
    return result


def _relative_growth(z: Tensor) -> Tensor:
    """(eᶻ − 1)/z."""
    small = z.abs() < 1e-3
    away = z.masked_fill(small, 1)
    return torch.where(small, 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5))), away.expm1() / away)


def as_plan(transition: Transition) -> dict[str, Tensor]:
    return {"matrix": transition[0], "offset": transition[1], "scale": psd_root(transition[2], strict=False)}


class _Exact(GaussianChain):
    continuous = True

    def __init__(self, site: Site, coefficients: Coefficients, steps: int) -> None:
        self.coefficients, self.steps = coefficients, steps
        self.brownian = not coefficients.timed and "matrix" not in coefficients.example
        rank = coefficients.example["diffusion"].shape[-1] if self.brownian else site.space.size
        super().__init__(site, {}, coefficients.batch_shape, rank)

    def prepare(self, edges: Edges, reference: Reference | None) -> dict[str, Tensor]:
        h, start = edges.length.unsqueeze(1), edges.time.unsqueeze(1)
        if self.brownian:
            _, offset, diffusion = self.coefficients.at(start, edges)
            return {"offset": h * offset, "scale": safe_sqrt(h).unsqueeze(-1) * diffusion}
        if not self.coefficients.timed:
            if h.requires_grad or len(h) < 256 or edges.pairing:
                return as_plan(self.coefficients.transitions(start, h, edges))
            distinct, which = h.flatten().unique(return_inverse=True)
            plan = as_plan(self.coefficients.transitions(start, distinct.reshape(-1, *h.shape[1:]), edges))
            return plan if len(distinct) == 1 else {name: table[which] for name, table in plan.items()}
        return self._in_steps(edges, self.steps)

    def timing_error(self, plan: dict[str, Tensor], edges: Edges) -> Tensor | None:
        if not self.coefficients.timed:
            return None
        other, sd = self._in_steps(edges, off_grid_count(self.steps)), plan["scale"].norm(dim=-1)
        error = relative_change(plan["offset"], other["offset"], sd) + relative_change(
            sd, other["scale"].norm(dim=-1), sd
        )
        return EXACTNESS * (error + relative_change(plan["matrix"], other["matrix"], 1 + plan["matrix"].abs()))

    def _in_steps(self, edges: Edges, steps: int) -> dict[str, Tensor]:
        h, start = edges.length.unsqueeze(1) / steps, edges.time.unsqueeze(1)
        number = torch.arange(steps, device=h.device).reshape(1, -1, *[1] * (h.dim() - 2))
        pieces = self.coefficients.transitions(start + number * h, h, edges)
        whole, *rest = zip(*(piece.unbind(1) for piece in pieces))
        for piece in rest:
            whole = compose(whole, piece)
        return as_plan(tuple(part.unsqueeze(1) for part in whole))
