"""Training and the `knn` method, from the archive to the published tables."""

import json
import shutil

import polars as pl
import pytest

from leakflow.flows.cli import main
from leakflow.flows.training import training
from leakflow.storage.manifest import load_manifest
from leakflow.storage.store import Store
from support.runs import run as backfill
from support.runs import table
from support.sites import (
    START,
    at,
    branched_table,
    leak,
    line_table,
    site_table,
    toml_text,
    write_site,
)

pytestmark = pytest.mark.usefixtures("prefect_api")


def train(folder):
    [outcome] = training([folder / "site.toml"], str(folder / "out"))
    return outcome


def knn(folder):
    return table(folder, "estimates").filter(method="knn").to_dicts()


def published_files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.glob("out/*/*/data.*")}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A large leak in a branch, and then a smaller one in the trunk."""
    folder = tmp_path_factory.mktemp("branched")
    leaks = [leak("B2", 500, 8.0, 29.3), leak("P1", 1200, 4.0, 50.3)]
    write_site(folder, branched_table(), leaks=leaks, interval_s=60)
    backfill(folder)
    return folder


@pytest.fixture
def copy(original, tmp_path):
    return shutil.copytree(original, tmp_path / "site")


def test_leaks_in_turn_each_get_their_pipe_rate_and_probabilities(original):
    found = knn(original)
    assert [(e["pipe"], e["position_m"]) for e in found] == [("B2", None), ("P1", None)]
    assert [e["rate_kg_s"] for e in found] == pytest.approx([8.0, 4.0], rel=0.15)
    assert "B2 (" in found[0]["note"]
    details = table(original, "estimate_details").filter(method="knn", series="probability")
    shares = details["value"].to_numpy().reshape(2, 5)
    assert shares.argmax(axis=1).tolist() == [3, 0]
    assert shares.sum(axis=1) == pytest.approx(1)


def test_the_data_set_is_the_whole_grid_and_plain_polars_reads_it(original):
    data = pl.read_parquet(original / "out/training_set/*/data.parquet", hive_partitioning=False)
    assert len(data) == 5 * (12 + 8) * 4 * 5 * 3
    assert data["nodes"][0].to_list() == ["IN", "D1", "D2", "OUT"]
    assert (
        data.group_by("pipe", "position_m").agg(pl.col("held_out").n_unique())["held_out"].max()
        == 1
    )
    lost = data.with_columns(error=pl.col("residual_kg_s").list.sum() - pl.col("rate_kg_s"))
    none, half, full = (lost.filter(noise_scale=s)["error"].std() for s in (0, 0.5, 1))
    assert none < 1e-4
    assert full / half == pytest.approx(2, rel=0.1)
    confusion = table(original, "classifier_confusion")
    right = confusion.filter(pl.col("pipe") == pl.col("predicted"))["scenarios"].sum()
    assert table(original, "classifiers")["accuracy"].item() == pytest.approx(
        right / (5 * 8 * 4 * 5)
    )


def test_training_first_or_afterwards_changes_nothing(original, copy):
    assert not train(copy).trained
    assert published_files(copy) == published_files(original)
    shutil.rmtree(copy / "out")
    assert train(copy).trained
    assert len(load_manifest(Store(copy / "out").site("test")).condensed) == 1
    backfill(copy)
    assert published_files(copy) == published_files(original)


def test_a_model_is_rebuilt_when_missing_or_stale(copy):
    store = Store(copy / "out").site("test")
    name = load_manifest(store).tables["training_set"]
    (store.folder / "files" / name).unlink()
    backfill(copy)
    assert store.has(name)
    redrawn = branched_table()
    redrawn["pipes"]["B1"]["length_m"] = 1550
    (copy / "site.toml").write_text(toml_text(redrawn))
    backfill(copy)
    assert load_manifest(store).tables["training_set"] != name
    assert not store.has(name)


def test_each_baseline_has_its_own_classifier(tmp_path):
    baselines = [{"start": START, "end": at(24)}, {"start": at(48), "end": at(72)}]
    leaks = [leak(start_h=28.3, end_h=44), leak("P2", 2000, start_h=78.3)]
    write_site(tmp_path, line_table(baseline=baselines), leaks=leaks, duration_h=96, interval_s=60)
    backfill(tmp_path)
    assert table(tmp_path, "classifiers")["baseline_start"].to_list() == [START, at(48)]
    assert [e["pipe"] for e in knn(tmp_path)] == ["P1", "P2"]


def test_a_dead_gauge_is_an_abstention_that_names_it(tmp_path):
    frozen = {"sensor": "P_D1", "kind": "frozen", "start_h": 30}
    write_site(
        tmp_path, branched_table(), leaks=[leak("P2", 1500, 6.0)], faults=[frozen], interval_s=60
    )
    backfill(tmp_path)
    [found] = knn(tmp_path)
    assert found["pipe"] is None
    assert "P_D1" in found["note"]


def test_without_pressures_training_is_skipped_with_the_reason(tmp_path):
    write_site(tmp_path, line_table(pressure=False), leaks=[leak(rate_kg_s=4.0)], interval_s=60)
    outcome = train(tmp_path)
    assert (outcome.trained, outcome.errors) == (False, ())
    backfill(tmp_path)
    [found] = knn(tmp_path)
    assert found["pipe"] is None
    assert "pressure sensor" in found["note"]
    assert found["note"] in outcome.summary[0]


def test_twin_pipes_are_published_as_confusable(tmp_path):
    pipes = {
        "FEED": ("IN", "A", 3000, 0.3),
        "LEFT": ("A", "B", 3000, 0.2),
        "RIGHT": ("A", "B", 3000, 0.2),
        "TAIL": ("B", "OUT", 3000, 0.3),
    }
    twins = site_table(dict.fromkeys(["IN", "A", "B", "OUT"], 0), pipes)
    write_site(tmp_path, twins, duration_h=24, interval_s=60)
    assert "is taken for one on" in " ".join(train(tmp_path).summary)
    pairs = table(tmp_path, "confusable_pipes").filter(pl.col("share_without_noise") > 0.25)
    assert {*pairs["pipe"], *pairs["predicted"]} == {"LEFT", "RIGHT"}


def test_the_command_trains_on_an_empty_store_and_survives_a_bad_site(
    prefect_api, original, tmp_path, capsys
):
    bad = write_site(tmp_path, line_table(name="bad"), duration_h=48, interval_s=60)
    (tmp_path / "archive/2026-01-01.parquet").write_text("half an export")
    out = ["--out", str(tmp_path / "out")]
    assert main(["train", str(bad), str(original / "site.toml"), *out]) == 1
    printed = capsys.readouterr()
    assert "test: trained\n  Baseline from 2026-01-01 00:00 UTC: 6,000 simulated" in printed.out
    assert "2026-01-01.parquet: cannot be read" in printed.err
    assert main(["show", "classifier_metrics", "--format", "json", *out]) == 0
    assert len(json.loads(capsys.readouterr().out)) == 6
    assert main(["show", "training_set", "--format", "csv", *out]) == 0
    assert "IN; D1; D2; OUT" in capsys.readouterr().out
