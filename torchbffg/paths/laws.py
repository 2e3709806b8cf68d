"""The guided and the unconditioned law of the paths, as Pyro distributions."""

import copy
import math
import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from torchbffg._memory import require_room
from torchbffg._modes import isolated
from torchbffg.errors import InputError, ReliabilityWarning
from torchbffg.kernels.base import require
from torchbffg.kernels.roots import log_pinned
from torchbffg.kernels.rule import Move
from torchbffg.messages import Message
from torchbffg.paths.checks import check_draw
from torchbffg.paths.filtering import coarse_step_along_paths
from torchbffg.paths.layers import backward_filter, forward_guide
from torchbffg.paths.smc import Particles, standard_normal
from torchbffg.paths.weights import ADVICE, Diagnostics, alive, effective_sample_size, pareto_k
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.draw import Draw, Weights
from torchbffg.sweeps.engines import Engine
from torchbffg.sweeps.forward import observation_weights, rows_first
from torchbffg.sweeps.process import Paths, rows_last

DEFAULT_PARTICLES = 256


class Auxiliary(NamedTuple):
    """The linear steps x ↦ matrix·x + offset + scale·z that a guide was filtered with: [*batch, edges, steps, ...]."""

    matrix: Tensor
    offset: Tensor
    scale: Tensor


