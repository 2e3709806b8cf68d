"""The mixture guide for observations that are mixtures of normal laws, as Student's t is.

Given its component, such an observation is Gaussian. So on the last step of an edge each particle draws a component
for each channel in turn, by how well it explains the datum, and is guided exactly under those. All that lies further
ahead is left to the Gaussian guide. The cost is linear in the channels.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbffg.errors import InputError
from torchbffg.kernels.gaussians.edges import GaussianGuide
from torchbffg.kernels.gaussians.nonlinear import on_seen_rows
from torchbffg.kernels.gaussians.steps import GuidedStep, Outputs
from torchbffg.kernels.interface import EdgeGuide, Engine, LoopCall, Move
from torchbffg.kernels.likelihoods.families import Normals
from torchbffg.messages import GaussianMessage
from torchbffg.messages.tilt import Quadratic, tilt_at
from torchbffg.planning.process import Paths
from torchbffg.support import _records
from torchbffg.support._linalg import dot, mv
from torchbffg.sweeps.filtered import Filtered


class Channels(NamedTuple):
    """The observation at the end of each edge, linearised at the centre of g there."""

    normals: Normals
    jacobian: Tensor  # [..., channels, d], which is zero where nothing is seen
    site: Tensor  # the packed quadratic that stands in for it in g


class MixedStep(NamedTuple):
    guided: GuidedStep
    z: Tensor
    channels: Channels
    last: Tensor | None


def _log_sum(log_terms: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithm of their sum, and their shares of it."""
    top = log_terms.amax(-1, keepdim=True).detach()
    terms = (log_terms - top).exp()
    return top.squeeze(-1) + terms.sum(-1).log(), terms / terms.sum(-1, keepdim=True)


