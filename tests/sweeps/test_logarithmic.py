"""The schedules of a GPU, tree contraction and multiple shooting, against the fused engine's sweep level by level."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric.data import Batch
from torch_geometric.loader import DataLoader
from truth import NAN, T, close, random_tree

import torchbffg as bffg
from torchbffg.graph.contraction import contraction
from torchbffg.sweeps.guiding import shooting

SHAPES = {
    "chain": lambda n: [-1, *range(n - 1)],
    "ladder": lambda n: [-1] + [2 * ((v - 1) // 2) for v in range(1, n)],
    "broom": lambda n: [-1] + [min(v, n // 2) for v in range(n - 1)],
    "balanced": lambda n: [-1] + [v // 2 for v in range(n - 1)],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_contraction_takes_few_rounds_and_removes_each_vertex_once(shape):
    rounds = contraction(np.array(SHAPES[shape](4096)).clip(0))
    assert len(rounds) <= 14 and sum(len(one.gone) for one in rounds) == 4095


def forest(size=15):
    rng = np.random.default_rng(0)
    graphs = [bffg.Graph.from_parents(make(size), rng.uniform(0.1, 0.4, size)) for make in SHAPES.values()]
    graphs += [random_tree(rng, size), bffg.Graph.chain([0.0])]
    data = [np.where(rng.random((g.num_nodes, 2)) < 0.5, rng.normal(size=(g.num_nodes, 2)) / 2, NAN) for g in graphs]
    return Batch.from_data_list([graph.observe(y) for graph, y in zip(graphs, data)])


KERNELS = {
    "diffusion": lambda a: bffg.Diffusion(lambda t, x: a * (x.flip(-1) + t).sin(), 0.8, steps=5),
    "varying noise": lambda a: bffg.Diffusion(lambda t, x: -a * x, lambda t, x: 1 + 0.2 * a * x.sin(), steps=3),
    "one step": lambda a: bffg.Gaussian(lambda x: a * x.tanh(), 0.3),
    "exact": lambda a: bffg.LinearDiffusion(-a * T([[1, 0.5], [0, 1]]), diffusion=0.8),
}


@pytest.fixture
def solved(monkeypatch):
    """Whether each try at shooting converged."""
    results, solve = [], shooting.Shooting.solve

    def noting(self, functions):
        results.append((move := solve(self, functions)) is not None)
        return move

    monkeypatch.setattr(shooting.Shooting, "solve", noting)
    return results


@pytest.mark.parametrize("sensor", [None, bffg.LinearGaussian(covariance=0.05)], ids=["exact data", "noisy"])
@pytest.mark.parametrize("name", KERNELS)
def test_the_schedules_agree_in_values_and_two_derivatives(name, sensor, solved):
    results = []
    for engine in ("fused", "portable"):
        a, how = T(0.7, requires_grad=True), bffg.Linearisation(rounds=1, paths=2, patience=0)
        guided = bffg.Model(Normal(a.expand(2), 1.0), KERNELS[name](a), sensor, engine=engine, linearisation=how)(
            forest()
        )
        draw = guided.draw(3, generator=torch.Generator().manual_seed(0))
        (slope,) = torch.autograd.grad(draw.log_weight.sum() + draw.states.square().sum(), a, create_graph=True)
        results.append((draw.log_weight, draw.paths, slope, *torch.autograd.grad(slope, a)))
    assert solved and all(solved)
    for fused, portable in zip(*results):
        close(portable, fused, 1e-6)


def test_a_model_without_parameters_gives_paths_without_gradients(solved):
    sensor = bffg.LinearGaussian(covariance=0.05)
    model = bffg.Model([0.0, 0.0], KERNELS["diffusion"](0.7), sensor, engine="portable", guide="linearised")
    draw = model(forest()).draw()
    assert any(solved) and not draw.log_weight.requires_grad and not draw.paths.requires_grad


def test_paths_that_do_not_converge_are_drawn_level_by_level(solved):
    """A chaotic map, which Newton's method needs a round for each vertex to follow."""
    graph, noise = bffg.Graph.chain(range(40)), torch.randn(4, 40, 1)
    fused, portable = (
        bffg.Model(0.3, bffg.Gaussian(lambda x: 2 * (1.3 * x).sin().mul(2).cos(), 0.01), engine=engine)
        .law(graph)
        .draw(noise=noise)
        for engine in ("fused", "portable")
    )
    assert solved == [False]
    close(portable.states[:, :15], fused.states[:, :15], 1e-6)


