"""A training step on one large tree, which is not cut: python benchmarks/lineage.py FOLDER

The folder holds `lineage.csv`, the example of RealTrace, by the van Nimwegen lab. The state is a cell's log-length and
its rate of growth, the drift is a network, and a cell halves when it divides.
"""

import math
import sys
import time
from pathlib import Path

import torch
from latent_tasks import network
from torch.distributions import Normal

import torchbffg as bffg

FEW, MANY = 10, 50  # the difference between two runs leaves out what is done only once


def seconds_of_training(graph, steps, epochs):
    torch.manual_seed(0)
    grow = bffg.Diffusion(network(2, 2), torch.tensor([0.02, 0.1]), steps=steps)
    divide = bffg.LinearGaussian(offset=[-math.log(2), 0], covariance=[1.63e-4, 0])
    seen = bffg.LinearGaussian([[1.0, 0]], covariance=3.35e-4)
    model = bffg.Model(Normal(torch.tensor([0.7, 0]), 0.3), [grow, bffg.Sequential(grow, divide)], seen)
    start = time.perf_counter()
    bffg.train(model, [graph], epochs=epochs, progress=False)
    return time.perf_counter() - start


torch.set_num_threads(1)
table = bffg.read_table(Path(sys.argv[1]) / "lineage.csv")
lineage = bffg.Graph.from_series(table, "time_min", subject="cell_id", parent="parent_id").to(torch.float32)
lineage.edge_length = lineage.edge_length / 60  # in hours
for steps in (1, 4):
    _, few, many = (seconds_of_training(lineage, steps, epochs) for epochs in (1, FEW, MANY))
    print(f"{lineage.num_nodes:,} vertices, {steps} Euler steps an edge: {(many - few) / (MANY - FEW):.2f} s a step")
