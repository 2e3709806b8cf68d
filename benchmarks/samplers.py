"""Our samplers beside Pyro's NUTS on tanh_tree: python benchmarks/samplers.py [VARIANCE [SECONDS]]

Each runs one chain on one core, and its time includes warm-up. NUTS has the plain Euler model, written both ways: in
its noise, and in its path. It starts at the true parameters, and is stopped when its seconds are up.
"""

import sys
import time
import warnings

import pyro
import pyro.distributions as dist
import torch
from common import TRUTH, tanh_model, tanh_tree
from pyro.infer import NUTS
from pyro.infer.autoguide import init_to_value

import torchbffg as bffg
from torchbffg.infer.results.posterior import Posterior

VARIANCE, SECONDS = float((sys.argv[1:] or [1e-6])[0]), float((sys.argv[2:] or [150])[0])
GRAPH, START, STEPS = tanh_tree(), torch.tensor(TRUTH, dtype=torch.float64), 50
(PARENTS, CHILDREN), H = GRAPH.edge_index, GRAPH.edge_length[:, None] / STEPS
DEPTH = torch.zeros(GRAPH.num_nodes, dtype=torch.long)
for _ in range(GRAPH.num_nodes):
    DEPTH[CHILDREN] = DEPTH[PARENTS] + 1
LEVELS = [(DEPTH[CHILDREN] == depth).nonzero()[:, 0] for depth in range(1, DEPTH.max() + 1)]


def parameters():
    return pyro.sample("theta", dist.Uniform(START.new_zeros(4), 5.0).to_event(1))


def guided():
    bffg.condition("x", tanh_model(parameters(), auxiliary="automatic", noise_variance=VARIANCE), GRAPH)


def unguided(fill):
    theta = parameters()
    x = fill((theta[:2, None] * START.new_tensor([[-1, 1], [1, -1]])).T, H.sqrt() * theta[2:])
    pyro.sample("y", dist.Normal(x[GRAPH.leaves], VARIANCE**0.5).to_event(2), obs=GRAPH.y[GRAPH.leaves])


def by_noise(B, sd):
    noise = sd * pyro.sample("noise", dist.Normal(START.new_zeros(STEPS, len(H), 2), 1.0).to_event(3))
    states = START.new_zeros(GRAPH.num_nodes, 2)
    for edges in LEVELS:
        x, h = states[PARENTS[edges]], H[edges]
        for kick in noise[:, edges]:
            x = torch.addcmul(x + kick, h, torch.tanh(x @ B))
        states = states.index_copy(0, CHILDREN[edges], x)
    return states


def by_path(B, sd):
    path = pyro.sample("path", dist.Normal(START.new_zeros(STEPS, len(H), 2), 1.0).to_event(3).mask(False))
    states = START.new_zeros(GRAPH.num_nodes, 2).index_copy(0, CHILDREN, path[-1])
    before = torch.cat([states[PARENTS][None], path[:-1]])
    pyro.factor("steps", dist.Normal(before + H * torch.tanh(before @ B), sd).log_prob(path).sum())
    return states


def ours(kernel, warmup, samples):
    posterior = bffg.sample_posterior(kernel(guided), chains=1, warmup=warmup, samples=samples, progress=False)
    return posterior, warmup + samples


def nuts(fill):
    """The second half of its iterations counts, whether or not warm-up has ended."""
    path = tanh_model(START, auxiliary="automatic", noise_variance=VARIANCE)(GRAPH).draw().paths[:, 1:].movedim(1, 0)
    kernel = NUTS(unguided, init_strategy=init_to_value(values={"theta": START, "path": path.contiguous()}))
    stop, draws = time.perf_counter() + SECONDS, []
    kernel.setup(200, fill)
    point = kernel.initial_params
    while time.perf_counter() < stop:
        point = kernel.sample(point)
        draws.append(kernel.transforms["theta"].inv(point["theta"]))
    return Posterior({"theta": torch.stack(draws[len(draws) // 2 :])[None]}, {}), len(draws)


SAMPLERS = {
    "Hamiltonian": lambda: ours(bffg.Hamiltonian, 200, 1000),
    "PseudoMarginal": lambda: ours(bffg.PseudoMarginal, 200, 1000),
    "NUTS on the path": lambda: nuts(by_path),
    "NUTS on the noise": lambda: nuts(by_noise),
}

warnings.simplefilter("ignore", bffg.ReliabilityWarning)
torch.set_num_threads(1)
pyro.enable_validation(False)
print("| Sampler | Seconds | Iterations | Worst bulk ESS | Per second |\n|---|---|---|---|---|")
for name, run in SAMPLERS.items():
    pyro.set_rng_seed(0)
    start = time.perf_counter()
    posterior, iterations = run()
    took, worst = time.perf_counter() - start, min(row["ess_bulk"] for row in posterior.summary().values())
    print(f"| {name} | {took:.0f} | {iterations} | {worst:.0f} | {worst / took:.2f} |", flush=True)
