"""`train` beside a latent SDE in torchsde: python benchmarks/latent_sde.py [--cases FOLDER] [--seconds 60] [TASK...]

Both fit the same Euler model to the same series, on one thread. The latent SDE (Li, Wong, Chen and Duvenaud, 2020) adds
an encoder and a posterior drift, and trains on `logqp`. It tries each of its SETTINGS on the first seed, and keeps the
best on validation series. We take our defaults, and a tenth of its time. The walking task needs `walking.npz`.
"""

import argparse
import math
import time
import warnings
from pathlib import Path

import numpy as np
import torch
import torchsde
from latent_tasks import NOISE, TASKS, WIDTH, Learner, graphs_of, network, score
from torch import nn
from torch.distributions import Normal, kl_divergence

import torchbffg as bffg

ANNEALING = 0.25  # the share of the time over which the latent SDE's KL term is brought in
SETTINGS = [(torch.optim.Adam, 0.01, 64), (torch.optim.Adam, 0.005, 32), (bffg.Soap, 0.005, 32)]  # rate, batch


class LatentSDE(nn.Module):
    """It runs on the clock of step numbers, where no rounding splits a step."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, task):
        super().__init__()
        self.prior, self.encoder = Learner(task), nn.GRU(2 * task.data[0].shape[-1], WIDTH)
        self.start, self.correction = nn.Linear(WIDTH, 2 * task.size), network(task.size + WIDTH, task.size)
        self.log_noise = nn.Parameter(torch.tensor(math.log(3 * NOISE)))  # it learns better from a wide start
        nn.init.zeros_(self.correction[-1].weight)

    def h(self, t, x):
        return self.prior.dt * self.prior.drift(x)

    def f(self, t, x):
        context = self.context[min(round(float(t)) + 1, len(self.context) - 1)]
        return self.h(t, x) + self.prior.dt * self.correction(torch.cat([x, context], -1))

    def g(self, t, x):
        return (math.sqrt(self.prior.dt) * self.prior.log_sigma.exp()).expand_as(x)

    def forward(self, y, progress):
        values, seen = y.nan_to_num(), y.isfinite()
        inputs = values.log1p() if self.prior.family == "counts" else values
        self.context = self.encoder(torch.cat([inputs, seen], -1).flip(0))[0].flip(0).unbind()
        mean, log_spread = self.start(self.context[0]).chunk(2, -1)
        start, times = Normal(mean, log_spread.exp(), validate_args=False), torch.arange(float(len(y)))
        x, ratio = torchsde.sdeint(self, start.rsample(), times, White(mean.shape), "euler", 1.0, logqp=True)
        law = (
            Normal(x, self.log_noise.exp(), validate_args=False) if self.prior.family == "direct" else self.prior.law(x)
        )
        divergence = ratio.sum(0) + kl_divergence(start, Normal(0.0, 1.0)).sum(-1)
        return (min(1, progress / ANNEALING) * divergence - (law.log_prob(values) * seen).sum((0, 2))).mean()


class White(torchsde.BaseBrownian):
    """Fresh increments. They are all that a fixed step needs, and far cheaper than torchsde's default."""

    dtype, device, levy_area_approximation, shape = torch.float32, torch.device("cpu"), "none", None

    def __init__(self, shape):
        self.shape = (shape[0], shape[1] + 1)  # logqp adds a coordinate

    def __call__(self, *_):
        return torch.randn(self.shape)

    def __repr__(self):
        return "White"


def theirs(task, seed, seconds, make, rate, batch):
    torch.manual_seed(seed)
    rival, y, began = LatentSDE(task), task.data[0].transpose(0, 1), time.monotonic()
    optimiser = make(rival.parameters(), rate)
    while (progress := (time.monotonic() - began) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * progress)) / 2
        optimiser.zero_grad()
        rival(y[:, torch.randperm(y.shape[1])[:batch]], progress).backward()
        if nn.utils.clip_grad_norm_(rival.parameters(), 20.0).isfinite():
            optimiser.step()
    return rival.prior


def ours(task, seed, seconds):
    torch.manual_seed(seed)
    bffg.train(learner := Learner(task), graphs_of(task.data[0], task.dt), seconds=seconds, progress=False)
    return learner


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("tasks", nargs="*", default=list(TASKS))
parser.add_argument("--cases", type=Path)
parser.add_argument("--seconds", type=float, default=60.0)
args = parser.parse_args()
torch.set_num_threads(1)
warnings.simplefilter("ignore", bffg.ReliabilityWarning)  # of coarse steps: both methods fit this very Euler model
for name in (name for name in args.tasks if args.cases or name != "walking"):
    torch.manual_seed(0)
    task = TASKS[name](args.cases)
    _, validation, held_out = task.data
    tried = [theirs(task, 1, args.seconds, *setting) for setting in SETTINGS]
    scores = np.nan_to_num([score(own, validation) for own in tried], nan=-np.inf)
    print(f"{name}: the latent SDE's settings score {scores.round(2)} on the validation set", flush=True)
    ours(task, 0, 0.1)  # this compiles
    fits = {
        "the truth": [task.truth(Learner(task))] if task.truth else [],
        "latent SDE": [
            tried[scores.argmax()],
            *(theirs(task, k, args.seconds, *SETTINGS[scores.argmax()]) for k in (2, 3)),
        ],
        "ours, in a tenth of its time": [ours(task, seed, args.seconds / 10) for seed in (1, 2, 3)],
    }
    for method, found in fits.items():
        print(f"  {method}: {', '.join(f'{score(own, held_out):.2f}' for own in found)}", flush=True)
