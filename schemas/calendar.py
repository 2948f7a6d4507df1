"""A site's days, which follow its time zone and may last 23 or 25 hours."""

from collections.abc import Collection
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import polars as pl


def day_bounds(day: date, zone: ZoneInfo) -> tuple[datetime, datetime]:
    """Return the day's first instant and the next day's, in UTC."""
    start, end = (datetime.combine(day + timedelta(n), time(), zone) for n in (0, 1))
    return start.astimezone(UTC), end.astimezone(UTC)


def days_between(first: date, last: date) -> list[date]:
    """Return the days from `first` to `last`, both included."""
    return [first + timedelta(n) for n in range((last - first).days + 1)]


def days_touched(start: datetime, end: datetime, zone: ZoneInfo) -> list[date]:
    """Return the days that overlap the half-open interval."""
    last = end - timedelta(microseconds=1)
    return days_between(start.astimezone(zone).date(), last.astimezone(zone).date())


def days_to_cover(recorded: Collection[date], watched_from: date, last: date) -> list[date]:
    """Return the recorded days up to `last`, and those since `watched_from` without readings."""
    return sorted({*(day for day in recorded if day <= last), *days_between(watched_from, last)})


def local_day(zone: ZoneInfo) -> pl.Expr:
    """Return the day of each row's `time`."""
    return pl.col("time").dt.convert_time_zone(zone.key).dt.date().alias("day")
