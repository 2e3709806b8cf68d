"""Run the compiled loops of several kinds of edge in one sweep, each where the itinerary calls for it."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

from torchbffg.compiler import native
from torchbffg.compiler.loops import Routine
from torchbffg.engines.route import Itinerary

Item = TypeVar("Item")


@functools.cache
def _driver() -> native.Compiled:
    routine = Routine()
    backwards, runs, loops = routine.arguments.read(0), routine.arguments.read(1).to("*i64"), routine.arguments + 2
    for run in routine.range(routine.first, routine.stop, backwards=backwards.differs(0)):
        number, first, stop = (runs[run * 3 + column] for column in range(3))
        routine.call(loops[number * 2].to("*i8"), loops[number * 2 + 1].to("*i64"), first, stop)
    return native.Compiled(routine)


def addresses_of(loops: Sequence[native.Compiled], tables: Sequence[bytes]) -> list[int]:
    """The address of each loop, followed by that of its table of arguments."""
    return [x for loop, table in zip(loops, tables) for x in (loop.address, native.address_of(table))]


def runner(
    itinerary: Itinerary,
    widths: tuple[int, ...],
    up: bool,
    loops: Sequence[native.Compiled],
    shares: list[list[list[int]]],
) -> Callable[[], None]:
    """The call that runs a sweep. `shares` holds, for each thread, the arguments of each loop."""
    runs, tables, calls = itinerary.runs(widths), [list(map(native.packed, share)) for share in shares], []
    for own in tables:
        if len(loops) == 1:
            calls.append(functools.partial(loops[0].function, own[0], 0, int(runs[0, 2])))
        else:
            calls.append(functools.partial(_driver(), [up, runs.ctypes.data, *addresses_of(loops, own)], 0, len(runs)))

    def run(held: object = (itinerary, loops, tables)) -> None:  # a tape must keep the memory that the loops read
        native.side_by_side(*calls)

    return run


def dealt(items: Sequence[Item], counts: Sequence[int]) -> list[list[Item]]:
    """Consecutive runs of the items, with so many in each. Autograd takes the tensors of all loops as one list."""
    remaining = iter(items)
    return [list(itertools.islice(remaining, count)) for count in counts]
