"""Hamiltonian dynamics of θ and the noise, split so that the noise's own law is a rotation.

The splitting is that of Shahbaba, Lan, Johnson and Neal (2014) and of Beskos, Pinski, Sanz-Serna and Stuart (2011).
"""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbffg.infer.conditioning.point import Guides, Point
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.infer.optimise.ascent import Objective, value_and_slopes
from torchbffg.support import _records

MOST_LEAPS = 64  # in one trajectory, however small the steps have become
DIVERGED = 1000.0  # a trajectory has diverged if its energy is off by this many nats, as in Stan

Result = TypeVar("Result")
Request = tuple[Tensor, Sequence[Tensor]]  # u and the noise


class HMCState(NamedTuple):
    """The `log_density` is log prior + log weight. It and its gradients leave out the normal density of the noise."""

    u: Tensor
    noise: Sequence[Tensor]  # the noise of one path, for each process that needs any
    log_density: float
    gradient: Tensor
    noise_gradients: Sequence[Tensor]


def _state(u: Tensor, noise: Sequence[Tensor], log_density: Tensor, slope: Tensor, *others: Tensor) -> HMCState:
    finite = math.isfinite(value := float(log_density)) and math.isfinite(slope.sum())
    return HMCState(u, noise, value if finite else -math.inf, slope, others)


class LogDensity:
    """The log-density and its gradient, under fixed guides. Without `with_prior` it is the log-weight alone.

    Args:
        show: makes a chain's draw from a point, and from noise for the exact processes.
    """

    def __init__(
        self,
        target: Target,
        guides: Guides,
        show: Callable[[Point, Mapping[str, Tensor]], dict[str, Tensor]] | None = None,
        with_prior: bool = True,
    ) -> None:
        self.target, self.guides, self._show, self._with_prior = target, guides, show, with_prior
        self.gradient, self._draw, self._names = target.taped(self._gradient), target.taped(self._shown), list[str]()

    def _point(self, u: Tensor, noise: Sequence[Tensor], guides: Guides | None = None) -> Point:
        return self.target.at(u, dict(zip(self.target.noisy, noise)), guides or self.guides)

    def log_density(self, u: Tensor, *noise: Tensor, guides: Guides | None = None) -> Tensor:
        point = self._point(u, noise, guides)
        return point.log_likelihood() + point.log_prior if self._with_prior else point.log_likelihood()

    def _gradient(self, *inputs: Tensor) -> Sequence[Tensor]:
        return value_and_slopes(self.log_density, *inputs)

    def at(self, u: Tensor, noise: Sequence[Tensor]) -> HMCState:
        """The log-density is −inf where the model fails."""
        try:
            return _state(u, noise, *(x.clone() for x in self.gradient(u, *noise)))
        except FAILURES:
            return HMCState(u, noise, -math.inf, torch.zeros_like(u), [torch.zeros_like(z) for z in noise])

    def on(self, noise: Sequence[Tensor]) -> Objective:
        return lambda u: self.gradient(u, *noise)[:2]

    def _shown(self, u: Tensor, *noise: Tensor) -> Sequence[Tensor]:
        assert self._show is not None
        noisy = self.target.noisy
        exact = [name for name in self.target.plans if name not in noisy]
        draw = self._show(self._point(u, noise), dict(zip(exact, noise[len(noisy) :])))
        self._names = list(draw)
        return list(draw.values())

    def draw(self, u: Tensor, noise: Mapping[str, Tensor], exact_noise: Mapping[str, Tensor]) -> dict[str, Tensor]:
        values = self._draw(u, *noise.values(), *exact_noise.values())
        return {name: x.clone() for name, x in zip(self._names, values)}


def all_at_once(densities: Sequence[LogDensity], requests: Sequence[Request]) -> list[HMCState]:
    """Evaluate `LogDensity.at` for several chains of one model, as a batch dimension of `torch.vmap`."""
    first = densities[0]
    rows = [(u, *noise, *_records.tensors_in(own.guides.references)) for own, (u, noise) in zip(densities, requests)]
    moving = 1 + len(first.target.noisy)
    columns = [torch.stack(same) for same in zip(*rows)]

    def one(*tensors: Tensor) -> Tensor:
        return first.log_density(*tensors[:moving], guides=first.guides.about(tensors[moving:]))

    found = value_and_slopes(lambda *x: torch.vmap(one)(*x, *columns[moving:]), *columns[:moving])
    return [_state(*request, *own) for request, own in zip(requests, zip(*found))]


def drive(densities: Sequence[LogDensity], trips: Sequence[Generator[Request, HMCState, Result]]) -> list[Result]:
    """Give each trajectory the gradients of its density that it asks for. Those of several are found as one batch."""
    requests, results = dict(enumerate(map(next, trips))), dict[int, Result]()
    while requests:
        asked, states = [densities[number] for number in requests], None
        if asked[1:] and asked[0].target.vectorises:
            try:
                states = all_at_once(asked, list(requests.values()))
            except FAILURES:  # a failure at one chain's point must not stop the others
                pass
            except (RuntimeError, ValueError):
                asked[0].target.vectorises = False
        states = states or [own.at(*request) for own, request in zip(asked, requests.values())]
        for number, state in zip(list(requests), states):
            try:
                requests[number] = trips[number].send(state)
            except StopIteration as end:
                results[number] = end.value
                del requests[number]
    return [results[number] for number in range(len(trips))]


def _squares(*tensors: Tensor) -> float:
    return sum(float(torch.linalg.vector_norm(x, dtype=torch.float64)) ** 2 for x in tensors)


def follow(
    start: HMCState,
    root: Tensor,
    momentum: Tensor,
    velocities: Sequence[Tensor],
    step: float,
    leaps: int,
) -> Generator[Request, HMCState, tuple[HMCState, float]]:
    """The end of a trajectory, and the log of its Metropolis ratio: −inf if it diverged.

    It yields each point that it needs the gradient at, so that several trajectories can be followed as a batch.

    Args:
        root: the factor of the inverse mass matrix of θ.
        momentum, velocities: standard normal, for θ and for the noise. They are changed in place.
    """
    here, cosine, sine = start, math.cos(step), math.sin(step)

    def kick(size: float) -> None:
        momentum.addmv_(root.T, here.gradient, alpha=size)
        for v, slope in zip(velocities, here.noise_gradients):
            v.add_(slope, alpha=size)

    before = start.log_density - _squares(momentum, *velocities, *start.noise) / 2
    for leap in range(leaps):
        kick(step if leap else step / 2)
        noise = [(cosine * z).add_(v, alpha=sine) for z, v in zip(here.noise, velocities)]
        for z, v in zip(here.noise, velocities):
            v.mul_(cosine).sub_(z, alpha=sine)
        here = yield torch.addmv(here.u, root, momentum, alpha=step), noise
        if not here.log_density > before - DIVERGED:
            return start, -math.inf
    kick(step / 2)
    gain = here.log_density - _squares(momentum, *velocities, *here.noise) / 2 - before
    return (here, gain) if gain > -DIVERGED else (start, -math.inf)
