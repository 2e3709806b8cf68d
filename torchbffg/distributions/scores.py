"""Paths as values of a distribution, [..., points, d]: the state of each vertex, then the points inside the edges.

Each density here is a function of a `Filtered`, and has a last axis for the graphs of a batch.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import InputError, NumericalError, require
from torchbffg.kernels.interface import Move
from torchbffg.kernels.reaction_networks.rule import CUT_SHORT, ReactionRule
from torchbffg.kernels.roots.pins import log_pinned
from torchbffg.planning.layout import rows_first
from torchbffg.planning.plan import Plan, Terms
from torchbffg.planning.process import Paths
from torchbffg.support._modes import isolated
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.filtering.backward import unconditioned
from torchbffg.sweeps.guiding.draw import Draw, WeightedPaths
from torchbffg.sweeps.guiding.forward import observation_weights


def point_counts(plan: Plan) -> list[int]:
    """How many of a value's points are vertices, and how many lie inside the edges of each group."""
    return [plan.layout.size, *(len(g.vertices) * (t.points - 1) for g, t in zip(plan.layout.groups, plan.traits))]


def point_owners(plan: Plan) -> np.ndarray:
    """The graph of each point of a value."""
    owners = plan.layout.graph_ids
    return np.concatenate(
        [owners, *(owners[g.vertices].repeat(t.points - 1) for g, t in zip(plan.layout.groups, plan.traits))]
    )


def as_value(weighted: WeightedPaths, lead: tuple[int, ...]) -> Tensor:
    process = weighted.filtered.process
    whole = [weighted.points_with_jumps(number, 1) for number in range(len(process.rules))]
    for rule, points, edges in zip(process.rules, whole, process.edges):
        if isinstance(rule, ReactionRule) and points is not None and not rule.is_whole(points, edges):
            raise NumericalError(CUT_SHORT.format(rule.network.events))
    inner = [points[:, 1:].flatten(0, 1) for points in whole if points is not None]
    return weighted.shown(torch.cat([weighted.states, weighted.paths.states[len(weighted.states) :], *inner]), lead)


@isolated
def score(filtered: Filtered, value: Tensor) -> tuple[WeightedPaths, tuple[int, ...], Terms]:
    """The value's paths with their weights, its leading shape, and the terms of its unconditioned log-density."""
    plan, counts, guiding = filtered.plan, point_counts(filtered.plan), filtered.guiding()
    if value.shape[-2:] != (sum(counts), plan.space.size):
        raise InputError(f"A path must have shape [..., {sum(counts)}, {plan.space.size}], not {list(value.shape)}.")
    rows, lead = rows_first(value.to(plan.like), plan.batch_shape)
    states, *inner = rows.split(counts)
    roots = states[plan.layout.roots]
    scores = [(plan.layout.roots, *guiding.root_guide.score(torch.zeros_like(roots), Move(roots)))]
    points: list[Tensor | None] = []
    for group, guide, between in zip(plan.layout.groups, guiding.group_guides, inner):
        x = group.starts(states)
        points.append(
            torch.cat([x[:, None, ..., : plan.space.size], between.unflatten(0, (len(x), -1))], 1)
            if len(between)
            else None
        )
        scores.append((group.rows, *guide.score(x, Move(states[group.rows], None, points[-1]))))
    weights = [(rows, weight) for rows, _, weight in scores if weight is not None] + observation_weights(
        filtered, states
    )
    return WeightedPaths(filtered, Paths(states, points), weights), lead, [(rows, term) for rows, term, _ in scores]


def unpack(filtered: Filtered, value: Tensor) -> Draw:
    return Draw(*score(filtered, value)[:2])


def with_states(filtered: Filtered, states: Tensor) -> tuple[WeightedPaths, tuple[int, ...]]:
    """Paths that have these states [..., vertices, d], and nothing between them."""
    plan = filtered.plan
    require(
        states.shape[-2:] == (plan.index.size, plan.space.size),
        f"States must have shape [..., {plan.index.size}, {plan.space.size}].",
    )
    states, lead = rows_first(states.to(plan.like), plan.batch_shape)
    return WeightedPaths(filtered, Paths(states[plan.layout.owner_rows], [None] * len(plan.traits)), []), lead


def _data_terms(filtered: Filtered, states: Tensor) -> Terms:
    """log p(y | x). A path that misses an exact observation gets −inf."""
    terms = [(own.rows, rule.log_prob(states[own.rows], own, u)) for rule, own, u in filtered.process.observations]
    missed = log_pinned(filtered.auxiliary.evidence, states)
    return terms + [(torch.arange(len(states), device=states.device), missed)] if isinstance(missed, Tensor) else terms


@isolated
def observation_log_probs(filtered: Filtered, value: Tensor) -> Tensor:
    plan = filtered.plan
    if value.shape[-2] < plan.layout.size or value.shape[-1] != plan.space.size:
        value = as_value(*with_states(filtered, value))
    states, lead = rows_first(value[..., : plan.layout.size, :].to(plan.like), plan.batch_shape)
    return plan.by_graph_last(plan.per_graph(_data_terms(filtered, states), tuple(states.shape[1:-1])), lead)


@isolated
def log_probs(filtered: Filtered, value: Tensor) -> Tensor:
    """The log-density of paths. For a guided process it is the joint density of path and data, over the weight."""
    plan, (weighted, lead, terms) = filtered.plan, score(filtered, value)
    if not filtered.auxiliary.form.guided:
        return plan.by_graph_last(plan.per_graph(terms, weighted.lanes), lead)
    joint = plan.per_graph(terms + _data_terms(filtered, weighted.paths.states), weighted.lanes)
    return plan.by_graph_last(torch.where(joint == -math.inf, joint, joint - weighted.totals), lead)


def log_joints(filtered: Filtered, value: Tensor) -> Tensor:
    """The density of the path and the data together."""
    return log_probs(unconditioned(filtered.process), value) + observation_log_probs(filtered, value)
