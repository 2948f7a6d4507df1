"""A fleet's work in worker processes."""

import os

import pytest
from polars.testing import assert_frame_equal

from leakflow.flows.cli import main
from leakflow.flows.runtime import run
from leakflow.flows.runtime.workers import elsewhere, spare_process, worker_processes
from leakflow.schemas.errors import LeakflowError
from leakflow.storage.manifest import load_manifest
from leakflow.storage.store import Store
from support.sites import leak, line_table, write_site


def test_processes_give_the_tables_and_errors_that_threads_do(
    prefect_api, tmp_path, monkeypatch, capsys
):
    sites = [
        str(write_site(tmp_path / name, line_table(name=name), interval_s=60, leaks=[leak()]))
        for name in "ab"
    ]
    (tmp_path / "b/archive/2026-01-03.parquet").write_text("torn")
    started = []
    monkeypatch.setattr(run, "WORKERS", 2)
    monkeypatch.setattr(run, "worker_processes", lambda: started.append(1) or worker_processes())
    for out, least in (("threads", 99), ("processes", 1)):
        monkeypatch.setattr(run, "_WORTH_PROCESSES", least)
        assert main(["backfill", *sites, "--out", str(tmp_path / out)]) == 1
        assert "2026-01-03.parquet" in capsys.readouterr().err
    assert started == [1]
    for table in ("leaks", "estimates", "days"):
        one, other = (Store(tmp_path / out).read_table(table) for out in ("threads", "processes"))
        assert_frame_equal(one, other)
    assert "LEAK of" in (tmp_path / "processes/report/sites/a.html").read_text("utf-8")


def test_a_backfill_in_parts_stores_what_a_whole_one_does(
    prefect_api, tmp_path, monkeypatch, capsys
):
    """The leak runs across the end of the first part, and a file of the second part is torn."""
    leaks = [leak(start_h=24 * 58, end_h=24 * 62)]
    site = write_site(tmp_path, line_table(), duration_h=24 * 66, interval_s=900, leaks=leaks)
    (tmp_path / "archive/2026-03-06.parquet").write_text("torn")
    started = []
    monkeypatch.setattr(run, "WORKERS", 2)
    monkeypatch.setattr(run, "_ROWS_WORTH_PARTS", 0)
    monkeypatch.setattr(run, "spare_process", lambda: started.append(1) or spare_process())
    for out, least in (("whole", 999), ("parts", 1)):
        monkeypatch.setattr(run, "_DAYS_WORTH_PARTS", least)
        assert main(["backfill", str(site), "--out", str(tmp_path / out)]) == 1
        assert "2026-03-06.parquet" in capsys.readouterr().err
    assert started == [1]
    whole, parts = (Store(tmp_path / out) for out in ("whole", "parts"))
    assert len(whole.read_table("leaks")) == 1
    for table in ("leaks", "days", "balances", "classifiers"):
        assert_frame_equal(whole.read_table(table), parts.read_table(table))
    one, other = (load_manifest(store.site("test")).assessed for store in (whole, parts))
    assert [(d.lineage, bool(d.state)) for d in one.values()] == [
        (d.lineage, bool(d.state)) for d in other.values()
    ]


def test_a_worker_that_dies_is_an_error_in_plain_words():
    assert elsewhere(os.getpid)() == os.getpid()
    with worker_processes():
        assert elsewhere(os.getpid)() != os.getpid()
        with pytest.raises(LeakflowError, match="worker process was killed"):
            elsewhere(os._exit)(9)
