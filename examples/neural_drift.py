"""Learn a nonlinear drift in the plane from the leaves of many trees, and score it on trees held out."""

import itertools
import random

import torch
from common import arguments
from matplotlib.figure import Figure
from torch import nn
from torch.distributions import Normal
from torch_geometric.data import Batch
from torch_geometric.loader import DataLoader

import torchbffg as bffg

args = arguments(__doc__, iterations=200, trees=512, seed=0)
random.seed(args.seed)
torch.manual_seed(args.seed)
ROOT, SENSOR = Normal(torch.zeros(2), 1.0), bffg.LinearGaussian(covariance=0.01)


def true_drift(x):
    """Two separate wells, near x₁ = ±1.2, at the ends of a curved valley."""
    a, b = x.unbind(-1)
    return torch.stack([2.5 * torch.tanh(2 * a) - 2 * a, torch.cos(2 * a) - 0.5 * a - 1.2 * b], -1)


def random_tree():
    parents, tips = [-1], [0]
    for _ in range(random.randint(7, 19)):
        parents += [tips.pop(random.randrange(min(len(tips), 4)))] * 2
        tips += [len(parents) - 2, len(parents) - 1]
    return bffg.Graph.from_parents(parents, 0.1 + 0.6 * torch.rand(len(parents)))


def simulated(count):
    batch = Batch.from_data_list([random_tree() for _ in range(count)])
    return [
        tree.observe(y, at=tree.leaves)
        for tree, y in zip(batch.to_data_list(), truth.simulate(batch).y.split(batch.ptr.diff().tolist()))
    ]


def train(model, loader):
    optimiser = torch.optim.Adam(model.parameters(), betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 0.04, args.iterations, pct_start=0.1, cycle_momentum=False
    )
    for step, batch in zip(range(args.iterations), itertools.chain.from_iterable(itertools.repeat(loader))):
        loss = -model(batch).importance_weighted_bound(8).mean()
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 20.0)
        optimiser.step()
        schedule.step()
        if step % 50 == 0:
            print(f"step {step}: bound {-loss.item():.2f} a tree")


def fit_exactly(model, batch):
    optimiser = torch.optim.LBFGS(model.parameters(), tolerance_change=1e-4, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = -model(batch).log_likelihood().mean()
        value.backward()
        return value

    optimiser.step(loss)


truth = bffg.Model(ROOT, bffg.Diffusion(true_drift, 0.6, steps=8), SENSOR)
training, held_out = simulated(args.trees), Batch.from_data_list(simulated(args.trees // 4))

coefficients = nn.Parameter(-0.3 * torch.eye(2)), nn.Parameter(torch.zeros(2))
linear = bffg.Model(ROOT, bffg.LinearDiffusion(*coefficients, diffusion=nn.Parameter(0.6 * torch.eye(2))), SENSOR)
fit_exactly(linear, Batch.from_data_list(training))

network = nn.Sequential(nn.Linear(2, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 2))
learned = bffg.Model(ROOT, bffg.Diffusion(network, nn.Parameter(torch.ones(2)), steps=8), SENSOR)
train(learned, DataLoader(training, batch_size=32, shuffle=True))

with torch.no_grad():
    learned.linearisation = truth.linearisation = bffg.Linearisation(patience=0)
    low = float(linear(held_out).log_likelihood().mean())
    ours, high = (  # lower bounds
        float(model(held_out).importance_weighted_bound(2 * args.trees).mean()) for model in (learned, truth)
    )
    closed = (ours - low) / (high - low)
    print(
        "held-out log-likelihood a tree: "
        f"linear {low:.2f}, learned {ours:.2f}, true {high:.2f}; {closed:.0%} of the gap closed"
    )

    grid = torch.cartesian_prod(torch.linspace(-2.2, 2.2, 19), torch.linspace(-2, 1.4, 15))
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    for axis, drift, title in zip(figure.subplots(1, 2), (true_drift, network), ("true drift", "learned drift")):
        axis.plot(*held_out.y.T, ".", markersize=2, alpha=0.4)
        axis.quiver(*grid.T, *drift(grid).T, scale=50)
        axis.set(title=title, xlabel="x₁", ylabel="x₂", xlim=(-2.4, 2.4), ylim=(-2.2, 1.6))
    figure.savefig(args.out / "neural_drift.png")
