"""The exact diffuse start, against generalised least squares on the dense covariance."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import linalg, stats
from torch_geometric.data import Batch
from truth import NAN, T, close, joint_normal, linear_transition, random_tree

import torchbffg as bffg
from torchbffg import LinearDiffusion, LinearGaussian
from torchbffg.errors import NumericalError

B, SIGMA = np.array([[-0.3, 0.8], [-0.2, -0.1]]), np.array([[0.7, 0.0], [0.3, 0.5]])


def dense(graph, R, L=np.eye(2), scale=1.0):  # noqa: B008
    """The log-likelihood with the root integrated out, and each vertex's posterior mean and covariance."""

    def step(vertex, parents, start, length):
        return linear_transition(lambda t: B, lambda t: np.ones(2), lambda t: scale * SIGMA, start, length)

    (mean, K), n = joint_normal(graph, np.zeros(2), np.zeros((2, 2)), step), graph.num_nodes
    X = np.stack([joint_normal(graph, unit, np.zeros((2, 2)), step)[0] - mean for unit in np.eye(2)], 1)
    y = graph.y.numpy().ravel()
    read, y = np.kron(np.eye(n), L)[~np.isnan(y)], y[~np.isnan(y)]
    seen = ~graph.y.isnan().numpy().ravel()
    V, A, residual = read @ K @ read.T + np.kron(np.eye(n), R)[np.ix_(seen, seen)], read @ X, y - read @ mean
    free = linalg.null_space(A.T)  # the contrasts, whose law does not depend on the root
    value = (
        stats.multivariate_normal.logpdf(free.T @ residual, cov=free.T @ V @ free) - np.linalg.slogdet(A.T @ A)[1] / 2
    )
    right = np.r_[read @ K, X.T]  # universal kriging
    weights = np.linalg.solve(np.block([[V, A], [A.T, np.zeros((2, 2))]]), right)
    covariance = (K - right.T @ weights).reshape(n, 2, n, 2)[range(n), :, range(n)]
    return value, (mean + weights[: len(y)].T @ residual).reshape(n, 2), covariance


def data(shape, width=2):
    rng = np.random.default_rng(0)
    graph = random_tree(rng, 12) if shape == "tree" else bffg.Graph.chain(rng.uniform(0.2, 1, 70).cumsum())
    y = 1000 + rng.normal(size=(graph.num_nodes, width))
    y[rng.random(y.shape) < 0.25] = NAN
    y[0] = NAN if shape == "late" else 1000.0
    graph.y = T(y)
    return graph


def model(R, L=None, scale=1.0, **options):
    edge = LinearDiffusion(T(B), T([1.0, 1.0]), diffusion=scale * T(SIGMA))
    return bffg.Model("diffuse", edge, LinearGaussian(None if L is None else T(L), covariance=T(R)), **options)


@pytest.mark.parametrize("shape", ["tree", "series", "late"])
@pytest.mark.parametrize("noise", [[0.3, 0.2], [1e-9, 0.2], [0.0, 0.2], [0.0, 0.0], "one column"], ids=str)
def test_the_likelihood_and_the_states_are_those_of_kriging(shape, noise, engine):
    L, R = (np.array([[1.0, 0.5]]), np.eye(1)) if noise == "one column" else (np.eye(2), np.diag(noise))
    graph = data(shape, len(L))
    guided, (value, mean, covariance) = model(R, L, engine=engine)(graph), dense(graph, R, L)
    close(guided.log_likelihood(), value, 1e-7)
    close(guided.marginals().mean, mean, 1e-7)
    close(guided.marginals().covariance, covariance, 1e-6)
    draw = guided.draw(2000)
    close(draw.log_weight, np.full(2000, value), 1e-7)
    error = np.sqrt(covariance.diagonal(axis1=1, axis2=2).clip(0) / 2000)
    assert (abs(draw.states.mean(0).numpy() - mean) < 4.5 * error + 1e-5).all()


def test_its_gradient_and_a_batch():
    graphs, R, scale = [data("tree"), data("late")], 0.3 * np.eye(2), T(1.0, requires_grad=True)
    each = model(R, scale=scale)(Batch.from_data_list(graphs)).log_likelihood()
    ends = [sum(dense(graph, R, scale=own)[0] for graph in graphs) for own in (1 + 1e-5, 1 - 1e-5, 1)]
    close(each.sum(), ends[2], 1e-7)
    close(torch.autograd.grad(each.sum(), scale)[0], (ends[0] - ends[1]) / 2e-5, 1e-5)


def test_its_checks_leave_out_only_what_starts_the_series():
    graph, R = bffg.Graph.chain(range(6), y=torch.randn(6, 2).double() + 50), 0.3 * np.eye(2)
    guided, whole = model(R)(graph), dense(graph, R)[0]

    def without(rows):
        return dense(bffg.Graph.chain(range(6), y=graph.y.index_fill(0, torch.tensor(rows), NAN)), R)[0]

    close(guided.leave_one_out().log_density, [whole - without([row]) for row in range(6)], 1e-5)
    close(guided.one_step_ahead().log_density[2:].sum(), whole - without([2, 3, 4, 5]), 1e-5)
    assert guided.one_step_ahead().residual[0].isnan().all()


def test_on_a_network_it_is_the_limit_of_a_wide_prior():
    graph = bffg.Graph.from_newick("((a:2,(b:1)#H1:1::0.7):1,(#H1:1::0.3,c:2):1);").observe({"a": 1, "b": 3, "c": 2.5})
    flat, wide = (bffg.models.brownian(root, 1.0)(graph) for root in ("diffuse", dist.Normal(T([0.0]), 1e4)))
    close(flat.log_likelihood(), wide.log_likelihood() - stats.norm(0, 1e4).logpdf(0), 1e-6)
    close(flat.marginals().covariance, wide.marginals().covariance, 1e-6)


def test_a_posterior_with_a_diffuse_root_is_the_conjugate_one():
    y = torch.randn(12).double().cumsum(0) + 100
    graph = bffg.Graph.chain(range(12), y=y)

    def walk():
        rate = pyro.sample("rate", dist.InverseGamma(T(3.0), 2.0))
        bffg.condition("x", bffg.models.brownian("diffuse", rate), graph)

    posterior = bffg.sample_posterior(walk, chains=2, samples=300, warmup=150, seed=0, progress=False)
    truth, draws = (
        stats.invgamma(3 + 11 / 2, scale=2 + float(y.diff().square().sum()) / 2),
        posterior.parameters["rate"],
    )
    assert abs(draws.mean() - truth.mean()) < 0.3 * truth.std()
    assert posterior.to_arviz().posterior["rate"].shape == (2, 300)


def test_what_it_cannot_do_is_refused():
    graph = bffg.Graph.chain(range(3), y=[[1.0, NAN]] * 3)
    with pytest.raises(NumericalError, match="determine every coordinate"):
        bffg.Model("diffuse", LinearDiffusion(diffusion=torch.eye(2)))(graph).log_likelihood()
    with pytest.raises(bffg.InputError, match="diffuse"):
        bffg.Model("diffuse", bffg.Diffusion(lambda t, x: -x.tanh(), 1.0))(graph).log_likelihood()
    with pytest.raises(bffg.InputError, match="diffuse"):
        model(np.eye(2)).simulate(graph)
