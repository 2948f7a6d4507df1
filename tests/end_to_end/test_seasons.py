"""Friction that follows the year, fouls and is cleaned blames no sensor, and is tracked."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import chi2

from leakflow.schemas.site import Site
from leakflow.tasks import chain
from leakflow.tasks.wording.results import summarise
from support.diagnosis import diagnose, hours
from support.sites import gauged, leak, line_table, readings

SITE = Site.model_validate(line_table())
CLEANED_H, LEAK_H = 20 * 24 + 10, 31 * 24 + 5


@pytest.fixture(scope="module")
def tables():
    friction = {
        "season": 0.015,
        "fouling_per_year": 0.4,
        "cleanings": [{"at_h": CLEANED_H, "by": 0.08}],
    }
    scenario = {"duration_h": 35 * 24, "interval_s": 60, "friction": friction}
    frame = readings(line_table(), **scenario, leaks=[leak(start_h=LEAK_H)])
    return chain.diagnose(SITE, frame, methods=())


def test_each_days_friction_follows_the_truth(tables):
    days = tables["friction"].filter(pl.col("step").is_null())
    day = days["day"].dt.ordinal_day().to_numpy() - 0.5
    true = np.exp(0.015 * np.cos(2 * np.pi * (day - 31) / 365.25)) * (1 + 0.4 * day / 365.25)
    true *= np.where(24 * day > CLEANED_H, 0.92, 1) / np.exp(
        0.015 * np.cos(2 * np.pi * 31 / 365.25)
    )
    assert len(days) == 33
    assert days["change"].to_numpy() == pytest.approx(true - 1, abs=0.003)


def test_a_cleaning_is_a_step_in_friction_and_no_fault(tables):
    [step] = tables["friction"].drop_nulls("step").to_dicts()
    assert hours(step["step_at"]) == pytest.approx(CLEANED_H, abs=0.5)
    assert step["step"] == pytest.approx(-0.08, abs=0.005)
    assert tables["sensor_faults"].is_empty()
    assert any("after a cleaning" in line for line in summarise(tables, SITE))


def test_a_leak_weeks_after_the_baseline_is_placed(tables):
    [found] = tables["leaks"].to_dicts()
    assert found["pipe"] == "P1"
    assert (
        found["position_low_m"] < 3500 < found["position_high_m"] < found["position_low_m"] + 1200
    )


def test_one_pipe_that_fouls_does_not_move_a_leak_on_another():
    table = gauged(line_table(), "J")
    loss = {"pipe": "P1", "position_m": 3000, "start_h": 0, "head_loss_m": 3, "growth_h": 4800}
    opened = leak("P2", 3000, rate_kg_s=4.0, start_h=20 * 24)
    scenario = {"duration_h": 24 * 24, "interval_s": 60, "friction": {"local_losses": [loss]}}
    [found] = diagnose(table, **scenario, leaks=[opened])["leaks"]
    assert found["pipe"] == "P2"
    assert found["position_low_m"] < 3000 < found["position_high_m"] < found["position_low_m"] + 600


def test_the_page_draws_the_friction(tables):
    page = next(
        text for name, text in chain.report(SITE, tables).items() if name.startswith("sites")
    )
    assert "friction against its baseline" in page


def test_the_interval_allows_for_weather_before_there_is_a_history_of_it():
    misses_sd = []
    for seed in range(24):
        scenario = {"duration_h": 60, "interval_s": 60, "friction": {"weather": 0.002}}
        tables = diagnose(line_table(), **scenario, seed=seed, leaks=[leak(start_h=36)])
        [found] = tables["leaks"]
        sd_m = (found["position_high_m"] - found["position_low_m"]) / 3.92
        misses_sd.append((found["position_m"] - 3500) / sd_m)
    assert np.sum(np.square(misses_sd)) < chi2.ppf(0.99, len(misses_sd))
