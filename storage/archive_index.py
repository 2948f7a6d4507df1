"""Which files a site's archive has, and which days and columns each holds."""

import errno
import glob
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from pathlib import Path, PurePath
from typing import TypeVar
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.calendar import days_between
from leakflow.schemas.errors import ArchiveError, InputError, suggest
from leakflow.schemas.site import Archive, Site
from leakflow.storage.files import S3_SCHEME
from leakflow.storage.readers import SUFFIXES, AmbiguousFile, Table, open_table, reading
from leakflow.storage.retrying import passing_cause, retried
from leakflow.storage.s3_archive import fetch, list_objects
from leakflow.storage.tags import good_qualities, tags_in

_Value = TypeVar("_Value")

_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_/]?([01]\d)[-_/]?([0-3]\d)(?!\d)")
_HIDDEN = (".", "_", "~$")
_SHORT_SPAN_DAYS = 3
_MOST_NAMES_KEPT = 300


@dataclass(frozen=True)
class ArchiveFile:
    """What one look at a file found. It holds while `stamp` stays the same."""

    path: str  # relative to the site file, unless the site file's own is absolute or on S3
    stamp: str
    days: tuple[date, ...] = ()
    found: tuple[str, ...] = ()  # the site file's columns and tags that it has
    others: tuple[str, ...] = ()  # some of those that it has besides, for suggestions
    row_count: int = 0
    good_quality: tuple[str, ...] = ()
    undated: dict[str, int] = field(default_factory=dict)  # dropped rows of no day, by reason
    is_stray: bool = False  # it has nothing of this site's
    error: str | None = None
    is_ambiguous: bool = False  # a key of the site file cures the error


# The command line's checks and the flow both look, one after the other.
_seen: dict[tuple[Path, str, str], ArchiveFile] = {}


def settings_of(site: Site) -> Archive:
    """Return the [archive] table of a site that has one."""
    assert site.archive is not None
    return site.archive


def list_files(folder: Path, pattern: str) -> list[str]:
    """Return the files that a glob, a folder or a file's name stands for, relative to `folder`."""
    if (folder / pattern).is_file():
        return [pattern]
    is_folder = (folder / pattern).is_dir()
    search = f"{glob.escape(pattern)}/**/*" if is_folder else pattern
    names = glob.glob(search, root_dir=folder, recursive=True)  # noqa: PTH207 (may be absolute)
    return [name for name in _readable(names, search) if (folder / name).is_file()]


def _readable(names: Iterable[str], search: str) -> list[str]:
    """Leave out hidden files, and those of other kinds if the glob names none."""
    literal = len(PurePath(search.partition("*")[0] + "x").parts) - 1
    return sorted(
        name
        for name, path in ((name, PurePath(name)) for name in names)
        if (not search.endswith("*") or path.suffix.lower() in SUFFIXES)
        and not any(part.startswith(_HIDDEN) for part in path.parts[literal:])
    )


def _stamps(folder: Path, pattern: str) -> dict[str, str]:
    """Return each of the archive's files with a text that changes when the file does."""
    if pattern.startswith(S3_SCHEME):
        stamps, search = list_objects(pattern)
        return stamps if search in stamps else {n: stamps[n] for n in _readable(stamps, search)}
    found = retried(lambda: {name: (folder / name).stat() for name in list_files(folder, pattern)})
    return {name: f"{s.st_size}-{s.st_mtime_ns}-{s.st_ctime_ns}" for name, s in found.items()}


def index_files(
    site: Site, folder: Path, known: Mapping[str, ArchiveFile]
) -> tuple[ArchiveFile, ...]:
    """Describe each file. One that `known` describes is opened only if it has changed."""
    files, settings = [], site.model_dump_json(include={"archive", "timezone", "sensors"})
    for name, stamp in _stamps(folder, settings_of(site).path).items():
        key = folder, name, settings
        current = (
            file for file in (known.get(name), _seen.get(key)) if file and file.stamp == stamp
        )
        file = next((file for file in current if not file.error), None)
        _seen[key] = file or _inspect(site, folder, ArchiveFile(name, stamp), known.get(name))
        files.append(_seen[key])
    return tuple(files)


