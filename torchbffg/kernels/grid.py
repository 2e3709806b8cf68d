"""Where the steps of a continuous-time kernel fall along each edge."""

import copy
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import InputError, require
from torchbffg.kernels.parameters import as_tensor
from torchbffg.kernels.resolution import AtLeast
from torchbffg.kernels.setting import Edges, Setting, StepTimes
from torchbffg.support._linalg import safe_sqrt
from torchbffg.support._memory import require_room
from torchbffg.support._private import inside_functorch
from torchbffg.support._records import Nested, apply

DEFAULT_STEPS = AtLeast(50)  # as in the paper's example
_SHORTFALL = 1 - 1e-6  # so that rounding does not give an edge of exactly n·dt one step more


class Grid:
    """The steps of each edge: `steps` of them, or as many as keep them below `dt`. They may be unequal.

    An edge that needs fewer steps than another starts with steps of length zero, so that all have the same number.
    """

    chosen = True  # the user set the steps, and did not leave them at the default
    # The method `on` sets these for default steps: the longest step, the knots, and the most knots inside one edge.
    longest, knots, most_knots = math.inf, np.zeros(0), 0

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
        self.chosen = not isinstance(steps, AtLeast | None) or dt is not None
        self.steps, self.dt, self.refined = steps or DEFAULT_STEPS, dt, self.shares is None and grid == "refined"

    def halved(self) -> "Grid":
        """The grid with twice the steps. Default ones are left as they are, for the `Resolution` to refine."""
        if not self.chosen:
            return self
        if self.shares is not None:
            middles = [(a + b) / 2 for a, b in zip(self.shares, self.shares[1:])]
            return Grid(None, None, sorted(self.shares + middles))
        kind = "refined" if self.refined else "uniform"
        return Grid(2 * self.steps, None, kind) if self.dt is None else Grid(None, self.dt / 2, kind)

    def on(self, setting: Setting) -> "Grid":
        """Return the grid to use on these edges, and tell the setting how many steps each of them needs."""
        if (spans := setting.spans) is None or (self.chosen and self.dt is None):
            return self
        if self.dt is not None:
            spans.counts.append(np.ceil(spans.lengths / self.dt * _SHORTFALL).clip(1))
            return self
        other, resolution = copy.copy(self), spans.resolution
        other.steps, other.longest = self.steps * resolution.factor, resolution.longest
        counts, inside = np.ceil(spans.lengths / other.longest * _SHORTFALL).clip(other.steps), 0
        if resolution.knots is not None and len(knots := resolution.knots):
            if resolution.factor > 1:
                cuts = np.arange((len(knots) - 1) * resolution.factor + 1) / resolution.factor
                knots = np.interp(cuts, np.arange(len(knots)), knots)
            first, stop = (spans.starts + share * spans.lengths for share in (1 - _SHORTFALL, _SHORTFALL))
            inside = (np.searchsorted(knots, stop) - np.searchsorted(knots, first, "right")).clip(0)
            other.knots, other.most_knots = knots, int(np.max(inside))
        spans.counts.append(counts + inside)
        spans.default_steps.append(spans.lengths / counts)
        return other

    def count(self, longest_edge: float) -> int:
        """The number of steps that every edge is padded to."""
        if self.dt is not None:
            return max(1, math.ceil(longest_edge / self.dt * _SHORTFALL))
        return max(int(self.steps), math.ceil(longest_edge / self.longest * _SHORTFALL)) + self.most_knots

    def times(self, edges: Edges, count: int) -> StepTimes:
        key = (edges.length.dim(), count, self.steps, self.dt, self.longest, self.refined, *(self.shares or ()))
        key += (self.knots.tobytes(),) if self.most_knots else ()
        if key not in edges.grids or edges.length.requires_grad:  # then they depend on whether gradients are on
            length = edges.length.unsqueeze(1)
            require_room(
                f"{count:,} steps on each of {len(length):,} edges",
                (count, len(length), 8),
                length,
                "Take fewer steps.",
            )
            marks = self.with_knots(self._marks(length, count - self.most_knots), edges)
            equal = self.dt is None and self.shares is None and not self.refined and count == self.steps
            h = length / count if equal else length * marks.diff(dim=1)
            edges.grids[key] = StepTimes(h, safe_sqrt(h).unsqueeze(-1), marks)
        return edges.grids[key]

    def _marks(self, length: Tensor, count: int) -> Tensor:
        shape = (1, -1, *[1] * (length.dim() - 2))
        if self.shares is not None:
            return as_tensor(self.shares, length, "grid").reshape(shape)
        own: Tensor | int = count
        if self.dt is not None or count > self.steps:
            own = (length.detach() / (self.dt or self.longest) * _SHORTFALL).ceil()
            own = own.clamp(1 if self.dt else self.steps, count)
        left = (torch.arange(count, -1, -1, dtype=length.dtype, device=length.device).reshape(shape) / own).clamp_max(1)
        return 1 - (left.square() if self.refined else left)  # refined: the paper's time change τ(s) = s(2 − s)

    def with_knots(self, marks: Tensor, edges: Edges) -> Tensor:
        """Add the knots inside each edge to the boundaries [edges or 1, marks, ...] of its steps, as shares of it."""
        if not self.most_knots:
            return marks
        start, length = edges.time.flatten(1), edges.length.flatten(1)
        knots = as_tensor(self.knots, start, "knots")
        first = torch.searchsorted(knots, (start + (1 - _SHORTFALL) * length).detach().contiguous(), right=True)
        rows = first + torch.arange(self.most_knots, device=first.device)
        shares = (knots[rows.clamp_max(len(knots) - 1)] - start) / torch.where(length > 0, length, 1.0)
        shares = torch.where((rows < len(knots)) & (shares < _SHORTFALL) & (length > 0), shares, 0.0)
        both = torch.cat([marks.flatten(1).expand(len(shares), -1), shares], 1).sort(1).values
        return both.reshape(*both.shape, *marks.shape[2:])

    def starts(self, edges: Edges, count: int) -> Tensor:
        """The time at which each step begins."""
        return edges.time.unsqueeze(1) + edges.length.unsqueeze(1) * self.times(edges, count).marks[:, :-1]


