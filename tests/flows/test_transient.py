"""`leakflow transient`, and its life beside the monitoring."""

from datetime import UTC, datetime

import polars as pl
import pytest

from leakflow.flows.cli import main
from leakflow.flows.transient import examine, publish_tests
from leakflow.storage.store import Store
from leakflow.storage.valve_tests import load_tests
from support.runs import run_locked
from support.sites import gas_table, leak, line_table, write_site
from support.valve_rig import SITE, TEST, VALVE, trace, write_test


def at_hour(hour):
    return datetime(2026, 1, 2, hour, tzinfo=UTC)


def transient(out, *tests):
    return main(["transient", *map(str, tests), "--out", str(out)])


def contents(out):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in out.rglob("*.*")}


def test_a_leaking_a_sound_and_an_unusable_test(prefect_api, tmp_path, capsys):
    tests = [
        write_test(tmp_path / "a", trace(leak_at_m=62), taken_at=at_hour(10)),
        write_test(tmp_path / "b", trace(), taken_at=at_hour(11)),
        write_test(tmp_path / "c", trace().head(40), taken_at=at_hour(12)),
    ]
    store = Store(tmp_path / "out")
    assert transient(store.root, *tests) == 1
    printed = capsys.readouterr()
    assert "L/s found 2026-01-02 11:00 CET, on pipe P1" in printed.out
    assert f"{tests[2]}: trace: shows no closure" in printed.err
    (found,) = store.read_table("leaks").to_dicts()
    assert found["leak_id"] == "rig-test-20260102T100000Z-leak1"
    assert (found["onset"], found["lost_kg"], found["detected_at"]) == (None, None, at_hour(10))
    assert found["position_low_m"] < 62 < found["position_high_m"]
    assert found["rate_kg_s"] == pytest.approx(1000 * 2e-5 * 43.4**0.5, rel=0.05)
    assert store.read_table("estimates")["method"].to_list() == ["transient"]
    assert store.read_table("valve_tests")["status"].to_list() == ["leak", "clear", "failed"]
    assert store.read_table("valve_signals")["test_id"].n_unique() == 2
    assert "Valve tests" in (store.root / "report/sites/rig.html").read_text("utf-8")

    before = contents(store.root)
    assert transient(store.root, *tests[:2]) == 0
    assert "rig: up to date" in capsys.readouterr().out
    (tmp_path / "a/trace.parquet").write_text("half an export")
    assert transient(store.root, tests[0]) == 1
    assert "earlier results stand" in capsys.readouterr().err
    assert contents(store.root) == before


def run_test(path, store):
    (job,) = load_tests([path])
    store.create()
    part = store.site(job.site.name)
    publish_tests.fn([job], [examine.fn(job, part)], part)


def test_monitoring_and_tests_keep_each_others_rows(tmp_path):
    site_file = write_site(tmp_path, line_table(name="rig"), interval_s=60, leaks=[leak()])
    store = Store(tmp_path / "out")

    def monitor():
        run_locked(site_file.parent, store)

    def leak_ids():
        ids = store.read_table("leaks")["leak_id"].to_list()
        assert pl.read_parquet(store.root / "leaks")["leak_id"].to_list() == ids
        assert set(store.read_table("estimates")["leak_id"]) == set(ids)
        return [name.removeprefix("rig-") for name in ids]

    nightly, first, second = "20260102-1", *(f"test-20260102T{h}0000Z-leak1" for h in (10, 11))
    run_test(write_test(tmp_path / "a", trace(62)), store)
    monitor()
    assert leak_ids() == [nightly, first]
    run_test(write_test(tmp_path / "b", trace(30), taken_at=at_hour(11)), store)
    before = store.read_table("estimates")
    monitor()
    assert leak_ids() == [nightly, first, second]
    assert store.read_table("estimates").equals(before)
    run_test(write_test(tmp_path / "a", trace()), store)
    assert leak_ids() == [nightly, second]
    run_test(write_test(tmp_path / "b", trace(30), taken_at=at_hour(12)), store)
    assert leak_ids() == [nightly, "test-20260102T120000Z-leak1"]


LEVEL = {"Tank": {"elevation_m": 0.0}, "End": {"elevation_m": 0.0}}


@pytest.mark.parametrize(
    ("site", "overrides", "message"),
    [
        (SITE, {"valve": VALVE | {"node": "end"}}, "valve.node: 'end' is not in [nodes]; did you"),
        (SITE, {"valve": VALVE | {"node": "Tank"}}, "valve.node: the head at 'Tank' is fixed"),
        (SITE, {"valve": VALVE | {"flow_after_m3_s": 1.0}}, "valve: the flow does not fall"),
        (SITE, {"refrence": "x"}, "refrence: unknown key; did you mean 'reference'?"),
        (SITE, {"reference": "gone.parquet"}, "reference: no file"),
        (SITE, {"reference": TEST["trace"]}, "reference: it is the trace itself"),
        (SITE, {"time": "seconds"}, "has no column 'seconds'"),
        (SITE | {"nodes": LEVEL}, {}, "has no reservoir"),
        (SITE | {"sensors": {"P": SITE["sensors"]["PT"]}}, {}, "no pressure sensor's column"),
        (gas_table(baseline=[]), {}, "carries a gas"),
    ],
)
def test_a_wrong_file_is_refused_before_anything_runs(tmp_path, capsys, site, overrides, message):
    path = write_test(tmp_path, trace(), site, **overrides)
    assert transient(tmp_path / "out", path) == 2
    error = capsys.readouterr().err
    assert error.startswith(f"error: {path}: ")
    assert message in error
    assert not (tmp_path / "out").exists()


def test_two_tests_cannot_share_a_time(tmp_path, capsys):
    tests = [write_test(tmp_path / name, trace()) for name in "ab"]
    assert transient(tmp_path / "out", *tests) == 2
    assert "give each test its own time" in capsys.readouterr().err
