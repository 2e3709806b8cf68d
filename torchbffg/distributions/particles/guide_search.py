"""Run particles under one guide after another, and judge each run by its own error and against the others.


Weights correct a guide only where it sends particles, so they cannot show that it has missed a mode. An estimate from
another proposal can: being unbiased, that exceeds the truth by k nats with a chance of at most e⁻ᵏ.
"""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch

from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, Particles
from torchbffg.distributions.particles.smoothing import Smoother, bootstrap_smoother
from torchbffg.errors import NumericalError
from torchbffg.guides import kinds
from torchbffg.guides.discounted import DEFAULT_DISCOUNT, positive_along
from torchbffg.guides.lattice import lattice_obstacle, share_at_border
from torchbffg.planning.process import Paths
from torchbffg.sweeps.backward import Filtered, Steering

_PILOT_WORK, _MOST_PILOTS = 2**20, 2048  # This many steps of bootstrap particles cost little beside torch's overhead.
_GOOD_ERROR = 0.1  # no other guide is tried if the standard error with the default particles is below this
_GOOD_EDGE = 0.1  # on a large graph, none is tried if one edge adds less relative variance than this to a weight
_SMALL_ERROR = 0.02  # no other guide is tried below this standard error, however many particles it took
_COARSE_EDGE = 0.5  # a lattice is worth refining if an edge still adds this much variance
_MOST_AT_BORDER = 0.02  # the share of the paths that may be at the border of a lattice
_BEYOND_BORDER = 4.0  # the likelihood outside a lattice has been seen to reach this many times the share at its border
_HEAVY_TAILS = 2.0  # see `widening_in_the_tails`. From √2, the variance of the weights is not finite
_FINE_TRIES = 4
_FEW_SURVIVORS = 50  # so many effective particles lose a mode of a tenth of the mass about once in 200 times
_MOST_ROUNDING = 1.0  # an estimate with more nats of rounding than this may be far too high, and is no evidence
_LOST = 5.0  # a run this many nats below another estimate says nothing of the posterior
FEW_STEPS = 256  # on a graph with more steps, a mixture is too slow to try where a lattice has failed
_MISSED = 0.03  # the share of a vertex's posterior that a guide may leave out
RIVAL = "linearising from other starts found other modes"
_MANY_VERTICES = 500
_TRIAL = 512  # the most particles that a guide is tried with
_OTHER_DISCOUNTS = (0.4, 0.92)
_GOOD_DISCOUNTED = 1.5  # a discounted guide is not tuned if its error with the default particles is below this
_BOOTSTRAP_COST = 0.6  # the cost of a bootstrap particle, as a share of one under the discounted guide


class Need(NamedTuple):
    """What a guide is wanted for. The default is one estimate that is as good as it can be."""

    even_weights: bool = True  # if False, the guide need only reach every mode
    overrules_hand: bool = False  # if True, a guide that the user made is tested like any other
    with_density: bool = False  # whether the guided paths need a `log_prob`
    prefers_linearised: bool = False  # if True, that cheap and smooth guide is kept unless it is shown to be at fault


def total_steps(filtered: Filtered) -> int:
    return max(filtered.plan.steps, 1) * filtered.plan.space.bulk * math.prod(filtered.plan.batch_shape)


