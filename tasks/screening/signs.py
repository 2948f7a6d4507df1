"""Find flow meters that show the direction of the flow wrongly.

A meter's implied flow is the reading that would close the mass balance.

    unsigned   the implied flow is backward, and the meter reads its magnitude
    reversed   the implied flow is forward, and the meter reads its negative
    wrapped    the implied flow is backward or zero, and the meter reads far above its usual flows

The last is an unsigned register, in which a small negative number becomes a very large one.

With two meters, changing the sign of either one closes the balance. The heads then decide, because
they fall in the direction of the flow. The tests are this project's own.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import binary_propagation, maximum_filter1d

from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints
from leakflow.tasks.model.conventions import CLEAR_SD
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries, runs
from leakflow.tasks.screening.dead import IN_TIME, implied_flows, is_unusual
from leakflow.tasks.screening.intervals import FaultInterval, interval_of

# All of these are engineering judgement.
# A flow has a clear direction above this share of its usual level. The same share of the usual head
# loss is allowed between the measured head loss and the expected one.
_CLEAR_SHARE = 0.1
# The relative difference allowed between a reading and the negative of the implied flow. The second
# value applies to a meter that is known to have the fault, so that a leak does not hide it.
_MIRRORED_WITHIN, _KNOWN_MIRRORED_WITHIN = 0.06, 0.5
# The wrong sign must last this long, so that a brief surge does not count.
_MIRRORED_BLOCKS = 6


def find_wrong_signs(
    series: RawSeries, model: PipelineModel, profile: Profile, known: Sequence[FaultInterval]
) -> Iterator[FaultInterval]:
    """Yield the intervals of unsigned and reversed readings."""
    found = list[FaultInterval]()
    for meter, owed_kg_s in implied_flows(series, model):
        found += _unsigned(series, model, profile, meter, owed_kg_s)
        found += _reversed(series, model, profile, meter, owed_kg_s, known)
    for one in found:
        rivals = (o for o in found if o.start_s < one.end_s and one.start_s < o.end_s)
        if any(rival.kind != one.kind for rival in rivals):
            rows = np.flatnonzero(series.overlaps(one.start_s, one.end_s))
            # Without heads, the share is NaN, and a flow that really reversed is the likelier,
            # unless a meter is already known to be reversed.
            is_forward = _head_loss_share(series, model, profile, rows) > 0 or any(
                i.kind == "reversed" and i.start_s <= one.start_s < i.end_s for i in known
            )
            if is_forward != (one.kind == "reversed"):
                continue
        yield one


def find_wrapped(
    series: RawSeries, model: PipelineModel, profile: Profile, known: Sequence[FaultInterval]
) -> Iterator[FaultInterval]:
    """Yield the intervals of wrapped readings. The series must have its signs restored."""
    for meter, owed_kg_s in implied_flows(series, model):
        yield from _wrapped(series, model, profile, meter, owed_kg_s, known)


def with_slow_neighbours(flags: Bools, series: RawSeries, profile: Profile) -> Bools:
    """Extend flags [block, sensor] over the adjoining blocks whose flow has no clear direction.

    A meter may have been turned round at any time in such blocks.
    """
    if not flags.any():
        return flags
    is_slow = np.abs(series.value) <= _CLEAR_SHARE * profile.level
    return np.asarray(binary_propagation(flags, IN_TIME, flags | is_slow))


def _head_loss_share(
    series: RawSeries, model: PipelineModel, profile: Profile, rows: Ints
) -> float:
    """Return the median head loss in some blocks as a share of the usual, or NaN if unknown."""
    share = model.head_loss_share(series.value[rows], profile.centre)
    return float(np.nanmedian(share)) if np.isfinite(share).any() else np.nan


def _unsigned(
    series: RawSeries, model: PipelineModel, profile: Profile, meter: int, owed_kg_s: Floats
) -> Iterator[FaultInterval]:
    value, least = series.value[:, meter], _CLEAR_SHARE * profile.level[meter]
    if profile.negative_share[meter] > 0.01 or (value < -least).mean() > 0.01:
        return
    within = _KNOWN_MIRRORED_WITHIN if profile.low[meter] < -least else _MIRRORED_WITHIN
    # The noise of a tank's level can imply a backward flow through a small meter.
    least += model.boundary.hidden_kg_s(profile, series.duration_s[0], sigmas=CLEAR_SD)
    read = np.flatnonzero(np.isfinite(owed_kg_s))
    for rows in (read[run] for run in runs(owed_kg_s[read] < -least, _MIRRORED_BLOCKS)):
        if np.quantile(np.abs(value[rows] / owed_kg_s[rows] + 1), 0.75) < within:
            yield interval_of(series, rows, meter, "unsigned")


def _reversed(
    series: RawSeries,
    model: PipelineModel,
    profile: Profile,
    meter: int,
    owed_kg_s: Floats,
    known: Sequence[FaultInterval],
) -> Iterator[FaultInterval]:
    """Yield each period in which the meter reads backward. A rest does not end such a period."""
    value, least = series.value[:, meter], _CLEAR_SHARE * profile.level[meter]
    if profile.low[meter] < -least or profile.centre[meter] < least:
        return
    moving = np.flatnonzero(np.abs(value) > least)
    is_backward = np.zeros(len(series), bool)
    is_backward[moving] = value[moving] < 0
    # A spike of the other sign does not end the period either.
    is_backward[moving[1:-1]] |= is_backward[moving[:-2]] & is_backward[moving[2:]]
    for run in runs(is_backward[moving], _MIRRORED_BLOCKS):
        rows = moving[run]
        # A known fault goes on if it lasted until the flow last had a clear direction.
        moved_s = series.end_s[moving[run[0] - 1]] if run[0] else series.start_s[0]
        was_reversed = any(
            (i.sensor, i.kind) == (meter, "reversed")
            and i.end_s >= moved_s
            and i.start_s <= series.start_s[rows[0]]
            for i in known
        )
        if was_reversed or _mirrors_the_others(series, model, profile, meter, owed_kg_s, rows):
            last = len(series) - 1 if rows[-1] == moving[-1] else rows[-1]
            yield interval_of(series, np.array([rows[0], last]), meter, "reversed")


def _mirrors_the_others(
    series: RawSeries,
    model: PipelineModel,
    profile: Profile,
    meter: int,
    owed_kg_s: Floats,
    rows: Ints,
) -> bool:
    """Return whether a meter's backward readings begin as the negative of its implied flow.

    Fluid that really flows back feeds a burst, and that disturbs the other sensors. While they read
    as usual, a rough match is therefore enough.
    """
    value = series.value[:, meter]
    first = rows[np.isfinite(owed_kg_s[rows])][: 2 * _MIRRORED_BLOCKS]
    if not len(first):
        return False
    before = (owed_kg_s - value)[: rows[0]]
    before = before[np.isfinite(before)][-2 * _MIRRORED_BLOCKS :]
    # A leak that was already running is still there when the meter has been turned round.
    leaking_kg_s = np.median(before) if len(before) else 0.0
    missed = abs(np.median((owed_kg_s[first] - leaking_kg_s) / value[first]) + 1)
    # An offtake's implied flow carries the errors of the larger meters.
    within = _MIRRORED_WITHIN * max(1, profile.throughput_kg_s / profile.level[meter])
    is_disturbed = np.delete(is_unusual(series[first], model, profile), meter, axis=1).any()
    return bool(missed < min(within if is_disturbed else np.inf, _KNOWN_MIRRORED_WITHIN))


def _wrapped(
    series: RawSeries,
    model: PipelineModel,
    profile: Profile,
    meter: int,
    owed_kg_s: Floats,
    known: Sequence[FaultInterval],
) -> Iterator[FaultInterval]:
    """Yield the periods in which the meter's register wraps round.

    A break beside the inlet also gives a high reading while the other flows stop or reverse. A
    register is blamed only if it jumps between zero and its top, which no real flow does, or if the
    heads show that the flow which it reads is not in the pipes. A register that wrapped at an
    earlier stop in these blocks needs no such evidence.
    """
    level, top = profile.level[meter], series.peak[:, meter]
    is_high = top > 1.5 * max(profile.high[meter], level)
    if profile.negative_share[meter] > 0.01 or not is_high.any():
        return
    is_stopped = owed_kg_s < _CLEAR_SHARE * level
    # The implied flow is blurred where the flow stops and starts, and most of all beside a tank.
    blurred = 2 * model.boundary.resolving_blocks + 1
    for stop in runs(is_stopped | (is_high & maximum_filter1d(is_stopped, blurred))):
        if is_stopped[high := stop[is_high[stop]]].sum() < 2:
            continue
        rows = np.arange(high[0], high[-1] + 1)
        expected = -((np.nanmedian(owed_kg_s[rows]) / level) ** 2)
        jumps = np.abs(np.diff(series.value[rows, meter], prepend=np.nan))
        is_erratic = (np.fmax(jumps, series.spread[rows, meter]) > 0.5 * level).mean() > 0.2
        is_erratic &= len(rows) >= _MIRRORED_BLOCKS
        is_absent = abs(_head_loss_share(series, model, profile, rows) - expected) < _CLEAR_SHARE
        is_pressurised = not model.is_slack(series.value[rows], profile.centre).any(axis=1).all()
        has_wrapped = any(
            (i.sensor, i.kind) == (meter, "wrapped")
            and series.start_s[0] <= i.end_s <= series.start_s[rows[0]]
            for i in known
        )
        if has_wrapped or is_erratic or (is_absent and is_pressurised):
            yield interval_of(series, rows, meter, "wrapped")
