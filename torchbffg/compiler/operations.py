"""What each ATen operation computes, on arrays of scalar expressions.

A rule takes the `Expressions`, then the operation's own arguments with an array in place of each tensor.
Views and pure data movement need no rule: see `trace`.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from torchbffg.compiler.scalar import ONE, UNARY, ZERO, Expressions, Unsupported

Array = np.ndarray
RULES: dict[str, Callable[..., Any]] = {}


def _each(e: Expressions, function: Callable[..., int], *operands: Any) -> Array:
    arrays = np.broadcast_arrays(*(x if isinstance(x, np.ndarray) else e.constant(x) for x in operands))
    flat = [function(*args) for args in zip(*(array.ravel().tolist() for array in arrays))]
    return np.array(flat, dtype=np.int64).reshape(arrays[0].shape)


def _pointwise(names: str, formula: Callable[..., int]) -> None:
    for name in names.split():
        RULES[name] = lambda e, *operands: _each(e, functools.partial(formula, e), *operands)


def _op(name: str) -> Callable[..., int]:
    return lambda e, *args: e(name, *args)


def _sigmoid(e: Expressions, x: int) -> int:
    negative = e("lt", x, ZERO)
    small = e("exp", e("where", negative, x, e("neg", x)))
    return e("div", e("where", negative, small, ONE), e("add", ONE, small))


def _times_log(e: Expressions, x: int, y: int) -> int:
    """Zero times an infinite logarithm is zero. A finite one is kept, because it is the derivative in x."""
    is_infinite = e("add", e("le", y, ZERO), e("eq", y, e.constant(math.inf)))
    return e("mul", x, e("log", e("where", e("mul", e("eq", x, ZERO), is_infinite), ONE, y)))


def _power(e: Expressions, x: int, exponent: int) -> int:
    power = e.value(exponent)
    if power is None or not (abs(power) == 0.5 or (power.is_integer() and abs(power) <= 8)):
        return e("pow", x, exponent)
    positive = e("sqrt", x) if abs(power) == 0.5 else e.total([x] * int(abs(power)), "mul")
    return e("div", ONE, positive) if power < 0 else positive


for _name in UNARY | {"mul", "lt", "le", "eq", "ne", "where"}:
    _pointwise(_name, _op(_name))
_pointwise("maximum", _op("max"))
_pointwise("minimum", lambda e, a, b: e("neg", e("max", e("neg", a), e("neg", b))))
_pointwise("gt", lambda e, a, b: e("lt", b, a))
_pointwise("ge", lambda e, a, b: e("le", b, a))
_pointwise("masked_fill", lambda e, x, mask, value: e("where", mask, value, x))
_pointwise("fill", lambda e, x, value: value)
_pointwise("copy", lambda e, x, source, *blocking: source)
_pointwise("reciprocal", lambda e, x: e("div", ONE, x))
_pointwise("rsqrt", lambda e, x: e("div", ONE, e("sqrt", x)))
_pointwise("sign sgn", lambda e, x: e("sub", e("lt", ZERO, x), e("lt", x, ZERO)))
_pointwise("isnan", lambda e, x: e("ne", x, x))
_pointwise("logical_not", lambda e, x: e("eq", x, ZERO))
_pointwise("logical_and", lambda e, a, b: e("mul", e("ne", a, ZERO), e("ne", b, ZERO)))
_pointwise("logical_or", lambda e, a, b: e("ne", e("add", e("ne", a, ZERO), e("ne", b, ZERO)), ZERO))
_pointwise("relu", lambda e, x: e("where", e("le", x, ZERO), ZERO, x))
_pointwise("sigmoid", _sigmoid)
_pointwise("silu", lambda e, x: e("mul", x, _sigmoid(e, x)))
_pointwise("pow", _power)
_pointwise("xlogy", _times_log)
_pointwise("remainder", lambda e, x, y: e("sub", x, e("mul", y, e("floor", e("div", x, y)))))
_pointwise("sigmoid_backward", lambda e, g, y: e("mul", g, e("mul", y, e("sub", ONE, y))))
_pointwise("tanh_backward", lambda e, g, y: e("mul", g, e("sub", ONE, e("mul", y, y))))
_pointwise(
    "softplus_backward",
    lambda e, g, x, k, limit: e("where", e("lt", limit, e("mul", k, x)), g, e("mul", g, _sigmoid(e, e("mul", k, x)))),
)


def _rule(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


@_rule("add")
def _add(e: Expressions, a: Array, b: Any, alpha: float = 1) -> Array:
    return _each(e, lambda x, y, k: e("add", x, e("mul", k, y)), a, b, alpha)


@_rule("sub")
def _subtract(e: Expressions, a: Any, b: Any, alpha: float = 1) -> Array:
    return _each(e, lambda x, y, k: e("sub", x, e("mul", k, y)), a, b, alpha)


RULES["addcmul"] = lambda e, a, b, c, value=1: _add(e, a, RULES["mul"](e, b, c), value)
RULES["rsub"] = lambda e, a, b, alpha=1: _subtract(e, b, a, alpha)


@_rule("div")
def _divide(e: Expressions, a: Array, b: Any, rounding_mode: str | None = None) -> Array:
    if rounding_mode is not None:
        raise Unsupported("integer division has no rule")
    return _each(e, lambda x, y: e("div", x, y), a, b)


@_rule("clamp", "clamp_min")
def _clamp(e: Expressions, x: Array, min: Any = None, max: Any = None) -> Array:
    if min is not None:
        x = _each(e, lambda v, low: e("where", e("lt", v, low), low, v), x, min)
    return x if max is None else _each(e, lambda v, high: e("where", e("lt", high, v), high, v), x, max)


RULES["clamp_max"] = lambda e, x, max: _clamp(e, x, None, max)


@_rule("softplus")
def _softplus(e: Expressions, x: Array, beta: float = 1, threshold: float = 20) -> Array:
    def formula(v: int, k: int, limit: int) -> int:
        linear = e("lt", limit, e("mul", k, v))
        return e("where", linear, v, e("div", e("log1p", e("exp", e("where", linear, ZERO, e("mul", k, v)))), k))

    return _each(e, formula, x, beta, threshold)


@_rule("nan_to_num")
def _nan_to_num(e: Expressions, x: Array, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Array:
    if posinf is None or neginf is None:
        raise Unsupported("nan_to_num has a rule only with numbers for both infinities")

    def formula(v: int, undefined: int, high: int, low: int) -> int:
        bounded = e("where", e("eq", e("abs", v), e.constant(math.inf)), e("where", e("lt", v, ZERO), low, high), v)
        return e("where", e("ne", v, v), undefined, bounded)

    return _each(e, formula, x, nan or 0.0, posinf, neginf)


@_rule("leaky_relu")
def _leaky_relu(e: Expressions, x: Array, slope: float = 0.01) -> Array:
    return _each(e, lambda v, k: e("where", e("lt", ZERO, v), v, e("mul", k, v)), x, slope)


def _reduction(op: str) -> Callable[..., Array]:
    def reduce(e: Expressions, x: Array, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Array:
        axes = np.arange(x.ndim) if dim is None or dim == [] or x.ndim == 0 else np.atleast_1d(dim) % x.ndim
        moved = np.moveaxis(x, axes.tolist(), range(x.ndim - len(axes), x.ndim))
        lead = moved.shape[: x.ndim - len(axes)]
        result = np.array([e.total(row, op) for row in moved.reshape(math.prod(lead), -1).tolist()]).reshape(lead)
        return np.expand_dims(result, tuple(axes)) if keepdim else result

    return reduce


_sum = RULES["sum"] = _reduction("add")
RULES["prod"], RULES["amax"] = _reduction("mul"), _reduction("max")
RULES["all"] = lambda e, x, *args, **options: RULES["prod"](e, RULES["ne"](e, x, 0), *args, **options)
RULES["any"] = lambda e, x, *args, **options: RULES["amax"](e, RULES["ne"](e, x, 0), *args, **options)


@_rule("log_sigmoid_forward")
def _log_sigmoid(e: Expressions, x: Array) -> tuple[Array, None]:
    return RULES["neg"](e, _softplus(e, RULES["neg"](e, x), threshold=40)), None


@_rule("binary_cross_entropy_with_logits")
def _cross_entropy(
    e: Expressions, x: Array, y: Array, weight: Any = None, other: Any = None, reduction: int = 1
) -> Any:
    if weight is not None or other is not None or reduction:
        raise Unsupported("only the plain cross-entropy of each entry has a rule")
    return _subtract(e, RULES["mul"](e, _subtract(e, 1, y), x), _log_sigmoid(e, x)[0])


@_rule("mean")
def _mean(e: Expressions, x: Array, *args: Any, **options: Any) -> Array:
    total = _sum(e, x, *args, **options)
    return cast(np.ndarray, _divide(e, total, x.size / total.size))


@_rule("linalg_vector_norm")
def _norm(e: Expressions, x: Array, ord: float = 2, *args: Any, **options: Any) -> Array:
    if ord != 2:
        raise Unsupported("only the Euclidean norm has a rule")
    squares = _sum(e, RULES["mul"](e, x, x), *args, **options)

    def root(square: int) -> int:
        """The inner `where` gives the gradient 0 at 0, as torch has it."""
        zero = e("eq", square, ZERO)
        return e("where", zero, ZERO, e("sqrt", e("where", zero, ONE, square)))

    return _each(e, root, squares)


@_rule("cumsum")
def _cumulative_sum(e: Expressions, x: Array, dim: int, dtype: Any = None) -> Array:
    result = np.moveaxis(x, dim, 0).copy()
    for i in range(1, len(result)):
        result[i] = _add(e, result[i - 1, ...], result[i, ...])
    return np.moveaxis(result, 0, dim)


@_rule("mm", "bmm")
def _product(e: Expressions, a: Array, b: Array) -> Array:
    return _sum(e, RULES["mul"](e, a[..., :, None, :], np.swapaxes(b, -1, -2)[..., None, :, :]), -1)


RULES["mv"] = RULES["dot"] = lambda e, a, b: _sum(e, RULES["mul"](e, a, b), -1)
RULES["addmm"] = lambda e, c, a, b, beta=1, alpha=1: _add(e, RULES["mul"](e, c, beta), _product(e, a, b), alpha)


def _minus_dot(e: Expressions, start: int, a: list[int], b: list[int]) -> int:
    return functools.reduce(lambda rest, pair: e("sub", rest, e("mul", *pair)), zip(a, b), start)


@_rule("linalg_cholesky_ex")
def _cholesky(e: Expressions, x: Array, upper: bool = False, check_errors: bool = False) -> tuple[Array, None]:
    size = x.shape[-1]
    factors = []
    for matrix in x.reshape(-1, size, size).tolist():
        lower = [[ZERO] * size for _ in range(size)]
        for j in range(size):
            lower[j][j] = e("sqrt", _minus_dot(e, matrix[j][j], lower[j][:j], lower[j][:j]))
            for i in range(j + 1, size):
                rest = _minus_dot(e, matrix[i][j], lower[i][:j], lower[j][:j])
                lower[i][j] = e("mul", rest, e("div", ONE, lower[j][j]))
        factors.append(lower)
    result = np.array(factors).reshape(x.shape)
    return np.swapaxes(result, -1, -2) if upper else result, None


@_rule("linalg_solve_triangular")
def _solve(e: Expressions, a: Array, b: Array, *, upper: bool, left: bool = True, unitriangular: bool = False) -> Array:
    if not left or unitriangular:
        raise Unsupported("this kind of triangular solve has no rule")
    if lead := np.broadcast_shapes(a.shape[:-2], b.shape[:-2]):
        a, b = (np.broadcast_to(x, (*lead, *x.shape[-2:])) for x in (a, b))
        return np.stack([_solve(e, *pair, upper=upper) for pair in zip(a, b)])
    if upper:
        return cast(np.ndarray, _solve(e, a[::-1, ::-1], b[::-1], upper=False)[::-1])
    columns = b.T.tolist()
    for column in columns:
        for i, row in enumerate(a.tolist()):
            column[i] = e("mul", _minus_dot(e, column[i], row[:i], column[:i]), e("div", ONE, row[i]))
    return np.array(columns).T
