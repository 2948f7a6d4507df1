"""Estimate the pipes' common friction factor in each block, and list its steps.

Let r be a block's residuals, C their covariance, and j their derivative by ln(friction). One step
of weighted least squares from the fitted value gives

    weight = j' C^-1 j
    ln(friction) = fitted ln(friction) - j' C^-1 r / weight
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from leakflow.schemas.frames import instant
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.fitting import Fit, Linearised, friction_share
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.model.events import Event, EventLog

# A change is listed as a step if it is 95% complete (three growth times) within this time.
# Engineering judgement: a cleaning pig takes hours, and fouling takes weeks.
_SUDDEN_WITHIN_S = 12 * 3600.0
# In ln(friction). Engineering judgement: a few kelvin change a water main's friction by as much.
_SMALLEST_STEP = 0.005


def friction_by_block(problem: Problem, linear: Linearised) -> tuple[Floats, Floats]:
    """Return each block's ln(friction), up to a constant, and its inverse variance."""
    covariance = problem.block_covariance(linear.by_reading)
    pull = np.linalg.solve(covariance, linear.by_friction[:, :, None])[:, :, 0]
    weight = np.maximum((pull * linear.by_friction).sum(axis=1), 1e-30)
    ln_friction = linear.ln_friction - (pull * linear.residual).sum(axis=1) / weight
    weight[problem.is_slack.any(axis=1) | problem.model.is_resting(problem.readings)] = 1e-30
    return ln_friction, weight


def usual_ln_friction(problem: Problem, ln_friction: Floats, weight: Floats) -> float:
    """Return the weighted mean of ln(friction) in the baseline, which is the reference value."""
    known = problem.series.middle_s < problem.calibration.end_s
    return float(np.average(ln_friction[known], weights=weight[known])) if known.any() else 0.0


def with_friction_sized(fit: Fit) -> EventLog:
    """Return the fit's events, with each friction step's size set to its fitted logarithm."""

    def sized(event: Event, columns: Ints) -> Event:
        share, sizes = friction_share(fit.problem.model, event), fit.estimate[columns].tolist()
        # A local loss is published as the equal change of the friction in all the pipes.
        ln = sizes if event.pipe is None else [math.log(max(1 + s * share, 0.1)) for s in sizes]
        return replace(
            event, changes=tuple(replace(c, size=ln[i]) for i, c in enumerate(event.changes))
        )

    events = zip(fit.events, fit.columns, strict=True)
    return tuple(sized(event, own) if event.is_friction else event for event, own in events)


def friction_steps(log: EventLog) -> Iterator[dict[str, Any]]:
    """Yield `FrictionSteps` rows."""
    events = [event for event in log if event.is_friction and not event.is_reference]
    ends = (replace(e.end, size=-e.size_at(e.end_s)) for e in events if e.end and e.end.size)
    steps = chain(*(event.changes for event in events), ends)
    for step in sorted(steps, key=lambda step: step.onset_s):
        if 3 * step.growth_s < _SUDDEN_WITHIN_S and abs(step.size) >= _SMALLEST_STEP:
            yield {"time": instant(step.onset_s), "change": np.expm1(step.size)}
