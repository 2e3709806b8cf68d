"""The fused engine agrees with the portable one, falls back when it must, and is safe to call."""

import gc
import math
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Categorical, Normal
from truth import NAN, T, close, random_tree, small_tree

import torchbffg as bffg
from torchbffg.compiler import native
from torchbffg.engines.fused import program
from torchbffg.engines.fused.sweep import sweep
from torchbffg.engines.route import Itinerary, Route
from torchbffg.kernels.interface import Loop

functional = nn.functional
OPERATIONS = [
    *(torch.tanh, torch.sin, torch.cos, torch.atan, torch.erf, torch.sigmoid, torch.asinh, torch.abs, torch.relu),
    *(functional.softplus, functional.silu, functional.leaky_relu),
    lambda x: (-x * x).exp(),
    lambda x: (1 + x**2).log() - x.abs().log1p(),
    lambda x: (2 + x.sin()) ** 1.3 + (1 + x * x).rsqrt(),
    lambda x: x / (1 + x.norm(dim=-1, keepdim=True)),
    lambda x: x.flip(-1) - x.mean(-1, keepdim=True),
    lambda x: x.roll(1, -1) * x[..., :1].cos(),
    lambda x: torch.where(x > 0.1, x.clamp(max=0.8), 0.5 * x),
    lambda x: torch.minimum(x, x.cumsum(-1) * 0.3),
    lambda x: torch.stack([part.tanh() for part in x.unbind(-1)], -1),
    lambda x: torch.einsum("...i,...j->...i", x.sin(), x.cos()),
    lambda x: torch.zeros_like(x).add_(x, alpha=0.5).sub_(1),
    lambda x: x[..., [0] * x.shape[-1]].tanh().expm1(),
]


def both(build, graph, inputs, noise):
    """Values and gradients from each engine."""
    results = []
    for engine in ("fused", "portable"):
        draw = build(engine)(graph).draw(noise=noise)
        total = draw.log_weight.sum() + (draw.paths.double().sin().sum() if draw.paths.is_floating_point() else 0)
        results.append([draw.log_weight, draw.paths, *torch.autograd.grad(total, inputs, materialize_grads=True)])
    return zip(*results)


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(OPERATIONS), min_size=1, max_size=3),
    st.integers(0, 10**6),
    st.sampled_from([torch.float64, torch.float32]),
)
def test_random_models_agree_in_values_and_gradients(operations, seed, dtype):
    rng = np.random.default_rng(seed)
    size, rank, steps, count = (
        int(n) for n in (rng.integers(1, 4), rng.integers(1, 4), rng.choice([1, 5]), rng.choice([1, 3, 19]))
    )
    varying, automatic, exact = rng.random() < 0.3, rng.random() < 0.3, rank == size and rng.random() < 0.4

    def strided(*shape, scale=1.0):
        """Transposed, with gaps, and not at the start of its storage."""
        wide = torch.tensor(
            scale * rng.normal(size=[2 * n + 1 for n in reversed(shape)]), dtype=dtype, requires_grad=True
        )
        return wide[tuple(slice(1, None, 2) for _ in shape)].permute(*reversed(range(len(shape))))

    graph = random_tree(rng, int(rng.choice([3, 20])), zeros=0 if exact else 0.1)
    graph = graph.observe(
        np.where(rng.random((len(graph.leaves), size)) < 0.8, 0.5 * rng.normal(size=(len(graph.leaves), size)), NAN),
        at=graph.leaves,
    ).to(dtype)
    inputs = A, S, root, noise = (
        strided(size, size, scale=0.4),
        strided(size, rank, scale=0.1),
        strided(size),
        strided(count, graph.num_nodes, max(size, steps * rank)),
    )

    def build(engine):
        def drift(t, x):
            for operation in operations:
                x = operation(x)
            return x @ A.T + 0.1 * t

        sigma = S + torch.eye(size, rank, dtype=dtype)
        diffusion = (lambda t, x: sigma * (1 + 0.2 * x.sin().unsqueeze(-1))) if varying else sigma
        transition = bffg.Diffusion(
            drift, diffusion, auxiliary=None if automatic else bffg.LinearDiffusion(A, diffusion=sigma), steps=steps
        )
        plain = bffg.Linearisation(rounds=1, patience=0)
        return bffg.Model(
            Normal(root, 0.5),
            transition,
            None if exact else bffg.LinearGaussian(covariance=0.3),
            engine=engine,
            linearisation=plain,
        )

    for ours, theirs in both(build, graph, inputs, noise):
        assert ours.dtype == theirs.dtype == dtype
        assert (ours - theirs).abs().max() <= (1e-8 if dtype == torch.float64 else 3e-3) * (1 + theirs.abs().max())


