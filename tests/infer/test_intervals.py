"""Standard errors and intervals can be believed."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import linalg, optimize, stats
from truth import NAN, T, close

import torchbffg as bffg
from torchbffg.cli import main

HERE, CUTOFF = Path(__file__).parent, stats.chi2.ppf(0.95, 1) / 2
NONLINEAR = {  # the drift, the diffusion, the truth, the noise and the seed; then the errors from a filter on a grid
    "logistic": (lambda x, a: a * x * (1 - x), lambda x, b: b * x, (1.0, 0.5), 0.02, 2, [2.443, 0.204]),
    "two wells": (lambda x, a: a * x * (1 - x * x), lambda x, b: b + 0 * x, (1.5, 0.9), 0.2, 0, [0.951, 0.264]),
}
NONLINEAR["logistic, whose filter overflows along a profile"] = (*NONLINEAR["logistic"][:4], 94, [0.866, 0.123])


@pytest.mark.parametrize("name", NONLINEAR)
def test_the_standard_errors_of_a_nonlinear_model_are_those_of_a_grid(name):
    drift, diffusion, truth, variance, seed, errors = NONLINEAR[name]
    rng, x, states = np.random.default_rng(seed), 1.0, [1.0]
    for _ in range(25):
        for _ in range(5):
            x += 0.1 * drift(x, truth[0]) + diffusion(x, truth[1]) * 0.1**0.5 * rng.normal()
        states.append(x)
    y = np.array(states) + variance**0.5 * rng.normal(size=26)
    graph = bffg.Graph.chain(np.arange(26) * 0.5, y=[NAN, *y[1:]])

    def model():
        a, b = (pyro.sample(name, dist.LogNormal(T(math.log(value)), 0.7)) for name, value in zip("ab", truth))
        sde = bffg.Diffusion(lambda t, x: drift(x, a), lambda t, x: diffusion(x, b), steps=5)
        bffg.condition("x", bffg.Model(1.0, sde, bffg.LinearGaussian(covariance=variance)), graph)

    found = bffg.maximum_likelihood(model, seed=seed).standard_errors
    assert all(abs(found[name] / error - 1) < 0.3 for name, error in zip("ab", errors))


def pruned(graph, rates):
    """Felsenstein's likelihood of three states, with equal chances at the root. Parents come before children."""
    generator = np.zeros((3, 3))
    generator[~np.eye(3, dtype=bool)] = rates
    moves = linalg.expm((generator - np.diag(generator.sum(1))) * graph.edge_length.numpy()[:, None, None])
    below = np.array([np.ones(3) if math.isnan(y) else np.eye(3)[int(y)] for y in graph.y[:, 0].tolist()])
    allowed = graph.allowed[:, 0].numpy()
    below = np.where(allowed.any(1, keepdims=True), allowed, below)
    for child, parent, number in sorted(zip(*graph.edge_index.flip(0).tolist(), range(len(moves))), reverse=True):
        assert parent < child
        below[parent] *= moves[number] @ below[child]
    return math.log(below[0].mean() + 1e-300)


def test_a_rate_at_zero_has_the_interval_of_its_profile():
    """The tree and its colours are simulated."""
    graph = bffg.read_tree(HERE / "colours.nwk").observe(bffg.read_table(HERE / "colours.csv"), columns=["colour"])

    def model():
        rates = pyro.sample("rates", dist.LogNormal(T([0.0] * 6), 1.0).to_event(1))
        chain = bffg.JumpChain(T(np.zeros((3, 3))).masked_scatter(~torch.eye(3, dtype=torch.bool), rates))
        bffg.condition("x", bffg.Model(dist.Categorical(T([1 / 3] * 3)), chain), graph)

    with pytest.warns(match="another maximum"), pytest.warns(bffg.ReliabilityWarning, match="flat in"):
        estimate = bffg.maximum_likelihood(model)
    rates, rival = estimate.values["rates"].numpy(), estimate.rivals[0]
    climbed = optimize.minimize(lambda x: -pruned(graph, x), rival.values["rates"].numpy(), bounds=[(0, 99)] * 6)
    assert abs(climbed.fun + rival.log_likelihood) < 1e-5 < estimate.log_likelihood - rival.log_likelihood

    def fall(number, rate):
        start, bounds = np.delete(rates, number) + 0.1, [(0, 99)] * 5
        held = optimize.minimize(lambda x: -pruned(graph, np.insert(x, number, rate)), start, bounds=bounds)
        return estimate.log_likelihood + held.fun

    close(estimate.log_likelihood, pruned(graph, rates))
    assert (rates < 1e-4).sum() == 3
    for number, row in enumerate(estimate.summary().values()):
        assert rates[number] > 1e-4 or (row["low"] == 0 and row["se"] == math.inf)
        for end in filter(None, (row["low"], row["high"])):
            assert abs(fall(number, end) - CUTOFF) < 0.05


