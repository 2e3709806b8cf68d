"""A user's function, probed once and then called on whole batches of states.

Whatever the layout inside, the function sees a scalar time, states [n, *batch, d] and covariates [n, *batch, c].
"""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torchbffg.errors import InputError
from torchbffg.kernels.functions.callables import (
    FAILURES,
    adapt,
    identity_of_record,
    kind_of,
    refuse_batch_norm,
    require_row_wise,
    trial_rows,
)
from torchbffg.kernels.functions.derivatives import FiniteGradient, with_derivative
from torchbffg.kernels.functions.discontinuity import can_jump
from torchbffg.kernels.functions.in_place import writes_allowed
from torchbffg.kernels.functions.knots import SWITCHES
from torchbffg.kernels.functions.recording import Recording, escapes_recording
from torchbffg.kernels.parameters import as_tensor
from torchbffg.kernels.setting import Setting
from torchbffg.support import _modes, _private, _random
from torchbffg.support._linalg import mv
from torchbffg.support._modes import name_of
from torchbffg.support._records import common_shape

_CACHED_ROWS = 4096  # with at most this many rows in one call, a small network's activations stay in the cache
_TRIAL_SHARES = (0.37, 0.999, 0.08, 0.71)  # the time of each set of trial states, as a share of the graph's span


def over_times(function: Callable[..., Tensor], times: Tensor, *rows: Tensor) -> Tensor:
    """Call `function(t, *row)` for each row, vectorised if the function allows that."""
    try:
        return torch.vmap(function, randomness="different")(times, *rows)
    except FAILURES:  # control flow on t, math.sin(t) and the like
        return torch.stack([function(*row) for row in zip(times, *rows)])


