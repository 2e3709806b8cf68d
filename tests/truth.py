"""Right answers by brute force, in NumPy and SciPy. Nothing here calls torchbffg's numerics."""

import itertools
import math
from decimal import Decimal, localcontext

import numpy as np
import torch
from scipy import integrate, linalg, stats

import torchbffg as bffg

NAN = math.nan


def T(values, **options):
    return torch.tensor(np.asarray(values), dtype=torch.float64, **options)


def close(actual, expected, tolerance=1e-9):
    actual, expected = (x.numpy(force=True) if torch.is_tensor(x) else x for x in (actual, expected))
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


def unbiased(log_weight, truth, most_error=0.05, slack=0.0):
    """The mean weight is the likelihood to four standard errors, and those are small enough to mean something."""
    ratio = (log_weight.detach() - truth).exp()
    error = float(ratio.std()) / math.sqrt(len(ratio))
    assert error < most_error
    assert abs(float(ratio.mean()) - 1) <= 4 * error + slack + 1e-9


def random_tree(rng, size, zeros=0.0):
    """With polytomies and single children, in shuffled order."""
    order = rng.permutation(size)
    parents = np.full(size, -1)
    parents[order[1:]] = [order[rng.integers(i)] for i in range(1, size)]
    return bffg.Graph.from_parents(parents, rng.uniform(0.1, 1, size) * (rng.random(size) >= zeros))


def random_dag(rng, size, roots=2):
    """An edge's type is the number of its child's parents."""
    edges = [(p, v) for v in range(roots, size) for p in rng.choice(v, rng.integers(1, 3), replace=False)]
    counts = np.bincount([v for _, v in edges])
    return bffg.Graph.from_edges(edges, edge_type=[counts[v] for _, v in edges], num_nodes=size)


def families(graph):
    """(vertex, its parents, the length of its first edge), parents first."""
    edges = graph.edge_index.T.tolist()
    lengths = graph.edge_length.tolist() if "edge_length" in graph else [1.0] * len(edges)
    done = []
    while len(done) < graph.num_nodes:
        for v in range(graph.num_nodes):
            into = [i for i, (_, child) in enumerate(edges) if child == v]
            if v not in done and all(edges[i][0] in done for i in into):
                done.append(v)
                yield v, [edges[i][0] for i in into], lengths[into[0]] if into else 0.0


