"""Larger states and wider observations: the forward filter, the known families, and guides of the user's own."""

import math

import larger_models
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hard_models import observed, series, tree
from scipy import stats
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric.data import Batch
from truth import NAN, T, close, normal, on_grid, small_tree, unbiased

import torchbffg as bffg
from torchbffg.distributions.laws import filtered_of
from torchbffg.guides.forward_filter import filter_forward
from torchbffg.guides.kinds import Mixture
from torchbffg.kernels.functions.derivatives import with_derivative
from torchbffg.kernels.likelihoods.moment_matching import shape_of
from torchbffg.support import _progress
from torchbffg.sweeps.guiding.forward import guide_forward


@pytest.mark.parametrize(
    "name", ["maps_on_a_tree", "small_counts", "sharp_outliers", "contaminated", "lorenz_63", "lorenz_96_in_16"]
)
def test_the_default_estimate_is_right_and_knows_its_error(name):
    model, graph, truth = getattr(larger_models, name)()
    estimate = model(graph).smc(None)
    assert abs(estimate.log_likelihood - truth) < 3.5 * estimate.standard_error + 0.03
    assert estimate.standard_error < 0.3


def test_the_forward_filter_of_a_linear_model_is_kalman_s(engine):
    """On a tree, each vertex sees the data on the way from the root."""
    matrix, rows, graph = np.array([[0.8, 0.3], [-0.2, 0.9]]), np.array([[1.0, -0.5]]), small_tree()
    graph = graph.observe([0.3, -0.6, 0.9, NAN, -0.4])
    step, seen = bffg.Gaussian(lambda x: x @ T(matrix).T, 0.3), bffg.LinearGaussian(T(rows), covariance=0.1)
    filtered = filtered_of(bffg.Model(dist.Normal(T([1, 0]), 2.0), step, seen, engine=engine)(graph))
    laws, known = filter_forward(filtered.process, filtered.auxiliary.evidence), {}
    for vertex, (parent, y) in enumerate(zip([None, 0, 1, 1, 0], graph.y[:, 0].tolist())):
        m, P = known.get(parent, (np.array([1.0, 0]), 4 * np.eye(2)))
        m, P = (m, P) if parent is None else (matrix @ m, matrix @ P @ matrix.T + 0.3 * np.eye(2))
        close(laws.predicted.covariance[vertex, 0], T(P))
        gain = P @ rows.T / (rows @ P @ rows.T + 0.1) * (y == y)
        known[vertex] = m + gain @ (np.nan_to_num(y) - rows @ m), P - gain @ rows @ P
        close(laws.filtered.mean[vertex, 0], T(known[vertex][0]))


def test_a_chaotic_model_on_a_tree_that_is_seen_in_part():
    """Below a fixed root the two arms of this tree are independent series, each with a likelihood of its own."""
    model, arm, truth = larger_models.lorenz_63()
    parents = [-1, *range(30), 0, *range(31, 60)]
    graph = bffg.Graph.from_parents(parents, [0] + [0.1] * 60, y=torch.cat([arm.y, arm.y[1:]]))
    estimate = model(graph).smc()
    assert abs(estimate.log_likelihood - 2 * truth) < 3.5 * estimate.standard_error + 0.03 < 0.5


LAWS = {
    "normal": lambda u: dist.Normal(u, 0.7),
    "log-normal": lambda u: dist.LogNormal(u, 0.7),
    "poisson": lambda u: dist.Poisson(u.exp()),
    "bernoulli": lambda u: dist.Bernoulli(logits=u),
    "binomial": lambda u: dist.Binomial(7, u.sigmoid()),
    "negative binomial": lambda u: dist.NegativeBinomial(3.0, logits=u),
    "gamma-poisson": lambda u: dist.GammaPoisson(3.0, u.exp()),
    "gamma": lambda u: dist.Gamma(2.0, u.exp()),
    "exponential": lambda u: dist.Exponential(u.exp()),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_known_family_gives_the_slope_and_curvature_of_its_density(name):
    loadings, x = torch.randn(2, 9).double(), T([0.3, -0.2])
    y = LAWS[name](x @ loadings).sample().index_fill(0, torch.tensor(4), NAN)
    model = bffg.Model(x, bffg.LinearGaussian(covariance=1.0), bffg.Likelihood(lambda x: LAWS[name](x @ loadings)))
    rule, readings, _ = filtered_of(model(series(1).observe(torch.stack([y, y])))).process.observations[0]
    g, seen = rule.message(readings, None, x.expand(2, 1, 2)), y.isfinite()
    log_density = lambda x: LAWS[name](x @ loadings[:, seen]).log_prob(y[seen]).sum()  # noqa: E731
    assert rule.family is not None
    close(g.F[1, 0], torch.autograd.functional.jacobian(log_density, x))
    close(g.H[1, 0], -torch.autograd.functional.hessian(log_density, x))


def test_a_link_that_bends_gives_the_mean_slope_and_curvature_over_the_paths():
    probit = bffg.Likelihood(lambda x: dist.Bernoulli(logits=torch.special.log_ndtr(x) - torch.special.log_ndtr(-x)))
    guided = bffg.Model(0.0, bffg.LinearGaussian(covariance=1.0), probit)(series(1).observe(T([[1.0], [1.0]])))
    rule, readings, _ = filtered_of(guided).process.observations[0]
    x = torch.linspace(-0.5, 8, 32).double().requires_grad_()
    (slope,) = torch.autograd.grad(torch.special.log_ndtr(x).sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), x)
    g = rule.message(readings, None, x.detach().reshape(1, -1, 1).expand(2, -1, 1))
    assert 0.8 < g.F[1].item() / slope.mean() < 1.25 and 0.8 < g.H[1].item() / -bend.mean() < 1.25


