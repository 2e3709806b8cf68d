"""A graph's fields, validated and indexed. The index is kept on the graph until a field's contents change."""

import copy
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.errors import InputError
from torchbffg.graph.schedule import Schedule

_FIELDS = (
    *("edge_index", "edge_length", "edge_has_length", "edge_type", "vertex_type", "time", "batch"),
    *("y", "y_se", "allowed", "repeat_index", "repeat_y", "repeat_se", "repeat_allowed"),
)
Value = TypeVar("Value")


class GraphIndex:
    """Attributes:
    fields: the tensors that the graph has, by name.
    graph_of: in a batch, the graph of each vertex; otherwise None.
    """

    def __init__(self, graph: Data, fields: dict[str, Tensor], fingerprint: object) -> None:
        self.fields, self.fingerprint = fields, fingerprint
        self.snapshot: list[bytearray] = []
        self._kept: dict[Hashable, object] = {}
        if "edge_index" not in fields:
            raise InputError("The graph has no edge_index. Build it with Graph.from_parents, from_edges or chain.")
        self.device = fields["edge_index"].device
        self.size = _size(graph, fields)
        names = graph.get("names")
        self.names = [n for part in names for n in part] if names and isinstance(names[0], list) else names
        labels = graph.get("labels") or []
        self.labels = max(labels, key=len) if labels and isinstance(labels[0], list) else labels
        self.schedule = Schedule(self.size, self.array("edge_index"), self.optional("edge_length"), self.name)
        self.graph_of = self.optional("batch")
        self.graphs = 1 if self.graph_of is None else int(self.graph_of.max()) + 1
        floats = [fields[name].dtype for name in ("edge_length", "y") if name in fields]
        self.dtypes = [dtype for dtype in floats if dtype.is_floating_point]
        self._check_shapes()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()  # a copied or stored graph makes its own index

    def array(self, name: str) -> np.ndarray:
        return self.fields[name].numpy(force=True).copy()

    def optional(self, name: str) -> np.ndarray | None:
        return self.array(name) if name in self.fields else None

    def tensor(self, array: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
        return torch.as_tensor(array, dtype=dtype, device=self.device)

    def name(self, vertex: int) -> str:
        named = self.names and len(self.names) == self.size and self.names[vertex]
        return str(named) if named else f"vertex {vertex}"

    def keep(self, key: Hashable, make: Callable[[], Value]) -> Value:
        if key not in self._kept:
            self._kept[key] = make()
        return cast(Value, self._kept[key])

    @property
    def columns(self) -> int:
        return self.fields["y"].shape[1] if "y" in self.fields else 0

    @property
    def times(self) -> np.ndarray:
        return cast(np.ndarray, self.keep("times", lambda: self.schedule.times(self.optional("time"))))

    @property
    def clock(self) -> Tensor:
        """`times` as a tensor, with gradients in the edge lengths and the roots' times."""
        if not any(self.fields[name].requires_grad for name in ("edge_length", "time") if name in self.fields):
            return self.tensor(self.times)
        lengths, inner = self.tensor(self.schedule.length_into), np.flatnonzero(self.schedule.in_degree)
        if "edge_length" in self.fields:
            lengths[inner] = self.fields["edge_length"][self.schedule.incoming[self.schedule.first[inner]]].double()
        return cast(Tensor, self.schedule.times(self.fields.get("time"), lengths))

    @property
    def seen(self) -> np.ndarray:
        """Whether each vertex has a value in y."""
        return self.keep(
            "seen", lambda: ~np.isnan(self.array("y")).all(1) if "y" in self.fields else np.zeros(self.size, bool)
        )

    @property
    def graph_ids(self) -> np.ndarray:
        return np.zeros(self.size, np.int64) if self.graph_of is None else self.graph_of

    def vertices_of_type(self, kind: int | None) -> np.ndarray:
        """All vertices, if `kind` is None."""
        return np.arange(self.size) if kind is None else np.flatnonzero(self.array("vertex_type") == kind)

    def _check_shapes(self) -> None:
        fields, vertices = self.fields, self.size
        if "y" in fields and (fields["y"].dim() != 2 or len(fields["y"]) != vertices):
            raise InputError(
                f"y must have shape [{vertices} vertices, columns], with NaN where nothing is seen, not "
                f"{list(fields['y'].shape)}."
            )
        repeats = len(fields.get("repeat_index", ()))
        expected: dict[str, tuple[int, ...]] = {
            "edge_type": (len(self.schedule.parents),),
            "vertex_type": (vertices,),
            "time": (vertices,),
        }
        expected |= dict.fromkeys(("y_se", "allowed"), (vertices, self.columns))
        expected |= dict.fromkeys(("repeat_y", "repeat_se", "repeat_allowed"), (repeats, self.columns))
        for name, shape in expected.items():
            if name in fields and fields[name].shape[: -1 if "allowed" in name else None] != shape:
                wanted = [*shape, "states"] if "allowed" in name else list(shape)
                raise InputError(f"{name} must have shape {wanted}, not {list(fields[name].shape)}.")
        owner, schedule = self.graph_of, self.schedule
        if owner is not None and (
            owner.shape != (vertices,)
            or (np.diff(owner) < 0).any()
            or (owner[schedule.parents] != owner[schedule.children]).any()
        ):
            raise InputError("batch must give each vertex its graph, in rising order, and no edge may join two graphs.")
        for name, tensor in fields.items():
            if tensor.device != self.device:
                raise InputError(
                    f"{name} is on {tensor.device} and edge_index on {self.device}. Call graph.to(device)."
                )
        if "y" in fields and fields["y"].isinf().any():
            where = self.name(int(fields["y"].isinf().any(1).nonzero()[0]))
            raise InputError(f"The observation at {where} is infinite. Use NaN where nothing is seen.")


def _size(graph: Data, fields: dict[str, Tensor]) -> int:
    if "num_nodes" in graph:
        return int(graph.num_nodes)
    if "y" in fields and fields["y"].dim():
        return len(fields["y"])
    return int(fields["edge_index"].max()) + 1 if fields["edge_index"].numel() else 0


def _bytes(tensor: Tensor) -> memoryview:
    return np.ascontiguousarray(tensor.numpy(force=True)).reshape(-1).view(np.uint8).data


def _same_bytes(snapshot: bytearray, tensor: Tensor) -> bool:
    return snapshot == _bytes(tensor)


def index_of(graph: Data) -> GraphIndex:
    """Contents are compared, not identities, so an edit in place (even through NumPy) is never missed."""
    if not isinstance(graph, Data):
        raise InputError(f"Expected a Graph or a torch_geometric Data, not a {type(graph).__name__}.")
    stored = graph.to_dict()
    fields = {name: stored[name] for name in _FIELDS if stored.get(name) is not None}
    for name, tensor in fields.items():
        if not isinstance(tensor, Tensor):
            raise InputError(f"The graph's {name} must be a tensor, not a {type(tensor).__name__}.")
    if any(tensor.requires_grad for tensor in fields.values()):
        return GraphIndex(graph, fields, None)
    fingerprint = [
        stored.get("num_nodes"),
        stored.get("names"),
        stored.get("labels"),
        torch.is_inference_mode_enabled(),
    ]
    fingerprint += [(name, x.shape, x.dtype, x.device) for name, x in fields.items()]
    index = graph.__dict__.get("_index")
    if index is None or index.fingerprint != fingerprint or not all(map(_same_bytes, index.snapshot, fields.values())):
        index = graph.__dict__["_index"] = GraphIndex(
            graph, {name: x.clone() for name, x in fields.items()}, list(map(copy.copy, fingerprint))
        )
        index.snapshot = [bytearray(_bytes(x)) for x in fields.values()]
    return cast(GraphIndex, index)