def test_the_command_line_gives_that_interval_too(tmp_path):
    """At a rate of 1, the profile likelihood is only 0.94 below its top."""
    files = [str(HERE / "colours.csv"), "--tree", str(HERE / "colours.nwk"), "--out", str(tmp_path / "out")]
    assert main(["fit", *files, "--model", "mk-ard", "--columns", "colour"]) == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["parameters"]["rate[red->blue]"]["high"] > 1 and "rate[red->blue]" in summary["profiled"]


def normal_sample(y, intractable=False):
    graph = bffg.Graph.from_parents([-1] + [0] * len(y), [1.0] * (len(y) + 1)).observe(y, at=range(1, len(y) + 1))

    def model():
        mean, sd = pyro.sample("mean", dist.Normal(T(0.0), 3.0)), pyro.sample("sd", dist.LogNormal(T(0.0), 1.0))
        pyro.deterministic("ratio", mean / sd)
        step, seen = bffg.LinearGaussian(covariance=sd**2 / 2), bffg.LinearGaussian(covariance=sd**2 / 2)
        seen = bffg.Likelihood(lambda x: dist.Normal(x, sd / 2**0.5)) if intractable else seen
        bffg.condition("x", bffg.Model(mean, step, seen), graph)

    return model


def profile_of_a_sample(y, name, value):
    if name == "mean":
        return stats.norm.logpdf(y, value, np.sqrt(np.mean((y - value) ** 2))).sum()
    if name == "sd":
        return stats.norm.logpdf(y, y.mean(), value).sum()
    return -optimize.minimize_scalar(lambda sd: -stats.norm.logpdf(y, value * sd, sd).sum(), bounds=(0.01, 20)).fun


@pytest.mark.parametrize("intractable", [False, True])
@pytest.mark.parametrize("name", ["mean", "sd", "ratio"])
def test_a_profile_is_that_of_the_closed_form(name, intractable):
    y = np.array([0.3, 1.9, 1.1, 2.6])
    estimate = bffg.maximum_likelihood(normal_sample(y, intractable))
    profile, top = estimate.profile(name), stats.norm.logpdf(y, y.mean(), y.std()).sum()
    right = np.array([profile_of_a_sample(y, name, float(value)) for value in profile.values])
    near = right > top - 4
    assert near.sum() > 10 and np.abs(profile.log_likelihood.numpy() - right)[near].max() < 0.002 + 0.06 * intractable
    for end in (profile.low, profile.high):
        assert abs(top - profile_of_a_sample(y, name, end) - CUTOFF) < 0.02 + 0.1 * intractable
    assert name in profile.plot().axes[0].get_title()


@pytest.mark.parametrize(("size", "method"), [(4, "profile"), (200, "Wald")])
def test_a_wald_interval_stands_only_where_the_likelihood_bears_it_out(size, method):
    y = np.random.default_rng(0).normal(1, 2, size)
    estimate = bffg.maximum_likelihood(normal_sample(y))
    for name in ("mean", "sd"):
        low, high, used = estimate.intervals[name]
        assert used == method
        falls = [estimate.log_likelihood - profile_of_a_sample(y, name, end) for end in (low, high)]
        assert np.abs(np.array(falls) - CUTOFF).max() < 0.15
    stored = pickle.loads(pickle.dumps(estimate))
    assert stored.summary() == estimate.summary()
    with pytest.raises(bffg.InputError, match="Fit it again"):
        stored.profile("sd")
    with pytest.raises(bffg.InputError, match="no single number 'men'"):
        estimate.profile("men")


@pytest.mark.parametrize("seed", range(6))
def test_the_error_of_smc_holds_on_sparse_counts(seed):
    """The value is from quadrature."""
    seen = bffg.Likelihood(lambda x: dist.Poisson(x.exp()))
    model = bffg.Model(dist.Normal(T(0.0), 1000.0), bffg.LinearGaussian(covariance=1.8**2), seen)
    torch.manual_seed(seed)
    run = model(bffg.Graph.chain(range(43), y=[0.0, 1, 1] + [0] * 40)).smc()
    assert abs(run.log_likelihood + 13.0839) < max(0.1, 4 * run.standard_error) < 0.5


def test_constant_entries_of_a_parameter_are_not_unmixed_and_have_no_error():
    graph = bffg.Graph.from_parents([-1] + [0] * 20, [1.0] * 21).observe(torch.randn(20, 2).double(), at=range(1, 21))

    def model():
        scale = pyro.sample("L", dist.LKJCholesky(2, T(1.0)))
        bffg.condition("x", bffg.Model(torch.zeros(2), bffg.LinearDiffusion(diffusion=scale)), graph)

    assert not bffg.sample_posterior(model, chains=1, warmup=100, samples=600, progress=False).unmixed
    estimate = bffg.maximum_likelihood(model)
    close(estimate.standard_errors["L"][0], [0, 0])
    assert estimate.intervals["L[0,0]"][:2] == (1, 1) and estimate.standard_errors["L"][1, 0] > 0.05
