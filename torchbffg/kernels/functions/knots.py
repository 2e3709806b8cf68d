"""Find the times at which a user's function jumps or bends: the rows of its tables, and the times that it tests for.

A step that straddles such a time misses what happens there, and may miss a short pulse altogether. The function is
called under a mode that follows the time through shifts and changes of scale, as in `table(t / 7 - lag)`.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbffg.kernels.functions.callables import FAILURES
from torchbffg.support import _private, _random
from torchbffg.support._conventions import MOST_TRIES
from torchbffg.support._modes import Watching
from torchbffg.support._records import tensors_in

_COMPARISONS = frozenset({"gt", "ge", "lt", "le"})
SWITCHES = _COMPARISONS | {"_look_up", "bucketize", "searchsorted"}
_UNCHANGED = frozenset({"to", "clone", "float", "double", "reshape", "view", "unsqueeze", "expand", "expand_as"})
# Each of these gives u from the result of the operation on u and c. `_REVERSED` gives it for the operation on c and u.
_INVERSES: dict[str, Callable[[Any, Any], Any]] = {
    "add": np.subtract,
    "sub": np.add,
    "mul": np.divide,
    "div": np.multiply,
    "rsub": lambda result, c: c - result,
}
_REVERSED = {"add": "add", "sub": "rsub", "mul": "mul"}
ToTimes = Callable[[np.ndarray], np.ndarray]  # gives the times at which a tensor takes these values


def _on_host(value: Any) -> np.ndarray:
    return np.asarray(value.detach().cpu().double() if isinstance(value, Tensor) else value, np.float64)


class _Clock:
    def __init__(self, t: Tensor, others: Sequence[Tensor]) -> None:
        self.times_of: dict[int, ToTimes] = {id(t): lambda values: values}
        self.varying = {id(x): x for x in (t, *others)}  # all that is computed from the arguments, kept alive
        self.rows, self.tested, self.branches = list[np.ndarray](), list[np.ndarray](), False

    def see(self, name: str, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        name = name.strip("_")
        varying = [place for place, x in enumerate(args) if any(id(own) in self.varying for own in tensors_in(x))]
        if varying:
            self.varying |= {id(x): x for x in tensors_in(result)}
            self.branches |= name == "bool"
        if len(varying) == 1 and varying[0] < 2 and (to_times := self.times_of.get(id(args[varying[0]]))):
            self._follow(_REVERSED.get(name, name) if varying[0] else name, to_times, args, varying[0], result)

    def _follow(self, name: str, to_times: ToTimes, args: Any, place: int, result: Any) -> None:
        other = args[1 - place] if args[1:] else None
        if name in _UNCHANGED or name == "getitem":
            self.times_of[id(result)] = to_times
        elif name == "neg":
            self.times_of[id(result)] = lambda values: to_times(-values)
        elif name in _INVERSES and other is not None and not (place and name == "div"):
            self.times_of[id(result)] = lambda values: to_times(_INVERSES[name](values, _on_host(other)))
        elif name in _COMPARISONS:
            self.tested.append(np.ravel(to_times(_on_host(other))))
        elif name in ("look_up", "bucketize", "searchsorted"):
            self.rows.append(np.ravel(to_times(_on_host(other))))


def knots_of(
    function: Callable[..., object], others: Sequence[Tensor], span: tuple[float, float], like: Tensor
) -> np.ndarray:
    """Return the knots of `function(t, *others)` as an array, in no order.

    The function is called once more after each time that an `if` tests for, as it may then test for others.
    A time that is tested for is moved later by a rounding error, so that the step that starts there is past the test.
    """
    found, waiting, tried = [np.zeros(0)], [span[0]], set[float]()
    nudge = 8 * torch.finfo(like.dtype).eps * max(map(abs, span))
    with torch.no_grad(), _private.uncompiled(), _random.preserved([like.device]), np.errstate(all="ignore"):
        while waiting and len(tried) < MOST_TRIES:
            tried.add(time := waiting.pop())
            t, arguments = like.new_full((), time), [x.clone() for x in others]
            clock = _Clock(t, arguments)
            with contextlib.suppress(*FAILURES), Watching(clock.see):
                function(t, *arguments)
            tested = np.concatenate([found[0], *clock.tested]) + nudge
            found += [tested, *clock.rows]
            waiting += sorted({x for x in tested.tolist() if span[0] < x < span[1] and clock.branches} - tried)
    knots = np.concatenate(found)
    return knots[np.isfinite(knots)]
