"""The command line, from files to a folder of results."""

import csv
import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from conftest import CONFIGS, torchrun

import torchbffg as bffg
from torchbffg.cli import main
from torchbffg.formats.config import read_config
from torchbffg.infer.results.posterior import arviz
from torchbffg.runs import analysis, examples

MAMMALS = f"{CONFIGS}/mammals.csv --tree {CONFIGS}/mammals.nwk"
SUNFISH = f"{CONFIGS}/sunfish.csv --tree {CONFIGS}/sunfish.nwk"
COMMAND = [sys.executable, "-m", "torchbffg"]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    def run(line, status=0):
        code, (out, err) = main(line.split()), capsys.readouterr()
        assert code == status, err
        return err if status else json.loads(out) if "--json" in line else out

    return run


def write(name, text):
    with open(name, "w", encoding="utf-8") as file:
        file.write(text)


def rows(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("line", "log_likelihood", "estimates"),
    [
        (f"{MAMMALS} --model brownian --columns log_mass", -75.078506, {"root": 4.616864, "rate": 0.0779904}),
        (
            f"{MAMMALS} --model brownian",
            -159.573723,
            {
                "root[log_range]": 2.546001,
                "rate[log_mass,log_range]": 0.0983909,
                "rate[log_range,log_range]": 0.2386696,
            },
        ),
        (
            f"{MAMMALS} --model ou --columns log_range",
            -96.554025,
            {"alpha": 0.0629198, "optimum": 2.529030, "rate": 0.494324},
        ),
        (
            f"{CONFIGS}/nile.csv --time year --model brownian --noise --root shared",
            -637.602932,
            {"root": 1110.976, "rate": 1279.63, "noise_variance": 15279.5},
        ),
        (  # under the diffuse start: the maximum of the dense likelihood of the differences
            f"{CONFIGS}/nile.csv --time year --model brownian --noise",
            -632.545625,
            {"rate": 1469.176, "noise_variance": 15098.52},
        ),
        (f"{SUNFISH} --model mk-er", -13.074530, {"rate": 4.22886}),
        (f"{SUNFISH} --model mk-sym", -13.074530, {"rate[non<->pisc]": 4.22886}),
        (f"{SUNFISH} --model mk-ard", -12.864937, {"rate[non->pisc]": 6.0878, "rate[pisc->non]": 3.0489}),
    ],
)
def test_fits_match_r(cli, line, log_likelihood, estimates):
    summary = cli(f"fit {line} --json --out out")
    assert abs(summary["log_likelihood"] - log_likelihood) < 1e-5 and not summary["warnings"]
    for name, value in estimates.items():
        assert summary["parameters"][name]["estimate"] == pytest.approx(value, rel=1e-5)
    assert {"summary.json", "summary.txt", "states.csv", "states.png", "config.toml", "run.json"} <= set(
        os.listdir("out")
    )


def test_a_run_can_be_repeated_from_its_folder_and_is_never_overwritten_unasked(cli):
    first = cli(f"fit {MAMMALS} --model brownian --columns log_mass --json --out out")
    assert first["parameters"]["rate"]["se"] == pytest.approx(0.0779904 * (2 / 49) ** 0.5, rel=1e-4)
    (bears,) = (
        row for row in rows("out/states.csv") if set(row["ancestor_of"].split(" | ")) == {"U._maritimus", "U._arctos"}
    )
    assert (
        float(bears["log_mass_mean"]) == pytest.approx(5.416959, abs=1e-5)
        and bffg.read_tree("out/tree.nwk").num_nodes == 97
    )
    assert cli("run out/config.toml --json")["parameters"] == first["parameters"]
    assert "not empty" in cli(f"fit {SUNFISH} --model mk-er --out out", 2)
    assert "other data" in cli(f"fit {SUNFISH} --model mk-er --out out --resume", 2)
    assert "AIC 28.149" in cli(f"fit {SUNFISH} --model mk-er --out out --overwrite") and not os.path.exists(
        "out/paths.png"
    )


