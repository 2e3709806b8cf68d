"""Steps that are programs, against enumeration of small populations."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats
from torch_geometric.data import Batch
from truth import NAN, T, close, unbiased

import torchbffg as bffg
from torchbffg.infer.checkpoints.files import load_checkpoint
from torchbffg.kernels.simulators import families, quantiles

COUNTS = np.arange(120)
FROM, TO = COUNTS[:, None], COUNTS[None, :]
Y = [9, 2, 8]
SERIES = bffg.Graph.chain([0, 1, 2, 3], y=[NAN, *Y])
REPORTS = bffg.Likelihood(lambda x: dist.Poisson(x[..., 0] + 0.5))


def draw(law):
    return pyro.sample("draw", law)


def gamma_then_poisson(x):
    return draw(dist.Poisson(pyro.sample("rate", dist.Gamma(4 + 0.5 * x, 1.3))))


def rounded_normal(x):
    return draw(dist.Normal(3 + 0.4 * x, 2.0)).round().clamp_min(0)


def chance(x):
    return 0.2 + 0.5 * x / (5 + x)


def leaving_by_first_route(x):
    return draw(bffg.EulerMultinomial(14 + 0 * x, [0.3 + 0.08 * x, 0.4], 1.0))[..., 0]


def first_of_three(x):
    return draw(dist.Multinomial(12, torch.stack([chance(x), 0.8 - chance(x), 0.2 + 0 * x], -1)))[..., 0]


DRAWS = {
    "poisson": (lambda x: draw(dist.Poisson(2 + 0.6 * x)), stats.poisson.pmf(TO, 2 + 0.6 * FROM)),
    "binomial": (lambda x: draw(dist.Binomial(x + 6, 0.5)), stats.binom.pmf(TO, FROM + 6, 0.5)),
    "gamma": (gamma_then_poisson, stats.nbinom.pmf(TO, 4 + 0.5 * FROM, 1.3 / 2.3)),
    "normal": (rounded_normal, np.diff(stats.norm.cdf(TO + 0.5, 3 + 0.4 * FROM, 2), prepend=0)),
    "negative binomial": (
        lambda x: draw(dist.NegativeBinomial(5 + x, 0.35)),
        stats.nbinom.pmf(TO, 5 + FROM, 0.65),
    ),
    "beta-binomial": (
        lambda x: draw(dist.BetaBinomial(3 + x, T(8.0), T(12.0))),
        stats.betabinom.pmf(TO, 12, 3 + FROM, 8),
    ),
    "multinomial": (first_of_three, stats.binom.pmf(TO, 12, chance(FROM))),
    "Euler-multinomial": (
        leaving_by_first_route,
        stats.binom.pmf(TO, 14, -np.expm1(-0.7 - 0.08 * FROM) * (0.3 + 0.08 * FROM) / (0.7 + 0.08 * FROM)),
    ),
}
POISSON = DRAWS["poisson"][1]


def kernel(name, **options):
    return bffg.Simulator(lambda t, x, h: DRAWS[name][0](x[..., 0]).unsqueeze(-1), **options)


def seen(y):
    return stats.poisson.pmf(y, COUNTS + 0.5)


def enumerated(matrix, data=Y):
    """The log-likelihood of a series that starts at 4, and the posterior mean of its last state."""
    alpha = np.eye(len(COUNTS))[4]
    for y in data:
        alpha = alpha @ matrix * seen(y)
    return math.log(alpha.sum()), alpha @ COUNTS / alpha.sum()


def poisson_matrix(rate):
    return stats.poisson.pmf(TO, rate + 0.6 * FROM)


def immigration(rate, **options):
    step = bffg.Simulator(lambda t, x, h: draw(dist.Poisson(rate[..., None] + 0.6 * x)))
    return bffg.Model(T([4.0]), step, REPORTS, **options)


def without_weights(monkeypatch):
    for family in families.FAMILIES.values():
        monkeypatch.setattr(family, "tilted", lambda *given, own=family.tilted: (own(*given)[0], 0), raising=False)


@pytest.mark.parametrize("name", DRAWS)
def test_each_family_against_enumeration_and_not_without_its_weights(name, monkeypatch):
    truth, mean = enumerated(np.linalg.matrix_power(DRAWS[name][1], 2))
    guide = "discounted" if name == "normal" else "auto"  # normal draws alone do not call for logarithms
    guided = bffg.Model(T([4.0]), kernel(name, steps=2), REPORTS, engine="portable", guide=guide)(SERIES)
    paths = guided.draw(noise=(noise := guided.noise(6000)))
    assert guided.guide == "discounted"
    unbiased(paths.log_weight, truth, 0.03)
    assert abs(paths.log_weight.softmax(0) @ paths.states[:, -1, 0] - mean) < 0.2
    if name != "normal":  # rounding has no slope, so there the guide tilts nothing
        without_weights(monkeypatch)
        with pytest.raises(AssertionError):
            unbiased(guided.draw(noise=noise).log_weight, truth, 0.03)


def test_normal_draws_against_a_kalman_filter_and_not_without_their_weights(monkeypatch):
    def step(t, x, h):
        return draw(dist.Normal(0.8 * x, 1.0))

    graph, noisy = SERIES.observe(T([NAN, 2.5, -1, 1.5])), bffg.LinearGaussian(covariance=0.3)
    truth = bffg.Model(T([0.0]), bffg.LinearGaussian(0.64, covariance=1.64), noisy)(graph).log_likelihood()
    guided = bffg.Model(T([0.0]), bffg.Simulator(step, steps=2), noisy, engine="portable")(graph)
    unbiased(guided.draw(4000).log_weight, truth, 0.02)
    without_weights(monkeypatch)
    with pytest.raises(AssertionError):
        unbiased(guided.draw(4000).log_weight, truth, 0.02)


@pytest.mark.parametrize("size", [2, 3, 13])
def test_a_site_of_any_size_that_ignores_the_state_draws_apart_for_each_state(size):
    def step(t, x, h):
        return x + draw(dist.Normal(x.new_zeros(size), 1.0)).sum(-1, keepdim=True)

    guided = bffg.Model(0.0, bffg.Simulator(step), bffg.LinearGaussian(covariance=1.0))(
        bffg.Graph.chain([0, 1], y=[NAN, 2])
    )
    close(guided.log_likelihood(), stats.norm.logpdf(2, 0, math.sqrt(size + 1)), 1e-6)


def test_both_engines_draw_the_same_paths_and_the_particles_are_unbiased(device):
    def step(t, x, h):
        return (gamma_then_poisson(x[..., 0]) + pyro.sample("kept", dist.Binomial(x[..., 0], 0.1))).unsqueeze(-1)

    kept = stats.binom.pmf(TO, FROM, 0.1)
    matrix = np.stack([np.convolve(*rows)[: len(COUNTS)] for rows in zip(DRAWS["gamma"][1], kept)])
    graph, how = SERIES.clone().to(device), bffg.Linearisation(reference=immigration(T(2.0))(SERIES).draw(16))
    how = how if device.type == "cpu" else bffg.Linearisation()
    auto, portable = (
        bffg.Model(T([4.0]), bffg.Simulator(step), REPORTS, engine=engine, linearisation=how).to(device)(graph)
        for engine in ("auto", "portable")
    )
    ours, theirs = (guided.draw(noise=noise) for noise in [auto.noise(200)] for guided in (auto, portable))
    close(ours.states, theirs.states), close(ours.log_weight, theirs.log_weight, 1e-6)
    run = auto.smc(4000)
    assert device.type != "cpu" or (auto.engine == "fused" and run.obstacle is None)
    assert abs(run.log_likelihood - enumerated(matrix)[0]) < 4 * run.standard_error < 0.12


@pytest.mark.parametrize("guide", ["discounted", "linearised"])
def test_a_likelihood_has_a_gradient_only_if_a_parameter_wants_one(guide, engine):
    for wanted in (False, True):
        model = bffg.models.sir(T(0.6, requires_grad=wanted), 0.3, population=100, infected=5, steps=2)
        model.guide, model.engine = guide, engine
        assert model(SERIES).smc(64).log_likelihood.requires_grad == wanted


@pytest.mark.parametrize("dispersion", [None, 8.0])
def test_the_filters_of_batched_parameters_are_one_native_loop(dispersion):
    runs = []
    for engine in ("auto", "portable"):
        model = bffg.models.sir(T([0.4, 0.6, 0.9]), 0.3, 0.8, dispersion, population=100, infected=5, steps=2)
        model.batch_shape, model.engine, model.guide = torch.Size([3]), engine, "bootstrap"
        runs.append(model(SERIES).smc(256, generator=torch.Generator().manual_seed(0)))
    assert runs[0].obstacle is None
    close(runs[0].log_likelihood, runs[1].log_likelihood, 1e-7)


@pytest.mark.parametrize("size", [0.3, 7, 300, 2e6])
def test_the_quantile_functions_are_those_of_scipy(size):
    z = torch.linspace(-4.9, 4.9, 201, dtype=torch.float64)
    u, like = special.ndtr(z.numpy()), torch.ones_like(z)
    count = quantiles.poisson_quantile(size * like, z)
    assert (stats.poisson.cdf(count - 1, size) < u + 1e-7).all() and (u < stats.poisson.cdf(count, size) + 1e-7).all()
    close(quantiles.gamma_quantile(size * like, z), stats.gamma.ppf(u, size), 1e-6)
    for p in (0.002, 0.4, 0.97):
        close(quantiles.binomial_quantile(math.ceil(size) * like, p * like, z), stats.binom.ppf(u, math.ceil(size), p))


def test_native_counts_of_very_different_sizes_side_by_side_are_those_of_torch():
    """Lanes that search for a quantile share a vector with lanes that do not, and the last vector is not full."""

    def step(t, x, h):
        return draw(dist.Binomial(10**5 + 0 * x, 0.002 * pyro.sample("share", dist.Gamma(0.3 + 0 * x, 1.0))))

    fused, portable = (
        bffg.Model(T([4.0]), bffg.Simulator(step), REPORTS, engine=engine).law(SERIES)
        for engine in ("fused", "portable")
    )
    noise = fused.noise(1003)
    close(fused.draw(noise=noise).states, portable.draw(noise=noise).states)


def test_the_euler_multinomial_is_a_distribution():
    law, leaving = bffg.EulerMultinomial(T(6.0), T([0.5, 1.5]), 0.4), -math.expm1(-0.8)
    chances = [leaving / 4, 3 * leaving / 4, 1 - leaving]
    close(law.log_prob(T([1.0, 3])), stats.multinomial.logpmf([1, 3, 2], 6, chances))
    assert law.log_prob(T([4.0, 3])) == -math.inf
    assert (law.sample((4000,)).mean(0) - 6 * T(chances[:2])).abs().max() < 0.08


def test_on_a_tree_and_in_a_batch_of_graphs():
    tree = bffg.Graph.from_parents([-1, 0, 1, 1], [0, 1, 1, 1], y=[NAN, NAN, 9, 2])
    truth = math.log(POISSON[4] @ ((POISSON @ seen(9)) * (POISSON @ seen(2))))
    both = Batch.from_data_list([tree, bffg.Graph.from_parents([-1, 0, 1, 2], [0, 1, 1, 1], y=[NAN, *Y])])
    log_weight = immigration(T(2.0))(both).draw(5000).log_weight
    unbiased(log_weight[:, 0], truth, 0.03), unbiased(log_weight[:, 1], enumerated(POISSON)[0], 0.03)


def test_a_batch_of_parameters_and_the_gradient():
    rate = T([1.5, 5.0], requires_grad=True)
    estimate = immigration(rate)(SERIES).log_likelihood(8000)
    truth = np.array([[enumerated(poisson_matrix(own + gap))[0] for gap in (0, 1e-5)] for own in (1.5, 5.0)])
    assert np.abs(estimate.detach().numpy() - truth[:, 0]).max() < 0.06
    assert np.abs(torch.autograd.grad(estimate.sum(), rate)[0].numpy() - np.diff(truth)[:, 0] / 1e-5).max() < 0.06


def test_in_a_sequence_and_beside_another_kernel():
    twice = bffg.Model(T([4.0]), bffg.Sequential(kernel("poisson"), kernel("binomial")), REPORTS, engine="portable")
    unbiased(twice(SERIES).draw(5000).log_weight, enumerated(POISSON @ DRAWS["binomial"][1])[0], 0.03)
    walk, noisy = bffg.LinearGaussian(covariance=1.0), bffg.LinearGaussian(covariance=0.5)
    levels = SERIES.observe(T([NAN, 0.3, -0.5, 0.4]))
    pair = bffg.Model((T([4.0]), T([0.0])), bffg.Parallel(kernel("poisson"), walk), bffg.Parallel(REPORTS, noisy))
    truth = enumerated(POISSON)[0] + bffg.Model(T([0.0]), walk, noisy)(levels).log_likelihood()
    unbiased(pair(SERIES.observe(torch.cat([SERIES.y, levels.y], 1))).draw(5000).log_weight, truth, 0.03)


def test_simulate_predict_and_the_one_step_table():
    model, ends = immigration(T(2.0)), np.linalg.matrix_power(POISSON, 3)[4]
    counts = model.simulate(SERIES, 5000).states[:, -1, 0].long()
    assert np.abs(np.bincount(counts, minlength=len(COUNTS)) / 5000 - ends).max() < 0.02
    ahead = model(SERIES.with_forecast(1)).predict(4000).states.mean[-1, 0]
    assert abs(ahead - (2 + 0.6 * enumerated(POISSON)[1])) < 0.25
    table = model(SERIES).one_step_ahead(20_000).table(SERIES)
    assert table["time"] == [1, 2, 3]
    close(table["log_density"], np.diff([enumerated(POISSON, Y[:n])[0] for n in range(4)]), 0.02)


def by_numpy(t, x, h):
    return torch.as_tensor(np.random.poisson(2 + 0.6 * x.numpy())).to(x)


def with_a_branch(t, x, h):
    return draw(dist.Poisson(2 + 0.6 * x)) if float(x.max()) < 1e9 else x


@pytest.mark.parametrize("step", [by_numpy, with_a_branch, lambda t, x, h: torch.poisson(2 + 0.6 * x)])
def test_a_step_that_cannot_be_recorded_runs_unguided_and_says_so(step):
    with pytest.warns(bffg.DataWarning, match="unguided"):
        guided = bffg.Model(T([4.0]), bffg.Simulator(step), REPORTS)(SERIES)
        run = guided.smc(8000)
    assert run.guide == "bootstrap" and "cannot be recorded" in guided.explain()
    truth, mean = enumerated(POISSON)
    assert abs(run.log_likelihood - truth) < 4 * run.standard_error < 0.16
    assert abs(run.draw.log_weight.softmax(0) @ run.draw.states[:, -1, 0] - mean) < 0.2


COUNT_REPORTS = {
    "binomial": (lambda x: dist.Binomial(x, 0.5), lambda y: stats.binom.pmf(y, COUNTS, 0.5)),
    "beta-binomial": (lambda x: dist.BetaBinomial(T(2.0), T(3.0), x), lambda y: stats.betabinom.pmf(y, COUNTS, 2, 3)),
    "negative binomial": (
        lambda x: dist.NegativeBinomial(5.0, logits=(x / 5).log()),
        lambda y: stats.nbinom.pmf(y, 5, 5 / (5 + COUNTS)),
    ),
    "gamma-Poisson": (lambda x: dist.GammaPoisson(5.0, 5 / x), lambda y: stats.nbinom.pmf(y, 5, 5 / (5 + COUNTS))),
}


@pytest.mark.parametrize("name", COUNT_REPORTS)
def test_reports_of_a_count_that_may_be_zero_are_right_and_compiled(name):
    (law, mass), data, alpha = COUNT_REPORTS[name], [3, 0, 0, 2], np.eye(len(COUNTS))[4]
    for y in data:
        alpha = alpha @ poisson_matrix(2.0) * mass(y)
    model = bffg.Model(T([4.0]), immigration(T(2.0)).transition, bffg.Likelihood(law))
    run = model(bffg.Graph.chain(range(5), y=[NAN, *data])).smc(10_000)
    assert run.obstacle is None and abs(run.log_likelihood - math.log(alpha.sum())) < 4 * run.standard_error < 0.1


def test_a_model_with_a_delay_agrees_with_a_plain_filter():
    """Nicholson's blowflies, as Wood (2010) wrote them: the state holds the adults of the last eight steps."""

    def step(t, x, h):
        fertility, mortality = (pyro.sample(name, dist.Gamma(4 + 0 * x[..., 0], 4.0)) for name in ("eggs", "deaths"))
        born = pyro.sample("born", dist.Poisson(3.3 * x[..., -1] * (-x[..., -1] / 680).exp() * fertility))
        alive = pyro.sample("alive", dist.Binomial(x[..., 0], (-0.3 * mortality).exp()))
        return torch.cat([(born + alive).unsqueeze(-1), x[..., :-1]], -1)

    def counted(x):
        return dist.NegativeBinomial(100.0, logits=((x[..., 0] + 0.1) / 100).log())

    start = T([950.0, 940, 910, 860, 800, 680, 500, 400])
    model, graph = bffg.Model(start, bffg.Simulator(step), bffg.Likelihood(counted)), bffg.Graph.chain(range(31))
    y, x, plain = model.simulate(graph).y[1:, 0], start.expand(40_000, -1), 0
    for count in y:
        weight = counted(x := step(0, x, 1)).log_prob(count).exp()
        plain, x = plain + weight.mean().log(), x[torch.multinomial(weight, len(x), replacement=True)]
    run = model(graph.observe(torch.cat([T([NAN]), y]))).smc(4000)
    assert run.guide == "discounted" and abs(run.log_likelihood - plain) < 4 * math.hypot(run.standard_error, 0.05) < 1


