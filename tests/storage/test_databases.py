"""Archives in SQLite, DuckDB and a real PostgreSQL server."""

import logging
import pickle
import socket
import sqlite3
import sys
import traceback
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from urllib.parse import urlsplit

import duckdb
import polars as pl
import psycopg
import pytest
import sqlalchemy
from pydantic import ValidationError

from leakflow.flows.cli import main
from leakflow.schemas.errors import ArchiveError, InputError
from leakflow.storage import retrying
from leakflow.storage.sources import copies
from leakflow.storage.sources.databases import Database
from leakflow.storage.sources.sql_query import TableQuery
from support.archives import BY_TAG, NAMES, drafted, long, opened, rows_of, site_of, wide
from support.postgres import postgres_server
from support.runs import run, table
from support.sites import START, leak, line_table, readings, toml_text

ROWS, TIME = wide(), pl.col("time")
LOCAL = TIME.dt.convert_time_zone("America/Denver")
TYPES = {pl.Float64: "double precision", pl.Int64: "bigint", pl.String: "text", pl.Date: "date"}
TYPES |= {pl.Time: "time", pl.Boolean: "boolean"}


class Plant:
    """A database that a test writes to, as a historian would."""

    def __init__(self, kind, folder, url=None):
        self.kind, self.folder, self.url, self.path = kind, folder, url, folder / "plant #1.db"
        self.keys = {"url_env": "PLANT_URL"} if url else {"path": self.path.name}

    def execute(self, statement, rows=None):
        connect = {"sqlite": sqlite3, "duckdb": duckdb, "postgres": psycopg}[self.kind].connect
        with closing(connect(self.url or str(self.path))) as connection:
            cursor = connection.cursor()
            cursor.execute(statement) if rows is None else cursor.executemany(statement, rows)
            connection.commit()

    def add(self, frame, name="history"):
        if self.kind == "sqlite":
            frame = frame.with_columns(pl.selectors.temporal().cast(pl.String))
        columns = ", ".join(
            '"{}" {}'.format(
                column.replace('"', '""'),
                TYPES.get(kind) or ("timestamptz" if kind.time_zone else "timestamp"),
            )
            for column, kind in frame.schema.items()
        )
        self.execute(f"CREATE TABLE IF NOT EXISTS {name} ({columns})")
        marks = ", ".join(["%s" if self.url else "?"] * frame.width)
        self.execute(f"INSERT INTO {name} VALUES ({marks})", frame.rows())

    def opened(self, before=None, sources=None, **keys):
        named = {} if "query" in keys else {"table": "history"}
        return opened(self.folder, site_of(sources, **self.keys | named | keys), before)


@pytest.fixture(scope="module")
def server_url():
    with postgres_server() as url:
        yield url


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(retrying, "PAUSES_S", (0,))


@pytest.fixture
def postgres(server_url, tmp_path, monkeypatch):
    monkeypatch.setenv("PLANT_URL", server_url)
    plant = Plant("postgres", tmp_path, server_url)
    plant.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    return plant


@pytest.fixture
def sqlite(tmp_path):
    return Plant("sqlite", tmp_path)


@pytest.fixture(params=["sqlite", "duckdb", "postgres"])
def plant(request, tmp_path):
    is_server = request.param == "postgres"
    return request.getfixturevalue("postgres") if is_server else Plant(request.param, tmp_path)


@pytest.fixture
def days_read(monkeypatch):
    days, rows = [], TableQuery.rows
    monkeypatch.setattr(TableQuery, "rows", lambda self, day: days.append(day) or rows(self, day))
    return days


TIMES = {
    "instants": TIME,
    "local timestamps": LOCAL.dt.replace_time_zone(None),
    "epoch-ms": TIME.dt.epoch("ms"),
    "text with offsets": LOCAL.dt.strftime("%Y-%m-%dT%H:%M:%S%:z"),
}
TIMES_IN_SQLITE = {
    "epoch-s": TIME.dt.epoch("s") + 0.0,
    "epoch-ns": TIME.dt.epoch("ns"),
    "julian": TIME.dt.epoch("s") / 86_400 + 2_440_587.5,
    "serial": LOCAL.dt.replace_time_zone(None).dt.epoch("s") / 86_400 + 25_569,
    "text in UTC": TIME.dt.strftime("%Y-%m-%dT%H:%M:%S.000Z"),
    "text with slashes": LOCAL.dt.strftime("%Y/%m/%d %H:%M"),
}


