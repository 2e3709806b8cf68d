"""The Hamiltonian sampler and the score, on linear models in disguise whose answers are known."""

import threading
import types
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from families import NOISY, matches
from pyro.infer import MCMC
from torch_geometric.data import Batch
from truth import NAN, T, close, euler, normal, on_grid, small_tree

import torchbffg as bffg
from torchbffg.distributions.jumps import weights_jump
from torchbffg.distributions.laws import filtered_of
from torchbffg.infer.conditioning.target import Target
from torchbffg.infer.mcmc import chains, dynamics, workers
from torchbffg.infer.optimise import optimum, score
from torchbffg.infer.optimise.ascent import prior_spread
from torchbffg.infer.results.posterior import Posterior, arviz


def test_a_level_for_each_of_many_subjects():
    """Everything is jointly normal: Euler's steps make each series a·level plus noise of covariance C."""
    count, rng = 20, np.random.default_rng(0)
    A = np.tril(0.9 ** (np.arange(30)[:, None] - np.arange(30)).clip(0))[4::5]
    a, C = 0.1 * A.sum(1), 0.025 * A @ A.T + 0.04 * np.eye(6)
    y = rng.normal(1, 0.5, (count, 1)) * a + rng.multivariate_normal(np.zeros(6), C, count, method="cholesky")
    batch = Batch.from_data_list([bffg.Graph.chain(T(np.arange(7) / 2), y=T([NAN, *row])) for row in y])
    w, precision = np.linalg.solve(C, a), np.full((count + 1, count + 1), -4.0)
    precision[0, 0], precision[1:, 1:] = 0.25 + 4 * count, np.eye(count) * (4 + a @ w)
    covariance = np.linalg.inv(precision)
    centre = covariance @ np.append(0, y @ w)

    def model():
        mean = pyro.sample("mean", dist.Normal(T(0.0), 2.0))
        with pyro.plate("subjects", count):
            level = pyro.sample("level", dist.Normal(mean, 0.5))
            sde = bffg.Diffusion(lambda t, x: level[..., None] - x, 0.5, steps=5)
            bffg.condition("x", bffg.Model(0.0, sde, bffg.LinearGaussian(covariance=0.04)), batch)

    posterior = bffg.sample_posterior(model, chains=1, warmup=200, samples=1000, progress=False)
    draws = torch.cat([posterior.parameters["mean"][0, :, None], posterior.parameters["level"][0]], 1)
    for column, mean, variance in zip(draws.T, centre, covariance.diagonal()):
        matches(column, mean, 0.02)
        matches((column - mean) ** 2 / variance, 1, 0.12)
    assert min(row["ess_bulk"] for row in posterior.summary().values()) > 500 and posterior.divergences == (0,)


def misguided(level, sigma=0.5):
    """An autoregression, with an auxiliary that is wrong enough to make the weights of a long series useless."""
    wrong = bffg.LinearGaussian(0.55, covariance=0.35)
    return bffg.Model(0.0, bffg.Gaussian(lambda x: 0.8 * x + level, sigma**2, auxiliary=wrong), NOISY)


def twin(level, sigma=0.5):
    return bffg.Model(0.0, bffg.LinearGaussian(0.8, level, covariance=sigma**2), NOISY)


def series(length):
    graph = bffg.Graph.chain(range(length))
    return graph.observe(twin(0.2).simulate(graph).y[1:], at=range(1, length))


def program(build, graph):
    level, sigma = pyro.sample("level", dist.Normal(T(0.0), 1.0)), pyro.sample("sigma", dist.LogNormal(T(-0.5), 0.5))
    bffg.condition("x", build(level, sigma), graph)


def test_maximum_likelihood_where_no_path_is_good_everywhere(monkeypatch):
    graph, used, original = series(600), [], optimum.solve_score
    monkeypatch.setattr(optimum, "solve_score", lambda *args: used.append(args) or original(*args))
    ours, exact = (bffg.maximum_likelihood(program, build, graph) for build in (misguided, twin))
    assert used and abs(ours.log_likelihood - exact.log_likelihood) < 4 * ours.monte_carlo_error
    for name, error in exact.standard_errors.items():
        assert abs(ours.values[name] - exact.values[name]) < 0.35 * error
        assert abs(ours.standard_errors[name] / error - 1) < 0.15


