"""Sequential Monte Carlo over a graph: vertices in depth-first order, with resampling between them.

The guided kernels propose and the edge weights weigh, so the intermediate targets already look ahead to all data.
Only the states that are still needed are kept. A particle's noise is a function of its number, so whole paths are
rebuilt at the end by replaying the noise along the surviving ancestries. The graphs of a batch resample apart.

The loop here runs in torch. Where every kernel and observation compiles, `engines/fused/particles.py` takes its place.
"""

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler.native import compiler_obstacle
from torchbffg.compiler.random_numbers import normals
from torchbffg.compiler.scalar import Unsupported
from torchbffg.distributions.gradients import on_fixed_paths, warning_of_jumps, warning_of_noise
from torchbffg.distributions.jumps import weights_jump
from torchbffg.distributions.particles.native_loop import NativeRun
from torchbffg.distributions.particles.turns import Part, Turns
from torchbffg.distributions.particles.weights import (
    alive,
    between_families,
    effective_sample_size,
    lineages,
    systematic,
)
from torchbffg.engines.fused.particles import Report, Swarm
from torchbffg.engines.portable import PORTABLE
from torchbffg.guides.clouds import FEW_PATHS
from torchbffg.guides.kinds import GuideReport
from torchbffg.kernels.interface import Move
from torchbffg.planning.layout import join_parents
from torchbffg.planning.plan import EdgeNoise
from torchbffg.planning.process import Paths
from torchbffg.planning.strategy import Algorithm
from torchbffg.support import _records
from torchbffg.support._memory import CHUNK, MOST_NUMBERS, require_room
from torchbffg.support._modes import lazy
from torchbffg.support._random import standard_normal
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.draw import Draw, WeightedPaths
from torchbffg.sweeps.guiding.forward import draw_roots, guide_forward, living_stand_ins, observation_terms

DEFAULT_PARTICLES = 256  # this gives a standard error of about 0.1 if the guide is good
WATCHING_PARTICLES = 4 * DEFAULT_PARTICLES  # of a bootstrap filter that is there to show what a guide has missed
MANY_PARTICLES = 16 * DEFAULT_PARTICLES  # a guide that looks at all the data, and needs more, has failed
_FEWEST_FAMILIES = 16  # with fewer effective families, the spread between them says too little of the error
_NATIVE_TURNS = 256  # native code takes this many turns at a time, so that a run can be interrupted or abandoned
_HOPELESS = 8  # a run is hopeless once a single particle has carried all the weight this many times


