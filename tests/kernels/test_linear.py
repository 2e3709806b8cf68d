"""Linear Gaussian models against dense conditioning."""

import numpy as np
import pytest
import torch
from conftest import case
from scipy import stats
from torch.distributions import MultivariateNormal, Normal
from truth import NAN, T, close, conditioned, joint_normal, linear_transition, random_tree

import torchbffg as bffg

B, BETA = np.array([[-0.7, 0.4], [0.3, -0.2]]), np.array([0.2, -0.5])
SIGMAS = {
    "full": np.array([[0.8, 0.1], [-0.3, 0.6]]),
    "thin": np.array([[0.0], [0.9]]),
    "wide": np.array([[0.5, 0.2, 0.1], [0.0, 0.4, 0.7]]),
}
MEAN, COVARIANCE = np.array([0.3, -1.0]), np.array([[1.0, 0.3], [0.3, 0.5]])
SENSORS = {
    "exact": (np.eye(2), np.zeros((2, 2))),
    "noisy": (np.eye(2), np.array([[0.2, 0.05], [0.05, 0.1]])),
    "half exact": (np.eye(2), np.diag([0.0, 0.3])),
    "matrix": (np.array([[1.0, 2.0], [0.5, -1.0], [0.0, 1.0]]), np.diag([0.1, 0.2, 0.3])),
    "exact matrix": (np.array([[1.0, 2.0]]), np.zeros((1, 1))),
}


def gappy(rng, graph, columns):
    """Values at leaves and inside, at most one for each column among vertices that share a state."""
    y = np.where(rng.random((graph.num_nodes, columns)) < 0.6, rng.normal(size=(graph.num_nodes, columns)), NAN)
    for (parent, _child), length in zip(graph.edge_index.T.tolist(), graph.edge_length):
        if length == 0:
            twins = graph.edge_index[1, (graph.edge_index[0] == parent) & (graph.edge_length == 0)]
            y[[parent, *twins[1:].tolist()]] = NAN
    zero = graph.edge_index[:, graph.edge_length == 0]
    y[zero[1, torch.isin(zero[0], zero[1])]] = NAN
    return graph.observe(y)


def constant(sigma):
    return lambda v, parents, start, length: linear_transition(
        lambda t: B, lambda t: BETA, lambda t: sigma, start, length
    )


@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize(("seed", "noise"), enumerate(SIGMAS))
def test_linear_diffusion_equals_dense_conditioning(engine, seed, noise, sensor):
    rng, (L, R), sigma = np.random.default_rng(seed), SENSORS[sensor], SIGMAS[noise]
    graph = gappy(rng, random_tree(rng, 14, zeros=0.25), len(L))
    observation = (
        None if sensor == "exact" else bffg.LinearGaussian(T(L) if "matrix" in sensor else None, covariance=T(R))
    )
    model = bffg.Model(
        MultivariateNormal(T(MEAN), T(COVARIANCE)),
        bffg.LinearDiffusion(T(B), T(BETA), diffusion=T(sigma)),
        observation,
        engine=engine,
    )
    truth, mean, covariance = conditioned(*joint_normal(graph, MEAN, COVARIANCE, constant(sigma)), graph.y, L, R)
    guided = model(graph)
    assert guided.exact and guided.engine == engine
    close(guided.log_likelihood(), truth, 1e-7)
    close(guided.marginals().mean, mean, 1e-6)
    close(guided.marginals().covariance, covariance, 1e-7)
    states = guided.draw(4000).states.numpy()
    sd = np.sqrt(np.einsum("vii->vi", covariance).clip(0))
    assert (np.abs(states.mean(0) - mean) <= 4.5 * sd / np.sqrt(4000) + 1e-6).all()
    assert (np.abs(states.std(0) - sd) <= 4.5 * sd / np.sqrt(8000) + 1e-5).all()


