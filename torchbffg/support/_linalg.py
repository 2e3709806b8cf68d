"""Small dense linear algebra that broadcasts, never syncs with the host, and tolerates singular matrices."""

import functools
import math
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchbffg.support import _private
from torchbffg.support._decisions import holds
from torchbffg.support._modes import isolated, tracer

LOG_2PI = math.log(2 * math.pi)
_MOST_EIGENPROBLEMS = 2**14  # The most matrices in one call of eigh. CUDA is reported to fail above about 32,000.


@functools.lru_cache(maxsize=64)
def _identity(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False), _private.outside_functorch():
        return torch.eye(size, dtype=dtype, device=device)


def eye(size: int, like: Tensor) -> Tensor:
    """An identity matrix. It is cached and shared, so it must not be changed in place."""
    return _identity(size, like.dtype, like.device)


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)


def mv(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply a matrix by a vector. Unlike `matmul`, this does not copy a matrix that many vectors share."""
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
    """Multiply two matrices. This is faster than `a @ b` if they hold single numbers."""
    return a * b if a.shape[-1] == 1 else a @ b


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def cholesky(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lower Cholesky factor, and whether each matrix has one. A 1×1 matrix takes a plain square root."""
    if covariance.shape[-1] == 1:
        return covariance.sqrt(), covariance[..., 0, 0] > 0
    lower, failed = torch.linalg.cholesky_ex(covariance)
    return lower, failed == 0


def solve_lower(lower: Tensor, right: Tensor) -> Tensor:
    if lower.shape[-1] == 1:
        return right / lower
    return cast(Tensor, torch.linalg.solve_triangular(lower, right, upper=False))


def median(values: Tensor, axis: int) -> Tensor:
    """Return the lower median, ignoring NaN and keeping the axis. Torch's own has no deterministic form on CUDA."""
    if values.is_cpu and not values.requires_grad:  # selecting is several times faster than sorting
        return values.nanmedian(axis, keepdim=True).values
    count = (values == values).sum(axis, keepdim=True)
    return values.sort(axis).values.gather(axis, (count - 1).clamp_min(0) // 2)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, in batches that are small enough for CUDA's solver."""
    if matrices.shape[:-2].numel() <= _MOST_EIGENPROBLEMS:
        return cast(tuple[Tensor, Tensor], torch.linalg.eigh(matrices))
    values, vectors = zip(*map(torch.linalg.eigh, matrices.flatten(0, -3).split(_MOST_EIGENPROBLEMS)))
    return torch.cat(values).reshape(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)


def safe_sqrt(value: Tensor) -> Tensor:
    """The square root, with gradient 0 and not inf at 0."""
    zero = value == 0
    return value.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def safe_log(value: Tensor) -> Tensor:
    """The logarithm, with gradient 0 and not NaN at 0."""
    zero = value == 0
    return value.masked_fill(zero, 1).log().masked_fill(zero, -math.inf)


def negligible(like: Tensor) -> float:
    """Return the share of a variance below which its remainder, given the other coordinates, is only rounding."""
    return 64 * torch.finfo(like.dtype).eps


def psd_root(covariance: Tensor, strict: bool = True) -> Tensor:
    """Lower-triangular S with SSᵀ = covariance, of any rank.

    A coordinate that the earlier ones determine gets a zero column. A matrix with a negative eigenvalue gives NaN,
    unless it is known to be a sum of squares and `strict` is off.
    """
    size, tolerance = covariance.shape[-1], negligible(covariance)
    rest = (covariance + covariance.mT) / 2
    if tracer.get() is not None:  # compiled code is made of plain operations
        return _eliminated(rest, strict)
    if size > 4 and rest.is_cpu:  # here a look at the result costs nothing, and LAPACK is far faster than the loop
        root, failed = torch.linalg.cholesky_ex(rest)
        if holds(
            "factored", (failed == 0) & (diagonal(root).square() > tolerance * diagonal(rest)).all(-1), shortcut=True
        ):
            return cast(Tensor, root)
    if size > 4 or (size > 1 and not rest.is_cpu):
        return cast(Tensor, _Root.apply(rest, strict))  # type: ignore[no-untyped-call]  # torch's own
    return _eliminated(rest, strict)


def _eliminated(rest: Tensor, strict: bool) -> Tensor:
    """Compute `psd_root` one column at a time."""
    size, tolerance = rest.shape[-1], negligible(rest)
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


class _Root(torch.autograd.Function):
    """A factor whose derivatives need only the factor itself. Autograd would save a matrix for each column.

    They are those of the Cholesky factor (Murray, 2016), with a 1 on the diagonal of each column that is zero.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(covariance: Tensor, strict: bool) -> Tensor:
        return _eliminated(covariance, strict)

    @staticmethod
    def setup_context(ctx: Any, inputs: object, output: Tensor) -> None:
        ctx.save_for_backward(output)
        ctx.save_for_forward(output)

    @staticmethod
    def _factors(ctx: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Return the padded root, its inverse, and a mask of the lower triangle with ½ on the diagonal."""
        (root,) = ctx.saved_tensors
        identity, random = eye(root.shape[-1], root), (diagonal(root) != 0).to(root.dtype)
        padded = root + torch.diag_embed(1 - random)
        mask = (torch.ones_like(identity).tril() - identity / 2) * random.unsqueeze(-2)
        return padded, solve_lower(padded, identity), mask

    @staticmethod
    @isolated
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        padded, inverse, mask = _Root._factors(ctx)
        return inverse.mT @ (mask * (padded.mT @ gradient)) @ inverse, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        padded, inverse, mask = _Root._factors(ctx)
        return padded @ (mask * (inverse @ tangent @ inverse.mT))


class Whitening(NamedTuple):
    """log N(r; 0, SSᵀ) = constant − ½|matrix·r|², as a density of the coordinates at which `random` is 1."""

    matrix: Tensor
    constant: Tensor
    random: Tensor

    @staticmethod
    def of(root: Tensor) -> "Whitening":
        """The root must be one from `psd_root`."""
        random = (diagonal(root) != 0).to(root.dtype)
        padded = root + torch.diag_embed(1 - random)
        constant = -0.5 * LOG_2PI * random.sum(-1) - diagonal(padded).log().sum(-1)
        return Whitening(solve_lower(padded, eye(root.shape[-1], root)) * random.unsqueeze(-1), constant, random)

    def log_density(self, residual: Tensor) -> Tensor:
        white = mv(self.matrix, residual)
        return self.constant - 0.5 * dot(white, white)


def normal_log_density(residual: Tensor, root: Tensor) -> Tensor:
    return Whitening.of(root).log_density(residual)


def rotated(scale: Tensor) -> Tensor:
    """Make the scale lower triangular by Householder reflections, giving scale·Q for an orthogonal Q.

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
