"""`Jumps`, against sums over the numbers of jumps, pruning on a grid, and moments."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch import nn
from torch.distributions import Laplace, MultivariateNormal, Normal
from torch_geometric.data import Batch
from truth import NAN, T, close, conditioned, joint_normal, normal, on_grid, small_tree, unbiased

import torchbffg as bffg
from torchbffg.distributions.fourier import by_transforms
from torchbffg.model import process_of

TREE = small_tree().observe([NAN, NAN, 2.4, 0.2, -0.4])
NOISY = bffg.LinearGaussian(covariance=0.04)
GRID = np.linspace(-9, 9, 451)


def pulses(sigma=0.3, rate=0.8, mean=0.2, sd=1.0, seen=None, **options):
    return bffg.Model(0.1, bffg.Jumps(bffg.LinearDiffusion(diffusion=sigma), rate, Normal(mean, sd)), seen, **options)


def by_counts(sigma=0.3, rate=0.8, mean=0.2, sd=1.0, noise=0.0, most=7):
    """On TREE: the log-likelihood, and each edge's probability and mean number of jumps."""
    counts = np.array(list(itertools.product(range(most), repeat=4)))
    lengths, above = TREE.edge_length.numpy(), np.array([[1, 1, 0, 0], [1, 0, 1, 0], [0, 0, 0, 1]])
    covariance = (above * (sigma**2 * lengths + sd**2 * counts)[:, None]) @ above.T + noise * np.eye(3)
    away = TREE.y[2:, 0].numpy() - 0.1 - mean * counts @ above.T
    square = (away * np.linalg.solve(covariance, away[..., None])[..., 0]).sum(1)
    joint = stats.poisson.pmf(counts, rate * lengths).prod(1) * np.exp(-square / 2)
    joint /= np.sqrt(np.linalg.det(2 * np.pi * covariance))
    return math.log(joint.sum()), joint @ (counts > 0) / joint.sum(), joint @ counts / joint.sum()


@pytest.mark.parametrize("noise", [0.0, 0.04])
def test_the_likelihood_and_the_places_of_the_jumps_on_a_tree(noise, engine):
    truth, probability, counts = by_counts(noise=noise)
    draw = pulses(seen=NOISY if noise else None, engine=engine)(TREE).draw(20_000)
    unbiased(draw.log_weight, truth, 0.02)
    jumps, weights = draw.jumps(), draw.log_weight.softmax(0)
    close(weights @ jumps.probability, probability, 0.02)
    close(weights @ jumps.counts.double(), counts, 0.03)
    assert (jumps.times.isfinite().sum(-1) == jumps.counts).all()
    shares = (jumps.times / TREE.edge_length[:, None]).flatten()
    assert stats.kstest(shares[shares.isfinite()], "uniform").pvalue > 1e-3
    assert noise or (draw.states[:, 2:] == TREE.y[2:]).all()


@pytest.mark.parametrize(("rate", "sd"), [(0.0, 1.0), (0.02, 1.0), (6.0, 0.3), (400.0, 0.05)])
def test_a_series_that_is_seen_exactly_has_mertons_likelihood(rate, sd):
    times, n = np.cumsum([0, 0.3, 1, 0.5, 2, 1]), np.arange(2000)[:, None]
    y, h = np.array([0.1, 0.3, -0.2, 2.9, 2.2, 2.3]) + 0.01 * rate * times, np.diff(times)
    terms = stats.poisson.pmf(n, rate * h) * normal(np.diff(y), 0.01 * n, np.sqrt(0.09 * h + n * sd**2))
    run = pulses(rate=rate, mean=0.01, sd=sd)(bffg.Graph.chain(times, y=y)).smc(None)
    assert abs(run.log_likelihood - np.log(terms.sum(0)).sum()) < 4 * run.standard_error + 1e-4 < 0.05


