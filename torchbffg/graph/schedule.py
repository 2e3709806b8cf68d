"""The order in which a graph is swept. It is checked and computed once, in NumPy, without recursion."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from torchbffg.errors import InputError, listing
from torchbffg.graph.contraction import Round, ancestors, contraction, sum_upward


class Schedule:
    """Levels of a DAG: a vertex's depth is the length, in edges, of the longest path to it from a root.

    Attributes:
        parents, children: the two ends of each edge.
        incoming, first: the edges into vertex v are `incoming[first[v] : first[v + 1]]`, in the user's order.
    """

    def __init__(
        self, size: int, edge_index: np.ndarray, lengths: np.ndarray | None, name: Callable[[int], str]
    ) -> None:
        self.size = size
        if edge_index.ndim != 2 or len(edge_index) != 2 or edge_index.dtype.kind not in "iu":
            raise InputError(
                f"edge_index must be integers of shape [2, edges], not {edge_index.dtype} {edge_index.shape}."
            )
        if size < 1:
            raise InputError("The graph has no vertices.")
        if edge_index.size and (edge_index.min() < 0 or edge_index.max() >= size):
            raise InputError(
                f"edge_index must name vertices 0 to {size - 1}, but runs from {edge_index.min()} to "
                f"{edge_index.max()}."
            )
        self.parents, self.children = edge_index.astype(np.int64)
        self.lengths = None if lengths is None else self._checked(lengths, name)
        self.in_degree = np.bincount(self.children, minlength=size)
        self.roots = np.flatnonzero(self.in_degree == 0)
        self.is_forest = bool(self.in_degree.max() <= 1)
        self.incoming = np.argsort(self.children, kind="stable")
        self.first = np.concatenate([[0], np.cumsum(self.in_degree)])
        self.depth = self._depths(name)

    def fits(self, size: int, edge_index: np.ndarray, lengths: np.ndarray | None) -> bool:
        """Whether this schedule was made from the given edges and lengths."""
        if size != self.size or not np.array_equal(edge_index, (self.parents, self.children)):
            return False
        return (
            lengths is self.lengths
            if lengths is None or self.lengths is None
            else np.array_equal(lengths, self.lengths)
        )

    def _checked(self, lengths: np.ndarray, name: Callable[[int], str]) -> np.ndarray:
        if lengths.shape != self.parents.shape:
            raise InputError(
                f"edge_length must have one entry for each of {len(self.parents)} edges, not shape {lengths.shape}."
            )
        bad = np.flatnonzero(~np.isfinite(lengths) | (lengths < 0))
        if len(bad):
            where, value = name(self.children[bad[0]]), lengths[bad[0]]
            if value < 0:
                raise InputError(
                    f"The edge into {where} has the negative length {value:g}. Neighbour joining can give these. "
                    "To set them to zero, read the tree with clip_lengths=True (--clip-lengths)."
                )
            raise InputError(f"The length of the edge into {where} is missing or not finite. Give every edge a length.")
        return lengths.astype(np.float64)

    def first_parent(self, among: np.ndarray | None = None) -> np.ndarray:
        """Each vertex's first parent, or itself if it has none or is not `among` those chosen."""
        parent = np.arange(self.size)
        chosen = np.flatnonzero(self.in_degree > 0) if among is None else among
        parent[chosen] = self.parents[self.incoming[self.first[chosen]]]
        return parent

    def _depths(self, name: Callable[[int], str]) -> np.ndarray:
        if self.is_forest:
            depth, top = sum_upward(self.in_degree, self.first_parent())
            stuck = top[self.in_degree[top] > 0]
        else:
            depth, waiting, level = np.zeros(self.size, np.int64), self.in_degree.copy(), self.roots
            while len(level):
                below, counts = np.unique(self._down[level].indices, return_counts=True)
                waiting[below] -= counts
                depth[below] = depth[level[0]] + 1
                level = below[waiting[below] == 0]
            stuck = np.flatnonzero(waiting)
        if len(stuck):
            names = listing(map(name, np.unique(stuck)[:7]))
            raise InputError(f"The graph has a cycle, at or above {names}. Edges must run from parent to child only.")
        return depth

    @cached_property
    def is_series(self) -> bool:
        """Whether the graph consists of one or more chains."""
        return self.is_forest and len(np.unique(self.parents)) == len(self.parents)

    @cached_property
    def contraction(self) -> list[Round]:
        """The rounds of tree contraction. The graph must be a forest."""
        return contraction(self.first_parent())

    @cached_property
    def ancestors(self) -> list[np.ndarray]:
        """Each vertex's ancestors 1, 2, 4, … edges above it. The graph must be a forest."""
        return ancestors(self.first_parent())

    @cached_property
    def _down(self) -> sparse.csr_array:
        order = np.argsort(self.parents, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(self.parents, minlength=self.size))])
        return sparse.csr_array((np.ones(len(order)), self.children[order], starts), shape=(self.size, self.size))

    @cached_property
    def length_into(self) -> np.ndarray:
        """The length of each vertex's first edge: 0 at a root, and 1 if the graph has no lengths."""
        result, inner = np.zeros(self.size), np.flatnonzero(self.in_degree)
        result[inner] = 1.0 if self.lengths is None else self.lengths[self.incoming[self.first[inner]]]
        return result

    def times(self, root_times: Any, length_into: Any = None) -> Any:
        """Return the time of each vertex, measured along first parents. It is a tensor if the arguments are."""
        elapsed, top = sum_upward(self.length_into if length_into is None else length_into, self.first_parent())
        return elapsed if root_times is None else elapsed + root_times[top]

    def highest(self, joined: np.ndarray) -> np.ndarray:
        """Return the highest vertex that each vertex reaches, going up only from the vertices that are `joined`."""
        return sum_upward(np.zeros(self.size), self.first_parent(joined))[1]

    def root_above(self) -> np.ndarray:
        """Return the root that each vertex reaches through its first parents."""
        return self.highest(self.children)

    def tree_numbers(self, tops: np.ndarray | None = None) -> np.ndarray:
        """Number each vertex by the first of `tops` at or above it. They are sorted, and by default are the roots."""
        tops = self.roots if tops is None else tops
        return np.searchsorted(tops, self.highest(np.setdiff1d(self.children, tops)))

    def nearest(self, chosen: np.ndarray) -> np.ndarray:
        """Return the nearest chosen vertex at or below each vertex, or a negative number if there is none."""
        if chosen.all() or not chosen.any() or not len(self.parents):
            return np.where(chosen, np.arange(self.size), -1)
        lengths = np.ones(len(self.parents)) if self.lengths is None else self.lengths + 1e-300
        up = sparse.csr_matrix((lengths, (self.children, self.parents)), shape=(self.size, self.size))
        _, _, nearest = csgraph.dijkstra(up, indices=np.flatnonzero(chosen), min_only=True, return_predecessors=True)
        return np.asarray(nearest)

    @cached_property
    def depth_first(self) -> np.ndarray:
        """A topological order that finishes one subtree before it starts the next."""
        below, starts = self._down.indices.tolist(), self._down.indptr.tolist()
        waiting, stack, order = self.in_degree.tolist(), self.roots.tolist()[::-1], []
        while stack:
            vertex = stack.pop()
            order.append(vertex)
            for child in reversed(below[starts[vertex] : starts[vertex + 1]]):
                waiting[child] -= 1
                if not waiting[child]:
                    stack.append(child)
        return np.array(order)


def places(owners: np.ndarray) -> np.ndarray:
    """Number the rows that have the same owner, counting from 0 for each owner."""
    order = np.argsort(owners, kind="stable")
    result = np.empty_like(order)
    result[order] = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return result
