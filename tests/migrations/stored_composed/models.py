"""What version 0.2.0 made the files in this folder from: `python models.py`, in this folder."""

import pickle
from pathlib import Path

import pyro
import torch
from pyro.distributions import HalfNormal, Normal

import torchbffg as bffg

GRAPH = bffg.Graph.from_parents([-1, 0, 1, 1], [0, 0.5, 0.6, 0.4], y=[torch.nan, torch.nan, 0.9, 0.2])
OPTIONS = {"chains": 1, "warmup": 30, "progress": False}


def composed(sigma):
    steps = (
        bffg.Diffusion(torch.sin, sigma, steps=3),
        bffg.Gaussian(torch.tanh, 0.1),
        bffg.LinearDiffusion(diffusion=0.3),
    )
    return bffg.Model(Normal(torch.zeros(1), 1.0), bffg.Sequential(*steps), bffg.LinearGaussian(covariance=0.2))


def with_prior(kernel=composed):
    bffg.condition("x", kernel(pyro.sample("sigma", HalfNormal(torch.tensor(1.0).double()))), GRAPH)


def brownian(sigma):
    return bffg.Model(0.0, bffg.LinearDiffusion(diffusion=sigma))


if __name__ == "__main__":
    posterior = bffg.sample_posterior(with_prior, samples=10, checkpoint="checkpoints", **OPTIONS)
    frozen, noise = composed(0.7).freeze(GRAPH), composed(0.7)(GRAPH).noise(3)
    others = bffg.Parallel(bffg.FiniteChain([[1.0]]), bffg.JumpChain([[0.0]]), bffg.ReactionNetwork([[1]], 1.0))
    stored = {"frozen": frozen, "noise": noise, "weights": frozen(GRAPH).draw(noise=noise).log_weight}
    stored |= {"posterior": posterior, "estimate": bffg.maximum_likelihood(with_prior, brownian)}
    stored |= {"others": [others, bffg.Likelihood(torch.distributions.Poisson), bffg.NeuralGuide(1, 1, hidden=[2])]}
    Path("objects.pickle").write_bytes(pickle.dumps(stored))
