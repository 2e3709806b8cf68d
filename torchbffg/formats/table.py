"""A table of text cells, and how its columns are read as numbers, times or labels. Nothing is guessed silently."""

import contextlib
import math
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any, NoReturn

from torchbffg.errors import DataWarning, InputError, listing, require, suggest
from torchbffg.formats.missing import doubtful_label, doubtful_number, is_missing, missing_labels
from torchbffg.formats.names import Matcher, plain

_SUMMARY = re.compile(
    r"(?i)((grand|overall|sub|column)[ _-]?)?(total[se]?|sum|summe|somme|suma|gesamt|totaal|mean|average|avg|median)"
    r"( of .*| \(.*\))?[:.]?"
)
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = r"[+-]?[1-9]\d{0,2}(%s\d{3})+(%s\d*)?"
_BY_MARK = {".": re.compile(_GROUPED % ("[, ']", r"\.")), ",": re.compile(_GROUPED % ("[. ']", ","))}
_DATES = [f"%Y{s}%m{s}%d" for s in "-/."] + [f"%d{s}%m{s}%Y" for s in "-/."] + [f"%m{s}%d{s}%Y" for s in "-/"]
_DATES += ["%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%Y-%m"]
_CLOCKS = ("", " %H:%M", " %H:%M:%S")
_COMPACT = {8: ("%Y%m%d", "%d%m%Y", "%m%d%Y"), 10: ("%Y%m%d%H",), 12: ("%Y%m%d%H%M",), 14: ("%Y%m%d%H%M%S",)}
_YEARS = range(1700, 2200)  # digits are taken for a date only within these years


def _number(cell: str, mark: str) -> float | None:
    """Read a cell as a number with this decimal `mark`. Return None if it cannot be read that way."""
    if not cell.isascii():
        cell = re.sub("[\u00a0\u202f\u2009’]", " ", cell.replace("−", "-"))
    if not _PLAIN_NUMBER.fullmatch(cell) or (mark == "," and "." in cell):
        if _BY_MARK[mark].fullmatch(cell):
            cell = re.sub("[, ']" if mark == "." else "[. ']", "", cell)
        if mark == ",":
            cell = cell.replace(".", "?").replace(",", ".")
        if not _PLAIN_NUMBER.fullmatch(cell):
            return None
    return float(cell)


def _is_number(cell: str) -> bool:
    return any(_number(cell, mark) is not None for mark in ".,")


