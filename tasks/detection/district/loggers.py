"""Find a district's new events by its pressure loggers.

Each night, the clearest change in the residuals is given its likeliest explanation. That event
joins the model, and the next change is sought. Unless a comment says otherwise, the constants were
chosen on simulated street grids and on the replica of L-Town (docs/districts.md).
"""

import math

import numpy as np

from leakflow.schemas.units import DAY_S
from leakflow.tasks.detection.district.revision import SUDDEN_SD, placed_again, revised
from leakflow.tasks.inference.district.explanations import explanations
from leakflow.tasks.inference.district.placing import placed
from leakflow.tasks.inference.district.residuals import Residuals
from leakflow.tasks.inference.district.scan import Change, clearest_change
from leakflow.tasks.inference.district.state import Loss, Shift

WINDOW_DAYS = 28
_MOST_SCANS = 5  # in a day, which bounds a night's work
_FIRST_PLACED_WITHIN_S = 2 * DAY_S  # of the time when the inflow showed a loss
_DEMAND_ODDS = 20  # at which the pressures overrule a rise of the inflow

# The stated sensitivity is an estimate. It holds on this share of the pipes, by definition.
_COVERED_SHARE = 0.9
# The priors of a leak's time, place and size take about this much from its log odds.
_LN_PRIORS = 10
_FOUND_SD = 1.645  # normal noise stays above minus this many standard deviations 95 times in 100


def follow_events(residuals: Residuals, watched_from_s: float, least_ln_odds: float) -> Residuals:
    """Return the residuals with today's new events, and with the earlier ones revised."""
    residuals = _with_inflow_losses_placed(residuals)
    residuals = _with_new_events(residuals, watched_from_s, least_ln_odds)
    for event in residuals.events:
        if event.found_s < residuals.now_s:
            residuals = revised(residuals, event, watched_from_s)
    return residuals


def _with_inflow_losses_placed(residuals: Residuals) -> Residuals:
    """Return the residuals with a first place for each loss that the inflow has just shown."""
    for loss in residuals.losses:
        is_new = loss.found_s > residuals.now_s - _FIRST_PLACED_WITHIN_S
        if is_new and loss.found_by != "pressure" and loss.fit is None:
            residuals = placed_again(residuals, loss).without_day(loss.onset_s)
    return residuals


def _with_new_events(
    residuals: Residuals, watched_from_s: float, least_ln_odds: float
) -> Residuals:
    """Return the residuals with an event for each clear change, from the clearest down."""
    growing = [loss for loss in residuals.losses if loss.is_open and loss.is_growing]
    for _ in range(_MOST_SCANS):
        change = clearest_change(residuals, residuals.window, watched_from_s, residuals.now_s)
        if change is None or change.size_sd < math.sqrt(2 * least_ln_odds):
            break
        if growing and _may_be_growth(change):
            # A growing leak whose place is wrong is likelier than a new event, so it comes first.
            for loss in growing:
                residuals = placed_again(residuals, loss)
            growing = []
        elif explained := _explained(residuals, change, watched_from_s, least_ln_odds):
            residuals = explained
        else:
            break
    return residuals


def _may_be_growth(change: Change) -> bool:
    return change.manner == "ramp" or (change.manner == "step" and change.size_sd < SUDDEN_SD)


def _explained(
    residuals: Residuals, change: Change, watched_from_s: float, least_ln_odds: float
) -> Residuals | None:
    """Return the residuals with an event that accounts for a change; None if no event does."""
    # Head loss is not linear, so the day in which a step falls is left out of the fit.
    trial = residuals if change.manner == "ramp" else residuals.without_day(change.onset_s)
    is_too_recent = trial.days[-1].start_s < change.onset_s
    is_known = change.manner == "step" and trial.is_known_step(change.onset_s)
    if change.manner == "one_day" or is_too_recent or is_known:
        # There is no lasting change to explain, so the odd day is only left out.
        return trial if len(trial.days) < len(residuals.days) else None
    found = explanations(trial, trial.window, change)
    if (best := max(found, key=lambda one: one.ln_odds, default=None)) is None:
        return None
    if isinstance(best.event, Shift) and best.event.kind == "demand" and best.ln_odds > 0:
        return residuals.changed(best.event)  # it raises no alarm, so even odds are enough
    if best.ln_odds < least_ln_odds:
        return None
    residuals = trial.changed(best.event, best.replaces)
    # The first fit of a large leak rests on derivatives that were taken without it.
    return revised(residuals, best.event, watched_from_s) if best.is_new_leak else residuals


def lasting_shifts(residuals: Residuals) -> tuple[Shift, ...]:
    """Return the shifts that tomorrow needs.

    An odd day is kept if an event begins or ends in it, or if an ordinary day has followed it. The
    last odd days are judged afresh tomorrow, because they may be the start of a lasting change.
    """
    edges_s = {edge_s for loss in residuals.losses for edge_s in (loss.onset_s, loss.end_s)}
    edges_s |= {shift.onset_s for shift in residuals.shifts if shift.kind != "odd_day"}
    return tuple(
        shift
        for shift in residuals.shifts
        if shift.kind != "odd_day"
        or shift.onset_s in edges_s
        or residuals.recorded[0].start_s < shift.onset_s < residuals.days[-1].start_s
    )


def is_demand(residuals: Residuals, rise: Loss) -> bool:
    """Return whether the pressures show that a rise of the inflow is spread over the customers."""
    evidence = residuals.window.evidence(residuals.step(rise.onset_s))
    ln_as_leak, _ = placed(residuals, evidence, rise, rise.rate_kg_s)
    shift = Shift("demand", rise.onset_s, rise.found_s, rise.section)
    ln_as_demand = evidence.allowing(residuals.shift_vectors(shift)).constant
    return ln_as_leak < ln_as_demand - math.log(_DEMAND_ODDS)


def detectable_kg_s(residuals: Residuals, least_ln_odds: float, days: int) -> float:
    """Return the leak that should be found within some days, on nine pipes in ten."""
    course = residuals.step(residuals.days[-1].end_s - days * DAY_S)[:, -1]
    evidence = residuals.window.rough_evidence(course[None])[0]
    _, sd_kg_s = evidence.along(residuals.signatures.mean(axis=0))
    needed_sd = math.sqrt(2 * (least_ln_odds + _LN_PRIORS)) + _FOUND_SD
    return float(np.quantile(sd_kg_s, _COVERED_SHARE) * needed_sd)
