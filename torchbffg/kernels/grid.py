"""Where the steps of a continuous-time kernel fall along each edge."""

from typing import Any

import torch
from torch import Tensor

from torchbffg._memory import require_room
from torchbffg.kernels.base import require
from torchbffg.kernels.rule import Edges

DEFAULT_STEPS = 50
OFF_GRID = (3 - 5**0.5) / 2  # the share of a step that is furthest from fitting any period: the golden section
EXACTNESS = 10  # a kernel that is called exact is held to a tenth of the error that an Euler scheme may have


def off_grid_count(steps: int) -> int:
    """A finer number of steps, whose grid shares no point with this one's."""
    return 2 * steps + 1


def relative_change(first: Tensor, second: Tensor, scale: Tensor) -> Tensor:
    """For each edge, the largest difference in units of the scale. Where that is zero, nothing counts."""
    return ((first - second).abs() / scale).nan_to_num(0, 0).flatten(1).amax(1)


class Grid:
    """`steps` on every edge, or as many as keep them below `dt`; equal, "refined" toward the end, or at given shares.

    With `dt`, a short edge starts with steps of length zero, so that all edges have the same number.
    """

    def __init__(self, steps: int | None, dt: float | None, grid: Any) -> None:
        require(
            steps is None or (isinstance(steps, int) and steps > 0), f"steps must be a positive integer, not {steps!r}."
        )
        require(dt is None or (isinstance(dt, int | float) and dt > 0), f"dt must be a positive number, not {dt!r}.")
        require(steps is None or dt is None, "Give steps or dt, not both.")
        self.shares: list[float] | None = None
        if isinstance(grid, str):
            require(
                grid in ("uniform", "refined"), f'grid must be "uniform", "refined" or shares of an edge, not {grid!r}.'
            )
        else:
            require(steps is None and dt is None, "A grid of shares fixes the steps. Leave out steps and dt.")
            self.shares = shares = [float(share) for share in grid]
            rising = len(shares) > 1 and all(a < b for a, b in zip(shares, shares[1:]))
            require(
                rising and shares[0] == 0 and shares[-1] == 1,
                "A grid must rise from 0 to 1: its entries are shares of an edge.",
            )
            steps = len(shares) - 1
        self.chosen = steps is not None or dt is not None
        self.steps, self.dt, self.refined = steps or DEFAULT_STEPS, dt, self.shares is None and grid == "refined"

    def halved(self) -> "Grid":
        if self.shares is not None:
            middles = [(a + b) / 2 for a, b in zip(self.shares, self.shares[1:])]
            return Grid(None, None, sorted(self.shares + middles))
        kind = "refined" if self.refined else "uniform"
        return Grid(2 * self.steps, None, kind) if self.dt is None else Grid(None, self.dt / 2, kind)

    def _counts(self, lengths: Tensor) -> Tensor:
        return (lengths.detach() / self.dt * (1 - 1e-6)).ceil().clamp_min(1)  # type: ignore[operator]

    def count(self, lengths: Tensor) -> int:
        count = self.steps if self.dt is None else int(self._counts(lengths).amax())
        require_room(
            f"{count:,} steps on each of {len(lengths):,} edges", (count, len(lengths), 8), lengths, "Take fewer steps."
        )
        return count

    def marks(self, edges: Edges, count: int) -> Tensor:
        """The share of the edge behind each step boundary: [edges or 1, count + 1, 1, *ones, 1]."""
        length = edges.length.unsqueeze(1)
        shape = (1, -1, *[1] * (length.dim() - 2))
        if self.shares is not None:
            return length.new_tensor(self.shares).reshape(shape)
        left = torch.arange(count, -1, -1, dtype=length.dtype, device=length.device).reshape(shape)
        left = (left / (count if self.dt is None else self._counts(length))).clamp_max(1)
        return 1 - (left.square() if self.refined else left)  # refined: τ(s) = s(2 − s)

    def widths(self, edges: Edges, count: int) -> Tensor:
        if self.dt is None and self.shares is None and not self.refined:
            return edges.length.unsqueeze(1) / count
        return edges.length.unsqueeze(1) * self.marks(edges, count).diff(dim=1)

    def starts(self, edges: Edges, count: int) -> Tensor:
        return edges.time.unsqueeze(1) + edges.length.unsqueeze(1) * self.marks(edges, count)[:, :-1]
