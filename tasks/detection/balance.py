"""The mass balance as detection watches it, and how small a leak it can show."""

from dataclasses import replace

import numpy as np

from leakflow.tasks.detection.changes import Watch
from leakflow.tasks.detection.scan import alarm_threshold
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.balance import balance_channel, meter_errors
from leakflow.tasks.model.channel import Channel, essential_columns
from leakflow.tasks.model.plant import Plant
from leakflow.tasks.model.problem import Calibration
from leakflow.tasks.model.record import Record

_DAY_S = 86_400.0
_UNSEEN_DRIFT = 3.0
_UNSEEN_TIME_S = 6 * 3600.0
_FOUND_WITHIN_BLOCKS = 72
_FOUND_SD = 1.645  # 95 times in 100


def watch_for(plant: Plant, calibration: Calibration) -> Watch:
    """Return the site's rules."""
    years = plant.site.detection.years_between_false_alarms
    return Watch(
        block_s=calibration.block_s,
        settling_s=calibration.profile.settling_s,
        earliest_s=calibration.end_s,
        threshold=alarm_threshold(years, calibration.block_s, calibration.block_count),
    )


def _noise_only(record: Record, plant: Plant, calibration: Calibration) -> Channel:
    channel = balance_channel(record, plant, calibration.profile, calibration.noise)
    # A baseline shorter than a day has not shown the drift that a day brings.
    unseen = max(0.0, 1 - (calibration.end_s - calibration.start_s) / _DAY_S)
    if not unseen:
        return channel
    return channel.with_states(_UNSEEN_DRIFT * unseen * channel.loading[:, :1], _UNSEEN_TIME_S)


def watched_balance(record: Record, plant: Plant, calibration: Calibration) -> Channel:
    """Return the imbalance of fully metered blocks, with every error that is no leak."""
    channel = _noise_only(record, plant, calibration)
    errors = meter_errors(record, plant, calibration.profile, calibration.noise)
    return channel.with_states(essential_columns(errors, channel.variance))


def calibrated_balance(
    record: Record, plant: Plant, calibration: Calibration
) -> tuple[Floats, Floats]:
    """Return the imbalance by the baseline's calibration, and the smallest detectable leak [kg/s].

    That is the sudden leak found within 72 blocks, 95 times in 100. It grows at flows that the
    baseline never saw, and in blocks that are unsteady or unlike their neighbours.
    """
    watch, profile = watch_for(plant, calibration), calibration.profile
    channel = _noise_only(record, plant, calibration)
    errors = meter_errors(record, plant, profile, calibration.noise)
    known = int((record.middle_s < calibration.end_s).sum())
    residual, columns, _ = channel.first(known).innovations(errors[:known])
    covariance = np.linalg.inv(columns.T @ columns + np.eye(errors.shape[1]))
    imbalance_kg_s = channel.residual - errors @ (covariance @ (columns.T @ residual))
    unfamiliar = errors - errors[:known].mean(axis=0)
    calibration_variance = ((unfamiliar @ covariance) * unfamiliar).sum(axis=1)

    start_s = calibration.block_s * np.arange(3.0 * _FOUND_WITHIN_BLOCKS)
    step = (start_s >= start_s[-_FOUND_WITHIN_BLOCKS]).astype(float)
    usual_variance = (calibration.noise.white_sd**2 / np.maximum(profile.count, 1))[
        plant.meters
    ].sum()
    usual = replace(
        channel,
        start_s=start_s,
        end_s=start_s + calibration.block_s,
        residual=step,
        variance=np.full(len(step), usual_variance),
        loading=np.tile(np.median(channel.loading, axis=0), (len(step), 1)),
    )
    whitened_step, _, _ = usual.innovations(np.empty((len(step), 0)))
    unsteady_variance = np.maximum(channel.variance - usual_variance, 0.0)
    variance = 1 / (whitened_step @ whitened_step) + calibration_variance + unsteady_variance
    # A hole shows only under pressure, which a line at rest without gauges may have lost.
    is_resting = plant.is_resting(record.value)
    drive = np.where(
        is_resting & np.isnan(record.packing_kg_s), np.nan, channel.drive.clip(1e-3, 1)
    )
    return imbalance_kg_s, (watch.threshold + _FOUND_SD) * np.sqrt(variance) / drive


def threshold_share(plant: Plant, calibration: Calibration) -> float:
    """Return the imbalance that raises an alarm, as a share of the smallest detectable leak."""
    threshold = watch_for(plant, calibration).threshold
    return threshold / (threshold + _FOUND_SD)
