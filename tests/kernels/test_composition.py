"""The two composition laws of the paper, as properties of the backward and forward maps."""

import numpy as np
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from torch.distributions import Categorical, Normal
from truth import NAN, T, close, unbiased

import torchbffg as bffg
from torchbffg import maps

seeds, sizes = st.integers(0, 2**31), st.integers(1, 4)


def gaussian_case(rng, size):
    """Φ, m and Q; a message; a measure."""
    square = [rng.normal(size=(size, size)) for _ in range(4)]
    kernel = T(square[0]), T(rng.normal(size=size)), T(square[1] @ square[1].T + 0.1 * np.eye(size))
    message = maps.gaussian(rng.normal(), T(rng.normal(size=size)), T(square[2][:, 1:] @ square[2][:, 1:].T))
    return kernel, message, maps.Moments(T(rng.normal(size=size)), T(square[3] @ square[3].T))


def linear(matrix, offset, covariance):
    return bffg.LinearGaussian(matrix, offset, covariance=covariance)


@settings(max_examples=25)
@given(seeds, sizes)
def test_sequential_gaussian_rules_are_the_rules_of_the_product_kernel(seed, size):
    rng = np.random.default_rng(seed)
    ((A, a, P), g, measure), ((B, b, Q), _, _) = gaussian_case(rng, size), gaussian_case(rng, size)
    whole, composed = (
        maps.backward(kernel, g)
        for kernel in (linear(B @ A, B @ a + b, B @ P @ B.T + Q), bffg.Sequential(linear(A, a, P), linear(B, b, Q)))
    )
    x = T(rng.normal(size=(5, size)))
    close(composed.pulled.evaluate(x), whole.pulled.evaluate(x), 1e-7)
    for ours, theirs in zip(maps.forward(composed, measure), maps.forward(whole, measure)):
        close(ours, theirs, 1e-7)


@settings(max_examples=25)
@given(seeds, sizes, sizes)
def test_parallel_gaussian_rules_are_the_rules_of_the_tensor_product(seed, first, second):
    rng = np.random.default_rng(seed)
    ((A, a, P), g, mu), ((B, b, Q), h, nu) = gaussian_case(rng, first), gaussian_case(rng, second)
    whole = maps.backward(
        linear(torch.block_diag(A, B), torch.cat([a, b]), torch.block_diag(P, Q)),
        maps.gaussian(g.c + h.c, torch.cat([g.F, h.F]), torch.block_diag(g.H, h.H)),
    )
    composed, x = (
        maps.backward(bffg.Parallel(linear(A, a, P), linear(B, b, Q)), maps.product(g, h)),
        T(rng.normal(size=(5, first + second))),
    )
    close(composed.pulled.evaluate(x), whole.pulled.evaluate(x), 1e-7)
    left, right = maps.forward(composed, (mu, nu))
    mean, covariance = maps.forward(
        whole, maps.Moments(torch.cat([mu.mean, nu.mean]), torch.block_diag(mu.covariance, nu.covariance))
    )
    close(torch.cat([left.mean, right.mean]), mean, 1e-7)
    close(torch.block_diag(left.covariance, right.covariance), covariance, 1e-7)


def weighted_law(step, start, states):
    """The measure that the forward map makes of a point mass, with its standard errors."""
    count = 20_000
    moved = maps.forward(step, maps.Weighted(T(start).expand(count, -1), torch.zeros(count, dtype=torch.float64)))
    joint = (moved.states * states ** torch.arange(len(start) - 1, -1, -1)).sum(1).long()
    terms = torch.nn.functional.one_hot(joint, states ** len(start)) * moved.log_weight.exp().unsqueeze(1)
    return terms.mean(0).numpy(), terms.std(0).numpy() / count**0.5


