"""The smoother's bound: against exact likelihoods, quadrature and guided paths."""

import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Categorical, LogNormal, MultivariateNormal, Normal, Poisson, StudentT
from torch_geometric.data import Batch
from truth import NAN, T, close, euler, normal, on_grid, small_tree

import torchbffg as bffg

Y = [[NAN, NAN], [0.3, NAN], [0.1, 0.5], [NAN, NAN], [-0.4, 0.2], [NAN, 0.9]]
TREE = bffg.Graph.from_parents([-1, 0, 0, 1, 3, 3], [0, 0.3, 0.9, 0.0, 0.6, 0.3], y=Y)
SERIES = bffg.Graph.chain([0, 0.3, 0.6, 3.0], y=[[0.2, NAN], [NAN, NAN], [0.5, 0.1], [-0.3, 0.4]])
BOTH = Batch.from_data_list([TREE, SERIES])
EYE = torch.eye(2, dtype=torch.float64)


def linear_models(name, engine):
    """One linear model twice: written with functions, and with exact kernels. The parameters come first."""
    parameters = B, sigma, L, noise, start = [
        nn.Parameter(T(x)) for x in ([[-0.5, 1.0], [-0.3, -0.4]], [0.5, 0.8], [[1, 0.3], [0, 1]], 0.1, [0.2, -0.1])
    ]
    scale = sigma * T([0, 1]) if name == "no noise in one coordinate" else sigma
    noise = 0.0 if name == "exact observations" else noise
    root, step = Normal(start, 0.7), bffg.LinearGaussian(EYE + 0.1 * B, covariance=0.1 * scale**2)
    exact = bffg.Model(root, bffg.Sequential(step, step, step), bffg.LinearGaussian(L, covariance=noise))
    seen = {
        "a decoder": lambda: bffg.Gaussian(lambda x: x @ L.T, noise),
        "a likelihood": lambda: bffg.Likelihood(lambda x: Normal(x @ L.T, noise.sqrt())),
    }.get(name, lambda: exact.observation)()
    edge = bffg.Diffusion(lambda t, x: x @ B.T, (lambda t, x: scale + 0 * x) if name == "σ(x)" else scale, steps=3)
    if name == "discrete steps":
        edge = bffg.Sequential(step, bffg.Gaussian(lambda x: x + 0.1 * x @ B.T, 0.1 * scale**2), step)
    used = [x for x in parameters if x.dim() or name != "exact observations"]
    return used, bffg.Model(root, edge, seen, engine=engine), exact


LINEAR = ("plain", "a decoder", "a likelihood", "σ(x)", "discrete steps", "no noise in one coordinate")
EVEN = Batch.from_data_list(
    [bffg.Graph.from_parents([-1, 0, 0, 1, 3, 3], [0.3] * 6, y=Y), bffg.Graph.chain([0, 0.3, 0.6], y=Y[:3])]
)


def flat_gradient(value, parameters):
    return torch.cat([own.flatten() for own in torch.autograd.grad(value.sum(), parameters, retain_graph=True)])


@pytest.mark.parametrize("name", [*LINEAR, "exact observations"])
def test_on_a_linear_model_it_is_the_likelihood_with_its_gradient(name, engine):
    parameters, model, exact = linear_models(name, engine)
    bound, truth = model(EVEN).smoother_bound(), exact(EVEN).log_likelihood()
    close(bound.value, truth, 1e-7)
    close(flat_gradient(bound.value, parameters), flat_gradient(truth, parameters), 1e-6)
    close(exact(EVEN).smoother_bound().value, truth)


