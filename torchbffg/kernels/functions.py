"""A user's function, probed once and then called on whole batches of states.

Whatever the layout inside, the function sees a scalar time, states [n, *batch, d] and covariates [n, *batch, c].
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbffg import _modes, fused
from torchbffg._linalg import mv
from torchbffg._nest import common_shape
from torchbffg.errors import InputError
from torchbffg.fused import Recording
from torchbffg.kernels.callables import FAILURES, adapt, kind_of, remembered, require_row_wise, trial_rows
from torchbffg.kernels.rule import Site

_TRIAL_SHARES = (0.37, 0.999, 0.08, 0.71)  # of the graph's span of time: one for each set of trial states


def over_times(function: Callable[..., Tensor], times: Tensor, *rows: Tensor) -> Tensor:
    """`function(t, *row)` for each row, vectorised if the function allows."""
    try:
        return torch.vmap(function)(times, *rows)
    except FAILURES:  # control flow on t, math.sin(t) and the like
        return torch.stack([function(*row) for row in zip(times, *rows)])


def derivative(result: Tensor, x: Tensor, differentiable: bool) -> Tensor:
    """The Jacobian [..., m, d] of each row of the result in its own row of x."""
    if not result.requires_grad:
        return x.new_zeros(*result.shape, x.shape[-1])
    options: dict[str, Any] = {"create_graph": differentiable, "retain_graph": True, "materialize_grads": True}
    return torch.stack([torch.autograd.grad(part.sum(), x, **options)[0] for part in result.unbind(-1)], -2)


def as_variable(x: Tensor) -> Tensor:
    return x.view_as(x) if x.requires_grad else x.detach().clone().requires_grad_()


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
        self.name, self._event = name, 2 if matrix else 1
        self._function, timed = adapt(function, timed)
        self._diagonal: bool | None = True if diagonal else None if matrix else False
        self._edits_arguments = False
        x = site.anchor.repeat(site.parents) if site.parents > 1 else site.anchor
        typical = [x] + [x.new_zeros(covariates)] * bool(covariates)
        self.recording = recording = self._probe(
            [x.new_full((), site.times[0]), *(row.repeat(1, *site.batch_shape, 1) for row in typical)]
        )
        lead, self.shape = recording.result.shape[: -self._event], recording.result.shape[-self._event :]
        self.batch_shape = common_shape(
            site.batch_shape, lead[1:] if len(lead) == 1 + len(site.batch_shape) and lead[0] == 1 else lead
        )
        self._pairing = site.pairing_of(self.batch_shape)
        self.timed, self.diagonal = timed and (0 in recording.used or not recording.whole), bool(self._diagonal)
        self.reads_state = 1 in recording.used or not recording.whole
        self._check(kind_of(function), site, typical)

    def _probe(self, arguments: list[Tensor]) -> Recording:
        try:
            recording = _modes.with_gradients(lambda: Recording(self._plain, [x.clone() for x in arguments]))
            if recording.edits_arguments:  # as `x += 1` does; the sweeps still need those states
                self._edits_arguments = True
                recording = _modes.with_gradients(lambda: Recording(self._plain, arguments))
            return recording
        except FAILURES as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"The {self.name} failed on states of shape {list(arguments[1].shape)}: {error}. It must take states "
                "[..., d] (index them as x[..., 0]). "
                "If its parameters have batch dimensions, tell Model(batch_shape=...)."
            ) from error

    def _plain(self, *arguments: Tensor) -> Tensor:
        x = arguments[1]
        result = self._function(*((a.clone() for a in arguments) if self._edits_arguments else arguments))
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

    def _check(self, kind: Any, site: Site, typical: list[Tensor]) -> None:
        """Try the function at other times and states: is it row-wise, and does its record stand for it?

        The answers are remembered under the record, unless that leaves part of the function out.
        """
        recording, (first, last) = self.recording, site.times
        known = remembered((kind, recording.key, recording.zeros)) if recording.whole else {}
        compiled = site.engine != "portable" and typical[0].is_cpu and not (self.batch_shape or recording.obstacle)
        if "row-wise" not in known or (compiled and "obstacle" not in known):
            times = [typical[0].new_full((), first + share * (last - first or 1)) for share in _TRIAL_SHARES]
            trials = list(zip(times, *(trial_rows(row, self.batch_shape) for row in typical)))
            tolerance = max(1e-3, 4 * torch.finfo(recording.coarsest_dtype).eps)
            for t, *rows in trials:
                require_row_wise(self.name, lambda *rows, t=t: self._expanded(t, *rows), *rows, tolerance=tolerance)  # type: ignore[misc]
            known["row-wise"] = True
            if compiled:
                points = [[t, *(x[i : i + 1] for x in rows)] for t, *rows in trials for i in (0, 1)]
                points += [[t * k, *(row[None] * k for row in typical)] for t, k in zip(times, (0, 1))]
                known["obstacle"] = _modes.with_autograd(lambda: fused.disagreement(recording, self._plain, points))
        if compiled:
            recording.obstacle = known["obstacle"]

    def expect(self, *shape: int | None) -> "UserFunction":
        if any(wanted not in (None, got) for wanted, got in zip(shape, self.shape)):
            wanted = ", ".join(str(size or "m") for size in shape)
            raise InputError(
                f"The {self.name} must return shape [..., {wanted}], not {list(self.recording.result.shape)}."
            )
        return self

    def __call__(self, t: Tensor | None, x: Tensor, covariates: Tensor | None) -> Tensor:
        """t [..., 1] and the covariates broadcast against x."""
        if self._pairing is None or covariates is None:
            return self._on_rows(t, x, covariates)
        if self.timed and t is not None:
            return self._pairing.call(self._on_rows, (t, x, covariates), self.batch_shape, self._event, timed=True)
        return self._pairing.call(partial(self._on_rows, None), (x, covariates), self.batch_shape, self._event, False)

    def _on_rows(self, t: Tensor | None, x: Tensor, covariates: Tensor | None) -> Tensor:
        lead = common_shape(x.shape[:-1], self.batch_shape, t.shape[:-1] if self.timed and t is not None else ())
        batch = lead[len(lead) - len(self.batch_shape) :]
        wanted = self.recording.shapes[2:]
        given = [x] if not wanted or covariates is None else [x, covariates[..., : wanted[0][-1]]]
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

        def both() -> tuple[Tensor, Tensor]:
            variable = as_variable(x)
            result = self(t, variable, covariates)
            jacobian = derivative(result, variable, differentiable)
            if differentiable and x.requires_grad:
                # At a kink, such as a norm's at zero, torch's second derivative is NaN. It only tunes the guide, so it
                # is dropped; and the first derivative goes around the place where that is done.
                variable.register_hook(lambda gradient: None if gradient is None else gradient.nan_to_num(0, 0, 0))
                result = result + mv(jacobian.detach().nan_to_num(0, 0, 0), x - variable)
            return result if differentiable else result.detach(), jacobian

        return _modes.with_autograd(both)
