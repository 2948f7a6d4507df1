"""The table `balances`, against the simulator's truth and the readings' own sums."""

from datetime import date, timedelta

import polars as pl
import pytest

from leakflow.schemas.resolution import Resolution
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from support.changes import flushing
from support.sites import (
    at,
    gas_table,
    leak,
    line_table,
    metered_table,
    oil_table,
    simulated,
    tank_table,
)

USES = ["delivered_kg", "stored_kg", "customers_kg", "works_kg", "leaks_kg", "unaccounted_kg"]
KG_S_PER_M3_H, DAY_S = 998.2 / 3600, 86_400
TRUE_METERS = {"meter_gain": 0, "zero": 0, "outages_per_day": 0, "spikes": 0}
TIME = pl.col("time")


def recorded(table, errors=TRUE_METERS, **scenario):
    """Return the readings, and the true mass that the leaks lost on each day."""
    days = simulated(table, interval_s=60, errors=errors, **scenario)
    lost_kg = [
        60 * sum(day.leak_flows.drop("time").sum().rows(named=False)[0])
        if day.leak_flows.width > 1
        else 0
        for day in days
    ]
    return pl.concat(day.readings for day in days), lost_kg


def diagnosed(table, frame, resolutions=()):
    """Return `balances` and `leaks`, after checking what must hold of every site."""
    tables = chain.diagnose(Site.model_validate(table), frame, resolutions, methods=())
    balances, leaks = tables["balances"], tables["leaks"]
    for row in balances.drop_nulls("supplied_kg").to_dicts():
        assert row["supplied_kg"] == pytest.approx(sum(row[name] or 0 for name in USES))
    real = leaks.filter(pl.col("resolution").ne_missing("false-alarm"))
    assert balances["leaks_kg"].sum() == pytest.approx(real["lost_kg"].sum())
    return balances, leaks


def daily_kg(frame, sensor, kg_s_per_unit=KG_S_PER_M3_H):
    means = frame.group_by(TIME.dt.date(), maintain_order=True).agg(pl.col(sensor).mean())
    return (means[sensor] * kg_s_per_unit * DAY_S).to_list()


def test_a_mains_days_follow_its_meters_and_a_growing_leak():
    growing = leak(start_h=30, rate_kg_s=4, growth_h=72)
    frame, lost_kg = recorded(line_table(), leaks=[growing], duration_h=120)
    balances, _ = diagnosed(line_table(), frame)
    supplied_kg, delivered_kg = daily_kg(frame, "F_IN"), daily_kg(frame, "F_OUT")
    assert balances["supplied_kg"].to_list() == pytest.approx(supplied_kg, rel=1e-4)
    assert balances["delivered_kg"].to_list() == pytest.approx(delivered_kg, rel=1e-4)
    assert lost_kg[4] > 1.5 * lost_kg[2]
    assert balances["leaks_kg"].to_list() == pytest.approx(lost_kg, abs=0.05 * lost_kg[4])
    both_kg = (supplied_kg[0] ** 2 + delivered_kg[0] ** 2) ** 0.5
    assert balances["meter_uncertainty_kg"][0] == pytest.approx(1.96 * 0.005 * both_kg, rel=1e-3)
    assert balances["night_flow_kg_s"].null_count() == 5


def test_unrecorded_time_is_stated_and_a_leak_runs_on_through_it():
    frame, lost_kg = recorded(line_table(), leaks=[leak(start_h=60.3)], duration_h=132)
    frame = frame.filter(
        ~TIME.is_between(at(24), at(54), "left"), ~TIME.is_between(at(78), at(120), "left")
    )
    balances, [found] = (table.to_dicts() for table in diagnosed(line_table(), frame))
    assert [row["recorded_share"] for row in balances] == [1, 0, 0.75, 0.25, 0, 0.5]
    assert [row["leaks_kg"] for row in balances[2:]] == pytest.approx(lost_kg[2:], rel=0.06)
    shares = [row["unrecorded_leaks_kg"] / row["leaks_kg"] for row in balances[2:]]
    assert shares == pytest.approx([0, 0.75, 1, 0], abs=0.01)
    assert {balances[1][name] for name in ("supplied_kg", *USES)} == {None}
    assert balances[4]["supplied_kg"] is balances[4]["unaccounted_kg"] is None
    assert abs(balances[3]["unaccounted_kg"]) < 0.02 * lost_kg[3]

    verdict = Resolution(found["leak_id"], found["detected_at"].timestamp(), "false-alarm", 2e9)
    dismissed, _ = diagnosed(line_table(), frame, [verdict])
    assert dismissed["leaks_kg"].to_list() == [0, None, 0, 0, None, 0]
    assert dismissed["unaccounted_kg"][5] == pytest.approx(lost_kg[5], rel=0.05)