@pytest.mark.parametrize("paths", [1, 7])
def test_narrower_vectors_give_the_same_answer(tanh_tree, monkeypatch, paths):
    theta, noise = T([0.5, 1.2], requires_grad=True), torch.randn(paths, 99, 10, dtype=torch.float64)
    results = []
    for width in (8, 4):
        monkeypatch.setattr(native, "vector_width", lambda width=width: width)
        bound = bffg.models.tanh_tree(theta, [0.2, 1.05], steps=5, auxiliary="paper")(tanh_tree).elbo(noise=noise)
        results.append(torch.cat([bound[None], torch.autograd.grad(bound, theta)[0]]))
    close(*results)


def test_finite_models_agree_on_the_same_noise():
    graph, rates = (
        random_tree(np.random.default_rng(0), 12),
        torch.rand(3, 3, dtype=torch.float64).fill_diagonal_(0).requires_grad_(),
    )
    graph = graph.observe(torch.randint(3, (len(graph.leaves), 11)), at=graph.leaves)

    def build(engine):
        return bffg.Model(Categorical(T([1, 1, 1])), bffg.JumpChain(rates, auxiliary=1 - torch.eye(3)), engine=engine)

    for ours, theirs in both(build, graph, [rates], torch.randn(5, 12, 11, dtype=torch.float64)):
        close(ours, theirs)


