"""When a chain should estimate its likelihood by a particle filter, and with which guide and how many particles.

Whole paths without resampling are cheapest, and serve wherever their weights are even. On a long series they are not,
and a lattice is too slow to be laid for every θ. A chain then holds the seed of a particle filter in place of the
noise of its paths, which is the particle marginal method of Andrieu, Doucet and Holenstein (2010).
"""

import contextlib
import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, Particles
from torchbffg.distributions.particles.weights import alive
from torchbffg.distributions.policy.runs import random_numbers
from torchbffg.distributions.policy.settings import SETTINGS
from torchbffg.guides import kinds
from torchbffg.guides.clouds import MANY_PATHS, fixed_noise
from torchbffg.infer.conditioning.point import Guides, Point
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.planning.strategy import Algorithm
from torchbffg.support._conventions import UNEVEN, WORST_ERROR
from torchbffg.support._memory import MOST_NUMBERS
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.forward import guide_forward

_FREE = 2**16  # this many random numbers in one run cost little beside Python's work for each θ
_MOST_FREE = 2048  # a cheap filter is raised to at most so many particles, as more moves of θ then do more good
_FASTER_THAN_A_LATTICE = 2**22  # a run with fewer random numbers can take the place of a lattice
_MOST_MOVES = 3  # the most moves of θ for each draw
MOST_TO_WALK = 10  # with more parameters, a random walk is so slow that Hamiltonian moves do better


def _is_at_fault(filtered: Filtered, size: int) -> bool:
    plan = filtered.plan
    if any(traits.blind for traits in plan.traits) or filtered.guide.is_blind:
        return True
    if not plan.strategy.allows(Algorithm.NATIVE_PARTICLES):
        return False
    if not filtered.guide.is_native:
        return filtered.process.parts.guide == "auto"
    if plan.smooth and (not filtered.guide.is_myopic and filtered.guide.has_density or size > MOST_TO_WALK):
        return False
    return not bool((alive(guide_forward(filtered, fixed_noise(plan, 32)).totals).std(1) < UNEVEN).all())


def needs_filters(target: Target, point: Point) -> bool:
    """Whether some process is poorly served by whole paths under its present guide."""
    if target.reads_draws or point.powers.keys() & set(target.noisy):
        return False
    return any(_is_at_fault(point.filtered[name], target.size) for name in target.noisy)


def moves_per_draw(point: Point, noise: Mapping[str, Tensor]) -> int:
    """Filters give more correlated draws than whole paths do. On a very small graph, more moves make up for that."""
    numbers = sum(abs(float(z[0])) * random_numbers(point.filtered[name].plan) for name, z in noise.items())
    return int(min(max(_FREE / max(numbers, 1), 1), _MOST_MOVES))


def _particles_needed(target: Target, name: str, points: Sequence[Tensor], guides: Guides) -> float:
    """How many particles give the log-likelihood a standard error of `WORST_ERROR`, on average over these u."""
    variances = []
    for u in points:
        with contextlib.suppress(*FAILURES):
            run = Particles(target.at(u, guides=guides).filtered[name], DEFAULT_PARTICLES, None)
            variances.append(float(run.variance.nan_to_num(math.inf).clamp(0, 1e3).sum()))
    return DEFAULT_PARTICLES * sum(variances) / len(variances) / WORST_ERROR**2 if variances else math.inf


def filters_for(target: Target, points: Sequence[Tensor], guides: Guides) -> tuple[Guides, dict[str, int]] | None:
    """The guides and the numbers of particles that suit these values of u. None means that a lattice is faster."""
    found, steerings, counts = target.at(points[0], guides=guides).filtered, dict(guides.steerings), {}
    for name in target.noisy:
        filtered, blind = found[name], Guides(guides.references, steerings | {name: kinds.BOOTSTRAP})
        numbers, is_costly = random_numbers(filtered.plan), not filtered.guide.is_native
        is_free = filtered.process.parts.guide in ("auto", "bootstrap") and not kinds.obstacle(filtered, "bootstrap")
        needed = _particles_needed(target, name, points, blind) if is_free else math.inf
        if is_costly and needed * numbers > _FASTER_THAN_A_LATTICE:
            return None
        is_cheap = needed * numbers < SETTINGS.check_budget  # it costs less than fitting a guide
        guided = math.inf if is_costly or is_cheap else _particles_needed(target, name, points, guides)
        if is_free and needed <= 1.5 * guided:
            steerings[name] = kinds.BOOTSTRAP
        else:
            needed = guided
        if filtered.plan.strategy.allows(Algorithm.NATIVE_PARTICLES):
            needed = max(needed, min(_FREE / numbers, _MOST_FREE))
        counts[name] = max(int(min(needed, MOST_NUMBERS / numbers)) // 8 * 8, MANY_PATHS)
    return guides._replace(steerings=steerings), counts


def filter_noise(count: int, generator: torch.Generator) -> Tensor:
    """What a chain holds in place of noise: the number of particles, a seed, and the quantile of the path to show."""
    seed, quantile = torch.rand(2, dtype=torch.float32, device="cpu", generator=generator).tolist()
    return torch.tensor([count, seed * 2**24, quantile], dtype=torch.float64, device="cpu")
