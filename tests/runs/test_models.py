"""The models and options of `fit`, on simulated data, against dense Gaussians and matrix exponentials."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import CONFIGS
from scipy import linalg, optimize, stats
from truth import T, close

import torchbffg as bffg
from torchbffg.cli import main
from torchbffg.graph.index import index_of


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        code, (out, err) = main([*line.split(), "--json", "--overwrite", "--out", "out"]), capsys.readouterr()
        assert code == status, err
        return err if status else json.loads(out)

    return run


TREE = bffg.read_tree(CONFIGS / "mammals.nwk")
TIPS = [TREE.names[tip] for tip in TREE.leaves]
ON_TREE = f"fit t.csv --tree {CONFIGS}/mammals.nwk --model"


def shared_time(tree=TREE):
    times, tips = index_of(tree).times, tree.leaves.tolist()
    return np.array([[times[tree.common_ancestor(a, b)] for a in tips] for b in tips])


def least_squares(y, design, covariance):
    """The highest log-likelihood over the coefficients and a scale of the covariance, and where it is reached."""
    weighted = np.linalg.solve(covariance, design)
    coefficients = np.linalg.solve(design.T @ weighted, weighted.T @ y)
    scale = (y - design @ coefficients) @ np.linalg.solve(covariance, y - design @ coefficients) / len(y)
    return stats.multivariate_normal.logpdf(y, design @ coefficients, scale * covariance), coefficients, scale


def covers(summary, **truth):
    return all(
        summary["parameters"][name]["low"] < x < summary["parameters"][name]["high"] for name, x in truth.items()
    )


def test_lambda_with_a_category_and_a_missing_predictor(cli):
    rng, C = np.random.default_rng(0), shared_time()
    diet, with_lambda = rng.choice(["seed", "fish", "leaf"], len(C)), lambda x: x * C + (1 - x) * np.diag(np.diag(C))
    y = rng.multivariate_normal(1 + 2.0 * (diet == "seed"), 0.02 * with_lambda(0.7), method="cholesky")
    pd.DataFrame({"species": TIPS, "diet": [None, *diet[1:]], "size": y}).to_csv("t.csv", index=False)
    summary, design = (
        cli(f"{ON_TREE} lambda --predictors diet"),
        np.stack([y * 0 + 1, diet == "leaf", diet == "seed"], 1),
    )
    best = optimize.minimize_scalar(
        lambda x: -least_squares(y[1:], design[1:], with_lambda(x)[1:, 1:])[0], bounds=(0, 1), options={"xatol": 1e-8}
    )
    close([summary["log_likelihood"], summary["parameters"]["lambda"]["estimate"]], [-best.fun, best.x], 1e-4)
    fitted = with_lambda(best.x)[1:, 1:]
    _, coefficients, scale = least_squares(y[1:], design[1:], fitted)
    errors = np.sqrt(scale * np.diag(np.linalg.inv(design[1:].T @ np.linalg.solve(fitted, design[1:]))))
    slopes = [summary["parameters"][f"slope[diet={name}]"] for name in ("leaf", "seed")]
    close([slope["estimate"] for slope in slopes], coefficients[1:], 1e-3)
    close([slope["se"] for slope in slopes] / errors[1:], [1, 1], 0.05)  # ours allow for the error of λ
    assert covers(summary, **{"lambda": 0.7, "slope[diet=seed]": 2, "slope[diet=leaf]": 0, "rate": 0.02})
    assert "contrast with 'fish'" in summary["warnings"][0] and "left out 1 value(s)" in summary["warnings"][1]


def test_a_network(cli):
    Path("n.nwk").write_text("((a:1,(b:1)#H1:0.5::0.7):1,((#H1:0.2::0.3,c:1):0.5,d:2):1);")
    Path("t.csv").write_text("name,x\na,1.2\nb,0.4\nc,-0.5\nd,0.9\n")
    of_b = 1 + 0.49 * 1.5 + 0.09 * 1.7
    C = np.array([[2, 0.7, 0, 0], [0.7, of_b, 0.45, 0.3], [0, 0.45, 2.5, 1], [0, 0.3, 1, 3]])
    truth = least_squares(np.array([1.2, 0.4, -0.5, 0.9]), np.ones((4, 1)), C)[0]
    close(cli("fit t.csv --tree n.nwk --model brownian")["log_likelihood"], truth, 1e-6)
    assert "::0.7" in Path("out/tree.nwk").read_text()


def test_a_sample_of_trees_pools_the_fit_on_each(cli):
    rng, trees = np.random.default_rng(1), [TREE.clone() for _ in range(8)]
    for tree in trees:
        tree.edge_length = TREE.edge_length * T(np.exp(rng.normal(0, 0.2, TREE.num_edges) + rng.normal(0, 0.4)))
    Path("many.nwk").write_text("".join(tree.to_newick() for tree in trees))
    y = rng.multivariate_normal(np.ones(len(TIPS)), 0.1 * shared_time(), method="cholesky")
    pd.DataFrame({"species": TIPS, "size": y}).to_csv("t.csv", index=False)
    row = cli("fit t.csv --tree many.nwk --tree-index all --burn-in 1 --thin 2 --model brownian")["parameters"]["rate"]
    fits = [least_squares(y, np.ones((len(y), 1)), shared_time(tree)) for tree in trees[1::2]]
    rates, table = np.array([fit[2] for fit in fits]), pd.read_csv("out/trees.csv")
    close(table.tree, [1, 3, 5, 7]), close(table.log_likelihood, [fit[0] for fit in fits], 1e-5)
    se = np.sqrt(np.mean(2 * rates**2 / len(y)) + 1.25 * rates.var(ddof=1))
    close([row["estimate"] / rates.mean(), row["se"] / se], 1, 0.005)
    assert row["low"] < rates.min() and rates.max() < row["high"]
    assert "need --tree-index all" in cli(f"{ON_TREE} brownian --thin 2", 2)


def test_transitions_and_an_exact_death(cli):
    rates, rows, pairs = np.array([[0, 0.4, 0.05], [0.2, 0, 0.5], [0, 0, 0]]), [], []
    jumps = bffg.Model(0, bffg.JumpChain(rates)).simulate(bffg.Graph.chain(range(6)), 80)
    for who, (states, dead) in enumerate(zip(jumps.states[..., 0].tolist(), jumps.history().dwell_times(3)[..., 0, 2])):
        own = [(t, k) for t, k in enumerate(states) if k < 2] + [(5 - float(dead.sum()), 2)] * (states[-1] == 2)
        rows += [(who, t, ("well", "ill", "dead")[k]) for t, k in own]
        pairs += [(a[1], b[1], b[0] - a[0]) for a, b in zip(own, own[1:])]
    pd.DataFrame(rows, columns=["id", "t", "state"]).to_csv("t.csv", index=False)
    line = "fit t.csv --time t --subject id --model"
    summary = cli(f"{line} mk-ard --transitions well<>ill,well>dead,ill>dead --exact-entry dead")
    names = {(0, 1): "well->ill", (1, 0): "ill->well", (0, 2): "well->dead", (1, 2): "ill->dead"}
    Q = np.zeros((3, 3))
    for pair, name in names.items():
        Q[pair] = summary["parameters"][f"rate[{name}]"]["estimate"]
    ends = np.column_stack([np.eye(3)[:, :2], Q[:, 2]])
    truth = sum(np.log((linalg.expm((Q - np.diag(Q.sum(1))) * t) @ ends)[a, b]) for a, b, t in pairs)
    close(summary["log_likelihood"], truth, 1e-8)
    assert covers(summary, **{f"rate[{name}]": rates[pair] for pair, name in names.items()})
    assert "is seen to leave the state 'dead'" in cli(f"{line} mk-er")["warnings"][0]
    assert "Did you mean 'well'" in cli(f"{line} mk-er --transitions wel>ill", 2)


def test_subjects_that_start_at_their_own_levels(cli):
    rng = np.random.default_rng(0)
    rows = [(who, day, kg + 0.3 * rng.normal()) for who, kg in zip("abc", (62, 71, 80)) for day in range(20)]
    pd.DataFrame(rows, columns=["who", "day", "kg"]).to_csv("t.csv", index=False)
    line = "fit t.csv --time day --subject who --model brownian --noise"
    assert covers(cli(line), noise_variance=0.09)
    assert covers(cli(f"{line} --subject-levels"), noise_variance=0.09, root=71)
    close(pd.read_csv("out/states.csv").query("time == 0").kg_mean, [62, 71, 80], 0.005)


def test_a_lineage(cli):
    Path("t.csv").write_text("cell,mother,t,x\n1,,0,0\n1,,1,1\n2,1,2,3\n2,1,3,2\n3,1,3,-1\n")
    summary = cli("fit t.csv --time t --subject cell --parent mother --model brownian")
    close(summary["parameters"]["rate"]["estimate"], (1 + 4 + 1 + 4 / 2) / 4, 1e-5)
    close(pd.read_csv("out/states.csv").subject, [1, 1, 2, 2, 3])


def fixed(cli, model, columns, parameters):
    """Run a model at given parameters. Their estimation is too slow for a test: see benchmarks/regimes.py."""
    data = f'table = "t.csv"\ntree = "t.nwk"\n{columns}'
    Path("c.toml").write_text(f'[data]\n{data}\n[model]\nname = "{model}"\n[parameters]\n{parameters}')
    Path("t.nwk").write_text("((a:1,b:1):1,(c:1.5,d:1.5):0.5);")
    return cli("run c.toml")


def test_the_threshold_model_gives_the_probability_of_an_orthant(cli):
    Path("t.csv").write_text("name,wings,mass\na,yes,1\nb,no,0\nc,yes,-1\nd,yes,2\n")
    summary = fixed(cli, "threshold", 'predictors = ["mass"]', "root = 0.2\nslope = 0.5")
    C, signs = linalg.block_diag([[2, 1], [1, 2]], [[2, 0.5], [0.5, 2]]) / 2, np.array([1, -1, 1, 1])
    effects = 0.5 * np.array([1, 0, -1, 2])
    truth = stats.multivariate_normal.logcdf(signs * (0.2 + effects), cov=signs * C * signs[:, None])
    assert abs(summary["log_likelihood"] - truth) < 0.03
    tips = pd.read_csv("out/states.csv").dropna(subset="name")
    assert (signs * (tips.liability_low + effects) > 0).all() and (signs * (tips.liability_high + effects) > 0).all()


def test_switching_ou_reads_a_regime_beside_a_trait(cli):
    Path("t.csv").write_text("name,size,home\na,-1,land\nb,0.8,sea\nc,1.3,land&sea\nd,-0.5,land\n")
    summary = fixed(cli, "switching-ou", "", "switching = [0.5, 0.3]\noptimum = [-1, 1]\nalpha = 2\nrate = 0.5")
    graph = bffg.read_tree("t.nwk").observe({"a": [0, -1], "b": [1, 0.8], "c": [None, 1.3], "d": [0, -0.5]})
    with torch.no_grad():
        truth = bffg.models.switching_ou([[0, 0.5], [0.3, 0]], [-1.0, 1.0], 2.0, 0.5)(graph).log_likelihood(4000)
    assert abs(summary["log_likelihood"] - truth) < 0.05 and "unreliable" not in summary["residuals"]
    regimes, states = pd.read_csv("out/regimes.csv"), pd.read_csv("out/states.csv").set_index("name")
    close(regimes.time_in_land + regimes.time_in_sea, regimes.length, 1e-6)
    assert states.home_p_sea["c"] > 0.9 and states.size_mean["c"] == 1.3


def test_the_influenza_config(cli):
    text = (CONFIGS / "influenza.toml").read_text().replace("influenza.csv", str(CONFIGS / "influenza.csv"))
    short = "chains = 1\nwarmup = 40\nsamples = 60\nevidence = false\n"
    Path("flu.toml").write_text(text.replace('"diffusion"', '"binomial"') + short)
    assert covers(cli("run flu.toml"), beta=1.98, gamma=0.51) and Path("out/log_densities.png").exists()
    assert pd.read_csv("out/states.csv").date[0] == "1978-01-21"


@pytest.mark.parametrize("seed, noise", [(9, 0.7), (1, 0.3)])
def test_noise_that_can_vanish_at_the_root_gives_the_true_maximum_or_a_warning(cli, seed, noise):
    """The root can match the first value exactly, so the likelihood rises without bound as the noise vanishes."""
    rng, times = np.random.default_rng(seed), np.arange(40)
    y = rng.normal(size=40).cumsum() + noise * rng.normal(size=40)
    pd.DataFrame({"t": times, "y": y}).to_csv("level.csv", index=False)

    def profile(ratio):
        covariance = np.minimum.outer(times, times) + ratio * np.eye(40)
        precision = np.linalg.inv(covariance)
        away = y - precision.sum(0) @ y / precision.sum()
        return stats.multivariate_normal.logpdf(away, cov=covariance * (away @ precision @ away) / 40)

    heights = np.array([profile(ratio) for ratio in np.geomspace(1e-3, 100, 400)])
    tops = heights[1:-1][(heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])]
    found = cli("fit level.csv --time t --model brownian --noise --root shared --no-pictures")
    assert len(tops) == (seed == 9) and len(found["warnings"]) == 1 - len(tops)
    assert abs(found["log_likelihood"] - tops[0]) < 1e-3 if len(tops) else "no maximum" in found["warnings"][0]


def test_pulses_finds_the_maximum_and_the_jumps_of_a_series(cli):
    rng, n = np.random.default_rng(0), np.arange(12)[:, None]
    jumps = rng.poisson(0.08, 120)
    moves = rng.normal(0, np.sqrt(0.04 + 4.0 * jumps))
    pd.DataFrame({"time": range(121), "x": np.r_[0, moves.cumsum()]}).to_csv("t.csv", index=False)

    def loss(logs):
        rate, expected, size = np.exp(logs)
        return -np.log(
            (stats.poisson.pmf(n, expected) * stats.norm.pdf(moves, 0, np.sqrt(rate + n * size))).sum(0)
        ).sum()

    best, found = optimize.minimize(loss, np.log([0.04, 0.08, 4])), cli("fit t.csv --time time --model pulses")
    close([row["estimate"] for row in found["parameters"].values()], np.exp(best.x), 1e-3)
    close(found["log_likelihood"], -best.fun, 1e-5)
    probability = pd.read_csv("out/jumps.csv").probability
    assert probability[abs(moves) > 1].min() > 0.99 > 0.3 > probability[jumps == 0].median()
    assert Path("out/jumps.png").exists() and all("no residuals" in text for text in found["warnings"])


def test_compare_gives_bayes_factors_and_what_the_default_priors_do_to_them(tmp_path, monkeypatch, capsys):
    """With the rate fixed, the data are normal under the root's prior."""
    monkeypatch.chdir(tmp_path)
    y = np.linalg.cholesky(0.1 * shared_time()) @ np.random.default_rng(0).standard_normal(len(TIPS))
    pd.DataFrame({"name": TIPS, "x": y}).to_csv("t.csv", index=False)
    priors = {"wide": "", "own": '[priors]\nroot = { distribution = "Normal", loc = 1.0, scale = 0.5 }'}
    for name, prior in priors.items():
        Path(f"{name}.toml").write_text(
            f'format = 1\n[data]\ntable = "t.csv"\ntree = "{CONFIGS}/mammals.nwk"\n[model]\nname = "brownian"\n'
            f'[parameters]\nrate = 0.1\n[method]\nname = "mcmc"\nchains = 1\nsamples = 400\nwarmup = 100\n{prior}'
        )
        assert main(["run", f"{name}.toml", "--out", name, "--no-pictures"]) == 0
    capsys.readouterr()
    assert main(["compare", *priors, "--json"]) == 0
    rows = {row["run"]: row for row in json.loads(capsys.readouterr().out)["runs"]}
    laws = (y.mean(), 10 * y.std()), (y.mean(), 5 * y.std()), (1, 0.5)
    wide, narrower, own = (
        stats.multivariate_normal(m + 0 * y, 0.1 * shared_time() + sd**2).logpdf(y) for m, sd in laws
    )
    for key, truth in (("log_bayes_factor", wide - own), ("with_narrower_priors", narrower - own)):
        assert abs(rows["wide"][key] - rows["own"][key] - truth) < 0.08
    assert main(["compare", *priors]) == 0 and "our wide defaults" in capsys.readouterr().out
