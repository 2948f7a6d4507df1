"""Look into an archive that has no site file yet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.errors import ArchiveError, InputError
from leakflow.schemas.site import Archive
from leakflow.storage.archive_index import read_part
from leakflow.storage.readers import (
    SUFFIXES,
    Table,
    open_table,
    sniff_columns,
    sniff_table,
)
from leakflow.storage.readers.layout import QUALITY_WORD, UNIT_COLUMN
from leakflow.storage.readers.partitions import Keys, is_calendar_key, keys_in
from leakflow.storage.readers.quality import good_among
from leakflow.storage.sources import Listing, Selection, Source, SqlTable, source_of
from leakflow.storage.sources.databases import engine_of_file

_FILES_LOOKED_AT, _MOST_KINDS_OF_FILE, _MOST_STATIONS, _ROWS_LOOKED_AT = 5, 200, 50, 200_000
_FILES_FOR_DATE_ORDER = 20  # any 13 days in a row have one whose number is over 12
# A name that a lake's writer made up, such as part-00001-6f2a or 20260223_031500_00012_k3x9p.
_MADE_UP = re.compile(
    r"(?i)part-\d.*|data_\d+|(\d+-)?[\da-f-]{16,}.*|\d{6}_\d.*|_?\d{5}_[a-z\d]{5}.*"
)
_TYPED_VALUE = re.compile(
    r"(?i)(.*\.)?(value_?)?(float|double|real|int|integer|long)_?(val|value)?"
)
_KEY = re.compile(r"archive\.(time_format|decimal)")
_ZONED = re.compile(r":\d\d [A-Z]{3,4}( \d{4})?' cannot")
_DATE_IN_NAME = re.compile(r"[-_ .]*(?<![A-Za-z\d])(19|20)\d\d([-_.T ]?\d\d){0,5}(?!\d)")
# By key, the names that settle it, the best first; then what only makes a name likely.
_ROLES = {
    "tag": (
        (
            "tag_?name",
            "tag_?path",
            "tag",
            "var_?name",
            "_field",
            "point_?name",
            "name",
            "tag_?id",
            "sensor",
        ),
        r"tag|point|sensor|name|signal|channel|item|variable|\bid\b",
    ),
    "value": (
        ("_?value", "var_?value", "float_?value", "wert", "reading", "val"),
        r"val|reading|wert",
    ),
    "quality": (
        (
            "opc_?quality",
            "quality",
            "quality_?code",
            "dataintegrity",
            "validity",
            "good",
            "status",
            "questionable",
        ),
        QUALITY_WORD.pattern.removeprefix("(?i)"),
    ),
}
_USUAL_GOOD = {"validity": 1, "status": 0}  # in WinCC, and in PI


@dataclass
class ArchiveSurvey:
    """What some of an archive's files hold."""

    columns: dict[str, Any] = field(default_factory=dict)  # keys of [archive]
    guessed: set[str] = field(default_factory=set)  # those of them that could be other columns
    unsettled: set[str] = field(default_factory=set)  # keys that the user must choose
    units: dict[str, str] = field(default_factory=dict)  # by sensor; empty if not stated
    sources: dict[str, dict[str, Any]] = field(default_factory=dict)  # see `Sensor.source`
    first_day: date | None = None
    notes: list[str] = field(default_factory=list)


@dataclass
class _File:
    """One file's sensors: each one's unit, and its source."""

    path: Path
    span: tuple[datetime, datetime] | None
    sensors: dict[str, tuple[str, dict[str, Any]]]
    partition: dict[str, str | None]  # its keys, other than the calendar's and the tag
    date_order: str | None
    order_doubt: str | None


