"""Run one query on SQLite, DuckDB or a server: read-only, with a time-out and retries.

A server's URL is a secret. It is read from the environment for each connection, and is never kept,
logged or shown: messages name its variable, and a driver's own words are cleared of its parts.
"""

import errno
import logging
import os
import re
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from decimal import Decimal
from functools import partial
from importlib import import_module
from pathlib import Path
from threading import Thread
from typing import Any, TypeVar

import polars as pl

from leakflow.schemas.errors import ArchiveError
from leakflow.storage.retrying import retried

SQLITE, DUCKDB = "sqlite", "duckdb"

_Value = TypeVar("_Value")
_ROWS_AT_ONCE = 50_000  # as Python objects
_CONNECT_S, _STOP_S = 10, 5
_READ_ONLY = {
    "postgresql": "SET TRANSACTION READ ONLY",
    "oracle": "SET TRANSACTION READ ONLY",
    "mysql": "START TRANSACTION READ ONLY",
    "mariadb": "START TRANSACTION READ ONLY",
}
_MAY_PASS = re.compile(
    r"(?i)\b(dead)?lock(ed)?\b|\bbusy\b|time-?out|timed out|\bconnection\b|with recovery|disk i/o"
)
_REFUSED_LOGIN = {
    "refused the login": re.compile(r"(?i)password|authenticat|denied|login|role .* not|pg_hba"),
    "has no such database": re.compile(r"(?i)database .* does not exist|unknown database"),
}


class Refused(ArchiveError):
    """The database cannot be read as the site file asks, and trying again would not help."""


def engine_of_file(path: Path) -> str | None:
    """Return SQLITE or DUCKDB if the file's first bytes show that it is such a database."""
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(16)
            if start == b"SQLite format 3\0":
                return SQLITE
            if start[8:12] == b"DUCK":
                return DUCKDB
    return None


def sql_library(name: str) -> Any:
    """Return a module of the extra `sql`. They are slow to import, and most sites need none."""
    try:
        return import_module(name)
    except ImportError:
        raise Refused(f"reading this database needs {name}; install leakflow[sql]") from None


@dataclass(frozen=True)
class Database:
    """A server whose URL is in a variable, or else a file."""

    url_env: str | None
    path: Path | None
    timeout_s: float

    def __str__(self) -> str:
        return f"${self.url_env}" if self.url_env else str(self.path)

    def rows(self, statement: Any) -> pl.DataFrame:
        """Return the rows of a SQLAlchemy statement."""
        return self._run(lambda session: session.rows(statement))

    def tables(self, schema: str | None = None) -> list[str]:
        """Return the names of a schema's tables and views."""
        return sorted(self._run(lambda session: session.tables(schema)))

    def _run(self, work: Callable[["_Session"], _Value]) -> _Value:
        try:
            return retried(partial(self._within_time, work))
        except OSError as error:
            reason = error.strerror
        raise ArchiveError(f"{self}: {reason}")  # without the cause, which a caller would retry

    def _within_time(self, work: Callable[["_Session"], _Value]) -> _Value:
        """Do the work in a thread, because not every driver has a time-out of its own."""
        answer, sessions = Future[_Value](), list[_Session]()

        def attempt() -> None:
            try:
                with self._session() as session:
                    sessions.append(session)
                    value = work(session)
                answer.set_result(value)
            except BaseException as error:
                answer.set_exception(self._explained(error, is_connected=bool(sessions)))

        Thread(target=attempt, daemon=True).start()
        try:
            if wait([answer], self.timeout_s).done:
                return answer.result()
        finally:  # also after Ctrl-C
            if sessions and not answer.done():
                Thread(target=sessions[0].interrupt, daemon=True).start()
                wait([answer], _STOP_S)
        raise OSError(
            errno.ETIMEDOUT,
            f"no answer within {self.timeout_s:g} s; "
            "give the time column an index, or raise archive.timeout_s",
        )

    def _url(self) -> Any:
        if not (text := os.environ.get(self.url_env or "", "").strip()):
            raise Refused(
                f"archive.url_env: {self.url_env} is not set; put the database's URL in it"
            )
        sqlalchemy = sql_library("sqlalchemy")
        with suppress(sqlalchemy.exc.ArgumentError, ValueError):
            return sqlalchemy.make_url(re.sub(r"^postgres://", "postgresql://", text))
        raise Refused(
            f"{self}: not a database's URL; write it as postgresql://USER:PASSWORD@HOST/DATABASE, "
            "with any @ or / in the password as %40 or %2F"
        )

    @contextmanager
    def _session(self) -> Iterator["_Session"]:
        url, path = self._url() if self.url_env else None, self.path
        if url is not None and url.get_backend_name() in (SQLITE, DUCKDB):
            path = Path(url.database or "")
        engine = path and engine_of_file(path)
        if path and not engine:
            raise Refused(f"{self}: not a SQLite or DuckDB file that can be read; correct its path")
        with ExitStack() as stack:
            if engine == DUCKDB:
                # DuckDB would download an extension that a query needs.
                offline = {"autoinstall_known_extensions": False}
                connection = sql_library(DUCKDB).connect(str(path), read_only=True, config=offline)
                stack.enter_context(connection).execute("SET TimeZone = 'UTC'")
                yield _DuckDbSession(connection)
                return
            connection = stack.enter_context(self._engine(url, path).connect())
            if read_only := _READ_ONLY.get(connection.dialect.name):
                connection.exec_driver_sql(read_only)
            yield _Session(connection)  # closing it rolls back; nothing is ever committed

    def _engine(self, url: Any, path: Path | None) -> Any:
        sqlalchemy = sql_library("sqlalchemy")
        options = {"poolclass": sqlalchemy.NullPool, "pool_logging_name": "archive"}
        for name in ("psycopg", "sqlalchemy.pool.impl.NullPool.archive"):  # they log the host
            logging.getLogger(name).disabled = True
        if path:
            uri, wait_s = f"{path.absolute().as_uri()}?mode=ro", min(_STOP_S, self.timeout_s / 2)
            connect = partial(sqlite3.connect, uri, wait_s, uri=True)
            return sqlalchemy.create_engine("sqlite://", creator=connect, **options)
        if url.get_backend_name() == "postgresql" and "connect_timeout" not in url.query:
            url = url.update_query_dict({"connect_timeout": str(_CONNECT_S)})
        try:
            return sqlalchemy.create_engine(url, **options)
        except ImportError as error:
            package = "leakflow[sql]" if error.name == "psycopg" else "it"
            cure = f"its driver, {error.name}, is not installed; install {package}"
        except sqlalchemy.exc.NoSuchModuleError:
            cure = "SQLAlchemy has no dialect for the start of this URL; correct it, or install one"
        raise Refused(f"{self}: {cure}")

    def _explained(self, error: BaseException, is_connected: bool) -> BaseException:
        """Return a driver's error as `Refused`, or as an OSError if it may pass."""
        if isinstance(error, Refused):
            return Refused(str(error))
        text = str(getattr(error, "orig", None) or error).strip() or type(error).__name__
        if self.url_env and not is_connected:  # such errors quote the URL in many ways
            for reason, pattern in _REFUSED_LOGIN.items():
                if pattern.search(text):
                    return Refused(f"{self}: the server {reason}; correct the URL in that variable")
            reason = "no connection could be made; check that the server runs, and the URL"
            return OSError(errno.EHOSTUNREACH, reason)
        reason = self._without_secrets(text).splitlines()[0][:200]
        if getattr(error, "connection_invalidated", False) or _MAY_PASS.search(reason):
            return OSError(errno.EBUSY, f"the database is not available ({reason}); run again")
        return Refused(f"{self}: the database answered: {reason}")

    def _without_secrets(self, text: str) -> str:
        if not self.url_env:
            return text
        url = self._url()
        options = [value for values in url.normalized_query.values() for value in values]
        parts = [url.password, url.username, url.host, url.port, url.database, *options]
        for part in sorted(map(str, filter(None, parts)), key=len, reverse=True):
            text = re.sub(rf"(?<!\w){re.escape(part)}(?!\w)", "***", text)
        return text


