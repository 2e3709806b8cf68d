"""The backward sweep of finite states, for when only the roots' messages are wanted: Felsenstein's pruning.

It keeps probabilities, scaled by powers of two, so it needs no exp and no log. A message is dropped once its parent has
it. If an entry comes near enough to underflow that a later product could lose it, the site's result is NaN.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchbffg.engines.fused import native
from torchbffg.engines.fused.codegen import Nest, repeat
from torchbffg.engines.fused.mathlib import Block

SMALLEST = 1e-70  # of the entries that are not zero: a product of four is far from underflow
_ARGUMENTS = ("edges", "order", "matrices", "stride", "table", "slots", "lanes")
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


@functools.lru_cache(maxsize=32)
def _loop(states: int, width: int) -> native.Compiled:
    declarations: set[str] = set()
    top, edge, lane = Block("g", 1, declarations), Block("e", 1, declarations), Block("l", width, declarations)
    given = {
        name: top.emit(f"load i64, ptr {top.emit(f'getelementptr i64, ptr %arguments, i64 {i}')}")
        for i, name in enumerate(_ARGUMENTS)
    }
    order, matrices, table, slots = (
        top.emit(f"inttoptr i64 {given[name]} to ptr") for name in ("order", "matrices", "table", "slots")
    )

    def row(column: str, base: str, size: str | int) -> str:
        entry = edge.emit(f"getelementptr [5 x i32], ptr {order}, i64 %edge, i64 {_COLUMNS.index(column)}")
        number = edge.emit(f"sext i32 {edge.emit(f'load i32, ptr {entry}')} to i64")
        return Nest.advance(edge, base, number, str(size))

    def places(column: str, base: str, count: int) -> list[str]:
        """A row is [vectors of sites, count, width]."""
        start = row(column, base, top.emit(f"mul i64 {given['lanes']}, {count}"))
        start = Nest.advance(lane, start, "%lane", str(count))
        return [lane.emit(f"getelementptr double, ptr {start}, i64 {k * width}") for k in range(count)]

    def loaded(column: str, base: str, count: int) -> list[str]:
        return [lane.emit(f"load {lane.real}, ptr {place}, align 8") for place in places(column, base, count)]

    def total(terms: list[str]) -> str:
        half = len(terms) // 2
        return lane.arithmetic("add", total(terms[:half]), total(terms[half:])) if half else terms[0]

    matrix, (*own, own_power) = row("number", matrices, given["stride"]), loaded("own", slots, states + 1)
    g = [lane.arithmetic("mul", a, b) for a, b in zip(loaded("seen", table, states), own)]
    (*siblings, power), product = loaded("siblings", slots, states + 1), []
    for i, sibling in enumerate(siblings):
        entries = (lane.emit(f"getelementptr double, ptr {matrix}, i64 {i * states + j}") for j in range(states))
        terms = [lane.arithmetic("mul", lane.spread(lane.emit(f"load double, ptr {p}")), y) for p, y in zip(entries, g)]
        product.append(lane.arithmetic("mul", total(terms), sibling))
    exponent = lane.bitwise("sub", lane.bitwise("lshr", lane.as_bits(total(product)), 52), 1023)
    scale = lane.power_of_two(lane.bitwise("sub", 0, exponent))
    product = [lane.arithmetic("mul", x, scale) for x in product]
    gained = lane.emit(f"sitofp {lane.integer} {exponent} to {lane.real}")
    for x in product:
        faint = lane.emit(f"and {lane.truth} {lane.compare('olt', x, SMALLEST)}, {lane.compare('ogt', x, 0.0)}")
        gained = lane.select(faint, math.nan, gained)
    for x, place in zip([*product, total([gained, power, own_power])], places("parent", slots, states + 1)):
        lane.lines.append(f"store {lane.real} {x}, ptr {place}, align 8")
    lines = [
        *sorted(declarations),
        *("define void @sweep(ptr %arguments) {", "start:", *top.lines, "br label %edge.loop"),
        *("edge.loop:", "%edge = phi i64 [0, %start], [%edge.next, %lane.done]", *edge.lines, "br label %lane.loop"),
        *("lane.loop:", "%lane = phi i64 [0, %edge.loop], [%lane.next, %lane.loop]", *lane.lines),
        *repeat("lane", "%lane", width, given["lanes"]),
        *repeat("edge", "%edge", 1, given["edges"]),
    ]
    return native.Compiled("\n".join([*lines, "ret void", "}"]))


def in_vectors(likelihoods: Tensor) -> Tensor:
    """From [rows, sites, states] to the table that `prune` reads: [rows, vectors, states, width]."""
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
    _loop(states, width)([len(order.table), *addresses, vectors * width])
    return slots
