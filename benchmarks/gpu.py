"""A GPU beside one core of the CPU, in one run: python benchmarks/gpu.py [DEVICE [SHRINK]]

Each row does the same work through the public API on both, and checks that the answers agree. The core is given a
smaller share of the work, in the size that suits it best, and the ratio is of the times for one path or one filter.
A second table keeps small jobs on the GPU, to show where it overtakes the core.
SHRINK divides the sizes, for a rehearsal on the CPU.
"""

import copy
import sys

import numpy as np
import torch
from common import CONFIGS, TRUTH, seconds, tanh_model

import torchbffg as bffg

DEVICE = torch.device(sys.argv[1] if sys.argv[1:] else "cuda")
SHRINK = int(sys.argv[2]) if sys.argv[2:] else 1
SHORT, SERIES, LONG = (
    bffg.Graph.chain(np.arange(n + 1) / 2, y=[np.nan, *0.5 * np.random.default_rng(0).normal(size=n)])
    for n in (60, 600, 50_000)
)
TREE = bffg.read_tree(CONFIGS / "tanh_tree.nwk").observe(bffg.read_table(CONFIGS / "tanh_tree.csv"))
DAYS = np.arange(1, 31)
CASES = bffg.Graph.chain([0, *DAYS], y=[np.nan, *np.round(160 / np.cosh((DAYS - 17) / 7) ** 2)])


def paths(device, count, gradient=False):
    graph, theta = copy.deepcopy(TREE).to(device), torch.tensor(TRUTH, dtype=torch.float64, device=device)

    def work():
        model = tanh_model(theta.requires_grad_(gradient), steps=50, noise_variance=0.1, auxiliary="paper")
        bound = model(graph).draw(count).log_weight.mean()
        if gradient:
            bound.backward()
        return bound.item()  # which waits for all the work that is queued

    return work


def filters(build, graph, engine="auto"):
    def on(device, count):
        own, rates = copy.deepcopy(graph).to(device), torch.ones(count, dtype=torch.float64, device=device)

        def work():
            model = build(rates)
            model.engine = engine
            return float(model(own).log_likelihood(256).mean())

        return work

    return on


def kalman(rates):
    step = bffg.LinearGaussian(0.9 * rates[:, None, None], covariance=1.0)
    return bffg.Model(0.0, step, bffg.LinearGaussian(covariance=0.1), batch_shape=rates.shape)


def sde(rates):
    kernel = bffg.Diffusion(lambda t, x: -rates[..., None] * x.tanh(), 0.7, steps=10)
    return bffg.Model(0.0, kernel, bffg.LinearGaussian(covariance=0.1), batch_shape=rates.shape)


def sir(rates):
    model = bffg.models.sir(0.6 * rates, 0.3, 1.0, 10.0, population=1000, infected=5, steps=10)
    model.batch_shape = rates.shape
    return model


JOBS = {  # each with its size on the GPU, and the sizes to try on the core
    "paths of tanh_tree": (paths, 65_536, (256, 2048)),
    "paths of tanh_tree, with a gradient": (lambda *given: paths(*given, gradient=True), 16_384, (256, 2048)),
    "filters of an SDE, 600 observations": (filters(sde, SERIES), 1024, (1, 4)),
    "filters of an epidemic, 30 observations": (filters(sir, CASES), 1024, (1, 4)),
    "filter of that SDE": (filters(sde, SERIES), 1, (1,)),
}
SMALL_JOBS = {  # each with its sizes
    "filters of an SDE, 60 observations": (filters(sde, SHORT, "fused"), (1, 2, 4, 8)),
    "filters of an SDE, 600 observations": (filters(sde, SERIES, "fused"), (1, 2, 4)),
    "filters of an epidemic, 30 observations": (filters(sir, CASES, "fused"), (1, 2, 4, 8)),
    "Kalman filters of 50,000 steps": (filters(kalman, LONG, "fused"), (1, 16, 64)),
}

if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    print(torch.cuda.get_device_name(DEVICE) if DEVICE.type == "cuda" else "This is a rehearsal.")
    print("| Work | Seconds | Times as fast as one core | Gap between the answers |\n|---|---|---|---|")
    for name, (job, size, smaller) in JOBS.items():
        size = max(size // SHRINK, 1)
        works = [job(DEVICE, size), *(job("cpu", count) for count in smaller)]
        gap = abs(works[0]() - works[-1]())
        ours, *theirs = seconds(*works, budget=0, least=2)
        ratio = min(time / count for time, count in zip(theirs, smaller)) * size / ours
        print(f"| {size:,} {name} | {ours:.3f} | {ratio:.1f} | {gap:.2f} |", flush=True)
        if not gap < 1:  # each answer is a mean of logarithms, with a standard error below 0.3
            raise SystemExit("The answers differ.")
    print("\n| Work | How many at once: times as fast as one core |\n|---|---|")
    for name, (job, sizes) in SMALL_JOBS.items():
        times = (seconds(job("cpu", size), job(DEVICE, size), budget=0, least=2) for size in sizes)
        ratios = (f"{size}: {core / card:.1f} in {card:.3f} s" for size, (core, card) in zip(sizes, times))
        print(f"| {name} | {', '.join(ratios)} |", flush=True)
