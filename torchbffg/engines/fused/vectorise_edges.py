"""The loop nest of `codegen` for a single lane, with the edges of a level side by side in the vectors.

One path is a chain of dependent steps, which leaves a processor idle; eight edges at once cost little more than
one. The header's `edges` counts the batches of `Route.batches`. Spare places in a batch repeat its first edge.
Sums over an edge's steps are kept in vectors, and added to their rows one edge at a time, because
two edges of a batch may have the same parent.
"""

from collections.abc import Sequence

from torchbffg.engines.fused.codegen import CARRY, HEADER, VALUES, Access, Nest, Write, counter, repeat
from torchbffg.engines.fused.mathlib import Block
from torchbffg.engines.fused.scalar import Expressions


class EdgeNest(Nest):
    """Block 0 runs once, on scalars. Blocks 1 (each batch) and 3 (each step) are on vectors."""

    def __init__(self, expressions: Expressions, accesses: Sequence[Access], width: int) -> None:
        super().__init__(expressions, accesses, width)
        self.blocks[1] = Block("e", width, self.declarations)
        self.pointers = self.blocks[1].of("ptr")
        self.buffers = [[self.argument(len(HEADER) + 5 * n + i) for i in range(3)] for n in range(len(accesses))]
        for buffer in self.buffers:
            buffer[0] = self.blocks[0].emit(f"inttoptr i64 {buffer[0]} to ptr")
        self._rows: dict[tuple[int, str], list[str]] = {}
        self._steps: dict[tuple[int, str | None], list[str]] = {}
        self._slots: dict[tuple[int, int], str] = {}

    def slot(self, buffer: int, element: int) -> str:
        """A vector on the stack."""
        if (buffer, element) not in self._slots:
            self._slots[buffer, element] = self.blocks[0].emit(f"alloca {self.blocks[1].real}, align 64")
        return self._slots[buffer, element]

    def addresses(self, block: Block, buffer: int, element: int, row: str | None) -> list[str]:
        """A pointer; or, for a buffer with rows, one for each edge of the batch."""
        (pointer, row_stride, step_stride), batch = self.buffers[buffer], self.blocks[1]
        if row is not None and (buffer, row) not in self._rows:
            numbers = [batch.emit(f"extractelement {batch.integer} %{row}s.v, i32 {i}") for i in range(self.width)]
            self._rows[buffer, row] = [self.advance(batch, pointer, number, row_stride) for number in numbers]
        starts = [pointer] if row is None else self._rows[buffer, row]
        if self.accesses[buffer].by_step:
            if (buffer, row) not in self._steps:
                self._steps[buffer, row] = [self.advance(block, start, "%step", step_stride) for start in starts]
            starts = self._steps[buffer, row]
        return [block.emit(f"getelementptr double, ptr {start}, i64 {element}") for start in starts]

    def gather(self, block: Block, addresses: list[str]) -> str:
        """Plain loads are several times faster than a gather instruction on many processors. So are plain stores."""
        vector = "undef"
        for lane, address in enumerate(addresses):
            entry = block.emit(f"load double, ptr {address}")
            vector = block.emit(f"insertelement {block.real} {vector}, double {entry}, i32 {lane}")
        return vector

    def operand(self, index: int, block: Block) -> str:
        depth, name = self.names[index]
        return name if depth else super().operand(index, block if block.width == 1 else self.blocks[1])

    def load(self, buffer: int, element: int) -> tuple[int, str]:
        row, by_step, _ = self.accesses[buffer]
        depth = 3 if by_step or buffer == CARRY else 1 if row else 0
        block = self.blocks[depth]
        if buffer == CARRY:
            value = block.emit(f"load {block.real}, ptr {self.slot(CARRY, element)}")
        else:
            found = self.addresses(block, buffer, element, row)
            value = self.gather(block, found) if row else block.spread(block.emit(f"load double, ptr {found[0]}"))
        return depth, value

    def store(self, write: Write) -> None:
        batch, body = self.blocks[1], self.blocks[3]
        value, (row, by_step, _) = self.operand(write.expression, body), self.accesses[write.buffer]
        if not by_step:
            slot = self.slot(write.buffer, write.element)
            if write.accumulate:
                batch.lines.append(f"store {body.real} zeroinitializer, ptr {slot}")
                value = body.arithmetic("add", body.emit(f"load {body.real}, ptr {slot}"), value)
            body.lines.append(f"store {body.real} {value}, ptr {slot}")
            return
        found = self.addresses(body, write.buffer, write.element, row)
        if row is None:
            _add_to(body, found[0], body.total(value, "%mask"))
            return
        value = body.arithmetic("add", self.gather(body, found), value) if write.accumulate else value
        for lane, address in enumerate(found):
            entry = body.emit(f"extractelement {body.real} {value}, i32 {lane}")
            body.lines.append(f"store double {entry}, ptr {address}")

    def flush(self, block: Block, source: int, buffer: int, element: int, row: str | None) -> None:
        """Add one edge's place in a slot to its row of the buffer."""
        pointer, row_stride, _ = self.buffers[buffer]
        if row is not None:
            pointer = self.advance(
                block, pointer, block.emit(f"extractelement {self.blocks[1].integer} %{row}s.v, i64 %place"), row_stride
            )
        value = block.emit(f"load double, ptr {self.advance(block, self.slot(source, element), '%place', '1')}")
        _add_to(block, self.advance(block, pointer, element, "1"), value)

    def loops(self, carried: int, writes: Sequence[Write]) -> list[str]:
        _, batch, _, body = self.blocks
        leave = Block("out", 1, self.declarations)
        for write in writes:
            self.store(write)
            if write.buffer == CARRY:
                start = self.gather(batch, self.addresses(batch, VALUES, write.element, "source"))
                batch.lines.append(f"store {batch.real} {start}, ptr {self.slot(CARRY, write.element)}")
                self.flush(leave, CARRY, VALUES, write.element, "target")
            elif not self.accesses[write.buffer].by_step:
                self.flush(leave, write.buffer, write.buffer, write.element, self.accesses[write.buffer].row)
        return [
            *counter("batch", "start", "place.done", "%edges"),
            *_batch(self),
            *batch.lines,
            *counter("step", "batch.loop", "step.loop", "%steps"),
            *body.lines,
            *repeat("step", "%step.i", 1, "%steps"),
            *counter("place", "step.done", "place.loop", "%count"),
            *leave.lines,
            *repeat("place", "%place.i", 1, "%count"),
            *repeat("batch", "%batch.i", 1, "%edges"),
        ]


