"""What a baseline means for the leaks: those open when it begins, and one that it already holds.

A new baseline ends the open leaks only if its own readings show that they have ended. With L the
uncalibrated loss (`inference.audit`) and Q the supply, the loss that remains is

    L(new) - L(old) * Q(new) / Q(old)

The leaks have ended if that is under a quarter of the smallest of them. Otherwise the new
baseline would learn a leak as the meters' error, so it is set aside.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from leakflow.schemas.resolution import Resolution, match_verdicts
from leakflow.tasks.detection.causes import blame_meter
from leakflow.tasks.inference.fitting import FitError
from leakflow.tasks.inference.problem import Calibration, Problem
from leakflow.tasks.inference.search import sees_head_loss
from leakflow.tasks.model.conventions import FEWEST_BLOCKS
from leakflow.tasks.model.events import EventLog, balance_events, changes_of, with_event
from leakflow.tasks.model.pipeline import PipelineModel

# Engineering judgement. It is under a half, because a new meter may hide part of a leak. A wrong
# doubt costs little: detection goes on with the earlier calibration, and finds the end itself.
_LEFT_SHARE = 0.25


def leak_runs_on(log: EventLog, old: Calibration, new: Calibration, model: PipelineModel) -> bool:
    """Return whether a leak is open, and the new baseline's readings do not show that it ended."""
    leaks = [e for e in log if e.is_alarm and not (e.end or e.is_dismissed)]
    if not leaks:
        return False
    # A change in the customers' draw looks the same as a repair, so the balance cannot show one.
    if not (old.audit and new.audit and model.boundary.is_fully_measured):
        return True
    # The loss that the new baseline would show if the open leaks had ended.
    sound_kg_s = old.audit.highest_kg_s * new.audit.supplied_kg_s / old.audit.supplied_kg_s
    for event in balance_events(log, model):
        if event.is_leak and event.is_old:  # the old baseline's loss includes it
            sound_kg_s -= event.changes[0].size
        elif event.suspects and not event.end:  # a meter's shift may be hiding the leak
            sound_kg_s += min(event.size_at(new.start_s), 0.0)
    pressures = (new.profile.level / old.profile.level)[model.gauges]
    drive = float(np.sqrt(pressures).mean()) if len(pressures) else 1.0
    smallest_kg_s = drive * min(leak.size_at(new.start_s) for leak in leaks)
    return new.audit.highest_kg_s - sound_kg_s > _LEFT_SHARE * smallest_kg_s


def with_recalibrated_meters(
    log: EventLog, problem: Problem, starts_s: Sequence[float]
) -> EventLog:
    """Blame the meters for a loss that begins just as a baseline does, though it was set aside.

    The usual reason for a new baseline is that a meter was replaced or recalibrated then.
    """
    calibration, meters = problem.calibration, tuple(problem.model.meters.tolist())
    # A change is dated only to within the time that the flow takes to settle, and a few blocks.
    within_s = calibration.profile.settling_s + FEWEST_BLOCKS * calibration.block_s
    for index, event in enumerate(log):
        is_with_baseline = any(abs(event.onset_s - start_s) < within_s for start_s in starts_s)
        if event.is_leak and is_with_baseline and not event.is_pinned:
            suspects, others = meters, (*log[:index], *log[index + 1 :])
            if sees_head_loss(problem, event.onset_s):
                with suppress(FitError):
                    settled = problem.settled_after(changes_of(log))
                    blamed = blame_meter(settled, others, event.changes[0], meters)[1]
                    suspects = blamed[-1].suspects
            log = with_event(log, index, replace(event, suspects=suspects, place=None))
    return log


def first_log(
    calibration: Calibration, model: PipelineModel, resolutions: Sequence[Resolution]
) -> EventLog:
    """Return the log with which a baseline starts: any leak that is older than the archive."""
    if (leak := calibration.old_leak) is None:
        return ()
    own = [verdict for verdict in resolutions if verdict.detected_s <= leak.onset_s + 0.01]
    verdict = match_verdicts(own, [(model.section, leak.onset_s)]).get(0)
    if verdict and verdict.verdict == "false-alarm":
        meters = tuple(model.meters.tolist())
        return (replace(leak, suspects=meters, place=None, is_dismissed=True),)
    if verdict and verdict.pipe in model.run_of_pipe and verdict.position_m is not None:
        place = model.place_at(verdict.pipe, verdict.position_m)
        return (replace(leak, place=place, is_pinned=True),)
    return (leak,)
