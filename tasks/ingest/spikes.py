"""Spike screening: a Hampel filter that runs only where the signal jumps."""

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools, Floats, compiled, quick_median

_JUMP_SD = 5.0
_SPIKE_SD = 5.0
_TAIL_SD = 2.0
_MAD_TO_SD = 1.4826
_LONGEST_SPIKE_S = 4.0
_SAMPLED_STEPS = 10_000


def find_spikes(values: Floats, interval_s: float) -> Bools:
    """Flag brief excursions, with their decaying tails. Steps and ramps are left alone."""
    stride = max(1, len(values) // _SAMPLED_STEPS)
    steps = np.abs(values[1::stride] - values[:-1:stride])
    steps = steps[steps > 0]
    if len(values) < 5 or not len(steps):
        return np.zeros(len(values), np.bool_)
    # In a signal that hardly ever moves, the moves themselves may be the spikes.
    is_still = len(steps) * stride < 0.05 * len(values)
    step_sd = 0.0 if is_still else _MAD_TO_SD * quick_median(steps)
    reach = int(np.clip(_LONGEST_SPIKE_S / interval_s, 3, 50))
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
            scale = max(_MAD_TO_SD * _median(window), step_sd / np.sqrt(2.0))
            if abs(values[i] - centre) > _SPIKE_SD * scale:
                side, stop = np.sign(values[i] - centre), min(i + reach, count)
                while i < stop and side * (values[i] - centre) > _TAIL_SD * scale:
                    spike[i] = True
                    i += 1
                continue
        i += 1
    return spike
