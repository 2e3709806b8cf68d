"""The noise of a Gaussian observation. Where its channels are independent, everything here is linear in their number.

Such a covariance is held as one row of variances, [..., 1, channels], and so is its whitening matrix. Any other is
[..., channels, channels]. With a single channel the two forms are the same.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.graph.readings import Readings
from torchbffg.kernels.parameters import as_covariance, as_tensor, as_vector
from torchbffg.messages.tilt import Quadratic
from torchbffg.support._linalg import LOG_2PI, cholesky, diagonal, dot, eye, mv, psd_root, solve_lower


def as_noise(value: object, size: int, like: Tensor) -> Tensor:
    """Convert a covariance as the user gave it. A number or a vector stands for independent channels."""
    if (given := as_tensor(value, like, "covariance")).dim() > 1:
        return given if given.shape[-2:] == (1, size) else as_covariance(given, size, like)
    return as_vector(given, size, like, "covariance").unsqueeze(-2)


def _is_diagonal(matrix: Tensor) -> bool:
    return matrix.shape[-2] == 1


def variances(covariance: Tensor) -> Tensor:
    return covariance[..., 0, :] if _is_diagonal(covariance) else diagonal(covariance)


def in_full(matrix: Tensor) -> Tensor:
    return torch.diag_embed(matrix[..., 0, :]) if _is_diagonal(matrix) else matrix


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return matrix[..., 0, :] * vector if _is_diagonal(matrix) else mv(matrix, vector)


def with_errors(covariance: Tensor, readings: Readings) -> Tensor:
    """Add the known standard errors of each row."""
    if readings.se is None:
        return covariance
    known = readings.se.square().unsqueeze(-2)
    return covariance + (known if _is_diagonal(covariance) else in_full(known))


def sample(mean: Tensor, covariance: Tensor) -> Tensor:
    return mean + _times(
        covariance.sqrt() if _is_diagonal(covariance) else psd_root(covariance), torch.randn_like(mean)
    )


class Whitened(NamedTuple):
    """The seen part of y has the log-density constant − ½|white·(y − mean)|²."""

    white: Tensor
    constant: Tensor
    y: Tensor

    def evaluate(self, mean: Tensor) -> Tensor:
        residual = _times(self.white, self.y - mean)
        return self.constant - 0.5 * dot(residual, residual)

    def regression(self, mean: Tensor, matrix: Tensor | None) -> Quadratic:
        """The log-density as a function of u, where the mean is mean + matrix·u. No matrix is the identity."""
        white, residual = self.white, _times(self.white, self.y - mean)
        lever = in_full(white) if matrix is None else white.mT * matrix if _is_diagonal(white) else white @ matrix
        return Quadratic(self.constant - 0.5 * dot(residual, residual), mv(lever.mT, residual), lever.mT @ lever)


def whitening(covariance: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The first two fields of `Whitened`, and whether the covariance of the seen channels is positive definite."""
    mask = seen.to(covariance.dtype)
    if _is_diagonal(covariance):
        pivots = torch.where(seen, covariance[..., 0, :], 1).sqrt()
        white, factored = (mask / pivots).unsqueeze(-2), (pivots > 0).all(-1)
    else:
        identity = eye(seen.shape[-1], covariance)
        lower, factored = cholesky(torch.where(seen.unsqueeze(-1) & seen.unsqueeze(-2), covariance, identity))
        white, pivots = solve_lower(lower, identity * mask.unsqueeze(-1)), diagonal(lower)
    return white, torch.add(pivots.log(), mask, alpha=0.5 * LOG_2PI).sum(-1).neg(), factored
