"""Add unobserved vertices to a graph: the times or the tips that are to be predicted."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data

from torchbffg.errors import require
from torchbffg.formats import dates
from torchbffg.graph.index import GraphIndex, index_of

AnyGraph = TypeVar("AnyGraph", bound=Data)
_BLANKS = {"y": torch.nan, "x": torch.nan, "y_se": 0, "allowed": False}
_EDGE_FIELDS = ("edge_type", "edge_attr", "edge_has_length", "edge_is_split")


def _index_of_forest(graph: Data) -> GraphIndex:
    index = index_of(graph)
    fits = index.schedule.is_forest and index.graph_of is None and index.schedule.lengths is not None
    require(fits, "Vertices can be added to a tree or to series with lengths. Give a tip to one tree of a batch.")
    return index


def graph_by_graph(graph: AnyGraph, extend: Callable[..., AnyGraph], *covariates: tuple[str, Any]) -> AnyGraph:
    """Extend a graph, or each graph of a batch. Covariates with an axis for the series are shared out among those."""
    if not isinstance(graph, Batch):
        return extend(graph, *(given for _, given in covariates))
    graphs = graph.to_data_list()
    counts = [len(index_of(own).schedule.roots) for own in graphs]

    def shares(name: str, given: Any) -> Sequence[Any]:
        if given is None or name not in graph or np.ndim(given) <= graph[name].dim():
            return [given] * len(graphs)
        require(len(given) == sum(counts), f"{name} has {len(given)} series, and the batch has {sum(counts)}.")
        return [given[stop - count : stop] for count, stop in zip(counts, np.cumsum(counts))]

    return cast(AnyGraph, Batch.from_data_list(list(map(extend, graphs, *(shares(*own) for own in covariates)))))


def _rebuilt(
    graph: AnyGraph, like: np.ndarray, new: np.ndarray, parents: np.ndarray, times: np.ndarray, split: np.ndarray
) -> AnyGraph:
    """Build the extended graph. Each vertex, and the edge into it, copies the fields of the old vertex it is `like`."""
    index, other, children = index_of(graph), copy.copy(graph), np.flatnonzero(parents >= 0)
    schedule, renumbered = index.schedule, np.zeros(index.size, np.int64)
    renumbered[like[~new]] = np.flatnonzero(~new)
    edges = np.append(schedule.incoming, 0)[schedule.first[like[children]].clip(0, max(len(schedule.parents) - 1, 0))]
    for name in (*_BLANKS, "vertex_type"):
        if name in graph:
            other[name] = graph[name][index.tensor(like)]
            other[name][index.tensor(new & (name in _BLANKS))] = _BLANKS.get(name, 0)
    for name in _EDGE_FIELDS:
        if name in graph:
            rows = graph[name] if len(graph[name]) else graph[name].new_zeros(1, *graph[name].shape[1:])
            other[name] = rows[index.tensor(edges)]
    if "repeat_index" in graph:
        other.repeat_index = index.tensor(renumbered[index.array("repeat_index")])
    kept = ~(new | split)[children]
    lengths = np.where(kept, schedule.length_into[like[children]], times[children] - times[parents[children]])
    other.num_nodes, other.edge_index = len(like), index.tensor(np.stack([parents[children], children]))
    other.edge_length, other.time = index.tensor(lengths, graph.edge_length.dtype), index.tensor(times)
    other.edge_is_split = index.tensor(split[children]) | other.get("edge_is_split", False)
    other.names = ["" if fresh or not index.names else index.names[v] for v, fresh in zip(like, new)]
    return other


def stretch(series: AnyGraph, start: int, stop: int, blank: bool = False) -> AnyGraph:
    """The rows from `start` to `stop` of one series, in the order of time. If `blank`, the first loses its data."""
    index = _index_of_forest(series)
    like = np.argsort(index.schedule.depth)[start:stop]
    places = np.arange(len(like))
    other = _rebuilt(series, like, places < blank, places - 1, index.times[like], places < 0)
    if "repeat_index" in series:
        kept = index.tensor(np.isin(index.array("repeat_index"), like[int(blank) :]))
        for name in [name for name in series.keys() if name.startswith("repeat_")]:  # noqa: SIM118
            other[name] = other[name][kept] if kept.any() else None
    return other


def _place(graph: Data, name: str, rows: np.ndarray, given: Any, chosen: np.ndarray, counts: tuple[int, int]) -> None:
    """Fill a field of covariates for the new vertices or edges.

    The `given` values have a row for each new time, which all series share, or one for each series and time. `counts`
    has the numbers of series and of times, and `chosen` is series · times + time for each of the `rows`.
    """
    if given is not None:
        require(name in graph, f"The graph has no {name} to add to.")
        field: Tensor = graph[name]
        given = given if isinstance(given, Tensor) else np.array(given, float)
        values, size = torch.as_tensor(given, dtype=field.dtype, device=field.device), field[0].numel()
        require(
            values.numel() in (counts[1] * size, counts[0] * counts[1] * size),
            f"{name} must have shape {[counts[1], *field.shape[1:]]}, or a first axis more for the series.",
        )
        values = values.reshape(-1, *field.shape[1:])
        field[rows] = values[chosen % len(values)]


def _edges_follow_starts(graph: Data) -> bool:
    """Whether each edge has the covariates of the vertex at which it starts."""
    at_starts = graph.x[graph.edge_index[0]] if "x" in graph and "edge_attr" in graph else None
    if at_starts is None or at_starts.shape != graph.edge_attr.shape:
        return False
    return bool(((at_starts == graph.edge_attr) | at_starts.isnan()).all())


def with_forecast(graph: AnyGraph, steps: int, x: Any, edge_attr: Any) -> AnyGraph:
    require(isinstance(steps, int) and steps > 0, f"steps must be a positive integer, not {steps!r}.")
    start, lengths = graph.get("start_date"), _index_of_forest(graph).array("edge_length")

    def ahead(old: np.ndarray) -> np.ndarray:
        monthly = start and dates.by_months(start, old, steps)
        gaps = next((gaps for gaps in (np.diff(old), lengths) if (gaps > 0).any()), np.ones(1))
        gap = np.quantile(gaps[gaps > 0], 0.5, method="lower" if start else "linear")  # whole days stay whole
        return np.array(monthly) if monthly else old[-1] + gap * np.arange(1, steps + 1)

    return with_times(graph, ahead, x, edge_attr)


def with_times(graph: AnyGraph, times_for: Callable[[np.ndarray], np.ndarray], x: Any, edge_attr: Any) -> AnyGraph:
    """Add times to each series. `times_for` maps a series' times to its new ones, and gives as many for each series."""
    index = _index_of_forest(graph)
    schedule, series = index.schedule, index.schedule.root_above()
    require(schedule.is_series, "with_times works on series. For a tree, use with_tip.")
    # Each row has an old vertex, the number of a new time or −1, a time, and whether it splits an edge.
    rows: list[tuple[int, int, float, bool]] = []
    for root in schedule.roots:
        own = np.flatnonzero(series == root)
        own = own[np.argsort(schedule.depth[own])]
        times = times_for(old := index.times[own])
        require(len(times) > 0 and bool(np.isfinite(times).all()), "The new times must be finite numbers.")
        slack = 1e-12 * np.abs(times).max()
        require(
            times.min() >= old[0] - slack,
            f"The time {times.min():g} is before {index.name(int(root))}, the time at which a series starts.",
        )
        fresh = [i for i in np.unique(times, return_index=True)[1] if np.abs(old - times[i]).min() > slack]
        after = np.searchsorted(old, times[fresh])
        found = [(own[min(k, len(own) - 1)], i, times[i], k < len(own)) for i, k in zip(fresh, after)]
        found += [(vertex, -1, old[k], k in after) for k, vertex in enumerate(own)]
        rows += sorted(found, key=lambda row: row[2])
    like, number, clock, split = map(np.array, zip(*rows))
    parents = np.where((number < 0) & np.isin(like, schedule.roots), -1, np.arange(len(like)) - 1)
    other = _rebuilt(graph, like, number >= 0, parents, clock, split)
    new = number >= 0
    edge_of = np.cumsum(parents >= 0) - 1
    shown = dates.as_text(graph.start_date, clock) if graph.get("start_date") else [f"{time:.10g}" for time in clock]
    for vertex, root in zip(np.flatnonzero(new), series[like[new]]):
        subject = index.name(root).rpartition(" ")[0] if index.names and len(schedule.roots) > 1 else ""
        other.names[vertex] = f"{index.subject_of[root] if index.subjects else subject} {shown[vertex]}".strip()
    chosen = number + len(times) * np.searchsorted(schedule.roots, series[like])
    counts = len(schedule.roots), len(times)
    _place(other, "x", np.flatnonzero(new), x, chosen[new], counts)
    if "edge_attr" in other:
        other.edge_attr[edge_of[new & ~split]] = torch.nan
    if edge_attr is None and _edges_follow_starts(graph):
        at_starts = other.x[other.edge_index[0]]
        other.edge_attr = torch.where(at_starts.isnan(), other.edge_attr, at_starts)
    _place(other, "edge_attr", edge_of[new & ~split], edge_attr, chosen[new & ~split], counts)
    return other


def with_tip(graph: AnyGraph, name: str, sister: int, before: float, length: float | None, x: Any) -> AnyGraph:
    index = _index_of_forest(graph)
    size, most = index.size, index.schedule.length_into[sister]
    require(name not in (index.names or ()), f"The tree already has a vertex called {name!r}.")
    require(
        0 <= before <= most, f"The edge into {index.name(sister)} has length {most:g}, so before must be within that."
    )
    parents = np.where(index.schedule.in_degree > 0, index.schedule.first_parent(), -1)
    fork, like, above = index.times[sister] - before, [sister], [sister if before == 0 else parents[sister]]
    times = [index.times.max() if length is None else fork + length]
    if inside := 0 < before < most:
        like, above, times, parents[sister] = [sister, sister], [above[0], size], [fork, *times], size
    vertices = np.arange(size + len(like))
    split = np.isin(vertices, [sister, size]) & inside
    both = (np.append(*pair) for pair in ((parents, above), (index.times, times)))
    other = _rebuilt(graph, np.append(np.arange(size), like), vertices >= size, next(both), next(both), split)
    other.names[-1] = name
    _place(other, "x", vertices[-1:], x, np.zeros(1, np.int64), (1, 1))
    index_of(other)
    return other