def cheap_count(filtered: Filtered, least: int) -> int:
    """As many particles as cost little beside torch's overhead, and at least so many."""
    return min(max(_PILOT_WORK // total_steps(filtered), least), _MOST_PILOTS)


def largest_error(run: Particles) -> float:
    return float(run.standard_error.nan_to_num(math.inf, math.inf).max())


def _error(run: Particles) -> float:
    """The largest standard error in the batch, as it would be with the default particles."""
    return largest_error(run) * math.sqrt(run.count / DEFAULT_PARTICLES)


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


def is_poor(run: Particles) -> bool:
    if largest_error(run) < _SMALL_ERROR:
        return False
    # After the first guide, the next one costs more and the error is better known, so more error is allowed.
    allowed = _GOOD_ERROR * (1 if run.guide == "linearised" else 2)
    return _collapsed(run) or bool(run.blown) or (_error(run) > allowed and _by_edge(run) > _GOOD_EDGE)


def at_border(run: Particles) -> float:
    laid_over = run.filtered.steering.cloud if run.guide == "lattice" else None
    return share_at_border(run.filtered.linearised, laid_over, run.cloud) if laid_over and run.cloud else 0.0


class GuideSearch:
    """Runs particles under one guide after another, and keeps every run as evidence against the others."""

    for_chains = False

    def __init__(self, linearised: Filtered, count: int, generator: torch.Generator | None) -> None:
        self.linearised, self.count, self.generator = linearised, count, generator
        self.runs: list[Particles] = []
        self.abandoned, index = False, linearised.plan.index
        self.pilot: Particles | None = linearised.pilot or self._pilot(index.size > _MANY_VERTICES * index.graphs)

    def _pilot(self, gives_up: bool) -> Particles | None:
        """Run a bootstrap filter as a second opinion. With `gives_up`, one that keeps collapsing is abandoned."""
        linearised, self.abandoned = self.linearised, False
        if kinds.obstacle(linearised, "bootstrap") is None:
            pilots = cheap_count(linearised, min(self.count, DEFAULT_PARTICLES))
            with contextlib.suppress(NumericalError), torch.no_grad():
                run = Particles(kinds.steer(linearised, Steering("bootstrap")), pilots, self.generator, 0.5, gives_up)
                self.abandoned = run.abandoned
                return None if run.abandoned else run
        return None

    def run(self, how: Steering) -> Particles:
        guided, cloud = kinds.steer(self.linearised, how), None if how.kind == "linearised" else 0.0
        if guided.kind == "discounted":
            return self.add(Smoother(guided, min(self.count, DEFAULT_PARTICLES), self.generator))
        return self.add(Particles(guided, min(self.count, _TRIAL), self.generator, cloud))

    def add(self, run: Particles) -> Particles:
        """Keep a run, and raise its standard error for the regions that its guide never visits."""
        if run.guide == "linearised" and self.widening > _HEAVY_TAILS:
            run.variance = run.variance * min(self.widening, 2 * _HEAVY_TAILS) ** 2
            run.misses_tails = self.widening > 2 * _HEAVY_TAILS
        run.variance = run.variance + (_BEYOND_BORDER * at_border(run)) ** 2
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
        if even and is_poor(run):
            return "the weights of the linearised guide were uneven"
        if kinds.has_rival(linearised, self.dispersed()):
            return RIVAL
        return None

    def shows_fault(self, first: Particles, other: Particles, doubt: str, need: Need) -> bool:
        """Whether the other run shows that the linearised guide, which made the first, will not do."""
        is_too_low = self.excess(first) > 0 or bool((first.rounding > _MOST_ROUNDING).any())
        cloud = None if is_poor(other) or other.guide == "bootstrap" else other.cloud
        misses_states = cloud is not None and kinds.share_unvisited(self.linearised, cloud) > _MISSED
        is_uneven = need.even_weights and (is_poor(first) or doubt == RIVAL)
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

        def over(cloud: Paths) -> Steering:
            return Steering("lattice", kinds.pooled(guided, kinds.without_diffuse_states(linearised, cloud)))

        wide = self.pilot and self.pilot.cloud
        if not wide and linearised.plan.space.parts:  # one part that is seen exactly rules out the bootstrap filter
            wide = kinds.prior_cloud(linearised, _TRIAL)
        # A filter that has collapsed may have lost a mode, which a lattice over its states would leave out unnoticed.
        if wide and self.pilot and float(self.pilot.smallest_ess.min()) < _FEW_SURVIVORS:
            prior = kinds.prior_cloud(linearised, DEFAULT_PARTICLES)
            if not kinds.diffuse_states(linearised, prior).any():
                yield over(kinds.pooled(wide, prior))
            if (run := found()) and not self.excess(run):
                wide = kinds.pooled(wide, states_of(run))
        if wide:
            yield over(wide)
        yield Steering("lattice", states_of(found()))
        for attempt in range(_FINE_TRIES if lattice_obstacle(linearised, fineness=2) is None else 0):
            if attempt and found() is not self.runs[-1]:
                break
            yield Steering("lattice", states_of(found()), 2)

    def _first_discounted(self, every: bool) -> Iterator[Steering]:
        """The discounted guide about a bootstrap filter's paths, if any coordinate is positive, or `every` one."""
        cloud = None if any(run.guide == "discounted" for run in self.runs) else self._smoothed
        if cloud and (all if every else any)(positive_along(self.linearised.process, cloud)):
            yield Steering("discounted", cloud, discount=DEFAULT_DISCOUNT)

    @cached_property
    def _smoothed(self) -> Paths | None:
        with contextlib.suppress(NumericalError):
            return bootstrap_smoother(self.linearised.process, self.generator).cloud
        return None

    def _other_discounts(self) -> Iterator[Steering]:
        """Each is linearised about the paths that the best discounted guide so far has found."""
        for discount in (DEFAULT_DISCOUNT, *_OTHER_DISCOUNTS) if self.linearised.tuned else ():
            if found := [run for run in self.runs if run.guide == "discounted"]:
                yield Steering("discounted", min(found, key=self._rank).cloud, discount=discount)

    def is_good_discounted(self, run: Particles) -> bool:
        """On a long series even a good guide adds some variance on every edge, so it is judged beside the pilot."""
        bound = min(_GOOD_DISCOUNTED, _error(self.pilot) / 2 if self.pilot else math.inf)
        is_enough = not is_poor(run) or (_error(run) < bound and self.linearised.kind == "discounted")
        return run.guide == "discounted" and is_enough and not self.excess(run)

    def _proposals(self, allowed: tuple[str, ...]) -> Iterator[Steering]:
        """The guides to try, in order. Each is built only if those before it were not good enough."""
        linearised = self.linearised
        discounts = "discounted" in allowed and kinds.obstacle(linearised, "discounted") is None
        if discounts and (self.for_chains or linearised.plan.space.size > 1):  # there a lattice costs far more
            yield from self._first_discounted(every=True)
        if "lattice" in allowed and kinds.obstacle(linearised, "lattice") is None:
            yield from self._lattices()
        if discounts:
            yield from self._first_discounted(every=False)
            yield from self._other_discounts()
        long_shot = total_steps(linearised) > FEW_STEPS and any(run.guide == "lattice" for run in self.runs)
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
        if run.guide == "bootstrap" and self.linearised.kind == "discounted":  # they are compared at equal time
            error *= math.sqrt(_BOOTSTRAP_COST)
        return bool((run.rounding > _MOST_ROUNDING).any()), self.excess(run), error

    def best(self) -> Particles:
        return min(self.runs, key=self._rank)

    def in_full(self, run: Particles) -> Particles:
        """The run itself, or one under its guide with all the particles that were asked for."""
        return run if run.count == self.count else self.add(Particles(run.filtered, self.count, self.generator, 0.0))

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
            coarse = how.kind == "lattice" and (_by_edge(run) > _COARSE_EDGE or at_border(run) > _MOST_AT_BORDER)
            if not (is_poor(run) or coarse or self.excess(run)) or self.is_good_discounted(run):
                break
        best = self.in_full(self.best())
        if self.excess(best) and "bootstrap" in allowed:  # then whatever contradicts it is better, if it is the smaller
            return min(filter(None, (*self.runs, self.pilot)), key=self._rank)
        return best
