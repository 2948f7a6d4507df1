"""Find censored readings, which give only a bound on the true value.

A meter's implied flow is the reading that would close the mass balance.

    at_range        a noisy sensor repeats its highest reading too often for chance
    under_cut_off   a meter reads exactly zero, and its implied flow is small but not zero

If a share p of a sensor's readings usually move, n readings in a row repeat by chance with
probability (1 - p)^n. The first test limits that probability. The tests are this project's own.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model.conventions import AVERAGED_BLOCKS, CLEAR_SD
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries, runs
from leakflow.tasks.screening.dead import MISSED_MOVES, implied_flows
from leakflow.tasks.screening.intervals import FaultInterval, interval_of

# All of these are engineering judgement.
# The fewest expected moves that a sensor must miss at its highest reading. It is less than
# `MISSED_MOVES`, because a live sensor seldom repeats exactly its highest value.
_MISSED_AT_TOP = 3.0
# The logarithm of the accepted probability that the repeats are chance: 6 in a million.
_LN_CHANCE = -12.0
# The assumed and the largest credible low-flow cut-off, as shares of the usual reading.
_USUAL_CUT_OFF, _LARGEST_CUT_OFF = 0.015, 0.2


def find_bounds(
    series: RawSeries, model: PipelineModel, profile: Profile, known: Sequence[FaultInterval]
) -> Iterator[FaultInterval]:
    """Yield the intervals of censored readings. A range that is `known` needs no new evidence."""
    for sensor in model.instruments.tolist():
        seen = [i.value for i in known if (i.sensor, i.kind) == (sensor, "at_range")]
        if top := _range(series, model, profile, sensor, seen):
            at_range = np.abs(series.peak[:, sensor]) >= top * (1 - 1e-6)
            yield from (interval_of(series, r, sensor, "at_range", top) for r in runs(at_range))
    if not series.zeros.any():
        return
    is_shut = _is_shut(series, model, profile)
    for meter, owed_kg_s in implied_flows(series, model):
        owed_kg_s[is_shut[:, meter]] = 0.0
        yield from _under_cut_off(series, model, profile, meter, owed_kg_s)


def _is_shut(series: RawSeries, model: PipelineModel, profile: Profile) -> Bools:
    """Flag the meters [block, sensor] that are absent, or stand by while a parallel run flows."""
    is_running = np.abs(series.value) > _LARGEST_CUT_OFF * profile.level
    is_absent = model.timeline.is_absent(series.start_s, series.end_s, len(model.sensors))
    return np.asarray(is_absent | (is_running @ model.parallel_runs))


def _range(
    series: RawSeries, model: PipelineModel, profile: Profile, sensor: int, seen: Sequence[float]
) -> float | None:
    """Return the sensor's range: the declared one, or a highest reading that repeats too often."""
    if np.isfinite(declared := model.sensors.range[sensor]):
        return float(0.999 * declared)  # a rounded reading may stop just short of it
    if model.sensors.quantity[sensor] not in ("flow", "pressure"):
        return None
    peak, count = np.abs(series.peak[:, sensor]), series.count[:, sensor]
    is_still = series.moves[:, sensor] <= 0.25 * count
    if not (is_still.any() or seen):
        return None
    # A historian that stores only changes repeats values at every level. Such a sensor must stay at
    # its highest reading for as long as a frozen sensor would.
    share = min(profile.bend_share[sensor], profile.move_share[sensor])
    # A coarsely rounded reading often repeats by chance, so it needs more repeats.
    enough = max(_MISSED_AT_TOP, _LN_CHANCE / np.log1p(-np.clip(share, 0.01, 0.999)))
    enough = min(enough, MISSED_MOVES) if profile.move_share[sensor] > 0.5 else MISSED_MOVES
    shown = max(profile.peak[sensor], profile.high[sensor] if sensor in model.meters else 0.0)
    tops, blocks = np.unique(peak[peak >= shown * (1 - 1e-6)], return_counts=True)
    # A few spikes may lie above the range.
    is_highest = blocks.sum() - blocks.cumsum() <= np.maximum(1, 0.05 * blocks)
    for top in tops[is_highest][::-1]:
        missed = count[(peak == top) & is_still].sum() * share
        if missed >= enough or top in seen:
            return (
                float(top) if top > 0.5 * profile.level[sensor] or sensor in model.gauges else None
            )
    return None


def cut_off_at_most(series: RawSeries, model: PipelineModel, profile: Profile, meter: int) -> float:
    """Return an upper bound on the meter's low-flow cut-off [kg/s].

    This is the declared cut-off, or else the smallest flow above zero that the meter has shown.
    """
    if np.isfinite(declared := model.sensors.cut_off[meter]):
        return float(declared)
    least = series.least[:, meter]
    shown = least[least > 0].min(initial=profile.least[meter])
    return float(min(shown, _LARGEST_CUT_OFF * profile.level[meter]))


def hidden_flow_kg_s(series: RawSeries, model: PipelineModel, profile: Profile) -> Floats:
    """Return the flow [block, sensor] that may pass a meter which reads exactly zero."""
    hidden = np.zeros_like(series.value)
    if not series.zeros.any():
        return hidden
    for meter in model.meters[series.zeros[:, model.meters].any(axis=0)].tolist():
        cut_off = cut_off_at_most(series, model, profile, meter)
        if np.isnan(model.sensors.cut_off[meter]):
            cut_off = min(cut_off, _USUAL_CUT_OFF * profile.level[meter])
        hidden[series.zeros[:, meter] > 0, meter] = cut_off
    return np.where(_is_shut(series, model, profile), 0.0, hidden)


def _under_cut_off(
    series: RawSeries, model: PipelineModel, profile: Profile, meter: int, owed_kg_s: Floats
) -> Iterator[FaultInterval]:
    """Yield the intervals in which the meter reads zero and its implied flow is under cut-off."""
    if not (has_zeros := series.zeros[:, meter] > 0).any():
        return
    others = model.meters[model.meters != meter]
    way, level = np.sign(profile.centre[meter]), profile.level[meter]
    cut_off, owed = cut_off_at_most(series, model, profile, meter), way * owed_kg_s
    # Noise in a tank's level, or customers who draw less than forecast, can imply a small false
    # flow.
    least = 2 * _USUAL_CUT_OFF * level
    least += model.boundary.hidden_kg_s(profile, series.duration_s[0], sigmas=CLEAR_SD)
    is_fed: Bools = ~(series.zeros[:, others] > 0).all(axis=1) & (owed > least)
    excess = (owed - way * series.value[:, meter])[sound := ~has_zeros & np.isfinite(owed)]
    for rows in runs(has_zeros & is_fed, 2):
        before = int(sound[: rows[0]].sum())
        nearby = excess[max(before - AVERAGED_BLOCKS, 0) : before or AVERAGED_BLOCKS]
        leaking = max(float(np.median(nearby)), 0.0) if len(nearby) else 0.0
        # If the outlet is shut, the implied flow is just an existing leak's. That flow may rise
        # with the pressure, so the implied flow must be clearly larger.
        if 1.1 * leaking < np.median(owed[rows]) < 1.3 * cut_off + min(2 * leaking, cut_off):
            yield interval_of(series, rows, meter, "under_cut_off")