def survey_archive(settings: Archive) -> ArchiveSurvey:
    """Look at a few files, from the first to the last, and at one of each kind.

    `settings` need only say where the archive is. Of a database, a few days are read.
    """
    source, contents = _source(settings), ArchiveSurvey()
    listing = source.listing({})
    label = settings.path or f"${settings.url_env}"
    if not (names := [*listing.stamps]):
        if databases := [name for name in listing.skipped if engine_of_file(Path(name))]:
            raise InputError(f"{label}: {databases[0]} is a database; give that file")
        kinds = ", ".join(SUFFIXES)
        raise InputError(f"{label}: no file found; give a file, folder or glob of {kinds}")
    by_kind = {
        (_kind(Path(name)), *_partition(_keys(name, listing)).items()): name for name in names[::-1]
    }
    picked = _spread(names, _FILES_LOOKED_AT)
    picked |= {*by_kind.values()} if len(by_kind) <= _MOST_KINDS_OF_FILE else set()
    files = _look_at_each(source, listing, sorted(picked), contents)
    if any(file.order_doubt for file in files) and not any(file.date_order for file in files):
        more = _spread(names, _FILES_FOR_DATE_ORDER) | {*names[:_FILES_FOR_DATE_ORDER]}
        files += _look_at_each(source, listing, sorted(more - picked), contents)
        picked |= more
    if _settle_date_order(contents, files):
        order = contents.columns["time_format"]
        files = _look_at_each(source, listing, sorted(picked), contents, order)
    _list_sensors(contents, files)
    if not contents.units:
        nothing = f"{label}: no column of numbers beside the times; export the sensors' readings"
        raise InputError("\n".join(contents.notes) or nothing)
    if isinstance(source, SqlTable):
        table = {"table": source.settings.table, "query": source.settings.query}
        contents.columns = {key: text for key, text in table.items() if text} | contents.columns
        contents.notes += ["The sensors are those in a sample of the table.", *listing.notes]
    elif len(picked) < len(names):
        contents.notes.append(f"The sensors are those in {len(picked)} of {len(names):,} files.")
    skipped = listing.skipped[:_FILES_LOOKED_AT]
    contents.notes += [f"{name} is of no kind that is read." for name in skipped]
    contents.notes = [*dict.fromkeys(contents.notes)]
    return contents


def _source(settings: Archive) -> Source:
    """Return the source. A database's only table need not be named."""
    source = source_of(settings, Path(), ZoneInfo("UTC"), Selection(sample=()))
    if not isinstance(source, SqlTable) or settings.table or settings.query:
        return source
    if len(tables := source.database.tables()) != 1:
        listed = ", ".join(tables[:30]) or "none were found"
        raise InputError(f"{source.database}: choose a table with --table: {listed}")
    return replace(source, settings=settings.model_copy(update={"table": tables[0]}))


