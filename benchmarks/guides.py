"""The quality of the automatic auxiliary and of SMC on the reference cases: python benchmarks/guides.py [CASES]"""

import math
import sys

import torch
from common import TRUTH, tanh_model, tanh_tree, tanh_tree_1000

import torchbffg as bffg

torch.manual_seed(0)
theta, graph = torch.tensor(TRUTH, dtype=torch.float64), tanh_tree()
for auxiliary in ("paper", "automatic"):
    print(f"tanh_tree, {auxiliary} auxiliary: {tanh_model(theta, auxiliary=auxiliary)(graph).diagnose(10_000).figures}")
cases = {
    "tanh_tree at the truth (reference -60.89)": (tanh_model(theta), graph, 50_000),
    "tanh_tree at θ = (2, 4)": (bffg.models.tanh_tree([2.0, 4.0], theta[2:]), graph, 2000),
}
for end, reference in ((-1.0, 0.866), (1.1, -4.93)):
    bridge = bffg.models.fitzhugh_nagumo(0.1, 1.5, 0.8, 0.3, steps=1000, noise_variance=1e-10)
    data = bffg.Graph.chain([0, 2], y=[math.nan, end])
    cases[f"FitzHugh–Nagumo bridge to {end} (reference {reference})"] = bridge, data, 10_000
    print(f"The bridge to {end}: {bridge(data).diagnose(10_000).figures}")
for name, (model, data, particles) in cases.items():
    guided = model(data)
    runs = [guided.smc(particles) for _ in range(4)]
    values = torch.stack([run.log_likelihood for run in runs])
    print(f"{name}: {values.mean():.3f} ± {values.std() / 2:.3f}, four runs of {particles:,}, {runs[0].guide}")

guided = tanh_model(theta)(tanh_tree_1000(sys.argv[1] if sys.argv[1:] else None))
estimates = torch.stack([guided.log_likelihood(256) for _ in range(20)])
print(f"tanh_tree_1000, 256 particles, 20 runs: mean {estimates.mean():.2f}, sd {estimates.std():.2f}")

noise, single = torch.randn(256, 99, 100), tanh_model(theta.float())
for single.engine in ("fused", "portable"):
    gap = (
        single(graph.to(torch.float32)).draw(noise=noise).log_weight
        - tanh_model(theta)(graph).draw(noise=noise).log_weight
    )
    print(f"tanh_tree in float32, {single.engine} engine: log-weights within {gap.abs().max():.1g} of float64's")
