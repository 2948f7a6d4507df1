"""The errors of meters that the baseline did not calibrate, as unknowns of the mass balance.

A meter is new if it replaced another, was worked on, or carried no flow in the baseline. Its error
is an unknown share of its flow, plus an unknown slope about its usual flow. The sequential test
treats these as constants with wide priors, so the step that a new meter causes raises no alarm.

The calibrated balance needs their values. These are estimated by Bayesian linear regression on the
hours before and after the meter's first use, together with a free constant. That constant holds
any leak that runs across the change, so the leak keeps its size.
"""

from typing import NamedTuple

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.balance import closed_flows
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.model.conventions import CLEAR_SD
from leakflow.tasks.model.events import progress
from leakflow.tasks.model.noise import SHUT_SHARE
from leakflow.tasks.model.parameters import ZERO_PER_ACCURACY
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries
from leakflow.tasks.model.timeline import NEW_SENSOR_SD

# The length of a calibration: three hours of 5-minute blocks. Engineering judgement: the white
# noise is then below the meters' drift, so a longer time would gain little.
CALIBRATION_BLOCKS = 36
# A bound on the memory: the blocks around this many renewals fill a quarter of the older blocks.
_REMEMBERED = 4


class NewMeter(NamedTuple):
    """A meter's unknown errors."""

    errors: Floats  # [block, unknown]: the imbalance that one prior standard deviation causes
    first: int  # the first block in which the meter is in use; the number of blocks if none


def new_meters(
    series: BlockSeries, model: PipelineModel, calibration: Calibration
) -> list[NewMeter]:
    """Return the meters that are new since the baseline."""
    profile, meters = calibration.profile, model.meters.tolist()
    starts = [(meter, calibration.end_s, 0.0) for meter in profile.new_sensors if meter in meters]
    starts += [
        (meter, renewal.start_s, renewal.added_kg_s)
        for renewal in model.timeline.renewals
        for meter in meters
        if renewal.sensor == meter and renewal.start_s >= calibration.end_s
    ]
    found, flows = [], closed_flows(series, model, calibration.noise) if starts else series.value
    for meter, start_s, added_kg_s in starts:
        flow, level = flows[:, meters.index(meter)], profile.level[meter]
        is_running = np.abs(series.value[:, meter]) > SHUT_SHARE * level
        in_use = is_running * progress(series.start_s, series.end_s, start_s, 0.0)
        share = np.hypot(NEW_SENSOR_SD, added_kg_s / level)
        # The second unknown lets the error be constant instead of proportional to the flow.
        errors = np.column_stack([share * flow, NEW_SENSOR_SD * (flow - profile.centre[meter])])
        if meter in profile.new_sensors:  # it has no usual flow yet, so this unknown is its zero
            errors[:, 1] = ZERO_PER_ACCURACY * model.sensors.accuracy[meter] * level
        found.append(NewMeter(errors * in_use[:, None], int(np.append(in_use > 0, True).argmax())))
    return found


def renewal_times_s(
    series: BlockSeries, model: PipelineModel, calibration: Calibration
) -> list[float]:
    """Return the latest moments in these blocks at which a sensor or the friction started afresh.

    The blocks around them tie the later readings to the baseline, so they should be remembered.
    """
    if not (len(series) and (model.timeline.renewals or calibration.profile.new_sensors)):
        return []
    times_s = {r.start_s for r in model.timeline.renewals if r.sensor not in model.meters}
    firsts = (meter.first for meter in new_meters(series, model, calibration))
    times_s |= {float(series.start_s[first]) for first in firsts if first < len(series)}
    return sorted(t for t in times_s if calibration.end_s <= t < series.end_s[-1])[-_REMEMBERED:]


def calibration_span_s(
    series: BlockSeries, meter: NewMeter, block_s: float
) -> tuple[float, float] | None:
    """Return the start and end of a meter's first hours in use, if it has been used."""
    if meter.first == len(series):
        return None
    start_s = float(series.start_s[meter.first])
    return start_s, start_s + CALIBRATION_BLOCKS * block_s


def first_hours_fit(
    residuals: ResidualSeries, meter: NewMeter, calibration: Calibration
) -> tuple[Floats, Floats]:
    """Return the estimate and covariance of a meter's unknowns, from a calibrated imbalance."""
    span_s, first = CALIBRATION_BLOCKS * calibration.block_s, meter.first
    count = meter.errors.shape[1]
    if first in (0, len(residuals)):
        return np.zeros(count), np.eye(count)
    from_s = residuals.end_s[first - 1] - span_s
    start = int(np.searchsorted(residuals.end_s, from_s, side="right"))
    stop = int(np.searchsorted(residuals.start_s, residuals.start_s[first] + span_s))
    level = np.full((stop - start, 1), calibration.profile.throughput_kg_s)
    window = residuals.first(stop).after(from_s).with_states(level)
    residual, columns, _ = window.innovations(meter.errors[start:stop])
    covariance = np.asarray(np.linalg.inv(columns.T @ columns + np.eye(count)), float)
    estimate = covariance @ (columns.T @ residual)
    usual = meter.errors[first:stop].mean(axis=0)
    # A step that is clearly beyond the prior is no meter's error. It stays in the
    # calibrated balance, so that a burst during the exchange is published.
    if abs(usual @ estimate) > CLEAR_SD * np.linalg.norm(usual):
        estimate[:] = 0.0
    return estimate, covariance
