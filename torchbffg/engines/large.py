"""Which Gaussian loops of a large state run as array loops, and in what form."""

import functools
from typing import Any, cast

import torch
from torch import Tensor

from torchbffg.engines.fused.arrays import sweep_arrays
from torchbffg.engines.portable.scans import driftless_steps, is_driftless, to_the_end
from torchbffg.engines.route import Route
from torchbffg.kernels.gaussians.edges import first_and_last
from torchbffg.kernels.gaussians.steps import GuidedStep, PullStep, guide_step, lone_start, lone_step, pull_step
from torchbffg.kernels.interface import Loop, LoopResult
from torchbffg.support import _records

_MOST_ARRAY_WORK = 128**3  # past this, torch's overhead is lost in its matrix products, which are faster
_OVERHEAD = 150_000  # nanoseconds that the portable engine spends on a step of a level, however small


def suits_arrays(loop: Loop[Any]) -> bool:
    """Whether the loop is made of plain Gaussian steps of a moderate size."""
    s = loop.inputs
    if not isinstance(s, PullStep | GuidedStep) or s.pins is not None or loop.work > _MOST_ARRAY_WORK:
        return False
    return loop.step is pull_step or (loop.step is guide_step and cast(GuidedStep, s).is_plain)


def sweep_large(loop: Loop[Any], start: Tensor, route: Route) -> LoopResult:
    """It raises `Unsupported` if the portable engine is faster, or if a function cannot be taped."""
    s, pays = loop.inputs, functools.partial(_arrays_pay, loop, route)
    children = torch.from_numpy(route.children.copy())
    if isinstance(s, PullStep):
        if loop.steps == 1 or not is_driftless(s.linear):
            return sweep_arrays(loop, start, route, pays)
        whole = s._replace(linear=to_the_end(s.linear, loop.steps), first=None, last=None)
        terms = sweep_arrays(loop._replace(inputs=whole, steps=1, keep_carries=False), start, route, pays).carry
        between = driftless_steps(s._replace(centre=_records.take(s.centre, children)), terms[children], loop.steps)
        return LoopResult(terms, (), between)
    last = first_and_last(loop.steps, s.centre.dim(), s.centre.dtype, s.centre.device)[1]
    lone = loop._replace(step=lone_step, inputs=s._replace(last=last), keep_carries=True)
    states, weights, carries = sweep_arrays(lone, start, route, pays)
    if weights and carries is not None:
        by_edge = {name: _records.take(getattr(s, name), children) for name in loop.at_child}
        weights = (weights[0] + lone_start(carries[:, 0], s._replace(**by_edge)).unsqueeze(1),)
    return LoopResult(states, weights, carries if loop.keep_carries else None)


def _arrays_pay(loop: Loop[Any], route: Route, lanes: int, nanoseconds: int) -> bool:
    """Torch pays its overhead once for each level and step, and tilts a constant noise once for all paths."""
    s, edges = loop.inputs, route.rows["edge"]
    own_tilts = not isinstance(s, GuidedStep) or (s.true is not None and s.true.noise is not None)
    each = max(nanoseconds, loop.work // 4, 500)
    in_torch = _OVERHEAD * route.depth + edges * each * (2 + lanes * (1.0 if own_tilts and loop.work > 1 else 0.2))
    return bool(edges * lanes * each < in_torch)
