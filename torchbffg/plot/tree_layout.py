"""Where the vertices, the branches and the names of a drawn tree go."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from torchbffg.graph.index import GraphIndex
from torchbffg.graph.schedule import Schedule
from torchbffg.plot.common import label_time, name_point, tip_name

MOST_NAMES = 250


class TreeLayout:
    """Time runs to the right, and each tip has a row. A network is laid out as the tree of its major edges.

    Attributes:
        is_minor: whether each edge leads into a hybrid that inherits more by another edge.
        tips: from the top row to the bottom one.
        heights: the vertical position of each vertex.
        elbows: [edges, 3, 2], the start, the corner and the end of each branch.
    """

    def __init__(self, index: GraphIndex) -> None:
        self.index, parents, children = index, index.schedule.parents, index.schedule.children
        weights, self.is_minor = index.optional("edge_inheritance"), np.ones(len(children), bool)
        order = np.arange(len(children)) if weights is None else np.argsort(-np.nan_to_num(weights), kind="stable")
        self.is_minor[order[np.unique(children[order], return_index=True)[1]]] = False
        tree = index.schedule
        if self.is_minor.any():
            tree = Schedule(index.size, np.stack([parents, children])[:, ~self.is_minor], None, index.name)
        ends = tree.depth_first[~np.isin(tree.depth_first, tree.parents)]
        total, count = np.zeros(index.size), np.bincount(tree.parents, minlength=index.size).clip(1)
        total[ends] = -np.arange(len(ends))
        for edge in np.argsort(-tree.depth[tree.children], kind="stable").tolist():
            total[tree.parents[edge]] += total[tree.children[edge]] / count[tree.children[edge]]
        self.tips, self.heights, self.rows = ends[~np.isin(ends, parents)], total / count, len(ends)
        corners = np.where(self.is_minor, parents, children)  # a minor edge goes straight to its hybrid
        self.elbows = np.stack(
            [index.times[[parents, parents, children]].T, self.heights[[parents, corners, children]].T], -1
        )

    @property
    def has_names(self) -> bool:
        return self.rows <= MOST_NAMES

    @property
    def remarks(self) -> list[str]:
        """What the title should say about how the tree is drawn."""
        return [
            f"the {len(self.tips):,} tips are too many to name" * (not self.has_names),
            "a dotted edge gives a hybrid its smaller share" * bool(self.is_minor.any()),
        ]

    def branches(self, **style: Any) -> LineCollection:
        dashes: Any = np.where(self.is_minor, ":", "-").tolist() if self.is_minor.any() else "-"
        return LineCollection(list(self.elbows), linestyles=dashes, **style)

    def prepare(self, axis: Any, gap: float = 7) -> None:
        """Name the tips, `gap` points to their right, and label the time axis."""
        for tip in self.tips if self.has_names else ():
            name_point(axis, tip_name(self.index, tip), self.index.times[tip], self.heights[tip], gap)
        axis.set_yticks([])
        axis.spines["left"].set_visible(False)
        axis.margins(y=0.8 / (self.rows + 4) + 0.003)
        label_time(axis, self.index)
