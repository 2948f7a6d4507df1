"""A site's days, which follow its time zone and may last 23 or 25 hours."""

from bisect import bisect_left, bisect_right
from calendar import isleap
from collections.abc import Collection
from datetime import UTC, date, datetime, time, timedelta
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY_S, _YEAR_US = 86_400, 31_556_952_000_000


def day_bounds(day: date, zone: ZoneInfo) -> tuple[datetime, datetime]:
    """Return the day's first instant and the next day's, in UTC."""
    start, end = (datetime.combine(day + timedelta(n), time(), zone) for n in (0, 1))
    return start.astimezone(UTC), end.astimezone(UTC)


def day_bounds_s(days: pl.Series, zone: ZoneInfo) -> NDArray[np.float64]:
    """Return `day_bounds` of many days in Unix seconds: a row of starts, and one of ends."""
    midnights_us = (days.to_physical().to_numpy() + np.c_[[0, 1]]) * _DAY_S * 1_000_000
    starts_us, offsets_us = (
        s.to_numpy() for s in _offsets_around(pl.Series(midnights_us[0]), zone)
    )
    # As in `day_bounds`, a midnight that the clocks skip or repeat takes the earlier offset.
    begins_us = starts_us[1:] + np.maximum(offsets_us[1:], offsets_us[:-1])
    offset_us = offsets_us[np.searchsorted(begins_us, midnights_us, "right")]
    return np.asarray((midnights_us - offset_us) / 1e6)


def days_between(first: date, last: date) -> list[date]:
    """Return the days from `first` to `last`, both included."""
    return [*map(date.fromordinal, range(first.toordinal(), last.toordinal() + 1))]


def days_touched(start: datetime, end: datetime, zone: ZoneInfo) -> list[date]:
    """Return the days that overlap the half-open interval."""
    last = end - timedelta(microseconds=1)
    return days_between(start.astimezone(zone).date(), last.astimezone(zone).date())


def days_to_cover(recorded: Collection[date], watched_from: date, last: date) -> list[date]:
    """Return the recorded days up to `last`, and those since `watched_from` without readings."""
    earlier = {day for day in recorded if day < watched_from and day <= last}
    return sorted(earlier) + days_between(watched_from, last)


def local_days(times: pl.Series, zone: ZoneInfo) -> pl.Series:
    """Return the site's day at each time.

    This is not a Polars expression, because an expression would need a Python callback. A callback
    can deadlock: Polars' threads wait for the GIL, while the thread that holds it pickles a frame.
    """
    return wall_times(times, zone).dt.date().alias("day")


# Polars has zone rules of its own, which may be older. Only `zoneinfo`'s are used.
@cache
def _offsets_in(zone: ZoneInfo, year: int) -> list[tuple[int, int]]:
    """Return the Unix second at which each of a year's offsets begins, and that offset."""

    def offset_s(at_s: int) -> int:
        offset = (_EPOCH + timedelta(seconds=at_s)).astimezone(zone).utcoffset()
        return round((offset or timedelta()).total_seconds())

    first_s = round((datetime(year, 1, 1, tzinfo=UTC) - _EPOCH).total_seconds())
    found = [(first_s, offset_s(first_s))]
    if zone.utcoffset(None) is not None:  # a zone with a fixed offset
        return found
    for day_s in range(first_s, first_s + (365 + isleap(year)) * _DAY_S, _DAY_S):
        if (later := offset_s(day_s + _DAY_S)) != found[-1][1]:
            seconds = range(day_s, day_s + _DAY_S + 1)
            found.append(
                (seconds[bisect_left(seconds, True, key=lambda s: offset_s(s) == later)], later)
            )
    return found


def _offsets_around(times_us: pl.Series, zone: ZoneInfo) -> tuple[pl.Series, pl.Series]:
    """Return the starts and sizes [µs] of the zone's offsets, in the years around these times."""
    limits = times_us.to_frame("t").select(first=pl.min("t"), last=pl.max("t")).row(0)
    first, last = (min(max(1970 + (us or 0) // _YEAR_US, 1900), 2300) for us in limits)
    rows = [row for year in range(first - 1, last + 2) for row in _offsets_in(zone, year)]
    starts_s, offsets_s = zip(*rows, strict=True)
    return pl.Series(starts_s) * 1_000_000, pl.Series(offsets_s) * 1_000_000


def _offset_at(starts_us: pl.Series, offsets_us: pl.Series, times_us: pl.Series) -> pl.Series | int:
    """Return the offset at each time; one number, if it is the same for all."""
    limits = times_us.to_frame("t").select(first=pl.min("t"), last=pl.max("t")).row(0)
    first, last = (max(bisect_right(starts_us, us or 0) - 1, 0) for us in limits)
    if offsets_us[first : last + 1].n_unique() == 1:
        return int(offsets_us[first])
    return offsets_us.gather(starts_us.search_sorted(times_us.fill_null(0), "right").clip(1) - 1)


def wall_times(times: pl.Series, zone: ZoneInfo) -> pl.Series:
    """Return what the zone's clocks showed at these instants."""
    times_us = times.dt.epoch("us")
    return (times_us + _offset_at(*_offsets_around(times_us, zone), times_us)).cast(
        pl.Datetime("us")
    )


def instants(wall: pl.Series, zone: ZoneInfo) -> tuple[pl.Series, pl.Series]:
    """Return the earliest and the latest UTC time of each clock time; null if it was skipped."""
    wall_us = wall.dt.epoch("us")
    starts_us, offsets_us = _offsets_around(wall_us, zone)
    options = []
    for shift_us in (-_DAY_S * 1_000_000, _DAY_S * 1_000_000):
        offset_us = _offset_at(starts_us, offsets_us, wall_us + shift_us)
        time_us = wall_us - offset_us
        is_right = _offset_at(starts_us, offsets_us, time_us) == offset_us
        option = pl.select(pl.when(is_right).then(time_us).alias(wall.name)).to_series()
        options.append(option.cast(pl.Datetime("us", "UTC")))
    return options[0].fill_null(options[1]), options[1].fill_null(options[0])
