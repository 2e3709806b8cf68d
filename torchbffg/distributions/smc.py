"""Sequential Monte Carlo over a graph: vertices in depth-first order, with resampling between them.

The guided kernels propose and the edge weights weigh, so the intermediate targets already look ahead to all data.
Only the states that are still needed are kept. A particle is its noise, so whole paths are rebuilt at the end by
replaying the noise along the surviving ancestries. The graphs of a batch advance together and resample apart.

While the weights stay even, the fused engine runs ahead over many vertices. What lies past the first one that calls for
resampling is thrown away, so the result is that of going one vertex at a time.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from torchbffg import _records
from torchbffg._memory import require_room
from torchbffg._modes import lazy
from torchbffg.distributions.gradients import on_fixed_paths, warning_of_jumps
from torchbffg.distributions.jumps import weights_jump
from torchbffg.distributions.turns import Stretch, Turn, turns_of
from torchbffg.distributions.weights import alive, effective_sample_size
from torchbffg.guides.kinds import GuideReport
from torchbffg.rules.interface import Move
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.draw import Draw, WeightedPaths
from torchbffg.sweeps.forward import draw_roots, guide_forward, living_stand_ins, observation_terms
from torchbffg.sweeps.layout import join_parents
from torchbffg.sweeps.process import Paths

DEFAULT_PARTICLES = 256  # a standard error of about 0.1 where the guide is good
_FEWEST_FAMILIES = 16  # effective ones: with fewer, the spread between them says too little of the error
_CLOUD, _CLOUD_BUDGET = 256, 2**23  # the states kept at each vertex and step, and numbers in all
_CHUNK = 2**21  # numbers of noise at a time: 16 MB, which stays in the cache
_SHORTEST, _LONGEST = 4, 64  # turns in a stretch: fewer save nothing, and more are wasted when it is cut short
_HOPELESS = 8  # times that one particle has carried all the weight


def standard_normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Drawn in float32, which is five times cheaper; its 24 bits are far below any Monte Carlo error."""
    return torch.randn(shape, dtype=torch.float32, device=like.device, generator=generator).to(like.dtype)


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
        rounding: the part of its error that comes from adding and subtracting large numbers, in the same shape.
        blown: how many steps gave NaN.
        abandoned: it was to give up once it had collapsed several times, and did. It then has no figures.
        cloud: some of the states that were visited at each vertex and step, if they were asked for.
    """

    def __init__(
        self,
        filtered: Filtered,
        count: int,
        generator: torch.Generator | None,
        cloud: float | None = None,
        gives_up: bool = False,
    ) -> None:
        """With a `cloud`, that share of it is chosen among the particles blindly, and the rest by weight."""
        self.filtered, self.count, self._plan = filtered, count, filtered.plan
        self._with_gradients = torch.is_grad_enabled()
        self.guide, self._blind = GuideReport.of(filtered.steering.kind, ""), cloud or 0.0
        self.cloud = None if cloud is None else self._empty_cloud()
        plan, index = self._plan, self._plan.index
        self._lanes = (count, *plan.batch_shape)
        self._turns, slots = index.keep(("smc", plan.layout), lambda: turns_of(plan))
        shape = (index.graphs, slots * plan.space.size, *self._lanes)
        require_room(f"{count:,} particles", shape, plan.like, "Use fewer particles.")
        self._seed = int(torch.randint(2**62, (), generator=generator, device=generator.device if generator else "cpu"))
        self._ancestry: dict[int, Tensor] = {}
        self._root_states: Tensor | None = None
        self._smallest = plan.like.new_full((index.graphs, 1, *plan.batch_shape), count)
        self.blown = plan.like.new_zeros(())
        with torch.no_grad():
            self.abandoned = not self._run(slots, gives_up)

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

    def _remember(self, cloud: Paths, turn: Turn, move: Move, log_weight: Tensor) -> None:
        """The `log_weight` has a row for each vertex of the turn."""
        shares = log_weight.softmax(1).nan_to_num(0) * (1 - self._blind) + self._blind / self.count
        chosen = _systematic(shares.log(), cloud.states.shape[1], 0.5).unsqueeze(-1)
        cloud.states[turn.vertex_rows] = move.state.take_along_dim(chosen, 1)
        if move.points is not None:
            points, kept = move.points.take_along_dim(chosen.unsqueeze(1), 2), cloud.points[turn.group]
            if kept is None:
                rows = len(self._plan.layout.groups[turn.group].vertices)
                kept = cloud.points[turn.group] = points.new_empty(rows, *points.shape[1:])
            kept[turn.rows] = points

    def _remember_roots(self, cloud: Paths, states: Tensor, log_weight: Tensor) -> None:
        """Again, once data below them have been weighed. A diffuse root alone would stretch a lattice far too wide."""
        turn, self._root_states = self._turns[0], None
        states = _select(states, self._ancestry[0][turn.graphs], 1) if 0 in self._ancestry else states
        self._remember(cloud, turn, Move(states), log_weight[turn.graphs])

    def _generator(self, stream: int) -> torch.Generator:
        return torch.Generator(self._plan.like.device).manual_seed(self._seed + stream)

    def _noise(self, rows: int, count: int, generator: torch.Generator) -> Tensor:
        shape = (rows, self._plan.noise_size, count, *self._lanes[1:])
        return standard_normal(shape, self._plan.like, generator).movedim(1, -1)

    def _blocks(self) -> Iterator[tuple[range, Iterator[Tensor]]]:
        """Runs of turns with their noise. That of a very large turn comes in chunks of particles."""
        generator, (count, *batch), first = self._generator(0), self._lanes, 0
        each = self._plan.noise_size * math.prod(batch)
        while first < len(self._turns):
            sizes = list(itertools.accumulate(len(turn.vertices) for turn in self._turns[first : first + _LONGEST]))
            taken = max(1, sum(size * each * count <= _CHUNK // 2 for size in sizes)) if first else 1
            rows = sizes[taken - 1]
            share = max(64, _CHUNK // (rows * each))
            chunks = (self._noise(rows, min(share, count - done), generator) for done in range(0, count, share))
            yield range(first, first + taken), chunks
            first += taken

    def _advance(self, turn: Turn, live: Tensor, noises: Iterator[Tensor]) -> Move:
        filtered, moves, done = self.filtered, list[Move](), 0
        if turn.group >= 0:
            x = join_parents(
                live[turn.graphs.unsqueeze(1), turn.parent_slots].flatten(0, 1), turn.parent_slots.shape[1]
            )
            guide = _records.take(filtered.guiding().group_guides[turn.group], turn.rows)
            size, engine = self._plan.traits[turn.group].noise_size, self._plan.engines[turn.group]
        for noise in noises:
            if turn.group < 0:
                move = draw_roots(filtered, noise)
            else:
                move = guide.draw(x[:, done : done + noise.shape[1]], noise[..., :size], engine)
            moves.append(move if self.cloud and turn.group >= 0 else move._replace(points=None))
            done += noise.shape[1]
        if len(moves) == 1:
            return moves[0]
        return _records.apply(lambda *each: torch.cat(each, 2 if each[0].dim() > live.dim() - 1 else 1), *moves)

    def _terms(self, turn: Turn, move: Move) -> Tensor | None:
        terms = _records.total(observation_terms(self.filtered.weighed, turn.vertices, move.state), move.log_weight)
        return None if terms is None else terms.expand(len(turn.vertices), *self._lanes)

    def _one_turn(self, turn: Turn, live: Tensor, log_weight: Tensor, noises: Iterator[Tensor]) -> bool:
        """It updates the states and the weights in place, and says whether the weights have changed."""
        move = self._advance(turn, live, noises)
        live[turn.graphs, turn.slots] = move.state
        if self.cloud and turn.group < 0:
            self._root_states = move.state
        if (terms := self._terms(turn, move)) is not None:
            self.blown += terms.isnan().sum()
            log_weight.index_add_(0, turn.graphs, alive(terms))
        if self.cloud:
            self._remember(self.cloud, turn, move, log_weight[turn.graphs])
        return terms is not None

    def _run_ahead(self, turns: Sequence[Turn], live: Tensor, log_weight: Tensor, noise: Tensor) -> int:
        """The same, up to the first of these turns that leaves the weights poor. It says how many it took, if any."""
        plan, stretch = self._plan, Stretch(self._plan, turns)
        turn, size = stretch.turn, len(stretch.numbers)
        outside = live[turn.graphs[stretch.entering], turn.parent_slots[stretch.entering, 0]]
        start = torch.cat([outside.new_zeros(size, *outside.shape[1:]), outside])
        guide = _records.take(self.filtered.guiding().group_guides[0], turn.rows)
        draw = partial(guide.draw, start, noise[:size, ..., : plan.traits[0].noise_size])
        if (move := plan.engines[0].along(stretch.route, draw, optional=True)) is None:
            return 0
        move, numbers = move._replace(state=move.state[:size]), torch.from_numpy(stretch.numbers)
        terms, after = self._terms(turn, move), log_weight.new_zeros(len(turns), *log_weight.shape)
        if terms is not None:
            after.flatten(0, 1).index_add_(0, numbers * len(log_weight) + turn.graphs, alive(terms))
        after = after.cumsum_(0).add_(log_weight)
        ess = effective_sample_size(after, 2)
        taken = 1 + int(torch.cat([(ess[:-1] < self.count / 2).flatten(1).any(1), ess.new_ones(1)]).argmax())
        count = int(stretch.numbers.searchsorted(taken))
        last = stretch.last_in_slots(count)
        live[turn.graphs[last], turn.slots[last]] = move.state[last]
        log_weight.copy_(after[taken - 1])
        self._smallest = self._smallest.minimum(ess[:taken].amin(0).unsqueeze(1))
        if terms is not None:
            self.blown += terms[:count].isnan().sum()
        if self.cloud:
            self._remember(self.cloud, turn, move, after[numbers, turn.graphs])  # those cut off are remembered again
        return taken

    def _weighed_turns(self, live: Tensor, log_weight: Tensor) -> Iterator[int]:
        """Advance in place, and pause after each turn at which resampling may be needed."""
        plan, previous, gap = self._plan, 0, 2 * _SHORTEST  # where it last resampled, and how long it went before that
        fused = self.filtered.guiding().whole_guide() is not None and not plan.engines[0].fallback
        for block, noises in self._blocks():
            noise, number = next(noises) if block[1:] else None, block.start
            while number < block.stop:
                ahead = max(number - previous, gap // 2)
                turns, taken = self._turns[number : min(number + ahead, block.stop)], 0
                if fused and noise is not None and len(turns) >= _SHORTEST:
                    fused = bool(taken := self._run_ahead(turns, live, log_weight, noise))
                own = noises if noise is None else iter([noise[: len(self._turns[number].vertices)]])
                changed = taken or self._one_turn(self._turns[number], live, log_weight, own)
                done = self._turns[number : (number := number + max(taken, 1))]
                noise = None if noise is None else noise[sum(len(turn.vertices) for turn in done) :]
                if changed:
                    yield number - 1
                if number - 1 in self._ancestry:
                    gap, previous = number - previous, number

    def _run(self, slots: int, gives_up: bool) -> bool:
        """Whether it went to the end."""
        filtered, plan, count = self.filtered, self._plan, self._lanes[0]
        like, graphs = plan.like, plan.index.graphs
        live = like.new_zeros(graphs, slots, *self._lanes, plan.space.size)
        log_weight, variance = like.new_zeros(graphs, *self._lanes), like.new_zeros(graphs, 1, *self._lanes[1:])
        collapses, largest = 0, filtered.totals.abs().nan_to_num(0, 0, 0)
        ladder = torch.arange(count, device=like.device).reshape(1, count, *plan.ones[1:])
        uniforms, family = self._generator(1), ladder.expand_as(log_weight)
        for number in self._weighed_turns(live, log_weight):
            if number == 0 and self.guide == "lattice" and self._turns[1:]:
                continue  # a few roots are drawn far outside the lattice, and seem heavy until they take a step
            ess = effective_sample_size(log_weight, 1).unsqueeze(1)
            if number and self.cloud and self._root_states is not None:
                self._remember_roots(self.cloud, self._root_states, log_weight)
            largest = largest.maximum(log_weight.amax(1, keepdim=True).abs().nan_to_num(0, 0, 0))
            if gives_up and (collapses := collapses + bool((ess < 2).all())) == _HOPELESS:
                return False
            self._smallest, poor = torch.minimum(self._smallest, ess), (ess < count / 2) & (ess > 0)
            if self._blind:  # a run that explores goes on where all its particles have died, though its estimate is 0
                log_weight.masked_fill_(ess == 0, 0)
            if number == len(self._turns) - 1 or (like.is_cpu and not poor.any()):
                continue
            offset = torch.rand(ess.shape, dtype=like.dtype, device=like.device, generator=uniforms).movedim(1, -1)
            self._ancestry[number] = ancestors = torch.where(poor, _systematic(log_weight, count, offset), ladder)
            live.copy_(_select(live, ancestors, 2))
            spread = _between_families(log_weight, family)
            renewed = poor & (spread > 1 / _FEWEST_FAMILIES - 1 / count)
            variance += torch.where(renewed, spread, 0)
            family = torch.where(renewed, ladder, family.gather(1, ancestors))
            log_weight.copy_(torch.where(poor, log_weight.logsumexp(1, keepdim=True) - math.log(count), log_weight))
        log_weight = log_weight.masked_fill(self._smallest == 0, -math.inf)
        self.log_weight, self.rounding = alive(log_weight + filtered.totals), largest * torch.finfo(like.dtype).eps
        self.variance = variance + _between_families(log_weight, family) + self.rounding.square()
        self.estimate = self.log_weight.logsumexp(1, keepdim=True) - math.log(count)
        return True

    def _shown(self, values: Tensor) -> Tensor:
        return self._plan.by_graph_last(values, self._plan.batch_shape)

    @property
    def standard_error(self) -> Tensor:
        return self._shown(self.variance.clamp_min(0).sqrt())

    @property
    def smallest_ess(self) -> Tensor:
        return self._shown(self._smallest)

    @lazy
    def _replayed(self) -> WeightedPaths:
        """A particle of weight zero may hold NaN, which would spoil every mean, so a living one takes its place."""
        plan = self._plan
        self.filtered.process.parts.snapshot.require_unchanged()
        shape = (plan.index.size, plan.noise_size, *self._lanes)
        require_room(
            f"Whole paths or gradients of {self._lanes[0]:,} particles",
            (3, *shape),
            plan.like,
            "Use fewer, or torch.no_grad().",
        )
        noise, rows = plan.like.new_empty(shape).movedim(1, -1), [turn.vertex_rows for turn in self._turns]
        for block, noises in self._blocks():
            noise[torch.cat(rows[block.start : block.stop])] = torch.cat(list(noises), 1)
        dead = self.log_weight == -math.inf
        lineage = None if plan.like.is_cpu and not dead.any() else living_stand_ins(dead)
        for number in reversed(range(len(self._turns))):
            if number in self._ancestry:
                lineage = self._ancestry[number] if lineage is None else self._ancestry[number].gather(1, lineage)
            if lineage is not None:
                noise[rows[number]] = _select(noise[rows[number]], lineage[self._turns[number].graphs], 1)
        with torch.set_grad_enabled(self._with_gradients and torch.is_grad_enabled()):
            return guide_forward(self.filtered, noise)

    @lazy
    def draw(self) -> Draw:
        return Draw(dataclasses.replace(self._replayed, resampled=self.log_weight.detach()), self._lanes)

    def _differentiable(self) -> bool:
        """One path tells whether any parameter wants a gradient, wherever it hides."""
        plan = self._plan
        self.filtered.process.parts.snapshot.require_unchanged()
        if self.filtered.totals.requires_grad:
            return True
        noise = plan.like.new_zeros(plan.index.size, 1, *plan.batch_shape, plan.noise_size)
        return any(terms.requires_grad for _, terms in guide_forward(self.filtered, noise).weights)

    @lazy
    def differentiable_estimate(self) -> Tensor:
        """[graphs, 1, *batch]. Its gradient is the weighted mean gradient of the log-weights (Fisher's identity)."""
        if not (self._with_gradients and torch.is_grad_enabled() and self._differentiable()):
            return self.estimate
        drawn, jumps = self._replayed, weights_jump(self.filtered)
        joint = on_fixed_paths(drawn) if jumps else None
        totals = drawn.totals if joint is None else joint
        change = torch.where(totals.isfinite(), totals - totals.detach(), 0)
        estimate = self.estimate + (self.log_weight.detach().softmax(1).nan_to_num(0) * change).sum(1, keepdim=True)
        return warning_of_jumps(estimate, "Smooth the function, or use MCMC.") if jumps and joint is None else estimate

    @lazy
    def log_likelihood(self) -> Tensor:
        return self._shown(self.differentiable_estimate)
