"""The sampler for finite DAGs, against a filter on the joint state of a whole population, and against enumeration."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from truth import T, close, enumerated, random_dag

import torchbffg as bffg
from torchbffg.infer.mcmc.chains import default_kernel

TEST = T([[0.95, 0.05], [0.05, 0.95], [0.95, 0.05]])
START = T([0.6, 0.4, 0.0])
LEFT, OWN, RIGHT = torch.tensor(list(itertools.product(range(3), repeat=3))).T
PRIORS = {"infection": (1.0, 0.5), "recovery": (0.0, 0.5), "waning": (-0.5, 0.5)}


def step(infection, recovery, waning):
    """[..., 27, 3]. An individual's own state is its second parent."""
    force = infection[..., None] * (0.01 + (LEFT == 1).double() + (RIGHT == 1).double())
    rate = torch.where(OWN == 0, force, torch.where(OWN == 1, recovery[..., None], waning[..., None]))
    stays, here = (-0.2 * rate).exp()[..., None], torch.eye(3, dtype=torch.float64)[OWN]
    return stays * here + (1 - stays) * here.roll(1, 1)


def sirs(rates, engine="auto"):
    return bffg.Model(dist.Categorical(START), bffg.FiniteChain(step(*rates)), bffg.FiniteChain(TEST), engine=engine)


def epidemic(graph, engine="auto"):
    rates = [pyro.sample(name, dist.LogNormal(T(loc), scale)) for name, (loc, scale) in PRIORS.items()]
    bffg.condition("x", sirs(rates, engine), graph)


def ring(people, steps, every):
    vertex = torch.arange((steps + 1) * people).view(-1, people)
    parents = torch.stack([vertex[:-1].roll(shift, 1) for shift in (1, 0, -1)], -1)
    graph = bffg.Graph.from_edges(torch.stack([parents, vertex[1:, :, None].expand_as(parents)], -1).view(-1, 2))
    return graph.observe(sirs(T([4.0, 0.6, 1.0])).simulate(graph).y, at=vertex[::every].flatten())


def exact_posterior(graph):
    """Of four individuals: the means and sds of the log-rates, and the mean of being infected at each vertex."""
    nodes = np.linspace(-3.6, 3.6, 13)
    weights = np.exp(-(nodes**2) / 2)
    grid = torch.cartesian_prod(*(T(loc + scale * nodes) for loc, scale in PRIORS.values()))
    prior, joint = torch.cartesian_prod(*[T(weights)] * 3).prod(1), torch.cartesian_prod(*[torch.arange(3)] * 4)
    rows, one = 9 * joint.roll(1, 1) + 3 * joint + joint.roll(-1, 1), step(*grid.exp().T)
    P = math.prod(one[:, rows[:, i]][:, :, joint[:, i]] for i in range(4))
    y = graph.y.view(-1, 4)
    seen = [T(np.ones(81)) if row.isnan().all() else TEST[joint, row.long()].prod(1) for row in y]
    forward, backward = [prior[:, None] * START[joint].prod(1) * seen[0]], [torch.ones_like(P[:, 0])]
    for here, there in zip(seen[1:], seen[:0:-1]):
        forward.append((forward[-1][:, None] @ P)[:, 0] * here)
        backward.append((P @ (backward[-1] * there)[..., None])[..., 0])
    posterior = forward[-1].sum(1) / forward[-1].sum()
    laws = torch.stack([(a * b).sum(0) for a, b in zip(forward, backward[::-1])]) / forward[-1].sum()
    mean = posterior @ grid
    return mean, (posterior @ (grid - mean) ** 2).sqrt(), (laws @ (joint == 1).double()).flatten()


def test_the_posterior_of_an_epidemic_among_four_is_exact():
    graph = ring(4, 90, 2)
    mean, sd, infected = exact_posterior(graph)
    assert (sd < 0.45).all()  # the data matter
    posterior = bffg.sample_posterior(epidemic, graph, chains=1, warmup=50, samples=800, progress=False)
    logs = torch.stack([posterior.parameters[name][0].log() for name in PRIORS], 1)
    ess = T([row["ess_bulk"] for row in posterior.summary().values()])
    assert (ess > 300).all() and ((logs.mean(0) - mean).abs() < 4 * sd / ess.sqrt()).all()
    assert ((logs.std(0) / sd - 1).abs() < 4 / (2 * ess).sqrt()).all()
    assert ((posterior.states["x"][0, :, :, 0] == 1).double().mean(0) - infected).abs().max() < 4 * 0.5 / 600**0.5


