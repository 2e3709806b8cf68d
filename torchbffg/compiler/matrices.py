"""Products, Cholesky factors and triangular solves of small matrices, for the loops of a tape.

Each is one kernel: a row of the result is a sum of multiples of other rows, which are held in vector registers. At
these sizes a call of BLAS costs as much as the arithmetic, and may start threads.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchbffg.compiler import native
from torchbffg.compiler.loops import Routine, Value
from torchbffg.compiler.strided import Call, Loops

_TILE = 10  # how many vectors of a row are held in registers at once
_MOST_MATRICES = 8  # the most matrices in one operation
_FLOPS = 8  # this many products take as long as one entry of a pointwise operation


def _pieces(length: int) -> list[tuple[int, int]]:
    """The start and the width of vectors that cover a row. Each width is one that the processor has."""
    found, start = [], 0
    for width in (width for width in (8, 4, 2, 1) if width <= native.vector_width()):
        while length - start >= width:
            found.append((start, width))
            start += width
    return found


def _by_rows(routine: Routine, kind: str, shape: Sequence[int], a: Sequence[int], b: int, c: int) -> None:
    """Row i of C from Σₖ A[i, k]·B[k], given the strides. To "solve" and to "factor", B is C, and k is below i."""
    (rows, inner, columns), (A, B, C), product = shape, routine.parameters, kind == "product"
    pieces, zero = _pieces(columns), routine.constant(0.0)
    for i in routine.range(0, rows):
        row = C + i * c
        for tile in (pieces[start : start + _TILE] for start in range(0, len(pieces), _TILE)):
            sums = [routine.variable(zero.spread(width) if product else row.load(j, width)) for j, width in tile]
            for k in routine.range(0, inner if product else i):
                factor = (A + i * a[0])[k * a[1]]
                for total, (j, width) in zip(sums, tile):
                    total.value = total.value.apply("add" if product else "sub", factor * (B + k * b).load(j, width))
            for total, (j, _) in zip(sums, tile):
                row[j] = total.value
        if not product:
            pivot = A[i * (a[0] + a[1])]
            scale = 1.0 / (pivot if kind == "solve" else pivot.sqrt())
            for j, width in pieces:
                row[j] = scale * row.load(j, width)


def _by_dots(routine: Routine, shape: Sequence[int], a: int, b: int, c: Sequence[int]) -> None:
    """C[i, j] from the rows of A and the columns of B, where the entries of both are adjacent."""
    (rows, inner, columns), (A, B, C) = shape, routine.parameters
    for i in routine.range(0, rows):
        for j in routine.range(0, columns):
            sums: dict[int, Value] = {}
            for k, width in _pieces(inner):
                term = (A + i * a).load(k, width) * (B + j * b).load(k, width)
                sums[width] = sums[width] + term if width in sums else term
            first, *rest = (terms.total() for terms in sums.values())
            C[i * c[0] + j * c[1]] = sum(rest, first)


def _each(out: Tensor, *others: Tensor) -> Iterator[list[Tensor]]:
    for place in itertools.product(*map(range, out.shape[:-2])):
        yield [x.expand(*out.shape[:-2], -1, -1)[place] for x in (out, *others)]


class MatrixLoops(Loops):
    """`Loops` that also compile matrix operations. A failed Cholesky factor is NaN, and has no `info`."""

    few = 2**30

    def __init__(self, varying: set[int]) -> None:
        super().__init__(varying)
        self._kernels: dict[tuple[object, ...], Routine] = {}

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

    def _run(self, a: Tensor, b: Tensor, c: Tensor, work: int, write: Callable[..., None], *arguments: object) -> bool:
        key = (write, *arguments)
        if key not in self._kernels:
            self._kernels[key] = Routine(["*f64"] * 3)
            write(self._kernels[key], *arguments)
        self._begin()
        self._routine.call(self._kernels[key], *(self._address(x, c) for x in (a, b, c)))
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
            return self._run(a, b, out, 2 * work, _by_dots, shape, a.stride(0), b.stride(1), out.stride())
        b, c = b if b.stride(1) == 1 else self._packed(b), out if out.stride(1) == 1 else out.new_empty(out.shape)
        self._run(a, b, c, work, _by_rows, "product", shape, a.stride(), b.stride(0), c.stride(0))
        return c is out or self._copy(out, c)

    def _solve(self, out: Tensor, a: Tensor, b: Tensor, upper: bool) -> bool:
        """An upper triangle is a lower one, read from its last entry backward."""
        x, sign, first = self._packed(b), -1 if upper else 1, -upper
        strides, stride, shape = tuple(sign * n for n in a.stride()), sign * x.shape[1], (*a.shape, x.shape[1])
        work = a.numel() * x.shape[1]
        self._run(a[first, first], x[first], x[first], work, _by_rows, "solve", shape, strides, stride, stride)
        return self._copy(out, x)

    def _factor(self, out: Tensor, a: Tensor) -> bool:
        u, size = self._packed(a.mT), len(a)
        self._run(u, u, u, size**3, _by_rows, "factor", (size,) * 3, (1, size), size, size)
        lower = torch.ones_like(u).tril()
        return self._nest(out, [lower, u.mT], lambda e, kept, x: e("where", kept, x, e.constant(0.0)))
