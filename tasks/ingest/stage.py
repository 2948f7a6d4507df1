"""The stage `ingest`, for readings that are already in a frame."""

from datetime import date, datetime
from zoneinfo import ZoneInfo

import dataframely as dy
import polars as pl

from leakflow.schemas.blocks import baseline_block_s
from leakflow.schemas.calendar import day_bounds, days_touched, instants, wall_times
from leakflow.schemas.cut_times import restored_times
from leakflow.schemas.errors import InputError, suggest
from leakflow.schemas.frames import conformed
from leakflow.schemas.lifetimes import lifetimes, sensors_during
from leakflow.schemas.site import Period, Site
from leakflow.schemas.stages import Blocks
from leakflow.tasks.ingest.condense import condense


def ingest(site: Site, readings: pl.DataFrame) -> dy.DataFrame[Blocks]:
    """Screen readings, convert them to SI and UTC, and condense them to blocks.

    `readings` has a Datetime column, and for each sensor a column of numbers in its unit. A sensor
    whose `column` is a list may have those columns instead. Times without a zone are the archive's
    or the site's. Of rows with one time, the last counts, unless they are successive readings whose
    times were cut to the minute or second.
    """
    rows = tidied(site, readings)
    times = rows.to_series(0)

    def between(start: datetime, end: datetime) -> pl.DataFrame:
        return rows[times.search_sorted(start, "left") : times.search_sorted(end, "left")]

    def block_s_of(period: Period) -> float:
        bounds = (
            day_bounds(d, site.zone) for d in days_touched(period.start, period.end, site.zone)
        )
        parts = (between(max(start, period.start), min(end, period.end)) for start, end in bounds)
        if block_s := baseline_block_s(part.to_series(0) for part in parts):
            return block_s
        raise InputError(
            f"baseline: no readings from {period.start:%Y-%m-%d %H:%M} UTC; choose a time among "
            f"them, from {times[0]:%Y-%m-%d} to {times[-1]:%Y-%m-%d}, or set detection.block_s"
        )

    block_s = site.detection.block_s or min(map(block_s_of, site.with_baseline(times[0]).baseline))
    days: list[date] = wall_times(times, site.zone).dt.date().unique().sort().to_list()
    lives = lifetimes(site)

    def blocks_of(day: date) -> pl.DataFrame:
        bounds = day_bounds(day, site.zone)
        frame = between(*bounds)[[times.name, *sensors_during(site, lives, *bounds)]]
        return condense([frame], site, block_s, day)

    return conformed(Blocks, *map(blocks_of, days))


def tidied(site: Site, readings: pl.DataFrame) -> pl.DataFrame:
    """Return sorted, distinct UTC times, then the sensors' readings."""
    clocks = readings.select(pl.selectors.datetime()).columns
    if site.archive and site.archive.time and site.archive.time in clocks:
        clocks = [site.archive.time]
    if len(clocks) != 1:
        raise InputError(f"readings: {len(clocks)} columns are of type Datetime; give exactly one")
    for name, sensor in site.sensors.items():
        listed = [c for c in sensor.columns(name)[::-1] if c in readings.columns]
        if isinstance(sensor.column, tuple) and listed:
            readings = readings.with_columns(
                pl.coalesce(map(pl.selectors.by_name, listed)).alias(name)
            )
        if name not in readings.columns:
            raise InputError(f"readings: no column '{name}'; {suggest(name, readings.columns)}")
        if not (readings[name].dtype.is_numeric() or readings[name].dtype == pl.Null):
            raise InputError(f"readings: column '{name}' does not hold numbers; cast it to Float64")
    rows = pl.DataFrame([readings[name] for name in (clocks[0], *site.sensors)])
    rows = rows.drop_nulls(clocks[0])
    time = rows.to_series(0).dt.cast_time_unit("us")
    if (restored := restored_times(time, rows)) is not None:
        time = restored
    if getattr(time.dtype, "time_zone", None) is None:
        zone = (site.archive and site.archive.timezone) or site.timezone
        # When the clocks go back, the second row with a time is the later one.
        earliest, latest = instants(time, ZoneInfo(zone))
        time = earliest.zip_with(time.is_first_distinct(), latest)
    time = time.dt.convert_time_zone("UTC")
    rows = pl.DataFrame([time, *(rows[name] for name in site.sensors)]).drop_nulls(time.name)
    if rows.is_empty():
        raise InputError("readings: no row has a time; give some readings")
    if (rows[time.name].to_physical().diff() > 0).all():
        return rows
    return rows.group_by(time.name).agg(pl.all().drop_nulls().last()).sort(time.name)
