"""Faults that fall together, on one sensor or on several, raise no leak and hide none."""

from dataclasses import replace
from datetime import timedelta

import polars as pl
import pytest

from leakflow.schemas.scenario import Scenario
from leakflow.tasks import chain
from support.lives import random_life

STEADY = {"outages_per_day": 0.0}


def life_with(seed, days, kind, **changes):
    life = random_life(seed, days, kind=kind, conditions=[], interval_s=120)
    scenario = life.scenario.model_dump() | {"errors": STEADY} | changes
    return replace(life, scenario=Scenario.model_validate(scenario))


def fault(sensor, kind, start_h, end_h=None, **more):
    return {"sensor": sensor, "kind": kind, "start_h": start_h, "end_h": end_h} | more


def diagnosed(life, readings=None):
    """Return the rows of `leaks`, and the kind and suspects of each sensor fault."""
    tables = chain.diagnose(
        life.site, life.readings() if readings is None else readings, methods=()
    )
    faults = {(row["kind"], *row["suspects"]) for row in tables["sensor_faults"].to_dicts()}
    return tables["leaks"].to_dicts(), faults


def test_a_reversed_meter_that_freezes_is_left_out():
    faults = [fault("F_IN", "reversed", 40, 130), fault("F_IN", "frozen", 60, 110)]
    assert diagnosed(life_with(0, 7, "plain", faults=faults)) == (
        [],
        {("reversed", "F_IN"), ("frozen", "F_IN")},
    )


@pytest.mark.parametrize("frozen_h", [48, 54])
def test_a_meter_that_stays_frozen_is_not_taken_to_be_at_its_range(frozen_h):
    rise = [{"at_h": 30, "to": 1.5}]
    life = life_with(0, 8, "plain", demand_changes=rise, faults=[fault("F_IN", "frozen", frozen_h)])
    leaks, faults = diagnosed(life)
    assert leaks == []
    assert faults & {("frozen", "F_IN"), ("at_range", "F_IN")}


def test_a_dropout_lasts_through_hours_in_which_the_other_sensors_are_unusual():
    moves = [{"node": "IN", "at_h": 80, "to": 1.6}, {"node": "IN", "at_h": 90, "to": 1.0}]
    life = life_with(3, 7, "offtakes", moves=moves)
    meter = next(
        name for name in life.site.sensors if name[0] == "F" and name[2:] not in ("IN", "OUT")
    )
    life = life_with(3, 7, "offtakes", moves=moves, faults=[fault(meter, "zero", 60, 110)])
    assert diagnosed(life) == ([], {("dropout", meter)})


def test_a_stuck_level_does_not_make_a_stopped_pump_a_dropout():
    rise, stuck = [{"at_h": 40, "to": 1.3}], fault("L_OUT", "interpolated", 50, 100)
    life = life_with(100029, 6, "tank", demand_changes=rise, faults=[stuck])
    assert diagnosed(life) == ([], {("interpolated", "L_OUT")})


def pumping_back(life):
    return life.scenario.level_control.model_dump() | {"backflow_kg_s": 0.05 * life.flow_kg_s}


def test_a_register_that_wraps_is_found_while_another_meter_is_reversed():
    faults = [fault("F_OUT", "reversed", 40), fault("F_IN", "wrapped", 60, 110, size=4.0)]
    control = pumping_back(life_with(1, 6, "tank"))
    life = life_with(1, 6, "tank", faults=faults, level_control=control)
    assert diagnosed(life) == ([], {("reversed", "F_OUT"), ("wrapped", "F_IN")})


def test_a_meter_that_is_turned_round_while_its_pump_stands_is_no_leak():
    life = life_with(1, 6, "tank", level_control=pumping_back(life_with(1, 6, "tank")))
    readings = life.readings()
    stops = readings.filter(pl.col("time") > life.at(50), (pl.col("F_IN") < 0).cast(int).diff() > 0)
    is_turned = pl.col("time") > stops["time"][0] + timedelta(minutes=30)
    turned = readings.with_columns(F_IN=pl.when(is_turned).then(-pl.col("F_IN")).otherwise("F_IN"))
    assert diagnosed(life, turned) == ([], {("reversed", "F_IN")})


def slips(node, start_h, end_h=None, ahead_s=3600):
    return [fault(f"{kind}_{node}", "clock", start_h, end_h, ahead_s=ahead_s) for kind in "FP"]


@pytest.mark.parametrize("end_h", [66, 82])
def test_a_clock_that_is_soon_put_right_stays_a_fault(end_h):
    moves = [{"node": "IN", "at_h": h, "to": 1.2 if h % 8 else 1.0} for h in range(4, 168, 4)]
    life = life_with(0, 7, "plain", moves=moves, faults=slips("OUT", 50, end_h))
    assert diagnosed(life) == ([], {("clock", "F_OUT", "P_OUT")})


def test_a_small_offtakes_clock_is_found_by_its_gauge():
    site = life_with(7, 7, "offtakes").site
    node = next(
        s.node for s in site.sensors.values() if s.measures == "outflow" and s.node != "OUT"
    )
    life = life_with(7, 7, "offtakes", faults=slips(node, 50))
    leaks, faults = diagnosed(life)
    assert leaks == []
    assert {tuple(sorted(one[1:])) for one in faults if one[0] != "unexplained"} == {
        (f"F_{node}", f"P_{node}")
    }


def test_a_boosters_gauges_show_that_the_inlets_clock_has_slipped():
    moves = [{"node": "IN", "at_h": h, "to": 1.2 if h % 12 else 1.0} for h in range(6, 144, 6)]
    life = life_with(60030, 6, "booster", moves=moves, faults=slips("IN", 50))
    assert sum(sensor.measures != "pressure" for sensor in life.site.sensors.values()) == 2
    assert diagnosed(life) == ([], {("clock", "F_IN", "P_IN")})


@pytest.mark.parametrize(
    ("swing", "named"), [(0.07, ("unexplained",)), (0.15, ("clock", "F_OUT", "P_OUT"))]
)
def test_a_wrong_clock_is_no_leak_where_the_flow_has_no_steps(swing, named):
    calm = {"moves": [], "operations": {"daily_swing": swing, "steps_per_day": 0}}
    assert diagnosed(life_with(4, 6, "plain", faults=slips("OUT", 68), **calm)) == ([], {named})


def test_a_small_leak_beside_a_village_is_kept_once_it_is_found():
    life = random_life(50018)
    [first, *_] = life.scenario.leaks
    shorter = life.scenario.model_copy(update={"duration_h": 24 * 26})
    assert any(node.demand_m3_s for node in life.site.nodes.values())
    [found] = diagnosed(replace(life, scenario=shorter))[0]
    assert abs(found["onset"] - life.at(first.start_h)) < timedelta(hours=24)
    assert found["rate_kg_s"] == pytest.approx(first.rate_kg_s, rel=0.3)
