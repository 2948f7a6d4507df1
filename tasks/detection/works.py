"""Book the fluid that is lost during declared works.

    lost mass = sum over the works' blocks of (imbalance - usual imbalance) * block length

The usual imbalance is the median of the hours before the works. It holds the meters' errors and any
open leak, so neither is booked as works.
"""

from dataclasses import replace

import numpy as np

from leakflow.tasks.detection.detector import Detector
from leakflow.tasks.inference.balance import imbalance_kg_s
from leakflow.tasks.inference.new_meters import CALIBRATION_BLOCKS
from leakflow.tasks.model.forecast import with_forecast
from leakflow.tasks.model.series import RawSeries, runs

# The known blocks stand for all the works, unless more than this share is unknown. Engineering
# judgement.
_MOST_UNKNOWN = 0.5


def lost_in_works_kg(detector: Detector, day: RawSeries) -> float:
    """Return what a section loses in works on the day that its detector is about to take in.

    The result is NaN if it cannot be measured: a flow was unknown, or a meter was being worked on.
    """
    model, state, timeline = detector.model, detector.state, detector.model.timeline
    if not (today := timeline.in_works(day.start_s, day.end_s)).any():
        return 0.0
    on_meters = replace(timeline, works=timeline.works_on_meters)
    if state.recent is None or on_meters.in_works(day.start_s, day.end_s).any():
        return np.nan
    series = with_forecast((state.recent + day).plain(), model, detector.calibration.forecast)
    series = state.merged + series if state.merged else series
    imbalance = imbalance_kg_s(series, model)
    is_usual = ~timeline.in_works(series.start_s, series.end_s) & np.isfinite(imbalance)
    lost_kg = 0.0
    for rows in runs(today):
        before = imbalance[is_usual & (series.end_s <= day.start_s[rows[0]])][-CALIBRATION_BLOCKS:]
        during = imbalance[rows - len(day)]
        if not len(before) or np.isnan(during).mean() > _MOST_UNKNOWN:
            return np.nan
        lost_kg += (np.nanmean(during) - np.median(before)) * day.duration_s[rows].sum()
    return float(lost_kg)
