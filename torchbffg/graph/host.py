"""Copies on the host of the fields of a graph that lies on a device, so that indexing it never waits for the device."""

import weakref
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.support import _private


class _Copy(NamedTuple):
    source: "weakref.ref[Tensor]"
    version: int
    values: Tensor

    def stands_for(self, tensor: Tensor | None) -> bool:
        return tensor is not None and self.source() is tensor and _private.version(tensor) == self.version


class HostCopies(dict[str, _Copy]):
    """The host's copies of a graph's fields, by name.

    A copy is valid until the field is assigned, or torch counts a change of it in place.
    """

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return HostCopies, ()

    @staticmethod
    def of(graph: Data) -> "HostCopies":
        copies: HostCopies = graph.__dict__.setdefault("_host_copies", HostCopies())
        return copies

    def note(self, name: str, tensor: Tensor, values: Tensor) -> Tensor:
        """Remember that the tensor holds these values. Torch counts no changes to one made in inference mode."""
        values = values.detach().to("cpu", tensor.dtype, copy=True)
        if not tensor.is_inference():
            self[name] = _Copy(weakref.ref(tensor), _private.version(tensor), values)
        return values

    def read(self, fields: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {
            name: self[name].values if name in self and self[name].stands_for(x) else self.note(name, x, x)
            for name, x in fields.items()
        }

    def agree_with(self, fields: Mapping[str, Tensor]) -> Tensor:
        """Whether the graph's tensors still hold these `fields`. This also finds a change made through `.data`."""
        same = [next(iter(fields.values())).new_ones((), dtype=torch.bool)]
        for name, copy in self.items():
            source, sent = copy.source(), fields.get(name)
            if source is not None and sent is not None and copy.stands_for(source) and source.shape == sent.shape:
                same.append(((source == sent) | ((source != source) & (sent != sent))).all())
        return torch.stack(same).all()
