"""The mass balance as a residual series (Delgado-Aguiñaga et al., eq. 22).

    imbalance = inflow - outflow - rate of change of line pack

The error model is this project's own. Without a leak, the imbalance is white noise, plus drift and
ageing, plus each meter's calibration error. That error is piecewise linear in the flow, and its
coefficients are unknown constants with normal priors.

The priors are much wider than those of the hydraulic fit. Real meters disagree by an amount that
depends on the flow, and a false alarm costs more than some lost sensitivity.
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

# All of these are engineering judgement. The names that end in SD are prior standard deviations.
# The imbalance at the usual flow, as a share of the throughput. It is wide, so the baseline sets
# it.
_OFFSET_SD = 0.1
# The imbalance at rest, as a share of the throughput. Meters agree best at zero flow.
_ZERO_SD = 0.005
# The errors at rest apply below this share of the usual flow, and the running ones above twice it.
_RESTING_BELOW = 0.1
# The change of a meter's error per unit change of its flow.
_SLOPE_SD = 0.07
# The change of that slope at each knot.
_BEND_SD = 0.01
# The knots' distances from the usual flow, on both sides, as shares of the meter's usual level.
_KNOTS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0, 1.5, 2.5)
# An imbalance starts to count as gross at this share of the throughput, and does so fully at twice
# the share. Sound meters on a laboratory bench disagreed by up to 6%.
_GROSS_SHARE = 0.12
# Changes of flow below this share of the usual level are ignored; see `_with_backlash`.
_BACKLASH = 0.0075
# The share by which a leak's flow drifts, with and without gauges to show the pressure behind it.
_WANDER_WITH_PRESSURE = 0.02
_WANDER_WITHOUT = 0.04


def imbalance_kg_s(series: BlockSeries, model: PipelineModel) -> Floats:
    """Return inflow minus outflow minus the rate of packing, from uncalibrated readings."""
    packing_kg_s: Floats = np.nan_to_num(series.packing_kg_s)
    return model.boundary.net_inflow_kg_s(series.value) - packing_kg_s


def closed_flows(series: BlockSeries, model: PipelineModel, noise: Noise) -> Floats:
    """Return the flows adjusted to balance, so their noise is uncorrelated with the imbalance."""
    flows, weight = series.value[:, model.meters], model.boundary.closing_weights(noise.white_sd**2)
    closed: Floats = flows - np.outer(
        flows @ model.boundary.inward, model.boundary.inward * weight / weight.sum()
    )
    return closed


def _without_gross_error(
    closed: Floats, series: BlockSeries, model: PipelineModel, profile: Profile
) -> Floats:
    """Return the closed flows, with a gross imbalance taken from the one meter that has moved most.

    Shared among the meters, such an imbalance would move all their flows. The meters' error curves
    could then absorb that imbalance as an effect of the new flows.
    """
    flows, inward = series.value[:, model.meters], model.boundary.inward
    net_kg_s = flows @ inward
    share = np.clip(np.abs(net_kg_s) / (_GROSS_SHARE * profile.throughput_kg_s) - 1, 0, 1)
    if not share.any():
        return closed
    moved = (flows - profile.centre[model.meters]) * inward * np.sign(net_kg_s)[:, None]
    is_blamed = np.arange(len(inward)) == moved.argmax(axis=1)[:, None]
    corrected = flows - is_blamed * inward * net_kg_s[:, None]
    return np.asarray(closed + share[:, None] * (corrected - closed))


def _familiar_flows(
    series: BlockSeries, model: PipelineModel, profile: Profile, noise: Noise
) -> Floats:
    """Return `closed_flows` as the baseline's meters would carry them.

    A standby run's flow is counted with the run that was on duty. See `new_meters` for its errors.
    """
    flows, meters = closed_flows(series, model, noise), model.meters.tolist()
    if model.boundary.is_fully_metered:
        flows = _without_gross_error(flows, series, model, profile)
    for new in (meter for meter in profile.new_sensors if meter in meters):
        runs = np.setdiff1d(np.flatnonzero(model.parallel_runs[new]), profile.new_sensors)
        if len(runs):
            flows[:, meters.index(runs[profile.level[runs].argmax()])] += flows[
                :, meters.index(new)
            ]
        flows[:, meters.index(new)] = 0.0
    return flows


@compiled
def _with_backlash(values: Floats, play: Floats) -> Floats:
    """Apply a deadband in place: each column moves only when its input is over `play` away.

    A meter's drift moves both its reading and the imbalance. Without the deadband, the regression
    would mistake that drift for an error that depends on the flow.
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
    """Return the imbalance [block, unknown] that one prior sd of each calibration error causes."""
    level = profile.level[model.meters]
    flows = _with_backlash(
        for_kernel(_familiar_flows(series, model, profile, noise)), _BACKLASH * level
    )
    # The terms are built as [unknown, block], because NumPy is quickest along the last axis.
    flows, level = np.ascontiguousarray(flows.T), level[:, None]
    offset = flows - profile.centre[model.meters, None]
    usual = np.full((1, len(series)), profile.throughput_kg_s)
    beyond = np.array([offset, -offset]) - np.multiply.outer(_KNOTS, level)[:, None]
    bends = np.maximum(beyond, 0.0).reshape(2 * len(_KNOTS) * len(level), -1)
    running = np.vstack([_OFFSET_SD * usual, _SLOPE_SD * offset, _BEND_SD * bends])
    # Meters that disagree while the line runs still read about zero when it is at rest.
    resting = np.vstack([_ZERO_SD * usual, _SLOPE_SD * flows])
    packing = 2 * model.fluid.priors.packing_sd * series.clear_packing_kg_s
    runs = np.clip(np.abs(flows / level).max(axis=0) / _RESTING_BELOW - 1, 0, 1)
    errors = [packing, runs * noise.meter_error * running, (1 - runs) * resting]
    return np.vstack([*errors, model.boundary.pattern_terms(series.middle_s).T]).T


