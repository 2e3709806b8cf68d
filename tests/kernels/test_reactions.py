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


def test_a_path_is_never_cut_short():
    with pytest.raises(bffg.InputError, match="more than 5 jumps.*events="):
        bffg.Model(0.0, bffg.ReactionNetwork([[1]], 50.0, events=5)).simulate(bffg.Graph.chain([0, 1]))
