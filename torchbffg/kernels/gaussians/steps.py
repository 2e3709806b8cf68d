"""One guided Gaussian step: the true kernel is y ~ N(μ(x), SSᵀ), and the auxiliary is y ~ N(Φx + m, S̃S̃ᵀ).

Every continuous kernel is a run of these. Because g is Gaussian, the true step times g is Gaussian too, so the guided
step can be drawn exactly, and its weight log κg(x) − log κ̃g(x) is known in closed form. Each formula stands here once,
in ordinary torch: the portable engine runs it on batches, and the fused engine compiles it.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchbffg.messages import GaussianMessage
from torchbffg.messages.space import Moments
from torchbffg.messages.tilt import NoisyPins, Pins, Quadratic, Tilt, tilt, tilt_at
from torchbffg.support._linalg import dot, eye, mm, mv, normal_log_density, psd_root, rotated, safe_sqrt
from torchbffg.support._records import apply, concatenate_last

Outputs = tuple[Tensor, ...]


class Function(Protocol):
    """A user's function of the time [..., 1], the state [..., d] and the covariates."""

    def __call__(self, t: Tensor | None, x: Tensor, covariates: Tensor | None) -> Tensor: ...

    def with_jacobian(self, t: Tensor | None, x: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor]: ...


class LinearStep(NamedTuple):
    """The step x ↦ matrix·x + offset + scale·z, for standard normal z. No matrix means the identity."""

    matrix: Tensor | None  # Φ [..., d, d]
    offset: Tensor  # m [..., d]
    scale: Tensor  # S̃ [..., d, rank]

    def mean(self, x: Tensor) -> Tensor:
        return (x if self.matrix is None else mv(self.matrix, x)) + self.offset


class TrueStep(NamedTuple):
    """The model's own step, where that is not the auxiliary's.

    For a discrete-time kernel, `mean` and `noise` give μ and SSᵀ. For a diffusion, which has a step length `h`, they
    are its drift and its diffusion, so that μ = x + h·mean and S = √h·noise.
    """

    mean: Function
    noise: Function | None = None
    scale: Tensor | None = None  # S, if it is constant. With neither this nor `noise`, S is the auxiliary's S̃
    covariates: Tensor | None = None
    t: Tensor | None = None
    h: Tensor | None = None
    correction: Function | None = None  # a learned u, which adds √h·u to the noise
    time_left: Tensor | None = None  # on the edge, for the correction

    def scale_at(self, x: Tensor) -> Tensor | None:
        if self.noise is None:
            return self.scale
        value = self.noise(self.t, x, self.covariates)
        return psd_root(value) if self.h is None else safe_sqrt(self.h).unsqueeze(-1) * value

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        value = self.mean(self.t, x, self.covariates)
        return value if self.h is None else x + self.h * value, self.scale_at(x)


def message_of(
    terms: Tensor, centre: Tensor, pins: Pins | NoisyPins | None, last: Tensor | None, shared: bool
) -> GaussianMessage:
    """g at the end of a step. The child's exact observations count only on the edge's `last` step.

    If the blocks of the state have a `shared` H, that of the first stands for all.
    """
    if pins is not None and last is not None:
        pins = pins.times(last)
    c, F, H = Quadratic.unpack(terms)
    return GaussianMessage(c, F, H[..., :1, :, :] if shared and H.dim() > 2 else H, centre, pins)


class PullStep(NamedTuple):
    """What a step of the backward filter reads. `first` and `last` are 1 on that step of an edge that has several."""

    linear: LinearStep
    centre: Tensor  # of the child's message
    parent_centre: Tensor
    pins: Pins | NoisyPins | None
    first: Tensor | None
    last: Tensor | None
    shared: bool = False
    power: Tensor | None = None  # [..., 1]: the message that the edge sends is raised to this
    potential: GaussianMessage | None = None  # a factor at the start of the step


def pull_step(terms: Tensor, s: PullStep) -> tuple[Tensor, Outputs]:
    """Pull the packed g back through one step of the auxiliary. The first step moves it to the parent's centre."""
    centre = s.parent_centre if s.first is None else torch.where(s.first > 0, s.parent_centre, s.centre)
    g = message_of(terms, s.centre, s.pins, s.last, s.shared).pull(*s.linear, centre)
    pulled = g.pack() if s.potential is None else g.pack() + s.potential.about(g).pack()
    if s.power is not None:
        pulled = pulled * (s.power if s.first is None else torch.where(s.first > 0, s.power, 1.0))
    return pulled, ()