def read_file(
    folder: Path, file: ArchiveFile, site: Site, read: Callable[[Table], _Value]
) -> _Value:
    """Open one of the archive's files and `read` it, or raise ArchiveError."""
    is_object = file.path.startswith(S3_SCHEME)
    place = file.path if is_object else folder / file.path

    def attempt() -> _Value:
        path = fetch(file.path, file.stamp) if is_object else folder / file.path
        try:
            with reading(path):
                return read(_open(path, site))
        except ArchiveError as error:
            if cause := passing_cause(error):
                raise cause from None
            if is_object and not path.exists():
                raise OSError(errno.ESTALE, "its copy left the cache too early") from None
            error.args = (str(error).replace(str(path), str(place)),)
            raise

    try:
        return retried(attempt)
    except OSError as error:
        raise ArchiveError(
            f"{place}: cannot be read ({error.strerror or error}); put that right and run again"
        ) from None


def _open(path: Path, site: Site) -> Table:
    settings = settings_of(site)
    numbers = [settings.value] if settings.value else list(site.sensors)
    texts = [name for name in (settings.tag, settings.quality) if name]
    zone = ZoneInfo(settings.timezone or site.timezone)
    return open_table(path, settings, zone, numbers, texts)


def check_columns(site: Site, files: Sequence[ArchiveFile], site_file: Path) -> None:
    """Raise InputError if the site file names what no file has, or must settle how to read one."""
    settings, found = settings_of(site), {name for file in files for name in file.found}
    others = dict.fromkeys(name for file in files for name in file.others)
    wanted = {
        f"archive.{key}": getattr(settings, key) for key in ("time", "tag", "value", "quality")
    }
    if not settings.tag or settings.tag in found:
        wanted |= {f"sensors.{name}": name for name in site.sensors}
    problems = [f"{site_file}: {file.error}" for file in files if file.is_ambiguous][:3] or [
        f"{site_file}: {key}: the archive has no "
        f"{'tag' if settings.tag and key.startswith('sensors') else 'column'} '{name}'; "
        + suggest(name, others or found)
        for key, name in wanted.items()
        if name and name not in found and (found or others)
    ]
    if problems:
        raise InputError("\n".join(problems))


def _inspect(
    site: Site, folder: Path, file: ArchiveFile, before: ArchiveFile | None
) -> ArchiveFile:
    settings = settings_of(site)

    def describe(table: Table) -> ArchiveFile:
        nonlocal file  # the columns count even if the rows then fail
        found, names = set(table.found), list(table.columns)
        if settings.tag in found and settings.time in found:
            tags, names = tags_in(table, settings, list(site.sensors), names)
            found |= tags
        file = replace(
            file,
            found=tuple(sorted(found)),
            others=tuple([n for n in names if n not in found][:_MOST_NAMES_KEPT]),
        )
        if not found & {*site.sensors, settings.value}:
            return replace(file, is_stray=True)
        for name in filter(None, (settings.time, settings.tag, settings.value, settings.quality)):
            if name not in found:
                raise ArchiveError(
                    f"{table.path}: no column '{name}'; "
                    "move the file out of the archive, or mend it"
                )
        good = good_qualities(table, settings, table.path) if settings.quality else ()
        return replace(
            file,
            days=_days_of(table, site.zone),
            row_count=table.row_count,
            good_quality=good,
            undated=_undated(table),
        )

    try:
        return read_file(folder, file, site, describe)
    except ArchiveError as error:
        days = before.days if before else _days_in_name(file.path)
        return replace(
            file,
            days=days,
            error=str(error),
            is_ambiguous=isinstance(error, AmbiguousFile) and before is None,
        )


def _days_of(table: Table, zone: ZoneInfo) -> tuple[date, ...]:
    if (span := table.span()) is None:
        return ()
    first, last = (moment.astimezone(zone).date() for moment in span)
    if (last - first).days < _SHORT_SPAN_DAYS:
        return tuple(days_between(first, last))
    quarters = table.rows([]).select(pl.first().dt.truncate("15m").unique())
    days = quarters.select(pl.first().dt.convert_time_zone(zone.key).dt.date().unique().sort())
    return tuple(days.collect().to_series().drop_nulls())


def _undated(table: Table) -> dict[str, int]:
    dated = table.dropped(datetime(1900, 1, 1, tzinfo=UTC), datetime(2200, 1, 1, tzinfo=UTC))
    return dict(Counter(table.dropped()) - Counter(dated))


def _days_in_name(name: str) -> tuple[date, ...]:
    try:
        return tuple(date(*map(int, found)) for found in _DATE_IN_NAME.findall(name)[-1:])
    except ValueError:
        return ()
