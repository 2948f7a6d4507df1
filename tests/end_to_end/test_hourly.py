"""A main that is read once an hour."""

from datetime import timedelta

import polars as pl
import pytest

from support.diagnosis import diagnose_readings
from support.sites import at, leak, line_table, readings


@pytest.mark.parametrize(
    ("zone", "minutes"), [("UTC", 0), ("Asia/Kolkata", 0), ("Asia/Kolkata", 30)]
)
def test_an_hourly_main_is_assessed_and_its_leak_found(zone, minutes):
    table = line_table(timezone=zone, baseline={"start": at(0), "end": at(5 * 24)})
    leaks = [leak(rate_kg_s=4.0, start_h=8 * 24 + 6.3)]
    frame = readings(table, interval_s=3600, duration_h=10 * 24, leaks=leaks)
    tables = diagnose_readings(
        table, frame.with_columns(pl.col("time") + timedelta(minutes=minutes))
    )
    assert tables["baselines"]["block_s"].item() == 3600
    days = tables["days"].filter(pl.col("day").is_between(at(6 * 24).date(), at(7 * 24).date()))
    assert days.select("status", "recorded_share").rows() == [("clear", 1.0)] * 2
    assert tables["leaks"]["rate_kg_s"].to_list() == pytest.approx([4.0], rel=0.15)
