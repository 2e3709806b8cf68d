"""A whole sweep as one differentiable torch operation. Everything is checked here, before native code runs.

A `Job` holds what follows from the shapes of a loop's tensors, and a `_Launch` what follows from their strides. Both
are made once, so a repeated sweep only fills in addresses.
"""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchbffg._records import common_shape
from torchbffg.engines.fused import eager, native
from torchbffg.engines.fused.codegen import Access
from torchbffg.engines.fused.lanes import LaneRecord, as_table
from torchbffg.engines.fused.program import CACHE_SIZE, TABLE, Program, Recorded, Signature, Width, traced
from torchbffg.engines.fused.scalar import Unsupported
from torchbffg.engines.fused.tape import run_natively
from torchbffg.engines.fused.verify import replayable, verified
from torchbffg.engines.route import Route
from torchbffg.rules.block_functions import InBlocks
from torchbffg.rules.functions import UserFunction
from torchbffg.rules.interface import Inputs, Loop, LoopResult

COUPLED = "its functions read all blocks of the state at once"
_THREAD_WORK = 4_000_000  # scalar operations that repay waking a thread
_FLOAT64 = torch.empty(0, dtype=torch.float64, device="cpu")
_FEW_STEPS = 4  # with fewer on an edge, gathering the edges of a level into vectors costs more than it saves


class _Launch(NamedTuple):
    """The compiled forward loop, and its arguments but for the buffers' addresses."""

    loop: native.Compiled
    arguments: list[int]
    copied: list[int]  # the inputs that native code cannot read as they lie


class Job:
    """A traced step, on tensors of given shapes.

    Attributes:
        rows: for each table, whether its rows belong to each edge, to its "parent" or to its "child".
        reductions: for each output and last for the carries, what it is summed over; None if it is not kept.
    """

    def __init__(
        self,
        signature: Signature,
        route: Route,
        rows: tuple[str, ...],
        shapes: Sequence[torch.Size],
        options: "_Options",
    ) -> None:
        program, (start, *tables), self.steps, self.up = traced(signature), shapes, options.steps, options.up
        if isinstance(program, str):
            raise Unsupported(program)
        self.signature, self.program, self.route, self.rows = signature, program, route, rows
        self.lane_shape = common_shape(start[1:-1], *(shape[2 : len(start)] for shape in tables))
        self.lanes, self.launches = math.prod(self.lane_shape), dict[Hashable, _Launch]()
        if self.lanes == 0 or self.steps < 1 or len(self.lane_shape) != len(start) - 2:
            raise ValueError("a sweep needs at least one step and one lane")
        if start[-1] and start[0] < route.size:
            raise ValueError("the route names more rows than there are")
        if options.reduce == "particles" and len(self.lane_shape) > 1:
            raise Unsupported("sums over the particles are not kept apart for each entry of a batch")
        for shape, row in zip(tables, rows):
            if (
                len(shape) < len(start)
                or shape[1] not in (1, self.steps)
                or 1 != shape[0] < route.rows[row]
                or 0 in shape
            ):
                raise ValueError(f"an input of shape {tuple(shape)} does not fit the sweep")
            if row == "parent" and shape[1] > 1:
                raise ValueError("an input that belongs to parents cannot vary with the step")
        self.partial = [i for i, shape in enumerate(tables) if shape[2 : len(start)].numel() not in (1, self.lanes)]
        self.reductions = [*[options.reduce] * (len(program.outputs) - 1), "nothing" if options.keep_carries else None]
        # A single lane leaves the vectors free for the edges of a level, if there are enough and they are long.
        size, edges = options.vector_width, route.rows["edge"]
        over_edges = self.lanes == 1 and self.steps >= _FEW_STEPS and 2 * len(route.batches(size)[0]) <= edges
        self.width = Width(size if over_edges or self.lanes > 1 else 1, over_edges)


class _Options(NamedTuple):
    steps: int
    up: bool
    reduce: str
    keep_carries: bool
    vector_width: int


