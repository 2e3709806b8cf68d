"""The edges that a compiled sweep runs over."""

import functools

import numpy as np


class Route:
    """Edges as pairs of row numbers. An edge into a row must come before every edge out of it.

    Neighbouring edges with the same entry in `levels` do not depend on each other, and may run side by side.
    The arrays are checked here and frozen, because native code indexes memory with them.
    """

    def __init__(
        self, parents: np.ndarray, children: np.ndarray, levels: np.ndarray | None = None, size: int = 0
    ) -> None:
        self.parents, self.children = (np.array(rows, dtype=np.int64, order="C") for rows in (parents, children))
        if self.parents.ndim != 1 or self.parents.shape != self.children.shape or not len(self.parents):
            raise ValueError("a route needs at least one edge, and one parent and one child for each")
        if min(self.parents.min(), self.children.min()) < 0:
            raise ValueError("a route cannot have a negative row number")
        self.parents.flags.writeable = self.children.flags.writeable = False
        self.rows = {"edge": len(self.parents), "parent": self.parents.max() + 1, "child": self.children.max() + 1}
        self.size = int(max(self.rows["parent"], self.rows["child"], size))  # a graph may end in lone vertices
        self.addresses = [self.parents.ctypes.data, self.children.ctypes.data]
        self._levels = np.arange(len(self.parents)) if levels is None else np.array(levels).reshape(self.parents.shape)
        self.depth = 1 + int(np.count_nonzero(np.diff(self._levels)))
        self._batches: dict[int, tuple[np.ndarray, int]] = {}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Route, (self.parents, self.children, self._levels, self.size)

    def batches(self, width: int) -> tuple[np.ndarray, int]:
        """The first edge and the size of each run of at most `width` edges of one level; and their address."""
        if width not in self._batches:
            edges = np.arange(len(self._levels))
            opening = np.maximum.accumulate(np.where(np.append(True, np.diff(self._levels) != 0), edges, 0))
            starts = np.flatnonzero((edges - opening) % width == 0)
            table = np.column_stack([starts, np.diff(starts, append=len(edges))]).astype(np.int64, order="C")
            self._batches.setdefault(width, (table, table.ctypes.data))
        return self._batches[width]

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def apart(edges: int) -> "Route":
        """Edges that do not touch: edge i runs from row `edges + i` to row i."""
        return Route(np.arange(edges, 2 * edges), np.arange(edges), np.zeros(edges))
