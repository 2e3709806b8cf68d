"""Run by tests/model/test_devices.py, in a process with a stand-in device: pytest tests/on_device.py"""

import collections
import copy

import pyro
import pyro.distributions as dist
import pytest
import stand_in
import torch
from families import COUNTED, FAMILIES, NOISY
from stand_in import DEVICE
from torch import nn
from torch_geometric.data import Batch
from truth import NAN, T, close, small_tree

import torchbffg as bffg
from torchbffg.cli import main
from torchbffg.infer import peaks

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
    "lattice": lambda: (
        bffg.Model(0.1, bffg.Diffusion(torch.sin, 0.8, steps=2), SQUARE, guide="lattice"),
        small_tree(),
    ),
    "mixture": lambda: (bffg.Model(0.1, bffg.Gaussian(torch.sin, 0.8), SQUARE, guide="mixture"), small_tree()),
}


def test_the_stand_in_refuses_and_counts():
    x = torch.ones(2).to(DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(2)
    stand_in.reads.clear()
    assert (2 * x).sum().item() == 4 and len(stand_in.reads) == 1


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
    results = [guided.log_likelihood(8), guided.log_prob(guided.sample()), guided.elbo(), model.simulate(graph).y]
    if isinstance(model.transition, bffg.JumpChain | bffg.ReactionNetwork):
        results.append(draw.history().times)
    assert all(x.device == DEVICE and not x.isnan().any() for x in results)


@pytest.fixture
def short_search(monkeypatch):
    """The search for modes runs the same code from each start, so here one start will do."""
    for name, value in {"_CENTRAL": 1, "_DISPERSED": 1, "_TESTED_STEPS": 0}.items():
        monkeypatch.setattr(peaks, name, value)


def pyro_model(graph):
    pull = pyro.sample("pull", dist.LogNormal(graph.y.new_zeros(()), 0.2))
    step = bffg.Gaussian(lambda x: (pull * x).tanh() / 2, 0.5, auxiliary=bffg.LinearGaussian(covariance=0.5))
    bffg.condition("x", bffg.Model(0.0, step, NOISY, guide="linearised"), graph)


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


def test_the_command_line(tmp_path, short_search):
    (tmp_path / "tree.nwk").write_text("(a:1,b:1,c:2);")
    (tmp_path / "size.csv").write_text("name,size\na,1.5\nb,0.5\nc,3\n")
    words = ["fit", tmp_path / "size.csv", "--tree", tmp_path / "tree.nwk", "--model", "brownian"]
    assert main([*map(str, words), "--device", str(DEVICE), "--out", str(tmp_path / "run")]) == 0


def test_a_training_step_reads_the_device_no_more_often_on_a_deeper_graph():
    drift, counts = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)), []
    model = bffg.Model(torch.zeros(1), bffg.Diffusion(drift, nn.Parameter(torch.ones(1)), steps=4), NOISY).to(DEVICE)
    for length in (8, 8, 200):  # the first step also checks the functions
        graphs = [bffg.Graph.chain(torch.arange(length) / 5, y=torch.randn(length, 1) / 3) for _ in range(3)]
        batch = Batch.from_data_list(graphs).to(DEVICE)
        stand_in.reads.clear()
        model(batch).importance_weighted_bound(4).mean().backward()
        counts.append(collections.Counter(stand_in.reads))
    assert counts[2].total() <= counts[1].total() + 1 <= 35, counts[2]
    assert drift[0].weight.grad.device == DEVICE
