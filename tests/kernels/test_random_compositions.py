"""Random compositions, edge types and graphs, on both engines, against a dense Gaussian or enumeration."""

import functools
import itertools

import numpy as np
import pytest
import torch
from compositions import (
    Choices,
    beside,
    composition,
    finite_primitive,
    nested,
    on_edge,
    random_graph,
    real_primitive,
    then,
)
from scipy import stats
from torch.distributions import Categorical, MultivariateNormal
from truth import T, close

import torchbffg as bffg

ENGINES = ("fused", "portable")


def dense_law(graph, laws, size):
    """The mean and covariance of all states, from a standard normal root."""
    count = graph.num_nodes * size
    matrix, offset, noise = torch.zeros(count, count).double(), torch.zeros(count).double(), torch.eye(count).double()
    for (parent, child), length, kind in zip(graph.edge_index.T.tolist(), graph.edge_length, graph.edge_type):
        above, own = (slice(v * size, (v + 1) * size) for v in (parent, child))
        matrix[own, above], offset[own], noise[own, own] = on_edge(laws[kind], length, then, beside)
    total = torch.linalg.inv(torch.eye(count).double() - matrix)
    return total @ offset, total @ noise @ total.T


@pytest.mark.parametrize("seed", range(8))
def test_real_compositions_against_a_dense_gaussian(seed):
    rng, gain, shape = Choices(seed), T(1.0, requires_grad=True), [2, 1, (1, 1), (1, 2), ((1, 1), 1)][seed % 5]
    size = nested(shape, int, lambda *sizes: sum(sizes))
    graph = random_graph(rng, 11, 2, size, lambda shape: rng.normal(size=shape))
    kernels, laws = zip(*(composition(rng, shape, functools.partial(real_primitive, gain)) for _ in range(2)))
    root = nested(shape, lambda n: torch.distributions.Normal(torch.zeros(n).double(), 1.0), lambda *parts: parts)
    sensor = nested(shape, lambda _: bffg.LinearGaussian(covariance=0.2), bffg.Parallel)
    (mean, covariance), y = dense_law(graph, laws, size), graph.y.flatten()
    seen = ~y.isnan()
    data = MultivariateNormal(mean[seen], covariance[seen][:, seen] + 0.2 * torch.eye(int(seen.sum())).double())
    truth, smoothed = data.log_prob(y[seen]), mean + covariance[:, seen] @ data.precision_matrix @ (y - mean)[seen]
    (slope,), draws = torch.autograd.grad(truth, gain, retain_graph=True), []
    for engine in ENGINES:
        guided = bffg.Model(root, list(kernels), sensor, engine=engine)(graph)
        noise = guided.noise(3, generator=torch.Generator().manual_seed(0))
        draws.append(draw := guided.draw(noise=noise * T([0.0, 1, 1])[:, None, None]))
        assert guided.engine == engine and draw.paths.shape[:2] == (3, 10) and (draw.times.diff() >= 0).all()
        close(draw.log_weight, truth.detach().expand(3), 1e-7)
        close(draw.states[0].flatten(), smoothed, 1e-6)
        close(draw.paths[:, :, -1], draw.states[:, graph.edge_index[1]])
        close(torch.autograd.grad(draw.log_weight[1], gain, retain_graph=True)[0], slope, 1e-6)
        close(guided.smc(8).log_likelihood, truth, 1e-7)
    close(draws[0].paths, draws[1].paths, 1e-6)
    if guided.exact:
        checks = guided.leave_one_out()
        kept = seen & (torch.arange(len(y)) // size != checks.vertices[0])
        rest = MultivariateNormal(mean[kept], covariance[kept][:, kept] + 0.2 * torch.eye(int(kept.sum())).double())
        close(checks.log_density[0], truth - rest.log_prob(y[kept]), 1e-7)


@pytest.mark.parametrize("structure", ["dense", "diagonal"])
def test_a_large_composed_state_runs_as_array_loops(structure):
    rng, found = np.random.default_rng(0), []
    graph, mixing = random_graph(rng, 9, 2, 12, lambda shape: rng.normal(size=shape)), T(rng.normal(size=(12, 12)))
    for engine in ("auto", "portable"):
        rate, scale = T(0.7, requires_grad=True), torch.eye(12) + 0.1 * mixing if structure == "dense" else 1.0
        given = bffg.LinearDiffusion(-0.3, diffusion=scale)
        flow = bffg.Diffusion(lambda t, x, rate=rate: -rate * x.roll(1, -1).tanh(), scale, steps=3, auxiliary=given)
        kernels = [flow, bffg.Sequential(bffg.LinearGaussian(rate, covariance=0.1), flow, given)]
        guided = bffg.Model(torch.zeros(12), kernels, bffg.LinearGaussian(covariance=0.2), engine=engine)(graph)
        draw = guided.draw(2, generator=torch.Generator().manual_seed(0))
        found.append((draw.log_weight, draw.paths, *torch.autograd.grad(draw.log_weight.sum(), rate)))
        assert ("array loops" in guided.engine.reason) == (engine == "auto")
    for ours, theirs in zip(*found):
        close(ours, theirs, 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_finite_compositions_against_enumeration(seed):
    rng, shape = np.random.default_rng(seed), [3, (2, 2)][seed % 2]
    labels = np.array(list(itertools.product(*map(range, np.atleast_1d(shape)))))
    graph = random_graph(rng, 7, 3, labels.shape[1], lambda size: rng.integers(2, size=size))
    kernels, laws = zip(*(composition(rng, shape, finite_primitive) for _ in range(3)))
    paths = np.array(list(itertools.product(range(len(labels)), repeat=7)))
    chances = ((labels[paths] == graph.y.numpy()) | graph.y.isnan().numpy()).all((1, 2)) / len(labels)
    for (parent, child), length, kind in zip(graph.edge_index.T.tolist(), graph.edge_length.tolist(), graph.edge_type):
        chances = chances * on_edge(laws[kind], length, np.matmul, np.kron)[paths[:, parent], paths[:, child]]
    root = nested(shape, lambda states: Categorical(torch.ones(states).double()), lambda *parts: parts)
    first_is_zero = chances @ (labels[paths][..., 0] == 0) / chances.sum()
    for engine in ENGINES:
        guided = bffg.Model(root, list(kernels), engine=engine)(graph)
        marginals, value = guided.marginals(), guided.sample([4])
        close(guided.log_likelihood(), np.log(chances.sum()))
        close((marginals[0] if isinstance(marginals, tuple) else marginals)[:, 0, 0], first_is_zero)
        close(guided.law.log_prob(value) - guided.log_prob(value), np.full(4, np.log(chances.sum())))


def test_many_sites_of_a_composed_chain_are_pruned():
    rng = np.random.default_rng(0)
    graph = random_graph(rng, 30, 2, 100, lambda size: rng.integers(3, size=size))
    kernels = [bffg.Sequential(*(finite_primitive(rng, 3)[0] for _ in range(count))) for count in (1, 3)]
    fused, portable = (bffg.Model(Categorical(T([0.2, 0.3, 0.5])), kernels, engine=e)(graph) for e in ENGINES)
    assert fused._source.totals is not None
    close(fused.log_likelihood(), portable.log_likelihood())


def test_an_exact_observation_after_an_event_without_noise():
    kernel = bffg.Sequential(bffg.LinearDiffusion(diffusion=1.0), bffg.LinearGaussian(0.5, 1.0, covariance=0.0))
    guided = bffg.Model(0.0, kernel)(bffg.Graph.chain([0, 2, 3], y=[np.nan, 1.4, 0.9]))
    close(guided.log_likelihood(), stats.norm.logpdf([1.4, 0.9], [1, 1.7], np.sqrt([0.5, 0.25])).sum(), 1e-7)


@pytest.mark.parametrize("guide", ["lattice", "mixture"])
def test_other_guides_follow_a_composed_model(guide):
    """The state is doubled and then diffuses. Its square is seen, so it has two modes."""
    kernel = bffg.Sequential(bffg.LinearGaussian(2.0, covariance=0.1), bffg.Diffusion(lambda t, x: 0 * x, 1.0, steps=2))
    guided = bffg.Model(0.1, kernel, bffg.Gaussian(torch.square, 0.1), guide=guide)(
        bffg.Graph.chain([0, 1], y=[np.nan, 3])
    )
    x, estimate = np.linspace(-8, 8, 16001), guided.smc(2000)
    truth = np.log((stats.norm.pdf(x, 0.2, 1.1**0.5) * stats.norm.pdf(3, x**2, 0.1**0.5)).sum() * 1e-3)
    assert estimate.guide == guide and abs(estimate.log_likelihood - truth) < 4 * estimate.standard_error < 0.15


def test_each_part_that_needs_one_gets_a_lattice():
    """The likelihood is the product of the parts' own. Two of them see a square, and so have two modes."""
    graph = bffg.Graph.from_parents([-1, 0, 0], [0, 1.0, 0.5], y=[[np.nan] * 4, [3, 1, 0.4, 1.5], [1, 0, -0.2, np.nan]])
    walk, square = bffg.LinearDiffusion(diffusion=1.0), bffg.Gaussian(torch.square, 0.1)
    stepped, chain = bffg.Diffusion(lambda t, x: 0 * x, 1.0, steps=3), bffg.JumpChain(T([[0, 1.0], [0.5, 0]]))
    roots = (0.1, (Categorical(T([0.3, 0.7])), torch.distributions.Normal(T(0.0), 1.0)), -0.2)
    kernel = bffg.Parallel(stepped, bffg.Parallel(chain, walk), walk)
    model = bffg.Model(roots, kernel, bffg.Parallel(square, None, square), guide="lattice")
    exact = bffg.Model(roots[1], bffg.Parallel(chain, walk))(graph.observe(graph.y[:, 1:3])).log_likelihood()
    x, estimate = np.linspace(-8, 8, 16001), model(graph).smc(2000)
    truth = exact + sum(
        np.log((stats.norm.pdf(x, start, length**0.5) * stats.norm.pdf(y, x**2, 0.1**0.5)).sum() * 1e-3)
        for start, length, y in ((0.1, 1.0, 3), (0.1, 0.5, 1), (-0.2, 1.0, 1.5))
    )
    assert estimate.guide == "lattice" and abs(estimate.log_likelihood - truth) < 4 * estimate.standard_error < 0.15
