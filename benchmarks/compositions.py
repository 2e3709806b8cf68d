"""What composing kernels costs, and SMC beside NumPy: python benchmarks/compositions.py [FOLDER]

The folder holds `lineage.csv` (the example of RealTrace, by the van Nimwegen lab) and `theoph.csv` (from R's datasets).
"""

import math
import sys
import time
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from common import agree, seconds

import torchbffg as bffg

torch.set_default_dtype(torch.float64)


SEEN, EVENT = bffg.LinearGaussian(covariance=0.1), bffg.LinearGaussian(1.0, covariance=0.0)


def series(count, kinds=1):
    graph = bffg.Graph.chain(0.3 * torch.arange(count + 1.0), y=(0.3 * torch.randn(count + 1, 2)).cumsum(0).sin())
    graph.edge_type = torch.arange(count) % kinds
    return graph


def two_ways():
    """Each model is written with one kernel, and then composed. Both are timed with the gradient of eight paths."""

    def flow(a):
        return bffg.Diffusion(lambda t, x: -a * x.tanh(), 0.7, steps=20)

    def exact(a):
        return bffg.LinearDiffusion(-a, diffusion=0.7)

    def gradient(kernels, graph):
        a = torch.tensor(0.8, requires_grad=True)
        parts = isinstance(transition := kernels(a), bffg.Parallel)
        guided = bffg.Model(
            (0.0, 0.0) if parts else torch.zeros(2), transition, bffg.Parallel(SEEN, SEEN) if parts else SEEN
        )(graph)
        guided.elbo(8).backward()
        return guided.log_normalizer.item()

    for name, single, composed, graph in (
        ("two kernels by edge_type", flow, lambda a: [flow(a), flow(a)], series(300, 2)),
        ("five kernels by edge_type", flow, lambda a: [flow(a) for _ in range(5)], series(300, 5)),
        ("an event before each edge", flow, lambda a: bffg.Sequential(EVENT, flow(a)), series(300)),
        ("two parts side by side", flow, lambda a: bffg.Parallel(flow(a), flow(a)), series(300)),
        ("an event in one part", flow, lambda a: bffg.Parallel(bffg.Sequential(EVENT, flow(a)), flow(a)), series(300)),
        ("exact, with events", exact, lambda a: [exact(a), bffg.Sequential(exact(a), EVENT)], series(5000, 2)),
    ):
        first, second = seconds(lambda: gradient(single, graph), lambda: gradient(composed, graph))
        same = agree(gradient(composed, graph), gradient(single, graph), 0.01 * graph.num_edges)
        print(f"| {name} | {1e3 * first:.0f} ms | {second / first:.2f}× | log g {same} |", flush=True)


def bootstrap_filter(count=1000):
    graph = series(300)
    graph = graph.observe(graph.y[:, :1])

    def in_numpy():
        rng, x, total = np.random.default_rng(0), np.zeros(count), 0.0
        for value in graph.y[:, 0].numpy():
            w = np.exp(-5 * (x - value) ** 2).cumsum() / math.sqrt(0.2 * math.pi)
            total += math.log(w[-1] / count)
            x = x[np.searchsorted(w, w[-1] * (rng.random() + np.arange(count)) / count).clip(max=count - 1)]
            for z in rng.standard_normal((20, count)):
                x = x + 0.015 * (x - x * x * x) + 0.7 * 0.015**0.5 * z
        return total

    def ours():
        wells = bffg.Diffusion(lambda t, x: x - x**3, 0.7, steps=20)
        return bffg.Model(0.0, wells, SEEN, guide="bootstrap")(graph).log_likelihood(count)

    theirs, own = seconds(in_numpy, ours)
    same = agree(ours(), in_numpy(), 4)
    print(f"bootstrap filter: {1e3 * own:.0f} ms, {theirs / own:.1f} times faster than NumPy; they {same}")


