"""Take a gas line's packing out of its readings."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from leakflow.tasks.hydraulics.numerics import Floats
from leakflow.tasks.model.contents.passage import Effects, Passage
from leakflow.tasks.model.series import BlockSeries
from leakflow.tasks.model.trajectory import bend

_SHARP_ERROR = 0.3  # of a bend, which block means cannot resolve
_SHARP_ABOVE = 6  # times the median bend
_PULSE_ABOVE = 3
_STEP_ABOVE = 4  # times the median step
_RAMP_BLOCKS = 7
_UNTIMED_ERROR = 12**-0.5  # of a step that is as likely at any moment of a block
_SLOW_BLOCKS = 13
_SMOOTHINGS = 3


def without_line_pack(series: BlockSeries, passage: Passage, effects: Effects) -> BlockSeries:
    """Return the blocks with the fast part of the packing taken out, and its error put in."""
    model, profile = passage.model, passage.profile
    meters, gauges = model.meters, model.gauges
    effect = np.column_stack([effects.stored_kg_s, effects.correction[:, gauges]])
    smooth, unresolved = _without_jitter(effect, series)
    smooth = smooth if passage.contents.is_jittery else effect
    # The slow part of the packing stays in `packing_kg_s`, where its error can still be fitted.
    packing_kg_s = uniform_filter1d(smooth[:, 0], _SLOW_BLOCKS, mode="nearest")
    nodes = model.sensors.node
    share = (nodes[meters][:, None] == nodes[gauges]) @ model.packing_share + 1e-9
    share /= np.bincount(nodes[meters])[nodes[meters]]
    share /= share.sum()
    value, error = series.value.copy(), np.zeros_like(series.value)
    value[:, meters] -= np.outer(smooth[:, 0] - packing_kg_s, share * model.boundary.inward)
    value[:, gauges] += smooth[:, 1:]
    upset_kg_s = profile.throughput_kg_s * effects.error_share
    error[:, meters] = np.outer(np.hypot(unresolved[:, 0], upset_kg_s), share**0.5)
    error[:, meters] = np.hypot(error[:, meters], step_timing_error_kg_s(series.value[:, meters]))
    error[:, gauges] = np.hypot(
        unresolved[:, 1:], profile.head_loss_pa * effects.error_share[:, None]
    )
    # The model's error is expressed as a sensor that gave fewer readings.
    count = 1 / (1 / np.maximum(series.count, 1) + (error / profile.spread) ** 2)
    return replace(
        series, value=value, count=count, spread=0 * series.spread, packing_kg_s=packing_kg_s
    )


def step_timing_error_kg_s(flows_kg_s: Floats) -> Floats:
    """Return the error of the blocks on either side of a step, whose moment they do not show.

    The modelled packing may step up to a block before the meter does, or after it.
    """
    steps = np.nan_to_num(np.diff(flows_kg_s, axis=0))
    if not len(steps):
        return np.zeros_like(flows_kg_s)
    sudden = steps - median_filter(steps, (_RAMP_BLOCKS, 1), mode="mirror")
    usual = _STEP_ABOVE * np.median(np.abs(steps), axis=0)
    size = np.pad(np.sqrt(np.maximum(sudden**2 - usual**2, 0.0)), ((1, 1), (0, 0)))
    return np.asarray(_UNTIMED_ERROR * np.maximum(size[1:], size[:-1]))


def _without_jitter(effect: Floats, series: BlockSeries) -> tuple[Floats, Floats]:
    """Smooth away the model's response to the gauges' noise. Return it, and its error.

    Block means cannot resolve a sharp bend, nor the slope at either end of an unbroken stretch.
    """
    bends = np.abs(bend(effect))
    limit = _SHARP_ABOVE * np.median(bends, axis=0)
    breaks = np.concatenate([[True], series.start_s[1:] > series.end_s[:-1], [True]])
    is_rough = (bends > limit).any(axis=1) | breaks[1:] | breaks[:-1]
    is_near = maximum_filter1d(is_rough, 2 * _SMOOTHINGS + 1)[:, None]
    smooth = effect
    for _ in range(_SMOOTHINGS):
        smooth = smooth + 0.5 * bend(smooth)
    # Noisy gauges hide a pulse's bends, but not the pulse. Smoothing then rounds it off.
    pulse = np.abs(smooth - uniform_filter1d(smooth, 2 * _SLOW_BLOCKS - 1, axis=0, mode="nearest"))
    pulse = maximum_filter1d(pulse - _PULSE_ABOVE * np.median(pulse, axis=0), _SLOW_BLOCKS, axis=0)
    rounded = np.clip(pulse, 0.0, limit / _SHARP_ABOVE)
    sharp = _SHARP_ERROR * np.maximum(bends - limit, 0.0)
    error = maximum_filter1d(np.maximum(sharp, rounded * ~is_near), 3, axis=0)
    return np.where(is_near, effect, smooth), error + 0.5 * is_near * limit
