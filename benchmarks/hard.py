"""The default log-likelihood beside a bootstrap filter, on models that defeat one Gaussian guide.

python benchmarks/hard.py [DATA SETS] [RUNS]. Both have 256 particles, and the truth comes from quadrature.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import torchbffg as bffg
from torchbffg.distributions.laws import filtered_of
from torchbffg.distributions.particles.smc import Particles
from torchbffg.guides.kinds import steer
from torchbffg.sweeps.backward import Steering

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
import hard_models
from families import FAMILIES

DATA_SETS, RUNS = (int(word) for word in (sys.argv[1:] + ["3", "4"][len(sys.argv) - 1 :]))


def default(model, graph):
    with warnings.catch_warnings(record=True, action="always", category=bffg.ReliabilityWarning) as said:
        start = time.perf_counter()
        estimate = model(graph).smc()
    return estimate, bool(said), time.perf_counter() - start


def root_mean_square(errors):
    return np.sqrt(np.mean(np.square(errors)))


torch.manual_seed(0)
print("| Model | Guide | Error | Bootstrap's | Within 2 SE | Warned | Seconds |\n|---|---|---|---|---|---|---|")
covered = []
for make in hard_models.ALL:
    rows, guides = [], set()
    for model, graph, truth in map(make, range(DATA_SETS)):
        unguided = steer(filtered_of(model(graph)), Steering("bootstrap"))
        for _ in range(RUNS):
            estimate, warned, seconds = default(model, graph)
            errors = (float(run.log_likelihood) - truth for run in (estimate, Particles(unguided, 256, None)))
            rows.append((*errors, float(estimate.standard_error), warned, seconds))
            guides.add(str(estimate.guide))
    ours, theirs, standard_errors, warned, seconds = np.array(rows).T
    within = (abs(ours) <= 2 * standard_errors)[warned == 0]
    covered += list(within)
    print(
        f"| {make.__name__} | {', '.join(sorted(guides))} | {root_mean_square(ours):.2f} "
        f"| {root_mean_square(theirs):.2f} | {within.mean():.0%} | {warned.sum():.0f} | {np.median(seconds):.1f} |",
        flush=True,
    )
print(f"Within two standard errors: {np.mean(covered):.1%} of the {len(covered)} runs that did not warn.")
warned = [default(*make())[1] for make in FAMILIES.values() for _ in range(DATA_SETS * RUNS)]
print(f"On the well-behaved models of tests/families.py, {sum(warned)} of {len(warned)} runs warned.")
