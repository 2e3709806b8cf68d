"""Carry the law of the present state along a series: exactly, or as weighted particles.

The law after one row is the root of a short series with the next rows. Particles move blindly while they can, as their
weights are then bounded. Where they collapse, guided SMC takes the last few rows again, and sees the new one coming.
"""

import dataclasses
import math
import warnings
from typing import NamedTuple, Protocol, cast

import torch
from torch import Tensor
from torch.distributions import Categorical, Independent, MultivariateNormal
from torch_geometric.data import Data

from torchbffg.distributions.particles.resolution import resolved_filter
from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES
from torchbffg.distributions.particles.smoothing import SeriesFilter, first_filter
from torchbffg.distributions.particles.weights import alive, effective_sample_size
from torchbffg.distributions.policy.choice import checked_smc
from torchbffg.distributions.refits import FEWEST_DRAWS
from torchbffg.errors import NumericalError, ReliabilityWarning
from torchbffg.graph.extend import stretch
from torchbffg.guides.filtering import densely
from torchbffg.guides.kinds import bootstrap
from torchbffg.guides.linearised import Linearisation
from torchbffg.guides.logarithms import seen_exactly
from torchbffg.kernels.resolution import Resolution
from torchbffg.kernels.roots.cloud import CloudRoot, WholeCloud
from torchbffg.messages.space import Measure, Moments, Sizes, Space
from torchbffg.planning.process import Process
from torchbffg.support._conventions import LAG
from torchbffg.support._linalg import psd_root
from torchbffg.support._memory import MOST_NUMBERS
from torchbffg.support._random import standard_normal
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.draw import weighted_paths
from torchbffg.sweeps.guiding.forward import guide_forward
from torchbffg.sweeps.smoothing import cavity
from torchbffg.sweeps.smoothing.marginals import smoothing_marginals


class Source(Protocol):
    """A `Model`, as a filter sees it."""

    linearisation: Linearisation

    def _starting_from(self, root: object, graph: Data, resolution: Resolution) -> Process: ...


class Belief(NamedTuple):
    """What is known after one row."""

    log_likelihood: Tensor
    measure: Tensor  # the packed law of the state
    points: Tensor | None = None  # [particles, d], unless that law is exact
    log_weight: Tensor | None = None


def _sizes(space: Space) -> Sizes:
    return tuple(map(_sizes, space.parts)) or (1 if space.states else space.size)


def _as_root(law: Measure) -> object:
    if isinstance(law, Moments):
        return MultivariateNormal(law.mean, scale_tril=psd_root(law.covariance, strict=False), validate_args=False)
    return Independent(Categorical(law), 1) if isinstance(law, Tensor) else tuple(map(_as_root, law))


