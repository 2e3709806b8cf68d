"""The buffers of the native particle loop, and how it is run on the cores of a CPU or as a kernel on a GPU."""

import functools
import itertools
import math
import os
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler import launcher, native
from torchbffg.compiler.cuda import WARP
from torchbffg.compiler.loops import Routine
from torchbffg.engines.fused import kernel_sweep, rounds, sweep, threads
from torchbffg.engines.fused.buffers import allocate, require_cpu
from torchbffg.engines.fused.driver import addresses_of
from torchbffg.engines.fused.jobs import Job, prepared
from torchbffg.engines.fused.particle_loop import ARGUMENTS, SPARE, OnBlocks, OnCores, Visits
from torchbffg.engines.fused.program import CACHE_SIZE, Generated
from torchbffg.engines.route import Route
from torchbffg.kernels.interface import Loop
from torchbffg.support._transfers import upload, upload_integers

_THREAD_WORK = 50_000  # scalar operations at one vertex that repay a thread's waiting for the others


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
    """Buffers that the loops of the edges and the observations share. Add those loops, and then `run`.

    Attributes:
        values: the rows of the states. After them each graph has one where an observation's loop may leave its carry.
        loops: those that have been added.
    """

    def __init__(self, swarm: Swarm, noise_size: int, fewest_families: int) -> None:
        (self.graphs, self.slots, *self.lanes, size), self.fewest_families = swarm.states.shape, fewest_families
        self._like, self.loops = swarm.states.new_empty(0, dtype=torch.float64), list[Generated]()
        rows = 1 if self._like.is_cpu else self.graphs  # a GPU takes all the graphs at once
        self.values = self._room(self.graphs * (self.slots + 1), event=[size]).zero_()
        self.noise, self._gain = self._room(rows, event=[noise_size + 1]).zero_(), self._room(rows, [1]).zero_()
        self._calls: list[tuple[Job, list[int], object]] = []  # each loop's arguments, with what they point into
        self.load(swarm)

    def _room(self, rows: int, steps: Sequence[int] = (), event: Sequence[int] = (), whole: bool = False) -> Tensor:
        return allocate(rows, steps, self.lanes, event, False, self._like.long() if whole else self._like)

    def load(self, swarm: Swarm) -> None:
        """Start from these particles. A run changes the copy of them that is `self.swarm`."""
        states = self.values[: self.graphs * self.slots].unflatten(0, (self.graphs, self.slots)).copy_(swarm.states)
        log_weight = self._room(self.graphs).copy_(swarm.log_weight)
        family = self._room(self.graphs, whole=True).copy_(swarm.family)
        variance = swarm.variance.to(torch.float64, copy=True, memory_format=torch.contiguous_format)
        self.swarm = Swarm(states, log_weight, family, variance, swarm.blown.clone())

    def add(self, loop: Loop[Any], columns: slice, route: Route) -> int:
        """A loop on these columns of the state, whose tables have a row for each edge. It returns its number."""
        at_noise = loop.at_noise if len(self.noise) > 1 else ()
        loop, values = loop._replace(at_child=(), at_noise=at_noise, keep_carries=False), self.values[..., columns]
        (job,), (flat,) = prepared([loop], values.shape, [route])
        self.loops.append(self._ready(job, values, flat))
        return len(self.loops) - 1

    def _ready(self, job: Job, values: Tensor, flat: list[Tensor]) -> Generated:
        raise NotImplementedError

    def _launch(self, numbers: dict[str, int], tables: dict[str, np.ndarray], buffers: dict[str, Tensor]) -> None:
        raise NotImplementedError

    def run(
        self,
        visits: Visits,
        calls: np.ndarray,
        uniform: Tensor,
        options: dict[str, int],
        logs: bool,
        given: dict[int, Tensor] | None,
    ) -> Report:
        """Make these visits. The `options` are the seed, and whether dead particles revive.

        If the ancestors of some turns are `given`, it follows those, and the weights restart from 1 at each vertex.
        """
        (count, *batch), size, first_turn = self.lanes, self.values.shape[-1], int(visits.turn[0])
        turns, members, logged = int(visits.turn[-1]) + 1 - first_turn, math.prod(batch), len(visits.vertex) * logs
        ladder = torch.arange(count * members, device=self._like.device).view(count, *batch)
        own = 1 if self._like.is_cpu else self.graphs * members, count + SPARE
        buffers = self.swarm._asdict() | {
            "values": self.values,
            "noise": self.noise,
            "gain": self._gain,
            "ladder": self._room(1, whole=True).copy_(ladder),
            "uniform": uniform.double().contiguous(),
            "ancestors": self._room(turns, [self.graphs], whole=True).copy_(ladder // members),
            "figures": self._like.new_zeros(turns, self.graphs, 1, *batch, 2),
            "starts": self._room(logged, event=[size]),
            "weights": self._room(logged),
            "arrivals": ladder.new_zeros(1),
            "spare": ladder.new_zeros(own),
            "shares": ladder.new_empty(own),
            "scratch": self._like.new_zeros(own),
        }
        ess, top = buffers["figures"].unbind(-1)
        ess.fill_(count)
        if followed := {turn - first_turn: x for turn, x in (given or {}).items() if 0 <= turn - first_turn < turns}:
            rows = upload(torch.tensor(list(followed), device="cpu"), ladder.device)
            buffers["ancestors"][rows] = torch.stack(list(followed.values()))
        numbers = options | {"logs": logs, "follows": given is not None, "size": size, "turn": first_turn}
        numbers |= {"count": count, "members": members, "graphs": self.graphs, "slots": self.slots}
        self._launch(numbers, {"visits": np.column_stack(visits), "calls": calls}, buffers)
        resampled = ((ess < count / 2) & (ess > 0)).flatten(1).any(1).tolist()
        chosen = upload(torch.from_numpy(np.flatnonzero(resampled)), ladder.device)
        ancestors = dict(zip(itertools.compress(itertools.count(first_turn), resampled), buffers["ancestors"][chosen]))
        return Report(ess, top, ancestors, *(buffers[name] if logs else None for name in ("starts", "weights")))


@functools.cache
def _compiled(fewest_families: int, threaded: bool) -> native.Compiled:
    return native.Compiled(OnCores(fewest_families, threaded).routine)


class CpuParticles(NativeParticles):
    def _ready(self, job: Job, values: Tensor, flat: list[Tensor]) -> Generated:
        require_cpu(flat)
        carry = allocate(1, (), job.lane_shape, values.shape[-1:], zero=False)
        ready = sweep.ready(job, values, carry, job.in_full(flat), sums=self._gain)
        self._calls.append((job, ready.arguments, (ready, carry)))
        return ready.loop

    def _launch(self, numbers: dict[str, int], tables: dict[str, np.ndarray], buffers: dict[str, Tensor]) -> None:
        """The threads wait for each other, so each must really run: they do not come from a pool."""
        buffers = buffers | {name: torch.from_numpy(np.ascontiguousarray(x, np.int64)) for name, x in tables.items()}
        shared, jobs = numbers | {name: x.data_ptr() for name, x in buffers.items()}, [own[0] for own in self._calls]
        work = max(job.work // job.route.rows["edge"] for job in jobs) // _THREAD_WORK
        ranges = sweep.split_lanes(jobs, work if hasattr(os, "sched_yield") else 1)
        routine, held, calls = _compiled(self.fewest_families, len(ranges) > 1), list[Sequence[bytes]](), []
        for thread, (low, high) in enumerate(ranges):
            packed = [native.packed(sweep.header(job, False, (low, high)) + own) for job, own, _ in self._calls]
            loops = native.packed(addresses_of([loop.compiled for loop in self.loops], packed))
            held.append([*packed, loops])
            own = shared | {"thread": thread, "threads": len(ranges), "low": low, "high": high}
            own["loops"] = native.address_of(loops)
            calls.append(functools.partial(routine, [own.get(name, 0) for name in ARGUMENTS], 0, len(tables["visits"])))
        others = [threading.Thread(target=call, daemon=True) for call in calls[1:]]
        for other in others:
            other.start()
        try:
            calls[0]()
        finally:
            for other in others:
                other.join()


def particle_kernel(fewest_families: int, loops: Sequence[Generated]) -> Routine:
    return OnBlocks(fewest_families, [loop.on_a_thread for loop in loops]).routine


@functools.lru_cache(maxsize=CACHE_SIZE)
def _kernel(fewest_families: int, loops: tuple[Generated, ...], device: torch.device) -> launcher.Kernel:
    return launcher.kernel_of(particle_kernel(fewest_families, loops), device)


class GpuParticles(NativeParticles):
    @property
    def kernel(self) -> launcher.Kernel:
        return _kernel(self.fewest_families, tuple(self.loops), self._like.device)

    def _ready(self, job: Job, values: Tensor, flat: list[Tensor]) -> Generated:
        device, count = values.device, self.lanes[0]
        values, gain = (x.view(len(x), 1, count, math.prod(self.lanes[1:]), -1) for x in (values, self._gain))
        buffers = [values, values, *kernel_sweep.as_buffers(job, flat, device), *[gain] * job.output_count]
        rows = ["edge", "edge", *job.input_rows, *["noise"] * job.output_count]
        accesses, arguments = kernel_sweep.described(buffers, rows)
        ends = list(rounds.ends_on(device, job.route).values())
        header = [job.steps, False, count, 1, *(x.data_ptr() for x in ends)]
        self._calls.append((job, header + arguments, buffers + ends))
        return job.program.forward(tuple(accesses), (*[True] * job.output_count, None), job.width)

    def _launch(self, numbers: dict[str, int], tables: dict[str, np.ndarray], buffers: dict[str, Tensor]) -> None:
        graph = Visits(*tables["visits"].T).graph
        order, device = graph.argsort(kind="stable"), self._like.device
        tables = tables | {"order": order, "bounds": graph[order].searchsorted(np.arange(self.graphs + 1))}
        buffers = buffers | dict(zip(tables, upload_integers(list(tables.values()), device)))
        given = numbers | {"noise_size": self.noise.shape[-1]} | {name: x.data_ptr() for name, x in buffers.items()}
        arguments = threads.joined_tables([given.get(name, 0) for name in ARGUMENTS], [x for _, x, _ in self._calls])
        size = min(launcher.card_of(device).threads, -(-numbers["count"] // WARP) * WARP)
        self.kernel(self.graphs * numbers["members"], size, arguments)
