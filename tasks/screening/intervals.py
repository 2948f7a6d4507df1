"""Intervals in which a sensor's readings cannot be used as they stand."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from leakflow.tasks.hydraulics.numerics import Ints
from leakflow.tasks.model.series import BlockSeries


@dataclass(frozen=True)
class FaultInterval:
    """One stretch of one sensor's readings."""

    sensor: int
    kind: str
    start_s: float
    end_s: float
    value: float = 0.0  # a clock's offset, or the range that a reading is at


def interval_of(
    series: BlockSeries, rows: Ints, sensor: int, kind: str, value: float = 0.0
) -> FaultInterval:
    """Return the interval that some blocks span."""
    start_s, end_s = float(series.start_s[rows[0]]), float(series.end_s[rows[-1]])
    return FaultInterval(sensor, kind, start_s, end_s, value)


def merge_intervals(intervals: Iterable[FaultInterval]) -> tuple[FaultInterval, ...]:
    """Join the intervals that touch and are otherwise alike."""
    merged: list[FaultInterval] = []
    for new in sorted(intervals, key=lambda i: (i.sensor, i.kind, i.start_s)):
        last = merged[-1] if merged else replace(new, kind="")
        is_alike = (last.sensor, last.kind, last.value) == (new.sensor, new.kind, new.value)
        if is_alike and new.start_s <= last.end_s:
            merged[-1] = replace(last, end_s=max(last.end_s, new.end_s))
        else:
            merged.append(new)
    return tuple(merged)
