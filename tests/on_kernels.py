"""The kernels against the portable engine. tests/model/test_devices.py runs this, under ThreadSanitizer too."""

import functools
import os

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from accelerator import DEVICE, moved, only_stand_in, stand_in
from compiled_families import COMPILED, NOISY, PLANE, SERIES, TREE, sine
from compositions import Choices, composition, finite_primitive, nested, random_graph, real_primitive
from torch.distributions import Categorical, Normal
from torch_geometric.data import Batch
from truth import T, close

import torchbffg as bffg
from torchbffg.compiler import launcher
from torchbffg.compiler.loops import Routine
from torchbffg.distributions.laws import filtered_of
from torchbffg.distributions.particles.coupled import Follower
from torchbffg.distributions.particles.smc import Particles
from torchbffg.engines.fused import kernel_sweep, particles
from torchbffg.guides.kinds import BOOTSTRAP, Mixture
from torchbffg.sweeps.filtered import LINEARISED

CHEAP = bffg.Linearisation(rounds=1, paths=2, patience=0)  # each operation of the stand-in costs as much as fifty
PATHS = 11 if stand_in else 1100  # more than a block has threads, and the last run of them is not full
TWICE = ("table", "switching", "multinomial", "reactions", "batched parameters")  # filtered on a batch of two graphs


def parameter(device):
    return T(0.9).to(device).requires_grad_()


def conditioned(build, graph, theta, engine):
    model = build(theta)
    model.engine, model.linearisation = engine, CHEAP
    model.guide = "linearised"
    return model(moved(graph, theta.device))


def slope(values, theta):
    return torch.autograd.grad(values.masked_fill(~values.isfinite(), 0).sin().sum(), theta)[0]


@pytest.mark.parametrize("name", COMPILED)
def test_the_sweeps_and_their_gradients_are_those_of_the_portable_engine(name):
    found, noise = [], None
    for device, engine in (("cpu", "portable"), (DEVICE, "fused")):
        guided = conditioned(*COMPILED[name], theta := parameter(device), engine)
        noise = guided.noise(PATHS) if noise is None else noise
        draw = guided.draw(noise=noise.to(device))
        with torch.no_grad():  # a reaction network then has another loop
            plain = guided.draw(noise=noise.to(device)).log_weight
        found.append([guided.log_normalizer, draw.states, draw.log_weight, plain, slope(draw.log_weight, theta)])
        assert guided.engine == engine and draw.states.device == theta.device
    # The linearised guide of `sir` has c near 4·10¹¹. That cancels in a weight, and leaves its rounding on any engine.
    rounding = 2**-52 * float(guided.messages.c.detach().abs().max()) if name == "sir" else 0
    for theirs, ours in zip(*found):
        close(ours.cpu(), theirs, 1e-8 + rounding)


@pytest.mark.filterwarnings("ignore:This gradient is")  # noisy or biased, on either engine
@pytest.mark.parametrize("name", [name for name in COMPILED if name not in ("linear", "finite", "parallel")])
def test_the_particle_filter_is_that_of_the_portable_engine(name):
    """Both run on the device, whose generator gives the offsets of the resampling. Unguided, they resample often."""
    (build, graph), found = COMPILED[name], []
    graph = Batch.from_data_list([graph, graph]) if name in TWICE else graph
    for engine in ("portable", "fused"):
        model = build(theta := parameter(DEVICE))
        model.engine, model.linearisation = engine, CHEAP
        model.guide, kind = (
            "linearised",
            "linearised" if name in ("exact data", "switching", "sir", "poisson") else "bootstrap",
        )
        guided = model(moved(graph))
        run = Particles(
            filtered_of(guided).under(BOOTSTRAP if kind == "bootstrap" else LINEARISED),
            2 * PATHS,
            torch.Generator().manual_seed(1),
        )
        assert (run.obstacle is None) == (engine == "fused") and (run._ancestry or kind == "linearised")
        estimate = run.differentiable_estimate
        found.append([estimate, run.standard_error, run.smallest_ess, run.draw.states, slope(estimate, theta)])
    for theirs, ours in zip(*found):
        close(ours.cpu(), theirs.cpu(), 1e-7)


def test_the_particle_filter_with_drawn_scales():
    found = []
    for engine in ("portable", "fused"):
        step = bffg.LinearGaussian(theta := parameter(DEVICE), covariance=0.5)
        model = bffg.Model([0.0, 0.1], step, bffg.Likelihood(lambda x: dist.StudentT(3.0, x, 0.1)), engine=engine)
        model.linearisation = CHEAP
        run = Particles(filtered_of(model(moved(PLANE))).under(Mixture()), PATHS, torch.Generator().manual_seed(1))
        assert (run.obstacle is None) == (engine == "fused")
        found.append([run.estimate, run.draw.states, slope(run.differentiable_estimate, theta)])
    for theirs, ours in zip(*found):
        close(ours.cpu(), theirs.cpu(), 1e-7)


