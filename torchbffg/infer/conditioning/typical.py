"""Run a model function at typical parameters, to learn what it conditions and where that would run fastest."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchbffg.infer.conditioning.target import Target
from torchbffg.kernels.functions.callables import FAILURES
from torchbffg.kernels.resolution import Resolution
from torchbffg.planning.placement import reason_to_stay
from torchbffg.support._linalg import median
from torchbffg.support._random import devices_in_use, seeded
from torchbffg.support._snapshot import Snapshot

Call = tuple[Callable[..., Any], Sequence[Any], Mapping[str, Any]]  # a model function, with its arguments


def typical_target(
    model: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    resolutions: Mapping[str, Resolution] | None = None,
) -> tuple[Target, Tensor]:
    with seeded(0):
        target = Target(model, args, kwargs, resolutions)
        return target, median(target.prior_draws(9), 0)[0]


def moved_to_cpu(call: Call, particles: int) -> Call | None:
    """A replica of the call on the CPU, if a fit with so many particles at once is too small for its GPU; or None."""
    if not any(True for _ in devices_in_use()):
        return None
    target, snapshot = typical_target(*call)[0], Snapshot(call, every_field=True)
    for name, plan in target.plans.items():
        if reason_to_stay(plan, target.models[name][0].engine, snapshot, 1 if plan.exact else particles):
            return None
    with contextlib.suppress(*FAILURES):  # a function may name its device itself
        moved = snapshot.on_cpu(call, plan.like.device)
        return moved if all(own.like.is_cpu for own in typical_target(*moved)[0].plans.values()) else None
    return None
