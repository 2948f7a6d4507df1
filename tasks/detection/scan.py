"""The sequential test: a generalised likelihood ratio for a step, at every block.

For each possible onset, the whitened residual is correlated with the whitened step. The ratio is
a standard normal variable while nothing changes, whatever the drift and the calibration's errors.
"""

from collections.abc import Sequence

import numpy as np

from leakflow.tasks.estimation.changes import AlarmRules, explained, measure, retime
from leakflow.tasks.estimation.events import Change
from leakflow.tasks.estimation.residuals import ResidualSeries
from leakflow.tasks.hydraulics.numerics import Floats

_FEWEST_BLOCKS = 3
_OLDER_ONSETS = 40
_MOST_ALARMS = 24
_MOST_CHANGES = 16
_WITHDRAWN_BELOW_SD = 3.0


def step_ratios(
    residuals: ResidualSeries, since_s: float, rules: AlarmRules
) -> tuple[Floats, Floats, Floats]:
    """Return, for each block after `since_s`, the strongest ratio, its onset and its size."""
    rows = np.arange(len(residuals))
    first = int(np.searchsorted(residuals.end_s, since_s, side="right"))
    older = first - np.geomspace(1, max(first, 1), _OLDER_ONSETS).astype(int)
    earliest = int(np.searchsorted(residuals.end_s, rules.earliest_s, side="right"))
    onsets = np.unique(np.maximum(np.concatenate([older, rows[first :: rules.stride]]), earliest))
    onsets = np.minimum(onsets, len(residuals) - 1)
    residual, steps, _ = residuals.innovations((rows[:, None] >= onsets) * residuals.drive[:, None])
    score = np.cumsum(steps * residual[:, None], axis=0)[first:]
    information = np.maximum(np.cumsum(steps**2, axis=0)[first:], 1e-300)
    is_judged = rows[first:, None] >= np.maximum(onsets, earliest) + _FEWEST_BLOCKS - 1
    ratio = np.where(is_judged, score / np.sqrt(information), 0.0)
    best = np.arange(len(ratio)), np.abs(ratio).argmax(axis=1)
    return ratio[best], residuals.start_s[onsets[best[1]]], score[best] / information[best]


def first_alarm(
    residuals: ResidualSeries, known: Sequence[Change], since_s: float, rules: AlarmRules
) -> Change | None:
    """Return the first unknown change that passes the threshold after `since_s`."""
    if not len(residuals) or residuals.end_s[-1] <= max(since_s, rules.earliest_s):
        return None
    ratio, onset_s, size = step_ratios(explained(residuals, known, rules), since_s, rules)
    if not (passed := np.flatnonzero(np.abs(ratio) > rules.threshold)).size:
        return None
    at = passed[0]
    return Change(
        detected_s=float(residuals.end_s[at - len(ratio)]),
        onset_s=float(onset_s[at]),
        size=float(size[at]),
        size_sd=float(size[at] / ratio[at]),
    )


def track_changes(
    residuals: ResidualSeries,
    known: Sequence[Change],
    since_s: float,
    fixed_before_s: float,
    rules: AlarmRules,
) -> tuple[list[Change], float]:
    """Return the changes, old and new, and the time up to which they explain the residuals.

    Steps detected before `fixed_before_s` keep their times. Changes that later data no longer
    support are withdrawn.
    """

    def retimed(part: ResidualSeries, changes: Sequence[Change]) -> list[Change]:
        changes = list(changes)
        for index, change in enumerate(changes):
            if change.growth_s > 0 or change.detected_s > fixed_before_s:
                changes[index] = retime(part, change, changes[:index] + changes[index + 1 :], rules)
        return measure(part, changes, rules)[0]

    changes, explained_s = list(known), np.inf
    for count in range(_MOST_ALARMS + 1):
        if (alarm := first_alarm(residuals, changes, since_s, rules)) is None:
            break
        if count == _MOST_ALARMS or len(changes) >= _MOST_CHANGES:
            explained_s = alarm.onset_s
            break
        # Look a little further, but not so far as to take in the next change too.
        onset, seen = np.searchsorted(residuals.end_s, [alarm.onset_s, alarm.detected_s])
        part = residuals.first(seen + 1 + int(np.clip(seen - onset, _FEWEST_BLOCKS, 48)))
        reshaped = retimed(part, changes)
        if changes and first_alarm(part, reshaped, since_s, rules) is None:
            changes, since_s = reshaped, float(part.end_s[-1])
        else:
            added = retime(part, alarm, changes, rules)
            changes, since_s = retimed(part, [*changes, added]), alarm.detected_s
    changes = retimed(residuals, changes)
    while doubtful := [
        change
        for change in changes
        if change.detected_s > fixed_before_s
        and abs(change.size) < _WITHDRAWN_BELOW_SD * change.size_sd
    ]:
        changes.remove(min(doubtful, key=lambda change: abs(change.size) / change.size_sd))
        changes = retimed(residuals, changes)
    return changes, explained_s
