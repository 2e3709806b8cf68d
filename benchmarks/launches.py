"""What some jobs ask of a GPU, counted on the stand-in for one that the tests use. It needs g++ and no GPU."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

import stand_in
import torch
from on_device_costs import epidemic, sde
from stand_in import DEVICE
from torch_geometric.data import Batch
from training import PATHS, STEPS, Unguided, tree, unguided

import torchbffg as bffg


def row(name, work, prepare=lambda: None):
    for _ in range(2):  # the first call also compiles and tries the kernels
        given = prepare()
        with stand_in.counting() as found:
            work(given)
    print(f"| {name} | {found.launches:,} | {found.kernels} | {len(found.reads)} |", flush=True)


torch.manual_seed(0)
torch.set_num_threads(1)
print("| Work | Launches | Our kernels among them | Waits |\n|---|---|---|---|")
for job, lengths in ((sde, (60, 600)), (epidemic, (15, 30))):
    for engine in ("auto", "fused"):
        for length in lengths:
            model, graph = job(length, torch.tensor([1.0, 0.7], dtype=torch.float64).to(DEVICE))
            model.engine = engine
            row(f"{job.__name__}, {length} observations, {engine}", lambda _: model(graph).log_likelihood(256))

plain, trees = Unguided().to(DEVICE), [tree().to(torch.float32) for _ in range(64)]
kernel = bffg.Diffusion(plain.drift, plain.sigma, steps=STEPS)
model = bffg.Model(torch.zeros(2), kernel, bffg.LinearGaussian(covariance=0.01)).to(DEVICE)
row(
    "a training step on 64 trees",
    lambda batch: model(batch).importance_weighted_bound(PATHS).mean().backward(),
    lambda: Batch.from_data_list(trees).to(DEVICE),
)
row("unguided torchsde on their edges", lambda _: unguided(plain, 64 * 38, 1).backward())
