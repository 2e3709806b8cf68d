"""Find everything that a user's function or model can reach: its variables, objects, containers and arrays.

The search follows closures, globals, defaults, containers, attributes and classes. It must never miss what is read. Its
one economy is to pass over an attribute of the user's own object that no reachable code names, which is safe only as
long as none of that code looks attributes up in another way, such as by `getattr`. It does not enter the code of
a library, or of any other installed package that the user's code calls.
"""

import collections
import dis
import enum
import functools
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.data import Data

from torchbffg.support import _private

_ATOMS = frozenset(
    {type(None), type(...), bool, int, float, complex, str, bytes, range, torch.dtype, torch.device, torch.Size}
)
_PLAIN_DICTS = (dict, collections.OrderedDict)
# The results of these packages depend only on their arguments, except where `_READS_OUTSIDE` or `_PYRO_STATE` says.
_NUMERICAL = frozenset({"numpy", "pandas", "scipy"})
_PURE = _NUMERICAL | {
    *("pyro", "torch", "torch_geometric", "torchbffg", "torchsde"),
    *("abc", "bisect", "builtins", "cmath", "collections", "contextlib", "copy", "dataclasses", "decimal", "enum"),
    *("fractions", "functools", "itertools", "math", "numbers", "operator", "re", "reprlib", "statistics", "string"),
    *("thread", "types", "typing", "warnings", "argparse"),
}
_READS_OUTSIDE = re.compile(r"read(_.*|lines?)?|load(txt|mat)?|genfromtxt|fromfile|open|input|eval|exec|random|now")
_CONCURRENT = frozenset({"threading", "concurrent", "multiprocessing", "asyncio"})
_PYRO_STATE = frozenset({"param", "get_param_store", "sample"})
_REFLECTION = frozenset(
    {"getattr", "vars", "dir", "globals", "eval", "exec", "__dict__", "__getattribute__", "getmembers"}
    | {"attrgetter", "methodcaller", "asdict", "astuple", "_asdict", "replace", "copy", "deepcopy"}
)
_CONSTRUCTORS = frozenset({"__new__", "__init__", "__post_init__"})
_SDE_PARTS = frozenset({"f", "g", "f_and_g", "noise_type", "sde_type"})  # what we read of a torchsde module
_MODULE_BOOKKEEPING = frozenset(vars(nn.Module())) - {"training", *_private.MODULE_TABLES}
WRAPPERS: dict[type, tuple[str, ...]] = {  # immutable objects, with the attributes that they are built from
    MethodType: ("__func__", "__self__"),
    functools.partial: ("func", "args", "keywords"),
    property: ("fget", "fset", "fdel"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    BuiltinFunctionType: ("__self__",),
}


class Unwatched:
    """A base for our own state that a user's module may hold, but that no function of a model reads."""


class Attributes:
    """Reads the attributes of an object as the items of a dict are read."""

    def __init__(self, owner: object) -> None:
        self.owner = owner

    def __getitem__(self, name: Any) -> Any:
        try:
            return getattr(self.owner, name)
        except (AttributeError, ValueError):  # an empty cell raises ValueError
            raise KeyError(name) from None


class Node:
    """An object that was reached, and what it held at that moment.

    Attributes:
        package: that of the user's code through which it was reached, if any.
        table: a live view of its contents, such as a dict of attributes or of globals. None if those cannot change.
        held: the items of the table that are watched.
        keys: all the keys that the table had, if it matters whether it gains or loses any.
        links: the other objects that it is built from, such as its class.
    """

    __slots__ = ("value", "label", "package", "table", "held", "keys", "links")

    def __init__(self, value: Any, label: str, package: str | None) -> None:
        self.value, self.label, self.package = value, label, package
        self.table: Any = None
        self.held: dict[Any, Any] = {}
        self.keys: tuple[Any, ...] | range | None = None
        self.links: list[Any] = []


class _Code(NamedTuple):
    variables: frozenset[str]  # the globals that it loads
    names: frozenset[str]  # those, and the attributes that it loads
    texts: frozenset[str]
    imports: frozenset[str]


@functools.lru_cache(maxsize=1024)
def _read_by(code: CodeType) -> _Code:
    """What this code refers to, with the functions that are defined in it."""
    steps = list(dis.get_instructions(code))
    inner = [_read_by(constant) for constant in code.co_consts if isinstance(constant, CodeType)]

    def arguments(*operations: str) -> frozenset[str]:
        return frozenset(s.argval for s in steps if s.opname.startswith(operations) and isinstance(s.argval, str))

    names = arguments("LOAD_", "IMPORT_FROM").intersection(code.co_names)
    texts = {word for own in code.co_consts for word in (own if type(own) is tuple else [own]) if type(word) is str}
    own = _Code(arguments("LOAD_GLOBAL", "LOAD_NAME"), names, frozenset(texts), arguments("IMPORT_NAME"))
    return _Code(*(frozenset().union(*same) for same in zip(own, *inner)))


@functools.lru_cache(maxsize=1024)
def _package(module_name: str | None) -> str:
    package = str(module_name or "builtins").partition(".")[0]
    return package if package.startswith("__") or package not in sys.stdlib_module_names else package.lstrip("_")


def _is_library(module_name: str | None) -> bool:
    return _package(module_name) in _PURE or str(module_name).partition(".")[0] in sys.stdlib_module_names


@functools.lru_cache(maxsize=1024)
def _is_installed(module_name: str | None) -> bool:
    """Whether the module is installed in any environment. Ours may borrow the packages of another, as on clusters."""
    file = str(getattr(sys.modules.get(module_name or ""), "__file__", ""))
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)


