"""Subjects and columns as people have them."""

import csv
import json
import math
import unicodedata
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch_geometric.data import Batch
from truth import T, close

import torchbffg as bffg
from torchbffg.cli import main


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(rows):
    """Rows are separated by a bar."""
    Path("table.csv").write_text(rows.replace("|", "\n") + "\n", encoding="utf-8")
    return bffg.read_table("table.csv")


def series_of(names, **options):
    rows = "|".join(f"{subject},0,|{subject},1,{number}" for number, subject in enumerate(names, 1))
    return bffg.Graph.from_series(table(f"id,t,y|{rows}"), "t", subject="id", **options)


@pytest.fixture
def fit(capsys):
    def run(rows, flags, status=0):
        table(rows)
        code, printed = main(f"fit table.csv --out out {flags}".split()), "".join(capsys.readouterr())
        assert code == status, printed
        return printed

    return run


def column(path, title):
    with open(path, encoding="utf-8") as file:
        return [row[title] for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    "order",
    [
        [str(number) for number in range(1, 13)],
        ["-3", "0.5", "02", "10", "9007199254740992", "9007199254740993"],
        ["B", "a", "s1", "s10", "s2"],
        ["2", "10", "control"],
    ],
)
def test_numbers_are_ordered_as_numbers_and_text_as_text(order):
    graph = series_of(order[::-1])
    assert graph.subjects == order
    close(graph.y[1::2, 0], range(len(order), 0, -1))
    assert series_of(order, subjects=order[::-1]).subjects == order[::-1]
    with pytest.raises(bffg.InputError, match="each subject"):
        series_of(order, subjects=order[1:])


def test_numbered_subjects_in_a_plate():
    graph = series_of(range(1, 13))

    def model():
        with pyro.plate("subjects", 12):
            walk = bffg.Model(T(range(1, 13))[:, None], bffg.LinearGaussian(covariance=1.0))
            bffg.condition("x", walk, graph)

    close(pyro.poutine.trace(model).get_trace().log_prob_sum(), -6 * math.log(2 * math.pi))


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
@pytest.mark.parametrize(
    ("subjects", "labels"), [(["Ewe7", "Ram"], ["Ewe7", "Ram"]), (["1", "10"], ["subject 1", "subject 10"])]
)
def test_results_for_each_subject_bear_its_name(subjects, labels):
    graph = series_of(subjects)

    def model():
        with pyro.plate("subjects", 2):
            level = pyro.sample("level", dist.Normal(T(0.0), 10.0))
            bffg.condition("x", bffg.Model(level[:, None], bffg.LinearGaussian(covariance=0.01)), graph)

    estimate = bffg.maximum_likelihood(model)
    posterior = bffg.sample_posterior(model, chains=1, warmup=50, samples=100, progress=False)
    for rows, key in ((estimate.summary(), "estimate"), (posterior.summary(), "mean")):
        assert list(rows) == [f"level[{label}]" for label in labels]
        close([row[key] for row in rows.values()], [1, 2], 0.05)
        assert rows["level[1]"] is rows[f"level[{labels[1]}]"]
    close(estimate.profile(f"level[{labels[1]}]").high, 2.196, 1e-3)


def test_subjects_survive_a_batch_and_new_times():
    graph = series_of(["2", "10"])
    assert Batch.from_data_list([graph, graph]).subjects == [["2", "10"]] * 2
    assert graph.with_times([3.0]).subjects == ["2", "10"] and "10 3" in graph.with_times([3.0]).names


def test_two_unicode_forms_are_one_subject():
    rows = f"id,t,y|Côte,0,1|{unicodedata.normalize('NFD', 'Côte')},1,2|B,0,1|B,1,1"
    assert bffg.Graph.from_series(table(rows), "t", subject="id").subjects == ["B", "Côte"]


@pytest.mark.parametrize(
    "pair", [("EWE7", "Ewe7"), ("CÔTE", "côte"), ("07", "7"), ("ewe 7", "ewe_7"), ("Ewe", "Ewe."), ("Ewe", "Ｅwe")]
)
def test_subjects_that_look_alike_are_named(pair):
    with pytest.warns(bffg.DataWarning, match=f"'{pair[0]}' and '{pair[1]}'"):
        assert series_of(pair).subjects == list(pair)


@pytest.mark.parametrize(
    ("dates", "following"),
    [
        (["2023-01-01", "2023-01-02", "2023-01-03"], ["2023-01-04", "2023-01-05"]),
        (["2023-01-02", "2023-01-09", "2023-01-16"], ["2023-01-23", "2023-01-30"]),
        (["2022-11-30", "2022-12-31", "2023-01-31"], ["2023-02-28", "2023-03-31"]),
        (["2018-06-01", "2019-06-01", "2020-06-01"], ["2021-06-01", "2022-06-01"]),
    ],
)
def test_a_forecast_starts_at_each_subjects_own_last_date(fit, dates, following):
    early = "|".join(f"A,{date},{value}" for date, value in zip(dates, (1, 2, 1)))
    rows = f"id,date,w|{early}|B,2023-12-01,5|B,2023-12-02,6|B,2023-12-03,5"
    fit(rows, "--time date --subject id --model brownian --forecast 2")
    assert column("out/predictions.csv", "date") == [*following, "2023-12-04", "2023-12-05"]
    assert column("out/predictions.csv", "subject") == ["A", "A", "B", "B"]
    assert column("out/states.csv", "date")[:3] == dates


