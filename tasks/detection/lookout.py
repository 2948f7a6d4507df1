"""Pass a quiet day by a recursive update of the sequential tests, with no fit.

It decides nothing: at any sign of a change, well short of an alarm, the day goes to `update_log`.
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

CONTEXT_BLOCKS = 24  # before the new ones, for all that looks at a block's neighbours
_SIGN_SHARE = 0.75  # of the alarm's threshold
_LASTS_BLOCKS = 8064  # then the model is fitted again, as friction moves


class QuietDay(NamedTuple):
    """The lookout after it, and ln friction with its weight in each of its problem's blocks."""

    lookout: Lookout
    friction: tuple[Floats, Floats] | None


def post_lookout(problem: Problem, log: EventLog, curves: MeterCurves, fit: Fit | None) -> Lookout:
    """Return the lookout after all the blocks that a settled log explains."""
    model, calibration = problem.model, problem.calibration
    rules, balance = alarm_rules(model, calibration), Balance.of(problem.series, model, calibration)
    watched, usual = [_unexplained(balance, problem, log)], 0.0
    if fit:
        watched += head_residuals(fit.problem, fit.linearised, fit.prior_offset, keeps_states=True)
        usual = usual_ln_friction(fit.problem, *friction_by_block(fit.problem, fit.linearised))
    until_s = float(problem.series.end_s[-1]) + _LASTS_BLOCKS * calibration.block_s
    tests = tuple(start_test(residuals, rules) for residuals in watched)
    return Lookout(until_s, curves, tests, fit.prior_offset if fit else None, usual)


def pass_if_quiet(
    lookout: Lookout, problem: Problem, balance: Balance, log: EventLog, since_s: float
) -> QuietDay | None:
    """Take in the blocks after `since_s`, unless they show any sign of a change."""
    model, calibration, series = problem.model, problem.calibration, problem.series
    rules, tests = alarm_rules(model, calibration), []
    if len(series) < len(balance.series) or series.end_s[-1] > lookout.until_s:
        return None
    watched, linear = [(_unexplained(balance, problem, log), rules)], None
    if lookout.prior_offset is not None:
        linear = linearised_at(problem, log, lookout.prior_offset)
        heads = head_residuals(problem, linear, lookout.prior_offset, keeps_states=True)
        watched += [(residuals, replace(rules, stride=STRIDE)) for residuals in heads]
    for test, (residuals, own_rules) in zip(lookout.tests, watched, strict=True):
        ratio, after = carry_on(test, residuals.after(since_s), own_rules)
        if not (ratio < _SIGN_SHARE * rules.threshold and np.isfinite(after.score).all()):
            return None
        tests.append(after)
    added_kg_s = {
        c.detected_s: c.size
        * balance.noisy.drive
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
    known = changes_of(balance_events(log, problem.model))
    rules = alarm_rules(problem.model, problem.calibration)
    return explained(balance.watched(keeps_states=True), known, rules)
