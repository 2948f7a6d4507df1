"""Falls of a trapped pressure. The rates expected are the line's mass, V dp / a^2."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

from leakflow.schemas.resolution import Resolution
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from support.diagnosis import diagnose, diagnose_readings, hours
from support.sites import START, at, leak, line_table, site_table
from support.wave_rig import ramp, record, without_meters

KG_PER_BAR = 1e5 * 10_000 * np.pi * 0.15**2 / 1000**2  # of `line_table`
HOURS = np.arange(0, 96, 1 / 60)
SINCE = (HOURS - 20) % 24  # the line is shut in from 20:00 to 06:00
RESTS = (SINCE < 10) & (HOURS >= 20)


def nights(lost_bar=0.0, cooling_bar_h=0.4, metered_kg_s=0.0, seed=0):
    """Return four days of `line_table`, from a closed form. `lost_bar` counts within each night."""
    rng = np.random.default_rng(seed)
    trapped = 30 - cooling_bar_h * 9 * (1 - np.exp(-SINCE / 9)) - lost_bar
    flow = np.where(RESTS, 0.0, 380.0)
    true = {
        "F_IN": (flow, 0.3),
        "F_OUT": (flow + 3.6 * metered_kg_s, 0.3),
        "P_IN": (np.where(RESTS, trapped, 14.0), 0.01),
        "P_OUT": (np.where(RESTS, trapped - 0.78, 7.3), 0.01),
    }
    noisy = {name: value + rng.normal(0, sd, len(HOURS)) for name, (value, sd) in true.items()}
    return pl.DataFrame({"time": [at(hour) for hour in HOURS], **noisy})


def leaking_bar(start_h, bar_h, end_h=np.inf):
    """Return what a leak has taken since the line was last shut in."""
    return bar_h * (np.minimum(HOURS, end_h) - np.maximum(HOURS - SINCE, start_h)).clip(0)


def site(is_metered=True):
    table = line_table(baseline={"start": START, "end": at(36)})
    return table if is_metered else without_meters(table)


@pytest.mark.parametrize("is_metered", [True, False])
def test_a_leak_of_a_ten_thousandth_of_the_flow_is_one_leak_over_several_nights(is_metered):
    tables = diagnose_readings(site(is_metered), nights(leaking_bar(49.5, 0.5)))
    (found,) = tables["leaks"].to_dicts()
    assert (found["method"], found["ended_at"], found["pipe"]) == ("shut-in", None, None)
    assert hours(found["onset"]) == pytest.approx(49.5, abs=0.2)
    assert found["rate_kg_s"] == pytest.approx(0.5 * KG_PER_BAR / 3600, rel=0.2)
    assert found["lost_kg"] == pytest.approx(0.5 * KG_PER_BAR * (96 - 49.5), rel=0.2)
    assert "A valve that passes" in found["note"]
    assert tables["sensor_faults"].is_empty()
    assert tables["evidence"]["detectable_kg_s"].min() < found["rate_kg_s"]


def test_a_new_baseline_does_not_end_a_leak_that_the_rests_still_show():
    table = site()
    table["baseline"] = [table["baseline"], {"start": at(60), "end": at(84)}]
    (found,) = diagnose_readings(table, nights(leaking_bar(49.5, 0.5)))["leaks"].to_dicts()
    assert found["ended_at"] is None


def test_a_leak_that_is_mended_by_day_is_ended_at_the_next_shut_in():
    (found,) = diagnose_readings(site(), nights(leaking_bar(49.5, 0.8, 60)))["leaks"].to_dicts()
    assert hours(found["ended_at"]) == pytest.approx(68, abs=0.5)


def test_a_leak_that_opened_while_pumping_shows_as_soon_as_the_line_is_shut_in():
    (found,) = diagnose_readings(site(), nights(leaking_bar(60, 2.0)))["leaks"].to_dicts()
    assert hours(found["onset"]) == pytest.approx(68, abs=0.5)
    assert "may be older" in found["note"]


@pytest.mark.parametrize(
    "scenario",
    [
        {"cooling_bar_h": 2.5},
        {"cooling_bar_h": -0.8},
        {"lost_bar": -leaking_bar(49, 6.0, 49.5)},
        {"lost_bar": -leaking_bar(67, 4.0, 69)},
        {
            "lost_bar": leaking_bar(49, 30, 49.25),
            "metered_kg_s": 30 * KG_PER_BAR / 3600 * (abs(HOURS - 49.125) < 0.125),
        },
    ],
    ids=["cooling", "warming", "top-up", "top-up from the start", "metered sample"],
)
def test_what_is_no_leak(scenario):
    assert diagnose_readings(site(), nights(**scenario))["leaks"].is_empty()


def test_a_restart_that_opens_the_outlet_first_is_no_leak():
    lost_bar = leaking_bar(53.96, 200, 54)
    assert diagnose_readings(site(False), nights(lost_bar))["leaks"].is_empty()


def test_one_gauge_that_sinks_alone_is_no_leak():
    frame = nights().with_columns(pl.col("P_OUT") - leaking_bar(50, 0.5, 51))
    assert diagnose_readings(site(False), frame)["leaks"].is_empty()


def test_without_meters_only_the_rests_are_assessed_and_the_page_says_why():
    table = Site.model_validate(site(False))
    tables = chain.diagnose(table, nights())
    assert tables["days"]["status"].to_list()[1:] == ["not_assessed"] * 3
    assert tables["days"]["assessed_share"][2] == pytest.approx(10 / 24, abs=0.02)
    page = chain.report(table, tables)["sites/test.html"]
    assert "They do not show a leak that grows" in page
    assert "The dashed line is the drift" in page


def test_without_meters_a_dead_gauge_is_named():
    frame = nights().with_columns(P_OUT=pl.when(pl.Series(HOURS < 62)).then("P_OUT").otherwise(7.3))
    (fault,) = diagnose_readings(site(False), frame)["sensor_faults"].to_dicts()
    assert (fault["kind"], fault["suspects"]) == ("frozen", ["P_OUT"])


def test_night_by_night_gives_what_one_pass_gives():
    table = Site.model_validate(site())
    blocks = chain.ingest(table, nights(leaking_bar(47.5, 0.6)))
    baseline, found = chain.estimate_baseline(table, blocks), None
    for day in range(4):
        days = [START.date() + timedelta(day)]
        found = chain.detect(table, blocks, baseline, days=days, resume=found and found.snapshots)
    assert len(found.alarms) == 1
    assert found.alarms.equals(chain.detect(table, blocks, baseline).alarms)


def test_a_false_alarm_is_dismissed():
    table, frame = Site.model_validate(site()), nights(leaking_bar(49.5, 0.5))
    (found,) = chain.diagnose(table, frame, methods=())["leaks"].to_dicts()
    verdict = Resolution(found["leak_id"], found["detected_at"].timestamp(), "false-alarm", 2e9)
    tables = chain.diagnose(table, frame, [verdict], methods=())
    assert tables["leaks"]["resolution"].to_list() == ["false-alarm"]
    assert "leak" not in tables["days"]["status"]


@pytest.mark.parametrize("is_open", [False, True])
def test_each_side_of_a_shut_valve_is_watched_by_itself(is_open):
    pipes = {"Near": ("IN", "A", 10_000, 0.3), "Far": ("B", "OUT", 10_000, 0.3)}
    table = without_meters(site_table(dict.fromkeys(["IN", "A", "B", "OUT"], 0), pipes))
    table |= {
        "valves": {"V": {"from": "A", "to": "B"}},
        "baseline": {"start": START, "end": at(12)},
    }
    rng, fall = np.random.default_rng(0), 0.6 * (HOURS[:1440] - 18).clip(0)
    far, near = 30 - 0.1 * HOURS[:1440] - fall, 42 - 0.1 * HOURS[:1440]
    true = {"P_B": far, "P_OUT": far} | dict.fromkeys(["P_IN", "P_A"], far if is_open else near)
    noisy = {name: bar + rng.normal(0, 0.01, 1440) for name, bar in true.items()}
    frame = pl.DataFrame({"time": [at(hour) for hour in HOURS[:1440]], **noisy})
    (found,) = diagnose_readings(table, frame)["leaks"].to_dicts()
    assert found["rate_kg_s"] == pytest.approx((1 + is_open) * 0.6 * KG_PER_BAR / 3600, rel=0.1)
    assert "Far" in found["note"]
    assert ("Near" in found["note"]) == is_open


def test_a_leak_found_at_rest_and_then_by_the_balance_is_one_leak():
    spell = {"shut_ins": [{"start_h": 27, "end_h": 35}], "mode": "dynamic", "duration_h": 60}
    tables = diagnose(line_table(), leaks=[leak(rate_kg_s=0.6, start_h=31)], **spell)
    (found,) = tables["leaks"]
    assert hours(found["onset"]) == pytest.approx(31, abs=0.3)
    assert (found["pipe"], found["ended_at"]) == ("P1", None)


@pytest.mark.parametrize("seed", range(12))
def test_brief_draw_offs_from_a_ringing_line_are_one_leak_and_its_drift_is_none(seed):
    rng, time_s = np.random.default_rng(seed), np.arange(0, 5400, 0.5)
    length_m, fall_bar = rng.choice([6000, 15_000, 30_000]), [0, 0.05, 0.5, 3][seed % 4]
    table = site_table({"IN": 10, "OUT": 30}, {"P": ("IN", "OUT", length_m, 0.35)})
    table["baseline"] = {"start": START, "end": at(0.45)}
    table = table if seed % 3 else without_meters(table)
    lasts_s, starts_s = rng.uniform(60, 180), np.array([2200, 3300, 4400]) + rng.uniform(0, 50, 3)
    lost_kg = fall_bar * 1e5 * length_m * np.pi * 0.175**2 / 1000**2
    drawn = sum(ramp(time_s, s, 2) - ramp(time_s, s + lasts_s, 2) for s in starts_s)
    hole = "P", rng.uniform(0.02, 0.98) * length_m, drawn * lost_kg / lasts_s
    shut = {"opened": (time_s < 1) * 1.0, "speed_m_s": 1000.0, "noise_pa": 300, "seed": seed}
    frame, _ = record(table, time_s, {"IN": 300, "OUT": 300}, hole, **shut)
    drift = rng.uniform(-0.8, 0.8) * 1.5 * -np.expm1(-time_s / 5400)
    wander = lfilter([2e-4], [1, -0.99], rng.normal(size=len(time_s)))
    tables = diagnose_readings(
        table, frame.with_columns(pl.col("P_IN", "P_OUT") + drift + wander)[::2]
    )
    assert tables["sensor_faults"].is_empty()
    assert tables["days"]["assessed_share"].item() > 0.9
    assert len(tables["leaks"]) == bool(fall_bar)
    for found in tables["leaks"].to_dicts():
        assert 3600 * hours(found["onset"]) == pytest.approx(starts_s[0], abs=30)
        assert found["rate_kg_s"] == pytest.approx(lost_kg / lasts_s, rel=0.25)
        assert found["lost_kg"] == pytest.approx(3 * lost_kg, rel=0.2)
        assert len(tables["leak_openings"]) == 3


def tapped(length_m, head_m, fall_bar, *, speed_m_s=1000.0, drift_bar_h=0.15, seed=0):
    """Return a line that is drawn with 1,000 m/s, and its readings at 1 Hz with four draw-offs.

    Also returns their onsets, and the mass of each as the drawn wave speed makes it appear.
    """
    rng, time_s = np.random.default_rng(seed), np.arange(0, 4200, 0.5)
    table = without_meters(site_table({"IN": 0, "OUT": 0}, {"P": ("IN", "OUT", length_m, 0.35)}))
    table["baseline"] = {"start": START, "end": at(1 / 3)}
    starts_s = 2000 + 480 * np.arange(4) + rng.uniform(0, 40, 4)
    volume_pa = fall_bar * 1e5 * length_m * np.pi * 0.175**2
    drawn = sum(ramp(time_s, s, 2) - ramp(time_s, s + 60, 2) for s in starts_s)
    hole = "P", rng.uniform(0.05, 0.95) * length_m, drawn * volume_pa / speed_m_s**2 / 60
    shut = {"opened": (time_s < 1) * 1.0, "speed_m_s": speed_m_s, "noise_pa": 100, "seed": seed}
    frame, _ = record(table, time_s, {"IN": head_m, "OUT": head_m}, hole, **shut)
    frame = frame.with_columns(pl.col("P_IN", "P_OUT") + drift_bar_h * time_s / 3600)[::2]
    return table, frame, starts_s if fall_bar else [], volume_pa / 1000**2


def assert_tap_is_found(table, frame, starts_s, each_kg):
    tables = diagnose_readings(table, frame)
    assert tables["sensor_faults"].is_empty()
    assert tables["days"]["assessed_share"].item() > 0.9
    onsets_s = [3600 * hours(onset) for onset in tables["leak_openings"]["onset"].sort()]
    assert onsets_s == pytest.approx(list(starts_s), abs=45)
    expected_kg = [len(starts_s) * each_kg] if each_kg else []
    assert tables["leaks"]["lost_kg"].to_list() == pytest.approx(expected_kg, rel=0.2)


@pytest.mark.parametrize("fall_bar", [0, 0.2])
def test_a_trapped_pressure_that_a_tank_could_give_is_watched(fall_bar):
    assert_tap_is_found(*tapped(20_000, 18, fall_bar))


def test_times_that_were_cut_to_the_minute_still_show_each_draw_off():
    table, frame, *truth = tapped(20_000, 60, 0.2)
    assert_tap_is_found(table, frame.with_columns(pl.col("time").dt.truncate("1m")), *truth)


@pytest.mark.parametrize("speed_m_s", [450.0, 700.0, 1300.0])
def test_the_ringing_is_cancelled_whatever_wave_speed_was_drawn(speed_m_s):
    assert_tap_is_found(*tapped(30_000, 60, 0.1, speed_m_s=speed_m_s, seed=1))


def with_deadband(values, deadband):
    held = values.to_numpy().copy()
    for row in range(1, len(held)):
        if abs(held[row] - held[row - 1]) < deadband:
            held[row] = held[row - 1]
    return pl.Series(values.name, held)


@pytest.mark.parametrize("drift_bar_h", [-0.3, -0.05, 0.25])
@pytest.mark.parametrize("fall_bar", [0, 0.1])
def test_the_steps_of_a_deadband_are_no_leak_and_hide_none(fall_bar, drift_bar_h):
    table, frame, *truth = tapped(25_000, 60, fall_bar, drift_bar_h=drift_bar_h, seed=2)
    frame = frame.with_columns(with_deadband(frame[name], 0.015) for name in ("P_IN", "P_OUT"))
    assert_tap_is_found(table, frame, *truth)


def test_a_gauge_that_misses_a_few_readings_hides_no_draw_off():
    table, frame, starts_s, each_kg = tapped(20_000, 60, 0.2)
    is_read = pl.Series(np.abs(np.arange(len(frame)) - starts_s[1] - 80) > 8)
    frame = frame.with_columns(P_OUT=pl.when(is_read).then("P_OUT"))
    assert_tap_is_found(table, frame, starts_s, each_kg)


def resting_at(rest_bar, flowing_outlet_bar):
    """Return the gauges of `nights`, with other pressures at rest and at the outlet."""
    noise = np.random.default_rng(0).normal(0, 0.002, (2, len(HOURS)))
    return pl.DataFrame(
        {
            "time": [at(hour) for hour in HOURS],
            "P_IN": np.where(RESTS, rest_bar + 0.78, flowing_outlet_bar + 6.7) + noise[0],
            "P_OUT": np.where(RESTS, rest_bar, flowing_outlet_bar) + noise[1],
        }
    )


@pytest.mark.parametrize(
    ("rest_bar", "flowing_outlet_bar"),
    [(1.8 - leaking_bar(49, 2.0, 49.5) - 0.02 * SINCE, 2.0), (1.8, 7.3)],
    ids=["the outlet keeps its pressure", "the pressure never moves"],
)
def test_a_line_that_rests_open_to_a_tank_is_not_assessed(rest_bar, flowing_outlet_bar):
    tables = diagnose_readings(site(False), resting_at(rest_bar, flowing_outlet_bar))
    assert tables["leaks"].is_empty()
    assert tables["days"]["assessed_share"].max() == 0


@pytest.mark.parametrize(("fall_bar_h", "is_leak"), [(0.5, False), (4.0, True)])
def test_a_low_pressure_leaks_only_if_it_falls_faster_than_a_tank_can(fall_bar_h, is_leak):
    rest_bar = 2.4 - 0.02 * SINCE - leaking_bar(49, fall_bar_h, 49 + 1 / fall_bar_h)
    tables = diagnose_readings(site(False), resting_at(rest_bar, 7.3))
    assert tables["leaks"]["lost_kg"].to_list() == pytest.approx([KG_PER_BAR] * is_leak, rel=0.2)
    assert tables["evidence"]["detectable_kg_s"].min() > 0.5 * KG_PER_BAR / 3600