def test_a_move_that_takes_dozens_of_jumps_is_not_lost():
    n = np.arange(200)
    truth = math.log(stats.poisson.pmf(n, 0.8) @ normal(18.5, n * 1.0, np.sqrt(0.09 + n * 0.01)))
    run = pulses(mean=1.0, sd=0.1)(bffg.Graph.chain([0, 1], y=[0.1, 18.6])).smc(4000)
    assert abs(run.log_likelihood - truth) < 4 * run.standard_error < 0.3


def mixed(y, mean, variance, expected, size):
    return sum(stats.poisson.pmf(n, expected) * normal(y, mean, np.sqrt(variance + n * size**2)) for n in range(7))


def test_a_nonlinear_diffusion():
    edge = bffg.Diffusion(lambda t, x: x - x**3 / 4, lambda t, x: 0.6 + 0.1 * x.cos(), steps=3)
    density = lambda x, y, t, h: mixed(y, x + h * (x - x**3 / 4), h * (0.6 + 0.1 * np.cos(x)) ** 2, 0.8 * h, 1)  # noqa: E731
    run = bffg.Model(0.1, bffg.Jumps(edge, 0.8, Normal(0.0, 1.0)), NOISY)(TREE).smc(8000)
    truth = on_grid(TREE, 0.1, GRID, density, lambda x, y: normal(y, x, 0.2), 3)
    assert abs(run.log_likelihood - truth) < 4 * run.standard_error < 0.25


def test_an_ornstein_uhlenbeck_process_by_default_steps():
    """The truth inverts the characteristic function, in which each jump decays from its own time."""
    k, s = np.linspace(0, 40, 2001)[:, None], (np.arange(400) + 0.5) / 200
    exponent = (
        0.7 * (np.exp(-0.5 * (k * np.exp(-1.5 * s)) ** 2) - 1).mean(1) * 2 - 0.25 * k[:, 0] ** 2 * -np.expm1(-6) / 6
    )
    waves = np.exp(exponent) * np.cos(k[:, 0] * (1.9 - 0.1 * math.exp(-3)))
    truth = math.log(integrate.trapezoid(waves, k[:, 0]) / math.pi)
    edge = bffg.Jumps(bffg.LinearDiffusion(-1.5, diffusion=0.5), 0.7, Normal(0.0, 1.0))
    run = bffg.Model(0.1, edge)(bffg.Graph.chain([0, 2], y=[NAN, 1.9])).smc(None)
    assert abs(run.log_likelihood - truth) < 4 * run.standard_error < 0.4
    jumps = run.draw.jumps()
    assert run.draw.log_weight.softmax(0) @ jumps.times[:, 0].nan_to_num(0).amax(1) > 1.6  # an early one has decayed


def test_simulated_moments_in_the_plane_with_a_rate_for_each_edge():
    mean, spread = T([0.3, -0.1]), T([[0.5, 0.3], [0.3, 0.4]])
    edge = bffg.Jumps(bffg.LinearDiffusion(diffusion=0.3), lambda t, c: c[..., 0], MultivariateNormal(mean, spread))
    graph = bffg.Graph.from_parents([-1, 0, 0], [0, 1, 2], edge_attr=[[0.5], [20.0]])
    draw = bffg.Model([0.0, 0.0], edge).simulate(graph, 40_000)
    for vertex, length, expected in ((1, 1, 0.5), (2, 2, 40.0)):
        x, covariance = draw.states[:, vertex], 0.09 * length * torch.eye(2) + expected * (spread + mean.outer(mean))
        close(x.mean(0) / expected**0.5, mean * expected**0.5, 0.02)
        close(x.T.cov() / expected, covariance / expected, 0.025)
    close(draw.jumps().counts.double().mean(0), [0.5, 40], 0.015)


