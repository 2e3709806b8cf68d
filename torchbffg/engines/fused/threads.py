"""The loops of `codegen` as one thread of a GPU runs them, and the kernel that runs those over a graph.

A thread takes one lane along one edge, and keeps its carry in registers. Here a lane has two coordinates, its particle
and its member of the batch, so every buffer is [rows, steps, particles, members, elements], with any strides.

No two threads write to one address at once, and so results repeat exactly. Whatever is written has a row for each edge
and an entry for each member. If the particles share it, each *run* of adjacent threads adds up its own and writes one
entry. Torch takes the rest of each sum afterwards.
"""

from collections.abc import Iterator, Sequence

from torchbffg.compiler.cuda import Block
from torchbffg.compiler.loops import ENTRY_POINT, Routine, Value
from torchbffg.compiler.scalar import Expressions
from torchbffg.engines.fused.codegen import CARRY, VALUES, Access, OverLanes, Width, Write
from torchbffg.engines.route import ROWS

_SHAPE = dict.fromkeys(("members", "padded", "tile", "tiles"), "i64")
_SCHEDULE = dict.fromkeys(("bounds", "rounds", "edges"), "*i64")


class _OnThread(OverLanes):
    """Records the loop along one edge as a routine for one GPU thread.

    The routine takes the table of arguments, an edge, a particle and a member of the batch.
    """

    PARAMETERS = (*ENTRY_POINT, "i64")
    HEADER = dict.fromkeys(("steps", "backwards", "particles", "run"), "i64") | dict.fromkeys(ROWS, "*i64")
    ENTRIES = 6

    def record(self) -> None:
        _, edge, particle, self.member = self.routine.parameters
        self.exists = particle < self.header["particles"]  # a thread that only fills up a run repeats the last
        self.particle, rows = self.exists.choose(particle, self.header["particles"] - 1), self.rows_of(edge)
        self.slot = self.particle / self.header["run"]
        self.leads = (particle & (self.header["run"] - 1)).equals(0)
        once = [write for write in self.writes if not self.accesses[write.buffer].by_step]
        self.held = {write[:2]: self.routine.variable(0.0) for write in once}
        self.record_edge(rows)
        for buffer, element, _, add in once:
            if buffer != CARRY:
                start = self.start_of(buffer, rows[self.accesses[buffer].row or "edge"])
                self.put(buffer, element, start, self.held[buffer, element].value, add)

    def lanes(self) -> Iterator[None]:
        self.mask = None
        yield

    def entry(self, buffer: int, element: int, start: Value, particle: Value) -> Value:
        lane = start + particle * self.stride(buffer, 3) + self.member * self.stride(buffer, 4)
        return lane + self.stride(buffer, 5) * element

    def read(self, buffer: int, element: int, start: Value, changing: bool) -> Value:
        if buffer == CARRY:
            return self.held[buffer, element].value
        address = self.entry(buffer, element, start, self.particle)
        return (address.load() if changing else address.read()).to("f64")

    def write(self, buffer: int, element: int, start: Value, value: Value, add: bool) -> None:
        if held := self.held.get((buffer, element)):
            held.value = held.value + value if add else value
        else:
            self.put(buffer, element, start, value, add)

    def put(self, buffer: int, element: int, start: Value, value: Value, add: bool) -> None:
        writes, particle = self.exists, self.particle
        if buffer != VALUES and not self.accesses[buffer].lanes:
            value = self.routine.effect("sum_of_run", "f64", 1, (self.exists.choose(value, 0.0), self.header["run"]))
            writes, particle = self.leads, self.slot
        address = self.entry(buffer, element, start, particle)
        with self.routine.only_if(writes):
            address[0] = address[0] + value if add else value


def on_a_thread(
    step: Expressions, accesses: Sequence[Access], width: Width, carry: Sequence[int], writes: Sequence[Write]
) -> Routine:
    """The loop along one edge, for one lane."""
    single = width._replace(size=1, over_edges=False)
    nest = type("OnThread", (_OnThread, single.nest), {})
    routine: Routine = nest(step, accesses, single, carry, writes).routine
    return routine


def sweep_kernel(loops: tuple[Routine, ...]) -> Routine:
    """A block takes one tile of the lanes through one piece of the forest, in the rounds of `rounds.py`.

    A lane is numbered member·padded + particle, where the particles are padded to whole runs. After the header, the
    table of arguments says where in it each loop's own table begins.
    """
    routine = Routine()
    given, block = routine.named_arguments(**_SHAPE, **_SCHEDULE), Block(routine)
    piece, place = block.number / given["tiles"], block.thread / given["tile"]
    lane = (block.number - piece * given["tiles"] - place) * given["tile"] + block.thread
    member = lane / given["padded"]
    particle = lane - member * given["padded"]
    for number in routine.range(given["bounds"][piece], given["bounds"][piece + 1]):
        loop, first, count = (given["rounds"][number * 3 + column] for column in range(3))
        with routine.only_if((place < count) & (member < given["members"])):
            table = routine.arguments + routine.arguments[loop + len(given)]
            routine.call_one_of(loops, loop, table, given["edges"][first + place], particle, member)
        block.wait()
    return routine


def joined_tables(header: list[int], tables: Sequence[Sequence[int]]) -> list[int]:
    """A kernel's table of arguments: its header, where each loop's table begins, and those tables."""
    starts = [len(header) + len(tables) + sum(map(len, tables[:number])) for number in range(len(tables))]
    return [*header, *starts, *(entry for table in tables for entry in table)]
