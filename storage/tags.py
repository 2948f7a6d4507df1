"""Tables with a row for each reading: time, tag, value and perhaps quality."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import polars as pl

from leakflow.schemas.site import Archive
from leakflow.storage.readers import AmbiguousFile, Table

_GOOD_WORD = re.compile(r"(good|ok|valid|true|normal)\b|good[_a-z]", re.IGNORECASE)
_BAD_WORD = re.compile(r"bad|uncertain|questionable|invalid|false|fail|suspect", re.IGNORECASE)
_CLASSIC_GOOD = 0xC0  # OPC DA's two quality bits
_UNIFIED_NOT_GOOD = 1 << 30  # OPC UA's codes from here up are uncertain or bad
_MOST_QUALITIES = 1000


def distinct(table: Table, column: str | None) -> list[str]:
    """Return a text column's values, sorted."""
    assert column is not None
    values = table.rows([column]).select(pl.nth(1).drop_nulls().unique().sort()).collect()
    return values.to_series().to_list()


def tags_in(
    table: Table, settings: Archive, sensors: Sequence[str], columns: list[str]
) -> tuple[set[str], list[str]]:
    """Return the sensors that have rows, and all the table's names: its columns, then its tags."""
    tags = distinct(table, settings.tag)
    folded = {tag.lower() for tag in tags}
    return {name for name in sensors if name.lower() in folded}, columns + tags


def _code(quality: str) -> int | None:
    try:
        return int(quality, 16) if quality.lower().startswith("0x") else int(float(quality))
    except (ValueError, OverflowError):
        return None


def good_qualities(table: Table, settings: Archive, path: Path) -> tuple[str, ...]:
    """Return the values of the quality column that mean good: words, or OPC's codes.

    Zero is bad in OPC DA and good in OPC UA, so other codes in the file must say which it is.
    """
    qualities = distinct(table, settings.quality)[:_MOST_QUALITIES]
    codes = {quality: code for quality in qualities if (code := _code(quality)) is not None}
    if settings.good_quality:
        listed = {str(good).lower() for good in settings.good_quality}
        return tuple(q for q in qualities if q.lower() in listed or str(codes.get(q)) in listed)
    good = [quality for quality in qualities if _GOOD_WORD.match(quality)]
    if any(not 0 <= code < _UNIFIED_NOT_GOOD for code in codes.values()):
        return (*good, *(q for q, code in codes.items() if 0 <= code < _UNIFIED_NOT_GOOD))
    good += [quality for quality, code in codes.items() if code & _CLASSIC_GOOD == _CLASSIC_GOOD]
    if not good and not all(map(_BAD_WORD.match, qualities)):
        raise AmbiguousFile(
            f"{path}: column '{settings.quality}' holds {', '.join(qualities[:6])}, and which of "
            "those mean good is unclear; list them as archive.good_quality = [...]"
        )
    return tuple(good)


def readings_of(
    table: Table,
    settings: Archive,
    sensors: Sequence[str],
    good: Sequence[str],
    start: datetime,
    end: datetime,
) -> pl.DataFrame:
    """Return these sensors' rows as time, sensor (by its index), value and whether it is good."""
    names = [name for name in (settings.tag, settings.value, settings.quality) if name]
    exact = {name: index for index, name in enumerate(sensors)}
    folded = {name.lower(): index for name, index in exact.items()}
    tag = pl.nth(1)
    sensor = pl.coalesce(
        tag.replace_strict(exact, default=None, return_dtype=pl.Int16),
        tag.str.to_lowercase().replace_strict(folded, default=None, return_dtype=pl.Int16),
    )
    is_good = pl.nth(3).is_in([*good, ""]).fill_null(True) if settings.quality else pl.lit(True)
    rows = table.rows(names, start, end).select(
        time=pl.first(), sensor=sensor, value=pl.nth(2), is_good=is_good
    )
    return rows.drop_nulls("sensor").collect()


def by_sensor(
    readings: pl.DataFrame, sensors: Sequence[str], dropped: Counter[str]
) -> pl.DataFrame:
    """Return a column for each sensor: null where nothing was stored, and NaN for a bad reading."""
    latest = readings.unique(["sensor", "time"], keep="last", maintain_order=True)
    dropped["repeated time"] += len(readings) - len(latest)
    dropped["bad quality"] += int((~latest["is_good"]).sum())
    value = pl.when("is_good").then("value").fill_null(float("nan"))
    frame = latest.select(pl.col("time").unique().sort().alias(" "))
    for index, name in enumerate(sensors):
        own = latest.filter(sensor=index).select(pl.col("time").alias(" "), value.alias(name))
        frame = frame.join(own, on=" ", how="left", maintain_order="left")
    return frame


def carried_into(
    day: pl.DataFrame, earlier: pl.DataFrame, start: datetime, hold_s: float | None
) -> pl.DataFrame:
    """Return a day's rows after one that holds each sensor's last value of the day before."""
    if earlier.is_empty() or day.is_empty():
        return day
    age_s = (start - pl.first()).dt.total_seconds()
    fresh = earlier if hold_s is None else earlier.filter(age_s <= hold_s)
    if fresh.is_empty():
        return day
    return pl.concat([fresh.select(pl.all().drop_nulls().last()), day])
