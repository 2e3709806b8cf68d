"""Turn rows of data into a graph's observation fields."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from torchbffg.errors import DataWarning, InputError, listing
from torchbffg.formats.alignments import Alignment
from torchbffg.formats.names import Matcher, plain
from torchbffg.formats.standard_errors import error_columns
from torchbffg.formats.table import Table, state_labels

MAX_STATES = 256
OBSERVATION_FIELDS = (
    "y",
    "y_se",
    "allowed",
    "repeat_index",
    "repeat_y",
    "repeat_se",
    "repeat_allowed",
    "columns",
    "labels",
)


class Values(NamedTuple):
    """Rows of data, not yet placed at vertices."""

    y: np.ndarray
    se: np.ndarray | None = None
    allowed: np.ndarray | None = None
    columns: list[str] | None = None
    labels: list[str] | None = None

    @property
    def measured(self) -> np.ndarray:
        """Whether each row holds a value or a set of states."""
        return cast(np.ndarray, ~np.isnan(self.y).all(1) | (self.allowed is not None and self.allowed.any((1, 2))))


def from_sets(allowed: np.ndarray, **described: Any) -> Values:
    """Read sets of states. A set with one state goes into y, and an empty or a full set counts as missing."""
    counts = allowed.sum(-1)
    ambiguous = (counts > 1) & (counts < allowed.shape[-1] if "labels" in described else True)
    y = np.where(counts == 1, allowed.argmax(-1), np.nan)
    return Values(y, None, allowed & ambiguous[..., None] if ambiguous.any() else None, **described)


def from_mapping(rows: Sequence[Any]) -> Values:
    """Read the values of a dict. Each is a number, a set of states, or a sequence of those. None is missing."""
    cells = [
        list(row)
        if isinstance(row, list | tuple)
        else [row]
        if isinstance(row, set | frozenset | None)
        else np.atleast_1d(np.asarray(row)).tolist()
        for row in rows
    ]
    if len({len(row) for row in cells}) != 1:
        raise InputError("Every vertex needs the same number of values. Use NaN or None for a gap.")
    sets = {
        (i, j): cell for i, row in enumerate(cells) for j, cell in enumerate(row) if isinstance(cell, set | frozenset)
    }
    if not all(cell and all(isinstance(state, int) and state >= 0 for state in cell) for cell in sets.values()):
        raise InputError("An observed set must hold one or more states, numbered from 0.")
    try:
        y = np.array(
            [
                [math.nan if cell is None or isinstance(cell, set | frozenset) else cell for cell in row]
                for row in cells
            ],
            float,
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Observations in a dict must be numbers or sets of state numbers ({error}). For labels, pass a table."
        ) from None
    allowed = np.zeros((*y.shape, 1 + max(map(max, sets.values()), default=0)), bool)
    for cell, states in sets.items():
        allowed[cell][list(states)] = True
    return Values(y, None, allowed if sets else None)


def from_table(
    table: Table,
    keys: Sequence[int],
    columns: Sequence[str] | str | None,
    states: bool | Sequence[str] | None,
    se: Mapping[str, str] | None,
) -> Values:
    free = [i for i, name in enumerate(table.columns) if i not in keys and not _is_row_numbers(table, i)]
    named = None if columns is None else [table.find(c) for c in ([columns] if isinstance(columns, str) else columns)]
    are_labels = states or (named is not None and not any(map(table.has_numbers, named)))
    errors = error_columns(table, free, named, se or {} if are_labels else se)
    chosen = [i for i in free if i not in errors.values()] if named is None else named
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{table.source} needs at least one column of data, each chosen once. "
            f"Its columns are {listing(table.columns, 12)}."
        )
    words = [i for i in chosen if not table.has_numbers(i)]
    if columns is None and not states and 0 < len(words) < len(chosen):
        skipped = listing(table.columns[i] for i in words)
        warnings.warn(f"{table.source}: left out {skipped}, which holds no numbers.", DataWarning, stacklevel=3)
        chosen = [i for i in chosen if i not in words]
    names = [table.columns[i] for i in chosen]
    if len(set(names)) < len(names) or "" in names:
        raise InputError(
            f"{table.source}: each column of data needs a name of its own in the header, which has "
            f"{listing(names, 12)}."
        )
    if states or (states is None and words == chosen):
        sets = [table.label_sets(i, () if isinstance(states, bool | None) else list(map(str, states))) for i in chosen]
        used = [{plain(label) for cell in column for label in cell} for column in sets]
        if columns is None and any(a and b and not a & b for a, b in zip(used, used[1:])):
            raise InputError(
                f"{table.source}: the columns {listing(names)} have no states in common, so they are not sites "
                "of one trait. Choose one (--columns)."
            )
        labels, number = state_labels(
            [cell for column in sets for cell in column],
            None if isinstance(states, bool | None) else states,
            table.source,
        )
        if not 0 < len(labels) <= MAX_STATES:
            raise InputError(
                f"{table.source}: {listing(names)} has {len(labels)} distinct labels. "
                f"A finite model takes 1 to {MAX_STATES}: choose another column (--columns)."
            )
        allowed = np.zeros((len(table.rows), len(chosen), len(labels)), bool)
        for j, column in enumerate(sets):
            for i, cell in enumerate(column):
                allowed[i, j, [number[label] for label in cell]] = True
        return from_sets(allowed, columns=names, labels=labels)
    y = np.array([table.measurements(i) for i in chosen]).T
    if not any(i in errors for i in chosen):
        return Values(y, columns=names)
    spread = np.array([table.measurements(errors[i]) if i in errors else np.zeros(len(y)) for i in chosen]).T
    for row, column in zip(*np.nonzero(~(spread >= 0) & ~np.isnan(y))):
        table.fail(
            row,
            errors[chosen[column]],
            "is not a standard error. Each value needs one of at least 0, where 0 means exact.",
        )
    return Values(y, np.nan_to_num(spread), columns=names)


def covariates_of(
    table: Table, columns: Sequence[int], vertices: Sequence[int], size: int, measured: np.ndarray
) -> dict[str, Any]:
    """Make the field x, which is NaN at a vertex with no row. There is no such field if no columns are named.

    The rows of one vertex may each give some of its covariates, as the row of a dose does beside that of a sample.
    `measured` says which rows hold an observation.
    """
    if not columns:
        return {}
    rows, x = np.array([table.measurements(column) for column in columns]).T, np.full((size, len(columns)), np.nan)
    for column, (values, own) in enumerate(zip(rows.T, x.T)):
        where, given = np.asarray(vertices), ~np.isnan(values)
        fillers = measured & (values == 0) & np.isin(where, where[given & ~measured & (values != 0)])
        if fillers.any():
            line, name = table.lines[fillers.argmax()], table.columns[columns[column]]
            warnings.warn(
                f"{table.source}, line {line}: the 0 in column {name!r} "
                "gives way to the value in a row of the same time that holds no observation.",
                DataWarning,
                stacklevel=3,
            )
        given &= ~fillers
        own[where[given]] = values[given]
        for row in np.flatnonzero(given & (own[where] != values))[:1]:
            problem = "differs from another row of this tip or time, but a covariate has one value. Leave one blank."
            table.fail(row, columns[column], problem)
    return {"x": x}


def _is_row_numbers(table: Table, column: int) -> bool:
    """Whether this is the unnamed first column of row numbers that R and pandas write."""
    unnamed = plain(table.columns[column]) in ("", "unnamed: 0", "x", "...1", "index", "row", "#") and column == 0
    cells = table.cells(column) if unnamed else []
    counts = cells in ([str(i) for i in range(start, start + len(cells))] for start in (0, 1))
    return unnamed and (
        counts and plain(table.columns[column]) != "x" or (not table.columns[column] and all(map(str.isdecimal, cells)))
    )


def matches(table: Table, matcher: Matcher) -> list[int]:
    """Count how many vertices each column names."""
    return [len({cell for cell in table.cells(i) if matcher.candidates(cell)}) for i in range(len(table.columns))]


def key_column(table: Table, matcher: Matcher) -> int:
    """Find the column whose cells name the most vertices. A column of row numbers loses a tie."""
    scores = [(count, not _is_row_numbers(table, i)) for i, count in enumerate(matches(table, matcher))]
    best = scores.index(max(scores)) if max(scores)[0] else next((i for i, (_, named) in enumerate(scores) if named), 0)
    if matcher.candidates(table.columns[best]) and table.columns[best] not in table.cells(best):
        raise InputError(
            f"{table.source} seems to have no header: its first row is the tip {table.columns[best]!r}. "
            "Add a row of column names."
        )
    return best


def match_rows(
    names: Sequence[str], matcher: Matcher, source: str, drop_unmatched: bool
) -> tuple[list[int], list[int]]:
    """Return the rows that name a vertex, and those vertices."""
    vertices = [matcher.find(name) for name in names]
    strays = list(dict.fromkeys(name for name, vertex in zip(names, vertices) if vertex is None))
    rows = [row for row, vertex in enumerate(vertices) if vertex is not None]
    if strays:
        shown = "; ".join(listing([name]) + matcher.hint(name) for name in strays[:8]) + (
            f"; and {len(strays) - 8} more" if strays[8:] else ""
        )
        if not rows or not drop_unmatched:
            cure = (
                "Correct the names, or drop these rows with drop_unmatched=True (--drop-unmatched)."
                if rows
                else "No row matches: is this the right tree?"
            )
            raise InputError(f"{source}: {len(strays)} name(s) are not in the tree: {shown}. {cure}")
        warnings.warn(
            f"{source}: dropped the rows of {len(strays)} name(s) that are not in the tree: {listing(strays)}.",
            DataWarning,
            stacklevel=3,
        )
    return rows, [vertex for vertex in vertices if vertex is not None]


def as_fields(values: Values, vertices: Sequence[int] | np.ndarray, size: int) -> dict[str, Any]:
    """Place rows at their vertices. A vertex's first nonempty row is its y, and others are repeated measurements."""
    vertex, measured = np.asarray(vertices, np.int64), np.flatnonzero(values.measured)
    first = measured[np.unique(vertex[measured], return_index=True)[1]]
    repeats = np.setdiff1d(measured, first)
    fields: dict[str, Any] = {
        "columns": values.columns,
        "labels": values.labels,
        "repeat_index": vertex[repeats] if len(repeats) else None,
    }
    for name, repeat_name, rows, blank in (
        ("y", "repeat_y", values.y, np.nan),
        ("y_se", "repeat_se", values.se, 0),
        ("allowed", "repeat_allowed", values.allowed, False),
    ):
        if rows is not None:
            fields[name] = np.full((size, *rows.shape[1:]), blank, rows.dtype)
            fields[name][vertex[first]] = rows[first]
            fields[repeat_name] = rows[repeats] if len(repeats) else None
    return {name: value for name, value in fields.items() if value is not None}


