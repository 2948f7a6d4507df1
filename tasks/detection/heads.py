"""Watch each head for a shift that the flows do not account for."""

from dataclasses import replace

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.changes import AlarmRules, retime
from leakflow.tasks.inference.fitting import Fit, Linearised
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.inference.scan import first_alarm
from leakflow.tasks.model.error_states import Memory
from leakflow.tasks.model.events import Change
from leakflow.tasks.model.noise import AGEING

_TOLERATED_SHARE = 0.001
_TOLERATED_BLOCKS = 144
STRIDE = 12
_SUDDEN_DRAW, _DRAW_LASTS_S = 3.0, 3 * 3600.0


def first_head_change(fit: Fit, since_s: float, rules: AlarmRules) -> Change | None:
    """Return the earliest change after `since_s` that the fit leaves unexplained."""
    rules = replace(rules, stride=STRIDE)
    alarms = [
        (alarm, residuals)
        for residuals in head_residuals(fit.problem, fit.linearised, fit.prior_offset)
        if (alarm := first_alarm(residuals, (), since_s, rules))
    ]
    if not alarms:
        return None
    alarm, residuals = min(
        alarms, key=lambda found: (found[0].detected_s, found[0].size_sd / abs(found[0].size))
    )
    seen = int(np.searchsorted(residuals.end_s, alarm.detected_s))
    return retime(residuals.first(seen + STRIDE), alarm, (), rules)


def head_residuals(
    problem: Problem, linear: Linearised, prior_offset: Floats, keeps_states: bool = False
) -> list[ResidualSeries]:
    """Return, for each head, the pressure that it shows less what all else implies."""
    model, series, profile = problem.model, problem.series, problem.calibration.profile
    signatures = linear.by_reading[:, :, model.heads]
    weights = np.linalg.solve(problem.block_covariance(linear.by_reading), signatures)
    information = np.maximum((weights * signatures).sum(axis=1), 1e-30)
    weights = (weights / information[:, None]).transpose(0, 2, 1)
    residual = (weights @ (linear.residual - linear.by_parameter @ prior_offset)[:, :, None])[
        :, :, 0
    ]
    by_parameter = weights @ linear.by_parameter
    drift = problem.drift(linear.by_reading, linear.by_friction, keeps_states)
    drift = [(memory, loading) for memory, loading in drift if memory.renewed_at < 0]
    lasting = [np.linalg.norm(weights @ loading, axis=2) for _, loading in drift]
    tolerated_pa = _TOLERATED_SHARE * np.maximum(profile.level[model.heads], profile.head_loss_pa)
    ones = np.ones(len(series))
    # One large customer who starts to draw moves the heads at once, and the balance hardly.
    sudden_pa = _SUDDEN_DRAW * problem.calibration.noise.drift_sd[model.heads]
    return [
        ResidualSeries(
            start_s=series.start_s,
            end_s=series.end_s,
            residual=residual[:, head],
            variance=1 / information[:, head],
            loading=np.column_stack(
                [*(part[:, head] for part in lasting), *[tolerated_pa[head] * ones] * 2]
            ),
            memory=(
                *(memory for memory, _ in drift),
                AGEING,
                Memory(_TOLERATED_BLOCKS * problem.calibration.block_s),
            ),
            drive=ones,
            modulation=np.empty((len(series), 0)),
            wander=0 * ones,
            keeps_states=keeps_states,
        )
        .with_unknowns(by_parameter[:, head])
        .with_states(
            np.full((len(series), len(model.boundary.unmeasured)), sudden_pa[head]), _DRAW_LASTS_S
        )
        for head in range(len(model.heads) if len(model.heads) > 2 else 1)
    ]
