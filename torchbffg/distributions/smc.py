"""Sequential Monte Carlo over a graph: vertices in depth-first order, with resampling between them.

The guided kernels propose and the edge weights weigh, so the intermediate targets already look ahead to all data.
Only the states that are still needed are kept. A particle is its noise, so whole paths are rebuilt at the end by
replaying the noise along the surviving ancestries. The graphs of a batch advance together and resample apart.
"""

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg import _records
from torchbffg._memory import require_room
from torchbffg._modes import isolated
from torchbffg.distributions.gradients import on_fixed_paths, warning_of_jumps, weights_jump
from torchbffg.distributions.weights import alive, effective_sample_size
from torchbffg.guides.kinds import GuideReport
from torchbffg.rules.interface import Move
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.draw import Draw, WeightedPaths
from torchbffg.sweeps.forward import draw_roots, guide_forward, observation_terms
from torchbffg.sweeps.layout import join_parents
from torchbffg.sweeps.plan import Plan
from torchbffg.sweeps.process import Paths

DEFAULT_PARTICLES = 256  # a standard error of about 0.1 where the guide is good
_FEWEST_FAMILIES = 16  # effective ones: with fewer, the spread between them says too little of the error
_CLOUD, _CLOUD_BUDGET = 256, 2**23  # the states kept at each vertex and step, and numbers in all
_CHUNK = 2**21  # numbers of noise at a time: 16 MB, which stays in the cache


