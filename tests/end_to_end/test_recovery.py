"""One wrong or unknown thing stays one fault, and the site is assessed again when it has passed."""

from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.scenario import Scenario
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.inference.checkpoint import unpack_checkpoints
from support.diagnosis import diagnose, hours
from support.life_scores import impossible_rows
from support.lives import random_life
from support.sites import at, leak, line_table, readings

NO_OUTAGES = {"outages_per_day": 0.0}


def run(table=None, **scenario):
    return diagnose(table or line_table(), interval_s=60, errors=NO_OUTAGES, **scenario)


@cache
def sound(duration_h=144, leak_h=None):
    leaks = [leak(start_h=leak_h)] if leak_h else []
    frame = readings(
        line_table(), duration_h=duration_h, interval_s=60, errors=NO_OUTAGES, leaks=leaks
    )
    return Site.model_validate(line_table()), frame


def changed(frame, start_h, end_h, **columns):
    """Return the readings with some columns replaced between two times."""
    during = pl.col("time").is_between(at(start_h), at(end_h), closed="left")
    return frame.with_columns(
        pl.when(during).then(value).otherwise(pl.col(name)).alias(name)
        for name, value in columns.items()
    )


def faults_of(tables):
    return [(row["kind"], row["suspects"]) for row in tables["sensor_faults"].to_dicts()]


def onsets_h(tables):
    return [hours(onset) for onset in tables["leaks"]["onset"]]


@pytest.mark.parametrize("meter", ["F_IN", "F_OUT"])
def test_a_meter_refitted_backward_is_named_and_a_later_leak_is_found(meter):
    site, frame = sound(leak_h=110)
    tables = chain.diagnose(site, changed(frame, 40, 999, **{meter: -pl.col(meter)}), methods=())
    assert faults_of(tables) == [("reversed", [meter])]
    assert onsets_h(tables) == [pytest.approx(110, abs=1)]
    assert tables["leaks"]["rate_kg_s"][0] == pytest.approx(2.0, rel=0.1)


def test_a_register_that_wraps_on_backflow_is_no_leak():
    site, frame = sound()
    usual, noise = frame["F_IN"].median(), np.random.default_rng(0).normal(0, 0.01, len(frame))
    backflow = pl.Series(usual * (noise - 0.005))
    stopped = {"P_IN": pl.col("P_OUT"), "F_OUT": backflow, "F_IN": backflow % (4 * usual)}
    tables = chain.diagnose(site, changed(frame, 40, 44, **stopped), methods=())
    assert ("wrapped", ["F_IN"]) in faults_of(tables)
    assert tables["leaks"].is_empty()


@pytest.mark.parametrize(("refill_h", "leaks"), [(1, 0), (4, 1)], ids=["refilled", "broken"])
def test_refilling_a_drained_line_is_a_leak_only_beyond_what_was_drained(refill_h, leaks):
    site, frame = sound()
    flow, pressure, slack = frame["F_IN"], frame["P_IN"], frame["P_OUT"] / 1000
    frame = changed(frame, 40, 46 + refill_h, F_IN=0.0, F_OUT=0.0, P_IN=slack, P_OUT=slack)
    frame = changed(changed(frame, 40, 41, F_OUT=flow), 46, 46 + refill_h, F_IN=flow, P_IN=pressure)
    tables = chain.diagnose(site, frame, methods=())
    assert ("not_full", []) in faults_of(tables)
    assert len(tables["leaks"]) == leaks


