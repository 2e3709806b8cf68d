"""Checks and predictions have no bias."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import linalg, stats
from truth import NAN, T, close

import torchbffg as bffg
from torchbffg import LinearDiffusion, LinearGaussian

chain = bffg.Graph.chain
WALK = bffg.Diffusion(lambda t, x: 0 * x.sin(), 1.0, steps=1)
RATES = np.array([[0, 0.3, 0.05], [0.2, 0, 0.4], [0, 0, 0]])


def dense(covariance, y):
    """The log-density, mean and sd of each entry of a centred normal vector, given the others."""
    precision = np.linalg.inv(covariance)
    gap, sd = precision @ y / np.diag(precision), np.diag(precision) ** -0.5
    return stats.norm.logpdf(gap, 0, sd), y - gap, sd


def walk(count, noise):
    rng, times = np.random.RandomState(0), np.arange(1, count + 1)
    y = rng.randn(count).cumsum() + noise**0.5 * rng.randn(count)
    return chain(range(count + 1), y=[NAN, *y]), dense(np.minimum.outer(times, times) + noise * np.eye(count), y)[0]


@pytest.mark.parametrize("noise", [0.001, 0.05, 0.5, 5.0])
def test_leaving_one_out_of_a_diffusion(noise):
    graph, truth = walk(30, noise)
    checks = bffg.Model(0.0, WALK, LinearGaussian(covariance=noise))(graph).leave_one_out()
    assert checks.reliable.all() and abs(checks.total - truth.sum()) < 0.6


def test_a_row_that_gets_no_refit_has_no_density():
    graph, truth = walk(10, 0.01)
    with pytest.warns(bffg.ReliabilityWarning, match="unreliable"):
        checks = bffg.Model(0.0, WALK, LinearGaussian(covariance=0.01))(graph).leave_one_out(refits=3)
    assert checks.log_density[~checks.reliable].isnan().all() and 3 <= checks.reliable.sum() < 10
    assert (checks.log_density - T(truth))[checks.reliable].abs().max() < 0.1


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_a_posterior_refits_too():
    graph, truth = walk(4, 0.02)

    def model():
        root = pyro.sample("root", dist.Normal(T([0.0]), 1e-3))
        bffg.condition("x", bffg.Model(root, WALK, LinearGaussian(covariance=0.02)), graph)

    posterior = bffg.sample_posterior(model, chains=1, warmup=20, samples=100, progress=False)
    assert abs(posterior.leave_one_out().total - truth.sum()) < 0.1


@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("inner", [False, True], ids=["tips", "an inner vertex too"])
def test_leaving_one_out_of_a_network_is_exact(noise, inner):
    data = {"a": 1.0, "b": 0.4, "c": -0.5} | ({"u": 0.3} if inner else {})
    network = bffg.Graph.from_newick("((a:2,(b:1)#H1:1::0.7)u:1,(#H1:1::0.3,c:2):1);").observe(data)
    covariance = np.array([[3, 0.7, 0, 1], [0.7, 2.16, 0.3, 0.7], [0, 0.3, 3, 0], [1, 0.7, 0, 1]])[
        : len(data), : len(data)
    ]
    truth = dense(covariance + noise * np.eye(len(data)), np.array(list(data.values())))
    checks = bffg.Model(0.0, LinearDiffusion(diffusion=1.0), LinearGaussian(covariance=noise))(network).leave_one_out()
    rows = [checks.vertices.tolist().index(network.vertex(name)) for name in data]
    close([checks.log_density[rows], checks.mean[rows, 0], checks.sd[rows, 0]], np.stack(truth), 1e-7)


@pytest.mark.parametrize("beside", ["a diffusion", "counts", "an auxiliary"])
def test_one_step_ahead_keeps_exact_entry(beside, engine):
    moves = lambda t: linalg.expm((RATES - np.diag(RATES.sum(1))) * t)  # noqa: E731
    jumps = bffg.JumpChain(RATES, exact_entry=2, auxiliary=1.3 * RATES if beside == "an auxiliary" else None)
    real = WALK if beside == "a diffusion" else LinearDiffusion(diffusion=1.0)
    seen = bffg.Likelihood(lambda x: dist.Normal(x, 0.1**0.5)) if beside == "counts" else LinearGaussian(covariance=0.1)
    model = bffg.Model(
        (0.0, 0), bffg.Parallel(real, jumps), bffg.Parallel(seen, None), engine=engine.replace("fused", "auto")
    )
    checks = model(chain([0, 1, 31.0], y=[[0, 0], [0.3, 1], [NAN, 2]])).one_step_ahead(20_000)
    second = np.log(moves(1)[0, 1]) + stats.norm.logpdf(0.3, 0, 1.1**0.5)
    assert (checks.log_density[1:] - T([second, np.log((moves(30) @ RATES)[1, 2])])).abs().max() < 0.1


@pytest.mark.parametrize("parallel, count", [(True, 4000), (False, 250)])
def test_predictive_follows_the_posterior(parallel, count):
    rng, x = np.random.default_rng(0), -np.ones(200_000)
    visited = []
    for _ in range(30):
        x = x + 0.2 * (x - x**3) + 0.8 * 0.2**0.5 * rng.normal(size=len(x))
        visited.append(x)
    truth = np.average(visited[19] > 0, weights=stats.norm.pdf(1, x, 0.05**0.5))
    well = bffg.Model(-1.0, bffg.Diffusion(lambda t, x: x - x**3, 0.8, steps=10), LinearGaussian(covariance=0.05))
    graph = chain([0.0, 2, 4, 6], y=[NAN] * 3 + [1.0])
    draws = pyro.infer.Predictive(lambda: bffg.condition("x", well, graph), num_samples=count, parallel=parallel)()
    assert abs((draws["x"].reshape(count, 4)[:, 2] > 0).double().mean() - truth) < 4 * (0.3 / count) ** 0.5


def test_predictive_weights_the_paths_of_each_given_parameter():
    graph, tiny = chain([0, 1.0], y=[NAN, 2.0]), LinearDiffusion(diffusion=0.5)

    def model():
        pull = pyro.sample("pull", dist.Normal(T(0.0), 1.0))
        edge = bffg.Diffusion(lambda t, x: pull[..., None] + 0 * x, 1.0, steps=2, auxiliary=tiny)
        bffg.condition("x", bffg.Model(0.0, edge, bffg.Likelihood(lambda x: dist.Normal(x, 1.0))), graph)

    pulls = T([-1.0, 3.0]).repeat(200)
    ends = pyro.infer.Predictive(model, {"pull": pulls}, parallel=True)()["x"].reshape(200, 2, 2)[..., 1]
    assert (ends.mean(0) - T([0.5, 2.5])).abs().max() < 4 * (0.5 / 200) ** 0.5


@pytest.mark.parametrize("size", [1, 2, 6, "finite"])
def test_the_compiled_checks_of_a_long_series_are_the_plain_ones(size):
    if size == "finite":
        parts, y = (
            (0, bffg.JumpChain(RATES + 0.1 - 0.1 * np.eye(3), exact_entry=2)),
            torch.randint(3, (100, 1)).double(),
        )
        y[0] = 0
    else:
        edge = LinearDiffusion(0.1 * torch.randn(size, size).double() - torch.eye(size), diffusion=1.0)
        parts, y = ([0.0] * size, edge, LinearGaussian(covariance=0.1)), torch.randn(100, size).double()
    y[1:][torch.rand_like(y[1:]) < 0.2] = NAN
    fast, plain = (bffg.Model(*parts, engine=engine)(chain(range(100), y=y)) for engine in ("auto", "portable"))
    close(fast.one_step_ahead().total, plain.log_likelihood(), 1e-8)
    close(fast.leave_one_out().log_density, plain.leave_one_out().log_density, 1e-8)
    assert "_descend" in fast.engine.code()
