"""The public stages, in memory and against the nightly run."""

import re
from dataclasses import fields
from datetime import date, timedelta
from pathlib import Path
from typing import get_args

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from leakflow.schemas.errors import BaselineError, InputError
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Blocks
from leakflow.storage.store import Store
from leakflow.tasks import chain
from support.sites import at, gas_table, leak, line_table, readings, write_site

SITE = Site.model_validate(line_table())


def test_the_manuals_page_finds_the_leak_that_it_makes():
    page = (Path(__file__).parents[2] / "docs/dataframe.md").read_text("utf-8")
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    [found] = names["tables"]["leaks"].to_dicts()
    assert found["position_low_m"] < 3000 < found["position_high_m"]
    assert found["rate_kg_s"] == pytest.approx(3 * 0.9982, rel=0.03)
    assert f"{found['onset']:%d %H}" in ("02 05", "02 06")
    assert_frame_equal(names["by_stages"]["leaks"], names["tables"]["leaks"])
    assert "LEAK of 3" in names["pages"]["sites/north.html"]


@pytest.mark.parametrize("baseline", [line_table()["baseline"], []], ids=["named", "first day"])
def test_it_gives_the_nightly_runs_tables(prefect_api, tmp_path, baseline):
    from leakflow.flows.monitoring import nightly

    table = line_table(timezone="Europe/Oslo", baseline=baseline)
    leaks = [leak(start_h=30.3, end_h=41), leak("P2", 2000, 3, 130)]
    frozen = {"sensor": "P_OUT", "kind": "frozen", "start_h": 62, "end_h": 68}
    site_file = write_site(tmp_path, table, leaks=leaks, faults=[frozen], duration_h=167)
    for day in (4, 6, 7):
        nightly([site_file], str(tmp_path / "out"), date(2026, 1, day))
    tables = chain.diagnose(Site.model_validate(table), pl.read_parquet(tmp_path / "archive"))
    store = Store(tmp_path / "out")
    assert {*tables, "dropped"} == {*store.site("test").manifest()["tables"]}
    assert tables["leaks"]["ended_at"].is_null().to_list() == [False, True]
    for name, frame in tables.items():
        assert_frame_equal(frame, store.read_table(name), rel_tol=1e-9, abs_tol=1e-12)


@pytest.mark.parametrize("table", [line_table(), gas_table()], ids=["liquid", "gas"])
def test_every_frame_has_its_declared_schema(table):
    site = Site.model_validate(table)
    blocks = Blocks.validate(chain.ingest(site, readings(table, leaks=[leak()], duration_h=48)))
    baseline = chain.estimate_baseline(site, blocks)
    knn = chain.train_knn(site, baseline, chain.simulate_training_set(site, blocks, baseline))
    detection = chain.detect(site, blocks, baseline)
    for frames in baseline, knn, detection, chain.locate(site, baseline, knn, detection):
        for field in fields(frames):
            assert get_args(field.type)[0].is_valid(getattr(frames, field.name)), field.name


def test_detection_resumes_where_it_stopped():
    blocks = chain.ingest(SITE, readings(line_table(), leaks=[leak(start_h=47.9)], interval_s=60))
    baseline = chain.estimate_baseline(SITE, blocks)
    first = chain.detect(SITE, blocks.filter(pl.col("time") < at(48)), baseline)
    rest = chain.detect(SITE, blocks, baseline, resume=first.snapshots)
    whole = chain.detect(SITE, blocks, baseline)
    assert len(whole.alarms) == 1
    assert_frame_equal(rest.alarms, whole.alarms)
    assert_frame_equal(pl.concat([first.evidence, rest.evidence]), whole.evidence)


def test_shuffled_repeated_and_local_times_give_the_same_blocks():
    site = Site.model_validate(line_table(timezone="Asia/Kolkata"))
    frame = readings(line_table(), duration_h=26, interval_s=60)
    local = pl.col("time").dt.replace_time_zone(None).dt.cast_time_unit("ns") + timedelta(hours=5.5)
    messy = pl.concat([frame, frame.head(50)]).sample(fraction=1, shuffle=True, seed=0)
    assert_frame_equal(chain.ingest(site, messy.with_columns(local)), chain.ingest(site, frame))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda frame: frame.rename({"F_IN": "F_INN"}), "no column 'F_IN'; did you mean 'F_INN'"),
        (lambda frame: frame.cast({"time": pl.String}), "0 columns are of type Datetime"),
        (lambda frame: frame.cast({"P_IN": pl.String}), "'P_IN' does not hold numbers"),
        (lambda frame: frame.clear(), "no row has a time"),
        (lambda frame: frame.with_columns(pl.col("time") + timedelta(9)), "baseline: no readings"),
        (lambda frame: frame.with_columns(F_OUT=None), "'F_OUT' has the fewest"),
    ],
)
def test_wrong_readings_are_refused_with_the_cure(spoil, words):
    with pytest.raises((InputError, BaselineError), match=words):
        chain.diagnose(SITE, spoil(readings(line_table(), duration_h=24, interval_s=300)))