@pytest.mark.parametrize("automatic", [False, True])
def test_gradcheck(engine, automatic):
    graph = small_tree()

    def log_weight(theta, noise, lengths, y):
        sigma = theta[1]
        transition = bffg.Diffusion(
            lambda t, x: theta[0] * x.sin(),
            sigma,
            auxiliary=None if automatic else bffg.LinearDiffusion(-theta[0], diffusion=sigma),
            steps=2,
        )
        data = bffg.Graph(edge_index=graph.edge_index, edge_length=lengths, y=torch.cat([graph.y[:2], y]))
        return (
            bffg.Model(theta[2:3], transition, bffg.LinearGaussian(covariance=theta[3]), engine=engine)(data)
            .draw(noise=noise)
            .log_weight
        )

    inputs = [
        x.clone().requires_grad_()
        for x in (T([0.7, 0.6, 0.1, 0.2]), torch.randn(5, 2, dtype=torch.float64), graph.edge_length, graph.y[2:])
    ]
    assert torch.autograd.gradcheck(log_weight, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(log_weight, inputs, fast_mode=True)


def test_a_changed_closure_changes_the_answer():
    state, noise = (
        {"number": 0.5, "tensor": T([1.0]), "power": 2, "index": torch.tensor([0])},
        torch.randn(5, 4, dtype=torch.float64),
    )

    def drift(t, x):
        return state["number"] * (x * state["tensor"]).sin() ** state["power"] + T([0.0, 1.0])[state["index"]]

    models = [
        bffg.Model(0.1, bffg.Diffusion(drift, 0.5, steps=4), bffg.LinearGaussian(covariance=0.1), engine=engine)
        for engine in ("fused", "portable")
    ]
    seen = []
    for change in (
        dict,
        lambda: state.update(number=0.9),
        lambda: state["tensor"].mul_(2),
        lambda: state.update(power=3),
        lambda: state["index"].add_(1),
    ):
        change()
        ours, theirs = (model(small_tree()).draw(noise=noise).log_weight for model in models)
        close(ours, theirs)
        seen.append(round(float(ours), 6))
    assert len(set(seen)) == 5


class Steep(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.tanh())
    backward = staticmethod(lambda ctx, gradient: 7 * gradient)


def into_a_constant(t, x):
    out = torch.zeros(x.shape, dtype=x.dtype)
    out[..., 0] = -x[..., 0]
    return out


@pytest.mark.parametrize(
    ("drift", "reason"),
    [
        (lambda t, x: torch.special.i0(x), "i0 has no fused rule"),
        (lambda t, x: x if t > 0.3 else -x, "control flow"),
        (lambda t, x: torch.from_numpy(np.sin(x.detach().numpy())), "detach|out of torch"),
        (lambda t, x: x - x.detach().tanh(), "detaches"),
        (lambda t, x: Steep.apply(x), "gradient of its own"),
        (lambda t, x: x + 0 * torch.randn(()), "random"),
        (into_a_constant, "writes into"),
        (nn.Sequential(nn.Linear(1, 64), nn.Linear(64, 64), nn.Linear(64, 1)), "scalar operations"),
    ],
)
def test_what_cannot_be_compiled_falls_back_and_says_why(drift, reason):
    def model(engine):
        return bffg.Model(
            0.1, bffg.Diffusion(drift, 0.5, auxiliary=bffg.LinearDiffusion(diffusion=0.5), steps=3), engine=engine
        )

    guided = model("auto")(small_tree())
    noise = guided.noise(2)
    assert guided.engine == "portable"
    close(guided.draw(noise=noise).log_weight, model("portable")(small_tree()).draw(noise=noise).log_weight, 1e-6)
    with pytest.raises(bffg.InputError, match=reason):
        model("fused")(small_tree())


class Applied(NamedTuple):
    name: str
    x: torch.Tensor


def apply_step(carry, s):
    return carry, (getattr(torch, s.name)(s.x),)


def applied(name, x, route, start, steps, **rows):
    loop = Loop(apply_step, Applied(name, x), steps, 1, reduce="nothing", **rows)
    return sweep([loop], start, Itinerary([route]))[0][0].outputs[0]


@pytest.mark.parametrize("name", ["exp", "log", "tanh", "sqrt", "sigmoid", "relu", "sin", "erf", "lgamma"])
@pytest.mark.parametrize("shape", [(-1, 1, 1, 1), (1, 1, -1, 1), (-1, 4, 1, 1)], ids=["scalars", "lanes", "edges"])
def test_native_functions_equal_torch_with_nan_and_inf(name, shape):
    special = T(
        [
            NAN,
            math.inf,
            -math.inf,
            0,
            -0.0,
            5e-324,
            1e-310,
            1,
            709.7,
            709.9,
            -745,
            -746.5,
            1e308,
            -1e308,
            1e-17,
            1 + 1e-15,
        ]
    )
    x = torch.cat(
        [special, torch.randn(2000, dtype=torch.float64) * torch.logspace(-12, 2.8, 2000, dtype=torch.float64)]
    ).reshape(shape)
    y = applied(name, x, Itinerary.apart(len(x)).routes[0], x.new_zeros(1, 1, 0), x.shape[1])
    torch.testing.assert_close(y, getattr(torch, name)(x), rtol=1e-15, atol=1e-307, equal_nan=True)


def test_indices_and_shapes_are_checked_before_native_code_runs():
    def run(route, rows=4, table=(2, 3, 1, 1), row="edge"):
        return applied("exp", torch.ones(table), route, torch.zeros(rows, 2, 1), 3, at_child=("x",) * (row == "child"))

    route = Route([0, 1], [1, 3])
    assert run(route).shape == (2, 3, 2, 1)
    for wrong in (
        {"rows": 3},
        {"table": (2, 2, 1, 1)},
        {"table": (2, 3, 5, 1)},
        {"table": (2, 3)},
        {"row": "child"},
        {"table": (0, 3, 1, 1)},
    ):
        with pytest.raises(ValueError):
            run(route, **wrong)
    with pytest.raises(ValueError, match="negative"):
        Route([-1], [0])
    with pytest.raises(ValueError, match="read-only"):
        route.children[0] = 99


def value(seed):
    graph = random_tree(np.random.default_rng(0), 40).observe(torch.zeros(40, 2))
    guided = bffg.models.tanh_tree([0.5, 1.0 + seed], [0.5, 1.0], noise_variance=0.1)(graph)
    assert guided.engine == "fused"
    return float(guided.draw(128, generator=torch.Generator().manual_seed(seed)).log_weight.sum())


def test_it_works_from_threads_and_with_threads():
    expected = list(map(value, range(4)))
    program.traced.cache_clear()
    torch.set_num_threads(2)
    try:
        with ThreadPoolExecutor(4) as pool:
            close(list(pool.map(value, range(4))), expected)
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_it_works_in_a_child_process(method):
    expected = value(1)
    with multiprocessing.get_context(method).Pool(1) as pool:
        close(pool.apply_async(value, [1]).get(120), expected)


def test_the_cache_is_bounded():
    for power in range(program.CACHE_SIZE + 3):
        program.traced(program.Signature(apply_step, (Applied, "exp", program.TABLE), 0, ((1,), (power,))))
    assert program.traced.cache_info().currsize == program.CACHE_SIZE


def test_the_library_works_where_compiling_is_impossible(monkeypatch):
    def broken():
        raise OSError("no executable memory")

    model = bffg.Model(0.0, bffg.LinearDiffusion(diffusion=1.0))
    expected = model(small_tree()).log_likelihood()
    monkeypatch.setattr(native, "_host", broken)
    monkeypatch.setattr(native, "compiler_obstacle", native.compiler_obstacle.__wrapped__)
    guided = model(small_tree())
    assert guided.engine == "portable" and "no executable memory" in guided.engine.reason
    close(guided.log_likelihood(), expected)


def test_inference_mode_works_and_the_fused_engine_refuses_torch_func():
    graph, noise = small_tree(), torch.randn(2, 5, 10)
    with torch.inference_mode():
        expected = bffg.models.double_well(1.0, 0.5)(graph).draw(noise=noise).log_weight
    close(bffg.models.double_well(T(1.0, requires_grad=True), 0.5)(graph).draw(noise=noise).log_weight, expected)

    def fused(depth):
        model = bffg.models.double_well(depth, 0.5)
        model.engine = "fused"
        return model(graph).elbo()

    with pytest.raises(bffg.InputError, match="inside torch.func"):
        torch.func.grad(fused)(T(1.0))


def test_a_request_too_large_for_memory_is_refused_with_its_size(tanh_tree):
    with pytest.raises(bffg.InputError, match=r"would take [\d,.]+ GiB"):
        bffg.models.tanh_tree([1, 1], [1, 1])(tanh_tree).draw(10**9)


def test_the_compiled_code_can_be_read():
    transition = bffg.Diffusion(lambda t, x: -x.tanh(), 0.5, auxiliary=bffg.LinearDiffusion(diffusion=0.5), steps=50)
    guided = bffg.Model(0.0, transition, bffg.LinearGaussian(covariance=0.1))(small_tree())
    assert "tanh(" not in guided.engine.code()
    guided.draw()
    pull, guide = guided.engine.code().split("\n\n")
    assert pull.startswith("; pull_step") and guide.count("= tanh(carry[0])") == 1
    assert guided.engine.code(llvm=True).count("define void @sweep") == 2


def test_a_sweep_leaves_no_tensor_for_the_garbage_collector():
    """Tables that wait in a reference cycle multiply the peak memory of a large graph."""
    model = bffg.Model(0.1, bffg.Diffusion(lambda t, x: -x.tanh(), 0.5), bffg.LinearGaussian(covariance=0.1))
    graph = small_tree()
    model(graph).draw(3)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        model(graph).draw(3)
        gc.collect()
        assert not [item for item in gc.garbage if isinstance(item, torch.Tensor)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
