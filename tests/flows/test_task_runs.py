"""What Prefect's UI shows of a run."""

import polars as pl
import pytest

from leakflow.flows.monitoring import RunFailed, backfill
from leakflow.storage.store import Store
from support.processes import eventually, post_to
from support.sites import line_table, write_site

STAGES = [
    "ingest",
    "estimate_baseline",
    "simulate_training_set",
    "train_knn",
    "detect",
    "locate",
    "publish",
]


def test_each_stage_is_a_task_run_that_fails_with_its_work(prefect_api, tmp_path):
    names = ("ui-sound", "ui-bad-day", "ui-bad-baseline")
    sites = [write_site(tmp_path / n, line_table(name=n), interval_s=300) for n in names]
    (tmp_path / "ui-bad-day/archive/2026-01-02.parquet").write_text("half an export")
    first = tmp_path / "ui-bad-baseline/archive/2026-01-01.parquet"
    pl.read_parquet(first).with_columns(pl.col("F_OUT") / 3.6).write_parquet(first)
    with pytest.raises(RunFailed) as failure:
        backfill(sites, str(tmp_path / "out"))
    assert [len(outcome.errors) for outcome in failure.value.outcomes] == [0, 1, 1]

    def states():
        runs = post_to(prefect_api, "task_runs/filter", sort="EXPECTED_START_TIME_DESC")
        by_name = {run["name"]: run["state_name"] for run in runs}
        return [[by_name.get(f"{stage} {name}") for stage in STAGES] for name in names]

    expected = [
        ["Completed"] * 7,
        ["Failed", *["Completed"] * 6],
        ["Completed", "Failed", *[None] * 5],  # a task that never starts gets no name
    ]
    assert eventually(lambda: states() == expected)
    days = Store(tmp_path / "out").read_table("days")
    assert days.filter(site="ui-bad-baseline")["status"].to_list() == ["failed"] * 3
