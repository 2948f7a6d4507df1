"""Read written dates and times, settling the order of day and month from the whole file."""

import re
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.errors import ArchiveError
from leakflow.storage.readers.numbers import RowNamer
from leakflow.storage.readers.problems import AmbiguousFile

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {n[:size]: i for i, n in enumerate(_MONTH_NAMES, 1) for size in (3, 4, 9)}
# For each order, which of the date's three fields a, b and c are the year, month and day.
_ORDERS = {"day-first": "cba", "month-first": "cab", "year-first": "abc"}
_COMPACT = r"^((?:19|20)\d\d)(\d\d)(\d\d)[T _-]?(\d\d):?(\d\d):?(\d\d)"
_YEAR_LAST = (
    r"^([A-Za-z ]+\d\d?) (\d\d?:\d\d:[\d.]+(?: [A-Za-z\d:+-]+)?) (\d{4})$"  # Java's, and C's
)
_WRITTEN = r"""(?xi)^'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?
    (?P<a>[0-9]{1,4}|[a-z]{3,9}) [-/.\s年]+ (?P<b>[0-9]{1,2}|[a-z]{3,9}) [-/.,\s月]+
    (?P<c>[0-9]{4}|[0-9]{1,2}) [.日]?
    (?:[T\s,_:-]+ (?P<hour>[01]?[0-9]|2[0-4]) [:.] (?P<minute>[0-5][0-9])
        (?:[:.] (?P<second>[0-5][0-9]|60) (?:[.,](?P<fraction>[0-9]+) | :(?P<ms>[0-9]{3}))? )?
        (?:\s* (?P<half>[ap]) \.?\s?m\.?)?
        \s* (?P<zone>[a-z]{1,5})?
        \s* (?:(?P<sign>[-+]) (?P<hours>[01]?[0-9]) (?::?(?P<minutes>[0-5][0-9]))? )?
        (?:\[[\w/+-]+\])?
    )?$"""
_ROWS_AT_ONCE = 100_000  # a cell's parts take ten times its memory
_CURE = 'set archive.time_format = "day-first" or "month-first"'


def read_written(
    cells: pl.Series, order: str | None, zone: ZoneInfo, path: Path, place: RowNamer
) -> pl.DataFrame:
    """Return each row's `wall` clock time and, where it is written, its `offset_s` from UTC."""
    if cells.str.contains(r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?$").all():  # a short cut
        iso = cells.str.replace("T", " ", literal=True)
        wall = iso.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False)
        if wall.count() == cells.count():
            return wall.to_frame("wall").with_columns(offset_s=pl.lit(None, pl.Int32))
    starts = range(0, max(len(cells), 1), _ROWS_AT_ONCE)
    parts = pl.concat(_split(cells.slice(start, _ROWS_AT_ONCE), zone) for start in starts)
    unordered = parts["needs_order"].fill_null(False)
    proved = None
    if order not in _ORDERS:
        order = proved = _settle_order(
            parts.filter(unordered), cells, unordered.arg_true(), path, place
        )
    wall_times = _wall(parts, order or "day-first")
    _refuse_half_converted(parts, wall_times, cells, place)
    clock = pl.DataFrame({"wall": wall_times, "offset_s": parts["offset_s"]})
    return clock.with_columns(order=pl.lit(proved)) if proved else clock


def _split(cells: pl.Series, zone: ZoneInfo) -> pl.DataFrame:
    """Return the three fields of the date, the time of day and the offset."""

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64, strict=False)

    def month(name: str) -> pl.Expr:
        return pl.col(name).str.to_lowercase().replace_strict(_MONTHS, default=None)

    spaced = cells.str.replace(_COMPACT, "$1-$2-$3 $4:$5:$6").str.replace(_YEAR_LAST, "$1 $3 $2")
    fields = spaced.str.extract_groups(_WRITTEN).struct.unnest()
    half, name = pl.col("half").str.to_lowercase(), pl.col("zone").str.to_uppercase()
    hour = (
        pl.when(half.is_null() | ((half == "p") & (number("hour") > 12)))
        .then(number("hour").fill_null(0))
        .when(number("hour") <= 12)
        .then(number("hour") % 12 + 12 * (half == "p"))
    )
    seconds = 3600 * hour + 60 * number("minute").fill_null(0) + number("second").fill_null(0)
    fraction = pl.coalesce("fraction", "ms").str.pad_end(6, "0").str.head(6).cast(pl.Int64)
    size_s = 3600 * number("hours") + 60 * number("minutes").fill_null(0)
    offset_s = pl.coalesce(
        pl.when(pl.col("sign") == "-").then(-size_s).otherwise(size_s),
        name.replace_strict(zone_names(zone), default=None, return_dtype=pl.Int64),
    )
    is_known = name.is_null() | offset_s.is_not_null()
    fixed_order = (
        pl.when(pl.col("a").str.contains(r"^\d{4}$"))
        .then(pl.lit("year-first"))
        .when(number("a").is_null() & month("a").is_not_null())
        .then(pl.lit("month-first"))
        .when(number("b").is_null() & month("b").is_not_null())
        .then(pl.lit("day-first"))
    )
    return fields.select(
        a=pl.coalesce(number("a"), month("a")),
        b=pl.coalesce(number("b"), month("b")),
        c=number("c"),
        of_day_us=pl.when(is_known).then(seconds * 1_000_000 + fraction.fill_null(0)),
        offset_s=offset_s.cast(pl.Int32),
        order=fixed_order,
        needs_order=fixed_order.is_null() & number("a").is_not_null() & number("b").is_not_null(),
    )


