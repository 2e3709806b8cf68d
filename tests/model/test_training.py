"""Batches of graphs, neural networks, dtypes and devices."""

import copy
import io
import math
import pickle
import sys

import numpy as np
import pyro
import pytest
import scipy
import torch
from families import FAMILIES
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from truth import NAN, T, close, euler, normal, on_grid, random_tree, small_tree, unbiased

import torchbffg as bffg


def neural_model(engine="auto", **options):
    drift = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 2))
    diffusion = nn.Sequential(nn.Linear(4, 2), nn.Sigmoid())
    observation = bffg.Gaussian(nn.Sequential(nn.Linear(3, 2), nn.Softplus()), 0.5, covariates=True)
    return bffg.Model(
        nn.Parameter(torch.zeros(2)),
        bffg.Diffusion(drift, diffusion, steps=3, covariates=True, **options),
        observation,
        engine=engine,
    ).double()


def graphs():
    rng, made = np.random.default_rng(0), []
    for graph in (random_tree(rng, 9), bffg.Graph.chain([1, 1.5, 3]), random_tree(rng, 4), bffg.Graph.chain([0.0])):
        graph = graph.observe(np.where(rng.random((graph.num_nodes, 2)) < 0.7, rng.random((graph.num_nodes, 2)), NAN))
        made.append(
            Data(edge_index=graph.edge_index, edge_length=graph.edge_length, y=graph.y, num_nodes=graph.num_nodes)
        )
        made[-1].update(
            {"edge_attr": T(rng.normal(size=(graph.num_edges, 1))), "graph_attr": T(rng.normal(size=(1, 1)))}
        )
    return made[:3]


def test_a_batch_equals_its_graphs_one_at_a_time(engine):
    model, (batch,) = neural_model(engine), DataLoader(graphs(), batch_size=3)
    guided = model(batch)
    noise = guided.noise(5)
    together = guided.draw(noise=noise).log_weight
    assert together.shape == (5, 3) and guided.log_normalizer.shape == (3,)
    for i, (graph, own) in enumerate(zip(graphs(), noise.split(batch.ptr.diff().tolist(), 1))):
        alone = model(graph).draw(noise=own).log_weight
        close(together[:, i], alone)
        for ours, theirs in zip(
            *(
                torch.autograd.grad(x.sum(), list(model.parameters()), retain_graph=True)
                for x in (together[:, i], alone)
            )
        ):
            close(ours, theirs, 1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_takes_a_batch(family, request):
    if family in ("counts", "parallel") and np.lib.NumpyVersion(scipy.__version__) < "1.16.0":
        reason = "of two equally near tips, SciPy picks one that depends on the batch, so the guides differ slightly"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    model, graph = FAMILIES[family]()
    noise = model(graph).noise((2, 3))
    batch = model(Batch.from_data_list([graph, graph])).draw(noise=torch.cat(list(noise), 1))
    close(batch.log_weight.T, model(graph).draw(noise=noise).log_weight, 1e-7)


def test_covariates_reach_their_own_edges(engine):
    graph = bffg.Graph.from_edges(
        [(1, 2), (0, 1), (0, 3)], [1.0, 1.0, 1.0], edge_attr=[[1.0], [10.0], [100.0]], graph_attr=[[2.0]]
    )
    model = bffg.Model(
        0.0, bffg.Diffusion(lambda t, x, u: u[..., :1] * u[..., 1:], 0.0, covariates=True), engine=engine
    )
    close(model.simulate(graph).states[:, 0], [0, 20, 22, 200])


def test_the_model_is_a_proper_module():
    model, graph = neural_model(), graphs()[0]
    noise, other = model(graph).noise(2), neural_model()
    other.load_state_dict(model.state_dict())
    for twin in (
        other,
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model.freeze(graph))),
    ):
        close(
            twin(pickle.loads(pickle.dumps(graph))).draw(noise=noise).log_weight,
            model(graph).draw(noise=noise).log_weight,
        )
    pyro.module("model", model)
    assert len(pyro.get_param_store()) == len(list(model.parameters())) == 9
    assert model.to(torch.float32)(bffg.Graph(**graph.to_dict()).to(torch.float32)).draw().states.dtype == torch.float32


