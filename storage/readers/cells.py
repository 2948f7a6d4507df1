"""Load a grid's cells by its layout, and read them as a table."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.errors import ArchiveError
from leakflow.schemas.site import Archive, in_utc
from leakflow.schemas.units import elapsed_unit, is_unit
from leakflow.storage.readers.clock import read_clock
from leakflow.storage.readers.grid import MISSHAPEN, Grid
from leakflow.storage.readers.header import (
    Header,
    folded,
    is_moment,
    is_number,
    mostly,
)
from leakflow.storage.readers.layout import ZONE_WORD, Clock, Layout
from leakflow.storage.readers.numbers import RowNamer, read_numbers, without_unit
from leakflow.storage.readers.parsing import parse_columns
from leakflow.storage.readers.problems import AmbiguousFile
from leakflow.storage.readers.quality import good_among
from leakflow.storage.readers.table import Table, joined
from leakflow.storage.readers.zones import zone_in_cell

_START_WORD = re.compile(r"(?i)start|begin|^date|^time$|^t0")
# A column that starts below this is elapsed time: it is too small for an epoch or a serial date.
_ELAPSED_BELOW = 20_000


def described(table: Table, header: Header, layout: Layout) -> Table:
    """Return the table with what its header says, and no rows yet."""
    spelled = {name: header.names[where[0]] for name, where in layout.at.items()}
    time_column = header.names[layout.clocks[0].column] if layout.clocks else None
    spelled |= {} if time_column is None else {table.time: time_column}
    units = {name: header.units[own] for name, own in spelled.items() if own in header.units}
    bracketed = {
        (n, m[1]) for n, own in spelled.items() if (m := re.search(r"[(\[](.+)[)\]]$", own))
    }
    return replace(
        table,
        columns=tuple(filter(None, header.names)),
        found=frozenset(spelled),
        units=header.units | units,
        stated=frozenset({*units.items(), *bracketed}),
        time_column=time_column,
        unused=tuple(layout.unused),
    )


def table_of(
    table: Table, grid: Grid, layout: Layout, settings: Archive, zone: ZoneInfo | None
) -> Table:
    """Return a `described` table with its rows."""
    if not layout.clocks:
        return table
    needed = {*layout.qualities.values()}.union(
        *layout.at.values(), *(clock.columns for clock in layout.clocks)
    )
    frame = grid.load(sorted(needed)).with_row_index("row", grid.first_number)
    frame = frame.filter(pl.any_horizontal(pl.col(map(str, needed)).is_not_null()))
    if frame[str(layout.clocks[0].column)].dtype == pl.String:
        frame = _without_repeated_headers(
            table.path, grid, frame, sorted(needed), layout.clocks[0].column
        )
    if len(layout.clocks) == 1:
        return _on_clock(table, grid, frame, layout.clocks[0], layout, settings, zone)
    parts = []
    for clock in layout.clocks:
        own = clock.columns.union(*clock.dated.values())
        rows = frame.filter(pl.any_horizontal(pl.col(map(str, own)).is_not_null()))
        part = replace(table, found=frozenset({*clock.dated, table.time}))
        parts.append(_on_clock(part, grid, rows, clock, layout, settings, zone))
    return joined(parts)


def _on_clock(
    table: Table,
    grid: Grid,
    frame: pl.DataFrame,
    clock: Clock,
    layout: Layout,
    settings: Archive,
    zone: ZoneInfo | None,
) -> Table:
    """Return the table of the columns whose times are in one clock."""

    def place(row: int) -> str:
        return f"{table.path}: {grid.row_word} {frame['row'][row]}"

    _check_shape(frame, clock.dated, place)
    cells = {name: frame[str(where[0])] for name, where in clock.dated.items()}
    times, stated, unused = _written_times(frame, clock), {*table.stated}, [*table.unused]
    bad: dict[str, pl.Series] = {}
    for name in cells.keys() & {*table.numbers}:
        if times.dtype == pl.String:  # an appended export repeats its row of units
            loose = cells[name].filter(~times.str.contains(r"\d").fill_null(False)).drop_nulls()
            stated |= {
                (name, u) for u in loose.str.strip_chars("()[]").unique().head(20) if is_unit(u)
            }
        cells[name], unit = without_unit(cells[name])
        stated |= {(name, unit)} if unit else set()
        if (index := layout.qualities.get(name)) is not None:
            quality = frame[str(index)]
            seen = quality.drop_nulls().unique().head(1000).to_list()
            if (good := good_among(seen, settings, grid.header.names[index])) is None:
                unused.append(
                    f"column '{grid.header.names[index]}', as it is unclear which of its "
                    "qualities are good; list them as archive.good_quality"
                )
            else:
                bad[name] = ~quality.is_in(good).fill_null(True)
    offsets_s, label = None, clock_label(grid.header, clock)
    heading = _clock_heading(grid.header, clock)
    if (elapsed := _elapsed(times, grid, heading, settings, zone, table.path, place)) is not None:
        times = elapsed
    elif zone and clock.zone is not None:
        zone, offsets_s = _stated_in_cells(frame[str(clock.zone)], settings, zone, place)
        label = ""
    units = table.units | {n: u for n, u in sorted(stated - table.stated) if n not in table.units}
    table = replace(table, stated=frozenset(stated), units=units, unused=(*dict.fromkeys(unused),))
    cells[table.time] = times
    return parse_columns(
        table,
        cells,
        settings,
        zone,
        place,
        grid.separator,
        frame[MISSHAPEN],
        label=label,
        offsets_s=offsets_s,
        bad=bad,
    )


def clock_label(header: Header, clock: Clock) -> str:
    """Return all that the header says of a clock, and any line above it on the zone."""
    lines = (" ".join(filter(None, row)) for row in header.preamble)
    above = [
        line
        for line in lines
        if len(line) < 200
        and (ZONE_WORD.search(line) or re.search(r"(?i)times?\w* (are )?in ", line))
    ]
    return " ".join([_clock_heading(header, clock), *above[:1]]).strip()


def _clock_heading(header: Header, clock: Clock) -> str:
    """Return the names of a clock's columns, and their units."""
    names = [header.names[index] for index in clock.date_and_time or (clock.column,)]
    return " ".join([*names, *(header.units.get(name, "") for name in names)])


