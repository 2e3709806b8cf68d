"""Which guide each kind of caller gets, with how many particles, and when an estimate comes with a warning."""

import math
import warnings
from collections.abc import Callable

import torch

from torchbffg.distributions.particles.guide_search import (
    FEW_STEPS,
    RIVAL,
    GuideSearch,
    Need,
    at_border,
    cheap_count,
    excess_over,
    is_poor,
    largest_error,
    total_steps,
)
from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, Particles
from torchbffg.distributions.particles.weights import ADVICE, pareto_k
from torchbffg.errors import InputError, ReliabilityWarning, require
from torchbffg.guides import kinds
from torchbffg.guides.kinds import GuideReport
from torchbffg.guides.lattice import lattice_obstacle
from torchbffg.guides.linearised import fixed_noise
from torchbffg.planning.plan import Plan
from torchbffg.support._modes import isolated
from torchbffg.sweeps.backward import Filtered, Steering
from torchbffg.sweeps.failures import first_fault
from torchbffg.sweeps.forward import guide_forward

WATCHERS = 1024  # the number of particles in the bootstrap filter that checks another guide
_MOST_ERROR = 0.5  # beyond this standard error, one estimate in twenty is off by more than a nat
_CUT_OFF = 0.25  # with this share of the paths at its border, a lattice has been seen to miss a third of the likelihood
_SIDES = (0, 1.5, -1.5, 2.5, -2.5, 4, -4)  # see `has_rival`
_OTHERS = ("lattice", "discounted", "mixture", "bootstrap")
_AIMED_ERROR = 0.2  # if the number of particles was left open, they are added until the standard error is this small
_BUDGET = {True: 10**8, False: 2 * 10**6}  # the random numbers that those particles may use, natively and in torch
_POOR_ERROR, _EXTRA_BUDGET = 0.45, 4  # if the budget leaves more error than the first, it grows by the second factor
_UNDERSTATED = {False: 2.0, True: 4.0}  # a small run misses rare, heavy weights; more so if regimes jump
_MOST_PARTICLES = 2**15
_QUICK_STEPS = 2048  # on a graph of up to this many steps, a plain draw looks for a better guide
_LATTICE_BARRED = (
    'The weights may be unreliable: {}, and engine="fused" rules out a lattice. Leave the engine at "auto".'
)
_CLEARED = "its weights were even, and no other mode was found"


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
    blind = max(traits.blind for traits in linearised.plan.traits) if linearised.plan.traits else ""
    blind = blind or "no guide could be fitted" * (asked == "auto" and linearised.kind == "bootstrap")
    if asked == "bootstrap" or (asked == "auto" and blind and not kinds.obstacle(linearised, "bootstrap")):
        run = Particles(kinds.steer(linearised, Steering("bootstrap")), count, generator)
        return run.because(blind or "it was asked for"), 0.0  # the only second opinion would be another such filter
    if linearised.kind == "discounted":
        return _best_discounted(GuideSearch(linearised, count, generator))
    first = Particles(linearised, count, generator) if asked in ("auto", "linearised") else None
    search = GuideSearch(linearised, count, generator)
    if first is None:
        run = search.improve((asked,))
        return run.because("it was asked for"), search.excess(run)
    search.add(first)
    search.for_chains = need.prefers_linearised
    if asked == "linearised" or (search.respects(first) and not need.overrules_hand):
        return first.because("it was asked for, or made by hand"), search.excess(first)
    if (doubt := search.doubt(first, need.even_weights)) is None:
        return first.because(_CLEARED), 0.0
    run = search.improve(tuple(kind for kind in _OTHERS if kind != "discounted" or not need.with_density))
    if need.prefers_linearised and not search.shows_fault(first, run, doubt, need):
        run = first
    barred = linearised.process.parts.engine == "fused" and lattice_obstacle(linearised) is None
    if barred and run is first and (is_poor(first) or doubt == RIVAL or search.excess(first)):
        warnings.warn(_LATTICE_BARRED.format(doubt), ReliabilityWarning, stacklevel=2)
    return run.because(f"{doubt}, but no other guide did better" if run is first else doubt), search.excess(run)


def _best_discounted(search: GuideSearch) -> tuple[Particles, float]:
    """`best_particles` for a model that starts from the discounted guide."""
    automatic = search.linearised.process.parts.guide == "auto"
    if search.is_good_discounted(first := search.run(Steering())):
        run = search.in_full(first)
    else:
        run = search.improve(("discounted", "bootstrap") if automatic else ("discounted",))
    reason = "it did as well in the same time" if run.guide == "bootstrap" else _suits(search.linearised)
    return run.because(reason), search.excess(run)


