"""What one run of particles is worth, and what it costs.

Weights correct a guide only where it sends particles, so they cannot show that it has missed a mode. An estimate from
another proposal can: being unbiased, that exceeds the truth by k nats with a chance of at most e⁻ᵏ.
"""

import math

from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, MANY_PARTICLES, Particles
from torchbffg.distributions.policy.settings import SETTINGS
from torchbffg.guides.kinds import Lattice
from torchbffg.guides.lattice import share_at_border
from torchbffg.kernels.interface import Family
from torchbffg.planning.plan import Plan
from torchbffg.support._conventions import APART


def random_numbers(plan: Plan) -> int:
    """How many one particle draws, which measures its cost. A step that draws none counts as one."""
    each = (
        len(group.vertices) * max(own.noise_size, own.points) for group, own in zip(plan.layout.groups, plan.traits)
    )
    return max(sum(each), 1) * math.prod(plan.batch_shape)


def total_steps(plan: Plan) -> int:
    return max(plan.steps, 1) * plan.space.bulk * math.prod(plan.batch_shape)


def cheap_count(plan: Plan, least: int) -> int:
    """As many particles as a second opinion can afford, and at least so many."""
    return min(max(SETTINGS.check_budget // total_steps(plan), least), 8 * DEFAULT_PARTICLES)


def is_plain(run: Particles) -> bool:
    """Whether its guide is one Gaussian that looks at all the data, so that the weights hide what it misses."""
    guide = run.filtered.guide
    return guide.is_native and guide.has_density and not guide.is_myopic


def cost_of_a_particle(run: Particles) -> float:
    """A guide that is never native tries dozens of cells or components for each move, which costs as a count does."""
    plan, (of_normals, of_counts) = run.filtered.plan, SETTINGS.torch_cost
    in_torch = 1 if not run.obstacle else of_normals if plan.smooth else of_counts
    return random_numbers(plan) * relative_cost(run) * in_torch * (1 if run.filtered.guide.is_native else of_counts)


def has_jumps(plan: Plan) -> bool:
    return any(Family.JUMPS in traits.families for traits in plan.traits)


def affordable(run: Particles, budgets: int = 1) -> int:
    """How many particles so many budgets buy."""
    relies_on_many = run.filtered.guide.is_myopic or run.filtered.plan.space.has_regimes or has_jumps(run.filtered.plan)
    most = SETTINGS.most_particles if relies_on_many else MANY_PARTICLES
    return int(min(budgets * SETTINGS.budget / cost_of_a_particle(run), most))


def relative_cost(run: Particles) -> float:
    return SETTINGS.blind_cost if run.filtered.guide.is_blind else 1.0


def largest_error(run: Particles) -> float:
    return float(run.standard_error.nan_to_num(math.inf, math.inf).max())


def error_with(run: Particles, count: int = DEFAULT_PARTICLES) -> float:
    """The largest standard error in the batch, as it would be with so many particles."""
    return largest_error(run) * math.sqrt(run.count / count)


def is_rounded(run: Particles) -> bool:
    """An estimate that has lost its digits may be far too high, and is no evidence."""
    return bool((run.rounding > 1).any())


def excess_over(other: Particles, run: Particles) -> float:
    """How far the other estimate lies above this one, if that is more than chance explains; or else 0."""
    gap = (other.estimate - run.estimate).nan_to_num(0)
    error = (other.variance.nan_to_num(1).clamp(0, 1) + run.variance.nan_to_num(1).clamp(0, 1)).sqrt()
    telling = gap > SETTINGS.good_error + (APART + math.log(gap.numel())) * error
    return float((gap * (telling & (other.rounding < 1))).max())


def has_collapsed(run: Particles) -> bool:
    return float(run.smallest_ess.min()) < run.count / 10


def variance_by_edge(run: Particles) -> float:
    """The relative variance that one edge adds to a weight."""
    index = run.filtered.plan.index
    return error_with(run, 1) ** 2 * index.graphs / index.size


def at_border(run: Particles) -> float:
    """The largest share of the paths that presses on the border of a lattice."""
    guide = run.filtered.guide
    return (
        share_at_border(run.filtered.linearised, guide.cloud, run.cloud)
        if isinstance(guide, Lattice) and run.cloud
        else 0.0
    )


def is_poor(run: Particles, allowed: float = SETTINGS.aimed_error) -> bool:
    """Whether another guide may well do better. Nobody minds an error that is a tenth of the one aimed at."""
    if largest_error(run) < SETTINGS.aimed_error / 10:
        return False
    is_uneven = error_with(run) > allowed and variance_by_edge(run) > SETTINGS.good_edge
    return has_collapsed(run) or bool(run.blown) or is_uneven
