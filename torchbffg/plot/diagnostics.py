"""Residuals, the traces of chains, and profile likelihoods."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import ndtri
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.distributions.checks import Checks
from torchbffg.errors import printable, require
from torchbffg.graph.index import GraphIndex, index_of
from torchbffg.infer.optimise.profiles import Profile
from torchbffg.infer.results.names import scalars, shown
from torchbffg.plot.colours import COLOURED_SUBJECTS, subject_colours, subject_names, subject_numbers
from torchbffg.plot.common import (
    MOST_COLUMNS,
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
    remove_overlapping,
)


def _draw_rows(axis: Any, index: GraphIndex, checks: Checks, x: np.ndarray, y: np.ndarray) -> None:
    """Draw each row of the checks in its subject's colour: as a dot, or as a cross if it is unreliable."""
    numbers, reliable = subject_numbers(index)[as_array(checks.vertices)], as_array(checks.reliable)
    in_order, size = np.argsort(-numbers, kind="stable"), 16 if len(x) < 300 else 6  # grey subjects lie beneath
    for rows, marker, width in ((in_order[reliable[in_order]], "o", 0), (in_order[~reliable[in_order]], "x", 0.8)):
        axis.scatter(x[rows], y[rows], size, subject_colours(numbers[rows]), marker=marker, linewidths=width)


def _row_entries(index: GraphIndex, checks: Checks) -> list[Line2D]:
    """Return the legend's entries for what `_draw_rows` drew."""
    names, drawn = subject_names(index), np.unique(subject_numbers(index)[as_array(checks.vertices)])
    entries = [
        Line2D([], [], color=subject_colours(k), marker="o", ls="", label=[*names[:COLOURED_SUBJECTS], "others"][k])
        for k in np.unique(np.minimum(drawn, COLOURED_SUBJECTS))
        if names[1:]
    ]
    cross = Line2D([], [], color="0.3", marker="x", linestyle="", label="unreliable")
    return entries + [cross] * (not checks.reliable.all())


def _row_name(index: GraphIndex, vertex: int) -> str:
    if index.schedule.is_series and not index.names:
        return f"{index.times[vertex]:.6g}"
    return re.sub(r"(?<=\.\d{3})\d{3,}$", "", index.name(vertex))  # a name may end in a time with many decimals


@plain_style
def residuals(graph: Data, checks: Checks, *, title: str | None = None) -> Figure:
    """Draw the residuals of `leave_one_out` or `one_step_ahead`, and name the largest.

    They are drawn against time for series, and against their predictions on a tree. Beside them is a normal quantile
    plot. For finite states, each vertex has one point: the root mean square of its deviance residuals. A finite column
    beside real ones, such as a seen regime, has a panel of its own deviance residuals, with no quantile plot.
    """
    index, vertices, values = index_of(graph), as_array(checks.vertices), as_array(checks.residual)
    is_series, has_real_columns = index.schedule.is_series, checks.mean is not None
    if has_real_columns:
        means, names = as_array(checks.mean), coordinate_names(index, values.shape[1], True)
    else:
        values = np.sqrt(np.mean(np.nan_to_num(values) ** 2, 1, keepdims=True))
        means, names = np.full_like(values, np.nan), []
    columns = np.flatnonzero(np.isfinite(values).any(0)).tolist() or [0]
    count, labels = min(len(columns), MOST_COLUMNS), []
    figure = Figure(figsize=(9, 1.2 + 2.8 * count), layout="constrained")
    widths = [3, 1] if has_real_columns else [3]
    grid = figure.subplots(count, len(widths), squeeze=False, sharey="row", width_ratios=widths)
    for (axis, *beside), i in zip(grid, columns):
        residual, is_real = values[:, i], np.isfinite(means[:, i]).any()
        x = index.times[vertices] if is_series else means[:, i] if is_real else np.arange(len(vertices))
        _draw_rows(axis, index, checks, x, residual)
        for level in (-2, 0, 2) if is_real else ():
            axis.axhline(level, color="0.7", linewidth=0.7, linestyle="--" if level else "-", zorder=0)
        for row in np.argsort(-np.abs(np.nan_to_num(residual)))[:3]:
            if abs(residual[row]) > 2:
                labels.append(name_point(axis, _row_name(index, vertices[row]), x[row], residual[row]))
        ylabel = ", ".join([*names[i : i + 1], "in sd" if is_real else "deviance residual"])
        axis.set(xlabel="predicted" if is_real else "number of the observation", ylabel=ylabel)
        axis.update_datalim([(0, 0)], updatex=False)
        if is_series:
            label_time(axis, index)
        for quantiles in beside:
            if not is_real:  # deviance residuals are not normal
                quantiles.remove()
                continue
            ordered = np.sort(residual[np.isfinite(residual)])
            quantiles.axline((0, 0), slope=1, color="0.7", linewidth=0.7, zorder=0)
            quantiles.scatter(ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1)), ordered, 8, "0.25")
            quantiles.set_xlabel("normal quantile")
    add_legend(figure, _row_entries(index, checks))
    default = "Residuals: how far each observation is from its prediction"
    add_title(figure, title, default, part_shown(count, len(columns), "columns"))
    remove_overlapping(figure, labels)
    return figure