def test_an_alignment_is_known_by_its_contents(cli):
    write("t.nwk", "((a:0.1,b:0.2):0.1,c:0.3);")
    write("x.fasta", ">a\nACGTAC\n>b\nACGTTC\n>c\nAC-TAG\n")
    write("infile", " 3 6\na         ACGTAC\nb         ACGTTC\nc         AC-TAG\n")
    first, second = (cli(f"fit {file} --tree t.nwk --model mk-er --json") for file in ("x.fasta", "infile"))
    assert first["log_likelihood"] == second["log_likelihood"]
    rates = np.ones((4, 4)) - np.eye(4)
    value = bffg.models.mk(rates)(bffg.read_tree("t.nwk").observe(bffg.read_alignment("infile"))).log_likelihood()
    assert abs(value + 19.353) < 1e-3


def test_series_of_several_subjects_with_exact_data(cli):
    write("t.csv", "id,t,y\na,0,0\na,1,2\nb,3,10\nb,7,14\na,3,2\n")
    rate = cli("fit t.csv --time t --subject id --model brownian --json")["parameters"]["rate"]["estimate"]
    assert rate == pytest.approx((4 / 1 + 0 / 2 + 16 / 4) / 3)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_units_of_the_data_do_not_matter(cli, scale):
    write(
        "t.csv",
        "species,mass\n"
        + "".join(f"{row['species']},{float(row['log_mass']) * scale!r}\n" for row in rows(CONFIGS / "mammals.csv")),
    )
    rate = cli(f"fit t.csv --tree {CONFIGS}/mammals.nwk --model brownian --json")["parameters"]["rate"]["estimate"]
    assert rate == pytest.approx(0.0779904 * scale**2, rel=1e-5)


@pytest.mark.parametrize(
    ("tree", "table", "model", "message"),
    [
        ("((a:0,b:0):1,c:1);", "a,1\nb,2\nc,3", "brownian", "a and b are joined by edges of length zero.*--noise"),
        ("((a:0,b:0):1,c:1);", "a,x\nb,y\nc,x", "mk-er", "impossible.*children: a, b"),
        ("((a:1,b:1):1,c:1);", "a,1\nb,1\nc,1", "brownian", "'v' is constant"),
        ("((a:1,b:1):1,c:1);", "a,x\nb,x\nc,x", "mk-er", "constant"),
        ("((a:1,b:1):1,c:1);", "a,NA\nb,\nc,?", "ou", "'v' has fewer than two values"),
        ("((a:1,b:-0.1):1,c:1);", "a,1\nb,2\nc,3", "brownian", "negative length.*--clip-lengths"),
        ("((a,b),c);", "a,1\nb,2\nc,3", "brownian", "no branch lengths.*--default-length"),
        ("((a:1,b:1):1,c:1);", "a,x\nb,y\nc,x", "brownian", "line 2, column 'v'"),
        ("((a:1,b:1):1,c:1);", "a,1\nb,2\nc,3", "brownain", "Did you mean 'brownian'"),
    ],
)
def test_bad_input_exits_with_status_2_and_leaves_nothing(cli, tree, table, model, message):
    write("t.nwk", tree)
    write("t.csv", "name,v\n" + table)
    assert re.search(f"t\\.(csv|nwk).*{message}", cli(f"fit t.csv --tree t.nwk --model {model} --out out", 2))
    assert not os.path.exists("out")