@settings(max_examples=15)
@given(seeds, st.integers(2, 3), st.booleans())
def test_both_laws_hold_for_guided_kernels(seed, states, parallel):
    """F(κ, κ̃) sends δₓ to κ(x, y)·g(y)/κ̃g(x), with κ and κ̃ the composites."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    true, stand_in, values = (
        rng.dirichlet(3 * np.ones(states), (2, states)),
        rng.uniform(0.2, 2, (2, states, states)),
        rng.uniform(0.2, 1, (2, states)),
    )
    parts = [bffg.FiniteChain(T(P), auxiliary=T(A)) for P, A in zip(true, stand_in)]
    if parallel:
        step, start = maps.backward(bffg.Parallel(*parts), maps.product(*(maps.finite(T(v)) for v in values))), [0, 0]
        kernel, auxiliary, g = np.kron(*true), np.kron(*stand_in), np.kron(*values)
    else:
        step, start = maps.backward(bffg.Sequential(*parts), maps.finite(T(values[0]))), [0]
        kernel, auxiliary, g = true[0] @ true[1], stand_in[0] @ stand_in[1], values[0]
    close(step.pulled.evaluate(T(start)), np.log(auxiliary[0] @ g))
    law, error = weighted_law(step, start, states)
    assert (np.abs(law - kernel[0] * g / (auxiliary[0] @ g)) < 4.5 * error).all()


def test_a_state_that_is_part_finite_and_part_real():
    rates = np.array([[-1.0, 1.0], [0.5, -0.5]])
    graph = bffg.Graph.from_parents([-1, 0, 1, 1], [0, 1.0, 0.5, 2.0], y=[[NAN, NAN], [NAN, NAN], [1, 0.4], [0, -1.0]])
    first = bffg.Model(Categorical(T([0.3, 0.7])), bffg.JumpChain(T(rates)))(graph.observe(graph.y[:, :1]))
    brownian = bffg.LinearDiffusion(diffusion=1.0)
    second = bffg.Model(0.0, brownian, bffg.LinearGaussian(covariance=0.1))(graph.observe(graph.y[:, 1:]))

    def both(kernel):
        return bffg.Model(
            (Categorical(T([0.3, 0.7])), 0.0),
            bffg.Parallel(bffg.JumpChain(T(rates)), kernel),
            bffg.Parallel(None, bffg.LinearGaussian(covariance=0.1)),
        )(graph)

    truth = first.log_likelihood() + second.log_likelihood()
    close(both(brownian).log_likelihood(), truth)
    close(both(brownian).marginals()[0], first.marginals())
    close(both(brownian).marginals()[1].mean, second.marginals().mean)
    draw = both(
        bffg.Diffusion(lambda t, x: 0 * x, 1.0, auxiliary=bffg.LinearDiffusion(-0.4, diffusion=1.0), steps=4)
    ).draw(10_000)
    unbiased(draw.log_weight, truth, 0.01)
    assert draw.paths.shape == (10_000, 3, 5, 2)


def test_an_observation_that_couples_the_parts():
    rates, graph = np.array([[-1.0, 1.0], [0.5, -0.5]]), bffg.Graph.chain([0, 1], y=[NAN, 1.5])
    coupled = bffg.Likelihood(lambda x: Normal(2 * x[..., 0] + x[..., 1], 1.0))
    guided = bffg.Model(
        (0, 0.0), bffg.Parallel(bffg.JumpChain(T(rates)), bffg.LinearDiffusion(diffusion=1.0)), coupled
    )(graph)
    unbiased(guided.draw(10_000).log_weight, np.log(linalg.expm(rates)[0] @ stats.norm.pdf(1.5, [0, 2], 2**0.5)), 0.01)


def test_a_diffusion_followed_by_a_jump_at_the_vertex():
    graph = bffg.Graph.chain([0, 2, 3], y=[NAN, 1.0, 0.0])
    kernel = bffg.Sequential(
        bffg.Diffusion(lambda t, x: 1 + 0 * x, 1.0, steps=3), bffg.Gaussian(lambda x: 0.5 * x, 0.3)
    )
    draw = bffg.Model(0.0, kernel)(graph).draw(5)
    close(draw.log_weight, stats.norm.logpdf([1, 0], [1, 1], np.sqrt([0.8, 0.55])).sum())
    close(draw.times[0], [0, 2 / 3, 4 / 3, 2, 2])
