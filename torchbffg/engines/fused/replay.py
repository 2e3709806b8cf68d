"""Run the record of a user's function in place of the function, on single states and in float64."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbffg.engines.fused import trace
from torchbffg.rules.recording import Slot


class Replay:
    """`key` is that of a `Recording`, and `inputs` take the place of the tensors that the function read."""

    def __init__(self, key: Any, inputs: Sequence[Tensor]) -> None:
        self._calls, self._returned, self._shapes, _ = key
        self._inputs = inputs

    def __call__(self, t: Tensor | None, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        given = [x.new_zeros(()) if t is None else t, x, x if covariates is None else covariates]
        values = [argument.flatten()[: shape.numel()].reshape(shape) for argument, shape in zip(given, self._shapes)]

        def decode(item: Any) -> Any:
            if isinstance(item, Slot):
                table = values if item.kind == "value" else self._inputs if item.kind == "input" else self._inputs[-1]
                return table[item.position]
            kind, *rest = item
            if kind == "plain":
                return torch.float64 if isinstance(rest[1], torch.dtype) and rest[1].is_floating_point else rest[1]
            if kind == "constant":
                return torch.tensor(rest[2], dtype=rest[0], device="cpu").reshape(rest[1])
            parts = list(map(decode, rest))
            return slice(*parts) if kind == "slice" else parts if kind == "list" else tuple(parts)

        for func, args, kwargs in self._calls:
            result = func(*decode(args), **{key: decode(value) for key, value in kwargs})
            values.extend(result if isinstance(result, tuple | list) else () if result is None else (result,))
        returned: Tensor = decode(self._returned)[0]
        return returned

    def with_jacobian(self, t: Tensor | None, x: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor]:
        result, tracer = self(t, x, covariates), trace.current.get()
        if tracer is not None:
            return result, tracer.jacobian(result, x)
        return result, torch.func.jacrev(lambda state: self(t, state, covariates))(x)
