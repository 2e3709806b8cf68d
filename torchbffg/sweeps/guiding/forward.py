"""Forward guiding: states pass from the roots to the leaves."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler.scalar import Unsupported
from torchbffg.engines.choice import run_together
from torchbffg.engines.portable import PORTABLE
from torchbffg.errors import InputError, ReliabilityWarning, require
from torchbffg.kernels.compositions.product import ProductGuide
from torchbffg.kernels.gaussians.edges import GaussianGuide
from torchbffg.kernels.interface import EdgeGuide, Loop, LoopCall, LoopResult, Move
from torchbffg.messages import Message
from torchbffg.messages.finite import log_ratio
from torchbffg.planning.layout import Layout, join_parents, rows_first
from torchbffg.planning.plan import EdgeNoise, Plan, Terms
from torchbffg.planning.process import Observations, Paths, on_grids
from torchbffg.planning.strategy import Algorithm, is_narrow
from torchbffg.support import _private, _records
from torchbffg.support._decisions import unless
from torchbffg.support._memory import require_room
from torchbffg.support._modes import isolated
from torchbffg.support._private import inside_functorch
from torchbffg.support._records import all_are
from torchbffg.sweeps.filtered import Filtered, Weighed
from torchbffg.sweeps.guiding.draw import Draw, WeightedPaths, weighted_paths
from torchbffg.sweeps.guiding.shooting import Shooting
from torchbffg.sweeps.layer import Layer


class ForwardGuide(Layer):
    """The guided forward sweep, as a message-passing layer from the roots to the leaves.

    A message is a parent's state, and the update draws the child from its guided kernel.

    A subclass may override `message`, `aggregate` and `update`, and any layer may be given hooks. Such a layer
    propagates once for each level. If it changes a state, the paths are no longer those of the model, and it warns. A
    plain layer takes the fastest algorithm that gives the same result: native code, multiple shooting, or those levels.

    Example:
        >>> filtered = BackwardFilter()(model.bind(graph))
        >>> draw = ForwardGuide()(filtered, model(graph).noise(8))
    """

    def __init__(self) -> None:
        super().__init__(aggr=None, node_dim=0)

    def forward(self, filtered: Filtered, noise: Tensor) -> Draw:
        """Draw paths under the result of `BackwardFilter`, from standard normal `noise` [..., vertices, noise_size]."""
        filtered.process.parts.snapshot.require_unchanged()
        noise, lead = checked_noise(filtered.plan, noise)
        return Draw(guide_forward(filtered, noise, None if _private.is_plain(self, ForwardGuide) else self), lead)

    def _send(
        self,
        edge_index: Tensor,
        x: Tensor,
        size: int,
        advance: Callable[[int, Tensor], Tensor],
        number: int = 0,
        vertices: Tensor | None = None,
    ) -> Tensor:
        """Propagate, with all the arguments that an override may ask for."""
        shape = len(x), size
        sent = self.propagate(edge_index, size=shape, x=(x, None), advance=advance, number=number, vertices=vertices)
        return cast(Tensor, sent)

    def by_level(self, plan: Plan, start: Tensor, advance: Callable[[int, Tensor], Tensor]) -> Tensor:
        """The value at every vertex, where `advance(block, values at its parents)` gives those of a block."""
        levels, values = plan.layout.levels, [start]
        for number, (_, size, sources, edge_index) in enumerate(levels.blocks[1:], 1):
            above = torch.cat([values[source] for source in sources]) if sources[1:] else values[sources[0]]
            result = self._send(edge_index, above, size, advance, number, plan.layout.block_owners[number])
            values.append(result.expand(size, *start.shape[1:]))
        return torch.cat(values)[levels.restore]

    def by_jumps(self, plan: Plan, maps: Tensor) -> Tensor:
        """Each vertex's matrix times those of all above it, in rounds of doubling reach. A root's is idempotent."""
        for edge_index in plan.layout.jumps:
            maps = self._send(edge_index, maps, len(maps), lambda _, above, own=maps: own @ above)  # type: ignore[misc]
        return maps

    def message(self, x_j: Tensor) -> Tensor:
        """Return the state [edges, particles, *batch, d] at each edge's parent."""
        return x_j

    def aggregate(self, inputs: Tensor, dim_size: int) -> Tensor:
        """A child's parents are laid end to end, not summed."""
        return join_parents(inputs, len(inputs) // dim_size)

    def update(self, inputs: Tensor, advance: Callable[[int, Tensor], Tensor], number: int) -> Tensor:
        """Return the children's states, drawn given their parents'. An override may also ask for their `vertices`."""
        return advance(number, inputs)


_shared_layer = functools.cache(ForwardGuide)  # it holds no state, and building one costs more than a fused sweep


def pass_downward(plan: Plan, start: Tensor, advance: Callable[[int, Tensor], Tensor]) -> Tensor:
    return _shared_layer().by_level(plan, start, advance)


def through_layer(filtered: Filtered, noise: Tensor | EdgeNoise) -> WeightedPaths:
    """As `guide_forward`, but by the model's own `ForwardGuide` if it has one."""
    layer, rank = filtered.process.parts.forward_layer, len(filtered.plan.batch_shape)
    if layer is None:
        return guide_forward(filtered, noise)
    assert isinstance(noise, Tensor)
    return weighted_paths(layer(filtered, noise.movedim(0, 1 + rank)))


def checked_noise(plan: Plan, noise: Tensor) -> tuple[Tensor, tuple[int, ...]]:
    """A user's noise in the sweeps' own layout, and its leading shape."""
    if not isinstance(noise, Tensor) or noise.shape[-2:] != (plan.index.size, plan.noise_size) or not noise.numel():
        got = list(noise.shape) if isinstance(noise, Tensor) else type(noise).__name__
        raise InputError(
            f"The noise must have shape [..., {plan.index.size}, {plan.noise_size}], not {got}. "
            "Make it with guided.noise(n). Default steps depend on the parameters, so to use one noise for all of them "
            "give `steps` or `dt`."
        )
    return rows_first(noise.to(plan.like), plan.batch_shape)


@isolated
def guide_forward(filtered: Filtered, noise: Tensor | EdgeNoise, layer: ForwardGuide | None = None) -> WeightedPaths:
    """Draw guided paths from noise in the sweeps' layout, [vertices, particles, *batch, noise_size], or by edge.

    The `layer` is a user's own, which is called at every level.
    """
    plan, layout, guiding = filtered.plan, filtered.plan.layout, filtered.guiding()
    if filtered.posterior_noise:
        noise = filtered.posterior_noise(cast(Tensor, noise))
    at_roots = noise.roots if isinstance(noise, EdgeNoise) else noise[layout.root_rows]
    shape = (layout.size + plan.steps, *at_roots.shape[1:-1], plan.space.size)
    require_room(f"{at_roots.shape[1]:,} paths", shape, plan.like, "Draw fewer at a time.")
    start = draw_roots(filtered, at_roots)
    states, moves = _swept(guiding, layer, start.state, noise)
    terms = [(layout.roots, start.log_weight), *((g.rows, move.log_weight) for g, move in zip(layout.groups, moves))]
    weights = [(rows, w) for rows, w in terms if w is not None] + observation_weights(filtered, states)
    return WeightedPaths(filtered, Paths(states, [move.points for move in moves]), weights, noise)


def _swept(
    filtered: Filtered,
    layer: ForwardGuide | None,
    start: Tensor,
    noise: Tensor | EdgeNoise,
    of_the_auxiliary: bool = False,
) -> tuple[Tensor, list[Move]]:
    """The states at the vertices, and the moves of each group: in one sweep if possible, or else level by level."""
    plan, layout = filtered.plan, filtered.plan.layout
    if layer is None and (moves := _WholeSweep(filtered, of_the_auxiliary).moves(start, noise)):
        return moves[0].state, moves
    noises, given, drawn = layout.levels.by_block(plan.by_edge(noise).groups), {}, {}

    def advance(number: int, x: Tensor) -> Tensor:
        guide, engine = filtered.block_guides[number], plan.engines[layout.levels.blocks[number].group]
        drawn[number] = (guide.of_the_auxiliary() if of_the_auxiliary else guide).draw(x, noises[number], engine)
        given[number] = x
        return drawn[number].state if layer is None else drawn[number].state.clone()

    states = (layer or _shared_layer()).by_level(plan, start, advance)
    if layer is not None:
        require(len(drawn) == len(noises), f"{type(layer).__name__}.update must call advance, which draws the states.")
        _warn_of_changes(layer, layout, states, layout.levels.by_group(given), layout.levels.by_group(drawn))
    return states, layout.levels.by_group(drawn)


def _warn_of_changes(
    layer: ForwardGuide, layout: Layout, states: Tensor, given: list[Tensor], moves: list[Move]
) -> None:
    """Each move must have started from its parent's state, and ended at its child's."""
    message = (
        f"{type(layer).__name__} changes the states, so these are not paths of the model, and their weights do not "
        "give its likelihood. To steer the paths, write a Guide. To change the model, add a kernel with Sequential."
    )
    same = [
        torch.isclose(ours, theirs, 0, 0, equal_nan=True).all()
        for group, x, move in zip(layout.groups, given, moves)
        for ours, theirs in ((x, group.starts(states)), (move.state, states[group.rows]))
    ]
    if same:
        unless("no state is changed", torch.stack(same), lambda: warnings.warn(message, ReliabilityWarning, 2))


def without_dead_paths(drawn: WeightedPaths, noise: Tensor | EdgeNoise, dead: Tensor) -> WeightedPaths:
    """Draw again with a copy of a living path, of weight zero, in place of each that is `dead` [graphs, paths, *batch].

    A weight of zero alone would not do, as zero times NaN is NaN: in a weighted mean, and in every gradient.
    """
    plan = drawn.filtered.plan
    layout, living = plan.layout, living_stand_ins(dead)[plan.layout.visible(plan.layout.graph_rows)].unsqueeze(-1)
    rows = EdgeNoise(living[layout.roots], [living[group.owner_rows] for group in layout.groups])
    chosen = rows if isinstance(noise, EdgeNoise) else living
    again = through_layer(drawn.filtered, _records.apply(lambda z, own: z.take_along_dim(own, 1), noise, chosen))
    return dataclasses.replace(again, resampled=again.totals.masked_fill(dead | again.totals.isnan(), -math.inf))


def living_stand_ins(dead: Tensor) -> Tensor:
    """An index [graphs, paths, *batch] that keeps each path, but replaces one of weight zero by another."""
    numbers = torch.arange(dead.shape[1], device=dead.device).reshape(-1, *[1] * (dead.dim() - 2))
    return torch.where(dead, dead.to(torch.uint8).argmin(1, keepdim=True), numbers)


class _WholeSweep:
    """The forward sweep of a whole forest at once: in native code, or else by shooting. None if neither serves.

    Each `Move` that results has the state at every vertex.
    """

    def __init__(self, filtered: Filtered, of_the_auxiliary: bool = False) -> None:
        self.filtered, self.plan, self.linear = filtered, filtered.plan, of_the_auxiliary
        self._native = self.plan.strategy.allows(Algorithm.NATIVE_FILTER if self.linear else Algorithm.NATIVE_DRAW)
        self._shoots = self.plan.strategy.allows(Algorithm.AUXILIARY_DRAW if self.linear else Algorithm.SHOOTING)
        self._noise_by_edge = False
        # These guides hold g at every vertex, which saves gathering it for each edge.
        self._by_vertex = filtered.whole_guides() if self._native else None

    def moves(self, start: Tensor, noise: Tensor | EdgeNoise) -> list[Move] | None:
        if not self.filtered.guide.is_native or not (self._native or self._shoots):
            return None
        self._noise_by_edge = isinstance(noise, EdgeNoise)
        noises = noise.groups if isinstance(noise, EdgeNoise) else self.plan.noise_of(noise)
        moves = self._draw(self._by_vertex or self.filtered.group_guides, start, noises)
        if moves or not (self._native and all(engine.takes_arrays for engine in self.plan.engines)):
            return moves
        if self.filtered.process.wants_gradient(self.filtered.totals):  # for which torch is the faster
            return None
        self._by_vertex = None  # array loops may still pay, if their paths share the tilts of the auxiliary
        return self._draw(self.filtered.prepared_guides, start, noises)

    def _draw(self, guides: Sequence[EdgeGuide], start: Tensor, noises: Sequence[Tensor]) -> list[Move] | None:
        if products := all_are(ProductGuide, guides):
            return self._draw_parts(products, start, noises)
        plan, gaussian = self.plan, all_are(GaussianGuide, guides)
        taken = [own.of_the_auxiliary() for own in guides] if self.linear else guides
        with contextlib.suppress(Unsupported):
            at_roots = rows_at_roots(plan, start) if self._native else start
            calls = [guide.draw_call(at_roots, noise) for guide, noise in zip(taken if self._native else [], noises)]
            if not self._by_vertex:
                calls = [call._replace(loop=call.loop._replace(at_child=())) for call in calls]
            if self._noise_by_edge:
                calls = [call._replace(loop=call.loop._replace(at_noise=())) for call in calls]
            if moves := run_together(plan.engines, plan.layout.itinerary, calls):
                return moves
        return self._shoot(gaussian, start, noises) if gaussian and self._shoots else None

    def _draw_parts(self, guides: list[ProductGuide], start: Tensor, noises: Sequence[Tensor]) -> list[Move] | None:
        noises_by_part = zip(*(torch.split(noise, own.rule.noise_sizes, -1) for own, noise in zip(guides, noises)))
        parts = []
        for part in zip(
            zip(*(own.guides for own in guides)), start.split(guides[0].rule.space.sizes, -1), noises_by_part
        ):
            if not (moves := self._draw(*part)):
                return None
            parts.append(moves)
        states, joined = _records.concatenate_last([moves[0].state for moves in parts]), []
        for guide, group, own in zip(guides, self.plan.layout.groups, zip(*parts)):
            starts = [group.starts(move.state) if move.points is None else move.state for move in own]
            points = guide.rule.joined_points(starts, [move.points for move in own])
            joined.append(Move(states, _records.total(*(move.log_weight for move in own)), points))
        return joined

    def _shoot(self, guides: list[GaussianGuide], start: Tensor, noises: Sequence[Tensor]) -> list[Move] | None:
        plan, layout = self.plan, self.plan.layout
        pays = self.linear or plan.strategy.prefers_parallel_algorithms
        pays = pays or is_narrow(layout, plan.space, noises[0].shape[1:-1].numel())
        if self.filtered.auxiliary.form.slack is not None or not pays:
            return None
        if self._by_vertex:
            messages = (_records.take(own.message, group.rows) for own, group in zip(guides, layout.groups))
            guides = [own.auxiliary.guide(message, own.between) for own, message in zip(guides, messages)]
        if not self._noise_by_edge:
            noises = [noise[group.owner_rows] for noise, group in zip(noises, layout.groups)]
        shooting = Shooting(layout, guides, start, noises, functools.partial(_shared_layer().by_jumps, plan))
        functions = [function for rule in self.filtered.process.rules for function in rule.functions]
        return shooting.of_the_auxiliary() if self.linear else shooting.solve(functions)


def auxiliary_paths(filtered: Filtered, noise: Tensor) -> Paths:
    """Paths of the auxiliary itself, given the data. A kernel that has no linear steps takes its true ones."""
    start = draw_roots(filtered, noise[filtered.plan.layout.root_rows]).state
    states, moves = _swept(filtered.guiding(), None, start, noise, of_the_auxiliary=True)
    points = [
        group.starts(states).unsqueeze(1)
        if move.points is None and traits.continuous and traits.linearises
        else move.points
        for move, group, traits in zip(moves, filtered.plan.layout.groups, filtered.plan.traits)
    ]
    return on_grids(Paths(states, points), filtered.plan)


def carried_down(plan: Plan, loops: Sequence[Loop[Any]], start: Tensor) -> list[LoopResult]:
    """Run one loop for each group from the roots to the leaves, with the carries `start` at the roots."""
    calls = [LoopCall(loop, rows_at_roots(plan, start), lambda ran: ran) for loop in loops]
    native = plan.strategy.allows(Algorithm.NATIVE_FILTER)
    if native and (swept := run_together(plan.engines, plan.layout.itinerary, calls, optional=True)):
        return swept
    levels, results = plan.layout.levels, {}
    inputs = levels.by_block([loop.inputs for loop in loops])

    def advance(number: int, carry: Tensor) -> Tensor:
        results[number] = PORTABLE.run(loops[levels.blocks[number].group]._replace(inputs=inputs[number]), carry)
        return results[number].carry

    _shared_layer().by_level(plan, start, advance)
    return levels.by_group(results)


def draw_roots(filtered: Filtered, noise: Tensor) -> Move:
    nothing = noise.new_zeros(*noise.shape[:-1], filtered.plan.space.size)
    return filtered.guiding().root_guide.draw(nothing, noise[..., : filtered.process.root.traits.noise_size], PORTABLE)


def rows_at_roots(plan: Plan, values: Tensor) -> Tensor:
    """A row for each vertex, with these values at the roots and zeros elsewhere."""
    zeros = values.new_zeros((plan.layout.size, *values.shape[1:]))
    return (zeros.index_copy if inside_functorch() else zeros.index_copy_)(0, plan.layout.roots, values)


def _log_weight(observations: Observations, counted: Message | None, x: Tensor) -> Tensor:
    true = observations.rule.log_prob(x, observations.readings, observations.covariates)
    return true if counted is None else log_ratio(true, counted.evaluate(x))


def observation_weights(filtered: Filtered, states: Tensor) -> Terms:
    """log p(y | x) − log p̃(y | x), for the observations whose auxiliary is not exact."""
    return [(own.readings.rows, _log_weight(own, g, states[own.readings.rows])) for own, g in filtered.weighed]


def observation_terms(weighed: Weighed, vertices: np.ndarray, x: Tensor) -> Tensor | None:
    """The observations' log-weights at these vertices, whose states are x. None means that nothing is seen."""
    total = None
    for (rule, readings, covariates), counted in weighed:
        if found := readings.at(vertices):
            own, rows, place = found
            chosen = Observations(rule, own, _records.take(covariates, rows))
            terms = _log_weight(chosen, _records.take(counted, rows), x[place]).expand(len(rows), *x.shape[1:-1])
            total = _records.total(total, x.new_zeros(x.shape[:-1]).index_add(0, place, terms))
    return total
