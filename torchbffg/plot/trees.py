"""States, shapes and jumps on a drawn tree."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Patch, Polygon
from matplotlib.transforms import ScaledTranslation
from torch_geometric.data import Data

from torchbffg.errors import printable, require
from torchbffg.graph.index import GraphIndex, index_of
from torchbffg.graph.schedule import Schedule
from torchbffg.plot.common import CHI2_95, MOST_NAMES, as_array, panel_titles, plain_style
from torchbffg.sweeps.history import History


def _is_minor(index: GraphIndex) -> np.ndarray:
    """Whether each edge leads into a hybrid, and is not the one that it inherits most by."""
    children, minor = index.schedule.children, np.ones(len(index.schedule.children), bool)
    weights = index.optional("edge_inheritance")
    order = np.arange(len(children)) if weights is None else np.argsort(-np.nan_to_num(weights), kind="stable")
    minor[order[np.unique(children[order], return_index=True)[1]]] = False
    return minor


def _heights(index: GraphIndex) -> tuple[np.ndarray, np.ndarray]:
    """The tips from top to bottom, and the height of each vertex. A network is laid out as its major tree."""
    schedule, major = index.schedule, ~_is_minor(index)
    tree = (
        schedule
        if major.all()
        else Schedule(index.size, np.stack([schedule.parents, schedule.children])[:, major], None, index.name)
    )
    ends = tree.depth_first[~np.isin(tree.depth_first, tree.parents)]
    total, children = np.zeros(index.size), np.bincount(tree.parents, minlength=index.size).clip(1)
    total[ends] = -np.arange(len(ends))
    for edge in np.argsort(-tree.depth[tree.children], kind="stable").tolist():
        total[tree.parents[edge]] += total[tree.children[edge]] / children[tree.children[edge]]
    return ends[~np.isin(ends, schedule.parents)], total / children


def name_tips(axis: Any, index: GraphIndex, tips: np.ndarray, heights: np.ndarray, gap: float = 7) -> None:
    for tip in tips if len(tips) <= MOST_NAMES else ():
        name, place = printable(index.name(tip))[:40].replace("_", " "), (index.times[tip], heights[tip])
        axis.annotate(name, place, (gap, 0), textcoords="offset points", va="center", size=7)
    axis.set(yticks=[], xlabel="time")
    axis.spines["left"].set_visible(False)


def tree_skeleton(index: GraphIndex, count: int, below: bool = False) -> tuple[Figure, list[Any], np.ndarray]:
    """Empty panels with the tips named, then any that are `below` those; and the height of each vertex."""
    (tips, heights), count = _heights(index), min(count, 3)
    inches = [2 + 0.13 * len(tips) if len(tips) <= MOST_NAMES else 12, *[3] * below]
    figure = Figure(figsize=(2 + 5.5 * count, sum(inches)), layout="constrained")
    axes = list(figure.subplots(len(inches), count, squeeze=False, sharex=True, height_ratios=inches).ravel())
    for axis in axes[:count]:
        name_tips(axis, index, tips, heights)
        axis.tick_params(labelbottom=True)
        axis.margins(y=1 / (len(tips) + 10) + 0.005)
    return figure, axes, heights


def _elbows(index: GraphIndex, heights: np.ndarray) -> np.ndarray:
    parents, children = index.schedule.parents, index.schedule.children
    corners = np.where(_is_minor(index), parents, children)  # a minor edge goes straight to its hybrid
    return np.stack([index.times[[parents, parents, children]].T, heights[[parents, corners, children]].T], -1)


def _branches(index: GraphIndex, heights: np.ndarray, **style: Any) -> LineCollection:
    """The edges, with the minor ones of a network dotted."""
    minor = _is_minor(index)
    dashes: Any = np.where(minor, ":", "-").tolist() if minor.any() else "-"
    return LineCollection(list(_elbows(index, heights)), linestyles=dashes, **style)


def _legend(axis: Any, labels: Sequence[str]) -> None:
    handles = [Patch(color=f"C{k % 10}") for k in range(len(labels))]
    axis.legend(
        handles,
        [" " + printable(label).replace("_", " ") for label in labels],
        frameon=False,
        ncols=4,
        loc="lower left",
        bbox_to_anchor=(0, 1),
    )


@plain_style
def tree(graph: Data, values: Any, low: Any = None, high: Any = None, *, names: Sequence[str] | None = None) -> Figure:
    """States on the tree: means [vertices, d] as colours, or probabilities [vertices, sites, states] as pies.

    Given the ends of intervals, `low` and `high`, a panel below each tree draws the states against time, with those.
    `names` are those of the coordinates. In a network, the edge that a hybrid inherits less by is dotted.
    """
    index, values = index_of(graph), as_array(values)
    require(
        values.ndim in (2, 3) and len(values) == index.size,
        f"Expected values for {index.size} vertices, not shape {list(values.shape)}.",
    )
    figure, axes, heights = tree_skeleton(index, values.shape[1], below=low is not None and values.ndim == 2)
    for i, (axis, title) in enumerate(
        zip(axes[: min(values.shape[1], 3)], names or panel_titles(index, values.shape[1], True))
    ):
        if values.ndim == 2:
            dots = axis.scatter(index.times, heights, c=values[:, i], s=18 if index.size < 500 else 2, zorder=3)
            width = 1.5 if index.size < 500 else 0.6
            along = (values[index.schedule.parents, i] + values[index.schedule.children, i]) / 2
            axis.add_collection(_branches(index, heights, array=along, norm=dots.norm, linewidths=width))
            figure.colorbar(
                dots, ax=axis, label=title, location="top", shrink=0.6, fraction=0.5 / figure.get_figheight(), pad=0.01
            )
            if low is not None:
                _traitgram(
                    axes[len(axes) // 2 + i], index, values[:, i], as_array(low)[:, i], as_array(high)[:, i], title
                )
        else:
            axis.add_collection(_branches(index, heights, colors="0.4", linewidths=0.8 if index.size < 500 else 0.25))
            _pies(axis, index.times, heights, values[:, i])
            _legend(axis, graph.get("labels") or [str(k) for k in range(values.shape[2])])
        axis.autoscale()
    return figure


def _traitgram(axis: Any, index: GraphIndex, mean: np.ndarray, low: np.ndarray, high: np.ndarray, title: str) -> None:
    points, faint = np.column_stack([index.times, mean]), min(1.0, (200 / index.size) ** 0.5)
    edges = np.stack([points[index.schedule.parents], points[index.schedule.children]], 1)
    axis.vlines(index.times, low, high, color="C0", alpha=0.4 * faint, linewidth=3 * faint, label="95% interval")
    axis.add_collection(LineCollection(list(edges), colors="0.2", linewidths=0.6 * faint))
    axis.autoscale()
    axis.set(xlabel="time", ylabel=title)
    axis.legend(frameon=False, loc="upper left", handles=[Patch(color="C0", alpha=0.4, label="95% interval")])


def _pies(axis: Any, x: np.ndarray, y: np.ndarray, shares: np.ndarray) -> None:
    if len(x) > 2 * MOST_NAMES:
        colours, doubt = matplotlib.colormaps["tab10"](shares.argmax(1) % 10), 1 - shares.max(1, keepdims=True)
        colours[:, :3] += (0.85 - colours[:, :3]) * np.minimum(2 * doubt, 1)
        axis.scatter(x, y, c=colours, s=5, linewidths=0, zorder=3)
        axis.set_title("paler is less certain", loc="right", size=8)
        return
    ends = 2 * np.pi * np.pad(shares.cumsum(1), ((0, 0), (1, 0)))
    for vertex, state in zip(*np.nonzero(shares > 0.005)):
        angles = np.linspace(ends[vertex, state], ends[vertex, state + 1], 24)
        wedge = np.vstack([[0, 0], np.column_stack([np.sin(angles), np.cos(angles)])])
        axis.scatter(
            x[vertex],
            y[vertex],
            marker=wedge,
            s=90 * np.abs(wedge).max() ** 2,
            color=f"C{state % 10}",
            linewidths=0,
            zorder=3,
        )


@plain_style
def shapes(graph: Data, states: Any, *, vertices: Sequence[int] | None = None, closed: bool = True) -> Figure:
    """Outlines of landmarks in the plane along the tree, from equally weighted draws [..., vertices, 2·landmarks].

    Beside the tree, up to six `vertices` are enlarged, with a 95% ellipse for each landmark and the tips below them in
    grey. By default they are the root and the ancestors of the largest clades.
    """
    index, states = index_of(graph), as_array(states)
    require(
        states.ndim > 1 and states.shape[-2] == index.size and not states.shape[-1] % 2,
        f"Expected draws [..., {index.size}, 2·landmarks], not shape {list(states.shape)}.",
    )
    draws, (tips, heights) = states.reshape(-1, index.size, states.shape[-1] // 2, 2), _heights(index)
    means, order = draws.mean(0), np.arange(draws.shape[2] + closed) % draws.shape[2]
    below: list[list[int]] = [[vertex] if vertex in tips else [] for vertex in range(index.size)]
    for edge in np.argsort(-index.schedule.depth[index.schedule.children], kind="stable").tolist():
        below[index.schedule.parents[edge]] += below[index.schedule.children[edge]]
    chosen = list(_clades(below) if vertices is None else vertices)[:6]
    require(bool(chosen) and all(0 <= v < index.size for v in chosen), f"vertices must lie in 0 to {index.size - 1}.")
    figure = Figure(figsize=(13, min(max(0.34 * len(tips), 6), 16)), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    axis, scale = left.subplots(), 0.3 / np.ptp(means, axis=1).max()  # inches
    axis.add_collection(LineCollection(list(_elbows(index, heights)), colors="0.6", linewidths=0.8))
    name_tips(axis, index, tips, heights, 15)
    for vertex in range(index.size) if len(tips) <= 50 else chosen:
        place = figure.dpi_scale_trans + ScaledTranslation(index.times[vertex], heights[vertex], axis.transData)
        outline, colour = scale * (means[vertex] - means[vertex].mean(0))[order], "C1" if vertex in chosen else "C0"
        style: Any = {"closed": closed, "facecolor": "w", "edgecolor": colour, "zorder": 3, "clip_on": False}
        axis.add_artist(Polygon(outline, transform=place, **style))
    axis.autoscale()
    panels = right.subplots(-(-len(chosen) // 2), 2, sharex=True, sharey=True, squeeze=False).ravel()
    for letter, vertex, panel in zip("ABCDEF", chosen, panels):
        axis.annotate(letter, (index.times[vertex], heights[vertex]), ha="center", va="center", size=7, zorder=4)
        panel.add_collection(LineCollection(list(means[below[vertex]][:, order]), colors="0.8", linewidths=0.5))
        panel.plot(*means[vertex, order].T, ".-", color="C1", markersize=3, linewidth=1)
        for cloud in draws[:, vertex].swapaxes(0, 1) if len(draws) > 2 else ():
            variances, axes = np.linalg.eigh(np.cov(cloud.T))
            angle, sides = np.degrees(np.arctan2(axes[1, 0], axes[0, 0])), 2 * np.sqrt(CHI2_95 * variances.clip(0))
            panel.add_patch(Ellipse(cloud.mean(0), *sides, angle=angle, color="C1", alpha=0.35, linewidth=0, zorder=3))
        panel.set(aspect="equal", title=f"{letter}: {len(below[vertex])} tips, time {index.times[vertex]:.3g}")
    for panel in panels[len(chosen) :]:
        panel.set_axis_off()
    return figure


def _clades(below: Sequence[Sequence[int]]) -> list[int]:
    """Inner vertices by falling size, passing over those that are nearly one already taken."""
    found: list[int] = []
    for vertex in sorted(range(len(below)), key=lambda vertex: -len(below[vertex])):
        own = set(below[vertex])
        if not found or (len(own) > 1 and not any(len(own & set(below[v])) > 0.7 * len(below[v]) for v in found)):
            found.append(vertex)
        if len(found) == 6:
            break
    return found


@plain_style
def history(graph: Data, jumps: History, *, site: int = 0, draw: int = 0) -> Figure:
    """One stochastic character map: each edge coloured by its state. Of several, that with the number `draw`."""
    index = index_of(graph)
    figure, (axis,), heights = tree_skeleton(index, 1)
    states = as_array(jumps.states).reshape(-1, *jumps.states.shape[-3:])[draw, :, site]
    times = as_array(jumps.times[np.unravel_index(draw, jumps.times.shape[:-3])])[:, site]
    lines, colours = [], []
    for (top, corner, end), when, visited in zip(_elbows(index, heights), times, states):
        cuts = [corner[0], *(corner[0] + when), end[0]]
        lines += [[top, corner], *([(a, end[1]), (b, end[1])] for a, b in zip(cuts, cuts[1:]))]
        colours += [f"C{state % 10}" for state in (visited[0], *visited)]
    axis.add_collection(LineCollection(lines, colors=colours, linewidths=2.5 if index.size < 500 else 0.7))
    axis.autoscale()
    _legend(axis, graph.get("labels") or [str(k) for k in range(states.max() + 1)])
    return figure
