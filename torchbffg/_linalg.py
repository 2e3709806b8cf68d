"""Small dense linear algebra that broadcasts, never syncs with the host, and tolerates singular matrices."""

import functools
import math
from typing import cast

import torch
from torch import Tensor

from torchbffg import _private
from torchbffg._decisions import holds

LOG_2PI = math.log(2 * math.pi)


@functools.lru_cache(maxsize=64)
def _identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False), _private.outside_functorch():
        return torch.eye(size, dtype=dtype, device=device)


def eye(size: int, like: Tensor) -> Tensor:
    """It is shared, and must not be changed in place."""
    return _identity(size, like.dtype, like.device)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def mv(matrix: Tensor, vector: Tensor) -> Tensor:
    """Matrix times vector. A matrix that many vectors share is not copied, as `matmul` would copy it."""
    if matrix.dim() == 2:
        return vector @ matrix.mT
    if matrix.shape[-1] == 1:
        return matrix.squeeze(-1) * vector
    if matrix.dim() == 3 and vector.dim() == 2 and len(matrix) == 1:
        return vector @ matrix.squeeze(0).mT
    if matrix.dim() == 4 and vector.dim() == 3 and matrix.shape[1] == 1:
        return vector @ matrix[:, 0].mT
    if matrix.numel() + vector.numel() < 512:
        return (matrix * vector.unsqueeze(-2)).sum(-1)
    if matrix.shape[-1] <= 4:  # torch is slow to reduce a short last axis
        columns, entries = matrix.unbind(-1), vector.unsqueeze(-2).unbind(-1)
        result = columns[0] * entries[0]
        for column, entry in zip(columns[1:], entries[1:]):
            result = torch.addcmul(result, column, entry)
        return result
    return torch.einsum("...ij,...j->...i", matrix, vector)


def mm(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, which torch is slow at where the matrices are single numbers."""
    return a * b if a.shape[-1] == 1 else a @ b


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    return cast(Tensor, torch.linalg.solve_triangular(lower, right, upper=False))


def safe_sqrt(value: Tensor) -> Tensor:
    """The square root, with gradient 0 and not inf at 0."""
    zero = value == 0
    return value.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def safe_log(value: Tensor) -> Tensor:
    """The logarithm, with gradient 0 and not NaN at 0."""
    zero = value == 0
    return value.masked_fill(zero, 1).log().masked_fill(zero, -math.inf)


def negligible(like: Tensor) -> float:
    """The share of a variance below which what is left of it, given the other coordinates, is rounding."""
    return 64 * torch.finfo(like.dtype).eps


def psd_root(covariance: Tensor, strict: bool = True) -> Tensor:
    """Lower-triangular S with SSᵀ = covariance, of any rank.

    A coordinate that the earlier ones determine gets a zero column. A matrix with a negative eigenvalue gives NaN,
    unless it is known to be a sum of squares and `strict` is off.
    """
    size, tolerance = covariance.shape[-1], negligible(covariance)
    rest = (covariance + covariance.mT) / 2
    if size > 4 and rest.is_cpu:  # here a look at the result costs nothing, and LAPACK is far faster than the loop
        root, failed = torch.linalg.cholesky_ex(rest)
        if holds(
            "factored", (failed == 0) & (diagonal(root).square() > tolerance * diagonal(rest)).all(-1), shortcut=True
        ):
            return cast(Tensor, root)
    variances, lower = diagonal(rest), torch.ones_like(eye(size, rest)).tril()
    columns = []
    for j in range(size):
        pivot = rest[..., j, j]
        null = pivot <= tolerance * variances[..., j]
        if strict:
            null = null & (pivot >= -math.sqrt(tolerance) * variances[..., j])
        column = rest[..., j] * (pivot.masked_fill(null, 1).rsqrt().masked_fill(null, 0).unsqueeze(-1) * lower[:, j])
        columns.append(column)
        if j + 1 < size:
            rest = rest - column.unsqueeze(-1) * column.unsqueeze(-2)
    return torch.stack(columns, -1)


def normal_log_density(residual: Tensor, root: Tensor) -> Tensor:
    """log N(residual; 0, SSᵀ) for S from `psd_root`: the density of those coordinates that are random."""
    random = (diagonal(root) != 0).to(root.dtype)
    padded = root + torch.diag_embed(1 - random)
    white = mv(solve_lower(padded, eye(root.shape[-1], root)), residual) * random
    return -0.5 * (dot(white, white) + LOG_2PI * random.sum(-1)) - diagonal(padded).log().sum(-1)


def rotated(scale: Tensor) -> Tensor:
    """scale·Q for an orthogonal Q that leaves it lower triangular, by Householder reflections.

    Any Q gives the same scale·scaleᵀ, so Q gets no gradient, and a singular scale does no harm.
    """
    columns = torch.arange(scale.shape[-1], device=scale.device)
    for i in range(min(scale.shape[-2:])):
        row = scale[..., i, :].detach() * (columns >= i)
        length = dot(row, row).sqrt()
        mirror = row + torch.where(row[..., i] < 0, -length, length).unsqueeze(-1) * (columns == i)
        size = dot(mirror, mirror).unsqueeze(-1)
        scale = scale - (2 * mv(scale, mirror) / size.masked_fill(size == 0, 1)).unsqueeze(-1) * mirror.unsqueeze(-2)
    return scale
