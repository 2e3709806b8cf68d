"""The order in which SMC visits the vertices, and where it keeps their states meanwhile."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchbffg.engines.route import Route
from torchbffg.planning.layout import Layout


class Part(NamedTuple):
    """The vertices of one turn that belong to one group of the layout."""

    group: int  # −1 for roots
    vertices: np.ndarray
    vertex_rows: Tensor  # the same
    rows: Tensor  # the edges' positions within the group
    graphs: Tensor
    slots: Tensor
    parent_slots: Tensor


class Turns:
    """Depth first, so that few states are needed at once. Turn 0 is the roots, and each later one takes the next
    vertex of every graph. A state is kept in a slot of its graph, which is reused once the vertex has no child left.

    Attributes:
        graph_ids: for each vertex, the number of its graph. Each graph is resampled on its own.
        turn, slot, group, row: for each vertex; the last is its place in its group of the layout.
        order: the vertices, turn after turn. Those of turn i are `order[bounds[i] : bounds[i + 1]]`.
        slots: how many each graph needs.
    """

    def __init__(self, layout: Layout, graph_ids: np.ndarray) -> None:
        self.layout, schedule, self.graph_ids = layout, layout.schedule, graph_ids
        self.graphs = graphs = int(graph_ids.max()) + 1
        order = schedule.depth_first[np.argsort(schedule.in_degree[schedule.depth_first] > 0, kind="stable")]
        waiting = np.bincount(schedule.parents, minlength=layout.size).tolist()
        above, first = schedule.parents[schedule.incoming].tolist(), schedule.first.tolist()
        self.slot, self.turn, self.group, self.row = np.zeros((4, layout.size), np.int64)
        free, used, done = [list[int]() for _ in range(graphs)], [0] * graphs, [0] * graphs
        for vertex, g in zip(order.tolist(), self.graph_ids[order].tolist()):
            if not free[g]:
                free[g].append(used[g])
                used[g] += 1
            self.slot[vertex] = free[g].pop() if waiting[vertex] else free[g][-1]
            for parent in above[first[vertex] : first[vertex + 1]]:
                waiting[parent] -= 1
                free[g] += [] if waiting[parent] else [self.slot[parent]]
            if first[vertex + 1] > first[vertex]:
                self.turn[vertex] = done[g] = done[g] + 1
        self.group[schedule.roots] = -1
        for number, group in enumerate(layout.groups):
            self.group[group.vertices], self.row[group.vertices] = number, np.arange(len(group.vertices))
        self.order, self.slots, self.count = np.lexsort((self.graph_ids, self.turn)), max(used), max(done) + 1
        self.bounds = self.turn[self.order].searchsorted(np.arange(self.count + 1))
        self._parts, self._routes = dict[int, list[Part]](), dict[object, Route]()

    def vertices(self, first: int, stop: int) -> np.ndarray:
        """The vertices that these turns visit."""
        return self.order[self.bounds[first] : self.bounds[stop]]

    def parts(self, turn: int) -> list[Part]:
        if turn not in self._parts:
            vertices, layout, found = self.vertices(turn, turn + 1), self.layout, []
            for group in np.unique(self.group[vertices]).tolist():
                own = vertices[self.group[vertices] == group]
                parents = layout.groups[group].parents[self.row[own]] if group >= 0 else own[:, None]
                arrays = own, self.row[own], self.graph_ids[own], self.slot[own], self.slot[parents]
                found.append(Part(group, own, *map(layout.index.tensor, arrays)))
            self._parts[turn] = found
        return self._parts[turn]

    @cached_property
    def state_rows(self) -> np.ndarray:
        """Each vertex's slot among those of all graphs."""
        return np.asarray(self.graph_ids * self.slots + self.slot)

    def route(self, owner: object, sources: np.ndarray, targets: np.ndarray, graphs: np.ndarray) -> Route:
        """A route between `state_rows`, whose noise has a row for each graph.

        It is kept for its `owner`, because compiled loops are cached by route.
        """
        if owner not in self._routes:
            self._routes[owner] = Route(sources, targets, noise=graphs)
        return self._routes[owner]
