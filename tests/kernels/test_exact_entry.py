"""States that are entered exactly at the time of their row, against matrix exponentials."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg
from torch_geometric.data import Batch
from truth import NAN, T, close, unbiased

import torchbffg as bffg

RATES = np.array([[0, 0.5, 0.1], [0.3, 0, 0.8], [0, 0, 0]])
PATIENT = bffg.Graph.chain([0, 1, 1.5, 2.75, 4], y=[0, 1, NAN, 2, 2])


def P(t, rates=RATES):
    return linalg.expm((rates - np.diag(rates.sum(1))) * t)


def death(start, t, rates=RATES):
    return P(t, rates)[start] @ rates[:, 2]


def test_the_likelihood_and_the_checks(engine):
    guided = bffg.Model(0, bffg.JumpChain(RATES, exact_entry=[2]), engine=engine)(PATIENT)
    terms = np.log([1, P(1)[0, 1], death(1, 1.75), 1])
    close(guided.log_likelihood(), terms.sum()), close(guided.one_step_ahead().log_density, terms)
    without_second = math.log(P(1)[0, 1] * death(1, 1.75) / death(0, 2.75))
    close(guided.leave_one_out().log_density[1], without_second)


def test_histories_end_with_the_jump_and_simulations_do_not():
    model = bffg.Model(0, bffg.JumpChain(RATES, exact_entry=2))
    history = model(PATIENT).draw(4000).history()
    close(history.dwell_times(3)[:, 2, 0, 2], 0)
    from_well = history.jump_counts(3)[:, 2, 0, 0, 2].mean()
    assert abs(from_well - P(1.75)[1, 0] * 0.1 / death(1, 1.75)) < 0.02
    free = model.simulate(PATIENT, 4000)
    assert abs((free.states[:, 3, 0] == 2).double().mean() - P(2.75)[0, 2]) < 0.03
    assert free.history().dwell_times(3)[:, 2, 0, 2][free.states[:, 3, 0] == 2].min() > 0


def test_many_subjects_with_a_covariate_and_the_gradient():
    """So many edges are enough for the matrix exponentials to be compiled."""
    times, doses = np.linspace(0.01, 60, 600), np.linspace(-1, 1, 600)
    edges = torch.arange(1200).view(-1, 2).T
    graph = bffg.Graph.from_edges(edges, times, y=[0, 2, 1, 0] * 300, edge_attr=doses[:, None])

    def truth(slope):
        each = (RATES * math.exp(slope * dose) for dose in doses)
        return sum(
            math.log(P(t, own)[1, 0] if i % 2 else death(0, t, own)) for i, (t, own) in enumerate(zip(times, each))
        )

    slope = T(0.4, requires_grad=True)
    chain = bffg.JumpChain(lambda t, c: T(RATES) * (slope * c[..., None]).exp(), exact_entry=[2])
    found = bffg.Model("observed", chain)(graph).log_likelihood()
    close(found, truth(0.4)), close(torch.autograd.grad(found, slope)[0], (truth(0.4001) - truth(0.3999)) / 2e-4, 1e-6)


def test_with_an_auxiliary_beside_another_part_and_in_a_batch():
    truth = math.log(P(1)[0, 1] * death(1, 1.75))
    guided = bffg.Model(0, bffg.JumpChain(RATES, auxiliary=1.5 * RATES, exact_entry=[2]))(PATIENT)
    unbiased(guided.draw(2000).log_weight, truth)
    assert abs(guided.log_likelihood() - truth) < 0.05
    both = bffg.Parallel(bffg.LinearDiffusion(diffusion=1.0), bffg.JumpChain(RATES, exact_entry=[2]))
    graph = PATIENT.observe(torch.cat([NAN * PATIENT.y, PATIENT.y], 1))
    close(bffg.Model((0.0, 0), both)(Batch.from_data_list([graph, graph])).log_likelihood(), [truth] * 2)


def test_what_cannot_be_done_says_so():
    chain = bffg.JumpChain(RATES, exact_entry=[2])
    for model, graph, message in (
        (bffg.Model(0, bffg.JumpChain(RATES, exact_entry=[3])), PATIENT, "from 0 to 2"),
        (bffg.Model(0, chain), PATIENT.observe(PATIENT.y.repeat(1, 2)), "one column"),
        (bffg.Model(0, bffg.Sequential(chain, bffg.FiniteChain(np.eye(3)))), PATIENT, "the last kernel"),
    ):
        with pytest.raises(bffg.InputError, match=message):
            model(graph)
