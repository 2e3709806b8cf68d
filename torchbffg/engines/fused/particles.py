"""The loop of sequential Monte Carlo as one native routine: propagate, weigh, and resample where that is needed.

It visits the vertices in a given order. At each it makes the noise and calls the compiled loops of the edge and of the
observations, which add their log-weights to one buffer. Threads share out the lanes for that, and then wait while the
first of them weighs and resamples. `Particles` does the same in torch, and the two give the same numbers.
"""

import functools
import math
import os
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler import mathlib, native, random_numbers
from torchbffg.compiler.loops import Routine, Value
from torchbffg.compiler.random_numbers import WIDTH
from torchbffg.engines.fused import sweep
from torchbffg.engines.fused.driver import addresses_of
from torchbffg.engines.fused.jobs import Job, prepared
from torchbffg.engines.route import Route
from torchbffg.kernels.interface import Loop

_THREAD_WORK = 50_000  # scalar operations at one vertex that repay a thread's waiting for the others
_NUMBERS = ("thread", "threads", "low", "high", "count", "members", "graphs", "slots", "size")
_OPTIONS = ("seed", "revives", "turn", "logs", "follows")
_INTEGERS = ("loops", "visits", "calls", "arrivals", "family", "blown", "ancestors", "spare", "ladder")
_REALS = ("values", "noise", "gain", "log_weight", "variance", "uniform", "figures", "scratch", "shares")
_ARGUMENTS = dict.fromkeys(_NUMBERS + _OPTIONS, "i64") | dict.fromkeys(_INTEGERS, "*i64")
_ARGUMENTS |= dict.fromkeys((*_REALS, "starts", "weights"), "*f64")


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


