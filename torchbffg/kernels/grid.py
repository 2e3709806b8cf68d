"""Where the steps of a continuous-time kernel fall along each edge."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchbffg.errors import InputError, require
from torchbffg.kernels.interface import Edges, StepTimes
from torchbffg.support._linalg import safe_sqrt
from torchbffg.support._memory import require_room

DEFAULT_STEPS = 50  # as in the paper's example
_SHORTFALL = 1 - 1e-6  # so that rounding does not give an edge of exactly n·dt one step more


class Grid:
    """The steps of each edge: `steps` of them, or as many as keep them below `dt`. They may be unequal.

    With `dt`, a short edge starts with steps of length zero, so that all edges have the same number.
    """

    chosen = True  # the user set the steps, and did not leave them at the default

    def __init__(self, steps: int | None, dt: float | None, grid: str | Iterable[float]) -> None:
        if steps is not None and not (isinstance(steps, int) and steps > 0):
            raise InputError(f"steps must be a positive integer, not {steps!r}.")
        if dt is not None and not (isinstance(dt, int | float) and dt > 0):
            raise InputError(f"dt must be a positive number, not {dt!r}.")
        require(steps is None or dt is None, "Give steps or dt, not both.")
        self.shares: list[float] | None = None
        if not isinstance(grid, str):
            require(steps is None and dt is None, "A grid of shares fixes the steps. Leave out steps and dt.")
            self.shares = shares = [float(share) for share in grid]
            rising = len(shares) > 1 and all(a < b for a, b in zip(shares, shares[1:]))
            require(
                rising and shares[0] == 0 and shares[-1] == 1,
                "A grid must rise from 0 to 1: it holds shares of an edge.",
            )
            steps = len(shares) - 1
        elif grid not in ("uniform", "refined"):
            raise InputError(f'grid must be "uniform", "refined" or shares of an edge, not {grid!r}.')
        self.chosen = steps is not None or dt is not None
        self.steps, self.dt, self.refined = steps or DEFAULT_STEPS, dt, self.shares is None and grid == "refined"

    def halved(self) -> "Grid":
        if self.shares is not None:
            middles = [(a + b) / 2 for a, b in zip(self.shares, self.shares[1:])]
            return Grid(None, None, sorted(self.shares + middles))
        kind = "refined" if self.refined else "uniform"
        return Grid(2 * self.steps, None, kind) if self.dt is None else Grid(None, self.dt / 2, kind)

    def count(self, longest_edge: float) -> int:
        return self.steps if self.dt is None else max(1, math.ceil(longest_edge / self.dt * _SHORTFALL))

    def times(self, edges: Edges, count: int) -> StepTimes:
        key = (edges.length.dim(), count, self.dt, self.refined, *(self.shares or ()))
        if key not in edges.grids or edges.length.requires_grad:  # then they depend on whether gradients are on
            length = edges.length.unsqueeze(1)
            require_room(
                f"{count:,} steps on each of {len(length):,} edges",
                (count, len(length), 8),
                length,
                "Take fewer steps.",
            )
            marks = self._marks(length, count)
            equal = self.dt is None and self.shares is None and not self.refined
            h = length / count if equal else length * marks.diff(dim=1)
            edges.grids[key] = StepTimes(h, safe_sqrt(h).unsqueeze(-1), marks)
        return edges.grids[key]

    def _marks(self, length: Tensor, count: int) -> Tensor:
        shape = (1, -1, *[1] * (length.dim() - 2))
        if self.shares is not None:
            return length.new_tensor(self.shares).reshape(shape)
        own = count if self.dt is None else (length.detach() / self.dt * _SHORTFALL).ceil().clamp(1, count)
        left = (torch.arange(count, -1, -1, dtype=length.dtype, device=length.device).reshape(shape) / own).clamp_max(1)
        return 1 - (left.square() if self.refined else left)  # refined: the paper's time change τ(s) = s(2 − s)

    def starts(self, edges: Edges, count: int) -> Tensor:
        """The time at which each step begins."""
        return edges.time.unsqueeze(1) + edges.length.unsqueeze(1) * self.times(edges, count).marks[:, :-1]
