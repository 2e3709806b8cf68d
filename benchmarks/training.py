"""One training step of a neural drift beside unguided torchsde: python benchmarks/training.py [DEVICE]

Both use the same network, paths and steps. Operator calls, views apart, stand for the launches of a GPU. On the trees
torchsde takes all edges as one batch, which no conditioned process can, so there it is a limit and not a rival.
"""

import sys
import time

import numpy as np
import torch
import torchsde
from common import Calls
from torch import nn
from torch_geometric.data import Batch

import torchbffg as bffg

STEPS, PATHS = 20, 8
rng = np.random.default_rng(0)
torch.manual_seed(0)


class Unguided(nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.drift = nn.Sequential(nn.Linear(2, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2))
        self.sigma = nn.Parameter(torch.ones(2))

    def f_and_g(self, t, x):
        return self.drift(x), self.sigma.expand_as(x)


def tree():
    parents, tips = [-1], [0]
    for _ in range(19):
        parents += [tips.pop(rng.integers(len(tips)))] * 2
        tips += [len(parents) - 2, len(parents) - 1]
    return bffg.Graph.from_parents(parents, rng.uniform(0.1, 0.5, 39)).observe(rng.normal(size=(20, 2)), at=tips)


def series():
    return bffg.Graph.chain(np.arange(26) / 5).observe(rng.normal(0, 0.4, (25, 2)).cumsum(0), at=range(1, 26))


def guided(graphs, engine):
    edge = bffg.Diffusion(sde.drift, sde.sigma, steps=STEPS)
    model = bffg.Model(torch.zeros(2), edge, bffg.LinearGaussian(covariance=0.01), engine=engine).to(DEVICE)
    return model(Batch.from_data_list(graphs).to(DEVICE)).importance_weighted_bound(PATHS).mean()


def unguided(sde, lanes, edges):
    start = sde.sigma.new_zeros(lanes * PATHS, 2)
    clock = torch.tensor([0.0, 1.0])  # on the CPU, or each step would wait for the device
    return torchsde.sdeint(sde, start, clock, method="euler", dt=1 / (STEPS * edges))[-1].square().mean()


def cost(loss, *args):
    """Calls, and the lesser of two times."""

    def step():
        start = time.perf_counter()
        loss(*args).backward()
        sde.sigma.grad.cpu()  # waits for the device
        return time.perf_counter() - start

    seconds = min(step() for _ in range(2))
    with Calls() as calls:
        step()
    return np.array([calls.count, seconds])


if __name__ == "__main__":
    DEVICE = torch.device(sys.argv[1] if sys.argv[1:] else "cpu")
    sde = Unguided().to(DEVICE)
    for make, lanes, edges in (tree, 64 * 38, 1), (series, 64, 25):
        graphs, plain = [make().to(torch.float32) for _ in range(64)], cost(unguided, sde, lanes, edges)
        for engine in ("auto", "portable"):
            calls, seconds = ours = cost(guided, graphs, engine)
            print(
                f"{make.__name__}, {engine}: {calls:.0f} calls, {seconds:.2f} s; "
                f"over torchsde: {(ours / plain).round(2)}"
            )
