"""Shapes of landmarks along a drawn tree."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Polygon
from matplotlib.transforms import ScaledTranslation
from torch_geometric.data import Data

from torchbffg.errors import require
from torchbffg.graph.index import index_of
from torchbffg.plot.common import add_title, as_array, plain_style, remove_overlapping
from torchbffg.plot.tree_layout import TreeLayout

_CHI2_95 = 5.991  # the 95% quantile of a chi-square with two degrees of freedom


@plain_style
def shapes(
    graph: Data, states: Any, *, vertices: Sequence[int] | None = None, closed: bool = True, title: str | None = None
) -> Figure:
    """Draw the outline of a shape of landmarks in the plane at each vertex of the tree.

    Beside the tree, up to six vertices are enlarged. Each has a 95% ellipse for each landmark, and the tips that
    descend from it in grey.

    Args:
        states: equally weighted draws, [..., vertices, 2·landmarks].
        vertices: the ones to enlarge. By default they are the root and the ancestors of the largest clades.
        closed: whether the last landmark is joined to the first.
    """
    index, states = index_of(graph), as_array(states)
    require(
        states.ndim > 1 and states.shape[-2] == index.size and not states.shape[-1] % 2,
        f"Expected draws [..., {index.size}, 2·landmarks], not shape {list(states.shape)}.",
    )
    draws, layout = states.reshape(-1, index.size, states.shape[-1] // 2, 2), TreeLayout(index)
    tips, heights = layout.tips, layout.heights
    means, order = draws.mean(0), np.arange(draws.shape[2] + closed) % draws.shape[2]
    below: list[list[int]] = [[vertex] if vertex in tips else [] for vertex in range(index.size)]
    for edge in np.argsort(-index.schedule.depth[index.schedule.children], kind="stable").tolist():
        below[index.schedule.parents[edge]] += below[index.schedule.children[edge]]
    chosen = list(_clades(below) if vertices is None else vertices)[:6]
    require(bool(chosen) and all(0 <= v < index.size for v in chosen), f"vertices must lie in 0 to {index.size - 1}.")
    height = max(0.34 * len(tips), 6) if len(tips) <= 50 else max(16, 1.5 + 0.125 * len(tips) * layout.has_names)
    figure = Figure(figsize=(13, height), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    axis, scale = left.subplots(), 0.3 / np.ptp(means, axis=1).max()  # inches for each unit of the landmarks
    axis.add_collection(layout.branches(colors="0.6", linewidths=0.8))
    layout.prepare(axis, gap=15)
    for vertex in range(index.size) if len(tips) <= 50 else chosen:
        place = figure.dpi_scale_trans + ScaledTranslation(index.times[vertex], heights[vertex], axis.transData)
        outline, colour = scale * (means[vertex] - means[vertex].mean(0))[order], "C1" if vertex in chosen else "C0"
        style: Any = {"closed": closed, "facecolor": "w", "edgecolor": colour, "zorder": 3, "clip_on": False}
        axis.add_artist(Polygon(outline, transform=place, **style))
    axis.autoscale()
    panels = right.subplots(-(-len(chosen) // 2), 2, sharex=True, sharey=True, squeeze=False).ravel()
    letters = []
    for letter, vertex, panel in zip("ABCDEF", chosen, panels):
        point = index.times[vertex], heights[vertex]
        letters.append(axis.annotate(letter, point, ha="center", va="center", size=7, zorder=4))
        panel.add_collection(LineCollection(list(means[below[vertex]][:, order]), colors="0.8", linewidths=0.5))
        panel.plot(*means[vertex, order].T, ".-", color="C1", markersize=3, linewidth=1)
        for cloud in draws[:, vertex].swapaxes(0, 1) if len(draws) > 2 else ():
            variances, axes = np.linalg.eigh(np.cov(cloud.T))
            angle, sides = np.degrees(np.arctan2(axes[1, 0], axes[0, 0])), 2 * np.sqrt(_CHI2_95 * variances.clip(0))
            panel.add_patch(Ellipse(cloud.mean(0), *sides, angle=angle, color="C1", alpha=0.35, linewidth=0, zorder=3))
        panel.set(aspect="equal", title=f"{letter}: {len(below[vertex])} tips, time {index.times[vertex]:.3g}")
    for panel in panels[len(chosen) :]:
        panel.set_axis_off()
    key = "ellipses hold 95% of each landmark, and the tips below are in grey"
    add_title(figure, title, "The mean shape at each vertex, given all the data", key, *layout.remarks)
    remove_overlapping(figure, letters)
    return figure


def _clades(below: Sequence[Sequence[int]]) -> list[int]:
    """Choose up to six inner vertices, largest clade first. Skip a clade that is nearly the same as a chosen one."""
    found: list[int] = []
    for vertex in sorted(range(len(below)), key=lambda vertex: -len(below[vertex])):
        own = set(below[vertex])
        if not found or (len(own) > 1 and not any(len(own & set(below[v])) > 0.7 * len(below[v]) for v in found)):
            found.append(vertex)
        if len(found) == 6:
            break
    return found
