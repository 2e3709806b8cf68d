"""Finite states against enumeration, and jump histories against their expected values."""

import math

import numpy as np
import pytest
import torch
from conftest import case
from scipy import integrate, linalg, stats
from torch.distributions import Categorical, MultivariateNormal, Normal
from truth import NAN, T, close, enumerated, random_tree, unbiased

import torchbffg as bffg

RATES = np.array([[-0.9, 0.6, 0.3], [0.0, -0.5, 0.5], [1.1, 0.2, -1.3]])
PRIOR = np.array([0.5, 0.2, 0.3])


def evidence(y, emission):
    return [np.ones(len(emission)) if math.isnan(symbol) else emission[:, int(symbol)] for symbol in y.tolist()]


def test_the_papers_three_state_example(engine):
    graph = bffg.Graph.from_parents([-1, 0, 1, 0, 3])
    matrix = T([[0.7, 0.3, 0], [0.25, 0.5, 0.25], [0.4, 0.3, 0.3]])
    by_symbol = bffg.FiniteChain([[1, 0], [1, 0], [0, 1]]), {4: 1, 3: 0, 2: 1}
    for observation, seen in (by_symbol, (None, {4: 2, 3: {0, 1}, 2: 2})):
        guided = bffg.Model(Categorical(T([1, 1, 1])), bffg.FiniteChain(matrix), observation, engine=engine)(
            graph.observe(seen)
        )
        close(guided.log_likelihood().exp(), 0.043 / 3)
        close(guided.marginals()[0, 0], [0.13081, 0.58140, 0.28779], 1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("continuous", [False, True])
def test_trees_equal_enumeration(engine, seed, continuous):
    rng = np.random.default_rng(seed)
    graph = random_tree(rng, 7, zeros=0.2).observe(
        np.where(rng.random((7, 3)) < 0.6, rng.integers(2, size=(7, 3)), NAN)[:, [0, 1, 2, 0]]
    )
    matrix, emission = rng.dirichlet(np.ones(3), 3), rng.dirichlet(np.ones(2), 3)
    kernel = bffg.JumpChain(T(RATES)) if continuous else bffg.FiniteChain(T(matrix))
    guided = bffg.Model(Categorical(T(PRIOR)), kernel, bffg.FiniteChain(T(emission)), engine=engine)(graph)
    sites = [
        enumerated(
            graph, PRIOR, lambda v, p, t: linalg.expm(RATES * t) if continuous else matrix, evidence(y, emission)
        )
        for y in graph.y.T
    ]
    marginals = np.stack([site[1] for site in sites], 1)
    close(guided.log_likelihood(), sum(site[0] for site in sites))
    close(guided.marginals(), marginals)
    states = guided.draw(5000).states
    assert states.dtype == torch.long
    assert np.abs(
        torch.nn.functional.one_hot(states, 3).double().mean(0).numpy() - marginals
    ).max() < 4 * 0.5 / math.sqrt(5000)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_wrong_auxiliary_recovers_the_likelihood_and_its_gradient(engine, continuous):
    rng, speed = np.random.default_rng(4), T(1.0, requires_grad=True)
    graph = random_tree(rng, 6).observe([NAN, 0, 1, NAN, 1, 0])
    emission, wrong = T(rng.dirichlet(np.ones(2), 3)), T(rng.uniform(0.2, 2, (3, 3)))

    def model(guided):
        rates = speed * T(RATES)
        kernel = (
            bffg.JumpChain(rates, auxiliary=wrong * (1 - torch.eye(3)) if guided else None)
            if continuous
            else bffg.FiniteChain(rates.matrix_exp(), auxiliary=wrong if guided else None)
        )
        return bffg.Model(
            Categorical(T(PRIOR)),
            kernel,
            bffg.FiniteChain(emission, auxiliary=wrong[:, :2] if guided else None),
            engine=engine,
        )

    truth = enumerated(
        graph,
        PRIOR,
        lambda v, p, t: linalg.expm(RATES * (t if continuous else 1)),
        evidence(graph.y[:, 0], emission.numpy()),
    )[0]
    guided = model(True)(graph)
    unbiased(guided.draw(20_000).log_weight, truth, 0.02)
    assert abs(guided.log_normalizer - truth) > 0.1
    estimate, exact = (
        torch.autograd.grad(value, speed)[0]
        for value in (guided.importance_weighted_bound(100_000), model(False)(graph).log_likelihood())
    )
    assert abs(estimate - exact) < 0.03


@pytest.mark.parametrize("size", [5, 33, 50])
def test_a_hidden_markov_model_equals_the_forward_algorithm(engine, size):
    matrix, means = linalg.expm(RATES), np.array([[0.0, 0], [1, 2], [-2, 1]])
    y = np.random.default_rng(size).normal(size=(size, 2))
    y[2] = NAN

    def forward(densities):
        alpha = PRIOR * densities[0]
        for density in densities[1:]:
            alpha = alpha @ matrix * density
        return np.log(alpha.sum())

    each = np.nan_to_num(stats.norm.pdf(y[:, None], means), nan=1)
    together = bffg.Likelihood(lambda x: MultivariateNormal(T(means)[x[..., 0]], torch.eye(2, dtype=torch.float64)))
    by_site = bffg.Likelihood(lambda x: Normal(T(means[:, 0])[x], 1.0))
    apart = np.nan_to_num(stats.norm.pdf(y[:, None], means[:, :1]), nan=1)
    for observation, truth in (
        (together, forward(each.prod(2))),
        (by_site, forward(apart[..., 0]) + forward(apart[..., 1])),
    ):
        model = bffg.Model(Categorical(T(PRIOR)), bffg.FiniteChain(T(matrix)), observation, engine=engine)
        close(model(bffg.Graph.chain(range(size), y=y)).log_likelihood(), truth)


def transition(rates, start, stop):
    solution = integrate.solve_ivp(
        lambda t, p: (p.reshape(3, 3) @ rates(t)).ravel(), (start, stop), np.eye(3).ravel(), rtol=1e-10, atol=1e-12
    )
    return solution.y[:, -1].reshape(3, 3)


@pytest.mark.parametrize("timed", [False, True])
def test_histories_have_the_expected_jumps_and_dwell_times(timed):
    def rates(t):
        return (1 - t / 2) * RATES + t / 2 * 2 * RATES[::-1, ::-1] if timed else RATES

    kernel = bffg.JumpChain((lambda t: T(rates(float(t)))) if timed else T(RATES), steps=64)
    guided = bffg.Model(0, kernel)(bffg.Graph.chain([0, 2], y=[NAN, 1]))
    total = transition(rates, 0, 2)[0, 1]
    close(guided.log_likelihood(), math.log(total), 2e-4 if timed else 1e-8)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    flows = [
        np.outer(transition(rates, 0, t)[0], transition(rates, t, 2)[:, 1]) * w / total
        for t, w in zip(nodes + 1, weights)
    ]
    history = guided.draw(10_000).history()
    expected = sum(flow * rates(t) for flow, t in zip(flows, nodes + 1)) * (1 - np.eye(3)), np.diag(sum(flows))
    for drawn, truth in zip((history.jump_counts(3), history.dwell_times(3)), expected):
        assert (np.abs(drawn.mean(0)[0, 0].numpy() - truth) <= 4 * drawn.std(0)[0, 0].numpy() / 100 + 1e-9).all()
    assert (history.states[..., 0] == 0).all() and (history.states[..., -1] == 1).all()


def test_character_maps_on_branches_of_very_different_lengths():
    """The chain flips at the rate 3, so with nothing seen each edge has a Poisson number of jumps."""
    lengths = np.random.default_rng(0).permutation([500.0, 20, 3, 1, 0.1] + [1e-8] * 395)
    graph = bffg.Graph.from_parents([-1] + [i // 2 for i in range(400)], [0, *lengths])
    draw = bffg.Model(Categorical(T([1, 1])), bffg.JumpChain([[0, 3.0], [3.0, 0]]))(graph).draw(100)
    history = draw.history()
    counts = history.jump_counts(2).sum((2, 3, 4))
    assert (np.abs(counts.mean(0).numpy() - 3 * lengths) <= 4 * np.sqrt(3 * lengths / 100)).all()
    assert torch.equal(counts.long() % 2, draw.states[:, graph.edge_index, 0].sum(1) % 2)
    close(history.dwell_times(2).sum(-1)[..., 0], np.tile(lengths, (100, 1)))
    times, states, _ = history = bffg.Model(0, bffg.JumpChain([[0, 3.0], [3.0, 0]]))(graph).draw().history()
    close((times < graph.edge_length[:, None, None]).sum(-1), history.jump_counts(2).sum((2, 3)))
    close(states.diff().abs().sum(-1), history.jump_counts(2).sum((2, 3)))


def test_character_maps_on_near_zero_branches():
    graph = bffg.Graph.from_newick("((a:1e-12,b:1e-12):0,c:1);").observe({"a": 1, "b": 0, "c": 2})
    history = bffg.Model(Categorical(T(PRIOR)), bffg.JumpChain(T(RATES)))(graph).draw(200).history()
    counts = history.jump_counts(3).sum((2, 3, 4))
    assert (counts[:, 0] == 0).all() and (
        counts[:, 1:3].sum(1) == 1
    ).all()  # one change, and 1 → 0 is not possible in one
    close(history.dwell_times(3).sum(-1)[0, :, 0], graph.edge_length, 1e-15)


@pytest.mark.parametrize("rate", [1e-8, 1e8])
def test_extreme_rates(engine, rate):
    graph = bffg.Graph.from_parents([-1, 0, 0], [0, 1.0, 3.0], y=[NAN, 1, 1])
    truth = sum(math.log(-math.expm1(-2 * rate * t) / 2) for t in (1, 3))
    close(bffg.Model(0, bffg.JumpChain([[0, rate], [rate, 0]]), engine=engine)(graph).log_likelihood(), truth)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_ten_thousand_tips_do_not_underflow(engine, dtype):
    """With equal rows the tips are independent."""
    graph = bffg.Graph.from_parents([-1] + [(v - 1) // 2 for v in range(1, 19_999)])
    graph = graph.observe(torch.arange(10_000) % 2, at=graph.leaves).to(dtype)
    value = bffg.Model(0, bffg.FiniteChain([[0.9, 0.1], [0.9, 0.1]]), engine=engine)(graph).log_likelihood()
    assert value.dtype == dtype
    close(value, 5000 * math.log(0.09), 1e-6)


def test_a_reachable_state_never_underflows(engine):
    """The star says "state 0" by a factor e^4000, but the root cannot get there."""
    graph = bffg.Graph.from_parents([-1, 0] + [1] * 2000, y=[NAN, NAN] + [0] * 2000)
    graph.edge_type = (graph.edge_index[0] == 1).long()
    model = bffg.Model(
        1, [bffg.FiniteChain([[0.5, 0.5], [0, 1]]), bffg.FiniteChain([[0.9, 0.1], [0.1, 0.9]])], engine=engine
    )
    close(model(graph).log_likelihood(), 2000 * math.log(0.1))
    assert model(graph).draw().states[1] == 1


def test_structural_zeros_give_no_nan(engine):
    graph = bffg.Graph.from_newick("((a:1,b:0):1,c:2);").observe({"a": 2, "b": 1, "c": 0})

    def log_likelihood(rates):
        return bffg.Model(Categorical(T([0.5, 0.5, 0])), bffg.JumpChain(torch.diag(rates, 1)), engine=engine)(
            graph
        ).log_likelihood()

    assert torch.autograd.gradcheck(log_likelihood, T([0.7, 0.4], requires_grad=True))


def test_impossible_data_name_the_vertex(engine):
    graph = bffg.Graph.from_newick("((a:1,b:1)ab:1,c:2);").observe({"ab": 1, "a": 0, "c": 0})
    with pytest.warns(bffg.ReliabilityWarning, match="no state that ab can take"):
        assert bffg.Model(0, bffg.JumpChain([[0, 1.0], [0, 0]]), engine=engine)(graph).log_likelihood() == -math.inf


def test_an_auxiliary_that_excludes_a_transition_is_refused():
    graph = bffg.Graph.chain([0, 1], y=[NAN, 1])
    for kernel in (
        bffg.FiniteChain([[0.5, 0.5], [0.5, 0.5]], auxiliary=[[1, 1], [0, 1]]),
        bffg.JumpChain([[0, 1], [1, 0]], auxiliary=[[0, 1], [0, 0]]),
    ):
        with pytest.raises(bffg.InputError, match="excludes the transition 1 → 0"):
            bffg.Model(0, kernel)(graph)


def test_sunfish_root_state(device):
    graph = case("sunfish").to(device)
    guided = bffg.models.mk([[0, 4.22886], [4.22886, 0]])(graph)
    assert graph.labels == ["non", "pisc"] and abs(guided.marginals()[0, 0, 1] - 0.68998) < 1e-5
