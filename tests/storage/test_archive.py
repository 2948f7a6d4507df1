from datetime import UTC, date, datetime, timedelta

import polars as pl
import pytest

from leakflow.schemas.site import Site
from leakflow.storage import archive as archive_module
from leakflow.storage.archive import open_archive
from support.sites import START, at, line_table


def read(folder, *frames, timezone="UTC"):
    """Write the frames as an archive, and return the rows read for each day."""
    (folder / "archive").mkdir()
    for number, frame in enumerate(frames):
        frame.write_parquet(folder / "archive" / f"{number}.parquet")
    site = Site.model_validate(line_table(timezone=timezone))
    archive = open_archive(site, folder / "site.toml", {})
    return {day: list(archive.read_day(files, day)) for day, files in archive.by_day().items()}


def test_rows_are_sorted_and_the_last_reading_of_a_duplicate_counts(tmp_path):
    first = pl.DataFrame(
        {"time": [at(3), at(1), None, at(2), at(1)], "F_IN": [3, 9, 7, 2, 1], "P_IN": [5] * 5}
    )
    second = pl.DataFrame({"F_IN": [float("nan"), 30.0, None], "time": [at(2), at(3), at(4)]})
    [rows] = read(tmp_path, first, second)[START.date()]
    assert rows.select("time", "F_IN", "P_IN").rows() == [
        (at(1), 1, 5),
        (at(2), 2, 5),
        (at(3), 30, 5),
        (at(4), None, None),
    ]


def test_text_among_readings_is_unknown(tmp_path):
    frame = pl.DataFrame({"time": [at(1), at(2)], "F_IN": ["1.5", "Bad Input"]})
    assert read(tmp_path, frame)[START.date()][0]["F_IN"].to_list() == [1.5, None]


@pytest.mark.parametrize(
    ("unit", "stored_zone"), [("us", None), ("ns", None), ("ms", "UTC"), ("ns", "Asia/Kathmandu")]
)
@pytest.mark.parametrize(("day", "hours"), [(date(2026, 3, 29), 23), (date(2026, 10, 25), 25)])
def test_no_reading_is_lost_or_moved_when_clocks_change(tmp_path, unit, stored_zone, day, hours):
    start = datetime(day.year, day.month, day.day, tzinfo=UTC) - timedelta(days=1)
    times = pl.Series([start + timedelta(minutes=15 * n) for n in range(288)])
    stored = times.dt.convert_time_zone(stored_zone or "Europe/Oslo").dt.cast_time_unit(unit)
    stored = stored if stored_zone else stored.dt.replace_time_zone(None)
    frame = pl.DataFrame({"time": stored, "F_IN": range(288)})
    days = read(tmp_path, frame, timezone="Europe/Oslo")
    assert len(days[day][0]) == 4 * hours
    rows = pl.concat(days[each][0] for each in sorted(days))
    assert rows.select("time", "F_IN").rows() == list(zip(times, range(288), strict=True))


def test_a_large_day_comes_a_few_sensors_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(archive_module, "_VALUES_IN_MEMORY", 4)
    parts = read(tmp_path, pl.DataFrame({"time": [at(1), at(2)], "F_IN": [1, 2]}))[START.date()]
    assert [part.columns[1:] for part in parts] == [["F_IN", "P_IN"], ["F_OUT", "P_OUT"]]
