"""Messages in blocks, and the array loops, against the dense rules in plain torch on the same noise."""

import functools
import math

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal
from truth import T, close, conditioned, joint_normal, unbiased

import torchbffg as bffg

TREE = bffg.Graph.from_parents([-1, 0, 0, 1, 1, 2], [0, 0.5, 0.8, 0.4, 0.7, 0.3])
CHAIN = bffg.Graph.chain(np.arange(19) / 8)
PLANE = torch.eye(2, dtype=torch.float64)


def circle(n):
    angles = torch.arange(n, dtype=torch.float64) * 2 * math.pi / n
    return torch.stack([angles.cos(), angles.sin()], -1)


def kernel(points, amplitude, width):
    return amplitude * torch.exp(-(points.unsqueeze(-2) - points.unsqueeze(-3)).square().sum(-1) / (2 * width**2))


def spread(matrix):
    return (matrix[..., :, None, :, None] * PLANE.to(matrix)[:, None, :]).flatten(-4, -3).flatten(-2)


def observed(graph, centre, sd=0.1, gaps=()):
    y = centre + sd * torch.randn(graph.num_nodes, len(centre), dtype=torch.float64)
    y[0] = torch.nan
    for vertex, columns in gaps:
        y[vertex, columns] = torch.nan
    return graph.observe(y)


def results(model, graph, theta, noise):
    """The weights and paths, and the gradients of a mixture of them."""
    theta, noise = theta.clone().requires_grad_(), noise.clone().requires_grad_()
    guided = model(theta)(graph)
    draw = guided.draw(noise=noise)
    total = draw.log_weight.sum() + draw.paths.sin().sum()
    found = guided.log_normalizer, guided.messages.H, guided.messages.F, draw.log_weight, draw.paths
    return guided, (*found, *torch.autograd.grad(total, (theta, noise)))


def agree(structured, dense, graph, theta, note, paths=2, tolerance=1e-7):
    noise = structured(theta)(graph).noise(paths)
    (guided, ours), (plain, theirs) = (results(model, graph, theta, noise) for model in (structured, dense))
    assert note in guided.engine.reason and "H is" not in plain.engine.reason
    for a, b in zip(ours, theirs):
        close(a, b, tolerance)
    return guided


def dense_landmarks(theta, root, steps, **options):
    sde = bffg.Diffusion(
        lambda t, x: 0 * x,
        lambda t, x: spread(kernel(x.unflatten(-1, (-1, 2)), theta[0], theta[1])),
        steps=steps,
        **options,
    )
    at_data = bffg.Linearisation(rounds=0, patience=0)
    noise = bffg.LinearGaussian(covariance=theta[2])
    return bffg.Model(theta[3] * root.flatten(), sde, noise, engine="portable", linearisation=at_data)


@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize("n, graph, steps", [(7, TREE, 3), (12, TREE, 6), (12, CHAIN, 5), (35, TREE, 2)])
def test_landmarks_agree_with_the_dense_model(n, graph, steps, engine, device):
    root = circle(n).to(device)
    graph = observed(graph, circle(n).flatten(), gaps=[(1, slice(None)), (3, slice(2, 6))]).to(device)

    def ours(theta):
        model = bffg.models.landmarks(theta[3] * root, theta[0], theta[1], noise_variance=theta[2], steps=steps)
        model.engine = engine
        return model

    theta = T([0.1, 3 / n, 0.01, 1.0], device=device)
    guided = agree(ours, lambda theta: dense_landmarks(theta, root, steps), graph, theta, f"H₀ ⊗ I, for {n} points")
    assert ("array loops" in guided.engine.reason) == (engine == "auto" and device.type == "cpu")


def test_one_missing_coordinate_falls_back_to_dense_and_says_so():
    root = circle(7)
    graph = observed(TREE, root.flatten(), gaps=[(4, 5)])

    def ours(theta):
        return bffg.models.landmarks(theta[3] * root, theta[0], theta[1], noise_variance=theta[2], steps=6)

    note = "H is dense, because one coordinate of point 3 is missing"
    agree(ours, lambda theta: dense_landmarks(theta, root, 6), graph, T([0.1, 0.5, 0.01, 1.0]), note)


def test_the_gradient_is_finite_at_repeated_eigenvalues_and_right_twice():
    graph = observed(TREE, torch.zeros(24))

    def weight(theta, points, engine):
        eye = torch.eye(points or 24, dtype=torch.float64)
        guide = bffg.LinearDiffusion(diffusion=theta[0] * eye, points=points)
        sde = bffg.Diffusion(lambda t, x: -theta[1] * x.sin(), theta[0] * eye, auxiliary=guide, steps=6, points=points)
        guided = bffg.Model(torch.zeros(24), sde, bffg.LinearGaussian(covariance=theta[2]), engine=engine)(graph)
        return guided.draw(noise=guided.noise(generator=torch.Generator().manual_seed(0))).log_weight

    theta = T([0.3, 0.7, 0.02], requires_grad=True)
    for points, engine in ((12, "auto"), (12, "portable"), (None, "auto")):
        own = functools.partial(weight, points=points, engine=engine)
        assert torch.autograd.gradcheck(own, theta, fast_mode=True)
        assert torch.autograd.gradgradcheck(own, theta, fast_mode=True)


