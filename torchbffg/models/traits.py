"""The classical models of a trait on a phylogeny. All are exact."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical

from torchbffg.kernels.chains.jump_chain import JumpChain
from torchbffg.kernels.diffusions.linear_kernel import LinearDiffusion
from torchbffg.kernels.gaussians.kernel import LinearGaussian
from torchbffg.model import Model
from torchbffg.models.dynamics import tensors


def diffusion_of(rate: Any, correlation: Tensor | None = None) -> Tensor:
    """σ, from the variance [..., d] gained in unit time and the Cholesky factor of its correlations."""
    scale = torch.atleast_1d(tensors(rate)[0]).sqrt()
    return torch.diag_embed(scale) if correlation is None else scale.unsqueeze(-1) * correlation


def _noise(variance: Any) -> LinearGaussian | None:
    return (
        None
        if variance is None
        else LinearGaussian(covariance=torch.diag_embed(torch.atleast_1d(tensors(variance)[0])))
    )


def brownian(root: Any, rate: Any, correlation: Tensor | None = None, noise_variance: Any = None) -> Model:
    """Brownian motion.

    Args:
        rate: [..., d], the variance that each trait gains in unit time.
        correlation: [..., d, d], the Cholesky factor of the correlations of their changes.
        noise_variance: [..., d], of the measurement error. Without it the data are exact.
    """
    return Model(root, LinearDiffusion(diffusion=diffusion_of(rate, correlation)), _noise(noise_variance))


def ou(
    alpha: Any, optimum: Any, rate: Any, correlation: Tensor | None = None, noise_variance: Any = None, root: Any = None
) -> Model:
    """Ornstein–Uhlenbeck: `brownian`, with each trait pulled toward its optimum at the rate α.

    It starts there by default.
    """
    alpha, optimum = map(torch.atleast_1d, tensors(alpha, optimum))
    transition = LinearDiffusion(torch.diag_embed(-alpha), alpha * optimum, diffusion=diffusion_of(rate, correlation))
    return Model(optimum if root is None else root, transition, _noise(noise_variance))


def mk(rates: Any) -> Model:
    """A jump chain with rates [..., K, K], whose root is equally likely to be in any state."""
    (rates,) = tensors(rates)
    return Model(Categorical(rates.new_ones(rates.shape[-1])), JumpChain(rates))
