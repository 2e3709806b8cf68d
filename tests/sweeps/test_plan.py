"""A plan is made once for a graph and a structure, and never holds a value of a parameter."""

import copy

import pytest
import torch
from families import FAMILIES
from truth import T, close, small_tree

import torchbffg as bffg


def plan(model, graph):
    return model.bind(graph).process.plan


def well(depth, sigma=0.5, **options):
    return bffg.Model(0.1, bffg.Diffusion(lambda t, x: depth * (x - x**3), sigma, **{"steps": 20} | options), NOISY)


NOISY = bffg.LinearGaussian(covariance=0.1)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_rebuilt_model_finds_the_plan(family):
    (model, graph), (rebuilt, _) = FAMILIES[family](), FAMILIES[family]()
    assert plan(model, graph) is plan(rebuilt, graph)


def test_values_share_a_plan_and_structures_do_not():
    graph = small_tree()
    first = plan(well(1.0), graph)
    assert plan(well(0.3, 0.9), graph) is first
    others = well(1.0, steps=21), well(1.0, T([0.5, 0.6])[:, None, None]), well(1.0, solver="euler")
    assert len({first, *(plan(model, graph) for model in others)}) == 4
    graph.edge_length[0] += 0.1
    assert plan(well(1.0), graph) is not first


def test_a_used_plan_gives_what_a_new_one_gives():
    graph, noise = small_tree(), torch.randn(3, 5, 20, dtype=torch.float64)
    for model in (well(1.0), well(0.4, 0.8), well(0.4, 0.8, grid="refined"), well(T(0.2, requires_grad=True))):
        close(*(model(own).draw(noise=noise).log_weight for own in (graph, copy.deepcopy(graph))), 1e-13)


def test_a_graph_keeps_only_a_few_plans():
    graph = small_tree()
    first = plan(well(0.1, steps=10), graph)
    for steps in range(11, 20):
        plan(well(0.1, steps=steps), graph)
    assert plan(well(0.1, steps=10), graph) is not first
