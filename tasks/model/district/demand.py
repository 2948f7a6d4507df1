"""What a section's customers usually draw, learnt from its own recent history.

The net inflow in one step of the day d is

    y(d, step) = pattern(weekday, step) + level(d) + error(d, step).

A leak raises all steps of a day alike, while customers change some hours far more than others. The
day's level is therefore estimated by generalised least squares, u = 1' C^-1 e / 1' C^-1 1, where e
holds the day's departures from the pattern in periods of three hours, and C is the covariance of
their changes from day to day. This is the minimum night flow, generalised: the weights fall on
whichever hours are the steadiest. C is that of a Student distribution, for the heavy tails.

The constants were chosen on the ten real districts of Alvisi et al. (2025).
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.model.missing_values import known_mean, known_median

HISTORY_DAYS = 70  # the demand is learnt from this many last days
RECENT_DAYS = 28  # its usual errors are taken from this many
FEWEST_DAYS = 7  # with fewer whole days, some weekday has not been seen
SATURDAY = 5  # the weekdays count from 0 for Monday
_PERIODS = 8  # in a day
_LEAST_KNOWN_SHARE = 0.5  # a day has a level if this share of its periods has readings
_LAGS_DAYS = (1, 3)  # the covariance is that of the changes over these times
_MEMORY_DAYS = 40.0  # the weight of a change in the covariance fades in this time
_TAIL_DEGREES = 4.0  # the degrees of freedom of the Student distribution
_REWEIGHTINGS = 3  # the iterations by which its covariance is fitted
_SHRINKAGE = 0.15  # of the covariance towards its diagonal, because it rests on few days
# The standard deviation of a step's error is taken from a quantile of the error's size, which odd
# days do not move. Four in five normal errors are smaller than 1.28 standard deviations.
_QUANTILE, _QUANTILE_SD = 0.8, 1.28
# A meter resolves about this share of the usual flow. It keeps a noiseless history usable.
_RESOLUTION = 1e-3


@dataclass(frozen=True)
class Demand:
    """One section's pattern and scatter, in kg/s."""

    pattern: Floats  # [weekday, step], about the day's level
    covariance: Floats  # [period, period]
    step_sd: Floats  # by step: the standard error of a forecast from the day before
    step_most: Floats  # by step: the largest excess over that forecast, within an hour of the step

    def levels_kg_s(self, net_kg_s: Floats, weekday: Ints) -> Floats:
        """Return the level of each day [day, step]; NaN if less than half of the day is known."""
        departures = _by_period(net_kg_s - self.pattern[weekday])
        is_known, levels = np.isfinite(departures), np.full(len(weekday), np.nan)
        # Days that lack the same periods share their weights.
        codes = is_known @ 2 ** np.arange(_PERIODS)
        for code in np.unique(codes[is_known.mean(axis=1) >= _LEAST_KNOWN_SHARE]):
            known = is_known[(codes == code).argmax()]
            weights = np.linalg.solve(self.covariance[known][:, known], np.ones(known.sum()))
            levels[codes == code] = departures[codes == code][:, known] @ weights / weights.sum()
        return levels


def learn_demand(net_kg_s: Floats, weekday: Ints) -> Demand | None:
    """Return the demand in a history [day, step] without leaks; None if that is too short."""
    daily = _by_period(net_kg_s).mean(axis=1)
    if np.isfinite(daily).sum() < FEWEST_DAYS:
        return None
    least_kg_s = _RESOLUTION * np.nanmean(np.abs(net_kg_s)) + 1e-9
    trend = known_median(sliding_window_view(np.pad(daily, 3, constant_values=np.nan), 7).T)
    pattern = _weekly_pattern(net_kg_s - trend[:, None], weekday)
    departures = net_kg_s - pattern[weekday]
    error = half_hourly(departures[1:] - known_median(departures[:-1].T)[:, None])
    size = np.sort(np.abs(error[-RECENT_DAYS:]), axis=0)
    rank = (_QUANTILE * np.isfinite(size).sum(axis=0)).astype(np.int64)
    step_sd = np.take_along_axis(size, rank[None], axis=0)[0] / _QUANTILE_SD
    hour = net_kg_s.shape[1] // 24

    def within_an_hour(values: Floats) -> Floats:
        return sliding_window_view(np.pad(values, hour, "wrap"), 2 * hour + 1)

    return Demand(
        pattern,
        _covariance_of_changes(_by_period(departures), least_kg_s),
        np.sqrt(within_an_hour(np.fmax(step_sd, least_kg_s) ** 2).mean(axis=1)),
        within_an_hour(np.fmax.reduce(error, axis=0, initial=0.0)).max(axis=1),
    )


def half_hourly(values: Floats) -> Floats:
    """Return values [day, step] as means over the half hour that ends with each step."""
    if values.shape[1] <= 48:
        return values
    return 0.5 * (values + np.append(values.flat[0], values.flat[:-1]).reshape(values.shape))


def _by_period(values: Floats) -> Floats:
    return known_mean(values.reshape(len(values), _PERIODS, -1), axis=2)


def _weekly_pattern(departures: Floats, weekday: Ints) -> Floats:
    """Return the pattern [weekday, step].

    Working days, Saturdays and Sundays are three kinds of day, each with a median of its own. A
    single working day then departs from its kind only as far as its departure exceeds the noise.
    """
    kind, usual = np.maximum(weekday - SATURDAY + 1, 0), np.nan_to_num(known_median(departures))
    by_kind = np.array([known_median(departures[kind == one]) for one in range(3)])
    pattern = np.where(np.isnan(by_kind), usual, by_kind)[[0, 0, 0, 0, 0, 1, 2]]
    rest = departures - pattern[weekday]
    variance = known_mean(rest[kind == 0] ** 2)
    for day in range(SATURDAY):
        own = known_median(rest[weekday == day])
        noise = 2 * variance / max(int(np.sum(weekday == day)), 1)
        pattern[day] += np.nan_to_num(own * (1 - noise / (own**2 + 1e-12)).clip(0, 1))
    return pattern


def _covariance_of_changes(periods: Floats, least_kg_s: float) -> Floats:
    """Return the robust covariance of the changes between days, from departures [day, period]."""
    age_days = np.concatenate([np.arange(len(periods))[::-1][lag:] for lag in _LAGS_DAYS])
    changes = np.vstack([periods[lag:] - periods[:-lag] for lag in _LAGS_DAYS])
    is_known = np.isfinite(changes).all(axis=1)
    changes, recency = changes[is_known], np.exp(-age_days / _MEMORY_DAYS)[is_known]
    weight, covariance = recency, np.eye(_PERIODS)
    for _ in range(_REWEIGHTINGS if len(changes) else 0):
        covariance = (changes.T * weight) @ changes / recency.sum()
        diagonal = _SHRINKAGE * np.diag(covariance) + least_kg_s**2
        covariance = (1 - _SHRINKAGE) * covariance + np.diag(diagonal)
        distance = (changes * np.linalg.solve(covariance, changes.T).T).sum(axis=1)
        weight = recency * (_TAIL_DEGREES + _PERIODS) / (_TAIL_DEGREES + distance)
    return covariance


def level_scatter_kg_s(levels_kg_s: Floats) -> float:
    """Return the level's mean change in two days. The largest change in seven is left out."""
    known = levels_kg_s[np.isfinite(levels_kg_s)]
    changes = np.sort(np.abs(known[2:] - known[:-2])[-RECENT_DAYS:])
    return float(changes[: len(changes) * 6 // 7].mean()) if len(changes) > 2 else np.nan
