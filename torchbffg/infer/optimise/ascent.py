"""Climb an objective on fixed noise, and find its curvature."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.support._modes import with_autograd
from torchbffg.support._random import standard_normal

Objective = Callable[[Tensor], Sequence[Tensor]]  # it returns its value and its gradient


def fresh_noise(target: Target, particles: int, generator: torch.Generator | None = None) -> dict[str, Tensor]:
    """Standard normal noise for each process, in the sweeps' layout, with the particles adjacent in memory."""
    noise = {}
    for name in target.noisy:
        (vertices, *batch, width), like = target.shapes[name], target.plans[name].like
        normal = standard_normal((vertices, width, particles, *batch), like.new_empty(0, device="cpu"), generator)
        noise[name] = normal.to(like.device).movedim(1, -1)
    return noise


def value_and_slopes(function: Callable[..., Tensor], *inputs: Tensor) -> Sequence[Tensor]:
    """The value, and the gradient of its sum in each input."""

    def both() -> Sequence[Tensor]:
        leaves = [x.detach().requires_grad_() for x in inputs]
        value = function(*leaves)
        if not value.requires_grad:
            return value, *map(torch.zeros_like, leaves)
        return value.detach(), *torch.autograd.grad(value.sum(), leaves, materialize_grads=True)

    return with_autograd(both)


def differentiated(function: Callable[[Tensor], Tensor]) -> Objective:
    return functools.partial(value_and_slopes, function)


def with_gradient(objective: Objective, u: Tensor) -> tuple[float, Tensor]:
    """−inf wherever the value or the gradient is not finite."""
    try:
        value, gradient = objective(u)
    except FAILURES:
        return -math.inf, torch.zeros_like(u)
    finite = math.isfinite(value) and gradient.isfinite().all()
    return (float(value), gradient.clone()) if finite else (-math.inf, torch.zeros_like(u))


def ascend(
    objective: Objective,
    u: Tensor,
    spread: Tensor,
    iterations: int,
    tolerance: float,
    reach: float | None = None,
    enough: Callable[[Tensor, float], object] | None = None,
) -> tuple[Tensor, float]:
    """L-BFGS, in units of the spread, and within `reach` of them. It stops once a point and its height are `enough`."""
    first, slope = with_gradient(objective, u)
    if not len(u) or first == -math.inf:
        return u, first
    unit = spread * 0.1  # L-BFGS takes a first step of length one

    def loss(v: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = with_gradient(objective, u + unit * torch.from_numpy(v)) if v.any() else (first, slope)
        return (first - value if value > -math.inf else 100.0), -(gradient * unit).numpy()

    def look(intermediate_result: Any) -> None:
        if enough and enough(u + unit * torch.from_numpy(intermediate_result.x), first - intermediate_result.fun):
            raise StopIteration

    bounds = None if reach is None else [(-10 * reach, 10 * reach)] * len(u)
    options = {"maxiter": iterations, "maxfun": 2 * iterations + 10, "ftol": tolerance, "gtol": 1e-8}
    result = optimize.minimize(
        loss, np.zeros(len(u)), jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=look
    )
    return u + unit * torch.from_numpy(result.x), first - result.fun


def curvature(objective: Objective, u: Tensor, steps: Tensor) -> Tensor:
    """Minus the Hessian, by central differences of the gradient."""
    rows = [
        (with_gradient(objective, u - step)[1] - with_gradient(objective, u + step)[1]) / (2 * step.sum())
        for step in torch.diag(steps)
    ]
    matrix = torch.stack(rows) if rows else u.new_zeros(0, 0)
    return (matrix + matrix.T) / 2


def prior_spread(draws: Tensor) -> tuple[Tensor, Tensor]:
    """The median of draws of u, and a standard deviation that their tails do not move."""
    low, middle, high = draws.nanquantile(draws.new_tensor([0.25, 0.5, 0.75]), 0) if draws.numel() else draws[:3]
    return middle, ((high - low) / 1.35).nan_to_num(1, 1, 1).clamp_min(1e-300)


def normal_root(bends: Tensor, spread: Tensor) -> Tensor:
    """The Cholesky factor of this curvature's covariance, no wider than the prior. For none, a tenth of the prior."""
    if not bends.any():
        return torch.diag(spread / 10)
    values, vectors = torch.linalg.eigh(bends * spread * spread[:, None])
    root: Tensor = torch.linalg.cholesky((vectors / values.abs().clamp_min(1)) @ vectors.T) * spread[:, None]
    return root
