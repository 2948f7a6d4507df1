"""Maintenance and new parts neither raise alarms nor hide leaks, and cost no history."""

import tomllib
from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from leakflow.flows.cli.site_check import check_site
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.evaluation.conditions import calibrated_conditions
from leakflow.tasks.evaluation.response import AddedLeak, with_leak
from leakflow.tasks.inference.problem import calibrations_of
from leakflow.tasks.model.sections import section_models
from support import changes
from support.changes import CHANGE_H, CHANGES, IS_LATER, TIME, recording
from support.diagnosis import diagnose_readings, hours
from support.runs import run, table
from support.sites import at, leak, line_table, oil_table, readings, toml_text

TABLES = ("leaks", "estimates", "sensor_faults", "days", "evidence", "friction")
# These edits leave the model's sensors and pipes as they were.
KEEP_THE_LAYOUT = (
    *(changes.replaced_meter, changes.replaced_gauge, changes.renamed_tag),
    *(changes.recalibrated_meter, changes.flushing),
)


def write(folder, site, frame=None):
    """Write the site file, and a file a day that has only the columns with readings."""
    (folder / "archive").mkdir(exist_ok=True)
    (folder / "site.toml").write_text(toml_text(site))
    for (day,), rows in frame.group_by(TIME.dt.date()) if frame is not None else ():
        used = [column.name for column in rows if column.count()]
        rows.select(used).write_parquet(folder / f"archive/{day}.parquet")


def only_leak(tables, onset_h):
    [found] = tables["leaks"].to_dicts()
    assert hours(found["onset"]) == pytest.approx(onset_h, abs=0.5)
    assert found["ended_at"] is None
    assert found["rate_kg_s"] == pytest.approx(2.0, rel=0.1)
    assert tables["sensor_faults"].is_empty()
    return found


@pytest.mark.parametrize("change", CHANGES)
def test_an_open_leak_carries_through_and_nights_equal_a_backfill(change, tmp_path):
    site, frame = change(leak_h=50.3)
    before = line_table()
    if change is changes.new_gauge:
        del before["sensors"]["P_OUT"]
    write(tmp_path, before, frame.filter(at(72) > TIME))
    run(tmp_path)
    [leak_id] = table(tmp_path, "leaks")["leak_id"]
    write(tmp_path, site)
    for day in (4, 5, 6):
        write(tmp_path, site, frame.filter(TIME.dt.date() == date(2026, 1, day)))
        outcome = run(tmp_path)
        if day > 4 or change in KEEP_THE_LAYOUT:
            assert outcome.days_diagnosed == 1
    tables = {name: table(tmp_path, name) for name in TABLES}
    assert only_leak(tables, 50.3)["leak_id"] == leak_id
    assert tables["days"]["assessed_share"][4:].min() > 0.9
    run(tmp_path, "at_once")
    for name in TABLES:
        assert_frame_equal(tables[name], table(tmp_path, name, "at_once"), check_exact=True)


@pytest.mark.parametrize("change", CHANGES)
def test_a_later_leak_is_found_and_placed(change):
    tables = diagnose_readings(*change(leak_h=115.3))
    found = only_leak(tables, 115.3)
    assert (found["pipe"], found["position_m"]) == ("P1", pytest.approx(3500, abs=600))
    calibrated = tables["evidence"].filter(TIME.is_between(at(92), at(114)))["imbalance_kg_s"]
    assert abs(calibrated.mean()) < 0.2


def test_an_edit_rereads_only_its_days_though_older_files_have_gone(tmp_path):
    site, frame = changes.renamed_tag(leak_h=50.3)
    site["sensors"]["P_J"] = {"measures": "pressure", "node": "J", "unit": "m", "since": at(200)}
    write(tmp_path, line_table(), frame)
    run(tmp_path)
    for day in (1, 2):
        (tmp_path / f"archive/2026-01-0{day}.parquet").unlink()
    write(tmp_path, site)
    run(tmp_path)
    only_leak({name: table(tmp_path, name) for name in TABLES}, 50.3)
    assert table(tmp_path, "days")["recorded_share"].to_list() == [1.0] * 6


