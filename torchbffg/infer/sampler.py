"""What our MCMC kernels share: their state, the start, and a random walk on θ that tunes itself in warm-up."""

import contextlib
import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from scipy.special import chdtr
from torch import Tensor

from torchbffg import _nest
from torchbffg._modes import isolated
from torchbffg.errors import InputError
from torchbffg.infer.climb import ascend, curvature, fresh_noise, survey
from torchbffg.infer.target import FAILURES, Point, Target, draw_of
from torchbffg.sweeps.draw import Draw
from torchbffg.sweeps.process import Paths

_WINDOWS = (0.1, 0.2, 0.4, 0.8)  # the shares of warm-up at which proposals are fitted again
_WALK_ACCEPTANCE = 0.27
_BULK = 0.97  # of a normal law. Outside it the frozen guide gets a round, or the chain would rarely visit the tails


class Sampler(MCMCKernel):
    """A Markov chain on (θ, noise). Its draws hold the constrained parameters, and the states of each process.

    All that changes is in `state` (named tensors), `noise`, the target's references and the generator, so that a
    checkpoint can hold it whole.
    """

    def __init__(self, model: Callable[..., Any], particles: int, paths: bool) -> None:
        self.model, self.particles, self.paths = model, particles, paths
        self.transforms: dict[str, Any] = {}
        self._given: Mapping[str, Tensor] | None = None
        self._current: dict[str, Tensor] | None = None

    @property
    def initial_params(self) -> Any:
        return self._current or self._given

    @initial_params.setter
    def initial_params(self, values: Mapping[str, Tensor]) -> None:
        self._given = values

    def cleanup(self) -> None:
        self._current = None

    def _attach(self, warmup_steps: int, args: Any, kwargs: Any) -> None:
        self.warmup, self.target = warmup_steps, Target(self.model, args, kwargs)
        self.generator = torch.Generator().manual_seed(int(torch.randint(2**62, (), device="cpu")))

    @torch.no_grad()
    @isolated
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Climb from a draw of the prior toward a mode, and start near it with the curvature as first proposal."""
        self._attach(warmup_steps, args, kwargs)
        target = self.target
        starts, spread = survey(target, self._given, with_prior=True, count=6)
        u, precision = starts[0], 100 * torch.diag(spread**-2)
        if target.smooth and target.size:
            noise = fresh_noise(target, target.freeze(u), 1 if target.reads_draws else 8, self.generator)

            def height(u: Tensor) -> Tensor:
                point = target.at(u, noise)
                return point.log_prior + point.log_likelihood(mean_log=True)

            for _ in range(0 if self._given else 6):
                before, (u, _) = u, ascend(height, u, spread, 12, 1e-3, reach=1.0)
                target.freeze(u)
                if ((u - before).abs() < 0.1 * spread).all():
                    break
            values, vectors = torch.linalg.eigh(curvature(height, u, 1e-3 * spread) * spread * spread[:, None])
            precision = (vectors * values.abs().clamp_min(1)) @ vectors.T / spread / spread[:, None]
        point = target.freeze(u)
        self.state = {"u": u, "centre": u, "root": torch.linalg.cholesky(torch.linalg.inv(precision))}
        self.state |= {"trail": u.new_zeros(warmup_steps, target.size), "step": u.new_zeros(())}
        self.state |= {
            "log_walk": u.new_tensor(math.log(2.38 / math.sqrt(target.size or 1))),
            "log_innovation": u.new_zeros(()),
        }
        self.state |= {
            f"{kind} {move}": u.new_zeros(()) for kind in ("tried", "taken") for move in ("walk", "leap", "noise")
        }
        for _ in range(200):
            self.noise = fresh_noise(target, point, 1 if target.reads_draws else self.particles, self.generator)
            self._evaluate()
            if self.height > -math.inf:
                break
        else:
            raise target.no_start(u)
        self._current = self._output(self._choose())

    def _distance(self, u: Tensor) -> float:
        """Squared, from the centre of the warm-up draws and in units of their spread."""
        white = torch.linalg.solve_triangular(self.state["root"], (u - self.state["centre"]).unsqueeze(1), upper=False)
        return float(white.square().sum())

    def _at(self, u: Tensor, noise: Mapping[str, Tensor]) -> Point:
        far = bool(self.target.references) and len(u) > 0 and chdtr(len(u), self._distance(u)) > _BULK
        return self.target.at(u, noise, rounds=int(far))

    def _evaluate(self) -> None:
        self._accept(self._at(self.state["u"], self.noise))

    def _accept(self, point: Point, height: float | None = None) -> None:
        self.point, self.height = point, float(point.log_prior + point.log_likelihood()) if height is None else height

    def _with_noise(self, noise: dict[str, Tensor]) -> Point:
        return self._at(self.state["u"], noise) if self.target.reads_draws else self.point.with_noise(noise)

    def _normal(self, size: int) -> Tensor:
        return torch.randn(size, dtype=torch.float64, device="cpu", generator=self.generator)

    def _uniform(self) -> float:
        return 1 - float(torch.rand((), dtype=torch.float64, device="cpu", generator=self.generator))

    def _metropolis(self, move: str, make: Callable[[], Point], correction: float = 0.0) -> tuple[bool, float]:
        """Whether the proposed point was taken, and the chance that it had."""
        try:
            point = make()
            height = float(point.log_prior + point.log_likelihood())
            gain = height - self.height + correction
        except FAILURES:
            gain = -math.inf
        chance = 0.0 if math.isnan(gain) or gain == math.inf else math.exp(min(gain, 0))
        taken = self._uniform() <= chance
        if taken:
            self._accept(point, height)
        self._count(move, chance)
        return taken, chance

    def _count(self, move: str, chance: float) -> None:
        self.state[f"tried {move}"] += 1
        self.state[f"taken {move}"] += chance

    def _rate(self, move: str) -> float:
        return float(self.state[f"taken {move}"] / self.state[f"tried {move}"].clamp_min(1))

    def _move_to(self, move: str, u: Tensor, correction: float = 0.0) -> float:
        taken, chance = self._metropolis(move, lambda: self._at(u, self.noise), correction)
        if taken:
            self.state["u"] = u
        return chance

    def _tune(self, name: str, error: float, ceiling: float = math.inf) -> None:
        """Robbins–Monro, in warm-up only."""
        step = int(self.state["step"])
        if step < self.warmup:
            self.state[name] = (self.state[name] + 2 * error / (10 + step) ** 0.6).clamp(-12, ceiling)

    def _walk(self) -> None:
        s = self.state
        chance = self._move_to("walk", s["u"] + s["log_walk"].exp() * s["root"] @ self._normal(len(s["u"])))
        self._tune("log_walk", chance - _WALK_ACCEPTANCE)

    def _shrunk(self, noise: Tensor, fresh: Tensor) -> Tensor:
        """Crank–Nicolson: a step that leaves the standard normal law as it is."""
        innovation = math.exp(self.state["log_innovation"])
        return (
            fresh if innovation == 1 else torch.add(fresh.mul_(innovation), noise, alpha=math.sqrt(1 - innovation**2))
        )

    def _choose(self) -> dict[str, Tensor]:
        """A particle [graphs, 1, *batch] of each process, by weight. With θ, it is a draw from the posterior."""
        chosen = {}
        for name, draw in self.point.draws.items():
            totals = draw._totals
            if totals.shape[1] > 1:
                uniform = torch.rand(totals.shape, dtype=totals.dtype, device="cpu", generator=self.generator).to(
                    totals.device
                )
                totals = (totals - (-uniform.log()).log()).nan_to_num(-math.inf)
            chosen[name] = totals.argmax(1, keepdim=True)
        return chosen

    @staticmethod
    def _particle(draw: Draw, values: Tensor, chosen: Tensor, rows: Tensor | None = None) -> Tensor:
        """The chosen particle of values [rows, (points,) particles, *batch, n]."""
        axis = values.dim() - chosen.dim()
        if values.shape[axis] == 1 or chosen.numel() == 1:
            return values if values.shape[axis] == 1 else values.narrow(axis, int(chosen), 1)
        graphs = draw._process.index.tensor(draw._process.index.graph_ids)
        index = chosen[graphs if rows is None else graphs[rows]].unsqueeze(-1)
        return values.take_along_dim(index.unsqueeze(1) if axis == 2 else index, axis)

    def _path(self, draw: Draw, chosen: Tensor) -> Paths:
        groups = draw._process.layout.groups
        points = [
            None if p is None else self._particle(draw, p, chosen, g.rows) for p, g in zip(draw._paths.points, groups)
        ]
        return Paths(self._particle(draw, draw._paths.states, chosen), points)

    def _output(self, chosen: dict[str, Tensor]) -> dict[str, Tensor]:
        output = dict(self.point.values)
        for name, guided in self.point.guided.items():
            if name in chosen:
                draw = Draw(
                    guided._filtered, self._path(self.point.draws[name], chosen[name]), [], tuple(guided.batch_shape)
                )
            else:
                like = guided._process.like
                noise = torch.randn(self.target.shapes[name], dtype=like.dtype, device="cpu", generator=self.generator)
                draw = draw_of(guided, noise.to(like.device).unsqueeze(1))
                draw._lead = tuple(guided.batch_shape)
            output[name] = draw.states
            if self.paths:
                output[f"{name}_paths"] = draw.paths
        return {name: value.detach().clone() for name, value in output.items()}

    def _advance(self) -> dict[str, Tensor]:
        """One iteration, which returns its draw."""
        raise NotImplementedError

    def _end_window(self) -> None:
        s, step = self.state, int(self.state["step"])
        recent = s["trail"][step // 2 if step < 0.7 * self.warmup else step // 4 : step]
        moves = float((recent.diff(dim=0) != 0).any(1).sum())
        if self.target.size and moves > 2:
            trust = moves / (moves + 5 * self.target.size)
            covariance = trust * recent.T.cov().reshape(self.target.size, -1) + (1 - trust) * s["root"] @ s["root"].T
            s["centre"], s["root"] = recent.mean(0), torch.linalg.cholesky(covariance)
            self._evaluate()

    @torch.no_grad()
    @isolated
    def sample(self, params: Any) -> dict[str, Tensor]:
        s, step = self.state, int(self.state["step"])
        self._current = self._advance()
        s["step"] += 1
        if step == self.warmup:
            self.review()
        if step < self.warmup:
            s["trail"][step] = s["u"]
            if step + 1 in [int(share * self.warmup) for share in _WINDOWS]:
                self._end_window()
        return self._current

    @isolated
    def review(self) -> None:
        """Check the model at the centre of the warm-up draws, which is the same wherever a chain was interrupted."""
        with contextlib.suppress(*FAILURES), torch.no_grad():
            self.target.review(
                self._at(self.state["centre"], {}), next(iter(self.noise.values()), torch.ones(1, 1)).shape[1]
            )

    def logging(self) -> OrderedDict[str, str]:
        return OrderedDict(
            (f"acc. {move}", f"{rate:.2f}") for move, rate in self.diagnostics()["acceptance rate"].items()
        )

    def diagnostics(self) -> dict[str, Any]:
        return {
            "divergences": [],  # none can occur, but ArviZ asks
            "acceptance rate": {
                move: self._rate(move) for move in ("walk", "leap", "noise") if self.state[f"tried {move}"]
            },
        }

    def _saved(self) -> dict[str, Tensor]:
        saved = {f"state/{name}": value for name, value in self.state.items()} | {
            "generator": self.generator.get_state()
        }
        saved |= {f"noise/{name}": value for name, value in self.noise.items()}
        for name, (states, points) in self.target.references.items():
            saved |= {f"reference/{i}/{name}": x for i, x in enumerate([states, *points]) if x is not None}
        return saved

    @torch.no_grad()
    @isolated
    def _restore(self, saved: Mapping[str, Tensor], warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        def part(prefix: str) -> dict[str, Tensor]:
            return {name.removeprefix(prefix): value for name, value in saved.items() if name.startswith(prefix)}

        self._attach(warmup_steps, args, kwargs)
        self.target.prior_draws(1)
        self.generator.set_state(saved["generator"])
        self.state, self.noise = part("state/"), {}
        if len(self.state["u"]) != self.target.size:
            raise InputError("The checkpoint is of a model with other parameters.")
        for name in self.target.models:
            process = self.target.process(name)
            states, *points = (saved.get(f"reference/{i}/{name}") for i in range(len(process.rules) + 1))
            if states is not None:
                self.target.references[name] = _nest.apply(lambda x, p=process: x.to(p.like), Paths(states, points))
            if f"noise/{name}" in saved:
                self.noise[name] = saved[f"noise/{name}"].to(process.like)
        self._evaluate()
