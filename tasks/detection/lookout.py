"""Process a quiet day cheaply, by continuing the sequential tests without a new fit.

The tests are those of `inference.scan`, with the model held at the last fit. The lookout never
raises an alarm. If a test statistic comes near the threshold, `update_log` analyses the day.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from leakflow.tasks.detection.bounded_losses import bounded_losses
from leakflow.tasks.detection.friction import friction_by_block, usual_ln_friction
from leakflow.tasks.detection.heads import STRIDE, head_residuals
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.alarm_rules import (
    Balance,
    MeterCurves,
    alarm_rules,
    calibrated_balance,
)
from leakflow.tasks.inference.changes import explained
from leakflow.tasks.inference.checkpoint import Lookout
from leakflow.tasks.inference.fitting import Fit, Linearised, linearised_at
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.inference.scan import carry_on, start_test
from leakflow.tasks.inference.veto import PlainBalance
from leakflow.tasks.model.events import EventLog, balance_events, changes_of, progress

# A statistic at this share of the alarm threshold starts the full analysis. The margin allows for
# the lookout's older fit and fewer onsets. At 14 simulated mains, the full analysis found no change
# on any of the 156 days with a share between 0.7 and this.
_SIGN_SHARE = 0.85
# Friction drifts, so the model is fitted again after this time: 28 days of 5-minute blocks.
# Engineering judgement.
_LASTS_BLOCKS = 8064


class QuietDay(NamedTuple):
    """The lookout after a quiet day, and ln(friction) with its weight for each block."""

    lookout: Lookout
    friction: tuple[Floats, Floats] | None


def post_lookout(problem: Problem, log: EventLog, curves: MeterCurves, fit: Fit | None) -> Lookout:
    """Start a lookout at the end of the problem's blocks. All events in `log` must be settled."""
    model, calibration = problem.model, problem.calibration
    rules, balance = alarm_rules(model, calibration), Balance.of(problem.series, model, calibration)
    watched, usual = [_unexplained(balance, problem, log)], 0.0
    if fit:
        watched += head_residuals(fit.problem, fit.linearised, fit.prior_offset, keeps_states=True)
        usual = usual_ln_friction(fit.problem, *friction_by_block(fit.problem, fit.linearised))
    until_s = float(problem.series.end_s[-1]) + _LASTS_BLOCKS * calibration.block_s
    later = rules.after(changes_of(balance_events(log, model)))
    tests = start_test(watched[0], later), *(start_test(heads, rules) for heads in watched[1:])
    return Lookout(until_s, curves, tests, fit.prior_offset if fit else None, usual)


def pass_if_quiet(
    lookout: Lookout, problem: Problem, balance: Balance, log: EventLog, since_s: float
) -> QuietDay | None:
    """Continue the tests over the blocks after `since_s`. Return None at any sign of a change.

    `problem` is a `plain_problem`. Its outliers are found here, where the model is evaluated.
    """
    model, calibration, series = problem.model, problem.calibration, problem.series
    rules, tests = alarm_rules(model, calibration), []
    if series.end_s[-1] > lookout.until_s:
        return None
    watched, linear = [(_unexplained(balance, problem, log), rules)], None
    if lookout.prior_offset is not None:
        linear = linearised_at(problem, log, lookout.prior_offset)
        if not linear.equations.converged.all():
            return None
        problem = problem.with_outliers(linear.residual, linear.by_reading)
        heads = head_residuals(problem, linear, lookout.prior_offset, keeps_states=True)
        watched += [(residuals, replace(rules, stride=STRIDE)) for residuals in heads]
    for test, (residuals, own_rules) in zip(lookout.tests, watched, strict=True):
        ratio, after = carry_on(test, residuals.after(since_s), own_rules)
        if not (ratio < _SIGN_SHARE * rules.threshold and np.isfinite(after.score).all()):
            return None
        tests.append(after)
    added_kg_s = {
        c.detected_s: c.size
        * balance.noisy.drive_of(c)
        * progress(series.start_s, series.end_s, c.onset_s, c.growth_s)
        for c in changes_of(balance_events(log, model))
    }
    figures = calibrated_balance(balance, lookout.curves, model, calibration)
    plain = PlainBalance(series, *figures, added_kg_s, calibration.profile.throughput_kg_s)
    if bounded_losses((), problem, plain, -np.inf):
        return None
    return QuietDay(
        replace(lookout, tests=(*tests,)), _friction(lookout, problem, linear) if linear else None
    )


def _friction(lookout: Lookout, problem: Problem, linear: Linearised) -> tuple[Floats, Floats]:
    ln_friction, weight = friction_by_block(problem, linear)
    return ln_friction - lookout.usual_ln_friction, weight


def _unexplained(balance: Balance, problem: Problem, log: EventLog) -> ResidualSeries:
    """Return the balance's residuals, with the logged changes included in the error model."""
    known = changes_of(balance_events(log, problem.model))
    rules = alarm_rules(problem.model, problem.calibration)
    return explained(balance.watched(keeps_states=True), known, rules)
