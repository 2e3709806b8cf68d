"""Residuals, the traces of chains, and profile likelihoods."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.distributions.checks import Checks
from torchbffg.errors import printable, require
from torchbffg.graph.index import index_of
from torchbffg.infer.optimise.profiles import Profile
from torchbffg.infer.results.names import scalars, shown
from torchbffg.plot.common import (
    MOST_PANELS,
    as_array,
    label_time,
    new_panels,
    panel_titles,
    plain_style,
)


@plain_style
def residuals(graph: Data, checks: Checks, *, title: str = "residuals") -> Figure:
    """The residuals of `leave_one_out` or `one_step_ahead`, with the largest named, and any unreliable ones as crosses.

    They are drawn against time for series, and against their predictions on a tree. Beside them are their normal
    quantiles. For finite states, the residuals of each vertex are drawn as their root mean square.
    """
    index, vertices, reliable, values = (
        index_of(graph),
        *map(as_array, (checks.vertices, checks.reliable, checks.residual)),
    )
    real, series = checks.mean is not None, index.schedule.is_series
    values = values if real else np.sqrt(np.mean(np.nan_to_num(values) ** 2, 1, keepdims=True))
    count = min(values.shape[1], 4)
    figure = Figure(figsize=(9, 0.6 + 2.8 * count), layout="constrained")
    grid = figure.subplots(count, 1 + real, squeeze=False, sharey="row", width_ratios=[3, 1][: 1 + real])
    names = [f"{name}, in sd" for name in panel_titles(index, values.shape[1], True)] if real else ["deviance residual"]
    for i, ((axis, *side), name) in enumerate(zip(grid, names)):
        x = index.times[vertices] if series else as_array(checks.mean)[:, i] if real else np.arange(len(vertices))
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
            label_time(axis, index)
        for quantiles in side:
            ordered = np.sort(r[np.isfinite(r)])
            quantiles.axline((0, 0), slope=1, color="0.7", linewidth=0.7, zorder=0)
            quantiles.scatter(ndtri((np.arange(len(ordered)) + 0.5) / max(len(ordered), 1)), ordered, s=size)
            quantiles.set_xlabel("normal quantile")
    figure.suptitle(title + " (crosses are unreliable)" * (not reliable.all()))
    return figure


@plain_style
def log_densities(graph: Data, checks: Checks, *, title: str = "One-step log-likelihood of each observation") -> Figure:
    """The `log_density` of `one_step_ahead` against time, with the lowest named: what the model did not foresee.

    For one series of numbers, a panel above shows the first column of the data beside its predictions.
    """
    index, vertices, reliable, values = (
        index_of(graph),
        *map(as_array, (checks.vertices, checks.reliable, checks.log_density)),
    )
    require(index.schedule.is_series, "log_densities needs series. On a tree, use plot.residuals.")
    with_data, times = checks.mean is not None and len(index.schedule.roots) == 1, index.times[vertices]
    figure, (*above, axis) = new_panels(1 + with_data)
    size, finite = 14 if len(vertices) < 300 else 4, np.isfinite(values)
    for panel in above:
        order = np.argsort(times, kind="stable")
        observed, mean = (as_array(columns)[order, 0] for columns in (checks.observed, checks.mean))
        panel.plot(times[order], mean, color="C1", linewidth=0.8, label="predicted from the earlier data")
        panel.scatter(times[order], observed, s=size, color="k", linewidths=0, zorder=3, label="observed")
        panel.set_ylabel(panel_titles(index, checks.observed.shape[1], True)[0] if index.column_names else "y")
        panel.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)
    values = np.where(finite, values, values[finite].min(initial=0) - 1)  # an impossible one is drawn below the rest
    axis.scatter(times[reliable], values[reliable], s=size)
    axis.scatter(times[~reliable], values[~reliable], s=2 * size, marker="x", color="C3", linewidths=0.8)
    named: list[int] = []
    for row in np.argsort(values)[:5]:
        if all(abs(times[row] - times[other]) > np.ptp(times) / 6 for other in named):
            named.append(row)
            label = (
                printable(index.name(vertices[row]))[:24] if index.start_date or index.subjects else f"{times[row]:.6g}"
            )
            axis.annotate(label, (times[row], values[row]), (4, 0), textcoords="offset points", va="center", size=7)
    axis.set_ylabel("log-likelihood")
    label_time(axis, index)
    figure.suptitle(title + " (crosses are unreliable)" * (not reliable.all()))
    return figure


@plain_style
def traces(parameters: Mapping[str, Tensor]) -> Figure:
    """Each parameter [chains, draws, ...] against the iteration, beside its histogram in each chain."""
    rows = list(scalars(shown(parameters), 2).items())[: 3 * MOST_PANELS]
    require(bool(rows), "There are no parameters to plot.")
    figure = Figure(figsize=(9, 0.6 + 1.6 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), 2, squeeze=False, sharey="row", width_ratios=[4, 1])
    for (trace, histogram), (name, draws) in zip(grid, rows):
        for chain in as_array(draws):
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


@plain_style
def profile(profile: Profile) -> Figure:
    """The profile log-likelihood from `Estimate.profile`, with its 95% interval and the parabola of a Wald interval."""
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
    axis.set_title(f"Profile likelihood of {name}: 95% interval {interval}", size=10)
    figure.legend(frameon=False, ncols=3, loc="outside lower center")
    return figure
