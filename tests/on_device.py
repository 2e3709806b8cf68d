"""Models and fits on a device. tests/model/test_devices.py runs this in a process of its own."""

import copy
import os

import pyro
import pyro.distributions as dist
import pytest
import torch
from accelerator import DEVICE, moved, only_stand_in, stand_in
from compiled_families import COMPILED
from families import COUNTED, FAMILIES, NOISY
from torch import nn
from torch_geometric.data import Batch
from truth import NAN, T, close, small_tree

import torchbffg as bffg
from torchbffg.cli import main
from torchbffg.compiler import launcher
from torchbffg.infer.mcmc import dynamics
from torchbffg.kernels.functions.callables import identity_of
from torchbffg.kernels.likelihoods.moment_matching import concave_part
from torchbffg.runs.run import usable_device
from torchbffg.support._linalg import psd_root
from torchbffg.support._modes import Watching
from torchbffg.support._records import tensors_in

pytestmark = pytest.mark.filterwarnings("ignore::torchbffg.errors.ReliabilityWarning")
SERIES = bffg.Graph.chain(torch.arange(9, dtype=torch.float64) / 10, y=[NAN, *[0.1, -0.2] * 4])
PLANE = SERIES.observe(SERIES.y.repeat(1, 2))
CHEAP = bffg.Linearisation(rounds=1, paths=2, patience=0)  # each operation here costs as much as fifty elsewhere
SQUARE = bffg.Gaussian(lambda x: x**2, 0.1)


