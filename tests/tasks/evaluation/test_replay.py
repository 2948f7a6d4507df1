"""The response that a replay adds, against closed forms, and what becomes of it."""

import fluids
import numpy as np
import polars as pl
import pytest

from leakflow.schemas.calendar import local_days
from leakflow.schemas.errors import InputError
from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.evaluation.replay import as_recorded, replay_run
from leakflow.tasks.evaluation.replay_tables import replay_tables
from leakflow.tasks.evaluation.response import AddedLeak, with_leak
from leakflow.tasks.inference.problem import calibrations_of
from leakflow.tasks.model.sections import section_models
from support.sites import at, gas_table, leak, line_table, metered_table, readings

STEADY = {
    "operations": {"daily_swing": 0, "steps_per_day": 0},
    "errors": {"friction": 0, "pipe_friction": 0, "meter_gain": 0, "outages_per_day": 0},
}


def calibrated(table, **scenario):
    site = Site.model_validate(table)
    blocks = chain.ingest(site, readings(table, interval_s=60, **scenario))
    return site, blocks, chain.estimate_baseline(site, blocks)


def shifts(table, pipe, position_m, rate_kg_s):
    """Return each sensor's last mean, and what a leak at 36 h adds to its blocks."""
    site, blocks, baseline = calibrated(table, **STEADY)
    parts = [(m, calibrations_of(baseline, n)[0]) for n, m in enumerate(section_models(site))]
    leaking, _ = with_leak(
        blocks, parts, AddedLeak(pipe, position_m, rate_kg_s, at(36).timestamp())
    )
    moved = blocks.with_columns(shift=leaking["mean"] - blocks["mean"])
    assert moved.filter(pl.col("time") < at(35.9))["shift"].abs().max() < 1e-3
    by_sensor = {name: own for (name,), own in moved.group_by("sensor")}
    return (
        {name: own["mean"][-100:].mean() for name, own in by_sensor.items()},
        {name: own.filter(pl.col("time") >= at(36))["shift"] for name, own in by_sensor.items()},
    )


def test_a_liquids_outlet_pressure_falls_by_darcy_and_weisbach():
    usual, shift = shifts(line_table(), "P1", 3500, 3.0)
    roughness_m = Site.model_validate(line_table()).pipes["P1"].roughness_m

    def loss_pa(flow_m3_s):
        speed_m_s = flow_m3_s / (np.pi * 0.15**2)
        factor = fluids.friction_factor(speed_m_s * 0.3 / 1.004e-6, roughness_m / 0.3)
        return factor * 3500 / 0.3 * 998.2 * speed_m_s**2 / 2

    extra_pa = loss_pa(usual["F_IN"] + 3.0 / 998.2) - loss_pa(usual["F_IN"])
    assert shift["P_OUT"].mean() == pytest.approx(-extra_pa, rel=0.03)
    assert (shift["F_IN"] - shift["F_OUT"]).mean() == pytest.approx(3.0 / 998.2, rel=0.02)
    assert abs(shift["F_OUT"].mean()) < 0.02 * shift["F_IN"].mean()
    assert shift["P_IN"].abs().max() < 1e-6


def test_the_section_upstream_carries_the_leaks_flow():
    _, shift = shifts(metered_table(), "P2", 1000, 3.0)
    for meter in ("F_IN", "F_J"):
        assert shift[meter].mean() == pytest.approx(3.0 / 998.2, rel=0.03)


def test_a_gas_leak_reaches_the_meters_late_and_by_the_lever_rule():
    table = gas_table()
    table["pipes"]["P2"]["diameter_m"] = 0.45
    _, shift = shifts(table, "P1", 20_000, 0.5)
    lost = shift["F_IN"] - shift["F_OUT"]
    assert lost[0] < 0.6 * lost[-1]
    assert lost[-1] == pytest.approx(0.5, rel=0.02)
    assert shift["F_IN"][-1] / lost[-1] == pytest.approx(1 - 20 / 80, abs=0.02)


def replayed(table, grid, **scenario):
    site, blocks, baseline = calibrated(table, **scenario)
    day = local_days(blocks["time"], site.zone)
    days = day.unique().sort().to_list()
    recording = as_recorded(site, lambda d: blocks.filter(day.is_in(d)), days, baseline)
    rows = replay_run(recording, lambda d: blocks.filter(day.is_in(d)), grid, 0)
    return replay_tables(recording, grid, rows)


def test_a_recorded_leak_is_counted_and_avoided_and_a_tiny_one_is_missed():
    grid = TrialGrid(sizes=(0.0001, 0.05), positions=2, runs=1)
    tables = replayed(line_table(), grid, duration_h=120, leaks=[leak(start_h=80)])
    assert tables["replay_setup"]["false_alarms"].to_list() == [1]
    trials, leak_h = tables["replay_trials"], tables["replay_setup"]["leak_h"][0]
    assert at(24) <= trials["onset"].min() <= trials["onset"].max() < at(80 - leak_h)
    tiny, large, both = tables["replay_sizes"].to_dicts()
    assert [(r["detected"], r["leaks"]) for r in (tiny, large, both)] == [(0, 2), (2, 2), (2, 4)]
    assert large["p90_miss_m"] < 200
    assert large["delay_s"] < 1200
    assert large["size_miss_share"] < 0.03


def test_a_leak_is_added_at_the_friction_of_its_day():
    """At the baseline's friction the heads would fall too far, as for a leak further down."""
    grid, cleaned = TrialGrid(sizes=(0.05,), runs=1), {"cleanings": [{"at_h": 25, "by": 0.2}]}
    trials = replayed(line_table(), grid, duration_h=240, friction=cleaned)["replay_trials"]
    assert trials["position_error_m"].abs().max() < 200


def test_an_archive_that_ends_with_its_baseline_is_refused():
    with pytest.raises(InputError, match="replay a longer archive"):
        replayed(line_table(), TrialGrid(), duration_h=25)
