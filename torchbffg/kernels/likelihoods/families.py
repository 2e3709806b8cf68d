"""What is known of the common families of observations, so that nothing about them need be probed.

Each has a location η, in which the log-density of a channel is concave, or else is that of a mixture of normal laws.
With J the Jacobian of η in the state, the message of an observation is F = Jᵀ·score and H = Jᵀ·diag(information)·J.
That is Gauss–Newton's approximation. It is linear in the channels, and never convex.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as laws

from torchbffg.support._linalg import LOG_2PI, mv

_SCALES = range(-2, 8)  # the powers of two, times a law's own scale, that stand for a continuous mixture of normals
# The mean precision of a mixture's components overstates what a noisy state lets it say (Jensen's inequality).
_TEMPER = 0.6


class Slope(NamedTuple):
    """The log-density of each channel as a function of its location: the first derivative, and minus the second."""

    location: Tensor
    score: Tensor
    information: Tensor


def gauss_newton(jacobian: Tensor, score: Tensor, information: Tensor) -> tuple[Tensor, Tensor]:
    """Return the F and H of an observation's message, from the `Slope` of each channel on each of several paths.

    The Jacobian of the locations is [rows, paths, ..., channels, d]. Each path counts in its mean by its information,
    as in weighted least squares. A plain mean would not do for a link such as the probit, whose Jacobian is largest
    on the paths where the observation says nothing.
    """
    if jacobian.shape[1] > 1:
        weights = information + torch.finfo(information.dtype).tiny ** 0.25  # so that they never all vanish
        jacobian = (jacobian * (weights / weights.mean(1, keepdim=True)).unsqueeze(-1)).mean(1, keepdim=True)
    score, information = score.mean(1, keepdim=True), information.mean(1, keepdim=True)
    return mv(jacobian.mT, score), (jacobian.mT * information.unsqueeze(-2)) @ jacobian


class Normals(NamedTuple):
    """The density of each channel as a mixture of normal laws. All but the location have a last axis for those."""

    location: Tensor
    log_weight: Tensor
    residual: Tensor  # y, less the mean
    variance: Tensor

    def log_terms(self, shift: Tensor | float = 0.0, spread: Tensor | float = 0.0) -> Tensor:
        """Each component's part of the density, if the location has this shift and is uncertain by this variance."""
        variance = self.variance + spread
        return self.log_weight - 0.5 * ((self.residual - shift).square() / variance + variance.log() + LOG_2PI)

    def slope(self) -> Slope:
        precisions = _TEMPER * self.log_terms().softmax(-1) / self.variance
        return Slope(self.location, (precisions * self.residual).sum(-1), precisions.sum(-1))


def _normal(law: Any, y: Tensor) -> Slope:
    return Slope(law.loc, (y - law.loc) / law.scale**2, law.scale**-2)


def _normal_with_scale(law: Any, y: Tensor) -> Slope:
    """Fisher's information, which has no term that joins the mean and the logarithm of the scale."""
    of_scale = law.scale.log(), ((y - law.loc) / law.scale).square() - 1, torch.full_like(law.scale, 2)
    return Slope(*(torch.stack(both, -1) for both in zip(_normal(law, y), of_scale)))


def _log_rate(law: Any) -> Tensor:
    """A count of zero leads the search for a start to where the rate underflows."""
    return torch.log(law.rate.clamp_min(torch.finfo(law.rate.dtype).tiny ** 0.25))


def _logistic(logits: Tensor, trials: Tensor | int, y: Tensor) -> Slope:
    return Slope(logits, y - trials * logits.sigmoid(), trials * logits.sigmoid() * (-logits).sigmoid())