def jittery(level, sigma):
    """An auxiliary that follows θ unevenly, so that the Hessians of the log-weight are far noisier than its slopes."""
    wrong = bffg.LinearGaussian(0.8, level + 0.002 * (400 * level).sin(), covariance=sigma**2)
    return bffg.Model(0.0, bffg.Gaussian(lambda x: 0.8 * x + level, sigma**2, auxiliary=wrong), NOISY)


def test_the_information_from_noisy_hessians_is_given_up_or_has_its_error(monkeypatch):
    graph = series(150)
    exact, target = bffg.maximum_likelihood(program, twin, graph), Target(program, (jittery, graph), {})
    middle, spread = prior_spread(target.prior_draws(64))
    u = target.unconstrained(exact.values, middle)
    assert score.solve_score(target, u, spread, may_give_up=True) is None
    monkeypatch.setattr(score, "_MOST_ROUNDS", 6)
    assert score.solve_score(target, u, spread, may_give_up=False).uncertainty > 0.1


def test_the_states_are_exact_under_a_poor_guide():
    graph = series(60)
    mcmc = MCMC(bffg.Hamiltonian(lambda: bffg.condition("x", misguided(0.2), graph)), 1500, 100, disable_progbar=True)
    mcmc.run()
    states, truth = mcmc.get_samples()["x"][..., 0], twin(0.2)(graph).marginals()
    matches(states.mean(1), truth.mean.mean(), 0.003)
    matches(((states - truth.mean[:, 0]) ** 2).mean(1), truth.covariance.mean(), 0.001)
    assert mcmc.diagnostics()["acceptance rate"]["chain 0"]["trajectory"] > 0.7


def with_drift(drift):
    def model():
        pull = pyro.sample("pull", dist.LogNormal(T(0.0), 0.3))
        sde = bffg.Diffusion(lambda t, x: drift(pull, x), 0.6, steps=4)
        bffg.condition("x", bffg.Model(0.1, sde, NOISY, guide="linearised"), small_tree())

    return model


def discrete():
    rate = pyro.sample("rate", dist.LogNormal(T(0.0), 0.3))
    chain = bffg.JumpChain(rate * (1 - torch.eye(2)), auxiliary=1 - torch.eye(2))
    bffg.condition("x", bffg.Model(dist.Categorical(T([0.5, 0.5])), chain), small_tree().observe([NAN, NAN, 0, 1, 1]))


@pytest.mark.parametrize(
    ("model", "obstacle"),
    [
        (with_drift(lambda pull, x: -pull * x.sign()), "jumps"),
        (with_drift(lambda pull, x: 3 * pull.detach() - x), "misses part"),
        (discrete, "discrete"),
    ],
)
def test_it_does_without_gradients_that_would_mislead(model, obstacle):
    kernel = bffg.Hamiltonian(model)
    kernel.setup(0)
    kernel.sample(None)
    assert obstacle in kernel.obstacle and "trajectory" not in kernel.diagnostics()["acceptance rate"]


def test_divergences_are_reported():
    def walled():
        level = pyro.sample("level", dist.Normal(T(0.0), 1.0))
        pyro.factor("wall", -1e7 * (level - 0.3).relu() ** 2)
        bffg.condition("x", twin(level), small_tree())

    with pytest.warns(bffg.ReliabilityWarning) as said:
        posterior = bffg.sample_posterior(walled, chains=1, warmup=30, samples=200, progress=False)
    assert any(f"{posterior.divergences[0]} of 200 trajectories diverged" in str(one.message) for one in said)


def short_run(*args, **options):
    with warnings.catch_warnings(action="ignore", category=bffg.ReliabilityWarning):
        return bffg.sample_posterior(*args, **{"warmup": 10, "samples": 10, "progress": False} | options)


@pytest.mark.parametrize("kernel", [bffg.Hamiltonian, bffg.PseudoMarginal])
def test_a_stored_chain_goes_on_with_its_kernel(kernel, tmp_path):
    model = with_drift(lambda pull, x: -pull * x.tanh())
    whole = short_run(kernel(model), chains=1, samples=20)
    short_run(kernel(model), chains=1, checkpoint=tmp_path)
    assert torch.equal(short_run(model, chains=1, samples=20, checkpoint=tmp_path).states["x"], whole.states["x"])


