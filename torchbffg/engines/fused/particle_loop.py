"""The loop of sequential Monte Carlo as one native routine: propagate, weigh, and resample where that is needed.

It visits the vertices in a given order. At each it makes the noise and calls the compiled loops of the edge and of the
observations, which add their log-weights to one buffer. `Particles` does the same in torch, and the two give the same
numbers.

A *filter* is the particles of one graph and one member of the batch. It is weighed and resampled by a team, of which
each thread takes a stretch of the particles. On a CPU the team is one thread, and on a GPU it is a block.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchbffg.compiler import mathlib, random_numbers
from torchbffg.compiler.cuda import Block
from torchbffg.compiler.loops import VECTOR, Routine, Value

_NUMBERS = ("thread", "threads", "low", "high", "count", "members", "graphs", "slots", "size", "noise_size")
_OPTIONS = ("seed", "revives", "turn", "logs", "follows")
_INTEGERS = ("loops", "visits", "calls", "arrivals", "family", "blown", "ancestors", "spare", "ladder", "shares")
_REALS = ("values", "noise", "gain", "log_weight", "variance", "uniform", "figures", "scratch", "starts", "weights")
ARGUMENTS = dict.fromkeys(_NUMBERS + _OPTIONS, "i64") | dict.fromkeys((*_INTEGERS, "order", "bounds"), "*i64")
ARGUMENTS |= dict.fromkeys(_REALS, "*f64")
SPARE = VECTOR  # the entries by which a team's own buffers are longer than its filter
_WHOLE = 2.0**61  # shares are added as multiples of one over this, because a sum of integers does not depend on order


class Visits(NamedTuple):
    """Integer tables with an entry for each vertex, in the order in which the particle loop visits them."""

    vertex: np.ndarray
    graph: np.ndarray
    turn: np.ndarray
    source: np.ndarray  # the row of the states that is copied to the report, if that is asked for
    target: np.ndarray  # the row that is to hold its own state
    noise_pairs: np.ndarray
    first_call: np.ndarray  # its rows in the table of calls, each of which names a loop and one of its edges
    stop_call: np.ndarray
    weighs: np.ndarray  # 0 if the weights stay as they are; 1 if they change; 2 if they may also be resampled


class _ParticleLoop:
    """What a CPU and a GPU share. The methods of a team are those of a single thread, unless they are overridden.

    Attributes:
        along, across: how far apart in a buffer two particles lie, and two members.
        low, high: the stretch of particles that this thread weighs.
        own: where this team's own buffers begin.
    """

    along: Value
    across: Value
    width = VECTOR

    def __init__(self, fewest_families: int) -> None:
        self.routine, self.fewest_families = Routine(), fewest_families
        self.given = self.routine.named_arguments(**ARGUMENTS)
        self.count, self.lanes = self.given["count"], self.given["count"] * self.given["members"]
        self.low, self.high, self.own = self.routine.integer(0), self.count, self.routine.integer(0)
        self.leads = self.low.equals(0)

    def meet(self) -> None:
        """Wait for the rest of the team."""

    def of_all(self, x: Value, largest: bool = False) -> Value:
        """The sum or the largest of x over the team."""
        return x

    def of_earlier(self, term: Callable[[Value], Value], largest: bool = False) -> Value:
        """The sum or the largest of a term over the particles before this thread's stretch, or 0."""
        return self.routine.constant(0.0)

    def add_to(self, address: Value, x: Value) -> None:
        address[0] += x

    def raise_to(self, address: Value, x: Value) -> None:
        address[0] = x  # one thread offers rising numbers

    def stretch(self, width: int = 1) -> Iterator[Value]:
        return self.routine.range(self.low, self.high, width)

    def row(self, number: Value, element: Value) -> Value:
        return self.given["values"] + (number * self.given["size"] + element) * self.lanes

    def begin_visit(self, number: Value) -> None:
        fields = Visits._fields
        self.visit = {name: self.given["visits"][number * len(fields) + i] for i, name in enumerate(fields)}
        self.weighs_or_logs = (self.visit["weighs"] + self.given["logs"]).differs(0)

    def propagate(self, low: Value, high: Value, run: Callable[[Value, Value], None]) -> None:
        """Move the lanes [low, high). `run(loop, edge)` calls a compiled loop on them."""
        routine, given, visit = self.routine, self.given, self.visit
        for element in routine.range(-1, given["size"]):
            cleared = (element < 0).choose(given["gain"], self.row(visit["target"], element))
            for lane in routine.range(low, high):
                cleared[lane] = 0.0
        noise = (given["noise"], given["seed"], visit["vertex"], visit["noise_pairs"], given["ladder"])
        random_numbers.record_row(*noise, (low, high, self.lanes), self.lanes, self.width)
        for call in routine.range(visit["first_call"], visit["stop_call"]):
            run(given["calls"][call * 2], given["calls"][call * 2 + 1])

    def weigh(self, place: Value, member: Value) -> None:
        """Add the gain to the weights of one member, and note their effective sample size and their peak."""
        routine, given, visit, count = self.routine, self.given, self.visit, self.count
        self.member, self.first, self.scratch = member, member * self.across, given["scratch"] + self.own
        log_weight = given["log_weight"] + visit["graph"] * self.lanes + self.first
        peak, blown = routine.variable(-math.inf), routine.variable(0)
        for i in self.stretch():
            gain = given["gain"][lane := i * self.along + self.first]
            blown.value += gain.differs(gain).to("i64")
            total = log_weight[i * self.along] + (gain < math.inf).choose(gain, -math.inf)
            log_weight[i * self.along] = self.scratch[i] = total
            peak.value = (total > peak.value).choose(total, peak.value)
            with routine.only_if(given["logs"].differs(0)):
                (given["weights"] + place * self.lanes)[lane] = total
                for element in routine.range(0, given["size"]):
                    start = given["starts"] + (place * given["size"] + element) * self.lanes
                    start[lane] = self.row(visit["source"], element)[lane]
        with routine.only_if(blown.value.differs(0)):
            self.add_to(given["blown"], blown.value)
        row = (visit["turn"] - given["turn"]) * given["graphs"] + visit["graph"]
        ancestors = given["ancestors"] + row * self.lanes + self.first
        with routine.only_if(given["follows"].differs(0)):
            self.reset(log_weight, routine.constant(0.0))
            self.select_states(ancestors)
        with routine.only_if(visit["weighs"].differs(0) & given["follows"].equals(0)):
            top = self.of_all(peak.value, largest=True)
            total, squares = self.exponentiate(top)
            any_alive = top > -math.inf
            ess = any_alive.choose(total * total / squares, 0.0)
            with routine.only_if(self.leads):
                figures = given["figures"] + (row * given["members"] + member) * 2
                figures[0], figures[1] = ess, top
            with routine.only_if(ess.equals(0.0) & given["revives"].differs(0)):
                self.reset(log_weight, routine.constant(0.0))
            with routine.only_if(visit["weighs"].equals(2) & any_alive & (ess < count.to("f64") * 0.5)):
                self.resample(ancestors, total)
                self.reset(log_weight, top + mathlib.log(total / count.to("f64")))

    def exponentiate(self, top: Value) -> tuple[Value, Value]:
        """Turn the log-weights in `scratch` into weights, and return their sum and that of their squares."""
        routine = self.routine
        sums = [routine.variable(routine.constant(0.0).spread(self.width)) for _ in range(2)]
        for i in self.stretch(self.width):
            weight = mathlib.exp(self.scratch.load(i, self.width) - top)
            self.scratch[i] = weight = (routine.vector(range(self.width)) < self.high - i).choose(weight, 0.0)
            sums[0].value, sums[1].value = sums[0].value + weight, sums[1].value + weight * weight
        return self.of_all(sums[0].value.total()), self.of_all(sums[1].value.total())

    def reset(self, log_weight: Value, level: Value) -> None:
        for i in self.stretch():
            log_weight[i * self.along] = level

    def resample(self, ancestors: Value, total: Value) -> None:
        """Systematically, from the weights in `scratch`. Each particle marks the place of its first copy."""
        routine, given, visit, count = self.routine, self.given, self.visit, self.count
        family = given["family"] + visit["graph"] * self.lanes + self.first
        shares, marks = given["shares"] + self.own, given["spare"] + self.own
        offset = given["uniform"][visit["vertex"] * given["members"] + self.member]

        def copies_within(share: Value) -> Value:
            copies = (share * count.to("f64") + offset).to("i64")
            return (copies < count).choose(copies, count)

        for i in self.stretch():
            shares[i], marks[i] = 0, 0
        running = routine.variable(self.of_earlier(self.scratch.load) * (1.0 / total))
        taken = routine.variable(copies_within(running.value))
        for i in self.stretch():
            share = self.scratch[i] * (1.0 / total)
            self.add_to(shares + family[i * self.along], (share * _WHOLE).to("i64"))
            self.raise_to(marks + (share > 0.0).choose(taken.value, count), i)
            running.value += share
            taken.value = copies_within(running.value)
        self.meet()
        latest = routine.variable(self.of_earlier(lambda i: marks[i].to("f64"), largest=True).to("i64"))
        squares = routine.variable(0.0)
        for i in self.stretch():
            share = shares[i].to("f64") * (1 / _WHOLE)
            squares.value += share * share
            ancestors[i * self.along] = latest.value = (marks[i] > latest.value).choose(marks[i], latest.value)
        spread = self.of_all(squares.value)
        renewed = spread > 1 / self.fewest_families
        with routine.only_if(renewed & self.leads):
            given["variance"][visit["graph"] * given["members"] + self.member] += spread - 1.0 / count.to("f64")
        self.select(family, ancestors, marks)
        with routine.only_if(renewed):
            for i in self.stretch():
                family[i * self.along] = i
        self.select_states(ancestors)

    def select_states(self, ancestors: Value) -> None:
        slots = self.given["slots"]
        for element in self.routine.range(0, slots * self.given["size"]):
            self.select(self.row(self.visit["graph"] * slots, element) + self.first, ancestors, self.scratch)

    def select(self, values: Value, ancestors: Value, room: Value) -> None:
        for i in self.stretch():
            room[i] = values[ancestors[i * self.along] * self.along]
        self.meet()
        for i in self.stretch():
            values[i * self.along] = room[i]


