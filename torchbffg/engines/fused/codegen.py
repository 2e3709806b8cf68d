"""LLVM IR for the one loop nest that the engine has:

    for each edge:
        carry = values[source]
        for each step:
            for each lane: carry, outputs = step(carry, inputs)
        values[target] += carry

Run from leaves to roots it filters, run from roots to leaves it guides, and each is the other's adjoint.
An expression is computed in the outermost loop that it varies with. Lanes are processed a vector at a time.

The function takes one array of integers: `HEADER`, then for each buffer its address and its strides between rows,
steps, lanes and elements. Buffer 0 is `values` and buffer 1 is the carry.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torchbffg.engines.fused.mathlib import Block
from torchbffg.engines.fused.scalar import ZERO, Expressions

HEADER = ("edges", "steps", "backwards", "low", "high", "parents", "children", "batches")
VALUES, CARRY = 0, 1
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}


class Access(NamedTuple):
    """How a buffer is addressed."""

    row: str | None  # "edge", "parent" or "child"; None if all edges share it
    by_step: bool
    lanes: str | None  # "adjacent" or "strided"; None if all lanes share it


class Write(NamedTuple):
    buffer: int
    element: int
    expression: int
    accumulate: bool


class Nest:
    """What the two ways to fill the vectors share: arguments, expressions, and the frame of the function."""

    def __init__(self, expressions: Expressions, accesses: Sequence[Access], width: int) -> None:
        self.expressions, self.accesses, self.width = expressions, accesses, width
        self.declarations: set[str] = set()
        self.blocks = [Block(prefix, 1, self.declarations) for prefix in ("g", "e", "s")]
        self.blocks.append(Block("l", width, self.declarations))
        self.names: dict[int, tuple[int, str]] = {}
        self.spread: dict[int, str] = {}

    def generate(self, carry: Sequence[int], writes: Sequence[Write]) -> str:
        """The IR of a function `sweep`. `carry` holds the expressions of the next carry."""
        header = [f"%{name} = add i64 {self.argument(i)}, 0" for i, name in enumerate(HEADER)]
        writes = [w for w in writes if not (w.accumulate and w.expression == ZERO)]
        writes += [Write(CARRY, element, expression, False) for element, expression in enumerate(carry)]
        for index in self.expressions.needed(w.expression for w in writes):
            self.compute(index)
        loops = self.loops(len(carry), writes)
        start = ["define void @sweep(ptr %arguments) {", "start:", *self.blocks[0].lines, *header]
        return "\n".join(
            [*sorted(self.declarations), *start, "%up = icmp ne i64 %backwards, 0", *loops, "ret void", "}"]
        )

    def loops(self, carried: int, writes: Sequence[Write]) -> list[str]:
        raise NotImplementedError

    def load(self, buffer: int, element: int) -> tuple[int, str]:
        """Read an element in the outermost loop that it varies with. Returns that loop's depth and the value."""
        raise NotImplementedError

    def argument(self, position: int) -> str:
        top = self.blocks[0]
        return top.emit(f"load i64, ptr {top.emit(f'getelementptr i64, ptr %arguments, i64 {position}')}")

    @staticmethod
    def advance(block: Block, pointer: str, count: str | int, stride: str) -> str:
        return block.emit(f"getelementptr double, ptr {pointer}, i64 {block.emit(f'mul i64 {count}, {stride}')}")

    @property
    def lane_numbers(self) -> str:
        return "<" + ", ".join(f"i64 {lane}" for lane in range(self.width)) + ">"

    def operand(self, index: int, block: Block) -> str:
        constant = self.expressions.value(index)
        if constant is not None:
            return block.literal(constant)
        depth, name = self.names[index]
        if depth == 3 or block.width == 1:
            return name
        if index not in self.spread:
            self.spread[index] = block.spread(name)
        return self.spread[index]

    def compute(self, index: int) -> None:
        op, *args = self.expressions.nodes[index]
        if op == "const":
            self.names[index] = (0, "")
        elif op == "load":
            self.names[index] = self.load(*args)
        else:
            depth = max(self.names[arg][0] for arg in args)
            block = self.blocks[depth]
            self.names[index] = (depth, instruction(block, op, *(self.operand(arg, block) for arg in args)))