def test_chains_as_a_batch_are_the_chains_apart(monkeypatch):
    model, sizes, original = with_drift(lambda pull, x: -pull * x.tanh()), [], dynamics.all_at_once
    apart = short_run(model, chains=3, warmup=0, samples=4)

    def counted(*args):
        places = original(*args)
        sizes.append(len(places))
        return places

    monkeypatch.setattr(dynamics, "all_at_once", counted)
    monkeypatch.setattr(chains._Job, "is_on_device", lambda _: True)
    close(short_run(model, chains=3, warmup=0, samples=4).states["x"], apart.states["x"], 1e-7)
    assert sizes.count(3) >= 4


def test_chains_in_fresh_interpreters_are_the_chains_in_turn(monkeypatch):
    """The first chain waits until a helper has run the other."""
    graph = small_tree()

    def model():
        sigma = pyro.sample("sigma", dist.LogNormal(torch.zeros((), dtype=torch.float64), 0.3))
        bffg.condition("x", bffg.Model(0.0, bffg.LinearDiffusion(diffusion=sigma)), graph)

    in_turn, here, original = short_run(model), [], workers.spawned

    def spawned(work, numbers, processes, report):
        helped = threading.Event()

        def waiting(number, steps):
            if threading.current_thread() is threading.main_thread():
                here.append(number)
                assert helped.wait(200)
            helped.set()

        return original(work, numbers, processes, waiting)

    monkeypatch.setattr(workers, "can_fork", lambda: False)
    monkeypatch.setattr(workers, "spawned", spawned)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    assert torch.equal(short_run(model).states["x"], in_turn.states["x"]) and set(here) == {0}


def test_a_fingerprint_follows_what_the_model_reads():
    settings = types.SimpleNamespace(level=0.2)
    kernel = bffg.Hamiltonian(lambda: bffg.condition("x", twin(settings.level), small_tree()))
    job = chains._Job(kernel, (), {}, 1, 0, 0, None, 0)
    before = job.fingerprint()
    assert job.fingerprint() == before
    settings.level = 0.3
    assert job.fingerprint() != before


@pytest.mark.parametrize(("length", "persistence"), [(4, 0), (9, 0.5), (101, -0.6), (400, 0.99), (1000, 0.7)])
def test_the_diagnostics_are_those_of_arviz(length, persistence):
    draws = np.random.default_rng(0).standard_t(3, (3, length))
    for i in range(1, length):
        draws[:, i] += persistence * draws[:, i - 1]
    for x in (draws, draws.round()):
        row = Posterior({"x": T(x)}, {}).summary()["x"]
        close(T(row["ess_bulk"]), arviz().ess(x, method="bulk"), 1e-7)
        close(T(row["r_hat"]), arviz().rhat(x))


def test_rounding_in_flat_weights_is_not_taken_for_a_jump():
    """Under a linear drift the guide is exact, so the weights hold nothing but rounding."""
    batch = Batch.from_data_list(
        [bffg.Graph.chain(T(np.arange(13) / 2), y=1 + torch.randn(13).double()) for _ in range(40)]
    )
    for level in torch.linspace(0, 3, 12):
        sde = bffg.Diffusion(lambda t, x, level=level: level - x, 0.5, steps=5)
        assert not weights_jump(filtered_of(bffg.Model(0.0, sde, bffg.LinearGaussian(covariance=0.04))(batch)))


def test_a_nonlinear_posterior_against_quadrature():
    grid, density = np.linspace(-1.5, 1.5, 41), lambda pull: euler(lambda t, x: -pull * np.tanh(x), lambda t, x: 0.6)
    states, sensor = np.linspace(-4, 4, 321), lambda x, y: normal(y, x, 0.2)
    weights = np.exp([on_grid(small_tree(), 0.1, states, density(np.exp(u)), sensor, 4) for u in grid])
    weights = weights * normal(grid, 0, 0.3) / (weights @ normal(grid, 0, 0.3))
    kernel = bffg.Hamiltonian(with_drift(lambda pull, x: -pull * x.tanh()), paths=True)
    posterior = bffg.sample_posterior(kernel, chains=1, warmup=100, samples=3000, progress=False)
    u = posterior.parameters["pull"][0].log()
    matches(u, weights @ grid, 0.006)
    matches(u**2, weights @ grid**2, 0.006)
    assert kernel.obstacle is None and posterior.states["x_paths"].shape == (1, 3000, 4, 5, 1)
