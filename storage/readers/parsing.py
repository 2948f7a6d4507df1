"""Turn a file's raw columns into times and numbers, counting what is lost."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.errors import ArchiveError
from leakflow.schemas.site import Archive
from leakflow.storage.readers.clock import read_clock
from leakflow.storage.readers.header import is_moment
from leakflow.storage.readers.numbers import RowNamer, read_numbers
from leakflow.storage.readers.problems import AmbiguousFile
from leakflow.storage.readers.table import UNREADABLE_TIME, Table
from leakflow.storage.readers.zones import zone_in_label
from leakflow.storage.timestamps import is_newest_first, local_to_utc


def labelled_zone(path: Path, label: str, settings: Archive, zone: ZoneInfo) -> ZoneInfo | int:
    """Return the zone, or the offset, of times that carry none. `archive.timezone` comes first."""
    stated = None if settings.timezone else zone_in_label(label, zone)
    if isinstance(stated, str):
        own = '"UTC"' if stated == "UTC" else "that zone's name"
        raise AmbiguousFile(
            f"{path}: '{label}' seems to be in {stated}, but the site is in {zone.key}",
            f'set archive.timezone = {own} or "{zone.key}"',
        )
    return zone if stated is None else stated


def parse_columns(
    table: Table,
    cells: Mapping[str, pl.Series],
    settings: Archive,
    zone: ZoneInfo | None,
    place: RowNamer,
    separator: str | None = None,
    misshapen: pl.Series | None = None,
    *,
    label: str = "",
    offsets_s: pl.Series | None = None,
    bad: Mapping[str, pl.Series] | None = None,
) -> Table:
    """Return the table holding these columns. A `misshapen` row is dropped, as is a `bad` reading.

    `label` is what the header says of the times, and `offsets_s` what another column does.
    """
    raw_time = cells[table.time].alias(table.time)
    written = {name: cells[name] for name in table.numbers if name in cells}
    date_order = None
    if zone is None:
        rows, newest_first = _seconds(raw_time, written, settings, separator, place)
    else:
        texts = {name: cells[name] for name in table.texts if name in cells}
        clock = read_clock(raw_time, settings.time_format, zone, table.path, place)
        date_order = clock["order"][0] if "order" in clock.columns else None
        rows, newest_first = _moments(table, clock, texts, settings, zone, place, label, offsets_s)
    rows = rows.with_columns(
        reason=pl.when(pl.col("time").is_null())
        .then(pl.lit(UNREADABLE_TIME))
        .when(False if misshapen is None else misshapen)
        .then(pl.lit("row does not fit the header"))
        .otherwise(pl.col("reason").cast(pl.String))
    )
    kept = rows["reason"].is_null()
    if not kept.all():  # footers and the like say nothing about the decimal mark
        written = {name: column.set(~kept, None) for name, column in written.items()}
    times = rows.select(pl.when(kept).then("time")).to_series()
    evidence = {table.time: raw_time} if zone is None and raw_time.dtype == pl.String else {}
    evidence = {name: column.set(~kept, None) for name, column in evidence.items()}
    numbers = read_numbers(written | evidence, settings, separator, place)
    for name, flags in (bad or {}).items():
        is_bad = flags & kept & written[name].is_not_null()
        numbers[name] = numbers[name].select(
            pl.when(~is_bad).then("value"),
            reason=pl.when(is_bad).then(pl.lit("bad quality")).otherwise("reason"),
        )
    losses = [rows.drop_nulls("reason")] + [
        rows.with_columns(numbers[name]["reason"]).drop_nulls("reason") for name in written
    ]
    held = {name: cells[name] for name in table.texts if name in cells}
    held |= {name: numbers[name]["value"] for name in written} | {table.time: times}
    limits = times.to_frame("t").select(first=pl.min("t"), last=pl.max("t")).row(0)
    return replace(
        table,
        row_count=len(times),
        limits=limits if zone and times.count() else None,
        newest_first=newest_first,
        date_order=date_order,
        held=pl.DataFrame(held),
        losses=pl.concat(losses).group_by("time", "reason").len("count"),
    )


def _seconds(
    cells: pl.Series,
    others: Mapping[str, pl.Series],
    settings: Archive,
    separator: str | None,
    place: RowNamer,
) -> tuple[pl.DataFrame, bool]:
    if cells.dtype == pl.String and not any(map(is_moment, cells.drop_nulls().head(1))):
        read = read_numbers({**others, cells.name: cells}, settings, separator, place)
        cells = read[cells.name]["value"]
    elif not cells.dtype.is_numeric():
        cells = pl.repeat(None, len(cells), dtype=pl.Float64, eager=True)
    time = pl.col("time").cast(pl.Float64)
    rows = cells.to_frame("time").select(pl.when(time.is_finite()).then(time), reason=None)
    return rows, is_newest_first(rows["time"])


def _moments(
    table: Table,
    clock: pl.DataFrame,
    texts: Mapping[str, pl.Series],
    settings: Archive,
    zone: ZoneInfo,
    place: RowNamer,
    label: str,
    offsets_s: pl.Series | None,
) -> tuple[pl.DataFrame, bool]:
    wall, offset_s, tags = pl.col("wall"), pl.col("offset_s"), texts.get(settings.tag or "")
    if clock.select((offset_s.is_null() & wall.is_not_null()).any()).item():
        _refuse_dates_alone(
            clock.select(pl.when(offset_s.is_null()).then(wall)).to_series(),
            [*texts.values()],
            table.time,
            place,
        )
        stated = labelled_zone(table.path, label, settings, zone)
        zone, fixed_s = (stated, None) if isinstance(stated, ZoneInfo) else (zone, stated)
        clock = clock.with_columns(pl.coalesce(offset_s, pl.lit(offsets_s), pl.lit(fixed_s)))
    local = clock.select(pl.when(offset_s.is_null()).then(wall)).to_series()
    newest_first = is_newest_first(clock["wall"])
    if newest_first:
        rows = local_to_utc(local.reverse(), zone, tags if tags is None else tags.reverse())
        rows = rows.reverse()
    else:
        rows = local_to_utc(local, zone, tags)
    if local.count() < clock["wall"].count():
        given = clock.select((wall - pl.duration(seconds=offset_s)).dt.replace_time_zone("UTC"))
        rows = rows.with_columns(pl.col("time").fill_null(given.to_series()))
    return rows, newest_first


def _refuse_dates_alone(
    wall: pl.Series, texts: Sequence[pl.Series], name: str, place: RowNamer
) -> None:
    """Refuse a column whose times of day were lost: each sensor then has many rows at midnight."""
    if not (wall.dt.truncate("1d") == wall).all():
        return
    rows = pl.DataFrame({"wall": wall} | {str(i): text for i, text in enumerate(texts)})
    rows = rows.drop_nulls("wall")
    if len(rows) > 2 * rows.n_unique():
        raise ArchiveError(
            f"{place(0)}: column '{name}' has dates without a time of day; "
            "export the date and time in one column, or in two side by side"
        )