class GuidedStep(NamedTuple):
    """What a step of the forward sweep reads."""

    linear: LinearStep
    true: TrueStep | None  # None if the kernel is exact
    terms: Tensor  # the packed g at the end of the step
    centre: Tensor
    pins: Pins | NoisyPins | None
    last: Tensor | None
    slack: Tensor | None  # [..., d]: see `tilted`
    z: Tensor | None = None  # standard normal noise [..., rank]
    shared: bool = False
    tilts: Tilt | None = None  # `auxiliary`, if that is known already

    @property
    def auxiliary(self) -> Tilt:
        return self.tilts or self.tilted(self.linear.scale)

    @property
    def message(self) -> GaussianMessage:
        return message_of(self.terms, self.centre, self.pins, self.last, self.shared)

    @property
    def is_plain(self) -> bool:
        """Whether g is a quadratic, and the guided step no more than the true one times g."""
        return self.pins is None and self.slack is None and (self.true is None or self.true.correction is None)

    def guided_mean(self, guide: Tilt, mean: Tensor) -> Tensor:
        return self.centre + guide.mean(mean - self.centre)

    def tilted(self, scale: Tensor) -> Tilt:
        """A step with this scale, reweighted by g.

        The square-root filter leaves pins that the step's noise cannot reach. The state before the step satisfies
        them but for rounding, which unstable dynamics would amplify. So each step then has a `slack`: a little noise
        in every coordinate, with which the pins correct that.
        """
        g, (size, rank) = self.message, scale.shape[-2:]
        if self.slack is None:
            return tilt(g.F, g.H, scale, g.centred_pins)
        guide = tilt(g.F, g.H, concatenate_last([scale, torch.diag_embed(self.slack)]), g.centred_pins)
        return guide._replace(scale=(rotated(guide.scale) if rank >= size else guide.scale)[..., :rank])


class Proposal(NamedTuple):
    """The guided step draws mean + scale·(z + nudge), for standard normal z. The nudge is the learned correction's."""

    mean: Tensor
    scale: Tensor
    log_weight: Tensor
    nudge: Tensor | None = None

    @property
    def nudged_mean(self) -> Tensor:
        return self.mean if self.nudge is None else self.mean + mv(self.scale, self.nudge)

    def weight(self, z: Tensor) -> Tensor:
        return self.log_weight if self.nudge is None else self.log_weight - dot(self.nudge, z + 0.5 * self.nudge)


def propose(x: Tensor, mean: Tensor, scale: Tensor | None, s: GuidedStep, auxiliary: Tilt) -> Proposal:
    """The guided step from x, where the true one has this mean and scale; `auxiliary` is the tilted auxiliary."""
    away = mean - s.centre
    if scale is not None and s.is_plain:
        g = s.message
        peak, root, height = tilt_at(g.F, g.H, scale, away)
        return Proposal(s.centre + peak, root, height - auxiliary.smoothed.at(s.linear.mean(x) - s.centre))
    guide = auxiliary if scale is None else s.tilted(scale)
    if scale is None:
        log_weight = weight_with_shared_scale(x, mean, s, auxiliary)
    else:
        log_weight = guide.smoothed.at(away) - auxiliary.smoothed.at(s.linear.mean(x) - s.centre)
    return Proposal(s.centre + guide.mean(away), guide.scale, log_weight, _nudge(x, away, auxiliary.smoothed, s))


def weight_with_shared_scale(x: Tensor, mean: Tensor, s: GuidedStep, auxiliary: Tilt) -> Tensor:
    """Where S = S̃, log κg and log κ̃g are one quadratic at two points. Its slope midway gives their difference."""
    gap = mean - s.linear.mean(x)
    return dot(gap, auxiliary.smoothed.slope(torch.add(mean - s.centre, gap, alpha=-0.5)))


def feature_count(size: int) -> int:
    """How many numbers about the backward message a learned correction is given."""
    return 2 * size + size * size + 1


def _nudge(x: Tensor, away: Tensor, smoothed: Quadratic, s: GuidedStep) -> Tensor | None:
    """√h·u for the learned u. A step onto an exact observation has no freedom left, and gets none."""
    true = s.true
    if true is None or true.correction is None or true.h is None or true.time_left is None:
        return None
    pins = s.message.pins
    features = [x - s.centre, smoothed.slope(away), smoothed.H.flatten(-2), true.time_left]
    u = true.correction(true.t, x, concatenate_last(features + ([] if true.covariates is None else [true.covariates])))
    return safe_sqrt(true.h) * u * (1 if pins is None else pins.matrix.abs().sum((-2, -1)).unsqueeze(-1) == 0)


def guide_step(x: Tensor, s: GuidedStep) -> tuple[Tensor, Outputs]:
    """Draw the next state from the guided kernel. The output is the step's log-weight, unless the kernel is exact."""
    assert s.z is not None
    auxiliary = s.auxiliary
    if s.true is None:
        return s.guided_mean(auxiliary, s.linear.mean(x)) + mv(auxiliary.scale, s.z), ()
    proposal = propose(x, *s.true.moments(x), s, auxiliary)
    return proposal.nudged_mean + mv(proposal.scale, s.z), (proposal.weight(s.z),)


