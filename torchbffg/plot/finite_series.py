"""Finite states against time: each subject's own states, and the share of the subjects in each state."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from torch_geometric.data import Data

from torchbffg.errors import require
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import GraphIndex, index_of
from torchbffg.kernels.chains.jump_chain import JumpChain
from torchbffg.model import Model
from torchbffg.plot.colours import background_for, state_colours, subject_names, subject_numbers
from torchbffg.plot.common import (
    add_legend,
    add_title,
    as_array,
    label_time,
    part_shown,
    plain_style,
    readable,
    state_names,
    state_patches,
)
from torchbffg.support._random import seeded

_MOST_TIMELINES, _MOST_STATES = 40, 12
_GRID_POINTS = 50
_MOST_SIMULATED_SUBJECTS, _SIMULATED_PATHS = 1000, 8000


def _rows_of_each_subject(index: GraphIndex) -> list[np.ndarray]:
    require(index.schedule.is_series, "This picture needs one or more series. On a tree, use plot.tree.")
    numbers = subject_numbers(index)
    return np.split(np.lexsort([index.schedule.depth, numbers]), np.cumsum(np.bincount(numbers))[:-1])


@plain_style
def timelines(graph: Data, probabilities: Any, *, site: int = 0, title: str | None = None) -> Figure:
    """Draw a strip for each subject, coloured by the probability of each state. A tick marks each observation.

    A row's colours last until the next row. At most 40 subjects are drawn.

    Args:
        probabilities: [vertices, sites, states], as `guided.marginals()` gives them.
        site: the column of the data to show.
    """
    index, values = index_of(graph), as_array(probabilities)[:, site]
    subjects, labels = _rows_of_each_subject(index), state_names(index, values.shape[1])
    shown, colours = subjects[:_MOST_TIMELINES], state_colours(labels)
    figure = Figure(figsize=(9, max(3.4, 1.8 + 0.26 * len(shown))), layout="constrained")
    axis = figure.subplots()
    last_width = 0.015 * np.ptp(index.times[np.concatenate(shown)])
    for place, rows in enumerate(shown):
        times, tops = index.times[rows], np.pad(values[rows].cumsum(1), ((0, 1), (1, 0)))
        for k in range(values.shape[1]):
            low, high = (0.75 * tops[:, k + side] - place - 0.375 for side in (0, 1))
            axis.fill_between([*times, times[-1] + last_width], low, high, step="post", color=colours[k], linewidth=0)
        axis.vlines(times[index.seen[rows]], 0.375 - place, (0.5 if shown[1:] else 0.4) - place, "k", linewidth=0.7)
    if shown[1:]:
        axis.set_yticks(-np.arange(len(shown)), [readable(name) for name in subject_names(index)[: len(shown)]], size=8)
    else:
        axis.set_yticks([-0.375, 0, 0.375], ["0", "0.5", "1"])
    axis.set(ylabel="subject" if shown[1:] else "probability", facecolor=background_for(colours))
    axis.margins(x=0.01, y=0.01)
    label_time(axis, index)
    rows = np.concatenate(shown)
    tick = Line2D([], [], color="k", marker="|", linestyle="", label="observed")
    drawn = np.flatnonzero(values[rows].max(0) > 0.005)
    add_legend(figure, state_patches(labels, colours, drawn) + [tick] * bool(index.seen[rows].any()))
    remark = part_shown(len(shown), len(subjects), "subjects")
    add_title(figure, title, "The probability of each state over time, given all the data", remark)
    return figure


def _seen_shares(visits: list[tuple[np.ndarray, np.ndarray]], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return times, and the Aalen–Johansen estimate [times, states] from each subject's times and states.

    A change is dated at the row that shows it. Unlike a plain count, this allows for subjects who drop out.
    """
    spells = np.vstack([np.column_stack([t[:-1], t[1:], state[:-1], state[1:]]) for t, state in visits])
    (starts, ends), (before, after) = spells[:, :2].T, spells[:, 2:].T.astype(int)
    times = np.unique(ends[before != after])
    shares = [np.bincount([int(state[0]) for _, state in visits], minlength=count) / len(visits)]
    for time in times:
        at_risk = np.bincount(before[(starts < time) & (time <= ends)], minlength=count)
        moves = (ends == time) & (before != after)
        flows = shares[-1][before[moves]] / at_risk[before[moves]]
        shares.append(shares[-1] + np.bincount(after[moves], flows, count) - np.bincount(before[moves], flows, count))
    return np.concatenate([[0], times, [ends.max(initial=0)]]), np.array([*shares, shares[-1]])


