"""Keep a model as it was when it was applied to a graph.

A guided path calls the user's functions long after `model(graph)` has returned. By then a loop may have rebound a
variable that they read, `torch.func.functional_call` may have put a module's own parameters back, or an optimiser may
have taken a step. After a variable was rebound, a private replica of the function is called, which has the old value.
A tensor that was changed in place has no old value to give back, so that is an error, as it is in autograd.
"""

import collections
import operator
import pickle
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchbffg.errors import InputError
from torchbffg.support import _modes, _private
from torchbffg.support._reach import Node, Reach
from torchbffg.support._replica import Replica
from torchbffg.support._transfers import download

Result = TypeVar("Result")
_SIZE, _ABSENT = object(), object()  # the first stands for a container's length among its keys


def _state_of(value: Any, by_contents: bool) -> object:
    """Return a value that changes when this one does, or None if there is none.

    Only the contents of a tensor reveal a change through `.data` or NumPy.
    """
    if isinstance(value, Tensor):
        plain = type(value) in (Tensor, nn.Parameter) and value.layout == torch.strided
        if not (by_contents and plain and value.is_cpu and value.dtype != torch.bfloat16):
            return _private.version(value)
        value = value.numpy(force=True)
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return value.shape, zlib.crc32(np.ascontiguousarray(value).data)
    if isinstance(value, set | frozenset | collections.deque):
        return tuple(map(id, value))
    try:
        return zlib.crc32(pickle.dumps(value))
    except Exception:  # whatever its own __reduce__ raises
        return None


def _can_read_contents() -> bool:
    return not (_modes.is_taping() or _private.inside_functorch() or _private.is_tracing())


def _present(node: Node, key: object) -> object:
    try:
        return node.table[key]
    except LookupError:
        return _ABSENT