class _ParticleRoutine:
    """A lane is one particle of one member of the batch: particle·members + member."""

    def __init__(self, fewest_families: int, threaded: bool) -> None:
        self.routine = routine = Routine()
        self.given = given = routine.named_arguments(**_ARGUMENTS)
        self.fewest_families, self.threaded, self.lanes = fewest_families, threaded, given["count"] * given["members"]
        self.expected = routine.variable(0)
        for number in routine.range(routine.first, routine.stop):
            fields = Visits._fields
            self.visit = visit = {name: given["visits"][number * len(fields) + i] for i, name in enumerate(fields)}
            self.propagate()
            with routine.only_if((visit["weighs"] + given["logs"]).differs(0)):
                self.wait()
                with routine.only_if(given["thread"].equals(0)):
                    for member in routine.range(0, given["members"]):
                        self.weigh(number - routine.first, member)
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

    def row(self, number: Value, element: Value) -> Value:
        return self.given["values"] + (number * self.given["size"] + element) * self.lanes

    def propagate(self) -> None:
        routine, given, visit = self.routine, self.given, self.visit
        for element in routine.range(-1, given["size"]):
            cleared = (element < 0).choose(given["gain"], self.row(visit["target"], element))
            for lane in routine.range(given["low"], given["high"]):
                cleared[lane] = 0.0
        noise = (visit["vertex"], visit["noise_pairs"], given["ladder"])
        bounds = (given["low"], given["high"], self.lanes)
        random_numbers.record_row(given["noise"], given["seed"], *noise, bounds, self.lanes)
        for call in routine.range(visit["first_call"], visit["stop_call"]):
            loop, edge = given["loops"] + given["calls"][call * 2] * 2, given["calls"][call * 2 + 1]
            routine.call(loop[0].to("*i8"), loop[1].to("*i64"), edge, edge + 1)

    def weigh(self, place: Value, member: Value) -> None:
        """Add the gain to the weights of one member, and note their effective sample size and their peak."""
        routine, given, visit, (count, members) = self.routine, self.given, self.visit, self.sizes
        log_weight, top = given["log_weight"] + visit["graph"] * self.lanes + member, routine.variable(-math.inf)
        for i in routine.range(0, count):
            gain = given["gain"][i * members + member]
            given["blown"][0] += gain.differs(gain).to("i64")
            total = log_weight[i * members] + (gain < math.inf).choose(gain, -math.inf)
            log_weight[i * members] = given["scratch"][i] = total
            top.value = (total > top.value).choose(total, top.value)
            with routine.only_if(given["logs"].differs(0)):
                (given["weights"] + place * self.lanes)[i * members + member] = total
                for element in routine.range(0, given["size"]):
                    start = given["starts"] + (place * given["size"] + element) * self.lanes
                    start[i * members + member] = self.row(visit["source"], element)[i * members + member]
        row = (visit["turn"] - given["turn"]) * given["graphs"] + visit["graph"]
        ancestors = given["ancestors"] + row * self.lanes + member
        with routine.only_if(given["follows"].differs(0)):
            self.reset(log_weight, routine.constant(0.0))
            self.select_states(ancestors, member)
        with routine.only_if(visit["weighs"].differs(0) & given["follows"].equals(0)):
            sums = [routine.variable(routine.constant(0.0).spread(WIDTH)) for _ in range(2)]
            for i in routine.range(0, count, WIDTH):
                weight = mathlib.exp(given["scratch"].load(i, WIDTH) - top.value)
                given["scratch"][i] = weight = (routine.vector(range(WIDTH)) < count - i).choose(weight, 0.0)
                sums[0].value, sums[1].value = sums[0].value + weight, sums[1].value + weight * weight
            total, any_alive = sums[0].value.total(), top.value > -math.inf
            ess = any_alive.choose(total * total / sums[1].value.total(), 0.0)
            figures = given["figures"] + (row * members + member) * 2
            figures[0], figures[1] = ess, top.value
            with routine.only_if(ess.equals(0.0) & given["revives"].differs(0)):
                self.reset(log_weight, routine.constant(0.0))
            with routine.only_if(visit["weighs"].equals(2) & any_alive & (ess < count.to("f64") * 0.5)):
                self.resample(ancestors, member, total)
                self.reset(log_weight, top.value + mathlib.log(total / count.to("f64")))

    @property
    def sizes(self) -> tuple[Value, Value]:
        return self.given["count"], self.given["members"]

    def reset(self, log_weight: Value, level: Value) -> None:
        for i in self.routine.range(0, self.sizes[0]):
            log_weight[i * self.sizes[1]] = level

    def resample(self, ancestors: Value, member: Value, total: Value) -> None:
        """Systematically, from the weights in `scratch`. Each particle marks the place of its first copy."""
        routine, given, visit, (count, members) = self.routine, self.given, self.visit, self.sizes
        family, shares, spare = given["family"] + visit["graph"] * self.lanes + member, given["shares"], given["spare"]
        running, taken, squares, latest = map(routine.variable, (0.0, 0, 0.0, 0))
        offset = given["uniform"][visit["vertex"] * members + member]
        for i in routine.range(0, count):
            shares[i], spare[i] = 0.0, 0
        for i in routine.range(0, count):
            share = given["scratch"][i] * (1.0 / total)
            shares[family[i * members]] += share
            running.value += share
            spare[(share > 0.0).choose(taken.value, count)] = i
            copies = (running.value * count.to("f64") + offset).to("i64")
            taken.value = (copies < count).choose(copies, count)
        for i in routine.range(0, count):
            squares.value += shares[i] * shares[i]
            ancestors[i * members] = latest.value = (spare[i] > latest.value).choose(spare[i], latest.value)
        renewed = squares.value > 1 / self.fewest_families
        given["variance"][visit["graph"] * members + member] += renewed.choose(
            squares.value - 1.0 / count.to("f64"), 0.0
        )
        self.select(family, ancestors, spare)
        with routine.only_if(renewed):
            for i in routine.range(0, count):
                family[i * members] = i
        self.select_states(ancestors, member)

    def select_states(self, ancestors: Value, member: Value) -> None:
        given, visit = self.given, self.visit
        for element in self.routine.range(0, given["slots"] * given["size"]):
            self.select(self.row(visit["graph"] * given["slots"], element) + member, ancestors, given["scratch"])

    def select(self, values: Value, ancestors: Value, room: Value) -> None:
        count, members = self.sizes
        for i in self.routine.range(0, count):
            room[i] = values[ancestors[i * members] * members]
        for i in self.routine.range(0, count):
            values[i * members] = room[i]


@functools.cache
def _compiled(fewest_families: int, threaded: bool) -> native.Compiled:
    return native.Compiled(_ParticleRoutine(fewest_families, threaded).routine)


class Swarm(NamedTuple):
    """The particles of every graph, which a run changes in place."""

    states: Tensor  # [graphs, slots, particles, *batch, d]: those that are still needed
    log_weight: Tensor  # [graphs, particles, *batch]
    family: Tensor  # the same shape: each particle's ancestor at the time when the families were last renewed
    variance: Tensor  # [graphs, 1, *batch]: the relative variance of the estimate, up to that time
    blown: Tensor  # []: how many steps gave NaN


class Report(NamedTuple):
    """What happened in consecutive turns."""

    ess: Tensor  # [turns, graphs, 1, *batch]
    top: Tensor  # the largest log-weight, in the same shape
    ancestors: dict[int, Tensor]  # [graphs, particles, *batch], for each turn that resampled
    starts: Tensor | None  # [vertices, particles, *batch, d]: the `source` row of each, if that was asked for
    log_weight: Tensor | None  # [vertices, particles, *batch]: the weights after each


