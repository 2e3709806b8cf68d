"""The paths that each graph's guide was last fitted about, kept from one training step to the next."""

import hashlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchbffg.graph.index import GraphIndex
from torchbffg.kernels.diffusions.euler import EulerRule
from torchbffg.planning.process import Paths, Process
from torchbffg.support._conventions import NEGLIGIBLE
from torchbffg.support._reach import Unwatched


def _fingerprints(index: GraphIndex) -> list[str]:
    """A name for each graph that depends only on its shape and its data, and not on the batch that it is in."""
    cuts = np.flatnonzero(np.diff(index.graph_ids)) + 1
    arrays = [index.schedule.depth, index.schedule.length_into, *([index.array("y")] if index.columns else [])]
    pieces = zip(*(np.split(array, cuts) for array in arrays))
    return [hashlib.blake2b(b"".join(map(np.ndarray.tobytes, own)), digest_size=12).hexdigest() for own in pieces]


class _Order(NamedTuple):
    """Between the rows of `Paths`, taken together, and those that are kept: graph by graph, and without padding."""

    kept: Tensor
    restored: Tensor
    sizes: list[int]  # how many rows each graph keeps
    counts: list[int]  # how many points each edge of each group has, or 0 if no guide is fitted to them


def _order(process: Process) -> _Order:
    plan, layout = process.plan, process.plan.layout
    counts = [own.points * (own.linearises and (own.continuous or own.points > 1)) for own in plan.traits]
    vertices, live = [np.arange(layout.size)], [np.ones(layout.size, bool)]
    for group, rule, edges, count in zip(layout.groups, process.rules, process.edges, counts):
        vertices.append(group.vertices.repeat(count))
        has_length = np.ones((1, 1), bool)
        if count and isinstance(rule, EulerRule):
            has_length = rule.sde.grid.times(edges, count).h.flatten(1).numpy(force=True) > 0
        live.append(np.broadcast_to(has_length, (len(group.vertices), count)).ravel())
    vertex, rows = np.concatenate(vertices), np.flatnonzero(np.concatenate(live))
    kept = rows[np.lexsort((layout.schedule.depth[vertex[rows]], layout.owners[vertex[rows]]))]
    place = np.zeros(len(vertex), np.int64)
    place[kept] = np.arange(len(kept))
    restored = np.where(np.concatenate(live), place, place[vertex])  # any state will do for a step of length zero
    sizes = np.bincount(layout.graph_ids[vertex[kept]]).tolist()
    return _Order(plan.index.tensor(kept), plan.index.tensor(restored), sizes, counts)


def _order_of(process: Process) -> _Order:
    return process.plan.index.keep(("references", process.plan.layout, process.plan.traits), lambda: _order(process))


def count_points(process: Process) -> int:
    """The number of vertices, and of steps that a guide is fitted on."""
    return sum(_order_of(process).sizes)


class References(nn.Module, Unwatched):
    """Keeps, for each graph, the path that its guide was last fitted about.

    Give it to `smoother_bound`, `elbo` or `importance_weighted_bound` at each step of a training loop. A graph that has
    been seen before then needs one round of fitting, and its guide improves from visit to visit.

    A graph is known by its edges and its data, in whichever batch it comes. So data that are altered at random on each
    visit gain nothing, and fill the memory. The paths are part of `state_dict()`.

    Example:
        >>> references = References()
        >>> loss = -model(graph).smoother_bound(references).value
    """

    def __init__(self) -> None:
        super().__init__()
        self._paths: dict[str, Tensor] = {}

    def extra_repr(self) -> str:
        return f"{len(self._paths)} graphs"

    def get_extra_state(self) -> dict[str, Tensor]:
        return dict(self._paths)

    def set_extra_state(self, state: dict[str, Tensor]) -> None:
        self._paths = dict(state)

    @staticmethod
    def _places(process: Process) -> tuple[list[str], _Order]:
        index = process.plan.index
        return index.keep("fingerprints", lambda: _fingerprints(index)), _order_of(process)

    def recall(self, process: Process) -> Paths | None:
        """The kept paths, if every graph has one that fits this model."""
        plan, (names, order) = process.plan, self._places(process)
        found = [self._paths.get(name) for name in names]
        shapes = [(size, 1, *plan.batch_shape, plan.space.size) for size in order.sizes]
        if any(own is None or own.shape != shape for own, shape in zip(found, shapes)):
            return None
        rows = torch.cat([own.to(plan.like) for own in found if own is not None]).index_select(0, order.restored)
        edges = [len(group.vertices) for group in plan.layout.groups]
        states, *points = rows.split([plan.layout.size, *(n * count for n, count in zip(edges, order.counts))])
        return Paths(states, [own.unflatten(0, (n, -1)) if len(own) else None for own, n in zip(points, edges)])

    def keep(self, process: Process, paths: Paths) -> None:
        names, order = self._places(process)
        points = [own.flatten(0, 1) for own, count in zip(paths.points, order.counts) if count and own is not None]
        rows = torch.cat([paths.states, *points]).detach().index_select(0, order.kept).nan_to_num(0, 0, 0)
        self._paths.update(zip(names, map(Tensor.clone, rows.split(order.sizes))))  # a view would keep its whole batch

    def forget(self, process: Process, errors: Tensor) -> None:
        """Drop the path of each graph whose guide was wrong by too many nats, so that it starts afresh."""
        names, order = self._places(process)
        for name, size, error in zip(names, order.sizes, errors.tolist()):
            if not error < NEGLIGIBLE * size:  # a guide that is merely loose is wrong by under a nat for each point
                self._paths.pop(name, None)
