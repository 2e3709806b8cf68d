"""Prepare the predictors of a run: turn categories into contrasts, and drop the rows that lack a predictor."""

import dataclasses
import re
import warnings
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from torch import Tensor
from torch.distributions import Normal

from torchbffg.errors import DataWarning, listing, require
from torchbffg.formats.table import Table, is_missing, state_labels
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.kernels.diffusions.linear_kernel import LinearDiffusion
from torchbffg.kernels.gaussians.kernel import LinearGaussian
from torchbffg.model import Model

_MOST_LEVELS = 50
_ROW = "(row of the table)"  # the name of a temporary column that finds each vertex's row


def with_contrasts(table: Table, given: Sequence[str]) -> tuple[Table, list[str]]:
    """Replace each category by a 0/1 column for each level but the first. Return the table and the predictors' names.

    A column is a category if it holds no numbers, or if it is given as factor(name).
    """
    plain = [re.sub(r"^factor\((.*)\)$", r"\1", name) for name in given]
    table, names = table.fitting(lambda reading: reading.has(*plain)), []
    for name, written in zip(plain, given):
        column = table.find(name)
        if name == written and table.has_numbers(column):
            names.append(name)
            continue
        cells = [re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in table.cells(column)]
        known = [cell for cell in cells if not is_missing(cell) or cell.casefold() in ("none", "nil")]
        levels, number = state_labels([known], None, table.source)
        require(
            1 < len(levels) <= _MOST_LEVELS,
            f"{table.source}: the predictor {name!r} has {len(levels)} level(s). A category needs 2 to {_MOST_LEVELS}.",
        )
        message = f"The predictor {name!r} is a category. Each of its slopes is a contrast with {levels[0]!r}."
        warnings.warn(message, DataWarning, stacklevel=2)
        added = [f"{name}={level}" for level in levels[1:]]
        contrasts = ([str(int(number[c] == k)) if c in number else "" for k in range(1, len(levels))] for c in cells)
        rows = [[*row[:column], *own, *row[column + 1 :]] for row, own in zip(table.rows, contrasts)]
        columns = [*table.columns[:column], *added, *table.columns[column + 1 :]]
        table, names = dataclasses.replace(table, columns=columns, rows=rows, rivals=()), names + added
    return table, names


def _needs_predictors(graph: Graph, is_series: bool) -> np.ndarray:
    """Mark the vertices that need predictors: those seen, and in a finite series those that start an interval."""
    index = index_of(graph)
    return cast(
        np.ndarray,
        index.seen | (np.isin(np.arange(index.size), index.schedule.parents) & (is_series and "labels" in graph)),
    )


def without_gaps(table: Table, graph: Graph, read: Callable[[Table, str], Graph], is_series: bool) -> Table | None:
    """Return the table without the rows that lack a predictor, or None if no row does.

    `read(table, column)` gives the graph that has this column as its data.
    """
    gaps = np.flatnonzero(_needs_predictors(graph, is_series) & graph.x.isnan().any(1).numpy())
    if not len(gaps):
        return None
    rows = [[*row, str(number)] for number, row in enumerate(table.rows)]
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        numbered = read(dataclasses.replace(table, columns=[*table.columns, _ROW], rows=rows, rivals=()), _ROW)
    dropped = set(numbered.y[gaps, 0].tolist())
    if "repeat_index" in numbered:
        dropped |= set(numbered.repeat_y[np.isin(numbered.repeat_index, gaps), 0].tolist())
    kept = [row for row in range(len(rows)) if row not in dropped]
    require(bool(kept), f"{table.source}: a predictor is missing in every row.")
    warnings.warn(
        f"{table.source}: left out {len(rows) - len(kept)} row(s) in which a predictor is missing: "
        f"{listing(map(index_of(graph).name, gaps.tolist()))}.",
        DataWarning,
        stacklevel=2,
    )
    return table.subset(kept)


def check_predictors(graph: Graph, source: str, is_series: bool) -> None:
    require(
        not set(graph.predictors) & set(graph.columns), f"{source}: a column cannot be both a trait and a predictor."
    )
    x = graph.x.numpy()[_needs_predictors(graph, is_series)]
    centred = x - x.mean(0)
    require(
        np.linalg.matrix_rank(centred / np.maximum(np.abs(centred).max(0), 1e-300)) == x.shape[1],
        f"{source}: a predictor is constant, or follows from the others. Leave it out of --predictors.",
    )


def along_edges(graph: Graph) -> Tensor:
    """Reconstruct the predictors midway along each edge of a tree, as a Brownian motion through the known values."""
    warnings.warn(
        "The predictors on inner edges are reconstructed by Brownian motion, and then taken as known.",
        DataWarning,
        stacklevel=2,
    )
    bare, depth = Graph(edge_index=graph.edge_index, edge_length=graph.get("edge_length")), index_of(graph).times.max()
    root, noise = Normal(graph.x.nanmean(0), 1e4 * depth**0.5), LinearGaussian(covariance=1e-8 * float(depth))
    mean = Model(root, LinearDiffusion(diffusion=1.0), noise)(bare.observe(graph.x)).marginals()[0]
    return cast(Tensor, mean[graph.edge_index].mean(0))
