"""Lay out the edges and the observations of a guided process for the native particle loop."""

from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler.scalar import Unsupported
from torchbffg.distributions.particles.turns import Turns
from torchbffg.distributions.particles.weights import effective_sample_size
from torchbffg.engines.fused.particle_loop import Visits
from torchbffg.engines.fused.particles import CpuParticles, GpuParticles, Swarm
from torchbffg.engines.route import Route
from torchbffg.kernels.compositions.product import ProductGuide, column_slices
from torchbffg.kernels.interface import EdgeGuide, Loop
from torchbffg.sweeps.filtered import Filtered


def _simple_guides(
    guide: EdgeGuide, size: int, noise: Tensor, start: int = 0
) -> Iterator[tuple[EdgeGuide, slice, Tensor]]:
    """Each independent part of a guide, with the columns of the state that it moves, and its noise."""
    if not isinstance(guide, ProductGuide):
        yield guide, slice(start, start + size), noise
        return
    noises = torch.split(noise, guide.rule.noise_sizes, -1)
    for part, columns, own in zip(guide.guides, column_slices(guide.rule.space.sizes), noises):
        yield from _simple_guides(part, columns.stop - columns.start, own, start + columns.start)


class NativeRun:
    """The native particle loop of one guided process, with a table of the compiled steps to call at each vertex.

    It raises `Unsupported` if some kernel or observation cannot be compiled.
    """

    def __init__(self, filtered: Filtered, turns: Turns, swarm: Swarm, logs_ends: bool, fewest_families: int) -> None:
        plan, layout, rows = filtered.plan, filtered.plan.layout, turns.state_rows
        kind = CpuParticles if plan.like.is_cpu else GpuParticles
        self.particles = particles = kind(swarm, plan.noise_size, fewest_families)
        graphs, spare = turns.graph_ids, turns.graphs * turns.slots + turns.graph_ids
        pairs, weighs, calls = np.zeros(layout.size, np.int64), np.zeros(layout.size, np.int64), []

        def add(loop: Loop[Any], columns: slice, route: Route, edges: np.ndarray, vertices: np.ndarray) -> None:
            number = particles.add(loop, columns, route)
            calls.append(np.column_stack(np.broadcast_arrays(vertices, number, edges)))

        for group, guide, traits in zip(layout.groups, filtered.guiding().group_guides, plan.traits):
            parents, children, edges = rows[group.parents[:, 0]], rows[group.vertices], np.arange(len(group.vertices))
            pairs[group.vertices], weighs[group.vertices] = -(-traits.noise_size // 2), not traits.exact
            noise, own_graphs = particles.noise[..., : traits.noise_size], graphs[group.vertices]
            for part, columns, own in _simple_guides(guide, plan.space.size, noise):
                if (call := part.advance_call(x := particles.values[..., columns], own)).start.shape != x.shape:
                    raise Unsupported("the state has several sites")
                add(call.loop, columns, turns.route(group, parents, children, own_graphs), edges, group.vertices)
                for end, (loop, sources) in enumerate(zip(part.end_loops(x.shape[-1]), (children, parents))):
                    route = turns.route((group, end), sources, spare[group.vertices], own_graphs)
                    add(loop, columns, route, edges, group.vertices)
                    weighs[group.vertices] = 1
        for (rule, readings, covariates), counted in filtered.weighed:
            if len(seen := readings.informative):
                route = turns.route(readings, *(own[readings.vertex] for own in (rows, spare, graphs)))
                weighs[readings.vertex[seen]] = 1
                for loop, columns in rule.weight_loops(readings, covariates, counted):
                    add(loop, columns, route, seen, readings.vertex[seen])
        table = np.concatenate(calls)
        table, every = table[np.argsort(table[:, 0], kind="stable")], np.arange(layout.size)
        first, stop = (table[:, 0].searchsorted(every, side) for side in ("left", "right"))
        self._plan, self._turns, self._callers = plan, turns, table[:, 0]
        plan.engines[0].particle_loops = fewest_families, particles.loops
        self.calls, weighs = np.ascontiguousarray(table[:, 1:]), weighs * (1 + (turns.turn < turns.count - 1))
        source = rows if logs_ends else rows[layout.schedule.first_parent()]
        self._visits = Visits(every, turns.graph_ids, turns.turn, source, rows, pairs, first, stop, weighs)

    def visits(self, vertices: np.ndarray) -> Visits:
        return Visits(*(column[vertices] for column in self._visits))

    def try_kernel(
        self, swarm: Swarm, uniform: Tensor, seed: int, propagate: Callable[..., bool], resample: Callable[..., Tensor]
    ) -> None:
        """Raise `Unsupported` if a GPU's kernel differs from the methods of `Particles` in torch, at its first use.

        Both take the first turn of each step, from the roots' states and from weights so uneven that they are
        resampled. Torch resamples by the kernel's weights, as one rounded weight can shift every ancestor after it.
        """
        particles, plan, count = self.particles, self._plan, swarm.log_weight.shape[1]
        share = 1e-5 if plan.like.dtype == torch.float64 else 0.2  # in float32, torch itself can be a nat off

        def close(ours: Tensor, theirs: Tensor) -> bool:
            """One entry in ten may differ, because rounding can change a drawn count."""
            near, finite = (ours - theirs).abs() <= share * (1 + theirs.abs()), theirs.isfinite()
            return bool((finite & ~near).sum() <= 0.1 * finite.sum())

        def agrees_in(turn: int) -> bool:
            ramp = torch.linspace(0, -20, count, device=uniform.device).to(plan.like).reshape(-1, *plan.ones[1:])
            start = swarm.states[:, :1].expand_as(swarm.states), ramp.expand_as(swarm.log_weight)
            theirs = Swarm(*map(Tensor.clone, start + swarm[2:]))
            visits = self.visits(self._turns.vertices(turn, turn + 1))
            particles.load(theirs)
            weights = cast(Tensor, particles.run(visits, self.calls, uniform, {"seed": seed}, True, None).log_weight)
            propagate(turn, theirs, is_trial=True)
            graphs, moved = plan.index.tensor(visits.graph), theirs.log_weight
            theirs = theirs._replace(log_weight=moved.double().index_copy(0, graphs, weights))
            ess = effective_sample_size(theirs.log_weight, 1).unsqueeze(1)
            may = plan.index.tensor(np.isin(np.arange(len(ess)), visits.graph[visits.weighs == 2]))
            resample(turn, theirs, may.reshape(-1, *plan.ones) & (ess < count / 2) & (ess > 0), uniform.double())
            return close(weights, moved[graphs]) and all(map(close, particles.swarm[:4], theirs))

        def agrees() -> bool:
            turns = self._turns.turn[self._callers]
            later = turns > 0  # torch always takes the roots, with their observations
            firsts = turns[later][np.unique(self.calls[later, 0], return_index=True)[1]]
            is_right = all(map(agrees_in, set(firsts.tolist())))
            particles.load(swarm)  # the trial ran on particles of its own
            return is_right

        if isinstance(particles, GpuParticles):
            particles.kernel.try_once(agrees)
