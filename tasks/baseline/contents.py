"""Calibrate the model of the pipes' contents: the gas or liquid, and how it cools.

The contents' parameters c are those for which the compensated readings best obey the steady
equations, and the thermometers downstream best agree with the modelled temperatures. They minimise

    r(c, x)' inverse(S) r(c, x) + sum of (temperature residual / sd)^2 + the priors of c and x,

where x holds the friction and the sensors' errors. The method is Gauss-Newton, with derivatives by
finite differences. Large temperature residuals get less weight, as in a Cauchy loss.

A gas's modelled packing holds the noise of the gauges and thermometers that drive it. That noise is
in both r and its derivatives, so least squares would prefer a model that responds too little. The
gradient therefore uses instrumental variables in place of the derivatives. The parameters keep the
site file's values unless a chi-square test rejects those.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import chdtri

from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.inference.balance import imbalance_kg_s
from leakflow.tasks.inference.fitting import Linearised, fit_events
from leakflow.tasks.inference.problem import Calibration, build_problem
from leakflow.tasks.model.contents.compensation import (
    USELESS_ERROR,
    compensated,
    follow,
    physics_of,
)
from leakflow.tasks.model.contents.passage import ContentsModel, Effects, Passage
from leakflow.tasks.model.conventions import AVERAGED_BLOCKS, CONFIDENCE
from leakflow.tasks.model.series import BlockSeries

# These values are engineering judgement.
_SURE_FLOW_SHARE = 0.02  # blocks with a larger model error, as a share of the flow, are left out
# Later swings differ from the baseline's, so the packing's error is this many times the fit's own.
_OUT_OF_SAMPLE = 3.0
_LARGEST_PACKING_ERROR = 0.15  # about the prior error of the capacity: twice the sound speed's
_CAUCHY_SD = 3  # a temperature residual of this many standard deviations has half the weight
_FRICTION_RATIOS = (0.5, 2.0)  # one round rescales the friction by no more than this
_JITTER_QUANTILE = 0.7  # of the balance's steps; the larger steps are the line's own operations

# The iteration, also by judgement. Sizes of steps are in prior standard deviations.
_ITERATIONS = 4
_PROBE_SD, _LARGEST_STEP_SD, _SETTLED_SD = 0.05, 1.5, 0.25
_FARTHEST_SD = 4.0  # no parameter goes further than this from the site file's value
_PROBE_SCALE = 0.01  # the finite difference of `friction_scale`
_MATTERS = 1e-6  # a parameter with less information has no effect, and is not probed again


def refined_contents(passage: Passage, calibration: Calibration) -> ContentsModel:
    """Return the contents with which the leak-free blocks best obey the steady model."""
    model, contents, physics = passage.model, passage.contents, physics_of(passage.model)
    sd = contents.parameters.prior_sd

    def at(in_sd: Floats) -> Passage:
        parameters = contents.parameters.at(in_sd * sd)
        return replace(passage, contents=replace(contents, parameters=parameters))

    in_sd, base = contents.parameters.value / sd, follow(passage)
    keep = np.isfinite(passage.series.value[:, model.meters]).all(axis=1)
    keep &= base.error_share < USELESS_ERROR
    unsure = base.model_error[:, model.meters].max(axis=1) / calibration.profile.throughput_kg_s
    keep &= unsure <= max(_SURE_FLOW_SHARE, np.median(unsure))
    # On single blocks, the fit would tune the model to pass less of the gauges' noise, and not to
    # follow the true swings. It therefore uses means of several blocks.
    group = np.floor(passage.series.middle_s / (AVERAGED_BLOCKS * calibration.block_s))[keep]

    # The weights stay fixed, or the fit could improve by making the model's error larger.
    weighed = compensated(passage, base)

    def means(effects: Effects) -> tuple[BlockSeries, Floats]:
        """Return the groups' compensated means, and their standardised temperature residuals."""
        series = replace(
            weighed,
            value=passage.series.value + effects.correction,
            packing_kg_s=effects.stored_kg_s,
        )[keep]
        surprise = np.where(np.isnan(base.surprise_k), 0.0, np.nan_to_num(effects.surprise_k))[keep]
        summed = np.add.reduceat(surprise, np.flatnonzero(np.diff(group, prepend=-np.inf)))
        standardised = summed.ravel() / (AVERAGED_BLOCKS * physics.thermometer_sd_k)
        return physics.averaged(series, group), standardised

    matters = np.ones(len(sd), bool)
    for _ in range(_ITERATIONS):
        contents, base = _with_mean_friction_kept(at(in_sd))
        series, surprise = means(base)
        fit = fit_events(build_problem(model, calibration, series), calibration.events)
        linear, rows = fit.linearised, np.isin(series.start_s, fit.problem.series.start_s)

        change = partial(_change, fit.linearised, series[rows], rows)
        # `friction_scale` will cancel each parameter's effect on the mean loss, so the derivatives
        # must include that.
        rougher = replace(
            at(in_sd).contents, friction_scale=contents.friction_scale * (1 + _PROBE_SCALE)
        )
        by_scale = change(means(follow(replace(passage, contents=rougher)))[0]) / _PROBE_SCALE
        columns, by_surprise = [], []
        for probe in _PROBE_SD * np.eye(len(sd)):
            moved = follow(at(in_sd + probe)) if probe[matters].any() else base
            undone = np.nan_to_num(moved.friction_ratio / base.friction_ratio - 1)
            moved_series, moved_surprise = means(moved)
            columns.append((change(moved_series) + undone * by_scale) / _PROBE_SD)
            by_surprise.append((moved_surprise - surprise) / _PROBE_SD)
        # Hold the packing's multiplier, which would otherwise take the place of the sound speed.
        free = np.ones(len(fit.estimate), bool)
        free[fit.parameters.columns("packing")] = False
        offset = np.append(in_sd, fit.prior_offset[free])
        residual = linear.residual - linear.by_parameter[:, :, ~free] @ fit.prior_offset[~free]
        regressors = np.stack(columns, axis=2)
        instruments = _instruments(regressors) if base.unrest_kg_s.any() else regressors
        by_line = linear.by_parameter[:, :, free]
        # The weighted products of the columns [residual, contents, line, instruments], in order.
        gram, _ = linear.gram(fit.problem, residual, regressors, by_line, instruments)
        # What the gradient gains when the instruments take the place of the derivatives.
        unbiasing = (gram[-len(sd) :, 0] - gram[1 : len(sd) + 1, 0]) / fit.misfit_scale
        gram = gram[: -len(sd), : -len(sd)] / fit.misfit_scale
        # Add the thermometers' residuals, which depend on the contents alone.
        sensed = np.column_stack([surprise, *by_surprise])
        sensed /= np.sqrt(1 + (surprise / _CAUCHY_SD) ** 2)[:, None]
        gram[: len(sd) + 1, : len(sd) + 1] += sensed.T @ sensed
        matters = gram.diagonal()[1 : len(sd) + 1] > _MATTERS
        information = gram[1:, 1:] + np.eye(len(offset))
        step = np.asarray(-np.linalg.solve(information, gram[1:, 0] + offset)[: len(sd)], float)
        covariance = np.asarray(np.linalg.inv(information)[: len(sd), : len(sd)], np.float64)
        if not in_sd.any() and not _is_significant(step, covariance):
            break
        step -= covariance @ unbiasing
        largest = float(np.abs(step).max())
        in_sd = in_sd + step * min(1.0, _LARGEST_STEP_SD / max(largest, 1e-9))
        in_sd = in_sd.clip(-_FARTHEST_SD, _FARTHEST_SD)
        if largest < _SETTLED_SD:
            break
    if not base.unrest_kg_s.any():  # these contents model no packing, so it has no error
        return _with_mean_friction_kept(at(in_sd))[0]
    # Propagate the parameters' covariance to the balance, and compare it with the packing's size.
    by_own = np.stack(columns)[:, :, 0]
    by_own -= by_own.mean(axis=1, keepdims=True)
    unsure_kg_s = np.sqrt(np.mean((covariance @ by_own * by_own).sum(axis=0)))
    unrest = np.sqrt(np.mean(base.unrest_kg_s[keep] ** 2))
    packing_error = min(_OUT_OF_SAMPLE * unsure_kg_s / max(unrest, 1e-9), _LARGEST_PACKING_ERROR)
    return replace(
        _with_mean_friction_kept(at(in_sd))[0],
        packing_error=packing_error,
        is_jittery=_is_jittery(passage, base),
    )


