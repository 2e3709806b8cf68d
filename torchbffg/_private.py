"""Every use of another library's private interface. Each has a fallback for the day it is gone."""

from typing import Any

import torch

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