@pytest.mark.filterwarnings("ignore::torchbffg.errors.ReliabilityWarning")  # so few particles are unreliable
@pytest.mark.parametrize("name", ["sir", "sir as a diffusion"])
def test_the_particle_filter_of_a_discounted_guide_with_its_smoother_and_its_follower(name):
    (build, graph), found = COMPILED[name], []
    for engine in ("portable", "fused"):
        model = build(theta := parameter(DEVICE))
        model.engine, model.guide = engine, "discounted"
        filtered = filtered_of(model(moved(graph)))
        run = Particles(filtered.under(BOOTSTRAP), 2 * PATHS, torch.Generator().manual_seed(1))
        guided = Particles(filtered, PATHS, torch.Generator().manual_seed(1))
        assert run._ancestry and (guided.obstacle is None) == (engine == "fused")
        estimate = guided.differentiable_estimate
        found.append([estimate, guided.draw.states, slope(estimate, theta), Follower(run.filtered, run).gains])
    for theirs, ours in zip(*found):
        close(ours.cpu(), theirs.cpu(), 1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_random_real_compositions(seed):
    found = []
    for device, engine in (("cpu", "portable"), (DEVICE, "fused")):
        rng, gain, shape = Choices(seed), T(1.0, requires_grad=True), [2, 1, (1, 1), (1, 2), ((1, 1), 1)][seed % 5]
        size = nested(shape, int, lambda *sizes: sum(sizes))
        graph = random_graph(rng, 11, 2, size, lambda shape, rng=rng: rng.normal(size=shape))
        kernels = [composition(rng, shape, functools.partial(real_primitive, gain, device=device))[0] for _ in range(2)]
        root = nested(
            shape, lambda n, device=device: Normal(torch.zeros(n).double().to(device), 1.0), lambda *parts: parts
        )
        sensor = nested(shape, lambda _: bffg.LinearGaussian(covariance=0.2), bffg.Parallel)
        guided = bffg.Model(root, kernels, sensor, engine=engine, linearisation=CHEAP)(moved(graph, device))
        noise = torch.randn(guided.noise(3).shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        draw = guided.draw(noise=noise.to(device))
        estimate = Particles(filtered_of(guided), 9, None).estimate  # the guide is exact, so any seed gives this
        found.append([draw.paths, draw.log_weight, estimate, slope(draw.log_weight + draw.states.sum(), gain)])
    for theirs, ours in zip(*found):
        close(ours.cpu(), theirs, 1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_random_finite_compositions(seed):
    rng, shape, found = np.random.default_rng(seed), [3, (2, 2)][seed % 2], []
    graph = random_graph(rng, 7, 3, np.size(shape), lambda size: rng.integers(2, size=size))
    kernels = [composition(rng, shape, finite_primitive)[0] for _ in range(3)]
    for device, engine in (("cpu", "portable"), (DEVICE, "fused")):
        root = nested(
            shape, lambda n, device=device: Categorical(torch.ones(n).double().to(device)), lambda *parts: parts
        )
        guided = bffg.Model(root, kernels, engine=engine)(moved(graph, device))
        noise = torch.randn(guided.noise(5).shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        laws = guided.marginals()
        found.append([guided.log_likelihood(), guided.draw(noise=noise.to(device)).states, laws[0], laws[-1]])
    for theirs, ours in zip(*found):
        close(ours.cpu(), theirs, 1e-9)


def test_second_derivatives_and_a_mapped_axis():
    found, given = [], bffg.LinearDiffusion(-0.3, diffusion=0.6)
    noise = torch.randn(3, 2, 7, 3, dtype=torch.float64)
    for device, engine in (("cpu", "portable"), (DEVICE, "fused")):
        graph, thetas = moved(TREE, device), T([0.9, -0.4, 0.2]).to(device).requires_grad_()

        def bound(theta, z, graph=graph, engine=engine):
            kernel = bffg.Diffusion(lambda t, x: theta * x.sin(), 0.6, auxiliary=given, steps=3)
            return bffg.Model(0.1, kernel, NOISY, engine=engine)(graph).elbo(noise=z)

        (first,) = torch.autograd.grad(bound(thetas[0], noise[0].to(device)), thetas, create_graph=True)
        values = torch.vmap(bound)(thetas, noise.to(device))
        found.append([*torch.autograd.grad(first[0], thetas), values, slope(values, thetas)])
    for theirs, ours in zip(*found):
        close(ours.cpu(), theirs, 1e-8)


def test_float32_is_read_as_it_lies_and_results_repeat_exactly():
    noise, found = torch.randn(PATHS, 7, 3), []
    for device in ("cpu", DEVICE, DEVICE):
        theta = torch.tensor(0.9).to(device).requires_grad_()
        model = bffg.Model(0.1, sine(theta), NOISY, engine="fused", guide="linearised", linearisation=CHEAP)
        weights = model(moved(TREE, device).to(torch.float32)).draw(noise=noise.to(device)).log_weight
        found.append(torch.cat([weights, slope(weights, theta)[None]]).cpu())
    assert found[1].dtype == torch.float32 and torch.equal(found[1], found[2])
    close(found[1], found[0], 1e-4 * PATHS)


@only_stand_in
def test_blocks_of_several_warps(monkeypatch):
    """The stand-in's blocks have 8 threads elsewhere, as each is a thread of the host."""
    monkeypatch.setattr(launcher.card_of(DEVICE), "threads", 128)
    monkeypatch.setattr(stand_in.host_build.most_threads, "value", 128)
    monkeypatch.setitem(globals(), "PATHS", 45)
    test_the_sweeps_and_their_gradients_are_those_of_the_portable_engine("exact data")
    test_the_particle_filter_is_that_of_the_portable_engine("batched parameters")


@pytest.fixture
def fresh_kernels():
    def clear():
        for cached in (launcher._loaded, kernel_sweep._kernel, particles._kernel):
            cached.cache_clear()

    clear()
    yield
    clear()


FAULTS = {
    "a wrong sweep": (lambda source: source.replace("= sin(", "= cos("), "did not give the portable engine's result"),
    "a wrong gradient": (lambda source: source.replace("x += __shfl", "x -= __shfl"), "did not give the portable"),
    "wrong resampling": (lambda source: source.replace("own ? room[side + own - 1]", "own ? 0"), "did not give the"),
    "no build": (lambda source: source + "\n#error broken" * ("sin(" in source), "could not be built.*broken"),
}


@pytest.mark.skipif(bool(os.environ.get("SANITIZE")), reason="these kernels are wrong on purpose")
@pytest.mark.parametrize("fault", FAULTS)
def test_a_kernel_that_is_wrong_or_cannot_be_built_gives_way_and_says_why(fault, monkeypatch, fresh_kernels):
    def results(engine):
        theta, given = parameter(DEVICE), bffg.LinearDiffusion(diffusion=0.6)
        kernel = bffg.Diffusion(lambda t, x: 3 * theta * x.sin(), 0.6, auxiliary=given, steps=3)
        guided = bffg.Model(0.1, kernel, NOISY, engine=engine)(moved(SERIES))
        weights = guided.draw(noise=noise).log_weight
        run = Particles(filtered_of(guided), 2 * PATHS, torch.Generator().manual_seed(0))
        return [weights, slope(weights, theta), run.estimate], guided, run

    noise, (change, message), original = torch.randn(5, 6, 3).double().to(DEVICE), FAULTS[fault], launcher.binary_of
    right = results("portable")[0]
    monkeypatch.setattr(launcher, "binary_of", lambda source, architecture: original(change(source), architecture))
    with pytest.warns(bffg.ReliabilityWarning, match=message):
        found, guided, run = results("auto")
    for ours, theirs in zip(found, right):
        close(ours.cpu(), theirs.cpu(), 1e-8)
    assert (run.obstacle is None) == (fault == "a wrong gradient")
    assert "kernel" in guided.engine.reason or fault in ("a wrong gradient", "wrong resampling")


@only_stand_in
def test_the_driver_refuses_what_the_real_one_would():
    with pytest.raises(Exception, match="CUDA_ERROR_INVALID_VALUE"):
        launcher.kernel_of(Routine(), DEVICE)(1, 1024, [0])


def test_a_right_kernel_passes_its_trial_where_the_root_is_seen(fresh_kernels):
    root, kernel = Normal(T([0.0]).to(DEVICE), 1.0), sine(T(0.9).to(DEVICE))
    counts = bffg.Likelihood(lambda x: dist.Poisson(x.exp()))
    model = bffg.Model(root, kernel, counts, engine="fused", guide="linearised", linearisation=CHEAP)
    guided = model(moved(bffg.Graph.chain([0, 1, 2], y=[3, 0, 1])))
    assert Particles(filtered_of(guided), 2 * PATHS, None).obstacle is None


@pytest.mark.parametrize("variance", [1e-14, 1e-40])
def test_rounding_does_not_condemn_a_kernel(variance, fresh_kernels):
    step, found = bffg.Diffusion(lambda t, x: -x.flip(-1).sin(), 0.8, steps=4), []
    sharp, noise = bffg.LinearGaussian([[1.0, 2.0]], covariance=variance), torch.randn(3, 7, 8).double()
    for device, engine in (("cpu", "portable"), (DEVICE, "fused")):
        model = bffg.Model([0.0, 0.1], step, sharp, engine=engine, guide="linearised", linearisation=CHEAP)
        found.append(model(moved(TREE, device)).draw(noise=noise.to(device)).log_weight.cpu())
    close(*found, 1e-5)


@pytest.mark.parametrize("view", [lambda x: x, lambda x: x.unbind(-1)[0][..., None]], ids=["whole", "a view"])
def test_a_step_that_changes_its_state_in_place_passes_its_trial(view):
    def step(t, x, h):
        view(x).add_(-h * x.sin() + h.sqrt() * pyro.sample("z", dist.Normal(0 * x, 1.0)))
        return x

    noise, found = torch.randn(3, 6, 2).double(), []
    for device, engine in (("cpu", "portable"), (DEVICE, "fused")):
        model = bffg.Model(0.1, bffg.Simulator(step, steps=2), NOISY, engine=engine, linearisation=CHEAP)
        model.guide = "linearised"
        found.append(model(moved(SERIES, device)).draw(noise=noise.to(device)).log_weight.cpu())
    close(*found, 1e-7)