D = 13
RATES = torch.linspace(0.5, 1.5, D, dtype=torch.float64)
DIAGONAL = {
    "elementwise": lambda p, as_: bffg.Diffusion(lambda t, x: p[0] * (t - x**3), as_(p[1] * RATES), steps=4),
    "own noise": lambda p, as_: bffg.Diffusion(lambda t, x: -p[0] * x, lambda t, x: as_(p[1] * (2 + x.sin())), dt=0.2),
    "given": lambda p, as_: bffg.Diffusion(
        lambda t, x: p[0] * x.roll(1, -1).tanh() - x,
        as_(p[1] * RATES),
        auxiliary=bffg.LinearDiffusion(as_(-RATES), p[0], diffusion=as_(1.2 * p[1] * RATES)),
        steps=3,
    ),
    "linear": lambda p, as_: bffg.LinearDiffusion(as_(-p[0] * RATES), RATES, diffusion=as_(p[1] * RATES)),
    "brownian": lambda p, as_: bffg.LinearDiffusion(diffusion=as_(p[0] * p[1] * RATES)),
    "discrete": lambda p, as_: bffg.LinearGaussian(as_(p[0] * RATES), 0.1, covariance=as_(p[1] * RATES)),
}


@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize("graph, seen", [(TREE, "noisy"), (CHAIN, "scaled"), (TREE, "exact")])
@pytest.mark.parametrize("name", DIAGONAL)
def test_diagonal_models_agree_with_the_dense_ones(name, graph, seen, engine):
    graph = observed(graph, torch.zeros(D), 0.3, gaps=[(1, slice(None)), (3, slice(2, 7))])

    def model(p, as_, engine):
        observation = {
            "noisy": bffg.LinearGaussian(covariance=as_(p[2] * RATES)),
            "scaled": bffg.LinearGaussian(as_(RATES * (RATES > 0.6)), p[0], covariance=as_(p[2] * RATES)),
        }.get(seen)
        root = Normal(p[2] * RATES, 0.5) if seen == "scaled" else p[2] * RATES
        how = bffg.Linearisation(rounds=1, paths=2, patience=0)
        return bffg.Model(root, DIAGONAL[name](p, as_), observation, engine=engine, linearisation=how)

    pair = (lambda p: model(p, lambda x: x, engine)), (lambda p: model(p, torch.diag_embed, "portable"))
    agree(*pair, graph, T([0.8, 0.4, 0.05]), "H is diagonal", tolerance=1e-6)


@pytest.mark.parametrize("d", [11, 33])
def test_array_loops_agree_with_torch_for_a_network(d):
    graph, net = observed(TREE, torch.zeros(d), 0.3), torch.nn.Linear(d, d).double()
    mixing = torch.randn(d, d - 2, dtype=torch.float64) / d

    def model(theta, engine):
        guide = bffg.LinearDiffusion(-theta[0] * net.weight, diffusion=theta[1] * mixing)
        sde = bffg.Diffusion(lambda t, x: net(x).tanh() * t - x.mean(-1, True), mixing, auxiliary=guide, steps=5)
        return bffg.Model(torch.zeros(d), sde, bffg.LinearGaussian(covariance=theta[2]), engine=engine)

    pair = (lambda theta, engine=engine: model(theta, engine) for engine in ("auto", "portable"))
    agree(*pair, graph, T([0.5, 1.1, 0.1]), "array loops")
    noise = model(T([0.5, 1.1, 0.1]), "auto")(graph).noise()
    weights = (model(T([0.5, 1.1, 0.1]), e)(graph).draw(noise=noise).log_weight for e in ("auto", "portable"))
    close(*(torch.autograd.grad(weight, net.weight)[0] for weight in weights))


