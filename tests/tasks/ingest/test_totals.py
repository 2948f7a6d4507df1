"""Totalisers, against the flows that they were summed from."""

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.errors import BaselineError
from leakflow.tasks.ingest.totals import hourly_gains
from support.diagnosis import diagnose, diagnose_readings, hours
from support.sites import leak, line_table, readings

HOURS = np.arange(1440) / 60
FLOW = 300 + 60 * np.sin(HOURS / 3)
TOTAL = 300 * HOURS - 180 * np.cos(HOURS / 3) + 180


def gains(counts):
    times_us = np.arange(1440) * 60_000_000
    at_us, found = hourly_gains(times_us, counts, times_us, 6e7)
    return found, FLOW[at_us // 60_000_000]


@pytest.mark.parametrize(
    "counts",
    [
        (TOTAL + 97_000) % 100_000,
        TOTAL - TOTAL[::240].repeat(240),
        TOTAL + 5000 * (HOURS > 9),
        np.where(np.arange(1440) % 500 == 250, 0, TOTAL + 8000),
    ],
    ids=["rollover", "resets", "replaced", "dropouts"],
)
def test_a_break_in_the_count_loses_a_few_readings_and_spoils_none(counts):
    found, true = gains(counts)
    assert len(found) > 1420
    assert found == pytest.approx(true, rel=1e-3)


def test_a_reversed_flow_counts_down():
    assert gains(9000 - TOTAL)[0] == pytest.approx(-FLOW, rel=1e-3)


def test_coarse_pulses_are_spread_and_nothing_is_lost():
    found, true = gains(TOTAL // 20 * 20)
    assert found[10:-10] == pytest.approx(true[10:-10], rel=0.35)
    assert found.mean() == pytest.approx(true.mean(), rel=0.004)


def counted(table, step_m3, **scenario):
    total = pl.col("F_IN", "F_OUT").fill_null(strategy="forward").cum_sum() / 120
    return readings(table, **scenario).with_columns(total // step_m3 * step_m3 % 10_000)


def with_totalisers():
    table = line_table()
    table["sensors"]["F_IN"]["unit"] = table["sensors"]["F_OUT"]["unit"] = "m3"
    return table


@pytest.mark.parametrize("step_m3", [0.01, 1, 10])
def test_a_leak_is_found_between_totalisers(step_m3):
    calm = {"errors": {"outages_per_day": 0, "spikes": 0}, "leaks": [leak(rate_kg_s=5)]}
    tables = diagnose_readings(with_totalisers(), counted(line_table(), step_m3, **calm))
    (found,) = tables["leaks"].to_dicts()
    assert hours(found["onset"]) == pytest.approx(36.3, abs=1)
    assert found["rate_kg_s"] == pytest.approx(5, rel=0.1)
    assert found["position_low_m"] < 3500 < found["position_high_m"]
    assert tables["sensor_faults"].is_empty()


def test_the_simulator_counts_too():
    (found,) = diagnose(with_totalisers(), leaks=[leak()])["leaks"]
    assert found["rate_kg_s"] == pytest.approx(2, rel=0.1)


def test_a_totaliser_given_as_a_flow_is_refused_with_the_cure():
    with pytest.raises(BaselineError, match="F_IN and F_OUT only ever rises, like a totaliser"):
        diagnose_readings(line_table(), counted(line_table(), 0.1))
