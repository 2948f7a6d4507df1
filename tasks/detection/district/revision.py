"""Judge a district's recent events again, as its loggers give more days.

The constants were chosen on simulated street grids and on the replica of L-Town
(docs/districts.md).
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from leakflow.schemas.units import DAY_S
from leakflow.tasks.inference.district.explanations import Explanation, explanations
from leakflow.tasks.inference.district.placing import placed
from leakflow.tasks.inference.district.residuals import Residuals
from leakflow.tasks.inference.district.scan import Change, clearest_change
from leakflow.tasks.inference.district.state import Loss, Shift

# An event's cause is judged again this many days after it was found. A growing loss is also placed
# again once a week.
_REVISED_AFTER_DAYS = (0, 2, 5, 9, 14)
SUDDEN_SD = 20.0  # a step of this size cannot be a slow rise that was misread
_AS_CLEAR = 0.7  # a new place stands if it rests on this share of the old one's evidence
_LEAST_CHANGE = 0.1  # the share by which a loss must change in the window, to be placed from it
# If an event is tried as a ramp, the ramp begins at most this long before the event's onset, and at
# least this long before the event was found.
_MOST_EARLIER_S, _SHORTEST_RAMP_S = 7 * DAY_S, 2 * DAY_S


def revised(residuals: Residuals, event: Loss | Shift, watched_from_s: float) -> Residuals:
    """Return the residuals with one event judged or placed again, if that is due."""
    if not any(event is one for one in residuals.events):  # another revision has replaced it
        return residuals
    days = int((residuals.now_s - event.found_s) / DAY_S + 0.1)  # a day may have only 23 hours
    is_due = days in _REVISED_AFTER_DAYS and residuals.days[-1].start_s >= event.onset_s
    if is_due and _may_have_another_cause(event):
        return _judged_again(residuals, event, watched_from_s)
    if isinstance(event, Shift) or not event.is_open:
        return residuals
    is_due |= event.is_growing and days % 7 == 0
    return placed_again(residuals, event) if is_due else residuals


def placed_again(residuals: Residuals, loss: Loss) -> Residuals:
    """Return the residuals with a loss placed by its present course, unless that shows less."""
    course = residuals.course(loss)
    change_kg_s = math.copysign(float(np.ptp(course, axis=0).max()), loss.rate_kg_s)
    if abs(change_kg_s) < _LEAST_CHANGE * abs(loss.rate_kg_s) or not loss.rate_kg_s:
        return residuals
    evidence = residuals.window_without(loss).evidence(course / change_kg_s)
    _, found = placed(residuals, evidence, loss, change_kg_s)
    if _is_weaker(found, loss):
        return residuals
    return residuals.changed(replace(found, rates_kg_s=loss.rates_kg_s), loss)


def _may_have_another_cause(event: Loss | Shift) -> bool:
    if isinstance(event, Shift):
        return event.kind not in ("declared", "odd_day")
    return event.is_open and event.found_by != "burst"


def _judged_again(residuals: Residuals, event: Loss | Shift, watched_from_s: float) -> Residuals:
    """Return the residuals with the likeliest explanation in place of an event, or with none."""
    # A leak that has been reported stays a leak. Only its course and its place are revised.
    is_reported = isinstance(event, Loss) and event.alarmed_s is not None
    found = [
        one
        for one in _alternatives(residuals, event, watched_from_s)
        if one.ln_odds > 0 and one.replaces is not event and (one.is_new_leak or not is_reported)
    ]
    if not found:
        return residuals if is_reported else residuals.changed(None, event)
    _, new, replaces = max(found, key=lambda one: one.ln_odds)
    if replaces is None:
        new = replace(new, found_s=event.found_s)
        if isinstance(event, Loss) and isinstance(new, Loss):
            if not _may_replace(new, event):
                return residuals
            new = replace(new, alarmed_s=event.alarmed_s)
    return residuals.changed(new, event, replaces)


def _alternatives(
    residuals: Residuals, event: Loss | Shift, watched_from_s: float
) -> Iterator[Explanation]:
    """Yield the explanations of the change behind an event, as a ramp and as a step."""
    window = residuals.window_without(event)
    is_gradual = isinstance(event, Loss) and event.is_gradual
    is_strong = isinstance(event, Loss) and event.fit and event.fit.strength >= SUDDEN_SD
    if is_gradual or not is_strong:
        from_s = max(watched_from_s, event.onset_s - _MOST_EARLIER_S)
        to_s = event.found_s - _SHORTEST_RAMP_S
        if ramp := clearest_change(residuals, window, from_s, to_s, ["ramp"]):
            yield from explanations(residuals, window, ramp)
    if not is_gradual:
        yield from explanations(residuals, window, Change(0.0, "step", event.onset_s))


def _may_replace(new: Loss, old: Loss) -> bool:
    """Return whether a new fit can be of the same leak as an old one, and is about as clear."""
    begins_after_alarm = old.alarmed_s is not None and new.onset_s > old.alarmed_s
    # A ramp at a place that the old fit rules out is another leak, which will be found apart.
    is_elsewhere = old.is_gradual and old.fit and new.place and new.place[0] not in old.fit.pipes
    return not (_is_weaker(new, old) or begins_after_alarm or is_elsewhere)


def _is_weaker(new: Loss, old: Loss) -> bool:
    return bool(old.fit and new.fit and new.fit.strength < _AS_CLEAR * old.fit.strength)
