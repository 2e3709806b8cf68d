"""The loops around one traced step:

    for each edge in [first, stop):
        carry = values[source]
        for each step:
            for each lane: carry, outputs = step(carry, inputs)
        values[target] += carry

Run from leaves to roots it filters, run from roots to leaves it guides, and each is the other's adjoint. A lane is one
path, site or member of a batch. Vectors hold either several lanes of one edge, or several edges of a single lane.

The table of arguments holds `HEADER`, and then for each buffer its address and its strides between rows, steps, lanes
and elements. Buffer 0 is `values`, and buffer 1 is the carry.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torchbffg.compiler.loops import ENTRY_POINT, Routine, Value, Variable
from torchbffg.compiler.mathlib import evaluate
from torchbffg.compiler.random_numbers import record_derived_pair
from torchbffg.compiler.scalar import ZERO, Expressions
from torchbffg.engines.route import ROWS
from torchbffg.kernels.interface import MOST_STEPS

HEADER = dict.fromkeys(("steps", "backwards", "low", "high"), "i64") | dict.fromkeys((*ROWS, "batches"), "*i64")
VALUES, CARRY = 0, 1


class Access(NamedTuple):
    """How a buffer is addressed."""

    row: str | None  # "edge" or one of `ROWS`; None if all edges share it
    by_step: bool
    lanes: str | None  # "adjacent" or "strided"; None if all lanes share it
    kind: str = "f64"  # only a GPU reads any other


class Write(NamedTuple):
    buffer: int
    element: int
    expression: int
    accumulate: bool


class Width(NamedTuple):
    """How many numbers a vector holds, and whether they belong to different edges or to different lanes."""

    size: int
    over_edges: bool
    full: bool  # the lanes fill whole vectors, which then need no masks. Masked stores are slow on many processors
    ends_early: bool  # see `Loop`, for this and the next
    scratch: int

    @property
    def nest(self) -> type["Sweep"]:
        kind = OverEdges if self.over_edges else SkipsEnded if self.ends_early else OverLanes
        return UntilEnded if self.scratch else kind


class Sweep:
    """What the two ways to fill the vectors share. `carry` holds the expressions of the next carry."""

    PARAMETERS: Sequence[str] = ENTRY_POINT
    HEADER, ENTRIES = HEADER, 5  # the table of arguments has so many for each buffer

    def __init__(
        self, step: Expressions, accesses: Sequence[Access], width: Width, carry: Sequence[int], writes: Sequence[Write]
    ) -> None:
        self.routine, self.step, self.accesses, self.width = Routine(self.PARAMETERS), step, accesses, width.size
        self.scratch, self.masked = width.scratch, width.size > 1 and not width.full
        self.header, self.carried = self.routine.named_arguments(**self.HEADER), range(len(carry))
        self.upward, self.places = self.header["backwards"].differs(0), self.routine.vector(range(width.size))
        self.writes = [write for write in writes if not (write.accumulate and write.expression == ZERO)]
        self.writes += [Write(CARRY, element, expression, False) for element, expression in enumerate(carry)]
        self.results = [write.expression for write in self.writes]
        self.record()

    def record(self) -> None:
        raise NotImplementedError

    def stride(self, buffer: int, axis: int) -> Value:
        """A buffer's stride between rows (axis 1), steps (2), lanes (3) or elements (4). Axis 0 gives its address."""
        return self.routine.arguments.read(len(self.HEADER) + self.ENTRIES * buffer + axis)

    def rows_of(self, edge: Value) -> dict[str, Value]:
        """The number of each kind of row that belongs to this edge."""
        rows = {name: self.header[name].read(edge) for name in ROWS}
        source = self.upward.choose(rows["child"], rows["parent"])
        return rows | {"edge": edge, "source": source, "target": rows["child"] + rows["parent"] - source}

    def start_of(self, buffer: int, row: Value | None, step: Value | None = None) -> Value:
        address = self.stride(buffer, 0).to("*" + self.accesses[buffer].kind)
        address = address + row * self.stride(buffer, 1) if row else address
        return address + step * self.stride(buffer, 2) if step and self.accesses[buffer].by_step else address


