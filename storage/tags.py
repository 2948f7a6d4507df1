"""Tables with a row for each reading: time, tag, value and perhaps quality."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path

import polars as pl

from leakflow.schemas.cut_times import restored_times
from leakflow.schemas.site import Archive, Sensor
from leakflow.storage.readers import AmbiguousFile, Table
from leakflow.storage.readers.quality import good_among
from leakflow.storage.readers.table import named
from leakflow.storage.sensor_columns import rows_where

REPEATED = "repeated time"
CUT = "cut time stamp; the row is kept, with an estimated time"

_MOST_QUALITIES = 1000


def _distinct(table: Table, column: str | None) -> list[str]:
    """Return a text column's values, sorted."""
    assert column is not None
    values = table.rows([column]).select(pl.nth(1).drop_nulls().unique().sort()).collect()
    return values.to_series().to_list()


def tags_in(
    table: Table, settings: Archive, sensors: Mapping[str, Sensor]
) -> tuple[set[str], list[str]]:
    """Return the sensors that have rows, and all the table's tags."""
    keys = table.rows(_key_columns(settings, sensors)).drop(pl.selectors.first()).unique()
    found = (
        keys.select(_sensor_number(settings, sensors).drop_nulls().unique()).collect().to_series()
    )
    return {[*sensors][number] for number in found}, _distinct(table, settings.tag)


def _key_columns(settings: Archive, sensors: Mapping[str, Sensor]) -> list[str]:
    assert settings.tag
    return [*dict.fromkeys([settings.tag, *(key for s in sensors.values() for key in s.where)])]


def _sensor_number(settings: Archive, sensors: Mapping[str, Sensor]) -> pl.Expr:
    """Return each row's sensor, as its position in `sensors`; null for other rows."""
    assert settings.tag
    tag = named(settings.tag)
    numbered = [
        (number, own, sensor)
        for number, (name, sensor) in enumerate(sensors.items())
        for own in sensor.columns(name)
    ]
    exact = {own: number for number, own, sensor in numbered if not sensor.where}
    folded = {own.lower(): number for own, number in exact.items()}
    return pl.coalesce(
        *(
            pl.when(rows_where({settings.tag: own, **sensor.where})).then(pl.lit(number, pl.Int16))
            for number, own, sensor in numbered
            if sensor.where
        ),
        tag.replace_strict(exact, default=None, return_dtype=pl.Int16),
        tag.str.to_lowercase().replace_strict(folded, default=None, return_dtype=pl.Int16),
    )


def units_by_tag(
    table: Table, settings: Archive, sensors: Mapping[str, Sensor], column: str
) -> set[tuple[str, str]]:
    """Return the units that a column states for each sensor."""
    rows = table.rows([*_key_columns(settings, sensors), column])
    pairs = (
        rows.select(sensor=_sensor_number(settings, sensors), unit=named(column))
        .unique()
        .drop_nulls()
    )
    return {([*sensors][number], unit) for number, unit in pairs.collect().iter_rows()}


def good_qualities(table: Table, settings: Archive, path: Path) -> tuple[str, ...]:
    """Return the values of the quality column that mean good."""
    qualities = _distinct(table, settings.quality)[:_MOST_QUALITIES]
    if (good := good_among(qualities, settings, settings.quality or "")) is None:
        raise AmbiguousFile(
            f"{path}: column '{settings.quality}' holds {', '.join(qualities[:6])}, and which of "
            "those mean good is unclear; list them as archive.good_quality = [...]"
        )
    return good


def readings_of(
    table: Table,
    settings: Archive,
    sensors: Mapping[str, Sensor],
    good: Sequence[str],
    start: datetime,
    end: datetime,
) -> pl.DataFrame:
    """Return these sensors' rows as time, sensor, value and whether it is good."""
    names = [*_key_columns(settings, sensors), *settings.values, *filter(None, [settings.quality])]
    is_good = (
        named(settings.quality).is_in([*good, ""]).fill_null(True)
        if settings.quality
        else pl.lit(True)
    )
    sensor = _sensor_number(settings, sensors).replace_strict(
        dict(enumerate(sensors)), default=None, return_dtype=pl.String
    )
    value = pl.coalesce(map(named, settings.values))
    rows = table.rows(names, start, end).select(
        time=pl.first(), sensor=sensor, value=value, is_good=is_good
    )
    return rows.drop_nulls("sensor").collect()


def by_sensor(
    readings: pl.DataFrame, sensors: Sequence[str], dropped: Counter[str]
) -> pl.DataFrame:
    """Return a column for each sensor: null where nothing was stored, and NaN for a bad reading."""
    latest = readings.unique(["sensor", "time"], keep="last", maintain_order=True)
    if len(latest) < len(readings):
        readings = pl.concat(_restored(own, dropped) for own in readings.partition_by("sensor"))
        latest = readings.unique(["sensor", "time"], keep="last", maintain_order=True)
    dropped[REPEATED] += len(readings) - len(latest)
    dropped["bad quality"] += int((~latest["is_good"]).sum())
    value = pl.when("is_good").then("value").fill_null(float("nan"))
    # The time column is named " ", because a sensor may be named "time".
    frame = latest.select(pl.col("time").unique().sort().alias(" "))
    for name in sensors:
        own = latest.filter(sensor=name).select(pl.col("time").alias(" "), value.alias(name))
        frame = frame.join(own, on=" ", how="left", maintain_order="left")
    return frame


def _restored(readings: pl.DataFrame, dropped: Counter[str]) -> pl.DataFrame:
    """Return one sensor's readings, with their times restored if those were cut."""
    if (times := restored_times(readings["time"], readings.select("time", "value"))) is None:
        return readings
    dropped[CUT] += len(readings)
    return readings.with_columns(times)


def carried_into(
    day: pl.DataFrame, earlier: pl.DataFrame, start: datetime, hold_s: float | None
) -> pl.DataFrame:
    """Return a day's rows, preceded by a row with each sensor's last value of the day before."""
    if earlier.is_empty() or day.is_empty():
        return day
    age_s = (start - pl.first()).dt.total_seconds()
    fresh = earlier if hold_s is None else earlier.filter(age_s <= hold_s)
    if fresh.is_empty():
        return day
    return pl.concat([fresh.select(pl.all().drop_nulls().last()), day])
