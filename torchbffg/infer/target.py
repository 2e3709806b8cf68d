"""A Pyro model function as a density on a flat, unconstrained vector, with its conditioned processes set apart."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import pyro
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from torchbffg import _private
from torchbffg.errors import InputError, NumericalError, ReliabilityWarning
from torchbffg.infer.sites import taken_over
from torchbffg.kernels.base import require
from torchbffg.model import Model
from torchbffg.paths.laws import GuidedPath
from torchbffg.paths.layers import forward_guide
from torchbffg.paths.weights import alive
from torchbffg.sweeps.draw import Draw
from torchbffg.sweeps.process import Paths

FAILURES = (NumericalError, torch.linalg.LinAlgError)


class Point(NamedTuple):
    """The model function, run at one θ."""

    log_prior: Tensor  # with the Jacobian of the constraints
    log_rest: Tensor  # of Pyro's own observed sites
    values: dict[str, Tensor]  # of the sampled and the deterministic sites
    guided: dict[str, GuidedPath]
    draws: dict[str, Draw]

    def with_noise(self, noise: Mapping[str, Tensor]) -> "Point":
        return self._replace(draws={name: draw_of(self.guided[name], z) for name, z in noise.items()})

    def log_likelihood(self, mean_log: bool = False) -> Tensor:
        """Exact, or the log of the mean weight; with `mean_log`, the mean of the log-weights."""
        total = self.log_rest
        for name, guided in self.guided.items():
            if name not in self.draws:
                total = total + guided.log_normalizer.sum().cpu()
                continue
            weights = self.draws[name]._totals
            if weights.numel() == 1:
                total = total + weights.reshape(()).cpu().nan_to_num(-math.inf, -math.inf, -math.inf)
                continue
            weights = alive(weights)
            total = (
                total + (weights.mean(1) if mean_log else weights.logsumexp(1) - math.log(weights.shape[1])).sum().cpu()
            )
        return total


def draw_of(guided: GuidedPath, noise: Tensor) -> Draw:
    """On noise in the sweeps' own layout, [vertices, particles, *batch, noise_size]."""
    return Draw(guided._filtered, *forward_guide()._sweep(guided._filtered, noise), tuple(noise.shape[1:-1]))


class _Reader(Messenger):
    """Gives each latent site its value, or lets it sample its prior, and adds up the densities."""

    def __init__(self, free: Mapping[str, Tensor] | None) -> None:
        super().__init__()
        self.free = free
        self.values: dict[str, Tensor] = {}
        self.priors: dict[str, Any] = {}
        self.log_prior = self.log_rest = torch.zeros((), dtype=torch.float64, device="cpu")

    def _pyro_sample(self, msg: Any) -> None:
        if msg["is_observed"] or site_is_subsample(msg):
            return
        name, prior = msg["name"], msg["fn"]
        require(not prior.support.is_discrete, f"The site {name!r} is discrete. Parameters must be continuous.")
        self.priors[name] = prior
        if self.free is not None:
            require(
                name in self.free,
                f"The site {name!r} is sampled for some parameters only. The set of sites must be fixed.",
            )
            transform = biject_to(prior.support)
            msg["value"] = transform(self.free[name])
            self.log_prior = self.log_prior + transform.log_abs_det_jacobian(self.free[name], msg["value"]).sum().cpu()

    def _pyro_post_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            return
        name, deterministic = msg["name"], _private.is_deterministic(msg)
        if deterministic or not msg["is_observed"]:
            self.values[name] = msg["value"]
        if not deterministic:
            term = scale_and_mask(msg["fn"].log_prob(msg["value"]), msg["scale"], msg["mask"]).sum().cpu()
            if msg["is_observed"]:
                self.log_rest = self.log_rest + term
            else:
                self.log_prior = self.log_prior + term


class _Spy:
    """Stands in for a Draw, to learn whether the model function reads it."""

    def __init__(self, make: Callable[[], Draw], target: "Target") -> None:
        self.__dict__.update(_make=make, _target=target)

    def __getattr__(self, name: str) -> Any:
        self._target.reads_draws = True
        return getattr(self._make(), name)