def test_a_dated_series_is_plotted_against_dates():
    graph = bffg.Graph.from_series(table("date,w|2023-01-01,1|2023-03-02,2|2023-07-03,1"), "date")
    figure = bffg.plot.bands(graph, graph.y, graph.y - 1, graph.y + 1)
    figure.draw_without_rendering()
    assert "Mar" in [label.get_text() for label in figure.axes[0].child_axes[0].get_xticklabels()]


@pytest.mark.parametrize(
    ("third", "named"),
    [(lambda a, b: 2.54 * a, "'a', 'c'"), (lambda a, b: 32 + 1.8 * b, "'b', 'c'"), (math.hypot, None)]
    + [(lambda a, b: a + b, "'a', 'b', 'c'")],
)
def test_collinear_traits_are_refused_by_name(fit, third, named):
    Path("eight.nwk").write_text("(((a:1,b:1):1,(c:1,d:1):1):1,((e:1,f:1):1,(g:1,h:1):1):1);")
    values = zip("abcdefgh", (1, 2, 1.5, 3, 0.5, 1, 2, 2.5), (4, -1, 2, 0, 3, 1.5, -2, 1))
    rows = "|".join(f"{tip},{a},{b},{third(a, b):.4f}" for tip, a, b in values)
    printed = fit(f"tip,a,b,c|{rows}", "--tree eight.nwk --model brownian", status=2 if named else 0)
    assert (f"columns {named} are collinear" in printed) if named else "collinear" not in printed


@pytest.mark.parametrize("rows", ["0,4,|0,,0.7", "0,,0.7|0,4,", "0,4,0.7|0,4,"])
def test_a_dose_and_a_sample_may_share_a_time(rows):
    graph = bffg.Graph.from_series(table(f"t,dose,level|{rows}|1,0,9"), "t", columns=["level"], covariates=["dose"])
    close(torch.cat([graph.x[0], graph.y[0]]), [4, 0.7])


def test_two_doses_at_one_time_are_refused():
    with pytest.raises(bffg.InputError, match="dose"):
        bffg.Graph.from_series(table("t,dose,level|0,4,|0,5,|1,0,9"), "t", columns=["level"], covariates=["dose"])


@pytest.mark.parametrize(
    "rows",
    [
        "t,w|0,1|1,2|2,4|Total,7",
        "t,w|0,1|1,2|2,4|,7",
        "t,w|2023-01-01,1|2023-01-02,2|Mean,1.5",
        "t,w|days,kg|0,1|1,2|2,4",
        "t,w|,(kg)|0,1|1,2|2,4",
        "t,w|yyyy-mm-dd,kg|2023-01-01,1|2023-01-02,2",
    ],
)
def test_a_row_of_totals_or_units_in_a_series_is_to_be_deleted(rows):
    with pytest.raises(bffg.InputError, match="[Dd]elete (that|the) row"):
        bffg.Graph.from_series(table(rows), "t")


@pytest.mark.parametrize("rows", ["a,1|b,2|c,4|TOTAL,7", ",kg|a,1|b,2|c,4", "units,kg|a,1|b,2|c,4"])
def test_a_row_of_totals_or_units_among_tips_is_to_be_deleted(rows):
    with pytest.raises(bffg.InputError, match="Delete that row"):
        bffg.Graph.from_newick("((a:1,b:1):1,c:2);").observe(table(f"tip,w|{rows}"))


def test_a_tip_may_be_called_mean():
    close(bffg.Graph.from_newick("(mean:1,b:1);").observe(table("tip,w|mean,1|b,2")).y.nansum(), 3)


def test_an_estimate_is_printed_with_enough_digits_to_tell_it_from_its_limits(fit):
    Path("four.nwk").write_text("((a:1,b:1):1,(c:1,d:1):1);")
    rows = "|".join(f"{tip},{5_000_000 + y}" for tip, y in zip("abcd", (0.1, 0.3, -0.2, 0.05)))
    line = next(x for x in fit(f"tip,y|{rows}", "--tree four.nwk --model brownian").splitlines() if "root" in x)
    root = json.loads(Path("out/summary.json").read_text())["parameters"]["root"]
    estimate, _, low, high = map(float, line.split()[1:])
    assert low < estimate < high and abs(high - root["high"]) < 0.05 * (high - low)