@pytest.mark.parametrize("name", LINEAR)
def test_with_references_the_gradient_is_right_on_average(name):
    (parameters, model, exact), references = linear_models(name, "auto"), bffg.References()
    truth = exact(EVEN).log_likelihood()
    bounds = [model(EVEN).smoother_bound(references, draws=6000).value for _ in range(12)]
    close(bounds[-1], truth, 1e-7)
    found = torch.stack([flat_gradient(own, parameters) for own in bounds])
    errors = (found.mean(0) - flat_gradient(truth, parameters)).abs()
    assert (errors <= 5 * found.std(0) / math.sqrt(12) + 1e-6).all() and errors.norm() < 0.05 * found.mean(0).norm()


def test_the_fit_and_the_divergence_are_those_of_a_normal_posterior():
    model = bffg.Model(
        Normal(T(0.0), 1.0), bffg.Diffusion(lambda t, x: 0 * x, 1.0, steps=2), bffg.LinearGaussian(covariance=0.5)
    )
    bound = model(bffg.Graph.chain([0, 1], y=[NAN, 1.5])).smoother_bound(draws=100_000)
    posterior = Normal(T(1.5 * 2 / 2.5), math.sqrt(2 * 0.5 / 2.5))
    close(bound.divergence, torch.distributions.kl_divergence(posterior, Normal(T(0.0), math.sqrt(2))), 0.01)
    close(bound.fit, Normal(posterior.mean, math.sqrt(0.5)).log_prob(T(1.5)) - posterior.variance, 0.01)


COUNTS = small_tree().observe(T([NAN, NAN, 3, 0, 7]))
NONLINEAR = {
    "two wells": (lambda x: 2 * x - x**3, lambda x: 0.8 + 0 * x, 1.2),
    "a noise that depends on the state": (lambda x: -x, lambda x: (0.3 + 0.3 * x**2) ** 0.5, 0.6),
    "a gentle drift": (lambda x: -x / (1 + 0.1 * x**2), lambda x: 0.8 + 0 * x, 0.05),
}


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("name", NONLINEAR)
def test_it_lies_below_quadrature(name, counts):
    drift, sigma, most = NONLINEAR[name]
    graph, references = COUNTS if counts else small_tree(), bffg.References()
    law = (lambda x: Poisson(2 * x.exp())) if counts else (lambda x: Normal(x, 0.3))
    model = bffg.Model(
        0.0, bffg.Diffusion(lambda t, x: drift(x), lambda t, x: sigma(x), steps=20), bffg.Likelihood(law)
    )
    grid = np.linspace(-4, 4, 641)
    truth = on_grid(
        graph,
        0.0,
        grid,
        euler(lambda t, x: drift(x), lambda t, x: sigma(x)),
        lambda x, y: law(T(x)).log_prob(T(y)).exp().numpy(),
        20,
    )
    values = torch.stack([model(graph).smoother_bound(references, draws=2000).value for _ in range(12)][4:])
    assert truth - most < values.mean() < truth + 2 * values.std() / math.sqrt(8), (truth, values)


def test_it_is_the_elbo_of_the_smoother_by_brute_force():
    """One step from a normal root, with a given auxiliary whose noise differs from the model's."""
    auxiliary = bffg.LinearGaussian(0.7, 0.1, covariance=0.6)
    step = bffg.Gaussian(torch.sin, lambda x: 0.3 + 0.2 * x**2, auxiliary=auxiliary)
    model = bffg.Model(StudentT(T(5.0), 0.2, 0.6), step, bffg.LinearGaussian(covariance=0.2))
    x, y = np.meshgrid(*[np.linspace(-6, 6, 801)] * 2, indexing="ij")
    q = normal(x, 0.2, 0.6 * math.sqrt(5 / 3)) * normal(y, 0.7 * x + 0.1, 0.6**0.5) * normal(0.9, y, 0.2**0.5)
    joint = model.root.log_prob(T(x)) + Normal(T(x).sin(), T(0.3 + 0.2 * x**2).sqrt()).log_prob(T(y))
    joint, q = joint + Normal(T(y), 0.2**0.5).log_prob(T(0.9)), T(q / q.sum())
    truth = (q * joint - q.xlogy(q / 0.015**2)).sum()
    close(model(bffg.Graph.chain([0, 1], y=[NAN, 0.9])).smoother_bound(draws=400_000).value, truth, 0.004)