def test_a_float32_network_runs_on_float64_data(engine):
    network = nn.Linear(1, 1)
    model = bffg.Model(0.1, bffg.Diffusion(network, 0.5, steps=3), bffg.LinearGaussian(covariance=0.1), engine=engine)
    log_weight = model(small_tree()).elbo(2)
    log_weight.backward()
    assert log_weight.dtype == torch.float64 and network.weight.grad.abs() > 0
    close(log_weight, model.double()(small_tree()).elbo(2), 1e-5)


def test_training_resumes_identically():
    def start():
        model = neural_model()
        return model, torch.optim.Adam(model.parameters(), 0.01)

    def train(model, optimiser, steps):
        for _ in range(steps):
            optimiser.zero_grad()
            (-model(next(iter(DataLoader(graphs(), batch_size=2, shuffle=True)))).elbo(2).mean()).backward()
            optimiser.step()
        return nn.utils.parameters_to_vector(model.parameters())

    (model, optimiser), file = start(), io.BytesIO()
    before = train(model, optimiser, 2)
    torch.save([model.state_dict(), optimiser.state_dict(), torch.get_rng_state()], file)
    unbroken, (model, optimiser) = train(model, optimiser, 2), start()
    for restore, state in zip(
        (model.load_state_dict, optimiser.load_state_dict, torch.set_rng_state),
        torch.load(io.BytesIO(file.getvalue()), weights_only=True),
    ):
        restore(state)
    assert torch.equal(train(model, optimiser, 2), unbroken) and not torch.equal(before, unbroken)


def test_checkpoints_give_the_same_gradient_in_far_less_memory():
    network, results = nn.Sequential(nn.Linear(1, 64), nn.Tanh(), nn.Linear(64, 1)).double(), []
    noise, graph = torch.randn(32, 2, 100, dtype=torch.float64), bffg.Graph.chain([0, 1], y=[NAN, 1.0])
    for checkpoint in (False, True):
        transition, kept = (
            bffg.Diffusion(
                network, 1.0, auxiliary=bffg.LinearDiffusion(diffusion=1.0), steps=100, checkpoint=checkpoint
            ),
            [],
        )
        with torch.autograd.graph.saved_tensors_hooks(lambda x, kept=kept: kept.append(x.numel()) or x, lambda x: x):
            bound = bffg.Model(0.0, transition, engine="portable")(graph).elbo(noise=noise)
        results.append((sum(kept), torch.autograd.grad(bound, network[0].weight)[0]))
    close(results[0][1], results[1][1])
    assert results[1][0] < results[0][0] / 10


def test_the_bounds_rise_to_the_likelihood():
    guided = bffg.Model(
        0.1,
        bffg.Diffusion(lambda t, x: (2 * x).sin(), 0.6, auxiliary=bffg.LinearDiffusion(diffusion=0.6), steps=4),
        bffg.LinearGaussian(covariance=0.04),
    )(small_tree())
    truth = on_grid(
        small_tree(),
        0.1,
        np.linspace(-4, 4, 401),
        euler(lambda t, x: np.sin(2 * x), lambda t, x: 0.6),
        lambda x, y: normal(y, x, 0.2),
        4,
    )
    assert guided.elbo(20_000) < truth - 0.05 and abs(guided.importance_weighted_bound(20_000) - truth) < 0.02


def test_any_correction_leaves_the_weights_exact(engine):
    correction = bffg.NeuralGuide(1, hidden=(4,)).double()

    def guided(correction):
        return bffg.Model(
            0.1,
            bffg.Diffusion(lambda t, x: -x, 0.6, steps=4, correction=correction),
            bffg.LinearGaussian(covariance=0.04),
            engine=engine,
        )(small_tree())

    truth, noise = guided(None).log_normalizer, guided(None).noise(3)
    close(guided(correction).draw(noise=noise).states, guided(None).draw(noise=noise).states)
    nn.init.constant_(correction.network[-1].bias, 0.4)
    nn.init.normal_(correction.network[-1].weight, std=0.1)
    pushed = guided(correction)
    unbiased(pushed.draw(20_000).log_weight, truth, 0.01)
    assert pushed.elbo(2000) < truth - 0.05
    value = pushed.sample((3,))
    close(pushed.log_prob(value), guided(None).log_prob(value) + truth - pushed.unpack(value).log_weight)
    close(pushed.law.draw(noise=noise).states, guided(None).law.draw(noise=noise).states)


