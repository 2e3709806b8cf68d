"""The column of a table that tells several series apart."""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Sequence

from torchbffg.errors import DataWarning, listing, require
from torchbffg.formats.names import plain
from torchbffg.formats.table import Table

_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?", re.ASCII)


def _composed(name: str) -> str:
    """An accent may be stored with its letter or after it, as macOS does. Both look alike, and are one name."""
    return unicodedata.normalize("NFC", name)


def _sort_key(name: str) -> tuple[bool, float, str]:
    number = _NUMBER.fullmatch(name)
    return not number, 0 if not number else float(name) if number[1] else int(name), name


def read_subjects(table: Table, column: int, order: Sequence[str] | None) -> tuple[list[int], list[str]]:
    """The number of each row's subject, and the subjects: numbers by value and then text, or in the given `order`."""
    cells = table.cells(column)
    if "" in cells:
        table.fail(cells.index(""), column, "names no subject. Fill it in on every row.")
    spellings = {_composed(cell): cell for cell in reversed(cells)}
    subjects = sorted(spellings.values(), key=_sort_key)
    _warn_of_lookalikes(subjects, table.source)
    if order is not None:
        given = [_composed(str(name)) for name in order]
        require(
            sorted(given) == sorted(spellings),
            f"subjects must list each subject of {table.source} once. They are {listing(subjects, 12)}.",
        )
        subjects = [spellings[name] for name in given]
    number = {_composed(name): i for i, name in enumerate(subjects)}
    return [number[_composed(cell)] for cell in cells], subjects


def _warn_of_lookalikes(subjects: Sequence[str], source: str) -> None:
    groups = defaultdict[object, list[str]](list)
    for name in subjects:
        groups[_sort_key(name)[1] if re.fullmatch(r"\d+(\.0+)?", name, re.ASCII) else plain(name)].append(name)
    if alike := [" and ".join(map(repr, group)) for group in groups.values() if group[1:]]:
        warnings.warn(
            f"{source}: {'; '.join(alike[:6])}{'; and others' * bool(alike[6:])} differ only in letter case, spacing "
            "or zeros, and are read as different subjects. If they are the same, spell them alike.",
            DataWarning,
            stacklevel=4,
        )
