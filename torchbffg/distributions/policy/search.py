"""Run particles under one guide after another, and keep every run as evidence against the others."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, Particles
from torchbffg.distributions.particles.smoothing import Smoother, bootstrap_smoother
from torchbffg.distributions.policy import doubts, runs
from torchbffg.distributions.policy.runs import error_with, has_collapsed, is_poor
from torchbffg.distributions.policy.settings import SETTINGS
from torchbffg.errors import NumericalError
from torchbffg.guides.clouds import FEW_PATHS, MANY_PATHS, TEMPER, guided_cloud, path_axis, pooled, prior_cloud
from torchbffg.guides.kinds import BOOTSTRAP, FittedGaussian, Lattice, Mixture, obstacle
from torchbffg.guides.lattice import lattice_obstacle
from torchbffg.guides.linearised import Linearisation, refine
from torchbffg.guides.logarithms import positive_coordinates
from torchbffg.guides.scales import has_scales
from torchbffg.planning.process import Paths
from torchbffg.support import _records
from torchbffg.support._conventions import APART, WORST_ERROR
from torchbffg.support._progress import slow_steps
from torchbffg.sweeps.filtered import Filtered, Guide

_FAR = APART - 1  # a start well beyond a mode descends to it, where one nearby is drawn to its neighbours


class Need(NamedTuple):
    """What a guide is wanted for. The default is one estimate that is as good as it can be."""

    even_weights: bool = True  # if False, the guide need only reach every mode
    overrules_hand: bool = False  # if True, a guide that the user made is tested like any other
    with_density: bool = False  # whether the guided paths need a `log_prob`
    prefers_first: bool = False  # if True, the model's cheap and smooth first guide is kept unless it is at fault
    tolerated: float | None = None  # for hundreds of estimates: below this error, only cheap guides are compared
    blind_factor: float = 1.0  # for those, the bootstrap filter is taken if its error is below this share of the other


class Search:
    def __init__(self, first: Filtered, count: int | None, generator: torch.Generator | None, need: Need) -> None:
        self.first, self.plan, self.generator, self.need = first, first.plan, generator, need
        self.count, self.buys_particles = count or DEFAULT_PARTICLES, count is None
        self.runs: list[Particles] = []
        self.rival: Filtered | None = None
        self._abandoned = False

    @cached_property
    def pilot(self) -> Particles | None:
        is_long = runs.total_steps(self.plan) > SETTINGS.quick_steps * self.plan.index.graphs
        return self.first.pilot or self._pilot(gives_up=is_long)

    def _pilot(self, gives_up: bool) -> Particles | None:
        """Run a bootstrap filter as a second opinion. With `gives_up`, one that keeps collapsing is abandoned."""
        self._abandoned = False
        if obstacle(self.first, "bootstrap") is None:
            count = runs.cheap_count(self.plan, min(self.count, DEFAULT_PARTICLES))
            with contextlib.suppress(NumericalError), torch.no_grad():
                run = Particles(self.first.under(BOOTSTRAP), count, self.generator, 0.5, gives_up)
                self._abandoned = run.abandoned
                return None if run.abandoned else run
        return None

    def run(self, guide: Guide, in_full: bool = False) -> Particles:
        """Try a guide, and raise the standard error for the regions that it never visits."""
        guided, count = self.first.under(guide), self.count if in_full else min(self.count, 2 * DEFAULT_PARTICLES)
        if guide.is_myopic and not guide.is_blind and not in_full:
            return self._keep(Smoother(guided, min(count, DEFAULT_PARTICLES), self.generator))
        return self._keep(Particles(guided, count, self.generator, None if guide is self.first.guide else 0.0))

    def again(self, run: Particles, count: int) -> Particles:
        """The run itself, or one under its guide with so many particles. The pilot is always run afresh."""
        cloud = None if run.filtered.guide.is_native else 0.0
        return (
            run
            if run.count == count and run is not self.pilot
            else self._keep(Particles(run.filtered, count, self.generator, cloud))
        )

    def _keep(self, run: Particles) -> Particles:
        if runs.is_plain(run) and self.need.tolerated is None and self.widening > 2:
            run.variance = run.variance * min(self.widening, APART) ** 2
        run.variance = run.variance + (APART * runs.at_border(run)) ** 2
        self.runs.append(run)
        return run

    @cached_property
    def widening(self) -> float:
        return 1.0 if self.first.guide.is_myopic else doubts.widening_in_the_tails(self.first)

    def excess(self, run: Particles) -> float:
        """By how many nats another run shows this estimate to be too low."""
        others = (other for other in (*self.runs, self.pilot) if other and other is not run)
        return max((runs.excess_over(other, run) for other in others), default=0)

    def rank(self, run: Particles) -> tuple[bool, float, float, float]:
        """A key that sorts the best run first, among those that no sound estimate exceeds.

        A guide is worth the error that it reaches within the budget. Among equals, the least variance times cost wins.
        """
        # A run understates its error if it has collapsed. So does a Gaussian guide, whose weights are unbounded.
        is_plain, is_discounted = runs.is_plain(run), run.filtered.guide.is_myopic and not run.filtered.guide.is_blind
        factor = SETTINGS.understated ** (has_collapsed(run) + is_plain + is_discounted / 2)
        error = reached = factor * error_with(run) * math.sqrt(runs.relative_cost(run)) + SETTINGS.good_error * is_plain
        if self.buys_particles and not is_plain:  # they are bought only to an error somewhat above a good one
            bought = factor * error_with(run, max(runs.affordable(run), 1))
            reached = min(error, max(bought, SETTINGS.aimed_error + SETTINGS.good_error))
        return runs.is_rounded(run), self.excess(run), reached, error

    def best(self) -> Particles:
        return min(self.runs, key=self.rank)

    def can_be_mended(self, run: Particles) -> bool:
        """Whether the particles that the budget buys would make this run reliable."""
        most = max(runs.affordable(run), DEFAULT_PARTICLES)
        return error_with(run, most) < WORST_ERROR and not (self.excess(run) or run.blown)

    def is_good(self, run: Particles) -> bool:
        """A myopic guide adds variance on every edge. That is left to more particles, if they can mend it."""
        is_coarse = runs.at_border(run) > SETTINGS.missed or runs.variance_by_edge(run) > WORST_ERROR
        if run.filtered.guide.is_myopic and self.first.guide.is_myopic and self.can_be_mended(run):
            return True
        return not (is_poor(run) or self.excess(run) or (is_coarse and isinstance(run.filtered.guide, Lattice)))

    def has_rival(self) -> bool:
        """Look for other modes from the states that the data so far allow, or else that the process itself visits."""
        # Each start costs several rounds of fitting. On a large model the forward filter has been the only one.
        if self.plan.steps * self.plan.space.bulk**3 > SETTINGS.budget / FEW_PATHS:
            return False
        cloud = (self.pilot and self.pilot.cloud) or prior_cloud(self.first.process)
        self.rival = self.rival or doubts.rival(self.first, cloud, (0, _FAR, -_FAR))
        return self.rival is not None

    def _diffuse(self, cloud: Paths) -> Tensor:
        """For each vertex and coordinate, whether the states of the cloud are too far apart for a lattice."""
        free, (parents, children) = prior_cloud(self.first.process).states, self.plan.layout.edge_index
        move = (free[children] - free[parents]).square().nanmean((0, 1), keepdim=True).sqrt()
        return cloud.states.std(1, keepdim=True) > SETTINGS.diffuse * move

    def _lattices(self) -> Iterator[Guide]:
        """The lattices to try: a wide one to find every mode, and then narrower or finer ones."""
        before, guided = len(self.runs), guided_cloud(self.first)

        def found() -> Particles | None:
            return next(
                (run for run in self.runs[before:][::-1] if run.cloud and self.excess(run) < SETTINGS.lost), None
            )

        def states_of(run: Particles | None) -> Paths:
            if run is None or run.cloud is None:
                return guided
            return pooled(guided, run.cloud) if has_collapsed(run) else run.cloud  # a few states span nothing

        def over(cloud: Paths) -> Lattice:
            """Near a diffuse root a filter's states are too far apart. They are held to the range of the others."""
            others = cloud.states.masked_fill(diffuse := self._diffuse(cloud), torch.nan)
            low, high = others.nan_to_num(math.inf).amin((0, 1)), others.nan_to_num(-math.inf).amax((0, 1))
            held = _records.apply(lambda x: torch.where(low < high, x.clamp(low, high), x), cloud)
            return Lattice(pooled(guided, held if diffuse.any() else cloud))

        wide = self.pilot and self.pilot.cloud
        if not wide and self.plan.space.parts:  # one part that is seen exactly rules out the bootstrap filter
            wide = prior_cloud(self.first.process, 2 * DEFAULT_PARTICLES)
        # A filter that has collapsed may have lost a mode, which a lattice over its states would leave out unnoticed.
        if wide and self.pilot and float(self.pilot.smallest_ess.min()) < 1 / SETTINGS.missed:
            if not self._diffuse(prior := prior_cloud(self.first.process, DEFAULT_PARTICLES)).any():
                yield over(pooled(wide, prior))
            if (run := found()) and not self.excess(run):
                wide = pooled(wide, states_of(run))
        if wide:
            yield over(wide)
        yield Lattice(states_of(found()))
        for attempt in range(4 if lattice_obstacle(self.first, fineness=2) is None else 0):
            if attempt and found() is not self.runs[-1]:
                break
            yield Lattice(states_of(found()), 2)

    def _mixture(self) -> Mixture:
        """Its components start far to all sides: of the unconditioned process, and of the pilot's states."""

        def dispersed(cloud: Paths, count: int, x: Tensor) -> Tensor:
            axis = path_axis(x, cloud)
            chosen = x.index_select(axis, torch.linspace(0, x.shape[axis] - 1, count, device=x.device).long())
            far = torch.lerp(x.nanmean(axis, keepdim=True), chosen, _FAR).nan_to_num(0, 0, 0)
            return torch.where(self.plan.space.real(x), far, chosen)

        clouds = [prior_cloud(self.first.process), *([self.pilot.cloud] if self.pilot and self.pilot.cloud else [])]
        spread = (_records.apply(partial(dispersed, c, n), c) for c, n in zip(clouds, (MANY_PATHS, MANY_PATHS // 2)))
        return Mixture(pooled(*spread))

    def _discounted(self, fewest: int) -> Iterator[Guide]:
        """The first discounted guide, if there has been none and at least so many coordinates are positive."""
        process, visited = self.first.process, self.first.auxiliary.reference
        if (
            self._discounted_runs()
            or len(positive_coordinates(process, visited or guided_cloud(self.first, FEW_PATHS))) < fewest
        ):
            return
        with contextlib.suppress(NumericalError):
            yield FittedGaussian(bootstrap_smoother(process, self.generator).cloud, TEMPER)

    def _discounted_runs(self) -> list[Particles]:
        return [run for run in self.runs if isinstance(run, Smoother)]

    def _candidates(self, names: tuple[str, ...]) -> Iterator[Guide]:
        """The guides to try, in order. Each is built only if those before it were not good enough."""
        first, plan, need = self.first, self.plan, self.need

        def allows(name: str) -> bool:
            return name in names and obstacle(first, name) is None

        mixes_scales = "mixture" in names and not (need.with_density or first.guide.is_myopic) and has_scales(first)
        discounts = allows("discounted") and not need.with_density
        if mixes_scales:
            yield Mixture()
        if discounts and (need.prefers_first or plan.space.size > 1):  # there a lattice costs far more
            yield from self._discounted(plan.space.size)
        if allows("lattice"):
            yield from self._lattices()
        if discounts:
            yield from self._discounted(1)
        for discount in (TEMPER, *SETTINGS.discounts) if first.pilot or not first.guide.is_myopic else ():
            if found := self._discounted_runs():  # about the paths that the best of them has found
                yield FittedGaussian(min(found, key=self.rank).cloud, discount)
        if self.rival is not None:
            yield FittedGaussian(self.rival.auxiliary.reference)
        if "linearised" in names and first.guide.is_myopic and not self.can_be_mended(self.best()):
            yield FittedGaussian(refine(first.process, Linearisation()).auxiliary.reference)
        if "mixture" in names and not mixes_scales and (len(names) == 1 or self._wants_mixture()) and allows("mixture"):
            yield self._mixture()

    def _wants_mixture(self) -> bool:
        """A mixture is the costliest guide. It is for modes that were missed, and not where a lattice has failed."""
        has_lattice = any(isinstance(run.filtered.guide, Lattice) for run in self.runs)
        if any(own.grid_points for own in self.plan.traits) or has_lattice and self.plan.steps > DEFAULT_PARTICLES:
            return False
        best = self.best()
        is_uneven = error_with(best) > WORST_ERROR and runs.variance_by_edge(best) > 1
        return has_collapsed(best) or is_uneven or bool(self.excess(best)) or self.has_rival()

    def improve(self, names: tuple[str, ...], untried: Guide | None = None) -> Particles:
        """The best run under the guides that have these names. The model's first guide may be `untried` as yet."""
        if not self.pilot and self._abandoned and "lattice" in names and not obstacle(self.first, "lattice"):
            self.pilot = self._pilot(gives_up=False)  # its states still show where to look
        for guide in slow_steps(
            itertools.chain([untried] if untried else [], self._candidates(names)), "Trying guides"
        ):
            try:
                if self.is_good(self.run(guide)):
                    break
            except NumericalError:  # a lattice or a start reaches states at which the user's functions fail
                if not self.runs:
                    raise
        best = self.best()
        if "bootstrap" in names and self.pilot and self.rank(self.pilot) < self.rank(best):
            # The pilot may only have been lucky. If its particles are to be bought, a larger run follows anyway.
            if self.buys_particles:
                best = self.pilot
            elif not self.is_good(best) or SETTINGS.understated * error_with(self.pilot) ** 2 < error_with(best) ** 2:
                best = min(self.run(BOOTSTRAP), best, key=self.rank)
        best = best if self.buys_particles else self.again(best, self.count)
        if self.excess(best) and "bootstrap" in names:  # another run shows that it is too low, so rank them all again
            return min(filter(None, (*self.runs, self.pilot)), key=self.rank)
        return best

    def misses(self, run: Particles) -> list[str]:
        """What the search has shown this run to miss. More particles under its guide would not clear any of it."""
        excess, is_plain = self.excess(run), runs.is_plain(run)
        found = {
            "the posterior has far heavier tails than the guide, so the standard error may be too small": is_plain
            and self.need.tolerated is None
            and self.widening > APART,
            "the paths press on the border of the lattice, which may cut off some of them": runs.at_border(run)
            > 1 / APART,
            f"an estimate under another guide is higher by {excess:.2g}, so this guide misses a mode": excess,
            "linearising from other starts found a mode that this guide never visits": is_plain
            and self.rival
            and not (self.pilot and runs.largest_error(self.pilot) < SETTINGS.aimed_error),
        }
        return [finding for finding, holds in found.items() if holds]
