"""Inputs that are easy to get wrong, and easy for the library to pass over in silence."""

import math

import numpy as np
import pandas
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch_geometric.data import Batch
from truth import NAN, T, close, small_tree

import torchbffg as bffg

Graph, BROWNIAN, NOISY = bffg.Graph, bffg.LinearDiffusion(diffusion=1.0), bffg.LinearGaussian(covariance=0.1)
SWAP, NORMAL = T([[0, 1], [1, 0]]), bffg.Likelihood(lambda x: dist.Normal(x + 0.0, 0.3))
WITH_ERRORS, WITH_SET = Graph.chain([0, 1], y=[NAN, 1.0], y_se=[[0], [3.0]]), Graph.chain([0, 1]).observe({1: {0, 1}})


def seasonal(t):
    return torch.cos(2 * math.pi * t)


def with_fields(graph, **fields):
    graph.update(fields)
    return graph


@pytest.mark.parametrize(
    ("parts", "graph", "message"),
    [
        ((0.0, BROWNIAN, NOISY), WITH_SET, "cannot score the set"),
        ((0, bffg.JumpChain(SWAP), NORMAL), WITH_SET, "cannot score the set"),
        (((0,), bffg.Parallel(bffg.JumpChain(SWAP))), Graph.chain([0, 1]).observe({1: [0, {0, 1}]}), "2 column"),
        ((0.0, BROWNIAN), Graph.chain([0, 1], y=[NAN, 1.0], y_se=[[0], [NAN]]), "standard error at vertex 1"),
        ((0.0, BROWNIAN), with_fields(small_tree(), batch=torch.tensor([0, 0, 1, 1, 1])), "no edge may join"),
        (
            (0.0, bffg.Gaussian(lambda x, u: u, 1.0, covariates=True)),
            Graph.from_edges([(0, 2), (1, 2)], edge_attr=[[1.0], [5.0]]),
            "differ in their covariates",
        ),
        (
            ([0.0, 0.0], bffg.Gaussian(lambda x: x, lambda x: T([[1, 0], [0.5, 1]]) + 0 * x[..., None])),
            Graph.chain([0, 1]),
            "not symmetric",
        ),
    ],
)
def test_what_a_kernel_cannot_use_is_refused(parts, graph, message):
    with pytest.raises(bffg.InputError, match=message):
        bffg.Model(*parts)(graph)


@pytest.mark.parametrize(
    ("parts", "graph", "message"),
    [
        ((0.0, BROWNIAN, NORMAL), WITH_ERRORS, "no use for the standard errors"),
        ((0, bffg.JumpChain(SWAP)), WITH_ERRORS, "no use for the standard errors"),
        ((0.0, BROWNIAN), with_fields(Graph.chain([0, 1], y=[NAN, 1]), labels=["low", "high"]), "reads the labels"),
    ],
)
def test_what_a_kernel_passes_over_is_said(parts, graph, message):
    with pytest.warns(bffg.DataWarning, match=message):
        bffg.Model(*parts)(graph)


def test_observations_keep_their_names_and_masks():
    tree = Graph.from_newick("(a:1,b:1)r;")
    assert tree.observe(pandas.Series({"b": 1.0, "a": 2.0, "r": 0.0})).y.flatten().tolist() == [0, 2, 1]
    close(tree.observe(np.ma.array([1, -999, 2], mask=[0, 1, 0])).y.flatten(), [1, NAN, 2])
    with pytest.raises(bffg.InputError, match="twice"):
        tree.observe([1.0, 2.0], at=[1, 1])


@pytest.mark.parametrize(
    "kernel",
    [
        lambda steps: bffg.JumpChain(lambda t: 0.001 * (1.5 + seasonal(t)) * SWAP, steps=steps),
        lambda steps: bffg.LinearDiffusion(offset=seasonal, diffusion=1.0, steps=steps),
        lambda steps: bffg.Diffusion(lambda t, x: seasonal(t) + 0 * x, 1.0, steps=steps),
        lambda steps: bffg.Diffusion(lambda t, x: 0 * x, lambda t, x: 1.5 + seasonal(t) + 0 * x, steps=steps),
    ],
    ids=["rates", "offset", "drift", "diffusion"],
)
def test_a_season_that_the_steps_do_not_resolve_is_reported(kernel):
    graph = Graph.chain([0, 64], y=[NAN, 1])
    with pytest.warns(bffg.ReliabilityWarning, match="changes with time"):
        coarse = bffg.Model(0, kernel(32))(graph).log_likelihood()
    assert abs(bffg.Model(0, kernel(500))(graph).log_likelihood() - coarse) > 0.2


