"""What one Gaussian step adds to the smoother's bound: E[log κ(y | x) − log κ̃(y | x)], over the smoother's y."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.kernels.gaussians.steps import GuidedStep, LinearStep, Outputs
from torchbffg.support._linalg import Whitening, dot, mm, mv, psd_root


class BoundStep(NamedTuple):
    guided: GuidedStep  # the auxiliary's own, which gives the law of y
    linear: LinearStep  # κ̃. It may have a gradient where `guided` has none
    x: Tensor
    mean: Tensor  # of κ at x
    scale: Tensor | None  # of κ at x, unless it is that of κ̃
    rounding: float  # the relative error of the mean


def _root(scale: Tensor) -> Tensor:
    return psd_root(mm(scale, scale.mT), strict=False)


def bound_step(carry: Tensor, s: BoundStep) -> tuple[Tensor, Outputs]:
    """The outputs are the expectation, and a number that is positive if κ gives the auxiliary's y no density.

    Where no noise enters, the two means must agree. A parameter that moves both there still changes the likelihood,
    at the rate of the slope of log κ̃g. A term whose value is zero gives it that gradient.
    """
    tilt, expected = s.guided.auxiliary, s.guided.linear.mean(s.x)
    y, linear_mean = s.guided.guided_mean(tilt, expected), s.linear.mean(s.x)
    root = _root(s.linear.scale if s.scale is None else s.scale)
    true = Whitening.of(root)
    linear = true if s.scale is None else Whitening.of(_root(s.linear.scale))
    term = true.log_density(y - s.mean) - linear.log_density(y - linear_mean)
    gap, fixed = s.mean - linear_mean, 1 - true.random
    unexplained = fixed * (gap - mv(root, mv(true.matrix, gap)))
    term = term + dot(unexplained, tilt.smoothed.slope(expected - s.guided.centre))
    excess = unexplained.abs() - s.rounding * (s.mean.abs() + s.x.abs() + s.linear.offset.abs())
    if s.scale is not None:
        white = mm(true.matrix, tilt.scale)
        term = term + 0.5 * (mm(linear.matrix, tilt.scale).square() - white.square()).sum((-2, -1))
        astray = fixed * ((tilt.scale - mm(root, white)).abs() - s.rounding * tilt.scale.abs()).sum(-1)
        excess = torch.maximum(excess, astray) + (true.random - linear.random).abs() * (1 + excess.abs())
    return carry, (term, excess.clamp_min(0).sum(-1))
