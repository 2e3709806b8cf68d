"""Lay out the edges and the observations of a guided process for the native particle loop."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler.scalar import Unsupported
from torchbffg.distributions.particles.turns import Turns
from torchbffg.engines.fused.particles import NativeParticles, Swarm, Visits
from torchbffg.engines.route import Route
from torchbffg.kernels.compositions.product import ProductGuide, column_slices
from torchbffg.kernels.interface import EdgeGuide, Loop
from torchbffg.sweeps.backward import Filtered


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

    def __init__(self, filtered: Filtered, turns: Turns, swarm: Swarm, logs_ends: bool) -> None:
        plan, layout, rows = filtered.plan, filtered.plan.layout, turns.state_rows
        self.particles = particles = NativeParticles(swarm, plan.noise_size)
        pairs, weighs, calls = np.zeros(layout.size, np.int64), np.zeros(layout.size, np.int64), []

        def add(loop: Loop[Any], columns: slice, route: Route, edges: np.ndarray, vertices: np.ndarray) -> None:
            number = particles.add(loop, columns, route)
            calls.append(np.column_stack(np.broadcast_arrays(vertices, number, edges)))

        for group, guide, traits in zip(layout.groups, filtered.guiding().group_guides, plan.traits):
            parents, children, edges = rows[group.parents[:, 0]], rows[group.vertices], np.arange(len(group.vertices))
            pairs[group.vertices], weighs[group.vertices] = -(-traits.noise_size // 2), not traits.exact
            noise, spare = particles.noise[..., : traits.noise_size], np.full(len(edges), particles.spare_row)
            for part, columns, own in _simple_guides(guide, plan.space.size, noise):
                if (call := part.advance_call(x := particles.values[..., columns], own)).start.shape != x.shape:
                    raise Unsupported("the state has several sites")
                add(call.loop, columns, turns.route(group, parents, children), edges, group.vertices)
                for end, (loop, sources) in enumerate(zip(part.end_loops(x.shape[-1]), (children, parents))):
                    add(loop, columns, turns.route((group, end), sources, spare), edges, group.vertices)
                    weighs[group.vertices] = 1
        for (rule, readings, covariates), counted in filtered.weighed:
            if len(seen := readings.informative):
                route = turns.route(readings, rows[readings.vertex], np.full(len(readings.vertex), particles.spare_row))
                weighs[readings.vertex[seen]] = 1
                for loop, columns in rule.weight_loops(readings, covariates, counted):
                    add(loop, columns, route, seen, readings.vertex[seen])
        table = np.concatenate(calls)
        table, every = table[np.argsort(table[:, 0], kind="stable")], np.arange(layout.size)
        first, stop = (table[:, 0].searchsorted(every, side) for side in ("left", "right"))
        self.calls, weighs = np.ascontiguousarray(table[:, 1:]), weighs * (1 + (turns.turn < turns.count - 1))
        source = rows if logs_ends else rows[layout.schedule.first_parent()]
        self._visits = Visits(every, turns.graph_ids, turns.turn, source, rows, pairs, first, stop, weighs)

    def visits(self, vertices: np.ndarray) -> Visits:
        return Visits(*(column[vertices] for column in self._visits))
