"""Exact methods stay exact at any noise level, against 120-digit arithmetic; and coarse time steps are reported."""

import math
import re

import numpy as np
import pyro
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Normal
from truth import NAN, T, close, families, precisely, random_tree

import torchbffg as bffg

SERIES = bffg.Graph.chain(range(41), y=[NAN] + [round(2 * math.sin(1.3 * i) + 0.1 * i, 2) for i in range(40)])
STRUCTURES = {  # the matrix, the step's covariance, and the observed row
    "seasonal": ([[1, 0, 0], [0, -1, -1], [0, 1, 0]], np.diag([1, 0.5, 0]), [[1, 1, 0]]),
    "moving average": ([[0.5, 1], [0, 0]], [[1, 2], [2, 4]], [[1, 0]]),  # not invertible: g sharpens without end
    "smooth trend": ([[1, 1], [0, 1]], np.diag([0, 1]), [[1, 0]]),  # no noise reaches what is seen in one step
    "second coordinate": ([[0.5, 0.25], [0, 0.75]], [[1, 0.5], [0.5, 1]], [[0, 1]]),
}


def linear(matrix, step, rows, variances, engine="auto", dtype=torch.float64, root_variance=1.0):
    matrix, step, rows, variances = (torch.as_tensor(x, dtype=dtype) for x in (matrix, step, rows, variances))
    root, edge = Normal(0 * rows[0].detach(), root_variance**0.5), bffg.LinearGaussian(matrix, covariance=step)
    return bffg.Model(root, edge, bffg.LinearGaussian(rows, covariance=variances), engine=engine)


def check(guided, truth, tolerance):
    log_likelihood, mean, sd = truth
    assert abs(guided.log_likelihood() - log_likelihood) < tolerance * (1 + 1e-3 * abs(log_likelihood))
    marginals, states = guided.marginals(), guided.draw(2000).states.double().numpy()
    slack = 10 * tolerance * (1 + np.abs(mean).max() + sd)
    assert (np.abs(marginals.mean.numpy() - mean) < slack).all() and (np.abs(marginals.sd.numpy() - sd) < slack).all()
    assert (np.abs(states.mean(0) - mean) < 4.5 * sd / 2000**0.5 + slack).all()
    assert (np.abs(states.std(0) - sd) < 4.5 * sd / 4000**0.5 + slack).all()


@pytest.mark.parametrize("variance", [1e6, 1, 1e-6, 1e-10, 1e-14, 1e-30, 1e-300, 0])
@pytest.mark.parametrize("name", STRUCTURES)
def test_series_at_every_noise_level(name, variance):
    truth = precisely(SERIES, *STRUCTURES[name], [variance])
    for engine in ("fused", "portable"):
        check(linear(*STRUCTURES[name], [variance], engine)(SERIES), truth, 1e-6)
        check(linear(*STRUCTURES[name], [variance], engine, torch.float32)(SERIES.to(torch.float32)), truth, 2e-3)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from(["fused", "portable"]))
def test_random_chains_and_trees_with_singular_noise(seed, engine):
    rng = np.random.default_rng(seed)
    size, columns, count = int(rng.integers(1, 4)), int(rng.integers(1, 3)), 14

    def eighths(*shape):
        return np.round(rng.normal(size=shape) * 8) / 8 * (rng.random(shape) < 0.8)

    matrix, scale, rows = 0.625 * eighths(size, size), eighths(size, rng.integers(size + 1)), eighths(columns, size)
    variances, root_variance = rng.choice([1e6, 1, 1e-4, 1e-8, 1e-11, 1e-14, 0], columns), rng.choice([1, 2.0**20])
    graph, x = (
        bffg.Graph.chain(range(count)) if rng.random() < 0.5 else random_tree(rng, count),
        np.zeros((count, size)),
    )
    for v, parents, _ in families(graph):
        x[v] = matrix @ x[parents[0]] + scale @ rng.normal(size=scale.shape[1]) if parents else rng.normal(size=size)
    y = x @ rows.T + np.sqrt(variances) * rng.normal(size=(count, columns))
    graph = graph.observe(np.where(rng.random(y.shape) < 0.8, y, NAN))
    assume(np.abs(rows).sum(1).all())
    truth = precisely(graph, matrix, scale @ scale.T, rows, variances, root_variance)
    model = linear(matrix, scale @ scale.T, rows, variances, engine, root_variance=root_variance)
    if truth is None:
        with pytest.raises(bffg.InputError, match="no density"):
            model(graph)
    else:
        check(model(graph), truth, 1e-6)


@pytest.mark.parametrize("name", STRUCTURES)
def test_gradients_near_the_exact_limit(engine, name):
    graph, (matrix, step, rows) = bffg.Graph.chain(range(16), y=SERIES.y[:16]), STRUCTURES[name]
    leaves = [T(x, requires_grad=True) for x in (matrix, rows, 1.0)]
    value = linear(leaves[0], leaves[2] * T(step), leaves[1], [1e-14], engine)(graph).log_likelihood()
    directions = [np.random.default_rng(0).normal(size=x.shape) for x in leaves]

    def moved(by):
        A, L, k = (x.detach().numpy() + by * direction for x, direction in zip(leaves, directions))
        return precisely(graph, A, k * np.array(step), L, [1e-14])[0]

    slope = sum((g * T(direction)).sum() for g, direction in zip(torch.autograd.grad(value, leaves), directions))
    close(slope, (moved(2.0**-22) - moved(-(2.0**-22))) * 2.0**21, 1e-5)


