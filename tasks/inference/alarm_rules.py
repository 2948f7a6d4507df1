"""The mass balance as detection watches it, and how small a leak it can show."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.balance import balance_residuals, meter_errors
from leakflow.tasks.inference.changes import AlarmRules
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

_DAY_S = 86_400.0
_YEAR_S = 365.25 * 86_400
_LOOKS_PER_BLOCK = 4  # each block ends tests of several lengths, which are far from independent
_UNSEEN_DRIFT = 3.0
_UNSEEN_TIME_S = 6 * 3600.0
_FOUND_WITHIN_BLOCKS = 72
_FOUND_SD = 1.645  # 95 times in 100


def alarm_threshold(
    years_between_false_alarms: float, block_s: float, baseline_blocks: float
) -> float:
    """Return the ratio that noise alone passes at most that often.

    It is Student's, because the noise was itself measured on a finite baseline.
    """
    chance = block_s / (_LOOKS_PER_BLOCK * years_between_false_alarms * _YEAR_S)
    return float(-stdtrit(baseline_blocks / 2, chance))


def alarm_rules(model: PipelineModel, calibration: Calibration) -> AlarmRules:
    """Return the site's rules."""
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

    @classmethod
    def of(cls, series: BlockSeries, model: PipelineModel, calibration: Calibration) -> "Balance":
        noisy = balance_residuals(series, model, calibration.profile, calibration.noise)
        # A baseline shorter than a day has not shown the drift that a day brings.
        if unseen := max(0.0, 1 - (calibration.end_s - calibration.start_s) / _DAY_S):
            noisy = noisy.with_states(_UNSEEN_DRIFT * unseen * noisy.loading[:, :1], _UNSEEN_TIME_S)
        # The make-up of a gas changes now and then, so a calm baseline proves nothing.
        if share := model.fluid.priors.composition_sd:
            mixed_kg_s = np.full((len(series), 1), share * _renewed_kg_s(model, calibration))
            noisy = noisy.with_states(mixed_kg_s, _UNSEEN_TIME_S)
        return cls(
            series, noisy, meter_errors(series, model, calibration.profile, calibration.noise)
        )

    def watched(self, keeps_states: bool = False) -> ResidualSeries:
        """Return it with all its known errors."""
        return replace(self.noisy, keeps_states=keeps_states).with_unknowns(self.meter_errors)


def _renewed_kg_s(model: PipelineModel, calibration: Calibration) -> float:
    """Return the mass that a day replaces in the pipes, as a rate: at most all that they hold."""
    profile, fluid = calibration.profile, model.fluid
    density_kg_m3 = fluid.density_at(fluid.gauge_pa(profile.centre[model.gauges])).mean()
    held_kg = float(density_kg_m3 * model.network.volume_m3.sum())
    return min(profile.throughput_kg_s, held_kg / _DAY_S)


@dataclass(frozen=True)
class MeterCurves:
    """What the baseline's blocks say of `Balance.meter_errors`."""

    estimate: Floats
    covariance: Floats
    usual: Floats  # their mean in the baseline
    step_variance: float  # of a step's size, once it has run for the time that a test has


def _usual_variance(model: PipelineModel, calibration: Calibration) -> float:
    variance = calibration.noise.white_sd**2 / np.maximum(calibration.profile.count, 1)
    return float(variance[model.meters].sum())


def meter_curves(balance: Balance, model: PipelineModel, calibration: Calibration) -> MeterCurves:
    """Return the calibration of a balance that begins with the baseline's blocks."""
    residuals, errors, profile = balance.noisy, balance.meter_errors, calibration.profile
    known = int((balance.series.middle_s < calibration.end_s).sum())
    residual, columns, _ = residuals.first(known).innovations(errors[:known])
    covariance = np.asarray(np.linalg.inv(columns.T @ columns + np.eye(errors.shape[1])), float)

    start_s = calibration.block_s * np.arange(3.0 * _FOUND_WITHIN_BLOCKS)
    step = (start_s >= start_s[-_FOUND_WITHIN_BLOCKS]).astype(float)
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
    estimate, usual_errors = covariance @ (columns.T @ residual), errors[:known].mean(axis=0)
    return MeterCurves(
        estimate, covariance, usual_errors, float(1 / (whitened_step @ whitened_step))
    )


def calibrated_balance(
    balance: Balance, curves: MeterCurves, model: PipelineModel, calibration: Calibration
) -> tuple[Floats, Floats]:
    """Return the imbalance by the baseline's calibration, and the smallest detectable leak [kg/s].

    That is the sudden leak found within 72 blocks, 95 times in 100. It grows at flows that the
    baseline never saw, and in blocks that are unsteady or unlike their neighbours.
    """
    series, residuals, rules = balance.series, balance.noisy, alarm_rules(model, calibration)
    imbalance_kg_s = residuals.residual - balance.meter_errors @ curves.estimate
    unfamiliar, usual_variance = (
        balance.meter_errors - curves.usual,
        _usual_variance(model, calibration),
    )
    calibration_variance = ((unfamiliar @ curves.covariance) * unfamiliar).sum(axis=1)
    # What a bound hides is a matter of size, not of the time that the test has.
    hidden = (series.doubt[:, model.meters] ** 2).sum(axis=1)
    unsteady_variance = np.maximum(residuals.variance - hidden - usual_variance, 0.0)
    unsteady_variance += hidden / _FOUND_WITHIN_BLOCKS
    variance = curves.step_variance + calibration_variance + unsteady_variance
    # A hole shows only under pressure, which a line at rest without gauges may have lost.
    is_resting = model.is_resting(series.value)
    drive = np.where(
        is_resting & np.isnan(series.packing_kg_s), np.nan, residuals.drive.clip(1e-3, 1)
    )
    return imbalance_kg_s, (rules.threshold + _FOUND_SD) * np.sqrt(variance) / drive


def threshold_share(model: PipelineModel, calibration: Calibration) -> float:
    """Return the imbalance that raises an alarm, as a share of the smallest detectable leak."""
    threshold = alarm_rules(model, calibration).threshold
    return threshold / (threshold + _FOUND_SD)