class LaneNest(Nest):
    """The lanes of one edge lie side by side in the vectors."""

    def __init__(self, expressions: Expressions, accesses: Sequence[Access], width: int) -> None:
        super().__init__(expressions, accesses, width)
        self.bases = [self._base(number, access) for number, access in enumerate(accesses)]

    def _base(self, number: int, access: Access) -> tuple[int, str, str, str]:
        """A buffer's loop depth, its address at that depth, and its lane and element strides."""
        address, row, step, lane, element = (self.argument(len(HEADER) + 5 * number + i) for i in range(5))
        depth, pointer = 0, self.blocks[0].emit(f"inttoptr i64 {address} to ptr")
        if number == VALUES:
            self.value_stride = row
        elif access.row:
            depth, pointer = 1, self.advance(self.blocks[1], pointer, f"%{access.row}", row)
        if access.by_step:
            depth, pointer = 2, self.advance(self.blocks[2], pointer, "%step", step)
        return depth, pointer, lane, element if access.lanes else "1"

    def _address(self, block: Block, buffer: int, element: int, pointer: str | None = None) -> str:
        _, base, lane_stride, element_stride = self.bases[buffer]
        lanes = self.accesses[buffer].lanes
        pointer = pointer or base
        if lanes:
            pointer = self.advance(block, pointer, f"%{block.prefix}.lane", "1" if lanes == "adjacent" else lane_stride)
        return self.advance(block, pointer, element, element_stride)

    def read(self, block: Block, buffer: int, element: int, pointer: str | None = None) -> str:
        address = self._address(block, buffer, element, pointer)
        if block.width == 1:
            return block.emit(f"load double, ptr {address}")
        rest = ("i32", "8"), (block.truth, f"%{block.prefix}.mask"), (block.real, block.literal(1.0))
        if self.accesses[buffer].lanes == "adjacent":
            return block.call(block.real, f"llvm.masked.load.{block.suffix}.p0", ("ptr", address), *rest)
        offsets = block.bitwise("mul", block.spread(self.bases[buffer][2], "i64"), self.lane_numbers)
        addresses = block.emit(f"getelementptr double, ptr {address}, {block.integer} {offsets}")
        name = f"llvm.masked.gather.{block.suffix}.v{self.width}p0"
        return block.call(block.real, name, (block.of("ptr"), addresses), *rest)

    def write(self, block: Block, buffer: int, element: int, value: str, add: bool, pointer: str | None = None) -> None:
        address, mask = self._address(block, buffer, element, pointer), f"%{block.prefix}.mask"
        if block.width > 1 and self.accesses[buffer].lanes:
            if add:
                value = block.arithmetic("add", self.read(block, buffer, element, pointer), value)
            typed = (block.real, value), ("ptr", address), ("i32", "8"), (block.truth, mask)
            block.call("void", f"llvm.masked.store.{block.suffix}.p0", *typed)
            return
        if block.width > 1:
            value = block.total(value, mask)
        if add:
            value = block.emit(f"fadd contract double {block.emit(f'load double, ptr {address}')}, {value}")
        block.lines.append(f"store double {value}, ptr {address}")

    def load(self, buffer: int, element: int) -> tuple[int, str]:
        depth = 3 if self.accesses[buffer].lanes or buffer == CARRY else self.bases[buffer][0]
        return depth, self.read(self.blocks[depth], buffer, element)

    def lane_loop(self, block: Block, before: str) -> list[str]:
        """The block's instructions, run over all lanes. The loop is entered from the label `before`."""
        p = block.prefix
        if self.width == 1:
            return [f"br label %{p}.loop", f"{p}.loop:", *block.lines, f"br label %{p}.done", f"{p}.done:"]
        head = Block(p + "h", self.width, self.declarations)
        left = head.spread(head.emit(f"sub i64 %high, %{p}.lane"), "i64")
        return [
            f"br label %{p}.loop",
            f"{p}.loop:",
            f"%{p}.lane = phi i64 [%low, %{before}], [%{p}.next, %{p}.loop]",
            *head.lines,
            f"%{p}.mask = icmp slt {block.integer} {self.lane_numbers}, {left}",
            *block.lines,
            *repeat(p, f"%{p}.lane", self.width, "%high"),
        ]

    def loops(self, carried: int, writes: Sequence[Write]) -> list[str]:
        _, edge, step, body = self.blocks
        for w in writes:
            self.write(body, w.buffer, w.element, self.operand(w.expression, body), w.accumulate)
        source, target = (self.advance(edge, self.bases[VALUES][1], end, self.value_stride) for end in ("%from", "%to"))
        enter, leave = Block("in", self.width, self.declarations), Block("out", self.width, self.declarations)
        for element in range(carried):
            self.write(enter, CARRY, element, self.read(enter, VALUES, element, source), False)
            self.write(leave, VALUES, element, self.read(leave, CARRY, element), True, target)
        ends = []
        for end, table in (("parent", "%parents"), ("child", "%children")):
            ends += [
                f"%{end}.table = inttoptr i64 {table} to ptr",
                f"%{end}.entry = getelementptr i64, ptr %{end}.table, i64 %edge",
                f"%{end} = load i64, ptr %{end}.entry",
            ]
        return [
            *counter("edge", "start", "out.done", "%edges"),
            *ends,
            "%from = select i1 %up, i64 %child, i64 %parent",
            "%to = select i1 %up, i64 %parent, i64 %child",
            *edge.lines,
            *self.lane_loop(enter, "edge.loop"),
            *counter("step", "in.done", "l.done", "%steps"),
            *step.lines,
            *self.lane_loop(body, "step.loop"),
            *repeat("step", "%step.i", 1, "%steps"),
            *self.lane_loop(leave, "step.done"),
            *repeat("edge", "%edge.i", 1, "%edges"),
        ]


