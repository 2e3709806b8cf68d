"""The [data] section of a config, as a Graph."""

import warnings
from typing import Any, cast

import numpy as np
from torch import Tensor
from torch.distributions import Normal

from torchbffg.errors import DataWarning, InputError, require
from torchbffg.formats.alignments import is_alignment, read_alignment
from torchbffg.formats.delimited import read_table
from torchbffg.graph.files import read_tree
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.kernels.diffusions.linear_kernel import LinearDiffusion
from torchbffg.kernels.gaussians.kernel import LinearGaussian
from torchbffg.model import Model


def _given(data: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: data[key] for key in keys if key in data}


def load_tree(data: dict[str, Any]) -> Graph:
    return read_tree(
        data["tree"], index=data.get("tree_index"), **_given(data, "default_length", "clip_lengths", "encoding")
    )


def load_graph(data: dict[str, Any], finite: bool | None, subjects: list[str] | None = None) -> Graph:
    """`finite` says whether the model wants labels or numbers, or is None. `subjects` may give their order."""
    if "table" not in data:
        raise InputError("[data] needs a table.")
    if is_alignment(data["table"], data.get("encoding")):
        require("predictors" not in data, f"{data['table']} is an alignment, which has no columns of predictors.")
        if "tree" not in data or finite is False:
            raise InputError(f"{data['table']} is an alignment. It needs a tree, and a model of finite states.")
        return load_tree(data).observe(
            read_alignment(data["table"], **_given(data, "encoding")), **_given(data, "drop_unmatched")
        )
    table = read_table(data["table"], **_given(data, "encoding", "decimal", "sheet"))
    options: dict[str, Any] = {"states": finite} | _given(data, "columns", "states", "se")
    options["covariates"] = data.get("predictors", ())
    if "tree" in data:
        graph = load_tree(data).observe(table, **options, **_given(data, "key", "drop_unmatched"))
    else:
        graph = Graph.from_series(
            table,
            data["time"],
            **options,
            **_given(data, "subject", "date_format", "start", "calendar"),
            subjects=subjects,
        )
    if options["covariates"]:
        _check_predictors(graph, data)
        if "tree" in data and graph.get("labels"):
            graph.edge_attr = _along_edges(graph)
    return graph


def with_subjects_as_text(graph: Graph, data: dict[str, Any], finite: bool | None) -> Graph:
    """The graph with its subjects in the order 1, 10, 11, 2, in which releases up to 0.2.0 stored their results."""
    if (subjects := graph.get("subjects", [])) == sorted(subjects):
        return graph
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # they have been given once
        return load_graph(data, finite, sorted(subjects))


def _check_predictors(graph: Graph, data: dict[str, Any]) -> None:
    index, names, where = index_of(graph), data["predictors"], data["table"]
    require(not set(names) & set(graph.columns), f"{where}: a column cannot be both a trait and a predictor.")
    needed = index.seen | (
        np.isin(np.arange(index.size), index.schedule.parents) & ("time" in data and "labels" in graph)
    )
    x = graph.x.numpy()[needed]
    for row, column in np.argwhere(np.isnan(x))[:1]:
        vertex = index.name(np.flatnonzero(needed)[row])
        raise InputError(
            f"{where}: the predictor {names[column]!r} is missing at {vertex}. Fill it in, or drop the row."
        )
    centred = x - x.mean(0)
    require(
        np.linalg.matrix_rank(centred / np.maximum(np.abs(centred).max(0), 1e-300)) == len(names),
        f"{where}: a predictor is constant, or follows from the others. Leave it out of --predictors.",
    )


def _along_edges(graph: Graph) -> Tensor:
    """The predictors midway along each edge of a tree, by Brownian motion from where they are known."""
    warnings.warn(
        "The predictors on inner edges are reconstructed by Brownian motion, and then taken as known.",
        DataWarning,
        stacklevel=2,
    )
    bare, depth = Graph(edge_index=graph.edge_index, edge_length=graph.get("edge_length")), index_of(graph).times.max()
    root, noise = Normal(graph.x.nanmean(0), 1e4 * depth**0.5), LinearGaussian(covariance=1e-8 * float(depth))
    mean = Model(root, LinearDiffusion(diffusion=1.0), noise)(bare.observe(graph.x)).marginals()[0]
    return cast(Tensor, mean[graph.edge_index].mean(0))
