"""Condense raw readings to blocks. Days are independent here."""

import math
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.blocks import reading_interval_s
from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.frames import conformed
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Blocks
from leakflow.schemas.units import TOTAL_UNITS, UNITS
from leakflow.tasks.hydraulics.numerics import Bools, Floats, Ints, compiled, quick_median
from leakflow.tasks.ingest.fronts import scan_fronts, with_fronts
from leakflow.tasks.ingest.holding import held_values, is_periodic, live_times_us
from leakflow.tasks.ingest.spikes import find_spikes
from leakflow.tasks.ingest.totals import hourly_gains
from leakflow.tasks.model.wave_paths import (
    SLOWEST_INTERVAL_S,
    needed_interval_s,
    travel_to_next_gauge_s,
)

_IMPOSSIBLE = 1e15  # loggers write values such as 3.4e38 for "no reading"
# A district's sensor is screened for spikes only if it reads more often than this. The filter would
# otherwise remove a quarter of an hour, which may be a burst or a customer's draw.
_DISTRICT_DESPIKED_BELOW_INTERVAL_S = 300.0
_SAMPLED_STEPS, _SAMPLED_LEVELS = 20_000, 500
_STATISTICS = (
    *("count", "mean", "spread", "first", "last", "moves", "spikes"),
    *("bends", "peak", "zeros", "least"),
)


def condense(
    readings: Iterable[pl.DataFrame], site: Site, block_s: float, day: date | None = None
) -> pl.DataFrame:
    """Return `Blocks` for frames whose first column is sorted UTC time and the rest sensors.

    With a `day`, values that are held from before it or past it give no blocks outside it.
    """
    parts: dict[str, tuple[dict[str, Any], pl.DataFrame | None]] = {}
    room_us, room = np.empty(0, np.int64), np.empty(0)  # reused, as allocating is slow
    for frame in readings:
        times_us = frame.to_series(0).to_physical().to_numpy()
        if len(room) < len(frame):
            room_us, room = np.empty(len(frame), np.int64), np.empty(len(frame))
        for column in frame.get_columns()[1:]:
            count = _gather(times_us, column, room_us, room)
            screened = _screen(times_us, column, room_us[:count], room[:count], site, block_s)
            own = _blocks(*screened, column.name, site, block_s)
            parts[column.name] = own, _scanned(own["time"], column.name, *screened, site)
    if not parts:
        return Blocks.create_empty()
    names = sorted(parts)
    columns = {
        key: np.concatenate([parts[n][0][key] for n in names]) for key in ("time", *_STATISTICS)
    }
    is_kept, counts = columns["count"] > 0, [len(parts[name][0]["time"]) for name in names]
    if day is not None:
        start_us, end_us = (1e6 * edge.timestamp() for edge in day_bounds(day, site.zone))
        is_kept &= (columns["time"] >= start_us) & (columns["time"] < end_us)
    columns["duration_s"] = np.full(len(is_kept), block_s)
    sensors = pl.Series("sensor", names).gather(np.repeat(np.arange(len(names)), counts))
    blocks = pl.DataFrame(columns).insert_column(1, sensors)
    if scans := [scan for _, scan in parts.values() if scan is not None]:
        found = pl.concat(scans, how="diagonal_relaxed")
        blocks = blocks.join(found, ["sensor", "time"], "left", maintain_order="left")
    return conformed(Blocks, blocks if is_kept.all() else blocks.filter(is_kept))


def _gather(all_us: Ints, column: pl.Series, times_us: Ints, values: Floats) -> int:
    """Fill the two arrays with the column's possible readings, and return their number."""
    row = count = 0
    for chunk in (column if column.dtype == pl.Float64 else column.cast(pl.Float64)).get_chunks():
        part_us, part = all_us[row : row + len(chunk)], chunk.to_numpy()
        # Polars gives either kind of array, and each would have the kernel compiled afresh.
        part_us.flags.writeable = part.flags.writeable = False
        count += _copy_possible(part_us, part, times_us[count:], values[count:])
        row += len(chunk)
    return count


