"""Online filtering and roots that are clouds, against dense Gaussians, enumeration and filters on a grid."""

import io
import math
import pickle

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from compiled_families import CASES, COMPILED, MIXED
from scipy.special import logsumexp
from torch.utils._python_dispatch import TorchDispatchMode
from truth import NAN, T, close, conditioned, enumerated, joint_normal, normal, on_grid, small_tree, unbiased

import torchbffg as bffg

TIMES = np.cumsum([0, 0.4, 1, 0.3, 0.7, 1.2, 0.5, 0.9])
Y = np.array([[0.3, 1], [NAN, 0.2], [NAN, NAN], [1.1, NAN], [0.4, -0.6], [-0.2, 0.1], [NAN, 0.9], [0.5, 0.7]])
NOISY = bffg.LinearGaussian(covariance=0.1)
GRID = np.linspace(-7, 7, 701)


def first(count, y=Y, times=TIMES):
    return bffg.Graph.chain(times[:count], y=y[:count])


@pytest.mark.parametrize("noise", [0.1, 0.0])
@pytest.mark.parametrize("known", [1, 4])
def test_a_linear_model_is_filtered_exactly(known, noise):
    sigma = np.array([[1.0, 0], [0.5, 0.7]])
    model = bffg.Model(
        dist.Normal(T([0, 0.5]), 2.0), bffg.LinearDiffusion(diffusion=sigma), bffg.LinearGaussian(covariance=noise)
    )

    def truth(count, y=Y):
        law = joint_normal(
            first(count), np.array([0, 0.5]), 4 * np.eye(2), lambda v, p, t, h: (np.eye(2), 0, h * sigma @ sigma.T)
        )
        return conditioned(*law, y[:count], np.eye(2), noise * np.eye(2))

    online = model.filter(first(known))
    close(online.states.mean, [truth(count + 1)[1][-1] for count in range(known)])
    close(online.states.covariance, [truth(count + 1)[2][-1] for count in range(known)])
    _, means, covariances = truth(8, np.where(np.arange(8)[:, None] < known, Y, NAN))
    ahead = online.forecast(TIMES[known:]).y
    close(ahead.mean, means[known:])
    close(ahead.sd**2, covariances[known:].diagonal(axis1=1, axis2=2) + noise)
    for count in range(known, 8):
        online.update(TIMES[count], Y[count])
        total, means, covariances = truth(count + 1)
        close(online.log_likelihood, total)
        close(online.mean, means[-1])
        close(online.sd**2, covariances[-1].diagonal())
    assert online.exact and online.time == TIMES[-1]


def test_a_diffuse_start_and_known_errors():
    model, y = bffg.Model("diffuse", bffg.LinearDiffusion(diffusion=1.0), NOISY), Y[:, 1]
    online, whole = model.filter(first(2, y)), bffg.Graph.chain(TIMES, y=y, y_se=0.3 * (TIMES[:, None] > 0.5))
    for time, value in zip(TIMES[2:], y[2:]):
        online.update(time, value, se=0.3)
    close(online.log_likelihood, model(whole).log_likelihood())
    close(online.mean, model(whole).marginals().mean[-1])


def test_finite_states_at_several_sites():
    prior, matrix, emission = (
        np.array([0.3, 0.7]),
        np.array([[0.9, 0.1], [0.3, 0.7]]),
        np.array([[0.8, 0.2], [0.1, 0.9]]),
    )
    y, times = np.array([[0, 1], [1, NAN], [1, 0], [NAN, 0], [0, 1]]), np.arange(5)
    model = bffg.Model(dist.Categorical(T(prior)), bffg.FiniteChain(matrix), bffg.FiniteChain(emission))

    def truth(count):
        seen = ([np.ones(2) if np.isnan(k) else emission[:, int(k)] for k in own] for own in y[:count].T)
        totals, laws = zip(*(enumerated(first(count, y, times), prior, lambda *_: matrix, own) for own in seen))
        return sum(totals), np.array(laws)[:, -1]

    online = model.filter(first(3, y, times))
    close(online.states, [truth(count)[1] for count in (1, 2, 3)])
    for row in (3, 4):
        online.update(row, y[row])
    close(online.log_likelihood, truth(5)[0])
    close(online.marginal, truth(5)[1])


