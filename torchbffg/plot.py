"""Pictures of paths, states and chains. Each function returns a matplotlib Figure; call its `savefig`.

Names are drawn as plain text, never as markup.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Patch, Polygon
from matplotlib.transforms import ScaledTranslation
from scipy.special import ndtri
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.distributions.checks import Checks
from torchbffg.errors import printable, require
from torchbffg.graph.index import GraphIndex, index_of
from torchbffg.infer.names import scalars, shown
from torchbffg.infer.profiles import Profile
from torchbffg.sweeps.draw import Draw, weighted_paths
from torchbffg.sweeps.history import History

__all__ = ["bands", "history", "paths", "profile", "residuals", "shapes", "traces", "tree"]
_MOST_PANELS, _MOST_NAMES = 8, 150
_CHI2_95 = 5.991  # on two degrees of freedom
_plain = matplotlib.rc_context(
    {"text.parse_math": False, "text.usetex": False, "axes.spines.top": False, "axes.spines.right": False}
)


def _array(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def _panels(count: int, height: float = 2.6) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(9, 0.8 + height * min(count, _MOST_PANELS)), layout="constrained")
    return figure, list(figure.subplots(min(count, _MOST_PANELS), 1, sharex=True, squeeze=False)[:, 0])


def _titles(index: GraphIndex, size: int, direct: bool) -> list[str]:
    columns = index.column_names
    return (
        list(map(printable, columns))
        if direct and columns and len(columns) == size
        else [f"x[{i}]" for i in range(size)]
    )


def _label_time(axis: Any, index: GraphIndex) -> None:
    """The axis counts days. For a dated series, a second one in its place shows their dates."""
    if not index.start_date:
        axis.set_xlabel("time")
        return
    origin = date2num(datetime.fromisoformat(index.start_date).replace(tzinfo=None))
    dated = axis.secondary_xaxis("bottom", functions=(lambda days: days + origin, lambda number: number - origin))
    dated.xaxis.set_major_locator(locator := AutoDateLocator())
    dated.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    dated.set_xlabel("date")
    for own in axis.get_shared_x_axes().get_siblings(axis):
        own.set_xlabel("")
        own.set_xticks([])


def _show_data(axis: Any, index: GraphIndex, column: int) -> None:
    times, y = index.times, index.array("y")[:, column]
    if "repeat_index" in index.fields:
        times, y = (
            np.append(times, times[index.array("repeat_index")]),
            np.append(y, index.array("repeat_y")[:, column]),
        )
    axis.plot(times, y, "k.", markersize=4, label="observed")


def _data_columns(index: GraphIndex, size: int, observed: Sequence[int | None] | None) -> Sequence[int | None]:
    return observed if observed is not None else range(size) if index.columns == size else [None] * size


@_plain
def paths(draw: Draw, *, observed: Sequence[int | None] | None = None) -> Figure:
    """One path branching along the graph, a panel for each coordinate. Of several draws, the heaviest is shown.

    `observed` gives the column of y to draw in each panel, or None; by default they match if their numbers do.
    """
    drawn = weighted_paths(draw)
    filtered, index, values = drawn.filtered, drawn.filtered.plan.index, _array(draw.paths)
    weights = np.nan_to_num(_array(drawn.totals.sum(0)).ravel(), nan=-np.inf)
    values, times = values.reshape(-1, *values.shape[-3:])[weights.argmax()], _array(draw.times)
    figure, axes = _panels(values.shape[-1])
    columns = _data_columns(index, values.shape[-1], observed)
    colours = matplotlib.colormaps["tab10"](
        np.arange(len(values)) % 10
        if not (filtered.plan.layout.is_chain and len(filtered.plan.layout.stretches) == 1)
        else 0
    )
    for i, (axis, title) in enumerate(zip(axes, _titles(index, len(columns), None not in columns))):
        axis.add_collection(LineCollection(list(np.stack([times, values[..., i]], -1)), colors=colours, linewidths=0.8))
        if (column := columns[i]) is not None and filtered.auxiliary.form.guided:
            _show_data(axis, index, column)
        axis.autoscale()
        axis.set_ylabel(title)
    _label_time(axes[-1], index)
    return figure


@_plain
def bands(
    graph: Data,
    mean: Any,
    low: Any,
    high: Any,
    *,
    observed: Sequence[int | None] | None = None,
    names: Sequence[str] | None = None,
) -> Figure:
    """Smoothed states [vertices, d] of one or more series, with their intervals. See `paths` for `observed`."""
    index, (mean, low, high) = index_of(graph), map(_array, (mean, low, high))
    figure, axes = _panels(mean.shape[1])
    columns = _data_columns(index, mean.shape[1], observed)
    series = index.schedule.highest(index.schedule.children)
    for i, (axis, title) in enumerate(zip(axes, names or _titles(index, len(columns), None not in columns))):
        for number, root in enumerate(index.schedule.roots[:20]):
            own = np.flatnonzero(series == root)
            own = own[np.argsort(index.schedule.depth[own])]
            first = {"label": "95% interval"} if number == 0 else {}
            axis.fill_between(
                index.times[own], low[own, i], high[own, i], color=f"C{number % 10}", alpha=0.25, linewidth=0, **first
            )
            axis.plot(index.times[own], mean[own, i], color=f"C{number % 10}", label="mean" if first else None)
        if (column := columns[i]) is not None:
            _show_data(axis, index, column)
        axis.set_ylabel(printable(title))
    axes[0].legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 1))
    _label_time(axes[-1], index)
    return figure


def _heights(index: GraphIndex) -> tuple[np.ndarray, np.ndarray]:
    """The tips from top to bottom, and the height of each vertex."""
    schedule = index.schedule
    order = schedule.depth_first
    tips = order[~np.isin(order, schedule.parents)]
    total, children = np.zeros(index.size), np.bincount(schedule.parents, minlength=index.size).clip(1)
    total[tips] = -np.arange(len(tips))
    for edge in np.argsort(-schedule.depth[schedule.children], kind="stable").tolist():
        total[schedule.parents[edge]] += total[schedule.children[edge]] / children[schedule.children[edge]]
    return tips, total / children


def _name_tips(axis: Any, index: GraphIndex, tips: np.ndarray, heights: np.ndarray, gap: float = 7) -> None:
    for tip in tips if len(tips) <= _MOST_NAMES else ():
        name, place = printable(index.name(tip))[:40].replace("_", " "), (index.times[tip], heights[tip])
        axis.annotate(name, place, (gap, 0), textcoords="offset points", va="center", size=7)
    axis.set(yticks=[], xlabel="time")
    axis.spines["left"].set_visible(False)


def _skeleton(index: GraphIndex, count: int, below: bool = False) -> tuple[Figure, list[Any], np.ndarray]:
    """Empty panels with the tips named, then any that are `below` those; and the height of each vertex."""
    (tips, heights), count = _heights(index), min(count, 3)
    inches = [2 + 0.13 * len(tips) if len(tips) <= _MOST_NAMES else 12, *[3] * below]
    figure = Figure(figsize=(2 + 5.5 * count, sum(inches)), layout="constrained")
    axes = list(figure.subplots(len(inches), count, squeeze=False, sharex=True, height_ratios=inches).ravel())
    for axis in axes[:count]:
        _name_tips(axis, index, tips, heights)
        axis.tick_params(labelbottom=True)
        axis.margins(y=1 / (len(tips) + 10) + 0.005)
    return figure, axes, heights


def _elbows(index: GraphIndex, heights: np.ndarray) -> np.ndarray:
    parents, children = index.schedule.parents, index.schedule.children
    return np.stack([index.times[[parents, parents, children]].T, heights[[parents, children, children]].T], -1)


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


@_plain
def tree(graph: Data, values: Any, low: Any = None, high: Any = None) -> Figure:
    """States on the tree: means [vertices, d] as colours, or probabilities [vertices, sites, states] as pies.

    Given the ends of intervals, `low` and `high`, a panel below each tree draws the states against time, with those.
    """
    index, values = index_of(graph), _array(values)
    require(
        values.ndim in (2, 3) and len(values) == index.size,
        f"Expected values for {index.size} vertices, not shape {list(values.shape)}.",
    )
    figure, axes, heights = _skeleton(index, values.shape[1], below=low is not None and values.ndim == 2)
    for i, (axis, title) in enumerate(zip(axes[: min(values.shape[1], 3)], _titles(index, values.shape[1], True))):
        if values.ndim == 2:
            dots = axis.scatter(index.times, heights, c=values[:, i], s=18 if index.size < 500 else 2, zorder=3)
            width = 1.5 if index.size < 500 else 0.6
            along = (values[index.schedule.parents, i] + values[index.schedule.children, i]) / 2
            axis.add_collection(
                LineCollection(list(_elbows(index, heights)), array=along, norm=dots.norm, linewidths=width)
            )
            figure.colorbar(
                dots, ax=axis, label=title, location="top", shrink=0.6, fraction=0.5 / figure.get_figheight(), pad=0.01
            )
            if low is not None:
                _traitgram(axes[len(axes) // 2 + i], index, values[:, i], _array(low)[:, i], _array(high)[:, i], title)
        else:
            axis.add_collection(
                LineCollection(
                    list(_elbows(index, heights)), colors="0.4", linewidths=0.8 if index.size < 500 else 0.25
                )
            )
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
    if len(x) > 2 * _MOST_NAMES:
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


@_plain
def shapes(graph: Data, states: Any, *, vertices: Sequence[int] | None = None, closed: bool = True) -> Figure:
    """Outlines of landmarks in the plane along the tree, from equally weighted draws [..., vertices, 2·landmarks].

    Beside the tree, up to six `vertices` are enlarged, with a 95% ellipse for each landmark and the tips below them in
    grey. By default they are the root and the ancestors of the largest clades.
    """
    index, states = index_of(graph), _array(states)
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
    _name_tips(axis, index, tips, heights, 15)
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
            angle, sides = np.degrees(np.arctan2(axes[1, 0], axes[0, 0])), 2 * np.sqrt(_CHI2_95 * variances.clip(0))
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


@_plain
def history(graph: Data, jumps: History, *, site: int = 0) -> Figure:
    """One stochastic character map: each edge coloured by its state. Of several, the first is shown."""
    index = index_of(graph)
    figure, (axis,), heights = _skeleton(index, 1)
    states = _array(jumps.states).reshape(-1, *jumps.states.shape[-3:])[0, :, site]
    times = _array(jumps.times[(0,) * (jumps.times.dim() - 3)])[:, site]
    lines, colours = [], []
    for (top, corner, end), when, visited in zip(_elbows(index, heights), times, states):
        cuts = [corner[0], *(corner[0] + when), end[0]]
        lines += [[top, corner], *([(a, end[1]), (b, end[1])] for a, b in zip(cuts, cuts[1:]))]
        colours += [f"C{state % 10}" for state in (visited[0], *visited)]
    axis.add_collection(LineCollection(lines, colors=colours, linewidths=2.5 if index.size < 500 else 0.7))
    axis.autoscale()
    _legend(axis, graph.get("labels") or [str(k) for k in range(states.max() + 1)])
    return figure


@_plain
def residuals(graph: Data, checks: Checks, *, title: str = "residuals") -> Figure:
    """The residuals of `leave_one_out` or `one_step_ahead`, with the largest named, and any unreliable ones as crosses.

    They are drawn against time for series, and against their predictions on a tree. Beside them are their normal
    quantiles. For finite states, the residuals of each vertex are drawn as their root mean square.
    """
    index, vertices, reliable, values = (
        index_of(graph),
        *map(_array, (checks.vertices, checks.reliable, checks.residual)),
    )
    real, series = checks.mean is not None, index.schedule.is_series
    values = values if real else np.sqrt(np.mean(np.nan_to_num(values) ** 2, 1, keepdims=True))
    count = min(values.shape[1], 4)
    figure = Figure(figsize=(9, 0.6 + 2.8 * count), layout="constrained")
    grid = figure.subplots(count, 1 + real, squeeze=False, sharey="row", width_ratios=[3, 1][: 1 + real])
    names = [f"{name}, in sd" for name in _titles(index, values.shape[1], True)] if real else ["deviance residual"]
    for i, ((axis, *side), name) in enumerate(zip(grid, names)):
        x = index.times[vertices] if series else _array(checks.mean)[:, i] if real else np.arange(len(vertices))
        r, size = values[:, i], 14 if len(vertices) < 300 else 4
        axis.scatter(x[reliable], r[reliable], s=size)
        axis.scatter(x[~reliable], r[~reliable], s=size, marker="x", color="0.5", linewidths=0.8)
        for level in (-2, 0, 2) if real else ():
            axis.axhline(level, color="0.7", linewidth=0.7, linestyle="--" if level else "-", zorder=0)
        for row in (row for row in np.argsort(-np.abs(np.nan_to_num(r)))[:3] if abs(r[row]) > 2):
            label = printable(index.name(vertices[row]))[:40].replace("_", " ")
            axis.annotate(label, (x[row], r[row]), (4, 0), textcoords="offset points", va="center", size=7)
        axis.set(xlabel="predicted" if real else "observation", ylabel=name)
        if series:
            _label_time(axis, index)
        for quantiles in side:
            ordered = np.sort(r[np.isfinite(r)])
            quantiles.axline((0, 0), slope=1, color="0.7", linewidth=0.7, zorder=0)
            quantiles.scatter(ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1)), ordered, s=size)
            quantiles.set_xlabel("normal quantile")
    figure.suptitle(title + " (crosses are unreliable)" * (not reliable.all()))
    return figure


@_plain
def traces(parameters: Mapping[str, Tensor]) -> Figure:
    """Each parameter [chains, draws, ...] against the iteration, beside its histogram in each chain."""
    rows = list(scalars(shown(parameters), 2).items())[: 3 * _MOST_PANELS]
    require(bool(rows), "There are no parameters to plot.")
    figure = Figure(figsize=(9, 0.6 + 1.6 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), 2, squeeze=False, sharey="row", width_ratios=[4, 1])
    for (trace, histogram), (name, draws) in zip(grid, rows):
        for chain in _array(draws):
            trace.plot(chain, linewidth=0.4, alpha=0.8)
            histogram.hist(
                chain,
                np.linspace(float(draws.min()), float(draws.max()), 31),
                orientation="horizontal",
                histtype="step",
            )
        trace.set_ylabel(printable(name)[:24])
        histogram.set_xticks([])
    grid[-1, 0].set_xlabel("draw")
    return figure


@_plain
def profile(profile: Profile) -> Figure:
    """The profile log-likelihood from `Estimate.profile`, with its 95% interval and the parabola of a Wald interval."""
    x, y, errors = map(_array, (profile.values, profile.log_likelihood, profile.monte_carlo_error))
    top, figure = y[np.abs(x - profile.estimate).argmin()], Figure(figsize=(6.5, 4), layout="constrained")
    axis, shown_rows = figure.subplots(), y > top - 8
    at_zero = x[0] < 1e-6 * x[shown_rows][-1]
    if x[shown_rows][0] > 0 and x[shown_rows][-1] > 30 * x[shown_rows][0] and not at_zero:
        axis.set_xscale("log")
    axis.errorbar(x, y, 2 * errors if errors.any() else None, fmt="o-", markersize=3, linewidth=1, label="profile")
    axis.axhline(profile.cutoff, color="0.4", linestyle="--", linewidth=0.8, label="95% cutoff")
    left, right = x[shown_rows][[0, -1]]
    if np.isfinite(profile.standard_error):
        grid = (np.geomspace if axis.get_xscale() == "log" else np.linspace)(left, right, 200)
        parabola = top - ((grid - profile.estimate) / profile.standard_error) ** 2 / 2
        axis.plot(grid, parabola, color="C1", linestyle=":", label="estimate ± standard error")
    axis.axvspan(max(profile.low, left), min(profile.high, right), color="C0", alpha=0.1, linewidth=0)
    name, interval = printable(profile.name), f"{profile.low:.4g} to {profile.high:.4g}"
    axis.set(xlim=(left, right), ylim=(top - 5, top + 0.5), xlabel=name, ylabel="log-likelihood")
    axis.set_title(f"Profile likelihood of {name}: 95% interval {interval}", size=10)
    figure.legend(frameon=False, ncols=3, loc="outside lower center")
    return figure
