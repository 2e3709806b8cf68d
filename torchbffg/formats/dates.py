"""The dates of a series whose times are days since its `start`, which is an ISO date."""

import calendar
from collections.abc import Iterable
from datetime import datetime, timedelta

from torchbffg.errors import InputError


def _dates(start: str, days: Iterable[float]) -> list[datetime]:
    """To the millisecond, beyond which a count of days has only rounding."""
    origin = datetime.fromisoformat(start).replace(tzinfo=None)
    try:
        return [origin + timedelta(milliseconds=round(float(day) * 86_400_000)) for day in days]
    except OverflowError:
        raise InputError("A time of this dated series lies beyond the year 9999.") from None


def as_text(start: str, days: Iterable[float]) -> list[str]:
    """ISO dates, with the time of day only if some have one."""
    dates = _dates(start, days)
    if all(date.time() == datetime.min.time() for date in dates):
        return [date.date().isoformat() for date in dates]
    return [date.isoformat(" ", "milliseconds" if date.microsecond else "seconds") for date in dates]


def _last_day(year: int, month: int) -> int:
    return calendar.monthrange(year, month)[1]


def by_months(start: str, days: Iterable[float], steps: int) -> list[float] | None:
    """So many more times, if these dates all fall on one day of the month, or all on its last; or else None."""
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