def _written_times(frame: pl.DataFrame, clock: Clock) -> pl.Series:
    times = frame[str(clock.column)]
    if clock.date_and_time:
        day, time = (frame[str(index)].cast(pl.String) for index in clock.date_and_time)
        times = day.str.strip_suffix(" 00:00:00") + " " + time.str.replace(r"^1899-12-3[01] ", "")
    if clock.half is not None:
        times = times.cast(pl.String).str.strip_suffix(".000000") + " " + frame[str(clock.half)]
    return times


def _stated_in_cells(
    cells: pl.Series, settings: Archive, zone: ZoneInfo, place: RowNamer
) -> tuple[ZoneInfo, pl.Series | None]:
    """Return the zone that a column names, or each row's offset."""
    named = {cell: zone_in_cell(cell, zone) for cell in cells.drop_nulls().unique().head(200)}
    if len(named) == 1 and isinstance(only := next(iter(named.values())), ZoneInfo):
        return only, None
    offsets = {cell: offset for cell, offset in named.items() if isinstance(offset, int)}
    offsets_s = cells.replace_strict(offsets, default=None, return_dtype=pl.Int32)
    if (unknown := offsets_s.is_null() & cells.is_not_null()).sum() > 1 and not settings.timezone:
        row = unknown.arg_true()[0]
        cause = f"{place(row)}: the zone '{cells[row]}' may mean several offsets"
        raise AmbiguousFile(cause, "set archive.timezone to the zone of these times")
    return zone, offsets_s


