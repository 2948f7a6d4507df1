"""An archive in a database, where each day of the table is one part.

A table has no stamps, so a day's stamp is a digest of its rows. Each run reads the days that it has
not seen, and reads again those within `lookback_days` of the newest day that the last run saw. That
finds late, corrected and deleted rows exactly. Older days keep their stamps, and are not queried.
"""

import hashlib
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.archive import Archive
from leakflow.schemas.errors import InputError
from leakflow.storage.sources.copies import local_copy
from leakflow.storage.sources.databases import Database, Refused
from leakflow.storage.sources.protocol import Listing
from leakflow.storage.sources.selection import Selection
from leakflow.storage.sources.sql_query import FIRST_DAY, LAST_DAY, TableQuery

_DAY = timedelta(days=1)
_WHOLE = "all"  # the one part of a table whose times do not sort
_SAMPLED_DAYS = 5
_FROM = " from "  # in a stamp, between the digest and the day's first time


@dataclass(frozen=True)
class SqlTable:
    """A table, a view or a query's rows."""

    database: Database
    settings: Archive
    zone: ZoneInfo
    selection: Selection

    def listing(self, known: Mapping[str, str]) -> Listing:
        """See `Source`. The days that are read are kept as local copies."""
        if self.database.path and not self.database.path.exists():
            return Listing()
        try:
            return self._listing(self._query(), known)
        except Refused as error:
            if known:  # the site file was right before, so only this site fails
                raise
            raise InputError(str(error)) from None

    def fetch(self, name: str, stamp: str) -> Path:
        """See `Source`. Without a copy, the rows are those that the table has now."""
        part = name.rpartition("/")[2]
        day = None if part == _WHOLE else date.fromisoformat(part)
        return local_copy(part, stamp, lambda file: self._query().rows(day).write_parquet(file))

    def place(self, name: str) -> str:
        """See `Source`."""
        return f"{self.database}, {name.removeprefix(self._prefix)}"

    @property
    def _prefix(self) -> str:
        return f"{self.settings.path or self.database}/"

    def _query(self) -> TableQuery:
        return TableQuery.of(self.database, self.settings, self.zone, self.selection)

    def _listing(self, query: TableQuery, known: Mapping[str, str]) -> Listing:
        listing = Listing(others=[*query.others])
        if query.times is None:
            listing.notes.append(
                f"Warning: the database cannot sort the times in column '{query.columns[0]}', so "
                "each run reads the whole table. Convert them to timestamps in archive.query."
            )
            stamp = _copied(_WHOLE, query.rows(None))
            listing.stamps = {self._prefix + _WHOLE: stamp} if stamp else {}
            return listing
        before = {}
        for name, old in known.items():
            with suppress(ValueError):
                before[date.fromisoformat(name.removeprefix(self._prefix))] = old
        is_sample = self.selection.sample is not None
        days = self._sampled_days(query) if is_sample else self._days(query, before)
        listing.stamps = {f"{self._prefix}{day}": stamp for day, stamp in days if stamp}
        if not known and (stray := query.stray_time()) is not None:
            listing.notes.append(
                f"Not used: rows with times such as '{stray}', which are of no day."
            )
        return listing

    def _days(
        self, query: TableQuery, before: Mapping[date, str]
    ) -> Iterator[tuple[date, str | None]]:
        """Yield each day's stamp, or None for a day without rows.

        A settled day keeps its old stamp. A gap between settled days is searched with one query,
        because its rows may have been loaded since.
        """
        day = max(self.selection.since or FIRST_DAY, FIRST_DAY)
        seen = sorted(old for old in before if old >= day)
        while seen and not query.has_rows(seen[0]):  # retention removes the oldest days
            del seen[0]
        settled, follows_rows = self._settled(seen), False
        while day < LAST_DAY:
            following = [*settled[bisect_left(settled, day) :][:1], LAST_DAY][0]
            if day == following:
                yield day, before[day]
                day, follows_rows = day + _DAY, False
            elif not follows_rows:
                first = query.first_day(day, following)
                day, follows_rows = first or following, bool(first)
            else:
                stamp = _copied(str(day), query.rows(day))
                is_oldest = len(seen) > 1 and day == seen[0]
                if stamp and is_oldest and _first_time(stamp) > _first_time(before[day]):
                    stamp = before[day]  # its first rows expired, but its stored blocks have them
                yield day, stamp
                day, follows_rows = day + _DAY, bool(stamp)

    def _settled(self, seen: list[date]) -> list[date]:
        """Return the days that are not read again."""
        # Days in the future come from a wrong clock. They must not move the look-back window.
        newest = max((day for day in seen if day <= date.today()), default=FIRST_DAY)
        first, last = self.selection.forced or (LAST_DAY, FIRST_DAY)
        oldest_watched = newest - timedelta(days=self.settings.lookback_days)
        return [day for day in seen if day < oldest_watched and not first <= day <= last]

    def _sampled_days(self, query: TableQuery) -> Iterator[tuple[date, str | None]]:
        """Yield the days that were asked for, the first two, and some spread up to the last."""
        if not ((first := query.first_day()) and (last := query.last_day())):
            return
        steps = range(1, _SAMPLED_DAYS)
        spread = {query.first_day(first + (last - first) * step // steps[-1]) for step in steps}
        for day in sorted(
            {first, first + _DAY, *filter(None, spread), *(self.selection.sample or ())}
        ):
            yield day, _copied(str(day), query.rows(day))


def _copied(part: str, rows: pl.DataFrame) -> str | None:
    """Keep a copy of a part's rows, and return their stamp, which their order does not affect."""
    if rows.is_empty():
        return None
    ordered = rows.sort(pl.all(), nulls_last=True)
    digest = hashlib.sha256(ordered.write_csv().encode()).hexdigest()[:32]
    stamp = f"{digest}{_FROM}{ordered[0, 0]}"
    local_copy(part, stamp, rows.write_parquet)
    return stamp


def _first_time(stamp: str) -> str:
    """Return a day's first time as text. Times of one day and form sort in the same way as text."""
    return stamp.partition(_FROM)[2]
