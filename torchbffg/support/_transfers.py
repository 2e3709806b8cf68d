"""Move tensors between the host and a device, and make the host wait as seldom as possible."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchbffg.support._private import transforms, untransformed


def upload(values: Tensor, device: torch.device) -> Tensor:
    """Copy to the device. A plain copy would first wait until the GPU has done all its work.

    CUDA has taken the values when this returns, unless their memory is pinned. Apple's driver has not.
    """
    return values.to(device, non_blocking=values.is_cpu and device.type != "mps" and not values.is_pinned())


def upload_integers(arrays: Sequence[np.ndarray], device: torch.device) -> list[Tensor]:
    """Flat copies on the device, from one transfer."""
    joined = torch.from_numpy(np.concatenate([array.ravel() for array in arrays], dtype=np.int64))
    return list(upload(joined, device).split([array.size for array in arrays]))


def download(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Differentiable copies on the CPU, from one transfer for each kind of tensor."""
    alike, copies = defaultdict[Hashable, list[int]](list), list(tensors)
    for number, x in enumerate(tensors):
        if not x.is_cpu:
            alike[x.device, x.dtype, x.requires_grad].append(number)
    for numbers in alike.values():
        joined = torch.cat([tensors[number].reshape(-1) for number in numbers]).cpu()
        for number, piece in zip(numbers, joined.split([tensors[number].numel() for number in numbers])):
            copies[number] = piece.reshape(tensors[number].shape).clone()
    return copies


_uploaded = WeakIdKeyDictionary()  # for a tensor: its contents when it was last uploaded, and the copy


def beside(x: Tensor, values: Tensor) -> Tensor:
    """The values on the device of x, for a function that closes over them and so is out of the reach of `model.to`.

    A constant is uploaded once, and again only if its contents change.
    """
    if values.device == x.device:
        return values
    if not values.is_cpu or values.requires_grad or set(transforms()) - {"Vmap"} or untransformed(values) is not values:
        return upload(values, x.device)
    contents, copy = _uploaded.get(values, (None, None))
    if copy is None or copy.device != x.device or copy.is_inference() or not torch.equal(contents, values):
        _, copy = _uploaded[values] = values.clone(), upload(values, x.device)
    return cast(Tensor, copy)
