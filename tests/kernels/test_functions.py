"""Whatever a user's function is made of, it is computed as written or refused."""

import functools
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal, Poisson
from torch.nn.utils import parametrizations
from truth import NAN, T, close, small_tree

import torchbffg as bffg
from torchbffg.compiler import operations as rules
from torchbffg.engines.fused import verify
from torchbffg.kernels.functions import callables

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:torch")
NOISY = bffg.LinearGaussian(covariance=0.1)
TANH = torch.jit.script(nn.Tanh())
RELU = torch.jit.script(nn.ReLU())


def written_to(t, x):
    out = torch.zeros(1, dtype=x.dtype)
    out[0] = t.sin()
    return out - x


def in_place(t, x):
    x *= -0.5
    return x


# Each function, and the same one in plain torch.
TWINS = {
    "scripted": (lambda t, x: -TANH(x), lambda t, x: -x.tanh()),
    "scripted, of the time": (lambda t, x: TANH(t) - x, lambda t, x: t.tanh() - x),
    "scripted, and flat nearby": (lambda t, x: -RELU(x - 0.8), lambda t, x: -(x - 0.8).relu()),
    "tensor from the time": (lambda t, x: torch.tensor([torch.sin(3 * t)]) - x, lambda t, x: torch.sin(3 * t) - x),
    "new_tensor from the time": (lambda t, x: x.new_tensor([t * t]) - x, lambda t, x: t * t - x),
    "full from the time": (lambda t, x: torch.full_like(x, 1) * float(t) - x, lambda t, x: t - x),
    "numpy on the time": (lambda t, x: np.sin(float(t)) - x, lambda t, x: t.sin() - x),
    "branch on the time": (lambda t, x: -x if t < 0.61 else x * 0 + t, lambda t, x: torch.where(t < 0.61, -x, t)),
    "written into a constant": (written_to, lambda t, x: t.sin() - x),
    "in place": (in_place, lambda t, x: -0.5 * x),
    "cast to an integer": (lambda t, x: (2 * t + 0.01).long() - x, lambda t, x: (2 * t + 0.01).floor() - x),
    "cast to truth": (lambda t, x: (x - 0.2).relu().bool() * -x, lambda t, x: (x > 0.2) * -x),
    "norm": (lambda t, x: -x * x.norm(dim=-1, keepdim=True), lambda t, x: -x * x.abs()),
    "builtin": (torch.tanh, lambda t, x: x.tanh()),
    "partial": (functools.partial(lambda k, x: k * x, -0.5), lambda t, x: -0.5 * x),
}


def weight_and_gradient(build, engine, start=0.0):
    root = T([start], requires_grad=True)
    guided = build(root, engine)(small_tree())
    log_weight = guided.draw(noise=guided.noise(3, generator=torch.Generator().manual_seed(0))).log_weight
    return torch.cat([log_weight, *torch.autograd.grad(log_weight.sum(), root)])


def as_drift(f, root, engine):
    edge = bffg.Diffusion(f, 0.7, auxiliary=bffg.LinearDiffusion(diffusion=0.7), steps=8)
    return bffg.Model(root, edge, NOISY, engine=engine)


def linearised(f, root, engine):
    return bffg.Model(root, bffg.Diffusion(f, 0.7, steps=8), NOISY, engine=engine)


def as_noise(f, root, engine):
    call = callables.adapt(f, timed=True)[0]
    edge = bffg.Diffusion(lambda t, x: -x, lambda t, x: 1 + 0.2 * call(t, x).sin(), steps=8)
    return bffg.Model(root, edge, NOISY, engine=engine)


@pytest.mark.parametrize("role", [as_drift, linearised, as_noise])
@pytest.mark.parametrize("name", TWINS)
def test_a_function_gives_the_values_and_gradients_of_its_plain_twin(name, role):
    function, twin = TWINS[name]
    expected = weight_and_gradient(functools.partial(role, twin), "portable")
    for engine in ("auto", "portable"):
        close(weight_and_gradient(functools.partial(role, function), engine), expected, 1e-7)


def test_the_same_code_with_another_closure_is_not_mistaken_for_the_first():
    constant = T([[0.3]])
    for inner, twin in ((lambda x: constant, lambda t, x: 0.3 + 0 * x), (TANH, lambda t, x: x.tanh())):
        drift = functools.partial(as_drift, lambda t, x, inner=inner: inner(x))
        for start in (0.0, 0.4):  # at 0 the two differ in their records, as tanh gives zeros there
            plain = weight_and_gradient(functools.partial(as_drift, twin), "portable", start)
            close(weight_and_gradient(drift, "auto", start), plain)


