"""Guiding functions g. Each family can be evaluated, fused, and split between parents.

A message holds one g for each row, as tensors [rows, 1, *batch, ...]; states are [rows, particles, *batch, d].
Fusion is addition: `pack` gives the terms to add, once `about` has put two messages in the same coordinates.
"""

from torchbffg.messages.finite import FiniteMessage
from torchbffg.messages.gaussian import GaussianMessage
from torchbffg.messages.product import ProductMessage

Message = GaussianMessage | FiniteMessage | ProductMessage

__all__ = ["FiniteMessage", "GaussianMessage", "Message", "ProductMessage"]
