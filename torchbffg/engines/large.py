"""Which Gaussian loops of a large state run as array loops, and in what form."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchbffg.engines.fused.arrays import sweep_arrays
from torchbffg.engines.portable.scans import driftless_steps, is_driftless, to_the_end
from torchbffg.engines.route import Itinerary, Route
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


def _as_array_loop(loop: Loop[Any], route: Route) -> tuple[Loop[Any], Callable[[LoopResult], LoopResult]]:
    """A cheaper loop for a single lane, and what turns its result into that of the given one."""
    s, children = loop.inputs, torch.from_numpy(route.children.copy())
    if isinstance(s, PullStep):
        if loop.steps == 1 or not is_driftless(s.linear):
            return loop, lambda ran: ran
        whole = s._replace(linear=to_the_end(s.linear, loop.steps), first=None, last=None)
        by_edge = s._replace(centre=_records.take(s.centre, children))
        return loop._replace(inputs=whole, steps=1, keep_carries=False), lambda ran: ran._replace(
            carries=driftless_steps(by_edge, ran.carry[children], loop.steps)
        )

    if s.tilts is not None:
        return loop, lambda ran: ran

    def completed(ran: LoopResult) -> LoopResult:
        states, weights, carries = ran
        if weights and carries is not None:
            tables = {name: _records.take(getattr(s, name), children) for name in loop.at_child}
            weights = (weights[0] + lone_start(carries[:, 0], s._replace(**tables)).unsqueeze(1),)
        return LoopResult(states, weights, carries if loop.keep_carries else None)

    last = first_and_last(loop.steps, s.centre.dim(), s.centre.dtype, s.centre.device)[1]
    return loop._replace(step=lone_step, inputs=s._replace(last=last), keep_carries=True), completed


def sweep_large(loops: Sequence[Loop[Any]], start: Tensor, itinerary: Itinerary) -> list[LoopResult]:
    """Sweep in array loops. Raises `Unsupported` if the portable engine is faster, or a function cannot be taped."""
    cheaper, completions = zip(*map(_as_array_loop, loops, itinerary.routes))

    def pays(lanes: int, nanoseconds: Sequence[int]) -> bool:
        return sum(map(functools.partial(_saving, lanes), loops, itinerary.routes, nanoseconds)) > 0

    return [complete(ran) for complete, ran in zip(completions, sweep_arrays(cheaper, start, itinerary, pays))]


def _saving(lanes: int, loop: Loop[Any], route: Route, nanoseconds: int) -> float:
    """The nanoseconds that array loops would save. Torch pays its overhead once for each level and step."""
    s, edges = loop.inputs, route.rows["edge"]
    own_tilts = not isinstance(s, GuidedStep) or (s.true is not None and s.true.noise is not None)
    each = max(nanoseconds, loop.work // 4 * (own_tilts or s.tilts is None), 500)
    in_torch = _OVERHEAD * route.depth + edges * each * (2 + lanes * (1.0 if own_tilts and loop.work > 1 else 0.2))
    return loop.steps * (in_torch - edges * lanes * each)
