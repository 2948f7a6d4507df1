"""Calibrate the model of the pipes' contents: the gas or liquid, and how it cools."""

from dataclasses import replace
from functools import partial

import numpy as np

from leakflow.schemas.errors import BaselineError
from leakflow.schemas.units import STANDARD_ATMOSPHERE_PA
from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.inference.balance import imbalance_kg_s
from leakflow.tasks.inference.fitting import Linearised, fit_events
from leakflow.tasks.inference.problem import Calibration, build_problem
from leakflow.tasks.model.contents.compensation import USELESS_ERROR, compensated, follow
from leakflow.tasks.model.contents.line_pack import driving_gauges, gas_priors
from leakflow.tasks.model.contents.liquid import liquid_priors
from leakflow.tasks.model.contents.passage import ContentsModel, Effects, Passage
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.parameters import parameters_of, prior_parameters
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

_GROUND_K = 285.0
_AVERAGED_BLOCKS = 12  # or the fit would tune the model to quieten the gauges' noise
# Of such a mean, with what the model misses. A gas also cools as it expands.
_THERMOMETER_SD_K = {"liquid": 0.2, "gas": 1.5}
_ITERATIONS = 4
_PROBE_SD, _LARGEST_STEP_SD, _SETTLED_SD = 0.05, 1.5, 0.25
_FARTHEST_SD = 4.0
_PROBE_SCALE = 0.01
_SURE_FLOW_SHARE = 0.02
_WORTH_A_CHANGE = 20.0  # chi-square: a steady baseline offers less, and only by quietening noise
_MATTERS = 1e-6  # the information below which the readings do not depend on a parameter
_OUT_OF_SAMPLE = 3.0  # later swings are of other kinds than those that the model was fitted to
_LARGEST_PACKING_ERROR = 0.15


def first_contents(
    series: BlockSeries, model: PipelineModel, profile: Profile
) -> ContentsModel | None:
    """Return the model before calibration; None for a liquid of which no probe tells."""
    is_gas, fluid, network = model.fluid.has_line_pack, model.fluid, model.network
    if not (is_gas or profile.count[model.probes].any()):
        return None
    thermometers = [t for t in model.sensors.measuring("temperature") if profile.count[t]]
    downstream = [t for t in thermometers if model.sensors.node[t] != model.inlet]
    usual_k = float(profile.centre[downstream].mean()) if downstream else _GROUND_K
    priors = gas_priors(model, series.duration_s.sum()) if is_gas else liquid_priors(model.site)
    parameters = parameters_of({group: (sd, 0.0) for group, sd in priors.items()})
    line = prior_parameters(model, profile)
    if not is_gas:
        return ContentsModel(parameters, line, 1.0, 0.0, 0.0, usual_k)
    if driving_gauges(series, model)[1].sum() < 2 * _AVERAGED_BLOCKS:
        raise BaselineError("baseline: a gas line needs both pressures throughout; move it")
    read = model.gauges[profile.count[model.gauges] > 0]
    usual_pa = fluid.gauge_pa(profile.centre[read]) + STANDARD_ATMOSPHERE_PA
    stores_kg_pa = float(network.volume_m3 @ network.wave_speed_m_s**-2)
    resists_pa_s_kg = 2 * float(np.ptp(usual_pa)) / profile.throughput_kg_s
    travel_s = float((network.length_m / network.wave_speed_m_s).sum())
    memory_s = max(stores_kg_pa * resists_pa_s_kg / np.pi**2, 2 * travel_s)
    return ContentsModel(parameters, line, 1.0, memory_s, float(usual_pa.mean()), usual_k)


