"""Districts with an inlet meter alone, on hand-made demand."""

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.resolution import Resolution
from leakflow.schemas.site import Site
from leakflow.storage.resolutions import add_resolution
from leakflow.storage.store import Store
from leakflow.tasks import chain
from support.diagnosis import hours as hours_of
from support.district_rig import MEAN_L_S, between, clock_h, demand_l_s, frame_at, inlet_table
from support.runs import run, table
from support.sites import at, toml_text
from support.street_grid import streets_table


def diagnosed(hours, flow_l_s, resolutions=(), **overrides):
    flows = flow_l_s if isinstance(flow_l_s, dict) else {"Q": flow_l_s}
    site = Site.model_validate(inlet_table(**overrides))
    return chain.diagnose(site, frame_at(hours, **flows), resolutions)


def statuses(tables):
    return tables["days"]["status"].to_list()


@pytest.mark.parametrize("step_h", [0.25, 1.0])
@pytest.mark.parametrize("hour", [2, 11, 15, 23])
def test_a_burst_of_two_hours_is_found_while_it_runs(step_h, hour):
    hours, onset_h = clock_h(24, step_h), 21 * 24 + hour
    burst_l_s = 0.5 * MEAN_L_S * between(hours, onset_h, onset_h + 2)
    tables = diagnosed(hours, demand_l_s(hours) + burst_l_s)
    [leak] = tables["leaks"].to_dicts()
    assert hours_of(leak["onset"]) == pytest.approx(onset_h, abs=0.3)
    assert 0 < hours_of(leak["detected_at"]) - onset_h <= (1 if step_h < 1 else 2)
    assert hours_of(leak["ended_at"]) == pytest.approx(onset_h + 2, abs=0.3)
    assert (leak["rate_kg_s"], leak["lost_kg"]) == pytest.approx((6, 6 * 7200), rel=0.2)
    assert leak["pipe"] is None
    assert statuses(tables)[20:22] == ["clear", "leak"]
    assert statuses(tables)[23] == "clear"


def test_a_burst_early_on_a_sunday_is_not_taken_for_a_working_days_morning():
    hours, onset_h = clock_h(26, 1.0), 24 * 24 + 5
    tables = diagnosed(hours, demand_l_s(hours) + 6.0 * between(hours, onset_h, onset_h + 2))
    assert [hours_of(onset) for onset in tables["leaks"]["onset"]] == [onset_h]


def test_a_brief_rise_that_customers_could_cause_leaves_the_day_clear():
    hours = clock_h(23)
    tables = diagnosed(hours, demand_l_s(hours) + 0.25 * MEAN_L_S * between(hours, 519, 521))
    assert (len(tables["leaks"]), statuses(tables)[21]) == (0, "clear")


@pytest.mark.parametrize("step_h", [0.25, 1.0])
def test_a_burst_that_holds_the_meter_at_the_end_of_its_range_is_found(step_h):
    hours = clock_h(23, step_h)
    tables = diagnosed(hours, np.where(between(hours, 519, 524), 30.0, demand_l_s(hours)))
    assert [hours_of(onset) for onset in tables["leaks"]["onset"]] == [519]


def test_a_leak_that_has_widened_is_steady_again_later():
    hours = clock_h(45, 1.0)
    flow_l_s = demand_l_s(hours) + 2.0 * between(hours, 20 * 24) + 2.0 * between(hours, 26 * 24)
    [early], [late] = (
        diagnosed(hours[: 24 * days], flow_l_s[: 24 * days])["leaks"]["growth_kg_s_per_day"]
        for days in (30, 45)
    )
    assert (early, late) == (pytest.approx(2 / 5, rel=0.3), 0)


@pytest.mark.parametrize("seed", range(4))
def test_a_lasting_rise_is_found_once_and_ends_at_its_repair(seed):
    rng, hours = np.random.default_rng(seed), clock_h(50, 1.0)
    onset_h, end_h = 24 * rng.uniform([20, 38], [26, 44])
    rate_l_s = rng.uniform(0.1, 0.25) * MEAN_L_S
    tables = diagnosed(hours, demand_l_s(hours, seed) + rate_l_s * between(hours, onset_h, end_h))
    [leak] = tables["leaks"].to_dicts()
    assert 0 < hours_of(leak["detected_at"]) - onset_h < 4 * 24
    assert hours_of(leak["onset"]) == pytest.approx(onset_h, abs=6)
    assert hours_of(leak["ended_at"]) == pytest.approx(end_h, abs=6)
    assert leak["rate_kg_s"] == pytest.approx(rate_l_s, rel=0.15)
    assert leak["lost_kg"] == pytest.approx(rate_l_s * (end_h - onset_h) * 3600, rel=0.15)
    assert statuses(tables)[-1] == "clear"


@pytest.mark.parametrize(("days", "growth"), [(25, None), (45, 0.0)])
def test_a_steady_leak_is_called_steady_once_that_can_be_told(days, growth):
    hours = clock_h(days, 1.0)
    tables = diagnosed(hours, demand_l_s(hours) + 2.0 * between(hours, 21 * 24))
    assert tables["leaks"].select("ended_at", "growth_kg_s_per_day").rows() == [(None, growth)]


