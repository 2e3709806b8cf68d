"""Times, tables and events mean what they say, or are refused."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import linalg, stats
from torch_geometric.data import Batch
from truth import NAN, T, close

import torchbffg as bffg
from torchbffg import Graph, InputError, Interpolated, LinearGaussian

CASES = [12, 9, 10, 8, 11, 10]
WEEKS = pd.DataFrame({"week": range(1, 7), "cases": CASES})


def arrivals():
    step = lambda t, x, h: x + pyro.sample("n", dist.Poisson(20 * h * torch.ones_like(x)))  # noqa: E731
    reports = bffg.Likelihood(lambda x: dist.Poisson(0.5 * x[..., 0] + 0.01))
    return bffg.Model([0.0], bffg.Simulator(step, dt=1.0, accumulators=[0]), reports)


def weekly(counts):
    n = np.arange(200)
    return sum(np.log(stats.poisson.pmf(n, 20) @ stats.poisson.pmf(count, 0.5 * n + 0.01)) for count in counts)


def test_a_first_report_needs_a_start():
    for graph in (Graph.from_series(WEEKS, "week"), Graph.chain(range(6), y=CASES)):
        with pytest.raises(InputError, match="counted nothing yet"):
            arrivals()(graph)
    assert abs(arrivals()(Graph.from_series(WEEKS, "week", start=0)).log_likelihood() - weekly(CASES)) < 0.3
    bare = Graph.chain(range(4))
    assert arrivals()(bare.observe(arrivals().simulate(bare).y)).log_likelihood().isfinite()


def test_a_subject_that_joins_late():
    rows = pd.concat([WEEKS.assign(id="a"), WEEKS.assign(id="b", week=WEEKS.week + 9)])
    with pytest.raises(InputError, match="b 10 is 10 long.*row without data"):
        arrivals()(Graph.from_series(rows, "week", subject="id", start=0))
    rows = pd.concat([rows, pd.DataFrame({"week": [9], "id": "b"})])
    assert (
        abs(arrivals()(Graph.from_series(rows, "week", subject="id", start=0)).log_likelihood() - 2 * weekly(CASES))
        < 0.4
    )


def test_a_forecast_of_reports_goes_period_by_period():
    graph = Graph.from_series(WEEKS, "week", start=0)
    with pytest.raises(InputError, match="with_forecast"):
        arrivals()(graph.with_times([11.0]))
    assert abs(arrivals()(graph.with_forecast(5)).predict().y.mean[-1] - 10) < 0.5


ONE_STEP = {
    "linear": (0.0, LinearGaussian(covariance=1.0)),
    "nonlinear": (0.0, bffg.Gaussian(torch.tanh, 1.0)),
    "finite": (0, bffg.FiniteChain([[0.9, 0.1], [0.2, 0.8]])),
    "program": (0.0, bffg.Simulator(lambda t, x, h: pyro.sample("x", dist.Normal(x, 1.0)))),
}
ABSENT = {
    "years": [2000, 2001, 2002, 2005, 2006],
    "mostly absent": [0, 1, 3, 4, 7, 9, 11],
    "months": ["2020-01-01", "2020-02-01", "2020-03-01", "2020-05-01", "2020-06-01"],
}


@pytest.mark.parametrize("times", ABSENT)
@pytest.mark.parametrize("kernel", ONE_STEP)
def test_a_kernel_of_one_step_refuses_absent_periods(kernel, times):
    graph = Graph.from_series(pd.DataFrame({"t": ABSENT[times], "y": 0}), "t")
    with pytest.raises(InputError, match="one step on each edge, but the series has a period"):
        bffg.Model(*ONE_STEP[kernel], None if kernel == "finite" else LinearGaussian(covariance=0.1))(graph)


def test_absent_periods_can_be_filled_or_allowed_for():
    graph, seen = (
        Graph.from_series(pd.DataFrame({"t": ABSENT["years"], "y": [0, 1, 0, 2, 3.0]}), "t"),
        LinearGaussian(covariance=0.1),
    )
    truth, walk = bffg.models.brownian(0.0, 1.0, noise_variance=0.1)(graph), bffg.Model(*ONE_STEP["linear"], seen)
    filled = graph.with_times(range(2000, 2007))
    close(walk(filled).log_likelihood(), truth.log_likelihood())
    with pytest.raises(InputError, match="20 long"):
        walk(filled.with_times([2026.0]))
    close(walk(filled.with_forecast(20)).marginals().covariance[-1], truth.marginals().covariance[-1] + 20)
    program = bffg.Simulator(lambda t, x, h: pyro.sample("x", dist.Normal(x, h.sqrt())))
    assert abs(bffg.Model(0.0, program, seen)(graph).log_likelihood() - truth.log_likelihood()) < 0.3
    graph.edge_attr = graph.edge_length[:, None] / 2
    by_length = bffg.Model(0.0, LinearGaussian(covariance=lambda t, c: 2 * c[..., 0]), seen)
    close(by_length(graph).log_likelihood(), truth.log_likelihood())


def test_forecasts_take_their_covariates():
    rows = pd.DataFrame({"id": list("aabb"), "t": [0, 1, 0, 1], "y": [0, 1, 0, 2.0], "dose": [1, 3, 2, 4.0]})
    graph = Graph.from_series(rows, "t", subject="id", covariates=["dose"])
    model = bffg.Model("observed", bffg.LinearDiffusion(offset=lambda t, c: c[..., 0], diffusion=1.0))
    shared = [graph.with_forecast(2, x=[5, 6]), graph.with_times([2, 3], x=pd.DataFrame({"dose": [5, 6]}))]
    for later in shared:
        close(model(later).marginals().mean[:, 0], [0, 1, 4, 9, 0, 2, 6, 11])
    close(model(graph.with_forecast(2, x=[[5, 6], [7, 8]])).marginals().mean[[3, 7], 0], [9, 13])
    close(model(graph.with_forecast(1)).marginals().mean[[2, 5], 0], [4, 6])


HOURS = pd.DataFrame({"t": pd.date_range("2021-06-01", periods=24, freq="h", tz="UTC"), "hour": np.arange(24.0)})


@pytest.mark.parametrize("calendar", [False, True])
@pytest.mark.parametrize("zones", [("America/New_York", "UTC"), ("UTC", "Asia/Tokyo"), ("Europe/Oslo", "Asia/Kolkata")])
def test_a_table_keeps_its_time_zone(zones, calendar):
    graph = Graph.from_series(
        pd.DataFrame({"t": HOURS.t[10:13].dt.tz_convert(zones[0]), "y": 1.0}), "t", calendar=calendar
    )
    table = Interpolated.from_table(HOURS.assign(t=HOURS.t.dt.tz_convert(zones[1])), "t", "hour", graph=graph)
    close(table(graph.time), [10, 11, 12], 1e-6)


def test_dates_with_and_without_a_zone_do_not_mix():
    local = pd.DataFrame({"t": HOURS.t[10:13].dt.tz_convert("America/New_York"), "y": 1.0})
    close(Graph.from_series(local, "t", start="2021-06-01 05:00").time * 24, [0, 1, 2, 3])
    with pytest.raises(InputError, match="only one has a time zone"):
        Interpolated.from_table(HOURS.assign(t=HOURS.t.dt.tz_localize(None)), "t", graph=Graph.from_series(local, "t"))
    with pytest.raises(InputError, match="no time zone"):
        Graph.from_series(pd.DataFrame({"t": ["2021-01-01T00:00+01:00", "2021-01-02T00:00"], "y": 1}), "t")


def test_a_table_on_the_clock_of_a_batch():
    first, second = (Graph.from_series(HOURS[start:], "t") for start in (2, 3))
    close(Interpolated.from_table(HOURS, "t", "hour", graph=Batch.from_data_list([first, first]))(0.0), 2.0)
    with pytest.raises(InputError, match="different dates"):
        Interpolated.from_table(HOURS, "t", graph=Batch.from_data_list([first, second]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("ends", [(0, 1e10), (-1e12, 20), (-1e300, 1e300)])
def test_a_far_row_does_not_move_the_steps(ends, dtype):
    table = Interpolated([ends[0], 8, 9, ends[1]], [1.0, 2, 3, 3], stepwise=True)
    assert table(torch.tensor([0, 7.99, 8, 8.99, 9], dtype=dtype)).tolist() == [1, 1, 2, 2, 3]


@pytest.mark.parametrize(
    "times, days",
    [
        ([20201230, 20201231, 20210101], 1),
        ([30122020, 31122020, 1012021], 1),
        ([2020123122, 2020123123, 2021010100], 1 / 24),
        ([202012312358, 202012312359, 202101010000], 1 / 1440),
        ([20000000, 20000500, 20001000], 500),
        ([1600000000, 1600000060, 1600000120], 60),
    ],
)
def test_dates_without_separators(times, days):
    close(Graph.from_series(pd.DataFrame({"t": times, "y": 1}), "t").edge_length, [days] * 2, 1e-9)


@pytest.mark.parametrize("times, form", [([202011, 202012, 202101], "%Y%m"), ([201230, 201231, 210101], "%y%m%d")])
def test_six_digits_need_a_format(times, form):
    with pytest.raises(InputError, match="date_format"):
        Graph.from_series(pd.DataFrame({"t": times, "y": 1}), "t")
    assert Graph.from_series(pd.DataFrame({"t": times, "y": 1}), "t", date_format=form).edge_length.max() <= 31


RATES = np.array([[0, 0.3, 0.05, 0.1], [0.2, 0, 0.4, 0.2], [0, 0, 0, 0], [0, 0, 0, 0]])  # two causes of death
DENSITIES = (linalg.expm((RATES - np.diag(RATES.sum(1))) * 2.6) @ RATES)[0]
ALIVE_OR_DEAD = T([[1.0, 0], [1, 0], [0, 1], [0, 1]])
WAYS_TO_SEE = {  # the observation, the rows before the death, the death, and the states that it may be
    "a set": (None, None, {2, 3}, [2, 3]),
    "an emission matrix": (bffg.FiniteChain(ALIVE_OR_DEAD), 0, 1, [2, 3]),
    "other labels": (bffg.FiniteChain(T([[0, 0, 1.0], [0, 0, 1], [0, 1, 0], [1, 0, 0]])), 2, 0, [3]),
}


@pytest.mark.parametrize("way", WAYS_TO_SEE)
def test_exact_entry_however_the_death_is_seen(way):
    observation, alive, dead, causes = WAYS_TO_SEE[way]
    graph = Graph.chain([0, 1, 2.6, 4]).observe({1: alive, 2: dead, 3: dead})
    guided = bffg.Model(0, bffg.JumpChain(RATES, exact_entry=[2, 3]), observation)(graph)
    close([guided.log_likelihood(), guided.one_step_ahead().total], [np.log(DENSITIES[causes].sum())] * 2)
    close(guided.marginals()[2, 0, causes], DENSITIES[causes] / DENSITIES[causes].sum())
    close(guided.draw(20).history().dwell_times(4)[:, :, 0, 2:].sum((1, 2)), [1.4] * 20)


def test_a_death_that_the_living_can_be_taken_for_is_refused():
    confused = bffg.FiniteChain(0.9 * ALIVE_OR_DEAD + 0.05)
    with pytest.raises(InputError, match="may or may not mark an entry"):
        bffg.Model(0, bffg.JumpChain(RATES, exact_entry=[2, 3]), confused)(Graph.chain([0, 1], y=[NAN, 1]))
