"""The one Gaussian integral that everything continuous is built on.

Let u ~ N(e, SSᵀ), with S of any shape and rank, and let log g(u) = c + Fᵀu − ½uᵀHu with H ⪰ 0, possibly singular.
`tilt` gives, as functions of e, both log E g(u) and the law of u reweighted by g. It never inverts H or SSᵀ.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.support._linalg import LOG_2PI, diagonal, dot, eye, mm, mv, negligible, safe_sqrt, solve_lower
from torchbffg.support._precision import has_float64
from torchbffg.support._records import apply, concatenate_last


class Quadratic(NamedTuple):
    """The function u ↦ c + Fᵀu − ½uᵀHu."""

    c: Tensor
    F: Tensor
    H: Tensor

    def at(self, u: Tensor) -> Tensor:
        return self.c + dot(u, torch.add(self.F, mv(self.H, u), alpha=-0.5))

    def slope(self, u: Tensor) -> Tensor:
        return self.F - mv(self.H, u)

    def after(self, matrix: Tensor | None, offset: Tensor) -> "Quadratic":
        """Compose with an affine map, giving v ↦ self(matrix·v + offset). No matrix means the identity."""
        slope = self.slope(offset)
        c = torch.add(self.c, dot(offset, self.F + slope), alpha=0.5)
        if matrix is None:
            return Quadratic(c, slope, self.H)
        return Quadratic(c, mv(matrix.mT, slope), mm(mm(matrix.mT, self.H), matrix))

    def plus(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(self.c + other.c, self.F + other.F, self.H + other.H)

    def pack(self) -> Tensor:
        return concatenate_last([self.c.unsqueeze(-1), self.F, self.H.flatten(-2)])

    @staticmethod
    def unpack(terms: Tensor) -> "Quadratic":
        size = math.isqrt(terms.shape[-1] - 1)
        c, F, H = terms.split_with_sizes([1, size, size * size], -1)
        return Quadratic(c.squeeze(-1), F, torch.unflatten(H, -1, (size, size)))


class Pins(NamedTuple):
    """Exact observations, called pins: a factor δ(matrix·x − value) of g. A row of zeros constrains nothing."""

    matrix: Tensor
    value: Tensor

    @property
    def active(self) -> Tensor:
        return self.matrix.abs().sum(-1) > 0

    def gap(self, x: Tensor) -> Tensor:
        return self.value - mv(self.matrix, x)

    def times(self, switch: Tensor) -> "Pins":
        """Keep these pins where the switch [..., 1] is 1, and remove them where it is 0."""
        return Pins(self.matrix * switch.unsqueeze(-1), self.value * switch)


class NoisyPins(NamedTuple):
    """Sharp observations, kept out of H: a factor N(value; matrix·x, diag variance) of g. A variance may be zero."""

    matrix: Tensor
    value: Tensor
    variance: Tensor

    @property
    def active(self) -> Tensor:
        return self.matrix.abs().sum(-1) + self.variance > 0

    def gap(self, x: Tensor) -> Tensor:
        return self.value - mv(self.matrix, x)

    def times(self, switch: Tensor) -> "NoisyPins":
        return NoisyPins(*Pins(self.matrix, self.value).times(switch), self.variance * switch)

    def pack(self) -> Tensor:
        """Pack the matrix, the values and the variances into one tensor [..., rows, d + 2]."""
        return concatenate_last([self.matrix, self.value.unsqueeze(-1), self.variance.unsqueeze(-1)])

    @staticmethod
    def unpack(rows: Tensor) -> "NoisyPins":
        return NoisyPins(rows[..., :-2], rows[..., -2], rows[..., -1])

    def quadratic(self) -> Quadratic:
        """Return the logarithm of the factor as a quadratic. It is NaN if a variance is zero."""
        weighted = self.matrix / self.variance.unsqueeze(-1)
        c = -0.5 * (self.value.square() / self.variance + self.variance.log() + LOG_2PI).sum(-1)
        return Quadratic(c, mv(weighted.mT, self.value), weighted.mT @ self.matrix)

    def apart(self) -> tuple["NoisyPins", Tensor, Pins]:
        """Separate the rows. Return those with noise, the constant that compensates for blanks, and the exact ones."""
        exact = (self.variance == 0).to(self.value.dtype)
        noisy = NoisyPins(self.matrix * (1 - exact).unsqueeze(-1), self.value * (1 - exact), self.variance + exact)
        return noisy, 0.5 * LOG_2PI * exact.sum(-1), Pins(self.matrix * exact.unsqueeze(-1), self.value * exact)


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
    """Return L⁻¹ and the diagonal of L, where LLᵀ is the covariance."""
    if covariance.shape[-1] == 1:
        root = covariance.sqrt()
        return 1 / root, root.squeeze(-1)
    lower = torch.linalg.cholesky_ex(covariance).L
    return solve_lower(lower, eye(lower.shape[-1], lower)), diagonal(lower)


def tilt(F: Tensor, H: Tensor, scale: Tensor, pins: Pins | NoisyPins | None = None) -> Tilt:
    """Reweight the normal law N(e, SSᵀ) by g, for every mean e at once.

    Write u = e + Sw. The integrand peaks at w = w₀ − B·e, and `smoothed` is its height there.

    Evaluating at the peak gives H̄ = AᵀHA + BᵀB, a sum of squares. The shorter H − HKH is the same number, but
    loses every digit of float32 when H is large.
    """
    if isinstance(pins, NoisyPins) and scale.dtype == torch.float32 and has_float64(scale.device):
        # A diffuse root may be a million times wider than a pin, which leaves float32 no digit of the result.
        return apply(Tensor.float, tilt(F.double(), H.double(), scale.double(), apply(Tensor.double, pins)))
    inverse, root, log_det = _curvature(H, scale)
    response = mm(inverse.mT, root.mT)
    B, w = mm(response, H), mv(response, F)
    gain, shift = eye(H.shape[-1], H) - mm(scale, B), mv(scale, w)
    peak = Quadratic(-log_det - 0.5 * dot(w, w), F, H).after(gain, shift)
    free = Tilt(gain, shift, root, Quadratic(peak.c, peak.F + mv(B.mT, w), peak.H + mm(B.mT, B)))
    return free if pins is None else _pinned(free, pins)


class PointTilt(NamedTuple):
    """A `Tilt` at one e: u = mean + scale·z, and log E g(u) = c + height."""

    mean: Tensor
    scale: Tensor
    height: Tensor


def tilt_at(F: Tensor, H: Tensor, scale: Tensor, e: Tensor) -> PointTilt:
    """Reweight the normal law by g at a single mean e. This saves most of the matrix products of `tilt`."""
    inverse, root, log_det = _curvature(H, scale)
    w = mv(inverse.mT, mv(root.mT, F - mv(H, e)))
    peak = e + mv(scale, w)
    return PointTilt(peak, root, Quadratic(-log_det - 0.5 * dot(w, w), F, H).at(peak))


def _curvature(H: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return L⁻¹, SL⁻ᵀ and log det L, where LLᵀ = I + SᵀHS."""
    inverse, pivots = whitener(eye(scale.shape[-1], scale) + mm(mm(scale.mT, H), scale))
    return inverse, mm(scale, inverse.mT), _log_product(pivots)


