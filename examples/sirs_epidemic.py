"""Infer the three rates of an SIRS epidemic on a ring of individuals, from surveys with a test that is 95% accurate.

Each individual depends on itself and on its two neighbours a step earlier, so the process lives on a DAG.
"""

import itertools
import time

import pyro
import pyro.distributions as dist
import torch
from common import arguments
from matplotlib.figure import Figure

import torchbffg as bffg

args = arguments(__doc__, people=100, steps=500, every=50, samples=700, seed=0)
S, I, R = range(3)
TRUTH = {"infection": 2.5, "recovery": 0.6, "waning": 0.3}
STEP, OUTSIDE = 0.1, 0.001  # the length of a step, and the force of infection from outside, in infected neighbours
OWN, *NEIGHBOURS = torch.tensor(list(itertools.product(range(3), repeat=3))).T
TEST = torch.tensor([[0.95, 0.05], [0.05, 0.95], [0.95, 0.05]], dtype=torch.float64)


def sirs(infection, recovery, waning):
    """An individual stays as it is, or moves on to the next state. Its own state is the first parent."""
    force = infection * (OUTSIDE + sum((state == I).double() for state in NEIGHBOURS))
    stays = (-STEP * torch.where(OWN == S, force, torch.where(OWN == I, recovery, waning))).exp()[:, None]
    here = torch.eye(3, dtype=torch.float64)[OWN]
    start = dist.Categorical(torch.tensor([0.9, 0.1, 0.0], dtype=torch.float64))
    return bffg.Model(start, bffg.FiniteChain(stays * here + (1 - stays) * here.roll(1, 1)), bffg.FiniteChain(TEST))


def model():
    prior = dist.LogNormal(torch.tensor(0.0, dtype=torch.float64), 1.0)
    bffg.condition("x", sirs(**{name: pyro.sample(name, prior) for name in TRUTH}), graph)


vertex = torch.arange((args.steps + 1) * args.people).view(-1, args.people)
parents = torch.stack([vertex[:-1].roll(shift, 1) for shift in (0, 1, -1)], -1)
graph = bffg.Graph.from_edges(torch.stack([parents, vertex[1:, :, None].expand_as(parents)], -1).view(-1, 2))
torch.manual_seed(args.seed)
truth = sirs(**TRUTH).simulate(graph)
graph = graph.observe(truth.y, at=vertex[:: args.every].flatten())

began = time.perf_counter()
posterior = bffg.sample_posterior(model, samples=args.samples, warmup=args.samples // 5)
rows = posterior.summary()
print(f"{time.perf_counter() - began:.0f} s")
for name, row in rows.items():
    print(
        f"{name}: truth {TRUTH[name]}, 95% interval {row['low']:.3f} to {row['high']:.3f}, "
        f"ESS {row['ess_bulk']:.0f}, R-hat {row['r_hat']:.3f}"
    )

draws = posterior.states["x"] == I
panels = {"infected, in truth": truth.states == I, "one draw": draws[0, -1], "P(infected)": draws.float().mean((0, 1))}
figure = Figure(figsize=(9, 7), layout="constrained")
for axis, (title, values) in zip(axes := figure.subplots(3, 1, sharex=True), panels.items()):
    image = axis.imshow(
        values.view(-1, args.people).T, vmin=0, vmax=1, cmap="Reds", aspect="auto", interpolation="none"
    )
    axis.set(title=title, ylabel="individual")
axes[-1].set_xlabel(f"step, with a survey every {args.every}")
figure.colorbar(image, ax=axes[-1])
figure.savefig(args.out / "sirs_epidemic.png")