class _Function:
    """A user's function in a cache key. It is hashed by its identity, which is far cheaper than by its record."""

    def __init__(self, function: UserFunction, record: LaneRecord) -> None:
        self.identity, self.record = function.identity, record

    def __hash__(self) -> int:
        return id(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function) and self.identity is other.identity


def with_records(item: Any) -> Hashable:
    return (
        Recorded(*item.record)
        if isinstance(item, _Function)
        else tuple(map(with_records, item))
        if isinstance(item, tuple)
        else item
    )


@functools.lru_cache(maxsize=4 * CACHE_SIZE)
def _job(
    step: Any,
    structure: Hashable,
    route: Route,
    rows: tuple[str, ...],
    shapes: tuple[torch.Size, ...],
    options: _Options,
) -> Job:
    start, tables, closures = shapes[0], shapes[1 : 1 + len(rows)], shapes[1 + len(rows) :]
    signature = Signature(
        step, with_records(structure), start[-1], tuple(shape[len(start) :] for shape in tables), closures
    )
    return Job(signature, route, rows, (start, *tables), options)


class _Found(NamedTuple):
    """The tensors among a loop's inputs. A recursive closure would keep them until the next garbage collection."""

    tables: list[Tensor]
    closures: list[Tensor]
    rows: list[str]
    rank: int  # of the batch
    whole: bool  # functions are to run as array operations, on whole states

    def visit(self, item: object, row: str, covariates: Tensor | None = None) -> object:
        """Note the item's tensors, and return its structure."""
        if isinstance(item, InBlocks) and not self.whole:
            raise Unsupported(COUPLED)
        if isinstance(item, tuple):
            covariates = getattr(item, "covariates", None)
            return type(item), *[None if field is None else self.visit(field, row, covariates) for field in item]
        if isinstance(item, UserFunction):
            if isinstance(record := replayable(item) if self.whole else verified(item), str):
                raise Unsupported(record)
            for x, lead in zip(item.recording.inputs, record.leads):
                if lead:
                    self.visit(as_table(x, lead, self.rank, item, covariates), row)
                else:
                    self.closures.append(x)
            return _Function(item, record)
        if isinstance(item, Tensor):
            self.tables.append(item)
            self.rows.append(row)
            return TABLE
        return item


def flattened(loop: Loop[Inputs], rank: int, whole: bool) -> tuple[Hashable, list[Tensor], list[Tensor], list[str]]:
    """The structure of a loop's inputs, their tables, what their functions read, and whose rows each table has."""
    found, inputs = _Found([], [], [], rank, whole), cast(Any, loop.inputs)
    owners = (
        "child" if name in loop.at_child else "parent" if name in loop.at_parent else "edge" for name in inputs._fields
    )
    structure = type(inputs), *map(found.visit, inputs, owners)
    if not all(tensor.is_cpu for tensor in found.tables + found.closures):
        raise Unsupported("not all tensors are on the CPU")
    return structure, found.tables, found.closures, found.rows


def sweep(loop: Loop[Inputs], start: Tensor, route: Route) -> tuple[LoopResult, Program]:
    """Run the loop along every edge of the route, and add each edge's last carry to the row at its far end.

    `start` is [rows, *lanes, carry]. The arithmetic is float64, whatever the dtype.
    """
    if not start.is_cpu:
        raise Unsupported("not all tensors are on the CPU")
    structure, tables, closures, rows = flattened(loop, start.dim() - 3, whole=False)
    flat = tables + closures
    options = _Options(loop.steps, loop.upward, loop.reduce, loop.keep_carries, native.vector_width())
    job = _job(loop.step, structure, route, tuple(rows), (start.shape, *[tensor.shape for tensor in flat]), options)
    for i in job.partial:
        flat[i] = flat[i].expand(-1, -1, *job.lane_shape, *job.signature.tables[i])
    if start.shape[1:-1] != job.lane_shape:
        start = start.expand(-1, *job.lane_shape, -1)
    if torch.is_grad_enabled() and (start.requires_grad or any(tensor.requires_grad for tensor in flat)):
        results = list(_Sweep.apply(job, start, *flat))  # type: ignore[no-untyped-call]  # torch's own
    else:
        results = _forward(job, start, flat, job.reductions)
    if start.dtype != torch.float64:
        results = [result.to(start.dtype) for result in results]
    carries = results.pop() if loop.keep_carries else None
    return LoopResult(results[0], tuple(results[1:]), carries), job.program


