"""The default time steps are fine enough, end at knots, stay fixed in a fit, and cost each edge only its own."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats
from torch import nn
from truth import NAN, T, close

import torchbffg as bffg
from torchbffg import Diffusion, LinearDiffusion, LinearGaussian
from torchbffg.infer.checkpoints.files import load_identity

chain = bffg.Graph.chain
# The drift's matrix, the diffusion, the times, the noise's variance, the root, and the options of Diffusion.
LINEAR = {
    "stiff": ([[-30.0]], 1.0, range(0, 50, 5), 1e-3, [0.0], {}),
    "growth": ([[0.5]], 0.1, range(0, 12, 2), 0.1, [1.0], {}),
    "rotation, seen exactly": ([[0, -3.0], [3, 0]], 0.1, range(6), 0.0, [3.0, 0], {}),
    "one gap": ([[-2.0]], 1.0, [*range(200), 900], 0.01, [0.0], {}),
    "given auxiliary": ([[-8.0]], 1.0, range(10), 0.01, [0.0], {"auxiliary": LinearDiffusion(-7.0, diffusion=1.0)}),
    "in blocks": ((-20 * np.eye(12)).tolist(), 1.0, range(5), 0.01, [0.0] * 12, {"auxiliary": "diagonal"}),
}


def linear(matrix, sigma, times, noise, root, options):
    """A linear SDE written as a Diffusion, data from it, and its exact log-likelihood."""
    matrix, seen, bare = T(matrix), LinearGaussian(covariance=noise), chain(times)
    exact = bffg.Model(root, LinearDiffusion(matrix, diffusion=sigma), seen)
    graph = bare.observe(exact.simulate(bare).y, at=torch.arange(1, len(times)))
    model = bffg.Model(root, Diffusion(lambda t, x: x @ matrix.T, sigma, **options), seen)
    return model, graph, exact(graph).log_likelihood()


@pytest.mark.parametrize("name", LINEAR)
def test_a_diffusion_has_the_likelihood_of_its_sde(name):
    model, graph, truth = linear(*LINEAR[name])
    assert abs(model(graph).log_likelihood() - truth) < 0.25


def test_chosen_steps_are_kept():
    model, graph, truth = linear(*LINEAR["growth"][:-1], {"steps": 50})
    assert model(graph).draw().paths.shape[1] == 51 and abs(model(graph).log_likelihood() - truth) > 1


def test_parts_and_segments_are_refined():
    _, graph, truth = linear(*LINEAR["stiff"])
    stiff, seen = Diffusion(lambda t, x: -30 * x, 1.0), LinearGaussian(covariance=1e-3)
    after_nothing = bffg.Model(0.0, bffg.Sequential(LinearGaussian(covariance=0.0), stiff), seen)
    beside = bffg.Model((0.0, 0.0), bffg.Parallel(LinearDiffusion(diffusion=1.0), stiff), bffg.Parallel(seen, seen))
    wider = graph.observe(torch.cat([graph.y * NAN, graph.y], 1))
    assert abs(after_nothing(graph).log_likelihood() - truth) < 0.25 > abs(beside(wider).log_likelihood() - truth)


def test_a_trainable_model_is_refined_for_its_bound_and_its_likelihood():
    _, graph, truth = linear(*LINEAR["stiff"])
    rate = nn.Parameter(T(30.0))
    model = bffg.Model(0.0, Diffusion(lambda t, x: -rate * x, 1.0), LinearGaussian(covariance=1e-3))
    guided = model(graph)
    assert abs(guided.elbo(4) - truth) < 1.5 and abs(guided.log_likelihood() - truth) < 0.25
    assert guided.sample().shape == guided.event_shape == model.law(graph).event_shape
    close(guided.log_normalizer, model.freeze(graph)(graph).log_normalizer, 1e-6)


def test_noise_that_depends_on_the_state():
    in_logarithms = bffg.Likelihood(lambda x: dist.Normal(x.clamp_min(1e-9).log(), 0.3))
    guided = bffg.Model(1.0, Diffusion(None, lambda t, x: x), in_logarithms)(chain([0, 6.0], y=[NAN, -6]))
    assert abs(guided.log_likelihood(4096) - stats.norm.logpdf(-6, -3, 6.09**0.5)) < 0.12


def test_a_simulation_follows_the_time_scales():
    states = bffg.Model(1.0, Diffusion(lambda t, x: -20 * x, 1.0)).simulate(chain([0, 5.0]), 4000).states[:, 1]
    assert abs(states.var() * 40 - 1) < 0.1


TABLE = bffg.Interpolated([0, 10.3, 10.4, 30], [0, 100.0, 0, 0], stepwise=True)
TRIANGLE = bffg.Interpolated([0, 10.3, 10.32, 10.5, 30], [0, 0, 100.0, 0, 0])
PULSES = {  # each adds 10
    "table": lambda t: TABLE(t),
    "table run backward": lambda t: TABLE((60 - 2 * t) / 2),
    "lines": lambda t: TRIANGLE(t),
    "mask": lambda t: 100 * ((t > 10.3) & (t < 10.4)).double(),
    "branch": lambda t: 0 * t + (100.0 if 10.3 < t <= 10.4 else 0.0),
    "smooth": lambda t: 10 * torch.exp(-((t - 10) ** 2) / 0.02) / (0.02 * math.pi) ** 0.5,
}


@pytest.mark.parametrize("name", PULSES)
def test_no_kernel_loses_a_pulse(name):
    pulse, ends, truth = PULSES[name], chain([0, 30.0], y=[0, 10.0]), stats.norm.logpdf(0, 0, 0.2 * 30**0.5)
    linear = LinearDiffusion(offset=pulse, diffusion=0.2)
    for kernel in (linear, Diffusion(lambda t, x: pulse(t) + 0 * x, 0.2)):
        assert abs(bffg.Model("observed", kernel)(ends).log_likelihood() - truth) < 0.05
    leaving = bffg.JumpChain(lambda t: pulse(t) * T([[0, 0.1], [0, 0]]))
    assert abs(bffg.Model(0, leaving)(chain([0, 30.0], y=[0, 0])).log_likelihood() + 1) < 0.01
    regimes = bffg.Switching(bffg.JumpChain([[0, 0.1], [0.1, 0]]), [linear, linear])
    guided = bffg.Model((0, 0.0), regimes, bffg.Parallel(None, LinearGaussian(covariance=1e-4)))(
        chain([0, 30.0], y=[[NAN, NAN], [NAN, 10]])
    )
    assert abs(guided.log_likelihood(256) - truth) < 0.05
    close(guided.draw(5).history().dwell_times(2).sum(-1).flatten(), [30.0] * 5)


def test_an_epidemic_with_weekly_reports():
    graph = chain(np.arange(0, 85, 7.0), y=[NAN, 37, 453, 1736, 1165, 251, 58, 15, 0, 1, 0, 0, 0])

    def log_likelihood(**steps):
        model = bffg.models.sir(0.75, 0.4, 0.1, population=50000, infected=20, reports="incidence", **steps)
        return model(graph).log_likelihood()

    assert abs(log_likelihood() - log_likelihood(steps=1500)) < 0.7


def test_regimes_on_a_long_edge():
    rng, count = np.random.default_rng(0), 400_000
    t, mean, regime = np.zeros(count), -np.ones(count), np.zeros(count, int)
    while (t < 10).any():  # exact times of the jumps, with the trait integrated out
        wait, optimum = rng.exponential(10, count), 2 * regime - 1
        mean = optimum + (mean - optimum) * np.exp(-2 * np.minimum(wait, 10 - t))
        regime, t = np.where(t + wait < 10, 1 - regime, regime), np.minimum(t + wait, 10)
    truth = np.log(np.mean((regime == 1) * stats.norm.pdf(-0.8, mean, 0.05**0.5)))
    kernels = [LinearDiffusion(-2.0, 2.0 * optimum, diffusion=0.4) for optimum in (-1, 1)]
    switching = bffg.Switching(bffg.JumpChain([[0, 0.1], [0.1, 0]]), kernels)
    model = bffg.Model((0, -1.0), switching, bffg.Parallel(None, LinearGaussian(covariance=0.01)))
    assert abs(model(bffg.Graph.from_newick("(a:10);").observe({"a": [1, -0.8]})).log_likelihood() - truth) < 0.3


def growth(kernel):
    graph = chain([0, 4.0, 8], y=[NAN, 7.0, 55.0])

    def model():
        rate = pyro.sample("rate", dist.Normal(T(0.5), 0.05))
        bffg.condition("x", bffg.Model(1.0, kernel(rate[..., None]), LinearGaussian(covariance=0.01)), graph)

    return model


EULER = growth(lambda rate: Diffusion(lambda t, x: rate * x, 0.02))
EXACT = growth(lambda rate: LinearDiffusion(rate[..., None], diffusion=0.02))


def test_a_fit_refines_its_grid():
    ours, truth = bffg.maximum_likelihood(EULER), bffg.maximum_likelihood(EXACT)
    assert abs(ours.values["rate"] - truth.values["rate"]) < 0.25 * truth.standard_errors["rate"]
    coarse = bffg.maximum_likelihood(growth(lambda rate: Diffusion(lambda t, x: rate * x, 0.02, steps=50)))
    assert abs(coarse.values["rate"] - truth.values["rate"]) > 2 * truth.standard_errors["rate"]


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_chains_share_a_refined_grid_and_resume_on_it(tmp_path):
    def draws(samples, **options):
        return bffg.sample_posterior(EULER, chains=1, warmup=30, samples=samples, progress=False, **options)

    draws(10, checkpoint=tmp_path)
    assert load_identity(tmp_path / "chain0.npz")["steps/x"][0] > 1
    resumed, truth = draws(60, checkpoint=tmp_path).parameters["rate"], bffg.maximum_likelihood(EXACT)
    close(resumed, draws(60).parameters["rate"])
    assert abs(resumed.mean() - truth.values["rate"]) < 0.8 * truth.standard_errors["rate"]


def test_pyros_own_tools_keep_one_grid():
    shapes = {pyro.poutine.trace(EULER).get_trace().nodes["x_noise"]["value"].shape for _ in range(6)}
    assert len(shapes) == 1 and shapes.pop()[-1] > 50
    assert math.isfinite(SVI(EULER, AutoNormal(EULER), pyro.optim.Adam({}), Trace_ELBO()).step())


def test_a_long_gap_costs_only_its_own_steps(engine):
    times, rate = [*range(150), 180], T(0.5, requires_grad=True)
    graph, seen = chain(times, y=0.3 * torch.randn(151).double()), LinearGaussian(covariance=0.1)
    guided = bffg.Model(0.0, Diffusion(lambda t, x: -rate * x, 0.5, dt=0.25), seen, engine=engine)(graph)
    assert guided.event_shape[0] < 1.5 * 4 * 180
    steps = (4 * T(np.diff(times)))[:, None]  # the same Euler model, with each edge's steps composed
    factor = 1 - rate / 4
    graph.edge_attr = torch.cat([steps, graph.edge_length[:, None]], 1)
    whole = LinearGaussian(
        lambda t, c: factor ** c[..., 0], covariance=lambda t, c: (1 - factor ** (2 * c[..., 0])) / (1 - factor**2) / 16
    )
    exact = bffg.Model(0.0, whole, seen)(graph)
    ours, truth = guided.smc(16).log_likelihood, exact.log_likelihood()
    close(*(torch.stack([own, *torch.autograd.grad(own, rate)]) for own in (ours, truth)), 1e-6)
    draw, (mean, covariance) = guided.draw(400), exact.marginals()
    assert ((draw.states.mean(0) - mean)[1:].abs() < 4.5 * (covariance[1:, 0] / 400).sqrt()).all()
    assert draw.paths.shape == (400, 150, 125, 1) and guided.auxiliary.matrix.shape == (150, 124, 1, 1)
    close(guided.auxiliary.matrix.prod(1).flatten(), (factor**steps).flatten())
