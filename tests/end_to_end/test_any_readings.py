"""Whatever the sensors say, the chain answers, and its leaks are borne out by the plain balance."""

from functools import cache

import numpy as np
import polars as pl
import pytest

from leakflow.schemas.errors import BaselineError
from leakflow.schemas.site import Site
from leakflow.tasks import chain
from support.sites import at, branched_table, gas_table, leak, line_table, readings

TABLES = (line_table, branched_table, gas_table)
SPOILERS = {
    "constant": lambda values, rng: np.full_like(values, values[0] * rng.uniform(0, 2)),
    "zero": lambda values, rng: 0 * values,
    "stepped": lambda values, rng: values * rng.choice([0.1, 0.5, 0.9, 1.3, 3]),
    "reversed": lambda values, rng: -values,
    "huge": lambda values, rng: values * 10.0 ** rng.integers(1, 12),
    "noise": lambda values, rng: values * rng.normal(1, 1, len(values)),
    "square": lambda values, rng: (
        values * (1 + np.arange(len(values)) // rng.integers(20, 300) % 2)
    ),
    "absent": lambda values, rng: values * np.nan,
}


@cache
def sound(table):
    site, frame = Site.model_validate(table()), readings(table(), duration_h=44, interval_s=60)
    return site, frame, chain.estimate_baseline(site, chain.ingest(site, frame))


def spoilt(frame, rng, from_h):
    for kind in rng.choice([*SPOILERS], rng.integers(1, 4)):
        start_h = rng.uniform(from_h, from_h + 12)
        rows = (
            frame["time"].is_between(at(start_h), at(start_h + rng.choice([1, 6, 99]))).to_numpy()
        )
        for sensor in rng.choice(frame.columns[1:], rng.choice([1, 1, 2, 4]), replace=False):
            values = frame[sensor].to_numpy().copy()
            values[rows] = SPOILERS[kind](values[rows], rng) if rows.any() else 0
            frame = frame.with_columns(pl.Series(sensor, values))
    return frame


def count_leaks_borne_out(table, frame, seed):
    """Spoil the readings, check each published leak against the balance, and count the leaks."""
    site, _, baseline = sound(table)
    frame = spoilt(frame, np.random.default_rng(seed), from_h=25)
    methods = ("steady", "ekf", "lienard", "gas-base")
    tables = chain.diagnose(site, frame, baseline=baseline, methods=methods)
    assert len(tables["days"]) == 2, f"seed {seed}"
    for found in tables["leaks"].to_dicts():
        ran = pl.col("time").is_between(found["onset"], found["ended_at"] or at(99))
        shown = tables["evidence"].filter(ran)["imbalance_kg_s"].drop_nulls()
        # Another meter's shift may hide some of the loss, or seem to add to it.
        others = tables["evidence"]["imbalance_kg_s"].clip(upper_bound=0).abs().max()
        assert 0 < found["rate_kg_s"] <= 1.5 * (shown.max() + others), f"seed {seed}"
        assert found["lost_kg"] >= 0, f"seed {seed}"
    return len(tables["leaks"])


@pytest.mark.parametrize("table", TABLES)
def test_no_leak_is_published_that_the_balance_does_not_show(table):
    # Spoilt readings of a tight pipe seldom give a leak to check, so three cases have a real leak.
    first = TABLES.index(table)
    leaking = readings(
        table(), duration_h=44, interval_s=60, leaks=[leak(position_m=2000, start_h=24.5)]
    )
    cases = [(sound(table)[1], seed) for seed in range(first, 24, 3)]
    cases += [(leaking, seed) for seed in range(24 + first, 33, 3)]
    checked = [count_leaks_borne_out(table, frame, seed) > 0 for frame, seed in cases]
    assert sum(checked) >= 2  # spoilt meters may hide one of the three


@pytest.mark.parametrize("seed", range(200, 208))
def test_a_site_is_assessed_again_once_its_readings_are_good(seed):
    site, _, baseline = sound(table := TABLES[seed % 2])
    frame = _five_days(table)
    bad = spoilt(frame, np.random.default_rng(seed), from_h=25)
    frame = pl.concat([bad.filter(pl.col("time") < at(60)), frame.filter(pl.col("time") >= at(60))])
    tables = chain.diagnose(site, frame, baseline=baseline, methods=())
    assert tables["days"]["assessed_share"][-1] > 0.9
    assert tables["leaks"].filter(pl.col("ended_at").is_null()).is_empty()


@cache
def _five_days(table):
    return readings(table(), duration_h=120, interval_s=60, errors={"outages_per_day": 0.0})


def test_a_spoilt_baseline_is_refused_or_used():
    used = 0
    for seed in range(100, 109):
        site, frame, _ = sound(TABLES[seed % 3])
        frame = spoilt(frame, np.random.default_rng(seed), from_h=0)
        try:
            days = chain.diagnose(site, frame, methods=())["days"]
        except BaselineError:
            continue
        assert len(days) == 2, f"seed {seed}"
        used += 1
    assert used >= 5  # two faults in three last six hours or less, and leave most of the day sound


@pytest.mark.parametrize("gauges", [0.05, 1.0, 30.0])
def test_a_large_loss_is_published_whatever_the_gauges_say(gauges):
    site, frame, baseline = sound(line_table)
    later = pl.col("time") >= at(30)
    frame = frame.with_columns(
        pl.col("F_IN") * pl.when(later).then(1.4).otherwise(1),
        pl.col("F_OUT") * pl.when(later).then(0.7).otherwise(1),
        pl.col("P_IN", "P_OUT") * pl.when(later).then(gauges).otherwise(1),
    )
    lost_kg_s = frame.filter(pl.col("time") >= at(37)).select(pl.col("F_IN") - pl.col("F_OUT"))
    [found] = chain.diagnose(site, frame, baseline=baseline, methods=())["leaks"].to_dicts()
    assert found["rate_kg_s"] == pytest.approx(lost_kg_s.mean().item() / 3.6, rel=0.1)
