"""A site's archive: which files hold which days, and one day's readings."""

import glob
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache
from pathlib import Path

import polars as pl

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.errors import ArchiveError, InputError, suggest
from leakflow.schemas.site import Archive, Site
from leakflow.storage.timestamps import to_utc, within

_UNREADABLE = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)
_VALUES_IN_MEMORY = 12_000_000
_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_/]?([01]\d)[-_/]?([0-3]\d)(?!\d)")


@dataclass(frozen=True)
class ArchiveFile:
    """What one look at a file found. It holds while `stamp` stays the same."""

    path: str  # relative to the site file, unless the site file's own is absolute
    stamp: str
    days: tuple[date, ...]
    columns: tuple[str, ...] = ()
    error: str | None = None


@dataclass(frozen=True)
class SiteArchive:
    """The files of one site."""

    site: Site
    folder: Path
    files: tuple[ArchiveFile, ...]

    def by_day(self) -> dict[date, list[ArchiveFile]]:
        """Return the files that hold each day."""
        found: dict[date, list[ArchiveFile]] = {}
        for file in self.files:
            for day in file.days:
                found.setdefault(day, []).append(file)
        return found

    def read_times(self, files: Sequence[ArchiveFile], start: datetime, end: datetime) -> pl.Series:
        """Return the sorted, distinct UTC times of the rows in an interval."""
        return self._read(files, [], start, end).to_series(0).unique().sort()

    def read_day(self, files: Sequence[ArchiveFile], day: date) -> Iterator[pl.DataFrame]:
        """Yield a day's rows, a few sensors at a time: UTC time, then raw readings.

        Rows are sorted. Of rows with one time, each sensor's last reading counts, files being
        taken in the order of their names.
        """
        start, end = day_bounds(day, self.site.zone)
        sensors = list(self.site.sensors)
        rows = sum(self._row_count(file) // len(file.days) for file in files)
        width = max(1, _VALUES_IN_MEMORY // max(rows, 1))
        for first in range(0, len(sensors), width):
            frame = self._read(files, sensors[first : first + width], start, end)
            times = frame.to_series(0)
            if not (times.to_physical().diff() > 0).all():
                latest = pl.all().fill_nan(None).drop_nulls().last()
                frame = frame.group_by(times.name).agg(latest).sort(times.name)
            yield frame

    def _row_count(self, file: ArchiveFile) -> int:
        if file.error:
            raise ArchiveError(file.error)
        try:
            return int(_scan(self.folder / file.path).select(pl.len()).collect().item())
        except _UNREADABLE as error:
            raise ArchiveError(_damaged(self.folder / file.path, error)) from None

    def _read(
        self, files: Sequence[ArchiveFile], sensors: Sequence[str], start: datetime, end: datetime
    ) -> pl.DataFrame:
        time, zone, parts = _settings(self.site).time, self.site.zone, []
        for file in files:
            path = self.folder / file.path
            readings = [
                pl.nth(file.columns.index(name)) if name in file.columns else pl.lit(None)
                for name in sensors
            ]
            try:
                rows = _scan(path)
                kind = rows.collect_schema()[time]
                clock = pl.nth(file.columns.index(time))
                part = rows.filter(within(clock, kind, zone, start, end)).select(
                    to_utc(clock, kind, zone),
                    *(
                        r.cast(pl.Float64, strict=False).alias(n)
                        for r, n in zip(readings, sensors, strict=True)
                    ),
                )
                parts.append(part.collect())
            except _UNREADABLE as error:
                raise ArchiveError(_damaged(path, error)) from None
        frame = pl.concat(parts)
        return frame.filter(frame.to_series(0).is_between(start, end, closed="left"))


def open_archive(site: Site, site_file: Path, known: Mapping[str, ArchiveFile]) -> SiteArchive:
    """List the site's files, looking inside only those that `known` does not already describe."""
    folder, time, files = site_file.parent, _settings(site).time, []
    for name in _list_files(folder, _settings(site).path):
        status = (folder / name).stat()
        stamp = f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"
        before = known.get(name)
        is_current = before and before.stamp == stamp and not before.error
        files.append(
            before
            if before and is_current
            else _inspect(folder, name, stamp, time, site.timezone, before)
        )
    return SiteArchive(site, folder, tuple(files))


def check_columns(archive: SiteArchive, site_file: Path) -> None:
    """Raise InputError if the site file names a column that no file has."""
    columns = dict.fromkeys(column for file in archive.files for column in file.columns)
    wanted = {"archive.time": _settings(archive.site).time}
    wanted |= {f"sensors.{name}": name for name in archive.site.sensors}
    problems = [
        f"{site_file}: {key}: the archive has no column '{name}'; {suggest(name, columns)}"
        for key, name in wanted.items()
        if columns and name not in columns
    ]
    if problems:
        raise InputError("\n".join(problems))


def _settings(site: Site) -> Archive:
    assert site.archive is not None
    return site.archive


def _scan(path: Path) -> pl.LazyFrame:
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


def _list_files(folder: Path, pattern: str) -> list[str]:
    if (folder / pattern).is_dir():
        pattern = f"{glob.escape(pattern)}/**/*.parquet"
    elif (folder / pattern).is_file():
        pattern = glob.escape(pattern)
    names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207 (may be absolute)
    return sorted(name for name in names if (folder / name).is_file())


@lru_cache(maxsize=100_000)  # the command line's checks and the flow both look
def _inspect(
    folder: Path, name: str, stamp: str, time: str, timezone: str, before: ArchiveFile | None
) -> ArchiveFile:
    path = folder / name
    columns: tuple[str, ...] = ()
    try:
        rows = _scan(path)
        schema = rows.collect_schema()
        columns = tuple(schema)
        if time not in schema:
            error = f"{path}: no column '{time}'; move the file out of the archive, or mend it"
        elif not isinstance(schema[time], pl.Datetime):
            error = f"{path}: column '{time}' holds {schema[time]}; store it as timestamps"
        else:
            clock = pl.nth(columns.index(time))
            if getattr(schema[time], "time_zone", None):
                clock = clock.dt.truncate("15m").unique().dt.convert_time_zone(timezone)
            days = rows.select(clock.dt.date().drop_nulls().unique().sort()).collect().to_series()
            return ArchiveFile(name, stamp, tuple(days), columns)
    except _UNREADABLE as unreadable:
        error = _damaged(path, unreadable)
    return ArchiveFile(name, stamp, before.days if before else _days_in_name(name), columns, error)


def _days_in_name(name: str) -> tuple[date, ...]:
    try:
        return tuple(date(*map(int, found)) for found in _DATE_IN_NAME.findall(name)[-1:])
    except ValueError:
        return ()


def _damaged(path: Path, error: BaseException) -> str:
    reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return f"{path}: cannot be read as Parquet ({reason}); export it again, or remove it"
