"""Maximum likelihood on a large graph, where no set of paths is good everywhere at once.

The score is the posterior mean of the log-weight's gradient (Fisher's identity). The information is the mean of minus
its Hessian, less the variance of that gradient (Louis, 1982). Hamiltonian moves of the noise supply the means.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbffg.distributions.particles.weights import alive
from torchbffg.infer.conditioning.target import Guides, Target
from torchbffg.infer.mcmc.dynamics import HMCState, LogDensity, drive, follow
from torchbffg.infer.mcmc.references import thinned
from torchbffg.infer.optimise.ascent import curvature, fresh_noise
from torchbffg.infer.optimise.information import Solution

# A graph is large from this many vertices. At this sd of the log-weight, only 5% of the paths count.
_LARGE, _UNEVEN = 100, 1.7
# The numbers of draws of the noise: just after θ has moved, between its moves, and at the last θ.
_BURN, _ROUND, _MOST_DRAWS = 8, 32, 1024
_HESSIANS = 16  # the number of draws for each Hessian
_MOST_ROUNDS, _MOST_LEAPS = 16, 32
_CLOSE = 0.1  # the Monte Carlo error to aim at for the estimate, in standard errors


@torch.no_grad()
def needs_score(target: Target, u: Tensor, guides: Guides) -> bool:
    """Whether importance sampling of whole paths would fail here, and the score can take its state."""
    indices = [target.plans[name].index for name in target.noisy]
    if not any(index.size > _LARGE * index.graphs for index in indices):
        return False
    point = target.at(u, fresh_noise(target, 32), guides)
    scaled = any((power * (power - 1)).any() for name, power in point.powers.items() if name in point.draws)
    return not scaled and not all((alive(draw.totals).std(1) < _UNEVEN).all() for draw in point.draws.values())


class _NoiseChain:
    """Hamiltonian moves with θ held still."""

    def __init__(self, target: Target) -> None:
        self.target, self.step, self.moves = target, 0.4, 0
        self.noise: Sequence[Tensor] = list(fresh_noise(target, 1).values())

    def draws(self, density: LogDensity, u: Tensor, count: int, tune: bool) -> list[HMCState]:
        here, states = density.at(u, self.noise), []
        for _ in range(count):
            jitter, uniform = torch.rand(2, device="cpu").tolist()
            step, velocities = self.step * (0.8 + 0.4 * jitter), list(fresh_noise(self.target, 1).values())
            leaps = min(math.ceil(math.pi / 2 / self.step), _MOST_LEAPS)
            trip = follow(here, u.new_zeros(len(u), 1), u.new_zeros(1), velocities, step, leaps)
            ((there, gain),) = drive([density], [trip])
            chance = math.exp(min(gain, 0))
            here, self.moves = (there, self.moves + 1) if uniform < chance else (here, self.moves)
            self.step = min(self.step * math.exp(0.4 * tune * (chance - 0.85)), math.pi / 4)
            states.append(here)
        self.noise = here.noise
        return states


def solve_score(target: Target, u: Tensor, spread: Tensor) -> Solution:
    """Newton's method, with each step kept within one `spread`. The last is from as many draws as it needs."""
    chain, single = _NoiseChain(target), any(plan.like.dtype == torch.float32 for plan in target.plans.values())
    scale = spread * spread[:, None]
    for _ in range(_MOST_ROUNDS):
        density, slopes, bends = LogDensity(target, thinned(target, u, target.freeze(u)), with_prior=False), [], []
        chain.draws(density, u, _BURN, tune=True)
        chain.moves = 0
        while True:
            states = chain.draws(density, u, _ROUND, tune=False)
            slopes += [state.gradient for state in states]
            for state in states[::_HESSIANS]:
                bends.append(curvature(density.on(state.noise), u, spread * (1e-2 if single else 1e-5)))
            score, variance = torch.stack(slopes).mean(0), torch.stack(slopes).T.cov().reshape(len(u), -1)
            information = torch.stack(bends).mean(0) - variance
            values, vectors = torch.linalg.eigh(information * scale)
            inverse = (vectors / values.abs().clamp_min(1e-3)) @ vectors.T * scale
            change = inverse @ score
            change = change / (change / spread).abs().max().clamp_min(1)
            gain = float(score @ change) / 2
            # The variance of one draw's step, in units of the estimate's. That of the information grows as its square.
            lost = torch.linalg.eigvals(inverse @ variance).real
            effective = chain.moves / 2 if chain.moves > len(slopes) / 4 else 1e-9
            noise, worst = float(lost.sum()) / effective, float(lost.max())
            far = gain > 0.02 + 2 * noise
            if far or max(worst, worst**2) < effective * _CLOSE**2 or len(slopes) >= _MOST_DRAWS:
                break
        u = u + change
        if not far:
            return Solution(u, information, noise / 2)
    return Solution(u, information, gain)
