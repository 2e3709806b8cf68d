"""The classical models of a trait on a phylogeny. All but `switching_ou` and `pulses` are exact."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Normal

from torchbffg.kernels.chains.jump_chain import JumpChain
from torchbffg.kernels.compositions.kernel import Parallel
from torchbffg.kernels.diffusions.linear_kernel import LinearDiffusion
from torchbffg.kernels.gaussians.kernel import LinearGaussian
from torchbffg.kernels.jumps.kernel import Jumps
from torchbffg.kernels.switching.kernel import Switching
from torchbffg.model import Model
from torchbffg.models.dynamics import tensors


def diffusion_of(rate: Any, correlation: Tensor | None = None) -> Tensor:
    """Make the diffusion matrix from each trait's rate [..., d] and the Cholesky factor of their correlations."""
    scale = torch.atleast_1d(tensors(rate)[0]).sqrt()
    return torch.diag_embed(scale) if correlation is None else scale.unsqueeze(-1) * correlation


def _noise(variance: Any) -> LinearGaussian | None:
    return (
        None
        if variance is None
        else LinearGaussian(covariance=torch.diag_embed(torch.atleast_1d(tensors(variance)[0])))
    )


def brownian(root: Any, rate: Any, correlation: Tensor | None = None, noise_variance: Any = None) -> Model:
    """Brownian motion of one or more traits.

    Args:
        root: [..., d], the traits at the root.
        rate: [..., d], the variance that each trait gains in unit time.
        correlation: [..., d, d], the Cholesky factor of the correlations of their changes.
        noise_variance: [..., d], the variance of the measurement error. Without it the data are exact.
    """
    return Model(root, LinearDiffusion(diffusion=diffusion_of(rate, correlation)), _noise(noise_variance))


def ou(
    alpha: Any, optimum: Any, rate: Any, correlation: Tensor | None = None, noise_variance: Any = None, root: Any = None
) -> Model:
    """The Ornstein–Uhlenbeck process: as `brownian`, but each trait is pulled toward its optimum at the rate α.

    By default the root is at the optimum.
    """
    alpha, optimum = map(torch.atleast_1d, tensors(alpha, optimum))
    transition = LinearDiffusion(torch.diag_embed(-alpha), alpha * optimum, diffusion=diffusion_of(rate, correlation))
    return Model(optimum if root is None else root, transition, _noise(noise_variance))


def mk(rates: Any) -> Model:
    """The Mk model: a jump chain with rates [..., K, K], whose root is equally likely to be in any state."""
    (rates,) = tensors(rates)
    return Model(Categorical(rates.new_ones(rates.shape[-1])), JumpChain(rates))


def switching_ou(switching: Any, optimum: Any, alpha: Any, rate: Any, noise_variance: Any = None) -> Model:
    """A regime that jumps as in `mk`, and a trait that is pulled toward the optimum of the regime of the moment.

    The state and the columns of the data are the regime and then the trait. At the root the trait is normal about the
    mean of the optima, with their variance plus rate/2α.

    Args:
        switching: [..., K, K], the rates of the regime.
        optimum: [..., K].
        alpha, rate, noise_variance: [...], as in `ou`.
    """
    switching, optimum, alpha, rate = tensors(switching, optimum, alpha, rate)
    alpha, rate = alpha.unsqueeze(-1), rate.unsqueeze(-1)
    kernels = [
        LinearDiffusion(-alpha.unsqueeze(-1), alpha * own, diffusion=diffusion_of(rate)) for own in optimum.split(1, -1)
    ]
    spread = (optimum.var(-1, correction=0, keepdim=True) + rate / (2 * alpha)).sqrt()
    root = Categorical(switching.new_ones(len(kernels))), Normal(optimum.mean(-1, keepdim=True), spread)
    noise = None if noise_variance is None else _noise(tensors(rate, noise_variance)[1].unsqueeze(-1))
    return Model(root, Switching(JumpChain(switching), kernels), Parallel(None, noise))


def pulses(root: Any, rate: Any, jump_rate: Any, jump_variance: Any, noise_variance: Any = None) -> Model:
    """Evolution in pulses: Brownian motion, with normal jumps of mean zero (Landis and Schraiber, 2017).

    Args:
        root, rate, noise_variance: [..., d], as in `brownian`.
        jump_rate: [...], the mean number of jumps in unit time.
        jump_variance: [..., d], the variance of a jump.
    """
    rate, jump_rate, jump_variance = tensors(rate, jump_rate, jump_variance)
    size = Normal(torch.zeros_like(jump_variance), jump_variance.sqrt(), validate_args=False)
    return Model(root, Jumps(LinearDiffusion(diffusion=diffusion_of(rate)), jump_rate, size), _noise(noise_variance))
