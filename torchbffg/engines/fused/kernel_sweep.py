"""A whole sweep as one kernel on a GPU, and its gradient as another. `threads.py` describes their buffers."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler import launcher
from torchbffg.compiler.cuda import MOST_THREADS, WARP
from torchbffg.compiler.loops import Routine
from torchbffg.compiler.scalar import Unsupported
from torchbffg.engines.fused import eager, rounds, threads, trial
from torchbffg.engines.fused.buffers import allocate
from torchbffg.engines.fused.codegen import Access
from torchbffg.engines.fused.driver import dealt
from torchbffg.engines.fused.jobs import Job
from torchbffg.engines.fused.program import CACHE_SIZE, Generated
from torchbffg.engines.fused.trial import Gradients, Work
from torchbffg.engines.route import Itinerary
from torchbffg.support._private import inside_functorch
from torchbffg.support._transfers import upload

_KINDS = {torch.float64: "f64", torch.float32: "f32", torch.bool: "i8"}  # a kernel reads these as they lie
_BLOCKS = 256  # the lanes are shared among about so many blocks, which is two for each multiprocessor of a large card
_SLOWER = 64  # on an H100 it takes about so many Kalman filters at once to equal a core: see benchmarks/gpu.py
_LONG = 10**6  # so many operations in a row take a thread milliseconds, which repays copying to the CPU and back


def is_narrow(jobs: Sequence[Job], itinerary: Itinerary) -> bool:
    """Whether the sweep is so long, and has so little to do at once, that a core of the CPU is faster."""
    lanes, work = jobs[0].lanes, sum(job.work for job in jobs)
    if lanes >= _SLOWER or work < _LONG or inside_functorch():
        return False
    bounds, table, _ = rounds.rounds_of(itinerary, True, MOST_THREADS // _power_of_two(lanes))
    in_a_row = np.add.reduceat(np.array([job.steps * job.program.size for job in jobs])[table[:, 0]], bounds[:-1]).max()
    return bool(in_a_row > _LONG and in_a_row * _SLOWER > work)


def as_buffers(job: Job, flat: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """The job's inputs as [rows, steps, particles, members, elements]. An axis that all share has size 1."""
    buffers, batch = [], job.lane_shape[1:]
    for number, x in enumerate(flat):
        x = upload(x if x.dtype in _KINDS else x.double(), device).resolve_neg()
        if number >= len(job.rows):
            buffers.append(x.reshape(1, 1, 1, 1, x.numel()))
            continue
        event, members = job.signature.tables[number], x.shape[3 : 3 + len(batch)].numel()
        x = x if members == 1 else x.expand(-1, -1, -1, *batch, *event)
        buffers.append(x.reshape(*x.shape[:3], 1 if members == 1 else math.prod(batch), math.prod(event)))
    return buffers


def described(buffers: Sequence[Tensor], rows: Sequence[str]) -> tuple[list[Access], list[int]]:
    """How a thread addresses these buffers, and its arguments for them."""
    accesses, arguments = [], []
    for buffer, row in zip(buffers, rows, strict=True):
        accesses.append(Access(row, buffer.shape[1] > 1, "strided", _KINDS[buffer.dtype]))
        arguments += [buffer.data_ptr(), *(stride * (size > 1) for stride, size in zip(buffer.stride(), buffer.shape))]
    return accesses, arguments


def on_device(
    jobs: Sequence[Job], itinerary: Itinerary, start: Tensor, flats: Sequence[Sequence[Tensor]], saves: bool
) -> list[Tensor]:
    """The values at all rows, and then the outputs of each job. With `saves` they have a gradient."""
    particles, *batch = jobs[0].lane_shape
    buffers = [x for job, flat in zip(jobs, flats) for x in as_buffers(job, flat, start.device)]
    start = start.reshape(len(start), 1, particles, math.prod(batch), start.shape[-1])
    ran = [job.changed(reductions=[*job.reductions[:-1], "nothing"]) if saves else job for job in jobs]
    values, *written = _Kernels.apply(ran, itinerary, start, *buffers)  # type: ignore[no-untyped-call]  # torch's own
    results = [values.reshape(len(values), particles, *batch, values.shape[-1])]
    for job, own in zip(jobs, dealt(written, [job.output_count for job in ran])):
        events = job.program.outputs[: job.output_count]
        results += [x.reshape(*x.shape[:3], *batch, *event) for x, event in zip(own, events)]
    return results


