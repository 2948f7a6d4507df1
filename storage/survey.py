"""Look into an archive that has no site file yet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from itertools import combinations
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.errors import ArchiveError, InputError
from leakflow.schemas.site import Archive
from leakflow.storage.archive_index import UNIT_COLUMN
from leakflow.storage.archive_listing import list_files
from leakflow.storage.readers import (
    SUFFIXES,
    Table,
    open_table,
    reading,
    sniff_columns,
    sniff_table,
)
from leakflow.storage.readers.layout import QUALITY_WORD
from leakflow.storage.readers.quality import good_among

_FILES_LOOKED_AT, _MOST_KINDS_OF_FILE, _MOST_STATIONS, _ROWS_LOOKED_AT = 5, 200, 50, 200_000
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
        ("opc_?quality", "quality", "quality_?code", "dataintegrity", "validity", "good", "status"),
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


def survey_archive(pattern: str) -> ArchiveSurvey:
    """Look at a few files, from the first to the last, and at one of each name but for its date."""
    skipped: list[str] = []
    if not (names := [*list_files(Path(), pattern, skipped)]):
        kinds = ", ".join(SUFFIXES)
        raise InputError(f"{pattern}: no file found; give a file, folder or glob of {kinds}")
    steps, by_kind = range(_FILES_LOOKED_AT), {_kind(Path(name)): name for name in names[::-1]}
    picked = {names[step * (len(names) - 1) // steps[-1]] for step in steps}
    picked |= {*by_kind.values()} if len(by_kind) <= _MOST_KINDS_OF_FILE else set()
    contents, files = ArchiveSurvey(), []
    for name in sorted(picked):
        try:
            with reading(Path(name)):
                files.append(_look_at(Path(name), contents))
        except ArchiveError as error:
            contents.notes.append(str(error))
    _list_sensors(contents, files)
    if not contents.units:
        nothing = f"{pattern}: no column of numbers beside the times; export the sensors' readings"
        raise InputError("\n".join(contents.notes) or nothing)
    if len(picked) < len(names):
        contents.notes.append(f"The sensors are those in {len(picked)} of {len(names):,} files.")
    contents.notes += [f"{name} is of no kind that is read." for name in skipped[:_FILES_LOOKED_AT]]
    return contents


def _kind(path: Path) -> str:
    """Return a file's name without its date and its suffixes."""
    stem = path.stem if path.suffix.lower() not in (".gz", ".bz2", ".xz") else Path(path.stem).stem
    return _DATE_IN_NAME.sub("", stem).strip("-_ .")


def _look_at(path: Path, contents: ArchiveSurvey) -> _File:
    table, columns = sniff_table(path), sniff_columns(path)
    # Whether a zone's abbreviation is known depends on the site's zone, which is not yet chosen.
    doubt = None if _ZONED.search(table.doubt or "") else table.doubt
    if doubt and (key := _KEY.search(doubt)) and key[1] not in contents.unsettled:
        contents.unsettled.add(key[1])
        contents.notes.append(f"{table.doubt}.")
    roles, guessed = _row_per_reading(table)
    tag, unit_column = roles.get("tag"), next(filter(UNIT_COLUMN.search, table.columns), None)
    texts = [*dict.fromkeys([*table.texts, *filter(None, [tag, roles.get("quality")])])]
    settings = Archive(
        path=path.name, time=columns.time, timezone="UTC", tag=tag, value=roles.get("value")
    )
    settings = settings.model_copy(update={"time_format": table.doubt and "day-first"})
    rows = (
        open_table(path, settings, ZoneInfo("UTC"), [], texts).rows(texts)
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
            sensors = {_kind(path) or path.parent.name: sensors[names[0]]}
    if sensors and not contents.columns:
        contents.columns = ({"time": columns.time} if columns.time else {}) | roles
        contents.guessed = guessed | (set() if columns.is_time_sure else {"time"})
        if quality := roles.get("quality"):
            _settle_quality(contents, quality, sample[quality].drop_nulls().unique().to_list())
    return _File(path, table.span(), sensors)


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
    if good_among(qualities, Archive(path=".")) is not None:
        return
    if (usual := _USUAL_GOOD.get(column.lower())) is None:
        contents.unsettled.add("good_quality")
    else:
        contents.columns["good_quality"] = [usual]
    contents.notes.append(
        f"{column} holds {', '.join(sorted(qualities)[:6])}: check which are good."
    )


def _list_sensors(contents: ArchiveSurvey, files: Sequence[_File]) -> None:
    """Loggers that write one name at the same times are told apart by their files."""
    shared = {
        name
        for one, other in combinations(files, 2)
        if one.span and other.span and _kind(one.path) != _kind(other.path)
        if 2 * (min(one.span[1], other.span[1]) - max(one.span[0], other.span[0]))
        > one.span[1] - one.span[0]
        for name in one.sensors.keys() & other.sensors.keys()
    }
    for file in files:
        for name, (unit, source) in file.sensors.items():
            if name in shared:
                source = {"column": name} | source | {"file": f"*{_kind(file.path)}*"}
                name = f"{_kind(file.path)} {name}"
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
