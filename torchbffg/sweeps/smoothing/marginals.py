"""The exact posterior law of each state, which the guided kernels carry from the roots to the leaves."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbffg.engines.choice import run_together
from torchbffg.engines.portable import PORTABLE
from torchbffg.kernels.compositions.product import ProductGuide
from torchbffg.kernels.interface import EdgeGuide, SteppedGuide
from torchbffg.messages.space import Moments
from torchbffg.planning.plan import Plan
from torchbffg.planning.strategy import Algorithm
from torchbffg.support import _records
from torchbffg.support._modes import isolated
from torchbffg.support._records import all_are
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.forward import pass_downward, rows_at_roots
from torchbffg.sweeps.smoothing.networks import network_marginals


@isolated
def smoothing_marginals(filtered: Filtered) -> Tensor:
    """The packed smoothing law of each vertex, for an exact model."""
    if filtered.posterior_noise:
        return filtered.plan.layout.visible(network_marginals(filtered))
    plan, layout, size, guiding = filtered.plan, filtered.plan.layout, filtered.plan.space.size, filtered.guiding()
    nothing = plan.space.point_mass(plan.like.new_zeros(len(layout.roots), 1, *plan.batch_shape, size))
    with_factor = filtered.auxiliary.form.slack is not None  # see `marginal_step`
    start = guiding.root_guide.marginal(torch.nn.functional.pad(nothing, (0, size * size * with_factor)), PORTABLE)
    whole = guiding.whole_guides() if plan.strategy.allows(Algorithm.NATIVE_DRAW) else None
    if (laws := _in_one_sweep(plan, whole, start)) is None:
        laws = pass_downward(plan, start, lambda number, law: guiding.block_guides[number].marginal(law, PORTABLE))
    laws = layout.visible(laws)
    if not with_factor:
        return laws
    (mean, rest), factor = Moments.unpack(laws, size), laws[..., -size * size :].unflatten(-1, (size, size))
    return Moments(mean, rest + factor @ factor.mT).pack()


def _in_one_sweep(plan: Plan, guides: Sequence[EdgeGuide] | None, start: Tensor) -> Tensor | None:
    """The laws from native code, or None if that cannot carry them."""
    if products := all_are(ProductGuide, guides or []):
        pieces = start.split([part.measure_size for part in products[0].rule.space.parts], -1)
        parts = all_are(
            Tensor, list(map(functools.partial(_in_one_sweep, plan), zip(*(own.guides for own in products)), pieces))
        )
        return _records.concatenate_last(parts) if parts else None
    calls = [guide.marginal_call(rows_at_roots(plan, start)) for guide in all_are(SteppedGuide, guides or [])]
    swept = run_together(plan.engines, plan.layout.itinerary, calls) if calls else None
    return swept[0] if swept else None
