"""A vertex with several parents: pull g back to G(x₁, …, x_k), split G into ∏ gᵤ(xᵤ), and weight by their ratio."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbffg.kernels.interface import EdgeAuxiliary, EdgeGuide, Engine, Move, Part, Reference
from torchbffg.messages import Message
from torchbffg.messages.finite import log_ratio
from torchbffg.support import _records


class MergeAuxiliary(EdgeAuxiliary):
    inner: EdgeAuxiliary
    parents: int
    draws: Tensor  # [rows, draws, *batch, parents·d]: the unconditioned parents, which shape the split
    flat: bool = False  # g is 1. Splitting that would leave rounding, which a deep DAG can amplify without bound

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        """The result has a row for each edge: a child's parents follow one another."""
        joint, guide = self.inner.pull(message, engine)
        factors = [message] * self.parents if self.flat else joint.split(self.parents, self.draws)

        def interleave(*tensors: Tensor) -> Tensor:
            shape = _records.common_shape(*(tensor.shape[1:] for tensor in tensors))
            return torch.stack([tensor.expand(len(self.draws), *shape) for tensor in tensors], 1).flatten(0, 1)

        return _records.apply(interleave, *factors), _MergeGuide(guide, joint, tuple(factors))

    def parts(self, reference: Reference | None = None) -> Iterator[Part]:
        return self.inner.parts(reference)


class _MergeGuide(EdgeGuide):
    inner: EdgeGuide
    joint: Message
    factors: tuple[Message, ...]

    def _split_weight(self, x: Tensor) -> Tensor:
        first, *rest = (factor.evaluate(part) for factor, part in zip(self.factors, x.chunk(len(self.factors), -1)))
        return log_ratio(self.joint.evaluate(x), sum(rest, first))

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        move = self.inner.draw(x, noise, engine)
        return move._replace(log_weight=_records.total(self._split_weight(x), move.log_weight))

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        log_density, log_weight = self.inner.score(x, move)
        return log_density, _records.total(self._split_weight(x), log_weight)
