"""Faults and upsets, against the same run without them and against closed forms."""

import numpy as np
import polars as pl
import pytest
from pydantic import ValidationError

from leakflow.schemas.errors import InputError
from leakflow.schemas.scenario import Errors, Scenario
from leakflow.schemas.site import Site
from leakflow.tasks.simulation.loggers import compress
from support.sites import WATER, gas_table, gauged, leak, line_table, readings

EXACT = {name: 0.0 for name in Errors.model_fields if not name.endswith("_h")}
CALM = {"daily_swing": 0.0, "steps_per_day": 0.0}
BAR_PER_M = WATER["density_kg_m3"] * 9.80665 / 1e5
M3_H_PER_KG_S = 3600 / WATER["density_kg_m3"]


def minutes(table=None, **scenario):
    """Return two days of exact readings, a row a minute."""
    usual = {"duration_h": 48, "interval_s": 60, "errors": EXACT}
    return readings(table or line_table(), **usual | scenario)


def pumped_table():
    """A main that ends in a tank of 200 m2, from which a metered outlet draws."""
    table = line_table()
    table["nodes"]["OUT"] = {"elevation_m": 60, "tank_area_m2": 200}
    del table["sensors"]["P_OUT"]
    table["sensors"]["L_OUT"] = {"measures": "level", "node": "OUT", "unit": "m"}
    return table


def pumped(control=None, **scenario):
    control = {"node": "IN", "tank": "OUT"} | (control or {})
    usual = {"flows_kg_s": {"OUT": 40}, "operations": CALM, "level_control": control}
    return minutes(pumped_table(), **usual | scenario)


def test_a_pump_cycles_between_its_levels_and_the_tank_keeps_the_balance():
    frame = pumped()
    level_m, is_running = frame["L_OUT"].to_numpy(), frame["F_IN"].to_numpy() > 1
    assert (level_m.min(), level_m.max()) == pytest.approx((2.5, 4.0), abs=0.015)
    assert frame["F_OUT"].to_numpy() == pytest.approx(40 * M3_H_PER_KG_S)
    assert frame["F_IN"][0] == pytest.approx(80 * M3_H_PER_KG_S, rel=1e-3)
    net_m3 = (frame["F_IN"] - frame["F_OUT"]).to_numpy()[1:] / 60
    assert 200 * np.diff(level_m) == pytest.approx(net_m3, abs=1e-4)
    # The draw takes 300 m3 out of the tank while the pump rests.
    switches = np.flatnonzero(np.diff(is_running))
    assert len(switches) > 20
    assert np.diff(switches)[::2] == pytest.approx(60 * 300 / (40 * M3_H_PER_KG_S), abs=2.5)
    # With no flow, the inlet's gauge shows the tank's head.
    still = frame.filter(~is_running)
    assert (still["P_IN"] / BAR_PER_M - still["L_OUT"]).to_numpy() == pytest.approx(50, abs=2e-3)


def test_a_leak_drains_the_tank_while_the_pump_rests():
    frame = pumped(leaks=[leak(start_h=0, rate_kg_s=5)])
    falls_m = frame.select(pl.col("L_OUT").diff().filter(pl.col("F_IN").abs() < 1e-3)).to_series()
    assert 43 < -falls_m.mean() * 200 * 60 / M3_H_PER_KG_S < 45  # at less than nominal pressure


def test_a_tank_that_runs_dry_is_refused():
    with pytest.raises(InputError, match="'OUT' runs dry"):
        pumped(demand_changes=[{"at_h": 5, "to": 4}])


def test_backflow_wraps_an_unsigned_register():
    fault = {"sensor": "F_IN", "kind": "wrapped", "start_h": 0, "size": 4}
    sound, wrapped = (pumped({"backflow_kg_s": 2}, faults=f)["F_IN"] for f in ([], [fault]))
    assert sound.min() == pytest.approx(-2 * M3_H_PER_KG_S, rel=1e-4)
    expected = np.where(sound < 0, sound + 4 * sound[0], sound)
    assert wrapped.to_numpy() == pytest.approx(expected)


def test_a_meter_refitted_backwards_changes_sign_until_it_is_put_right():
    fault = {"sensor": "F_OUT", "kind": "reversed", "start_h": 10, "end_h": 30}
    ratio = minutes(faults=[fault])["F_OUT"] / minutes()["F_OUT"]
    assert ratio.to_list() == [1] * 600 + [-1] * 1200 + [1] * 1080


def test_clocks_slip_both_ways_at_once_and_across_midnight():
    slip = {"kind": "clock", "start_h": 20, "end_h": 30}
    faults = [
        slip | {"sensor": "F_OUT", "ahead_s": 600},
        slip | {"sensor": "P_OUT", "ahead_s": -300},
    ]
    sound, slipped = minutes(), minutes(faults=faults)
    during = pl.int_range(pl.len()).is_between(1200, 1799)
    expected = sound.with_columns(
        pl.when(during).then(pl.col(name).shift(rows)).otherwise(name)
        for name, rows in (("F_OUT", 10), ("P_OUT", -5))
    )
    assert not expected.equals(sound)
    assert slipped["time"].equals(sound["time"])
    assert slipped.drop("time").to_numpy() == pytest.approx(expected.drop("time").to_numpy())


def test_a_historian_keeps_few_readings_and_stays_within_its_tolerance():
    noisy = EXACT | {"meter_noise": 0.002}
    fault = {"sensor": "F_IN", "kind": "compressed", "start_h": 0, "size": 0.01}
    sound, stored = (minutes(errors=noisy, faults=f)["F_IN"].to_numpy() for f in ([], [fault]))
    assert 0.008 < np.abs(stored - sound).max() / sound[0] < 0.0102
    assert (np.abs(np.diff(stored, 2)) > 1e-9).mean() < 0.05


