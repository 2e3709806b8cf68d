"""The release ec46531 wrote `stored/run`, and 986858d the other two folders. Each release wrote its own pickle."""

import pickle
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import stored_objects
import torch
from truth import close

import torchbffg as bffg
from torchbffg.cli import main
from torchbffg.infer.checkpoints.files import load_checkpoint
from torchbffg.infer.results.posterior import arviz
from torchbffg.migrations import pickles

STORED = Path(__file__).parent / "stored"


def test_a_run_of_format_1_is_extended_and_keeps_its_draws(tmp_path):
    run = shutil.copytree(STORED, tmp_path / "copy") / "run"
    config = run / "config.toml"
    config.write_text(config.read_text().replace("samples = 6", "samples = 30"))
    assert main(["run", str(config), "--out", str(run), "--resume"]) == 0
    before, after = (arviz().from_netcdf(folder / "draws.nc").posterior for folder in (STORED / "run", run))
    assert after.sizes["draw"] == 30 and after.isel(draw=slice(6)).equals(before)
    assert len(np.unique(after["sigma"][0, 6:])) > 3
    old, new = (load_checkpoint(folder / "checkpoints/chain0.npz", {}) for folder in (STORED / "run", run))
    added = {f"state/{name}": torch.float64 for name in ("tried jump", "taken jump", "visits", "entries", "share")}
    assert {name: x.dtype for name, x in old.items()} | added == {name: x.dtype for name, x in new.items()}


def test_a_run_of_format_2_keeps_its_order_of_subjects(tmp_path):
    stored = STORED.with_name("stored_subjects")
    run = shutil.copytree(stored, tmp_path / "copy") / "run"
    config = run / "config.toml"
    for samples in ("12", "30"):  # the second time, the files are of the present formats
        config.write_text(re.sub(r"samples = \d+", f"samples = {samples}", config.read_text()))
        assert main(["run", str(config), "--out", str(run), "--resume"]) == 0
    before, after = (arviz().from_netcdf(folder / "draws.nc").posterior for folder in (stored / "run", run))
    assert after.sizes["draw"] == 30 and after.isel(draw=slice(6)).equals(before)
    old, new = ((folder / "states.csv").read_text().splitlines() for folder in (stored / "run", run))
    assert [line.split(",")[:4] for line in old] == [line.split(",")[:4] for line in new]


COMPOSED = STORED.with_name("stored_composed")


def test_a_checkpoint_of_a_sequential_kernel_is_resumed(tmp_path):
    """Its reference paths have no hidden vertices."""
    names, stored = (
        runpy.run_path(str(COMPOSED / "models.py")),
        pickle.loads((COMPOSED / "objects.pickle").read_bytes()),
    )
    folder = shutil.copytree(COMPOSED / "checkpoints", tmp_path / "copy")
    with pytest.warns(bffg.ReliabilityWarning):  # the chain is far too short
        later = bffg.sample_posterior(names["with_prior"], samples=30, checkpoint=folder, **names["OPTIONS"])
    assert torch.equal(later.parameters["sigma"][:, :10], stored["posterior"].parameters["sigma"])
    assert len(later.parameters["sigma"][0, 10:].unique()) > 5


def test_pickles_open_though_their_modules_have_moved():
    names, stored = (
        runpy.run_path(str(COMPOSED / "models.py")),
        pickle.loads((COMPOSED / "objects.pickle").read_bytes()),
    )
    close(stored["frozen"](names["GRAPH"]).draw(noise=stored["noise"]).log_weight, stored["weights"])
    close(
        stored["estimate"].log_likelihood,
        names["brownian"](stored["estimate"].values["sigma"])(names["GRAPH"]).log_likelihood(),
    )
    assert "sigma" in stored["posterior"].summary() and isinstance(stored["others"][0], bffg.Parallel)


@pytest.fixture(scope="module", params=["0.1.0", "0.2.0", "0.3.0"])
def objects(request):
    return pickle.loads(STORED.with_name(f"objects_{request.param}.pickle").read_bytes())


def test_the_models_of_each_release_give_the_likelihoods_that_they_gave(objects):
    """Those were estimated with an error below 0.02. The default steps may since have become coarser or finer."""
    assert len(objects["models"]) >= 17
    for name, (model, before) in objects["models"].items():
        with torch.no_grad():
            now = model(stored_objects.GRAPH).log_likelihood(4000)
        assert abs(now - before) < (1e-9 if name in stored_objects.EXACT else 0.1), name


def test_the_results_of_each_release_keep_their_numbers(objects):
    for estimate, summary in objects["estimates"].values():
        assert summary["s"].items() <= estimate.summary()["s"].items() and estimate.guided == {}
        assert estimate.aic == 2 - 2 * estimate.log_likelihood and estimate.correction is None
    posterior, mean = objects["posterior"]
    assert posterior.summary()["s"]["mean"] == pytest.approx(mean)


def test_the_layers_and_samplers_of_each_release_open(objects):
    (backward, forward), model, graph = objects["layers"], stored_objects.MODELS["ou"](), stored_objects.GRAPH
    noise = model(graph).noise(2)
    close(forward(backward(model.bind(graph)), noise).states, model(graph).draw(noise=noise).states)
    assert list(map(type, objects["samplers"])) == [bffg.PseudoMarginal, bffg.CrankNicolson]


def test_every_old_name_leads_to_a_class():
    for old, names in pickles._MOVED.items():
        for name in names:
            assert pickle.loads(f"ctorchbffg.{old}\n{name}\n.".encode()).__name__ == name
