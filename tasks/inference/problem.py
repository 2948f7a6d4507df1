"""A least-squares problem: the blocks, the model of their errors, and the priors.

Let B be the derivative of the hydraulic equations by the readings. The equations' errors in one
block have a white part with covariance B diag(variance) B'. They also have lasting parts, such as
drift and ageing, which are the error states of `whitening`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from leakflow.schemas.frames import unpacked_rows
from leakflow.schemas.stages import Baseline
from leakflow.schemas.units import DAY_S, YEAR_S
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.inference.audit import Audit
from leakflow.tasks.inference.pca import Pca
from leakflow.tasks.inference.residuals import essential_columns
from leakflow.tasks.inference.whitening import whiten
from leakflow.tasks.model.contents.passage import ContentsModel
from leakflow.tasks.model.equations import Equations, linearise
from leakflow.tasks.model.error_states import Memory
from leakflow.tasks.model.events import Change, Event
from leakflow.tasks.model.forecast import Forecast
from leakflow.tasks.model.noise import (
    AGEING,
    COMPRESSION,
    MODEL_ERROR_LASTS_S,
    Noise,
    Profile,
    compression_sd,
    edge_variance,
    outlier_variance,
    reading_scale,
    unmetered_errors,
    white_variance,
)
from leakflow.tasks.model.parameters import UNEVEN_FOULING, Parameters
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

# All of these are engineering judgement.
# The standard error of a missing head, as a multiple of the highest pressure. It is large, so that
# the model supplies the head. If all heads are missing, the second value applies, because the
# interpolated readings must then set the pressure at the leaks.
_MISSING_SD = 10.0
_ALL_MISSING_SD = 0.3
# The lengths of the stretches that are tested for steadiness.
_STEADY_BLOCKS = (4, 16, 64)
# A stretch is steady if each reading spans less than this share of its usual level. Such small
# changes are mostly noise and inertia. The limit is kept between these multiples of the noise.
_STEADY_SHARE, _STEADY_SPAN_SD = 0.015, (7.0, 30.0)
# The upper limit on the uncertainty of an onset that unmetered flows cause.
_LEAST_SURE_S = 6 * 3600.0


@dataclass(frozen=True)
class Calibration:
    """The parameters, noise and usual readings of one section, as estimated from one baseline."""

    start_s: float
    end_s: float
    block_s: float
    block_count: int
    profile: Profile
    noise: Noise
    parameters: Parameters
    covariance: Floats
    section: int = 0
    forecast: Forecast | None = None
    flow_pattern: Pca | None = None
    contents: ContentsModel | None = None
    audit: Audit | None = None
    old_leak: Event | None = None  # a leak that the audit found, and that is part of this model

    @property
    def events(self) -> tuple[Event, ...]:
        """The events that ran during the baseline."""
        return (self.old_leak,) if self.old_leak else ()


def calibrations_of(baseline: Baseline, section: int = 0) -> list[Calibration]:
    """Return each baseline's calibration of a section, in order of time."""
    return unpacked_rows(Calibration, baseline.calibrations, section=section)


