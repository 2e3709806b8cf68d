"""A small model of each family of kernels, for the tests that must hold for all of them."""

import pyro.distributions as dist
import torch
from pyro.ops.stats import effective_sample_size
from torch.distributions import Categorical, Normal
from truth import NAN, T, small_tree

import torchbffg as bffg

RATES = [[0, 1.0], [0.5, 0]]
NOISY = bffg.LinearGaussian(covariance=0.04)
SINE = bffg.Diffusion(lambda t, x: x.sin(), lambda t, x: 0.6 + 0.1 * x.cos(), steps=3)
COUNTED = bffg.Graph.from_parents([-1, 0, 1, 1], [0, 0.5, 1, 1], y=[NAN, NAN, 1, 0])
FAMILIES = {
    "diffusion": lambda: (bffg.Model(Normal(T(0.0), 1.0), SINE, NOISY), small_tree()),
    "exact data": lambda: (bffg.Model(0.1, SINE), small_tree()),
    "thin noise": lambda: (bffg.models.fitzhugh_nagumo(1.0, 1.5, 0.8, 1.0, steps=4, noise_variance=0.3), small_tree()),
    "jumps": lambda: (bffg.Model(Categorical(T([1, 1])), bffg.JumpChain(RATES, auxiliary=[[0, 2], [2, 0]])), COUNTED),
    "counts": lambda: (
        bffg.Model(1.0, bffg.ReactionNetwork([[1], [-1]], lambda x: torch.cat([1 + 0 * x, x], -1), events=24), NOISY),
        COUNTED,
    ),
    "poisson": lambda: (
        bffg.Model(0.0, bffg.LinearDiffusion(diffusion=1.0), bffg.Likelihood(lambda x: dist.Poisson(x.exp()))),
        COUNTED,
    ),
    "sequential": lambda: (
        bffg.Model(0.1, bffg.Sequential(bffg.LinearGaussian(0.5, covariance=0.2), SINE), NOISY),
        small_tree(),
    ),
    "parallel": lambda: (
        bffg.Model((0, 0.1), bffg.Parallel(bffg.JumpChain(RATES), SINE)),
        COUNTED.observe(COUNTED.y.repeat(1, 2)),
    ),
    "dag": lambda: (
        bffg.Model(Normal(T(0.0), 1.0), bffg.LinearGaussian([[1, 1]], covariance=0.5)),
        bffg.Graph.from_edges([(0, 2), (1, 2)], y=[NAN, NAN, 1]),
    ),
}


def matches(draws, truth, most_error):
    error = float(draws.std() / effective_sample_size(draws[None].double()).sqrt())
    assert abs(draws.mean() - truth) < 4 * error < 4 * most_error
