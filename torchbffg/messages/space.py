"""State spaces, and the measures on them that the forward map can carry whole."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchbffg.messages import FiniteMessage, GaussianMessage, Message, ProductMessage
from torchbffg.messages.blocks import BlockMessage, in_blocks
from torchbffg.support._records import concatenate_last

# The work of a step is d³ in d real dimensions, and 2K² for K finite states. Past this much, BLAS beats unrolled code.
MOST_WORK = 1200
# A state is large from this many real dimensions on. A smaller one is fastest with dense messages, on the fused engine.
LARGE = int(MOST_WORK ** (1 / 3)) + 1
MOST_UNROLLED_STATES = int((MOST_WORK / 2) ** 0.5)


class Moments(NamedTuple):
    """A normal law: `mean` [..., d] and `covariance` [..., d, d]."""

    mean: Tensor
    covariance: Tensor

    def pack(self) -> Tensor:
        return concatenate_last([self.mean, self.covariance.flatten(-2)])

    @staticmethod
    def unpack(packed: Tensor, size: int) -> "Moments":
        return Moments(packed[..., :size], packed[..., size : size + size * size].unflatten(-1, (size, size)))

    @property
    def sd(self) -> Tensor:
        return self.covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()


Measure: TypeAlias = "Moments | Tensor | tuple[Measure, ...]"
Sizes: TypeAlias = "int | tuple[Sizes, ...]"  # the size of a root, or of each root in a tuple


@dataclass(frozen=True)
class Space:
    """A state is a vector of `size` floats: real numbers, one of `states` labels at each site, or `parts` in a row.

    A measure on it is `Moments`, probabilities [..., sites, states], or a tuple of measures. Sweeps carry it packed.
    The messages of real numbers may fall into `blocks`, which have one H if it is `shared`: see `BlockMessage`.
    """

    size: int
    states: int | None = None
    parts: tuple["Space", ...] = ()
    blocks: int = 0
    shared: bool = False
    switching: bool = False  # its parts are a regime and a real vector, which a `RegimeMessage` joins

    @property
    def has_regimes(self) -> bool:
        return self.switching or any(part.has_regimes for part in self.parts)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(part.size for part in self.parts)

    @property
    def measure_size(self) -> int:
        return sum(part.measure_size for part in self.parts) or self.size * (self.states or self.size + 1)

    @property
    def bulk(self) -> int:
        """How many small states this one counts as, when costs and the spread of the weights are judged."""
        return self.size if self.size >= LARGE and not (self.states or self.parts) else 1

    @property
    def message_size(self) -> int:
        return self.size * (self.size // self.blocks + 2) if self.blocks else self.measure_size + 1

    def flat(self, near: Tensor) -> Message:
        """Make the function g = 1, expanded about the states `near`."""
        if self.parts:
            return ProductMessage(tuple(map(Space.flat, self.parts, near.split(self.sizes, -1))), self.sizes)
        if self.blocks:
            return BlockMessage(GaussianMessage.flat(in_blocks(near, self.blocks)))
        return FiniteMessage.of(near.new_zeros(*near.shape, self.states)) if self.states else GaussianMessage.flat(near)

    def real(self, like: Tensor) -> Tensor:
        """Return a mask [size] of the coordinates that are real numbers, and not labels."""
        if self.parts:
            return torch.cat([part.real(like) for part in self.parts])
        return torch.full((self.size,), not self.states, device=like.device)

    def valid(self, x: Tensor) -> Tensor:
        """Turn arbitrary real numbers into valid states of this space."""
        if self.parts:
            return torch.cat(list(map(Space.valid, self.parts, x.split(self.sizes, -1))), -1)
        return x.round() % self.states if self.states else x

    def point_mass(self, x: Tensor) -> Tensor:
        if self.parts:
            return torch.cat(list(map(Space.point_mass, self.parts, x.split(self.sizes, -1))), -1)
        if self.states:
            return (x.unsqueeze(-1) == torch.arange(self.states, device=x.device)).to(x.dtype).flatten(-2)
        return torch.cat([x, x.new_zeros(*x.shape[:-1], self.size**2)], -1)

    def moments(self, x: Tensor, shares: Tensor) -> Tensor:
        """The packed measure [rows, ...] of the states x [rows, n, ..., d], whose shares add up to 1 along n."""
        if self.parts:
            return torch.cat([own.moments(y, shares) for own, y in zip(self.parts, x.split(self.sizes, -1))], -1)
        weights = shares.unsqueeze(-1)
        if self.states:
            return (weights * self.point_mass(x)).sum(1)
        x = torch.where(weights > 0, x, 0)  # a state of weight zero may be NaN
        away = (x - (mean := (weights * x).sum(1, keepdim=True))).movedim(1, -2)
        return Moments(mean[:, 0], (weights.movedim(1, -2) * away).mT @ away).pack()

    def pack(self, measure: Measure) -> Tensor:
        if isinstance(measure, Tensor):
            return measure.flatten(-2)
        if self.parts:
            return concatenate_last(list(map(Space.pack, self.parts, measure)))
        return Moments._make(measure).pack()

    def unpack(self, packed: Tensor) -> Measure:
        if self.parts:
            return tuple(map(Space.unpack, self.parts, packed.split([part.measure_size for part in self.parts], -1)))
        return packed.unflatten(-1, (self.size, self.states)) if self.states else Moments.unpack(packed, self.size)