def _scale_mixture(law: Any, y: Tensor, mixing: Callable[[Tensor], Tensor]) -> Normals:
    """`mixing` gives the log-density of log v, up to a constant, where the variance is v times the squared scale."""
    residual, unit = (y - law.loc).unsqueeze(-1), law.scale.unsqueeze(-1) ** 2
    v = 4.0 ** torch.arange(_SCALES.start, _SCALES.stop, dtype=y.dtype, device=y.device)
    v = torch.where(v < v[-1], v, v.maximum(residual.square() / unit))  # the widest reaches a gross outlier
    return Normals(law.loc, mixing(v).log_softmax(-1), residual, v * unit)


def _student(law: Any, y: Tensor) -> Normals:
    half = law.df.unsqueeze(-1) / 2 if isinstance(law, laws.StudentT) else 0.5
    return _scale_mixture(law, y, lambda v: -half * (v.log() + 1 / v))


def _finite_mixture(law: Any, y: Tensor) -> Normals:
    """All components are taken to move as the narrowest does. That matters little for one that is wide."""
    loc, scale = law.component_distribution.loc, law.component_distribution.scale
    location = loc.take_along_dim(scale.argmin(-1, keepdim=True), -1).squeeze(-1)
    return Normals(location, law.mixture_distribution.logits, y.unsqueeze(-1) - loc, scale.square())


class Family(NamedTuple):
    kind: type
    fixed: tuple[str, ...]  # the parameters that must not depend on the state
    describe: Callable[[Any, Tensor], Slope | Normals]  # it takes the distribution and y
    is_mixture: bool = False

    def slope(self, law: laws.Distribution, y: Tensor) -> Slope:
        found = self.describe(law, y)
        return found.slope() if isinstance(found, Normals) else found


_FAMILIES = (
    Family(laws.Normal, ("scale",), _normal),
    Family(laws.LogNormal, ("scale",), lambda law, y: _normal(law, y.log())),
    Family(laws.Poisson, (), lambda law, y: Slope(_log_rate(law), y - law.rate, law.rate)),
    Family(laws.Bernoulli, (), lambda law, y: _logistic(law.logits, 1, y)),
    Family(laws.Binomial, ("total_count",), lambda law, y: _logistic(law.logits, law.total_count, y)),
    Family(laws.NegativeBinomial, ("total_count",), lambda law, y: _logistic(law.logits, law.total_count + y, y)),
    Family(dist.GammaPoisson, ("concentration",), lambda law, y: _logistic(-_log_rate(law), law.concentration + y, y)),
    Family(
        laws.Gamma,
        ("concentration",),
        lambda law, y: Slope(_log_rate(law), law.concentration - law.rate * y, law.rate * y),
    ),
    Family(laws.Exponential, (), lambda law, y: Slope(_log_rate(law), 1 - law.rate * y, law.rate * y)),
    Family(laws.StudentT, ("df", "scale"), _student, True),
    Family(laws.Cauchy, ("scale",), _student, True),
    Family(laws.Laplace, ("scale",), lambda law, y: _scale_mixture(law, y, lambda v: v.log() - v / 2), True),
)


def family_of(law: laws.Distribution, moves: Callable[[Tensor], bool]) -> Family | None:
    """The family, if it is known. `moves` tells whether a parameter depends on the state."""

    def is_a(own: laws.Distribution, kind: type) -> bool:
        """A user's subclass may have another density."""
        return isinstance(own, kind) and type(own).log_prob.__module__.startswith(("torch.", "pyro."))

    if isinstance(law, laws.MixtureSameFamily) and is_a(parts := law.component_distribution, laws.Normal):
        is_fixed = not (moves(parts.stddev) or moves(law.mixture_distribution.logits))
        return Family(type(law), (), _finite_mixture, True) if is_fixed and is_a(law, type(law)) else None
    for family in _FAMILIES:
        if is_a(law, family.kind) and not any(moves(getattr(law, name)) for name in family.fixed):
            return family
    # With a mean that stays, as in stochastic volatility, the exact curvature is concave and follows the data better.
    return Family(laws.Normal, (), _normal_with_scale) if is_a(law, laws.Normal) and moves(law.mean) else None
