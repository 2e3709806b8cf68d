"""Functions of a state of one or two dimensions, kept as their values on a lattice.

Each row has a lattice of its own: a regular grid on the square [−1, 1]ᵈ, carried onto the states by an affine `Frame`.
A table is [rows, *batch, channels, *grid], and points are [rows, points, *batch, d].
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchbffg.support._conventions import APART
from torchbffg.support._linalg import diagonal, eye, median, mv, psd_root, solve_lower

_NORMAL_REACH = 2.8  # how many standard deviations a few hundred normal draws reach
_MARGIN = 2.0  # with this many standard deviations more, the lattice leaves out two millionths of a normal law
BORDER = APART / (_NORMAL_REACH + _MARGIN)  # a lattice's border begins at this share of its half-width
_WALL = 5.0  # how fast log g falls beyond the lattice. A steeper wall traps paths, and with none the errors there grow


class Frame(NamedTuple):
    """The affine map x = centre + scale·u from the square [−1, 1]ᵈ to the states. The scale is lower triangular."""

    centre: Tensor
    scale: Tensor
    inverse: Tensor

    def state(self, u: Tensor) -> Tensor:
        return self.centre + mv(self.scale, u)

    def unit(self, x: Tensor) -> Tensor:
        return mv(self.inverse, x - self.centre)

    def states(self, unit: Tensor) -> Tensor:
        """Map points [count, d] of the square to states. All the rows take the same points."""
        return self.state(unit.reshape(1, len(unit), *[1] * (self.centre.dim() - 3), -1))


def frame_around(cloud: Tensor, axis: int = 1) -> Frame:
    """Fit a frame around the points along `axis`, with a margin. It is sheared to follow their correlation."""
    finite = cloud.isfinite().all(-1, keepdim=True)
    middle = median(cloud.masked_fill(~finite, torch.nan), axis).nan_to_num(0)
    away = torch.where(finite, cloud - middle, 0)
    spread = away - away.mean(axis, keepdim=True)
    covariance = torch.einsum("...ni,...nj->...ij", *[spread.movedim(axis, -2)] * 2).unsqueeze(axis) / away.shape[axis]
    eps = torch.finfo(cloud.dtype).eps  # a known coordinate still needs a width
    floor = 1e3 * eps * diagonal(covariance) + (1e2 * eps * middle).square() + eps**2
    root = psd_root(covariance + torch.diag_embed(floor), strict=False)
    whitener = solve_lower(root, eye(root.shape[-1], root))
    low, high = mv(whitener, away).aminmax(dim=axis, keepdim=True)
    reach = ((high - low) / 2).clamp_min(1)
    half = reach + _MARGIN * (reach / _NORMAL_REACH).clamp_max(1).square()  # separate modes inflate the spread
    return Frame(middle + mv(root, (high + low) / 2), root * half.unsqueeze(-2), whitener / half.unsqueeze(-1))


@functools.lru_cache(maxsize=32)
def unit_grid(side: int, size: int, dtype: torch.dtype, device: torch.device, cells: bool = False) -> Tensor:
    """Return the nodes of the square as [sideᵈ, d], last coordinate fastest, or else the centres of so many `cells`."""
    end = 1 - cells / side
    line = torch.linspace(-end, end, side, dtype=dtype, device=device)
    return torch.stack(torch.meshgrid(*[line] * size, indexing="ij"), -1).reshape(-1, size)


def on_grid(values: Tensor, size: int) -> Tensor:
    """Reshape values [rows, nodes, *batch, channels] into a table."""
    side = round(values.shape[1] ** (1 / size))
    return values.movedim(1, -1).reshape(len(values), *values.shape[2:], *[side] * size).contiguous()


def look_up(table: Tensor, u: Tensor) -> Tensor:
    """Interpolate a table linearly, as [rows, points, *batch, channels]. A point outside takes the nearest border."""
    size, points = u.shape[-1], u.movedim(1, -2)
    images = table.reshape(-1, table.shape[-1 - size], table.shape[-2] if size == 2 else 1, table.shape[-1])
    flat = points.reshape(len(images), 1, -1, size)
    found = functional.grid_sample(
        images.to(u.dtype),
        flat.flip(-1) if size == 2 else flat.expand(-1, -1, -1, 2),
        padding_mode="border",
        align_corners=True,
    )
    return found.reshape(*points.shape[:-2], -1, points.shape[-2]).movedim(-1, 1)


def with_bends(values: Tensor, size: int) -> Tensor:
    """Make a table that holds a function's values [rows, nodes, *batch], and their second difference on each axis.

    Each second difference is the smallest of its neighbours' (the minmod limiter), so a cliff causes no overshoot.
    The largest value becomes 0, and none is left so low that adding and subtracting it would cost a weight its digits.
    """
    values = values.nan_to_num(-math.inf, -math.inf, -math.inf)
    values = (
        (values - values.amax(1, keepdim=True)).nan_to_num_(0, 0).clamp_min_(-(torch.finfo(values.dtype).eps ** -0.5))
    )
    table = on_grid(values.unsqueeze(-1), size)
    channels = [table]
    for axis in range(-size, 0):
        bends, count = table.diff(2, axis), table.shape[axis] - 4
        left, middle, right = (bends.narrow(axis, start, count) for start in range(3))
        low, high = left.minimum(middle).minimum(right), left.maximum(middle).maximum(right)
        limited = low.clamp_min_(0).add_(high.clamp_max_(0))
        first, last = limited.narrow(axis, 0, 1), limited.narrow(axis, count - 1, 1)
        channels.append(torch.cat([first, first, limited, last, last], axis))
    return torch.cat(channels, -1 - size)


class LatticeMessage(NamedTuple):
    """log g on a lattice. Interpolation is exact for a quadratic, so a Gaussian g may be narrower than a cell.

    It is also linear in the table, so messages in one frame are fused by adding their tables.
    """

    frame: Frame
    table: Tensor  # from `with_bends`

    def evaluate(self, x: Tensor, walled: bool = False) -> Tensor:
        """Return log g(x). Beyond the lattice it stays as it is at the border, or falls away if it is `walled`."""
        u = self.frame.unit(x).nan_to_num_(0)
        inside = u.clamp(-1, 1)
        found = look_up(self.table, inside)
        share = (inside + 1).mul_((self.table.shape[-1] - 1) / 2).frac_()
        terms = torch.addcmul(share, share, share, value=-1).mul_(found[..., 1:])
        if walled:
            terms.addcmul_(u - inside, u + inside, value=_WALL)
        value = found[..., 0]
        for term in terms.unbind(-1):
            value = torch.add(value, term, alpha=-0.5)
        return value
