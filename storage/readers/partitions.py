"""Hive partitions: folders named `key=value`, which give a column to all the rows within."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta
from urllib.parse import unquote

import polars as pl

from leakflow.storage.readers.grid import Grid
from leakflow.storage.readers.header import SAMPLE_ROWS, TIME_ALONE, filled_cells, mostly, trimmed
from leakflow.storage.readers.layout import time_columns

Keys = tuple[tuple[str, str | None], ...]  # partition columns, with their value in one file

_NULL = "__HIVE_DEFAULT_PARTITION__"
_CALENDAR_KEY = re.compile(
    r"(?i)_?(?:(?:event|reading|ingest|ingestion|load|partition|part|p|utc|local|ts|time)_?)?"
    r"(?:(?P<day>date|dt|ds|day|dd|d|ymd)|(?P<month>month|mm|m|ym)|(?P<year>year|yyyy|y)"
    r"|hour|hr|hh|h|minute|week)"
)
_DATE = re.compile(r"((?:19|20)\d\d)(?:[-/_.](\d\d?)(?:[-/_.](\d\d?))?|(\d\d)(\d\d)?)?(?:[ T-].*)?")
# Writers also put a week or a month under its first date, so a date stands for up to a month.
_LONGEST_MONTH, _LONGEST_YEAR = timedelta(days=31), timedelta(days=366)


def keys_in(name: str) -> Keys:
    """Return the keys in the folders of a file's name.

    >>> keys_in("lake/tag=North%2FFT%201/unit=__HIVE_DEFAULT_PARTITION__/x=1.parquet")
    (('tag', 'North/FT 1'), ('unit', None))
    """
    if "=" not in name:
        return ()
    pairs = (folder.partition("=") for folder in re.split(r"[/\\]", name)[:-1])
    keys = {unquote(key): trimmed(unquote(value)) for key, sign, value in pairs if key and sign}
    return tuple((key, None if value in ("", _NULL) else value) for key, value in keys.items())


def is_calendar_key(key: str, value: str | None) -> bool:
    """Return whether a key divides the time, and not the stations or the tags."""
    return bool(_CALENDAR_KEY.fullmatch(key) or re.match(r"(19|20)\d\d-\d\d-\d\d", value or ""))


def _calendar(keys: Keys) -> tuple[int, ...]:
    """Return the year, the month and the day, as far as the keys give them."""
    values = {
        kind.lastgroup: value
        for key, value in keys
        if value and (kind := _CALENDAR_KEY.fullmatch(key))
    }
    fields: list[int] = []
    for position, part in enumerate(("year", "month", "day")):
        if whole := _DATE.fullmatch(value := values.get(part, "")):
            fields = [int(field) for field in whole.groups() if field]
        elif re.fullmatch(r"\d\d?", value) and len(fields) == position > 0:
            fields.append(int(value))
    try:
        date(*[*fields, 1, 1, 1][:3])
    except ValueError:
        return ()
    return tuple(fields)


def last_day_of(keys: Keys) -> date | None:
    """Return a day after which the partition has no readings, if its keys tell.

    The date of loading serves too, because no reading is loaded before it is taken.

    >>> last_day_of((("year", "2026"), ("month", "2"))), last_day_of((("dt", "20260201"),))
    (datetime.date(2026, 3, 4), datetime.date(2026, 3, 4))
    """
    if not (fields := _calendar(keys)):
        return None
    return date(*[*fields, 1, 1][:3]) + (_LONGEST_MONTH if len(fields) > 1 else _LONGEST_YEAR)


def dated_by_keys(grid: Grid, keys: Keys) -> Grid | None:
    """Return the grid with the partition's date before its times, if it has only times of day."""
    names, sample = grid.header.names, grid.sample[:SAMPLE_ROWS]
    if len(fields := _calendar(keys)) < 3 or time_columns(names, sample):
        return None
    clocks = [i for i in range(len(names)) if mostly(TIME_ALONE.fullmatch, filled_cells(sample, i))]
    if len(clocks) != 1:
        return None
    [clock], day = clocks, f"{date(*fields)} "

    def load(columns: Sequence[int]) -> pl.DataFrame:
        cells, name = grid.load(columns), str(clock)
        return cells.with_columns((day + pl.col(name)).alias(name)) if clock in columns else cells

    rows = [[day + c if i == clock and c else c for i, c in enumerate(row)] for row in grid.sample]
    return replace(grid, sample=rows, load=load)
