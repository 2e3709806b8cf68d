"""Models that defeat a single Gaussian guide, each with its log-likelihood by quadrature in NumPy.

The tests and benchmarks/hard.py share them. Each function takes the seed of its data.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal, stats
from torch import distributions as laws
from truth import NAN, T, euler, normal, on_grid

import torchbffg as bffg


class Case(NamedTuple):
    model: bffg.Model
    graph: bffg.Graph
    truth: float


def series(length, gap=1.0):
    return bffg.Graph.chain(gap * np.arange(length + 1.0))


def tree(leaves, seed):
    rng, parents, tips = np.random.default_rng(seed), [-1], [0]
    while len(tips) < leaves:
        parents += [tips.pop(rng.integers(len(tips)))] * 2
        tips += [len(parents) - 2, len(parents) - 1]
    return bffg.Graph.from_parents(parents, rng.uniform(0.1, 1, len(parents)))


def observed(model, graph, seed):
    """Simulated data: at the leaves of a tree, or at all of a series but its root."""
    with torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):  # the truth is that of the Euler steps
        torch.manual_seed(seed)
        y = model.simulate(graph).y
    y[0] = NAN
    return graph.observe(y, at=graph.leaves) if len(graph.leaves) > 1 else graph.observe(y)


def scalar(transition, observation, density, likelihood, graph, grid, seed, root=0.0, steps=1):
    model = bffg.Model(T([root]), transition, observation)
    graph = observed(model, graph, seed)
    return Case(model, graph, on_grid(graph, root, np.linspace(*grid), density, likelihood, steps))


def autoregression(law, likelihood, length, seed, points=1601):
    step = bffg.Gaussian(lambda x: 0.9 * x, 0.25)
    density = lambda x, y, t, h: normal(y, 0.9 * x, 0.5)  # noqa: E731
    return scalar(step, bffg.Likelihood(law), density, likelihood, series(length), (-7, 7, points), seed)


def growth(seed=0, length=20):
    """The growth model of Gordon, Salmond and Smith (1993). The sign of the state is not seen."""
    graph = series(length)
    graph.edge_attr = 8 * torch.cos(1.2 * torch.arange(length, dtype=torch.float64)).unsqueeze(1)
    return scalar(
        bffg.Gaussian(lambda x, push: x / 2 + 25 * x / (1 + x**2) + push, 10.0, covariates=True),
        bffg.Gaussian(lambda x: x**2 / 20, 1.0),
        lambda x, y, t, h: normal(y, x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t), math.sqrt(10)),
        lambda x, y: normal(y, x**2 / 20, 1),
        graph,
        (-40, 40, 801),
        seed,
    )


def growth_100(seed=0):
    return growth(seed, 100)


def outliers(seed=0):
    return autoregression(lambda x: laws.StudentT(2.0, x, 0.1), lambda x, y: stats.t.pdf(y, 2, x, 0.1), 100, seed, 701)


def cauchy(seed=0):
    return autoregression(lambda x: laws.Cauchy(x, 0.05), lambda x, y: stats.cauchy.pdf(y, x, 0.05), 30, seed)


def laplace(seed=0):
    return autoregression(lambda x: laws.Laplace(x, 0.2), lambda x, y: stats.laplace.pdf(y, x, 0.2), 30, seed)


def rounded(seed=0):
    """The quadrature's cells are 0.01 wide, and each counts with its share of the interval."""
    return autoregression(
        lambda x: laws.Uniform(x - 0.25, x + 0.25),
        lambda x, y: 2 * np.clip((0.25 - abs(x - y)) / 0.01 + 0.5, 0, 1),
        30,
        seed,
        1401,
    )


class Censored(laws.Normal):
    """max(Y, 0) for a normal Y."""

    def log_prob(self, value):
        return torch.where(value > 0, super().log_prob(value), torch.special.log_ndtr(-self.loc / self.scale))

    def sample(self, sample_shape=()):
        return super().sample(sample_shape).clamp_min(0)


def censored(seed=0):
    likelihood = lambda x, y: normal(y, x, 0.05) if y > 0 else stats.norm.cdf(-x / 0.05)  # noqa: E731
    return autoregression(lambda x: Censored(x, 0.05), likelihood, 30, seed)


def phase(seed=0):
    return scalar(
        bffg.Gaussian(lambda x: x + 0.4, 0.25),
        bffg.Likelihood(lambda x: laws.Normal(x.sin(), 0.15)),
        lambda x, y, t, h: normal(y, x + 0.4, 0.5),
        lambda x, y: normal(y, np.sin(x), 0.15),
        series(30),
        (-15, 35, 1251),
        seed,
    )


def diffusion(drift, sigma, noise, graph, steps, grid, seed, root):
    return scalar(
        bffg.Diffusion(lambda t, x: drift(x), lambda t, x: sigma(x).unsqueeze(-1), steps=steps),
        bffg.LinearGaussian(covariance=noise**2),
        euler(lambda t, x: drift(x), lambda t, x: sigma(x)),
        lambda x, y: normal(y, x, noise),
        graph,
        grid,
        seed,
        root,
        steps,
    )


def two_wells(seed=0):
    return diffusion(
        lambda x: 4 * x * (1 - x**2), lambda x: 1 + 0 * x, 0.2, series(30, 2), 40, (-2.6, 2.6, 131), seed, -1
    )


