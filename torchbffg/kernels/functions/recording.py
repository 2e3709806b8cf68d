"""Record one call of a user's function, cheaply enough to do it for every new model.

Only what depends on the arguments is recorded. Everything else (closures, module parameters, Pyro samples, and
whatever the function computes from them alone) runs in ordinary torch and becomes an input. So do Python numbers
in arithmetic, exponents and bounds. Two calls with the same `key` therefore compute the same function of their
arguments and inputs, and a changed closure can never meet stale code.
"""

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbffg.kernels.functions.in_place import is_in_place, writes_allowed
from torchbffg.support import _private, _records
from torchbffg.support._modes import Watching, WatchingOperators, name_of
from torchbffg.support._transfers import upload
from torchbffg.support._validation import is_validating

METADATA = frozenset(
    {"shape", "dtype", "device", "ndim", "dim", "size", "numel", "__len__", "is_floating_point", "is_cuda", "layout"}
    | {"is_inference", "_version"}
)
# A Python number among the arguments of these becomes an input. Torch takes a tensor in its place.
_ARITHMETIC = frozenset(
    {"mul", "add", "sub", "div", "rsub", "rdiv", "rtruediv", "rmul", "radd", "truediv", "pow", "rpow", "mod"}
    | {"remainder", "gt", "ge", "lt", "le", "where", "masked_fill"}
    | {"clamp", "clip", "clamp_min", "clamp_max"}
)
_RANDOM = frozenset(
    {"rand", "randn", "randint", "randperm", "normal", "normal_", "uniform_", "bernoulli", "poisson"}
    | {"rand_like", "randn_like", "randint_like", "bernoulli_"}
)
_PLAIN = (int, float, str, type(None), type(...), torch.dtype, torch.memory_format)


class Slot(NamedTuple):
    kind: str  # "value" (an argument or a result), "input" or "number"
    position: int


def replay(key: Any, inputs: Sequence[Any], arguments: Sequence[Any], widen: bool = True) -> Tensor:
    """Run the record with this `key`, with `inputs` in place of the tensors that the function read.

    With `widen`, it computes in float64 wherever the function named another floating dtype.
    """
    (calls, returned, *_), values = key, list(arguments)
    device = next(x.device for x in arguments if x is not None)

    def decode(item: Any) -> Any:
        if isinstance(item, Slot):
            return (values if item.kind == "value" else inputs if item.kind == "input" else inputs[-1])[item.position]
        kind, *rest = item
        if kind == "plain":
            return (
                torch.float64 if widen and isinstance(rest[1], torch.dtype) and rest[1].is_floating_point else rest[1]
            )
        if kind == "constant":
            return upload(torch.tensor(rest[2], dtype=rest[0], device="cpu").reshape(rest[1]), device)
        if kind == "device":
            return device
        parts = list(map(decode, rest))
        return slice(*parts) if kind == "slice" else parts if kind == "list" else tuple(parts)

    saves_written = torch.is_grad_enabled() and any(is_in_place(name_of(call[0])) for call in calls)
    with writes_allowed() if saves_written else contextlib.nullcontext():
        values = _records.apply(Tensor.clone, values) if saves_written else values  # an argument may be a leaf
        for func, args, kwargs in calls:
            result = func(*decode(args), **{name: decode(value) for name, value in kwargs})
            values.extend(result if isinstance(result, tuple | list) else () if result is None else (result,))
    return cast(Tensor, decode(returned))


def escapes_recording(function: Callable[..., object], arguments: Sequence[Tensor]) -> bool:
    """Whether some of its operations reach torch without passing through Python, as those of TorchScript do."""
    if not _private.CAN_TRACE:
        return True
    unannounced = list[str]()

    def see(operator: Any, _: object) -> None:
        if announcer in _private.function_modes():
            unannounced.append(operator.overloadpacket.__name__)

    # Torch takes a function mode off its stack while the mode runs a call, so an operator that finds it there had none.
    with WatchingOperators(see), Watching(lambda *_: None) as announcer:
        function(*arguments)
    return not {"detach", "lift_fresh"}.issuperset(unannounced)


