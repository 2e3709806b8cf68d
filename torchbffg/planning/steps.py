"""Sort edges by their number of steps. The edges of one group are padded to the same number, which costs time."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchbffg.kernels.functions.knots import knots_of
from torchbffg.kernels.resolution import Spans
from torchbffg.planning.layout import EdgeSet, Layout

_GROUP_COST = 2000  # the Python calls for one more group take about as long as this many steps of a few paths


def knots_in(spans: Sequence[Spans], times: tuple[float, float], like: Tensor) -> np.ndarray:
    """The knots of all the functions whose kernels have default steps."""
    found = [knots_of(*clocked, times, like) for own in spans if own.default_steps for clocked in own.clocked]
    return np.unique(np.concatenate(found)) if found else np.zeros(0)


def _classes(counts: np.ndarray) -> list[np.ndarray]:
    """Split the edges in two wherever that halves their padded steps, and so on. Return the numbers in each class."""
    order, size = np.argsort(counts, kind="stable"), len(counts)
    shorter = np.arange(1, size - 1)  # a group of a single edge would need compiled loops of its own
    costs = counts[order[:-2]] * shorter + counts.max() * (size - shorter) + _GROUP_COST
    if not len(costs) or 2 * costs.min() > counts.max() * size:
        return [np.arange(size)]
    halves = map(np.sort, np.split(order, [costs.argmin() + 1]))
    return [half[own] for half in halves for own in _classes(counts[half])]


def by_steps(sets: Sequence[EdgeSet], layout: Layout, spans: Sequence[Spans]) -> list[EdgeSet]:
    """Split each set of edges, so that a few long ones do not make all the others take as many steps."""
    found = []
    for own, stretch in zip(sets, layout.stretches):
        stepped = [(layout.groups[n].owners, counts) for n in stretch for counts in spans[n].counts]
        if own.arity > 1 or all(counts.min() == counts.max() for _, counts in stepped):
            found.append(own)
        else:
            total = np.sum([counts[np.argsort(owners)] for owners, counts in stepped], 0)
            classes = _classes(total)
            found += (
                [own._replace(vertices=own.vertices[c], key=c.tobytes()) for c in classes] if classes[1:] else [own]
            )
    return found
