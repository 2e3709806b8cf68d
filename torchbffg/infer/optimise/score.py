"""Maximum likelihood on a large graph, where no set of paths is good everywhere at once.

The score is the posterior mean of the log-weight's gradient (Fisher's identity). The information is the mean of minus
its Hessian, less the variance of that gradient (Louis, 1982). Hamiltonian moves of the noise supply the means.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbffg.distributions.particles.weights import alive
from torchbffg.infer.conditioning.point import Guides
from torchbffg.infer.conditioning.target import Target
from torchbffg.infer.mcmc.dynamics import MOST_LEAPS, HMCState, LogDensity, drive, follow
from torchbffg.infer.mcmc.references import thinned
from torchbffg.infer.optimise.ascent import curvature, fresh_noise
from torchbffg.infer.optimise.newton import Effort, Evaluation, Solution, bounded_root, newton
from torchbffg.support._conventions import INFORMATION_ERROR, UNEVEN

_LARGE = 100  # a graph is large from this many vertices
_BURN, _ROUND = 8, 32  # the draws of the noise just after θ has moved far, and for each score
_HESSIANS = 16  # the number of draws for each Hessian
_MOST_ROUNDS = 48


@torch.no_grad()
def needs_score(target: Target, u: Tensor, guides: Guides) -> bool:
    """Whether importance sampling of whole paths would fail here, and the score can take its state."""
    indices = [target.plans[name].index for name in target.noisy]
    if not any(index.size > _LARGE * index.graphs for index in indices):
        return False
    point = target.at(u, fresh_noise(target, 32), guides)
    scaled = any((power * (power - 1)).any() for name, power in point.powers.items() if name in point.draws)
    return not scaled and not all((alive(draw.totals).std(1) < UNEVEN).all() for draw in point.draws.values())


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
            leaps = min(math.ceil(math.pi / 2 / self.step), MOST_LEAPS)
            trip = follow(here, u.new_zeros(len(u), 1), u.new_zeros(1), velocities, step, leaps)
            ((there, gain),) = drive([density], [trip])
            chance = math.exp(min(gain, 0))
            here, self.moves = (there, self.moves + 1) if uniform < chance else (here, self.moves)
            self.step = min(self.step * math.exp(0.4 * tune * (chance - 0.85)), math.pi / 4)
            states.append(here)
        self.noise = here.noise
        return states


class _Scores:
    """Each call gives the score from one more round of draws, and the information from all those near this point."""

    def __init__(self, target: Target, spread: Tensor) -> None:
        self.target, self.spread, self._chain = target, spread, _NoiseChain(target)
        self._step = spread * (
            1e-2 if any(plan.like.dtype == torch.float32 for plan in target.plans.values()) else 1e-5
        )
        self.information, self._guided_at = torch.diag(spread**-2), spread + math.inf

    def __call__(self, u: Tensor) -> Evaluation:
        chain, away = self._chain, u - self._guided_at
        if not abs(away @ self.information @ away) < len(u):
            self._density = LogDensity(self.target, thinned(self.target, u, self.target.freeze(u)), with_prior=False)
            self._guided_at, self._slopes, self._bends = u, list[Tensor](), list[Tensor]()
            chain.draws(self._density, u, _BURN, tune=True)
            chain.moves = 0
        states = chain.draws(self._density, u, _ROUND, tune=False)
        self._bends += [curvature(self._density.on(state.noise), u, self._step) for state in states[::_HESSIANS]]
        self._slopes.append(slopes := torch.stack([state.gradient for state in states]))
        self._variance = torch.stack([own.T.cov().reshape(len(u), -1) for own in self._slopes]).mean(0)
        self.information = torch.stack(self._bends).mean(0) - self._variance
        return Evaluation(u, 0.0, slopes.mean(0), 0.0, self.information)  # a chain gives no value

    def errors(self) -> tuple[float, float]:
        """Return two Monte Carlo errors: that of a Newton step, in standard errors, and the information's, as a share.

        The information is the mean curvature less the variance of the gradients, so it has the noise of both.
        """
        root, draws = bounded_root(self.information, self.spread, Effort(0).widest), self._chain.moves / 2
        if draws <= len(self._slopes) * _ROUND / 8:  # the chain is stuck
            return math.inf, math.inf
        worst = float(torch.linalg.eigvalsh(root.T @ self._variance @ root).max())
        bends = (root.T @ torch.stack(self._bends) @ root).var(0).sum(1).max() / len(self._bends)
        return math.sqrt(worst / draws), math.sqrt(worst**2 / draws + bends)

    def is_hopeless(self) -> bool:
        """Whether even the most rounds would leave too large an error."""
        return max(self.errors()) > INFORMATION_ERROR * math.sqrt(_MOST_ROUNDS / len(self._slopes))


def solve_score(target: Target, u: Tensor, spread: Tensor, may_give_up: bool) -> Solution | None:
    """The maximum near u. If it `may_give_up`, it returns None in place of a result with too large an error."""
    scores = _Scores(target, spread)

    def is_settled(*_: float) -> bool:
        return max(scores.errors()) < INFORMATION_ERROR or (may_give_up and scores.is_hopeless())

    found = newton(scores, u, torch.diag(spread**2), spread, Effort(_MOST_ROUNDS, is_settled=is_settled))
    if may_give_up and scores.is_hopeless():
        return None
    return Solution(found.u, scores.information, found.slack / 2, scores.errors()[1] / 2)
