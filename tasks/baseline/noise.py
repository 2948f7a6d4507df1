"""Learn the sensors' white noise and drift from the baseline.

The residuals are modelled as white noise plus a Gauss-Markov drift, with the covariance

    cov(r[i], r[j]) = w^2 (if i = j) + d^2 exp(-|t[i] - t[j]| / tau).

A Kalman filter gives the marginal likelihood of w, d and tau on a grid. The priors of d and tau
are log-normal. The meters' values come from the mass balance, and the heads' from the full fit.

A day holds only a few swings of the drift, so its size is uncertain. Positions use the posterior
median. Alarms use an upper quantile, because too small a drift causes false alarms.
"""

from dataclasses import replace

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.balance import balance_residuals, meter_errors
from leakflow.tasks.inference.fitting import Fit, fit_events
from leakflow.tasks.inference.problem import build_problem, leak_free_equations
from leakflow.tasks.inference.residuals import essential_columns
from leakflow.tasks.model.contents.compensation import physics_of
from leakflow.tasks.model.error_states import Memory
from leakflow.tasks.model.noise import Noise, Profile, posterior_weights
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

# The drift that is assumed before any data, by engineering judgement. A baseline only raises it.
_HEAD_DRIFT = 1e-4  # of the reading: a tenth of a transmitter's usual accuracy
_CURVE_DRIFT = 0.003  # of a pump's shut-off head, which follows the square of the motor's speed
_MISPLACED_FLOW = 0.015  # of the head loss, if all the outflow is unmeasured
_DRIFT_TIME_S = 4 * 3600.0  # drift mostly follows the daily temperature: a day divided by 2 pi
_PRIOR_LN_SD = 1.0  # the drift's size and memory may be wrong by a factor of e
_CAUTIOUS_QUANTILE = 0.85  # about one standard deviation above the median

# These limits are engineering judgement too.
_RANGE_OF_FLOWS = 0.08  # flows that vary by a smaller share say nothing of the meters' curves
_LEAST_METER_ERROR = 0.05  # of the prior of the meters' curves
_LEAST_WHITE_FACTOR = 0.05  # of the assumed noise; it keeps readings without noise usable
_CLIPPED_MEDIANS = 5  # a difference is clipped at this many medians: 3.4 standard deviations
_LEAST_FORECAST_SHARE = 0.5  # of a forecast's assumed errors, however calm the baseline was

# The grids, as factors on the assumed values.
_DRIFT_FACTORS = np.geomspace(0.25, 256, 21)
_MEMORY_FACTORS = (0.33, 1.0, 3.0, 9.0, 27.0)
_METER_ERRORS = np.geomspace(0.2, 1, 8)
_METER_WHITES = np.array([0.6, 0.8, 0.92, 1.0, 1.1])  # on a first estimate, which drift inflates
_HEAD_WHITES, _FINER_WHITES = np.geomspace(0.25, 16, 13), np.geomspace(0.5, 1.5, 7)
# To bound the cost, the heads' noise in a large network is learnt from fewer blocks.
_MOST_DERIVATIVES, _FEWEST_BLOCKS = 500_000, 200


def assumed_noise(model: PipelineModel, profile: Profile) -> Noise:
    """Return the noise to expect before looking at any residual."""
    drift_sd = _HEAD_DRIFT * profile.level
    for flow in model.boundary:
        for sensor, share in flow.drift_shares().items():
            drift_sd[sensor] = share * profile.level[sensor]
    drift_sd[model.device_losses] = _CURVE_DRIFT * profile.level[model.device_losses]
    # Unmeasured flows are not drawn exactly where the site file says, which moves the heads.
    unmetered = model.boundary.unmeasured_kg_s(profile) / profile.throughput_kg_s
    drift_sd[model.heads] += _MISPLACED_FLOW * min(unmetered, 1.0) * profile.head_loss_pa
    drift_sd *= model.fluid.priors.hidden_drift
    drift_sd[model.gauges] += physics_of(model).unseen_swing_pa(profile)
    noise = Noise(
        profile.spread, np.hypot(drift_sd, profile.rounding), _DRIFT_TIME_S, _DRIFT_TIME_S
    )
    # Where most of the flow is forecast, the meters' curves would only absorb the forecast's error.
    return replace(noise, meter_error=max(_LEAST_METER_ERROR, 1 - 2 * float(unmetered)))


def _scaled(noise: Noise, sensors: Ints, white: float, drift: float) -> Noise:
    """Return the noise with these sensors' white noise and drift multiplied by two factors."""
    white_sd, drift_sd = noise.white_sd.copy(), noise.drift_sd.copy()
    white_sd[sensors] *= white
    drift_sd[sensors] *= drift
    return replace(noise, white_sd=white_sd, drift_sd=drift_sd)


