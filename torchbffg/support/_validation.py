"""Build torch distributions without their checks of the arguments, in this thread alone.

A state outside the domain of a distribution has density zero, and must not raise an error for all the other states.
Torch's own switch is one flag for the whole process, so it is left alone. A function mode belongs to its thread.
"""

import contextlib
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

from torch.overrides import TorchFunctionMode

from torchbffg.support import _private

_VERDICTS = frozenset({"_is_all_true", "__bool__"})  # the operations by which torch reads the result of a check
_DEEPEST = 13  # frames between such an operation and the distribution, through nested constraints and modes


def is_validating() -> bool:
    """Whether the running torch operation is a part of a distribution's check of its arguments or of a value."""
    frame: FrameType | None = sys._getframe(1)
    for _ in range(_DEEPEST):
        if frame is None or frame.f_code in _private.VALIDATORS:
            return frame is not None
        frame = frame.f_back
    return False


class Unvalidated(TorchFunctionMode):
    """Distributions raise no error inside this context for a value outside their domain, even if asked to."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _VERDICTS and is_validating():
            return True
        return func(*args, **(kwargs or {}))

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """Leave this context for a while, if it is the innermost. Any mode slows every operation of torch."""
        if _private.function_modes()[-1:] != [self]:
            yield
            return
        self.__exit__(None, None, None)  # type: ignore[no-untyped-call]  # torch's own
        try:
            yield
        finally:
            self.__enter__()  # type: ignore[no-untyped-call]
