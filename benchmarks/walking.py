"""Forecasts of walking: python benchmarks/walking.py FOLDER [SECONDS [TASK...]]

The folder holds `walking.npz`. The model is that of docs/tutorials/walking.md, and its settings were chosen on the
validation set. Errors are mean squares on the test set, in the file's units, of 50 paths and of their mean.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from latent_tasks import network
from torch import nn
from torch.distributions import Normal
from torch_geometric.data import Batch

import torchbffg as bffg

TASKS = {"3": (300, 3), "100": (200, 100)}  # the frames to train on, and the frames to see


class Gait(nn.Module):
    """The state is a point on a cycle, and a pace that changes slowly. A network turns the point into a pose."""

    def __init__(self, poses):
        super().__init__()
        scores, sizes, axes = torch.pca_lowrank(poses.flatten(0, 1), q=2, niter=10)
        z = scores.unflatten(0, poses.shape[:2])
        turns = (z[:, :-1, 0] * z[:, 1:, 1] - z[:, :-1, 1] * z[:, 1:, 0]).sum().sign()
        self.register_buffer("plane", (axes * sizes * torch.tensor([1, turns])).T * (2 / len(scores)) ** 0.5)
        self.force, self.pose = network(2, 2), network(2, poses.shape[-1])
        self.rate, self.noise = nn.Parameter(torch.zeros(())), nn.Parameter(torch.full((3,), -2.0))
        nn.init.zeros_(self.pose[-1].weight)

    def drift(self, x):
        z, pace = x[..., :2], x[..., 2:]
        radius = z.square().sum(-1, keepdim=True)
        speed = 0.46 * (0.1 * self.rate + 0.03 * pace).exp()  # a cycle takes about 136 frames
        cycle = (1 - radius) / (1 + radius) * z + speed * torch.stack([-z[..., 1], z[..., 0]], -1)
        return torch.cat([cycle + 0.1 * (0.2 * self.force(z)).tanh(), 0 * pace], -1)

    def decode(self, x):
        return x[..., :2] @ self.plane + self.pose(x[..., :2])

    def forward(self, batch):
        sigma = torch.tensor([0.02, 0.02, 0.1]) * self.noise.sigmoid()
        edge, seen = bffg.Diffusion(self.drift, sigma, steps=1), bffg.Gaussian(self.decode, 0.25)
        return bffg.Model(Normal(torch.zeros(3), 1.0), edge, seen)(batch)


def series(poses):
    return [bffg.Graph.chain(0.1 * torch.arange(len(own)), y=own) for own in poses]


torch.set_num_threads(1)
data = {name: torch.tensor(x).float() for name, x in np.load(Path(sys.argv[1]) / "walking.npz").items()}
seconds = float(sys.argv[2]) if sys.argv[2:] else 60.0
for frames, seen in (TASKS[name] for name in sys.argv[3:] or TASKS):
    mean, errors = data["training"][:, :frames].mean((0, 1)), []
    training, test = (data["training"][:, :frames] - mean) / 6, (data["test"] - mean) / 6
    for seed in range(5):
        torch.manual_seed(seed)
        history = bffg.train(gait := Gait(training), series(training), seconds=seconds, progress=False)
        with torch.no_grad():
            states = gait(Batch.from_data_list(series(test[:, :seen])).with_forecast(300 - seen)).predict(50).states
            misses = 6 * (gait.decode(states.draws).unflatten(1, test.shape[:2]) - test)[:, :, seen:]
        errors.append([misses.mean(0).square().mean().item(), misses.square().mean().item()])
        print(f"  seed {seed}: {np.round(errors[-1], 2)}. {history}", flush=True)
    (of_the_mean, of_paths), spread = np.mean(errors, 0), np.std(errors, 0, ddof=1)
    print(
        f"see {seen}: the mean {of_the_mean:.2f} (sd {spread[0]:.2f}), single paths {of_paths:.2f} (sd {spread[1]:.2f})"
    )
