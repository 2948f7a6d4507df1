"""Read a valve test's pressure trace."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from leakflow.schemas.errors import ArchiveError, TraceError
from leakflow.schemas.site import Archive
from leakflow.schemas.units import elapsed_unit
from leakflow.storage.readers import AmbiguousFile, Table, open_table, reading, sniff_columns


def read_trace(path: Path, time: str | None = None, sensors: Sequence[str] = ()) -> pl.DataFrame:
    """Return the column `time`, in seconds, and the sensors' columns.

    If the file lacks them, return the columns that it has, so that an error can suggest those.
    """
    try:
        with reading(path, "a trace"):
            if time and sensors:
                table = open_table(path, Archive(path=path.name, time=time), None, sensors)
                if time in table.found and len(table.found) > 1 and len(frame := _collect(table)):
                    _require_seconds(table, time)
                    return frame
            return _own_columns(path)
    except AmbiguousFile as doubt:  # a test file has no keys to settle it
        cure = "save the trace by itself as CSV, with commas between cells and decimal points"
        raise TraceError(f"{doubt.cause}; {cure}") from None
    except ArchiveError as error:
        raise TraceError(str(error)) from None


def _own_columns(path: Path) -> pl.DataFrame:
    columns = sniff_columns(path)
    time, numbers = columns.time or "time", columns.numbers
    if not numbers:
        raise TraceError(f"{path}: no column of numbers; export seconds and pressures")
    seconds = time if time in numbers else numbers[0]
    numbers.remove(seconds)
    frame = _collect(open_table(path, Archive(path=path.name, time=seconds), None, numbers))
    if seconds == time:
        return frame
    return frame.with_columns(pl.lit(None, pl.Datetime).alias(time))  # marks it as clock time


def _collect(table: Table) -> pl.DataFrame:
    _require_seconds(table, table.units.get(table.time, ""))
    return table.rows([name for name in table.numbers if name in table.found]).collect()


def _require_seconds(table: Table, heading: str) -> None:
    unit, length_s = elapsed_unit(heading)
    if length_s != 1:
        raise TraceError(f"{table.path}: column '{table.time}' is in {unit}; export it in seconds")


def trace_digest(path: Path) -> str:
    """Return a digest of the file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:24]