def test_the_gradient_in_every_parameter():
    values = np.array([0.3, 0.8, 0.2, 1.0])
    truth = [(by_counts(*values + step)[0] - by_counts(*values - step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)]
    model = pulses(*(nn.Parameter(T(value)) for value in values))
    model(TREE).log_likelihood(30_000).backward()
    found = {name.split(".")[-1]: x.grad for name, x in model.named_parameters()}
    close(torch.stack([found[name] for name in ("diffusion", "rate", "loc", "scale")]), truth, 0.1)


def test_batches_and_compositions():
    rates, short = T([0.8, 0.2, 1.5]), bffg.Graph.chain([0, 1], y=[NAN, 1.0])
    run = pulses(rate=rates, mean=0.0)(Batch.from_data_list([TREE, short])).smc(4000)
    truth = T([[by_counts(rate=r, mean=0)[0], math.log(mixed(1.0, 0.1, 0.09, r, 1))] for r in rates.tolist()])
    assert ((run.log_likelihood - truth).abs() < 4 * run.standard_error + 1e-3).all()
    both = bffg.Parallel(pulses().transition, bffg.LinearDiffusion(diffusion=1.0))
    draw = bffg.Model((0.1, 0.0), both)(TREE.observe(TREE.y.repeat(1, 2))).draw(20_000)
    brownian = joint_normal(TREE, np.zeros(1), np.zeros((1, 1)), lambda v, p, t, h: (np.eye(1), 0, h * np.eye(1)))
    unbiased(draw.log_weight, by_counts()[0] + conditioned(*brownian, TREE.y, np.eye(1), np.zeros((1, 1)))[0], 0.02)
    close(draw.log_weight.softmax(0) @ draw.jumps().probability, by_counts()[1], 0.02)


def test_the_picture_shows_each_branch():
    draw = pulses()(TREE).smc(4000).draw
    close(bffg.plot.jumps(draw).axes[0].collections[1].get_array().data, by_counts()[1], 0.04)
    series = pulses(rate=0.05)(bffg.Graph.chain([0, 1, 2], y=[0.1, 0.2, 3.0])).draw(2)
    low, high = (bar.get_height() for bar in bffg.plot.jumps(series).axes[0].patches)
    assert low < 0.03 and high > 0.99


def test_what_it_cannot_take_is_refused():
    with pytest.raises(bffg.InputError, match="not a Laplace"):
        bffg.Jumps(bffg.LinearDiffusion(diffusion=1.0), 1.0, Laplace(0.0, 1.0))
    with pytest.raises(bffg.InputError, match="takes a LinearDiffusion"):
        bffg.Jumps(NOISY, 1.0, Normal(0.0, 1.0))
    with pytest.raises(bffg.InputError, match="not negative"):
        pulses(rate=-1.0)(TREE)
    with pytest.raises(bffg.InputError, match="mean of a jump"):
        pulses(mean=T([0.0, 1.0]))(TREE)
    with pytest.raises(bffg.InputError, match="needs a model with Jumps"):
        bffg.models.brownian(0.0, 1.0)(TREE).draw().jumps()


@pytest.mark.parametrize("noise", [0.0, 1e-8, 0.04])
@pytest.mark.parametrize("values", [{}, {"sd": 6.0}, {"sigma": 0.05, "rate": 0.1, "mean": -1.0}])
def test_pruning_by_fourier_transforms(values, noise):
    model = pulses(**values, seen=bffg.LinearGaussian(covariance=noise))
    assert abs(by_transforms(process_of(model, TREE)) - by_counts(**values, noise=noise, most=10)[0]) < 2e-3


@pytest.mark.parametrize("root", [30.0, "observed", Normal(T(0.5), 2.0)])
@pytest.mark.parametrize("seen", [None, NOISY], ids=["exact", "noisy"])
def test_transforms_on_a_series_from_any_root(root, seen):
    is_far = root == 30.0
    series = bffg.Graph.chain([0, 1, 1.5, 3], y=[NAN if is_far else 0.3, 0.1, NAN, 2.0])
    model = bffg.Model(root, pulses(sd=10.0 if is_far else 1.0).transition, seen)
    run = model(series).smc(8000)
    assert abs(by_transforms(process_of(model, series)) - run.log_likelihood) < 4 * run.standard_error + 2e-3 < 0.1
