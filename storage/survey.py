"""Look into an archive that has no site file yet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from zoneinfo import ZoneInfo

from leakflow.schemas.errors import ArchiveError, InputError
from leakflow.schemas.site import Archive
from leakflow.storage.archive_index import list_files
from leakflow.storage.readers import SUFFIXES, Table, open_table, reading, sniff_table
from leakflow.storage.tags import distinct

_FILES_LOOKED_AT = 5
_TAG = re.compile(r"tag|point|sensor|name|signal|channel|item|variable|\bid\b", re.IGNORECASE)
_VALUE = re.compile(r"val|reading|wert", re.IGNORECASE)
_QUALITY = re.compile(r"qual|status|calidad", re.IGNORECASE)
_KEY = re.compile(r"archive\.(time_format|decimal)")
_TIME = re.compile(r"time|date|stamp|zeit|datum|fecha|hora", re.IGNORECASE)


@dataclass
class Contents:
    """What some of an archive's files hold."""

    columns: dict[str, str] = field(default_factory=dict)  # time, tag, value and quality
    guessed: set[str] = field(default_factory=set)  # those of them that could be other columns
    unsettled: set[str] = field(default_factory=set)  # keys that the user must choose
    units: dict[str, str] = field(default_factory=dict)  # by sensor; empty if not stated
    first_day: date | None = None
    notes: list[str] = field(default_factory=list)


def survey_archive(pattern: str) -> Contents:
    """Look at a few files, from the first to the last, of a file, folder or glob."""
    if not (names := list_files(Path(), pattern)):
        kinds = ", ".join(SUFFIXES)
        raise InputError(f"{pattern}: no file found; give a file, folder or glob of {kinds}")
    steps = range(_FILES_LOOKED_AT)
    picked = dict.fromkeys(names[step * (len(names) - 1) // steps[-1]] for step in steps)
    contents = Contents()
    for name in picked:
        try:
            with reading(Path(name)):
                _add_file(contents, Path(name))
        except ArchiveError as error:
            contents.notes.append(str(error))
    if not contents.units:
        nothing = f"{pattern}: no column of numbers beside the times; export the sensors' readings"
        raise InputError("\n".join(contents.notes) or nothing)
    if len(picked) < len(names):
        contents.notes.append(f"The sensors are those in {len(picked)} of {len(names):,} files.")
    return contents


def _add_file(contents: Contents, path: Path) -> None:
    table = sniff_table(path)
    if table.doubt and (key := _KEY.search(table.doubt)) and key[1] not in contents.unsettled:
        contents.unsettled.add(key[1])
        contents.notes.append(f"{table.doubt}.")
    columns, guessed = _row_per_reading(table)
    if tag := columns.get("tag"):
        units = dict.fromkeys(_tags(path, table, tag), "")
    else:
        units = {name: table.units.get(name, "") for name in table.numbers if name != table.time}
    if not units:
        return
    if any(_TIME.search(name) for name in table.texts if name != table.time):
        guessed.add("time")
    if not contents.columns:
        contents.columns, contents.guessed = {"time": table.time} | columns, guessed
    for name, unit in units.items():
        if (before := contents.units.get(name)) and unit and unit != before:
            contents.notes.append(f"{path}: {name} is in {unit} here, and in {before} elsewhere.")
        contents.units[name] = before or unit
    if span := table.span():
        contents.first_day = min(span[0].date(), contents.first_day or date.max)


def _row_per_reading(table: Table) -> tuple[dict[str, str], set[str]]:
    """Return the tag, value and quality columns, if it has such, and which are guesses."""

    def named(pattern: re.Pattern[str], among: Sequence[str]) -> list[str]:
        return [name for name in among if pattern.search(name) and name != table.time]

    others = [name for name in table.columns if name != table.time]
    qualities = named(_QUALITY, others)
    texts, numbers = (
        [name for name in kind if name in others and name not in qualities]
        for kind in (table.texts, table.numbers)
    )
    tags, values = named(_TAG, texts + numbers), named(_VALUE, numbers + texts)
    found = {"tag": tags or texts, "value": values or numbers, "quality": qualities}
    # A table with a column for each sensor needs two of numbers, at the least.
    is_narrow = len([name for name in numbers if name not in tags]) <= 1
    if not (found["tag"] and found["value"] and (is_narrow or (len(values) == 1 and tags))):
        return {}, set()
    guessed = {key for key, names in found.items() if len(names) > 1}
    guessed |= {key for key, names in (("tag", tags), ("value", values)) if not names}
    return {key: names[0] for key, names in found.items() if names}, guessed


def _tags(path: Path, table: Table, tag: str) -> list[str]:
    if tag not in table.texts:  # tags that are numbers
        settings = Archive(path=path.name, time=table.time)
        table = open_table(path, settings, ZoneInfo("UTC"), [], [tag])
    return [name for name in distinct(table, tag) if name]
