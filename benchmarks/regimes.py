"""The accuracy of Switching, and the intervals of the models of `fit`: python benchmarks/regimes.py [PART...]

accuracy: the default estimate on 200 tips, against a jump chain on a grid of 401 points.
coverage: how many 95% intervals hold the parameters that the data were simulated from.
exact_threshold: the same for the threshold model with its exact likelihood, which is cheap enough for 2,000 data sets.
"""

import contextlib
import io
import json
import math
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import random_tree
from scipy import linalg, optimize, special, stats

import torchbffg as bffg
from torchbffg.cli import main

torch.set_default_dtype(torch.float64)
USUAL = {"rates": (0.5, 0.3), "pull": 2.0, "optima": (-1.0, 1.0), "sigmas": (0.6, 1.0), "noise": 0.05}
CASES = {
    "two optima": {},
    "slow": {"rates": (0.2, 0.2), "pull": 0.5},
    "fast": {"rates": (2.0, 1.5), "pull": 3.0},
    "far apart": {"pull": 4.0, "sigmas": (0.5, 0.5), "noise": 0.01},
    "two variances": {"pull": 1.0, "optima": (0.0, 0.0), "sigmas": (0.3, 1.2), "noise": 0.02},
}


def two_regimes(rates, pull, optima, sigmas, noise):
    kernels = [bffg.LinearDiffusion(-pull, pull * m, diffusion=s) for m, s in zip(optima, sigmas)]
    switching = bffg.Switching(bffg.JumpChain([[0, rates[0]], [rates[1], 0]]), kernels)
    return bffg.Model((0, 0.0), switching, bffg.Parallel(None, bffg.LinearGaussian(covariance=noise)))


