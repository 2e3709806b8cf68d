"""The portable engine, which a GPU runs: the gain from batching, and operator calls, which stand for launches."""

import numpy as np
import torch
from common import TRUTH, Calls, agree, random_tree, seconds, tanh_model, tanh_tree
from torch_geometric.data import Batch

import torchbffg as bffg


def calls(work):
    work()
    with Calls() as counted:
        work()
    return counted.count


def model(**options):
    built = tanh_model(torch.tensor(TRUTH, dtype=torch.float64), auxiliary="paper", noise_variance=0.1, **options)
    built.engine = "portable"
    return built


torch.manual_seed(0)
trees = [random_tree(int(leaves), seed) for seed, leaves in enumerate(torch.randint(16, 25, (64,)))]
trees = [tree.observe(torch.randn(len(tree.leaves), 2, dtype=torch.float64), at=tree.leaves) for tree in trees]
noises = [torch.randn(8, tree.num_nodes, 20, dtype=torch.float64) for tree in trees]


def apart():
    return torch.stack([model(steps=10)(tree).draw(noise=noise).log_weight for tree, noise in zip(trees, noises)], -1)


def together():
    """The batch, and so its schedule, is made anew each time."""
    return model(steps=10)(Batch.from_data_list(trees)).draw(noise=torch.cat(noises, 1)).log_weight


same, (slow, fast) = agree(together(), apart(), 1e-9), seconds(apart, together, least=2)
print(f"64 trees, 10 steps, 8 paths: {slow:.2f} s one at a time, {fast:.3f} s as a batch: {slow / fast:.0f}× ({same})")

graph = tanh_tree()
guided = model()(graph)
print(
    "tanh_tree, 14 levels of 50 steps: "
    f"{calls(lambda: model()(graph)):,} calls to filter, {calls(guided.draw):,} to guide"
)
kalman = bffg.Model(
    torch.zeros(4), bffg.LinearGaussian(0.9, covariance=1.0), bffg.LinearGaussian(covariance=0.5), engine="portable"
)
for steps in (1_000, 100_000):
    chain = bffg.Graph.chain(np.arange(steps), y=torch.randn(steps, 4))
    print(f"Kalman filter, {steps:,} steps, d = 4: {calls(lambda: kalman(chain)):,} calls")
