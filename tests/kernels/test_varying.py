"""Coefficients f(t, c), against a dense Gaussian, enumeration and values from R."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from conftest import CONFIGS
from scipy.linalg import expm
from torch_geometric.data import Batch
from truth import T, close, enumerated, joint_normal, linear_transition, random_tree, unbiased

import torchbffg as bffg

BASE = T([[-0.6, 0.3], [0.1, -0.2]])


def tree(size=9, columns=2, seed=0):
    rng = np.random.default_rng(seed)
    graph = random_tree(rng, size)
    graph = graph.observe(T(np.where(rng.random((size, columns)) < 0.3, np.nan, rng.normal(size=(size, columns)))))
    graph.edge_attr, graph.x, graph.graph_attr = T(rng.random((size - 1, 1))), T(rng.random((size, 1))), T([[0.4]])
    return graph


def at_edge(graph, vertex, start):
    return T(start), torch.cat([graph.edge_attr[graph.edge_index[1] == vertex][0], graph.graph_attr[0]])


def matrix(t, c):
    return BASE * (1 + t + c[..., 0])[..., None, None]


def offset(t, c):
    return c * t[..., None]


def variances(t, c):
    return 0.2 + c + t[..., None]


@pytest.mark.parametrize("continuous", [False, True])
def test_linear_models_agree_with_a_dense_gaussian(continuous, engine, device):
    graph = tree()

    def step(vertex, parents, start, length):
        B, beta, v = (f(*at_edge(graph, vertex, start)).numpy() for f in (matrix, offset, variances))
        constant = (lambda t: B), (lambda t: beta), (lambda t: np.diag(v))
        return linear_transition(*constant, start, length) if continuous else (B, beta, np.diag(v))

    def moved(t, c):
        return matrix(t.cpu(), c.cpu()).to(device)

    kernel = (
        bffg.LinearDiffusion(moved, offset, diffusion=variances)
        if continuous
        else bffg.LinearGaussian(moved, offset, covariance=variances)
    )
    seen = bffg.LinearGaussian(lambda t, c: 1 + c[..., 0], offset, covariance=lambda t, c: 0.1 + t)
    guided = bffg.Model([0.3, -0.1], kernel, seen, engine=engine if device.type == "cpu" else "auto")(
        graph.clone().to(device)
    )
    mean, covariance = joint_normal(graph, np.array([0.3, -0.1]), np.zeros((2, 2)), step)
    times = guided.draw().times.cpu()
    clock = torch.zeros(9, dtype=torch.float64).index_copy(0, graph.edge_index[1], times[:, -1])
    lever, shift = (1 + graph.x).expand(9, 2).flatten(), offset(clock, torch.cat([graph.x, T([[0.4]] * 9)], 1))
    total = lever[:, None] * T(covariance) * lever + torch.diag((0.1 + clock).repeat_interleave(2))
    kept = ~graph.y.flatten().isnan()
    truth = dist.MultivariateNormal((lever * T(mean).flatten() + shift.flatten())[kept], total[kept][:, kept])
    assert guided.exact and (guided.engine == engine or device.type != "cpu")
    close(guided.log_likelihood(), truth.log_prob(graph.y.flatten()[kept]), 1e-7)


@pytest.mark.parametrize("continuous", [False, True])
def test_finite_models_agree_with_enumeration(continuous, engine):
    graph, logits = tree(6), torch.randn(3, 3, dtype=torch.float64)
    graph = graph.observe(T([0, 1, np.nan, 1, 0, 1]))

    def chances(t, c):
        return (logits * (t + c.sum(-1))[..., None, None]).softmax(-1)

    def rates(t, c):
        return chances(t, c) * (1 - torch.eye(3))

    def emission(t, c):
        return (logits[:, :2] * c[..., :1, None]).softmax(-1)

    kernel = bffg.JumpChain(rates) if continuous else bffg.FiniteChain(chances)
    guided = bffg.Model(dist.Categorical(T([0.2, 0.3, 0.5])), kernel, bffg.FiniteChain(emission), engine=engine)(graph)
    starts = dict(zip(graph.edge_index[1].tolist(), guided.draw().times[:, 0].tolist()))

    def whole(vertex, parents, length):
        Q = (rates if continuous else chances)(*at_edge(graph, vertex, starts[vertex])).numpy()
        return expm((Q - np.diag(Q.sum(1))) * length) if continuous else Q

    evidence = [np.ones(3) if y != y else emission(T(0), x)[:, int(y)].numpy() for x, y in zip(graph.x, graph.y)]
    truth = enumerated(graph, np.array([0.2, 0.3, 0.5]), whole, np.array(evidence))
    assert guided.engine == engine
    close(guided.log_likelihood(), truth[0])
    close(guided.marginals()[:, 0], truth[1])


def test_gradients_batches_and_plates():
    graph = tree(columns=1)

    def model(a):
        kernel = bffg.LinearDiffusion(lambda t, c: -a * c[..., 0], diffusion=lambda t, c: (a * t).exp())
        return bffg.Model(0.0, kernel, bffg.LinearGaussian(offset=lambda t, c: a * c[..., 0], covariance=0.1))

    a = torch.linspace(0.1, 0.9, 8, dtype=torch.float64)  # as many as there are edges
    close(model(a)(graph).log_likelihood(), T([model(own)(graph).log_likelihood() for own in a]))
    assert torch.autograd.gradcheck(lambda a: model(a)(graph).log_likelihood(), T(0.4, requires_grad=True))
    graphs = [tree(size, 1, size) for size in (4, 6, 5)]

    def plated():
        with pyro.plate("graphs", 3):
            bffg.condition("x", model(a[:3]), Batch.from_data_list(graphs))

    apart = sum(model(own)(one).log_likelihood() for own, one in zip(a, graphs))
    close(pyro.poutine.trace(plated).get_trace().log_prob_sum(), apart)


def test_a_function_of_time_alone_keeps_its_meaning():
    graph = tree(columns=1)
    pair = [bffg.LinearDiffusion(diffusion=f) for f in (lambda t: 1 + t, lambda t, slope=1.0: 1 + slope * t)]
    close(*(bffg.Model(0.0, kernel, bffg.LinearGaussian(covariance=0.1))(graph).log_likelihood() for kernel in pair))


def test_a_gaussian_step_and_observation_see_the_time(engine):
    graph = bffg.Graph.chain([1.0, 2, 3.5, 4.2], y=[0.2, 0.5, np.nan, 1.5])
    linear = bffg.LinearGaussian(0.8, lambda t, c: t.sin(), covariance=lambda t, c: 0.1 * t)
    truth = bffg.Model(0.0, linear, bffg.LinearGaussian(offset=lambda t, c: t / 4, covariance=0.2))(graph)
    step = bffg.Gaussian(lambda t, x: 0.8 * x + t.sin(), lambda t, x: 0.1 * t + 0 * x)
    guided = bffg.Model(0.0, step, bffg.Gaussian(lambda t, x: x + t / 4, 0.2), engine=engine)(graph)
    unbiased(guided.draw(100).log_weight, truth.log_likelihood(), slack=1e-9)


def fitted(build, **priors):
    graph = bffg.read_tree(CONFIGS / "mammals.nwk")
    table = bffg.read_table(CONFIGS / "mammals.csv")
    graph = (
        graph.observe(table, columns=["log_mass"]) if "r" in priors else graph.observe(table, covariates=["log_mass"])
    )
    graph.edge_attr = graph.edge_length[:, None]
    return bffg.maximum_likelihood(
        lambda: bffg.condition("x", build(**{name: pyro.sample(name, prior) for name, prior in priors.items()}), graph)
    )


def regression(a, b, rate, share=1.0):
    residual = bffg.LinearGaussian(offset=lambda t, c: b * c, covariance=lambda t, c: (1 - share) * rate * t)
    return bffg.Model(a, bffg.LinearDiffusion(diffusion=(share * rate).sqrt()), residual)


def changing(a, rate, r):
    def diffusion(t, c):
        return (rate * (r * t).exp() * (r * c[..., 0]).expm1() / (r * c[..., 0])).sqrt()

    return bffg.Model(a, bffg.LinearDiffusion(diffusion=diffusion))


@pytest.mark.parametrize(
    "build, top, values",
    [
        (regression, -84.495216, {"a": -3.278525, "b": 1.261576, "rate": 0.114542}),
        (regression, -83.872607, {"share": 0.892586, "a": -2.974719, "b": 1.205020, "rate": 0.0658843}),
        (changing, -74.640912, {"r": 0.015961, "a": 4.577358, "rate": 0.0296113}),
    ],
)
def test_mammals(build, top, values):
    priors = {"rate": dist.LogNormal(T(-2), 1.0), "share": dist.Uniform(T(0), 1.0), "r": dist.Normal(T(0), 0.03)}
    estimate = fitted(build, **{name: priors.get(name, dist.Normal(T(0), 5.0)) for name in values})
    assert estimate.log_likelihood == pytest.approx(top, abs=2e-6)
    assert {name: float(x) for name, x in estimate.values.items()} == pytest.approx(values, rel=1e-3)


@pytest.mark.parametrize(
    "kernel, words",
    [
        (bffg.LinearGaussian(lambda x: x, covariance=1.0), "times and the covariates"),
        (bffg.LinearGaussian(offset=lambda t, c: c[..., 5], covariance=1.0), r"covariates \[..., 2\]"),
        (bffg.LinearGaussian(offset=lambda t, c: c[..., None], covariance=1.0), "must give a vector"),
        (bffg.LinearGaussian(covariance=lambda t, c: 0.5 - c[..., 0]), "not positive"),
    ],
)
def test_a_function_that_does_not_fit_is_refused(kernel, words):
    with pytest.raises(bffg.InputError, match=words):
        bffg.Model([0.0, 0.0], kernel, bffg.LinearGaussian(covariance=0.1))(tree())
