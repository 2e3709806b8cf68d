"""Pull g back through every step of an edge that has no drift and constant noise, with one eigendecomposition.

Write H = RRᵀ at the end of the edge, a for the covariance of a step, and RᵀaR = UΛUᵀ. Then s steps before the end,
H is RU·diag(1/(1 + sλ))·UᵀRᵀ. Neither H nor a is inverted: for a smooth kernel, a is nearly singular.
"""

from typing import Any

import torch
from torch import Tensor

from torchbffg.messages.tilt import Quadratic
from torchbffg.support._linalg import dot, eigh, eye, mv
from torchbffg.support._modes import isolated


class _Smoothed(torch.autograd.Function):
    """(I + sHa)⁻¹H and log det(I + sHa), for each s along the second axis.

    The gradient of U is not finite at repeated eigenvalues, so it is these two functions that are differentiated.
    """

    @staticmethod
    def forward(ctx: Any, H: Tensor, a: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = eigh(H.nan_to_num(0, 0, 0))
        root = vectors * values.clamp_min(0).sqrt().unsqueeze(-2)
        values, vectors = eigh((root.mT @ a @ root).nan_to_num(0, 0, 0))
        growth, basis = s * values.clamp_min(0).unsqueeze(-2), root @ vectors
        smoothed = torch.einsum("...ij,...kj->...ik", basis / (1 + growth), basis)
        ctx.save_for_backward(smoothed, a, s)
        return smoothed, growth.log1p().sum((-2, -1))

    @staticmethod
    @isolated
    def backward(ctx: Any, of_H: Tensor, of_log_det: Tensor) -> tuple[Tensor, Tensor, None]:
        smoothed, a, s = ctx.saved_tensors
        share = s * of_log_det[..., None, None]
        rest = eye(a.shape[-1], a) - s * torch.einsum("...ij,...jk->...ik", smoothed, a)
        in_H = rest.mT @ of_H @ rest
        in_a = share * smoothed - s * (smoothed @ of_H @ smoothed)
        return in_H.sum(1, keepdim=True) + a @ (share * rest).sum(1, keepdim=True), in_a.sum(1, keepdim=True), None


def pulled_to_each_step(g: Quadratic, offset: Tensor, scale: Tensor, count: int) -> Quadratic:
    """Return g at the end of each of `count` steps x ↦ x + offset + scale·z. The arguments are [edges, 1, ...]."""
    H, a = torch.broadcast_tensors(g.H, scale @ scale.mT)
    left = torch.arange(count - 1, -1, -1, dtype=a.dtype, device=a.device).reshape(-1, *[1] * (a.dim() - 2))
    H, log_det = _Smoothed.apply(H, a, left)  # type: ignore[no-untyped-call]  # torch's own
    push = left[..., 0] * mv(a, g.F)
    F = g.F - mv(H, push)
    return Quadratic(g.c + 0.5 * (dot(push, F) - log_det), F, H).after(None, left[..., 0] * offset)
