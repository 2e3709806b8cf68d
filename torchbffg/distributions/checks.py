"""How well a model predicts each observation: from all the others, or from the earlier ones.

An exact model gets exact answers (`sweeps/smoothing/cavity.py`). `refits.py` and `one_step.py` estimate the rest.
"""

import itertools
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.distributions.policy.choice import checked_smc
from torchbffg.distributions.refits import (
    estimated,
    observed_values,
    without_row,
)
from torchbffg.errors import NumericalError, ReliabilityWarning, listing, require
from torchbffg.graph.index import GraphIndex, index_of
from torchbffg.guides.filtering import densely
from torchbffg.support import _records
from torchbffg.support._modes import isolated
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.smoothing import cavity
from torchbffg.sweeps.smoothing.cavity import Predicted, observed_vertices
from torchbffg.sweeps.smoothing.networks import network_cavities
from torchbffg.sweeps.smoothing.parts import independent_parts

_MOST_COLUMNS = 100  # a table shows up to this many columns of the data one by one


@dataclass(frozen=True)
class Checks:
    """The result of `leave_one_out` and `one_step_ahead`: the prediction of each observation from other data.

    The hidden states are integrated out. There is a row for each observed vertex, and for each repeated measurement.

    Attributes:
        vertices: [rows], the vertex of each row.
        observed: [rows, columns], the observations.
        mean: [rows, columns], the mean of the prediction. Finite states have no mean or sd.
        sd: [rows, columns], its standard deviation. That is 0 for a value that the model fixes.
        residual: (observed − mean)/sd. For finite states it is the deviance residual √(−2 log p).
        log_density: [rows], the log-density of each observation under its prediction.
        pareto_k: [rows], the heaviness of the tail of the importance weights. It is NaN if there were no weights, or if
            they were even.
        reliable: [rows], whether each row's figures can be trusted. Exact figures always can.
    """

    vertices: Tensor
    observed: Tensor
    mean: Tensor | None
    sd: Tensor | None
    residual: Tensor
    log_density: Tensor
    pareto_k: Tensor
    reliable: Tensor

    @property
    def total(self) -> float:
        """The sum of `log_density`, which compares models of the same data. Higher is better.

        From `one_step_ahead`, it is the log-likelihood.
        """
        return float(self.log_density.sum())

    def table(self, graph: Data) -> dict[str, list[Any]]:
        """Return these figures as named columns for `pandas.DataFrame`, with the name and time of each row's vertex."""
        index, vertices, count = index_of(graph), self.vertices.numpy(force=True), self.residual.shape[1]
        parts = {"observed": self.observed, "mean": self.mean, "sd": self.sd, "residual": self.residual}
        columns = {
            f"{name}_{part}": values[:, i]
            for i, name in enumerate(column_titles(graph, count) if count <= _MOST_COLUMNS else ())
            for part, values in parts.items()
            if values is not None
        }
        columns |= {"log_density": self.log_density, "reliable": self.reliable.long()}
        return about_vertices(index, vertices) | {name: values.tolist() for name, values in columns.items()}


def column_titles(graph: Data, count: int) -> list[str]:
    names = graph.get("columns") or []
    return list(names) if len(names) == count else [f"site{i + 1}" for i in range(count)]


def about_vertices(index: GraphIndex, vertices: np.ndarray) -> dict[str, list[Any]]:
    """The first columns of a table with a row for each of these vertices."""
    names = [index.names[v] if index.names else "" for v in vertices]
    return {"vertex": vertices.tolist(), "name": names, "time": index.times[vertices].tolist()}


def require_checkable(filtered: Filtered) -> None:
    require(not filtered.plan.batch_shape, "Checks need parameters without batch dimensions.")
    require(len(observed_vertices(filtered.plan)) > 0, "Nothing is observed, so there is nothing to check.")