@dataclass
class Table:
    """The result of `read_table`. Give it to `Graph.observe` or `Graph.from_series`.

    Attributes:
        columns: the header.
        rows: the cells, as text.
        lines: where each row stands in its `source`.
        decimal: the decimal mark, if it is known.
        rivals: the same file cut at other separators, where those give a consistent table too.
        missing: the user's own codes for a missing value. If there is such a list, no other number is taken for one.
    """

    columns: list[str]
    rows: list[list[str]]
    lines: list[int]
    source: str = "the table"
    decimal: str | None = None
    delimiter: str = ","
    rivals: tuple["Table", ...] = field(default=(), repr=False)
    missing: tuple[str, ...] | None = None

    def with_missing(self, codes: Sequence[str | float]) -> "Table":
        """Return this table with these cells read as missing, and with no doubts about any others."""
        require(not isinstance(codes, str | int | float), f"missing must be a list, such as [{codes!r}].")
        rivals = tuple(rival.with_missing(codes) for rival in self.rivals)
        return replace(self, missing=tuple(map(cell_text, codes)), rivals=rivals)

    def _is_coded(self, cell: str) -> bool:
        """Whether a cell is one of the user's codes. Numbers are compared by value."""
        value = _number(cell, self.decimal or self._mark or ".") if self.missing else None
        return any(cell == code or (value is not None and value == _number(code, ".")) for code in self.missing or ())

    def _refuse_code(self, row: int, column: int) -> NoReturn:
        cell = self.rows[row][column]
        self.fail(
            row,
            column,
            f"may stand for a missing value. If it does, say so with read_table(..., missing=[{cell!r}]) "
            f"(--missing={cell}). If it is real, give missing=[] (--missing none).",
        )

    def fitting(self, fit: Callable[["Table"], Any]) -> "Table":
        """Return this table or the one of its `rivals` that scores best. This table wins a tie."""
        return max((self, *self.rivals), key=fit) if self.rivals else self

    def has(self, *names: str | None) -> bool:
        return all(Matcher(self.columns).candidates(name) for name in names if name is not None)

    @staticmethod
    def from_frame(frame: Any) -> "Table":
        """Convert a pandas DataFrame. Its index becomes a column, unless that holds only row numbers."""
        frame = frame.reset_index(
            drop=frame.index.names == [None] and frame.index.dtype.kind in "iu", allow_duplicates=True
        )
        rows = [
            ["" if gap else cell_text(cell) for cell, gap in zip(*pair)]
            for pair in zip(frame.itertuples(index=False), frame.isna().to_numpy())
        ]
        return Table([str(name) for name in frame.columns], rows, list(range(1, len(rows) + 1)), "the DataFrame", ".")

    def fail(self, row: int, column: int, problem: str) -> NoReturn:
        raise InputError(
            f"{self.source}, line {self.lines[row]}, column {self.columns[column]!r}: "
            f"{self.rows[row][column][:40]!r} {problem}"
        )

    def find(self, name: str) -> int:
        found = Matcher(self.columns).candidates(name)
        if len(found) != 1:
            problem = f"has {len(found)} columns called" if found else "has no column"
            raise InputError(
                f"{self.source} {problem} {name!r}. " + ("Rename one." if found else suggest(name, self.columns))
            )
        return found[0]

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def subset(self, rows: Sequence[int]) -> "Table":
        return Table(
            self.columns,
            [self.rows[i] for i in rows],
            [self.lines[i] for i in rows],
            self.source,
            self.decimal or self._mark,
            self.delimiter,
            missing=self.missing,
        )

    def has_numbers(self, column: int) -> bool:
        """Whether any cell is a number, or all are missing."""
        cells = [cell for cell in self.cells(column) if not (is_missing(cell) or self._is_coded(cell))]
        return not cells or any(map(_is_number, cells))

    def _telling(self, cells: Sequence[str]) -> list[str]:
        """Return the decimal marks that the cells prove, because some cell is a number only under that mark."""
        marked = {cell for cell in cells if "." in cell or "," in cell}
        return [
            a
            for a, b in (".,", ",.")
            if any(_number(cell, a) is not None and _number(cell, b) is None for cell in marked)
        ]

    @cached_property
    def _mark(self) -> str | None:
        marks = self._telling([cell for row in self.rows for cell in row])
        return marks[0] if len(marks) == 1 else None

    def _decimal_mark(self, column: int) -> str:
        """Choose the decimal mark.

        1,234 and 1.234 can each be read in two ways. The other cells decide if they can, and otherwise the file's
        separator does. Failing both, an error asks the user.
        """
        cells = self.cells(column)
        own = self._telling(cells)
        if own or self._mark:
            return own[0] if own else self._mark or "."
        readable = [cell for cell in cells if _number(cell, ".") is not None]
        unclear = [cell for cell in readable if _number(cell, ",") not in (None, _number(cell, "."))]
        if not unclear or (self.delimiter != ";" and not any("," in cell for cell in unclear)):
            return "."
        if self.delimiter == ";" and all("," in cell for cell in readable):
            return ","
        self.fail(
            cells.index(unclear[0]),
            column,
            'may have a decimal mark or a thousands separator. Name the decimal mark: decimal="." or "," (--decimal).',
        )

    def measurements(self, column: int) -> list[float]:
        """Read a column of data. A number that looks like a code for a missing value is an error."""
        rows = [[""] if self._is_coded(cell) else [cell] for cell in self.cells(column)] if self.missing else None
        own = (
            self if rows is None else replace(self.subset(range(len(rows))), columns=[self.columns[column]], rows=rows)
        )
        values = own.numbers(column if rows is None else 0)
        if self.missing is None and (code := doubtful_number(values)) is not None:
            self._refuse_code(values.index(code), column)
        return values

    def numbers(self, column: int) -> list[float]:
        mark, values = self.decimal or self._decimal_mark(column), []
        for row, cell in enumerate(self.cells(column)):
            value = math.nan if is_missing(cell) else _number(cell, mark)
            if value is None or math.isinf(value):
                self.fail(
                    row,
                    column,
                    "is not a finite number. Correct it, write NA if it is missing, or choose other columns "
                    "(--columns).",
                )
            values.append(value)
        return values

    def levels(self, column: int, listed: Sequence[str] = ()) -> list[str]:
        """Read a column of labels, with "" where one is missing. A label that is `listed` is never missing."""
        cells = self.cells(column)
        distinct = {cell for cell in set(cells) if not self._is_coded(cell)}
        absent, doubtful = missing_labels(distinct, self.missing != ()), doubtful_label(distinct)
        if doubtful is not None and self.missing is None and not listed:
            self._refuse_code(cells.index(doubtful), column)
        kept = (distinct - absent) | (distinct & {*listed, *[doubtful] * (not listed)})
        return [cell if cell in kept else "" for cell in cells]

    def label_sets(self, column: int, listed: Sequence[str] = ()) -> list[list[str]]:
        """Return the states that each cell allows: none if it is missing, and several for a&b, a/b, a|b or {a,b}."""
        sets = []
        for cell in self.levels(column, listed):
            braced = cell[:1] + cell[-1:] in ("{}", "()")
            parts = re.split(r"[&/|,\s]" if braced else "[&/|]", cell[1:-1] if braced else cell)
            sets.append([re.sub(r"^(\d+)[.,]0+$", r"\1", part.strip()) for part in parts if part.strip()])
        return sets

    def refuse_totals_and_units(
        self, labels: Sequence[int], is_name: Callable[[str], object] = lambda _: False
    ) -> None:
        """Raise an error at a row of totals or of units. `labels` are the columns that say what a row is about."""
        for column in dict.fromkeys([*labels, 0]):
            cells = self.cells(column)
            for row, cell in enumerate(cells):
                if _SUMMARY.fullmatch(cell) and cells.count(cell) == 1 and not is_name(cell):
                    beside_words = column not in labels and not self._is_numeric(column)
                    if not beside_words or any(is_missing(self.rows[row][i]) for i in labels):
                        self.fail(row, column, "marks a row of totals or averages, which is not data. Delete that row.")
        first, numeric = self.rows[0], [i for i in range(len(self.columns)) if self._is_numeric(i)]
        words = [i for i in numeric if not is_missing(first[i])]
        if words and not any(_is_number(cell) or is_name(cell) or _date(cell, None) for cell in first):
            self.fail(0, words[0], "is in a row of units, under the header. Delete that row.")

    def _is_numeric(self, column: int) -> bool:
        """Whether most cells below the first row are numbers."""
        cells = [row[column] for row in self.rows[1:50] if not is_missing(row[column])]
        return 2 * sum(map(_is_number, cells)) > len(cells)

    def times(self, column: int, date_format: str | None = None) -> list[float]:
        """Read a column of times. Numbers stay as they are, and dates become days since the earliest."""
        return self.clock(column, date_format)[0]

    def _compact_forms(self, column: int) -> list[str]:
        """The formats under which a column of whole numbers holds dates without separators, such as 20201231.

        Six digits may be a month, a week or a day. That is an error if the numbers jump, as they do at a year's end.
        """
        cells = [cell.zfill(len(cell) + len(cell) % 2) for cell in set(self.cells(column))]
        if not all(cell.isascii() and cell.isdecimal() and len(cell) == len(cells[0]) for cell in cells):
            return []

        def fits(form: str) -> bool:
            return all((own := _date(c, form)) and own.strftime(form) == c and own.year in _YEARS for c in cells)

        if len(cells[0]) == 6 and len({cell[:4] for cell in cells}) > 1 and len(cells) > 2:
            by_period = all(int(cell[:4]) in _YEARS and 0 < int(cell[4:]) < 54 for cell in cells)
            if by_period or (len(self.rows[0][column]) == 6 and fits("%y%m%d")):
                self.fail(
                    0,
                    column,
                    "looks like a date without separators. Give date_format (--date-format), such as %Y%m or %y%m%d; "
                    "write weeks as dates; or, if these are plain numbers, count them from the first.",
                )
        forms = [form for form in _COMPACT.get(len(cells[0]), ()) if fits(form)]
        return forms[:1] if forms[:1] == ["%Y%m%d"] else forms

    def clock(self, column: int, date_format: str | None = None) -> tuple[list[float], datetime | None]:
        """Return the `times` of a column, and its earliest date if it holds dates."""
        cells = self.cells(column)
        for row, cell in enumerate(cells):
            if is_missing(cell):
                self.fail(row, column, "is not a time. Every row needs one: fill it in, or delete the row.")
        forms = [date_format] if date_format else [None] + [day + clock for day in _DATES for clock in _CLOCKS]
        if date_format is None and _is_number(cells[0]) and not (forms := [*self._compact_forms(column)]):
            return self.numbers(column), None
        if all(re.fullmatch(r"\d{7,8}", cell) for cell in cells):  # a spreadsheet drops the first 0 of 01022021
            cells = [cell.zfill(8) if str(forms[0]).endswith("%Y") else cell for cell in cells]
        readings = [[_date(cell, form) for cell in cells] for form in forms if _date(cells[0], form)]
        complete = [dates for dates in readings if None not in dates]
        if not complete:
            row = max((dates.index(None) for dates in readings), default=0)
            self.fail(
                row,
                column,
                "is not a time like the others. "
                "Use numbers or ISO dates (2024-01-31), or give date_format (--date-format).",
            )
        for other in complete[1:]:
            if other != complete[0]:
                row = next(i for i, pair in enumerate(zip(other, complete[0])) if pair[0] != pair[1])
                self.fail(
                    row,
                    column,
                    "may have the day or the month first. Give date_format (--date-format), such as %d/%m/%Y.",
                )
        dates = [date for date in complete[0] if date is not None]
        if len(set(zoned := [date.tzinfo is not None for date in dates])) > 1:
            self.fail(
                zoned.index(False), column, "has no time zone, though other rows have one. Give it to all or none."
            )
        start = min(dates)
        return [(date - start).total_seconds() / 86400 for date in dates], start


