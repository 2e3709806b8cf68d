"""Whether a user's function applies to the state any operation that can jump. Most do not, and need no closer look."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbffg.kernels.functions.recording import METADATA
from torchbffg.support import _private
from torchbffg.support._modes import Watching
from torchbffg.support._records import tensors_in
from torchbffg.support._validation import is_validating

# These give floating numbers that jump. So can any operation that gives integers, truth values or Python objects.
_JUMPING = frozenset(
    {"sign", "sgn", "copysign", "heaviside", "threshold", "hardshrink", "nan_to_num", "atan2", "arctan2", "angle"}
    | {"floor", "ceil", "round", "trunc", "fix", "frac", "remainder", "mod", "rmod", "fmod", "imod"}
    | {"floor_divide", "floordiv", "rfloordiv", "ifloordiv", "gt", "ge", "lt", "le", "eq", "ne"}
)


def can_jump(function: Callable[[Tensor], object], state: Tensor) -> bool:
    """Judged from one call. False proves that the function is continuous, and True proves nothing."""
    state = state.detach().clone()
    from_state, jumping = {id(state): state}, []

    def see(name: str, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        if name in METADATA or is_validating() or not any(id(x) in from_state for x in tensors_in((args, kwargs))):
            return
        results = tensors_in(args[0] if name == "__setitem__" else result)
        if name == "broadcast_tensors":  # which only shapes the others
            results = [shaped for shaped, x in zip(results, tensors_in(args)) if id(x) in from_state]
        from_state.update({id(x): x for x in results})
        rounds = name.strip("_") in _JUMPING or kwargs.get("rounding_mode") is not None
        if rounds or not results or not all(x.is_floating_point() for x in results):
            jumping.append(name)

    with torch.no_grad(), _private.uncompiled(), Watching(see):
        function(state)
    return bool(jumping)
