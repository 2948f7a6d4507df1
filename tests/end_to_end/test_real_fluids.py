"""Warm oil, batches and real gas, through the whole chain."""

from functools import cache

import polars as pl
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks import chain
from support.diagnosis import diagnose, diagnose_readings, hours
from support.sites import (
    FUELS,
    START,
    at,
    branched_gas_table,
    gas_table,
    leak,
    oil_table,
    readings,
    simulated,
)

TWO_DAYS = {"start": START, "end": at(48)}
BATCHED = {"duration_h": 96, "interval_s": 60, "contents": {"inlet_c": 35, "batch_h": 9}}


def assert_found(tables, true):
    (found,) = tables["leaks"]
    assert tables["sensor_faults"] == []
    assert hours(found["onset"]) == pytest.approx(true["start_h"], abs=1)
    assert found["rate_kg_s"] == pytest.approx(true["rate_kg_s"], rel=0.05)
    assert found["pipe"] == true["pipe"]
    width_m = found["position_high_m"] - found["position_low_m"]
    assert abs(found["position_m"] - true["position_m"]) < 0.75 * width_m < 9000


@pytest.mark.parametrize("unit", ["m3/h", "Sm3/h", "t/h"])
def test_a_leak_among_batches_is_placed_whatever_the_meters_count(unit):
    table, true = oil_table(FUELS, baseline=TWO_DAYS), leak("P1", 15_000, 2.0, 60.4)
    table["sensors"]["F_IN"]["unit"] = table["sensors"]["F_OUT"]["unit"] = unit
    days = simulated(table, leaks=[true], **BATCHED)
    tables = diagnose_readings(table, pl.concat(day.readings for day in days))
    true["rate_kg_s"] = days[-1].leak_flows["leak_1_kg_s"].mean()
    assert_found({name: rows.to_dicts() for name, rows in tables.items()}, true)


def test_a_cooling_oil_loses_volume_by_its_expansion_and_no_mass():
    exact = dict.fromkeys(["meter_gain", "meter_noise", "zero", "probe", "spikes"], 0)
    calm = {"daily_swing": 0, "steps_per_day": 0}
    contents = {"inlet_c": 45, "inlet_swing_k": 0}
    row = readings(
        oil_table(), duration_h=6, errors=exact, operations=calm, contents=contents
    ).mean()
    cooled_k = (row["T_IN"] - row["T_OUT"]).item()
    assert cooled_k > 10
    shrunk = (row["F_IN"] / row["F_OUT"]).item() - 1
    assert shrunk == pytest.approx(613.97 / 835**2 * cooled_k, rel=0.05)


@cache
def batched_line():
    table = oil_table(FUELS, baseline=TWO_DAYS)
    site, frame = Site.model_validate(table), readings(table, **BATCHED)
    return site, frame, chain.estimate_baseline(site, chain.ingest(site, frame))


def test_batches_are_no_leak_and_lie_where_the_flow_has_taken_them():
    site, frame, baseline = batched_line()
    tables = chain.diagnose(site, frame, baseline=baseline, methods=())
    assert tables["leaks"].is_empty()
    assert tables["sensor_faults"].is_empty()
    # Gasoline has entered since hour 90.
    entered_m3 = frame.filter(pl.col("time") >= at(90))["F_IN"].median() * 6
    gasoline = tables["contents"].filter(product="gasoline")
    assert (gasoline["to_m"] - gasoline["from_m"]).sum() == pytest.approx(
        entered_m3 / 0.0707, rel=0.08
    )
    assert tables["contents"]["temperature_c"][0] == pytest.approx(35, abs=1.5)


@pytest.mark.parametrize(
    ("sensor", "reads", "kind"),
    [
        ("T_IN", pl.col("T_IN") * 1.8 + 32, "implausible"),
        ("T_IN", pl.lit(None), "missing"),
        ("T_OUT", pl.col("T_OUT") + 273.15, "implausible"),
        ("D_IN", pl.col("D_IN") / 1000, "implausible"),
    ],
)
def test_a_failed_probe_is_named_and_the_line_stays_watched(sensor, reads, kind):
    site, frame, baseline = batched_line()
    spoilt = pl.when(pl.col("time") >= at(55)).then(reads).otherwise(sensor).alias(sensor)
    tables = chain.diagnose(site, frame.with_columns(spoilt), baseline=baseline, methods=())
    assert tables["leaks"].is_empty()
    assert tables["sensor_faults"].select("kind", "suspects").rows() == [(kind, [sensor])]
    assert tables["days"]["assessed_share"][-1] > 0.9


def test_unseen_batches_blame_nothing_and_widen_the_interval():
    table = oil_table(FUELS, baseline=TWO_DAYS)
    frame = readings(table, leaks=[leak("P1", 15_000, 2.0, 60.4)], **BATCHED)
    table["sensors"] = {name: s for name, s in table["sensors"].items() if name[0] in "FP"}
    tables = diagnose_readings(table, frame)
    assert tables["sensor_faults"].is_empty()
    (found,) = tables["leaks"].to_dicts()
    assert found["position_high_m"] - found["position_low_m"] > 12_000


def test_a_leak_on_the_spur_of_a_hot_real_gas_line():
    true = leak("Spur", 7000, 1.2, 58)
    table = branched_gas_table(baseline=TWO_DAYS)
    tables = diagnose(table, ["gas-atm"], duration_h=96, interval_s=60, leaks=[true])
    assert_found(tables, true)
    assert "without branches" in tables["estimates"][-1]["note"]


def test_the_papers_gas_methods_correct_a_shifted_meter():
    fault = {"sensor": "F_OUT", "kind": "gain", "size": 0.02, "start_h": 27}
    true = leak("P1", 25_000, 1.5, 45)
    tables = diagnose(gas_table(), ["gas-atm"], duration_h=96, faults=[fault], leaks=[true])
    found = tables["estimates"][-1]
    assert found["rate_kg_s"] == pytest.approx(1.5, rel=0.08)
    assert found["position_m"] == pytest.approx(25_000, abs=4000)
