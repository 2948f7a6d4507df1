"""Measure the period with which a shut-in zone rings, and average the ringing out.

Every change of flow starts standing waves. Their periods all divide the longest period T, so the
running mean

    p_mean(t) = (1 / T) * integral of p from t - T/2 to t + T/2

cancels them. In a pipe of length L that is closed at both ends, T = 2 L / a for a wave speed a
(Wylie and Streeter, Fluid Transients in Systems). Drawn wave speeds are often far out, so T is
measured: it is the lag at which the pressure's steps from block to block are most like themselves,
the peak of their autocorrelation.
"""

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats

# The values in this file are engineering judgement.
# The range of the period, in drawn travel times. It reaches from one crossing at twice the drawn
# speed to a round trip at a quarter of that speed, as in a plastic pipe or with a little air.
# A longer period is taken for repeated draw-offs.
_PERIOD_TRAVELS = (0.5, 8.0)
# Multiples of the period correlate almost as well as the period itself. So the first peak that
# reaches this share of the highest peak is taken.
_PEAK_SHARE = 0.9
# Ringing that makes up less than this share of the steps' variance is too weak to time.
_LEAST_RINGING_SHARE = 0.5
_STEPS_PER_BLOCK = 16  # in which the autocorrelation is interpolated


def ringing_period_s(time_s: Floats, pressure_pa: Floats, block_s: float, travel_s: float) -> float:
    """Return the period of the ringing.

    If ringing makes up less than half of the steps' variance, it is too weak to time or to matter
    much. The drawn `travel_s` is then returned, which is the period of the mean of two end gauges.

    >>> time_s = 5.0 * np.arange(400)
    >>> round(ringing_period_s(time_s, np.sin(2 * np.pi * time_s / 67), 5.0, travel_s=20.0))
    67
    """
    even_s = np.arange(time_s[0], time_s[-1] + block_s / 2, block_s)
    steps_pa = np.diff(np.interp(even_s, time_s, pressure_pa))
    size = 2 * len(steps_pa)  # padded, so that the correlation does not wrap round
    power = np.abs(np.fft.rfft(steps_pa - steps_pa.mean(), size)) ** 2
    covariance = np.fft.irfft(power, size * _STEPS_PER_BLOCK)
    lag_s = np.arange(len(covariance)) * block_s / _STEPS_PER_BLOCK
    is_peak = (covariance > np.roll(covariance, 1)) & (covariance >= np.roll(covariance, -1))
    is_peak &= covariance > _LEAST_RINGING_SHARE * covariance[0]
    # Blocks cannot show a period of less than two blocks, and a period must repeat a few times.
    is_peak &= lag_s >= max(2 * block_s, _PERIOD_TRAVELS[0] * travel_s)
    is_peak &= lag_s <= min(np.ptp(time_s) / 4, _PERIOD_TRAVELS[1] * travel_s)
    if not is_peak.any():
        return travel_s
    return float(lag_s[is_peak & (covariance >= _PEAK_SHARE * covariance[is_peak].max())][0])


def running_mean(time_s: Floats, pressure_pa: Floats, period_s: float) -> Floats:
    """Return the mean over one period around each time. Near the ends, the span shrinks."""
    half_s = np.minimum(0.5 * period_s, np.minimum(time_s - time_s[0], time_s[-1] - time_s)) + 1e-3
    step_s = np.diff(time_s).min()
    edges_s = np.r_[
        time_s[0] - step_s / 2, 0.5 * (time_s[1:] + time_s[:-1]), time_s[-1] + step_s / 2
    ]
    total = np.r_[0.0, np.cumsum((pressure_pa - pressure_pa[0]) * np.diff(edges_s))]
    within = np.interp(time_s + half_s, edges_s, total) - np.interp(time_s - half_s, edges_s, total)
    return np.asarray(pressure_pa[0] + within / (2 * half_s))
