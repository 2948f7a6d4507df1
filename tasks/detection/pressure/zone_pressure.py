"""Turn the gauges of a shut-in zone into one mean pressure, with an error for each block.

The mass in a shut-in zone follows the mean of the pressure over the zone's volume. The weighted
mean of the gauges estimates that pressure, but it also holds ringing: the standing waves that every
change of flow starts. Their periods all divide the longest period T, so the running mean

    p_mean(t) = (1 / T) * integral of p from t - T/2 to t + T/2

cancels them. In a pipe of length L that is closed at both ends, T = 2 L / a for a wave speed a
(Wylie and Streeter, Fluid Transients in Systems).
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.special import ndtri

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.series import RawSeries
from leakflow.tasks.model.zones import Zone

# The values in this file are engineering judgement, unless a derivation is given.
# A floor on the noise, so that noise-free readings get a finite weight. It is 1 mm of water.
_LEAST_NOISE_PA = 10.0
# Noise is measured on this share of the blocks, the calmest, so that leaks do not inflate it.
_CALM_SHARE = 0.3
# Noise with memory looks larger in means of several blocks than in single blocks.
_MEAN_LENGTHS = (2, 4, 8)
# The share of the ringing that the running mean is assumed to leave. The period comes from the
# drawn wave speed, which is not exact.
_RINGING_LEFT = 0.5
# If one gauge has more than this weight in the mean, the gauges do not stand at opposite ends.
_LOPSIDED_WEIGHT = 0.7
# A slope is a rate only if it holds for this many blocks, and this many travel times of a wave.
# Three points are the fewest that can show a straight line.
_SHORTEST_SLOPE = 3


@dataclass(frozen=True)
class ZonePressure:
    """A zone's mean pressure over the blocks of one window, with the ringing averaged out."""

    zone: Zone
    rows: Ints  # of the blocks in the series
    time_s: Floats
    gauges_pa: Floats  # [block, gauge], before averaging
    pressure_pa: Floats
    noise_pa: Floats
    block_s: float
    resolution_pa: float  # the step in which the readings move; zero if they move freely

    @property
    def shortest_slope_s(self) -> float:
        """How long a slope must hold to be more than a jump, or the ringing after a jump."""
        return _SHORTEST_SLOPE * max(self.block_s, self.zone.travel_s)

    def mean_root_pa(self, start_s: float, end_s: float) -> float:
        """Return the mean square root of the pressure, to which a hole's flow is proportional."""
        pressure_pa = np.interp(np.linspace(start_s, end_s, 9), self.time_s, self.pressure_pa)
        return float(np.sqrt(np.maximum(pressure_pa, 1.0)).mean())


def zone_pressure(series: RawSeries, rows: Ints, zone: Zone) -> ZonePressure:
    """Return the zone's mean pressure, in those of the blocks that have a whole period around."""
    gauges_pa, block_s = _filled_gauges_pa(series, rows, zone), float(series.duration_s[0])
    resolution_pa = _resolution_pa(gauges_pa, series.moves[np.ix_(rows, zone.gauges)])
    time_s, raw_pa = series.middle_s[rows], gauges_pa @ zone.weights
    # Gauges at opposite ends cancel the slowest standing wave, which halves the period.
    period_s = zone.travel_s * (2 if zone.weights.max() > _LOPSIDED_WEIGHT else 1)
    mean_pa = running_mean(time_s, raw_pa, period_s) if period_s > block_s else raw_pa
    noise_pa = _block_noise_pa(time_s, raw_pa, mean_pa, resolution_pa)
    is_kept = np.minimum(time_s - time_s[0], time_s[-1] - time_s) >= 0.5 * (period_s - block_s)
    return ZonePressure(
        zone,
        rows[is_kept],
        time_s[is_kept],
        gauges_pa[is_kept],
        mean_pa[is_kept],
        noise_pa[is_kept],
        block_s,
        resolution_pa,
    )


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


def _filled_gauges_pa(series: RawSeries, rows: Ints, zone: Zone) -> Floats:
    """Return the readings [block, gauge]. A missing reading is filled from the other gauges."""
    values = series.value[np.ix_(rows, zone.gauges)]
    is_known = np.isfinite(values)
    if not (is_complete := is_known.all(axis=1)).any():
        # No block shows how the gauges differ, so the most complete gauge stands for them all.
        is_complete = np.ones(len(rows), bool)
        values = np.repeat(values[:, [is_known.sum(axis=0).argmax()]], values.shape[1], axis=1)
        values = np.where(np.isnan(values), np.nanmedian(values), values)
    offsets = values[is_complete] - values[is_complete].mean(axis=1, keepdims=True)
    offsets = np.column_stack([np.interp(rows, rows[is_complete], column) for column in offsets.T])
    filled = np.nanmean(values - offsets, axis=1)[:, None] + offsets
    return np.where(np.isnan(values), filled, values)


def _resolution_pa(gauges_pa: Floats, moves: Floats) -> float:
    """Return the largest step in which a gauge moves, among those that often stand still."""
    # A step within a block is shared between two block means, so means two apart are compared.
    steps = np.abs(gauges_pa[2:] - gauges_pa[:-2])
    is_coarse = (moves == 0).mean(axis=0) > _CALM_SHARE
    usual = [np.quantile(s[s > 1e-3], 0.25) for s in steps.T[is_coarse] if (s > 1e-3).any()]
    return float(max(usual, default=0.0))


def _block_noise_pa(
    time_s: Floats, raw_pa: Floats, mean_pa: Floats, resolution_pa: float
) -> Floats:
    """Return each block's standard error, which is larger while the line rings."""
    # Rounding to a step q has a standard deviation of q / sqrt(12), or about 0.3 q.
    calm_pa = max(_LEAST_NOISE_PA, 0.3 * resolution_pa, _white_noise_pa(raw_pa, 1))
    for length in (n for n in _MEAN_LENGTHS if len(time_s) >= 12 * n):
        calm_pa = max(calm_pa, _white_noise_pa(mean_pa, length))
    if mean_pa is not raw_pa:
        ringing_pa = np.sqrt(uniform_filter1d((raw_pa - mean_pa) ** 2, 9).clip(0))
        return np.asarray(np.maximum(_RINGING_LEFT * ringing_pa, calm_pa))
    # Ringing that is faster than a block shows as scatter about the line between a block's two
    # neighbours. That difference has 1.5 times the variance of one block.
    share = (time_s[1:-1] - time_s[:-2]) / (time_s[2:] - time_s[:-2])
    between_pa = (1 - share) * raw_pa[:-2] + share * raw_pa[2:]
    scatter_pa = np.pad(np.abs(raw_pa[1:-1] - between_pa), 1, "edge") / ndtri(0.75) / np.sqrt(1.5)
    return np.asarray(np.maximum(median_filter(scatter_pa, 7, mode="mirror") - calm_pa, calm_pa))


def _white_noise_pa(pressure_pa: Floats, length: int) -> float:
    """Return the white noise that would scatter means of `length` blocks as much as is seen.

    Third differences remove the trend, and multiply the variance by 1 + 9 + 9 + 1 = 20.
    """
    means = np.convolve(pressure_pa - pressure_pa[0], np.ones(length) / length, "valid")
    for _ in range(3):
        means = means[length:] - means[:-length]
    sd_pa = np.quantile(np.abs(means), _CALM_SHARE) / ndtri(0.5 + _CALM_SHARE / 2)
    return float(sd_pa * np.sqrt(length / 20))
