"""Normal numbers that are a function of a seed and a counter, so that they need not be stored.

Any particle's noise can then be made again, in any order and on any thread. The counter is hashed by the finaliser of
SplitMix64 (Steele, Lea and Flood, 2014), and the method of Box and Muller turns the bits into two numbers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbffg.compiler import mathlib, native
from torchbffg.compiler.loops import VECTOR, Routine, Value

_GOLDEN, _MULTIPLIERS = 0x9E3779B97F4A7C15 - 2**64, (0xBF58476D1CE4E5B9 - 2**64, 0x94D049BB133111EB - 2**64)
_PAIRS_IN_A_ROW = 2**20  # a row draws at most this many, so that the counters of different rows never meet


def _normal_pair(seed: Any, counter: Any, real: Callable[[Any], Any], log: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Two standard normal numbers, from integer tensors or a routine's values. `real` converts an integer below 2³¹."""

    def folded(bits: Any, shift: int) -> Any:
        return bits ^ ((bits >> shift) & (2 ** (64 - shift) - 1))

    bits = folded(folded(folded(counter * _GOLDEN + seed, 30) * _MULTIPLIERS[0], 27) * _MULTIPLIERS[1], 31)
    first, second = ((real(half & (2**31 - 1)) + 0.5) * 2.0**-31 for half in (bits >> 33, bits))
    radius, half_angle = (log(first) * -2.0).sqrt(), (second - 0.5) * math.pi
    sine, cosine = (
        mathlib.polynomial(half_angle * half_angle, [(-1) ** n / math.factorial(2 * n + odd) for n in range(8)])
        for odd in (1, 0)
    )
    sine = sine * half_angle
    return radius * (cosine * cosine - sine * sine), radius * 2.0 * sine * cosine


def _recorded_pair(seed: Value, counter: Value) -> tuple[Value, Value]:
    return _normal_pair(seed, counter, lambda bits: bits.to("i32").to("f64"), mathlib.log)


def _counter(row: Any, pair: Any, lane: Any, lanes: Any) -> Any:
    return (row * _PAIRS_IN_A_ROW + pair) * lanes + lane


def record_row(
    out: Value, seed: Value, row: Value, pairs: Value, chosen: Value, bounds: Sequence[Value], lanes: Value, width: int
) -> None:
    """Fill the columns [low, high) of `out` [2·pairs, stride] with the noise of the `chosen` lanes of one row."""
    routine, (low, high, stride) = out.routine, bounds
    whole = low + ((high - low) & -width)
    for pair in routine.range(0, pairs):
        for start, stop, size in ((low, whole, width), (whole, high, 1))[: 1 + (width > 1)]:
            for i in routine.range(start, stop, size):
                counter = _counter(row, pair, chosen.load(i, size), lanes)
                out[pair * 2 * stride + i], out[(pair * 2 + 1) * stride + i] = _recorded_pair(seed, counter)


@functools.cache
def _compiled() -> native.Compiled:
    routine = Routine()
    kinds = {"out": "*f64", "chosen": "*i64", "rows": "*i64"} | dict.fromkeys(
        ("seed", "pairs", "count", "lanes"), "i64"
    )
    out, chosen, rows, seed, pairs, count, lanes = routine.named_arguments(**kinds).values()
    for i in routine.range(routine.first, routine.stop):
        bounds = routine.integer(0), count, count
        record_row(out + i * pairs * 2 * count, seed, rows[i], pairs, chosen + i * count, bounds, lanes, VECTOR)
    return native.Compiled(routine)


def normals(seed: int, rows: Tensor, columns: int, chosen: Tensor, lanes: int, like: Tensor, compiled: bool) -> Tensor:
    """Standard normal noise [rows, columns, count], for the lanes `chosen` [rows or 1, count] out of `lanes`."""
    pairs, count = -(-columns // 2), chosen.shape[1]
    if compiled:
        out = like.new_empty(len(rows), 2 * pairs, count, dtype=torch.float64)
        tables = out, chosen.expand(len(rows), -1).contiguous(), rows.contiguous()
        _compiled()([*(table.data_ptr() for table in tables), seed, pairs, count, lanes], 0, len(rows))
    else:
        counter = _counter(
            rows[:, None, None], torch.arange(pairs, device=like.device)[:, None], chosen[:, None], lanes
        )
        out = torch.stack(_normal_pair(seed, counter, lambda bits: bits.to(like.dtype), torch.log), 2).flatten(1, 2)
    return out[:, :columns].to(like.dtype)


def derived_normals(z: Tensor, first: int, count: int) -> Tensor:
    """Continue the noise z [rows, ..., 2] with more pairs [rows, count, ..., 2], using z as their seed."""
    halves = z.detach().float().contiguous().view(torch.int32).long()
    counter = torch.arange(first, first + count, device=z.device).reshape(-1, *[1] * (z.dim() - 2))
    seed = (halves[..., 0] * 2**32 + halves[..., 1]).unsqueeze(1)
    return torch.stack(_normal_pair(seed, counter, lambda bits: bits.to(z.dtype), torch.log), -1)


def record_derived_pair(z: Sequence[Value], number: Value) -> tuple[Value, Value]:
    """Record in a routine what `derived_normals` computes in torch."""
    high, low = (x.to("f32").reinterpret("i32").to("i64") for x in z)
    return _recorded_pair(high * 2**32 + low, number)
