"""Counting processes against closed forms and the master equation."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats
from truth import NAN, T, close, unbiased

import torchbffg as bffg

COUNTS = np.arange(60)


def birth_death(birth=2.0, **options):
    return bffg.ReactionNetwork([[1], [-1]], lambda x: torch.cat([birth + 0.2 * x, 0.7 * x], -1), events=64, **options)


def master(t, birth=2.0):
    rates = np.diag(birth + 0.2 * COUNTS[:-1], 1) + np.diag(0.7 * COUNTS[1:], -1)
    return linalg.expm((rates - np.diag(rates.sum(1))) * t)


def test_a_poisson_process_conditioned_on_its_count():
    draw = bffg.Model(0.0, bffg.ReactionNetwork([[1]], 1.5))(bffg.Graph.chain([0, 2, 3], y=[NAN, 7, 7])).draw(500)
    close(draw.log_weight, stats.poisson.logpmf([7, 0], [3, 1.5]).sum(), 1e-8)
    history = draw.history()
    assert history.states[0, 0, 0].tolist() == list(range(8)) and (history.states[:, 1] == 7).all()
    assert stats.kstest(history.times[:, 0].flatten() / 2, "uniform").pvalue > 0.01


def test_the_unconditioned_process_follows_the_master_equation():
    ends = bffg.Model(4.0, birth_death()).simulate(bffg.Graph.chain([0, 1.5]), 5000).states[:, 1, 0].long()
    assert np.abs(np.bincount(ends, minlength=60) / 5000 - master(1.5)[4]).max() < 4 * 0.4 / math.sqrt(5000)


@pytest.mark.parametrize("auxiliary", [None, bffg.LinearDiffusion(offset=1.0, diffusion=3.0)])
def test_exact_counts_on_a_tree(auxiliary):
    graph = bffg.Graph.from_parents([-1, 0, 1, 1], [0, 0.5, 1.0, 0.7], y=[NAN, NAN, 9, 2])
    guided = bffg.Model(4.0, birth_death(auxiliary=auxiliary))(graph)
    truth = math.log(master(0.5)[4] @ (master(1.0)[:, 9] * master(0.7)[:, 2]))
    unbiased(guided.draw(16_000).log_weight, truth, 0.03)


def test_noisy_counts_on_a_chain_with_the_gradient():
    graph, birth = bffg.Graph.chain([0, 1, 2, 3], y=[NAN, 6.2, 8.9, 3.1]), T(2.0, requires_grad=True)

    def truth(birth):
        alpha = np.eye(60)[4]
        for y in graph.y[1:, 0].tolist():
            alpha = alpha @ master(1.0, birth) * stats.norm.pdf(y, COUNTS)
        return math.log(alpha.sum())

    estimate = bffg.Model(4.0, birth_death(birth), bffg.LinearGaussian(covariance=1.0))(graph).smc(4000)
    assert abs(estimate.log_likelihood - truth(2.0)) < 4 * estimate.standard_error < 0.12
    assert abs(torch.autograd.grad(estimate.log_likelihood, birth)[0] - (truth(2.001) - truth(1.999)) / 0.002) < 0.1


@pytest.mark.parametrize("engine", ["fused", "portable"])
def test_a_path_is_never_cut_short(engine):
    model, graph = bffg.Model(0.0, bffg.ReactionNetwork([[1]], 50.0, events=5), engine=engine), bffg.Graph.chain([0, 1])
    draw = model.simulate(graph, 2000)
    counts, history = draw.states[:, 1, 0], draw.history()
    assert abs(counts.mean() - 50) < 4 * math.sqrt(50 / 2000) and abs(counts.var() - 50) < 4 * 50 * math.sqrt(2 / 2000)
    assert torch.equal(history.states[:, 0, 0, -1], counts.long())
    assert stats.kstest(history.times[history.times < 1], "uniform").pvalue > 0.01
    by_then = (history.times[:, 0, 0, None, :] <= draw.times[0, :-1, None]).sum(-1)
    assert torch.equal(draw.paths[:, 0, :-1, 0].long(), by_then)
    with pytest.raises(bffg.InputError, match="more than 5 jumps.*events="):
        model.law(graph).sample()


def test_the_room_for_events_changes_neither_the_likelihood_nor_its_gradient():
    graph, birth = bffg.Graph.chain([0, 1.5], y=[NAN, 9]), T(2.0, requires_grad=True)
    cramped = bffg.ReactionNetwork([[1], [-1]], lambda x: torch.cat([birth + 0.2 * x, 0.7 * x], -1), events=1, steps=4)
    estimate = bffg.Model(4.0, cramped)(graph).smc(20_000)
    assert abs(estimate.log_likelihood - math.log(master(1.5)[4, 9])) < 4 * estimate.standard_error < 0.12
    slope = (math.log(master(1.5, 2.001)[4, 9]) - math.log(master(1.5, 1.999)[4, 9])) / 0.002
    assert abs(torch.autograd.grad(estimate.log_likelihood, birth)[0] - slope) < 0.05


def test_both_engines_make_the_same_jumps_and_score_them_alike():
    graph = bffg.Graph.from_parents([-1, 0, 1, 1], [0, 0.5, 1.0, 0.7], y=[NAN, NAN, 9, 2])
    fused, portable = (bffg.Model(4.0, birth_death(), engine=engine)(graph) for engine in ("fused", "portable"))
    noise = fused.noise(50)
    close(fused.draw(noise=noise).log_weight, portable.draw(noise=noise).log_weight)
    close(fused.draw(noise=noise).paths, portable.draw(noise=noise).paths)
    torch.manual_seed(0)
    value = fused.sample([50])
    torch.manual_seed(0)
    close(fused.unpack(value).log_weight, fused.draw(50).log_weight)