def _elapsed(
    times: pl.Series,
    grid: Grid,
    heading: str,
    settings: Archive,
    zone: ZoneInfo | None,
    path: Path,
    place: RowNamer,
) -> pl.Series | None:
    """Return the times of a column of elapsed time; None if the column is of another kind.

    The start is `archive.start`, or stands above the header. LabVIEW may leave the column empty,
    and give X0 and Delta_X above the header instead.
    """
    above = {
        folded(row[0]): [*filter(None, row[1:])] for row in grid.header.preamble if any(row[1:])
    }
    if is_implicit := not times.count() and bool(above.get("delta_x")):
        steps = pl.Series([above.get("x0", ["0"])[0], above["delta_x"][0]])
        first, step = steps.str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)
        times = first + step * pl.int_range(len(times), eager=True)
    if zone is None:
        return times if is_implicit else None
    first_cells = times.drop_nulls().head(5).cast(pl.String).to_list()
    if settings.time_format or not mostly(is_number, first_cells):
        return None
    counts = (
        read_numbers({"": times}, settings, grid.separator, place)[""]["value"]
        if times.dtype == pl.String and (settings.start or len(first_cells[0]) < 10)
        else times.cast(pl.Float64, strict=False)
    )
    is_small = counts.count() and abs(counts.drop_nulls()[0]) < _ELAPSED_BELOW
    start = settings.start
    if start is None and is_small:
        start = _start_above(grid.header, zone, path)
    if start is None:
        return None
    since_us = (counts * elapsed_unit(heading)[1] * 1e6).round().cast(pl.Int64, strict=False)
    return (since_us + round(in_utc(start, zone).timestamp() * 1e6)).cast(pl.Datetime("us", "UTC"))


def _start_above(header: Header, zone: ZoneInfo, path: Path) -> datetime | None:
    """Return the start that the lines above the header give, in one line or in two."""
    lines = [
        " ".join(filter(None, row)) for row in header.preamble if row and _START_WORD.search(row[0])
    ]
    moments = [
        found[0] for line in lines if (found := re.search(r"\d.*", line)) and is_moment(found[0])
    ]
    for text in [" ".join(moments[:2]), *moments] if moments else ():
        with suppress(ArchiveError):
            wall, offset_s = read_clock(pl.Series([text]), None, zone, path, str).row(0)[:2]
            if wall and re.search(r"\d:\d\d", text):
                own = zone if offset_s is None else timezone(timedelta(seconds=offset_s))
                return datetime.combine(wall.date(), wall.time(), own)
    return None


def _without_repeated_headers(
    path: Path, grid: Grid, frame: pl.DataFrame, needed: Sequence[int], time: int
) -> pl.DataFrame:
    """Drop the header rows of appended exports. Refuse one that has other columns."""
    names, repeats = [folded(name) for name in grid.header.names], []
    suspects = frame.filter(
        pl.col(str(time)).str.contains(r"^[-+]?\d[\d\W]").not_().fill_null(True)
    )
    own, known = [names[index] for index in needed], set(filter(None, names))
    for number, *cells in suspects.select("row", *map(str, needed)).head(100_000).iter_rows():
        row = [folded(str(cell or "")) for cell in cells]
        if row == own:
            repeats.append(number)
        elif row[needed.index(time)] in known and len(known.intersection(row)) >= min(
            2, len(own) - 1
        ):
            raise ArchiveError(
                f"{path}: {grid.row_word} {number}: a second header, with other columns than the "
                "first; split the file there"
            )
    return frame.filter(~pl.col("row").is_in(repeats))


def _check_shape(frame: pl.DataFrame, at: dict[str, list[int]], place: RowNamer) -> None:
    misshapen = frame[MISSHAPEN]
    if misshapen.sum() > max(len(frame) / 5, 1):  # then even the other rows may be misaligned
        raise ArchiveError(
            f"{place(misshapen.arg_true()[0])}: this row and many others do not have the header's "
            "number of cells; name every column, and separate decimal commas with semicolons"
        )
    for name, (first, *others) in at.items():
        for other in others:
            if (differs := frame[str(first)].ne_missing(frame[str(other)])).any():
                raise ArchiveError(
                    f"{place(differs.arg_true()[0])}: two columns are named '{name}', and they "
                    "differ; rename one"
                )
