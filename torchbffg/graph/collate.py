"""Give the graphs of a batch the same fields, before torch_geometric joins them.

torch_geometric collates by the keys of the first graph: a field that only later graphs have is dropped without a word.
But it first tells the empty result to make its stores, then asks each graph for its own, and then asks the result for
those. A `Graph` overrides these two methods, and so sees the whole batch before any field is joined.
"""

import contextlib
import contextvars
import copy
import functools
import math
import pickle
import weakref
from collections.abc import Iterable
from multiprocessing.reduction import ForkingPickler
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import get_worker_info
from torch_geometric.data import Batch, Data
from torch_geometric.data.storage import BaseStorage

from torchbffg.errors import InputError, listing
from torchbffg.graph.index import SCHEDULE, index_of

# For each optional field: what its rows belong to, and what stands in it for a graph that lacks it. Where a field has
# no neutral value, the stand-in is one that a model refuses, as it would refuse that graph alone.
_FIELDS: dict[str, tuple[str, float]] = {
    "y": ("vertices", math.nan),
    "y_se": ("vertices", 0),
    "allowed": ("vertices", False),
    "repeat_index": ("repeats", 0),
    "repeat_y": ("repeats", math.nan),
    "repeat_se": ("repeats", 0),
    "repeat_allowed": ("repeats", False),
    "time": ("vertices", 0),
    "edge_length": ("edges", 1),
    "edge_has_length": ("edges", True),
    "edge_is_split": ("edges", False),
    "edge_inheritance": ("edges", math.nan),
    "edge_type": ("edges", -1),
    "vertex_type": ("vertices", -1),
    "x": ("vertices", math.nan),
    "edge_attr": ("edges", math.nan),
    "graph_attr": ("graph", math.nan),
}
_COVARIATES = ("x", "edge_attr", "graph_attr")


def _rows(graph: Data, owner: str) -> int:
    if owner == "repeats":
        return len(graph.get("repeat_index", ()))
    return graph.num_nodes if owner == "vertices" else graph.edge_index.shape[1] if owner == "edges" else 1


def _check_meanings(graphs: list[Data]) -> None:
    """Refuse a batch in which a state's number, or a column of y, means different things in different graphs."""
    labels = max((graph.get("labels", []) for graph in graphs), key=len)
    for own in (graph.get("labels", []) for graph in graphs):
        if own != labels[: len(own)]:
            raise InputError(
                f"The graphs of a batch number their states differently: {listing(own)} and {listing(labels)}. "
                f"Read each with the same list: observe(table, states={list(dict.fromkeys(labels + own))[:12]})."
            )
    observed = [graph for graph in graphs if graph.get("y") is not None]
    widths = sorted({graph.y.shape[-1] for graph in observed})
    if len(widths) > 1 and not all("vertex_type" in g or not g.y.nan_to_num(0).frac().any() for g in observed):
        raise InputError(
            f"The graphs of a batch have {listing(widths)} columns of y. Fill the unseen ones with NaN. "
            "Only finite states may differ in their number of sites."
        )


def _complete(graphs: list[Data], name: str, columns: int) -> None:
    owner, blank = _FIELDS[name]
    found: list[Tensor | None] = [graph.get(name) for graph in graphs]
    present = [x for x in found if x is not None]
    if not present or not all(isinstance(x, Tensor) for x in present):
        return
    if name in _COVARIATES and (len(present) < len(found) or len({(x.dim(), x.shape[1:]) for x in present}) > 1):
        found = [
            None
            if x is None or not x.numel()
            else (x if x.is_floating_point() else x.float()).reshape(_rows(g, owner), -1)
            for g, x in zip(graphs, found)
        ]
        present = [x for x in found if x is not None] or present
    dtype = functools.reduce(torch.promote_types, {x.dtype for x in present})
    shape = [max(sizes) for sizes in zip(*(x.shape[1:] for x in present))]
    if shape and name not in _COVARIATES:
        shape[0] = columns
    if blank != blank and not dtype.is_floating_point and any(x is None or list(x.shape[1:]) != shape for x in found):
        dtype = torch.float32
    for graph, x in zip(graphs, found):
        if x is None or graph.get(name) is not x or list(x.shape[1:]) != shape or x.dtype != dtype:
            graph[name] = present[0].new_full(
                (_rows(graph, owner) if x is None else len(x), *shape), blank, dtype=dtype
            )
            if x is not None:
                graph[name][tuple(map(slice, x.shape))] = x


def _with_common_fields(graphs: Iterable[Data]) -> list[Data]:
    """Copy the graphs so that all have the same fields. A field that is added leaves the graph's meaning unchanged."""
    graphs = [copy.copy(graph) for graph in graphs]
    _check_meanings(graphs)
    measured = ["edge_length" in graph for graph in graphs]
    for graph, has_lengths in zip(graphs, measured):
        graph.num_nodes = graph.num_nodes if "num_nodes" in graph or "y" not in graph else len(graph.y)
        if any(measured) and not has_lengths:
            graph.edge_has_length = torch.zeros_like(graph.edge_index[0], dtype=torch.bool)
    columns = max((graph.y.shape[-1] for graph in graphs if "y" in graph), default=0)
    for name in _FIELDS:
        _complete(graphs, name, columns)
    for name in ("names", "columns", "labels", "subjects", "start_date"):
        for graph in graphs if any(name in graph for graph in graphs) else ():
            graph[name] = graph.get(name, "" if name == "start_date" else [""] * graph.num_nodes * (name == "names"))
    return graphs


def _with_schedule(batch: Data) -> Any:
    """Pickle a batch with its schedules, so that a DataLoader's worker makes them and not the training loop."""
    function, arguments, *rest = batch.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
    state = dict(rest[0] or {}) if rest else {}
    with contextlib.suppress(InputError):  # the model will say what is wrong, where the user can catch it
        schedule = state[SCHEDULE] = index_of(batch).schedule
        _ = schedule.is_forest and (schedule.contraction, schedule.ancestors)
    return function, arguments, state


_joining: contextvars.ContextVar["_Joining | None"] = contextvars.ContextVar("graphs being collated", default=None)


class _Joining(NamedTuple):
    result: weakref.ref[Data]
    graphs: list[Data]
    views: list[BaseStorage]


def begin(result: Data) -> None:
    """Note that the graphs whose stores are asked for next will be joined into this one."""
    _joining.set(_Joining(weakref.ref(result), [], []))
    if isinstance(result, Batch) and get_worker_info() is not None:
        ForkingPickler.register(type(result), _with_schedule)


def store_of(graph: Data, store: BaseStorage) -> BaseStorage:
    """The graph's own store; or, while it is collated, a view of that which is given the fields that it lacks.

    Until then the view shares the fields of the graph, so it does no harm if collating has failed half way.
    """
    joining = _joining.get()
    if joining is None:
        return store
    result = joining.result()
    if result is not None and result is not graph:
        view: BaseStorage = object.__new__(type(store))
        vars(view).update(vars(store))
        joining.graphs.append(graph)
        joining.views.append(view)
        return view
    _joining.set(None)
    if result is graph and len(joining.graphs) > 1 and not any(isinstance(own, Batch) for own in joining.graphs):
        completed = _with_common_fields(joining.graphs)
        for view, own in zip(joining.views, completed):
            vars(view).update(vars(own.stores[0]), completed=own)  # a store holds its graph only weakly
    return store
