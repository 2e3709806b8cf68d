"""Forecasts, residuals and leave-one-out densities, against refitting and against values from R."""

import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from conftest import CONFIGS, case
from truth import T, close, random_tree

import torchbffg as bffg
from torchbffg.infer.results.posterior import arviz

NILE = bffg.Graph.from_series(bffg.read_table(CONFIGS / "nile.csv"), "year")


def level(root, rate, variance):
    return bffg.Model(root, bffg.LinearDiffusion(diffusion=rate**0.5), bffg.LinearGaussian(covariance=variance))


def nile():
    root = pyro.sample("root", dist.Normal(T(1000), 500.0))
    rate, variance = (pyro.sample(name, dist.LogNormal(T(8), 2.0)) for name in ("rate", "variance"))
    bffg.condition("x", level(root, rate, variance), NILE)


def without(graph, rows):
    return graph.observe(graph.y.index_fill(0, torch.as_tensor(rows), torch.nan))


def test_the_nile(engine, device):
    model = level(1110.976, 1279.63, 15279.5)
    model.engine = engine if device.type == "cpu" else "auto"
    later = NILE.with_times([1980, 1900.5]).to(device)
    y = model(later).predict().y
    close([y.mean[later.vertex("1980"), 0].item(), y.sd[-1, 0].item()], [803.7177, 178.6164], 1e-5)
    assert abs(y.draws[:, -1].std() / 178.6164 - 1) < 4 / 4000**0.5
    checks = model(later).leave_one_out()
    worst = checks.residual.abs().argmax()
    assert checks.total == pytest.approx(-631.355573, abs=1e-4) and later.names[checks.vertices[worst]] == "1913"
    assert checks.residual[worst].item() == pytest.approx(-3.0508, abs=1e-4) and checks.reliable.all()
    assert model(later).one_step_ahead().total == pytest.approx(-637.602932, abs=1e-5)


