"""Maximum likelihood, with standard errors."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbffg._modes import isolated, with_autograd
from torchbffg.distributions import scores
from torchbffg.distributions.choice import checked_smc
from torchbffg.distributions.laws import GuidedPath
from torchbffg.distributions.weights import ADVICE, alive, effective_sample_size
from torchbffg.errors import DataWarning, ReliabilityWarning, listing, require
from torchbffg.infer.maximise import Objective, ascend, curvature, fresh_noise, survey, with_gradient
from torchbffg.infer.names import scalars, shown
from torchbffg.infer.target import Point, Target, log_mean

_PASSES = 8  # each may move θ by one spread of its prior, and the start is within a few of those


@dataclass(frozen=True)
class Estimate:
    """The result of `maximum_likelihood`.

    Attributes:
        values, standard_errors: by site, the deterministic ones included. An error is inf where the likelihood is flat.
        monte_carlo_error: the standard error of `log_likelihood`; 0 if that is exact.
        size: the number of free parameters.
        guided: each conditioned process at the estimate, for its smoothed states.
    """

    values: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    log_likelihood: float
    monte_carlo_error: float
    size: int
    guided: dict[str, GuidedPath]

    @property
    def aic(self) -> float:
        return 2 * self.size - 2 * self.log_likelihood

    def summary(self) -> dict[str, dict[str, float]]:
        errors = scalars(shown(self.standard_errors))
        return {
            name: {"estimate": float(value), "se": float(errors[name])}
            for name, value in scalars(shown(self.values)).items()
        }


@isolated
def maximum_likelihood(
    model: Callable[..., Any],
    *args: Any,
    particles: int = 256,
    start: Mapping[str, Any] | None = None,
    seed: int = 0,
    **kwargs: Any,
) -> Estimate:
    """Maximise the likelihood of a Pyro model function that calls `condition`; `args` and `kwargs` are passed to it.

    The priors give only the constraints, the scales and the starting points. If the model is not exact, this
    maximises an importance-sampling estimate from `particles` paths on fixed noise, and fits the guide again as the
    parameters move. Standard errors come from the observed information.

    Args:
        particles: paths for the estimate of a likelihood that is not exact.
        start: values of some sites to start from, in place of draws from the priors.
        seed: of those draws and of the noise.

    Example:
        >>> sigma = maximum_likelihood(pyro_model).values["sigma"]
    """
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        target = Target(model, args, kwargs)
        starts, spread = survey(target, start, with_prior=False, count=12)
        require(
            not target.reads_draws,
            "maximum_likelihood cannot integrate a model function that uses the Draw of condition.",
        )
        if target.fixed_parameters:
            warnings.warn(
                f"maximum_likelihood holds {listing(dict.fromkeys(target.fixed_parameters))} fixed, as it estimates "
                "sampled sites and not those of pyro.param. To estimate one, give it any prior with pyro.sample.",
                DataWarning,
                stacklevel=2,
            )
        if target.noisy(target.freeze(starts[0])):
            u, objective = _approach(target, starts[0], spread, particles)
        else:
            objective = lambda u: target.at(u).log_likelihood()  # noqa: E731
            u = max((ascend(objective, u, spread, 500, 1e-13) for u in starts[:3]), key=lambda found: found[1])[0]
        u, information, slack = _polish(objective, u, spread, target)
        errors = _standard_errors(target, u, information, spread)
        with torch.no_grad():
            point = target.freeze(u)
            target.review(point)
            estimates = {
                name: checked_smc(one, 4 * particles) for name, one in point.filtered.items() if not one.plan.exact
            }
            exact = point.exact_part()
            top = float(exact + sum(point.weighted(n, log_mean(e.log_weight)) for n, e in estimates.items()))
    if slack > (0.1 if estimates else 1e-3):
        warnings.warn(
            f"The optimiser stopped about {slack:.2g} below the maximum. Give a better start, and check that "
            "the model keeps its parameters as tensors: math.exp(p) and float(p) lose the gradient.",
            ReliabilityWarning,
            stacklevel=2,
        )
    noise = math.sqrt(
        sum(float((e.variance.clamp_min(0) * point.powers.get(n, 1) ** 2).sum()) for n, e in estimates.items())
    )
    guided = {name: GuidedPath(filtered) for name, filtered in point.filtered.items()}
    return Estimate(
        {name: value.detach() for name, value in point.values.items()}, errors, top, noise, target.size, guided
    )


def _on_fixed_paths(target: Target, u: Tensor, particles: int) -> tuple[Objective, Callable[[Tensor], list[Tensor]]]:
    """Where draws jump with θ, the paths are held fixed in place of their noise, and reweighted."""
    with torch.no_grad():
        guides = {name: one for name, one in target.at(u).filtered.items() if not one.plan.exact}
        paths = {name: GuidedPath(one).sample((particles,)) for name, one in guides.items()}
        proposed = {name: scores.log_probs(one, paths[name]) for name, one in guides.items()}

    def weigh(point: Point) -> list[Tensor]:
        """[particles, *batch], with a last axis for the graphs of a batch. A path that missed weighs nothing."""
        joints = {
            n: scores.log_probs(point.filtered[n].unconditioned, x) + scores.observation_log_probs(point.filtered[n], x)
            for n, x in paths.items()
        }
        return [torch.where(q.isfinite(), joints[name] - q, -math.inf) for name, q in proposed.items()]

    def objective(u: Tensor) -> Tensor:
        point = target.at(u)
        exact = point.exact_part()
        for name, w in zip(paths, weigh(point)):
            batched = guides[name].plan.index.graph_of is not None
            exact = exact + point.weighted(name, log_mean(w.movedim(-1, 0) if batched else w.unsqueeze(0)))
        return exact

    return objective, lambda u: weigh(target.at(u))


def _approach(target: Target, u: Tensor, spread: Tensor, particles: int) -> tuple[Tensor, Objective]:
    """Ascend in passes, each within a trust region about the θ that its guide was fitted at."""
    noise = fresh_noise(target, target.freeze(u), particles)
    for _ in range(_PASSES if target.smooth else 3 * _PASSES):
        target.freeze(u)
        if target.smooth:
            objective: Objective = lambda u: target.at(u, noise).log_likelihood()  # noqa: E731
            weights: Callable[[Tensor], list[Tensor]]
            weights = lambda u: [draw.totals.movedim(1, 0) for draw in target.at(u, noise).draws.values()]  # noqa: E731
        else:
            objective, weights = _on_fixed_paths(target, u, particles)
        before = with_gradient(objective, u)[0]
        u, after = ascend(objective, u, spread, 30, 1e-6, reach=1.0 if target.smooth else 0.3)
        if after - before < 0.05:
            break
    with torch.no_grad():
        worst = min(float(effective_sample_size(alive(w)).min()) if len(w) else 0.0 for w in weights(u))
    if worst < 10:
        message = (
            f"At the estimate only {worst:.1f} of {particles} paths carry weight, so it and its errors are "
            f"unreliable. {ADVICE} MCMC copes better."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    return u, objective


def _inverse(information: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance over the directions in which the likelihood bends, and the directions in which it does not."""
    values, vectors = torch.linalg.eigh(information * spread * spread[:, None])
    bends, vectors = values > 1e-3, vectors * spread[:, None]
    return (vectors[:, bends] / values[bends]) @ vectors[:, bends].T, vectors[:, ~bends]


