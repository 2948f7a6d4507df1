"""Open a Parquet file, leaving in it whatever needs no parsing."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from leakflow.schemas.errors import ArchiveError
from leakflow.schemas.site import Archive
from leakflow.storage.readers import problems
from leakflow.storage.readers.cells import clock_label, table_of
from leakflow.storage.readers.clock import EARLIEST, LATEST
from leakflow.storage.readers.content import Content
from leakflow.storage.readers.grid import MISSHAPEN, Grid, tidy_text
from leakflow.storage.readers.header import SAMPLE_ROWS, Header, Rows, positions, trimmed
from leakflow.storage.readers.layout import Layout
from leakflow.storage.readers.numbers import sentinels, without_unit
from leakflow.storage.readers.parsing import labelled_zone, parse_columns
from leakflow.storage.readers.problems import reading
from leakflow.storage.readers.table import UNREADABLE_TIME, Scan, Table
from leakflow.storage.timestamps import steady_offset

_UTC = ZoneInfo("UTC")
_TEXT = (pl.String, pl.Categorical, pl.Enum, pl.Binary)
_NS_PER_TICK = {"milliseconds": 1_000_000, "microseconds": 1000, "nanoseconds": 1}


def parquet_grid(
    content: Content, wanted: Sequence[str] | None = None
) -> tuple[Grid, pl.LazyFrame]:
    """Return the file as a grid, and its rows. It is sampled only if its layout is in doubt."""
    rows = flattened(_scan(content))
    schema = rows.collect_schema()
    names, kinds = tuple(map(trimmed, schema)), schema.dtypes()
    at = positions(names, wanted or ())
    others = [kind for name, kind in zip(names, kinds, strict=True) if name not in at]
    is_dated = wanted and wanted[0] in at and kinds[at[wanted[0]][0]] not in (pl.Time, pl.String)
    is_settled = is_dated and len(at) > 1 and all(kind.is_float() for kind in others)
    sample = [] if is_settled else sample_of(rows)

    def load(columns: Sequence[int]) -> pl.DataFrame:
        count = rows.select(pl.len()).collect().item()
        problems.check_limit(content.path, count * len(columns), problems.MOST_TEXT_CELLS, "cells")
        cells = (
            (
                pl.nth(i) if isinstance(kinds[i], pl.Datetime) else _as_text(pl.nth(i), kinds[i])
            ).alias(str(i))
            for i in columns
        )
        return rows.select(*cells, pl.lit(False).alias(MISSHAPEN)).collect()

    return Grid(Header(names, matches=len(at), has_data=True), sample, load, "row", 1), rows


def sample_of(rows: pl.LazyFrame) -> Rows:
    """Return the first rows as text."""
    schema = rows.collect_schema()
    shown = (
        pl.lit("")
        if kind.is_nested() or kind in (pl.Binary, pl.Duration)
        else pl.nth(i).cast(pl.String)
        for i, kind in enumerate(schema.dtypes())
    )
    cells = rows.head(SAMPLE_ROWS).with_columns(
        c.alias(n) for c, n in zip(shown, schema, strict=True)
    )
    return [list(map(trimmed, row)) for row in cells.collect().rows()]


def flattened(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Return the rows with each field of a struct as a column, named as in `body.FT101`."""

    def leaves(name: str, column: pl.Expr, kind: object) -> Iterator[tuple[str, pl.Expr]]:
        if not isinstance(kind, pl.Struct):
            yield name, column
            return
        for index, field in enumerate(kind.fields):
            yield from leaves(f"{name}.{field.name}", column.struct[index], field.dtype)

    schema = rows.collect_schema()
    if not any(isinstance(kind, pl.Struct) for kind in schema.dtypes()):
        return rows
    columns = dict(
        leaf
        for i, (name, kind) in enumerate(schema.items())
        for leaf in leaves(name, pl.nth(i), kind)
    )
    return rows.select(column.alias(name) for name, column in columns.items())


def open_parquet(
    content: Content,
    table: Table,
    grid: Grid,
    rows: pl.LazyFrame,
    layout: Layout,
    settings: Archive,
    zone: ZoneInfo | None,
) -> Table:
    """Return a `described` table with its rows, which stay in the file if its layout is plain."""
    path, time, schema = content.path, table.time, rows.collect_schema()
    if not layout.clocks:
        return table
    clock, kinds = layout.clocks[0], schema.dtypes()
    kind = kinds[clock.column]
    if isinstance(kind, pl.Datetime) and not (kind.time_zone or settings.timezone) and zone:
        zone = _UTC if _is_int96(content, schema.names()[clock.column]) else zone
    is_plain = len(layout.clocks) == len(clock.columns) == 1 and not (
        layout.qualities or settings.start
    )
    if not is_plain:
        return table_of(table, grid, layout, settings, zone)
    at = {time: clock.column}
    for name, indices in layout.at.items():
        if len(indices) > 1:
            raise ArchiveError(f"{path}: two columns are named '{name}'; rename one")
        at[name] = indices[0]
    with content.open() as file:
        footer = pq.read_metadata(file)
    table = replace(table, row_count=footer.num_rows)
    columns = {name: _column(path, name, at[name], kinds[at[name]], table) for name in at}
    written = [n for n in table.numbers if n in at and isinstance(kinds[at[n]], _TEXT)]
    is_in_memory = content.unpacked is not None or _needs_utc(footer.schema.to_arrow_schema())
    left = {name: column for name, column in columns.items() if name != time}
    held_bytes = 8 * footer.num_rows * len(schema) if is_in_memory else 0
    scan = Scan(rows, left, sentinels(settings), held_bytes)
    label = clock_label(grid.header, clock)
    if zone and not written and isinstance(kind, pl.Datetime):
        stated = zone if kind.time_zone else labelled_zone(path, label, settings, zone)
        limits = _statistics(footer, schema.names()[clock.column])
        if lazy := _left_in_file(table, scan, limits, columns[time], kind, stated):
            return lazy
    held = [time, *written, *([settings.tag] if settings.tag in at else [])]
    most = (
        problems.MOST_TEXT_ROWS
        if isinstance(kind, _TEXT) or written
        else problems.MOST_ROWS_AT_ONCE
    )
    problems.check_limit(path, table.row_count, most, "rows that must be parsed at once")
    cells = rows.select(columns[name].alias(name) for name in held).collect().to_dict()
    cells |= {name: without_unit(cells[name])[0] for name in written}
    table = parse_columns(
        table, cells, settings, zone, lambda i: f"{path}: row {i + 1}", label=label
    )
    left = {name: column for name, column in columns.items() if name not in held}
    return replace(table, scan=replace(scan, columns=left))


