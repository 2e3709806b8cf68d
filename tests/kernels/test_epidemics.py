"""What epidemic models need beside a Simulator: accumulators, tables in time, a clock, and the discounted guide."""

import importlib.util
import math
from datetime import date

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from conftest import CONFIGS
from scipy import stats
from truth import NAN, T, close, unbiased

import torchbffg as bffg
from torchbffg.kernels.likelihoods.moment_matching import fit_in_window

SERIES = bffg.Graph.chain([0, 1, 3, 3.5], y=[NAN, 2, 5, 0])


def influenza():
    return bffg.Graph.from_series(bffg.read_table(CONFIGS / "influenza.csv"), "date", start=date(1978, 1, 21))


def test_the_accumulator_of_a_diffusion_starts_from_zero_on_each_edge(engine):
    kernel = bffg.Diffusion(lambda t, x: 1.5 + 0 * x, 0.8, steps=3, accumulators=[0])
    guided = bffg.Model(T([7.0]), kernel, bffg.LinearGaussian(covariance=0.5), engine=engine)(SERIES)
    gaps = np.array([1, 2, 0.5])
    unbiased(guided.draw(4000).log_weight, stats.norm.logpdf([2, 5, 0], 1.5 * gaps, (0.64 * gaps + 0.5) ** 0.5).sum())


def test_the_accumulator_of_a_reaction_network_and_its_history():
    model = bffg.Model(T([7.0]), bffg.ReactionNetwork([[1]], 1.5, accumulators=[0]))
    draw = model(SERIES).draw(50)
    close(draw.log_weight, stats.poisson.logpmf([2, 5, 0], [1.5, 3, 0.75]).sum(), 1e-6)
    assert draw.history().states[0, :, 0, [0, -1]].tolist() == [[0, 2], [0, 5], [0, 0]]
    with pytest.raises(bffg.InputError, match="accumulators of ReactionNetwork to zero once more"):
        model(SERIES.with_times([2.0]))
    with pytest.raises(bffg.InputError, match="no branch lengths"):
        model(bffg.Graph.from_parents([-1, 0], y=[NAN, 1]))


def test_a_table_is_linear_or_stepwise_and_refuses_other_times():
    times, values, t = [0, 1, 4], T([[1.0, 0], [3, 5], [0, 2]]), T([0, 0.25, 1, 3.9, 4])
    close(bffg.Interpolated(times, values)(t), np.stack([np.interp(t, times, own) for own in values.T], -1))
    close(bffg.Interpolated(times, values[:, 0], stepwise=True)(t), [1, 1, 3, 3, 0])
    table = bffg.Interpolated([0, 3], [1.0, 2.0])
    with pytest.raises(bffg.InputError, match=r"asked for the time 3\.\d+, but its table runs from 0 to 3"):
        bffg.Model(T([0.0]), bffg.Diffusion(lambda t, x: table(t)[..., None] - x, 1.0, steps=4))(SERIES).draw()
    for given, message in ((([0, 0], [1, 2]), "rise"), (([0, 1], [1, NAN]), "missing"), (([0, 1], [1]), "shapes")):
        with pytest.raises(bffg.InputError, match=message):
            bffg.Interpolated(*given)


@pytest.mark.parametrize("calendar", [False, True])
def test_a_dated_table_shares_the_clock_of_a_series_that_starts_before_its_rows(calendar, tmp_path):
    (tmp_path / "rain.csv").write_text("day;rain\n2021-01-11;1,5\n2020-12-22;0,5\n")
    rows = pd.DataFrame({"day": ["2021-01-06", "2021-01-01"], "y": [2.0, 1.0]})
    graph = bffg.Graph.from_series(rows, "day", start="2020-12-27", calendar=calendar)
    close(graph.time, [2021 - 5 / 366, 2021, 2021 + 5 / 365] if calendar else [0, 5, 10])
    close(graph.y[:, 0], [NAN, 1, 2])
    rain = bffg.Interpolated.from_table(tmp_path / "rain.csv", "day", "rain", graph=graph)
    close(rain(graph.time), [0.75, 1, 1.25], 1e-3)


def test_each_subject_gets_the_start_that_it_lacks():
    rows = pd.DataFrame({"who": list("aabb"), "t": [0, 1, 2, 3], "y": [1.0, 2, 3, 4], "dose": [5, 6, 7, 8]})
    graph = bffg.Graph.from_series(rows, "t", subject="who", covariates=["dose"], start=0)
    close(graph.time, [0, 1, 0, 2, 3]), close(graph.y[:, 0], [1, 2, NAN, 3, 4]), close(graph.edge_attr[:, 0], [5, 7, 7])
    for start, message in ((0.5, "before the start"), ("2020-01-01", "must be a finite number")):
        with pytest.raises(bffg.InputError, match=message):
            bffg.Graph.from_series(rows, "t", subject="who", start=start)


