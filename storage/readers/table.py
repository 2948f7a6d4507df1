"""A file of any form as a table of times and readings."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.errors import ArchiveError
from leakflow.schemas.site import Archive
from leakflow.storage.timestamps import to_utc, within

SUFFIXES = (".parquet", ".pq", ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm")


class AmbiguousFile(ArchiveError):
    """A file can be read in more than one way; a key of the site file settles it."""


@dataclass(frozen=True)
class Table:
    """An open file."""

    time: str
    columns: tuple[str, ...]
    found: frozenset[str]
    numbers: tuple[str, ...]
    texts: tuple[str, ...]
    units: dict[str, str]
    row_count: int
    _rows: pl.LazyFrame
    _zone: ZoneInfo | None

    def span(self) -> tuple[datetime, datetime] | None:
        """Return the first and last time."""
        times = pl.col(self.time)
        first, last = self.rows([]).select(a=times.min(), b=times.max()).collect().row(0)
        return None if first is None else (first, last)

    def rows(
        self, names: Sequence[str], start: datetime | None = None, end: datetime | None = None
    ) -> pl.LazyFrame:
        """Return the time and the named columns in [start, end)."""
        rows, clock = self._rows, pl.col(self.time)
        kind = rows.collect_schema()[self.time]
        if self._zone and start and end:
            rows = rows.filter(within(clock, kind, self._zone, start, end))
        rows = rows.select(
            to_utc(clock, kind, self._zone) if self._zone else clock,
            *(
                (pl.col(name) if name in self.found else pl.lit(None))
                .cast(pl.String if name in self.texts else pl.Float64, strict=False)
                .alias(name)
                for name in names
            ),
        )
        rows = rows.filter(clock >= start) if start else rows
        return rows.filter(clock < end) if end else rows

    def dropped(self, start: datetime | None = None, end: datetime | None = None) -> dict[str, int]:
        """Count what was left out, by reason."""
        return {}


def _scan(path: Path) -> pl.LazyFrame:
    if path.suffix in SUFFIXES[:2]:
        return pl.scan_parquet(path, glob=False, hive_partitioning=False)
    return pl.scan_csv(path, glob=False, try_parse_dates=True)


def open_table(
    path: Path,
    settings: Archive,
    zone: ZoneInfo | None,
    numbers: Sequence[str],
    texts: Sequence[str] = (),
) -> Table:
    """Open a file."""
    try:
        rows = _scan(path)
        columns = tuple(rows.collect_schema())
        count = rows.select(pl.len()).collect().item()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise ArchiveError(f"{path}: cannot be read ({error})") from None
    found = frozenset({settings.time, *numbers, *texts} & set(columns))
    return Table(settings.time, columns, found, tuple(numbers), tuple(texts), {}, count, rows, zone)


def sniff_table(path: Path) -> Table:
    """Open a file without settings: `time`, `numbers` and `texts` name its columns by kind."""
    schema = _scan(path).collect_schema()
    time = next((name for name, kind in schema.items() if kind.is_temporal()), next(iter(schema)))
    numbers = [name for name, kind in schema.items() if kind.is_numeric()]
    texts = [name for name in schema if name not in (time, *numbers)]
    return open_table(path, Archive(path=path.name, time=time), ZoneInfo("UTC"), numbers, texts)
