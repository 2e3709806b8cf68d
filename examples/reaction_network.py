"""Gene expression, jump by jump: the protein is measured, and the mRNA is inferred."""

import torch
from common import arguments

import torchbffg as bffg

args = arguments(__doc__)


def rates(x):
    mrna, protein = x.unbind(-1)
    return torch.stack([torch.full_like(mrna, 2.0), 0.5 * mrna, 3 * mrna, 0.6 * protein], -1)


network = bffg.ReactionNetwork([[1, 0], [-1, 0], [0, 1], [0, -1]], rates)
model = bffg.Model([2.0, 5.0], network, bffg.LinearGaussian([[0.0, 1.0]], covariance=2.0))
graph = bffg.Graph.chain(range(13))
truth = model.simulate(graph)
graph = graph.observe(truth.y)

particles = model(graph).smc(1000)
states = particles.draw.states[torch.multinomial(particles.draw.log_weight.softmax(0), 1000, replacement=True)]
error = float((states.mean(0) - truth.states).abs().mean())
print(f"log-likelihood {particles.log_likelihood:.2f} ± {particles.standard_error:.2f}")

names = ["mRNA (grey is the truth)", "protein"]
figure = bffg.plot.bands(
    graph, states.mean(0), states.quantile(0.025, 0), states.quantile(0.975, 0), observed=[None, 0], names=names
)
jumps = truth.history()
for species, axis in enumerate(figure.axes):
    times = torch.nn.functional.pad(jumps.times[:, species], (1, 0)) + graph.time[:-1, None]
    axis.step(times.flatten(), jumps.states[:, species].flatten(), where="post", color="0.5", linewidth=0.8)
figure.savefig(args.out / "reaction_network.png")
