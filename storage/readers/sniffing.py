"""Open a file whose columns are not known."""

from dataclasses import dataclass, replace
from pathlib import Path
from zoneinfo import ZoneInfo

from leakflow.schemas.errors import ArchiveError
from leakflow.schemas.site import Archive
from leakflow.storage.readers.content import PARQUET
from leakflow.storage.readers.grid import Grid
from leakflow.storage.readers.header import (
    SAMPLE_ROWS,
    TIME_WORD,
    filled_cells,
    is_moment,
    is_reading,
    mostly,
)
from leakflow.storage.readers.layout import VALUE_WORD, layout_of, ticks, time_columns
from leakflow.storage.readers.opening import open_table, parts_of
from leakflow.storage.readers.partitions import Keys, is_calendar_key
from leakflow.storage.readers.problems import AmbiguousFile, reading
from leakflow.storage.readers.table import Table

_UTC = ZoneInfo("UTC")


@dataclass(frozen=True)
class Columns:
    """What a file's tables seem to hold."""

    time: str | None  # None if its column has no name
    is_time_sure: bool
    numbers: list[str]
    texts: list[str]


def sniff_columns(path: Path, settings: Archive | None = None, keys: Keys = ()) -> Columns:
    """Return the likely time column, the columns of numbers and those of text."""
    found, labels = [], []
    for part in parts_of(path, settings or Archive(path=path.name), [], [], keys=keys):
        if any(part.grid.header.names):
            with reading(path, part.form):
                found.append(
                    (part.grid.header.has_data, _columns_by_kind(part.grid, part.form != PARQUET))
                )
            labels.append(part.grid.sheet or part.content.name.stem)
    if not found:
        raise ArchiveError(f"{path}: no header was found; export it with the columns' names")
    for (_, columns), label in zip(found, labels, strict=True) if len(found) > 1 else ():
        if len(columns.numbers) == 1 and VALUE_WORD.search(columns.numbers[0]):
            columns.numbers[0] = label  # a sheet, or a packed file, for each sensor
    parts = [columns for has_data, columns in found if has_data] or [found[0][1]]
    parts = [columns for columns in parts if columns.is_time_sure] or parts
    given = [key for key, value in keys if not is_calendar_key(key, value)]
    numbers = [*dict.fromkeys(name for c in parts for name in c.numbers if name not in dict(keys))]
    texts = [name for c in parts for name in c.texts if name not in numbers]
    return replace(parts[0], numbers=numbers, texts=[*dict.fromkeys(texts + given)])


def _columns_by_kind(grid: Grid, is_text: bool) -> Columns:
    names, rows = grid.header.names, grid.sample[:SAMPLE_ROWS]
    cells = {index: filled_cells(rows, index) for index, name in enumerate(names) if name}
    dated = time_columns(names, rows)
    moments = {*dated, *(index for index in cells if mostly(is_moment, cells[index]))}
    wordy = [i for i in cells if cells[i] and not any(map(_has_digit, cells[i]))]
    if wordy and is_text and len(grid.sample) > len(rows):  # a sensor may start with a long outage
        later = grid.load(wordy)
        for index in wordy:
            column = later[str(index)]
            cells[index] += (
                column.filter(column.str.contains(r"^[-+]?[.,]?\d")).head(SAMPLE_ROWS).to_list()
            )
    numbers = [
        index
        for index in cells
        if index not in moments
        and (mostly(is_reading, [*filter(_has_digit, cells[index])]) or (not cells[index] and rows))
    ]
    running = [index for index in dated if ticks(rows, index)] or [
        index for index in dated if len({*filled_cells(rows, index)}) > 1
    ]
    choices = running or dated or sorted(moments) or numbers or [*cells]
    time = next((index for index in choices if TIME_WORD.search(names[index])), choices[0])
    values = [names[index] for index in numbers]
    clocks = layout_of(grid.header, rows, Archive(path="."), values, (), None, True).clocks
    is_sure = time in dated and (len(choices) == 1 or len(clocks) > 1)
    texts = [names[index] for index in cells if index not in (time, *numbers, *moments)]
    return Columns(names[time] or None, is_sure, values, texts)


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def sniff_table(
    path: Path, settings: Archive | None = None, zone: ZoneInfo = _UTC, keys: Keys = ()
) -> Table:
    """Open a file whose columns are not known. The table's `time`, `numbers` and `texts` name them.

    If the file's dates or numbers are ambiguous, the table has a `doubt` and no span. Then at most
    its text columns can be read.
    """
    columns = sniff_columns(path, settings, keys)
    known = {"time": columns.time, "timezone": zone.key}
    settings = (settings or Archive(path=path.name)).model_copy(update=known)
    numbers, texts = [name for name in columns.numbers if name != columns.time], columns.texts
    try:
        return open_table(path, settings, zone, numbers, texts, keys=keys)
    except AmbiguousFile as doubt:
        any_order = settings.model_copy(update={"time_format": settings.time_format or "day-first"})
        try:
            table = open_table(path, any_order, zone, [], [*texts, *numbers], keys=keys)
        except AmbiguousFile:
            table = Table(
                path, time := columns.time or "time", (), (), (time, *numbers, *texts), frozenset()
            )
        return replace(
            table,
            numbers=tuple(numbers),
            texts=tuple(texts),
            found=table.found - set(numbers),
            limits=None,
            doubt=str(doubt),
        )
