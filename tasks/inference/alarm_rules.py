"""The alarm threshold, the calibrated mass balance, and the smallest detectable leak.

The threshold h on the statistic of `scan` is a quantile of Student's t, for a baseline of n blocks:

    P(t with n / 2 degrees of freedom > h) = block length / (4 * time between false alarms)

With y the baseline's whitened imbalance and X the whitened `meter_errors`, Bayesian linear
regression with a unit prior gives the meters' errors b and their covariance P:

    P = (X'X + I)^-1,  b = P X'y

The smallest detectable leak is (h + 1.645) s, where s is the standard error of the size of a step
that has lasted 72 blocks. This is the usual power formula for a test of a normal mean.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from leakflow.schemas.units import DAY_S, YEAR_S
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.balance import balance_residuals, meter_errors
from leakflow.tasks.inference.changes import AlarmRules
from leakflow.tasks.inference.new_meters import (
    NewMeter,
    calibration_span_s,
    first_hours_fit,
    new_meters,
)
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.model.conventions import CONFIDENCE, FOUND_WITHIN_BLOCKS
from leakflow.tasks.model.noise import MODEL_ERROR_LASTS_S
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

# The effective number of independent tests at each block. Engineering judgement: many onsets are
# tried, but their statistics are strongly correlated.
_LOOKS_PER_BLOCK = 4
# Drift that the baseline was too short to show: its size as a multiple of the measured drift, by
# engineering judgement. It follows the daily cycle, and so lasts as long as the model's errors.
_UNSEEN_DRIFT = 3.0


def alarm_threshold(
    years_between_false_alarms: float, block_s: float, baseline_blocks: float
) -> float:
    """Return the test's threshold, in standard deviations, for a rate of false alarms.

    It uses Student's t distribution, because the noise was estimated from a finite baseline.
    """
    chance = block_s / (_LOOKS_PER_BLOCK * years_between_false_alarms * YEAR_S)
    return float(-stdtrit(baseline_blocks / 2, chance))


def alarm_rules(model: PipelineModel, calibration: Calibration) -> AlarmRules:
    """Return the alarm rules for a section under one calibration."""
    years = model.site.detection.years_between_false_alarms
    return AlarmRules(
        block_s=calibration.block_s,
        settling_s=calibration.profile.settling_s,
        earliest_s=calibration.end_s,
        threshold=alarm_threshold(years, calibration.block_s, calibration.block_count),
    )


@dataclass(frozen=True)
class Balance:
    """The imbalance of fully metered blocks, with its noise and the meters' unknown errors."""

    series: BlockSeries
    noisy: ResidualSeries
    meter_errors: Floats
    new_meters: tuple[NewMeter, ...] = ()  # their unknowns are the last of `meter_errors`

    @classmethod
    def of(cls, series: BlockSeries, model: PipelineModel, calibration: Calibration) -> "Balance":
        noisy = balance_residuals(series, model, calibration.profile, calibration.noise)
        # A baseline shorter than a day has not shown the drift that a day brings.
        if unseen := max(0.0, 1 - (calibration.end_s - calibration.start_s) / DAY_S):
            noisy = noisy.with_states(
                _UNSEEN_DRIFT * unseen * noisy.loading[:, :1], MODEL_ERROR_LASTS_S
            )
        # A gas's composition changes occasionally. Allow for that even if the baseline had no
        # change.
        if share := model.fluid.priors.composition_sd:
            mixed_kg_s = np.full((len(series), 1), share * _renewed_kg_s(model, calibration))
            noisy = noisy.with_states(mixed_kg_s, MODEL_ERROR_LASTS_S)
        errors = meter_errors(series, model, calibration.profile, calibration.noise)
        new = new_meters(series, model, calibration)
        return cls(series, noisy, np.hstack([errors, *(meter.errors for meter in new)]), (*new,))

    def watched(self, keeps_states: bool = False) -> ResidualSeries:
        """Return the series that is tested, with the meters' errors as unknown constants."""
        return replace(self.noisy, keeps_states=keeps_states).with_unknowns(self.meter_errors)


