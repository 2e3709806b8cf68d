"""Run the record of a user's function in place of the function, on single states and in float64."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbffg.compiler import trace
from torchbffg.kernels.functions.recording import replay


class Replay:
    """A callable made from the `key` of a `Recording`. `inputs` replace the tensors that the function read."""

    def __init__(self, key: Any, inputs: Sequence[Tensor]) -> None:
        self._key, self._shapes, self._inputs = key, key[2], inputs

    def __call__(self, t: Tensor | None, x: Tensor, covariates: Tensor | None = None) -> Tensor:
        given = [x.new_zeros(()) if t is None else t, x, x if covariates is None else covariates]
        values = [argument.flatten()[: shape.numel()].reshape(shape) for argument, shape in zip(given, self._shapes)]
        return replay(self._key, self._inputs, values)[0]

    def through(self, wrapper: Callable[..., Tensor], t: Tensor | None, x: Tensor, covariates: Tensor | None) -> Tensor:
        return wrapper(lambda state: self(t, state, covariates), x)

    def with_jacobian(self, t: Tensor | None, x: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor]:
        result, tracer = self(t, x, covariates), trace.current.get()
        if tracer is not None:
            return result, tracer.jacobian(result, x)
        return result, torch.func.jacrev(lambda state: self(t, state, covariates))(x)
