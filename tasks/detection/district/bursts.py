"""Find bursts in a section's net inflow, and follow them to their ends.

The excess is the inflow less a forecast, which is the weekly pattern at the level of the last 24
hours. A burst is a sudden excess over a limit in two successive half hours, or in two successive
readings if these are further apart. `inflow.py` says where the constants come from.
"""

import math
from dataclasses import replace

import numpy as np

from leakflow.schemas.units import DAY_S, HOUR_S
from leakflow.tasks.detection.district.inflow import LEFT_SHARE, RISE_DAYS, Inflow
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.inference.district.state import Loss
from leakflow.tasks.model.conventions import CLEAR_SD
from leakflow.tasks.model.district.demand import SATURDAY, Demand, half_hourly
from leakflow.tasks.model.missing_values import known_median

# The limit is the largest of three flows: a share of the supply, a multiple of the forecast's error
# at that time of day, and a multiple of the largest excess at that time in the history.
_BURST_SHARE, _BURST_SD, _BURST_OVER_MOST = 0.35, 6.0, 1.3
# A burst is sudden, unlike the watering of gardens on a hot day. It must exceed the excess of two
# to five hours earlier by this share of the limit.
_SUDDEN_SHARE, _EARLIER_H = 0.8, (2, 5)
_AT_ONCE = 2.0  # an excess of this many limits needs no second hourly reading

# The remaining constants are engineering judgement.
# Another weekday's pattern is ruled out if its misfit is this multiple of the day's own. The misfit
# leaves out the last hours, in which a burst may have begun.
_RULED_OUT, _MISFIT_LAG_H = 2.0, 2
_ONSET_WITHIN_H = 6  # a burst began at most this long before it was found
_OVER_FOR_S = HOUR_S  # the excess must have been gone for this long, before a burst is ended
_REVISED_FOR_S = 1.5 * DAY_S  # a burst's end is final once it is this old
_MOST_BURSTS = 4  # in a section and day, which bounds a night's work


def follow_bursts(inflow: Inflow, watched_from_s: float) -> Inflow:
    """Return the history with its recent bursts revised, and with today's new ones."""
    for loss in inflow.own_losses:
        is_young = loss.found_by == "burst" and loss.age_days(inflow.now_s) <= RISE_DAYS
        if is_young and loss.end_s > inflow.now_s - _REVISED_FOR_S:
            inflow = inflow.changed(_revised(inflow.without(loss), loss), loss)
    for _ in range(_MOST_BURSTS):
        burst = _first_burst(inflow)
        if burst is None or burst.onset_s < watched_from_s or _is_known(inflow, burst):
            break
        inflow = inflow.changed(burst)
    return inflow


def _is_known(inflow: Inflow, burst: Loss) -> bool:
    """Return whether an excess is only the uneven flow of a burst of the last 24 hours."""
    return any(
        known.found_by == "burst"
        and known.end_s >= burst.onset_s
        and known.age_days(burst.found_s) < 1
        for known in inflow.own_losses
    )


def _excess_kg_s(inflow: Inflow, before_s: float) -> Floats:
    """Return the excess [day, step] over a forecast from a day's readings before a given time."""
    departures = inflow.departures_kg_s
    earlier = departures[inflow.edges_s[:, 1:] <= before_s]
    earlier = earlier[np.isfinite(earlier)][-departures.shape[1] :]
    return np.asarray(departures - known_median(earlier))


