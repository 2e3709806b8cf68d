"""Let a user's function change its tensors in place, as `x += …` does, and still be differentiated."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbffg.support import _private
from torchbffg.support._modes import name_of
from torchbffg.support._records import apply

_ASSIGNMENTS = frozenset({"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__idiv__", "__ipow__"})


def is_in_place(name: str) -> bool:
    """Whether the torch function of this name writes to its first argument."""
    return name in _ASSIGNMENTS or (name.endswith("_") and not name.endswith("__"))


class _SeparateViews(TorchFunctionMode):
    """Makes the results of `unbind` and `split` one by one, as autograd forbids writes to views made together."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if is_in_place(name) and args and isinstance(args[0], Tensor):
            with _private.without_function_modes():
                _ = args[0].grad_fn  # until this is read, a view counts as a leaf though its base has gained a history
        result = func(*args, **kwargs)
        if name == "unbind":
            axis = args[1] if args[1:] else kwargs.get("dim", 0)
            return tuple(args[0].select(axis, i) for i in range(len(result)))
        if name in ("split", "chunk"):
            axis = args[2] if args[2:] else kwargs.get("dim", 0)
            sizes = [piece.shape[axis] for piece in result]
            return tuple(args[0].narrow(axis, sum(sizes[:i]), size) for i, size in enumerate(sizes))
        return result


class _OnCopies(TorchFunctionMode):
    """Runs each operation on copies and returns a copy, so no write reaches what autograd saved. Views stay views."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if _is_view(name := name_of(func)):
            return func(*args, **(kwargs or {}))
        kept = int(is_in_place(name))
        result = func(*args[:kept], *apply(Tensor.clone, args[kept:]), **(kwargs or {}))
        return result.clone() if isinstance(result, Tensor) and not kept else result


def _is_view(name: str) -> bool:
    packet = getattr(torch.ops.aten, {"__getitem__": "select", "T": "t"}.get(name, name), None)
    return any(getattr(packet, overload).is_view for overload in getattr(packet, "overloads", tuple)())


@contextlib.contextmanager
def writes_allowed() -> Iterator[None]:
    """Inside this context autograd saves a copy of each tensor that it needs, so a later write cannot spoil it."""
    copies = torch.autograd.graph.saved_tensors_hooks(_copy, lambda saved: saved)
    with _SeparateViews(), _OnCopies() if set(_private.transforms()) - {"Vmap"} else copies:  # torch.func has no hooks
        yield


def _copy(tensor: Tensor) -> Tensor:
    with _private.without_function_modes():
        return tensor.detach().clone()
