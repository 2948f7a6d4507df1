"""Instruments that are late, drawn or at their limits are named for that, and raise no alarm."""

import pytest

from leakflow.schemas.site import Site
from leakflow.tasks.wording.results import describe_fault
from support.diagnosis import diagnose, hours
from support.sites import branched_table, leak, line_table

STEADY = {"outages_per_day": 0.0}


def moves(node, *pairs):
    return [{"node": node, "at_h": at_h, "to": to} for at_h, to in pairs]


def run(table=None, **scenario):
    return diagnose(table or line_table(), interval_s=60, errors=STEADY, **scenario)


@pytest.mark.parametrize("minutes", [8, 60])
@pytest.mark.parametrize("leaks", [[], [leak(start_h=70)]], ids=["sound", "leaking"])
def test_a_clock_that_slips_is_named_with_its_offset_and_corrected(minutes, leaks):
    slip = {"kind": "clock", "start_h": 40, "ahead_s": 60 * minutes}
    cycles = moves("OUT", *((2.3 + 3.1 * n, 0.6 + 0.4 * (n % 2)) for n in range(30)))
    faults = [slip | {"sensor": sensor} for sensor in ("F_OUT", "P_OUT")]
    tables = run(duration_h=96, moves=cycles, faults=faults, leaks=leaks)
    [fault] = tables["sensor_faults"]
    assert (fault["kind"], fault["suspects"], fault["end"]) == ("clock", ["F_OUT", "P_OUT"], None)
    assert hours(fault["start"]) == pytest.approx(40, abs=4)
    assert f"{minutes} min ahead" in fault["note"]
    assert [round(hours(found["onset"])) for found in tables["leaks"]] == [70] * len(leaks)
    assert all(found["position_m"] == pytest.approx(3500, abs=500) for found in tables["leaks"])
    assert tables["days"][-1]["assessed_share"] > 0.8


@pytest.mark.parametrize(
    ("kind", "size", "to", "named"),
    [("range", 1.1, 3, "at_range"), ("cut_off", 0.1, 0.04, "under_cut_off")],
)
def test_a_meter_at_its_limit_each_night_is_one_fault_and_no_leak(kind, size, to, named):
    nights = [(h + 24 * n, setting) for n in (1, 2, 3) for h, setting in ((2, to), (4, 1))]
    fault = {"sensor": "F_OUT", "kind": kind, "size": size, "start_h": 0}
    tables = run(duration_h=96, moves=moves("OUT", *nights) + moves("IN", (1, 1)), faults=[fault])
    [found] = tables["sensor_faults"]
    assert (found["kind"], found["suspects"], found["spells"]) == (named, ["F_OUT"], 3)
    assert "in 3 spells" in describe_fault(found, Site.model_validate(line_table()))
    assert [round(hours(spell["start"])) for spell in tables["fault_spells"]] == [26, 50, 74]
    assert tables["leaks"] == []
    assert tables["days"][2]["assessed_share"] == pytest.approx(22 / 24, abs=0.03)


def test_a_declared_range_needs_no_evidence():
    table = line_table()
    table["sensors"]["F_OUT"]["range"] = [0, 390]
    tables = run(
        table,
        duration_h=48,
        flows_kg_s={"OUT": 100},
        moves=moves("OUT", (30, 3), (31, 1)) + moves("IN", (1, 1)),
    )
    assert [(f["kind"], round(hours(f["start"]))) for f in tables["sensor_faults"]] == [
        ("at_range", 30)
    ]


def test_hours_of_straight_lines_are_not_assessed():
    faults = [
        {"sensor": sensor, "kind": "interpolated", "start_h": 28, "end_h": 36}
        for sensor in line_table()["sensors"]
    ]
    tables = run(duration_h=48, faults=faults)
    assert {fault["kind"] for fault in tables["sensor_faults"]} == {"interpolated"}
    assert tables["days"][1]["assessed_share"] == pytest.approx(16 / 24, abs=0.02)
    assert tables["leaks"] == []


def test_a_meter_that_is_dead_for_days_is_not_taken_for_a_clock():
    dead = {"sensor": "F_IN", "kind": "zero", "start_h": 41, "end_h": 124}
    operations = {"steps_per_day": 8}
    tables = diagnose(
        branched_table(), duration_h=168, interval_s=60, faults=[dead], operations=operations
    )
    assert tables["leaks"] == []
    assert [(f["kind"], f["suspects"]) for f in tables["sensor_faults"]] == [("dropout", ["F_IN"])]


@pytest.mark.parametrize("later_h", [0.5, 1.2, 2.0])
def test_a_leak_before_a_pump_step_of_its_size_is_not_taken_for_a_clock(later_h):
    tables = diagnose(
        line_table(),
        duration_h=40.2 + 1.5 * later_h,
        leaks=[leak(rate_kg_s=5.0, start_h=40)],
        moves=[{"node": "IN", "at_h": 40 + later_h, "to": 1.1}],
        operations={"steps_per_day": 0},
        errors=STEADY,
    )
    assert tables["sensor_faults"] == []
    [found] = tables["leaks"]
    assert hours(found["onset"]) == pytest.approx(40, abs=0.1)
