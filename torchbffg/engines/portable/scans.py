"""Exact filtering in logarithmic depth, of a chain and of the steps along an edge.

A stretch of chain is summarised by g, the likelihood of its data as a function of its first state, and by the law
of its last state given the first and those data. Two stretches in a row combine into one, and that is associative
(Särkkä and García-Fernández, 2021, Temporal parallelization of Bayesian smoothers).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbffg import _records
from torchbffg._linalg import eye, mv, psd_root, safe_log
from torchbffg.messages import FiniteMessage, GaussianMessage, Message
from torchbffg.messages.finite import log_sum_exp, peak
from torchbffg.messages.tilt import Quadratic, Tilt, tilt
from torchbffg.rules.finite_steps import FiniteAuxiliary
from torchbffg.rules.gaussian_edges import GaussianAuxiliary
from torchbffg.rules.gaussian_steps import PullStep
from torchbffg.rules.interface import EdgeAuxiliary, LoopResult
from torchbffg.rules.linear_sde import Transition

Stretch = TypeVar("Stretch")


def pull_all_steps(s: PullStep, count: int, terms: Tensor) -> LoopResult:
    """Compose the steps from each one to the end of its edge, and pull g back through all those at once."""
    matrix, offset, covariance = s.linear.matrix, s.linear.offset, s.linear.scale @ s.linear.scale.mT
    if matrix is None:  # offsets and covariances then just add up
        offset, covariance = (x.expand(-1, count, *x.shape[2:]).flip(1).cumsum(1).flip(1) for x in (offset, covariance))
    else:
        steps = Transition(*(x.transpose(0, 1).expand(count, *x[:, 0].shape) for x in (matrix, offset, covariance)))
        matrix, offset, covariance = (x.transpose(0, 1) for x in _suffixes(steps, count, Transition.then))
    at_end = GaussianMessage(*Quadratic.unpack(terms.unsqueeze(1)), s.centre, s.pins)
    starts = at_end.pull(matrix, offset, psd_root(covariance, strict=False)).pack()
    pulled = starts[:, 0] if s.pins is None else starts[:, 0] + 0 * starts[:, -1].detach()  # NaN if the last step is
    return LoopResult(pulled, (), torch.cat([starts[:, 1:], terms.unsqueeze(1).expand_as(starts[:, :1])], 1))


def filter_chain(messages: Message, auxiliary: EdgeAuxiliary) -> Message | None:
    """From the vertices' own messages, root first, to the filtered ones; None if these edges have no such scan."""
    if isinstance(messages, GaussianMessage) and isinstance(auxiliary, GaussianAuxiliary) and auxiliary.count == 1:
        return _gaussian(messages, *_records.by_step(auxiliary.linear, 1)[0])
    if isinstance(messages, FiniteMessage) and isinstance(auxiliary, FiniteAuxiliary):
        return _finite(messages, auxiliary.filtering[:, 0])
    return None


def _suffixes(items: Stretch, count: int, combine: Callable[[Stretch, Stretch], Stretch]) -> Stretch:
    """For each i, items i, i + 1, … combined: pair neighbours, solve that shorter chain, and fill in the rest."""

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


class _Normal(NamedTuple):
    """The last state is matrix·first + offset + scale·z, each measured from its centre."""

    g: Quadratic
    matrix: Tensor
    offset: Tensor
    scale: Tensor


def _observed(matrix: Tensor, offset: Tensor, guide: Tilt, c: Tensor) -> _Normal:
    g = guide.smoothed.after(matrix, offset)
    return _Normal(g._replace(c=g.c + c), guide.gain @ matrix, guide.mean(offset), guide.scale)


def _combine_normal(first: _Normal, second: _Normal) -> _Normal:
    middle = _observed(first.matrix, first.offset, tilt(second.g.F, second.g.H, first.scale), second.g.c)
    carried = second.matrix @ middle.scale
    scale = psd_root(carried @ carried.mT + second.scale @ second.scale.mT, strict=False)
    return _Normal(
        first.g.plus(middle.g), second.matrix @ middle.matrix, mv(second.matrix, middle.offset) + second.offset, scale
    )


def _with_all_rows(record: Stretch, count: int) -> Stretch:
    return _records.apply(lambda tensor: tensor.expand(count, *tensor.shape[1:]), record)


def _append_zero(terms: Tensor) -> Tensor:
    return torch.cat([terms, torch.zeros_like(terms[:1])])


def _gaussian(messages: GaussianMessage, matrix: Tensor | None, offset: Tensor, scale: Tensor) -> GaussianMessage:
    below = _records.take(messages, slice(1, None))
    matrix = eye(scale.shape[-2], scale) if matrix is None else matrix
    offset = mv(matrix, messages.centre[:-1]) - below.centre + offset
    edges = _observed(matrix, offset, tilt(below.F, below.H, scale, below.centred_pins), below.c)
    edges = edges._replace(scale=psd_root(edges.scale @ edges.scale.mT, strict=False))
    count = len(offset)
    return messages.unpack(
        messages.pack() + _append_zero(_suffixes(_with_all_rows(edges, count), count, _combine_normal).g.pack())
    )


def _combine_finite(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """A stretch is log P(data, last | first) [..., first, last], less a constant that is kept apart."""
    product = log_sum_exp(first[0].unsqueeze(-2) + second[0].mT.unsqueeze(-3))
    top = peak(product.flatten(-2))
    return product - top.unsqueeze(-1), first[1] + second[1] + top.squeeze(-1)


def _finite(messages: FiniteMessage, matrix: Tensor) -> FiniteMessage:
    below = _records.take(messages, slice(1, None))
    count = len(messages.log_values) - 1
    joint = safe_log(matrix) + below.log_values.unsqueeze(-2)
    joint, c = _suffixes(
        _with_all_rows((joint, below.c + torch.zeros_like(joint[..., 0, 0])), count), count, _combine_finite
    )
    return messages.unpack(messages.pack() + _append_zero(FiniteMessage(log_sum_exp(joint), c).pack()))
