"""A whole sweep as one differentiable torch operation. Everything is checked here, before native code runs.

A `Job` holds what follows from the shapes of a loop's tensors, and a `_Launch` what follows from their strides. Both
are made once, so a repeated sweep only fills in addresses.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchbffg.compiler import native
from torchbffg.compiler.scalar import Unsupported
from torchbffg.compiler.tape import run_natively
from torchbffg.engines.fused import eager
from torchbffg.engines.fused.codegen import Access, Width
from torchbffg.engines.fused.driver import dealt, runner
from torchbffg.engines.fused.lanes import as_table
from torchbffg.engines.fused.program import CACHE_SIZE, TABLE, Program, Recorded, Signature, traced
from torchbffg.engines.fused.verify import replayable, verified
from torchbffg.engines.route import ROWS, Itinerary, Route
from torchbffg.kernels.functions.in_blocks import InBlocks
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.interface import Loop, LoopResult
from torchbffg.support._records import common_shape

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
        rows: for each table, whether its rows belong to each edge, or are one of `ROWS`.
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
        self.input_count = len(signature.tables + signature.closures)
        self.output_count = sum(map(bool, self.reductions))
        self.work = route.rows["edge"] * self.steps * self.lanes * program.size
        # A single lane leaves the vectors free for the edges of a level, if there are enough and they are long.
        size, edges = options.vector_width, route.rows["edge"]
        long = self.steps >= _FEW_STEPS and not options.ends_early
        over_edges = self.lanes == 1 and long and 2 * len(route.batches(size)[0]) <= edges
        self.width = Width(
            size if over_edges or self.lanes > 1 else 1,
            over_edges,
            not self.lanes % size,
            options.ends_early,
            options.scratch,
        )


class _Options(NamedTuple):
    steps: int
    up: bool
    reduce: str
    keep_carries: bool
    ends_early: bool
    scratch: int
    vector_width: int


class _Function:
    """A user's function in a cache key. It is hashed by its identity, which is far cheaper than by its record."""

    def __init__(self, function: UserFunction, recorded: Recorded) -> None:
        self.identity, self.recorded = function.identity, recorded

    def __hash__(self) -> int:
        return id(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function) and self.identity is other.identity


def with_records(item: Any) -> Hashable:
    return (
        item.recorded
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
        step,
        with_records(structure),
        start[-1] + options.scratch,
        tuple(shape[len(start) :] for shape in tables),
        closures,
    )
    return Job(signature, route, rows, (start, *tables), options)


class _Found(NamedTuple):
    """The tensors among a loop's inputs. A recursive closure would keep them until the next garbage collection."""

    tables: list[Tensor]
    closures: list[Tensor]
    rows: list[str]
    rank: int  # of the batch
    whole: bool  # functions are to run as array operations, on whole states

    def visit(self, item: object, row: str, holder: object = None) -> object:
        """Note the item's tensors, and return its structure. A function's `holder` has its time and covariates."""
        if isinstance(item, InBlocks) and not self.whole:
            raise Unsupported(COUPLED)
        if isinstance(item, tuple):
            return type(item), *[None if field is None else self.visit(field, row, item) for field in item]
        if isinstance(item, UserFunction):
            return self.visit_function(item, row, getattr(holder, "t", None), getattr(holder, "covariates", None))
        if isinstance(item, Tensor):
            self.tables.append(item)
            self.rows.append(row)
            return TABLE
        return item

    def visit_function(
        self, function: UserFunction, row: str, t: Tensor | None, covariates: Tensor | None
    ) -> _Function:
        if isinstance(record := replayable(function) if self.whole else verified(function), str):
            raise Unsupported(record)
        recording, split, tabled = function.recording, record.tabulation, []
        inputs = split.inputs(recording, split.tables(recording, t, covariates)) if split else recording.inputs
        for place, (x, lead) in enumerate(zip(inputs, record.leads)):
            by_step = split is not None and place in split.places
            tabled.append(by_step or lead > 0)
            if tabled[-1]:
                self.visit(as_table(x if by_step else x[None, None], lead, self.rank, function, covariates), row)
            else:
                self.closures.append(x)
        return _Function(function, Recorded(record.key, tuple(tabled)))


