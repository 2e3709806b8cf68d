"""`compile`: a function of tensors, with its gradient, repeated without Python."""

import functools
import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbffg.compiler.tape import Taped, WrongTape
from torchbffg.errors import InputError
from torchbffg.support import _modes, _private, _records
from torchbffg.support._memory import VARIANTS
from torchbffg.support._snapshot import Snapshot

_HAS_STATE = "it changes something that it can read, such as a counter or a list"


class _Recorded:
    """The tapes of a function for one set of shapes. Their inputs are its tensor arguments, and its parameters."""

    def __init__(self, function: Callable[..., object], arguments: Any) -> None:
        self.function, self.arguments = function, _records.apply(lambda _: torch.empty(0), arguments)
        self.snapshot = Snapshot((function, self.arguments), every_field=True)
        self.parameters, self.obstacle = self.snapshot.release_parameters(), ""
        self.values, self._gradients = Taped(self.flat), dict[Hashable, Taped]()
        self.example: object = None  # a result, for its structure

    def flat(self, *inputs: Tensor) -> list[Tensor]:
        """Call the function with a list of tensors, and return its results as a list of tensors."""
        remaining = iter(inputs)
        args, kwargs = _records.apply(lambda _: next(remaining), self.arguments)
        replacements = dict(zip(map(id, self.parameters), remaining))
        if replacements:
            with _modes.Substitution(lambda tensor: replacements.get(id(tensor), tensor)):
                result = _records.apply(Tensor.clone, self.function(*args, **kwargs))
        else:
            result = self.function(*args, **kwargs)
        self.example = _records.apply(lambda _: torch.empty(0), result)
        return _records.tensors_in(result)

    def examine(self, inputs: Sequence[Tensor]) -> None:
        """Record the function's values, and note any reason why a tape cannot replace it."""
        if unknown := self.snapshot.unknown:
            self.obstacle = f"it can reach {unknown!r}, which may change unseen; pass what it needs as an argument"
            return
        with torch.enable_grad():
            results = self.flat(*(x.detach() for x in inputs))
        if not results or not _holds_only_tensors(self.example):
            self.obstacle = "it returns something other than tensors, or tuples, lists and dicts of them"
        elif any(x.requires_grad for x in results):
            self.obstacle = "it reads a tensor that wants a gradient and cannot be replaced; pass that as an argument"
        else:
            self.values(*inputs)
            self.obstacle = self.values.obstacle or ""

    def with_gradients(self, inputs: Sequence[Tensor], wanted: Sequence[bool], seeds: Sequence[Tensor]) -> list[Tensor]:
        """Return the results, followed by the gradient of each input that wants one.

        The gradients of the results are among the arguments. If they are not, the sum of the results is differentiated.
        """

        def both(*tensors: Tensor) -> list[Tensor]:
            leaves = [x.detach().requires_grad_(need) for x, need in zip(tensors, wanted)]
            with torch.enable_grad():
                results = self.flat(*leaves)
                return [*results, *_gradients(results, tensors[len(wanted) :], leaves, create_graph=False)]

        if (key := (*wanted, len(seeds))) not in self._gradients:
            self._gradients[key] = Taped(both)
        return [x.clone() for x in self._gradients[key](*inputs, *seeds)]


def _holds_only_tensors(item: object) -> bool:
    parts = item.values() if isinstance(item, dict) else item if isinstance(item, tuple | list) else None
    return isinstance(item, Tensor | None) if parts is None else all(map(_holds_only_tensors, parts))


def _gradients(
    results: Sequence[Tensor], seeds: Sequence[Tensor], inputs: Sequence[Tensor], create_graph: bool
) -> Sequence[Tensor]:
    terms = [(y * seeds[i] if seeds else y).sum() for i, y in enumerate(results) if y.requires_grad]
    wanted = [x for x in inputs if x.requires_grad]
    if not terms:
        return list(map(torch.zeros_like, wanted))
    return torch.autograd.grad(terms, wanted, create_graph=create_graph, materialize_grads=True)


