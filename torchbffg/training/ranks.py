"""The processes that train one module together, under `torchrun`. A single process is a team of one."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.distributed as distributed
from torch import Tensor


class Ranks(NamedTuple):
    own: int
    size: int
    device: torch.device

    def mean(self, *numbers: float) -> list[float]:
        """The mean of each number over the ranks, so that all of them decide alike."""
        if self.size == 1:
            return list(numbers)
        values = torch.tensor(numbers, dtype=torch.float64, device=self.device)
        distributed.all_reduce(values)
        return (values / self.size).tolist()

    def average_gradients(self, parameters: Sequence[Tensor]) -> None:
        if self.size > 1:
            flat = torch.cat([(torch.zeros_like(x) if x.grad is None else x.grad).flatten() for x in parameters])
            distributed.all_reduce(flat)
            for x, gradient in zip(parameters, (flat / self.size).split([x.numel() for x in parameters])):
                x.grad = gradient.reshape(x.shape).to(x)

    def broadcast(self, tensors: Sequence[Tensor]) -> None:
        """Give each tensor the value that it has on the first rank."""
        for x in tensors if self.size > 1 else ():
            distributed.broadcast(x.detach(), 0)


@contextlib.contextmanager
def joined(device: torch.device) -> Iterator[Ranks]:
    """Use the process group that there is. Under `torchrun`, start one if there is none, and end it afterwards."""
    with contextlib.ExitStack() as stack:
        if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not distributed.is_initialized():
            distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
            stack.callback(distributed.destroy_process_group)
        if distributed.is_available() and distributed.is_initialized():
            yield Ranks(distributed.get_rank(), distributed.get_world_size(), device)
        else:
            yield Ranks(0, 1, device)
