"""Sweep a state that is too large to unroll into scalars, where there are too few paths to hide torch's overhead.

One step of one path is taped, with its small matrices in fixed memory. A driver runs that over the edges, paths and
steps, and copies each one's rows in and out. The gradient is a sweep the other way, with a tape of the step's own.
"""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler import native
from torchbffg.compiler.loops import Routine, Value
from torchbffg.compiler.matrices import MatrixLoops
from torchbffg.compiler.scalar import Unsupported
from torchbffg.compiler.tape import Tape, agree, run_natively
from torchbffg.engines.fused import eager
from torchbffg.engines.fused.buffers import require_cpu
from torchbffg.engines.fused.driver import dealt, runner
from torchbffg.engines.fused.jobs import flattened, with_records
from torchbffg.engines.fused.program import CACHE_SIZE, Signature
from torchbffg.engines.route import ROWS, Itinerary, Route
from torchbffg.kernels.interface import Loop, LoopResult
from torchbffg.support import _modes
from torchbffg.support._records import common_shape

_running = threading.Lock()  # a tape has one memory, so one sweep runs at a time
_LOAD, _STORE, _ADD = range(3)
_ARGUMENTS = dict.fromkeys(("lanes", "steps", "upward"), "i64") | dict.fromkeys((*ROWS, "tape", "addresses"), "*i64")
_ARGUMENTS |= dict.fromkeys(("opening", "before", "after", "closing"), "*i64")
_AXES = ("edge", *ROWS, "step", "lane")
# A transfer is described by an address in the tape, an address outside, a count, a kind and the outer strides.
_TRANSFER = 4 + len(_AXES)


def _transfer(routine: Routine, table: Value, place: dict[str, Value]) -> None:
    """Copy or add the rows of the current edge, step and lane. The table holds a count, and so many transfers."""
    for number in routine.range(0, table[0]):
        inner, outer, count, kind, *strides = (table[number * _TRANSFER + 1 + i] for i in range(_TRANSFER))
        moves = [stride * place[axis] for stride, axis in zip(strides, _AXES) if axis in place]
        ends, whole = (inner.to("*f64"), outer.to("*f64") + sum(moves[1:], moves[0])), count & -4
        source, target = (kind.equals(_LOAD).choose(*pair) for pair in (ends[::-1], ends))
        for start, stop, width in ((0, whole, 4), (whole, count, 1)):
            for i in routine.range(start, stop, width):
                target[i] = source.load(i, width) + kind.equals(_ADD).choose(target.load(i, width), 0.0)


@functools.cache
def _driver() -> native.Compiled:
    """The routine that runs a tape for each edge in [first, stop), each lane and each step."""
    routine = Routine()
    given = routine.named_arguments(**_ARGUMENTS)
    upward = given["upward"].differs(0)
    for edge in routine.range(routine.first, routine.stop, backwards=upward):
        for lane in routine.range(0, given["lanes"]):
            place = {name: given[name].read(edge) for name in ROWS} | {"edge": edge, "lane": lane}
            _transfer(routine, given["opening"], place)
            for step in routine.range(0, given["steps"], backwards=upward):
                _transfer(routine, given["before"], place | {"step": step})
                routine.call(given["tape"], given["addresses"], 0, 0)
                _transfer(routine, given["after"], place | {"step": step})
            _transfer(routine, given["closing"], place)
    return native.Compiled(routine)


class _Buffer(NamedTuple):
    tensor: Tensor  # [rows, steps, lanes, elements], with the elements adjacent
    row: str = "edge"

    def transfer(self, inner: Tensor, kind: int) -> list[int]:
        x = self.tensor
        if x.shape[3] != inner.numel() or x.dtype != torch.float64 or (x.stride(3) != 1 and x.shape[3] > 1):
            raise ValueError("a buffer does not fit the tape")
        row, step, lane = (stride * (size > 1) for size, stride in zip(x.shape[:3], x.stride()))
        rows = (row * (self.row == name) for name in _AXES[:-2])
        return [inner.data_ptr(), x.data_ptr(), inner.numel(), kind, *rows, step, lane]


