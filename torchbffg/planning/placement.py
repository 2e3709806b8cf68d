"""Move a job that is too small for a GPU to the CPU.

A filter takes its steps one after another, so a GPU gains only on many particles at once. And the search for a guide
makes thousands of small calls and reads their results, which costs least where nothing has to be launched.
"""

import math

from torch import nn

from torchbffg.kernels.functions.callables import FAILURES
from torchbffg.planning.binding import bound
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Process
from torchbffg.support._private import inside_functorch
from torchbffg.support._snapshot import Snapshot

# Beside its kernels, a likelihood on an H100 takes about 50 ms of launches and reads. From so many steps of one
# coordinate on, the card is twice as fast as a core: see benchmarks/gpu.py.
_LITTLE_WORK = 2**20
_FEW_LANES = 1024  # so many keep only one multiprocessor busy, however long the series
_WIDE_STATE = 16  # each so many coordinates count as a lane, because the products of a large state run in parallel
_MOST_WEIGHTS = 2**13  # with more, a network's products for 256 particles take a core longer than launching them does


def reason_to_stay(plan: Plan, engine: str, snapshot: Snapshot, particles: int) -> str | None:
    """Why a job with so many particles is done where its tensors are, and not on the CPU in their place; or None."""
    lanes = particles * math.prod(plan.batch_shape)
    if plan.like.is_cpu or inside_functorch():
        return "it cannot be moved"
    if engine != "auto":
        return f'engine="{engine}" was asked for'
    is_wide = lanes * plan.index.graphs * math.ceil(plan.space.bulk / _WIDE_STATE) > _FEW_LANES
    if is_wide and lanes * plan.steps * plan.space.bulk > _LITTLE_WORK:
        return "there are particles enough to keep it busy"
    if sum(x.numel() for x in snapshot.tensors if isinstance(x, nn.Parameter)) > _MOST_WEIGHTS:
        return "the model has a large network"
    return None


def likelihood_stays(process: Process, particles: int) -> str | None:
    if process.plan.exact:
        return "the model is exact"
    return reason_to_stay(process.plan, process.parts.engine, process.parts.snapshot, particles)


def on_cpu(process: Process) -> Process | None:
    """The same process on the CPU, with gradients that lead back to the device. None if a function insists on that."""
    parts, index = process.parts, process.plan.index.on_cpu()
    parts.snapshot.require_unchanged()
    try:
        given = parts.root, parts.transitions, parts.observations, parts.tensors, process.covariates
        root, transitions, observations, tensors, covariates = parts.snapshot.on_cpu(given, process.plan.like.device)
        moved = parts._replace(root=root, transitions=transitions, observations=observations, tensors=tensors)
        moved = moved._replace(snapshot=Snapshot((root, transitions, observations)))
        return bound(moved, index, covariates, process.pairing)
    except FAILURES:
        return None
