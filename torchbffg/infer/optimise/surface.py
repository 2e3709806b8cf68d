"""The log-likelihood as a function of the flat, unconstrained parameters u: exact, or estimated afresh at each u."""

import contextlib
import copy
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, WATCHING_PARTICLES, Particles
from torchbffg.distributions.policy.choice import choose
from torchbffg.distributions.policy.runs import excess_over
from torchbffg.distributions.policy.search import Need
from torchbffg.distributions.policy.settings import SETTINGS
from torchbffg.errors import ReliabilityWarning
from torchbffg.guides.kinds import BOOTSTRAP
from torchbffg.infer.conditioning.point import Guides, Point
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.infer.optimise.ascent import Objective, with_gradient
from torchbffg.infer.optimise.newton import Evaluation
from torchbffg.support._conventions import TOLERATED_ERROR
from torchbffg.support._modes import with_autograd
from torchbffg.sweeps.filtered import LINEARISED, Filtered, Guide

_MOST_WORK = 2**22  # the most particles times steps in one estimate: a gradient then takes about a second
_DEARER = 16  # a lattice or a mixture gets this many times fewer particles
_FAVOUR = 2.0  # of the two cheap guides, that with the steadier score is kept unless its error is so many times larger
_TRIALS = 5  # estimates of the score under each, to find out which that is
_WORN = 4.0  # guides are chosen again once the variance has grown by this factor
_UNSTEADY = 0.6  # if two estimates of the score are this many standard errors apart, differences of values do better
_PATIENCE = 3  # evaluations in a row with such a score, after which no more are tried under the same guides


class _Worn(Exception):
    """The guides were chosen at another u, and do not serve at this one."""


class Surface:
    """A log-likelihood with its score, as a function of u.

    Attributes:
        tolerance: a gain in log-likelihood that is too small to climb for.
        evaluations: how many have been made.
        floor: a log-likelihood below this need not be known well.
    """

    tolerance: float
    evaluations, floor = 0, -math.inf

    def at(self, u: Tensor) -> Evaluation:
        raise NotImplementedError

    def mark(self) -> Callable[[], object]:
        """A function that brings back the present guides, which may be cheaper than those of a far point."""
        return lambda: None


class ExactSurface(Surface):
    tolerance = 1e-4

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def at(self, u: Tensor) -> Evaluation:
        self.evaluations += 1
        return Evaluation(u, *with_gradient(self.objective, u))


def total_estimate(point: Point, runs: dict[str, Particles]) -> tuple[Tensor, float]:
    """The log-likelihood from a run of SMC for each process that is not exact, and its Monte Carlo error."""
    terms = (point.weighted(name, run.differentiable_estimate) for name, run in runs.items())
    variances = (run.variance.clamp_min(0) * point.powers.get(name, 1) ** 2 for name, run in runs.items())
    return sum(terms, point.exact_part()), math.sqrt(sum(float(variance.sum()) for variance in variances))


class _Choice(NamedTuple):
    """How the likelihood of one process is estimated."""

    steering: Guide
    watched: bool  # a bootstrap filter is run beside each estimate, to see whether the guide has missed a mode
    variance: float  # the variance of the estimate times the particles, at the point where the guide was chosen