def _spread(names: Sequence[str], count: int) -> set[str]:
    return {names[step * (len(names) - 1) // (count - 1)] for step in range(count)}


def _keys(name: str, listing: Listing) -> Keys:
    return tuple(dict(keys_in(name) + listing.keys.get(name, ())).items())


def _partition(keys: Keys) -> dict[str, str | None]:
    return {key: value for key, value in keys if not is_calendar_key(key, value)}


def _kind(path: Path) -> str:
    """Return a file's name without its date and its suffixes; nothing if the name is made up."""
    stem = path.stem if path.suffix.lower() not in (".gz", ".bz2", ".xz") else Path(path.stem).stem
    return "" if _MADE_UP.fullmatch(stem) else _DATE_IN_NAME.sub("", stem).strip("-_ .")


def _settle_date_order(contents: ArchiveSurvey, files: Sequence[_File]) -> bool:
    """Write down the order of day and month, if the files that prove one agree.

    A later file may prove nothing by itself. Return whether a file here is such a one.
    """
    orders = {file.date_order for file in files if file.date_order}
    doubts = [file.order_doubt for file in files if file.order_doubt]
    if len(orders) == 1:
        contents.columns["time_format"] = orders.pop()
        return bool(doubts)
    if doubts:
        contents.unsettled.add("time_format")
        contents.notes.append(f"{doubts[0]}.")
    return False


def _look_at_each(
    source: Source,
    listing: Listing,
    names: Sequence[str],
    contents: ArchiveSurvey,
    date_order: str | None = None,
) -> list[_File]:
    files = []
    for name in names:
        look = partial(_look_at, name, _keys(name, listing), date_order, contents)
        try:
            files.append(read_part(source, name, listing.stamps[name], look))
        except ArchiveError as error:
            contents.notes.append(str(error))
    return files


def _look_at(
    own_name: str, partition: Keys, date_order: str | None, contents: ArchiveSurvey, path: Path
) -> _File:
    table = sniff_table(path, Archive(path=own_name, time_format=date_order), keys=partition)
    columns, doubt = (
        sniff_columns(path, keys=partition),
        (table.doubt or "").replace(str(path), own_name),
    )
    # Whether a zone's abbreviation is known depends on the site's zone, which is not yet chosen.
    key = None if _ZONED.search(doubt) else _KEY.search(doubt)
    order_doubt = doubt if key and "' may be " in doubt else None
    if key and not order_doubt and key[1] not in contents.unsettled:
        contents.unsettled.add(key[1])
        contents.notes.append(f"{doubt}.")
    roles, guessed = _row_per_reading(table)
    tag, unit_column = roles.get("tag"), next(filter(UNIT_COLUMN.search, table.columns), None)
    texts = [*dict.fromkeys([*table.texts, *filter(None, [tag, roles.get("quality")])])]
    settings = Archive(
        path=path.name, time=columns.time, timezone="UTC", tag=tag, value=roles.get("value")
    )
    settings = settings.model_copy(
        update={"time_format": date_order or (table.doubt and "day-first")}
    )
    rows = (
        open_table(path, settings, ZoneInfo("UTC"), [], texts, keys=partition).rows(texts)
        if texts
        else pl.LazyFrame()
    )
    sample = rows.head(_ROWS_LOOKED_AT).collect()
    station = _station(sample, tag, [t for t in texts if not QUALITY_WORD.search(t)])
    sensors: dict[str, tuple[str, dict[str, Any]]] = {}
    if tag:
        keys = [
            *dict.fromkeys(
                filter(None, [tag, station, unit_column if unit_column in texts else None])
            )
        ]
        for row in (
            rows.select(pl.selectors.by_name(keys))
            .unique()
            .collect()
            .drop_nulls(tag)
            .sort(keys)
            .to_dicts()
        ):
            sensors |= _sensor(
                row[tag], row.get(unit_column or "") or "", station, row.get(station or "")
            )
    else:
        stations = sample[station].drop_nulls().unique().sort() if station else [None]
        names = [n for n in table.numbers if n != table.time and not _is_a_quality(n, table)]
        for own in stations:
            for name in names:
                sensors |= _sensor(name, table.units.get(name, ""), station, own)
        if len(names) == 1 and not station and _role("value", names)[0]:
            sensors = {_kind(Path(own_name)) or Path(own_name).parent.name: sensors[names[0]]}
    if sensors and not contents.columns:
        contents.columns = ({"time": columns.time} if columns.time else {}) | roles
        if _TYPED_VALUE.fullmatch(value := roles.get("value", "")):  # a column for each type
            typed = [*dict.fromkeys([value, *filter(_TYPED_VALUE.fullmatch, table.numbers)])]
            contents.columns["value"] = typed if len(typed) > 1 else value
            guessed -= {"value"}
        contents.guessed = guessed | (set() if columns.is_time_sure else {"time"})
        if quality := roles.get("quality"):
            _settle_quality(contents, quality, sample[quality].drop_nulls().unique().to_list())
    others = {key: value for key, value in _partition(partition).items() if key != tag}
    return _File(Path(own_name), table.span(), sensors, others, table.date_order, order_doubt)


def _is_a_quality(name: str, table: Table) -> bool:
    return bool(QUALITY_WORD.search(name)) and not table.units.get(name)


def _sensor(
    name: str, unit: str, station: str | None, own: str | None
) -> dict[str, tuple[str, dict[str, Any]]]:
    if station is None or own is None:
        return {name: (unit, {})}
    return {f"{own} {name}": (unit, {"column": name, "where": {station: own}})}


def _station(sample: pl.DataFrame, tag: str | None, texts: Sequence[str]) -> str | None:
    """Return the column that tells apart rows of one time and tag, if they need it."""
    key = [*sample.columns[:1], *filter(None, [tag])]
    if sample.is_empty() or sample.n_unique(key) > 0.7 * len(sample):
        return None
    telling = (t for t in texts if t != tag and sample.n_unique([*key, t]) > 0.9 * len(sample))
    return next((t for t in telling if sample[t].n_unique() <= _MOST_STATIONS), None)


def _settle_quality(contents: ArchiveSurvey, column: str, qualities: list[str]) -> None:
    if good_among(qualities, Archive(path="."), column) is not None:
        return
    if (usual := _USUAL_GOOD.get(column.lower())) is None:
        contents.unsettled.add("good_quality")
    else:
        contents.columns["good_quality"] = [usual]
    contents.notes.append(
        f"{column} holds {', '.join(sorted(qualities)[:6])}: check which are good."
    )


def _are_concurrent(one: _File, other: _File) -> bool:
    if not (one.span and other.span):
        return False
    overlap = min(one.span[1], other.span[1]) - max(one.span[0], other.span[0])
    return 2 * overlap > one.span[1] - one.span[0]


def _list_sensors(contents: ArchiveSurvey, files: Sequence[_File]) -> None:
    """Loggers that write at the same times are told apart by their partitions, or their files."""
    pairs = [pair for pair in combinations(files, 2) if _are_concurrent(*pair)]
    station_keys = {
        key
        for one, other in pairs
        for key, value in one.partition.items()
        if value and other.partition.get(key) not in (None, value)
    }
    in_partitions, in_files = set[str](), set[str]()  # the names that several loggers write
    for one, other in pairs:
        if one.partition != other.partition:
            in_partitions |= one.sensors.keys() & other.sensors.keys()
        elif _kind(one.path) != _kind(other.path):
            in_files |= one.sensors.keys() & other.sensors.keys()
    for file in files:
        where = {
            key: value for key, value in file.partition.items() if value and key in station_keys
        }
        for name, (unit, source) in file.sensors.items() if where or not station_keys else ():
            if where:
                source = source | {"where": source.get("where", {}) | where}
            if name in in_files:
                source = {"column": name} | source | {"file": f"*{_kind(file.path)}*"}
            elif where and name in in_partitions:
                source = {"column": name} | source
            prefixes = [*where.values()] * (name in in_partitions) + [_kind(file.path)] * (
                name in in_files
            )
            name = " ".join([*prefixes, name])
            if (before := contents.units.get(name)) and unit and unit != before:
                contents.notes.append(
                    f"{file.path}: {name} is in {unit} here, and in {before} elsewhere."
                )
            contents.units[name], contents.sources[name] = before or unit, source
        if file.span and file.sensors:
            contents.first_day = min(file.span[0].date(), contents.first_day or date.max)


def _role(key: str, names: Sequence[str]) -> tuple[list[str], bool]:
    """Return the columns that may be a key's, the likeliest first, and whether that is sure."""
    settling, likely = _ROLES[key]
    for pattern in settling:
        if found := [
            name for name in names if re.fullmatch(pattern, name.replace(" ", "_"), re.IGNORECASE)
        ]:
            return found, True
    found = [name for name in names if re.search(likely, name, re.IGNORECASE)]
    return found, len(found) == 1


def _row_per_reading(table: Table) -> tuple[dict[str, str], set[str]]:
    """Return the tag, value and quality columns, if it has such, and which are guesses."""
    others = [name for name in table.columns if name != table.time]
    texts, numbers = (
        [name for name in kind if name in others and not QUALITY_WORD.search(name)]
        for kind in (table.texts, table.numbers)
    )
    roles = {
        "tag": _role("tag", texts + numbers),
        "value": _role("value", numbers) if _role("value", numbers)[0] else _role("value", texts),
        "quality": _role("quality", others),
    }
    tags, (values, is_one_value) = roles["tag"][0], roles["value"]
    found = {"tag": tags or texts, "value": values or numbers, "quality": roles["quality"][0]}
    # A table with a column for each sensor needs two of numbers, at the least.
    is_narrow = len([name for name in numbers if name not in tags]) <= 1
    if not (found["tag"] and found["value"] and (is_narrow or (is_one_value and tags))):
        return {}, set()
    guessed = {key for key, (_, is_sure) in roles.items() if not is_sure}
    return {key: names[0] for key, names in found.items() if names}, guessed
