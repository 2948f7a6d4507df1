"""Rows that share a time stamp: successive readings are kept, and duplicates are not."""

from collections import Counter
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from leakflow.schemas.site import Site
from leakflow.storage.archive import open_archive
from leakflow.storage.tags import CUT, REPEATED
from leakflow.tasks.ingest.stage import tidied
from support.sites import START, at, line_table

SENSORS = ["F_IN", "P_IN", "F_OUT", "P_OUT"]


def readings(interval_s, count=1800, first=0):
    rng = np.random.default_rng(0)
    times = [START + timedelta(seconds=interval_s * (first + n)) for n in range(count)]
    return pl.DataFrame({"time": times, **{n: 50 + rng.normal(size=count) for n in SENSORS}})


def cut(frame, unit="1m"):
    return frame.with_columns(pl.col("time").dt.truncate(unit))


def read(folder, *frames, **settings):
    """Write the frames as an archive. Return the day's rows, its times, and what was dropped."""
    (folder / "archive").mkdir()
    for number, frame in enumerate(frames):
        frame.write_csv(folder / "archive" / f"{number}.csv")
    table = line_table(archive={"path": "archive/*.csv", "time": "time", **settings})
    archive = open_archive(Site.model_validate(table), folder / "site.toml", {})
    files, dropped = archive.by_day()[START.date()], Counter()
    [rows] = archive.read_day(files, START.date(), dropped)
    rows = rows.rename({rows.columns[0]: "time"}).select("time", *SENSORS)
    return rows, archive.read_times(files, START, at(24)), +dropped


@pytest.mark.parametrize(("interval_s", "unit"), [(1, "1m"), (30, "1m"), (0.1, "1s")])
@pytest.mark.parametrize("is_newest_first", [False, True])
def test_cut_times_are_restored_and_counted(tmp_path, interval_s, unit, is_newest_first):
    true = readings(interval_s, first=7)  # the record starts and ends within a run
    stored = cut(true, unit)
    rows, times, dropped = read(tmp_path, stored.reverse() if is_newest_first else stored)
    assert_frame_equal(rows, true)
    assert times.to_list() == true["time"].to_list()
    assert dropped == {CUT: len(true)}


def test_a_frame_is_restored_like_an_archive():
    true = readings(1, first=7)
    rows = tidied(Site.model_validate(line_table()), cut(true))
    assert_frame_equal(rows, true, check_column_order=False)


def test_cut_files_that_overlap_give_each_reading_once(tmp_path):
    true = readings(1)
    rows, _, dropped = read(tmp_path, cut(true[:1000]), cut(true[850:]))
    assert_frame_equal(rows, true)
    assert dropped[REPEATED] == 150


def test_a_row_for_each_reading_is_restored_tag_by_tag(tmp_path):
    true = readings(1)
    stored = cut(true.unpivot(index="time").sort("time", maintain_order=True))
    rows, _, dropped = read(tmp_path, stored, tag="variable", value="value")
    assert_frame_equal(rows, true)
    assert dropped == {CUT: len(stored)}


@pytest.mark.parametrize(
    "earlier",
    [pl.col(SENSORS), pl.col(SENSORS) + 0.01, pl.col("P_IN") * 1.2, pl.col(SENSORS) - 20],
    ids=["copies", "small corrections", "one sensor corrected", "another station"],
)
@pytest.mark.parametrize("interval_s", [1, 60])
def test_of_duplicates_and_corrections_the_last_row_counts(tmp_path, earlier, interval_s):
    true = readings(interval_s, count=600)
    stored = pl.concat([true.with_columns(earlier), true]).sort("time", maintain_order=True)
    rows, _, dropped = read(tmp_path, stored)
    assert_frame_equal(rows, true)
    assert dropped == {REPEATED: len(true)}
