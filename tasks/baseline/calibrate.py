"""Calibrate friction, the sensors' errors and their noise on leak-free time.

1. Screen the readings, and describe each sensor (`profile`).
2. Learn the pattern of the unmeasured flows (`forecast`).
3. Learn the meters' noise from the mass balance (`noise`).
4. Fit the parameters x by generalised least squares with normal priors, which minimises

       r(x)' inverse(S) r(x) + sum of (x / prior sd)^2

   for the residuals r of the steady equations and their covariance S. Between fits, learn the
   heads' noise, and widen any prior that the data contradict.
5. If the pipes' contents are modelled, calibrate them (`contents`) and repeat from step 3.
"""

from dataclasses import replace

import numpy as np

from leakflow.schemas.errors import BaselineError
from leakflow.schemas.site import Period
from leakflow.tasks.baseline.contents import refined_contents
from leakflow.tasks.baseline.forecast import learn_forecast
from leakflow.tasks.baseline.noise import (
    assumed_noise,
    learn_head_noise,
    learn_meter_noise,
)
from leakflow.tasks.baseline.profile import describe_sensors
from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.inference.balance import imbalance_kg_s
from leakflow.tasks.inference.fitting import Fit, fit_events
from leakflow.tasks.inference.flow_pattern import learn_flow_pattern
from leakflow.tasks.inference.problem import Calibration, build_problem
from leakflow.tasks.model.contents.compensation import compensate, followable, physics_of
from leakflow.tasks.model.contents.passage import Passage
from leakflow.tasks.model.forecast import with_forecast
from leakflow.tasks.model.noise import posterior_weights
from leakflow.tasks.model.parameters import prior_parameters
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries, RawSeries
from leakflow.tasks.screening.dead import is_impossible, why_totaliser
from leakflow.tasks.screening.probes import is_implausible
from leakflow.tasks.screening.screen import find_fault_intervals, is_bound, screened

# These values are engineering judgement.
_FEWEST_BLOCKS = 20  # fewer blocks give the noise to worse than a sixth of its size
# A longer baseline is sampled in whole days, to bound the cost.
_MOST_BLOCKS = 2016  # a week of five-minute blocks
_STRETCH_BLOCKS = 288  # a day of them
# Real meters on a test bench disagree by up to 6% (docs/figures.md). A disagreement of over twice
# that is a mistake in the site file.
_LARGEST_DISAGREEMENT = 0.15
_SURPRISE_SD = 2.5  # a sound prior is missed by this many standard deviations once in 80 times
_SCATTER_LN_SD = 1.0  # the pipes may differ by e times more, or less, than the site file says
_SETTLED_MEMORIES = 3  # a disturbance has then decayed to 5%


def calibrate(raw: RawSeries, model: PipelineModel, period: Period, block_s: float) -> Calibration:
    """Return what the blocks inside a leak-free period say about the site."""
    start_s, end_s = period.start.timestamp(), period.end.timestamp()
    raw, model = raw.during(start_s, end_s), replace(model, timeline=model.timeline.until(end_s))
    if cure := why_totaliser(raw, model):
        raise BaselineError(f"sensors: {cure}")
    raw = raw.without(is_impossible(raw, model) | is_implausible(raw.value, model), model)
    _require_blocks(raw, model, period)
    rough = describe_sensors(raw, model)
    raw = screened(raw, model, rough, find_fault_intervals(raw, model, rough))
    raw = raw.without(is_bound(raw.doubt, model, rough), model)
    _require_blocks(raw, model, period)
    profile = describe_sensors(raw.metered(model), model)
    read = _sample(raw.plain())
    forecast, physics = learn_forecast(read.metered(model), model), physics_of(model)
    read = with_forecast(read, model, forecast)
    priors, contents = prior_parameters(model, profile), physics.first_guess(read, profile)
    if contents and contents.memory_s:
        profile = replace(profile, settling_s=_SETTLED_MEMORIES * contents.memory_s)
    noise, covariance = assumed_noise(model, profile), np.diag(priors.prior_sd**2)
    calibration = Calibration(
        start_s, end_s, block_s, 0, profile, noise, priors, covariance, forecast=forecast
    )
    for is_refined in (True, True, False) if contents else (False,):
        series = read
        if contents:
            trusted = replace(contents, packing_error=0.0) if is_refined else contents
            series = compensate(Passage(read, model, profile, trusted))[0]
            _require_blocks(series, model, period)
        series = series.metered(model)
        _require_balance(series, model, profile.throughput_kg_s)
        noise = learn_meter_noise(series, model, profile)
        parameters = priors.at(calibration.parameters.value)
        calibration = replace(calibration, block_count=len(series), noise=noise)
        calibration = _fitted(
            replace(calibration, parameters=parameters), series, model, is_refined
        )
        if contents and is_refined:
            passage = Passage(read, model, profile, replace(trusted, line=calibration.parameters))
            contents = refined_contents(followable(passage), calibration)
    if contents:
        contents = physics.with_reference(contents, read, calibration.parameters)
    return replace(calibration, flow_pattern=learn_flow_pattern(series, model), contents=contents)