def test_a_probability_that_rounds_to_one_is_not_taken_for_a_flat_density():
    def log_density(x):
        return torch.special.log_ndtr(40 * x[..., 0])

    assert all(shape_of(log_density, T([[[2.0]]])))
    for straight in (lambda x: -x[..., 0].abs(), lambda x: (0 * x[..., 0]).where(x[..., 0].abs() < 3, -math.inf)):
        assert not shape_of(straight, T([[[0.0]]])).is_curved


def test_a_normal_likelihood_is_guided_as_a_gaussian_is():
    decoder, graph = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 7)).double(), series(5)
    graph = graph.observe(torch.randn(6, 7).double().masked_fill(torch.rand(6, 7) < 0.2, NAN))
    ours, theirs = (
        bffg.Model([0.0, 0.0], bffg.LinearGaussian(0.9, covariance=0.5), seen).bind(graph).evidence
        for seen in (bffg.Likelihood(lambda x: dist.Normal(decoder(x), 0.5)), bffg.Gaussian(decoder, 0.25))
    )
    close(ours.plain().pack()[..., 1:], theirs.plain().pack()[..., 1:], 1e-6)


@pytest.mark.parametrize(("inputs", "outputs", "rows"), [(2, 30, 5), (12, 12, 3), (12, 30, 3), (12, 12, 2000)])
def test_each_way_to_a_jacobian(inputs, outputs, rows):
    matrix, x = torch.randn(inputs, outputs).double(), torch.randn(rows, inputs).double()
    jacobian = with_derivative(lambda x: ((x @ matrix).sin(),), x, False)[1]
    close(jacobian, (x @ matrix).cos().unsqueeze(-1) * matrix.T)


class Sizes(TorchDispatchMode):
    """Adds up the sizes of all results, and notes the largest."""

    total = largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.total, self.largest = self.total + result.numel(), max(self.largest, result.numel())
        return result


WIDE = {
    "linear": lambda net: bffg.LinearGaussian(net.weight, covariance=torch.ones(net.out_features)),
    "gaussian": lambda net: bffg.Gaussian(net, torch.ones(net.out_features)),
    "poisson": lambda net: bffg.Likelihood(lambda x: dist.Poisson(net(x).exp())),
    "heteroscedastic": lambda net: bffg.Likelihood(lambda x: dist.Normal(net(x), (net(x) / 4).exp())),
}


@pytest.mark.parametrize("kind", WIDE)
def test_the_work_is_linear_in_the_channels(kind):
    found = []
    for channels in (200, 2000):
        y = torch.ones(6, channels).masked_fill(torch.rand(6, channels) < 0.1, NAN)
        model = bffg.Model([0.0, 0.0], bffg.LinearGaussian(0.9, covariance=1.0), WIDE[kind](nn.Linear(2, channels)))
        model.linearisation, graph = bffg.Linearisation(patience=0), series(5).observe(y).to(torch.float32)
        model(graph).elbo()
        with Sizes() as sizes:
            model(graph).elbo().backward()
        found.append(sizes)
    assert found[1].total < 12 * found[0].total and found[1].largest < 2000**2 / 4


