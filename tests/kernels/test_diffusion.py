"""Guided diffusions against quadrature on a grid, and against the reference values of the paper's example."""

import functools
import math

import numpy as np
import pytest
import torch
from conftest import CONFIGS
from scipy import integrate
from torch import nn
from torch.distributions import Gamma
from truth import NAN, T, close, euler, normal, on_grid, small_tree, unbiased

import torchbffg as bffg

GRID = np.linspace(-4, 4, 641)
NOISY = bffg.LinearGaussian(covariance=0.04)
TRUTH = ([0.5, 1.2], [0.2, 1.05])


def drift(t, x):
    return torch.sin(2 * x) - 0.5 * x + t


def sigma(t, x):
    return 0.6 + 0.2 * torch.cos(x)


def exact_value(steps, noise=sigma):
    step = euler(*(lambda t, x, f=f: f(T(t), T(x)).numpy() for f in (drift, noise)))
    return on_grid(small_tree(), 0.1, GRID, step, lambda x, y: normal(y, x, 0.2), steps)


AUXILIARIES = {
    "brownian": bffg.LinearDiffusion(diffusion=0.9),
    "wrong": bffg.LinearDiffusion(-1.0, lambda t: 0.5 - t, diffusion=0.8),
    "automatic": None,
}


@pytest.mark.parametrize("auxiliary", AUXILIARIES)
def test_the_answer_does_not_depend_on_the_auxiliary(engine, auxiliary):
    guided = bffg.Model(
        0.1, bffg.Diffusion(drift, sigma, auxiliary=AUXILIARIES[auxiliary], steps=6), NOISY, engine=engine
    )(small_tree())
    truth = exact_value(6)
    unbiased(guided.draw(50_000).log_weight, truth, 0.02)
    assert auxiliary == "automatic" or abs(guided.log_normalizer - truth) > 0.1  # so the weights were needed


def test_an_exact_observation_with_state_dependent_noise(engine):
    graph = bffg.Graph.chain([0, 1], y=[NAN, 0.8])
    step = euler(*(lambda t, x, f=f: f(T(t), T(x)).numpy() for f in (drift, sigma)))
    before = bffg.Graph.chain([0, 0.8], y=[NAN, 0.8])
    truth = on_grid(before, 0.1, GRID, step, lambda x, y: step(x, y, 0.8, 0.2), 4)
    draw = bffg.Model(0.1, bffg.Diffusion(drift, sigma, steps=5), engine=engine)(graph).draw(20_000)
    unbiased(draw.log_weight, truth, 0.01)
    assert (draw.states[:, 1] == 0.8).all()


@pytest.mark.parametrize("solver", ["euler", "milstein", "srk"])
def test_the_continuous_form_converges_to_the_value_of_the_tilted_scheme(solver):
    coarse, fine = exact_value(16), exact_value(32)
    limit = 2 * fine - coarse
    errors = []
    for steps, paths in ((4, 20_000), (32 if solver == "srk" else 96, 5000)):
        log_weight = (
            bffg.Model(0.1, bffg.Diffusion(drift, sigma, solver=solver, steps=steps), NOISY)(small_tree())
            .draw(paths)
            .log_weight
        )
        errors.append(abs(log_weight.logsumexp(0) - math.log(paths) - limit))
    unbiased(log_weight, limit, 0.01, slack=0.02)
    assert errors[1] < errors[0]


def test_the_continuous_form_is_exact_for_a_linear_sde_and_hits_exact_data():
    linear = bffg.LinearDiffusion(-0.7, 0.2, diffusion=0.5)
    guided = bffg.Model(
        0.1, bffg.Diffusion(lambda t, x: 0.2 - 0.7 * x, 0.5, auxiliary=linear, solver="euler", steps=8)
    )(small_tree())
    draw = guided.draw(3)
    close(draw.log_weight, bffg.Model(0.1, linear)(small_tree()).log_likelihood())
    close(draw.states[0, 2:], small_tree().y[2:])
    with pytest.raises(bffg.InputError, match="same diffusion"):
        bffg.Model(0.1, bffg.Diffusion(drift, sigma, auxiliary=linear, solver="euler"))(small_tree())


def test_the_adjoint_gives_the_gradient_of_backpropagation():
    theta, noise = T([0.7, 0.6], requires_grad=True), torch.randn(64, 5, 120, dtype=torch.float64)

    def gradient(adjoint):
        rate, scale = theta[0] * 2, theta[1]
        transition = bffg.Diffusion(
            lambda t, x: -rate * theta[0] * x.tanh(),
            scale,
            auxiliary=bffg.LinearDiffusion(-rate, diffusion=scale),
            solver="euler",
            steps=120,
            adjoint=adjoint,
        )
        return torch.autograd.grad(bffg.Model(0.1, transition, NOISY)(small_tree()).elbo(noise=noise), theta)[0]

    close(gradient(True), gradient(False), 0.02)


