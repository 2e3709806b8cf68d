"""The one Gaussian integral that everything continuous is built on.

Let u ~ N(e, SSᵀ), with S of any shape and rank, and let log g(u) = c + Fᵀu − ½uᵀHu with H ⪰ 0, possibly singular.
`tilt` gives, as functions of e, both log E g(u) and the law of u reweighted by g. It never inverts H or SSᵀ.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg._linalg import LOG_2PI, diagonal, dot, eye, mv, negligible, solve_lower
from torchbffg._nest import concatenate_last


class Quadratic(NamedTuple):
    """u ↦ c + Fᵀu − ½uᵀHu."""

    c: Tensor
    F: Tensor
    H: Tensor

    def at(self, u: Tensor) -> Tensor:
        return self.c + dot(u, torch.add(self.F, mv(self.H, u), alpha=-0.5))

    def slope(self, u: Tensor) -> Tensor:
        return self.F - mv(self.H, u)

    def after(self, matrix: Tensor | None, offset: Tensor) -> "Quadratic":
        """v ↦ self(matrix·v + offset). No matrix means the identity."""
        slope = self.slope(offset)
        c = torch.add(self.c, dot(offset, self.F + slope), alpha=0.5)
        if matrix is None:
            return Quadratic(c, slope, self.H)
        return Quadratic(c, mv(matrix.mT, slope), matrix.mT @ self.H @ matrix)

    def plus(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.c + other.c, self.F + other.F, self.H + other.H)

    def pack(self) -> Tensor:
        return concatenate_last([self.c.unsqueeze(-1), self.F, self.H.flatten(-2)])

    @staticmethod
    def unpack(terms: Tensor) -> "Quadratic":
        size = math.isqrt(terms.shape[-1] - 1)
        c, F, H = terms.split([1, size, size * size], -1)
        return Quadratic(c.squeeze(-1), F, H.unflatten(-1, (size, size)))


class Pins(NamedTuple):
    """Exact observations: a factor δ(matrix·x − value) of g. Rows of zeros pin nothing."""

    matrix: Tensor
    value: Tensor

    @property
    def active(self) -> Tensor:
        return self.matrix.abs().sum(-1) > 0

    def gap(self, x: Tensor) -> Tensor:
        return self.value - mv(self.matrix, x)


class Tilt(NamedTuple):
    """Reweighted by g, u = gain·e + shift + scale·z for standard normal z; and log E g(u) = c + smoothed(e).

    The constant c of g is left out of `smoothed`, so that weights are free of it.
    """

    gain: Tensor
    shift: Tensor
    scale: Tensor
    smoothed: Quadratic

    def mean(self, e: Tensor) -> Tensor:
        return mv(self.gain, e) + self.shift


def whitener(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ and diag L, for LLᵀ = covariance."""
    lower = torch.linalg.cholesky_ex(covariance).L
    return solve_lower(lower, eye(lower.shape[-1], lower)), diagonal(lower)


def tilt(F: Tensor, H: Tensor, scale: Tensor, pins: Pins | None = None) -> Tilt:
    """Write u = e + Sw. The integrand peaks at w = w₀ − B·e, and `smoothed` is its height there.

    Evaluating at the peak gives H̄ = AᵀHA + BᵀB, a sum of squares. The shorter H − HKH is the same number, but
    loses every digit of float32 when H is large.
    """
    inverse, pivots = whitener(eye(scale.shape[-1], scale) + scale.mT @ H @ scale)
    root = scale @ inverse.mT
    response = inverse.mT @ root.mT
    B, w = response @ H, mv(response, F)
    gain, shift = eye(H.shape[-1], H) - scale @ B, mv(scale, w)
    peak = Quadratic(-_log_product(pivots) - 0.5 * dot(w, w), F, H).after(gain, shift)
    free = Tilt(gain, shift, root, Quadratic(peak.c, peak.F + mv(B.mT, w), peak.H + B.mT @ B))
    return free if pins is None else _pinned(free, pins)


def _log_product(values: Tensor) -> Tensor:
    if values.shape[-1] <= 4 and values.dtype == torch.float64:  # one logarithm, where the product cannot overflow
        return math.prod(values.unbind(-1)[1:], start=values[..., 0]).log()
    return values.log().sum(-1)


def _pinned(free: Tilt, pins: Pins) -> Tilt:
    """Condition on the pins, and multiply by their density. That is NaN if they have none."""
    active = pins.active.to(free.scale.dtype)
    reach = pins.matrix @ free.scale
    covariance = reach @ reach.mT + torch.diag_embed(1 - active)
    inverse, pivots = whitener(covariance)
    pivots = torch.where(pivots > (negligible(pivots) * diagonal(covariance)).sqrt(), pivots, math.nan)
    gap, lever, reach = mv(inverse, pins.gap(free.shift)), inverse @ pins.matrix @ free.gain, inverse @ reach
    log_density = -0.5 * (dot(gap, gap) + LOG_2PI * active.sum(-1)) - _log_product(pivots)
    smoothed = free.smoothed.plus(Quadratic(log_density, mv(lever.mT, gap), lever.mT @ lever))
    kick = free.scale @ reach.mT
    return Tilt(free.gain - kick @ lever, free.shift + mv(kick, gap), free.scale - kick @ reach, smoothed)
