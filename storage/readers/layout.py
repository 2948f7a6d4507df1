"""Which of a table's columns are its clocks, and which belong to each sensor."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from leakflow.schemas.site import Archive
from leakflow.storage.readers.header import (
    SAMPLE_ROWS,
    TIME_ALONE,
    TIME_WORD,
    Header,
    Rows,
    date_and_time,
    filled_cells,
    folded,
    is_moment,
    is_reading,
    mostly,
    positions,
)
from leakflow.storage.readers.zones import is_zone

QUALITY_WORD = re.compile(
    r"(?i)qual|status|calidad|validity|integrity|flag|\bq$|_q[cf]?$"
    r"|(?<![a-z])(is_?)?(good|bad|questionable|(in)?valid|suspect)$"
)
UNIT_COLUMN = re.compile(r"(?i)^(eng\w*[ _.]?)?units?|^eu$|einheit")
ZONE_WORD = re.compile(r"(?i)time.?zone|zeitzone|^tz|utc.?offset|^offset$|^dst$")
_HALF = re.compile(r"(?i)[ap]\.?m\.?")
VALUE_WORD = re.compile(r"(?i)val|reading|wert|avg|mean")
_ASPECT_WORD = re.compile(
    rf"{TIME_WORD.pattern}|value[xy]?|{QUALITY_WORD.pattern[4:]}|ity|code|[\W_]"
)
_EPOCH = re.compile(r"[1-3]\d{9}(\d{3}){0,3}([.,]\d+)?")


@dataclass
class Clock:
    """A column of times, the columns that complete those times, and the columns that they date."""

    column: int
    date_and_time: tuple[int, int] | None = None
    half: int | None = None  # a column of AM and PM
    zone: int | None = None
    dated: dict[str, list[int]] = field(default_factory=dict)  # as `Layout.at`

    @property
    def columns(self) -> set[int]:
        own = (self.column, *(self.date_and_time or ()), self.half, self.zone)
        return {index for index in own if index is not None}


@dataclass
class Layout:
    """The positions of a table's columns."""

    at: dict[str, list[int]]  # by the name that was asked for; a header may repeat a name
    clocks: list[Clock]  # none if the times were not found
    qualities: dict[str, int]  # by the name of the readings that they are about
    unused: list[str]  # describes each unused column that looks like times, zones or qualities
    rivals: list[str]  # columns of times between which the site file must choose


def sensor_by_name(name: PurePosixPath, sheet: str | None, wanted: Sequence[str]) -> str | None:
    """Return the wanted sensor after which a sheet, a file or its folder is named."""

    def words(text: str) -> str:
        return " " + " ".join(re.split(r"[\W_]+", folded(text))) + " "

    for label in filter(None, (sheet, name.stem, name.parent.name)):
        if found := [sensor for sensor in wanted if words(sensor) in words(label)]:
            longest = max(found, key=len)
            return longest if all(words(s) in words(longest) for s in found) else None
    return None


def time_columns(names: Sequence[str], sample: Rows) -> list[int]:
    """Return the columns that hold dates. Of a date and a time side by side, the date."""
    found = []
    for index, name in enumerate(names):
        cells = filled_cells(sample[:SAMPLE_ROWS], index)
        is_epoch = TIME_WORD.search(name) and mostly(_EPOCH.fullmatch, cells)
        has_dates = mostly(is_moment, cells) and not mostly(TIME_ALONE.fullmatch, cells)
        if (is_epoch or has_dates) and not mostly(is_zone, cells):
            found.append(index)
    return found


def ticks(sample: Rows, clock: int) -> bool:
    """Whether a column's times differ from row to row, unlike a date of export or of service."""
    columns = date_and_time(sample, clock) or (clock,)
    cells = [
        tuple(row[i] for i in columns)
        for row in sample[:SAMPLE_ROWS]
        if len(row) > max(columns) and row[clock]
    ]
    return 2 * len({*cells}) > len(cells)


def layout_of(
    header: Header,
    sample: Rows,
    settings: Archive,
    numbers: Sequence[str],
    texts: Sequence[str],
    own_sensor: str | None,
    is_dated: bool,
) -> Layout:
    """Return where the columns are. `own_sensor` is the one that the file is named after."""
    names, sample = header.names, sample[:SAMPLE_ROWS]
    at = positions(names, [*filter(None, [settings.time]), *numbers, *texts])
    named_time = at.pop(settings.time, []) if settings.time else []
    if not is_dated:
        return Layout(at, [Clock(index, dated=at) for index in named_time[:1]], {}, [], [])
    taken = {index for where in at.values() for index in where}
    times = [index for index in time_columns(names, sample) if index not in taken]
    if (
        own_sensor
        and not at.keys() & {*numbers}
        and (value := _value_column(header, sample, {*times, *named_time})) is not None
    ):
        at[own_sensor] = [value]
    running = [index for index in times if ticks(sample, index)]
    clocks = [] if settings.tag else _own_clocks(names, at, sorted({*running, *named_time}), sample)
    choices = named_time[:1] or running or times
    if not clocks and len(choices) == 1:
        clocks = [Clock(choices[0], dated=at)]
    for clock in clocks:
        _complete(clock, names, sample, taken, is_alone=len(clocks) == 1)
    qualities = (
        {}
        if settings.tag
        else _qualities(names, {n: at[n][0] for n in numbers if n in at}, settings)
    )
    used = {*taken, *qualities.values(), *(index for clock in clocks for index in clock.columns)}
    unused = [
        f"column '{name or index + 1}', which looks like {kind}"
        for index, name in enumerate(names)
        if index not in used and (kind := _kind(name, filled_cells(sample, index), index in times))
    ]
    return Layout(at, clocks, qualities, unused, [] if clocks else [names[i] for i in choices])


