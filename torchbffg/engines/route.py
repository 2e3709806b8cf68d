"""The edges that a compiled sweep runs over, and the order in which several kinds of edge take turns."""

import functools
from collections.abc import Sequence

import numpy as np

ROWS = ("parent", "child", "noise")  # the rows of a table that can belong to an edge, besides the edge's own


class Route:
    """Edges of one kind, as pairs of row numbers. An edge into a row must come before every edge out of it.

    The arrays are checked here and frozen, because native code indexes memory with them.

    Args:
        levels: a rising number for each edge. Edges of one level do not depend on each other.
        size: how many rows there are, if the last ones have no edge.
        noise: the row of noise that drives each edge; by default its child's.
    """

    def __init__(
        self,
        parents: np.ndarray,
        children: np.ndarray,
        levels: np.ndarray | None = None,
        size: int = 0,
        noise: np.ndarray | None = None,
    ) -> None:
        given = parents, children, children if noise is None else noise
        self.ends = {name: np.array(rows, dtype=np.int64, order="C") for name, rows in zip(ROWS, given)}
        self.parents, self.children = self.ends["parent"], self.ends["child"]
        for rows in self.ends.values():
            if rows.ndim != 1 or rows.shape != self.parents.shape or not len(rows):
                raise ValueError("a route needs at least one edge, and one parent and one child for each")
            if rows.min() < 0:
                raise ValueError("a route cannot have a negative row number")
            rows.flags.writeable = False
        self.rows = {"edge": len(self.parents)} | {name: int(rows.max()) + 1 for name, rows in self.ends.items()}
        self.size = max(self.rows["parent"], self.rows["child"], size)
        self.addresses = [rows.ctypes.data for rows in self.ends.values()]
        self.levels = np.arange(len(self.parents)) if levels is None else np.array(levels).reshape(self.parents.shape)
        self.depth = 1 + int(np.count_nonzero(np.diff(self.levels)))
        self._batches: dict[int, tuple[np.ndarray, int]] = {}

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Route, (self.parents, self.children, self.levels, self.size, self.ends["noise"])

    def batches(self, width: int) -> tuple[np.ndarray, int]:
        """The first edge and the size of each run of at most `width` edges of one level; and their address."""
        if width not in self._batches:
            edges = np.arange(len(self.levels))
            opening = np.maximum.accumulate(np.where(np.append(True, np.diff(self.levels) != 0), edges, 0))
            starts = np.flatnonzero((edges - opening) % width == 0)
            table = np.column_stack([starts, np.diff(starts, append=len(edges))]).astype(np.int64, order="C")
            self._batches.setdefault(width, (table, table.ctypes.data))
        return self._batches[width]


class Itinerary:
    """The order of one sweep over several routes that share their rows."""

    def __init__(self, routes: Sequence[Route]) -> None:
        self.routes, self.size = routes, max(route.size for route in routes)
        self._runs: dict[tuple[int, ...], np.ndarray] = {}

    def levels(self, widths: Sequence[int]) -> np.ndarray:
        """Rows (route, first, stop) in the order of depth. They count each route's batches of the given width."""
        tables = []
        for number, (route, width) in enumerate(zip(self.routes, widths)):
            levels = route.levels[route.batches(width)[0][:, 0]] if width > 1 else route.levels
            bounds = np.flatnonzero(np.diff(levels, prepend=-1, append=-1))
            tables.append(np.column_stack(np.broadcast_arrays(levels[bounds[:-1]], number, bounds[:-1], bounds[1:])))
        table = np.concatenate(tables).astype(np.int64)
        return table[np.argsort(table[:, 0], kind="stable"), 1:]

    def runs(self, widths: tuple[int, ...]) -> np.ndarray:
        """The rows of `levels`, with consecutive rows of one route joined."""
        if widths not in self._runs:
            table = self.levels(widths)
            bounds = np.flatnonzero(np.diff(table[:, 0], prepend=-1, append=-1))
            self._runs.setdefault(widths, np.column_stack([table[bounds[:-1], :2], table[bounds[1:] - 1, 2]]).copy())
        return self._runs[widths]

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def apart(edges: int) -> "Itinerary":
        """Edges that do not touch: edge i runs from row `edges + i` to row i."""
        return Itinerary([Route(np.arange(edges, 2 * edges), np.arange(edges), np.zeros(edges))])
