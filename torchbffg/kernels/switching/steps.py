"""One step of a switching diffusion: the regime jumps, and then the real state moves as the new regime says.

The guiding function has one Gaussian for each regime. Pulled back through a jump it is a mixture of those, which is
merged into one again by its moments. The forward step draws from the true step times g exactly, and the error of the
merging goes into its weight.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.kernels.chains.steps import invert, log_row, normalised, one_hot
from torchbffg.kernels.gaussians.steps import GuidedStep, LinearStep, Outputs, TrueStep, message_of
from torchbffg.messages.tilt import NoisyPins, Pins, Quadratic, tilt, tilt_at, whitener
from torchbffg.support._linalg import dot, eye, mm, mv, psd_root, safe_log
from torchbffg.support._records import concatenate_last

_MINORITY = 3.0  # how many times its share a rare regime counts in the moments, so that the guide's tails cover it


class Regimes(NamedTuple):
    """The step of the real state in one regime, and the `others` after it. A compiled step takes no lists."""

    linear: LinearStep
    true: TrueStep | None
    others: "Regimes | None"

    def without_true_steps(self) -> "Regimes":
        return Regimes(self.linear, None, self.others and self.others.without_true_steps())

    def each(self) -> Iterator[tuple[LinearStep, TrueStep | None]]:
        yield self.linear, self.true
        yield from self.others.each() if self.others else ()


class Windows(NamedTuple):
    """For each regime, a normal law of x − centre. Gaussians are merged so as to be accurate where it has its mass."""

    mean: Tensor  # [..., regimes, d]
    scale: Tensor  # [..., regimes, d, d]
    inverse: Tensor  # of the scale


class SwitchingStep(NamedTuple):
    matrix: Tensor  # the regime's transition probabilities [..., from, to]
    regimes: Regimes
    centre: Tensor
    windows: Windows  # at the start of the step
    pins: Pins | NoisyPins | None
    last: Tensor | None
    rounding: float | None  # what is added to H, so that rounding cannot make it negative. None if g is 1
    terms: Tensor | None = None  # forward only: the packed g at the end of the step
    z: Tensor | None = None  # one standard normal number for the regime, and then those of the real state
    scored: bool = False  # give the weight the gradient of the log-probability of the regime that was drawn

    def by_regime(self, terms: Tensor) -> list[GuidedStep]:
        each = zip(self.regimes.each(), terms.chunk(self.matrix.shape[-1], -1))
        return [GuidedStep(linear, true, own, self.centre, self.pins, self.last, None) for (linear, true), own in each]


def _outer(u: Tensor) -> Tensor:
    return u.unsqueeze(-1) * u.unsqueeze(-2)


def _mean_of(values: Sequence[Tensor], shares: Tensor) -> Tensor:
    """The weighted mean of matrices, one for each of the `shares` [..., regimes]."""
    first, *rest = (share[..., None, None] * value for share, value in zip(shares.unbind(-1), values))
    return sum(rest, first)


def _moments_of(shares: Tensor, means: Sequence[Tensor], covariances: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The mean of a mixture, and the parts of its covariance that lie within and between its components."""
    mean = _mean_of([own.unsqueeze(-1) for own in means], shares).squeeze(-1)
    return mean, _mean_of(covariances, shares), _mean_of([_outer(own - mean) for own in means], shares)


def _merged(mixed: Sequence[Quadratic], row: Tensor, rounding: float) -> Quadratic:
    """One Gaussian in place of Σⱼ row[j]·exp(mixed[j]).

    Times a standard normal density, the two have the same mass, and nearly the same mean and covariance. If that
    covariance exceeded the identity, H would be negative, so the spread between the regimes is then cut down.
    """
    identity, origin = eye(mixed[0].F.shape[-1], row), torch.zeros_like(mixed[0].F)
    tilts = [tilt_at(g.F, g.H, identity, origin) for g in mixed]
    masses = concatenate_last([(g.c + own.height).unsqueeze(-1) for g, own in zip(mixed, tilts)])
    shares, mass = normalised(safe_log(row) + masses)
    evened = shares / (1 + (_MINORITY - 1) * shares)
    evened = evened / evened.sum(-1, keepdim=True)
    mean, within, between = _moments_of(evened, [t.mean for t in tilts], [mm(t.scale, t.scale.mT) for t in tilts])
    room = whitener((1 + rounding) * identity - within)[0]
    excess = (mm(room, between) * room).sum((-2, -1), keepdim=True).clamp_min(1.0)
    inverse, pivots = whitener(within + between / excess)
    white, H = mv(inverse, mean), mm(inverse.mT, inverse) - (1 - 2 * rounding) * identity
    return Quadratic(mass - 0.5 * dot(white, white) - pivots.log().sum(-1), mv(inverse.mT, white), H)


