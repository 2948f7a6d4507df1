"""Check that a fitted fall is a loss from the zone, and has no other explanation.

Each check compares two explanations: that none of the fitted fall is a leak, and that all of it is.
The limit between them is half of the fall.
"""

import numpy as np

from leakflow.tasks.detection.pressure.zone_pressure import FEWEST_BLOCKS, ZonePressure
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.pressure_state import Fall
from leakflow.tasks.model.conventions import CLEAR_SD
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries

# The values in this file are engineering judgement.
# The slopes before and after an onset are measured over this many blocks at most: enough to average
# the noise, and few enough that the trend hardly turns.
SLOPE_BLOCKS = 60
# In a longer gap of the record, the line may have been run and shut in again at a lower pressure.
_BLIND_GAP_S = 600.0


def is_leak(fall: Fall, window: ZonePressure, series: RawSeries, model: PipelineModel) -> bool:
    """Whether a fall passes every check. `series` holds the window's blocks."""
    times_s = [fall.onset_s, fall.seen_s]
    first, last = np.searchsorted(window.time_s, times_s).clip(0, len(window.time_s) - 1).tolist()
    return (
        _shows_in_readings(fall, window, first, last)
        and not _is_in_outage(fall, window, first, last)
        and _shows_at_every_gauge(fall, window, first, last)
        and _metered_kg(window, series, model, first, last) < 0.5 * fall.lost_kg
    )


def _shows_in_readings(fall: Fall, window: ZonePressure, first: int, last: int) -> bool:
    """Whether the readings themselves fall faster than before the onset, as the fit says.

    A poor fit can cancel a false bend with an opposite turn of the trend.
    """
    if first < 2 or last == first:
        return True
    time_s, pressure_pa = window.time_s, window.pressure_pa
    last = min(last, first + SLOPE_BLOCKS)
    before = slice(max(first - SLOPE_BLOCKS, 0), first + 1)
    lag = max(1, (first - before.start) // 6)
    before_pa_s = (pressure_pa[before][lag:] - pressure_pa[before][:-lag]) / (
        time_s[before][lag:] - time_s[before][:-lag]
    )
    during_pa_s = (pressure_pa[last] - pressure_pa[first]) / (time_s[last] - time_s[first])
    return bool(np.median(before_pa_s) - during_pa_s > 0.5 * fall.rate_kg_s / window.zone.kg_per_pa)


def _is_in_outage(fall: Fall, window: ZonePressure, first: int, last: int) -> bool:
    """Whether the fall has ended, and most of it lies in one long gap of the record."""
    gap_s = np.diff(window.time_s[first : last + 1]).max(initial=0)
    longest_s = max(_BLIND_GAP_S, 2 * window.block_s, 0.5 * (fall.seen_s - fall.onset_s))
    return bool(fall.end_s and gap_s > longest_s)


def _shows_at_every_gauge(fall: Fall, window: ZonePressure, first: int, last: int) -> bool:
    """Whether every gauge fell with the mean. If only some gauges fell, they are at fault."""
    count = max(3, min(last - first, FEWEST_BLOCKS))
    if window.period_s > window.block_s:
        # The gauges swing against each other with up to twice the period of their mean. A median
        # over whole swings ignores that.
        swing = 2 * window.period_s / window.block_s
        count = round(np.ceil(count / swing) * swing)
    above_mean_pa: Floats = window.gauges_pa - (window.gauges_pa @ window.zone.weights)[:, None]
    before_pa = np.median(above_mean_pa[: first + 1][-count:], axis=0)
    after_pa = np.median(above_mean_pa[last:][:count], axis=0)
    return bool((after_pa - before_pa).max() <= 0.5 * fall.lost_kg / window.zone.kg_per_pa)


def _metered_kg(
    window: ZonePressure, series: RawSeries, model: PipelineModel, first: int, last: int
) -> float:
    """Return the mass that the zone's meters saw leave in the fall, less three standard errors."""
    meters, inward = window.zone.meters, model.sensors.inward
    outflow_kg_s = -np.nan_to_num(series.value[:, meters]) @ inward[meters]
    zero_kg_s = np.median(outflow_kg_s[: first + 1]) if first else 0.0
    during_kg_s = outflow_kg_s[first : last + 1] - zero_kg_s
    sd_kg_s = np.std(outflow_kg_s[: first + 1]) * np.sqrt(1 / len(during_kg_s) + 1 / (first + 1))
    return float((during_kg_s.mean() - CLEAR_SD * sd_kg_s) * len(during_kg_s) * window.block_s)
