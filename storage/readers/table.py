"""An open file of any form, as times and readings."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path

import polars as pl

from leakflow.storage.readers.numbers import is_sentinel
from leakflow.storage.readers.problems import reading
from leakflow.storage.timestamps import is_newest_first

UNREADABLE_TIME = "unreadable time"
_ORDER_ROWS = 5000  # the first rows of a Parquet file, which show the order of its times


@dataclass(frozen=True)
class Scan:
    """The columns that stay in a Parquet file until they are asked for."""

    rows: pl.LazyFrame
    columns: dict[str, pl.Expr]
    sentinels: Sequence[float] = ()
    held_bytes: int = 0  # of a file that had to be taken into memory
    # The time, if it too stays in the file: its column, and how far that is ahead of UTC.
    clock: tuple[pl.Expr, pl.Datetime, timedelta] | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """An open file. Its columns have the names that were asked for, not the file's spellings."""

    path: Path
    time: str
    numbers: tuple[str, ...]
    texts: tuple[str, ...]
    columns: tuple[str, ...]  # all that the file has, as it spells them
    found: frozenset[str]  # those of `time`, `numbers` and `texts` that the file has
    units: dict[str, str] = field(default_factory=dict)
    sheet: str | None = None
    stated: frozenset[tuple[str, str]] = frozenset()  # each column with every unit given for it
    time_column: str | None = None  # as the file spells it; empty if it has no name
    unused: tuple[str, ...] = ()  # sheets, and columns that look like times, zones or qualities
    doubt: str | None = None  # of a sniffed file: what a key of the site file has to settle
    date_order: str | None = None  # of day and month, if the file proved it
    keys: dict[str, str | None] = field(default_factory=dict)  # texts that its partition gives
    row_count: int = 0
    limits: tuple[datetime, datetime] | None = None
    newest_first: bool | None = False  # None: the times are in the file, and have not been read
    # The columns that are in memory, in file order. A dropped row has a null time.
    held: pl.DataFrame = field(default_factory=pl.DataFrame)
    losses: pl.DataFrame = field(default_factory=pl.DataFrame)  # time, reason, count
    scan: Scan | None = None

    def span(self) -> tuple[datetime, datetime] | None:
        """Return the first and the last time in UTC, if there are any."""
        return self.limits

    def rows(
        self, names: Sequence[str], start: datetime | None = None, end: datetime | None = None
    ) -> pl.LazyFrame:
        """Return the time and the named columns in [start, end), in file order from the oldest.

        Status words, sentinels, infinities and absent columns are null.
        """
        columns = []
        for name in names:
            value = named(name) if name in self.found else pl.lit(None)
            if name in self.keys:
                value = pl.lit(self.keys[name], pl.String)
            elif name in self.texts:
                value = value.cast(pl.String)
            elif name in self.found and self.scan and name in self.scan.columns:
                is_missing = is_sentinel(value, self.scan.sentinels)
                value = pl.when(value.is_finite() & ~is_missing).then(value)
            else:
                value = value.cast(pl.Float64)
            columns.append(value.alias(name))
        rows = self._window(names, start, end).select(named(self.time), *columns)
        return rows.reverse() if self._is_reversed else rows

    def collected(
        self, query: Callable[["Table"], pl.LazyFrame], start: datetime, end: datetime
    ) -> pl.DataFrame:
        """Collect a query of the `rows` in [start, end) whose first column is the time.

        If those are all the file's rows, they show their own order, which saves reading it apart.
        """
        if self.newest_first is not None or not self._lies_within(start, end):
            return query(self).collect()
        frame = query(replace(self, newest_first=False)).collect()
        return frame.reverse() if is_newest_first(frame.to_series(0)[:_ORDER_ROWS]) else frame

    @cached_property
    def _is_reversed(self) -> bool:
        if self.newest_first is None and self.scan and self.scan.clock:
            times = self.scan.rows.select(self.scan.clock[0]).head(_ORDER_ROWS)
            return is_newest_first(times.collect().to_series())
        return bool(self.newest_first)

    def dropped(self, start: datetime | None = None, end: datetime | None = None) -> dict[str, int]:
        """Count the rows and readings left out, by reason. Those with no time are in no range."""
        counts: Counter[str] = Counter()
        if not self.losses.is_empty() and self.losses["count"].sum():
            losses = self.losses.filter(_within(pl.col("time"), start, end))
            counts.update(dict(losses.group_by("reason").agg(pl.sum("count")).iter_rows()))
        if self.scan and self.scan.sentinels:
            names = [name for name in self.numbers if name in self.scan.columns]
            hits = [is_sentinel(named(name), self.scan.sentinels).sum() for name in names]
            with reading(self.path, "Parquet"):
                found = self._window(names, start, end).select(pl.sum_horizontal(0, *hits))
                counts["sentinel"] += found.collect().item()
        return {reason: count for reason, count in sorted(counts.items()) if count}

    def _lies_within(self, start: datetime | None, end: datetime | None) -> bool:
        """Whether every row has a time in [start, end)."""
        if self.limits is None or (len(self.losses) and self.losses["count"].sum()):
            return False
        first, last = self.limits
        return (start is None or start <= first) and (end is None or last < end)

    def _window(
        self, names: Sequence[str], start: datetime | None, end: datetime | None
    ) -> pl.LazyFrame:
        scan = self.scan
        lazy = [scan.columns[name].alias(name) for name in names if scan and name in scan.columns]
        if scan and scan.clock:
            clock, kind, offset = scan.clock
            time = clock.dt.cast_time_unit("us")
            if kind.time_zone is None:
                time = (time - offset if offset else time).dt.replace_time_zone("UTC")
            bounds = (t and _as_stored(t.astimezone(UTC) + offset, kind) for t in (start, end))
            rows = scan.rows
            if not self._lies_within(start, end):  # a filter decodes the times, wanted or not
                rows = rows.filter(clock.is_not_null(), _within(clock, *bounds))
            return rows.select(time.dt.convert_time_zone("UTC").alias(self.time), *lazy)
        if self.time not in self.held.columns:
            kinds = {name: pl.Null() for name in names} | {self.time: pl.Datetime("us", "UTC")}
            return pl.LazyFrame(schema=kinds)
        is_wanted = named(self.time).is_not_null() & _within(named(self.time), start, end)
        wanted = self.held.select(is_wanted).to_series().arg_true()
        first, count = (wanted[0], wanted[-1] - wanted[0] + 1) if len(wanted) else (0, 0)
        rows = self.held.slice(first, count).lazy()
        if scan and lazy:
            rows = pl.concat([rows, scan.rows.slice(first, count).select(lazy)], how="horizontal")
        return rows.filter(is_wanted)


