"""A long gas line, with what the one real recording of such a line has and the simulator lacks."""

import numpy as np
import polars as pl
import pytest

from leakflow.tasks.model.contents.gas_compensation import step_timing_error_kg_s
from support.diagnosis import diagnose_readings, hours
from support.sites import GAS, at, leak, readings, site_table

QUIET = {"meter_noise": 0.001, "pressure_noise": 1e-5, "outages_per_day": 0, "spikes": 0}


def trunk(baseline_h=48):
    table = site_table({"IN": 0, "OUT": 0}, {"P1": ("IN", "OUT", 600_000, 1.0)}, fluid=dict(GAS))
    for sensor in table["sensors"].values():
        sensor["unit"] = "bara" if sensor["measures"] == "pressure" else "kg/s"
    return table | {"baseline": {"start": at(0), "end": at(baseline_h)}}


def recorded(**scenario):
    operations = {"daily_swing": 0, "steps_per_day": 0}
    return readings(
        trunk(), duration_h=120, interval_s=300, errors=QUIET, operations=operations, **scenario
    )


def entering_lighter(frame, share, start_h, end_h):
    """The same volume enters at the same pressure, but weighs less."""
    during = pl.col("time").is_between(at(start_h), at(end_h))
    return frame.with_columns(pl.col("F_IN") * (1 - share * during))


@pytest.mark.parametrize("share", [0.004, -0.004])
def test_some_hours_of_another_gas_are_neither_leak_nor_fault(share):
    tables = diagnose_readings(trunk(), entering_lighter(recorded(), share, 70, 78))
    assert (len(tables["leaks"]), len(tables["sensor_faults"])) == (0, 0)


def test_a_leak_among_them_is_found():
    frame = recorded(leaks=[leak("P1", 200_000, rate_kg_s := 6.0, 80)])
    (found,) = diagnose_readings(trunk(), entering_lighter(frame, 0.004, 70, 78))[
        "leaks"
    ].to_dicts()
    assert hours(found["onset"]) == pytest.approx(80, abs=2)
    assert found["rate_kg_s"] == pytest.approx(rate_kg_s, rel=0.1)
    assert found["position_low_m"] < 200_000 < found["position_high_m"]


def test_a_step_has_the_error_of_its_unknown_moment_and_a_ramp_has_none():
    # One reading in the middle of a block, against the block's mean, for a step of 20 kg/s in it.
    moments = np.random.default_rng(0).random(10_000)
    missed_kg_s = 20 * ((moments < 0.5) - (1 - moments))
    blocks = np.arange(60.0)
    flows_kg_s = 400 + np.column_stack([20 * (blocks >= 30), 5 * (blocks - 20).clip(0, 15)])
    step, ramp = step_timing_error_kg_s(flows_kg_s).T
    assert step[29:31] == pytest.approx(missed_kg_s.std(), rel=0.02)
    assert np.count_nonzero(step) == 2
    assert not ramp.any()


def test_one_day_teaches_no_daily_cycle():
    angle = 2 * np.pi * pl.col("time").dt.epoch("s") / 86_400
    once = 0.01 * angle.sin() * (pl.col("time") < at(24))
    frame = recorded().with_columns(pl.col("F_IN") * (1 + once))
    evidence = diagnose_readings(trunk(baseline_h=24), frame)["evidence"]
    later_kg_s = evidence.filter(pl.col("time") >= at(48))["imbalance_kg_s"].rolling_mean(36)
    # Had it been learnt, it would come back each day: 0.7% of the flow, in root mean square.
    assert later_kg_s.std() < 0.002 * frame["F_IN"].mean()
