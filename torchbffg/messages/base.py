"""What every family of guiding functions can do."""

from collections.abc import Sequence
from typing import Protocol, Self

from torch import Tensor


class Message(Protocol):
    """One function g for each row, as tensors [rows, 1, *batch, ...]. States are [rows, particles, *batch, d]."""

    def evaluate(self, x: Tensor) -> Tensor:
        """Return log g(x)."""

    def about(self, other: Self) -> Self:
        """Express this function in the coordinates of the other message, such as about its centre."""

    def pack(self) -> Tensor:
        """Return the terms [..., n] of log g. Two messages in the same coordinates are multiplied by adding their
        terms.
        """

    def unpack(self, terms: Tensor) -> Self:
        """Return the message that has these terms, in this message's coordinates."""

    def plain(self) -> "Message":
        """Return this function in the form that users are shown."""

    def guess(self) -> Tensor:
        """Return a state at which g is high."""

    def split(self, parents: int, draws: Tensor) -> Sequence[Self]:
        """Split a g of several parents' states into one factor for each. Their product is close to g near the draws."""
