"""The score and the information of a likelihood that particles estimate.

The information comes from fresh estimates of the score about half a standard error to each side. Over so wide a gap
Monte Carlo error hardly shows in the difference, and independent replicates say how much of it does.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.infer.optimise.newton import Effort, Evaluation, Solution, bounded_root, newton
from torchbffg.infer.optimise.surface import EstimatedSurface
from torchbffg.support._conventions import INFORMATION_ERROR

_GAP = 0.5  # scores are taken this many standard errors to each side
_SCORE_ERROR = 0.06  # the Monte Carlo error to aim at for the estimate, in standard errors
_FEWEST_REPLICATES, _MOST_REPLICATES, _ALL_REPLICATES = 3, 8, 32


class _Replicate(NamedTuple):
    """One set of finite differences, in units of the standard errors that set the gaps."""

    information: Tensor
    shortfall: Tensor  # along each axis, the rise in value that the scores do not account for
    middle: Evaluation


class _Differences:
    """Each call takes one more replicate, and gives the mean information of those that are still about this point."""

    def __init__(self, surface: EstimatedSurface, u: Tensor, spread: Tensor) -> None:
        self.surface, self.spread, self._guided_at = surface, spread, u
        self._replicates, self._exploded = list[_Replicate](), surface.exploded
        self.information, self.uncertainty = u.new_zeros(len(u), len(u)), math.inf
        self.has_settled = False

    def _replicate(self, u: Tensor) -> _Replicate | None:
        surface, bends, shortfalls = self.surface, [], []
        root, middle = surface.root, surface.replicated().as_guided(u)
        for column in _GAP * root.T:
            above, below = surface.as_guided(u + column), surface.as_guided(u - column)
            bends.append((below.score - above.score) @ root / (2 * _GAP))
            by_simpson = float((above.score + 4 * middle.score + below.score) @ column) / 3
            shortfalls.append(above.log_likelihood - below.log_likelihood - by_simpson)
        if not math.isfinite(middle.log_likelihood + sum(shortfalls)):
            return None
        return _Replicate((torch.stack(bends) + torch.stack(bends).T) / 2, u.new_tensor(shortfalls), middle)

    def __call__(self, u: Tensor) -> Evaluation:
        surface = self.surface
        if torch.linalg.solve(surface.root, u - self._guided_at).norm() > _GAP:
            self._guided_at, self._replicates = u, []
            surface.choose_guides(u)
        for _ in range(_MOST_REPLICATES):
            if one := self._replicate(u):
                break
            surface.root, self._replicates = surface.root / 2, []  # the model fails at one of the points
        else:
            return Evaluation(u, -math.inf, torch.zeros_like(u), math.inf)
        self._replicates.append(one)
        bends, inverse = torch.stack([own.information for own in self._replicates]), torch.linalg.inv(surface.root)
        self.information, self.uncertainty = inverse.T @ bends.mean(0) @ inverse, math.inf
        rescale = inverse @ bounded_root(self.information, self.spread, 1.0)
        if len(bends) > 1:
            own = (rescale.T @ bends @ rescale).diagonal(dim1=1, dim2=2)
            self.uncertainty = float((own.var(0).mean() / len(bends)).sqrt())
        axes, factors, _ = torch.linalg.svd(rescale)
        if factors.log().abs().max() > (math.log(2) if len(bends) >= _FEWEST_REPLICATES else 1.5):
            # The gaps were of the wrong size. But one wild estimate must not shrink them to nothing.
            surface.root, self._replicates = surface.root @ (axes * factors.clamp(1 / 4, 4)), []
        return one.middle._replace(information=self.information)

    def _misleads(self) -> bool:
        """Whether the scores fail to account for the values, as where a function jumps or takes θ out of torch."""
        shortfalls = torch.stack([own.shortfall for own in self._replicates])
        score = torch.stack([own.middle.score for own in self._replicates]).mean(0) @ self.surface.root
        chance = shortfalls.std(0).clamp_min(self._replicates[0].middle.error / 2) / math.sqrt(len(shortfalls))
        return bool((shortfalls.mean(0).abs() > 0.15 + 0.1 * score.abs() + 5 * chance).any())

    def aim(self) -> tuple[Tensor, float]:
        """The mean of the points that the replicates' Newton steps lead to, and its error in standard errors."""
        root = bounded_root(self.information, self.spread, 1.0)
        white = torch.stack(
            [torch.linalg.solve(root, u) + score @ root for _, _, (u, _, score, *_) in self._replicates]
        )
        return root @ white.mean(0), float((white.var(0).mean() / len(white)).sqrt())

    def is_settled(self, averaged: int, slack: float) -> bool:
        """If more replicates alone would not do, this makes the later ones better."""
        surface, count = self.surface, len(self._replicates)
        if count < _FEWEST_REPLICATES:
            return False
        excess = max(self.aim()[1] / _SCORE_ERROR, self.uncertainty / INFORMATION_ERROR)
        # Where gradients explode now and then, their noise has so heavy a tail that more particles hardly reduce it.
        is_chaotic = surface.exploded > self._exploded + 1 and excess > 1
        if surface.trusts_gradients and (is_chaotic or self._misleads()):
            surface.trusts_gradients, self._replicates = False, []
        elif excess > 2 and surface.particles < surface.most_particles:
            surface.particles, self._replicates = min(4 * surface.particles, surface.most_particles), []
        self.has_settled = bool(self._replicates) and (excess < 1 or count >= _MOST_REPLICATES)
        return self.has_settled


def solve_afresh(surface: EstimatedSurface, u: Tensor, root: Tensor, spread: Tensor) -> Solution:
    """From near the maximum, where `root` is a first guess at a factor of the covariance."""
    surface.root = root
    surface.choose_guides(u)
    surface.compare_cheap_guides(u)
    surface.economise(0.03, least_share=0.25)
    scores = _Differences(surface, u, spread)
    found = newton(scores, u, root @ root.T, spread, Effort(_ALL_REPLICATES, is_settled=scores.is_settled))
    u, error = scores.aim() if scores.has_settled else (found.u, math.sqrt(found.slack / len(u)))
    return Solution(u, scores.information, len(u) * error**2 / 2, scores.uncertainty / 2)