def test_names_stay_text(cli):
    write("t.nwk", "(('=1+1':1,'$\\frac{':1):1,'\x1b[31mred':1);")
    write("t.csv", "name,$\\bad{$\n=1+1,1\n$\\frac{,2\n")
    out = cli("fit t.csv --tree t.nwk --model brownian --out out")
    assert "\x1b" not in out and "red" in out
    assert "'=1+1" in [row["name"] for row in rows("out/states.csv")] and "=1+1" in bffg.read_tree("out/tree.nwk").names


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("samples", "sampels", "no key 'sampels'. Did you mean 'samples'"),
        ("[method]", "[methods]", "Did you mean 'method'"),
        ("chains = 2", 'chains = "2"', "whole number"),
        ("format = 1", "format = 2", "reads format 1"),
        ('"Uniform"', "\"__import__('os')\"", "is not one"),
        ("high = 5", "high = -5", "not a valid Uniform"),
        ("theta = {", "thetta = {", "Did you mean 'theta'"),
        ('name = "tanh_tree"', 'name = "tanh_tree"\noptions = { step = 3 }', "Did you mean 'steps'"),
        ("tanh_tree.csv", "gone.csv", "gone.csv: cannot be read"),
    ],
)
def test_configs_are_validated(cli, old, new, message):
    config = examples.write_example("tanh_tree", Path("here"))
    config.write_text(config.read_text().replace(old, new))
    assert message in cli("run here/tanh_tree.toml", 2)


def shortened(name, warmup, samples, more=""):
    config = examples.write_example(name, Path("here"))
    head, _, tail = config.read_text().partition("[method]")
    method = "paper" if '"paper"' in tail else "mcmc"
    config.write_text(f'{head}[method]\nname = "{method}"\nwarmup = {warmup}\nsamples = {samples}\n{more}')
    return config


@pytest.fixture
def few_refits(monkeypatch):
    """For a test that does not look at the residuals, which would take longer than its short chains."""
    monkeypatch.setattr(analysis, "_REFIT_BUDGET", 2**9)


def test_the_papers_run_writes_everything_and_says_that_it_has_not_mixed(cli, few_refits):
    summary = cli(f"run {shortened('tanh_tree_paper', 30, 30, 'check_step = true')} --json --out out")
    assert not summary["mixed"] and "not mixed" in summary["warnings"][0] and "Halving" in summary["step_check"]
    assert {"mean", "sd", "ess_bulk", "r_hat"} <= summary["parameters"]["theta[1]"].keys()
    posterior = arviz().from_netcdf("out/draws.nc").posterior
    assert posterior.states.shape == (2, 30, 99, 2) and posterior.attrs["torchbffg_format"] == 1
    assert float(posterior.theta[..., 1].mean()) == pytest.approx(summary["parameters"]["theta[1]"]["mean"])
    assert os.path.exists("out/paths.png") and os.path.exists("out/traces.png")


@pytest.mark.parametrize(
    "name", ["lotka_volterra", "fitzhugh_nagumo", "lorenz", "double_well", "stochastic_volatility", "landmarks"]
)
def test_ready_made_models_find_the_parameters_of_fresh_data(cli, name, few_refits):
    """Short chains: benchmarks/recovery.py runs the configs as they stand."""
    config = shortened(name, 30, 40, "chains = 1\nevidence = false")
    cli(f"simulate {config} --out fresh --seed 1")
    truth = read_config(config)["parameters"]
    for key, row in cli("run fresh/config.toml --json")["parameters"].items():
        assert abs(row["mean"] - truth[key]) < 5 * row["sd"] < 5 * abs(truth[key])
    assert os.path.exists("results/config/shapes.png") == (name == "landmarks")


def test_the_residuals_of_a_large_state_get_fewer_refits_unless_all_are_asked_for(monkeypatch):
    monkeypatch.setattr(bffg.GuidedPath, "leave_one_out", lambda self, particles, refits: [refits])
    tree = bffg.read_tree(CONFIGS / "mammals.nwk")

    def refits(landmarks, **method):
        shape = np.random.default_rng(0).normal(size=(landmarks, 2))
        graph = tree.observe(np.tile(shape.ravel(), (49, 1)), at=tree.leaves)
        guided = bffg.models.landmarks(shape, 1e-4, 0.1, steps=10)(graph)
        return analysis._checks(guided, None, graph.num_nodes, False, {"method": method, "data": {}})[0][0]

    assert refits(2) >= 49 and 0 < refits(20) < 5 and refits(20, leave_one_out=True) is None


