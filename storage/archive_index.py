"""Which days and columns each of an archive's files holds."""

import errno
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, date, datetime
from itertools import chain
from pathlib import Path
from typing import TypeVar
from zoneinfo import ZoneInfo

import polars as pl
from msgspec import Struct
from msgspec.structs import replace

from leakflow.schemas.calendar import day_bounds, days_between, wall_times
from leakflow.schemas.errors import ArchiveError, InputError, suggest
from leakflow.schemas.lifetimes import ALWAYS, lifetimes
from leakflow.schemas.site import Archive, Sensor, Site
from leakflow.storage.digests import fingerprint
from leakflow.storage.readers import AmbiguousFile, Table, open_table, problems, reading
from leakflow.storage.readers.header import positions
from leakflow.storage.readers.layout import UNIT_COLUMN
from leakflow.storage.readers.partitions import Keys, keys_in
from leakflow.storage.readers.problems import check_limit
from leakflow.storage.readers.quality import set_means_good
from leakflow.storage.retrying import passing_cause, retried
from leakflow.storage.sensor_columns import columns_of_sensors, sensors_in
from leakflow.storage.sources import Listing, Source
from leakflow.storage.tags import good_qualities, tags_in, units_by_tag

_Value = TypeVar("_Value")

_DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_/]?([01]\d)[-_/]?([0-3]\d)(?!\d)")
_REVISION = 3
_SHORT_SPAN_DAYS = 3
_MOST_NAMES_KEPT = 300


class ArchiveFile(Struct, frozen=True, gc=False, omit_defaults=True):
    """What one look at a file or a database's day found. It holds while `stamp` is the same."""

    path: str  # relative to the site file, unless the site file's own is absolute or on S3
    stamp: str
    days: tuple[date, ...] = ()
    found: tuple[str, ...] = ()  # the site file's columns and tags that it has
    others: tuple[str, ...] = ()  # some of those that it has besides, for suggestions
    row_count: int = 0
    good_quality: tuple[str, ...] = ()
    undated: dict[str, int] = {}  # dropped rows of no day, by reason
    is_stray: bool = False  # it has nothing of this site's
    error: str | None = None
    is_ambiguous: bool = False  # a key of the site file cures the error
    unused: tuple[str, ...] = ()  # see `Table`
    units: tuple[tuple[str, ...], ...] = ()  # each sensor with a unit that the file states for it
    listed_columns: tuple[str, ...] = ()  # those that it has of the renamed sensors' names
    revision: int = 0  # of the readers that looked
    digest: str = ""  # of its path and stamp
    keys: Keys = ()  # of its partition, where its path may not show them


# The command line's checks and the flow both look, one after the other.
_seen: dict[tuple[str, str, str], ArchiveFile] = {}


def settings_of(site: Site) -> Archive:
    """Return the [archive] table of a site that has one."""
    assert site.archive is not None
    return site.archive


def index_files(
    site: Site, source: Source, listing: Listing, known: Mapping[str, ArchiveFile]
) -> tuple[ArchiveFile, ...]:
    """Describe each listed file. One that `known` describes is opened only if it has changed."""
    files = []
    settings = site.model_dump_json(include={"archive", "timezone", "sensors"})
    for name, stamp in listing.stamps.items():
        file = known.get(name)
        if file and (file.stamp, file.revision, file.error) == (stamp, _REVISION, None):
            files.append(file)
            continue
        key, keys = (source.place(name), name, settings), listing.keys.get(name, ())
        digest = fingerprint(name, stamp)
        fresh = ArchiveFile(name, stamp, revision=_REVISION, digest=digest, keys=keys)
        if not (file := _seen.get(key)) or file.stamp != stamp or file.error:
            _seen[key] = _inspect(site, source, fresh, known.get(name))
        files.append(_with_digest(_seen[key], known.get(name)))
    return tuple(files)


def _with_digest(file: ArchiveFile, before: ArchiveFile | None) -> ArchiveFile:
    """Give an unchanged file a new digest if newer readers take other readings from it.

    Its days are then read again. That concerns quality flags and the keys of partitions.
    """
    if not before or before.stamp != file.stamp or before.error or file.error:
        return file
    has_flags = any(set_means_good(name) is not None for name in (*file.found, *file.others))
    is_same = (before.found, before.good_quality) == (file.found, file.good_quality)
    if is_same and not (has_flags and not file.good_quality):
        return replace(file, digest=before.digest or file.digest)
    return replace(file, digest=fingerprint(file.path, file.stamp, _REVISION))


