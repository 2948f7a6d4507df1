"""Apply the operator's verdict on a leak to the event log."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from leakflow.schemas.resolution import Resolution, match_verdicts
from leakflow.tasks.detection.causes import blame_meter
from leakflow.tasks.inference.fitting import FitError
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.search import best_fit, sees_head_loss
from leakflow.tasks.model.events import Change, Event, EventLog


def verdicts_by_change(
    resolutions: Sequence[Resolution],
    changes: Sequence[Change],
    section: str | None,
    until_s: float,
) -> dict[float, Resolution]:
    """Return the verdicts on losses detected by `until_s`, keyed by each loss's `detected_s`."""
    due = [verdict for verdict in resolutions if verdict.detected_s <= until_s + 0.01]
    losses = [(section, change.detected_s) for change in changes if change.size > 0]
    return {losses[index][1]: verdict for index, verdict in match_verdicts(due, losses).items()}


def apply_verdict(problem: Problem, log: EventLog, change: Change, verdict: Resolution) -> EventLog:
    """Add the change to the log, with the cause that the operator found.

    After a false alarm the imbalance remains, so it is logged as a shift of the meters.
    """
    model = problem.model
    is_false = verdict.verdict == "false-alarm"
    if not is_false and verdict.pipe in model.run_of_pipe and verdict.position_m is not None:
        place = model.place_at(verdict.pipe, verdict.position_m)
        return (*log, Event((change,), place=place, is_pinned=True))
    meters = tuple(model.meters.tolist()) if is_false else ()
    judged = (*log, Event((change,), suspects=meters))
    if sees_head_loss(problem, change.onset_s):
        with suppress(FitError):
            if is_false:
                judged = blame_meter(problem, log, change, meters)[1]
            else:
                judged = best_fit(problem, judged, len(log)).events
    return (*judged[:-1], replace(judged[-1], is_dismissed=is_false))
