"""The published epidemic models beside pypomp, and the fits of them: python benchmarks/epidemics.py [PART...]

filters: the variance of the log-likelihood times the seconds, against pypomp's pfilter on the same cores.
towns: the default estimate for measles where it dies out and returns, beside a bootstrap filter of equal time.
maximum: maximum likelihood for cholera, from the published values and from five starts that are 10% off.
posterior: the influenza's posterior, as a diffusion, as a reaction network and with binomial draws.
"""

import statistics
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from common import CONFIGS
from scipy import special

import torchbffg as bffg

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "examples"))
from published_epidemics import CHOLERA, cholera, cholera_data, measles, measles_data, measles_estimates

RUNS = 60


def timed_runs(*works, runs=RUNS):
    """The estimates and the median seconds of each piece of work, after one run that compiles. They take turns."""
    found = [([], []) for _ in works]
    for seed in range(-1, runs):
        for work, (estimates, seconds) in zip(works, found):
            start = time.perf_counter()
            estimates.append(work(seed + 1))
            seconds.append(time.perf_counter() - start)
    return [(estimates[1:], statistics.median(seconds[1:])) for estimates, seconds in found]


def estimate(build, graph, particles=None):
    """All that a new θ costs: the model, its guide, the checks of the guide, and the particles."""

    @torch.no_grad()
    def work(seed):
        torch.manual_seed(seed)
        with warnings.catch_warnings(action="ignore", category=bffg.ReliabilityWarning):
            return float(build()(graph).log_likelihood(particles))

    return work


def filters():
    import jax
    import pypomp
    from pypomp.models import UKMeasles
    from pypomp.models.dacca import dhaka as their_cholera

    def pfilter(model, particles):
        def work(seed):
            model.pfilter(J=particles, key=jax.random.key(seed), reps=1)
            return float(np.asarray(model.results_history[-1].logLiks).item())

        return work

    (dhaka, seasons), (london, census), published = cholera_data(), measles_data("London"), measles_estimates("London")
    names = pypomp.models.measles.model_001.param_names
    theta = pypomp.PompParameters({name: float(published[name]) for name in names})
    cases = {
        "cholera": (pfilter(their_cholera(), 5000), estimate(lambda: cholera(seasons, **CHOLERA), dhaka)),
        "measles": (
            pfilter(UKMeasles.pomp("London", theta, model="001", clean=True), 2500),
            estimate(lambda: measles(london, census, published), london),
        ),
    }
    print("| Model | pypomp | Ours, by default | Variance × seconds |\n|---|---|---|---|")
    for name, works in cases.items():
        results = timed_runs(*works)
        cells = [f"{np.mean(own):.1f}, sd {np.std(own, ddof=1):.2f}, {seconds:.1f} s" for own, seconds in results]
        theirs, ours = (np.var(own, ddof=1) * seconds for own, seconds in results)
        print(f"| {name} | {' | '.join(cells)} | {theirs / ours:.1f} times smaller |", flush=True)


@torch.no_grad()
def towns(runs=12, names=("Halesworth", "Mold", "Bedwellty", "Hastings", "Bristol")):
    """The reference pools the likelihoods of all the runs of both filters."""
    print("| Town | Weeks with no case | Default's error | Bootstrap's error | Seconds |\n|---|---|---|---|---|")
    for town in names:
        (graph, table), p = measles_data(town), measles_estimates(town)
        guided, plain = (partial(measles, graph, table, p, guide=guide) for guide in ("auto", "bootstrap"))
        ((ours, seconds),) = timed_runs(estimate(guided, graph), runs=runs)
        ((_, trial),) = timed_runs(estimate(plain, graph, 4096), runs=1)
        ((theirs, spent),) = timed_runs(estimate(plain, graph, int(4096 * seconds / trial)), runs=runs)
        reference = special.logsumexp(ours + theirs) - np.log(2 * runs)
        errors = " | ".join(f"{np.sqrt(np.mean((np.array(own) - reference) ** 2)):.2f}" for own in (ours, theirs))
        empty = (graph.y[1:] == 0).double().mean()
        print(f"| {town} | {empty:.0%} | {errors} | {seconds:.1f} and {spent:.1f} |", flush=True)


def maximum():
    graph, table = cholera_data()
    priors = {name: dist.LogNormal(CHOLERA[name].log(), 1.0) for name in list(CHOLERA)[:5]}
    priors |= {"trend": dist.Normal(CHOLERA["trend"], 0.01)}
    priors |= {name: dist.Normal(CHOLERA[name], 2.0).to_event(1) for name in list(CHOLERA)[6:]}

    def model():
        bffg.condition("x", cholera(table, **{name: pyro.sample(name, prior) for name, prior in priors.items()}), graph)

    print("| Start | Maximum | By a bootstrap filter, 60,000 particles | Seconds |\n|---|---|---|---|")
    for seed in range(6):
        torch.manual_seed(seed)
        start = {name: value * (1 + 0.1 * bool(seed) * torch.randn_like(value)) for name, value in CHOLERA.items()}
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=bffg.ReliabilityWarning):
            fit = bffg.maximum_likelihood(model, start=start, progress=False)
        seconds, plain = time.perf_counter() - began, cholera(table, **fit.values, guide="bootstrap")(graph).smc(60_000)
        print(
            f"| {'10% off' if seed else 'published'} | {fit.log_likelihood:.1f} ± {fit.monte_carlo_error:.1f} | "
            f"{plain.log_likelihood:.1f} ± {plain.standard_error:.1f} | {seconds:.0f} |",
            flush=True,
        )


def influenza(graph, process):
    beta, gamma = pyro.sample("beta", dist.LogNormal(0.6, 0.3)), pyro.sample("gamma", dist.LogNormal(-0.7, 0.3))
    bffg.condition("x", bffg.models.sir(beta, gamma, 0.95, 10.0, population=763, process=process), graph)


def posterior():
    graph = bffg.Graph.from_series(bffg.read_table(CONFIGS / "influenza.csv"), "date", start="1978-01-21")
    print("| Process | β | γ | Worst ESS | Seconds |\n|---|---|---|---|---|")
    for process in ("diffusion", "reactions", "binomial"):
        start = time.perf_counter()
        rows = bffg.sample_posterior(influenza, graph, process, progress=False).summary().values()
        moments = " | ".join(f"{row['mean']:.3f} ± {row['sd']:.3f}" for row in rows)
        ess = min(row["ess_bulk"] for row in rows)
        print(f"| {process} | {moments} | {ess:.0f} | {time.perf_counter() - start:.0f} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("filters", "towns", "maximum", "posterior"):
        globals()[part]()
