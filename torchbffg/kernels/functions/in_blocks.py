"""A user's function of whole states, as the rules of a state in blocks see it."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.kernels.functions.callables import FAILURES
from torchbffg.kernels.functions.recording import replay
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.messages.blocks import from_blocks, in_blocks
from torchbffg.support import _private

# A Jacobian's diagonal is found from this many probes, which is exact if no coordinate reads one this far away.
_PROBES = 8


class InBlocks(NamedTuple):
    """The function takes all blocks [..., count, n] at once, and gives its result in blocks.

    Attributes:
        gives: "states", as a drift does; the "diagonal" of a matrix; or the one matrix that all blocks have "shared".
        elementwise: each coordinate of the result reads that coordinate alone.
    """

    function: UserFunction
    blocks: int
    gives: str = "states"
    elementwise: bool = False

    @property
    def timed(self) -> bool:
        return self.function.timed

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return (*self.function.batch_shape, self.blocks)

    @property
    def shape(self) -> tuple[int, ...]:
        own = self.function.shape
        return {"states": (own[0] // self.blocks,), "diagonal": (1, 1)}.get(self.gives, own)

    def whole(
        self, t: Tensor | None, x: Tensor, covariates: Tensor | None
    ) -> tuple[Tensor | None, Tensor, Tensor | None]:
        """The arguments as the user's function takes them."""
        t, covariates = (None if item is None else item.squeeze(-2) for item in (t, covariates))
        return t, from_blocks(x, self.blocks), covariates

    def __call__(self, t: Tensor | None, x: Tensor, covariates: Tensor | None) -> Tensor:
        value = self.function(*self.whole(t, x, covariates))
        if self.gives == "shared":
            return value.unsqueeze(-3)
        return in_blocks(value, self.blocks) if self.gives == "states" else value[..., None, None]

    def with_jacobian(self, t: Tensor | None, x: Tensor, covariates: Tensor | None) -> tuple[Tensor, Tensor]:
        """The value and an estimate of the Jacobian's diagonal. A rough estimate still gives a valid guide."""
        count, place = 1 if self.elementwise else _PROBES, torch.arange(self.blocks, device=x.device)
        signs = torch.where((place // count).square().mul(0.618).frac() < 0.5, 1, -1).to(x.dtype)
        probes = signs * (place % count == place[:count, None])
        value, products = self.function.with_jacobian(*self.whole(t, x, covariates), probes)
        return value.unsqueeze(-1), (products * probes).sum(-2)[..., None, None]


def is_elementwise(function: UserFunction) -> bool:
    """Whether its Jacobian is diagonal, whatever the values of its parameters, apart from the zeros in a matrix."""
    recording = function.recording
    if not recording.whole or recording.random:
        return False
    patterns = tuple(
        (x != 0).numpy().tobytes() if x.dim() > 1 and x.is_cpu and not _private.inside_functorch() else None
        for x in recording.inputs
    )
    with _private.outside_functorch(), torch.enable_grad():
        return _has_diagonal_jacobian(recording.key, patterns)


@functools.lru_cache(maxsize=64)
def _has_diagonal_jacobian(key: Any, patterns: tuple[bytes | None, ...]) -> bool:
    """Test a record at arbitrary arguments and inputs, so that the answer depends on no model's values."""
    generator = torch.Generator().manual_seed(0)

    def arbitrary(shape: Sequence[int], pattern: bytes | None = None) -> Tensor:
        values = 0.1 + torch.rand(shape, dtype=torch.float64, device="cpu", generator=generator)
        return values if pattern is None else values * torch.from_numpy(np.frombuffer(pattern, bool).reshape(shape) * 1)

    for scale in (1, -1, 0.01):
        (t, x, *rest), inputs = map(arbitrary, key[2]), list(map(arbitrary, key[3], patterns))
        x, place = (scale * x).requires_grad_(), torch.arange(x.shape[-1], device="cpu")
        try:
            value = replay(key, inputs, [t, x.clone(), *rest])
        except FAILURES:
            return False
        for bit in range(x.shape[-1].bit_length() if value.requires_grad else 0):
            for chosen in (place >> bit & 1 == side for side in (0, 1)):
                total = (value * (2 + place.sin()) * chosen).sum()
                slope = torch.autograd.grad(total, x, retain_graph=True, materialize_grads=True)[0]
                if slope.nan_to_num(0).masked_fill(chosen, 0).any():
                    return False
    return True
