"""The small torch operations between the sweeps of a tape, as native loops over memory that stays where it is.

Each is a nest of loops whose bounds and strides are constants. An operation with no such form stays with torch.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler import native
from torchbffg.compiler.llvm import source_of
from torchbffg.compiler.loops import VECTOR, Routine, Value
from torchbffg.compiler.mathlib import evaluate
from torchbffg.compiler.operations import RULES
from torchbffg.compiler.scalar import Expressions, Unsupported
from torchbffg.compiler.trace import LOGIC, MOVES
from torchbffg.support import _records

Formula = Callable[..., int]  # it takes the table of expressions, and one entry of each operand
_TYPES = {torch.float64: "f64", torch.float32: "f32", torch.bool: "i8"}
_GATHERS = MOVES | {"select_backward", "slice_backward", "diagonal_backward", "constant_pad_nd"}
_COPIES = frozenset({"clone", "_to_copy", "copy"})
_POINTWISE = frozenset({"masked_fill", "fill", "where", "rsub"})  # pointwise, though torch does not tag them so
_REDUCTIONS = {"sum": ("add", 0.0), "amax": ("max", -math.inf), "any": ("max", 0.0), "all": ("mul", 1.0)}
_REDUCTIONS["_is_all_true"] = _REDUCTIONS["all"]
_CHEAP = frozenset({"const", "load", "add", "sub", "mul", "div", "neg", "lt", "le", "eq", "ne", "where", "max", "abs"})
_MOST_NESTS = 4000  # each takes about a millisecond to compile, which 200 repeats pay back
# With more nests than the first, each of fewer nanoseconds than the second, optimising takes seconds and gains little.
_MANY_NESTS, _SMALL_NEST = 1500, 300


class Call(NamedTuple):
    """An ATen operation as it was recorded. `repeat` writes the result into the same memory again."""

    func: Any
    args: Any
    kwargs: dict[str, Any]
    result: Any

    @property
    def in_place(self) -> bool:
        return bool(self.func.overloadpacket.__name__.endswith("_"))

    def fresh(self) -> Any:
        return self.func(*self.args, **self.kwargs)

    def repeat(self) -> None:
        new = self.fresh()
        if isinstance(new, Tensor):
            self.result.copy_(new)  # which does nothing if it is the same tensor
        else:
            _records.apply(Tensor.copy_, self.result, new)


class _Axis(NamedTuple):
    size: int
    strides: tuple[int, ...]  # one stride for each tensor


def _axes(tensors: Sequence[Tensor]) -> list[_Axis]:
    """Outermost first, with neighbours joined where every tensor allows."""
    axes = [_Axis(size, strides) for size, strides in zip(tensors[0].shape, zip(*(x.stride() for x in tensors)))]
    joined: list[_Axis] = []
    for axis in sorted(
        (axis for axis in axes if axis.size > 1),
        key=lambda axis: (axis.strides[0] == 1 and axis.size > VECTOR, -sum(axis.strides)),
    ):
        if joined and joined[-1].strides == tuple(stride * axis.size for stride in axis.strides):
            axis = axis._replace(size=axis.size * joined.pop().size)
        joined.append(axis)
    return joined


@functools.lru_cache(maxsize=32)
def _compiled(source: str, level: int) -> native.Compiled:
    return native.Compiled(source, level)


class Loops:
    """Runs of operations, compiled into one function. It is given their addresses, and the number of a run.

    Attributes:
        cost: of all runs, very roughly in nanoseconds.
    """

    few = 512  # on more entries than this, torch's own exp, log and matrix products are faster

    def __init__(self, varying: set[int]) -> None:
        self._varying, self._routine = varying, Routine()
        self._tensors: list[Tensor] = []
        self._runs, self._nests, self._open, self.cost = 0, 0, False, 0
        self._zero = torch.zeros((), dtype=torch.float64, device="cpu")

    def add(self, call: Call, constant: bool) -> bool:
        """Whether the operation is now the last of the open run. It is `constant` if nothing that it reads varies."""
        out, tensors = call.result, _records.tensors_in((call.args, call.kwargs, call.result))
        if not isinstance(out, Tensor) or out.dtype not in _TYPES or self._nests > _MOST_NESTS:
            return False
        name = call.func.overloadpacket.__name__.rstrip("_")
        if constant or name == "zero":
            value = call.fresh() if constant else self._zero
            return self._nest(out, [value if value.any() else self._zero], lambda e, x: x)
        if any(x.is_neg() for x in tensors):
            return False
        if name in _GATHERS:
            return self._gather(call)
        if any(x.dtype not in _TYPES or not x.numel() for x in tensors):
            return False
        if name in _COPIES:
            return self._nest(out, [call.args[name == "copy"]], lambda e, x: x)
        if name in _REDUCTIONS:
            return self._reduce(call, *_REDUCTIONS[name])
        if name in ("mm", "bmm", "mv", "dot"):
            return self._product(out, *call.args)
        name = LOGIC.get(name, name)
        return name in RULES and (torch.Tag.pointwise in call.func.tags or name in _POINTWISE) and self._map(call, name)

    def _map(self, call: Call, name: str) -> bool:
        def formula(e: Expressions, *entries: int) -> int:
            remaining = iter(entries)
            args, kwargs = _records.apply(lambda _: np.array(next(remaining)), (call.args, call.kwargs))
            return int(RULES[name](e, *args, **kwargs))

        return self._nest(call.result, _records.tensors_in((call.args, call.kwargs)), formula)

    def _accumulate(self, spread: Tensor, out: Tensor, operands: list[Tensor], formula: Formula, start: float) -> bool:
        """Record a reduction. `spread` is `out` with a stride of zero along the axes that are reduced."""
        return self._nest(out, [], lambda e: e.constant(start)) and self._nest(spread, [spread, *operands], formula)

    def _reduce(self, call: Call, op: str, start: float) -> bool:
        (x, *rest), out = call.args, call.result
        dims = np.atleast_1d(rest[0]) % max(x.dim(), 1) if rest and rest[0] not in (None, []) else range(x.dim())
        if out.dtype == torch.float32 or (out.dtype == torch.bool and x.dtype != torch.bool):
            return False
        spread = out.view([1 if axis in dims else size for axis, size in enumerate(x.shape)]).expand_as(x)
        return self._accumulate(spread, out, [x], lambda e, total, term: e(op, total, term), start)

    def _product(self, out: Tensor, a: Tensor, b: Tensor) -> bool:
        if out.dtype != torch.float64 or (out.numel() * a.shape[-1] > self.few and (a.dim() < 3 or b[0].numel() > 25)):
            return False
        a, b = torch.broadcast_tensors(*((a, b) if b.dim() == 1 else (a.unsqueeze(-2), b.mT.unsqueeze(-3))))
        spread = out.unsqueeze(-1).expand_as(a)
        return self._accumulate(spread, out, [a, b], lambda e, total, x, y: e("add", total, e("mul", x, y)), 0.0)

    def _gather(self, call: Call) -> bool:
        """An operation that only moves data is run on addresses, to learn where each entry comes from."""
        (data, *selectors), out = call.args, call.result
        if any(x.dtype != out.dtype for x in _records.tensors_in(data)) or any(
            x.is_floating_point() or x.untyped_storage().data_ptr() in self._varying
            for x in _records.tensors_in(selectors)
        ):
            return False
        if call.func.overloadpacket.__name__ == "constant_pad_nd" and any(selectors[1:]):
            return False

        def addresses(x: Tensor) -> Tensor:
            total = torch.full(x.shape, x.data_ptr(), device="cpu")
            for axis, (size, stride) in enumerate(zip(x.shape, x.stride())):
                total.movedim(axis, -1).add_(torch.arange(size, device="cpu") * (stride * x.element_size()))
            return total

        table = call.func(_records.apply(addresses, data), *selectors, **call.kwargs)
        return self._nest(out, [table.masked_fill(table == 0, self._zero.data_ptr())], lambda e, x: x)

    def _nest(self, out: Tensor, operands: Sequence[Tensor], formula: Formula) -> bool:
        """out = formula(operands), entry by entry. An operand of integers holds the addresses of its values."""
        e = Expressions()
        try:
            result = formula(e, *(e.load(number, 0) for number in range(1, 1 + len(operands))))
        except (Unsupported, TypeError):
            return False
        order, routine = e.needed([result]), self._routine
        cheap = _CHEAP.issuperset(e.nodes[index][0] for index in order)
        if out.numel() > self.few and not cheap:
            return False
        self._begin()
        self._nests, self.cost = self._nests + 1, self.cost + out.numel() * (1 if cheap else 8) // 3
        tensors = [out, *(x.expand(out.shape) for x in operands)]
        pointers, outer, inner = [self._address(x, out) for x in tensors], _axes(tensors), list[_Axis]()
        if vectors := self._in_vectors(outer, tensors):
            outer[-1] = _Axis(outer[-1].size // VECTOR, tuple(VECTOR * stride for stride in outer[-1].strides))
        while not vectors and outer and math.prod(axis.size for axis in (*inner, outer[-1])) <= VECTOR:
            inner.insert(0, outer.pop())
        for size, strides in outer:
            i = routine.begin_loop(0, size)
            pointers = [pointer + i * stride if stride else pointer for pointer, stride in zip(pointers, strides)]
        for place in itertools.product(*(range(axis.size) for axis in inner)):
            offsets = (sum(i * axis.strides[k] for i, axis in zip(place, inner)) for k in range(len(tensors)))
            own = [pointer + offset for pointer, offset in zip(pointers, offsets)]
            self._entry(e, result, own, outer[-1].strides if vectors else None)
        for _ in outer:
            routine.leave()
        return True

    @staticmethod
    def _in_vectors(axes: Sequence[_Axis], tensors: Sequence[Tensor]) -> bool:
        """Whether the innermost axis is written in a run, and can be cut into vectors."""
        fits = bool(axes) and axes[-1].size > VECTOR and not axes[-1].size % VECTOR and axes[-1].strides[0] == 1
        return fits and all(x.dtype == torch.float64 for x in tensors)

    def _begin(self) -> None:
        if not self._open:
            self._routine.enter("if", self._routine.first.equals(self._runs))
        self._open = True

    def _address(self, tensor: Tensor, out: Tensor) -> Value:
        """A tensor of integers holds addresses of entries like those of `out`."""
        self._tensors.append(tensor)
        kind = _TYPES.get(tensor.dtype, "*" + _TYPES[out.dtype])
        return self._routine.arguments[len(self._tensors) - 1].to("*" + kind)

    def _entry(self, e: Expressions, result: int, pointers: list[Value], strides: Sequence[int] | None) -> None:
        """Record one entry of the result, or a vector of entries if the `strides` between vectors are given."""

        def load(operand: int, _: int) -> Value:
            pointer, stride = pointers[operand], strides[operand] // VECTOR if strides else 0
            if stride:
                spaced = (pointer[i * stride] for i in range(VECTOR))
                return pointer.load(0, VECTOR) if stride == 1 else self._routine.vector(list(spaced))
            return (pointer[0] if pointer.kind.startswith("**") else pointer)[0].to("f64")

        (value,), kind = evaluate(self._routine, e, [result], load), pointers[0].kind[1:]
        pointers[0][0] = (value.differs(0.0) if kind == "i8" else value).to(kind).spread(VECTOR if strides else 1)

    def close(self) -> list[Callable[[], object]]:
        """The open run, if there is one. It can be called after `compile`."""
        if not self._open:
            return []
        number, self._runs, self._open = self._runs, self._runs + 1, False
        self._routine.leave()
        return [lambda: self._compiled.function(self._arguments, number, 0)]

    def entry(self) -> tuple[int, int]:
        """The addresses of the compiled function, and of its arguments."""
        return self._compiled.address, native.address_of(self._arguments)

    def compile(self) -> None:
        is_hasty = self._nests > _MANY_NESTS and self.cost < _SMALL_NEST * self._nests
        self._compiled = _compiled(source_of(self._routine), 0 if is_hasty else 2)
        self._arguments = native.packed([x.data_ptr() for x in self._tensors])