@pytest.mark.parametrize(
    ("rule", "what"),
    [
        (lambda e, x: x, "value"),
        (lambda e, x: rules.RULES["detach"](e, rules.RULES["tan"].__wrapped__(e, x)), "gradient"),
    ],
)
def test_a_wrong_rule_is_caught_before_it_is_compiled(monkeypatch, rule, what):
    rule.__wrapped__ = rules.RULES["tan"]
    monkeypatch.setitem(rules.RULES, "tan", rule)
    caches = callables.identity_of, verify._traced
    try:
        for cache in caches:
            cache.cache_clear()
        engine = as_drift(lambda t, x: (0.1 * x).tan(), 0.0, "auto")(small_tree()).engine
    finally:
        for cache in caches:
            cache.cache_clear()
    assert engine == "portable" and f"another {what}" in engine.reason


WRAPPERS = {
    "compiled": lambda net: torch.compile(net, backend="aot_eager"),
    "compiled, in a closure": lambda net: (lambda f: lambda t, x: f(x))(torch.compile(net, backend="aot_eager")),
    "scripted": torch.jit.script,
    "traced": lambda net: torch.jit.trace(net, T([[0.0]])),
    "data parallel": nn.DataParallel,
    "weight norm": lambda net: nn.Sequential(parametrizations.weight_norm(net[0]), *net[1:]),
    "orthogonal": lambda net: nn.Sequential(parametrizations.orthogonal(net[0]), *net[1:]),
    "spectral norm": lambda net: nn.Sequential(parametrizations.spectral_norm(net[0]), *net[1:]),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_wrapped_modules_are_drifts(wrapper):
    net = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1)).double()
    wrapped, noise = WRAPPERS[wrapper](net), torch.randn(3, 5, 8)

    def plain(t, x):
        return net[2]((x @ net[0].weight.T + net[0].bias).tanh())

    results = []
    for drift, engine in ((wrapped, "auto"), (plain, "portable")):
        bound = linearised(drift, 0.0, engine)(small_tree()).elbo(noise=noise)
        results.append(torch.cat([bound[None], torch.autograd.grad(bound, net[2].weight)[0].flatten()]))
    close(*results, 1e-7)


MIXERS = {
    "mean": lambda t, x: -x.mean(),
    "branches on the time": lambda t, x: math.sin(t) - x.mean(),
    "only later": lambda t, x: -x if t < 0.6 else -x.mean(0) + 0 * x,
    "zero at the start": lambda t, x: t * x.mean() - x,
    "scripted": lambda t, x: TANH(x) - x.mean(),
    "random": lambda t, x: nn.functional.dropout(x, 0.1) - x.mean(),
    "detached": lambda t, x: x - x.detach().mean(),
    "only far out": lambda t, x: -x / x.norm().clamp_min(20),
    "first row": lambda t, x: -x[0] + 0 * x,
    "by position": lambda t, x: x.cumsum(0),
    "branches on the state": lambda t, x: x if x.sum() > 0.7 else -x,
}


@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize("name", MIXERS)
def test_a_function_that_mixes_rows_is_refused(name, engine):
    with pytest.raises(bffg.InputError, match="each state on its own"):
        as_drift(MIXERS[name], 0.0, engine)(small_tree())


def test_mixing_is_found_in_every_role_and_after_a_coefficient_of_zero():
    def build(k):
        return as_drift(lambda t, x: k * x.mean() - x, 0.0, "auto")(small_tree())

    assert build(T(0.0)).engine == "fused"
    counts = bffg.Graph.chain([0, 1], y=[NAN, 2])
    for refused in (
        lambda: build(T(0.5)),
        lambda: bffg.Model(0.0, bffg.Gaussian(lambda x: x - x.mean(), 1.0))(counts),
        lambda: bffg.Model(0.0, NOISY, bffg.Gaussian(lambda x: x.softmax(0), 1.0))(counts),
        lambda: bffg.Model(0.0, NOISY, bffg.Likelihood(lambda x: Poisson((x - x.mean()).exp())))(counts),
        lambda: bffg.Model(1.0, bffg.ReactionNetwork([[1]], lambda x: x / x.sum()))(counts),
    ):
        with pytest.raises(bffg.InputError, match="each state on its own"):
            refused()


def test_dropout_is_row_wise_and_leaves_the_callers_random_numbers_alone():
    net = nn.Sequential(nn.Linear(1, 32), nn.Dropout(0.5), nn.Linear(32, 1))
    assert as_drift(net, 0.0, "auto")(small_tree()).engine == "portable"
    state = torch.get_rng_state()
    as_drift(lambda t, x: x.cos().sin().cos(), 0.0, "auto")(small_tree())
    assert torch.equal(state, torch.get_rng_state())


def test_finite_sites_that_a_likelihood_couples_are_refused():
    coupled = bffg.Likelihood(lambda x: Normal(T([0.0, 1.0])[x.flip(-1)], 1.0))
    with pytest.raises(bffg.InputError, match="sites are independent"):
        bffg.Model(0, bffg.FiniteChain([[0.5, 0.5], [0.2, 0.8]]), coupled)(bffg.Graph.chain([0, 1], y=torch.eye(2)))