def read_file(
    source: Source, file: ArchiveFile, site: Site, read: Callable[[Table], _Value]
) -> _Value:
    """Open one of the archive's files and `read` it, or raise ArchiveError."""
    return read_part(source, file.path, file.stamp, lambda path: read(_open(path, file, site)))


def read_part(source: Source, name: str, stamp: str, read: Callable[[Path], _Value]) -> _Value:
    """Fetch a part and `read` it, with retries. An ArchiveError names the part, not its copy."""
    place = source.place(name)

    def attempt() -> _Value:
        path = source.fetch(name, stamp)
        try:
            with reading(path):
                return read(path)
        except ArchiveError as error:
            if cause := passing_cause(error):
                raise cause from None
            if str(path) != place and not path.exists():
                raise OSError(errno.ESTALE, "its copy left the cache too early") from None
            error.args = (str(error).replace(str(path), place),)
            raise

    try:
        return retried(attempt)
    except OSError as error:
        raise ArchiveError(
            f"{place}: cannot be read ({error.strerror or error}); put that right and run again"
        ) from None


def _open(path: Path, file: ArchiveFile, site: Site, more: Sequence[str] = ()) -> Table:
    settings, sensors = settings_of(site), sensors_in(site, file.path)
    columns = [column for own, sensor in sensors.items() for column in sensor.columns(own)]
    numbers = settings.values or [*dict.fromkeys(columns)]
    named = [
        settings.tag,
        settings.tag and settings.quality,
        *(k for s in sensors.values() for k in s.where),
    ]
    texts = [*dict.fromkeys(filter(None, [*named, *more]))]
    zone = ZoneInfo(settings.timezone or site.timezone)
    keys = tuple(dict(keys_in(file.path) + file.keys).items())
    return open_table(path, settings, zone, numbers, texts, file.path, keys)


def check_columns(
    site: Site, files: Sequence[ArchiveFile], site_file: Path, unread: Sequence[str] = ()
) -> None:
    """Raise InputError if the site file names what no file has, or must settle how to read one.

    `unread` has more names to suggest: those that the source did not read.
    """
    settings, found = settings_of(site), {*chain(*{file.found for file in files})}
    others = dict.fromkeys(chain(*dict.fromkeys([file.others for file in files]), unread))
    keys = [(f"archive.{key}", getattr(settings, key)) for key in ("time", "tag", "quality")]
    keys += [("archive.value", name) for name in settings.values]
    keys += [(f"sensors.{name}.where", key) for name, s in site.sensors.items() for key in s.where]
    faults = [
        f"{key}: the archive has no column '{name}'; {suggest(name, others or sorted(found))}"
        for key, name in keys
        if name and name not in found
    ]
    for name, sensor in site.sensors.items() if not settings.tag or settings.tag in found else ():
        if name not in found and _is_due(site, name, files):
            own, kind = sensor.columns(name)[0], "tag" if settings.tag else "column"
            cure = (
                "check its column, file and where"
                if sensor.file or sensor.where
                else suggest(own, others or sorted(found))
            )
            faults.append(f"sensors.{name}: the archive has no {kind} '{own}'; " + cure)
    faults = [str(file.error) for file in files if file.is_ambiguous][:3] or faults * bool(
        found or others
    )
    if faults:
        raise InputError("\n".join(f"{site_file}: {fault}" for fault in faults))


def _is_due(site: Site, sensor: str, files: Sequence[ArchiveFile]) -> bool:
    """Return whether the archive has a whole day on which the sensor existed."""
    if not site.is_dated or (life := lifetimes(site)[f"sensors.{sensor}"]) == ALWAYS:
        return True
    bounds = (day_bounds(day, site.zone) for file in files for day in file.days)
    return any(life.start_s <= a.timestamp() and b.timestamp() <= life.end_s for a, b in bounds)


