"""Two composed models on real data: python benchmarks/compositions.py FOLDER

The folder holds `lineage.csv` (the example of RealTrace, by the van Nimwegen lab) and `theoph.csv` (from R's datasets).
"""

import csv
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


def lineage(folder):
    """A cell's log-length grows at a rate that is Ornstein–Uhlenbeck, and falls by log 2 when it divides."""
    rows = list(csv.DictReader((folder / "lineage.csv").open()))
    times, last = np.array([float(row["time_min"]) for row in rows]), {row["cell_id"]: i for i, row in enumerate(rows)}
    born = np.array([i == 0 or rows[i - 1]["cell_id"] != row["cell_id"] for i, row in enumerate(rows)])
    parents = np.array([last.get(row["parent_id"], -1) if born[i] else i - 1 for i, row in enumerate(rows)])
    graph = bffg.Graph.from_parents(parents, times - times[parents], y=[float(row["log_length"]) for row in rows])
    graph.edge_type = torch.tensor(born)[graph.edge_index[1]].long()

    def with_gradient(divides):
        rate = torch.tensor(0.0436, requires_grad=True)
        grow = bffg.LinearDiffusion([[0, 1], [0, -rate]], [0, 0.00231 * rate], diffusion=[0, math.sqrt(9.75e-8)])
        divide = bffg.LinearGaussian(offset=[-math.log(2), 0], covariance=[1.63e-4, 0])
        root = dist.Normal(torch.tensor([0.7, 0.002]), torch.tensor([0.1, 1e-5]).sqrt())
        seen = bffg.LinearGaussian([[1.0, 0]], covariance=3.35e-4)
        value = bffg.Model(root, [grow, bffg.Sequential(grow, divide)] if divides else grow, seen)(
            graph
        ).log_likelihood()
        value.backward()
        return value.item()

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
    rows = bffg.sample_posterior(population, progress=False).summary().values()
    print(
        f"theophylline: {time.perf_counter() - start:.0f} s for a worst ESS of {min(r['ess_bulk'] for r in rows):.0f} "
        f"and R-hat of {max(r['r_hat'] for r in rows):.3f}; at fixed parameters, the log-likelihoods "
        f"{agree(fixed, -278.89258, 1e-4)}"
    )


if __name__ == "__main__":
    lineage(Path(sys.argv[1]))
    theophylline(Path(sys.argv[1]))
