"""Scans of logarithmic depth: over the steps along an edge, and over a chain of finite states.

Two stretches in a row combine into one, and that is associative (Särkkä and García-Fernández, 2021, Temporal
parallelization of Bayesian smoothers).
"""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from torchbffg.kernels.diffusions.linear_sde import Transition
from torchbffg.kernels.gaussians.steps import LinearStep, PullStep, message_of
from torchbffg.kernels.interface import LoopResult
from torchbffg.messages import FiniteMessage
from torchbffg.messages.driftless import pulled_to_each_step
from torchbffg.messages.finite import log_sum_exp, peak
from torchbffg.messages.space import LARGE
from torchbffg.support import _records
from torchbffg.support._linalg import mm, psd_root, safe_log
from torchbffg.support._private import inside_functorch

Stretch = TypeVar("Stretch")


def is_driftless(linear: LinearStep) -> bool:
    """Whether these are equal steps with no matrix, in a state that is large enough for `messages/driftless.py`."""
    (matrix, offset, scale), size = linear, linear.scale.shape[-2]
    equal = matrix is None and offset.shape[1] == scale.shape[1] == 1
    return equal and LARGE <= size == scale.shape[-1] and not inside_functorch()


def to_the_end(linear: LinearStep, count: int, pins: object = None) -> LinearStep:
    """Compose the steps from each one to the end of its edge, as tables [edges, steps, ...].

    If they are driftless, only the whole edge is given.
    """
    matrix, offset, scale = linear
    if pins is None and is_driftless(linear):
        return LinearStep(None, count * offset, count**0.5 * scale)
    covariance = mm(scale, scale.mT)
    if matrix is None:  # offsets and covariances then just add up
        offset, covariance = (x.expand(-1, count, *x.shape[2:]).flip(1).cumsum(1).flip(1) for x in (offset, covariance))
    else:
        steps = Transition(*(x.transpose(0, 1).expand(count, *x[:, 0].shape) for x in (matrix, offset, covariance)))
        matrix, offset, covariance = (x.transpose(0, 1) for x in _suffixes(steps, count, Transition.then))
    return LinearStep(matrix, offset, psd_root(covariance, strict=False))


def driftless_steps(s: PullStep, terms: Tensor, count: int) -> Tensor:
    """The packed g at the end of each step, from that at the end of each edge."""
    at_end = message_of(terms.unsqueeze(1), s.centre, None, None, s.shared)
    return pulled_to_each_step(at_end.quadratic, s.linear.offset, s.linear.scale, count).pack()


def pull_all_steps(s: PullStep, composed: LinearStep, terms: Tensor, count: int) -> LoopResult:
    """Pull g back from the end of each edge to all its steps at once, through the steps `to_the_end`."""
    at_end = message_of(terms.unsqueeze(1), s.centre, s.pins, None, s.shared)
    starts = at_end.pull(*composed).pack()
    if composed.scale.shape[1] < count:
        return LoopResult(starts[:, 0], (), driftless_steps(s, terms, count))
    pulled = starts[:, 0] if s.pins is None else starts[:, 0] + 0 * starts[:, -1].detach()  # NaN if the last step is
    return LoopResult(pulled, (), torch.cat([starts[:, 1:], terms.unsqueeze(1).expand_as(starts[:, :1])], 1))


def _suffixes(items: Stretch, count: int, combine: Callable[[Stretch, Stretch], Stretch]) -> Stretch:
    """A parallel scan that combines items i, i + 1, … for each i. It pairs neighbours, recurses, and fills in."""

    def rows(record: Stretch, *bounds: int | None) -> Stretch:
        return _records.apply(lambda tensor: tensor[slice(*bounds)], record)

    if count == 1:
        return items
    pairs, odd = divmod(count, 2)
    halved = combine(rows(items, 0, 2 * pairs, 2), rows(items, 1, None, 2))
    last = rows(items, count - 1, None)
    at_even = _suffixes(_records.join([halved, last], [pairs, 1]) if odd else halved, pairs + odd, combine)
    inner = pairs + odd - 1
    at_odd = [combine(rows(items, 1, 2 * inner, 2), rows(at_even, 1, None))] if inner else []
    joined = _records.join([at_even, *at_odd] + [last] * (1 - odd), [pairs + odd] + [inner] * len(at_odd) + [1])

    def interleave(tensor: Tensor) -> Tensor:
        position = torch.arange(count, device=tensor.device)
        return tensor[position // 2 + (pairs + odd) * (position % 2)]

    return _records.apply(interleave, joined)


def _with_all_rows(record: Stretch, count: int) -> Stretch:
    return _records.apply(lambda tensor: tensor.expand(count, *tensor.shape[1:]), record)


def _append_zero(terms: Tensor) -> Tensor:
    return torch.cat([terms, torch.zeros_like(terms[:1])])


def _combine_finite(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """A stretch is log P(data, last | first) [..., first, last], less a constant that is kept apart."""
    product = log_sum_exp(first[0].unsqueeze(-2) + second[0].mT.unsqueeze(-3))
    top = peak(product.flatten(-2))
    return product - top.unsqueeze(-1), first[1] + second[1] + top.squeeze(-1)


def filter_chain(messages: FiniteMessage, matrix: Tensor) -> FiniteMessage:
    """The filtered messages of a chain, given the likelihood of each vertex's own observation, root first."""
    below = _records.take(messages, slice(1, None))
    count = len(messages.log_values) - 1
    joint = safe_log(matrix) + below.log_values.unsqueeze(-2)
    joint, c = _suffixes(
        _with_all_rows((joint, below.c + torch.zeros_like(joint[..., 0, 0])), count), count, _combine_finite
    )
    return messages.unpack(messages.pack() + _append_zero(FiniteMessage(log_sum_exp(joint), c).pack()))