@pytest.mark.parametrize("step_h", [0.25, 1.0])
def test_a_quiet_season_with_a_clock_change_gaps_and_a_holiday_is_clear(step_h):
    """Rome's clocks go forward on day 87, and day 95 is Easter Monday."""
    hours, zone = clock_h(105, step_h), "Europe/Rome"
    flow_l_s = demand_l_s(hours, zone=zone, holidays=[95]) * (1 + 0.001 * hours / 24)
    is_kept = ~between(hours, 40 * 24, 43 * 24) & ~between(hours, 60 * 24, 60 * 24 + 5)
    is_kept &= np.random.default_rng(0).random(len(hours)) > 0.02
    tables = diagnosed(hours[is_kept], flow_l_s[is_kept], timezone=zone)
    assert tables["leaks"].is_empty()
    assert tables["sensor_faults"].is_empty()
    assert statuses(tables)[41] == "not_assessed"
    recorded = tables["days"][14:].filter(pl.col("recorded_share") > 0.9)
    assert (len(recorded) > 82, {*recorded["status"]}) == (True, {"clear"})


def test_each_nights_lowest_hour_is_published():
    hours = clock_h(20, 1.0)
    flow_l_s = demand_l_s(hours)
    flow_l_s[3::24] = lowest_l_s = 3.5 + 0.01 * np.arange(20)
    nights_kg_s = diagnosed(hours, flow_l_s)["balances"]["night_flow_kg_s"]
    assert nights_kg_s.to_list() == pytest.approx(lowest_l_s, rel=0.003)


def test_a_site_without_a_baseline_learns_the_demand_and_then_finds_a_leak():
    hours = clock_h(30, 1.0)
    tables = diagnosed(hours, demand_l_s(hours) + 2.0 * between(hours, 22 * 24), baseline=[])
    assert [hours_of(onset) for onset in tables["leaks"]["onset"]] == pytest.approx([528], abs=6)
    assert {*statuses(tables)[2:6]} == {"not_assessed"}
    assert {*statuses(tables)[10:21]} == {"clear"}


@pytest.mark.parametrize("hour", [3, 19, 21])
def test_a_frozen_meter_is_a_fault_and_its_days_are_not_clear(hour):
    hours, start_h = clock_h(32), 20 * 24 + hour
    flow_l_s = demand_l_s(hours)
    flow_l_s[between(hours, start_h, 25 * 24)] = flow_l_s[hours == start_h]
    tables = diagnosed(hours, flow_l_s)
    assert tables["leaks"].is_empty()
    [fault] = tables["sensor_faults"].to_dicts()
    assert (fault["kind"], fault["suspects"]) == ("frozen", ["Q"])
    assert [hours_of(fault["start"]), hours_of(fault["end"])] == pytest.approx(
        [start_h, 600], abs=1
    )
    assert "clear" not in statuses(tables)[21:25]
    assert statuses(tables)[-1] == "clear"


def test_a_new_meter_that_reads_higher_is_no_leak_and_hides_none():
    hours, meter = clock_h(45, 1.0), {"measures": "inflow", "unit": "L/s"}
    flow_l_s, is_new = demand_l_s(hours) + 2.0 * between(hours, 36 * 24), hours >= 540
    tables = diagnosed(
        hours,
        {"Q": np.where(is_new, np.nan, flow_l_s), "Q2": np.where(is_new, 1.08 * flow_l_s, np.nan)},
        sensors={"Q": meter | {"until": at(540)}, "Q2": meter | {"since": at(540)}},
    )
    assert [hours_of(onset) for onset in tables["leaks"]["onset"]] == pytest.approx([864], abs=6)
    assert tables["sensor_faults"].is_empty()


def test_water_that_is_drawn_in_works_is_booked_and_raises_no_alarm():
    hours, works = clock_h(24), [{"start": at(490), "end": at(494), "note": "Flushing"}]
    tables = diagnosed(hours, demand_l_s(hours) + 10.0 * between(hours, 490, 494), works=works)
    assert tables["leaks"].is_empty()
    day = tables["days"].row(20, named=True)
    assert day["works_kg"] == pytest.approx(10 * 4 * 3600, rel=0.1)
    assert (day["assessed_share"], "Flushing" in day["note"]) == (pytest.approx(20 / 24), True)


def test_a_false_alarm_is_closed_for_good_and_a_later_leak_is_still_found():
    hours = clock_h(50, 1.0)
    flow_l_s = demand_l_s(hours) + 2.0 * between(hours, 20 * 24) + 2.0 * between(hours, 42 * 24)
    first = diagnosed(hours[: 26 * 24], flow_l_s[: 26 * 24])["leaks"].row(0, named=True)
    verdict = Resolution(
        first["leak_id"], first["detected_at"].timestamp(), "false-alarm", at(26 * 24).timestamp()
    )
    tables = diagnosed(hours, flow_l_s, [verdict])
    leaks = tables["leaks"].sort("onset")
    assert leaks["resolution"].to_list() == ["false-alarm", None]
    assert hours_of(leaks["onset"][1]) == pytest.approx(42 * 24, abs=6)
    assert {*statuses(tables)[27:41]} == {"clear"}


