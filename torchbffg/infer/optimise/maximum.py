"""Maximum likelihood, with standard errors."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric.data import Data
from tqdm import tqdm

from torchbffg.compiler.tape import again_if_a_tape_is_wrong, tapes_allowed
from torchbffg.distributions.checks import Checks
from torchbffg.distributions.laws import GuidedPath
from torchbffg.distributions.particles.weights import ADVICE
from torchbffg.distributions.policy.choice import checked_smc
from torchbffg.distributions.predictions import Z_95, Prediction
from torchbffg.errors import DataWarning, InputError, ReliabilityWarning, listing, require, suggest
from torchbffg.infer.conditioning.target import Target
from torchbffg.infer.conditioning.typical import moved_to_cpu, typical_target
from torchbffg.infer.optimise.laplace import Corrected
from torchbffg.infer.optimise.long_series import is_long_series
from torchbffg.infer.optimise.optimum import Optimum, find_optimum
from torchbffg.infer.optimise.profiles import Interval, Profile
from torchbffg.infer.optimise.surface import EstimatedSurface, ExactSurface, total_estimate
from torchbffg.infer.results.fitted import Fitted
from torchbffg.infer.results.names import ByName, SubjectAxes, described, scalars, shown
from torchbffg.kernels.resolution import Resolution
from torchbffg.migrations import pickles
from torchbffg.support._conventions import RIVALRY
from torchbffg.support._modes import isolated
from torchbffg.support._random import seeded

_MOST_UNCERTAINTY = 0.2  # the Monte Carlo error of a standard error, as a share of it


class Rival(NamedTuple):
    """A local maximum other than the estimate."""

    values: dict[str, Tensor]
    log_likelihood: float


class Correction(NamedTuple):
    """How far the weights say that a fit by an approximation is off.

    Attributes:
        log_likelihood: the log-likelihood at the estimate, less its approximation.
        standard_error: the Monte Carlo error of that.
        shift: about how far the exact maximum is from the estimate, in standard errors.
    """

    log_likelihood: float
    standard_error: float
    shift: float


class _Fit(NamedTuple):
    fitted: Fitted
    optimum: Optimum


@dataclass(frozen=True)
class Estimate:
    """The result of `maximum_likelihood`.

    Attributes:
        values: the estimate of each site, the deterministic ones included.
        standard_errors: their standard errors. One is infinite if the likelihood is flat in that parameter.
        intervals: the 95% interval of each single number, named as in `summary`.
        log_likelihood: the log-likelihood at the estimate.
        monte_carlo_error: the standard error of `log_likelihood`, which is 0 if that is exact.
        size: the number of free parameters.
        guided: each conditioned process at the estimate, by name. Use it for the hidden states.
        rivals: the other local maxima that were found, best first. Each has its `values` and its `log_likelihood`.
        correction: how far off the weights say that the fit is, if it is by method="laplace" or by Fourier transforms.
    """

    values: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    log_likelihood: float
    monte_carlo_error: float
    size: int
    guided: dict[str, GuidedPath]
    rivals: list[Rival] = field(default_factory=list)
    _fit: _Fit | None = field(default=None, repr=False, compare=False)
    intervals: dict[str, Interval] = field(default_factory=dict)
    _subjects: SubjectAxes = field(default_factory=dict, repr=False, compare=False)
    correction: Correction | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A stored estimate holds its numbers, and neither the model function nor the `guided` processes."""
        return vars(self) | {"_fit": None, "guided": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickles.of_an_estimate(state))

    def __copy__(self) -> "Estimate":
        return replace(self)

    def _about(self) -> _Fit:
        if self._fit is None:
            raise InputError("This estimate was stored or made by hand, so it has no model. Fit it again.")
        return self._fit

    @property
    def aic(self) -> float:
        """Akaike's information criterion, 2·size − 2·log_likelihood. Lower is better."""
        return 2 * self.size - 2 * self.log_likelihood

    def predict(
        self, graph: Data | None = None, *, name: str | None = None, draws: int = 2000, seed: int = 0
    ) -> Prediction:
        """Predict as `Posterior.predict` does, with parameters drawn from the normal approximation.

        A parameter in which the likelihood is flat stays at its estimate.
        """
        require(isinstance(draws, int) and draws > 0, f"draws must be a positive integer, not {draws!r}.")
        fitted, optimum = self._about()
        u, root = optimum.u, optimum.root
        with seeded(seed):
            z = torch.randn(-(-min(draws, fitted.most_points) // 2), root.shape[1], dtype=u.dtype, device=u.device)
            z = z / z.square().mean(0).sqrt() if len(z) > 9 else z
            points = fitted.plausible(u, root, torch.cat([z, -z])) if root.numel() else [u]
            return fitted.predict(points, graph, name, draws)

    def leave_one_out(self, *, name: str | None = None, seed: int = 0, **options: int) -> Checks:
        """Call `GuidedPath.leave_one_out` with these options, with the parameters held at the estimate."""
        with seeded(seed):
            return self.guided[self._about().fitted.named(name)].leave_one_out(**options)

    @isolated
    def profile(self, name: str, *, seed: int = 0) -> Profile:
        """Compute the profile log-likelihood of one number, which is named as in `summary`."""
        fitted, optimum = self._about()
        keys = ByName(zip(scalars(self.values, subjects=self._subjects), scalars(self.values)), scalars(self.values))
        alone = list(scalars({name: self.values[name]})) if name in self.values else []
        require(name in keys or len(alone) == 1, f"There is no single number {name!r}. {suggest(name, keys)}")
        key = keys[name] if name in keys else alone[0]
        with seeded(seed), fitted.on({}), tapes_allowed(optimum.taped):
            return replace(optimum.profile(key, seed), name=name)

    def summary(self) -> dict[str, dict[str, float]]:
        """Return a row for each number, with its `estimate`, its standard error `se`, and `low` and `high` at 95%."""
        values, rows = scalars(shown(self.values), subjects=self._subjects), []
        for (name, value), error in zip(values.items(), scalars(shown(self.standard_errors)).values()):
            estimate, se = float(value), float(error)
            low, high, _ = self.intervals.get(name) or (estimate - Z_95 * se, estimate + Z_95 * se, "Wald")
            rows.append((name, {"estimate": estimate, "se": se, "low": low, "high": high}))
        return ByName(rows, scalars(shown(self.values)))


def variance_of_states(estimate: Estimate, name: str) -> Tensor:
    """The variance [vertices, d] that the estimate's errors add to that of the smoothed states."""
    fitted, optimum = estimate._about()
    return fitted.variance_from(optimum.u, optimum.root, name)


@isolated
def maximum_likelihood(
    model: Callable[..., Any],
    *args: Any,
    method: str | None = None,
    particles: int = 256,
    start: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **kwargs: Any,
) -> Estimate:
    """Maximise the likelihood of a Pyro model function that calls `condition`.

    The priors give only the constraints, the scales and the starting points. It climbs from several starts, and warns
    if another maximum is nearly as high. Standard errors come from the observed information. Each interval is Wald's if
    the likelihood agrees with that, and otherwise that of the profile likelihood.

    If the model is not exact, it climbs Laplace's approximation, and corrects that by the weights of SMC. Where there
    is none or it is poor, it runs SMC afresh at each point. On a large graph it follows the score that MCMC on the
    paths gives. On a long series under the discounted guide it makes a single climb. It keeps one grid of default time
    steps, and fits again on a finer one if the estimate needs that.

    Args:
        model: the function. It is called with `args` and `kwargs`.
        method: "laplace" stops before the correction, and reports its size as `correction`. The default is "exact". If
            the model function has an argument of this name, it gets the value.
        particles: the fewest particles for an estimate of the likelihood. More are used as they are needed.
        start: values of some sites to start from, in place of draws from their priors.
        seed: the seed of those draws and of the noise.
        progress: whether to count the evaluations on the screen. By default that begins once a fit has taken five
            seconds. If the model function has an argument of this name, it gets the value.

    Example:
        >>> sigma = maximum_likelihood(pyro_model).values["sigma"]
    """

    def fit(taped: bool) -> Estimate:
        options: dict[str, Any] = {"disable": progress is False, "delay": 0 if progress else 5, "leave": False}
        bar = tqdm(desc="Fitting", unit=" evaluations", mininterval=0.3 if sys.stderr.isatty() else 10, **options)
        # A thread for the device would add up the gradient in an order that changes from run to run.
        with seeded(seed), tapes_allowed(taped), bar, torch.autograd.set_multithreading_enabled(False):
            resolutions: dict[str, Resolution] | None = {}
            moved = moved_to_cpu((model, args, kwargs), particles)
            while resolutions is not None:
                target = Target(*(moved or (model, args, kwargs)), resolutions)
                target.on_evaluation = bar.update
                optimum = find_optimum(target, start, particles, taped, method == "laplace")
                target.check_tapes()
                resolutions = target.finer_resolutions(optimum.u) if target.has_default_steps else None
            target.on_evaluation = lambda: None
            target = typical_target(model, args, kwargs, target.resolutions)[0] if moved else target
            with torch.no_grad():
                return _reported(target, optimum, particles)

    if progress is not None and "progress" in inspect.signature(model).parameters:
        kwargs, progress = kwargs | {"progress": progress}, None
    if method is not None and "method" in inspect.signature(model).parameters:
        kwargs, method = kwargs | {"method": method}, None
    require(method in (None, "exact", "laplace"), f'method must be "exact" or "laplace", not {method!r}.')
    return again_if_a_tape_is_wrong(fit)


def _reported(target: Target, optimum: Optimum, particles: int) -> Estimate:
    """The estimate, after every warning that it calls for."""
    if target.fixed_parameters:
        warnings.warn(
            f"maximum_likelihood holds {listing(dict.fromkeys(target.fixed_parameters))} fixed, as it estimates "
            "sampled sites and not those of pyro.param. To estimate one, give it any prior with pyro.sample.",
            DataWarning,
            stacklevel=6,
        )
    point = target.at(optimum.u)
    target.review(point)
    runs = {
        name: checked_smc(one, None if is_long_series(target) else 4 * particles)
        for name, one in point.filtered.items()
        if not one.plan.exact
    }
    (top, noise), correction = total_estimate(point, runs), None
    if runs and isinstance(optimum.surface, ExactSurface):
        height = optimum.surface.at(optimum.u)
        correction = Correction(float(top) - height.log_likelihood, noise, 0.0)
        if target.smooth:
            weights = EstimatedSurface(target, particles, 0, optimum.root)
            weights.particles = particles
            corrected = Corrected(optimum.surface.objective, weights, optimum.u, optimum.root)
            corrected.measure([optimum.u, *optimum.u + Z_95 * torch.cat([optimum.root.T, -optimum.root.T])])
            slope = corrected(optimum.u)[1] - height.score
            correction = correction._replace(shift=float((slope @ optimum.root).norm()))
        top, noise = top.new_tensor(height.log_likelihood), 0.0
    values, subjects = {name: value.detach() for name, value in point.values.items()}, target.subject_axes
    names = dict(zip(scalars(values), scalars(values, subjects=subjects)))
    estimate = Estimate(
        values,
        {name: error.to(values[name].device) for name, error in optimum.standard_errors.items()},
        float(top),
        noise,
        target.size,
        {name: GuidedPath(filtered) for name, filtered in point.filtered.items()},
        [Rival(target.values(u), log_likelihood) for u, log_likelihood in optimum.rivals],
        _Fit(Fitted(target), optimum),
        ByName(((names[key], interval) for key, interval in optimum.intervals.items()), optimum.intervals),
        subjects,
        correction,
    )
    for message in _doubts(estimate, optimum):
        warnings.warn(message, ReliabilityWarning, stacklevel=6)
    return estimate


def _doubts(estimate: Estimate, optimum: Optimum) -> Iterator[str]:
    top, rivals, (_, _, slack, uncertainty) = estimate.log_likelihood, estimate.rivals, optimum.solution
    if optimum.pinned:
        yield (
            f"The likelihood has no maximum: it rises without bound as a variance vanishes and "
            f"{listing(optimum.pinned)} fits an observation exactly. The log-likelihood, the AIC and the intervals "
            "mean nothing. Leave that variance out (on the command line, --noise), give the root a distribution, "
            "or use MCMC."
        )
        return
    if flat := [name for name, row in estimate.summary().items() if row["se"] == math.inf]:
        yield (
            f"The likelihood is flat in {listing(flat)}: the estimate is at a boundary or the data do not determine "
            "it, and it has no standard error. Its interval is that of the profile likelihood."
        )
    if (off := estimate.correction) and (abs(off.log_likelihood) > RIVALRY + 2 * off.standard_error or off.shift > 1):
        yield (
            f"The approximation that was climbed is poor: the weights move the log-likelihood by "
            f"{off.log_likelihood:.2g}, "
            f'and the estimate by about {off.shift:.1f} standard errors. Leave out any method="laplace", or use MCMC.'
        )
    if optimum.unprofiled:
        yield (
            f"The intervals of {listing(optimum.unprofiled)} are Wald's, and may be far too narrow: there were too "
            "many to profile, or the likelihood was too noisy. estimate.profile(name) gives any one of them."
        )
    if rivals and (gap := top - rivals[0].log_likelihood) < RIVALRY + 2 * estimate.monte_carlo_error:
        height = f"only {gap:.2f} lower" if gap >= 0 else f"{-gap:.2f} higher"
        yield (
            f"The likelihood has another maximum, at {described(shown(rivals[0].values))}, that is {height}. "
            "The standard errors do not cover it: see `rivals`, or use MCMC."
        )
    if slack > (0.1 * max(1, estimate.size / 10) if estimate.monte_carlo_error else 1e-3):
        yield (
            f"The optimiser stopped about {slack:.2g} below the maximum. Give a better start, and check "
            "that the model keeps its parameters as tensors: math.exp(p) and float(p) lose the gradient."
        )
    elif uncertainty > _MOST_UNCERTAINTY:
        yield (
            f"The standard errors are unreliable, as their own Monte Carlo error is {uncertainty:.0%}. "
            f"{ADVICE} MCMC copes better."
        )