def assert_read_by_day(plant, times, days_read, **keys):
    plant.add(ROWS.with_columns(times))
    archive = plant.opened(timezone="America/Denver", **keys)
    assert (rows_of(archive), archive.unused()) == (ROWS.rows(), [])
    assert None not in days_read
    assert len(days_read) == len({*days_read}) > 3


@pytest.mark.parametrize("form", TIMES)
def test_times_are_read_a_day_at_a_time(plant, form, days_read):
    assert_read_by_day(plant, TIMES[form], days_read)


@pytest.mark.parametrize("form", TIMES_IN_SQLITE)
def test_sqlites_other_times_are_too(sqlite, form, days_read):
    keys = {"time_format": "serial"} if form == "serial" else {}  # too far apart to recognise
    assert_read_by_day(sqlite, TIMES_IN_SQLITE[form], days_read, **keys)


def test_a_date_beside_a_time_of_day(plant):
    plant.add(ROWS.select(TIME.dt.date().alias("day"), TIME.dt.time(), *NAMES))
    assert rows_of(plant.opened()) == ROWS.rows()


def test_a_day_with_only_its_midnight_and_a_column_of_nulls(sqlite):
    rows = long(ROWS[:5]).rename({"tag": "station"}).with_columns(TIME.dt.replace_time_zone(None))
    sqlite.add(rows.with_columns(Quality=pl.lit(None, pl.String)))
    sources = {name: {"column": "value", "where": {"station": name}} for name in NAMES}
    assert rows_of(sqlite.opened(None, sources, quality="Quality")) == ROWS[:5].rows()


def test_times_that_do_not_sort_are_read_whole_with_a_warning(sqlite):
    sqlite.add(ROWS.with_columns(TIME.dt.strftime("%d.%m.%Y %H:%M")))
    archive = sqlite.opened(time_format="day-first")
    assert rows_of(archive) == ROWS.rows()
    assert "each run reads the whole table" in archive.unused()[0]


def test_status_words_and_stray_times_in_sqlite(sqlite):
    sqlite.add(ROWS)
    sqlite.execute("UPDATE history SET F_IN = 'Bad Input' WHERE F_IN = 0.5")
    sqlite.execute("INSERT INTO history (time, F_IN) VALUES ('1970-01-01 00:00', 1), (NULL, 2)")
    archive = sqlite.opened(time=None)
    assert rows_of(archive) == ROWS.with_columns(pl.col("F_IN").replace(0.5, None)).rows()
    assert "1970-01-01" in archive.unused()[0]


def test_names_and_tags_stay_text(plant):
    names = {"time": "Time Stamp", "tag": 'Tag "A"', "value": "select: 5%?"}
    tags = {name: f"O'Neil's :{name} 5%?" for name in NAMES}
    rows = long(ROWS.with_columns(other=-1.0)).with_columns(pl.col("tag").replace(tags))
    plant.add(rows.rename(names).with_columns(Questionable=False), '"Trend Log.1"')
    sources = {name: {"column": tag.lower()} for name, tag in tags.items()}
    for name in ("Trend Log.1", '"trend log.1"'):
        archive = plant.opened(None, sources, table=name, quality="questionable", **names)
        assert rows_of(archive) == ROWS.rows()
    assert [file.row_count for file in archive.files] == [16] * 3  # without the other tag's


def test_a_query_with_numbered_tags_and_two_kinds_of_value(plant):
    ids = {name: number for number, name in enumerate(NAMES)}
    plant.add(long(ROWS).with_columns(pl.col("tag").replace_strict(ids)))
    query = """SELECT time, tag, CASE WHEN tag < 2 THEN value END AS a,
        CAST(value AS numeric(9, 1)) AS b FROM history WHERE '12:00 :x' LIKE '12%' -- all;"""
    sources = {name: {"column": str(number)} for name, number in ids.items()}
    archive = plant.opened(None, sources, query=query, tag="tag", value=["a", "b"])
    assert rows_of(archive) == ROWS.rows()


def test_a_struct_and_a_schema_in_duckdb(tmp_path):
    (plant := Plant("duckdb", tmp_path)).add(ROWS)
    body = ", ".join(f"{name} := {name}" for name in NAMES)
    columns = f"time, struct_pack({body}) AS body, INTERVAL 1 DAY AS age"
    plant.execute(f"CREATE SCHEMA raw; CREATE VIEW raw.events AS SELECT {columns} FROM history")
    sources = {name: {"column": f"body.{name}"} for name in NAMES}
    assert rows_of(plant.opened(None, sources, table="raw.events")) == ROWS.rows()


