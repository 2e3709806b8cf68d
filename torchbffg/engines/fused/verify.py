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

from torchbffg.compiler.scalar import Expressions, Unsupported
from torchbffg.compiler.trace import Tracer
from torchbffg.engines.fused.lanes import LaneRecord, lane_record
from torchbffg.engines.fused.program import CACHE_SIZE, placeholder
from torchbffg.engines.fused.replay import Replay
from torchbffg.kernels.functions.callables import FAILURES, Identity
from torchbffg.kernels.functions.recording import replay
from torchbffg.kernels.functions.tabulation import Tabulation
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.support import _modes

FUNCTION_LIMIT = 2_000  # above this many scalar operations, BLAS is faster than unrolled code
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
    except (RuntimeError, TypeError, IndexError) as error:
        return f"it cannot be replayed in float64 ({error})"
    tracer.expressions.limit = math.inf
    return _Traced(tracer.expressions, leaves, results)


_verdicts: weakref.WeakKeyDictionary[Identity, LaneRecord | str] = weakref.WeakKeyDictionary()


def _judge(function: UserFunction) -> LaneRecord | str:
    """The whole record if that can be compiled, or else the part that reads the state."""
    recording = function.recording
    if recording.obstacle:
        return recording.obstacle
    verdict = _judge_record(function, recording.key, recording.inputs, function.plain)
    if not isinstance(verdict, str):
        return verdict
    split = Tabulation(recording, {1, 2} if function.reads_guide else {1})

    def inputs_at(t: Tensor, x: Tensor, *covariates: Tensor) -> list[Tensor]:
        row = [own.flatten(0, -2)[0] for own in covariates]
        return [own.double() for own in split.inputs(recording, split.at(recording, t, *row))]

    def in_two_parts(*arguments: Tensor) -> Tensor:
        return replay(split.key, inputs_at(*arguments), [x.double() for x in arguments])

    if not split.places or not _agrees(function, in_two_parts, _recorded_points(function)):
        return verdict
    example = recording.values[: len(recording.shapes)]
    with torch.no_grad():
        inputs, covariates = inputs_at(*example), example[2].flatten(0, -2)[None, :1] if example[2:] else None
        try:
            split.tables(recording, example[0].expand(2, 1, *example[0].shape), covariates)
        except RuntimeError as error:
            return f"what it computes from the time and the covariates cannot be vectorised ({error})"
    verdict = _judge_record(
        function, split.key, inputs, lambda *at: replay(split.key, inputs, [x.double() for x in at])
    )
    return verdict if isinstance(verdict, str) else verdict._replace(tabulation=split)


def _recorded_points(function: UserFunction) -> list[list[Tensor]]:
    """The trial points, in the shapes that were recorded."""
    shapes = function.recording.shapes[1:]
    return [
        [t, *(x.flatten(0, -2)[0].expand(shape) for x, shape in zip(rows, shapes))]
        for t, *rows in function.trial_points()
    ]


def _judge_record(
    function: UserFunction, key: Any, inputs: Sequence[Tensor], true: Callable[..., Tensor]
) -> LaneRecord | str:
    batch_shape, record = function.batch_shape, lane_record(function, key)
    if record is None:
        return "it has parameters with batch dimensions, and does not treat each entry alike and apart"
    lane = [size - 1 for size in batch_shape]

    def in_lane(t: Tensor, *rows: Tensor) -> Tensor:
        result = true(t, *(x.expand(1, *batch_shape, -1) for x in rows))
        return result.expand(1, *batch_shape, *function.shape)[(0, *lane)]

    points = [[t, *(x.reshape(-1, x.shape[-1])[:1] for x in rows)] for t, *rows in function.trial_points()]
    own, dtype = record.inputs_at(inputs, lane), function.recording.coarsest_dtype
    return (
        _modes.with_autograd(lambda: _disagreement(record.key, own, dtype, in_lane if batch_shape else true, points))
        or record
    )


def _agrees(function: UserFunction, other: Callable[..., Tensor], points: Sequence[Sequence[Tensor]]) -> bool:
    """Whether the other gives the function's values and gradients, at those of the points that are in its domain."""
    tolerance = torch.finfo(function.recording.coarsest_dtype).eps ** 0.45

    def agrees_at(point: Sequence[Tensor]) -> bool:
        try:
            true = _by_torch(function.plain, point)
        except FAILURES:
            return True
        try:
            return not any(_differ(ours, theirs, tolerance) for ours, theirs in zip(_by_torch(other, point), true))
        except FAILURES:
            return False

    return _modes.with_autograd(lambda: all(map(agrees_at, points)))


def verified(function: UserFunction) -> LaneRecord | str:
    """The function's record, or why it cannot be compiled. Functions with equal records are checked once."""
    if function.identity not in _verdicts:
        _verdicts[function.identity] = _judge(function)
    verdict = _verdicts[function.identity]
    return f"the {function.name} cannot be compiled: {verdict}" if isinstance(verdict, str) else verdict


_array_verdicts: weakref.WeakKeyDictionary[Identity, bool] = weakref.WeakKeyDictionary()


def replayable(function: UserFunction) -> LaneRecord | str:
    """The function's record if replaying it as array operations agrees with the function, or else why not."""
    recording = function.recording
    if recording.obstacle or function.batch_shape:
        return recording.obstacle or "it has parameters with batch dimensions"

    if function.identity not in _array_verdicts:
        record = Replay(recording.key, [x.detach().double() for x in recording.inputs])
        _array_verdicts[function.identity] = _agrees(
            function, lambda *point: record(*(x.double() for x in point)), function.trial_points()
        )
    if not _array_verdicts[function.identity]:
        return "its record disagrees with it"
    return LaneRecord(recording.key, (0,) * len(recording.inputs))


def function_obstacle(function: UserFunction) -> str | None:
    return verdict if isinstance(verdict := verified(function), str) else None


def _flat(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().flatten().cpu().double() for tensor in tensors])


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
        result = function(*(leaf.clone() for leaf in leaves)).flatten().cpu().double()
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
    inputs = [x.detach().cpu().double() for x in inputs]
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
        where = (
            f"at t = {float(point[0].flatten()[0]):.3g} and x = {[round(x, 3) for x in point[1].flatten().tolist()]}"
        )
        if true_value.shape != value.shape or _differ(value, true_value, tolerance):
            return f"its record gives another value {where}"
        if not true_value.isfinite().all():  # outside the function's domain, where no gradient is used
            continue
        in_inputs = _by_torch(replayed, [*(x.cpu().double() for x in point), *inputs])[1]
        if _differ(gradient[: len(true_gradient)], true_gradient, tolerance) or _differ(gradient, in_inputs, tolerance):
            return f"its record gives another gradient {where}"
    return None