def _renewed_kg_s(model: PipelineModel, calibration: Calibration) -> float:
    """Return the rate at which the line's contents are replaced, at most once a day."""
    profile, fluid = calibration.profile, model.fluid
    density_kg_m3 = fluid.density_at(fluid.gauge_pa(profile.centre[model.gauges])).mean()
    held_kg = float(density_kg_m3 * model.network.volume_m3.sum())
    return min(profile.throughput_kg_s, held_kg / DAY_S)


@dataclass(frozen=True)
class MeterCurves:
    """The baseline's estimate of the coefficients of `Balance.meter_errors`."""

    estimate: Floats
    covariance: Floats
    usual: Floats  # the mean of each column of `meter_errors` in the baseline
    step_variance: float  # of a step's estimated size after `FOUND_WITHIN_BLOCKS` blocks
    seen_covariance: Floats  # the covariance after the blocks since the baseline too
    calibrating_s: tuple[tuple[float, float], ...] = ()  # the first hours of each new meter

    def as_seen(self) -> "MeterCurves":
        """Return the curves with the uncertainty that applies to a new change.

        After a lasting move to new flows, the balance at those flows becomes the reference. A new
        leak then shows against it, though a leak that began with the move does not.
        """
        return replace(self, covariance=self.seen_covariance)

    def variance(self, meter_errors: Floats) -> Floats:
        """Return the variance of the calibration in each block, relative to the usual flows."""
        unfamiliar = meter_errors - self.usual
        return np.asarray(np.einsum("bk,bk->b", unfamiliar @ self.covariance, unfamiliar))


def has_new_flows(
    balance: Balance, curves: MeterCurves, model: PipelineModel, calibration: Calibration
) -> bool:
    """Return whether flows not seen before keep a tenth of the blocks from being assessed."""
    variance = curves.as_seen().variance(balance.meter_errors)
    limit_kg_s = model.site.detection.assessed_leak_share * calibration.profile.throughput_kg_s
    sd_kg_s = (
        limit_kg_s * threshold_share(model, calibration) / alarm_rules(model, calibration).threshold
    )
    is_unknown = variance > max(sd_kg_s**2 - curves.step_variance, 3 * curves.step_variance)
    return bool(is_unknown.mean() > 0.1)


def with_flows_seen(curves: MeterCurves, balance: Balance, since_s: float) -> MeterCurves:
    """Return the curves with what the blocks after `since_s` add to their `seen_covariance`."""
    noisy = balance.noisy.after(since_s)
    columns = noisy.innovations(balance.meter_errors[len(balance.noisy) - len(noisy) :])[1]
    information = np.linalg.inv(curves.seen_covariance) + columns.T @ columns
    return replace(curves, seen_covariance=np.asarray(np.linalg.inv(information), float))


def _usual_variance(model: PipelineModel, calibration: Calibration) -> float:
    variance = calibration.noise.white_sd**2 / np.maximum(calibration.profile.count, 1)
    return float(variance[model.meters].sum())


