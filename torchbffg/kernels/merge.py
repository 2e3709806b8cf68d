"""A vertex with several parents: pull g back to G(x₁, …, x_k), split G into ∏ gᵤ(xᵤ), and weight by their ratio."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchbffg.kernels.interface import EdgeAuxiliary, EdgeGuide, Engine, Move, Part, Reference
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.finite import log_ratio
from torchbffg.messages.tilt import Quadratic
from torchbffg.support import _records
from torchbffg.support._linalg import eye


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

        return _records.apply(interleave, *factors), MergeGuide(guide, joint, tuple(factors))

    def parts(self, reference: Reference | None = None) -> Iterator[Part]:
        return self.inner.parts(reference)


class MergeGuide(EdgeGuide):
    inner: EdgeGuide
    joint: Message
    factors: tuple[Message, ...]

    def _split_weight(self, x: Tensor) -> Tensor:
        first, *rest = (factor.evaluate(part) for factor, part in zip(self.factors, x.chunk(len(self.factors), -1)))
        return log_ratio(self.joint.evaluate(x), sum(rest, first))

    def split_weight_about(self, x: Tensor) -> Quadratic:
        """For Gaussian messages, the logarithm of G/∏gᵤ as a quadratic in the distance from the parents' states x."""
        assert isinstance(joint := self.joint, GaussianMessage)
        count, whole = len(self.factors), joint.quadratic.after(None, x - joint.centre)
        for factor, part, select in zip(self.factors, x.chunk(count, -1), eye(x.shape[-1], x).chunk(count)):
            assert isinstance(factor, GaussianMessage)
            whole = Quadratic(*map(torch.sub, whole, factor.quadratic.after(select, part - factor.centre)))
        return Quadratic(*(term.expand(len(x), *term.shape[1:]) for term in whole))

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        move = self.inner.draw(x, noise, engine)
        return move._replace(log_weight=_records.total(self._split_weight(x), move.log_weight))

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        log_density, log_weight = self.inner.score(x, move)
        return log_density, _records.total(self._split_weight(x), log_weight)
