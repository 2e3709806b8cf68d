"""Real states against time: paths, and means with their intervals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from torch_geometric.data import Data

from torchbffg.errors import printable
from torchbffg.graph.index import GraphIndex, index_of
from torchbffg.plot.colours import (
    COLOURED_SUBJECTS,
    OTHER_SUBJECTS,
    state_colours,
    subject_colours,
    subject_names,
    subject_numbers,
)
from torchbffg.plot.common import (
    MOST_COLUMNS,
    MOST_COORDINATES,
    MOST_PANELS,
    add_legend,
    add_title,
    as_array,
    coordinate_names,
    label_time,
    name_point,
    new_panels,
    part_shown,
    plain_style,
    readable,
    remove_overlapping,
    state_names,
    state_patches,
    tip_name,
)
from torchbffg.sweeps.guiding.draw import Draw, weighted_paths

_MOST_NAMED_TIPS = 30


class _Panel(NamedTuple):
    axis: Any
    coordinate: int
    vertices: np.ndarray  # a mask of the vertices to draw
    is_overview: bool = False  # it has all the subjects, and so leaves out the data and the intervals


def _panels(index: GraphIndex, names: Sequence[str]) -> tuple[Figure, list[_Panel], list[str]]:
    """Make a panel for each coordinate. If there are several subjects, the first twelve also get small panels.

    The last result has the remarks for the title, which say what was left out.
    """
    subjects, numbers, everything = subject_names(index), subject_numbers(index), np.ones(index.size, bool)
    if len(subjects) == 1 or len(subjects) > len(index.schedule.roots):  # a lineage is drawn in one piece
        figure, axes = new_panels(len(names))
        for axis, name in zip(axes, names):
            axis.set_ylabel(printable(name))
        label_time(axes[-1], index)
        panels = [_Panel(axis, i, everything) for i, axis in enumerate(axes)]
        coloured = f"the first {COLOURED_SUBJECTS} subjects have colours" * (len(subjects) > COLOURED_SUBJECTS)
        return figure, panels, [coloured, part_shown(MOST_PANELS, len(names), "coordinates")]
    shown, coordinates = subjects[:COLOURED_SUBJECTS], names[:MOST_COORDINATES]
    columns = min(MOST_COLUMNS, len(shown))
    heights = [2.6] + [1.5] * -(-len(shown) // columns)
    figure = Figure(figsize=(10, 1 + sum(heights) * len(coordinates)), layout="constrained")
    grid = figure.add_gridspec(len(heights) * len(coordinates), columns, height_ratios=heights * len(coordinates))
    panels = []
    for i, name in enumerate(coordinates):
        overview = figure.add_subplot(grid[i * len(heights), :], ylabel=printable(name))
        overview.set_title(f"all {len(subjects):,} together", size=9)
        label_time(overview, index)
        panels.append(_Panel(overview, i, everything, True))
        for number, subject in enumerate(shown):
            axis = figure.add_subplot(grid[i * len(heights) + 1 + number // columns, number % columns])
            axis.set_title(readable(f"subject {subject}" if subject.isdecimal() else subject, 28), size=9)
            axis.tick_params(labelsize=7)
            label_time(axis, index, small=True)
            panels.append(_Panel(axis, i, numbers == number))
    own_panels = f"the first {len(shown)} subjects have colours and panels of their own" * (len(shown) < len(subjects))
    return figure, panels, [own_panels, part_shown(MOST_COORDINATES, len(names), "coordinates")]


def _show_data(panel: _Panel, index: GraphIndex, column: int | None) -> bool:
    """Draw one column of the data, with its repeated measurements. Return whether there was anything to draw."""
    if column is None or panel.is_overview:
        return False
    vertices, y = np.arange(index.size), index.array("y")[:, column]
    if "repeat_index" in index.fields:
        vertices = np.append(vertices, index.array("repeat_index"))
        y = np.append(y, index.array("repeat_y")[:, column])
    drawn = panel.vertices[vertices] & ~np.isnan(y)
    style = {"markersize": 4, "zorder": 4} if drawn.sum() < 1500 else {"markersize": 1, "zorder": 0, "alpha": 0.3}
    panel.axis.plot(index.times[vertices[drawn]], y[drawn], "k.", **style)
    return bool(drawn.any())


def _data_columns(index: GraphIndex, size: int, observed: Sequence[int | None] | None) -> Sequence[int | None]:
    return observed if observed is not None else range(size) if index.columns == size else [None] * size


def _observed_entry() -> Line2D:
    return Line2D([], [], color="k", marker=".", markersize=4, linestyle="", label="observed")


def _draw_edges(panel: _Panel, index: GraphIndex, lines: np.ndarray, width: float) -> None:
    """Draw the panel's share of the `lines` [edges, points, 2], each in its subject's colour, grey ones first."""
    numbers = subject_numbers(index)[index.schedule.children]
    for is_coloured in (False, True):
        chosen = panel.vertices[index.schedule.children] & ((numbers < COLOURED_SUBJECTS) == is_coloured)
        colours = subject_colours(numbers[chosen]) if is_coloured else OTHER_SUBJECTS
        thin = width * (0.5 if chosen.sum() > 500 or not is_coloured else 1)
        panel.axis.add_collection(LineCollection(list(lines[chosen]), colors=colours, linewidths=thin))
    panel.axis.autoscale()


def _steps_and_regimes(lines: np.ndarray, regime: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut the `lines` [edges, points, 2] into single steps [steps, 2, 2], and return the regime that drove each.

    A path stores that regime at the point where the step ends, in `regime` [edges, points].
    """
    steps, held = np.stack([lines[:, :-1], lines[:, 1:]], 2), regime[:, 1:]
    drawn = np.isfinite(held)
    return steps[drawn], held[drawn].astype(int)


