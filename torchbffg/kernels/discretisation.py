"""What an auxiliary that takes time steps can tell of their error. `guides/step_size.py` judges it."""

from typing import NamedTuple

from torch import Tensor

from torchbffg.kernels.interface import EdgeAuxiliary, Engine, Reference

OFF_GRID = (3 - 5**0.5) / 2  # the share of a step that is furthest from fitting any period: the golden section
EXACTNESS = 10  # a kernel that is called exact is held to a tenth of the error that an Euler scheme may have


class EulerSteps(NamedTuple):
    """Tables [edges, steps, ...] of the step lengths and of the drift's Jacobian."""

    h: Tensor
    jacobian: Tensor
    steps: int
    chosen: bool  # the user set the steps
    kernel: str = "Diffusion"  # whose argument they are


class Discretised(EdgeAuxiliary):
    """An auxiliary whose kernel reads its coefficients only at the steps of a grid."""

    @property
    def guided_by_hand(self) -> bool:
        """Whether this is a diffusion whose auxiliary was given or is diagonal, and so says too little of the drift."""
        return False

    def timing_error(self) -> Tensor | None:
        """If a coefficient depends on time: the relative error [edges] that comes of reading it only there."""
        raise NotImplementedError

    def euler_steps(self, along: Reference | None, engine: Engine) -> EulerSteps | None:
        """The drift's Jacobians along these paths; or, with none, those that the auxiliary was fitted to."""
        return None


def relative_change(first: Tensor, second: Tensor, scale: Tensor) -> Tensor:
    """For each edge, the largest difference in units of the scale. Where that is zero, nothing counts."""
    return ((first - second).abs() / scale).nan_to_num(0, 0).flatten(1).amax(1)


def off_grid_count(steps: int) -> int:
    """A finer number of steps, whose grid shares no inner point with this one's."""
    return 2 * steps + 1
