"""The queries for a site's rows of one table. Names are quoted, and values are bound."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, Self
from zoneinfo import ZoneInfo

import polars as pl

from leakflow.schemas.archive import Archive
from leakflow.schemas.errors import ArchiveError, suggest
from leakflow.storage.readers import problems
from leakflow.storage.readers.clock import EARLIEST, LATEST
from leakflow.storage.readers.header import TIME_WORD, date_and_time, folded, positions
from leakflow.storage.readers.layout import (
    QUALITY_WORD,
    UNIT_COLUMN,
    ZONE_WORD,
    ticks,
    time_columns,
)
from leakflow.storage.readers.parquet import flattened, sample_of
from leakflow.storage.sources.databases import Database, Refused, sql_library
from leakflow.storage.sources.selection import Selection
from leakflow.storage.sources.sql_times import StoredTimes, stored_times

FIRST_DAY, LAST_DAY = EARLIEST.date(), LATEST.date()

_SAMPLE_ROWS = 1000
_ROWS_TO_SURVEY = 1_000_000  # of one day, when `init` reads every tag
_NAME_PART = re.compile(r'"((?:[^"]|"")+)"|\[([^\]]+)\]|`([^`]+)`|([^.]+)')


@dataclass(frozen=True)
class TableQuery:
    """How to select a site's rows, as worked out from a sample of the table."""

    database: Database
    table: Any  # for SQLAlchemy's FROM
    columns: tuple[str, ...]  # those that are read, with the time first
    conditions: tuple[Any, ...]  # that the site's rows meet
    times: StoredTimes | None
    others: tuple[str, ...]  # columns and tags that are not read
    is_survey: bool  # for `init`, which has no site file and reads every column

    @classmethod
    def of(
        cls, database: Database, settings: Archive, zone: ZoneInfo, selection: Selection
    ) -> Self:
        """Look at the table, or raise `Refused` if the site file does not fit it."""
        table, sample = _table_and_sample(database, settings)
        names = sample.columns
        if sample.is_empty():
            raise ArchiveError(f"{database}: the table or query gives no rows; check its name")
        clock = _time_columns(database, sample, settings, may_guess=not selection.columns)
        spelled = {name: names[at[0]] for name, at in positions(names, selection.columns).items()}
        if settings.tag and settings.tag not in spelled and "." not in settings.tag:
            cure = suggest(settings.tag, names)
            raise Refused(f"archive.tag: {database} has no column '{settings.tag}'; {cure}")
        columns = [*clock, *(name for name in names if _is_read(name, selection))]
        conditions, others = [], [name for name in names if name not in columns]
        for column, values in selection.values_by_column().items():
            if column in spelled:
                seen = sample[spelled[column]].drop_nulls().unique().sort()
                conditions.append(_holds_one_of(seen, values))
                others += seen.cast(pl.String).to_list()
        times = stored_times(sample[clock[0]], settings, zone)
        read = tuple(dict.fromkeys(columns))
        return cls(database, table, read, (*conditions,), times, (*others,), not selection.columns)

    def rows(self, day: date | None) -> pl.DataFrame:
        """Return one day's rows, or with None all of them.

        They come in the database's own order. In SQLite and DuckDB that is the order of writing,
        which tells a correction from the reading that it corrects, and autumn's two 02:30s apart.
        """
        most = _ROWS_TO_SURVEY if self.is_survey else problems.MOST_TEXT_ROWS
        within = self._between(day, day + timedelta(days=1)) if day else ()
        rows = self._select(map(_quoted, self.columns), within, limit=most + 1)
        if len(rows) > most and not self.is_survey:
            cure = "select fewer tags" if day else "convert its times to timestamps"
            raise Refused(f"{self.database}: over {most:,} rows at once; {cure} in archive.query")
        plain = ~pl.selectors.nested() - pl.selectors.binary() - pl.selectors.duration()
        return flattened(rows.lazy()).select(plain).collect()

    def has_rows(self, day: date) -> bool:
        """Return whether the site has any row on a day."""
        within = self._between(day, day + timedelta(days=1))
        return not self._select([self._time], within, limit=1).is_empty()

    def first_day(self, start: date = FIRST_DAY, end: date = LAST_DAY) -> date | None:
        """Return the first day in [start, end) on which the site has rows."""
        return self._day_of(sql_library("sqlalchemy").func.min(self._time), start, end)

    def last_day(self) -> date | None:
        """Return the last day on which the site has rows."""
        return self._day_of(sql_library("sqlalchemy").func.max(self._time), FIRST_DAY, LAST_DAY)

    def stray_time(self) -> str | None:
        """Return a time that belongs to no day: one in another form, or from an unset clock."""
        after_first, before_last = self._between(FIRST_DAY, LAST_DAY)
        found = self._select([self._time], [~after_first | ~before_last], limit=1)
        return None if found.is_empty() else str(found.item())[:40]

    @property
    def _time(self) -> Any:
        return _quoted(self.columns[0])

    def _between(self, start: date, end: date) -> tuple[Any, Any]:
        assert self.times is not None
        low, high = (_bound(self.times.start_of(day)) for day in (start, end))
        return self._time >= low, self._time < high

    def _day_of(self, extreme: Any, start: date, end: date) -> date | None:
        assert self.times is not None
        if not (value := self._select([extreme], self._between(start, end)).to_series()).count():
            return None
        if (day := self.times.day_of(value)) is None:
            raise Refused(
                f"{self.database}: '{str(value[0])[:40]}' in column '{self.columns[0]}' is not "
                "written like the other times; correct it, or convert the times in archive.query"
            )
        return max(day, start)

    def _select(
        self, columns: Any, conditions: Sequence[Any], limit: int | None = None
    ) -> pl.DataFrame:
        statement = sql_library("sqlalchemy").select(*columns).select_from(self.table)
        return self.database.rows(statement.where(*self.conditions, *conditions).limit(limit))


