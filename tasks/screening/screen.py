"""Find a series' fault intervals, and make its readings fit for use."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from leakflow.tasks.hydraulics.numerics import Bools, Floats
from leakflow.tasks.model.noise import Profile
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.series import RawSeries
from leakflow.tasks.screening.bounds import find_bounds, hidden_flow_kg_s
from leakflow.tasks.screening.clocks import find_clock_offsets, realigned
from leakflow.tasks.screening.dead import find_dead
from leakflow.tasks.screening.intervals import FaultInterval, merge_intervals
from leakflow.tasks.screening.probes import find_implausible

_BOUNDS = ("at_range", "under_cut_off")
_BOUND_DOUBT = 30.0  # of the throughput: no number of such blocks adds up to a measurement
_SHOWS_SPREAD = 3  # readings in a block


def find_fault_intervals(
    series: RawSeries, model: PipelineModel, profile: Profile, known: Sequence[FaultInterval] = ()
) -> tuple[FaultInterval, ...]:
    """Return the `known` intervals from before these blocks, and those that the blocks show."""
    settled = [interval for interval in known if interval.start_s < series.start_s[0]]
    # A clock's offset stands as soon as the time in which it changed has begun to leave.
    edges_s = {i.end_s for i in settled if i.kind == "clock_unknown"}
    settled += [i for i in known if i.kind == "clock" and i.start_s in edges_s and i not in settled]
    lasting = [i for i in settled if "clock" in i.kind]
    clocks = find_clock_offsets(series, model, profile, lasting)
    if {i.start_s for i in clocks} != {i.start_s for i in lasting}:
        # A meter that is dead or at a bound misses the others' steps, but not for its clock.
        faults = chain(*_bounds_and_dead(series, model, profile, known, []))
        live = series.without(_flagged(series, [*faults], margin_s=1e-3), model)
        clocks = find_clock_offsets(live, model, profile, lasting)
    series = realigned(series, model, clocks)
    bounds, dead = _bounds_and_dead(series, model, profile, known, clocks)
    dead += find_implausible(series, model, profile, known)
    # The end of a late logger's day is in tomorrow's readings, and is not missing.
    late = _flagged(series, clocks)
    dead = [
        interval
        for interval in dead
        if interval.kind != "missing" or not _is_explained(interval, series, late, clocks)
    ]
    return merge_intervals(
        [*(i for i in settled if "clock" not in i.kind), *clocks, *bounds, *dead]
    )


def _bounds_and_dead(
    series: RawSeries,
    model: PipelineModel,
    profile: Profile,
    known: Sequence[FaultInterval],
    clocks: list[FaultInterval],
) -> tuple[list[FaultInterval], list[FaultInterval]]:
    bounds = list(find_bounds(series, model, profile, known))
    explained = _flagged(series, bounds + clocks, but="clock")
    return bounds, list(find_dead(series, model, profile, explained))


def _is_explained(
    missing: FaultInterval, series: RawSeries, late: Bools, clocks: Sequence[FaultInterval]
) -> bool:
    rows = series.overlaps(missing.start_s, missing.end_s)
    offset_s = max((abs(i.value) for i in clocks if i.sensor == missing.sensor), default=0.0)
    is_brief = series.duration_s[rows].sum() <= offset_s + 2 * series.duration_s[0]
    return bool(is_brief and late[rows, missing.sensor].all())


def _flagged(
    series: RawSeries, intervals: Sequence[FaultInterval], but: str = "", margin_s: float = 0.0
) -> Bools:
    flags = np.zeros(series.value.shape, bool)
    for i in intervals:
        if i.kind != but:
            flags[:, i.sensor] |= series.overlaps(i.start_s - margin_s, i.end_s + margin_s)
    return flags


def screened(
    series: RawSeries, model: PipelineModel, profile: Profile, intervals: Sequence[FaultInterval]
) -> RawSeries:
    """Return the blocks on one clock, with bad readings unknown and meters' bounds in doubt."""
    intervals = [interval for interval in intervals if interval.end_s >= series.start_s[0]]
    series = realigned(series, model, intervals)

    def of(*kinds: str, margin_s: float = 0.0) -> Bools:
        return _flagged(series, [i for i in intervals if i.kind in kinds], margin_s=margin_s)

    # The blocks beside a dead stretch are half dead.
    bad = of(
        "frozen", "interpolated", "dropout", "impossible", "implausible", "unsigned", margin_s=1e-3
    )
    mirrored, bound, is_meter = of("unsigned"), of(*_BOUNDS), model.sensors.inward != 0
    bad = (
        (bad & ~mirrored)
        | of("missing", "clock_unknown")
        | (bound & ~is_meter)
        | (profile.count == 0)
    )
    doubt = np.hypot(series.doubt, 2 * hidden_flow_kg_s(series, model, profile))
    doubt[bound & is_meter] = _BOUND_DOUBT * profile.throughput_kg_s
    value = np.where(mirrored, -series.value, series.value)
    series = replace(series, value=value, doubt=doubt).without(bad, model)
    spread = np.fmax(series.spread, _unseen_spread(series))
    if model.is_scheme:
        spread[:, np.setdiff1d(np.arange(value.shape[1]), model.instruments)] = 0.0
    if model.boundary.has_storage:
        spread[:, model.real_meters] = np.fmax(spread, _sampled_steps(series))[:, model.real_meters]
    return replace(series, spread=spread)


def is_bound(doubt: Floats, model: PipelineModel, profile: Profile) -> Bools:
    """Flag the meters' values that are only a bound, given their doubt."""
    return np.asarray((doubt >= profile.throughput_kg_s) & (model.sensors.inward != 0))


def _sampled_steps(series: RawSeries) -> Floats:
    """Return a spread for the flow missed between two readings at a step, which a tank does see."""
    steps = np.nan_to_num(np.abs(np.diff(series.value, axis=0, prepend=np.nan, append=np.nan)))
    return np.asarray(3 * np.maximum(steps[1:], steps[:-1]) / np.maximum(series.count, 1))


def _unseen_spread(series: RawSeries) -> Floats:
    """Return the spread of a block with too few readings to show it, had it held a step."""
    steps = np.diff(series.value, axis=0, prepend=np.nan, append=np.nan)
    # At the edge of the readings, the step may have been of any size beyond the one that shows.
    before, after = (
        np.where(np.isnan(a), b, a) for a, b in ((steps[:-1], steps[1:]), (steps[1:], steps[:-1]))
    )
    return np.where(series.count < _SHOWS_SPREAD, np.sqrt(np.maximum(before * after, 0.0)), 0.0)
