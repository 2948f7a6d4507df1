"""Find lasting rises in a section's net inflow, and the falls that end a loss.

A lasting rise is a level that exceeds the earlier level by a limit on each of three days.
`inflow.py` says where the constants come from.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakflow.schemas.units import DAY_S
from leakflow.tasks.detection.district.inflow import LEFT_SHARE, REFERENCE_DAYS, RISE_DAYS, Inflow
from leakflow.tasks.detection.district.loggers import is_demand
from leakflow.tasks.inference.district.residuals import Residuals
from leakflow.tasks.inference.district.state import Loss
from leakflow.tasks.model.missing_values import known_median

_SIZED_DAYS = 7  # a loss's rate is revised for this long; after that the seasons would enter it
_FALL_DAYS = 2  # the level must stay low for this long, before a loss is ended

# The remaining constants are engineering judgement.
# A fall stays in the comparison of the levels for this long. It may end only one loss.
_SAME_FALL_S = 6 * DAY_S
# The inflow does not end a loss that the loggers have placed, if that loss is below this share of
# the limit for a rise. The customers alone often lower the level by as much.
_VISIBLE_SHARE = 0.5
# A rise and a reported loss are the same leak if their onsets are this near. The inflow dates a
# small rise only to about a day.
_SAME_ONSET_S = 2 * DAY_S


def follow_rises(inflow: Inflow, watched_from_s: float) -> Inflow:
    """Return the history with its losses ended or sized again, and with any new rise.

    This is for the days on which the loggers cannot be used.
    """
    running = _visible_losses(inflow)
    if ended := _ended(inflow, running):
        inflow = inflow.changed(*ended)
    elif running and _is_being_sized(running[-1], inflow.now_s):
        inflow = inflow.changed(_resized(inflow.without(running[-1]), running[-1]), running[-1])
    if (rise := _new_rise(inflow, watched_from_s)) is None:
        return inflow
    if (latest := _latest_reported(inflow)) and (wider := _widened(latest, rise)):
        return inflow.changed(wider, latest)
    return inflow.changed(rise)


def follow_rises_beside_loggers(
    inflow: Inflow, watched_from_s: float, residuals: Residuals
) -> Inflow:
    """Return the history with any rise that the loggers have missed.

    The loggers size and end the losses. Only a recent change that they could not explain may hide
    a repair from them, and then the inflow is asked too.
    """
    may_hide_repair = any(
        shift.kind == "unexplained" and shift.onset_s > inflow.now_s - _SIZED_DAYS * DAY_S
        for shift in residuals.shifts
    )
    if may_hide_repair and (ended := _ended(inflow, _visible_losses(inflow))):
        inflow = inflow.changed(*ended)
    if (rise := _new_rise(inflow, watched_from_s)) is None:
        return inflow
    latest = _latest_reported(inflow)
    is_known = latest is not None and abs(latest.onset_s - rise.onset_s) < _SAME_ONSET_S
    return inflow if is_known or is_demand(residuals, rise) else inflow.changed(rise)


def _visible_losses(inflow: Inflow) -> list[Loss]:
    """Return the running leaks whose end the inflow could show."""
    return [
        loss
        for loss in inflow.own_losses
        if loss.is_open and loss.rate_kg_s > 0
        if loss.place is None or loss.rate_kg_s > _VISIBLE_SHARE * inflow.rise_limit_kg_s
    ]


def _latest_reported(inflow: Inflow) -> Loss | None:
    reported = (loss for loss in inflow.own_losses if loss.is_open and loss.alarmed_s)
    return max(reported, key=lambda loss: loss.onset_s, default=None)


def _new_rise(inflow: Inflow, watched_from_s: float) -> Loss | None:
    """Return a rise that has now held for three days. The first or second may lack readings."""
    # It must show in the inflow as metered too, or else a known loss has only been misjudged.
    for one in (inflow.as_metered, inflow):
        # One more day is left out of the earlier level, because the rise may have begun within it.
        after, before_kg_s = one.levels_kg_s[-RISE_DAYS:], one.level_before_kg_s(RISE_DAYS + 1)
        if np.isnan(after[-1]) or np.isfinite(after).sum() < RISE_DAYS - 1:
            return None
        if not np.nanmin(after) - before_kg_s > inflow.rise_limit_kg_s:
            return None
    rate_kg_s = float(np.nanmean(after) - before_kg_s)
    onset_s = _step_time_s(inflow, before_kg_s, rate_kg_s, RISE_DAYS + 2)
    if onset_s < watched_from_s - DAY_S:  # clearly within the baseline, and therefore normal
        return None
    return inflow.new_loss("rise", onset_s, inflow.now_s, rate_kg_s)


def _step_time_s(inflow: Inflow, before_kg_s: float, step_kg_s: float, days: int) -> float:
    """Return when a step of a known size began, within the last `days` but before today."""
    departures = inflow.departures_kg_s[-days:] - before_kg_s
    # Each reading votes for the step if it shows more than half of it. Steady hours count most,
    # and no reading counts for more than the step itself.
    votes = (departures / step_kg_s - 0.5).clip(-1, 1) / inflow.demand.step_sd**2
    gains = np.cumsum(np.nan_to_num(votes).ravel()[::-1])[::-1][: -departures.shape[1]]
    # In a gap all times gain alike, and the middle one is taken.
    best = np.flatnonzero(gains == gains.max())
    return float(inflow.edges_s[-days:, :-1].ravel()[best[len(best) // 2]])


def _is_being_sized(loss: Loss, now_s: float) -> bool:
    """Return whether a loss is new, and has had only one rate."""
    return RISE_DAYS < loss.age_days(now_s) <= _SIZED_DAYS and len(loss.rates_kg_s) == 1


def _resized(inflow: Inflow, loss: Loss) -> Loss:
    """Return a recent loss with the rate that its whole days show.

    The loss must not be among `inflow.losses`, so that its flow is in the levels.
    """
    is_since = inflow.edges_s[:, 0] >= loss.onset_s
    before_kg_s = inflow.level_before_kg_s(int(is_since.sum()) + 1)
    rate_kg_s = known_median(inflow.levels_kg_s[is_since]) - before_kg_s
    return replace(loss, rates_kg_s=np.array([rate_kg_s])) if rate_kg_s > 0 else loss


def _widened(loss: Loss, rise: Loss) -> Loss | None:
    """Return an open loss with a rise added, if that follows its last change within a week.

    Demand that climbs for weeks, or a leak that widens, then raises one alarm and not several.
    """
    if rise.first_day - loss.last_day > _SIZED_DAYS:
        return None
    ordinals = np.arange(loss.first_day, max(rise.first_day, loss.first_day) + 1, dtype=float)
    added_kg_s = rise.rate_kg_s * (ordinals == ordinals[-1])
    return loss.with_rates(ordinals, loss.rates_on(ordinals) + added_kg_s)


def _ended(inflow: Inflow, running: Sequence[Loss]) -> tuple[Loss, Loss] | None:
    """Return a loss that has stopped: first with its end, and then as it was.

    It has stopped if, for two days, the level has been lower by most of its rate than on the days
    before, or has been nearly as low as before the loss began. If several losses qualify, the one
    whose rate is nearest to the fall is ended.
    """
    metered = inflow.as_metered
    lately_kg_s = metered.levels_kg_s[-_FALL_DAYS:].max()
    earlier = metered.levels_kg_s[: -_FALL_DAYS - 1]
    earlier_kg_s = float(known_median(earlier[np.isfinite(earlier)][-REFERENCE_DAYS:]))
    # If a loss of more than a day has just ended, the fall from the earlier days is its fall.
    is_fall_taken = any(
        not loss.is_open and loss.end_s > max(inflow.now_s - _SAME_FALL_S, loss.onset_s + DAY_S)
        for loss in inflow.own_losses
    )
    stopped = []
    for loss in running:
        before_kg_s = loss.level_before_kg_s + loss.rate_kg_s
        if not is_fall_taken:
            before_kg_s = float(np.fmax(earlier_kg_s, before_kg_s))
        fall_in_rates = (before_kg_s - lately_kg_s) / loss.rate_kg_s
        if fall_in_rates > 1 - LEFT_SHARE and loss.age_days(inflow.now_s) > RISE_DAYS:
            stopped.append((abs(math.log(fall_in_rates)), before_kg_s, loss))
    if not stopped:
        return None
    _, before_kg_s, loss = min(stopped, key=lambda one: one[0])
    end_s = _step_time_s(metered, before_kg_s, -loss.rate_kg_s, _SIZED_DAYS)
    return replace(loss, end_s=max(end_s, loss.found_s, loss.onset_s + DAY_S)), loss
