"""Products, Cholesky factors and triangular solves of small matrices, for the loops of a tape.

Each is one kernel: a row of the result is a sum of multiples of other rows, which are held in vector registers. At
these sizes a call of BLAS costs as much as the arithmetic, and may start threads.
"""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchbffg.engines.fused import native
from torchbffg.engines.fused.codegen import repeat
from torchbffg.engines.fused.mathlib import Block
from torchbffg.engines.fused.strided import Call, Loops

_TILE = 10  # vectors of a row that are held in registers at once
_MOST_MATRICES = 8  # in one operation
_FLOPS = 8  # products that take as long as one entry of a pointwise operation


def _open(label: str) -> list[str]:
    """A loop whose body may branch, and which `_close` ends."""
    lines = [f"br label %{label}.in", f"{label}.in:", f"br label %{label}.loop", f"{label}.loop:"]
    return [*lines, f"%{label} = phi i64 [0, %{label}.in], [%{label}.next, %{label}.end]"]


def _close(label: str, count: int | str) -> list[str]:
    return [f"br label %{label}.end", f"{label}.end:", *repeat(label, f"%{label}", 1, str(count))]


def _at(block: Block, pointer: str, *moves: tuple[int, int | str]) -> str:
    """Each move is a stride and an index."""
    for stride, index in moves:
        pointer = block.emit(f"getelementptr double, ptr {pointer}, i64 {block.emit(f'mul i64 {stride}, {index}')}")
    return pointer


def _pieces(length: int) -> list[tuple[int, int]]:
    """The start and the width of vectors that cover a row. Each width is one that the processor has."""
    found, start = [], 0
    for width in (width for width in (8, 4, 2, 1) if width <= native.vector_width()):
        while length - start >= width:
            found.append((start, width))
            start += width
    return found


def _spread(block: Block, value: str, width: int) -> str:
    vector = f"<{width} x double>"
    first = block.emit(f"insertelement {vector} undef, double {value}, i32 0")
    return block.emit(f"shufflevector {vector} {first}, {vector} undef, <{width} x i32> zeroinitializer")


def _load(block: Block, row: str, start: int, width: int) -> str:
    return block.emit(f"load <{width} x double>, ptr {_at(block, row, (1, start))}, align 8")


def _store(block: Block, row: str, start: int, width: int, value: str) -> None:
    block.lines.append(f"store <{width} x double> {value}, ptr {_at(block, row, (1, start))}, align 8")


def _rows(block: Block, kind: str, shape: Sequence[int], a: Sequence[int], b: int, c: int) -> None:
    """Row i of C from Σₖ A[i, k]·B[k], given the strides. To "solve" and to "factor", B is C, and k is below i."""
    (rows, inner, columns), product = shape, kind == "product"
    pieces, operation = _pieces(columns), "fadd" if product else "fsub"
    block.lines += _open("i")
    row = _at(block, "%c", (c, "%i"))
    for number in range(0, len(pieces), _TILE):
        tile, k = pieces[number : number + _TILE], f"k{number}"
        firsts = ["zeroinitializer" if product else _load(block, row, *piece) for piece in tile]
        if not product:
            block.lines += [f"br i1 {block.emit('icmp eq i64 %i, 0')}, label %{k}.after, label %{k}.go", f"{k}.go:"]
        block.lines += _open(k)
        for (j, width), first in zip(tile, firsts):
            block.lines.append(f"%sum{j} = phi <{width} x double> [{first}, %{k}.in], [%new{j}, %{k}.end]")
        factor = block.emit(f"load double, ptr {_at(block, '%a', (a[0], '%i'), (a[1], f'%{k}'))}")
        other = _at(block, "%b", (b, f"%{k}"))
        for j, width in tile:
            term = f"fmul contract <{width} x double> {_spread(block, factor, width)}, {_load(block, other, j, width)}"
            block.lines.append(f"%new{j} = {operation} contract <{width} x double> %sum{j}, {block.emit(term)}")
        block.lines += _close(k, inner if product else "%i")
        for j, width in tile:
            _store(block, row, j, width, f"%new{j}")
        block.lines += [f"br label %{k}.after", f"{k}.after:"]
    if not product:
        pivot = block.emit(f"load double, ptr {_at(block, '%a', (a[0] + a[1], '%i'))}")
        scale = block.arithmetic("div", 1.0, pivot if kind == "solve" else block.intrinsic("sqrt", pivot))
        for j, width in pieces:
            scaled = f"fmul <{width} x double> {_spread(block, scale, width)}, {_load(block, row, j, width)}"
            _store(block, row, j, width, block.emit(scaled))
    block.lines += _close("i", rows)


def _dots(block: Block, shape: Sequence[int], a: int, b: int, c: Sequence[int]) -> None:
    """C[i, j] from the rows of A and the columns of B, where both lie in a run."""
    (rows, inner, columns), total = shape, "-0.0"
    block.lines += _open("i") + _open("j")
    row, column, sums = _at(block, "%a", (a, "%i")), _at(block, "%b", (b, "%j")), dict[int, str]()
    for k, width in _pieces(inner):
        vector = f"<{width} x double>"
        term = block.emit(f"fmul contract {vector} {_load(block, row, k, width)}, {_load(block, column, k, width)}")
        sums[width] = block.emit(f"fadd contract {vector} {sums[width]}, {term}") if width in sums else term
    for width, terms in sums.items():
        name, vector = f"llvm.vector.reduce.fadd.v{width}f64", f"<{width} x double>"
        block.declarations.add(f"declare double @{name}(double, {vector})")
        total = block.emit(f"call reassoc double @{name}(double {total}, {vector} {terms})")
    block.lines.append(f"store double {total}, ptr {_at(block, '%c', (c[0], '%i'), (c[1], '%j'))}")
    block.lines += _close("j", columns) + _close("i", rows)