class PathLaw(TorchDistribution):
    """The law of the unconditioned process on a graph, from `Model.law(graph)`.

    A value is [..., points, d]: first the state of each vertex, then the points inside the edges. `unpack` makes a
    Draw of it. Where the noise has low rank, `log_prob` is the density of the coordinates that are random, and
    takes the others on trust.
    """

    arg_constraints: dict[str, Any] = {}
    support = constraints.independent(constraints.real, 2)

    def __init__(self, filtered: Filtered) -> None:
        self._filtered, self._process = filtered, filtered.process
        process = self._process
        self._inner = [
            len(group.vertices) * (rule.points - 1) for group, rule in zip(process.layout.groups, process.rules)
        ]
        self.has_rsample = all(rule.smooth for rule in (process.root, *process.rules))
        event = torch.Size((process.index.size + sum(self._inner), process.space.size))
        super().__init__(torch.Size(process.batch_shape), event, validate_args=False)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(batch_shape={list(self.batch_shape)}, event_shape={list(self.event_shape)}, "
            f"engine={self.engine!r})"
        )

    @property
    def engine(self) -> Engine:
        """ "fused" or "portable"; its `reason` says why."""
        return self._process.engines.report

    def expand(self, batch_shape: Any, _instance: Any = None) -> "PathLaw":
        other = copy.copy(self)
        TorchDistribution.__init__(
            other, torch.broadcast_shapes(batch_shape, self.batch_shape), self.event_shape, validate_args=False
        )
        return other

    def noise(self, count: Any = (), *, generator: torch.Generator | None = None) -> Tensor:
        """Standard normal noise [*count, *batch, vertices, noise_size]. Row v drives the edges into vertex v."""
        lead = (count,) if isinstance(count, int) else tuple(count)
        require(all(size > 0 for size in lead), f"The number of draws must be positive, not {count}.")
        shape = (*lead, *self.batch_shape, self._process.index.size, self._process.noise_size)
        require_room(f"{math.prod(lead):,} paths", (2, *shape), self._process.like, "Draw fewer at a time.")
        return standard_normal(shape, self._process.like, generator)

    def draw(self, count: Any = (), *, noise: Tensor | None = None, generator: torch.Generator | None = None) -> Draw:
        """`count` paths, or those that the given noise drives. A draw is a pure function of parameters and noise."""
        require(noise is None or count == (), "Give a number of draws or their noise, not both.")
        require(not isinstance(count, Tensor), "Pass noise by keyword: draw(noise=...).")
        draw = forward_guide()(self._filtered, self.noise(count, generator=generator) if noise is None else noise)
        check_draw(draw)
        return draw

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self._value(self.draw(sample_shape))

    @property
    def _point_owners(self) -> np.ndarray:
        """The graph of each point of a value."""
        process, owners = self._process, self._process.index.graph_ids
        inner = [
            owners[group.vertices].repeat(rule.points - 1) for group, rule in zip(process.layout.groups, process.rules)
        ]
        return np.concatenate([owners, *inner])

    def _value(self, draw: Draw) -> Tensor:
        inner = [points[:, 1:].flatten(0, 1) for points in draw._paths.points if points is not None]
        return draw._out(torch.cat([draw._states, *inner]))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self.rsample(sample_shape)

    @isolated
    def _score(self, value: Tensor) -> tuple[Draw, Weights]:
        """The value as a Draw, and the terms of its log-density under the unconditioned law."""
        filtered, process = self._filtered, self._process
        if value.shape[-2:] != self.event_shape:
            raise InputError(
                f"A path must have shape [..., {', '.join(map(str, self.event_shape))}], not {list(value.shape)}."
            )
        rows, lead = rows_first(
            value.to(process.like).expand(*torch.broadcast_shapes(value.shape[:-2], self.batch_shape), -1, -1), process
        )
        states, *inner = rows.split([process.index.size, *self._inner])
        roots = states[process.layout.roots]
        scores = [
            (process.layout.roots, *process.root.score(torch.zeros_like(roots), Move(roots), filtered.root_context))
        ]
        points: list[Tensor | None] = []
        for group, rule, context, between in zip(process.layout.groups, process.rules, filtered.contexts, inner):
            x = group.starts(states)
            points.append(
                torch.cat([x[:, None, ..., : process.space.size], between.unflatten(0, (len(x), -1))], 1)
                if len(between)
                else None
            )
            scores.append((group.rows, *rule.score(x, Move(states[group.rows], None, points[-1]), context)))
        weights = [(rows, weight) for rows, _, weight in scores if weight is not None] + observation_weights(
            process, states
        )
        return Draw(filtered, Paths(states, points), weights, lead), [(rows, density) for rows, density, _ in scores]

    def unpack(self, value: Tensor) -> Draw:
        return self._score(value)[0]

    def _total(self, draw: Draw, terms: Weights) -> Tensor:
        return self._process.by_graph_last(self._process.per_graph(terms, draw._lanes), draw._lead)

    def _summed(self, by_graph: Tensor) -> Tensor:
        return by_graph if self._process.index.graph_of is None else by_graph.sum(-1)

    def _log_probs(self, value: Tensor) -> Tensor:
        """`log_prob`, with a last axis for the graphs of a batch."""
        return self._total(*self._score(value))

    def log_prob(self, value: Tensor) -> Tensor:
        return self._summed(self._log_probs(value))


