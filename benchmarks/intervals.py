"""How often the 95% intervals of `maximum_likelihood` cover the truth, beside those of an exact likelihood.

    python benchmarks/intervals.py [MODEL...] [--sets 100] [--first 0]

Each data set is 25 noisy observations of a scalar diffusion with two unknown parameters. The exact likelihood comes
from a filter on a grid, in NumPy, and its intervals from its profiles.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import optimize

import torchbffg as bffg

COUNT, STEPS, STEP = 25, 5, 0.1
CUTOFF = 1.959964**2 / 2


class Case(NamedTuple):
    drift: Callable
    diffusion: Callable
    truth: tuple[float, float]
    variance: float
    grid: np.ndarray


CASES = {
    "logistic": Case(
        lambda x, a: a * x * (1 - x), lambda x, b: b * x, (1.0, 0.5), 0.02, np.linspace(0.05, 2.2, 260) ** 2
    ),
    "two_wells": Case(
        lambda x, a: a * x * (1 - x * x), lambda x, b: b + 0 * x, (1.5, 0.9), 0.2, np.linspace(-3.5, 3.5, 241)
    ),
    "saturating": Case(
        lambda x, a: -a * x / (1 + x * x) ** 0.5, lambda x, b: b + 0 * x, (1.5, 1.0), 0.1, np.linspace(-6, 6, 301)
    ),
}


def simulate(case, seed):
    rng, x, states = np.random.default_rng(seed), 1.0, []
    for _ in range(COUNT):
        for _ in range(STEPS):
            x += STEP * case.drift(x, case.truth[0]) + case.diffusion(x, case.truth[1]) * STEP**0.5 * rng.normal()
        states.append(x)
    return np.array(states) + case.variance**0.5 * rng.normal(size=COUNT + 1)[1:]


def exact_log_likelihood(case, y, logs):
    """At the logarithms of the parameters. A step that is narrower than the grid is as wide as the grid."""
    (a, b), grid, widths = np.exp(logs), case.grid, np.gradient(case.grid)

    def step_from(x):
        mean = (x + STEP * case.drift(x, a))[:, None]
        sd = np.maximum(np.abs(case.diffusion(x, b)) * STEP**0.5, 0.6 * np.interp(mean[:, 0], grid, widths))[:, None]
        return np.exp(-0.5 * np.minimum(((grid - mean) / sd) ** 2, 200)) / (sd * np.sqrt(2 * np.pi)) * widths

    move, mass, total = step_from(grid), step_from(np.ones(1))[0], 0.0
    for number, value in enumerate(y):
        for _ in range(STEPS - (number == 0)):
            mass = mass @ move
        mass = mass * np.exp(-0.5 * (value - grid) ** 2 / case.variance) / np.sqrt(2 * np.pi * case.variance)
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    return total


def exact_fit(case, y):
    """The estimates, their standard errors, and whether the profile interval of each holds the truth."""
    truth = np.log(case.truth)

    def loss(logs):
        return -exact_log_likelihood(case, y, logs)

    fits = [optimize.minimize(loss, truth + shift, bounds=[(-7, 3), (-4, 2)]) for shift in (0, (1.2, 0.5))]
    best, covered = min(fits, key=lambda fit: fit.fun), []
    for i in range(2):
        others = [loss(np.where(np.arange(2) == i, truth, other)) for other in truth[1 - i] + np.linspace(-4, 2, 13)]
        near = truth[1 - i] + np.linspace(-4, 2, 13)[np.argmin(others)]
        held = optimize.minimize_scalar(
            lambda x: loss(np.where(np.arange(2) == i, truth, x)), bounds=(near - 0.5, near + 0.5)
        )
        covered.append(held.fun - best.fun < CUTOFF)
    steps = 0.03 * np.eye(2)
    bends = [
        [sum(s * t * loss(best.x + s * p + t * q) for s in (1, -1) for t in (1, -1)) for q in steps] for p in steps
    ]
    variances = np.diag(np.linalg.pinv(np.array(bends) / 0.06**2))
    return np.exp(best.x), np.exp(best.x) * np.sqrt(np.abs(variances)), np.array(covered)


def our_fit(case, y, seed):
    graph = bffg.Graph.chain(np.arange(COUNT + 1) * STEPS * STEP, y=[np.nan, *y])

    def model():
        a, b = (pyro.sample(name, dist.LogNormal(torch.tensor(np.log(x)), 0.7)) for name, x in zip("ab", case.truth))
        sde = bffg.Diffusion(lambda t, x: case.drift(x, a), lambda t, x: case.diffusion(x, b), steps=STEPS)
        bffg.condition("x", bffg.Model(1.0, sde, bffg.LinearGaussian(covariance=case.variance)), graph)

    with warnings.catch_warnings(record=True, action="always") as said:
        rows = bffg.maximum_likelihood(model, seed=seed).summary()
    table = {key: np.array([rows[name][key] for name in "ab"]) for key in ("estimate", "se", "low", "high")}
    return table, [str(w.message) for w in said if w.category is bffg.ReliabilityWarning]


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--verbose", action="store_true")
    options = parser.parse_args()
    print("| Model | Ours cover a, b | Exact cover | Verdicts differ | SE ratio: 5%, 50%, 95% | Warned | CPU s |")
    print("|---|---|---|---|---|---|---|")
    for name in options.names:
        case, ours, theirs, ratios, warned, seconds = CASES[name], [], [], [], 0, []
        for seed in range(options.first, options.first + options.sets):
            y, start = simulate(case, seed), time.process_time()
            found, said = our_fit(case, y, seed)
            seconds.append(time.process_time() - start)
            estimates, errors, covered = exact_fit(case, y)
            ours.append((found["low"] <= case.truth) & (case.truth <= found["high"]))
            theirs.append(covered)
            ratios += (found["se"] / errors)[np.isfinite(found["se"])].tolist()
            warned += bool(said)
            if options.verbose:
                with np.printoptions(precision=3, suppress=True):
                    print(
                        name,
                        seed,
                        f"{seconds[-1]:.1f} s",
                        *found.values(),
                        "exact",
                        estimates,
                        errors,
                        covered,
                        [s[:40] for s in said],
                        flush=True,
                    )
        shares = [", ".join(f"{x:.0%}" for x in np.mean(own, 0)) for own in (ours, theirs)]
        differing = f"{np.sum(np.array(ours) != np.array(theirs))} of {np.size(ours)}"
        spread = ", ".join(f"{x:.2f}" for x in np.quantile(ratios, [0.05, 0.5, 0.95]))
        print(
            f"| {name} | {shares[0]} | {shares[1]} | {differing} | {spread} | {warned} | {np.median(seconds):.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
