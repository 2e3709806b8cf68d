"""What the sweeps ask of a kernel, and what a kernel may ask of an engine.

A `Kernel` is what a user builds. On each call it checks its parameters against a `Setting` and gives a rule, and each
stage of the method then makes the next:

    Rule.auxiliary(edges)        →  EdgeAuxiliary   the tractable stand-in κ̃ on each edge
    EdgeAuxiliary.pull(g)        →  κ̃g, EdgeGuide   the backward rule, and what it leaves for the forward one
    EdgeGuide.draw(x, noise)     →  Move            the forward rule

A kernel whose edge is a run of equal steps writes one step as a function, and hands it to an `Engine` as a `Loop`.
Tensors are [rows, particles, *batch, ...], with 1 on any axis that they do not vary with.
"""

from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler.scalar import Unsupported
from torchbffg.errors import InputError
from torchbffg.graph.readings import Readings
from torchbffg.kernels.functions.recording import Recording
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.setting import Edges
from torchbffg.messages import Message
from torchbffg.support._records import Record

Inputs = TypeVar("Inputs")
Result = TypeVar("Result")
Between: TypeAlias = Any  # the packed g between the steps of each edge, or None; a tuple of those for a Parallel
MOST_STEPS = 2**20  # a loop of no fixed length is stopped after this many steps, and its outputs are then NaN
_NO_MARGINALS = "This kernel cannot carry a whole measure forward. Use weighted particles instead."


class Family(Enum):
    """What a kernel's two rules are made of. `planning/strategy.py` decides from this which algorithms can run it."""

    GAUSSIAN = "Gaussian steps"
    FINITE = "a matrix over finite states"
    REACTIONS = "Gaussian steps backward, and any number of jumps forward"
    PROGRAM = "Gaussian steps backward, and a program of tilted draws forward"
    JUMPS = "Gaussian steps backward, and a mixture over the number of jumps forward"
    SWITCHING = "a Gaussian step for each regime"
    SOLVER = "Gaussian steps backward, and a solver of torchsde forward"
    OWN = "rules that only the kernel knows"


class Traits(NamedTuple):
    """What a plan depends on, of one rule. Two models with equal traits share their plan on a graph."""

    batch_shape: tuple[int, ...] = ()
    noise_size: int = 0  # standard normal numbers for one edge
    points: int = 1  # states that a draw keeps along one edge
    exact: bool = False  # the auxiliary is the kernel itself
    continuous: bool = False  # an edge's length is a duration, and length zero changes nothing
    linearises: bool = False  # the auxiliary is fitted to reference paths
    smooth: bool = True  # a draw is differentiable in the parameters
    takes_noisy_pins: bool = False  # messages may hold sharp observations as `NoisyPins`
    work: int | None = None  # the scalar operations in one step of its loops, if it hands any to an engine
    families: frozenset[Family] = frozenset([Family.OWN])  # of its independent parts
    checkpoint: bool = False  # see `Loop`
    grid_points: int | None = None  # if only the first so many of the points lie on a grid, and the others are jumps
    counts: bool = False  # it draws or accumulates counts, as an epidemic model does
    guided_work: int = 0  # as `work`, for a guided step that costs far more than the model's own
    exact_events: bool = False  # some edges have the density of a jump at their end, which no unguided path makes
    blind: str = ""  # if a draw is not a function of its own noise, why not


class Move(NamedTuple):
    """A draw along edges."""

    state: Tensor  # at the child
    log_weight: Tensor | None = None  # log κg − log κ̃g; None if that is zero
    points: Tensor | None = None  # [edges, points, particles, *batch, d]: the start, and what lies between


class Loop(NamedTuple, Generic[Inputs]):
    """Run `carry, outputs = step(carry, inputs)` for each step of each edge.

    The tensors of `inputs` are [edges, steps, particles, *batch, ...], and a step sees them without the second axis.
    Its user functions may be replaced by records of them, and its other members must be hashable constants.
    """

    step: Callable[[Tensor, Inputs], tuple[Tensor, tuple[Tensor, ...]]]
    inputs: Inputs  # a named tuple
    steps: int
    work: int  # roughly the scalar operations in one step
    upward: bool = False  # from the child to the parent, last step first
    at_child: tuple[str, ...] = ()  # the fields whose rows belong to each edge's child
    at_parent: tuple[str, ...] = ()  # and those whose rows belong to its parent
    reduce: Literal["steps", "particles", "nothing"] = "steps"  # what the outputs are summed over; that axis stays
    keep_carries: bool = False
    checkpoint: bool = False  # spend time to save memory in the backward pass
    blocks: int = 0  # if there are any, the last batch axis holds the blocks of one state
    at_noise: tuple[str, ...] = ()  # the fields that have the rows of the noise
    # Once the last entry of the carry is not zero, steps change nothing and their outputs are zero.
    ends_early: bool = False
    # With a `scratch`, the carry has so many more entries inside an edge, which start at zero, and the loop goes on
    # until it ends. Only the noise may vary with the step: it is two numbers, which `derived_normals` continues.
    scratch: int = 0