def linear_transition(B, beta, sigma, start, length):
    """Φ, m and Q from the moment equations. Each coefficient is a function of time."""
    d = len(beta(start))

    def slope(t, flat):
        matrix, mean, covariance = flat[: d * d].reshape(d, d), flat[d * d : d * d + d], flat[d * d + d :].reshape(d, d)
        spread = B(t) @ covariance + covariance @ B(t).T + sigma(t) @ sigma(t).T
        return np.concatenate([(B(t) @ matrix).ravel(), B(t) @ mean + beta(t), spread.ravel()])

    flat = np.concatenate([np.eye(d).ravel(), np.zeros(d + d * d)])
    if length:
        flat = integrate.solve_ivp(slope, (start, start + length), flat, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    return flat[: d * d].reshape(d, d), flat[d * d : d * d + d], flat[d * d + d :].reshape(d, d)


def joint_normal(graph, root_mean, root_covariance, step):
    """Of all vertices. `step(vertex, parents, start time, length)` gives Φ, m and Q."""
    n, d = graph.num_nodes, len(root_mean)
    gain, offset, noise, time = np.zeros((n, d, n, d)), np.zeros((n, d)), [None] * n, np.zeros(n)
    for v, parents, length in families(graph):
        offset[v], noise[v] = root_mean, root_covariance
        if parents:
            time[v] = time[parents[0]] + length
            matrix, offset[v], noise[v] = step(v, parents, time[parents[0]], length)
            for i, parent in enumerate(parents):
                gain[v, :, parent] = matrix[:, i * d : (i + 1) * d]
    solve = np.linalg.inv(np.eye(n * d) - gain.reshape(n * d, -1))
    return solve @ offset.ravel(), solve @ linalg.block_diag(*noise) @ solve.T


def conditioned(mean, covariance, y, L, R, offset=0.0):
    """The log-likelihood, and each vertex's posterior mean and covariance."""
    y = np.asarray(y) - offset
    n, d, seen = len(y), L.shape[1], ~np.isnan(y).ravel()
    read = np.kron(np.eye(n), L)[seen]
    spread = read @ covariance @ read.T + np.kron(np.eye(n), R)[np.ix_(seen, seen)]
    gain = np.linalg.solve(spread, read @ covariance).T
    posterior = (covariance - gain @ read @ covariance).reshape(n, d, n, d)
    smoothed = mean + gain @ (y.ravel()[seen] - read @ mean)
    return (
        stats.multivariate_normal(read @ mean, spread).logpdf(y.ravel()[seen]),
        smoothed.reshape(n, d),
        posterior[range(n), :, range(n)],
    )


def enumerated(graph, prior, matrix, evidence):
    """The log-likelihood and marginals of one site. `matrix(vertex, parents, length)`; evidence [vertices, states]."""
    count = len(prior)
    x = np.array(list(itertools.product(range(count), repeat=graph.num_nodes)))
    joint = np.ones(len(x))
    for v, parents, length in families(graph):
        row = np.ravel_multi_index(x[:, parents].T, [count] * len(parents)) if parents else None
        joint *= evidence[v][x[:, v]] * (matrix(v, parents, length)[row, x[:, v]] if parents else prior[x[:, v]])
    return np.log(joint.sum()), np.stack([joint @ (x == k) for k in range(count)], -1) / joint.sum()


def on_grid(graph, root, grid, density, likelihood, steps=1):
    """The log-likelihood of a 1-D model with a fixed root. `density(x, y, t, h)` is that of one step."""
    order, time, h = list(families(graph)), {}, {}
    for v, parents, length in order:
        time[v] = time[parents[0]] + length if parents else 0.0
        seen = float(graph.y[v, 0])
        at = grid if parents else np.array([root])
        h[v] = np.ones(len(at)) if math.isnan(seen) else likelihood(at, seen)
    for v, parents, length in reversed(order[1:]):
        pulled, width = h[v], length / steps
        for k in reversed(range(steps)):
            x = np.array([root]) if k == 0 and parents[0] == order[0][0] else grid
            pulled = density(x[:, None], grid, time[parents[0]] + k * width, width) @ pulled * (grid[1] - grid[0])
        h[parents[0]] = h[parents[0]] * pulled
    return math.log(h[order[0][0]][0])


def normal(x, mean, sd):
    return np.exp(-0.5 * ((x - mean) / sd) ** 2) / (sd * math.sqrt(2 * math.pi))


def euler(drift, sigma):
    return lambda x, y, t, h: normal(y, x + h * drift(t, x), math.sqrt(h) * sigma(t, x))


def small_tree():
    return bffg.Graph.from_parents([-1, 0, 1, 1, 0], [0, 0.5, 0.6, 0.4, 0.8], y=[NAN, NAN, 0.9, 0.2, -0.4])


def precisely(graph, matrix, step, rows, variances, root_variance=1.0):
    """The log-likelihood, means and sds of a linear model from N(0, root_variance·I), in 120-digit arithmetic.

    The joint law of all vertices is conditioned on one number at a time. None if the data have no density.
    """
    exact, n, d = np.vectorize(Decimal, otypes=[object]), graph.num_nodes, len(matrix)
    with localcontext(prec=120):
        A, Q, L = (exact(np.array(x, float)) for x in (matrix, step, rows))
        C, done = exact(np.zeros((n, d, n, d))), []
        for v, parents, _ in families(graph):
            for u in done if parents else ():
                C[v, :, u] = A @ C[parents[0], :, u]
                C[u, :, v] = C[v, :, u].T
            C[v, :, v] = A @ C[parents[0], :, parents[0]] @ A.T + Q if parents else exact(root_variance * np.eye(d))
            done.append(v)
        C, mean, total = C.reshape(n * d, -1), exact(np.zeros(n * d)), 0.0
        for v, j in zip(*np.nonzero(~graph.y.isnan().numpy())):
            own = slice(v * d, v * d + d)
            gain = C[:, own] @ L[j]
            spread, miss = L[j] @ gain[own] + Decimal(variances[j]), Decimal(graph.y[v, j].item()) - L[j] @ mean[own]
            if spread < Decimal("1e-90"):
                return None
            total -= (math.log(2 * math.pi) + float(spread.ln() + miss * miss / spread)) / 2
            mean, C = mean + gain * (miss / spread), C - np.outer(gain, gain / spread)
    return total, mean.astype(float).reshape(n, d), np.sqrt(C.diagonal().astype(float).clip(0)).reshape(n, d)
