"""Every use of another library's private interface. Each has a fallback for the day it is gone."""

from typing import Any

import torch
from torch import nn

try:
    from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode

    CAN_TRACE = True
except ImportError:  # without it, everything runs on the portable engine
    DispatchMode, CAN_TRACE = object, False  # type: ignore[assignment,misc]


def inside_functorch() -> bool:
    """Whether torch.func.grad, vmap or the like is running."""
    return getattr(torch._C, "_are_functorch_transforms_active", lambda: False)()


def replayed(name: str) -> bool:
    """Whether Pyro is replaying a guide that sampled the site `name`."""
    from pyro.poutine import runtime
    from pyro.poutine.replay_messenger import ReplayMessenger

    handlers = getattr(runtime, "_PYRO_STACK", ())
    return any(isinstance(h, ReplayMessenger) and h.trace is not None and name in h.trace for h in handlers)


def skip_validation(distribution: Any) -> None:
    """Let `log_prob` score a value outside the support. If the flag goes, such a value raises, as in torch."""
    distribution._validate_args = False


def is_deterministic(site: Any) -> bool:
    """Whether `pyro.deterministic` made this site. Failing its flag, such a site is a masked point mass."""
    return bool(site["infer"].get("_deterministic")) or type(getattr(site["fn"], "base_dist", None)).__name__ == "Delta"


def module_tensors(module: nn.Module) -> list[torch.Tensor]:
    """Its parameters and buffers, without the bookkeeping of the public way."""
    try:
        groups = [group for part in module.modules() for group in (part._parameters, part._buffers)]
    except AttributeError:
        return [*module.parameters(), *module.buffers()]
    return [tensor for group in groups for tensor in group.values() if tensor is not None]
