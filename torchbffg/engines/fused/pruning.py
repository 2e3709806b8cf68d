"""The backward sweep of finite states, for when only the roots' messages are wanted: Felsenstein's pruning.

It keeps probabilities, scaled by powers of two, so it needs no exp and no log. A message is dropped once its parent has
it. If an entry comes near enough to underflow that a later product could lose it, the site's result is NaN.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler import native
from torchbffg.compiler.loops import Routine, Value
from torchbffg.compiler.mathlib import power_of_two

SMALLEST = 1e-70  # the smallest nonzero entry allowed, so that a product of four is far from underflow
_COLUMNS = ("number", "seen", "own", "siblings", "parent")


class Order:
    """The edges of a forest, children first. Messages wait in slots, of which the first holds ones.

    Args:
        parents, children: of each edge, with every edge after those below it.
        numbers: of each edge's matrix.
        seen: for each vertex, its row in the table of likelihoods.

    Attributes:
        slot_of: for each root that has children, where the product of their messages ends up.
    """

    def __init__(self, parents: np.ndarray, children: np.ndarray, numbers: np.ndarray, seen: np.ndarray) -> None:
        self.slot_of, self.slots, free, rows = dict[int, int](), 1, list[int](), []
        for parent, child in zip(parents.tolist(), children.tolist()):
            own, siblings = self.slot_of.pop(child, 0), self.slot_of.get(parent, 0)
            free += [own] if own else []
            if not siblings and not free:
                free.append(self.slots)
                self.slots += 1
            self.slot_of[parent] = siblings or free.pop()
            rows.append((own, siblings, self.slot_of[parent]))
        self.table = np.column_stack([numbers, seen[children], np.array(rows)]).astype(np.int32, order="C")
        self.needs = int(numbers.max()) + 1, int(seen.max()) + 1


def _pairwise_sum(terms: list[Value]) -> Value:
    half = len(terms) // 2
    return _pairwise_sum(terms[:half]) + _pairwise_sum(terms[half:]) if half else terms[0]


@functools.lru_cache(maxsize=32)
def _loop(states: int, width: int) -> native.Compiled:
    """A row of the table is [vectors of sites, states, width], and a slot has one more state for its power of two."""
    routine = Routine()
    kinds = {"order": "*i32", "matrices": "*f64", "stride": "i64", "table": "*f64", "slots": "*f64", "sites": "i64"}
    order, matrices, stride, table, slots, sites = routine.named_arguments(**kinds).values()
    for edge in routine.range(0, routine.stop):
        row = {name: order.read(edge * len(_COLUMNS) + i).to("i64") for i, name in enumerate(_COLUMNS)}
        for site in routine.range(0, sites, width):
            seen, matrix = table + (row["seen"] * sites + site) * states, matrices + row["number"] * stride
            own, siblings, parent = (slots + (row[name] * sites + site) * (states + 1) for name in _COLUMNS[2:])
            g = [seen.load(k * width, width) * own.load(k * width, width) for k in range(states)]
            product = [
                _pairwise_sum([matrix[i * states + j] * g[j] for j in range(states)]) * siblings.load(i * width, width)
                for i in range(states)
            ]
            exponent = _pairwise_sum(product).reinterpret("i64").apply("shift_right_unsigned", 52) - 1023
            product, power = [x * power_of_two(0 - exponent) for x in product], exponent.to("f64")
            for x in product:
                power = ((x < SMALLEST) & (x > 0.0)).choose(math.nan, power)
            power = power + own.load(states * width, width) + siblings.load(states * width, width)
            for k, x in enumerate([*product, power]):
                parent[k * width] = x
    return native.Compiled(routine)


def in_vectors(likelihoods: Tensor) -> Tensor:
    """Rearrange [rows, sites, states] into the table that `prune` reads: [rows, vectors, states, width]."""
    width = native.vector_width() if likelihoods.shape[1] > 1 else 1
    padded = torch.nn.functional.pad(likelihoods.double(), (0, 0, 0, -likelihoods.shape[1] % width), value=1)
    return torch.unflatten(padded, 1, (-1, width)).mT.contiguous()


def prune(order: Order, matrices: Tensor, table: Tensor) -> Tensor:
    """The slots [slots, vectors, states + 1, width], each entry with the power of two that it stands to be scaled by.

    `matrices` is [edges or 1, states, states].
    """
    (rows, vectors, states, width), matrices = table.shape, matrices.double().contiguous()
    if 1 != len(matrices) < order.needs[0] or rows < order.needs[1] or matrices.shape[1:] != (states, states):
        raise ValueError("the tables do not fit the order")
    slots = table.new_empty(order.slots, vectors, states + 1, width)
    slots[0, :, :-1], slots[0, :, -1] = 1, 0
    stride = states * states * (len(matrices) > 1)
    addresses = order.table.ctypes.data, matrices.data_ptr(), stride, table.data_ptr(), slots.data_ptr()
    _loop(states, width)([*addresses, vectors * width], 0, len(order.table))
    return slots