class Snapshot:
    """All that a model or a function can reach, as it is when this is made. It never writes to any of that.

    What a function changes while it runs is its own state, such as a count of its calls, and is no longer watched.
    `every_field` is as in `Reach`.

    Attributes:
        unknown, uses_pyro: as in `Reach`.
    """

    def __init__(self, owner: object = None, every_field: bool = False) -> None:
        self._reach, self._by_contents = Reach(every_field), _can_read_contents()
        self._reach.add(owner, "the model")
        self._arrays = [(label, x, _state_of(x, self._by_contents)) for label, x in self._reach.arrays.values()]
        opaque = (label for label, _, state in self._arrays if state is None)
        self.unknown, self.uses_pyro = self._reach.unknown or next(opaque, None), self._reach.uses_pyro
        self._watched = [node for node in self._reach.nodes.values() if node.table is not None]
        self._own_state = set[tuple[Node, object]]()
        self._replica: tuple[object, Replica] | None = None
        self._list_places()

    def _list_places(self) -> None:
        """Lay out what is watched as flat lists, which are compared without a loop in Python."""
        own = self._own_state
        places = [(n.table, *item) for n in self._watched for item in n.held.items() if (n, item[0]) not in own]
        columns: list[tuple[Any, ...]] = list(zip(*places)) or [(), (), ()]
        self._tables, self._keys, self._values = columns
        sized = [node for node in self._watched if node.keys is not None and (node, _SIZE) not in own]
        self._containers, self._sizes = [n.table for n in sized], [len(n.keys or ()) for n in sized]

    def _rebound(self) -> set[tuple[Node, object]]:
        """The places that hold another value than they did."""
        try:
            present = map(operator.getitem, self._tables, self._keys)
            if list(map(len, self._containers)) == self._sizes and all(map(operator.is_, present, self._values)):
                return set()
        except LookupError:
            pass
        found = {(n, key) for n in self._watched for key, then in n.held.items() if _present(n, key) is not then}
        found |= {(n, _SIZE) for n in self._watched if n.keys is not None and len(n.table) != len(n.keys)}
        return found - self._own_state

    def _as_it_was(self, value: Result, rebound: set[tuple[Node, object]]) -> Result:
        self._reach.add(value, "the model")  # the library may have wrapped the user's function in one of its own
        key = rebound, len(self._reach.nodes)
        if self._replica is None or self._replica[0] != key:
            self._replica = key, Replica(self._reach, {node for node, _ in rebound})
        return cast(Result, self._replica[1](value))

    def as_it_was(self, value: Result) -> Result:
        """Return the value itself if nothing has been rebound, and otherwise its replica."""
        return self._as_it_was(value, rebound) if (rebound := self._rebound()) else value

    @property
    def tensors(self) -> list[Tensor]:
        return [x for _, x in self._reach.arrays.values() if isinstance(x, Tensor)]

    def on_cpu(self, value: Result, device: torch.device) -> Result:
        """A replica of the value, with differentiable copies on the CPU in place of the tensors of this device.

        A variable that names the device names the CPU there.
        """
        self._reach.add(value, "the model")
        tensors = [x for x in self.tensors if not x.is_cpu]
        held = (part for node in self._reach.nodes.values() for part in node.held.values())
        names = [x for x in held if isinstance(x, str | torch.device) and str(x) in (str(device), device.type)]
        moved = {id(x): own for x, own in zip(tensors, download(tensors))} | {id(x): type(x)("cpu") for x in names}
        return cast(Result, Replica(self._reach, {node for node, _ in self._rebound()}, moved)(value))

    def _versions(self) -> list[int]:
        with _private.without_function_modes():  # a recording would stop at each of these reads
            return [_private.version(x) if isinstance(x, Tensor) else 0 for _, x, _ in self._arrays]

    def call(self, function: Callable[..., Result], *arguments: object, **keywords: object) -> Result:
        """Call the function with each variable at the value that it had."""
        before, arrays, versions = self._rebound(), self._arrays, self._versions()
        try:
            return (self._as_it_was(function, before) if before else function)(*arguments, **keywords)
        finally:
            if changed := self._rebound() - before:
                for node, key in changed:
                    if key is not _SIZE and isinstance(now := _present(node, key), Tensor):
                        node.held[key] = now  # a module may replace a buffer as it runs, and that is followed
                    else:
                        is_log = key is _SIZE and isinstance(node.value, list)
                        self._own_state |= {(node, own) for own in (key, *(node.held if is_log else ()))}
                self._list_places()
            if arrays is self._arrays and (later := self._versions()) != versions:
                self._arrays = [entry for entry, a, b in zip(arrays, versions, later) if a == b]

    def _changed(self) -> list[int]:
        if self._by_contents and not _can_read_contents():
            return []
        return [i for i, (_, x, state) in enumerate(self._arrays) if _state_of(x, self._by_contents) != state]

    def is_current(self) -> bool:
        """Whether nothing has been rebound, added, removed or changed in place."""
        return not self._rebound() and not self._changed()

    def release_parameters(self) -> list[Tensor]:
        """Stop watching the tensors that want a gradient, and return them."""
        wanted = {id(x): x for _, x, _ in self._arrays if isinstance(x, Tensor) and x.requires_grad}
        self._arrays = [entry for entry in self._arrays if id(entry[1]) not in wanted]
        return list(wanted.values())

    def excuse_changes(self) -> None:
        """Stop watching the arrays that have changed so far, because only the model's own functions have run."""
        if changed := self._changed():
            self._arrays = [entry for i, entry in enumerate(self._arrays) if i not in changed]

    def require_unchanged(
        self, event: str = "applied to the graph", cure: str = "Read it before the change, or apply the model again."
    ) -> None:
        if changed := self._changed():
            raise InputError(
                f"The model reads {self._arrays[changed[0]][0]!r}, which was changed in place after the model was "
                f"{event}, as an optimiser's step does. A result would now mix old and new values. {cure}"
            )