def _numbers_among(name: str, args: Any, kwargs: dict[str, Any]) -> set[int | str]:
    """The places of the Python numbers that become inputs, so that another value needs no other compiled code.

    A small whole exponent or a square root stays in the code, because it compiles to cheaper operations.
    """
    name = name[2:-2] if name.startswith("__") else name
    given = dict(enumerate(args)) | {key: x for key, x in kwargs.items() if key in ("min", "max", "exponent", "other")}
    tensors = [x for x in given.values() if isinstance(x, Tensor) and x.dtype != torch.bool]
    if name not in _ARITHMETIC or not tensors or not all(x.is_floating_point() for x in tensors):
        return set()
    numbers = {place: x for place, x in given.items() if isinstance(x, int | float) and not isinstance(x, bool)}
    if name == "pow":
        return {place for place, x in numbers.items() if place == 0 or not (x == 0.5 or x in range(-8, 9))}
    return set(numbers)


def _drops_nothing(args: Any, kwargs: dict[str, Any]) -> bool:
    """Whether a call of dropout returns its argument, as it does in a module's evaluation mode."""
    return len(args) == 1 and (kwargs.get("training") is False or kwargs.get("p") == 0)


class Recording(TorchFunctionMode):
    """The record of one call `function(*arguments)`. Gradients must be enabled while it is made.

    Attributes:
        result: what the function returned.
        inputs: the tensors that it read besides its arguments; and last, if it has any, its `numbers` as a tensor.
        values, results: its arguments and all that it computed from them; and the positions of those of each call.
        sources: the tensors with gradients that it read and did not make itself.
        used: the positions of the arguments that it read.
        obstacle: why the record cannot stand for the function, or None.
        whole: whether it shows all that the function does with its arguments. If not, `used` cannot be trusted.
        random: whether it drew random numbers, as dropout does.
        writes: whether the function changed an argument in place, or anything that it computed from one.
        detaches: whether its gradient may differ from its derivative.
        zeros: which inputs on the CPU are zero. Such an input can hide a fault from a numerical check.
    """

    def __init__(self, function: Callable[..., Tensor], arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self.inputs: list[Tensor] = []
        self.used: set[int] = set()
        self._touched: list[tuple[Any, Any]] = []
        self.obstacle: str | None = None
        self.shapes = tuple(argument.shape for argument in arguments)
        self.values = list(arguments)
        self._slots = {id(argument): Slot("value", i) for i, argument in enumerate(arguments)}
        self.numbers: list[float] = []
        self._calls: list[tuple[Any, Any, Any]] = []
        self.results: list[range] = []
        self.whole, self.random, self.writes, self._transforms = True, False, False, _private.transforms()
        self.detaches = False
        with self:
            self.result = function(*arguments)
        self._returned = self._encode(self.result)
        self.zeros = (
            *(x.is_cpu and not self._transforms and not x.any() for x in self.inputs),
            *(not x for x in self.numbers),
        )
        if self.numbers:
            self.inputs.append(torch.tensor(self.numbers, dtype=torch.float64, device="cpu"))
        self.key = (tuple(self._calls), self._returned, self.shapes, tuple(x.shape for x in self.inputs))

    def zeros_on_device(self) -> tuple[bool, ...]:
        """For each input that lies on a device, whether it is all zeros. The host waits for the answer."""
        flags = [x.any() for x in self.inputs if not x.is_cpu and not self._transforms]
        return tuple((~torch.stack(flags)).tolist()) if flags else ()

    @cached_property
    def makes_indices(self) -> bool:
        """Whether it computes integers from its arguments, as it does to look something up in a table."""
        return any(not x.is_floating_point() and x.dtype != torch.bool for x in self.values)

    @property
    def coarsest_dtype(self) -> torch.dtype:
        """The dtype of the least precise value that the function computed."""
        dtypes = {value.dtype for value in self.values if value.is_floating_point()}
        return max(dtypes, key=lambda dtype: torch.finfo(dtype).eps)

    @property
    def sources(self) -> list[Tensor]:
        read: list[Tensor] = [self.result]
        made, known = set[int](), set[int]()
        for arguments, result in self._touched:
            read += (given := _records.tensors_in(arguments))
            known.update(map(id, given))  # such as x.to(x.dtype), which returns x itself
            made |= {id(tensor) for tensor in _records.tensors_in(result)} - known
        return [tensor for tensor in read if tensor.requires_grad and id(tensor) not in made]

    def follows_arguments(self, tensor: Tensor) -> bool:
        """Whether the function may have computed this tensor from its arguments."""
        return not self.whole or self._slots.get(id(tensor), ("input",))[0] == "value"

    def _encode(self, item: Any) -> Any:
        """A hashable stand-in for an argument."""
        if isinstance(item, Tensor):
            slot = self._slots.get(id(item))
            if slot is not None:
                return slot
            if not item.is_floating_point():
                return ("constant", item.dtype, tuple(item.shape), tuple(item.flatten().tolist()))
            self.inputs.append(item)
            slot = self._slots[id(item)] = Slot("input", len(self.inputs) - 1)
            return slot
        if isinstance(item, tuple | list):
            return ("list" if isinstance(item, list) else "tuple", *map(self._encode, item))
        if isinstance(item, slice):
            return ("slice", *map(self._encode, (item.start, item.stop, item.step)))
        if isinstance(item, torch.device) or (isinstance(item, str) and item.startswith("cuda")):
            return ("device",)
        if not isinstance(item, _PLAIN):
            self.obstacle = f"it passes a {type(item).__name__} to torch"
            return None
        return ("plain", type(item), item)

    def _depends(self, item: Any) -> bool:
        if isinstance(item, Tensor):
            slot = self._slots.get(id(item))
            if slot is None or slot.kind != "value":
                return False
            self.used.add(slot.position)
            return True
        return isinstance(item, tuple | list) and sum(map(self._depends, item)) > 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self._record(func, args, kwargs or {}, func(*args, **(kwargs or {})))

    def _record(self, func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> Any:
        name = name_of(func)
        if name in METADATA or ("dropout" in name and _drops_nothing(args, kwargs)) or is_validating():
            return result
        self._touched.append(((args, kwargs), result))
        if name in ("to", "type_as") and not self._depends(args[:1]):  # it takes only the state's dtype and device
            return result
        dependent = self._depends((args, tuple(kwargs.values())))
        writes = is_in_place(name) or "out" in kwargs
        self.writes |= writes and dependent
        if _private.inside_functorch() and _private.transforms() != self._transforms:
            self.obstacle, self.whole = "it uses torch.func", False
            self._depends(args)
        elif name in _RANDOM or "dropout" in name:
            self.obstacle, self.random = f"{name} is random", True
            if dependent:
                self._note(func, name, args, kwargs, result)
        elif writes and (dependent or self.inputs) and not self._depends(args[:1]):
            self.obstacle, self.whole = "it writes into a tensor that was not made from the state", False
        elif dependent:
            self._note(func, name, args, kwargs, result)
        return result

    def _note(self, func: Any, name: str, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        results = result if isinstance(result, tuple | list) else () if name == "__setitem__" else (result,)
        if not all(isinstance(item, Tensor) for item in results):
            self.obstacle = f"it takes a value out of torch with {name}, as data-dependent control flow does"
            self.whole = False
            return
        if name in ("detach", "detach_", "data", "requires_grad_") or not torch.is_grad_enabled():
            self.obstacle, self.detaches = "it detaches a value or has a gradient of its own", True
        numbers = _numbers_among(name, args, kwargs)

        def encode(place: int | str, item: Any) -> Any:
            if place not in numbers:
                return self._encode(item)
            self.numbers.append(item)
            return Slot("number", len(self.numbers) - 1)

        encoded = ("tuple", *(encode(*item) for item in enumerate(args)))
        func = Tensor.double if func in (Tensor.float, Tensor.half, Tensor.bfloat16) else func
        self._calls.append((func, encoded, tuple((key, encode(key, value)) for key, value in kwargs.items())))
        self.results.append(range(len(self.values), len(self.values) + len(results)))
        for item in results:
            self._slots[id(item)] = Slot("value", len(self.values))
            self.values.append(item)
