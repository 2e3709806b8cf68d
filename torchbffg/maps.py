"""The paper's backward map and forward map, for one kernel on one edge.

    step = backward(kernel, g)      # step.pulled is κ̃g
    forward(step, measure)          # the measure, guided by g

Sweeping a graph is these two maps, composed as the kernels are.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbffg import _nest
from torchbffg._linalg import safe_log
from torchbffg._modes import isolated
from torchbffg.kernels.base import Kernel, require
from torchbffg.kernels.rule import Context, Edges, Reference, Rule, Site
from torchbffg.messages import FiniteMessage, GaussianMessage, Message, ProductMessage
from torchbffg.messages.space import Moments, Space

__all__ = ["Moments", "Step", "Weighted", "backward", "finite", "forward", "gaussian", "product"]


def gaussian(c: Any, F: Tensor, H: Tensor) -> GaussianMessage:
    """g(x) = exp(c + Fᵀx − ½xᵀHx), for F [d] and H [d, d]."""
    require(F.dim() == 1 and H.shape == (len(F), len(F)), "F must have shape [d] and H shape [d, d].")
    return GaussianMessage(torch.as_tensor(c, dtype=F.dtype, device=F.device), F, H, torch.zeros_like(F))


def finite(values: Tensor) -> FiniteMessage:
    """g(x) = values[x], for values [states] or [sites, states]."""
    require(
        values.dim() in (1, 2) and bool((values >= 0).all()),
        "The values must be nonnegative, of shape [states] or [sites, states].",
    )
    return FiniteMessage.of(safe_log(torch.atleast_2d(values)))


def product(*parts: Message) -> ProductMessage:
    """g₁ ⊗ g₂, for a Parallel kernel."""
    return ProductMessage(parts, tuple(_space(part).size for part in parts))


def _space(message: Message) -> Space:
    if isinstance(message, ProductMessage):
        return Space(sum(message.sizes), parts=tuple(map(_space, message.parts)))
    return Space(*message.log_values.shape[-2:]) if isinstance(message, FiniteMessage) else Space(message.F.shape[-1])


class Weighted(NamedTuple):
    """Particles: `states` [n, d], with `log_weight` [n]."""

    states: Tensor
    log_weight: Tensor


class Step:
    """What the backward map sends to the forward map.

    Attributes:
        pulled: κ̃g. Its `evaluate(x)` is its logarithm.
        noise_size: how many standard normal numbers a particle takes.
    """

    def __init__(self, rule: Rule, context: Context, pulled: Message, space: Space) -> None:
        self._rule, self._context, self._space = rule, context, space
        self.pulled, self.noise_size = _nest.apply(lambda x: x[0, 0], pulled), rule.noise_size


@isolated
def backward(kernel: Kernel, message: Message, *, length: float = 1.0, time: float = 0.0) -> Step:
    """Pull g back along an edge that starts at `time`. A kernel with no auxiliary is linearised at the centre of g."""
    space, message = _space(message), _nest.apply(lambda x: x[None, None], message)
    guess = message.guess().detach()
    rule = kernel._rule(Site(space, guess[0, 0], engine="portable", times=(time, time + length)))
    require(not rule.batch_shape, "The maps take kernels without batch dimensions.")
    edges = Edges(guess.new_full((1, 1, 1), length), guess.new_full((1, 1, 1), time))
    rule.measure(edges.length)
    plan = rule.prepare(edges, Reference(guess, guess))
    pulled, memo = rule.pull(message, plan)
    return Step(rule, Context(message, memo, plan), pulled, space)


@isolated
def forward(step: Step, measure: Any, *, noise: Tensor | None = None) -> Any:
    """Guide a measure along the edge.

    `Weighted` particles are moved by `noise` [n, step.noise_size], and their weights gain log κg − log κ̃g. An exact
    kernel also takes a whole measure: `Moments`, probabilities [sites, states], or a tuple of those for a Parallel.
    """
    rule, context, space = step._rule, step._context, step._space
    if not isinstance(measure, Weighted):
        return space.unpack(rule.push(space.pack(measure)[None, None], context)[0, 0])
    x = measure.states.to(measure.log_weight.dtype)
    noise = torch.randn(len(x), rule.noise_size, dtype=x.dtype, device=x.device) if noise is None else noise
    require(
        x.shape[1:] == (space.size,) and noise.shape == (len(x), rule.noise_size),
        f"Expected states [n, {space.size}] and noise [n, {rule.noise_size}].",
    )
    move = rule.guide(x[None], noise[None], context)
    return Weighted(move.state[0], measure.log_weight + (0 if move.log_weight is None else move.log_weight[0]))
