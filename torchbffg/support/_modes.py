"""Keep the caller's autocast and inference mode away from the library's own arithmetic.

Filtering in bfloat16 is wrong by whole nats, and linearising needs derivatives even when the caller wants none. So
each public entry point leaves both modes. A user's function gets the caller's autocast back while it runs.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, Generic, ParamSpec, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbffg.errors import require
from torchbffg.support import _private, _records
from torchbffg.support._precision import FullPrecision, products_are_rounded

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Autocast = tuple[tuple[str, torch.dtype], ...]  # each device type that has it on, with its dtype

_DEVICES = ("cpu", "cuda", "mps", "xpu")
_suspended: contextvars.ContextVar[Autocast] = contextvars.ContextVar("suspended autocast", default=())
_seen_through = contextvars.ContextVar("seeing through torch.func", default=False)
tape: contextvars.ContextVar[Any] = contextvars.ContextVar("tape", default=None)  # see compiler/tape.py
tracer: contextvars.ContextVar[Any] = contextvars.ContextVar("tracer", default=None)  # see compiler/trace.py
_READS = {"numpy", "tolist", "item", "__bool__", "__float__", "__int__", "__index__", "__format__"}


def _active() -> Autocast:
    if not _private.any_autocast():
        return ()
    return tuple((kind, torch.get_autocast_dtype(kind)) for kind in _DEVICES if torch.is_autocast_enabled(kind))


def is_taping() -> bool:
    """Whether a tape is recording.

    While one is, a number must stay in torch until it has become a truth value, and may not be the key of a cache.
    """
    return tape.get() is not None


def callers_autocast() -> Autocast:
    return _suspended.get()


@contextlib.contextmanager
def autocast(settings: Autocast, enabled: bool = True) -> Iterator[None]:
    """Enter the given autocast, without its cache of weights. A weight cast under `no_grad` would lose its gradient."""
    with contextlib.ExitStack() as stack:
        for kind, dtype in settings:
            stack.enter_context(torch.autocast(kind, dtype, enabled=enabled, cache_enabled=False))
        yield


def _members(tensor: Tensor) -> Tensor:
    *wrappers, (plain, _) = _private.layers(tensor)
    with _private.outside_functorch():
        plain, hidden = plain.detach(), [axis for _, axis in reversed(wrappers) if axis is not None]
        for done, axis in enumerate(hidden):
            plain = plain.movedim(done + axis, done)
        return plain.reshape(plain.shape[: len(hidden)].numel(), *plain.shape[len(hidden) :])


def members(tensor: Tensor) -> np.ndarray:
    """Return a tensor's values on the host, with a first axis for the members of any `torch.func.vmap`."""
    with _private.outside_functorch():
        return _members(tensor).numpy(force=True)


class _SeeingThrough(TorchFunctionMode):
    """A mode that lets the host read a tensor inside `torch.func`, and says correctly if it needs a gradient."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__get__" and getattr(func.__self__, "__name__", "") == "requires_grad":
            layers = [layer for layer, _ in _private.layers(args[0])]
            return any(layer.requires_grad for layer in layers) or (len(layers) > 1 and "Jvp" in _private.transforms())
        if name not in _READS:
            return func(*args, **(kwargs or {}))
        with _private.outside_functorch():
            values = _members(args[0])
            require(
                len(values) == 1 or not ((values != values[0]) & (values == values)).any(),
                "This cannot run under torch.func.vmap, as it branches on a value that differs between the members. "
                "Give the parameters batch dimensions, or put the graphs in a Batch.",
            )
            return func(values[0], *args[1:], **(kwargs or {}))


def _is_blind() -> bool:
    return _private.inside_functorch() and not _seen_through.get()


def seeing_through(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function that reads tensors on the host, so that it can do so inside `torch.func`."""

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not _is_blind():
            return function(*args, **kwargs)
        token = _seen_through.set(True)
        try:
            with _SeeingThrough():
                return function(*args, **kwargs)
        finally:
            _seen_through.reset(token)

    return run


def isolated(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate an entry point, so that it runs without autocast or TF32, and with `no_grad` in place of inference mode.

    `torch.compile` leaves it as it is, and it sees through `torch.func`.
    """

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():  # tracing the sweeps would take minutes, and gain nothing
            return cast(Result, torch.compiler.disable(run)(*args, **kwargs))
        if _is_blind():
            return seeing_through(run)(*args, **kwargs)
        active, inference = _active(), torch.is_inference_mode_enabled()
        rounded = products_are_rounded() and not _private.has_function_mode(FullPrecision)
        if not (active or inference or rounded):
            return function(*args, **kwargs)
        mark, gradients = _suspended.set(active or _suspended.get()), torch.is_grad_enabled() and not inference
        try:
            with (
                autocast(active, enabled=False),
                torch.inference_mode(False),
                torch.set_grad_enabled(gradients),
                FullPrecision() if rounded else contextlib.nullcontext(),
            ):
                return function(*args, **kwargs)
        finally:
            _suspended.reset(mark)

    return run


class lazy(Generic[Result]):
    """A property that is computed once, like `functools.cached_property`, and runs as an entry point does.

    A value that was first computed under `no_grad` serves only under `no_grad`, so no reader loses its gradient.
    """

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute, self._name, self.__doc__ = isolated(compute), compute.__name__, compute.__doc__

    def __get__(self, owner: object, kind: object = None) -> Result:
        if owner is None:
            return cast(Result, self)
        with_gradient = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        name, known = self._name if with_gradient else f"{self._name} without gradient", vars(owner)
        if name not in known:
            known[name] = self._compute(owner)
        return cast(Result, known[name])


def name_of(func: Any) -> str:
    """The name of a torch function, or of the attribute of a tensor that it reads."""
    name: str = getattr(func, "__name__", "")
    return getattr(func.__self__, "__name__", "") if name == "__get__" else name


class Watching(TorchFunctionMode):
    """While this is active, `see(name, args, kwargs, result)` is told of each call of a torch function."""

    def __init__(self, see: Callable[[str, Any, dict[str, Any], Any], object]) -> None:
        super().__init__()
        self.see = see

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.see(name_of(func), args, kwargs or {}, result)
        return result


class WatchingOperators(_private.DispatchMode):
    """While this is active, `see(operator, arguments)` is told of each operator, even one that TorchScript calls."""

    def __init__(self, see: Callable[[Any, object], object]) -> None:
        super().__init__()
        self.see = see

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.see(func, (args, kwargs))
        return func(*args, **(kwargs or {}))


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