def _as_buffer(tensor: Tensor, event: Sequence[int] | None) -> Tensor:
    """[rows, steps, lanes, elements] in float64. What a function reads (no `event`) has one of each but elements."""
    if tensor.dtype != torch.float64 or tensor.is_neg():
        tensor = tensor.resolve_neg().double()
    lanes = 1 if event is None else tensor.shape[2 : tensor.dim() - len(event)].numel()
    tensor = tensor.reshape(
        (1, 1, 1, tensor.numel()) if event is None else (*tensor.shape[:2], lanes, math.prod(event))
    )
    return tensor.contiguous() if tensor.shape[2] == 1 and tensor.stride(3) != 1 else tensor


def _input_buffer(job: Job, flat: Sequence[Tensor], number: int) -> Tensor:
    return _as_buffer(flat[number], job.signature.tables[number] if number < len(job.rows) else None)


def _allocate(rows: int, steps: Sequence[int], lanes: Sequence[int], event: Sequence[int], zero: bool) -> Tensor:
    """[rows, *steps, *lanes, *event], with the lanes adjacent in memory."""
    make, count = _FLOAT64.new_zeros if zero else _FLOAT64.new_empty, math.prod(lanes)
    if count == 1:
        return make((rows, *steps, *lanes, *event))
    buffer = make((rows, *steps, math.prod(event), count))
    return buffer.mT.view(rows, *steps, *lanes, *event)


def _describe(
    job: Job, values: Tensor, carry: Tensor, buffers: Sequence[Tensor], rows: Sequence[str]
) -> tuple[tuple[Access, ...], list[int]]:
    """How native code addresses these buffers, and its arguments for them."""
    accesses, arguments = [], []
    both = [x.view(len(x), 1, job.lanes, x.shape[-1]) for x in (values, carry)]
    for buffer, row in zip((*both, *buffers), ("edge", "edge", *rows)):
        (count, steps, lanes, _), strides = buffer.shape, buffer.stride()
        layout = None if lanes == 1 else "adjacent" if strides[2] == 1 or not buffer.numel() else "strided"
        accesses.append(Access(row if count > 1 else None, steps > 1, layout))
        arguments += [buffer.data_ptr(), *strides]
    return tuple(accesses), arguments


