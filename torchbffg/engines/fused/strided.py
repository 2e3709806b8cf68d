"""The small torch operations between the sweeps of a tape, as native loops over memory that stays where it is.

Each is a nest of loops whose bounds and strides are constants. An operation with no such form stays with torch.
"""

import functools
import itertools
import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg import _records
from torchbffg.engines.fused import native
from torchbffg.engines.fused.codegen import instruction, repeat
from torchbffg.engines.fused.mathlib import Block
from torchbffg.engines.fused.rules import RULES
from torchbffg.engines.fused.scalar import ONE, ZERO, Expressions, Unsupported
from torchbffg.engines.fused.trace import LOGIC, MOVES

Formula = Callable[..., int]  # of the expressions, and of one entry of each operand
_TYPES = {torch.float64: "double", torch.float32: "float", torch.bool: "i8"}
_GATHERS = MOVES | {"select_backward", "slice_backward", "diagonal_backward", "constant_pad_nd"}
_COPIES = frozenset({"clone", "_to_copy", "copy"})
_POINTWISE = frozenset({"masked_fill", "fill", "where", "rsub"})  # besides those that torch tags so
_REDUCTIONS = {"sum": ("add", 0.0), "amax": ("max", -math.inf), "any": ("max", 0.0), "all": ("mul", 1.0)}
_REDUCTIONS["_is_all_true"] = _REDUCTIONS["all"]
_CHEAP = frozenset({"const", "load", "add", "sub", "mul", "div", "neg", "lt", "le", "eq", "ne", "where", "max", "abs"})
_VECTOR = 4  # entries
_UNROLLED = 4  # entries of the innermost axes
_MOST_NESTS = 1500  # compiling takes about a millisecond for each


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
    strides: tuple[int, ...]  # of each tensor


def _axes(tensors: Sequence[Tensor]) -> list[_Axis]:
    """Outermost first, with neighbours joined where every tensor allows."""
    axes = [_Axis(size, strides) for size, strides in zip(tensors[0].shape, zip(*(x.stride() for x in tensors)))]
    joined: list[_Axis] = []
    for axis in sorted(
        (axis for axis in axes if axis.size > 1),
        key=lambda axis: (axis.strides[0] == 1 and axis.size > _UNROLLED, -sum(axis.strides)),
    ):
        if joined and joined[-1].strides == tuple(stride * axis.size for stride in axis.strides):
            axis = axis._replace(size=axis.size * joined.pop().size)
        joined.append(axis)
    return joined


def _vector_at(block: Block, pointer: str, stride: int) -> str:
    if stride in (0, 1):
        value = block.emit(f"load {block.real if stride else 'double'}, ptr {pointer}, align 8")
        return value if stride else block.spread(value)
    vector = "undef"
    for i in range(block.width):
        value = block.emit(f"load double, ptr {block.emit(f'getelementptr double, ptr {pointer}, i64 {i * stride}')}")
        vector = block.emit(f"insertelement {block.real} {vector}, double {value}, i32 {i}")
    return vector


@functools.lru_cache(maxsize=32)
def _compiled(source: str) -> native.Compiled:
    return native.Compiled(source)


