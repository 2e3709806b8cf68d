"""One step of a jump diffusion: a Gaussian step, plus a Poisson number of normal jumps.

Given that number the step is Gaussian. So the step times a Gaussian g is a mixture of normal laws, which is drawn from
as it is, and can meet an exact observation.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.kernels.chains.steps import invert, normalised, one_hot
from torchbffg.kernels.gaussians.steps import GuidedStep, LinearStep, Outputs, TrueStep
from torchbffg.messages.tilt import NoisyPins, Pins, tilt
from torchbffg.support._linalg import mv, normal_log_density, psd_root, safe_log
from torchbffg.support._records import apply

COUNTS = 16  # the numbers of jumps that a step chooses among. Up to a mean of two jumps, they leave out under 1e-9
_REACH, _MARGIN = 5.0, 6.0  # they span the mean by so many standard deviations to each side, and so many jumps more
_LOG_2 = math.log(2)


class JumpDiffusion(NamedTuple):
    """The tables of the true step."""

    linear: LinearStep
    true: TrueStep | None  # None if the diffusion's step is the linear one
    expected: Tensor  # [..., 1]: the mean number of jumps
    shift: Tensor  # [..., d]: the mean of a jump
    spread: Tensor  # [..., d, d]: its covariance

    def given(self, x: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        """The mean [..., n, d] and the covariance of the step from x, given each of these numbers [..., n] of jumps."""
        mean, scale = (self.linear.mean(x), None) if self.true is None else self.true.moments(x)
        scale, n = self.linear.scale if scale is None else scale, counts.unsqueeze(-1)
        covariance = (scale @ scale.mT).unsqueeze(-3) + n.unsqueeze(-1) * self.spread.unsqueeze(-3)
        return mean.unsqueeze(-2) + n * self.shift.unsqueeze(-2), covariance

    def log_prior(self, counts: Tensor) -> Tensor:
        log_expected = torch.where(counts > 0, safe_log(self.expected), 0.0)
        return counts * log_expected - self.expected - (counts + 1).lgamma()

    def candidates(self, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Numbers [..., COUNTS] of jumps, with log-weights under which their sum is unbiased for that over all numbers.

        The first is zero. Where many jumps are expected, the others are a systematic sample of the likely numbers. The
        last stands for all the higher ones too.
        """
        expected, k = self.expected.detach(), torch.arange(COUNTS, dtype=uniform.dtype, device=uniform.device)
        low = (expected - _REACH * expected.sqrt() - _MARGIN).floor().clamp_min(1.0)
        stride = 1 + ((expected + _REACH * expected.sqrt() + _MARGIN - low) / (COUNTS - 1)).floor()
        offset = (uniform * stride).floor()
        beyond = (-(uniform * stride - offset).clamp_min(1e-15).log() / _LOG_2).floor()  # j, with chance 2^−(j + 1)
        is_last = k == COUNTS - 1
        counts = torch.where(k > 0, low + offset + stride * (k - 1 + torch.where(is_last, beyond, 0.0)), 0.0)
        log_weight = torch.where(k > 0, stride.log() + torch.where(is_last, (beyond + 1) * _LOG_2, 0.0), 0.0)
        return counts, self.log_prior(counts) + log_weight

    def log_density(self, x: Tensor, y: Tensor, counts: Tensor) -> Tensor:
        """That of the step to y, given each number. A little noise is added where only jumps move a coordinate."""
        mean, covariance = self.given(x, counts)
        floor = torch.finfo(x.dtype).eps ** 0.75 * self.spread.unsqueeze(-3)
        return normal_log_density(y.unsqueeze(-2) - mean, psd_root(covariance + floor, strict=False))


class JumpStep(NamedTuple):
    """The first five fields are as in `GuidedStep`."""

    linear: LinearStep
    terms: Tensor
    centre: Tensor
    pins: Pins | NoisyPins | None
    last: Tensor | None
    z: Tensor  # two standard normal numbers for the count, and then those of the state
    true: JumpDiffusion
    scored: bool  # give the weight the gradient of the log-probability of the count that was drawn


def guide_jumps(x: Tensor, s: JumpStep) -> tuple[Tensor, Outputs]:
    """Draw the next state from the true step times g. The output is the step's log-weight."""
    guided = GuidedStep(s.linear, None, s.terms, s.centre, s.pins, s.last, None)
    g = guided.message
    uniform = torch.special.ndtr(s.z[..., :2].detach()).clamp(1e-30, 1 - torch.finfo(x.dtype).eps)
    counts, log_prior = s.true.candidates(uniform[..., :1])
    mean, covariance = s.true.given(x, counts)
    pins = apply(lambda own: own.unsqueeze(g.c.dim()), g.centred_pins)
    each = tilt(g.F.unsqueeze(-2), g.H.unsqueeze(-3), psd_root(covariance, strict=False), pins)
    away = mean - s.centre.unsqueeze(-2)
    probabilities, log_total = normalised(log_prior + each.smoothed.at(away))
    chosen = one_hot(invert(probabilities.detach(), uniform[..., 1:]), COUNTS)
    ends = each.mean(away) + mv(each.scale, s.z[..., 2:].unsqueeze(-2))
    log_weight = log_total - guided.auxiliary.smoothed.at(s.linear.mean(x) - s.centre)
    if s.scored:
        score = (probabilities * chosen).sum(-1).clamp_min(1e-30).log()
        log_weight = log_weight + (score - score.detach())
    return s.centre + (chosen.unsqueeze(-1) * ends).sum(-2), (log_weight,)


def stand_in(true: JumpDiffusion, count: Tensor) -> LinearStep:
    """A linear step with the mean of the true one, and the variance that it has if so many jumps are expected."""
    matrix, offset, scale = true.linear
    square = true.spread + true.shift.unsqueeze(-1) * true.shift.unsqueeze(-2)
    covariance = scale @ scale.mT + count.unsqueeze(-1) * square
    return LinearStep(matrix, offset + true.expected * true.shift, psd_root(covariance, strict=False))
