"""Open a Parquet file, leaving in it whatever needs no parsing."""

import json
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl
import pyarrow.parquet as pq

from leakflow.schemas.errors import ArchiveError
from leakflow.schemas.site import Archive
from leakflow.storage.readers import problems
from leakflow.storage.readers.clock import EARLIEST, LATEST
from leakflow.storage.readers.grid import tidy_text
from leakflow.storage.readers.header import positions, sort_columns, trimmed
from leakflow.storage.readers.numbers import sentinels
from leakflow.storage.readers.parsing import check_zone_label, parse_columns
from leakflow.storage.readers.table import UNREADABLE_TIME, Scan, Table
from leakflow.storage.timestamps import is_newest_first, steady_offset

_TEXT = (pl.String, pl.Categorical, pl.Enum, pl.Binary)
_NS_PER_TICK = {"milliseconds": 1_000_000, "microseconds": 1000, "nanoseconds": 1}


def open_parquet(
    path: Path,
    settings: Archive,
    zone: ZoneInfo | None,
    numbers: tuple[str, ...],
    texts: tuple[str, ...],
) -> Table:
    """Return the file as a table."""
    rows, schema = _scan(path)
    time, names, kinds = settings.time, tuple(map(trimmed, schema)), schema.dtypes()
    at = {}
    for name, (index, *others) in positions(names, [time, *numbers, *texts]).items():
        if others:
            raise ArchiveError(f"{path}: two columns are named '{name}'; rename one")
        at[name] = index
    count = rows.select(pl.len()).collect().item()
    table = Table(path, time, numbers, texts, names, frozenset(at), row_count=count)
    if time not in at:
        return table
    columns = {name: _column(path, name, at[name], kinds[at[name]], table) for name in at}
    written = [name for name in numbers if name in at and isinstance(kinds[at[name]], _TEXT)]
    scan = Scan(rows, {n: c for n, c in columns.items() if n != time}, sentinels(settings))
    kind = kinds[at[time]]
    if zone and not written and isinstance(kind, pl.Datetime):
        if kind.time_zone is None:
            check_zone_label(table, settings, zone)
        if lazy := _left_in_file(table, scan, schema.names()[at[time]], columns[time], kind, zone):
            return lazy
    held = [time, *written, *([settings.tag] if settings.tag in at else [])]
    cells = rows.select(columns[name].alias(name) for name in held).collect()
    table = parse_columns(table, cells.to_dict(), settings, zone, lambda i: f"{path}: row {i + 1}")
    left = {name: column for name, column in columns.items() if name not in held}
    return replace(table, scan=replace(scan, columns=left))


def sort_parquet_columns(path: Path) -> tuple[str | None, list[str], list[str]]:
    """Return the likely time column, the columns of numbers and the others."""
    rows, schema = _scan(path)
    plain = {
        index: trimmed(name)
        for index, (name, kind) in enumerate(schema.items())
        if kind.is_numeric() or isinstance(kind, (pl.Datetime, pl.Boolean, *_TEXT[:3]))
    }
    sample = rows.head(200).select(pl.nth(list(plain)).cast(pl.String)).collect()
    return sort_columns(list(plain.values()), [list(map(trimmed, row)) for row in sample.rows()])


def _scan(path: Path) -> tuple[pl.LazyFrame, pl.Schema]:
    rows = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    schema = rows.collect_schema()
    problems.check_limit(path, len(schema), problems.MOST_COLUMNS, "columns")
    return rows, schema


def _column(path: Path, name: str, index: int, kind: pl.DataType, table: Table) -> pl.Expr:
    column = pl.nth(index)
    if isinstance(kind, _TEXT):
        return tidy_text(column.cast(pl.String))
    if name == table.time:
        return column
    if name in table.texts and not kind.is_nested():
        text = column.cast(pl.String)
        return text.str.strip_suffix(".0") if kind.is_float() else text
    if kind.is_numeric() or kind in (pl.Boolean, pl.Null):
        return column.cast(pl.Float64)
    raise ArchiveError(f"{path}: column '{name}' holds {kind}; store it as numbers")


def _left_in_file(
    table: Table, scan: Scan, stored_name: str, clock: pl.Expr, kind: pl.Datetime, zone: ZoneInfo
) -> Table | None:
    """Return a table that reads times on demand, if a fixed shift takes them all to UTC."""
    first_us, last_us, nulls = _statistics(table.path, stored_name) or (
        scan.rows.select(
            first=clock.min().dt.epoch("us"),
            last=clock.max().dt.epoch("us"),
            nulls=clock.null_count(),
        )
        .collect()
        .row(0)
    )
    epoch, tick = datetime(1970, 1, 1), timedelta(microseconds=1)
    if (
        first_us is None
        or not (EARLIEST - epoch) / tick < first_us <= last_us < (LATEST - epoch) / tick
    ):
        return None
    first, last = epoch + first_us * tick, epoch + last_us * tick
    offset = timedelta() if kind.time_zone else steady_offset(zone, first, last)
    if offset is None:
        return None
    return replace(
        table,
        limits=((first - offset).replace(tzinfo=UTC), (last - offset).replace(tzinfo=UTC)),
        newest_first=is_newest_first(scan.rows.select(clock).head(5000).collect().to_series()),
        losses=pl.DataFrame(
            {"time": [None], "reason": UNREADABLE_TIME, "count": nulls},
            schema_overrides={"time": pl.Datetime("us", "UTC")},
        ),
        scan=replace(scan, clock=(clock, kind, offset)),
    )


def _statistics(path: Path, name: str) -> Sequence[int] | None:
    """Return a time column's least and greatest microsecond and its nulls, from the footer."""
    try:
        with path.open("rb") as file:
            footer = pq.read_metadata(file)
        index = [column.path for column in footer.schema].index(name)
        tick_ns = _NS_PER_TICK[json.loads(footer.schema[index].logical_type.to_json())["timeUnit"]]
    except (ValueError, KeyError, OSError):
        return None
    groups = [footer.row_group(i).column(index).statistics for i in range(footer.num_row_groups)]
    if not groups or not all(g is not None and g.has_min_max and g.has_null_count for g in groups):
        return None
    first, last = min(g.min_raw for g in groups), max(g.max_raw for g in groups)
    return first * tick_ns // 1000, last * tick_ns // 1000, sum(g.null_count for g in groups)
