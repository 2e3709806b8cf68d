"""Guiding functions that are a product of one factor for each part of the state."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch import Tensor

from torchbffg.messages.base import Message
from torchbffg.messages.blocks import BlockMessage
from torchbffg.support._records import concatenate_last


def separate(x: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """Split a state into its parts. If x holds several parents' states, so does each part."""
    return [part.flatten(-2) for part in x.unflatten(-1, (-1, sum(sizes))).split(list(sizes), -1)]


class ProductMessage(NamedTuple):
    """g(x) = g₁(x₁)·g₂(x₂)···, where x is x₁, x₂, … laid end to end, with lengths `sizes`."""

    parts: tuple[Message, ...]
    sizes: tuple[int, ...]

    def _with(self, parts: Iterable[Message]) -> "ProductMessage":
        return ProductMessage(tuple(parts), self.sizes)

    def evaluate(self, x: Tensor) -> Tensor:
        first, *rest = (part.evaluate(piece) for part, piece in zip(self.parts, separate(x, self.sizes)))
        return sum(rest, first)

    def pack(self) -> Tensor:
        return concatenate_last([part.pack() for part in self.parts])

    def unpack(self, terms: Tensor) -> "ProductMessage":
        pieces = terms.split([part.pack().shape[-1] for part in self.parts], -1)
        return self._with(part.unpack(piece) for part, piece in zip(self.parts, pieces))

    def about(self, other: "ProductMessage") -> "ProductMessage":
        return self._with(part.about(frame) for part, frame in zip(self.parts, other.parts))

    def plain(self) -> "ProductMessage":
        return self._with(part.plain() for part in self.parts)

    def guess(self) -> Tensor:
        return concatenate_last([part.guess() for part in self.parts])

    def split(self, parents: int, draws: Tensor) -> list["ProductMessage"]:
        factors = [part.split(parents, piece) for part, piece in zip(self.parts, separate(draws, self.sizes))]
        return [self._with(parts) for parts in zip(*factors)]


def simple_parts(message: Message, start: int = 0) -> list[tuple[Message, int]]:
    """List the factors that are not products themselves, each with the position of its first coordinate."""
    if not isinstance(message, ProductMessage):
        return [(message.blocks if isinstance(message, BlockMessage) else message, start)]
    return [
        found for i, part in enumerate(message.parts) for found in simple_parts(part, start + sum(message.sizes[:i]))
    ]
