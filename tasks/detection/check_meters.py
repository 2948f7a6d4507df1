"""Use a check meter to tell an error of the meter that it checks from a leak.

Both meters carry the same flow, so a leak moves neither against the other. If the main meter's
error steps by e, its difference from the check meter steps by e too, and the mass balance by e for
an inflow or by -e for an outflow. The main meter is blamed if the difference's step is nearer to
that value than to zero, and is clearly not zero.
"""

from dataclasses import replace

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.model.conventions import CLEAR_SD, FEWEST_BLOCKS
from leakflow.tasks.model.events import Change, Event, EventLog, progress, with_event

# The blocks before the onset that give the usual difference. Engineering judgement: a day of
# 5-minute blocks covers the daily range of flows.
_BEFORE_BLOCKS = 288


def explain_by_check_meter(problem: Problem, log: EventLog, change: Change) -> EventLog | None:
    """Return the log with the change as a meter's shift, if its check meter shows that shift."""
    model, series = problem.model, problem.series
    shape = progress(series.start_s, series.end_s, change.onset_s, change.growth_s)
    for check, meter in model.checked_meters.items():
        expected_kg_s = model.sensors.inward[meter] * change.size
        step_kg_s, sd_kg_s = _step(series.value[:, meter], series.value[:, check], shape)
        is_clear = step_kg_s**2 > CLEAR_SD**2 * sd_kg_s**2
        if not (is_clear and abs(step_kg_s - expected_kg_s) < 0.5 * abs(expected_kg_s)):
            continue
        for index, event in enumerate(log):
            if event.suspects == (meter,) and not (event.end or event.is_reference):
                # A change that undoes most of this meter's open shift is the end of that shift.
                before_kg_s = event.size_at(change.onset_s)
                if abs(before_kg_s + change.size) < 0.5 * abs(before_kg_s):
                    return with_event(log, index, replace(event, end=change))
        return (*log, Event((change,), suspects=(meter,)))
    return None


def _step(main_kg_s: Floats, check_kg_s: Floats, shape: Floats) -> tuple[float, float]:
    """Return the size of a change of this shape in the meters' difference, and its standard error.

    The meters' gains differ, so the check meter is first scaled to match before the change.
    """
    is_known = np.isfinite(main_kg_s + check_kg_s)
    before = np.flatnonzero(is_known & (shape == 0))[-_BEFORE_BLOCKS:]
    after = np.flatnonzero(is_known & (shape > 0.5 * shape.max(initial=0.0)))
    if min(len(before), len(after)) < FEWEST_BLOCKS:
        return 0.0, np.inf
    gain = main_kg_s[before] @ check_kg_s[before] / (check_kg_s[before] @ check_kg_s[before] or 1.0)
    difference = main_kg_s - gain * check_kg_s
    step_kg_s = np.median(difference[after] / shape[after])
    scatter = np.std(difference[before]) / shape[after].mean()
    return float(step_kg_s), float(scatter * np.sqrt(1 / len(before) + 1 / len(after)))