class LoopResult(NamedTuple):
    carry: Tensor
    outputs: tuple[Tensor, ...]
    carries: Tensor | None  # [edges, steps, ...]: the carry before each step, if it was asked for


class Engine(Protocol):
    def run(self, loop: Loop[Inputs], start: Tensor) -> LoopResult:
        """Run the loop from the carries `start` [rows, particles, *batch, n]."""

    def tilts(self, loop: Loop[Any]) -> Any:
        """The tilted auxiliary of a guided Gaussian loop, if that is to run in torch; or else None."""


class LoopCall(NamedTuple, Generic[Result]):
    """A loop that is ready to run, so that a sweep can run it together with those of other kernels."""

    loop: Loop[Any]
    start: Tensor
    finish: Callable[[LoopResult], Result]

    def on(self, engine: Engine) -> Result:
        return self.finish(engine.run(self.loop, self.start))

    def then(self, convert: Callable[[Result], Any]) -> "LoopCall[Any]":
        return LoopCall(self.loop, self.start, lambda result: convert(self.finish(result)))


class Reference(NamedTuple):
    """Paths to linearise about."""

    start: Tensor
    end: Tensor
    points: Tensor | None = None

    @property
    def along(self) -> Tensor:
        """The points [edges, points, ...]. Before there are any paths, these are the data below each edge."""
        return self.end.unsqueeze(1) if self.points is None else self.points


class Fit(NamedTuple):
    """How an auxiliary is to be made. With no `reference`, one that would be fitted is left knowing nothing."""

    engine: Engine
    reference: Reference | None = None
    guided: bool = True  # False for the unconditioned process
    detach: bool = False  # what is fitted gets no gradient