def gentle(**options):
    return bffg.Diffusion(lambda t, x: -x.sin().flip(-1), 0.5, dt=0.05, **options)


def with_covariates(graph):
    graph = graph.clone()
    graph.edge_attr, graph.edge_type = graph.edge_length[:, None].cos(), torch.arange(graph.num_edges) % 2
    return graph


SEEN, ROOT = bffg.LinearGaussian(covariance=0.1), MultivariateNormal(T([0, 0]), T([[0.3, 0.1], [0.1, 0.2]]))
HALF = bffg.Diffusion(lambda t, x: -x.sin(), 0.5, steps=6)
FORCED = bffg.Diffusion(lambda t, x, c: c * t.cos() - x.sin(), 0.5, dt=0.1, covariates=True)
COMPOSED = {
    "uneven steps": (ROOT, gentle(), SEEN),
    "time and covariates": (ROOT, FORCED, SEEN),
    "kernels by type": (ROOT, [gentle(), bffg.LinearDiffusion(-1.0, diffusion=0.7)], SEEN),
    "an event": (ROOT, bffg.Sequential(gentle(), bffg.LinearGaussian(0.8, covariance=[0.05, 0.0])), SEEN),
    "parts": (
        (0.0, Normal(T(0.0), 0.5)),
        bffg.Parallel(HALF, bffg.LinearDiffusion(diffusion=1.0)),
        bffg.Parallel(SEEN, SEEN),
    ),
    "batched parameters": (T([[0.0, 0.0], [0.3, 0.1], [-0.2, 0.2]]), gentle(), SEEN),
    "a smooth coordinate": (
        ROOT,
        bffg.Diffusion(lambda t, x: torch.stack([x[..., 1], -x[..., 0].sin()], -1), [0, 0.7], dt=0.1),
        SEEN,
    ),
}


@pytest.mark.parametrize("name", COMPOSED)
def test_it_lies_just_below_the_likelihood_of_a_composed_model(name):
    model, batch = bffg.Model(*COMPOSED[name]), Batch.from_data_list([with_covariates(TREE), with_covariates(SERIES)])
    references, truth = bffg.References(), model(batch).log_likelihood(20_000)
    for _ in range(3):
        gap = truth - model(batch).smoother_bound(references, draws=4000).value
    assert gap.shape == truth.shape and (gap > -0.02).all() and (gap < 0.15).all(), gap


def test_a_finite_part_may_stand_beside_a_diffusion():
    chain, labels = bffg.JumpChain(T([[-1, 1], [2, -2]])), T([NAN, NAN, 0, 1, 1])
    real = bffg.Model(0.0, HALF, SEEN)(small_tree()).smoother_bound(draws=20_000).value
    finite = bffg.Model(Categorical(T([0.5, 0.5])), chain)(small_tree().observe(labels)).log_likelihood()
    both = bffg.Model(
        (0.0, Categorical(T([0.5, 0.5]))), bffg.Parallel(HALF, chain), bffg.Parallel(SEEN, bffg.FiniteChain(EYE))
    )
    graph = small_tree().observe(torch.cat([small_tree().y, labels[:, None]], 1))
    close(both(graph).smoother_bound(draws=20_000).value, real + finite, 0.01)


def test_a_large_diagonal_state_has_the_sum_of_the_bounds_of_its_coordinates():
    wide = small_tree().observe(small_tree().y.expand(-1, 12))
    one = bffg.Model(0.0, HALF, SEEN)(small_tree()).smoother_bound(draws=20_000).value
    with torch.no_grad():
        close(bffg.Model([0.0] * 12, HALF, SEEN)(wide).smoother_bound(draws=2000).value / 12, one, 0.01)