def refined_contents(passage: Passage, calibration: Calibration) -> ContentsModel:
    """Return the contents under which leak-free blocks best obey the steady model.

    Gauss-Newton, with friction and the sensors' errors free at each step.
    """
    model, contents = passage.model, passage.contents
    sd = contents.parameters.prior_sd

    def at(in_sd: Floats) -> Passage:
        parameters = contents.parameters.at(in_sd * sd)
        return replace(passage, contents=replace(contents, parameters=parameters))

    in_sd, base = contents.parameters.value / sd, follow(passage)
    keep = np.isfinite(passage.series.value[:, model.meters]).all(axis=1)
    keep &= base.error_share < USELESS_ERROR
    unsure = base.model_error[:, model.meters].max(axis=1) / calibration.profile.throughput_kg_s
    keep &= unsure <= max(_SURE_FLOW_SHARE, np.median(unsure))  # as of a product not yet known
    group = np.floor(passage.series.middle_s / (_AVERAGED_BLOCKS * calibration.block_s))[keep]

    def means(effects: Effects) -> tuple[BlockSeries, Floats]:
        series = compensated(passage, base)
        series = replace(
            series,
            value=passage.series.value + effects.correction,
            packing_kg_s=effects.stored_kg_s,
        )[keep].merged(group)
        surprise = np.where(np.isnan(base.surprise_k), 0.0, np.nan_to_num(effects.surprise_k))[keep]
        summed = np.add.reduceat(surprise, np.flatnonzero(np.diff(group, prepend=-np.inf)))
        if model.fluid.has_line_pack:
            series = replace(series, spread=0 * series.spread)
        return series, summed.ravel() / (
            _AVERAGED_BLOCKS * _THERMOMETER_SD_K[model.site.fluid.kind]
        )

    matters = np.ones(len(sd), bool)
    for _ in range(_ITERATIONS):
        contents, base = _with_mean_friction_kept(at(in_sd))
        series, surprise = means(base)
        fit = fit_events(build_problem(model, calibration, series), ())
        linear, rows = fit.linearised, np.isin(series.start_s, fit.problem.series.start_s)

        change = partial(_change, fit.linearised, series[rows], rows)
        # `friction_scale` undoes whatever a parameter does to the mean loss.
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
        # The packing's own scale would stand in for the sound speed.
        free = np.array(fit.parameters.group) != "packing"
        offset = np.append(in_sd, fit.prior_offset[free])
        residual = linear.residual - linear.by_parameter[:, :, ~free] @ fit.prior_offset[~free]
        gram, _ = linear.gram(fit.problem, residual, *columns, linear.by_parameter[:, :, free])
        gram /= fit.misfit_scale
        sensed = np.column_stack([surprise, *by_surprise])
        sensed /= np.sqrt(1 + (surprise / 3) ** 2)[:, None]
        gram[: len(sd) + 1, : len(sd) + 1] += sensed.T @ sensed
        matters = gram.diagonal()[1 : len(sd) + 1] > _MATTERS
        information = gram[1:, 1:] + np.eye(len(offset))
        step = -np.linalg.solve(information, gram[1:, 0] + offset)[: len(sd)]
        largest = float(np.abs(step).max())
        covariance = np.linalg.inv(information)[: len(sd), : len(sd)]
        if not in_sd.any() and step @ np.linalg.solve(covariance, step) < _WORTH_A_CHANGE:
            break
        in_sd = in_sd + step * min(1.0, _LARGEST_STEP_SD / max(largest, 1e-9))
        in_sd = in_sd.clip(-_FARTHEST_SD, _FARTHEST_SD)
        if largest < _SETTLED_SD:
            break
    if not model.fluid.has_line_pack:
        return _with_mean_friction_kept(at(in_sd))[0]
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


def _change(linear: Linearised, series: BlockSeries, rows: Bools, moved: BlockSeries) -> Floats:
    """Return what other contents add to the residuals of the fitted blocks."""
    by_value = np.nan_to_num(moved.value[rows] - series.value)[:, None]
    by_packing = np.nan_to_num(moved.packing_kg_s[rows] - series.packing_kg_s)[:, None]
    by_readings = (linear.by_reading * by_value).sum(axis=2)
    return np.asarray(by_readings + linear.equations.by_packing * by_packing)


def _with_mean_friction_kept(passage: Passage) -> tuple[ContentsModel, Effects]:
    """Return the contents scaled so that their mean loss is the steady model's, and the effects."""
    contents, effects = passage.contents, follow(passage)
    if not np.isfinite(effects.friction_ratio):
        return contents, effects
    scale = contents.friction_scale * float(np.clip(effects.friction_ratio, 0.5, 2.0))
    contents = replace(contents, friction_scale=scale)
    return contents, follow(replace(passage, contents=contents))


def _is_jittery(passage: Passage, effects: Effects) -> bool:
    """Whether the balance is quieter with the model's flows smoothed."""
    scatter = []
    for is_jittery in (True, False):
        trial = replace(passage, contents=replace(passage.contents, is_jittery=is_jittery))
        lost_kg_s = imbalance_kg_s(
            compensated(trial, effects).metered(passage.model), passage.model
        )
        scatter.append(np.quantile(np.abs(np.diff(lost_kg_s)), 0.7))
    return bool(scatter[0] < scatter[1])