def _sensors_found(
    table: Table, settings: Archive, sensors: Mapping[str, Sensor]
) -> tuple[set[str], list[str]]:
    """Return the sensors that have readings in the table, and its tags."""
    if settings.tag:
        return (
            tags_in(table, settings, sensors)
            if {settings.tag, table.time} <= table.found
            else (set(), [])
        )
    found = [name for name, sensor in sensors.items() if table.found & {*sensor.columns(name)}]
    if picked := [name for name in found if sensors[name].where]:
        counts = columns_of_sensors(table, picked, sensors).count().collect()
        found = [name for name in found if name not in picked or counts[name].item()]
    return {*found}, []


def _inspect(
    site: Site, source: Source, file: ArchiveFile, before: ArchiveFile | None
) -> ArchiveFile:
    settings, sensors = settings_of(site), sensors_in(site, file.path)

    def describe(table: Table) -> ArchiveFile:
        nonlocal file  # the columns count even if the rows then fail
        own, tags = _sensors_found(table, settings, sensors)
        found, unused = {*table.found} - {*sensors} | own, [*table.unused]
        if (
            table.time_column
            and settings.time
            and not positions([table.time_column], [settings.time])
        ):
            found -= {settings.time} - {*positions(table.columns, [settings.time])}
        if settings.quality and not settings.tag:
            found |= {*positions(table.columns, [settings.quality])}
        file = replace(
            file,
            found=tuple(sorted(found)),
            others=tuple([n for n in (*table.columns, *tags) if n not in found][:_MOST_NAMES_KEPT]),
        )
        value = next((name for name in settings.values if name in found), None)
        if not (own or value):
            return replace(file, is_stray=True)
        needed = [table.time, settings.tag, settings.tag and settings.quality]
        for name in filter(None, [*needed, *(() if value else settings.values[:1])]):
            if name not in table.found:
                raise ArchiveError(
                    f"{table.path}: no column '{name}'; "
                    "move the file out of the archive, or mend it"
                )
        good = (
            good_qualities(table, settings, table.path) if settings.tag and settings.quality else ()
        )
        units = {(n, u) for n in own for c, u in table.stated if c in sensors[n].columns(n)}
        if settings.tag and (column := next(filter(UNIT_COLUMN.search, table.columns), None)):
            units = units_by_tag(_open(table.path, file, site, [column]), settings, sensors, column)
        return replace(
            file,
            days=_days_of(table, site.zone),
            row_count=table.row_count,
            good_quality=good,
            undated=_undated(table),
            unused=(*unused,),
            units=(*sorted(units),),
            listed_columns=_listed_columns(sensors, tags or table.found),
        )

    try:
        return read_file(source, file, site, describe)
    except ArchiveError as error:
        days = before.days if before else _days_in_name(file.path)
        return replace(
            file,
            days=days,
            error=str(error),
            is_ambiguous=isinstance(error, AmbiguousFile) and before is None,
        )


def _listed_columns(sensors: Mapping[str, Sensor], held: Iterable[str]) -> tuple[str, ...]:
    listed = [name for s in sensors.values() if isinstance(s.column, tuple) for name in s.column]
    folded = {name.lower() for name in held} if listed else set()
    return tuple(name for name in listed if name.lower() in folded)


def _days_of(table: Table, zone: ZoneInfo) -> tuple[date, ...]:
    if (span := table.span()) is None:
        return ()
    first, last = (moment.astimezone(zone).date() for moment in span)
    if (last - first).days < _SHORT_SPAN_DAYS:
        days = days_between(first, last)
        check_limit(
            table.path, table.row_count // len(days), problems.MOST_ROWS_AT_ONCE, "rows a day"
        )
        return tuple(days)
    quarters = table.rows([]).group_by(time=pl.first().dt.truncate("15m")).len()
    times, counts = quarters.collect(engine="streaming")
    by_day = pl.DataFrame([wall_times(times, zone).dt.date(), counts]).group_by("time").sum()
    check_limit(table.path, max(by_day["len"], default=0), problems.MOST_ROWS_AT_ONCE, "rows a day")
    return tuple(by_day["time"].drop_nulls().sort())


def _undated(table: Table) -> dict[str, int]:
    dated = table.dropped(datetime(1900, 1, 1, tzinfo=UTC), datetime(2200, 1, 1, tzinfo=UTC))
    return dict(Counter(table.dropped()) - Counter(dated))


def _days_in_name(name: str) -> tuple[date, ...]:
    try:
        return tuple(date(*map(int, found)) for found in _DATE_IN_NAME.findall(name)[-1:])
    except ValueError:
        return ()
