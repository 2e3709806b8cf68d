"""A Gaussian message for an observation whose log-density has kinks, cliffs or heavy tails.

The curvature at a point is zero for a Laplace density, undefined for a uniform one, and of the wrong sign in the
tail of a Student. Moments have no such trouble. The message gives a normal window about the guided paths the same
mean and covariance as the density itself gives it, as in expectation propagation (Minka, 2001).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.errors import NumericalError
from torchbffg.kernels.functions.derivatives import with_two_derivatives
from torchbffg.kernels.parameters import as_tensor
from torchbffg.messages.tilt import Quadratic
from torchbffg.support import _modes, _private
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import diagonal, eigh, eye, mv, psd_root, solve_lower

LogDensity = Callable[[Tensor], Tensor]  # it takes states [rows, points, *batch, d]
_POINTS = 64  # this many points for each dimension, up to four, give moments that are good to a tenth
_WINDOW = 2.0  # the window is this many times as wide as the guided paths, to err on the side of heavy tails
_MOVES = 6  # how often a window that is too wide, or misses the support, may change its width threefold
_CLIFF = 4.0  # in a fit by least squares, a density of zero counts as this many nats below the peak
_LARGEST_FALL = 300.0  # in that fit, points further below the peak than this many nats all count alike
FEW_DIMENSIONS = 4  # in more, those points are too sparse to follow a density closely
_PROBES = (-10.0, -3.1, -1.03, -0.29, -0.053, 0.047, 0.31, 0.97, 2.9, 9.0)


class Shape(NamedTuple):
    is_curved: bool  # it is finite, and is not made of straight pieces
    is_concave: bool


def shape_of(log_density: LogDensity, typical: Tensor) -> Shape:
    """Probe a log-density on a line through `typical` [rows, 1, ...].

    A row that ignores the state passes both tests. So does a function that refuses the line, as nothing is then known.
    """
    direction = torch.arange(1, typical.shape[-1] + 1, device=typical.device).mul(2.4).sin() * (1 + typical.abs())
    along = as_tensor(_PROBES, typical, "probes").reshape(1, -1, *[1] * (typical.dim() - 2))
    along = along.expand(len(typical), -1, *typical.shape[2:-1], 1).clone()

    def derivatives() -> tuple[Tensor, Tensor, Tensor]:
        found = with_two_derivatives(lambda s: log_density(typical + s * direction).unsqueeze(-1), along, False)
        values, slopes, bends = found
        return values, slopes, bends.squeeze(-1)

    try:
        values, slopes, bends = _modes.with_autograd(derivatives)
    except NumericalError:
        return Shape(True, True)
    convex = bends > 1e-4 * bends.nan_to_num(0, 0, 0).abs().amin(1, keepdim=True) + 1e-6 * slopes.abs()
    # The highest points do not count, because a probability such as the probit's rounds to 1 over a wide range.
    below = ~(values.isfinite() & (values >= values.amax(1, keepdim=True) - torch.finfo(values.dtype).eps))
    straight = (below & ((bends == 0) | (values == -math.inf))).sum(1) > below.sum(1) / 2
    return Shape(holds("curved", ~straight), holds("concave", ~convex))


def concave_part(H: Tensor) -> Tensor:
    """H with any convex direction flattened."""
    if H.shape[-1] == 1:
        return H.clamp_min(0)
    values, vectors = eigh(H.detach().nan_to_num(0, 0, 0))
    flattened: Tensor = H - (vectors * values.clamp_max(0).unsqueeze(-2)) @ vectors.mT
    return flattened


@functools.lru_cache(maxsize=16)
def _normal_points(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Evenly spread points whose mean and covariance are exactly those of the standard normal law."""
    count = _POINTS * min(size, FEW_DIMENSIONS) // 2
    with torch.inference_mode(False), _private.outside_functorch(), torch.device("cpu"):
        uniform = torch.quasirandom.SobolEngine(size, scramble=True, seed=0).draw(max(count, 4 * size)).double()
        half = torch.special.ndtri(
            0.5 + (torch.arange(count).double()[:, None] + 0.5) / (2 * count) if size == 1 else uniform
        )
        points = torch.cat([half, -half])
        return solve_lower(psd_root(points.T @ points / len(points)), points.T).T.to(dtype).to(device)


