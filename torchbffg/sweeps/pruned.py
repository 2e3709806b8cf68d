"""The log-likelihood of an exact model on finite states, without the messages that a draw would need."""

import math
from functools import partial
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbffg._modes import is_taping
from torchbffg.engines.fused.pruning import SMALLEST, Order, in_vectors, prune
from torchbffg.engines.portable import PORTABLE
from torchbffg.rules.discretisation import Discretised
from torchbffg.rules.finite_observations import FiniteObservation
from torchbffg.rules.finite_steps import FiniteAuxiliary, MatrixRule
from torchbffg.rules.interface import Fit
from torchbffg.sweeps.plan import Plan
from torchbffg.sweeps.process import Process

_FEWEST = 2000  # edges times sites: with fewer, the whole filter costs no more


def _order(plan: Plan, seen: Tensor) -> Order:
    """Reversed depth-first order keeps few messages waiting."""
    schedule, (group,) = plan.index.schedule, plan.layout.groups
    numbers, vertices = np.zeros(plan.index.size, np.int64), schedule.depth_first[::-1]
    numbers[group.vertices], children = np.arange(len(group.vertices)), vertices[schedule.in_degree[vertices] > 0]
    return Order(group.parents[numbers[children], 0], children, numbers[children], seen.numpy())


def _wants_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(x.requires_grad for x in tensors)


def _is_safe(probabilities: Tensor) -> bool:
    return (
        float(probabilities.detach().amin()) >= SMALLEST or not ((probabilities > 0) & (probabilities < SMALLEST)).any()
    )


def _applies(process: Process) -> bool:
    plan, root, ((observer, readings, _), *others) = process.plan, process.root, process.observations
    return (
        isinstance(observer, FiniteObservation)
        and isinstance(root, MatrixRule)
        and plan.exact
        and plan.layout.is_simple
        and plan.steps * plan.space.size >= _FEWEST
        and len(readings.vertex) == plan.index.size
        and not (
            plan.batch_shape
            or observer.setting.pairing
            or observer.varies
            or others
            or plan.engines[0].obstacle
            or is_taping()
        )
        and not _wants_gradient(*process.parts.tensors, cast(Tensor, root.matrix), plan.edges[0].length)
    )


def pruned_totals(process: Process) -> Tensor | None:
    """The `totals` of a `Filtered`. None if a gradient is wanted, or if anything calls for the whole filter."""
    if not _applies(process):
        return None
    plan, (observer, readings, _) = process.plan, process.observations[0]
    edges, prior = (
        process.rules[0].auxiliary(plan.edges[0], Fit(PORTABLE)),
        cast(Tensor, cast(MatrixRule, process.root).matrix)[0],
    )
    assert isinstance(observer, FiniteObservation)
    if not isinstance(edges, FiniteAuxiliary) or (isinstance(edges, Discretised) and edges.timing_error() is not None):
        return None
    (likelihoods, seen, sites), constant = observer.table(readings), observer.matrix is None
    if _wants_gradient(edges.matrix, likelihoods) or not (
        _is_safe(edges.matrix) and (constant or _is_safe(likelihoods))
    ):
        return None
    order = readings.keep(("pruning", plan.layout, *observer.key), lambda: _order(plan, seen))
    make = partial(in_vectors, likelihoods[:, 0])
    table = readings.keep(("vectors", *observer.key), make) if constant else make()
    slots = prune(order, edges.matrix.flatten(0, -3), table)
    own = [order.slot_of.get(root, 0) for root in plan.index.schedule.roots.tolist()]
    slots = slots[own] if own[1:] else slots[own[0], None]
    g, powers = slots[:, :, :-1] * table[seen[plan.layout.root_rows]], slots[:, :, -1]
    by_site = torch.add((prior.double() @ g).log(), powers, alpha=math.log(2)).flatten(1)
    by_site = by_site[:, : likelihoods.shape[2]] if sites.pattern is None else by_site.index_select(1, sites.pattern)
    totals = plan.per_graph([(plan.layout.roots, by_site.sum(1, keepdim=True).to(plan.like))], (1,))
    return totals if math.isfinite(totals.sum()) else None
