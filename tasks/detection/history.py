"""Condense old blocks and events, so that a night costs the same after a year as after a week."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.events import Change, Event, EventLog, changes_of
from leakflow.tasks.model.series import BlockSeries

# The sizes are engineering judgement: they trade the cost of a night against precision.
# The latest blocks are kept whole. This is two days of 5-minute blocks.
RECENT_BLOCKS = 576
# Older blocks are merged in slots of this many blocks.
_MERGED_BLOCKS = 6
# As many merged blocks are kept as recent ones, and a third of them are from the baseline.
_MOST_BASELINE = RECENT_BLOCKS // 3
_MOST_LATER = RECENT_BLOCKS - _MOST_BASELINE
# Twice this number of merged blocks, those nearest to each onset, are discarded last.
_KEPT_AROUND_ONSET = 12
# Thinning increases beyond this distance from an onset or the present: a day of 5-minute blocks.
_NEAR_SLOTS = 48
# Old shifts are summed when the log has more changes than this.
_MOST_UNFOLDED = 8
# (sqrt(5) - 1) / 2. The fractional parts of its multiples are evenly spread and never repeat.
_GOLDEN = 0.6180339887498949


def age(
    old: BlockSeries, leaving: BlockSeries, calibration: Calibration, onsets_s: Sequence[float]
) -> BlockSeries:
    """Add the blocks `leaving` the recent window to the `old` ones, then merge and thin them."""
    slot_s = _MERGED_BLOCKS * calibration.block_s
    edges_s = np.array([calibration.end_s, *onsets_s])
    if len(leaving):
        # Blocks are not merged across an onset or the baseline's end. A block that contains such a
        # moment stays separate.
        side = sum(
            (times[:, None] > edges_s).sum(axis=1) for times in (leaving.start_s, leaving.end_s)
        )
        old += leaving.merged(np.floor(leaving.middle_s / slot_s) + side)
    # Blocks with the highest value are discarded first. The order is repeatable, and does not
    # follow the daily cycle.
    priority = (np.floor(old.middle_s / slot_s) * _GOLDEN) % 1
    # Friction drifts, so the days near a leak's onset matter most for its position. Keep more
    # blocks near each known onset, and near the present, where a new leak may start.
    moments_s = np.append(edges_s[1:], old.end_s[-1:])
    apart_s = np.abs(old.middle_s[:, None] - moments_s).min(axis=1, initial=np.inf)
    priority *= np.where(
        old.middle_s < calibration.end_s, 1, np.sqrt(1 + apart_s / (_NEAR_SLOTS * slot_s))
    )
    for edge_s in edges_s[1:]:
        priority[np.argsort(np.abs(old.middle_s - edge_s))[: 2 * _KEPT_AROUND_ONSET]] = -1
    in_baseline, keep = old.middle_s < calibration.end_s, np.ones(len(old), bool)
    for part, most in ((in_baseline, _MOST_BASELINE), (~in_baseline, _MOST_LATER)):
        rows = np.flatnonzero(part)
        keep[rows[np.argsort(priority[rows], kind="stable")[most:]]] = False
    return old[keep]


def finished(log: EventLog, before_s: float) -> list[int]:
    """Return the indices of the events that ended before `before_s` and can be closed.

    Closing an event discards its blocks. An event therefore stays if a change of any remaining
    event began while it ran.
    """
    over = [i for i, event in enumerate(log) if event.end and event.end.detected_s < before_s]
    while True:
        needed_s = [c.onset_s for i, e in enumerate(log) if i not in over for c in e.all_changes]
        free = [i for i in over if not any(log[i].onset_s < t < log[i].end_s for t in needed_s)]
        if free == over:
            return over
        over = free


def fold(
    log: EventLog, old: BlockSeries, before_s: float
) -> tuple[EventLog, EventLog, BlockSeries]:
    """Replace many old shifts with one cause by their sum, which becomes the new reference.

    The results are the new log, the events that left it, and the `old` blocks without those between
    the shifts. Shifts are not summed across a change of a leak, whose blocks give its place.
    """
    leaks_s = [change.onset_s for change in changes_of(e for e in log if e.is_alarm)]
    by_cause: defaultdict[object, list[Event]] = defaultdict(list)
    for event in log:
        sides = {bisect(sorted(leaks_s), change.onset_s) for change in event.changes}
        is_old = event.changes[-1].detected_s < before_s
        if is_old and len(sides) == 1 and not (event.is_alarm or event.end):
            by_cause[event.suspects[:1], event.pipe, *sides].append(event)
    folded = max(by_cause.values(), key=lambda events: len(changes_of(events)), default=[])
    if len(changes := changes_of(folded)) < 2 or len(changes_of(log)) <= _MOST_UNFOLDED:
        return log, (), old
    first_s, last_s = min(c.onset_s for c in changes), max(c.detected_s for c in changes)
    size = sum(event.size_at(before_s) for event in folded)
    total = Change(changes[0].detected_s, first_s, 0.0, size, max(abs(c.size) for c in changes))
    reference = replace(folded[0], changes=(total,), is_reference=True)
    settled_s = max(last_s, *(c.onset_s + 3 * c.growth_s for c in changes))
    kept = tuple(event for event in log if event not in folded)
    published = tuple(event for event in folded if not event.is_reference)
    return (*kept, reference), published, old[~old.overlaps(first_s, settled_s)]
