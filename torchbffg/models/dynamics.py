"""Nonlinear models. Parameters may be numbers, or tensors with batch dimensions."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from torchbffg.errors import require
from torchbffg.kernels.diffusions.kernel import Diffusion
from torchbffg.kernels.diffusions.linear_kernel import LinearDiffusion
from torchbffg.kernels.gaussians.kernel import LinearGaussian
from torchbffg.kernels.likelihoods.kernel import Likelihood
from torchbffg.kernels.parameters import as_tensor
from torchbffg.kernels.resolution import AtLeast
from torchbffg.model import Model
from torchbffg.support._transfers import beside


def tensors(*values: Any) -> list[Tensor]:
    """Convert values to tensors. Numbers take the dtype and device of the first tensor among them, or else float64."""
    like = next((x for x in values if isinstance(x, Tensor) and x.is_floating_point()), None)
    like = torch.empty(0, dtype=torch.float64, device="cpu") if like is None else like
    return [x if isinstance(x, Tensor) and x.is_floating_point() else as_tensor(x, like, "parameter") for x in values]


def _beside(x: Tensor, *parameters: Tensor) -> list[Tensor]:
    return [beside(x, parameter) for parameter in parameters]


def _vector(*entries: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*entries), -1)


def tanh_tree(
    theta: Any, sigma: Any, *, steps: int = 50, noise_variance: float = 1e-6, auxiliary: str = "automatic"
) -> Model:
    """The paper's example: dX = tanh(BX) dt + diag(σ) dW from 0, with B = [[−θ₁, θ₁], [θ₂, −θ₂]].

    It has the paper's 50 steps. `auxiliary` is "automatic", or "paper" for dX = BX dt + diag(σ) dW.
    """
    require(auxiliary in ("automatic", "paper"), f'auxiliary must be "automatic" or "paper", not {auxiliary!r}.')
    theta, sigma, signs = tensors(theta, sigma, [[-1.0, 1.0], [1.0, -1.0]])
    require(theta.shape[-1:] == sigma.shape[-1:] == (2,), "theta and sigma must each have two entries.")
    B, diffusion = theta.unsqueeze(-1) * signs, torch.diag_embed(sigma)

    def drift(t: Tensor, x: Tensor) -> Tensor:
        (own,) = _beside(x, B)
        return torch.tanh(x @ own.T if B.dim() == 2 else (own * x.unsqueeze(-2)).sum(-1))

    stand_in = LinearDiffusion(B, diffusion=diffusion) if auxiliary == "paper" else None
    return Model(
        theta.new_zeros(2),
        Diffusion(drift, diffusion, auxiliary=stand_in, steps=steps),
        LinearGaussian(covariance=noise_variance),
    )


def lotka_volterra(
    growth: Any,
    predation: Any,
    death: Any,
    conversion: Any,
    sigma: Any,
    *,
    start: Sequence[float] = (0.0, -1.0),
    steps: int = AtLeast(10),
    noise_variance: float = 0.01,
) -> Model:
    """A predator and its prey. The logarithms U of the prey and V of the predators are both seen with noise.

    dU = (growth − predation·eⱽ) dt + σ dW₁ and dV = (conversion·eᵁ − death) dt + σ dW₂.
    """
    growth, predation, death, conversion, sigma, root = tensors(growth, predation, death, conversion, sigma, start)
    own, mutual = _vector(growth, -death), _vector(-predation, conversion)

    def drift(t: Tensor, x: Tensor) -> Tensor:
        alone, together = _beside(x, own, mutual)
        return alone + together * x.flip(-1).exp()

    transition = Diffusion(drift, torch.diag_embed(_vector(sigma, sigma)), steps=steps)
    return Model(root, transition, LinearGaussian(covariance=noise_variance))


def fitzhugh_nagumo(
    epsilon: Any,
    gamma: Any,
    beta: Any,
    sigma: Any,
    *,
    start: Sequence[float] = (-0.5, -0.6),
    steps: int = AtLeast(20),
    noise_variance: float = 1e-3,
    grid: str = "uniform",
) -> Model:
    """The FitzHugh–Nagumo model of a neuron. Only X₁, which has no noise of its own, is seen.

    dX₁ = (X₁ − X₂ − X₁³)/ε dt and dX₂ = (γX₁ − X₂ + β) dt + σ dW.
    """
    epsilon, gamma, beta, sigma, root, seen = tensors(epsilon, gamma, beta, sigma, start, [[1.0, 0.0]])

    def drift(t: Tensor, x: Tensor) -> Tensor:
        (potential, recovery), (ε, γ, β) = x.unbind(-1), _beside(x, epsilon, gamma, beta)
        return _vector((potential - recovery - potential**3) / ε, γ * potential - recovery + β)

    transition = Diffusion(drift, _vector(torch.zeros_like(sigma), sigma).unsqueeze(-1), steps=steps, grid=grid)
    return Model(root, transition, LinearGaussian(seen, covariance=noise_variance))


def lorenz(
    prandtl: Any,
    rayleigh: Any,
    beta: Any,
    sigma: Any,
    *,
    start: Sequence[float] = (1.5, -1.5, 25.0),
    steps: int = AtLeast(10),
    noise_variance: float = 0.25,
) -> Model:
    """Lorenz's system of 1963, with noise σ on each coordinate. The second and the third coordinates are seen."""
    prandtl, rayleigh, beta, sigma, root, seen = tensors(
        prandtl, rayleigh, beta, sigma, start, [[0.0, 1, 0], [0, 0, 1]]
    )

    def drift(t: Tensor, state: Tensor) -> Tensor:
        (x, y, z), (p, r, b) = state.unbind(-1), _beside(state, prandtl, rayleigh, beta)
        return _vector(p * (y - x), x * (r - z) - y, x * y - b * z)

    return Model(
        root,
        Diffusion(drift, torch.diag_embed(_vector(sigma, sigma, sigma)), steps=steps),
        LinearGaussian(seen, covariance=noise_variance),
    )


def double_well(
    depth: Any, sigma: Any, *, start: float = -1.0, steps: int = AtLeast(10), noise_variance: float = 0.01
) -> Model:
    """A diffusion with two stable values at ±1, seen with noise: dX = depth·X(1 − X²) dt + σ dW."""
    depth, sigma, root = tensors(depth, sigma, [start])
    transition = Diffusion(
        lambda t, x: beside(x, depth)[..., None] * x * (1 - x**2), sigma[..., None, None], steps=steps
    )
    return Model(root, transition, LinearGaussian(covariance=noise_variance))


def stochastic_volatility(level: Any, persistence: Any, sigma: Any) -> Model:
    """Financial returns y ~ N(0, eˣ), where x is a stationary autoregression about `level` with innovations of sd σ."""
    level, persistence, sigma = (x.unsqueeze(-1) for x in tensors(level, persistence, sigma))
    transition = LinearGaussian(
        persistence.unsqueeze(-1), level * (1 - persistence), covariance=sigma.square().unsqueeze(-1)
    )
    returns = Likelihood(lambda x: Normal(torch.zeros_like(x), (x / 2).exp(), validate_args=False))
    return Model(Normal(level, sigma / (1 - persistence**2).sqrt()), transition, returns)
