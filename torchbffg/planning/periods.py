"""Refuse a series on which a kernel would count over the wrong span of time.

A kernel that takes one step ignores how long its edge is, and an accumulator counts over a whole edge. Each is right
only if the edges are the periods that the user has in mind. Where the times show that they may not be, there is no
single reading, and an error asks for the one that is meant.
"""

from collections.abc import Sequence

import numpy as np
import torch

from torchbffg.errors import InputError, require
from torchbffg.graph.index import GraphIndex
from torchbffg.graph.readings import Readings
from torchbffg.kernels.accumulators import ResetRule
from torchbffg.kernels.interface import ObservationRule, Rule
from torchbffg.planning.layout import Group
from torchbffg.support._decisions import holds

_UNEVEN = 0.15  # periods count as equal within this share, as the months of a calendar do
_SEVERAL = 2 * (1 - _UNEVEN)  # two such periods are at least this many times as long as one


def check_edges(
    kernel: str, segments: Sequence[Rule], group: Group, index: GraphIndex, attributes: torch.Tensor | None
) -> None:
    """Raise an error if this kernel, whose rules are the `segments`, cannot run on these edges as they are."""
    moving = [rule for rule in segments if not isinstance(rule, ResetRule)]
    continuous, accumulates = all(rule.traits.continuous for rule in moving), len(moving) < len(segments)
    if continuous and not group.has_lengths:
        raise InputError(
            f"{kernel} runs in continuous time, but the graph has no branch lengths. Add them to the "
            "tree, or give every edge the same one with read_tree(..., default_length=1) (--default-length 1)."
        )
    is_series = "time" in index.fields and group.has_lengths and (index.schedule.is_series or bool(index.subjects))
    if "edge_is_split" in index.fields and (split := index.array("edge_is_split")[group.edges[:, 0]]).any():
        period = _period(group.lengths[~split]) if is_series else None
        if period is None or not _is_about(group.lengths[split], period).all():  # or else absent periods were filled
            advice = "Add times or tips only below existing vertices."
            require(
                continuous,
                f"{kernel} takes one step on each edge, so a vertex inside an edge would add a step. {advice}",
            )
            require(
                not accumulates,
                f"A vertex inside an edge would set the accumulators of {kernel} to zero once more. {advice}",
            )
    if not is_series:
        return
    gap = index.keep(("gap", group), lambda: _gap(group, index))
    if gap and not any(rule.reads_length() for rule in moving) and not _gives_lengths(attributes, group):
        raise InputError(
            f"{kernel} takes one step on each edge, but {gap}. To step through the absent times, add them with "
            "graph.with_times or as rows without data. If one step is meant, as between trading days, use the numbers "
            "of the rows as the times."
        )
    if accumulates and (span := index.keep(("open span", index.size), lambda: _open_span(index))):
        raise InputError(f"The accumulators of {kernel} count over a whole edge, but {span}")


def _is_about(lengths: np.ndarray, period: float) -> np.ndarray:
    return np.isclose(lengths, period, rtol=_UNEVEN, atol=0)


def _period(lengths: np.ndarray) -> float | None:
    """The length that all edges are multiples of, or that most of them have; None if the times are irregular."""
    lengths = np.sort(lengths[lengths > 0])
    if len(lengths) < 2:
        return None
    ratios, usual = lengths / lengths[0], float(lengths[(len(lengths) - 1) // 2])
    if np.isclose(ratios[1], 1) and np.allclose(ratios, ratios.round(), rtol=1e-6):
        return float(lengths[0])
    return usual if 2 * _is_about(lengths, usual).sum() > len(lengths) else None


def _gap(group: Group, index: GraphIndex) -> str:
    if (period := _period(group.lengths)) is None or group.lengths.max() < _SEVERAL * period:
        return ""
    edge = int(np.argmax(group.lengths >= _SEVERAL * period))
    where = index.name(int(group.owners[edge]))
    return f"the series has a period of {period:.6g}, and the edge into {where} is {group.lengths[edge]:.6g} long"


def _gives_lengths(attributes: torch.Tensor | None, group: Group) -> bool:
    """Whether some covariate of the edges is their length, in any unit, so that the kernel can allow for it."""
    if attributes is None:
        return False
    own = attributes.numpy(force=True)[group.edges[:, 0]]
    scaled = np.outer(group.lengths, own.sum(0) / group.lengths.sum())
    return bool((np.isclose(own, scaled, rtol=1e-4).all(0) & own.any(0)).any())


def _open_span(index: GraphIndex) -> str:
    """Describe a first report or a forecast whose edge is several times as long as any between two rows of the data."""
    schedule, lengths = index.schedule, index.schedule.length_into
    series, parents = schedule.root_above(), schedule.first_parent()
    is_first = (schedule.depth == 1) & ~index.seen[parents]
    is_ahead = schedule.nearest(index.seen) < 0
    inner = (schedule.depth > 0) & ~is_first & ~is_ahead
    if inner.sum() < 2:
        return ""
    longest = np.zeros(index.size)
    np.maximum.at(longest, series[inner], lengths[inner])
    usual = np.where(longest > 0, longest, longest.max())[series]
    odd = (lengths >= _SEVERAL * usual) & ((is_first & index.seen) | is_ahead)
    if "edge_type" in index.fields:  # an edge with a kernel of its own is meant to differ
        kinds = np.zeros(index.size, np.int64)
        kinds[schedule.children] = index.array("edge_type")
        odd &= np.isin(kinds, kinds[inner])
    for vertex in np.flatnonzero(odd)[:1].tolist():
        cure = (
            "Add each period on the way, as graph.with_forecast does."
            if is_ahead[vertex]
            else "Add a row without data at the time from which that report counts."
        )
        return (
            f"that into {index.name(vertex)} is {lengths[vertex]:.6g} long, and the reports are at most "
            f"{usual[vertex]:.6g} apart. {cure} If the whole span is meant, give that edge an edge_type of its own."
        )
    return ""


def counts_at_roots(
    reset: ResetRule, typical: torch.Tensor, rule: ObservationRule, readings: Readings, covariates: torch.Tensor | None
) -> np.ndarray:
    """The roots whose observation is not zero and depends on accumulators that are zero there."""
    index = readings.index
    found = readings.keep("at roots", lambda: readings.at(index.schedule.roots))
    if not found or not readings.keep("counted at roots", lambda: bool(found[0].y.any())):
        return np.zeros(0, np.int64)
    own, rows, _ = found
    with torch.no_grad():
        x = torch.stack([typical, typical + 1 - reset.kept]).reshape(1, 2, *[1] * readings.rank, -1)
        at_zero, at_one = rule.log_prob(
            x.expand(len(rows), *x.shape[1:]), own, None if covariates is None else covariates[rows]
        ).unbind(1)
    innocent = (at_zero == at_one).reshape(len(rows), -1).all(1) | ~own.y.flatten(1).any(1)
    innocent = innocent | (typical * (1 - reset.kept)).any()
    return np.zeros(0, np.int64) if holds("no first report", innocent) else own.vertex[~innocent.numpy(force=True)]
