"""The log-weight of an observation as one step of a `Loop`, which the native particle loop compiles."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.kernels.gaussians.noise import Whitened
from torchbffg.kernels.gaussians.steps import Function
from torchbffg.kernels.interface import Loop
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.logarithms import InLogarithms
from torchbffg.support import _records


class ObservedStep(NamedTuple):
    """log p(y | x) is `normal` at the value of the `function`. Either may be left out."""

    function: Function | None = None
    normal: GaussianMessage | InLogarithms | Whitened | None = None
    t: Tensor | None = None
    covariates: Tensor | None = None
    seen: Tensor | None = None  # 1 at the values of the function that count
    counted: Message | None = None  # the part of the likelihood that the guide holds already
    sign: int = 1


def observed_step(x: Tensor, s: ObservedStep) -> tuple[Tensor, tuple[Tensor, ...]]:
    value = x if s.function is None else s.function(s.t, x, s.covariates)
    value = value if s.seen is None else torch.where(s.seen > 0, value, 0.0)
    log_density = value.sum(-1) if s.normal is None else s.sign * s.normal.evaluate(value)
    return x, (log_density if s.counted is None else log_density - s.counted.evaluate(x),)


def weight_loop(step: ObservedStep, size: int) -> list[tuple[Loop[ObservedStep], slice]]:
    """Make the loop for a state of this size, from a step whose tensors have a row for each observation."""
    return [(Loop(observed_step, _records.apply(lambda rows: rows.unsqueeze(1), step), 1, size**2), slice(0, size))]