def test_works_that_are_declared_late_redo_the_days_from_their_start(tmp_path):
    site, frame = changes.flushing(leak_h=None)
    write(tmp_path, line_table(), frame)
    run(tmp_path)
    assert len(table(tmp_path, "leaks")) == 1
    write(tmp_path, site)
    assert run(tmp_path).days_diagnosed == 3
    assert table(tmp_path, "leaks").is_empty()
    site["works"][0]["note"] = "Flushing at the junction"
    write(tmp_path, site)
    assert run(tmp_path).days_diagnosed == 0


@pytest.mark.parametrize("leak_h", [None, 50.3])
def test_flushed_water_is_booked_as_works_but_an_open_leak_is_not(leak_h):
    days = diagnose_readings(*changes.flushing(leak_h))["days"]
    [day] = days.drop_nulls("works_kg").to_dicts()
    assert day["works_kg"] == pytest.approx(8.0 * 3 * 3600, rel=0.1)  # 8 kg/s for three hours
    assert "Flushing" in day["note"]
    assert day["assessed_share"] == pytest.approx(20 / 24, abs=0.02)


def test_a_loss_that_outlasts_works_is_a_leak():
    site, _ = changes.flushing(None)
    only_leak(diagnose_readings(site, recording(leak_h=CHANGE_H + 2)), CHANGE_H + 2)


def test_a_burst_while_a_meter_is_exchanged_is_not_taken_for_the_new_meters_error():
    site, _ = changes.replaced_meter(None)
    burst = leak(start_h=CHANGE_H + 1, rate_kg_s=14.0)
    frame = readings(line_table(), leaks=[burst], **changes.SCENARIO)
    tables = diagnose_readings(site, frame.with_columns(NEW=pl.col("F_OUT") / 3.6))
    assert tables["leaks"]["rate_kg_s"].to_list() == pytest.approx([14.0], rel=0.2)


def test_a_successor_is_blamed_by_its_own_name():
    site, frame = changes.replaced_meter(None)
    frame = frame.with_columns(pl.when(~TIME.is_between(at(110), at(116))).then("NEW"))
    faults = diagnose_readings(site, frame)["sensor_faults"]
    assert faults.select("kind", "suspects").rows() == [("missing", ["NEW"])]


def test_the_run_on_duty_is_blamed_for_a_dropout():
    site, frame = changes.standby_run(None)
    frame = frame.with_columns(pl.col("NEW") * ~TIME.is_between(at(120), at(123)))
    tables = diagnose_readings(site, frame)
    assert tables["leaks"].is_empty()
    assert tables["sensor_faults"].select("kind", "suspects").rows() == [("dropout", ["NEW"])]


def test_a_standby_run_on_a_warm_oil_line_is_calibrated_when_it_takes_the_duty():
    site, frame = oil_table(), readings(oil_table(), **changes.SCENARIO)
    site["sensors"]["NEW"] = site["sensors"]["F_IN"]
    frame = frame.with_columns(pl.col("F_IN") * ~IS_LATER, NEW=1.02 * pl.col("F_IN") * IS_LATER)
    tables = diagnose_readings(site, frame)
    assert tables["leaks"].is_empty()
    assert tables["days"]["assessed_share"].to_list()[2:5] == pytest.approx(
        [1, 21 / 24, 1], abs=0.02
    )


def checked(frame):
    site = line_table()
    site["sensors"]["CHECK"] = site["sensors"]["F_IN"] | {"checks": "F_IN"}
    noise = pl.Series(np.random.default_rng(3).normal(1.004, 0.002, len(frame)))
    return site, frame.with_columns(CHECK=pl.col("F_IN") * noise)


