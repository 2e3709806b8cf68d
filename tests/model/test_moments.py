"""A result does not depend on when it is read, on the engine, or on what ran before."""

import dataclasses
import functools
import random
import types
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn
from truth import NAN, T, close

import torchbffg as bffg
from torchbffg.compiler.tape import Taped, WrongTape
from torchbffg.distributions.jumps import weights_jump
from torchbffg.distributions.laws import filtered_of

NOISY = bffg.LinearGaussian(covariance=0.1)
RATE = 0.1


def tree():
    return bffg.Graph.from_newick("((a:1,b:1.5):1,c:2);").observe({"a": 1.0, "b": 0.4, "c": -0.5})


def pulled(drift, engine="auto", steps=8, **options):
    return bffg.Model(0.0, bffg.Diffusion(drift, 0.5, steps=steps), NOISY, engine=engine, **options)


def weights(guided):
    return guided.draw(4, generator=torch.Generator().manual_seed(0)).log_weight


class Layer(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = 0.1

    def forward(self, t, x):
        return -self.pull() * x.tanh()

    def pull(self):
        return self.rate


@dataclasses.dataclass(slots=True)
class Slotted:
    rate: float = 0.1


def closure():
    rate = 0.1

    def rebind():
        nonlocal rate
        rate = 5.0

    return lambda t, x: -rate * x.tanh(), rebind


def attribute_of(owner):
    return lambda t, x: -owner.rate * x.tanh(), lambda: setattr(owner, "rate", 5.0)


def item_of(owner, key):
    return lambda t, x: -owner[key] * x.tanh(), lambda: owner.__setitem__(key, 5.0)


def behind_a_partial():
    drift, rebind = closure()
    return functools.partial(lambda inner, t, x: inner(t, x), drift), rebind


REBOUND = {
    "closure": closure,
    "global": lambda: (lambda t, x: -RATE * x.tanh(), lambda: globals().update(RATE=5.0)),
    "attribute": lambda: attribute_of(types.SimpleNamespace(rate=0.1)),
    "slot": lambda: attribute_of(Slotted()),
    "class attribute": lambda: attribute_of(type("Settings", (), {"rate": 0.1})),
    "field of a graph": lambda: attribute_of(bffg.Graph(rate=0.1)),
    "dict": lambda: item_of({"rate": 0.1}, "rate"),
    "list": lambda: item_of([0.1], 0),
    "module": lambda: ((layer := Layer()), lambda: setattr(layer, "rate", 5.0)),
    "method": lambda: ((layer := Layer()).forward, lambda: setattr(layer, "rate", 5.0)),
    "partial": behind_a_partial,
}


@pytest.mark.parametrize("kind", REBOUND)
def test_a_variable_that_is_rebound_keeps_the_value_that_it_had(kind, engine, monkeypatch):
    monkeypatch.setitem(globals(), "RATE", 0.1)
    drift, rebind = REBOUND[kind]()
    guided = pulled(drift, engine, guide="linearised")(tree())
    rebind()
    close(weights(guided), weights(pulled(lambda t, x: -0.1 * x.tanh(), guide="linearised")(tree())), 1e-7)
    close(drift(0, T(1.0)), -5 * T(1.0).tanh())


def test_models_made_in_a_loop_keep_their_own_parameter(engine):
    first, _ = (pulled(lambda t, x: -a * x.tanh(), engine, steps=20)(tree()) for a in (0.1, 5.0))  # noqa: B023
    assert abs(first.log_likelihood() + 3.015) < 0.03


def test_every_kind_of_function_keeps_its_variables():
    class Wander(bffg.Kernel):
        def pull(self, message, edges):
            return message

        def guide(self, x, message, noise, edges):
            return x + size * noise, torch.zeros_like(x[..., 0])

    size = 0.5
    kernel = bffg.Sequential(Wander(), bffg.LinearDiffusion(diffusion=lambda t: size + 0 * t, steps=2))
    guided = bffg.Model(0.0, kernel, bffg.Likelihood(lambda x: dist.Normal(x, size)))(tree())
    noise = guided.noise(3)
    before, free = guided.draw(noise=noise).log_weight, bffg.Model(0.0, kernel).law(tree()).draw(noise=noise).states
    size = 3.0
    close(guided.draw(noise=noise).log_weight, before)
    close(guided.law.draw(noise=noise).states, free)


def stepped(parameter):
    parameter.grad = torch.ones_like(parameter)
    torch.optim.SGD([parameter], 1.0).step()


CHANGES = {
    "an optimiser's step": stepped,
    "through .data": lambda parameter: parameter.data.add_(1),
    "through NumPy": lambda parameter: np.add(parameter.detach().numpy(), 1, out=parameter.detach().numpy()),
}
PLACES = {
    "drift": lambda p, engine: pulled(lambda t, x: -p * x.tanh(), engine),
    "diffusion": lambda p, engine: bffg.Model(
        0.0, bffg.Diffusion(lambda t, x: x.sin(), p, steps=8), NOISY, engine=engine
    ),
    "root": lambda p, engine: bffg.Model(p, bffg.LinearDiffusion(diffusion=1.0), NOISY, engine=engine),
    "observation": lambda p, engine: bffg.Model(
        0.0, bffg.LinearDiffusion(diffusion=1.0), bffg.Likelihood(lambda x: dist.Normal(x, p)), engine=engine
    ),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("place", PLACES)
def test_a_parameter_that_is_changed_in_place_is_refused(place, change, engine):
    parameter = nn.Parameter(T([2.0]))
    model = PLACES[place](parameter, engine)
    guided = model(tree())
    draw = guided.draw(2)
    states = draw.states.detach().clone()
    CHANGES[change](parameter)
    for read in (guided.draw, guided.sample, guided.smc, guided.diagnose, guided.leave_one_out, lambda: guided.law):
        with pytest.raises(bffg.InputError, match="changed in place"):
            read()
    assert torch.equal(draw.states, states) and draw.paths.isfinite().all()
    assert model(tree()).log_normalizer.isfinite()


def test_particles_are_not_replayed_under_other_parameters():
    rate = nn.Parameter(T(0.5))
    run = pulled(lambda t, x: -rate * x.tanh())(tree()).smc()
    stepped(rate)
    for field in ("draw", "log_likelihood"):
        with pytest.raises(bffg.InputError, match="'rate'.*changed in place"):
            getattr(run, field)


def test_a_function_may_keep_a_state_of_its_own():
    calls, count, layer = {"n": 0}, torch.zeros(()), nn.utils.parametrizations.spectral_norm(nn.Linear(1, 1))

    def drift(t, x):
        calls["n"] += 1
        count.add_(1)
        return layer(x.float()).tanh()

    first, second = (pulled(drift)(tree()) for _ in range(2))
    assert first.elbo().isfinite() and second.elbo().isfinite() and first.draw().log_weight.isfinite()
    assert calls["n"] == count > 0


def test_a_graph_may_be_edited_once_a_model_has_been_applied():
    graph = tree().observe({"a": [1.0] * 12, "b": [0.4] * 12, "c": [-0.5] * 12})
    graph.edge_attr = torch.ones(4, 1)
    model = bffg.Model(torch.zeros(12), bffg.LinearDiffusion(diffusion=1.0), NOISY)
    guided, right = model(graph), model(graph.clone()).leave_one_out().log_density
    graph.y += 10
    graph.edge_length *= 2
    model.transition.diffusion = 7.0
    close(guided.marginals().mean[:, 0], [0, 0.4574, 0.9507, 0.4036, -0.4762], 1e-4)
    close(guided.leave_one_out().log_density, right)


def test_a_fit_keeps_its_data_and_its_variables():
    graph, noise = tree(), 0.1

    def model():
        root = pyro.sample("root", dist.Normal(T(0.0), 3.0))
        bffg.condition(
            "x", bffg.Model(root, bffg.LinearDiffusion(diffusion=1.0), bffg.LinearGaussian(covariance=noise)), graph
        )

    estimate = bffg.maximum_likelihood(model)
    before = estimate.predict(draws=20).y.mean, estimate.profile("root").low
    graph.y += 10
    noise = 5.0
    close(estimate.predict(draws=20).y.mean, before[0])
    close(estimate.profile("root").low, before[1])


FIELDS = [("draw", name) for name in ("log_weight", "states", "paths", "edge_log_weight")] + [
    ("smc", "log_likelihood"),
    ("smc", "draw.states"),
    ("itself", "messages.F"),
]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(("result", "field"), FIELDS)
def test_a_field_that_is_first_read_without_gradients_keeps_its_gradient(result, field, mode):
    def gradient(peek):
        torch.manual_seed(0)
        rate = T(0.5, requires_grad=True)
        guided = pulled(lambda t, x: -rate * x.tanh(), guide="linearised")(tree())
        found = guided if result == "itself" else getattr(guided, result)(8 if result == "draw" else 64)
        with mode():
            _ = peek and functools.reduce(getattr, field.split("."), found)
        return torch.autograd.grad(functools.reduce(getattr, field.split("."), found).sum(), rate)[0]

    assert gradient(True) == gradient(False) != 0


JUMPS = {
    "sign": lambda x, c: torch.sign(x - c),
    "where": lambda x, c: torch.where(x > c, 1.0, -1.0) + 0 * x,
    "floor": lambda x, c: ((x - c) / 50).floor(),
    "cast": lambda x, c: ((x - c) / 50 + 9).long().to(x.dtype),
}


@pytest.mark.parametrize("kind", JUMPS)
def test_a_harmless_parameter_does_not_silence_the_warning_of_a_biased_gradient(kind, engine):
    def step(where):
        size = T(1.0, requires_grad=True)
        model = pulled(lambda t, x: -size * JUMPS[kind](x, where), "auto" if engine == "fused" else engine, steps=12)
        model(tree()).elbo(64).backward()

    step(T(25.0))
    with pytest.warns(bffg.ReliabilityWarning, match="biased"):
        step(T(0.1))
    step(T(25.0))


def test_a_function_that_cannot_jump_is_not_probed_and_any_other_only_on_a_few_edges():
    graph, rows = bffg.Graph.chain(torch.arange(400) / 10, y=torch.randn(400) / 3), []

    def rows_probed(function):
        model = pulled(
            lambda t, x: rows.append(len(x)) or function(x),
            "portable",
            steps=2,
            linearisation=bffg.Linearisation(0, patience=0),
        )
        filtered = filtered_of(model(graph))
        rows.clear()
        assert not weights_jump(filtered, torch.randn(400, 4, 1, dtype=torch.float64))
        return max(rows)

    assert rows_probed(lambda x: -x.tanh()) == 1
    assert 1 < rows_probed(lambda x: torch.where(x > 0, -x, -2 * x)) < 400 * 8


def test_a_guide_is_the_same_whatever_ran_before():
    graph = bffg.Graph.chain(range(4), y=[NAN, 1.0, 1.2, 0.9])

    def result(bend, on):
        seen = bffg.Likelihood(lambda x: dist.Normal(bend * x**2 + (1 - bend) * x, 0.3))
        guided = bffg.Model(0.0, bffg.Gaussian(lambda x: 0.5 * x, 1.0), seen)(on)
        return (
            guided.guide,
            weights(guided),
            [guided.log_likelihood(generator=torch.Generator().manual_seed(1)) for _ in range(2)],
        )

    fresh = result(T(1.0), graph.clone())
    assert result(T(1e-9), graph)[0] == "linearised"
    again = result(T(1.0), graph)
    assert (
        again[0] == fresh[0] == "lattice"
        and torch.equal(again[1], fresh[1])
        and len({*map(float, again[2] + fresh[2])}) == 1
    )


def test_a_small_parameter_does_not_clear_a_function_that_mixes_rows():
    for share in (T(1e-6), T(1.0)):
        for model in (
            pulled(lambda t, x: share * x.mean(0) - x),  # noqa: B023
            bffg.Model(0.0, NOISY, bffg.Likelihood(lambda x: dist.Normal(x - share * x.mean(), 1.0))),  # noqa: B023
        ):
            if share < 1:
                model(tree())
                continue
            with pytest.raises(bffg.InputError, match="each state on its own"):
                model(tree())


def test_a_diagonal_matrix_does_not_make_the_next_one_diagonal():
    graph = tree().observe({"a": [1.0] * 12, "b": [0.4] * 12, "c": [-0.5] * 12})

    def in_blocks(matrix):
        model = bffg.Model(torch.zeros(12), bffg.Diffusion(lambda t, x: (x @ matrix).tanh(), 1.0, steps=4), NOISY)
        return filtered_of(model(graph)).plan.space.blocks

    assert in_blocks(-torch.eye(12) / 2) and not in_blocks(0.01 - torch.eye(12) / 2)


def test_the_check_for_a_missed_mode_is_made_for_each_model_on_a_graph(monkeypatch):
    monkeypatch.setattr("torchbffg.infer.conditioning.sites._SETTLED", 3)
    graph = bffg.Graph.chain([0, 1], y=[NAN, 1.0])

    def run(shift):
        for _ in range(3):
            seen = bffg.Gaussian(lambda x: x**2, 0.01)
            bffg.condition("x", bffg.Model(0.0, bffg.Gaussian(lambda x: x + shift, 0.2), seen), graph)

    run(T(1.5))
    with pytest.warns(bffg.ReliabilityWarning, match="misses part of the posterior"):
        run(T(0.05))


def test_a_tape_that_is_found_wrong_takes_its_results_with_it():
    scale = [1.0]
    taped = Taped(lambda x: [scale[0] * x])
    for _ in range(5):
        taped(T([1.0]))
    taped.check()
    scale[0] = 2.0
    close(taped(T([1.0]))[0], [1.0])
    with pytest.raises(WrongTape):
        taped.check()
    close(taped(T([1.0]))[0], [2.0])


def test_a_sampler_starts_again_if_its_tape_was_wrong():
    choices, calls, steady_calls = random.Random(0), [], float("inf")

    def model():
        calls.append(None)
        shift = 0.0 if len(calls) < steady_calls else 1e-3 * choices.random()
        root = pyro.sample("root", dist.Normal(T(0.0) + shift, 1.0))
        bffg.condition("x", bffg.Model(root, bffg.LinearDiffusion(diffusion=1.0)), graph)

    def warnings_of_a_run():
        calls.clear()
        with warnings.catch_warnings(record=True, action="always") as said:
            bffg.sample_posterior(model, chains=1, warmup=50, samples=150, progress=False)
        return " ".join(str(warning.message) for warning in said)

    graph = tree()
    assert "without a recording" not in warnings_of_a_run()
    steady_calls = len(calls) - 15  # the function changes its ways just before the tape's last check
    assert "run again without a recording" in warnings_of_a_run()
    assert len(calls) > steady_calls + 200