def _drift_factor(deviance: Floats, share: float = 0.5, least: float = 1.0) -> float:
    """Return a posterior quantile of the drift, given the deviance at `_DRIFT_FACTORS`."""
    weights = posterior_weights(deviance + (np.log(_DRIFT_FACTORS) / _PRIOR_LN_SD) ** 2)
    quantile = np.interp(share, np.cumsum(weights) - weights / 2, np.log(_DRIFT_FACTORS))
    return max(least, float(np.exp(quantile)))


def _difference_sd(values: Floats, lag: int) -> float:
    """Return the white noise's standard deviation from differences, with large ones clipped."""
    steps = np.abs(values[lag:] - values[:-lag])
    return float(np.sqrt(np.mean(np.minimum(steps, _CLIPPED_MEDIANS * np.median(steps)) ** 2) / 2))


def learn_meter_noise(series: BlockSeries, model: PipelineModel, profile: Profile) -> Noise:
    """Return the noise with the meters' part, and the drift's memory, learnt from the balance."""
    noise, meters = assumed_noise(model, profile), model.meters
    errors = meter_errors(series, model, profile, noise)
    # Noise that is correlated over a few blocks must not be learnt as drift, so merge those blocks.
    tied = model.fluid.priors.correlated_blocks
    for _ in range(2):  # the second pass judges outliers by the noise that the first found
        residuals = balance_residuals(series, model, profile, noise)
        constants = essential_columns(errors, residuals.variance)
        residual, _, _ = residuals.with_states(constants).innovations(np.empty((len(series), 0)))
        white = max(_difference_sd(residual, tied), _LEAST_WHITE_FACTOR)
        noise = _scaled(noise, meters, white, 1.0)
    if tied > 1:
        series = series.merged(np.arange(len(series)) // tied)
        series = replace(series, spread=0 * series.spread)
        errors = meter_errors(series, model, profile, noise)
        constants = essential_columns(errors, residuals.variance[::tied] / tied)

    noise = _with_drift_learnt(noise, series, model, profile, constants)
    noise = _put_down_to_forecast(noise, model, profile)
    return _with_curves_learnt(noise, series, model, profile)


def _with_drift_learnt(
    noise: Noise, series: BlockSeries, model: PipelineModel, profile: Profile, constants: Floats
) -> Noise:
    """Return the noise with the meters' w, d and tau from their joint posterior on a grid.

    `constants` [block, unknown] are the meters' fixed errors, which must not pass for drift.
    """
    meters, is_merged = model.meters, model.fluid.priors.correlated_blocks > 1
    # The data can show a memory from two blocks up to half of the baseline.
    block_s = float(series.duration_s.min())
    span_s = max(float(series.duration_s.sum()), 16 * block_s)
    times_s = np.geomspace(2 * block_s, span_s / 2, 7)
    deviance = np.empty((len(_METER_WHITES), len(times_s), len(_DRIFT_FACTORS)))
    for i, white in enumerate(_METER_WHITES):
        residuals = balance_residuals(series, model, profile, _scaled(noise, meters, white, 1.0))
        residuals = residuals.with_states(constants)
        for j, k in np.ndindex(deviance.shape[1:]):
            # The first error state is the drift.
            memory = (Memory(float(times_s[j])), *residuals.memory[1:])
            loading = residuals.loading.copy()
            loading[:, 0] *= _DRIFT_FACTORS[k]
            deviance[i, j, k] = replace(residuals, loading=loading, memory=memory).deviance()
    # A short baseline, as on a test rig, is expected to hold about one swing of the drift.
    expected_s = min(_DRIFT_TIME_S, span_s / 6)
    deviance += (np.log(times_s / expected_s)[:, None] / _PRIOR_LN_SD) ** 2
    weights = posterior_weights(deviance + (np.log(_DRIFT_FACTORS) / _PRIOR_LN_SD) ** 2)
    ln_time = weights.sum(axis=(0, 2)) @ np.log(times_s)
    nearest = deviance[:, np.argmin(np.abs(np.log(times_s) - ln_time))]
    white = float(weights.sum(axis=(1, 2)) @ _METER_WHITES)
    by_drift = nearest[np.argmin(np.abs(_METER_WHITES - white))]
    drift = _drift_factor(by_drift)
    return replace(
        _scaled(noise, meters, max(white, 1.0) if is_merged else white, drift),
        drift_time_s=float(np.exp(ln_time)),
        head_drift_time_s=float(np.exp(ln_time)),
        caution=_drift_factor(by_drift, _CAUTIOUS_QUANTILE) / drift,
    )


def _with_curves_learnt(
    noise: Noise, series: BlockSeries, model: PipelineModel, profile: Profile
) -> Noise:
    """Return the noise with a narrower prior for the meters' curves, if the balance supports it.

    Meters that agree over the baseline's flows are unlikely to differ much at other flows.
    """
    if ((profile.high - profile.low) / profile.level)[model.meters].max() < _RANGE_OF_FLOWS:
        return noise
    residuals = balance_residuals(series, model, profile, noise)
    trials = (
        meter_errors(series, model, profile, replace(noise, meter_error=e)) for e in _METER_ERRORS
    )
    weights = posterior_weights(
        np.array(
            [
                residuals.with_states(essential_columns(t, residuals.variance)).deviance()
                for t in trials
            ]
        )
    )
    cautious = np.interp(_CAUTIOUS_QUANTILE, np.cumsum(weights) - weights / 2, _METER_ERRORS)
    return replace(noise, meter_error=min(float(cautious), noise.meter_error))


def _put_down_to_forecast(noise: Noise, model: PipelineModel, profile: Profile) -> Noise:
    """Return the noise with the same total error of the balance, divided differently.

    The measured flows get their assumed errors back, and the forecast gets all the rest.
    """
    if model.boundary.is_fully_measured:
        return noise
    assumed, meters = assumed_noise(model, profile), model.boundary.measured
    forecast = model.boundary.unmeasured

    def moved(learnt: Floats, usual: Floats, count: Floats) -> Floats:
        sd, excess = learnt.copy(), ((learnt**2 - usual**2) / count)[meters].sum()
        sd[meters], least = usual[meters], _LEAST_FORECAST_SHARE * usual[forecast]
        sd[forecast] = np.sqrt(np.maximum(learnt[forecast] ** 2 + excess, least**2))
        return sd

    return replace(
        noise,
        white_sd=moved(noise.white_sd, assumed.white_sd, np.maximum(profile.count, 1)),
        drift_sd=moved(noise.drift_sd, assumed.drift_sd, np.ones(len(profile.count))),
    )


def learn_head_noise(fit: Fit) -> Noise:
    """Return the noise with the heads' part learnt from the residuals of the baseline's fit."""
    if (rows := _MOST_DERIVATIVES // fit.linearised.by_parameter[0].size) < len(fit.problem.series):
        leading = np.arange(len(fit.problem.series)) < max(rows, _FEWEST_BLOCKS)
        fit = fit_events(fit.problem.rows(leading), fit.events, iterations=2)
    problem, model, calibration = fit.problem, fit.problem.model, fit.problem.calibration
    equations = leak_free_equations(model, calibration, problem.series)

    def deviance(noise: Noise) -> float:
        trial = replace(calibration, noise=noise)
        return fit.deviance(build_problem(model, trial, problem.series, equations))

    # A reservoir's level may swing far more than a gauge drifts, so each group is learnt by itself.
    groups = [
        group for group in (model.boundary.shifts, model.stated_heads, model.gauges) if len(group)
    ]
    factors = np.ones((len(groups), 2))  # by group: on its white noise, and on its drift
    time_s = calibration.noise.head_drift_time_s

    def noise_with(group: int, white: float, drift: float) -> Noise:
        noise = replace(calibration.noise, head_drift_time_s=time_s)
        for other, sensors in enumerate(groups):
            noise = _scaled(noise, sensors, *((white, drift) if other == group else factors[other]))
        return noise

    # With unmeasured flows, the assumed drift hides part of the white noise, so that may only rise.
    least_white = 0.0 if model.boundary.is_fully_measured else 1.0
    # Each group is fitted twice in turn, with the others held: on a wide grid, then on a finer one.
    for sweep, group in np.ndindex(2, len(groups)):
        white, drift = factors[group].tolist()
        trials = white * _FINER_WHITES if sweep else _HEAD_WHITES
        misfit = np.array([deviance(noise_with(group, trial, drift)) for trial in trials])
        weights = posterior_weights(misfit + (np.log(trials) / (0.5 * _PRIOR_LN_SD)) ** 2)
        white = max(float(np.exp(weights @ np.log(trials))), least_white)
        # The assumed drift of the shifts is large on purpose, so that drift may also fall.
        drift = _drift_factor(
            np.array([deviance(noise_with(group, white, d)) for d in _DRIFT_FACTORS]),
            least=0.0 if groups[group] is model.boundary.shifts else 1.0,
        )
        factors[group] = white, drift
        if (sweep, group) == (0, len(groups) - 1):
            # A gauge's error may last longer than a meter's, as when a historian compresses it.
            trials = [(t, d) for t in _MEMORY_FACTORS for d in (0.5, 1.0, 2.0) if d * drift >= 1]
            misfit = np.array(
                [
                    deviance(
                        replace(noise_with(group, white, d * drift), head_drift_time_s=t * time_s)
                    )
                    + (np.log(t) / _PRIOR_LN_SD) ** 2
                    for t, d in trials
                ]
            )
            time_s *= float(np.exp(posterior_weights(misfit) @ np.log(trials)[:, 0]))
    return noise_with(0, *factors[0])
