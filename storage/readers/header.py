"""Find the header, the units and the first row of data among a file's first rows."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

Rows = Sequence[Sequence[str]]

SAMPLE_ROWS = 200  # of data, from which a column's kind is judged
HEAD_ROWS = 1000  # room for a preamble that describes every tag
BLANKS = " \t\r\n\xa0\u2009\u202f\u3000\u200b\ufeff"

_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?")
_MOMENT = re.compile(r"\d[-/.年 ](\d\d?|[A-Za-z]{3,9})[-/.月 ]+\d|\d:\d\d|\d{8}T\d")
_DATE_ALONE = re.compile(r"\w{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}( 00:00:00)?")
TIME_ALONE = re.compile(r"(?i)(1899-12-3[01] )?\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)?")
TIME_WORD = re.compile(
    r"(?i)time|stamp|^ts$|date|datum|zeit|fecha|hora|heure|tijd|时间|время|^t(_s)?$"
)
_MEAN = re.compile(r"(?i)(avg|ave?|average|mean|mittel\w*|moy\w*|media|promedio|val|value|wert)\.?")
_ASPECT = re.compile(
    rf"{_MEAN.pattern}|(min\w*|max\w*|std\w*|sum|count|first|last|quality|status|time\w*)\.?"
)
_WITH_UNIT = re.compile(rf"({_NUMBER.pattern}) ?([^\W\d_]|[°%])[^\s:]{{0,7}}")
_UNIT = re.compile(r"(?i)[(\[]?(\S{1,4}/(s|h|hr|min|d)|m?bar[ag]?|[km]?pa|psi[ag]?|m|gpm)[)\]]?")


@dataclass(frozen=True)
class Header:
    """A file's column names. Rows count from 0."""

    names: tuple[str, ...] = ()
    first_data_row: int = 0
    units: dict[str, str] = field(default_factory=dict)
    matches: int = 0  # how many of the wanted names it has
    has_data: bool = False
    preamble: Rows = ()  # the rows above it

    @property
    def merit(self) -> tuple[int, bool, int]:
        """How well this reading of the file fits, to choose a separator or a sheet."""
        return self.matches, self.has_data, sum(map(bool, self.names))


def trimmed(cell: str | None) -> str:
    """Return a cell without the space around it."""
    return (cell or "").strip(BLANKS)