def _choose(shares: Tensor, z: Tensor, channel: int) -> tuple[Tensor, Tensor]:
    """Mark one of the shares with 1, by the length of a pair of the noise. Return noise that is independent of it.

    Half the squared length is exponential, and so is what remains of it within the share that it falls in.
    """
    pair = (torch.arange(z.shape[-1], device=z.device) // 2 == channel % (z.shape[-1] // 2)).to(z)
    energy = dot(pair * z, z).unsqueeze(-1) / 2 + 1e-30
    uniform, through = (-energy).exp(), shares.cumsum(-1)
    through = through / through[..., -1:]
    before = torch.cat([torch.zeros_like(uniform * through[..., :1]), through[..., :-1] + 0 * uniform], -1)
    chosen = ((before < uniform) & (uniform <= through)).to(z)
    rest = (dot(chosen, uniform - before) / dot(chosen, through - before)).unsqueeze(-1)
    return chosen, z * (1 + pair * ((-rest.log() / energy).sqrt() - 1))


def mixed_step(x: Tensor, m: MixedStep) -> tuple[Tensor, Outputs]:
    """Draw the next state. The weight is against g, so the observation's own weight is as under the Gaussian guide."""
    s, z, (normals, jacobian, site) = m.guided, m.z, m.channels
    if m.last is not None:
        jacobian, site = jacobian * m.last.unsqueeze(-1), site * m.last
    mean, scale = (s.linear.mean(x), None) if s.true is None else s.true.moments(x)
    _, F, H = Quadratic.unpack(s.terms - site)
    away, root, log_weight = tilt_at(F, H, s.linear.scale if scale is None else scale, mean - s.centre)
    each = [Normals(*(part[..., i, :] for part in (jacobian, *normals[1:]))) for i in range(jacobian.shape[-2])]
    for i, own in enumerate(each):
        reach, shift = mv(root.mT, own.location), dot(own.location, away).unsqueeze(-1)
        spread = dot(reach, reach).unsqueeze(-1)
        log_terms = own.log_terms(shift, spread)
        shares = _log_sum(log_terms.detach())[1]
        chosen, z = _choose(shares, z, i)
        log_weight = log_weight + dot(chosen, log_terms) - dot(chosen, shares).log()
        variance, residual = (dot(chosen, part).unsqueeze(-1) for part in (own.variance, own.residual))
        kick = mv(root, reach) / (spread + variance)  # Potter's update, as for a pin
        away, reach = away + kick * (residual - shift), reach / (1 + (variance / (spread + variance)).sqrt())
        root = root - kick.unsqueeze(-1) * reach.unsqueeze(-2)
    away = away + mv(root, z)
    for own in each:
        log_weight = log_weight - _log_sum(own.log_terms(dot(own.location, away).unsqueeze(-1)))[0]
    pulled = s.auxiliary.smoothed.at(s.linear.mean(x) - s.centre)
    stand_in = Quadratic.unpack(site)
    return s.centre + away, (log_weight + stand_in.at(away) - stand_in.c - pulled,)


class _MixedGuide(EdgeGuide):
    plain: GaussianGuide
    channels: Channels

    def draw_call(self, x: Tensor, noise: Tensor) -> LoopCall[Move]:
        loop, start, finish = self.plain.draw_call(x, noise)
        tables = _records.apply(lambda rows: rows.unsqueeze(1), self.channels)
        inputs = MixedStep(loop.inputs._replace(z=None), loop.inputs.z, tables, self.plain.auxiliary.ends()[1])
        return LoopCall(loop._replace(step=mixed_step, inputs=inputs, at_child=()), start, finish)

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        return self.draw_call(x, noise).on(engine)

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        raise InputError('Paths under this mixture have no log_prob. Model(guide="linearised") gives paths that have.')


def has_scales(first: Filtered) -> bool:
    """Whether this guide can run. Each channel takes some digits of a pair of the noise, so there may not be many."""
    rules, guides = [own.rule for own in first.process.observations], first.group_guides
    if not (
        first.plan.layout.is_forest
        and any(rule.is_mixture for rule in rules)
        and _records.all_are(GaussianGuide, guides)
    ):
        return False
    rank = max(own.auxiliary.linear.scale.shape[-1] for own in cast(list[GaussianGuide], guides))
    is_plain = all(own._loop().inputs.is_plain for own in cast(list[GaussianGuide], guides))
    return is_plain and max(rule.traits.width for rule in rules if rule.is_mixture) <= 8 * (rank // 2)


def guides_with_scales(first: Filtered) -> list[EdgeGuide]:
    """The guide of each group. Repeated measurements, and any second kind of mixture, keep their Gaussian stand-ins."""
    plan, centred, reference = first.plan, cast(GaussianMessage, first.centred), cast(Paths, first.auxiliary.reference)
    (rule, readings, covariates), site = next(pair for pair in first.weighed if pair[0].rule.is_mixture)
    near, frames = reference.states[readings.rows].mean(1, keepdim=True), _records.take(centred, readings.rows)
    normals, jacobian = on_seen_rows(rule.components, near, readings, covariates)  # type: ignore[attr-defined]
    residual = normals.residual - mv(jacobian, frames.centre - near).unsqueeze(-1)
    terms = cast(GaussianMessage, site).about(frames).pack()

    def by_vertex(rows: Tensor) -> Tensor:
        own = rows.expand(len(near), *rows.shape[1:])[: readings.own]
        return own.new_zeros(plan.layout.size, *own.shape[1:]).index_copy(0, readings.rows[: readings.own], own)

    normals, jacobian, terms = _records.apply(by_vertex, (normals._replace(residual=residual), jacobian, terms))
    channels = Channels(normals._replace(variance=normals.variance + (normals.variance == 0)), jacobian, terms)
    return [
        _MixedGuide(own, _records.take(channels, group.rows)) if own.auxiliary.linear.scale.shape[-1] > 1 else own
        for own, group in zip(cast(list[GaussianGuide], first.group_guides), plan.layout.groups)
    ]
