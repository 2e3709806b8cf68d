"""What the benchmarks share: their data, their clock and their table."""

import statistics
import time
from pathlib import Path

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchbffg as bffg

CONFIGS = Path(__file__).resolve().parent.parent / "configs"
TRUTH = (0.5, 1.2, 0.2, 1.05)


class Calls(TorchDispatchMode):
    """Counts operator calls, which stand for the launches of a GPU. Views launch nothing, and are left out."""

    count = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.count += not op.is_view
        return op(*args, **(kwargs or {}))


def seconds(*works, budget=3.0, least=3):
    """The median time of each piece of work. They take turns in bursts, so that both meet the same machine."""
    times = [[] for _ in works]
    for _ in range(least):
        for work, own in zip(works, times):
            work()
            stop = time.perf_counter() + budget / least / len(works)
            while True:
                start = time.perf_counter()
                work()
                own.append(time.perf_counter() - start)
                if start > stop:
                    break
    return [statistics.median(own) for own in times]


def row(work, peer, theirs, ours, target, agreement):
    verdict = "met" if theirs / ours >= target else "MISSED"
    print(
        f"| {work} | {peer} {1e3 * theirs:,.1f} ms | {1e3 * ours:,.2f} ms | {theirs / ours:.2f}× | {target}× "
        f"{verdict} | {agreement} |",
        flush=True,
    )


def agree(ours, theirs, tolerance):
    gap = float(np.abs(np.asarray(ours) - np.asarray(theirs)).max())
    if not gap <= tolerance:
        raise SystemExit(f"The answers differ: ours {ours}, theirs {theirs}, tolerance {tolerance}.")
    return f"differ by {gap:.1g}"


def random_tree(leaves, seed):
    """Split a random leaf until there are enough. Lengths are uniform on (0.02, 1)."""
    rng, parents, tips = np.random.default_rng(seed), [-1], [0]
    while len(tips) < leaves:
        i = rng.integers(len(tips))
        parents += [tips[i]] * 2
        tips[i] = len(parents) - 2
        tips.append(len(parents) - 1)
    return bffg.Graph.from_parents(parents, rng.uniform(0.02, 1, len(parents)))


def tanh_model(theta, **options):
    return bffg.models.tanh_tree(theta[:2], theta[2:], **options)


def tanh_tree(folder=CONFIGS, name="tanh_tree"):
    return bffg.read_tree(Path(folder) / f"{name}.nwk").observe(bffg.read_table(Path(folder) / f"{name}.csv"))


def tanh_tree_1000(folder):
    """From the folder if there is one; otherwise simulated the same way."""
    if folder:
        return tanh_tree(folder, "tanh_tree_1000")
    torch.manual_seed(0)
    graph = random_tree(1000, 0)
    return graph.observe(tanh_model(torch.tensor(TRUTH, dtype=torch.float64)).simulate(graph).y, at=graph.leaves)
