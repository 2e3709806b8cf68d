"""Whether the graph and the data let the messages keep the structure that the kernels have."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from torch import Tensor

from torchbffg.graph.index import GraphIndex
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.gaussians.blocks import BlockRule, axes
from torchbffg.kernels.gaussians.kernel import LinearGaussian
from torchbffg.kernels.gaussians.noise import variances
from torchbffg.kernels.gaussians.observations import LinearObservation
from torchbffg.kernels.interface import ObservationRule, Rule
from torchbffg.messages.space import Space
from torchbffg.support._decisions import holds


def described(space: Space) -> str:
    return f"H is H₀ ⊗ I, for {space.size // space.blocks} points" if space.shared else "H is diagonal"


def block_obstacle(
    rules: Sequence[Rule],
    observers: Mapping[int | None, Kernel | None],
    observing: Sequence[ObservationRule],
    index: GraphIndex,
) -> str | None:
    """Why the messages must be dense, although some of these rules are in blocks; or None."""
    space, *others = {rule.space if isinstance(rule, BlockRule) else None for rule in rules}
    if others or space is None:
        return "the kernels differ in structure"
    if not index.schedule.is_forest:
        return "a vertex has several parents"
    for kernel in observers.values():
        if not isinstance(kernel, LinearGaussian | None):
            return "an observation is not a LinearGaussian"
        if kernel is not None and callable(kernel.offset):
            return "an observation's offset varies"
        if kernel is not None and max(axes(kernel.matrix), axes(kernel.covariance)) > (0 if space.shared else 1):
            return f"an observation's matrix or covariance is not a number{'' if space.shared else ' or a vector'}"
    noises = [cast(Tensor, rule.affine.covariance) for rule in observing if isinstance(rule, LinearObservation)]
    merged = len(observers) > 1 or "repeat_index" in index.fields or index.keep("ties", lambda: _has_ties(index))
    if merged and not all(holds("no variance is zero", variances(own) != 0) for own in noises):
        return "exact observations may have to be merged"
    return index.keep(("uneven", space), lambda: _uneven_point(index, space)) if space.shared else None


def _has_ties(index: GraphIndex) -> bool:
    return index.schedule.lengths is not None and not index.schedule.lengths.all()


def _uneven_point(index: GraphIndex, space: Space) -> str | None:
    """The coordinates of a point must be seen alike."""
    for name, what in (("y", "missing"), ("repeat_y", "missing"), ("y_se", "sharper"), ("repeat_se", "sharper")):
        if name in index.fields and index.columns == space.size:
            values = index.array(name)
            values = np.isnan(values) if what == "missing" else np.nan_to_num(values)
            points = values.reshape(len(values), -1, space.blocks)
            for row, point in np.argwhere((points != points[..., :1]).any(-1))[:1]:
                vertex = index.array("repeat_index")[row] if name.startswith("repeat") else row
                return f"one coordinate of point {point + 1} is {what} at {index.name(vertex)}"
    return None