def test_subsampled_terms_have_the_same_mean():
    model, references = bffg.Model(ROOT, gentle(), bffg.Gaussian(lambda x: x + 0.3 * x**2, 0.1)), bffg.References()
    guided = model(BOTH)
    whole = [guided.smoother_bound(references, draws=4000) for _ in range(8)][-1]
    some = torch.stack([torch.stack(guided.smoother_bound(references, draws=20, terms=3)) for _ in range(150)])
    assert ((some.mean(0) - torch.stack(whole)).abs() < 4 * some.std(0) / math.sqrt(150) + 0.02).all()
    assert (some.std(0)[0] / math.sqrt(150) < 0.1 * (guided.log_likelihood() - whole.value).abs() + 0.05).all()


def test_references_follow_their_graphs_from_batch_to_batch_and_through_a_file(tmp_path):
    model = bffg.Model(ROOT, bffg.Sequential(gentle(), gentle()), bffg.Gaussian(lambda x: x + x**3, 0.1))
    alone, together, loaded = bffg.References(), bffg.References(), bffg.References()
    for graphs in ([TREE, SERIES], [SERIES, TREE], [TREE], [SERIES]):
        model(Batch.from_data_list(graphs)).smoother_bound(together)
        torch.save(together.state_dict(), tmp_path / "kept.pt")
        for graph in graphs:
            model(graph).smoother_bound(alone)
    loaded.load_state_dict(torch.load(tmp_path / "kept.pt", weights_only=True))
    bounds = [
        model(BOTH).smoother_bound(own, generator=torch.Generator().manual_seed(1)).value
        for own in (alone, loaded, bffg.References())
    ]
    close(bounds[0], bounds[1], 1e-8)
    assert not torch.allclose(bounds[0], bounds[2], atol=1e-4)


def test_the_network_is_called_on_all_points_together():
    calls = []

    def drift(t, x):
        calls.append(len(x))
        return network(x)

    network = nn.Sequential(nn.Linear(2, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 2)).double()
    model, references, counts = bffg.Model(ROOT, bffg.Diffusion(drift, 0.5, steps=3), SEEN), bffg.References(), []
    for size in (10, 200):
        series = bffg.Graph.chain(0.1 * torch.arange(size), y=torch.randn(size, 2, dtype=torch.float64))
        model(series).smoother_bound(references)
        calls.clear()
        model(series).smoother_bound(references, terms=50)
        counts.append(len(calls))
    assert counts[0] == counts[1] and calls[-1] == 2 * 50


REFUSED = {
    "no noise enters": (ROOT, bffg.Diffusion(lambda t, x: x.flip(-1).sin(), [0, 0.7], dt=0.1), SEEN),
    "bounded support": (LogNormal(T([0, 0]), 1.0), gentle(), SEEN),
    "default solver": (ROOT, gentle(solver="euler"), SEEN),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_model_without_the_bound_is_refused(cause):
    with pytest.raises(bffg.InputError, match=cause):
        bffg.Model(*REFUSED[cause])(SERIES).smoother_bound()


@pytest.mark.parametrize("scale", [1, 3, 6])
@pytest.mark.parametrize("width", [4, 64])
def test_the_training_guide_is_no_worse_than_none_under_counts(width, scale):
    decoder = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 12)).double()
    parts = ROOT, gentle(), bffg.Likelihood(lambda x: Poisson((scale * decoder(x)).exp()))
    series = Batch.from_data_list([bffg.Graph.chain(0.2 * torch.arange(12))] * 8)
    with torch.no_grad():
        series.y = bffg.Model(*parts).simulate(series).y
        blind = bffg.Model(*parts, guide="bootstrap")(series).importance_weighted_bound(8)
    guided = bffg.Model(*parts)(series).importance_weighted_bound(8)
    assert guided.mean() > blind.mean() - 0.5 and (guided > blind - 5).all()