@pytest.mark.parametrize("process, truth", [("diffusion", -61.35), ("reactions", -61.77)])
def test_the_influenza_has_the_likelihood_of_a_plain_bootstrap_filter(process, truth):
    run = bffg.models.sir(1.9, 0.5, 0.95, 10.0, population=763, process=process, steps=10)(influenza()).smc(2000)
    assert abs(run.log_likelihood - truth) < 4 * run.standard_error + 0.03 < 0.35


def test_the_incidence_of_a_small_epidemic_against_enumeration():
    people, reports, alpha = 6, [1, 3, 0], {(5, 1, 0): 1.0}
    for y in reports:
        alpha, before = {}, alpha
        for (s, i, _), weight in before.items():
            for new in range(s + 1):
                for gone in range(i + 1):
                    chance = stats.binom.pmf([new, gone], [s, i], -np.expm1([-2.5 * i / people, -0.5])).prod()
                    state = (s - new, i + new - gone, new)
                    alpha[state] = alpha.get(state, 0) + weight * chance * stats.poisson.pmf(y, 0.8 * new + 1e-6)
    model = bffg.models.sir(2.5, 0.5, 0.8, population=people, reports="incidence", steps=1)
    run = model(bffg.Graph.chain(range(4), y=[NAN, *reports])).smc(4000)
    assert abs(run.log_likelihood - math.log(sum(alpha.values()))) < 4 * run.standard_error < 0.15


def test_the_discounted_guide_beats_the_bootstrap_filter_on_a_hidden_positive_state():
    def drift(t, x):
        return torch.stack([x[..., 0] * (1 - x[..., 0] / 50), x[..., 0]], -1)

    kernel = bffg.Diffusion(drift, lambda t, x: (0.5 * x * T([1.0, 0])).unsqueeze(-1), steps=8, accumulators=[1])
    parts = T([20.0, 0]), kernel, bffg.Likelihood(lambda x: dist.Normal(x[..., 1], 0.03 * x[..., 1] + 0.01))
    graph = bffg.Graph.chain(range(41))
    graph = graph.observe(bffg.Model(*parts).simulate(graph).y, at=torch.arange(1, 41))
    guided, plain = bffg.Model(*parts)(graph).smc(1000), bffg.Model(*parts, guide="bootstrap")(graph).smc(30_000)
    assert guided.guide == "discounted" and guided.standard_error < plain.standard_error * 30**0.5 / 2
    assert abs(guided.log_likelihood - plain.log_likelihood) < 4 * guided.standard_error.hypot(plain.standard_error)


@pytest.mark.parametrize("size", [1, 3, 5])
@pytest.mark.parametrize("sharpness", [0.1, 1000.0])
def test_the_fit_to_a_likelihood_is_exact_for_a_gaussian(size, sharpness):
    root, F = torch.randn(2, 1, size, size), sharpness * torch.randn(2, 1, size)
    H = sharpness * root @ root.mT

    def log_density(x):
        return (F * x).sum(-1) - 0.5 * torch.einsum("rni,rij,rnj->rn", x, H[:, 0], x)

    fitted = fit_in_window(log_density, torch.zeros(2, 1, size))
    torch.testing.assert_close((fitted.F, fitted.H), (F, H), rtol=0, atol=0.01 * sharpness)


def test_the_guide_follows_measles_that_dies_out_and_returns(monkeypatch):
    """Hastings reports 24 cases in one week, between weeks with almost none. That is far out in the reports' tail."""
    if not importlib.util.find_spec("pypomp"):
        pytest.skip("The data come with pypomp.")
    monkeypatch.syspath_prepend(CONFIGS.parent / "examples")
    from published_epidemics import measles, measles_data, measles_estimates

    (graph, table), p = measles_data("Hastings", 56), measles_estimates("Hastings")
    plain = measles(graph, table, p, guide="bootstrap")(graph).smc(100_000)
    guided = measles(graph, table, p, linearisation=bffg.Linearisation(discount=0.75))(graph).smc(4000)
    error = guided.standard_error.hypot(plain.standard_error)
    assert guided.guide == "discounted" and abs(guided.log_likelihood - plain.log_likelihood) < 4 * error < 2


def test_a_gradient_that_is_mostly_noise_says_so():
    graph, beta = influenza(), T(1.93, requires_grad=True)
    model = bffg.models.sir(beta, 0.502, 0.95, 10.0, population=763)
    with pytest.warns(bffg.ReliabilityWarning, match="too noisy"):
        for _ in range(3):
            model(graph).log_likelihood(64).backward()