def _add_to(block: Block, address: str, value: str) -> None:
    total = block.emit(f"fadd double {block.emit(f'load double, ptr {address}')}, {value}")
    block.lines.append(f"store double {total}, ptr {address}")


def _batch(nest: EdgeNest) -> list[str]:
    """Define %count, %mask, and vectors of the batch's edges and of their ends."""
    block = Block("b", nest.width, nest.declarations)
    integer, entry = (
        block.integer,
        block.emit(f"getelementptr [2 x i64], ptr {block.emit('inttoptr i64 %batches to ptr')}, i64 %batch"),
    )
    block.lines.append(f"%count = load i64, ptr {block.emit(f'getelementptr i64, ptr {entry}, i64 1')}")
    block.lines.append(f"%mask = icmp slt {integer} {nest.lane_numbers}, {block.spread('%count', 'i64')}")
    places = block.emit(f"select {block.truth} %mask, {integer} {nest.lane_numbers}, {integer} zeroinitializer")
    block.lines.append(
        f"%edges.v = add {integer} {block.spread(block.emit(f'load i64, ptr {entry}'), 'i64')}, {places}"
    )
    every = "<" + ", ".join(["i1 true"] * nest.width) + ">"
    for end, table in (("parent", "%parents"), ("child", "%children")):
        entries = block.emit(f"getelementptr i64, ptr {block.emit(f'inttoptr i64 {table} to ptr')}, {integer} %edges.v")
        rest = ("i32", "8"), (block.truth, every), (integer, "zeroinitializer")
        rows = block.call(
            integer, f"llvm.masked.gather.v{nest.width}i64.v{nest.width}p0", (nest.pointers, entries), *rest
        )
        block.lines.append(f"%{end}s.v = add {integer} {rows}, zeroinitializer")
    return [
        *block.lines,
        f"%sources.v = select i1 %up, {integer} %childs.v, {integer} %parents.v",
        f"%targets.v = select i1 %up, {integer} %parents.v, {integer} %childs.v",
    ]
