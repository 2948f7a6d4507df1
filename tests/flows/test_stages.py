"""Whole runs of a site, without Prefect."""

import json
import shutil
from datetime import date

import polars as pl
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

from leakflow import __version__
from leakflow.flows.runtime import reading
from leakflow.storage.store import Store
from support.runs import run, table
from support.sites import START, at, leak, line_table, toml_text, write_site

TABLES = ("leaks", "estimates", "estimate_details", "sensor_faults", "days", "training_set")
STATUSES = ["baseline", "clear", "clear", "clear", "leak", "leak"]


def january(day):
    return date(2026, 1, day)


def day_file(folder, day):
    return folder / "archive" / f"{january(day)}.parquet"


def statuses(folder):
    return table(folder, "days")["status"].to_list()


def assert_same_tables(out, other):
    for name in TABLES:
        assert_frame_equal(
            Store(out).read_table(name), Store(other).read_table(name), check_exact=True
        )


def redescribe(folder, **changes):
    (folder / "site.toml").write_text(toml_text(line_table(**changes)))


def cut_footer(path):
    path.write_bytes(path.read_bytes()[:-200])


def wipe_data_page(path):
    chunk = pq.read_metadata(path).row_group(0).column(1)
    with path.open("r+b") as file:
        file.seek(chunk.dictionary_page_offset or chunk.data_page_offset)
        file.write(b"\xff" * chunk.total_compressed_size)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Six days, backfilled once: a gauge freezes on the fifth, after a leak opens."""
    folder = tmp_path_factory.mktemp("original")
    frozen = {"sensor": "P_OUT", "kind": "frozen", "start_h": 112, "end_h": 118}
    scenario = {"duration_h": 144, "interval_s": 60, "errors": {"outages_per_day": 0}}
    write_site(folder, line_table(), leaks=[leak(start_h=100.3)], faults=[frozen], **scenario)
    run(folder)
    return folder


@pytest.fixture
def published(original, tmp_path):
    return shutil.copytree(original, tmp_path / "site")


@pytest.fixture
def fresh(published):
    shutil.rmtree(published / "out")
    return published


@pytest.fixture
def days_read(monkeypatch):
    days, condense = [], reading.condense

    def spy(readings, site, block_s, day):
        days.append(day.day)
        return condense(readings, site, block_s, day)

    monkeypatch.setattr(reading, "condense", spy)
    return days


def test_the_tables_tell_what_was_simulated(original):
    [found] = table(original, "leaks").to_dicts()
    assert (found["leak_id"], found["pipe"], found["ended_at"]) == ("test-20260105-1", "P1", None)
    assert found["rate_kg_s"] == pytest.approx(2.0, rel=0.2)
    assert abs(found["onset"] - at(100.3)).total_seconds() < 900
    assert {"fit", "steady"} <= {*table(original, "estimates")["method"]}
    assert table(original, "sensor_faults")["suspects"].to_list() == [["P_OUT"]]
    assert statuses(original) == STATUSES


def test_the_manifest_records_inputs_settings_and_code(original):
    manifest = json.loads((original / "out/_sites/site=test/manifest.json").read_text())
    assert manifest["code_version"] == __version__
    assert manifest["settings"]["pipes"]["P1"]["length_m"] == 6000
    assert [file["path"] for file in manifest["inputs"]] == [
        f"archive/{january(day)}.parquet" for day in range(1, 7)
    ]


def test_night_after_night_equals_one_backfill(original, fresh):
    shutil.rmtree(fresh / "archive")
    (fresh / "archive").mkdir()
    for day in range(1, 7):
        shutil.copy(day_file(original, day), fresh / "archive")
        assert run(fresh, last=january(day)).days_diagnosed == 1
    assert_same_tables(fresh / "out", original / "out")


def test_a_rerun_reads_no_day_and_touches_no_file(published, days_read):
    def snapshot():
        files = (path for path in (published / "out").rglob("*") if path.is_file())
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}

    assert run(published).days_diagnosed == 0  # copied files are read, and found the same
    before = snapshot()
    days_read.clear()
    assert run(published).days_diagnosed == 0
    assert (snapshot(), days_read) == (before, [])


@pytest.mark.parametrize("day", [2, 6], ids=["before the last checkpoints", "among them"])
def test_a_corrected_file_redoes_its_day_and_those_after(original, fresh, days_read, day):
    pl.read_parquet(day_file(original, day)).head(700).write_parquet(day_file(fresh, day))
    run(fresh)
    assert table(fresh, "days")["recorded_share"][day - 1] < 0.5
    shutil.copy(day_file(original, day), day_file(fresh, day))
    days_read.clear()
    assert (run(fresh).days_diagnosed, days_read) == (7 - day, [day])
    assert_same_tables(fresh / "out", original / "out")


def test_a_missing_day_is_not_assessed_until_its_file_arrives(original, fresh):
    day_file(fresh, 3).unlink()
    run(fresh)
    assert table(fresh, "days").row(2)[2:6] == ("not_assessed", 0, 0, None)
    shutil.copy(day_file(original, 3), fresh / "archive")
    assert run(fresh).days_diagnosed == 4
    assert_same_tables(fresh / "out", original / "out")


def test_a_silent_archive_is_never_reported_as_no_leak(fresh):
    for day in range(3, 7):
        day_file(fresh, day).unlink()
    summary = " ".join(run(fresh, last=january(3)).summary)
    assert statuses(fresh) == ["baseline", "clear", "not_assessed"]
    assert "NOT ASSESSED" in summary
    assert "No leak" not in summary


def test_a_range_and_force(original, fresh, days_read):
    run(fresh, first=january(3), last=january(4))
    assert table(fresh, "days")["day"].dt.day().to_list() == [1, 3, 4]
    assert run(fresh).days_diagnosed == 5
    days_read.clear()
    assert run(fresh, first=january(5), last=january(5), force=True).days_diagnosed == 2
    assert days_read == [5]
    assert_same_tables(fresh / "out", original / "out")


def test_results_outlive_files_that_retention_removes(original, published):
    for day in (1, 2, 3):
        day_file(published, day).unlink()
    assert run(published, force=True).errors == ()
    assert_same_tables(published / "out", original / "out")


def test_retention_may_remove_part_of_a_day(fresh):
    redescribe(fresh, timezone="America/Chicago")  # its days straddle the files
    run(fresh, last=january(3))
    shutil.copytree(fresh / "out", fresh / "before")
    for day in (1, 2):
        day_file(fresh, day).unlink()
        assert run(fresh, last=january(3)).days_diagnosed == 0
    assert_same_tables(fresh / "out", fresh / "before")


@pytest.mark.parametrize("damage", [cut_footer, wipe_data_page])
@pytest.mark.parametrize(
    ("day", "expected"),
    [(1, ["failed"] * 6), (3, [*STATUSES[:2], "failed", *STATUSES[3:]])],
    ids=["the whole baseline", "a later day"],
)
def test_a_corrupt_file_fails_by_name_and_heals(original, fresh, damage, day, expected):
    damage(day_file(fresh, day))
    assert f"{day_file(fresh, day)}: cannot be read" in run(fresh).errors[0]
    assert statuses(fresh) == expected
    assert str(day_file(fresh, day)) in table(fresh, "days")["note"][day - 1]
    shutil.copy(day_file(original, day), fresh / "archive")
    assert run(fresh).errors == ()
    assert_same_tables(fresh / "out", original / "out")


@pytest.mark.parametrize("damage", [cut_footer, wipe_data_page])
def test_a_baseline_file_that_rots_later_fails_only_its_day(original, published, damage):
    damage(day_file(published, 1))
    assert len(run(published).errors) == 1
    assert statuses(published) == ["failed", *STATUSES[1:]]
    day_file(published, 1).unlink()
    assert run(published).errors == ()
    assert_same_tables(published / "out", original / "out")


def test_without_a_baseline_the_first_day_stands_in_with_a_warning(fresh):
    redescribe(fresh, baseline=[])
    assert "the first day stands in" in run(fresh).summary[-1]
    assert statuses(fresh) == STATUSES


def test_a_second_baseline_absorbs_a_recalibrated_meter(fresh):
    for day in (3, 4):
        readings = pl.read_parquet(day_file(fresh, day))
        readings.with_columns(pl.col("F_OUT") * 0.97).write_parquet(day_file(fresh, day))
    redescribe(fresh, baseline=[{"start": at(48), "end": at(72)}, {"start": START, "end": at(24)}])
    run(fresh, last=january(4))
    assert statuses(fresh) == ["baseline", "clear", "baseline", "clear"]