def _pulled(terms: Tensor, s: SwitchingStep) -> list[Quadratic]:
    """g at the start of the step, for each regime."""
    if s.rounding is None:
        return [own.message.quadratic for own in s.by_regime(terms)]
    mixed, (means, scales, inverses) = (
        [own.message.pull(*own.linear).quadratic for own in s.by_regime(terms)],
        s.windows,
    )
    return [
        _merged([g.after(scale, mean) for g in mixed], row, s.rounding).after(inverse, -mv(inverse, mean))
        for row, mean, scale, inverse in zip(
            s.matrix.unbind(-2), means.unbind(-2), scales.unbind(-3), inverses.unbind(-3)
        )
    ]


def pull_regimes(terms: Tensor, s: SwitchingStep) -> tuple[Tensor, Outputs]:
    """Pull the packed g back through one step."""
    return concatenate_last([g.pack() for g in _pulled(terms, s)]), ()


def _chosen(values: Sequence[Tensor], regime: Tensor) -> Tensor:
    """The entry of `values`, each [..., n], that belongs to the regime [..., 1]."""
    result = values[0]
    for number, value in enumerate(values[1:], 1):
        result = torch.where(regime == number, value, result)
    return result


def guide_regimes(state: Tensor, s: SwitchingStep) -> tuple[Tensor, Outputs]:
    """Draw the next regime and the next real state. The output is the step's log-weight."""
    assert s.terms is not None and s.z is not None
    regime, x, heights, ends = state[..., :1], state[..., 1:], [], []
    for own in s.by_regime(s.terms):
        mean, scale = (own.linear.mean(x), None) if own.true is None else own.true.moments(x)
        guide = own.tilted(own.linear.scale if scale is None else scale)
        heights.append((own.message.c + guide.smoothed.at(mean - s.centre)).unsqueeze(-1))
        ends.append(own.guided_mean(guide, mean) + mv(guide.scale, s.z[..., 1 : 1 + guide.scale.shape[-1]]))
    probabilities, log_total = normalised(log_row(s.matrix, regime) + concatenate_last(heights))
    uniform = torch.special.ndtr(s.z[..., :1].detach()).clamp_min(1e-30)
    drawn = invert(probabilities.detach(), uniform)
    expected = _chosen([g.at(x - s.centre).unsqueeze(-1) for g in _pulled(s.terms, s)], regime)
    log_weight = log_total - expected.squeeze(-1)
    if s.scored:
        score = (probabilities * one_hot(drawn, len(ends))).sum(-1).clamp_min(1e-30).log()
        log_weight = log_weight + (score - score.detach())
    return concatenate_last([drawn, _chosen(ends, drawn)]), (log_weight,)


class MomentStep(NamedTuple):
    matrix: Tensor
    regimes: Regimes
    centre: Tensor
    others: Tensor  # the packed g of the parent, without what this edge sends to it
    pins: Pins | NoisyPins | None  # at the parent
    first: Tensor  # 1 on the first step of the edge


def observed_moments(law: Tensor, s: MomentStep) -> Tensor:
    """A law times what else is known at the parent. It has a log-mass, a mean and a covariance for each regime."""
    count, found = s.matrix.shape[-1], []
    for own, terms in zip(law.chunk(count, -1), s.others.chunk(count, -1)):
        (mass, mean, covariance), g = (
            Quadratic.unpack(own),
            message_of(terms * s.first, s.centre, s.pins, s.first, False),
        )
        guide = tilt(g.F, g.H, psd_root(covariance, strict=False), g.centred_pins)
        moved = Quadratic(mass + g.c + guide.smoothed.at(mean), guide.mean(mean), mm(guide.scale, guide.scale.mT))
        found.append(torch.where(moved.pack().sum(-1, keepdim=True).abs() < torch.inf, moved.pack(), own))
    return concatenate_last(found)


def carry_moments(law: Tensor, s: MomentStep) -> tuple[Tensor, Outputs]:
    """Carry the law of the regime and of x − centre through one step, with one normal law for each regime."""
    masses, means, covariances = zip(*map(Quadratic.unpack, observed_moments(law, s).chunk(s.matrix.shape[-1], -1)))
    before, found = normalised(concatenate_last([own.unsqueeze(-1) for own in masses]))[0], []
    for column, (linear, _) in zip(s.matrix.unbind(-1), s.regimes.each()):
        flow = before * (column + 1e-20)  # so that a regime that cannot be reached has moments too
        mean, within, between = _moments_of(flow / flow.sum(-1, keepdim=True), means, covariances)
        spread = (
            within + between if linear.matrix is None else mm(mm(linear.matrix, within + between), linear.matrix.mT)
        )
        mean, spread = linear.mean(mean + s.centre) - s.centre, spread + mm(linear.scale, linear.scale.mT)
        found.append(Quadratic(flow.sum(-1).log(), mean, spread).pack())
    return concatenate_last(found), ()
