import polars as pl
import pytest

from support.diagnosis import diagnose, diagnose_readings
from support.sites import at, line_table, readings

DEAD_METER = {"sensor": "F_OUT", "kind": "frozen", "start_h": 28, "end_h": 40}


@pytest.mark.parametrize(
    ("table", "scenario", "cause"),
    [
        (line_table(), {"faults": [DEAD_METER]}, "sensor fault (frozen) of F_OUT"),
        (line_table(pressure=False), {"moves": [{"node": "OUT", "at_h": 36, "to": 0}]}, "at rest"),
        (line_table(detection={"assessed_leak_share": 1e-4}), {}, "too noisy"),
        (
            line_table(detection={"assessed_leak_share": 0.01}),
            {"demand_changes": [{"at_h": 26, "to": 0.4}]},
            "unlike any that the baseline saw",
        ),
    ],
    ids=["fault", "rest", "noise", "new flows"],
)
def test_a_day_that_is_not_assessed_in_full_gives_its_cause(table, scenario, cause):
    assert cause in diagnose(table, duration_h=48, **scenario)["days"][1]["note"]


def test_a_gap_in_the_archive_is_the_only_cause_given():
    frame = readings(line_table(), duration_h=72, errors={"outages_per_day": 0})
    frame = frame.filter(~pl.col("time").is_between(at(30), at(42), closed="left"))
    _, note, whole = diagnose_readings(line_table(), frame)["days"]["note"]
    assert note.endswith("of the day. The archive has no readings for 50% of the day.")
    assert whole is None
