"""One step y = mean + scale·w of the true kernel, reweighted by a g that is not Gaussian.

There are two ways. A step that is wider than a cell of the lattice draws a cell, and so sees every mode of g. A
narrower one sees so little of g that a quadratic fits its logarithm, and it draws its noise w from a normal law.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.messages.lattice import Frame, unit_grid
from torchbffg.support._conventions import NEGLIGIBLE
from torchbffg.support._linalg import LOG_2PI, diagonal, dot, eye, mv

LogG = Callable[[Tensor], Tensor]  # it takes states [rows, points, *batch, d]
# The variance of guided noise stays within this factor of the true one. Between two modes log g is convex, and would
# ask for any amount. Inside an edge no bridge needs less, and less gives the weights a heavy tail.
VARIANCE_FACTOR = 2.0
# In standard deviations of a step. Across a cell this wide, the step's density adds about 0.2 to a weight's variance.
_WIDEST_CELL = 1.5


def choose(log_shares: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """An index along the last axis by inversion, and the uniform number that is left over, which is independent."""
    upper = log_shares.softmax(-1).cumsum(-1).expand(*uniform.shape, -1).contiguous()
    mark = uniform.unsqueeze(-1) * upper[..., -1:]
    index = torch.searchsorted(upper, mark.contiguous()).clamp_max(upper.shape[-1] - 1)
    low = upper.gather(-1, (index - 1).clamp_min(0)) * (index > 0)
    return index.squeeze(-1), _open((mark - low) / (upper.gather(-1, index) - low)).squeeze(-1)


def _open(uniform: Tensor) -> Tensor:
    eps = torch.finfo(uniform.dtype).eps
    return uniform.nan_to_num(0.5).clamp(eps, 1 - eps)


def choose_with_noise(log_shares: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """An index, chosen by the first number of standard normal noise; and noise that is independent of the index."""
    index, rest = choose(log_shares, _open(torch.special.ndtr(z[..., 0])))
    return index, torch.cat([torch.special.ndtri(rest).unsqueeze(-1), z[..., 1:].expand(*rest.shape, -1)], -1)


def _times(left: Tensor, right: Tensor) -> Tensor:
    """The product of matrices with one or two columns, for which `matmul` is slow."""
    product = left[..., :1] * right[..., :1, :]
    return product if left.shape[-1] == 1 else torch.addcmul(product, left[..., 1:], right[..., 1:, :])


class Nudge(NamedTuple):
    """The law of a step's noise under the guide: w = shift + factor·z, with an upper triangular factor."""

    shift: Tensor
    factor: Tensor

    @staticmethod
    def none(scale: Tensor) -> "Nudge":
        identity = eye(scale.shape[-1], scale).expand(*[1] * (scale.dim() - 2), -1, -1)
        return Nudge(torch.zeros_like(identity[..., 0]), identity)

    def pack(self) -> Tensor:
        return torch.cat([self.shift, self.factor.flatten(-2)], -1)

    @staticmethod
    def unpack(terms: Tensor) -> "Nudge":
        rank = math.isqrt(terms.shape[-1])
        return Nudge(terms[..., :rank], terms[..., rank:].unflatten(-1, (rank, rank)))

    def no_narrower(self, variance: float) -> "Nudge":
        pivots = diagonal(self.factor)
        return Nudge(self.shift, self.factor + torch.diag_embed((math.sqrt(variance) - pivots).clamp_min(0)))

    def noise(self, z: Tensor) -> Tensor:
        return self.shift + mv(self.factor, z)

    def log_ratio(self, w: Tensor) -> Tensor:
        """The log of the standard normal density of w over this law's."""
        gap, pivots = w - self.shift, diagonal(self.factor)
        z = gap / pivots
        if w.shape[-1] == 2:
            z = torch.stack([z[..., 0] - self.factor[..., 0, 1] / pivots[..., 0] * z[..., 1], z[..., 1]], -1)
        return (pivots.log() + 0.5 * (z - w) * (z + w)).sum(-1)


