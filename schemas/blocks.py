"""Choose the length of a site's blocks: the intervals over which its readings are averaged."""

from collections.abc import Iterable

import numpy as np
import polars as pl
from numpy.typing import NDArray

# Each divides a quarter of an hour, so blocks never straddle any zone's midnight.
_BLOCK_LENGTHS_S = (0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 15, 30, 60, 100, 150, 300, 450, 900)
# These are for half-hourly and hourly readings. Such blocks count from the site's midnight.
_LONG_BLOCKS_S = (1800, 3600)
_BLOCKS_IN_BASELINE = 200
_USUAL_BLOCK_S = 300
_ENOUGH_BASELINE_S = 86_400.0


def reading_interval_s(times_us: NDArray[np.int64]) -> float:
    """Return the usual time between sorted readings."""
    stride = max(1, len(times_us) // 10_000)
    steps_us = times_us[1::stride] - times_us[:-1:stride]
    if len(steps_us) and 2 * np.count_nonzero(steps_us == steps_us[0]) > len(steps_us):
        return float(steps_us[0]) / 1e6  # the median, without sorting
    return float(np.median(steps_us)) / 1e6 if len(steps_us) else float(_BLOCK_LENGTHS_S[-1])


def choose_block_s(interval_s: float, baseline_s: float) -> float:
    """Return a block length that leaves the baseline enough blocks to learn its noise from."""
    longest_s = min(baseline_s / _BLOCKS_IN_BASELINE, _USUAL_BLOCK_S)
    preferred_s = max((s for s in _BLOCK_LENGTHS_S if s <= longest_s), default=0.0)
    lengths_s = (*_BLOCK_LENGTHS_S, *_LONG_BLOCKS_S)
    shortest_s = min((s for s in lengths_s if s >= 0.98 * interval_s), default=lengths_s[-1])
    return float(max(preferred_s, shortest_s))


def baseline_block_s(times_by_day: Iterable[pl.Series]) -> float | None:
    """Return the block length [s] for a baseline's sorted times; None if it has no readings."""
    interval_s = recorded_s = 0.0
    has_readings = False
    for times in times_by_day:
        has_readings |= len(times) > 0
        if len(times) > 1:
            interval_s = reading_interval_s(times.to_physical().to_numpy())
            recorded_s += interval_s * len(times)
        if recorded_s >= _ENOUGH_BASELINE_S:
            break
    if recorded_s:
        return choose_block_s(interval_s, recorded_s)
    # No day has two readings. Calibration will report that the readings are too rare.
    return float(_LONG_BLOCKS_S[-1]) if has_readings else None
