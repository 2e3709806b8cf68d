"""The memory that native loops read and write."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchbffg.compiler.scalar import Unsupported

_FLOAT64 = torch.empty(0, dtype=torch.float64, device="cpu")


def require_cpu(tensors: Iterable[Tensor]) -> None:
    if not all(tensor.is_cpu for tensor in tensors):
        raise Unsupported("not all tensors are on the CPU")


def allocate(
    rows: int, steps: Sequence[int], lanes: Sequence[int], event: Sequence[int], zero: bool, like: Tensor = _FLOAT64
) -> Tensor:
    """Allocate a tensor [rows, *steps, *lanes, *event] whose lanes are adjacent in memory.

    On a GPU the particles of each member of the batch are adjacent, because adjacent threads take them.
    """
    make, count = like.new_zeros if zero else like.new_empty, math.prod(lanes)
    if count == 1:
        return make((rows, *steps, *lanes, *event))
    if like.is_cpu:
        buffer = make((rows, *steps, math.prod(event), count)).mT
    else:
        buffer = make((rows, *steps, math.prod(event), count // lanes[0], lanes[0])).transpose(-1, -3)
    return buffer.view(rows, *steps, *lanes, *event)
