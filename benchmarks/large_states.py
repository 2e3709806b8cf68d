"""How the cost of a filter and a draw grows with the size of the state: python benchmarks/large_states.py"""

import math

import torch
from common import random_tree, seconds

import torchbffg as bffg

TREE, STAR = random_tree(20, 0), bffg.Graph.from_parents([-1, 0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3], [1.0] * 13)


def landmarks(n):
    angles = torch.arange(n, dtype=torch.float64) * 2 * math.pi / n
    root = torch.stack([angles.cos(), angles.sin()], -1)
    return lambda theta: bffg.models.landmarks(root, 0.02 * theta, 0.3, noise_variance=1e-3, steps=100), STAR


def diffusion(d, drift, auxiliary):
    def model(theta):
        sde = bffg.Diffusion(drift, 0.5 * theta, auxiliary=auxiliary(theta), steps=20)
        return bffg.Model(torch.zeros(d, dtype=torch.float64), sde, bffg.LinearGaussian(covariance=0.1))

    return model, TREE


def dense(d):
    B = torch.randn(d, d, dtype=torch.float64) / (2 * d**0.5) - torch.eye(d)
    return diffusion(d, lambda t, x: (x @ B.T).tanh(), lambda theta: bffg.LinearDiffusion(B, diffusion=0.5 * theta))


def diagonal(d):
    return diffusion(d, lambda t, x: -x.tanh(), lambda theta: None)


def diagonal_guide(d):
    return diffusion(d, lambda t, x: 0.3 * x.roll(1, -1).tanh() - x, lambda theta: "diagonal")


def works(model, graph):
    theta = torch.ones((), dtype=torch.float64, requires_grad=True)
    graph = graph.observe(model(theta.detach()).simulate(graph).y, at=graph.leaves)
    noise = model(theta.detach())(graph).noise(64)
    return (
        lambda: model(theta.detach())(graph).draw(noise=noise[0]).log_weight,
        lambda: model(theta)(graph).draw(noise=noise[0]).log_weight.backward(),
        lambda: model(theta.detach())(graph).draw(noise=noise[:8]).log_weight,
    )


torch.manual_seed(0)
print("| Model | Size | One path | With the gradient | 8 paths |\n|---|---|---|---|---|")
for make, sizes in (
    (landmarks, (16, 100)),
    (diagonal, (16, 128)),
    (diagonal_guide, (16, 128)),
    (dense, (10, 12, 32, 128)),
):
    times = seconds(*(work for size in sizes for work in works(*make(size))))
    for size, own in zip(sizes, zip(*[iter(times)] * 3)):
        cells = (f"{1e3 * took:,.1f} ms, {took / first:.1f}×" for took, first in zip(own, times))
        print(f"| {make.__name__} | {size} | {' | '.join(cells)} |", flush=True)
