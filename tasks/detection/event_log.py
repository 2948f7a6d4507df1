"""Update the log of a section's leaks, sensor shifts and friction steps with new blocks.

1. Scan the mass balance for changes (`inference.scan`).
2. Find the losses that have only a lower bound, and leave their blocks out of the fit.
3. Give each recent change of the balance a cause (`causes`), or apply the operator's verdict.
4. Scan the heads for changes that the fit does not explain, and give each a cause.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leakflow.schemas.resolution import Resolution
from leakflow.tasks.detection.bounded_losses import bounded_losses
from leakflow.tasks.detection.causes import explain_imbalance
from leakflow.tasks.detection.check_meters import explain_by_check_meter
from leakflow.tasks.detection.episodes import episode_start_s
from leakflow.tasks.detection.friction import with_friction_sized
from leakflow.tasks.detection.head_causes import explain_head_event
from leakflow.tasks.detection.heads import first_head_change
from leakflow.tasks.detection.verdicts import apply_verdict, verdicts_by_change
from leakflow.tasks.inference.alarm_rules import Balance, alarm_rules
from leakflow.tasks.inference.changes import AlarmRules, measure
from leakflow.tasks.inference.fitting import Fit, FitError, fit_events
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.inference.scan import track_changes
from leakflow.tasks.inference.veto import PlainBalance
from leakflow.tasks.model.conventions import AVERAGED_BLOCKS, POOR_FIT, SETTLED_AFTER
from leakflow.tasks.model.events import (
    Change,
    Event,
    EventLog,
    balance_events,
    changes_of,
    is_head_shift,
)
from leakflow.tasks.model.pipeline import PipelineModel

# All of these are engineering judgement.
# At each of these numbers of recent changes, the scan pauses to test whether one unknown fault
# explains them better. Time after the last limit is not assessed.
_RECENT_CHANGES = (8, 16)
# Each change of the heads costs several fits, so the search stops at this many recent ones.
_MOST_HEAD_CHANGES = 6
# A cause is final only after this many usable blocks: a day of 5-minute blocks. The day's swing of
# the flow is what tells a meter's gain from a leak.
_JUDGED_BLOCKS = 288


class LogUpdate(NamedTuple):
    """The updated log, the time up to which it explains the blocks, and the hydraulic fit."""

    log: EventLog
    explained_s: float
    fit: Fit | None = None
    unstable_until_s: float | None = None  # set if no cause explains the time from `explained_s`
    wild_heads_s: float | None = None  # from this time, the heads change too often to be believed
    open_from_s: float = -np.inf  # the causes of the changes detected after this may still change


def update_log(
    log: EventLog,
    problem: Problem,
    since_s: float,
    recent_s: float,
    resolutions: Sequence[Resolution] = (),
) -> LogUpdate:
    """Return the log, updated with the blocks after `since_s`.

    A change that was detected after `recent_s` is classified again, because later blocks add
    evidence about its cause.
    """
    model, calibration = problem.model, problem.calibration
    rules = alarm_rules(model, calibration)
    metered = Balance.of(problem.series, model, calibration)
    residuals = metered.watched()
    changes = changes_of(_as_gain_error(event, model) for event in balance_events(log, model))
    explained_s = np.inf
    running = (event.size_at(since_s) for event in log if event.is_leak and not event.end)
    rules = replace(rules, open_leaks=tuple(size for size in running if size > 0))
    fixed_s = _judged_until_s(changes, residuals, since_s, recent_s, rules)
    for most in _RECENT_CHANGES:
        changes, explained_s = track_changes(residuals, changes, since_s, fixed_s, rules, most)
        last_s = max((change.detected_s for change in changes), default=since_s)
        until_s = min(max(explained_s, last_s), last_s + AVERAGED_BLOCKS * rules.block_s)
        seen = residuals.first(int(np.searchsorted(residuals.end_s, until_s)) + 1)
        is_full = explained_s < np.inf and most == _RECENT_CHANGES[-1]
        if (start_s := episode_start_s(seen, changes, recent_s, rules, is_full)) is not None:
            first_s = min((c.detected_s for c in changes if c.onset_s >= start_s), default=last_s)
            return LogUpdate(before_moment(log, start_s), start_s, unstable_until_s=first_s)
        if explained_s == np.inf:
            break
    open_from_s = _judged_until_s(changes, residuals, since_s, recent_s, rules)
    if any(c.onset_s + SETTLED_AFTER * c.growth_s > recent_s for c in changes[-1:]):
        open_from_s = min(open_from_s, changes[-1].detected_s - 1e-6)  # it is still growing
    added_kg_s = measure(residuals, changes, rules)[1]
    balance = PlainBalance.of(problem, metered, dict(zip(changes, added_kg_s, strict=True)))
    bounded = tuple(event for event in log if event.is_bounded)
    bounded = bounded_losses(bounded, problem, balance, recent_s)
    problem = problem.outside(bounded).settled_after(changes).with_uneven_fouling()

    def classify(log: EventLog) -> EventLog:
        return _reclassify(log, problem, balance, changes, open_from_s, resolutions)

    # A leak can show in the heads before it shows in a noisy balance, and is then first logged as a
    # head shift. Drop each recent head shift that began with a change of the balance.
    hasty = [
        shift
        for shift in _head_shifts(log, model)
        for change in changes
        if shift.changes[0].detected_s > recent_s
        and abs(shift.onset_s - change.onset_s) < 2 * problem.onset_within_s(change)
    ]
    log, fit = classify(tuple(event for event in log if event not in hasty)), None
    if model.can_locate:
        before = _head_shifts(log, model)
        # If the fit fails, detection continues with the mass balance alone.
        with suppress(FitError):
            log, fit = _watch_heads(log, problem, recent_s)
        if changes and changes_of(_head_shifts(log, model)) != changes_of(before):
            log = classify(log)
    found = [c for c in changes_of(_head_shifts(log, model)) if c.detected_s > recent_s]
    wild_s = (
        max(min(c.onset_s for c in found), recent_s) if len(found) >= _MOST_HEAD_CHANGES else None
    )
    return LogUpdate(
        (*log, *bounded), explained_s, fit, wild_heads_s=wild_s, open_from_s=open_from_s
    )


def _as_gain_error(event: Event, model: PipelineModel) -> Event:
    """Return the event with its changes following a meter's flow, if only that meter is blamed."""
    if len(event.suspects) != 1 or (meter := event.suspects[0]) not in model.real_meters:
        return event
    return _keep([event], lambda change: replace(change, meter=meter))[0]


