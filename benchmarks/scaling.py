"""Ten times the leaves, steps or paths: how much more time and memory? Each size runs in a process of its own."""

import resource
import subprocess
import sys

import numpy as np
import psutil
import torch
from common import TRUTH, seconds, tanh_model

import torchbffg as bffg


def graph_of(shape, size):
    if shape == "chain":
        return bffg.Graph.chain(0.1 * np.arange(size), y=0.3 * torch.randn(size, 2, dtype=torch.float64))
    above = (np.arange(1, 2 * size - 1) - 1) // 2
    graph = bffg.Graph.from_parents(
        np.append(-1, above if shape == "balanced" else 2 * above), np.full(2 * size - 1, 0.3)
    )
    return graph.observe(0.3 * torch.randn(size, 2, dtype=torch.float64), at=graph.leaves)


def measure(shape, size, steps, paths, auxiliary):
    """Prints the seconds of a filter and a draw, the memory that they add, and the peak of the whole process."""

    def work(graph):
        model = tanh_model(
            torch.tensor(TRUTH, dtype=torch.float64), steps=steps, noise_variance=0.1, auxiliary=auxiliary
        )
        assert model(graph).draw(paths).log_weight.isfinite().all()

    torch.manual_seed(0)
    work(graph_of(shape, 20))
    before, graph = psutil.Process().memory_info().rss, graph_of(shape, size)
    took = seconds(lambda: work(graph), budget=0, least=1 if auxiliary == "automatic" else 2)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(took, peak - before, peak)


def run(*case):
    return np.array(subprocess.check_output([sys.executable, __file__, *map(str, case)], text=True).split(), float)


CASES = {
    "balanced tree, 10,000 → 100,000 leaves": [("balanced", size, 50, 1) for size in (10_000, 100_000)],
    "ladder, 10,000 → 100,000 leaves": [("ladder", size, 50, 1) for size in (10_000, 100_000)],
    "chain, 100,000 → 1,000,000 edges of 5 steps": [("chain", size, 5, 1) for size in (100_000, 1_000_000)],
    "balanced tree of 5,000 leaves, 100 → 1,000 steps": [("balanced", 5000, steps, 1) for steps in (100, 1000)],
    "balanced tree of 500 leaves, 100 → 1,000 paths": [("balanced", 500, 50, paths) for paths in (100, 1000)],
}

if __name__ == "__main__" and sys.argv[1:]:
    measure(sys.argv[1], *map(int, sys.argv[2:5]), sys.argv[5])
elif __name__ == "__main__":
    print("| Work | Time | Memory | Larger run: seconds | Peak of its process |\n|---|---|---|---|---|")
    for name, cases in CASES.items():
        small, large = (run(*case, "paper") for case in cases)
        print(
            f"| {name} | {large[0] / small[0]:.1f}× | {large[1] / small[1]:.1f}× | {large[0]:.1f} | "
            f"{large[2] / 1e9:.1f} GB |",
            flush=True,
        )
    took, _, peak = run("balanced", 100_000, 50, 1, "automatic")
    print(f"| 100,000 leaves with the automatic auxiliary | | | {took:.1f} | {peak / 1e9:.1f} GB |")