def by_grid(y, mean, sd, seen, start):
    law, total, means = normal(GRID, 0, start) * (GRID[1] - GRID[0]), 0, []
    step = normal(GRID, mean(GRID)[:, None], sd) * (GRID[1] - GRID[0])
    for row, value in enumerate(y):
        law = (law @ step if row else law) * (1 if np.isnan(value) else seen(GRID, value))
        total, law = total + math.log(law.sum()), law / law.sum()
        means.append(law @ GRID)
    return total, np.array(means)


@pytest.mark.parametrize(("noise", "odd"), [(0.5, 0.5), (0.02, 0.5), (0.3, 4.0)], ids=["plain", "sharp", "an outlier"])
@pytest.mark.parametrize("known", [1, 12])
def test_a_nonlinear_model_is_filtered_by_particles(known, noise, odd):
    y = np.array([0.3, 0.9, NAN, 1.4, 0.8, -0.2, -1, -1.3, NAN, -0.4, odd, 1.2, 1, 0.3])
    model = bffg.Model(
        dist.Normal(T(0.0), 1.5),
        bffg.Gaussian(lambda x: x / 2 + x.sin() / 2, 0.36),
        bffg.LinearGaussian(covariance=noise**2),
    )
    total, means = by_grid(y, lambda x: x / 2 + np.sin(x) / 2, 0.6, lambda x, y: normal(y, x, noise), 1.5)
    online = model.filter(first(known, y, np.arange(14)))
    found = online.states.mean[:, 0].tolist()
    for row in range(known, 14):
        online.update(row, y[row])
        found.append(float(online.mean))
    close(found, means, 0.06)
    assert abs(online.log_likelihood - total) < 0.25 and not online.exact


def test_covariates_dates_and_names():
    table = pd.DataFrame(
        {"day": pd.date_range("2024-01-01", periods=7), "level": Y[:7, 0], "rain": Y[::-1, 1][:7]}
    ).fillna({"rain": 0})
    edge = bffg.LinearGaussian(0.8, lambda t, c: c, covariance=0.2)
    model = bffg.Model(dist.Normal(T(0.0), 1.0), edge, bffg.LinearGaussian(offset=lambda t, c: -c, covariance=0.1))
    series = lambda rows: bffg.Graph.from_series(table[:rows], "day", columns=["level"], covariates=["rain"])  # noqa: E731
    online = model.filter(series(1))
    for row in table[1:].itertuples():
        online.update(row.day, {"level": row.level}, x=[row.rain])
    close(online.log_likelihood, model(series(7)).log_likelihood())
    rain = [[0.5], [1.0]]
    close(online.forecast(2, x=rain).y.mean, model(series(7).with_forecast(2, x=rain)).predict().y.mean[7:])


@pytest.mark.parametrize("name", ["exact data", "parallel", "switching", "sir", "multinomial", "jumps"])
def test_each_family_agrees_with_the_filter_of_the_whole_series(name):
    build, graph = COMPILED[name]
    y = CASES.y if name in ("sir", "multinomial") else MIXED.y[2:, 2 - graph.y.shape[1] :]
    model, times = build(T(1.0)), np.arange(5) * (1 if y is CASES.y else 0.5)
    online = model.filter(first(2, y, times))
    for row in (2, 3, 4):
        online.update(times[row], y[row])
    whole = model(first(5, y, times)).smc(8000)
    assert abs(online.log_likelihood - whole.log_likelihood) < 0.1 + 4 * whole.standard_error
    assert (
        (online.mean - whole.draw.log_weight.softmax(0) @ whole.draw.states[:, -1]).abs() <= 0.15 * online.sd + 1e-9
    ).all()
    assert online.forecast(2, draws=10).y.draws.shape == (10, 2, y.shape[1])


