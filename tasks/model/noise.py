"""How far each block's readings can be trusted."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.boundary.flow import ErrorStates, SensorScales
from leakflow.tasks.model.error_states import Memory
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

# Instruments age in ways that no baseline is long enough to show.
AGEING_SHARE = 0.001
AGEING = Memory(time_s=365 * 86_400.0, first_variance=0.0)
MODEL_ERROR_LASTS_S = 6 * 3600.0

_RAMP_PER_SD = 3.5  # an even ramp moves sqrt(12) times its standard deviation
_PACKING_ERROR = 0.3
_MODEL_ERROR_WHITE = 0.3
_OUTLIER_SD = 5.0
_OUTLIER_WINDOW = 5


@dataclass(frozen=True)
class Profile(SensorScales):
    """What each sensor usually read during the baseline."""

    centre: Floats
    low: Floats
    high: Floats
    calm_spread: Floats  # a block with more was not steady
    count: Floats  # readings in a block; 0 if the baseline has none
    move_share: Floats  # of readings that differ from the one before
    bend_share: Floats  # of readings that are off the line through the two before
    peak: Floats  # the largest magnitude, in kg/s or gauge Pa
    least: Floats  # the smallest but zero
    negative_share: Floats  # of blocks that read below zero
    rounding: Floats  # the lasting error of a reading that moves only in steps
    throughput_kg_s: float
    head_loss_pa: float
    inertia_pa_s2_kg: float
    travel_s: float  # of a pressure wave, end to end
    settling_s: float


@dataclass(frozen=True)
class Noise:
    """Each sensor's white noise per reading, and its drift: a Gauss-Markov process."""

    white_sd: Floats
    drift_sd: Floats
    drift_time_s: float  # the meters'
    head_drift_time_s: float
    caution: float = 1.0  # how much larger the meters' drift may be; alarms allow for it
    meter_error: float = 1.0  # the size of their error curves, as a share of the prior's


def reading_scale(series: BlockSeries, profile: Profile) -> Floats:
    """Return how much larger than usual errors are, since they grow with the reading."""
    scale: Floats = np.fmax(1.0, np.abs(series.value) / profile.level)
    return scale


def edge_variance(series: BlockSeries, profile: Profile) -> Floats:
    """Return the variance that a flow gains from the errors of a stored mass at both edges."""
    return 2 * (profile.edge_kg / series.duration_s[:, None]) ** 2


def unmetered_errors(
    series: BlockSeries, model: PipelineModel, profile: Profile
) -> list[ErrorStates]:
    """Return the correlated errors of the boundary flows, which a meter does not have."""
    at_edges = model.boundary.edge_errors(series.start_s, series.end_s, profile)
    return at_edges + model.boundary.flow_errors(series.value)


def white_variance(
    series: BlockSeries, model: PipelineModel, profile: Profile, noise: Noise
) -> Floats:
    """Return the variance of each block mean, with what a steady model misses in a transient."""
    scale = reading_scale(series, profile)
    variance: Floats = (noise.white_sd * scale) ** 2 / np.where(series.count > 0, series.count, 1)
    swing = np.sqrt(np.maximum(series.spread**2 - (profile.calm_spread * scale) ** 2, 0.0))
    unseen = np.clip(0.8 - series.count / np.maximum(profile.count, 1), 0.0, 1.0)
    # The count of a value that has no instrument is only a weight.
    unseen[:, np.r_[model.boundary.unmetered, model.device_losses]] = 0.0
    flow_swing = swing[:, model.meters].max(axis=1)
    share = (swing / profile.level)[:, model.meters].max(axis=1)
    # Sensors differ in their lag, and in the part of a block that they saw.
    variance += (0.1 * swing) ** 2 + (
        2 * unseen * np.fmax(swing, share[:, None] * profile.level)
    ) ** 2

    variance += series.doubt**2 + (_MODEL_ERROR_WHITE * series.model_error) ** 2

    stored = swing[:, model.heads] @ model.packing_kg_pa / series.duration_s
    unmeasured = _RAMP_PER_SD * flow_swing * np.minimum(1, 2 * profile.travel_s / series.duration_s)
    packing = np.hypot(_PACKING_ERROR * series.packing_kg_s, stored)
    packing *= model.fluid.priors.packing_noise
    packing = np.where(np.isnan(packing), unmeasured, packing)
    weight = profile.level[model.meters] ** 2
    variance[:, model.meters] += np.outer(packing**2, weight / weight.sum())

    inertia = profile.inertia_pa_s2_kg * _RAMP_PER_SD * share * profile.throughput_kg_s
    curvature = profile.head_loss_pa * share**2
    variance[:, model.heads] += ((inertia / series.duration_s) ** 2 + curvature**2)[:, None]
    return variance


def posterior_weights(deviance: Floats) -> Floats:
    """Return probabilities for values of -2 ln(posterior) on an even grid."""
    weights: Floats = np.exp(-0.5 * (deviance - deviance.min()))
    return weights / float(weights.sum())


def outlier_variance(residual: Floats, variance: Floats) -> Floats:
    """Return extra variance for a block or two unlike their neighbours, but not for a step."""
    if len(residual) < _OUTLIER_WINDOW:
        return np.zeros_like(residual)
    usual, edge = median_filter(residual, _OUTLIER_WINDOW), _OUTLIER_WINDOW // 2
    usual[:edge], usual[-edge:] = usual[edge], usual[-edge - 1]
    squared = (residual - usual) ** 2
    return np.where(squared > _OUTLIER_SD**2 * variance, 4 * squared, 0.0)
