import os
import signal
import sqlite3
import subprocess
from contextlib import closing

import pytest

from leakflow.flows.runtime import server_process
from support.processes import eventually, python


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


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_command_leaves_no_folder(tmp_path, stop):
    program = (
        "import time; from leakflow.flows.runtime.server_process import temporary_server\n"
        "with temporary_server(): print(flush=True); time.sleep(120)"
    )
    (temporary := tmp_path / "tmp").mkdir()
    environment = os.environ | {"TMPDIR": str(temporary)}
    with python("-c", program, env=environment, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        assert list(temporary.glob("leakflow-prefect-*"))
        process.send_signal(stop)
        assert process.wait(30) == -stop
    eventually(lambda: not list(temporary.glob("leakflow-prefect-*")), timeout_s=90)
