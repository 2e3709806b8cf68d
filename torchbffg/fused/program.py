"""A traced step, and the native loops made from it: one for its values and one for its gradient."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.fused import abreast, native
from torchbffg.fused.codegen import CARRY, Access, Write, generate
from torchbffg.fused.record import Replay
from torchbffg.fused.scalar import Expressions, Unsupported
from torchbffg.fused.trace import Tracer

STEP_LIMIT = 40_000  # scalar operations; past these, BLAS beats unrolled code or compiling takes too long
CACHE_SIZE = 128
_FIRST_INPUT = 2

Step = Callable[..., tuple[Tensor | None, dict[str, Tensor]]]


class Width(NamedTuple):
    """How many numbers a vector holds, and whether they belong to different edges or to different lanes."""

    size: int
    over_edges: bool

    def generate(self, *step: Any) -> str:
        return (abreast.generate if self.over_edges else generate)(*step, self.size)  # type: ignore[call-arg]


class Signature(NamedTuple):
    """All that decides which expressions a step computes."""

    step: Step
    options: tuple[Any, ...]
    carry: int
    inputs: tuple[tuple[str, tuple[int, ...]], ...]  # names and shapes, for one step of one lane
    functions: tuple[tuple[str, Any], ...]  # names and keys of recordings; their inputs follow the named ones

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [shape for _, shape in self.inputs] + [shape for _, key in self.functions for shape in key[-1]]

    def __call__(self, carry: Tensor, *flat: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The step on one lane."""
        remaining = iter(flat)
        inputs = {name: next(remaining) for name, _ in self.inputs}
        functions = {name: Replay(key, [next(remaining) for _ in key[-1]]) for name, key in self.functions}
        result, outputs = self.step(carry, inputs, functions, *self.options)
        return carry if result is None else result, outputs


def placeholder(tracer: Tracer, buffer: int, shape: Sequence[int]) -> Tensor:
    loads = [tracer.expressions.load(buffer, element) for element in range(math.prod(shape))]
    return tracer.symbolic(np.array(loads, dtype=np.int64).reshape(shape))


class Program:
    """Buffers are numbered: values, carry, the inputs, and then whatever a loop writes or reads besides."""

    def __init__(self, signature: Signature) -> None:
        self._expressions = Expressions(STEP_LIMIT)
        tracer = Tracer(self._expressions)
        with torch.inference_mode(False), torch.no_grad():
            carry = placeholder(tracer, CARRY, [signature.carry])
            inputs = [placeholder(tracer, _FIRST_INPUT + i, shape) for i, shape in enumerate(signature.shapes)]
            with tracer:
                result, outputs = signature(carry, *inputs)
        self._expressions.limit = math.inf
        self._before, self._after, *rest = (tracer.read(x).ravel().tolist() for x in (carry, result, *inputs))
        self._inputs: list[list[int]] = rest
        self._outputs = [tracer.read(output).ravel().tolist() for output in outputs.values()] + [self._before]
        self.outputs = {name: tuple(output.shape) for name, output in outputs.items()} | {"before": (signature.carry,)}
        self.size = len(self._expressions.nodes)
        self._loops: dict[Any, native.Compiled] = {}

    def forward(self, accesses: tuple[Access, ...], adds: tuple[bool | None, ...], width: Width) -> native.Compiled:
        """`adds` says for each output, and last for the carry before each step, whether it is summed or left out."""

        def build() -> str:
            kept = [(output, add) for output, add in zip(self._outputs, adds) if add is not None]
            writes = [
                Write(buffer, element, expression, add)
                for buffer, (output, add) in enumerate(kept, _FIRST_INPUT + len(self._inputs))
                for element, expression in enumerate(output)
            ]
            return width.generate(self._expressions, accesses, self._after, writes)

        return self._loop((accesses, adds, width), build)

    def adjoint(
        self, accesses: tuple[Access, ...], seeded: tuple[int, ...], wanted: tuple[int, ...], width: Width
    ) -> native.Compiled:
        """After the inputs come the saved carries, the gradients of outputs `seeded`, and those of inputs `wanted`."""

        def build() -> str:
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
                Write(buffer, element, next(gradients), True)
                for buffer, i in enumerate(wanted, saved + 1 + len(seeded))
                for element in range(len(self._inputs[i]))
            ]
            return width.generate(e, accesses, carry, writes)

        return self._loop((accesses, seeded, wanted, width), build)

    def _loop(self, key: Any, build: Callable[[], str]) -> native.Compiled:
        loop = self._loops.get(key)
        if loop is None:
            loop = native.Compiled(build())
            self._loops = {**dict(list(self._loops.items())[-15:]), key: loop}
        return loop


@functools.lru_cache(maxsize=CACHE_SIZE)
def traced(signature: Signature) -> Program | str:
    """The program, or why there is none. Both are remembered."""
    try:
        return Program(signature)
    except Unsupported as reason:
        return str(reason)
