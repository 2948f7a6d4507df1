"""Condense a day of a district's loggers to its periods, and learn the noise of their residuals."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.district.residuals import Residuals, unit_draws
from leakflow.tasks.inference.district.state import PERIOD_EDGES, PERIODS, Day, LoggerNoise, Loss
from leakflow.tasks.model.conventions import OUTLIER_SD
from leakflow.tasks.model.district.network import DistrictNetwork
from leakflow.tasks.model.missing_values import known_mean, known_median

# These were chosen on simulated street grids and on the replica of L-Town (docs/districts.md).
_SCATTER_MEMORY_DAYS = 14.0  # the weight of a day in the readings' scatter fades in this time
# By component of `Residuals.noise_components`: its first scale, its least scale, and the share of
# the baseline's scale that it always keeps.
_FIRST_SCALES = (1.0, 0.3, 0.3, 0.05, 0.05)
_LEAST_SCALES = (1.0, 0.3, 0.02, 0.05, 0.005)
_KEPT_SHARES = np.array([0.9, 0.9, 0.5, 0.2, 0.5])
_BASELINE_ROUNDS = 4  # the updates of the scales on each day of a baseline
_SCALE_FACTORS = 0.5, 1.5  # the least and the largest factor by which one update changes a scale
# A standard deviation, as a multiple of the mean absolute departure. It is 1.25 for normal noise.
_SD_OF_MEAN_DEPARTURE = 1.5


def day_of_loggers(
    model: DistrictNetwork,
    day: Day,
    states: Floats,
    losses: Sequence[Loss],
    noise: LoggerNoise | None,
) -> tuple[Day, LoggerNoise]:
    """Return a day with its states [step, column] condensed to periods, and the updated scatter.

    Head loss is not linear, so the mean reading of a period is not the reading at its mean state.
    The output that is kept is the model's at the mean state, plus the mean residual.
    """
    count = model.output_count
    noise = noise or LoggerNoise(
        np.zeros((PERIODS, count, count)),
        np.zeros((PERIODS, count)),
        *np.array([_FIRST_SCALES] * 2),
    )
    running = [loss for loss in losses if loss.is_open]
    draws_kg_s = np.array([loss.rate_kg_s for loss in running]) @ unit_draws(model, running)
    residual = model.measured(states) - model.predict(states, draws_kg_s)
    states = np.where(np.isnan(residual).all(axis=1, keepdims=True), np.nan, states)
    edges = np.round(np.multiply(PERIOD_EDGES[1:-1], len(states))).astype(np.int64)
    fading = math.exp(-1 / _SCATTER_MEMORY_DAYS)
    scatter, weight, means = fading * noise.scatter, fading * noise.weight, []
    for period, own in enumerate(np.split(residual, edges)):
        # Outliers are clipped, so that a brief draw does not move the period's mean.
        departure = own - known_median(own)
        limit = OUTLIER_SD * _SD_OF_MEAN_DEPARTURE * known_mean(np.abs(departure))
        own = own - departure + departure.clip(-limit, limit)
        # A logger may read less often than the meters, but it must cover most of the period.
        thirds = [np.isfinite(third).any(axis=0) for third in np.array_split(own, 3)]
        means.append(np.where(np.all(thirds, axis=0), known_mean(own), np.nan))
        # Half the mean square of successive differences estimates the variance of white noise.
        steps = _steps_between_readings(own)
        scatter[period] += 0.5 * np.nan_to_num(steps).T @ np.nan_to_num(steps)
        weight[period] += np.isfinite(steps).sum(axis=0) * np.isfinite(own).mean(axis=0)
    mean_states = np.array([known_mean(own) for own in np.split(states, edges)])
    outputs = model.predict(mean_states, draws_kg_s) + means
    noise = replace(noise, scatter=scatter, weight=weight)
    return replace(day, states=mean_states, outputs=outputs), noise


def _steps_between_readings(values: Floats) -> Floats:
    """Return each known value [step, output] less the known one before it."""
    rows: Ints = np.where(np.isfinite(values), np.arange(len(values))[:, None], 0)
    before = np.take_along_axis(values, np.maximum.accumulate(rows, axis=0), axis=0)
    return np.asarray(values[1:] - before[:-1])


def learnt_noise(residuals: Residuals, is_baseline: bool) -> LoggerNoise:
    """Return the noise with each component's scale moved towards what the window shows.

    The events in a window take up some of its noise, so no scale falls far below the baseline's.
    """
    for _ in range(_BASELINE_ROUNDS if is_baseline else 1):
        noise, window = residuals.noise, residuals.window
        ratios = np.array([window.noise_ratio(*one) for one in residuals.noise_components])
        least = np.maximum(
            _LEAST_SCALES, 0.0 if is_baseline else _KEPT_SHARES * noise.baseline_scales
        )
        scales = np.maximum(noise.scales * ratios.clip(*_SCALE_FACTORS), least)
        noise = replace(
            noise, scales=scales, baseline_scales=scales if is_baseline else noise.baseline_scales
        )
        residuals = replace(residuals, noise=noise)
    return residuals.noise
