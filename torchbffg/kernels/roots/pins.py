"""Whether a root that has no density agrees with the exact observations there."""

import math

import torch
from torch import Tensor

from torchbffg.messages import GaussianMessage, Message, ProductMessage
from torchbffg.messages.blocks import BlockMessage


def log_indicator(gap: Tensor, scale: Tensor) -> Tensor:
    """0 where the gap is rounding, and −inf elsewhere."""
    missed = (gap.detach().abs() > 1e3 * torch.finfo(gap.dtype).eps * (1 + scale.detach().abs())).any(-1)
    return gap.new_zeros(missed.shape).masked_fill(missed, -math.inf)


def log_pinned(message: Message, x: Tensor) -> Tensor | float:
    """0 where x agrees with the message's exact observations, and −inf where it does not."""
    if isinstance(message, ProductMessage):
        return sum(map(log_pinned, message.parts, x.split(message.sizes, -1)), 0.0)
    pins = message.exact_pins if isinstance(message, GaussianMessage | BlockMessage) else None
    return 0.0 if pins is None else log_indicator(pins.gap(x), pins.value)
