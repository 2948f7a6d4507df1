"""Turn the gauges of a shut-in zone into one mean pressure, with an error for each block.

The mass in a shut-in zone follows the mean of the pressure over the zone's volume. The weighted
mean of the gauges estimates that pressure, once its ringing has been averaged out. A block's error
is the largest of three:

- The gauges' noise, measured by third differences in the calmest blocks.
- The ringing that the running mean has left.
- The error of a gauge that moves in steps of q, because of rounding or a deadband. In a drift, that
  error is a sawtooth with a variance of q^2 / 12. The bends could fit one tooth of m blocks, and
  would gain a chi-square of m q^2 / (12 sigma^2). The error sigma is raised until that gain is too
  small to keep a bend.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri

from leakflow.tasks.detection.pressure.ringing import ringing_period_s, running_mean
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.conventions import OUTLIER_SD
from leakflow.tasks.model.series import RawSeries, runs
from leakflow.tasks.model.zones import Zone

# The values in this file are engineering judgement, unless a derivation is given.
# The fewest blocks that are fitted: twice as many as a trend with one bend has unknowns.
FEWEST_BLOCKS = 12
# A floor on the noise, so that noise-free readings get a finite weight. It is 1 mm of water.
_LEAST_NOISE_PA = 10.0
# Noise is measured on this share of the blocks, the calmest, so that leaks do not inflate it.
_CALM_SHARE = 0.3
# Noise with memory looks larger in means of several blocks than in single blocks.
_MEAN_LENGTHS = (2, 4, 8)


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
    period_s: float  # of the running mean; one block if the ringing is faster than that
    resolution_pa: float  # the step in which the coarsest gauge moves; zero if none stands still

    @property
    def shortest_slope_s(self) -> float:
        """How long a slope must hold to be more than a jump.

        Three blocks are the fewest that can show a straight line. The running mean spreads a jump
        over one period, and half a period is added as a margin.
        """
        return max(3 * self.block_s, 1.5 * self.period_s)

    def mean_root_pa(self, start_s: float, end_s: float) -> float:
        """Return the mean square root of the pressure, to which a hole's flow is proportional."""
        pressure_pa = np.interp(np.linspace(start_s, end_s, 9), self.time_s, self.pressure_pa)
        return float(np.sqrt(np.maximum(pressure_pa, 1.0)).mean())


def zone_pressure(series: RawSeries, rows: Ints, zone: Zone) -> ZonePressure:
    """Return the zone's mean pressure, in those of the blocks that have a whole period around."""
    gauges_pa, block_s = _filled_gauges_pa(series, rows, zone), float(series.duration_s[0])
    time_s, raw_pa = series.middle_s[rows], gauges_pa @ zone.weights
    period_s = max(ringing_period_s(time_s, raw_pa, block_s, zone.travel_s), block_s)
    if period_s > block_s:
        mean_pa = running_mean(time_s, raw_pa, period_s)
        # The mean's steps are differences over one period: noise twice over, and little ringing.
        lagged_pa = np.diff(mean_pa) * period_s / np.diff(time_s)
        white_pa = min(_white_noise_pa(raw_pa, 1), _white_noise_pa(lagged_pa, 1) / np.sqrt(2))
        # A second running mean shows what the first has left, and where it has rounded a bend.
        left_pa = mean_pa - running_mean(time_s, mean_pa, period_s)
        ringing_pa = np.sqrt(running_mean(time_s, left_pa**2, period_s).clip(0))
    else:
        mean_pa, white_pa = raw_pa, _white_noise_pa(raw_pa, 1)
        ringing_pa = _local_scatter_pa(time_s, raw_pa) - white_pa
    lasting_pa = (
        _white_noise_pa(mean_pa, n) for n in _MEAN_LENGTHS if len(rows) >= FEWEST_BLOCKS * n
    )
    steps = [_stepping(series.value[:, g], series.moves[:, g], rows) for g in zone.gauges]
    calm_pa = max(_LEAST_NOISE_PA, white_pa, *lasting_pa, *(error_pa for _, error_pa in steps))
    is_kept = np.minimum(time_s - time_s[0], time_s[-1] - time_s) >= 0.5 * (period_s - block_s)
    return ZonePressure(
        zone,
        rows[is_kept],
        time_s[is_kept],
        gauges_pa[is_kept],
        mean_pa[is_kept],
        np.maximum(ringing_pa[is_kept], calm_pa),
        block_s,
        period_s,
        resolution_pa=max(step_pa for step_pa, _ in steps),
    )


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


def _stepping(pressure_pa: Floats, moves: Floats, rows: Ints) -> tuple[float, float]:
    """Return the step in which a gauge moves, and the error that it causes in the blocks `rows`.

    The step is the lower quartile of the single moves between blocks in which the gauge stood
    still. A ringing line makes larger moves, so all the blocks are searched. A reading that was
    dropped as a spike can join two opposite moves into a smaller one.
    """
    is_still = (moves == 0) & np.isfinite(pressure_pa)
    is_single = np.diff(np.cumsum(moves)[is_still]) == 1
    if not (is_single.any() and is_still[rows].any()):
        return 0.0, 0.0
    step_pa = float(np.quantile(np.abs(np.diff(pressure_pa[is_still]))[is_single], 0.25))
    longest_hold = max(map(len, runs(is_still[rows])))
    return step_pa, step_pa * float(np.sqrt(max(1.0, longest_hold / OUTLIER_SD**2) / 12))


def _local_scatter_pa(time_s: Floats, pressure_pa: Floats) -> Floats:
    """Return the scatter around each block, in which ringing that is faster than a block shows.

    A block's distance from the line between its neighbours has 1.5 times the variance of a block.
    A running median ignores the bends.
    """
    share = (time_s[1:-1] - time_s[:-2]) / (time_s[2:] - time_s[:-2])
    between_pa = (1 - share) * pressure_pa[:-2] + share * pressure_pa[2:]
    distance_pa = np.pad(np.abs(pressure_pa[1:-1] - between_pa), 1, "edge")
    return np.asarray(median_filter(distance_pa, 7, mode="mirror") / ndtri(0.75) / np.sqrt(1.5))


def _white_noise_pa(pressure_pa: Floats, length: int) -> float:
    """Return the white noise that would scatter means of `length` blocks as much as is seen.

    Third differences remove the trend, and multiply the variance by 1 + 9 + 9 + 1 = 20.
    """
    means = np.convolve(pressure_pa - pressure_pa[0], np.ones(length) / length, "valid")
    for _ in range(3):
        means = means[length:] - means[:-length]
    sd_pa = np.quantile(np.abs(means), _CALM_SHARE) / ndtri(0.5 + _CALM_SHARE / 2)
    return float(sd_pa * np.sqrt(length / 20))
