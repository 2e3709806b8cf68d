"""Effective draws per second on tanh_tree, for the default sampler, the paper's, and the moves that were tried.

Each runs one chain on one core, and its time includes warm-up: python benchmarks/samplers.py [NAME ...]
"""

import sys
import time
import warnings

import pyro
import pyro.distributions as dist
import torch
from common import TRUTH, tanh_model, tanh_tree
from pyro.infer import HMC, MCMC
from pyro.infer.autoguide import init_to_value

import torchbffg as bffg
from torchbffg.infer.maximise import fresh_noise
from torchbffg.infer.posterior import Posterior

GRAPH, START = tanh_tree(), torch.tensor(TRUTH, dtype=torch.float64)


def program(auxiliary="automatic", linearisation=None):
    def model():
        built = tanh_model(pyro.sample("theta", dist.Uniform(START.new_zeros(4), 5.0).to_event(1)), auxiliary=auxiliary)
        built.linearisation = linearisation or built.linearisation
        bffg.condition("x", built, GRAPH)

    return model


class Subtrees(bffg.CrankNicolson):
    """One path. The noise of a random quarter of the tree, in depth-first order, is drawn afresh."""

    def _advance(self):
        self._walk()
        noise, first = self.noise["x"].clone(), int(self._uniform() * GRAPH.num_nodes)
        rows = (first + torch.arange(GRAPH.num_nodes // 4)) % GRAPH.num_nodes
        noise[rows] = fresh_noise(self.target, self.point, 1, self.generator)["x"][rows]
        if self._metropolis("noise", lambda: self._with_noise({"x": noise}))[0]:
            self.noise = {"x": noise}
        return self._output(self._choose())


class Joint(bffg.PseudoMarginal):
    """The classical correlated pseudo-marginal move: θ and all the noise are proposed together."""

    def _move_to(self, move, u, correction=0.0):
        noise = {
            "x": 0.9 * self.noise["x"]
            + 0.19**0.5 * fresh_noise(self.target, self.point, self.particles, self.generator)["x"]
        }
        taken, chance = self._metropolis(move, lambda: self._at(u, noise), correction)
        if taken:
            self.chain.u, self.noise = u, noise
        return chance

    def _renew(self, chosen):
        pass


def ours(kernel, warmup, samples):
    return lambda: bffg.sample_posterior(kernel, chains=1, warmup=warmup, samples=samples, progress=False)


def hamiltonian():
    model = program(linearisation=tanh_model(START).freeze(GRAPH).linearisation)
    kernel = HMC(
        model,
        step_size=0.1,
        num_steps=12,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        init_strategy=init_to_value(values={"theta": START, "x_noise": torch.randn(99, 100).double()}),
    )
    mcmc = MCMC(kernel, 220, 20, disable_progbar=True, save_params=["theta"])
    mcmc.run()
    return Posterior(mcmc.get_samples(group_by_chain=True), {})


SAMPLERS = {
    "default": ours(bffg.PseudoMarginal(program()), 200, 1000),
    "paper": ours(bffg.CrankNicolson(program("paper")), 2000, 8000),
    "one-path": ours(bffg.CrankNicolson(program()), 300, 1500),
    "subtrees": ours(Subtrees(program()), 300, 1500),
    "joint": ours(Joint(program()), 200, 700),
    "hamiltonian": hamiltonian,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", bffg.ReliabilityWarning)
    torch.set_num_threads(1)
    pyro.set_rng_seed(0)
    print("| Sampler | Seconds | Worst bulk ESS | Per second |\n|---|---|---|---|")
    for name in sys.argv[1:] or SAMPLERS:
        start = time.perf_counter()
        posterior = SAMPLERS[name]()
        took, worst = time.perf_counter() - start, min(row["ess_bulk"] for row in posterior.summary().values())
        print(f"| {name} | {took:.0f} | {worst:.0f} | {worst / took:.2f} |", flush=True)