@pytest.mark.parametrize("automatic", [False, True])
def test_a_linear_drift_has_log_psi_zero_and_the_euler_likelihood(engine, automatic):
    rng, sigma = np.random.default_rng(5), SIGMAS["full"]
    graph = gappy(rng, random_tree(rng, 10, zeros=0.2), 2)

    def step(v, parents, start, length):
        matrix, offset, covariance, h = np.eye(2), np.zeros(2), np.zeros((2, 2)), length / 5
        for _ in range(5):
            one = np.eye(2) + h * B
            matrix, offset, covariance = (
                one @ matrix,
                one @ offset + h * BETA,
                one @ covariance @ one.T + h * sigma @ sigma.T,
            )
        return matrix, offset, covariance

    matrix, offset = T(B), T(BETA)
    auxiliary = None if automatic else bffg.LinearDiffusion(matrix, offset, diffusion=T(sigma))
    transition = bffg.Diffusion(lambda t, x: x @ matrix.T + offset, T(sigma), auxiliary=auxiliary, steps=5)
    draw = bffg.Model(MultivariateNormal(T(MEAN), T(COVARIANCE)), transition, engine=engine)(graph).draw(7)
    close(draw.edge_log_weight, 0)
    close(draw.log_weight, conditioned(*joint_normal(graph, MEAN, COVARIANCE, step), graph.y, *SENSORS["exact"])[0])
    seen = ~graph.y.isnan()
    assert torch.equal(draw.states[0][seen], graph.y[seen])
    assert torch.equal(draw.paths[:, :, -1], draw.states[:, graph.edge_index[1]])
    close(draw.paths[:, :, 0], draw.states[:, graph.edge_index[0]])
    close(draw.times[:, -1] - draw.times[:, 0], graph.edge_length)


def test_coefficients_that_depend_on_time():
    rng = np.random.default_rng(2)
    graph = gappy(rng, random_tree(rng, 7), 2)
    turn = np.array([[0.0, 1.0], [-1.0, 0.0]])
    kernel = bffg.LinearDiffusion(
        lambda t: T(B) + t.sin() * T(turn),
        lambda t: t * T(BETA),
        diffusion=lambda t: (1 + float(t)) * T(SIGMAS["full"]),
    )

    def step(v, parents, start, length):
        return linear_transition(
            lambda t: B + np.sin(t) * turn, lambda t: t * BETA, lambda t: (1 + t) * SIGMAS["full"], start, length
        )

    truth = conditioned(*joint_normal(graph, MEAN, 0 * COVARIANCE, step), graph.y, *SENSORS["noisy"])[0]
    close(
        bffg.Model(T(MEAN), kernel, bffg.LinearGaussian(covariance=T(SENSORS["noisy"][1])))(graph).log_likelihood(),
        truth,
        1e-7,
    )


@pytest.mark.parametrize("size", [1, 2, 17, 40, 61])
@pytest.mark.parametrize("sensor", ["matrix", "half exact"])
def test_state_space_model(engine, size, sensor):
    """On the portable engine the longer chains take the associative scan."""
    rng, (L, R) = np.random.default_rng(size), SENSORS[sensor]
    y = np.where(rng.random((size, len(L))) < 0.7, rng.normal(size=(size, len(L))), NAN)
    y[0, 0] = 0.5
    graph, Q = bffg.Graph.chain(range(size), y=y), np.outer([1, 2], [1, 2]) * 0.1
    matrix = T(B, requires_grad=True)
    model = bffg.Model(
        MultivariateNormal(T(MEAN), T(COVARIANCE)),
        bffg.LinearGaussian(matrix, T(BETA), covariance=T(Q)),
        bffg.LinearGaussian(T(L), 0.3, covariance=T(R)),
        engine=engine,
    )

    def truth(matrix):
        return conditioned(*joint_normal(graph, MEAN, COVARIANCE, lambda *_: (matrix, BETA, Q)), y, L, R, 0.3)

    guided = model(graph)
    close(guided.log_likelihood(), truth(B)[0])
    close(guided.marginals().mean, truth(B)[1])
    if size > 1:
        nudge = 1e-6 * np.array([[0, 1], [0, 0]])
        close(
            torch.autograd.grad(guided.log_likelihood(), matrix)[0][0, 1],
            (truth(B + nudge)[0] - truth(B - nudge)[0]) / 2e-6,
            1e-5,
        )