class _Step:
    """A function (carry, *inputs) ↦ (carry, *outputs) of flat tensors, compiled whole."""

    def __init__(self, function: Callable[..., Sequence[Tensor]], example: Sequence[Tensor]) -> None:
        def apart(*inputs: Tensor) -> list[Tensor]:
            return [x.clone(memory_format=torch.contiguous_format) for x in function(*inputs)]

        self.tape = Tape(apart, example, MatrixLoops)
        if self.tape.left_to_torch:
            raise Unsupported(f"{self.tape.left_to_torch[0]} has no native loop")
        if not self.tape.repeat(example) or not agree(self.tape.results, [x.detach() for x in apart(*example)]):
            raise Unsupported("its tape gave another result")

    def launch(
        self, job: "Job", up: bool, values: Tensor, read: list[_Buffer], written: list[_Buffer], carries: Tensor | None
    ) -> "_Launch":
        """The outputs are added to what is `written`, and each edge's last carry to the `values` at its far end."""
        (carry, *inputs), (result, *outputs) = self.tape.inputs, self.tape.results
        source, target = (_Buffer(values, row) for row in (("child", "parent") if up else ("parent", "child")))
        loads = [(own.tensor.shape[1] > 1, own.transfer(x, _LOAD)) for own, x in zip(read, inputs, strict=True)]
        lists = [
            [source.transfer(carry, _LOAD), *(load for varies, load in loads if not varies)],
            [load for varies, load in loads if varies]
            + [_Buffer(x).transfer(carry, _STORE) for x in [carries] if x is not None],
            [own.transfer(x, _ADD) for own, x in zip(written, outputs, strict=True)]
            + [_Buffer(result.view(1, 1, 1, -1)).transfer(carry, _LOAD)],
            [target.transfer(carry, _ADD)],
        ]
        tables = [np.array([len(own), *itertools.chain(*own)], np.int64) for own in lists]
        header = [job.lanes, job.steps, up, *job.route.addresses, *self.tape.loops.entry()]
        changed = [values, *(own.tensor for own in written), *([] if carries is None else [carries])]
        return _Launch(
            header + [table.ctypes.data for table in tables], [own.tensor for own in read], changed, (self, tables)
        )


class _Launch(NamedTuple):
    arguments: list[int]  # the arguments of the driver
    read: list[Tensor]
    written: list[Tensor]
    held: object  # whatever else those arguments point to, which must stay alive


def _run(itinerary: Itinerary, up: bool, launches: Sequence[_Launch]) -> None:
    arguments, read, written, held = zip(*launches)
    sweep = runner(itinerary, (1,) * len(launches), up, [_driver()] * len(launches), [list(arguments)])

    def run(held: object = held) -> None:
        with _running:
            sweep()

    run_natively(run, read, written)


class _OnBlocks(NamedTuple):
    """A step whose carry is [blocks, n], on that carry laid flat."""

    step: Callable[[Tensor, Any], tuple[Tensor, tuple[Tensor, ...]]]
    blocks: int

    def __call__(self, carry: Tensor, inputs: Any) -> tuple[Tensor, tuple[Tensor, ...]]:
        result, outputs = self.step(carry.unflatten(-1, (self.blocks, -1)), inputs)
        return result.expand(self.blocks, -1).flatten(), tuple(x.expand(self.blocks) for x in outputs)


