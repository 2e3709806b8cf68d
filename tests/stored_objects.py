"""What each release made its pickle in `migrations/` from: `python -c "import stored_objects as s; s.write()"`."""

import pickle
from pathlib import Path

import pyro
import torch
from pyro.distributions import Categorical, HalfNormal, Normal, Poisson

import torchbffg as bffg

GRAPH = bffg.Graph.from_parents([-1, 0, 1, 1], [0, 0.5, 0.6, 0.4], y=[torch.nan, torch.nan, 1.0, 0.0])
GRAPH.edge_type = torch.tensor([0, 1, 1])
ONE = torch.ones(1).double()


class Sde(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, x):
        return -x

    def g(self, t, x):
        return 0 * x + 0.5


def drift(t, x):
    return x.sin()


def counts(x):
    return Poisson(x.exp())


def total(x):
    return Normal(x.sum(-1, keepdim=True), 0.5)


def hazards(x):
    return torch.cat([1 + 0 * x, x], -1)


def step(t, x, h):
    return pyro.sample("x", pyro.distributions.Normal(x, h.sqrt()))


def noisy(transition, root=0.0):
    return bffg.Model(root, transition, bffg.LinearGaussian(covariance=0.2))


def sine(sigma=0.7, **options):
    return bffg.Diffusion(drift, sigma, **options)


MODELS = {
    "brownian": lambda s=0.7: bffg.Model(0.0, bffg.LinearDiffusion(diffusion=s)),
    "random root": lambda: noisy(sine(steps=3), Normal(0 * ONE, 1.0)),
    "jump chain": lambda s=0.7: bffg.Model(Categorical(torch.ones(2)), bffg.JumpChain(s * (1 - torch.eye(2).double()))),
    "counts": lambda: bffg.Model(0.0, sine(steps=2), bffg.Likelihood(counts)),
    "finite chain": lambda s=0.7: bffg.Model(0, bffg.FiniteChain((s * torch.eye(2).double()).softmax(-1))),
    "default steps": lambda: noisy(sine()),
    "by dt": lambda: noisy(sine(dt=0.1)),
    "frozen": lambda: noisy(sine(steps=3)).freeze(GRAPH),
    "solver": lambda: noisy(sine(auxiliary=bffg.LinearDiffusion(diffusion=0.7), solver="euler", steps=20)),
    "torchsde": lambda: noisy(bffg.Diffusion.from_sde(Sde(), steps=3)),
    "corrected": lambda: noisy(sine(steps=3, correction=bffg.NeuralGuide(1, 1, hidden=[2]).double())),
    "sequential": lambda: noisy(bffg.Sequential(bffg.Gaussian(torch.tanh, 0.1), sine(steps=2))),
    "parallel": lambda: bffg.Model((0.0, 0.1), bffg.Parallel(sine(steps=2), sine(steps=2)), bffg.Likelihood(total)),
    "by type": lambda: noisy([sine(steps=2), sine(0.5, steps=2)]),
    "reactions": lambda: noisy(bffg.ReactionNetwork([[1], [-1]], hazards), 1.0),
    "ou": lambda s=0.7: bffg.models.ou(0.0, 1.0, s, noise_variance=0.1),
    "linear": lambda s=0.7: noisy(bffg.LinearGaussian(0.9, covariance=s), Normal(0 * ONE, 1.0)),
}
EXACT = ["brownian", "jump chain", "finite chain", "ou", "linear"]  # 0.1.0 could not store an estimate of the others
if hasattr(bffg, "Simulator"):
    MODELS["simulator"] = lambda: noisy(bffg.Simulator(step, steps=2))


def fitted(name):
    bffg.condition("x", MODELS[name](pyro.sample("s", HalfNormal(ONE[0]))), GRAPH)


def write():
    torch.manual_seed(0)
    models = {name: make() for name, make in MODELS.items()}
    estimates = {name: bffg.maximum_likelihood(fitted, name) for name in EXACT}
    posterior = bffg.sample_posterior(fitted, "brownian", chains=1, warmup=10, samples=10, progress=False)
    stored = {
        "models": {name: (own, own(GRAPH).log_likelihood(20000).item()) for name, own in models.items()},
        "estimates": {name: (own, {k: dict(v) for k, v in own.summary().items()}) for name, own in estimates.items()},
        "posterior": (posterior, posterior.parameters["s"].mean().item()),
        "layers": [bffg.BackwardFilter(), bffg.ForwardGuide()],
        "samplers": [bffg.PseudoMarginal(fitted), bffg.CrankNicolson(fitted)],
    }
    Path(f"migrations/objects_{bffg.__version__}.pickle").write_bytes(pickle.dumps(stored))