def test_compression_leaves_a_gap_empty():
    stored = compress(np.array([1.0, 2.05, 3.0, np.nan, np.nan, 5.0, 5.05, 5.0]), 0.1)
    assert stored == pytest.approx([1, 2, 3, np.nan, np.nan, 5, 5, 5], nan_ok=True)


def losses_m(frame):
    """Return the head lost in each pipe of the main, per square of the first flow."""
    heads_m = frame.select("P_IN", "P_J", "P_OUT").to_numpy() / BAR_PER_M + [10, 25, 18]
    return -np.diff(heads_m) / (frame["F_IN"] / frame["F_IN"][0]).to_numpy()[:, None] ** 2


@pytest.mark.parametrize("growth_h", [0, 2])
def test_an_air_pocket_loses_head_in_its_own_pipe_only(growth_h):
    pocket = {"pipe": "P2", "position_m": 900, "head_loss_m": 3, "start_h": 10, "end_h": 30}
    friction = {"local_losses": [pocket | {"growth_h": growth_h}]}
    lost_m = losses_m(minutes(gauged(line_table(), "J"), operations=CALM, friction=friction))
    added_m = lost_m - lost_m[0]
    assert added_m[720] == pytest.approx([0, 3 * (1 - np.exp(-1) * bool(growth_h))], abs=0.06)
    assert added_m[1799] == pytest.approx([0, 3], abs=0.06)
    assert added_m[[599, 1800]] == pytest.approx(np.zeros((2, 2)), abs=1e-6)


def test_a_local_loss_lies_on_its_own_side_of_a_leak():
    def leaking_m3_h(position_m):
        pocket = {"pipe": "P1", "position_m": position_m, "head_loss_m": 5, "start_h": 0}
        scenario = {"leaks": [leak(start_h=0)], "friction": {"local_losses": [pocket]}}
        return minutes(operations=CALM, **scenario).select(pl.col("F_IN") - pl.col("F_OUT"))[0, 0]

    assert leaking_m3_h(100) == pytest.approx(leaking_m3_h(3400))
    assert leaking_m3_h(3400) < 0.98 * leaking_m3_h(3600)


def test_a_drag_reducer_cuts_all_friction_and_washes_out():
    friction = {"drag_reducers": [{"start_h": 10, "end_h": 30, "by": 0.3, "over_h": 4}]}
    lost_m = losses_m(minutes(gauged(line_table(), "J"), operations=CALM, friction=friction))
    shares = (lost_m / lost_m[0])[[600, 720, 1200, 1920, 2040]]
    assert pytest.approx(np.tile([1, 0.85, 0.7, 0.85, 1], (2, 1)), abs=0.01) == shares.T


def test_demand_rises_for_good_and_the_routine_steps_go_on():
    rise = {"demand_changes": [{"at_h": 10, "to": 1.3}]}
    sound, risen = (minutes(**scenario) for scenario in ({}, rise))
    ratio = (risen["F_OUT"] / risen["P_OUT"].sqrt()) / (sound["F_OUT"] / sound["P_OUT"].sqrt())
    assert ratio.to_numpy()[:600] == pytest.approx(1)
    assert ratio.to_numpy()[660:] == pytest.approx(1.3)


def test_a_gas_lines_demand_rises_too():
    rise = [{"at_h": 1, "to": 1.2}]
    drawn = minutes(gas_table(), duration_h=3, operations=CALM, demand_changes=rise)["F_OUT"]
    assert drawn[-1] / drawn[0] == pytest.approx(1.2, rel=1e-3)


@pytest.mark.parametrize(
    ("scenario", "problem"),
    [
        ({"level_control": {"node": "IN", "tank": "J"}}, "level_control.tank: 'J' does not fit"),
        ({"level_control": {"node": "OUT", "tank": "OUT"}}, "level_control.node: 'OUT' does not"),
        ({"demand_changes": [{"at_h": 99, "to": 2}]}, "demand_changes[1].at_h: after the end"),
        (
            {
                "friction": {
                    "local_losses": [
                        {"pipe": "P2", "position_m": 5000, "head_loss_m": 1, "start_h": 1}
                    ]
                }
            },
            "friction.local_losses[1].position_m: beyond the pipe",
        ),
    ],
)
def test_a_scenario_that_does_not_fit_the_site_is_told_why(scenario, problem):
    [found] = Scenario.model_validate(scenario).mismatches(Site.model_validate(pumped_table()))
    assert found.startswith(problem)


@pytest.mark.parametrize("kind", ["wrapped", "compressed", "clock"])
def test_a_fault_needs_its_size(kind):
    with pytest.raises(ValidationError, match=f"'{kind}' needs"):
        Scenario.model_validate({"faults": [{"sensor": "F_IN", "kind": kind, "start_h": 1}]})


def test_a_totaliser_counts_on_through_a_whole_day_without_readings():
    table = line_table()
    table["sensors"]["F_IN"]["unit"] = "m3"
    silent = {"sensor": "F_IN", "kind": "missing", "start_h": 24, "end_h": 48}
    whole, gapped = (
        readings(table, duration_h=72, interval_s=900, faults=faults)["F_IN"]
        for faults in ([], [silent])
    )
    assert gapped.null_count() == 96
    assert gapped[-1] == pytest.approx(whole[-1], rel=0.01)