@pytest.mark.parametrize("auxiliary", ["paper", "automatic"])
def test_float32_log_weights_are_those_of_float64(tanh_tree, engine, auxiliary):
    noise = torch.randn(64, 99, 100)

    def log_weight(dtype, engine):
        model = bffg.models.tanh_tree(torch.tensor([0.5, 1.2], dtype=dtype), [0.2, 1.05], auxiliary=auxiliary)
        model.engine = engine
        return model(tanh_tree.to(dtype)).draw(noise=noise).log_weight

    single = log_weight(torch.float32, engine)
    assert single.dtype == torch.float32 and (single - log_weight(torch.float64, "fused")).abs().max() < 0.05


def exercise(model, graph):
    guided = model(graph)
    results = [
        guided.draw(2).paths,
        guided.log_likelihood(64),
        guided.log_prob(guided.sample()),
        model.simulate(graph).y,
    ]
    if isinstance(model.transition, bffg.JumpChain | bffg.ReactionNetwork):
        results.append(guided.draw(2).history().times)
    return results


@pytest.mark.filterwarnings("ignore::torchbffg.errors.ReliabilityWarning")
@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize("family", [*FAMILIES, "neural", "long chain"])
def test_no_tensor_is_made_without_a_device(family, engine):
    chain = (
        bffg.Model([0.0, 0.0], bffg.LinearDiffusion(-1.0, diffusion=1.0)),
        bffg.Graph.chain(range(20), y=torch.ones(20, 2).cumsum(0) - 1),
    )
    model, graph = (
        (neural_model(), Batch.from_data_list(graphs()))
        if family == "neural"
        else chain
        if family == "long chain"
        else FAMILIES[family]()
    )
    model.engine, graph = engine, copy.deepcopy(graph)
    with torch.device("meta"):
        results = exercise(model, graph)
    assert all(result.is_cpu and not result.isnan().any() for result in results)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.filterwarnings("ignore::torchbffg.errors.ReliabilityWarning")
@pytest.mark.parametrize("family", [*FAMILIES, "neural"])
def test_cuda_agrees_with_the_cpu(family):
    model, graph = (neural_model(), Batch.from_data_list(graphs())) if family == "neural" else FAMILIES[family]()
    noise = model(graph).noise(4)
    expected = model(graph).draw(noise=noise).log_weight
    model, graph = copy.deepcopy(model).cuda(), graph.clone().to("cuda")
    close(model(graph).draw(noise=noise.cuda()).log_weight, expected, 1e-6)
    assert all(result.is_cuda for result in exercise(model, graph))


class Syncs(TorchDispatchMode):
    """Counts the operations that would make a GPU wait. torchsde's clock is on the CPU wherever the states are."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in (
            "_local_scalar_dense",
            "nonzero",
            "equal",
            "is_nonzero",
            "_linalg_check_errors",
            "masked_select",
        ):
            frame = sys._getframe(1)
            while not any(name in frame.f_code.co_filename for name in ("torchsde/", "torchbffg/", "torch_geometric/")):
                frame = frame.f_back
            self.count += "torchsde/" not in frame.f_code.co_filename and not frame.f_code.co_filename.endswith(
                "brownian.py"
            )
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "kernel",
    [
        lambda n: bffg.Diffusion(lambda t, x: x.sin() * t, lambda t, x: 2 + x.cos(), steps=n),
        lambda n: bffg.JumpChain([[0, 1], [1, 0]]),
    ],
    ids=["diffusion", "jumps"],
)
def test_host_syncs_do_not_grow_with_steps_or_levels(kernel):
    counts = []
    for size in (3, 3, 6):  # the first call also checks the functions. For deeper graphs, see on_device.py
        model = bffg.Model(0, kernel(size), engine="portable", linearisation=bffg.Linearisation(rounds=1, patience=0))
        graph = bffg.Graph.chain(range(size), y=[math.nan] * (size - 1) + [1])
        with Syncs() as syncs:
            model(graph).draw(4)
        counts.append(syncs.count)
    assert 0 < counts[1] == counts[2]