def test_a_night_finds_late_and_corrected_rows_and_leaves_old_days_alone(plant, days_read):
    rows, day = wide(9), TIME.dt.day()
    plant.add(long(rows.filter(day != 3, day != 9, pl.col("F_IN") != 26.5)))
    plant.add(
        long(wide(1, datetime(2099, 1, 1, tzinfo=UTC))).with_columns(value=500.0)
    )  # from a clock that is wrong
    before = plant.opened(lookback_days=2, **BY_TAG)
    plant.add(long(rows.filter((day == 3) | (day == 9) | (pl.col("F_IN") == 26.5))))
    plant.execute("UPDATE history SET value = -1 WHERE value IN (4.5, 21.5)")  # days 2 and 6
    plant.execute("UPDATE history SET value = value WHERE value = 29.5")  # moves a row of day 8
    plant.execute(
        "DELETE FROM history WHERE value - 1000 * CAST(value / 1000 AS int) BETWEEN 0 AND 4"
    )
    days_read.clear()
    after = plant.opened(before, lookback_days=2, **BY_TAG)
    assert [d.day for d in days_read if d.year == 2026] == [3, 6, 7, 8, 9, 10]
    assert [file.days[0].day for file in after.files if file not in before.files] == [3, 6, 7, 9]
    corrected = rows.with_columns(pl.col("F_IN").replace(21.5, -1)).filter(day > 1)
    assert rows_of(after)[:-4] == corrected.rows()


def test_retention_that_takes_part_of_a_day_does_not_replace_the_day(sqlite):
    sqlite.add(ROWS)
    before = sqlite.opened()
    sqlite.execute("DELETE FROM history WHERE F_IN < 2")
    assert sqlite.opened(before).files == before.files


def test_a_day_whose_copy_has_gone_is_queried_again(sqlite, monkeypatch):
    monkeypatch.setattr(copies, "CACHE_BYTES", 1)
    sqlite.add(ROWS)
    assert rows_of(pickle.loads(pickle.dumps(sqlite.opened()))) == ROWS.rows()


def test_nothing_can_be_written(plant):
    plant.add(ROWS)
    database = Database(plant.url and "PLANT_URL", None if plant.url else plant.path, 10)
    statement = sqlalchemy.text("DELETE FROM history RETURNING time")
    if plant.url:
        plant.execute("CREATE SEQUENCE counter")
        statement = sqlalchemy.text("SELECT nextval('counter')")
    with pytest.raises(ArchiveError, match=r"(?i)read.?only"):
        database.rows(statement)


def test_a_slow_query_is_stopped(plant):
    plant.add(ROWS)
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT max(i) FROM n"
    with pytest.raises(ArchiveError, match=r"no answer within 0\.3 s.*archive\.timeout_s"):
        plant.opened(query=f"SELECT * FROM history WHERE 0 < ({endless})", timeout_s=0.3)
    plant.execute("DROP TABLE history")  # which a query that still ran would block


def test_a_locked_file_is_tried_again(sqlite, monkeypatch):
    sqlite.add(ROWS)
    with closing(sqlite3.connect(sqlite.path)) as writer:
        writer.execute("BEGIN EXCLUSIVE")
        pauses = []
        monkeypatch.setattr(retrying.time, "sleep", lambda s: pauses.append(s) or writer.rollback())
        assert rows_of(sqlite.opened(timeout_s=1)) == ROWS.rows()
    assert len(pauses) == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"table": "histroy"}, "has no table 'histroy'; did you mean 'history'"),
        ({"table": None}, r"set archive\.table or archive\.query \(use one of: history"),
        ({"time": "tim"}, "has no column 'tim'; did you mean 'time'"),
        ({"tag": "tags"}, "has no column 'tags'; did you mean 'tag'"),
        ({"value": "values"}, "no column 'values'; did you mean 'value'"),
        ({"query": "SELECT nothing FROM history"}, "the database answered: .*nothing"),
        ({"sources": {"F_IN": {"column": "F_INN"}}}, "no tag 'F_INN'; did you mean 'F_IN'"),
    ],
)
def test_a_mistake_is_named(plant, keys, message):
    plant.add(long(ROWS[:1]))
    with pytest.raises(InputError, match=message):
        plant.opened(**BY_TAG | keys)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    (plant := Plant("duckdb", tmp_path)).add(ROWS[:1])
    monkeypatch.setitem(sys.modules, "duckdb", None)
    with pytest.raises(InputError, match=r"install leakflow\[sql\]"):
        plant.opened()