class Rates(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_rate = nn.Parameter(T(0.0))

    def forward(self, t):
        return self.log_rate.exp() * (1 + t) * self.log_rate.new_tensor([[0, 1], [2, 0]])


MODELS = FAMILIES | {
    "tanh_tree": lambda: (bffg.models.tanh_tree(T([0.5, 1.2]), [0.2, 1.0], steps=3), PLANE),
    "tanh_tree, as in the paper": lambda: (
        bffg.models.tanh_tree([0.5, 1.2], [0.2, 1.0], steps=3, auxiliary="paper"),
        PLANE,
    ),
    "lotka_volterra": lambda: (bffg.models.lotka_volterra(1.0, 1.0, 1.0, 1.0, 0.8, steps=2), PLANE),
    "fitzhugh_nagumo": lambda: (bffg.models.fitzhugh_nagumo(0.5, 1.5, 0.8, 0.9, steps=3, noise_variance=0.5), SERIES),
    "lorenz": lambda: (bffg.models.lorenz(1.0, 2.0, 1.0, 3.0, start=(0, 0, 0), steps=2), PLANE),
    "double_well": lambda: (bffg.models.double_well(1.0, 1.0, start=0.0, steps=2), SERIES),
    "stochastic_volatility": lambda: (bffg.models.stochastic_volatility(-1.0, 0.9, 0.4), SERIES),
    "brownian": lambda: (bffg.models.brownian(T([0.0]), T([1.0])), SERIES),
    "ou": lambda: (bffg.models.ou(T([0.5]), T([0.5]), T([0.5])), SERIES),
    "mk": lambda: (bffg.models.mk(T([[0, 1], [2, 0]])), COUNTED),
    "student root": lambda: (
        bffg.Model(dist.StudentT(5.0, T([0.0]), 1.0), bffg.LinearDiffusion(diffusion=1.0), NOISY),
        SERIES,
    ),
    "module for rates": lambda: (bffg.Model(0, bffg.JumpChain(Rates())), COUNTED),
    **{
        name: lambda name=name: (COMPILED[name][0](T(0.9)), COMPILED[name][1])
        for name in ("table", "switching", "sir", "sir as a diffusion")
    },
    "lattice": lambda: (
        bffg.Model(0.1, bffg.Diffusion(torch.sin, 0.8, steps=2), SQUARE, guide="lattice"),
        small_tree(),
    ),
    "mixture": lambda: (bffg.Model(0.1, bffg.Gaussian(torch.sin, 0.8), SQUARE, guide="mixture"), small_tree()),
}


@only_stand_in
def test_the_stand_in_refuses_and_counts():
    x = torch.ones(2).to(DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(2)
    stand_in.reads.clear()
    assert (2 * x).sum().item() == 4 and len(stand_in.reads) == 1
    with stand_in.counting() as found:
        torch.ones(2).to(DEVICE, non_blocking=True), torch.ones(2).to(DEVICE), x[torch.tensor([0])]
    assert found.launches == 3 and len(found.reads) == 2


@pytest.mark.parametrize("name", MODELS)
def test_a_moved_model_gives_what_it_gave_on_the_cpu(name):
    model, graph = MODELS[name]()
    model.engine, model.linearisation = "portable", CHEAP
    model.guide = "linearised" if model.guide == "auto" and name != "diffusion" else model.guide
    noise = model(graph).noise(100)
    expected = model(graph).draw(noise=noise)
    model, graph = model.to(DEVICE), copy.deepcopy(graph).to(DEVICE)
    guided = model(graph)
    draw = guided.draw(noise=noise.to(DEVICE))
    if model.guide in ("lattice", "mixture"):  # these lie over random states, and a device draws other ones
        close(draw.log_weight.logsumexp(0), expected.log_weight.logsumexp(0), 0.1)
    else:
        close(draw.log_weight, expected.log_weight, 1e-7)
        close(draw.paths, expected.paths, 1e-7)
    results = [guided.log_likelihood(8), guided.elbo(), model.simulate(graph).y]
    if not isinstance(model.transition, bffg.Simulator | bffg.Switching | bffg.Jumps):  # their paths have no density
        results.append(guided.log_prob(guided.sample()))
    if isinstance(model.transition, bffg.JumpChain | bffg.ReactionNetwork):
        results.append(draw.history().times)
    assert all(x.device == DEVICE and not x.isnan().any() for x in results)


def pyro_model(graph):
    pull = pyro.sample("pull", dist.LogNormal(graph.y.new_zeros(()), 0.2))
    step = bffg.Gaussian(lambda x: (pull * x).tanh() / 2, 0.5, auxiliary=bffg.LinearGaussian(covariance=0.5))
    bffg.condition("x", bffg.Model(0.0, step, NOISY, guide="linearised", engine="portable"), graph)


@pytest.mark.parametrize("kernel", [bffg.PseudoMarginal, bffg.CrankNicolson])
def test_samplers(kernel, short_search):
    posterior = bffg.sample_posterior(
        kernel(pyro_model),
        bffg.Graph.chain([0, 1], y=[NAN, 0.3]).to(DEVICE),
        chains=1,
        warmup=10,
        samples=20,
        progress=False,
    )
    assert posterior.parameters["pull"].unique().numel() > 2 and posterior.states["x"].isfinite().all()


@pytest.mark.parametrize("options", [[], ["--tree-index", "all"], ["--predictors", "age", "--no-pictures"]], ids=str)
def test_the_command_line(options, tmp_path, short_search):
    (tmp_path / "tree.nwk").write_text("(a:1,b:1,c:2,d:1);" + "\n((a:1,b:1):1,c:2,d:1);" * ("all" in options))
    (tmp_path / "size.csv").write_text("name,size,age\na,1.5,1\nb,0.5,3\nc,3,2\nd,1,5\n")
    words = ["fit", tmp_path / "size.csv", "--tree", tmp_path / "tree.nwk", "--model", "brownian"]
    words += ["--columns", "size", *options]
    assert main([*map(str, words), "--device", str(DEVICE), "--out", str(tmp_path / "run")]) == 0


def test_chains_do_not_fork_once_autograd_has_its_threads(monkeypatch, short_search):
    torch.ones(1).to(DEVICE).requires_grad_().sum().backward()
    monkeypatch.setattr(os, "fork", lambda: pytest.fail("it forked"))
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    posterior = bffg.sample_posterior(pyro_model, SERIES, chains=2, warmup=5, samples=5, progress=False)
    assert posterior.parameters["pull"].shape == (2, 5)


def gappy_series(length):
    y = (torch.randn(length, 2) / 3).masked_fill(torch.rand(length, 2) < 0.3, NAN)
    return bffg.Graph.chain(torch.arange(length) / 5, y=y.index_fill(0, torch.tensor(0), NAN))


def test_hamiltonian_chains_are_one_batch(short_search, monkeypatch):
    sizes, original = [], dynamics.all_at_once
    monkeypatch.setattr(dynamics, "all_at_once", lambda *args: sizes.append(len(found := original(*args))) or found)
    graph = bffg.Graph.chain([0, 1], y=[NAN, 0.3]).to(DEVICE)
    posterior = bffg.sample_posterior(pyro_model, graph, chains=2, warmup=0, samples=5, progress=False)
    assert posterior.parameters["pull"].unique().numel() > 2 and posterior.states["x"].isfinite().all()
    assert 2 in sizes


SENSORS = {
    "noisy": lambda: NOISY,
    "exact": lambda: None,
    "network": lambda: bffg.Gaussian(nn.Linear(2, 2), 0.1),
    "matrix": lambda: bffg.LinearGaussian(nn.Parameter(torch.eye(2)), covariance=0.1),
}


@pytest.mark.parametrize("sensor", SENSORS)
@only_stand_in
def test_a_training_step_reads_the_device_once(sensor):
    drift = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2))
    kernel = bffg.Diffusion(drift, nn.Parameter(torch.ones(2)), steps=2)
    model = bffg.Model(torch.zeros(2), kernel, SENSORS[sensor]()).to(DEVICE)
    for _ in range(2):  # the first step also checks the functions, and learns which branches are taken
        with stand_in.counting() as moving:
            batch = Batch.from_data_list([gappy_series(8) for _ in range(3)]).to(DEVICE)
        uploads = len(stand_in.uploads)
        with stand_in.counting() as found:
            model(batch).importance_weighted_bound(4).mean().backward()
    assert len(moving.reads) == uploads, moving.reads  # the user's own copies to the device wait, and nothing else does
    assert len(found.reads) == 1, found.reads
    assert drift[0].weight.grad.device == DEVICE and (found.kernels or sensor == "exact")


