"""A totaliser's count as a flow."""

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints

_HOUR_US = 3.6e9
# These values are engineering judgement.
_IMPLAUSIBLE = 10.0  # a count has jumped if it gives this multiple of the flow's 80th percentile
_OUTAGE_INTERVALS = 3.5  # two missing readings are bridged, and three are an outage
_COARSE_SHARE = 0.1  # pulses are coarse if more than this share of them is followed by a wait


def hourly_gains(
    times_us: Ints, counts: Floats, at_us: Ints, interval_us: float
) -> tuple[Ints, Floats]:
    """Return those of `at_us` at which the gain is known, and its mean about each.

    The step in which the count rolls over, is reset or jumps is unknown, as is an outage.
    """
    if len(counts) < 3:
        return at_us[:0], counts[:0]
    steps, steps_us = np.diff(counts), np.diff(times_us)
    is_known = ~_is_broken(steps / steps_us)
    is_known &= steps_us <= _OUTAGE_INTERVALS * max(np.quantile(steps_us, 0.9), interval_us)
    if not is_known.any():
        return at_us[:0], counts[:0]
    usual = np.interp(times_us[1:], times_us[1:][is_known], (steps / steps_us)[is_known]) * steps_us
    steps = np.where(is_known, steps, usual)
    total, corners = np.r_[0.0, np.cumsum(steps)], _corners(steps)
    first_us, last_us = (
        np.clip(at_us + side * interval_us, times_us[0], times_us[-1]) for side in (-1, 1)
    )
    gained, unknown = (
        np.interp(last_us, x_us, y) - np.interp(first_us, x_us, y)
        for x_us, y in (
            (times_us[corners], total[corners]),
            (times_us, np.r_[0, np.cumsum(~is_known)]),
        )
    )
    kept = (unknown < 1e-6) & (last_us - first_us >= interval_us)
    return at_us[kept], gained[kept] / (last_us - first_us)[kept] * _HOUR_US


def _is_broken(rates: Floats) -> Bools:
    moving = np.abs(rates[rates != 0])
    is_broken = np.abs(rates) > _IMPLAUSIBLE * (np.quantile(moving, 0.8) if len(moving) else 0.0)
    # A flow that reverses passes through zero, and goes on for a while.
    before, after = np.r_[rates[1], rates[:-1]], np.r_[rates[1:], rates[-2]]
    is_reset = (before >= 0) & (after >= 0) & (rates < -1.5 * np.minimum(before, after))
    is_broken |= is_reset & (np.maximum(before, after) > 0)
    # The other side of a wrong count.
    is_beside = np.r_[is_broken[1:], False] | np.r_[False, is_broken[:-1]]
    calm = np.median(moving) if len(moving) else 0.0
    return np.asarray(is_broken | (is_beside & (np.abs(rates) > 2 * calm)))


def _corners(steps: Floats) -> Bools:
    """Flag the readings between which the count is taken to rise evenly.

    Coarse pulses are spread over the wait for them, unless the flow has plainly stopped.
    """
    corners, pulses = np.ones(len(steps) + 1, bool), np.flatnonzero(steps)
    waits = np.diff(pulses)
    if len(waits) and np.mean(waits > 1) > _COARSE_SHARE:
        longest = 4 * np.quantile(waits, 0.9)
        is_waiting = np.repeat(waits <= longest, waits) & (
            steps[pulses[0] + 1 : pulses[-1] + 1] == 0
        )
        corners[pulses[0] + 2 : pulses[-1] + 2] = ~is_waiting
    return corners
