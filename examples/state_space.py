"""A nonlinear state-space model: a Ricker population, seen through Poisson counts."""

import torch
from common import arguments
from torch.distributions import Poisson

import torchbffg as bffg

args = arguments(__doc__)
model = bffg.Model(
    root=0.0,  # the log of the population, as a share of its carrying capacity
    transition=bffg.Gaussian(lambda x: x + 1.5 * (1 - x.exp()), covariance=0.09),
    observation=bffg.Likelihood(lambda x: Poisson(30 * x.exp())),
)
graph = bffg.Graph.chain(range(60))
truth = model.simulate(graph)
graph = graph.observe(truth.y, at=[t for t in range(60) if not 25 <= t < 32])

particles = model(graph).smc(2000)
states = particles.draw.states[torch.multinomial(particles.draw.log_weight.softmax(0), 2000, replacement=True)]
low, high = states.quantile(0.025, 0), states.quantile(0.975, 0)
covered = float(((low <= truth.states) & (truth.states <= high)).double().mean())
print(
    f"log-likelihood {particles.log_likelihood:.2f} ± {particles.standard_error:.2f}; the band covers "
    f"{covered:.0%} of the truth"
)

figure = bffg.plot.bands(graph, states.mean(0), low, high, observed=[None], names=["log population (+ is the truth)"])
figure.axes[0].plot(truth.states, "k+")
figure.savefig(args.out / "state_space.png")
