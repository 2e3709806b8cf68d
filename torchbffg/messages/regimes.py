"""Guiding functions of a regime and a real state together: one Gaussian in the state for each regime."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.messages import FiniteMessage, GaussianMessage, Message, ProductMessage
from torchbffg.messages.finite import pick
from torchbffg.messages.space import Space
from torchbffg.messages.tilt import NoisyPins, Pins, Quadratic
from torchbffg.support._linalg import diagonal
from torchbffg.support._records import concatenate_last

IMPOSSIBLE = -1e30  # stands for log 0, which would give NaN where the Gaussians of several regimes are merged


class RegimeMessage(NamedTuple):
    """log g(k, x) is the k-th of `count` quadratics in x − centre. The `pins` hold in every regime.

    All vertices share one `centre`, and one `variance`, which is that of the data about it.
    """

    terms: Tensor  # the packed quadratics, one after another
    centre: Tensor
    variance: Tensor
    pins: Pins | NoisyPins | None
    regimes: int

    @staticmethod
    def of(regime: FiniteMessage, real: GaussianMessage) -> "RegimeMessage":
        """Make the product of a function of the regime and a function of the real state."""
        seen = diagonal(real.H.detach()) > 0
        seen = seen if real.pins is None else seen | (real.pins.matrix != 0).any(-2)
        weights, values = torch.broadcast_tensors(seen.to(real.centre) + 1e-12, real.centre.detach())
        centre = (weights * values).sum(0, keepdim=True) / weights.sum(0, keepdim=True)
        variance = (weights * (values - centre).square()).sum(0, keepdim=True) / weights.sum(0, keepdim=True)
        c, F, H = real.quadratic.after(None, centre - real.centre)
        levels = (regime.log_values + regime.c.unsqueeze(-1))[..., 0, :].clamp_min(IMPOSSIBLE).unbind(-1)
        terms = concatenate_last([Quadratic(c + level, F, H).pack() for level in levels])
        return RegimeMessage(terms, centre, variance, real.pins, len(levels))

    def by_regime(self) -> list[GaussianMessage]:
        return [
            GaussianMessage(*Quadratic.unpack(own), self.centre, self.pins)
            for own in self.terms.chunk(self.regimes, -1)
        ]

    def evaluate(self, x: Tensor) -> Tensor:
        return pick(torch.stack([g.evaluate(x[..., 1:]) for g in self.by_regime()], -1), x[..., 0])

    def pack(self) -> Tensor:
        return self.terms

    def unpack(self, terms: Tensor) -> "RegimeMessage":
        return self._replace(terms=terms)

    def about(self, other: "RegimeMessage") -> "RegimeMessage":
        return self

    def plain(self) -> "RegimeMessage":
        return self

    def guess(self) -> Tensor:
        return concatenate_last([torch.zeros_like(self.centre[..., :1]), self.centre])

    def split(self, parents: int, draws: Tensor) -> list["RegimeMessage"]:
        raise NotImplementedError("A state with regimes has one parent.")


def with_regimes(message: Message, space: Space) -> Message:
    """Convert a message with a factor for each part of the state to the form that the sweeps carry on this space."""
    if not space.has_regimes:
        return message
    assert isinstance(message, ProductMessage)
    if not space.switching:
        return message._replace(parts=tuple(map(with_regimes, message.parts, space.parts)))
    regime, real = message.parts
    assert isinstance(regime, FiniteMessage) and isinstance(real, GaussianMessage)
    return RegimeMessage.of(regime, real)