@pytest.mark.parametrize(
    "use, message",
    [
        (lambda: bffg.Simulator(lambda x: x), r"step\(t, x, h\)"),
        (lambda: bffg.Simulator(by_numpy, accumulators=0), "accumulators must be a list"),
        (lambda: bffg.Model(T([4.0]), kernel("poisson", accumulators=[1]), REPORTS)(SERIES), "from 0 to 0"),
        (lambda: bffg.Model(T([4.0]), bffg.Simulator(lambda t, x, h: 1.0), REPORTS)(SERIES), "must return a tensor"),
        (lambda: bffg.Model(T([4.0]), kernel("poisson"))(SERIES), "exact observation"),
        (lambda: (guided := immigration(T(2.0))(SERIES)).log_prob(guided.sample()), "no log_prob"),
        (
            lambda: bffg.Model(
                T([4.0]), bffg.Simulator(lambda t, x, h: pyro.sample("y", dist.Poisson(x), obs=x)), REPORTS
            )(SERIES),
            "cannot observe",
        ),
    ],
)
def test_errors_name_their_cause(use, message):
    with pytest.raises(bffg.InputError, match=message):
        use()


def exact_posterior(data):
    """The mean and the standard deviation of the rate under a LogNormal(0.7, 0.5) prior, and where it is likeliest."""
    rates = np.linspace(0.2, 9, 221)
    likelihood = np.exp([enumerated(poisson_matrix(rate), data)[0] for rate in rates])
    weights = likelihood * stats.lognorm.pdf(rates, 0.5, scale=math.exp(0.7))
    mean = np.average(rates, weights=weights)
    return mean, np.average((rates - mean) ** 2, weights=weights) ** 0.5, rates[likelihood.argmax()]


