"""One sweep of `sweeps/smoothing/strands.py` as a native loop, on scaled probabilities.

The cell of each factor is kept, and changed only where a vertex changes its state, which few do in a sweep.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler import native
from torchbffg.compiler.loops import Routine, Value

_SMALL = 1e-100  # a product is rescaled below this; and below its square, a draw may have lost what matters
_ARGUMENTS = dict.fromkeys(("rows", "ties", "x", "cells", "lost"), "*i64")
_ARGUMENTS |= dict.fromkeys(("chances", "uniform", "g"), "*f64")


class Rows(NamedTuple):
    """Integer tables with an entry for each vertex, sorted by colour and then by depth."""

    vertex: np.ndarray
    above: np.ndarray  # the row of its link; or its own, if that has another colour
    own: np.ndarray  # the factor that gives it its law
    link_stride: np.ndarray  # of its link in that factor; or 0
    first_tie: np.ndarray  # its ties to other factors: to those outside its colour, and then
    first_child: np.ndarray  # to those of the rows below it
    stop: np.ndarray


class _Colour:
    """The routine that filters the rows [first, stop) backward, and then draws their states forward."""

    def __init__(self, states: int) -> None:
        self.routine, self.states = Routine(), range(states)
        arguments = self.routine.named_arguments(**_ARGUMENTS).values()
        self.rows, self.ties, self.x, self.cells, self.lost, self.chances, self.uniform, self.g = arguments
        first, stop = self.routine.first, self.routine.stop
        for row in self.routine.range(first, stop):
            self.filter(first + stop - 1 - row)
        for row in self.routine.range(first, stop):
            self.draw(row)

    def fields(self, row: Value) -> list[Value]:
        return [self.rows[row * len(Rows._fields) + k] for k in range(len(Rows._fields))]

    def message(self, row: Value) -> list[Value]:
        return [self.g[row * len(self.states) + k] for k in self.states]

    def set_message(self, row: Value, values: list[Value]) -> None:
        for k, value in enumerate(values):
            self.g[row * len(self.states) + k] = value

    def multiply(self, row: Value, factors: list[Value]) -> None:
        products = [value * factor for value, factor in zip(self.message(row), factors)]
        scale = (sum(products[1:], products[0]) < _SMALL).choose(1 / _SMALL, 1.0)
        self.set_message(row, [product * scale for product in products])

    def running_sums(self, cell: Value, g: list[Value]) -> list[Value]:
        """The cumulative sums over states of g times the row of the table that begins at this cell."""
        return list(itertools.accumulate(self.chances[cell + k] * g[k] for k in self.states))

    def filter(self, row: Value) -> None:
        vertex, above, own, link_stride, first_tie, first_child, _ = self.fields(row)
        state = self.x[vertex]
        for tie in self.routine.range(first_tie, first_child):
            cell, stride = self.cells[self.ties[tie * 2]], self.ties[tie * 2 + 1]
            self.multiply(row, [self.chances[cell + (k - state) * stride] for k in self.states])
        g = self.message(row)
        g = [value * (1.0 / sum(g[1:], g[0])) for value in g]
        cell = self.cells[own] - state - self.x[self.fields(above)[0]] * link_stride
        self.multiply(above, [self.running_sums(cell + link_stride * j, g)[-1] for j in self.states])
        self.set_message(row, g)  # last, as a row with no link has just sent to itself

    def draw(self, row: Value) -> None:
        vertex, _, own, _, first_tie, _, stop = self.fields(row)
        state = self.x[vertex]
        *cumulative, total = self.running_sums(self.cells[own] - state, self.message(row))
        mark = self.uniform[vertex] * total
        change = sum(((value < mark).to("i64") for value in cumulative), 0 - state)
        self.lost[0] |= 1 - (total > _SMALL**2).to("i64")
        self.x[vertex] += change
        self.cells[own] += change
        with self.routine.only_if(change.differs(0)):
            for tie in self.routine.range(first_tie, stop):
                self.cells[self.ties[tie * 2]] += change * self.ties[tie * 2 + 1]


@functools.cache
def _compiled(states: int) -> native.Compiled:
    return native.Compiled(_Colour(states).routine)


class Renewal:
    """The compiled sweep. Each row of `ties` is a factor and a stride, and `cuts` are the bounds of the colours."""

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
            addresses += [site[0].data_ptr(), site[1].data_ptr(), lost.ctypes.data]
            addresses += [chances.data_ptr(), site[2].data_ptr(), g.ctypes.data]
            for colour in itertools.pairwise(self._cuts):
                _compiled(self._states)(addresses, *colour)
        return None if lost[0] else (x.T, cells.T)
