"""The minibatches of a set of graphs. Each is joined once and kept, because that costs a third of a training step."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Batch, Data

from torchbffg.errors import InputError, require
from torchbffg.training.ranks import Ranks

# By default a batch has about this many vertices and steps. With fewer, most of its time would be spent in Python.
_POINTS = {"cpu": 1500, "other": 50_000}
_FEWEST_GRAPHS = 4  # in a default batch, however large they are: the points of one graph are much alike


def as_graphs(given: Any, name: str) -> Sequence[Data]:
    """A graph, a `Batch`, a list or a data set, as a sequence of graphs."""
    graphs = given.to_data_list() if isinstance(given, Batch) else [given] if isinstance(given, Data) else given
    if not (hasattr(graphs, "__len__") and hasattr(graphs, "__getitem__")):
        raise InputError(
            f"The {name} must be a graph, a Batch, a list of graphs or a data set, not a {type(given).__name__}. "
            "In place of a DataLoader, pass its dataset."
        )
    require(len(graphs) and isinstance(graphs[0], Data), f"The {name} must hold at least one graph, and only graphs.")
    return graphs


def _joined(graphs: Sequence[Data], numbers: np.ndarray, device: torch.device) -> Batch:
    batch = Batch.from_data_list([graphs[int(i)] for i in numbers])
    return batch if batch.edge_index.device == device else batch.to(device)


def _shuffled(graphs: Sequence[Data]) -> np.ndarray:
    return np.random.default_rng(0).permutation(len(graphs))


def sample_of(graphs: Sequence[Data], device: torch.device) -> Batch:
    """A few graphs that stand for all."""
    return _joined(graphs, _shuffled(graphs)[: 2 * _FEWEST_GRAPHS], device)


def default_size(points_of_a_graph: float, device: torch.device) -> int:
    return max(_FEWEST_GRAPHS, round(_POINTS.get(device.type, _POINTS["other"]) / points_of_a_graph))


class Batches:
    """This rank's share of the graphs, in batches of nearly equal size. All ranks have equally many, if they can."""

    def __init__(self, graphs: Sequence[Data], size: int, ranks: Ranks) -> None:
        self._graphs, self._device, self._kept = graphs, ranks.device, dict[int, Batch]()
        count = max(1, min(len(graphs) // ranks.size, -(-len(graphs) // (size * ranks.size))))
        self._members = [own for own in np.array_split(_shuffled(graphs)[ranks.own :: ranks.size], count) if len(own)]

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, number: int) -> Batch:
        if number not in self._kept:
            self._kept[number] = _joined(self._graphs, self._members[number], self._device)
        return self._kept[number]

    @cached_property
    def identity(self) -> list[object]:
        """What a checkpoint knows these batches by: their number, and the data of the first."""
        y = self[0].get("y", torch.zeros(0))
        return [len(self._graphs), len(self), hashlib.sha256(y.double().numpy(force=True).tobytes()).hexdigest()]
