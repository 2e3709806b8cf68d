"""A vertex with several parents: pull g back to G(x₁, …, x_k), split G into ∏ gᵤ(xᵤ), and weight by their ratio."""

from typing import Any

import torch
from torch import Tensor

from torchbffg import _nest
from torchbffg.kernels.rule import Context, Edges, Move, Reference, Rule, add_weights
from torchbffg.messages import Message
from torchbffg.messages.finite import log_ratio


class Merge(Rule):
    """A plan is the inner rule's, and draws of the parents from the unconditioned process, which shape the split."""

    unfused = "a vertex has several parents"

    def __init__(self, rule: Rule, parents: int) -> None:
        self.rule, self.parents = rule, parents
        self.batch_shape, self.linearises, self.smooth = rule.batch_shape, rule.linearises, rule.smooth
        self.takes_noisy_pins = rule.takes_noisy_pins

    def measure(self, lengths: Tensor) -> None:
        self.rule.measure(lengths)
        self.points, self.noise_size = self.rule.points, self.rule.noise_size

    def prepare(self, edges: Edges, reference: Reference | None) -> Any:
        return self.rule.prepare(edges, reference)

    def pull(self, message: Any, plan: Any) -> tuple[Message, Any]:
        """The result has a row for each edge: a child's parents follow one another."""
        inner, draws = plan
        joint, memo = self.rule.pull(message, inner)
        factors = joint.split(self.parents, draws)

        def interleave(*tensors: Tensor) -> Tensor:
            shape = _nest.common_shape(*(tensor.shape[1:] for tensor in tensors))
            return torch.stack([tensor.expand(len(draws), *shape) for tensor in tensors], 1).flatten(0, 1)

        return _nest.apply(interleave, *factors), (memo, joint, factors)

    def _inner(self, x: Tensor, context: Context) -> tuple[Context, Tensor]:
        memo, joint, factors = context.memo
        apart: Any = sum(factor.evaluate(part) for factor, part in zip(factors, x.chunk(self.parents, -1)))
        return Context(context.message, memo, context.plan[0]), log_ratio(joint.evaluate(x), apart)

    def guide(self, x: Tensor, noise: Tensor, context: Context) -> Move:
        inner, log_weight = self._inner(x, context)
        move = self.rule.guide(x, noise, inner)
        return move._replace(log_weight=add_weights(log_weight, move.log_weight))

    def score(self, x: Tensor, move: Move, context: Context) -> tuple[Tensor, Tensor | None]:
        inner, log_weight = self._inner(x, context)
        log_density, more = self.rule.score(x, move, inner)
        return log_density, add_weights(log_weight, more)

    def variance(self, plan: Any) -> Tensor | float:
        return self.rule.variance(plan[0])

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        return self.rule.path(points, edges)
