"""Open a file in whichever form its content shows."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from threading import Lock
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.errors import ArchiveError
from leakflow.schemas.site import Archive
from leakflow.storage.readers.grid import MISSHAPEN, Grid
from leakflow.storage.readers.header import date_and_time, folded, positions, sort_columns
from leakflow.storage.readers.numbers import Place
from leakflow.storage.readers.parquet import open_parquet, sort_parquet_columns
from leakflow.storage.readers.parsing import parse_columns
from leakflow.storage.readers.problems import AmbiguousFile, reading
from leakflow.storage.readers.table import Table
from leakflow.storage.readers.text import text_grid
from leakflow.storage.readers.workbook import workbook_grid

_PARQUET, _WORKBOOK, _TEXT = "Parquet", "a workbook", "text"
_FORMS = {".parquet": _PARQUET, ".pq": _PARQUET, ".xlsx": _WORKBOOK, ".xlsm": _WORKBOOK}
SUFFIXES = (*_FORMS, ".csv", ".tsv", ".txt", ".dat")

_UTC = ZoneInfo("UTC")
_CACHE_BYTES, _CACHE_FILES = 250_000_000, 32
_cache: dict[Hashable, Table] = {}  # least recently used first; one file often holds many days
_cache_lock = Lock()


def open_table(
    path: Path,
    settings: Archive,
    zone: ZoneInfo | None,
    numbers: Sequence[str],
    texts: Sequence[str] = (),
) -> Table:
    """Return the file as a table, or raise ArchiveError.

    `zone` is that of times without an offset. With None, the time column holds plain seconds.
    """
    numbers, texts = tuple(numbers), tuple(texts)
    with reading(path, "a file"):
        form, status = _form(path), path.stat()
    stamp = (path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    key = (stamp, path, settings, zone, numbers, texts)
    with _cache_lock:
        table = _cache.get(key)
    if table is None:
        with reading(path, form):
            if form == _PARQUET:
                table = open_parquet(path, settings, zone, numbers, texts)
            else:
                grid = _grid(path, form, settings, [settings.time, *numbers, *texts])
                table = _from_grid(path, grid, settings, zone, numbers, texts)
    _remember(key, table)
    return table


def sniff_columns(
    path: Path, settings: Archive | None = None
) -> tuple[Archive, list[str], list[str]]:
    """Return settings that name the likely time column, then the columns of numbers and of text."""
    settings = settings or Archive(path=path.name, time="time")
    with reading(path, "a file"):
        form = _form(path)
    with reading(path, form):
        if form == _PARQUET:
            time, numbers, texts = sort_parquet_columns(path)
        else:
            grid = _grid(path, form, settings, [])
            time, numbers, texts = sort_columns(grid.header.names, grid.sample[:200])
            settings = settings.model_copy(update={"sheet": grid.sheet})
    if time is None:
        raise ArchiveError(f"{path}: no header was found; export it with the columns' names")
    return settings.model_copy(update={"time": time}), numbers, texts


def sniff_table(path: Path, settings: Archive | None = None, zone: ZoneInfo = _UTC) -> Table:
    """Open a file whose columns are not known; `time`, `numbers` and `texts` sort them.

    If its dates or numbers are ambiguous it has a `doubt`, no span, and at most its texts to read.
    """
    settings, numbers, texts = sniff_columns(path, settings)
    settings = settings.model_copy(update={"timezone": zone.key})
    numbers = [name for name in numbers if name != settings.time]
    try:
        return open_table(path, settings, zone, numbers, texts)
    except AmbiguousFile as doubt:
        any_order = settings.model_copy(update={"time_format": settings.time_format or "day-first"})
        try:
            table = open_table(path, any_order, zone, [], [*texts, *numbers])
        except AmbiguousFile:
            table = Table(
                path, settings.time, (), (), (settings.time, *numbers, *texts), frozenset()
            )
        return replace(
            table,
            numbers=tuple(numbers),
            texts=tuple(texts),
            found=table.found - set(numbers),
            limits=None,
            doubt=str(doubt),
        )


def _remember(key: Hashable, table: Table) -> None:
    with _cache_lock:
        _cache.pop(key, None)
        _cache[key] = table
        while len(_cache) > 1 and (
            len(_cache) > _CACHE_FILES
            or sum(kept.held.estimated_size() for kept in _cache.values()) > _CACHE_BYTES
        ):
            del _cache[next(iter(_cache))]


def _form(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise ArchiveError(f"{path}: an old or password-protected workbook; save it as plain xlsx")
    if start[:2] == b"\x1f\x8b":
        raise ArchiveError(f"{path}: a compressed file; unpack it first")
    marked = {b"PAR1": _PARQUET, b"PK\x03\x04": _WORKBOOK}.get(start)
    return marked or _FORMS.get(path.suffix.lower(), _TEXT)


def _grid(path: Path, form: str, settings: Archive, wanted: Sequence[str]) -> Grid:
    if form == _WORKBOOK:
        return workbook_grid(path, settings.sheet, wanted)
    return text_grid(path, settings.encoding, wanted)


def _from_grid(
    path: Path,
    grid: Grid,
    settings: Archive,
    zone: ZoneInfo | None,
    numbers: tuple[str, ...],
    texts: tuple[str, ...],
) -> Table:
    header, time = grid.header, settings.time
    at = positions(header.names, [time, *numbers, *texts])
    spelled = {name: header.names[where[0]] for name, where in at.items()}
    units = header.units | {
        n: header.units[own] for n, own in spelled.items() if own in header.units
    }
    names = tuple(filter(None, header.names))
    table = Table(path, time, numbers, texts, names, frozenset(at), units, grid.sheet)
    if time not in at:
        return table
    pair = date_and_time(grid.sample, at[time][0]) if zone else None
    needed = sorted({*(pair or ()), *(index for where in at.values() for index in where)})
    frame = grid.load(needed).with_row_index("row", grid.first_number)
    frame = frame.filter(pl.any_horizontal(pl.col(map(str, needed)).is_not_null()))
    frame = _without_repeated_headers(path, grid, frame, needed, at[time][0])

    def place(row: int) -> str:
        return f"{path}: {grid.row_word} {frame['row'][row]}"

    _check_shape(frame, at, place)
    cells = {name: frame[str(where[0])] for name, where in at.items()}
    if pair:
        day = frame[str(pair[0])].str.strip_suffix(" 00:00:00")
        cells[time] = day + " " + frame[str(pair[1])].str.replace(r"^1899-12-3[01] ", "")
    return parse_columns(table, cells, settings, zone, place, grid.separator, frame[MISSHAPEN])


def _without_repeated_headers(
    path: Path, grid: Grid, frame: pl.DataFrame, needed: Sequence[int], time: int
) -> pl.DataFrame:
    """Exports that were joined repeat their header, and must all have the same columns."""
    names, repeats = [folded(name) for name in grid.header.names], []
    suspects = frame.filter(
        pl.col(str(time)).str.contains(r"^[-+]?\d[\d\W]").not_().fill_null(True)
    )
    own, known = [names[index] for index in needed], set(filter(None, names))
    for number, *cells in suspects.select("row", *map(str, needed)).head(100_000).iter_rows():
        row = [folded(cell or "") for cell in cells]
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


def _check_shape(frame: pl.DataFrame, at: dict[str, list[int]], place: Place) -> None:
    misshapen = frame[MISSHAPEN]
    if misshapen.sum() > max(len(frame) / 5, 1):  # the rest may fit only by chance
        raise ArchiveError(
            f"{place(misshapen.arg_true()[0])}: this row and many others do not have the header's "
            "number of cells; name every column, and separate decimal commas with semicolons"
        )
    for name, (first, *others) in at.items():
        for other in others:
            if (differs := frame[str(first)].ne_missing(frame[str(other)])).any():
                raise ArchiveError(
                    f"{place(differs.arg_true()[0])}: two columns are named '{name}', and they "
                    "differ; rename one, or export all sensors on one clock"
                )
