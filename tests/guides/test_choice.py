"""Lattices, mixtures and the second opinion, on models that defeat one Gaussian guide."""

import copy
import functools
import math
from contextlib import nullcontext

import hard_models
import numpy as np
import pytest
import torch
from families import FAMILIES
from torch import distributions as laws
from torch_geometric.data import Batch
from truth import NAN, T, close, euler, normal, on_grid, small_tree, unbiased

import torchbffg as bffg

GRID = np.linspace(-6, 6, 601)
SQUARE = bffg.Gaussian(lambda x: x**2, 0.04)


@functools.cache
def case(name, seed=0):
    return getattr(hard_models, name)(seed)


def with_guide(model, guide):
    other = copy.copy(model)
    other.guide = guide
    return other


@pytest.mark.parametrize("name", [make.__name__ for make in hard_models.ALL])
def test_the_default_estimate_is_right_and_knows_its_error(name):
    model, graph, truth = case(name)
    estimate = model(graph).smc()
    assert abs(estimate.log_likelihood - truth) < 3.5 * estimate.standard_error + 0.01
    assert estimate.standard_error < (0.4 if name in ("signs", "switching") else 0.2)


@pytest.mark.parametrize("data", [1, 5, 17])
def test_a_lattice_covers_the_modes_that_a_collapsed_filter_lost(data):
    """On these trees a bootstrap filter often keeps only one sign of some clade."""
    model, graph, truth = hard_models.squares_on_a_tree(data)
    for seed in range(4):
        torch.manual_seed(seed)
        estimate = model(graph).smc()
        assert abs(estimate.log_likelihood - truth) < 3.5 * estimate.standard_error < 0.35


@pytest.mark.filterwarnings("ignore::torchbffg.errors.ReliabilityWarning")
def test_standard_errors_match_the_spread_of_independent_runs():
    """A batch of equal parameters makes 200 runs, each of which resamples many times."""
    model, graph, truth = case("laplace")
    runs = bffg.Model(model.root, model.transition, model.observation, guide="bootstrap", batch_shape=[200])(
        graph
    ).smc()
    errors = runs.log_likelihood - truth
    assert 0.8 < errors.std() / runs.standard_error.square().mean().sqrt() < 1.25
    assert (errors.abs() < 2 * runs.standard_error).double().mean() > 0.88


def test_the_choice_is_shown_and_can_be_overridden():
    model, graph, truth = case("growth")
    estimate = model(graph).smc()
    assert estimate.guide == model(graph).guide == "lattice" and "linearised guide missed" in estimate.guide.reason
    with pytest.warns(bffg.ReliabilityWarning, match="unreliable"):
        estimate = with_guide(model, "linearised")(graph).smc()
    assert estimate.guide == "linearised" and estimate.log_likelihood < truth - 1
    estimate = with_guide(model, "bootstrap")(graph).smc(20_000)
    assert estimate.guide == "bootstrap" and abs(estimate.log_likelihood - truth) < 4 * estimate.standard_error < 0.6


def test_a_guide_that_cannot_run_is_refused():
    model, graph, _ = case("signs")
    with pytest.raises(bffg.InputError, match="one or two real numbers"):
        with_guide(model, "lattice")(graph).smc()
    with pytest.raises(bffg.InputError, match="guide must be one of"):
        bffg.Model(0.0, model.transition, guide="grid")
    with pytest.raises(bffg.InputError, match="exact observation"):
        bffg.Model(0.0, bffg.Gaussian(torch.sin, 1.0), guide="bootstrap")(small_tree()).draw()


def test_a_well_behaved_model_keeps_its_linearised_guide(tanh_tree):
    guided = bffg.models.tanh_tree([0.5, 1.2], [0.2, 1.05])(tanh_tree)
    assert guided.guide == guided.smc().guide == "linearised"
    assert FAMILIES["diffusion"]()[0](small_tree()).guide.reason