def _scan(content: Content) -> pl.LazyFrame:
    with content.open() as file, reading(content.path, "Parquet", pa.ArrowException):
        stored = pq.ParquetFile(file)
        schema = stored.schema_arrow
        problems.check_limit(content.path, len(schema), problems.MOST_COLUMNS, "columns")
        if not (zoned := _needs_utc(schema)):
            source = content.path if content.unpacked is None else content.unpacked
            return pl.scan_parquet(source, glob=False, hive_partitioning=False)
        cells = stored.metadata.num_rows * len(schema)
        problems.check_limit(content.path, cells, problems.MOST_TEXT_CELLS, "cells")
        for i in zoned:
            schema = schema.set(i, schema[i].with_type(pa.timestamp(schema.types[i].unit, "UTC")))
        return pl.DataFrame(stored.read().cast(schema)).lazy()


def _needs_utc(schema: pa.Schema) -> list[int]:
    """Return the columns whose zone Polars does not know: an offset like +05:30, or a new zone."""
    zones = (getattr(kind, "tz", None) for kind in schema.types)
    return [
        i
        for i, zone in enumerate(zones)
        if zone not in (None, "UTC") and _is_unknown_zone(str(zone))
    ]


def _is_unknown_zone(name: str) -> bool:
    try:
        pl.Series([0], dtype=pl.Datetime("us", "UTC")).dt.convert_time_zone(name)
    except pl.exceptions.PolarsError:
        return True
    return False


def _is_int96(content: Content, name: str) -> bool:
    """Whether a column has the type INT96. Spark and Hive store UTC in it, and state no zone."""
    with content.open() as file:
        return any(
            c.path == name and c.physical_type == "INT96" for c in pq.read_metadata(file).schema
        )


def _as_text(column: pl.Expr, kind: pl.DataType) -> pl.Expr:
    text = column.cast(pl.String)
    return text.str.strip_suffix(".0") if kind.is_float() else tidy_text(text)


def _column(path: Path, name: str, index: int, kind: pl.DataType, table: Table) -> pl.Expr:
    column = pl.nth(index)
    if isinstance(kind, _TEXT):
        return tidy_text(column.cast(pl.String))
    if name == table.time:
        return column
    if name in table.texts and not kind.is_nested():
        return _as_text(column, kind)
    if kind.is_numeric() or kind in (pl.Boolean, pl.Null):
        return column.cast(pl.Float64)
    raise ArchiveError(f"{path}: column '{name}' holds {kind}; store it as numbers")


def _left_in_file(
    table: Table,
    scan: Scan,
    limits: Sequence[int] | None,
    clock: pl.Expr,
    kind: pl.Datetime,
    zone: ZoneInfo | int,
) -> Table | None:
    """Return a table that reads times on demand, if a fixed shift takes them all to UTC."""
    first_us, last_us, nulls = limits or (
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
    offset = (
        steady_offset(zone, first, last) if isinstance(zone, ZoneInfo) else timedelta(seconds=zone)
    )
    offset = timedelta() if kind.time_zone else offset
    if offset is None:
        return None
    return replace(
        table,
        limits=((first - offset).replace(tzinfo=UTC), (last - offset).replace(tzinfo=UTC)),
        newest_first=None,
        losses=pl.DataFrame(
            {"time": [None], "reason": UNREADABLE_TIME, "count": nulls},
            schema_overrides={"time": pl.Datetime("us", "UTC")},
        )
        if nulls
        else table.losses,
        scan=replace(scan, clock=(clock, kind, offset)),
    )


def _statistics(footer: pq.FileMetaData, name: str) -> Sequence[int] | None:
    """Return a time column's least and greatest microsecond and its nulls, from the footer."""
    try:
        index = [column.path for column in footer.schema].index(name)
        tick_ns = _NS_PER_TICK[json.loads(footer.schema[index].logical_type.to_json())["timeUnit"]]
    except (ValueError, KeyError, OSError):
        return None
    groups = [footer.row_group(i).column(index).statistics for i in range(footer.num_row_groups)]
    if not groups or not all(g is not None and g.has_min_max and g.has_null_count for g in groups):
        return None
    first, last = min(g.min_raw for g in groups), max(g.max_raw for g in groups)
    return first * tick_ns // 1000, last * tick_ns // 1000, sum(g.null_count for g in groups)
