"""Training and inference on a device, against the CPU. tests/model/test_devices.py runs this."""

import contextlib
import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from accelerator import DEVICE, moved, stand_in
from compiled_families import NOISY, SERIES
from torch import nn
from torch_geometric.data import Batch
from truth import NAN, T, close

import torchbffg as bffg
from torchbffg.compiler import launcher
from torchbffg.infer.mcmc import dynamics

pytestmark = [pytest.mark.filterwarnings("ignore:The chains have not mixed"), pytest.mark.usefixtures("short_search")]
CHEAP = bffg.Linearisation(rounds=1, paths=2, patience=0)
ONE = bffg.Graph.chain([0, 1], y=[NAN, 0.8])
WARMUP, SAMPLES = (4, 8) if stand_in else (100, 400)  # each operation of the stand-in costs as much as fifty


def neural(dtype=torch.float64, **options):
    drift = nn.Sequential(nn.Linear(1, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 1))
    kernel = bffg.Diffusion(drift, nn.Parameter(torch.ones(1)), steps=2, **options)
    return bffg.Model(torch.zeros(1), kernel, NOISY, linearisation=CHEAP).to(dtype)


GIVEN = bffg.LinearDiffusion(-0.3, diffusion=1.0)
TRAINED = {
    "a network": neural,
    "a neural guide": lambda: neural(correction=bffg.NeuralGuide(1)),
    "checkpoints": lambda: neural(checkpoint=True),
    **{
        solver: lambda solver=solver: neural(solver=solver, noise_type="diagonal")
        for solver in ("euler", "milstein", "srk")
    },
    "the adjoint": lambda: neural(solver="euler", noise_type="diagonal", adjoint=True),
}


@pytest.mark.parametrize("name", TRAINED)
def test_an_optimiser_takes_the_steps_that_it_takes_on_the_cpu(name):
    first, batch, found = TRAINED[name](), Batch.from_data_list([SERIES, ONE]), []
    noises = first(batch).noise((2, 3))
    for device in ("cpu", DEVICE):
        model = copy.deepcopy(first).to(device)
        optimiser = torch.optim.SGD(model.parameters(), 0.01, foreach=False)
        for noise in noises:
            optimiser.zero_grad()
            (-model(moved(batch, device)).elbo(noise=noise.to(device)).sum()).backward()
            optimiser.step()
        found.append(torch.cat([x.detach().cpu().flatten() for x in model.parameters()]))
    close(*found, 1e-7)
    assert (found[0] - torch.cat([x.flatten() for x in first.parameters()])).abs().max() > 1e-3


@pytest.mark.parametrize("engine", ["auto", "fused"])
def test_the_smoother_bound_and_its_gradient_are_those_of_the_cpu(engine):
    layer = nn.Linear(1, 1).double()
    first = neural() if engine == "auto" else bffg.Model(0.0, bffg.Diffusion(layer, 1.0, dt=0.3), NOISY, engine=engine)
    first.observation, found = bffg.Gaussian(nn.Sequential(nn.Linear(1, 1), nn.Softplus()).double(), 0.2), []
    for device in ("cpu", DEVICE):
        model, references = copy.deepcopy(first).to(device), bffg.References()
        batch, generator = moved(Batch.from_data_list([SERIES, ONE]), device), torch.Generator().manual_seed(0)
        for _ in range(2):
            bound = model(batch).smoother_bound(references, generator=generator)
        slopes = torch.autograd.grad(bound.value.sum(), list(model.parameters()))
        found.append(torch.cat([x.detach().cpu().flatten() for x in (*bound, *slopes)]))
    close(*found, 1e-7)


def test_train_takes_the_graphs_to_the_device_and_resumes_there(tmp_path):
    model = neural().to(DEVICE)
    before = model.transition.diffusion.item()
    for epochs in (2, 3):
        history = bffg.train(model, [SERIES, ONE], epochs=epochs, checkpoint=tmp_path)
    assert len(history.bound) == 3 and history.recent(3) < 0 and model.transition.diffusion.item() != before
    assert SERIES.y.is_cpu


@contextlib.contextmanager
def tf32():
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize(
    "mode", [tf32, lambda: torch.autocast("cpu" if stand_in else DEVICE.type)], ids=["TF32", "autocast"]
)
def test_coarse_products_stay_inside_the_users_network(mode, engine):
    y, matrix = 3 * torch.randn(12, 4).cumsum(0), (torch.randn(4, 4) / 3).to(DEVICE).requires_grad_()
    graph, model = moved(bffg.Graph.chain(torch.arange(12.0), y=y)), neural(torch.float32).to(DEVICE)
    model.engine, series = engine, moved(SERIES).to(torch.float32)
    noise, found = model(series).noise(4), []
    for context in (contextlib.nullcontext, mode):
        with context():
            linear = bffg.Model(torch.zeros(4), bffg.LinearGaussian(matrix, covariance=1.0), NOISY, engine=engine)
            value, bound = linear(graph).log_likelihood(), model(series).elbo(noise=noise)
        found.append([value.detach().cpu(), torch.autograd.grad(value + bound, matrix)[0].cpu(), bound.detach().cpu()])
    for theirs, ours, share in zip(*found, (3e-5, 3e-5, 0.05)):
        close(ours, theirs, share * float(theirs.abs().max()))


