"""The base class of all kernels, and of a user's own."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchbffg import _nest
from torchbffg._linalg import eye
from torchbffg.errors import InputError
from torchbffg.graph.readings import Readings
from torchbffg.kernels.rule import Context, Edges, Move, Reference, Rule, Sensor, Site
from torchbffg.messages import Message
from torchbffg.messages.finite import log_ratio
from torchbffg.messages.space import Space


class Holder(nn.Module):
    """A module whose tensors are parameters if they are `nn.Parameter`s, and buffers otherwise."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def hold(self, **values: Any) -> None:
        for name, value in values.items():
            if isinstance(value, nn.Module | nn.Parameter):
                setattr(self, name, value)
            elif isinstance(value, Tensor):
                self.register_buffer(name, value)
            else:
                self.__dict__[name] = value


class Kernel(Holder):
    """A Markov kernel. To add your own, subclass this, set `noise_size`, and write `pull` and `guide`.

    Tensors are laid out as [edges, particles, *batch, ...]; `edges.length` and `edges.time` broadcast against states.

    Attributes:
        noise_size: how many standard normal numbers `guide` takes for one edge.
        states: the number of states if they are finite; None for real vectors.
        batch_shape: the batch dimensions of the parameters.
    """

    noise_size: int = 1
    states: int | None = None
    batch_shape: tuple[int, ...] = ()

    def pull(self, message: Any, edges: Edges) -> Message:
        """The child's g pulled back through a tractable stand-in for this kernel. Any positive result is valid."""
        raise NotImplementedError(f"{type(self).__name__} must define pull(message, edges).")

    def guide(self, x: Tensor, message: Any, noise: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """Draw the child's state y from a proposal q that leans toward g. Return y and log κ(y | x) − log q(y | x).

        Where g is flat, q must be κ itself: that is how the unconditioned process is simulated.
        """
        raise NotImplementedError(f"{type(self).__name__} must define guide(x, message, noise, edges).")

    def log_prob(self, x: Tensor, y: Tensor, message: Any, edges: Edges) -> tuple[Tensor, Tensor]:
        """Optional: log κ(y | x) and log q(y | x). Only the `log_prob` of the path distributions needs it."""
        raise InputError(f"log_prob of a path needs {type(self).__name__} to define log_prob(x, y, message, edges).")

    def _rule(self, site: Site) -> Rule:
        require(
            not site.pairing_of(self.batch_shape),
            f"{type(self).__name__} cannot have parameters for each graph of a plate. Call condition for each graph.",
        )
        return _OwnRule(self)

    def _sensor(self, site: Site) -> Sensor:
        raise InputError(
            f"{type(self).__name__} cannot be an observation. Use LinearGaussian, Gaussian, FiniteChain or Likelihood."
        )

    def _space(self, sizes: Any) -> Space:
        """The state space, given the size of the root; for a tuple of roots, the size of each."""
        require(
            isinstance(sizes, int),
            f"The root is a tuple, which needs a Parallel transition, not {type(self).__name__}.",
        )
        return Space(1, self.states) if self.states else Space(sizes)

    def _sites(self, site: Site) -> int:
        """As an observation of finite states: how many independent sites the columns of y stand for."""
        return site.columns


class _OwnRule(Rule):
    """Turns a user's proposal into the weight of the paper: log κ/q + log g(y) − log κ̃g(x)."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, self.noise_size, self.batch_shape = kernel, kernel.noise_size, tuple(kernel.batch_shape)

    def prepare(self, edges: Edges, reference: Reference | None) -> Edges:
        if edges.pairing is None or edges.covariates is None:
            return edges
        return Edges(edges.length, edges.time, edges.covariates[..., :-1] if edges.covariates.shape[-1] > 1 else None)

    def pull(self, message: Any, plan: Edges) -> tuple[Message, Any]:
        if getattr(message, "pins", None) is not None and message.pins.active.any():
            raise InputError(
                f"{type(self.kernel).__name__} cannot hit an exact observation. Give the observations noise."
            )
        pulled = self.kernel.pull(message, plan)
        if type(pulled) is not type(message):
            raise InputError(f"{type(self.kernel).__name__}.pull must return a {type(message).__name__}.")
        return pulled, pulled

    @staticmethod
    def _weight(x: Tensor, y: Tensor, ratio: Tensor, context: Context) -> Tensor:
        return ratio + log_ratio(context.message.evaluate(y), context.memo.evaluate(x))

    def guide(self, x: Tensor, noise: Tensor, context: Context) -> Move:
        y, ratio = self.kernel.guide(x, context.message, noise, context.plan)
        if y.shape[:-1] != x.shape[:-1] or ratio.shape != x.shape[:-1]:
            raise InputError(
                f"{type(self.kernel).__name__}.guide must return a state {[*x.shape[:-1], 'd']} and a log-ratio "
                f"{list(x.shape[:-1])}, not {list(y.shape)} and {list(ratio.shape)}."
            )
        return Move(y, self._weight(x, y, ratio, context))

    def score(self, x: Tensor, move: Move, context: Context) -> tuple[Tensor, Tensor]:
        true, proposed = self.kernel.log_prob(x, move.state, context.message, context.plan)
        return true, self._weight(x, move.state, log_ratio(true, proposed), context)


def tensors_in(record: Any) -> list[Tensor]:
    found: list[Tensor] = []
    _nest.apply(found.append, record)
    return found


def as_tensor(value: Any, like: Tensor, name: str) -> Tensor:
    if isinstance(value, Tensor) and value.dtype == like.dtype and value.device == like.device:
        return value
    try:
        if isinstance(value, list | tuple) and tensors_in(value):  # torch.as_tensor would drop their gradients
            return torch.stack([as_tensor(item, like, name) for item in value])
        return torch.as_tensor(value, dtype=like.dtype, device=like.device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The {name} must be a tensor or numbers, not a {type(value).__name__}.") from error


def as_vector(value: Any, size: int, like: Tensor, name: str) -> Tensor:
    """[*batch, size]. A number stands for that number in every coordinate."""
    vector = as_tensor(value, like, name)
    if vector.dim() and vector.shape[-1] != size:
        raise InputError(f"The {name} must have shape [..., {size}], not {list(vector.shape)}.")
    return vector if vector.dim() else vector.expand(size)


def as_matrix(value: Any, rows: int | None, columns: int | None, like: Tensor, name: str) -> Tensor:
    """[*batch, rows, columns]. A number stands for a multiple of the identity, and a vector for a diagonal."""
    matrix = as_tensor(value, like, name)
    given = list(matrix.shape)
    if matrix.dim() < 2:
        matrix = torch.diag(matrix) if matrix.dim() else matrix * eye(rows or columns or 1, like)
    if rows not in (None, matrix.shape[-2]) or columns not in (None, matrix.shape[-1]):
        raise InputError(f"The {name} must have shape [..., {rows or 'm'}, {columns or 'm'}], not {given}.")
    return matrix


def batch_of(*shapes: Any) -> tuple[int, ...]:
    try:
        return _nest.common_shape(*shapes)
    except ValueError as error:
        raise InputError(f"The parameters' batch dimensions do not fit together: {error}.") from None


def as_table(parameter: Tensor, event: int, edges: Edges, lead: tuple[int, ...] = ()) -> Tensor:
    """A parameter [*batch, *event] as [edges or 1, 1, 1, *batch, *event]; or one [*lead, ...] as [*lead, 1, ...]."""
    paired = edges.pairing is not None and edges.pairing.reaches(parameter.shape[len(lead) : -event])
    missing = edges.length.dim() + event + paired - parameter.dim()
    table = parameter[(slice(None),) * len(lead) + (None,) * missing]
    return edges.pairing.select(table, event, edges.covariates) if paired else table  # type: ignore[union-attr,arg-type]


def at_readings(parameter: Tensor, event: int, site: Site, readings: Readings) -> Tensor:
    """An observation's parameter [*batch, *event]. If each graph has its own, [rows, 1, *batch, *event]."""
    pairing = site.pairing_of(parameter.shape[:-event])
    if pairing is None:
        return parameter
    return pairing.select(parameter[(None,) * (readings.y.dim() + event - parameter.dim())], event, readings.graphs)


def require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)


def require_real(site: Site, kernel: str, several_parents: bool = False) -> None:
    require(not site.space.states and not site.space.parts, f"{kernel} needs a state that is a real vector.")
    require(
        several_parents or site.parents == 1,
        f"{kernel} runs along one edge, but a vertex has {site.parents} parents. Give the edges into such vertices an "
        "edge_type of their own, with a LinearGaussian or Gaussian kernel.",
    )
