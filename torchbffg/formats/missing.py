"""Tell the words and the numeric codes that stand for a missing value from real values and levels."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from torchbffg.formats.names import plain

# These are missing in any column. The words may be labels too, if the user says so.
_MARKS = {
    "",
    "na",
    "n/a",
    "n.a.",
    "n.a",
    "<na>",
    "nan",
    "nat",
    "null",
    "\\n",
    "?",
    "??",
    "#n/a",
    "#na",
    ".",
    "--",
    "–",
    "—",
}
_WORDS = {"missing", "unknown", "unk", "nd", "n.d.", "n/d", "no data", "nodata", "not available", "not recorded"}
_WORDS |= {"not known", "not determined", "not measured", "undetermined"}
BLANKS = frozenset(_MARKS | _WORDS | {"#null!"})
# In a column of numbers these mean missing too. In a column of labels they may be states.
NO_NUMBER = BLANKS | {"-", "none", "nil"}
_NINES = re.compile(r"-?9+(\.9+)?|-?(8{3,}|7{3,}|9{2,}[78])")
_FILL_VALUES = (-32768.0, -32767.0, 32767.0, 65535.0, -2147483648.0, -2147483647.0)  # the ends of integer types
_HUGE = 1e20  # the smallest of the fill values of gridded data, such as 1e20, 9.97e36 and −3.4e38


def is_missing(cell: str) -> bool:
    """Whether a cell of a column of numbers is missing."""
    return cell.casefold().replace("_", " ") in NO_NUMBER


def missing_labels(cells: Collection[str], words_too: bool = True) -> set[str]:
    """The cells of a column of labels that are words for a missing value. A minus is a state if there is a plus."""
    blanks = BLANKS if words_too else BLANKS - _WORDS
    return {cell for cell in cells if cell.casefold().replace("_", " ") in blanks or (cell == "-" and "+" not in cells)}


def doubtful_label(cells: Collection[str]) -> str | None:
    """A cell that may be a level or be missing: NA among abbreviations like it, or a numeric code among levels."""
    levels = set(cells) - (absent := missing_labels(cells))
    for word in sorted(absent):
        alike = [level for level in levels if re.sub("[A-Z]", "A", level) == re.sub("[A-Z]", "A", word) == "AA"]
        if len(alike) == len(levels) > 1 and not all(
            set(level) <= set("ACGT") or _is_genotype(level) for level in alike
        ):
            return word
    numbers = {float(cell): cell for cell in levels if re.fullmatch(r"-?\d+(\.0+)?", cell, re.ASCII)}
    code = doubtful_number(list(numbers), are_levels=True) if len(numbers) > 1 else None
    lone = (cell for value, cell in numbers.items() if len(numbers) == 1 < len(levels) and _is_code(value, True))
    return next(lone, None) if code is None else numbers[code]


def _is_genotype(level: str) -> bool:
    return set(plain(level)) <= set("ab")


def _is_code(value: float, are_levels: bool) -> bool:
    """Whether people use this number for a missing value. A plain 9 is used so only among a few numbered levels."""
    is_nines = _NINES.fullmatch(f"{value:.12g}") and (are_levels or not 0 < value < 10)
    return bool(is_nines) or value == -1 or value in _FILL_VALUES or abs(value) >= _HUGE


def doubtful_number(values: Sequence[float], are_levels: bool = False) -> float | None:
    """A value that is a usual code for a missing one, and that does not fit among the others; or None.

    It does not fit if it lies further from them than they span, or is the only negative value, or is a repeated extreme
    of three digits or more. The codes −1 and −9 are ordinary numbers too, so only the first of those counts for them.
    """
    distinct, counts = np.unique([value for value in values if value == value], return_counts=True)
    is_code = np.array([_is_code(value, are_levels) for value in distinct.tolist()], bool)
    rest = distinct[~is_code]
    for code, count in zip(distinct[is_code].tolist(), counts[is_code]) if len(rest) else ():
        gap = max(rest[0] - code, code - rest[-1])
        if (
            len(rest) > 1
            and gap > rest[-1] - rest[0]
            and (code != -1 or rest[0] >= 0)
            and (len(rest) > 3 or are_levels or abs(code) > 10)
        ):
            return float(code)
        if gap > 0 and ((code < -10 and rest[0] >= 0) or code <= -999 or (abs(code) >= 999 and count > 1)):
            return float(code)
        if code in (-1, -9) and rest[0] > 0 and not are_levels and (count > 1 or code == -9) and np.any(rest % 1):
            return float(code)
    return None