@pytest.mark.parametrize("seed", range(3))
def test_states_on_any_dag_follow_enumeration_at_each_site(seed, device):
    rng = np.random.default_rng(seed)
    graph, prior, matrices = (
        random_dag(rng, 7),
        rng.dirichlet([2] * 3),
        {k: rng.dirichlet([1] * 3, 3**k) for k in (1, 2)},
    )
    y = np.where(rng.random((7, 2)) < 0.4, rng.integers(3, size=(7, 2)), np.nan)
    y[6] = np.nan
    allowed = torch.zeros(7, 2, 3, dtype=torch.bool)
    allowed[6, 0, :2] = True
    graph = graph.observe(T(y))
    graph.allowed = allowed
    kernels = {k: bffg.FiniteChain(matrix) for k, matrix in matrices.items()}

    def draws(engine, samples):
        model = bffg.Model(dist.Categorical(T(prior, device=device)), kernels, engine=engine)
        kernel = bffg.Gibbs(lambda: bffg.condition("x", model, graph.to(device)), sweeps=2)
        return bffg.sample_posterior(kernel, chains=1, warmup=0, samples=samples, progress=False).states["x"][0]

    found = draws("auto", 1500)
    for site in range(2):
        evidence = np.where(np.isnan(y[:, site, None]), 1, y[:, site, None] == np.arange(3))
        evidence[6, 2] = site
        truth = enumerated(graph, prior, lambda v, parents, length: matrices[len(parents)], evidence)[1]
        close((found[:, :, site, None] == torch.arange(3)).double().mean(0), truth, 4 * 0.5 / 1000**0.5)
    assert seed or torch.equal(draws("portable", 20), found[:20])


def test_a_path_that_scaled_probabilities_would_lose_is_kept():
    """The root is known to be in a state that it cannot leave, and 400 observations each speak against that."""
    graph = bffg.Graph.chain(np.arange(400), y=np.ones(400))
    model = bffg.Model(0, bffg.FiniteChain(np.eye(2)), bffg.FiniteChain([[0.99, 0.01], [0.01, 0.99]]))
    kernel = bffg.Gibbs(lambda: bffg.condition("x", model, graph), sweeps=1)
    assert not bffg.sample_posterior(kernel, chains=1, warmup=0, samples=2, progress=False).states["x"].any()


def test_it_is_the_default_on_a_large_dag_only_and_resumes(tmp_path):
    small, large = ring(4, 5, 5), ring(10, 12, 4)
    assert [type(default_kernel(epidemic, None, 16, (g,))) for g in (small, large)] == [bffg.Hamiltonian, bffg.Gibbs]

    def run(samples, folder):
        with pytest.warns(bffg.ReliabilityWarning, match="not mixed"):
            options = {"chains": 1, "warmup": 10, "progress": False, "checkpoint": folder}
            return bffg.sample_posterior(epidemic, large, samples=samples, **options)

    run(5, tmp_path)
    resumed, whole = run(12, tmp_path), run(12, None)
    assert torch.equal(resumed.states["x"], whole.states["x"])
    close(resumed.parameters["waning"], whole.parameters["waning"], 0)


def test_chains_that_constraints_hold_apart_are_reported():
    """Two roots are seen to differ, so neither can change alone."""
    edges = [(3 * k + parent, 3 * k + 2) for k in range(12) for parent in (0, 1)]
    graph = bffg.Graph.from_edges(edges).observe(T([np.nan, np.nan, 1] * 12))
    model = bffg.Model(dist.Categorical(T([0.5, 0.5])), bffg.FiniteChain([[1, 0], [0, 1], [0, 1], [1, 0]]))
    kernel = bffg.Gibbs(lambda: bffg.condition("x", model, graph), sweeps=1)
    with pytest.warns(bffg.ReliabilityWarning, match="disagree on"):
        bffg.sample_posterior(kernel, warmup=0, samples=50, progress=False)


def test_what_it_cannot_sample_is_refused():
    graph = bffg.Graph.chain([0, 1], y=[0, 1])
    for model, words in (
        (bffg.Model(0.0, bffg.LinearDiffusion(diffusion=1.0)), "not a FiniteChain"),
        (bffg.Model(0, bffg.FiniteChain(np.eye(2))), "No path was found"),
    ):
        with pytest.raises(bffg.InputError, match=words):
            bffg.sample_posterior(bffg.Gibbs(lambda model=model: bffg.condition("x", model, graph)), chains=1)


def test_a_deep_dag_can_be_simulated():
    """With a kernel that spreads what it is given, rounding in a flat message would grow from level to level."""
    assert ring(6, 400, 400).y[-6:].isfinite().all()
