"""The one optimiser for scores that may be noisy: Newton's method in a trust region.

A line search cannot put up with Monte Carlo error, so a step is only taken back if it loses more than chance explains.
The curvature comes with the score if it can, and is otherwise learned from the steps. Once the score is mostly noise,
the steps shrink as 1/n, so that the estimate becomes a mean of what the evaluations say.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_NEAR = 0.05  # the squared length, in standard errors, of a step that gains too little to count as progress


class Evaluation(NamedTuple):
    """The `log_likelihood` is −inf where the model fails. Its Monte Carlo `error` is 0 if it is exact."""

    u: Tensor
    log_likelihood: float
    score: Tensor
    error: float = 0.0
    information: Tensor | None = None


class Solution(NamedTuple):
    u: Tensor
    information: Tensor
    slack: float  # nats that may still be gained, Monte Carlo error included
    uncertainty: float = 0.0  # the Monte Carlo error of the standard errors, as a share of them


class Effort(NamedTuple):
    """How far a climb goes.

    Attributes:
        most: the most evaluations.
        reach: the longest step in each coordinate, in units of the prior's spread.
        tolerance: it stops once a step promises less than this gain.
        floor: it also stops once it has no hope of reaching this log-likelihood.
        is_settled: in place of those two, it averages until this is true of their number and of the slack.
        recent: the mean of so many steps shows whether it is still making progress.
        near: it is not, if that has a squared length below this and its noise.
        widest: the most spreads of the prior that a standard error counts for, where the likelihood is flat.
    """

    most: int
    reach: float = 1.0
    tolerance: float = 0.0
    floor: float = -math.inf
    is_settled: Callable[[int, float], bool] | None = None
    recent: int = 2
    near: float = _NEAR
    widest: float = 3.0


class Climb(NamedTuple):
    last: Evaluation
    u: Tensor  # the estimate, one step on from that
    slack: float  # as in `Solution`


def bounded_root(information: Tensor, spread: Tensor, widest: float) -> Tensor:
    """A factor of the inverse of the information, no wider in any direction than so many spreads of the prior."""
    values, vectors = torch.linalg.eigh(information * spread * spread[:, None])
    root: Tensor = vectors * values.abs().clamp_min(widest**-2).rsqrt() * spread[:, None]
    return root


def _learned(covariance: Tensor, here: Evaluation, there: Evaluation) -> Tensor:
    """The update of BFGS. If the slope has hardly fallen, the step was far too short."""
    moved, bend = there.u - here.u, here.score - there.score
    if (curvature := float(moved @ bend)) > 0.1 * float(moved @ here.score) > 0:
        keep = torch.eye(len(moved)).to(moved) - moved.outer(bend) / curvature
        return keep @ covariance @ keep.T + moved.outer(moved) / curvature
    return covariance + 2 * moved.outer(moved) / float(moved @ here.score) if moved @ here.score > 0 else covariance


class _Progress:
    """Tells progress from noise, by the differences between the points that successive steps aim at."""

    def __init__(self, effort: Effort) -> None:
        self._effort, self._aims, self._steps = effort, list[Tensor](), list[Tensor]()
        self.averaged, self.slack, self.overshot = 0, math.inf, False

    def add(self, u: Tensor, step: Tensor, root: Tensor) -> None:
        count = self._effort.recent
        self._aims, self._steps = [*self._aims, u + step], [*self._steps[1 - count :], step]
        aims, steps = (
            torch.linalg.solve(root, torch.stack(own).T).T
            for own in (self._aims[-max(self.averaged + 1, count) :], self._steps)
        )
        noise = float(aims.diff(dim=0).square().sum(1).mean()) / 2 if len(aims) > 1 else 0.0
        self.overshot = len(steps) > 1 and bool(-steps[-1] @ steps[-2] > max(steps[-2].square().sum() / 2, 1))
        drift = float(steps.mean(0).square().sum())
        is_far = len(steps) < count or drift > self._effort.near + 2 * noise / count
        self.averaged = self.averaged // 2 if is_far else self.averaged + 1
        self.slack = noise / self.averaged if self.averaged else drift / 2


def newton(
    evaluate: Callable[[Tensor], Evaluation],
    u: Tensor,
    covariance: Tensor,
    spread: Tensor,
    effort: Effort,
    fixed: Tensor | None = None,
) -> Climb:
    """Climb from u, with a first guess at the inverse of the information. It never moves along the vector `fixed`."""
    here, shrink, progress, step = None, 1.0, _Progress(effort), torch.zeros_like(u)
    for _ in range(effort.most):
        there = evaluate(u)
        noise = 0.0 if here is None else 2 * math.hypot(here.error, there.error)
        # While it averages, the steps are mostly noise, and lose a little by their nature.
        allowed = 2 + 2 * min(noise, 4 * here.error) if here and effort.is_settled else min(noise, 1.0)
        if here and not there.log_likelihood > here.log_likelihood - allowed:
            shrink, progress = shrink / 3, _Progress(effort)
            here = here._replace(log_likelihood=here.log_likelihood - here.error * bool(effort.is_settled))
        elif there.log_likelihood == -math.inf:
            return Climb(there, u, math.inf)
        else:
            if there.information is None:
                covariance = _learned(covariance, here, there) if here else covariance
            else:
                covariance = (root := bounded_root(there.information, spread, effort.widest)) @ root.T
            here, shrink, step = there, min(2 * shrink, 1.0), covariance @ there.score
            if fixed is not None:
                step = step - covariance @ fixed * (fixed @ step) / (fixed @ covariance @ fixed)
            if effort.is_settled:
                progress.add(here.u, step, root)
                shrink, step = shrink / (1 + 2 * progress.overshot), step / (1.25 + progress.averaged / 4)
        gain = float(step @ here.score) / 2
        u = here.u + shrink * step / max([1.0, *(step / (effort.reach * spread)).abs().tolist()])
        if effort.is_settled is None:
            if not (gain * shrink > effort.tolerance and here.log_likelihood + 3 * gain > effort.floor):
                break
        elif progress.averaged and effort.is_settled(progress.averaged, progress.slack):
            break
    assert here is not None
    return Climb(here, u, gain if effort.is_settled is None else progress.slack)