@pytest.mark.parametrize("form", ["bernoulli", "gaussian"])
def test_a_convolutional_decoder_learns_images(form):
    """A bright row moves up and down a picture of 16 × 16."""
    height = (0.3 * torch.randn(8, 12)).cumsum(1) + torch.randn(8, 1)
    pictures = ((torch.linspace(-4, 4, 16) - height.unsqueeze(-1)).abs() < 1).float().repeat_interleave(16, -1)
    batch = Batch.from_data_list([series(11).observe(y).to(torch.float32) for y in pictures])
    layers = nn.Linear(2, 64), nn.Unflatten(1, (4, 4, 4)), nn.SiLU(), nn.ConvTranspose2d(4, 4, 4, 2, 1), nn.SiLU()
    decoder = nn.Sequential(*layers, nn.ConvTranspose2d(4, 1, 4, 2, 1), nn.Flatten())
    counted = bffg.Likelihood(lambda x: dist.Bernoulli(logits=decoder(x)))
    seen = counted if form == "bernoulli" else bffg.Gaussian(decoder, 0.1)
    model = bffg.Model(dist.Normal(torch.zeros(2), 1.0), bffg.LinearGaussian(covariance=0.1), seen)
    optimiser = torch.optim.Adam(decoder.parameters(), 0.03)
    for _ in range(60):
        optimiser.zero_grad()
        (-(bound := model(batch).importance_weighted_bound(4).mean())).backward()
        optimiser.step()
    mean = pictures.mean((0, 1))  # the best that any decoder can do without the state
    static = dist.Bernoulli(mean) if form == "bernoulli" else dist.Normal(mean, 0.1**0.5)
    assert bound > static.log_prob(pictures).sum((1, 2)).mean() + 300


def test_the_training_guide_under_a_decoder_of_large_counts_is_nearly_the_careful_one():
    decoder = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 40))
    seen = bffg.Likelihood(lambda x: dist.Poisson((6 * decoder(x)).exp()))
    model = bffg.Model(dist.Normal(torch.zeros(2), 1.0), bffg.LinearGaussian(0.9, covariance=0.3), seen)
    graph = observed(model, series(30), 0).to(torch.float32)
    with torch.no_grad():
        careful = model(graph).importance_weighted_bound(16)
    assert model(graph).importance_weighted_bound(16) > careful - 10


@pytest.mark.parametrize("steps", [1, 3])
def test_drawn_scales_leave_the_weights_unbiased(steps, engine):
    """Two independent coordinates on a tree, with a gross outlier and a gap."""
    y = T([[NAN, NAN], [0.2, NAN], [0.9, 25.0], [0.2, -0.3], [-0.4, 0.5]])
    seen, grid = bffg.Likelihood(lambda x: dist.StudentT(2.0, x, 0.1)), np.linspace(-6, 6, 601)
    model = bffg.Model([0.0, 0.0], bffg.Diffusion(lambda t, x: -x.tanh(), 1.0, steps=steps), seen, engine=engine)
    density = lambda x, y, t, h: normal(y, x - h * np.tanh(x), h**0.5)  # noqa: E731
    likelihood = lambda x, y: stats.t.pdf(y, 2, x, 0.1)  # noqa: E731
    truth = sum(on_grid(small_tree().observe(column), 0.0, grid, density, likelihood, steps) for column in y.T)
    guided = filtered_of(model(small_tree().observe(y))).under(Mixture())
    unbiased(guide_forward(guided, torch.randn(5, 20_000, 2 * steps).double()).totals[0], truth, 0.02)


def test_the_gradient_under_drawn_scales_is_that_of_the_likelihood():
    def model(slope, df):
        seen = bffg.Likelihood(lambda x: dist.StudentT(df, x, 0.1))
        return bffg.Model([0.0, 0.0, 0.0], bffg.Gaussian(lambda x: slope * x.tanh(), 0.25), seen)

    def truth(slope, df):
        parts = lambda x, y, t, h: normal(y, slope * np.tanh(x), 0.5), lambda x, y: stats.t.pdf(y, df, x, 0.1)
        return sum(on_grid(series(6).observe(y), 0.0, np.linspace(-5, 5, 501), *parts) for y in graph.y.T)

    graph, theta = observed(model(0.8, 3.0), series(6), 0), T([0.8, 3.0], requires_grad=True)
    estimate = model(*theta)(graph).smc(8000)
    differences = [(truth(*([0.8, 3] + step)) - truth(*([0.8, 3] - step))) / 2e-3 for step in 1e-3 * np.eye(2)]
    assert estimate.guide == "mixture"
    assert (torch.autograd.grad(estimate.log_likelihood, theta)[0] - T(differences)).abs().max() < 0.06


