"""Call a user's function with the arguments and in the precision that it expects, and check that it is row-wise."""

import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchbffg.errors import InputError
from torchbffg.kernels.functions.recording import Recording
from torchbffg.support import _modes, _private, _random
from torchbffg.support._decisions import Outcomes, holds
from torchbffg.support._precision import as_the_user_asked
from torchbffg.support._records import concatenate_last
from torchbffg.support._snapshot import Snapshot

FAILURES = (RuntimeError, IndexError, TypeError, ValueError)  # what torch raises at arguments that do not fit
_PRECISIONS = (torch.float32, torch.float64, torch.bfloat16, torch.float16)
_SPREADS = (0.3, 2.0, 0.02, 40.0)  # the spreads of the trial states, which vary so that clamps and switches are met
_ROWS = 5


def is_dtype_error(error: Exception) -> bool:
    return isinstance(error, RuntimeError) and any(word in str(error) for word in ("dtype", "Double", "Float"))


def _unwrapped(function: Callable[..., object]) -> Callable[..., object]:
    if isinstance(function, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return _unwrapped(function.module)
    function = _private.uncompiled_module(function)
    return function.forward if isinstance(function, nn.Module) else function


def required_arguments(function: Callable[..., object]) -> int | None:
    """How many positional arguments have no default; None if that cannot be told."""
    function = _unwrapped(function)
    if (count := _argument_count(function)) is None or hasattr(function, "schema") or inspect.isbuiltin(function):
        return count
    given = list(inspect.signature(function).parameters.values())[:count]
    return sum(parameter.default is parameter.empty for parameter in given)


def _argument_count(function: Callable[..., object]) -> int | None:
    """How many positional arguments the function takes, looking through wrappers; None if that cannot be told."""
    function = _unwrapped(function)
    if inspect.isfunction(function) and not hasattr(function, "__wrapped__"):  # the usual case, and a fast one
        code = function.__code__
        return None if code.co_flags & inspect.CO_VARARGS else code.co_argcount
    if hasattr(function, "schema"):  # TorchScript
        return sum(argument.name != "self" for argument in function.schema.arguments)
    try:
        kinds = [parameter.kind for parameter in inspect.signature(function).parameters.values()]
    except (TypeError, ValueError):  # such as torch.tanh
        return 1 if inspect.isbuiltin(function) else None
    positional = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds)
    return None if inspect.Parameter.VAR_POSITIONAL in kinds else positional


class InOwnPrecision:
    """A user's function, called under the caller's autocast and in a dtype that it accepts.

    A float32 network fails on float64 data, so at the first such failure the other dtypes are tried.
    """

    def __init__(self, function: Callable[..., object], snapshot: Snapshot | None = None) -> None:
        self.function = functools.partial(snapshot.call, function) if snapshot else function
        self.autocast = _modes.callers_autocast()
        self.dtype: torch.dtype | None = None

    def _call(self, dtype: torch.dtype | None, arguments: tuple[Tensor, ...]) -> object:
        if dtype is not None:
            arguments = tuple(x.to(dtype) if x.is_floating_point() else x for x in arguments)
        if not self.autocast:
            return as_the_user_asked(self.function, *arguments)
        with _modes.autocast(self.autocast):
            return as_the_user_asked(self.function, *arguments)

    def __call__(self, *arguments: Tensor) -> object:
        try:
            return self._call(self.dtype, arguments)
        except RuntimeError as error:
            if self.dtype is not None or not is_dtype_error(error):
                raise
            for dtype in _PRECISIONS:
                try:
                    result, self.dtype = self._call(dtype, arguments), dtype
                except RuntimeError as other:
                    if is_dtype_error(other):
                        continue
                    raise
                return result
            raise


def adapt(
    function: Callable[..., object], timed: bool, snapshot: Snapshot | None = None
) -> tuple[Callable[..., object], bool]:
    """The function with the signature (t, x, *covariates), and whether it is given the time.

    A function of one argument, such as an `nn.Sequential`, gets x and the covariates joined.
    """
    call = InOwnPrecision(function, snapshot)
    if _argument_count(function) == 1:
        return lambda t, x, *u: call(concatenate_last([x, *u]) if u else x), False
    return (call, True) if timed else (lambda t, x, *u: call(x, *u), False)


def kind_of(function: object, depth: int = 3) -> object:
    """What a function is made of, apart from its numbers. Checks that are made once are remembered under this."""
    if isinstance(function, nn.Module):
        return tuple((type(part), part.training) for part in function.modules())
    if not inspect.isfunction(function):
        return getattr(function, "__code__", type(function))
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()] if depth else []
    except ValueError:  # a variable that is not yet assigned
        cells = []
    held = [*cells, *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()] if depth else []
    return function.__code__, *(kind_of(part, depth - 1) for part in held if callable(part))


