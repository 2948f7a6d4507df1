"""Leaks by their fronts, among pump and valve steps, on a grid of characteristics of its own."""

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.ingest.fronts import scan_fronts
from support.diagnosis import diagnose_readings, hours
from support.sites import START, at, branched_table, line_table
from support.wave_rig import ramp, record, without_meters

TIME_S = np.arange(0, 2400, 0.05)
BASELINE = {"start": START, "end": at(1 / 3)}
OPENS = 4.0 * ramp(TIME_S, 1700, 0.2)


def heads(table, inlet_steps=(), outlet_steps=()):
    """Return the ends' heads, which step up and down in turn at these times."""

    def steps(times_s):
        return sum(9 * (-1) ** n * ramp(TIME_S, time_s, 1.0) for n, time_s in enumerate(times_s))

    outer_m = {sensor["node"]: -40.0 for sensor in table["sensors"].values()}
    inlet, outlet = (
        (100, 420, 790, 1130, 1480, *inlet_steps),
        (260, 600, 950, 1300, 2050, *outlet_steps),
    )
    return outer_m | {"IN": 330 + steps(inlet), "OUT": -40 + steps(outlet)}


def gauged(table):
    return without_meters(table) | {"baseline": BASELINE}


@pytest.mark.parametrize("rise_s", [0.2, 2.0])
def test_a_front_on_a_slope_is_timed_to_a_fraction_of_a_reading(rise_s):
    rng, time_s, errors = np.random.default_rng(0), np.arange(0, 200, 0.05), []
    for start_s in rng.uniform(90, 110, 20):
        values = (
            900 + 2 * time_s - 60 * ramp(time_s, start_s, rise_s) + rng.normal(size=len(time_s))
        )
        times_us, spikes = np.round(time_s * 1e6).astype(np.int64), np.zeros(len(time_s), bool)
        ((at_s, sd_s, height, *_),), _, _ = scan_fronts(times_us, values, spikes, 0.05, 15.0)
        assert height == pytest.approx(-60, rel=0.05)
        errors.append((at_s - start_s - rise_s / 2, sd_s))
    error_s, sd_s = np.transpose(errors)
    assert np.std(error_s) < 0.2 * 0.05
    assert (np.abs(error_s) < 3 * sd_s).all()


@pytest.mark.parametrize(
    ("table", "pipe", "position_m"),
    [
        (line_table(), "P1", 900),
        (line_table(), "P2", 2500),
        (branched_table(), "P2", 1100),
        (branched_table(), "B1", 700),
        (branched_table(), "B2", 500),
    ],
)
def test_without_meters_a_wave_finds_sizes_and_places_a_leak(table, pipe, position_m):
    table = gauged(table)
    frame, true_m = record(table, TIME_S, heads(table), (pipe, position_m, OPENS))
    tables = diagnose_readings(table, frame)
    (found,) = tables["leaks"].to_dicts()
    assert (found["method"], found["pipe"], found["ended_at"]) == ("wave", pipe, None)
    assert (
        found["position_low_m"] < true_m < found["position_high_m"] < found["position_low_m"] + 200
    )
    assert found["position_m"] == pytest.approx(true_m, abs=30)
    assert 3600 * hours(found["onset"]) == pytest.approx(1700.1, abs=0.2)
    assert found["rate_kg_s"] == pytest.approx(4, rel=0.25)
    assert "chance alone would give such a signal" in found["note"]
    assert "Wave speed 1,0" in tables["estimates"]["note"].item()


@pytest.mark.parametrize("table", [line_table(), branched_table()])
def test_operations_are_no_leak_even_when_both_ends_fall_together(table):
    table = gauged(table)
    frame, _ = record(table, TIME_S, heads(table, [2203], [2200]), opened=0.8)
    tables = diagnose_readings(table, frame)
    assert tables["leaks"].is_empty()
    assert tables["days"]["assessed_share"].item() > 0.95


def test_a_leak_that_shuts_suddenly_is_ended():
    table, drawn = gauged(line_table()), OPENS - 4.0 * ramp(TIME_S, 1900, 0.2)
    frame, _ = record(table, TIME_S, heads(table), ("P1", 3000, drawn))
    (found,) = diagnose_readings(table, frame)["leaks"].to_dicts()
    assert 3600 * hours(found["ended_at"]) == pytest.approx(1900, abs=1)
    assert found["lost_kg"] == pytest.approx(800, rel=0.15)


def late(frame, seconds, from_s=0.0):
    is_late = pl.Series(from_s <= TIME_S)
    return frame.with_columns(
        P_OUT=pl.when(is_late).then(pl.col("P_OUT").shift(20 * seconds)).otherwise("P_OUT")
    )


@pytest.mark.parametrize("late_s", [0, 1])
def test_with_meters_the_wave_sharpens_the_fit_whatever_the_clocks_have_always_read(late_s):
    table = line_table(baseline=BASELINE)
    frame, true_m = record(table, TIME_S, heads(table), ("P1", 3000, OPENS))
    tables = diagnose_readings(table, late(frame, late_s))
    (found,) = tables["leaks"].to_dicts()
    assert found["method"] == "fit+wave"
    assert found["position_m"] == pytest.approx(true_m, abs=30)
    assert tables["estimates"]["method"].to_list() == ["fit", "wave"]
    page = chain.report(Site.model_validate(table), tables)["sites/test.html"]
    assert "fronts as they reached the gauges" in page


def test_a_clock_that_has_slipped_makes_the_two_disagree_and_the_note_says_so():
    table = line_table(baseline=BASELINE)
    frame, true_m = record(table, TIME_S, heads(table), ("P2", 1500, 3 * OPENS))
    (found,) = diagnose_readings(table, late(frame, 7, 1600))["leaks"].to_dicts()
    assert "the gauges' clocks may differ" in found["note"]
    assert (found["method"], found["pipe"]) == ("fit", "P2")
    assert found["position_low_m"] < true_m < found["position_high_m"]