def without_head_changes(log: EventLog, model: PipelineModel, since_s: float) -> EventLog:
    """Return the log without the changes of the heads that were detected after a moment."""
    shifts = _head_shifts(log, model)
    return (*before_moment(shifts, since_s), *(event for event in log if event not in shifts))


def before_moment(log: EventLog, moment_s: float) -> EventLog:
    """Return the log without the changes that were detected after a moment."""
    return _keep(log, lambda change: change if change.detected_s <= moment_s else None)


def _judged_until_s(
    changes: Sequence[Change],
    residuals: ResidualSeries,
    since_s: float,
    recent_s: float,
    rules: AlarmRules,
) -> float:
    """Return the moment after which a detected change is judged again.

    That is `recent_s`, unless too few usable blocks have followed the latest change.
    """
    for last in changes[-1:]:
        followed = (residuals.start_s >= last.onset_s) & (residuals.end_s <= since_s)
        followed_s = (residuals.end_s - residuals.start_s)[followed].sum()
        if followed_s < _JUDGED_BLOCKS * rules.block_s and not last.is_old:
            return min(recent_s, last.detected_s - 1e-6)
    return recent_s


def is_settled(log: EventLog, open_from_s: float) -> bool:
    """Return whether all events are final, so that `update_log` would revise none of them."""
    return not any(
        event.is_bounded or change.detected_s > open_from_s
        for event in log
        for change in event.all_changes
    )


def _head_shifts(log: EventLog, model: PipelineModel) -> EventLog:
    return tuple(event for event in log if is_head_shift(event, model))


def _keep(log: Sequence[Event], current: Callable[[Change], Change | None]) -> EventLog:
    """Return the events with each change replaced by `current(change)`, or dropped if None."""
    return tuple(
        replace(event, changes=kept, end=event.end and current(event.end))
        for event in log
        if (kept := tuple(now for change in event.changes if (now := current(change))))
    )