def _draw_regime_shares(panel: _Panel, steps: np.ndarray, held: np.ndarray, regimes: Sequence[str]) -> list[Patch]:
    """Stack the share of the branches that are in each regime against time. Return the legend's entries."""
    starts, ends = steps[..., 0].T
    bounds = np.linspace(np.nanmin(starts), np.nanmax(ends), 401)
    middles = (bounds[:-1] + bounds[1:]) / 2
    counts = np.array(
        [
            np.sort(starts[held == k]).searchsorted(middles) - np.sort(ends[held == k]).searchsorted(middles)
            for k in range(len(regimes))
        ]
    )
    colours = state_colours(regimes)
    panel.axis.stackplot(middles, counts / counts.sum(0).clip(1), colors=colours, step="mid", linewidth=0)
    panel.axis.set(ylim=(0, 1), ylabel="share of the paths in each regime")
    return state_patches(regimes, colours, np.flatnonzero(counts.any(1)))


def _draw_steps_by_regime(panel: _Panel, steps: np.ndarray, held: np.ndarray, regimes: Sequence[str]) -> None:
    """Draw each step in the colour of the regime that drove it."""
    panel.axis.add_collection(LineCollection(list(steps), colors=state_colours(regimes)[held], linewidths=0.5))
    panel.axis.autoscale()