class UserFunction:
    """A checked `function(t, x, *covariates)` that returns a vector, or a `matrix`, for each state.

    A matrix-valued function may return the diagonal instead. `covariates` is how many it takes; or a row of them, if
    it is to be tried at no others. Given a typical `step`, its t is a pair: the time, and the length of a step.

    Attributes:
        shape, batch_shape: of the result for one state, and of the parameters inside the function.
        timed, reads_state: whether the result depends on t, and on x.
        reads_guide: its covariates describe the guide at the current state, and so differ from path to path.
        recording, identity: one call of it, and the token that it shares with every function that is recorded alike.
    """

    def __init__(
        self,
        function: object,
        name: str,
        setting: Setting,
        *,
        covariates: int | Tensor,
        timed: bool,
        matrix: bool = False,
        diagonal: bool = False,
        reads_guide: bool = False,
        step: float | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"The {name} must be a function or an nn.Module, not a {type(function).__name__}.")
        self.name, self._event, self.reads_guide = name, 2 if matrix else 1, reads_guide
        self._function, timed = adapt(function, timed, setting.snapshot)
        self._diagonal: bool | None = True if diagonal else None if matrix else False
        self._writes = False
        x = setting.typical.repeat(setting.parents) if setting.parents > 1 else setting.typical
        self._fixed_row = isinstance(covariates, Tensor)
        row = covariates if isinstance(covariates, Tensor) else x.new_zeros(covariates)
        self._typical, self._times = [x, row] if len(row) else [x], setting.times
        self._lead, self._step = (1, *setting.batch_shape), step
        self.recording = recording = self._probe()
        lead, self.shape = recording.result.shape[: -self._event], recording.result.shape[-self._event :]
        self.batch_shape = common_shape(
            setting.batch_shape, lead[1:] if len(lead) == 1 + len(setting.batch_shape) and lead[0] == 1 else lead
        )
        self.pairing = setting.pairing_of(self.batch_shape)
        self.identity = identity_of_record(recording, kind_of(function), recording.obstacle, self.batch_shape)
        if self.identity.escapes is None:
            self.identity.escapes = _modes.with_gradients(lambda: escapes_recording(self.plain, self._arguments()))
        if self.identity.escapes:
            recording.obstacle, recording.whole = "it calls TorchScript or other code that cannot be recorded", False
        self.timed, self.diagonal = timed and (0 in recording.used or not recording.whole), bool(self._diagonal)
        if self.timed and step is None and setting.spans and any(name_of(c[0]) in SWITCHES for c in recording.key[0]):
            setting.spans.clocked.append((self.plain, self._arguments()[1:]))
        self.reads_state = 1 in recording.used or not recording.whole
        is_random_step = step is not None and (recording.random or not recording.whole)  # no two calls can be compared
        if not (self.identity.row_wise and recording.whole) and not is_random_step:
            dtype = recording.coarsest_dtype
            found = [require_row_wise(name, partial(self._expanded, t), *x, dtype=dtype) for t, *x in self._trials()]
            self.identity.row_wise = all(found)

    def _clock(self, time: float) -> Tensor:
        like = self._typical[0]
        return like.new_full((), time) if self._step is None else as_tensor([time, self._step], like, "time")

    def _arguments(self) -> list[Tensor]:
        return [self._clock(self._times[0]), *[row.expand(*self._lead, -1).clone() for row in self._typical]]

    def _probe(self) -> Recording:
        try:
            recording = _modes.with_gradients(lambda: Recording(self.plain, self._arguments()))
            if recording.writes:  # as `x += 1` does; the sweeps still need those states
                self._writes = True
                recording = _modes.with_gradients(lambda: Recording(self.plain, self._arguments()))
            return recording
        except FAILURES as error:
            if isinstance(error, InputError):
                raise
            if "inplace" in str(error) and not self._writes:
                self._writes = True
                return self._probe()
            refuse_batch_norm(self.name, error)
            raise InputError(
                f"The {self.name} failed on states of shape {list(self._arguments()[1].shape)}: {error}. "
                "It must take states [..., d] (index them as x[..., 0]). "
                "If its parameters have batch dimensions, tell Model(batch_shape=...)."
            ) from error

    def plain(self, *arguments: Tensor) -> Tensor:
        """The function as it was recorded: on a scalar time, and on rows of states."""
        x = arguments[1]
        if self._writes:
            with writes_allowed():
                result = self._function(*(own.clone() for own in arguments))
        else:
            result = self._function(*arguments)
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

    def _trials(self) -> Iterator[tuple[Tensor, ...]]:
        """A time with several unequal rows of arguments, for each of a few times."""
        first, last = self._times
        times = [self._clock(first + share * (last - first or 1)) for share in _TRIAL_SHARES]
        trials = zip(times, *(trial_rows(row, self.batch_shape) for row in self._typical))
        return ((t, x, self._typical[1].expand_as(u)) for t, x, u in trials) if self._fixed_row else trials

    def trial_points(self) -> list[list[Tensor]]:
        """Arguments with one row each, at which a record can be held against the function."""
        trials = list(self._trials())
        points = [[t, *(x[i : i + 1] for x in rows)] for t, *rows in trials for i in (0, 1)]
        return points + [[trials[k][0] * k, *(row[None] * k for row in self._typical)] for k in (0, 1)]

    def can_jump(self) -> bool:
        t, x, *covariates = self._arguments()
        with _random.preserved([x.device]):
            return bool(self.identity.escapes) or can_jump(lambda state: self.plain(t, state, *covariates), x)

    def expect(self, *shape: int | None) -> "UserFunction":
        if any(wanted not in (None, got) for wanted, got in zip(shape, self.shape)):
            wanted = ", ".join(str(size or "m") for size in shape)
            raise InputError(
                f"The {self.name} must return shape [..., {wanted}], not {list(self.recording.result.shape)}."
            )
        return self

    def __call__(self, t: Tensor | None, x: Tensor, covariates: Tensor | None) -> Tensor:
        """t [..., 1] and the covariates broadcast against x."""
        return self._paired(self._expanded, t, x, covariates)

    def through(self, wrapper: Callable[..., Tensor], t: Tensor | None, x: Tensor, covariates: Tensor | None) -> Tensor:
        """Call `wrapper(function, rows)` on rows of x [..., n], with the function at their time and covariates."""

        def evaluate(t: Tensor, rows: Tensor, *rest: Tensor) -> Tensor:
            return wrapper(lambda state: self.plain(t, state, *rest), rows)

        return self._paired(evaluate, t, x, covariates)

    def _paired(
        self, evaluate: Callable[..., Tensor], t: Tensor | None, x: Tensor, covariates: Tensor | None
    ) -> Tensor:
        on_rows = partial(self._on_rows, evaluate)
        if self.pairing is None or covariates is None:
            return on_rows(t, x, covariates)
        if self.timed and t is not None:
            return self.pairing.call(on_rows, (t, x, covariates), self.batch_shape, self._event, timed=True)
        return self.pairing.call(partial(on_rows, None), (x, covariates), self.batch_shape, self._event, False)

    def _on_rows(
        self, evaluate: Callable[..., Tensor], t: Tensor | None, x: Tensor, covariates: Tensor | None
    ) -> Tensor:
        lead = common_shape(x.shape[:-1], self.batch_shape, t.shape[:-1] if self.timed and t is not None else ())
        batch, (clock, _, *wanted) = lead[len(lead) - len(self.batch_shape) :], self.recording.shapes
        given = [x] if not wanted or covariates is None else [x, covariates[..., : wanted[0][-1]]]
        rows = [item.expand(*lead, -1).reshape(-1, *batch, item.shape[-1]) for item in given]
        single = t is not None and t.numel() == clock.numel()
        if not self.timed or t is None or single:
            unread = x.new_zeros(clock) if self.timed else self.recording.values[0]
            result = evaluate(t.reshape(clock) if t is not None and single else unread, *rows)
        else:  # time varies along the leading axes only, so runs of rows share it
            varying = max(axis for axis, size in enumerate(t.shape[:-1]) if size > 1) + 1
            times = t.reshape(*t.shape[:varying], *clock).expand(*lead[:varying], *clock).flatten(0, varying - 1)
            result = over_times(evaluate, times, *(item.unflatten(0, (len(times), -1)) for item in rows))
        return result.reshape(*lead, *result.shape[-self._event :])

    def _expanded(self, t: Tensor, *rows: Tensor) -> Tensor:
        if len(rows[0]) > _CACHED_ROWS and rows[0].is_cpu and not torch.is_grad_enabled():
            return torch.cat([self._expanded(t, *piece) for piece in zip(*(x.split(_CACHED_ROWS) for x in rows))])

        def at(x: Tensor) -> Tensor:
            return self.plain(t, x, *rows[1:]).expand(*x.shape[:-1], *self.shape)

        # A path that has blown up must not make this function fail for all the others. On a GPU an index that is made
        # from NaN does not merely raise: it ends all work on the card.
        if rows[0].is_cpu or not self.recording.makes_indices:
            try:
                return at(rows[0])
            except FAILURES:
                if not _private.untransformed(~rows[0].isfinite() & self._typical[0].isfinite().all()).any():
                    raise
        lost = ~rows[0].isfinite().all(-1, keepdim=True)
        result = at(torch.where(lost, self._typical[0], rows[0]))
        return result.masked_fill(lost.reshape(*lost.shape[:-1], *[1] * self._event), torch.nan)

    def with_jacobian(
        self, t: Tensor | None, x: Tensor, covariates: Tensor | None, probes: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The value and its Jacobian; or, more cheaply, the value and the product of `probes` [k, m] with that."""
        differentiable = torch.is_grad_enabled() and (x.requires_grad or self.recording.result.requires_grad)
        moving = differentiable and x.requires_grad

        def probed(y: Tensor) -> tuple[Tensor, Tensor]:
            value = self(t, y, covariates)
            return value if probes is None else mv(probes, value), value

        def both() -> tuple[Tensor, Tensor]:
            variable = FiniteGradient.apply(x) if moving else x  # type: ignore[no-untyped-call]  # torch's own
            (_, result), jacobian = with_derivative(probed, variable, differentiable)
            if moving:
                # At a kink, such as a norm's at zero, torch's second derivative is NaN. It only tunes the guide, so it
                # is dropped; and the first derivative goes around the place where that is done.
                slope = mv(jacobian.detach().nan_to_num(0, 0, 0), x - variable) if probes is None else None
                result = self(t, x, covariates) if slope is None else result + slope
            return result, jacobian

        return _modes.with_autograd(both)