class OnCores(_ParticleLoop):
    """Threads share out the lanes to move them, and then wait while the first of them weighs every filter."""

    def __init__(self, fewest_families: int, threaded: bool) -> None:
        super().__init__(fewest_families)
        routine, given = self.routine, self.given
        self.along, self.across, self.threaded = given["members"], routine.integer(1), threaded
        self.expected = routine.variable(0)

        def run(number: Value, edge: Value) -> None:
            loop = given["loops"] + number * 2
            routine.call(loop[0].to("*i8"), loop[1].to("*i64"), edge, edge + 1)

        for number in routine.range(routine.first, routine.stop):
            self.begin_visit(number)
            self.propagate(given["low"], given["high"], run)
            with routine.only_if(self.weighs_or_logs):
                self.wait()
                with routine.only_if(given["thread"].equals(0)):
                    for member in routine.range(0, given["members"]):
                        self.weigh(number, member)
                self.wait()

    def wait(self) -> None:
        """Record a barrier, at which each thread waits for all the others."""
        if self.threaded:
            routine, arrivals, waiting = self.routine, self.given["arrivals"], self.routine.variable(self.lanes < 0)
            self.expected.value += self.given["threads"]
            routine.effect("atomic_add", "i64", 1, (arrivals, routine.integer(1)))
            with routine.repeat_while(waiting):
                waiting.value = (
                    routine.effect("atomic_add", "i64", 1, (arrivals, routine.integer(0))) < self.expected.value
                )
                with routine.only_if(waiting.value):
                    routine.effect("sched_yield", "", 1, (routine.integer(0),))


