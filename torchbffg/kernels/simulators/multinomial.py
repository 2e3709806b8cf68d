"""The Euler-multinomial distribution."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchbffg.support._records import tensors_in


def split_count(count: Tensor, weights: Tensor, binomial: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """A multinomial draw [..., m] with probabilities in proportion to the `weights`, as m − 1 binomial draws."""
    *first, last = weights.unbind(-1)
    parts = []
    for number, weight in enumerate(first):
        left = sum(first[number:], last)
        parts.append(binomial(count, weight / torch.where(left == 0, 1.0, left)))
        count = count - parts[-1]
    return torch.stack(torch.broadcast_tensors(*parts, count), -1)


class EulerMultinomial(TorchDistribution):
    """How many of `count` individuals leave by each of several routes within a time h, at constant rates.

    Each leaves with probability 1 − exp(−h·Σ rates), and picks its route in proportion to the rates. This is the
    `reulermultinom` of pomp (Bretó, He, Ionides and King, 2009). The value is [..., routes].

    Args:
        count: whole numbers [...].
        rates: [..., routes], or a list with a tensor or a number for each route.
        h: the length of the step.

    Example:
        >>> recover, die = EulerMultinomial(torch.tensor(100.0), [0.5, 0.02], 0.1).sample().unbind(-1)
    """

    arg_constraints = {
        "count": constraints.nonnegative_integer,
        "rates": constraints.independent(constraints.nonnegative, 1),
    }
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(
        self, count: Any, rates: Tensor | Sequence[Any], h: Tensor | float, validate_args: bool | None = None
    ) -> None:
        like = next((x for x in tensors_in([rates, h]) if x.is_floating_point()), None)
        if not isinstance(count, Tensor):
            count = torch.tensor(float(count)) if like is None else like.new_full((), count)
        self.count: Tensor = count
        if not isinstance(rates, Tensor):
            rates = torch.stack(torch.broadcast_tensors(*(torch.zeros_like(count) + rate for rate in rates)), -1)
        self.rates, self.h = rates, h
        super().__init__(torch.broadcast_shapes(count.shape, rates.shape[:-1]), rates.shape[-1:], validate_args)

    def draw_with(self, binomial: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Make a draw from binomial ones."""
        return split_count(binomial(self.count, -torch.expm1(-self.h * self.rates.sum(-1))), self.rates, binomial)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "EulerMultinomial":
        return EulerMultinomial(self.count.expand(batch_shape), self.rates, self.h, False)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        law = self.expand((*sample_shape, *self.batch_shape))
        return law.draw_with(lambda count, p: torch.binomial(*torch.broadcast_tensors(count.to(p), p)))

    @property
    def _probabilities(self) -> Tensor:
        total = self.rates.sum(-1, keepdim=True)
        return -torch.expm1(-self.h * total) * self.rates / torch.where(total == 0, 1.0, total)

    @property
    def mean(self) -> Tensor:
        return self.count.unsqueeze(-1) * self._probabilities

    def log_prob(self, value: Tensor) -> Tensor:
        stay = self.count - value.sum(-1)
        ways = torch.lgamma(self.count + 1) - torch.lgamma(stay + 1) - torch.lgamma(value + 1).sum(-1)
        chance = torch.xlogy(value, self._probabilities).sum(-1) - stay * self.h * self.rates.sum(-1)
        return torch.where(stay >= 0, ways + chance, -torch.inf)