class _Session:
    """A connection through SQLAlchemy."""

    def __init__(self, connection: Any) -> None:
        self.connection = connection

    def rows(self, statement: Any) -> pl.DataFrame:
        result = self.connection.execute(statement, execution_options={"stream_results": True})
        names = [column[0] for column in result.cursor.description]
        frames = [
            pl.DataFrame(dict(zip(names, map(_column, zip(*rows, strict=True)), strict=True)))
            for rows in result.partitions(_ROWS_AT_ONCE)
        ]
        empty = pl.DataFrame(schema=dict.fromkeys(names, pl.Null))
        return pl.concat(frames or [empty], how="vertical_relaxed")

    def tables(self, schema: str | None) -> list[str]:
        inspector = sql_library("sqlalchemy").inspect(self.connection)
        return [*inspector.get_table_names(schema), *inspector.get_view_names(schema)]

    def interrupt(self) -> None:
        with suppress(Exception):  # the query may just have ended, or the driver cannot stop one
            driver = self.connection.connection.driver_connection
            (getattr(driver, "interrupt", None) or driver.cancel)()


class _DuckDbSession(_Session):
    """DuckDB's own connection, which gives whole columns at once. It takes PostgreSQL's syntax."""

    def rows(self, statement: Any) -> pl.DataFrame:
        dialect = sql_library("sqlalchemy.dialects.postgresql.base").PGDialect(paramstyle="qmark")
        compiled = statement.compile(dialect=dialect)
        values = [compiled.params[name] for name in compiled.positiontup]
        table = self.connection.sql(str(compiled), params=values).to_arrow_table()
        # Polars has no type for intervals and unions, and they hold no readings.
        kinds = enumerate(map(str, table.schema.types))
        return pl.DataFrame(
            table.select([i for i, k in kinds if not re.search("interval|union", k)])
        )

    def tables(self, schema: str | None) -> list[str]:
        query = "SELECT table_name FROM information_schema.tables WHERE table_schema = ?"
        return [name for (name,) in self.connection.execute(query, [schema or "main"]).fetchall()]

    def interrupt(self) -> None:
        with suppress(Exception):  # the query may just have ended
            self.connection.interrupt()


def _column(values: Sequence[Any]) -> pl.Series:
    """Return a driver's values as a column. A mix of numbers and text becomes text."""
    kinds = {*map(type, values)} - {type(None)}
    if kinds == {datetime}:
        return pl.Series([v.astimezone(UTC) if v and v.tzinfo else v for v in values])
    if len(kinds) < 2 and kinds <= {bool, int, float, str, date, time}:
        return pl.Series(values)
    convert = float if kinds <= {int, float, Decimal} else str
    return pl.Series([None if value is None else convert(value) for value in values])
