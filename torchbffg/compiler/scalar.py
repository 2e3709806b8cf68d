"""Scalar expressions, shared by hash-consing and differentiated in reverse mode.

An expression is an index into `Expressions.nodes`. Truth values are the numbers 0 and 1.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

ZERO, ONE = 0, 1
_COMMUTATIVE = frozenset({"add", "mul", "eq", "ne", "max"})
_FOLD: dict[str, Callable[..., Any]] = {"add": operator.add, "sub": operator.sub, "mul": operator.mul} | {
    name: getattr(operator, name) for name in ("neg", "lt", "le", "eq", "ne")
}
_FLAT = frozenset({"lt", "le", "eq", "ne", "floor", "detach"})


class Unsupported(Exception):
    """The fused engine cannot run this. The message says why."""


class Iteration(NamedTuple):
    """The operation whose value is one `part` of the state that a loop ends in. See `iteration.py`."""

    body: Callable[..., Any]
    part: int


class Expressions:
    def __init__(self, limit: float = math.inf) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.limit = limit
        self._index: dict[tuple[Any, ...], int] = {}
        self.constant(0.0)
        self.constant(1.0)

    def copy(self) -> "Expressions":
        other = Expressions(self.limit)
        other.nodes, other._index = list(self.nodes), dict(self._index)
        return other

    def _intern(self, node: tuple[Any, ...]) -> int:
        index = self._index.get(node)
        if index is None:
            if len(self.nodes) >= self.limit:
                raise Unsupported(f"one step takes more than {self.limit} scalar operations")
            index = self._index[node] = len(self.nodes)
            self.nodes.append(node)
        return index

    def constant(self, value: float) -> int:
        return self._intern(("const", (float(value) + 0.0).hex()))

    def load(self, buffer: int, element: int) -> int:
        return self._intern(("load", buffer, element))

    def value(self, index: int) -> float | None:
        node = self.nodes[index]
        return float.fromhex(node[1]) if node[0] == "const" else None

    def arguments(self, index: int) -> tuple[int, ...]:
        node = self.nodes[index]
        return () if node[0] in ("const", "load") else node[1:]

    def __call__(self, op: str | Iteration, *args: int) -> int:
        """The expression `op(*args)`, with structural zeros and ones folded away."""
        if op in _COMMUTATIVE and args[0] > args[1]:
            args = (args[1], args[0])
        a, b = args[0], args[-1]
        if (op == "add" and a == ZERO) or (op == "mul" and a == ONE):
            return b
        if (op == "mul" and a == ZERO) or (op == "sub" and b == ZERO) or (op == "div" and b == ONE):
            return a
        if op == "detach" and self.nodes[a][0] == "const":
            return a
        if op == "div" and (number := self.value(b)) and abs(math.frexp(number)[0]) == 0.5:
            return self("mul", a, self.constant(1 / number))
        if op == "where" and (a in (ZERO, ONE) or args[1] == b):
            return b if a == ZERO else args[1]
        if isinstance(op, str) and op in _FOLD and self.nodes[a][0] == "const" and self.nodes[b][0] == "const":
            return self.constant(_FOLD[op](*map(self.value, args)))
        return self._intern((op, *args))

    def total(self, terms: Iterable[int], op: str = "add") -> int:
        """Reduce pairwise, which keeps the chain of dependent operations short."""
        level = list(terms) or [ONE if op == "mul" else ZERO]
        while len(level) > 1:
            level = [self(op, *level[i : i + 2]) if i + 1 < len(level) else level[i] for i in range(0, len(level), 2)]
        return level[0]

    def needed(self, results: Iterable[int]) -> list[int]:
        """Every expression that `results` depend on, arguments first."""
        seen, stack = set(), list(results)
        while stack:
            index = stack.pop()
            if index not in seen:
                seen.add(index)
                stack.extend(self.arguments(index))
        return sorted(seen)

    def gradient(self, seeds: Sequence[tuple[int, int]], inputs: Sequence[int]) -> list[int]:
        """The derivative of Σ seed · result in each input, for pairs (result, seed)."""
        order = self.needed(result for result, _ in seeds)
        leaves, active = set(inputs), set(inputs)
        for index in order:
            op = self.nodes[index][0]
            if isinstance(op, str) and op not in _FLAT and not active.isdisjoint(self.arguments(index)):
                active.add(index)
        incoming: dict[int, list[int]] = {}
        for result, seed in seeds:
            incoming.setdefault(result, []).append(seed)
        for index in reversed(order):
            if index in active and index in incoming and index not in leaves:
                upstream = self.total(incoming[index])
                for argument, share in zip(self.arguments(index), self._shares(index, upstream)):
                    if argument in active:
                        incoming.setdefault(argument, []).append(share)
        return [self.total(incoming.get(index, ())) for index in inputs]

    def _shares(self, y: int, g: int) -> tuple[int, ...]:
        """How the gradient g of the expression y passes to its arguments."""
        e, (op, *args) = self, self.nodes[y]
        a, b = args[0], args[-1]
        if op == "add":
            return g, g
        if op == "sub":
            return g, e("neg", g)
        if op == "mul":
            return e("mul", g, b), e("mul", g, a)
        if op == "div":
            share = e("mul", g, y) if a == ONE else e("div", g, b)
            return share, e("neg", e("mul", share, y))
        if op == "where":
            return ZERO, e("where", a, g, ZERO), e("where", a, ZERO, g)
        if op == "max":
            share = e("mul", g, e("where", e("eq", a, b), e.constant(0.5), e("lt", b, a)))
            return share, e("sub", g, share)
        if op == "pow":
            in_exponent = e("where", e("eq", a, ZERO), ZERO, e("mul", y, e("log", a)))
            in_base = e("where", e("eq", b, ZERO), ZERO, e("mul", b, e("pow", a, e("sub", b, ONE))))
            return e("mul", g, in_base), e("mul", g, in_exponent)
        return (e("neg", g) if op == "neg" else e("mul", g, _SLOPES[op](e, a, y)),)


def _digamma(e: Expressions, x: int, _: int) -> int:
    """Ten steps of its recurrence, its asymptotic series from there, and the reflection formula below zero."""
    negative, number = e("lt", x, ZERO), e.constant
    positive = e("where", negative, e("sub", ONE, x), x)
    far, series = e("add", positive, number(10)), ZERO
    for coefficient in (-691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = e("div", e("add", series, number(coefficient)), e("mul", far, far))
    steps = [e("div", ONE, e("add", positive, number(k))) for k in range(10)]
    reflection = e("where", negative, e("div", number(math.pi), e("tan", e("mul", number(math.pi), x))), ZERO)
    return e("sub", e("log", far), e.total([series, e("div", number(0.5), far), reflection, *steps]))


_SLOPES: dict[str, Callable[[Expressions, int, int], int]] = {
    "exp": lambda e, x, y: y,
    "expm1": lambda e, x, y: e("add", y, ONE),
    "log": lambda e, x, y: e("div", ONE, x),
    "log1p": lambda e, x, y: e("div", ONE, e("add", x, ONE)),
    "sqrt": lambda e, x, y: e("mul", e.constant(0.5), e("div", ONE, y)),
    "tanh": lambda e, x, y: e("sub", ONE, e("mul", y, y)),
    "sin": lambda e, x, y: e("cos", x),
    "cos": lambda e, x, y: e("neg", e("sin", x)),
    "tan": lambda e, x, y: e("add", ONE, e("mul", y, y)),
    "sinh": lambda e, x, y: e("cosh", x),
    "cosh": lambda e, x, y: e("sinh", x),
    "atan": lambda e, x, y: e("div", ONE, e("add", ONE, e("mul", x, x))),
    "asinh": lambda e, x, y: e("div", ONE, e("sqrt", e("add", ONE, e("mul", x, x)))),
    "erf": lambda e, x, y: e("mul", e.constant(2 / math.sqrt(math.pi)), e("exp", e("neg", e("mul", x, x)))),
    "lgamma": _digamma,
    "abs": lambda e, x, y: e("sub", e("lt", ZERO, x), e("lt", x, ZERO)),
}
UNARY = frozenset(_SLOPES) | {"neg", "floor", "detach"}
