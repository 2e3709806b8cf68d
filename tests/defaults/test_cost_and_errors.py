"""Cost follows the job, and errors name their cause. Cost is counted here, and timed in benchmarks/."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import linalg
from truth import NAN, T, close

import torchbffg as bffg
from torchbffg import Diffusion, LinearGaussian, Simulator
from torchbffg.support._private import DispatchMode

SERIES, SENSOR = bffg.Graph.chain([0, 1, 2], y=[NAN, 0.3, 0.1]), LinearGaussian(covariance=0.5)


class Largest(DispatchMode):
    """Notes the most numbers that any one tensor has stored."""

    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if torch.is_tensor(result := func(*args, **(kwargs or {}))):
            self.size = max(self.size, result.untyped_storage().nbytes() // result.element_size())
        return result


@pytest.mark.parametrize("states", [40, 100])
def test_a_chain_of_many_states_holds_little_more_than_its_matrices(states):
    rng = np.random.default_rng(0)
    rates, times, y = rng.random((states, states)) / states, rng.random(100).cumsum(), rng.integers(states, size=100)
    rates -= np.diag(rates.sum(1))
    with Largest() as largest:
        model = bffg.Model(dist.Categorical(torch.ones(states)), bffg.JumpChain(T(rates)))
        value = model(bffg.Graph.chain(times, y=y)).log_likelihood()
    terms = [linalg.expm(rates * length)[a, b] for length, a, b in zip(np.diff(times), y, y[1:])]
    close(value, np.log([1 / states, *terms]).sum(), 1e-7)
    assert largest.size < 8 * 100 * states**2


def test_the_marginals_of_a_network_take_memory_in_proportion_to_its_tips():
    def largest(size):
        edges = [((child - 1) // 2, child) for child in range(1, size)] + [(2, 3)]
        weights = [0.7 if child == 3 else 1.0 for child in range(1, size)] + [0.3]
        y = np.where(np.arange(size) < size // 2, NAN, 0.0)
        guided = bffg.models.brownian(0.0, 1.0)(
            bffg.Graph.from_edges(edges, np.ones(size), y=y, edge_inheritance=weights)
        )
        with Largest() as seen:
            guided.marginals()
        return seen.size

    assert largest(1023) < 5 * largest(255)


@pytest.mark.parametrize(
    "drift",
    [
        lambda p: lambda t, x: -x * (1 + x * x) ** (p - 1.5),
        lambda p: lambda t, x: -x * torch.pow(1 + x * x, p),
        lambda p: lambda t, x: (p**x).tanh() - x,
        lambda p: lambda t, x: -x.clamp(-p, p),
        lambda p: lambda t, x: -x.clamp_min(-p),
        lambda p: lambda t, x: -torch.clip(x, max=p),
    ],
)
def test_a_python_number_is_an_input_of_the_compiled_code(drift):
    codes = set()
    for p in (0.211, 0.317, 0.423):
        fast, plain = (
            bffg.Model(0.0, Diffusion(drift(p), 0.5, steps=5), SENSOR, engine=e)(SERIES) for e in ("fused", "portable")
        )
        noise = plain.noise(4)
        close(fast.draw(noise=noise).log_weight, plain.draw(noise=noise).log_weight)
        codes.add(fast.engine.code())
    assert len(codes) == 1 and codes != {""}


def whole(x, change):
    x += change
    return x


def by_views(x, change):
    u, v = x.unbind(-1)
    u += change[..., 0]
    v += change[..., 1]
    return torch.stack([u, v], -1)


def by_items(x, change):
    x[..., 0] += change[..., 0]
    x[..., 1].add_(change[..., 1])
    return x


@pytest.mark.parametrize("add", [whole, by_views, by_items])
def test_a_step_may_change_its_state_in_place(add, engine):
    def result(add):
        def step(t, x, h):
            return add(x, -rate * h * x.sin() + h.sqrt() * pyro.sample("z", dist.Normal(0 * x, 1.0)))

        pyro.set_rng_seed(0)
        rate, graph = T(0.5, requires_grad=True), bffg.Graph.chain([0, 1, 2], y=[[NAN, NAN], [0.3, 0.2], [0.1, 0.5]])
        value = bffg.Model([0.0, 0.0], Simulator(step, steps=3), SENSOR, engine=engine)(graph).log_likelihood(64)
        return torch.stack([value, *torch.autograd.grad(value, rate)])

    close(result(add), result(torch.add))


@pytest.mark.parametrize(
    "job",
    [
        lambda make: make(steps=10**12).log_likelihood(),
        lambda make: make(dt=1e-13).log_likelihood(),
        lambda make: make(steps=2).draw(10**13),
        lambda make: make(steps=2).smc(10**13),
        lambda make: make(steps=2).log_likelihood(10**13),
        lambda make: make(steps=2).noise(10**13),
    ],
)
def test_an_absurd_size_is_an_input_error(job):
    with pytest.raises(bffg.InputError):
        job(lambda **grid: bffg.Model(0.0, Diffusion(lambda t, x: -x.tanh(), 0.5, **grid), SENSOR)(SERIES))


@pytest.mark.parametrize(
    "draw", [lambda x, h: bffg.EulerMultinomial(x[..., 0], [1.0], h), lambda x, h: dist.Binomial(x, h)]
)
def test_a_fractional_count_is_named(draw):
    kernel = Simulator(lambda t, x, h: x - pyro.sample("k", draw(x, h)), steps=4)
    model = bffg.Model([2.6], kernel, bffg.Likelihood(lambda x: dist.Poisson(x[..., 0] + 0.1)))
    with pytest.warns(UserWarning, match="whole number"):
        model(bffg.Graph.chain([0, 1], y=[NAN, 1])).log_likelihood()
