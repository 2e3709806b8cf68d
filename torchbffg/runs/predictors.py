"""Prepare the predictors of a run: turn categories into contrasts, and leave out the terms that lack a predictor."""

import copy
import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from torchbffg.errors import DataWarning, listing, require
from torchbffg.formats.table import Table, state_labels
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.kernels.diffusions.linear_kernel import LinearDiffusion
from torchbffg.kernels.gaussians.kernel import LinearGaussian
from torchbffg.model import Model

_MOST_LEVELS = 50
GAP = 2  # is added to the edge_type of an interval of a finite series whose predictors are missing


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
        cells = [re.sub(r"^(\d+)[.,]0+$", r"\1", cell) for cell in table.levels(column)]
        levels, number = state_labels([list(filter(None, cells))], None, table.source)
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


def _needs_predictors(graph: Graph, acts_on_rates: bool) -> np.ndarray:
    """Mark the vertices whose predictors a term of the likelihood reads."""
    index = index_of(graph)
    starts = np.isin(np.arange(index.size), index.schedule.parents)
    return starts if acts_on_rates and "time" in graph else index.seen | acts_on_rates


def without_gaps(graph: Graph, source: str, acts_on_rates: bool) -> Graph:
    """Leave out each term of the likelihood that lacks a predictor, and nothing else.

    Where the predictors act on a trait, that term is an observation. Where they act on the rates of a series, it is the
    transition that starts at the row. On a tree such predictors are reconstructed, so nothing is lost.
    """
    index, other = index_of(graph), copy.copy(graph)
    lacking = _needs_predictors(graph, acts_on_rates) & graph.x.isnan().any(1).numpy()
    if not lacking.any() or (acts_on_rates and "time" not in graph):
        return graph
    require(
        (_needs_predictors(graph, acts_on_rates) & ~lacking).any(), f"{source}: a predictor is missing in every row."
    )
    if acts_on_rates:
        gaps = index.tensor(lacking[index.schedule.parents])
        other.edge_type, other.edge_attr = graph.get("edge_type", 0) + GAP * gaps, graph.edge_attr.nan_to_num(0)
    else:
        other.y = graph.y.masked_fill(index.tensor(lacking[:, None]), torch.nan)
        if "repeat_index" in graph:
            other.repeat_y = graph.repeat_y.masked_fill(index.tensor(lacking)[graph.repeat_index, None], torch.nan)
    lost = "transition(s) that start at a row" if acts_on_rates else "value(s) of the trait"
    names = listing(map(index.name, np.flatnonzero(lacking).tolist()))
    message = f"{source}: left out {lacking.sum()} {lost} where a predictor is missing: {names}."
    warnings.warn(message, DataWarning, stacklevel=2)
    return other


def check_predictors(graph: Graph, source: str, acts_on_rates: bool) -> None:
    require(
        not set(graph.predictors) & set(graph.columns), f"{source}: a column cannot be both a trait and a predictor."
    )
    x = graph.x.numpy()[_needs_predictors(graph, acts_on_rates)]
    x = x[~np.isnan(x).any(1)]
    require(len(x) > 0, f"{source}: a predictor is missing in every row.")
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
