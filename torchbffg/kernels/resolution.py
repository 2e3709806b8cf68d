"""How finely a model's default steps divide the edges, and what the kernels must know of the edges to lay them out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor


class AtLeast(int):
    """A default number of steps on each edge. The library takes more wherever the model needs them."""

    def __repr__(self) -> str:
        return f"AtLeast({int(self)})"


@dataclass(frozen=True, eq=False)
class Resolution:
    """The steps of all the kernels that were given neither `steps` nor `dt`. It suits any graph on the same clock.

    Attributes:
        factor: multiplies each kernel's default number of steps, and cuts the time between knots into so many steps.
        longest: an edge takes still more steps, if that keeps them below this length.
        knots: the rising times at which a step must end, because a function of the model jumps or bends there. None
            means that they have not yet been looked for.
        groups_edges: whether edges with very different numbers of steps are swept apart, to save their padding.
    """

    factor: int = 1
    longest: float = math.inf
    knots: np.ndarray | None = None
    groups_edges: bool = True

    def as_numbers(self) -> list[float]:
        """The form in which a checkpoint stores this."""
        return [self.factor, self.longest, self.groups_edges, *(() if self.knots is None else self.knots.tolist())]

    @staticmethod
    def from_numbers(numbers: np.ndarray) -> "Resolution":
        return Resolution(int(numbers[0]), float(numbers[1]), numbers[3:], bool(numbers[2]))


# The default counts and nothing more. Chains and frozen paths that were stored without a resolution have this one.
UNREFINED = Resolution(knots=np.zeros(0), groups_edges=False)


@dataclass(eq=False)
class Spans:
    """The edges of one group on the host, and what its kernel reports of its steps while it makes its rule.

    Attributes:
        starts, lengths: [edges].
        counts: for each grid, the number of steps that each edge needs.
        default_steps: for each grid that was not chosen by the user, the length of each edge's steps.
        clocked: the functions of the time that may have knots, each with typical values of its other arguments.
    """

    starts: np.ndarray
    lengths: np.ndarray
    resolution: Resolution
    counts: list[np.ndarray] = field(default_factory=list)
    default_steps: list[np.ndarray] = field(default_factory=list)
    clocked: list[tuple[Callable[..., object], list[Tensor]]] = field(default_factory=list)