def simulated(length):
    graph = bffg.Graph.chain(range(length + 1))
    return graph.observe(immigration(T(2.0)).simulate(graph).y, at=torch.arange(1, length + 1))


def pyro_model(graph):
    bffg.condition("x", immigration(pyro.sample("rate", dist.LogNormal(T(0.7), 0.5))), graph)


def test_maximum_likelihood_on_a_long_series():
    graph = simulated(110)
    _, sd, best = exact_posterior(graph.y[1:, 0].tolist())
    for seed in (0, 3):
        row = bffg.maximum_likelihood(pyro_model, graph, progress=False, seed=seed).summary()["rate"]
        assert abs(row["estimate"] - best) < 0.25 * sd and 0.85 < (row["high"] - row["low"]) / (2 * 1.96 * sd) < 1.25


def test_a_posterior_by_particle_filters_that_resumes(tmp_path):
    graph = simulated(110)
    mean, sd, _ = exact_posterior(graph.y[1:, 0].tolist())
    options = {"chains": 1, "warmup": 100, "progress": False, "checkpoint": tmp_path}
    with pytest.warns(bffg.ReliabilityWarning, match="not mixed"):
        first = bffg.sample_posterior(pyro_model, graph, samples=50, **options).parameters["rate"]
    rates = bffg.sample_posterior(pyro_model, graph, samples=500, **options).parameters["rate"]
    close(rates[:, :50], first)
    assert abs(rates.mean() - mean) < 0.5 * sd and 0.7 < rates.std() / sd < 1.4
    held = load_checkpoint(tmp_path / "chain0.npz", {})["noise/x"]
    assert held.shape == (3,)  # a count, a seed and a quantile, in place of the noise of paths


def test_subjects_in_a_plate():
    graphs, rates = [SERIES, SERIES.observe(T([NAN, 3, 3, 5]))], T([1.5, 3.0])

    def model():
        with pyro.plate("subjects", 2):
            bffg.condition("x", immigration(pyro.sample("rate", dist.Delta(rates))), Batch.from_data_list(graphs))

    truth = enumerated(poisson_matrix(1.5))[0] + enumerated(poisson_matrix(3.0), [3, 3, 5])[0]
    trace = pyro.poutine.trace(pyro.plate("particles", 10_000, dim=-2)(model)).get_trace()
    unbiased(trace.nodes["x_weight"]["fn"].log_factor.sum(-1), truth, 0.05)
