"""The default sampler: Hamiltonian moves of θ and the noise together."""

import functools
import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbffg.distributions.jumps import weights_jump
from torchbffg.guides.kinds import FittedGaussian
from torchbffg.infer.conditioning.point import Guides, Point
from torchbffg.infer.mcmc.chain_state import Acceptance, Mode, within
from torchbffg.infer.mcmc.dynamics import DIVERGED, MOST_LEAPS, HMCState, LogDensity, Request, drive, follow
from torchbffg.infer.mcmc.particle_filters import MOST_TO_WALK
from torchbffg.infer.mcmc.pseudo_marginal import PseudoMarginal
from torchbffg.infer.mcmc.references import POOL, thinned
from torchbffg.infer.mcmc.sampler import WINDOWS, Sampler
from torchbffg.infer.optimise.ascent import fresh_noise
from torchbffg.support._modes import isolated

_ACCEPTANCE = 0.8
# A trajectory lasts a little over a quarter turn. Near half a turn, a normal variable would only change its sign.
_DURATION = 1.8
_CAREFUL = 0.03  # the share of trajectories with a quarter of the step, which can enter and leave a narrow region
_STIFF = 0.03  # with a smaller step and few parameters, `PseudoMarginal` is faster


@dataclass
class _Tuning:
    log_step: float = math.log(0.4)
    duration: float = _DURATION
    moves: Acceptance = field(default_factory=Acceptance)
    divergences: list[int] = field(default_factory=list)  # the iterations, counted from the end of warm-up


class _Last(NamedTuple):
    """Where the last trajectory ended. The chain is still there if it holds these very objects."""

    density: LogDensity
    noise: dict[str, Tensor]
    state: HMCState