@pytest.mark.parametrize("seed", range(3))
def test_swings_that_nothing_explains_are_one_fault_and_a_lasting_loss_is_published(seed):
    site, frame = sound(leak_h=55)
    rng = np.random.default_rng(seed)
    swings = np.repeat(rng.normal(0, 0.08, len(frame)), rng.integers(20, 60))[: len(frame)]
    frame = changed(frame, 36, 70, F_OUT=pl.col("F_OUT") * pl.Series(1 + swings))
    tables = chain.diagnose(site, frame, methods=())
    assert faults_of(tables) == [("unexplained", [])]
    [found] = tables["leaks"].to_dicts()
    assert 36 <= hours(found["onset"]) <= 72
    assert found["rate_kg_s"] == pytest.approx(2.0, rel=0.1)
    assert tables["days"]["assessed_share"][2] < 0.2
    assert tables["days"]["assessed_share"][4:].min() > 0.9


@pytest.mark.parametrize("first_repaired", [True, False])
def test_overlapping_leaks_end_in_either_order(first_repaired):
    ends_h = (90, 130) if first_repaired else (130, 90)
    leaks = [
        leak("P1", 1500, 2.0, 30, end_h=ends_h[0]),
        leak("P1", 3800, 3.5, 60, end_h=ends_h[1]),
    ]
    tables = run(duration_h=168, leaks=leaks, friction={"fouling_per_year": 0.3})
    assert [hours(found["ended_at"]) for found in tables["leaks"]] == pytest.approx(ends_h, abs=1)
    assert tables["sensor_faults"] == []


@pytest.mark.parametrize(
    "friction",
    [
        {"drag_reducers": [{"start_h": 40, "end_h": 100, "by": 0.25}]},
        {
            "local_losses": [
                {
                    "start_h": 40,
                    "end_h": 100,
                    "growth_h": 6,
                    "head_loss_m": 3,
                    "pipe": "P1",
                    "position_m": 900,
                }
            ]
        },
    ],
    ids=["drag reducer", "air pocket"],
)
def test_a_real_change_of_head_loss_blames_no_gauge(friction):
    tables = run(duration_h=144, friction=friction)
    assert (tables["leaks"], tables["sensor_faults"]) == ([], [])


def test_a_lasting_rise_in_flow_is_assessed_from_the_next_day_and_a_later_leak_is_found():
    rise = [{"at_h": 40, "to": 2.0}]
    tables = run(duration_h=144, demand_changes=rise, leaks=[leak(start_h=110)])
    assert min(day["assessed_share"] for day in tables["days"][3:]) > 0.9
    assert [round(hours(found["onset"])) for found in tables["leaks"]] == [110]


def test_the_events_in_the_model_stay_few_however_often_a_meter_shifts():
    site, frame = sound(duration_h=24 * 30)
    shifts_h = range(40, 24 * 27, 40)
    for start_h in shifts_h:
        frame = changed(frame, start_h, 9999, F_OUT=pl.col("F_OUT") * 1.01)
    blocks = chain.ingest(site, frame)
    detection = chain.detect(site, blocks, chain.estimate_baseline(site, blocks))
    state = unpack_checkpoints(detection.snapshots, is_closing=False)[0]
    assert sum(len(event.all_changes) for event in state.log) <= 10 < len(shifts_h)
    assert detection.alarms.is_empty()
    assert len(detection.fault_spells) == len(shifts_h)
    assert detection.coverage["assessed_share"][-1] > 0.9


def test_a_level_that_drops_to_zero_is_a_fault_of_that_sensor_alone():
    life = random_life(1, 6, conditions=[], interval_s=120)
    dead = pl.col("time").is_between(life.at(50), life.at(80))
    frame = life.readings().with_columns(L_OUT=pl.when(dead).then(0.0).otherwise("L_OUT"))
    tables = chain.diagnose(life.site, frame, methods=())
    assert faults_of(tables) == [("frozen", ["L_OUT"])]
    assert tables["leaks"].is_empty()


@pytest.mark.parametrize("seed", range(1000, 1004))
def test_a_crowded_life_has_no_impossible_row(seed):
    conditions = ["overlapping_leaks", "clock_slip", "gauge_shift", "dead_sensor", "compression"]
    life = random_life(seed, 10, conditions=conditions, interval_s=120)
    tables = chain.diagnose(life.site, life.readings(), methods=())
    assert len(tables["leaks"]) > 0
    assert impossible_rows(life, tables) == []


