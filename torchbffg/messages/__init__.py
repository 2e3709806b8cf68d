"""Guiding functions g: Gaussian, on finitely many states, or a product of those."""

from torchbffg.messages.base import Message
from torchbffg.messages.finite import FiniteMessage
from torchbffg.messages.gaussian import GaussianMessage
from torchbffg.messages.product import ProductMessage

__all__ = ["FiniteMessage", "GaussianMessage", "Message", "ProductMessage"]