def joined(parts: Sequence[Table]) -> Table:
    """Return the tables of a file's sheets, packed files or clocks as one."""
    first, dated = parts[0], [part.limits for part in parts if part.limits]
    if len(parts) == 1:
        return first
    found = frozenset().union(*(part.found for part in parts))
    names = [name for name in (*first.numbers, *first.texts) if name in found - {first.time}]
    losses = [part.losses.cast({"count": pl.Int64}) for part in parts if not part.losses.is_empty()]
    return replace(
        first,
        columns=tuple(dict.fromkeys(name for part in parts for name in part.columns)),
        found=found,
        units={name: unit for part in parts[::-1] for name, unit in part.units.items()},
        stated=frozenset().union(*(part.stated for part in parts)),
        unused=tuple(dict.fromkeys(note for part in parts for note in part.unused)),
        row_count=sum(part.row_count for part in parts),
        limits=(min(span[0] for span in dated), max(span[1] for span in dated)) if dated else None,
        newest_first=False,
        date_order=next(filter(None, (part.date_order for part in parts)), None),
        held=pl.concat([part.rows(names) for part in parts], how="vertical_relaxed").collect(),
        losses=pl.concat(losses, how="vertical_relaxed") if losses else first.losses,
        scan=None,
    )


def named(name: str) -> pl.Expr:
    """Return a column by its exact name. `pl.col` would take '*' or '^a$' for a pattern."""
    return pl.selectors.by_name(name).as_expr()


def _as_stored(moment: datetime, kind: pl.Datetime) -> pl.Expr:
    """Return a bound of the column's own type, which Parquet statistics can answer."""
    micros = (moment - datetime(1970, 1, 1, tzinfo=UTC)) // timedelta(microseconds=1)
    ticks = {"ms": -(-micros // 1000), "us": micros, "ns": micros * 1000}[kind.time_unit]
    return pl.lit(ticks, pl.Int64).cast(kind)


def _within(
    time: pl.Expr, start: datetime | pl.Expr | None, end: datetime | pl.Expr | None
) -> pl.Expr:
    start, end = (t.astimezone(UTC) if isinstance(t, datetime) else t for t in (start, end))
    after = pl.lit(True) if start is None else time >= start
    return after if end is None else after & (time < end)
