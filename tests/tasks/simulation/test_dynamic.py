"""Dynamic mode against steady mode, and against the conservation of mass."""

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.scenario import Errors
from support.sites import branched_table, leak, line_table, readings, simulated

EXACT = {name: 0.0 for name in Errors.model_fields if not name.endswith("_h")}
CALM = {"daily_swing": 0.0, "steps_per_day": 0.0}


@pytest.mark.parametrize("position_m", [0, 0.5, 1200, 2500])
def test_slow_running_reads_as_in_steady_mode_across_midnight(position_m):
    scenario = {
        "duration_h": 26,
        "errors": EXACT,
        "operations": {"steps_per_day": 0.0},
        "leaks": [leak(position_m=position_m, start_h=2, growth_h=3)],
    }
    steady, dynamic = (
        readings(branched_table(), mode=m, **scenario) for m in ("steady", "dynamic")
    )
    assert dynamic["time"].equals(steady["time"])
    assert np.allclose(dynamic.drop("time").to_numpy(), steady.drop("time").to_numpy(), rtol=2e-3)


def test_a_pump_step_packs_the_line_by_its_elasticity():
    table = line_table()
    moves = [
        {"node": "OUT", "at_h": 0, "to": 0},
        {"node": "IN", "at_h": 4, "to": 1.5, "over_s": 600},
    ]
    rows = readings(
        table,
        mode="dynamic",
        duration_h=8,
        interval_s=1,
        errors=EXACT,
        operations=CALM,
        moves=moves,
    )[3 * 3600 :]
    rise_pa = 1e5 * (rows["P_IN"][-1] - rows["P_IN"][0])
    expected_m3 = 10_000 * np.pi * 0.15**2 * rise_pa / (998.2 * 1000**2)
    assert rows["F_IN"].sum() / 3600 == pytest.approx(expected_m3, rel=0.03)


def test_a_seed_repeats_and_another_differs():
    first, again, other = (
        pl.concat(d.readings for d in simulated(line_table(), mode="dynamic", duration_h=2, seed=s))
        for s in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)
