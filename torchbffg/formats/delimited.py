"""Read CSV, TSV and xlsx files in the forms in which people save them."""

import contextlib
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Sequence
from typing import Any

from torchbffg.errors import DataWarning, InputError, listing
from torchbffg.formats.table import Table, cell_text
from torchbffg.formats.text import MAX_BYTES, Source, decode, read_bytes

MAX_CELLS = 20_000_000
Rows = list[tuple[int, list[str]]]


def read_table(
    source: Any,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    missing: Sequence[str | float] | None = None,
) -> Table:
    """Read a CSV, TSV or xlsx file, or take a pandas DataFrame.

    The encoding, the separator and the decimal mark are found from the file. Titles above the header, and empty rows,
    are skipped. If a file can be read in two ways, an error says which argument settles it.

    Args:
        source: the path of the file, or the DataFrame.
        encoding: the file's encoding, such as "cp1252", if it cannot be found from the file.
        decimal: the decimal mark, "." or ",", if it cannot be found from the file.
        sheet: the name of the sheet to read from a workbook.
        missing: codes that stand for a missing value, such as [-999], besides the usual words. Without this list, a
            value that looks like such a code is an error. An empty list says that all are real, and that a word
            such as "unknown" is a label like any other.

    Example:
        >>> table = read_table("configs/mammals.csv")
    """
    if missing is not None:
        return read_table(source, encoding=encoding, decimal=decimal, sheet=sheet).with_missing(missing)
    if hasattr(source, "itertuples"):
        return Table.from_frame(source)
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    data = read_bytes(source)
    if data.startswith(b"PK\x03\x04"):
        return _tabulate(_sheet_rows(data, source, sheet), str(source), decimal, ",")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is in Excel's old xls format. Save it as xlsx or CSV.")
    return parse_table(decode(data, source, encoding), source, decimal)


def parse_table(text: str, source: Source, decimal: str | None = None) -> Table:
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', text)
    text = "\n" + text[declared.end() :] if declared else text
    first, *others = [declared[1]] if declared else _delimiters(text)
    rivals = [table for delimiter in others if (table := _clean(text, source, decimal, delimiter))]
    named = [table for table in rivals if all(table.columns) and table.delimiter != " "]
    usual = _clean(text, source, decimal, first) if named else None
    if named and (usual is None or first == "|"):  # bars are often part of a name
        table, rivals = named[0], [*rivals, *filter(None, [usual])]
    else:
        table = usual or _cut(text, source, decimal, first)
    table.rivals = tuple(other for other in rivals if other is not table)
    return table


def _clean(text: str, source: Source, decimal: str | None, delimiter: str) -> Table | None:
    """Parse the table with this separator. Return None if that gives an error or a warning."""
    with contextlib.suppress(InputError, DataWarning), warnings.catch_warnings(action="error", category=DataWarning):
        return _cut(text, source, decimal, delimiter)
    return None