def by_name(
    data: Table | Alignment,
    names: Sequence[str],
    columns: Sequence[str] | str | None,
    key: str | None,
    states: bool | Sequence[str] | None,
    se: Mapping[str, str] | None,
    drop_unmatched: bool,
    covariates: Sequence[str],
) -> tuple[dict[str, Any], Sequence[int] | np.ndarray, str]:
    """Match rows to the vertices with these `names`. Return the fields, the vertex of each row, and the data's source.

    The options are those of `Graph.observe`.
    """
    matcher = Matcher(names)
    if isinstance(data, Alignment):
        rows, vertices = match_rows(data.names, matcher, data.source, drop_unmatched)
        return as_fields(from_sets(data.allowed[rows], labels=data.labels), vertices, len(names)), vertices, data.source
    wanted = [columns] if isinstance(columns, str) else columns or ()
    data = data.fitting(lambda table: (table.has(key, *wanted), max(matches(table, matcher))))
    column = key_column(data, matcher) if key is None else data.find(key)
    if not drop_unmatched:
        data.refuse_totals_and_units([column], matcher.candidates)
    rows, vertices = match_rows(data.cells(column), matcher, data.source, drop_unmatched)
    table, given = data.subset(rows), list(map(data.find, covariates))
    values = from_table(table, [column, *given], columns, states, se)
    extra = covariates_of(table, given, vertices, len(names), values.measured)
    return as_fields(values, vertices, len(names)) | extra, vertices, data.source
