"""Shapes that evolve: landmarks that are carried by one smooth random flow."""

from typing import Any

import torch
from torch import Tensor

from torchbffg.errors import require
from torchbffg.guides.linearised import Linearisation
from torchbffg.kernels.diffusions.kernel import Diffusion
from torchbffg.kernels.gaussians.kernel import LinearGaussian
from torchbffg.kernels.resolution import AtLeast
from torchbffg.model import Model
from torchbffg.models.dynamics import tensors
from torchbffg.support._transfers import beside

_AT_THE_DATA = Linearisation(rounds=0, patience=0)


def landmarks(root: Any, amplitude: Any, width: Any, *, noise_variance: Any = 1e-4, steps: int = AtLeast(10)) -> Model:
    """A shape whose landmarks diffuse together, the more so the closer they are. All of them are seen, with noise.

    The SDE is dX = (K(X) ⊗ I) dW, with Kᵢⱼ = amplitude · exp(−‖xᵢ − xⱼ‖² / (2 width²)). On each edge, the guide holds K
    fixed at the nearest shape that was seen below it.

    Args:
        root: [..., n, k], the shape at the root, with n landmarks in k dimensions. A state, and a row of y, holds its
            landmarks one after another.
        noise_variance: the variance of each coordinate of a measured landmark.
    """
    root, amplitude, width, noise_variance = tensors(root, amplitude, width, noise_variance)
    require(root.dim() > 1, f"The root must have shape [landmarks, dimensions], not {list(root.shape)}.")
    shape = root.shape[-2:]
    height, decay = amplitude[..., None, None], -0.5 * width[..., None, None].pow(-2)

    def kernel(t: Tensor, x: Tensor) -> Tensor:
        coordinates = torch.unflatten(x, -1, shape).mT
        distances = (coordinates.unsqueeze(-1) - coordinates.unsqueeze(-2)).square().sum(-3)
        return torch.mul(beside(x, height), torch.exp(beside(x, decay) * distances))

    if noise_variance.dim():
        noise_variance = torch.diag_embed(noise_variance[..., None].expand(*noise_variance.shape, shape.numel()))
    return Model(
        root.flatten(-2),
        Diffusion(None, kernel, steps=steps, points=shape[0]),
        LinearGaussian(covariance=noise_variance),
        linearisation=_AT_THE_DATA,
    )
