"""A fit from the command line is the one that a careful statistician would make."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from truth import close

import torchbffg as bffg
from torchbffg.cli import main

SERIES = "--time t --subject id --model "


@pytest.fixture
def fit(tmp_path_factory, capsys):
    """Return the summary, with the estimates by name and the states; or the message of a refusal."""

    def run(frame, flags, tree=None):
        folder = tmp_path_factory.mktemp("fit")
        frame.to_csv(folder / "data.csv", index=False)
        if tree:
            (folder / "tree.txt").write_text(tree)
            flags += f" --tree {folder}/tree.txt"
        code = main(f"fit {folder}/data.csv {flags} --no-pictures --json --out {folder}/o".split())
        out, err = capsys.readouterr()
        if code:
            return err
        summary = json.loads(out) | {"states": pd.read_csv(folder / "o" / "states.csv"), "said": err}
        return summary | {name: row["estimate"] for name, row in summary["parameters"].items()}

    return run


def yule(n, rng):
    """A random tree: its Newick text, its tips, and their Brownian covariance."""
    clades, t, split = [(f"t{i}", 0.0, [i]) for i in range(n)], 0.0, np.zeros((n, n))
    while len(clades) > 1:
        t += rng.exponential(1 / len(clades))
        a, b = (clades.pop(rng.integers(len(clades))) for _ in range(2))
        split[np.ix_(a[2], b[2])] = split[np.ix_(b[2], a[2])] = t
        clades.append((f"({a[0]}:{t - a[1]:.12g},{b[0]}:{t - b[1]:.12g})", t, a[2] + b[2]))
    return clades[0][0] + ";", [f"t{i}" for i in range(n)], t - split


def gls(C, y, X=None):
    """The coefficients, the residual sum of squares, and the coefficients' unscaled covariance."""
    X, precision = np.ones((len(y), 1)) if X is None else X, np.linalg.inv(C)
    A = np.linalg.inv(X.T @ precision @ X)
    b = A @ X.T @ precision @ y
    return b, (y - X @ b) @ precision @ (y - X @ b), A


def restricted(K, rows):
    """The log-likelihood of series that each have their own flat level, from the differences within each."""
    D = np.diff(np.eye(len(K)), axis=0)
    return np.sum(stats.multivariate_normal.logpdf(rows @ D.T, cov=D @ K @ D.T))


def long(rows, times):
    return pd.DataFrame([(i, t, y) for i, row in enumerate(rows) for t, y in zip(times, row)], columns=["id", "t", "y"])


@pytest.mark.parametrize("subjects, first, seed", [(1, 0, 1), (1, 0, 2), (1, 2, 3), (12, 0, 3), (12, 1, 3)])
def test_noisy_walks_have_their_noise_and_their_own_levels(fit, subjects, first, seed):
    rng, t = np.random.default_rng(seed), np.arange(40.0 if subjects == 1 else 10)
    rows = (0.4 * rng.normal(size=(subjects, len(t)))).cumsum(1) + 0.25 * rng.normal(size=(subjects, len(t)))
    rows += rng.normal(0, 3, (subjects, 1))
    rows[:, :first], seen = np.nan, t[first:]

    def cost(p):
        return -restricted(p[0] ** 2 * np.minimum.outer(seen, seen) + p[1] ** 2 * np.eye(len(seen)), rows[:, first:])

    truth, found = optimize.minimize(cost, [0.4, 0.3]), fit(long(rows, t), SERIES + "brownian --noise")
    close([found["rate"], found["noise_variance"], found["log_likelihood"]], [*truth.x**2, -truth.fun], 1e-3)


def test_a_run_from_before_the_diffuse_start_keeps_its_root(tmp_path, capsys):
    long(np.random.default_rng(0).normal(size=(1, 30)), range(30)).to_csv(tmp_path / "data.csv", index=False)
    line = f"fit {tmp_path}/data.csv {SERIES}brownian --noise --no-pictures --json --out {tmp_path}/o".split()
    assert not main(line) and "root" not in json.loads(capsys.readouterr().out)["parameters"]
    record = json.loads((tmp_path / "o" / "run.json").read_text())
    (tmp_path / "o" / "run.json").write_text(json.dumps({key: record[key] for key in record.keys() - {"root"}}))
    assert not main([*line, "--resume"]) and "root" in json.loads(capsys.readouterr().out)["parameters"]