def unguided_step(x: Tensor, s: GuidedStep) -> tuple[Tensor, Outputs]:
    """`guide_step` where g is flat. The output is zero, or NaN if the step has failed."""
    assert s.z is not None
    mean, scale = (s.linear.mean(x), None) if s.true is None else s.true.moments(x)
    y = mean + mv(s.linear.scale if scale is None else scale, s.z)
    return y, () if s.true is None else (
        torch.where(y.sum(-1).abs() < torch.inf, torch.zeros_like(y[..., 0]), torch.nan),
    )


def lone_step(x: Tensor, s: GuidedStep) -> tuple[Tensor, Outputs]:
    """A plain `guide_step`, for a path that shares the tilt of the auxiliary with no other.

    κ̃g before a step is g after the step before it. So each step but the `last` takes log g off its own weight, and
    `lone_start` is all that is left to find of the auxiliary.
    """
    assert s.z is not None and s.is_plain
    g, (mean, scale) = s.message, (s.linear.mean(x), None) if s.true is None else s.true.moments(x)
    guide = tilt_at(g.F, g.H, s.linear.scale if scale is None else scale, mean - s.centre)
    away = guide.mean + mv(guide.scale, s.z)
    if s.true is None:
        return s.centre + away, ()
    ahead = 0 if s.last is None else (1 - s.last[..., 0]) * Quadratic(torch.zeros_like(g.c), g.F, g.H).at(away)
    return s.centre + away, (guide.height - ahead,)


def lone_start(x: Tensor, s: GuidedStep) -> Tensor:
    """What the weights of `lone_step` lack, given the tables of whole edges and the states x at their first step."""
    first, last = (apply(lambda table, k=k: table[:, k], s._replace(true=None, z=None)) for k in (0, -1))
    g = first.message
    return last.message.c - g.c - tilt_at(g.F, g.H, first.linear.scale, first.linear.mean(x) - first.centre).height


def tilt_step(carry: Tensor, s: GuidedStep) -> tuple[Tensor, Outputs]:
    """The part of `guide_step` that no path enters: the fields of the tilted auxiliary."""
    gain, shift, scale, smoothed = s.auxiliary
    return carry, (gain, shift, scale, *smoothed)


def score_step(x: Tensor, y: Tensor, s: GuidedStep) -> tuple[Tensor, Tensor | None]:
    """The log-density of a step from x to y under the true kernel, and its log-weight."""

    def log_density(residual: Tensor, scale: Tensor) -> Tensor:
        return normal_log_density(residual, psd_root(scale @ scale.mT, strict=False))

    if s.true is None:
        return log_density(y - s.linear.mean(x), s.linear.scale), None
    mean, scale = s.true.moments(x)
    guided = propose(x, mean, scale, s, s.auxiliary)
    log_weight, nudge = guided.log_weight, guided.nudge
    if nudge is not None:
        change = log_density(y - guided.mean, guided.scale) - log_density(y - guided.nudged_mean, guided.scale)
        log_weight = log_weight + torch.where((nudge == 0).all(-1), dot(nudge, nudge), change)
    return log_density(y - mean, s.linear.scale if scale is None else scale), log_weight


def marginal_step(measure: Tensor, s: GuidedStep) -> tuple[Tensor, Outputs]:
    """Carry a packed normal law through an exact guided step.

    With a `slack`, a variance far below rounding may grow to matter. The covariance is then a sum P + TTᵀ, where T
    follows the packed law, and P only takes up what rounding leaves outside T.
    """
    size, guide = s.centre.shape[-1], s.auxiliary
    mean, covariance = Moments.unpack(measure, size)
    gain = guide.gain if s.linear.matrix is None else guide.gain @ s.linear.matrix
    mean, scale, carried = s.guided_mean(guide, s.linear.mean(mean)), guide.scale, []
    if s.slack is not None:
        both = rotated(concatenate_last([gain @ measure[..., -size * size :].unflatten(-1, (size, size)), scale]))
        scale, carried = both[..., size:], [both[..., :size].flatten(-2)]
    return concatenate_last([Moments(mean, gain @ covariance @ gain.mT + scale @ scale.mT).pack(), *carried]), ()


class LineariseStep(NamedTuple):
    true: TrueStep
    x: Tensor  # a point of a reference path


def linearise_step(carry: Tensor, s: LineariseStep) -> tuple[Tensor, Outputs]:
    """What the automatic auxiliary averages over the reference paths: x, the function, its Jacobian, and SSᵀ."""
    value, jacobian = s.true.mean.with_jacobian(s.true.t, s.x, s.true.covariates)
    scale = None if s.true.noise is None else s.true.scale_at(s.x)
    return carry, (s.x, value, jacobian, *(() if scale is None else (mm(scale, scale.mT),)))


def euler_step(matrix: Tensor | None, offset: Tensor, scale: Tensor, h: Tensor) -> LinearStep:
    """One Euler step of the drift matrix·x + offset, with noise that is already scaled to the step."""
    if matrix is not None:
        matrix = torch.addcmul(eye(matrix.shape[-1], matrix), h.unsqueeze(-1), matrix)
    return LinearStep(matrix, h * offset, scale)