class OverLanes(Sweep):
    """The lanes of one edge lie side by side in the vectors."""

    def lanes(self) -> Iterator[None]:
        """A loop over vectors of lanes. Inside it, `lane` is the first and `mask` says which exist, if not all do."""
        low, high = self.header["low"], self.header["high"]
        for self.lane in self.routine.range(low, high, self.width) if self.width > 1 else [low]:  # noqa: B020
            self.mask = self.places < high - self.lane if self.masked else None
            yield

    def address(self, buffer: int, element: int, start: Value) -> Value:
        if not (lanes := self.accesses[buffer].lanes):
            return start + element
        lane = self.lane if lanes == "adjacent" else self.lane * self.stride(buffer, 3)
        return start + lane + self.stride(buffer, 4) * element

    def read(self, buffer: int, element: int, start: Value, changing: bool) -> Value:
        address, lanes = self.address(buffer, element, start), self.accesses[buffer].lanes
        fetch = address.load if changing else address.read
        if lanes == "strided":  # plain loads are several times faster than a gather instruction on many processors
            places = (
                self.routine.integer(i) if self.mask is None else self.mask.place(i).choose(self.routine.integer(i), 0)
                for i in range(self.width)
            )
            return self.routine.vector([fetch(i * self.stride(buffer, 3)) for i in places])
        return fetch(0, self.width, self.mask) if lanes else fetch()

    def over_lanes(self, value: Value) -> Value:
        return (self.mask.choose(value, 0.0) if self.mask else value).total()

    def goes_on(self, ended: Value) -> Value:
        return self.over_lanes(ended.equals(0.0).choose(1.0, 0.0)) > 0.0

    def write(self, buffer: int, element: int, start: Value, value: Value, add: bool) -> None:
        mask, value = self.mask, value.spread(self.width)
        if not self.accesses[buffer].lanes:
            mask, value = None, self.over_lanes(value)
        total = self.read(buffer, element, start, True) + value if add else value
        self.address(buffer, element, start).store(0, total, mask)

    def record(self) -> None:
        for edge in self.routine.range(self.routine.first, self.routine.stop, backwards=self.upward):
            self.record_edge(self.rows_of(edge))

    def record_edge(self, rows: dict[str, Value]) -> None:
        carry = self.start_of(CARRY, None)
        source, target = (self.start_of(VALUES, rows[end]) for end in ("source", "target"))
        for _ in self.lanes():
            for element in self.carried:
                self.write(CARRY, element, carry, self.read(VALUES, element, source, True), False)
        for step in self.routine.range(0, self.header["steps"], backwards=self.upward):
            self.record_step([self.start_of(n, rows.get(own.row or ""), step) for n, own in enumerate(self.accesses)])
        for _ in self.lanes():
            for element in self.carried:
                self.write(VALUES, element, target, self.read(CARRY, element, carry, True), True)

    def record_step(self, starts: Sequence[Value]) -> None:
        for _ in self.lanes():
            values = evaluate(
                self.routine, self.step, self.results, lambda n, i: self.read(n, i, starts[n], n == CARRY)
            )
            for (buffer, element, _, accumulate), value in zip(self.writes, values):
                self.write(buffer, element, starts[buffer], value, accumulate)


class SkipsEnded(OverLanes):
    """A vector skips a step if all its lanes have ended, as the last entry of the carry shows."""

    def record_step(self, starts: Sequence[Value]) -> None:
        for _ in self.lanes():
            carry = [self.read(CARRY, element, starts[CARRY], True) for element in self.carried]
            for buffer, element, _, accumulate in self.writes:
                if not accumulate and buffer != CARRY:  # these are the carries before each step
                    self.write(buffer, element, starts[buffer], carry[element], False)
            with self.routine.only_if(self.goes_on(carry[-1])):
                values = evaluate(self.routine, self.step, self.results, lambda n, i: self.read(n, i, starts[n], True))
                for (buffer, element, _, accumulate), value in zip(self.writes, values):
                    self.write(buffer, element, starts[buffer], value, accumulate)


