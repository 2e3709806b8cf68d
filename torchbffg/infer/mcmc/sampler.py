"""What our MCMC kernels share: their state, the start, a random walk on θ, and jumps between its modes."""

import bisect
import contextlib
import itertools
import math
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from scipy.special import chdtr
from torch import Tensor

from torchbffg.distributions.policy.settings import SETTINGS
from torchbffg.errors import InputError, ReliabilityWarning
from torchbffg.infer.conditioning.point import Point
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.infer.mcmc.chain_state import ChainState, Mode, within
from torchbffg.infer.optimise.ascent import fresh_noise
from torchbffg.infer.optimise.peaks import MOST_PEAKS, Landscape, distance
from torchbffg.infer.results.names import described
from torchbffg.kernels.resolution import Resolution
from torchbffg.support._conventions import NEGLIGIBLE
from torchbffg.support._modes import isolated
from torchbffg.support._random import seeded
from torchbffg.sweeps.guiding.draw import Draw, WeightedPaths
from torchbffg.sweeps.guiding.forward import guide_forward

WINDOWS = (0.1, 0.2, 0.4, 0.8)  # the shares of warm-up at which proposals are fitted again
# Near the best for a random walk in a few dimensions (Gelman, Roberts and Gilks, 1996), and for Crank–Nicolson steps
# (Cotter, Roberts, Stuart and White, 2013).
WALK_ACCEPTANCE = 0.27
# Outside this share of a normal law the frozen guide is refined by a round, or the chain would rarely visit the tails.
_BULK = 0.97
_FEWEST_ENTRIES = 5  # if a mode is entered fewer times, its weight is not known to within a half
_STRAYED = 30.0  # a start this many nats below the highest peak is drawn again, nearer to its mode


