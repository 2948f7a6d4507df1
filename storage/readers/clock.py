"""Read a column of times, however it is written."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.errors import ArchiveError, suggest
from leakflow.storage.readers.dates import read_written
from leakflow.storage.readers.numbers import RowNamer
from leakflow.storage.readers.problems import AmbiguousFile

# A time outside these limits comes from a clock that was never set.
EARLIEST, LATEST = datetime(1971, 1, 1), datetime(2200, 1, 1)

_US_PER_TICK = {"epoch-s": 1e6, "epoch-ms": 1e3, "epoch-us": 1.0, "epoch-ns": 1e-3}
_DAYS_AT_1970 = {"serial": 25_569.0, "julian": 2_440_587.5}  # a spreadsheet's days, and SQLite's
# The formats in which a time is a plain number.
COUNTS = (*_US_PER_TICK, *_DAYS_AT_1970)
_FORMATS = ("day-first", "month-first", "year-first", *COUNTS)
_DAY_US = 86_400e6
_LIKELY_US = (6.3e14, 3.2e15)  # 1990 to 2071: narrow enough that no two units overlap
_CURE = 'set archive.time_format, for example to "%d/%m/%Y %H:%M:%S", "epoch-s" or "serial"'


def read_clock(
    cells: pl.Series, time_format: str | None, zone: ZoneInfo, path: Path, place: RowNamer
) -> pl.DataFrame:
    """Return each row's `wall` clock time, and its `offset_s` from UTC where the cell gives one.

    A third column, `order`, is there if the cells proved the order of day and month.
    """
    if time_format and "%" not in time_format and time_format not in _FORMATS:
        cure = f"give a pattern with %, or {suggest(time_format, _FORMATS)}"
        raise AmbiguousFile(f"{path}: archive.time_format '{time_format}' is unknown", cure)
    if isinstance(cells.dtype, pl.Datetime):
        return _plausible(_from_datetimes(cells))
    if not (cells.dtype.is_numeric() or cells.dtype in (pl.String, pl.Null)):
        raise ArchiveError(
            f"{path}: column '{cells.name}' holds {cells.dtype}; store it as timestamps"
        )
    if cells.dtype == pl.Float32:
        raise ArchiveError(
            f"{path}: column '{cells.name}' is too coarse for times; store it as timestamps"
        )
    clock = _plausible(_from_cells(cells, time_format, zone, path, place))
    unread = cells.filter(clock["wall"].is_null()).cast(pl.String)
    failed = unread.str.contains(r"\d").fill_null(False)
    if failed.sum() > clock["wall"].count():
        row = clock["wall"].is_null().arg_true().filter(failed)[0]
        how = f" as '{time_format}'" if time_format else ""
        cause = f"{place(row)}: '{str(cells[row])[:40]}' cannot be read{how} as a date and time"
        if cells.cast(pl.Float64, strict=False).count():
            raise AmbiguousFile(cause, f"{_CURE}; or for elapsed seconds archive.start")
        raise AmbiguousFile(cause, _CURE)
    return clock


def _plausible(clock: pl.DataFrame) -> pl.DataFrame:
    wall = pl.col("wall")
    return clock.with_columns(pl.when(wall.is_between(EARLIEST, LATEST)).then(wall))


def _from_datetimes(times: pl.Series) -> pl.DataFrame:
    is_utc = getattr(times.dtype, "time_zone", None) is not None
    wall = times.dt.epoch("us").cast(pl.Datetime("us")).to_frame("wall")
    return wall.with_columns(offset_s=pl.lit(0 if is_utc else None, pl.Int32))


def _from_cells(
    cells: pl.Series, time_format: str | None, zone: ZoneInfo, path: Path, place: RowNamer
) -> pl.DataFrame:
    if time_format and "%" in time_format:
        # A workbook's date cells, and most other exports, are ISO whatever the pattern says.
        if (times := _by_pattern(cells.cast(pl.String), time_format, path)).count():
            return _from_datetimes(times)
        if not cells.cast(pl.String).str.contains(r"^\d{4}-\d\d-\d\d").any():
            return _from_datetimes(times)
        time_format = None
    numbers = cells
    if cells.dtype == pl.String:
        numbers = cells.str.replace(",", ".", literal=True)
    numbers = numbers.cast(pl.Float64, strict=False).fill_nan(None)
    if 2 * numbers.count() > cells.count():
        if cells.dtype == pl.String and cells.str.contains(r"^\d\.\d{1,6}[eE]\+").all():
            raise ArchiveError(
                f"{place(0)}: a spreadsheet has rounded the time to '{cells[0]}'; export it again"
            )
        named = time_format if time_format in COUNTS else None
        if unit := named or likely_unit(numbers):
            return from_counts(cells, numbers, unit)
    return read_written(cells.cast(pl.String), time_format, zone, path, place)


def _by_pattern(cells: pl.Series, pattern: str, path: Path) -> pl.Series:
    if "%Z" in pattern:  # Polars would skip the name and so lose the offset
        cure = "leave archive.time_format out, or write the zone's name in place of %Z"
        raise AmbiguousFile(f"{path}: %Z cannot be used in a time format", cure)
    try:
        fractions = re.sub(r"\.%f", "%.f", pattern)  # Python's %f; Polars' counts nanoseconds
        if "%f" in fractions:
            cells = cells.str.replace(r"(:\d\d)[,:](\d+)$", "$1.$2")
            fractions = re.sub(r"[,:]?%f", "%.f", fractions)
        return cells.str.to_datetime(fractions, time_unit="us", strict=False)
    except pl.exceptions.PolarsError:
        raise AmbiguousFile(f"{path}: '{pattern}' is not a usable time format", _CURE) from None


def likely_unit(numbers: pl.Series) -> str | None:
    """Return the one of COUNTS in which these numbers fall between 1990 and 2071, if any."""
    middle = float(numbers.to_frame().select(pl.all().median()).item())
    for unit, tick_us in _US_PER_TICK.items():
        if _LIKELY_US[0] < middle * tick_us < _LIKELY_US[1]:
            return unit
    if _LIKELY_US[0] < (middle - _DAYS_AT_1970["julian"]) * _DAY_US < _LIKELY_US[1]:
        return None if (numbers % 1 == 0).all() else "julian"
    if _LIKELY_US[0] < (middle - _DAYS_AT_1970["serial"]) * _DAY_US < _LIKELY_US[1]:
        # Seconds since midnight are numbers of the same size, in far larger steps.
        step = numbers.drop_nulls().unique().sort().diff().to_frame().select(pl.all().median())
        if (step.item() or 0) < timedelta(minutes=61) / timedelta(days=1):
            return "serial"
    return None


def count_at(moment: datetime, unit: str) -> float:
    """Return a moment in one of COUNTS. It is a whole number for a whole second in an epoch."""
    seconds = (moment - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(seconds=1)
    if unit in _DAYS_AT_1970:
        return _DAYS_AT_1970[unit] + seconds / 86_400
    return seconds * round(1e6 / _US_PER_TICK[unit])


def from_counts(cells: pl.Series, numbers: pl.Series, unit: str) -> pl.DataFrame:
    """Return `read_clock`'s frame for cells that are `numbers` in one of COUNTS."""
    if unit in _DAYS_AT_1970:  # spreadsheets and SQLite keep milliseconds
        micros = ((numbers - _DAYS_AT_1970[unit]) * (_DAY_US / 1000)).round() * 1000
    elif unit == "epoch-ns":  # too long for a float
        exact = cells.cast(pl.Int64, strict=False) // 1000
        micros = exact.cast(pl.Float64).fill_null(numbers / 1000)
    else:
        micros = numbers * _US_PER_TICK[unit]
    times = micros.round().cast(pl.Int64, strict=False)
    return _from_datetimes(times.cast(pl.Datetime("us", None if unit == "serial" else "UTC")))
