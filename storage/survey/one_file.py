"""Survey one file: its sensors, and the keys of [archive] that are needed to read it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.site import Archive
from leakflow.schemas.survey import Survey
from leakflow.storage.readers import Table, open_table, sniff_columns, sniff_table
from leakflow.storage.readers.layout import QUALITY_WORD, UNIT_COLUMN
from leakflow.storage.readers.partitions import Keys, is_calendar_key
from leakflow.storage.readers.quality import good_among
from leakflow.storage.survey.roles import candidates, column_roles

_MOST_STATIONS = 50
_ROWS_LOOKED_AT = 200_000
# A name that a lake's writer made up, such as part-00001-6f2a or 20260223_031500_00012_k3x9p.
_MADE_UP = re.compile(
    r"(?i)part-\d.*|data_\d+|(\d+-)?[\da-f-]{16,}.*|\d{6}_\d.*|_?\d{5}_[a-z\d]{5}.*"
)
# One of several value columns, each for one data type, such as floatvalue and intvalue.
_TYPED_VALUE = re.compile(
    r"(?i)(.*\.)?(value_?)?(float|double|real|int|integer|long)_?(val|value)?"
)
_DATE_IN_NAME = re.compile(r"[-_ .]*(?<![A-Za-z\d])(19|20)\d\d([-_.T ]?\d\d){0,5}(?!\d)")
# These three recognise the message of a reader that could not read a file without a key.
_NEEDED_KEY = re.compile(r"archive\.(time_format|decimal)")
_UNKNOWN_ZONE = re.compile(r":\d\d [A-Z]{3,4}( \d{4})?' cannot")
_DAY_OR_MONTH = "' may be "
_USUAL_GOOD = {"validity": 1, "status": 0}  # the good value of these columns in WinCC and in PI


class FoundSensor(NamedTuple):
    """A sensor's unit as the file states it, and the keys that find its readings."""

    unit: str
    source: dict[str, Any]


@dataclass(frozen=True)
class SurveyedFile:
    """What one file holds."""

    path: Path
    span: tuple[datetime, datetime] | None
    sensors: dict[str, FoundSensor]
    partition: dict[str, str | None]  # its folders' keys, apart from dates and the tag
    date_order: str | None  # "day-first" or the like, if the file proves it
    order_doubt: str | None  # the reader's message, if the file's dates can be read in two ways


def kind_of(path: Path) -> str:
    """Return a file's name without its date and suffixes; empty if a program made the name up.

    >>> kind_of(Path("north_2026-03-02.csv.gz")), kind_of(Path("part-00001.parquet"))
    ('north', '')
    """
    stem = path.stem if path.suffix.lower() not in (".gz", ".bz2", ".xz") else Path(path.stem).stem
    return "" if _MADE_UP.fullmatch(stem) else _DATE_IN_NAME.sub("", stem).strip("-_ .")


def without_dates(keys: Keys) -> dict[str, str | None]:
    """Return the partition keys that divide the stations or the tags, and not the time."""
    return {key: value for key, value in keys if not is_calendar_key(key, value)}


def survey_file(
    name: str, keys: Keys, date_order: str | None, survey: Survey, path: Path
) -> SurveyedFile:
    """Look into the archive's file `name`, whose local copy is at `path`.

    The first file that has sensors also sets the survey's keys.
    """
    table = sniff_table(path, Archive(path=name, time_format=date_order), keys=keys)
    columns = sniff_columns(path, keys=keys)
    order_doubt = _note_doubt((table.doubt or "").replace(str(path), name), survey)
    roles, guessed = column_roles(table)
    tag, quality = roles.get("tag"), roles.get("quality")
    texts = [*dict.fromkeys([*table.texts, *filter(None, [tag, quality])])]
    settings = Archive(
        path=path.name,
        time=columns.time,
        timezone="UTC",
        # Only the text columns are needed here, so any order of day and month will do.
        time_format=date_order or ("day-first" if table.doubt else None),
        tag=tag,
        value=roles.get("value"),
    )
    rows = pl.LazyFrame()
    if texts:
        rows = open_table(path, settings, ZoneInfo("UTC"), [], texts, keys=keys).rows(texts)
    sample = rows.head(_ROWS_LOOKED_AT).collect()
    station = _station_column(sample, tag, [t for t in texts if not QUALITY_WORD.search(t)])
    if tag:
        unit = next(filter(UNIT_COLUMN.search, table.columns), None)
        sensors = _sensors_in_rows(rows, tag, station, unit if unit in texts else None)
    else:
        sensors = _sensors_in_columns(table, sample, station, Path(name))
    if sensors and not survey.keys:
        survey.keys = ({"time": columns.time} if columns.time else {}) | roles
        survey.guessed = guessed if columns.is_time_sure else guessed | {"time"}
        _note_typed_values(table, survey)
        if quality:
            _note_qualities(quality, sample[quality].drop_nulls().unique().to_list(), survey)
    partition = {key: value for key, value in without_dates(keys).items() if key != tag}
    return SurveyedFile(Path(name), table.span(), sensors, partition, table.date_order, order_doubt)


