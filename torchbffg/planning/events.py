"""Where the data say that a finite state was entered, for a `JumpChain` with `exact_entry`."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import InputError, require
from torchbffg.graph.readings import Readings
from torchbffg.kernels.compositions.product import ProductObservation, column_slices
from torchbffg.kernels.interface import ObservationRule
from torchbffg.planning.layout import Group, Layout

Observed = tuple[ObservationRule, Readings, Tensor | None]


def _by_state(observed: Observed, typical: Tensor, coordinate: int, states: int) -> Tensor:
    """The log-likelihood [rows, states] that each row gives each state of this coordinate."""
    rule, readings, covariates = observed
    if isinstance(rule, ProductObservation):
        parts = zip(rule.rules, rule.columns(readings), column_slices(rule.sizes))
        rule, readings, own = next(part for part in parts if part[2].stop > coordinate)
        return _by_state((rule, readings, covariates), typical[own], coordinate - own.start, states)
    x = typical.repeat(len(readings.vertex), states, *[1] * readings.rank, 1)
    x[..., coordinate] = torch.arange(states).to(x).reshape(-1, *[1] * readings.rank)
    return rule.log_prob(x, readings, covariates).reshape(len(x), states, -1).nan_to_num(0, 0, -torch.inf).amax(2)


@torch.no_grad()
def entered_states(
    layout: Layout, group: Group, observations: Sequence[Observed], typical: Tensor, coordinate: int, exact: np.ndarray
) -> Tensor:
    """[edges, states]: 1 for each state that may have been entered exactly at the end of an edge of the group.

    That is so where a row allows only states that are `exact` [states], unless the last row above it showed the same.
    A row may allow several, as a death of unknown cause does.
    """
    index, schedule = layout.index, layout.index.schedule
    require(
        bool((group.vertices == group.owners).all()),
        "A JumpChain with exact_entry must be the last kernel of a Sequential, as its jump ends the edge.",
    )
    allowed = np.ones((index.size, len(exact)), bool)
    for own in observations if index.columns else ():
        terms = _by_state(own, typical, coordinate, len(exact))
        others = terms.masked_fill(index.tensor(exact), -torch.inf).amax(1)
        np.logical_and.at(allowed, own[1].vertex, (terms > -torch.inf).numpy(force=True))
        for row in np.flatnonzero(((others > -torch.inf) & (others < terms.amax(1))).numpy(force=True))[:1]:
            raise InputError(
                f"The observation at {index.name(own[1].vertex[row])} points to a state of exact_entry, but other "
                "states can give it too, so it may or may not mark an entry. Give those states probability 0 of it."
            )
    shown = allowed & ~allowed[:, ~exact].any(1, keepdims=True) & ~allowed.all(1, keepdims=True)
    latest = schedule.highest(np.intersect1d(np.flatnonzero(allowed.all(1)), schedule.children))
    repeated = (shown & shown[latest[schedule.first_parent()]]).any(1, keepdims=True)
    return index.tensor((shown & ~repeated)[group.vertices], typical.dtype)
