"""Guided diffusions on trees, beside hyperiax under jax.jit. Both rebuild their model from θ on every call."""

import os
import subprocess
import sys
import time

import numpy as np
import torch
from common import TRUTH, agree, row, seconds, tanh_model, tanh_tree, tanh_tree_1000

import torchbffg as bffg

VARIANCE, STEPS = 0.1, 50


def ours(graph):
    def sweep(theta, noise):
        return tanh_model(theta, auxiliary="paper", noise_variance=VARIANCE)(graph).draw(noise=noise).log_weight

    def gradient(theta, noise):
        theta, noise = theta.detach().requires_grad_(), noise.detach().requires_grad_()
        return torch.autograd.grad(sweep(theta, noise), (theta, noise))

    return sweep, gradient


def load_jax():
    os.environ.setdefault("PJRT_NPROC", "4")  # with a pool of two threads, jaxlib's batched solves deadlock
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def hyperiax_sweep(graph, steps, variance, root, functions):
    """A function of (θ, noise [vertices, steps, d]), and the order of its vertices among ours."""
    import hyperiax
    from hyperiax.prebuilt import bffg as peer

    _, jnp = load_jax()
    parent, length = np.zeros(graph.num_nodes, int), np.zeros(graph.num_nodes)
    parent[graph.edge_index[1]], length[graph.edge_index[1]] = graph.edge_index[0], graph.edge_length
    order = [0]
    for vertex in order:
        order += [child for child in np.flatnonzero(parent == vertex) if child]
    order = np.array(order)
    topology = hyperiax.Topology.from_parents(np.argsort(order)[parent[order]])
    size = len(root)
    schema = {
        name: hyperiax.FieldSpec(shape, jnp.float64) for name, shape in peer.continuous_schema(size, steps).items()
    }
    tree = hyperiax.Tree.empty(topology, schema).set(edge_len=jnp.asarray(length[order]))
    y = jnp.asarray(graph.y.numpy()[order][np.asarray(topology.is_leaf)])
    tree = peer.init_continuous_tree(tree, y, variance, d=size, n_steps=steps, root_val=jnp.asarray(root))
    drift, diffusion, *auxiliary = functions
    up, down = (
        peer.continuous_bf_sweep(steps, *auxiliary),
        peer.continuous_fg_sweep(steps, drift, diffusion, *auxiliary),
    )
    x = jnp.asarray(root)

    def sweep(theta, noise):
        done = down(up(tree, params=theta).set(zs=noise), params=theta)
        at_root = done.log_norm[0] + done.ptnl_v[0] @ x - x @ done.prec_v[0] @ x / 2
        return at_root + done.log_corr.sum()

    return sweep, order


def theirs(graph):
    jax, jnp = load_jax()

    def matrix(t, x, theta):
        return jnp.array([[-theta[0], theta[0]], [theta[1], -theta[1]]])

    def sigma(t, x, theta):
        return jnp.diag(theta[2:])

    functions = (
        lambda t, x, theta: jnp.tanh(matrix(t, x, theta) @ x),
        sigma,
        matrix,
        lambda t, x, theta: jnp.zeros(2),
        sigma,
    )
    sweep, order = hyperiax_sweep(graph, STEPS, VARIANCE, np.zeros(2), functions)
    return jax.jit(sweep), jax.jit(jax.grad(sweep, (0, 1))), jax.jit(jax.vmap(sweep, (None, 0))), order


def as_theirs(noise, order, steps):
    return load_jax()[1].asarray(noise.unflatten(-1, (steps, -1)).numpy()[..., order, :, :])


def first_result(who):
    """Run in a new process: the seconds from after the imports to the first gradient."""
    graph, theta = tanh_tree(), torch.tensor(TRUTH, dtype=torch.float64)
    noise = torch.randn(graph.num_nodes, 2 * STEPS, dtype=torch.float64)
    if who == "ours":
        bffg.models.tanh_tree  # noqa: B018
        start = time.perf_counter()
        ours(graph)[1](theta, noise)
    else:
        import hyperiax.prebuilt.bffg  # noqa: F401

        jax, jnp = load_jax()
        start = time.perf_counter()
        _, gradient, _, order = theirs(graph)
        jax.block_until_ready(gradient(jnp.asarray(TRUTH), as_theirs(noise, order, STEPS)))
    print(time.perf_counter() - start)


