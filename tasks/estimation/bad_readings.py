"""Intervals in which a sensor's readings cannot be used: missing, frozen, or dropped to zero."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from leakflow.tasks.estimation.noise import Profile
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.estimation.series import BlockSeries
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints

_SHORTEST_BLOCKS = 3
_SHORTEST_MISSING_BLOCKS = 6
_MISSED_MOVES = 25  # a live sensor would have moved this often
_NEAR_ZERO = 0.02
_USUAL_RANGE_MARGIN = 0.3


@dataclass(frozen=True)
class FaultInterval:
    """A stretch of one sensor's readings that cannot be used."""

    sensor: int
    kind: str
    start_s: float
    end_s: float


def find_fault_intervals(
    series: BlockSeries, model: PipelineModel, profile: Profile
) -> list[FaultInterval]:
    """Return the fault intervals in a series of unmerged blocks."""
    intervals = []
    briefest = model.fluid.priors.unfed_blocks
    silent, flowing = _is_silent(series, model, profile), _is_flowing(series, model, profile)
    for sensor in model.instruments.tolist():
        value = series.value[:, sensor]
        known = np.flatnonzero(np.isfinite(value))
        still = (series.moves[known, sensor] == 0) & (
            np.abs(value[known]) > _NEAR_ZERO * profile.level[sensor]
        )
        still &= flowing[known]  # at rest, nothing need move
        runs = [("missing", run) for run in _runs(np.isnan(value), _SHORTEST_MISSING_BLOCKS)]
        runs += [("dropout", known[run]) for run in _runs(silent[known, sensor], briefest)]
        runs += [
            ("frozen", known[run])
            for run in _runs(still, _SHORTEST_BLOCKS)
            if series.count[known[run], sensor].sum() * profile.move_share[sensor] > _MISSED_MOVES
        ]
        intervals += [
            FaultInterval(
                sensor, kind, float(series.start_s[rows[0]]), float(series.end_s[rows[-1]])
            )
            for kind, rows in runs
        ]
    return intervals


def merge_intervals(intervals: Iterable[FaultInterval]) -> tuple[FaultInterval, ...]:
    """Join the intervals of one sensor and kind that touch."""
    merged: list[FaultInterval] = []
    for interval in sorted(intervals, key=lambda s: (s.sensor, s.kind, s.start_s)):
        last = merged[-1] if merged else None
        if (
            last
            and (last.sensor, last.kind) == (interval.sensor, interval.kind)
            and interval.start_s <= last.end_s
        ):
            merged[-1] = replace(last, end_s=max(last.end_s, interval.end_s))
        else:
            merged.append(interval)
    return tuple(merged)


def mask_intervals(
    series: BlockSeries, model: PipelineModel, intervals: Iterable[FaultInterval]
) -> BlockSeries:
    """Return the series without the intervals' readings, or the blocks that touch them."""
    bad = np.zeros(series.value.shape, bool)
    for interval in intervals:
        margin_s = 0.0 if interval.kind == "missing" else 1e-3
        bad[:, interval.sensor] |= series.overlaps(
            interval.start_s - margin_s, interval.end_s + margin_s
        )
    return series.without(bad, model)


def _runs(flags: Bools, shortest: int) -> Iterator[Ints]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        if stop - start >= shortest:
            yield np.arange(start, stop)


def _is_flowing(series: BlockSeries, model: PipelineModel, profile: Profile) -> Bools:
    flow_kg_s: Floats = np.nansum(np.abs(series.value[:, model.meters]), axis=1)
    return flow_kg_s > 0.1 * profile.throughput_kg_s


def _is_silent(series: BlockSeries, model: PipelineModel, profile: Profile) -> Bools:
    """Flag readings of about zero while all other sensors are within their usual ranges.

    A closed valve shows in the other meters, and a full-bore break in flows and pressures alike.
    """
    value, meters = series.value, model.meters
    silent = np.abs(value) < _NEAR_ZERO * profile.level
    silent[:, model.gauges] = value[:, model.gauges] < _NEAR_ZERO * profile.level[model.gauges]
    silent[:, model.gauges] &= profile.low[model.gauges] > 0.2 * profile.level[model.gauges]
    silent[:, model.gauges] &= _is_flowing(series, model, profile)[:, None]
    owed = -np.outer(np.nan_to_num(value[:, meters]) @ model.boundary.inward, model.boundary.inward)
    is_owed = owed * np.sign(profile.centre[meters]) > 0.5 * np.abs(profile.centre[meters])
    silent[:, meters] &= is_owed & (np.abs(profile.centre[meters]) > 0.2 * profile.level[meters])
    margin = _USUAL_RANGE_MARGIN * profile.level
    unusual = (value < profile.low - margin) | (value > profile.high + margin)
    return silent & ~(unusual & ~silent).any(axis=1, keepdims=True)
