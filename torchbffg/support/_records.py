"""Row-wise operations on records of tensors.

A record is a tuple, a named tuple, a list, a dict or a `Record`, nested freely. Whatever else it holds is passed
through. Rows are the first axis of each tensor. A tensor with a single row is shared by all rows, and is never copied.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar, cast, dataclass_transform

import torch
from torch import Tensor

Nested = TypeVar("Nested")


@dataclass_transform(frozen_default=True)
class Record:
    """A frozen dataclass whose tensors have a row for each edge, so that the functions here can cut and join it."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)


def apply(function: Callable[..., object], record: Nested, *others: Nested) -> Nested:
    """Call `function` on each tensor of `record`, with the matching tensors of `others`."""
    result: object = record
    if record is None:
        return record
    if isinstance(record, tuple | list) and not isinstance(record, torch.Size):
        if others:
            fields = [apply(function, *group) for group in zip(record, *cast(Sequence[Sequence[object]], others))]
        else:
            fields = [apply(function, field) for field in record]
        result = type(record)(*fields) if hasattr(record, "_fields") else type(record)(fields)
    elif isinstance(record, Tensor):
        result = function(record, *others)
    elif isinstance(record, dict):
        mappings = cast(Sequence[dict[object, object]], others)
        result = {key: apply(function, value, *(other[key] for other in mappings)) for key, value in record.items()}
    elif isinstance(record, Record):
        result = type(record)(**apply(function, vars(record), *map(vars, others)))
    return cast(Nested, result)


def tensors_in(record: object) -> list[Tensor]:
    found, waiting = list[Tensor](), [record]
    while waiting:
        item = waiting.pop()
        if isinstance(item, tuple | list):
            waiting += item[::-1]
        elif isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, dict | Record):
            waiting += reversed((item if isinstance(item, dict) else vars(item)).values())
    return found


def all_are(kind: type[Nested], items: Sequence[object]) -> list[Nested]:
    """The items, if every one is of this kind; or else none of them."""
    return cast(list[Nested], list(items)) if all(isinstance(item, kind) for item in items) else []


def take(record: Nested, rows: Tensor | slice) -> Nested:
    return apply(lambda tensor: tensor if tensor.shape[0] == 1 else tensor[rows], record)


def _pieces(record: Nested, cut: Callable[[Tensor], Sequence[Tensor]], count: int) -> list[Nested]:
    cuts = list(map(cut, tensors_in(record)))

    def piece(index: int) -> Nested:
        remaining = iter(cuts)
        return apply(lambda _: next(remaining)[index], record)

    return [piece(index) for index in range(count)]


def split(record: Nested, sizes: list[int]) -> list[Nested]:
    """Cut a record into consecutive runs of rows. Unlike repeated slicing, this has a gradient that costs one pass."""
    return _pieces(record, lambda t: [t] * len(sizes) if t.shape[0] == 1 else torch.split(t, sizes), len(sizes))


def by_step(record: Nested, steps: int) -> list[Nested]:
    """Cut a record into one for each index of its second axis."""
    return _pieces(record, lambda t: [t[:, 0]] * steps if t.shape[1] == 1 else t.unbind(1), steps)


def join(records: Sequence[Nested], sizes: Sequence[int]) -> Nested:
    """Concatenate the rows of records, which undoes `split`."""

    def concatenate(*tensors: Tensor) -> Tensor:
        if len(tensors[0]) == 1 and all(tensor is tensors[0] for tensor in tensors):
            return tensors[0]
        shape = common_shape(*{tensor.shape[1:] for tensor in tensors})
        return torch.cat([tensor.expand(size, *shape) for tensor, size in zip(tensors, sizes)])

    return records[0] if len(records) == 1 else apply(concatenate, *records)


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
    leads = {part.shape[:-1] for part in parts}
    lead = common_shape(*leads) if len(leads) > 1 else None
    return torch.cat([part if lead is None else part.expand(*lead, -1) for part in parts], -1)


def total(*terms: Tensor | None) -> Tensor | None:
    """Add the terms, where None stands for zero."""
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None
