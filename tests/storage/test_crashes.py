"""Kills, full disks, lost files and runs that overlap.

The many kills hit a forked process that repeats the writes of a real run; a few hit real runs.
"""

import collections
import errno
import itertools
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

from leakflow.schemas.errors import ArchiveError
from leakflow.storage import archive_index, repair, retrying
from leakflow.storage.store import Store
from support import crashes
from support.crashes import FINISHED, KILLED, exit_code, fork, republish, stored, tables
from support.runs import run_locked
from support.sites import leak, line_table, write_site

pytestmark = [
    pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL"),
    pytest.mark.filterwarnings("ignore:.*fork"),
]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """A site with two quiet days published in `out`, and a third, with a leak, in `new`."""
    folder = tmp_path_factory.mktemp("runs")
    scenario = {"duration_h": 72, "interval_s": 300, "errors": {"outages_per_day": 0}}
    write_site(folder, line_table(), leaks=[leak(start_h=55.3)], **scenario)
    run_locked(folder, last=date(2026, 1, 2))
    old, new = Store(folder / "out"), Store(shutil.copytree(folder / "out", folder / "new"))
    run_locked(folder, new)
    assert (len(old.read_table("leaks")), len(new.read_table("leaks"))) == (0, 1)
    return SimpleNamespace(folder=folder, old=old, new=new, before=tables(old), after=tables(new))


@pytest.fixture
def site(runs, tmp_path):
    return shutil.copytree(runs.folder, tmp_path / "site")


def contents(root):
    files = (path for path in root.rglob("*") if path.is_file() and "lock" not in path.name)
    return {path.relative_to(root): path.read_bytes() for path in files}


def assert_mended(store, runs):
    """Copied archive files have other stamps, so only the manifest may differ."""
    assert tables(store) == runs.after
    found, expected = contents(store.root), contents(runs.new.root)
    assert found.keys() == expected.keys()
    assert {path.name for path in found if found[path] != expected[path]} <= {"manifest.json"}


@pytest.mark.parametrize(
    ("interrupt", "code"), [(crashes.die, KILLED), (crashes.no_space, crashes.DISK_FULL)]
)
def test_at_every_write_the_results_are_all_old_or_all_new(runs, tmp_path, interrupt, code):
    new, expected, were_new = stored(runs.new), contents(runs.new.root), []
    for number in itertools.count(1):
        store = Store(shutil.copytree(runs.old.root, tmp_path / str(number)))
        arm = partial(crashes.interrupt_writes, store.root, number, interrupt)
        ending = exit_code(fork(arm, partial(republish, store, *new)))
        if ending == FINISHED:
            break
        assert ending == code
        found = tables(store)
        assert found in (runs.before, runs.after)
        were_new.append(found == runs.after)
        republish(store, *new)
        assert contents(store.root) == expected
        shutil.rmtree(store.root)
    assert were_new == sorted(were_new)
    assert min(were_new.count(False), were_new.count(True)) > 20


def test_a_kill_while_the_store_is_made(tmp_path):
    for number in itertools.count(1):
        store = Store(tmp_path / str(number))
        arm = partial(crashes.interrupt_writes, store.root, number, crashes.die)
        if exit_code(fork(arm, store.create)) == FINISHED:
            break
        store.create()
        assert contents(store.root) == {Path("leakflow-store.json"): b'{"format_version": 2}'}
    assert number > 5


def test_two_writers_killed_at_random_times_under_a_reader(runs, site):
    store, chance, seen = Store(site / "out"), random.Random(0), set()
    states = stored(runs.old), stored(runs.new)

    def write_for_ever():
        for state in itertools.cycle(states):
            republish(store, *state)

    for _ in range(20):
        writers, until = [fork(write_for_ever) for _ in range(2)], time.time() + chance.random() / 4
        try:
            while time.time() < until:
                days = store.read_table("days").rows()
                assert days in (runs.before["days"], runs.after["days"])
                seen.add(len(days))
        finally:
            for writer in writers:
                os.kill(writer, signal.SIGKILL)
        assert list(map(exit_code, writers)) == [KILLED] * 2
        assert tables(store) in (runs.before, runs.after)
    assert seen == {2, 3}
    run_locked(site)
    assert_mended(store, runs)


def test_a_real_run_is_killed_and_the_next_finishes(runs, site):
    tests = Path(crashes.__file__).parents[1]
    command = [sys.executable, "-m", crashes.__name__, site, "40"]
    ended = subprocess.run(command, cwd=tests, check=False)
    assert (ended.returncode, tables(Store(site / "out"))) == (KILLED, runs.before)
    run_locked(site)
    assert_mended(Store(site / "out"), runs)


