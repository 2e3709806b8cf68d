"""The default log-likelihood on hard models, beside a bootstrap filter of 256 particles.

python benchmarks/hard.py [SUITE] [DATA SETS] [RUNS] [MODEL...]. The suite "hard" has models that defeat one Gaussian
guide, and runs 256 particles. The suite "larger" has 3 to 60 dimensions, and leaves their number to the library.
"""

import importlib
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import torchbffg as bffg

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
from families import FAMILIES

SUITE, DATA_SETS, RUNS, *NAMES = sys.argv[1:] + ["hard", "3", "4"][len(sys.argv) - 1 :]


@torch.no_grad()
def estimated(model, graph, particles):
    with warnings.catch_warnings(record=True, action="always", category=bffg.ReliabilityWarning) as said:
        start = time.perf_counter()
        estimate = model(graph).smc(particles)
    return estimate, any(own.category is bffg.ReliabilityWarning for own in said), time.perf_counter() - start


def root_mean_square(errors):
    return np.sqrt(np.mean(np.square(errors)))


torch.manual_seed(0)
print("| Model | Size | Guide | Error | Bootstrap's | Within 2 SE | Warned | Seconds |\n" + "|---" * 8 + "|")
every = []
for make in importlib.import_module(f"{SUITE}_models").ALL:
    if NAMES and make.__name__ not in NAMES:
        continue
    rows, guides = [], set()
    for model, graph, truth in map(make, range(int(DATA_SETS))):
        unguided = bffg.Model(model.root, model.transition, model.observation, guide="bootstrap")
        for _ in range(int(RUNS)):
            estimate, warned, seconds = estimated(model, graph, 256 if SUITE == "hard" else None)
            errors = (float(run.log_likelihood) - truth for run in (estimate, estimated(unguided, graph, 256)[0]))
            rows.append((*errors, float(estimate.standard_error), warned, seconds))
            guides.add(str(estimate.guide))
    every += rows
    ours, theirs, standard_errors, warned, seconds = np.array(rows).T
    print(
        f"| {make.__name__} | {model(graph).event_shape[-1]} | {', '.join(sorted(guides))} "
        f"| {root_mean_square(ours):.2f} | {root_mean_square(theirs):.2f} "
        f"| {np.mean(abs(ours) <= 2 * standard_errors):.0%} | {warned.sum():.0f} | {np.median(seconds):.1f} |",
        flush=True,
    )
ours, _, standard_errors, warned, _ = np.array(every).T
print(
    f"Of {len(ours)} runs, {warned.sum():.0f} warned, and {np.sum(~(abs(ours) <= 1) & (warned == 0))} others were off "
    f"by more than a nat. The truth was within two standard errors in {np.mean(abs(ours) <= 2 * standard_errors):.1%}."
)
if SUITE == "hard" and not NAMES:
    warned = [estimated(*make(), 256)[1] for make in FAMILIES.values() for _ in range(int(DATA_SETS) * int(RUNS))]
    print(f"On the well-behaved models of tests/families.py, {sum(warned)} of {len(warned)} runs warned.")
