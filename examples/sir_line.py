"""An SIR epidemic on a line of individuals. Each depends on itself and its neighbours a day earlier: a DAG."""

import itertools

import torch
from common import arguments
from matplotlib.figure import Figure
from torch.distributions import Categorical

import torchbffg as bffg

args = arguments(__doc__)
PEOPLE, DAYS = 10, 13
S, I, R = range(3)


def day(neighbours):
    """The kernel of an individual with so many neighbours. Its own state is the first parent."""
    rows = []
    for own, *others in itertools.product(range(3), repeat=1 + neighbours):
        escapes = 0.99 * 0.55 ** others.count(I)
        rows.append({S: [escapes, 1 - escapes, 0], I: [0, 0.8, 0.2], R: [0, 0, 1]}[own])
    return bffg.FiniteChain(rows)


edges, kinds = [], []
for t, i in itertools.product(range(1, DAYS), range(PEOPLE)):
    near = [j for j in (i - 1, i + 1) if 0 <= j < PEOPLE]
    edges += [((t - 1) * PEOPLE + j, t * PEOPLE + i) for j in (i, *near)]
    kinds += [len(near)] * (1 + len(near))
graph = bffg.Graph.from_edges(edges, edge_type=kinds)
model = bffg.Model(Categorical(torch.tensor([0.85, 0.15, 0.0], dtype=torch.float64)), {1: day(1), 2: day(2)})

truth = model.simulate(graph)
surveys = [t * PEOPLE + i for t in (4, 8, 12) for i in range(PEOPLE)]
particles = model(graph.observe(truth.y, at=surveys)).smc(5000)
infected = particles.draw.log_weight.softmax(0) @ (particles.draw.states[..., 0] == I).double()
error = float((infected - (truth.states[:, 0] == I).double()).abs().mean())
print(f"log-likelihood {particles.log_likelihood:.2f} ± {particles.standard_error:.2f}")

figure = Figure(figsize=(9, 3.2), layout="constrained")
for axis, values, title in zip(
    figure.subplots(1, 2), (truth.states == I, infected), ("infected, in truth", "P(infected | days 4, 8 and 12)")
):
    image = axis.imshow(values.reshape(DAYS, PEOPLE).T, vmin=0, vmax=1, cmap="Reds")
    axis.set(title=title, xlabel="day", ylabel="individual")
figure.colorbar(image)
figure.savefig(args.out / "sir_line.png")