class Hamiltonian(PseudoMarginal):
    """The default kernel for `pyro.infer.MCMC`. It tunes itself, and is exact for the discretised model.

    The chain holds θ and the noise of one path. A good guide leaves that noise nearly standard normal, so its part of
    the dynamics is a rotation, which is solved exactly. The step then need not shrink as the graph grows. Warm-up
    tunes the step, the length of a trajectory and a dense mass matrix for θ. Modes are handled as `PseudoMarginal`
    handles them, and `diagnostics()` lists the divergences.

    Where gradients would mislead, it makes the moves of `PseudoMarginal`, and `obstacle` says why: draws are discrete,
    a function jumps or loses the gradient, the guide is a lattice or a mixture, or the likelihood is scaled.

    Args:
        model: a Pyro model function that calls `condition(name, ...)`. The draws hold its states under `name`.
        particles: paths for each θ, if it must do without gradients.
        paths: also keep the points along the edges, under `name_paths`.

    Example:
        >>> mcmc = pyro.infer.MCMC(Hamiltonian(pyro_model), num_samples=500, warmup_steps=200)
    """

    def __init__(self, model: Callable[..., object], *, particles: int = 16, paths: bool = False) -> None:
        super().__init__(model, particles=particles, paths=paths)
        self.obstacle: str | None = None

    def _attach(self, warmup_steps: int, args: Sequence[object], kwargs: Mapping[str, object]) -> None:
        super()._attach(warmup_steps, args, kwargs)
        self.obstacle, self._tuning, self._densities = None, _Tuning(), dict[Mode, LogDensity]()
        self._last: _Last | None = None
        self._travelled = False  # whether this iteration's trajectory has been followed

    @torch.no_grad()
    @isolated
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        super().setup(warmup_steps, *args, **kwargs)
        several = self.noise
        if (obstacle := self._obstacle()) is None:
            self._keep_one_path()
            for mode in self.chain.modes:
                mode.guides = thinned(self.target, mode.centre, mode.guides)
            obstacle = self._lost_gradient()
        self.obstacle, self.noise = obstacle, several if obstacle else self.noise
        self._evaluate()

    def _obstacle(self) -> str | None:
        target, point = self.target, self.point
        if not target.size and not self.noise:
            return "there is nothing to move"
        if self._resamples:
            return "the likelihood is estimated by a particle filter"
        if not all(target.plans[name].smooth for name in self.noise):
            return "some draws are discrete"
        if self._has_rough_guide():
            return "the guide is a lattice, a mixture or a bootstrap filter"
        if any((power * (power - 1)).any() for name, power in point.powers.items() if name in self.noise):
            return "a likelihood that is only estimated is scaled"
        if any(map(weights_jump, point.filtered.values())):
            return "a function jumps as the state moves"
        return None

    def _has_rough_guide(self) -> bool:
        return any(
            not isinstance(how, FittedGaussian) for mode in self.chain.modes for how in mode.guides.steerings.values()
        )

    def _lost_gradient(self) -> str | None:
        """Why the gradient cannot be trusted, or None. It is compared with finite differences in a few directions."""
        own, here = self._density(), self._here()
        single = any(x.dtype == torch.float32 for x in (*self.target.sites.values(), *here.noise))
        reach = 0.05 if single or any(p.like.dtype == torch.float32 for p in self.target.plans.values()) else 1e-4
        for _ in range(3 * bool(self.target.size)):
            direction = self.mode.root @ self._normal(self.target.size)
            above, below = (own.at(here.u + side * direction, here.noise).log_density for side in (reach, -reach))
            slope = float(here.gradient @ direction)
            if not abs((above - below) / (2 * reach) - slope) < 0.2 + 0.05 * abs(slope):
                return "the gradient misses part of the model, as float(p) or detach() makes it do"
        return None if here.log_density > -math.inf else "the gradient is not finite"

    def _add_paths(self) -> None:
        """Add fresh paths beside the chain's own. Under the pseudo-marginal target, their noise is standard normal."""
        kept = self.noise
        self.noise = fresh_noise(self.target, 1 if self.target.reads_draws else self.particles, self.generator)
        for name, z in kept.items():
            self.noise[name][:, :1] = z
        self._evaluate()

    def _keep_one_path(self) -> None:
        chosen = self._choose()
        self.noise = {name: self._chosen_noise(name, chosen).clone() for name in self.noise}

    def _cross_modes(self) -> None:
        """Try to jump to another mode of θ. Several paths are averaged, as one path may suit only its own mode."""
        self._add_paths()
        self._jump()
        self._walk()
        self._leap()
        self._keep_one_path()

    def _refines_in_tails(self) -> bool:
        """HMC does not linearise again in the tails, because that would make its target discontinuous."""
        return self.obstacle is not None

    def _cheapened(self, guides: Guides, u: Tensor) -> Guides:
        return super()._cheapened(guides, u) if self.obstacle else thinned(self.target, u, guides)

    def _density(self) -> LogDensity:
        mode, own = self.mode, self._densities.get(self.mode)
        if own is None or (own.guides is not mode.guides and any((*own.guides, *mode.guides))):
            self._densities[mode] = LogDensity(self.target, mode.guides, self._shown)
        return self._densities[mode]

    def _shown(self, point: Point, exact_noise: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return self._draw_at(point, {}, exact_noise)

    def _here(self) -> HMCState:
        own, last = self._density(), self._last
        if last and last.density is own and last.noise is self.noise and last.state.u is self.chain.u:
            return last.state
        return own.at(self.chain.u, list(self.noise.values()))

    def _visit_modes(self) -> None:
        """Move between modes, unless HMC is in use: it does so after its trajectory, in `_cross_modes`."""
        if self.obstacle:
            super()._visit_modes()

    def _travel(self) -> Generator[Request, HMCState, None]:
        tuning, mode, own, here = self._tuning, self.mode, self._density(), self._here()
        self._travelled, own.gradient.floor = True, here.log_density - 2 * DIVERGED
        duration, careful = tuning.duration * (0.6 + 0.8 * self._uniform()), self._uniform() < _CAREFUL
        longest = math.exp(tuning.log_step) / (4 if careful else 1)
        leaps = min(math.ceil(duration / longest), MOST_LEAPS)
        step = min(duration / leaps, longest)
        momenta = self._normal(self.target.size), list(fresh_noise(self.target, 1, self.generator).values())
        there, gain = yield from follow(here, mode.root, *momenta, step, leaps)
        chance = math.exp(min(gain, 0))
        if self._uniform() <= chance and self.chain.mode_of(there.u) is mode:
            here, self.chain.u, self.noise = there, there.u, dict(zip(self.noise, there.noise))
        self._last = _Last(own, self.noise, here)
        tuning.moves.count(chance)
        if not careful:
            tuning.log_step = self._tuned(tuning.log_step, chance - _ACCEPTANCE, 0)
        if gain == -math.inf and self.chain.step >= self.warmup:
            tuning.divergences.append(self.chain.step - self.warmup)

    def _advance(self) -> dict[str, Tensor]:
        if self.obstacle:
            return super()._advance()
        if not self._travelled:
            drive([self._density()], [self._travel()])
        self._travelled = False
        if self.chain.modes[1:]:
            self._cross_modes()
        step = self.chain.step
        if self.mode.guides.references and any(0 < int(w * self.warmup) - step <= POOL for w in WINDOWS[1::2]):
            self._evaluate()
            self._pool_path(self._choose())
        return self._density().draw(self.chain.u, self.noise, self._exact_noise())

    def _end_window(self) -> None:
        if self.obstacle:
            return super()._end_window()
        s, tuning = self.chain, self._tuning
        if not s.modes[1:] and s.step > 0.3 * self.warmup:
            tuning.duration = _lengthened(tuning.duration, s.trail[s.step // 2 : s.step])
        super()._end_window()
        for mode in s.modes:
            mode.pooled *= mode.pooled < POOL
        tuning.moves = Acceptance()
        stiff = s.step > 0.3 * self.warmup and tuning.log_step < math.log(_STIFF) and self.target.size <= MOST_TO_WALK
        if self._resamples:
            self.obstacle = self._obstacle()
        elif self._has_rough_guide() or (stiff and self.noise):
            self.obstacle = self._obstacle() or "the guide is so poor that the steps would be tiny"
            self._add_paths()

    def diagnostics(self) -> dict[str, Any]:
        found, tuning = super().diagnostics(), self._tuning
        if self.obstacle:
            return found
        rates = found["acceptance rate"] | {"trajectory": tuning.moves.rate}
        sizes = {"step size": math.exp(tuning.log_step), "trajectory length": tuning.duration}
        return {"divergences": list(tuning.divergences), "acceptance rate": rates} | sizes

    def checkpoint(self) -> dict[str, Tensor]:
        tuning, stored = self._tuning, functools.partial(torch.tensor, device="cpu")
        numbers = [tuning.log_step, tuning.duration, tuning.moves.tried, tuning.moves.taken]
        return super().checkpoint() | {
            "dynamics/tuning": stored(numbers, dtype=torch.float64),
            "dynamics/divergences": stored(tuning.divergences, dtype=torch.int64),
            "dynamics/obstacle": stored(list((self.obstacle or "").encode()), dtype=torch.uint8),
        }

    def _restore(self, saved: Mapping[str, Tensor]) -> None:
        own = {name: x.tolist() for name, x in within(saved, "dynamics/").items()}
        log_step, duration, *counts = own["tuning"]
        self._tuning = _Tuning(log_step, duration, Acceptance(*counts), own["divergences"])
        self.obstacle = bytes(own["obstacle"]).decode() or None
        super()._restore(saved)


@torch.no_grad()
@isolated
def travel_together(kernels: Sequence[Sampler]) -> None:
    """Do ahead, as one batch, the costly part of the next `sample` of each kernel that takes gradients."""
    moving = [kernel for kernel in kernels if isinstance(kernel, Hamiltonian) and not kernel.obstacle]
    drive([kernel._density() for kernel in moving], [kernel._travel() for kernel in moving])


def _lengthened(duration: float, trail: Tensor) -> float:
    """The duration that would turn the slowest coordinate of the trail as far as a normal law is turned."""
    moved = (trail.diff(dim=0) != 0).any(1)
    if (count := int(moved.sum())) < 25:
        return duration
    jumps = trail.diff(dim=0)[moved].square().mean(0) / (2 * trail.var(0))
    by_chance = math.sqrt(max(1, math.log(len(jumps))) / count)
    correlation = min(max(1 - float(jumps.nan_to_num(1).min()) - by_chance, -0.9), 0.7)
    return min(max(duration * _DURATION / math.acos(correlation), _DURATION), 3 * _DURATION)
