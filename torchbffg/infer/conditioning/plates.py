"""A batch of graphs inside a Pyro plate: which plate runs over the graphs, and how values are laid along it."""

import copy
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyro
import torch
from pyro.poutine.runtime import get_plates
from torch import Tensor
from torch_geometric.data import Batch, Data

from torchbffg.errors import DataWarning, listing, require
from torchbffg.graph.index import index_of
from torchbffg.graph.schedule import places
from torchbffg.kernels.pairing import Pairing
from torchbffg.support import _private

_PYROS_OWN = ("num_particles_vectorized", "_num_")  # the plates in which Pyro's tools take several draws at once


class Placement(NamedTuple):
    """The graph that a site sweeps, and how its parts are paired with parameters; `pairing` is None if they are not.

    A site in a plate needs one shape for every graph, so values on the vertices are padded to the `most_vertices`.
    """

    graph: Data
    pairing: Pairing | None = None
    most_vertices: int = 0
    unplated: bool = False  # a batch of graphs stands in no plate at all
    plate: str = ""  # the name of the one that runs over the graphs

    def check(self, batch_shape: Sequence[int]) -> None:
        graphs = index_of(self.graph).graphs if self.unplated and batch_shape else 0
        if graphs > 1 and graphs in batch_shape:
            warnings.warn(
                f"Each of {graphs} graphs is scored under all {graphs} sets of parameters. To give each its own, call "
                f"condition inside pyro.plate(name, {graphs}). If this is meant, pass plate=False.",
                DataWarning,
                stacklevel=2,
            )

    def at_site(self, values: Tensor, event: int = 0) -> Tensor:
        """Move the graphs of values [*batch, graphs, *event] to the plate's dimension."""
        assert self.pairing is not None
        return values[(None,) * (event - self.pairing.axis - values.dim())].movedim(
            -1 - event, self.pairing.axis - event
        )

    def by_graph(self, values: Tensor, event: int = 0) -> Tensor:
        """The inverse of `at_site`, but for axes of size 1 in front."""
        assert self.pairing is not None
        return values.movedim(self.pairing.axis - event, -1 - event)

    def total(self, terms: Tensor) -> Tensor:
        """Log-densities [*batch] or [*batch, graphs], as the site gives them."""
        if self.pairing:
            return self.at_site(terms)
        return terms if self.graph.get("batch") is None else terms.sum(-1)

    def padded(self, rows: Tensor, owners: np.ndarray, size: int) -> Tensor:
        """Split [*batch, rows, n] by graph along the plate's axis, and pad each graph to `size` rows."""
        assert self.pairing is not None
        padded = rows.new_zeros(*rows.shape[:-2], self.pairing.graphs, size, rows.shape[-1])
        padded[..., owners, places(owners), :] = rows
        return self.at_site(padded, 2)

    def unpadded(self, padded: Tensor, owners: np.ndarray) -> Tensor:
        return self.by_graph(padded, 2)[..., owners, places(owners), :]


def _as_batch(graph: Data) -> Data:
    """A forest, such as the series of several subjects, with each of its trees as a graph of a batch."""
    index = index_of(graph)
    trees = index.schedule.tree_numbers()
    require(
        bool((np.diff(trees) >= 0).all()),
        "A plate can run over the trees of a forest only if their vertices are numbered tree by tree. "
        "Join the trees with Batch.from_data_list, or pass plate=False to score them all under every parameter.",
    )
    batch = index.keep("as batch", lambda: copy.copy(graph))
    for name in set(batch.keys()) - set(graph.keys()):
        del batch[name]
    batch.update(graph.to_dict() | {"batch": index.tensor(trees)})
    return batch


def place(graph: Data, plate: str | bool) -> Placement:
    """Find the plate that has an entry for each graph, and take the graphs of its subsample."""
    vectorised = [frame for frame in get_plates() if frame.vectorized] if plate else []
    frames = [f for f in vectorised if f.name == plate or (plate is True and not f.name.startswith(_PYROS_OWN))]
    if not frames and not isinstance(plate, str):
        return Placement(graph, unplated=plate and not vectorised)
    with _private.untraced():
        index = index_of(graph)
        forest = index.graph_of is None and index.schedule.is_forest
        count = len(index.schedule.roots) if forest else index.graphs
        frames = [frame for frame in frames if count in (int(frame.size), int(frame.full_size or 0))]
        if not isinstance(plate, str) and (not frames or (count == 1 and index.graph_of is None)):
            return Placement(graph)
        require(bool(frames), f"There is no plate {plate!r} of {count} graphs around this site.")
        require(
            len(frames) == 1,
            f"The plates {listing(frame.name for frame in frames)} all have as many entries as there are graphs. "
            "Name the one that runs over the graphs: condition(..., plate=name).",
        )
        (frame,), graph = frames, _as_batch(graph) if forest else graph
        most = int(np.bincount(index_of(graph).graph_ids).max())
    pairing = Pairing(frame.dim or -1, int(frame.size))
    if pairing.graphs < count:
        require(isinstance(graph, Batch), "A plate can subsample only the graphs of a torch_geometric Batch.")
        require(not _private.is_tracing(), "A compiled trace would keep the first subsample of graphs. Turn jit off.")
        numbers = torch.arange(count, device="cpu").reshape(-1, *[1] * (-1 - pairing.axis))
        graph = Batch.from_data_list(graph.index_select(pyro.subsample(numbers, event_dim=0).flatten()))
    return Placement(graph, pairing, most, plate=frame.name)
