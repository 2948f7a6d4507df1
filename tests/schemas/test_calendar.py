"""Zone conversions, against the standard library's."""

import random
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from leakflow.schemas.calendar import day_bounds_s, instants, wall_times


@pytest.mark.parametrize(
    "name", ["America/Edmonton", "Australia/Lord_Howe", "Africa/Casablanca", "UTC"]
)
def test_times_go_there_and_back(name):
    zone, rng = ZoneInfo(name), random.Random(0)
    times = [
        datetime(2024, 1, 1, tzinfo=UTC) + timedelta(hours=h + rng.random()) for h in range(35_000)
    ]
    wall = wall_times(pl.Series([*times, None]), zone)
    assert wall.to_list() == [*(time.astimezone(zone).replace(tzinfo=None) for time in times), None]
    earliest, latest = (series.dt.epoch("us") for series in instants(wall[:-1], zone))
    given = pl.Series(times).dt.epoch("us")
    assert (
        given == latest.zip_with(pl.Series([t.astimezone(zone).fold == 1 for t in times]), earliest)
    ).all()


def test_a_skipped_time_has_no_instant():
    wall = pl.Series([datetime(2026, 3, 29, 2, 30)])
    assert [series.item() for series in instants(wall, ZoneInfo("Europe/Oslo"))] == [None, None]


# Havana and Santiago change their clocks at midnight, and Apia skipped 30 December 2011.
@pytest.mark.parametrize("name", ["UTC", "America/Havana", "America/Santiago", "Pacific/Apia"])
def test_the_bounds_of_many_days_are_those_that_zoneinfo_gives(name):
    zone, days = ZoneInfo(name), pl.date_range(date(2009, 1, 1), date(2014, 1, 1), eager=True)
    midnights_s = [datetime(d.year, d.month, d.day, tzinfo=zone).timestamp() for d in days]
    assert day_bounds_s(days[:-1], zone).tolist() == [midnights_s[:-1], midnights_s[1:]]
