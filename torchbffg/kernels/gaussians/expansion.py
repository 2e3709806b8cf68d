"""A Gaussian step, expanded to second order about a path. It is then a linear step, times a potential at its start.

Up to its normalising constant, log N(y; μ, Σ) is the extreme value over a costate λ of ℋ(x, λ) − λᵀy, where

    ℋ(x, λ) = λᵀμ(x) + ½ λᵀΣ(x)λ.

Expanding ℋ inverts nothing, so Σ may be singular. At the mode of the paths, λ = Σ⁻¹(y − μ).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbffg.kernels.functions.derivatives import with_derivative, with_two_derivatives
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, GaussianGuide
from torchbffg.kernels.gaussians.steps import LinearStep
from torchbffg.messages import GaussianMessage
from torchbffg.support._linalg import Whitening, dot, mv, psd_root
from torchbffg.support._modes import with_autograd


def second_order(function: Callable[[Tensor], Tensor], x: Tensor) -> GaussianMessage:
    """The Taylor expansion of a function that gives one number for each of the states x."""
    wanted = torch.is_grad_enabled()
    value, slope, bend = with_autograd(lambda: with_two_derivatives(lambda y: function(y).unsqueeze(-1), x, wanted))
    return GaussianMessage(value.squeeze(-1), slope, -bend, x)


def _has_volume(plain: GaussianAuxiliary) -> bool:
    """Whether the normalising constant of a step counts, and depends on the state.

    The mode is that of the states for a kernel that takes one step. For a diffusion it is that of the Brownian
    increments. Otherwise each short step would pull the path toward less noise, and more steps would make that worse.
    """
    return plain.true is not None and plain.true.h is None and plain.true.noise is not None


def log_density(plain: GaussianAuxiliary, x: Tensor, end: Tensor) -> Tensor:
    """That of each step of a path, from the starts x [edges, steps, ...] to the ends of the edges, up to a constant."""
    mean, scale = (plain.linear.mean(x), None) if plain.true is None else plain.true.moments(x)
    scale = plain.linear.scale if scale is None else scale
    law = Whitening.of(psd_root(scale @ scale.mT, strict=False))
    law = law if _has_volume(plain) else law._replace(constant=0 * law.constant)
    return law.log_density(torch.cat([x[:, 1:], end.unsqueeze(1)], 1) - mean)


def expanded(plain: GaussianAuxiliary, x: Tensor, costate: Tensor) -> GaussianAuxiliary:
    """Expand the true steps of these edges about their starts x [edges, steps, 1, *batch, d]."""
    true, wanted = plain.true, torch.is_grad_enabled()
    assert true is not None

    def moments(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean, scale = true.moments(x)
        scale = plain.linear.scale if scale is None else scale
        return mean + mv(scale, mv(scale.mT, costate)), mean, scale

    def hamiltonian(x: Tensor) -> Tensor:
        end, mean, scale = moments(x)
        value = dot(costate, end + mean) / 2
        return value + Whitening.of(scale).constant if _has_volume(plain) else value

    (_, mean, scale), matrix = with_autograd(lambda: with_derivative(moments, x, wanted))
    g = second_order(hamiltonian, x)
    potential = g._replace(c=torch.zeros_like(g.c), F=g.F - mv(matrix.mT, costate))
    return GaussianAuxiliary(LinearStep(matrix, mean - mv(matrix, x), scale), count=plain.count, potential=potential)


def costates(guide: GaussianGuide, x: Tensor) -> Tensor:
    """The slope of log κ̃g in the mean of each linear step from x."""
    tables = guide.tables
    return tables.auxiliary.smoothed.slope(tables.linear.mean(x) - tables.centre)
