"""Find all fault intervals of a series, and correct or remove the faulty readings."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries
from leakflow.tasks.screening.bounds import find_bounds, hidden_flow_kg_s
from leakflow.tasks.screening.clocks import find_clock_offsets
from leakflow.tasks.screening.dead import SHORTEST_MISSING_BLOCKS, find_dead, is_dead_zero
from leakflow.tasks.screening.filling import find_not_full
from leakflow.tasks.screening.intervals import FaultInterval, merge_intervals
from leakflow.tasks.screening.probes import find_implausible
from leakflow.tasks.screening.realignment import realigned
from leakflow.tasks.screening.signs import find_wrapped, find_wrong_signs, with_slow_neighbours

_BOUNDS = ("at_range", "under_cut_off")
_MIRRORED = ("unsigned", "reversed")
_DEAD = ("frozen", "interpolated", "dropout", "impossible", "implausible", "wrapped", "not_full")
# These faults stand once they are found, even after the evidence for them has left the blocks.
_FINAL = ("frozen", "interpolated", "wrapped")
# The standard error of a censored flow, as a multiple of the throughput. Engineering judgement: any
# value will do that is so large that averaging many such blocks still gives no usable measurement.
_BOUND_DOUBT = 30.0
# A block needs this many readings to show its own spread. With fewer, its neighbours are used.
_SHOWS_SPREAD = 3


def find_fault_intervals(
    series: RawSeries, model: PipelineModel, profile: Profile, known: Sequence[FaultInterval] = ()
) -> tuple[FaultInterval, ...]:
    """Return the `known` intervals that began before these blocks, and those found in them."""
    first_s = series.start_s[0]
    settled = [i for i in known if i.start_s < first_s and i.kind != "unexplained"]
    settled += [i for i in known if i.kind == "heads_unexplained" and i not in settled]
    # A "clock_unknown" interval is the period in which a clock changed. Once that period starts
    # before these blocks, the offset that follows it can no longer be estimated again, so keep it.
    edges_s = {i.end_s for i in settled if i.kind == "clock_unknown"}
    settled += [i for i in known if i.kind == "clock" and i.start_s in edges_s and i not in settled]
    lasting = [i for i in settled if "clock" in i.kind]
    # A meter that was reversed may still be so in the new blocks, or may have been put right.
    turned = [
        replace(i, end_s=np.inf) for i in known if i.kind == "reversed" and i.end_s >= first_s
    ]
    forward = np.where(_flagged(series, turned), np.abs(series.value), series.value)
    clocks = find_clock_offsets(replace(series, value=forward), model, profile, lasting, known)
    if {i.start_s for i in clocks} != {i.start_s for i in lasting}:
        # A dead or censored meter also misses the other meters' steps, which looks like a clock
        # offset. Repeat the search without those readings.
        faults = [*chain(*_bounds_and_dead(series, model, profile, known, []))]
        live = series.without(_flagged(series, faults, ("reversed",), margin_s=1e-3), model)
        live = _with_signs_restored(live, faults)
        clocks = find_clock_offsets(live, model, profile, lasting, known)
    series = realigned(series, model, clocks)
    bounds, dead = _bounds_and_dead(series, model, profile, known, clocks)
    dead += find_implausible(series, model, profile, known)
    # Correcting a logger's clock leaves a gap at the end of the day. The next day's readings fill
    # that gap, so it is not a fault.
    late = _flagged(series, clocks)
    dead = [
        interval
        for interval in dead
        if interval.kind != "missing" or not _is_explained(interval, series, late, clocks)
    ]
    found = [*bounds, *dead]
    found += [i for i in known if i.kind in _FINAL and not any(_replaces(new, i) for new in found)]
    return merge_intervals([*(i for i in settled if "clock" not in i.kind), *clocks, *found])


def _replaces(new: FaultInterval, old: FaultInterval) -> bool:
    """Return whether a new interval gives some of the same readings another kind of fault."""
    is_other_kind = new.sensor == old.sensor and new.kind != old.kind
    return is_other_kind and new.start_s < old.end_s and old.start_s < new.end_s


def _bounds_and_dead(
    series: RawSeries,
    model: PipelineModel,
    profile: Profile,
    known: Sequence[FaultInterval],
    clocks: list[FaultInterval],
) -> tuple[list[FaultInterval], list[FaultInterval]]:
    # The heads decide which way the fluid flows, so a gauge that reads a dead zero must not count.
    live = series.without(is_dead_zero(series, profile) & model.is_gauge, model)
    signs = list(find_wrong_signs(live, model, profile, known))
    signs += find_wrapped(_with_signs_restored(live, signs), model, profile, known)
    series = _with_signs_restored(series, signs)
    bounds = signs + list(find_not_full(series, model, profile, known))
    bounds += find_bounds(
        series.without(_flagged(series, bounds, but=_MIRRORED), model), model, profile, known
    )
    # Once the earlier days have left these blocks, a frozen reading is the highest one. It must
    # not then be taken for the sensor's range.
    frozen = [i for i in known if i.kind == "frozen"]
    bounds = [
        new
        for new in bounds
        if new.kind != "at_range" or not any(_replaces(new, old) for old in frozen)
    ]
    explained = _flagged(series, bounds + clocks, but=("clock", "reversed"))
    dead = list(find_dead(series, model, profile, explained))
    # While one logger's clock is unknown, the balance cannot show that another meter is wrong.
    untimed = [(i.start_s, i.end_s) for i in clocks if i.kind == "clock_unknown"]
    return _unless_within(bounds, untimed), _unless_within(dead, untimed)


def _unless_within(
    intervals: list[FaultInterval], spans_s: Sequence[tuple[float, float]]
) -> list[FaultInterval]:
    """Return the intervals, without those that the balance alone showed inside one of the spans."""
    return [
        i
        for i in intervals
        if i.kind not in ("dropout", "under_cut_off", "not_full")
        or not any(start_s <= i.start_s and i.end_s <= end_s for start_s, end_s in spans_s)
    ]


def _with_signs_restored(series: RawSeries, intervals: Sequence[FaultInterval]) -> RawSeries:
    mirrored = _flagged(series, [i for i in intervals if i.kind in _MIRRORED])
    return replace(series, value=np.where(mirrored, -series.value, series.value))


def _is_explained(
    missing: FaultInterval, series: RawSeries, late: Bools, clocks: Sequence[FaultInterval]
) -> bool:
    """Return whether a gap is only the result of correcting the sensor's clock."""
    rows = series.overlaps(missing.start_s, missing.end_s)
    offset_s = max((abs(i.value) for i in clocks if i.sensor == missing.sensor), default=0.0)
    # The correction lengthens any gap by the offset and a block, or makes one that long.
    left_s = series.duration_s[rows].sum() - offset_s
    is_brief = left_s <= SHORTEST_MISSING_BLOCKS * series.duration_s[0]
    return bool(is_brief and late[rows, missing.sensor].all())


