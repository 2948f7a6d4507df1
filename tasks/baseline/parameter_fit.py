"""Fit the friction and the sensors' errors to a baseline, together with their priors.

Generalised least squares with normal priors finds the parameters x that minimise

    r(x)' inverse(S) r(x) + sum of (x / prior sd)^2

for the residuals r of the steady equations and their covariance S. The fit is repeated in rounds,
counted from 0. After each round, any prior that the data contradict is widened. Two rounds do more:

    round 1: learn the heads' noise (`noise`), which is part of S
    round 2: learn how much the pipes differ from each other, which scales their priors

An old leak is placed in rounds 0 and 2, that is, before and after the heads' noise is known.
"""

from dataclasses import replace

import numpy as np

from leakflow.tasks.baseline.noise import (
    learn_head_noise,
)
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.balance import imbalance_kg_s
from leakflow.tasks.inference.fitting import Fit, fit_events
from leakflow.tasks.inference.problem import Calibration, build_problem
from leakflow.tasks.inference.search import best_fit, sees_head_loss
from leakflow.tasks.model.noise import posterior_weights
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

_HEAD_NOISE_ROUND, _PIPE_SCATTER_ROUND = 1, 2
_LN_SCALES = np.linspace(-2.5, 2.5, 21)  # the grid for the differences between pipes

# These values are engineering judgement.
_MOST_ROUNDS = 7  # it bounds the cost
_SETTLED_WIDENING = 1.05  # the rounds end when no prior widens by this factor
_SURPRISE_SD = 2.5  # a sound prior is missed by this many standard deviations once in 80 times
_SCATTER_LN_SD = 1.0  # the pipes may differ by e times more, or less, than the site file says


def fit_parameters(
    calibration: Calibration, series: BlockSeries, model: PipelineModel, is_rough: bool
) -> Calibration:
    """Return the calibration with friction, the sensors' errors and the heads' noise learnt.

    A rough calibration stops after the heads' noise, because the contents will still change.
    """
    loss_kg_s = np.mean(imbalance_kg_s(series, model))
    disagreement = abs(loss_kg_s) / calibration.profile.throughput_kg_s
    learns_scatter = model.can_locate and model.boundary.is_fully_measured
    for round_number in range(_HEAD_NOISE_ROUND + 1 if is_rough else _MOST_ROUNDS):
        problem = build_problem(model, calibration, series)
        places_leak = calibration.old_leak and round_number in (0, _HEAD_NOISE_ROUND + 1)
        if places_leak and sees_head_loss(problem, -np.inf):
            fit = best_fit(problem, calibration.events, 0)
            calibration = replace(calibration, old_leak=fit.events[0])
        else:
            fit = fit_events(problem, calibration.events)
        widened = _widened_priors(fit, model, disagreement)
        is_settled = bool((widened < _SETTLED_WIDENING * fit.parameters.prior_sd).all())
        if round_number == _PIPE_SCATTER_ROUND and learns_scatter:
            widened, is_settled = _with_pipe_scatter_learnt(fit), False
        parameters = replace(fit.parameters, prior_sd=widened)
        calibration = replace(calibration, parameters=parameters, covariance=_covariance(fit))
        if round_number == _HEAD_NOISE_ROUND and model.can_locate:
            calibration = replace(calibration, noise=learn_head_noise(fit))
        elif round_number > _HEAD_NOISE_ROUND and is_settled:
            break
    return calibration


def _widened_priors(fit: Fit, model: PipelineModel, disagreement: float) -> Floats:
    """Return the prior standard deviations, each widened until its estimate is no surprise."""
    prior_sd = fit.parameters.prior_sd
    if not model.boundary.is_fully_measured:  # wider priors would absorb the forecast's error
        return prior_sd
    widened = np.maximum(prior_sd, np.abs(fit.parameters.value) / _SURPRISE_SD)
    # A meter's gain is widened only as far as the meters disagree. Otherwise the fit could
    # shrink every flow, and so every residual, to nothing.
    gains = fit.parameters.columns("gain").start + model.meters
    widened[gains] = np.maximum(widened[gains].clip(max=disagreement), prior_sd[gains])
    return widened


def _covariance(fit: Fit) -> Floats:
    """Return the covariance of the baseline's parameters, without those of an old leak."""
    count = len(fit.parameters.value)
    return fit.covariance[:count, :count]


def _with_pipe_scatter_learnt(fit: Fit) -> Floats:
    """Return the priors, with the differences between pipes scaled to what the data show.

    The scale is the posterior mean of its logarithm, by marginal likelihood on a grid. Branches
    show how alike the pipes are. Pipes in series do not, and so they keep their prior.
    """
    sd = fit.parameters.prior_sd
    is_own = np.isin(fit.parameters.group, ["pipe_friction", "pipe_roughness"]).astype(float)
    information = np.linalg.inv(_covariance(fit) / np.outer(sd, sd))
    score = information @ (fit.parameters.value / sd)
    deviance = (_LN_SCALES / _SCATTER_LN_SD) ** 2
    for index, ln_scale in enumerate(_LN_SCALES):
        trial = information + np.diag(np.expm1(-2 * ln_scale * is_own))
        deviance[index] += np.linalg.slogdet(trial)[1] + 2 * ln_scale * is_own.sum()
        deviance[index] -= score @ np.linalg.solve(trial, score)
    scaled: Floats = sd * np.exp(posterior_weights(deviance) @ _LN_SCALES * is_own)
    return scaled