def as_checks(filtered: Filtered, found: Predicted, k: Tensor | None = None, reliable: Tensor | None = None) -> Checks:
    """Turn the predictions under one value of θ into the table that a user sees."""
    plan, (log_density, mean, variance, by_column) = filtered.plan, _records.apply(lambda x: x[:, 0], found)
    y = observed_values(plan)
    if mean is None or variance is None or plan.space.states:
        terms = log_density.unsqueeze(-1) if by_column is None else by_column
        mean, sd, residual = None, None, (-2 * terms).clamp_min(0).sqrt()
    else:
        residual = (y - mean) / (sd := variance.clamp_min(0).sqrt()).masked_fill(sd == 0, torch.nan)
        residual = (
            residual if by_column is None else residual.where(by_column.isnan(), (-2 * by_column).clamp_min(0).sqrt())
        )
    k = torch.full_like(log_density, torch.nan) if k is None else k
    reliable = log_density.isfinite() & (True if reliable is None else reliable)
    return Checks(plan.index.tensor(observed_vertices(plan)), y, mean, sd, residual, log_density, k, reliable)


def warn_of_unreliable(checks: Checks, filtered: Filtered, cure: str) -> None:
    if count := int((~checks.reliable).sum()):
        names = listing(map(filtered.plan.index.name, checks.vertices[~checks.reliable].tolist()), 4)
        message = f"The predictions of {count} of {len(checks.reliable)} observations are unreliable, as at {names}."
        warnings.warn(f"{message} See `reliable`. {cure}", ReliabilityWarning, stacklevel=2)


def _side_by_side(parts: Sequence[Predicted]) -> Predicted:
    """The predictions of independent parts, with NaN for the figures that a part's columns do not have."""
    blanks = [
        torch.full_like(cast(Tensor, own.by_column if own.mean is None else own.mean), torch.nan) for own in parts
    ]
    mean, variance, by_column = (
        None if all(x is None for x in same) else torch.cat([b if x is None else x for x, b in zip(same, blanks)], -1)
        for same in zip(*(own[1:] for own in parts))
    )
    return Predicted(torch.stack([own.log_density for own in parts]).sum(0), mean, variance, by_column)


def _on_network(filtered: Filtered) -> Predicted:
    """The rows that the smoothing laws cannot predict, as they fix their own state, are filtered again."""
    found, is_sound = network_cavities(filtered)
    for row in np.flatnonzero(~is_sound.numpy(force=True)).tolist():
        again = network_cavities(filtered, without_row(filtered, row))[0]
        _records.apply(lambda whole, part, row=row: whole[row].copy_(part[row]), found, again)
    return found


def with_diffuse_terms(filtered: Filtered, found: Predicted) -> Predicted:
    """The first rows of a diffuse series have no prediction. Its first gets what they add to the log-likelihood."""
    plan, schedule = filtered.plan, filtered.plan.index.schedule
    series = schedule.tree_numbers()[vertices := observed_vertices(plan)]
    order = np.lexsort((schedule.depth[vertices], series))
    first = plan.index.tensor(order[np.unique(series[order], return_index=True)[1]])
    rest = filtered.at_roots.index_add(0, plan.index.tensor(series), -found.log_density.to(filtered.at_roots))
    return found._replace(log_density=found.log_density.index_add(0, first, rest.to(found.log_density)))


def exactly(processes: Iterable[Filtered], only_earlier: bool = False) -> Predicted:
    """The exact predictions under each of several values of θ."""
    first = next(processes := iter(processes))
    processes = itertools.chain([first], processes)
    if first.plan.layout.is_network:
        return _records.apply(lambda *each: torch.cat(each, 1), *map(_on_network, processes))
    by_part = zip(*([(own.plan, cavity.tables_of(own)) for own in independent_parts(one)] for one in processes))
    found, *others = (cavity.cavities(part[0][0], [tables for _, tables in part], only_earlier) for part in by_part)
    found = _side_by_side([found, *others]) if others else found
    if found.log_density.isnan().any():
        raise NumericalError("Some exact observations have no density given the rest. Give the observations noise.")
    return found


@isolated
@torch.no_grad()
def leave_one_out(filtered: Filtered, particles: int, refits: int | None) -> Checks:
    require_checkable(filtered := densely(filtered))
    if cavity.has_cavities(filtered):
        return as_checks(filtered, exactly([filtered]))
    checks = as_checks(filtered, *estimated(checked_smc(filtered, particles), refits))
    warn_of_unreliable(checks, filtered, "Allow more refits, or more particles.")
    return checks
