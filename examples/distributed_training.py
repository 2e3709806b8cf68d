"""DistributedDataParallel over graphs: torchrun --nproc-per-node 2 examples/distributed_training.py

It also runs as a single process. The first rank saves the parameters.
"""

import os

import torch
import torch.distributed as distributed
from common import arguments
from torch import nn
from torch_geometric.data import Batch

import torchbffg as bffg


class Objective(nn.Module):
    """DistributedDataParallel must see the whole computation of the loss inside one `forward`."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, batch, noise):
        return -self.model(batch).elbo(noise=noise).mean()


args = arguments(__doc__, iterations=3)
rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
model = bffg.Model(
    0.0, bffg.Diffusion(network, nn.Parameter(torch.ones(1)), steps=4), bffg.LinearGaussian(covariance=0.1)
).double()
graphs = [bffg.Graph.chain(range(size), y=torch.randn(size)) for size in (3, 4, 5, 6)]
objective = Objective(model)
if ranks > 1:
    distributed.init_process_group("gloo")
    objective = nn.parallel.DistributedDataParallel(objective)

optimiser = torch.optim.SGD(model.parameters(), 0.01)
for _ in range(args.iterations):
    noise = [torch.randn(8, graph.num_nodes, 4) for graph in graphs]  # by graph, so that the ranks do not matter
    optimiser.zero_grad()
    objective(Batch.from_data_list(graphs[rank::ranks]), torch.cat(noise[rank::ranks], 1)).backward()
    optimiser.step()

if rank == 0:
    torch.save(
        {"parameters": model.state_dict(), "gradients": [p.grad for p in model.parameters()]},
        args.out / "distributed_training.pt",
    )
if ranks > 1:
    del objective  # it keeps the group's threads alive, and one that outlives Python aborts the process
    distributed.destroy_process_group()
