"""Arrange the rows of a table as series: a vertex for each subject and time, joined to the one before it."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from torchbffg.errors import require
from torchbffg.formats.dates import series_clock
from torchbffg.formats.subjects import read_parents, read_subjects
from torchbffg.formats.table import Table
from torchbffg.graph import observe


class Arranged(NamedTuple):
    """A table and the vertices that its rows make, in the order of subject and then of time."""

    table: Table
    keys: list[int]  # the columns of the time, the subject and the parent, which hold no observations
    vertex_of_row: list[int]
    added_roots: list[int]  # the vertices at `start`, which have no row
    parents: np.ndarray
    times: np.ndarray
    names: list[str]
    edge_type: np.ndarray | None
    subjects: list[str] | None
    start_date: str | None


def arrange(
    table: Any,
    time: str,
    subject: str | None,
    parent: str | None,
    subjects: Sequence[str] | None,
    date_format: str | None,
    start: float | str | date | None,
    calendar: bool,
) -> Arranged:
    """Find the vertices and their parents. The arguments are those of `Graph.from_series`."""
    table = table if isinstance(table, Table) else Table.from_frame(table)
    require(
        parent is None or subject is not None, "parent needs subject too, because it names the parent of each subject."
    )
    table = table.fitting(lambda reading: reading.has(time, subject, parent))
    keys = [table.find(name) for name in (time, subject, parent) if name is not None]
    table.refuse_totals_and_units(keys)
    times, origin, first = series_clock(table, keys[0], date_format, start, calendar)
    owners, order = ([0] * len(times), [""]) if subject is None else read_subjects(table, keys[1], subjects, times)
    mothers = np.full(len(order), -1) if parent is None else read_parents(table, keys[2], owners, order, times)

    # A point is a pair (subject, time). Rows that share one are repeated measurements at one vertex.
    points = list(zip(owners, times))
    written_times = dict(zip(points, table.cells(keys[0])))
    founders = [] if first is None else [(int(owner), first) for owner in np.flatnonzero(mothers < 0)]
    added = [point for point in founders if point not in written_times]
    written_times |= dict.fromkeys(added, str(start))
    vertex = {point: i for i, point in enumerate(sorted(written_times))}

    who, when = (np.array(part) for part in zip(*vertex))
    parents = np.where(np.append(False, who[1:] == who[:-1]), np.arange(len(when)) - 1, -1)
    born = (parents < 0) & (mothers[who] >= 0)
    parents[born] = np.searchsorted(who, mothers[who[born]], "right") - 1
    return Arranged(
        table,
        keys,
        vertex_of_row=[vertex[point] for point in points],
        added_roots=[vertex[point] for point in added],
        parents=parents,
        times=when,
        names=[f"{order[point[0]]} {written_times[point]}".strip() for point in vertex],
        edge_type=None if parent is None else born[parents >= 0],
        subjects=order if subject else None,
        start_date=origin,
    )


def observations(
    rows: Arranged,
    columns: Sequence[str] | None,
    states: bool | Sequence[str] | None,
    se: Mapping[str, str] | None,
    covariates: Sequence[str],
) -> dict[str, Any]:
    """Return the graph's fields for the observations and the covariates. An edge has the covariates of its start."""
    given, size = list(map(rows.table.find, covariates)), len(rows.times)
    values = observe.from_table(rows.table, rows.keys + given, columns, states, se)
    fields = observe.as_fields(values, rows.vertex_of_row, size)
    fields |= observe.covariates_of(rows.table, given, rows.vertex_of_row, size, values.measured)
    if given:
        for root in rows.added_roots:
            fields["x"][root] = fields["x"][root + 1]
        fields["edge_attr"] = fields["x"][rows.parents[rows.parents >= 0]]
    return fields
