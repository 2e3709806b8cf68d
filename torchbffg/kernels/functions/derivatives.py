"""The Jacobian of a function that treats each row of states on its own: by autograd, or inside `torch.func`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbffg.support import _private
from torchbffg.support._linalg import eye


def with_derivative(
    function: Callable[[Tensor], tuple[Tensor, ...]], x: Tensor, differentiable: bool
) -> tuple[tuple[Tensor, ...], Tensor]:
    """The function's results at x [..., d], and the Jacobian [..., m, d] of the first. Gradients must be enabled."""
    if _private.inside_functorch():
        first, pull, results = torch.func.vjp(lambda y: ((found := function(y))[0], found), x, has_aux=True)[:3]  # type: ignore[misc]
        jacobian = torch.stack([pull(unit.expand_as(first))[0] for unit in eye(first.shape[-1], first)], -2)
        return results, jacobian if differentiable else jacobian.detach()
    variable = x.view_as(x) if x.requires_grad else x.detach().clone().requires_grad_()
    results = function(variable)
    if not results[0].requires_grad:
        return results, x.new_zeros(*results[0].shape, x.shape[-1])
    gradient = partial(torch.autograd.grad, create_graph=differentiable, retain_graph=True, materialize_grads=True)
    return results, torch.stack([gradient(part.sum(), variable)[0] for part in results[0].unbind(-1)], -2)


def with_two_derivatives(
    function: Callable[[Tensor], Tensor], x: Tensor, differentiable: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Values [..., m], their Jacobian as [..., m·d], and the Jacobian of that."""

    def slopes(y: Tensor) -> tuple[Tensor, Tensor]:
        (values,), jacobian = with_derivative(lambda z: (function(z),), y, True)
        return jacobian.flatten(-2), values

    (first, values), second = with_derivative(slopes, x, differentiable)
    return values, first, second


class FiniteGradient(torch.autograd.Function):
    """The identity, whose gradient has zeros in place of what is not finite."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: object, output: object) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient.nan_to_num(0, 0, 0)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        return tangent.clone()
