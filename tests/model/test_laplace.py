"""Laplace's approximation, against Newton's method and the determinant of a dense Hessian."""

import math
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize
from torch.autograd.functional import hessian, jacobian
from torch_geometric.data import Batch
from truth import NAN, T, close, families, normal, small_tree

import torchbffg as bffg
from torchbffg.infer.optimise.surface import EstimatedSurface

TREE = small_tree()
COUNTS = TREE.observe([2, NAN, 0, 7, 3])
SERIES = bffg.Graph.chain(0.5 * np.arange(7), y=[0.2, 0.4, NAN, 3.5, 0.7, 0.1, -0.3])
NOISY = bffg.LinearGaussian(covariance=0.1)


def dense(log_joint, size):
    """Over a flat vector of random effects, as TMB has them."""
    found = optimize.minimize(
        lambda v: -log_joint(T(v)).item(), np.zeros(size), jac=lambda v: -jacobian(log_joint, T(v)).numpy(), tol=1e-10
    )
    top = T(found.x)
    return log_joint(top) + size * math.log(2 * math.pi) / 2 - (-hessian(log_joint, top)).logdet() / 2


def of_states(graph, root, step, seen):
    def log_joint(x):
        total = sum((step(x[above[0]]) if above else root).log_prob(x[v]) for v, above, _ in families(graph))
        return total + sum(seen(x[v]).log_prob(y) for v, y in enumerate(graph.y[:, 0]) if not y.isnan())

    return dense(log_joint, graph.num_nodes)


def of_increments(graph, root, drift, sigma, seen, steps):
    """One Brownian motion drives the whole state."""

    def log_joint(z):
        x, total, remaining = {}, dist.Normal(T(0.0), 1.0).log_prob(z).sum(), iter(z)
        for v, above, length in families(graph):
            x[v], h = x[above[0]] if above else root, length / steps
            for _ in range(steps if above else 0):
                x[v] = x[v] + h * drift(0, x[v]) + h**0.5 * sigma(0, x[v]).flatten() * next(remaining)
            total = total + (0 if graph.y[v, 0].isnan() else seen(x[v]).log_prob(graph.y[v, 0]))
        return total

    return dense(log_joint, steps * graph.num_edges)


STANDARD = dist.Normal(T(0.0), 1.0)
STEPS = {
    "counts": (COUNTS, STANDARD, lambda x: 0.8 * x, lambda x: 0.5 + 0 * x, lambda x: dist.Poisson(x.exp())),
    "a curved mean": (
        TREE,
        STANDARD,
        lambda x: x + x.sin(),
        lambda x: 0.3 + 0 * x,
        lambda x: dist.Normal(x.tanh(), 0.4),
    ),
    "a varying variance": (TREE, STANDARD, lambda x: 0.9 * x, lambda x: (x - 1).exp(), lambda x: dist.Normal(x, 0.4)),
    "an outlier": (SERIES, STANDARD, lambda x: x, lambda x: 0.05 + 0 * x, lambda x: dist.StudentT(3.0, x, 0.3)),
    "a skew root": (SERIES, dist.Gumbel(T(0.0), 0.5), torch.sin, lambda x: 0.5 + 0 * x, lambda x: dist.Normal(x, 0.6)),
}


def stepping(name, theta=1.0, **options):
    _, root, mean, variance, seen = STEPS[name]
    edge = bffg.Gaussian(lambda x: theta * mean(x), lambda x: variance(x).unsqueeze(-1))
    return bffg.Model(root, edge, bffg.Likelihood(seen), **options)


@pytest.mark.parametrize("name", STEPS)
def test_kernels_of_one_step(name, engine):
    graph, root, mean, variance, seen = STEPS[name]
    truth = of_states(graph, root, lambda x: dist.Normal(mean(x), variance(x).sqrt()), seen)
    close(stepping(name, engine=engine)(graph).laplace(), truth, 1e-7)


DIFFUSIONS = {
    "constant noise": (T([0.1]), lambda t, x: (2 * x).sin(), lambda t, x: 0.6 + 0 * x),
    "varying noise": (T([0.1]), lambda t, x: -x, lambda t, x: 0.6 + 0.3 * x.sin()),
    "a curved coordinate without noise": (
        T([0.1, 0.3]),
        lambda t, x: torch.stack([x[..., 1] - x[..., 0] ** 3 + x[..., 1] ** 2 / 2, -x[..., 0].sin()], -1),
        lambda t, x: (0 * x + T([0, 1.0])).unsqueeze(-1),
    ),
}


