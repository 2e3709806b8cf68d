"""Networks, in which a hybrid takes the weighted mean of its parent edges, against a dense Gaussian."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal
from torch_geometric.data import Batch
from truth import T, close, unbiased

import torchbffg as bffg

TEXT = "((a:1,((b:0.5,#H2:0.2::0.25):0.5)#H1:0.3::0.7):1,((#H1:0,c:1):0.5,((d:0.7)#H2:0.6,e:1):0.4):0.8);"
VALUES = {"a": 1.2, "b": 0.4, "c": -0.5, "d": 0.1, "e": -1.1}
NETWORK = bffg.Graph.from_newick(TEXT).observe(VALUES)


def dense(graph, edge, root=(0.3, 0.0), noise=0.0):
    """The log-likelihood, and the posterior mean and variance. `edge(length)` gives a factor, shift and variance."""
    size, y = graph.num_nodes, graph.y[:, 0].numpy()
    links, offset, variance = np.zeros((size, size)), np.zeros(size), np.zeros(size)
    offset[0], variance[0] = root
    for (parent, child), length, γ in zip(graph.edge_index.T.tolist(), graph.edge_length, graph.edge_inheritance):
        factor, shift, added = edge(float(length))
        links[child, parent] += γ * factor
        offset[child], variance[child] = offset[child] + γ * shift, variance[child] + γ * γ * added
    reach, seen = np.linalg.inv(np.eye(size) - links), y == y
    mean, covariance = reach @ offset, reach * variance @ reach.T
    of_data = covariance[seen][:, seen] + noise * np.eye(seen.sum())
    gain = covariance[:, seen] @ np.linalg.inv(of_data)
    moments = mean + gain @ (y - mean)[seen], np.diag(covariance - gain @ covariance[seen])
    return stats.multivariate_normal.logpdf(y[seen], mean[seen], of_data), *moments


def reverting(length, pull=0.8):
    return np.exp(-pull * length), -np.expm1(-pull * length) / pull, -np.expm1(-2 * pull * length) / (2 * pull)


def test_the_weights_are_read_completed_kept_and_written(tmp_path):
    assert sorted(NETWORK.edge_inheritance.round(decimals=9).unique().tolist()) == [0.25, 0.3, 0.7, 0.75, 1]
    bffg.write_tree(tmp_path / "again.nwk", NETWORK)
    again = bffg.read_tree(tmp_path / "again.nwk").observe(VALUES)
    close(dense(again, reverting)[0], dense(NETWORK, reverting)[0])
    (tmp_path / "edges.csv").write_text("parent,child,length,gamma\nr,u,1,\nr,v,1,\nu,h,1,0.2\nv,h,1,\nh,a,1,\n")
    close(bffg.read_tree(tmp_path / "edges.csv").edge_inheritance, [1, 1, 0.2, 0.8, 1])


def test_a_linear_model_is_exact_with_its_states_and_its_gradient(device):
    pull = T(0.8, requires_grad=True, device=device)
    model = bffg.Model(Normal(T(0.3, device=device), 2.0), bffg.LinearDiffusion(-pull, 1.0, diffusion=1.0))
    guided, (truth, mean, variance) = model(NETWORK.clone().to(device)), dense(NETWORK, reverting, (0.3, 4.0))
    assert guided.exact
    close(guided.log_likelihood(), truth), close(guided.smc(8).log_likelihood, truth)
    close(guided.marginals().mean[:, 0], mean), close(guided.marginals().covariance[:, 0, 0], variance)
    states = guided.draw(20_000).states[..., 0]
    close(states.mean(0), mean, 0.05), close(states.var(0), variance, 0.05)
    nudged = dense(NETWORK, lambda length: reverting(length, 0.8 + 1e-6), (0.3, 4.0))[0]
    close(torch.autograd.grad(guided.log_likelihood(), pull)[0], (nudged - truth) / 1e-6, 1e-4)


def test_batches_of_graphs_and_of_parameters_in_two_dimensions():
    tree = bffg.Graph.from_newick("((a:1,b:1):1,c:2);").observe({"a": 1.0, "b": 0.5, "c": -1.0})
    graphs = [own.observe(own.y.repeat(1, 2)) for own in (NETWORK, tree, NETWORK)]
    sigma, tree.edge_inheritance = T([0.5, 2.0]), torch.ones(4, dtype=torch.float64)
    model = bffg.Model(T([0.3, 0.3]), bffg.LinearDiffusion(diffusion=sigma[:, None, None] * torch.eye(2)))
    truth = [[2 * dense(g, lambda t, s=s: (1, 0, s * s * t))[0] for g in (NETWORK, tree, NETWORK)] for s in (0.5, 2)]
    close(model(Batch.from_data_list(graphs)).log_likelihood(), truth)


def test_a_sequence_and_a_nonlinear_kernel_run_along_each_parent_edge():
    noisy, jump = bffg.LinearGaussian(covariance=0.1), bffg.LinearGaussian(0.9, covariance=0.2)
    punctuated = bffg.Model(0.3, bffg.Sequential(jump, bffg.LinearDiffusion(diffusion=1.0)), noisy)
    close(punctuated(NETWORK).log_likelihood(), dense(NETWORK, lambda t: (0.9, 0, 0.2 + t), noise=0.1)[0])
    draw = bffg.Model(0.3, bffg.Diffusion(lambda t, x: -0.5 * x, 1.0, steps=2), noisy)(NETWORK).draw(8000)
    truth = dense(NETWORK, lambda t: ((1 - t / 4) ** 2, 0, t / 2 * (1 + (1 - t / 4) ** 2)), noise=0.1)[0]
    unbiased(draw.log_weight, truth, 0.02)
    close(draw.paths[:, :, [0, -1], 0], draw.states[:, NETWORK.edge_index.T, 0])
    indexed = bffg.Model(0.3, bffg.Gaussian(lambda x: 0.9 * x[..., :1], 0.2), noisy)(NETWORK)
    unbiased(indexed.draw(8000).log_weight, dense(NETWORK, lambda t: (0.9, 0, 0.2), noise=0.1)[0], 0.02)


def test_a_kernel_that_takes_both_parents_still_does():
    graph = bffg.Graph.from_newick("((#H1:1::0.4)u:1,((a:1)h#H1:1::0.6)v:1);").observe({"a": 1.0})
    graph.edge_type = (graph.edge_index[1] == graph.vertex("h")).long()
    kernels = [bffg.LinearDiffusion(diffusion=1.0), bffg.LinearGaussian([[1.0, 1.0]], covariance=0.5)]
    unbiased(bffg.Model(0.0, kernels)(graph).draw(4000).log_weight, stats.norm.logpdf(1, 0, 3.5**0.5))


@pytest.mark.parametrize("weights, message", [(("", ""), "are missing"), (("::0.4", "::0.4"), "do not add up to 1")])
def test_bad_weights_are_refused(weights, message):
    graph = bffg.Graph.from_newick("((b:1,#H1:1{}):1,((a:1)h#H1:1{},c:1):1);".format(*weights)).observe({"a": 1.0})
    with pytest.raises(bffg.InputError, match=f"into the hybrid h .*{message}"):
        bffg.Model(0.0, bffg.LinearDiffusion(diffusion=1.0))(graph)
