"""Estimate the likelihood, get a second opinion, and move to a better guide where one is needed.

Weights correct a guide only where it sends particles, so they cannot show that it has missed a mode. An estimate from
another proposal can: being unbiased, that exceeds the truth by k nats with a chance of at most e⁻ᵏ.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import torch

from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, Particles
from torchbffg.distributions.particles.weights import ADVICE, pareto_k
from torchbffg.errors import InputError, NumericalError, ReliabilityWarning, require
from torchbffg.guides import kinds
from torchbffg.guides.kinds import GuideReport
from torchbffg.guides.lattice import lattice_obstacle, share_at_border
from torchbffg.guides.linearised import fixed_noise
from torchbffg.planning.process import Paths
from torchbffg.support._modes import isolated
from torchbffg.sweeps.backward import Filtered, Steering
from torchbffg.sweeps.failures import first_fault
from torchbffg.sweeps.forward import guide_forward

WATCHERS = 1024  # particles of a bootstrap filter that checks another guide
_PILOT_WORK, _MOST_PILOTS = 2**20, 2048  # steps of bootstrap particles that cost little beside torch's overhead
_GOOD_ERROR = 0.1  # a standard error, scaled to the default particles, that no other guide is tried for
_GOOD_EDGE = 0.1  # the same for a large graph: the relative variance that one edge adds to a weight
_SMALL_ERROR = 0.02  # nor for an error as small as this, however many particles it took
_MOST_ERROR = 0.5  # beyond this, one estimate in twenty is off by more than a nat
_COARSE_EDGE = 0.5  # a lattice that leaves this much is worth refining
_MOST_AT_BORDER = 0.02  # the share of the paths that may be at the border of a lattice
_BEYOND_BORDER = 4.0  # times that share: as much of the likelihood as has been seen to lie outside
_HEAVY_TAILS = 2.0  # see `widening_in_the_tails`. From √2, the variance of the weights is not finite
_CUT_OFF = 0.25  # with so many there, a lattice has been seen to miss a third of the likelihood
_FINE_TRIES = 4
_MOST_ROUNDING = 1.0  # nats. An estimate with more is no evidence of anything, and may be far too high
_LOST = 5.0  # nats below another estimate: the states of such a run say nothing of the posterior
_FEW_STEPS = 256  # on more, a mixture is too slow to try where a lattice has failed
_MISSED = 0.03  # the share of a vertex's posterior that a guide may leave out
_SIDES = (0, 1.5, -1.5, 2.5, -2.5, 4, -4)  # see `has_rival`
_RIVAL = "linearising from other starts found other modes"
_MANY_VERTICES = 500
_TRIAL = 512  # the most particles that a guide is tried with
_OTHERS = ("lattice", "mixture", "bootstrap")
_QUICK_STEPS = 2048  # in a graph that a plain draw will wait for a better guide on
_LATTICE_BARRED = (
    'The weights may be unreliable: {}, and engine="fused" rules out a lattice. Leave the engine at "auto".'
)
_CLEARED = "its weights were even, and no other mode was found"


def _steps(filtered: Filtered) -> int:
    return max(filtered.plan.steps, 1) * filtered.plan.space.bulk * math.prod(filtered.plan.batch_shape)


def _largest_error(run: Particles) -> float:
    return float(run.standard_error.nan_to_num(math.inf, math.inf).max())


def _error(run: Particles) -> float:
    """The largest standard error in the batch, as it would be with the default particles."""
    return _largest_error(run) * math.sqrt(run.count / DEFAULT_PARTICLES)


def excess_over(other: Particles, run: Particles) -> float:
    """How far the other estimate lies above this one, if that is more than chance explains; or else 0."""
    gap = (other.estimate - run.estimate).nan_to_num(0)
    error = (other.variance.nan_to_num(1).clamp(0, 1) + run.variance.nan_to_num(1).clamp(0, 1)).sqrt()
    telling = (gap > 0.1 + (4 + math.log(gap.numel())) * error) & (other.rounding < _MOST_ROUNDING)
    return float((gap * telling).max())


def _collapsed(run: Particles) -> bool:
    return float(run.smallest_ess.min()) < run.count / 10


def _by_edge(run: Particles) -> float:
    """The relative variance that one edge adds to a weight."""
    index = run.filtered.plan.index
    return _error(run) ** 2 * DEFAULT_PARTICLES * index.graphs / index.size


def _poor(run: Particles) -> bool:
    if _largest_error(run) < _SMALL_ERROR:
        return False
    allowed = _GOOD_ERROR * (1 if run.guide == "linearised" else 2)  # the next step is dearer, and the error is surer
    return _collapsed(run) or bool(run.blown) or (_error(run) > allowed and _by_edge(run) > _GOOD_EDGE)


def _at_border(run: Particles) -> float:
    laid_over = run.filtered.steering.cloud if run.guide == "lattice" else None
    return share_at_border(run.filtered.linearised, laid_over, run.cloud) if laid_over and run.cloud else 0.0


class _Search:
    """Runs particles under one guide after another, and keeps every run as evidence against the others."""

    def __init__(self, linearised: Filtered, count: int, generator: torch.Generator | None) -> None:
        self.linearised, self.count, self.generator = linearised, count, generator
        self.runs: list[Particles] = []
        self.pilot = self._pilot(gives_up=linearised.plan.index.size > _MANY_VERTICES * linearised.plan.index.graphs)

    def _pilot(self, gives_up: bool) -> Particles | None:
        """Run a bootstrap filter as a second opinion. With `gives_up`, one that keeps collapsing is abandoned."""
        linearised, self.abandoned = self.linearised, False
        if kinds.obstacle(linearised, "bootstrap") is None:
            pilots = min(max(_PILOT_WORK // _steps(linearised), min(self.count, DEFAULT_PARTICLES)), _MOST_PILOTS)
            with contextlib.suppress(NumericalError), torch.no_grad():
                run = Particles(kinds.steer(linearised, Steering("bootstrap")), pilots, self.generator, 0.5, gives_up)
                self.abandoned = run.abandoned
                return None if run.abandoned else run
        return None

    def run(self, how: Steering) -> Particles:
        guided, cloud = kinds.steer(self.linearised, how), None if how.kind == "linearised" else 0.0
        return self.add(Particles(guided, min(self.count, _TRIAL), self.generator, cloud))

    def add(self, run: Particles) -> Particles:
        """Keep a run, and raise its standard error for the regions that its guide never visits."""
        if run.guide == "linearised" and self.widening > _HEAVY_TAILS:
            run.variance = run.variance * min(self.widening, 2 * _HEAVY_TAILS) ** 2
            run.misses_tails = self.widening > 2 * _HEAVY_TAILS
        run.variance = run.variance + (_BEYOND_BORDER * _at_border(run)) ** 2
        self.runs.append(run)
        return run

    @cached_property
    def widening(self) -> float:
        return kinds.widening_in_the_tails(self.linearised)

    def excess(self, run: Particles) -> float:
        return max(
            (excess_over(other, run) for other in (*self.runs, self.pilot) if other and other is not run), default=0
        )

    def respects(self, run: Particles) -> bool:
        """Whether this run is under a guide that the user made, and nothing shows its estimate to be wrong."""
        sound = not self.excess(run) and not (run.rounding > _MOST_ROUNDING).any()
        return sound and kinds.guided_by_hand(self.linearised.process)

    def dispersed(self) -> Paths:
        """States that the data so far allow, or else that the process itself visits."""
        return (self.pilot and self.pilot.cloud) or kinds.prior_cloud(self.linearised)

    def doubt(self, run: Particles, even: bool = True) -> str | None:
        """A reason to distrust the linearised guide that made this run, or None. Uneven weights count if `even`."""
        linearised = self.linearised
        if self.excess(run):
            return "a bootstrap filter found likelihood that the linearised guide missed"
        if kinds.irregular(linearised.process):
            return "an observation is not smooth and log-concave"
        if even and self.widening > _HEAVY_TAILS:
            return "the posterior has heavier tails than the linearised guide"
        if even and _poor(run):
            return "the weights of the linearised guide were uneven"
        if kinds.has_rival(linearised, self.dispersed()):
            return _RIVAL
        return None

    def shows_fault(self, first: Particles, other: Particles, doubt: str, need: "Need") -> bool:
        """Whether the other run shows that the linearised guide, which made the first, will not do."""
        is_too_low = self.excess(first) > 0 or bool((first.rounding > _MOST_ROUNDING).any())
        cloud = None if _poor(other) or other.guide == "bootstrap" else other.cloud
        misses_states = cloud is not None and kinds.share_unvisited(self.linearised, cloud) > _MISSED
        is_uneven = need.even_weights and (_poor(first) or doubt == _RIVAL)
        return is_too_low or misses_states or (is_uneven and not _collapsed(other) and _error(other) < _error(first))

    def _lattices(self) -> Iterator[Steering]:
        """The lattices to try: a wide one to find every mode, and then narrower or finer ones."""
        linearised, before = self.linearised, len(self.runs)
        guided = kinds.guided_cloud(linearised)

        def found() -> Particles | None:
            return next((run for run in self.runs[before:][::-1] if run.cloud and self.excess(run) < _LOST), None)

        def states_of(run: Particles | None) -> Paths:
            if run is None or run.cloud is None:
                return guided
            return kinds.pooled(guided, run.cloud) if _collapsed(run) else run.cloud  # a few states span nothing

        wide = self.pilot and self.pilot.cloud
        if not wide and linearised.plan.space.parts:  # one part that is seen exactly rules out the bootstrap filter
            wide = kinds.prior_cloud(linearised, _TRIAL)
        if wide:
            yield Steering("lattice", kinds.pooled(guided, kinds.without_diffuse_states(linearised, wide)))
        yield Steering("lattice", states_of(found()))
        for attempt in range(_FINE_TRIES if lattice_obstacle(linearised, fineness=2) is None else 0):
            if attempt and found() is not self.runs[-1]:
                break
            yield Steering("lattice", states_of(found()), 2)

    def _proposals(self, allowed: tuple[str, ...]) -> Iterator[Steering]:
        """The guides to try, in order. Each is built only if those before it were not good enough."""
        linearised = self.linearised
        if "lattice" in allowed and kinds.obstacle(linearised, "lattice") is None:
            yield from self._lattices()
        long_shot = _steps(linearised) > _FEW_STEPS and any(run.guide == "lattice" for run in self.runs)
        long_shot |= len(allowed) > 1 and any(traits.grid_points for traits in linearised.plan.traits)  # of jumps
        if "mixture" in allowed and not long_shot and kinds.obstacle(linearised, "mixture") is None:
            yield Steering("mixture", kinds.mixture_starts(linearised, self.pilot.cloud if self.pilot else None))
        if "bootstrap" in allowed and self._pilot_is_best():
            yield Steering("bootstrap")

    def _pilot_is_best(self) -> bool:
        return self.pilot is not None and self._rank(self.pilot) < self._rank(self.best())

    def _rank(self, run: Particles) -> tuple[bool, float, float]:
        """A key that sorts the best run first. The linearised guide understates its error, so that counts double."""
        error = _error(run) * (2 if _collapsed(run) else 1)
        error = 2 * error + _GOOD_ERROR if run.guide == "linearised" else error
        return bool((run.rounding > _MOST_ROUNDING).any()), self.excess(run), error

    def best(self) -> Particles:
        return min(self.runs, key=self._rank)

    def improve(self, allowed: tuple[str, ...]) -> Particles:
        if self.abandoned:  # its states still show where to look
            self.pilot = self._pilot(gives_up=False)
        for how in self._proposals(allowed):
            try:
                run = self.run(how)
            except NumericalError:  # a lattice or a start reaches states at which the user's functions fail
                if len(allowed) == 1 and not self.runs:
                    raise
                continue
            coarse = how.kind == "lattice" and (_by_edge(run) > _COARSE_EDGE or _at_border(run) > _MOST_AT_BORDER)
            if not (_poor(run) or coarse or self.excess(run)):
                break
        if (best := self.best()).count < self.count:
            best = self.add(Particles(best.filtered, self.count, self.generator, 0.0))
        if self.excess(best) and "bootstrap" in allowed:  # then whatever contradicts it is better, if it is the smaller
            return min(filter(None, (*self.runs, self.pilot)), key=self._rank)
        return best


class Need(NamedTuple):
    """What a guide is wanted for. The default is one estimate that is as good as it can be."""

    even_weights: bool = True  # or else it need only reach every mode
    overrules_hand: bool = False  # a guide that the user made is tested like any other
    prefers_linearised: bool = False  # that guide is cheap and smooth, so it gives way only if shown to be at fault


def best_particles(
    linearised: Filtered,
    count: int,
    generator: torch.Generator | None,
    need: Need = Need(),  # noqa: B008
) -> tuple[Particles, float]:
    """The most trustworthy run, and by how many nats another run shows its estimate to be too low."""
    asked = linearised.process.parts.guide
    if linearised.plan.exact:
        return Particles(linearised, count, generator).because("the model is exact"), 0.0
    if reason := kinds.obstacle(linearised, asked):
        raise InputError(f'guide={asked!r} cannot run this model: {reason}. Leave the guide at "auto".')
    if asked == "bootstrap":  # the only second opinion would be another bootstrap filter
        return Particles(kinds.steer(linearised, Steering(asked)), count, generator).because("it was asked for"), 0.0
    first = Particles(linearised, count, generator) if asked in ("auto", "linearised") else None
    search = _Search(linearised, count, generator)
    if first is None:
        run = search.improve((asked,))
        return run.because("it was asked for"), search.excess(run)
    search.add(first)
    if asked == "linearised" or (search.respects(first) and not need.overrules_hand):
        return first.because("it was asked for, or made by hand"), search.excess(first)
    if (doubt := search.doubt(first, need.even_weights)) is None:
        return first.because(_CLEARED), 0.0
    run = search.improve(_OTHERS)
    if need.prefers_linearised and not search.shows_fault(first, run, doubt, need):
        run = first
    barred = linearised.process.parts.engine == "fused" and lattice_obstacle(linearised) is None
    if barred and run is first and (_poor(first) or doubt == _RIVAL or search.excess(first)):
        warnings.warn(_LATTICE_BARRED.format(doubt), ReliabilityWarning, stacklevel=2)
    return run.because(f"{doubt}, but no other guide did better" if run is first else doubt), search.excess(run)


def cheap_particles(
    linearised: Filtered, count: int, generator: Callable[[], torch.Generator], blind_factor: float, tolerated: float
) -> tuple[Particles, bool]:
    """Choose a guide for hundreds of estimates, where many cheap particles do better than a few costly ones.

    The bootstrap filter is taken if its error is below `blind_factor` times that of the linearised guide. Other guides
    are tried only if more error is left than is `tolerated`. The second result says whether a bootstrap filter is
    accurate enough to watch for missed modes beside each estimate.
    """

    def run(kind: str, particles: int = count) -> Particles:
        return Particles(kinds.steer(linearised, Steering(kind)), particles, generator())

    best, watched, automatic = run("linearised"), False, linearised.process.parts.guide == "auto"
    if automatic and kinds.obstacle(linearised, "bootstrap") is None:
        other = run("bootstrap", min(count, WATCHERS))
        watched = _largest_error(other) < 1
        seems_higher = bool((other.estimate - best.estimate > 2 * (other.variance + best.variance).sqrt()).any())
        if watched and (seems_higher or _largest_error(other) < 4 * blind_factor * _largest_error(best)):
            other = run("bootstrap")
        if excess_over(other, best) or _largest_error(other) < blind_factor * _largest_error(best):
            best, watched = other, False
    if not automatic or _largest_error(best) > tolerated:
        other = best_particles(linearised, DEFAULT_PARTICLES, generator())[0]
        if not automatic or excess_over(other, best) or _largest_error(other) < _largest_error(best):
            best, watched = other, False
    return best, watched


def fixed_generator(filtered: Filtered) -> torch.Generator:
    """A generator with a fixed seed, so that the choice of guide depends only on the parameters and the data."""
    return torch.Generator(filtered.plan.like.device).manual_seed(0)


def _guide_to_keep(linearised: Filtered, need: Need) -> tuple[Filtered, GuideReport]:
    if linearised.plan.exact or linearised.process.parts.guide == "linearised":
        return linearised, GuideReport.of("linearised", "the model is exact, or this guide was asked for")
    run, _ = best_particles(linearised, DEFAULT_PARTICLES, fixed_generator(linearised), need)
    return run.filtered, run.guide


def _suspect(linearised: Filtered) -> bool:
    """Whether there is a sign that the linearised guide misses a mode. The search for one costs several draws."""
    process = linearised.process
    if linearised.settled is None or _steps(linearised) > _QUICK_STEPS or kinds.guided_by_hand(process):
        return False
    if not linearised.settled or kinds.irregular(process):
        return True
    return kinds.has_rival(linearised, kinds.prior_cloud(linearised), _SIDES)


@isolated
def guide_for_draws(linearised: Filtered) -> tuple[Filtered, GuideReport]:
    """A draw must be cheap, so the guide is tested only on a small graph, and if there is a sign that it is needed."""
    if linearised.process.parts.guide != "auto" or _suspect(linearised):
        return _guide_to_keep(linearised, Need(prefers_linearised=True))
    return linearised, GuideReport.of("linearised", "nothing called for another guide")


@isolated
@torch.no_grad()
def guide_for_chains(linearised: Filtered, in_tail: bool = False) -> Steering:
    """Choose the guide of an MCMC chain, which keeps the cheap linearised one unless that misses a mode.

    But they make it enter a tail of θ seldom and stay long. There, on a small graph, a better guide costs little.
    """
    strict = in_tail and _steps(linearised) <= _FEW_STEPS
    need = Need(strict or kinds.irregular(linearised.process), overrules_hand=strict, prefers_linearised=True)
    return _guide_to_keep(linearised, need)[0].steering


@torch.no_grad()
def _fault(filtered: Filtered, zeros_too: bool) -> str:
    """Say what kills the particles. SMC keeps no dead path, so some paths are drawn afresh to find out."""
    count = min(max(_PILOT_WORK // _steps(filtered), 16), _MOST_PILOTS)
    return first_fault(guide_forward(filtered, fixed_noise(filtered.plan, count)), zeros_too)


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
    problems = []
    if smallest == 0:
        problems.append("the data may be impossible")
    elif error > _MOST_ERROR or smallest < min(10, particles / 4):
        problems.append(
            f"its standard error is at least {error:.2g}, and the effective sample size fell to {smallest:.1f} "
            f"of {particles}"
        )
    elif smallest < particles / 10:
        k = max(map(pareto_k, result.log_weight.movedim(1, -1).flatten(0, -2)))
        problems += [f"the weights have a heavy tail (Pareto k {k:.2f})"] if k > 0.7 else []
    if result.misses_tails:
        problems.append("the posterior has far heavier tails than the guide, so the standard error may be too small")
    if _at_border(result) > _CUT_OFF:
        problems.append("the paths press on the border of the lattice, which may cut off some of them")
    if excess:
        problems.append(f"an estimate under another guide is higher by {excess:.2g}, so this guide misses a mode")
    ending = f". {ADVICE}"
    if result.blown or smallest == 0:
        problems.append(
            "some steps gave NaN and counted as weight zero" if smallest else "every particle has weight zero"
        )
        ending = _fault(result.filtered, smallest == 0)
    if problems:
        message = f"The likelihood estimate is unreliable: {'; '.join(problems)}{ending}"
        warnings.warn(f"{message} guided.diagnose() names the edges at fault.", ReliabilityWarning, stacklevel=2)
    return result