def _cut(text: str, source: Source, decimal: str | None, delimiter: str) -> Table:
    if text.count(delimiter) + text.count("\n") > MAX_CELLS:
        raise InputError(f"{source} has more than {MAX_CELLS:,} cells, which is the limit.")
    reader, rows, line = _reader(text, delimiter), [], 1
    try:
        for cells in reader:
            if len(cells) == 1 and cells[0].count("\n") > 1:
                raise csv.Error("a quote is never closed")
            rows.append((line, [_unwrapped(cell) for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}. Check the quotes on that line.") from None
    return _tabulate(rows, str(source), decimal, delimiter)


def _reader(text: str, delimiter: str) -> Any:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+", "", text).replace("\t", " ")
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _unwrapped(cell: str) -> str:
    """Strip a cell of its blanks, and of the ="…" with which spreadsheets keep a value as text."""
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _delimiters(text: str) -> list[str]:
    """List the likely separators: the one that cuts most lines into equally many cells, and any that do about as well.

    A comma loses a tie, as it may be a decimal mark.
    """
    sample = "\n".join(
        itertools.islice((line for line in text[:200_000].split("\n") if line.strip() and line[0] != "#"), 200)
    )

    def score(delimiter: str) -> int:
        try:
            widths = Counter(len(cells) for cells in _reader(sample, delimiter) if len(cells) > 1)
        except csv.Error:
            return 0
        width, count = widths.most_common(1)[0] if widths else (0, 0)
        return count + min(1, widths[width - 1])  # R leaves the header one cell short

    scores = {delimiter: score(delimiter) for delimiter in "\t;,| "}
    best = max("\t;,|", key=scores.__getitem__)
    best = best if 2 * scores[best] > sample.count("\n") or scores[best] >= scores[" "] else " "
    near = [other for other in scores if other != best and scores[other] >= max(2, scores[best] - 1)]
    return [best, *(other for other in near if (other, best) != (" ", "\t"))]


def _sheet_rows(data: bytes, source: Source, sheet: str | None) -> Rows:
    import openpyxl

    try:
        if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MAX_BYTES:
            raise InputError(f"{source} unpacks to more than {MAX_BYTES // 2**20} MiB, which is the limit.")
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
            )
            found = {
                page.title: _cells(page, formulas[page.title], source)
                for page in values.worksheets
                if sheet in (None, page.title)
            }
    except InputError:
        raise
    except Exception as error:  # openpyxl raises whatever its zip and XML parsers raise
        raise InputError(
            f"{source} is not a readable xlsx file ({type(error).__name__}). Save it again, as xlsx or CSV."
        ) from None
    tables = {title: rows for title, rows in found.items() if sum(sum(map(bool, cells)) > 1 for _, cells in rows) > 1}
    if len(tables) != 1:
        raise InputError(
            f"{source} has {len(tables)} sheets with a table{f' called {sheet!r}' if sheet else ''}. "
            f"Choose one of {listing(values.sheetnames)} with sheet (--sheet)."
        )
    return next(iter(tables.values()))


def _cells(page: Any, formulas: Any, source: Source) -> Rows:
    rows, count = [], 0
    for sheet in (page, formulas):
        sheet.reset_dimensions()
    for line, (cells, written) in enumerate(
        zip(page.iter_rows(values_only=True), formulas.iter_rows(values_only=True)), 1
    ):
        count += len(cells) + 1
        if count > MAX_CELLS:
            raise InputError(f"{source} has more than {MAX_CELLS:,} cells, which is the limit.")
        if any(
            value is None and isinstance(formula, str) and formula.startswith("=") and '""' not in formula
            for value, formula in zip(cells, written)
        ):
            raise InputError(
                f"{source}, row {line}: a formula has no stored value. Open the file in a spreadsheet and save it."
            )
        rows.append((line, [cell_text(cell) for cell in cells]))
    width = max((len(cells) for _, cells in rows), default=0)  # a sheet does not store the empty end of a row
    return [(line, cells + [""] * (width - len(cells))) for line, cells in rows if any(cells)]


def _tabulate(rows: Rows, source: str, decimal: str | None, delimiter: str) -> Table:
    rows = [(line, cells) for line, cells in rows if any(cells)]
    filled = [sum(map(bool, cells)) for _, cells in rows]
    usual = Counter(filled[-200:]).most_common(1)[0][0] if rows else 0

    def is_header(i: int) -> bool:
        cells = rows[i][1]
        below = rows[i + 1][1] if i + 1 < len(rows) else []
        words = all(not cell[:1].isdigit() for cell in cells)
        if cells[0].startswith("#") and (filled[i] < usual or below[:1] and below[0].startswith("#")):
            return False
        # A title with a comma in it can look like a header, so the next row is checked too.
        if filled[i] >= max(2, usual):
            return not (_is_title(cells, below, rows[i + 2 :][:50]))
        return (
            words
            and filled[i] == usual - 1
            and (not cells[0] or len(cells) == len(below) - 1)
            and not _is_title(cells, below, rows[i + 2 :][:50])
        )

    first = next(
        (
            i
            for i in range(min(len(rows), 100))
            if is_header(i) or (filled[i] == 1 and not rows[i][1][0] and usual <= 2)
        ),
        None,
    )
    if first is None or first == len(rows) - 1:
        raise InputError(
            f"{source} has no table: it needs a header and rows, in two or more columns separated by commas, "
            "semicolons or tabs."
        )
    header = rows[first][1]
    body = [
        (line, cells)
        for line, cells in rows[first + 1 :]
        if cells != header and not (cells[0].startswith("#") and not any(cells[1:]))
    ]
    if (
        body
        and all(len(cells) == len(header) + 1 for _, cells in body)
        and any(cells[-1] for _, cells in body)
        and len({cells[0] for _, cells in body}) == len(body)
    ):
        if delimiter == "," and all(cells[-1].isdecimal() and cells[-2].lstrip("-").isdecimal() for _, cells in body):
            raise InputError(
                f"{source}: every row has one more cell than the header. "
                "If the commas are decimal marks, save the file with semicolons."
            )
        header = ["", *header]
    for line, cells in body:
        if any(cells[len(header) :]):
            raise InputError(
                f"{source}, line {line}: {len(cells)} cells under a header of {len(header)}. "
                f"Quote any cell that holds a {delimiter!r}."
            )
    named = max(i for i, name in enumerate(header) if name) + 1
    short = [line for line, cells in body if len(cells) < named]
    if short:
        warnings.warn(
            f"{source}: line {short[0]}{f' and {len(short) - 1} more' if short[1:] else ''} has too few cells. "
            "The rest count as missing.",
            DataWarning,
            stacklevel=3,
        )
    padded = [cells + [""] * (len(header) - len(cells)) for _, cells in body]
    used = [i for i, name in enumerate(header) if name or any(row[i] for row in padded)]
    if not body:
        raise InputError(f"{source} has a header but no rows.")
    return Table(
        [" ".join(header[i].lstrip("#").split()) or header[i] for i in used],
        [[row[i] for i in used] for row in padded],
        [line for line, _ in body],
        source,
        decimal,
        delimiter,
    )


def _is_title(cells: list[str], below: list[str], later: Rows) -> bool:
    """Whether this row is a title, and the next row is the header.

    The next row is a header if it has no number itself, and has a word above every column of numbers.
    """

    def numeric(cell: str) -> bool:
        return bool(re.fullmatch(r"[-+−]?[\d.,]*\d([eE][-+]?\d+)?", cell))

    columns = [
        i
        for i in range(len(below))
        if later and 2 * sum(i < len(row) and numeric(row[i]) for _, row in later) > len(later)
    ]
    words = all(
        len(below[i]) > 1 and below[i].casefold() not in ("na", "n/a", "nan", "null", "none", "missing", "#n/a")
        for i in columns
    )
    spoken = any(" " in cell for cell in cells) or len(cells) < len(below)
    return bool(columns) and words and spoken and not any(map(numeric, below))