@compiled
def _copy_possible(from_us: Ints, readings: Floats, times_us: Ints, values: Floats) -> int:
    count = 0
    for i in range(len(readings)):  # usually all are possible, and this loop is much the quicker
        times_us[i], values[i] = from_us[i], readings[i]
        count += abs(readings[i]) < _IMPOSSIBLE
    if count == len(readings):
        return count
    count = 0
    for i in range(len(readings)):
        times_us[count], values[count] = from_us[i], readings[i]
        count += abs(readings[i]) < _IMPOSSIBLE
    return count


def _screen(
    all_us: Ints, column: pl.Series, times_us: Ints, values: Floats, site: Site, block_s: float
) -> tuple[Ints, Floats, Bools]:
    """Return one sensor's readings, evenly spaced if they were stored on change, and its spikes."""
    if site.sensors[column.name].unit in TOTAL_UNITS:
        at_us = times_us
        if site.archive and site.archive.tag and len(values) and not is_periodic(times_us):
            at_us = live_times_us(all_us, block_s, site.archive.hold_s)
        at_us, gains = hourly_gains(times_us, values, at_us, 1e6 * reading_interval_s(at_us))
        return at_us, gains, np.zeros(len(gains), np.bool_)
    interval_s = reading_interval_s(times_us)
    is_despiked = not site.is_district or interval_s < _DISTRICT_DESPIKED_BELOW_INTERVAL_S
    spike = find_spikes(values, interval_s) if is_despiked else np.zeros(len(values), np.bool_)
    if site.archive is None or not site.archive.tag or not len(values):
        return times_us, values, spike
    stored = column.is_not_null().to_numpy()
    if is_periodic(all_us[stored]) or site.archive.hold_s == 0:
        return times_us, values, spike
    held_us = np.diff(times_us, append=times_us[-1])
    spike &= held_us <= 3 * np.quantile(held_us, 0.1)  # a value held for long is no spike
    series = np.full(len(all_us), np.nan)
    present = np.abs(column.cast(pl.Float64).to_numpy()) < _IMPOSSIBLE
    series[present] = np.where(spike, np.nan, values)
    grid_us = live_times_us(all_us, block_s, site.archive.hold_s)
    held = held_values(all_us[stored], series[stored], grid_us, site.archive.hold_s)
    known = np.isfinite(held)
    return grid_us[known], held[known], np.zeros(known.sum(), np.bool_)


def _blocks(
    times_us: Ints, values: Floats, spike: Bools, sensor: str, site: Site, block_s: float
) -> dict[str, Any]:
    interval_s = reading_interval_s(times_us)
    block_us, shift_us = round(block_s * 1e6), _zone_shift_us(times_us, site, block_s)
    start_us, statistics = _summarise(
        times_us + shift_us if shift_us else times_us,
        values,
        spike,
        block_us,
        round(interval_s * 1e6),
        _resolution(values),
    )
    columns = dict(zip(_STATISTICS, statistics.T, strict=True))
    if site.sensors[sensor].unit in TOTAL_UNITS:  # a count that rises is alive, however evenly
        columns |= dict.fromkeys(("moves", "bends"), columns["count"] - columns["zeros"])
    _, scale, offset = UNITS[site.sensors[sensor].unit]
    columns |= {name: columns[name] * scale + offset for name in ("mean", "first", "last", "peak")}
    columns |= {name: columns[name] * scale for name in ("spread", "least")}
    return columns | {"time": start_us - shift_us}


def _zone_shift_us(times_us: Ints, site: Site, block_s: float) -> int:
    """Return what puts midnight on a block's edge, in a zone that is half an hour off UTC's."""
    if block_s <= 900 or not len(times_us):
        return 0
    offset = datetime.fromtimestamp(times_us[0] / 1e6, site.zone).utcoffset() or timedelta()
    return round(offset.total_seconds() % block_s * 1e6)