def flattened(loop: Loop[Any], rank: int, whole: bool) -> tuple[Hashable, list[Tensor], list[Tensor], list[str]]:
    """The structure of a loop's inputs, their tables, what their functions read, and whose rows each table has."""
    found, inputs = _Found([], [], [], rank, whole), cast(Any, loop.inputs)
    rows = {name: row for row in ROWS for name in getattr(loop, f"at_{row}")}
    owners = (rows.get(name, "edge") for name in inputs._fields)
    structure = type(inputs), *(found.visit(item, row, inputs) for item, row in zip(inputs, owners))
    if not all(tensor.is_cpu for tensor in found.tables + found.closures):
        raise Unsupported("not all tensors are on the CPU")
    return structure, found.tables, found.closures, found.rows


def prepared(
    loops: Sequence[Loop[Any]], shape: Sequence[int], routes: Sequence[Route]
) -> tuple[list[Job], list[list[Tensor]]]:
    """The job of each loop, for carries of this shape, and the tensors that it reads. All jobs have the same lanes."""
    jobs, flats = [], []
    for loop, route in zip(loops, routes):
        structure, tables, closures, rows = flattened(loop, len(shape) - 3, whole=False)
        flat, options = (
            tables + closures,
            (loop.steps, loop.upward, loop.reduce, loop.keep_carries, loop.ends_early, loop.scratch),
        )
        shapes = torch.Size(shape), *[tensor.shape for tensor in flat]
        job = _job(loop.step, structure, route, tuple(rows), shapes, _Options(*options, native.vector_width()))
        for i in job.partial:
            flat[i] = flat[i].expand(-1, -1, *job.lane_shape, *job.signature.tables[i])
        jobs.append(job)
        flats.append(flat)
    if len(lanes := {job.lane_shape for job in jobs}) > 1:
        return prepared(loops, (shape[0], *common_shape(*lanes), shape[-1]), routes)
    return jobs, flats


def sweep(loops: Sequence[Loop[Any]], start: Tensor, itinerary: Itinerary) -> list[tuple[LoopResult, Program]]:
    """Run each loop along the edges of its route, and add each edge's last carry to the row at its far end.

    `start` is [rows, *lanes, carry]. The arithmetic is float64, whatever the dtype.
    """
    if not start.is_cpu:
        raise Unsupported("not all tensors are on the CPU")
    jobs, flats = prepared(loops, start.shape, itinerary.routes)
    if start.shape[1:-1] != jobs[0].lane_shape:
        start = start.expand(-1, *jobs[0].lane_shape, -1)
    inputs = [start, *itertools.chain(*flats)]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        if any(loop.scratch for loop in loops):
            raise Unsupported("a loop with no fixed number of steps has no native gradient")
        results = _Sweep.apply(jobs, itinerary, *inputs)  # type: ignore[no-untyped-call]  # torch's own
    else:
        values, written = _forward(jobs, itinerary, start, flats, save_carries=False)
        results = values, *itertools.chain(*written)
    values, *rest = results if start.dtype == torch.float64 else (result.to(start.dtype) for result in results)
    by_job = dealt(rest, [job.output_count for job in jobs])
    return [
        (
            LoopResult(values, tuple(own[:-1]), own[-1])
            if job.reductions[-1]
            else LoopResult(values, tuple(own), None),
            job.program,
        )
        for job, own in zip(jobs, by_job)
    ]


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


def allocate(rows: int, steps: Sequence[int], lanes: Sequence[int], event: Sequence[int], zero: bool) -> Tensor:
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


