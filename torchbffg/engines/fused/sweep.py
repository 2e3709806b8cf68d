"""A whole sweep as one differentiable torch operation. Everything is checked here, before native code runs."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbffg.compiler.scalar import Unsupported
from torchbffg.compiler.tape import run_natively
from torchbffg.engines.fused import eager, kernel_sweep
from torchbffg.engines.fused.buffers import allocate, require_cpu
from torchbffg.engines.fused.codegen import Access
from torchbffg.engines.fused.driver import dealt, runner
from torchbffg.engines.fused.jobs import Job, Launch, prepared
from torchbffg.engines.fused.program import Generated, Program
from torchbffg.engines.route import Itinerary
from torchbffg.kernels.interface import Loop, LoopResult
from torchbffg.support._memory import VARIANTS
from torchbffg.support._private import untransformed
from torchbffg.support._transfers import download, upload

# Scalar operations, as in seven dense dimensions. NVRTC takes 14 s for the gradient of 7,700, and 180 s for 21,000.
_MOST_FOR_NVRTC = 10_000
_THREAD_WORK = 4_000_000  # scalar operations that repay waking a thread


class Swept(NamedTuple):
    results: list[LoopResult]
    programs: list[Program]
    moved: bool  # the tensors are on a GPU, but the CPU ran the sweep


def sweep(loops: Sequence[Loop[Any]], start: Tensor, itinerary: Itinerary, chooses: bool = True) -> Swept:
    """Run each loop along the edges of its route, and add each edge's last carry to the row at its far end.

    `start` is [rows, *lanes, carry]. The arithmetic is float64, whatever the dtype. If it `chooses`, a sweep that would
    keep too few threads of a GPU busy runs on the CPU, and one that would take minutes to compile there is refused.
    """
    jobs, flats = prepared(loops, start.shape, itinerary.routes)
    if start.shape[1:-1] != jobs[0].lane_shape:
        start = start.expand(-1, *jobs[0].lane_shape, -1)
    inputs = [start, *itertools.chain(*flats)]
    saves = torch.is_grad_enabled() and any(untransformed(tensor).requires_grad for tensor in inputs)
    if saves and any(loop.scratch for loop in loops):
        raise Unsupported("a loop with no fixed number of steps has no native gradient")
    moved = not start.is_cpu and chooses and kernel_sweep.is_narrow(jobs, itinerary)
    if moved:
        first, *rest = download(inputs)
        found = _on_cpu(jobs, itinerary, first, dealt(rest, list(map(len, flats))), saves)
        results: Sequence[Tensor] = [upload(result, start.device) for result in found]
    else:
        if chooses and saves and not start.is_cpu and max(job.program.size for job in jobs) > _MOST_FOR_NVRTC:
            raise Unsupported("the kernel for the gradient of so large a step would take minutes to compile")
        results = (_on_cpu if start.is_cpu else kernel_sweep.on_device)(jobs, itinerary, start, flats, saves)
    values, *rest = results if start.dtype == torch.float64 else (result.to(start.dtype) for result in results)
    by_job = [
        LoopResult(values, tuple(own[:-1]), own[-1]) if job.reductions[-1] else LoopResult(values, tuple(own), None)
        for job, own in zip(jobs, dealt(rest, [job.output_count for job in jobs]))
    ]
    return Swept(by_job, [job.program for job in jobs], moved)


def _on_cpu(
    jobs: list[Job], itinerary: Itinerary, start: Tensor, flats: Sequence[Sequence[Tensor]], saves: bool
) -> Sequence[Tensor]:
    """The values at all rows, and then the outputs of each job. With `saves` they have a gradient."""
    flats = [job.in_full(flat) for job, flat in zip(jobs, flats)]
    require_cpu(itertools.chain(*flats))
    if saves:
        return tuple(_Sweep.apply(jobs, itinerary, start, *itertools.chain(*flats)))  # type: ignore[no-untyped-call]  # torch's own
    values, written = _forward(jobs, itinerary, start, flats, save_carries=False)
    return values, *itertools.chain(*written)


def _as_buffer(tensor: Tensor, event: Sequence[int] | None) -> Tensor:
    """Reshape a table to [rows, steps, lanes, elements] in float64. With no `event`, it is one flat row."""
    if tensor.dtype != torch.float64 or tensor.is_neg():
        tensor = tensor.resolve_neg().double()
    lanes = 1 if event is None else tensor.shape[2 : tensor.dim() - len(event)].numel()
    tensor = tensor.reshape(
        (1, 1, 1, tensor.numel()) if event is None else (*tensor.shape[:2], lanes, math.prod(event))
    )
    return tensor.contiguous() if tensor.shape[2] == 1 and tensor.stride(3) != 1 else tensor


def _input_buffer(job: Job, flat: Sequence[Tensor], number: int) -> Tensor:
    return _as_buffer(flat[number], job.signature.tables[number] if number < len(job.rows) else None)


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


def split_lanes(jobs: Sequence[Job], wanted: int) -> list[tuple[int, int]]:
    """The lanes of each thread, if so many are wanted."""
    width, lanes = max(job.width.size for job in jobs), jobs[0].lanes
    threads = max(1, min(torch.get_num_threads(), lanes // (2 * width), wanted))
    share = -(-lanes // (threads * width)) * width
    return [(low, min(low + share, lanes)) for low in range(0, lanes, share)]


def _lane_ranges(jobs: Sequence[Job], divisible: bool) -> list[tuple[int, int]]:
    return split_lanes(jobs, sum(job.work for job in jobs) // _THREAD_WORK if divisible else 1)


def header(job: Job, up: bool, lanes: tuple[int, int]) -> list[int]:
    batches = job.route.batches(job.width.size)[1] if job.width.over_edges else 0
    return [job.steps, up, *lanes, *job.route.addresses, batches]


def _runner(
    jobs: Sequence[Job], itinerary: Itinerary, up: bool, loops: Sequence[Generated], shares: list[list[list[int]]]
) -> Callable[[], None]:
    widths = tuple(job.width.size if job.width.over_edges else 1 for job in jobs)
    return runner(itinerary, widths, up, [loop.compiled for loop in loops], shares)


def _working_copy(job: Job, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rows that a sweep adds to, and room for the carry of one edge."""
    values = allocate(rows.shape[0], (), job.lane_shape, rows.shape[-1:], zero=False).copy_(rows)
    return values, allocate(1, (), job.lane_shape, rows.shape[-1:], zero=False)