def _scanned(
    start_us: Ints, name: str, times_us: Ints, values: Floats, spike: Bools, site: Site
) -> pl.DataFrame | None:
    """Return a sensor's fronts by block, if it is a gauge that reads fast enough."""
    if not len(start_us) or (interval_s := reading_interval_s(times_us)) > SLOWEST_INTERVAL_S:
        return None
    travel_s = travel_to_next_gauge_s(site, name)
    if travel_s is None or interval_s > needed_interval_s(travel_s):
        return None
    _, scale, offset = UNITS[site.sensors[name].unit]
    found = scan_fronts(times_us, values, spike, interval_s, travel_s)
    return with_fronts(pl.DataFrame({"time": start_us, "sensor": name}), found, scale, offset)


def _resolution(values: Floats) -> float:
    """Return the step in which the readings are rounded; if they are not, single precision's."""
    stride = max(1, len(values) // _SAMPLED_STEPS)
    steps = np.abs(values[1::stride] - values[:-1:stride])
    levels = np.abs(values[:: len(values) // _SAMPLED_LEVELS + 1])
    finest = 1e-6 * quick_median(levels) if len(values) else 0.0
    coarser = steps[steps > finest]
    return float(coarser.min()) if len(coarser) else finest


@compiled
def _edge_mean(values: Floats, spike: Bools, index: int, direction: int, wanted: int) -> float:
    total, taken = 0.0, 0
    while taken < wanted:
        if not spike[index]:
            total += values[index]
            taken += 1
        index += direction
    return total / wanted


@compiled
def _first_from(times_us: Ints, low: int, at_us: int) -> int:
    """Search the times from `low` on as `np.searchsorted` does, which takes a second to compile."""
    high = len(times_us)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if times_us[middle] < at_us else (low, middle)
    return low


@compiled
def _summarise(
    times_us: Ints, values: Floats, spike: Bools, block_us: int, interval_us: int, resolution: float
) -> tuple[Ints, Floats]:
    size = len(values)
    most = min(size, (times_us[-1] - times_us[0]) // block_us + 2) if size else 0
    start_us, statistics = np.empty(most, np.int64), np.zeros((most, len(_STATISTICS)))
    block = i = 0
    held = step = math.nan
    held_us, step_us = 0, 0.0
    while i < size:
        start_us[block] = times_us[i] // block_us * block_us
        first, i = i, _first_from(times_us, i, start_us[block] + block_us)
        count = filled = moves = bends = zeros = 0
        origin = total = squares = peak = 0.0
        least = math.inf
        # A loop over slices is the quickest, because Numba then knows that no index is negative.
        own_us, own, is_spike = times_us[first:i], values[first:i], spike[first:i]
        for k in range(len(own)):
            if is_spike[k]:
                continue
            value = own[k]
            now, now_us = value - held, float(own_us[k] - held_us)
            if not count:
                origin = value  # sums about it lose no digits
            elif now_us > 1.5 * interval_us:
                # Bridge holes, or sensors with different holes would disagree on a ramp.
                holes = round(now_us / interval_us) - 1
                total += holes * (0.5 * (value + held) - origin)
                squares += holes * (0.5 * (value + held) - origin) ** 2
                filled += holes
            total += value - origin
            squares += (value - origin) ** 2
            moves += abs(now) > 0
            # Rounding moves a straight line's next step by one resolution at most.
            bends += abs(now * step_us - step * now_us) > 1.2 * resolution * max(now_us, step_us)
            step, step_us, held, held_us = now, now_us, value, own_us[k]
            if abs(value) > abs(peak):
                peak = value
            if not value:
                zeros += 1
            elif abs(value) < least:
                least = abs(value)
            count += 1
        if count:
            weight, edge = count + filled, max(1, count // 8)
            row = statistics[block]
            row[0], row[1] = count, origin + total / weight
            row[2] = math.sqrt(max(squares - total * total / weight, 0.0) / max(weight - 1, 1))
            row[3] = _edge_mean(values, spike, first, 1, edge)
            row[4] = _edge_mean(values, spike, i - 1, -1, edge)
            row[5], row[6], row[7] = moves, i - first - count, bends
            row[8], row[9], row[10] = peak, zeros, least if peak else 0.0
        block += 1
    return start_us[:block], statistics[:block]
