"""Fifty years of cholera deaths in Dhaka: the likelihood of the published model, and the months that it misses.

With --fit=1 it first maximises the likelihood over 18 parameters, which takes about two minutes.
"""

import pyro
import pyro.distributions as dist
import torch
from common import arguments
from published_epidemics import CHOLERA, cholera, cholera_data

import torchbffg as bffg

args = arguments(__doc__, months=600, fit=0)
graph, table = cholera_data(args.months)


def pyro_model():
    """Maximum likelihood takes only the constraints and the scales from these priors."""
    priors = {
        name: dist.LogNormal(CHOLERA[name].log(), 1.0) for name in ("recovery", "waning", "mortality", "sigma", "tau")
    }
    priors["trend"] = dist.Normal(CHOLERA["trend"], 0.01)
    priors |= {name: dist.Normal(CHOLERA[name], 2.0).to_event(1) for name in ("log_transmission", "log_reservoir")}
    bffg.condition("x", cholera(table, **{name: pyro.sample(name, prior) for name, prior in priors.items()}), graph)


values = CHOLERA
if args.fit:
    estimate = bffg.maximum_likelihood(pyro_model, start=CHOLERA)
    values = estimate.values
    for name, row in estimate.summary().items():
        print(f"{name:20} {row['estimate']:9.4g}  from {row['low']:.4g} to {row['high']:.4g}")

with torch.no_grad():
    guided = cholera(table, **values)(graph)
    particles, checks = guided.smc(None), guided.one_step_ahead()
print(f"log-likelihood {particles.log_likelihood:.2f} ± {particles.standard_error:.2f}, by {particles.count} particles")
bffg.plot.log_densities(graph, checks).savefig(args.out / "cholera.png")