def zone_names(zone: ZoneInfo) -> dict[str, int]:
    """Return the offset [s] for each name of UTC, and for each of the zone's own abbreviations.

    Other abbreviations are not read, because CST, for example, names several zones.
    """
    seasons = [datetime(y, month, 15, tzinfo=zone) for y in (2030, 2025) for month in (1, 7)]
    own = {str(t.tzname()).upper(): (t.utcoffset() or timedelta()) for t in seasons}
    return {n: int(t.total_seconds()) for n, t in own.items()} | {"Z": 0, "UTC": 0, "GMT": 0}


def _wall(parts: pl.DataFrame, order: str) -> pl.Series:
    def field(place: int) -> pl.Expr:
        own = pl.col("order").fill_null(order)
        return pl.coalesce(pl.when(own == o).then(pl.col(f[place])) for o, f in _ORDERS.items())

    year = pl.when(field(0) < 100).then(field(0) + 2000).otherwise(field(0))
    day = (year * 10_000 + field(1) * 100 + field(2)).cast(pl.String)
    midnight = pl.when((field(1) <= 12) & (field(2) <= 31)).then(
        day.str.to_date("%Y%m%d", strict=False).cast(pl.Datetime("us"))
    )
    return parts.select(midnight + pl.duration(microseconds="of_day_us")).to_series()


def _settle_order(
    parts: pl.DataFrame, cells: pl.Series, rows: pl.Series, path: Path, place: RowNamer
) -> str | None:
    """Choose by impossible months, then by readings that run past midnight, then by file name.

    Return None if the order makes no difference.
    """
    if parts.is_empty():
        return None
    has_short_years = bool((parts["c"] < 100).all())
    orders = [order for order in _ORDERS if has_short_years or order != "year-first"]
    walls = {order: _wall(parts, order) for order in orders}
    only_day = walls["day-first"].is_not_null() & walls["month-first"].is_null()
    only_month = walls["month-first"].is_not_null() & walls["day-first"].is_null()
    most = max(wall.count() for wall in walls.values())
    walls = {order: wall for order, wall in walls.items() if wall.count() == most}
    if only_day.any() and only_month.any() and "year-first" not in walls:
        one, other = rows.filter(only_day)[0], rows.filter(only_month)[0]
        cause = f"{place(one)}: '{cells[one]}' has the day first, but '{cells[other]}' the month"
        raise AmbiguousFile(cause, f"export it again with one form of date, or {_CURE}")
    first, *others = walls.values()
    if all(first.equals(other) for other in others):
        return None if others and "day-first" in walls else next(iter(walls))
    for test in (_passes_midnight, lambda wall: _is_in_name(wall, path)):
        if len(passed := [order for order, wall in walls.items() if test(wall)]) == 1:
            return passed[0]
    row = int((first != others[-1]).fill_null(False).arg_max() or 0)
    days = dict.fromkeys(f"{wall[row]:%d %B %Y}" for wall in walls.values() if wall[row])
    raise AmbiguousFile(
        f"{place(rows[row])}: '{cells[rows[row]]}' may be {' or '.join(days)}",
        "set archive.time_format = " + " or ".join(f'"{order}"' for order in walls),
    )


def _passes_midnight(wall: pl.Series) -> bool:
    times = wall.drop_nulls().sort()
    new_day = times.dt.date().diff() > timedelta()
    return bool((new_day & (times.diff() <= timedelta(hours=1))).any())


def _is_in_name(wall: pl.Series, path: Path) -> bool:
    name = re.sub(r"[-_./]", "", f"{path.parent.name} {path.stem}")
    return any(f"{day:%Y%m%d}" in name for day in wall.dt.date().drop_nulls().unique())


def _refuse_half_converted(
    parts: pl.DataFrame, wall: pl.Series, cells: pl.Series, place: RowNamer
) -> None:
    """Refuse dates that a spreadsheet with another order of day and month has converted.

    It swaps day and month for days 1 to 12, and leaves the later days as text.
    """
    day = wall.dt.day()
    left = parts["needs_order"] & day.is_not_null()
    converted = (parts["order"] == "year-first") & day.is_not_null()
    if not (left.any() and converted.any()):
        return
    if (day.filter(left) > 12).all() and (day.filter(converted) <= 12).all():
        row = converted.arg_true()[0]
        raise ArchiveError(
            f"{place(row)}: '{cells[row]}' stands among dates like '{cells.filter(left)[0]}', so a "
            "spreadsheet may have swapped its day and month; use the original export"
        )