@plain_style
def log_densities(graph: Data, checks: Checks, *, title: str | None = None) -> Figure:
    """Draw the `log_density` of `one_step_ahead` against time, and name the lowest, which the model did not foresee.

    For a single series of numbers, a panel above shows the first real column beside its predictions.
    """
    index, vertices, values = index_of(graph), as_array(checks.vertices), as_array(checks.log_density)
    require(index.schedule.is_series, "log_densities needs series. On a tree, use plot.residuals.")
    real_columns = [] if checks.mean is None else checks.mean.isfinite().any(0).nonzero().flatten().tolist()
    with_data, times = bool(real_columns) and len(index.schedule.roots) == 1, index.times[vertices]
    (figure, (*above, axis)), entries = new_panels(1 + with_data), _row_entries(index, checks)
    for panel in above:
        order, i = np.argsort(times, kind="stable"), real_columns[0]
        observed, mean = (as_array(columns)[order, i] for columns in (checks.observed, checks.mean))
        entries += panel.plot(times[order], mean, color="C1", linewidth=0.8, label="predicted from the earlier data")
        entries += panel.plot(times[order], observed, "k.", markersize=5 if len(order) < 300 else 2, label="observed")
        panel.set_ylabel(coordinate_names(index, checks.observed.shape[1], True)[i] if index.column_names else "y")
    finite = np.isfinite(values)
    values = np.where(finite, values, values[finite].min(initial=0) - 1)
    _draw_rows(axis, index, checks, times, values)
    labels = [name_point(axis, _row_name(index, vertices[k]), times[k], values[k]) for k in np.argsort(values)[:3]]
    axis.set_ylabel("log-likelihood")
    label_time(axis, index)
    add_legend(figure, entries)
    impossible = "impossible observations are drawn below the rest" * (not finite.all())
    add_title(figure, title, "The log-likelihood of each observation, given the earlier ones", impossible)
    remove_overlapping(figure, labels)
    return figure


@plain_style
def traces(parameters: Mapping[str, Tensor], *, title: str | None = None) -> Figure:
    """Draw each parameter against the number of the draw, beside its histogram, with a colour for each chain.

    Args:
        parameters: draws [chains, draws, ...] by name, such as `posterior.parameters`. The first 24 numbers are drawn.
    """
    numbers = list(scalars(shown(parameters), 2).items())
    rows = numbers[: 3 * MOST_PANELS]
    require(bool(rows), "There are no parameters to plot.")
    figure = Figure(figsize=(9, 1.2 + 1.5 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), 2, squeeze=False, sharey="row", width_ratios=[4, 1])
    for (trace, histogram), (name, draws) in zip(grid, rows):
        bins = np.linspace(float(draws.min()), float(draws.max()), 31)
        for chain in as_array(draws):
            trace.plot(chain, linewidth=0.4, alpha=0.8)
            histogram.hist(chain, bins, orientation="horizontal", histtype="step")
        trace.set_title(printable(name)[:80], loc="left", size=10)
        histogram.set_xticks([])
    grid[-1, 0].set_xlabel("draw")
    add_legend(figure, [Line2D([], [], color=f"C{k}", label=f"chain {k}") for k in range(len(rows[0][1]))])
    add_title(figure, title, "The draws of each parameter", part_shown(len(rows), len(numbers), "parameters"))
    return figure


@plain_style
def profile(profile: Profile, *, title: str | None = None) -> Figure:
    """Draw a result of `Estimate.profile`, with its 95% interval and the parabola that a Wald interval assumes."""
    x, y, errors = map(as_array, (profile.values, profile.log_likelihood, profile.monte_carlo_error))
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
    axis.set_title(f"Profile likelihood of {name}: 95% interval {interval}" if title is None else title, size=10)
    figure.legend(ncols=3, loc="outside lower center")
    return figure
