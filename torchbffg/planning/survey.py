"""What applying a model must know of a graph. Each fact is found on its first use, and is kept with the graph."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from torchbffg.errors import require
from torchbffg.graph.index import GraphIndex
from torchbffg.planning.layout import EdgeSet, Layout, edge_sets


class Survey:
    """No fact here depends on a model's parameters."""

    def __init__(self, index: GraphIndex) -> None:
        self.index = index
        self._edge_sets, self._layouts = dict[bool, list[EdgeSet]](), dict[Hashable, Layout]()

    @cached_property
    def span(self) -> tuple[float, float]:
        """The earliest time and the latest."""
        return float(self.index.times.min()), float(self.index.times.max())

    @cached_property
    def vertex_types(self) -> list[int]:
        require(
            "vertex_type" in self.index.fields,
            "Several observations need graph.vertex_type, an integer for each vertex, to choose between them.",
        )
        return list(np.unique(self.index.array("vertex_type")).tolist())

    @cached_property
    def mean_of_y(self) -> np.ndarray:
        """The mean of each column, or zero if nothing is seen in it."""
        return np.asarray(np.nan_to_num(np.ma.masked_invalid(self.index.array("y")).mean(0).filled(0)))

    def observed(self, kind: int | None) -> np.ndarray:
        """The vertices of this type at which something is seen."""
        rows = self.index.vertices_of_type(kind)
        return np.asarray(rows[self.index.seen[rows]])

    def edge_sets(self, typed: bool) -> list[EdgeSet]:
        """The edges by their numbers of parents, and by their types too if the model has a kernel for each."""
        if typed not in self._edge_sets:
            require(
                not typed or "edge_type" in self.index.fields,
                "Several transitions need graph.edge_type, an integer for each edge, to choose between them.",
            )
            self._edge_sets[typed] = edge_sets(self.index, typed)
        return self._edge_sets[typed]

    def layout(self, typed: bool, sets: Sequence[EdgeSet], segments: tuple[int, ...]) -> Layout:
        """The layout in which the edges of each set are cut into so many segments."""
        key = typed, segments, *((own.averaged, own.key) for own in sets)
        if key not in self._layouts:
            self._layouts[key] = Layout(self.index, sets, segments)
        return self._layouts[key]


def survey_of(index: GraphIndex) -> Survey:
    return index.keep("survey", lambda: Survey(index))
