"""`train`, its optimiser and its checkpoints."""

import copy
import warnings

import numpy as np
import pytest
import torch
from conftest import torchrun
from torch import nn
from torch.distributions import Categorical, Normal
from torch_geometric.data import Batch
from torch_geometric.loader import DataLoader
from truth import NAN, close

import torchbffg as bffg
from torchbffg.training import loop, trainer

SEEN = bffg.LinearGaussian(covariance=0.04)


def process(drift, sigma, steps=4):
    return bffg.Model(Normal(0.0, 1.0), bffg.Diffusion(drift, sigma, steps=steps), SEEN)


def data(model, count, times=8, gap=0.4):
    series = bffg.Graph.chain(gap * torch.arange(times))
    return [series.observe(y) for y in model.simulate(series, count).y.detach()]


def learner():
    return process(nn.Linear(1, 1), nn.Parameter(torch.ones(1)))


def series(count=12):
    return data(process(lambda t, x: 0.5 - x, 0.6), count)


def test_it_finds_the_maximum_of_the_likelihood():
    model, graphs = learner(), series(32)
    history = bffg.train(model, graphs, epochs=200)
    found = [
        x.detach().double().requires_grad_() for x in (*model.transition.drift.parameters(), model.transition.diffusion)
    ]

    def exact():
        step = bffg.LinearGaussian(1 + 0.1 * found[0], 0.1 * found[1], covariance=0.1 * found[2] ** 2)
        model = bffg.Model(Normal(0.0, 1.0), bffg.Sequential(*[step] * 4), SEEN)
        return model(Batch.from_data_list(graphs)).log_likelihood().sum()

    def closure():
        optimiser.zero_grad()
        (loss := -exact()).backward()
        return loss

    reached, optimiser = exact().item(), torch.optim.LBFGS(found, line_search_fn="strong_wolfe")
    optimiser.step(closure)
    assert exact() - reached < 0.05
    assert abs(history.recent(5) - reached / 32) < 0.01


@pytest.mark.filterwarnings("ignore:The time step is too coarse")  # the data come from this very Euler model
def test_it_moves_to_weighted_paths_where_the_bound_is_loose():
    def wells(depth, sigma):
        return process(lambda t, x: depth * (2 * x).tanh() - 2 * x, sigma, 20)

    graphs = data(wells(3.0, 1.0), 96, times=3, gap=2.0)

    def shortfall(objective):
        model = wells(nn.Parameter(torch.tensor(2.0)), nn.Parameter(torch.ones(1)))
        history = bffg.train(model, graphs, epochs=100, batch_size=32, objective=objective)
        with torch.no_grad():
            return history, -model(Batch.from_data_list(graphs)).importance_weighted_bound(2000).sum()

    (moved, less), (stayed, more) = shortfall("auto"), shortfall("smoother")
    assert 0 < moved.paths_from < 250 and stayed.paths_from is None and less < more - 50, (less, more)


def test_a_model_without_the_bound_trains_on_paths_and_an_exact_one_on_its_likelihood():
    edge = bffg.Diffusion(nn.Linear(1, 1), 0.6, steps=4, solver="euler")
    assert bffg.train(bffg.Model(Normal(0.0, 1.0), edge, SEEN), series(2), epochs=2).paths_from == 0
    with pytest.raises(bffg.InputError, match="no smoother_bound"):
        bffg.train(bffg.Model(Normal(0.0, 1.0), edge, SEEN), series(2), epochs=2, objective="smoother")
    logits = nn.Parameter(torch.zeros(2))
    graphs = [bffg.Graph.chain([0, 1], y=[y, NAN]) for y in (0, 1, 1, 1)]
    bffg.train(bffg.Model(Categorical(logits=logits), bffg.FiniteChain(torch.eye(2))), graphs, epochs=150)
    close(logits.softmax(0), [0.25, 0.75], 0.01)


def test_a_module_may_build_its_model_from_networks_that_it_does_not_hold():
    outside = nn.Linear(1, 1)

    class Learner(nn.Module):
        def __init__(self):
            super().__init__()
            self.log_sigma = nn.Parameter(torch.zeros(1))

        def forward(self, batch):
            return process(lambda t, x: outside(x) - x, self.log_sigma.exp())(batch)

    module, before = Learner(), outside.weight.item()
    bffg.train(module, Batch.from_data_list(series()), epochs=5)
    assert module.log_sigma.item() != 0 and outside.weight.item() != before


def test_the_state_that_scores_best_is_kept(tmp_path):
    model = process(None, nn.Parameter(torch.full((1,), 2.0)))
    held_out = data(process(None, 1.2), 12)
    history = bffg.train(model, data(process(None, 0.2), 12), epochs=48, validation=held_out)
    scores = dict(history.validation)
    assert len(scores) == 12 and scores[history.best] == max(scores.values()) > scores[48] + 1
    close(model(Batch.from_data_list(held_out)).log_likelihood().mean(), scores[history.best], 1e-3)
    assert f"after {history.best} steps" in repr(history) and model.training
    history.plot().savefig(tmp_path / "history.png")


