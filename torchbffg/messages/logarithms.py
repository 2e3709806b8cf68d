"""Guiding functions that are Gaussian in the logarithm of a positive state.

A quadratic in x has far thinner tails than the likelihood of a population, which grows and shrinks by factors. So the
coordinates are φ(x) = log(x + shift). A shift far above the range of x makes φ linear, and no shift means φ(x) = x.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.messages.gaussian import GaussianMessage


def stretch(x: Tensor, shift: Tensor | None) -> Tensor:
    """Return dx/dφ. It stays positive even for a state that an Euler step has taken below zero."""
    return torch.ones_like(x) if shift is None else torch.maximum(x + shift, 0.25 * shift)


def coordinates(x: Tensor, shift: Tensor | None) -> Tensor:
    """Return the coordinates φ(x) = log(x + shift)."""
    return x if shift is None else stretch(x, shift).log()


def rough_coordinates(x: Tensor, near: Tensor | None, shift: Tensor | None) -> Tensor:
    """Approximate φ(x) cheaply, by a Padé approximant about `near`. It is good to 1% within a factor of 3 of that."""
    if shift is None or near is None:
        return coordinates(x, shift)
    a, b = stretch(x, shift), stretch(near, shift)
    return b.log() + 3 * (a * a - b * b) / (a * (a + 4 * b) + b * b)


def central(x: Tensor, shift: Tensor | None, axis: int) -> Tensor:
    """Average states in the coordinates φ along this axis, which is kept. NaN is left out of the mean."""
    if x.shape[axis] == 1:
        return x
    mean = coordinates(x, shift).nanmean(axis, keepdim=True).nan_to_num(0, 0, 0)
    return mean if shift is None else mean.exp() - shift


class InLogarithms(NamedTuple):
    """The function x ↦ message(φ(x))."""

    message: GaussianMessage
    shift: Tensor | None

    def evaluate(self, x: Tensor) -> Tensor:
        return self.message.evaluate(coordinates(x, self.shift))