class GuidedPath(PathLaw):
    """The process guided toward the data, from `model(graph)`. Its values are laid out as those of `PathLaw`.

    Weighted by `draw.log_weight`, its paths follow the posterior. If the model is `exact`, they do so unweighted.
    """

    @property
    def exact(self) -> bool:
        """Whether the model is tractable: every auxiliary is its own kernel, and no vertex has several parents."""
        return self._process.exact

    @property
    def log_normalizer(self) -> Tensor:
        """log g at the root: the log-likelihood under the auxiliary. [*batch], or [*batch, graphs]."""
        return self._filtered.log_normalizer

    @property
    def messages(self) -> Message:
        """g at each vertex: see `BackwardFilter`."""
        return self._filtered.messages

    @cached_property
    @isolated
    def law(self) -> PathLaw:
        """The unconditioned law of the same model on the same graph."""
        return PathLaw(backward_filter()(self._process.unconditioned()))

    @property
    def auxiliary(self) -> Auxiliary:
        """The auxiliary of a model with one Gaussian or diffusion kernel on a tree, step by step along each edge."""
        process = self._process
        plan = process.plans[0] if process.layout.is_simple else None
        require(
            isinstance(plan, dict) and "scale" in plan,
            "auxiliary is shown for one Gaussian or diffusion kernel on a tree.",
        )
        assert plan is not None
        size, order = process.space.size, process.index.tensor(process.layout.groups[0].edges[:, 0].argsort())
        tables = [
            plan.get("matrix", torch.eye(size, dtype=process.like.dtype, device=process.like.device)),
            plan["offset"],
            plan["scale"],
        ]
        lead = (
            len(order),
            max(process.rules[0].points if plan["offset"].shape[1] == 1 else 1, plan["offset"].shape[1]),
            1,
            *process.batch_shape,
        )
        full = [
            table.expand(*lead, *table.shape[-event:])[order].movedim(1, len(lead) - 1)
            for table, event in zip(tables, (2, 1, 2))
        ]
        return Auxiliary(*rows_last(full, process.batch_shape, len(process.batch_shape)))

    def _data_terms(self, draw: Draw) -> Weights:
        """log p(y | x). A path that misses an exact observation gets −inf."""
        process, states = self._process, draw._paths.states
        terms = [
            (readings.rows, sensor.log_prob(states[readings.rows], readings, u))
            for sensor, readings, u in process.watches
        ]
        missed = log_pinned(process.messages, states)
        return terms + [(torch.arange(len(states), device=states.device), missed)] * isinstance(missed, Tensor)

    def _with_states(self, states: Tensor) -> Draw:
        """A Draw that has these states [..., vertices, d], and nothing between them."""
        expected = (self._process.index.size, self._process.space.size)
        require(states.shape[-2:] == expected, f"States must have shape [..., {expected[0]}, {expected[1]}].")
        states, lead = rows_first(states.to(self._process.like), self._process)
        return Draw(self._filtered, Paths(states, [None] * len(self._process.rules)), [], lead)

    @isolated
    def _observation_log_probs(self, value: Tensor) -> Tensor:
        draw = self._with_states(value[..., : self._process.index.size, :])
        return self._total(draw, self._data_terms(draw))

    def observation_log_prob(self, value: Tensor) -> Tensor:
        """log p(y | path). With `law.log_prob` it makes the joint density of path and data."""
        return self._summed(self._observation_log_probs(value))

    @isolated
    def _log_probs(self, value: Tensor) -> Tensor:
        """The weight is the joint density of path and data over the guided density, so this is their ratio."""
        draw, prior = self._score(value)
        joint = self._total(draw, prior + self._data_terms(draw))
        return torch.where(joint == -math.inf, joint, joint - draw.log_weight)

    @isolated
    def marginals(self) -> Any:
        """The smoothing law of each vertex, without sampling. Only for an exact model.

        Returns `mean` [*batch, vertices, d] and `covariance` for real states, probabilities
        [*batch, vertices, sites, states] for finite ones, and a tuple for a Parallel.
        """
        require(
            self.exact,
            "marginals() needs an exact model. Use guided.smc(particles).draw, and weight its states by log_weight.",
        )
        process = self._process
        return process.space.unpack(
            rows_last(forward_guide().marginals(self._filtered), process.batch_shape, len(process.batch_shape))
        )

    def smc(self, particles: int = DEFAULT_PARTICLES, *, generator: torch.Generator | None = None) -> Particles:
        """Sequential Monte Carlo: a likelihood estimate and weighted smoothing draws. Warns if it is unreliable."""
        self._check_step_size()
        return self._smc(particles, generator)

    def _check_step_size(self) -> None:
        if coarse := coarse_step_along_paths(self._filtered):
            coarse.warn()

    @isolated
    def _smc(self, particles: int, generator: torch.Generator | None = None) -> Particles:
        require(
            isinstance(particles, int) and particles > 1,
            f"particles must be an integer of at least 2, not {particles!r}.",
        )
        result = Particles(self._filtered, particles, generator)
        if not self.exact:
            _warn_if_unreliable(result, particles)
        return result

    def log_likelihood(self, particles: int = DEFAULT_PARTICLES, *, generator: torch.Generator | None = None) -> Tensor:
        """Exact if the model is. Otherwise the log of an unbiased estimate, by `smc`. Differentiable either way."""
        return self.log_normalizer if self.exact else self.smc(particles, generator=generator).log_likelihood

    def elbo(
        self, particles: int = 1, *, noise: Tensor | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """The mean log-weight: a lower bound on the log-likelihood, with pathwise gradients."""
        return self._log_weights(particles, noise, generator).mean(0)

    def importance_weighted_bound(
        self, particles: int = 16, *, noise: Tensor | None = None, generator: torch.Generator | None = None
    ) -> Tensor:
        """The log of the mean weight: a tighter lower bound, which reaches the log-likelihood as `particles` grows."""
        log_weight = self._log_weights(particles, noise, generator)
        return log_weight.logsumexp(0) - math.log(len(log_weight))

    def _log_weights(self, particles: int, noise: Tensor | None, generator: torch.Generator | None) -> Tensor:
        if self.exact:
            return self.log_normalizer.unsqueeze(0)
        require(
            noise is None or noise.dim() == len(self.batch_shape) + 3,
            "The noise needs one leading axis of particles: guided.noise(n).",
        )
        return self.draw(noise=self.noise(particles, generator=generator) if noise is None else noise).log_weight

    @torch.no_grad()
    def diagnose(self, particles: int = 1000, *, generator: torch.Generator | None = None) -> Diagnostics:
        """Effective sample size, Pareto k, and the edges that spoil the weights. Print the result."""
        self._check_step_size()
        index, weights = self._process.index, []
        variance = self._process.like.new_zeros(())
        share = max(32, 2**24 // (index.size * self._process.noise_size * self.batch_shape.numel()))
        for done in range(0, particles, share):
            draw = self.draw(min(share, particles - done), generator=generator)
            weights.append(alive(draw._totals).movedim(1, 0).flatten(1))
            terms = draw._by_vertex.nan_to_num(-10, -10, -10)  # a dead path counts as a very light one
            variance = variance + terms.var(1, correction=0).reshape(index.size, -1).amax(1) * terms.shape[1]
        log_weight = torch.cat(weights)
        worst = log_weight[:, effective_sample_size(log_weight).argmin()]
        shares, vertices = (variance / variance.sum()).topk(min(3, index.size))
        edges = [
            (index.name(v), s) for v, s in zip(vertices.tolist(), shares.tolist()) if s > 0 and variance.sum() > 1e-12
        ]
        return Diagnostics(
            particles, float(effective_sample_size(worst)), float(worst[worst.isfinite()].std()), pareto_k(worst), edges
        )


def _warn_if_unreliable(result: Particles, particles: int) -> None:
    error, smallest = float(result.standard_error.max()), float(result.smallest_ess.min())
    problems = [f"{int(result._blown)} steps gave NaN and counted as weight zero"] if result._blown else []
    if smallest == 0:
        problems.append("every particle has weight zero, so the data may be impossible")
    elif error > 1 or smallest < min(10, particles / 4):
        problems.append(
            f"its standard error is at least {error:.2g}, and the effective sample size fell to {smallest:.1f} "
            f"of {particles}"
        )
    elif smallest < particles / 10:
        k = max(map(pareto_k, result._log_weight.movedim(1, -1).flatten(0, -2)))
        problems += [f"the weights have a heavy tail (Pareto k {k:.2f})"] if k > 0.7 else []
    if problems:
        message = (
            f"The likelihood estimate is unreliable: {'; '.join(problems)}. "
            f"{ADVICE} guided.diagnose() names the edges at fault."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
