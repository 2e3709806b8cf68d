"""The evolution of the forewings of Morpho butterflies: python benchmarks/wings.py CASES [OUT]

The folder holds morpho.{csv,nwk}: 20 landmarks of 30 species, from Chazot and others (doi:10.5061/dryad.2jm63xsq6).
First the kernel is frozen at the mean shape, which is exact. Then amplitude, width, noise and root shape are inferred.
"""

import sys
import time
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from common import agree

import torchbffg as bffg

CASES, OUT = Path(sys.argv[1]), Path((sys.argv[2:] or ["results/benchmarks"])[0])
GRAPH = bffg.read_tree(CASES / "morpho.nwk").observe(bffg.read_table(CASES / "morpho.csv"))
MEAN = GRAPH.y[GRAPH.leaves].mean(0).view(-1, 2)
MEDIANS = {"amplitude": 0.005, "width": 0.25, "noise_variance": 2e-4}


def frozen(amplitude, width, noise_variance):
    K = amplitude * torch.exp(-torch.cdist(MEAN, MEAN).square() / (2 * width**2))
    transition = bffg.LinearDiffusion(diffusion=K, points=len(MEAN))
    return bffg.Model(MEAN.flatten(), transition, bffg.LinearGaussian(covariance=noise_variance))(GRAPH)


def model():
    values = {name: pyro.sample(name, dist.LogNormal(MEAN.new_tensor(x).log(), 1.0)) for name, x in MEDIANS.items()}
    root = pyro.sample("root", dist.Normal(MEAN, 0.1).to_event(2))
    bffg.condition("x", bffg.models.landmarks(root, **values, steps=10), GRAPH)


print("Frozen kernel and a dense Gaussian", agree(frozen(**MEDIANS).log_likelihood(), 3101.455326, 1e-6))
print("At its maximum they", agree(frozen(0.00375961, 0.238595, 9.83797e-5).log_likelihood(), 3202.338, 1e-3))
start = time.perf_counter()
posterior = bffg.sample_posterior(model, warmup=300, samples=500)
rows = posterior.summary()
print(f"{time.perf_counter() - start:.0f} s, {sum(posterior.divergences)} divergences")
print("| Parameter | Mean | sd | Bulk ESS | R-hat |\n|---|---|---|---|---|")
for name in (*MEDIANS, min(rows.keys() - MEDIANS.keys(), key=lambda name: rows[name]["ess_bulk"])):
    print("| {} | {mean:.4g} | {sd:.2g} | {ess_bulk:.0f} | {r_hat:.3f} |".format(name, **rows[name]))
means = {name: posterior.parameters[name].mean((0, 1)) for name in ("root", *MEDIANS)}
check = bffg.models.landmarks(**means, steps=10).check_step(GRAPH)
print(f"Halving the time step moves the log-likelihood by {check.difference:.2f} ± {check.standard_error:.2f}.")
OUT.mkdir(parents=True, exist_ok=True)
bffg.plot.shapes(GRAPH, posterior.states["x"]).savefig(OUT / "wings.png", dpi=110)
print(f"The ancestral wings are in {OUT / 'wings.png'}.")
