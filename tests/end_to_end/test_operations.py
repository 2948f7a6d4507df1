"""Operations are not leaks: a hard day's running, simulated with its pressure waves at 1 Hz."""

import pytest

from support.diagnosis import diagnose, hours
from support.sites import branched_table, leak, line_table

SITES = pytest.mark.parametrize("table", [line_table, branched_table])
GAUGES = pytest.mark.parametrize("pressure", [True, False])
SHUT_H, RESTART_H = 36, 39


def hard_day(table, seed=0, sealed=False, outages_per_day=0.0, **more):
    """Diagnose a day of pump steps, fast valves, a slam, a shut-in and a restart."""
    outlets = [s["node"] for s in table["sensors"].values() if s["measures"] == "outflow"]
    moves = [
        ("IN", 8, 1.05, 60), ("IN", 16, 1.0, 60), ("OUT", 5, 0.9, 60), ("OUT", 12, 1.0, 60),
        ("IN", 26, 1.25, 5), ("IN", 27.51, 0.85, 5), ("IN", 29.02, 1.0, 2),
        ("OUT", 30.03, 0.5, 2), ("OUT", 31.5, 1.2, 2),
        ("OUT", 33.04, 0.0, 1), ("OUT", 33.3, 1.0, 10),
        *((node, SHUT_H, 0.0, 30) for node in outlets),
        *((node, RESTART_H, 1.0, 30) for node in outlets),
        ("IN", 43, 1.1, 5),
    ]  # fmt: skip
    inlet_shut = {"node": "IN", "start_h": SHUT_H + 0.05, "end_h": RESTART_H - 0.05}
    return diagnose(
        table,
        mode="dynamic",
        interval_s=1,
        duration_h=48,
        seed=seed,
        errors={"outages_per_day": outages_per_day},
        moves=[dict(zip(("node", "at_h", "to", "over_s"), move, strict=True)) for move in moves],
        isolations=[inlet_shut] if sealed else [],
        **more,
    )


@SITES
@GAUGES
@pytest.mark.parametrize("sealed", [False, True])
def test_operations_raise_no_alarm(table, pressure, sealed):
    tables = hard_day(table(pressure=pressure), sealed=sealed)
    assert tables["leaks"] == tables["sensor_faults"] == []
    assert tables["days"][1]["assessed_share"] > 0.8


@SITES
@GAUGES
@pytest.mark.parametrize("start_h", [28.3, 33.045, 37.5], ids=["between", "hammer", "shut-in"])
def test_a_leak_among_operations_is_found_once(table, pressure, start_h):
    leaks = [leak(position_m=1500, rate_kg_s=3.0, start_h=start_h)]
    tables = hard_day(table(pressure=pressure), leaks=leaks)
    [found] = tables["leaks"]
    assert hours(found["onset"]) == pytest.approx(start_h, abs=0.5)
    assert found["ended_at"] is None
    assert tables["sensor_faults"] == []


@SITES
@GAUGES
def test_a_leak_that_drains_a_sealed_line_is_found_by_the_time_it_reopens(table, pressure):
    leaks = [leak(position_m=1500, rate_kg_s=3.0, start_h=37.5)]
    tables = hard_day(table(pressure=pressure), sealed=True, leaks=leaks)
    [found] = tables["leaks"]
    assert 37.4 < hours(found["onset"]) < RESTART_H + 0.25
    assert tables["sensor_faults"] == []
