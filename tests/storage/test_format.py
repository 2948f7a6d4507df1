"""Stores of earlier releases open; those of later ones are left alone."""

import json
import math
import shutil
from datetime import date

import polars as pl
import pytest

from leakflow.flows.cli import main
from leakflow.storage import checkpoints
from leakflow.storage.manifest import load_manifest
from leakflow.storage.store import FORMAT_VERSION, Store
from support.make_store_fixture import FIXTURES, describe
from support.runs import run_locked
from support.sites import line_table, toml_text


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def old(request, tmp_path):
    return shutil.copytree(FIXTURES / f"store-format-{request.param}", tmp_path / "old")


def test_every_table_opens_as_it_was_written(old):
    recorded = json.loads((old / "tables.json").read_text())
    assert all(recorded[name]["rows"] for name in ("leaks", "estimates", "days", "sensor_faults"))
    for name, table in recorded.items():
        assert describe(Store(old / "out").read_table(name).select(table["columns"])) == table
    assert sum(path.stat().st_size for path in old.rglob("*") if path.is_file()) < 300_000


@pytest.mark.parametrize("revised", [False, True], ids=["as is", "after a change of method"])
def test_a_run_continues_without_the_earlier_archive(old, monkeypatch, revised):
    store = Store(old / "out")
    ids, before = store.read_table("leaks")["leak_id"].to_list(), store.site("test").manifest()
    if revised:
        monkeypatch.setattr(checkpoints, "_ANALYSIS_REVISION", checkpoints._ANALYSIS_REVISION + 1)
    outcome = run_locked(old)
    assert outcome.errors == ()
    assert store.read_table("days")["status"].to_list() == ["baseline", "leak", "leak"]
    [found] = store.read_table("leaks").to_dicts()
    assert ([found["leak_id"]], found["rate_kg_s"]) == (ids, pytest.approx(2.0, rel=0.25))
    balances = store.read_table("balances")
    assert balances["day"].to_list() == store.read_table("days")["day"].to_list()
    assert balances["supplied_kg"].null_count() == 0
    assert balances["leaks_kg"].sum() == pytest.approx(found["lost_kg"])
    if revised:
        assert outcome.days_diagnosed == 3
        assert store.site("test").manifest()["stages"] != before.get("stages")


def test_the_report_draws_the_readings_before_any_run(old):
    assert main(["report", "--out", str(old / "out")]) == 0
    page = (old / "out/report/sites/test.html").read_text("utf-8")
    assert "LEAK of " in page
    assert "the flow that the calibrated balance shows as lost" in page


def test_a_periods_account_says_that_the_balances_are_still_to_come(old):
    assert main(["report", "--from", "2026-01-01", "--out", str(old / "out")]) == 0
    [_, site] = pl.read_csv(next(old.glob("out/report/periods/*.csv"))).to_dicts()
    assert (site["leaks_opened"], site["leaks"], site["supplied"]) == (1, None, None)
    assert "no balances yet" in site["note"]


def test_blocks_that_have_left_the_archive_outlast_an_edit_of_the_density(old):
    site_file, store = old / "site.toml", Store(old / "out")
    site_file.write_text(site_file.read_text().replace("998.2", "850.0"))
    assert run_locked(old).errors == ()
    assert store.check() == FORMAT_VERSION
    assert store.read_table("days")["status"].to_list() == ["baseline", "leak", "leak"]
    assert store.read_table("leaks")["rate_kg_s"].item() == pytest.approx(2 * 0.85, rel=0.1)


@pytest.mark.parametrize(
    "command",
    [
        "demo",
        "nightly site.toml",
        "backfill site.toml",
        "train site.toml",
        "evaluate site.toml",
        "transient test.toml",
        "show leaks",
        "resolve test-20260102-1 --as confirmed",
        "serve site.toml",
    ],
)
def test_a_later_format_is_refused_untouched(tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.toml").write_text(toml_text(line_table()))
    (marker := tmp_path / "out/leakflow-store.json").parent.mkdir()
    marker.write_text(later := json.dumps({"format_version": FORMAT_VERSION + 1}))
    assert main([*command.split(), "--out", "out"]) == 1
    assert "upgrade leakflow" in capsys.readouterr().err
    assert (list(marker.parent.iterdir()), marker.read_text()) == ([marker], later)


def test_a_manifest_in_pythons_own_json_opens(old):
    part = Store(old / "out").site("test")
    manifest = part.manifest()
    manifest["assessed"]["2026-01-01"]["smallest_detectable_kg_s"] = math.inf
    part.write_document("manifest", manifest)
    assert load_manifest(part).assessed[date(2026, 1, 1)].smallest_detectable_kg_s == math.inf