class NativeParticles:
    """Buffers that the loops of the edges and the observations share. Add those loops, and then `run`."""

    def __init__(self, swarm: Swarm, noise_size: int) -> None:
        (self.graphs, self.slots, *lanes, size), self.lanes = swarm.states.shape, swarm.log_weight[0].numel()
        self.values = sweep.allocate(self.graphs * self.slots + 1, (), lanes, [size], zero=True)
        self.values[:-1] = swarm.states.flatten(0, 1)
        self.spare_row = len(self.values) - 1  # where an observation's loop may leave its carry
        self.noise = sweep.allocate(1, (), lanes, [noise_size + 1], zero=True)
        self._gain = sweep.allocate(1, [1], lanes, (), zero=True)
        self._loops = list[tuple[Job, sweep.Ready, Tensor]]()
        self.swarm = Swarm(
            swarm.states,
            *(x.to(torch.float64 if x.is_floating_point() else torch.int64).contiguous() for x in swarm[1:]),
        )

    def add(self, loop: Loop[Any], columns: slice, route: Route) -> int:
        """A loop on these columns of the state, whose tables have a row for each edge. It returns its number."""
        loop, values = loop._replace(at_child=(), at_noise=(), keep_carries=False), self.values[..., columns]
        (job,), (flat,) = prepared([loop], values.shape, [route])
        carry = sweep.allocate(1, (), job.lane_shape, values.shape[-1:], zero=False)
        ready = sweep.ready(job, values, carry, flat, sums=self._gain)
        self._loops.append((job, ready, carry))
        return len(self._loops) - 1

    def run(
        self,
        visits: Visits,
        calls: np.ndarray,
        uniform: Tensor,
        options: dict[str, int],
        logs: bool,
        given: dict[int, Tensor] | None,
    ) -> Report:
        """Make these visits. The `options` are the seed, `fewest_families`, and whether dead particles revive.

        If the ancestors of some turns are `given`, it follows those, and the weights restart from 1 at each vertex.
        """
        (_, count, *batch), size, first_turn = self.swarm.log_weight.shape, self.values.shape[-1], int(visits.turn[0])
        lead, ladder = (int(visits.turn[-1]) + 1 - first_turn, self.graphs), torch.arange(self.lanes, device="cpu")
        logged = len(visits.vertex) * logs
        buffers = self.swarm._asdict() | {
            "values": self.values,
            "noise": self.noise,
            "gain": self._gain,
            "ladder": ladder,
            "uniform": uniform.double().contiguous(),
            "visits": torch.from_numpy(np.column_stack(visits).astype(np.int64, order="C")),
            "calls": torch.from_numpy(np.ascontiguousarray(calls, np.int64)),
            "ancestors": (ladder // math.prod(batch)).view(count, *batch).repeat(*lead, 1, *[1] * len(batch)),
            "figures": self.values.new_tensor([count, 0]).repeat(*lead, 1, *batch, 1),
            "starts": sweep.allocate(logged, (), (count, *batch), [size], zero=False),
            "weights": self.values.new_empty(logged, count, *batch),
            "arrivals": ladder.new_zeros(1),
            "spare": ladder.new_empty(count + 1),
            "scratch": self.values.new_zeros(count + WIDTH),
            "shares": self.values.new_empty(count),
        }
        if turns := [turn for turn in given or () if 0 <= turn - first_turn < lead[0]]:
            buffers["ancestors"][np.array(turns) - first_turn] = torch.stack([(given or {})[turn] for turn in turns])
        shared = {name: buffer.data_ptr() for name, buffer in buffers.items()} | options
        shared |= {"logs": logs, "follows": given is not None}
        shared |= {"count": count, "members": math.prod(batch), "graphs": self.graphs, "slots": self.slots}
        self._on_threads(shared | {"size": size, "turn": first_turn}, len(visits.vertex))
        ess, top = buffers["figures"].unbind(-1)
        resampled = ((ess < count / 2) & (ess > 0)).flatten(1).any(1).nonzero().flatten()
        ancestors = dict(zip((resampled + first_turn).tolist(), buffers["ancestors"][resampled]))
        return Report(ess, top, ancestors, *(buffers[name] if logs else None for name in ("starts", "weights")))

    def _on_threads(self, shared: dict[str, int], count: int) -> None:
        """The threads wait for each other, so each must really run: they do not come from a pool."""
        jobs = [job for job, _, _ in self._loops]
        work = max(job.work // job.route.rows["edge"] for job in jobs) // _THREAD_WORK
        ranges = sweep.split_lanes(jobs, work if hasattr(os, "sched_yield") else 1)
        held = list[Sequence[bytes]]()
        calls = []
        routine = _compiled(shared["fewest_families"], len(ranges) > 1)
        for thread, (low, high) in enumerate(ranges):
            ready = [(job, own) for job, own, _ in self._loops]
            tables = [native.packed(sweep.header(job, False, (low, high)) + own.arguments) for job, own in ready]
            loops = native.packed(addresses_of([own.loop for _, own in ready], tables))
            held.append([*tables, loops])
            own = shared | {"thread": thread, "threads": len(ranges), "low": low, "high": high}
            own["loops"] = native.address_of(loops)
            calls.append(functools.partial(routine, [own[name] for name in _ARGUMENTS], 0, count))
        others = [threading.Thread(target=call, daemon=True) for call in calls[1:]]
        for other in others:
            other.start()
        try:
            calls[0]()
        finally:
            for other in others:
                other.join()