def shifted(graph, engine="fused"):
    """Given the data 0.8, the shift is normal with mean 0.8 / 1.54 and variance 0.54 / 1.54."""
    shift = pyro.sample("shift", dist.Normal(graph.y.new_zeros(()), 1.0))
    step = bffg.Gaussian(lambda x: x + shift, 0.5, auxiliary=bffg.LinearGaussian(covariance=0.7))
    bffg.condition("x", bffg.Model(0.0, step, NOISY, guide="linearised", engine=engine), graph)


def switched(graph):
    """Given the data 1, ?, 1, the density of `leave` is proportional to p·(1 + 2p), with mean 5/7."""
    leave = pyro.sample("leave", dist.Beta(graph.y.new_ones(()), graph.y.new_ones(())))
    matrix = torch.stack([torch.stack([1 - leave, leave]), graph.y.new_full([2], 0.5)])
    bffg.condition("x", bffg.Model(0, bffg.FiniteChain(matrix), engine="fused"), graph)


@pytest.mark.parametrize("sampler", [bffg.Hamiltonian, bffg.PseudoMarginal, bffg.CrankNicolson, bffg.Gibbs])
def test_each_sampler_finds_the_posterior_and_resumes(sampler, tmp_path):
    finite = sampler is bffg.Gibbs
    graph = moved(bffg.Graph.chain(range(4), y=T([NAN, 1, NAN, 1])) if finite else ONE)
    model, mean, variance = (switched, 5 / 7, 0.047) if finite else (shifted, 0.8 / 1.54, 0.54 / 1.54)

    def draws(samples, folder):
        options = {
            "chains": 1,
            "warmup": WARMUP,
            "samples": samples,
            "progress": False,
            "checkpoint": tmp_path / folder,
        }
        kernel = sampler(model, sweeps=2) if finite else sampler(model)  # a sweep takes 500 launches
        (found,) = bffg.sample_posterior(kernel, graph, **options).parameters.values()
        return found[0]

    early, whole = draws(SAMPLES // 2, "cut"), draws(SAMPLES, "whole")
    assert torch.equal(draws(SAMPLES, "cut"), whole) and torch.equal(early, whole[: SAMPLES // 2])
    assert whole.unique().numel() > 1 and abs(whole.mean() - mean) < 4 * (8 * variance / SAMPLES) ** 0.5


def test_chains_with_gradients_share_their_kernels(monkeypatch):
    engines, original = [], dynamics.all_at_once

    def watched(densities, requests):
        states = original(densities, requests)
        engines.append((len(states), densities[0].target.plans["x"].engines[0].fallback))
        return states

    monkeypatch.setattr(dynamics, "all_at_once", watched)
    monkeypatch.setattr(bffg.engines.choice.PORTABLE, "run", None, raising=False)
    posterior = bffg.sample_posterior(shifted, moved(ONE), chains=3, warmup=0, samples=3, progress=False)
    assert (3, None) in engines and posterior.parameters["shift"].unique().numel() > 3


def test_maximum_likelihood_finds_the_maximum():
    def model(graph):
        shift = pyro.sample("shift", dist.Normal(graph.y.new_zeros(()), 1.0))
        step = (
            bffg.LinearGaussian(offset=shift, covariance=0.5) if stand_in else bffg.Gaussian(lambda x: x + shift, 0.5)
        )
        bffg.condition("x", bffg.Model(0.0, step, NOISY, engine="fused"), graph)

    row = bffg.maximum_likelihood(model, moved(ONE)).summary()["shift"]
    close([row["estimate"], row["se"]], [0.8, 0.54**0.5], 0.01)


def test_laplace_an_online_filter_and_jumps_stay_on_the_device():
    series = bffg.Graph.chain(range(4), y=[0.1, 0.4, 2.0, 1.7])
    model = bffg.Model(0.0, bffg.Gaussian(torch.sin, 0.5), bffg.Likelihood(lambda x: dist.StudentT(4.0, x, 0.5)))
    found, online = model(moved(series)).laplace(), model.filter(moved(series), 2000)
    close(found.cpu(), model(series).laplace(), 1e-6)
    online.update(4, 1.0)
    whole = model(bffg.Graph.chain(range(5), y=[0.1, 0.4, 2.0, 1.7, 1.0])).log_likelihood(4000)
    assert abs(online.log_likelihood.cpu() - whole) < 0.2
    jumps = bffg.models.pulses(0.1, 0.04, 0.1, 4.0)(moved(series)).draw(8).jumps()
    assert (jumps.counts[:, 1] > 0).all()
    assert all(x.device == DEVICE for x in (found, online.mean, online.forecast(draws=4).y.mean, jumps.times))


def test_a_small_fit_runs_on_the_cpu_and_gives_its_results_on_the_device(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    graph, launch, launches = moved(ONE), launcher.Kernel.__call__, []
    monkeypatch.setattr(launcher.Kernel, "__call__", lambda *given: launches.append(1) or launch(*given))
    options = {"chains": 2, "warmup": 50, "samples": 200, "progress": False}
    ours, theirs = (bffg.sample_posterior(shifted, own, "auto", **options) for own in (graph, ONE))
    assert torch.equal(ours.parameters["shift"], theirs.parameters["shift"])
    estimate = bffg.maximum_likelihood(shifted, graph, "auto")
    assert len(launches) < 100 and abs(estimate.values["shift"] - 0.8) < 0.05
    found = [estimate.values["shift"], estimate.standard_errors["shift"], estimate.guided["x"].draw().states]
    assert all(x.device == DEVICE for x in (*found, ours.predict(draws=2).y.draws))