class Particles:
    """The result of `GuidedPath.smc`. Each figure has the batch shape, with a last axis for a batch of graphs.

    Attributes:
        log_likelihood: the logarithm of an unbiased estimate of the likelihood.
        standard_error: its standard error, from the spread between groups of particles with different ancestors.
        guide: the kind of guide that proposed the particles. Its `reason` says why.
        smallest_ess: the lowest effective sample size on the way.
        draw: the whole paths. Its `log_weight` holds their final weights, scaled as those of any `Draw` are.

    The other attributes serve the library's own checks. `log_weight` and `variance` are the weights and the variance of
    the estimate, as [graphs, particles or 1, *batch]. `rounding` is the part of its error that comes from cancellation.
    `blown` counts the steps that gave NaN. `abandoned` says that the run gave up after collapsing several times, and
    has no figures. `obstacle` says why the loop did not run as native code. `cloud` holds some of the states that were
    visited, if they were asked for.
    """

    leader: "Particles | None" = None  # see `Follower`
    _LOGS_ENDS = False  # `_remember` is given the states at the vertices, and not those at their parents

    def __init__(
        self,
        filtered: Filtered,
        count: int,
        generator: torch.Generator | None,
        cloud: float | None = None,
        gives_up: bool = False,
    ) -> None:
        """Run the particles. To keep visited states, give `cloud`: the share of them that ignores the weights."""
        self.filtered, self.count, self._plan = filtered, count, filtered.plan
        self._with_gradients = torch.is_grad_enabled()
        self.guide, self._blind = GuideReport.of(filtered.guide.name, ""), cloud or 0.0
        plan, self._lanes = self._plan, (count, *self._plan.batch_shape)
        self._turns = self._order()
        shape = (self._turns.graphs, self._turns.slots * plan.space.size, *self._lanes)
        require_room(f"{count:,} particles", shape, plan.like, "Use fewer particles.")
        device = generator.device if generator else "cpu"
        self._seed: int = (
            self.leader._seed if self.leader else int(torch.randint(2**62, (), generator=generator, device=device))
        )
        self._ladder = torch.arange(count, device=plan.like.device).reshape(1, count, *plan.ones[1:])
        self._ancestry: dict[int, Tensor] = {}  # the particles' ancestors, for each turn that resampled
        self._smallest = plan.like.new_full((self._turns.graphs, 1, *plan.batch_shape), count)
        self._kept = 0 if cloud is None else self._cloud_size()
        self._moves = list[tuple[np.ndarray, Tensor]]() if any(traits.blind for traits in plan.traits) else None
        self._visited = list[tuple[np.ndarray, Tensor, Tensor]]()
        obstacle = plan.strategy.obstacles[Algorithm.NATIVE_PARTICLES]
        self.obstacle = obstacle.reason if obstacle else filtered.obstacle
        self._compiled = not plan.strategy.prefers_parallel_algorithms and compiler_obstacle() is None
        with torch.no_grad():
            self.abandoned = not self._run(gives_up)

    def _cloud_size(self) -> int:
        plan = self._plan
        numbers = (plan.layout.size + plan.steps) * math.prod(plan.batch_shape) * plan.space.size
        room = MOST_NUMBERS // 2 // numbers
        return min(DEFAULT_PARTICLES, room) if 2 * room >= FEW_PATHS else 0

    def _order(self) -> Turns:
        layout = self._plan.layout
        return layout.index.keep(("turns", layout), lambda: Turns(layout, layout.graph_ids))

    def because(self, reason: str) -> "Particles":
        self.guide.reason = reason
        return self

    def _noise(self, vertices: Tensor, size: int, chosen: Tensor) -> Tensor:
        """The noise [vertices, n, *batch, size] of the particles `chosen` [vertices or 1, n, *batch or ones]."""
        members = math.prod(batch := self._lanes[1:])
        lanes = (chosen * members + torch.arange(members, device=chosen.device).reshape(batch)).flatten(1)
        numbers = normals(self._seed, vertices, size, lanes, self.count * members, self._plan.like, self._compiled)
        return torch.unflatten(numbers.mT, 1, (chosen.shape[1], *batch))

    def _advance(self, part: Part, x: Tensor, portably: bool) -> Move:
        """Move all particles along these edges, a share of them at a time if their noise is large."""
        plan, moves = self._plan, []
        size = (plan.traits[part.group] if part.group >= 0 else self.filtered.process.root.traits).noise_size
        guide = (
            _records.take(self.filtered.guiding().prepared_guides[part.group], part.rows) if part.group >= 0 else None
        )
        share = max(64, CHUNK // (len(x) * max(size, 1) * math.prod(plan.batch_shape)))
        for own, chosen in zip(x.split(share, 1), self._ladder.split(share, 1)):
            noise = self._noise(part.vertex_rows, size, chosen)
            engine = PORTABLE if portably or not guide else plan.engines[part.group]
            move = guide.advance(own, noise, engine) if guide else draw_roots(self.filtered, noise)
            moves.append(_records.apply(lambda y, own=own: y.expand(*own.shape[:-1], *y.shape[own.dim() - 1 :]), move))
        return _records.apply(lambda *each: torch.cat(each, 1), *moves) if moves[1:] else moves[0]

    def _propagate(self, number: int, swarm: Swarm, is_trial: bool = False) -> bool:
        """Move and weigh the particles of one turn, and return whether anything weighed them. A trial keeps nothing."""
        (states, log_weight, _, _, blown), weighed = swarm, False
        for part in self._turns.parts(number):
            x = join_parents(
                states[part.graphs.unsqueeze(1), part.parent_slots].flatten(0, 1), part.parent_slots.shape[1]
            )
            states[part.graphs, part.slots] = (move := self._advance(part, x, is_trial)).state
            terms = _records.total(observation_terms(self.filtered.weighed, part.vertices, move.state), move.log_weight)
            if terms is not None:
                blown += terms.isnan().sum()
                log_weight.index_add_(0, part.graphs, alive(terms).expand(len(x), *self._lanes))
            if not is_trial:
                self._remember(part.vertices, move.state if self._LOGS_ENDS else x, log_weight[part.graphs])
            weighed |= terms is not None
            if self._moves is not None:
                self._moves.append((part.vertices, move.state))
        return weighed

    def _turn(self, number: int, swarm: Swarm, uniform: Tensor) -> Report:
        """Propagate, weigh and resample, in torch."""
        weighed, (states, log_weight, *_) = self._propagate(number, swarm), swarm
        last, top = number == self._turns.count - 1, log_weight.amax(1, keepdim=True)
        if self.leader:
            log_weight.zero_()
            if (chosen := self.leader._ancestry.get(number)) is not None:
                states.copy_(states.gather(2, chosen[:, None, ..., None].expand_as(states)))
        # A guide that is laid over a cloud draws a few roots far outside it, which seem heavy until they take a step.
        if self.leader or not weighed or (number == 0 and not (self.filtered.guide.is_native or last)):
            return Report(torch.full_like(top, self.count)[None], top[None], {}, None, None)
        ess = effective_sample_size(log_weight, 1).unsqueeze(1)
        if self._blind:  # a run that explores goes on where all its particles have died, though its estimate is 0
            log_weight.masked_fill_(ess == 0, 0)
        poor, ancestors = (ess < self.count / 2) & (ess > 0), {}
        if not last and (poor.any() if poor.is_cpu else True):
            ancestors[number] = self._resample(number, swarm, poor, uniform)
        return Report(ess[None], top[None], ancestors, None, None)

    def _resample(self, number: int, swarm: Swarm, poor: Tensor, uniform: Tensor) -> Tensor:
        """Resample the graphs and members whose weights are `poor`, in place, and return the ancestors."""
        states, log_weight, family, variance, _ = swarm
        vertices, graphs = self._turns.vertices(number, number + 1), np.arange(len(poor))
        own = vertices[np.searchsorted(self._turns.graph_ids[vertices], graphs).clip(max=len(vertices) - 1)]
        offset = uniform[self._plan.index.tensor(own)].unsqueeze(-1)
        ancestors = torch.where(poor, systematic(log_weight, self.count, offset), self._ladder)
        states.copy_(states.gather(2, ancestors[:, None, ..., None].expand_as(states)))
        spread = between_families(log_weight, family)
        renewed = poor & (spread > 1 / _FEWEST_FAMILIES - 1 / self.count)
        variance += torch.where(renewed, spread, 0)
        family.copy_(torch.where(renewed, self._ladder, family.gather(1, ancestors)))
        log_weight.copy_(torch.where(poor, log_weight.logsumexp(1, keepdim=True) - math.log(self.count), log_weight))
        return ancestors

    def _reports(self, swarm: Swarm) -> Iterator[Report]:
        """Visit every vertex, natively if possible, and yield what happened in each stretch of turns."""
        plan, turns, native = self._plan, self._turns, None
        generator = torch.Generator(plan.like.device).manual_seed(self._seed)
        uniform = torch.rand(
            plan.layout.size, *plan.batch_shape, dtype=plan.like.dtype, device=plan.like.device, generator=generator
        )
        yield self._turn(0, swarm, uniform)
        if not self.obstacle:
            try:
                native = NativeRun(self.filtered, turns, swarm, self._LOGS_ENDS, _FEWEST_FAMILIES)
                native.try_kernel(swarm, uniform, self._seed, self._propagate, self._resample)
            except Unsupported as reason:
                self.obstacle, native = str(reason), None
        if native is None:
            yield from (self._turn(number, swarm, uniform) for number in range(1, turns.count))
            return
        options = {"seed": self._seed, "revives": bool(self._blind)}
        room, most = (CHUNK, _NATIVE_TURNS) if plan.like.is_cpu else (8 * MOST_NUMBERS, turns.count)
        stride = min(max(room // (swarm.log_weight.numel() * plan.space.size), 1), most)
        for first in range(1, turns.count, stride):
            vertices = turns.vertices(first, min(first + stride, turns.count))
            logs, given = self._kept > 0 or self._LOGS_ENDS, self.leader._ancestry if self.leader else None
            report = native.particles.run(native.visits(vertices), native.calls, uniform, options, logs, given)
            report.ancestors.pop(turns.count - 1, None)
            if report.starts is not None and report.log_weight is not None:
                self._remember(vertices, report.starts.to(plan.like), report.log_weight)
            yield report
        _records.apply(Tensor.copy_, swarm[1:], native.particles.swarm[1:])

    def _run(self, gives_up: bool) -> bool:
        """Run the filter, and return False if it was abandoned."""
        filtered, plan, like, graphs = self.filtered, self._plan, self._plan.like, self._turns.graphs
        states = like.new_zeros(graphs, self._turns.slots, *self._lanes, plan.space.size)
        log_weight, variance = like.new_zeros(graphs, *self._lanes), like.new_zeros(graphs, 1, *plan.batch_shape)
        family = self._ladder.expand_as(log_weight).clone(memory_format=torch.contiguous_format)
        self.blown = self._ladder.new_zeros(())
        totals = filtered.totals if graphs == len(filtered.totals) else torch.zeros_like(variance)
        collapses, largest = 0, totals.abs().nan_to_num(0, 0, 0)
        swarm = Swarm(states, log_weight, family, variance, self.blown)
        # On a network, exact draws need the noise of all vertices at once. They have no weights, so nothing is run.
        for ess, top, ancestors, _, _ in () if filtered.posterior_noise else self._reports(swarm):
            self._ancestry |= ancestors
            self._smallest = self._smallest.minimum(ess.amin(0).to(like))
            largest = largest.maximum(top.abs().nan_to_num(0, 0, 0).amax(0).to(like))
            if gives_up and (collapses := collapses + int((ess < 2).flatten(1).all(1).sum())) >= _HOPELESS:
                return False
        log_weight = log_weight.masked_fill(self._smallest == 0, -math.inf)
        self.log_weight, self.rounding = alive(log_weight + totals), largest * torch.finfo(like.dtype).eps
        self.variance = variance + between_families(log_weight, family) + self.rounding.square()
        self.estimate = self.log_weight.logsumexp(1, keepdim=True) - math.log(self.count)
        return True

    def _remember(self, vertices: np.ndarray, starts: Tensor, log_weight: Tensor) -> None:
        """Choose particles for the cloud at these vertices, and keep the states that they came from."""
        if self._kept:
            shares = log_weight.softmax(1).nan_to_num(0) * (1 - self._blind) + self._blind / self.count
            chosen = systematic(shares.log(), self._kept, 0.5)
            self._visited.append((vertices, chosen, starts.take_along_dim(chosen.unsqueeze(-1), 1)))

    @cached_property
    @torch.no_grad()
    def cloud(self) -> Paths | None:
        """The chosen particles take their steps again, on all edges at once."""
        if not self._kept:
            return None
        plan, layout, (vertices, chosen, starts) = self._plan, self._plan.layout, zip(*self._visited)
        place, widest = plan.index.tensor(np.argsort(np.concatenate(vertices))), max(x.shape[-1] for x in starts)
        numbers = torch.cat(chosen)[place]
        before = torch.cat([torch.nn.functional.pad(x, (0, widest - x.shape[-1])) for x in starts])[place]
        noise = self._noise(layout.roots, plan.noise_size, self._cloud_at_roots(numbers))
        states, points = [draw_roots(self.filtered, noise).state], []
        for group, guide, traits, engine in zip(
            layout.groups, self.filtered.guiding().group_guides, plan.traits, plan.engines
        ):
            x = before[group.rows, ..., : group.arity * plan.space.size]
            noise = self._noise(group.rows, traits.noise_size, numbers[group.rows])
            state, _, own = guide.draw(x, noise, engine)
            states.append(state)
            points.append(own)
        return Paths(torch.cat(states)[layout.by_vertex], points)

    def _cloud_at_roots(self, numbers: Tensor) -> Tensor:
        """The roots of the particles that were chosen where data first weighed them, as diffuse roots would stretch
        a lattice far too wide. `numbers` [vertices, n, *batch] holds the particles that were chosen at each vertex.
        """
        plan, turns, roots = self._plan, self._turns, self._plan.layout.roots
        chosen, exact = numbers[roots], np.array([*(traits.exact for traits in plan.traits), True])
        weighs = ~exact[turns.group]
        for own, _ in self.filtered.weighed:
            weighs[own.readings.vertex[own.readings.informative]] = True
        later = turns.order[(weighs & (turns.turn > 0))[turns.order]]
        graphs, first = np.unique(plan.layout.graph_ids[later], return_index=True)
        by_graph = np.full(plan.index.graphs, -1)
        by_graph[graphs] = later[first]
        source = plan.index.tensor(by_graph)[plan.layout.graph_rows[roots]]
        below = numbers[source]
        below = self._ancestry[0][plan.layout.graph_rows[roots]].gather(1, below) if 0 in self._ancestry else below
        return torch.where((source >= 0).reshape(-1, *plan.ones), below, chosen)

    def _shown(self, values: Tensor) -> Tensor:
        return self._plan.by_graph_last(values, self._plan.batch_shape)

    @property
    def standard_error(self) -> Tensor:
        return self._shown(self.variance.clamp_min(0).sqrt())

    @property
    def smallest_ess(self) -> Tensor:
        return self._shown(self._smallest)

    def _rebuilt(self, last: Tensor) -> WeightedPaths:
        """The whole paths of the particles `last` [graphs, n, *batch], from the noise of their ancestors."""
        plan, layout, resampled = self._plan, self._plan.layout, sorted(self._ancestry)
        self.filtered.process.parts.snapshot.require_unchanged()
        shape, cure = (plan.index.size, plan.unpadded_noise_size, *last.shape[1:]), "Use fewer, or torch.no_grad()."
        require_room(f"Whole paths or gradients of {last.shape[1]:,} particles", (3, *shape), plan.like, cure)
        later = len(resampled) - np.searchsorted(resampled, self._turns.turn)  # resamplings at or after each vertex
        by_resampling = lineages(last, [self._ancestry[turn] for turn in resampled])
        chosen = by_resampling[plan.index.tensor(later), layout.graph_rows]
        if self._moves is not None:  # the noise would not give the same paths again, so their states were kept
            vertices, states = zip(*self._moves)
            every = torch.cat(states)[plan.index.tensor(np.argsort(np.concatenate(vertices)))]
            paths = Paths(every.take_along_dim(chosen.unsqueeze(-1), 1), [None] * len(plan.traits))
            return WeightedPaths(self.filtered, paths, [])
        noise: Tensor | EdgeNoise = EdgeNoise(
            self._noise(layout.roots, self.filtered.process.root.traits.noise_size, chosen[layout.roots]),
            [self._noise(g.rows, traits.noise_size, chosen[g.rows]) for g, traits in zip(layout.groups, plan.traits)],
        )
        if self.filtered.posterior_noise:  # it needs a row for each vertex, and the particles have no weights
            generator = torch.Generator(plan.like.device).manual_seed(self._seed)
            noise = standard_normal((plan.index.size, *last.shape[1:], plan.noise_size), plan.like, generator)
        with torch.set_grad_enabled(self._with_gradients and torch.is_grad_enabled()):
            return guide_forward(self.filtered, noise)

    def equally_weighted(self, count: int, offset: float = 0.5) -> WeightedPaths:
        """The paths of so many particles, chosen by systematic resampling with this offset."""
        return self._rebuilt(systematic(self.log_weight, count, offset))

    def resampled(self, count: int) -> WeightedPaths:
        """The paths of so many particles, each drawn independently by its weight."""
        shares = self.log_weight.movedim(1, -1).softmax(-1).nan_to_num(1)
        chosen = torch.multinomial(shares.flatten(0, -2), count, replacement=True).reshape(*shares.shape[:-1], count)
        drawn = self._rebuilt(chosen.movedim(-1, 1))
        return dataclasses.replace(drawn, resampled=self.estimate.expand(-1, count, *self._lanes[1:]))

    @lazy
    def _replayed(self) -> WeightedPaths:
        """A particle of weight zero may hold NaN, which would spoil every mean, so a living one takes its place."""
        return self._rebuilt(living_stand_ins(self.log_weight == -math.inf))

    @lazy
    def draw(self) -> Draw:
        return Draw(dataclasses.replace(self._replayed, resampled=self.log_weight.detach()), self._lanes)

    def _differentiable(self) -> bool:
        """Whether any parameter wants a gradient. One path is drawn to see, as a closure may hide a parameter."""
        plan = self._plan
        self.filtered.process.parts.snapshot.require_unchanged()
        if self._moves is not None:
            return False
        if self.filtered.totals.requires_grad:
            return True
        noise = plan.like.new_zeros(plan.index.size, 1, *plan.batch_shape, plan.noise_size)
        return any(terms.requires_grad for _, terms in guide_forward(self.filtered, noise).weights)

    @lazy
    def differentiable_estimate(self) -> Tensor:
        """The estimate [graphs, 1, *batch]. Its gradient is the weighted mean gradient of the log-weights."""
        if not (self._with_gradients and torch.is_grad_enabled() and self._differentiable()):
            return self.estimate
        plan, jumps = self._plan, weights_jump(self.filtered)
        most = max(
            DEFAULT_PARTICLES, MOST_NUMBERS // max(plan.steps * plan.space.size * math.prod(plan.batch_shape), 1)
        )
        drawn = self._replayed if self.count <= most else self.equally_weighted(most)
        shares = self.log_weight.detach().softmax(1).nan_to_num(0) if self.count <= most else 1 / most
        joint = on_fixed_paths(drawn) if jumps else None
        totals = drawn.totals if joint is None else joint
        change = torch.where(totals.isfinite(), totals - totals.detach(), 0)
        estimate = self.estimate + (shares * change).sum(1, keepdim=True)
        return warning_of_jumps(estimate, "Smooth the function, or use MCMC.") if jumps and joint is None else estimate

    @lazy
    def log_likelihood(self) -> Tensor:
        """Where many resamplings or counts can make its gradient noisy, that is checked when it is taken."""
        estimate, has_counts = self._shown(self.differentiable_estimate), not self._plan.smooth
        if not self.filtered.guide.is_myopic or not (has_counts or len(self._ancestry) > _FEWEST_FAMILIES):
            return estimate

        def another() -> Tensor:
            generator = torch.Generator().manual_seed(self._seed)
            return self._shown(Particles(self.filtered, self.count, generator).differentiable_estimate)

        return warning_of_noise(estimate, another, self.filtered)