class Loops:
    """Runs of operations, compiled into one function. Its arguments are the number of a run, and the addresses.

    Attributes:
        cost: of all runs, very roughly in nanoseconds.
    """

    few = 512  # entries: on more, torch's vectorised exp and log, and its matrix products, are faster

    def __init__(self, varying: set[int]) -> None:
        self._varying, self._block = varying, Block("v", 1, set())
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
        """`spread` is `out` with a stride of zero along the axes that are reduced."""
        return self._nest(out, [], lambda e: e.constant(start)) and self._nest(spread, [spread, *operands], formula)

    def _reduce(self, call: Call, op: str, start: float) -> bool:
        (x, *rest), out = call.args, call.result
        dims = np.atleast_1d(rest[0]) % max(x.dim(), 1) if rest and rest[0] not in (None, []) else range(x.dim())
        if out.dtype == torch.float32 or (out.dtype == torch.bool and x.dtype != torch.bool):
            return False
        spread = out.view([1 if axis in dims else size for axis, size in enumerate(x.shape)]).expand_as(x)
        return self._accumulate(spread, out, [x], lambda e, total, term: e(op, total, term), start)

    def _product(self, out: Tensor, a: Tensor, b: Tensor) -> bool:
        if out.dtype != torch.float64 or (out.numel() * a.shape[-1] > self.few and (a.dim() < 3 or b[0].numel() > 16)):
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
        order, block = e.needed([result]), self._block
        cheap = _CHEAP.issuperset(e.nodes[index][0] for index in order)
        if out.numel() > self.few and not cheap:
            return False
        self._begin()
        self._nests, self.cost = self._nests + 1, self.cost + out.numel() * (1 if cheap else 8) // 3
        tensors = [out, *(x.expand(out.shape) for x in operands)]
        kinds = [_TYPES.get(x.dtype, "ptr") for x in tensors]
        pointers, outer, inner = list(map(self._address, tensors)), _axes(tensors), list[_Axis]()
        if vectors := self._in_vectors(outer, kinds):
            outer[-1] = _Axis(outer[-1].size // _VECTOR, tuple(_VECTOR * stride for stride in outer[-1].strides))
        while not vectors and outer and math.prod(axis.size for axis in (*inner, outer[-1])) <= _UNROLLED:
            inner.insert(0, outer.pop())
        labels = [f"n{self._nests}.{depth}" for depth in range(len(outer))]
        for label, axis, below in zip(labels, outer, [*labels[1:], None]):
            last = f"{below}.done" if below else f"{label}.loop"
            block.lines += [f"br label %{label}.in", f"{label}.in:", f"br label %{label}.loop", f"{label}.loop:"]
            block.lines.append(f"%{label} = phi i64 [0, %{label}.in], [%{label}.next, %{last}]")
            pointers = [
                block.emit(f"getelementptr [{stride} x {kind}], ptr {pointer}, i64 %{label}") if stride else pointer
                for pointer, kind, stride in zip(pointers, kinds, axis.strides)
            ]
        for place in itertools.product(*(range(axis.size) for axis in inner)):
            offsets = (sum(i * axis.strides[k] for i, axis in zip(place, inner)) for k in range(len(tensors)))
            own = [block.emit(f"getelementptr {k}, ptr {p}, i64 {n}") for k, p, n in zip(kinds, pointers, offsets)]
            self._entry(e, order, own, kinds, outer[-1].strides if vectors else None)
        for label, axis in reversed(list(zip(labels, outer))):
            block.lines += repeat(label, f"%{label}", 1, str(axis.size))
        return True

    @staticmethod
    def _in_vectors(axes: Sequence[_Axis], kinds: Sequence[str]) -> bool:
        """Whether the innermost axis is written in a run, and can be cut into vectors."""
        fits = bool(axes) and axes[-1].size > _UNROLLED and not axes[-1].size % _VECTOR and axes[-1].strides[0] == 1
        return fits and set(kinds) == {"double"}

    def _begin(self) -> None:
        if not self._open:
            self._block.lines.append(f"run{self._runs}:")
        self._open = True

    def _address(self, tensor: Tensor) -> str:
        self._tensors.append(tensor)
        place = self._block.emit(f"getelementptr ptr, ptr %arguments, i64 {len(self._tensors)}")
        return self._block.emit(f"load ptr, ptr {place}")

    def _entry(
        self, e: Expressions, order: list[int], pointers: list[str], kinds: list[str], strides: Sequence[int] | None
    ) -> None:
        """With the `strides` from one vector to the next, a vector of entries."""
        block = Block("v", _VECTOR if strides else 1, self._block.declarations)
        block.lines, names = self._block.lines, {ZERO: block.literal(0.0), ONE: block.literal(1.0)}
        for index in order:
            op, *args = e.nodes[index]
            if op == "const":
                names[index] = block.literal(float.fromhex(args[0]))
            elif op == "load" and strides:
                names[index] = _vector_at(block, pointers[args[0]], strides[args[0]] // _VECTOR)
            elif op == "load":
                pointer, kind = pointers[args[0]], kinds[args[0]]
                if kind == "ptr":
                    pointer, kind = block.emit(f"load ptr, ptr {pointer}"), kinds[0]
                value = block.emit(f"load {kind}, ptr {pointer}")
                widen = "fpext" if kind == "float" else "uitofp"
                names[index] = value if kind == "double" else block.emit(f"{widen} {kind} {value} to double")
            else:
                names[index] = instruction(block, op, *(names[arg] for arg in args))
        value = names[order[-1]]
        if kinds[0] == "float":
            value = block.emit(f"fptrunc double {value} to float")
        elif kinds[0] == "i8":
            value = block.emit(f"zext i1 {block.compare('une', value, 0.0)} to i8")
        block.lines.append(f"store {block.of(kinds[0])} {value}, ptr {pointers[0]}{', align 8' * bool(strides)}")

    def close(self) -> list[Callable[[], object]]:
        """The open run, if there is one. It can be called after `compile`."""
        if not self._open:
            return []
        number, self._runs, self._open = self._runs, self._runs + 1, False
        self._block.lines.append("ret void")
        return [lambda: self._compiled.function(self._arguments[number])]

    def entry(self) -> tuple[int, int]:
        """The addresses of the compiled function, and of the arguments of its first run."""
        return self._compiled.address, np.frombuffer(self._arguments[0]).ctypes.data

    def compile(self) -> None:
        cases = " ".join(f"i64 {number}, label %run{number}" for number in range(self._runs))
        head = ["define void @sweep(ptr %arguments) {", "%run = load i64, ptr %arguments"]
        head += [f"switch i64 %run, label %none [{cases}]", "none:", "ret void"]
        self._compiled = _compiled("\n".join([*sorted(self._block.declarations), *head, *self._block.lines, "}"]))
        addresses = struct.pack(f"{len(self._tensors)}q", *(x.data_ptr() for x in self._tensors))
        self._arguments = [struct.pack("q", number) + addresses for number in range(self._runs)]
