"""Paths and bands against time."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from torch_geometric.data import Data

from torchbffg.errors import printable
from torchbffg.graph.index import GraphIndex, index_of
from torchbffg.plot.common import (
    as_array,
    label_time,
    new_panels,
    panel_titles,
    plain_style,
)
from torchbffg.sweeps.draw import Draw, weighted_paths


def _show_data(axis: Any, index: GraphIndex, column: int) -> None:
    times, y = index.times, index.array("y")[:, column]
    if "repeat_index" in index.fields:
        times = np.append(times, times[index.array("repeat_index")])
        y = np.append(y, index.array("repeat_y")[:, column])
    axis.plot(times, y, "k.", markersize=4, label="observed")


def _data_columns(index: GraphIndex, size: int, observed: Sequence[int | None] | None) -> Sequence[int | None]:
    return observed if observed is not None else range(size) if index.columns == size else [None] * size


@plain_style
def paths(draw: Draw, *, observed: Sequence[int | None] | None = None) -> Figure:
    """One path branching along the graph, a panel for each coordinate. Of several draws, the heaviest is shown.

    `observed` gives the column of y to draw in each panel, or None; by default they match if their numbers do.
    """
    drawn = weighted_paths(draw)
    filtered, index, values = drawn.filtered, drawn.filtered.plan.index, as_array(draw.paths)
    weights = np.nan_to_num(as_array(drawn.totals.sum(0)).ravel(), nan=-np.inf)
    values, times = values.reshape(-1, *values.shape[-3:])[weights.argmax()], as_array(draw.times)
    figure, axes = new_panels(values.shape[-1])
    columns = _data_columns(index, values.shape[-1], observed)
    colours = matplotlib.colormaps["tab10"](
        np.arange(len(values)) % 10
        if not (filtered.plan.layout.is_chain and len(filtered.plan.layout.stretches) == 1)
        else 0
    )
    for i, (axis, title) in enumerate(zip(axes, panel_titles(index, len(columns), None not in columns))):
        axis.add_collection(LineCollection(list(np.stack([times, values[..., i]], -1)), colors=colours, linewidths=0.8))
        if (column := columns[i]) is not None and filtered.auxiliary.form.guided:
            _show_data(axis, index, column)
        axis.autoscale()
        axis.set_ylabel(title)
    label_time(axes[-1], index)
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
) -> Figure:
    """Smoothed states [vertices, d] of one or more series, with their intervals. See `paths` for `observed`."""
    index, (mean, low, high) = index_of(graph), map(as_array, (mean, low, high))
    figure, axes = new_panels(mean.shape[1])
    columns = _data_columns(index, mean.shape[1], observed)
    series = index.schedule.highest(index.schedule.children)
    for i, (axis, title) in enumerate(zip(axes, names or panel_titles(index, len(columns), None not in columns))):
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
    label_time(axes[-1], index)
    return figure