GAUSSIAN = bffg.LinearDiffusion([[-0.5, 0.2], [0.0, -0.1]], [0.1, 0.3], diffusion=[[0.7, 0.0], [0.3, 0.5]])
MODELS = {
    "noisy": bffg.Model(
        dist.Normal(T([0, 1]), 2.0), GAUSSIAN, bffg.LinearGaussian([[1, 1], [0, 2]], 0.5, covariance=0.2)
    ),
    "exact": bffg.Model(dist.Normal(T([0, 1]), 2.0), GAUSSIAN),
    "sharp": bffg.Model(dist.Normal(T([0, 1]), 2.0), GAUSSIAN, bffg.LinearGaussian(covariance=[1e-14, 0.3])),
    "finite": bffg.Model(dist.Categorical(T([0.3, 0.3, 0.4])), bffg.JumpChain([[0, 1, 0], [0, 0, 2.0], [0.5, 0, 0]])),
    "zeros": bffg.Model(0, bffg.FiniteChain([[0.6, 0.4, 0], [0, 0.5, 0.5], [0, 0, 1]])),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("seed", range(2))
def test_exact_checks_are_ratios_of_likelihoods(name, seed):
    model, rng = MODELS[name], np.random.default_rng(seed)

    def data(graph):
        blank = graph.observe(torch.full((graph.num_nodes, 2), torch.nan, dtype=torch.float64))
        return graph.observe(model.simulate(blank).y.masked_fill(T(rng.random(blank.y.shape)) < 0.35, torch.nan))

    def likelihood(graph, rows=()):
        return model(without(graph, torch.tensor(rows, dtype=torch.long))).log_likelihood()

    tree = data(random_tree(rng, 10, zeros=0.2 * seed * (name == "noisy")))
    checks = model(tree).leave_one_out()
    close(checks.log_density, T([likelihood(tree) - likelihood(tree, [v]) for v in checks.vertices.tolist()]), 1e-6)
    if checks.mean is not None:
        alone = model(without(tree, checks.vertices[:1])).predict(2).y
        close(
            torch.stack([checks.mean[0], checks.sd[0]]),
            torch.stack([alone.mean, alone.sd])[:, checks.vertices[0]],
            1e-6,
        )
    series = data(bffg.Graph.chain(np.cumsum(rng.random(7))))
    steps = model(series).one_step_ahead()
    so_far = T([likelihood(series, list(range(v + 1, 7))) for v in steps.vertices.tolist()])
    close(steps.log_density.cumsum(0), so_far, 1e-6)


def test_repeats_and_an_exact_tip_on_an_edge_of_length_zero():
    graph = bffg.Graph.from_newick("((a:0,b:1):1,c:2);").observe({"a": 1.0, "b": 0.2, "c": -1.0})
    checks = bffg.models.brownian(0.0, 1.0)(graph).leave_one_out()
    close(checks.mean[:, 0], [0.1, 1.0, 0.0])
    close(checks.sd[:, 0], np.sqrt([0.5, 1.0, 2.0]))
    graph.repeat_index, graph.repeat_y = torch.tensor([graph.vertex("c")]), T([[-2.0]])
    checks = bffg.models.brownian(0.0, 1.0, noise_variance=1.0)(graph).leave_one_out()
    close(checks.mean[-2:, 0], [-4 / 3, -2 / 3])


@pytest.mark.parametrize("shape, variance", [("tree", 1e-6), ("series", 0.5), ("series", 0.01)])
def test_estimated_checks_follow_those_of_an_exact_twin(shape, variance):
    tree = bffg.Graph.from_newick("(((a:1,b:1):1,(c:1,d:1):1):1,(e:1,f:1):2);")
    graph, seen = tree if shape == "tree" else bffg.Graph.chain(np.arange(6)), bffg.LinearGaussian(covariance=variance)
    exact = bffg.Model(0.0, bffg.LinearGaussian(0.6, covariance=0.5), seen)
    graph = graph.observe(exact.simulate(graph).y, at=graph.leaves if shape == "tree" else torch.arange(1, 6))
    step = bffg.Gaussian(lambda x: 0.6 * x, 0.5, auxiliary=bffg.LinearGaussian(0.5, covariance=0.5))
    guided = bffg.Model(0.0, step, seen)(graph)
    for method in ["leave_one_out"] + ["one_step_ahead"] * (shape == "series"):
        ours, truth = getattr(guided, method)(8192), getattr(exact(graph), method)()
        assert ours.reliable.all()
        assert (ours.log_density - truth.log_density).abs().max() < 0.2 > (ours.residual - truth.residual).abs().max()
    if variance == 0.01:
        with pytest.warns(bffg.ReliabilityWarning, match="observations are unreliable"):
            assert not guided.leave_one_out(refits=0).reliable.all()
    close(guided.predict(4000).y.mean, exact(graph).predict().y.mean, 0.07)


def test_a_new_tip_and_the_error_of_the_root():
    graph = case("mammals", columns="log_mass")

    def model():
        bffg.condition("x", bffg.models.brownian(pyro.sample("root", dist.Normal(T(0), 9.0)), 0.078), graph)

    estimate = bffg.maximum_likelihood(model)
    larger = graph.with_tip("new", graph.common_ancestor(*graph.leaves.tolist()), 0.0)
    found, error = estimate.predict(larger), float(estimate.standard_errors["root"])
    close(found.states.sd[0, 0], error, 1e-6)
    close(found.y.sd[-1, 0] ** 2, error**2 + 0.078 * 70, 1e-6)
    cousin = graph.with_tip("new", "U._arctos", 1.5)
    close(
        bffg.models.brownian(4.0, 0.1)(cousin).log_likelihood(), bffg.models.brownian(4.0, 0.1)(graph).log_likelihood()
    )
    with pytest.raises(bffg.InputError, match="would add a step"):
        bffg.Model(0.0, bffg.LinearGaussian(covariance=1.0))(cousin)


def test_a_posterior_predicts_and_compares_in_arviz():
    posterior = bffg.sample_posterior(nile, chains=2, warmup=100, samples=200, progress=False)
    y = posterior.predict(NILE.with_times([1980])).y
    assert 178.6 < y.sd[-1, 0] < 230 and y.low[-1, 0] < 480 < 1120 < y.high[-1, 0]
    data, checks = posterior.to_arviz(), posterior.leave_one_out()
    assert data.log_likelihood["x_y"].shape == data.posterior_predictive["x_y"].shape == (2, 200, 100)
    close(data.observed_data["x_y"].values, NILE.y[:, 0])
    loo = arviz().loo(data)
    assert (getattr(loo, "elpd_loo", None) or loo.elpd) == pytest.approx(checks.total, abs=0.5)
    assert -637 < checks.total < -631.4 and len(arviz().compare({"one": data, "again": data})) == 2
    (getattr(arviz(), "plot_ppc", None) or arviz().plot_ppc_dist)(data)
    stored = pickle.loads(pickle.dumps(posterior))
    assert stored.summary() == posterior.summary() and "log_likelihood" not in stored.to_arviz()
    with pytest.raises(bffg.InputError, match="has no model"):
        stored.predict()


def test_a_variance_near_zero_does_not_blow_up_a_forecast():
    """Its logarithm is hardly determined, and the normal approximation of that reaches absurd values."""
    graph = bffg.Graph.chain(np.arange(5), y=[0.0, 0.9, 1.1, 2.3, 1.8])

    def model():
        bffg.condition("x", level(0.3, 1.0, pyro.sample("variance", dist.LogNormal(T(0), 3.0))), graph)

    estimate = bffg.maximum_likelihood(model)
    optimum = estimate._fit.optimum
    optimum.root = 20 * optimum.root.sign()
    with pytest.warns(bffg.ReliabilityWarning, match="far from normal"):
        assert estimate.predict(graph.with_times([5])).y.sd[-1, 0] < 10


def test_an_estimate_pickles():
    estimate = bffg.maximum_likelihood(lambda: nile())
    stored = pickle.loads(pickle.dumps(estimate))
    assert stored.summary() == estimate.summary()
    with pytest.raises(bffg.InputError, match="has no model"):
        stored.predict()


def test_draws_reach_arviz_even_if_their_checks_cannot_be_made():
    graph = bffg.Graph.chain(range(6), y=[np.nan, 0.3, 0.1, 0.9, 0.4, 0.2])

    def smooth_trend():
        step = bffg.LinearGaussian([[1, 1], [0, 1]], covariance=pyro.sample("q", dist.LogNormal(T(0), 0.5)) * T([0, 1]))
        bffg.condition(
            "x", bffg.Model(dist.Normal(T([0, 0]), 1.0), step, bffg.LinearGaussian([[1, 0]], covariance=0.0)), graph
        )

    with pytest.warns(bffg.ReliabilityWarning, match="not mixed"):
        posterior = bffg.sample_posterior(smooth_trend, chains=1, warmup=10, samples=10, progress=False)
    with pytest.warns(bffg.DataWarning, match="no density"):
        assert posterior.to_arviz().posterior["q"].shape == (1, 10)
    with pytest.raises(bffg.InputError, match="no density"):
        posterior.to_arviz(log_likelihood=True)
