"""Keep a model as it was when it was applied to a graph.

A guided path calls the user's functions long after `model(graph)` has returned. By then a loop may have rebound a
variable that they read, `torch.func.functional_call` may have put a module's own parameters back, or an optimiser may
have taken a step. A variable that was rebound gets its old value back for the length of each call. A tensor that was
changed in place has no old value to give back, so that is an error, as it is in autograd.
"""

import contextlib
import dis
import functools
import operator
import sys
from collections.abc import Callable, Iterable
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch_geometric.data import Data

from torchbffg.errors import InputError
from torchbffg.support import _modes, _private

Result = TypeVar("Result")
Names = frozenset[str]

_ABSENT = object()
_ATOMS = frozenset({type(None), bool, int, float, str, bytes, torch.dtype, torch.device, torch.Size})
_LIBRARIES = sys.stdlib_module_names | {"numpy", "pyro", "scipy", "torch", "torch_geometric", "torchbffg", "torchsde"}
_CALLED_METHODS = frozenset({"__call__", "forward", "pull", "guide", "log_prob", "f", "g", "f_and_g"})
_MODULE_BOOKKEEPING = frozenset(vars(nn.Module())) - {"training"}
# A longer list or dict is taken to hold data and is not searched, because that would be slow on every call.
_MOST_ITEMS = 256
# The contents of a tensor are compared up to this size. For a larger one, only torch's count of its changes is.
_MOST_COMPARED = 2**18


class _Variable(NamedTuple):
    """A place that holds a value: an attribute, a global, a variable of a closure, or an item of a list or dict."""

    owner: Any
    key: Any
    is_item: bool

    def get(self) -> object:
        try:
            return self.owner[self.key] if self.is_item else getattr(self.owner, self.key)
        except (LookupError, AttributeError, ValueError):  # an empty cell raises ValueError
            return _ABSENT

    def set(self, value: object) -> None:
        with contextlib.suppress(LookupError, AttributeError):  # a list has become shorter
            if value is _ABSENT:
                (operator.delitem if self.is_item else delattr)(self.owner, self.key)
            else:
                (operator.setitem if self.is_item else setattr)(self.owner, self.key, value)


@functools.lru_cache(maxsize=1024)
def _names_in(code: CodeType) -> Names:
    """The globals, attributes and dict keys that this code may read, with those of the functions defined in it."""
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return frozenset(code.co_names).union(*inner, (text for text in code.co_consts if isinstance(text, str)))