def test_a_series_under_ou_starts_where_its_data_do(fit):
    rng, t = np.random.default_rng(4), np.arange(20.0)

    def law(alpha, rate, noise):
        K = rate / 2 / alpha * (np.exp(-alpha * abs(t[:, None] - t)) - np.exp(-alpha * (t[:, None] + t)))
        return np.exp(-alpha * t)[:, None], K + noise * np.eye(20)

    decay, K = law(0.3, 0.1, 0.09)
    rows = rng.multivariate_normal(5 * decay[:, 0], K, 8)

    def cost(p):
        decay, K = law(*np.exp(p[:3]))
        fits = [gls(K, row - p[3] * (1 - decay[:, 0]), decay) for row in rows]
        return sum(squares + np.linalg.slogdet(K)[1] - np.log(A[0, 0]) for _, squares, A in fits) / 2

    truth, found = optimize.minimize(cost, [-1, -2, -2, 0]).x, fit(long(rows, t), SERIES + "ou --noise")
    close(
        [found[name] for name in ("alpha", "rate", "noise_variance", "optimum")], [*np.exp(truth[:3]), truth[3]], 1e-3
    )
    assert abs(found["alpha"] - 0.3) < 0.05


@pytest.mark.parametrize("tips, predictors", [(13, "a,b,c"), (8, "a"), (6, "")])
def test_the_intervals_of_a_regression_are_the_exact_ones(fit, tips, predictors):
    rng, names = np.random.default_rng(0), predictors.split(",") if predictors else []
    tree, species, C = yule(tips, rng)
    frame = pd.DataFrame(np.linalg.cholesky(C) @ rng.normal(size=(tips, 1 + len(names))), columns=["y", *names])
    found = fit(frame.assign(sp=species), "--model brownian" + f" --predictors {predictors}" * bool(names), tree)
    (b, squares, A), free = gls(C, frame.y.values, np.c_[np.ones(tips), frame[names]]), tips - 1 - len(names)
    truth = {"rate": squares / stats.chi2.ppf([0.975, 0.025], free)}
    for i, name in enumerate(["root", *(f"slope[{own}]" for own in names)]):
        truth[name] = stats.t.interval(0.95, free, b[i], np.sqrt(A[i, i] * squares / free))
    for name, ends in truth.items():
        close([found["parameters"][name][end] for end in ("low", "high")], ends, 2e-3)


@pytest.mark.parametrize("label", ["gen.{}", "STATE_{}"])
def test_a_sample_of_trees_loses_its_burn_in(fit, label):
    rng = np.random.default_rng(6)
    tree, tips, C = yule(20, rng)
    frame = pd.DataFrame({"sp": tips, "y": np.linalg.cholesky(C) @ rng.normal(size=20)})
    trees = [re.sub(r":[\d.e-]+", f":{length}", yule(20, rng)[0]) for length in (0.002, 0.02)]
    trees += [re.sub(r":([\d.e-]+)", lambda m: f":{float(m[1]) * rng.lognormal(0, 0.05):.6e}", tree) for _ in range(30)]
    lines = "".join(f"tree {label.format(500 * i)} = [&U] {own}\n" for i, own in enumerate(trees))
    found = fit(frame, "--model brownian --tree-index all", f"#NEXUS\nbegin trees;\n{lines}end;\n")
    assert abs(found["rate"] / (gls(C, frame.y.values)[1] / 20) - 1) < 0.05 and "burn-in" in found["said"]