class Target:
    """Attributes:
    size: the length of the flat vector u.
    shapes: the shape of each process's noise for one particle, for those that need noise.
    references: paths that each automatic auxiliary is frozen about.
    reads_draws: the model function uses what `condition` returns, so it must be run again for new noise.
    """

    def __init__(self, function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        self.function, self.args, self.kwargs = function, args, kwargs
        self.references: dict[str, Paths] = {}
        self.reads_draws = False
        self.models: dict[str, tuple[Model, Any]] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.sites: dict[str, Tensor] = {}
        self.smooth = True

    def _run(self, free: Mapping[str, Tensor] | None, handler: Callable[..., Any]) -> _Reader:
        token = taken_over.set(handler)
        try:
            with pyro.poutine.block(), _Reader(free) as reader, pyro.validation_enabled(False):
                self.function(*self.args, **self.kwargs)
        finally:
            taken_over.reset(token)
        return reader

    def _unfiltered(self, name: str, model: Model, graph: Any, states: bool) -> _Spy:
        self.models[name] = model, graph
        return _Spy(lambda: model(graph).draw(), self)

    @torch.no_grad()
    def prior_draws(self, count: int) -> Tensor:
        """[count, size]. The first call also learns the sites."""
        draws = []
        for _ in range(count):
            reader = self._run(None, self._unfiltered)
            self.sites = {
                name: biject_to(prior.support).inv(reader.values[name]) for name, prior in reader.priors.items()
            }
            require(bool(self.models), "The model function never calls torchbffg.condition.")
            draws.append(self.flatten(self.sites))
        self.size = len(draws[0])
        for name, (model, graph) in self.models.items():
            process = model._process(graph)
            self.shapes[name] = (process.index.size, *process.batch_shape, process.noise_size)
            self.smooth &= process.exact or all(rule.smooth for rule in (process.root, *process.rules))
        return torch.stack(draws)

    @staticmethod
    def flatten(free: Mapping[str, Tensor]) -> Tensor:
        return torch.cat(
            [
                torch.zeros(0, dtype=torch.float64, device="cpu"),
                *(x.detach().flatten().double().cpu() for x in free.values()),
            ]
        )

    def _free(self, u: Tensor) -> dict[str, Tensor]:
        pieces = u.split([site.numel() for site in self.sites.values()]) if self.sites else ()
        return {name: piece.to(site).reshape(site.shape) for (name, site), piece in zip(self.sites.items(), pieces)}

    def unconstrained(self, values: Mapping[str, Any], rest: Tensor) -> Tensor:
        """u, from the values of some sites; the others are as in `rest`."""
        unknown = set(values) - set(self.sites)
        require(not unknown, f"There is no parameter {sorted(unknown)} to start from. There are {sorted(self.sites)}.")
        free, priors = self._free(rest), self._run(self._free(rest), self._unfiltered).priors
        for name, value in values.items():
            value = torch.as_tensor(value, dtype=free[name].dtype, device=free[name].device).expand(
                priors[name].shape()
            )
            free[name] = biject_to(priors[name].support).inv(value)
            require(
                bool(priors[name].support.check(value).all() and free[name].isfinite().all()),
                f"The start of {name!r} is not inside its prior's support.",
            )
        return self.flatten(free)

    def values(self, u: Tensor) -> dict[str, Tensor]:
        """The sites' values, without filtering anything."""
        return self._run(self._free(u), self._unfiltered).values

    def at(self, u: Tensor, noise: Mapping[str, Tensor] | None = None, rounds: int = 0) -> Point:
        """Filter every process, refining frozen guides by `rounds`, and draw those that have noise here."""
        guided: dict[str, GuidedPath] = {}
        draws: dict[str, Draw] = {}

        def handle(name: str, model: Model, graph: Any, states: bool) -> Any:
            require(name not in guided, f"condition was called twice with the name {name!r}.")
            if name in self.references and model.linearisation.reference is None:
                frozen = dataclasses.replace(
                    model.linearisation, rounds=rounds, paths=8, patience=0, reference=self.references[name]
                )
                model = model._with(linearisation=frozen)
            guided[name] = model(graph)
            if noise and name in noise:
                draws[name] = draw_of(guided[name], noise[name])
            if not self.reads_draws:
                return None
            first = (
                noise[name][:, :1]
                if noise and name in noise
                else guided[name]._process.like.new_zeros(self.shapes[name]).unsqueeze(1)
            )
            draw = draws[name] if name in draws and draws[name]._lanes[0] == 1 else draw_of(guided[name], first)
            return Draw(draw._filtered, draw._paths, draw._weights, draw._lanes[1:])

        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            reader = self._run(self._free(u), handle)
        return Point(reader.log_prior, reader.log_rest, reader.values, guided, draws)

    def noisy(self, point: Point) -> list[str]:
        """The processes whose likelihood is not exact."""
        return [name for name, guided in point.guided.items() if not guided.exact or self.reads_draws]

    def freeze(self, u: Tensor) -> Point:
        """Find each automatic auxiliary afresh at u, and linearise about the same paths from now on."""
        self.references = {}
        with torch.no_grad():
            point = self.at(u)
        self.references = {
            name: g._process.reference for name, g in point.guided.items() if g._process.reference is not None
        }
        return point

    def no_start(self, u: Tensor) -> InputError:
        """The error for a model that has no finite density anywhere we looked, with the model's own reason."""
        self.values(u)
        with warnings.catch_warnings(record=True, action="always") as caught:
            for model, graph in self.models.values():
                model(graph).draw(16)
        reason = f" {caught[0].message}" if caught else " Check the priors, and that the model can produce these data."
        return InputError(f"No parameters with a finite likelihood were found.{reason}")
