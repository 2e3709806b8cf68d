"""Four tasks for a latent neural SDE. Data are [series, times, channels], with NaN where nothing is seen."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import nn
from torch.distributions import Normal, Poisson
from torch_geometric.data import Batch

import torchbffg as bffg

NOISE, WIDTH = 0.1, 64


def network(inputs, outputs):
    return nn.Sequential(
        nn.Linear(inputs, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU(), nn.Linear(WIDTH, outputs)
    )


class Task(NamedTuple):
    size: int
    dt: float
    family: str  # "direct" sees the state with known noise; "normal" and "counts" have a decoder
    data: tuple  # for training, for validation, and held out
    truth: Callable | None = None  # turns a `Learner` into the true model


class Learner(nn.Module):
    """The generative model that both methods fit: a drift, a diagonal σ and perhaps a decoder."""

    def __init__(self, task):
        super().__init__()
        channels, self.size, self.dt, self.family = task.data[0].shape[-1], task.size, task.dt, task.family
        self.drift, self.log_sigma = network(task.size, task.size), nn.Parameter(torch.full((task.size,), -0.6))
        self.decoder = nn.Identity() if task.family == "direct" else network(task.size, channels)
        self.log_noise = nn.Parameter(torch.full((channels,), -0.7)) if task.family == "normal" else None

    def noise(self):
        return NOISE if self.log_noise is None else 0.03 + self.log_noise.exp()

    def law(self, x):
        if self.family == "counts":
            return Poisson(self.decoder(x).exp(), validate_args=False)
        return Normal(self.decoder(x), self.noise(), validate_args=False)

    def forward(self, batch):
        seen = bffg.Likelihood(self.law) if self.family == "counts" else bffg.Gaussian(self.decoder, self.noise() ** 2)
        seen = bffg.LinearGaussian(covariance=NOISE**2) if self.family == "direct" else seen
        edge = bffg.Diffusion(self.drift, self.log_sigma.exp(), dt=1.001 * self.dt)  # rounding must not add a step
        return bffg.Model(Normal(torch.zeros(self.size), 1.0), edge, seen)(batch)


def graphs_of(y, dt):
    kept = y.isfinite().any(-1).index_fill(1, torch.tensor(0), True)
    return [bffg.Graph.chain(dt * at.nonzero()[:, 0], y=rows[at]).to(torch.float32) for rows, at in zip(y, kept)]


@torch.no_grad()
def score(learner, y, particles=512):
    """The log-likelihood of a series. With a decoder it is a bound from guided paths, whichever method was fitted.

    Otherwise it comes from a particle filter that draws each step given its observation, which is exact for Euler.
    """
    torch.manual_seed(0)
    if learner.family != "direct":
        return float(learner(Batch.from_data_list(graphs_of(y, learner.dt))).importance_weighted_bound(64).mean())
    mean, spread, total = torch.zeros(particles, len(y), learner.size), torch.ones(learner.size), 0.0
    for row in y.unbind(1):
        seen, row, both = ~row.isnan(), row.nan_to_num(), (spread**2 + NOISE**2).sqrt()
        log_weight = (Normal(mean, both, validate_args=False).log_prob(row) * seen).sum(-1).nan_to_num(-1e6)
        total += (log_weight.logsumexp(0) - math.log(particles)).mean()
        marks = (torch.arange(particles) + torch.rand(len(row), 1)) / particles
        kept = torch.searchsorted(log_weight.T.softmax(1).cumsum(1), marks).clamp_max(particles - 1)
        mean, gain = mean.take_along_dim(kept.T.unsqueeze(-1), 0), seen * (spread / both) ** 2
        x = mean + gain * (row - mean) + spread * (1 - gain).sqrt() * torch.randn_like(mean)
        mean, spread = x + learner.dt * learner.drift(x), learner.log_sigma.exp() * math.sqrt(learner.dt)
    return float(total)


def simulated(drift, size, sigma, dt, count, steps):
    path = [torch.randn(count, size)]
    for _ in range(steps):
        path.append(path[-1] + dt * drift(path[-1]) + sigma * math.sqrt(dt) * torch.randn(count, size))
    return torch.stack(path, 1)


def truth_of(drift, sigma, decoder=None):
    def truth(learner):
        del learner.drift, learner.decoder
        learner.drift, learner.decoder = drift, decoder or nn.Identity()
        learner.log_sigma.data.fill_(math.log(sigma))
        return learner

    return truth


def seen_directly(drift, size, sigma, dt):
    """The gaps between times are of one to six steps, and each coordinate is seen at 60% of the times."""
    path = simulated(drift, size, sigma, dt, 608, 100)
    times = torch.randint(1, 7, (608, 100)).cumsum(1).clamp_max(100)
    visited = torch.zeros(608, 101, dtype=torch.bool).scatter(1, times, True).index_fill(1, torch.tensor(0), True)
    seen = visited.unsqueeze(-1) & (torch.rand(path.shape) < 0.6)
    y = (path + NOISE * torch.randn(path.shape)).masked_fill(~seen, math.nan)
    return Task(size, dt, "direct", y.split([512, 32, 64]), truth_of(drift, sigma))


def wells(folder):
    def drift(x):
        a, b = x.unbind(-1)
        return torch.stack([2.5 * torch.tanh(2 * a) - 2 * a, torch.cos(2 * a) - 0.5 * a - 1.2 * b], -1)

    return seen_directly(drift, 2, 0.6, 0.05)


def lorenz(folder):
    def drift(x):
        """In tens, from the middle of the attractor, and ten times slower."""
        a, b, c = (10 * x + torch.tensor([0, 0, 24])).unbind(-1)
        return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], -1) / 100

    return seen_directly(drift, 3, 0.15, 0.1)


def spikes(folder):
    """A limit cycle, seen through the counts of 100 log-linear neurons."""

    def drift(x):
        return 2 * (1 - x.square().sum(-1, keepdim=True)).clamp_min(-2) * x + 2 * x.flip(-1) * torch.tensor([-1.0, 1.0])

    loadings = 0.6 * torch.randn(2, 100)
    y = torch.poisson((simulated(drift, 2, 0.3, 0.1, 280, 39) @ loadings - 1).exp())
    return Task(2, 0.1, "counts", y.split([256, 8, 16]), truth_of(drift, 0.3, lambda x: x @ loadings - 1))


def walking(folder):
    """Windows of 50 frames, with a fifth of the training values hidden."""
    data = {name: torch.tensor(x).float() for name, x in np.load(folder / "walking.npz").items()}
    training, *others = (
        (data[name] - data["training"].mean((0, 1))) / 6 for name in ("training", "validation", "test")
    )
    training = training.masked_fill(torch.rand(training.shape) < 0.2, math.nan).reshape(-1, 50, 50)
    return Task(6, 0.1, "normal", (training, *(y[:, 100:200].reshape(-1, 50, 50) for y in others)))


TASKS = {make.__name__: make for make in (wells, lorenz, spikes, walking)}