@pytest.mark.parametrize("name", DIFFUSIONS)
def test_diffusions(name, engine):
    root, drift, sigma = DIFFUSIONS[name]
    seen = bffg.LinearGaussian(torch.eye(len(root))[:1], covariance=0.1)
    found = bffg.Model(root, bffg.Diffusion(drift, sigma, steps=4), seen, engine=engine)(TREE).laplace()
    close(found, of_increments(TREE, root, drift, sigma, lambda x: dist.Normal(x[0], 0.1**0.5), 4), 1e-6)


def test_exact_observations_and_composed_edges():
    """Two steps to each tip are one hidden state each, so the dense Hessian is small."""
    edge = bffg.Sequential(bffg.Gaussian(torch.sin, 0.3), bffg.LinearGaussian(0.5, covariance=0.2))
    graph = bffg.Graph.from_parents([-1, 0, 0], y=[NAN, 0.9, -0.4])

    def log_joint(x):
        return (
            dist.Normal(T(0.7).sin(), 0.3**0.5).log_prob(x) + dist.Normal(x / 2, 0.2**0.5).log_prob(T([0.9, -0.4]))
        ).sum()

    close(bffg.Model(0.7, edge)(graph).laplace(), dense(log_joint, 2), 1e-7)
    edge = bffg.Diffusion(lambda t, x: x.sin(), 0.8, steps=2)

    def log_joint(x):
        step = lambda x: dist.Normal(x + x.sin() / 2, 0.8 * 0.5**0.5)  # noqa: E731
        return (step(T(0.7)).log_prob(x) + step(x).log_prob(T([0.9, -0.4]))).sum()

    close(
        bffg.Model(0.7, edge)(bffg.Graph.from_parents([-1, 0, 0], [0, 1, 1], y=graph.y)).laplace(),
        dense(log_joint, 2),
        1e-7,
    )


@pytest.mark.parametrize("name", ["a curved mean", "a varying variance"])
def test_two_derivatives_follow_the_mode(name):
    def value(theta):
        return stepping(name, theta)(TREE).laplace()

    low, middle, high = (value(T(1 + k * 1e-3)) for k in (-1, 0, 1))
    close(jacobian(value, T(1.0)), (high - low) / 2e-3, 1e-5)
    close(hessian(value, T(1.0)), (high - 2 * middle + low) / 1e-6, 1e-4)


def test_batches_and_single_precision():
    graphs, thetas = [TREE, SERIES], T([[1.0], [0.5], [-0.3]])
    alone = T([[stepping("a curved mean", theta)(graph).laplace() for graph in graphs] for theta in thetas])
    close(stepping("a curved mean", thetas)(Batch.from_data_list(graphs)).laplace(), alone, 1e-8)
    single = bffg.Model(0.0, bffg.Gaussian(torch.sin, 0.3), NOISY)
    assert (found := single(SERIES.to(torch.float32)).laplace()).dtype == torch.float32
    close(found, single(SERIES).laplace(), 1e-4)


def test_an_exact_model_is_exact_and_others_are_refused():
    guided = bffg.Model(0, bffg.JumpChain([[0, 1.0], [2, 0]]))(TREE.observe([NAN, NAN, 1, 0, 1]))
    close(guided.laplace(), guided.log_likelihood())
    with pytest.raises(bffg.InputError, match="neither Gaussian nor a diffusion"):
        bffg.Model(1.0, bffg.ReactionNetwork([[1]], 0.5), NOISY)(COUNTS).laplace()
    with pytest.raises(bffg.InputError, match="no mode"):
        bffg.Model(0.0, bffg.LinearDiffusion(diffusion=1.0), bffg.Likelihood(lambda x: dist.Laplace(x, 0.1)))(
            TREE
        ).laplace()


