"""Bring the log of a site's leaks and sensor shifts up to date with new blocks."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from leakflow.schemas.resolution import Resolution
from leakflow.tasks.detection.causes import (
    explain_head_change,
    explain_imbalance,
)
from leakflow.tasks.detection.heads import first_head_change
from leakflow.tasks.detection.scan import track_changes
from leakflow.tasks.detection.verdicts import apply_verdict, verdicts_by_change
from leakflow.tasks.estimation.alarm_rules import alarm_rules, watched_balance
from leakflow.tasks.estimation.changes import measure
from leakflow.tasks.estimation.events import (
    Change,
    Event,
    EventLog,
    balance_events,
    changes_of,
    is_head_shift,
)
from leakflow.tasks.estimation.fitting import fit_events
from leakflow.tasks.estimation.problem import Problem
from leakflow.tasks.estimation.residuals import ResidualSeries

_MOST_HEAD_CHANGES = 8
_BLOCKS_AFTER = 12
_GROWTH_TIMES_OPEN = 5


def update_log(
    log: EventLog,
    problem: Problem,
    since_s: float,
    recent_s: float,
    resolutions: Sequence[Resolution] = (),
) -> tuple[EventLog, float]:
    """Return the log given blocks that are new after `since_s`, and until when it explains them.

    Whatever was detected after `recent_s` is judged afresh, since evidence is still coming in.
    """
    model, calibration = problem.model, problem.calibration
    rules, residuals = (
        alarm_rules(model, calibration),
        watched_balance(problem.series, model, calibration),
    )
    known = changes_of(balance_events(log, problem.model))
    changes, explained_s = track_changes(residuals, known, since_s, recent_s, rules)
    if changes and changes[-1].onset_s + _GROWTH_TIMES_OPEN * changes[-1].growth_s > recent_s:
        open_from_s = min(recent_s, changes[-1].detected_s - 1e-6)
    else:
        open_from_s = recent_s
    problem = problem.settled_after(changes)
    shifts = tuple(event for event in log if is_head_shift(event, problem.model))
    classified = _reclassify(log, shifts, problem, residuals, changes, open_from_s, resolutions)
    if not model.can_locate:
        return classified, explained_s
    watched = _watch_heads(classified, problem, recent_s)
    found = tuple(event for event in watched if is_head_shift(event, problem.model))
    if found != shifts and changes:
        return _reclassify(
            classified, found, problem, residuals, changes, open_from_s, resolutions
        ), explained_s
    return watched, explained_s


def _keep(log: Sequence[Event], current: Callable[[Change], Change | None]) -> EventLog:
    """Return the events with each change swapped for its current form, or dropped."""
    return tuple(
        replace(event, changes=kept, end=event.end and current(event.end))
        for event in log
        if (kept := tuple(now for change in event.changes if (now := current(change))))
    )


def _reclassify(
    log: EventLog,
    shifts: EventLog,
    problem: Problem,
    residuals: ResidualSeries,
    changes: Sequence[Change],
    open_from_s: float,
    resolutions: Sequence[Resolution],
) -> EventLog:
    """Keep what is settled, and find a cause for each later change of the balance in turn."""
    settled = {c.detected_s: c for c in changes if c.detected_s <= open_from_s}
    places = {event.changes[0].detected_s: event.place for event in log if event.is_leak}
    classified = (
        *shifts,
        *_keep(balance_events(log, problem.model), lambda c: settled.get(c.detected_s)),
    )
    problem = problem.settled_after(changes_of(shifts))
    _, values = measure(residuals, changes, alarm_rules(problem.model, problem.calibration))
    verdicts = verdicts_by_change(resolutions, changes, residuals.end_s[-1])
    for index, change in enumerate(changes):
        if change.detected_s > open_from_s:
            until_s = min((later.onset_s for later in changes[index + 1 :]), default=np.inf)
            until_s = max(until_s, change.detected_s)
            grown_s = min(change.onset_s + 3 * change.growth_s, until_s, residuals.end_s[-1])
            grown = min(int(np.searchsorted(residuals.end_s, grown_s)) + 1, len(residuals) - 1)
            after = slice(grown, grown + _BLOCKS_AFTER)
            flow_kg_s = {
                other.detected_s: float(added[after].mean())
                for other, added in zip(changes, values, strict=True)
            }
            before_next = problem.rows(problem.series.end_s <= until_s)
            if verdict := verdicts.get(change.detected_s):
                classified = apply_verdict(before_next, classified, change, verdict)
                continue
            classified = explain_imbalance(
                before_next, classified, change, flow_kg_s, places.get(change.detected_s)
            )
    return classified


def _watch_heads(log: EventLog, problem: Problem, recent_s: float) -> EventLog:
    """Return the log with the recent shifts of the heads found afresh."""
    rules, since_s = alarm_rules(problem.model, problem.calibration), recent_s
    shifts = [event for event in log if is_head_shift(event, problem.model)]
    log = (
        *_keep(shifts, lambda c: c if c.detected_s <= recent_s else None),
        *balance_events(log, problem.model),
    )
    for _ in range(_MOST_HEAD_CHANGES):
        settled = problem.settled_after(changes_of(log))
        # The scan refits the baseline's unknowns itself, so without events one step is near enough.
        fit = fit_events(settled, log) if log else fit_events(settled, (), iterations=2)
        log = fit.events
        if (change := first_head_change(fit, since_s, rules)) is None:
            break
        since_s = change.detected_s
        seen = problem.series.end_s <= since_s + 6 * _BLOCKS_AFTER * rules.block_s
        log = explain_head_change(
            problem.rows(seen).settled_after([*changes_of(log), change]), log, change
        )
    return log
