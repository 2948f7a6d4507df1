"""A site's days, which follow its time zone and may last 23 or 25 hours."""

from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo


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