@dataclasses.dataclass(frozen=True)
class Beliefs:
    """The beliefs after each of the `recent` rows. None stands before the first row of all."""

    model: Source
    space: Space
    particles: int
    recent: tuple[Belief | None, ...] = (None,)
    resolution: Resolution = Resolution()  # noqa: RUF009  # the finest default steps that any rows have needed

    def root(self, belief: Belief) -> object:
        if belief.points is None:
            return _as_root(self.space.unpack(belief.measure))
        return WholeCloud(belief.points, cast(Tensor, belief.log_weight), _sizes(self.space))

    def process(self, before: Belief | None, series: Data, start: int, stop: int) -> Process:
        """The model on these rows. The row before them, whose law is this belief, is its root."""
        rows = stretch(series, start - (before is not None), stop, blank=before is not None)
        return self.model._starting_from(before and self.root(before), rows, self.resolution)

    def filtered(self, process: Process) -> Filtered:
        how = self.model.linearisation if self.model.linearisation.reference is None else Linearisation()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The data are impossible")  # `through` raises an error
            return (first_filter if self.model.linearisation.resolution else resolved_filter)(process, how)

    def through(self, series: Data, start: int, stop: int) -> tuple["Beliefs", Tensor]:
        """Take in these rows of the series, which follow the recent ones. Also return the packed law after each."""
        before, count = self.recent[-1], stop - start
        process = self.process(before, series, start, stop)
        if process.plan.exact:
            found = self._exactly(densely(filtered := self.filtered(process)), count)
            process = filtered.process
        elif count > 1 and count * self.particles * self.space.size > MOST_NUMBERS:
            found = None
        else:
            process = self.filtered(process).process if len(process.default_steps) else process
            found = self._blindly(process, count)
        if found is None and count > 1:
            halfway, first = self.through(series, start, middle := (start + stop) // 2)
            after, second = halfway.through(series, middle, stop)
            return after, torch.cat([first, second])
        if found is None:
            before = self.recent[0]
            found = self._guided(self.process(before, series, stop - len(self.recent), stop))
        measures, new = found
        so_far = 0 if before is None else before.log_likelihood
        new = [own._replace(log_likelihood=own.log_likelihood.double() + so_far) for own in new]
        if not new[-1].log_likelihood.isfinite():
            raise NumericalError("These data are impossible given the earlier ones, so the filter has not taken them.")
        resolution = dataclasses.replace(process.resolution, knots=None)
        return dataclasses.replace(self, recent=(*self.recent, *new)[-LAG:], resolution=resolution), measures

    def _exactly(self, filtered: Filtered, count: int) -> tuple[Tensor, list[Belief]] | None:
        size = filtered.plan.index.size
        if count > 1 and not cavity.has_cavities(filtered):
            return None
        last = smoothing_marginals(filtered)[size - 1 : size, 0, : self.space.measure_size]
        earlier = cavity.filtered_laws(filtered)[size - count : size - 1, 0] if count > 1 else last[:0]
        return torch.cat([earlier, last]), [Belief(filtered.totals.sum(), last[0])]

    def _blindly(self, process: Process, count: int) -> tuple[Tensor, list[Belief]] | None:
        """A bootstrap filter, or None if it collapses. A single row needs no loop, and its root is drawn by strata."""
        plan, size = process.plan, process.plan.index.size
        if seen_exactly(process) or any(traits.exact_events for traits in plan.traits):
            return None
        if count > 1:
            run = SeriesFilter(bootstrap(process), self.particles)
            states, log_weight = run.states[size - count : size], run.log_weights[size - count : size]
        else:
            noise = standard_normal((size, self.particles, plan.noise_size), plan.like)
            if isinstance(process.parts.root, WholeCloud):
                strata = torch.arange(self.particles, device=noise.device) + torch.rand_like(noise[0, 0, 0]).double()
                noise[0, :, 0] = torch.special.ndtri(strata / self.particles)
            drawn = guide_forward(bootstrap(process), noise)
            states, log_weight = drawn.states[-1:], alive(drawn.totals)
        # With a smaller share of the default particles left, one row adds an error of over 0.04 to the log-likelihood.
        if effective_sample_size(log_weight, 1).min() / self.particles < FEWEST_DRAWS / DEFAULT_PARTICLES:
            return None
        return self._weighted(states, log_weight)

    def _guided(self, process: Process) -> tuple[Tensor, list[Belief]]:
        run = checked_smc(self.filtered(process), self.particles)
        root = run.filtered.root_guide
        if isinstance(root, CloudRoot) and effective_sample_size(root.log_share.flatten()) < FEWEST_DRAWS:
            warnings.warn(
                "The filter is unreliable from here on: few of its particles can lead to the new data. Use more, or "
                "filter the whole series again with model(graph).smc().",
                ReliabilityWarning,
                stacklevel=2,
            )
        return self._weighted(weighted_paths(run.draw).states[-1:], run.log_weight)

    def _weighted(self, states: Tensor, log_weight: Tensor) -> tuple[Tensor, list[Belief]]:
        measures = self.space.moments(states, log_weight.softmax(1))
        totals = log_weight.logsumexp(1) - math.log(self.particles)
        points = torch.where(log_weight[-LAG:, :, None] > -math.inf, states[-LAG:], 0)
        return measures, list(map(Belief, totals[-LAG:], measures[-LAG:].clone(), points, log_weight[-LAG:].clone()))