def _is_special(name: str, member: object) -> bool:
    return name.startswith("__") and name not in _CONSTRUCTORS and isinstance(member, FunctionType)


class _Class(NamedTuple):
    own: bool  # the user wrote it
    slots: tuple[str, ...]
    inherited: frozenset[str]  # the methods of its bases in a library, which that library may call
    open: bool  # a library's code may read any attribute of an instance
    stores_for_pyro: bool  # its instances keep their parameters in Pyro's store


@functools.lru_cache(maxsize=1024)
def _about(kind: type) -> _Class:
    bases = [base for base in kind.__mro__ if _is_library(base.__module__)]
    slots = tuple(name for base in kind.__mro__ for name, x in vars(base).items() if _is_slot(x, name))
    plain = all(base is nn.Module or _package(base.__module__) in ("builtins", "abc", "typing") for base in bases)
    inherited = frozenset(name for base in bases for name in vars(base) if not name.startswith("__"))
    stores_for_pyro = any(base.__name__ in ("PyroModule", "ParamStoreDict") for base in kind.__mro__)
    return _Class(kind not in bases, slots, inherited, not plain or kind in bases, stores_for_pyro)


def _is_slot(member: object, name: str) -> bool:
    return type(member).__name__ == "member_descriptor" and not name.startswith("__")


