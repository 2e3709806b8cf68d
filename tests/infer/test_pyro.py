"""The path laws as distributions, Pyro's own tools, our samplers and maximum likelihood."""

import functools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from families import COUNTED, FAMILIES, NOISY, matches
from pyro.infer import MCMC, NUTS, SVI, Importance, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import linalg, optimize, stats
from torch_geometric.data import Batch
from truth import NAN, T, close, euler, normal, on_grid, small_tree

import torchbffg as bffg


@pytest.mark.parametrize("family", FAMILIES)
def test_a_value_gives_back_the_draw_that_made_it(family):
    model, graph = FAMILIES[family]()
    guided = model(graph)
    torch.manual_seed(1)
    draw = guided.draw((2, 3))
    torch.manual_seed(1)
    value = guided.rsample((2, 3))
    assert value.shape == (2, 3, *guided.event_shape) and guided.log_prob(value).shape == (2, 3)
    close(guided.unpack(value).log_weight, draw.log_weight, 1e-7)
    close(guided.unpack(value).paths, draw.paths)
    assert guided.law.log_prob(model.law(graph).sample()).isfinite()


def test_log_prob_is_the_density_of_the_draws():
    """Two Euler steps of Brownian motion with a drift, guided by the truth: both laws are normal."""
    transition = bffg.Diffusion(lambda t, x: 1 + 0 * x, 2.0, steps=2)
    guided = bffg.Model(0.0, transition, bffg.LinearGaussian(covariance=1.0))(bffg.Graph.chain([0, 2], y=[NAN, 3.0]))
    mean, covariance = np.array([2.0, 1.0]), np.array([[8.0, 4.0], [4.0, 4.0]])  # of the end, and of the middle
    gain, value = covariance[0] / 9, guided.sample((4,))
    close(guided.law.log_prob(value), stats.multivariate_normal(mean, covariance).logpdf(value[:, 1:, 0]))
    close(
        guided.log_prob(value),
        stats.multivariate_normal(mean + gain, covariance - 9 * np.outer(gain, gain)).logpdf(value[:, 1:, 0]),
    )


def test_the_probabilities_of_finite_paths_are_their_frequencies():
    model, graph = FAMILIES["jumps"]()
    guided = model(graph)
    values, counts = guided.sample((20_000,)).unique(dim=0, return_counts=True)
    close(guided.log_prob(values).exp().sum(), 1)
    assert (guided.log_prob(values).exp() - counts / 20_000).abs().max() < 4 * 0.5 / 20_000**0.5
    assert not guided.has_rsample and guided.log_prob(torch.zeros(4, 1)) == -math.inf


@pytest.mark.parametrize("name", ["tanh_tree", "fitzhugh_nagumo", "stochastic_volatility", "ou", "mk"])
def test_parameters_with_batch_dimensions(name):
    shapes = {
        "tanh_tree": [(2,), (2,)],
        "fitzhugh_nagumo": [()] * 4,
        "stochastic_volatility": [()] * 3,
        "ou": [(1,)] * 3,
        "mk": [(2, 2)],
    }[name]
    values = [0.6 + 0.3 * torch.rand(3, 2, *shape, dtype=torch.float64) for shape in shapes]
    values = [values[0] * (1 - torch.eye(2))] if name == "mk" else values
    graph = COUNTED.observe(COUNTED.y.repeat(1, 2) if name == "tanh_tree" else COUNTED.y + 0.1 * (name != "mk"))
    build = functools.partial(
        getattr(bffg.models, name), **({"steps": 3, "noise_variance": 0.5} if len(shapes) in (2, 4) else {})
    )
    guided = build(*values)(graph)
    noise = guided.noise(4)
    draw = guided.draw(noise=noise)
    assert guided.batch_shape == guided.log_normalizer.shape == (3, 2) and draw.states.shape[:4] == (4, 3, 2, 4)
    alone = build(*(x[2, 1] for x in values))(graph).draw(noise=noise[:, 2, 1])
    close(draw.log_weight[:, 2, 1], alone.log_weight, 1e-7)
    close(draw.paths[:, 2, 1], alone.paths, 1e-7)
    assert guided.expand([5, 3, 2]).sample().shape[:3] == (5, 3, 2)


def pyro_model(graph, tractable=False):
    pull = pyro.sample("pull", dist.Normal(T(0.5), 1.0))
    transition = bffg.Diffusion(
        lambda t, x: pull[..., None] * (2 * x).cos(), 0.6, auxiliary=bffg.LinearDiffusion(diffusion=0.6), steps=2
    )
    return bffg.condition(
        "x",
        bffg.Model(
            0.1, bffg.LinearDiffusion(offset=pull[..., None], diffusion=0.6) if tractable else transition, NOISY
        ),
        graph,
    )


def automatic_model(graph):
    pull = pyro.sample("pull", dist.Normal(T(0.5), 1.0))
    bffg.condition("x", bffg.Model(0.1, bffg.Diffusion(lambda t, x: pull * (2 * x).cos(), 0.6, steps=2), NOISY), graph)


