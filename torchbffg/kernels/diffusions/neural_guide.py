"""A learned correction to the guide of a diffusion."""

import torch
from torch import Tensor, nn

from torchbffg.kernels.gaussians.steps import feature_count


class NeuralGuide(nn.Module):
    """u(x, message) for `Diffusion(correction=...)`, which adds σ·u to the guided drift and corrects the weights.

    It reads the state, and the backward message where the path stands: the offset from the data, the gradient of
    log g, H, and the time left on the edge. So one network serves every edge of every graph. It starts at zero.

    Args:
        size: the dimension d of the state.
        noise_size: the number of columns of σ; d by default.
        hidden: the widths of the hidden layers.
        covariates: the number of covariates, if the Diffusion is given any.

    Example:
        >>> kernel = Diffusion(lambda t, x: x - x**3, 0.5, correction=NeuralGuide(1))
    """

    def __init__(
        self, size: int, noise_size: int | None = None, *, hidden: tuple[int, ...] = (64, 64), covariates: int = 0
    ) -> None:
        super().__init__()
        widths = [size + feature_count(size) + covariates, *hidden]
        layers = [layer for a, b in zip(widths, widths[1:]) for layer in (nn.Linear(a, b), nn.SiLU())]
        last = nn.Linear(widths[-1], noise_size or size)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        self.network = nn.Sequential(*layers, last)

    def forward(self, t: Tensor, x: Tensor, features: Tensor) -> Tensor:
        u: Tensor = self.network(torch.cat([x, features], -1).asinh())  # H spans many orders of magnitude
        return u
