"""Pumps, valves, tanks, meters in the line and unmetered customers, through the whole chain."""

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks import chain
from support.diagnosis import diagnose, diagnose_readings, estimate, hours
from support.sites import (
    START,
    at,
    boosted_table,
    leak,
    metered_table,
    readings,
    tank_table,
    village_table,
)

METHODS = ("steady", "ekf", "knn")


def assert_placed(found, true, within_m):
    assert hours(found["onset"]) == pytest.approx(true["start_h"], abs=1)
    assert found["rate_kg_s"] == pytest.approx(true["rate_kg_s"], rel=0.15)
    assert found["pipe"] == true["pipe"]
    assert found["position_m"] == pytest.approx(true["position_m"], abs=within_m)


@pytest.mark.parametrize("true", [leak("P1", 2500, 3), leak("P3", 1500, 3)])
def test_every_method_places_a_leak_beside_a_pump_and_a_valve(true):
    tables = diagnose(boosted_table(), METHODS, leaks=[true])
    (found,) = tables["leaks"]
    assert_placed(found, true, 250)
    assert tables["sensor_faults"] == []
    for method in ("steady", "ekf"):
        assert estimate(tables, method)["position_m"] == pytest.approx(true["position_m"], abs=350)
    assert estimate(tables, "knn")["pipe"] == true["pipe"]


def test_a_curve_and_a_setting_stand_in_for_gauges():
    table, true = boosted_table(), leak("P2", 2000, 3)
    table["pumps"]["Booster"]["curve"] = {"flow_m3_s": [0, 0.2], "head_m": [50, 10]}
    table["valves"]["PRV"]["setting_m"] = 45
    table["sensors"] = {
        k: s for k, s in table["sensors"].items() if s["node"] not in ("S", "D", "V")
    }
    tables = diagnose(table, leaks=[true])
    (found,) = tables["leaks"]
    assert_placed(found, true, 500)
    assert tables["sensor_faults"] == []


def test_a_pump_that_stops_is_no_leak_and_no_fault():
    table = boosted_table()
    table["pumps"]["Booster"]["curve"] = {"flow_m3_s": [0, 0.2], "head_m": [50, 10]}
    running = readings(table, heads_m={"IN": 190})
    del table["pumps"]["Booster"]["curve"]
    bypassed = readings(
        table, heads_m={"IN": 190}, losses_m={"Booster": 0.5}, flows_kg_s={"OUT": 80}
    )
    table["pumps"]["Booster"]["curve"] = {"flow_m3_s": [0, 0.2], "head_m": [50, 10]}
    stopped = pl.col("time").is_between(at(33), at(47))
    frame = pl.concat([running.filter(~stopped), bypassed.filter(stopped)]).sort("time")
    tables = diagnose_readings(table, frame)
    assert tables["leaks"].is_empty()
    assert tables["sensor_faults"].is_empty()


def test_without_two_heads_in_a_zone_the_note_names_the_gauge_to_add():
    table = boosted_table()
    table["sensors"] = {k: s for k, s in table["sensors"].items() if s["node"] in ("IN", "OUT")}
    (found,) = diagnose(table, leaks=[leak("P2", 2000, 3)])["leaks"]
    assert found["pipe"] is None
    assert "a pressure sensor at S, D, U and V," in found["note"]


def test_a_level_stands_in_for_a_meter_and_the_tanks_area_is_calibrated():
    true = leak("P2", 1500, 3)
    frame = readings(tank_table(400), leaks=[true], operations={"daily_swing": 0.2})
    tables = diagnose_readings(tank_table(380), frame)
    (found,) = tables["leaks"].to_dicts()
    assert_placed(found, true, 500)
    area = tables["baseline_sensors"].filter(sensor="T.tank_area_m2")["correction"].item()
    assert area == pytest.approx(400 / 380 - 1, abs=0.025)


def test_leaks_in_two_sections_at_once_are_two_leaks():
    both = [leak("P1", 3500, 3), leak("P2", 1500, 2)]
    tables = diagnose(metered_table(), METHODS, leaks=both)
    for found, true in zip(sorted(tables["leaks"], key=lambda k: k["pipe"]), both, strict=True):
        assert_placed(found, true, 300)
    assert {found["section"] for found in tables["leaks"]} == {"IN to J", "J to OUT"}


@pytest.mark.parametrize("has_gauges", [True, False])
@pytest.mark.parametrize("size", [0.02, -0.02])
def test_a_meter_between_two_sections_is_named_alone(size, has_gauges):
    table = metered_table()
    table["sensors"] = {k: s for k, s in table["sensors"].items() if has_gauges or k[0] == "F"}
    fault = {"sensor": "F_J", "kind": "gain", "size": size, "start_h": 30}
    tables = diagnose(table, faults=[fault], duration_h=120)
    assert tables["leaks"] == []
    assert [found["suspects"] for found in tables["sensor_faults"]] == [["F_J"]]


def test_days_names_the_section_that_was_not_assessed():
    fault = {"sensor": "F_OUT", "kind": "missing", "start_h": 24}
    tables = diagnose(metered_table(), faults=[fault], leaks=[leak("P1", 3500, 3)])
    assert "Sections not assessed in full: J to OUT." in tables["days"][-1]["note"]
    assert [found["pipe"] for found in tables["leaks"]] == ["P1"]


@pytest.fixture(scope="module")
def village():
    table = village_table(baseline={"start": START, "end": at(96)})
    site = Site.model_validate(table)
    frame = readings(table, duration_h=168, interval_s=100)
    return table, site, frame, chain.estimate_baseline(site, chain.ingest(site, frame))


def test_a_hot_day_is_no_leak_and_the_customers_cost_sensitivity(village):
    _, site, frame, baseline = village
    hour = pl.col("time").dt.hour() + pl.col("time").dt.minute() / 60
    watering = (pl.col("time").dt.day() == 6) * ((hour - 8) / 14 * np.pi).sin().clip(0)
    # Half the village's mean draw again, in m3/h, at the inlet alone: it stands close by.
    hot = frame.with_columns(pl.col("F_IN") + 0.5 * 21.6 * watering)
    tables = chain.diagnose(site, hot, baseline=baseline, methods=())
    assert tables["leaks"].is_empty()
    assert 0.8 < tables["days"]["smallest_detectable_kg_s"][-1] < 5


def test_a_leak_among_customers_is_found(village):
    table, site, _, baseline = village
    true = leak("P2", 2000, 3.0, 122)
    frame = readings(table, duration_h=168, interval_s=100, leaks=[true])
    tables = chain.diagnose(site, frame, baseline=baseline, methods=())
    (found,) = tables["leaks"].to_dicts()
    assert_placed(found, true, 800)
    assert tables["sensor_faults"].is_empty()