def squares(slope=0.8, root=0.2, **options):
    return bffg.Model(root, bffg.Gaussian(lambda x: slope * x + 0.1, 0.5), SQUARE, **options)


def squares_graph(y=(NAN, NAN, 0.9, 1.6, 0.4)):
    return small_tree().observe(list(y))


def squares_truth(graph, slope=0.8, root=0.2, seen=lambda x, y: normal(y, x**2, 0.2)):
    return on_grid(graph, root, GRID, lambda x, y, t, h: normal(y, slope * x + 0.1, 0.5**0.5), seen)


def test_plain_draws_have_both_signs_in_the_right_shares():
    graph, marked = squares_graph(), squares_graph((NAN, 99, 0.9, 1.6, 0.4))
    positive = squares_truth(
        marked, seen=lambda x, y: np.heaviside(x.round(9), 0.5) if y == 99 else normal(y, x**2, 0.2)
    )
    draw = squares()(graph).draw(10_000)
    unbiased(draw.log_weight, squares_truth(graph), 0.01)
    assert (
        abs(
            draw.log_weight.softmax(0) @ (draw.states[:, 1, 0] > 0).double() - math.exp(positive - squares_truth(graph))
        )
        < 0.02
    )


@pytest.mark.parametrize("guide", ["lattice", "mixture", "bootstrap"])
class TestEachGuide:
    def test_the_gradient_is_that_of_the_likelihood(self, guide):
        slope, root, graph = T(0.8, requires_grad=True), T([0.2], requires_grad=True), squares_graph()
        ours = torch.autograd.grad(squares(slope, root, guide=guide)(graph).log_likelihood(10_000), [slope, root])
        for found, step in zip(ours, np.eye(2) * 1e-4):
            truth = (squares_truth(graph, *(step + [0.8, 0.2])) - squares_truth(graph, *(-step + [0.8, 0.2]))) / 2e-4
            assert abs(found - truth) < (0.5 if guide == "bootstrap" else 0.1)

    def test_a_value_gives_back_its_weight_and_its_density(self, guide):
        model = bffg.Model(0.2, bffg.Diffusion(lambda t, x: x.sin(), 0.8, steps=3), SQUARE, guide=guide)
        guided = model(squares_graph())
        torch.manual_seed(1)
        draw = guided.draw(20)
        torch.manual_seed(1)
        value = guided.sample((20,))
        close(guided.unpack(value).log_weight, draw.log_weight, 1e-6)
        close(
            guided.law.log_prob(value) + guided.observation_log_prob(value) - guided.log_prob(value),
            draw.log_weight,
            1e-6,
        )

    def test_batches_of_graphs_and_of_parameters(self, guide):
        graphs = [squares_graph(), bffg.Graph.chain(range(3), y=[NAN, 2.0, 0.1])]
        estimate = squares(T([[0.8], [-0.4]]), guide=guide)(Batch.from_data_list(graphs)).smc(10_000)
        truth = T([[squares_truth(graph, slope) for graph in graphs] for slope in (0.8, -0.4)])
        assert ((estimate.log_likelihood - truth).abs() < 4 * estimate.standard_error).all()
        assert estimate.standard_error.max() < 0.12

    @pytest.mark.parametrize(
        "root", [laws.Normal(T([0.2]), 0.7), laws.StudentT(5.0, T([0.2]), 0.5)], ids=["normal", "t"]
    )
    def test_a_random_root(self, guide, root):
        graph = bffg.Graph.chain(range(2), y=[1.0, 0.5])
        step = normal(GRID, 0.8 * GRID[:, None] + 0.1, 0.5**0.5) @ normal(0.5, GRID**2, 0.2)
        truth = math.log(root.log_prob(T(GRID)).exp().numpy() @ (normal(1.0, GRID**2, 0.2) * step) * 0.02**2)
        unbiased(squares(root=root, guide=guide)(graph).draw(20_000).log_weight, truth, 0.04)

    def test_in_float32_and_on_each_device(self, guide, device):
        graph = squares_graph()
        estimate = squares(guide=guide)(graph.to(device, torch.float32)).smc(10_000)
        assert estimate.log_likelihood.dtype == torch.float32 and estimate.draw.states.device.type == device.type
        assert abs(estimate.log_likelihood - squares_truth(graph)) < 4 * estimate.standard_error < 0.3

    def test_no_tensor_is_made_without_a_device(self, guide):
        model, graph = bffg.Model(0.2, bffg.Diffusion(torch.sin, 0.8, steps=2), SQUARE, guide=guide), squares_graph()
        with torch.device("meta"):
            estimate = model(graph).log_likelihood(2000)
        assert estimate.is_cpu and estimate.isfinite()


