"""Gradients of models whose functions jump: right, or with a warning."""

import numpy as np
import pyro
import pytest
import torch
from torch.distributions import Laplace, Uniform
from truth import NAN, T, euler, normal, on_grid

import torchbffg as bffg

GRAPH = bffg.Graph.chain(range(5), y=[NAN, 0.6, 1.1, 0.2, -0.3])
GRID = np.linspace(-4, 4, 800)  # no node lies on a jump
NOISY = bffg.LinearGaussian(covariance=0.25)


def slope_of(function, at):
    return (function(at + 1e-4) - function(at - 1e-4)) / 2e-4


def rounded(slope, root=0.0, half=0.25):
    seen = bffg.Likelihood(lambda x: Uniform(x - half, x + half))
    return bffg.Model(root, bffg.Gaussian(lambda x: slope * x, 0.25), seen)


def rounded_truth(slope, root):
    inside = lambda x, y: 2 * np.clip((0.25 - abs(x - y)) / (GRID[1] - GRID[0]) + 0.5, 0, 1)  # noqa: E731
    return on_grid(GRAPH, root, GRID, lambda x, y, t, h: normal(y, slope * x, 0.5), inside)


def test_a_bounded_observation():
    slope, root = T(0.3, requires_grad=True), T([0.1], requires_grad=True)
    rounded(slope, root)(GRAPH).log_likelihood(10_000).backward()
    assert abs(slope.grad - slope_of(lambda s: rounded_truth(s, 0.1), 0.3)) < 0.05 < abs(slope.grad)
    assert abs(root.grad - slope_of(lambda r: rounded_truth(0.3, r), 0.1)) < 0.02 < abs(root.grad)


def test_a_drift_that_jumps():
    def truth(sigma):
        return on_grid(
            GRAPH, 0.1, GRID, euler(lambda t, x: -np.sign(x), lambda t, x: sigma), lambda x, y: normal(y, x, 0.5), 2
        )

    sigma = T(0.6, requires_grad=True)
    model = bffg.Model(0.1, bffg.Diffusion(lambda t, x: -x.sign(), sigma, steps=2), NOISY)
    model(GRAPH).log_likelihood(50_000).backward()
    assert abs(sigma.grad - slope_of(truth, 0.6)) < 0.15
    bound = model(GRAPH).importance_weighted_bound(64)
    with pytest.warns(bffg.ReliabilityWarning, match="gradient is biased"):
        bound.backward()
    trace = pyro.poutine.trace(lambda: bffg.condition("x", model, GRAPH)).get_trace()
    with pytest.warns(bffg.ReliabilityWarning, match="misleads SVI"):
        trace.log_prob_sum().backward()


@pytest.mark.parametrize("where", ["support", "threshold"])
def test_a_jump_that_moves_with_a_parameter_warns_when_the_gradient_is_taken(where):
    place = T(0.25, requires_grad=True)
    step = bffg.Gaussian(lambda x: torch.where(x > place, 0.1 * x + place, -0.5), 0.25)
    estimate = (rounded(0.3, half=place) if where == "support" else bffg.Model(0.0, step, NOISY))(
        GRAPH
    ).log_likelihood()
    with pytest.warns(bffg.ReliabilityWarning, match="gradient is biased"):
        estimate.backward()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_kinks_are_not_jumps(dtype):
    slope = torch.tensor(0.7, dtype=dtype, requires_grad=True)
    step = bffg.Gaussian(lambda x: torch.where(x > 0, slope * x, -x), 0.25)
    bffg.Model(0.0, step, bffg.Likelihood(lambda x: Laplace(x, 0.3)))(GRAPH.to(dtype)).elbo(8).backward()
    assert slope.grad.isfinite()
