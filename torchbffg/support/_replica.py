"""Build a private copy of a user's functions and objects, with the values that they held when they were reached.

Only what has changed, and what leads to that, is copied. The rest, every tensor included, is shared with the original.
"""

import copy
import functools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from types import BuiltinFunctionType, CellType, FunctionType, ModuleType
from typing import Any

from torch_geometric.data import Data

from torchbffg.errors import InputError
from torchbffg.support import _private
from torchbffg.support._reach import WRAPPERS, Attributes, Node, Reach


class Replica:
    """The objects that were reached as they were then, given those that have `changed` since.

    There is none of a function that can start threads, because they would see it and it would not stay private.
    Nor is there one of Pyro's store. `substitutes` replace objects wherever they are held, and are keyed by their id.
    """

    def __init__(self, reach: Reach, changed: Iterable[Node], substitutes: Mapping[int, object] = {}) -> None:
        self._nodes, self._made, self._changed = reach.nodes, dict[int, Any](substitutes), list(changed)
        if reach.is_concurrent or any(node.value is own for node in self._changed for own in _private.pyro_store()):
            raise self._refusal()
        holders = defaultdict[int, list[int]](list)
        for key, node in reach.nodes.items():
            for part in (*node.held.values(), *node.links):
                holders[id(part)].append(key)
        self._affected, waiting = set[int](), [*substitutes, *(id(node.value) for node in self._changed)]
        while waiting:
            if (key := waiting.pop()) not in self._affected:
                self._affected.add(key)
                waiting += holders[key]

    def _refusal(self) -> InputError:
        label = next((node.label for node in self._changed), "a tensor")
        return InputError(
            f"The model reads {label!r}, which was changed after the model was applied to the graph "
            "or fitted, and its old value cannot be put back. Apply or fit the model again."
        )

    def __call__(self, value: Any) -> Any:
        try:
            return self._old(value)
        except (TypeError, AttributeError, ValueError) as error:  # an object of a C extension cannot be rebuilt
            raise self._refusal() from error

    def _old(self, value: Any) -> Any:
        key = id(value)
        if key in self._affected and key not in self._made:
            self._made.setdefault(key, self._build(self._nodes[key]))
        return self._made.get(key, value)

    def _build(self, node: Node) -> Any:
        """Make an empty copy first and fill it afterwards, because its parts may refer back to it."""
        value = node.value
        if isinstance(value, tuple):
            return tuple.__new__(self._old(type(value)), map(self._old, value))
        if type(value) in WRAPPERS:
            parts = [self._old(getattr(value, name)) for name in WRAPPERS[type(value)]]
            if isinstance(value, functools.partial):
                return functools.partial(parts[0], *parts[1], **parts[2])
            return getattr(parts[0], value.__name__) if isinstance(value, BuiltinFunctionType) else type(value)(*parts)
        if isinstance(value, FunctionType):
            return self._function(node)
        if isinstance(value, dict | list):
            other = self._made[id(value)] = self._blank(value) if node.links else copy.copy(value)
            other.clear()
            for attributes in node.links[1:]:  # of the user's own kind of container
                other.__dict__ = self._old(attributes)
            items = {key: self._old(part) for key, part in node.held.items()}
            other.update(items) if isinstance(other, dict) else other.extend(items.values())
            return other
        other = self._empty(node)
        if id(value) in self._made:  # it was reached again through its class
            return self._made[id(value)]
        self._made[id(value)] = other
        by_attribute = isinstance(value, CellType | type | Data)
        for key, part in node.held.items():
            setattr(other, key, self._old(part)) if by_attribute else vars(other).update({key: self._old(part)})
        for slots in (self._nodes[id(link)] for link in node.links if isinstance(link, Attributes)):
            for key, part in slots.held.items():
                object.__setattr__(other, key, self._old(part))
        return other

    def _empty(self, node: Node) -> Any:
        """An object of the same kind, with the attributes that are not watched."""
        value = node.value
        if isinstance(value, CellType):
            return CellType()
        if isinstance(value, type):
            own = {key: x for key, x in vars(value).items() if not type(x).__name__.endswith("_descriptor")}
            return type(value)(value.__name__, tuple(map(self._old, value.__bases__)), own)
        if isinstance(value, Data):
            return copy.copy(value)
        other = ModuleType(value.__name__) if isinstance(value, ModuleType) else self._blank(value)
        kept = {key: x for key, x in node.table.items() if node.keys is None or key in node.keys}
        getattr(other, "__dict__", {}).update(kept)
        return other

    def _blank(self, value: Any) -> Any:
        """An object of the value's class, made without running any of the user's code."""
        kind = self._old(type(value))
        return next(base for base in kind.__mro__ if isinstance(base.__new__, BuiltinFunctionType)).__new__(kind)

    def _function(self, node: Node) -> FunctionType:
        """Its cells are made without their contents, so that a function can be in its own closure."""
        function, fresh = node.value, list[Node]()
        for cell in function.__closure__ or ():
            if id(cell) in self._affected and id(cell) not in self._made:
                self._made[id(cell)] = CellType()
                fresh.append(self._nodes[id(cell)])
        moved = any(node.table.get(k) is not x or id(x) in self._affected for k, x in node.held.items())
        variables = dict(function.__globals__) if moved else function.__globals__
        cells = tuple(map(self._old, function.__closure__ or ()))
        other = self._made[id(function)] = FunctionType(function.__code__, variables, function.__name__, None, cells)
        for own in fresh:
            self._made[id(own.value)].cell_contents = self._old(own.held["cell_contents"])
        if moved:
            variables.update({key: self._old(part) for key, part in node.held.items()})
        other.__defaults__, other.__kwdefaults__ = map(self._old, (function.__defaults__, function.__kwdefaults__))
        vars(other).update(self._old(vars(function)))
        return other