@pytest.mark.parametrize("start", [0.0, 100.0])
def test_brownian_motion_as_a_program_is_exact(start):
    step = bffg.Simulator(lambda t, x, h: pyro.sample("x", dist.Normal(x, h.sqrt())), steps=2)
    exact = bffg.Model(start, bffg.LinearDiffusion(diffusion=1.0), bffg.LinearGaussian(covariance=1e-4))
    graph = observed(exact, tree(12, 0), 0)
    close(bffg.Model(start, step, exact.observation)(graph).log_likelihood(), exact(graph).log_likelihood(), 1e-6)


def test_no_logarithm_is_taken_of_a_state_that_is_positive_only_along_the_data():
    def step(t, x, h):
        return x + pyro.sample("x", dist.Normal(0 * x, 1.0)) + 0.5 * pyro.sample("n", dist.Poisson(0.1 + 0 * x))

    model = bffg.Model(1.0, bffg.Simulator(step), bffg.LinearGaussian(covariance=0.01))
    graph, grid = series(6).observe([NAN, 2, 2.5, 3, 2, 3.5, 4]), np.linspace(-3, 8, 551)
    density = lambda x, y, t, h: sum(stats.poisson.pmf(n, 0.1) * normal(y, x + n / 2, 1) for n in range(6))  # noqa: E731
    estimate, truth = model(graph).smc(4000), on_grid(graph, 1.0, grid, density, lambda x, y: normal(y, x, 0.1))
    assert estimate.guide == model(graph).guide == "linearised"
    assert abs(estimate.log_likelihood - truth) < 4 * estimate.standard_error < 0.4


def test_one_step_densities_where_a_bootstrap_filter_collapses():
    """Six diffuse levels are seen in turn through counts. Each has a likelihood of its own, which quadrature gives."""
    shift, y = torch.eye(6).double().roll(1, 0), T(np.random.default_rng(0).poisson(np.tile([3, 8, 20, 50, 9, 30], 8)))
    step, seen = bffg.LinearGaussian(shift, covariance=0.0), bffg.Likelihood(lambda x: dist.Poisson(x[..., 0].exp()))
    model, levels = bffg.Model(dist.Normal(0 * shift[0], 5.0), step, seen), np.linspace(-3, 6, 2001)
    checks = model(series(47).observe(y)).one_step_ahead()
    terms = stats.poisson.pmf(y.reshape(8, 6, 1).numpy(), np.exp(levels)).cumprod(0) @ normal(levels, 0, 5.0)
    truth = np.diff(np.log(terms * (levels[1] - levels[0])), axis=0, prepend=0).flatten()
    assert checks.reliable.all() and abs(checks.total - truth.sum()) < 0.2
    assert (checks.log_density - T(truth)).abs().max() < 0.25


class Pushed(bffg.Guide, nn.Module):
    """Adds a learned shift, and a pull toward zero, to the noise of each step."""

    def __init__(self, builds_on):
        super().__init__()
        self.builds_on, self.shift = builds_on, nn.Parameter(T(0.2))

    def propose(self, noise, x, vertices):
        push = self.shift - 0.1 * x
        return noise + push, -(push * (noise + push / 2)).sum(-1)


