"""A regime that drives a diffusion, against a jump chain on a fine grid."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import linalg, stats
from torch_geometric.data import Batch
from truth import NAN, T, close, unbiased

import torchbffg as bffg

RATES, OPTIMA, SIGMAS = [[0, 0.5], [0.3, 0]], (-1.0, 1.0), (0.6, 1.0)
GRID = np.linspace(-4, 4, 161)
TREE = bffg.Graph.from_newick("((a:1,b:1):1,(c:1.5,d:1.5):0.5);")
SEEN = TREE.observe({"a": [0, -1], "b": [1, 0.8], "c": [1, 1.3], "d": [0, -0.5]})
HIDDEN = TREE.observe({"a": [None, -1], "b": [None, 0.8], "c": [None, 1.3], "d": [None, -0.5]})
PARTLY = TREE.observe({"a": [0, None], "b": [{0, 1}, 0.8], "c": [1, 1.3], "d": [None, -0.5]})
NOISY = bffg.Parallel(None, bffg.LinearGaussian(covariance=0.05))


def two_optima(pull=2.0, rates=RATES, **options):
    pull = torch.as_tensor(pull, dtype=torch.float64)
    kernels = [
        bffg.LinearDiffusion(-pull[..., None, None], m * pull[..., None], diffusion=s) for m, s in zip(OPTIMA, SIGMAS)
    ]
    return bffg.Switching(bffg.JumpChain(rates), kernels, **options)


def generator(pull=2.0, bend=lambda gap: gap, rates=RATES):
    """Of the pair (regime, point of the grid), by central differences."""
    blocks, h = [], GRID[1] - GRID[0]
    for m, s in zip(OPTIMA, SIGMAS):
        drift = pull * bend(m - GRID) / (2 * h)
        moves = np.diag((s * s / (2 * h * h) + drift)[:-1], 1) + np.diag((s * s / (2 * h * h) - drift)[1:], -1)
        blocks.append(moves - np.diag(moves.sum(1)))
    return linalg.block_diag(*blocks) + np.kron(np.array(rates) - np.diag(np.sum(rates, 1)), np.eye(len(GRID)))


def on_the_grid(graph, whole, variance=0.05, root=None, after=None):
    """The log-likelihood. Lengths must be multiples of 0.25. With no variance, x must be seen at points of the grid."""
    quarter, below = linalg.expm(whole / 4), []
    for regime, x in graph.y.tolist():
        seen = stats.norm.pdf(x, GRID, variance**0.5) if variance else np.isclose(GRID, x) / (GRID[1] - GRID[0])
        below.append(np.kron([1, 1] if regime != regime else np.eye(2)[int(regime)], seen if x == x else 1 + 0 * GRID))
    for (parent, child), length in reversed(list(zip(graph.edge_index.T.tolist(), graph.edge_length.tolist()))):
        sent = below[child] if after is None else after @ below[child]
        for _ in range(round(4 * length)):
            sent = quarter @ sent
        below[parent] = below[parent] * sent
    return math.log(below[0][len(GRID) // 2] if root is None else root @ below[0])


@pytest.mark.parametrize("graph", [SEEN, HIDDEN, PARTLY], ids=["seen", "hidden", "partly seen"])
def test_the_likelihood_with_defaults(graph, device):
    run = bffg.Model((0, 0.0), two_optima(), NOISY).to(device)(graph.clone().to(device)).smc(None)
    assert abs(run.log_likelihood - on_the_grid(graph, generator())) < 4 * run.standard_error + 0.02 < 0.25


def test_both_engines_agree():
    fused, portable = (bffg.Model((0, 0.0), two_optima(), NOISY, engine=e)(HIDDEN) for e in ("fused", "portable"))
    ours, theirs = (guided.draw(noise=noise) for noise in [fused.noise(4000)] for guided in (fused, portable))
    close(ours.states, theirs.states, 1e-6), close(ours.log_weight, theirs.log_weight, 1e-6)
    unbiased(ours.log_weight, on_the_grid(HIDDEN, generator()), 0.01, slack=0.01)


def test_a_hundred_tips_with_hidden_regimes():
    rng, parents = np.random.default_rng(0), [-1, 0, 0]
    while len(parents) < 199:
        parents += [rng.choice(np.setdiff1d(np.arange(len(parents)), parents))] * 2
    tree, model = (
        bffg.Graph.from_parents(parents, rng.integers(1, 5, 199) / 4),
        bffg.Model((0, 0.0), two_optima(), NOISY),
    )
    graph = tree.observe(model.simulate(tree).y * T([NAN, 1]), at=tree.leaves)
    guided, truth = model(graph), on_the_grid(graph, generator())
    assert abs(guided.log_likelihood() - truth) < 0.3 < abs(guided.log_normalizer - truth)  # so the weights matter


def test_exact_observations_of_a_series_from_a_random_root():
    graph = bffg.Graph.chain([0, 0.5, 1.5, 2], y=[[NAN, NAN], [NAN, -0.8], [1, 0.9], [NAN, 0.5]])
    root = dist.Categorical(T([0.3, 0.7])), dist.Normal(T([0.2]), 0.5)
    prior = np.kron([0.3, 0.7], stats.norm.pdf(GRID, 0.2, 0.5) * 0.05)
    draw = bffg.Model(root, two_optima())(graph).draw(4000)
    unbiased(draw.log_weight, on_the_grid(graph, generator(), 0, prior), 0.02, slack=0.02)
    assert (draw.states[:, 1:, 1] == graph.y[1:, 1]).all() and (draw.states[:, 2, 0] == 1).all()


def test_nonlinear_regimes():
    kernels = [bffg.Diffusion(lambda t, x, m=m: 2 * (m - x).tanh(), s, steps=60) for m, s in zip(OPTIMA, SIGMAS)]
    draw = bffg.Model((0, 0.0), bffg.Switching(bffg.JumpChain(RATES), kernels), NOISY)(SEEN).draw(3000)
    unbiased(draw.log_weight, on_the_grid(SEEN, generator(bend=np.tanh)), 0.02, slack=0.03)


def test_a_batch_of_parameters_and_the_gradient():
    pull = T([0.7, 4.0], requires_grad=True)
    model = bffg.Model((0, 0.0), two_optima(pull), NOISY)
    estimate = sum(model(HIDDEN).log_likelihood(8000) for _ in range(6)) / 6  # one run's gradient has an sd of 0.03
    truth = np.array([[on_the_grid(HIDDEN, generator(own + gap)) for gap in (0, 1e-4)] for own in (0.7, 4.0)])
    assert np.abs(estimate.detach().numpy() - truth[:, 0]).max() < 0.05
    assert np.abs(torch.autograd.grad(estimate.sum(), pull)[0].numpy() - np.diff(truth)[:, 0] / 1e-4).max() < 0.04


def test_graphs_in_a_plate():
    def model():
        with pyro.plate("particles", 3000, dim=-2), pyro.plate("graphs", 2):
            bffg.condition(
                "x", bffg.Model((0, 0.0), two_optima([1.0, 2.0]), NOISY), Batch.from_data_list([SEEN, HIDDEN])
            )

    weights = pyro.poutine.trace(model).get_trace().nodes["x_weight"]["fn"].log_factor.sum(-1)
    unbiased(weights, on_the_grid(SEEN, generator(1.0)) + on_the_grid(HIDDEN, generator()), 0.02, slack=0.02)


def test_with_an_event_after_it_and_beside_another_part():
    flips = np.array([[0.9, 0.1], [0.2, 0.8]])
    event = bffg.Parallel(bffg.FiniteChain(flips), bffg.LinearGaussian(0.5, covariance=0.1))
    after = np.kron(flips, stats.norm.pdf(GRID, 0.5 * GRID[:, None], 0.1**0.5) * 0.05)
    draw = bffg.Model((0, 0.0), bffg.Sequential(two_optima(), event), NOISY)(SEEN).draw(4000)
    unbiased(draw.log_weight, on_the_grid(SEEN, generator(), after=after), 0.02, slack=0.01)
    walk = bffg.LinearDiffusion(diffusion=1.0)
    both = bffg.Model(((0, 0.0), 0.0), bffg.Parallel(two_optima(), walk), bffg.Parallel(NOISY, None))
    truth = on_the_grid(SEEN, generator()) + bffg.Model(0.0, walk)(TREE.observe(SEEN.y[:, 1])).log_likelihood()
    unbiased(both(TREE.observe(SEEN.y[:, [0, 1, 1]])).draw(4000).log_weight, truth, 0.02, slack=0.01)


def test_the_histories_of_the_regime():
    """The mean time in a regime is the slope of the log-likelihood in a rate of killing there."""
    draw = bffg.Model((0, 0.0), two_optima(), NOISY)(HIDDEN).draw(3000)
    history, killing = draw.history(), np.diag(np.repeat([0, 1e-5], len(GRID)))
    truth = (on_the_grid(HIDDEN, generator() + killing) - on_the_grid(HIDDEN, generator())) / 1e-5
    assert abs(draw.log_weight.softmax(0) @ history.dwell_times(2)[..., 0, 1].sum(1) - truth) < 0.1
    assert (history.states[:, :, 0, [0, -1]] == draw.states[:, TREE.edge_index.T, 0]).all()


def test_steps_that_are_too_long_for_the_rates_are_reported():
    with pytest.warns(bffg.ReliabilityWarning, match=r"Switching\(..., dt="):
        bffg.Model((0, 0.0), two_optima(rates=[[0, 9.0], [9.0, 0]], steps=4), NOISY)(SEEN)


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: bffg.Model(0.0, two_optima()), "a root that is a pair"),
        (lambda: bffg.Model((0, 0.0), two_optima(rates=torch.ones(3, 3).triu(1))), "3 states, but there are 2"),
        (lambda: bffg.Switching(bffg.JumpChain(RATES), [bffg.LinearGaussian(covariance=1.0)]), "a LinearDiffusion or"),
        (
            lambda: bffg.Model(
                (0, 0.0), bffg.Parallel(bffg.JumpChain(RATES), bffg.Diffusion(lambda t, x: x[..., 0] - x[..., 1], 1.0))
            ),
            r"use Switching\(chain, kernels\)",
        ),
    ],
)
def test_errors_name_their_cause(build, message):
    with pytest.raises(bffg.InputError, match=message):
        build()(SEEN)


def test_a_seen_regime_has_the_deviance_residual_of_its_probability():
    """The regime is a chain of its own, so without the trait its prediction is that of the chain alone."""
    rates, regimes = [[0, 0.1], [0.2, 0]], T([[NAN], [0], [0], [1], [1], [0]])
    chain = bffg.Graph.chain(np.arange(6.0))
    alone = bffg.Model(0, bffg.JumpChain(rates))(chain.observe(regimes))
    graph = chain.observe(torch.cat([regimes, torch.full_like(regimes, NAN)], 1))
    guided = bffg.Model((0, 0.0), two_optima(rates=rates), NOISY)(graph)
    for method in ("one_step_ahead", "leave_one_out"):
        checks = getattr(guided, method)(8192)
        close(checks.residual[:, 0], getattr(alone, method)().residual[:, 0], 0.1)
        assert checks.mean[:, 0].isnan().all() and checks.mean[:, 1].isfinite().all()


def test_a_regime_that_no_particle_foresaw_has_the_largest_residual():
    tree = bffg.Graph.from_newick("(a:1,b:1,c:1);").observe({"a": [0, -1], "b": [0, -0.5], "c": [1, -0.5]})
    checks = bffg.Model((0, 0.0), two_optima(rates=[[0, 1e-6], [1e-6, 0]]), NOISY)(tree).leave_one_out(512)
    assert checks.residual.abs().argmax() == 4 and 3 < checks.residual[2, 0] < math.sqrt(-2 * math.log(1e-6))
    axes = bffg.plot.residuals(tree, checks).axes
    assert [axis.get_xlabel() for axis in axes] == ["number of the observation", "predicted", "normal quantile"]
    close(np.array(axes[0].collections[0].get_offsets())[:, 1], checks.residual[checks.reliable, 0])


@pytest.mark.parametrize("misread", [0, 1e-4])
def test_a_regime_seen_inside_a_series_is_not_left_out_by_reweighting(misread):
    """Every path is in the seen regime, so the weights are even, and would say that it was certain."""
    series = bffg.Graph.chain(np.arange(4.0), y=T([[NAN, NAN], [0, NAN], [1, NAN], [0, NAN]]))
    emission = bffg.FiniteChain([[1 - misread, misread], [misread, 1 - misread]]) if misread else None
    guided = bffg.Model((0, 0.0), two_optima(), bffg.Parallel(emission, bffg.LinearGaussian(covariance=0.05)))(series)
    with pytest.warns(bffg.ReliabilityWarning, match="Allow more refits"):
        checks = guided.leave_one_out(refits=0)
    assert not checks.reliable[:2].any() and checks.log_density[:2].isnan().all()
    step = linalg.expm(np.array(RATES) - np.diag(np.sum(RATES, 1)))
    truth = step[0, 1] * step[1, 0] / (step @ step)[0, 0]
    close(guided.leave_one_out().log_density[1], math.log(truth), 0.1)
