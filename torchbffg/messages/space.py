"""State spaces, and the measures on them that the forward map can carry whole."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbffg._nest import concatenate_last
from torchbffg.messages import FiniteMessage, GaussianMessage, Message, ProductMessage


class Moments(NamedTuple):
    """A normal law: `mean` [..., d] and `covariance` [..., d, d]."""

    mean: Tensor
    covariance: Tensor

    @property
    def sd(self) -> Tensor:
        return self.covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()


@dataclass(frozen=True)
class Space:
    """A state is a vector of `size` floats: real numbers, one of `states` labels at each site, or `parts` in a row.

    A measure on it is `Moments`, probabilities [..., sites, states], or a tuple of measures. Sweeps carry it packed.
    """

    size: int
    states: int | None = None
    parts: tuple["Space", ...] = ()

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(part.size for part in self.parts)

    @property
    def measure_size(self) -> int:
        return sum(part.measure_size for part in self.parts) or self.size * (self.states or self.size + 1)

    def flat(self, near: Tensor) -> Message:
        """g = 1, expanded about the states `near`."""
        if self.parts:
            return ProductMessage(tuple(map(Space.flat, self.parts, near.split(self.sizes, -1))), self.sizes)
        return FiniteMessage.of(near.new_zeros(*near.shape, self.states)) if self.states else GaussianMessage.flat(near)

    def valid(self, x: Tensor) -> Tensor:
        """Any real numbers, turned into states of this space."""
        if self.parts:
            return torch.cat(list(map(Space.valid, self.parts, x.split(self.sizes, -1))), -1)
        return x.round() % self.states if self.states else x

    def point_mass(self, x: Tensor) -> Tensor:
        if self.parts:
            return torch.cat(list(map(Space.point_mass, self.parts, x.split(self.sizes, -1))), -1)
        if self.states:
            return (x.unsqueeze(-1) == torch.arange(self.states, device=x.device)).to(x.dtype).flatten(-2)
        return torch.cat([x, x.new_zeros(*x.shape[:-1], self.size**2)], -1)

    def pack(self, measure: Any) -> Tensor:
        if self.parts:
            return concatenate_last(list(map(Space.pack, self.parts, measure)))
        return measure.flatten(-2) if self.states else concatenate_last([measure[0], measure[1].flatten(-2)])

    def unpack(self, packed: Tensor) -> Any:
        if self.parts:
            return tuple(map(Space.unpack, self.parts, packed.split([part.measure_size for part in self.parts], -1)))
        if self.states:
            return packed.unflatten(-1, (self.size, self.states))
        return Moments(packed[..., : self.size], packed[..., self.size :].unflatten(-1, (self.size, self.size)))
