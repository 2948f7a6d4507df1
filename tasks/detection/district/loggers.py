"""Follow a district's losses by its pressure loggers: find new ones, and revise the recent ones."""

import math
from dataclasses import replace

import numpy as np

from leakflow.schemas.units import DAY_S
from leakflow.tasks.inference.district.explanations import (
    Explanation,
    explanations,
)
from leakflow.tasks.inference.district.placing import placed
from leakflow.tasks.inference.district.residuals import Residuals
from leakflow.tasks.inference.district.scan import Change, clearest_change
from leakflow.tasks.inference.district.state import (
    Loss,
    Shift,
)

# All of these were chosen on simulated street grids and on the replica of L-Town.
WINDOW_DAYS = 28
_MOST_NEW_EVENTS = 5  # in a day, which bounds a night's work
# An event's cause is judged again this many days after it was found. After the last of these, a
# loss that still changes is placed again once a week.
_REVISED_AFTER_DAYS = (0, 2, 5, 9, 14)
_SUDDEN_SD = 20.0  # no slow rise passes for a step of this size
_AS_CLEAR = 0.7  # a new place stands if it rests on this share of the old one's evidence
_LEAST_CHANGE = 0.1  # the share by which a loss must change in the window, to be placed from it
_DEMAND_ODDS = 20  # at which the pressures overrule a rise of the inflow
_MOST_MOVED_DAYS = 7  # by which one revision may bring an onset forward


def followed(residuals: Residuals, watched_from_s: float, least_ln_odds: float) -> Residuals:
    """Return the residuals with today's new events, and with the recent ones revised."""
    now_s = residuals.now_s
    for loss in residuals.losses:
        if loss.found_by != "pressure" and loss.fit is None and loss.found_s > now_s - 2 * DAY_S:
            residuals = _placed_again(residuals, loss)
            residuals = residuals.without_day(loss.onset_s)
    doubted = [loss for loss in residuals.losses if loss.is_open and loss.is_growing]
    for _ in range(_MOST_NEW_EVENTS):
        manners = "step", "ramp", "one_day"
        change = clearest_change(residuals, residuals.window, watched_from_s, now_s, manners)
        if change is None or change.size_sd < math.sqrt(2 * least_ln_odds):
            break
        if doubted and (
            change.manner == "ramp" or (change.manner == "step" and change.size_sd < _SUDDEN_SD)
        ):
            # A growing leak that has outgrown its place is likelier than a new event.
            for loss in doubted:
                residuals = _placed_again(residuals, loss)
            doubted = []
            continue
        trial = residuals if change.manner == "ramp" else residuals.without_day(change.onset_s)
        is_too_recent = trial.days[-1].start_s < change.onset_s
        is_known = change.manner == "step" and trial.is_known_step(change.onset_s)
        if change.manner == "one_day" or is_too_recent or is_known:
            if len(trial.days) >= len(residuals.days):
                break
            residuals = trial
            continue
        found = explanations(trial, trial.window, change)
        best = max(found, key=lambda one: one.ln_odds, default=None)
        if best and best.ln_odds > 0 and _is_demand_shift(best):
            residuals = residuals.changed(best.event)
            continue
        if best is None or best.ln_odds < least_ln_odds:
            break
        residuals = trial.changed(best.event, best.replaces)
        # The first fit of a large leak rests on derivatives that were taken without it.
        residuals = (
            _revised(residuals, best.event, watched_from_s) if _is_new_leak(best) else residuals
        )
    for event in residuals.events:
        if event.found_s < now_s:
            residuals = _revised(residuals, event, watched_from_s)
    return residuals


def lasting_shifts(residuals: Residuals) -> tuple[Shift, ...]:
    """Return the shifts without today's doubts about the last days, which tomorrow will settle."""
    edges_s = {edge_s for loss in residuals.losses for edge_s in (loss.onset_s, loss.end_s)}
    edges_s |= {shift.onset_s for shift in residuals.shifts if shift.kind != "odd_day"}
    return tuple(
        shift
        for shift in residuals.shifts
        if shift.kind != "odd_day"
        or shift.onset_s in edges_s
        or residuals.recorded[0].start_s < shift.onset_s < residuals.days[-1].start_s
    )


def _is_demand_shift(found: Explanation) -> bool:
    return isinstance(found.event, Shift) and found.event.kind == "demand"


