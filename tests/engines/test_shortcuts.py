"""The fused engine's special routes, against the portable engine and the whole filter."""

import math

import numpy as np
import pyro
import pytest
import torch
from scipy import stats
from torch.distributions import Categorical
from torch_geometric.data import Batch
from truth import T, close, random_tree, small_tree

import torchbffg as bffg
from torchbffg.compiler.random_numbers import normals
from torchbffg.compiler.scalar import Unsupported
from torchbffg.distributions.laws import filtered_of
from torchbffg.distributions.particles import smc
from torchbffg.engines.fused import particles, sweep
from torchbffg.guides.kinds import BOOTSTRAP
from torchbffg.infer.conditioning.plates import place
from torchbffg.model import filter_model, process_of
from torchbffg.sweeps.filtered import LINEARISED
from torchbffg.sweeps.filtering.pruned import pruned_totals
from torchbffg.sweeps.guiding.forward import guide_forward

SENSOR = bffg.LinearGaussian(covariance=0.2)


def bushy(size, columns=1, seed=0):
    rng = np.random.default_rng(seed)
    graph = bffg.Graph.from_parents([-1] + [rng.integers(v) for v in range(1, size)], T(rng.uniform(0.1, 0.4, size)))
    return graph.observe(T(rng.normal(size=(len(graph.leaves), columns))), at=graph.leaves)


def on_both_engines(drift, parameter, graph, paths, size=1, pairing=None):
    """The weights of the same noise, and their gradients."""
    found = []
    for engine in ("fused", "portable"):
        own = parameter.clone().requires_grad_()
        kernel = bffg.Diffusion(lambda t, x, own=own: drift(own, x), 0.7, steps=4)
        model = bffg.Model(torch.zeros(size), kernel, SENSOR, engine=engine)
        filtered = filter_model(model, graph, pairing, bffg.Linearisation(rounds=1, patience=0))
        shape = (graph.num_nodes, paths, *filtered.plan.batch_shape, 4 * size)
        noise = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).requires_grad_()
        totals = guide_forward(filtered, noise).totals
        found.append((totals, *torch.autograd.grad(totals.cos().sum(), (own, noise))))
    for fused, portable in zip(*found):
        close(fused, portable, 1e-7)


def test_one_path_over_levels_that_do_not_fill_the_vectors():
    on_both_engines(lambda rate, x: -rate * x.tanh(), T(0.8), bushy(61), 1)


def test_gradients_from_several_threads(monkeypatch):
    ranges, original = [], sweep._lane_ranges
    monkeypatch.setattr(sweep, "_THREAD_WORK", 1)
    monkeypatch.setattr(sweep, "_lane_ranges", lambda *a, **k: ranges.append(original(*a, **k)) or ranges[-1])
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    on_both_engines(lambda rate, x: -rate * x.tanh(), T(0.8), bushy(9), 53)
    assert max(map(len, ranges)) == 3


WEIGHTS = T([0.5, 1.5])


@pytest.mark.parametrize(
    ("drift", "shape"),
    [
        (lambda p, x: -p[..., None] * x.tanh(), (3,)),
        (lambda p, x: -WEIGHTS * (p[..., None] * x).sin(), (2,)),  # the constant is as long as the batch
        (lambda p, x: (p * x.unsqueeze(-2)).sum(-1).tanh(), (2, 3, 2, 2)),
        (lambda p, x: p[:, :1, None] * x.cos() - p[0, :, None] * x, (2, 3)),
    ],
)
def test_parameters_with_batch_dimensions_run_fused(drift, shape):
    on_both_engines(drift, torch.rand(shape, dtype=torch.float64), bushy(6, 2), 2, size=2)


def test_parameters_in_a_plate_run_fused():
    batch = Batch.from_data_list([bushy(size, seed=size) for size in (4, 7, 5)])
    with pyro.plate("graphs", 3):
        pairing = place(batch, True).pairing
    on_both_engines(lambda level, x: level[..., None] - x.tanh(), T([0.3, -1, 2]), batch, 2, pairing=pairing)


def test_a_drift_that_mixes_its_batch_is_not_fused():
    rates = T([0.5, 1.0, 2.0])[:, None]
    model = bffg.Model(0.0, bffg.Diffusion(lambda t, x: -(rates * x).flip(-2).tanh(), 0.7), SENSOR, batch_shape=[3])
    assert "batch dimensions" in model(small_tree()).engine.reason


WAVES = bffg.Diffusion(lambda t, x: -2 * (2 * x).sin(), 0.9, steps=4)
BENT = bffg.Gaussian(lambda x: x + 0.3 * x.sin(), 0.2)
HEAVY = bffg.Likelihood(lambda x: torch.distributions.StudentT(4.0, x, 0.3))
SCALES = T([0.6, 0.9, 1.2]).reshape(3, 1, 1)
PARTICLE_MODELS = {
    "plain": (0.0, WAVES, BENT),
    "linear sensor": (torch.distributions.Normal(T(0.0), 3.0), WAVES, SENSOR),
    "any density": (0.0, bffg.Sequential(bffg.LinearGaussian(0.9, covariance=0.1), WAVES), HEAVY),
    "batch": (0.0, bffg.Diffusion(lambda t, x: -2 * (2 * x).sin(), SCALES, steps=3), BENT),
    "reactions": (
        1.0,
        bffg.ReactionNetwork([[1], [-1]], lambda x: torch.cat([4 + 0 * x, 3 * x], -1), events=2, steps=3),
        HEAVY,
    ),
    "parts": ((0.0, 0.0), bffg.Parallel(WAVES, bffg.LinearDiffusion(diffusion=1.0)), bffg.Parallel(HEAVY, SENSOR)),
}