def test_messages_are_the_likelihood_of_the_data_below(engine):
    graph = bffg.Graph.from_parents([-1, 0, 0], [0, 1.0, 2.0], y=[NAN, 1.0, 4.0])
    model = bffg.Model(0.0, bffg.LinearDiffusion(diffusion=1.0), bffg.LinearGaussian(covariance=0.5), engine=engine)
    filtered = bffg.BackwardFilter()(model.bind(graph))
    c, F, H = (float(part[0]) for part in filtered.messages[:3])
    for x in (-1.0, 0.3, 2.0):
        close(c + F * x - H * x * x / 2, stats.norm.logpdf([1, 4], x, np.sqrt([1.5, 2.5])).sum())
    noise = model(graph).noise(3)
    close(bffg.ForwardGuide()(filtered, noise).states, model(graph).draw(noise=noise).states)


@pytest.mark.parametrize("sensor", ["exact", "sharp", "matrix"])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_shifting_data_and_model_changes_nothing(engine, sensor, nonlinear):
    rng = np.random.default_rng(3)
    graph = random_tree(rng, 12)
    L = np.array([[1.0, 0.0]]) if sensor == "matrix" else np.eye(2)
    y, matrix = rng.normal(size=(len(graph.leaves), len(L))), T(B)
    noise = torch.randn(4, 12, 20 if nonlinear else 2, dtype=torch.float64)

    def log_weight(shift):
        linear = bffg.LinearDiffusion(matrix, -shift * matrix.sum(1), diffusion=0.7)
        transition = (
            bffg.Diffusion(lambda t, x: torch.tanh((x - shift) @ matrix.T), 0.7, steps=10) if nonlinear else linear
        )
        observation = (
            None if sensor == "exact" else bffg.LinearGaussian(T(L) if sensor == "matrix" else None, covariance=1e-6)
        )
        return (
            bffg.Model(T([shift, shift]), transition, observation, engine=engine)(
                graph.observe(y + shift, at=graph.leaves)
            )
            .draw(noise=noise)
            .log_weight
        )

    assert (log_weight(1e6) - log_weight(0.0)).abs().max() < 1e-4


def test_repeated_measurements_and_standard_errors():
    graph = bffg.Graph.from_parents([-1, 0], [0, 2.0], y=[NAN, 1.0], y_se=[[0], [0.5]])
    graph.update({"repeat_index": torch.tensor([1, 1]), "repeat_y": T([[1.4], [0.2]]), "repeat_se": T([[0.1], [0.3]])})
    for extra in (0.0, 0.2):
        model = bffg.Model(
            0.0, bffg.LinearDiffusion(diffusion=1.0), bffg.LinearGaussian(covariance=extra) if extra else None
        )
        close(
            model(graph).log_likelihood(),
            stats.multivariate_normal(cov=2 + np.diag([0.25, 0.01, 0.09]) + extra * np.eye(3)).logpdf([1, 1.4, 0.2]),
        )


def test_kernels_by_edge_type_and_vertex_type(engine):
    graph = bffg.Graph.from_newick("((a:1,b:2):1,(c:1,d:1):2);").observe({"a": 1.0, "b": 0.0, "c": 3.0, "d": 2.0})
    graph.edge_type = graph.clade("c", "d")
    graph.vertex_type = torch.tensor([0, 0, 1, 0, 0, 0, 1])
    assert graph.edge_type.tolist() == [0, 0, 0, 0, 1, 1]
    model = bffg.Model(
        0.0,
        [bffg.LinearDiffusion(diffusion=1.0), bffg.LinearGaussian(0.5, covariance=3.0)],
        [None, bffg.LinearGaussian(covariance=0.25)],
        engine=engine,
    )
    covariance = [[2.25, 1, 0, 0], [1, 3, 0, 0], [0, 0, 3.5, 0.5], [0, 0, 0.5, 3.75]]
    close(model(graph).log_likelihood(), stats.multivariate_normal(cov=covariance).logpdf([1, 0, 3, 2]))
    close(model(graph).marginals().mean[1, 0], np.linalg.solve(covariance, [1, 0, 3, 2])[:2].sum())