def test_an_update_costs_the_same_however_long_the_series():
    class Work(TorchDispatchMode):
        total = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            self.total += 1 + (result.numel() if torch.is_tensor(result) else 0)
            return result

    found = []
    for length in (40, 2000):
        online = bffg.models.brownian(0.0, 1.0, noise_variance=0.1).filter(
            bffg.Graph.chain(range(length), y=np.ones(length))
        )
        online.update(length, 1.0)
        with Work() as work:
            online.update(length + 1, 1.0)
        found.append(work.total)
    assert found[1] == found[0]


def test_a_restored_filter_goes_on_as_the_saved_one_does():
    model = bffg.Model(0.0, bffg.Gaussian(torch.sin, 0.3), NOISY)
    online, file = model.filter(first(3, Y[:, 0], np.arange(8))), io.BytesIO()
    torch.save(online.state_dict(), file)
    others = (
        model.filter(torch.load(io.BytesIO(file.getvalue()), weights_only=True)),
        pickle.loads(pickle.dumps(online)),
    )
    for own in (online, *others):
        own.update(3, 0.4)
    assert all(own.log_likelihood == online.log_likelihood and own.mean == online.mean for own in others)
    with pytest.raises(bffg.InputError, match="another model"):
        bffg.models.brownian(0.0, 1.0).filter(online.state_dict())


def test_bad_input_is_refused_and_loses_nothing():
    model = bffg.Model(0, bffg.FiniteChain([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]))
    online = model.filter(bffg.Graph.chain(range(4), y=[0, 0, 1, 1]))
    before = online.log_likelihood
    for time, y, message in (
        (3, 1, "must rise"),
        (7, 1, "one step"),
        (4, [1, 1], "needs 1"),
        (4, 0, "impossible"),
        (4, "a", "not a state"),
    ):
        with pytest.raises(bffg.InputError, match=message):
            online.update(time, y)
    online.update(4, 2)
    close(online.log_likelihood, before + math.log(0.5))
    with pytest.raises(bffg.InputError, match="one series"):
        bffg.models.brownian(0.0, 1.0).filter(small_tree())


class TestACloudAsTheRoot:
    points, shares = np.array([-1.5, 0.2, 0.4, 2.0]), np.array([0.4, 0.1, 0.2, 0.3])

    def truth(self, points):
        density, seen = (lambda x, y, t, h: normal(y, np.sin(x), 0.5**0.5)), (lambda x, y: normal(y, x, 0.1**0.5))
        return np.log(self.shares) + [on_grid(small_tree(), x, GRID, density, seen) for x in points]

    @pytest.mark.parametrize("guide", ["auto", "lattice", "bootstrap"])
    def test_the_likelihood_and_the_posterior_of_the_root(self, guide):
        root, joint = dist.Empirical(T(self.points), T(3 + np.log(self.shares))), self.truth(self.points)
        draw = bffg.Model(root, bffg.Gaussian(torch.sin, 0.5), NOISY, guide=guide)(small_tree()).draw(40_000)
        unbiased(draw.log_weight, logsumexp(joint))
        close(
            draw.log_weight.softmax(0) @ (draw.states[:, 0] == T(self.points)).double(),
            np.exp(joint - logsumexp(joint)),
            0.03,
        )

    def test_the_gradient_in_the_points_and_the_weights(self):
        points, log_shares = T(self.points, requires_grad=True), T(np.log(self.shares), requires_grad=True)
        model = bffg.Model(dist.Empirical(points, log_shares), bffg.Gaussian(torch.sin, 0.5), NOISY)
        model(small_tree()).log_likelihood(30_000).backward()
        posterior = np.exp((joint := self.truth(self.points)) - logsumexp(joint))
        close(log_shares.grad, posterior - self.shares, 0.02)
        close(points.grad, posterior * (self.truth(self.points + 1e-5) - joint) / 1e-5, 0.02)
