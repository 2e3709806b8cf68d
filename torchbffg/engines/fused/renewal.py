"""One sweep of `sweeps/strands.py` as a native loop, on scaled probabilities.

The cell of each factor is kept, and changed only where a vertex changes its state, which few do in a sweep.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.engines.fused import native
from torchbffg.engines.fused.mathlib import Block

MOST_STATES = 24
_SMALL = 1e-100  # a product is rescaled below this; and below its square, a draw may have lost what matters
_ARGUMENTS = ("first", "stop", "rows", "ties", "x", "cells", "chances", "uniform", "g", "lost")


class Rows(NamedTuple):
    """For each vertex, colour by colour and in the order of depth. All are integers."""

    vertex: np.ndarray
    above: np.ndarray  # the row of its link; or its own, if that has another colour
    own: np.ndarray  # the factor that gives it its law
    link_stride: np.ndarray  # of its link in that factor; or 0
    first_tie: np.ndarray  # its ties to other factors: to those outside its colour, and then
    first_child: np.ndarray  # to those of the rows below it
    stop: np.ndarray


class _Writer(Block):
    def load(self, kind: str, array: str, index: str | int) -> str:
        return self.emit(f"load {kind}, ptr {self.emit(f'getelementptr {kind}, ptr %{array}, i64 {index}')}")

    def store(self, kind: str, array: str, index: str | int, value: str | float) -> None:
        place = self.emit(f"getelementptr {kind}, ptr %{array}, i64 {index}")
        self.lines.append(f"store {kind} {self.literal(value)}, ptr {place}")

    def place(self, base: str | int, times: str | int, stride: str | int) -> str:
        return self.bitwise("add", base, self.bitwise("mul", times, stride))

    def fields(self, array: str, index: str, count: int) -> list[str]:
        return [self.load("i64", array, self.place(k, index, count)) for k in range(count)]

    def begin(self, label: str, first: str, stop: str) -> str:
        """A loop, which may be empty."""
        self.lines += [f"br label %{label}.in", f"{label}.in:", f"br label %{label}.test", f"{label}.test:"]
        self.lines.append(f"%{label} = phi i64 [{first}, %{label}.in], [%{label}.next, %{label}.end]")
        more = self.emit(f"icmp slt i64 %{label}, {stop}")
        self.lines += [f"br i1 {more}, label %{label}.body, label %{label}.done", f"{label}.body:"]
        return f"%{label}"

    def end(self, label: str) -> None:
        self.lines += [f"br label %{label}.end", f"{label}.end:", f"%{label}.next = add i64 %{label}, 1"]
        self.lines += [f"br label %{label}.test", f"{label}.done:"]

    def sums(self, terms: list[str]) -> list[str]:
        return list(itertools.accumulate(terms, functools.partial(self.arithmetic, "add")))

    def g(self, row: str, states: int) -> list[str]:
        return [self.load("double", "g", self.place(k, row, states)) for k in range(states)]

    def multiply(self, row: str, factors: list[str]) -> None:
        products = [self.arithmetic("mul", *pair) for pair in zip(self.g(row, len(factors)), factors)]
        scale = self.select(self.compare("olt", self.sums(products)[-1], _SMALL), 1 / _SMALL, 1.0)
        for k, product in enumerate(products):
            self.store("double", "g", self.place(k, row, len(factors)), self.arithmetic("mul", product, scale))

    def weighed(self, base: str, g: list[str]) -> list[str]:
        """The running sums of g times a row of the table."""
        chances = (self.load("double", "chances", self.bitwise("add", base, k)) for k in range(len(g)))
        return self.sums([self.arithmetic("mul", *pair) for pair in zip(chances, g)])


def _backward(w: _Writer, states: int) -> None:
    row = w.bitwise("sub", w.bitwise("add", "%first", w.bitwise("sub", "%stop", 1)), w.begin("up", "%first", "%stop"))
    vertex, above, own, link_stride, first_tie, first_child, _ = w.fields("rows", row, len(Rows._fields))
    state = w.load("i64", "x", vertex)
    factor, stride = w.fields("ties", w.begin("tie", first_tie, first_child), 2)
    base = w.place(w.load("i64", "cells", factor), w.bitwise("sub", 0, state), stride)
    w.multiply(row, [w.load("double", "chances", w.place(base, k, stride)) for k in range(states)])
    w.end("tie")
    g = w.g(row, states)
    scale = w.arithmetic("div", 1.0, w.sums(g)[-1])
    g = [w.arithmetic("mul", value, scale) for value in g]
    link_state = w.load("i64", "x", w.load("i64", "rows", w.bitwise("mul", above, len(Rows._fields))))
    base = w.place(w.bitwise("sub", w.load("i64", "cells", own), state), w.bitwise("sub", 0, link_state), link_stride)
    w.multiply(above, [w.weighed(w.place(base, j, link_stride), g)[-1] for j in range(states)])
    for k, value in enumerate(g):  # last, as a row with no link has just sent to itself
        w.store("double", "g", w.place(k, row, states), value)
    w.end("up")


def _forward(w: _Writer, states: int) -> None:
    row = w.begin("down", "%first", "%stop")
    vertex, _, own, _, first_tie, _, stop = w.fields("rows", row, len(Rows._fields))
    state, cell = w.load("i64", "x", vertex), w.load("i64", "cells", own)
    *cumulative, total = w.weighed(w.bitwise("sub", cell, state), w.g(row, states))
    mark, drawn = w.arithmetic("mul", w.load("double", "uniform", vertex), total), "0"
    for value in cumulative:
        drawn = w.bitwise("add", drawn, w.emit(f"zext i1 {w.compare('olt', value, mark)} to i64"))
    lost = w.emit(f"zext i1 {w.compare('ult', total, _SMALL**2)} to i64")
    w.store("i64", "lost", 0, w.bitwise("or", w.load("i64", "lost", 0), lost))
    change = w.bitwise("sub", drawn, state)
    w.store("i64", "x", vertex, drawn)
    w.store("i64", "cells", own, w.bitwise("add", cell, change))
    last = w.emit(f"select i1 {w.emit(f'icmp eq i64 {change}, 0')}, i64 {first_tie}, i64 {stop}")
    factor, stride = w.fields("ties", w.begin("changed", first_tie, last), 2)
    w.store("i64", "cells", factor, w.place(w.load("i64", "cells", factor), change, stride))
    w.end("changed")
    w.end("down")


@functools.cache
def _compiled(states: int) -> native.Compiled:
    w = _Writer("v", 1, set())
    for number, name in enumerate(_ARGUMENTS):
        place = w.emit(f"getelementptr i64, ptr %arguments, i64 {number}")
        w.lines.append(f"%{name} = load {'i64' if number < 2 else 'ptr'}, ptr {place}")
    _backward(w, states)
    _forward(w, states)
    return native.Compiled("\n".join(["define void @sweep(ptr %arguments) {", *w.lines, "ret void", "}"]))


class Renewal:
    """`ties` has a factor and a stride in each row, and `cuts` lie between the colours."""

    def __init__(self, rows: Rows, ties: np.ndarray, cuts: list[int], states: int) -> None:
        self._arrays = [np.ascontiguousarray(x, np.int64) for x in (np.column_stack(rows), ties)]
        self._cuts, self._states = cuts, states

    def __call__(self, x: Tensor, cells: Tensor, chances: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor] | None:
        """The new states [vertices, sites] and cells; or None if a probability came near underflow."""
        x, cells, uniform = (own.T.clone(memory_format=torch.contiguous_format) for own in (x, cells, uniform.double()))
        chances, lost = chances.double().contiguous(), np.zeros(1, np.int64)
        for site in zip(x, cells, uniform):
            g = np.ones((self._cuts[-1], self._states))
            addresses = [array.ctypes.data for array in self._arrays]
            addresses += [*(own.data_ptr() for own in (*site[:2], chances, site[2])), g.ctypes.data, lost.ctypes.data]
            for colour in itertools.pairwise(self._cuts):
                _compiled(self._states)([*colour, *addresses])
        return None if lost[0] else (x.T, cells.T)
