"""Zone conversions, against the standard library's."""

import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from leakflow.schemas.calendar import instants, wall_times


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
