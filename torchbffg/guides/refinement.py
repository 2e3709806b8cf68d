"""Refine the default steps of a model until they follow its own time scales.

`step_size.py` finds steps that are grossly too long. What is left is the error of the log-likelihood itself, which
depends on the data too. For a diffusion it is measured on the linearised model: that is filtered once with Euler's
steps, and once with steps of second order.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import NumericalError
from torchbffg.guides.clouds import fixed_noise
from torchbffg.guides.step_size import CoarseStep, StepReport, follows_time_scales
from torchbffg.kernels.compositions.product import ProductAuxiliary
from torchbffg.kernels.discretisation import Discretised
from torchbffg.kernels.gaussians.blocks import BlockAuxiliary
from torchbffg.kernels.interface import EdgeAuxiliary
from torchbffg.planning.binding import rebind
from torchbffg.planning.process import Process, on_grids
from torchbffg.support._memory import MOST_NUMBERS
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.filtering.backward import filter_backward, unconditioned
from torchbffg.sweeps.guiding.forward import guide_forward

Result = TypeVar("Result")
_MOST_ON_AN_EDGE = 2**15  # the sweeps cannot share out the steps of one edge, so memory is not their limit
_PATHS = 4  # along which the drift is examined


class _TooCoarse(Exception):
    """Abandons a filter whose default steps can be refined."""


def finer(process: Process, factor: int, everywhere: bool = False) -> Process | None:
    """The process with its longest default steps shorter by this factor, or None if that would be too costly.

    Where most edges have steps nearly as long, or with `everywhere`, all the default steps are shortened.
    """
    steps, now = process.default_steps[process.default_steps > 0], process.resolution
    if not len(steps) or process.plan.steps * factor > MOST_NUMBERS // _PATHS:
        return None
    longest = float(steps.max()) / factor
    if max(float(group.longest_edge) for group in process.plan.layout.groups) > _MOST_ON_AN_EDGE * longest:
        return None
    evenly = everywhere or steps.max() <= 2 * np.median(steps)
    resolution = dataclasses.replace(now, factor=now.factor * (factor if evenly else 1), longest=longest)
    return rebind(process, process.parts._replace(resolution=resolution))


def until_stable(process: Process, work: Callable[[Process, StepReport], Result]) -> Result:
    """Run `work`, and again with shorter default steps for as long as it reports those to be grossly too long."""
    refined: list[Process] = []

    def report(coarse: CoarseStep) -> None:
        if coarse.is_default and (other := finer(process, 4)):
            refined.append(other)
            raise _TooCoarse
        coarse.warn()

    while True:
        with contextlib.suppress(_TooCoarse):
            return work(process, report)
        process = refined.pop()


@torch.no_grad()
def for_simulation(process: Process) -> Process:
    """Refine the default steps by the time scales along a few unconditioned paths, without regard to any data."""
    while len(process.default_steps):
        free = unconditioned(process)
        with contextlib.suppress(NumericalError):
            paths = on_grids(guide_forward(free, fixed_noise(process.plan, _PATHS)).paths, process.plan)
            if not follows_time_scales(free.auxiliary, paths) and (other := finer(process, 2)):
                process = other
                continue
        break
    return process


def _with_parts(whole: EdgeAuxiliary, parts: list[EdgeAuxiliary]) -> EdgeAuxiliary:
    """Replace the simple parts of an auxiliary, in order. They are taken from the list."""
    if isinstance(whole, ProductAuxiliary):
        return dataclasses.replace(whole, auxiliaries=tuple(_with_parts(own, parts) for own in whole.auxiliaries))
    part = parts.pop(0)
    if isinstance(whole, BlockAuxiliary):
        return BlockAuxiliary(dataclasses.replace(part, blocks=whole.inner.blocks, shared=whole.inner.shared))  # type: ignore[arg-type, call-arg]
    return part


@torch.no_grad()
def linearised_error(filtered: Filtered) -> Tensor:
    """Estimate by how many nats the default steps move the log-likelihood, under a linearised guide."""
    plan, auxiliary, paths = filtered.plan, filtered.auxiliary, filtered.auxiliary.reference
    parts = [own for edges in auxiliary.edges for own, _, _ in edges.parts() if isinstance(own, Discretised)]
    is_fitted = filtered.settled is not False and not any(own.guided_by_hand for own in parts)
    if plan.exact:
        paths = None
    elif not is_fitted or paths is None or all(points is None for points in paths.points):
        paths, is_fitted = on_grids(guide_forward(filtered, fixed_noise(plan, _PATHS)).paths, plan), False
    euler, better, squares = list(auxiliary.edges), list(auxiliary.edges), plan.like.new_zeros(())
    for number, (whole, engine) in enumerate(zip(auxiliary.edges, plan.engines)):
        simple = list(whole.parts(paths and paths.along(plan.layout, number)))
        found = [
            own.step_error(along, engine, is_fitted) if isinstance(own, Discretised) else None
            for own, _, along in simple
        ]
        squares = squares + sum(own.by_edge.nan_to_num(0, 0, 0).square().sum() for own in found if own)
        if any(own and own.pair for own in found):
            pairs = [own.pair if own and own.pair else (part, part) for own, (part, _, _) in zip(found, simple)]
            euler[number], better[number] = (_with_parts(whole, list(side)) for side in zip(*pairs))
    if better == auxiliary.edges:
        return squares.sqrt()
    first, second = (filter_backward(dataclasses.replace(auxiliary, edges=own)).totals for own in (euler, better))
    gaps = (second - first).nan_to_num(0, 0, 0)
    return torch.hypot(gaps.abs().amax().maximum(gaps.sum(0).abs().amax()), squares.sqrt())
