"""Refuse at once a request that cannot fit in memory."""

import math
from collections.abc import Sequence

import psutil
import torch
from torch import Tensor

from torchbffg.errors import InputError

CHUNK = 2**21  # how many numbers to work on at a time: 16 MB, which stays in the cache
MOST_NUMBERS = 2**24  # the most in an array whose size the library is free to choose: 128 MB
VARIANTS = 8  # how many recordings a function keeps, and plans a graph: enough for a few forms of a model and guide


def require_room(what: str, shape: Sequence[int], like: Tensor, cure: str) -> None:
    if (numbers := math.prod(shape)) <= MOST_NUMBERS:
        return
    size = numbers * like.element_size()
    if like.is_cuda:
        free = torch.cuda.get_device_properties(like.device).total_memory - torch.cuda.memory_allocated(like.device)
    else:
        free = psutil.virtual_memory().available
    if size > free:
        raise InputError(f"{what} would take {size / 2**30:,.1f} GiB, and {free / 2**30:.1f} GiB are free. {cure}")
