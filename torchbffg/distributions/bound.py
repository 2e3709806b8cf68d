"""A lower bound on the log-likelihood that simulates nothing.

Let q be the posterior of the auxiliary. It is a Gaussian Markov process, so its paths are drawn without the model's own
functions. With Z̃ the auxiliary's likelihood,

    log p(y) ≥ log Z̃ + Σ E[log κ − log κ̃] + Σ E[log p(y | x) − log p̃(y | x)],

where the sums are over the steps and the observations. Each function is called once, on all its points together. This
is the bound of Archambeau and others (2007), with the backward filter in the place of their optimiser.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from pyro.distributions import constraints
from torch import Tensor

from torchbffg.errors import InputError
from torchbffg.guides.filtering import Outcome
from torchbffg.kernels.compositions.product import ProductGuide
from torchbffg.kernels.gaussians.divergence import BoundStep, bound_step
from torchbffg.kernels.gaussians.edges import GaussianGuide
from torchbffg.kernels.grid import ChosenSteps
from torchbffg.kernels.interface import EdgeGuide, Engine, Family, Loop, Move, Reference
from torchbffg.kernels.roots.rule import Reweighted
from torchbffg.messages.finite import log_ratio
from torchbffg.planning.plan import Terms
from torchbffg.planning.process import Process
from torchbffg.support import _records
from torchbffg.support._decisions import unless
from torchbffg.support._random import standard_normal
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.forward import auxiliary_paths, guide_forward


class Bound(NamedTuple):
    """The result of `smoother_bound`. Each field is [*batch], or [*batch, graphs].

    Attributes:
        value: an unbiased estimate of the lower bound. It is `fit` less `divergence`.
        fit: the expected log-density of the data, given the states. Exact observations add nothing to it.
        divergence: the Kullback–Leibler divergence of the smoother's paths from the model's own.
    """

    value: Tensor
    fit: Tensor
    divergence: Tensor


class NoBound(InputError):
    """The smoother's paths have no density under this model."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"There is no smoother_bound where {reason}. Use importance_weighted_bound.")


def require_gaussian(process: Process) -> None:
    plan = process.plan
    if not plan.exact and not plan.index.schedule.is_forest:
        raise NoBound("a vertex has several parents")
    if not all(own.exact or own.families <= {Family.GAUSSIAN, Family.FINITE} for own in plan.traits):
        raise NoBound("a kernel is neither exact, nor Gaussian, nor a diffusion with the default solver")


def _gaussian_parts(guide: EdgeGuide, along: Reference) -> Iterator[tuple[GaussianGuide, Tensor]]:
    """The parts that are not exact, each with the states [edges, steps, ...] at which its steps begin."""
    if isinstance(guide, ProductGuide):
        for own, share in zip(guide.guides, guide.rule.cut(along)):
            yield from _gaussian_parts(own, share)
    elif isinstance(guide, GaussianGuide) and guide.auxiliary.true is not None:
        yield guide, along.start.unsqueeze(1) if along.points is None else along.points


class _Sampler(NamedTuple):
    most: int | None
    generator: torch.Generator | None

    def __call__(self, rows: Tensor) -> tuple[Tensor, float]:
        """At most so many of the rows, and how many of all the rows each stands for."""
        if self.most is None or len(rows) <= self.most:
            return rows, 1.0
        device = rows.device if self.generator is None else self.generator.device
        chosen = torch.randperm(len(rows), generator=self.generator, device=device)[: self.most].sort().values
        return rows[chosen.to(rows.device)], len(rows) / self.most


def _step_terms(
    guide: GaussianGuide, x: Tensor, engine: Engine, sample: _Sampler, rounding: float
) -> tuple[Tensor, Tensor]:
    """The edge and the term of each chosen step. The smoother has a gradient only if its states x have one."""
    tables, true = guide.tables, guide.auxiliary.true
    assert true is not None
    steps = ChosenSteps.taken(true.h, len(x), guide.auxiliary.count, x.device)
    numbers, weight = sample(steps.numbers)
    if not len(numbers):
        return numbers, x[:0, 0, ..., 0]
    steps, smoother = steps._replace(numbers=numbers), tables._replace(linear=None, true=None)  # type: ignore[arg-type]
    linear, true, x = steps.of((tables.linear, true._replace(correction=None), x))
    with torch.set_grad_enabled(x.requires_grad):
        smoother = steps.of(smoother)._replace(linear=linear)
    smoother = smoother if x.requires_grad else _records.apply(Tensor.detach, smoother)
    inputs = BoundStep(smoother, linear, x, *true.moments(x), rounding)
    terms, excess = engine.run(Loop(bound_step, inputs, 1, guide.auxiliary.work), x[:, 0, ..., :0].detach()).outputs

    def refuse() -> None:
        raise NoBound("the model is not linear in a direction that no noise enters, or its noise changes in rank")

    unless("the steps have a density", ~(excess > 0), refuse)
    return steps.edge, weight * terms[:, 0]