def neural(engine="auto"):
    torch.manual_seed(0)
    drift = nn.Sequential(nn.Linear(2, 8), nn.SiLU(), nn.Linear(8, 2))
    kernel = bffg.Diffusion(drift, nn.Parameter(torch.ones(2)), steps=4)
    return bffg.Model(Normal(torch.zeros(2), 1.0), kernel, bffg.LinearGaussian(covariance=0.05), engine=engine).double()


def bound_and_gradient(model, loss=lambda model, graph: model(graph).importance_weighted_bound(4).sum()):
    torch.manual_seed(1)
    bound = loss(model, forest())
    return bound, torch.cat([x.flatten() for x in torch.autograd.grad(bound, list(model.parameters()))])


def test_a_training_step_is_the_same_on_both_schedules():
    for ours, theirs in zip(bound_and_gradient(neural("portable")), bound_and_gradient(neural())):
        close(ours, theirs, 1e-7)


def test_the_training_bound_reaches_the_likelihood_and_evaluation_stays_careful():
    model, graph = neural(), forest(6)
    guided = model(graph)
    with torch.no_grad():
        careful = model(graph)
        close(guided.importance_weighted_bound(4000), careful.log_likelihood(4000), 0.02)
    close(guided.importance_weighted_bound(4000), careful.log_likelihood(4000), 0.02)
    close(guided.log_normalizer, careful.log_normalizer)
    assert guided.log_normalizer.requires_grad


def test_a_compiled_loss_is_the_plain_one():
    compiled = torch.compile(lambda model, graph: model(graph).importance_weighted_bound(4).sum(), backend="aot_eager")
    for ours, theirs in zip(bound_and_gradient(neural(), compiled), bound_and_gradient(neural())):
        close(ours, theirs)


class Calls(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.count += not op.is_view
        return op(*args, **(kwargs or {}))


@pytest.mark.parametrize("shape", ["chain", "ladder"])
def test_calls_grow_as_the_logarithm_of_the_depth(shape):
    model, counts = neural("portable"), []
    for size in (16, 16, 256):
        graph = bffg.Graph.from_parents(SHAPES[shape](size), torch.full((size,), 0.2), y=torch.randn(size, 2) / 3)
        with Calls() as calls:
            model(graph).elbo(2).backward()
        counts.append(calls.count)
    assert counts[2] < 2 * counts[1]


def test_a_step_whose_branches_were_guessed_wrongly_is_taken_again():
    """The two sensors share what is remembered of the branches, and only one of them pins the state."""
    for variance in (0.05, 0.0, 0.05, 1e-30):
        results = []
        for engine in ("portable", "auto"):
            model = neural(engine)
            model.observation = bffg.LinearGaussian(covariance=variance)
            results.append(bound_and_gradient(model))
        for ours, theirs in zip(*results):
            close(ours, theirs, 1e-6)


def test_a_training_step_still_warns_and_raises_when_its_checks_are_put_off():
    bound_and_gradient(model := neural("portable"))
    with torch.no_grad():
        model.transition.drift[2].weight.mul_(-100)
    with pytest.warns(bffg.ReliabilityWarning) as caught:
        bound_and_gradient(model)
    assert any("too coarse" in str(warning.message) for warning in caught)
    bound_and_gradient(model := neural("portable"))
    model.transition.diffusion.data.fill_(NAN)
    with pytest.raises(bffg.InputError, match="broke down"):
        bound_and_gradient(model)


def test_workers_send_their_batches_with_the_schedules(monkeypatch):
    model, graphs = neural("portable"), forest().to_data_list()
    expected = model(Batch.from_data_list(graphs)).log_normalizer
    (batch,) = DataLoader(graphs, len(graphs), num_workers=1)
    for name in ("contraction", "ancestors", "Schedule.__init__"):
        monkeypatch.setattr(f"torchbffg.graph.schedule.{name}", None)
    close(model(batch).log_normalizer, expected)
