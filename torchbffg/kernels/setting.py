"""Where a kernel is used: all that it may know of the graph, and the edges that its rule is applied to."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchbffg.kernels.pairing import Pairing
from torchbffg.kernels.resolution import Spans
from torchbffg.messages.space import Space
from torchbffg.support._snapshot import Snapshot


class Setting(NamedTuple):
    """What a kernel is told of the graph and of the rest of the model, when it checks its parameters."""

    space: Space
    typical: Tensor  # [d]: a state to try functions at, in the working dtype and on the working device
    parents: int = 1
    covariates: int = 0
    covariate_fault: str = ""  # why this kernel could not use them
    columns: int = 0  # the number of columns of y
    batch_shape: tuple[int, ...] = ()  # as far as the model declared it
    observes_all: bool = True  # no other kernel observes any vertex
    times: tuple[float, float] = (0.0, 1.0)  # the earliest and the latest of the graph
    longest_edge: float = 1.0
    spans: Spans | None = None  # for a kernel on the edges of a graph
    pairing: Pairing | None = None
    components: bool = False  # the first batch axis holds those of a mixture, so each guide need see only one mode
    vertex_covariates: Tensor | None = None  # [vertices, covariates], with their gaps filled
    snapshot: Snapshot = Snapshot()  # noqa: RUF009  # the user's functions are called through this
    entered: Callable[[int, np.ndarray], Tensor] | None = None  # see `planning/events.py`
    weighs_events: bool = False  # unguided paths carry the density of each exact entry in their weights
    first_coordinate: int = 0  # where this part of the state begins in the whole
    verdicts: dict[Hashable, Any] | None = None  # where a sampler keeps the choices that must not change with θ

    def swept(self, batch_shape: Sequence[int]) -> tuple[int, ...]:
        """The batch shape that the sweeps carry for parameters of this one."""
        return self.pairing.without(batch_shape) if self.pairing else tuple(batch_shape)

    def pairing_of(self, batch_shape: Sequence[int]) -> Pairing | None:
        return self.pairing if self.pairing and self.pairing.reaches(batch_shape) else None


@dataclass(frozen=True, eq=False)
class Edges:
    """The edges that a rule is applied to. Each tensor is [edges, 1, *ones, n], and so broadcasts against states."""

    length: Tensor
    time: Tensor  # at the parent
    covariates: Tensor | None = None
    grids: dict[Hashable, "StepTimes"] = field(default_factory=dict)  # made on first use, and kept with the plan


class StepTimes(NamedTuple):
    """The steps along edges, each as [edges, steps, 1, *ones, 1]."""

    h: Tensor
    root_h: Tensor  # √h, with one more axis, to scale a matrix
    marks: Tensor  # the share of the edge behind each boundary between steps, so with one entry more