class _Program:
    """The tapes of one step. They are recorded on the first rows that they meet."""

    def __init__(self, signature: Signature) -> None:
        self.signature, self._tapes = signature, dict[Hashable, _Step | str]()

    def _results(self, carry: Tensor, *flat: Tensor) -> list[Tensor]:
        shapes = self.signature.tables + self.signature.closures
        result, outputs = self.signature(carry, *(x.view(shape) for x, shape in zip(flat, shapes)))
        return [result, *outputs]

    def _kept(self, key: Hashable, function: Callable[..., Sequence[Tensor]], buffers: Sequence[Tensor]) -> _Step:
        if key not in self._tapes:
            try:
                with torch.no_grad():
                    example = [x[0, 0, 0].nan_to_num(0, 0, 0) for x in buffers]
                self._tapes[key] = _modes.with_autograd(lambda: _Step(function, example))
            except Unsupported as reason:
                self._tapes[key] = str(reason)
        if isinstance(step := self._tapes[key], str):
            raise Unsupported(step)
        return step

    def forward(self, buffers: Sequence[Tensor]) -> _Step:
        return self._kept((), self._results, buffers)

    def adjoint(self, wanted: tuple[int, ...], buffers: Sequence[Tensor]) -> _Step:
        """The reverse step. It maps the saved carry, the inputs and the outputs' gradients to the inputs' gradients."""
        count = 1 + len(self.signature.tables + self.signature.closures)

        def gradients(carried: Tensor, *rest: Tensor) -> Sequence[Tensor]:
            inputs = [x.detach().requires_grad_(i == 0 or i - 1 in wanted) for i, x in enumerate(rest[:count])]
            pairs = [
                (y, g.view(y.shape)) for y, g in zip([*self._results(*inputs), inputs[0]], (carried, *rest[count:]))
            ]
            results, seeds = zip(*(pair for pair in pairs if pair[0].requires_grad))
            return torch.autograd.grad(results, [x for x in inputs if x.requires_grad], seeds, materialize_grads=True)

        return self._kept(("adjoint", wanted), gradients, buffers)


_program = functools.lru_cache(maxsize=CACHE_SIZE)(_Program)


@dataclass
class Job:
    """The shapes and the edge order of one compiled sweep."""

    signature: Signature
    route: Route
    rows: tuple[str, ...]
    steps: int
    up: bool
    lanes: int
    reductions: list[str | None]

    @property
    def input_count(self) -> int:
        return len(self.signature.tables + self.signature.closures)

    def buffers(self, flat: Sequence[Tensor]) -> list[_Buffer]:
        found = []
        for x, event, row in itertools.zip_longest(flat, self.signature.tables, self.rows):
            x = x.reshape(1, 1, 1, -1) if event is None else x.reshape(*x.shape[:2], -1, math.prod(event))
            if 1 != len(x) < self.route.rows[row or "edge"] or x.shape[1] not in (1, self.steps):
                raise ValueError(f"an input of shape {tuple(x.shape)} does not fit the sweep")
            found.append(_Buffer(x.resolve_neg() if x.stride(3) == 1 else x.contiguous(), row or "edge"))
        return found


def _as_values(rows: Tensor) -> Tensor:
    return rows.clone(memory_format=torch.contiguous_format).unsqueeze(1)


class _Sweep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, jobs: list[Job], itinerary: Itinerary, start: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        values, launches, results, saved = _as_values(start), [], [], []
        for job, flat in zip(jobs, dealt(inputs, [job.input_count for job in jobs])):
            step, edges = _program(job.signature).forward([]), job.route.rows["edge"]
            outputs = [start.new_zeros(edges, 1, job.lanes, x.numel()) for x in step.tape.results[1:]]
            carries = start.new_empty(edges, job.steps, job.lanes, start.shape[-1])
            launches.append(step.launch(job, job.up, values, job.buffers(flat), list(map(_Buffer, outputs)), carries))
            results += [*outputs, carries]
            saved += [carries.detach(), *flat]
        _run(itinerary, jobs[0].up, launches)
        ctx.jobs, ctx.itinerary = jobs, itinerary
        ctx.save_for_backward(start, *saved)
        ctx.set_materialize_grads(False)
        return values.squeeze(1), *results

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        jobs = ctx.jobs
        (start, *rest) = ctx.saved_tensors
        needed = ctx.needs_input_grad[2:]
        launches = []
        gradients = []
        saved = dealt(rest, [1 + job.input_count for job in jobs])
        values = _as_values(torch.zeros_like(start) if given[0] is None else given[0])
        by_job = (
            dealt(given[1:], [len(job.reductions) for job in jobs]),
            dealt(needed[1:], [job.input_count for job in jobs]),
        )
        try:
            if torch.is_grad_enabled():
                raise Unsupported("a second derivative is wanted")
            for job, (carries, *flat), own, needs in zip(jobs, saved, *by_job):
                program, wanted = _program(job.signature), tuple(i for i, need in enumerate(needs) if need)
                sizes = [x.numel() for x in program.forward([]).tape.results[1:]] + [start.shape[-1]]
                seeds = [start.new_zeros(1, 1, 1, n) if g is None else g.contiguous() for g, n in zip(own, sizes)]
                read = [_Buffer(carries), *job.buffers(flat), *map(_Buffer, seeds)]
                step = program.adjoint(wanted, [values, *(buffer.tensor for buffer in read)])
                sums = {i: _Buffer(start.new_zeros(read[1 + i].tensor.shape), read[1 + i].row) for i in wanted}
                launches.append(step.launch(job, not job.up, values, read, list(sums.values()), None))
                gradients += [sums[i].tensor.view(x.shape) if i in sums else None for i, x in enumerate(flat)]
        except Unsupported:
            portable = functools.partial(eager.run, jobs, ctx.itinerary)
            return None, None, *eager.gradients_of(portable, start, [own[1:] for own in saved], given, needed)
        _run(ctx.itinerary, not jobs[0].up, launches)
        return None, None, values.squeeze(1), *gradients