def _quoted(name: str) -> Any:
    sqlalchemy = sql_library("sqlalchemy")
    return sqlalchemy.column(sqlalchemy.quoted_name(name, quote=True))


def _bound(value: object) -> Any:
    """Return a parameter without a type, so that the database takes it as the column's type."""
    sqlalchemy = sql_library("sqlalchemy")
    return sqlalchemy.bindparam(None, value, type_=sqlalchemy.types.NullType())


def _holds_one_of(seen: pl.Series, values: Sequence[str]) -> Any:
    """Return the condition that a column, of which `seen` is a sample, has one of these values.

    To compare in lower case would keep the database from using an index. So the likely spellings
    are listed instead.
    """
    listed: list[object]
    if seen.dtype.is_numeric():
        listed = [int(value) for value in values if re.fullmatch(r"-?\d{1,18}", value)]
    else:
        wanted = {*map(folded, values)}
        listed = [spelling for v in values for spelling in (v, v.upper(), v.lower())]
        listed += [text for text in seen.cast(pl.String) if folded(text) in wanted]
    bound = [_bound(value) for value in dict.fromkeys(listed)]
    return _quoted(seen.name).in_(bound) if bound else sql_library("sqlalchemy").false()


def _is_read(name: str, selection: Selection) -> bool:
    """Return whether the site file names a column or a field of it, or the readers may use it."""
    own = folded(name)
    is_named = any(c == own or c.startswith(own + ".") for c in map(folded, selection.columns))
    helps = any(word.search(name) for word in (QUALITY_WORD, ZONE_WORD, UNIT_COLUMN))
    return is_named or helps or not selection.columns


def _time_columns(
    database: Database, sample: pl.DataFrame, settings: Archive, may_guess: bool
) -> list[str]:
    """Return the column of times, or that of the dates and then that of the times of day."""
    names, cells = sample.columns, sample_of(sample.lazy())
    if settings.time:
        if not (found := positions(names, [settings.time]).get(settings.time)):
            cure = suggest(settings.time, names)
            raise Refused(f"archive.time: {database} has no column '{settings.time}'; {cure}")
    else:
        dated = time_columns(names, cells)
        found = [index for index in dated if ticks(cells, index)] or dated
        found = found or [index for index, name in enumerate(names) if TIME_WORD.search(name)]
        if not found or (len(found) > 1 and not may_guess):
            cure = ", ".join(names[index] for index in found or range(len(names))[:30])
            raise Refused(
                f"{database}: which column holds the times? Set archive.time to one of: {cure}"
            )
    return [names[index] for index in date_and_time(cells, found[0]) or found[:1]]


def _table_and_sample(database: Database, settings: Archive) -> tuple[Any, pl.DataFrame]:
    sqlalchemy = sql_library("sqlalchemy")

    def with_sample(table: Any) -> tuple[Any, pl.DataFrame]:
        first_rows = sqlalchemy.select(sqlalchemy.text("*")).select_from(table).limit(_SAMPLE_ROWS)
        return table, database.rows(first_rows)

    def table_named(name: str, schema: str | None) -> Any:
        return sqlalchemy.table(sqlalchemy.quoted_name(name, quote=True), schema=schema)

    if settings.query:
        # To SQLAlchemy, a colon starts a parameter. The new line ends a comment on the last line.
        text = settings.query.strip().rstrip(";").replace(":", r"\:") + "\n"
        return with_sample(sqlalchemy.text(text).columns().subquery("leakflow_rows"))
    if not settings.table:
        cure = suggest("", database.tables())
        raise Refused(f"{database}: a database; set archive.table or archive.query ({cure})")
    parts = ["".join(part).replace('""', '"') for part in _NAME_PART.findall(settings.table)]
    name, schema = "".join(parts[-1:]), ".".join(parts[:-1]) or None
    try:
        return with_sample(table_named(name, schema))
    except Refused as error:
        refusal = error
    # The name may hold a dot of its own, or be in other letter case.
    if settings.table in (tables := database.tables()) and schema:
        return with_sample(table_named(settings.table, None))
    if schema:
        schema = schema.lower()
        try:
            tables = database.tables(schema)
        except Refused:
            raise refusal from None
    if at := positions(tables, [name]).get(name):
        return with_sample(table_named(tables[at[0]], schema))
    cure = suggest(name, tables) if tables else "check its schema, and the user's rights"
    raise Refused(f"archive.table: {database} has no table '{settings.table}'; {cure}")