def _each(out: Tensor, *others: Tensor) -> Iterator[list[Tensor]]:
    for place in itertools.product(*map(range, out.shape[:-2])):
        yield [x.expand(*out.shape[:-2], -1, -1)[place] for x in (out, *others)]


class MatrixLoops(Loops):
    """`Loops` that leave nothing to torch if they can help it. A Cholesky factor that fails is NaN, with no `info`."""

    few = 2**30

    def __init__(self, varying: set[int]) -> None:
        super().__init__(varying)
        self._kernels: dict[tuple[object, ...], str] = {}

    def add(self, call: Call, constant: bool) -> bool:
        name, args, options = call.func.overloadpacket.__name__, call.args, call.kwargs
        out = call.result[0] if name == "linalg_cholesky_ex" else call.result
        if constant or not isinstance(out, Tensor) or out.dtype != torch.float64:
            return super().add(call, constant)
        if name == "mean":
            share = out.numel() / args[0].numel()
            return self._reduce(call, "add", 0.0) and self._nest(
                out, [out], lambda e, x: e("mul", x, e.constant(share))
            )
        if name == "addmm" and not options:
            return self._product(out, *args[1:]) and self._nest(out, [out, args[0]], lambda e, x, y: e("add", x, y))
        few = out.shape[:-2].numel() <= _MOST_MATRICES
        if name == "linalg_cholesky_ex" and few and not options.get("upper"):
            return all(self._factor(*pair) for pair in _each(out, args[0]))
        if name == "linalg_solve_triangular" and few and not options.get("unitriangular"):
            left = options.get("left", True)
            tensors = [x if left else x.mT for x in (out, *args)]
            return all(self._solve(x, a, b, options["upper"] == left) for x, a, b in _each(*tensors))
        return super().add(call, constant)

    def _copy(self, out: Tensor, x: Tensor) -> bool:
        return self._nest(out, [x], lambda e, value: value)

    def _packed(self, x: Tensor) -> Tensor:
        self._copy(scratch := x.new_empty(x.shape), x)
        return scratch

    def _run(self, a: Tensor, b: Tensor, c: Tensor, work: int, write: object, *arguments: object) -> bool:
        key = (write, *arguments)
        if key not in self._kernels:
            self._kernels[key], block = f"kernel{len(self._kernels)}", Block("m", 1, self._block.declarations)
            write(block, *arguments)  # type: ignore[operator]  # `_rows` or `_dots`
            head = f"define internal void @{self._kernels[key]}(ptr %a, ptr %b, ptr %c) {{"
            block.declarations.add("\n".join([head, *block.lines, "ret void", "}"]))
        self._begin()
        pointers = ", ".join(f"ptr {self._address(x)}" for x in (a, b, c))
        self._block.lines.append(f"call void @{self._kernels[key]}({pointers})")
        self.cost += work // _FLOPS
        return True

    def _product(self, out: Tensor, a: Tensor, b: Tensor) -> bool:
        if b.dim() == 1:
            out, b, a = out.reshape(-1, 1), b.unsqueeze(-1), torch.atleast_2d(a)
        if max(out.shape[-2:]) < 4 or out.shape[:-2].numel() > _MOST_MATRICES:
            return super()._product(out, a, b)
        return all(self._multiply(*own) for own in _each(out, a, b))

    def _multiply(self, out: Tensor, a: Tensor, b: Tensor) -> bool:
        if out.shape[0] > out.shape[1]:
            out, a, b = out.mT, b.mT, a.mT
        shape, work = (*a.shape, b.shape[1]), a.numel() * b.shape[1]
        if b.stride(1) != 1 and len(a) < 4 and a.stride(1) == b.stride(0) == 1:
            return self._run(a, b, out, 2 * work, _dots, shape, a.stride(0), b.stride(1), out.stride())
        b, c = b if b.stride(1) == 1 else self._packed(b), out if out.stride(1) == 1 else out.new_empty(out.shape)
        self._run(a, b, c, work, _rows, "product", shape, a.stride(), b.stride(0), c.stride(0))
        return c is out or self._copy(out, c)

    def _solve(self, out: Tensor, a: Tensor, b: Tensor, upper: bool) -> bool:
        """An upper triangle is a lower one, read from its last entry backward."""
        x, sign, first = self._packed(b), -1 if upper else 1, -upper
        strides, stride, shape = tuple(sign * n for n in a.stride()), sign * x.shape[1], (*a.shape, x.shape[1])
        work = a.numel() * x.shape[1]
        self._run(a[first, first], x[first], x[first], work, _rows, "solve", shape, strides, stride, stride)
        return self._copy(out, x)

    def _factor(self, out: Tensor, a: Tensor) -> bool:
        u, size = self._packed(a.mT), len(a)
        self._run(u, u, u, size**3, _rows, "factor", (size,) * 3, (1, size), size, size)
        lower = torch.ones_like(u).tril()
        return self._nest(out, [lower, u.mT], lambda e, kept, x: e("where", kept, x, e.constant(0.0)))
