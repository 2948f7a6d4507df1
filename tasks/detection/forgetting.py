"""Take what is over out of a checkpoint: old blocks, ended events, and a replaced baseline.

`locate` needs the blocks of a leak that leaves the model. Each function therefore returns the new
checkpoint and the closings, which are a copy of the old checkpoint if any leak left it.
"""

from collections.abc import Sequence
from dataclasses import replace

from leakflow.tasks.detection.history import RECENT_BLOCKS, age, finished, fold
from leakflow.tasks.inference.checkpoint import Checkpoint, usable
from leakflow.tasks.inference.new_meters import renewal_times_s
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.events import Change, EventLog, changes_of
from leakflow.tasks.model.pipeline import PipelineModel


def with_new_baseline(
    state: Checkpoint, baseline: int, start_s: float, log: EventLog
) -> tuple[Checkpoint, list[Checkpoint]]:
    """Begin a baseline with this log. Its readings show no leak, so all open events end."""
    ended = (replace(event, end=event.end or Change(start_s, start_s)) for event in state.log)
    last_s = state.now_s
    intervals = (i if i.end_s < last_s else replace(i, end_s=start_s) for i in state.intervals)
    fresh = Checkpoint(
        baseline,
        intervals=(*intervals,),
        log=log,
        closed=(*state.closed, *ended),
        section=state.section,
    )
    return fresh, _closings(state, range(len(state.log)))


def with_old_blocks_merged(
    state: Checkpoint, model: PipelineModel, calibration: Calibration
) -> tuple[Checkpoint, list[Checkpoint]]:
    """Merge the blocks that leave the recent window, and close events that ended earlier."""
    if state.recent is None or len(state.recent) <= RECENT_BLOCKS:
        return state, []
    recent = state.recent[-RECENT_BLOCKS:]
    # An old leak stays in the model even after its repair, because the baseline holds it.
    over = [i for i in finished(state.log, recent.start_s[0]) if not state.log[i].is_old]
    leaving, contents = usable(state, model, calibration, -RECENT_BLOCKS)
    onsets_s = [change.onset_s for change in changes_of(state.log)]
    onsets_s += renewal_times_s((state.merged or leaving[:0]) + leaving, model, calibration)
    merged = age(state.merged or leaving[:0], leaving, calibration, onsets_s)
    closed = tuple(state.log[index] for index in over)
    # A closed event leaves the model, so the blocks that it affected must leave too.
    for event in closed:
        settled_s = event.end_s + calibration.profile.settling_s
        merged = merged[~merged.overlaps(event.onset_s, settled_s)]
    log = tuple(event for index, event in enumerate(state.log) if index not in over)
    log, folded, merged = fold(log, merged, recent.start_s[0])
    closed += folded
    shorter = replace(
        state,
        merged=merged,
        recent=recent,
        contents=contents,
        log=log,
        closed=state.closed + closed,
        lookout=None if closed else state.lookout,
    )
    return shorter, _closings(state, over)


def _closings(state: Checkpoint, closing: Sequence[int]) -> list[Checkpoint]:
    """Return a copy of the checkpoint if any of the events that are closing is an alarm."""
    if not (state.recent and any(state.log[index].is_alarm for index in closing)):
        return []
    current = tuple(i for i in state.intervals if i.end_s >= state.recent.start_s[0])
    return [replace(state, intervals=current, closed=(), lookout=None, closing=(*closing,))]