def _fitted_shares(data: Data, subjects: list[np.ndarray], model: Model, grid: np.ndarray, site: int) -> Any:
    """Simulate each subject on the grid, given only its first row. Return the draws of y as [draws, grid]."""
    index, subjects = index_of(data), subjects[:: -(-len(subjects) // _MOST_SIMULATED_SUBJECTS)]
    times = np.array([index.times[rows[0]] + grid for rows in subjects])
    latest = np.array(
        [rows[np.searchsorted(index.times[rows], own, "right") - 1] for rows, own in zip(subjects, times)]
    )
    parents = np.where(np.arange(times.size) % len(grid), np.arange(times.size) - 1, -1)
    graph = Graph.from_parents(parents, np.tile(np.diff(grid, prepend=0), len(subjects)), time=times.ravel())
    graph = graph.to(index.device)
    graph.y = index.fields["y"][latest.ravel()].masked_fill(index.tensor(parents[:, None] >= 0), torch.nan)
    edge_from = np.zeros(index.size, np.int64)  # after its last row, a subject keeps the fields of its last edge
    edge_from[index.schedule.children] = edge_from[index.schedule.parents] = np.arange(len(index.schedule.parents))
    edges = edge_from[latest[:, :-1].ravel()]
    for names, rows in ((("x", "vertex_type"), latest.ravel()), (("edge_attr", "edge_type"), edges)):
        graph.update({name: data[name][rows] for name in names if name in data})
    if "graph_attr" in data:  # it follows the covariates of each edge and vertex
        own = data.graph_attr[index.graph_ids[latest]]
        for name, rows in (("x", own), ("edge_attr", own[:, 1:])):
            graph[name] = torch.column_stack([graph[name], rows.flatten(0, 1)]) if name in data else rows.flatten(0, 1)
    with torch.no_grad(), seeded(0):
        draws = model(graph).predict(_SIMULATED_PATHS // len(subjects)).y.draws
    return as_array(draws[..., site]).reshape(-1, len(grid))


@plain_style
def shares(graph: Data, model: Model, *, site: int = 0, title: str | None = None) -> Figure:
    """Draw the share of the subjects in each state over time, as it was seen and as the model predicts it.

    The seen shares are the Aalen–Johansen estimate, which allows for subjects who drop out. They date a change at the
    visit that shows it, so they lag where visits are rare. The model's shares are simulated from each subject's first
    row, with the covariates of its latest row. If the subjects start at different times, time counts from their starts.
    The picture ends when only one subject in twenty is still followed.

    Args:
        graph: several series whose observations are finite states.
        model: the fitted model.
        site: the column of the data to show.
    """
    index = index_of(graph)
    y, subjects = index.array("y")[:, site], _rows_of_each_subject(index)
    seen = [(rows[0], rows[~np.isnan(y[rows])]) for rows in subjects]
    visits = [(index.times[rows] - index.times[first], y[rows]) for first, rows in seen if len(rows)]
    require(bool(visits) and (y[y == y] % 1 == 0).all(), "plot.shares needs observations that are finite states.")
    longest = index.times[max(subjects, key=lambda rows: np.ptp(index.times[rows]))]
    grid = longest - longest[0]
    end = np.quantile([times[-1] for times, _ in visits], 0.95, method="lower") or grid[-1]
    grid = np.linspace(0, end, _GRID_POINTS) if isinstance(model.transition, JumpChain) else grid[grid <= end]
    simulated = _fitted_shares(graph, subjects, model, grid, site)
    labels = state_names(index, int(max(np.nanmax(y), np.nanmax(simulated))) + 1)
    (times, seen_shares), colours = _seen_shares(visits, len(labels)), state_colours(labels)
    starts_together = np.ptp(index.times[index.schedule.roots]) == 0
    origin, count = longest[0] if starts_together else 0, min(len(labels), _MOST_STATES)
    columns = 2 if count == 4 else min(count, 3)
    figure = Figure(figsize=(9, 1.3 + 2.4 * -(-count // columns)), layout="constrained")
    for k in range(count):
        axis = figure.add_subplot(-(-count // columns), columns, k + 1, facecolor=background_for(colours))
        axis.step(origin + times, seen_shares[:, k], where="post", color=colours[k], linewidth=1.8)
        axis.plot(origin + grid, (simulated == k).mean(0), color="0.15", linestyle="--", linewidth=1.2)
        axis.set(xlim=(origin, origin + end), ylim=(-0.02, 1.02), ylabel="share of the subjects" * (k % columns == 0))
        axis.set_title(f"state {readable(labels[k], 24)}", size=10)
        if starts_together:
            label_time(axis, index, small=bool(index.start_date))
        else:
            axis.set_xlabel(f"{'days' if index.start_date else 'time'} since the first row")
    solid, dashed = Line2D([], [], color="0.5", label="seen"), Line2D([], [], color="0.15", ls="--", label="fitted")
    add_legend(figure, [solid, dashed])
    default = f"The share of the {len(subjects):,} subjects in each state, as seen and as fitted"
    add_title(figure, title, default, part_shown(count, len(labels), "states"))
    return figure
