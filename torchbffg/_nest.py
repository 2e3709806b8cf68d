"""Row-wise operations on records of tensors: tuples, named tuples, lists and dicts, nested freely.

Rows are the first axis. A tensor with a single row is shared by all rows, and is never copied.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def apply(function: Callable[..., Any], record: Record, *others: Any) -> Record:
    """Call `function` on each tensor of `record`, with the matching tensors of `others`."""
    if isinstance(record, Tensor):
        return function(record, *others)
    if isinstance(record, dict):
        return {key: apply(function, value, *(o[key] for o in others)) for key, value in record.items()}  # type: ignore[return-value]
    if isinstance(record, tuple | list) and not isinstance(record, torch.Size):
        fields = [apply(function, *group) for group in zip(record, *others)]
        return type(record)(*fields) if hasattr(record, "_fields") else type(record)(fields)
    return record


def take(record: Record, rows: Tensor | slice) -> Record:
    return apply(lambda tensor: tensor if tensor.shape[0] == 1 else tensor[rows], record)


def _pieces(record: Record, cut: Callable[[Tensor], Sequence[Tensor]], count: int) -> list[Record]:
    cuts: list[Sequence[Tensor]] = []
    apply(lambda tensor: cuts.append(cut(tensor)), record)

    def piece(index: int) -> Record:
        remaining = iter(cuts)
        return apply(lambda _: next(remaining)[index], record)

    return [piece(index) for index in range(count)]


def split(record: Record, sizes: list[int]) -> list[Record]:
    """Consecutive runs of rows. Unlike repeated slicing, the gradient of this costs one pass."""
    return _pieces(record, lambda t: [t] * len(sizes) if t.shape[0] == 1 else t.split(sizes), len(sizes))


def by_step(record: Record, steps: int) -> list[Record]:
    """One record for each index of the second axis."""
    return _pieces(record, lambda t: [t[:, 0]] * steps if t.shape[1] == 1 else t.unbind(1), steps)


def join(records: Sequence[Record], sizes: Sequence[int]) -> Record:
    """The inverse of `split`."""
    if len(records) == 1:
        return records[0]

    def concatenate(*tensors: Tensor) -> Tensor:
        shape = common_shape(*{tensor.shape[1:] for tensor in tensors})
        return torch.cat([tensor.expand(size, *shape) for tensor, size in zip(tensors, sizes)])

    return apply(concatenate, *records)


def common_shape(*shapes: Sequence[int]) -> tuple[int, ...]:
    """`torch.broadcast_shapes`, without the tens of microseconds that it spends on symbolic sizes."""
    result = [1] * max(map(len, shapes), default=0)
    for shape in shapes:
        for axis, size in enumerate(shape, len(result) - len(shape)):
            if size != 1:
                if result[axis] not in (1, size):
                    raise ValueError(f"the shapes {[tuple(s) for s in shapes]} do not broadcast")
                result[axis] = size
    return tuple(result)


def concatenate_last(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate along the last axis, and broadcast the others."""
    lead = common_shape(*(part.shape[:-1] for part in parts))
    return torch.cat([part if part.shape[:-1] == lead else part.expand(*lead, -1) for part in parts], -1)