class Identity:
    """Stands for all functions with the same record. It holds only what no value of a parameter can change."""

    row_wise = False  # whether it was found to treat each row on its own, to the last digits
    escapes: bool | None = None  # see `escapes_recording`
    hides_no_zero = False  # whether it was first met with no input of zeros on a device

    def __init__(self) -> None:
        self.outcomes: Outcomes = {}  # see `speculate`
        self.facts: dict[str, Any] = {}


@functools.lru_cache(maxsize=1024)
def identity_of(key: Hashable) -> Identity:
    return Identity()


def identity_of_record(recording: Recording, *kind: object) -> Identity:
    """The identity that all functions of this `kind` share if they have this record, and so pass the same checks.

    An input of zeros can hide a fault from a check, so a record with one gets another identity. Finding zeros on a
    device makes the host wait, so they are sought there only until the record has been met without any.
    """
    if not recording.whole:
        return identity_of(kind)
    usual = identity_of((*kind, recording.key, recording.zeros))
    if not usual.hides_no_zero and any(hidden := recording.zeros_on_device()):
        return identity_of((usual, hidden))
    usual.hides_no_zero = True
    return usual


def trial_rows(typical: Tensor, batch_shape: tuple[int, ...]) -> Iterator[Tensor]:
    """Sets of unequal rows [rows, *batch, n] about a typical one [n], each set with another spread."""
    count = _ROWS * len(typical)
    steps = torch.arange(1, count + 1, dtype=typical.dtype, device=typical.device).mul(2.4).sin() + 0.4
    steps = steps.reshape(_ROWS, *[1] * len(batch_shape), -1).expand(_ROWS, *batch_shape, -1)
    for number, spread in enumerate(_SPREADS):
        yield typical + spread * (steps if number else steps.abs())  # the first suits a state that must be positive


def refuse_batch_norm(name: str, error: Exception) -> None:
    """Torch refuses to normalise a batch of one state, and that is not for want of more states."""
    if "more than 1 value per channel" in str(error):
        raise InputError(
            f"The {name} uses BatchNorm in training mode, which makes its result for one state depend on the others. "
            "Use LayerNorm in its place, or call eval() on that layer."
        ) from error


def require_row_wise(name: str, function: Callable[..., Tensor], *rows: Tensor, dtype: torch.dtype) -> bool:
    """Raise unless the function's result for each row depends on that row alone.

    The sweeps stack the states of many edges and particles, so a function that mixes rows would give each engine a
    different, and wrong, answer. One that draws random numbers is judged on the same numbers. The `dtype` is the
    coarsest that it computes in.

    Returns whether that holds but for rounding. If not, a small parameter may be hiding the fault.
    """

    def on_same_numbers(*arguments: Tensor) -> Tensor:
        _random.restore(start)
        return function(*(x.clone() for x in arguments))

    def close(pairs: list[tuple[Tensor, Tensor]], tolerance: float) -> bool:
        def within(a: Tensor, b: Tensor) -> Tensor:
            size = b.nan_to_num(0, 0, 0).abs().amax()
            return ((a - b).abs() <= tolerance * (b.abs() + 0.1 * size + 1e-3)) | ~b.isfinite()

        return all(a.shape == b.shape and holds("row-wise", within(a, b)) for a, b in pairs)

    eps = torch.finfo(dtype).eps
    tolerance = max(1e-3, 4 * eps)
    with torch.no_grad(), _private.uncompiled(), _random.preserved([rows[0].device]) as start:
        try:
            apart = torch.cat([on_same_numbers(*(x[i : i + 1] for x in rows)) for i in (0, 1, len(rows[0]) - 1)])
        except FAILURES:  # these states are outside its domain
            return True
        try:
            together = on_same_numbers(*rows)
            if _random.has_drawn_since(start):
                moved = on_same_numbers(*(torch.cat([x[:1], x[-1:].expand_as(x[1:])]) for x in rows))
                pairs = [(moved[:1], together[:1]), (moved[-1:], together[-1:])]
            else:
                pairs = [(together[[0, 1, -1]], apart)]
            if close(pairs, min(1e3 * eps, tolerance)):
                return True
            has_state = not holds("same", on_same_numbers(*rows).nan_to_num(0) == together.nan_to_num(0))
            agree = has_state or close(pairs, tolerance)
        except FAILURES:
            has_state = agree = not holds("in the domain", apart.isfinite())
    if not agree:
        raise InputError(
            f"The {name} must treat each state on its own, but its result for one depends on the others. "
            "States are [..., d]: index them as x[..., 0], reduce with dim=-1, write x @ B.T for Bx, branch with "
            "torch.where, and use LayerNorm in place of BatchNorm."
        )
    return has_state