class Ready(NamedTuple):
    """A compiled forward loop with its arguments after the `header`, and the tensors that those point to."""

    loop: Generated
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
        inputs = [_input_buffer(job, flat, i) for i in range(len(flat))]
        rows = job.rows + ("edge",) * (len(flat) + len(written))
        accesses, arguments = _describe(job, values, carry, inputs + list(map(_as_buffer, written, events)), rows)
        adds = tuple(None if reduce is None else reduce != "nothing" for reduce in reductions)
        copied = [i for i, buffer in enumerate(inputs) if buffer.data_ptr() != flat[i].data_ptr()]
        launch = Launch(job.program.forward(accesses, adds, job.width), arguments, copied)
        job.launches = {**dict(list(job.launches.items())[1 - VARIANTS :]), key: launch}
    else:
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
        rows = job.input_rows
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
            portable, flats = partial(eager.run, jobs, ctx.itinerary), [own[:-1] for own in saved]
            return None, None, *eager.gradients_of(portable, start, flats, gradients, needed)
        working = _working_copy(jobs[0], torch.zeros_like(start) if gradients[0] is None else gradients[0])
        seeds = dealt(gradients[1:], [job.output_count for job in jobs])
        wanted, ranges = dealt(needed[1:], [job.input_count for job in jobs]), _lane_ranges(jobs, divisible=True)
        adjoints = [_Adjoint(working, ranges, *own) for own in zip(jobs, saved, seeds, wanted)]
        shares = [[adjoint.shares[thread] for adjoint in adjoints] for thread in range(len(ranges))]
        run = _runner(jobs, ctx.itinerary, not jobs[0].up, [adjoint.loop for adjoint in adjoints], shares)
        run_natively(run, [adjoint.read for adjoint in adjoints], [working, [adjoint.sums for adjoint in adjoints]])
        return None, None, working[0], *(gradient for adjoint in adjoints for gradient in adjoint.results())
