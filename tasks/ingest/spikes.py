"""Find spikes with a Hampel filter, which runs only where the signal jumps.

With m the median of the readings in a window, and s their robust standard deviation, a reading x
begins a spike if

    |x - m| > 5 s,        s = 1.4826 median(|x - m|).

The median follows a step or a ramp, so those are kept.
"""

import numpy as np

from leakflow.tasks.hydraulics.numerics import SD_PER_MAD, Bools, Floats, compiled, quick_median

# These values are engineering judgement.
# Normal noise exceeds five standard deviations in one reading of 1.7 million. The filter runs only
# after a step of that size, which saves nearly all its time, and a spike must stand as far out.
_JUMP_SD = _SPIKE_SD = 5.0
_TAIL_SD = 2.0  # a spike lasts until the readings are back within their usual scatter
# An electrical disturbance is over within seconds, and a longer excursion may be the water's own.
# The window reaches this far to each side, so a longer excursion moves its median and is kept.
_LONGEST_SPIKE_S = 4.0
# A median needs a few readings on each side, and the cost of sorting grows with their number.
_LEAST_REACH, _MOST_REACH = 3, 50
_STILL_SHARE = 0.05  # a signal is still if fewer of its readings than this share move
_SAMPLED_STEPS = 10_000  # these give the size of a usual step to about 1%


def find_spikes(values: Floats, interval_s: float) -> Bools:
    """Flag brief excursions, with their decaying tails. Steps and ramps are left alone."""
    stride = max(1, len(values) // _SAMPLED_STEPS)
    steps = np.abs(values[1::stride] - values[:-1:stride])
    steps = steps[steps > 0]
    if len(values) < 5 or not len(steps):
        return np.zeros(len(values), np.bool_)
    # In a still signal, the moves themselves may be the spikes.
    is_still = len(steps) * stride < _STILL_SHARE * len(values)
    step_sd = 0.0 if is_still else SD_PER_MAD * quick_median(steps)
    reach = int(np.clip(_LONGEST_SPIKE_S / interval_s, _LEAST_REACH, _MOST_REACH))
    return _hampel(values, step_sd, reach)


@compiled
def _median(window: Floats) -> float:
    """Sort the few values in place and return the middle one."""
    for i in range(1, len(window)):
        value, j = window[i], i
        while j > 0 and window[j - 1] > value:
            window[j] = window[j - 1]
            j -= 1
        window[j] = value
    return float(window[len(window) // 2])


@compiled
def _hampel(values: Floats, step_sd: float, reach: int) -> Bools:
    count = len(values)
    spike = np.zeros(count, np.bool_)
    window = np.empty(min(2 * reach + 1, count))
    i = 0
    while i < count:
        if i == 0 or abs(values[i] - values[i - 1]) > _JUMP_SD * step_sd:
            first = min(max(i - reach, 0), count - len(window))
            for j in range(len(window)):
                window[j] = values[first + j]
            centre = _median(window)
            for j in range(len(window)):
                window[j] = abs(window[j] - centre)
            scale = max(SD_PER_MAD * _median(window), step_sd / np.sqrt(2.0))
            if abs(values[i] - centre) > _SPIKE_SD * scale:
                side, stop = np.sign(values[i] - centre), min(i + reach, count)
                while i < stop and side * (values[i] - centre) > _TAIL_SD * scale:
                    spike[i] = True
                    i += 1
                continue
        i += 1
    return spike
