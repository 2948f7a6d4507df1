"""The errors of each block's readings.

A block mean y of a sensor is modelled as

    y = true value + white noise + drift + ageing + model error.

The white noise has the variance s^2 / n for n readings, and more in a block that was not steady.
The drift is a Gauss-Markov process with a memory of hours. A baseline learns the sizes of these
two. Ageing is close to a random walk, and its size is assumed. All three grow in proportion to a
reading that is above its usual level.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.boundary.flow import ErrorStates, SensorScales
from leakflow.tasks.model.conventions import EVEN_RANGE_SD, OUTLIER_SD
from leakflow.tasks.model.error_states import Memory
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import BlockSeries

# No baseline is long enough to show how instruments age. The share of the reading by which one may
# move in a year is engineering judgement: data sheets commonly state a stability of about 0.1%.
AGEING_SHARE = 0.001
AGEING = Memory(time_s=365 * 86_400.0, first_variance=0.0)

# These values are engineering judgement.
MODEL_ERROR_LASTS_S = (
    6 * 3600.0
)  # the contents change with the daily cycle: a quarter of its period
_MODEL_ERROR_WHITE = 0.3  # the part of the contents' error that also differs from block to block
_PACKING_ERROR = 0.3  # in a fast change, the pressures at the ends misjudge the mean by this share

# A meter below this share of its usual flow is shut. It is the zero error of a meter of the default
# accuracy, which may read that much with no flow, taken at four standard deviations.
SHUT_SHARE = 0.01

# The error of a compressed pressure, as a share of the reading. On four simulated mains whose
# historians had tolerances of 0.5% to 0.9%, it was 0.1% to 0.4%, and lasted up to about a day.
_COMPRESSION_SHARE = 0.002
COMPRESSION = Memory(time_s=12 * 3600.0)

_OUTLIER_WINDOW = 5  # the shortest median that ignores two bad blocks in a row


@dataclass(frozen=True)
class Profile(SensorScales):
    """What each sensor usually read during the baseline."""

    centre: Floats  # the median value while the site runs
    low: Floats  # the lowest block mean
    high: Floats  # the highest block mean
    calm_spread: Floats  # a block with a larger spread than this was not steady
    count: Floats  # the readings in a block; 0 if the baseline has none
    move_share: Floats  # the share of readings that differ from the reading before
    bend_share: Floats  # the share of readings that are off the line through the two before
    peak: Floats  # the largest magnitude, in kg/s or gauge Pa
    least: Floats  # the smallest magnitude other than zero
    negative_share: Floats  # the share of blocks that read below zero
    rounding: Floats  # the lasting standard error of a reading that moves only in steps
    throughput_kg_s: float  # the usual flow through the site
    head_loss_pa: float  # the usual loss to friction
    inertia_pa_s2_kg: float  # the pressure that accelerates the flow by 1 kg/s in a second
    travel_s: float  # the time of a pressure wave from end to end
    settling_s: float  # the time in which the flow becomes steady after a step
    new_sensors: tuple[int, ...] = ()  # those that were absent or on standby; see `new_sensors`
    old_leak_kg_s: float = 0.0  # of a leak that ran throughout the baseline, at the usual pressure


@dataclass(frozen=True)
class Noise:
    """Each sensor's white noise per reading, and its drift: a Gauss-Markov process."""

    white_sd: Floats
    drift_sd: Floats
    drift_time_s: float  # the memory of the meters' drift
    head_drift_time_s: float  # the memory of the heads' drift
    caution: float = 1.0  # alarms assume that the meters' drift is this many times larger
    meter_error: float = 1.0  # the size of the meters' error curves, as a share of their prior


def mistimed_blocks(model: PipelineModel, profile: Profile) -> float:
    """Return the most by which the meters mistime a step of flow: half their readings' spacing."""
    return float(0.5 / profile.count[model.real_meters].min(initial=np.inf).clip(1))