def test_a_missing_predictor_of_a_chain_loses_only_the_interval_that_it_starts(fit):
    rng, rows = np.random.default_rng(1), []
    for i in range(60):
        pressure, ill, death = rng.normal(), rng.exponential(3), rng.exponential(2)
        rows += [(i, t, 1 + (t > ill), pressure + rng.normal()) for t in range(6) if t < ill + death]
        rows += [(i, ill + death, 3, pressure)] * int(ill + death < 5)
    frame = pd.DataFrame(rows, columns=["id", "t", "state", "bp"])
    flags = SERIES + "mk-ard --transitions 1>2,2>3 --exact-entry 3 --predictors bp"
    whole, no_last = fit(frame, flags), fit(frame.assign(bp=frame.bp.mask(frame.state == 3)), flags)
    close(no_last["log_likelihood"], whole["log_likelihood"], 1e-6)
    gap = frame.index[(frame.t == 2) & (frame.id.shift(-2) == frame.id)][0]
    split = frame.assign(id=frame.id.mask((frame.id == frame.id[gap]) & (frame.index > gap), 100))
    found, truth = fit(frame.assign(bp=frame.bp.mask(frame.index == gap)), flags), fit(split, flags)
    close([found[name] for name in truth["parameters"]], [truth[name] for name in truth["parameters"]], 1e-3)