def _log_product(values: Tensor) -> Tensor:
    if values.shape[-1] <= 4 and values.dtype == torch.float64:  # one logarithm, where the product cannot overflow
        return math.prod(values.unbind(-1)[1:], start=values[..., 0]).log()
    return values.log().sum(-1)


def _pinned(guide: Tilt, pins: Pins | NoisyPins) -> Tilt:
    """Condition on the pins, and multiply by their density. That is NaN if they have none.

    They are taken one at a time by Potter's update of the scale, which passes smoothly to a variance of zero.
    """
    (gain, shift, scale, smoothed), active = guide, pins.active.to(guide.scale.dtype)
    rounding = negligible(scale) ** 2 * (pins.matrix @ scale).square().sum(-1)
    for i in range(active.shape[-1]):
        row, variance = pins.matrix[..., i, :], pins.variance[..., i] if isinstance(pins, NoisyPins) else None
        reach, lever, gap = mv(scale.mT, row), mv(gain.mT, row), pins.value[..., i] - dot(row, shift)
        total = dot(reach, reach) + (1 - active[..., i])
        has_density = total > rounding[..., i]
        if variance is not None:
            total, has_density = total + variance, has_density | (variance > 0)
        kick, pull = mv(scale, reach) / total.unsqueeze(-1), lever / total.unsqueeze(-1)
        c = -0.5 * (gap.square() / total + torch.where(has_density, total, math.nan).log() + LOG_2PI * active[..., i])
        smoothed = smoothed.plus(Quadratic(c, pull * gap.unsqueeze(-1), _outer(pull, lever)))
        reach = reach if variance is None else reach / (1 + safe_sqrt(variance / total)).unsqueeze(-1)
        gain, shift, scale = gain - _outer(kick, lever), shift + kick * gap.unsqueeze(-1), scale - _outer(kick, reach)
    return Tilt(gain, shift, scale, smoothed)


def _outer(a: Tensor, b: Tensor) -> Tensor:
    return a.unsqueeze(-1) * b.unsqueeze(-2)
