"""The order in which SMC visits the vertices, and where it keeps their states meanwhile."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.engines.route import Route
from torchbffg.sweeps.plan import Plan


class Turn(NamedTuple):
    """The vertices of one group that have the same place in the order of their graphs."""

    group: int  # −1 for roots
    vertices: np.ndarray
    vertex_rows: Tensor  # the same
    rows: Tensor  # within the group
    graphs: Tensor
    slots: Tensor  # where their states are kept
    parent_slots: Tensor


def turns_of(plan: Plan) -> tuple[list[Turn], int]:
    """The turns, and how many states each graph must keep at once.

    A slot is reused once its vertex has no child left.
    """
    index, schedule, groups = plan.index, plan.index.schedule, plan.layout.groups
    graph, order = index.graph_ids, schedule.depth_first
    order = order[np.argsort(schedule.in_degree[order] > 0, kind="stable")]
    waiting = np.bincount(schedule.parents, minlength=index.size).tolist()
    above, first = schedule.parents[schedule.incoming].tolist(), schedule.first.tolist()
    slot, place = np.zeros(index.size, np.int64), np.zeros(index.size, np.int64)
    free: list[list[int]] = [[] for _ in range(index.graphs)]
    used, done = [0] * index.graphs, [0] * index.graphs
    for vertex, g in zip(order.tolist(), graph[order].tolist()):
        for parent in above[first[vertex] : first[vertex + 1]]:
            waiting[parent] -= 1
            if not waiting[parent]:
                free[g].append(slot[parent])
        if not free[g]:
            free[g].append(used[g])
            used[g] += 1
        slot[vertex] = free[g].pop() if waiting[vertex] else free[g][-1]
        place[vertex], done[g] = (done[g] + 1, done[g] + 1) if first[vertex + 1] > first[vertex] else (0, done[g])
    turns = []
    members = [(-1, schedule.roots, np.zeros((len(schedule.roots), 0), np.int64))]
    for number, vertices, parents in members + [(i, g.vertices, g.parents) for i, g in enumerate(groups)]:
        ranked = np.argsort(place[vertices], kind="stable")
        for rows in np.split(ranked, np.flatnonzero(np.diff(place[vertices[ranked]])) + 1):
            own = vertices[rows]
            tensors = map(index.tensor, (own, rows, graph[own], slot[own], slot[parents[rows]]))
            turns.append((place[own[0]], Turn(number, own, *tensors)))
    return [turn for _, turn in sorted(turns, key=lambda pair: pair[0])], max(used)


class Stretch:
    """Consecutive turns on a forest, as one sweep. Its rows are their vertices, and then the parents outside it.

    Attributes:
        turn: all of them as one.
        numbers: for each vertex, which of the turns it belongs to.
        entering: the vertices whose parents lie outside.
    """

    def __init__(self, plan: Plan, turns: Sequence[Turn]) -> None:
        vertices = np.concatenate([turn.vertices for turn in turns])
        self.turn = Turn(0, vertices, *map(torch.cat, zip(*(turn[2:] for turn in turns))))
        self.numbers = np.repeat(np.arange(len(turns)), [len(turn.vertices) for turn in turns])
        parents, order = plan.layout.groups[0].parents[self.turn.rows.numpy(), 0], np.argsort(vertices)
        above = order[np.searchsorted(vertices, parents, sorter=order).clip(max=len(order) - 1)]
        outside = np.flatnonzero(vertices[above] != parents)
        above[outside] = len(vertices) + np.arange(len(outside))
        self.route, self.entering = Route(above, np.arange(len(vertices))), torch.from_numpy(outside)

    def last_in_slots(self, count: int) -> Tensor:
        """Of the first `count` vertices, those whose slots no later one among them takes."""
        graphs, slots = self.turn.graphs[:count].numpy(), self.turn.slots[:count].numpy()
        return torch.from_numpy(count - 1 - np.unique((graphs * (slots.max() + 1) + slots)[::-1], return_index=True)[1])
