"""Learning a drift, beside a latent SDE in torchsde: python benchmarks/latent_sde.py [SECONDS [FOLDER]]

Both fit the same Euler model, a drift network and a diagonal σ, to the same series, for the same time on one thread.
The latent SDE (Li, Wong, Chen and Duvenaud, 2020) adds an encoder and a posterior drift, and trains on `logqp`. Each
method runs with every setting in SETTINGS, and keeps the best on validation series. A bootstrap particle filter, which
uses neither method's guide, gives all the scores.
"""

import copy
import itertools
import math
import sys
import time
import warnings
from pathlib import Path

import torch
import torchsde
from matplotlib.figure import Figure
from torch import nn
from torch.distributions import Normal, kl_divergence
from torch_geometric.data import Batch

import torchbffg as bffg

SECONDS, FOLDER = float(sys.argv[1]) if sys.argv[1:] else 60.0, Path(sys.argv[2] if sys.argv[2:] else "results")
STEPS, NOISE, WIDTH, SEEN = 100, 0.1, 64, 0.6  # each coordinate is seen at that share of the times
ANNEALING = 0.25  # the share of the time over which the latent SDE's KL term is brought in
MARKS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)  # the shares of the time at which a model is kept


def wells(x):
    a, b = x.unbind(-1)
    return torch.stack([2.5 * torch.tanh(2 * a) - 2 * a, torch.cos(2 * a) - 0.5 * a - 1.2 * b], -1)


def lorenz(x):
    """In tens, from the middle of the attractor, and ten times slower."""
    a, b, c = (10 * x + torch.tensor([0, 0, 24])).unbind(-1)
    return torch.stack([10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c], -1) / 100


SYSTEMS = {"double well": (wells, 2, 0.6, 0.05), "Lorenz": (lorenz, 3, 0.15, 0.1)}  # drift, dimensions, σ, step


def simulated(count):
    """[steps + 1, count, d], NaN where nothing is seen. The gaps between times are of one to six steps."""
    path = [torch.randn(count, SIZE)]
    for _ in range(STEPS):
        path.append(path[-1] + DT * TRUE_DRIFT(path[-1]) + TRUE_SIGMA * math.sqrt(DT) * torch.randn(count, SIZE))
    times = torch.randint(1, 7, (STEPS, count)).cumsum(0).clamp_max(STEPS)
    visited = torch.zeros(STEPS + 1, count, dtype=torch.bool).scatter(0, times, True)
    visited[0] = True
    seen = visited.unsqueeze(-1) & (torch.rand(STEPS + 1, count, SIZE) < SEEN)
    return (torch.stack(path) + NOISE * torch.randn(seen.shape)).masked_fill(~seen, math.nan), visited


def log_density(y, x, noise):
    return (Normal(x, noise, validate_args=False).log_prob(y.nan_to_num()) * ~y.isnan()).sum(-1)


@torch.no_grad()
def score(drift, sigma, series, particles=1024):
    """Log-likelihood a series. The last step into an observation is drawn given it, which is exact for Euler."""
    torch.manual_seed(0)
    mean, spread, total = torch.zeros(particles, *series.shape[1:]), torch.ones(SIZE), 0.0
    for y in series:
        seen, y, both = ~y.isnan(), y.nan_to_num(), (spread**2 + NOISE**2).sqrt()
        log_weight = (Normal(mean, both, validate_args=False).log_prob(y) * seen).sum(-1).nan_to_num(-1e6)
        total += (log_weight.logsumexp(0) - math.log(particles)).mean()
        marks = (torch.arange(particles) + torch.rand(len(y), 1)) / particles
        kept = torch.searchsorted(log_weight.T.softmax(1).cumsum(1), marks).clamp_max(particles - 1)
        mean, gain = mean.take_along_dim(kept.T.unsqueeze(-1), 0), seen * (spread / both) ** 2
        x = mean + gain * (y - mean) + spread * (1 - gain).sqrt() * torch.randn_like(mean)
        mean, spread = x + DT * drift(x), sigma * math.sqrt(DT)
    return float(total)


