"""The evidence, against closed forms and quadrature."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp
from truth import NAN, T, joint_normal, normal, on_grid, small_tree

import torchbffg as bffg
from torchbffg.infer.results.posterior import gain_from_narrower_priors

TREE = small_tree()
NOISY = bffg.LinearGaussian(covariance=0.1)
SHARED = joint_normal(TREE, np.zeros(1), np.zeros((1, 1)), lambda v, p, t, h: (np.eye(1), 0, h * np.eye(1)))[1][2:, 2:]


def sampled(model, samples=400):
    return bffg.sample_posterior(model, chains=1, warmup=200, samples=samples, progress=False)


def agrees(found, truth, most_error=0.05):
    assert abs(found.value - truth) < 4 * found.standard_error < 4 * most_error and found.reliable


def test_the_conjugate_prior_of_brownian_motion_and_the_honesty_of_the_error():
    """With a normal root and an inverse gamma rate, the data have a Student law."""

    def model():
        rate = pyro.sample("rate", dist.InverseGamma(T(2.0), 1.0))
        bffg.condition("x", bffg.models.brownian(pyro.sample("root", dist.Normal(0.0, 3 * rate.sqrt())), rate), TREE)

    truth, posterior = stats.multivariate_t(np.zeros(3), (SHARED + 9) / 2, df=4).logpdf(TREE.y[2:, 0]), sampled(model)
    agrees(posterior.log_evidence(), truth)
    value, error, _ = np.array([posterior.log_evidence(draws=100, seed=seed) for seed in range(20)]).T
    assert 0.6 < np.sqrt(np.mean(((value - truth) / error) ** 2)) < 1.5


def test_two_modes_of_unequal_mass_and_width():
    def model():
        a = pyro.sample("a", dist.Normal(T(0.5), 2.0))
        bffg.condition("x", bffg.models.brownian(level(a) - 6, 0.3), TREE)

    level, a = (lambda a: a**2 + 0.1 * a**3), np.linspace(-6, 6, 2001)
    terms = stats.multivariate_normal(np.zeros(3), 0.3 * SHARED).logpdf(TREE.y[2:, 0].numpy() - level(a)[:, None] + 6)
    terms += np.log(normal(a, 0.5, 2) * (a[1] - a[0]))
    assert 0.2 < math.exp(logsumexp(terms[a < 0]) - logsumexp(terms)) < 0.45
    agrees(sampled(model).log_evidence(), logsumexp(terms))


def test_a_likelihood_that_is_only_estimated():
    def model():
        slope = pyro.sample("slope", dist.Normal(T(0.0), 1.0))
        bffg.condition("x", bffg.Model(0.7, bffg.Gaussian(lambda x: slope * x.sin(), 0.3), NOISY), TREE)

    def likelihood(slope):
        density = lambda x, y, t, h: normal(y, slope * np.sin(x), 0.3**0.5)  # noqa: E731
        return math.exp(on_grid(TREE, 0.7, np.linspace(-7, 7, 201), density, lambda x, y: normal(y, x, 0.1**0.5)))

    slopes = np.linspace(-4, 4, 41)
    agrees(sampled(model, 1500).log_evidence(), math.log(0.2 * normal(slopes, 0, 1) @ list(map(likelihood, slopes))))


def test_what_narrower_priors_would_change():
    def model():
        bffg.condition("x", bffg.models.brownian(pyro.sample("root", dist.Normal(T(1.0), 6.0)), 1.0), TREE)

    wide, narrow = (stats.multivariate_normal(np.ones(3), SHARED + sd**2).logpdf(TREE.y[2:, 0]) for sd in (6, 3))
    assert abs(gain_from_narrower_priors(sampled(model), ["root"]) - (narrow - wide)) < 0.05 < narrow - wide


def test_with_no_parameter_it_is_the_likelihood_and_a_scaled_estimate_is_refused():
    exact = bffg.models.brownian(0.0, 1.0)
    found = sampled(lambda: bffg.condition("x", exact, TREE), 10).log_evidence(draws=2)
    assert abs(found.value - exact(TREE).log_likelihood()) < 1e-9 and found.standard_error < 1e-6

    def tempered():
        with pyro.poutine.scale(scale=0.5):
            edge = bffg.Gaussian(lambda x, a=pyro.sample("a", dist.Normal(T(0.0), 1.0)): a + x, 0.3)  # noqa: B008
            bffg.condition("x", bffg.Model(0.0, edge, NOISY), bffg.Graph.chain([0, 1], y=[NAN, 1.0]))

    with pytest.raises(bffg.InputError, match="scaled and only estimated"):
        sampled(tempered, 100).log_evidence()