def on_a_grid(graph, rates, pull, optima, sigmas, noise):
    """The diffusions by central differences. An edge is a product of powers of two, and a short Taylor series."""
    x, blocks, unit = np.linspace(-4, 4, 401), [], 2.0**-12
    for m, s in zip(optima, sigmas):
        spread, drift = s * s / (2 * 0.02**2), pull * (m - x) / (2 * 0.02)
        moves = np.diag((spread + drift)[:-1], 1) + np.diag((spread - drift)[1:], -1)
        blocks.append(moves - np.diag(moves.sum(1)))
    whole = linalg.block_diag(*blocks) + np.kron([[-rates[0], rates[0]], [rates[1], -rates[1]]], np.eye(len(x)))
    powers, total = [linalg.expm(whole * unit)], 0
    while len(powers) < 13:
        powers.append(powers[-1] @ powers[-1])
    below = [
        np.kron([1, 1] if k != k else np.eye(2)[int(k)], stats.norm.pdf(y, x, noise**0.5) if y == y else 1 + 0 * x)
        for k, y in graph.y.tolist()
    ]
    for (parent, child), length in reversed(list(zip(graph.edge_index.T.tolist(), graph.edge_length.tolist()))):
        (count, rest), sent, term = divmod(length, unit), below[child], below[child]
        for order in range(1, 16):
            sent = sent + (term := whole @ term * rest / order)
        for bit, power in enumerate(powers):
            sent = power @ sent if int(count) >> bit & 1 else sent
        below[parent], total = below[parent] * sent / sent.max(), total + math.log(sent.max())
    return total + math.log(below[0][len(x) // 2])


@torch.no_grad()
def accuracy():
    print("| Regimes | Error if seen | If hidden |\n|---|---|---|")
    for seed, (name, changes) in enumerate(CASES.items()):
        torch.manual_seed(seed)
        tree, model, errors = random_tree(200, seed), two_regimes(**(given := USUAL | changes)), []
        y = model.simulate(tree).y
        for graph in (tree.observe(own, at=tree.leaves) for own in (y, y * torch.tensor([math.nan, 1]))):
            found = np.array([float(model(graph).log_likelihood()) for _ in range(6)]) - on_a_grid(graph, **given)
            errors.append(f"{np.sqrt(np.mean(found**2)):.2f}")
        print(f"| {name} | {' | '.join(errors)} |", flush=True)


def simulated(model, tree, rng):
    """The columns of a table of the tips, the flags of `fit`, and the true parameters."""
    tips, depth = tree.leaves, bffg.models.brownian(0.0, 1.0).simulate(tree).times.max()
    if model == "switching-ou":
        regime, x = bffg.models.switching_ou([[0, 0.3], [0.2, 0]], [-1.0, 1.0], 1.5, 0.5).simulate(tree).y[tips].T
        truth = {"switching[a->b]": 0.3, "switching[b->a]": 0.2, "optimum[a]": -1, "optimum[b]": 1, "alpha": 1.5}
        return {"regime": np.array(["a", "b"])[regime.long()], "x": x}, [], truth | {"rate": 0.5}
    walk, mass = bffg.models.brownian(0.0, 1.0).simulate(tree), rng.normal(size=len(tips))
    x = walk.y[tips, 0].numpy()
    if model == "threshold":
        columns = {"x": np.where(0.2 + x / float(depth) ** 0.5 + 0.5 * mass > 0, "yes", "no"), "mass": mass}
        return columns, ["--predictors", "mass"], {"root": 0.2, "slope[mass]": 0.5}
    ages = walk.times[np.isin(tree.edge_index[1], tips), -1].numpy()
    x = 1 + 0.7**0.5 * x + (0.3 * ages) ** 0.5 * rng.normal(size=len(tips)) + 0.5 * mass
    return {"x": x, "mass": mass}, ["--predictors", "mass"], {"root": 1, "lambda": 0.7, "slope[mass]": 0.5, "rate": 1}


def coverage():
    print("| Model | Intervals that hold the truth | Seconds for a fit of 100 tips |\n|---|---|---|")
    for model, count in {"lambda": 100, "threshold": 100, "switching-ou": 5}.items():
        held, seconds, shifts, ratios = [], [], [], []
        for seed in range(count):
            torch.manual_seed(seed)
            tree = random_tree(100, seed)
            tree.names = [f"t{vertex}" for vertex in range(tree.num_nodes)]
            columns, flags, truth = simulated(model, tree, np.random.default_rng(seed))
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                bffg.write_tree("t.nwk", tree)
                pd.DataFrame({"name": [tree.names[tip] for tip in tree.leaves]} | columns).to_csv("t.csv", index=False)
                with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                    main(["fit", "t.csv", "--tree", "t.nwk", "--model", model, *flags, "--out", "out"])
                summary = json.loads(Path("out/summary.json").read_text())
            for name, value in truth.items():
                low, high = (summary["parameters"][name][end] for end in ("low", "high"))
                held.append((low is None or low <= value) and (high is None or value <= high))
            seconds.append(summary["seconds"])
            if model == "threshold":
                for name, x, error in zip(truth, *exact_fit(tree, columns, truth)):
                    shifts.append(abs(summary["parameters"][name]["estimate"] - x) / error)
                    ratios.append(summary["parameters"][name]["se"] / error)
        print(f"| {model} | {sum(held)} of {len(held)} | {np.median(seconds):.0f} |", flush=True)
        if ratios:
            print(f"Off the exact maximum by at most {max(shifts):.2f} standard errors.", end=" ")
            print("Ours over the exact ones, from least to most:", np.quantile(ratios, [0, 0.025, 0.975, 1]).round(2))


def liability_on_a_grid(tree, is_yes, mass):
    """The log-likelihood of the threshold model, as a function of the root and the slope, by pruning on a grid."""
    grid, (parents, children), times = np.linspace(-4.5, 4.5, 121), tree.edge_index.tolist(), np.zeros(tree.num_nodes)
    for parent, child, length in zip(parents, children, tree.edge_length.tolist()):
        times[child] = times[parent] + length
    sds, tips = np.sqrt(tree.edge_length.numpy() / times.max()), {v: i for i, v in enumerate(tree.leaves.tolist())}
    steps = {v: special.softmax(-0.5 * ((grid[:, None] - grid) / sd) ** 2, 1) for v, sd in zip(children, sds)}

    def log_likelihood(root, slope):
        g, total = np.ones((tree.num_nodes, len(grid))), 0.0
        for parent, v, sd in zip(parents[::-1], children[::-1], sds[::-1]):
            if v in tips:
                sent = special.ndtr((2 * is_yes[tips[v]] - 1) * (grid + root + slope * mass[tips[v]]) / sd)
            else:
                sent = steps[v] @ g[v]
            scale = sent.max() + 1e-300
            g[parent], total = g[parent] * sent / scale, total + math.log(scale)
        return total + math.log(g[0, len(grid) // 2] + 1e-300)

    return log_likelihood


def exact_fit(tree, columns, truth):
    """The maximum of the threshold model's exact likelihood, and its standard errors."""
    f, steps = liability_on_a_grid(tree, columns["x"] == "yes", columns["mass"]), 1e-3 * np.eye(2)
    x = optimize.minimize(lambda x: -f(*x), list(truth.values())).x
    bends = [[f(*x + a - b) + f(*x - a + b) - f(*x + a + b) - f(*x - a - b) for a in steps] for b in steps]
    return x, np.sqrt(np.linalg.inv(np.array(bends) / 4e-6).diagonal())


def exact_threshold():
    """How often Wald's intervals hold the truth under the exact likelihood. The first data sets are those above."""
    held = []
    for seed in range(2000):
        torch.manual_seed(seed)
        tree = random_tree(100, seed)
        columns, _, truth = simulated("threshold", tree, np.random.default_rng(seed))
        x, errors = exact_fit(tree, columns, truth)
        held.append(abs(x - list(truth.values())) < 1.96 * errors)
    print(f"{np.sum(held[:100])} of the first 200; in all, {dict(zip(truth, np.mean(held, 0).tolist()))}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bffg.ReliabilityWarning)
    for part in sys.argv[1:] or ("accuracy", "coverage", "exact_threshold"):
        globals()[part]()