class UntilEnded(OverLanes):
    """Each vector takes steps until all its lanes have ended. Its carry and its sums stay in registers meanwhile."""

    def record_edge(self, rows: dict[str, Value]) -> None:
        zeros, visible = self.routine.constant(0.0).spread(self.width), self.carried[: -self.scratch]
        source, target = (self.start_of(VALUES, rows[end]) for end in ("source", "target"))
        for _ in self.lanes():
            held = {write[:2]: self.routine.variable(zeros) for write in self.writes}
            for element in visible:
                held[CARRY, element].value = self.read(VALUES, element, source, True)
            failed = self.record_steps(rows, held).equals(0.0).choose(math.nan, 0.0)
            for (buffer, element), total in held.items():
                if buffer != CARRY:
                    start = self.start_of(buffer, rows.get(self.accesses[buffer].row or ""))
                    self.write(buffer, element, start, total.value + failed, True)
                elif element in visible:
                    self.write(VALUES, element, target, total.value, True)

    def record_steps(self, rows: dict[str, Value], held: dict[tuple[int, int], Variable]) -> Value:
        """Record the loop over steps, and return the flag that says which lanes have ended."""
        routine, ended, last = self.routine, held[CARRY, self.carried[-1]], self.header["steps"] - 1
        (noise,) = (n for n, access in enumerate(self.accesses) if access.by_step)
        step, going = routine.variable(0), routine.variable(self.goes_on(ended.value))

        def read(buffer: int, element: int, at: Value | None = None) -> Value:
            return self.read(
                buffer, element, self.start_of(buffer, rows.get(self.accesses[buffer].row or ""), at), False
            )

        with routine.repeat_while(going):
            pair = [routine.variable(read(noise, i, (step.value < last).choose(step.value, last))) for i in (0, 1)]
            with routine.only_if(step.value > last):
                pair[0].value, pair[1].value = record_derived_pair([read(noise, i) for i in (0, 1)], step.value)
            inputs = {key: own.value for key, own in (held | {(noise, i): own for i, own in enumerate(pair)}).items()}
            values = evaluate(routine, self.step, self.results, lambda n, i: inputs.get((n, i)) or read(n, i))
            for (buffer, element, _, accumulate), value in zip(self.writes, values):
                held[buffer, element].value = inputs[buffer, element] + value if accumulate else value
            step.value += 1
            going.value = self.goes_on(ended.value) & (step.value < MOST_STEPS)
        return ended.value


class OverEdges(Sweep):
    """There is a single lane, and the edges of a level lie side by side in the vectors.

    One path is a chain of dependent steps, which leaves a processor idle; eight edges at once cost little more than
    one. The range [first, stop) counts the batches of `Route.batches`. Spare places in a batch repeat its first edge.
    An edge must have several steps: a buffer that does not vary with the step is taken for a sum, and added to.
    """

    def addresses(self, buffer: int, element: int, row: str | None, step: Value | None) -> list[Value]:
        """The address for each edge of the batch, or a single address if the buffer has no rows."""
        return [self.start_of(buffer, rows.get(row or ""), step) + element for rows in self.rows[: None if row else 1]]

    def record(self) -> None:
        routine = self.routine
        for batch in routine.range(routine.first, routine.stop, backwards=self.upward):
            first, count = (self.header["batches"].read(batch * 2 + column) for column in (0, 1))
            self.rows = [self.rows_of((count > place).choose(first + place, first)) for place in range(self.width)]
            self.mask, zeros = self.places < count, routine.constant(0.0).spread(self.width)
            self.sums = {write[:2]: routine.variable(zeros) for write in self.writes}
            for element in self.carried:
                sources = self.addresses(VALUES, element, "source", None)
                self.sums[CARRY, element].value = routine.vector([address.load() for address in sources])
            for step in routine.range(0, self.header["steps"], backwards=self.upward):
                self.record_step(step)
            for place in routine.range(0, count):  # one edge at a time, as two of them may have the same parent
                rows = self.rows_of(first + place)
                for (buffer, element), total in self.sums.items():
                    target, row = (VALUES, "target") if buffer == CARRY else (buffer, self.accesses[buffer].row)
                    if not self.accesses[buffer].by_step:
                        self.start_of(target, rows.get(row or ""))[element] += total.address[place]

    def record_step(self, step: Value) -> None:
        routine = self.routine

        def load(buffer: int, element: int) -> Value:
            if buffer == CARRY:
                return self.sums[CARRY, element].value
            return routine.vector([x.read() for x in self.addresses(buffer, element, self.accesses[buffer].row, step)])

        for (buffer, element, _, add), value in zip(self.writes, evaluate(routine, self.step, self.results, load)):
            row, by_step, _, _ = self.accesses[buffer]
            total = self.sums[buffer, element]
            value = value.spread(self.width)
            if not by_step:
                total.value = total.value + value if add else value
                continue
            found = self.addresses(buffer, element, row, step)
            if row is None:
                found[0][0] += self.mask.choose(value, 0.0).total()
                continue
            value = routine.vector([address.load() for address in found]) + value if add else value
            for place, address in enumerate(found):
                address[0] = value.place(place)
