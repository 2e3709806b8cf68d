"""Filters that keep their particles at every vertex, and the first filter of a model that needs reference paths."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, Particles
from torchbffg.distributions.particles.turns import Turns
from torchbffg.distributions.particles.weights import effective_sample_size, systematic
from torchbffg.errors import InputError, NumericalError
from torchbffg.guides.clouds import FEW_PATHS, TEMPER, guided_cloud, path_axis
from torchbffg.guides.filtering import checked_filter
from torchbffg.guides.kinds import FittedGaussian, bootstrap, first_guide, has_counts
from torchbffg.guides.linearised import Linearisation, given_reference
from torchbffg.guides.logarithms import (
    discount_obstacle,
    filter_discounted,
    positive_coordinates,
    seen_exactly,
)
from torchbffg.guides.step_size import CoarseStep, StepReport, coarse_step
from torchbffg.kernels.interface import Family
from torchbffg.planning.process import Paths, Process
from torchbffg.support import _records
from torchbffg.support._memory import MOST_NUMBERS
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.failures import check_filter

_LAG = 5  # the lag in edges; a longer one sees more of the data, but through fewer distinct particles


class Smoother(Particles):
    """Particles whose `cloud` on each edge is weighted by the data up to a few edges later."""

    def __init__(self, filtered: Filtered, count: int, generator: torch.Generator | None) -> None:
        plan = filtered.plan
        count = min(count, max(32, MOST_NUMBERS // (plan.layout.size * plan.space.size * math.prod(plan.batch_shape))))
        self._starts = plan.like.new_empty(plan.layout.size, count, *plan.batch_shape, plan.space.size)
        self._weights = torch.empty_like(self._starts[..., 0])
        super().__init__(filtered, count, generator, cloud=1e-3)
        chosen = self._lagged()
        self._visited = [(np.arange(plan.layout.size), chosen, self._starts.take_along_dim(chosen.unsqueeze(-1), 1))]
        del self._starts, self._weights

    def _cloud_size(self) -> int:
        return FEW_PATHS

    def _remember(self, vertices: np.ndarray, starts: Tensor, log_weight: Tensor) -> None:
        rows = self._plan.index.tensor(vertices)
        self._starts[rows], self._weights[rows] = starts, log_weight.to(starts)

    def _lagged(self) -> Tensor:
        """For each vertex, the ancestors [vertices, paths, *batch] of particles that were chosen some turns later."""
        turns, layout, tensor = self._turns, self._plan.layout, self._plan.index.tensor
        visited = np.full((turns.count, turns.graphs), -1)
        visited[turns.turn, turns.graph_ids] = np.arange(layout.size)
        lag = _LAG * max(map(len, layout.stretches))
        later = np.minimum(turns.turn + lag, (visited >= 0).sum(0)[turns.graph_ids] - 1)
        chosen = systematic(self._weights[tensor(visited[later, turns.graph_ids])], FEW_PATHS, 0.5)
        unmoved = self._ladder.expand(turns.graphs, *self._lanes)
        table = torch.stack([unmoved, *self._ancestry.values()])
        place = np.zeros(turns.count, np.int64)
        place[list(self._ancestry)] = 1 + np.arange(len(self._ancestry))
        for back in range(1, lag + 1):
            resampling = (
                np.where(later - back >= turns.turn, place[later - back], 0) if turns.count > back else 0 * later
            )
            chosen = table[tensor(resampling), tensor(turns.graph_ids)].gather(1, chosen)
        return chosen


def bootstrap_smoother(process: Process, generator: torch.Generator | None) -> Smoother:
    with torch.no_grad():
        return Smoother(bootstrap(process), DEFAULT_PARTICLES, generator)


def first_filter(process: Process, how: Linearisation, report: StepReport | None = CoarseStep.warn) -> Filtered:
    """Filter under the guide that every use of this model starts from. It depends only on the parameters and data."""
    kind, has_programs = first_guide(process), any(Family.PROGRAM in own.families for own in process.plan.traits)
    if kind == "discounted":
        if reason := discount_obstacle(process):
            raise InputError(f"guide='discounted' cannot run this model: {reason}. Leave the guide at \"auto\".")
        try:
            return _first_discounted(process, how, report) or checked_filter(process, how, report)
        except NumericalError:
            if process.parts.guide != "auto" or how != Linearisation():
                raise
    elif kind != "bootstrap" or how != Linearisation():
        return checked_filter(process, how, report)
    elif seen_exactly(process) or not (
        has_counts(process) or has_programs
    ):  # the filter is wanted for its checks alone
        return checked_filter(process, Linearisation(rounds=0, patience=0), report)
    unguided = bootstrap(process)
    if report and (coarse := coarse_step(unguided.auxiliary, guided_cloud(unguided, 4))):
        report(coarse)
    return unguided


def _first_discounted(process: Process, how: Linearisation, report: StepReport | None) -> Filtered | None:
    """None means that no coordinate is positive, so that there is no call for this guide."""
    pilot = None
    if how.reference is None:
        pilot = bootstrap_smoother(process, torch.Generator(process.plan.like.device).manual_seed(0))
    reference = given_reference(process.plan, (pilot.cloud if pilot else how.reference) or Paths(process.typical, []))
    discount = TEMPER if how.discount is None else how.discount
    logarithms = positive_coordinates(process, reference) if how.logarithms is None else how.logarithms
    if not logarithms and process.parts.guide == "auto" and (how.discount, how.logarithms) == (None, None):
        return None
    filtered = filter_discounted(process, reference, discount, logarithms, how.detach)
    check_filter(filtered)
    one_path = _records.apply(lambda x: x.narrow(path_axis(x, reference), 0, 1), reference)
    if report and (coarse := coarse_step(filtered.auxiliary, one_path) or coarse_step(filtered.auxiliary)):
        report(coarse)
    return dataclasses.replace(
        filtered, guide=FittedGaussian(None, discount), pilot=pilot if how.discount is None else None
    )


class SeriesFilter(Particles):
    """A bootstrap filter on each series of a graph, which keeps its particles from before each vertex's data are seen.

    Attributes:
        states, prior_log_weight: [vertices, particles, d] and [vertices, particles].
        log_weights: [vertices, particles], once the vertex has been weighed.
    """

    _LOGS_ENDS = True

    def __init__(self, bootstrap: Filtered, count: int) -> None:
        plan = bootstrap.plan
        self.states = plan.like.new_empty(plan.layout.size, count, plan.space.size)
        self.log_weights = plan.like.new_empty(plan.layout.size, count)
        super().__init__(bootstrap, count, None, cloud=1.0)
        at_parents = self.log_weights[plan.index.tensor(plan.layout.schedule.first_parent())]
        resampled = effective_sample_size(at_parents, 1).unsqueeze(1) < count / 2
        even = at_parents.logsumexp(1, keepdim=True).nan_to_num(neginf=0) - math.log(count)
        self.prior_log_weight = torch.where(resampled, even, at_parents).index_fill(0, plan.layout.roots, 0)

    def _order(self) -> Turns:
        return Turns(self._plan.layout, self._plan.layout.schedule.tree_numbers())

    def _remember(self, vertices: np.ndarray, starts: Tensor, log_weight: Tensor) -> None:
        rows = self._plan.index.tensor(vertices)
        self.states[rows], self.log_weights[rows] = starts, log_weight.to(starts)
