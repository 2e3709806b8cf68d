"""exp, log and tanh as branch-free LLVM IR, so that they run in vector lanes. Each is good to a few ulp."""

import math
import struct
from collections.abc import Sequence

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # k·high is exact for every exponent k
_ROUND = 1.5 * 2.0**52  # adding this rounds to an integer, and leaves that integer in the low bits


def bits(value: float) -> int:
    return int.from_bytes(struct.pack("<d", value), "little", signed=True)


class Block:
    """A run of instructions on doubles (`width` 1) or on vectors of them."""

    def __init__(self, prefix: str, width: int, declarations: set[str]) -> None:
        self.lines: list[str] = []
        self.prefix, self.width, self.declarations = prefix, width, declarations
        self.real, self.integer, self.truth = (self.of(kind) for kind in ("double", "i64", "i1"))
        self.suffix = "f64" if width == 1 else f"v{width}f64"

    def of(self, kind: str) -> str:
        return kind if self.width == 1 else f"<{self.width} x {kind}>"

    def emit(self, instruction: str) -> str:
        name = f"%{self.prefix}{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def literal(self, value: float | int | str) -> str:
        if isinstance(value, str):
            return value
        kind, text = ("double", f"0x{bits(value) % 2**64:016X}") if isinstance(value, float) else ("i64", str(value))
        return text if self.width == 1 else "<" + ", ".join([f"{kind} {text}"] * self.width) + ">"

    def spread(self, scalar: str, kind: str = "double") -> str:
        if self.width == 1:
            return scalar
        vector = self.of(kind)
        first = self.emit(f"insertelement {vector} undef, {kind} {scalar}, i32 0")
        return self.emit(f"shufflevector {vector} {first}, {vector} undef, {self.of('i32')} zeroinitializer")

    def arithmetic(self, op: str, a: float | str, b: float | str) -> str:
        return self.emit(f"f{op} contract {self.real} {self.literal(a)}, {self.literal(b)}")

    def bitwise(self, op: str, a: int | str, b: int | str) -> str:
        return self.emit(f"{op} {self.integer} {self.literal(a)}, {self.literal(b)}")

    def compare(self, test: str, a: float | str, b: float | str) -> str:
        return self.emit(f"fcmp {test} {self.real} {self.literal(a)}, {self.literal(b)}")

    def select(self, truth: str, a: float | str, b: float | str) -> str:
        return self.emit(f"select {self.truth} {truth}, {self.real} {self.literal(a)}, {self.real} {self.literal(b)}")

    def call(self, result: str, name: str, *typed: tuple[str, str]) -> str:
        self.declarations.add(f"declare {result} @{name}({', '.join(kind for kind, _ in typed)})")
        instruction = f"call {result} @{name}({', '.join(f'{kind} {value}' for kind, value in typed)})"
        if result != "void":
            return self.emit(instruction)
        self.lines.append(instruction)
        return ""

    def intrinsic(self, name: str, *args: str) -> str:
        return self.call(self.real, f"llvm.{name}.{self.suffix}", *((self.real, arg) for arg in args))

    def total(self, vector: str, mask: str) -> str:
        """The sum over the lanes that are switched on."""
        name = f"llvm.vector.reduce.fadd.{self.suffix}"
        self.declarations.add(f"declare double @{name}(double, {self.real})")
        return self.emit(f"call reassoc double @{name}(double -0.0, {self.real} {self.select(mask, vector, 0.0)})")

    def libm(self, name: str, *args: str) -> str:
        """Call the C library, one lane at a time."""
        if self.width == 1:
            return self.call("double", name, *(("double", arg) for arg in args))
        result = "undef"
        for lane in range(self.width):
            scalars = [("double", self.emit(f"extractelement {self.real} {arg}, i32 {lane}")) for arg in args]
            result = self.emit(
                f"insertelement {self.real} {result}, double {self.call('double', name, *scalars)}, i32 {lane}"
            )
        return result

    def as_bits(self, x: str) -> str:
        return self.emit(f"bitcast {self.real} {x} to {self.integer}")

    def _from_bits(self, x: str) -> str:
        return self.emit(f"bitcast {self.integer} {x} to {self.real}")

    def _fma(self, a: float | str, b: float | str, c: float | str) -> str:
        return self.arithmetic("add", self.arithmetic("mul", a, b), c)

    def _polynomial(self, x: str, coefficients: Sequence[float | str]) -> str:
        """Estrin's scheme: its latency grows with the logarithm of the degree."""
        while len(coefficients) > 1:
            pairs = [coefficients[i : i + 2] for i in range(0, len(coefficients), 2)]
            coefficients = [self._fma(pair[1], x, pair[0]) if len(pair) == 2 else pair[0] for pair in pairs]
            x = self.arithmetic("mul", x, x)
        return self.literal(coefficients[0])

    def _reduce(self, x: str) -> tuple[str, str]:
        """The integer k and e^r − 1, where x = k·log 2 + r."""
        shifted = self._fma(x, 1 / math.log(2), _ROUND)
        k = self.arithmetic("sub", shifted, _ROUND)
        r = self._fma(k, -_LN2_LOW, self._fma(k, -_LN2_HIGH, x))
        tail = self._polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
        return self.bitwise("sub", self.as_bits(shifted), bits(_ROUND)), self._fma(
            self.arithmetic("mul", r, r), tail, r
        )

    def power_of_two(self, k: str) -> str:
        return self._from_bits(self.bitwise("shl", self.bitwise("add", k, 1023), 52))

    def exp(self, x: str) -> str:
        vanishes = self.compare("olt", x, -746.0)  # kept out of the arithmetic: an underflow costs 100 cycles
        k, small = self._reduce(self.select(vanishes, 0.0, self.select(self.compare("ogt", x, 710.0), 710.0, x)))
        half = self.bitwise("ashr", k, 1)
        first = self.power_of_two(half)
        result = self.arithmetic("mul", self._fma(small, first, first), self.power_of_two(self.bitwise("sub", k, half)))
        return self.select(vanishes, 0.0, result)

    def tanh(self, x: str) -> str:
        doubled = self.arithmetic("mul", self.intrinsic("fabs", x), 2.0)
        k, small = self._reduce(self.select(self.compare("ogt", doubled, 40.0), 40.0, doubled))
        scale = self.power_of_two(k)
        above, below = (self._fma(small, scale, self.arithmetic("add", scale, shift)) for shift in (-1.0, 1.0))
        return self.intrinsic("copysign", self.arithmetic("div", above, below), x)

    def log(self, x: str) -> str:
        """x = 2^k·m with m in [√½, √2), and log m = 2·atanh((m − 1)/(m + 1))."""
        tiny = self.compare("olt", x, 2.0**-1022)
        raw = self.as_bits(self.arithmetic("mul", x, self.select(tiny, 2.0**54, 1.0)))
        k = self.bitwise("ashr", self.bitwise("sub", raw, bits(math.sqrt(0.5))), 52)
        m = self._from_bits(self.bitwise("sub", raw, self.bitwise("shl", k, 52)))
        exponent = self._from_bits(self.bitwise("add", k, bits(_ROUND)))
        exponent = self.arithmetic("sub", exponent, self.select(tiny, _ROUND + 54, _ROUND))
        s = self.arithmetic("div", self.arithmetic("sub", m, 1.0), self.arithmetic("add", m, 1.0))
        series = self._polynomial(self.arithmetic("mul", s, s), [2 / (2 * n + 1) for n in range(10)])
        result = self._fma(s, series, self.arithmetic("mul", exponent, math.log(2)))
        result = self.select(self.compare("ueq", x, math.inf), x, result)
        return self.select(
            self.compare("ole", x, 0.0), self.select(self.compare("oeq", x, 0.0), -math.inf, math.nan), result
        )