def lineage(folder):
    """A cell's log-length grows at a rate that is Ornstein–Uhlenbeck, and falls by log 2 when it divides."""
    table = bffg.read_table(folder / "lineage.csv")
    graph = bffg.Graph.from_series(table, "time_min", subject="cell_id", parent="parent_id")
    given = {"rate": 0.0436, "level": 0.00231, "variance": 9.75e-8, "division": 1.63e-4, "noise": 3.35e-4}

    def build(rate, level, variance, division, noise, divides=True):
        grow = bffg.LinearDiffusion([[0, 1], [0, -rate]], [0, level * rate], diffusion=[0, variance**0.5])
        divide = bffg.LinearGaussian(offset=[-math.log(2), 0], covariance=[division, 0])
        root = dist.Normal(torch.tensor([0.7, 0.002]), torch.tensor([0.1, 1e-5]).sqrt())
        seen = bffg.LinearGaussian([[1.0, 0]], covariance=noise)
        return bffg.Model(root, [grow, bffg.Sequential(grow, divide)] if divides else grow, seen)

    def with_gradient(divides):
        value = build(**given | {"rate": torch.tensor(0.0436, requires_grad=True)}, divides=divides)(
            graph
        ).log_likelihood()
        value.backward()
        return value.item()

    def model():
        values = {name: pyro.sample(name, dist.LogNormal(math.log(x), 1.0)) for name, x in given.items()}
        bffg.condition("x", build(**values), graph)

    start = time.perf_counter()
    fit = bffg.maximum_likelihood(model, progress=False)
    print(f"lineage: its five parameters take {time.perf_counter() - start:.0f} s, to {fit.log_likelihood:.2f}")
    plain, composed = seconds(lambda: with_gradient(False), lambda: with_gradient(True))
    print(
        f"lineage: a gradient takes {1e3 * composed:.1f} ms, {composed / plain:.2f} times that of one kernel; "
        f"against a filter in NumPy, the log-likelihoods {agree(with_gradient(True), 53986.589796, 1e-4)}"
    )


def pharmacokinetics(absorption, elimination, volume, diffusion, noise):
    """A dose enters the gut at the start of an edge. The concentration in the blood is seen."""
    zero = torch.zeros_like(absorption)
    matrix = torch.stack([-absorption, zero, absorption / volume, -elimination], -1).unflatten(-1, (2, 2))
    dose = bffg.LinearGaussian(offset=lambda t, c: torch.cat([c, 0 * c], -1), covariance=0.0)
    flow = bffg.LinearDiffusion(matrix, diffusion=diffusion * torch.tensor([[0.0], [1.0]]))
    return bffg.Model([0.0, 0.0], bffg.Sequential(dose, flow), bffg.LinearGaussian([[0.0, 1]], covariance=noise**2))


def theophylline(folder):
    table = bffg.read_table(folder / "theoph.csv")
    graph = bffg.Graph.from_series(table, "Time", subject="Subject", columns=["conc"], covariates=["Dose"])
    fixed = pharmacokinetics(*torch.tensor([1.5, 0.08, 0.48, 0.3, 0.7]))(graph).log_likelihood()

    def population():
        means = pyro.sample("means", dist.Normal(torch.tensor([1.5, 0.08, 0.48]).log(), 1.0).to_event(1))
        spreads = pyro.sample("spreads", dist.HalfNormal(torch.full((3,), 0.5)).to_event(1))
        diffusion, noise = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ("diffusion", "noise"))
        with pyro.plate("subjects", len(graph.subjects)):
            effects = pyro.sample("effects", dist.Normal(torch.zeros(3), 1.0).to_event(1))
            bffg.condition(
                "x", pharmacokinetics(*(means + spreads * effects).exp().unbind(-1), diffusion, noise), graph
            )

    start = time.perf_counter()
    rows = bffg.sample_posterior(population, samples=1400, progress=False).summary().values()
    print(
        f"theophylline: {time.perf_counter() - start:.0f} s for a worst ESS of {min(r['ess_bulk'] for r in rows):.0f} "
        f"and R-hat of {max(r['r_hat'] for r in rows):.3f}; at fixed parameters, the log-likelihoods "
        f"{agree(fixed, -278.89258, 1e-4)}"
    )


if __name__ == "__main__":
    torch.manual_seed(0)
    two_ways()
    bootstrap_filter()
    for cases in map(Path, sys.argv[1:]):
        lineage(cases)
        theophylline(cases)