def test_a_posterior_of_a_built_in_model_on_simulated_traits(cli):
    config = examples.write_example("mammals", Path("here"))
    values = "root = [1, -1]\nrate = [0.1, 0.4]\ncorrelation = [[1, 0], [0.6, 0.8]]"
    config.write_text(
        f'{config.read_text()}[parameters]\n{values}\n[method]\nname = "mcmc"\nwarmup = 60\nsamples = 100'
    )
    cli(f"simulate {config} --out fresh")
    row = cli("run fresh/config.toml --json")["parameters"]["rate[log_mass,log_range]"]
    assert abs(row["mean"] - 0.12) < 4 * row["sd"] < 0.2


def test_a_model_from_a_file(cli):
    os.mkdir("work")
    shutil.copy(CONFIGS / "nile.csv", "work")
    write(
        "work/mine.py",
        "import torchbffg as b\nprint('hello')\ndef level(rate, noise):\n    return "
        "b.models.brownian(1110.976, rate, noise_variance=noise)\n",
    )
    write(
        "work/c.toml",
        '[data]\ntable = "nile.csv"\ntime = "year"\n[model]\nname = "mine.py:level"\n[parameters]\nnoise = '
        '15279.5\n[priors]\nrate = { distribution = "LogNormal", loc = 5, scale = 2 }',
    )
    assert cli("run work/c.toml --json")["parameters"]["rate"]["estimate"] == pytest.approx(1279.63, rel=1e-4)


def test_a_killed_run_resumes_to_the_same_draws(cli):
    config = shortened("double_well", 40, 50, "checkpoint_seconds = 0.05\nevidence = false")
    cli(f"run {config} --out whole --seed 3")
    rng = random.Random(0)
    for moment, kill in ((rng.uniform(0, 0.4), signal.SIGKILL), (rng.uniform(0, 0.3), signal.SIGINT)):
        before = os.path.exists(path := "cut/checkpoints/chain0.npz") and os.stat(path).st_mtime_ns
        process = subprocess.Popen(
            [*COMMAND, "run", config, "--out", "cut", "--seed", "3", "--resume"],
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OMP_NUM_THREADS": "2"},
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job inherits it ignored
        )
        while process.poll() is None and (not os.path.exists(path) or os.stat(path).st_mtime_ns == before):
            time.sleep(0.01)
        time.sleep(moment)
        process.send_signal(kill)
        assert process.wait() in (-9, 130) and not os.path.exists("cut/summary.json")
    cli(f"run {config} --out cut --resume")
    assert arviz().from_netcdf("cut/draws.nc").posterior.equals(arviz().from_netcdf("whole/draws.nc").posterior)
    np.savez("cut/checkpoints/chain0.npz", header=np.array({"pickled": True}))
    assert "chain0.npz is damaged" in cli(f"run {config} --out cut --resume", 2)


def test_chains_over_two_ranks_give_the_draws_of_one_process(cli):
    config = shortened("double_well", 20, 20)
    cli(f"run {config} --out one")
    torchrun("-m", "torchbffg", "run", config, "--out", "two")
    assert arviz().from_netcdf("two/draws.nc").posterior.equals(arviz().from_netcdf("one/draws.nc").posterior)


def test_help_does_not_import_torch():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True, check=True
    )
    assert "simulate" in result.stdout and not any(
        line.endswith((" torch", " numpy")) for line in result.stderr.splitlines()
    )


def test_a_fit_without_pictures_imports_only_what_it_needs_and_writes_the_same_tables(cli):
    line = f"fit {MAMMALS} --model brownian --out"
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *f"{line} bare --no-pictures".split()]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()
    assert "pyro" in imported and not {"matplotlib", "arviz", "h5py", "scipy.stats"} & set(imported)
    cli(f"{line} full")
    assert set(os.listdir("full")) - set(os.listdir("bare")) == {"states.png", "paths.png", "residuals.png"}
    assert all(rows(f"full/{name}") == rows(f"bare/{name}") for name in ("states.csv", "residuals.csv"))