def _flagged(
    series: RawSeries,
    intervals: Sequence[FaultInterval],
    but: Sequence[str] = (),
    margin_s: float = 0.0,
) -> Bools:
    """Flag the readings [block, sensor] in the intervals, except in those of the kinds `but`."""
    flags = np.zeros(series.value.shape, bool)
    for i in intervals:
        if i.kind not in but:
            flags[:, i.sensor] |= series.overlaps(i.start_s - margin_s, i.end_s + margin_s)
    return flags


def screened(
    series: RawSeries, model: PipelineModel, profile: Profile, intervals: Sequence[FaultInterval]
) -> RawSeries:
    """Return the blocks with their faults treated.

    Clock offsets and lost signs are corrected, and dead readings become NaN. A censored flow keeps
    its value, but gets a very large standard error (`doubt`).
    """
    intervals = [interval for interval in intervals if interval.end_s >= series.start_s[0]]
    series = realigned(series, model, intervals)

    def of(*kinds: str, margin_s: float = 0.0) -> Bools:
        return _flagged(series, [i for i in intervals if i.kind in kinds], margin_s=margin_s)

    mirrored, bound, is_meter = of(*_MIRRORED), of(*_BOUNDS), model.sensors.inward != 0
    # The blocks next to a faulty stretch may be partly faulty, so the margin removes them too.
    bad = (
        of(*_DEAD, margin_s=1e-3)
        | (with_slow_neighbours(of(*_MIRRORED, margin_s=1e-3), series, profile) & ~mirrored)
        | of("missing", "clock_unknown", "unexplained", "heads_unexplained")
        | (bound & ~is_meter)
        | (profile.count == 0)
    )
    bad[model.timeline.in_works(series.start_s, series.end_s, profile.settling_s)] = True
    doubt = np.hypot(series.doubt, 2 * hidden_flow_kg_s(series, model, profile))
    doubt[bound & is_meter] = _BOUND_DOUBT * profile.throughput_kg_s
    series = replace(_with_signs_restored(series, intervals), doubt=doubt).without(bad, model)
    spread = np.fmax(series.spread, _unseen_spread(series))
    if model.is_scheme:
        spread[:, np.setdiff1d(np.arange(spread.shape[1]), model.instruments)] = 0.0
    if model.boundary.has_storage:
        spread[:, model.real_meters] = np.fmax(spread, _sampled_steps(series))[:, model.real_meters]
    return replace(series, spread=spread)


def is_bound(doubt: Floats, model: PipelineModel, profile: Profile) -> Bools:
    """Flag the censored flows [block, sensor], by the large `doubt` that `screened` gave them."""
    return np.asarray((doubt >= profile.throughput_kg_s) & (model.sensors.inward != 0))


def _sampled_steps(series: RawSeries) -> Floats:
    """Return a spread for the unknown time of a flow step between two readings.

    A tank's level integrates the true flow, so this timing error appears in the balance.
    """
    steps = np.nan_to_num(np.abs(np.diff(series.value, axis=0, prepend=np.nan, append=np.nan)))
    return np.asarray(3 * np.maximum(steps[1:], steps[:-1]) / np.maximum(series.count, 1))


def _unseen_spread(series: RawSeries) -> Floats:
    """Estimate the spread of a block that has too few readings to show its own.

    A block whose mean lies between its neighbours' may contain a step. The estimate is the
    geometric mean of the two differences.
    """
    if series.count.min(initial=np.inf) >= _SHOWS_SPREAD:
        return np.zeros_like(series.value)
    steps = np.diff(series.value, axis=0, prepend=np.nan, append=np.nan)
    # At the first or last reading only one difference is known, so it is used for both sides.
    before, after = (
        np.where(np.isnan(a), b, a) for a, b in ((steps[:-1], steps[1:]), (steps[1:], steps[:-1]))
    )
    return np.where(series.count < _SHOWS_SPREAD, np.sqrt(np.maximum(before * after, 0.0)), 0.0)