def _date(cell: str, form: str | None) -> datetime | None:
    with contextlib.suppress(ValueError, re.error):
        return datetime.fromisoformat(cell) if form is None else datetime.strptime(cell, form)
    return None


def cell_text(value: Any) -> str:
    """Convert a value of a spreadsheet or a DataFrame to the text of a cell, without losing a digit."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(float(value))
    return "" if value is None else str(value).strip()


def state_labels(
    sets: Sequence[Sequence[str]], given: Sequence[str] | None, source: str
) -> tuple[list[str], dict[str, int]]:
    """Return the states in order, and the number of the state that each spelling stands for.

    Words that differ only in case, spacing or a final stop are one state.
    """

    def key(label: str) -> str:
        return plain(label).rstrip(".") if len(label) > 1 else label

    spellings = list(dict.fromkeys(label for labels in sets for label in labels))
    if given is None:
        distinct = {key(label): label for label in reversed(spellings)}
        if len(distinct) < len(spellings):
            merged = listing(label for label in spellings if distinct[key(label)] != label)
            warnings.warn(
                f"{source}: {merged} differs from another state only in case, spacing or a final stop, and is "
                "read as that state.",
                DataWarning,
                stacklevel=2,
            )
        given = sorted(
            distinct.values(), key=lambda label: (0, int(label), "") if label.isdecimal() else (1, 0, key(label))
        )
    number = {key(str(label)): i for i, label in enumerate(given)}
    unknown = [label for label in spellings if key(label) not in number]
    if unknown:
        raise InputError(f"{source} has the state(s) {listing(unknown)}, which are not among {listing(given, 12)}.")
    return [str(label) for label in given], {label: number[key(label)] for label in spellings}