class _Differentiable(torch.autograd.Function):
    """A tape as an operation that autograd can differentiate.

    If the result is a single number, its gradient is found along with it. Otherwise the backward pass runs the function
    again.
    """

    @staticmethod
    def forward(ctx: Any, recorded: _Recorded, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.recorded, ctx.known = recorded, None
        ctx.save_for_backward(*inputs)
        if recorded.values.sizes == [1]:
            result, *ctx.known = recorded.with_gradients(inputs, ctx.needs_input_grad[1:], ())
            return (result,)
        return tuple(x.clone() for x in recorded.values(*inputs))

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        recorded, wanted = ctx.recorded, ctx.needs_input_grad[1:]
        if ctx.known is not None and not torch.is_grad_enabled():
            found = [gradient * seeds[0].reshape(()) for gradient in ctx.known]
        elif not recorded.snapshot.is_current():
            raise InputError("What a compiled function reads was changed between its call and its backward pass.")
        elif torch.is_grad_enabled():  # a second derivative is wanted
            inputs = [x.view_as(x) for x in ctx.saved_tensors]
            found = list(_gradients(recorded.flat(*inputs), seeds, inputs, create_graph=True))
        else:
            found = recorded.with_gradients(ctx.saved_tensors, wanted, seeds)[len(seeds) :]
        return None, *(found.pop(0) if need else None for need in wanted)


def _signature(item: object) -> Hashable:
    """A key for the arguments: tensors count by their shapes, plain values by value, and other objects by identity."""
    if isinstance(item, Tensor):
        return item.shape, item.dtype, item.device
    if isinstance(item, tuple | list | dict):
        return type(item), *map(_signature, item.items() if isinstance(item, dict) else item)
    return (id(type(item)), item) if isinstance(item, int | float | str | None) else id(item)


class compile:
    """Record a function of tensors once, and from then on repeat its operations without Python.

    The result is called as the function is, and is differentiable in its tensor arguments and in the parameters that
    it reads. This pays where a small model is evaluated many times, and is what our own samplers and optimisers do.

    It is recorded again for other shapes, for other branches, and when anything that it can reach has changed: a
    variable, a field, a container, a tensor or a graph. It must not draw random numbers: pass the noise in. One that
    cannot be recorded, or that can reach a file, the clock or anything else that may change unseen, runs as it is and
    warns once.

    Args:
        function: it returns a tensor, or a tuple, list or dict of them.

    Attributes:
        obstacle: why the last call ran the function as it is, or None.

    Example:
        >>> fast = compile(lambda sigma: Model(0.0, LinearDiffusion(diffusion=sigma))(graph).log_likelihood())
        >>> sigma = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
        >>> fast(sigma).backward()
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function, self._recorded, self._lock = function, dict[Hashable, _Recorded](), threading.RLock()
        self.obstacle: str | None = None
        self._changes = 0

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return compile, (self.function,)

    def _tapes_for(self, arguments: Any, tensors: list[Tensor]) -> _Recorded | None:
        key = _signature(arguments), torch.get_default_dtype()
        recorded = self._recorded.get(key)
        if recorded is not None and (recorded.obstacle == _HAS_STATE or recorded.snapshot.is_current()):
            self._changes = 0
        elif self._changes < 2 * VARIANTS:  # or else what it reads changes with every call, and it is given up
            self._changes += 1
            for _ in range(2):  # the first call may fill a cache, or make a parameter
                recorded = _Recorded(self.function, arguments)
                recorded.examine([*tensors, *recorded.parameters])
                if recorded.snapshot.is_current():
                    break
                recorded.obstacle = _HAS_STATE
            assert recorded is not None
            self._recorded = dict(list(self._recorded.items())[1 - VARIANTS :]) | {key: recorded}
        else:
            return None
        return recorded

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if _modes.is_taping() or _private.inside_functorch() or _private.any_autocast() or _private.is_tracing():
            return self.function(*args, **kwargs)
        with self._lock:
            inputs = _records.tensors_in((args, kwargs))
            recorded, known = self._tapes_for((args, kwargs), inputs), self.obstacle
            changing = "the shapes of its arguments, or something else that it reads, change on every call"
            self.obstacle = (recorded.obstacle or recorded.values.obstacle) if recorded else changing
            if recorded and recorded.snapshot.uses_pyro and _private.pyro_handlers():
                self.obstacle = "Pyro's handlers may change what it reads"
            if recorded is None or self.obstacle:
                if self.obstacle != known:
                    warnings.warn(f"torchbffg.compile runs this function as it is: {self.obstacle}.", stacklevel=2)
                return self.function(*args, **kwargs)
            inputs += recorded.parameters
            try:
                if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
                    results = iter(_Differentiable.apply(recorded, *inputs))  # type: ignore[no-untyped-call]  # torch's own
                else:
                    results = (x.clone() for x in recorded.values(*inputs))
            except WrongTape as error:
                raise InputError(f"{error} Its earlier results may be wrong.") from None
            return _records.apply(lambda _: next(results), recorded.example)