@pytest.mark.parametrize("seed", range(12))
def test_the_times_of_any_leak_are_in_order(seed):
    """Rises and falls of any size and length overlap, and some days have no readings."""
    rng, hours = np.random.default_rng(seed), clock_h(45, [1.0, 0.25][seed % 2])
    flow_l_s = demand_l_s(hours, seed) + 3.0 * between(hours, 17 * 24)
    for start_h in rng.uniform(14 * 24, 45 * 24, 8):
        flow_l_s += rng.uniform(-2, 10) * between(hours, start_h, start_h + 400 ** rng.random())
    for start_h in rng.uniform(21 * 24, 44 * 24, 3):
        flow_l_s[between(hours, start_h, start_h + rng.uniform(1, 60))] = np.nan
    leaks = diagnosed(hours, flow_l_s)["leaks"]
    assert len(leaks)
    is_wrong = (pl.col("onset") > pl.col("detected_at")) | (pl.col("ended_at") <= pl.col("onset"))
    assert leaks.filter(is_wrong | (pl.col("lost_kg") <= 0)).is_empty()


def test_a_new_meter_raises_no_alarm_and_its_first_two_days_are_not_clear():
    hours, meter = clock_h(28, 1.0), {"measures": "inflow", "unit": "L/s"}
    flow_l_s, is_new = demand_l_s(hours), hours >= 22 * 24
    days = diagnosed(
        hours,
        {"Q": np.where(is_new, np.nan, flow_l_s), "Q2": np.where(is_new, 1.25 * flow_l_s, np.nan)},
        sensors={"Q": meter | {"until": at(22 * 24)}, "Q2": meter | {"since": at(22 * 24)}},
    )["days"][21:]
    assert days["status"].to_list() == ["clear", *["not_assessed"] * 2, *["clear"] * 4]
    assert days["smallest_detectable_kg_s"].is_null().arg_true().to_list() == [1, 2]
    assert "Two days must be recorded" in days["note"][1]


def test_a_loss_that_outlasts_works_on_a_pipe_is_a_leak():
    hours, site = clock_h(28, 1.0), streets_table()
    works = [{"start": at(490), "end": at(494), "note": "Relining", "pipes": ["feed"]}]
    site |= {"sensors": {"Q": site["sensors"]["Q"]}, "works": works}
    readings = frame_at(hours, Q=demand_l_s(hours) + 2.0 * between(hours, 492))
    [leak] = chain.diagnose(Site.model_validate(site), readings)["leaks"].to_dicts()
    assert leak["rate_kg_s"] == pytest.approx(2.0, rel=0.15)


def test_an_alarm_from_the_baselines_last_hours_can_be_dismissed():
    hours = clock_h(20, 1.0)
    flow_l_s = demand_l_s(hours) + 2.0 * between(hours, 14 * 24 - 6)
    [first] = diagnosed(hours, flow_l_s)["leaks"].to_dicts()
    assert hours_of(first["onset"]) < 14 * 24
    verdict = Resolution(
        first["leak_id"], first["detected_at"].timestamp(), "false-alarm", at(20 * 24).timestamp()
    )
    assert statuses(diagnosed(hours, flow_l_s, [verdict]))[-1] == "clear"


def test_verdicts_decide_whether_stored_days_take_up_a_later_baseline(tmp_path):
    """The flow rises for good on day 18, and the second baseline begins on day 26."""
    hours = clock_h(46, 1.0)
    readings = frame_at(hours, Q=demand_l_s(hours) + 2.0 * between(hours, 18 * 24))
    readings.write_parquet(tmp_path / "archive/all.parquet", mkdir=True)
    periods = [{"start": at(24 * day), "end": at(24 * (day + 14))} for day in (0, 26)]
    (tmp_path / "site.toml").write_text(toml_text(inlet_table(baseline=periods)))
    run(tmp_path)
    [leak] = table(tmp_path, "leaks").to_dicts()
    for verdict, day, is_set_aside in [
        ("repaired", 25, False),
        ("repaired", 45, True),  # the leak may have run through the baseline
        ("false-alarm", 45, False),
        ("confirmed", 25, True),
    ]:
        times_s = leak["detected_at"].timestamp(), at(24 * day).timestamp()
        resolution = Resolution(leak["leak_id"], times_s[0], verdict, times_s[1])
        add_resolution(Store(tmp_path / "out").site("inlet"), resolution)
        run(tmp_path)
        assert table(tmp_path, "baselines")["is_set_aside"].to_list() == [False, is_set_aside]
        ended_at = None if is_set_aside else at(26 * 24)
        assert table(tmp_path, "leaks")["ended_at"].to_list() == [ended_at]
        assert table(tmp_path, "days")["status"][-1] == ("leak" if is_set_aside else "clear")