def test_times_too_large_for_float32_are_reported():
    graph = Graph.chain(1.7e9 + np.arange(3)).to(torch.float32)
    with pytest.warns(bffg.ReliabilityWarning, match="too coarse in torch.float32"):
        bffg.Model(torch.zeros(1), bffg.Diffusion(lambda t, x: (t - 1.7e9) * x, 1.0))(graph)


@pytest.mark.parametrize(
    ("prior", "law"), [(dist.Exponential(T(1.0)), stats.expon), (dist.StudentT(T(3.0)), stats.t(3))]
)
def test_a_root_that_is_not_normal_is_simulated_from_its_own_law(prior, law):
    model, graph = bffg.Model(prior, BROWNIAN), Graph.chain([0, 1])
    for roots in (model.simulate(graph, 2000).states[:, 0, 0], model.law(graph).sample((2000,))[:, 0, 0]):
        assert stats.kstest(roots, law.cdf).pvalue > 0.01


def test_the_unconditioned_law_is_that_of_the_graph_that_was_filtered():
    graph, model = small_tree(), bffg.Model(0.0, BROWNIAN, NOISY)
    guided = model(graph)
    value = guided.sample()
    graph.edge_length *= 4
    close(guided.law.log_prob(value), model.law(small_tree()).log_prob(value))


def test_edge_lengths_move_the_times_below_them():
    def log_likelihood(lengths):
        graph = Graph(edge_index=torch.tensor([[0, 1], [1, 2]]), edge_length=lengths, y=T([[NAN], [NAN], [1.0]]))
        return bffg.Model(0.0, bffg.LinearDiffusion(offset=lambda t: t, diffusion=1.0))(graph).log_likelihood()

    assert torch.autograd.gradcheck(log_likelihood, T([1.0, 2.0], requires_grad=True))


def test_an_infinite_slope_at_the_root_leaves_the_gradient_finite(engine):
    k = T(1.0, requires_grad=True)
    model = bffg.Model(0.0, bffg.Diffusion(lambda t, x: -k * x.abs().sqrt(), 1.0, steps=4), NOISY, engine=engine)
    assert torch.autograd.grad(model(small_tree()).elbo(4), k)[0].isfinite()


def root_model(graph, sd=lambda root: 1.0):
    root = pyro.sample("root", dist.Normal(T(0.0), 5.0))
    bffg.condition("x", bffg.Model(root, bffg.LinearDiffusion(diffusion=sd(root))), graph)


def test_maximum_likelihood_says_what_it_cannot_see():
    graph = Graph.chain([0, 1], y=[NAN, 1.0])
    with pytest.warns(bffg.ReliabilityWarning, match="lose the gradient"):
        bffg.maximum_likelihood(root_model, graph, lambda root: math.exp(root.item()))
    with pytest.warns(bffg.DataWarning, match="holds 'sd' fixed"):
        bffg.maximum_likelihood(root_model, graph, lambda root: pyro.param("sd", T(2.0)))
    with pyro.poutine.scale(scale=100.0):
        close(bffg.maximum_likelihood(root_model, graph).standard_errors["root"], 0.1, 1e-5)


def test_parameters_for_each_graph_outside_a_plate_are_reported():
    with pytest.warns(bffg.DataWarning, match="pyro.plate"):
        bffg.condition("x", bffg.Model(T([[0.0], [5.0]]), BROWNIAN), Batch.from_data_list([small_tree()] * 2))


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_a_first_use_without_gradients_costs_later_ones_nothing(engine):
    slopes, noise = [], torch.randn(3, 5, 2)
    for first_use in (False, True):
        rate = T(0.7, requires_grad=True)
        drift = torch.jit.trace(torch.tanh, T([0.0]))  # so that the filter may be fused, but the draws are not
        kernel = bffg.Diffusion(lambda t, x, rate=rate, drift=drift: -rate * drift(x), 0.5, steps=2)
        guided = bffg.Model(0.1, kernel, bffg.LinearGaussian(covariance=0.1), engine=engine)(small_tree())
        with torch.no_grad():
            value = (
                guided if first_use else bffg.Model(0.1, kernel, engine=engine).law(small_tree())
            ).sample() * 0 + 0.1
            if first_use:
                guided.law.log_prob(value), guided.messages, guided.smc()
        total = guided.draw(noise=noise).log_weight.sum() + guided.law.log_prob(value) + guided.messages.F.sum()
        slopes += torch.autograd.grad(total, rate)
    close(*slopes)
