"""Read the data that the [data] section of a config names, as graphs."""

import copy
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from torchbffg.errors import DataWarning, InputError, listing, require
from torchbffg.formats.alignments import is_alignment, read_alignment
from torchbffg.formats.delimited import read_table
from torchbffg.formats.table import Table
from torchbffg.formats.text import read_text
from torchbffg.graph.files import read_tree, read_trees
from torchbffg.graph.graph import Graph
from torchbffg.runs.predictors import along_edges, check_predictors, with_contrasts, without_gaps

_TREE_OPTIONS = ("default_length", "clip_lengths", "encoding")
_MOST_REGIMES = 6
# With at least so many trees, one whose length is so many standard deviations from the later ones is hardly there by
# chance: Student's t on nine degrees of freedom exceeds 5 once in a thousand.
_FEWEST_TO_JUDGE, _SETTLED = 20, 5.0


def _given(data: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: data[key] for key in keys if key in data}


def _burn_in(trees: Sequence[Graph], file: str, encoding: str | None) -> int:
    """The number of trees at the start of a file that come from before its chain had settled.

    That is a quarter, as MrBayes has it, if the first is named for generation 0 or 1. It is more if the trees' total
    length is still far from where it stays in the second half.
    """
    first = re.search(r"(?im)^\s*tree\s+\*?\s*(\S+)", read_text(file, encoding))
    count = len(trees) // 4 if first and re.fullmatch(r"(?i)(gen|rep|state|sample)[._]?0*[01]=?", first[1]) else 0
    if len(trees) >= _FEWEST_TO_JUDGE and all("edge_length" in tree for tree in trees):
        totals = np.array([float(tree.edge_length.sum()) for tree in trees])
        later = totals[len(trees) // 2 :]
        far = np.abs(totals - later.mean()) > _SETTLED * later.std(ddof=1) + 1e-6 * later.mean()
        count = max(count, int(far.argmin()))
    if count:
        message = (
            f"{file}: the first {count} of {len(trees)} trees are left out as a burn-in. --burn-in overrides that."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return count


def load_trees(data: dict[str, Any]) -> dict[int, Graph]:
    """Read the one tree, or those of a sample that the burn-in and thinning leave. Each is keyed by its number."""
    if data.get("tree_index") != "all":
        return {0: read_tree(data["tree"], index=data.get("tree_index"), **_given(data, *_TREE_OPTIONS))}
    trees = read_trees(data["tree"], **_given(data, *_TREE_OPTIONS))
    burn_in = data["burn_in"] if "burn_in" in data else _burn_in(trees, data["tree"], data.get("encoding"))
    kept = range(round(burn_in * len(trees) if burn_in < 1 else burn_in), len(trees), data.get("thin", 1))
    require(
        len(kept) > 1,
        f"{data['tree']} holds {len(trees)} tree(s), of which {len(kept)} are kept. A sample needs at least two.",
    )
    return {number: trees[number] for number in kept}


def load_tree(data: dict[str, Any]) -> Graph:
    return next(iter(load_trees(data).values()))


def load_graph(data: dict[str, Any], kind: str | None, subjects: list[str] | None = None) -> Graph:
    return next(iter(load_graphs(data, kind, subjects).values()))


def load_graphs(data: dict[str, Any], kind: str | None, subjects: list[str] | None = None) -> dict[int, Graph]:
    """Read the data onto each tree of `load_trees`, or as series. `subjects` may give their order.

    `kind` is what the model wants: "numbers", "labels", "labels of a liability", "both", or None for either.
    """
    if "table" not in data:
        raise InputError("[data] needs a table.")
    if is_alignment(data["table"], data.get("encoding")):
        require("predictors" not in data, f"{data['table']} is an alignment, which has no columns of predictors.")
        if "tree" not in data or kind not in ("labels", None):
            raise InputError(f"{data['table']} is an alignment. It needs a tree, and a model of finite states.")
        alignment, options = read_alignment(data["table"], **_given(data, "encoding")), _given(data, "drop_unmatched")
        return {number: tree.observe(alignment, **options) for number, tree in load_trees(data).items()}
    table = read_table(data["table"], **_given(data, "encoding", "decimal", "sheet", "missing"))
    trees = load_trees(data) if "tree" in data else {0: None}
    return {number: _observed(data, table, tree, kind, subjects) for number, tree in trees.items()}


def _observed(
    data: dict[str, Any], table: Table, tree: Graph | None, kind: str | None, subjects: list[str] | None
) -> Graph:
    table, predictors = with_contrasts(table, data.get("predictors", ()))
    options: dict[str, Any] = {"states": kind and kind.startswith("labels")} | _given(data, "columns", "states", "se")

    def read(table: Table, **changed: Any) -> Graph:
        own: dict[str, Any] = options | {"covariates": predictors} | changed
        if tree is not None:
            return tree.observe(table, **own, **_given(data, "key", "drop_unmatched"))
        layout = _given(data, "subject", "parent", "date_format", "start", "calendar")
        return Graph.from_series(table, data["time"], **own, **layout, subjects=subjects)

    if kind == "both":
        return _regime_and_trait(table, read, data)
    graph = read(table)
    if predictors:
        acts_on_rates = bool(graph.get("labels")) and kind != "labels of a liability"
        graph = without_gaps(graph, table.source, acts_on_rates)
        graph.predictors = predictors
        check_predictors(graph, table.source, acts_on_rates)
        if tree is not None and acts_on_rates:
            graph.edge_attr = along_edges(graph)
    return graph


def _regime_and_trait(table: Table, read: Callable[..., Graph], data: dict[str, Any]) -> Graph:
    """Read a graph whose first column holds the labels of a regime, and whose second holds a real trait."""
    names = data.get("columns")
    if names is None:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            numeric, taken = read(table, states=False).columns, [data.get(key) for key in ("time", "subject", "parent")]
        words = [n for i, n in enumerate(table.columns) if not table.has_numbers(i) and n not in taken]
        names = [
            n for n in words if len(set(table.cells(table.find(n)))) < min(2 * _MOST_REGIMES, len(table.rows))
        ] + numeric
    require(
        len(names) == 2,
        f"{table.source}: switching-ou takes two columns, a regime and a trait, not {listing(names)}. Name them with "
        "--columns.",
    )
    first, second = sorted(names, key=lambda n: (table.has_numbers(c := table.find(n)), len(set(table.cells(c)))))
    regime = read(table, columns=[first], states=data.get("states") or True, se={})
    # The first reading has already given these warnings.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        trait = read(table, columns=[second], states=False)
    require(
        len(regime.labels) <= _MOST_REGIMES,
        f"{table.source}: {first!r} has {len(regime.labels)} states, and switching-ou takes up to {_MOST_REGIMES}.",
    )
    return _side_by_side(regime, trait)


def _side_by_side(regime: Graph, trait: Graph) -> Graph:
    """Join graphs of one column each into one graph. Their repeated measurements stay in rows of their own."""
    both, pad = copy.copy(regime), torch.nn.functional.pad
    both.y, both.columns = torch.cat([regime.y, trait.y], 1), regime.columns + trait.columns
    if "allowed" in regime:
        both.allowed = pad(regime.allowed, (0, 0, 0, 1))
    if "y_se" in trait:
        both.y_se = pad(trait.y_se, (1, 0))
    if "repeat_index" in regime or "repeat_index" in trait:
        first, second = (own.get("repeat_y", own.y[:0]) for own in (regime, trait))
        both.repeat_index = torch.cat([own.get("repeat_index", own.leaves[:0]) for own in (regime, trait)])
        both.repeat_y = torch.cat([pad(first, (0, 1), value=torch.nan), pad(second, (1, 0), value=torch.nan)])
        if "repeat_allowed" in regime:
            both.repeat_allowed = pad(regime.repeat_allowed, (0, 0, 0, 1, 0, len(second)))
        if "repeat_se" in trait:
            both.repeat_se = pad(trait.repeat_se, (1, 0, len(first), 0))
    return both