def sweep_arrays(
    loops: Sequence[Loop[Any]], start: Tensor, itinerary: Itinerary, pays: Callable[[int, Sequence[int]], bool]
) -> list[LoopResult]:
    """Run `sweep` in array loops, if `pays(lanes, nanoseconds for one step of each loop)` says that is faster."""
    if any(loop.reduce != "steps" for loop in loops) or len(start) < itinerary.size:
        raise Unsupported("it is not a plain sweep")
    blocks, jobs, inputs, tapes = loops[0].blocks, [], [], []
    lead = start.dim() - bool(blocks)  # the axes of a table that are not its event's
    found = [flattened(loop, lead - 3, whole=True) for loop in loops]
    require_cpu([start, *(x for _, tables, closures, _ in found for x in tables + closures)])
    lanes = common_shape(start.shape[1 : lead - 1], *(x.shape[2:lead] for _, tables, _, _ in found for x in tables))
    if not pays(math.prod(lanes), [0] * len(loops)):
        raise Unsupported("torch is faster for so many paths")
    event = (blocks, start.shape[-1]) if blocks else start.shape[-1:]
    own = start.double().expand(-1, *lanes, *event).reshape(len(start), math.prod(lanes), math.prod(event))
    for loop, route, (structure, tables, closures, rows) in zip(loops, itinerary.routes, found):
        tables = [x if x.shape[2:lead].numel() == 1 else x.expand(-1, -1, *lanes, *x.shape[lead:]) for x in tables]
        step: Any = _OnBlocks(loop.step, blocks) if blocks else loop.step
        shapes = tuple(x.shape[lead:] for x in tables), tuple(x.shape for x in closures)
        signature = Signature(step, with_records(structure), own.shape[-1], *shapes)
        flat = [x.double() for x in tables + closures]
        jobs.append(job := Job(signature, route, tuple(rows), loop.steps, loop.upward, math.prod(lanes), []))
        tapes.append(_program(signature).forward([own.unsqueeze(1), *(x.tensor for x in job.buffers(flat))]).tape)
        job.reductions.extend(["steps"] * (len(tapes[-1].results) - 1) + ["nothing"])
        inputs += flat
    if not pays(math.prod(lanes), [tape.loops.cost for tape in tapes]):
        raise Unsupported("torch is faster for so many paths")
    values, *rest = (x.to(start.dtype) for x in _Sweep.apply(jobs, itinerary, own, *inputs))  # type: ignore[no-untyped-call]  # torch's own
    return [
        LoopResult(
            values.reshape(len(values), *lanes, *event),
            tuple(x.reshape(len(x), 1, *lanes, *y.shape) for x, y in zip(outputs, tape.results[1:])),
            carries.reshape(*carries.shape[:2], *lanes, *event) if loop.keep_carries else None,
        )
        for loop, tape, (*outputs, carries) in zip(loops, tapes, dealt(rest, [len(job.reductions) for job in jobs]))
    ]
