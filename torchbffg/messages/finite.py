"""Guiding functions on finitely many states, at many independent sites."""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbffg.support._linalg import safe_log
from torchbffg.support._private import inside_functorch
from torchbffg.support._records import common_shape, concatenate_last


@dataclass(frozen=True)
class Sites:
    """Sites with the same data share one function. `pattern` gives each site's function, and is None if all differ."""

    pattern: Tensor | None = None


class FiniteMessage(NamedTuple):
    """g(x) = ∏ over sites of exp(c + log_values[x]). Shapes: log_values [..., sites, states], c [..., sites].

    A pullback moves the largest log-value into c, so nothing underflows. A structural zero is −inf.
    """

    log_values: Tensor
    c: Tensor
    sites: Sites = Sites()

    @staticmethod
    def packed(log_values: Tensor, rows: Tensor, sites: Sites) -> "FiniteMessage":
        """Make the message whose tensors are views of the packed `terms`, in the layout that the fused engine wants."""
        terms = torch.nn.functional.pad(log_values.mT, (0, 0, 0, 1)).contiguous()
        terms = terms.flatten(1).index_select(0, rows).unflatten(1, terms.shape[1:]).mT
        return FiniteMessage(terms[..., :-1], terms[..., -1], sites)

    @staticmethod
    def of(log_values: Tensor, sites: Sites = Sites()) -> "FiniteMessage":  # noqa: B008
        return FiniteMessage(log_values, log_values.new_zeros([1] * (log_values.dim() - 1)), sites)

    def expanded(self) -> "FiniteMessage":
        """Return the same message with a separate function for each site."""
        pattern = self.sites.pattern
        if pattern is None:
            return self
        return FiniteMessage(
            self.log_values[..., pattern, :], self.c if self.c.shape[-1] == 1 else self.c[..., pattern]
        )

    def plain(self) -> "FiniteMessage":
        return self.expanded()

    def evaluate(self, x: Tensor) -> Tensor:
        """Return log g(x). With several parents, x holds their states one after another."""
        log_values, c, _ = self.expanded()
        return (pick(log_values, joint_state(x, *log_values.shape[-2:])) + c).sum(-1)

    def terms(self) -> Tensor:
        """Return the log-values followed by c, as [..., sites, states + 1]."""
        values, c = self.log_values, self.c
        after = values.storage_offset() + values.shape[-1] * values.stride(-1)
        adjoining = c.shape == values.shape[:-1] and c.stride() == values.stride()[:-1] and c.storage_offset() == after
        if (
            adjoining
            and not values.requires_grad
            and c.is_cpu  # a tensor on another device may have no address to compare
            and not inside_functorch()
            and c.untyped_storage().data_ptr() == values.untyped_storage().data_ptr()
        ):
            # Both are views of this one tensor, so nothing is copied.
            return values.as_strided((*c.shape, values.shape[-1] + 1), values.stride())
        return concatenate_last([self.log_values, self.c.unsqueeze(-1)])

    def pack(self) -> Tensor:
        return self.terms().flatten(-2)

    def unpack(self, terms: Tensor) -> "FiniteMessage":
        terms = terms.unflatten(-1, (-1, self.log_values.shape[-1] + 1))
        return FiniteMessage(terms[..., :-1], terms[..., -1], self.sites)

    def about(self, other: "FiniteMessage") -> "FiniteMessage":
        return self

    def guess(self) -> Tensor:
        return torch.zeros_like(self.expanded().log_values[..., 0])

    def split(self, parents: int, draws: Tensor) -> list["FiniteMessage"]:
        """Split g into a factor gᵤ ∝ E[g | xᵤ] for each parent u. The other parents have their frequencies in `draws`.

        The frequencies are smoothed, so a factor is zero only where g is zero whatever the others do.
        """
        states = round(self.log_values.shape[-1] ** (1 / parents))
        hits = draws.unflatten(-1, (parents, -1)).unsqueeze(-1) == torch.arange(states, device=draws.device)
        counts = hits.to(draws.dtype).sum(1, keepdim=True) + 1 / states
        if self.sites.pattern is not None:
            counts = counts.mean(-2, keepdim=True)
        log_shares = (counts / counts.sum(-1, keepdim=True)).log().unbind(-3)
        digits = torch.arange(states**parents, device=draws.device)
        digit = [digits // states ** (parents - 1 - u) % states for u in range(parents)]
        joint = self.log_values + sum(share[..., d] for share, d in zip(log_shares, digit))
        level = log_sum_exp(joint).nan_to_num(neginf=0.0)
        factors = []
        for u, share in enumerate(log_shares):
            rows = joint.unflatten(-1, (states**u, states, -1)).transpose(-3, -2).flatten(-2)
            log_values = log_sum_exp(rows) - share - level.unsqueeze(-1)
            factors.append(FiniteMessage(log_values, (self.c + level) / parents, self.sites))
        return factors


def joint_state(x: Tensor, sites: int, joint_states: int) -> Tensor:
    """Number the joint state of several parents [..., parents·sites] at each site. The first is the leading digit."""
    parents = x.shape[-1] // sites
    if parents == 1:
        return x
    states = round(joint_states ** (1 / parents))
    weights = states ** torch.arange(parents - 1, -1, -1, device=x.device)
    return cast(Tensor, (torch.unflatten(x, -1, (parents, sites)) * weights.unsqueeze(-1)).sum(-2))


def pick(table: Tensor, state: Tensor) -> Tensor:
    """Return table[..., state], broadcasting without a copy."""
    lead = common_shape(table.shape[:-1], state.shape)
    return table.expand(*lead, -1).gather(-1, state.long().expand(lead).unsqueeze(-1)).squeeze(-1)


def peak(log_values: Tensor) -> Tensor:
    """Return the largest value on the last axis, which is kept, or 0 if all are −inf.

    It is for rescaling, so the results that use it do not depend on it.
    """
    top = log_values.detach().amax(-1, keepdim=True)
    return top.masked_fill(top == -math.inf, 0)


def log_sum_exp(log_values: Tensor) -> Tensor:
    """Take logsumexp over the last axis. Unlike torch's, its gradient is 0 and not NaN where every term is −inf."""
    top = peak(log_values)
    total = (log_values - top).exp().sum(-1)
    return safe_log(total) + top.squeeze(-1)


def log_ratio(above: Tensor, below: Tensor) -> Tensor:
    """Subtract two logarithms, reading 0/0 as 0, because a path of probability zero has weight zero."""
    return above - below.masked_fill(below == -math.inf, 0)