def _suits(discounted: Filtered) -> str:
    asked = discounted.process.parts.guide != "auto"
    return "it was asked for" if asked else "the model has a Simulator or accumulators"


def random_numbers(plan: Plan) -> int:
    """How many one particle draws, which measures its cost. A step that draws none counts as one."""
    each = (
        len(group.vertices) * max(own.noise_size, own.points) for group, own in zip(plan.layout.groups, plan.traits)
    )
    return max(sum(each), 1) * math.prod(plan.batch_shape)


def with_enough_particles(run: Particles, generator: torch.Generator | None) -> Particles:
    """Run again with as many particles as give a small error, within a budget, if the guide is cheap."""
    plan, native = run.filtered.plan, run.obstacle is None
    is_cheap = run.guide in ("discounted", "bootstrap") or plan.space.has_regimes
    if not is_cheap or run.filtered.process.parts.guide == "bootstrap":
        return run
    # The variance is that of an estimate from one particle.
    variance, most = run.count * largest_error(run) ** 2, _BUDGET[native] // random_numbers(plan)
    variance *= _UNDERSTATED[plan.space.has_regimes]
    wanted = max(min(variance / _AIMED_ERROR**2, most), min(variance / _POOR_ERROR**2, _EXTRA_BUDGET * most))
    count = int(min(wanted, _MOST_PARTICLES)) // 16 * 16
    return Particles(run.filtered, count, generator).because(run.guide.reason) if count > 1.5 * run.count else run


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
        watched = largest_error(other) < 1
        seems_higher = bool((other.estimate - best.estimate > 2 * (other.variance + best.variance).sqrt()).any())
        if watched and (seems_higher or largest_error(other) < 4 * blind_factor * largest_error(best)):
            other = run("bootstrap")
        if excess_over(other, best) or largest_error(other) < blind_factor * largest_error(best):
            best, watched = other, False
    if not automatic or largest_error(best) > tolerated:
        other = best_particles(linearised, DEFAULT_PARTICLES, generator())[0]
        if not automatic or excess_over(other, best) or largest_error(other) < largest_error(best):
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
    if linearised.settled is None or total_steps(linearised) > _QUICK_STEPS or kinds.guided_by_hand(process):
        return False
    if not linearised.settled or kinds.irregular(process):
        return True
    return kinds.has_rival(linearised, kinds.prior_cloud(linearised), _SIDES)


@isolated
def guide_for_draws(linearised: Filtered) -> tuple[Filtered, GuideReport]:
    """A draw must be cheap, so the guide is tested only on a small graph, and if there is a sign that it is needed."""
    if linearised.kind == "discounted":
        return linearised, GuideReport.of("discounted", _suits(linearised))
    unguided = linearised.kind == "bootstrap" or any(traits.blind for traits in linearised.plan.traits)
    if linearised.process.parts.guide != "auto" or unguided or _suspect(linearised):
        return _guide_to_keep(linearised, Need(with_density=True, prefers_linearised=True))
    return linearised, GuideReport.of("linearised", "nothing called for another guide")


@isolated
@torch.no_grad()
def guide_for_chains(linearised: Filtered, in_tail: bool = False) -> Steering:
    """Choose the guide of an MCMC chain, which keeps the cheap linearised one unless that misses a mode.

    But they make it enter a tail of θ seldom and stay long. There, on a small graph, a better guide costs little.
    """
    if linearised.kind == "discounted":
        return Steering()
    strict = in_tail and total_steps(linearised) <= FEW_STEPS
    need = Need(strict or kinds.irregular(linearised.process), overrules_hand=strict, prefers_linearised=True)
    return _guide_to_keep(linearised, need)[0].steering


@torch.no_grad()
def _fault(filtered: Filtered, zeros_too: bool) -> str:
    """Say what kills the particles. SMC keeps no dead path, so some paths are drawn afresh to find out."""
    count = cheap_count(filtered, 16)
    return first_fault(guide_forward(filtered, fixed_noise(filtered.plan, count)), zeros_too)


@isolated
def checked_smc(linearised: Filtered, particles: int | None, generator: torch.Generator | None = None) -> Particles:
    """Run the particles under the best guide, and warn if even their estimate is unreliable."""
    require(
        particles is None or (isinstance(particles, int) and particles > 1),
        f"particles must be an integer of at least 2, not {particles!r}.",
    )
    result, excess = best_particles(linearised, particles or DEFAULT_PARTICLES, generator)
    if linearised.plan.exact:
        return result
    result = result if particles else with_enough_particles(result, generator)
    particles = particles or result.count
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
    if at_border(result) > _CUT_OFF:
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
