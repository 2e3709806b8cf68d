"""A small model of each family that the fused engine runs, as a function of a parameter θ near 1 on any device."""

import pyro
import pyro.distributions as dist
import torch
from torch_geometric.data import Batch
from truth import NAN, T

import torchbffg as bffg

NOISY = bffg.LinearGaussian(covariance=0.04)
PARENTS, LENGTHS = [-1, 0, 0, 0, 1, 1, 2], [0, 0.5, 0.3, 0.8, 0.4, 0.6, 0.7]
TREE = bffg.Graph.from_parents(PARENTS, LENGTHS, y=[NAN, 0.9, NAN, 0.4, -0.3, 1.2, 0.1])
COUNTED = TREE.observe(T([NAN, 1, NAN, 0, 1, 0, 1]))
PLANE, MIXED = TREE.observe(torch.cat([TREE.y, -TREE.y / 2], 1)), TREE.observe(torch.cat([COUNTED.y, TREE.y], 1))
SERIES = bffg.Graph.chain(torch.arange(6.0).double() / 2, y=[NAN, 0.8, -0.7, NAN, 1.1, -0.6])
CASES = bffg.Graph.chain(range(5), y=[NAN, 7, 4, 15, 9])
SEASON = bffg.Interpolated([0, 1.0, 2, 9], [0.2, -0.5, 0.7, 0])
RATES = [[0, 1.0], [0.5, 0]]


def sine(theta, noise=None):
    return bffg.Diffusion(lambda t, x: theta[..., None] * (2 * x).sin(), noise or 0.6, steps=3)


def rates(theta):
    return theta * T(RATES).to(theta.device)


def leaving(theta):
    def step(t, x, h):
        gone = pyro.sample("gone", bffg.EulerMultinomial(40, [theta * (1 + 0.01 * x[..., 0]), 0.3], h))
        return x / 2 + gone[..., :1] / 4

    return bffg.Model(5.0, bffg.Simulator(step, steps=2), bffg.Likelihood(lambda x: dist.Poisson(x + 0.1)))


def switching(theta):
    parts = [bffg.LinearDiffusion(-theta, level, diffusion=0.7) for level in (-0.5, 1.0)]
    kernel = bffg.Switching(bffg.JumpChain(rates(theta)), parts, steps=3)
    return bffg.Model((0, 0.1), kernel, bffg.Parallel(None, NOISY))


def several(theta):
    return bffg.Model(0.1, sine(theta * T([1, -1, 0.5]).to(theta.device)), NOISY, batch_shape=[3])


def sir(process):
    return lambda theta: bffg.models.sir(theta, 0.5, 0.9, 8.0, population=60, infected=4, process=process, steps=3)


COMPILED = {
    "diffusion": (lambda theta: bffg.Model(0.1, sine(theta, lambda t, x: 0.6 + 0.1 * x.cos()), NOISY), SERIES),
    "exact data": (lambda theta: bffg.Model(0.1, sine(theta)), TREE),
    "linear": (lambda theta: bffg.Model([0.0, 0.1], bffg.LinearDiffusion(-theta, diffusion=theta), NOISY), PLANE),
    "thin noise": (lambda theta: bffg.models.fitzhugh_nagumo(theta, 1.5, 0.8, 1.0, steps=4, noise_variance=0.3), TREE),
    "discrete time": (lambda theta: bffg.Model(0.1, bffg.Gaussian(lambda x: theta * x.tanh(), 0.3), NOISY), TREE),
    "finite": (lambda theta: bffg.Model(0, bffg.JumpChain(rates(theta), auxiliary=[[0, 2], [2, 0]])), COUNTED),
    "poisson": (lambda theta: bffg.Model(0.0, sine(theta), bffg.Likelihood(lambda x: dist.Poisson(x.exp()))), COUNTED),
    "parallel": (lambda theta: bffg.Model((0, 0.1), bffg.Parallel(bffg.JumpChain(rates(theta)), sine(theta))), MIXED),
    "table": (
        lambda theta: bffg.Model(0.0, bffg.Diffusion(lambda t, x: SEASON(t) - theta * x.tanh(), 0.5, steps=3), NOISY),
        SERIES,
    ),
    "switching": (switching, MIXED),
    "jumps": (lambda theta: bffg.models.pulses(0.1, 0.2, theta, theta / 2, noise_variance=0.04), TREE),
    "multinomial": (leaving, CASES.observe(T([NAN, 22, 3, 19, 9]))),
    "sir": (sir("binomial"), CASES),
    "sir as a diffusion": (sir("diffusion"), CASES),
    "reactions": (sir("reactions"), CASES),
    "batched parameters": (several, SERIES),
    "batch of graphs": (
        lambda theta: bffg.Model(0.1, sine(theta), NOISY),
        Batch.from_data_list([SERIES, TREE, SERIES]),
    ),
}