@plain_style
def paths(draw: Draw, *, observed: Sequence[int | None] | None = None, title: str | None = None) -> Figure:
    """Draw one path against time, with a panel for each coordinate. On a tree the path branches.

    With more than 30 tips or subjects, the panel of a regime shows the share of the branches in each regime, and the
    other panels are coloured by regime.

    Args:
        draw: from `guided.draw` or `model.simulate`. Of several paths, the one with the largest weight is shown.
        observed: for each coordinate, the column of y that measures it, or None. By default the columns are taken to
            match the coordinates if there are as many.
    """
    drawn = weighted_paths(draw)
    index, values, is_guided = drawn.filtered.plan.index, as_array(draw.paths), drawn.filtered.auxiliary.form.guided
    weights = np.nan_to_num(as_array(drawn.totals.sum(0)).ravel(), nan=-np.inf)
    values, times = values.reshape(-1, *values.shape[-3:])[weights.argmax()], as_array(draw.times)
    columns = _data_columns(index, values.shape[-1], observed)
    figure, panels, remarks = _panels(index, coordinate_names(index, len(columns), None not in columns))
    last_edges = np.flatnonzero(~np.isin(index.schedule.children, index.schedule.parents))
    is_one_tree = len(index.schedule.roots) == 1 and not index.subjects
    has_named_tips = index.names and is_one_tree and 1 < len(last_edges) <= _MOST_NAMED_TIPS
    has_data, labels, has_regimes = False, [], drawn.filtered.plan.space.switching
    regimes = state_names(index, max(len(index.labels), int(np.nanmax(values[..., 0])) + 1)) if has_regimes else []
    entries: list[Any] = []
    for panel in panels:
        lines, edges = np.stack([times, values[..., panel.coordinate]], -1), panel.vertices[index.schedule.children]
        is_regime = has_regimes and panel.coordinate == 0
        if not has_regimes or edges[last_edges].sum() <= _MOST_NAMED_TIPS:
            _draw_edges(panel, index, lines, 0.8)
        elif is_regime:
            entries = _draw_regime_shares(panel, *_steps_and_regimes(lines[edges], values[edges, :, 0]), regimes)
            continue
        else:
            _draw_steps_by_regime(panel, *_steps_and_regimes(lines[edges], values[edges, :, 0]), regimes)
        has_data |= is_guided and _show_data(panel, index, columns[panel.coordinate])
        if is_regime:
            panel.axis.set_yticks(range(len(regimes)), list(map(readable, regimes)))
        for edge in last_edges if has_named_tips and not is_regime else ():
            labels.append(name_point(panel.axis, tip_name(index, index.schedule.children[edge]), *lines[edge, -1]))
    add_legend(figure, entries + [_observed_entry()] * has_data)
    add_title(figure, title, "One path, guided toward the data" if is_guided else "One simulated path", *remarks)
    remove_overlapping(figure, labels)
    return figure


@plain_style
def bands(
    graph: Data,
    mean: Any,
    low: Any,
    high: Any,
    *,
    observed: Sequence[int | None] | None = None,
    names: Sequence[str] | None = None,
    title: str | None = None,
) -> Figure:
    """Draw the states of one or more series against time, with their intervals.

    Args:
        mean, low, high: the means and the ends of their 95% intervals, each [vertices, d].
        observed: as in `paths`.
        names: of the coordinates.
    """
    index, (mean, low, high) = index_of(graph), map(as_array, (mean, low, high))
    columns = _data_columns(index, mean.shape[1], observed)
    figure, panels, remarks = _panels(index, names or coordinate_names(index, len(columns), None not in columns))
    numbers, in_order = subject_numbers(index), np.argsort(index.schedule.depth, kind="stable")
    ends = np.column_stack([index.schedule.parents, index.schedule.children])
    has_data = has_intervals = False
    for panel in panels:
        own, i = in_order[panel.vertices[in_order]], panel.coordinate
        if not panel.is_overview and (high[own, i] - low[own, i] > 1e-9 * np.abs(mean[own, i])).any():
            colour, has_intervals = subject_colours(numbers[own[0]]), True
            panel.axis.fill_between(index.times[own], low[own, i], high[own, i], color=colour, alpha=0.25, linewidth=0)
        _draw_edges(panel, index, np.stack([index.times[ends], mean[ends, i]], -1), 1.4)
        has_data |= _show_data(panel, index, columns[i])
    colour = "0.3" if numbers.any() else "C0"
    entries = [Line2D([], [], color=colour, label="mean"), Patch(color=colour, alpha=0.25, label="95% interval")]
    add_legend(figure, entries[: 1 + has_intervals] + [_observed_entry()] * has_data)
    add_title(figure, title, "The state over time, given all the data", *remarks)
    return figure
