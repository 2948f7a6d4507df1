"""Bring the account of a site's leaks and sensor shifts up to date with new blocks."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from leakflow.schemas.resolution import Resolution
from leakflow.tasks.detection.balance import watch_for, watched_balance
from leakflow.tasks.detection.causes import (
    Story,
    explain_head_change,
    explain_imbalance,
    is_head_shift,
)
from leakflow.tasks.detection.changes import measure
from leakflow.tasks.detection.heads import first_head_change
from leakflow.tasks.detection.scan import track_changes
from leakflow.tasks.detection.verdicts import obey, verdicts_by_change
from leakflow.tasks.model.channel import Channel
from leakflow.tasks.model.events import Change, Event
from leakflow.tasks.model.fitting import fit_events
from leakflow.tasks.model.problem import Problem

_MOST_HEAD_CHANGES = 8
_BLOCKS_AFTER = 12
_GROWTH_TIMES_OPEN = 5


def changes_of(story: Sequence[Event]) -> list[Change]:
    """Return all the events' changes in the order of detection."""
    return sorted((c for event in story for c in event.all_changes), key=lambda c: c.detected_s)


def balance_events(story: Story, problem: Problem) -> Story:
    """Return the events that show in the mass balance."""
    return tuple(event for event in story if not is_head_shift(event, problem))


def update_story(
    story: Story,
    problem: Problem,
    since_s: float,
    recent_s: float,
    resolutions: Sequence[Resolution] = (),
) -> tuple[Story, float]:
    """Return the story given blocks that are new after `since_s`, and until when it explains them.

    Whatever was detected after `recent_s` is judged afresh, since evidence is still coming in.
    """
    plant, calibration = problem.plant, problem.calibration
    watch, channel = (
        watch_for(plant, calibration),
        watched_balance(problem.record, plant, calibration),
    )
    known = changes_of(balance_events(story, problem))
    changes, explained_s = track_changes(channel, known, since_s, recent_s, watch)
    if changes and changes[-1].onset_s + _GROWTH_TIMES_OPEN * changes[-1].growth_s > recent_s:
        open_from_s = min(recent_s, changes[-1].detected_s - 1e-6)
    else:
        open_from_s = recent_s
    problem = problem.settled_after(changes)
    shifts = tuple(event for event in story if is_head_shift(event, problem))
    told = _retell(story, shifts, problem, channel, changes, open_from_s, resolutions)
    if not plant.can_locate:
        return told, explained_s
    watched = _watch_heads(told, problem, recent_s)
    found = tuple(event for event in watched if is_head_shift(event, problem))
    if found != shifts and changes:
        return _retell(
            told, found, problem, channel, changes, open_from_s, resolutions
        ), explained_s
    return watched, explained_s


def _keep(story: Sequence[Event], current: Callable[[Change], Change | None]) -> Story:
    """Return the events with each change swapped for its current form, or dropped."""
    return tuple(
        replace(event, changes=kept, end=event.end and current(event.end))
        for event in story
        if (kept := tuple(now for change in event.changes if (now := current(change))))
    )


def _retell(
    story: Story,
    shifts: Story,
    problem: Problem,
    channel: Channel,
    changes: Sequence[Change],
    open_from_s: float,
    resolutions: Sequence[Resolution],
) -> Story:
    """Keep what is settled, and find a cause for each later change of the balance in turn."""
    settled = {c.detected_s: c for c in changes if c.detected_s <= open_from_s}
    places = {event.changes[0].detected_s: event.place for event in story if event.is_leak}
    told = (*shifts, *_keep(balance_events(story, problem), lambda c: settled.get(c.detected_s)))
    problem = problem.settled_after(changes_of(shifts))
    _, series = measure(channel, changes, watch_for(problem.plant, problem.calibration))
    verdicts = verdicts_by_change(resolutions, changes, channel.end_s[-1])
    for index, change in enumerate(changes):
        if change.detected_s > open_from_s:
            until_s = min((later.onset_s for later in changes[index + 1 :]), default=np.inf)
            until_s = max(until_s, change.detected_s)
            grown_s = min(change.onset_s + 3 * change.growth_s, until_s, channel.end_s[-1])
            grown = min(int(np.searchsorted(channel.end_s, grown_s)) + 1, len(channel) - 1)
            after = slice(grown, grown + _BLOCKS_AFTER)
            flow_kg_s = {
                other.detected_s: float(added[after].mean())
                for other, added in zip(changes, series, strict=True)
            }
            before_next = problem.rows(problem.record.end_s <= until_s)
            if word := verdicts.get(change.detected_s):
                told = obey(before_next, told, change, word)
                continue
            told = explain_imbalance(
                before_next, told, change, flow_kg_s, places.get(change.detected_s)
            )
    return told


def _watch_heads(story: Story, problem: Problem, recent_s: float) -> Story:
    """Return the story with the recent shifts of the heads found afresh."""
    watch, since_s = watch_for(problem.plant, problem.calibration), recent_s
    shifts = [event for event in story if is_head_shift(event, problem)]
    story = (
        *_keep(shifts, lambda c: c if c.detected_s <= recent_s else None),
        *balance_events(story, problem),
    )
    for _ in range(_MOST_HEAD_CHANGES):
        settled = problem.settled_after(changes_of(story))
        # The scan refits the baseline's unknowns itself, so without events one step is near enough.
        fit = fit_events(settled, story) if story else fit_events(settled, (), iterations=2)
        story = fit.events
        if (change := first_head_change(fit, since_s, watch)) is None:
            break
        since_s = change.detected_s
        seen = problem.record.end_s <= since_s + 6 * _BLOCKS_AFTER * watch.block_s
        story = explain_head_change(
            problem.rows(seen).settled_after([*changes_of(story), change]), story, change
        )
    return story
