"""Posteriors and likelihoods with several modes, in θ or in the paths, against quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from families import matches
from pyro.infer import Importance
from scipy import stats
from truth import NAN, T, normal, on_grid

import torchbffg as bffg
from torchbffg.infer.conditioning.target import Target
from torchbffg.infer.optimise.optimum import _Search
from torchbffg.infer.optimise.peaks import Landscape

Y = [NAN, 1.9, 2.6, -1.2, -2.8, 0.7, 3.1, 1.6, -0.4, -2.2, -3.0, 1.1]
SERIES = bffg.Graph.chain(range(len(Y)), y=Y)
GAINS = np.linspace(-6, 6, 241)


def seen_through(gain, tractable=True):
    """y = gain·x + noise. From a root of zero, the gain's sign cannot be told."""
    step = bffg.LinearGaussian(0.5, covariance=1.0) if tractable else bffg.Gaussian(lambda x: 0.5 * x, 1.0)
    return bffg.Model(0.0, step, bffg.LinearGaussian(gain.reshape(1, 1), covariance=0.1))


def unsigned(centre=0.0, tractable=True):
    bffg.condition("x", seen_through(pyro.sample("gain", dist.Normal(T(centre), 2.0)), tractable), SERIES)


def log_likelihoods():
    t = np.arange(1, len(Y))
    states = 0.5 ** abs(t[:, None] - t) * (1 - 0.25 ** np.minimum(t[:, None], t)) / 0.75
    return np.array([stats.multivariate_normal(cov=g**2 * states + 0.1 * np.eye(len(t))).logpdf(Y[1:]) for g in GAINS])


@pytest.mark.parametrize(
    ("kernel", "centre", "tractable"),
    [(bffg.PseudoMarginal, 0.0, False), (bffg.PseudoMarginal, 3.0, True), (bffg.CrankNicolson, 1.0, True)],
)
def test_mirrored_modes_get_their_weights(kernel, centre, tractable):
    """With the prior's centre at 3, the negative mode has 4% of the mass."""
    weights = np.exp(log_likelihoods()) * stats.norm.pdf(GAINS, centre, 2)
    weights /= weights.sum()
    posterior = bffg.sample_posterior(
        kernel(unsigned), centre, tractable, chains=1, warmup=100, samples=1000, progress=False
    )
    gain = posterior.parameters["gain"][0]
    matches((gain < 0).double(), weights[GAINS < 0].sum(), 0.01 if centre == 3 else 0.03)
    matches(gain.abs(), weights @ abs(GAINS), 0.05)
    assert (gain * posterior.states["x"][0, :, 6, 0] > 0).all()


def test_modes_that_are_no_mirror_images_are_found():
    def model():
        shift = pyro.sample("shift", dist.Uniform(T(0.0), 6.0))
        pyro.factor("tilt", -0.3 * shift)
        sensor = bffg.LinearGaussian(offset=(3 * shift.cos()).reshape(1), covariance=0.01)
        bffg.condition(
            "x", bffg.Model(0.0, bffg.LinearGaussian(covariance=0.01), sensor), bffg.Graph.chain([0, 1], y=[NAN, 1.0])
        )

    grid = np.linspace(0, 6, 2001)
    weights = normal(1.0, 3 * np.cos(grid), 0.02**0.5) * np.exp(-0.3 * grid)
    shift = bffg.sample_posterior(model, chains=1, warmup=100, samples=800, progress=False).parameters["shift"][0]
    matches((shift > 3).double(), weights[grid > 3].sum() / weights.sum(), 0.03)


def test_a_short_chain_says_that_it_has_not_weighed_its_modes():
    with pytest.warns(bffg.ReliabilityWarning) as said:
        bffg.sample_posterior(unsigned, chains=1, warmup=0, samples=6, progress=False)
    assert any("2 modes, and their weights are uncertain" in str(warning.message) for warning in said)


def test_chains_start_apart():
    starts = []
    for _ in range(8):
        kernel = bffg.PseudoMarginal(unsigned)
        kernel.setup(0)
        starts.append(float(kernel.initial_params["gain"]))
    assert min(starts) < -1 and max(starts) > 1 and len(set(starts)) == 8