@functools.lru_cache(maxsize=1024)
def _globals_in(code: CodeType) -> Names:
    inner = (_globals_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return frozenset(step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL").union(*inner)


def _is_library(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] in _LIBRARIES


class _Search:
    """Finds the variables and the arrays that a model can read. Of an object, only what the code names is followed."""

    def __init__(self, whole_graphs: bool) -> None:
        self.whole_graphs, self.graphs = whole_graphs, list[tuple[Data, int]]()
        self.variables: list[_Variable] = []
        self.values: list[object] = []
        self.arrays: dict[int, tuple[str, Tensor | np.ndarray]] = {}
        self._visited: set[tuple[int, Names | None]] = set()

    def visit(self, value: Any, label: str, names: Names | None) -> None:
        """Note a value. `names` are those in the code that reads it, and None means that all of it counts."""
        if type(value) in _ATOMS or (id(value), names) in self._visited:
            return
        self._visited.add((id(value), names))
        if isinstance(value, Tensor | np.ndarray):
            self.arrays.setdefault(id(value), (label, value))
        elif isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, MethodType):
            self.visit(value.__func__, label, None)
            self._visit_object(value.__self__, label, None if names is None else frozenset(), value.__name__)
        elif isinstance(value, functools.partial):
            inner = _names_in(value.func.__code__) if isinstance(value.func, FunctionType) else names
            self.visit(value.func, label, names)
            for argument in (*value.args, *value.keywords.values()):
                self.visit(argument, label, inner)
        elif isinstance(value, tuple | list | dict):
            self._visit_items(value, label, names)
        elif isinstance(value, Distribution):
            for name, part in vars(value).items():
                self.visit(part, name, None)
        else:
            self._visit_object(value, label, names)

    def _note(self, owner: object, key: object, is_item: bool, label: str, names: Names | None) -> None:
        if (value := (variable := _Variable(owner, key, is_item)).get()) is not _ABSENT:
            self.variables.append(variable)
            self.values.append(value)
            self.visit(value, label, names)

    def _visit_function(self, function: FunctionType) -> None:
        code, names = function.__code__, _names_in(function.__code__)
        for name, cell in zip(code.co_freevars, function.__closure__ or ()):
            self._note(cell, "cell_contents", False, name, names)
        for default in (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()):
            self.visit(default, f"a default of {function.__name__}", names)
        if not _is_library(function.__globals__.get("__name__")):
            for name in function.__globals__.keys() & _globals_in(code):
                self._note(function.__globals__, name, True, name, names)
            if "param" in names:
                for name, parameter in _private.pyro_parameters():
                    self.visit(parameter, name, None)

    def _visit_items(
        self, items: tuple[Any, ...] | list[Any] | dict[Any, Any], label: str, names: Names | None
    ) -> None:
        keys: Iterable[Any] = range(len(items))
        if isinstance(items, dict):
            keys = items.keys() & (names or ()) or list(items)
        for key in keys if len(keys := list(keys)) <= _MOST_ITEMS else ():
            if isinstance(items, tuple):
                self.visit(items[key], label, names)
            else:
                self._note(items, key, True, f"{label}[{key!r}]", names)

    def _visit_object(self, value: Any, label: str, names: Names | None, method: str = "__call__") -> None:
        if isinstance(value, ModuleType | type) and _is_library(getattr(value, "__module__", value.__name__)):
            return
        mro = (value if isinstance(value, type) else type(value)).__mro__
        classes = [kind for kind in mro if not _is_library(kind.__module__)]
        read = self._visit_classes(classes, (names or frozenset()) | _CALLED_METHODS | {method}) if classes else names
        if isinstance(value, nn.Module):
            whole = names is None or not classes
            for table in (vars(value), *_private.module_tables(value)):
                for name in table.keys() - _MODULE_BOOKKEEPING if whole else table.keys() & (read or ()):
                    own = names is None and not classes  # one of our kernels, or a layer of torch
                    self._note(table, name, True, name, None if own or isinstance(table[name], nn.Module) else read)
        elif isinstance(value, Data):
            self.graphs += [(value, len(value.keys()))] * self.whole_graphs
            for name in value.keys() if self.whole_graphs else (read or frozenset()).intersection(value.keys()):
                self._note(value, name, False, name, read)
        elif not isinstance(value, type):
            table = getattr(value, "__dict__", {})
            for name in table.keys() & (read or ()):
                self._note(table, name, True, name, read)
            for name in (read or frozenset()).intersection(getattr(value, "__slots__", ())):
                self._note(value, name, False, name, read)

    def _visit_classes(self, classes: list[type], names: Names) -> Names:
        """Follow the methods and class attributes with these names. Return those names, and the ones they use."""
        done: Names = frozenset()
        while waiting := names - done:
            done = names
            for kind, name in [(owner, name) for owner in classes for name in vars(owner).keys() & waiting]:
                member = vars(kind)[name]
                member = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
                if isinstance(member, FunctionType):
                    self.visit(member, name, None)
                    names |= _names_in(getattr(member, "__wrapped__", member).__code__)
                elif not hasattr(member, "__get__"):
                    self._note(kind, name, False, name, names)
        return names


def _state_of(array: Tensor | np.ndarray, by_contents: bool) -> object:
    """Return a value that changes when the array does. Only its contents reveal a change through `.data` or NumPy."""
    if isinstance(array, np.ndarray):
        return array.tobytes() if array.size <= _MOST_COMPARED else None
    plain = type(array) in (Tensor, nn.Parameter) and array.layout == torch.strided and array.dtype != torch.bfloat16
    if by_contents and plain and array.is_cpu and array.numel() <= _MOST_COMPARED:
        return array.numpy(force=True).tobytes()
    return _private.version(array)


def _can_read_contents() -> bool:
    return not (_modes.is_taping() or _private.inside_functorch() or _private.is_tracing())


class Snapshot:
    """The variables and tensors that a model or a function can read, as they are when this is made.

    What a function changes while it runs is its own state, such as a count of its calls, and is left alone. Of a
    graph it holds the fields that the code names, or with `whole_graphs` all of them.
    """

    def __init__(self, owner: object = None, whole_graphs: bool = False) -> None:
        search = _Search(whole_graphs)
        self._graphs = search.graphs
        search.visit(owner, "the model", None)
        self._variables, self._values, self._by_contents = search.variables, search.values, _can_read_contents()
        self._arrays = [(label, x, _state_of(x, self._by_contents)) for label, x in search.arrays.values()]

    def _versions(self) -> list[int]:
        return [_private.version(x) if isinstance(x, Tensor) else 0 for _, x, _ in self._arrays]

    def call(self, function: Callable[..., Result], *arguments: object, **keywords: object) -> Result:
        """Call the function with each variable at the value that it had."""
        variables, held = self._variables, self._values
        rebound = [(v, now, then) for v, then in zip(variables, held) if (now := v.get()) is not then]
        arrays, versions = self._arrays, self._versions()
        try:
            for variable, _, then in rebound:
                variable.set(then)
            return function(*arguments, **keywords)
        finally:
            after = [variable.get() for variable in variables]
            if any(map(operator.is_not, after, held)):  # a module may replace a buffer as it runs, and that is followed
                kept = [i for i, value in enumerate(after) if value is held[i] or isinstance(value, Tensor)]
                self._variables, self._values = [variables[i] for i in kept], [after[i] for i in kept]
            if arrays is self._arrays and (later := self._versions()) != versions:
                self._arrays = [entry for entry, a, b in zip(arrays, versions, later) if a == b]
            for variable, now, _ in rebound:
                variable.set(now)

    def _changed(self) -> list[int]:
        if self._by_contents and not _can_read_contents():
            return []
        return [i for i, (_, x, state) in enumerate(self._arrays) if _state_of(x, self._by_contents) != state]

    def is_current(self) -> bool:
        """Whether nothing has been rebound, added to a graph, or changed in place."""
        same = all(variable.get() is value for variable, value in zip(self._variables, self._values))
        return same and all(len(graph.keys()) == fields for graph, fields in self._graphs) and not self._changed()

    def release_parameters(self) -> list[Tensor]:
        """Stop watching the tensors that want a gradient, and return them."""
        found = [x for _, x, _ in self._arrays if isinstance(x, Tensor) and x.requires_grad]
        self._arrays = [entry for entry in self._arrays if not getattr(entry[1], "requires_grad", False)]
        return found

    def excuse_changes(self) -> None:
        """Stop watching what has changed so far, because only the model's own functions have run."""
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
