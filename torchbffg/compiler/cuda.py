"""Write a `Routine` as CUDA C. This is the only module that does.

The text includes no header, so NVRTC compiles it as it stands. A thread runs the routine on single numbers. Besides the
operations that `llvm.py` knows, it has those of a block of threads, which `Block` records.
"""

import itertools
import math
import struct
from collections.abc import Sequence

from torchbffg.compiler.loops import Routine, Scope, Value

MOST_THREADS = 256  # in one block. So many can always be launched, however many registers each of them needs
WARP = 32
_TYPES = {"f64": "double", "f32": "float", "i64": "long long", "i32": "int", "i8": "unsigned char", "i1": "bool"}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "offset": "+", "and": "&", "or": "|", "xor": "^"}
_INFIX |= {"lt": "<", "le": "<=", "eq": "==", "ne": "!=", "shift_right": ">>"}
# Signed overflow is undefined in C, and the hash of the random numbers relies on it.
_WRAPPING = {"add": "+", "sub": "-", "mul": "*", "shift_left": "<<", "shift_right_unsigned": ">>"}
_FORMS = {
    "neg": "-{0}",
    "abs": "fabs({0})",
    "select": "{0} ? {1} : {2}",
    "convert": "({type}){0}",
    "reinterpret": "same_bits<{type}>({0})",
    "load": "*{0}",
    "store": "*{1} = {0}",
    "atomic_add": "atomicAdd((unsigned long long*){0}, (unsigned long long){1})",
    "atomic_max": "atomicMax({0}, {1})",
    "thread": "threadIdx.x",
    "threads": "blockDim.x",
    "block": "blockIdx.x",
    "barrier": "__syncthreads()",
}
_PRELUDE = """\
extern __shared__ double room[];  // two numbers for each thread

template <class To, class From> __device__ To same_bits(From x) { To y; memcpy(&y, &x, sizeof y); return y; }

// The sum over a run of `width` threads of one warp, which all call this. The width is a power of two.
__device__ inline double sum_of_run(double x, long long width) {
  unsigned run = 0xffffffffu >> (32 - width) << (threadIdx.x % 32 & -width);
  for (int by = 1; by < width; by *= 2) x += __shfl_xor_sync(run, x, by);
  return x;
}

// The sum or the largest x over the block, or over the threads before this one. All threads call this.
__device__ inline double over_block(double x, bool largest, bool only_before) {
  unsigned own = threadIdx.x, size = blockDim.x, side = 0;
  room[own] = x;
  __syncthreads();
  for (unsigned by = 1; by < size; by *= 2) {
    if (own >= by) x = largest ? fmax(room[side + own - by], x) : room[side + own - by] + x;
    side = size - side;
    room[side + own] = x;
    __syncthreads();
  }
  x = !only_before ? room[side + size - 1] : own ? room[side + own - 1] : 0;
  __syncthreads();
  return x;
}
"""


class Block:
    """Records what the threads of one block do together. Sums are taken in a fixed order, so results repeat exactly."""

    def __init__(self, routine: Routine) -> None:
        self.routine, self.number = routine, routine.pure("block", "i64", 1, ())
        self.thread, self.threads = routine.pure("thread", "i64", 1, ()), routine.pure("threads", "i64", 1, ())

    def wait(self) -> None:
        self.routine.effect("barrier", "", 1, ())

    def combined(self, x: Value, largest: bool, only_before: bool) -> Value:
        """The sum or the largest of x over the block, or over the earlier threads. The first thread then gets 0."""
        flags = (self.routine.constant(flag, "i1") for flag in (largest, only_before))
        return self.routine.effect("over_block", "f64", 1, (x, *flags))


def source_of(kernels: Sequence[tuple[str, Routine]]) -> str:
    """One unit of compilation, with a kernel of each name."""
    unit = _Unit()
    for name, routine in kernels:
        unit.define(routine, f'extern "C" __global__ void __launch_bounds__({MOST_THREADS}) {name}')
    return "\n".join([_PRELUDE, *unit.definitions])


def _type(kind: str) -> str:
    return _TYPES[kind.lstrip("*")] + "*" * kind.startswith("*")


def _literal(kind: str, number: object) -> str:
    if not isinstance(number, str):
        return f"({_type(kind)}){int(str(number)) % 2**64}ull" if str(number)[0] == "-" else f"({_type(kind)}){number}"
    real = float.fromhex(number)
    return f"({real!r})" if math.isfinite(real) else f"same_bits<double>(0x{struct.pack('>d', real).hex()}ull)"


class _Unit:
    def __init__(self) -> None:
        self.definitions, self._inner, self._numbers = list[str](), dict[Routine, str](), itertools.count()
        self._names: dict[Value, str] = {}

    def define(self, routine: Routine, head: str) -> None:
        parameters = ", ".join(map(self._declared, routine.parameters))
        self.definitions.append("\n".join([f"{head}({parameters}) {{", *self._body(routine.top), "}", ""]))

    def _declared(self, value: Value) -> str:
        self._names[value] = name = f"v{next(self._numbers)}"
        return f"{_type(value.kind)} {name}"

    def _body(self, scope: Scope) -> list[str]:
        lines = (self._scope(item) if isinstance(item, Scope) else self._statement(item) for item in scope.body)
        return [f"  {line}" for line in itertools.chain.from_iterable(lines)]

    def _scope(self, scope: Scope) -> list[str]:
        names = self._names
        if scope.kind == "if":
            return [f"if ({names[scope.head[0]]}) {{", *self._body(scope), "}"]
        if scope.kind == "repeat":
            return ["while (true) {", *self._body(scope), f"  if (!{names[scope.head[0]]}) break;", "}"]
        declared = self._declared(scope.head[0])
        counter, start, stop, increment = (names[x] for x in scope.head)
        return [f"for ({declared} = {start}; {counter} < {stop}; {counter} += {increment}) {{", *self._body(scope), "}"]

    def _statement(self, value: Value) -> list[str]:
        if value.width != 1:
            raise ValueError("a thread has no vectors")
        if value.op == "constant":
            self._names[value] = _literal(value.kind, value.detail)
            return []
        if value.op == "allocate":
            self._names[value] = name = f"v{next(self._numbers)}"
            return [f"{_type(value.kind[1:])} {name}[1];"]
        expression = self._expression(value, [self._names[x] for x in value.args])
        return [f"{self._declared(value)} = {expression};" if value.kind else f"{expression};"]

    def _expression(self, value: Value, operands: list[str]) -> str:
        op = value.op
        if value.kind == "i64" and op in _WRAPPING:
            return f"(unsigned long long){operands[0]} {_WRAPPING[op]} {operands[1]}"
        if op in _INFIX:
            return f"{operands[0]} {_INFIX[op]} {operands[1]}"
        if op in _FORMS:
            return _FORMS[op].format(*operands, type=value.kind and _type(value.kind))
        if isinstance(callee := value.detail, Routine):
            if callee not in self._inner:
                self._inner[callee] = f"edge{len(self._inner)}"
                self.define(callee, f"static __device__ void {self._inner[callee]}")
            op = self._inner[callee]
        return f"{op}({', '.join(operands)})"
