"""The sampler that needs no gradients: pseudo-marginal, with particles that are correlated."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbffg.distributions.particles.weights import alive
from torchbffg.errors import require
from torchbffg.guides.linearised import chosen_paths
from torchbffg.infer.conditioning.point import Guides, Point, log_mean
from torchbffg.infer.conditioning.target import FAILURES
from torchbffg.infer.mcmc.chain_state import WIDER, Acceptance, Mode
from torchbffg.infer.mcmc.particle_filters import filter_noise, filters_for, moves_per_draw, needs_filters
from torchbffg.infer.mcmc.references import POOL, few_paths
from torchbffg.infer.mcmc.sampler import Sampler
from torchbffg.infer.optimise.ascent import fresh_noise
from torchbffg.planning.process import Paths
from torchbffg.support import _records
from torchbffg.support._conventions import DEGREES
from torchbffg.support._modes import isolated

_RENEWAL = 0.6  # the step of the noise is tuned to this probability of leaving the current path


def _scaled_gain(point: Point) -> float:
    """Renewing the noise is a Gibbs step for the mean weight. What a power adds to that needs a Metropolis test."""
    excess = {name: torch.where(power > 0, power - 1, 0) for name, power in point.powers.items() if name in point.draws}
    point = point._replace(powers=excess)
    return sum(float(point.weighted(name, log_mean(alive(point.draws[name].totals)))) for name in excess)


class PseudoMarginal(Sampler):
    """A kernel for `pyro.infer.MCMC` that needs no gradients. It tunes itself, and is exact for the discretised model.

    The chain holds the parameters θ and the noise of several paths, and targets the prior times their mean weight. An
    iteration has three parts.

    First θ moves with the noise held fixed, by a random walk or by a draw from a Student t that was fitted in the
    warm-up. If several modes were found at the start, it also jumps between them, and each has its own proposals and
    guide.

    Then one path is chosen by its weight, and is the draw of the hidden states.

    Last, the noise of the other paths is renewed by a Gibbs step. One Crank–Nicolson step from the chosen noise gives a
    centre, and each path takes one step from that centre. The steps are of full size where the guide is good, and
    shrink where it is not.

    An automatic auxiliary is linearised at each θ about fixed posterior paths from the warm-up, and is refined by one
    round in the tails of θ. If that guide misses a mode of the paths, a lattice or a mixture takes its place.

    If whole paths have uneven weights, as on a long series, or if a bootstrap filter is faster than a lattice, each θ
    gets a particle filter instead. The warm-up chooses its guide and its number of particles.

    Args:
        model: a Pyro model function that calls `condition(name, ...)`. The draws hold its states under `name`.
        particles: the number of paths for each θ. A model function that uses the `Draw` of `condition` gets one.
        paths: whether to keep the points along the edges too, under `name_paths`.

    Example:
        >>> mcmc = pyro.infer.MCMC(PseudoMarginal(pyro_model), num_samples=500, warmup_steps=500)
    """

    _MAY_FILTER = True

    def __init__(self, model: Callable[..., object], *, particles: int = 16, paths: bool = False) -> None:
        require(
            isinstance(particles, int) and particles > 1,
            "particles must be at least 2. For one path, use CrankNicolson.",
        )
        super().__init__(model, particles, paths)

    @torch.no_grad()
    @isolated
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        super().setup(warmup_steps, *args, **kwargs)
        self._choose_filters()

    @property
    def _resamples(self) -> bool:
        """Whether the chain holds the seeds of particle filters, in place of noise."""
        return any(z.dim() == 1 for z in self.noise.values())

    def _choose_filters(self) -> None:
        """Move to particle filters if they are needed, and fit them to each mode as it is now known."""
        if not (self._resamples or needs_filters(self.target, self.point)):
            return
        with contextlib.suppress(*FAILURES):
            found = []
            for mode in self.chain.modes:
                guides = mode.guides
                if self._resamples and not any(how.is_blind for how in guides.steerings.values()):
                    guides = self.target.freeze(mode.centre)._replace(steerings=guides.steerings)
                around = (mode.centre + mode.root @ self._normal(self.target.size) for _ in range(2))
                found.append(filters_for(self.target, [mode.centre, *around], guides))
            if all(found) and (chosen := [own for own in found if own]):
                for mode, (guides, _) in zip(self.chain.modes, chosen):
                    mode.guides = guides
                counts = {name: max(own[name] for _, own in chosen) for name in self.target.noisy}
                self.noise = {name: filter_noise(count, self.generator) for name, count in counts.items()}
                self._evaluate()

    def _refines_in_tails(self) -> bool:
        return not self._resamples

    def _move_to(self, move: str, u: Tensor, correction: float = 0.0) -> float:
        """A particle filter gets a new seed with each proposal."""
        kept, point = self.noise, self.point
        if self._resamples:
            self.noise = {name: filter_noise(int(z[0].abs()), self.generator) for name, z in kept.items()}
        chance = super()._move_to(move, u, correction)
        self.noise = kept if self.point is point else self.noise
        return chance

    def _choose_guides_again(self, mode: Mode) -> None:
        if not self._resamples:
            super()._choose_guides_again(mode)

    def _leap(self) -> None:
        s, here = self.chain, self.mode
        u = here.centre + here.root @ (WIDER * self._normal(len(s.u)) / self._normal(DEGREES).square().mean().sqrt())
        self._move_to("leap", u, s.mode_of(u).log_student(s.u) - here.log_student(u))

    def _chosen_noise(self, name: str, chosen: dict[str, Tensor]) -> Tensor:
        plan = self.point.filtered[name].plan
        return chosen_paths(plan, Paths(self.noise[name], [None] * len(plan.traits)), chosen[name]).states

    def _renew(self, chosen: dict[str, Tensor]) -> None:
        hubs, noise = (fresh_noise(self.target, count, self.generator) for count in (1, self.particles))
        for name in self.point.draws:
            kept = self._chosen_noise(name, chosen)
            noise[name] = self._shrunk(self._shrunk(kept, hubs[name]), noise[name])
            noise[name][:, :1] = kept
        point = self._with_noise(noise)
        if not point.powers or math.log(self._uniform()) <= _scaled_gain(point) - _scaled_gain(self.point):
            self.noise = noise
            self._accept(point)
        staying = max(
            float(draw.totals.nan_to_num(-math.inf).softmax(1)[:, 0].mean()) for draw in self.point.draws.values()
        )
        self.chain.moves["noise"].count(1 - staying)
        self.chain.log_innovation = self._tuned(
            self.chain.log_innovation, 1 - staying - _RENEWAL * (1 - 1 / self.particles), 0
        )

    def _advance(self) -> dict[str, Tensor]:
        if self.target.reads_draws:
            return self._advance_one_path()
        s, step = self.chain, self.chain.step
        if step < self.warmup and self.target.size:
            s.leaps = min(0.9 if step > 0.8 * self.warmup else 0.7, max(0.15, 5 * s.moves["leap"].rate))
        if self._resamples:
            for _ in range(1 if step < self.warmup else moves_per_draw(self.point, self.noise)):
                (self._leap if self._uniform() < s.leaps else self._walk)()
            for z in self.noise.values():  # given the particles, the path to show is drawn afresh
                z[2] = self._uniform()
            return self._current if self._current and step + 1 < self.warmup else self._output({})
        self._require_replayable()
        if self.target.size:
            for _ in range(2 if s.log_innovation > -0.1 else 1):  # where the noise moves freely, θ is the slow part
                (self._leap if self._uniform() < s.leaps else self._walk)()
        chosen = self._choose()
        output = self._output(chosen)
        if step < self.warmup and not step % (1 + step // (3 * POOL)):  # further apart as warm-up goes on
            self._pool_path(chosen)
        if self.noise:
            self._renew(chosen)
        return output

    def _pool_path(self, chosen: dict[str, Tensor]) -> None:
        """Keep a ring of recent posterior paths."""
        s = self.mode
        s.pooled += 1
        for name in s.guides.references:
            states, points = self.point.path(name, chosen[name])
            if name not in s.pool:
                rings = [None if x is None else x.repeat_interleave(POOL, 2) for x in points]
                s.pool[name] = Paths(states.repeat_interleave(POOL, 1), rings)
            for ring, x in zip(_records.tensors_in(s.pool[name]), _records.tensors_in((states, points))):
                ring.narrow(1 + x.dim() - states.dim(), s.pooled % POOL, 1).copy_(x)

    def _cheapened(self, guides: Guides, u: Tensor) -> Guides:
        """A copy of the guides with fewer reference paths, for use near u."""
        return guides._replace(references={name: few_paths(paths) for name, paths in guides.references.items()})

    def _end_window(self) -> None:
        super()._end_window()
        self.chain.moves["leap"] = Acceptance()
        for mode in self.chain.modes:
            if mode.pooled >= POOL and mode.pool and not self._resamples:
                before, log_density = mode.guides, self.log_density
                mode.guides = self._cheapened(before._replace(references=mode.pool), mode.centre)
                self._evaluate()
                if not self.log_density > log_density - 20:  # the new guide sends this noise somewhere far worse
                    mode.guides = before
                    self._evaluate()
        self._choose_filters()
