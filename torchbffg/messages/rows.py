"""A Gaussian g as independent rows of a regression, which keeps its digits at any level of noise.

H holds the precisions of all directions in one matrix, so an observation with variance 1e-14 rounds away whatever else
is known. Here g(u) = q(u)·∏ᵢ N(zᵢ; lᵢᵀu, vᵢ) instead. Each row has a variance of its own, which may be zero, and q is
a mild quadratic. Adding a multiple of one row to another does not change g, and Gram–Schmidt in the right order never
adds a vague row to a sharp one, nor a long one to a short one. This is a square-root filter, in the manner of
Paige's generalised least squares and of Thornton's weighted Gram–Schmidt.

The pivots are chosen by masks rather than by indices, so that both engines can run the same code.
"""

import torch
from torch import Tensor

from torchbffg.messages.tilt import NoisyPins, Quadratic, tilt
from torchbffg.support._linalg import LOG_2PI, dot, eye, mv, negligible
from torchbffg.support._records import concatenate_last


def _largest(key: Tensor, waiting: Tensor) -> Tensor:
    """Return a mask that selects the waiting row with the largest key, or the first such row in a tie."""
    key = torch.where(waiting > 0, key.detach(), -1.0)
    top = (key == key.amax(-1, keepdim=True)).to(key.dtype)
    return top * (top.cumsum(-1) == 1).to(key.dtype)


def _without_rounding(rows: Tensor, squares: Tensor) -> Tensor:
    """Set to zero the rows that are so short that they can only be rounding errors. They keep their gradients."""
    lost = dot(rows, rows) <= negligible(rows) ** 2 * squares
    return rows - torch.where(lost.unsqueeze(-1), rows.detach(), 0.0)


def _product(rows: Tensor, matrix: Tensor) -> Tensor:
    bound = rows.abs() @ matrix.abs()
    return _without_rounding(rows @ matrix, dot(bound, bound))


def _pivot(table: Tensor, chosen: Tensor) -> Tensor:
    return (table * chosen.unsqueeze(-1)).sum(-2, keepdim=True)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return above / below.masked_fill(below == 0, 1)


def _eliminate(rows: NoisyPins) -> tuple[Tensor, Tensor]:
    """Leave at most d rows that depend on the state, by subtracting the sharpest first.

    Returns their new lᵢ, and [z, loadings], where the loadings say how much of each old row's noise a row now holds.
    Any multipliers give the same g, so they need no gradient.
    """
    lever, value, variance = rows
    rest = concatenate_last([value.unsqueeze(-1), eye(value.shape[-1], value)])
    waiting, before, floor = torch.ones_like(value), dot(lever, lever), torch.finfo(value.dtype).tiny ** 0.5
    for _ in range(lever.shape[-1]):
        squares = dot(lever, lever)
        chosen = _largest(_ratio(squares, mv(rest[..., 1:].square(), variance) + floor * squares), waiting)
        waiting, pivot = waiting - chosen, _pivot(lever, chosen)
        share = (waiting * _ratio(dot(lever, pivot), dot(pivot, pivot))).detach().unsqueeze(-1)
        lever, rest = _without_rounding(lever - share * pivot, before), rest - share * _pivot(rest, chosen)
    return lever, rest


def _decorrelate(lever: Tensor, rest: Tensor, variance: Tensor, reach: Tensor) -> NoisyPins:
    """Make the rows independent again, by conditioning on the vaguest first. They are returned in that order.

    Their noise is the loadings in `rest` times sources with this `variance`, plus `reach` times standard normals.
    """
    size, count = lever.shape[-1], lever.shape[-2]
    table, before = concatenate_last([lever, rest, reach]), dot(reach, reach)
    weights = concatenate_last([variance, variance.new_ones(reach.shape[-1])]).unsqueeze(-2)
    waiting, done, largest = torch.ones_like(table[..., 0]), [], torch.finfo(table.dtype).max
    for _ in range(count):
        noise, squares = table[..., size + 1 :], dot(table[..., :size], table[..., :size])
        spread = dot(noise * weights, noise)
        vagueness = torch.where(squares > 0, _ratio(spread, squares), largest / (1 + spread.sign()))
        chosen = _largest(vagueness, waiting)
        waiting, pivot = waiting - chosen, _pivot(table, chosen)
        own, new = pivot[..., size + 1 : size + 1 + count], pivot[..., size + 1 + count :]
        new = _without_rounding(new, dot(before, chosen).unsqueeze(-1))
        loadings = concatenate_last([own, new])
        spread = dot(loadings * weights, loadings)
        table = table - (waiting * _ratio(dot(noise, loadings * weights), spread)).unsqueeze(-1) * pivot
        done.append(concatenate_last([pivot[..., : size + 1], spread.unsqueeze(-1)]))
    return NoisyPins.unpack(torch.cat(done, -2))


def pull_rows(
    q: Quadratic, rows: NoisyPins, matrix: Tensor, offset: Tensor, scale: Tensor
) -> tuple[Quadratic, NoisyPins]:
    """Pull g back through u ~ N(matrix·v + offset, scale·scaleᵀ), and reduce its rows to d. The result is exact.

    Every row counts, even one whose lᵢ is zero. The result is NaN if the rows have no joint density.
    """
    size, guide = matrix.shape[-1], tilt(q.F, q.H, scale)
    lever, rest = _eliminate(rows)
    rest = concatenate_last([(rest[..., 0] - mv(lever, guide.mean(offset))).unsqueeze(-1), rest[..., 1:]])
    every = _decorrelate(_product(lever, guide.gain @ matrix), rest, rows.variance, _product(lever, guide.scale)).pack()
    spent, kept = NoisyPins.unpack(every[..., :-size, :]), NoisyPins.unpack(every[..., -size:, :])
    # Unstable dynamics sharpen a row without end. Rescaled, it tends to an exact one and does not overflow.
    noisy = kept.variance > 0
    length = torch.where(noisy, dot(kept.matrix, kept.matrix) + kept.variance, 1.0).detach()
    floor = torch.finfo(length.dtype).tiny ** 0.75
    variance = torch.where(noisy, (kept.variance / length).clamp_min(floor), kept.variance)
    kept = NoisyPins(kept.matrix * length.rsqrt().unsqueeze(-1), kept.value * length.rsqrt(), variance)
    pulled = guide.smoothed.after(matrix, offset).plus(spent.quadratic())
    return pulled._replace(c=pulled.c + q.c - 0.5 * length.log().sum(-1)), kept


def blank_rows(rows: NoisyPins) -> tuple[NoisyPins, Tensor]:
    """Replace the rows that constrain nothing by N(0; 0, 1). Also return the constant that compensates for those."""
    blank = (~rows.active).to(rows.value.dtype)
    return rows._replace(variance=rows.variance + blank), 0.5 * LOG_2PI * blank.sum(-1)
