"""Flags and codes that say whether a reading is good."""

import polars as pl
import pytest
from msgspec.structs import replace

from leakflow.schemas.errors import InputError
from support.archives import BY_TAG, drafted, long, opened, rows_of, site_of, wide

ROWS = wide(1)
IS_BAD = pl.col("time").dt.hour() == 6
WITHOUT_BAD = ROWS.select("time", pl.when(~IS_BAD).then(pl.exclude("time"))).rows()


def write(folder, column, good, bad, suffix="csv"):
    marks = pl.Series([*good] * 16)[:16]
    rows = long(ROWS).with_columns(pl.when(IS_BAD).then(pl.lit(bad)).otherwise(marks).alias(column))
    (folder / "x").mkdir()
    getattr(rows, f"write_{suffix}")(folder / f"x/a.{suffix}")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("Questionable", [False], True),
        ("IsBad", [0], 1),
        ("bad_quality_flag", ["no"], "yes"),
        ("Substituted", ["FALSE"], "TRUE"),
        ("not_valid", [0], -1),
        ("Good", [True], False),
        ("is_valid", [1], 0),
        ("Quality", [True], False),
        ("Quality", [128, 192, 140], 76),
        ("Quality", [128], 0),
    ],
)
def test_only_good_readings_are_kept(tmp_path, column, good, bad, suffix):
    write(tmp_path, column, good, bad, suffix)
    assert rows_of(opened(tmp_path, site_of(quality=column, **BY_TAG))) == WITHOUT_BAD


@pytest.mark.parametrize(("column", "good", "bad"), [("Flag", False, True), ("Quality", 0, 133)])
def test_an_unclear_flag_is_asked_about(tmp_path, column, good, bad):
    write(tmp_path, column, [good], bad)
    with pytest.raises(InputError, match=r"list them as archive\.good_quality"):
        opened(tmp_path, site_of(quality=column, **BY_TAG))
    site = site_of(quality=column, good_quality=[good], **BY_TAG)
    assert rows_of(opened(tmp_path, site)) == WITHOUT_BAD


def test_a_flag_beside_each_sensor(tmp_path):
    (tmp_path / "x").mkdir()
    flags = {f"{name} Questionable": IS_BAD for name in ROWS.columns[1:]}
    ROWS.with_columns(**flags).write_csv(tmp_path / "x/a.csv")
    assert rows_of(opened(tmp_path, site_of())) == WITHOUT_BAD


def test_init_drafts_the_flag(tmp_path):
    write(tmp_path, "Questionable", [False], True)
    expected = {"path": "x", "time": "time", "quality": "Questionable"} | BY_TAG
    assert drafted(tmp_path, tmp_path / "x")["archive"] == expected


@pytest.mark.parametrize(("was_good", "is_reread"), [("true", True), ("false", False)])
def test_a_file_that_older_readers_misread_is_read_again(tmp_path, was_good, is_reread):
    write(tmp_path, "Questionable", [False], True)
    archive = opened(tmp_path, site := site_of(quality="Questionable", **BY_TAG))
    old = replace(archive.files[0], revision=2, good_quality=(was_good,))
    [new] = opened(tmp_path, site, type(archive)(site, archive.source, (old,))).files
    assert (new.digest != old.digest) == is_reread
