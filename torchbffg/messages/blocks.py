"""Gaussian guiding functions of a large state that falls into independent blocks.

If H is diagonal, each coordinate is a block. If n points in k dimensions share their noise, H is H₀ ⊗ I, and each of
the k dimensions is a block of n numbers. The blocks are one more batch axis, the last, so the dense formulas serve.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.messages.gaussian import GaussianMessage
from torchbffg.messages.tilt import Pins, Quadratic
from torchbffg.support._linalg import eye


def in_blocks(x: Tensor, count: int) -> Tensor:
    """Reshape [..., n·count] to [..., count, n]. Each block takes every `count`th coordinate."""
    return torch.unflatten(x, -1, (-1, count)).mT


def from_blocks(x: Tensor, count: int) -> Tensor:
    """Undo `in_blocks`. A single block may stand for all of them."""
    return x.expand(*x.shape[:-2], count, -1).mT.flatten(-2)


def dense_matrix(blocks: Tensor, count: int) -> Tensor:
    """Expand the blocks' matrices [..., count or 1, n, m] to the [..., n·count, m·count] that acts on whole states."""
    spread = blocks.movedim(-3, -2).unsqueeze(-1) * eye(count, blocks).unsqueeze(-2)
    return spread.flatten(-4, -3).flatten(-2)


class BlockMessage(NamedTuple):
    """g(x) = ∏ over blocks of a Gaussian g of that block. Its tensors are [rows, 1, *batch, blocks, ...]."""

    blocks: GaussianMessage

    @property
    def _count(self) -> int:
        return self.blocks.centre.shape[-2]

    def evaluate(self, x: Tensor) -> Tensor:
        return self.blocks.evaluate(in_blocks(x, self._count)).sum(-1)

    def pack(self) -> Tensor:
        terms = self.blocks.pack()
        return terms.expand(*terms.shape[:-2], self._count, -1).flatten(-2)

    def unpack(self, terms: Tensor) -> "BlockMessage":
        return BlockMessage(self.blocks.unpack(terms.unflatten(-1, (self._count, -1))))

    def about(self, other: "BlockMessage") -> "BlockMessage":
        return BlockMessage(self.blocks.about(other.blocks))

    def guess(self) -> Tensor:
        return from_blocks(self.blocks.centre, self._count)

    @property
    def exact_pins(self) -> Pins | None:
        """The exact observations, as constraints on the whole state."""
        pins, count = self.blocks.exact_pins, self._count
        return pins and Pins(dense_matrix(pins.matrix, count), from_blocks(pins.value, count))

    def dense(self) -> GaussianMessage:
        """Return the same function with a dense H."""
        (c, F, H), count = self.blocks.quadratic, self._count
        terms = Quadratic(c.sum(-1) * (count // c.shape[-1]), from_blocks(F, count), dense_matrix(H, count))
        return GaussianMessage(*terms, self.guess(), self.exact_pins)

    def plain(self) -> GaussianMessage:
        return self.dense().plain()

    def split(self, parents: int, draws: Tensor) -> Sequence["BlockMessage"]:
        raise NotImplementedError("a vertex with several parents has dense messages")