def test_a_frozen_meter_is_unrecorded_time():
    frozen = {"sensor": "F_OUT", "kind": "frozen", "start_h": 30, "end_h": 36}
    frame, _ = recorded(line_table(), faults=[frozen], duration_h=48)
    balances, _ = diagnosed(line_table(), frame)
    assert balances["recorded_share"].to_list() == pytest.approx([1, 0.75], abs=0.01)


def test_a_scheme_stores_in_its_tank_and_supplies_its_customers():
    table = tank_table()
    table["nodes"]["OUT"]["demand_m3_s"] = 0.006
    frame, _ = recorded(table, duration_h=72)
    balances, _ = diagnosed(table, frame)
    for row, (_, day) in zip(
        balances.to_dicts(), frame.group_by(TIME.dt.date(), maintain_order=True), strict=True
    ):
        level_m = day["L_T"].drop_nulls()
        assert row["stored_kg"] == pytest.approx(998.2 * 400 * (level_m[-1] - level_m[0]), abs=8e3)
        assert row["customers_kg"] == pytest.approx(998.2 * 0.006 * DAY_S, rel=0.2)
        assert abs(row["unaccounted_kg"]) < 0.1 * row["customers_kg"]
        assert 0 < row["night_flow_kg_s"] < 0.7 * row["customers_kg"] / DAY_S


def test_a_gas_line_stores_what_its_meters_and_its_leak_leave_over():
    packing = {"node": "IN", "at_h": 38, "to": 1.08, "over_s": 7200}
    frame, lost_kg = recorded(gas_table(), moves=[packing], leaks=[leak(start_h=54, rate_kg_s=1)])
    balances, _ = diagnosed(gas_table(), frame)
    flows_kg = zip(daily_kg(frame, "F_IN", 1), daily_kg(frame, "F_OUT", 1), lost_kg, strict=True)
    packed_kg = [supplied - delivered - lost for supplied, delivered, lost in flows_kg]
    assert packed_kg[1] > 30_000
    assert balances["stored_kg"].to_list() == pytest.approx(packed_kg, abs=0.1 * packed_kg[1])
    assert balances["leaks_kg"].to_list() == pytest.approx(lost_kg, rel=0.1)
    assert balances["unaccounted_kg"].abs().max() < 0.1 * packed_kg[1]


def test_oil_that_shrinks_as_it_cools_is_not_lost():
    frame, _ = recorded(oil_table(), contents={"inlet_c": 45}, duration_h=48)
    balances, _ = diagnosed(oil_table(), frame)
    shrinks = 1 - frame["F_OUT"].mean() / frame["F_IN"].mean()
    assert shrinks > 0.01
    assert (balances["unaccounted_kg"] / balances["supplied_kg"]).abs().max() < 0.1 * shrinks


def test_works_are_booked_apart():
    balances, leaks = diagnosed(*flushing(None))
    assert leaks.is_empty()
    assert balances["works_kg"].to_list() == pytest.approx([0, 0, 0, 8 * 3 * 3600, 0, 0], rel=0.1)
    assert balances["recorded_share"].min() > 0.99
    unaccounted = balances["unaccounted_kg"] / balances["supplied_kg"]
    assert unaccounted[3] == pytest.approx(unaccounted[2], abs=0.001)


@pytest.mark.parametrize("is_reversed", [False, True])
def test_each_section_has_its_own_row(is_reversed):
    table = metered_table()
    if is_reversed:
        table["pipes"]["P1"] |= {"from": "J", "to": "IN"}
    frame, lost_kg = recorded(table, leaks=[leak("P2", 1500)], duration_h=48)
    balances, leaks = diagnosed(table, frame)
    first, second = balances.filter(day=date(2026, 1, 1) + timedelta(1)).to_dicts()
    assert (first["leaks_kg"], second["section"]) == (0, leaks["section"].item())
    assert second["leaks_kg"] == pytest.approx(lost_kg[1], rel=0.05)
    assert first["transferred_kg"] == 0
    assert second["transferred_kg"] == second["supplied_kg"] == pytest.approx(first["delivered_kg"])
