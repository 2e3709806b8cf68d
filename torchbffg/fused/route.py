"""What a sweep runs over, and what it reads."""

import functools
from typing import NamedTuple

import numpy as np
from torch import Tensor


class Route:
    """Edges as pairs of row numbers. An edge into a row must come before every edge out of it.

    The arrays are checked here and frozen, because native code indexes memory with them.
    """

    def __init__(self, parents: np.ndarray, children: np.ndarray) -> None:
        self.parents, self.children = (np.array(rows, dtype=np.int64, order="C") for rows in (parents, children))
        if self.parents.ndim != 1 or self.parents.shape != self.children.shape or not len(self.parents):
            raise ValueError("a route needs at least one edge, and one parent and one child for each")
        if min(self.parents.min(), self.children.min()) < 0:
            raise ValueError("a route cannot have a negative row number")
        self.parents.flags.writeable = self.children.flags.writeable = False
        self.rows = {"edge": len(self.parents), "parent": self.parents.max() + 1, "child": self.children.max() + 1}
        self.size = int(max(self.rows["parent"], self.rows["child"]))
        self.addresses = [self.parents.ctypes.data, self.children.ctypes.data]

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, np.ndarray]]:
        return Route, (self.parents, self.children)

    @staticmethod
    @functools.lru_cache(maxsize=64)
    def apart(edges: int) -> "Route":
        """Edges that do not touch: edge i runs from row `edges + i` to row i."""
        return Route(np.arange(edges, 2 * edges), np.arange(edges))


class Operand(NamedTuple):
    """An input whose rows belong to each edge's "parent" or "child". A bare tensor has a row for each edge."""

    tensor: Tensor
    row: str