def _revised(residuals: Residuals, event: Loss | Shift, watched_from_s: float) -> Residuals:
    """Return the residuals with one event judged again, if that is due."""
    days = int((residuals.now_s - event.found_s) / DAY_S + 0.1)
    is_due = days in _REVISED_AFTER_DAYS and residuals.days[-1].start_s >= event.onset_s
    if not any(event is one for one in residuals.events):
        return residuals
    if isinstance(event, Shift):
        if event.kind in ("declared", "odd_day") or not is_due:
            return residuals
    elif not event.is_open:
        return residuals
    elif event.found_by == "burst" or not is_due:
        return (
            _placed_again(residuals, event)
            if is_due or (days % 7 == 0 and event.is_growing)
            else residuals
        )
    window, from_s = (
        residuals.window_without(event),
        max(watched_from_s, event.onset_s - _MOST_MOVED_DAYS * DAY_S),
    )
    changes: list[Change | None] = []
    if (
        isinstance(event, Shift)
        or event.is_gradual
        or not event.fit
        or event.fit.strength < _SUDDEN_SD
    ):
        changes.append(
            clearest_change(residuals, window, from_s, event.found_s - 2 * DAY_S, ["ramp"])
        )
    if not (isinstance(event, Loss) and event.is_gradual):
        changes.append(Change(0.0, "step", event.onset_s))
    found = [
        one
        for change in filter(None, changes)
        for one in explanations(residuals, window, change)
        if one.replaces is not event
    ]
    is_reported = isinstance(event, Loss) and event.alarmed_s is not None
    # A leak that has been reported stays a leak. Only its course and its place are revised.
    found = [one for one in found if one.ln_odds > 0 and (_is_new_leak(one) or not is_reported)]
    if not found:
        return residuals if is_reported else residuals.changed(None, event)
    _, new, replaces = max(found, key=lambda one: one.ln_odds)
    if replaces is None:
        new = replace(new, found_s=event.found_s)
        if isinstance(event, Loss) and isinstance(new, Loss):
            new = replace(new, alarmed_s=event.alarmed_s)
            if _is_weaker(new, event):
                return residuals
            if event.alarmed_s is not None and new.onset_s > event.alarmed_s:
                return residuals
            if event.is_gradual and event.fit and new.place and new.place[0] not in event.fit.pipes:
                return residuals  # that is the rise of another leak, which will be found apart
    return residuals.changed(new, event, replaces)


def _is_weaker(new: Loss, old: Loss) -> bool:
    return bool(old.fit and new.fit and new.fit.strength < _AS_CLEAR * old.fit.strength)


def _is_new_leak(found: Explanation) -> bool:
    return isinstance(found.event, Loss) and found.event.rate_kg_s > 0 and not found.replaces


def _placed_again(residuals: Residuals, loss: Loss) -> Residuals:
    """Return the residuals with a loss placed by its present course, if that shows more."""
    course = residuals.course(loss)
    change_kg_s = float(np.ptp(course, axis=0).max())
    if change_kg_s < _LEAST_CHANGE * abs(loss.rate_kg_s) or not loss.rate_kg_s:
        return residuals
    evidence = residuals.window_without(loss).evidence(
        course / math.copysign(change_kg_s, loss.rate_kg_s)
    )
    _, found = placed(residuals, evidence, loss, math.copysign(change_kg_s, loss.rate_kg_s))
    if _is_weaker(found, loss):
        return residuals
    return residuals.changed(replace(found, rates_kg_s=loss.rates_kg_s), loss)


def is_demand(residuals: Residuals, rise: Loss) -> bool:
    """Return whether the pressures show that a rise of the inflow is spread over the customers."""
    evidence = residuals.window.evidence(residuals.step(rise.onset_s))
    as_leak, _ = placed(residuals, evidence, rise, rise.rate_kg_s)
    shift = Shift("demand", rise.onset_s, rise.found_s, rise.section)
    return as_leak < evidence.allowing(residuals.shift_vectors(shift)).constant - math.log(
        _DEMAND_ODDS
    )


def detectable_kg_s(residuals: Residuals, least_ln_odds: float, days: int) -> float:
    """Return the leak that would be found within some days on nine pipes in ten."""
    course = residuals.step(residuals.days[-1].end_s - days * DAY_S)[:, -1]
    evidence = residuals.window.rough_evidence(course[None])[0]
    _, sd_kg_s = evidence.along(residuals.signatures.mean(axis=0))
    # The priors of the time, the place and the size take about 10 from the logarithm of the odds.
    return float(np.quantile(sd_kg_s, 0.9) * (math.sqrt(2 * (least_ln_odds + 10)) + 1.645))
