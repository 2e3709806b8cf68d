"""The log-likelihood of an exact model on finite states, without the messages that a draw would need."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbffg.engines.fused.pruning import SMALLEST, Order, in_vectors, prune
from torchbffg.engines.fused.tape import is_taping
from torchbffg.engines.portable import PORTABLE
from torchbffg.messages import FiniteMessage
from torchbffg.rules.discretisation import Discretised
from torchbffg.rules.finite_observations import FiniteObservation
from torchbffg.rules.finite_steps import FiniteAuxiliary
from torchbffg.rules.interface import Fit
from torchbffg.sweeps.backward import through_root
from torchbffg.sweeps.plan import Plan
from torchbffg.sweeps.process import Process

_FEWEST = 2000  # edges times sites: with fewer, the whole filter costs no more


def _order(plan: Plan, seen: Tensor) -> Order:
    """Reversed depth-first order keeps few messages waiting."""
    schedule, (group,) = plan.index.schedule, plan.layout.groups
    numbers, vertices = np.zeros(plan.index.size, np.int64), schedule.depth_first[::-1]
    numbers[group.vertices], children = np.arange(len(group.vertices)), vertices[schedule.in_degree[vertices] > 0]
    return Order(group.parents[numbers[children], 0], children, numbers[children], seen.numpy())


def _is_safe(probabilities: Tensor) -> bool:
    return not ((probabilities > 0) & (probabilities < SMALLEST)).any()


def pruned_totals(process: Process) -> Tensor | None:
    """The `totals` of a `Filtered`. None if a gradient is wanted, or if anything calls for the whole filter."""
    plan, ((observer, readings, _), *others) = process.plan, process.observations
    plain = plan.exact and plan.layout.is_simple and not (plan.batch_shape or others or is_taping())
    if not plain or not isinstance(observer, FiniteObservation) or observer.setting.pairing:
        return None
    if plan.engines[0].obstacle or len(readings.vertex) != plan.index.size or plan.steps * plan.space.size < _FEWEST:
        return None
    if torch.is_grad_enabled() and any(x.requires_grad for x in (*process.parts.tensors, plan.edges[0].length)):
        return None
    edges, (likelihoods, seen, sites) = (
        process.rules[0].auxiliary(plan.edges[0], Fit(PORTABLE)),
        observer.table(readings),
    )
    if not isinstance(edges, FiniteAuxiliary) or (isinstance(edges, Discretised) and edges.timing_error() is not None):
        return None
    if edges.matrix.requires_grad or not (
        _is_safe(edges.matrix) and (observer.matrix is None or _is_safe(likelihoods))
    ):
        return None
    key, likelihoods = observer.key, likelihoods[:, 0]
    order = readings.keep(("pruning", plan.layout, *key), lambda: _order(plan, seen))
    table = (
        in_vectors(likelihoods)
        if observer.matrix is not None
        else readings.keep(("vectors", *key), lambda: in_vectors(likelihoods))
    )
    roots = plan.index.schedule.roots
    slots = prune(order, edges.matrix.flatten(0, -3), table)[[order.slot_of.get(root, 0) for root in roots.tolist()]]
    below = slots.mT.flatten(1, 2)[:, None, : likelihoods.shape[1]]
    log_values = (below[..., :-1] * likelihoods[seen[plan.layout.root_rows]].unsqueeze(1)).log()
    message = FiniteMessage(log_values.to(plan.like), (math.log(2) * below[..., -1]).to(plan.like), sites)
    totals = through_root(plan, process.root.auxiliary(plan.root_edges, Fit(PORTABLE)), message)[1]
    return totals if totals.isfinite().all() and not totals.requires_grad else None