def test_a_frozen_kernel_has_the_likelihood_and_marginals_of_a_dense_gaussian():
    root, K = circle(12).flatten(), kernel(circle(12), 0.2, 0.6)
    graph, a = observed(TREE, root, gaps=[(1, slice(None))]), spread(K @ K).numpy()
    prior = 0.01 * (np.eye(24) + 0.5)
    guided = bffg.Model(
        MultivariateNormal(root, T(prior)),
        bffg.LinearDiffusion(diffusion=K, points=12),
        bffg.LinearGaussian(covariance=0.01),
    )(graph)
    joint = joint_normal(graph, root.numpy(), prior, lambda v, parents, t, h: (np.eye(24), np.zeros(24), h * a))
    truth = conditioned(*joint, graph.y, np.eye(24), 0.01 * np.eye(24))
    assert guided.exact and "H₀ ⊗ I" in guided.engine.reason
    for ours, theirs in zip((guided.log_likelihood(), *guided.marginals()), truth):
        close(ours, theirs)


def test_a_diagonal_guide_of_a_coupled_drift_is_unbiased():
    B = -torch.eye(D, dtype=torch.float64) + 0.3 * torch.randn(D, D, dtype=torch.float64) / D**0.5
    graph, step = observed(TREE, torch.zeros(D), 0.3), np.linalg.matrix_power

    def euler(v, parents, t, h):
        Φ = np.eye(D) + h / 4 * B.numpy()
        return step(Φ, 4), np.zeros(D), sum(step(Φ, k) @ step(Φ, k).T for k in range(4)) * 0.25 * h / 4

    truth = conditioned(*joint_normal(graph, np.zeros(D), np.zeros((D, D)), euler), graph.y, np.eye(D), 0.1 * np.eye(D))
    model = bffg.Model(
        torch.zeros(D),
        bffg.Diffusion(lambda t, x: x @ B.T, 0.5, steps=4, auxiliary="diagonal"),
        bffg.LinearGaussian(covariance=0.1),
    )
    guided = model(graph)
    assert "H is diagonal" in guided.engine.reason and guided.auxiliary.matrix.shape == (5, 4, D, D)
    unbiased(guided.draw(4000).log_weight, truth[0])
    estimate = guided.smc(2000)
    assert abs(estimate.log_likelihood - truth[0]) < 4 * estimate.standard_error < 0.2
    path = guided.sample((3,))
    joint = guided.law.log_prob(path) + guided.observation_log_prob(path)
    close(joint - guided.log_prob(path), guided.unpack(path).log_weight)


def test_a_diagonal_guide_does_not_hide_a_coarse_step():
    turn = torch.block_diag(*[T([[0, -30.0], [30, 0]])] * 6)
    sde = bffg.Diffusion(lambda t, x: x @ turn.T, 0.5, steps=4, auxiliary="diagonal")
    with pytest.warns(bffg.ReliabilityWarning, match="too coarse"):
        bffg.Model(torch.zeros(12), sde, bffg.LinearGaussian(covariance=0.1)).simulate(TREE)


def test_sharp_landmarks_fall_back_before_rounding_tells():
    root, K = circle(12).flatten(), kernel(circle(12), 0.2, 0.3)
    graph = observed(TREE, root, gaps=[(1, slice(None)), (3, slice(2, 8)), (4, slice(6, 10))])

    def likelihood(kernel, variance):
        return bffg.Model(root, kernel, bffg.LinearGaussian(covariance=variance))(graph).log_likelihood()

    exact = likelihood(bffg.LinearDiffusion(diffusion=spread(K)), 0.0)
    for variance in (0.0, 1e-13, 1e-20):
        close(likelihood(bffg.LinearDiffusion(diffusion=K, points=12), variance), exact, 1e-7)


def test_landmarks_simulate_with_the_covariance_of_their_kernel():
    root = circle(6)
    graph = bffg.Graph.chain([0, 0.01])
    moves = bffg.models.landmarks(root, 0.5, 0.8, steps=2).simulate(graph, 20_000).states[:, 1] - root.flatten()
    K = kernel(root, 0.5, 0.8)
    close(moves.T.cov() / 0.01, spread(K @ K), 0.02)


@pytest.mark.parametrize(
    "make, words",
    [
        (lambda: bffg.Diffusion(None, 1.0, points=5), "not 5 points"),
        (lambda: bffg.Diffusion(None, torch.eye(12), points=6), r"shape \[..., 6, m\]"),
        (lambda: bffg.Diffusion(None, lambda t, x: torch.eye(12), points=6), r"shape \[..., 6, m\]"),
        (lambda: bffg.LinearDiffusion(diffusion=1.0, points=0), "must be a count"),
        (lambda: bffg.Diffusion(torch.sin, torch.eye(12), auxiliary="diagonal"), "a number or a vector"),
        (lambda: bffg.Diffusion(torch.sin, 1.0, auxiliary="sparse"), 'or "diagonal"'),
    ],
)
def test_a_structure_that_does_not_fit_is_refused(make, words):
    with pytest.raises(bffg.InputError, match=words):
        bffg.Model(torch.zeros(12), make(), bffg.LinearGaussian(covariance=0.1))(observed(TREE, torch.zeros(12)))
