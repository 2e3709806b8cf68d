"""Does cost follow the job? Each row times an awkward job beside a plain one."""

import itertools

import numpy as np
import torch
from common import seconds
from torch import nn
from torch.distributions import Normal, Poisson
from torch_geometric.data import Batch

import torchbffg as bffg

SENSOR = bffg.LinearGaussian(covariance=0.1)
Y = 0.3 * np.random.default_rng(0).normal(size=5000)
POWERS = (-0.5 + step / 10**6 for step in itertools.count(1))


def with_a_gap(gap):
    model = bffg.Model(0.0, bffg.Diffusion(lambda t, x: -x.tanh(), 0.5, dt=0.1), SENSOR)
    graph = bffg.Graph.chain([*range(999), 999 + gap], y=Y[:1000])
    return lambda: model(graph).log_likelihood()


def with_a_hybrid(tips):
    size = 2 * tips - 1
    edges = [((child - 1) // 2, child) for child in range(1, size)] + [(2, 3)]
    shares = [0.7 if child == 3 else 1.0 for child in range(1, size)] + [0.3]
    graph = bffg.Graph.from_edges(edges, np.ones(size), y=[np.nan] * (tips - 1) + [0.0] * tips, edge_inheritance=shares)
    return lambda: bffg.models.brownian(0.0, 1.0)(graph).marginals()


def on_a_long_series(method):
    model, graph = (
        bffg.Model(0.0, bffg.LinearDiffusion(-0.5, diffusion=1.0), SENSOR),
        bffg.Graph.chain(range(5000), y=Y),
    )
    return lambda: getattr(model(graph), method)()


def with_a_new_power(kind):
    graph = bffg.Graph.chain(range(20), y=Y[:20])

    def work():
        power = kind(next(POWERS))
        bffg.Model(0.0, bffg.Diffusion(lambda t, x: -x * (1 + x * x) ** power, 0.5, steps=5), SENSOR)(graph).draw(4)

    return work


def with_a_decoder(channels, law):
    """A training step on 16 series of 50 times, with 8 states and a tenth of the values missing."""
    torch.manual_seed(0)
    decoder = nn.Sequential(nn.Linear(8, 64), nn.SiLU(), nn.Linear(64, channels)).double()
    y = law(decoder(torch.randn(16, 50, 8).double())).sample().masked_fill(torch.rand(16, 50, channels) < 0.1, np.nan)
    batch = Batch.from_data_list([bffg.Graph.chain(range(50), y=own) for own in y])
    model = bffg.Model([0.0] * 8, bffg.LinearGaussian(covariance=1.0), bffg.Likelihood(lambda x: law(decoder(x))))
    return lambda: model(batch).importance_weighted_bound(4).sum().backward()


class Subclassed(bffg.BackwardFilter):
    pass


def through(layers):
    """Eight paths on a balanced tree of 512 tips."""
    graph = bffg.Graph.from_parents([(v - 1) // 2 for v in range(1023)], np.ones(1023), y=[np.nan] * 511 + [*Y[:512]])
    model = bffg.Model(0.0, bffg.Diffusion(lambda t, x: -x.tanh(), 0.5, steps=10), SENSOR, layers=layers)
    return lambda: model(graph).draw(8)


JOBS = {
    "eight paths on 512 tips through a backward layer of one's own, beside none": (through(Subclassed()), through([])),
    "a training step with a decoder of 1,000 normal channels, beside 100": tuple(
        with_a_decoder(channels, lambda mean: Normal(mean, 0.5)) for channels in (1000, 100)
    ),
    "the same with counts": tuple(with_a_decoder(channels, lambda u: Poisson(u.exp())) for channels in (1000, 100)),
    "a series with one gap that adds a tenth to its steps, beside one without": (with_a_gap(100), with_a_gap(0)),
    "the marginals of 8,192 tips with one hybrid, beside 1,024": (with_a_hybrid(8192), with_a_hybrid(1024)),
    "one_step_ahead on 5,000 exact steps, beside marginals": tuple(
        map(on_a_long_series, ("one_step_ahead", "marginals"))
    ),
    "a new Python float as an exponent in each call, beside a tensor": tuple(
        map(with_a_new_power, (float, torch.tensor))
    ),
}

if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    print("| Work | Times as long |\n|---|---|")
    for name, works in JOBS.items():
        awkward, plain = seconds(*works)
        print(f"| {name} | {awkward / plain:.1f} |", flush=True)
