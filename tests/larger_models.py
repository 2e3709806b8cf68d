"""Nonlinear models of 3 to 60 dimensions, each with its log-likelihood got another way, in NumPy.

The tests and benchmarks/hard.py share them. Each function takes the seed of its data. Most are independent scalar
models in rotated coordinates, which the library cannot see through, and whose likelihood quadrature gives.
"""

import math

import numpy as np
import torch
from hard_models import Case, observed, series, signs, tree
from scipy import optimize, special, stats
from torch import distributions as laws
from truth import T, euler, normal, on_grid

import torchbffg as bffg


def rotated(size, graph, seed, move, sd, law, likelihood, steps=None, grid=(-6, 6, 401), root=0.0):
    """`move` is the mean of a step; or with `steps`, a drift. Each coordinate is seen through `law`."""
    turn = T(stats.ortho_group.rvs(size, random_state=seed))
    if steps:
        edge, density = (
            bffg.Diffusion(lambda t, x: move(x @ turn) @ turn.T, sd, steps=steps),
            euler(lambda t, x: move(T(x)).numpy(), lambda t, x: sd),
        )
    else:
        edge = bffg.Gaussian(lambda x: move(x @ turn) @ turn.T, sd**2)
        density = lambda x, y, t, h: normal(y, move(T(x)).numpy(), sd)  # noqa: E731
    model = bffg.Model(root * turn.sum(1), edge, bffg.Likelihood(lambda x: law(x @ turn)))
    full = observed(model, graph, seed)
    columns = (graph.observe(full.y[:, [i]]) for i in range(size))
    truth = sum(on_grid(own, root, np.linspace(*grid), density, likelihood, steps or 1) for own in columns)
    return Case(model, full, truth)


def with_noise(sd):
    return lambda x: laws.Normal(x, sd), lambda x, y: normal(y, x, sd)


def counts(level):
    return lambda x: laws.Poisson((x + level).exp()), lambda x, y: stats.poisson.pmf(y, np.exp(x + level))


def bent(x):
    return 0.7 * x + 0.3 * x.sin()


def saturating_on_a_tree(seed=0):
    return rotated(
        6, tree(20, seed), seed, lambda x: -1.5 * x.tanh(), 1.0, *with_noise(0.2), steps=8, grid=(-6, 6, 241)
    )


def maps_on_a_tree(seed=0):
    return rotated(30, tree(12, seed), seed, bent, 0.5, *with_noise(0.3), grid=(-6, 6, 161))


def small_counts(seed=0):
    return rotated(12, series(30), seed, bent, 0.4, *counts(1.0), grid=(-6, 6, 241))


def large_counts(seed=0):
    return rotated(60, series(15), seed, bent, 0.4, *counts(3.0), grid=(-4, 4, 321))


def sharp_outliers(seed=0):
    seen = lambda x: laws.StudentT(3.0, x, 0.05), lambda x, y: stats.t.pdf(y, 3, x, 0.05)
    return rotated(4, series(60), seed, bent, 0.5, *seen, grid=(-6, 6, 801))


def contaminated(seed=0):
    def law(x):
        shares = laws.Categorical(T([0.9, 0.1]).expand(*x.shape, 2))
        return laws.MixtureSameFamily(shares, laws.Normal(x.unsqueeze(-1), T([0.1, 3.0])))

    likelihood = lambda x, y: 0.9 * normal(y, x, 0.1) + 0.1 * normal(y, x, 3.0)  # noqa: E731
    return rotated(3, series(40), seed, bent, 0.4, law, likelihood)


def volatilities(seed=0):
    seen = lambda x: laws.Normal(0.0, (x / 2).exp()), lambda x, y: normal(y, 0, np.exp(x / 2))
    return rotated(8, series(50), seed, bent, 0.4, *seen, grid=(-6, 6, 161))


def wells(seed=0):
    drift = lambda x: 2 * x * (1 - x**2)  # noqa: E731
    return rotated(3, series(20, 0.5), seed, drift, 0.8, *with_noise(0.3), steps=10, grid=(-2.6, 2.6, 131), root=1.0)


def resampled(log_weight, rng):
    """The log of the mean weight, and the survivors of systematic resampling."""
    marks = (rng.random() + np.arange(len(log_weight))) / len(log_weight)
    chosen = np.searchsorted(special.softmax(log_weight).cumsum(), marks).clip(max=len(marks) - 1)
    return special.logsumexp(log_weight) - math.log(len(marks)), chosen