def secrets_of(url):
    parts = urlsplit(url)
    return [parts.password, parts.username, parts.hostname]


def test_errors_never_show_the_url(postgres, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    url, parts = postgres.url, urlsplit(postgres.url)
    with socket.socket() as closed:  # bound, so that nothing else listens there
        closed.bind(("127.0.0.1", 0))
        wrong = {
            url.replace(parts.password, parts.password + "x"): "refused the login",
            url + "_old": "has no such database",
            url.replace(f":{parts.port}/", f":{closed.getsockname()[1]}/"): "no connection",
            url.replace("postgresql://", ""): "not a database's URL",
            url.replace("postgresql", "postgressql"): "no dialect",
            url.replace("postgresql", "postgresql+pg8000"): "pg8000, is not installed",
            url: r"the database answered: .*\*\*\*",
            "": "PLANT_URL is not set",
        }
        for text, message in wrong.items():
            monkeypatch.setenv("PLANT_URL", text)
            with pytest.raises((InputError, ArchiveError), match=message) as caught:
                postgres.opened(query="SELECT CAST(CAST(current_user AS text) AS int)")
            shown = "".join(traceback.format_exception(caught.value)) + caplog.text
            assert [secret for secret in secrets_of(url) if secret in shown] == []


@pytest.mark.parametrize("key", ["path", "url_env", "url"])
def test_a_url_in_the_site_file_is_refused_and_not_repeated(tmp_path, capsys, key):
    url = "postgresql://reader:s3cr3t@127.0.0.1/plant"
    (tmp_path / "site.toml").write_text(toml_text(line_table(archive={key: url, "table": "t"})))
    assert main(["check", str(tmp_path / "site.toml")]) == 2
    assert main(["init", *["--url-env"] * (key != "path"), url, "--out", str(tmp_path / "a")]) == 2
    printed = "".join(capsys.readouterr())
    assert "url_env" in printed
    assert "s3cr3t" not in printed


def test_keys_that_exclude_each_other_are_refused():
    for keys in ({"table": "a", "query": "b"}, {"path": "x", "url_env": "X"}, {"path": None}):
        with pytest.raises(ValidationError, match="give"):
            site_of(**keys)


def test_a_server_is_drafted_checked_and_diagnosed(postgres, tmp_path, capsys, days_read):
    settings = postgres.keys | {"table": "history", "time": "time"} | BY_TAG
    rows = readings(line_table(), duration_h=72, interval_s=300, leaks=[leak()])
    postgres.add(long(rows))
    postgres.add(long(wide(1, START - timedelta(days=400))))
    draft = drafted(tmp_path, "--url-env", "PLANT_URL")
    assert (draft["archive"], {*draft["sensors"]}) == (settings, {*NAMES})
    (tmp_path / "site.toml").write_text(
        toml_text(line_table(archive=settings | {"lookback_days": 1}))
    )
    assert main(["check", str(tmp_path / "site.toml")]) == 0
    assert "looks 1 day back" in (printed := "".join(capsys.readouterr()))
    days_read.clear()
    assert not run(tmp_path).errors
    assert min(days_read) == START.date()  # days long before the baseline are of no use
    [found] = table(tmp_path, "leaks").to_dicts()
    assert (found["pipe"], found["rate_kg_s"]) == ("P1", pytest.approx(2.0, rel=0.1))
    days_read.clear()
    assert not run(tmp_path, force=True, last=START.date()).errors
    assert days_read.count(START.date()) == 1 < days_read.count(date(2026, 1, 2))
    kept = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    for secret in secrets_of(postgres.url):
        assert not any(secret.encode() in content for content in [*kept, printed.encode()])


def test_init_asks_which_table_of_a_file(sqlite, tmp_path, capsys):
    sqlite.add(ROWS)
    sqlite.add(ROWS[:1], "alarms")
    assert main(["init", str(sqlite.path), "--out", str(tmp_path / "a.toml")]) == 2
    assert "choose a table with --table: alarms, history" in capsys.readouterr().err
    draft = drafted(tmp_path, sqlite.path, "--table", "history")
    assert draft["archive"] == sqlite.keys | {"table": "history", "time": "time"}
    assert [*draft["sensors"]] == NAMES
