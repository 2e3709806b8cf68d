"""Sequential Monte Carlo over a graph: vertices in depth-first order, with resampling between them.

The guided kernels propose and the edge weights weigh, so the intermediate targets already look ahead to all data.
Only the states that are still needed are kept. A particle is its noise, so whole paths are rebuilt at the end by
replaying the noise along the surviving ancestries. The graphs of a batch advance together and resample apart.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg import _nest
from torchbffg._memory import require_room
from torchbffg._modes import isolated
from torchbffg.messages.finite import log_ratio
from torchbffg.paths.layers import forward_guide
from torchbffg.paths.weights import alive, effective_sample_size
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.draw import Draw
from torchbffg.sweeps.forward import start_roots
from torchbffg.sweeps.layout import join_parents
from torchbffg.sweeps.process import Process

_CHUNK = 2**21  # numbers


def standard_normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Drawn in float32, which is five times cheaper; its 24 bits are far below any Monte Carlo error."""
    return torch.randn(shape, dtype=torch.float32, device=like.device, generator=generator).to(like.dtype)


class _Turn(NamedTuple):
    """The vertices of one group that have the same place in the order of their graphs."""

    group: int  # −1 for roots
    vertices: np.ndarray
    rows: Tensor  # within the group
    graphs: Tensor
    slots: Tensor  # where their states are kept
    parent_slots: Tensor


def _plan(process: Process) -> tuple[list[_Turn], int]:
    """The turns, and how many states each graph must keep at once.

    A slot is reused once its vertex has no child left.
    """
    index, schedule, groups = process.index, process.index.schedule, process.layout.groups
    graph, order = index.graph_ids, schedule.depth_first
    order = order[np.argsort(schedule.in_degree[order] > 0, kind="stable")]
    waiting = np.bincount(schedule.parents, minlength=index.size).tolist()
    above, first = schedule.parents[schedule.incoming].tolist(), schedule.first.tolist()
    slot, place = np.zeros(index.size, np.int64), np.zeros(index.size, np.int64)
    free: list[list[int]] = [[] for _ in range(index.graphs)]
    used, done = [0] * index.graphs, [0] * index.graphs
    for vertex, g in zip(order.tolist(), graph[order].tolist()):
        for parent in above[first[vertex] : first[vertex + 1]]:
            waiting[parent] -= 1
            if not waiting[parent]:
                free[g].append(slot[parent])
        if not free[g]:
            free[g].append(used[g])
            used[g] += 1
        slot[vertex] = free[g].pop() if waiting[vertex] else free[g][-1]
        place[vertex], done[g] = (done[g] + 1, done[g] + 1) if first[vertex + 1] > first[vertex] else (0, done[g])
    turns = []
    members = [(-1, schedule.roots, np.zeros((len(schedule.roots), 0), np.int64))]
    for number, vertices, parents in members + [(i, g.vertices, g.parents) for i, g in enumerate(groups)]:
        ranked = np.argsort(place[vertices], kind="stable")
        for rows in np.split(ranked, np.flatnonzero(np.diff(place[vertices[ranked]])) + 1):
            own = vertices[rows]
            tensors = map(index.tensor, (rows, graph[own], slot[own], slot[parents[rows]]))
            turns.append((place[own[0]], _Turn(number, own, *tensors)))
    return [turn for _, turn in sorted(turns, key=lambda pair: pair[0])], max(used)


def _select(values: Tensor, ancestors: Tensor, axis: int) -> Tensor:
    """Reorder the particles, which are on `axis`, of values [rows, ..., particles, *batch, n]."""
    index = ancestors.unsqueeze(-1)
    return values.gather(axis, (index.unsqueeze(1) if axis == 2 else index).expand_as(values))


