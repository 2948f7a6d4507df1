from dataclasses import replace

import numpy as np
import pytest

from leakflow.tasks.inference.alarm_rules import alarm_threshold
from leakflow.tasks.inference.changes import AlarmRules
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.inference.scan import step_ratios, track_changes
from leakflow.tasks.model.error_states import Memory

TIMES = np.arange(600.0)


def residuals_with(signal, seed):
    """Unit white noise, drift of 0.5 that forgets in 40 blocks, and an unknown offset."""
    rng = np.random.default_rng(seed)
    drift = np.linalg.cholesky(np.exp(-np.abs(TIMES[:, None] - TIMES) / 40)) @ rng.normal(size=600)
    ones = np.ones(600)
    residual = signal + rng.normal(size=600) + 0.5 * drift + 30
    loading, memory = np.column_stack([0.5 * ones, 100 * ones]), (Memory(40), Memory())
    return ResidualSeries(
        TIMES, TIMES + 1, residual, ones, loading, memory, ones, np.empty((600, 0)), 0 * ones
    )


def test_false_alarms_are_rarer_than_promised_despite_drift():
    runs, blocks_between_alarms = 60, 2000
    threshold = alarm_threshold(blocks_between_alarms / (365.25 * 86_400), 1.0, 1e6)
    rules = AlarmRules(1.0, 0.0, 200.0, threshold)
    peaks = np.array([step_ratios(residuals_with(0, s), 200, rules)[0].max() for s in range(runs)])
    assert (peaks > threshold).sum() <= runs * 400 / blocks_between_alarms
    assert np.median(peaks) > 1.5


@pytest.mark.parametrize("seed", range(4))
def test_a_rise_and_a_fall_are_timed_and_sized(seed):
    signal = 10.0 * (TIMES >= 300) - 10.0 * (TIMES >= 450)
    changes, _ = track_changes(residuals_with(signal, seed), [], 200, 0, AlarmRules(1, 0, 200, 5))
    assert [c.onset_s for c in changes] == pytest.approx([300, 450], abs=1)
    assert [c.size for c in changes] == pytest.approx([10, -10], abs=1.5)


@pytest.mark.parametrize(("chi_square", "count"), [(34, 0), (60, 2)])
def test_a_brief_pulse_must_pay_for_its_start_and_its_end(chi_square, count):
    # With 5-minute blocks, the prior costs are -2 ln(2 / 105,192) - 2 ln(12 / 105,192) = 39.9.
    ones, start_s, rules = np.ones(600), 300 * TIMES, AlarmRules(300, 0, 60_000, 5)
    pulse = np.sqrt(chi_square / 8) * ((TIMES >= 400) & (TIMES < 408))
    errors = ones, np.full((600, 1), 0.01), (Memory(),)
    residuals = ResidualSeries(
        start_s, start_s + 300, pulse, *errors, ones, np.empty((600, 0)), 0 * ones
    )
    assert step_ratios(residuals, 60_000, rules)[0].max() > rules.threshold
    assert len(track_changes(residuals, [], 60_000, 0, rules)[0]) == count


def test_blocks_that_are_judged_again_give_no_two_changes_one_moment():
    residuals, rules = residuals_with(10.0 * (TIMES >= 400), 0), AlarmRules(1, 0, 200, 5)
    (found,), _ = track_changes(residuals, [], 200, 0, rules)
    redated = replace(found, onset_s=250.0)
    changes, _ = track_changes(residuals, [redated], 200, 600, rules)
    assert len({change.detected_s for change in changes}) == len(changes)
    assert changes[0].detected_s == found.detected_s


@pytest.mark.parametrize("seed", range(4))
def test_growth_is_one_change_and_not_a_staircase(seed):
    signal = -30 * np.expm1(-np.maximum(TIMES - 250, 0) / 80)
    (change,), _ = track_changes(residuals_with(signal, seed), [], 200, 0, AlarmRules(1, 0, 200, 5))
    assert (change.onset_s, change.growth_s) == pytest.approx((250, 80), abs=12)


def white_residuals(signal, **more):
    """Return 600 blocks of five minutes, with unit variance and an unknown offset."""
    ones, none, start_s = np.ones(600), np.empty((600, 0)), 300 * TIMES
    return ResidualSeries(
        start_s,
        start_s + 300,
        signal,
        ones,
        ones[:, None],
        (Memory(),),
        ones,
        none,
        0 * ones,
        **more,
    )


def test_a_spike_of_two_blocks_is_no_change():
    spike = 8.0 * ((TIMES >= 400) & (TIMES < 402))
    rules = AlarmRules(300, 0, 60_000, 5)
    assert track_changes(white_residuals(spike), [], 60_000, 0, rules)[0] == []


def test_an_error_that_comes_and_goes_with_a_meters_flow_is_one_change():
    is_pumping = (TIMES // 40 % 2 == 0).astype(float)
    flows = np.column_stack([np.ones(600), is_pumping])
    residuals = white_residuals(6.0 * is_pumping * (TIMES >= 330), meter_flows=flows)
    [change] = track_changes(residuals, [], 60_000, 0, AlarmRules(300, 0, 60_000, 5))[0]
    assert (change.meter, change.onset_s) == (1, pytest.approx(330 * 300, abs=300))
