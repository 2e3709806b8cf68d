"""The maximum and the information of a likelihood that is only estimated.

The information comes from fresh estimates of the score about half a standard error to each side of the maximum. Over so
wide a gap Monte Carlo error hardly shows in the difference, and independent replicates say how much of it does.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.infer.optimise.surface import EstimatedSurface, climb

_GAP = 0.5  # scores are taken this many standard errors to each side of the maximum
# After a Newton step of so few standard errors, the information is as it was. Each round allows half as much again.
_CONVERGED = 0.12
_SCORE_ERROR, _INFORMATION_ERROR = 0.06, 0.1  # the Monte Carlo errors aimed at: in standard errors, and as a share
_FEWEST_REPLICATES, _MOST_REPLICATES = 3, 8
_MOST_ROUNDS, _ALL_REPLICATES = 10, 32
_WIDEST = 3.0  # spreads of the prior: the most that a standard error counts for, where the likelihood is flat


class Solution(NamedTuple):
    u: Tensor
    information: Tensor
    slack: float  # nats that may still be gained, Monte Carlo error included
    uncertainty: float = 0.0  # the Monte Carlo error of the standard errors, as a share of them


class _Replicate(NamedTuple):
    """One estimate by finite differences, in units of the standard errors that set the step sizes."""

    score: Tensor
    information: Tensor
    shortfall: Tensor  # along each axis, the rise in value that the scores do not account for
    error: float


def bounded_root(information: Tensor, spread: Tensor, widest: float) -> Tensor:
    """A factor of the inverse of the information, no wider in any direction than so many spreads of the prior."""
    values, vectors = torch.linalg.eigh(information * spread * spread[:, None])
    root: Tensor = vectors * values.abs().clamp_min(widest**-2).rsqrt() * spread[:, None]
    return root


def _replicate(surface: EstimatedSurface, u: Tensor) -> _Replicate | None:
    """Take one set of finite differences. None means that the model fails at one of the points."""
    root, middle, bends, shortfalls = surface.root, surface.replicated().as_guided(u), [], []
    for column in _GAP * root.T:
        above, below = surface.as_guided(u + column), surface.as_guided(u - column)
        bends.append((below.score - above.score) @ root / (2 * _GAP))
        by_simpson = float((above.score + 4 * middle.score + below.score) @ column) / 3
        shortfalls.append(above.log_likelihood - below.log_likelihood - by_simpson)
    if not math.isfinite(middle.log_likelihood + sum(shortfalls)):
        return None
    information = torch.stack(bends)
    return _Replicate(middle.score @ root, (information + information.T) / 2, u.new_tensor(shortfalls), middle.error)


class _Quadratic:
    """The mean of some replicates, and its Monte Carlo errors.

    Attributes:
        root, step: a factor of the covariance, and Newton's step in its units.
        gaps, mismatch: the root that should set the gaps, and the log of the factor by which the last one was off.
        misleading: the scores do not account for the values.
    """

    def __init__(self, replicates: list[_Replicate], root: Tensor, spread: Tensor) -> None:
        scores, bends, shortfalls = (torch.stack([one[field] for one in replicates]) for field in range(3))  # type: ignore[misc]
        count, inverse = len(replicates), torch.linalg.inv(root)
        self.information = inverse.T @ bends.mean(0) @ inverse
        self.root = bounded_root(self.information, spread, _WIDEST)
        rescale = inverse @ self.root  # from the units of the gaps to those of the new standard errors
        axes, factors, _ = torch.linalg.svd(inverse @ bounded_root(self.information, spread, 1.0))
        self.step, self.mismatch = scores.mean(0) @ rescale, float(factors.log().abs().max())
        self.gaps = root @ (axes * factors.clamp(1 / 4, 4))  # one wild estimate must not shrink them to nothing
        self.score_error = self.information_error = math.inf
        self.misleading = False
        if count > 1:
            self.score_error = float((scores @ rescale).std(0).square().mean().sqrt()) / math.sqrt(count)
            own = (rescale.T @ bends @ rescale).diagonal(dim1=1, dim2=2)
            self.information_error = float(own.std(0).square().mean().sqrt()) / math.sqrt(count)
            chance = (shortfalls.std(0).maximum(spread.new_tensor(replicates[0].error / 2))) / math.sqrt(count)
            allowed = 0.15 + 0.1 * scores.mean(0).abs() + 5 * chance
            self.misleading = bool((shortfalls.mean(0).abs() > allowed).any()) and self.mismatch < 1.5

    @property
    def is_precise(self) -> bool:
        return self.score_error < _SCORE_ERROR and self.information_error < _INFORMATION_ERROR

    @property
    def is_hopeless(self) -> bool:
        """Whether more replicates alone would take too long to make it precise."""
        return 2 < max(self.score_error / _SCORE_ERROR, self.information_error / _INFORMATION_ERROR) < math.inf

    @property
    def distance(self) -> float:
        """To the maximum, in standard errors, beyond what Monte Carlo error explains."""
        noise = 0 if self.score_error == math.inf else self.score_error**2 * len(self.step)
        return math.sqrt(max(float(self.step.square().sum()) - noise, 0))


def _measure(surface: EstimatedSurface, u: Tensor, spread: Tensor) -> _Quadratic | None:
    """Repeat the finite differences while that helps. None means that the model fails however small the steps."""
    replicates = list[_Replicate]()
    for _ in range(_MOST_REPLICATES):
        if (one := _replicate(surface, u)) is None:
            surface.root, replicates = surface.root / 2, []
            continue
        replicates.append(one)
        found = _Quadratic(replicates, surface.root, spread)
        if len(replicates) == 1 and (found.distance > 1.5 or found.mismatch > 1.5):
            break
        wants_particles = found.is_hopeless and surface.particles < surface.most_particles
        if len(replicates) >= _FEWEST_REPLICATES and (found.is_precise or found.misleading or wants_particles):
            break
    return found if replicates else None


def solve_afresh(surface: EstimatedSurface, u: Tensor, root: Tensor, spread: Tensor) -> Solution:
    """Newton's method from near the maximum, where `root` is a first guess at a factor of the covariance."""
    solution = Solution(u, u.new_zeros(len(u), len(u)), math.inf)
    surface.root = root
    surface.choose_guides(u)
    surface.compare_cheap_guides(u)
    surface.economise(0.03, least_share=0.25)
    budget = surface.evaluations + _ALL_REPLICATES * (2 * len(u) + 1)
    for number in range(_MOST_ROUNDS):
        if number:
            surface.choose_guides(u)
        exploded = surface.exploded
        if surface.evaluations > budget or (found := _measure(surface, u, spread)) is None:
            break
        # Gradients mislead where a function jumps or takes a parameter out of torch. Where they explode now and then,
        # their noise has so heavy a tail that more particles hardly reduce it.
        chaotic = surface.exploded > exploded + 1 and not found.is_precise and found.score_error < math.inf
        if (found.misleading or chaotic) and surface.trusts_gradients:
            surface.trusts_gradients = False
            continue
        surface.root = found.gaps
        noise = len(u) * found.score_error**2 / 2 if found.score_error < math.inf else 0
        solution = Solution(u, found.information, found.distance**2 / 2 + noise, found.information_error / 2)
        if found.distance > 1:
            u = climb(surface.at, u, found.root @ found.root.T, spread, surface.tolerance, 12).u
            continue
        step = found.root @ found.step
        u = u + step / (step / spread).abs().max().clamp_min(1)
        if found.is_hopeless and surface.particles < surface.most_particles:
            surface.particles = min(4 * surface.particles, surface.most_particles)
        elif (
            found.score_error < math.inf
            and found.distance < _CONVERGED * (1 + number / 2) * math.sqrt(max(len(u) / 2, 1))
            and found.mismatch < math.log(2)
        ):
            return solution._replace(u=u, slack=noise)
    return solution
