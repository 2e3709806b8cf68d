"""A graph's fields, validated and indexed. The index is kept on the graph until a field's contents change."""

import copy
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.errors import InputError
from torchbffg.graph.host import HostCopies
from torchbffg.graph.schedule import Schedule
from torchbffg.support import _decisions, _private
from torchbffg.support._modes import seeing_through
from torchbffg.support._precision import has_float64, widened
from torchbffg.support._transfers import download, upload

_FIELDS = (
    *("edge_index", "edge_length", "edge_has_length", "edge_is_split", "edge_type", "vertex_type", "time", "batch"),
    *("y", "y_se", "allowed", "repeat_index", "repeat_y", "repeat_se", "repeat_allowed", "edge_inheritance"),
)
_DESCRIPTIONS = ("num_nodes", "names", "labels", "columns", "subjects", "start_date")
SCHEDULE = "_schedule"  # under this name a graph may bring a schedule that was made elsewhere
Value = TypeVar("Value")


class GraphIndex:
    """The validated fields of a graph, with its schedule and whatever else is computed once for it.

    Attributes:
        fields: the tensors that the graph has, by name.
        host: the same tensors on the CPU.
        graph_of: in a batch, the number of each vertex's graph. Otherwise it is None.
    """

    @seeing_through
    def __init__(self, graph: Data, fields: dict[str, Tensor], host: dict[str, Tensor], fingerprint: object) -> None:
        self.fields, self.host, self.fingerprint = fields, host, fingerprint
        self.snapshot: list[bytearray] = []
        self._copies: HostCopies | None = None
        self._kept: dict[Hashable, object] = {}
        if "edge_index" not in fields:
            raise InputError("The graph has no edge_index. Build it with Graph.from_parents, from_edges or chain.")
        self.device = fields["edge_index"].device
        self.size = _size(graph, host)
        names = graph.get("names")
        self.names = [n for part in names for n in part] if names and isinstance(names[0], list) else copy.copy(names)
        self.column_names, subjects = copy.copy(graph.get("columns")), graph.get("subjects") or []
        self.start_date = start if isinstance(start := graph.get("start_date"), str) else ""
        self.subjects: list[str] = [s for own in subjects for s in (own if isinstance(own, list) else [own])]
        labels = graph.get("labels") or []
        self.labels = max(labels, key=len) if labels and isinstance(labels[0], list) else list(labels)
        shape, given = (self.size, self.array("edge_index"), self.optional("edge_length")), graph.__dict__.get(SCHEDULE)
        self.schedule: Schedule = given if given and given.fits(*shape) else Schedule(*shape, self.name)
        self.subjects = self.subjects if self.subjects and len(self.subjects) == len(self.first_rows) else []
        self.graph_of = self.optional("batch")
        self.graphs = 1 if self.graph_of is None else int(self.graph_of.max()) + 1
        floats = [fields[name].dtype for name in ("edge_length", "y") if name in fields]
        self.dtypes = [dtype for dtype in floats if dtype.is_floating_point]
        self._check_shapes()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()  # a copied or stored graph makes its own index

    def array(self, name: str) -> np.ndarray:
        return self.host[name].numpy(force=True).copy()

    def optional(self, name: str) -> np.ndarray | None:
        return self.array(name) if name in self.fields else None

    def tensor(self, array: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
        """Put an array on the graph's device. The host does not wait for the copy to a GPU."""
        values = torch.as_tensor(array, dtype=dtype, device="cpu")
        if values.dtype == torch.float64 and not has_float64(self.device):
            values = values.float()
        return values if self.device.type == "cpu" else upload(values, self.device)

    def check_unchanged(self) -> None:
        """Raise an error if a graph on a device no longer holds what the host's copies say."""

        def complain() -> None:
            copies.clear()
            raise InputError("A field of the graph was changed on its device through .data. Call the model again.")

        if copies := self._copies or HostCopies():
            _decisions.unless("graph unchanged", copies.agree_with(self.fields), complain)

    def on_cpu(self) -> "GraphIndex":
        """The index of the same graph on the CPU. It is kept, unless a field wants a gradient."""

        def moved(fields: dict[str, Tensor]) -> GraphIndex:
            other = object.__new__(GraphIndex)
            vars(other).update(vars(self), fields=fields, device=torch.device("cpu"), _kept={}, _copies=None)
            return other

        self.check_unchanged()
        if any(x.requires_grad for x in self.fields.values()):
            return moved(dict(zip(self.fields, download(list(self.fields.values())))))
        return self.keep("on the CPU", lambda: moved(self.host))

    def as_data(self, **changed: Tensor) -> Data:
        """Return a graph with the same fields as the indexed one, except for those that are `changed`."""
        return Data(num_nodes=self.size, names=self.names, labels=self.labels, **self.fields | changed)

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
        """Return the time of each vertex as a tensor, differentiable in the edge lengths and the times of the roots."""
        if not any(self.fields[name].requires_grad for name in ("edge_length", "time") if name in self.fields):
            return self.tensor(self.times)
        lengths, inner = self.tensor(self.schedule.length_into), np.flatnonzero(self.schedule.in_degree)
        if "edge_length" in self.fields:
            lengths[inner] = widened(self.fields["edge_length"][self.schedule.incoming[self.schedule.first[inner]]])
        return cast(Tensor, self.schedule.times(self.fields.get("time"), lengths))

    @property
    def seen(self) -> np.ndarray:
        """Whether each vertex has a value in y."""
        y = self.host.get("y")
        return self.keep("seen", lambda: np.zeros(self.size, bool) if y is None else (y == y).any(1).numpy(force=True))

    @property
    def graph_ids(self) -> np.ndarray:
        return np.zeros(self.size, np.int64) if self.graph_of is None else self.graph_of

    @property
    def first_rows(self) -> np.ndarray:
        """The first vertex of each subject: the roots, and in a lineage the ends of the edges of an odd type."""
        roots, types = self.schedule.roots, self.optional("edge_type")
        if types is None or len(self.subjects) <= len(roots) or len(types) != len(self.schedule.children):
            return roots
        return np.union1d(roots, self.schedule.children[types % 2 == 1])

    @property
    def subject_of(self) -> list[str]:
        """The subject of each vertex, where there are `subjects`."""

        def find() -> list[str]:
            first = self.first_rows
            series = self.schedule.tree_numbers(first)
            return [self.subjects[number] for number in series]

        return self.keep("subjects", find)

    def vertices_of_type(self, kind: int | None) -> np.ndarray:
        """Return the vertices of this `vertex_type`, or all of them if `kind` is None."""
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
            "edge_inheritance": (len(self.schedule.parents),),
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
        if "y" in fields and self.host["y"].isinf().any():
            where = self.name(int(self.host["y"].isinf().any(1).nonzero()[0]))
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
    """Return the graph's index, which is made anew if a field has changed.

    The contents of the fields are compared, so an edit in place is never missed, even one through NumPy.
    """
    if not isinstance(graph, Data):
        raise InputError(f"Expected a Graph or a torch_geometric Data, not a {type(graph).__name__}.")
    stored = graph.to_dict()
    fields = {name: stored[name] for name in _FIELDS if stored.get(name) is not None}
    for name, tensor in fields.items():
        if not isinstance(tensor, Tensor):
            raise InputError(f"The graph's {name} must be a tensor, not a {type(tensor).__name__}.")
        if tensor.dtype in (torch.bfloat16, torch.float16):  # the filter needs float32, which holds these exactly
            fields[name] = tensor.float()
    # Under vmap alone, what is made from plain fields is plain too, and may be kept.
    wrapped = _private.inside_functorch() and (
        set(_private.transforms()) != {"Vmap"} or any(_private.untransformed(x) is not x for x in fields.values())
    )
    copies = None if wrapped or all(x.is_cpu for x in fields.values()) else HostCopies.of(graph)
    host = {name: x.cpu() for name, x in fields.items()} if copies is None else copies.read(fields)
    if wrapped or any(tensor.requires_grad for tensor in fields.values()):
        own = {name: x.clone() for name, x in fields.items()}
        host = {name: own[name] if x.is_cpu else host[name] for name, x in fields.items()}
        return GraphIndex(graph, own, host, None)  # a cached index would keep this call's autograd graph alive
    fingerprint = [*map(stored.get, _DESCRIPTIONS), torch.is_inference_mode_enabled()]
    fingerprint += [(name, x.shape, x.dtype, x.device) for name, x in fields.items()]
    index = graph.__dict__.get("_index")
    if index is None or index.fingerprint != fingerprint or not all(map(_same_bytes, index.snapshot, host.values())):
        own = {name: x.clone() for name, x in fields.items()}
        index = GraphIndex(graph, own, own if copies is None else host, list(map(copy.copy, fingerprint)))
        index.snapshot, graph.__dict__["_index"] = [bytearray(_bytes(x)) for x in host.values()], index
    index._copies = copies
    return cast(GraphIndex, index)


def note_move(graph: Data, before: dict[str, object]) -> None:
    """Keep the fields that a graph had `before` it left the CPU, as the host's copies."""
    copies = graph.__dict__["_host_copies"] = HostCopies(HostCopies.of(graph))
    for name in _FIELDS:
        old, new = before.get(name), graph.get(name)
        if isinstance(old, Tensor) and old.is_cpu and not new.is_cpu:
            copies.note(name, new, old)