def instruction(block: Block, op: str, *args: str) -> str:
    a, b = args[0], args[-1]
    if op in ("add", "sub", "mul", "div"):
        return block.arithmetic(op, a, b)
    if op in _COMPARISONS:
        return block.select(block.compare(_COMPARISONS[op], a, b), 1.0, 0.0)
    if op == "where":
        return block.select(block.compare("une", a, 0.0), *args[1:])
    if op == "max":
        return block.select(block.compare("uno", a, b), math.nan, block.select(block.compare("ogt", a, b), a, b))
    if op == "detach":
        return a
    if op == "neg":
        return block.emit(f"fneg {block.real} {a}")
    if op in ("sqrt", "floor", "abs"):
        return block.intrinsic("fabs" if op == "abs" else op, a)
    return getattr(block, op)(a) if op in ("exp", "log", "tanh") else block.libm(op, *args)


def repeat(label: str, counter: str, increment: int, end: str) -> list[str]:
    return [
        f"%{label}.next = add i64 {counter}, {increment}",
        f"%{label}.more = icmp slt i64 %{label}.next, {end}",
        f"br i1 %{label}.more, label %{label}.loop, label %{label}.done",
        f"{label}.done:",
    ]


def counter(label: str, before: str, last: str, count: str) -> list[str]:
    """Open a loop whose variable %label runs over range(count), backwards if the sweep does."""
    return [
        f"br label %{label}.loop",
        f"{label}.loop:",
        f"%{label}.i = phi i64 [0, %{before}], [%{label}.next, %{last}]",
        f"%{label}.flipped = xor i64 %{label}.i, -1",
        f"%{label}.reversed = add i64 %{label}.flipped, {count}",
        f"%{label} = select i1 %up, i64 %{label}.reversed, i64 %{label}.i",
    ]
