"""Vertices with several parents, and several roots."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Categorical, Normal
from truth import NAN, T, close, conditioned, enumerated, joint_normal, random_dag, unbiased

import torchbffg as bffg


def test_a_sum_of_two_parents():
    graph = bffg.Graph.from_edges([(0, 2), (1, 2)], y=[NAN, NAN, 3.0])
    guided = bffg.Model(Normal(T(0.0), 1.0), bffg.LinearGaussian([[1.0, 1.0]], covariance=0.5))(graph)
    draw = guided.draw(40_000)
    assert not guided.exact
    unbiased(draw.log_weight, stats.norm.logpdf(3, 0, 2.5**0.5), 0.01)
    assert abs(draw.log_weight.softmax(0) @ draw.states[:, 0, 0] - 1.2) < 0.03
    assert abs(draw.states[:, 0, 0].mean() - 1.2) < 0.15  # the split guides each parent, before any weighting


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("nonlinear", [False, True])
def test_gaussian_dags_equal_dense_conditioning(seed, nonlinear):
    rng = np.random.default_rng(seed)
    matrices = {k: 0.45 * rng.normal(size=(2, 2 * k)) for k in (1, 2)}
    kernels = {k: bffg.LinearGaussian(T(matrix), 0.2, covariance=0.6) for k, matrix in matrices.items()}
    if nonlinear:
        kernels[2] = bffg.Gaussian(
            lambda x: x @ T(matrices[2]).T + 0.2,
            0.6,
            auxiliary=bffg.LinearGaussian(0.5 * T(matrices[2]), covariance=1.0),
        )
    model, graph = (
        bffg.Model(Normal(T([0.0, 1.0]), 1.0), kernels, bffg.LinearGaussian(covariance=0.5)),
        random_dag(rng, 7),
    )
    graph = graph.observe(model.simulate(graph).y, at=[3, 5, 6])
    joint = joint_normal(
        graph, np.array([0.0, 1.0]), np.eye(2), lambda v, parents, *_: (matrices[len(parents)], 0.2, 0.6 * np.eye(2))
    )
    truth = conditioned(*joint, graph.y, np.eye(2), 0.5 * np.eye(2))[0]
    unbiased(model(graph).draw(40_000).log_weight, truth, 0.03)
    estimate = model(graph).smc(20_000)
    assert abs(estimate.log_likelihood - truth) < 4 * estimate.standard_error < 0.1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("wrong", [False, True])
def test_finite_dags_equal_enumeration(seed, wrong):
    rng, prior = np.random.default_rng(seed), np.array([0.2, 0.5, 0.3])
    matrices = {k: rng.dirichlet(np.ones(3), 3**k) * (rng.random((3**k, 3)) > [0, 0.2, 0.2]) for k in (1, 2)}
    matrices = {k: matrix / matrix.sum(1, keepdims=True) for k, matrix in matrices.items()}
    kernels = {
        k: bffg.FiniteChain(T(matrix), auxiliary=T(matrix + 0.5) if wrong else None) for k, matrix in matrices.items()
    }
    model, graph = bffg.Model(Categorical(T(prior)), kernels), random_dag(rng, 7)
    graph = graph.observe(model.simulate(graph.observe(torch.full((7, 2), NAN))).y, at=[4, 5, 6])
    sites = [
        enumerated(
            graph, prior, lambda v, p, _: matrices[len(p)], [np.eye(3)[int(s)] if s == s else np.ones(3) for s in y]
        )
        for y in graph.y.T.tolist()
    ]
    draw = model(graph).draw(40_000)
    unbiased(draw.log_weight, sites[0][0] + sites[1][0], 0.03)
    close(
        torch.einsum("n,nvk->vk", draw.log_weight.softmax(0), torch.eye(3, dtype=torch.float64)[draw.states[..., 1]]),
        sites[1][1],
        0.03,
    )


def test_continuous_edges_lead_into_a_merge():
    graph = bffg.Graph.from_newick("((h#H1:1)a:1,(#H1:1)b:2)r;").observe({"h": 1.0})
    graph.edge_type = (graph.edge_index[1] == graph.vertex("h")).long()
    brownian = bffg.Diffusion(lambda t, x: 0 * x, 1.0, steps=3)
    guided = bffg.Model(0.0, [brownian, bffg.LinearGaussian([[0.5, 0.5]], covariance=0.5)])(graph)
    draw = guided.draw(20_000)
    unbiased(draw.log_weight, stats.norm.logpdf(1, 0, 1.25**0.5), 0.01)
    close(draw.paths[:, :, -1], draw.states[:, graph.edge_index[1]])
    with pytest.raises(bffg.InputError, match="a vertex has 2 parents"):
        bffg.Model(0.0, brownian)(graph)