def meter_curves(
    balance: Balance, model: PipelineModel, calibration: Calibration, seen_until_s: float = 0.0
) -> MeterCurves:
    """Estimate the meters' errors. The balance must begin with the baseline's blocks."""
    residuals, errors, profile = balance.noisy, balance.meter_errors, calibration.profile
    known = int((balance.series.middle_s < calibration.end_s).sum())
    seen = max(known, int((balance.series.end_s <= seen_until_s).sum()))
    spans_s = [
        calibration_span_s(balance.series, m, calibration.block_s) for m in balance.new_meters
    ]
    calibrating_s = tuple(filter(None, spans_s))
    for _, end_s in calibrating_s if seen_until_s else ():
        seen = max(seen, int((balance.series.start_s < end_s).sum()))
    residual, columns, _ = residuals.first(seen).innovations(errors[:seen])
    covariance, seen_covariance = (
        np.asarray(np.linalg.inv(rows.T @ rows + np.eye(errors.shape[1])), float)
        for rows in (columns[:known], columns)
    )
    estimate = covariance @ (columns[:known].T @ residual[:known])
    sizes = [meter.errors.shape[1] for meter in balance.new_meters]
    stops = len(estimate) - sum(sizes) + np.cumsum(sizes)
    for meter, stop in sorted(
        zip(balance.new_meters, stops, strict=True), key=lambda m: m[0].first
    ):
        own = slice(stop - meter.errors.shape[1], stop)
        calibrated = replace(residuals, residual=residuals.residual - errors @ estimate)
        estimate[own], covariance[own, own] = first_hours_fit(calibrated, meter, calibration)

    # Whiten a unit step at the end of a series of typical blocks, to find the variance of its size.
    start_s = calibration.block_s * np.arange(3.0 * FOUND_WITHIN_BLOCKS)
    step = (start_s >= start_s[-FOUND_WITHIN_BLOCKS]).astype(float)
    loading = np.tile(np.median(residuals.loading, axis=0), (len(step), 1))
    edge_states = np.flatnonzero([state.renewed_at == 0 for state in residuals.memory])
    edges = model.boundary.edge_errors(start_s, start_s + calibration.block_s, profile)
    for first, states in zip(edge_states, edges, strict=True):
        loading[:, first : first + len(states.memory)] = states.loading_kg_s
    usual = replace(
        residuals,
        start_s=start_s,
        end_s=start_s + calibration.block_s,
        residual=step,
        variance=np.full(len(step), _usual_variance(model, calibration)),
        loading=loading,
    )
    whitened_step, _, _ = usual.innovations(np.empty((len(step), 0)))
    step_variance = float(1 / (whitened_step @ whitened_step))
    usual_errors = errors[:known].mean(axis=0)
    return MeterCurves(
        estimate, covariance, usual_errors, step_variance, seen_covariance, calibrating_s
    )


def calibrated_balance(
    balance: Balance, curves: MeterCurves, model: PipelineModel, calibration: Calibration
) -> tuple[Floats, Floats]:
    """Return each block's calibrated imbalance and smallest detectable leak [kg/s].

    The smallest detectable leak is the sudden leak that is found within 72 blocks, 95 times in 100.
    It is larger at flows that the baseline did not have, and in unsteady or outlying blocks.
    """
    series, residuals, rules = balance.series, balance.noisy, alarm_rules(model, calibration)
    imbalance_kg_s = residuals.residual - balance.meter_errors @ curves.estimate
    imbalance_kg_s += calibration.profile.old_leak_kg_s * residuals.drive
    usual_variance = _usual_variance(model, calibration)
    calibration_variance = curves.variance(balance.meter_errors)
    # The variance of censored readings is separated from that of unsteady blocks. Only the former
    # is divided by the number of blocks in the test.
    hidden = (series.doubt[:, model.meters] ** 2).sum(axis=1)
    unsteady_variance = np.maximum(residuals.variance - hidden - usual_variance, 0.0)
    unsteady_variance += hidden / FOUND_WITHIN_BLOCKS
    variance = curves.step_variance + calibration_variance + unsteady_variance
    # A leak flows only under pressure. Without gauges, a line at rest may have no pressure, so such
    # a block is not assessed.
    is_resting = model.is_resting(series.value)
    drive = np.where(
        is_resting & np.isnan(series.packing_kg_s), np.nan, residuals.drive.clip(1e-3, 1)
    )
    for start_s, end_s in curves.calibrating_s:  # a leak could pass for the new meter's error
        drive[series.overlaps(start_s, end_s)] = np.nan
    return imbalance_kg_s, (rules.threshold + float(ndtri(CONFIDENCE))) * np.sqrt(variance) / drive


def threshold_share(model: PipelineModel, calibration: Calibration) -> float:
    """Return the imbalance that raises an alarm, as a share of the smallest detectable leak."""
    threshold = alarm_rules(model, calibration).threshold
    return threshold / (threshold + float(ndtri(CONFIDENCE)))