def folded(name: str) -> str:
    """Return a name without what differs only by letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", trimmed(name)).casefold().split())


def positions(names: Sequence[str], wanted: Sequence[str]) -> dict[str, list[int]]:
    """Return the columns with each wanted name: the exact matches, or else those when `folded`."""
    exact: dict[str, list[int]] = {}
    loose: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        exact.setdefault(name, []).append(index)
        if name not in wanted:  # an exact match is not also another name's loose match
            loose.setdefault(folded(name), []).append(index)
    return {name: at for name in wanted if (at := exact.get(name) or loose.get(folded(name)))}


def is_number(cell: str) -> bool:
    """Whether it looks like a number, with either decimal mark."""
    return len(cell) < 60 and bool(_NUMBER.fullmatch(cell)) and not is_moment(cell)


def is_reading(cell: str) -> bool:
    """Whether it looks like a number, with or without a unit after it."""
    return is_number(cell) or bool(
        _WITH_UNIT.fullmatch(cell) and " " in cell and not is_moment(cell)
    )


def is_moment(cell: str) -> bool:
    """Whether it looks like a date or a time of day."""
    return len(cell) < 60 and bool(_MOMENT.search(cell))


def find_header(rows: Rows, wanted: Sequence[str]) -> Header:
    """Return the row with most of the wanted names (the time's first), or else the likeliest."""
    keys = {folded(name) for name in wanted}
    counts = [len(keys.intersection(map(folded, row))) if keys else 0 for row in rows]
    at = _likeliest_header(rows) if max(counts, default=0) < 2 else None
    if any(counts) and (at is None or not counts[at]):
        at = counts.index(max(counts))
    if at is None:
        return Header()
    if at and _is_subheader(rows[at]) and any(rows[at - 1]):
        at -= 1
    names = _with_subheader(rows[at], rows[at + 1]) if at + 1 < len(rows) else list(rows[at])
    if wanted and not positions(names, wanted[:1]):
        # A header of two rows may name the time in one and the sensors in the other.
        for row in rows[max(at - 2, 0) : at + 3]:
            for index in positions(row[: len(names)], wanted[:1]).get(wanted[0], []):
                names[index] = names[index] if folded(names[index]) in keys else row[index]
    first = at + 1
    while first < len(rows) and not any(is_number(c) or is_moment(c) for c in rows[first]):
        first += 1
    below = [row for row in rows[at + 1 : first] if any(row)]
    near = [*below, *rows[max(at - 1, 0) : at]]
    unit_row = next((row for row in near if any(map(_UNIT.fullmatch, row))), (below or [[]])[0])
    units = {n: u.strip("()[]") for n, u in zip(names, unit_row, strict=False) if n and u}
    has_data = any(map(_is_data, rows[first:]))
    return Header(tuple(names), first, units, len(positions(names, wanted)), has_data, rows[:at])


def _is_subheader(row: Sequence[str]) -> bool:
    """Whether the row repeats words such as Min, Avg and Max."""
    words = [cell for cell in row if _ASPECT.fullmatch(cell)]
    return len({*words}) > 1 and 2 * len(words) > len(row) - 1 and len(words) > len({*words})


def _with_subheader(names: Sequence[str], below: Sequence[str]) -> list[str]:
    """Return a name for each column, where a tag stands above columns such as Min, Avg and Max.

    The column of means gets the tag's own name. The others get names such as "FT1 Min".
    """
    if any(is_number(cell) or is_moment(cell) for cell in below):
        return list(names)
    names = list(names)
    if _is_subheader(below):  # the last tag's columns may reach beyond the row of names
        names += [""] * (len(below) - len(names))
    starts = [i for i, name in enumerate(names) if name and (not i or name != names[i - 1])]
    for first, stop in pairwise([*starts, len(names)]):
        tag, span = names[first], [i for i in range(first, min(stop, len(below))) if below[i]]
        if len(span) > 1 and all(_ASPECT.fullmatch(below[i]) for i in span):
            for i in span:
                names[i] = tag if _MEAN.fullmatch(below[i]) else f"{tag} {below[i]}"
    if below and names and not names[0] and TIME_WORD.search(below[0]):
        names[0] = below[0]
    return names


def _is_data(row: Sequence[str]) -> bool:
    return sum(map(is_reading, row)) + any(map(is_moment, row)) >= 2


def _likeliest_header(rows: Rows) -> int | None:
    filled = [index for index, row in enumerate(rows) if any(row)]
    start = next(
        (
            index
            for place, index in enumerate(filled[1:], 1)
            if all(_is_data(rows[later]) for later in filled[place : place + 3])
        ),
        None,
    )
    if start is None:
        return max(filled[:20], key=lambda index: _name_count(rows[index]), default=None)
    width = len(rows[start])

    def merit(index: int) -> tuple[bool, int]:
        count = _name_count(rows[index][:width])
        return 2 * count > width and any(map(TIME_WORD.search, rows[index])), count

    return max([index for index in filled if index < start][-12:], key=merit)


def _name_count(row: Sequence[str]) -> int:
    return len({c for c in row if c and not (is_number(c) or is_moment(c) or _UNIT.fullmatch(c))})


def mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    """Whether more than half of the cells pass the test."""
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def filled_cells(rows: Rows, index: int) -> list[str]:
    """Return the cells of one column that are not empty."""
    return [row[index] for row in rows if 0 <= index < len(row) and row[index]]


def date_and_time(rows: Rows, index: int) -> tuple[int, int] | None:
    """Return the columns of the date and the time of day, if `index` is one of such a pair."""
    for date, time in (
        (index, index + 1),
        (index - 1, index),
        (index, index - 1),
        (index + 1, index),
    ):
        dates, times = filled_cells(rows, date), filled_cells(rows, time)
        if mostly(TIME_ALONE.fullmatch, times) and mostly(_DATE_ALONE.fullmatch, dates):
            return date, time
    return None
