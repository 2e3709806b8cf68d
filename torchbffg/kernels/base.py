"""The base class of all kernels, and of a user's own."""

from typing import NamedTuple

from torch import Tensor

from torchbffg.errors import InputError, require
from torchbffg.kernels.interface import EdgeAuxiliary, EdgeGuide, Engine, Fit, Move, ObservationRule, Rule, Traits
from torchbffg.kernels.parameters import TensorModule
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.finite import log_ratio
from torchbffg.messages.space import Sizes, Space
from torchbffg.support._snapshot import Snapshot


class EdgeData(NamedTuple):
    """The edges that a user's own kernel is applied to. Each field is [edges, 1, *ones, n]."""

    length: Tensor
    time: Tensor  # at the parent
    covariates: Tensor | None


class Kernel(TensorModule):
    """A Markov kernel. To add your own, subclass this, set `noise_size`, and write `pull` and `guide`.

    Tensors are laid out as [edges, particles, *batch, ...]; `edges.length` and `edges.time` broadcast against states.

    Attributes:
        noise_size: how many standard normal numbers `guide` takes for one edge.
        states: the number of states if they are finite; None for real vectors.
        batch_shape: the batch dimensions of the parameters.

    Example:
        >>> class Wander(Kernel):  # a random walk that ignores the data, and leaves all to the weights
        ...     def pull(self, message, edges):
        ...         return message
        ...     def guide(self, x, message, noise, edges):
        ...         return x + noise, torch.zeros_like(x[..., 0])
    """

    noise_size: int = 1
    states: int | None = None
    batch_shape: tuple[int, ...] = ()

    def pull(self, message: Message, edges: EdgeData) -> Message:
        """The child's g pulled back through a tractable stand-in for this kernel. Any positive result is valid."""
        raise NotImplementedError(f"{type(self).__name__} must define pull(message, edges).")

    def guide(self, x: Tensor, message: Message, noise: Tensor, edges: EdgeData) -> tuple[Tensor, Tensor]:
        """Draw the child's state y from a proposal q that leans toward g. Return y and log κ(y | x) − log q(y | x).

        Where g is flat, q must be κ itself: that is how the unconditioned process is simulated.
        """
        raise NotImplementedError(f"{type(self).__name__} must define guide(x, message, noise, edges).")

    def log_prob(self, x: Tensor, y: Tensor, message: Message, edges: EdgeData) -> tuple[Tensor, Tensor]:
        """Optional: log κ(y | x) and log q(y | x). Only the `log_prob` of the path distributions needs it."""
        raise InputError(f"log_prob of a path needs {type(self).__name__} to define log_prob(x, y, message, edges).")

    # The sweeps reach a kernel only through these methods. They are not for users to call or to override.

    def _guided_by_hand(self) -> bool:
        """Whether the user chose this kernel's guide: by an auxiliary, a learned correction, or rules of their own."""
        given = any(getattr(self, name, None) is not None for name in ("auxiliary", "correction"))
        return given or type(self).pull is not Kernel.pull

    def _segments(self, several_parents: bool) -> list["Kernel"]:
        """The kernels that act one after another along an edge. None of them is or holds a `Sequential`."""
        return [self]

    def _edge_rule(self, setting: Setting) -> Rule:
        require(
            not setting.pairing_of(self.batch_shape),
            f"{type(self).__name__} cannot have parameters for each graph of a plate. Call condition for each graph.",
        )
        return _OwnRule(self, setting.snapshot, paired=setting.pairing is not None)

    def _structured_rule(self, setting: Setting) -> Rule:
        """A `BlockRule`, if the kernel has a structure and the state is large enough to gain by it."""
        return self._edge_rule(setting)

    def _observation_rule(self, setting: Setting) -> ObservationRule:
        name = type(self).__name__
        raise InputError(f"{name} cannot be an observation. Use LinearGaussian, Gaussian, FiniteChain or Likelihood.")

    def _state_space(self, root_sizes: Sizes, covariates: Tensor) -> Space:
        """The space of states. `covariates` is a row [k] like those of the edges, at which functions are tried."""
        if not isinstance(root_sizes, int):
            raise InputError(f"The root is a tuple, which needs a Parallel transition, not {type(self).__name__}.")
        return Space(1, states) if (states := self._state_count(covariates)) else Space(root_sizes)

    def _state_count(self, covariates: Tensor) -> int | None:
        return self.states

    def _site_count(self, setting: Setting) -> int:
        """How many independent sites the columns of y stand for, when this kernel observes finite states."""
        return setting.columns


class _OwnRule(Rule):
    def __init__(self, kernel: Kernel, snapshot: Snapshot, paired: bool) -> None:
        self.kernel, self.paired, self.traits = kernel, paired, Traits(tuple(kernel.batch_shape), kernel.noise_size)
        self.snapshot = snapshot

    def can_jump(self) -> bool:
        return True

    def reads_length(self) -> bool:
        return True

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        covariates = edges.covariates
        if self.paired and covariates is not None:  # the last is the number of the graph
            covariates = covariates[..., :-1] if covariates.shape[-1] > 1 else None
        return _OwnAuxiliary(self.kernel, self.snapshot, EdgeData(edges.length, edges.time, covariates))


class _OwnAuxiliary(EdgeAuxiliary):
    kernel: Kernel
    snapshot: Snapshot
    edges: EdgeData

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        name = type(self.kernel).__name__
        if isinstance(message, GaussianMessage) and message.pins is not None and message.pins.active.any():
            raise InputError(f"{name} cannot hit an exact observation. Give the observations noise.")
        pulled = self.snapshot.call(self.kernel.pull, message, self.edges)
        require(type(pulled) is type(message), f"{name}.pull must return a {type(message).__name__}.")
        return pulled, _OwnGuide(self.kernel, self.snapshot, self.edges, message, pulled)


class _OwnGuide(EdgeGuide):
    """Turns a user's proposal q into the weight of the paper: log κ/q + log g(y) − log κ̃g(x)."""

    kernel: Kernel
    snapshot: Snapshot
    edges: EdgeData
    message: Message
    pulled: Message

    def _weight(self, x: Tensor, y: Tensor, ratio: Tensor) -> Tensor:
        return ratio + log_ratio(self.message.evaluate(y), self.pulled.evaluate(x))

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        y, ratio = self.snapshot.call(self.kernel.guide, x, self.message, noise, self.edges)
        if y.shape[:-1] != x.shape[:-1] or ratio.shape != x.shape[:-1]:
            raise InputError(
                f"{type(self.kernel).__name__}.guide must return a state {[*x.shape[:-1], 'd']} and a log-ratio "
                f"{list(x.shape[:-1])}, not {list(y.shape)} and {list(ratio.shape)}."
            )
        return Move(y, self._weight(x, y, ratio))

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor]:
        true, proposed = self.snapshot.call(self.kernel.log_prob, x, move.state, self.message, self.edges)
        return true, self._weight(x, move.state, log_ratio(true, proposed))