def _polish(objective: Objective, u: Tensor, spread: Tensor, target: Target) -> tuple[Tensor, Tensor, float]:
    """Newton steps. Also gives the information, and the gain that one more step promises."""
    single = any(site.dtype == torch.float32 for site in target.sites.values())
    information = curvature(objective, u, spread * (1e-2 if single else 1e-5))
    covariance, (top, gradient) = _inverse(information, spread)[0], with_gradient(objective, u)
    for _ in range(5):
        trial = u + covariance @ gradient
        reached, slope = with_gradient(objective, trial)
        if not reached > top:
            break
        u, top, gradient = trial, reached, slope
    # The promise is judged by differences: the gradient misses whatever the model takes out of torch, as float() does.
    steps = torch.diag(0.02 * covariance.diagonal().sqrt())
    rises = [with_gradient(objective, u + step)[0] - with_gradient(objective, u - step)[0] for step in steps]
    slope = (u.new_tensor(rises) / (2 * steps.diagonal())).nan_to_num(0, 0, 0)
    gain = max(float(g @ covariance @ g) / 2 for g in (gradient, 0 * slope if single else slope))
    return u, information, gain if top > -math.inf else math.inf


def _standard_errors(target: Target, u: Tensor, information: Tensor, spread: Tensor) -> dict[str, Tensor]:
    """By the delta method."""
    covariance, flat = _inverse(information, spread)
    errors = {}
    with torch.enable_grad():
        u = u.detach().requires_grad_()
        for name, value in with_autograd(lambda: target.values(u)).items():
            slopes = [
                torch.autograd.grad(x, u, retain_graph=True, materialize_grads=True)[0]
                if x.requires_grad
                else 0 * spread
                for x in value.flatten()
            ]
            jacobian = torch.stack(slopes)
            error = ((jacobian @ covariance) * jacobian).sum(1).clamp_min(0).sqrt()
            loose = (jacobian @ flat).norm(dim=1) > 0.1 * (jacobian * spread).norm(dim=1)
            errors[name] = error.masked_fill(loose, math.inf).reshape(value.shape)
    loose_names = [name for name, error in scalars(shown(errors)).items() if error == math.inf]
    if loose_names:
        message = (
            f"The likelihood is flat in {listing(loose_names)}: "
            "the estimate is at a boundary or the data do not determine it, and it has no standard error."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    return errors