def split_lanes(job: Job, wanted: int) -> list[tuple[int, int]]:
    """The lanes of each thread, if so many are wanted."""
    width, lanes = job.width.size, job.lanes
    threads = max(1, min(torch.get_num_threads(), lanes // (2 * width), wanted))
    share = -(-lanes // (threads * width)) * width
    return [(low, min(low + share, lanes)) for low in range(0, lanes, share)]


def _lane_ranges(jobs: Sequence[Job], divisible: bool) -> list[tuple[int, int]]:
    return split_lanes(jobs[0], sum(job.work for job in jobs) // _THREAD_WORK if divisible else 1)


def header(job: Job, up: bool, lanes: tuple[int, int]) -> list[int]:
    batches = job.route.batches(job.width.size)[1] if job.width.over_edges else 0
    return [job.steps, up, *lanes, *job.route.addresses, batches]


def _runner(
    jobs: Sequence[Job], itinerary: Itinerary, up: bool, loops: Sequence[native.Compiled], shares: list[list[list[int]]]
) -> Callable[[], None]:
    return runner(itinerary, tuple(job.width.size if job.width.over_edges else 1 for job in jobs), up, loops, shares)


def _working_copy(job: Job, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that a sweep adds to, and room for the carry of one edge."""
    values = allocate(rows.shape[0], (), job.lane_shape, rows.shape[-1:], zero=False).copy_(rows)
    return values, allocate(1, (), job.lane_shape, rows.shape[-1:], zero=False)


class Ready(NamedTuple):
    """A compiled forward loop with its arguments after the `header`, and the tensors that those point to."""

    loop: native.Compiled
    arguments: list[int]
    inputs: list[Tensor]
    written: list[Tensor]


def ready(
    job: Job,
    values: Tensor,
    carry: Tensor,
    flat: Sequence[Tensor],
    save_carries: bool = False,
    sums: Tensor | None = None,
) -> Ready:
    """Compile a job and allocate its outputs. With `sums` [1, 1, *lanes], all edges add their outputs to that."""
    reductions, written, events = [*job.reductions[:-1], "nothing"] if save_carries else job.reductions, [], []
    for event, reduce in zip(job.program.outputs, reductions):
        if reduce is not None:
            steps, lanes = 1 if reduce == "steps" else job.steps, (1,) if reduce == "particles" else job.lane_shape
            written.append(
                allocate(job.route.rows["edge"], [steps], lanes, event, reduce != "nothing") if sums is None else sums
            )
            events.append(event)
    key = (
        reductions[-1],
        sums is None,
        values.stride(),
        *[(tensor.stride(), tensor.dtype, tensor.is_neg()) for tensor in flat],
    )
    launch, inputs = job.launches.get(key), list(flat)
    if launch is None:
        buffers = [_input_buffer(job, flat, i) for i in range(len(flat))]
        rows = job.rows + ("edge",) * (len(flat) + len(written))
        accesses, arguments = _describe(job, values, carry, buffers + list(map(_as_buffer, written, events)), rows)
        adds = tuple(None if reduce is None else reduce != "nothing" for reduce in reductions)
        copied = [i for i, buffer in enumerate(buffers) if buffer.data_ptr() != flat[i].data_ptr()]
        launch = _Launch(job.program.forward(accesses, adds, job.width), arguments, copied)
        job.launches = {**dict(list(job.launches.items())[-7:]), key: launch}
    for i in launch.copied:
        inputs[i] = _input_buffer(job, flat, i)
    arguments = launch.arguments.copy()
    arguments[::5] = [buffer.data_ptr() for buffer in (values, carry, *inputs, *written)]
    return Ready(launch.loop, arguments, inputs, written)


def _forward(
    jobs: Sequence[Job], itinerary: Itinerary, start: Tensor, flats: Sequence[Sequence[Tensor]], save_carries: bool
) -> tuple[Tensor, list[list[Tensor]]]:
    """The values at all rows, and the outputs of each job."""
    (values, carry), up = _working_copy(jobs[0], start), jobs[0].up
    loops, arguments, inputs, written = zip(
        *(ready(job, values, carry, flat, save_carries) for job, flat in zip(jobs, flats))
    )
    ranges = _lane_ranges(jobs, "particles" not in jobs[0].reductions)
    shares = [[header(job, up, lanes) + own for job, own in zip(jobs, arguments)] for lanes in ranges]
    run_natively(_runner(jobs, itinerary, up, loops, shares), inputs, [values, carry, written])
    return values, list(written)


class _Adjoint:
    """The backward pass of one job: its compiled `loop`, its arguments for each thread, and where its sums go."""

    def __init__(
        self,
        working: tuple[Tensor, Tensor],
        ranges: Sequence[tuple[int, int]],
        job: Job,
        saved: Sequence[Tensor],
        gradients: Sequence[Tensor | None],
        needed: Sequence[bool],
    ) -> None:
        *self.flat, carries = saved
        seeds = {i: _as_buffer(g, job.program.outputs[i]) for i, g in enumerate(gradients) if g is not None}
        inputs = [_input_buffer(job, self.flat, i) for i in range(len(self.flat))]
        shapes = {i: inputs[i].shape for i, need in enumerate(needed) if need}
        rows = (job.rows + ("edge",) * len(inputs))[: len(inputs)]
        each = (job.route.rows["edge"], job.steps, job.lanes)  # a table with an entry for each is written only once
        added = {i: rows[i] != "edge" or shape[:3] != each or job.steps == 1 for i, shape in shapes.items()}
        rows += ("edge",) * (1 + len(seeds)) + tuple(rows[i] for i in shapes)
        self.read = [*inputs, _as_buffer(carries, carries.shape[-1:]), *seeds.values()]
        # Threads write side by side into a gradient that has lanes. Of one that all lanes share, each has its own.
        self.sums, self.shares = {i: list[Tensor]() for i in shapes}, []
        for lanes in ranges:
            for i, shape in shapes.items():
                if not self.sums[i] or shape[2] == 1:
                    self.sums[i].append(allocate(shape[0], shape[1:2], shape[2:3], shape[3:], zero=added[i]))
            accesses, arguments = _describe(job, *working, [*self.read, *(own[-1] for own in self.sums.values())], rows)
            self.shares.append(header(job, not job.up, lanes) + arguments)
        self.loop = job.program.adjoint(accesses, tuple(seeds), added, job.width)

    def results(self) -> list[Tensor | None]:
        totals = {i: sum(own[1:], own[0]).reshape(self.flat[i].shape) for i, own in self.sums.items()}
        return [totals.get(i) for i in range(len(self.flat))]


class _Sweep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, jobs: list[Job], itinerary: Itinerary, start: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        flats = dealt(inputs, [job.input_count for job in jobs])
        values, written = _forward(jobs, itinerary, start, flats, save_carries=True)
        ctx.jobs, ctx.itinerary = jobs, itinerary
        ctx.save_for_backward(start, *(x for flat, own in zip(flats, written) for x in (*flat, own[-1].detach())))
        ctx.set_materialize_grads(False)
        return values, *(x for job, own in zip(jobs, written) for x in own[: job.output_count])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        jobs, (start, *rest), needed = ctx.jobs, ctx.saved_tensors, ctx.needs_input_grad[2:]
        saved = dealt(rest, [job.input_count + 1 for job in jobs])
        if torch.is_grad_enabled():  # a second derivative is wanted
            flats = [own[:-1] for own in saved]
            return None, None, *eager.gradients(jobs, ctx.itinerary, start, flats, gradients, needed)
        working = _working_copy(jobs[0], torch.zeros_like(start) if gradients[0] is None else gradients[0])
        seeds = dealt(gradients[1:], [job.output_count for job in jobs])
        wanted, ranges = dealt(needed[1:], [job.input_count for job in jobs]), _lane_ranges(jobs, divisible=True)
        adjoints = [_Adjoint(working, ranges, *own) for own in zip(jobs, saved, seeds, wanted)]
        shares = [[adjoint.shares[thread] for adjoint in adjoints] for thread in range(len(ranges))]
        run = _runner(jobs, ctx.itinerary, not jobs[0].up, [adjoint.loop for adjoint in adjoints], shares)
        run_natively(run, [adjoint.read for adjoint in adjoints], [working, [adjoint.sums for adjoint in adjoints]])
        return None, None, working[0], *(gradient for adjoint in adjoints for gradient in adjoint.results())