def _fitted(
    calibration: Calibration, series: BlockSeries, model: PipelineModel, is_rough: bool
) -> Calibration:
    """Return the calibration with friction, the sensors' errors and the heads' noise learnt.

    A rough calibration stops after the heads' noise, because the contents will still change.
    """
    for round_number in range(2 if is_rough else 7):
        fit = fit_events(build_problem(model, calibration, series), ())
        # Widen each prior until the estimate is no longer a surprise.
        widened = np.maximum(fit.parameters.prior_sd, np.abs(fit.estimate) / _SURPRISE_SD)
        if not model.boundary.is_fully_measured:  # wider priors would absorb the forecast's error
            widened = fit.parameters.prior_sd
        is_settled = bool((widened < 1.05 * fit.parameters.prior_sd).all())
        if round_number == 2 and model.can_locate and model.boundary.is_fully_measured:
            widened, is_settled = _with_pipe_scatter_learnt(fit), False
        parameters = replace(fit.parameters, prior_sd=widened)
        calibration = replace(calibration, parameters=parameters, covariance=fit.covariance)
        if round_number == 1 and model.can_locate:
            calibration = replace(calibration, noise=learn_head_noise(fit))
        elif round_number > 1 and is_settled:
            break
    return calibration


def _with_pipe_scatter_learnt(fit: Fit) -> Floats:
    """Return the priors, with the differences between pipes scaled to what the data show.

    The scale is the posterior mean of its logarithm, by marginal likelihood on a grid. Branches
    show how alike the pipes are. Pipes in series do not, and so they keep their prior.
    """
    sd = fit.parameters.prior_sd
    is_own = np.isin(fit.parameters.group, ["pipe_friction", "pipe_roughness"]).astype(float)
    information = np.linalg.inv(fit.covariance / np.outer(sd, sd))
    score = information @ (fit.estimate / sd)
    ln_scales = np.linspace(-2.5, 2.5, 21)
    deviance = (ln_scales / _SCATTER_LN_SD) ** 2
    for index, ln_scale in enumerate(ln_scales):
        trial = information + np.diag(np.expm1(-2 * ln_scale * is_own))
        deviance[index] += np.linalg.slogdet(trial)[1] + 2 * ln_scale * is_own.sum()
        deviance[index] -= score @ np.linalg.solve(trial, score)
    scaled: Floats = sd * np.exp(posterior_weights(deviance) @ ln_scales * is_own)
    return scaled


def _sample(series: BlockSeries) -> BlockSeries:
    """Return evenly spaced stretches of a long baseline."""
    stretches = np.arange(len(series)) // _STRETCH_BLOCKS
    chosen = np.linspace(0, stretches[-1], _MOST_BLOCKS // _STRETCH_BLOCKS).round()
    return series[np.isin(stretches, chosen)]


def _require_blocks(series: BlockSeries, model: PipelineModel, period: Period) -> None:
    if (found := len(series.metered(model))) < _FEWEST_BLOCKS:
        holes = np.isnan(series.value[:, model.meters]).sum(axis=0)
        worst = model.sensors.name[model.sensors.source[model.meters[holes.argmax()]]]
        raise BaselineError(
            f"baseline: from {period.start:%Y-%m-%d %H:%M} to {period.end:%Y-%m-%d %H:%M} UTC "
            f"only {found} blocks hold good readings of every flow meter ('{worst}' has the "
            f"fewest), and {_FEWEST_BLOCKS} are needed; lengthen or move the baseline"
        )


def _require_balance(series: BlockSeries, model: PipelineModel, throughput_kg_s: float) -> None:
    share = float(np.mean(imbalance_kg_s(series, model))) / throughput_kg_s
    if abs(share) > _LARGEST_DISAGREEMENT:
        raise BaselineError(
            f"sensors: during the baseline the meters show {abs(share):.0%} more going "
            f"{'in than out' if share > 0 else 'out than in'}; check that every inlet and outlet "
            "is metered once, and each meter's 'unit' and 'measures'"
        )