class Growth(nn.Module):
    def __init__(self, noise_type, sde_type):
        super().__init__()
        self.noise_type, self.sde_type, self.rate = noise_type, sde_type, nn.Parameter(T(0.3))

    def f(self, t, y):
        assert t.dim() == 0 and y.dim() == 2
        return self.rate * y * math.cos(t)

    def g(self, t, y):
        value = 0.4 * (torch.ones_like(y) if self.noise_type == "additive" else y)
        return value if self.noise_type == "diagonal" else value.unsqueeze(-1)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("noise_type", ["diagonal", "scalar", "general", "additive"])
def test_torchsde_modules(noise_type, sde_type):
    graph, sde = bffg.Graph.chain([0, 1, 2], y=[NAN, 1.2, 1.7]), Growth(noise_type, sde_type)
    extra = 0.08 if sde_type == "stratonovich" and noise_type != "additive" else 0
    by_hand = bffg.Diffusion(
        lambda t, x: (0.3 * t.cos() + extra) * x, 0.4 if noise_type == "additive" else lambda t, x: 0.4 * x, steps=4
    )
    model, noise = (
        bffg.Model(1.0, bffg.Diffusion.from_sde(sde, steps=4), NOISY),
        torch.randn(3, 3, 4, dtype=torch.float64),
    )
    close(
        model(graph).draw(noise=noise).log_weight, bffg.Model(1.0, by_hand, NOISY)(graph).draw(noise=noise).log_weight
    )
    assert list(model.parameters()) == [sde.rate]


@pytest.mark.parametrize("options", [{"dt": 0.25}, {"grid": [0, 0.1, 0.6, 1]}, {"steps": 3, "grid": "refined"}])
def test_grids(engine, options):
    """With no noise, a path is Euler's method on the grid."""
    graph = bffg.Graph.from_parents([-1, 0, 0], [0, 1.0, 0.5])
    shares = {
        "dt": [[0, 0.25, 0.5, 0.75, 1], [0, 0, 0, 0.5, 1]],
        "grid": [options.get("grid")] * 2,
        "steps": [[0, 5 / 9, 8 / 9, 1]] * 2,
    }[next(iter(options))]
    draw = bffg.Model(1.0, bffg.Diffusion(lambda t, x: t - x, 0.0, **options), engine=engine).simulate(graph)
    for edge, times in enumerate(np.array(shares) * [[1.0], [0.5]]):
        x = [1.0]
        for t, h in zip(times, np.diff(times)):
            x.append(x[-1] + h * (t - x[-1]))
        close(draw.times[edge], times)
        close(draw.paths[edge, :, 0], x)


def test_a_root_prior_that_is_not_normal():
    graph, grid = bffg.Graph.chain([0, 1], y=[NAN, 0.3]), np.linspace(1e-6, 12, 20_001)
    truth = math.log(integrate.trapezoid(4 * grid * np.exp(-2 * grid) * normal(0.3, grid, 0.5), grid))
    unbiased(
        bffg.Model(Gamma(T(2.0), T(2.0)), bffg.LinearDiffusion(diffusion=0.5))(graph).draw(20_000).log_weight,
        truth,
        0.01,
    )


def test_the_papers_example(tanh_tree):
    guided = bffg.models.tanh_tree(*TRUTH, auxiliary="paper")(tanh_tree)
    assert guided.engine == "fused" and abs(guided.log_normalizer + 64.158) < 5e-4
    assert abs(guided.diagnose(2000).log_weight_sd - 2.4) < 0.2
    for variance, reference, error in ((1e-6, -60.89, 0.01), (0.1, -73.01, 0.02)):
        estimate = bffg.models.tanh_tree(*TRUTH, noise_variance=variance)(tanh_tree).smc(4000)
        assert abs(estimate.log_likelihood - reference) < 3 * math.hypot(estimate.standard_error, error)


@functools.cache
def far_from_the_truth(seed=0):
    """The estimate at θ = (2, 4), its distance from that of 200,000 linearised particles, and three SE of that."""
    tree = bffg.read_tree(CONFIGS / "tanh_tree.nwk").observe(bffg.read_table(CONFIGS / "tanh_tree.csv"))
    estimate = bffg.models.tanh_tree([2.0, 4.0], TRUTH[1])(tree).smc(generator=torch.Generator().manual_seed(seed))
    return estimate.guide, abs(estimate.log_likelihood + 69.75), 3 * math.hypot(estimate.standard_error, 0.07)


