"""Readings stored on change: each value holds until the next, unless the historian was down."""

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints

# These values are engineering judgement.
_SAMPLES_PER_BLOCK = 30  # of a held value; a step is then timed to 3% of a block
_ON_TIME = 0.9  # the share of even steps from which a tag counts as scanned on a clock
# The historian counts as down if no tag is stored for this many usual gaps, and for this long.
_SILENCE_PER_USUAL_GAP, _SHORTEST_OUTAGE_S = 10, 300.0


def is_periodic(times_us: Ints) -> bool:
    """Whether a tag is stored on a clock, so that a missing row is a missing reading."""
    steps_us = np.diff(times_us)
    if len(steps_us) < 10:
        return False
    usual_us = np.median(steps_us)
    return bool(np.mean(np.abs(steps_us - usual_us) <= 0.25 * usual_us) >= _ON_TIME)


def live_times_us(all_times_us: Ints, block_s: float, hold_s: float | None) -> Ints:
    """Return even times at which the historian was running, given the times of all tags' rows.

    Without `hold_s`, a long silence of every tag at once is taken for an outage.
    """
    step_us = max(round(block_s * 1e6 / _SAMPLES_PER_BLOCK), 1)
    gaps_us = np.diff(all_times_us)
    usual_us = float(np.quantile(gaps_us, 0.9)) if len(gaps_us) else 0.0
    longest_us = (
        1e6 * hold_s if hold_s else max(_SILENCE_PER_USUAL_GAP * usual_us, 1e6 * _SHORTEST_OUTAGE_S)
    )
    stop_us = all_times_us[-1] + (longest_us if hold_s else usual_us + 1)
    grid_us = np.arange(-(-all_times_us[0] // step_us), -(-int(stop_us) // step_us)) * step_us
    if hold_s:
        return grid_us
    row = np.searchsorted(all_times_us, grid_us, side="right") - 1
    is_live: Bools = (np.append(gaps_us, 0)[row] <= longest_us) | (
        grid_us - all_times_us[row] <= usual_us
    )
    return grid_us[is_live]


def held_values(times_us: Ints, values: Floats, at_us: Ints, hold_s: float | None) -> Floats:
    """Return the value in force at each time; NaN if there is none, or it is bad or stale."""
    row = np.searchsorted(times_us, at_us, side="right") - 1
    is_stale = (row < 0) | (at_us - times_us[row] > 1e6 * (hold_s or np.inf))
    return np.where(is_stale, np.nan, values[row])
