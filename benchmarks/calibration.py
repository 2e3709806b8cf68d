"""Simulation-based calibration of each sampler on a small nonlinear tree.

    python benchmarks/calibration.py [RUNS [FIRST_SEED]]

Parameters are drawn from the prior and data from the model. If a sampler is right, the rank of the truth among its
thinned draws is uniform. The ranks go in five bins, and a chi-square test gives the p-value.
"""

import functools
import multiprocessing
import sys
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats

import torchbffg as bffg

TREE = bffg.Graph.from_newick("((a:0.6,b:0.4):0.5,(c:0.7,(d:0.3,e:0.5):0.4):0.3);")
PRIORS = {
    "pull": dist.Normal(torch.tensor(0.0).double(), 1.5),
    "sigma": dist.LogNormal(torch.tensor(-0.5).double(), 0.3),
}


def build(pull, sigma):
    return bffg.Model(
        0.2, bffg.Diffusion(lambda t, x: pull * torch.sin(2 * x), sigma, steps=4), bffg.LinearGaussian(covariance=0.04)
    )


def model(graph):
    bffg.condition("x", build(**{name: pyro.sample(name, prior) for name, prior in PRIORS.items()}), graph)


def ranks(kernel, thinning, seed):
    torch.manual_seed(seed)
    truth = {name: prior.sample() for name, prior in PRIORS.items()}
    simulated = build(**truth).simulate(TREE)
    graph = TREE.observe(simulated.y, at=TREE.leaves)
    posterior = bffg.sample_posterior(
        kernel(model), graph, chains=1, warmup=40, samples=9 * thinning, seed=seed + 10_000, progress=False
    )
    pairs = [(posterior.parameters[name][0], truth[name]) for name in PRIORS] + [
        (posterior.states["x"][0, :, 1, 0], simulated.states[1, 0])
    ]
    return [int((draws[thinning - 1 :: thinning] < value).sum()) for draws, value in pairs]


if __name__ == "__main__":
    warnings.simplefilter("ignore", bffg.ReliabilityWarning)
    runs = int(sys.argv[1]) if sys.argv[1:] else 500
    first_seed = int(sys.argv[2]) if sys.argv[2:] else 0
    torch.set_num_threads(1)
    print("| Sampler | Quantity | Ranks in five bins | p |\n|---|---|---|---|")
    for kernel, thinning in ((bffg.Hamiltonian, 10), (bffg.PseudoMarginal, 10), (bffg.CrankNicolson, 20)):
        with multiprocessing.Pool() as pool:
            found = np.array(
                pool.map(functools.partial(ranks, kernel, thinning), range(first_seed, first_seed + runs), 5)
            )
        for name, column in zip([*PRIORS, "a hidden state"], found.T):
            counts = np.bincount(column // 2, minlength=5)
            print(
                f"| {kernel.__name__} | {name} | {' '.join(map(str, counts))} | {stats.chisquare(counts).pvalue:.2f} |",
                flush=True,
            )
