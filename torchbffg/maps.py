"""The paper's backward map and forward map, for one kernel on one edge.

`step = backward(kernel, g)` pulls a guiding function back, and `forward(step, measure)` guides a measure toward it. A
sweep of a graph is these two maps, composed as the kernels are.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.engines.portable import PORTABLE
from torchbffg.errors import require
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.interface import EdgeGuide, Engine, Fit, Move, Reference
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.messages import FiniteMessage, GaussianMessage, Message, ProductMessage
from torchbffg.messages.space import Measure, Moments, Space
from torchbffg.support import _records
from torchbffg.support._linalg import safe_log
from torchbffg.support._modes import isolated

__all__ = ["Moments", "Step", "Weighted", "backward", "finite", "forward", "gaussian", "product"]


def gaussian(c: float | Tensor, F: Tensor, H: Tensor) -> GaussianMessage:
    """Make the guiding function g(x) = exp(c + Fᵀx − ½xᵀHx), from F of shape [d] and H of shape [d, d]."""
    require(F.dim() == 1 and H.shape == (len(F), len(F)), "F must have shape [d] and H shape [d, d].")
    return GaussianMessage(torch.as_tensor(c, dtype=F.dtype, device=F.device), F, H, torch.zeros_like(F))


def finite(values: Tensor) -> FiniteMessage:
    """Make the guiding function g(x) = values[x], from values of shape [states] or [sites, states]."""
    require(
        values.dim() in (1, 2) and bool((values >= 0).all()),
        "The values must be nonnegative, of shape [states] or [sites, states].",
    )
    return FiniteMessage.of(safe_log(torch.atleast_2d(values)))


def product(*parts: Message) -> ProductMessage:
    """Join guiding functions of the parts of a state into one, for a `Parallel` kernel."""
    return ProductMessage(parts, tuple(_space(part).size for part in parts))


def _space(message: Message) -> Space:
    if isinstance(message, ProductMessage):
        return Space(sum(message.sizes), parts=tuple(map(_space, message.parts)))
    if isinstance(message, FiniteMessage):
        return Space(message.log_values.shape[-2], message.log_values.shape[-1])
    return Space(message.guess().shape[-1])


class Weighted(NamedTuple):
    """Weighted particles, with `states` of shape [n, d] and a `log_weight` of shape [n]."""

    states: Tensor
    log_weight: Tensor


class Step(NamedTuple):
    """What the backward map sends to the forward map.

    Attributes:
        pulled: the pulled-back guiding function κ̃g. Its `evaluate(x)` gives its logarithm.
        noise_size: how many standard normal numbers each particle needs.
    """

    pulled: Message
    noise_size: int
    guide: EdgeGuide
    space: Space


@isolated
def backward(kernel: Kernel, message: Message, *, length: float = 1.0, time: float = 0.0) -> Step:
    """Pull a guiding function back along an edge of this `length`, which starts at this `time`.

    A kernel that has no auxiliary is linearised at the centre of the guiding function.
    """
    space, message = _space(message), _records.apply(lambda x: x[None, None], message)
    guess = message.guess().detach()
    setting = Setting(space, guess[0, 0], times=(time, time + length), longest_edge=length)
    rules = [segment._edge_rule(setting) for segment in kernel._segments(False)]
    require(not any(rule.traits.batch_shape for rule in rules), "The maps take kernels without batch dimensions.")
    edges, guides = Edges(guess.new_full((1, 1, 1), length), guess.new_full((1, 1, 1), time)), list[EdgeGuide]()
    for rule in reversed(rules):
        message, guide = rule.auxiliary(edges, Fit(PORTABLE, Reference(guess, guess))).pull(message, PORTABLE)
        guides.insert(0, guide)
    sizes = [rule.traits.noise_size for rule in rules]
    return Step(_records.apply(lambda x: x[0, 0], message), sum(sizes), _InTurn(guides, sizes), space)


class _InTurn(EdgeGuide):
    """The guides of the segments of one edge, which run in turn. Each comes with the size of its noise."""

    guides: list[EdgeGuide]
    noise_sizes: list[int]

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        log_weight = None
        for guide, z in zip(self.guides, torch.split(noise, self.noise_sizes, -1)):
            x, gained, _ = guide.draw(x, z, engine)
            log_weight = _records.total(log_weight, gained)
        return Move(x, log_weight)

    def marginal(self, measure: Tensor, engine: Engine) -> Tensor:
        for guide in self.guides:
            measure = guide.marginal(measure, engine)
        return measure


@isolated
def forward(step: Step, measure: "Weighted | Measure", *, noise: Tensor | None = None) -> "Weighted | Measure":
    """Guide a measure along the edge.

    `Weighted` particles are moved by `noise` [n, step.noise_size], and their weights gain log κg − log κ̃g. An exact
    kernel also takes a whole measure: `Moments`, probabilities [sites, states], or a tuple of those for a Parallel.
    """
    _, noise_size, guide, space = step
    if not isinstance(measure, Weighted):
        return space.unpack(guide.marginal(space.pack(measure)[None, None], PORTABLE)[0, 0])
    x = measure.states.to(measure.log_weight.dtype)
    noise = torch.randn(len(x), noise_size, dtype=x.dtype, device=x.device) if noise is None else noise
    require(
        x.shape[1:] == (space.size,) and noise.shape == (len(x), noise_size),
        f"Expected states [n, {space.size}] and noise [n, {noise_size}].",
    )
    move = guide.draw(x[None], noise[None], PORTABLE)
    return Weighted(move.state[0], measure.log_weight + (0 if move.log_weight is None else move.log_weight[0]))