def network(inputs):
    return nn.Sequential(
        nn.Linear(inputs, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU(), nn.Linear(WIDTH, SIZE)
    )


class Learner(nn.Module):
    def __init__(self):
        super().__init__()
        self.drift, self.log_sigma = network(SIZE), nn.Parameter(torch.full((SIZE,), math.log(0.5)))


class Guided(Learner):
    SETTINGS = {"rate": (0.01, 0.03), "batch": (16,)}

    def loss(self, rows, progress, setting):
        edge = bffg.Diffusion(self.drift, self.log_sigma.exp(), dt=DT * 1.001)  # rounding must not add a step
        model = bffg.Model(Normal(torch.zeros(SIZE), 1.0), edge, bffg.LinearGaussian(covariance=NOISE**2))
        return -model(Batch.from_data_list([GRAPHS[row] for row in rows])).importance_weighted_bound(8).mean()


class Latent(Learner):
    """A rate of 0.003 is too slow and 0.03 diverges; a batch of 16 is no better. It may also learn the noise of y."""

    SETTINGS = {"rate": (0.01, 0.02), "batch": (64,), "learns noise": (False, True)}
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.encoder, self.start = nn.GRU(2 * SIZE, WIDTH), nn.Linear(WIDTH, 2 * SIZE)
        self.correction = network(SIZE + WIDTH)
        self.log_noise = nn.Parameter(torch.tensor(math.log(3 * NOISE)))
        nn.init.zeros_(self.correction[-1].weight)

    def h(self, t, x):
        return self.drift(x)

    def f(self, t, x):
        return self.drift(x) + self.correction(torch.cat([x, self.context[min(round(float(t)) + 1, STEPS)]], -1))

    def g(self, t, x):
        return self.log_sigma.exp().expand_as(x)

    def loss(self, rows, progress, setting):
        y = TRAINING[:, rows]
        self.context = self.encoder(torch.cat([y.nan_to_num(), y.isfinite()], -1).flip(0))[0].flip(0).unbind()
        mean, log_spread = self.start(self.context[0]).chunk(2, -1)
        start = Normal(mean, log_spread.exp(), validate_args=False)
        path, ratio = torchsde.sdeint(
            InSteps(self), start.rsample(), torch.arange(STEPS + 1.0), White(mean.shape), "euler", 1.0, logqp=True
        )
        divergence = ratio.sum(0) + kl_divergence(start, Normal(0.0, 1.0)).sum(-1)
        noise = self.log_noise.exp() if setting["learns noise"] else NOISE
        return (min(1, progress / ANNEALING) * divergence - log_density(y, path, noise).sum(0)).mean()


class Told(Latent):
    """The latent SDE, given the true σ."""

    SETTINGS = Latent.SETTINGS | {"rate": (0.01,)}

    def __init__(self):
        super().__init__()
        self.log_sigma.requires_grad_(False).fill_(math.log(TRUE_SIGMA))


class InSteps:
    """On the clock of step numbers, where no rounding splits a step."""

    noise_type, sde_type = "diagonal", "ito"

    def __init__(self, sde):
        self.f, self.h = (lambda t, x: DT * sde.f(t, x)), (lambda t, x: DT * sde.h(t, x))
        self.g = lambda t, x: math.sqrt(DT) * sde.g(t, x)


class White(torchsde.BaseBrownian):
    """Fresh increments. They are all that a fixed step needs, and far cheaper than torchsde's default."""

    dtype, device, levy_area_approximation, shape = torch.float32, torch.device("cpu"), "none", None

    def __init__(self, shape):
        self.shape = (shape[0], shape[1] + 1)  # logqp adds a coordinate

    def __call__(self, *_):
        return torch.randn(self.shape)

    def __repr__(self):
        return "White"


def train(kind, setting):
    """The drift and σ at each of the MARKS, and the number of steps."""
    torch.manual_seed(1)
    learner, kept, began = kind(), [], time.process_time()
    optimiser = torch.optim.Adam(learner.parameters())
    for step in itertools.count():
        progress = (time.process_time() - began) / SECONDS
        while len(kept) < len(MARKS) and progress >= MARKS[len(kept)]:
            kept.append((copy.deepcopy(learner.drift), learner.log_sigma.detach().exp()))
        if progress >= 1:
            return kept, step
        optimiser.param_groups[0]["lr"] = setting["rate"] * (1 + math.cos(math.pi * progress)) / 2
        optimiser.zero_grad()
        learner.loss(torch.randperm(len(GRAPHS))[: setting["batch"]], progress, setting).backward()
        if nn.utils.clip_grad_norm_(learner.parameters(), 20.0).isfinite():
            optimiser.step()


torch.set_num_threads(1)
warnings.simplefilter("ignore", bffg.ReliabilityWarning)  # of coarse steps: the data come from this very Euler model
figure = Figure(figsize=(10, 3.8), layout="constrained")
for axis, (system, (TRUE_DRIFT, SIZE, TRUE_SIGMA, DT)) in zip(figure.subplots(1, 2), SYSTEMS.items()):
    torch.manual_seed(0)
    (TRAINING, visited), (validation, _), (held_out, _) = map(simulated, (512, 32, 64))
    GRAPHS = [bffg.Graph.chain(DT * at.nonzero()[:, 0], y=y[at]) for y, at in zip(TRAINING.unbind(1), visited.T)]
    truth = score(TRUE_DRIFT, torch.full((SIZE,), TRUE_SIGMA), held_out)
    print(f"{system}: the true model scores {truth:.2f}", flush=True)
    for name, kind in {"torchbffg": Guided, "latent SDE": Latent, "latent SDE, given σ": Told}.items():
        runs = []
        for values in itertools.product(*kind.SETTINGS.values()):
            kept, steps = train(kind, setting := dict(zip(kind.SETTINGS, values)))
            runs.append((score(*kept[-1], validation), kept))
            print(
                f"  {name}, {setting}: {steps} steps, validation {runs[-1][0]:.2f}, σ {kept[-1][1].mean():.2f}",
                flush=True,
            )
        scores = [score(*model, held_out) for model in max(runs, key=lambda run: run[0])[1]]
        print(f"  {name}, held out: " + ", ".join(f"{s:.2f} at {m * SECONDS:.0f} s" for s, m in zip(scores, MARKS)))
        axis.plot([SECONDS * mark for mark in MARKS], scores, "o-", label=name)
    axis.axhline(truth, color="black", linestyle=":", label="true model")
    axis.set(title=system, xlabel="seconds of training", ylabel="held-out log-likelihood a series", xlim=(0, None))
    axis.set_ylim(truth - 1.5 * (truth - score(torch.zeros_like, torch.full((SIZE,), 0.5), held_out)), truth + 2)
    axis.legend(loc="lower right")
FOLDER.mkdir(parents=True, exist_ok=True)
figure.savefig(FOLDER / "latent_sde.png", dpi=90)