def _covariance(away: Tensor, shares: Tensor | float) -> Tensor:
    return torch.einsum("rn...i,rn...j->r...ij", away * shares, away).unsqueeze(1)


def match_moments(log_density: LogDensity, x: Tensor, centre: Tensor) -> Quadratic:
    """The message about the `centre` of the paths x. With a single path, the window starts at unit width."""
    size, eps = x.shape[-1], torch.finfo(x.dtype).eps
    points, identity = _normal_points(size, x.dtype, x.device), eye(size, x)
    z, middle = points.reshape(1, -1, *[1] * (x.dim() - 3), size), centre
    spread = _WINDOW**2 * _covariance(x - centre, 1 / x.shape[1]) + (x.shape[1] == 1) * identity
    scale = psd_root(spread + torch.diag_embed(1e-3 * diagonal(spread) + eps * (1 + centre.square())), strict=False)
    for move in range(_MOVES + 1):
        values = log_density(middle + mv(scale, z)).nan_to_num(-1e30, -1e30, -1e30)
        shares, missed = values.softmax(1).unsqueeze(-1), (values.amax(1, keepdim=True) <= -1e30).unsqueeze(-1)
        mean, sparse = (shares * z).sum(1, keepdim=True), shares.square().sum(1, keepdim=True) > 1 / (2 + 3 * size)
        if move == _MOVES or holds("windows placed", ~(missed | sparse), shortcut=True):
            break
        middle = torch.where(sparse, middle + mv(scale, mean), middle)
        near = mean.norm(dim=-1, keepdim=True) < 2  # or else the window is travelling toward the mass
        scale = scale * torch.where(missed, 3.0, torch.where(sparse & near, 1 / 3, 1.0)).unsqueeze(-1)
    precision = torch.linalg.inv_ex(_covariance(z - mean, shares) + identity / len(points)).inverse
    H = concave_part(precision - identity / (1 + 1 / len(points)))
    white = Quadratic(torch.zeros_like(mean[..., 0]), mv(identity + H, mean), H)
    level = values.logsumexp(1, keepdim=True) - white.at(z).logsumexp(1, keepdim=True)
    whitener = solve_lower(scale, identity)
    fitted = white._replace(c=level.masked_fill(missed[..., 0], math.nan))
    return fitted.after(whitener, mv(whitener, centre - middle))


def fit_in_window(log_density: LogDensity, origin: Tensor) -> Quadratic:
    """The concave quadratic that is nearest to the log-density, by least squares over a standard normal law.

    The law is centred on `origin` [rows, 1, ..., d], which is zero. This needs no derivatives, so it also serves a
    density of counts. An error is measured relative to how far the log-density has fallen there. Otherwise the steep
    side of a skewed density would set the curvature, and the fit would rule out likely states on the gentle side.
    """
    size = origin.shape[-1]
    points = _normal_points(size, origin.dtype, origin.device)
    z = points.reshape(1, -1, *[1] * (origin.dim() - 3), size)
    values = log_density(origin + z).nan_to_num(-math.inf, -math.inf, -math.inf)
    top, least = values.amax(1, keepdim=True), values.nan_to_num(neginf=math.inf).amin(1, keepdim=True)
    values = torch.where(values > -math.inf, values, torch.minimum(least, top - _CLIFF)) - top
    rows, columns = torch.triu_indices(size, size, device=origin.device)
    design = torch.cat([torch.ones_like(points[:, :1]), points, points[:, rows] * points[:, columns]], -1)
    targets = values.movedim(1, -1).unsqueeze(1)
    weights = (1 - targets.clamp_min(-_LARGEST_FALL)) ** -2 if size <= FEW_DIMENSIONS else torch.ones_like(points[:, 0])
    weighted, ridge = design.T * weights.unsqueeze(-2), 1e-3 * weights.amin(-1)[..., None, None]
    inverse = torch.linalg.inv_ex(weighted @ design + ridge * eye(design.shape[1], z)).inverse
    _, F, products = ((weights * targets @ design).unsqueeze(-2) @ inverse).squeeze(-2).tensor_split([1, 1 + size], -1)
    half = torch.einsum("...p,pi,pj->...ij", products, eye(size, z)[rows], eye(size, z)[columns])
    g = Quadratic(torch.zeros_like(top), F, concave_part(-half - half.mT))
    return g._replace(c=top + (values - g.at(z)).logsumexp(1, keepdim=True) - math.log(z.shape[1]))