@functools.lru_cache(maxsize=8)
def _hermite(rank: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The 3ʳ Gauss–Hermite points, and the matrix from values there to their mean slope and mean −curvature."""
    points = math.sqrt(3) * unit_grid(3, rank, dtype, device)
    weights = torch.where(points == 0, points.new_tensor(2 / 3), 1 / 6).prod(-1, keepdim=True)
    bend = eye(rank, points) - points.unsqueeze(-1) * points.unsqueeze(-2)
    return points, weights * torch.cat([points, bend.flatten(-2)], -1)


def _inverse_root(precision: Tensor, floor: Tensor) -> Tensor:
    """Upper triangular U with (UUᵀ)⁻¹ = precision, but with pivots no lower than `floor`."""
    first = precision[..., 0, 0].maximum(floor[..., 0])
    if precision.shape[-1] == 1:
        return first.rsqrt()[..., None, None]
    lean = precision[..., 0, 1] / first
    last = (precision[..., 1, 1] - lean * precision[..., 0, 1]).maximum(floor[..., 1]).rsqrt()
    return torch.stack([first.rsqrt(), -lean * last, torch.zeros_like(last), last], -1).view(*last.shape, 2, 2)


def fit_nudge(log_g: LogG, mean: Tensor, scale: Tensor, nudge: Nudge, rounds: int) -> tuple[Nudge, Tensor]:
    """The guided law of the noise, and log κg. Each round fits a quadratic over the law that the last one found.

    κg is Laplace's approximation at the fitted peak, with the height that g really has there. The fit's own height
    is an extrapolation, whose errors would feed on themselves from step to step.
    """
    rank = scale.shape[-1]
    points, projection = _hermite(rank, mean.dtype, mean.device)
    points = points.reshape(1, -1, *[1] * (mean.dim() - 2), rank)
    for _ in range(rounds):
        w = Nudge(nudge.shift.unsqueeze(1), nudge.factor.unsqueeze(1)).noise(points)
        y = mean.unsqueeze(1) + mv(scale.unsqueeze(1), w)
        values = _weighed(log_g(y.flatten(1, 2)).unflatten(1, y.shape[1:3]), w)
        top = values.amax(1)
        drops = (values - top.unsqueeze(1)).nan_to_num_(0, 0, -NEGLIGIBLE)  # where g is zero, it only counts as small
        slope, bend = (drops.movedim(1, -1) @ projection).split([rank, rank * rank], -1)
        root = _inverse_root(bend.unflatten(-1, (rank, rank)), nudge.factor.square().sum(-2) / VARIANCE_FACTOR)
        factor, white = _times(nudge.factor, root), mv(root.mT, slope)
        move = mv(factor, white)
        shift = nudge.shift + move
        peak = _weighed(log_g(mean + mv(scale, shift)), shift)
        overshot = (peak < top - 1).unsqueeze(-1)  # the move is then cut back to the points that were tried
        if overshot.any():
            reach = (2 / mv(root, white).norm(dim=-1, keepdim=True)).clamp_max(0.5)
            shift = torch.where(overshot, nudge.shift + reach * move, shift)
        nudge = Nudge(shift, factor)
    return nudge, peak.maximum(top - 1) + diagonal(factor).prod(-1).log()


def _weighed(log_g: Tensor, w: Tensor) -> Tensor:
    """Times the density of the noise, but for its constant. NaN counts as zero."""
    for part in w.unbind(-1):
        log_g = torch.addcmul(log_g, part, part, value=-0.5)
    return log_g.nan_to_num_(-math.inf, -math.inf, -math.inf)


class Cells(NamedTuple):
    """g on cells that need only resolve a step, each cut into subcells that resolve a sharp observation."""

    frame: Frame
    log_mass: Tensor  # [rows, 1, *batch, cells]: the mass of g, in the volume of the frame's square
    centroids: Tensor  # [rows, 1, *batch, cells, d]: the centre of that mass, on the square
    log_shares: Tensor  # [rows, cells, *batch, subcells]

    @staticmethod
    def of(log_g: LogG, frame: Frame, side: int, cuts: int) -> "Cells":
        size, like = frame.centre.shape[-1], frame.centre
        unit = unit_grid(side * cuts, size, like.dtype, like.device, cells=True)
        values = log_g(frame.states(unit)).nan_to_num(-math.inf, -math.inf, -math.inf)
        top = values.amax(1, keepdim=True).nan_to_num(neginf=0)
        values = (values - top).clamp_min(-1e4).unflatten(1, [side * cuts] * size)
        for axis in range(1, 1 + size):  # the border of a support may cross a subcell whose centre is outside it
            count = values.shape[axis] - 1
            before = torch.cat([values.narrow(axis, 0, 1), values.narrow(axis, 0, count)], axis)
            after = torch.cat([values.narrow(axis, 1, count), values.narrow(axis, count, 1)], axis)
            values = values.maximum(before.maximum(after) - math.log(3))
        order = _by_cell(side, cuts, size, like.device)
        values = values.flatten(1, size)[:, order].movedim(2, -1)
        log_mass = values.logsumexp(-1)
        log_shares = values - log_mass.unsqueeze(-1)
        centroids = torch.einsum("rc...s,csd->r...cd", log_shares.exp(), unit[order]).unsqueeze(1)
        log_mass = log_mass + top + size * math.log(2 / (side * cuts))
        return Cells(frame, log_mass.movedim(1, -1).unsqueeze(1), centroids, log_shares)

    @property
    def _sides(self) -> tuple[int, int, int]:
        """Cells along an axis, subcells along a cell, and the dimension."""
        size = self.centroids.shape[-1]
        return round(self.log_mass.shape[-1] ** (1 / size)), round(self.log_shares.shape[-1] ** (1 / size)), size

    def resolve(self, scale: Tensor) -> Tensor:
        """Whether a step with this square scale is wide enough, in its narrowest direction."""
        side, _, size = self._sides
        own = _times(self.frame.inverse, scale)
        narrowest = log_determinant(own) - (own.square().sum((-2, -1)).log() / 2 if size == 2 else 0)
        return narrowest > math.log(2 / side / _WIDEST_CELL)

    def log_odds(self, mean: Tensor, scale: Tensor) -> Tensor:
        """The logarithm [rows, points, *batch, cells] of each cell's share of κg."""
        own, centre = _times(self.frame.inverse, scale), self.frame.unit(mean)
        whitener, pull = inverse_of(own), self.centroids
        precision = _times(whitener.mT, whitener)
        slope = mv(precision, centre)
        level = -0.5 * (dot(slope, centre) + own.shape[-1] * LOG_2PI) - log_determinant(own)
        left = torch.cat([slope, precision.flatten(-2).expand(*slope.shape[:-1], -1)], -1)
        right = torch.cat([pull, -0.5 * (pull.unsqueeze(-1) * pull.unsqueeze(-2)).flatten(-2)], -1)
        odds = (left.movedim(1, -2) @ right.squeeze(1).mT).movedim(-2, 1)
        return odds.add_(level.unsqueeze(-1)).add_(self.log_mass)

    def _shares_of(self, cell: Tensor) -> Tensor:
        return self.log_shares.gather(1, cell.unsqueeze(-1).expand(*cell.shape, self.log_shares.shape[-1]))

    def draw(self, log_odds: Tensor, z: Tensor) -> Tensor:
        (side, cuts, size), uniform = self._sides, _open(torch.special.ndtr(z))
        cell, rest = choose(log_odds, uniform[..., 0])
        subcell, last = choose(self._shares_of(cell), rest if size == 1 else uniform[..., 1])
        within = last.unsqueeze(-1) if size == 1 else torch.stack([rest, last], -1)
        centres = unit_grid(side * cuts, size, z.dtype, z.device, cells=True)
        chosen = _by_cell(side, cuts, size, z.device)[cell, subcell]
        return self.frame.state(centres[chosen] + (2 * within - 1) / (side * cuts))

    def log_density(self, log_odds: Tensor, y: Tensor) -> Tensor:
        """The log-density of a point under the law that `draw` samples."""
        (side, cuts, size), u = self._sides, self.frame.unit(y).nan_to_num(2)
        place = ((u + 1) * (side * cuts / 2)).clamp(0, side * cuts - 1).long()
        cell, subcell = (_flat(digits, base) for digits, base in ((place // cuts, side), (place % cuts, cuts)))
        density = log_odds.gather(-1, cell.unsqueeze(-1)) + self._shares_of(cell).gather(-1, subcell.unsqueeze(-1))
        volume = log_determinant(self.frame.scale) + size * math.log(2 / (side * cuts))
        return (density.squeeze(-1) - log_odds.logsumexp(-1) - volume).masked_fill((u.abs() > 1).any(-1), -math.inf)


def _flat(digits: Tensor, base: int) -> Tensor:
    return digits[..., 0] if digits.shape[-1] == 1 else digits[..., 0] * base + digits[..., 1]


@functools.lru_cache(maxsize=8)
def _by_cell(side: int, cuts: int, size: int, device: torch.device) -> Tensor:
    """The index [cells, subcells] of each subcell in the fine grid."""
    numbers = torch.arange((side * cuts) ** size, device=device).reshape([side, cuts] * size)
    return numbers if size == 1 else numbers.transpose(1, 2).reshape(side**2, cuts**2)


def _determinant(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 1:
        return matrix[..., 0, 0]
    return matrix[..., 0, 0] * matrix[..., 1, 1] - matrix[..., 0, 1] * matrix[..., 1, 0]


def log_determinant(matrix: Tensor) -> Tensor:
    return _determinant(matrix).abs().log()


def inverse_of(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 1:
        return 1 / matrix
    a, b, c, d = matrix.flatten(-2).unbind(-1)
    return (torch.stack([d, -b, -c, a], -1) / _determinant(matrix).unsqueeze(-1)).view(matrix.shape)
