"""A compiled function gives what the function gives, whatever changes around it."""

import importlib
import pickle
import time

import pytest
import torch
from torch import nn
from truth import NAN, T, close, small_tree

import torchbffg as bffg
from torchbffg.planning.binding import bind

SENSOR = bffg.LinearGaussian(covariance=0.2)


def weights_on(graph):
    def weights(rate, noise):
        kernel = bffg.Sequential(
            bffg.LinearGaussian(0.9, covariance=0.1), bffg.Diffusion(lambda t, x: -rate * x.tanh(), 0.7, steps=3)
        )
        draw = bffg.Model(0.0, kernel, SENSOR, guide="linearised")(graph).draw(noise=noise)
        return {"weights": draw.log_weight, "more": (draw.states, draw.log_weight.mean())}

    return weights


def test_values_and_two_derivatives_are_those_of_the_function(monkeypatch):
    calls = []
    monkeypatch.setattr("torchbffg.model.bind", lambda *given: calls.append(1) or bind(*given))
    plain, fast = weights_on(small_tree()), bffg.compile(weights_on(small_tree()))
    for step in range(8):
        rate, noise, found = T(0.5 + 0.01 * step, requires_grad=True), torch.randn(4, 5, 4).double(), []
        for function in (plain, fast):
            before = len(calls)
            result = function(rate, noise=noise)
            total = result["weights"].sin().sum() + result["more"][0].sum()
            found.append((total, *torch.autograd.grad(total, rate)))
        close(torch.stack(found[1]), torch.stack(found[0]), 1e-8)
    assert fast.obstacle is None and len(calls) == before
    bends = []
    for function in (plain, fast):
        (slope,) = torch.autograd.grad(function(rate, noise)["more"][1], rate, create_graph=True)
        bends += torch.autograd.grad(slope, rate)
    close(*bends, 1e-7)


def test_a_module_is_trained_through_it():
    def trained(wrap):
        torch.manual_seed(0)
        graph, sigma = small_tree(), nn.Parameter(T(0.5))
        model = bffg.Model(0.0, bffg.LinearDiffusion(-0.3, diffusion=sigma), SENSOR)
        loss, optimiser = wrap(lambda: -model(graph).log_likelihood()), torch.optim.SGD(model.parameters(), 0.05)
        for _ in range(12):
            optimiser.zero_grad()
            loss().backward()
            optimiser.step()
        return sigma, getattr(loss, "obstacle", None)

    (ours, obstacle), (theirs, _) = trained(bffg.compile), trained(lambda function: function)
    close(ours, theirs)
    assert obstacle is None and abs(ours - 0.5) > 0.01


def test_whatever_else_it_reads_may_change():
    graph, level, scale = small_tree(), T([0.1]), 1.0

    def plain(sigma, power=1):
        return bffg.Model(level, bffg.LinearDiffusion(diffusion=scale * sigma**power), SENSOR)(graph).log_likelihood()

    fast, seen = bffg.compile(plain), set()

    def check(**options):
        for sigma in (0.6, 0.7, 0.8):
            close(value := fast(T(sigma), **options), plain(T(sigma), **options))
        assert fast.obstacle is None and value.item() not in seen
        seen.add(value.item())

    check()
    check(power=2)
    level += 1
    check()
    scale = 2.0
    check()
    graph.y.numpy()[2] = 3
    check()
    graph.y_se = torch.full_like(graph.y, 0.5)
    check()
    graph = bffg.Graph.chain([0, 1], y=[NAN, 1])
    check()


def test_branches_results_and_shapes():
    fast = bffg.compile(lambda x: 2 * x if x.sum() > 0 else x.sin())
    kept = [fast(T(x)) for x in ([1.0], [-1.0], [3.0], [-2.0], [1.0, 2.0])]
    close(torch.cat(kept), torch.cat([T([2.0]), T([-1.0]).sin(), T([6.0]), T([-2.0]).sin(), T([2.0, 4.0])]))
    close(pickle.loads(pickle.dumps(bffg.compile(torch.sin)))(T(1.0)), T(1.0).sin())


def test_a_package_that_is_borrowed_from_another_environment_is_not_searched(tmp_path, monkeypatch):
    (folder := tmp_path / "site-packages").mkdir()
    (folder / "borrowed.py").write_text("CALLS = []\ndef square(x):\n    CALLS.append(1)\n    return x * x\n")
    monkeypatch.syspath_prepend(folder)
    square = importlib.import_module("borrowed").square
    with pytest.warns(UserWarning, match="may change unseen"):
        close(bffg.compile(lambda x: square(x))(T(3.0)), T(9.0))


HIDDEN, LOG = {"parameter": T(2.0, requires_grad=True)}, []


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x * float(x.detach()), "out of torch"),
        (lambda x: x * x + 0 * torch.randn(()), "random"),
        (lambda x: (x * x, "text"), "other than tensors"),
        (lambda x: x * globals()["HID" + "den".upper()]["parameter"], "may change unseen"),
        (lambda x: x * x * (1 + 0 * time.time()), "may change unseen"),
        (lambda x: LOG.append(1) or x * x, "changes something"),
    ],
)
def test_a_function_that_cannot_be_recorded_runs_as_it_is_and_says_why(function, reason):
    fast, x = bffg.compile(function), T(3.0, requires_grad=True)
    with pytest.warns(UserWarning, match=reason):
        fast(T(1.0))
    ours, theirs = (y[0] if isinstance(y, tuple) else y for y in (fast(x), function(x)))
    close(ours, theirs)
    close(*torch.autograd.grad(ours, x), *torch.autograd.grad(theirs, x))
    assert reason in fast.obstacle
