"""Filter a model on default steps that are fine enough: their error must be small beside that of an estimate.

Where the linearised model is a fair stand-in, `guides/refinement.py` measures that error. For programs, counts and
regimes, particle filters on two grids measure it. Their noise is fixed, so the steps depend only on θ and the data.
"""

import contextlib
import math
import warnings

import torch
from torch import Tensor

from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, Particles
from torchbffg.distributions.particles.smoothing import first_filter
from torchbffg.distributions.policy.choice import fixed_generator
from torchbffg.errors import NumericalError, ReliabilityWarning
from torchbffg.guides.linearised import Linearisation
from torchbffg.guides.refinement import finer, linearised_error, until_stable
from torchbffg.kernels.interface import Family
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Process
from torchbffg.support._decisions import holds
from torchbffg.support._modes import isolated
from torchbffg.support._private import inside_functorch
from torchbffg.sweeps.filtered import Filtered

_NOT_LINEAR = {Family.PROGRAM, Family.SWITCHING, Family.JUMPS}
_MOST_GROWTH = 64  # times as many steps as are stable. Only a model that fits the data very badly asks for more
_GRAVE = 10  # an error of this many tolerances, about a nat, is reported if it cannot be removed


def _tolerance(plan: Plan) -> float:
    """The standard error of a default estimate under a good guide. It is 0.1, and grows as the root of a large size."""
    return max(0.1, 0.005 * math.sqrt(plan.index.size))


@torch.no_grad()
def _by_particles(coarse: Filtered, fine: Filtered) -> tuple[Tensor, Tensor]:
    """The largest gap between the log-likelihoods on two grids, and how much of that chance cannot explain."""
    first, second = (Particles(own, 4 * DEFAULT_PARTICLES, fixed_generator(own)) for own in (coarse, fine))
    gap = (second.estimate.sum(0) - first.estimate.sum(0)).abs().nan_to_num(0, math.inf)
    noise = (first.variance + second.variance).nan_to_num(0, 0).clamp_min(0).sum(0).sqrt()
    return gap.amax(), (gap - 2 * noise).amax()


@isolated
def resolved_filter(process: Process, how: Linearisation) -> Filtered:
    """Make the `first_filter`, with the default steps as fine as these parameters and data need."""
    if not len(process.default_steps):
        return first_filter(process, how)
    filtered = until_stable(process, lambda own, report: first_filter(own, how, report))
    most, tolerance, error = _MOST_GROWTH * filtered.plan.steps, _tolerance(process.plan), torch.zeros(())

    def refined(factor: int, everywhere: bool = False) -> Filtered | None:
        other = finer(filtered.process, factor, everywhere)
        return first_filter(other, how, None) if other and other.plan.steps <= most else None

    with contextlib.suppress(NumericalError):  # the data are impossible, which a later step reports
        if not filtered.guide.is_myopic and not any(own.families & _NOT_LINEAR for own in filtered.plan.traits):
            while not holds("fine steps", (error := linearised_error(filtered)) <= tolerance):
                if not (other := refined(2 if holds("nearly", error <= 2 * tolerance) else 4) or refined(2)):
                    break
                filtered = other
        elif not inside_functorch():
            while other := refined(4, everywhere=True):
                gap, beyond_chance = _by_particles(filtered, other)
                if gap <= tolerance or beyond_chance <= 0:
                    return filtered if gap <= 2 * tolerance else refined(2, everywhere=True) or other
                filtered, error = other, gap / 3  # a scheme of first order leaves that much
    if not holds("fine enough", error <= _GRAVE * tolerance):
        warnings.warn(
            f"The time step is too coarse: even {filtered.plan.steps:,} steps leave an error of about "
            f"{float(error):.2g} in the log-likelihood. The model fits these data badly, or needs a smaller dt.",
            ReliabilityWarning,
            stacklevel=2,
        )
    return filtered