class Sampler(MCMCKernel):
    """A Markov chain on (θ, noise). Its draws hold the constrained parameters, and the states of each process.

    All that changes is in `chain`, `noise` and the generator, so that a checkpoint can hold it whole.
    """

    _MAY_FILTER = False  # whether it can run a particle filter for each θ
    resolutions: Mapping[str, Resolution] | None = None  # the default steps of each process, once they are chosen

    def __init__(self, model: Callable[..., Any], particles: int, paths: bool) -> None:
        self.model, self.particles, self.paths = model, particles, paths
        self.transforms: dict[str, Any] = {}
        self._given: Mapping[str, Tensor] | None = None
        self._current: dict[str, Tensor] | None = None

    @property
    def initial_params(self) -> Mapping[str, Tensor] | None:
        return self._current or self._given

    @initial_params.setter
    def initial_params(self, values: Mapping[str, Tensor] | None) -> None:
        self._given = values

    @property
    def state(self) -> dict[str, Tensor]:
        """The chain's state as named tensors."""
        return within(self.chain.named(), "state/")

    def cleanup(self) -> None:
        if self._current is not None:
            self.target.check_tapes()
            self.review_modes()
        self._current = None

    @torch.no_grad()
    @isolated
    def choose_steps(self, args: Sequence[object], kwargs: Mapping[str, object]) -> dict[str, Resolution]:
        """Find the default steps that the highest mode needs. They depend on no seed, so all chains get the same."""
        resolutions: dict[str, Resolution] | None = {}
        with seeded(0), warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            while resolutions is not None:
                target, generator = Target(self.model, args, kwargs, resolutions), torch.Generator().manual_seed(0)
                target.prior_draws(1)
                if not target.has_default_steps:
                    break
                options: dict[str, Any] = {"with_prior": True, "generator": generator, "may_filter": self._MAY_FILTER}
                resolutions = target.finer_resolutions(Landscape(target, self._given, **options).explore()[0].u)
        return target.resolutions

    def _attach(self, warmup_steps: int, args: Sequence[object], kwargs: Mapping[str, object]) -> None:
        resolutions = self.choose_steps(args, kwargs) if self.resolutions is None else self.resolutions
        self.warmup, self.target = warmup_steps, Target(self.model, args, kwargs, resolutions)
        self.generator = torch.Generator().manual_seed(int(torch.randint(2**62, (), device="cpu")))

    @torch.no_grad()
    @isolated
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Find the modes, with the curvature at each as its first proposal, and start near one of them."""
        self._attach(warmup_steps, args, kwargs)
        target = self.target
        landscape = Landscape(
            target, self._given, with_prior=True, generator=self.generator, may_filter=self._MAY_FILTER
        )
        peaks = landscape.explore()
        shares = landscape.spread.new_tensor([peak.log_mass for peak in peaks]).nan_to_num().softmax(0).tolist()
        modes = [
            Mode(peak.u, peak.root, peak.guides, share)
            for peak, share in zip(peaks, shares)
            if share > math.exp(-NEGLIGIBLE)
        ]
        walk, first = math.log(2.38 / math.sqrt(target.size or 1)), self._any_mode(modes)
        self.chain = ChainState(first.centre, modes, first.centre.new_zeros(warmup_steps, target.size), walk)
        for attempt in range(200):
            near = first.centre + first.root @ self._normal(target.size) / 2**attempt
            self.chain.u = landscape.start if self._given else near
            self.noise = fresh_noise(target, 1 if target.reads_draws else self.particles, self.generator)
            with contextlib.suppress(*FAILURES):
                self._evaluate()
                if self.log_density > (-math.inf if attempt > 8 else peaks[0].log_density - _STRAYED - target.size):
                    break
        else:
            raise target.no_start(first.centre)
        self._current = self._output(self._choose())

    @property
    def mode(self) -> Mode:
        return self.chain.mode_of(self.chain.u)

    def _refines_in_tails(self) -> bool:
        return True

    def _at(self, u: Tensor, noise: Mapping[str, Tensor]) -> Point:
        mode = self.chain.mode_of(u)
        refined = mode.guides.references.keys() - mode.guides.steerings.keys()
        far = bool(refined) and self._refines_in_tails() and len(u) > 0 and chdtr(len(u), mode.distance(u)) > _BULK
        return self.target.at(u, noise, mode.guides, rounds=int(far))

    def _evaluate(self) -> None:
        self._accept(self._at(self.chain.u, self.noise))

    def _accept(self, point: Point, log_density: float | None = None) -> None:
        self.point = point
        self.log_density = float(point.log_prior + point.log_likelihood()) if log_density is None else log_density

    def _with_noise(self, noise: dict[str, Tensor]) -> Point:
        return self._at(self.chain.u, noise) if self.target.reads_draws else self.point.with_noise(noise)

    def _normal(self, size: int) -> Tensor:
        return torch.randn(size, dtype=torch.float64, device="cpu", generator=self.generator)

    def _uniform(self) -> float:
        return 1 - float(torch.rand((), dtype=torch.float64, device="cpu", generator=self.generator))

    def _any_mode(self, modes: Sequence[Mode]) -> Mode:
        """Pick a mode in proportion to the square root of its mass, so that a small one is still tried often."""
        marks = list(itertools.accumulate(math.sqrt(mode.share) for mode in modes))
        return modes[bisect.bisect_left(marks, self._uniform() * marks[-1])]

    def _metropolis(self, move: str, make: Callable[[], Point], correction: float = 0.0) -> tuple[bool, float]:
        """Whether the proposed point was taken, and the chance that it had."""
        try:
            point = make()
            log_density = float(point.log_prior + point.log_likelihood())
            gain = log_density - self.log_density + correction
        except FAILURES:
            gain = -math.inf
        chance = 0.0 if math.isnan(gain) or gain == math.inf else math.exp(min(gain, 0))
        taken = self._uniform() <= chance
        if taken:
            self._accept(point, log_density)
        self.chain.moves[move].count(chance)
        return taken, chance

    def _move_to(self, move: str, u: Tensor, correction: float = 0.0) -> float:
        taken, chance = self._metropolis(move, lambda: self._at(u, self.noise), correction)
        if taken:
            self.chain.u = u
        return chance

    def _tuned(self, value: float, error: float, ceiling: float = math.inf) -> float:
        """A Robbins–Monro step on a log step size, in warm-up only."""
        step = self.chain.step
        return min(max(value + 2 * error / (10 + step) ** 0.6, -12), ceiling) if step < self.warmup else value

    def _walk(self) -> None:
        s, here, white = self.chain, self.mode, self._normal(self.target.size)
        u, correction = torch.addmv(s.u, here.root, white, alpha=math.exp(s.log_walk)), 0.0
        if (there := s.mode_of(u)) is not here:  # the step back would have another size
            back = distance(s.u, u, math.exp(s.log_walk) * there.root)
            correction = (float(white.square().sum()) - back) / 2 + here.log_volume - there.log_volume
        chance = self._move_to("walk", u, correction)
        s.log_walk = self._tuned(s.log_walk, chance - WALK_ACCEPTANCE)

    def _jump(self) -> None:
        """To the like place in another mode. Either θ's offset or the noise may change sign, for a mirror image."""
        s, here = self.chain, self.mode
        if (there := self._any_mode(s.modes)) is here:
            return
        correction = there.log_volume - here.log_volume + math.log(here.share / there.share) / 2
        white = torch.linalg.solve_triangular(here.root, (s.u - here.centre).unsqueeze(1), upper=False).squeeze(1)
        u = torch.addmv(there.centre, there.root, white, alpha=1 if self._uniform() < 0.5 else -1)
        noise = self.noise if self._uniform() < 0.5 else {name: -z for name, z in self.noise.items()}
        if s.mode_of(u) is not there:  # no jump would lead back
            s.moves["jump"].count(0)
        elif self._metropolis("jump", lambda: self._at(u, noise), correction)[0]:
            s.u, self.noise = u, noise

    def _visit_modes(self) -> None:
        if self.chain.modes[1:]:
            self._jump()

    def _require_replayable(self) -> None:
        for reason in (traits.blind for plan in self.target.plans.values() for traits in plan.traits if traits.blind):
            raise InputError(
                f"This chain would move the noise of the paths, but {reason}. Use the default sampler, outside any "
                "scale or mask, and do not read the Draw of condition."
            )

    def _advance_one_path(self) -> dict[str, Tensor]:
        """The paper's iteration: a random-walk step of θ, then a Crank–Nicolson step of the noise."""
        self._require_replayable()
        if self.target.size:
            self._walk()
        if self.noise:
            fresh = fresh_noise(self.target, 1, self.generator)
            noise = {name: self._shrunk(self.noise[name], fresh[name]) for name in fresh}
            taken, chance = self._metropolis("noise", lambda: self._with_noise(noise))
            self.noise = noise if taken else self.noise
            self.chain.log_innovation = self._tuned(self.chain.log_innovation, chance - WALK_ACCEPTANCE, 0)
        return self._output(self._choose())

    def _shrunk(self, noise: Tensor, fresh: Tensor) -> Tensor:
        """Crank–Nicolson: a step that leaves the standard normal law as it is."""
        innovation = math.exp(self.chain.log_innovation)
        return (
            fresh if innovation == 1 else torch.add(fresh.mul_(innovation), noise, alpha=math.sqrt(1 - innovation**2))
        )

    def _choose(self) -> dict[str, Tensor]:
        """A particle [graphs, 1, *batch] of each process, by weight. With θ, it is a draw from the posterior."""
        chosen = {}
        for name, draw in self.point.draws.items():
            totals = draw.totals
            if totals.shape[1] > 1:
                uniform = torch.rand(totals.shape, dtype=totals.dtype, device="cpu", generator=self.generator).to(
                    totals.device
                )
                totals = (totals - (-uniform.log()).log()).nan_to_num(-math.inf)
            chosen[name] = totals.argmax(1, keepdim=True)
        return chosen

    def _exact_noise(self) -> dict[str, Tensor]:
        """Fresh noise with which to draw the states of the exact processes, whose noise the chain does not hold."""
        return {
            name: torch.randn(self.target.shapes[name], dtype=plan.like.dtype, device="cpu", generator=self.generator)
            .to(plan.like.device)
            .unsqueeze(1)
            for name, plan in self.target.plans.items()
            if name not in self.noise
        }

    def _draw_at(self, point: Point, chosen: dict[str, Tensor], exact_noise: Mapping[str, Tensor]) -> dict[str, Tensor]:
        output = dict(point.values)
        for name, filtered in point.filtered.items():
            if name in point.runs:
                drawn = point.runs[name].equally_weighted(1, abs(float(self.noise[name][2])))
            else:
                drawn = point.draws.get(name) or guide_forward(filtered, exact_noise[name])
            if drawn.lanes[0] > 1:
                drawn = WeightedPaths(filtered, point.path(name, chosen[name]), [])
            draw = Draw(drawn, filtered.plan.batch_shape)
            output[name] = draw.states
            if self.paths:
                output[f"{name}_paths"] = draw.paths
        return output

    def _output(self, chosen: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: x.detach().clone() for name, x in self._draw_at(self.point, chosen, self._exact_noise()).items()}

    def _advance(self) -> dict[str, Tensor]:
        """One iteration, which returns its draw."""
        raise NotImplementedError

    def _end_window(self) -> None:
        s, step = self.chain, self.chain.step
        recent = s.trail[step // 2 if step < 0.7 * self.warmup else step // 4 : step]
        owners, size = [s.mode_of(u) for u in recent], self.target.size
        for mode in s.modes:
            own = recent[[number for number, owner in enumerate(owners) if owner is mode]]
            moves = float((own.diff(dim=0) != 0).any(1).sum())
            if size and moves > 2:
                trust, moved = moves / (moves + 5 * size), chdtr(size, mode.distance(own.mean(0))) > _BULK
                covariance = trust * own.T.cov().reshape(size, -1) + (1 - trust) * mode.root @ mode.root.T
                mode.centre, mode.root = own.mean(0), torch.linalg.cholesky(covariance)
                if moved:
                    self._choose_guides_again(mode)
        self._evaluate()

    def _choose_guides_again(self, mode: Mode) -> None:
        """A guide that was once needed is kept, as the linearised one may pass by luck."""
        before = mode.guides
        with contextlib.suppress(*FAILURES):
            mode.guides = before._replace(
                steerings=before.steerings | self.target.steered(mode.centre, before).steerings
            )
            if self._at(self.chain.u, self.noise).log_likelihood() > -math.inf:
                return
        mode.guides = before

    @torch.no_grad()
    @isolated
    def sample(self, params: object) -> dict[str, Tensor]:
        s, step = self.chain, self.chain.step
        before = self.mode
        self._visit_modes()
        self._current = self._advance()
        s.step += 1
        if step >= self.warmup:
            self.mode.visits += 1
            self.mode.entries += self.mode is not before
        if step == self.warmup:
            self.review()
        if step < self.warmup:
            s.trail[step] = s.u
            if step + 1 in [int(share * self.warmup) for share in WINDOWS]:
                self._end_window()
        return self._current

    @isolated
    def review(self) -> None:
        """Check the model at the centre of the warm-up draws, which is the same wherever a chain was interrupted."""
        with contextlib.suppress(*FAILURES), torch.no_grad():
            centre = max(self.chain.modes, key=lambda mode: mode.share).centre
            paths = next((z.shape[1] for z in self.noise.values() if z.dim() > 1), 1)
            self.target.review(self._at(centre, {}), paths)

    @torch.no_grad()
    def weighty_modes(self) -> list[tuple[dict[str, Tensor], Mode]]:
        """The modes with much mass, by their draws or by Laplace's approximation, each with its central parameters."""
        total = max(1, sum(mode.visits for mode in self.chain.modes))
        modes = [mode for mode in self.chain.modes if max(mode.share, mode.visits / total) > SETTINGS.missed]
        return [
            ({name: self.target.values(mode.centre)[name].cpu() for name in self.target.sites}, mode) for mode in modes
        ]

    def review_modes(self) -> None:
        """Warn if the chain passed between its modes too seldom to weigh them."""
        modes = self.weighty_modes() if self.chain.modes[1:] and self.chain.step > self.warmup else []
        seldom = [(values, mode) for values, mode in modes if mode.entries < _FEWEST_ENTRIES]
        if len(self.chain.modes) >= MOST_PEAKS:
            problem = f"The posterior has at least {MOST_PEAKS} modes, and the chain may have missed others."
        elif modes[1:] and seldom:
            values, mode = min(seldom, key=lambda pair: pair[1].share)
            problem = (
                f"The posterior has {len(modes)} modes, and their weights are uncertain: the chain entered the one "
                f"at {described(values)} only {mode.entries} times."
            )
        else:
            return
        advice = "Run longer, or with more particles. If the modes are mirror images, let the prior choose one."
        warnings.warn(f"{problem} {advice}", ReliabilityWarning, stacklevel=2)

    def logging(self) -> OrderedDict[str, str]:
        return OrderedDict(
            (f"acc. {move}", f"{rate:.2f}") for move, rate in self.diagnostics()["acceptance rate"].items()
        )

    def diagnostics(self) -> dict[str, Any]:
        return {
            "divergences": [],  # none can occur, but ArviZ asks
            "acceptance rate": {move: counts.rate for move, counts in self.chain.moves.items() if counts.tried},
        }

    def checkpoint(self) -> dict[str, Tensor]:
        """All that `resume` needs to go on from here."""
        noise = {f"noise/{name}": value for name, value in self.noise.items()}
        return self.chain.named() | noise | {"generator": self.generator.get_state()}

    @torch.no_grad()
    @isolated
    def resume(self, saved: Mapping[str, Tensor], warmup_steps: int, *args: object, **kwargs: object) -> None:
        """Restore the chain from a checkpoint. Call this in place of `setup`."""
        self._attach(warmup_steps, args, kwargs)
        self.target.prior_draws(1)
        self._restore(saved)

    def _restore(self, saved: Mapping[str, Tensor]) -> None:
        self.generator.set_state(saved["generator"])
        if len(saved["state/u"]) != self.target.size:
            raise InputError("The checkpoint is of a model with other parameters.")
        self.noise = {name: z.to(self.target.plans[name].like) for name, z in within(saved, "noise/").items()}
        self.chain = ChainState.from_named(saved, self.target.plans)
        self._evaluate()
