"""torchsde, driven by given noise and with the step number as its clock.

That clock lets every edge have its own length and its own start time, which torchsde's own cannot.
"""

import torch
import torchsde
from torch import Tensor

from torchbffg.support._private import outside_functorch


class GivenBrownian(torchsde.BaseBrownian):
    """A Brownian motion whose increments over [k, k + 1] are given. It also tells which step the solver is in.

    Args:
        increments: [steps, rows, m] standard normal numbers.
        areas: as many again, from which the space-time Lévy areas of `srk` are made.
    """

    def __init__(self, increments: Tensor, areas: Tensor | None = None) -> None:
        self._increments, self._areas = increments.unbind(0), None if areas is None else areas.unbind(0)
        self.step = 0

    def __call__(
        self, ta: Tensor, tb: Tensor | None = None, return_U: bool = False, return_A: bool = False
    ) -> Tensor | tuple[Tensor, Tensor]:
        self.step = round(float(ta))  # the clock is on the CPU, so this never waits for a device
        increment = self._increments[self.step]
        if return_U and self._areas is not None:
            return increment, increment / 2 + self._areas[self.step] / 12**0.5
        return increment

    def __repr__(self) -> str:
        return f"GivenBrownian({len(self._increments)} steps)"

    @property
    def dtype(self) -> torch.dtype:
        return self._increments[0].dtype

    @property
    def device(self) -> torch.device:
        return self._increments[0].device

    @property
    def shape(self) -> torch.Size:
        return self._increments[0].shape

    @property
    def levy_area_approximation(self) -> str:
        return "none" if self._areas is None else "space-time"

    def clock(self) -> Tensor:
        with outside_functorch():
            return torch.arange(len(self._increments) + 1, dtype=self.dtype, device="cpu")