def log_likelihood(pull, graph=None, tilt=0.0):
    density = euler(lambda t, x: pull * np.cos(2 * x), lambda t, x: 0.6)
    return on_grid(
        graph or small_tree(),
        0.1,
        np.linspace(-3, 3, 151),
        density,
        lambda x, y: np.exp(tilt * x) if y == 99 else normal(y, x, 0.2),
        2,
    )


@functools.cache
def posterior():
    """The mean and sd of the parameter, the mean of the state at vertex 1, and the evidence."""
    grid, marked = np.linspace(-4.5, 5.5, 81), small_tree().observe([NAN, 99, 0.9, 0.2, -0.4])
    joint = np.exp([log_likelihood(pull) for pull in grid]) * stats.norm.pdf(grid, 0.5, 1) * (grid[1] - grid[0])
    weights = joint / joint.sum()
    state = [(log_likelihood(pull, marked, 1e-4) - log_likelihood(pull, marked, -1e-4)) / 2e-4 for pull in grid]
    return weights @ grid, math.sqrt(weights @ (grid - weights @ grid) ** 2), weights @ state, math.log(joint.sum())


@pytest.mark.parametrize(
    ("kernel", "samples"),
    [
        (bffg.CrankNicolson(pyro_model), 2500),
        (bffg.PseudoMarginal(pyro_model, particles=4), 1600),
        (bffg.PseudoMarginal(automatic_model, paths=True), 1200),
    ],
    ids=["paper", "pseudo-marginal", "automatic"],
)
def test_each_kernel_recovers_the_posterior(kernel, samples):
    mcmc = MCMC(kernel, samples, 100, disable_progbar=True)
    mcmc.run(small_tree())
    draws, (mean, sd, state, _) = mcmc.get_samples(), posterior()
    matches(draws["pull"], mean, 0.04)
    matches((draws["pull"] - mean) ** 2, sd**2, 0.04)
    matches(draws["x"][:, 1, 0], state, 0.02)
    assert not kernel.paths or torch.equal(draws["x_paths"][:, 0, -1], draws["x"][:, 1])


def test_small_noise_steps_keep_the_posterior():
    """A guide so poor that the renewal shrinks. The model is linear, so its exact twin knows the states."""
    graph = bffg.Graph.chain(range(40))
    twin = bffg.Model(0.0, bffg.LinearGaussian(0.9, covariance=0.3), bffg.LinearGaussian(covariance=1.0))
    graph = graph.observe(twin.simulate(graph).y)
    kernel = bffg.PseudoMarginal(
        lambda: bffg.condition(
            "x",
            bffg.Model(
                0.0,
                bffg.Gaussian(lambda x: 0.9 * x, 0.3, auxiliary=bffg.LinearGaussian(-0.3, covariance=0.3)),
                twin.observation,
            ),
            graph,
        )
    )
    states = bffg.sample_posterior(kernel, chains=1, samples=3000, warmup=200, progress=False).states["x"][0]
    assert kernel.state["log_innovation"] < -0.2
    matches(states.mean((1, 2)), twin(graph).marginals().mean.mean(), 0.03)
    matches(
        (states[:, 20, 0] - twin(graph).marginals().mean[20, 0]) ** 2,
        twin(graph).marginals().covariance[20, 0, 0],
        0.05,
    )


def test_a_model_may_use_the_draw():
    """One more observation, of vertex 1, written as a Pyro site."""

    def model():
        draw = bffg.condition(
            "x", bffg.Model(0.0, bffg.LinearDiffusion(diffusion=1.0), NOISY), small_tree(), states=True
        )
        pyro.sample("extra", dist.Normal(draw.states[1, 0], 0.2), obs=T(1.0))

    states = bffg.sample_posterior(model, chains=1, samples=700, warmup=50, progress=False).states["x"][0]
    twin = bffg.Model(0.0, bffg.LinearDiffusion(diffusion=1.0), NOISY)(small_tree().observe([NAN, 1.0, 0.9, 0.2, -0.4]))
    matches(states[:, 1, 0], twin.marginals().mean[1, 0], 0.02)


def test_the_default_kernel_on_a_batch_of_graphs():
    batch = Batch.from_data_list([small_tree(), small_tree()])
    grid = np.linspace(-3, 4, 57)
    weights = np.exp([2 * log_likelihood(pull) for pull in grid]) * stats.norm.pdf(grid, 0.5, 1)
    draws = bffg.sample_posterior(automatic_model, batch, chains=1, samples=400, warmup=100, progress=False).parameters[
        "pull"
    ][0]
    matches(draws, weights @ grid / weights.sum(), 0.03)


def test_nuts():
    mcmc = MCMC(NUTS(pyro_model, max_tree_depth=2), 150, 50, disable_progbar=True)
    mcmc.run(small_tree())
    matches(mcmc.get_samples()["pull"], posterior()[0], 0.07)


@pytest.mark.filterwarnings("ignore:.*heavy tail")  # which this auxiliary gives Predictive far out in the prior
def test_importance_and_predictive():
    importance = Importance(pyro_model, num_samples=300).run(small_tree())
    weights = (torch.stack(importance.log_weights) - posterior()[3]).exp()
    assert abs(weights.mean() - 1) < 4 * weights.std() / 300**0.5 < 0.3
    for parallel in (False, True):
        draws = Predictive(pyro_model, num_samples=7, parallel=parallel)(small_tree())
        assert draws["x"].squeeze().shape == (7, 5) and (draws["x"].squeeze()[:, 2] - 0.9).abs().max() < 1