def _power_of_two(least: int) -> int:
    return 1 << (max(least, 1) - 1).bit_length()


@functools.lru_cache(maxsize=CACHE_SIZE)
def _kernel(loops: tuple[Routine, ...], device: torch.device) -> launcher.Kernel:
    return launcher.kernel_of(threads.sweep_kernel(loops), device)


class _Launch:
    """One pass over the graph. It adds to its `values`, which begin as a copy of `start`."""

    def __init__(self, itinerary: Itinerary, start: Tensor, up: bool) -> None:
        self.itinerary, self.up, self.device = itinerary, up, start.device
        rows, _, self.particles, self.members, size = start.shape
        self._like, self._threads = start.new_empty(0, dtype=torch.float64), launcher.card_of(start.device).threads
        self.values = allocate(rows, [1], start.shape[2:4], [size], False, self._like).copy_(start)
        self._run = min(WARP, self._threads, _power_of_two(self.particles))
        self._runs = -(-self.particles // self._run)
        self._tables, self._held = list[list[int]](), list[object]()  # the first point into the second

    def room(self, job: Job, steps: int, is_shared: bool, size: int, zero: bool) -> Tensor:
        """A buffer for a job to write. What the particles share has an entry for each run of them."""
        lanes = self._runs if is_shared else self.particles, self.members
        return allocate(job.route.rows["edge"], [steps], lanes, [size], zero, self._like)

    def add(self, job: Job, buffers: list[Tensor], shared: Sequence[bool]) -> tuple[Access, ...]:
        """Give a job its buffers. The last are written, and `shared` says of each whether the particles share it."""
        rows = ["edge", "edge", *job.input_rows, *["edge"] * (len(buffers) - job.input_count)]
        accesses, arguments = described([self.values, self.values, *buffers], rows)
        for place, is_shared in enumerate(shared, len(accesses) - len(shared)):
            accesses[place] = accesses[place]._replace(lanes=None if is_shared else "strided")
        ends = list(rounds.ends_on(self.device, job.route).values())
        self._tables.append([job.steps, self.up, self.particles, self._run, *(x.data_ptr() for x in ends), *arguments])
        self._held += [buffers, ends]
        return tuple(accesses)

    def __call__(self, loops: Sequence[Generated]) -> launcher.Kernel:
        kernel, padded = _kernel(tuple(loop.on_a_thread for loop in loops), self.device), self._runs * self._run
        lanes = padded * self.members
        tile = min(self._threads, _power_of_two(max(min(WARP, lanes), lanes // _BLOCKS)))
        key, tiles = (self.itinerary, self.up, self._threads // tile), -(-lanes // tile)
        bounds, table, _ = rounds.rounds_of(*key)
        header = [self.members, padded, tile, tiles, *(x.data_ptr() for x in rounds.rounds_on(self.device, *key))]
        kernel((len(bounds) - 1) * tiles, tile * int(table[:, 2].max()), threads.joined_tables(header, self._tables))
        return kernel


def _forward(work: Work) -> tuple[list[Tensor], launcher.Kernel]:
    """The values, and then the outputs of each job."""
    launch, loops, outputs = _Launch(work.itinerary, work.start, work.jobs[0].up), [], list[tuple[Tensor, str]]()
    for job, inputs in zip(work.jobs, work.inputs):
        kept, written = [how for how in job.reductions if how], []
        for how, event in zip(kept, job.program.outputs):
            steps = 1 if how == "steps" else job.steps
            written.append(launch.room(job, steps, how == "particles", math.prod(event), how != "nothing"))
        accesses = launch.add(job, inputs + written, [how == "particles" for how in kept])
        adds = tuple(None if how is None else how != "nothing" for how in job.reductions)
        loops.append(job.program.forward(accesses, adds, job.width))
        outputs += zip(written, kept)
    kernel = launch(loops)
    return [launch.values, *(x.sum(2, keepdim=True) if how == "particles" else x for x, how in outputs)], kernel


def _carries(jobs: Sequence[Job], results: Sequence[Tensor]) -> list[Tensor]:
    return [own[-1].detach() for own in dealt(results[1:], [job.output_count for job in jobs]) if own]


def _backward(
    work: Work, carries: Sequence[Tensor], given: Gradients, needed: Sequence[bool]
) -> tuple[list[Tensor | None], launcher.Kernel]:
    """The gradients of the start and of the `needed` inputs, from those that are `given` of the results."""
    jobs, loops, sums = work.jobs, [], list[dict[int, Tensor]]()
    launch = _Launch(work.itinerary, torch.zeros_like(work.start) if given[0] is None else given[0], not jobs[0].up)
    each = dealt(given[1:], [job.output_count for job in jobs]), dealt(needed[1:], [job.input_count for job in jobs])
    for job, inputs, carried, gradients, wanted in zip(jobs, work.inputs, carries, *each):
        seeds = {i: g.resolve_neg() for i, g in enumerate(gradients) if g is not None}
        shapes = {i: x.shape for i, x in enumerate(inputs) if wanted[i]}
        sums.append({i: launch.room(job, s[1], s[2] == 1, s[4], zero=s[1] == 1) for i, s in shapes.items()})
        buffers = [*inputs, carried, *seeds.values(), *sums[-1].values()]
        accesses = launch.add(job, buffers, [s[2] == 1 for s in shapes.values()])
        loops.append(job.program.adjoint(accesses, tuple(seeds), {i: s[1] == 1 for i, s in shapes.items()}, job.width))
    kernel, found = launch(loops), list[Tensor | None]([launch.values])
    for job, inputs, own in zip(jobs, work.inputs, sums):
        rows = map(rounds.ends_on(launch.device, job.route).get, job.input_rows)
        found += [_summed(own[i], x.shape, read) if i in own else None for i, (x, read) in enumerate(zip(inputs, rows))]
    return found, kernel


def _summed(by_edge: Tensor, shape: torch.Size, rows: Tensor | None) -> Tensor:
    """Finish the sums of a gradient. `rows` says which row each edge read, unless that is its own."""
    total = by_edge.sum_to_size(1 if shape[0] == 1 else len(by_edge), *shape[1:])
    if len(total) == shape[0] and (rows is None or shape[0] == 1):
        return total
    rows = torch.arange(len(total), device=total.device) if rows is None else rows
    return total.new_zeros(shape).index_add_(0, rows, total)


class _Kernels(torch.autograd.Function):
    @staticmethod
    def forward(jobs: list[Job], itinerary: Itinerary, *buffers: Tensor) -> tuple[Tensor, ...]:
        results, kernel = _forward(work := Work.of(jobs, itinerary, buffers))
        kernel.try_once(lambda: trial.values_agree(work.part(results[0]), lambda small: _forward(small)[0]))
        return tuple(results)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        (ctx.jobs, ctx.itinerary, *buffers), ctx.values = inputs, output[0].detach()
        ctx.save_for_backward(*buffers, *_carries(ctx.jobs, output))
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        needed, saved = ctx.needs_input_grad[2:], ctx.saved_tensors
        work = Work.of(ctx.jobs, ctx.itinerary, saved)

        def agrees() -> bool | None:
            small = work.part(ctx.values)
            backward = functools.partial(_backward, small, _carries(small.jobs, _forward(small)[0]))
            return trial.gradients_agree(small, given, needed, lambda seeds: backward(seeds, needed)[0])

        if not torch.is_grad_enabled():  # or else a second derivative is wanted
            with contextlib.suppress(Unsupported):
                found, kernel = _backward(work, saved[len(needed) :], given, needed)
                kernel.try_once(agrees)
                return None, None, *found
        return None, None, *eager.gradients_of(work.portable, work.start, work.inputs, given, needed)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], *given: Any) -> tuple[tuple[Tensor, ...], int]:
        """The mapped axis joins the members of the batch, so the chains of a sampler run in one kernel."""
        buffers = [x.unsqueeze(3) if axis is None else x.movedim(axis, 3) for x, axis in zip(given[2:], axes[2:])]
        lanes = info.batch_size, buffers[0].shape[4]
        full = (x if i and x.shape[3:5] == (1, 1) else x.expand(-1, -1, -1, *lanes, -1) for i, x in enumerate(buffers))
        results = _Kernels.apply(*given[:2], *(x.flatten(3, 4) for x in full))  # type: ignore[no-untyped-call]  # torch's own
        return tuple(x.unflatten(3, lanes) for x in results), 3
