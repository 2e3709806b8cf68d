"""Estimate the likelihood, get a second opinion, and move to a better guide where one is needed.

Weights correct a guide only where it sends particles, so they cannot show that it has missed a mode. An estimate from
another proposal can: being unbiased, that exceeds the truth by k nats with a chance of at most e⁻ᵏ.
"""

import contextlib
import math
import warnings
from collections.abc import Iterator

import torch

from torchbffg._modes import isolated
from torchbffg.distributions.smc import DEFAULT_PARTICLES, Particles
from torchbffg.distributions.weights import ADVICE, pareto_k
from torchbffg.errors import InputError, NumericalError, ReliabilityWarning, require
from torchbffg.guides import kinds
from torchbffg.guides.kinds import GuideReport
from torchbffg.sweeps.backward import Filtered, Steering
from torchbffg.sweeps.process import Paths

_PILOT_WORK, _MOST_PILOTS = 2**20, 2048  # steps of bootstrap particles that cost little beside torch's overhead
_GOOD_ERROR = 0.15  # a standard error, scaled to the default particles, that no other guide is tried for
_GOOD_EDGE = 0.1  # the same for a large graph: the relative variance that one edge adds to a weight
_SMALL_ERROR = 0.02  # nor for an error as small as this, however many particles it took
_MOST_ERROR = 0.5  # beyond this, one estimate in twenty is off by more than a nat
_QUICK_STEPS = 2048  # in a graph that a plain draw will wait for a better guide on


def _steps(filtered: Filtered) -> int:
    plan = filtered.plan
    steps = sum(len(group.vertices) * traits.points for group, traits in zip(plan.layout.groups, plan.traits))
    return max(steps, 1) * math.prod(plan.batch_shape)


def _error(run: Particles) -> float:
    """The largest standard error in the batch, as it would be with the default particles."""
    error = float(run.standard_error.nan_to_num(math.inf, math.inf).max())
    return error * math.sqrt(run.count / DEFAULT_PARTICLES)


def _excess(other: Particles, run: Particles) -> float:
    """How far the other estimate lies above this one, if that is more than chance explains; or else 0."""
    gap = (other.estimate - run.estimate).nan_to_num(0)
    error = (other.variance.nan_to_num(1).clamp(0, 1) + run.variance.nan_to_num(1).clamp(0, 1)).sqrt()
    return float((gap * (gap > 0.1 + (4 + math.log(gap.numel())) * error)).max())


def _collapsed(run: Particles) -> bool:
    return float(run.smallest_ess.min()) < run.count / 10


def _poor(run: Particles) -> bool:
    index, error = run.filtered.plan.index, _error(run)
    if float(run.standard_error.nan_to_num(math.inf, math.inf).max()) < _SMALL_ERROR:
        return False
    by_edge = error * error * DEFAULT_PARTICLES * index.graphs / index.size
    return _collapsed(run) or bool(run.blown) or (error > _GOOD_ERROR and by_edge > _GOOD_EDGE)


