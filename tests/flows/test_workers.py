"""A fleet's work in worker processes."""

import os

import pytest
from polars.testing import assert_frame_equal

from leakflow.flows import stages
from leakflow.flows.cli import main
from leakflow.flows.runtime import run
from leakflow.flows.runtime.workers import elsewhere, worker_processes
from leakflow.schemas.errors import LeakflowError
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


def test_a_long_backfill_of_one_site_trains_the_same_in_a_process(
    prefect_api, tmp_path, monkeypatch
):
    site, started = str(write_site(tmp_path, line_table(), interval_s=60)), []
    monkeypatch.setattr(run, "WORKERS", 2)
    monkeypatch.setattr(
        stages, "worker_processes", lambda count: started.append(count) or worker_processes(count)
    )
    for out, least in (("thread", 99), ("process", 1)):
        monkeypatch.setattr(stages, "_DAYS_TO_TRAIN_APART", least)
        assert main(["backfill", site, "--out", str(tmp_path / out)]) == 0
    assert started == [1]
    one, other = (Store(tmp_path / out).read_table("classifiers") for out in ("thread", "process"))
    assert len(one)
    assert_frame_equal(one, other)


def test_a_worker_that_dies_is_an_error_in_plain_words():
    assert elsewhere(os.getpid)() == os.getpid()
    with worker_processes():
        assert elsewhere(os.getpid)() != os.getpid()
        with pytest.raises(LeakflowError, match="worker process was killed"):
            elsewhere(os._exit)(9)
