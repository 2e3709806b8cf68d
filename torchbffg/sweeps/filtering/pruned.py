"""The log-likelihood of an exact model on finite states, without the messages that a draw would need."""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.engines.fused.pruning import SMALLEST, Order, in_vectors, prune
from torchbffg.engines.portable import PORTABLE
from torchbffg.kernels.chains.observations import FiniteObservation
from torchbffg.kernels.chains.steps import FiniteAuxiliary, MatrixRule
from torchbffg.kernels.discretisation import Discretised
from torchbffg.kernels.interface import Fit
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Process
from torchbffg.planning.strategy import Algorithm
from torchbffg.support._modes import is_taping
from torchbffg.support._records import all_are, join

_FEWEST = 2000  # below this number of edges times sites, the whole filter costs no more


def _order(plan: Plan, seen: Tensor, blank: int) -> Order:
    """Reversed depth-first order keeps few messages waiting. Hidden vertices get the `blank` row of the table."""
    schedule, numbers = plan.layout.schedule, plan.layout.by_vertex.numpy() - len(plan.layout.roots)
    children = schedule.depth_first[schedule.in_degree[schedule.depth_first] > 0][::-1]
    rows = np.pad(seen.numpy(), (0, plan.layout.size - len(seen)), constant_values=blank)
    return Order(schedule.first_parent()[children], children, numbers[children], rows)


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
        and plan.like.is_cpu
        and plan.strategy.allows(Algorithm.NATIVE_DRAW)
        and plan.steps * plan.space.size >= _FEWEST
        and len(readings.vertex) == plan.index.size
        and not (
            plan.batch_shape
            or observer.setting.pairing
            or observer.varies
            or others
            or any(engine.obstacle for engine in plan.engines)
            or is_taping()
        )
        and not _wants_gradient(*process.parts.tensors, cast(Tensor, root.matrix), plan.edges[0].length)
    )


def pruned_totals(process: Process) -> Tensor | None:
    """The `totals` of a `Filtered`. None if a gradient is wanted, or if anything calls for the whole filter."""
    if not _applies(process):
        return None
    plan, (observer, readings, _) = process.plan, process.observations[0]
    edges = [rule.auxiliary(own, Fit(PORTABLE)) for rule, own in zip(process.rules, plan.edges)]
    if not (finite := all_are(FiniteAuxiliary, edges)) or any(
        isinstance(own, Discretised) and own.timing_error() is not None for own in edges
    ):
        return None
    assert isinstance(observer, FiniteObservation)
    (likelihoods, seen, sites), constant = observer.table(readings), observer.matrix is None
    matrices = join([own.matrix.flatten(0, -3) for own in finite], [len(g.vertices) for g in plan.layout.groups])
    if _wants_gradient(matrices, likelihoods) or not (_is_safe(matrices) and (constant or _is_safe(likelihoods))):
        return None

    def make() -> Tensor:
        return in_vectors(torch.cat([likelihoods[:, 0], torch.ones_like(likelihoods[:1, 0])]))

    order = readings.keep(("pruning", plan.layout, *observer.key), lambda: _order(plan, seen, len(likelihoods)))
    table = readings.keep(("vectors", *observer.key), make) if constant else make()
    slots, prior = prune(order, matrices, table), cast(Tensor, cast(MatrixRule, process.root).matrix)[0]
    own = [order.slot_of.get(root, 0) for root in plan.index.schedule.roots.tolist()]
    slots = slots[own] if own[1:] else slots[own[0], None]
    g, powers = slots[:, :, :-1] * table[seen[plan.layout.root_rows]], slots[:, :, -1]
    by_site = torch.add((prior.double() @ g).log(), powers, alpha=math.log(2)).flatten(1)
    by_site = by_site[:, : likelihoods.shape[2]] if sites.pattern is None else by_site.index_select(1, sites.pattern)
    totals = plan.per_graph([(plan.layout.roots, by_site.sum(1, keepdim=True).to(plan.like))], (1,))
    return totals if math.isfinite(totals.sum()) else None