class EstimatedSurface(Surface):
    """Each evaluation is a new run of SMC, whose particles are resampled to suit that very u.

    One set of paths, reweighted from u to u, would not do: a few of them soon carry all the weight, and the
    likelihood then seems to fall away far faster than it does.

    Hundreds of estimates are wanted, so many particles under a cheap guide are preferred to a few under a dear one.

    Attributes:
        seed: of every run, so that neighbouring estimates err alike.
        root: a guess at a factor of the covariance of the estimate, which sets the units of the score.
        trusts_gradients: if not, the score always comes from differences of values.
        exploded: how many gradients have been too unsteady to use.
    """

    tolerance = 0.02

    def __init__(self, target: Target, particles: int, seed: int, root: Tensor) -> None:
        plans = [target.plans[name] for name in target.noisy]
        work = max(1, sum(plan.steps * math.prod(plan.batch_shape) * plan.space.size for plan in plans))
        native = not any(engine.fallback for plan in plans for engine in plan.engines)
        self.target, self.seed, self.most_particles = target, seed, max(particles, min(_MOST_WORK // work, 2**16))
        self.particles = max(particles, min(SETTINGS.check_budget // work, (32 if native else 8) * particles))
        self.root, self.trusts_gradients, self.exploded, self._unsteady = root, True, 0, 0
        self._usual_particles, self._blind_factor = self.particles, 1 / _FAVOUR
        self._guides, self._choices = Guides({}, {}), dict[str, _Choice]()

    def restarted(self, seed: int) -> "EstimatedSurface":
        """A copy that remembers no guide, so that what it gives does not depend on where this one has been."""
        other = copy.copy(self)
        other.seed, other._choices, other.floor = seed, {}, -math.inf
        return other

    @property
    def steerings(self) -> dict[str, Guide]:
        return {name: own.steering for name, own in self._choices.items() if own.steering is not LINEARISED}

    def _generator(self, name: str) -> torch.Generator:
        return torch.Generator(self.target.plans[name].like.device).manual_seed(
            self.seed + self.target.noisy.index(name)
        )

    def _count(self, how: Guide) -> int:
        return self.particles if how.cloud is None else max(self.particles // _DEARER, DEFAULT_PARTICLES)

    def _run(self, name: str, linearised: Filtered, how: Guide, count: int | None = None) -> Particles:
        return Particles(linearised.under(how), count or self._count(how), self._generator(name))

    def _choose(self, name: str, linearised: Filtered, tolerated: float) -> _Choice:
        need = Need(tolerated=tolerated, blind_factor=self._blind_factor)
        best, _, watched = choose(linearised, self.particles, self._generator(name), need)
        guide = best.filtered.guide if best.filtered is not linearised or linearised.guide.is_blind else LINEARISED
        return _Choice(guide, watched, float(best.variance.clamp_min(0).sum()) * best.count)

    @torch.no_grad()
    def choose_guides(self, u: Tensor, guides: Guides | None = None, tolerated: float = TOLERATED_ERROR) -> None:
        """To suit u, perhaps from the linearised `guides` there. If the model fails at u, they stay as they are.

        A lattice or a mixture is tried only if the error of the cheap guides is more than is `tolerated`.
        """
        with contextlib.suppress(*FAILURES), warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            guides = self.target.freeze(u) if guides is None else guides._replace(steerings={})
            found, self._unsteady = self.target.at(u, guides=guides).filtered, 0
            self._guides = guides
            self._choices = {name: self._choose(name, found[name], tolerated) for name in self.target.noisy}

    def compare_cheap_guides(self, u: Tensor) -> None:
        """Favour the bootstrap filter from now on if its score is the steadier.

        One run cannot tell: weights with a heavy tail mostly look even, and a path without a guide can be chaotic.
        """
        chosen, noises = self._choices, []
        open_names = [n for n, own in chosen.items() if own.watched or own.steering.is_blind]
        if not any(chosen[name].variance / self.particles > 0.05**2 for name in open_names):
            return
        for guide in (LINEARISED, BOOTSTRAP):
            self._choices = chosen | {name: chosen[name]._replace(steering=guide) for name in open_names}
            self._unsteady = 0
            runs = [self.replicated().as_guided(u) for _ in range(_TRIALS)]
            table = torch.stack(
                [torch.cat([run.score @ self.root, u.new_tensor([run.log_likelihood])]) for run in runs]
            )
            noises.append((float(table.var(0).sum().nan_to_num(math.inf)), float(table[:, -1].mean())))
        top = max(level for _, level in noises)
        guided, blind = (variance + (top - level) ** 2 for variance, level in noises)
        self._choices, self._blind_factor = chosen, _FAVOUR if blind < guided else 1 / _FAVOUR
        self.choose_guides(u, self._guides)

    def economise(self, error: float, least_share: float = 1.0) -> None:
        """Use no more particles than give this error under the present guides, down to a share of the usual number."""
        needed = sum(own.variance for own in self._choices.values()) / error**2
        self.particles = int(max(least_share * self._usual_particles, min(self.particles, needed)))

    def replicated(self) -> "EstimatedSurface":
        """Move on to random numbers that are independent of those so far."""
        self.seed += len(self.target.noisy)
        return self

    def _estimate(self, u: Tensor, careful: bool = False, parts: int = 1) -> list[tuple[Tensor, float]]:
        """Estimate from independent `parts` of the particles. If `careful`, raise `_Worn` where the guides fail."""
        point, runs = self.target.at(u, guides=self._guides), [dict[str, Particles]() for _ in range(parts)]
        for name in self.target.noisy:
            filtered, choice = point.filtered[name], self._choices.get(name, _Choice(LINEARISED, False, 0))
            guided, generator = filtered.under(choice.steering), self._generator(name)
            for own in runs:
                run = own[name] = Particles(guided, self._count(choice.steering) // parts, generator)
            if (
                careful
                and not float(run.variance.sum())
                < _WORN * choice.variance / run.count + parts * (TOLERATED_ERROR / 2) ** 2
            ):
                raise _Worn
            with torch.no_grad():
                watcher = careful and choice.watched and self._run(name, filtered, BOOTSTRAP, WATCHING_PARTICLES)
            if watcher and excess_over(watcher, run):
                raise _Worn
        return [total_estimate(point, own) for own in runs]

    @torch.no_grad()
    def value(self, u: Tensor, careful: bool = False) -> tuple[float, float]:
        """The log-likelihood and its error, under the present guides."""
        try:
            ((value, error),) = self._estimate(u, careful)
        except FAILURES:
            return -math.inf, math.inf
        return (float(value), error) if value.isfinite() else (-math.inf, math.inf)

    def height(self, u: Tensor) -> tuple[float, float]:
        """The log-likelihood and its error, under other guides if the present ones do not serve at u."""
        with contextlib.suppress(_Worn):
            return self.value(u, careful=bool(self._choices))
        back = self.mark()
        self.choose_guides(u, tolerated=math.inf)
        found = self.value(u)
        back()
        return found

    def _by_autograd(self, u: Tensor, careful: bool) -> tuple[Evaluation, float]:
        """The mean of two halves of the particles, and how many standard errors apart their scores are."""

        def halves() -> list[tuple[float, float, Tensor]]:
            variable = u.detach().requires_grad_()
            slope = partial(torch.autograd.grad, inputs=variable, retain_graph=True, materialize_grads=True)
            found = self._estimate(variable, careful, parts=2)
            return [(float(x.detach()), error, slope(x)[0] if x.requires_grad else 0 * u) for x, error in found]

        try:
            (first, error, score), (second, other_error, other_score) = with_autograd(halves)
        except FAILURES:
            first = second = -math.inf
        if not math.isfinite(first + second):
            return Evaluation(u, -math.inf, torch.zeros_like(u), math.inf), 0.0
        mean = Evaluation(
            u, (first + second) / 2, (score + other_score).nan_to_num(0, 0, 0) / 2, math.hypot(error, other_error) / 2
        )
        return mean, float(((score - other_score) @ self.root).square().mean().sqrt().nan_to_num(math.inf))

    def _by_differences(self, u: Tensor, middle: float, error: float) -> Evaluation:
        """Over as few standard errors as the noise allows, because a skewed likelihood biases a wide difference."""
        gap = min(max(5 * error, 0.1), 0.7)
        sides = u.new_tensor([[self.value(u + side * gap * c)[0] for side in (1, -1)] for c in self.root.T])
        sides = sides.maximum(u.new_tensor(middle - 10))  # beside a cliff, the slope need only point away from it
        rises = ((sides[:, 0] - sides[:, 1]) / (2 * gap)).nan_to_num(0, 0, 0)
        return Evaluation(u, middle, torch.linalg.solve(self.root.T, rises), error)

    def as_guided(self, u: Tensor, careful: bool = False) -> Evaluation:
        """Evaluate at u under the present guides, without choosing them again.

        Where the dynamics are chaotic the gradient along a path explodes, though the likelihood is smooth and well
        known. The two halves then disagree, and differences of values take the place of the gradient.
        """
        self.evaluations += 1
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            if not self.trusts_gradients or self._unsteady >= _PATIENCE:
                return self._by_differences(u, *self.value(u, careful))
            found, gap = self._by_autograd(u, careful)
            unsteady = gap > _UNSTEADY * max(1, len(u) / 4) + 4 * found.error
            if unsteady and found.log_likelihood < self.floor:
                return found._replace(score=torch.zeros_like(u))
            self.exploded, self._unsteady = self.exploded + unsteady, self._unsteady + 1 if unsteady else 0
            return self._by_differences(u, found.log_likelihood, found.error) if unsteady else found

    def at(self, u: Tensor) -> Evaluation:
        with contextlib.suppress(_Worn):
            if self._choices and (found := self.as_guided(u, careful=True)).log_likelihood > -math.inf:
                return found
        needed_dear_guide = not self._choices or any(how.cloud for how in self.steerings.values())
        self.choose_guides(u, tolerated=math.inf)
        found = self.as_guided(u)
        if found.error > 1 and (found.log_likelihood > self.floor or needed_dear_guide):
            self.choose_guides(u)
            return self.as_guided(u)
        return found

    def mark(self) -> Callable[[], object]:
        return partial(vars(self).update, _guides=self._guides, _choices=self._choices, _unsteady=0)
