"""A traced step, and the native loops made from it: one for its values and one for its gradient."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler import native
from torchbffg.compiler.loops import Routine
from torchbffg.compiler.scalar import Expressions, Iteration, Unsupported
from torchbffg.compiler.trace import Tracer
from torchbffg.engines.fused.codegen import CARRY, Access, Width, Write
from torchbffg.engines.fused.replay import Replay
from torchbffg.engines.fused.threads import on_a_thread

STEP_LIMIT = 40_000  # scalar operations; past these, BLAS beats unrolled code or compiling takes too long
CACHE_SIZE = 128  # programs: far more than one analysis uses, and some tens of megabytes at most
_FIRST_INPUT = 2

TABLE = "table"  # marks the place of a tensor in a signature's structure


class Recorded(NamedTuple):
    """Marks the place of a user's function there."""

    key: Any
    tabled: tuple[bool, ...]  # for each input, whether it varies with the lane or the step, and so is a table


class Signature(NamedTuple):
    """All that decides which expressions a step computes."""

    step: Callable[[Tensor, Any], tuple[Tensor, tuple[Tensor, ...]]]
    structure: Hashable  # the step's inputs, with each named tuple as (its type, *its fields)
    carry: int
    tables: tuple[tuple[int, ...], ...]  # their shapes, for one step of one lane
    closures: tuple[tuple[int, ...], ...] = ()  # the shapes of what the functions read

    def __call__(self, carry: Tensor, *flat: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Run the step on a single lane."""
        return self.step(carry, _rebuilt(self.structure, iter(flat), iter(flat[len(self.tables) :])))


def _rebuilt(item: Any, tables: Iterator[Tensor], closures: Iterator[Tensor]) -> object:
    if isinstance(item, Recorded):
        return Replay(item.key, [next(tables if tabled else closures) for tabled in item.tabled])
    if isinstance(item, tuple):
        return item[0](*(_rebuilt(field, tables, closures) for field in item[1:]))
    return next(tables) if item is TABLE else item


def placeholder(tracer: Tracer, buffer: int, shape: Sequence[int]) -> Tensor:
    loads = [tracer.expressions.load(buffer, element) for element in range(math.prod(shape))]
    return tracer.symbolic(np.array(loads, dtype=np.int64).reshape(shape))


class Generated:
    """The loops around a step. They are recorded for a CPU or for a GPU when that is first asked for."""

    def __init__(
        self, step: Expressions, accesses: Sequence[Access], width: Width, carry: Sequence[int], writes: Sequence[Write]
    ) -> None:
        self._parts, self._nest = (step, accesses, width, carry, writes), width.nest

    @functools.cached_property
    def compiled(self) -> native.Compiled:
        return native.Compiled(self._nest(*self._parts).routine)

    @functools.cached_property
    def on_a_thread(self) -> Routine:
        return on_a_thread(*self._parts)


class Program:
    """Buffers are numbered: values, carry, the inputs, and then whatever a loop writes or reads besides.

    Attributes:
        latest: the "forward" loop and the "adjoint" one that were last asked for.
    """

    def __init__(self, signature: Signature) -> None:
        self._expressions = Expressions(STEP_LIMIT)
        tracer = Tracer(self._expressions)
        with torch.inference_mode(False), torch.no_grad():
            carry = placeholder(tracer, CARRY, [signature.carry])
            inputs = [
                placeholder(tracer, _FIRST_INPUT + i, shape)
                for i, shape in enumerate(signature.tables + signature.closures)
            ]
            with tracer:
                result, outputs = signature(carry, *inputs)
        if result.shape != carry.shape:
            raise Unsupported("the step changes the size of what it carries")
        self._expressions.limit = math.inf
        self._before, self._after, *rest = (tracer.read(x).ravel().tolist() for x in (carry, result, *inputs))
        self._inputs: list[list[int]] = rest
        self._outputs = [tracer.read(output).ravel().tolist() for output in outputs] + [self._before]
        self.outputs = [tuple(output.shape) for output in (*outputs, carry)]  # last, the carry before each step
        self.size = len(self._expressions.nodes)
        self.iterates = any(isinstance(node[0], Iteration) for node in self._expressions.nodes)
        self._loops, self.latest = dict[Hashable, Generated](), dict[str, Generated]()

    def listing(self) -> str:
        """The scalar operations of one step, in the order in which they are computed."""
        e, lines = self._expressions, []

        def name(index: int) -> str:
            op, *args = e.nodes[index]
            if op == "load":
                return f"{'carry' if args[0] == CARRY else f'input{args[0] - _FIRST_INPUT}'}[{args[1]}]"
            return f"{e.value(index):g}" if op == "const" else f"v{index}"

        results = {"carry": self._after} | {f"output{i}": output for i, output in enumerate(self._outputs[:-1])}
        for index in e.needed(index for result in results.values() for index in result):
            if e.arguments(index):
                op = op if isinstance(op := e.nodes[index][0], str) else f"iterate{op.body.__name__}[{op.part}]"
                lines.append(f"v{index} = {op}({', '.join(map(name, e.arguments(index)))})")
        return "\n".join(lines + [f"{key} = [{', '.join(map(name, result))}]" for key, result in results.items()])

    def forward(self, accesses: tuple[Access, ...], adds: tuple[bool | None, ...], width: Width) -> Generated:
        """The loop. `adds` says whether each output, and the carry, is summed, stored or (None) dropped."""

        def build() -> Generated:
            kept = [(output, add) for output, add in zip(self._outputs, adds) if add is not None]
            writes = [
                Write(buffer, element, expression, add)
                for buffer, (output, add) in enumerate(kept, _FIRST_INPUT + len(self._inputs))
                for element, expression in enumerate(output)
            ]
            return Generated(self._expressions, accesses, width, self._after, writes)

        return self._loop("forward", (accesses, adds, width), build)

    def adjoint(
        self, accesses: tuple[Access, ...], seeded: tuple[int, ...], wanted: dict[int, bool], width: Width
    ) -> Generated:
        """After the inputs come the saved carries, the gradients of outputs `seeded`, and those of inputs `wanted`.

        `wanted` says for each whether several steps or lanes add to one entry.
        """

        def build() -> Generated:
            saved = _FIRST_INPUT + len(self._inputs)
            e = Expressions()  # a copy of the step that reads the saved carry, so that the carry can be its gradient
            copy: list[int] = []
            for op, *args in self._expressions.nodes:
                if op == "const":
                    copy.append(e.constant(float.fromhex(args[0])))
                elif op == "load":
                    copy.append(e.load(saved if args[0] == CARRY else args[0], args[1]))
                else:
                    copy.append(e(op, *(copy[arg] for arg in args)))
            results = [(CARRY, self._after), *enumerate((self._outputs[i] for i in seeded), saved + 1)]
            seeds = [(copy[y], e.load(buffer, j)) for buffer, result in results for j, y in enumerate(result)]
            leaves = self._before + [x for i in wanted for x in self._inputs[i]]
            gradients = iter(e.gradient(seeds, [copy[x] for x in leaves]))
            carry = [next(gradients) for _ in self._before]
            writes = [
                Write(buffer, element, next(gradients), wanted[i])
                for buffer, i in enumerate(wanted, saved + 1 + len(seeded))
                for element in range(len(self._inputs[i]))
            ]
            return Generated(e, accesses, width._replace(ends_early=False), carry, writes)

        return self._loop("adjoint", (accesses, seeded, *wanted.items(), width), build)

    def _loop(self, name: str, key: Hashable, build: Callable[[], Generated]) -> Generated:
        loop = self._loops.get(key)
        if loop is None:
            loop = build()
            self._loops = {**dict(list(self._loops.items())[-15:]), key: loop}
        self.latest[name] = loop
        return loop


@functools.lru_cache(maxsize=CACHE_SIZE)
def traced(signature: Signature) -> Program | str:
    """The program, or why there is none. Both are remembered."""
    try:
        return Program(signature)
    except Unsupported as reason:
        return str(reason)
