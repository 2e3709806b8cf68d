"""States and jumps on a drawn tree."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch_geometric.data import Data

from torchbffg.errors import printable, require
from torchbffg.graph.index import GraphIndex, index_of
from torchbffg.plot.colours import background_for, state_colours
from torchbffg.plot.common import (
    MOST_COORDINATES,
    add_legend,
    add_title,
    as_array,
    coordinate_names,
    label_time,
    new_panels,
    part_shown,
    plain_style,
    state_names,
    state_patches,
)
from torchbffg.plot.tree_layout import MOST_NAMES, TreeLayout
from torchbffg.sweeps.guiding.draw import Draw, weighted_paths
from torchbffg.sweeps.guiding.history import History

_VISIBLE_SHARE = 0.005


def _empty_trees(layout: TreeLayout, count: int, with_panels_below: bool = False) -> tuple[Figure, Any]:
    """Make a figure with a row of `count` panels whose tips are named, and if asked a second row of plain panels."""
    inches = [1.5 + 0.125 * layout.rows if layout.has_names else 12, *[3] * with_panels_below]
    figure = Figure(figsize=(2.5 + 5.5 * count, 1.2 + sum(inches)), layout="constrained")
    grid = figure.subplots(len(inches), count, squeeze=False, height_ratios=inches)
    for axis in grid[0]:
        layout.prepare(axis)
    return figure, grid


@plain_style
def tree(
    graph: Data,
    values: Any,
    low: Any = None,
    high: Any = None,
    *,
    names: Sequence[str] | None = None,
    title: str | None = None,
) -> Figure:
    """Draw the state of each vertex on the tree, for up to three coordinates or sites.

    Args:
        values: means [vertices, d], drawn as colours; or probabilities [vertices, sites, states], drawn as pies.
        low, high: the ends of the means' 95% intervals. A panel below each tree then draws these against time.
        names: of the coordinates.
    """
    index, values = index_of(graph), as_array(values)
    require(
        values.ndim in (2, 3) and len(values) == index.size,
        f"Expected values for {index.size} vertices, not shape {list(values.shape)}.",
    )
    layout, count, is_real = TreeLayout(index), min(values.shape[1], MOST_COORDINATES), values.ndim == 2
    figure, grid = _empty_trees(layout, count, is_real and low is not None)
    names = list(map(printable, names or coordinate_names(index, values.shape[1], True)))
    remarks = [*layout.remarks, part_shown(count, values.shape[1], "coordinates" if is_real else "sites")]
    if is_real:
        for i, (axis, *below) in enumerate(grid.T):
            _draw_means(axis, layout, values[:, i], names[i])
            for panel in below:
                _draw_intervals(panel, index, values[:, i], as_array(low)[:, i], as_array(high)[:, i], names[i])
        add_legend(figure, [Patch(color="C0", alpha=0.4, label="95% interval")] * (low is not None))
        add_title(figure, title, "The mean state at each vertex, given all the data", *remarks)
        return figure
    labels = state_names(index, values.shape[2])
    colours, has_pies = state_colours(labels), index.size <= 2 * MOST_NAMES
    for i, axis in enumerate(grid[0]):
        axis.add_collection(layout.branches(colors="0.4", linewidths=0.8 if has_pies else 0.25))
        (_draw_pies if has_pies else _draw_likeliest)(axis, layout, values[:, i], colours)
        axis.set_facecolor(background_for(colours))
        axis.set_title(names[i] if index.column_names or count > 1 else "", size=10)
        axis.autoscale()
    drawn = np.nonzero(values[:, :count] > _VISIBLE_SHARE)[2] if has_pies else values[:, :count].argmax(2)
    add_legend(figure, state_patches(labels, colours, drawn))
    default = "The probability of each state" if has_pies else "The likeliest state"
    add_title(figure, title, f"{default} at each vertex", "paler is less certain" * (not has_pies), *remarks)
    return figure


def _draw_means(axis: Any, layout: TreeLayout, means: np.ndarray, name: str) -> None:
    index, is_large = layout.index, layout.index.size > 2 * MOST_NAMES
    dots = axis.scatter(index.times, layout.heights, c=means, s=1 if is_large else 18, linewidths=0, zorder=3)
    along = (means[index.schedule.parents] + means[index.schedule.children]) / 2
    axis.add_collection(layout.branches(array=along, norm=dots.norm, linewidths=0.6 if is_large else 1.5))
    axis.autoscale()
    _colour_bar(axis, dots, name)


def _colour_bar(axis: Any, marks: Any, name: str) -> None:
    height = axis.figure.get_figheight()
    axis.figure.colorbar(
        marks, ax=axis, label=name, location="top", shrink=0.6, fraction=0.5 / height, pad=0.1 / height
    )


def _draw_intervals(
    axis: Any, index: GraphIndex, mean: np.ndarray, low: np.ndarray, high: np.ndarray, name: str
) -> None:
    """Draw the tree with each vertex at its time and its mean, and a bar for its interval."""
    points, faintness = np.column_stack([index.times, mean]), min(1.0, (200 / index.size) ** 0.5)
    edges = np.stack([points[index.schedule.parents], points[index.schedule.children]], 1)
    axis.vlines(index.times, low, high, color="C0", alpha=0.4 * faintness, linewidth=3 * faintness)
    axis.add_collection(LineCollection(list(edges), colors="0.2", linewidths=0.6 * faintness))
    axis.autoscale()
    axis.set_ylabel(name)
    label_time(axis, index)


def _draw_pies(axis: Any, layout: TreeLayout, shares: np.ndarray, colours: np.ndarray) -> None:
    vertices, states = np.nonzero(shares > _VISIBLE_SHARE)
    ends = 2 * np.pi * np.pad(shares.cumsum(1), ((0, 0), (1, 0)))
    angles = np.linspace(ends[vertices, states], ends[vertices, states + 1], 32, axis=1)
    wedges = np.pad(np.stack([np.sin(angles), np.cos(angles)], -1), ((0, 0), (1, 0), (0, 0)))
    centres = np.column_stack([layout.index.times, layout.heights])[vertices]
    pies = PolyCollection(
        list(wedges), [22 if layout.rows > 20 else 45], offsets=centres, offset_transform=axis.transData, zorder=3
    )
    pies.set(facecolors=colours[states], linewidths=0, transform=None)
    axis.add_collection(pies, autolim=False)


def _draw_likeliest(axis: Any, layout: TreeLayout, shares: np.ndarray, colours: np.ndarray) -> None:
    dots, doubt = colours[shares.argmax(1)], 1 - shares.max(1, keepdims=True)
    dots[:, :3] += (0.85 - dots[:, :3]) * np.clip(2 * doubt, 0, 1)
    axis.scatter(layout.index.times, layout.heights, c=dots, s=5, linewidths=0, zorder=3)


@plain_style
def history(graph: Data, jumps: History, *, site: int = 0, draw: int = 0, title: str | None = None) -> Figure:
    """Draw one stochastic character map: the tree, with each part of a branch coloured by its state.

    Args:
        jumps: from `draw.history()`.
        site: the column of the data to show.
        draw: which of several histories to show.
    """
    layout = TreeLayout(index_of(graph))
    figure, ((axis,),) = _empty_trees(layout, 1)
    states = as_array(jumps.states).reshape(-1, *jumps.states.shape[-3:])[draw, :, site]
    times = as_array(jumps.times[np.unravel_index(draw, jumps.times.shape[:-3])])[:, site]
    lines, drawn = [], []
    for (top, corner, end), when, visited in zip(layout.elbows, times, states):
        cuts = [corner[0], *(corner[0] + when), end[0]]
        lines += [[top, corner], *([(a, end[1]), (b, end[1])] for a, b in zip(cuts, cuts[1:]))]
        drawn += [visited[0], *visited]
    labels = state_names(layout.index, states.max() + 1)
    colours = state_colours(labels)
    axis.add_collection(LineCollection(lines, colors=colours[drawn], linewidths=2.5 if layout.has_names else 0.7))
    axis.set_facecolor(background_for(colours))
    axis.autoscale()
    add_legend(figure, state_patches(labels, colours, drawn))
    add_title(figure, title, "One possible history of the states, given all the data", *layout.remarks)
    return figure


@plain_style
def jumps(draw: Draw, *, title: str | None = None) -> Figure:
    """Draw the probability that each edge of a tree or a series has a jump.

    Args:
        draw: many weighted paths of a model with `Jumps`, such as `guided.smc(4096).draw`.
    """
    index = weighted_paths(draw).filtered.plan.index
    require(draw.log_weight.dim() == 1, "plot.jumps takes many paths on one graph, such as guided.smc(4096).draw.")
    return jump_probabilities(index, as_array(draw.log_weight.softmax(0) @ draw.jumps().probability), title)


@plain_style
def jump_probabilities(index: GraphIndex, probability: np.ndarray, title: str | None = None) -> Figure:
    label, remarks = "probability of a jump", []
    if index.schedule.is_series and len(index.schedule.roots) == 1:
        figure, (axis,) = new_panels(1)
        start, end = index.times[index.schedule.parents], index.times[index.schedule.children]
        axis.bar(start, probability, end - start, align="edge", color="C3", edgecolor="C3", linewidth=0.5)
        axis.set(ylim=(0, 1.02), ylabel=label)
        label_time(axis, index)
    else:
        layout = TreeLayout(index)
        (figure, ((axis,),)), remarks = _empty_trees(layout, 1), layout.remarks
        width = 1.0 if layout.has_names else 0.3
        axis.add_collection(layout.branches(colors="0.6", linewidths=width))
        style = {"cmap": "Reds", "norm": Normalize(0, 1), "linewidths": 5 * width * probability}
        axis.add_collection(marks := LineCollection(list(layout.elbows[:, 1:]), array=probability, **style))
        axis.autoscale()
        _colour_bar(axis, marks, label)
    add_title(figure, title, "The probability of a jump on each edge, given all the data", *remarks)
    return figure
