import pytest

from support.diagnosis import diagnose, hours
from support.sites import gas_table, leak


def test_line_pack_swings_and_compressor_steps_are_no_leak():
    tables = diagnose(
        gas_table(), duration_h=168, operations={"daily_swing": 0.2, "step_time_s": 240}
    )
    assert tables["leaks"] == tables["sensor_faults"] == []
    assert min(day["assessed_share"] for day in tables["days"]) > 0.85


@pytest.mark.parametrize(
    "scenario",
    [
        {"leaks": [leak("P1", 30_000, 0.4, 40, growth_h=0.3)]},
        {"leaks": [leak("P1", 20_000, 1.5, 28), leak("P2", 15_000, 1, 52)]},
        {"leaks": [leak("P1", 20_000, 1, 40)], "errors": {"outages_per_day": 1, "outage_h": 5}},
        {"leaks": [leak("P1", 30_000, 1.5, 30, end_h=50)], "duration_h": 120},
        {"leaks": [leak("P1", 20_000, 1.5, 40)], "interval_s": 300},
    ],
    ids=["1% under 15% swings", "in turn", "outages", "repaired", "slow readings"],
)
def test_leaks_are_found_sized_and_placed(scenario):
    tables = diagnose(gas_table(), **scenario)
    assert tables["sensor_faults"] == []
    for found, true in zip(tables["leaks"], scenario["leaks"], strict=True):
        assert hours(found["onset"]) == pytest.approx(true["start_h"], abs=1)
        assert (found["ended_at"] and hours(found["ended_at"])) == pytest.approx(
            true.get("end_h"), abs=1
        )
        assert found["rate_kg_s"] == pytest.approx(true["rate_kg_s"], rel=0.1)
        assert found["pipe"] == true["pipe"]
        sd_m = (found["position_high_m"] - found["position_low_m"]) / 3.92
        assert abs(found["position_m"] - true["position_m"]) < 3 * sd_m


@pytest.mark.parametrize(
    "fault",
    [
        {"sensor": "P_IN", "kind": "offset", "size": -0.03},
        {"sensor": "P_OUT", "kind": "frozen", "end_h": 43},
        {"sensor": "F_OUT", "kind": "missing", "end_h": 36},
    ],
)
def test_a_faulty_sensor_is_not_taken_for_lost_line_pack(fault):
    tables = diagnose(gas_table(), faults=[{**fault, "start_h": 33.3}])
    assert tables["leaks"] == []
    (found,) = tables["sensor_faults"]
    assert fault["sensor"] in found["suspects"]
    assert tables["days"][2]["assessed_share"] > 0.9