class EdgeGuide(Record):
    """The guided kernel on each edge."""

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        raise NotImplementedError

    def draw_call(self, x: Tensor, noise: Tensor) -> LoopCall[Move]:
        """Express `draw` as one loop, which a sweep can run together with those of other kernels."""
        raise Unsupported("a kernel's guided step is not one loop")

    def advance(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        """Draw the children's states, without keeping the points inside the edges."""
        return self.draw(x, noise, engine)._replace(points=None)

    def advance_call(self, x: Tensor, noise: Tensor) -> LoopCall[Move]:
        """Express `advance` as one loop, whose only output is the log-weight."""
        return self.draw_call(x, noise)

    def prepared(self, engine: Engine) -> "EdgeGuide":
        """The same guide, with whatever no path enters worked out for all its edges at once."""
        return self

    def of_the_auxiliary(self) -> "EdgeGuide":
        """The guide that takes linear steps in place of the true ones, if there are any."""
        return self

    def end_loops(self, size: int) -> list[Loop[Any]]:
        """If `advance_call` leaves out terms of the weight: a loop on the child's state, and one on the parent's."""
        return []

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        """The log-density of a given move under the true kernel, and the log-weight that `draw` would give it."""
        raise NotImplementedError

    def marginal(self, measure: Tensor, engine: Engine) -> Tensor:
        """The child's law from the parent's, both packed by their `Space`. Only exact kernels have this."""
        raise InputError(_NO_MARGINALS)


class Part(NamedTuple):
    """One of the simple kernels that an auxiliary is composed of."""

    auxiliary: "EdgeAuxiliary"
    offset: int  # where its coordinates begin in the state
    reference: Reference | None  # its share of the given paths


class EdgeAuxiliary(Record):
    """The auxiliary kernel κ̃ on each edge."""

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        """Pull the children's g back to κ̃g, and return that with the guided kernel."""
        raise NotImplementedError

    def guide(self, message: Message, between: Between) -> EdgeGuide:
        """The guide that `pull` would give, from the messages that a sweep of the whole graph has found."""
        raise NotImplementedError

    def parts(self, reference: Reference | None = None) -> Iterator[Part]:
        yield Part(self, 0, reference)


class SteppedAuxiliary(EdgeAuxiliary):
    """An auxiliary whose two rules are one `Loop` each, so that an engine can run them over a whole tree at once."""

    def pull_call(self, message: Message) -> LoopCall[tuple[Message, Tensor | None]]:
        """The backward loop. It gives κ̃g, and the messages between its steps."""
        raise NotImplementedError

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        pulled, between = self.pull_call(message).on(engine)
        return pulled, self.guide(message, between)


class SteppedGuide(EdgeGuide):
    message: Message  # at the children
    between: Tensor | None  # the packed message at the end of each step, where there are several

    def marginal_call(self, measure: Tensor) -> LoopCall[Tensor]:
        raise InputError(_NO_MARGINALS)

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        return self.draw_call(x, noise).on(engine)

    def marginal(self, measure: Tensor, engine: Engine) -> Tensor:
        return self.marginal_call(measure).on(engine)


class Rule:
    """A kernel on edges, with its parameters checked."""

    traits: Traits
    functions: Sequence[UserFunction] = ()  # those that its loops call

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        raise NotImplementedError

    def can_jump(self) -> bool:
        """False if a draw is sure to be continuous in its start and its noise."""
        return any(function.can_jump() for function in self.functions)

    def reads_length(self) -> bool:
        """Whether a longer edge can make a difference."""
        return self.traits.continuous

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """The states that the `points` pass through, and the share [edges or 1, states] of the edge behind each."""
        count = self.traits.points
        return points, torch.arange(count, dtype=points.dtype, device=points.device).unsqueeze(0) / count


class JumpRule(Rule):
    """A rule whose paths jump at random times."""

    def without_data(self) -> "JumpRule":
        """The rule of the unconditioned process."""
        return self

    def history(self, x: Tensor, move: Move, edges: Edges) -> list[tuple[np.ndarray, Tensor, Tensor]]:
        """Sets of rows, each with its jump times [rows, ..., jumps] and its states [rows, ..., jumps + 1]."""
        raise NotImplementedError


class ObservationTraits(NamedTuple):
    """What a plan depends on, of one observation rule."""

    width: int  # the number of columns of y that it observes
    batch_shape: tuple[int, ...] = ()
    exact: bool = True  # the message is the likelihood itself
    linearises: bool = False


class ObservationRule:
    """A kernel that observes vertices, with its parameters checked. States x have a row for each row of readings."""

    traits: ObservationTraits
    varies: bool = False  # a coefficient is a function of the time and the covariates
    recordings: Sequence[Recording] = ()  # one call of each of its functions
    is_mixture: bool = False  # each channel has a mixture of normal laws, which `components` describes

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> Message:
        """The auxiliary's likelihood of each row, fitted about the states `reference` if it is fitted at all."""
        raise NotImplementedError

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        """The true log-likelihood of each row, exact observations apart."""
        raise NotImplementedError

    def exact_factors(self, message: Message) -> Message | None:
        """The factors of an inexact rule's `message` that are exact likelihoods, or None if there are none."""
        return None

    def weight_loops(
        self, readings: Readings, covariates: Tensor | None, counted: Message | None
    ) -> list[tuple[Loop[Any], slice]]:
        """Loops, each on some columns of the state, whose outputs add up to `log_prob` less the `counted` message."""
        raise Unsupported("an observation has no compiled form")

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        raise NotImplementedError

    def regular(self, readings: Readings, covariates: Tensor | None) -> bool:
        """Whether `log_prob` is smooth and concave in the state, so that its message can follow it."""
        return True

    def can_jump(self) -> bool:
        """False if `log_prob` is sure to be continuous in the state."""
        return False

    def fault_at(self, x: Tensor, covariates: Tensor | None) -> str | None:
        """Say why these states are outside the domain of a user's function, if that can be told."""
        return None

    def pinned(self, readings: Readings) -> Tensor:
        """The cells that are exact observations of real numbers."""
        return torch.zeros_like(readings.seen)

    def labelled(self, readings: Readings) -> Tensor:
        """The cells that hold the labels of finite states, which have no mean."""
        return torch.zeros_like(readings.seen)

    def rules_out(self, readings: Readings, ratio: float) -> Tensor:
        """[rows], whether a row gives some finite state less than `ratio` times the likelihood of another."""
        return readings.seen.new_zeros(len(readings.vertex))

    def snap(self, x: Tensor, readings: Readings) -> Tensor:
        """Put exactly observed coordinates at their values, where arithmetic left them a rounding error away."""
        return x