def test_the_automatic_auxiliary_on_the_papers_example(tanh_tree):
    assert bffg.models.tanh_tree(*TRUTH)(tanh_tree).diagnose(2000).log_weight_sd < 0.7
    guide, distance, allowed = far_from_the_truth()
    assert guide == "lattice" and distance < min(allowed, 0.36)


@pytest.mark.xfail(strict=True, reason="the default particles give a standard error of 0.08 to 0.15")
def test_the_lattice_reports_a_small_error_on_the_papers_example():
    assert all(far_from_the_truth(seed)[2] < 0.36 for seed in range(0, 8, 2))


@pytest.mark.parametrize(("end", "reference"), [(-1.0, 0.866), (1.1, -4.93)])
def test_fitzhugh_nagumo_bridges(end, reference):
    graph = bffg.Graph.chain([0, 2], y=[NAN, end])
    model = bffg.models.fitzhugh_nagumo(0.1, 1.5, 0.8, 0.3, steps=1000, noise_variance=1e-10)
    log_weight = model(graph).draw(4000).log_weight
    assert abs(model(graph).log_likelihood(100_000) - reference) < 0.15
    assert abs(log_weight.logsumexp(0) - math.log(4000) - reference) < 0.15
    assert 1 / log_weight.softmax(0).square().sum() > 0.3 * 4000


def test_the_auxiliary_can_be_inspected_and_frozen():
    rate = nn.Parameter(T(1.5))
    model, graph = bffg.Model(0.1, bffg.Diffusion(lambda t, x: -rate * x**3, 0.5, steps=4), NOISY), small_tree()
    guided, frozen = model(graph), model.freeze(graph)
    assert guided.auxiliary.matrix.shape == (4, 4, 1, 1)
    close(guided.auxiliary.matrix[0, 0], 1 - 0.125 * 1.5 * 3 * 0.1**2)  # every path starts at the root
    close(guided.auxiliary.scale[:, 0, 0, 0], 0.5 * (graph.edge_length / 4).sqrt())
    close(frozen(graph).log_normalizer, guided.log_normalizer)
    with torch.no_grad():
        rate *= 2
    close(frozen(graph).auxiliary.matrix - 1, 2 * (guided.auxiliary.matrix - 1))
    with pytest.raises(bffg.InputError, match="another graph"):
        frozen(bffg.Graph.chain([0, 1], y=[NAN, 1.0]))


def test_halving_the_step_shows_the_discretisation_error():
    check = bffg.Model(0.1, bffg.Diffusion(drift, sigma, steps=2), NOISY).check_step(small_tree(), 20_000)
    truth = exact_value(4) - exact_value(2)
    assert abs(check.difference - truth) < 4 * check.standard_error < abs(truth)


def test_a_poor_guide_is_reported_with_the_edge_at_fault():
    graph = bffg.Graph.from_newick("(near:0.05,far:3);").observe({"near": 0.0, "far": 2.0})
    guided = bffg.Model(
        0.0, bffg.Diffusion(lambda t, x: -12 * x.tanh(), 1.0, auxiliary=bffg.LinearDiffusion(diffusion=1.0)), NOISY
    )(graph)
    diagnostics = guided.diagnose()
    assert not diagnostics.reliable and diagnostics.pareto_k > 0.7 and diagnostics.worst_edges[0][0] == "far"
    with pytest.warns(bffg.ReliabilityWarning, match="unreliable.*more particles"):
        guided.log_likelihood()


def test_paths_that_blow_up_are_reported():
    model = bffg.Model(
        1.0, bffg.Diffusion(lambda t, x: x.sqrt(), 2.0, auxiliary=bffg.LinearDiffusion(diffusion=2.0)), NOISY
    )
    with pytest.warns(bffg.ReliabilityWarning, match="NaN weight, first on the edge into vertex 1"):
        model(bffg.Graph.chain([0, 1], y=[NAN, 0.1])).draw(50)


def test_an_exact_observation_without_a_density_is_refused(engine):
    model = bffg.Model([0.0, 0.0], bffg.Diffusion(lambda t, x: x.flip(-1), [[0.0], [1.0]], steps=3), engine=engine)
    with pytest.raises(bffg.InputError, match="exact observation of vertex 1 may have no density"):
        model(bffg.Graph.chain([0, 1], y=[[NAN, NAN], [1.0, NAN]]))