def _kind(name: str, cells: Sequence[str], is_time: bool) -> str | None:
    if mostly(is_zone, cells) or mostly(_HALF.fullmatch, cells) or ZONE_WORD.search(name):
        return "zones"
    if is_time or mostly(is_moment, cells):
        return "times"
    return "qualities" if QUALITY_WORD.search(name) else None


def _value_column(header: Header, sample: Rows, times: set[int]) -> int | None:
    """Return the column of readings in a file that holds a single sensor, if that is clear."""
    others = [
        i for i, name in enumerate(header.names) if i not in times and not QUALITY_WORD.search(name)
    ]
    numbers = [i for i in others if any(map(is_reading, filled_cells(sample, i)))]
    named = [i for i in others if VALUE_WORD.search(header.names[i])]
    # Another instrument's column is not this sensor's, whatever the file is called.
    numbers = [i for i in numbers if not re.search(r"[A-Za-z]\W?\d\d", header.names[i])]
    return next((found[0] for found in (named, numbers) if len(found) == 1), None)


def _stem(name: str) -> str:
    """Return the tag within a name such as "FT1 Time", "FT1 Value" or "FT1 Quality"."""
    return _ASPECT_WORD.sub("", folded(name))


def _own_clocks(
    names: Sequence[str], at: dict[str, list[int]], times: list[int], sample: Rows
) -> list[Clock]:
    """Return a clock for each group of sensors, if their names or their order give them several."""
    times = sorted({(date_and_time(sample, index) or (index,))[0] for index in times})
    if len(times) < 2:
        return []
    values = [
        i
        for i in range(len(names))
        if i not in times and any(map(is_reading, filled_cells(sample, i)))
    ]
    # Neighbouring time columns, such as local time and UTC, count as one clock.
    groups = [t for n, t in enumerate(times) if not n or any(times[n - 1] < v < t for v in values)]
    is_value_first = bool(values) and values[0] < times[0] and values[-1] < times[-1]
    is_interleaved = len(groups) > 1 and (is_value_first or any(v > groups[-1] for v in values))
    stems = {stem: index for index in times if (stem := _stem(names[index]))}
    clocks: dict[int, Clock] = {}
    for name, where in at.items():
        for index in where:
            beside = (
                [t for t in groups if t > index][:1]
                if is_value_first
                else [t for t in groups if t < index][-1:]
            )
            own = stems.get(_stem(names[index]), beside[0] if beside and is_interleaved else None)
            if own is None:
                return []
            clocks.setdefault(own, Clock(own)).dated.setdefault(name, []).append(index)
    return [*clocks.values()]


def _complete(
    clock: Clock, names: Sequence[str], sample: Rows, taken: set[int], is_alone: bool
) -> None:
    """Find the clock's time of day, its AM or PM, and its zone."""
    clock.date_and_time = date_and_time(sample, clock.column)
    last = max(clock.columns)
    near = (
        sorted(range(len(names)), key=lambda i: abs(i - last - 0.4))
        if is_alone
        else [last + 1, last + 2]
    )
    for index in (i for i in near if i not in taken):
        cells = filled_cells(sample, index)
        if clock.half is None and mostly(_HALF.fullmatch, cells):
            clock.half = index
        elif clock.zone is None and mostly(is_zone, cells):
            clock.zone = index


def _qualities(names: Sequence[str], sensors: dict[str, int], settings: Archive) -> dict[str, int]:
    """Return each sensor's quality column: by its name, or else the plain one just after it."""
    columns = [
        i for i, name in enumerate(names) if QUALITY_WORD.search(name) and i not in sensors.values()
    ]
    by_stem = {_stem(names[index]): index for index in columns[::-1]}
    for_all = (
        positions(names, [settings.quality]).get(settings.quality) if settings.quality else None
    )
    plain = [index for index in columns if not _stem(names[index])]
    is_repeated = len(plain) > 1 or (len(sensors) == 1 and len(names) <= 4)
    found = {}
    for name, index in sensors.items():
        own = by_stem.get(_stem(names[index]) or "\0")
        own = index + 1 if own is None and is_repeated and index + 1 in plain else own
        if own is not None:
            found[name] = own
        elif for_all:
            found[name] = for_all[0]
    return found