def compression_sd(model: PipelineModel, profile: Profile) -> Floats:
    """Return, by sensor, the slow error of a pressure that the historian draws as straight lines.

    The lines are smooth and cut the daily peaks, so the baseline learns too little drift for them.
    """
    is_drawn = (profile.bend_share == 0) & (profile.move_share > 0)
    return np.where(is_drawn & model.is_gauge, _COMPRESSION_SHARE * profile.level, 0.0)


def reading_scale(series: BlockSeries, profile: Profile) -> Floats:
    """Return [block, sensor]: the factor by which errors grow at a reading above the usual."""
    least = np.ones(len(profile.level))
    # A new meter has no usual flow, so its errors follow its reading down as well.
    least[[s for s in profile.new_sensors if not profile.centre[s]]] = SHUT_SHARE
    scale: Floats = np.fmax(least, np.abs(series.value) / profile.level)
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
    """Return the variance [block, sensor] of the errors that are independent between blocks."""
    scale = reading_scale(series, profile)
    variance: Floats = (noise.white_sd * scale) ** 2 / np.where(series.count > 0, series.count, 1)
    # The swing is the part of the spread that the sensor's own noise does not explain.
    swing = np.sqrt(np.maximum(series.spread**2 - (profile.calm_spread * scale) ** 2, 0.0))
    unseen = np.clip(0.8 - series.count / np.maximum(profile.count, 1), 0.0, 1.0)
    # The count of a value that has no instrument is only a weight.
    unseen[:, np.r_[model.boundary.unmetered, model.device_losses]] = 0.0
    flow_swing = swing[:, model.meters].max(axis=1)
    share = (swing / profile.level)[:, model.meters].max(axis=1)
    # While the values swing, block means disagree for two reasons: sensors lag by different
    # times, and a sensor with missing readings saw only a part of the block.
    variance += (0.1 * swing) ** 2 + (
        2 * unseen * np.fmax(swing, share[:, None] * profile.level)
    ) ** 2

    variance += series.doubt**2 + (_MODEL_ERROR_WHITE * series.model_error) ** 2

    # The error of the packing is shared among the flows. Without gauges the packing is unknown,
    # and a change of flow may go into the pipes for the time of a wave's round trip.
    stored = swing[:, model.heads] @ model.packing_kg_pa / series.duration_s
    unmeasured = (
        EVEN_RANGE_SD * flow_swing * np.minimum(1, 2 * profile.travel_s / series.duration_s)
    )
    packing = np.hypot(_PACKING_ERROR * series.packing_kg_s, stored)
    packing *= model.fluid.priors.packing_noise
    packing = np.where(np.isnan(packing), unmeasured, packing)
    weight = profile.level[model.meters] ** 2
    variance[:, model.meters] += np.outer(packing**2, weight / weight.sum())

    # The steady model leaves out the pressure that accelerates the flow. It also takes the loss
    # at the mean flow for the mean loss, which is wrong by the flow's relative variance.
    inertia = profile.inertia_pa_s2_kg * EVEN_RANGE_SD * share * profile.throughput_kg_s
    curvature = profile.head_loss_pa * share**2
    variance[:, model.heads] += ((inertia / series.duration_s) ** 2 + curvature**2)[:, None]
    return variance


def posterior_weights(deviance: Floats) -> Floats:
    """Return probabilities for values of -2 ln(posterior) on an even grid."""
    weights: Floats = np.exp(-0.5 * (deviance - deviance.min()))
    return weights / float(weights.sum())


def outlier_variance(residual: Floats, variance: Floats, window: int = _OUTLIER_WINDOW) -> Floats:
    """Return extra variance for the few blocks that differ from the rest of their window.

    The residuals are compared with their running median, which follows a lasting step.
    """
    if len(residual) < window:
        return np.zeros_like(residual)
    usual, edge = median_filter(residual, window), window // 2
    usual[:edge], usual[-edge:] = usual[edge], usual[-edge - 1]
    squared = (residual - usual) ** 2
    return np.where(squared > OUTLIER_SD**2 * variance, 4 * squared, 0.0)
