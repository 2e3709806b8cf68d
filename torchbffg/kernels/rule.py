"""What the sweeps ask of a kernel, once it is bound to a state space.

A `Kernel` is what a user builds; it holds parameters. Applying a model binds each kernel to a `Site`, which checks
it and gives a `Rule` (on edges) or a `Sensor` (at vertices). Tensors are [rows, particles, *batch, ...], with 1 on
any axis that they do not vary with.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import InputError
from torchbffg.fused import Recording, Route
from torchbffg.graph.readings import Readings
from torchbffg.kernels.pairing import Pairing
from torchbffg.messages import Message
from torchbffg.messages.space import Space


class Site(NamedTuple):
    """Where a kernel is put to work."""

    space: Space
    anchor: Tensor  # a typical state [d], in the working dtype and on the working device
    parents: int = 1
    covariates: int = 0
    covariate_fault: str = ""  # why this kernel could not use them
    columns: int = 0  # of y
    batch_shape: tuple[int, ...] = ()  # as far as it was declared
    engine: str = "auto"
    guided: bool = True  # False for the unconditioned process
    alone: bool = True  # this kernel observes every vertex
    times: tuple[float, float] = (0.0, 1.0)  # the earliest and the latest of the graph
    pairing: Pairing | None = None

    def swept(self, batch_shape: Sequence[int]) -> tuple[int, ...]:
        """The batch shape that the sweeps carry for parameters of this one."""
        return self.pairing.without(batch_shape) if self.pairing else tuple(batch_shape)

    def pairing_of(self, batch_shape: Sequence[int]) -> Pairing | None:
        return self.pairing if self.pairing and self.pairing.reaches(batch_shape) else None


class Edges(NamedTuple):
    """The edges that a rule is applied to. Each field broadcasts against states.

    Attributes:
        length, time: [edges, 1, *ones, 1]; the time is that at the parent.
        covariates: [edges, 1, *ones, c], or None.
    """

    length: Tensor
    time: Tensor
    covariates: Tensor | None = None
    pairing: Pairing | None = None


class Move(NamedTuple):
    """A draw along edges."""

    state: Tensor  # at the child
    log_weight: Tensor | None = None  # log κg − log κ̃g; None if that is zero
    points: Tensor | None = None  # [edges, points, particles, *batch, d]: the start, and what lies between


class Reference(NamedTuple):
    """Paths to linearise about."""

    start: Tensor
    end: Tensor
    points: Tensor | None = None
    fixed: bool = False  # what is fitted to them gets no gradient

    @property
    def along(self) -> Tensor:
        """With no paths yet, a kernel is linearised at the data below each edge."""
        return self.end.unsqueeze(1) if self.points is None else self.points


class Context(NamedTuple):
    """What the backward sweep leaves on edges for the forward sweep."""

    message: Any  # at the child
    memo: Any
    plan: Any


class Rule:
    """The two rules of a kernel on edges, and what follows from them."""

    batch_shape: tuple[int, ...] = ()
    noise_size = 0  # standard normal numbers for one edge
    points = 1
    exact = False  # the auxiliary is the kernel itself
    continuous = False  # an edge's length is a duration, and length zero changes nothing
    linearises = False  # `prepare` reads the reference; with none, it makes an auxiliary that knows nothing
    hand_guided_diffusion = False  # it holds a Diffusion whose auxiliary was given
    takes_noisy_pins = False  # its messages may hold sharp observations as `NoisyPins`
    smooth = True  # a draw is differentiable in the parameters
    functions: Mapping[str, Recording] = {}
    unfused: str | None = "this kernel has no fused rules"

    def measure(self, lengths: Tensor) -> None:
        """Fix `points` and `noise_size`, if they depend on the lengths of the edges."""

    def prepare(self, edges: Edges, reference: Reference | None) -> Any:
        """A plan: whatever can be computed for all edges at once, as a record of tensors with a row for each."""
        return edges

    def pull(self, message: Any, plan: Any) -> tuple[Message, Any]:
        """κ̃g, and a memo for the forward sweep."""
        raise NotImplementedError

    def guide(self, x: Tensor, noise: Tensor, context: Context) -> Move:
        raise NotImplementedError

    def score(self, x: Tensor, move: Move, context: Context) -> tuple[Tensor, Tensor | None]:
        """The log-density of a given move under the true kernel, and the log-weight that `guide` would give it."""
        raise NotImplementedError

    def variance(self, plan: Any) -> Tensor | float:
        """Roughly the variance [d] that a real state gains on an edge, to judge rounding errors by."""
        return 0.0

    def euler_steps(self, plan: Any, edges: Edges, along: Reference | None) -> list[tuple[Any, Tensor, Tensor]]:
        """The grid, the step lengths and the drift's Jacobians of each diffusion: see `coarse_step`."""
        return []

    def timing_error(self, plan: Any, edges: Edges) -> Tensor | None:
        """If a coefficient depends on time: for each edge, the relative error from reading it only at the steps."""
        return None

    def push(self, measure: Tensor, context: Context) -> Tensor:
        """The forward map on a whole packed measure. Only exact rules have it."""
        raise InputError("This kernel cannot carry a whole measure forward. Use weighted particles instead.")

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """The states that `points` pass through, and the share [edges or 1, states] of the edge behind each."""
        return points, torch.arange(self.points, dtype=points.dtype, device=points.device).unsqueeze(0) / self.points

    def history(self, x: Tensor, move: Move, edges: Edges) -> list[tuple[np.ndarray, Tensor, Tensor]]:
        """For each set of rows: their numbers, the times [rows, ..., jumps] since each edge began, and the states
        [rows, ..., jumps + 1].
        """
        raise InputError("Jump histories need a JumpChain or a ReactionNetwork on every edge.")

    # A fused rule sweeps a whole route. Its messages, states and noise have a row for each vertex of the route.

    def pull_fused(self, messages: Any, plan: Any, route: Route) -> tuple[Message, Any]:
        raise NotImplementedError

    def guide_fused(self, states: Tensor, noise: Tensor, context: Context, route: Route) -> Move:
        raise NotImplementedError

    def push_fused(self, measures: Tensor, context: Context, route: Route) -> Tensor:
        raise NotImplementedError

    def pull_chain(self, messages: Any, plan: Any) -> Message | None:
        """The filtered messages of a chain, root first, in logarithmic depth; None if the rule has no such way."""
        return None


class Sensor:
    """The rules of a kernel that observes vertices."""

    batch_shape: tuple[int, ...] = ()
    width = 0  # columns of y
    exact = True  # the message is the likelihood itself
    linearises = False

    def check(self, readings: Readings) -> None:
        """Refuse, or warn of, whatever in the data this sensor would pass over."""
        readings.check_use("A Gaussian observation", errors=True, sets=False, labels=False)

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> Message:
        """The auxiliary's likelihood of each row."""
        raise NotImplementedError

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        """The true log-likelihood of each row, pins apart."""
        return self.message(readings, covariates, None).evaluate(x)

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        raise NotImplementedError

    def snap(self, x: Tensor, readings: Readings) -> Tensor:
        """Put exactly observed coordinates at their values, where arithmetic left them a rounding error away."""
        return x


def add_weights(*weights: Tensor | None) -> Tensor | None:
    present = [weight for weight in weights if weight is not None]
    return sum(present[1:], present[0]) if present else None
