"""What a job asks of a device, and where it runs. tests/model/test_devices.py runs this in a process of its own."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torchsde
from accelerator import DEVICE, moved, only_stand_in, stand_in
from compiled_families import COMPILED, NOISY, SERIES
from torch import nn
from torch_geometric.data import Batch
from truth import NAN, T, close

import torchbffg as bffg
from torchbffg.distributions.particles.smc import Particles
from torchbffg.support._transfers import beside

CHEAP = bffg.Linearisation(rounds=1, paths=2, patience=0)


def sde(length, theta, **options):
    graph = bffg.Graph.chain(np.arange(length + 1) / 2, y=[NAN, *np.sin(np.arange(length)) / 2])
    kernel = bffg.Diffusion(lambda t, x: -theta[0] * x.tanh(), theta[1], steps=10)
    return bffg.Model(0.0, kernel, bffg.LinearGaussian(covariance=0.1), **options), moved(graph, theta.device)


def epidemic(length, theta, **options):
    days = np.arange(1, length + 1)
    graph = bffg.Graph.chain([0, *days], y=[NAN, *np.round(160 / np.cosh((days - 17) / 7) ** 2)])
    model = bffg.models.sir(0.6 * theta[0], 0.43 * theta[1], 1.0, 10.0, population=1000, infected=5)
    return model, moved(graph, theta.device)


@only_stand_in
@pytest.mark.parametrize("job, lengths", [(sde, (60, 600)), (epidemic, (10, 30))])
def test_one_likelihood_takes_few_launches_and_reads(job, lengths):
    counts = []
    for length in lengths[:1] + lengths:  # the first call also checks the functions
        model, graph = job(length, T([1.0, 0.7]).to(DEVICE))
        with stand_in.counting() as found:
            assert model(graph).log_likelihood().device == DEVICE
        counts.append((found.launches, len(found.reads)))
    assert counts[1] == counts[2] and counts[2][0] <= 300 and counts[2][1] <= 10, counts


@only_stand_in
def test_the_launches_of_a_filter_on_the_device_do_not_grow_with_the_series():
    counts = []
    for length in (20, 20, 600):
        model, graph = sde(length, T([1.0, 0.7]).to(DEVICE), engine="fused", guide="bootstrap", linearisation=CHEAP)
        filtered = model(graph)._proposal
        with stand_in.counting() as found:
            run = Particles(filtered, 8, None)
        counts.append((found.launches, len(found.reads)))
    assert len(run._ancestry) > 50 and counts[1] == counts[2] and counts[2][0] <= 300 and counts[2][1] <= 10, counts


@pytest.mark.parametrize("name", ["diffusion", "table", "multinomial", "batched parameters", "batch of graphs"])
@pytest.mark.filterwarnings("ignore::torchbffg.errors.ReliabilityWarning")
def test_a_small_likelihood_is_the_cpus_with_its_gradient(name):
    (build, graph), found = COMPILED[name], []
    for device in ("cpu", DEVICE):
        theta = T(0.9).to(device).requires_grad_()
        value = build(theta)(moved(graph, device)).log_likelihood(64, generator=torch.Generator().manual_seed(0))
        found.append((value, *torch.autograd.grad(value.sum(), theta)))
        assert value.device == theta.device
    for theirs, ours in zip(*found):
        close(ours.cpu(), theirs, 1e-12)


def test_a_module_is_moved_without_being_touched_and_as_it_was():
    class Drift(nn.Module):
        def __init__(self):
            super().__init__()
            self.rate, self.device = nn.Parameter(T([0.7])), DEVICE

        def forward(self, t, x):
            return level + torch.zeros(1, device=self.device) - self.rate * x

    level, drift = T([0.3]).to(DEVICE), Drift().to(DEVICE)
    guided = bffg.Model(0.0, bffg.Diffusion(drift, 0.5, steps=1), NOISY)(moved(SERIES))
    level = level + 5
    assert "runs on the CPU" in guided.explain()
    (value := guided.log_likelihood()).backward()
    truth = bffg.Model(0.0, bffg.LinearGaussian(1 - 0.35, 0.15, covariance=0.125), NOISY)(SERIES).log_likelihood()
    close(value.cpu(), truth, 1e-8)
    assert drift.rate.device == drift.rate.grad.device == drift.device == DEVICE


def test_a_function_that_names_its_device_stays_there():
    names = {"torch": torch}
    exec(f"drift = lambda t, x: torch.ones(1, device='{DEVICE}') - x", names)
    guided = bffg.Model(0.0, bffg.Diffusion(names["drift"], 0.5, steps=1), NOISY, linearisation=CHEAP)(moved(SERIES))
    truth = bffg.Model(0.0, bffg.LinearGaussian(0.5, 0.5, covariance=0.125), NOISY)(SERIES).log_likelihood()
    close(guided.log_likelihood(8).cpu(), truth, 1e-8)
    assert "cannot be moved" in guided.explain()


@pytest.mark.parametrize("engine", ["auto", "fused"])
def test_one_long_exact_filter_runs_on_the_cpu_unless_that_is_overruled(engine):
    graph, found = bffg.Graph.chain(range(10_000), y=torch.randn(10_000, 2).double()), []
    for device in ("cpu", DEVICE):
        rate = T(0.5).to(device).requires_grad_()
        guided = bffg.Model([0.0, 0.0], bffg.LinearGaussian(rate, covariance=1.0), NOISY, engine=engine)(
            moved(graph, device)
        )
        found.append(torch.stack([value := guided.log_likelihood(), *torch.autograd.grad(value, rate)]).cpu())
    close(*found, 1e-6)
    assert ("ran on the CPU" in guided.explain()) == (engine == "auto") != ("ran as kernels" in guided.explain())


@only_stand_in
@pytest.mark.parametrize("name", ["sir", "sir as a diffusion", "table"])
def test_constants_are_not_uploaded_at_each_step(name):
    build, graph = COMPILED[name]
    model, uploads = build(T(0.9)), []
    model.engine = "portable"
    for length in (3, 3, len(graph.y)):
        law = model.law(moved(bffg.Graph.chain(torch.arange(length).double())))
        with stand_in.counting():
            law.draw()
        uploads.append(len(stand_in.uploads))
    assert uploads[2] - uploads[1] <= 2 * (len(graph.y) - 3), uploads  # the indices of each level


def test_an_uploaded_constant_follows_its_contents():
    values, x = torch.ones(2), torch.zeros(1).to(DEVICE)
    assert beside(x, values) is beside(x, values)
    values.numpy()[0] = 5
    assert beside(x, values).tolist() == [5, 1]


def test_a_plain_count_joins_its_rates_on_the_device():
    law = bffg.EulerMultinomial(2**24 + 1, [T(0.5).to(DEVICE), 0.1], 0.1)
    assert law.sample().device == DEVICE and law.count.item() == 2**24 + 1


@only_stand_in
def test_a_training_step_makes_at_most_five_times_the_calls_of_torchsde():
    """torchsde takes all the edges as one batch, which no conditioned process can, and has its clock on the CPU."""
    drift = nn.Sequential(nn.Linear(2, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2))
    kernel = bffg.Diffusion(drift, sigma := nn.Parameter(torch.ones(2, device=DEVICE)), steps=20)
    model = bffg.Model(torch.zeros(2), kernel, bffg.LinearGaussian(covariance=0.01)).to(DEVICE)
    parents = [-1, *(2 * (vertex // 2) for vertex in range(22))]
    tree = bffg.Graph.from_parents(parents, [0.3] * 23)
    for _ in range(2):
        graphs = [tree.observe(torch.randn(12, 2), at=tree.leaves).to(torch.float32) for _ in range(4)]
        batch = Batch.from_data_list(graphs).to(DEVICE)
        with stand_in.counting() as found:
            model(batch).importance_weighted_bound(8).mean().backward()
    sde = SimpleNamespace(noise_type="diagonal", sde_type="ito", f_and_g=lambda t, x: (drift(x), sigma.expand_as(x)))
    with stand_in.counting() as plain:
        paths = torchsde.sdeint(sde, torch.zeros(704, 2, device=DEVICE), torch.arange(2.0), method="euler", dt=0.05)
        paths[-1].square().mean().backward()
    leanest = min(plain.launches, 690)  # other counts of torchsde's calls have come out that low
    assert found.launches <= 5 * leanest and len(found.reads) == 1, (found, plain)
