"""Hold a record against the function that it was made from.

A record is made from one call, and the scalar rules imitate torch. Either can miss something, and no list of such
cases would be complete. So the expressions that would be compiled are evaluated at other arguments, and their values
and gradients are compared with those of the function itself.
"""

import functools
import math
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbffg import _modes
from torchbffg.engines.fused.lanes import LaneRecord, lane_record
from torchbffg.engines.fused.program import CACHE_SIZE, placeholder
from torchbffg.engines.fused.replay import Replay
from torchbffg.engines.fused.scalar import Expressions, Unsupported
from torchbffg.engines.fused.trace import Tracer
from torchbffg.rules.callables import Identity
from torchbffg.rules.functions import UserFunction

FUNCTION_LIMIT = 2_000  # scalar operations; past these, BLAS beats unrolled code
_BY_OTHER_NAMES: dict[str, Callable[..., Tensor]] = {
    "max": torch.maximum,
    "where": lambda test, a, b: torch.where(test != 0, a, b),
}


class _Traced(NamedTuple):
    expressions: Expressions
    leaves: list[int]  # every element of the arguments, then of the inputs
    results: list[int]


@functools.lru_cache(maxsize=CACHE_SIZE)
def _traced(key: Any) -> _Traced | str:
    tracer = Tracer(Expressions(FUNCTION_LIMIT))
    arguments, inputs = key[-2:]
    try:
        with torch.no_grad():
            tensors = [placeholder(tracer, buffer, shape) for buffer, shape in enumerate(arguments + inputs)]
            leaves = [leaf for tensor in tensors for leaf in tracer.read(tensor).ravel().tolist()]
            with tracer:
                result = Replay(key, tensors[len(arguments) :])(*tensors[: len(arguments)])
            results = tracer.read(result).ravel().tolist()
    except Unsupported as reason:
        return str(reason)
    except (RuntimeError, TypeError) as error:
        return f"it cannot be replayed in float64 ({error})"
    tracer.expressions.limit = math.inf
    return _Traced(tracer.expressions, leaves, results)


_verdicts: weakref.WeakKeyDictionary[Identity, LaneRecord | str] = weakref.WeakKeyDictionary()


def _judge(function: UserFunction) -> LaneRecord | str:
    recording, batch_shape = function.recording, function.batch_shape
    if recording.obstacle:
        return recording.obstacle
    record = lane_record(function) if batch_shape else LaneRecord(recording.key, (0,) * len(recording.inputs))
    if record is None:
        return "it has parameters with batch dimensions, and does not treat each entry alike and apart"
    lane = [size - 1 for size in batch_shape]

    def in_lane(t: Tensor, *rows: Tensor) -> Tensor:
        result = function.plain(t, *(x.expand(1, *batch_shape, -1) for x in rows))
        return result.expand(1, *batch_shape, *function.shape)[(0, *lane)]

    points = [[t, *(x.reshape(-1, x.shape[-1])[:1] for x in rows)] for t, *rows in function.trial_points()]
    inputs, own = record.inputs_at(recording.inputs, lane), in_lane if batch_shape else function.plain
    return (
        _modes.with_autograd(lambda: _disagreement(record.key, inputs, recording.coarsest_dtype, own, points)) or record
    )


def verified(function: UserFunction) -> LaneRecord | str:
    """Its record, or why it cannot be compiled. Functions that are recorded alike are judged once."""
    if function.identity not in _verdicts:
        _verdicts[function.identity] = _judge(function)
    verdict = _verdicts[function.identity]
    return f"the {function.name} cannot be compiled: {verdict}" if isinstance(verdict, str) else verdict


_array_verdicts: weakref.WeakKeyDictionary[Identity, bool] = weakref.WeakKeyDictionary()


def replayable(function: UserFunction) -> LaneRecord | str:
    """As `verified`, for a record that is to run as array operations. Those are then held against its own replay."""
    recording = function.recording
    if recording.obstacle or function.batch_shape:
        return recording.obstacle or "it has parameters with batch dimensions"

    def agrees() -> bool:
        replay = Replay(recording.key, [x.detach().double() for x in recording.inputs])
        tolerance = torch.finfo(recording.coarsest_dtype).eps ** 0.45
        try:
            return not any(
                _differ(ours, theirs, tolerance)
                for point in function.trial_points()
                for ours, theirs in zip(
                    _by_torch(replay, [x.double() for x in point]), _by_torch(function.plain, point)
                )
            )
        except (RuntimeError, ValueError, IndexError, TypeError):
            return False

    if function.identity not in _array_verdicts:
        _array_verdicts[function.identity] = _modes.with_autograd(agrees)
    if not _array_verdicts[function.identity]:
        return "its record disagrees with it"
    return LaneRecord(recording.key, (0,) * len(recording.inputs))


