"""A particle outside the model's domain has weight zero, and spoils nothing else."""

import math
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import distributions as dist
from truth import NAN, T, close

import torchbffg as bffg

STEP = bffg.LinearGaussian(covariance=1.0)
ONE_COUNT = bffg.Graph.chain([0, 1], y=[NAN, 2.0])


def refusing(x):
    if (x <= 0).any():
        raise ValueError("the rate must be positive")
    return dist.Poisson(x)


POSITIVE = {
    "poisson": lambda x: dist.Poisson(x),
    "validated": lambda x: dist.Poisson(x, validate_args=True),
    "scale": lambda x: dist.Normal(x, 0.5 * x),
    "log-normal": lambda x: dist.LogNormal(0 * x, x),
    "gamma": lambda x: dist.Gamma(3 * x, 2.0),
    "covariance": lambda x: dist.MultivariateNormal(x, x.unsqueeze(-1)),
    "its own error": refusing,
}


def by_quadrature(law, root):
    x = torch.arange(0.0005, 10, 0.001, dtype=torch.float64).unsqueeze(-1)
    terms = dist.Normal(root, 1.0).log_prob(x).flatten() + law(x).log_prob(T([2.0])).flatten()
    return terms.logsumexp(0) + math.log(0.001)


@pytest.mark.parametrize("guide", ["auto", "bootstrap"])
@pytest.mark.parametrize("name", POSITIVE)
def test_states_outside_the_domain_of_an_observation_weigh_nothing(name, guide):
    root = T(2.0, requires_grad=True)
    run = bffg.Model(root, STEP, bffg.Likelihood(POSITIVE[name]), guide=guide)(ONE_COUNT).smc(2000)
    truth = by_quadrature(POSITIVE[name], root)
    assert abs(run.log_likelihood - truth) < 4 * run.standard_error + 0.01 < 0.15
    close(*(torch.autograd.grad(value, root)[0] for value in (run.log_likelihood, truth)), 0.15)


def test_an_observation_may_be_undefined_at_an_unseen_vertex(engine):
    seen = bffg.Likelihood(lambda x: dist.Normal(x, 0.23 * x))
    model = bffg.Model(0.0, bffg.LinearGaussian(offset=10.0, covariance=1e-6), seen, engine=engine)
    graph = bffg.Graph.chain([0, 1], y=[NAN, 10.0])
    close(model(graph).log_likelihood(), -1.752, 0.002)
    with pytest.warns(bffg.DataWarning, match="No observation can be drawn at vertex 0.*scale"):
        assert model.simulate(graph).y.isnan().flatten().tolist() == [True, False]


@pytest.mark.parametrize("guide", ["linearised", "lattice", "mixture", "bootstrap"])
@pytest.mark.parametrize("kind", ["Likelihood", "Gaussian"])
def test_the_function_of_an_observation_never_meets_an_unseen_vertex(kind, guide):
    graph, marks = bffg.Graph.from_parents([-1, 0, 1, 1], [0, 1, 1, 1], y=[NAN, NAN, 0.5, 0.2]), set()
    graph.x = T([[77.0], [77.0], [1.0], [1.0]])

    def mean(x, c):
        marks.update(c.flatten().tolist())
        return x.tanh()

    likelihood = bffg.Likelihood(lambda x, c: dist.Normal(mean(x, c), 0.5), covariates=True)
    seen = likelihood if kind == "Likelihood" else bffg.Gaussian(mean, 0.25, covariates=True)
    guided = bffg.Model(0.0, STEP, seen, guide=guide)(graph)
    assert guided.log_likelihood().isfinite() and guided.log_prob(guided.sample()).isfinite()
    assert 1 in marks and 77 not in marks


def test_a_parameter_that_no_state_can_mend_is_an_error():
    with pytest.raises(bffg.InputError, match="Normal a scale.*whatever the state"):
        bffg.Model(0.0, STEP, bffg.Likelihood(lambda x: dist.Normal(x, -1.0)))(ONE_COUNT)


