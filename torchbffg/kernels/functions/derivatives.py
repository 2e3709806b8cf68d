"""The Jacobian of a function that treats each row of states on its own: by autograd, or inside `torch.func`."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbffg.messages.space import LARGE
from torchbffg.support import _private
from torchbffg.support._linalg import eye
from torchbffg.support._records import apply

_FEW_NUMBERS = 2**17  # with more, a loop over the passes is as fast as one vectorised pass, and needs less memory


def leaves_behind(tensors: Sequence[Tensor]) -> Iterator[Tensor]:
    """The leaves of autograd's graph that these tensors are, or were computed from."""
    yield from (given := {id(x): x for x in tensors if x.grad_fn is None}).values()
    waiting, seen = [x.grad_fn for x in tensors], {None}
    while waiting:
        node: Any = waiting.pop()
        if node not in seen:
            seen.add(node)
            waiting += [before for before, _ in node.next_functions]
            if hasattr(node, "variable") and id(node.variable) not in given:
                yield node.variable


def with_derivative(
    function: Callable[[Tensor], tuple[Tensor, ...]], x: Tensor, differentiable: bool, fixed_jacobian: bool = False
) -> tuple[tuple[Tensor, ...], Tensor]:
    """The function's results at x [..., d], and the Jacobian [..., m, d] of the first.

    It takes about min(m, d) passes. Gradients must be enabled. The results and the Jacobian have gradients only if
    `differentiable` is set, and x or a tensor that the function reads wants one. With `fixed_jacobian`, only the
    results have them.
    """
    if _private.inside_functorch():
        first, pull, results = torch.func.vjp(lambda y: ((found := function(y))[0], found), x, has_aux=True)[:3]  # type: ignore[misc]
        jacobian = torch.stack([pull(unit.expand_as(first))[0] for unit in eye(first.shape[-1], first)], -2)
    else:
        variable = x.view_as(x) if x.requires_grad else x.detach().clone().requires_grad_()
        results = function(variable)
        if differentiable and not x.requires_grad:
            differentiable = any(leaf.requires_grad and leaf is not variable for leaf in leaves_behind(results))
        jacobian = _by_rows_or_columns(results[0], variable, differentiable and not fixed_jacobian)
    if not differentiable:
        return apply(Tensor.detach, (results, jacobian))
    return results, jacobian.detach() if fixed_jacobian else jacobian


def _by_rows_or_columns(result: Tensor, x: Tensor, differentiable: bool) -> Tensor:
    if not result.requires_grad:
        return x.new_zeros(*result.shape, x.shape[-1])
    if result.shape[-1] > x.shape[-1] + 2 and result.shape[:-1] == x.shape[:-1]:  # the columns take two more passes
        # The pullback is linear in its seed, and its derivative there is forward mode.
        with contextlib.suppress(RuntimeError):  # some operations have no second derivative
            seed = torch.zeros_like(result, requires_grad=True)
            (pulled,) = torch.autograd.grad(result, x, seed, create_graph=True)
            return _jacobian(pulled, seed, differentiable).mT
    return _jacobian(result, x, differentiable)


def _jacobian(result: Tensor, x: Tensor, differentiable: bool) -> Tensor:
    """One backward pass for each coordinate of the result. Many passes over few rows are vectorised."""
    size = result.shape[-1]
    gradient = partial(torch.autograd.grad, result, x, create_graph=differentiable, retain_graph=True)
    units = eye(size, result).reshape(size, *[1] * (result.dim() - 1), size).expand(size, *result.shape)
    if size >= LARGE and units.numel() < _FEW_NUMBERS:
        with contextlib.suppress(RuntimeError):  # a custom gradient may not allow that
            return torch.vmap(lambda unit: gradient(unit)[0], out_dims=-2)(units)
    return torch.stack([gradient(unit, materialize_grads=True)[0] for unit in units], -2)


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