def test_the_command_is_killed_as_it_publishes(runs, site, prefect_api):
    manifest = site / "out/_sites/site=test/manifest.json"
    inode = manifest.stat().st_ino
    code = "from leakflow.flows.cli import main; main(['backfill', 'site.toml', '--out', 'out'])"
    environment = os.environ | {"PREFECT_API_URL": prefect_api}
    with subprocess.Popen([sys.executable, "-c", code], cwd=site, env=environment) as command:
        while command.poll() is None and manifest.stat().st_ino == inode:
            time.sleep(0.001)
        command.kill()
    assert (command.returncode, tables(Store(site / "out"))) == (KILLED, runs.after)
    run_locked(site)
    assert tables(Store(site / "out")) == runs.after


def test_of_two_runs_at_once_one_does_the_work(runs, site):
    with ThreadPoolExecutor() as threads:
        outcomes = list(threads.map(run_locked, [site, site]))
    assert sorted(outcome.days_diagnosed for outcome in outcomes) == [0, 1]
    assert_mended(Store(site / "out"), runs)


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"rot")])
def test_every_stored_file_and_copy_is_rebuilt(runs, site, damage):
    store = Store(site / "out")
    run_locked(site)
    for path in [*store.root.glob("_sites/*/files/*"), *store.root.glob("*/*/data.parquet")]:
        damage(path)
    assert run_locked(site).errors == ()
    assert_mended(store, runs)


def test_silent_rot_in_an_old_day_stops_one_run(runs, site, monkeypatch):
    monkeypatch.setattr(repair, "_LATEST_DAYS", 1)
    store = Store(site / "out")
    run_locked(site, last=date(2026, 1, 2))
    part = store.site("test")
    manifest = part.manifest()
    blocks = part.folder / "files" / manifest["condensed"]["2026-01-01"]["blocks"]
    blocks.write_bytes(b"rot")
    (
        part.folder / "files" / manifest["stages"]["Baseline"]["files"]["calibrations"]
    ).unlink()  # so the baseline is read
    [error] = run_locked(site).errors
    assert re.search(f"{blocks.name}.*run again", error)
    assert tables(store) == runs.before
    run_locked(site)
    assert_mended(store, runs)


def test_a_day_lost_from_both_store_and_archive_becomes_not_assessed(site):
    store = Store(site / "out")
    part = store.site("test")
    day = part.manifest()["assessed"]["2026-01-02"] | part.manifest()["condensed"]["2026-01-02"]
    for key in ("blocks", "state"):
        (part.folder / "files" / day[key]).unlink()
    (site / "archive/2026-01-02.parquet").unlink()
    [error] = run_locked(site).errors
    assert "not assessed" in error
    run_locked(site)
    assert store.read_table("days")["status"].to_list() == ["baseline", "not_assessed", "leak"]


def test_passing_errors_are_retried_everywhere(runs, site, monkeypatch):
    monkeypatch.setattr(retrying, "PAUSES_S", (0, 0, 0))
    errors = [
        OSError(errno.EIO, "Input/output error"),
        OSError("Stale file handle (os error %d)" % errno.ESTALE),  # noqa: UP031
        None,
    ]

    def flaky(function):
        by_thread = collections.defaultdict(lambda: itertools.cycle(errors))

        def call(first, *arguments, **options):
            turns = by_thread[threading.get_ident()]
            if str(first).startswith(str(site)) and first.suffix != ".toml" and (e := next(turns)):
                raise e
            return function(first, *arguments, **options)

        return call

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", flaky(Path.read_bytes))
        patch.setattr(Path, "replace", flaky(Path.replace))
        patch.setattr(archive_index, "open_table", flaky(archive_index.open_table))
        assert run_locked(site).errors == ()
    assert_mended(Store(site / "out"), runs)


@pytest.mark.parametrize(
    ("error", "pauses"),
    [
        (TimeoutError(), 4),
        (OSError(errno.EIO, "Input/output error"), 4),
        (OSError(errno.ENOSPC, "No space"), 0),
        (PermissionError(errno.EACCES, "Permission denied"), 0),
        (ArchiveError("not a table"), 0),
    ],
)
def test_pauses_grow_and_only_for_errors_that_may_pass(monkeypatch, error, pauses):
    slept_s = []
    monkeypatch.setattr(retrying, "time", SimpleNamespace(sleep=slept_s.append))

    def fail():
        raise error

    with pytest.raises(type(error)):
        retrying.retried(fail)
    assert (len(slept_s), slept_s) == (pauses, sorted(slept_s))
