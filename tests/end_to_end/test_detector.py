import polars as pl
import pytest

from support.diagnosis import diagnose, diagnose_readings, hours
from support.sites import at, branched_table, leak, line_table, simulated


def fault(sensor, kind, start_h=30.2, **more):
    return {"sensor": sensor, "kind": kind, "start_h": start_h, **more}


def test_a_sudden_leak_has_its_onset_rate_and_lost_mass():
    true = pl.concat(day.leak_flows for day in simulated(line_table(), leaks=[leak()]))[
        "leak_1_kg_s"
    ]
    tables = diagnose(line_table(), leaks=[leak()])
    (found,) = tables["leaks"]
    assert hours(found["onset"]) == pytest.approx(36.3, abs=0.1)
    assert 36.3 < hours(found["detected_at"]) < 36.7
    assert found["rate_kg_s"] == pytest.approx(true.tail(2 * 60 * 18).mean(), rel=0.03)
    assert found["lost_kg"] == pytest.approx(30 * true.sum(), rel=0.03)
    assert found["ended_at"] is None
    assert [day["status"] for day in tables["days"]] == ["baseline", "leak", "leak"]


@pytest.mark.parametrize(
    ("scenario", "tolerance_h"),
    [
        ({"leaks": [leak(rate_kg_s=0.3)]}, 2),
        ({"leaks": [leak(start_h=47.95)]}, 0.1),
        ({"leaks": [leak(growth_h=4)]}, 1),
        ({"leaks": [leak(rate_kg_s=500)]}, 0.1),
        ({"leaks": [leak(start_h=28), leak("P2", 2000, 1.5, 52)]}, 0.1),
        ({"leaks": [leak()], "interval_s": 900}, 0.5),
        ({"leaks": [leak(start_h=80, growth_h=168)], "duration_h": 400, "interval_s": 100}, 24),
    ],
    ids=["0.3%", "midnight", "hours", "rupture", "in turn", "15 minutes", "weeks"],
)
def test_each_leak_is_found_once(scenario, tolerance_h):
    tables = diagnose(line_table(), **scenario)
    onsets_h = [true["start_h"] for true in scenario["leaks"]]
    assert [hours(k["onset"]) for k in tables["leaks"]] == pytest.approx(onsets_h, abs=tolerance_h)
    assert tables["sensor_faults"] == []


@pytest.mark.parametrize("pressure", [True, False])
def test_a_repaired_leak_ends_and_stays_in_the_register(pressure):
    tables = diagnose(
        line_table(pressure=pressure), leaks=[leak(end_h=46)], duration_h=168, interval_s=60
    )
    (found,) = tables["leaks"]
    assert hours(found["ended_at"]) == pytest.approx(46, abs=0.1)
    assert found["rate_kg_s"] == pytest.approx(2.0, rel=0.1)
    assert (found["pipe"] is not None) == pressure
    assert [day["status"] for day in tables["days"][2:]] == ["clear"] * 5


def test_two_quiet_weeks_are_clear():
    tables = diagnose(line_table(), duration_h=336, interval_s=60, seed=3)
    assert tables["leaks"] == tables["sensor_faults"] == []
    assert {day["status"] for day in tables["days"][1:]} == {"clear"}


@pytest.mark.parametrize(
    ("bad", "kind"),
    [
        (fault("F_OUT", "gain", size=0.015), "shift"),
        (fault("F_IN", "gain", size=-0.02, end_h=41), "shift"),
        (fault("P_OUT", "offset", size=0.03), "shift"),
        (fault("P_IN", "offset", size=0.03, end_h=55), "shift"),
        (fault("F_OUT", "frozen", start_h=43, end_h=53), "frozen"),
        (fault("F_OUT", "zero", end_h=33), "dropout"),
        (fault("P_IN", "missing"), "missing"),
    ],
)
def test_a_faulty_sensor_is_named_and_is_no_leak(bad, kind):
    tables = diagnose(line_table(), faults=[bad])
    (found,) = tables["sensor_faults"]
    assert tables["leaks"] == []
    assert found["kind"] == kind
    assert bad["sensor"] in found["suspects"][:2]
    assert hours(found["start"]) == pytest.approx(bad["start_h"], abs=0.3)
    assert (found["end"] and hours(found["end"])) == pytest.approx(bad.get("end_h"), abs=0.3)


def test_a_branch_meter_reading_low_is_told_from_a_leak():
    tables = diagnose(branched_table(), faults=[fault("F_D1", "gain", size=-0.08)])
    assert tables["leaks"] == []
    assert [found["suspects"] for found in tables["sensor_faults"]] == [["F_D1"]]


def test_time_without_a_meter_is_not_assessed():
    day = diagnose(line_table(), faults=[fault("F_OUT", "frozen", start_h=30, end_h=42)])["days"][1]
    assert day["status"] == "sensor_fault"
    assert day["assessed_share"] == pytest.approx(0.5, abs=0.03)


def test_a_leak_is_placed_after_a_pressure_sensor_shifted():
    tables = diagnose(
        line_table(), leaks=[leak()], faults=[fault("P_OUT", "offset", 27, size=0.03)]
    )
    (found,) = tables["leaks"]
    assert found["position_low_m"] < 3500 < found["position_high_m"]
    assert len(tables["sensor_faults"]) == 1


def test_meters_that_disagree_at_unseen_flows_abstain_for_a_day_and_do_not_alarm():
    table = line_table(pressure=False)
    calm = {"daily_swing": 0, "steps_per_day": 0}
    days = simulated(table, operations=calm, moves=[{"node": "OUT", "at_h": 24.5, "to": 2.0}])
    bent = pl.col("F_OUT") - 0.13 * (pl.col("F_OUT") - days[0].readings["F_OUT"].median())
    tables = diagnose_readings(table, pl.concat(d.readings for d in days).with_columns(bent))
    assert tables["leaks"].is_empty()
    assert tables["days"]["status"].to_list() == ["baseline", "not_assessed", "clear"]


def test_a_new_baseline_ends_a_leak_that_its_readings_no_longer_show():
    table = line_table(baseline=[{"start": at(0), "end": at(24)}, {"start": at(48), "end": at(72)}])
    tables = diagnose(table, duration_h=96, leaks=[leak(end_h=48), leak("P2", 2000, 3, 80)])
    assert [k["ended_at"] for k in tables["leaks"]] == [at(48), None]


def test_without_gauges_an_open_leak_that_follows_a_pump_step_is_still_one_leak():
    moves = [{"node": "IN", "at_h": 40, "to": 1.3}, {"node": "OUT", "at_h": 40, "to": 0.85}]
    assert (
        len(diagnose(line_table(pressure=False), leaks=[leak(rate_kg_s=4)], moves=moves)["leaks"])
        == 1
    )


@pytest.mark.parametrize(("pressure", "share"), [(True, 1.0), (False, 0.5)])
def test_a_line_at_rest_is_assessed_only_if_gauges_show_it_under_pressure(pressure, share):
    tables = diagnose(
        line_table(pressure=pressure), moves=[{"node": "OUT", "at_h": 36, "to": 0}], duration_h=48
    )
    assert tables["leaks"] == []
    assert tables["days"][1]["assessed_share"] == pytest.approx(share, abs=0.03)
