"""A user's function, probed once and then called on whole batches of states.

Whatever the layout inside, the function sees a scalar time, states [n, *batch, d] and covariates [n, *batch, c].
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchbffg._nest import common_shape, concatenate_last
from torchbffg.errors import InputError
from torchbffg.fused import Recording
from torchbffg.kernels.rule import Site

_VMAP_FAILURES = (RuntimeError, TypeError, ValueError)


def _takes_one_argument(function: Any) -> bool:
    """As `nn.Sequential` does."""
    function = function.forward if isinstance(function, nn.Module) else function
    code = getattr(function, "__code__", None)
    return (
        code is not None
        and code.co_argcount - inspect.ismethod(function) == 1
        and not code.co_flags & inspect.CO_VARARGS
    )


def adapt(function: Callable[..., Any], timed: bool) -> Callable[..., Any]:
    """The function with the signature (t, x, *covariates). A one-argument function gets x and covariates joined."""
    if _takes_one_argument(function):
        return lambda t, x, *u: function(concatenate_last([x, *u]) if u else x)
    return function if timed else lambda t, x, *u: function(x, *u)


def over_times(function: Callable[..., Tensor], times: Tensor, *rows: Tensor) -> Tensor:
    """`function(t, *row)` for each row, vectorised if the function allows."""
    try:
        return torch.vmap(function)(times, *rows)
    except _VMAP_FAILURES:  # control flow on t, math.sin(t) and the like
        return torch.stack([function(*row) for row in zip(times, *rows)])


def derivative(result: Tensor, x: Tensor, differentiable: bool) -> Tensor:
    """The Jacobian [..., m, d] of each row of the result in its own row of x."""
    if not result.requires_grad:
        return x.new_zeros(*result.shape, x.shape[-1])
    options: dict[str, Any] = {"create_graph": differentiable, "retain_graph": True, "materialize_grads": True}
    return torch.stack([torch.autograd.grad(part.sum(), x, **options)[0] for part in result.unbind(-1)], -2)


def as_variable(x: Tensor) -> Tensor:
    return x.view_as(x) if x.requires_grad else x.detach().requires_grad_()


class UserFunction:
    """`function(t, x, *covariates)`, which returns a vector or (`matrix`) a matrix for each state.

    A matrix-valued function may return the diagonal instead.
    """

    def __init__(
        self,
        function: Any,
        name: str,
        site: Site,
        *,
        covariates: int,
        timed: bool,
        matrix: bool = False,
        diagonal: bool = False,
    ) -> None:
        if not callable(function):
            raise InputError(f"The {name} must be a function or an nn.Module, not a {type(function).__name__}.")
        self.name, self._function, self._event = name, adapt(function, timed), 2 if matrix else 1
        self._diagonal: bool | None = True if diagonal else None if matrix else False
        self._narrow = False
        x = site.anchor.repeat(site.parents) if site.parents > 1 else site.anchor
        x = x.repeat(1, *site.batch_shape, 1) if site.batch_shape else x.unsqueeze(0).clone()
        arguments = [x.new_zeros(()), x] + ([x.new_zeros(*x.shape[:-1], covariates)] if covariates else [])
        self.recording = self._probe(arguments)
        lead, self.shape = self.recording.result.shape[: -self._event], self.recording.result.shape[-self._event :]
        self.batch_shape = common_shape(
            site.batch_shape, lead[1:] if len(lead) == x.dim() - 1 and lead[0] == 1 else lead
        )
        self.timed, self.diagonal = 0 in self.recording.used, bool(self._diagonal)
        self.reads_state = 1 in self.recording.used
        if self.recording.obstacle is None:
            seen = _checked(self.recording.key)
            if not seen:
                self._check_rows(arguments)
                seen.append(True)

    def _probe(self, arguments: list[Tensor]) -> Recording:
        try:
            try:
                return Recording(self._plain, arguments)
            except RuntimeError as error:  # perhaps a float32 network on float64 data: run it in float32
                if arguments[1].dtype != torch.float64 or not any(w in str(error) for w in ("dtype", "Double")):
                    raise
                self._narrow = True
                return Recording(self._plain, arguments)
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"The {self.name} failed on states of shape {list(arguments[1].shape)}: {error}. It must take states "
                "[..., d] (index them as x[..., 0]). "
                "If its parameters have batch dimensions, tell Model(batch_shape=...)."
            ) from error

    def _plain(self, *arguments: Tensor) -> Tensor:
        x = arguments[1]
        result = self._function(*((a.float() for a in arguments) if self._narrow else arguments))
        if not isinstance(result, Tensor):
            raise InputError(f"The {self.name} must return a tensor, not a {type(result).__name__}.")
        if result.dtype != x.dtype:
            result = result.to(x.dtype)
        if self._diagonal is None:
            self._diagonal = result.dim() < 2 or result.shape[:-1] == x.shape[:-1]
        if result.dim() == 0:
            result = result.expand(x.shape[-1])
        if self._diagonal:
            result = torch.diag_embed(result)
        return result.unsqueeze(0) if result.dim() == self._event else result

    def _check_rows(self, arguments: list[Tensor]) -> None:
        """A function that mixes rows would give each engine a different, and wrong, answer."""
        t, x, *u = arguments
        steps = torch.linspace(0.3, 0.6, 5 * x.shape[-1], dtype=x.dtype, device=x.device).square()
        x = (x + steps.reshape(5, *[1] * len(self.batch_shape), -1)).expand(5, *self.batch_shape, -1)
        covariates = u[0] if u else None
        try:
            with torch.no_grad():
                together, apart = self(t, x, covariates), torch.cat([self(t, row, covariates) for row in x.split(1)])
            agree = torch.allclose(
                together, apart, rtol=1e-3, atol=1e-6 + 1e-4 * float(apart.nan_to_num(0).abs().max()), equal_nan=True
            )
        except (RuntimeError, IndexError, ValueError):
            agree = False
        if not agree:
            raise InputError(
                f"The {self.name} must treat each state on its own, but its result for one depends on the others. "
                "States are [..., d]: index them as x[..., 0], reduce with dim=-1, and write x @ B.T for Bx."
            )

    def expect(self, *shape: int | None) -> "UserFunction":
        if any(wanted not in (None, got) for wanted, got in zip(shape, self.shape)):
            wanted = ", ".join(str(size or "m") for size in shape)
            raise InputError(
                f"The {self.name} must return shape [..., {wanted}], not {list(self.recording.result.shape)}."
            )
        return self

    def __call__(self, t: Tensor | None, x: Tensor, covariates: Tensor | None) -> Tensor:
        """t [..., 1] and the covariates broadcast against x."""
        lead = common_shape(x.shape[:-1], self.batch_shape, t.shape[:-1] if self.timed and t is not None else ())
        batch = lead[len(lead) - len(self.batch_shape) :]
        given = [x] if len(self.recording.shapes) == 2 or covariates is None else [x, covariates]
        rows = [item.expand(*lead, -1).reshape(-1, *batch, item.shape[-1]) for item in given]
        if not self.timed or t is None or t.numel() == 1:
            result = self._expanded(x.new_zeros(()) if t is None or t.numel() > 1 else t.reshape(()), *rows)
        else:  # time varies along the leading axes only, so runs of rows share it
            varying = max(axis for axis, size in enumerate(t.shape) if size > 1) + 1
            times = t.reshape(t.shape[:varying]).expand(lead[:varying]).flatten()
            result = over_times(self._expanded, times, *(item.unflatten(0, (len(times), -1)) for item in rows))
        return result.reshape(*lead, *self.shape)

    def _expanded(self, t: Tensor, *rows: Tensor) -> Tensor:
        return self._plain(t, *rows).expand(*rows[0].shape[:-1], *self.shape)

    def with_jacobian(self, t: Tensor | None, x: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor]:
        differentiable = torch.is_grad_enabled() and (x.requires_grad or self.recording.result.requires_grad)
        with torch.inference_mode(False), torch.enable_grad():
            x = as_variable(x.clone() if x.is_inference() else x)
            result = self(t, x, covariates)
            jacobian = derivative(result, x, differentiable)
        return (result if differentiable else result.detach()), jacobian


@functools.lru_cache(maxsize=1024)
def _checked(key: Any) -> list[bool]:
    """Non-empty once the function with this record has passed its checks."""
    return []
