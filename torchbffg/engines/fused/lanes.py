"""A function whose parameters have batch dimensions, as a function of one lane and of that lane's parameters.

Nothing says which axes of a closed-over tensor are batch axes. So each likely reading is tried on arbitrary numbers,
and the one under which the record of a lane agrees with the record of the whole batch is kept.
"""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbffg.engines.fused.replay import Replay
from torchbffg.kernels.functions.callables import FAILURES
from torchbffg.kernels.functions.recording import Slot
from torchbffg.kernels.functions.tabulation import Tabulation
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.support._conventions import MOST_TRIES


class LaneRecord(NamedTuple):
    key: Any  # the same as the key of a `Recording`
    leads: tuple[int, ...]  # for each input, how many of its first axes are the last ones of the batch
    tabulation: Tabulation | None = None  # if some of the inputs are tables over the steps

    def inputs_at(self, inputs: Sequence[Tensor], lane: Sequence[int]) -> list[Tensor]:
        return [
            x[tuple(slice(i, i + 1) if n > 1 else slice(1) for i, n in zip(lane[len(lane) - lead :], x.shape))]
            for x, lead in zip(inputs, self.leads)
        ]


def _leads(shape: Sequence[int], batch_shape: Sequence[int]) -> list[int]:
    """How many leading axes of this shape could be batch axes, with the likeliest number first."""
    counts = range(min(len(shape), len(batch_shape)), 0, -1)
    fitting = [k for k in counts if all(n in (1, size) for n, size in zip(shape, batch_shape[-k:]))]
    return [k for k in fitting if max(shape[:k]) > 1] + [0]


def _key(function: UserFunction, recorded: Any, batch_shape: Sequence[int], inputs: Sequence[Sequence[int]]) -> Any:
    """The record on states [1, *batch, d], with its result broadcast to them."""
    calls, returned, (time, *rows), _ = recorded
    shape = ("tuple", *(("plain", int, size) for size in (1, *batch_shape, *function.shape)))
    arguments = (time, *(torch.Size((1, *batch_shape, row[-1])) for row in rows))
    last = (Tensor.expand, ("tuple", returned, shape), ())
    return (*calls, last), Slot("value", len(function.recording.values)), arguments, tuple(map(torch.Size, inputs))


def _for_one_lane(function: UserFunction, recorded: Any, leads: tuple[int, ...]) -> LaneRecord:
    shapes = [(*[1] * lead, *shape[lead:]) for shape, lead in zip(recorded[-1], leads)]
    calls, returned, *rest = _key(function, recorded, [1] * len(function.batch_shape), shapes)
    shape = ("tuple", *(("plain", int, size) for size in (1, *function.shape)))
    last = (Tensor.reshape, ("tuple", returned, shape), ())
    return LaneRecord(((*calls, last), returned._replace(position=returned.position + 1), *rest), leads)


@torch.no_grad()
def lane_record(function: UserFunction, recorded: Any) -> LaneRecord | None:
    """Find the record of one lane from that of the whole batch. None means that no choice of batch axes fits."""
    if not function.batch_shape:
        return LaneRecord(recorded, (0,) * len(recorded[-1]))
    batch_shape, generator = function.batch_shape, torch.Generator().manual_seed(0)
    key = _key(function, recorded, batch_shape, recorded[-1])
    (t, x, *rest), inputs = (
        [0.3 + 0.6 * torch.rand(shape, dtype=torch.float64, device="cpu", generator=generator) for shape in shapes]
        for shapes in key[-2:]
    )
    lanes = [[size - 1 for size in batch_shape], [0] * len(batch_shape)]
    lanes += [[(size - 1) * (axis == i) for i, size in enumerate(batch_shape)] for axis in range(len(batch_shape))]

    def agrees(record: LaneRecord, lane: list[int]) -> bool:
        own = Replay(record.key, record.inputs_at(inputs, lane))(t, *(row[(0, *lane)] for row in (x, *rest)))
        return torch.allclose(own, Replay(key, inputs)(t, x, *rest)[tuple(lane)], rtol=1e-9, atol=1e-12)

    for leads in itertools.islice(itertools.product(*(_leads(y.shape, batch_shape) for y in inputs)), MOST_TRIES):
        with contextlib.suppress(*FAILURES):
            record = _for_one_lane(function, recorded, leads)
            if all(agrees(record, lane) for lane in lanes):
                return record
    return None


def as_table(x: Tensor, lead: int, rank: int, function: UserFunction, covariates: Tensor | None) -> Tensor:
    """An input [edges or 1, steps or 1, ...] as a table with `rank` batch axes, and then the shape that a lane sees."""
    pairing, event = function.pairing if lead else None, (*[1] * lead, *x.shape[2 + lead :])
    table = x.reshape(*x.shape[:2], *[1] * (1 + rank + bool(pairing) - lead), *x.shape[2 : 2 + lead], *event)
    return pairing.select(table, len(event), covariates) if pairing and covariates is not None else table