def test_maximum_likelihood_reports_a_rival():
    with pytest.warns(bffg.ReliabilityWarning, match="another maximum, at gain = "):
        estimate = bffg.maximum_likelihood(unsigned)
    (rival,) = estimate.rivals
    assert abs(rival.values["gain"] + estimate.values["gain"]) < 1e-4
    assert abs(rival.log_likelihood - log_likelihoods().max()) < 0.01
    assert not bffg.maximum_likelihood(unsigned, start={"gain": -1.0}).rivals


def has_valley(log_likelihood, top, other):
    def model():
        pyro.factor("data", log_likelihood(*pyro.sample("rates", dist.LogNormal(T([0.0, 0.0]), 2.0).to_event(1))))
        bffg.condition("x", seen_through(T(1.0)), SERIES)

    landscape = Landscape(Target(model, (), {}), {"rates": top}, with_prior=False)
    return _Search(landscape, 256, False, False).has_valley(T(top).log(), T(other).log())


def test_a_climb_that_stops_at_a_rate_of_zero_is_no_rival():
    """The likelihood is concave in the rates, but dips along the line between their logarithms."""
    assert not has_valley(lambda a, b: -20 * (a + b - 2) ** 2 - (b - 1) ** 2, [1.0, 1.0], [2.0, 1e-5])


def test_a_rival_counts_however_small_its_hill_is_beside_the_top():
    def two_hills(a, b):
        return torch.logaddexp(-((a / 1e5).log() ** 2) / 99, -1 - 9 * a.log() ** 2) - b.log() ** 2

    assert has_valley(two_hills, [1e5, 1.0], [1.0, 1.0])


SQUARES = bffg.Graph.chain(range(7), y=[NAN, 0.9, 2.0, 0.6, 1.5, 3.1, 1.2])
DRIFTS = np.linspace(-2, 2, 41)


def hidden_sign(wide=False):
    drift = pyro.sample("drift", dist.Normal(T(0.3), 1.0 if wide else 0.3))
    step = bffg.Gaussian(lambda x: 0.3 * x + drift, 1.0)
    bffg.condition("x", bffg.Model(0.5, step, bffg.Gaussian(lambda x: x**2, 0.04)), SQUARES)


def hidden_sign_truth(drift, last=lambda x: 1):
    def seen(x, y):
        return normal(y, x**2, 0.2) * (last(x) if y == 1.2 else 1)

    return on_grid(SQUARES, 0.5, np.linspace(-3, 3, 300), lambda x, y, t, h: normal(y, 0.3 * x + drift, 1), seen)


def test_the_sampler_takes_a_lattice_where_the_paths_have_several_modes():
    prior = stats.norm.pdf(DRIFTS, 0.3, 0.3)
    joint, negative = (
        prior * np.exp([hidden_sign_truth(d, f) for d in DRIFTS]) for f in (lambda x: 1, lambda x: x < 0)
    )
    posterior = bffg.sample_posterior(hidden_sign, chains=1, warmup=50, samples=300, progress=False)
    matches(posterior.parameters["drift"][0], joint @ DRIFTS / joint.sum(), 0.03)
    matches((posterior.states["x"][0, :, -1, 0] < 0).double(), negative.sum() / joint.sum(), 0.03)


@pytest.mark.filterwarnings("ignore:The likelihood has another maximum")
def test_maximum_likelihood_takes_a_lattice_too():
    """The likelihood has two maxima of nearly the same height, and either will do."""
    truths = np.array([hidden_sign_truth(drift) for drift in DRIFTS])
    estimate = bffg.maximum_likelihood(hidden_sign, True, particles=1000)
    assert hidden_sign_truth(float(estimate.values["drift"])) > truths.max() - 0.1
    assert abs(estimate.log_likelihood - truths.max()) < 0.1


def test_pyros_own_tools_are_told_of_a_missed_mode():
    with pytest.warns(bffg.ReliabilityWarning, match="misses part of the posterior"):
        Importance(hidden_sign, num_samples=101).run()


@pytest.mark.filterwarnings("ignore::torchbffg.errors.ReliabilityWarning")
@pytest.mark.parametrize("model", [unsigned, hidden_sign])
def test_modes_and_guides_are_kept_in_a_checkpoint(model, tmp_path):
    def run(samples, folder):
        return bffg.sample_posterior(model, chains=1, warmup=10, samples=samples, checkpoint=folder, progress=False)

    run(5, tmp_path)
    assert torch.equal(run(15, tmp_path).states["x"], run(15, None).states["x"])