def test_a_missing_predictor_does_not_cut_a_lineage(fit):
    rng = np.random.default_rng(7)
    rows = [(cell, cell // 2, 3 * int(np.log2(cell)) + k) for cell in range(1, 16) for k in range(3)]
    frame = pd.DataFrame(rows, columns=["id", "mother", "t"])
    frame = frame.assign(temp=rng.normal(size=45), y=rng.normal(size=45) + frame.t * (frame.id % 2))
    flags = SERIES + "brownian --parent mother --noise --predictors temp"
    found, truth = (fit(frame.assign(**{own: frame[own].mask(frame.id == 2)}), flags) for own in ("temp", "y"))
    close(found["log_likelihood"], truth["log_likelihood"], 1e-6)


def test_the_dates_of_results_follow_the_clocks(fit):
    dates = pd.date_range("2021-03-25 12:00", periods=8, tz="Europe/Berlin")
    found = fit(pd.DataFrame({"t": dates, "y": np.sin(np.arange(8))}), "--time t --model brownian")
    assert (pd.to_datetime(found["states"]["date"], utc=True) == dates).all()


def test_the_flags_for_errors_and_codes_reach_the_reader(fit):
    rng = np.random.default_rng(3)
    tree, tips, C = yule(20, rng)
    y = 5 + np.linalg.cholesky(C) @ rng.normal(size=20)
    frame = pd.DataFrame({"sp": tips, "y": np.r_[-99, -99, y[2:]]})
    assert "--missing" in fit(frame, "--model brownian", tree)
    close(fit(frame, "--model brownian --missing=-99", tree)["rate"], gls(C[2:, 2:], y[2:])[1] / 18, 1e-4)
    close(fit(frame, "--model brownian --missing none", tree)["rate"], gls(C, frame.y.values)[1] / 20, 1e-4)
    frame = frame.assign(y=y, se=0.3, family="A")
    close(fit(frame, "--model brownian --columns y --se none", tree)["rate"], gls(C, y)[1] / 20, 1e-4)
    found = fit(frame, "--model brownian --columns y", tree)
    truth = stats.multivariate_normal.logpdf(y, np.full(20, found["root"]), found["rate"] * C + 0.09 * np.eye(20))
    close(found["log_likelihood"], truth, 1e-6)


TREE, MASS = "((a:1,b:1):1,(c:1,(d:1,e:1):1,f:1):1);", [5.1, 5.5, 4.2, 4.9, 6.3, 5.8]


@pytest.fixture
def read(tmp_path):
    def run(cells, *, missing=None, **options):
        pd.DataFrame({"sp": list("abcdef")} | cells).to_csv(tmp_path / "data.csv", index=False)
        return bffg.Graph.from_newick(TREE).observe(bffg.read_table(tmp_path / "data.csv", missing=missing), **options)

    return run


@pytest.mark.parametrize(
    "name",
    ["se", "SE", "S.E.", "sem", "stderr", "Std. Error", "standard_error", "mass_se", "mass.SE", "se_mass", "massSE"]
    + ["SE(mass)", "mass (SE)", "mass_sem", "SE of mass", "massse", "mass_std_err", "se.mass", "Mass S.E.M."],
)
@pytest.mark.parametrize("columns", [None, ["mass"]])
def test_standard_errors_are_found_however_they_are_named(read, name, columns):
    graph = read({"mass": MASS, name: 0.25} | ({"family": "A"} if columns else {}), columns=columns)
    assert graph.y.shape[1] == 1 and set(graph.y_se[~graph.y.isnan()].tolist()) == {0.25}


@pytest.mark.parametrize(
    "cells", [{"error": 0.2}, {"mass_sd": 0.2}, {"uncertainty": 0.2}, {"size": MASS, "se": 0.2}], ids=str
)
def test_what_may_be_standard_errors_is_refused(read, cells):
    with pytest.raises(bffg.InputError, match="may hold the standard errors"):
        read({"mass": MASS} | cells)


@pytest.mark.parametrize("name", ["seed_mass", "sepal", "dose", "response", "base", "sex_ratio"])
def test_a_trait_is_not_taken_for_standard_errors(read, name):
    graph = read({"mass": MASS, name: MASS[::-1]})
    assert graph.y.shape[1] == 2 and "y_se" not in graph


@pytest.mark.parametrize("word", ["NA", "n/a", "NULL", "#N/A", "missing", "Unknown", "n.d.", "no data", "-", ".", "?"])
def test_a_word_for_a_missing_value_is_missing(read, word):
    for cells in (MASS[1:], ["red", "blue", "red", "blue", "red"]):
        graph = read({"y": [word, *cells]})
        assert int((~graph.y.isnan()).sum()) == 5 and float(graph.y.nan_to_num().max()) in (1, 6.3)


@pytest.mark.parametrize("code", [-999, -99, -9, -9999.0, 999, 9999, -99.9, -999.99, 9.97e36, -32768, 8888])
def test_a_code_for_a_missing_value_is_refused_until_it_is_named(read, code):
    with pytest.raises(bffg.InputError, match="missing"):
        read({"y": [code, *MASS[1:]]})
    assert int((~read({"y": [code, *MASS[1:]]}, missing=[code]).y.isnan()).sum()) == 5


@pytest.mark.parametrize(
    "cells", [[99, 120, 87, 101, 95, 110], [-1, 0.5, -2.2, 1.4, 0.1, 3], [999, 1200, 870, 1010, 950, 1100]]
)
def test_a_value_that_only_looks_like_a_code_is_kept(read, cells):
    assert sorted(read({"y": cells}).y.nan_to_num(np.inf).flatten().tolist())[:6] == sorted(cells)


def test_a_real_level_is_never_dropped(read):
    for levels in (["none", "mild", "severe"], ["-", "+", "++"]):
        assert read({"y": levels * 2}).y.nan_to_num().max() == 2
    with pytest.raises(bffg.InputError, match="'NA'"):
        read({"y": ["NA", "SA", "EU"] * 2})
    assert read({"y": ["NA", "SA", "EU"] * 2}, missing=[]).y.nan_to_num().max() == 2
    causes = read({"y": ["heart", "unknown", "?", "cancer", "NA", "unknown"]}, missing=[]).y
    assert causes.nan_to_num().max() == 2 and (~causes.isnan()).sum() == 4


@pytest.mark.parametrize("slip", ["Left", "LEFT", "le ft"])
def test_a_slip_of_case_makes_no_second_root(tmp_path, slip):
    edges = f"parent,child,length\nroot,le_ft,3\nroot,c,3\nle_ft,a,1\n{slip},b,1\n"
    (tmp_path / "edges.csv").write_text(edges if " " in slip else edges.replace("le_ft", "left"))
    with pytest.raises(bffg.InputError, match=slip):
        bffg.read_tree(tmp_path / "edges.csv")


@pytest.mark.parametrize(
    "tag", ["#H1", "#h1", "#LGT1", "#R1", "#1", "x#H1", "H1#0.7", "#H_1", "#Hybrid1", "'#H1'", "H1", "#X"]
)
def test_a_hybrid_tag_never_turns_a_network_into_a_tree(tag):
    try:
        graph = bffg.Graph.from_newick(f"((a:2,(b:1){tag}:1::0.7):1,({tag}:1::0.3,c:2):1);")
    except bffg.InputError as error:
        assert "hybrid" in str(error) and tag not in ("#H1", "#LGT1", "x#H1")
    else:
        assert graph.num_edges == graph.num_nodes and 0.7 in graph.edge_inheritance.tolist()