def _first_burst(inflow: Inflow) -> Loss | None:
    """Return the first burst that today's readings confirm. It may have begun yesterday."""
    excess = _excess_kg_s(inflow, inflow.days[-1].start_s)[-2:]
    steps = excess.shape[1]
    apart = max(steps // 48, 1)  # the steps in half an hour
    is_burst_today = _is_burst(inflow, excess, apart)[steps:]
    if not is_burst_today.any():
        return None
    found, excess = steps + int(is_burst_today.argmax()), excess.ravel()
    rate_kg_s = float(np.nanmax(excess[found - apart : found + 1]))
    # It began where the sum of the excess over half of its rate, counted backwards, is largest.
    earliest = found - steps * _ONSET_WITHIN_H // 24
    over_half = np.nan_to_num(excess[earliest : found + 1] - rate_kg_s / 2, nan=-1e-9)
    first = found - int(np.cumsum(over_half[::-1]).argmax())
    start_s, end_s = inflow.edges_s[-2:, :-1].ravel(), inflow.edges_s[-2:, 1:].ravel()
    burst = inflow.new_loss("burst", float(start_s[first]), float(end_s[found]), rate_kg_s)
    return _revised(inflow, burst)


def _is_burst(inflow: Inflow, excess_kg_s: Floats, apart: int) -> Bools:
    """Flag the steps of yesterday and today, in one row, at which a burst is confirmed."""
    demand, steps_per_h = inflow.demand, excess_kg_s.shape[1] // 24
    holiday_kg_s = _holiday_allowance_kg_s(demand, inflow.weekdays[-2:], excess_kg_s)
    limit_kg_s = np.maximum(_BURST_SD * demand.step_sd, _BURST_OVER_MOST * demand.step_most)
    limit_kg_s = np.maximum(limit_kg_s, _BURST_SHARE * inflow.supply_kg_s)
    in_limits = (half_hourly(excess_kg_s - holiday_kg_s) / limit_kg_s).ravel()
    is_high = np.minimum(in_limits, np.roll(in_limits, apart)) > 1
    is_high |= (in_limits > _AT_ONCE) & (steps_per_h == 1)
    lags = range(_EARLIER_H[0] * steps_per_h, _EARLIER_H[1] * steps_per_h)
    earlier = known_median(np.array([np.roll(in_limits, lag) for lag in lags]))
    return np.asarray(is_high & (in_limits - np.nan_to_num(earlier) > _SUDDEN_SHARE))


def _holiday_allowance_kg_s(demand: Demand, weekdays: Ints, excess_kg_s: Floats) -> Floats:
    """Return how much more the customers would draw [day, step] by another weekday's pattern.

    On a holiday they may follow another pattern. That is ruled out once the day's earlier readings
    have fitted it much worse than they fit the day's own pattern.
    """
    other_kg_s = demand.pattern[:, None] - demand.pattern[weekdays]  # [weekday, day, step]
    misfit = np.nancumsum(np.abs(excess_kg_s - other_kg_s) / demand.step_sd, axis=2)
    lag = excess_kg_s.shape[1] * _MISFIT_LAG_H // 24
    misfit = np.pad(misfit, ((0, 0), (0, 0), (lag, 0)))[:, :, :-lag]
    is_possible = misfit <= _RULED_OUT * misfit[weekdays, np.arange(len(weekdays))]
    is_possible[:SATURDAY, weekdays >= SATURDAY] = False  # a weekend is never a working day
    return np.asarray((other_kg_s * is_possible).max(axis=0))


def _revised(inflow: Inflow, burst: Loss) -> Loss:
    """Return a recent burst with the rate and the end that the readings now show.

    The burst must not be among `inflow.losses`, so that its flow is in the excess. Of all the ends
    that it may have, including none, least squares chooses the one with the largest
    (sum of the excess)^2 / (number of steps).
    """
    end_s = inflow.edges_s[:, 1:].ravel()
    excess = _excess_kg_s(inflow, burst.onset_s).ravel()
    is_since = (end_s > burst.onset_s + 1) & np.isfinite(excess)
    if not is_since.any():
        return burst
    end_s, excess = end_s[is_since], excess[is_since]
    total, count = np.cumsum(excess), np.arange(1, len(excess) + 1)
    # The burst still ran in the hour in which it was found.
    last = int(np.where(end_s >= burst.found_s - HOUR_S, total / count**0.5, -np.inf).argmax())
    rate_kg_s, after = total[last] / count[last], excess[last + 1 :]
    if rate_kg_s <= 0:
        return burst
    # A burst that gives way to a smaller loss runs on, so that the crew is not called twice.
    unclear_kg_s = max(inflow.rise_limit_kg_s, _noise_kg_s(inflow.demand, len(after)))
    left_kg_s = after.mean() if len(after) else math.inf
    is_over = left_kg_s < min(LEFT_SHARE * rate_kg_s, unclear_kg_s)
    if is_over and end_s[-1] - end_s[last] >= _OVER_FOR_S - 1:
        return replace(burst, end_s=float(end_s[last]), rates_kg_s=np.array([rate_kg_s]))
    return replace(burst, end_s=math.inf, rates_kg_s=np.array([max(total[-1] / count[-1], 1e-9)]))


def _noise_kg_s(demand: Demand, steps: int) -> float:
    """Return the mean excess over some steps that noise can explain. Each hour counts once."""
    hours = max(24 * steps / len(demand.step_sd), 1.0)
    return CLEAR_SD * float(demand.step_sd.mean()) / math.sqrt(hours)
