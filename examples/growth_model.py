"""The growth model of Gordon, Salmond and Smith (1993). Only x² is seen, so the posterior of x has two branches."""

import math

import torch
from common import arguments
from matplotlib.figure import Figure

import torchbffg as bffg

args = arguments(__doc__, length=30, particles=2000, seed=5)
torch.manual_seed(args.seed)  # in many data sets the branches part only briefly


def mean(x, push):
    return x / 2 + 25 * x / (1 + x**2) + push


def growth(guide):
    step, sensor = bffg.Gaussian(mean, 10.0, covariates=True), bffg.Gaussian(lambda x: x**2 / 20, 1.0)
    return bffg.Model(0.0, step, sensor, guide=guide)


times = torch.arange(args.length + 1, dtype=torch.float64)
graph = bffg.Graph.chain(times)
graph.edge_attr = 8 * torch.cos(1.2 * times[:-1, None])
hidden = growth("auto").simulate(graph)
hidden.y[0] = math.nan
graph = graph.observe(hidden.y)

estimate = growth("auto")(graph).smc(args.particles)
print(f"log-likelihood {estimate.log_likelihood:.2f} ± {estimate.standard_error:.2f}, guided by a {estimate.guide!r}")
weights, states = estimate.draw.log_weight.softmax(0), estimate.draw.states[..., 0]
positive = weights @ (states > 0).double()
in_doubt = int(((positive > 0.05) & (positive < 0.95)).sum())
print(f"the sign is in doubt at {in_doubt} of {args.length} times")

figure = Figure(figsize=(10, 5.5), layout="constrained")
above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
above.plot(times, states[torch.multinomial(weights, 150, replacement=True)].T, color="C0", alpha=0.05)
above.plot([], [], color="C0", label="posterior paths")
above.plot(times, hidden.states[:, 0], "k.", label="hidden truth")
above.set(ylabel="x", title="The data do not tell the sign of x, and the dynamics tell it only at times")
above.legend(loc="upper center", ncols=2)
above.margins(y=0.15)
below.bar(times[1:], positive[1:])
below.set(xlabel="time", ylabel="P(x > 0)", ylim=(0, 1))
figure.savefig(args.out / "growth_model.png")
