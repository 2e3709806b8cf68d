"""Sequential Monte Carlo over a graph: vertices in depth-first order, with resampling between them.

The guided kernels propose and the edge weights weigh, so the intermediate targets already look ahead to all data.
Only the states that are still needed are kept. A particle is its noise, so whole paths are rebuilt at the end by
replaying the noise along the surviving ancestries. The graphs of a batch advance together and resample apart.
"""

import dataclasses
import math
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg import _records
from torchbffg._memory import require_room
from torchbffg._modes import isolated
from torchbffg.distributions.weights import ADVICE, alive, effective_sample_size, pareto_k
from torchbffg.errors import ReliabilityWarning, require
from torchbffg.messages.finite import log_ratio
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.draw import Draw, WeightedPaths
from torchbffg.sweeps.forward import draw_roots, guide_forward
from torchbffg.sweeps.layout import join_parents
from torchbffg.sweeps.plan import Plan

_CHUNK = 2**21  # numbers of noise at a time: 16 MB, which stays in the cache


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
        log_weight, variance: those weights, and the variance of the estimate, as [graphs, particles or 1, *batch].
        blown: how many steps gave NaN.
    """

    def __init__(self, filtered: Filtered, count: int, generator: torch.Generator | None) -> None:
        self._filtered, self._plan = filtered, filtered.plan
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

    def _generator(self, stream: int) -> torch.Generator:
        return torch.Generator(self._plan.like.device).manual_seed(self._seed + stream)

    def _noises(self, turn: _Turn, generator: torch.Generator) -> Iterator[Tensor]:
        """In chunks of particles, so that the points along a long edge are never all in memory."""
        (count, *batch), rows, width = self._lanes, len(turn.vertices), self._plan.noise_size
        share = max(64, _CHUNK // (rows * width * math.prod(batch)))
        for done in range(0, count, share):
            shape = (rows, width, min(share, count - done), *batch)
            yield standard_normal(shape, self._plan.like, generator).movedim(1, -1)

    def _advance(self, turn: _Turn, live: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        """The new states, and the log-weights of their edges."""
        filtered, moves, done = self._filtered, [], 0
        if turn.group >= 0:
            x = join_parents(
                live[turn.graphs.unsqueeze(1), turn.parent_slots].flatten(0, 1), turn.parent_slots.shape[1]
            )
            guide = _records.take(filtered.guiding().group_guides[turn.group], turn.rows)
            size, engine = self._plan.traits[turn.group].noise_size, self._plan.engines[turn.group]
        for noise in self._noises(turn, generator):
            if turn.group < 0:
                moves.append(draw_roots(filtered, noise)[:2])
            else:
                moves.append(guide.draw(x[:, done : done + noise.shape[1]], noise[..., :size], engine)[:2])
            done += noise.shape[1]
        return moves[0] if len(moves) == 1 else _records.apply(lambda *parts: torch.cat(parts, 1), *moves)

    def _observe(self, turn: _Turn, x: Tensor) -> Tensor | None:
        """The log-weights of the observations at these vertices."""
        total, index, filtered = None, self._plan.index, self._filtered
        for (rule, readings, covariates), likelihood in zip(
            filtered.process.observations, filtered.auxiliary.likelihoods
        ):
            if not rule.traits.exact and len(rows := readings.rows_of(turn.vertices)):
                own, chosen, order = readings.subset(rows), index.tensor(rows), np.argsort(turn.vertices)
                place = index.tensor(order[np.searchsorted(turn.vertices[order], own.vertex)])
                true = rule.log_prob(x[place], own, _records.take(covariates, chosen))
                terms = log_ratio(true, _records.take(likelihood, chosen).evaluate(x[place]))
                total = _records.total(total, x.new_zeros(x.shape[:-1]).index_add(0, place, terms))
        return total

    def _run(self, slots: int) -> None:
        filtered, plan, count = self._filtered, self._plan, self._lanes[0]
        like, graphs = plan.like, plan.index.graphs
        live = like.new_zeros(graphs, slots, *self._lanes, plan.space.size)
        log_weight, variance = like.new_zeros(graphs, *self._lanes), like.new_zeros(graphs, 1, *self._lanes[1:])
        smallest = torch.full_like(variance, count)
        ladder = torch.arange(count, device=like.device).reshape(1, count, *plan.ones[1:])
        noises, uniforms = self._generator(0), self._generator(1)
        for number, turn in enumerate(self._turns):
            states, terms = self._advance(turn, live, noises)
            live[turn.graphs, turn.slots] = states
            terms = _records.total(self._observe(turn, states), terms)
            if terms is None:
                continue
            self.blown += terms.isnan().sum()
            log_weight.index_add_(0, turn.graphs, alive(terms).expand(len(turn.graphs), *self._lanes))
            ess = effective_sample_size(log_weight, 1).unsqueeze(1)
            smallest, poor = torch.minimum(smallest, ess), (ess < count / 2) & (ess > 0)
            if number == len(self._turns) - 1 or (like.is_cpu and not poor.any()):
                continue
            level = log_weight.logsumexp(1, keepdim=True)
            cumulative = (log_weight - level).exp().nan_to_num(0).cumsum(1)
            offset = torch.rand(ess.shape, dtype=like.dtype, device=like.device, generator=uniforms)
            marks = (ladder + 1 - offset) / count * cumulative[:, -1:]  # systematic resampling (Kitagawa, 1996)
            chosen = torch.searchsorted(
                cumulative.movedim(1, -1).contiguous(), marks.movedim(1, -1).contiguous()
            ).movedim(-1, 1)
            self._ancestry[number] = ancestors = torch.where(poor, chosen.clamp_max(count - 1), ladder)
            live = _select(live, ancestors, 2)
            variance += torch.where(poor, 1 / ess - 1 / count, 0)
            log_weight = torch.where(poor, level - math.log(count), log_weight)
        self.log_weight = log_weight + filtered.totals
        self.variance = variance + 1 / effective_sample_size(log_weight, 1).unsqueeze(1) - 1 / count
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
        rows = [plan.index.tensor(turn.vertices) for turn in self._turns]
        for turn, own in zip(self._turns, rows):
            noise[own] = torch.cat(list(self._noises(turn, generator)), 1)
        lineage = None
        for number in reversed(range(len(self._turns))):
            if number in self._ancestry:
                lineage = self._ancestry[number] if lineage is None else self._ancestry[number].gather(1, lineage)
            if lineage is not None:
                noise[rows[number]] = _select(noise[rows[number]], lineage[self._turns[number].graphs], 1)
        return guide_forward(self._filtered, noise)

    @cached_property
    def draw(self) -> Draw:
        return Draw(dataclasses.replace(self._replayed, resampled=self.log_weight.detach()), self._lanes)

    def _differentiable(self) -> bool:
        """One path tells whether any parameter wants a gradient, wherever it hides."""
        plan = self._plan
        if self._filtered.totals.requires_grad:
            return True
        noise = plan.like.new_zeros(plan.index.size, 1, *plan.batch_shape, plan.noise_size)
        return any(terms.requires_grad for _, terms in guide_forward(self._filtered, noise).weights)

    @cached_property
    @isolated
    def log_likelihood(self) -> Tensor:
        """Its gradient is the weighted mean gradient of the paths' log-weights (Fisher's identity)."""
        log_weight = self.log_weight.detach()
        estimate = log_weight.logsumexp(1, keepdim=True) - math.log(self._lanes[0])
        if torch.is_grad_enabled() and self._differentiable():
            totals = self._replayed.totals
            change = torch.where(totals.isfinite(), totals - totals.detach(), 0)
            estimate = estimate + (log_weight.softmax(1).nan_to_num(0) * change).sum(1, keepdim=True)
        return self._shown(estimate)


@isolated
def checked_smc(filtered: Filtered, particles: int, generator: torch.Generator | None = None) -> Particles:
    """Run the particles, and warn if their estimate is unreliable."""
    require(
        isinstance(particles, int) and particles > 1, f"particles must be an integer of at least 2, not {particles!r}."
    )
    result = Particles(filtered, particles, generator)
    if filtered.plan.exact:
        return result
    error, smallest = float(result.standard_error.max()), float(result.smallest_ess.min())
    problems = [f"{int(result.blown)} steps gave NaN and counted as weight zero"] if result.blown else []
    if smallest == 0:
        problems.append("every particle has weight zero, so the data may be impossible")
    elif error > 1 or smallest < min(10, particles / 4):
        problems.append(
            f"its standard error is at least {error:.2g}, and the effective sample size fell to {smallest:.1f} "
            f"of {particles}"
        )
    elif smallest < particles / 10:
        k = max(map(pareto_k, result.log_weight.movedim(1, -1).flatten(0, -2)))
        problems += [f"the weights have a heavy tail (Pareto k {k:.2f})"] if k > 0.7 else []
    if problems:
        message = f"The likelihood estimate is unreliable: {'; '.join(problems)}. {ADVICE}"
        warnings.warn(f"{message} guided.diagnose() names the edges at fault.", ReliabilityWarning, stacklevel=2)
    return result