def tanh_rows(cases):
    """The two discretise differently, so on the same noise their log-weights agree only to the step's error."""
    jax, jnp = load_jax()
    theta, their_theta = torch.tensor(TRUTH, dtype=torch.float64), jnp.asarray(TRUTH)
    for name, graph, target in (("tanh_tree", tanh_tree(), 14), ("tanh_tree_1000", tanh_tree_1000(cases), 8)):
        (sweep, gradient), (one, their_gradient, many, order) = ours(graph), theirs(graph)
        noise = torch.randn(
            256 if name == "tanh_tree" else 1,
            graph.num_nodes,
            2 * STEPS,
            dtype=torch.float64,
            generator=torch.Generator().manual_seed(0),
        )
        their_noise = as_theirs(noise, order, STEPS)
        z, their_z = noise[0].clone(), their_noise[0]
        same = agree(sweep(theta, z), one(their_theta, their_z), 0.01 * graph.num_nodes)
        row(
            f"{name}: filter and one path",
            "hyperiax",
            *seconds(lambda: one(their_theta, their_z).block_until_ready(), lambda: sweep(theta, z)),
            target,
            same,
        )
        if name == "tanh_tree":
            slope = np.asarray(their_gradient(their_theta, their_z)[0])
            same = agree(gradient(theta, z)[0].numpy() / np.abs(slope).max(), slope / np.abs(slope).max(), 0.1)
            times = seconds(
                lambda: jax.block_until_ready(their_gradient(their_theta, their_z)), lambda: gradient(theta, z)
            )
            row("the same with the gradient in θ and noise", "hyperiax", *times, 10, same + " of the largest")
            same = agree(sweep(theta, noise).logsumexp(0), jax.nn.logsumexp(many(their_theta, their_noise)), 0.3)
            row(
                "256 paths",
                "hyperiax",
                *seconds(lambda: many(their_theta, their_noise).block_until_ready(), lambda: sweep(theta, noise)),
                6,
                same,
            )
            fast = bffg.compile(sweep)
            for work, peer, (given, own), goal in (
                ("one path", one, (their_z, z), 16),
                ("256 paths", many, (their_noise, noise), 8),
            ):
                same = agree(fast(theta, own), sweep(theta, own), 1e-9)
                times = seconds(lambda: peer(their_theta, given).block_until_ready(), lambda: fast(theta, own))
                row(f"{work}, under `compile`", "hyperiax", *times, goal, same + " from the plain call")


def first_row(cases):
    times = [float(subprocess.check_output([sys.executable, __file__, who], text=True)) for who in ("theirs", "ours")]
    row("first result after the imports, with gradient", "hyperiax", *times, 10, "as above")


def landmarks_row(cases):
    """Sixteen landmarks in the plane, moved by noise that is correlated through a kernel of their distances.

    The two discretise differently, and freeze the kernel at other shapes, so it is their estimates that must agree.
    """
    jax, jnp = load_jax()
    steps, variance, angles = 100, 1e-3, np.linspace(0, 2 * np.pi, 16, endpoint=False)
    root = np.column_stack([np.cos(angles), np.sin(angles)]).ravel()
    graph = bffg.Graph.from_parents([-1, 0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3], [1.0] * 13)
    shape = torch.from_numpy(root).view(16, 2)

    def model(theta):
        return bffg.models.landmarks(shape, *theta, noise_variance=variance, steps=steps)

    def sweep(theta, noise):
        return model(theta)(graph).draw(noise=noise).log_weight

    def gradient(theta, noise):
        theta, noise = theta.detach().requires_grad_(), noise.detach().requires_grad_()
        return torch.autograd.grad(sweep(theta, noise), (theta, noise))

    def their_sigma(t, x, theta):
        points = x.reshape(16, 2)
        return jnp.kron(
            theta[0] * jnp.exp(-((points[:, None] - points) ** 2).sum(-1) / (2 * theta[1] ** 2)), jnp.eye(2)
        )

    torch.manual_seed(0)
    theta = torch.tensor([0.02, 0.3], dtype=torch.float64)
    graph = graph.observe(model(theta).simulate(graph).y, at=graph.leaves)
    functions = (
        lambda t, x, theta: jnp.zeros(32),
        their_sigma,
        None,
        None,
        lambda t, x, theta: their_sigma(t, jnp.asarray(root), theta),
    )
    their_sweep, order = hyperiax_sweep(graph, steps, variance, root, functions)
    one, their_gradient = jax.jit(their_sweep), jax.jit(jax.grad(their_sweep, (0, 1)))
    noise, their_theta = model(theta)(graph).noise(32), jnp.asarray(theta.numpy())
    their_noise = as_theirs(noise, order, steps)
    z, their_z = noise[0].clone(), their_noise[0]
    their_weights = torch.tensor([float(one(their_theta, own)) for own in their_noise])
    same = agree(sweep(theta, noise).logsumexp(0), their_weights.logsumexp(0), 0.3)
    times = seconds(lambda: one(their_theta, their_z).block_until_ready(), lambda: sweep(theta, z))
    row("16 landmarks in 2-D, state-dependent σ", "hyperiax", *times, 2, same)
    slope = their_weights.softmax(0).numpy() @ np.array([their_gradient(their_theta, own)[0] for own in their_noise])
    variable = theta.clone().requires_grad_()
    own = torch.autograd.grad(sweep(variable, noise).logsumexp(0), variable)[0].numpy()
    same = agree(own / np.abs(slope).max(), slope / np.abs(slope).max(), 0.1) + " of the largest"
    times = seconds(lambda: jax.block_until_ready(their_gradient(their_theta, their_z)), lambda: gradient(theta, z))
    row("the same with the gradient in θ and noise", "hyperiax", *times, 2, same)


if __name__ == "__main__":
    first_result(sys.argv[1])
