"""The exact transition of a linear SDE, dX = (BX + β) dt + σ dW."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchbffg.kernels.functions.callables import InOwnPrecision
from torchbffg.kernels.functions.user_function import over_times
from torchbffg.kernels.gaussians.steps import LinearStep
from torchbffg.kernels.parameters import Numbers, as_matrix, as_tensor, as_vector, batch_of, by_edge
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.kernels.varying import Varying, varies
from torchbffg.support import _modes
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import eye, mm, mv, psd_root
from torchbffg.support._records import common_shape

Coefficient: TypeAlias = "Numbers | Callable[..., Numbers]"
_GAUSS_POINTS = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)


class Transition(NamedTuple):
    """x ↦ N(matrix·x + offset, covariance). Unlike steps with a scale, these compose without a factorisation."""

    matrix: Tensor
    offset: Tensor
    covariance: Tensor

    def then(self, second: "Transition") -> "Transition":
        Φ, m, Q = second
        return Transition(mm(Φ, self.matrix), mv(Φ, self.offset) + m, mm(mm(Φ, self.covariance), Φ.mT) + Q)

    def as_step(self) -> LinearStep:
        return LinearStep(self.matrix, self.offset, psd_root(self.covariance, strict=False))


class LinearSde(NamedTuple):
    """B, β and σ, as tables. No matrix means B = 0."""

    matrix: Tensor | None
    offset: Tensor
    diffusion: Tensor


class Coefficients:
    """B, β and σ as a user gave them, each a constant, a function of time or `Varying`, with their shapes checked."""

    def __init__(
        self, matrix: "Coefficient | None", offset: "Coefficient | None", diffusion: Coefficient, setting: Setting
    ) -> None:
        size, like, self._setting = setting.space.size, setting.typical, setting
        self.has_matrix = matrix is not None
        self._readers = (
            self._reader(matrix, "matrix", 2, lambda B: as_matrix(B, size, size, like, "matrix of LinearDiffusion")),
            self._reader(offset, "offset", 1, lambda β: as_vector(β, size, like, "offset of LinearDiffusion")),
            self._reader(
                diffusion, "diffusion", 2, lambda σ: as_matrix(σ, size, None, like, "diffusion of LinearDiffusion")
            ),
        )
        self.timed = any(reader.function for reader in self._readers if reader)
        self.varies = any(reader.varying for reader in self._readers if reader)
        examples = [(reader.example, reader.event) for reader in self._readers if reader]
        self.batch_shape, self.rank = batch_of(*(x.shape[:-event] for x, event in examples)), examples[-1][0].shape[-1]

    def _reader(
        self, given: "Coefficient | None", name: str, event: int, check: Callable[[object], Tensor]
    ) -> "TimedParameter | None":
        return (
            None if given is None else TimedParameter(given, f"{name} of LinearDiffusion", event, check, self._setting)
        )

    def at(self, times: Tensor | None, edges: Edges) -> LinearSde:
        """At the times [edges, steps, ...], which constant coefficients do not need."""
        matrix, offset, diffusion = (reader.table(times, edges) if reader else None for reader in self._readers)
        assert diffusion is not None
        return LinearSde(
            matrix,
            diffusion.new_zeros(*[1] * edges.length.dim(), diffusion.shape[-2]) if offset is None else offset,
            diffusion,
        )

    def transitions(self, start: Tensor, h: Tensor, edges: Edges) -> Transition:
        """Over [start, start + h]. Coefficients that vary are read at the two Gauss points."""
        nodes = [self.at(start + point * h, edges) for point in _GAUSS_POINTS] if self.timed else [self.at(None, edges)]
        return exact_transition(nodes, h)


class TimedParameter:
    """A parameter with `event` axes of its own: a constant, a `function` of time, or `varying` from edge to edge."""

    def __init__(
        self, given: Coefficient, name: str, event: int, check: Callable[[object], Tensor], setting: Setting
    ) -> None:
        self.event, self._check, self._setting = event, check, setting
        self.varying = Varying(given, name, event, check, setting) if callable(given) and varies(given) else None
        self.function = InOwnPrecision(given, setting.snapshot) if callable(given) and not self.varying else None
        if self.function and setting.spans:
            setting.spans.clocked.append((self.function, []))
        first = self.function(setting.typical.new_full((), setting.times[0])) if self.function else given
        self.example = self.varying.example if self.varying else check(first)

    def table(self, times: Tensor | None, edges: Edges) -> Tensor:
        if self.varying:
            return self.varying.on_edges(edges)
        if (function := self.function) is None or times is None:
            return by_edge(self.example, self.event, self._setting, edges)
        values = over_times(lambda t: self._check(function(t)), times.flatten())
        return by_edge(values.reshape(*times.shape[:2], *values.shape[1:]), self.event, self._setting, edges, lead=2)


def exact_transition(nodes: Sequence[LinearSde], h: Tensor) -> Transition:
    """Van Loan's block exponential (1978): exp(h·[[B, σσᵀ, β], [0, −Bᵀ, 0], [0, 0, 0]]) holds Φ, QΦ⁻ᵀ and m.

    The block −Bᵀ would overflow on a long edge, so the edge is halved until it is short and then doubled back.
    With the coefficients at two Gauss points, the exponent is that of Magnus's method of fourth order.
    """
    size, h = nodes[0].offset.shape[-1], h.unsqueeze(-1)
    blocks = [(torch.zeros_like(s @ s.mT) if B is None else B, s @ s.mT, b.unsqueeze(-1)) for B, b, s in nodes]
    if size == 1 and len(nodes) == 1:
        (B, a, b) = blocks[0]
        return Transition(
            (B * h).exp(), (b * h * _relative_growth(B * h)).squeeze(-1), a * h * _relative_growth(2 * B * h)
        )
    norms = [torch.stack([x.detach().abs().sum((-2, -1), keepdim=True) for x in same]).amax(0) for same in zip(*blocks)]
    unit_a, unit_b = (norm.masked_fill(norm == 0, 1) for norm in norms[1:])  # a and β enter linearly: give them norm 1
    halvings = (norms[0] * h.detach()).nan_to_num(0, 0, 0).clamp_min(1).log2().ceil()
    short, exponents = h / 2**halvings, []
    for B, a, b in blocks:
        lead = common_shape(short.shape[:-2], B.shape[:-2], a.shape[:-2], b.shape[:-2])
        Z = B.new_zeros(*lead, 2 * size + 1, 2 * size + 1)
        Z[..., :size, :size], Z[..., size:-1, size:-1] = B * short, -B.mT * short
        Z[..., :size, size:-1], Z[..., :size, -1:] = a / unit_a, b / unit_b
        exponents.append(Z)
    first, last = exponents[0], exponents[-1]
    if len(nodes) == 2:
        first = (first + last) / 2 + 3**0.5 / 12 * (halvings == 0) * (last @ first - first @ last)
    E = _exponential(first)
    Φ, m = E[..., :size, :size], (E[..., :size, -1:] * short * unit_b).squeeze(-1)
    result = Transition(Φ, m, E[..., :size, size:-1] @ Φ.mT * short * unit_a)
    for done in itertools.count():
        # A tape must be recorded anew for each number of doublings, so it may stop at only a few of them.
        more, may_stop = halvings > done, done == 4 or done % 12 == 0 or _modes.tape.get() is None
        if may_stop and holds("doubled back", ~more, shortcut=True):
            break
        result = Transition(*map(torch.where, (more, more[..., 0], more), result.then(result), result))
    return result


def _exponential(Z: Tensor) -> Tensor:
    """Taylor's series to degree 19, which is exact to rounding where the blocks of Z have norm 1 at most.

    The scheme of Paterson and Stockmeyer takes seven products. The gradient of `matrix_exp` costs far more.
    """
    square = Z @ Z
    powers = torch.stack([eye(Z.shape[-1], Z).expand_as(Z), Z, square, square @ Z])
    weights = as_tensor([[1 / math.factorial(4 * i + j) for j in range(4)] for i in range(5)], Z, "series")
    *lower, total = torch.unflatten(weights @ powers.flatten(1), 1, Z.shape).unbind()
    fourth = square @ square
    for terms in reversed(lower):
        total = terms + total @ fourth
    return total


def _relative_growth(z: Tensor) -> Tensor:
    """(eᶻ − 1)/z."""
    small = z.abs() < 1e-3
    away = z.masked_fill(small, 1)
    return torch.where(small, 1 + z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5))), away.expm1() / away)
