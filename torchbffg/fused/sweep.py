"""A whole sweep as one differentiable torch operation. Everything is checked here, before native code runs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbffg import _private
from torchbffg._nest import common_shape
from torchbffg.fused import eager, native
from torchbffg.fused.codegen import Access
from torchbffg.fused.program import Program, Signature, Step, Width, traced
from torchbffg.fused.record import Recording
from torchbffg.fused.route import Operand, Route
from torchbffg.fused.scalar import Unsupported
from torchbffg.fused.verify import function_obstacle

_THREAD_WORK = 4_000_000  # scalar operations that repay waking a thread


def obstacle(like: Tensor, functions: Mapping[str, Recording]) -> str | None:
    """Why a sweep on tensors such as `like`, with these functions in its step, cannot be fused; or None."""
    if not like.is_cpu:
        return f"the tensors are on {like.device}"
    if not _private.CAN_TRACE:
        return "torch cannot be traced here"
    for name, function in functions.items():
        reason = function.obstacle or function_obstacle(function.key)
        if reason:
            return f"the {name} cannot be compiled: {reason}"
    return native.compiler_obstacle()


class Job(NamedTuple):
    signature: Signature
    program: Program
    route: Route
    steps: int
    lanes: int
    up: bool
    rows: tuple[str, ...]
    outputs: Mapping[str, str]


def sweep(
    step: Step,
    options: tuple[Any, ...],
    route: Route,
    initial: Tensor,
    inputs: Mapping[str, Tensor | Operand],
    functions: Mapping[str, Recording],
    *,
    steps: int,
    up: bool,
    outputs: Mapping[str, str],
) -> tuple[Tensor, dict[str, Tensor]]:
    """Run `step(carry, inputs, functions, *options) -> (carry, outputs)` along every edge of the route.

    `initial` is [rows, *lanes, carry] and each input is [rows, steps, *lanes, ...], with 1 on any axis that it does
    not vary with. `outputs` says how to keep each of the step's outputs: "all", summed over "steps", or summed
    over "lanes". The name "before" keeps the carry before each step. Returns the final rows and the outputs, laid
    out as the inputs are. The arithmetic is float64 whatever the dtype.
    """
    operands = [item if isinstance(item, Operand) else Operand(item, "edge") for item in inputs.values()]
    end = initial.dim()
    lanes = common_shape(initial.shape[1:-1], *{tensor.shape[2:end] for tensor, _ in operands})
    count = math.prod(lanes)
    if count == 0 or steps < 1 or len(lanes) != end - 2:
        raise ValueError("a sweep needs at least one step and one lane")
    if initial.shape[-1] and initial.shape[0] < route.size:
        raise ValueError("the route names more rows than there are")
    flat, shapes = [], []
    for name, (tensor, row) in zip(inputs, operands):
        shape = tensor.shape
        if len(shape) < end or shape[1] not in (1, steps) or 1 != shape[0] < route.rows[row] or 0 in shape:
            raise ValueError(f"the input {name}, of shape {tuple(shape)}, does not fit the sweep")
        if row == "parent" and shape[1] > 1:
            raise ValueError(f"the input {name} belongs to parents, so it cannot vary with the step")
        if count > 1 and math.prod(shape[2:end]) not in (1, count):
            tensor = tensor.expand(-1, -1, *lanes, *shape[end:])
        flat.append(tensor)
        shapes.append((name, shape[end:]))
    flat += [tensor.contiguous() for function in functions.values() for tensor in function.inputs]
    if not all(tensor.is_cpu for tensor in (initial, *flat)):
        raise Unsupported("not all tensors are on the CPU")
    keys = tuple((name, function.key) for name, function in functions.items())
    signature = Signature(step, options, initial.shape[-1], tuple(shapes), keys)
    program = traced(signature)
    if isinstance(program, str):
        raise Unsupported(program)
    job = Job(signature, program, route, steps, count, up, tuple(row for _, row in operands), outputs)
    if initial.shape[1:-1] != lanes:
        initial = initial.expand(-1, *lanes, -1)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (initial, *flat)):
        results = _Sweep.apply(job, initial, *flat)
    else:
        results = _forward(job, initial, flat, save=False)[0]
    if initial.dtype != torch.float64:
        results = [result.to(initial.dtype) for result in results]
    return results[0], dict(zip(outputs, results[1:]))


def _as_buffer(tensor: Tensor, event: Sequence[int] | None) -> Tensor:
    """[rows, steps, lanes, elements] in float64. An input of a function (no `event`) has one of each but elements."""
    if tensor.dtype != torch.float64 or tensor.is_neg():
        tensor = tensor.resolve_neg().double()
    shape = (1, 1, 1, tensor.numel()) if event is None else (tensor.shape[0], tensor.shape[1], -1, math.prod(event))
    if tensor.dim() != 4 or len(event or ()) != 1:
        tensor = tensor.reshape(shape)
    return tensor.contiguous() if tensor.shape[2] == 1 and tensor.stride(3) != 1 else tensor


def _allocate(rows: int, steps: int, lanes: int, elements: int, zero: bool) -> Tensor:
    """A buffer with its lanes adjacent in memory."""
    make = torch.zeros if zero else torch.empty
    if lanes == 1:
        return make((rows, steps, 1, elements), dtype=torch.float64, device="cpu")
    return make((rows, steps, elements, lanes), dtype=torch.float64, device="cpu").mT


def _input_buffers(job: Job, flat: Sequence[Tensor]) -> list[Tensor]:
    events = [event for _, event in job.signature.inputs]
    return [_as_buffer(tensor, events[i] if i < len(events) else None) for i, tensor in enumerate(flat)]


def _describe(job: Job, values: Tensor, buffers: Sequence[Tensor], rows: Sequence[str]) -> tuple[Any, list[int], Any]:
    """The accesses and the arguments of these buffers, and the scratch buffer that they point into."""
    carry = _allocate(1, 1, job.lanes, values.shape[3], zero=False)
    accesses: list[Access] = []
    arguments: list[int] = []
    for buffer, row in zip((values, carry, *buffers), ("edge", "edge", *rows)):
        count, steps, lanes, _ = buffer.shape
        strides = buffer.stride()
        layout = None if lanes == 1 else "adjacent" if strides[2] == 1 or not buffer.numel() else "strided"
        accesses.append(Access(row if count > 1 else None, steps > 1, layout))
        arguments += (buffer.data_ptr(), *strides)
    return tuple(accesses), arguments, carry


def _width(job: Job) -> Width:
    """A single lane leaves the vectors free for the edges of a level, if there are enough and they are long."""
    size = native.vector_width()
    if job.lanes > 1:
        return Width(size, False)
    over_edges = job.steps >= 4 and 2 * len(job.route.batches(size)[0]) <= job.route.rows["edge"]
    return Width(size if over_edges else 1, over_edges)


def _run(job: Job, loop: native.Compiled, arguments: list[int], up: bool, divisible: bool) -> None:
    edges, (width, over_edges) = job.route.rows["edge"], _width(job)
    if over_edges:
        table, address = job.route.batches(width)
        loop([len(table), job.steps, up, 0, 1, *job.route.addresses, address, *arguments])
        return
    work = edges * job.steps * job.lanes * job.program.size
    threads = max(1, min(torch.get_num_threads(), job.lanes // (2 * width), work // _THREAD_WORK)) if divisible else 1
    share = -(-job.lanes // (threads * width)) * width
    ranges = [(low, min(low + share, job.lanes)) for low in range(0, job.lanes, share)]
    loop(*([edges, job.steps, up, *lanes, *job.route.addresses, 0, *arguments] for lanes in ranges))


def _copy_rows(rows: Tensor, lanes: int) -> Tensor:
    values = _allocate(rows.shape[0], 1, lanes, rows.shape[-1], zero=False)
    values.view(rows.shape).copy_(rows)
    return values


def _forward(job: Job, initial: Tensor, flat: Sequence[Tensor], save: bool) -> tuple[list[Tensor], Tensor | None]:
    values = _copy_rows(initial, job.lanes)
    events = job.program.outputs
    modes = {"before": "all", **job.outputs} if save else job.outputs
    written = {}
    for name, event in events.items():
        if name in modes:
            steps, lanes = 1 if modes[name] == "steps" else job.steps, 1 if modes[name] == "lanes" else job.lanes
            written[name] = _allocate(job.route.rows["edge"], steps, lanes, math.prod(event), modes[name] != "all")
    buffers = [*_input_buffers(job, flat), *written.values()]
    accesses, arguments, _scratch = _describe(job, values, buffers, job.rows + ("edge",) * len(buffers))
    adds = tuple(modes[name] != "all" if name in modes else None for name in events)
    _run(job, job.program.forward(accesses, adds, _width(job)), arguments, job.up, "lanes" not in modes.values())
    results = [values.view(initial.shape)]
    for name, mode in job.outputs.items():
        lane_shape = [1] * (initial.dim() - 2) if mode == "lanes" else initial.shape[1:-1]
        results.append(written[name].view(*written[name].shape[:2], *lane_shape, *events[name]))
    return results, written.get("before")


class _Sweep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: Job, initial: Tensor, *flat: Tensor) -> tuple[Tensor, ...]:
        results, before = _forward(job, initial, flat, save=True)
        ctx.job = job
        ctx.save_for_backward(before, initial, *flat)
        ctx.set_materialize_grads(False)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        job: Job = ctx.job
        before, initial, *flat = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative is wanted
            return None, *eager.gradients(job, initial, flat, gradients, ctx.needs_input_grad[1:])
        values = _copy_rows(torch.zeros_like(initial) if gradients[0] is None else gradients[0], job.lanes)
        given = {name: gradient for name, gradient in zip(job.outputs, gradients[1:]) if gradient is not None}
        events = job.program.outputs
        seeded = tuple(i for i, name in enumerate(events) if name in given)
        seeds = [_as_buffer(given[name], event) for name, event in events.items() if name in given]
        inputs = _input_buffers(job, flat)
        wanted = tuple(i for i, needed in enumerate(ctx.needs_input_grad[2:]) if needed)
        sums = {i: _allocate(*inputs[i].shape, zero=True) for i in wanted}  # type: ignore[misc]
        rows = (job.rows + ("edge",) * len(inputs))[: len(inputs)]
        rows += ("edge",) * (1 + len(seeds)) + tuple(rows[i] for i in wanted)
        accesses, arguments, _scratch = _describe(job, values, [*inputs, before, *seeds, *sums.values()], rows)
        _run(job, job.program.adjoint(accesses, seeded, wanted, _width(job)), arguments, not job.up, False)
        results = [sums[i].reshape(tensor.shape) if i in sums else None for i, tensor in enumerate(flat)]
        return None, values.view(initial.shape), *results
