"""The paper's toy tree: three states, of which the first two cannot be told apart."""

import torch
from common import arguments
from torch.distributions import Categorical

import torchbffg as bffg

args = arguments(__doc__)
theta = 0.3
graph = bffg.Graph.from_edges([("x0", "x1"), ("x1", "x2"), ("x0", "x3"), ("x3", "x4")])
graph = graph.observe({"x4": 2, "x3": {0, 1}, "x2": 2})  # states are numbered from 0
graph.labels = ["1", "2", "3"]
model = bffg.Model(
    Categorical(torch.ones(3)), bffg.FiniteChain([[1 - theta, theta, 0], [0.25, 0.5, 0.25], [0.4, 0.3, 0.3]])
)

guided = model(graph)
likelihood, marginals = float(guided.log_likelihood().exp()), guided.marginals()
print(f"likelihood {likelihood:.7f}, posterior of x0 {marginals[0, 0].tolist()}")
bffg.plot.tree(graph, marginals).savefig(args.out / "three_states.png")
