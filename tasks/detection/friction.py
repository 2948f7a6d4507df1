"""The pipes' friction as the heads show it, block by block and in its steps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from leakflow.schemas.frames import instant
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.fitting import Fit, Linearised
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.model.events import EventLog

_SUDDEN_WITHIN_S = 12 * 3600.0  # a cleaning pig takes hours
_SMALLEST_STEP = 0.005


def friction_by_block(problem: Problem, linear: Linearised) -> tuple[Floats, Floats]:
    """Return ln friction, but for a constant, and its inverse variance."""
    covariance = problem.block_covariance(linear.by_reading)
    pull = np.linalg.solve(covariance, linear.by_friction[:, :, None])[:, :, 0]
    weight = np.maximum((pull * linear.by_friction).sum(axis=1), 1e-30)
    ln_friction = linear.ln_friction - (pull * linear.residual).sum(axis=1) / weight
    weight[problem.is_slack.any(axis=1) | problem.model.is_resting(problem.readings)] = 1e-30
    return ln_friction, weight


def usual_ln_friction(problem: Problem, ln_friction: Floats, weight: Floats) -> float:
    """Return that constant: the baseline's mean."""
    known = problem.series.middle_s < problem.calibration.end_s
    return float(np.average(ln_friction[known], weights=weight[known])) if known.any() else 0.0


def with_friction_sized(fit: Fit) -> EventLog:
    """Return the fit's events, with each step in friction sized as a logarithm."""
    return tuple(
        replace(event, changes=(replace(event.changes[0], size=float(fit.estimate[columns[0]])),))
        if event.is_friction
        else event
        for event, columns in zip(fit.events, fit.columns, strict=True)
    )


def friction_steps(log: EventLog) -> Iterator[dict[str, Any]]:
    """Yield `FrictionSteps` rows."""
    for step in (event.changes[0] for event in log if event.is_friction):
        if 3 * step.growth_s < _SUDDEN_WITHIN_S and abs(step.size) >= _SMALLEST_STEP:
            yield {"time": instant(step.onset_s), "change": np.expm1(step.size)}