def bearings_and_ranges(seed=0, length=20):
    """A target at nearly constant velocity, seen from the origin. The truth is by importance sampling of its noise."""
    matrix, root = np.eye(4) + np.eye(4, k=2), np.array([10.0, 5, -0.2, 0.3])
    sd, noise = np.array([0.1, 0.1, 0.05, 0.05]), np.array([0.5, 0.03])
    sensor = lambda x: torch.stack([x[..., :2].norm(dim=-1), (x[..., 0] / x[..., 1]).atan()], -1)  # noqa: E731
    model = bffg.Model(T(root), bffg.LinearGaussian(T(matrix), covariance=T(sd**2)), bffg.Gaussian(sensor, T(noise**2)))
    graph = observed(model, series(length), seed)

    def residuals(z):
        x, found = root, [z]
        for step, y in zip(np.split(z, length, -1), graph.y[1:].numpy()):
            x = x @ matrix.T + sd * step
            found.append((y - sensor(T(x)).numpy()) / noise)
        return np.concatenate(found, -1)

    fit = optimize.least_squares(residuals, np.zeros(4 * length))
    proposal = stats.multivariate_normal(fit.x, np.linalg.inv(fit.jac.T @ fit.jac), seed=0)
    z = proposal.rvs(200_000)
    log_weight = stats.norm.logpdf(residuals(z)).sum(1) - length * np.log(noise).sum() - proposal.logpdf(z)
    return Case(model, graph, special.logsumexp(log_weight) - math.log(len(z)))


def by_twisting(root, mean, variance, rows, states, y, count=4096):
    """A particle filter under the smoother of the model linearised at the true `states`, which no user would have.

    Each step has this mean and variance, and after every few the `rows` of the state are seen with unit noise.
    """
    size, every, rng = len(root), (len(states) - 1) // (len(y) - 1), np.random.default_rng(0)
    identity, path = np.eye(size), states
    for _ in range(4):
        H, F, steps = 0 * identity, np.zeros(size), []
        for k in range(len(path) - 1, 0, -1):
            ahead = H, F
            if not k % every:
                H, F = H + rows.T @ rows, F + rows.T @ y[k // every]
            A = (mean(path[k - 1] + 1e-5 * identity) - mean(path[k - 1] - 1e-5 * identity)).T / 2e-5
            a, shrink = mean(path[k - 1]) - A @ path[k - 1], np.linalg.inv(identity + variance * H)
            steps.insert(0, (shrink, F, A, a, ahead))
            H, F = A.T @ shrink @ H @ A, A.T @ shrink @ (F - H @ a)
        path = [root]
        for shrink, F, A, a, _ in steps:
            path.append(shrink @ (A @ path[-1] + a + variance * F))
    x, log_weight, total = np.tile(root, (count, 1)), np.zeros(count), 0.0
    for k, (shrink, F, _, _, (H_ahead, F_ahead)) in enumerate(steps, 1):
        lower, z, free = np.linalg.cholesky(shrink), rng.normal(size=x.shape), mean(x)
        x = (free + variance * F) @ shrink + variance**0.5 * z @ lower.T
        log_weight += (z**2 - (x - free) ** 2 / variance).sum(1) / 2 + np.log(lower.diagonal()).sum()
        if not k % every:
            twist = x @ F_ahead - (x @ H_ahead * x).sum(1) / 2
            gain, chosen = resampled(log_weight + twist + stats.norm.logpdf(y[k // every], x @ rows.T).sum(1), rng)
            x, log_weight, total = x[chosen], -twist[chosen], total + gain
    return total


def chaotic(drift, start, sigma, rows, seed, length=30, steps=10, h=0.01):
    rng, mean = np.random.default_rng(seed), lambda x: x + h * drift(T(x)).numpy()
    states = [start + rng.normal(size=len(start))]
    for _ in range(500 + length * steps):
        states.append(mean(states[-1]) + sigma * h**0.5 * rng.normal(size=len(start)))
    states = np.array(states[500:])
    y = states[::steps] @ rows.T + rng.normal(size=(length + 1, len(rows)))
    y[0] = math.nan
    edge, seen = bffg.Diffusion(lambda t, x: drift(x), sigma, steps=steps), bffg.LinearGaussian(T(rows), covariance=1.0)
    truth = by_twisting(states[0], mean, h * sigma**2, rows, states, y)
    return Case(bffg.Model(T(states[0]), edge, seen), series(length, steps * h).observe(T(y)), truth)


def lorenz_63(seed=0):
    """Only the first coordinate is seen."""

    def drift(state):
        x, y, z = state.unbind(-1)
        return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)

    return chaotic(drift, np.array([1.0, 1, 20]), 3.0, np.eye(3)[:1], seed)


def lorenz_96(size, seed):
    """Every second coordinate is seen."""
    drift = lambda x: (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8  # noqa: E731
    return chaotic(drift, np.full(size, 8.0), 1.0, np.eye(size)[::2], seed)


def lorenz_96_in_16(seed=0):
    return lorenz_96(16, seed)


def lorenz_96_in_60(seed=0):
    return lorenz_96(60, seed)


ROTATED = saturating_on_a_tree, maps_on_a_tree, small_counts, large_counts, sharp_outliers, contaminated, volatilities
ALL = *ROTATED, wells, signs, bearings_and_ranges, lorenz_63, lorenz_96_in_16, lorenz_96_in_60