class Reach:
    """All that can be reached from the values that are given to `add`.

    With `every_field`, no attribute that holds data is passed over, because the code may hand its objects to a library.

    Attributes:
        nodes: the objects that hold others, by their id.
        arrays: the tensors, the arrays and the other objects that are judged by their contents, each with a label.
        unknown: something that was reached and may change unseen, such as a file or the clock; or None.
        is_concurrent: whether the code can start threads or processes.
        uses_pyro: whether the code can read Pyro's parameters or meet its handlers.
    """

    def __init__(self, every_field: bool = False) -> None:
        self.nodes, self.arrays = dict[int, Node](), dict[int, tuple[str, Any]]()
        self.unknown: str | None = None
        self.is_concurrent, self.uses_pyro, self._has_pyro = False, False, False
        self._every_field, self._names, self._texts = every_field, set(_SDE_PARTS), set[str]()
        self._waiting: collections.deque[tuple[Any, str, str | None]] = collections.deque()
        self._by_name = list[Node]()  # these have attributes that count only once some code names them

    def add(self, value: object, label: str) -> None:
        self._waiting.append((value, label, None))
        while self._waiting:
            while self._waiting:
                self._visit(*self._waiting.popleft())
            reflects = not _REFLECTION.isdisjoint(self._names)
            for node in self._by_name:
                had = list(node.table) if node.keys is None else [key for key in node.table if key in node.keys]
                keys = [key for key in had if key in self._names or key in self._texts]
                keys = [key for key in had if key in keys or not key.startswith("__")] if reflects else keys
                self._hold(node, [key for key in keys if key not in node.held and key not in _MODULE_BOOKKEEPING])
            if self._has_pyro and not _PYRO_STATE.isdisjoint(self._names):
                self.uses_pyro = True
                if not self._names.isdisjoint(_PYRO_STATE - {"sample"}):
                    self._waiting += [
                        (own, "Pyro's store", None) for own in _private.pyro_store() if id(own) not in self.nodes
                    ]
        if outside := self._every_field and sorted(filter(_READS_OUTSIDE.fullmatch, self._names)):
            self.unknown = self.unknown or outside[0]

    def _hold(self, node: Node, keys: Iterable[Any], label: str = "{1}") -> None:
        """Watch these items of the node's table. The `label` of each is made from the node's and from its key."""
        for key in keys:
            try:
                value = node.held[key] = node.table[key]
            except KeyError:
                continue
            if (kind := type(value)) is str:  # it may be the name of a field
                self._texts.add(value)
            elif kind in _PLAIN_DICTS and not value:  # as most tables of a module are. There is nothing to search
                empty = self.nodes.setdefault(id(value), Node(value, label.format(node.label, key), None))
                empty.table, empty.keys = value, empty.keys or ()
            elif kind not in _ATOMS:
                self._waiting.append((value, label.format(node.label, key), node.package))

    def _link(self, node: Node, values: Iterable[Any]) -> None:
        for value in values:
            if type(value) not in _ATOMS:
                node.links.append(value)
                self._waiting.append((value, node.label, node.package))

    def _visit(self, value: Any, label: str, package: str | None) -> None:
        kind: Any = type(value)
        if (key := id(value)) in self.nodes or key in self.arrays or kind in _ATOMS or issubclass(kind, Unwatched):
            return
        if isinstance(value, (Tensor, np.ndarray)):
            self.arrays[key] = label, value
            return
        node = self.nodes[key] = Node(value, label, package)
        if kind is FunctionType:
            self._visit_function(node)
        elif kind is CellType:
            node.table = Attributes(value)
            self._hold(node, ["cell_contents"], "{0}")
        elif isinstance(value, dict | list):
            node.table, node.keys = value, tuple(value) if isinstance(value, dict) else range(len(value))
            self._hold(node, node.keys, "{0}[{1!r}]")
            self._link(node, [kind, getattr(value, "__dict__", None)] if _about(kind).own else ())
        elif isinstance(value, tuple):
            self._link(node, [*value, kind] if _about(kind).own else value)
        elif kind in WRAPPERS:
            if kind is BuiltinFunctionType:
                self._note_library(value.__module__, value.__name__)
            self._link(node, [getattr(value, name) for name in WRAPPERS[kind]])
        elif isinstance(value, ModuleType | type):
            self._visit_namespace(node)
        elif not isinstance(value, enum.Enum) and not kind.__name__.endswith(("_descriptor", "getter", "_abc_data")):
            self._visit_object(node)

    def _note_library(self, module_name: str | None, name: str) -> None:
        """Note a module, class or function of a library. It may have been imported under another name."""
        self._names.add(name)
        self._has_pyro |= _package(module_name) == "pyro"
        self.is_concurrent |= _package(module_name) in _CONCURRENT
        if _package(module_name) not in _PURE:
            self.unknown = self.unknown or name

    def _is_users(self, node: Node, module_name: str, name: str) -> bool:
        """Whether code of this module is to be searched. If not, it is noted."""
        is_other = node.package not in (None, _package(module_name)) and _is_installed(module_name)
        if is_other or _is_library(module_name):
            self._note_library(module_name, name)
            return False
        node.package = _package(module_name)
        return True

    def _visit_function(self, node: Node) -> None:
        function = node.value
        is_users = self._is_users(node, function.__globals__.get("__name__") or "__main__", function.__name__)
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
            node.links.append(cell)
            self._waiting.append((cell, name, node.package))
        self._link(node, (function.__defaults__, function.__kwdefaults__, vars(function) or None))
        if not is_users:
            return
        code, node.table = _read_by(function.__code__), function.__globals__
        self._names |= code.names
        self._texts |= code.texts
        self._hold(node, code.variables)
        self._waiting += [(sys.modules.get(name), name, node.package) for name in code.imports]
        if "globals" in code.variables:
            self._by_name.append(node)

    def _visit_namespace(self, node: Node) -> None:
        """Visit a module or a class."""
        value, is_class = node.value, isinstance(node.value, type)
        if not self._is_users(node, str(value.__module__ if is_class else value.__name__), value.__name__):
            return
        node.table = vars(value)
        self._by_name.append(node)
        if is_class:
            called = _about(value).inherited  # by a library, or by Python itself
            self._hold(node, [key for key, x in node.table.items() if _is_special(key, x) or key in called])
            self._names |= _CONSTRUCTORS if node.label == value.__name__ else set()  # the code can make an instance
            self._link(node, value.__bases__)

    def _visit_object(self, node: Node) -> None:
        value, kind = node.value, cast(Any, type(node.value))
        about, package = _about(kind), _package(kind.__module__)
        is_other = node.package not in (None, package) and _is_installed(kind.__module__)
        if isinstance(value, Data):
            node.table, is_open = value.stores[0], self._every_field
        elif about.own or (package in _PURE - _NUMERICAL and (hasattr(value, "__dict__") or about.slots)):
            node.table, is_open = getattr(value, "__dict__", {}), self._every_field or about.open or is_other
        else:  # a data frame, a set, a generator of random numbers and the like
            self.arrays[id(value)] = node.label, value
            self._link(node, value if isinstance(value, set | frozenset | collections.deque) else ())
            return
        node.keys = tuple(node.table)
        self._link(node, [kind] * about.own)
        if about.stores_for_pyro:
            self._note_library("pyro", "param")
        if about.slots:
            slots = Node(Attributes(value), node.label, node.package)
            slots.table, self.nodes[id(slots.value)] = slots.value, slots
            node.links.append(slots.value)
            self._hold(slots, about.slots)
        if not is_open:
            self._by_name.append(node)
            self._hold(node, _private.MODULE_TABLES if isinstance(value, nn.Module) else ())
        elif isinstance(value, nn.Module):
            self._hold(node, node.table.keys() - _MODULE_BOOKKEEPING)
        else:  # the private fields of our own results are caches, and never change what those compute
            self._hold(node, [key for key in node.keys if package != "torchbffg" or not key.startswith("_")])
