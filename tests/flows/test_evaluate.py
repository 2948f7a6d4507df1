"""`leakflow evaluate`, as a user runs it."""

import json

import polars as pl
import pytest

from leakflow.flows.cli import main
from leakflow.storage.store import Store
from support.sites import at, leak, line_table, toml_text, write_site

SMALL = ["--sizes", "0.05", "--positions", "2", "--noise", "1", "--runs", "1"]


def site_file(folder, table):
    path = folder / f"{table['name']}.toml"
    path.write_text(toml_text(table), encoding="utf-8")
    return str(path)


def test_results_follow_the_baseline_and_live_beside_the_nightly_ones(
    prefect_api, tmp_path, capsys
):
    site = str(write_site(tmp_path, line_table(), interval_s=60, flows_kg_s={"OUT": 70}))
    out = ["--out", str(tmp_path / "out")]
    store = Store(tmp_path / "out")
    assert main(["nightly", site, "--day", "2026-01-02", *out]) == 0
    days = store.read_table("days")

    assert main(["evaluate", site, *SMALL, *out]) == 0
    printed = capsys.readouterr().out
    for words in (
        "3 simulated trials",
        "come from simulation",
        "baseline of 2026-01-01",
        "2/2 at 5%",
    ):
        assert words in printed
    [setup] = store.read_table("evaluation_setup").to_dicts()
    assert (setup["calibrated"], setup["interval_s"]) == (True, 60)
    assert setup["inflow_kg_s"] == pytest.approx(70, rel=0.1)
    assert store.read_table("days").equals(days)
    assert "<img" in (tmp_path / "out/report/evaluation/test.html").read_text("utf-8")

    trials = store.read_table("evaluation_trials")
    assert main(["nightly", site, "--day", "2026-01-03", *out]) == 0
    assert "1 day diagnosed" in capsys.readouterr().out
    assert pl.read_parquet(tmp_path / "out/evaluation_trials").equals(trials)
    assert main(["show", "evaluation_ranking", "--format", "json", *out]) == 0
    assert {"fit", "steady"} <= {row["method"] for row in json.loads(capsys.readouterr().out)}


def test_a_replay_is_published_beside_the_results_and_changes_none(prefect_api, tmp_path, capsys):
    site = write_site(
        tmp_path, line_table(), interval_s=60, duration_h=96, leaks=[leak(start_h=80)]
    )
    store, out = Store(tmp_path / "out"), ["--out", str(tmp_path / "out")]
    assert main(["backfill", str(site), *out]) == 0
    leaks = store.read_table("leaks")
    grid = ["--sizes", "0.05", "--positions", "1", "--runs", "2"]
    assert main(["evaluate", str(site), "--replay", "--to", "2026-01-03", *grid, *out]) == 0
    printed = capsys.readouterr().out
    page = (tmp_path / "out/report/evaluation/test.html").read_text("utf-8")
    for words in ("0 false alarms", "the added leaks are modelled"):
        assert words in printed
        assert words in page
    assert "found 2/2" in printed
    assert "2 of 2" in page
    assert store.read_table("replay_trials")["onset"].max() < at(72)
    assert store.read_table("leaks").equals(leaks)
    assert main(["backfill", str(site), *out]) == 0
    assert "up to date" in capsys.readouterr().out


def test_sites_without_readings_get_defaults_and_a_failure_spares_the_rest(
    prefect_api, tmp_path, capsys
):
    planned = line_table(name="planned", pressure=False)
    del planned["archive"], planned["baseline"]
    (tmp_path / "broken.parquet").write_text("not Parquet")
    broken = line_table(name="broken", archive={"path": "broken.parquet", "time": "time"})
    sites = [site_file(tmp_path, table) for table in (broken, planned, line_table(name="empty"))]
    assert main(["evaluate", *sites, *SMALL, "--out", str(tmp_path / "out")]) == 1
    printed = capsys.readouterr()
    assert "broken.parquet" in printed.err
    assert printed.out.count("the simulator's defaults") == 2
    assert printed.out.count("No method gives a position") == 1
    setup = Store(tmp_path / "out").read_table("evaluation_setup")
    assert setup.select("site", "calibrated").rows() == [("empty", False), ("planned", False)]
    report = tmp_path / "out/report"
    assert "What it can detect" in (report / "evaluation/planned.html").read_text("utf-8")
    assert "Not assessed: no day" in (report / "sites/planned.html").read_text("utf-8")


@pytest.mark.parametrize(
    "option",
    [
        "--sizes 2",
        "--sizes 0",
        "--sizes nan",
        "--sizes 0.01 0.01",
        "--noise 0",
        "--noise inf",
        "--positions 0",
        "--runs 0",
        "--runs 99999999",
        "--seed -1",
        "--to 2026-01-02",
        "--noise 2 --replay",
    ],
)
def test_a_bad_option_is_named_and_nothing_runs(tmp_path, capsys, option):
    out = tmp_path / "out"
    site = site_file(tmp_path, line_table())
    assert main(["evaluate", site, *option.split(), "--out", str(out)]) == 2
    assert f"error: {option.split()[0]}: " in capsys.readouterr().err
    assert not out.exists()