@pytest.mark.parametrize("rate", [1e-8, 1e8])
def test_extreme_rates(engine, rate):
    y = np.sqrt(rate) * np.array([[NAN, NAN], [1.0, 0.5], [-2.0, 0.3]])
    graph = bffg.Graph.from_parents([-1, 0, 0], [0, 1.0, 4.0], y=y)
    brownian = bffg.Model([0.0, 0.0], bffg.LinearDiffusion(diffusion=rate**0.5), engine=engine)
    close(brownian(graph).log_likelihood(), stats.norm.logpdf(y[1:], 0, np.sqrt([[rate], [4 * rate]])).sum())
    pulled = bffg.Model([0.0, 0.0], bffg.LinearDiffusion(-rate, diffusion=rate), engine=engine)
    variance = -rate / 2 * np.expm1(-2 * rate * np.array([[1.0], [4.0]]))
    close(pulled(graph).log_likelihood(), stats.norm.logpdf(y[1:], 0, np.sqrt(variance)).sum(), 1e-7)


def test_zero_length_sisters():
    graph, model = bffg.Graph.from_newick("((a:0,b:0):2,c:1);"), bffg.Model(0.0, bffg.LinearDiffusion(diffusion=1.0))
    close(
        model(graph.observe({"a": 1.0, "b": 1.0, "c": 0.5})).log_likelihood(),
        stats.norm.logpdf([1, 0.5], 0, [2**0.5, 1]).sum(),
    )
    with pytest.raises(bffg.InputError, match="a and b are joined by edges of length zero.*1 and 1.5"):
        model(graph.observe({"a": 1.0, "b": 1.5}))


def test_a_root_with_one_child_and_a_column_with_no_data():
    graph = bffg.Graph.from_newick("((a:1,b:1):2);").observe({"a": [1.0, None], "b": [2.0, None]})
    guided = bffg.Model([0.0, 5.0], bffg.LinearDiffusion(diffusion=1.0))(graph)
    close(guided.log_likelihood(), stats.multivariate_normal(cov=[[3, 2], [2, 3]]).logpdf([1, 2]))
    close(guided.marginals().mean[:, 1], 5)


def test_roots():
    graph, brownian = bffg.Graph.chain([0, 1, 3], y=[2.0, 2.5, 1.0]), bffg.LinearDiffusion(diffusion=1.0)
    steps = stats.norm.logpdf([0.5, -1.5], 0, [1, 2**0.5]).sum()
    close(bffg.Model("observed", brownian)(graph).log_likelihood(), steps)
    close(bffg.Model(Normal(T(0.0), 3.0), brownian)(graph).log_likelihood(), steps + stats.norm.logpdf(2, 0, 3))
    with pytest.warns(bffg.ReliabilityWarning, match="impossible.*vertex 0"):
        assert bffg.Model(0.0, brownian)(graph).log_likelihood() == -np.inf


def test_mammals_ancestral_states(engine, device):
    graph = case("mammals", columns="log_mass").to(device)
    guided = bffg.Model(
        4.616864, bffg.LinearDiffusion(diffusion=0.0779904**0.5), engine=engine if device.type == "cpu" else "auto"
    )(graph)
    pairs = [("U._maritimus", "U._arctos"), ("U._maritimus", "P._leo"), ("P._tigris", "P._leo")]
    assert abs(guided.log_likelihood() + 75.078506) < 1e-5
    assert (
        guided.marginals().mean[[graph.common_ancestor(*pair) for pair in pairs], 0].cpu()
        - T([5.416959, 3.928453, 4.760248])
    ).abs().max() < 1e-5
