"""Districts with pressure loggers, on pressures from EPANET."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from leakflow.flows.cli import main
from leakflow.schemas.site import Site
from leakflow.storage.store import Store
from leakflow.tasks import chain
from support.diagnosis import diagnose_readings
from support.diagnosis import hours as hours_of
from support.district_rig import between, clock_h, frame_at, street_readings
from support.pages import Page
from support.sites import START, at, toml_text
from support.street_grid import streets_table

HOURS, PIPE, ONSET_H, RATE_L_S = clock_h(32), "e4_4", 25 * 24 + 10, 1.0


@pytest.fixture(scope="module")
def leaking():
    """The columns of a month with one leak near its end."""
    return street_readings(streets_table(), HOURS, {PIPE: RATE_L_S * between(HOURS, ONSET_H)})


def assert_found(tables, leak, pipe):
    """Check that a search area holds the middle of a pipe, and is a small part of the streets."""
    area = tables["search_areas"].filter(leak_id=leak["leak_id"])
    assert len(area.filter(pl.col("from_m") <= 100, pl.col("to_m") >= 100, pipe=pipe)) == 1
    assert (area["to_m"] - area["from_m"]).sum() < 0.25 * 84 * 200


def assert_only_the_leak(tables):
    [leak] = tables["leaks"].to_dicts()
    assert hours_of(leak["onset"]) == pytest.approx(ONSET_H, abs=12)
    assert 0 < hours_of(leak["detected_at"]) - ONSET_H < 72
    assert (leak["rate_kg_s"], leak["ended_at"]) == (pytest.approx(RATE_L_S, rel=0.25), None)
    assert_found(tables, leak, PIPE)


def faults(tables):
    return tables["sensor_faults"].select("kind", "suspects").rows()


def test_two_overlapping_leaks_are_followed_and_one_of_them_grows():
    hours, table = clock_h(56, 1.0), streets_table()
    growing_l_s = 0.06 * (hours / 24 - 28).clip(0)
    leaks_l_s = {"s1_5": 1.2 * between(hours, 18 * 24 + 5), "e5_1": growing_l_s}
    tables = diagnose_readings(table, frame_at(hours, **street_readings(table, hours, leaks_l_s)))
    steady, growing = tables["leaks"].sort("onset").to_dicts()
    assert_found(tables, steady, "s1_5")
    assert_found(tables, growing, "e5_1")
    assert [steady["rate_kg_s"], growing["rate_kg_s"]] == pytest.approx([1.2, 1.65], rel=0.25)
    assert steady["growth_kg_s_per_day"] == 0
    assert growing["growth_kg_s_per_day"] == pytest.approx(0.06, rel=0.5)
    assert faults(tables) == []


def test_the_repair_of_a_leak_from_the_baseline_is_neither_leak_nor_fault():
    hours, table = clock_h(40, 1.0), streets_table()
    columns = street_readings(table, hours, {"s3_5": 1.5 * between(hours, 0, 22 * 24 + 9)})
    tables = diagnose_readings(table, frame_at(hours, **columns))
    assert (tables["leaks"].rows(), faults(tables)) == ([], [])
    assert {*tables["days"]["status"][14:]} == {"clear"}


@pytest.mark.parametrize(
    ("change_m", "kinds"),
    [
        (np.where(HOURS >= 18 * 24 + 7, -0.5, 0), {"shift"}),
        (np.where(HOURS >= 18 * 24 + 7, np.nan, 0), {"missing"}),
        (np.where(HOURS % 24 >= 12, np.nan, 0), {"missing"}),
    ],
    ids=["steps", "dies", "sleeps half of each day"],
)
def test_a_faulty_logger_is_named_and_the_leak_is_still_placed(leaking, change_m, kinds):
    frame = frame_at(HOURS, **leaking | {"P2": leaking["P2"] + change_m})
    tables = diagnose_readings(streets_table(), frame)
    assert_only_the_leak(tables)
    assert {(kind, *suspects) for kind, suspects in faults(tables)} == {(k, "P2") for k in kinds}


def test_hourly_loggers_serve_beside_a_faster_meter(leaking):
    hourly = {name: np.where(HOURS % 1, np.nan, values) for name, values in leaking.items()}
    tables = diagnose_readings(streets_table(), frame_at(HOURS, **hourly | {"Q": leaking["Q"]}))
    assert_only_the_leak(tables)
    assert faults(tables) == []


def test_an_unknown_inlet_head_may_change_without_an_alarm(leaking):
    table, head_m = streets_table(), 2 * np.sin(HOURS / 17) - 3 * between(HOURS, 19 * 24)
    del table["nodes"]["IN"]["head_m"]
    moved = {name: values + head_m * (name != "Q") for name, values in leaking.items()}
    tables = diagnose_readings(table, frame_at(HOURS, **moved))
    assert_only_the_leak(tables)
    assert faults(tables) == []


def test_a_second_baseline_takes_up_a_changed_network():
    hours, table = clock_h(50, 1.0), streets_table()
    leaks_l_s = {PIPE: RATE_L_S * between(hours, 43 * 24)}
    before = street_readings(table, hours, leaks_l_s)
    table["pipes"]["e0_1"]["diameter_m"] = 0.05
    after = street_readings(table, hours, leaks_l_s)
    columns = {name: np.where(hours < 20 * 24, before[name], after[name]) for name in before}
    table = streets_table()
    table["baseline"] = [table["baseline"], {"start": at(20 * 24), "end": at(34 * 24)}]
    tables = diagnose_readings(table, frame_at(hours, **columns))
    [leak] = tables["leaks"].to_dicts()
    assert hours_of(leak["onset"]) == pytest.approx(43 * 24, abs=12)
    assert_found(tables, leak, PIPE)
    assert (len(tables["baselines"]), faults(tables)) == (2, [])


@pytest.mark.parametrize("seed", range(3))
def test_the_times_of_any_leak_are_in_order(seed):
    """Leaks of any size and length overlap, a logger steps, and some days have no readings."""
    rng, hours, table = np.random.default_rng(seed), clock_h(45, 1.0), streets_table()
    leaks_l_s = {PIPE: 1.5 * between(hours, 17 * 24, rng.uniform(22, 50) * 24)}
    for pipe in rng.choice([*table["pipes"]][1:], 4):
        start_h, rise_h, lasts_h = rng.uniform(14, 42) * 24, *(900 ** rng.random(2))
        flow_l_s = rng.uniform(0.3, 5) * ((hours - start_h) / rise_h).clip(0, 1)
        leaks_l_s[f"{pipe}"] = flow_l_s * (hours < start_h + rise_h + lasts_h)
    columns, gap_h = street_readings(table, hours, leaks_l_s, seed), rng.uniform(20, 42) * 24
    columns["P1"] += 0.4 * between(hours, rng.uniform(15, 44) * 24)
    frame = frame_at(hours, **columns).filter(~between(hours, gap_h, gap_h + 50))
    leaks = diagnose_readings(table, frame)["leaks"]
    assert len(leaks)
    is_wrong = (pl.col("onset") > pl.col("detected_at")) | (pl.col("ended_at") <= pl.col("onset"))
    assert leaks.filter(is_wrong | (pl.col("lost_kg") <= 0)).is_empty()


def test_detection_day_by_day_equals_one_call(leaking):
    site = Site.model_validate(streets_table())
    frame = frame_at(HOURS, **leaking).filter(~pl.col("time").is_between(at(470), at(505)))
    blocks = chain.ingest(site, frame)
    baseline = chain.estimate_baseline(site, blocks)
    whole, parts = chain.detect(site, blocks, baseline), []
    for day in (START.date() + timedelta(number) for number in range(32)):
        own = blocks.filter(pl.col("time").dt.date() == day)
        resume = parts[-1].snapshots if parts else None
        parts.append(chain.detect(site, own, baseline, days=[day], resume=resume))
    assert len(whole.alarms) == 1
    assert_frame_equal(parts[-1].alarms, whole.alarms)
    assert_frame_equal(parts[-1].snapshots, whole.snapshots)
    assert_frame_equal(pl.concat(part.evidence for part in parts), whole.evidence)


def test_a_backfill_and_a_night_publish_the_leak_and_its_page(prefect_api, tmp_path, leaking):
    (tmp_path / "archive").mkdir()
    (site := tmp_path / "site.toml").write_text(toml_text(streets_table()))
    frame, arguments = frame_at(HOURS, **leaking), [str(site), "--out", str(tmp_path / "out")]
    frame[:-96].write_parquet(tmp_path / "archive/month.parquet")
    assert main(["backfill", *arguments]) == 0
    store = Store(tmp_path / "out")
    [leak_id] = store.read_table("leaks")["leak_id"]
    frame[-96:].write_parquet(tmp_path / "archive/night.parquet")
    assert main(["nightly", *arguments, "--day", "2026-02-01"]) == 0
    tables = {name: store.read_table(name) for name in ("leaks", "search_areas", "days")}
    assert_only_the_leak(tables)
    assert (tables["leaks"]["leak_id"].item(), len(tables["days"])) == (leak_id, 32)
    pages = [Page(path.read_text()).text for path in (tmp_path / "out/report").rglob("*.html")]
    assert any(leak_id in text and PIPE in text for text in pages)
    assert not any("could not be drawn" in text for text in pages)
