"""The mass balance as a residual series (Delgado-Aguiñaga et al., eq. 22).

It trusts the meters far less than the hydraulic fit does: real meters disagree by an amount
that depends on the flow, and a false alarm costs more than a wide prior.
"""

import numpy as np

from leakflow.tasks.hydraulics.numerics import Floats, compiled, for_kernel
from leakflow.tasks.inference.residuals import ResidualSeries
from leakflow.tasks.model.error_states import Memory
from leakflow.tasks.model.noise import (
    AGEING,
    AGEING_SHARE,
    MODEL_ERROR_LASTS_S,
    Noise,
    Profile,
    edge_variance,
    outlier_variance,
    reading_scale,
    unmetered_errors,
    white_variance,
)
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

_OFFSET_SD = 0.1  # of the throughput
_ZERO_SD = 0.005
_RESTING_BELOW = 0.1
_SLOPE_SD = 0.07  # a meter's error per unit change of its flow
_BEND_SD = 0.01  # the change of that slope at each knot
_KNOTS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5, 2.5)  # distance from the usual flow, in levels
_BACKLASH = 0.0075
_WANDER_WITH_PRESSURE = 0.02
_WANDER_WITHOUT = 0.04


def imbalance_kg_s(series: BlockSeries, model: PipelineModel) -> Floats:
    """Return inflow less outflow less packing, as the meters read it."""
    packing_kg_s: Floats = np.nan_to_num(series.packing_kg_s)
    return model.boundary.net_inflow_kg_s(series.value) - packing_kg_s


def closed_flows(series: BlockSeries, model: PipelineModel, noise: Noise) -> Floats:
    """Return the flows adjusted to balance, which frees them of the imbalance's own noise."""
    flows, weight = series.value[:, model.meters], model.boundary.closing_weights(noise.white_sd**2)
    closed: Floats = flows - np.outer(
        flows @ model.boundary.inward, model.boundary.inward * weight / weight.sum()
    )
    return closed


@compiled
def _with_backlash(values: Floats, play: Floats) -> Floats:
    """Follow each column only when it moves by more than its play.

    Otherwise a meter's drift, which moves both its flow and the imbalance, would pass for a slope.
    """
    for row in range(1, len(values)):
        for k in range(len(play)):
            values[row, k] = min(
                max(values[row - 1, k], values[row, k] - play[k]), values[row, k] + play[k]
            )
    return values


def meter_errors(
    series: BlockSeries, model: PipelineModel, profile: Profile, noise: Noise
) -> Floats:
    """Return the imbalance that each unknown of the meters would cause at one sigma."""
    level = profile.level[model.meters]
    flows = _with_backlash(for_kernel(closed_flows(series, model, noise)), _BACKLASH * level)
    offset, usual = (
        flows - profile.centre[model.meters],
        np.full(len(series), profile.throughput_kg_s),
    )
    bends = [np.maximum(side * offset - knot * level, 0.0) for knot in _KNOTS for side in (1, -1)]
    running = np.column_stack([_OFFSET_SD * usual, _SLOPE_SD * offset, _BEND_SD * np.hstack(bends)])
    # However meters disagree while the line runs, they come close to zero when it rests.
    resting = np.column_stack([_ZERO_SD * usual, _SLOPE_SD * flows])
    packing = 2 * model.fluid.priors.packing_sd * series.clear_packing_kg_s
    runs = np.clip(np.abs(flows / level).max(axis=1, keepdims=True) / _RESTING_BELOW - 1, 0, 1)
    errors = [packing[:, None], runs * noise.meter_error * running, (1 - runs) * resting]
    return np.hstack([*errors, model.boundary.pattern_terms(series.middle_s)])


def balance_residuals(
    series: BlockSeries, model: PipelineModel, profile: Profile, noise: Noise
) -> ResidualSeries:
    """Return the imbalance of fully metered blocks with its noise, short of `meter_errors`."""
    meters, gauges = model.meters, np.setdiff1d(model.gauges, model.boundary.level_gauges)
    residual = imbalance_kg_s(series, model)
    variance = white_variance(series, model, profile, noise)[:, meters].sum(axis=1)
    scale = reading_scale(series, profile)[:, meters]
    drift = noise.caution * np.linalg.norm(scale * noise.drift_sd[meters], axis=1)
    ageing = AGEING_SHARE * np.linalg.norm(scale * profile.level[meters], axis=1)
    # A leak is an orifice, so its flow follows the root of some pressure.
    roots = np.sqrt(np.maximum(series.filled(profile.centre) / profile.level, 0.0))[:, gauges]
    drive = roots.mean(axis=1) if roots.size else np.ones(len(series))
    flows = (closed_flows(series, model, noise) - profile.centre[meters]) / profile.level[meters]
    if (
        model.boundary.has_storage and roots.size
    ):  # flows that start and stop say nothing of a leak's
        flows = flows[:, :0]
    unmetered = unmetered_errors(series, model, profile)
    usual = variance + drift**2 + edge_variance(series, profile).sum(axis=1)
    return ResidualSeries(
        start_s=series.start_s,
        end_s=series.end_s,
        residual=residual,
        variance=variance + outlier_variance(residual, usual),
        loading=np.column_stack(
            [
                drift,
                ageing,
                np.linalg.norm(series.model_error[:, meters], axis=1),
                *(loading for _, _, loading in unmetered),
            ]
        ),
        memory=(
            Memory(noise.drift_time_s),
            AGEING,
            Memory(MODEL_ERROR_LASTS_S),
            *(state for _, states, _ in unmetered for state in states),
        ),
        drive=drive,
        modulation=0.5 * np.hstack([roots - 1, flows]),
        wander=np.where(np.isnan(series.packing_kg_s), _WANDER_WITHOUT, _WANDER_WITH_PRESSURE)
        + 0.5 * np.abs(series.density_share - 1),
    )
