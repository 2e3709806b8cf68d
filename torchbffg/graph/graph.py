"""The Graph: a tree, forest or DAG with its observations."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.data.storage import BaseStorage

from torchbffg.errors import DataWarning, InputError, listing
from torchbffg.formats import newick
from torchbffg.formats.alignments import Alignment
from torchbffg.formats.names import Matcher
from torchbffg.formats.table import Table
from torchbffg.graph import collate, extend, observe, series
from torchbffg.graph.index import index_of, note_move
from torchbffg.support._modes import seeing_through

_STORED_FORMAT = 1


def _floats(values: Any, name: str, device: Any = "cpu") -> Tensor:
    """Convert values to a float64 tensor, unless they are a floating-point tensor already."""
    if isinstance(values, Tensor):
        return values if values.is_floating_point() else values.double()
    try:
        values = np.ma.filled(values.astype(np.float64), np.nan) if np.ma.isMaskedArray(values) else values
        return torch.as_tensor(np.array(values, dtype=np.float64), device=device)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must be numbers: {error}.") from None


def _integers(values: Any, name: str) -> Tensor:
    tensor = values if isinstance(values, Tensor) else _floats(values, name)
    if tensor.is_floating_point() and not (tensor == tensor.round()).all():
        raise InputError(f"The {name} must be whole numbers.")
    return tensor.long()


class Graph(Data):
    """A tree, a series or a DAG, with its observations.

    This is a `torch_geometric.data.Data` whose edges run from parent to child. Vertices keep the order that you give.
    Every field but `edge_index` is optional.

    Attributes:
        edge_index: [2, edges], the parent and the child of each edge.
        edge_length: [edges], the time along each edge. Kernels that take one step do not need it.
        names: the name of each vertex.
        y: [vertices, columns], the observations, with NaN where nothing is seen.
        columns: the names of the columns of y.
        labels: the names of the finite states.
        y_se: [vertices, columns], the known standard errors of y.
        allowed: [vertices, columns, states], a mask for observations that are sets of states.
        repeat_index: the vertices that have further measurements. Those are in `repeat_y`, `repeat_se` and
            `repeat_allowed`.
        edge_inheritance: [edges], the weight γ of each edge into a hybrid of a network.
        edge_type: [edges], which of several transition kernels each edge takes.
        vertex_type: [vertices], which of several observation kernels each vertex takes.
        edge_attr: [edges, c], the covariates of the edges. Those of the vertices are `x` [vertices, c], and those of
            the whole graph are `graph_attr` [1, c].
        time: [vertices], which gives each root its starting time. The default is zero.
        subjects: the name of each series, from `from_series`.
        start_date: the ISO date at time zero, from `from_series`. It has a time zone if the table's dates have one.

    Example:
        >>> graph = Graph.from_newick("((a:1,b:1):1,c:2);").observe({"a": 0.1, "b": 0.3, "c": -1.0})
    """

    __hash__ = object.__hash__  # Pyro's Jit ELBOs hash their keyword arguments

    @classmethod
    def from_edges(
        cls, edges: Any, lengths: Any = None, *, names: Sequence[str] | None = None, **fields: Any
    ) -> "Graph":
        """Make a graph from its edges.

        Args:
            edges: (parent, child) pairs of numbers or of names, or a tensor [2, edges].
            lengths: the length of each edge.
            names: the name of each vertex.
            fields: other fields of the graph, such as y.
        """
        if isinstance(edges, Tensor):
            edge_index = _integers(edges.T if edges.dim() == 2 and len(edges) != 2 else edges, "edges")
        else:
            pairs = [tuple(edge) for edge in edges]
            if any(len(pair) != 2 for pair in pairs):
                raise InputError("Each edge must be a pair (parent, child).")
            if any(isinstance(end, str) for pair in pairs for end in pair):
                number = {
                    name: i
                    for i, name in enumerate(
                        dict.fromkeys([*(names or ()), *(str(end) for pair in pairs for end in pair)])
                    )
                }
                names, pairs = list(number), [(number[str(parent)], number[str(child)]) for parent, child in pairs]
            edge_index = _integers(pairs, "edges").reshape(-1, 2).T.contiguous()
        size = fields.pop("num_nodes", None) or (
            len(names) if names is not None else len(fields["y"]) if fields.get("y") is not None else 0
        )
        graph = cls(edge_index=edge_index, num_nodes=size or (int(edge_index.max()) + 1 if edge_index.numel() else 0))
        if names is not None:
            if len(names) != graph.num_nodes:
                raise InputError(f"There are {len(names)} names for {graph.num_nodes} vertices.")
            graph.names = [str(name) for name in names]
        for name, value in (fields | {"edge_length": lengths}).items():
            if value is not None:
                value = _integers(value, name) if name.endswith("_type") else _floats(value, name, edge_index.device)
                graph[name] = value.unsqueeze(-1) if name == "y" and value.dim() == 1 else value
        index_of(graph)
        return graph

    @classmethod
    def from_parents(cls, parents: Any, lengths: Any = None, **fields: Any) -> "Graph":
        """Make a tree or a forest from the parent of each vertex.

        Args:
            parents: the number of each vertex's parent, or −1 for a root.
            lengths: the length of the edge above each vertex. That of a root is ignored.
            fields: other fields of the graph, such as y.
        """
        parents = _integers(parents, "parents")
        if parents.dim() != 1 or (parents < -1).any() or (parents >= len(parents)).any():
            raise InputError("parents must list, for each vertex, the number of its parent, or -1 for a root.")
        children = (parents >= 0).nonzero().flatten()
        if lengths is not None:
            lengths = _floats(lengths, "lengths", parents.device)
            if lengths.shape != parents.shape:
                raise InputError(
                    f"lengths needs one entry for each of the {len(parents)} vertices, the roots included, not "
                    f"shape {list(lengths.shape)}."
                )
            lengths = lengths[children]
        return cls.from_edges(torch.stack([parents[children], children]), lengths, num_nodes=len(parents), **fields)

    @classmethod
    def chain(cls, times: Any, **fields: Any) -> "Graph":
        """Make a series with one vertex for each of the rising times. The first vertex is the root."""
        times = _floats(times, "times")
        if times.dim() != 1 or not len(times) or not times.isfinite().all() or (times.diff() < 0).any():
            raise InputError(
                "The times of a chain must be a finite list that never falls. Graph.from_series sorts a table."
            )
        parents = torch.arange(-1, len(times) - 1, device=times.device)
        return cls.from_parents(parents, times.diff(prepend=times[:1]), time=times.detach(), **fields)

    @classmethod
    def from_newick(cls, text: str, *, default_length: float | None = None, clip_lengths: bool = False) -> "Graph":
        """Make a tree or a network from a text in Newick or extended Newick.

        Names are kept as they are written. Support values and the edge above the root are dropped. The options are
        those of `read_tree`.
        """
        tree, end = newick.parse(text)
        if next(newick.tokens(text, end), None):
            raise InputError(
                f"{newick.place(text, end)}: there is more text after the tree. "
                "For a file of several trees, use read_trees."
            )
        return cls._from_parsed(tree, default_length, clip_lengths)

    @classmethod
    def _from_parsed(
        cls, tree: newick.Parsed, default_length: float | None = None, clip_lengths: bool = False
    ) -> "Graph":
        given = [default_length if length is None else length for length in tree.lengths]
        bare = [child for (_, child), length in zip(tree.edges, given) if length is None]
        if 0 < len(bare) < len(given):
            names = listing(tree.names[v] or f"vertex {v}" for v in bare)
            raise InputError(
                f"The edges into {names} have no length, though others do. "
                "Add them, or give default_length (--default-length)."
            )
        lengths = None if bare else np.array(given, float)
        if clip_lengths and lengths is not None and (lengths < 0).any():
            warnings.warn(
                f"{(lengths < 0).sum()} negative branch length(s) were set to zero.", DataWarning, stacklevel=2
            )
            lengths = lengths.clip(0)
        edges = torch.from_numpy(np.array(tree.edges, np.int64).reshape(-1, 2).T.copy())
        return cls.from_edges(edges, lengths, names=tree.names, edge_inheritance=tree.inheritance)

    @classmethod
    def from_dendropy(cls, tree: Any, **options: Any) -> "Graph":
        """Make a graph from a DendroPy tree. The options are those of `from_newick`."""
        nodes = list(tree.preorder_node_iter())
        number = {id(node): i for i, node in enumerate(nodes)}
        names = [(node.taxon.label if node.taxon else node.label) or "" for node in nodes]
        edges = [(number[id(node.parent_node)], number[id(node)]) for node in nodes[1:]]
        return cls._from_parsed(newick.Parsed(names, edges, [node.edge_length for node in nodes[1:]]), **options)

    @classmethod
    def from_networkx(cls, graph: Any, *, length: str = "length", **options: Any) -> "Graph":
        """Make a graph from a NetworkX DiGraph. `length` names the attribute of its edges that holds their lengths."""
        if not graph.is_directed():
            raise InputError(
                "The NetworkX graph must be directed, from parent to child. Root it with networkx.bfs_tree."
            )
        number = {node: i for i, node in enumerate(graph.nodes)}
        edges = list(graph.edges(data=length))
        return cls._from_parsed(
            newick.Parsed(list(map(str, number)), [(number[p], number[c]) for p, c, _ in edges], [e[2] for e in edges]),
            **options,
        )

    @classmethod
    def from_series(
        cls,
        table: Any,
        time: str,
        *,
        subject: str | None = None,
        columns: Sequence[str] | None = None,
        states: bool | Sequence[str] | None = None,
        se: Mapping[str, str] | None = None,
        date_format: str | None = None,
        covariates: Sequence[str] = (),
        subjects: Sequence[str] | None = None,
        start: float | str | date | None = None,
        calendar: bool = False,
        parent: str | None = None,
    ) -> "Graph":
        """Make a series from a table, or one series for each subject.

        The rows may be in any order. Rows with the same time are repeated measurements.

        Args:
            table: a DataFrame, or the result of `read_table`.
            time: the column of times or dates. Dates become days since the earliest.
            subject: the column that tells several series apart.
            columns: as in `observe`, and so are `states` and `se`.
            date_format: a format such as "%d/%m/%Y", if the dates can be read in two ways.
            covariates: columns to put in `x`. Those of each time are also given to the edge that starts there.
            subjects: all the subjects, in the order that you want. By default numbers come first by value, and then
                text by its characters. The order is kept in `graph.subjects`, and is that of a Pyro plate over the
                series.
            start: a time or an ISO date at which each series begins. The root there is not observed, and has the
                covariates of the first row.
            calendar: whether dates become years, such as 1978.06. A model's functions then get those as the time.
            parent: the column that names each subject's parent, which makes a lineage. A subject's first row is joined
                to its parent's last, by an edge of `edge_type` 1. A subject is a root if its parent is blank or has no
                rows.
        """
        rows = series.arrange(table, time, subject, parent, subjects, date_format, start, calendar)
        lengths = rows.times - rows.times[rows.parents]
        graph = cls.from_parents(rows.parents, lengths, names=rows.names, time=rows.times, edge_type=rows.edge_type)
        graph.subjects, graph.start_date = rows.subjects, rows.start_date
        return graph._with(series.observations(rows, columns, states, se, covariates))

    def _with(self, fields: dict[str, Any]) -> "Graph":
        other = copy.copy(self)
        for name in observe.OBSERVATION_FIELDS:
            if name in other:
                del other[name]
        for name, value in fields.items():
            other[name] = (
                torch.as_tensor(value, device=self.edge_index.device) if isinstance(value, np.ndarray) else value
            )
        index_of(other)
        return other

    @seeing_through
    def observe(
        self,
        data: Any,
        *,
        at: Any = None,
        columns: Sequence[str] | str | None = None,
        key: str | None = None,
        states: bool | Sequence[str] | None = None,
        se: Mapping[str, str] | None = None,
        drop_unmatched: bool = False,
        covariates: Sequence[str] = (),
    ) -> "Graph":
        """Return a copy of this graph with these observations, in place of any that it had.

        Args:
            data: the observations. A table, an alignment or a DataFrame is matched to the vertices by name. A dict maps
                the names or numbers of vertices to values or to sets of states. An array has one row for each vertex,
                or for each vertex in `at`.
            at: for an array, the vertices that are seen, as numbers or as a mask.
            columns: the columns to use. The default is all but the names and the standard errors.
            key: the column of names. The default is the one that matches best.
            states: True reads the cells as labels of finite states, and a list of labels also fixes their order. By
                default the cells are labels only if none is a number.
            se: for each column, the column of its standard errors. By default they are found by their names,
                such as `x_se` or `SE`. An empty dict says that there are none.
            drop_unmatched: whether to drop the rows that name no vertex. Otherwise they are an error.
            covariates: columns of the table to put in `x`.
        """
        index = index_of(self)
        if hasattr(data, "itertuples"):
            data = Table.from_frame(data)
        elif hasattr(data, "to_frame") and data.index.dtype.kind not in "iu":  # a pandas Series with names
            data = Table.from_frame(data.to_frame(data.name or "y"))
        if isinstance(covariates, str) or (covariates and not isinstance(data, Table)):
            raise InputError("covariates must be a list of columns of a table. For other data, set graph.x.")
        if isinstance(data, Mapping):
            return self._with(
                observe.as_fields(observe.from_mapping(list(data.values())), list(map(self.vertex, data)), index.size)
            )
        if not isinstance(data, Table | Alignment):
            return self._with({"y": self._placed(_floats(data, "observations", index.device), at)})
        names = index.names or [str(v) for v in range(index.size)]
        fields, vertices, source = observe.by_name(data, names, columns, key, states, se, drop_unmatched, covariates)
        absent = np.setdiff1d(self.leaves.numpy(force=True), vertices)
        if len(absent):
            warnings.warn(
                f"{len(absent)} tip(s) have no row in {source}, and count as missing: "
                f"{listing(map(index.name, absent))}.",
                DataWarning,
                stacklevel=2,
            )
        return self._with(fields)

    def _placed(self, y: Tensor, at: Any) -> Tensor:
        y = y.unsqueeze(-1) if y.dim() == 1 else y
        if at is None:
            return y
        rows = torch.arange(self.num_nodes, device=y.device)[torch.as_tensor(at, device=y.device)]
        if y.dim() != 2 or len(y) not in (self.num_nodes, len(rows)):
            raise InputError(
                f"The observations need a row for each of the {self.num_nodes} vertices, or of the {len(rows)} "
                f"in `at`, not shape {list(y.shape)}."
            )
        if len(rows.unique()) < len(rows):
            raise InputError("`at` names a vertex twice. Give repeated measurements as rows of a table.")
        return y.new_full((self.num_nodes, y.shape[1]), torch.nan).index_copy(
            0, rows, y if len(y) == len(rows) else y[rows]
        )

    def with_times(self, times: Any, *, x: Any = None, edge_attr: Any = None) -> "Graph":
        """Return a copy of these series with an unobserved vertex at each time that a series lacks.

        The vertices stay in the order of time. A `Batch` gives a `Batch`.

        Args:
            times: the times to add.
            x: for each time, a row with the covariates of its vertex. They are [times, c], or [series, times, c] if the
                series differ.
            edge_attr: the same for the new edge into each time. If each edge has the covariates of its start, as it
                does after `from_series`, then by default the new ones have too.
        """
        given = _floats(times, "times").flatten().numpy(force=True)
        return extend.graph_by_graph(
            self, lambda own, *rest: extend.with_times(own, lambda _: given, *rest), ("x", x), ("edge_attr", edge_attr)
        )

    def with_forecast(self, steps: int, *, x: Any = None, edge_attr: Any = None) -> "Graph":
        """Return a copy of these series, each with `steps` unobserved vertices after its own last time.

        They have the median spacing of that series. If its dates are whole months apart, they follow the calendar.

        Args:
            steps: how many times to add.
            x: as in `with_times`, and so is `edge_attr`.
        """
        return extend.graph_by_graph(
            self, lambda own, *rest: extend.with_forecast(own, steps, *rest), ("x", x), ("edge_attr", edge_attr)
        )

    def with_tip(
        self, name: str, sister: str | int, before: float, length: float | None = None, x: Any = None
    ) -> "Graph":
        """Return a copy of this tree with one more tip, which is unobserved and is the last vertex.

        Args:
            name: the name of the new tip.
            sister: the vertex from whose edge it branches off. The new edge gets the type and covariates of that edge.
            before: how long before the sister it branches off.
            length: the length of the new edge. By default the tip is at the latest time of the tree.
            x: the covariates of the new tip.
        """
        return extend.with_tip(self, name, self.vertex(sister), before, length, x)

    def vertex(self, name: str | int) -> int:
        """Return the number of the vertex with this name."""
        index = index_of(self)
        if not isinstance(name, str):
            if not 0 <= name < index.size:
                raise InputError(f"There is no vertex {name}: the graph has {index.size}.")
            return int(name)
        matcher = index.keep("names", lambda: Matcher(index.names or []))
        found = matcher.find(name)
        if found is None:
            raise InputError(f"No vertex is called {name!r}{matcher.hint(name)}.")
        return found

    @property
    def leaves(self) -> Tensor:
        """The numbers of the vertices that have no children."""
        index = index_of(self)
        return index.tensor(np.setdiff1d(np.arange(index.size), index.schedule.parents))

    def common_ancestor(self, *vertices: str | int) -> int:
        """Return the number of the most recent common ancestor of these vertices of a tree."""
        schedule = index_of(self).schedule
        if not schedule.is_forest or not vertices:
            raise InputError("common_ancestor needs a tree, and at least one vertex.")
        lines = {self.vertex(vertex) for vertex in vertices}
        while len(lines) > 1:
            lowest = max(lines, key=lambda v: schedule.depth[v])
            if not schedule.depth[lowest]:
                raise InputError("These vertices are in different trees.")
            lines = lines - {lowest} | {int(schedule.parents[schedule.incoming[schedule.first[lowest]]])}
        return lines.pop()

    def clade(self, *vertices: str | int) -> Tensor:
        """Return an `edge_type` that is 1 on each edge below the common ancestor of these vertices, and 0 elsewhere."""
        index, top = index_of(self), self.common_ancestor(*vertices)
        tops = index.schedule.highest(np.setdiff1d(index.schedule.children, [top]))
        return index.tensor(tops[index.schedule.parents] == top, torch.long)

    def to_newick(self, annotations: Mapping[str, Any] | None = None) -> str:
        """Return the graph as a text in Newick. `annotations` is as in `write_tree`."""
        index = index_of(self)
        schedule = index.schedule
        lengths = [None] * len(schedule.parents) if schedule.lengths is None else schedule.lengths.tolist()
        edges = list(zip(schedule.parents.tolist(), schedule.children.tolist()))
        weights = index.array("edge_inheritance").tolist() if "edge_inheritance" in index.fields else None
        return newick.write(newick.Parsed(index.names or [""] * index.size, edges, lengths, weights), annotations)

    def to(self, *args: Any, **kwargs: Any) -> "Graph":
        """Move the graph to a device, or cast its floating-point fields to a dtype.

        It takes what `Tensor.to` takes, and the names of fields as `Data.to` does. With a dtype the result is a copy.
        Without one the graph is moved in place, as any `Data` is.
        """
        names = [name for name in args[1:] if isinstance(name, str)]
        args = (*args[:1], *(item for item in args[1:] if not isinstance(item, str)))
        casts = kwargs.get("dtype") or any(isinstance(item, torch.dtype | Tensor) for item in (*args, *kwargs.values()))
        kwargs.pop("memory_format", None)

        def move(x: Tensor) -> Tensor:
            if not isinstance(x, Tensor) or x.is_floating_point():
                return x.to(*args, **kwargs)
            device = x.new_empty(0).to(*args, **kwargs).device
            return x.to(device, non_blocking=kwargs.get("non_blocking", False), copy=kwargs.get("copy", False))

        before = self.to_dict()
        moved: Graph = (copy.copy(self) if casts or kwargs.get("copy") else self).apply(move, *names)
        note_move(moved, before)
        return moved

    def cuda(self, device: int | str | None = None, *names: str, non_blocking: bool = False) -> "Graph":
        return self.to("cuda" if device is None else device, *names, non_blocking=non_blocking)

    def stores_as(self, data: Data) -> "Graph":
        collate.begin(self)
        return self

    @property
    def stores(self) -> list[BaseStorage]:
        """As in any `Data`. While graphs are collated, each also has the fields that only the others have."""
        return [collate.store_of(self, store) for store in super().stores]

    def __inc__(self, key: str, value: Any, *args: Any, **kwargs: Any) -> Any:
        is_counted_by_y = "index" in key and args and "num_nodes" not in self._store and "y" in self._store
        return args[0].num_nodes if is_counted_by_y else super().__inc__(key, value, *args, **kwargs)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle the graph as plain containers of tensors, which `torch.load(weights_only=True)` accepts."""
        batched = isinstance(self, Batch)
        if (type(self).__bases__[-1] if batched else type(self)) is not Graph:
            return super().__reduce_ex__(protocol)
        stored = {name: value for name, value in vars(self._store).items() if name not in ("_parent", "_mapping")}
        return _restored, (_STORED_FORMAT, batched, dict(self._store.items()), stored)


def _restored(version: int, batched: bool, fields: dict[str, Any], bookkeeping: dict[str, Any]) -> Graph:
    """Rebuild a stored graph. Stored files name this function, so it must keep its name and its module."""
    if version != _STORED_FORMAT:
        raise InputError(f"The stored graph has format {version}, and this release reads {_STORED_FORMAT}. Upgrade.")
    graph = Batch(_base_cls=Graph) if batched else Graph()
    graph.update(fields)
    vars(graph._store).update(bookkeeping)
    return graph


torch.serialization.add_safe_globals([_restored])