def test_data_that_no_particle_can_explain_name_the_function():
    model = bffg.Model(-50.0, STEP, bffg.Likelihood(dist.Poisson), guide="bootstrap")
    with pytest.warns(bffg.ReliabilityWarning, match="weight zero.*Likelihood gives Poisson a rate"):
        assert model(ONE_COUNT).log_likelihood() == -math.inf


def table(x):
    return T([0.0, 0.0])[(x > 1e9).long() + x.long().clamp(max=0) // 2**40]  # it raises at NaN, and is otherwise zero


AUXILIARY = bffg.LinearDiffusion(diffusion=1.0)
CULPRITS = {
    "drift": lambda a: bffg.Diffusion(lambda t, x: a * x.sqrt(), 1.0, auxiliary=AUXILIARY, steps=4),
    "diffusion": lambda a: bffg.Diffusion(
        lambda t, x: table(x.abs()), lambda t, x: a * x.sqrt(), auxiliary=AUXILIARY, steps=4
    ),
    "mean": lambda a: bffg.Sequential(STEP, bffg.Gaussian(lambda x: a * x.log(), 0.5, auxiliary=STEP)),
}


@pytest.mark.filterwarnings("ignore:This gradient is biased")  # it is: the edge of the domain is a jump
@pytest.mark.parametrize("name", CULPRITS)
def test_a_nan_is_blamed_on_the_function_that_made_it_and_spoils_no_other_path(name):
    size, graph = T(1.0, requires_grad=True), bffg.Graph.chain([0, 1], y=[NAN, 0.5])
    guided = bffg.Model(0.7, CULPRITS[name](size), bffg.Likelihood(lambda x: dist.Normal(x, 1.0)), guide="linearised")(
        graph
    )
    blamed = pytest.warns(bffg.ReliabilityWarning, match=rf"into vertex 1\. The {name} is not finite at the state \[-")
    with blamed:
        draw = guided.draw(400)
    assert 0 < (draw.log_weight == -math.inf).sum() < 300 and draw.states.isfinite().all()
    with blamed:
        run = guided.smc(400)
    with blamed:
        bound = guided.importance_weighted_bound(400)
    close(bound, run.log_likelihood, 0.3)
    assert run.draw.states.isfinite().all()
    for value in (bound, run.log_likelihood, (draw.log_weight.softmax(0) * draw.states[:, 1, 0]).sum()):
        assert torch.autograd.grad(value, size, retain_graph=True)[0].isfinite()


class Stubborn(bffg.Kernel):
    """A random walk whose proposal, whenever there are data, drifts far from them."""

    def pull(self, message, edges):
        return message

    def guide(self, x, message, noise, edges):
        shift = 6.0 * (message.H.flatten(-2).abs().sum(-1, keepdim=True) > 0)
        return x + noise + shift, (noise.square() - (noise + shift).square()).sum(-1) / 2


@pytest.mark.filterwarnings("ignore:The likelihood estimate is unreliable")
@pytest.mark.parametrize("kind", ["own kernel", "own auxiliary"])
def test_a_guide_of_the_users_gives_way_to_an_estimate_that_contradicts_it(kind):
    graph, seen = bffg.Graph.chain(range(12), y=[NAN, *torch.randn(11).cumsum(0).tolist()]), STEP
    wrong = bffg.Gaussian(lambda x: x, 1.0, auxiliary=bffg.LinearGaussian(offset=9.0, covariance=0.01))
    run = bffg.Model(0.0, Stubborn() if kind == "own kernel" else wrong, seen)(graph).smc()
    assert run.guide != "linearised"
    close(run.log_likelihood, bffg.Model(0.0, STEP, seen)(graph).log_likelihood(), 0.6)


def cholera(rates, people, growth, start, y):
    """King, Ionides, Pascual and Bouma (2008), with a row of coefficients for each month."""
    graph = bffg.Graph.chain(np.arange(len(y) + 1) / 12, y=[NAN, *y])
    graph.edge_attr = T(np.c_[rates, growth, people, np.arange(len(y)) / 12])

    def covariates(t, c):
        s = 12 * (t - c[..., 11])
        beta, omega = (
            (c[..., k] + s * (c[..., k + 1] + s * (c[..., k + 2] + s * c[..., k + 3]))).exp() for k in (0, 4)
        )
        return beta, omega, c[..., 8], c[..., 9] + s * c[..., 10], s

    def drift(t, x, c):
        (S, I, R1, R2, R3, M), (beta, omega, growth, people, s) = x.unbind(-1), covariates(t, c)
        new, emptied = (omega + beta * I / people) * S, torch.where(s < 0.025, 240 * M, 0 * M)
        flows = growth + 0.02 * (people - S) + 57.3 * R3 - new, new - 20.88 * I, 20.8 * I - 57.32 * R1
        return torch.stack([*flows, 57.3 * R1 - 57.32 * R2, 57.3 * R2 - 57.32 * R3, 0.06 * I - emptied], -1)

    def noise(t, x, c):
        size = 3.13 * x[..., 0] * x[..., 1] / covariates(t, c)[3]
        return torch.stack([-size, size, *[torch.zeros_like(size)] * 4], -1)[..., None]

    seen = bffg.Likelihood(lambda x: dist.Normal(x[..., 5], 0.23 * x[..., 5].abs() + 1e-9))
    return bffg.Model(T(start), bffg.Diffusion(drift, noise, steps=20, covariates=True), seen), graph


@pytest.mark.skipif("TORCHBFFG_CASES" not in os.environ, reason="the Dhaka data are not ours to ship")
@pytest.mark.filterwarnings("ignore::torchbffg.errors.ReliabilityWarning")
@pytest.mark.parametrize("seed", [4, 5, 6])
def test_a_year_of_cholera(seed):
    rows, deaths = (
        np.genfromtxt(Path(os.environ["TORCHBFFG_CASES"], f"{name}.csv"), delimiter=",", skip_header=1)
        for name in ("dhaka_covariates", "dhaka")
    )
    fine = np.stack([np.interp(1891 + np.arange(241) / 240, rows[:, 0], column) for column in rows[:, 1:].T], 1)
    log_beta = fine[:, 3:] @ [0.747, 6.38, -3.44, 4.23, 3.33, 4.55] - 0.00498 * fine[:, 0]
    log_omega = fine[:, 3:] @ np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124])
    cubics = [
        np.polynomial.polynomial.polyfit(np.arange(20) / 20, x[:240].reshape(12, 20).T, 3).T
        for x in (log_beta, log_omega)
    ]
    shares, people = (
        np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0]),
        np.c_[fine[:240:20, 2], np.diff(fine[::20, 2])],
    )
    model, graph = cholera(
        np.hstack(cubics), people, fine[10::20, 1], shares / shares.sum() * rows[0, 3], deaths[:12, 1]
    )
    torch.manual_seed(seed)
    close(model(graph).log_likelihood(), -73.26, 1.0)


def test_an_estimate_that_rounding_has_swamped_is_no_evidence_against_a_sound_one():
    """g is 1e20 times too small at the root, and the weights make up for that: their sum has no digit left."""

    class Deflated(bffg.Kernel):
        def pull(self, message, edges):
            return message._replace(c=message.c - 1e20 * (message.H.flatten(-2).abs().sum(-1) > 0))

        def guide(self, x, message, noise, edges):
            return x + noise, torch.zeros_like(x[..., 0])

    graph = bffg.Graph.chain([0, 1], y=[NAN, 2.0])
    with pytest.warns(bffg.ReliabilityWarning):
        assert bffg.Model(0.0, Deflated(), STEP, guide="linearised")(graph).log_likelihood() == 0
    close(bffg.Model(0.0, Deflated(), STEP)(graph).log_likelihood(), dist.Normal(0.0, 2**0.5).log_prob(T(2.0)), 0.2)