@pytest.mark.parametrize("guide", ["lattice", "mixture"])
def test_exact_observations_are_hit(guide):
    graph, drift = small_tree(), lambda t, x: 3 * x * (1 - x**2)
    draw = bffg.Model(0.1, bffg.Diffusion(drift, 0.8, steps=8), guide=guide)(graph).draw(3000)
    close(draw.states[:, 2:, 0], graph.y[2:, 0].expand(3000, -1))
    grid = np.linspace(-2.5, 2.5, 251)
    truth = on_grid(
        graph,
        0.1,
        grid,
        euler(drift, lambda t, x: 0.8),
        lambda x, y: (abs(x - y) < 0.011) / 0.02 / (abs(x - y) < 0.011).sum(),
        8,
    )
    unbiased(draw.log_weight, truth, 0.03, slack=0.005)


@pytest.mark.parametrize(
    "name",
    [
        "laplace",
        "censored",
        pytest.param("outliers", marks=pytest.mark.xfail(strict=True, reason="an outlier makes two modes")),
    ],
)
def test_the_linearised_guide_alone_follows_an_awkward_observation(name):
    """It is what states too large for a lattice start from. Censoring leaves a tail that it misses, and it says so."""
    model, graph, truth = case(name)
    with pytest.warns(bffg.ReliabilityWarning, match="standard error") if name == "censored" else nullcontext():
        estimate = with_guide(model, "linearised")(graph).smc(4000)
    assert abs(estimate.log_likelihood - truth) < 0.5


@pytest.mark.parametrize(("people", "seed"), [(200, 1), (100, 1), (200, 2)])
def test_an_epidemic_with_clamped_square_roots(people, seed):
    """Each one dies out, so that the noise vanishes. The truth is a bootstrap filter of many particles."""

    def rates(x):
        susceptible, infected = x.clamp_min(0).unbind(-1)
        return 0.9 * susceptible * infected / people, 0.3 * infected

    def drift(t, x):
        infections, recoveries = rates(x)
        return torch.stack([-infections, infections - recoveries], -1)

    def diffusion(t, x):
        a, b = (rate.sqrt() for rate in rates(x))
        return torch.stack([-a, 0 * a, a, -b], -1).unflatten(-1, (2, 2))

    torch.manual_seed(seed)
    root, graph = T([people - 3, 3]), bffg.Graph.chain(range(31))
    model = bffg.Model(root, bffg.Diffusion(drift, diffusion, steps=5), bffg.LinearGaussian([[0, 1]], covariance=4.0))
    graph, x, truth = hard_models.observed(model, graph, seed), root.expand(20_000, 2), 0.0
    for y in graph.y[1:, 0]:
        for _ in range(5):
            x = x + drift(0, x) / 5 + (diffusion(0, x) * torch.randn(20_000, 1, 2)).sum(-1) / 5**0.5
        log_weight = laws.Normal(x[:, 1], 2.0).log_prob(y)
        truth += log_weight.logsumexp(0) - math.log(20_000)
        x = x[torch.multinomial(log_weight.softmax(0), 20_000, replacement=True)]
    estimate = model(graph).smc()
    assert abs(estimate.log_likelihood - truth) < 4 * math.hypot(estimate.standard_error, 0.05) < 1.3