def _instruments(regressors: Floats) -> Floats:
    """Return the derivatives [block, row, parameter] with the balance's row averaged over three.

    The noise in a block's packing is a difference of the noise at its two edges. Both edges cancel
    in the sum with its two neighbours, so that sum is independent of the block's own noise.
    """
    instruments = regressors.copy()
    instruments[:, 0] = uniform_filter1d(regressors[:, 0], 3, axis=0, mode="nearest")
    return instruments


def _is_significant(step: Floats, covariance: Floats) -> bool:
    """Return whether a first step, in prior standard deviations, is more than noise would give.

    The degrees of freedom count each parameter by the share of its variance that the data remove.
    """
    freedom = max(float(np.sum(1 - covariance.diagonal())), 1.0)
    return bool(step @ np.linalg.solve(covariance, step) > chdtri(freedom, 1 - CONFIDENCE))


def _change(linear: Linearised, series: BlockSeries, rows: Bools, moved: BlockSeries) -> Floats:
    """Return the change of the fitted blocks' residuals when their values are `moved`."""
    by_value = np.nan_to_num(moved.value[rows] - series.value)[:, None]
    by_packing = np.nan_to_num(moved.packing_kg_s[rows] - series.packing_kg_s)[:, None]
    by_readings = (linear.by_reading * by_value).sum(axis=2)
    return np.asarray(by_readings + linear.equations.by_packing * by_packing)


def _with_mean_friction_kept(passage: Passage) -> tuple[ContentsModel, Effects]:
    """Return the contents with the steady model's mean head loss, and their effects."""
    contents, effects = passage.contents, follow(passage)
    if not np.isfinite(effects.friction_ratio):
        return contents, effects
    scale = contents.friction_scale * float(np.clip(effects.friction_ratio, *_FRICTION_RATIOS))
    contents = replace(contents, friction_scale=scale)
    return contents, follow(replace(passage, contents=contents))


def _is_jittery(passage: Passage, effects: Effects) -> bool:
    """Return whether the balance is quieter when the modelled packing is smoothed."""
    scatter = []
    for is_jittery in (True, False):
        trial = replace(passage, contents=replace(passage.contents, is_jittery=is_jittery))
        lost_kg_s = imbalance_kg_s(
            compensated(trial, effects).metered(passage.model), passage.model
        )
        scatter.append(np.quantile(np.abs(np.diff(lost_kg_s)), _JITTER_QUANTILE))
    return bool(scatter[0] < scatter[1])
