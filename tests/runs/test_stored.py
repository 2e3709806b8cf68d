"""The release ec46531 wrote `stored/run`, and 986858d `stored_subjects/run`. They must go on in every later one."""

import re
import shutil
from pathlib import Path

import numpy as np
import torch

from torchbffg.cli import main
from torchbffg.infer.posterior import arviz
from torchbffg.infer.stored import load_checkpoint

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