def _reclassify(
    log: EventLog,
    problem: Problem,
    balance: PlainBalance,
    changes: Sequence[Change],
    open_from_s: float,
    resolutions: Sequence[Resolution],
) -> EventLog:
    """Keep the causes of changes detected by `open_from_s`, and classify the later changes.

    A new leak that the calibrated balance does not confirm becomes a shift of the meters. So does
    any leak that turns out to be a gain, once faulty readings have been left out.
    """
    model, end_s = problem.model, balance.series.end_s
    settled = {c.detected_s: c for c in changes if c.detected_s <= open_from_s}
    places = {event.changes[0].detected_s: event.place for event in log if event.is_leak}
    shifts = _head_shifts(log, model)
    log = (*shifts, *_keep(balance_events(log, model), lambda c: settled.get(c.detected_s)))
    problem = problem.settled_after(changes_of(shifts))
    verdicts = verdicts_by_change(resolutions, changes, model.section, end_s[-1])
    for index, change in enumerate(changes):
        if change.detected_s <= open_from_s:
            continue
        until_s = min((later.onset_s for later in changes[index + 1 :]), default=np.inf)
        until_s = max(until_s, change.detected_s)
        grown_s = min(change.onset_s + 3 * change.growth_s, until_s, end_s[-1])
        grown = min(int(np.searchsorted(end_s, grown_s)) + 1, len(end_s) - 1)
        flow_kg_s = {
            detected_s: float(added[grown : grown + AVERAGED_BLOCKS].mean())
            for detected_s, added in balance.added_kg_s.items()
        }
        before_next = problem.rows(problem.series.end_s <= until_s)
        if verdict := verdicts.get(change.detected_s):
            log = apply_verdict(before_next, log, change, verdict)
        elif checked := explain_by_check_meter(before_next, log, change):
            log = checked
        else:
            guess = places.get(change.detected_s)
            log = explain_imbalance(before_next, log, change, flow_kg_s, guess)
    return tuple(
        replace(event, suspects=(*model.meters.tolist(),), place=None)
        if event.is_leak
        and (first := event.changes[0]).detected_s not in verdicts
        and (first.size < 0 or (first.detected_s > open_from_s and not balance.bears_out(event)))
        else event
        for event in log
    )


def _next_head_change(fit: Fit, since_s: float, rules: AlarmRules) -> Change | None:
    """Return the next change of the heads after `since_s`.

    A poorly fitted leak distorts the residuals before its onset. A head change before such a leak
    is therefore confirmed by fitting only the earlier blocks, without the leak.
    """
    change, problem = first_head_change(fit, since_s, rules), fit.problem
    for onset_s in sorted(e.onset_s for e in fit.events if e.is_leak and e.onset_s > since_s):
        if change is None or change.onset_s >= onset_s or fit.misfit_scale < POOR_FIT:
            break
        earlier = tuple(event for event in fit.events if event.onset_s < onset_s)
        clean = fit_events(problem.rows(problem.series.end_s <= onset_s), earlier)
        if found := first_head_change(clean, since_s, rules):
            return found
        change = first_head_change(fit, onset_s, rules)
        change = change and replace(change, onset_s=max(change.onset_s, onset_s))
    return change


def _watch_heads(log: EventLog, problem: Problem, recent_s: float) -> tuple[EventLog, Fit]:
    """Search again for the head changes after `recent_s`. Return the new log and its fit."""
    model, since_s = problem.model, recent_s
    rules = alarm_rules(model, problem.calibration)
    log = (
        *before_moment(_head_shifts(log, model), recent_s),
        *balance_events(log, model),
    )
    may_revise = True
    while True:
        settled = problem.settled_after(changes_of(log))
        # The scan estimates the baseline's parameters too, so without events a rough fit is enough.
        fit = fit_events(settled, log) if log else fit_events(settled, (), iterations=2)
        found = [c for c in changes_of(_head_shifts(log, model)) if c.detected_s > recent_s]
        is_full = len(found) >= _MOST_HEAD_CHANGES
        if is_full or (change := _next_head_change(fit, since_s, rules)) is None:
            fit = _reconsidered(fit, found)
            return with_friction_sized(fit), fit
        until_s = max(change.detected_s, change.onset_s + change.unsettled_s)
        seen = settled.rows(settled.series.end_s <= until_s + 6 * AVERAGED_BLOCKS * rules.block_s)
        if may_revise and (revised := _revised(seen, fit, since_s, rules)):
            log, may_revise = revised, False
        else:
            log = explain_head_event(seen.settled_after([change]), fit, Event((change,)))
            since_s, may_revise = until_s, True


def _revised(seen: Problem, fit: Fit, since_s: float, rules: AlarmRules) -> EventLog | None:
    """Return the log with another cause for its latest open head event, if no alarm is then left.

    One event that was judged wrongly is far more likely than a second event soon after it.
    """
    shifts = [e for e in _head_shifts(fit.events, seen.model) if not (e.end or e.is_reference)]
    if not shifts:
        return None
    latest = max(shifts, key=lambda event: event.changes[-1].detected_s)
    log = explain_head_event(seen, fit, latest, fit.events.index(latest))
    causes = [(e.changes, e.suspects[:1], e.pipe) for e in log]
    if (latest.changes, latest.suspects[:1], latest.pipe) in causes:
        return None
    return None if first_head_change(fit_events(seen, log), since_s, rules) else log


def _reconsidered(fit: Fit, recent: Sequence[Change]) -> Fit:
    """Return the fit with the cause of each recent event judged again, on all the blocks since."""
    for change in reversed(recent):
        for index, event in enumerate(fit.events):
            if event.changes[0].detected_s == change.detected_s:
                log = explain_head_event(fit.problem, fit, event, index, may_withdraw=True)
                if event not in log:
                    fit = fit_events(fit.problem, log)
                break
    return fit