@pytest.mark.parametrize("own", [False, True], ids=["autoguide", "guided path"])
def test_svi(own):
    def guide(graph):
        pull = pyro.sample(
            "pull",
            dist.Normal(pyro.param("mean", T(-0.5)), pyro.param("sd", T(0.5), constraint=dist.constraints.positive)),
        )
        bffg.guide(
            "x",
            bffg.Model(
                0.1,
                bffg.Diffusion(lambda t, x: pull[..., None] * (2 * x).cos(), 0.6, steps=2),
                NOISY,
                linearisation=bffg.Linearisation(0, patience=0),
            ),
            graph,
        )

    chosen = guide if own else AutoNormal(pyro_model)
    svi = SVI(
        pyro_model,
        chosen,
        pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.97}),
        Trace_ELBO(16, vectorize_particles=True, max_plate_nesting=0),
    )
    losses = [svi.step(small_tree()) for _ in range(80)]
    mean, _, _, evidence = posterior()
    assert abs((pyro.param("mean") if own else chosen.median()["pull"]) - mean) < 0.2
    assert -0.1 < np.mean(losses[-20:]) + evidence < 1


def test_a_tractable_model_samples_no_noise_and_works_in_a_plate():
    def model():
        with pyro.plate("copies", 3):
            pyro_model(small_tree(), tractable=True)

    trace = pyro.poutine.trace(model).get_trace()
    trace.compute_log_prob()
    assert "x_noise" not in trace
    each = [
        bffg.Model(0.1, bffg.LinearDiffusion(offset=pull, diffusion=0.6), NOISY)(small_tree()).log_likelihood()
        for pull in trace.nodes["pull"]["value"]
    ]
    close(trace.nodes["x_weight"]["log_prob"], torch.stack(each))


def check_maximum(estimate, name, function, bounds, tolerance):
    best = optimize.minimize_scalar(lambda x: -function(x), bounds=bounds)
    error = (-(function(best.x + 1e-3) + function(best.x - 1e-3) + 2 * best.fun) / 1e-6) ** -0.5
    assert (
        abs(estimate.values[name] - best.x) < tolerance * error
        and abs(estimate.standard_errors[name] / error - 1) < tolerance
    )
    assert abs(estimate.log_likelihood + best.fun) < 4 * estimate.monte_carlo_error + 0.01


def test_maximum_likelihood_of_an_intractable_model():
    """Near pull = 4 there is a second maximum, which no linearised guide can see."""
    with pytest.warns(bffg.ReliabilityWarning, match="another maximum"):
        estimate = bffg.maximum_likelihood(automatic_model, small_tree(), particles=2000)
    check_maximum(estimate, "pull", log_likelihood, (-2, 2), 0.05)
    rival = optimize.minimize_scalar(lambda x: -log_likelihood(x), bounds=(2.5, 5))
    assert abs(estimate.rivals[0].values["pull"] - rival.x) < 0.3
    assert abs(estimate.rivals[0].log_likelihood + rival.fun) < 0.1


def test_maximum_likelihood_where_draws_are_not_smooth():
    y = [0, 0, 0, 1, 1, 1, 1, 0, 0, 0]

    def model():
        rate = pyro.sample("rate", dist.LogNormal(T(0.0), 1.0))
        kernel = bffg.JumpChain(rate * T([[0, 1], [1, 0]]), auxiliary=[[0, 0.3], [0.3, 0]])
        bffg.condition("x", bffg.Model(0, kernel), bffg.Graph.chain(range(19)).observe(y, at=range(0, 19, 2)))

    def truth(rate):
        return np.log(linalg.expm(2 * rate * np.array([[-1, 1], [1, -1]]))[y[:-1], y[1:]]).sum()

    check_maximum(bffg.maximum_likelihood(model, particles=4000), "rate", truth, (0.01, 2), 0.1)


def test_a_flat_likelihood_has_no_standard_error_and_says_so():
    def model():
        pyro.sample("idle", dist.Normal(T(0.0), 1.0))
        pyro_model(small_tree(), tractable=True)

    with pytest.warns(bffg.ReliabilityWarning, match="flat in 'idle'"):
        errors = bffg.maximum_likelihood(model).standard_errors
    assert errors["idle"] == math.inf and errors["pull"] < 1


@pytest.mark.filterwarnings("ignore:.*weights")
def test_chains_do_not_depend_on_where_they_run_and_say_when_they_have_not_mixed():
    draws = []
    for threads in (2, 1):
        torch.set_num_threads(threads)
        with pytest.warns(bffg.ReliabilityWarning, match="not mixed in 'pull'"):
            draws.append(
                bffg.sample_posterior(automatic_model, small_tree(), samples=10, warmup=10, progress=False).states["x"]
            )
    assert torch.equal(*draws) and not torch.equal(*draws[0])