def pressure_roots(series: BlockSeries, model: PipelineModel, profile: Profile) -> Floats:
    """Return [block, gauge]: the square root of each pressure, as a share of the usual one.

    A leak is an orifice, so its flow is proportional to the square root of the pressure.
    """
    # The usual pressure of a new gauge is only a guess.
    gauges = [gauge for gauge in model.pipe_gauges.tolist() if gauge not in profile.new_sensors]
    roots: Floats = np.sqrt(np.maximum(series.filled(profile.centre) / profile.level, 0.0))
    return roots[:, gauges]


def balance_residuals(
    series: BlockSeries, model: PipelineModel, profile: Profile, noise: Noise
) -> ResidualSeries:
    """Return the imbalance of fully metered blocks, and all its errors except `meter_errors`.

    A leak that is older than the archive is taken out, so that the baseline balances.
    """
    meters, roots = model.meters, pressure_roots(series, model, profile)
    drive = roots.mean(axis=1) if roots.size else np.ones(len(series))
    residual = imbalance_kg_s(series, model) - profile.old_leak_kg_s * drive
    variance = white_variance(series, model, profile, noise)[:, meters].sum(axis=1)
    scale = reading_scale(series, profile)[:, meters]
    drift = noise.caution * np.linalg.norm(scale * noise.drift_sd[meters], axis=1)
    ageing = AGEING_SHARE * np.linalg.norm(scale * profile.level[meters], axis=1)
    flows_kg_s = _familiar_flows(series, model, profile, noise)
    flows = (flows_kg_s - profile.centre[meters]) / profile.level[meters]
    # A leak does not follow the customers' daily pattern, and that is what sets it apart from them.
    flows = flows[:, [flow.is_measured for flow in model.boundary]]
    meter_flows = np.zeros_like(series.value)
    meter_flows[:, meters] = np.abs(flows_kg_s) / profile.level[meters]
    meter_flows[:, model.boundary.unmetered] = 0.0
    # With a tank, flows start and stop while the pressure stays, so a leak follows only the gauges.
    if model.boundary.has_storage and roots.size:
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
        meter_flows=meter_flows,
    )
