"""Graphs, their validation, and the errors that bad models get."""

import dendropy
import networkx
import pytest
import torch
from torch.distributions import Poisson
from truth import NAN, T, close, small_tree

import torchbffg as bffg

Graph, BROWNIAN = bffg.Graph, bffg.LinearDiffusion(diffusion=1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Graph.from_parents([-1, 2, 1]), "cycle"),
        (lambda: Graph.from_parents([-1, 1]), "cycle"),
        (lambda: Graph.from_edges([(0, 1), (1, 2), (2, 1)]), "cycle"),
        (lambda: Graph.from_parents([-1, 0], [0, -1.0]), "vertex 1 has the negative length"),
        (lambda: Graph.from_parents([-1, 0], [0, NAN]), "missing"),
        (lambda: Graph.from_parents([-1, 0], [1.0]), "one entry for each"),
        (lambda: Graph.from_parents([-1, 5]), "number of its parent"),
        (lambda: Graph.from_parents([-1, 0], y=[1, 2, 3]), r"y must have shape \[2 vertices"),
        (lambda: Graph.from_parents([-1, 0], y=[1, float("inf")]), "infinite"),
        (lambda: Graph.from_edges([(0, 1)], edge_type=[0, 1]), "edge_type must have shape"),
        (lambda: Graph.chain([0, 2, 1]), "never falls"),
        (lambda: Graph.from_newick("(alpha:1,beta:1);").observe({"alpah": 1.0}), "nearest: 'alpha'"),
        (lambda: bffg.Model(0.0, BROWNIAN)(Graph.from_newick("(a,b);")), "no branch lengths.*default_length"),
        (lambda: bffg.Model([0.0, 0.0], BROWNIAN)(small_tree()), "y has 1 column"),
        (lambda: bffg.Model(0.0, [BROWNIAN])(small_tree()), "edge_type"),
        (lambda: bffg.Model(0.0, lambda t, x: x), "must be a kernel"),
        (lambda: bffg.Model(0.0, bffg.LinearGaussian(covariance=-1.0))(small_tree()), "not positive semi-definite"),
        (lambda: bffg.Model(0.0, BROWNIAN, bffg.LinearGaussian(covariance=-1.0))(small_tree()), "positive definite"),
        (
            lambda: bffg.Model(0.0, bffg.LinearDiffusion(NAN, diffusion=1.0), bffg.LinearGaussian(covariance=1.0))(
                small_tree()
            ),
            "NaN",
        ),
        (lambda: bffg.Model(NAN, BROWNIAN)(small_tree()), "NaN|not finite"),
        (
            lambda: bffg.Model([0.0, 0.0], bffg.LinearGaussian(covariance=[[1, 0], [0.5, 1]])).law(
                small_tree().observe(torch.ones(5, 2))
            ),
            "not symmetric",
        ),
        (
            lambda: bffg.Model(0.0, bffg.Diffusion(lambda t, x: x.repeat(1, 2), 1.0))(small_tree()),
            r"drift must return shape \[..., 1\]",
        ),
        (
            lambda: bffg.Model(0.0, bffg.Diffusion(lambda t, x: x - x.mean(), 1.0))(small_tree()),
            "each state on its own",
        ),
        (lambda: bffg.Model(0.0, bffg.Diffusion(lambda t, x: x[1], 1.0))(small_tree()), r"x\[..., 0\]"),
        (lambda: bffg.Diffusion(lambda t, x: x, 1.0, steps=3, dt=0.1), "not both"),
        (lambda: bffg.Model(0, bffg.FiniteChain([[0.5, 0.6], [0.5, 0.4]]))(small_tree()), "sum to 1"),
        (
            lambda: bffg.Model(0, bffg.JumpChain([[0, 1], [1, 0]]))(small_tree()),
            "0.9 at vertex 2 is not one of the states",
        ),
        (lambda: bffg.Model([0.5, 0.5], bffg.JumpChain([[0, 1], [1, 0]]))(small_tree()), "Categorical"),
        (
            lambda: bffg.Model(0.0, BROWNIAN, bffg.Likelihood(lambda x: Poisson(x.exp())))(small_tree()),
            "0.9 at vertex 2.*support of Poisson",
        ),
        (
            lambda: bffg.Model(0.0, BROWNIAN)(small_tree()).draw(noise=torch.zeros(3)),
            r"noise must have shape \[..., 5, 1\]",
        ),
        (lambda: bffg.models.double_well(1.0, 1.0)(small_tree()).marginals(), "needs an exact model"),
    ],
)
def test_bad_input_gets_an_error_that_names_the_cause(build, message):
    with pytest.raises(bffg.InputError, match=message):
        build()


def test_an_edit_in_place_is_never_missed():
    graph, model = small_tree(), bffg.Model(0.0, BROWNIAN)
    model(graph)
    graph.y.numpy()[2] = 5.0
    graph.edge_length *= 2
    fresh = Graph.from_edges(graph.edge_index.clone(), graph.edge_length.clone(), y=graph.y.clone())
    close(model(graph).log_likelihood(), model(fresh).log_likelihood())


def test_observing_leaves_the_first_graph_as_it_was():
    graph = small_tree()
    other = graph.observe({0: 1.0})
    assert graph.y[0].isnan() and other.y[0] == 1 and other.y[2].isnan()


def test_converters():
    text = "((a_1:1,b:2)ab:3,c:4);"
    directed = networkx.DiGraph()
    directed.add_weighted_edges_from([("", "ab", 3), ("ab", "a_1", 1), ("ab", "b", 2), ("", "c", 4)], weight="length")
    for graph in (
        Graph.from_dendropy(dendropy.Tree.get(data=text, schema="newick", preserve_underscores=True)),
        Graph.from_networkx(directed),
    ):
        assert graph.to_newick().strip() == "((a_1:1.0,b:2.0)ab:3.0,c:4.0);"


def test_a_ladder_of_a_hundred_thousand_tips():
    """Nothing recurses. With every inner length zero, the tips are independent."""
    tips = 100_000
    graph = Graph.from_newick("(" * (tips - 1) + "t0:1" + "".join(f",t{i}:1):0" for i in range(1, tips)) + ";")
    assert (
        Graph.from_newick(graph.to_newick()).names == graph.names and graph.common_ancestor("t0", f"t{tips - 1}") == 0
    )
    guided = bffg.Model(0.0, BROWNIAN)(graph.observe(torch.ones(tips), at=graph.leaves))
    close(guided.log_likelihood(), tips * torch.distributions.Normal(T(0.0), 1).log_prob(T(1.0)))
