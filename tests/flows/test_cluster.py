"""`--dask`, on a real scheduler with two worker processes on loopback."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from polars.testing import assert_frame_equal

from leakflow.flows.cli import main
from leakflow.flows.runtime import cluster
from leakflow.flows.runtime.prefect_internals import for_dask
from leakflow.storage.store import Store
from support.processes import eventually, free_port, python
from support.sites import leak, line_table, write_site

# isort: split
# After leakflow's flows, which turn Prefect's telemetry off.
from prefect import allow_failure

EVALUATE = "evaluate a/site.toml --sizes 0.05 --positions 1 --noise 1 --runs 2"
BACKFILL = "backfill a/site.toml b/site.toml"


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fleet")
    write_site(folder / "a", line_table(name="a"), interval_s=60, leaks=[leak()])
    write_site(folder / "b", line_table(name="b"), interval_s=60, leaks=[leak("P2", 1000)])
    return folder


@pytest.fixture(autouse=True)
def _among_the_sites(sites, monkeypatch):
    monkeypatch.chdir(sites)


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    """A client, and the workers by name. They have their own folder, and no Prefect settings."""
    distributed = pytest.importorskip("distributed")
    home, address = tmp_path_factory.mktemp("workers"), f"tcp://127.0.0.1:{free_port()}"
    quiet = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    options = {"cwd": home, "env": os.environ | {"PREFECT_HOME": str(home)}}
    with ExitStack() as stack:

        def start(program, *arguments):
            command = "-m", f"distributed.cli.dask_{program}", *arguments, *quiet
            return stack.enter_context(python(*command, **options))

        start("scheduler", "--host", address)
        own = "--host", "127.0.0.1", "--nthreads", 1, "--no-nanny"
        workers = {name: start("worker", address, *own, "--name", name) for name in ("w1", "w2")}
        client = stack.enter_context(distributed.Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client, workers, home


def assert_same_tables(one, other, tables):
    for table in tables:
        left, right = (Store.at(out).read_table(table) for out in (one, other))
        assert len(left), table
        assert_frame_equal(left, right)


def test_training_and_evaluation_match_a_local_run(prefect_api, dask):
    client, _, home = dask
    for command in "train a/site.toml", EVALUATE:
        assert main(f"{command} --out here".split()) == 0
        assert main(f"{command} --out there --dask {client.scheduler.address}".split()) == 0
    assert_same_tables("here", "there", ["classifiers", "training_set", "evaluation_trials"])
    done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) >= 5
    assert not list(home.rglob("*.db"))  # no worker started a Prefect server
    assert set(client.run(os.getenv, "DO_NOT_TRACK").values()) == {"1"}


def test_a_result_that_may_have_failed_moves_between_workers_unchanged(dask):
    client, _, _ = dask
    result = client.submit(str.upper, "blocks", workers=["w1"])
    result.task_run_id = None
    allowed = for_dask(allow_failure(SimpleNamespace(wrapped_future=result)))
    for worker in "w1", "w2":
        assert client.submit(
            isinstance, allowed, allow_failure, workers=[worker], pure=False
        ).result()
        assert (
            client.submit(allow_failure.unwrap, allowed, workers=[worker], pure=False).result()
            == "BLOCKS"
        )


def test_a_backfill_matches_a_local_one_though_a_worker_is_killed(prefect_api, dask):
    client, workers, _ = dask

    def kill_one_at_work():
        def diagnosing(dask_worker):
            busy = any("detect" in str(task.key) for task in dask_worker.state.executing)
            return busy and dask_worker.name

        name = eventually(lambda: next(filter(None, client.run(diagnosing).values()), None))
        workers[name].kill()

    with ThreadPoolExecutor(1) as pool:
        killing = pool.submit(kill_one_at_work)
        assert main(f"{BACKFILL} --out killed --dask {client.scheduler.address}".split()) == 0
        killing.result()
    assert len(client.nthreads()) == 1
    assert main(f"{BACKFILL} --out local".split()) == 0
    assert_same_tables("local", "killed", ["leaks", "estimates", "days", "evidence"])


def test_a_silent_scheduler_is_named(prefect_api, monkeypatch, capsys):
    pytest.importorskip("prefect_dask")
    monkeypatch.setattr(cluster, "_CONNECT_TIMEOUT_S", 1)
    address = f"tcp://127.0.0.1:{free_port()}"
    assert main(f"{BACKFILL} --out silent --dask {address}".split()) == 1
    assert f"scheduler at {address} does not answer" in capsys.readouterr().err


def test_a_wrong_address_or_a_missing_extra_is_refused(monkeypatch, capsys):
    assert main(f"{BACKFILL} --dask yes".split()) == 2
    assert "such as tcp://" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "prefect_dask", None)
    assert main(f"{BACKFILL} --dask tcp://127.0.0.1:{free_port()}".split()) == 2
    assert "leakflow[dask]" in capsys.readouterr().err


def test_a_worker_says_what_it_lacks(prefect_api, sites):
    def problem(version=cluster.__version__, url=prefect_api, file="a/site.toml"):
        return cluster._worker_problem(version, url, [str(sites / file)])

    assert problem() is None
    assert "install 0.0.0" in problem(version="0.0.0")
    assert "cannot see" in problem(file="absent.toml")
    assert "PREFECT_API_URL" in problem(url=f"http://127.0.0.1:{free_port()}/api")