@pytest.mark.parametrize("builds_on", ["linearised", "bootstrap"])
class TestAGuideOfTheUser:
    def model(self, guide, slope=0.8):
        step = bffg.Diffusion(lambda t, x: -slope * x.sin(), 1.0, steps=2)
        return bffg.Model(T([0.2]), step, bffg.LinearGaussian(covariance=0.5), guide=guide)

    def truth(self, graph, slope=0.8):
        density = lambda x, y, t, h: normal(y, x - h * slope * np.sin(x), h**0.5)  # noqa: E731
        return on_grid(graph, 0.2, np.linspace(-7, 7, 351), density, lambda x, y: normal(y, x, 0.5**0.5), 2)

    def test_its_draws_and_its_estimate_are_right(self, builds_on):
        guided, truth = self.model(Pushed(builds_on))(small_tree()), self.truth(small_tree())
        unbiased(guided.draw(20_000).log_weight.detach(), truth, 0.02)
        estimate = guided.smc(4000)
        assert guided.guide == estimate.guide == "Pushed" and "Pushed guides the paths" in guided.explain()
        assert abs(estimate.log_likelihood - truth) < 4 * estimate.standard_error < 0.2

    def test_it_is_trained_with_the_model(self, builds_on):
        model = self.model(Pushed(builds_on))
        model(small_tree()).elbo(2000).backward()
        assert list(model.parameters()) == [model.guide.shift] and model.guide.shift.grad < -0.3

    def test_batches_of_graphs_and_of_parameters(self, builds_on):
        graphs = [small_tree(), series(2).observe([NAN, 1.0, -0.5])]
        estimate = self.model(Pushed(builds_on), T([[0.8], [-0.4]]))(Batch.from_data_list(graphs)).smc(4000)
        truth = T([[self.truth(graph, slope) for graph in graphs] for slope in (0.8, -0.4)])
        assert ((estimate.log_likelihood - truth).abs() < 4 * estimate.standard_error).all()

    def test_a_sampler_takes_it(self, builds_on):
        def pyro_model():
            bffg.condition("x", self.model(guide, pyro.sample("slope", dist.Normal(T(0.0), 1.0))), small_tree())

        guide, slopes = Pushed(builds_on).requires_grad_(False), np.linspace(-4, 4, 21)
        weights = np.exp([self.truth(small_tree(), slope) for slope in slopes]) * normal(slopes, 0, 1)
        row = bffg.sample_posterior(pyro_model, samples=400, warmup=200, chains=1, progress=False).summary()["slope"]
        assert abs(row["mean"] - weights @ slopes / weights.sum()) < 4 * row["sd"] / math.sqrt(row["ess_bulk"])


def test_a_faulty_guide_is_refused():
    class Unsummed(bffg.Guide):
        def propose(self, noise, x, vertices):
            return noise, 0 * noise

    step = bffg.Gaussian(torch.sin, 1.0)
    with pytest.raises(bffg.InputError, match=r"Unsummed\.propose must return"):
        bffg.Model(0.0, step, guide=Unsummed())(small_tree()).draw(3)
    with pytest.raises(bffg.InputError, match="exact observation"):
        bffg.Model(0.0, step, guide=Pushed("bootstrap"))(small_tree())
    with pytest.raises(bffg.InputError, match="or a Guide that builds on"):
        bffg.Model(0.0, step, guide=Pushed("lattice"))


def test_a_simulator_that_is_too_large_to_guide_natively():
    """Twenty counts are drawn afresh at each step, so each observation has a likelihood of its own."""
    step = bffg.Simulator(lambda t, x, h: pyro.sample("n", dist.Poisson(3 + 0 * x)))
    model = bffg.Model(T([3.0] * 20), step, bffg.Likelihood(lambda x: dist.Poisson(0.2 * x + 1)))
    graph, n = observed(model, series(3), 0), np.arange(40)
    truth = np.log(stats.poisson.pmf(graph.y[1:, :, None], 0.2 * n + 1) @ stats.poisson.pmf(n, 3)).sum()
    quick = model(graph).smc(None)
    with pytest.warns(bffg.DataWarning, match="This estimate is slow"):
        slow = model(graph).smc(256)
    assert (quick.guide, slow.guide) == ("bootstrap", "discounted") and "too many draws" in model(graph).explain()
    assert all(abs(run.log_likelihood - truth) < 4 * run.standard_error < 0.8 for run in (quick, slow))


def test_only_a_slow_search_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert list(_progress.slow_steps(range(3), "Trying")) == [0, 1, 2] and not capsys.readouterr().err
    monkeypatch.setattr(_progress, "_PATIENCE", -1)
    assert list(_progress.slow_steps(range(3), "Trying")) == [0, 1, 2] and "Trying" in capsys.readouterr().err


def test_a_covariance_that_varies_by_channel_stays_a_vector():
    graph, x = series(2).observe(T([[NAN, NAN], [0.3, NAN], [1.0, -2.0]])), torch.randn(3, 5, 2).double()
    model = bffg.Model([0.0, 0.0], bffg.LinearGaussian(covariance=1.0), bffg.Gaussian(torch.sin, torch.cosh))
    observation, readings, _ = filtered_of(model(graph)).process.observations[0]
    truth = dist.Normal(x.sin(), x.cosh().sqrt(), validate_args=False).log_prob(graph.y[:, None]).nansum(-1)
    close(observation.log_prob(x, readings, None), truth)
    assert observation.covariance.shape == (2,)


def test_counts_that_begin_with_a_zero_are_weighed_natively():
    model = bffg.Model(0.0, bffg.LinearGaussian(covariance=0.1), bffg.Likelihood(lambda x: dist.Poisson(x.exp())))
    assert model(series(2).observe([NAN, 0, 1])).smc().obstacle is None