class TestMaximumLikelihood:
    """Binary data say little of each state, which is where Laplace's approximation is known to be biased."""

    parents = [-1] + [0] * 30 + list(range(1, 31)) * 2
    draws = np.random.default_rng(3)
    y = draws.random((2, 30)) < 1 / (1 + np.exp(-2.0 * draws.standard_normal(30)))
    graph = bffg.Graph.from_parents(parents, [0] + [1] * 30 + [0] * 60, y=np.r_[[NAN] * 31, y.ravel()])

    def model(self, sigma):
        seen = bffg.Likelihood(lambda x: dist.Bernoulli(logits=x))
        return bffg.Model(0.0, bffg.LinearDiffusion(diffusion=sigma), seen)

    def fit(self, **options):
        def function():
            bffg.condition("x", self.model(pyro.sample("sigma", dist.LogNormal(T(0.0), 1.0))), self.graph)

        return bffg.maximum_likelihood(function, **options)

    def exact(self, sigma):
        x, ones = np.linspace(-9, 9, 601) * sigma, self.y.sum(0)[:, None]
        p = 1 / (1 + np.exp(-x))
        return np.log(p**ones * (1 - p) ** (2 - ones) @ normal(x, 0, sigma) * (x[1] - x[0])).sum()

    def best(self, function):
        return optimize.minimize_scalar(lambda sigma: -function(sigma), bounds=(0.3, 6), options={"xatol": 1e-7}).x

    def test_the_default_is_exact_and_the_approximation_says_how_far_off_it_is(self):
        truth, rough = self.best(self.exact), self.best(lambda sigma: self.model(sigma)(self.graph).laplace().item())
        quick, full = self.fit(method="laplace"), self.fit()
        se, off = float(full.standard_errors["sigma"]), quick.correction
        assert truth - rough > 0.4 * se and abs(full.values["sigma"] - truth) < 0.1 * se and full.correction is None
        for end in full.intervals["sigma"][:2]:
            assert abs(self.exact(truth) - self.exact(end) - 1.92) < 0.45
        close(quick.values["sigma"], rough, 1e-4)
        close(quick.log_likelihood, self.model(rough)(self.graph).laplace(), 1e-7)
        assert abs(quick.log_likelihood + off.log_likelihood - self.exact(rough)) < 4 * off.standard_error + 0.02
        assert 0.5 < off.shift / (math.log(truth / rough) * rough / quick.standard_errors["sigma"]) < 2

    def test_a_method_that_cannot_be_had_is_refused(self):
        def counted():
            rate = pyro.sample("rate", dist.LogNormal(T(0.0), 1.0))
            bffg.condition("x", bffg.Model(1.0, bffg.ReactionNetwork([[1]], rate), NOISY), COUNTS)

        with pytest.raises(bffg.InputError, match="no Laplace approximation"):
            bffg.maximum_likelihood(counted, method="laplace")
        with pytest.raises(bffg.InputError, match="method must be"):
            self.fit(method="tmb")


def test_on_a_long_series_the_weights_correct_the_approximation_without_any_gradient_of_theirs(monkeypatch):
    """Binary data again, now on 600 states."""
    rng, x, grid = np.random.default_rng(1), [0.0], np.linspace(-14, 14, 281)
    for _ in range(600):
        x.append(0.9 * x[-1] + 0.8 * rng.standard_normal())
    y = rng.random(600) < 1 / (1 + np.exp(-np.array(x[1:])))
    graph = bffg.Graph.chain(range(601), y=[NAN, *y])

    def exact(sigma):
        step, law, total = 0.1 * normal(grid, 0.9 * grid[:, None], sigma), 1.0 * (abs(grid) < 1e-9), 0
        for seen in y:
            law = law @ step / (1 + np.exp(-grid if seen else grid))
            total, law = total + math.log(law.sum()), law / law.sum()
        return total

    def model():
        edge = bffg.LinearGaussian(0.9, covariance=pyro.sample("sigma", dist.LogNormal(T(0.0), 1.0)) ** 2)
        bffg.condition("x", bffg.Model(0.0, edge, bffg.Likelihood(lambda x: dist.Bernoulli(logits=x))), graph)

    monkeypatch.setattr(EstimatedSurface, "as_guided", None)
    best = optimize.minimize_scalar(lambda sigma: -exact(sigma), bounds=(0.3, 2)).x
    se = 0.02 / math.sqrt(2 * exact(best) - exact(best - 0.02) - exact(best + 0.02))
    with warnings.catch_warnings(action="ignore", category=bffg.ReliabilityWarning):
        rough = bffg.maximum_likelihood(model, method="laplace").values["sigma"]
    row = bffg.maximum_likelihood(model).summary()["sigma"]
    assert best - rough > 0.5 * se and abs(row["estimate"] - best) < 0.15 * se and abs(row["se"] / se - 1) < 0.1
    assert all(abs(exact(best) - exact(row[end]) - 1.92) < 0.45 for end in ("low", "high"))


def test_a_state_in_blocks_gives_the_sum_over_its_coordinates():
    model = bffg.Model(
        torch.zeros(12), bffg.Diffusion(lambda t, x: x.sin(), 0.7, steps=2), bffg.LinearGaussian(covariance=0.3)
    )
    alone, y = bffg.Model(0.0, model.transition, model.observation), torch.randn(3, 12).double()
    guided = model(bffg.Graph.chain([0, 0.5, 1], y=y))
    assert "diagonal" in guided.engine.reason
    close(guided.laplace(), sum(alone(bffg.Graph.chain([0, 0.5, 1], y=own)).laplace() for own in y.T), 1e-6)