class Particles:
    """The result of `GuidedPath.smc`. Each figure has the batch shape, with a last axis for a batch of graphs.

    Attributes:
        log_likelihood: the log of an unbiased estimate.
        standard_error: of that logarithm; approximate, from the weights between resamplings.
        smallest_ess: the lowest effective sample size met on the way.
        draw: whole paths. Its `log_weight` holds their final weights, scaled as a plain Draw's are.
    """

    def __init__(self, filtered: Filtered, count: int, generator: torch.Generator | None) -> None:
        self._filtered, self._process = filtered, filtered.process
        process, index = self._process, self._process.index
        self._lanes = (count, *process.batch_shape)
        self._turns, slots = index.keep(("smc", process.layout), lambda: _plan(process))
        shape = (index.graphs, slots * process.space.size, *self._lanes)
        require_room(f"{count:,} particles", shape, process.like, "Use fewer particles.")
        self._seed = int(torch.randint(2**62, (), generator=generator, device=generator.device if generator else "cpu"))
        self._ancestry: dict[int, Tensor] = {}
        self._blown = process.like.new_zeros(())
        with torch.no_grad():
            self._run(slots)

    def _generator(self, stream: int) -> torch.Generator:
        return torch.Generator(self._process.like.device).manual_seed(self._seed + stream)

    def _noises(self, turn: _Turn, generator: torch.Generator) -> Iterator[Tensor]:
        """In chunks of particles, so that the points along a long edge are never all in memory."""
        (count, *batch), rows, width = self._lanes, len(turn.vertices), self._process.noise_size
        share = max(64, _CHUNK // (rows * width * math.prod(batch)))
        for done in range(0, count, share):
            shape = (rows, width, min(share, count - done), *batch)
            yield standard_normal(shape, self._process.like, generator).movedim(1, -1)

    def _advance(self, turn: _Turn, live: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """The new states, and the log-weights of their edges."""
        filtered, moves, done = self._filtered, [], 0
        if turn.group >= 0:
            x = join_parents(
                live[turn.graphs.unsqueeze(1), turn.parent_slots].flatten(0, 1), turn.parent_slots.shape[1]
            )
            context = _nest.take(filtered.contexts[turn.group], turn.rows)
        for noise in self._noises(turn, generator):
            if turn.group < 0:
                moves.append(start_roots(filtered, noise)[:2])
            else:
                moves.append(
                    self._process.engines.guide(turn.group, x[:, done : done + noise.shape[1]], noise, context)[:2]
                )
            done += noise.shape[1]
        return moves[0] if len(moves) == 1 else _nest.apply(lambda *parts: torch.cat(parts, 1), *moves)

    def _observe(self, turn: _Turn, x: Tensor) -> Any:
        total: Any = 0
        for (sensor, readings, covariates), stand_in in zip(self._process.watches, self._process.stand_ins):
            rows = () if sensor.exact else readings.rows_of(turn.vertices)
            if len(rows):
                own, chosen = readings.subset(rows), self._process.index.tensor(rows)  # type: ignore[arg-type]
                order = np.argsort(turn.vertices)
                place = self._process.index.tensor(order[np.searchsorted(turn.vertices[order], own.vertex)])
                terms = log_ratio(
                    sensor.log_prob(x[place], own, _nest.take(covariates, chosen)),
                    _nest.take(stand_in, chosen).evaluate(x[place]),
                )
                total = total + x.new_zeros(x.shape[:-1]).index_add(0, place, terms)
        return total

    def _run(self, slots: int) -> None:
        filtered, process, count = self._filtered, self._process, self._lanes[0]
        like, graphs = process.like, process.index.graphs
        live = like.new_zeros(graphs, slots, *self._lanes, process.space.size)
        log_weight, variance = like.new_zeros(graphs, *self._lanes), like.new_zeros(graphs, 1, *self._lanes[1:])
        smallest = torch.full_like(variance, count)
        ladder = torch.arange(count, device=like.device).reshape(1, count, *process.ones[1:])
        noises, uniforms = self._generator(0), self._generator(1)
        for number, turn in enumerate(self._turns):
            states, terms = self._advance(turn, live, noises)
            live[turn.graphs, turn.slots] = states
            terms = self._observe(turn, states) + (0 if terms is None else terms)
            if not isinstance(terms, Tensor):
                continue
            self._blown += terms.isnan().sum()
            log_weight.index_add_(0, turn.graphs, alive(terms).expand(len(turn.graphs), *self._lanes))
            ess = effective_sample_size(log_weight, 1).unsqueeze(1)
            smallest, poor = torch.minimum(smallest, ess), (ess < count / 2) & (ess > 0)
            if number == len(self._turns) - 1 or (like.is_cpu and not poor.any()):
                continue
            level = log_weight.logsumexp(1, keepdim=True)
            cumulative = (log_weight - level).exp().nan_to_num(0).cumsum(1)
            marks = (
                (ladder + 1 - torch.rand(ess.shape, dtype=like.dtype, device=like.device, generator=uniforms))
                / count
                * cumulative[:, -1:]
            )
            chosen = torch.searchsorted(
                cumulative.movedim(1, -1).contiguous(), marks.movedim(1, -1).contiguous()
            ).movedim(-1, 1)
            self._ancestry[number] = ancestors = torch.where(poor, chosen.clamp_max(count - 1), ladder)
            live = _select(live, ancestors, 2)
            variance += torch.where(poor, 1 / ess - 1 / count, 0)
            log_weight = torch.where(poor, level - math.log(count), log_weight)
        self._log_weight = log_weight + filtered.totals
        self._variance = variance + 1 / effective_sample_size(log_weight, 1).unsqueeze(1) - 1 / count
        self._smallest = smallest

    def _shown(self, values: Tensor) -> Tensor:
        return self._process.by_graph_last(values, self._process.batch_shape)

    @property
    def standard_error(self) -> Tensor:
        return self._shown(self._variance.clamp_min(0).sqrt())

    @property
    def smallest_ess(self) -> Tensor:
        return self._shown(self._smallest)

    @cached_property
    def _replayed(self) -> Draw:
        process = self._process
        shape = (process.index.size, process.noise_size, *self._lanes)
        require_room(
            f"Whole paths or gradients of {self._lanes[0]:,} particles",
            (3, *shape),
            process.like,
            "Use fewer, or torch.no_grad().",
        )
        noise, generator = process.like.new_empty(shape).movedim(1, -1), self._generator(0)
        rows = [process.index.tensor(turn.vertices) for turn in self._turns]
        for turn, own in zip(self._turns, rows):
            noise[own] = torch.cat(list(self._noises(turn, generator)), 1)
        lineage = None
        for number in reversed(range(len(self._turns))):
            if number in self._ancestry:
                lineage = self._ancestry[number] if lineage is None else self._ancestry[number].gather(1, lineage)
            if lineage is not None:
                noise[rows[number]] = _select(noise[rows[number]], lineage[self._turns[number].graphs], 1)
        return Draw(self._filtered, *forward_guide()._sweep(self._filtered, noise), self._lanes)

    @cached_property
    def draw(self) -> Draw:
        draw = Draw(self._filtered, self._replayed._paths, self._replayed._weights, self._lanes)
        draw._totals = self._log_weight.detach()
        return draw

    def _differentiable(self) -> bool:
        """One path tells whether any parameter wants a gradient, wherever it hides."""
        process = self._process
        if self._filtered.totals.requires_grad:
            return True
        noise = process.like.new_zeros(process.index.size, 1, *process.batch_shape, process.noise_size)
        return any(terms.requires_grad for _, terms in forward_guide()._sweep(self._filtered, noise)[1])

    @cached_property
    @isolated
    def log_likelihood(self) -> Tensor:
        """Its gradient is the weighted mean gradient of the paths' log-weights (Fisher's identity)."""
        log_weight = self._log_weight.detach()
        estimate = log_weight.logsumexp(1, keepdim=True) - math.log(self._lanes[0])
        if torch.is_grad_enabled() and self._differentiable():
            totals = self._replayed._totals
            change = torch.where(totals.isfinite(), totals - totals.detach(), 0)
            estimate = estimate + (log_weight.softmax(1).nan_to_num(0) * change).sum(1, keepdim=True)
        return self._shown(estimate)
