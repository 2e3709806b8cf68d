"""Maximum likelihood, with standard errors."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg._modes import isolated, with_autograd
from torchbffg.distributions import scores
from torchbffg.distributions.checks import Checks
from torchbffg.distributions.choice import checked_smc
from torchbffg.distributions.gradients import weights_jump
from torchbffg.distributions.laws import GuidedPath, PathLaw
from torchbffg.distributions.predictions import Prediction
from torchbffg.distributions.smc import Particles
from torchbffg.distributions.weights import ADVICE, alive, effective_sample_size
from torchbffg.errors import DataWarning, InputError, ReliabilityWarning, listing, require
from torchbffg.infer.fitted import Fitted, seeded
from torchbffg.infer.maximise import Objective, ascend, curvature, differentiated, fresh_noise, with_gradient
from torchbffg.infer.names import described, scalars, shown
from torchbffg.infer.peaks import Landscape, Peak, distance
from torchbffg.infer.score import Solution, needs_score, solve_score
from torchbffg.infer.target import Guides, Point, Target, log_mean

_PASSES = 8  # each may move θ by one spread of its prior, and the start is within a few of those
_CONTEST = 10.0  # nats: a peak of the bound that is lower by more is reported as it is, and not refined
_CLOSE = 2.0  # nats: a rival within this lies inside the 95% likelihood region of one parameter
_Weights = Callable[[Tensor], list[Tensor]]


class _Summit(NamedTuple):
    u: Tensor
    log_likelihood: float
    objective: Objective | None = None
    effective: float = math.inf  # the fewest paths that carry the weight of any process
    solution: Solution | None = None  # in place of the objective, on a large graph


class Rival(NamedTuple):
    """A local maximum other than the estimate."""

    values: dict[str, Tensor]
    log_likelihood: float


class _Normal(NamedTuple):
    """The normal approximation in u. Its `root` has a column for each direction in which the likelihood bends."""

    fitted: Fitted
    u: Tensor
    root: Tensor


@dataclass(frozen=True)
class Estimate:
    """The result of `maximum_likelihood`.

    Attributes:
        values, standard_errors: by site, the deterministic ones included. An error is inf where the likelihood is flat.
        monte_carlo_error: the standard error of `log_likelihood`; 0 if that is exact.
        size: the number of free parameters.
        guided: each conditioned process at the estimate, for its smoothed states.
        rivals: the other local maxima that were found, best first, each with its `values` and `log_likelihood`.
    """

    values: dict[str, Tensor]
    standard_errors: dict[str, Tensor]
    log_likelihood: float
    monte_carlo_error: float
    size: int
    guided: dict[str, GuidedPath]
    rivals: list[Rival] = field(default_factory=list)
    _normal: _Normal | None = field(default=None, repr=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        """A stored estimate holds its numbers, and neither the model function nor the `guided` processes."""
        return vars(self) | {"_normal": None, "guided": {}}

    def __copy__(self) -> "Estimate":
        return replace(self)

    def _about(self) -> _Normal:
        if self._normal is None:
            raise InputError("This estimate was stored or made by hand, so it has no model. Fit it again.")
        return self._normal

    @property
    def aic(self) -> float:
        return 2 * self.size - 2 * self.log_likelihood

    def predict(
        self, graph: Data | None = None, *, name: str | None = None, draws: int = 2000, seed: int = 0
    ) -> Prediction:
        """As `Posterior.predict`, with θ from the normal approximation. A parameter with no error is held fixed."""
        require(isinstance(draws, int) and draws > 0, f"draws must be a positive integer, not {draws!r}.")
        fitted, u, root = self._about()
        with seeded(seed):
            z = torch.randn(-(-min(draws, fitted.most_points) // 2), root.shape[1], dtype=u.dtype, device=u.device)
            z = z / z.square().mean(0).sqrt() if len(z) > 9 else z
            points = fitted.plausible(u, root, torch.cat([z, -z])) if root.numel() else [u]
            return fitted.predict(points, graph, name, draws)

    def leave_one_out(self, *, name: str | None = None, seed: int = 0, **options: int) -> Checks:
        """`GuidedPath.leave_one_out`, with θ held at the estimate."""
        with seeded(seed):
            return self.guided[self._about().fitted.named(name)].leave_one_out(**options)

    def summary(self) -> dict[str, dict[str, float]]:
        errors = scalars(shown(self.standard_errors))
        return {
            name: {"estimate": float(value), "se": float(errors[name])}
            for name, value in scalars(shown(self.values)).items()
        }


def variance_of_states(estimate: Estimate, name: str) -> Tensor:
    """[vertices, d]: what the errors of the estimate add to the variance of the smoothed states."""
    fitted, u, root = estimate._about()
    return fitted.variance_from(u, root, name)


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
    parameters move. On a large graph it follows the score instead, which it gets from MCMC on the paths. Standard
    errors come from the observed information. It climbs from several starts, and warns if another maximum is nearly
    as high.

    Args:
        particles: paths for the estimate of a likelihood that is not exact.
        start: values of some sites to start from, in place of draws from the priors.
        seed: of those draws and of the noise.

    Example:
        >>> sigma = maximum_likelihood(pyro_model).values["sigma"]
    """
    with seeded(seed):
        target = Target(model, args, kwargs)
        landscape = Landscape(target, start, with_prior=False)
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
        spread, peaks = landscape.spread, landscape.explore(far=not start)
        found = [
            _summit(target, peak, spread, particles) for peak in peaks if peak.height >= peaks[0].height - _CONTEST
        ]
        best, *others = _distinct(found + [_Summit(peak.u, peak.height) for peak in peaks[len(found) :]], peaks[0].root)
        u, information, slack = best.solution or _polish(best.objective, best.u, spread, target)
        errors = _standard_errors(target, u, information, spread)
        with torch.no_grad():
            point = target.at(u)
            target.review(point)
            top, noise = _log_likelihood(point, 4 * particles)
            rivals = [Rival(target.values(other.u), other.log_likelihood) for other in others]
    if best.effective < 10:
        message = (
            f"At the estimate only {best.effective:.1f} of {particles} paths carry weight, so it and its errors are "
            f"unreliable. {ADVICE} MCMC copes better."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    if rivals and rivals[0].log_likelihood > top - _CLOSE - 2 * noise:
        warnings.warn(
            f"The likelihood has another maximum, at {described(shown(rivals[0].values))}, that is only "
            f"{max(top - rivals[0].log_likelihood, 0):.2f} lower. The standard errors do not cover it: see `rivals`, "
            "or use MCMC.",
            ReliabilityWarning,
            stacklevel=2,
        )
    if slack > (0.1 if target.noisy else 1e-3):
        warnings.warn(
            f"The optimiser stopped about {slack:.2g} below the maximum. Give a better start, and check that "
            "the model keeps its parameters as tensors: math.exp(p) and float(p) lose the gradient.",
            ReliabilityWarning,
            stacklevel=2,
        )
    guided = {name: GuidedPath(filtered) for name, filtered in point.filtered.items()}
    values = {name: value.detach() for name, value in point.values.items()}
    normal = _Normal(Fitted(target), u.detach(), _factor(information, spread)[0])
    return Estimate(values, errors, top, noise, target.size, guided, rivals, normal)


def _total(point: Point, runs: Mapping[str, Particles]) -> float:
    return float(point.exact_part() + sum(point.weighted(name, run.estimate) for name, run in runs.items()))


@torch.no_grad()
def _log_likelihood(point: Point, particles: int) -> tuple[float, float]:
    """With its Monte Carlo error."""
    runs = {name: checked_smc(one, particles) for name, one in point.filtered.items() if not one.plan.exact}
    variances = (run.variance.clamp_min(0) * point.powers.get(name, 1) ** 2 for name, run in runs.items())
    return _total(point, runs), math.sqrt(sum(float(variance.sum()) for variance in variances))


def _on_fixed_paths(target: Target, u: Tensor, frozen: Guides, particles: int) -> tuple[Objective, _Weights]:
    """Where draws jump with θ, the paths are held fixed in place of their noise, and reweighted."""
    with torch.no_grad():
        guides = {name: one for name, one in target.at(u, guides=frozen).filtered.items() if not one.plan.exact}
        paths = {name: PathLaw(one).sample((particles,)) for name, one in guides.items()}
        proposed = {name: scores.log_probs(one, paths[name]) for name, one in guides.items()}

    linearised = frozen._replace(steerings={})

    def weigh(point: Point) -> list[Tensor]:
        """[particles, *batch], with a last axis for the graphs of a batch. A path that missed weighs nothing."""
        joints = {name: scores.log_joints(point.filtered[name], x) for name, x in paths.items()}
        return [torch.where(q.isfinite(), joints[name] - q, -math.inf) for name, q in proposed.items()]

    def objective(u: Tensor) -> Tensor:
        point = target.at(u, guides=linearised)
        exact = point.exact_part()
        for name, w in zip(paths, weigh(point)):
            batched = guides[name].plan.index.graph_of is not None
            exact = exact + point.weighted(name, log_mean(w.movedim(-1, 0) if batched else w.unsqueeze(0)))
        return exact

    return differentiated(objective), lambda u: weigh(target.at(u, guides=linearised))


def _on_fixed_noise(target: Target, guides: Guides, noise: Mapping[str, Tensor]) -> tuple[Objective, _Weights]:
    return (
        differentiated(lambda u: target.at(u, noise, guides).log_likelihood()),
        lambda u: [draw.totals.movedim(1, 0) for draw in target.at(u, noise, guides).draws.values()],
    )


def _summit(target: Target, peak: Peak, spread: Tensor, particles: int) -> _Summit:
    """Ascend in passes, each within a trust region about the θ that its guide was fitted at."""
    u, steered = peak.u, bool(peak.guides.steerings)
    if not target.noisy:
        return _Summit(u, peak.height, _on_fixed_noise(target, peak.guides, {})[0])
    with torch.no_grad():
        smooth = target.smooth and not steered and not any(map(weights_jump, target.at(u).filtered.values()))
        if smooth and target.size and needs_score(target, u, peak.guides):
            solution = solve_score(target, u, spread)
            point = target.at(solution.u)
            runs = {name: Particles(one, particles, None) for name, one in point.filtered.items() if not one.plan.exact}
            return _Summit(solution.u, _total(point, runs), solution=solution)
    noise = fresh_noise(target, particles)
    for _ in range(_PASSES if smooth else 3 * _PASSES):
        guides = target.steered(u, target.freeze(u)) if steered else target.freeze(u)
        objective, weights = (
            _on_fixed_noise(target, guides, noise) if smooth else _on_fixed_paths(target, u, guides, particles)
        )
        before = with_gradient(objective, u)[0]
        u, after = ascend(objective, u, spread, 30, 1e-6, reach=1.0 if smooth else 0.3)
        if not after - before > 0.05:
            break
    with torch.no_grad():
        effective = min(float(effective_sample_size(alive(w)).min()) if len(w) else 0.0 for w in weights(u))
    return _Summit(u, after, objective, effective)


def _distinct(summits: list[_Summit], root: Tensor) -> list[_Summit]:
    """Best first, without those that lie within the errors of a better one."""
    kept: list[_Summit] = []
    for summit in sorted(summits, key=lambda one: (not (one.objective or one.solution), -one.log_likelihood)):
        if all(distance(summit.u, better.u, root) > len(root) for better in kept):
            kept.append(summit)
    return kept


def _factor(information: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """A factor of the covariance over the directions in which the likelihood bends, and those in which it does not."""
    values, vectors = torch.linalg.eigh(information * spread * spread[:, None])
    bends, vectors = values > 1e-3, vectors * spread[:, None]
    return vectors[:, bends] / values[bends].sqrt(), vectors[:, ~bends]


def _inverse(information: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    root, flat = _factor(information, spread)
    return root @ root.T, flat


def _polish(objective: Objective | None, u: Tensor, spread: Tensor, target: Target) -> tuple[Tensor, Tensor, float]:
    """Newton steps. Also gives the information, and the gain that one more step promises."""
    assert objective is not None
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