def standard_normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Drawn in float32, which is five times cheaper; its 24 bits are far below any Monte Carlo error."""
    return torch.randn(shape, dtype=torch.float32, device=like.device, generator=generator).to(like.dtype)


class _Turn(NamedTuple):
    """The vertices of one group that have the same place in the order of their graphs."""

    group: int  # −1 for roots
    vertices: np.ndarray
    vertex_rows: Tensor  # the same
    rows: Tensor  # within the group
    graphs: Tensor
    slots: Tensor  # where their states are kept
    parent_slots: Tensor


def _turns(plan: Plan) -> tuple[list[_Turn], int]:
    """The turns, and how many states each graph must keep at once.

    A slot is reused once its vertex has no child left.
    """
    index, schedule, groups = plan.index, plan.index.schedule, plan.layout.groups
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
            tensors = map(index.tensor, (own, rows, graph[own], slot[own], slot[parents[rows]]))
            turns.append((place[own[0]], _Turn(number, own, *tensors)))
    return [turn for _, turn in sorted(turns, key=lambda pair: pair[0])], max(used)


def _select(values: Tensor, ancestors: Tensor, axis: int) -> Tensor:
    """Reorder the particles, which are on `axis`, of values [rows, ..., particles, *batch, n]."""
    index = ancestors.unsqueeze(-1)
    return values.gather(axis, (index.unsqueeze(1) if axis == 2 else index).expand_as(values))


def _systematic(log_weight: Tensor, count: int, offset: Tensor | float) -> Tensor:
    """[rows, count, *batch]: the particles at evenly spaced quantiles of the weights (Kitagawa, 1996)."""
    cumulative = log_weight.movedim(1, -1).softmax(-1).nan_to_num(1).cumsum(-1)
    marks = (torch.arange(1, count + 1, device=cumulative.device) - offset) / count * cumulative[..., -1:]
    return torch.searchsorted(cumulative, marks.contiguous()).clamp_max(log_weight.shape[1] - 1).movedim(-1, 1)


def _between_families(log_weight: Tensor, family: Tensor) -> Tensor:
    """The relative variance of the estimate since the particles were given their families (Chan and Lai, 2013).

    A family is the descendants of one particle. Families are independent groups but for their competition in
    resampling, and unlike separate runs they cost no accuracy.
    """
    shares = torch.zeros_like(log_weight).scatter_add_(1, family, log_weight.softmax(1))
    return shares.square().sum(1, keepdim=True).nan_to_num(math.inf, math.inf) - 1 / log_weight.shape[1]


class Particles:
    """The result of `GuidedPath.smc`. Each figure has the batch shape, with a last axis for a batch of graphs.

    Attributes:
        log_likelihood: the log of an unbiased estimate.
        standard_error: of that logarithm, from the spread between groups of particles with different ancestors.
        guide: the kind of guide that proposed them. Its `reason` says why.
        smallest_ess: the lowest effective sample size met on the way.
        draw: whole paths. Its `log_weight` holds their final weights, scaled as a plain Draw's are.
        log_weight, variance: those weights, and the variance of the estimate, as [graphs, particles or 1, *batch].
        blown: how many steps gave NaN.
        cloud: some of the states that were visited at each vertex and step, if they were asked for.
    """

    def __init__(
        self, filtered: Filtered, count: int, generator: torch.Generator | None, cloud: float | None = None
    ) -> None:
        """With a `cloud`, that share of it is chosen among the particles blindly, and the rest by weight."""
        self.filtered, self.count, self._plan = filtered, count, filtered.plan
        self.guide, self._blind = GuideReport.of(filtered.steering.kind, ""), cloud or 0.0
        self.cloud = None if cloud is None else self._empty_cloud()
        plan, index = self._plan, self._plan.index
        self._lanes = (count, *plan.batch_shape)
        self._turns, slots = index.keep(("smc", plan.layout), lambda: _turns(plan))
        shape = (index.graphs, slots * plan.space.size, *self._lanes)
        require_room(f"{count:,} particles", shape, plan.like, "Use fewer particles.")
        self._seed = int(torch.randint(2**62, (), generator=generator, device=generator.device if generator else "cpu"))
        self._ancestry: dict[int, Tensor] = {}
        self.blown = plan.like.new_zeros(())
        with torch.no_grad():
            self._run(slots)

    def because(self, reason: str) -> "Particles":
        self.guide.reason = reason
        return self

    def _empty_cloud(self) -> Paths | None:
        plan = self._plan
        rows = [(len(group.vertices), traits.points) for group, traits in zip(plan.layout.groups, plan.traits)]
        each = (plan.index.size + sum(map(math.prod, rows))) * math.prod(plan.batch_shape) * plan.space.size
        shape = (min(_CLOUD, _CLOUD_BUDGET // each), *plan.batch_shape, plan.space.size)
        if shape[0] < 8:
            return None
        return Paths(plan.like.new_empty(plan.index.size, *shape), [None] * len(rows))

    def _remember(self, cloud: Paths, turn: _Turn, move: Move, log_weight: Tensor) -> None:
        shares = log_weight[turn.graphs].softmax(1).nan_to_num(0) * (1 - self._blind) + self._blind / self.count
        chosen = _systematic(shares.log(), cloud.states.shape[1], 0.5).unsqueeze(-1)
        cloud.states[turn.vertex_rows] = move.state.take_along_dim(chosen, 1)
        if move.points is not None:
            points, kept = move.points.take_along_dim(chosen.unsqueeze(1), 2), cloud.points[turn.group]
            if kept is None:
                rows = len(self._plan.layout.groups[turn.group].vertices)
                kept = cloud.points[turn.group] = points.new_empty(rows, *points.shape[1:])
            kept[turn.rows] = points

    def _generator(self, stream: int) -> torch.Generator:
        return torch.Generator(self._plan.like.device).manual_seed(self._seed + stream)

    def _noises(self, turn: _Turn, generator: torch.Generator) -> Iterator[Tensor]:
        """In chunks of particles, so that the points along a long edge are never all in memory."""
        (count, *batch), rows, width = self._lanes, len(turn.vertices), self._plan.noise_size
        share = max(64, _CHUNK // (rows * width * math.prod(batch)))
        for done in range(0, count, share):
            shape = (rows, width, min(share, count - done), *batch)
            yield standard_normal(shape, self._plan.like, generator).movedim(1, -1)

    def _advance(self, turn: _Turn, live: Tensor, generator: torch.Generator) -> Move:
        filtered, moves, done = self.filtered, list[Move](), 0
        if turn.group >= 0:
            x = join_parents(
                live[turn.graphs.unsqueeze(1), turn.parent_slots].flatten(0, 1), turn.parent_slots.shape[1]
            )
            guide = _records.take(filtered.guiding().group_guides[turn.group], turn.rows)
            size, engine = self._plan.traits[turn.group].noise_size, self._plan.engines[turn.group]
        for noise in self._noises(turn, generator):
            if turn.group < 0:
                move = draw_roots(filtered, noise)
            else:
                move = guide.draw(x[:, done : done + noise.shape[1]], noise[..., :size], engine)
            moves.append(move if self.cloud and turn.group >= 0 else move._replace(points=None))
            done += noise.shape[1]
        if len(moves) == 1:
            return moves[0]
        return _records.apply(lambda *each: torch.cat(each, 2 if each[0].dim() > live.dim() - 1 else 1), *moves)

    def _run(self, slots: int) -> None:
        filtered, plan, count = self.filtered, self._plan, self._lanes[0]
        like, graphs = plan.like, plan.index.graphs
        live = like.new_zeros(graphs, slots, *self._lanes, plan.space.size)
        log_weight, variance = like.new_zeros(graphs, *self._lanes), like.new_zeros(graphs, 1, *self._lanes[1:])
        smallest = torch.full_like(variance, count)
        ladder = torch.arange(count, device=like.device).reshape(1, count, *plan.ones[1:])
        noises, uniforms, weighed = self._generator(0), self._generator(1), filtered.weighed
        family = ladder.expand_as(log_weight)
        for number, turn in enumerate(self._turns):
            move = self._advance(turn, live, noises)
            live[turn.graphs, turn.slots] = move.state
            terms = _records.total(observation_terms(weighed, turn.vertices, move.state), move.log_weight)
            if terms is not None:
                self.blown += terms.isnan().sum()
                log_weight.index_add_(0, turn.graphs, alive(terms).expand(len(turn.graphs), *self._lanes))
            if self.cloud:
                self._remember(self.cloud, turn, move, log_weight)
            if terms is None:
                continue
            ess = effective_sample_size(log_weight, 1).unsqueeze(1)
            smallest, poor = torch.minimum(smallest, ess), (ess < count / 2) & (ess > 0)
            if self._blind:  # a run that explores goes on where all its particles have died, though its estimate is 0
                log_weight = log_weight.masked_fill(ess == 0, 0)
            if number == len(self._turns) - 1 or (like.is_cpu and not poor.any()):
                continue
            offset = torch.rand(ess.shape, dtype=like.dtype, device=like.device, generator=uniforms).movedim(1, -1)
            self._ancestry[number] = ancestors = torch.where(poor, _systematic(log_weight, count, offset), ladder)
            live, spread = _select(live, ancestors, 2), _between_families(log_weight, family)
            renewed = poor & (spread > 1 / _FEWEST_FAMILIES - 1 / count)
            variance += torch.where(renewed, spread, 0)
            family = torch.where(renewed, ladder, family.gather(1, ancestors))
            log_weight = torch.where(poor, log_weight.logsumexp(1, keepdim=True) - math.log(count), log_weight)
        log_weight = log_weight.masked_fill(smallest == 0, -math.inf)
        self.log_weight, self.variance = log_weight + filtered.totals, variance + _between_families(log_weight, family)
        self.estimate = self.log_weight.logsumexp(1, keepdim=True) - math.log(count)
        self._smallest = smallest

    def _shown(self, values: Tensor) -> Tensor:
        return self._plan.by_graph_last(values, self._plan.batch_shape)

    @property
    def standard_error(self) -> Tensor:
        return self._shown(self.variance.clamp_min(0).sqrt())

    @property
    def smallest_ess(self) -> Tensor:
        return self._shown(self._smallest)

    @cached_property
    def _replayed(self) -> WeightedPaths:
        plan = self._plan
        shape = (plan.index.size, plan.noise_size, *self._lanes)
        require_room(
            f"Whole paths or gradients of {self._lanes[0]:,} particles",
            (3, *shape),
            plan.like,
            "Use fewer, or torch.no_grad().",
        )
        noise, generator = plan.like.new_empty(shape).movedim(1, -1), self._generator(0)
        rows = [turn.vertex_rows for turn in self._turns]
        for turn, own in zip(self._turns, rows):
            noise[own] = torch.cat(list(self._noises(turn, generator)), 1)
        lineage = None
        for number in reversed(range(len(self._turns))):
            if number in self._ancestry:
                lineage = self._ancestry[number] if lineage is None else self._ancestry[number].gather(1, lineage)
            if lineage is not None:
                noise[rows[number]] = _select(noise[rows[number]], lineage[self._turns[number].graphs], 1)
        return guide_forward(self.filtered, noise)

    @cached_property
    def draw(self) -> Draw:
        return Draw(dataclasses.replace(self._replayed, resampled=self.log_weight.detach()), self._lanes)

    def _differentiable(self) -> bool:
        """One path tells whether any parameter wants a gradient, wherever it hides."""
        plan = self._plan
        if self.filtered.totals.requires_grad:
            return True
        noise = plan.like.new_zeros(plan.index.size, 1, *plan.batch_shape, plan.noise_size)
        return any(terms.requires_grad for _, terms in guide_forward(self.filtered, noise).weights)

    @cached_property
    @isolated
    def log_likelihood(self) -> Tensor:
        """Its gradient is the weighted mean gradient of the paths' log-weights (Fisher's identity)."""
        if not torch.is_grad_enabled() or not self._differentiable():
            return self._shown(self.estimate)
        jumps = weights_jump(self.filtered)
        joint = on_fixed_paths(self._replayed) if jumps else None
        totals = self._replayed.totals if joint is None else joint
        change = torch.where(totals.isfinite(), totals - totals.detach(), 0)
        mean = (self.log_weight.detach().softmax(1).nan_to_num(0) * change).sum(1, keepdim=True)
        estimate = self._shown(self.estimate + mean)
        return warning_of_jumps(estimate, "Smooth the function, or use MCMC.") if jumps and joint is None else estimate