def _note_doubt(doubt: str, survey: Survey) -> str | None:
    """Leave to the user the key that a reader asked for.

    A doubt about the order of day and month is returned instead: another file may settle it.
    """
    # Whether a zone's abbreviation is known depends on the site's zone, which is not yet chosen.
    if _UNKNOWN_ZONE.search(doubt) or not (key := _NEEDED_KEY.search(doubt)):
        return None
    if _DAY_OR_MONTH in doubt:
        return doubt
    if key[1] not in survey.unsettled:
        survey.unsettled.add(key[1])
        survey.notes.append(f"{doubt}.")
    return None


def _station_column(sample: pl.DataFrame, tag: str | None, texts: Sequence[str]) -> str | None:
    """Return the column that tells stations apart, if many rows share their time and tag."""
    key = [*sample.columns[:1], *filter(None, [tag])]
    if sample.is_empty() or sample.n_unique(key) > 0.7 * len(sample):
        return None
    telling = (t for t in texts if t != tag and sample.n_unique([*key, t]) > 0.9 * len(sample))
    return next((t for t in telling if sample[t].n_unique() <= _MOST_STATIONS), None)


def _sensors_in_rows(
    rows: pl.LazyFrame, tag: str, station_column: str | None, unit_column: str | None
) -> dict[str, FoundSensor]:
    """Return a sensor for each tag at each station."""
    columns = [*dict.fromkeys(filter(None, [tag, station_column, unit_column]))]
    distinct = rows.select(pl.selectors.by_name(columns)).unique().collect()
    sensors: dict[str, FoundSensor] = {}
    for row in distinct.drop_nulls(tag).sort(columns).to_dicts():
        unit = row[unit_column] if unit_column else None
        station = row[station_column] if station_column else None
        sensors |= _at_station(row[tag], unit or "", station_column, station)
    return sensors


def _sensors_in_columns(
    table: Table, sample: pl.DataFrame, station_column: str | None, path: Path
) -> dict[str, FoundSensor]:
    """Return a sensor for each column of numbers at each station."""
    names = [
        name
        for name in table.numbers
        if name != table.time and (table.units.get(name) or not QUALITY_WORD.search(name))
    ]
    stations = sample[station_column].drop_nulls().unique().sort() if station_column else [None]
    sensors: dict[str, FoundSensor] = {}
    for station in stations:
        for name in names:
            sensors |= _at_station(name, table.units.get(name, ""), station_column, station)
    if len(names) == 1 and not station_column and candidates("value", names).names:
        return {kind_of(path) or path.parent.name: sensors[names[0]]}  # a file for each sensor
    return sensors


def _at_station(
    name: str, unit: str, station_column: str | None, station: str | None
) -> dict[str, FoundSensor]:
    if station_column is None or station is None:
        return {name: FoundSensor(unit, {})}
    source = {"column": name, "where": {station_column: station}}
    return {f"{station} {name}": FoundSensor(unit, source)}


def _note_typed_values(table: Table, survey: Survey) -> None:
    """List all the value columns, if the table has one for each data type."""
    if _TYPED_VALUE.fullmatch(value := survey.keys.get("value", "")):
        typed = [*dict.fromkeys([value, *filter(_TYPED_VALUE.fullmatch, table.numbers)])]
        survey.keys["value"] = typed if len(typed) > 1 else value
        survey.guessed.discard("value")


def _note_qualities(column: str, qualities: list[str], survey: Survey) -> None:
    """Ask for `good_quality`, unless the readers can tell which of the qualities are good."""
    if good_among(qualities, Archive(path="."), column) is not None:
        return
    if (usual := _USUAL_GOOD.get(column.lower())) is None:
        survey.unsettled.add("good_quality")
    else:
        survey.keys["good_quality"] = [usual]
    survey.notes.append(f"{column} holds {', '.join(sorted(qualities)[:6])}: check which are good.")
