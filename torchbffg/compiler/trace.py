"""Run torch code once and learn the scalar expressions that it computes.

Each storage that depends on an input has a shadow: an array of expression indices laid out as the storage is.
Views and in-place operations then need no rules of their own. An operation that only moves data is run on the
indices themselves. A tensor with no shadow is a constant.
"""

import contextvars
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler.operations import RULES
from torchbffg.compiler.scalar import ONE, ZERO, Expressions, Unsupported
from torchbffg.support import _modes, _records
from torchbffg.support._private import DispatchMode

MOVES = frozenset(
    {"cat", "stack", "clone", "index", "index_select", "gather", "flip", "roll", "repeat", "tril", "triu"}
    | {"diag_embed", "block_diag", "diagonal_copy"}
)
FACTORIES = frozenset(
    {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones", "new_full", "new_empty"}
)
LOGIC = {"bitwise_not": "logical_not", "bitwise_and": "logical_and", "bitwise_or": "logical_or"}

current: contextvars.ContextVar["Tracer | None"] = _modes.tracer


class Tracer(DispatchMode):
    def __init__(self, expressions: Expressions) -> None:
        super().__init__()
        self.expressions = expressions
        self._shadows: dict[int, tuple[Tensor, np.ndarray]] = {}  # the tensor keeps its address from being reused

    def __enter__(self) -> "Tracer":
        self._token = current.set(self)
        super().__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        current.reset(self._token)
        super().__exit__(*error)

    def symbolic(self, indices: np.ndarray) -> Tensor:
        """A new tensor that stands for these expressions."""
        return self._assign(torch.ones(indices.shape, dtype=torch.float64, device="cpu"), indices)

    def read(self, tensor: Tensor) -> np.ndarray:
        if self._known(tensor):
            return self._window(tensor).copy()
        values = np.array(tensor.tolist(), dtype=float)
        return np.array([self.expressions.constant(v) for v in values.ravel()], dtype=np.int64).reshape(tensor.shape)

    def jacobian(self, result: Tensor, argument: Tensor) -> Tensor:
        inputs, outputs = self.read(argument), self.read(result)
        rows = [self.expressions.gradient([(y, ONE)], inputs.ravel().tolist()) for y in outputs.ravel().tolist()]
        return self.symbolic(np.array(rows).reshape(outputs.shape + inputs.shape))

    def _known(self, tensor: Tensor) -> bool:
        return tensor.numel() > 0 and tensor.untyped_storage().data_ptr() in self._shadows

    def _window(self, tensor: Tensor) -> np.ndarray:
        flat = self._shadows[tensor.untyped_storage().data_ptr()][1][tensor.storage_offset() :]
        return np.lib.stride_tricks.as_strided(flat, tensor.shape, [8 * stride for stride in tensor.stride()])

    def _assign(self, tensor: Tensor, indices: np.ndarray) -> Tensor:
        if tensor.numel() > 0:
            if not self._known(tensor):
                size = tensor.untyped_storage().nbytes() // tensor.element_size()
                whole = (
                    tensor if tensor.numel() == size and tensor.is_contiguous() else tensor.as_strided([size], [1], 0)
                )
                self._shadows[tensor.untyped_storage().data_ptr()] = (tensor, self.read(whole).ravel())
            self._window(tensor)[...] = indices
        return tensor

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        full_name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Unsupported(f"{full_name} is random")
        tensors = _records.tensors_in((args, kwargs))
        if full_name == "detach" and self._known(args[0]):
            return self.symbolic(RULES["detach"](self.expressions, self.read(args[0])))
        free = func.is_view or full_name in FACTORIES or full_name in ("_unsafe_view", "squeeze_", "unsqueeze_")
        if free or not any(map(self._known, tensors)):
            return func(*args, **kwargs)
        name = full_name.rstrip("_")
        if name in LOGIC and all(tensor.dtype == torch.bool for tensor in tensors):
            name = LOGIC[name]
        indices = self._evaluate(name, func, args, kwargs)
        result = func(*args, **kwargs)
        first, first_indices = (result[0], indices[0]) if isinstance(result, tuple) else (result, indices)
        if not first.is_floating_point() and name in ("_to_copy", "copy", "add", "sub", "fill", "pow"):
            raise Unsupported("a value that depends on the state is used as an integer")
        self._assign(first, first_indices)
        return result

    def _evaluate(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        if name == "_to_copy":
            return self.read(args[0])
        if name == "zero":
            return np.array(ZERO)
        if name in MOVES:
            if name != "block_diag" and any(map(self._known, _records.tensors_in(args[1:]))):
                raise Unsupported("an index depends on the state")
            return np.array(func(_records.apply(self._as_indices, args[0]), *args[1:], **kwargs).tolist())
        if name not in RULES or "out" in kwargs:
            raise Unsupported(f"the operation {name} has no fused rule")
        try:
            return RULES[name](self.expressions, *_records.apply(self.read, args), **_records.apply(self.read, kwargs))
        except TypeError as error:
            raise Unsupported(f"this form of {name} has no fused rule") from error

    def _as_indices(self, tensor: Tensor) -> Tensor:
        return torch.from_numpy(self.read(tensor))
