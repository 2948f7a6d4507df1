import sqlite3
from contextlib import closing

import pytest

from leakflow.flows.runtime import server_process


@pytest.fixture
def kept(tmp_path, monkeypatch):
    path = tmp_path / "home" / "empty.db"
    monkeypatch.setattr(server_process, "_empty_database", lambda: path)
    return path


def test_a_later_server_starts_from_the_first_ones_database_before_any_run(tmp_path, kept):
    server = server_process.Server(None, "", tmp_path / "server.log")
    with closing(sqlite3.connect(tmp_path / "prefect.db", isolation_level=None)) as first:
        first.executescript("PRAGMA journal_mode=WAL; CREATE TABLE run (name)")
        server.keep_empty_database()
        first.execute("INSERT INTO run VALUES ('nightly')")
        server.keep_empty_database()
    (later := tmp_path / "later").mkdir()
    server_process._start_from_empty_database(later)
    with closing(sqlite3.connect(later / "prefect.db")) as second:
        assert second.execute("SELECT count(*) FROM run").fetchone() == (0,)


def test_a_damaged_kept_database_is_thrown_away(tmp_path, kept):
    kept.parent.mkdir()
    kept.write_bytes(b"not a database" * 100)
    server_process._start_from_empty_database(tmp_path)
    assert not kept.exists()
    assert not (tmp_path / "prefect.db").exists()
