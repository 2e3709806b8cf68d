"""The columns of a table that tell several series apart, and that join them into a lineage."""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from torchbffg.errors import DataWarning, InputError, listing, require
from torchbffg.formats.missing import is_missing
from torchbffg.formats.names import plain
from torchbffg.formats.table import Table

_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?", re.ASCII)


def _composed(name: str) -> str:
    """Normalise Unicode, so that a name is the same whether its accents are stored with their letters or after them."""
    return unicodedata.normalize("NFC", name)


def _sort_key(name: str) -> tuple[bool, float, str]:
    number = _NUMBER.fullmatch(name)
    return not number, 0 if not number else float(name) if number[1] else int(name), name


def read_subjects(
    table: Table, column: int, order: Sequence[str] | None, times: Sequence[float]
) -> tuple[list[int], list[str]]:
    """Return the number of each row's subject, and the list of subjects.

    They are in the given `order`. By default numbers come first by value, and then text.
    """
    cells = table.cells(column)
    if "" in cells:
        table.fail(cells.index(""), column, "names no subject. Fill it in on every row.")
    spellings = {_composed(cell): cell for cell in reversed(cells)}
    subjects = sorted(spellings.values(), key=_sort_key)
    if order is None:
        _check_lookalikes(subjects, table, column, times)
    else:
        given = [_composed(str(name)) for name in order]
        require(
            sorted(given) == sorted(spellings),
            f"subjects must list each subject of {table.source} once. They are {listing(subjects, 12)}.",
        )
        subjects = [spellings[name] for name in given]
    number = {_composed(name): i for i, name in enumerate(subjects)}
    return [number[_composed(cell)] for cell in cells], subjects


def read_parents(
    table: Table, column: int, owners: Sequence[int], subjects: Sequence[str], times: Sequence[float]
) -> np.ndarray:
    """Return the number of each subject's parent, or −1. Only one of the subject's rows needs to name the parent."""
    named: dict[int, str] = {}
    for row, (owner, cell) in enumerate(zip(owners, table.cells(column))):
        is_given = not is_missing(cell) or cell in subjects
        if is_given and _likeness(named.setdefault(owner, cell)) != _likeness(cell):
            table.fail(row, column, f"is a second parent of {subjects[owner]!r}, after {named[owner]!r}.")
    alike = defaultdict[object, list[int]](list)
    for number, name in enumerate(subjects):
        alike[_likeness(name)].append(number)
    parents, absent = np.full(len(subjects), -1), list[str]()
    for owner, name in named.items():
        found = alike.get(_likeness(name), [])
        found = [own for own in found if _composed(subjects[own]) == _composed(name)] or found
        require(
            len(found) < 2, f"{table.source}: the parent {name!r} could be {listing(subjects[own] for own in found)}."
        )
        parents[owner], absent = (found[0], absent) if found else (-1, [*absent, name])
    if absent := [name for name in dict.fromkeys(absent) if name not in ("0", "-1")]:
        message = f"{table.source}: the parent(s) {listing(absent)} have no rows, so their children are roots."
        warnings.warn(message, DataWarning, stacklevel=3)
    _refuse_cycles(parents, subjects, table.source)
    first, last = np.full(len(subjects), np.inf), np.full(len(subjects), -np.inf)
    np.minimum.at(first, owners, times)
    np.maximum.at(last, owners, times)
    for child in np.flatnonzero((parents >= 0) & (first < last[parents]))[:1]:
        raise InputError(
            f"{table.source}: {subjects[child]!r} is born at {first[child]:.10g}, before the last row of its parent "
            f"{subjects[parents[child]]!r} at {last[parents[child]]:.10g}. All subjects must share one clock, and a "
            "parent that lives on must go on as a new subject."
        )
    return parents


def _refuse_cycles(parents: np.ndarray, subjects: Sequence[str], source: str) -> None:
    above = parents
    for _ in range(len(parents).bit_length()):
        above = np.where(above < 0, -1, above[above])
    for first in above[above >= 0][:1]:  # a subject that has not reached a root after so many steps has entered a cycle
        cycle = [first]
        while parents[cycle[-1]] != first:
            cycle.append(parents[cycle[-1]])
        raise InputError(
            f"{source}: the parents form a cycle, in which each of {listing(subjects[own] for own in cycle)} is its "
            "own ancestor. Leave the parent of a founder blank."
        )


def _likeness(name: str) -> object:
    """Return a key that is equal for names that differ only in letter case, spacing, a final period or zeros."""
    name = plain(name).removesuffix(".")
    return _sort_key(name.replace(",", "."))[1] if re.fullmatch(r"\d+([.,]0+)?", name, re.ASCII) else name


def _check_lookalikes(subjects: Sequence[str], table: Table, column: int, times: Sequence[float]) -> None:
    """Refuse names that differ only by a slip of the pen, unless they share several times, as no one subject would."""
    groups, seen_at = defaultdict[object, list[str]](list), defaultdict[str, set[float]](set)
    for name in subjects:
        groups[_likeness(name)].append(name)
    for cell, time in zip(table.cells(column), times):
        seen_at[_composed(cell)].add(time)
    for group in (group for group in groups.values() if group[1:]):
        names = (
            f"{table.source}: {' and '.join(map(repr, group))} differ only in letter case, spacing, a period or zeros"
        )
        require(
            len(set.intersection(*(seen_at[_composed(name)] for name in group))) > 1,
            f"{names}. If they are one subject, spell them alike. If not, rename one, or list all in subjects=.",
        )
        warnings.warn(
            f"{names}, and are read as different subjects, because they share times.", DataWarning, stacklevel=4
        )
