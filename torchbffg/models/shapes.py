"""Shapes that evolve: landmarks that are carried by one smooth random flow."""

from typing import Any

import torch
from torch import Tensor

from torchbffg.errors import require
from torchbffg.guides.linearised import Linearisation
from torchbffg.kernels.diffusions.kernel import Diffusion
from torchbffg.kernels.gaussians.kernel import LinearGaussian
from torchbffg.model import Model
from torchbffg.models.dynamics import tensors

_AT_THE_DATA = Linearisation(rounds=0, patience=0)


def landmarks(root: Any, amplitude: Any, width: Any, *, noise_variance: Any = 1e-4, steps: int = 10) -> Model:
    """dX = (K(X) ⊗ I) dW, with Kᵢⱼ = amplitude · exp(−|xᵢ − xⱼ|² / (2 width²)). All landmarks are seen, with noise.

    On each edge, the guide freezes K at the nearest shape that was seen below it.

    Args:
        root: [..., n, k], for n landmarks in k dimensions. A state, and a row of y, is its rows laid end to end.
        noise_variance: of each coordinate of a measured landmark.
    """
    root, amplitude, width, noise_variance = tensors(root, amplitude, width, noise_variance)
    require(root.dim() > 1, f"The root must have shape [landmarks, dimensions], not {list(root.shape)}.")
    shape = root.shape[-2:]
    height, decay = amplitude[..., None, None], -0.5 * width[..., None, None].pow(-2)

    def kernel(t: Tensor, x: Tensor) -> Tensor:
        coordinates = torch.unflatten(x, -1, shape).mT
        distances = (coordinates.unsqueeze(-1) - coordinates.unsqueeze(-2)).square().sum(-3)
        return torch.mul(height.to(x.device), torch.exp(decay.to(x.device) * distances))

    if noise_variance.dim():
        noise_variance = torch.diag_embed(noise_variance[..., None].expand(*noise_variance.shape, shape.numel()))
    return Model(
        root.flatten(-2),
        Diffusion(None, kernel, steps=steps, points=shape[0]),
        LinearGaussian(covariance=noise_variance),
        linearisation=_AT_THE_DATA,
    )
