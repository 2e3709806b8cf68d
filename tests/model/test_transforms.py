"""Models inside torch.func, against plain autograd and plain loops."""

import copy

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, Normal, Poisson
from torch.func import functional_call, grad, hessian, stack_module_state, vmap
from torch_geometric.data import Batch
from truth import NAN, T, close, small_tree

import torchbffg as bffg

NOISY = bffg.LinearGaussian(covariance=0.05)
CHAIN = bffg.Graph.chain(torch.arange(9, dtype=torch.float64) / 4, y=[NAN, 0.3, 0.5, NAN, 0.1, -0.4, -0.2, NAN, 0.2])
COUNTED = bffg.Graph.from_parents([-1, 0, 1, 1], [0, 0.5, 1, 1], y=[NAN, NAN, 1, 0])
MODELS = {
    "tree": lambda a: (bffg.Model(0.1, bffg.Diffusion(lambda t, x: a * x.sin(), a, steps=3), NOISY), small_tree()),
    "deep": lambda a: (bffg.Model(a, bffg.Diffusion(lambda t, x: a * (x + t).sin(), 0.7, steps=2), NOISY), CHAIN),
    "exact data": lambda a: (bffg.Model(0.1, bffg.Diffusion(torch.sin, lambda x: a + x.cos() / 9, steps=2)), CHAIN),
    "sensor": lambda a: (bffg.Model(0.0, bffg.Gaussian(torch.tanh, a), bffg.LinearGaussian(covariance=a)), CHAIN),
    "linear": lambda a: (
        bffg.Model(Normal(a.expand(2), 1.0), bffg.LinearDiffusion(-a * T([[4, 1], [0, 1]]), diffusion=a), NOISY),
        CHAIN.observe(CHAIN.y.repeat(1, 2)),
    ),
    "finite": lambda a: (bffg.Model(Categorical(T([1, 1])), bffg.JumpChain(a * T([[0, 1], [2, 0]]))), COUNTED),
    "poisson": lambda a: (
        bffg.Model(0.0, bffg.LinearDiffusion(diffusion=a), bffg.Likelihood(lambda x: Poisson(a * x.exp()))),
        COUNTED,
    ),
    "dag": lambda a: (
        bffg.Model(Normal(a, 1.0), bffg.LinearGaussian([[1, 1]], covariance=a)),
        bffg.Graph.from_edges([(0, 2), (1, 2)], y=[NAN, NAN, 1]),
    ),
}


def by_autograd(function, a):
    value = function(a := a.clone().requires_grad_())
    return value.detach(), torch.autograd.grad(value, a)[0]


@pytest.mark.parametrize("name", MODELS)
def test_grad_and_vmap_in_either_order(name):
    values = T([0.6, 0.9, 1.3])
    model, graph = MODELS[name](values[0])
    noise = model(graph).noise(3)

    def bound(a):
        guided = MODELS[name](a)[0](graph)
        return guided.importance_weighted_bound(noise=noise)

    expected, slopes = map(torch.stack, zip(*(by_autograd(bound, a) for a in values)))
    close(grad(bound)(values[0]), slopes[0], 1e-7)
    close(vmap(grad(bound))(values), slopes, 1e-7)
    together, through = by_autograd(lambda a: vmap(bound)(a).sum(), values)
    close(together, expected.sum(), 1e-7)
    close(through, slopes, 1e-7)
    close(bound(values[0]), expected[0])  # nothing of the transforms has stayed with the graph


@pytest.mark.parametrize("name", ["tree", "finite"])
def test_hessian(name):
    model, graph = MODELS[name](T(0.8))
    noise = model(graph).noise(2)

    def bound(a):
        return MODELS[name](a)[0](graph).elbo(noise=noise)

    close(hessian(bound)(T(0.8)), torch.autograd.functional.hessian(bound, T(0.8)), 1e-6)


def test_vmap_over_data_and_noise():
    model, data = MODELS["tree"](T(0.8))[0], CHAIN.y * T([1, -1, 2])[:, None, None]
    noise = model(CHAIN).noise(3)

    def states(y, z):
        return model(CHAIN.observe(y)).draw(noise=z).states

    close(vmap(states)(data, noise), torch.stack([states(*pair) for pair in zip(data, noise)]), 1e-7)
    with pytest.raises(bffg.InputError, match="differs between the members"):
        vmap(states)(torch.stack([CHAIN.y, CHAIN.y.nan_to_num(0)]), noise[:2])


def test_one_broken_member_of_a_vmap_is_reported():
    with pytest.raises(bffg.InputError, match="broke down"):
        vmap(lambda a: bffg.Model(0.0, bffg.LinearDiffusion(diffusion=a), NOISY)(CHAIN).log_likelihood())(T([1, NAN]))
    with pytest.warns(bffg.ReliabilityWarning, match="too coarse"):
        vmap(lambda a: bffg.Model(0.0, bffg.Diffusion(lambda x: -a * x, 1.0, steps=1), NOISY)(CHAIN).log_normalizer)(
            T([0.1, 6])
        )


class Pulled(bffg.Kernel):
    def __init__(self):
        super().__init__()
        self.share = nn.Parameter(torch.rand(()))

    def pull(self, message, edges):
        return message

    def guide(self, x, message, noise, edges):
        return self.share * x + noise, torch.zeros_like(x[..., 0])


def neural():
    drift = nn.Sequential(nn.Linear(1, 4), nn.SiLU(), nn.Linear(4, 1))
    return bffg.Model(0.0, bffg.Diffusion(drift, nn.Parameter(1 + torch.rand(1)), steps=2), NOISY).double()


@pytest.mark.parametrize("make", [neural, lambda: bffg.Model(0.0, Pulled(), NOISY).double()], ids=["neural", "own"])
def test_functional_call_outlasts_the_call(make):
    """The bound is asked for after the model has its own parameters back."""
    models, batch = [make(), make()], Batch.from_data_list([CHAIN, small_tree()])
    base, expected = copy.deepcopy(models[0]), []
    for model in models:
        torch.manual_seed(0)
        expected.append(torch.autograd.grad(model(batch).elbo(2).sum(), list(model.parameters())))

    def loss(parameters):
        torch.manual_seed(0)
        return functional_call(base, parameters, (batch,)).elbo(2).sum()

    other = dict(models[1].named_parameters())
    ensemble = vmap(grad(loss), randomness="same")(stack_module_state(models)[0])
    for i, (name, plain) in enumerate(zip(other, torch.autograd.grad(loss(other), list(other.values())))):
        close(plain, expected[1][i])
        close(ensemble[name], torch.stack([own[i] for own in expected]), 1e-7)
    assert all(torch.equal(a, b) for a, b in zip(base.parameters(), models[0].parameters()))