def test_a_long_moving_average_equals_its_invertible_twin():
    """Its H would overflow. The coefficient 2 with variance 1 gives the same law as ½ with variance 4."""
    graph = bffg.Graph.chain(range(3000), y=[NAN, NAN, *np.random.default_rng(0).normal(size=2998)])
    both = [linear([[0, 1], [0, 0]], np.outer(s, s), [[1, 0]], [0.0])(graph).log_likelihood() for s in ([1, 2], [2, 1])]
    close(*both)


def test_sharp_repeats_on_a_star_with_edges_of_length_zero(engine):
    graph = bffg.Graph.from_parents([-1, 0] + [1] * 9, [0, 2.0] + [0] * 9, y=[NAN, NAN] + [1.0] * 9)
    graph.update({"repeat_index": torch.tensor([3, 3]), "repeat_y": T([[1 + 2.0**-23], [1 - 2.0**-23]])})
    sharp = bffg.LinearGaussian([[0.6, 0.8]], covariance=2.0**-46)
    guided = bffg.Model([0.0, 0.0], bffg.LinearDiffusion(diffusion=1.0), sharp, engine=engine)(graph)
    scatter = -5 * math.log(2 * math.pi * 2.0**-46) - math.log(11) / 2 - 1
    close(guided.log_likelihood(), stats.norm.logpdf(1, 0, 2**0.5) + scatter, 1e-8)
    value = guided.sample((3,))
    assert guided.messages.H.shape == (11, 2, 2) and guided.log_prob(value).isfinite().all()


@pytest.mark.parametrize("variance", [1e-14, 1e-40])
def test_guided_kernels_pass_smoothly_into_exact_observations(engine, variance):
    graph, noise = random_tree(np.random.default_rng(1), 9).observe(np.linspace(-1, 1, 9)), torch.randn(5, 9, 8)

    def log_weight(variance):
        edge = bffg.Diffusion(lambda t, x: -x.flip(-1).sin(), 0.8, steps=4)
        model = bffg.Model(
            Normal(T([0, 0]), 1.0), edge, bffg.LinearGaussian([[1, 2]], covariance=variance), engine=engine
        )
        return model(graph).draw(noise=noise).log_weight

    close(log_weight(variance), log_weight(0.0), 1e-5)


def test_precision_that_cannot_be_kept_is_reported():
    matrix, step, rows = STRUCTURES["smooth trend"]
    edge = bffg.Gaussian(lambda x: x @ T(matrix).T, T(step))
    with pytest.warns(bffg.ReliabilityWarning, match="Rounding may have changed"):
        bffg.Model(Normal(T([0, 0]), 1.0), edge, bffg.LinearGaussian(T(rows), covariance=1e-15))(SERIES)


DRIFTS = {"decay": [[-4.0, 0], [0, -0.1]], "rotation": [[0, -0.3], [0.3, 0]], "spiral": [[-0.05, -1.0], [1.0, -0.05]]}
GAP = bffg.Graph.chain([0, 1, 31], y=[[NAN, NAN], [0.3, 0.5], [-0.2, 0.1]], names=["start", "early", "late"])


@pytest.mark.parametrize("options", [{}, {"auxiliary": True}, {"solver": "euler"}], ids=str)
@pytest.mark.parametrize("name", DRIFTS)
def test_a_coarse_step_is_reported_with_its_edge_and_a_step_that_would_do(name, options):
    matrix, seen = T(DRIFTS[name]), bffg.LinearGaussian(covariance=0.01)
    exact = bffg.LinearDiffusion(matrix, diffusion=1.0)

    def log_likelihood(**more):
        edge = bffg.Diffusion(
            lambda t, x: x @ matrix.T, 1.0, **more | {"auxiliary": exact if "auxiliary" in more else None}
        )
        return bffg.Model([0.0, 0.0], edge, seen)(GAP).log_likelihood(8)

    with pytest.warns(bffg.ReliabilityWarning) as caught:
        log_likelihood(steps=20, **options)
    (dt,) = re.findall(r"too coarse.*edge into late.*dt=([\d.e-]+)\)", " ".join(str(w.message) for w in caught))
    assert abs(log_likelihood(dt=float(dt)) - bffg.Model([0.0, 0.0], exact, seen)(GAP).log_likelihood()) < 0.05


def test_a_coarse_step_is_reported_wherever_a_result_is_given():
    stiff = bffg.Diffusion(lambda t, x: -4 * x, 1.0, steps=50)

    def model():
        rate = pyro.sample("rate", pyro.distributions.Normal(T(4.0), 0.01))
        bffg.condition("x", bffg.Model([0.0, 0.0], bffg.Diffusion(lambda t, x: -rate * x, 1.0, steps=50)), GAP)

    for run in (
        lambda: bffg.Model([0.0, 0.0], stiff).simulate(GAP),
        lambda: bffg.Model([0.0, 0.0], bffg.Sequential(stiff, bffg.LinearGaussian(covariance=0.1)))(GAP),
        lambda: bffg.Model((0.0, 0.0), bffg.Parallel(bffg.LinearDiffusion(diffusion=1.0), stiff))(GAP),
        lambda: bffg.sample_posterior(model, chains=1, warmup=5, samples=5, progress=False),
        lambda: bffg.maximum_likelihood(lambda: bffg.condition("x", bffg.Model([0.0, 0.0], stiff), GAP)),
        model,
    ):
        with pytest.warns(bffg.ReliabilityWarning) as caught:
            run()
        assert "too coarse" in str(caught[0].message)
