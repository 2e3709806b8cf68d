"""What every family of guiding functions can do."""

from collections.abc import Sequence
from typing import Protocol, Self

from torch import Tensor


class Message(Protocol):
    """One function g for each row, as tensors [rows, 1, *batch, ...]. States are [rows, particles, *batch, d]."""

    def evaluate(self, x: Tensor) -> Tensor:
        """log g(x)."""

    def about(self, other: Self) -> Self:
        """The same function, in the coordinates of the other."""

    def pack(self) -> Tensor:
        """The terms [..., n] of log g. Messages in the same coordinates are multiplied by adding these."""

    def unpack(self, terms: Tensor) -> Self:
        """The message with these terms, in this one's coordinates."""

    def plain(self) -> "Message":
        """The same function, in the form that users are shown."""

    def guess(self) -> Tensor:
        """A state that g favours."""

    def split(self, parents: int, draws: Tensor) -> Sequence[Self]:
        """For g of several parents' states, a factor for each parent. Their product is close to g near the draws."""
