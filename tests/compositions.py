"""Random graphs and compositions of kernels, each with its law."""

import functools

import numpy as np
import torch
from scipy import linalg
from truth import T

import torchbffg as bffg

STEPS = 3


def random_graph(rng, size, kinds, columns, values):
    """A tree with long runs of single children, so that the portable engine takes its logarithmic route."""
    parents = [-1] + [v - 1 if rng.random() < 0.7 else int(rng.integers(v)) for v in range(1, size)]
    y = np.where(rng.random((size, columns)) < 0.3, np.nan, values((size, columns)))
    y[0] = np.nan
    graph = bffg.Graph.from_parents(parents, T(rng.uniform(0.2, 0.8, size)), y=T(y))
    graph.edge_type = torch.tensor(rng.integers(kinds, size=size - 1))
    return graph


def composition(rng, shape, primitive, depth=2):
    """A kernel on a state of this nested shape, and its law on an edge of any length."""
    if depth and rng.random() < 0.5:
        parts = [composition(rng, shape, primitive, depth - 1) for _ in range(2)]
        return bffg.Sequential(*(kernel for kernel, _ in parts)), ("then", [law for _, law in parts])
    if isinstance(shape, tuple):
        parts = [composition(rng, own, primitive, max(depth - 1, 1)) for own in shape]
        return bffg.Parallel(*(kernel for kernel, _ in parts)), ("beside", [law for _, law in parts])
    return primitive(rng, shape)


def on_edge(law, length, then, beside):
    if callable(law):
        return law(length)
    return functools.reduce(
        then if law[0] == "then" else beside, (on_edge(own, length, then, beside) for own in law[1])
    )


def nested(shape, leaf, node):
    return node(*(nested(own, leaf, node) for own in shape)) if isinstance(shape, tuple) else leaf(shape)


def then(first, second):
    (A, a, P), (B, b, Q) = first, second
    return B @ A, B @ a + b, B @ P @ B.T + Q


def beside(first, second):
    return (
        torch.block_diag(first[0], second[0]),
        torch.cat([first[1], second[1]]),
        torch.block_diag(first[2], second[2]),
    )


def real_primitive(gain, rng, size, device="cpu"):
    """Every kind is linear, so that the guide is exact; but the library knows that of the first three only."""
    B, b = gain * T(0.4 * rng.normal(size=(size, size))), T(rng.normal(size=size))
    S, identity = T(0.3 * rng.normal(size=(size, size)) + np.eye(size)), torch.eye(size, dtype=torch.float64)

    matrix, offset = B.to(device), b.to(device)

    def euler(length):
        h = length / STEPS
        return functools.reduce(then, [(identity + h * B, h * b, h * S @ S.T)] * STEPS)

    def exact(length):
        block = torch.matrix_exp(length * torch.cat([torch.cat([B, S @ S.T], 1), torch.cat([0 * B, -B.T], 1)]))
        return block[:size, :size], 0 * b, block[:size, size:] @ block[:size, :size].T

    return [
        (bffg.LinearGaussian(B, b, covariance=S @ S.T), lambda _: (B, b, S @ S.T)),
        (bffg.LinearGaussian(identity + B, b, covariance=0.0), lambda _: (identity + B, b, 0 * B)),
        (bffg.LinearDiffusion(B, diffusion=S), exact),
        (bffg.Gaussian(lambda x: x @ matrix.T + offset, S @ S.T), lambda _: (B, b, S @ S.T)),
        (bffg.Diffusion(lambda t, x: x @ matrix.T + offset, S, steps=STEPS), euler),
    ][rng.integers(3 if rng.exact else 5)]


class Choices(np.random.Generator):
    def __init__(self, seed):
        super().__init__(np.random.PCG64(seed))
        self.exact = seed % 2 == 0


def finite_primitive(rng, states):
    matrix, rates = rng.dirichlet(np.ones(states), states), rng.uniform(0.2, 1, (states, states)) * (1 - np.eye(states))
    generator = rates - np.diag(rates.sum(1))
    return [
        (bffg.FiniteChain(T(matrix)), lambda _: matrix),
        (bffg.JumpChain(T(rates)), lambda length: linalg.expm(generator * length)),
    ][rng.integers(2)]
