"""The one function that chooses a guide, and what each kind of caller asks of it."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch

from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, WATCHING_PARTICLES, Particles
from torchbffg.distributions.particles.weights import ADVICE, pareto_k
from torchbffg.distributions.policy import doubts, runs
from torchbffg.distributions.policy.runs import error_with, has_collapsed, is_poor, largest_error
from torchbffg.distributions.policy.search import Need, Search
from torchbffg.distributions.policy.settings import SETTINGS
from torchbffg.errors import DataWarning, InputError, ReliabilityWarning, require
from torchbffg.guides.clouds import FEW_PATHS, fixed_noise, prior_cloud
from torchbffg.guides.kinds import BOOTSTRAP, GUIDES, GuideReport, guided_by_hand, obstacle
from torchbffg.guides.lattice import lattice_obstacle
from torchbffg.support._conventions import APART, HEAVY_TAIL, WORST_ERROR
from torchbffg.support._modes import isolated
from torchbffg.sweeps.filtered import LINEARISED, Filtered, Guide
from torchbffg.sweeps.guiding.failures import first_fault
from torchbffg.sweeps.guiding.forward import guide_forward

_RIVAL = "linearising from other starts found other modes"
_COUNTS = "the model has counts or accumulators, and positive states"
_LATTICE_BARRED = (
    'The weights may be unreliable: {}, and engine="fused" rules out a lattice. Leave the engine at "auto".'
)


class Choice(NamedTuple):
    run: Particles
    misses: list[str] = []  # noqa: RUF012  # what other runs and starts have shown its guide to miss
    is_watched: bool = False  # a bootstrap filter is accurate enough to notice a missed mode at other parameters


def _doubt(search: Search, run: Particles) -> str | None:
    """A reason to distrust the linearised guide that made this run, or None."""
    even = search.need.even_weights
    if search.excess(run):
        return "a bootstrap filter found likelihood that the linearised guide missed"
    if doubts.irregular(search.first.process):
        return "an observation is not smooth and log-concave"
    if even and search.widening > 2:
        return "the posterior has heavier tails than the linearised guide"
    if even and is_poor(run, SETTINGS.good_error):
        return "the weights of the linearised guide were uneven"
    return _RIVAL if search.has_rival() else None


def _shows_fault(search: Search, first: Particles, other: Particles, doubt: str) -> bool:
    """Whether the other run shows that the linearised guide, which made the first, will not do."""
    cloud = None if is_poor(other) or other.filtered.guide.is_blind else other.cloud
    misses_states = cloud is not None and doubts.share_unvisited(search.first, cloud) > 1.5 * SETTINGS.missed
    is_uneven = search.need.even_weights and (is_poor(first, SETTINGS.good_error) or doubt == _RIVAL)
    is_better = is_uneven and not has_collapsed(other) and error_with(other) < error_with(first)
    return search.excess(first) > 0 or runs.is_rounded(first) or misses_states or is_better


def _cheapest(search: Search, run: Particles) -> Choice:
    """For hundreds of estimates, many cheap particles do better than a few costly ones."""
    pilot, factor, first = search.pilot, search.need.blind_factor, search.first
    is_watched = pilot is not None and error_with(pilot, min(search.count, WATCHING_PARTICLES)) < 1
    if pilot and first.process.parts.guide == "auto":
        seems_higher = bool((pilot.estimate - run.estimate > 2 * (pilot.variance + run.variance).sqrt()).any())
        if is_watched and (seems_higher or error_with(pilot) < 2 * factor * error_with(run)):
            pilot = search.again(pilot, search.count)
        if runs.excess_over(pilot, run) or largest_error(pilot) < factor * largest_error(run):
            run, is_watched = pilot, False
    if first.process.parts.guide != "auto" or largest_error(run) > (search.need.tolerated or 0):
        other = choose(first, DEFAULT_PARTICLES, search.generator).run
        if (
            first.process.parts.guide != "auto"
            or runs.excess_over(other, run)
            or largest_error(other) < largest_error(run)
        ):
            run, is_watched = other, False
    return Choice(run, [], is_watched)


def _with_enough_particles(run: Particles, again: Callable[[Particles, int], Particles]) -> Particles:
    """Run again with as many as give the error that is aimed at. The budget grows fourfold to avoid a warning.

    A costly run under a plain guide is taken at its word. Any other may have understated its variance, the more so if
    regimes jump. The larger run may then show that still more are needed. Where the state itself jumps, the weights
    have the heaviest tails, so a smaller error is aimed at.
    """
    has_jumps = runs.has_jumps(run.filtered.plan)
    has_regimes = run.filtered.plan.space.has_regimes or has_jumps
    aimed = SETTINGS.good_error if has_jumps else SETTINGS.aimed_error
    is_costly = runs.cost_of_a_particle(run) * run.count > SETTINGS.check_budget
    is_trusted = runs.is_plain(run) and is_costly and not has_regimes
    bounds = (aimed, runs.affordable(run)), (0.9 * WORST_ERROR, runs.affordable(run, 4))
    for factor, least in ((SETTINGS.understated ** (has_regimes + (not is_trusted)), 1.5 + is_trusted), (1, 2.5)):
        variance = factor * error_with(run, 1) ** 2
        count = int(max(min(variance / error**2, most) for error, most in bounds)) // 16 * 16
        run = again(run, count) if count > least * run.count else run
    return run


def choose(first: Filtered, count: int | None, generator: torch.Generator | None, need: Need = Need()) -> Choice:  # noqa: B008
    """Run particles under the most trustworthy guide that meets this need. With no `count`, choose their number too."""
    asked, plan, particles = first.process.parts.guide, first.plan, count or DEFAULT_PARTICLES
    if plan.exact:
        return Choice(Particles(first, particles, generator).because("the model is exact"))
    if isinstance(asked, str) and (reason := obstacle(first, asked)):
        raise InputError(f'guide={asked!r} cannot run this model: {reason}. Leave the guide at "auto".')
    is_unguided = asked == "auto" and first.guide.is_blind
    blind = max((own.blind for own in plan.traits), default="") or "no guide could be fitted" * is_unguided
    if asked == "bootstrap" or (asked == "auto" and blind and not obstacle(first, "bootstrap")):
        run = Particles(first.under(BOOTSTRAP), particles, generator)  # a second opinion would be another such filter
        if count is None and asked == "auto":
            run = _with_enough_particles(run, lambda own, more: Particles(own.filtered, more, generator))
        return Choice(run.because(blind or "it was asked for"))
    search, reason = Search(first, count, generator, need), "it was asked for, or made by hand"
    if asked in ("lattice", "mixture"):
        run = search.improve((str(asked),))
    elif need.tolerated is not None:
        return _cheapest(search, search.run(first.guide, in_full=True))
    elif first.guide.is_myopic:
        run = _in_place_of_torch(search) or search.improve(
            GUIDES[1:] if asked == "auto" else ("discounted",), first.guide
        )
        reason = (
            reason if asked != "auto" else _COUNTS if run.guide == "discounted" else "it did as well in the same time"
        )
    else:
        run = search.run(first.guide, in_full=True)
        is_respected = guided_by_hand(first.process) and not (search.excess(run) or runs.is_rounded(run))
        if asked == "auto" and (need.overrules_hand or not is_respected):
            run, reason = _improved(search, run)
    if count is None:
        run = _with_enough_particles(run, search.again)
        run = search.again(run, run.count)  # which runs afresh only if it is the pilot
    return Choice(run.because(reason), search.misses(run))


def _in_place_of_torch(search: Search) -> Particles | None:
    """Where the guide would run in torch and the bootstrap filter natively, a run of that, if it can be good enough."""
    first, pilot = search.first, search.pilot
    if not (
        first.obstacle
        and first.process.parts.guide == "auto"
        and search.buys_particles
        and pilot
        and not pilot.obstacle
    ):
        return None
    run = search.again(pilot, max(runs.affordable(pilot) // 4, pilot.count))
    return run if error_with(run, 4 * run.count) < WORST_ERROR / SETTINGS.understated else None


def _improved(search: Search, plain: Particles) -> tuple[Particles, str]:
    """The run under the linearised guide, or a better one if there is a doubt of that; and the reason."""
    first = search.first
    if (doubt := _doubt(search, plain)) is None:
        return plain, "its weights were even, and no other mode was found"
    run = search.improve(GUIDES[1:])
    if run is not plain and (not search.need.prefers_first or _shows_fault(search, plain, run, doubt)):
        return run, doubt
    barred = first.process.parts.engine == "fused" and lattice_obstacle(first) is None
    if barred and (is_poor(plain, SETTINGS.good_error) or doubt == _RIVAL or search.excess(plain)):
        warnings.warn(_LATTICE_BARRED.format(doubt), ReliabilityWarning, stacklevel=2)
    return plain, f"{doubt}, but no other guide did better"


def fixed_generator(filtered: Filtered) -> torch.Generator:
    """A generator with a fixed seed, so that the choice of guide depends only on the parameters and the data."""
    return torch.Generator(filtered.plan.like.device).manual_seed(0)


def _is_suspect(first: Filtered) -> bool:
    """Whether there is a sign that the linearised guide misses a mode. The search for one costs several draws."""
    process = first.process
    if first.settled is None or runs.total_steps(first.plan) > SETTINGS.quick_steps or guided_by_hand(process):
        return False
    sides = (0, *(sign * APART * share for share in (3 / 8, 5 / 8, 1) for sign in (1, -1)))
    return not first.settled or doubts.irregular(process) or bool(doubts.rival(first, prior_cloud(process), sides))


@isolated
def guide_to_keep(first: Filtered, need: Need) -> tuple[Filtered, GuideReport]:
    """The guide for draws or for a chain. It depends only on the parameters and the data."""
    asked = first.process.parts.guide
    if first.plan.exact or asked == "linearised" or not (first.guide is LINEARISED or first.guide.is_blind):
        reason = (
            _COUNTS if asked == "auto" and not first.plan.exact else "the model is exact, or this guide was asked for"
        )
        return first, GuideReport.of(first.guide.name, reason)
    is_blind = first.guide.is_blind or any(traits.blind for traits in first.plan.traits)
    if need.with_density and asked == "auto" and not is_blind and not _is_suspect(first):  # a draw must be cheap
        return first, GuideReport.of(first.guide.name, "nothing called for another guide")
    run = choose(first, DEFAULT_PARTICLES, fixed_generator(first), need).run
    return run.filtered, run.guide


@torch.no_grad()
def guide_for_chains(first: Filtered, in_tail: bool = False) -> Guide | None:
    """A guide for a chain of MCMC, if the model's first one misses a mode. Uneven weights alone are no reason.

    But they make a chain stick in the tails of θ. There, on a small graph, a better guide costs little.
    """
    strict = in_tail and runs.total_steps(first.plan) <= DEFAULT_PARTICLES
    need = Need(strict or doubts.irregular(first.process), overrules_hand=strict, prefers_first=True)
    guide = guide_to_keep(first, need)[0].guide
    return None if guide is first.guide and not guide.is_blind else guide


def _findings(run: Particles) -> list[str]:
    """What the weights themselves show to be wrong with an estimate."""
    error, smallest = float(run.standard_error.max()), float(run.smallest_ess.min())
    if smallest == 0:
        return ["the data may be impossible"]
    if error > WORST_ERROR or smallest < min(10, run.count / 4):
        return [
            f"its standard error is at least {error:.2g}, and the effective sample size fell to {smallest:.1f} "
            f"of {run.count}"
        ]
    k = max(map(pareto_k, run.log_weight.movedim(1, -1).flatten(0, -2))) if has_collapsed(run) else math.nan
    return [f"the weights have a heavy tail (Pareto k {k:.2f})"] if k > HEAVY_TAIL else []


@isolated
def checked_smc(first: Filtered, particles: int | None, generator: torch.Generator | None = None) -> Particles:
    """Run the particles under the best guide, and warn if even their estimate is unreliable."""
    require(
        particles is None or (isinstance(particles, int) and particles > 1),
        f"particles must be an integer of at least 2, not {particles!r}.",
    )
    run, misses, _ = choose(first, particles, generator)
    if first.plan.exact:
        return run
    if run.filtered.plan.guided_obstacle and run.filtered.obstacle and first.process.parts.engine == "auto":
        warnings.warn(f"This estimate is slow, because {run.filtered.obstacle}.", DataWarning, stacklevel=2)
    problems, ending, all_dead = _findings(run) + misses, f". {ADVICE}", float(run.smallest_ess.min()) == 0
    if run.blown or all_dead:
        problems.append(
            "every particle has weight zero" if all_dead else "some steps gave NaN and counted as weight zero"
        )
        with torch.no_grad():  # SMC keeps no dead path, so some are drawn afresh to see what kills them
            noise = fixed_noise(run.filtered.plan, runs.cheap_count(run.filtered.plan, FEW_PATHS))
            ending = first_fault(guide_forward(run.filtered, noise), all_dead)
    if problems:
        message = f"The likelihood estimate is unreliable: {'; '.join(problems)}{ending}"
        warnings.warn(f"{message} guided.diagnose() names the edges at fault.", ReliabilityWarning, stacklevel=2)
    return run