def geometric(seed=0):
    sigma = lambda x: 0.6 * abs(x).clip(0.05)  # noqa: E731
    return diffusion(lambda x: 0.05 * x, sigma, 0.05, series(10, 0.5), 10, (-0.2, 8, 1201), seed, 1)


def square_root(seed=0):
    sigma = lambda x: 1.3 * x.clip(0.005) ** 0.5  # noqa: E731
    return diffusion(lambda x: 1 - x, sigma, 0.1, series(20, 0.5), 10, (-1.5, 9.5, 801), seed, 1)


def wells_on_a_tree(seed=0):
    return diffusion(
        lambda x: 4 * x * (1 - x**2), lambda x: 1 + 0 * x, 0.1, tree(25, seed), 20, (-2.5, 2.5, 251), seed, 0
    )


def squares_on_a_tree(seed=0):
    """A Brownian trait whose sign is not seen."""
    return scalar(
        bffg.LinearDiffusion(diffusion=1.0),
        bffg.Gaussian(lambda x: x**2, 0.04),
        lambda x, y, t, h: normal(y, x, math.sqrt(h)),
        lambda x, y: normal(y, x**2, 0.2),
        tree(30, seed),
        (-9, 9, 1201),
        seed,
        0.3,
    )


def folded_mean(seed=0):
    """The observations are linear, and the modes come from the mean: each one is reached from either sign."""
    mean = lambda x: 2.5 - abs(x) * 1.2  # noqa: E731
    model = bffg.Model(T([2.0]), bffg.Gaussian(mean, 0.36), bffg.LinearGaussian(covariance=0.01))
    graph = observed(model, series(40), seed)
    graph.y[1::2] = NAN
    density = lambda x, y, t, h: normal(y, mean(x), 0.6)  # noqa: E731
    return Case(model, graph, on_grid(graph, 2.0, np.linspace(-9, 7, 801), density, lambda x, y: normal(y, x, 0.1)))


def range_only(seed=0):
    """A random walk in the plane, of which only the distance from the origin is seen."""
    step, sensor = bffg.LinearGaussian(covariance=0.25), bffg.Gaussian(lambda x: x.norm(dim=-1, keepdim=True), 0.01)
    model = bffg.Model(T([1.5, 0.5]), step, sensor)
    graph, line = observed(model, series(25), seed), np.linspace(-15, 15, 751)
    mass, total = np.outer(normal(line, 1.5, 0.5), normal(line, 0.5, 0.5)) * 0.04**2, 0.0
    blur = normal(line[300:451], 0, 0.5) * 0.04
    for y in graph.y[1:, 0].tolist():
        mass = mass * normal(y, np.hypot(line[:, None], line), 0.1)
        total += math.log(mass.sum())
        mass = signal.fftconvolve(mass / mass.sum(), np.outer(blur, blur), "same").clip(0)
    return Case(model, graph, total)


def signs(seed=0, size=4, length=15):
    """Several hidden signs in rotated coordinates. The truth is a product over the unrotated ones."""
    turn = T(stats.ortho_group.rvs(size, random_state=seed))
    step = bffg.Gaussian(lambda x: (0.8 * x @ turn + 0.15) @ turn.T, 0.64)
    model = bffg.Model(T([0.0] * size), step, bffg.Gaussian(lambda x: (x @ turn) ** 2, 0.16))
    graph, grid = observed(model, series(length), seed), np.linspace(-7, 7, 701)
    parts = lambda x, y, t, h: normal(y, 0.8 * x + 0.15, 0.8), lambda x, y: normal(y, x**2, 0.4)
    columns = (series(length).observe(graph.y[:, [i]]) for i in range(size))
    return Case(model, graph, sum(on_grid(column, 0.0, grid, *parts) for column in columns))


def switching(seed=0, length=30):
    """A mixed state: a hidden regime sets the sign and the offset with which a real state is seen."""
    matrix, gain, level = np.array([[0.9, 0.1], [0.2, 0.8]]), T([1.0, -1.0]), T([0.0, 1.0])

    def law(x):
        regime = x[..., :1].long()
        return laws.Normal(gain[regime] * x[..., 1:] + level[regime], 0.05)

    step = bffg.Parallel(bffg.FiniteChain(T(matrix)), bffg.LinearGaussian(0.9, covariance=0.25))
    model = bffg.Model((0, T([0.0])), step, bffg.Likelihood(law))
    graph, grid = observed(model, series(length), seed), np.linspace(-7, 7, 1401)
    move, total = normal(grid, 0.9 * grid[:, None], 0.5) * 0.01, 0.0
    mass = np.outer(matrix[0], normal(grid, 0, 0.5) * 0.01)
    for y in graph.y[1:, 0].tolist():
        mass = mass * normal(y, np.outer(gain, grid) + level.numpy()[:, None], 0.05)
        total += math.log(mass.sum())
        mass = matrix.T @ mass @ move / mass.sum()
    return Case(model, graph, total)


SCALAR = growth, growth_100, outliers, cauchy, laplace, rounded, censored, phase, two_wells, geometric, square_root
ALL = *SCALAR, folded_mean, wells_on_a_tree, squares_on_a_tree, range_only, signs, switching
