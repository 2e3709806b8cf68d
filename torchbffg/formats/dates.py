"""The dates of a series whose times are days since its `start`, which is an ISO date."""

import calendar
import math
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta

from torchbffg.errors import InputError, require
from torchbffg.formats.table import Table


def _dates(start: str, days: Iterable[float]) -> list[datetime]:
    """Turn days since the start into dates. They are rounded to the millisecond, as the digits beyond are noise."""
    origin = datetime.fromisoformat(start)
    try:
        return [origin + timedelta(milliseconds=round(float(day) * 86_400_000)) for day in days]
    except OverflowError:
        raise InputError("A time of this dated series lies beyond the year 9999.") from None


def as_text(start: str, days: Iterable[float]) -> list[str]:
    """Write times as ISO dates. The time of day is shown only if some date has one, with any zone of the start."""
    dates = _dates(start, days)
    if all(date.time() == datetime.min.time() for date in dates):
        return [date.date().isoformat() for date in dates]
    return [date.isoformat(" ", "milliseconds" if date.microsecond else "seconds") for date in dates]


def decimal_years(start: str, days: Iterable[float]) -> list[float]:
    """Convert each date to its year plus the share of that year that has passed, in UTC if it has a time zone."""
    plain = (date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date for date in _dates(start, days))
    shares = ((date, (date - datetime(date.year, 1, 1)) / timedelta(days=1)) for date in plain)
    return [date.year + passed / (365 + calendar.isleap(date.year)) for date, passed in shares]


def series_clock(
    table: Table, column: int, date_format: str | None, start: float | str | date | None, in_years: bool
) -> tuple[list[float], str | None, float | None]:
    """Return the time of each row, the ISO date at time zero if the table has dates, and the time of the `start`."""
    times, origin = table.clock(column, date_format)
    first = None if start is None else time_of(start, origin, table.source)
    if first is not None and min(times) < first:
        table.fail(times.index(min(times)), column, f"is before the start, {start}. Drop the row, or start earlier.")
    if origin is None:
        return times, None, first
    if first is not None:
        times, origin, first = [days - first for days in times], origin + timedelta(days=first), 0.0
    if in_years:
        zero, *times = decimal_years(origin.isoformat(), [0, *times])
        return times, None, None if first is None else zero
    return times, origin.isoformat(), first


def time_of(start: float | str | date, origin: datetime | None, source: str, name: str = "start") -> float:
    """Read one time on a table's clock. If the table has dates, that is the number of days since its earliest."""
    try:
        if origin is None:
            time = float(start)  # type: ignore[arg-type]
        else:
            when = datetime.fromisoformat(str(start))
            time = (when.replace(tzinfo=when.tzinfo or origin.tzinfo) - origin) / timedelta(days=1)
    except (TypeError, ValueError):
        time = math.nan
    kind = "a finite number" if origin is None else "an ISO date (2024-01-31)"
    require(math.isfinite(time), f"{name} must be {kind}, like the times of {source}; not {start!r}.")
    return time


def days_after(origin: str, date: datetime, source: str) -> float:
    """The days from a graph's start to a date of another table. Either both or neither must have a time zone."""
    start = datetime.fromisoformat(origin)
    if (start.tzinfo is None) != (date.tzinfo is None):
        require(
            not (start.utcoffset() or date.utcoffset()),
            f"Of the dates of {source} and those of the graph, only one has a time zone. Give it to both or neither.",
        )
        start, date = start.replace(tzinfo=None), date.replace(tzinfo=None)
    return (date - start) / timedelta(days=1)


def _last_day(year: int, month: int) -> int:
    return calendar.monthrange(year, month)[1]


def by_months(start: str, days: Iterable[float], steps: int) -> list[float] | None:
    """Continue a monthly series by the calendar. Return None unless all its dates fall on the same day of the month.

    The last day of each month counts as the same day.
    """
    dates = _dates(start, days)
    at_ends = all(date.day == _last_day(date.year, date.month) for date in dates)
    months, last = [12 * date.year + date.month - 1 for date in dates], dates[-1]
    gaps = sorted(later - earlier for earlier, later in zip(months, months[1:]))
    if not gaps or not gaps[0] or not (at_ends or all(date.day == last.day for date in dates)):
        return None
    ahead = [divmod(months[-1] + step * gaps[(len(gaps) - 1) // 2], 12) for step in range(1, steps + 1)]
    if ahead[-1][0] > datetime.max.year:
        return None
    later = (
        last.replace(year, month + 1, min(31 if at_ends else last.day, _last_day(year, month + 1)))
        for year, month in ahead
    )
    return [(date - _dates(start, [0])[0]) / timedelta(days=1) for date in later]
