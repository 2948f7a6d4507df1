import os
import pickle
import shutil

import polars as pl
import pytest

from leakflow.flows.cli import main
from leakflow.schemas.errors import StoreError
from leakflow.storage.files import LocalFiles, LockLost
from leakflow.storage.manifest import Manifest, publish
from leakflow.storage.store import Store


def publish_days(store, name, share=1.0):
    store.create()
    part = store.site(name)
    stored = part.put_frame(pl.DataFrame({"site": [name], "recorded_share": [share]}))
    publish(part, Manifest(tables={"days": stored}))
    return part.folder / "files" / stored


@pytest.mark.parametrize("names", [["007"], ["2026-01-01"], ["007", "a/b", "ø x", "..", "5%20"]])
def test_plain_polars_reads_the_hive_folders(tmp_path, names):
    for name in names:
        publish_days(Store(tmp_path), name)
    assert sorted(pl.read_parquet(tmp_path / "days")["site"]) == sorted(names)
    assert sorted(Store(tmp_path).read_table("days")["site"]) == sorted(names)


def test_only_the_manifest_publishes_and_old_files_are_swept(tmp_path):
    store = Store(tmp_path)
    old = publish_days(store, "a", 0.25)
    store.site("a").put_frame(pl.DataFrame({"site": ["a"], "recorded_share": [0.5]}))
    assert store.read_table("days").rows() == [("a", 0.25)]
    new = publish_days(store, "a", 0.75)
    assert store.read_table("days").rows() == [("a", 0.75)]
    assert list(old.parent.iterdir()) == [new]


def test_a_damaged_table_is_read_from_its_copy_or_named_with_its_cure(tmp_path):
    stored = publish_days(Store(tmp_path), "a")
    stored.write_bytes(b"rot")
    assert Store(tmp_path).read_table("days").rows() == [("a", 1.0)]
    (tmp_path / "days/site=a/data.parquet").unlink()
    with pytest.raises(StoreError, match=f"{stored.name}.*run the command"):
        Store(tmp_path).read_table("days")


def test_a_worker_that_outlives_its_run_cannot_publish_or_sweep(tmp_path):
    store = Store(tmp_path)
    with store.site("a").writing():
        worker = pickle.loads(pickle.dumps(store.site("a")))
        worker.write_document("notes", {"run": 1})
    with store.site("a").writing():
        publish_days(store, "a")
        with pytest.raises(LockLost):
            publish(worker, Manifest())
        with pytest.raises(LockLost):
            worker.write_document("notes", {})
    assert store.read_table("days").rows() == [("a", 1.0)]
    assert worker.read_document("notes") == {"run": 1}


def test_a_later_release_that_makes_the_store_first_keeps_it(tmp_path, monkeypatch):
    marker, create = tmp_path / "leakflow-store.json", LocalFiles.create

    def second(*arguments):
        marker.write_text('{"format_version": 99}')
        create(*arguments)

    monkeypatch.setattr(LocalFiles, "create", second)
    with pytest.raises(StoreError, match="format 99"):
        Store(tmp_path).create()
    assert "99" in marker.read_text()


def test_files_and_their_names_reach_the_disk_before_the_manifest_does(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    stored = publish_days(Store(tmp_path), "a")
    folder = stored.parents[1]
    paths = [stored, stored.parent, folder / "manifest.json", folder]
    remaining = iter(synced)
    assert all(path.stat().st_ino in remaining for path in paths)


@pytest.mark.parametrize("lost", ["_sites/site=a/manifest.json", "_sites/site=a", "_sites"])
def test_tables_without_their_manifest_are_not_shown_as_no_rows(tmp_path, capsys, lost):
    for name in "ab":
        publish_days(Store(tmp_path), name)
    (shutil.rmtree if (tmp_path / lost).is_dir() else os.unlink)(tmp_path / lost)
    assert main(["show", "days", "--out", str(tmp_path)]) == 1
    printed = capsys.readouterr()
    assert (printed.out, "site=a/manifest.json: missing" in printed.err) == ("", True)
    for name in "ab":
        publish_days(Store(tmp_path), name)
    assert Store(tmp_path).read_table("days")["site"].to_list() == ["a", "b"]


def test_a_store_is_found_by_a_path(tmp_path):
    assert Store.at(tmp_path) == Store.at(str(tmp_path))