def _root_terms(filtered: Filtered, states: Tensor) -> Terms:
    priors = [own.rule.prior for own, _, _ in filtered.auxiliary.root.parts() if isinstance(own, Reweighted)]
    if any(getattr(own.support, "base_constraint", own.support) is not constraints.real for own in priors):
        raise NoBound("the law of the root has a bounded support")
    x = states[roots := filtered.plan.layout.roots]
    log_ratio = filtered.root_guide.score(torch.zeros_like(x), Move(x))[1] if priors else None
    return [] if log_ratio is None else [(roots, log_ratio)]


def _observation_terms(filtered: Filtered, states: Tensor, sample: _Sampler) -> tuple[Terms, Terms]:
    """The terms of the fit; and those of the bound, which are the same less the auxiliary's."""
    fits, gains = Terms(), Terms()
    for (rule, readings, covariates), g in zip(filtered.process.observations, filtered.auxiliary.likelihoods):
        weight = 1.0
        if not rule.traits.exact and sample.most is not None and len(readings.informative) > sample.most:
            chosen, weight = sample(torch.from_numpy(readings.informative))
            readings, rows = readings.subset(chosen.numpy())
            covariates, g = _records.take((covariates, g), rows)
        x = states[readings.rows]
        fits.append((readings.rows, weight * rule.log_prob(x, readings, covariates)))
        if not rule.traits.exact:
            gains.append((readings.rows, log_ratio(fits[-1][1], weight * g.evaluate(x))))
    return fits, gains


def smoother_bound(
    filtered: Filtered, draws: int, terms: int | None, generator: torch.Generator | None, is_cheap: bool
) -> Outcome[Bound]:
    """Estimate the bound.

    If it `is_cheap`, the gradient holds q fixed, which near the best q changes nothing. An encoder needs the gradient
    through q to learn at all. So does a decoder: without it, the spread of q is blamed on the decoder, which goes flat
    and lets the scale of the states run away.
    """
    process = filtered.process
    is_given = any(not own.traits.exact and not own.traits.linearises for own in process.rules)
    moves_smoother = not is_cheap or is_given or not all(own.rule.traits.exact for own in process.observations)
    plan, sample = filtered.plan, _Sampler(terms, generator)
    noise = standard_normal((plan.index.size, -(-draws // 2), *plan.batch_shape, plan.noise_size), plan.like, generator)
    noise = torch.cat([noise, -noise], 1)[:, :draws]
    with torch.set_grad_enabled(torch.is_grad_enabled() and moves_smoother):
        drawn = guide_forward(filtered, noise).paths if plan.exact else auxiliary_paths(filtered, noise)
    fits, gains = _observation_terms(filtered, drawn.states, sample)
    gains += _root_terms(filtered, drawn.states)
    for number, group in enumerate([] if plan.exact else plan.layout.groups):
        dtypes = [own.recording.coarsest_dtype for own in filtered.process.rules[number].functions]
        rounding = 64 * max(torch.finfo(dtype).eps for dtype in (plan.like.dtype, *dtypes))
        for guide, x in _gaussian_parts(filtered.group_guides[number], drawn.along(plan.layout, number)):
            edges, found = _step_terms(guide, x, plan.engines[number], sample, rounding)
            gains.append((group.rows[edges], found))
    fit, gain = (plan.per_graph(own, (draws, *plan.batch_shape)).mean(1, keepdim=True) for own in (fits, gains))
    value, fit = (plan.by_graph_last(own, plan.batch_shape) for own in (filtered.totals + gain, fit))
    return Outcome(Bound(value, fit, fit - value), filtered.totals + gain)
