"""Test each measured or stated head for a shift that the flows do not explain.

Let r be a block's residuals in the hydraulic equations, C their covariance, and s their derivative
by one head. The weighted least-squares estimate of that head's error is

    e = s' C^-1 r / (s' C^-1 s),  with variance 1 / (s' C^-1 s)

The series of e is tested for a step by `inference.scan`. The fit's parameters and the sensors'
drift enter that test as error states.
"""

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
from leakflow.tasks.model.noise import AGEING, compression_sd, outlier_variance
from leakflow.tasks.model.parameters import UNEVEN_FOULING

# Each head may wander by this share of its level (or of the head loss, if larger), with this
# correlation time. Engineering judgement: smaller shifts are within a gauge's usual accuracy.
_TOLERATED_SHARE = 0.001
_TOLERATED_BLOCKS = 144
# Blocks between the onsets that are tried. It saves time; `retime` then refines the onset. A shift
# must also last half of this, so that the pulse from a pump's start is not taken for one.
STRIDE = 12
# A large customer who starts to draw moves the heads at once, but hardly moves the balance. This is
# the size of that error, as a multiple of the head's drift, and its correlation time. Both are
# engineering judgement.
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
    change = retime(residuals.first(seen + STRIDE), alarm, (), rules)
    if change.is_abrupt and not change.growth_s:
        return change
    # A gradual change shows its shape only later. Air, additives and pigs do not act along an
    # exponential curve, so the blocks of a change that is over within hours are left out.
    change = retime(residuals.first(seen + 6 * STRIDE), change, (), rules)
    is_brief = change.growth_s < 4 * STRIDE * rules.block_s
    if is_brief:
        return replace(change, unsettled_s=3 * change.growth_s)
    return retime(residuals.first(seen + 24 * STRIDE), change, (), rules)


def head_residuals(
    problem: Problem, linear: Linearised, prior_offset: Floats, keeps_states: bool = False
) -> list[ResidualSeries]:
    """Return, for each head, its reading minus the pressure that the other readings imply [Pa].

    With only two heads, the two series carry the same information, so only the first is returned.
    """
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
    lasting = [_size(weights, loading) for _, loading in drift]
    tolerated_pa = _TOLERATED_SHARE * np.maximum(profile.level[model.heads], profile.head_loss_pa)
    ones = np.ones(len(series))
    by_pipe = _size(weights, linear.equations.by_friction)
    fouling_pa = UNEVEN_FOULING * by_pipe
    # A compressed reading's error jumps where a new line starts, so it is partly white noise.
    variance = 1 / information + tolerated_pa**2 + compression_sd(model, profile)[model.heads] ** 2
    for head in range(len(model.heads)):
        variance[:, head] += outlier_variance(residual[:, head], variance[:, head], STRIDE + 1)
    sudden_pa = _SUDDEN_DRAW * problem.calibration.noise.drift_sd[model.heads]
    return [
        ResidualSeries(
            start_s=series.start_s,
            end_s=series.end_s,
            residual=residual[:, head],
            variance=variance[:, head],
            loading=np.column_stack(
                [
                    *(part[:, head] for part in lasting),
                    *[tolerated_pa[head] * ones] * 2,
                    fouling_pa[:, head],
                ]
            ),
            memory=(
                *(memory for memory, _ in drift),
                AGEING,
                Memory(_TOLERATED_BLOCKS * problem.calibration.block_s),
                AGEING,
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


def _size(weights: Floats, loading: Floats) -> Floats:
    """Return the standard error [block, head] that states with this loading give each estimate."""
    if not loading.any():
        return np.zeros(weights.shape[:2])
    effect = weights @ loading
    return np.asarray(np.sqrt(np.einsum("bhs,bhs->bh", effect, effect)))
