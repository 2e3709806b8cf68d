"""Keep the caller's autocast and inference mode away from the library's own arithmetic.

Filtering in bfloat16 is wrong by whole nats, and linearising needs derivatives even when the caller wants none. So
each public entry point leaves both modes. A user's function gets the caller's autocast back while it runs.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbffg import _private, _records

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Autocast = tuple[tuple[str, torch.dtype], ...]  # each device type that has it on, with its dtype

_DEVICES = ("cpu", "cuda", "mps", "xpu")
_suspended: contextvars.ContextVar[Autocast] = contextvars.ContextVar("suspended autocast", default=())


def _active() -> Autocast:
    if not _private.any_autocast():
        return ()
    return tuple((kind, torch.get_autocast_dtype(kind)) for kind in _DEVICES if torch.is_autocast_enabled(kind))


def callers_autocast() -> Autocast:
    return _suspended.get()


@contextlib.contextmanager
def autocast(settings: Autocast, enabled: bool = True) -> Iterator[None]:
    """No cast weight is cached, as one that was cast under `no_grad` would lose its gradient."""
    with contextlib.ExitStack() as stack:
        for kind, dtype in settings:
            stack.enter_context(torch.autocast(kind, dtype, enabled=enabled, cache_enabled=False))
        yield


def isolated(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate an entry point, so that it runs with autocast off and with `no_grad` in place of inference mode.

    `torch.compile` leaves it as it is.
    """

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():  # tracing the sweeps would take minutes, and gain nothing
            return cast(Result, torch.compiler.disable(run)(*args, **kwargs))
        active, inference = _active(), torch.is_inference_mode_enabled()
        if not active and not inference:
            return function(*args, **kwargs)
        token, gradients = _suspended.set(active), torch.is_grad_enabled() and not inference
        try:
            with autocast(active, enabled=False), torch.inference_mode(False), torch.set_grad_enabled(gradients):
                return function(*args, **kwargs)
        finally:
            _suspended.reset(token)

    return run


class Substitution(TorchFunctionMode):
    """While this is active, torch functions get `replace(tensor)` in place of each tensor that they are given."""

    def __init__(self, replace: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.replace = replace

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = _records.apply(self.replace, (args, kwargs or {}))
        return func(*args, **kwargs)


def with_gradients(work: Callable[[], Result]) -> Result:
    """Run `work` with gradients on. Tensors made in inference mode cannot be saved for those, so they are copied."""
    with torch.enable_grad():
        try:
            return work()
        except RuntimeError as error:
            if "Inference tensors" not in str(error):
                raise
        with Substitution(lambda tensor: tensor.clone() if tensor.is_inference() else tensor):
            return work()


def with_autograd(work: Callable[[], Result]) -> Result:
    """Run `work`, which differentiates a user's function. Compiled code has no second derivative, so none is used."""
    with _private.uncompiled():
        return with_gradients(work)
