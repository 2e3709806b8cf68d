"""torchsde, driven by given noise and with the step number as its clock.

That clock lets every edge have its own length and its own start time, which torchsde's own cannot.
"""

from collections.abc import Callable
from typing import Any

import torch
import torchsde
from torch import Tensor


class Replayed(torchsde.BaseBrownian):
    """A Brownian motion whose increments over [k, k + 1] are given. It also tells which step the solver is in.

    Args:
        increments: [steps, rows, m] standard normal numbers.
        areas: as many again, from which the space-time Lévy areas of `srk` are made.
    """

    def __init__(self, increments: Tensor, areas: Tensor | None = None) -> None:
        self._increments, self._areas = increments.unbind(0), None if areas is None else areas.unbind(0)
        self.step = 0

    def __call__(self, ta: Any, tb: Any = None, return_U: bool = False, return_A: bool = False) -> Any:
        self.step = round(float(ta))  # the clock is on the CPU, so this never waits for a device
        increment = self._increments[self.step]
        if return_U and self._areas is not None:
            return increment, increment / 2 + self._areas[self.step] / 12**0.5
        return increment

    def __repr__(self) -> str:
        return f"Replayed({len(self._increments)} steps)"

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
        return torch.arange(len(self._increments) + 1, dtype=self.dtype, device="cpu")


class _Stepwise:
    noise_type, sde_type = "general", "ito"

    def __init__(self, law: Callable[[int, Tensor], tuple[Tensor, Tensor]], noise: Replayed, shape: torch.Size) -> None:
        self._law, self._noise, self._shape = law, noise, shape

    def f_and_g(self, t: Tensor, flat: Tensor) -> tuple[Tensor, Tensor]:
        mean, scale = self._law(self._noise.step, flat.reshape(self._shape))
        return mean.reshape(flat.shape) - flat, scale.expand(*self._shape, -1).reshape(*flat.shape, -1)


def euler(law: Callable[[int, Tensor], tuple[Tensor, Tensor]], x: Tensor, noise: Tensor) -> Tensor:
    """The chain x ↦ mean + scale·z, where `law(k, x)` gives the mean and scale of step k, by torchsde's Euler solver.

    x is [edges, ..., d] and noise [edges, steps, ..., m]. Returns [edges, steps + 1, ..., d].
    """
    steps = noise.shape[1]
    brownian = Replayed(noise.movedim(1, 0).expand(steps, *x.shape[:-1], -1).reshape(steps, -1, noise.shape[-1]))
    sde = _Stepwise(law, brownian, x.shape)
    path = torchsde.sdeint(sde, x.reshape(-1, x.shape[-1]), brownian.clock(), bm=brownian, method="euler", dt=1.0)
    return path.reshape(steps + 1, *x.shape).movedim(0, 1)