def test_an_interrupted_run_resumes_as_if_it_had_not_been(tmp_path, monkeypatch):
    graphs, first, step = series(), learner(), trainer.Trainer.step
    options = {"epochs": 8, "batch_size": 4, "validation": graphs[:2]}
    whole, cut, resumed = (copy.deepcopy(first) for _ in range(3))
    torch.manual_seed(1)
    expected = bffg.train(whole, graphs, **options)

    def failing(self, progress):
        if len(self.history.bound) == 13:
            raise KeyboardInterrupt
        step(self, progress)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(loop, "_SAVING", 0)
        patched.setattr(trainer.Trainer, "step", failing)
        torch.manual_seed(1)
        bffg.train(cut, graphs, checkpoint=tmp_path, **options)
    history = bffg.train(resumed, graphs, checkpoint=tmp_path, **options)
    assert (history.bound, history.validation) == (expected.bound, expected.validation)
    assert all(map(torch.equal, whole.parameters(), resumed.parameters()))
    assert bffg.train(cut, graphs, checkpoint=tmp_path, **options).bound == expected.bound
    assert all(map(torch.equal, whole.parameters(), cut.parameters()))
    with pytest.raises(bffg.InputError, match="another set of graphs"):
        bffg.train(resumed, series(), checkpoint=tmp_path, **options)
    (tmp_path / "training0.pt").write_bytes(b"PK")
    with pytest.raises(bffg.InputError, match="damaged"):
        bffg.train(resumed, graphs, checkpoint=tmp_path, **options)


def test_the_clock_ends_the_run(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            self.now += 0.25
            return self.now

    monkeypatch.setattr(loop, "time", Clock())
    history = bffg.train(learner(), series(), seconds=10, objective="smoother")
    assert 10 <= history.seconds[-1] <= 10.5 and len(history.bound) > 20


def test_a_warning_comes_once_and_a_graph_that_had_no_say_is_reported():
    stiff = process(nn.Linear(1, 1), 0.5, steps=1)
    stiff.transition.drift.weight.data.fill_(-5.0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        bffg.train(stiff, series(), epochs=24, optimiser=lambda own: torch.optim.SGD(own, 1e-6))
    assert ["too coarse" in str(own.message) for own in caught if own.category is bffg.ReliabilityWarning] == [True]
    graphs = [bffg.Graph.chain([0, 1], y=[NAN, y]) for y in (0.1, 0.2, 1e30)]
    with pytest.warns(bffg.ReliabilityWarning, match="steps were skipped"):
        bffg.train(learner(), [own.to(torch.float32) for own in graphs], epochs=5, batch_size=1)


@pytest.mark.parametrize(
    "cause, call",
    {
        "how long": lambda: bffg.train(learner(), series()),
        "pass its dataset": lambda: bffg.train(learner(), DataLoader(series()), epochs=1),
        "at least one graph": lambda: bffg.train(learner(), [], epochs=1),
        "nothing to train": lambda: bffg.train(process(None, 1.0), series(), epochs=1),
        "a GuidedPath": lambda: bffg.train(nn.Identity(), series(), epochs=1),
        "must make one": lambda: bffg.train(learner(), series(), epochs=1, optimiser="adam"),
    }.items(),
)
def test_bad_arguments_are_named(cause, call):
    with pytest.raises(bffg.InputError, match=cause):
        call()


EACH_RANK = """
import os, sys, torch, torchbffg as bffg
torch.manual_seed(rank := int(os.environ["RANK"]))
model = bffg.Model(0.0, bffg.Diffusion(torch.nn.Linear(1, 1), 1.0, steps=1), bffg.LinearGaussian(covariance=0.04))
graphs = [bffg.Graph.chain([0, 0.1], y=[torch.nan, y]) for y in (0.0, 0.1, 0.2, 0.5)]
bffg.train(model, graphs, epochs=200, checkpoint=f"{sys.argv[1]}/run", optimiser=lambda own: bffg.Soap(own, 0.1))
torch.save(model.state_dict(), f"{sys.argv[1]}/{rank}.pt")
"""


def test_two_ranks_end_with_the_same_parameters_and_learn_from_all_the_graphs(tmp_path):
    (tmp_path / "rank.py").write_text(EACH_RANK)
    torchrun(tmp_path / "rank.py", tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in (0, 1))
    assert all(map(torch.equal, first.values(), second.values()))
    close(first["transition.drift.bias"], [2.0], 0.05)
    assert (tmp_path / "run" / "training1.pt").exists()


def test_soap_solves_an_ill_conditioned_regression_that_adam_does_not():
    x = torch.randn(256, 8) * torch.logspace(0, -1.5, 8) @ torch.linalg.qr(torch.randn(8, 8)).Q + 1
    y, losses = x @ torch.randn(8, 3), []
    for make in (bffg.Soap, torch.optim.Adam):
        layer = nn.Linear(8, 3)
        optimiser = make(layer.parameters(), 0.1)
        for rate in np.linspace(0.1, 0, 150):
            optimiser.param_groups[0]["lr"] = rate
            optimiser.zero_grad()
            (loss := (layer(x) - y).square().mean()).backward()
            optimiser.step()
        losses.append(loss.item())
    assert losses[0] < 1e-4 and losses[1] > 10 * losses[0]