class _Search:
    """Runs particles under one guide after another, and keeps every run as evidence against the others."""

    def __init__(self, linearised: Filtered, count: int, generator: torch.Generator | None) -> None:
        self.linearised, self.count, self.generator = linearised, count, generator
        self.runs: list[Particles] = []
        self.pilot: Particles | None = None
        if kinds.obstacle(linearised, "bootstrap") is None:
            pilots = min(max(_PILOT_WORK // _steps(linearised), min(count, DEFAULT_PARTICLES)), _MOST_PILOTS)
            with contextlib.suppress(NumericalError), torch.no_grad():
                self.pilot = Particles(kinds.steer(linearised, Steering("bootstrap")), pilots, generator, cloud=0.5)

    def run(self, how: Steering) -> Particles:
        cloud = 0.0 if how.kind == "lattice" else None
        self.runs.append(Particles(kinds.steer(self.linearised, how), self.count, self.generator, cloud))
        return self.runs[-1]

    def excess(self, run: Particles) -> float:
        return max((_excess(other, run) for other in (*self.runs, self.pilot) if other and other is not run), default=0)

    def dispersed(self) -> Paths:
        """States that the data so far allow, or else that the process itself visits."""
        return (self.pilot and self.pilot.cloud) or kinds.guided_cloud(self.linearised.unconditioned)

    def doubt(self, run: Particles) -> str | None:
        """Why the linearised guide, which made this run, may not be enough."""
        linearised = self.linearised
        if self.excess(run):
            return "a bootstrap filter found likelihood that the linearised guide missed"
        if kinds.irregular(linearised.process):
            return "an observation is not smooth and log-concave"
        if _poor(run):
            return "the weights of the linearised guide were uneven"
        if any(traits.linearises for traits in linearised.plan.traits) and kinds.has_rival(
            linearised, self.dispersed()
        ):
            return "linearising from other starts found other modes"
        return None

    def _proposals(self, allowed: tuple[str, ...]) -> Iterator[Steering]:
        """Each is asked for only if those before it were not good enough."""
        linearised = self.linearised
        if "lattice" in allowed and kinds.obstacle(linearised, "lattice") is None:
            guided, before = kinds.guided_cloud(linearised), len(self.runs)
            yield Steering(
                "lattice", kinds.pooled(guided, self.pilot.cloud) if self.pilot and self.pilot.cloud else guided
            )
            if self.runs[before:] and self.runs[-1].cloud:
                yield Steering("lattice", self.runs[-1].cloud)
            if self.pilot:
                yield Steering("lattice", guided)
        if "mixture" in allowed and kinds.obstacle(linearised, "mixture") is None:
            yield Steering("mixture", kinds.mixture_starts(linearised, self.pilot and self.pilot.cloud))
        if (
            "bootstrap" in allowed
            and self.pilot
            and (len(allowed) == 1 or self._rank(self.pilot) < self._rank(self.best()))
        ):
            yield Steering("bootstrap")

    def _rank(self, run: Particles) -> tuple[bool, float]:
        """A guide with one mode knows too little of its own error, so that counts for more."""
        error = _error(run) * (2 if _collapsed(run) else 1)
        return bool(self.excess(run)), 2 * error + _GOOD_ERROR if run.guide == "linearised" else error

    def best(self) -> Particles:
        return min(self.runs, key=self._rank)

    def improve(self, allowed: tuple[str, ...]) -> Particles:
        for how in self._proposals(allowed):
            try:
                run = self.run(how)
            except NumericalError:  # a lattice or a start reaches states at which the user's functions fail
                if len(allowed) == 1 and not self.runs:
                    raise
                continue
            if not _poor(run) and not self.excess(run):
                break
        return self.best()


def best_particles(linearised: Filtered, count: int, generator: torch.Generator | None) -> tuple[Particles, float]:
    """The run to believe, and by how much a second opinion shows it to be too low, if at all."""
    asked = linearised.process.parts.guide
    if linearised.plan.exact:
        return Particles(linearised, count, generator).because("the model is exact"), 0.0
    if reason := kinds.obstacle(linearised, asked):
        raise InputError(f'guide={asked!r} cannot run this model: {reason}. Leave the guide at "auto".')
    first = Particles(linearised, count, generator) if asked in ("auto", "linearised") else None
    search = _Search(linearised, count, generator)
    if first is None:
        run = search.improve((asked,))
        return run.because("it was asked for"), search.excess(run)
    search.runs.append(first)
    if asked == "linearised" or kinds.guided_by_hand(linearised.process):
        return first.because("it was asked for, or made by hand"), search.excess(first)
    if (doubt := search.doubt(first)) is None:
        return first.because("its weights were even, and no other mode was found"), 0.0
    run = search.improve(("lattice", "mixture", "bootstrap"))
    return run.because(f"{doubt}, but no other guide did better" if run is first else doubt), search.excess(run)


def fixed_generator(filtered: Filtered) -> torch.Generator:
    """With this, a choice of guide is a function of the parameters and the data alone."""
    return torch.Generator(filtered.plan.like.device).manual_seed(0)


@isolated
def guide_for_draws(linearised: Filtered) -> tuple[Filtered, GuideReport]:
    """A draw must be cheap, so the guide is put to the test only if linearising it was hard, or cannot be enough."""
    asked = linearised.process.parts.guide
    if asked == "auto" and linearised.settled is not None and not kinds.guided_by_hand(linearised.process):
        tested = kinds.irregular(linearised.process) or (not linearised.settled and _steps(linearised) <= _QUICK_STEPS)
    else:
        tested = asked not in ("auto", "linearised")
    if not tested:
        return linearised, GuideReport.of("linearised", "nothing called for another guide")
    run, _ = best_particles(linearised, DEFAULT_PARTICLES, fixed_generator(linearised))
    return run.filtered, run.guide


@isolated
def checked_smc(linearised: Filtered, particles: int, generator: torch.Generator | None = None) -> Particles:
    """Run the particles under the best guide, and warn if even their estimate is unreliable."""
    require(
        isinstance(particles, int) and particles > 1, f"particles must be an integer of at least 2, not {particles!r}."
    )
    result, excess = best_particles(linearised, particles, generator)
    if linearised.plan.exact:
        return result
    error, smallest = float(result.standard_error.max()), float(result.smallest_ess.min())
    problems = [f"{int(result.blown)} steps gave NaN and counted as weight zero"] if result.blown else []
    if smallest == 0:
        problems.append("every particle has weight zero, so the data may be impossible")
    elif error > _MOST_ERROR or smallest < min(10, particles / 4):
        problems.append(
            f"its standard error is at least {error:.2g}, and the effective sample size fell to {smallest:.1f} "
            f"of {particles}"
        )
    elif smallest < particles / 10:
        k = max(map(pareto_k, result.log_weight.movedim(1, -1).flatten(0, -2)))
        problems += [f"the weights have a heavy tail (Pareto k {k:.2f})"] if k > 0.7 else []
    if excess:
        problems.append(f"an estimate under another guide is higher by {excess:.2g}, so this guide misses a mode")
    if problems:
        message = f"The likelihood estimate is unreliable: {'; '.join(problems)}. {ADVICE}"
        warnings.warn(f"{message} guided.diagnose() names the edges at fault.", ReliabilityWarning, stacklevel=2)
    return result