def test_a_regression_on_the_tree_and_its_comparison(cli):
    line = f"fit {MAMMALS} --model brownian --columns log_range --json --out"
    plain, summary = cli(f"{line} plain"), cli(f"{line} sloped --predictors log_mass")
    found = {name: row["estimate"] for name, row in summary["parameters"].items()}
    assert summary["log_likelihood"] == pytest.approx(-84.495216, abs=1e-5)
    assert found == pytest.approx({"root": -3.278525, "slope[log_mass]": 1.261576, "rate": 0.114542}, rel=1e-4)
    best, other = cli("compare plain sloped --json")["runs"]
    assert best["run"] == "sloped" and other["difference"] == pytest.approx(plain["aic"] - summary["aic"])
    root, state = plain["parameters"]["root"], rows("plain/states.csv")[0]
    assert [float(state[f"log_range_{end}"]) for end in ("low", "high")] == pytest.approx([root["low"], root["high"]])
    assert len(rows("sloped/residuals.csv")) == 49 and os.path.exists("sloped/residuals.png")
    cli(f"fit {MAMMALS} --model brownian --columns log_mass --out mass")
    assert "different data" in cli("compare plain mass", 2) and "not the folder" in cli("compare plain nowhere", 2)


def test_a_forecast_and_the_residuals_of_a_series(cli):
    line = f"fit {CONFIGS}/nile.csv --time year --model brownian --out"
    cli(f"{line} noisy --noise --root shared --forecast 10")
    last = rows("noisy/predictions.csv")[-1]
    assert last["name"] == "1980" and float(last["flow_mean"]) == pytest.approx(803.7, abs=10)
    assert 178.7 < float(last["flow_sd"]) < 220
    table = rows("noisy/residuals.csv")
    totals = [sum(float(row[key]) for row in table) for key in ("log_density", "loo_log_density")]
    assert totals == pytest.approx([-637.602932, -631.355573], abs=1e-3)
    cli(f"{line} exact")
    assert "first value" in cli("compare noisy exact", 2)
    assert "needs a series" in cli(f"fit {MAMMALS} --model brownian --forecast 3", 2)


def test_predictors_of_the_rates_of_a_finite_trait(cli):
    rng, states = np.random.default_rng(0), [0]
    dose = rng.normal(3, 1, 600)
    for x in dose[:-1]:
        states.append(states[-1] ^ (rng.random() < -np.expm1(-2 * 0.2 * np.exp(0.8 * (x - 3))) / 2))
    write("t.csv", "day,dose,state\n" + "".join(f"{i},{x},{'ab'[s]}\n" for i, (x, s) in enumerate(zip(dose, states))))
    slope = cli("fit t.csv --time day --model mk-er --predictors dose --json")["parameters"]["slope[dose]"]
    assert abs(slope["estimate"] - 0.8) < 3 * slope["se"] < 0.6
    tips = rows(CONFIGS / "sunfish.csv")
    write(
        "s.csv",
        "species,mode,size\n" + "".join(f"{r['species']},{r['feeding_mode']},{i % 5}\n" for i, r in enumerate(tips)),
    )
    summary = cli(f"fit s.csv --tree {CONFIGS}/sunfish.nwk --model mk-er --predictors size --json")
    assert summary["log_likelihood"] >= -13.074531 and "reconstructed" in summary["warnings"][0]


def test_posteriors_are_compared_by_leaving_one_out(cli):
    for name, predictors in (("plain", ""), ("sloped", 'predictors = ["log_mass"]')):
        data = f'table = "{CONFIGS}/mammals.csv"\ntree = "{CONFIGS}/mammals.nwk"\ncolumns = ["log_range"]\n{predictors}'
        method = 'name = "mcmc"\nchains = 1\nwarmup = 60\nsamples = 100'
        write(f"{name}.toml", f'[data]\n{data}\n[model]\nname = "brownian"\n[method]\n{method}')
        cli(f"run {name}.toml --out {name}")
    best, other = cli("compare plain sloped --json")["runs"]
    assert best["run"] == "sloped" and other["difference"] == pytest.approx(other["elpd_loo"] - best["elpd_loo"])
    assert 0 < other["se"] < 10 and "elpd_loo" in cli("compare plain sloped")