def test_a_change_to_a_graph_on_the_device_is_not_missed():
    model, graph = bffg.models.brownian(T([0.0]), T([1.0])), copy.deepcopy(SERIES).to(DEVICE)
    model(graph)
    graph.y.mul_(2)
    close(model(graph).log_likelihood(), model(SERIES.observe(2 * SERIES.y)).log_likelihood())
    graph.y.data.mul_(2)
    with pytest.raises(bffg.InputError, match="through .data"):
        model(graph)
    close(model(graph).log_likelihood(), model(SERIES.observe(4 * SERIES.y)).log_likelihood())


def test_what_is_refused_on_the_cpu_is_refused_on_the_device():
    def mixing(strength):
        edge = bffg.Diffusion(lambda t, x: strength * x.mean() - x, 1.0, steps=2)
        return bffg.Model(0.0, edge, NOISY, engine="portable", linearisation=CHEAP)(moved(SERIES))

    mixing(T(0.0).to(DEVICE))  # the zero hides the fault from this check, and must not hide it from the next
    with pytest.raises(bffg.InputError, match="each state on its own"):
        mixing(T(0.5).to(DEVICE))
    with pytest.raises(bffg.InputError, match="whatever the state"):
        bffg.Model(0.0, NOISY, bffg.Likelihood(lambda x: dist.Normal(x, -1.0)))(moved(SERIES))
    graph = bffg.Graph.from_edges([(0, 1), (0, 2), (1, 2)], y=[NAN, NAN, 1.0])
    step = bffg.Gaussian(lambda x, push: x.sum(-1, keepdim=True) + push, 1.0, covariates=True)
    for pushes, cause in (([1.0, 2.0, 3.0], "differ in their covariates"), ([NAN, 2.0, 2.0], "covariate is NaN")):
        graph.edge_attr = T(pushes).unsqueeze(1)
        with pytest.raises(bffg.InputError, match=cause):
            bffg.Model(0.0, step, NOISY)(moved(graph))


def test_a_path_that_has_blown_up_is_never_looked_up_in_a_table():
    """On CUDA an index out of range ends all work on the card."""
    table, indices = T([0.0, 0.1]).to(DEVICE), []

    def drift(t, x):
        indices.append(x.abs().clamp(max=1).long())
        return table[indices[-1]]

    edge = bffg.Diffusion(drift, lambda t, x: x.sqrt(), auxiliary=bffg.LinearDiffusion(diffusion=1.0), steps=4)
    draw = bffg.Model(0.3, edge, NOISY, engine="portable")(moved(bffg.Graph.chain([0, 1], y=[NAN, 0.1]))).draw(100)
    assert (draw.log_weight == -torch.inf).any() and all(own.min() >= 0 and own.max() <= 1 for own in indices)


def test_a_wide_linear_observation_makes_no_square_matrix():
    sensor, saved = bffg.LinearGaussian(nn.Parameter(torch.randn(300, 2)), covariance=0.1), []
    model = bffg.Model([0.0, 0.0], bffg.LinearGaussian(covariance=1.0), sensor).to(DEVICE)
    graph = moved(bffg.Graph.chain(range(3), y=torch.randn(3, 300)))
    with Watching(lambda *call: saved.extend(x.numel() for x in tensors_in(call))):
        assert model(graph).log_likelihood().isfinite()
    assert 600 <= max(saved) < 300**2


def neural(layer, **options):
    drift = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), layer, nn.Linear(8, 2))
    return bffg.Model(torch.zeros(2), bffg.Diffusion(drift, nn.Parameter(torch.ones(2)), steps=2), NOISY, **options)


@only_stand_in
def test_the_stand_in_has_a_generator_of_its_own():
    host, device = torch.get_rng_state(), torch.standin.get_rng_state()
    torch.randn(3, device=DEVICE)
    assert torch.equal(host, torch.get_rng_state()) and not torch.equal(device, torch.standin.get_rng_state())


