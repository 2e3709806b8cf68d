"""Every use of another library's private interface. Each has a fallback for the day it is gone."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any, cast

import torch
from torch import nn
from torch.distributions import Distribution

# Without torch's dispatch mode, everything runs on the portable engine.
DispatchMode: Any = getattr(sys.modules.get("torch.utils._python_dispatch"), "TorchDispatchMode", object)
CAN_TRACE = DispatchMode is not object
is_tracing: Callable[[], bool] = vars(torch.jit)["is_tracing"]  # public, but missing from torch's type hints


_functorch: Any = getattr(torch._C, "_functorch", None)
inside_functorch: Callable[[], bool] = getattr(torch._C, "_are_functorch_transforms_active", lambda: False)


def transforms() -> list[str]:
    """The names of the transforms of torch.func that are running, such as "Grad" and "Vmap"."""
    return [layer.key().name for layer in _functorch.get_interpreter_stack()] if inside_functorch() else []


def layers(tensor: torch.Tensor) -> Iterator[tuple[torch.Tensor, int | None]]:
    """List the tensor and those that torch.func has wrapped in it, each with the axis that a vmap hides in the next."""
    while _functorch and _functorch.is_functorch_wrapped_tensor(tensor):
        yield tensor, _functorch.maybe_get_bdim(tensor) if _functorch.is_batchedtensor(tensor) else None
        tensor = _functorch.get_unwrapped(tensor)
    yield tensor, None


def untransformed(tensor: torch.Tensor) -> torch.Tensor:
    """Return the plain tensor inside the wrappers of torch.func. It has an axis for each vmap."""
    return list(layers(tensor))[-1][0] if inside_functorch() else tensor


def outside_functorch() -> contextlib.AbstractContextManager[Any]:
    """A context in which new tensors are not wrapped by torch.func, so that they may be cached."""
    leave = torch._C._DisableFuncTorch if inside_functorch() else contextlib.nullcontext
    return cast(contextlib.AbstractContextManager[Any], leave())


any_autocast: Callable[[], bool] = getattr(torch._C, "_is_any_autocast_enabled", lambda: True)


def custom_device_type() -> str:
    """The name of the backend that an extension may have registered."""
    return str(getattr(torch._C, "_get_privateuse1_backend_name", lambda: "privateuseone")())


def version(tensor: torch.Tensor) -> int:
    """How often the tensor has been changed in place."""
    return 0 if tensor.is_inference() else getattr(tensor, "_version", 0)


def uncompiled() -> contextlib.AbstractContextManager[Any]:
    """A context in which functions from `torch.compile` run as their original Python code."""
    if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance") and not torch.compiler.is_compiling():
        return cast(contextlib.AbstractContextManager[Any], torch.compiler.set_stance("force_eager"))
    return contextlib.nullcontext()


def uncompiled_module(function: Any) -> Any:
    return getattr(function, "_orig_mod", function) if isinstance(function, nn.Module) else function


@contextlib.contextmanager
def untraced() -> Iterator[None]:
    """A context in which `torch.jit.trace` records nothing."""
    state = torch._C._get_tracing_state() if is_tracing() else None
    try:
        if state:
            torch._C._set_tracing_state(None)  # type: ignore[attr-defined]  # missing from torch's hints
        yield
    finally:
        if state:
            torch._C._set_tracing_state(state)  # type: ignore[attr-defined]  # likewise


def pyro_handlers() -> list[Any]:
    """The effect handlers that are active, outermost first."""
    from pyro.poutine import runtime

    return list(getattr(runtime, "_PYRO_STACK", ()))


def replayed(name: str) -> bool:
    """Whether Pyro is replaying a guide that sampled the path at the site `name`."""
    from pyro.poutine.replay_messenger import ReplayMessenger

    traces = [h.trace for h in pyro_handlers() if isinstance(h, ReplayMessenger) and h.trace is not None]
    return any(name in trace and not trace.nodes[name]["is_observed"] for trace in traces)


def _conditioners(name: str) -> list[Any]:
    from pyro.poutine.condition_messenger import ConditionMessenger

    return [
        h for h in pyro_handlers() if isinstance(h, ConditionMessenger) and isinstance(h.data, dict) and name in h.data
    ]


def given_value(name: str) -> Any:
    """What `poutine.condition` gives the site `name`, or None."""
    return next((handler.data[name] for handler in _conditioners(name)), None)


def is_unweighted(name: str) -> bool:
    """Whether the site `name` is drawn afresh while all weights are discarded, as `Predictive` discards them."""
    from pyro.poutine.mask_messenger import MaskMessenger

    masked = any(isinstance(handler, MaskMessenger) and handler.mask is False for handler in pyro_handlers())
    return masked and not torch.is_grad_enabled() and not _conditioners(name) and not replayed(name)


@contextlib.contextmanager
def given(name: str, value: torch.Tensor) -> Iterator[None]:
    """A context in which a `poutine.condition` on the site `name` gives it this value instead."""
    before = [(handler, handler.data) for handler in _conditioners(name)]
    try:
        for handler, data in before:
            handler.data = data | {name: value}
        yield
    finally:
        for handler, data in before:
            handler.data = data


# The code in which a distribution checks its arguments, and a value that it is to score.
VALIDATORS = frozenset(f.__code__ for name in ("__init__", "_validate_sample") if (f := vars(Distribution).get(name)))
# The attributes of a module that decide what it computes, besides its own. `torch.func.functional_call` changes them.
MODULE_TABLES = ("_parameters", "_buffers", "_modules", "_forward_pre_hooks", "_forward_hooks")


def skip_validation(distribution: Any) -> None:
    """Let `log_prob` score a value outside the support. If the flag goes, such a value raises, as in torch."""
    distribution._validate_args = False


def is_deterministic(site: Any) -> bool:
    """Whether `pyro.deterministic` made this site. If Pyro has no flag for that, look for a masked point mass."""
    return bool(site["infer"].get("_deterministic")) or type(getattr(site["fn"], "base_dist", None)).__name__ == "Delta"


def own_modules(module: nn.Module) -> list[nn.Module]:
    """The module and those that are registered in it, without any that it has adopted."""
    found = {id(module): module}
    for child in filter(lambda own: own is not None, module._modules.values()):
        found |= {id(part): part for part in own_modules(cast(nn.Module, child))}
    return list(found.values())


def is_plain(layer: nn.Module, kind: type) -> bool:
    """Whether a message-passing layer is of this very class, and has no hook and no method of its own."""
    own = vars(layer)
    is_hooked = any(value for name, value in own.items() if name.endswith("_hooks"))
    return type(layer) is kind and not is_hooked and own.keys().isdisjoint({"message", "aggregate", "update"})


def set_parameter_table(module: nn.Module, table: dict[str, Any]) -> None:
    module._parameters = table


def module_tensors(module: nn.Module) -> list[torch.Tensor]:
    """Return a module's parameters and buffers, faster than its public methods do."""
    try:
        groups = [group for part in own_modules(module) for group in (part._parameters, part._buffers)]
    except AttributeError:
        return [*module.parameters(), *module.buffers()]
    return [tensor for group in groups for tensor in group.values() if tensor is not None]


def pyro_store() -> list[dict[str, Any]]:
    """The dicts of the tensors behind `pyro.param` and of their constraints, without importing Pyro."""
    store = vars(sys.modules["pyro"].get_param_store()) if "pyro" in sys.modules else {}
    return [store[name] for name in ("_params", "_constraints") if name in store]


def function_modes() -> list[object]:
    """The active `TorchFunctionMode`s of this thread, outermost first."""
    return list(getattr(torch.overrides, "_get_current_function_mode_stack", list)())


def without_function_modes() -> contextlib.AbstractContextManager[Any]:
    """A context whose operations no `TorchFunctionMode` sees."""
    return cast(contextlib.AbstractContextManager[Any], torch._C.DisableTorchFunction())


def has_function_mode(kind: type) -> bool:
    return any(isinstance(mode, kind) for mode in function_modes())


def add_buffer(module: nn.Module, name: str, tensor: torch.Tensor) -> None:
    """Register a buffer without torch's checks, which would dominate the cost of building a small model."""
    buffers = vars(module).get("_buffers")
    if isinstance(buffers, dict):
        buffers[name] = tensor
    else:
        module.register_buffer(name, tensor)
