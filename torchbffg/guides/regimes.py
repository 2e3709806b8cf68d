"""Fit the guide of a switching diffusion where its paths will be, by expectation propagation.

The backward filter merges the Gaussians of several regimes into one, which can be accurate only within some window.
The right window is the law of the state given the regime and all the data that are not below it. A sweep from the root
finds the moments of that law from the last filter's messages, and the filter is run again within them.
"""

import dataclasses
from typing import cast

import torch
from torch import Tensor

from torchbffg.guides.clouds import MANY_PATHS, ROUNDS
from torchbffg.kernels.interface import Loop, SteppedGuide
from torchbffg.kernels.switching.edges import SwitchingAuxiliary
from torchbffg.kernels.switching.steps import MomentStep, Windows, carry_moments, observed_moments, pull_regimes
from torchbffg.messages.regimes import RegimeMessage
from torchbffg.messages.tilt import Quadratic, whitener
from torchbffg.support import _records
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.filtering.backward import filter_backward, unconditioned
from torchbffg.sweeps.guiding.forward import carried_down, draw_roots

# The true law has heavy tails, from recent jumps. So each window's covariance is multiplied by this, and gains the
# variance that a typical edge adds.
_WIDENING = 1.75


def _at_roots(filtered: Filtered, g: RegimeMessage) -> Tensor:
    """The roots' packed law before any data are seen, from the moments of some draws."""
    plan, count = filtered.plan, g.regimes
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(MANY_PATHS // 2, *plan.ones[1:], plan.noise_size, generator=generator, device="cpu")
    noise = torch.cat([noise, -noise]).to(plan.like).expand(len(plan.layout.roots), -1, *plan.batch_shape, -1)
    states = draw_roots(unconditioned(filtered.process), noise).state
    mean = (x := states[..., 1:] - g.centre).mean(1, keepdim=True)
    covariance = ((x - mean).unsqueeze(-1) * (x - mean).unsqueeze(-2)).mean(1, keepdim=True)
    masses = (((states[..., 0] == k).to(x).mean(1, keepdim=True) + 1e-3).log() for k in range(count))
    return _records.concatenate_last([Quadratic(mass, mean, covariance).pack() for mass in masses])


def _moment_loop(filtered: Filtered, number: int) -> Loop[MomentStep]:
    g, group = cast(RegimeMessage, filtered.centred), filtered.plan.layout.groups[number]
    edges, guide = (
        cast(SwitchingAuxiliary, filtered.auxiliary.edges[number]),
        cast(SteppedGuide, filtered.group_guides[number]),
    )
    between, below = guide.between, _records.take(g, group.rows)
    first_step = _records.apply(lambda table: table[:, 0], edges.inputs(below))
    sent = pull_regimes(below.terms if between is None else between[:, 0], first_step)[0]
    terms, centre, pins = _records.take((g.terms, g.centre, g.pins), group.parent_rows.flatten())
    first = (torch.arange(edges.count, device=terms.device) == 0).to(terms).reshape(1, -1, *[1] * (terms.dim() - 1))
    tables = _records.apply(lambda rows: rows.unsqueeze(1), (centre, terms - sent, pins))
    inputs = MomentStep(edges.matrix, edges.regimes.without_true_steps(), *tables, first)
    return Loop(carry_moments, inputs, edges.count, edges.work, keep_carries=True)


def _windows(laws: Tensor, edges: SwitchingAuxiliary, g: RegimeMessage) -> Windows:
    _, mean, covariance = Quadratic.unpack(laws.unflatten(-1, (g.regimes, -1)))
    floor = edges.variance + 1e-6 * g.variance.unsqueeze(1)
    covariance = _WIDENING * covariance + torch.diag_embed(torch.where(floor > 0, floor, 1.0)).unsqueeze(-3)
    inverse, scale = whitener(covariance)[0], torch.linalg.cholesky_ex(covariance).L
    is_sound = (scale + inverse).isfinite().all(-1).all(-1, keepdim=True) & mean.isfinite().all(-1, keepdim=True)
    masks = is_sound, is_sound.unsqueeze(-1), is_sound.unsqueeze(-1)
    return Windows(*map(torch.where, masks, (mean, scale, inverse), edges.inputs(g).windows))


def with_local_windows(filtered: Filtered) -> Filtered:
    """Filter again, with the windows that the last filter gives. They get no gradient, as any guide is valid."""
    plan = filtered.plan
    for _ in range(ROUNDS if plan.traits else 0):
        with torch.no_grad():
            g, edges = cast(RegimeMessage, filtered.centred), cast(list[SwitchingAuxiliary], filtered.auxiliary.edges)
            loops, fitted = [_moment_loop(filtered, number) for number in range(len(edges))], []
            for own, loop, ran in zip(edges, loops, carried_down(plan, loops, _at_roots(filtered, g))):
                assert ran.carries is not None
                start = observed_moments(ran.carries[:, :1], _records.apply(lambda table: table[:, :1], loop.inputs))
                laws = torch.cat([start, ran.carries[:, 1:]], 1)
                fitted.append(dataclasses.replace(own, windows=_windows(laws, own, g)))
        filtered = filter_backward(dataclasses.replace(filtered.auxiliary, edges=list(fitted)))
    return filtered