def diagnosed(life, **changes):
    """Return the tables of a life whose scenario has been changed."""
    scenario = Scenario.model_validate(life.scenario.model_dump() | changes)
    return chain.diagnose(life.site, replace(life, scenario=scenario).readings(), methods=())


def test_the_gain_of_a_switched_pumps_meter_is_one_shift_and_a_later_leak_is_sized():
    life = random_life(5, 9, kind="tank", conditions=[], interval_s=120)
    gain = {"sensor": "F_IN", "kind": "gain", "size": 0.04, "start_h": 50}
    rate_kg_s = 0.05 * life.flow_kg_s
    tables = diagnosed(life, faults=[gain], leaks=[leak("P2", 1000, rate_kg_s, 150)])
    assert faults_of(tables) == [("shift", ["F_IN"])]
    [found] = tables["leaks"].to_dicts()
    assert abs(found["onset"] - life.at(150)) < timedelta(hours=3)
    assert found["rate_kg_s"] == pytest.approx(rate_kg_s, rel=0.25)


def test_two_leaks_side_by_side_are_told_apart_when_the_first_is_repaired():
    leaks = [leak("P1", 3500, 2.0, 30, end_h=130), leak("P1", 3550, 0.4, 70)]
    tables = run(duration_h=168, leaks=leaks)
    assert [hours(found["onset"]) for found in tables["leaks"]] == pytest.approx([30, 70], abs=2)
    assert hours(tables["leaks"][0]["ended_at"]) == pytest.approx(130, abs=1)
    assert tables["leaks"][1]["ended_at"] is None
    assert tables["leaks"][1]["rate_kg_s"] == pytest.approx(0.4, rel=0.25)


def test_a_stopped_pump_is_no_dropout_while_the_tanks_level_is_missing():
    life = random_life(1, 6, conditions=[], interval_s=120)
    gap = {"sensor": "L_OUT", "kind": "missing", "start_h": 50, "end_h": 100}
    tables = diagnosed(life, faults=[gap])
    assert faults_of(tables) == [("missing", ["L_OUT"])]


def test_a_clock_that_slips_while_its_logger_is_off_is_found_beside_a_tank():
    life = random_life(1, 8, conditions=[], interval_s=120)
    logger = ["F_OUT", "L_OUT"]
    slip = {"kind": "clock", "start_h": 60, "ahead_s": -3600}
    gap = {"kind": "missing", "start_h": 40, "end_h": 96}
    tables = diagnosed(life, faults=[f | {"sensor": s} for f in (slip, gap) for s in logger])
    assert ("clock", logger) in faults_of(tables)
    assert tables["leaks"].is_empty()


def test_a_meter_that_is_reversed_does_not_hide_a_clock_that_slips():
    slips = [
        {"sensor": sensor, "kind": "clock", "start_h": 42, "ahead_s": 3600}
        for sensor in ("F_OUT", "P_OUT")
    ]
    turned = {"sensor": "F_IN", "kind": "reversed", "start_h": 40}
    tables = run(duration_h=144, operations={"daily_swing": 0.15}, faults=[*slips, turned])
    assert {"clock", "reversed"} <= {fault["kind"] for fault in tables["sensor_faults"]}
    assert tables["days"][-1]["assessed_share"] > 0.8
    assert tables["leaks"] == []


def test_a_meter_that_reads_double_for_a_day_is_one_fault_with_an_end():
    site, frame = sound()
    tables = chain.diagnose(site, changed(frame, 40, 70, F_OUT=2 * pl.col("F_OUT")), methods=())
    [fault] = tables["sensor_faults"].to_dicts()
    assert [hours(fault["start"]), hours(fault["end"])] == pytest.approx([40, 70], abs=1)
    assert tables["leaks"].is_empty()
