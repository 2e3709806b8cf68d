"""Backward filtering on lattices, for real states of one or two dimensions. Such a g can have any number of modes.

This is BFFG with a finite auxiliary: the true kernel, restricted to a lattice at each vertex and at each step between.
The lattices are laid over a cloud of states that the process may visit. The weights are exact whatever they miss.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbffg.engines.portable import PORTABLE
from torchbffg.guides.lattice_edges import Ending, LatticeGuide, Resolution, Seen, Steps, pull_on_lattice
from torchbffg.kernels.compositions.product import ProductGuide, ProductRule, column_slices
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.interface import EdgeGuide
from torchbffg.kernels.roots.cloud import CloudRoot
from torchbffg.kernels.roots.rule import FixedRoot, Reweighted, ReweightedGuide
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.lattice import BORDER, Frame, LatticeMessage, frame_around
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Paths
from torchbffg.support import _records
from torchbffg.support._memory import MOST_NUMBERS
from torchbffg.support._validation import Unvalidated
from torchbffg.sweeps.filtered import Filtered, Guide
from torchbffg.sweeps.filtering.backward import pass_upward
from torchbffg.sweeps.guiding.forward import observation_terms
from torchbffg.sweeps.observed import exact_evidence
from torchbffg.sweeps.smoothing.parts import parts_of


def _resolution(plan: Plan, fineness: int) -> Resolution:
    """Single steps may be wide, and need cells. A run of small steps needs only a smooth g, but many tables of it."""
    side, cuts = (128, 16) if plan.space.size == 1 else (24, 6) if any(t.points > 1 for t in plan.traits) else (36, 5)
    return Resolution(fineness * side, cuts)


def lattice_obstacle(filtered: Filtered, fineness: int = 1) -> str | None:
    """Why this process cannot be filtered on lattices, or None."""
    plan, auxiliary = filtered.plan, filtered.auxiliary
    if parts := parts_of(filtered):
        return next(filter(None, (lattice_obstacle(own, fineness) for own in parts if not own.plan.exact)), None)
    if plan.space.states or plan.space.parts or plan.space.size > 2:
        return "the state is not one or two real numbers, or parts like that which are observed apart"
    if not plan.index.schedule.is_forest:
        return "a vertex has several parents"
    if not auxiliary.edges or not all(isinstance(edges, GaussianAuxiliary) for edges in auxiliary.edges):
        return "a kernel is not Gaussian, or a diffusion with the default solver"
    side, cuts = _resolution(plan, fineness)
    values = (3 * plan.steps + plan.layout.size * cuts**plan.space.size) * side**plan.space.size
    return "the lattices would be too large" if values * math.prod(plan.batch_shape) > 2 * MOST_NUMBERS else None


def _step_frames(at_parents: Frame, points: Tensor | None, count: int) -> Frame:
    first = _records.apply(lambda x: x.unsqueeze(1), at_parents)
    if count == 1 or points is None:
        return first
    return _records.apply(lambda *both: torch.cat(both, 1), first, frame_around(points[:, 1:count], axis=2))


class _Guides(NamedTuple):
    at_roots: Tensor  # log g, averaged over each root's law
    root: EdgeGuide
    blocks: dict[int, EdgeGuide]


def filter_on_lattice(linearised: Filtered, guide: Guide, cloud: Paths, fineness: int) -> Filtered:
    """The same process, guided by lattices over the `cloud`."""
    weighed = [(own, own.rule.exact_factors(cast(Message, g))) for own, g in linearised.weighed]
    return linearised.steered(guide, weighed, *_guides(linearised, cloud, fineness))


def _of_parts(cloud: Paths, plan: Plan) -> list[Paths]:
    return [_records.apply(lambda x, own=own: x[..., own], cloud) for own in column_slices(plan.space.sizes)]


def _guides(linearised: Filtered, cloud: Paths, fineness: int) -> _Guides:
    """Each independent part has lattices of its own, unless its guide is exact already."""
    plan = linearised.plan
    layout = linearised.plan.layout
    (root, edges) = (linearised.auxiliary.root, linearised.auxiliary.edges)
    if parts := parts_of(linearised):
        at_roots, roots, blocks = zip(*(_guides(*own, fineness) for own in zip(parts, _of_parts(cloud, plan))))
        start, *rules = cast(list[ProductRule], [linearised.process.root, *linearised.process.rules])
        joined = {
            n: ProductGuide(rules[layout.levels.blocks[n].group], tuple(own[n] for own in blocks)) for n in blocks[0]
        }
        return _Guides(sum(at_roots[1:], at_roots[0]), ProductGuide(start, roots), dict(joined))
    if not plan.exact:
        return _lattices(linearised, cloud, fineness)
    pulled, root_guide = root.pull(_records.take(linearised.centred, layout.roots), PORTABLE)
    guides = [own.pull(_records.take(linearised.centred, g.rows), PORTABLE)[1] for own, g in zip(edges, layout.groups)]
    nothing = plan.like.new_zeros(len(layout.roots), 1, *plan.batch_shape, plan.space.size)
    return _Guides(pulled.evaluate(nothing), root_guide, layout.levels.by_block(guides))


def _lattices(linearised: Filtered, cloud: Paths, fineness: int) -> _Guides:
    plan, auxiliary, process = linearised.plan, linearised.auxiliary, linearised.process
    layout, levels, how, size = plan.layout, plan.layout.levels, _resolution(plan, fineness), plan.space.size
    frames = frame_around(cloud.states)
    evidence = cast(GaussianMessage | None, exact_evidence(auxiliary.likelihoods, process))
    others = [(observations, None) for observations in process.observations if not observations.rule.traits.exact]

    def seen(vertices: Tensor, y: Tensor) -> Tensor | None:
        with Unvalidated():  # a lattice reaches further than the process does
            return observation_terms(others, vertices.numpy(force=True), y)

    def pull(edges: GaussianAuxiliary, starts: Frame, ending: Ending) -> LatticeGuide:
        diffuses = edges.true is not None and edges.true.h is not None
        true = edges.true and edges.true._replace(correction=None, time_left=None)
        whole, rows = (Steps(edges.linear, true), starts, ending), len(ending.vertices)
        share = max(1, MOST_NUMBERS // 2 // (how.side ** (2 * size) * math.prod(plan.batch_shape)))
        sizes = [min(share, rows - done) for done in range(0, rows, share)]
        return _records.join([pull_on_lattice(*part, how, diffuses) for part in _records.split(whole, sizes)], sizes)

    blank = plan.like.new_zeros(plan.layout.size, *plan.batch_shape, 1 + size, *[how.side] * size)
    defence = min(0.02, 0.5 / (layout.depth + 1), 2 * plan.index.graphs / plan.layout.size)
    everywhere = Ending(
        levels.order.sort().values, evidence, seen if others else None, LatticeMessage(frames, blank), defence
    )
    sizes = [block.size for block in levels.blocks]
    endings = _records.split(_records.take(everywhere, levels.order), sizes)
    edges = cast(list[GaussianAuxiliary], auxiliary.edges)
    starts = [
        _step_frames(_records.take(frames, group.parent_rows[:, 0]), points, own.count)
        for group, points, own in zip(layout.groups, cloud.points, edges)
    ]
    blocks, guides = levels.by_block(list(zip(edges, starts))), dict[int, EdgeGuide]()

    def ending_with(number: int, table: Tensor) -> Ending:
        return endings[number]._replace(ahead=endings[number].ahead._replace(table=table))

    def pull_block(number: int, table: Tensor) -> Tensor:
        guides[number] = guide = pull(*blocks[number], ending_with(number, table))
        return guide.pulled

    tables = pass_upward(levels, [ending.ahead.table for ending in endings], pull_block)
    return _Guides(*_roots(linearised, ending_with(0, tables[0]), pull), guides)


def _roots(
    linearised: Filtered, ending: Ending, pull: Callable[[GaussianAuxiliary, Frame, Ending], LatticeGuide]
) -> tuple[Tensor, EdgeGuide]:
    """log g averaged over each root's law, and the guide of the roots."""
    root, plan = linearised.auxiliary.root, linearised.plan
    nothing = plan.like.new_zeros(len(ending.vertices), 1, *plan.batch_shape, plan.space.size)
    if isinstance(root, FixedRoot):
        ahead = ending.ahead.evaluate(nothing + root.value.detach())
        return ahead if ending.evidence is None else ahead + root.integrate(ending.evidence), root
    if isinstance(root, CloudRoot):
        seen, guide = root.pull(ending.evidence or GaussianMessage.flat(nothing), PORTABLE)
        level, guide = cast(CloudRoot, guide).reweighted(lambda x: ending.ahead.evaluate(nothing + x.detach()))
        return level + seen.evaluate(nothing), guide
    if isinstance(root, Reweighted):
        ending = ending._replace(seen=partial(_with_prior, root, ending.seen))
    start = frame_around(nothing)
    normal = pull(cast(GaussianAuxiliary, getattr(root, "filter", root)), _step_frames(start, None, 1), ending)
    at_roots = LatticeMessage(start, normal.pulled).evaluate(nothing)
    return at_roots, ReweightedGuide(root, normal) if isinstance(root, Reweighted) else normal


def _with_prior(root: Reweighted, seen: Seen | None, vertices: Tensor, y: Tensor) -> Tensor | None:
    return _records.total(root.log_ratio(y), seen and seen(vertices, y))


def share_at_border(linearised: Filtered, laid_over: Paths, visited: Paths) -> float:
    """The largest share of the states visited, at any vertex or step, that is near the border of its lattice.

    Beyond the border g falls away. So paths that press on it have even weights, but miss what lies outside.
    """
    if parts := parts_of(linearised):
        each = zip(parts, _of_parts(laid_over, linearised.plan), _of_parts(visited, linearised.plan))
        return max((share_at_border(*own) for own in each if not own[0].plan.exact), default=0.0)
    pairs = [(laid_over.states, visited.states)]
    pairs += [
        (a.flatten(0, 1), b.flatten(0, 1))
        for a, b in zip(laid_over.points, visited.points)
        if a is not None and b is not None
    ]
    return max(float((frame_around(a).unit(b).abs() > BORDER).any(-1).float().mean(1).max()) for a, b in pairs)
