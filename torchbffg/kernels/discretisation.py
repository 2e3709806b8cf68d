"""What an auxiliary that takes time steps can tell of their error. `guides/step_size.py` judges it."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import EdgeAuxiliary, Engine, Reference
from torchbffg.support import _records
from torchbffg.support._records import Nested

OFF_GRID = (3 - 5**0.5) / 2  # the share of a step that is furthest from fitting any period: the golden section
EXACTNESS = 10  # a kernel that is called exact is held to a tenth of the error that an Euler scheme may have


class EulerSteps(NamedTuple):
    """Tables [edges, steps, ...] of the step lengths and of the drift's Jacobian."""

    h: Tensor
    jacobian: Tensor
    steps: int
    chosen: bool  # the user set the steps
    kernel: str = "Diffusion"  # whose argument they are
    is_lenient: bool = False  # the scheme is of second order, so its default steps are judged as chosen ones are


class StepError(NamedTuple):
    """What an auxiliary can tell of the error of its default steps.

    Attributes:
        by_edge: [edges], the error of each edge's transition that `pair` does not show, in standard deviations.
        pair: the model as it is linearised about some paths, with Euler's steps and with steps of second order.
    """

    by_edge: Tensor
    pair: tuple[EdgeAuxiliary, EdgeAuxiliary] | None = None


class Discretised(EdgeAuxiliary):
    """An auxiliary whose kernel reads its coefficients only at the steps of a grid."""

    @property
    def guided_by_hand(self) -> bool:
        """Whether this is a diffusion whose auxiliary was given or is diagonal, and so says too little of the drift."""
        return False

    @property
    def has_default_steps(self) -> bool:
        """Whether the user left the steps to the library."""
        return False

    def step_error(self, along: Reference | None, engine: Engine, is_fitted: bool) -> StepError | None:
        """None if the user chose the steps. `is_fitted` says that this auxiliary was linearised `along` these paths."""
        timing = self.timing_error() if self.has_default_steps else None
        return None if timing is None else StepError(timing)

    def timing_error(self) -> Tensor | None:
        """If a coefficient depends on time: the relative error [edges] that comes of reading it only there."""
        raise NotImplementedError

    def euler_steps(self, along: Reference | None, engine: Engine) -> EulerSteps | None:
        """The drift's Jacobians along these paths; or, with none, those that the auxiliary was fitted to."""
        return None


def relative_change(first: Tensor, second: Tensor, scale: Tensor) -> Tensor:
    """For each edge, the largest difference in units of the scale. Where that is zero, nothing counts."""
    return ((first - second).abs() / scale).nan_to_num(0, 0).flatten(1).amax(1)


def off_grid(grid: Grid) -> Grid:
    """A finer grid that shares no inner point with this one, but for the knots."""
    other = copy.copy(grid)
    other.steps, other.longest = 2 * grid.steps + 1, grid.longest * OFF_GRID
    return other


def composed(steps: Nested, then: Callable[[Nested, Nested], Nested]) -> Nested:
    """Compose the steps of tables [edges, steps, ...] in pairs, and so on until one is left."""
    while (count := max(table.shape[1] for table in _records.tensors_in(steps))) > 1:
        steps = _records.apply(lambda table, count=count: table.expand(-1, count, *table.shape[2:]), steps)
        cuts = slice(0, count - 1, 2), slice(1, count, 2), slice(count - count % 2, count)
        first, second, rest = (_records.apply(lambda table, own=own: table[:, own], steps) for own in cuts)
        steps = _records.apply(_side_by_side, then(first, second), rest)
    return steps


def _side_by_side(first: Tensor, second: Tensor) -> Tensor:
    return torch.cat([first, second.expand(len(first), -1, *first.shape[2:])], 1)