@dataclass(frozen=True)
class Problem:
    """Fully metered blocks with fixed weights, so that rival explanations can be compared."""

    model: PipelineModel
    calibration: Calibration
    series: BlockSeries
    readings: Floats  # [block, sensor], with missing values filled in
    variance: Floats
    uncompensated: BlockSeries | None = None  # the recent blocks, with their line pack left in
    fouling_sd: float = 0.0  # how far each pipe's ln(friction) strays from the others' in a year

    def rows(self, keep: Bools) -> "Problem":
        """Return the problem on some of its blocks."""
        if keep.all():
            return self
        return replace(
            self,
            series=self.series[keep],
            readings=self.readings[keep],
            variance=self.variance[keep],
        )

    def outside(self, events: Iterable[Event]) -> "Problem":
        """Return the problem without the blocks in which these events ran."""
        margin_s, keep = self.calibration.block_s, np.ones(len(self.series), bool)
        for event in events:
            keep &= ~self.series.overlaps(event.onset_s - margin_s, event.end_s + margin_s)
        return self.rows(keep)

    def with_outliers(self, residual: Floats, by_reading: Floats) -> "Problem":
        """Return the problem with larger variances in the blocks whose residuals stand out."""
        model, profile, noise = self.model, self.calibration.profile, self.calibration.noise
        of_readings = self.variance + edge_variance(self.series, profile) + noise.drift_sd**2
        usual = np.einsum("brs,bs->rb", by_reading**2, of_readings)
        extra = np.array([outlier_variance(*row) for row in zip(residual.T, usual, strict=True)])
        if not extra.any():
            return self
        variance = self.variance.copy()
        variance[:, model.meters] += extra[0, :, None]
        variance[:, model.heads] += extra[Equations.head_rows].max(axis=0, initial=0.0)[:, None]
        return replace(self, variance=variance)

    def with_uneven_fouling(self) -> "Problem":
        """Return the problem in which each pipe may foul at a steady rate of its own."""
        follows_weather = self.model.fluid.priors.friction_follows_weather
        return replace(self, fouling_sd=UNEVEN_FOULING * follows_weather)

    def onset_within_s(self, change: Change) -> float:
        """Return how long the errors of the unmetered flows can hide a change of flow."""
        hidden_kg = self.model.boundary.hidden_kg(self.calibration.profile)
        return float(min(hidden_kg / (abs(change.size) or np.inf), _LEAST_SURE_S))

    def settled_after(self, changes: Iterable[Change]) -> "Problem":
        """Return the problem without the blocks in which a sudden change was taking place."""
        keep, calibration = np.ones(len(self.series), bool), self.calibration
        for change in changes:
            if change.growth_s < 3 * calibration.block_s or change.unsettled_s:
                lasts_s = calibration.block_s + calibration.profile.settling_s + 3 * change.growth_s
                lasts_s = max(lasts_s, change.unsettled_s)
                unsure_s = self.onset_within_s(change)
                start_s = change.onset_s - calibration.block_s - unsure_s
                keep &= ~self.series.overlaps(start_s, change.onset_s + lasts_s + unsure_s)
        return self.rows(keep)

    @cached_property
    def _steady_firsts(self) -> Ints:
        """The index of the first block of each steady stretch. An unsteady block stands alone."""
        rows, least = np.arange(len(self.series)), _STEADY_SHARE * self.calibration.profile.level
        allowed = np.clip(least, *(span * np.sqrt(self.scatter) for span in _STEADY_SPAN_SD))
        is_first = np.ones(len(rows), bool)
        for size in _STEADY_BLOCKS:
            firsts = rows[::size]
            span = np.maximum.reduceat(self.readings, firsts) - np.minimum.reduceat(
                self.readings, firsts
            )
            is_steady = np.asarray((span <= np.minimum.reduceat(allowed, firsts)).all(axis=1))
            is_first &= ~is_steady[rows // size] | (rows % size == 0)
        return rows[is_first]

    def smoothed(self, values: Floats) -> Floats:
        """Return values [block, sensor] averaged over each steady stretch."""
        sizes = np.diff(self._steady_firsts, append=len(values))
        return np.repeat(
            np.add.reduceat(values, self._steady_firsts) / sizes[:, None], sizes, axis=0
        )

    @cached_property
    def scatter(self) -> Floats:
        """The variance [block, sensor] of a single block, including unmetered flows' errors."""
        scatter = self.variance.copy()
        for sensor, _, loadings in unmetered_errors(
            self.series, self.model, self.calibration.profile
        ):
            scatter[:, sensor] += (loadings**2).sum(axis=1)
        shifts = self.model.boundary.shifts
        scatter[:, shifts] += self.calibration.noise.drift_sd[shifts] ** 2
        return scatter

    def block_covariance(self, by_reading: Floats) -> Floats:
        """Return the covariance [block, row, row] of the equations' errors within each block."""
        return (by_reading * self.scatter[:, None]) @ by_reading.transpose(0, 2, 1)

    def drift(
        self, by_reading: Floats, by_friction: Floats, keeps_states: bool = False
    ) -> list[tuple[Memory, Floats]]:
        """Return each kind of lasting error, as its memory and its loadings [block, row, state].

        States that affect none of these blocks are left out, unless `keeps_states` is set.
        """
        model, calibration = self.model, self.calibration
        noise, parameters = calibration.noise, calibration.parameters
        scaled = by_reading * reading_scale(self.series, calibration.profile)[:, None]
        wandering = [
            scaled * parameters.wander_sd[parameters.columns("zero")],
            by_friction[:, :, None] * parameters.wander_sd[parameters.columns("friction")],
        ]
        # If the line is not full, the liquid's surface may be at any elevation along it.
        slack, drifting = (
            self.is_slack * model.pa_per_m * model.slack_head_m,
            scaled * noise.drift_sd,
        )

        # In the baseline's own blocks, the drift that was learnt there covers the compression.
        compressed = compression_sd(model, calibration.profile)
        is_later = self.series.middle_s > calibration.end_s

        def where_present(error: Floats) -> Floats:
            sensors = slice(None) if keeps_states else error.any(axis=0)
            return by_reading[:, :, sensors] * error[:, None, sensors]

        return [
            (Memory(noise.drift_time_s), drifting[:, :, model.meters]),
            (
                Memory(noise.head_drift_time_s),
                drifting[:, :, np.r_[model.heads, model.device_losses, model.boundary.shifts]],
            ),
            (AGEING, np.concatenate(wandering, axis=2)),
            # A censored reading's error is a bias, so it gets a long correlation time.
            (Memory(DAY_S), where_present(self.series.doubt)),
            (Memory(MODEL_ERROR_LASTS_S), where_present(self.series.model_error)),
            (Memory(), where_present(slack)),
            (
                COMPRESSION,
                (by_reading * compressed * is_later[:, None, None])[:, :, compressed > 0],
            ),
            *(
                (memory, by_reading[:, :, sensor, None] * loading[:, None, None])
                for sensor, states, loadings in unmetered_errors(
                    self.series, model, calibration.profile
                )
                for memory, loading in zip(states, loadings.T, strict=True)
            ),
        ]

    @cached_property
    def is_slack(self) -> Bools:
        """Flag the gauges [block, sensor] that show no pressure, though they usually show some."""
        return self.model.is_slack(self.readings, self.calibration.profile.centre)

    def whiten(self, by_reading: Floats, by_pipe: Floats, columns: Floats) -> tuple[Floats, float]:
        """Return `columns` [block, row, k] whitened and flattened, and the log determinant.

        `by_pipe` [block, row, pipe] is the equations' derivative by each pipe's ln(friction).
        """
        white = (by_reading * self.variance[:, None]) @ by_reading.transpose(0, 2, 1)
        drift = self.drift(by_reading, by_pipe.sum(axis=2))
        if self.fouling_sd:
            drift.append((Memory(), self._fouling(by_pipe, white)))
        whitened, log_determinant = whiten(
            columns,
            white,
            np.concatenate([loading for _, loading in drift], axis=2),
            [memory for memory, loading in drift for _ in range(loading.shape[2])],
            self.series.middle_s,
        )
        return whitened.reshape(-1, columns.shape[2]), log_determinant

    def _fouling(self, by_pipe: Floats, white: Floats) -> Floats:
        """Return the loadings [block, row, state] of each pipe's own steady rate of fouling."""
        calibration, pipes = self.calibration, len(self.model.runs)
        years = (self.series.middle_s - 0.5 * (calibration.start_s + calibration.end_s)) / YEAR_S
        # The rate that all pipes share is the parameter `friction_trend`, so it is left out here.
        uneven = by_pipe[:, :, :pipes] - by_pipe[:, :, :pipes].mean(axis=2, keepdims=True)
        loading = uneven * (self.fouling_sd * years)[:, None, None]
        # A network has many pipes, but its few gauges see only a few sums of their rates.
        variance = white.diagonal(0, 1, 2).ravel()
        seen = essential_columns(loading.reshape(-1, pipes), variance)
        return seen.reshape(*white.shape[:2], seen.shape[1])


def leak_free_equations(
    model: PipelineModel, calibration: Calibration, series: BlockSeries
) -> Equations:
    """Return the equations at the calibrated readings. They do not depend on the noise."""
    parameters = calibration.parameters
    return linearise(
        model,
        parameters,
        parameters.correct(series.filled(calibration.profile.centre)),
        np.nan_to_num(series.packing_kg_s),
        (),
        np.empty((len(series), 0)),
    )


def build_problem(
    model: PipelineModel,
    calibration: Calibration,
    series: BlockSeries,
    equations: Equations | None = None,
) -> Problem:
    """Build the problem for a fully metered series. Pass its leak-free `equations` if known.

    Outlying blocks get larger variances. Blocks for which the hydraulic solver did not converge are
    dropped.
    """
    equations = equations or leak_free_equations(model, calibration, series)
    problem = plain_problem(model, calibration, series)
    return problem.with_outliers(equations.residual, equations.by_value).rows(equations.converged)


def plain_problem(model: PipelineModel, calibration: Calibration, series: BlockSeries) -> Problem:
    """Build the problem without looking for outliers. Missing readings get large variances."""
    profile = calibration.profile
    variance = white_variance(series, model, profile, calibration.noise)
    highest_pa = profile.level[model.heads].max(initial=profile.head_loss_pa)
    if (missing := np.isnan(series.value)).any():
        hole_sd = np.where(missing[:, model.heads].all(axis=1), _ALL_MISSING_SD, _MISSING_SD)
        variance = np.where(missing, (hole_sd[:, None] * highest_pa) ** 2, variance)
    variance[:, model.device_losses] = variance[:, model.device_losses].clip(
        max=(_MISSING_SD * highest_pa) ** 2
    )
    return Problem(model, calibration, series, series.filled(profile.centre), variance)