def function_obstacle(function: UserFunction) -> str | None:
    return verdict if isinstance(verdict := verified(function), str) else None


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().flatten().double() for tensor in tensors])


def _mixture(count: int) -> Tensor:
    """Weights for the results. The gradient of their weighted sum stands for the whole Jacobian."""
    return torch.arange(1, count + 1, dtype=torch.float64, device="cpu").sin() + 2


def _by_expressions(traced: _Traced, leaves: Tensor) -> tuple[Tensor, Tensor]:
    """The values [results, points] and gradients [leaves, points] at the leaves' values [leaves, points]."""
    e = traced.expressions.copy()
    seeds = [(y, e.constant(weight)) for y, weight in zip(traced.results, _mixture(len(traced.results)).tolist())]
    gradients = e.gradient(seeds, traced.leaves)
    known = dict(zip(traced.leaves, leaves))
    for index in e.needed(traced.results + gradients):
        op, *arguments = e.nodes[index]
        if op == "const":
            known[index] = torch.full_like(leaves[0], float.fromhex(arguments[0]))
        elif op != "load":
            known[index] = (_BY_OTHER_NAMES.get(op) or getattr(torch, op))(*(known[a] for a in arguments)).double()
    return torch.stack([known[y] for y in traced.results]), torch.stack([known[g] for g in gradients])


def _by_torch(function: Callable[..., Tensor], arguments: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    leaves = [argument.detach().clone().requires_grad_() for argument in arguments]
    with warnings.catch_warnings(action="ignore"):  # they would be about this trial, not about the user's own call
        result = function(*(leaf.clone() for leaf in leaves)).flatten().double()
    if not result.requires_grad:
        return result, _flat([torch.zeros_like(leaf) for leaf in leaves])
    total = result @ _mixture(len(result))
    return result.detach(), _flat(torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True))


def _differ(ours: Tensor, theirs: Tensor, tolerance: float) -> bool:
    """Where torch's number is not finite, ours may be anything."""
    finite = theirs.isfinite()
    size = theirs.masked_fill(~finite, 0).abs().amax()
    return bool((finite & ~((ours - theirs).abs() <= tolerance * (size + 1e-3))).any())


def _disagreement(
    key: Any,
    inputs: Sequence[Tensor],
    dtype: torch.dtype,
    function: Callable[..., Tensor],
    points: Sequence[Sequence[Tensor]],
) -> str | None:
    """Why the record cannot stand for the function, judged at these lists of arguments; or None.

    Gradients must be enabled. A point at which the function raises is outside its domain, and is passed over.
    """
    traced = _traced(key)
    if isinstance(traced, str):
        return traced
    inputs = [x.detach().double() for x in inputs]
    values, gradients = _by_expressions(traced, torch.stack([_flat([*point, *inputs]) for point in points], 1))
    tolerance = torch.finfo(dtype).eps ** 0.45
    count = len(key[-2])

    def replayed(*tensors: Tensor) -> Tensor:
        return Replay(key, tensors[count:])(*tensors[:count])

    for point, value, gradient in zip(points, values.T, gradients.T):
        try:
            true_value, true_gradient = _by_torch(function, point)
        except (RuntimeError, ValueError, IndexError) as error:
            if "Inference tensors" in str(error):
                raise
            continue
        where = f"at t = {float(point[0]):.3g} and x = {[round(x, 3) for x in point[1].flatten().tolist()]}"
        if true_value.shape != value.shape or _differ(value, true_value, tolerance):
            return f"its record gives another value {where}"
        in_inputs = _by_torch(replayed, [*(x.double() for x in point), *inputs])[1]
        if _differ(gradient[: len(true_gradient)], true_gradient, tolerance) or _differ(gradient, in_inputs, tolerance):
            return f"its record gives another gradient {where}"
    return None