def test_a_check_meter_shows_that_the_inlet_meter_reads_high_and_is_put_right():
    site, frame = checked(recording())
    is_high = IS_LATER & (at(120) > TIME)
    tables = diagnose_readings(site, frame.with_columns(pl.col("F_IN") * (1 + 0.02 * is_high)))
    assert tables["leaks"].is_empty()
    [fault] = tables["sensor_faults"].to_dicts()
    assert (fault["kind"], fault["suspects"]) == ("shift", ["F_IN"])
    assert [hours(fault["start"]), hours(fault["end"])] == pytest.approx([CHANGE_H, 120], abs=0.5)


def test_a_check_meter_hides_no_leak():
    only_leak(diagnose_readings(*checked(recording(leak_h=115.3))), 115.3)


@pytest.mark.parametrize("is_long", [False, True])
def test_the_summary_and_check_suggest_the_edit_and_it_works(is_long, tmp_path):
    site, frame = changes.renamed_tag(None)
    frame, before = frame.with_columns(OTHER=pl.col("P_IN")), line_table()
    new = r"\\pi\NEW" if is_long else "NEW"  # PI's tags have backslashes, which TOML must escape
    frame, site["sensors"]["F_OUT"]["column"] = frame.rename({"NEW": new}), ["F_OUT", new]
    if is_long:
        frame = frame.unpivot(index="time", variable_name="tag").drop_nulls()
        for one in (site, before):
            one["archive"] |= {"tag": "tag", "value": "value"}
    write(tmp_path, before, frame)
    for lines in (run(tmp_path).summary, check_site(tmp_path / "site.toml").problems):
        [hint] = [line for line in lines if f"'{new}'" in line]
        assert tomllib.loads(hint.split("`")[1]) == {"column": ["F_OUT", new]}
        assert "since = 2026-01-04T12:0" in hint
    write(tmp_path, site)
    assert run(tmp_path).days_diagnosed == 3
    assert table(tmp_path, "days")["status"].to_list() == ["baseline"] + ["clear"] * 5


@pytest.mark.parametrize("change", CHANGES)
def test_check_finds_no_mistake_in_a_declared_change(change, tmp_path):
    write(tmp_path, *change(leak_h=50.3))
    assert check_site(tmp_path / "site.toml").problems == []


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_site_can_be_reported_and_evaluated(change):
    content, frame = change(leak_h=115.3)
    site = Site.model_validate(content)
    baseline = chain.estimate_baseline(site, chain.ingest(site, frame))
    tables = chain.diagnose(site, frame, baseline=baseline, methods=("steady", "ekf"))
    assert tables["estimates"]["position_m"].to_list() == pytest.approx([3500] * 3, abs=1000)
    assert tables["leaks"]["leak_id"].item() in next(iter(chain.report(site, tables).values()))
    conditions = calibrated_conditions(site, calibrations_of(baseline))
    assert (conditions.site.is_dated, conditions.site.works) == (False, ())


def test_a_replayed_leak_reaches_a_successor_and_a_check_meter():
    content, frame = changes.replaced_gauge(None)
    with_check, frame = checked(frame)
    content["sensors"]["CHECK"] = with_check["sensors"]["CHECK"]
    site = Site.model_validate(content)
    blocks = chain.ingest(site, frame)
    parts = [(*section_models(site), *calibrations_of(chain.estimate_baseline(site, blocks)))]
    leaking, _ = with_leak(blocks, parts, AddedLeak("P1", 3500, 3.0, at(100).timestamp()))
    moved = blocks.with_columns(shift=leaking["mean"] - blocks["mean"]).filter(at(101) < TIME)
    shift = dict(moved.group_by("sensor").agg(pl.mean("shift")).rows())
    assert shift["CHECK"] == pytest.approx(3.0 / 998.2, rel=0.1)
    assert shift["NEW"] < -1000