class ChosenSteps(NamedTuple):
    """Some of the steps of a group of edges. Step s of edge e has the number e·steps + s."""

    numbers: Tensor
    edges: int
    steps: int

    @staticmethod
    def taken(h: Tensor | None, edges: int, count: int, device: torch.device) -> "ChosenSteps":
        """All the steps but those of length zero. On a GPU those stay, as the host would have to wait to find them."""
        if h is None or not h.is_cpu or inside_functorch():
            return ChosenSteps(torch.arange(edges * count, device=device), edges, count)
        return ChosenSteps(h.flatten(1).expand(edges, count).flatten().nonzero()[:, 0], edges, count)

    @property
    def edge(self) -> Tensor:
        return self.numbers // self.steps

    def of(self, tables: Nested) -> Nested:
        """Turn tables [edges, steps, ...] into those of edges that have one step each."""

        def chosen(table: Tensor) -> Tensor:
            edges, steps = table.shape[:2]
            if edges == steps == 1:
                return table
            rows = self.edge if steps == 1 else self.numbers % self.steps if edges == 1 else self.numbers
            return table.flatten(0, 1).index_select(0, rows).unsqueeze(1)

        return apply(chosen, tables)

    def spread(self, rows: Tensor) -> Tensor:
        """Undo `of`, with zeros at the other steps."""
        table = rows.new_zeros(self.edges * self.steps, *rows.shape[2:])
        return torch.unflatten(table.index_copy_(0, self.numbers, rows[:, 0]), 0, (self.edges, self.steps))
