"""The law of the paths of a process on a graph, as a Pyro distribution."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from torchbffg.distributions import scores
from torchbffg.engines.choice import EngineReport
from torchbffg.errors import require
from torchbffg.guides.filtering import Deferred
from torchbffg.planning.layout import rows_first
from torchbffg.planning.plan import EdgeNoise, Plan
from torchbffg.support._decisions import holds, unless
from torchbffg.support._memory import require_room
from torchbffg.support._modes import isolated
from torchbffg.support._random import standard_normal
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.draw import Draw, WeightedPaths
from torchbffg.sweeps.guiding.failures import warn_of_nan_weights
from torchbffg.sweeps.guiding.forward import checked_noise, through_layer, without_dead_paths

Count = int | Sequence[int]
Driving = tuple[Tensor | EdgeNoise, tuple[int, ...]]  # noise in the sweeps' layout, and the leading shape of its draws


class PathLaw(TorchDistribution):
    """The distribution of the unconditioned process on a graph, from `Model.law(graph)`.

    A value has the shape [..., points, d]. It holds the state of each vertex, and then the points inside the edges.
    `unpack` turns it into a `Draw`. If the noise has low rank, `log_prob` is the density of the coordinates that are
    random, and does not check the others.

    Example:
        >>> law = model.law(graph)
        >>> log_density = law.log_prob(law.sample())
    """

    arg_constraints = {}
    support = constraints.independent(constraints.real, 2)

    def __init__(self, filtered: Filtered | Deferred) -> None:
        self._source, self.has_rsample = filtered, filtered.plan.smooth
        super().__init__(torch.Size(self._plan.batch_shape), validate_args=False)

    @property
    def _plan(self) -> Plan:
        """The plan, whose default steps may yet be refined if the filter has been put off."""
        return self._source.plan

    @property
    def _final_plan(self) -> Plan:
        return self._stored.plan if len(self._source.process.default_steps) else self._plan

    @property
    def event_shape(self) -> torch.Size:
        return torch.Size((sum(scores.point_counts(self._final_plan)), self._plan.space.size))

    @property
    def _stored(self) -> Filtered:
        """The backward filter. Its tensors stay valid even if the model's parameters have changed since."""
        return self._source.careful if isinstance(self._source, Deferred) else self._source

    @property
    def _filtered(self) -> Filtered:
        """The backward filter, for a caller that runs the model again. It raises if the model has changed."""
        self._source.process.parts.snapshot.require_unchanged()
        return self._stored

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(batch_shape={list(self.batch_shape)}, event_shape={list(self.event_shape)}, "
            f"engine={self.engine!r})"
        )

    @property
    def engine(self) -> EngineReport:
        """The engine that runs the sweeps, as the string "fused" or "portable".

        Its attribute `reason` says why, and its method `code(llvm=False, cuda=False)` shows what was compiled.
        """
        return EngineReport.of(self._plan.engines, self._plan.note)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> Self:
        other = copy.copy(self)
        TorchDistribution.__init__(
            other, torch.broadcast_shapes(batch_shape, self.batch_shape), self.event_shape, validate_args=False
        )
        return other

    def noise(self, count: Count = (), *, generator: torch.Generator | None = None) -> Tensor:
        """Draw the standard normal noise that drives `count` paths, as [*count, *batch, vertices, noise_size].

        Row v drives the edges into vertex v. The noise is drawn in float32 and then cast, which is five times cheaper.
        For any other noise, pass your own to `draw`.
        """
        plan = self._final_plan
        return standard_normal(
            (*self._lead(plan, count, plan.noise_size), plan.index.size, plan.noise_size), plan.like, generator
        )

    def _lead(self, plan: Plan, count: Count, width: int) -> tuple[int, ...]:
        lead = (count,) if isinstance(count, int) else tuple(count)
        require(all(size > 0 for size in lead), f"The number of draws must be positive, not {count}.")
        shape = (2, *lead, *self.batch_shape, plan.index.size, width)
        require_room(f"{math.prod(lead):,} paths", shape, plan.like, "Draw fewer at a time.")
        return (*lead, *self.batch_shape)

    def _fresh_noise(self, plan: Plan, count: Count, generator: torch.Generator | None) -> Driving:
        """What the method `noise` gives, in the sweeps' layout; or, if that is mostly padding, only the rest."""
        lead = self._lead(plan, count, width := plan.unpadded_noise_size)

        def normal(rows: int, size: int) -> Tensor:
            return rows_first(standard_normal((*lead, rows, size), plan.like, generator), plan.batch_shape)[0]

        if width == plan.noise_size or not plan.layout.is_forest or self._source.process.parts.forward_layer:
            return normal(plan.index.size, plan.noise_size), lead
        groups = [normal(len(group.vertices), own.noise_size) for group, own in zip(plan.layout.groups, plan.traits)]
        return EdgeNoise(normal(len(plan.layout.roots), plan.noise_size), groups), lead

    @property
    def _proposal(self) -> Filtered:
        """The process under the guide that draws follow."""
        return self._filtered

    def _checked_draw(
        self, driving: Driving, under: Filtered | None = None, mend: bool = False
    ) -> tuple[WeightedPaths, tuple[int, ...]]:
        """Draw paths, and warn of NaN weights. With `mend`, dead paths are replaced so that gradients stay finite."""
        noise, lead = driving
        drawn = through_layer(under or self._proposal, noise)
        if self._plan.exact:
            return drawn, lead
        totals = drawn.totals
        dead = ~totals.isfinite() if totals.requires_grad else totals.isnan()
        if holds("no path is dead", ~dead):
            return drawn, lead
        unless("no NaN weight", totals == totals, lambda: warn_of_nan_weights(drawn))
        return without_dead_paths(
            drawn, noise, dead
        ) if mend and drawn.filtered.linearised.auxiliary.form.guided else drawn, lead

    @isolated
    def draw(self, count: Count = (), *, noise: Tensor | None = None, generator: torch.Generator | None = None) -> Draw:
        """Draw paths with their weights. The result depends only on the parameters and the noise.

        Args:
            count: the number of paths, or their sample shape.
            noise: in place of `count`, the noise that drives the paths, as the method `noise` gives it.
            generator: the source of the noise.
        """
        require(not isinstance(count, Tensor), "Pass noise by keyword: draw(noise=...).")
        require(noise is None or count == (), "Give a number of draws or their noise, not both.")
        plan = self._final_plan
        driving = self._fresh_noise(plan, count, generator) if noise is None else checked_noise(plan, noise)
        return Draw(*self._checked_draw(driving, mend=True))

    def rsample(self, sample_shape: Count = ()) -> Tensor:
        """Draw values [..., points, d] that are differentiable in the parameters."""
        return scores.as_value(*self._checked_draw(self._fresh_noise(self._final_plan, sample_shape, None)))

    def sample(self, sample_shape: Count = ()) -> Tensor:
        """Draw values [..., points, d], without gradients."""
        with torch.no_grad():
            return self.rsample(sample_shape)

    def unpack(self, value: Tensor) -> Draw:
        """Turn a value [..., points, d] into a `Draw`, with its states, its paths and its weight."""
        return scores.unpack(self._proposal, value)

    def _summed(self, terms: Tensor, by_graph: bool) -> Tensor:
        return terms if by_graph or self._plan.index.graph_of is None else terms.sum(-1)

    def log_prob(self, value: Tensor, *, by_graph: bool = False) -> Tensor:
        """Return the log-density of values [..., points, d].

        A batch of graphs gives its sum, as Pyro expects. With `by_graph`, it has a last axis for the graphs.
        """
        return self._summed(scores.log_probs(self._proposal, value), by_graph)
