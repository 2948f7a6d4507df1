"""Unmetered customers: their daily and weekly pattern, and the ways in which they stray from it."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import TypeVar

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.error_states import Memory
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

Series = TypeVar("Series", bound=BlockSeries)

_DAY_S = 86_400.0
_HARMONICS, _WEEKEND_HARMONICS = 8, 4
_MEAN_SD, _DAILY_SD, _WEEKEND_SD = 0.15, 0.4, 0.15  # of the billed mean
_MEAN_OVER_S = 1800.0
_FIRST_SCATTER = 0.1
_SCATTER_PER_MEDIAN = 3.0  # twice the standard deviation, since neighbouring means err alike
_LEAST_SHARE = 0.05
_NIGHT_QUANTILE = 0.1
# A leak runs all night. Customers scale their pattern, above all its daytime part.
_STRAYS = {
    Memory(1.5 * _DAY_S): 0.06,  # from day to day
    Memory(0.5 * _DAY_S): 0.25,  # by day only
    Memory(120 * _DAY_S, first_variance=0.0): 0.25,  # with the season
}


@dataclass(frozen=True)
class Demand:
    """What a baseline showed of the customers, and of the meters and tanks beside them."""

    pattern: Floats  # by term, in standard deviations
    gain: Floats  # by sensor


def pattern_terms(model: PipelineModel, time_s: Floats) -> Floats:
    """Return [block, term]: what each term of the pattern adds at one sigma, by local time."""
    hours, hour = np.unique(time_s // 3600, return_inverse=True)
    offsets = (
        datetime.fromtimestamp(3600 * h, model.site.zone).utcoffset() for h in hours.tolist()
    )
    days = (time_s + np.array([o.total_seconds() if o else 0.0 for o in offsets])[hour]) / _DAY_S
    order = np.arange(1, _HARMONICS + 1)
    angle = 2 * np.pi * days[:, None] * order
    waves = np.stack([np.sin(angle), np.cos(angle)], axis=2) / order[:, None]
    waves, level = waves.reshape(len(days), 2 * _HARMONICS), np.ones((len(days), 1))
    is_weekend = (np.floor(days)[:, None] + 3) % 7 >= 5  # day 0 was a Thursday
    weekend = is_weekend * np.hstack([level, waves[:, : 2 * _WEEKEND_HARMONICS]])
    return float(model.billed_kg_s.sum()) * np.hstack(
        [_MEAN_SD * level, _DAILY_SD * waves, _WEEKEND_SD * weekend]
    )


def learn_demand(series: BlockSeries, model: PipelineModel) -> Demand:
    """Return the pattern and the gains that best close the balance of fully metered blocks."""
    hours = series.merged(series.middle_s // _MEAN_OVER_S)
    measured = np.setdiff1d(model.meters, model.demand)
    inward, gain_sd = model.sensors.inward[measured], model.sensors.accuracy[measured]
    gains = -inward * gain_sd * hours.value[:, measured]
    columns = np.hstack([gains, pattern_terms(model, hours.middle_s)])
    imbalance_kg_s = model.boundary.net_inflow_kg_s(hours.value) - np.nan_to_num(hours.packing_kg_s)
    error_kg_s = np.full(len(hours), _FIRST_SCATTER * float(model.billed_kg_s.sum()))
    # What the pattern misses comes back every day, so more days teach little more of the gains.
    prior = np.ones(columns.shape[1])
    prior[: len(measured)] = max(1.0, hours.duration_s.sum() / _DAY_S)
    for _ in range(3):  # each pass weighs the hours by what the last left over
        weighted = columns / error_kg_s[:, None]
        information = weighted.T @ weighted + np.diag(prior)
        found = np.linalg.solve(information, weighted.T @ (imbalance_kg_s / error_kg_s))
        left_kg_s = np.abs(imbalance_kg_s - columns @ found)
        error_kg_s = np.maximum(left_kg_s, _SCATTER_PER_MEDIAN * np.median(left_kg_s) + 1e-9)
    gain = np.zeros(len(model.sensors))
    gain[measured] = found[: len(measured)] * gain_sd
    return Demand(found[len(measured) :], gain)


def with_demand(series: Series, model: PipelineModel, demand: Demand | None) -> Series:
    """Return the blocks with the demand that is expected, and the gains applied."""
    if demand is None:
        return series
    value, mean_kg_s = series.value * (1 + demand.gain), float(model.billed_kg_s.sum())
    expected_kg_s = mean_kg_s + pattern_terms(model, series.middle_s) @ demand.pattern
    value[:, model.demand] = expected_kg_s.clip(_LEAST_SHARE * mean_kg_s)[:, None]
    return replace(series, value=value)


def demand_errors(demand_kg_s: Floats) -> tuple[tuple[Memory, ...], Floats]:
    """Return the states of hot days, holidays and seasons, and their loadings [block, state]."""
    night_kg_s = np.quantile(demand_kg_s, _NIGHT_QUANTILE) if len(demand_kg_s) else 0.0
    daytime_kg_s = (demand_kg_s - night_kg_s).clip(0)
    loading = np.column_stack([demand_kg_s, daytime_kg_s, demand_kg_s]) * [*_STRAYS.values()]
    return tuple(_STRAYS), loading