class OnBlocks(_ParticleLoop):
    """Each filter is a block, which makes the visits of its own graph: `order[bounds[graph] : bounds[graph + 1]]`.

    Every graph has a row of noise and of gains. The tables of the `loops` follow the arguments.
    """

    width = 1

    def __init__(self, fewest_families: int, loops: Sequence[Routine]) -> None:
        super().__init__(fewest_families)
        routine, given, count = self.routine, self.given, self.count
        self.block = block = Block(routine)
        self.along, self.across, self.own = routine.integer(1), count, block.number * (count + SPARE)
        graph, share = block.number / given["members"], (count + block.threads - 1) / block.threads
        member = block.number - graph * given["members"]
        self.low, self.leads = block.thread * share, block.thread.equals(0)
        self.high = (self.low + share < count).choose(self.low + share, count)
        given["gain"] += graph * self.lanes
        given["noise"] += graph * given["noise_size"] * self.lanes

        def run(number: Value, edge: Value) -> None:
            table = routine.arguments + routine.arguments[number + len(ARGUMENTS)]
            routine.call_one_of(loops, number, table, edge, particle, member)

        for position in routine.range(given["bounds"][graph], given["bounds"][graph + 1]):
            self.begin_visit(number := given["order"][position])
            for particle in routine.range(block.thread, count, block.threads):
                self.propagate(member * count + particle, member * count + particle + 1, run)
            with routine.only_if(self.weighs_or_logs):
                self.meet()
                self.weigh(number, member)
                self.meet()

    def meet(self) -> None:
        self.block.wait()

    def of_all(self, x: Value, largest: bool = False) -> Value:
        return self.block.combined(x, largest, only_before=False)

    def of_earlier(self, term: Callable[[Value], Value], largest: bool = False) -> Value:
        own = self.routine.variable(0.0)
        for i in self.stretch():
            own.value = own.value.apply("fmax" if largest else "add", term(i))
        return self.block.combined(own.value, largest, only_before=True)

    def add_to(self, address: Value, x: Value) -> None:
        self.routine.effect("atomic_add", "", 1, (address, x))

    def raise_to(self, address: Value, x: Value) -> None:
        self.routine.effect("atomic_max", "", 1, (address, x))
