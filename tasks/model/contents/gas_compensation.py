"""Take a gas line's packing out of its readings.

The packing is the derivative of the measured pressures, so it amplifies their noise. It is
smoothed, except near sharp changes. Its fast part is then subtracted from the meters. What the
block means cannot resolve is added to the readings' errors.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.contents.passage import Effects, Passage
from leakflow.tasks.model.conventions import EVEN_RANGE_SD
from leakflow.tasks.model.packing import SLOW_BLOCKS
from leakflow.tasks.model.series import BlockSeries
from leakflow.tasks.model.trajectory import bend

# These values are engineering judgement. The first three tell a true change from noise. For normal
# noise the median magnitude is 0.67 standard deviations, so they are 4, 2 and 2.7 of those.
_SHARP_ABOVE = 6  # times the median bend
_PULSE_ABOVE = 3  # times the median departure from the running mean
_STEP_ABOVE = 4  # times the median step
_SHARP_ERROR = 0.3  # the share of a sharp bend that block means fail to resolve
_RAMP_BLOCKS = 7  # a change that lasts for over half of these blocks is a ramp, and not a step
_SMOOTHINGS = 3  # passes of the binomial filter (1, 2, 1) / 4


def without_line_pack(series: BlockSeries, passage: Passage, effects: Effects) -> BlockSeries:
    """Return the blocks with the fast part of the packing taken out, and its error put in."""
    model, profile = passage.model, passage.profile
    meters, gauges = model.meters, model.gauges
    effect = np.column_stack([effects.stored_kg_s, effects.correction[:, gauges]])
    smooth, unresolved = _without_jitter(effect, series)
    smooth = smooth if passage.contents.is_jittery else effect
    # The slow part of the packing stays in `packing_kg_s`, where its error can still be fitted.
    packing_kg_s = uniform_filter1d(smooth[:, 0], SLOW_BLOCKS, mode="nearest")
    nodes = model.sensors.node
    share = (nodes[meters][:, None] == nodes[gauges]) @ model.packing_share + 1e-9
    share /= np.bincount(nodes[meters])[nodes[meters]]
    share /= share.sum()
    value, error = series.value.copy(), np.zeros_like(series.value)
    value[:, meters] -= np.outer(smooth[:, 0] - packing_kg_s, share * model.boundary.inward)
    value[:, gauges] += smooth[:, 1:]
    upset_kg_s = profile.throughput_kg_s * effects.error_share
    unsure_kg_s = np.sqrt(unresolved[:, 0] ** 2 + upset_kg_s**2 + effects.jitter_kg_s**2)
    error[:, meters] = np.outer(unsure_kg_s, share**0.5)
    error[:, meters] = np.hypot(error[:, meters], step_timing_error_kg_s(series.value[:, meters]))
    error[:, gauges] = np.hypot(
        unresolved[:, 1:], profile.head_loss_pa * effects.error_share[:, None]
    )
    # A block's variance is spread^2 / count, so a lower count adds the model's error to it.
    count = 1 / (1 / np.maximum(series.count, 1) + (error / profile.spread) ** 2)
    return replace(
        series,
        value=value,
        count=count,
        spread=0 * series.spread,
        packing_kg_s=packing_kg_s,
        packing_noise_kg_s=np.zeros(len(series)),
    )


def step_timing_error_kg_s(flows_kg_s: Floats) -> Floats:
    """Return the standard error of the two blocks on either side of a step in a flow.

    Block means do not show the moment of the step. The modelled packing may therefore step up to a
    block earlier or later than the meter does.
    """
    steps = np.nan_to_num(np.diff(flows_kg_s, axis=0))
    if not len(steps):
        return np.zeros_like(flows_kg_s)
    sudden = steps - median_filter(steps, (_RAMP_BLOCKS, 1), mode="mirror")
    usual = _STEP_ABOVE * np.median(np.abs(steps), axis=0)
    size = np.pad(np.sqrt(np.maximum(sudden**2 - usual**2, 0.0)), ((1, 1), (0, 0)))
    # A step is as likely at any moment of a block.
    return np.asarray(np.maximum(size[1:], size[:-1]) / EVEN_RANGE_SD)


def _without_jitter(effect: Floats, series: BlockSeries) -> tuple[Floats, Floats]:
    """Return the effect [block, column] with the gauges' noise smoothed away, and its error.

    The effect is not smoothed near a sharp bend or near a gap. Block means resolve neither the bend
    nor the slope beside the gap, so the error is larger there.
    """
    bends = np.abs(bend(effect))
    limit = _SHARP_ABOVE * np.median(bends, axis=0)
    breaks = np.concatenate([[True], series.start_s[1:] > series.end_s[:-1], [True]])
    is_rough = (bends > limit).any(axis=1) | breaks[1:] | breaks[:-1]
    is_near = maximum_filter1d(is_rough, 2 * _SMOOTHINGS + 1)[:, None]
    smooth = effect
    for _ in range(_SMOOTHINGS):
        smooth = smooth + 0.5 * bend(smooth)
    # With noisy gauges, a pulse can stand out although its bends do not. Smoothing rounds such a
    # pulse off, which is a further error.
    pulse = np.abs(smooth - uniform_filter1d(smooth, 2 * SLOW_BLOCKS - 1, axis=0, mode="nearest"))
    pulse = maximum_filter1d(pulse - _PULSE_ABOVE * np.median(pulse, axis=0), SLOW_BLOCKS, axis=0)
    rounded = np.clip(pulse, 0.0, limit / _SHARP_ABOVE)
    sharp = _SHARP_ERROR * np.maximum(bends - limit, 0.0)
    error = maximum_filter1d(np.maximum(sharp, rounded * ~is_near), 3, axis=0)
    return np.where(is_near, effect, smooth), error + 0.5 * is_near * limit
