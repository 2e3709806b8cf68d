"""Nonlinear steps, non-Gaussian observations and SMC, against quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal, Poisson, StudentT
from torch_geometric.data import Batch
from truth import NAN, T, close, normal, on_grid, small_tree, unbiased

import torchbffg as bffg

GRID = np.linspace(-7, 7, 701)
STEP = bffg.LinearGaussian(0.8, covariance=0.49)
SENSORS = {
    "poisson": (lambda x: Poisson(x.exp()), lambda x, y: stats.poisson.pmf(y, np.exp(x)), [NAN, 0, 3, NAN, 7, 1]),
    "student": (
        lambda x: StudentT(4.0, x[..., 0], 0.5),
        lambda x, y: stats.t.pdf(y, 4, x, 0.5),
        [NAN, 0.2, 4.0, NAN, -0.5, 0.1],
    ),
    "volatility": (
        lambda x: Normal(0.0, (x / 2).exp()),
        lambda x, y: normal(y, 0, np.exp(x / 2)),
        [NAN, 0.01, -2.0, NAN, 0.7, 3.0],
    ),
}


def linear(x, y, t, h):
    return normal(y, 0.8 * x, 0.7)


@pytest.mark.parametrize("auxiliary", [None, bffg.LinearGaussian(-0.3, 0.5, covariance=1.5)])
@pytest.mark.parametrize(("slope", "wave"), [(0.5, 0.2), (0.0, 1.0)], ids=["monotone", "folded"])
def test_nonlinear_steps(engine, auxiliary, slope, wave, request):
    if engine == "fused" and auxiliary is None and slope == 0:
        reason = "this model needs a lattice, which runs in torch, so the fused engine warns"
        request.applymarker(pytest.mark.xfail(reason=reason, raises=bffg.ReliabilityWarning, strict=True))
    kernel = bffg.Gaussian(
        lambda x: slope * x + wave * torch.sin(2 * x), lambda x: 0.2 + 0.1 * x**2, auxiliary=auxiliary
    )
    truth = on_grid(
        small_tree(),
        0.1,
        GRID,
        lambda x, y, t, h: normal(y, slope * x + wave * np.sin(2 * x), np.sqrt(0.2 + 0.1 * x**2)),
        lambda x, y: normal(y, x, 0.3),
    )
    guided = bffg.Model(0.1, kernel, bffg.LinearGaussian(covariance=0.09), engine=engine)(small_tree())
    unbiased(guided.draw(20_000).log_weight, truth, 0.02)


@pytest.mark.parametrize("auxiliary", [None, bffg.LinearGaussian(covariance=9.0)])
@pytest.mark.parametrize("name", SENSORS)
def test_observations_from_any_distribution(name, auxiliary):
    function, density, y = SENSORS[name]
    graph = bffg.Graph.chain(range(6), y=y)
    guided, truth = (
        bffg.Model(0.1, STEP, bffg.Likelihood(function, auxiliary=auxiliary))(graph),
        on_grid(graph, 0.1, GRID, linear, density),
    )
    unbiased(guided.draw(40_000).log_weight, truth, 0.03)
    estimate = guided.smc(20_000)
    assert abs(estimate.log_likelihood - truth) < 4 * estimate.standard_error < 0.1


def test_large_counts_far_from_the_root():
    graph = bffg.Graph.chain(range(3), y=[NAN, 900, 1100])
    guided = bffg.Model(0.0, bffg.LinearGaussian(covariance=9.0), bffg.Likelihood(lambda x: Poisson(x.exp())))(graph)
    truth = on_grid(
        graph,
        0.0,
        np.linspace(6, 8, 801),
        lambda x, y, t, h: normal(y, x, 3),
        lambda x, y: stats.poisson.pmf(y, np.exp(x)),
    )
    unbiased(guided.draw(2000).log_weight, truth, 0.005)


@pytest.mark.parametrize("auxiliary", [None, bffg.LinearGaussian(0.5, covariance=2.0)])
def test_a_nonlinear_observation_map(auxiliary):
    graph = bffg.Graph.chain(range(4), y=[NAN, 0.5, NAN, 2.0])
    truth = on_grid(graph, 0.1, GRID, linear, lambda x, y: normal(y, x + 0.3 * np.sin(x), 0.4))
    unbiased(
        bffg.Model(0.1, STEP, bffg.Gaussian(lambda x: x + 0.3 * x.sin(), 0.16, auxiliary=auxiliary))(graph)
        .draw(20_000)
        .log_weight,
        truth,
        0.02,
    )


def wrongly_guided(slope=0.8, **options):
    """A linear model in disguise, so that its exact twin knows the answers."""
    kernel = bffg.Gaussian(lambda x: slope * x, 0.49, auxiliary=bffg.LinearGaussian(0.3, covariance=0.8))
    return bffg.Model(0.1, kernel, bffg.LinearGaussian(covariance=0.5), **options), bffg.Model(
        0.1, bffg.LinearGaussian(slope, covariance=0.49), bffg.LinearGaussian(covariance=0.5)
    )


def comb(size):
    graph = bffg.Graph.from_parents([-1] + [2 * ((v - 1) // 2) for v in range(1, size)])
    return graph.observe(wrongly_guided()[1].simulate(graph).y, at=graph.leaves)


def test_smc_succeeds_where_importance_sampling_fails(engine):
    graph, (model, twin) = comb(401), wrongly_guided(engine=engine)
    estimate, truth = model(graph).smc(4000), twin(graph).log_likelihood()
    assert abs(estimate.log_likelihood - truth) < 4 * estimate.standard_error < 1.2
    assert model(graph).diagnose(4000).effective_sample_size < 20


@pytest.mark.filterwarnings("ignore::torchbffg.errors.ReliabilityWarning")
def test_smc_is_unbiased_with_few_particles():
    """Two thousand independent runs, as a batch of equal parameters."""
    graph, (model, twin) = comb(21), wrongly_guided(batch_shape=[2000])
    unbiased(model(graph).log_likelihood(8), twin(graph).log_likelihood(), 0.03)


def test_smc_gives_smoothing_draws_and_gradients():
    slope = T(0.8, requires_grad=True)
    graph, (model, twin) = comb(31), wrongly_guided(slope)
    estimate, exact = model(graph).smc(40_000), twin(graph)
    assert estimate._ancestry
    draw, marginals = estimate.draw, exact.marginals()
    close(draw.log_weight.logsumexp(0) - math.log(40_000), estimate.log_likelihood)
    error = torch.einsum("n,nvd->vd", draw.log_weight.softmax(0), draw.states) - marginals.mean
    assert (error.abs() <= 4 * marginals.sd / math.sqrt(4000) + 1e-9).all()
    assert (
        abs(
            torch.autograd.grad(estimate.log_likelihood, slope)[0]
            - torch.autograd.grad(exact.log_likelihood(), slope)[0]
        )
        < 0.25
    )


def test_smc_on_a_batch_of_graphs():
    graphs, (model, twin) = [comb(size) for size in (41, 5, 21)], wrongly_guided()
    estimate = model(Batch.from_data_list(graphs)).smc(10_000)
    assert (
        (estimate.log_likelihood - torch.stack([twin(graph).log_likelihood() for graph in graphs])).abs()
        < 4 * estimate.standard_error
    ).all()
    assert estimate.standard_error.max() < 0.06