@pytest.mark.parametrize("guide", ["linearised", "bootstrap"])
@pytest.mark.parametrize(("name", "graphs"), [("plain", 1), *((name, 3) for name in PARTICLE_MODELS)])
def test_the_native_particle_loop_is_the_loop_in_torch(name, graphs, guide, monkeypatch):
    trees = [bushy(50 - 15 * seed, 1 + (name == "parts"), seed) for seed in range(graphs)]
    filtered = filtered_of(bffg.Model(*PARTICLE_MODELS[name])(Batch.from_data_list(trees) if trees[1:] else trees[0]))

    def run():
        return smc.Particles(
            filtered.under(BOOTSTRAP if guide == "bootstrap" else LINEARISED),
            61,
            torch.Generator().manual_seed(0),
            cloud=0.5,
        )

    def refuse(*_):
        raise Unsupported("it was refused")

    monkeypatch.setattr(smc, "_NATIVE_TURNS", 7)
    fast = run()
    monkeypatch.setattr(particles, "_THREAD_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    threaded = run()
    monkeypatch.setattr(smc, "NativeRun", refuse)
    slow = run()
    assert fast.obstacle is None and slow.obstacle == "it was refused" and 0 < len(fast._ancestry) < 100
    assert torch.equal(fast.log_weight, threaded.log_weight)
    for figure in ("log_likelihood", "standard_error", "smallest_ess"):
        close(getattr(fast, figure), getattr(slow, figure))
    close(fast.draw.states, slow.draw.states)
    close(fast.cloud.states, slow.cloud.states)


def test_the_counter_based_noise_is_standard_normal_and_the_same_on_both_engines():
    rows, lanes, like = torch.arange(50), torch.arange(1001)[None], T(0.0)
    native, in_torch = (normals(7, rows, 5, lanes, 1001, like, compiled) for compiled in (True, False))
    close(native, in_torch, 1e-12)
    close(normals(7, rows[3:5], 5, lanes[:, [9, 2]], 1001, like, True), native[3:5, :, [9, 2]])
    assert stats.kstest(native.flatten(), "norm").pvalue > 0.01
    neighbours = [native.roll(1, axis) for axis in range(3)] + [normals(8, rows, 5, lanes, 1001, like, True)]
    for other in neighbours:
        for power in (1, 2):
            assert abs(np.corrcoef(native.flatten() ** power, other.flatten() ** power)[0, 1]) < 4 / 500


def labelled(size, sites, states, seed=0, zeros=0.0):
    rng = np.random.default_rng(seed)
    graph = random_tree(rng, size, zeros)
    y = rng.integers(states, size=(len(graph.leaves), sites)).astype(float)
    return graph.observe(T(np.where(rng.random(y.shape) < 0.2, np.nan, y)), at=graph.leaves)


PRIOR, RATES = T([0.5, 0.2, 0.3]), T([[0, 1.0, 0.4], [0.2, 0, 2.0], [0.7, 0.1, 0]])
MATRIX, EMISSION = T([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.3, 0, 0.7]]), T([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]])


@pytest.mark.parametrize(
    ("kernels", "graph"),
    [
        ((bffg.JumpChain(RATES),), labelled(40, 101, 3)),
        ((bffg.JumpChain(RATES), bffg.FiniteChain(EMISSION)), labelled(9, 400, 2, zeros=0.3)),
        ((bffg.FiniteChain(MATRIX), bffg.FiniteChain(EMISSION)), labelled(2500, 1, 2)),
        ((bffg.JumpChain(RATES),), Batch.from_data_list([labelled(size, 90, 3, size) for size in (30, 1, 12)])),
    ],
)
def test_pruning_gives_the_likelihood_of_the_whole_filter(kernels, graph):
    model = bffg.Model(Categorical(PRIOR), *kernels)
    assert pruned_totals(process_of(model, graph)) is not None
    guided = model(graph)
    close(guided.log_likelihood(), filter_model(model, graph).log_normalizer, 1e-8)
    close(guided.marginals().sum(-1), 1)


def test_pruning_gives_way_where_a_probability_would_underflow():
    """On a star, a thousand tips speak for one state, and then a thousand for the other."""
    star = bffg.Graph.from_parents([-1] + [0] * 2000).observe(T([0.0] * 1000 + [1.0] * 1000), at=range(1, 2001))
    model = bffg.Model(Categorical(T([0.5, 0.5])), bffg.FiniteChain(T([[0.99, 0.01], [0.01, 0.99]])))
    close(model(star).log_likelihood(), 1000 * math.log(0.99 * 0.01), 1e-8)


def test_a_gradient_is_not_lost_to_pruning():
    rate, graph = T(1.0, requires_grad=True), labelled(40, 101, 3)
    (slope,) = torch.autograd.grad(bffg.models.mk(rate * RATES)(graph).log_likelihood(), rate)
    above, below = (bffg.models.mk(scale * RATES)(graph).log_likelihood() for scale in (1 + 1e-5, 1 - 1e-5))
    close(slope, (above - below) / 2e-5, 1e-4)