@only_stand_in
def test_the_row_check_judges_dropout_by_the_devices_own_numbers():
    graph = gappy_series(3).to(DEVICE)
    for seed in range(4):
        torch.standin.manual_seed_all(seed)
        identity_of.cache_clear()
        assert neural(nn.Dropout(0.5)).to(DEVICE)(graph).event_shape[-1] == 2
        mixing = bffg.Diffusion(lambda t, x: nn.functional.dropout(x, 0.1) - 3 * x.mean(0), 1.0, steps=2)
        with pytest.raises(bffg.InputError, match="each state on its own"):
            bffg.Model(torch.zeros(2), mixing, NOISY).to(DEVICE)(graph)


@only_stand_in
def test_a_fit_is_seeded_on_the_device_and_leaves_its_generator_alone(short_search):
    graph, draws = bffg.Graph.chain([0, 1], y=[NAN, 0.3]).to(DEVICE), []
    before = torch.standin.get_rng_state()
    posterior = bffg.sample_posterior(pyro_model, graph, chains=1, warmup=0, samples=1, progress=False)
    assert torch.equal(before, torch.standin.get_rng_state())
    for seed in (1, 2):
        torch.standin.manual_seed_all(seed)
        before = torch.standin.get_rng_state()
        draws.append(posterior.predict(draws=1).y.draws.cpu())
        assert torch.equal(before, torch.standin.get_rng_state())
    assert torch.equal(*draws)


class Timed(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 2)

    def forward(self, t, x):
        return t.sin() - self.layer(x).tanh()


FLOAT32 = {name: SENSORS[name] for name in ("exact", "matrix")}
FLOAT32["counts"] = lambda: bffg.Likelihood(lambda x: dist.Poisson(x.exp()))


@pytest.mark.parametrize("sensor", FLOAT32)
@only_stand_in
def test_a_float32_model_trains_on_a_device_without_float64(sensor, monkeypatch):
    monkeypatch.setattr(stand_in, "refuses_float64", True)
    monkeypatch.setattr(launcher, "kernel_obstacle", lambda device: "it is not NVIDIA's")
    with pytest.raises(TypeError, match="no float64"):
        torch.ones(2, dtype=torch.float64).to(DEVICE)
    series = [gappy_series(8 if sensor == "exact" else 3) for _ in range(2)]
    batch = Batch.from_data_list([graph.observe((4 * graph.y).abs().round()) for graph in series]).to(DEVICE)
    kernel = bffg.Diffusion(Timed(), nn.Parameter(torch.ones(2)), steps=2)
    model = bffg.Model(torch.zeros(2), kernel, FLOAT32[sensor]()).to(DEVICE)
    model(batch).importance_weighted_bound(2).mean().backward()
    assert all(p.grad.dtype == torch.float32 and p.grad.isfinite().all() for p in model.parameters())
    if sensor == "matrix":
        model.linearisation = CHEAP
        with torch.no_grad():
            guided = model(batch)
            assert guided.log_likelihood(8).isfinite().all() and guided.draw(2).times.dtype == torch.float32


def test_deterministic_algorithms_may_be_asked_for():
    model, graph = MODELS["lattice"]()
    torch.use_deterministic_algorithms(True)
    try:
        assert model.to(DEVICE)(copy.deepcopy(graph).to(DEVICE)).log_likelihood(8).isfinite()
    finally:
        torch.use_deterministic_algorithms(False)


def test_many_eigenproblems_are_solved_in_batches():
    matrices = torch.randn(3, 11_000, 2, 2, dtype=torch.float64)
    matrices = matrices + matrices.mT
    values, vectors = torch.linalg.eigh(matrices)
    close(concave_part(matrices.to(DEVICE)).cpu(), (vectors * values.clamp_min(0).unsqueeze(-2)) @ vectors.mT)


@pytest.mark.parametrize("size", [2, 12])
def test_a_root_saves_no_more_than_itself_for_its_gradient(size):
    factor, saved = torch.randn(5, size, size), []
    covariance = (factor @ factor.mT + torch.eye(size)).to(DEVICE).requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()) or x, lambda x: x):
        root = psd_root(covariance)
    assert sum(saved) <= covariance.numel() + 1
    close(root.cpu(), torch.linalg.cholesky(covariance.cpu()), 1e-4)


@only_stand_in
def test_each_rank_of_torchrun_takes_a_device_of_its_own(monkeypatch):
    asked, empty = [], torch.empty
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch, "empty", lambda size, device: asked.append(device) or empty(size))
    monkeypatch.setattr(torch.Tensor, "new_empty", lambda self, size, device: self)
    for rank, name in ((2, "cuda"), (5, "cuda"), (2, "cuda:0"), (2, "cpu")):
        monkeypatch.setenv("LOCAL_RANK", str(rank))
        usable_device(name)
    assert list(map(str, asked)) == ["cuda:2", "cuda:1", "cuda:0", "cpu"]
