"""What our MCMC kernels share: their state, the start, and a random walk on θ that tunes itself in warm-up."""

import contextlib
import math
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from scipy.special import chdtr
from torch import Tensor

from torchbffg._modes import isolated
from torchbffg.errors import InputError
from torchbffg.guides.linearised import chosen_paths
from torchbffg.infer.chain_state import ChainState, named_paths, stored_paths
from torchbffg.infer.maximise import ascend, curvature, fresh_noise, survey
from torchbffg.infer.target import FAILURES, Point, Target
from torchbffg.sweeps.draw import Draw, WeightedPaths
from torchbffg.sweeps.forward import guide_forward
from torchbffg.sweeps.process import Paths

_WINDOWS = (0.1, 0.2, 0.4, 0.8)  # the shares of warm-up at which proposals are fitted again
_WALK_ACCEPTANCE = 0.27  # near the best for a few dimensions (Gelman, Roberts and Gilks, 1996)
_NOISE_ACCEPTANCE = 0.3  # the same for Crank–Nicolson steps (Cotter, Roberts, Stuart and White, 2013)
_BULK = 0.97  # of a normal law. Outside it the frozen guide gets a round, or the chain would rarely visit the tails


class Sampler(MCMCKernel):
    """A Markov chain on (θ, noise). Its draws hold the constrained parameters, and the states of each process.

    All that changes is in `chain`, `noise`, the target's references and the generator, so that a
    checkpoint can hold it whole.
    """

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
        return self.chain.named()

    def cleanup(self) -> None:
        self._current = None

    def _attach(self, warmup_steps: int, args: Sequence[object], kwargs: Mapping[str, object]) -> None:
        self.warmup, self.target = warmup_steps, Target(self.model, args, kwargs)
        self.generator = torch.Generator().manual_seed(int(torch.randint(2**62, (), device="cpu")))

    @torch.no_grad()
    @isolated
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Ascend from a draw of the prior toward a mode, and start near it with the curvature as first proposal."""
        self._attach(warmup_steps, args, kwargs)
        target = self.target
        starts, spread = survey(target, self._given, with_prior=True, count=6)
        u, precision = starts[0], 100 * torch.diag(spread**-2)
        if target.smooth and target.size:
            noise = fresh_noise(target, target.freeze(u), 1 if target.reads_draws else 8, self.generator)

            def objective(u: Tensor) -> Tensor:
                point = target.at(u, noise)
                return point.log_prior + point.log_likelihood(mean_log=True)

            for _ in range(0 if self._given else 6):
                before, (u, _) = u, ascend(objective, u, spread, 12, 1e-3, reach=1.0)
                target.freeze(u)
                if ((u - before).abs() < 0.1 * spread).all():
                    break
            values, vectors = torch.linalg.eigh(curvature(objective, u, 1e-3 * spread) * spread * spread[:, None])
            precision = (vectors * values.abs().clamp_min(1)) @ vectors.T / spread / spread[:, None]
        point = target.freeze(u)
        root, walk = torch.linalg.cholesky(torch.linalg.inv(precision)), 2.38 / math.sqrt(target.size or 1)
        self.chain = ChainState(u, u, root, u.new_zeros(warmup_steps, target.size), math.log(walk))
        for _ in range(200):
            self.noise = fresh_noise(target, point, 1 if target.reads_draws else self.particles, self.generator)
            self._evaluate()
            if self.log_density > -math.inf:
                break
        else:
            raise target.no_start(u)
        self._current = self._output(self._choose())

    def _distance(self, u: Tensor) -> float:
        """Squared, from the centre of the warm-up draws and in units of their spread."""
        white = torch.linalg.solve_triangular(self.chain.root, (u - self.chain.centre).unsqueeze(1), upper=False)
        return float(white.square().sum())

    def _at(self, u: Tensor, noise: Mapping[str, Tensor]) -> Point:
        far = bool(self.target.references) and len(u) > 0 and chdtr(len(u), self._distance(u)) > _BULK
        return self.target.at(u, noise, rounds=int(far))

    def _evaluate(self) -> None:
        self._accept(self._at(self.chain.u, self.noise))

    def _accept(self, point: Point, log_density: float | None = None) -> None:
        self.point, self.log_density = (
            point,
            float(point.log_prior + point.log_likelihood()) if log_density is None else log_density,
        )

    def _with_noise(self, noise: dict[str, Tensor]) -> Point:
        return self._at(self.chain.u, noise) if self.target.reads_draws else self.point.with_noise(noise)

    def _normal(self, size: int) -> Tensor:
        return torch.randn(size, dtype=torch.float64, device="cpu", generator=self.generator)

    def _uniform(self) -> float:
        return 1 - float(torch.rand((), dtype=torch.float64, device="cpu", generator=self.generator))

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
        s = self.chain
        chance = self._move_to("walk", torch.addmv(s.u, s.root, self._normal(len(s.u)), alpha=math.exp(s.log_walk)))
        s.log_walk = self._tuned(s.log_walk, chance - _WALK_ACCEPTANCE)

    def _advance_one_path(self) -> dict[str, Tensor]:
        """The paper's iteration: a random-walk step of θ, then a Crank–Nicolson step of the noise."""
        if self.target.size:
            self._walk()
        if self.noise:
            fresh = fresh_noise(self.target, self.point, 1, self.generator)
            noise = {name: self._shrunk(self.noise[name], fresh[name]) for name in fresh}
            taken, chance = self._metropolis("noise", lambda: self._with_noise(noise))
            self.noise = noise if taken else self.noise
            self.chain.log_innovation = self._tuned(self.chain.log_innovation, chance - _NOISE_ACCEPTANCE, 0)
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

    def _path(self, name: str, chosen: dict[str, Tensor]) -> Paths:
        return chosen_paths(self.point.filtered[name].plan, self.point.draws[name].paths, chosen[name])

    def _output(self, chosen: dict[str, Tensor]) -> dict[str, Tensor]:
        output = dict(self.point.values)
        for name, filtered in self.point.filtered.items():
            like, drawn = filtered.plan.like, self.point.draws.get(name)
            if drawn is None:
                noise = torch.randn(self.target.shapes[name], dtype=like.dtype, device="cpu", generator=self.generator)
                drawn = guide_forward(filtered, noise.to(like.device).unsqueeze(1))
            elif drawn.lanes[0] > 1:
                drawn = WeightedPaths(filtered, self._path(name, chosen), [])
            draw = Draw(drawn, filtered.plan.batch_shape)
            output[name] = draw.states
            if self.paths:
                output[f"{name}_paths"] = draw.paths
        return {name: value.detach().clone() for name, value in output.items()}

    def _advance(self) -> dict[str, Tensor]:
        """One iteration, which returns its draw."""
        raise NotImplementedError

    def _end_window(self) -> None:
        s, step = self.chain, self.chain.step
        recent = s.trail[step // 2 if step < 0.7 * self.warmup else step // 4 : step]
        moves = float((recent.diff(dim=0) != 0).any(1).sum())
        if self.target.size and moves > 2:
            trust = moves / (moves + 5 * self.target.size)
            covariance = trust * recent.T.cov().reshape(self.target.size, -1) + (1 - trust) * s.root @ s.root.T
            s.centre, s.root = recent.mean(0), torch.linalg.cholesky(covariance)
            self._evaluate()

    @torch.no_grad()
    @isolated
    def sample(self, params: object) -> dict[str, Tensor]:
        s, step = self.chain, self.chain.step
        self._current = self._advance()
        s.step += 1
        if step == self.warmup:
            self.review()
        if step < self.warmup:
            s.trail[step] = s.u
            if step + 1 in [int(share * self.warmup) for share in _WINDOWS]:
                self._end_window()
        return self._current

    @isolated
    def review(self) -> None:
        """Check the model at the centre of the warm-up draws, which is the same wherever a chain was interrupted."""
        with contextlib.suppress(*FAILURES), torch.no_grad():
            self.target.review(
                self._at(self.chain.centre, {}), next(iter(self.noise.values()), torch.ones(1, 1)).shape[1]
            )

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
        saved = {f"state/{name}": value for name, value in self.state.items()}
        saved |= {f"noise/{name}": value for name, value in self.noise.items()}
        return saved | named_paths("reference", self.target.references) | {"generator": self.generator.get_state()}

    @torch.no_grad()
    @isolated
    def resume(self, saved: Mapping[str, Tensor], warmup_steps: int, *args: object, **kwargs: object) -> None:
        """In place of `setup`."""
        self._attach(warmup_steps, args, kwargs)
        self.target.prior_draws(1)
        self.generator.set_state(saved["generator"])
        if len(saved["state/u"]) != self.target.size:
            raise InputError("The checkpoint is of a model with other parameters.")
        self.noise, pool = {}, dict[str, Paths]()
        for name in self.target.models:
            plan = self.target.plan(name)
            self.target.references |= stored_paths(saved, "reference", name, len(plan.traits), plan.like)
            pool |= stored_paths(saved, "state/pool", name, len(plan.traits), plan.like)
            if f"noise/{name}" in saved:
                self.noise[name] = saved[f"noise/{name}"].to(plan.like)
        self.chain = ChainState.from_named({name.removeprefix("state/"): x for name, x in saved.items()}, pool)
        self._evaluate()
