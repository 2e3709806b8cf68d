"""Run each ready-made config as it stands, and compare with the parameters that its data were simulated from."""

import json
import subprocess
import sys
import tempfile
import time
import tomllib

import numpy as np
from common import CONFIGS

from torchbffg.infer.results.names import scalars

print("| Config | Seconds | Worst R-hat | Worst bulk ESS | Furthest from the truth |\n|---|---|---|---|---|")
for name in sys.argv[1:] or [
    "tanh_tree",
    "lotka_volterra",
    "fitzhugh_nagumo",
    "lorenz",
    "double_well",
    "stochastic_volatility",
    "landmarks",
]:
    config, start = CONFIGS / f"{name}.toml", time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "torchbffg", "run", config, "--json", "--out", folder]
        rows = json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))["parameters"]
    truth = scalars({key: np.array(x) for key, x in tomllib.loads(config.read_text())["parameters"].items()})
    r_hat, ess = max(row["r_hat"] for row in rows.values()), min(row["ess_bulk"] for row in rows.values())
    furthest = max(abs(row["mean"] - truth[key]) / row["sd"] for key, row in rows.items())
    print(f"| {name} | {time.perf_counter() - start:.0f} | {r_hat:.3f} | {ess:.0f} | {furthest:.1f} sd |", flush=True)