def _lane_ranges(job: Job, divisible: bool) -> list[tuple[int, int]]:
    """The lanes of each thread."""
    width, work = job.width.size, job.route.rows["edge"] * job.steps * job.lanes * job.program.size
    threads = max(1, min(torch.get_num_threads(), job.lanes // (2 * width), work // _THREAD_WORK)) if divisible else 1
    share = -(-job.lanes // (threads * width)) * width
    return [(low, min(low + share, job.lanes)) for low in range(0, job.lanes, share)]


def _header(job: Job, up: bool, lanes: tuple[int, int]) -> list[int]:
    if not job.width.over_edges:
        return [job.route.rows["edge"], job.steps, up, *lanes, *job.route.addresses, 0]
    table, address = job.route.batches(job.width.size)
    return [len(table), job.steps, up, *lanes, *job.route.addresses, address]


def _run(job: Job, loop: native.Compiled, shares: list[list[int]], read: list[Tensor], written: list[Tensor]) -> None:
    def step(route: Route = job.route) -> None:  # a tape keeps the route, whose memory the loop reads
        loop(*shares)

    run_natively(step, read, written)


def _working_copy(job: Job, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that a sweep adds to, and room for the carry of one edge."""
    values = _allocate(rows.shape[0], (), job.lane_shape, rows.shape[-1:], zero=False).copy_(rows)
    return values, _allocate(1, (), job.lane_shape, rows.shape[-1:], zero=False)


def _forward(job: Job, start: Tensor, flat: Sequence[Tensor], reductions: Sequence[str | None]) -> list[Tensor]:
    (values, carry), written, events = _working_copy(job, start), [], []
    for event, reduce in zip(job.program.outputs, reductions):
        if reduce is not None:
            steps, lanes = 1 if reduce == "steps" else job.steps, (1,) if reduce == "particles" else job.lane_shape
            written.append(_allocate(job.route.rows["edge"], [steps], lanes, event, zero=reduce != "nothing"))
            events.append(event)
    key = reductions[-1], *[(tensor.stride(), tensor.dtype, tensor.is_neg()) for tensor in flat]
    launch, inputs = job.launches.get(key), list(flat)
    if launch is None:
        buffers = [_input_buffer(job, flat, i) for i in range(len(flat))]
        accesses, arguments = _describe(
            job,
            values,
            carry,
            buffers + list(map(_as_buffer, written, events)),
            job.rows + ("edge",) * (len(flat) + len(written)),
        )
        adds = tuple(None if reduce is None else reduce != "nothing" for reduce in reductions)
        copied = [i for i, buffer in enumerate(buffers) if buffer.data_ptr() != flat[i].data_ptr()]
        launch = _Launch(job.program.forward(accesses, adds, job.width), arguments, copied)
        job.launches = {**dict(list(job.launches.items())[-7:]), key: launch}
    for i in launch.copied:
        inputs[i] = _input_buffer(job, flat, i)
    arguments = launch.arguments.copy()
    arguments[::5] = [buffer.data_ptr() for buffer in (values, carry, *inputs, *written)]
    shares = [_header(job, job.up, lanes) + arguments for lanes in _lane_ranges(job, "particles" not in reductions)]
    _run(job, launch.loop, shares, inputs, [values, carry, *written])
    return [values, *written]


class _Sweep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: Job, start: Tensor, *flat: Tensor) -> tuple[Tensor, ...]:
        results = _forward(job, start, flat, [*job.reductions[:-1], "nothing"])
        ctx.job = job
        ctx.save_for_backward(results[-1].detach(), start, *flat)
        ctx.set_materialize_grads(False)
        return tuple(results if job.reductions[-1] else results[:-1])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        job: Job = ctx.job
        carries, start, *flat = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative is wanted
            return None, *eager.gradients(job, start, flat, gradients, ctx.needs_input_grad[1:])
        values, carry = _working_copy(job, torch.zeros_like(start) if gradients[0] is None else gradients[0])
        seeds = {i: _as_buffer(g, job.program.outputs[i]) for i, g in enumerate(gradients[1:]) if g is not None}
        inputs = [_input_buffer(job, flat, i) for i in range(len(flat))]
        shapes = {i: inputs[i].shape for i, needed in enumerate(ctx.needs_input_grad[2:]) if needed}
        rows = (job.rows + ("edge",) * len(inputs))[: len(inputs)]
        each = (job.route.rows["edge"], job.steps, job.lanes)  # a table with an entry for each is written only once
        added = {i: rows[i] != "edge" or shape[:3] != each or job.steps == 1 for i, shape in shapes.items()}
        rows += ("edge",) * (1 + len(seeds)) + tuple(rows[i] for i in shapes)
        read = [*inputs, _as_buffer(carries, carries.shape[-1:]), *seeds.values()]
        # Threads write side by side into a gradient that has lanes. Of one that all lanes share, each has its own.
        sums, shares = {i: list[Tensor]() for i in shapes}, []
        for lanes in _lane_ranges(job, divisible=True):
            for i, shape in shapes.items():
                if not sums[i] or shape[2] == 1:
                    sums[i].append(_allocate(shape[0], shape[1:2], shape[2:3], shape[3:], zero=added[i]))
            accesses, arguments = _describe(job, values, carry, [*read, *(own[-1] for own in sums.values())], rows)
            shares.append(_header(job, not job.up, lanes) + arguments)
        loop = job.program.adjoint(accesses, tuple(seeds), added, job.width)
        _run(job, loop, shares, read, [values, carry, *(part for own in sums.values() for part in own)])
        totals = {i: sum(own[1:], own[0]).reshape(flat[i].shape) for i, own in sums.items()}
        return None, values, *map(totals.get, range(len(flat)))
