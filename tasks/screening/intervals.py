"""Intervals in which a sensor's readings cannot be used as they stand."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from leakflow.tasks.hydraulics.numerics import Ints
from leakflow.tasks.model.series import BlockSeries

# These kinds make all the flows or all the pressures unusable, and blame no one sensor.
OF_THE_LINE = ("not_full", "unexplained", "heads_unexplained")


@dataclass(frozen=True)
class FaultInterval:
    """A period in which one sensor's readings have one kind of fault."""

    sensor: int
    kind: str
    start_s: float
    end_s: float
    value: float = 0.0  # the offset [s] for "clock", or the sensor's range for "at_range"


def interval_of(
    series: BlockSeries, rows: Ints, sensor: int, kind: str, value: float = 0.0
) -> FaultInterval:
    """Return the fault interval from the first to the last of the blocks `rows`."""
    start_s, end_s = float(series.start_s[rows[0]]), float(series.end_s[rows[-1]])
    return FaultInterval(sensor, kind, start_s, end_s, value)


def merge_intervals(intervals: Iterable[FaultInterval]) -> tuple[FaultInterval, ...]:
    """Join intervals that touch or overlap and have the same sensor, kind and value."""
    merged: list[FaultInterval] = []
    for new in sorted(intervals, key=lambda i: (i.sensor, i.kind, i.start_s)):
        last = merged[-1] if merged else replace(new, kind="")
        is_alike = (last.sensor, last.kind, last.value) == (new.sensor, new.kind, new.value)
        if is_alike and new.start_s <= last.end_s:
            merged[-1] = replace(last, end_s=max(last.end_s, new.end_s))
        else:
            merged.append(new)
    return tuple(merged)
