"""Scalar expressions as the values of a routine.

exp, log, tanh, erf and their kin are written out without branches, to run on vectors. Each is good to a few ulp.
"""

import functools
import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from numpy.polynomial import Chebyshev, Polynomial
from scipy import special
from torch import Tensor

from torchbffg.compiler.iteration import traced_body
from torchbffg.compiler.loops import Routine, Value
from torchbffg.compiler.scalar import Expressions, Iteration

Number = TypeVar("Number", Value, Tensor)
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # k·high is exact for every exponent k
_ROUND = 1.5 * 2.0**52  # adding this rounds to an integer, and leaves that integer in the low bits


def _bits(value: float) -> int:
    return int.from_bytes(struct.pack("<d", value), "little", signed=True)


def polynomial(x: Number, coefficients: Sequence[Any]) -> Number:
    """Estrin's scheme: its latency grows with the logarithm of the degree."""
    while len(coefficients) > 1:
        pairs = [coefficients[i : i + 2] for i in range(0, len(coefficients), 2)]
        coefficients = [x * pair[1] + pair[0] if len(pair) == 2 else pair[0] for pair in pairs]
        x = x * x
    return cast(Number, coefficients[0])


def _range_reduction(x: Value) -> tuple[Value, Value]:
    """The integer k and e^r − 1, where x = k·log 2 + r."""
    shifted = x * (1 / math.log(2)) + _ROUND
    k = shifted - _ROUND
    r = k * -_LN2_LOW + (k * -_LN2_HIGH + x)
    tail = polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
    return shifted.reinterpret("i64") - _bits(_ROUND), r * r * tail + r


def power_of_two(k: Value) -> Value:
    return (k + 1023).apply("shift_left", 52).reinterpret("f64")


def exp(x: Value) -> Value:
    vanishes = x < -746.0  # kept out of the arithmetic: an underflow costs 100 cycles
    k, small = _range_reduction(vanishes.choose(0.0, (x > 710.0).choose(710.0, x)))
    half = k >> 1
    first = power_of_two(half)
    return vanishes.choose(0.0, (small * first + first) * power_of_two(k - half))


def expm1(x: Value) -> Value:
    k, small = _range_reduction((x < -40.0).choose(-40.0, (x > 709.0).choose(709.0, x)))
    scale = power_of_two(k)
    return (x > 709.0).choose(math.inf, small * scale + (scale - 1.0))


def tanh(x: Value) -> Value:
    doubled = x.apply("abs") * 2.0
    k, small = _range_reduction((doubled > 40.0).choose(40.0, doubled))
    scale = power_of_two(k)
    return ((small * scale + (scale - 1.0)) / (small * scale + (scale + 1.0))).apply("copysign", x)


def log(x: Value) -> Value:
    """x = 2^k·m with m in [√½, √2), and log m = 2·atanh((m − 1)/(m + 1))."""
    tiny = x < 2.0**-1022
    raw = (x * tiny.choose(2.0**54, 1.0)).reinterpret("i64")
    k = (raw - _bits(math.sqrt(0.5))) >> 52
    m = (raw - k.apply("shift_left", 52)).reinterpret("f64")
    exponent = (k + _bits(_ROUND)).reinterpret("f64") - tiny.choose(_ROUND + 54, _ROUND)
    s = (m - 1.0) / (m + 1.0)
    result = s * polynomial(s * s, [2 / (2 * n + 1) for n in range(10)]) + exponent * math.log(2)
    return (x > 0.0).choose((x < math.inf).choose(result, x), x.equals(0.0).choose(-math.inf, math.nan))


def log1p(x: Value) -> Value:
    """log(1 + x), with a correction for what rounding took from x in that sum."""
    total = x + 1.0
    return log(total) + (x.apply("abs") < 0.5).choose((x - (total - 1.0)) * (2.0 - total), 0.0)


@functools.cache
def _scaled_erfc() -> list[float]:
    """The coefficients of eˣˣ·erfc(x) as a polynomial in (x − 3)/(x + 3), from 1 to where erfc is below rounding."""
    fit = Chebyshev.interpolate(lambda y: special.erfcx(3 * (1 + y) / (1 - y)), 12, domain=[-0.5, 0.35])
    return list(fit.convert(kind=Polynomial, domain=[-1, 1]).coef)


def erf(x: Value) -> Value:
    size = x.apply("abs")
    size = (size > 6.2).choose(6.2, size)
    large = 1.0 - exp(0.0 - size * size) * polynomial((size - 3.0) / (size + 3.0), _scaled_erfc())
    series = [(-1) ** n * 2 / (math.sqrt(math.pi) * math.factorial(n) * (2 * n + 1)) for n in range(18)]
    return (size < 1.0).choose(x * polynomial(x * x, series), large.apply("copysign", x))


_FORMULAS: dict[str, Callable[..., Value]] = {
    "exp": exp,
    "log": log,
    "expm1": expm1,
    "log1p": log1p,
    "tanh": tanh,
    "erf": erf,
    "detach": lambda x: x,
    "where": lambda test, a, b: test.differs(0.0).choose(a, b),
    "max": lambda a, b: (a.differs(a) | (a > b)).choose(a, b),
}


def _iterated(routine: Routine, body: Callable[..., Any], going: Value, *start: Value) -> list[Value]:
    """Record a loop that goes on while any place of a vector does. The places that have stopped keep their state."""
    width = max(x.width for x in (going, *start))
    active, state = routine.variable(going.spread(width)), [routine.variable(x.spread(width)) for x in start]
    again = routine.variable(active.value.total() > 0.0)
    with routine.only_if(again.value), routine.repeat_while(again):
        before, running = [part.value for part in state], active.value.differs(0.0)
        goes_on, *after = evaluate(routine, *traced_body(body, len(start)), lambda _, part: before[part], running)
        for part, old, new in zip(state, before, after):
            part.value = running.choose(new, old)
        active.value = running.choose(goes_on, 0.0)
        again.value = active.value.total() > 0.0
    return [part.value for part in state]


def evaluate(
    routine: Routine,
    expressions: Expressions,
    results: Sequence[int],
    load: Callable[[int, int], Value],
    wanted: Value | None = None,
) -> list[Value]:
    """Record these expressions in the routine. `load(buffer, element)` gives their inputs.

    `wanted` marks the places of a vector whose results will be used. The other places keep no loop going.
    """
    values, loops = dict[int, Value](), dict[tuple[object, ...], list[Value]]()
    for index in expressions.needed(results):
        op, *args = expressions.nodes[index]
        if op == "const":
            values[index] = routine.constant(float.fromhex(args[0]))
        elif op == "load":
            values[index] = load(*args)
        elif isinstance(op, Iteration):
            if (key := (op.body, *args)) not in loops:
                going, *start = (values[arg] for arg in args)
                going = going if wanted is None else wanted.choose(going, 0.0)
                loops[key] = _iterated(routine, op.body, going, *start)
            values[index] = loops[key][op.part]
        elif op in ("lt", "le", "eq", "ne"):
            values[index] = values[args[0]].apply(op, values[args[1]], kind="i1").choose(1.0, 0.0)
        else:
            first, *rest = (values[arg] for arg in args)
            values[index] = _FORMULAS[op](first, *rest) if op in _FORMULAS else first.apply(op, *rest)
    return [values[index] for index in results]
