import polars as pl
import pytest

from leakflow.schemas.errors import StoreError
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


def test_a_damaged_table_is_named_with_its_cure(tmp_path):
    stored = publish_days(Store(tmp_path), "a")
    stored.write_bytes(b"rot")
    with pytest.raises(StoreError, match=f"{stored.name}.*--force"):
        Store(tmp_path).read_table("days")
