"""`leakflow simulate`, as a user runs it."""

from importlib import resources

import polars as pl
import pytest

from leakflow.flows.cli import main
from leakflow.schemas.site import Site
from leakflow.storage.store import Store
from leakflow.storage.toml_files import load_toml
from leakflow.tasks.chain import diagnose
from support.runs import run
from support.sites import at, branched_table, leak, line_table, toml_text
from support.wave_rig import without_meters


def simulate(folder, *flags, table=None, out="out", **scenario):
    (folder / "site.toml").write_text(toml_text(table or branched_table()))
    if scenario:
        (folder / "scenario.toml").write_text(toml_text(scenario))
        flags += ("--scenario", str(folder / "scenario.toml"))
    return main(["simulate", str(folder / "site.toml"), "--out", str(folder / out), *flags])


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_diagnosed_as_its_truth(out):
    site, frame = load_toml(out / "site.toml", Site), pl.read_parquet(out / "archive")
    [found] = diagnose(site, frame, methods=())["leaks"].to_dicts()
    [true] = pl.read_parquet(out / "truth/leaks.parquet").to_dicts()
    flows = pl.read_parquet(out / "truth/leak_flows/*.parquet").filter(pl.col("leak_1_kg_s") > 1e-6)
    assert abs(flows["time"][0] - true["onset"]).total_seconds() <= 30
    assert abs(found["onset"] - true["onset"]).total_seconds() < 900
    assert found["rate_kg_s"] == pytest.approx(flows["leak_1_kg_s"].mean(), rel=0.15)


def test_by_default_there_is_one_leak_and_a_baseline_before_it(tmp_path):
    table = branched_table(baseline={"start": at(-900), "end": at(-800)})
    assert simulate(tmp_path, table=table) == 0
    assert load_toml(tmp_path / "out/site.toml", Site).name == "test-simulated"
    assert_diagnosed_as_its_truth(tmp_path / "out")


def test_the_dynamic_example(tmp_path):
    examples = resources.files("leakflow") / "conf" / "examples"
    site, scenario = str(examples / "hill-main.toml"), str(examples / "hill-main-surge.toml")
    assert main(["simulate", site, "--scenario", scenario, "--out", str(tmp_path)]) == 0
    assert_diagnosed_as_its_truth(tmp_path)


def test_the_written_scenario_repeats_the_run(tmp_path):
    fault = {"sensor": "P_IN", "kind": "frozen", "start_h": 2, "end_h": 3}
    assert simulate(tmp_path, "--seed", "7", duration_h=4, faults=[fault]) == 0
    assert simulate(tmp_path, "--scenario", str(tmp_path / "out/scenario.toml"), out="again") == 0
    assert simulate(tmp_path, out="other", duration_h=4, faults=[fault]) == 0
    first, again, other = (
        pl.read_parquet(tmp_path / out / "archive") for out in ("out", "again", "other")
    )
    assert first.equals(again)
    assert not first.equals(other)
    faults = pl.read_parquet(tmp_path / "out/truth/sensor_faults.parquet")
    assert faults.rows() == [(at(2), at(3), "P_IN", "frozen", 0.0)]


def test_a_rerun_only_adds_what_is_missing(tmp_path):
    assert simulate(tmp_path, duration_h=26) == 0
    before = files(tmp_path)
    (tmp_path / "out/archive/2026-01-02.parquet").unlink()
    assert simulate(tmp_path, duration_h=26) == 0
    assert simulate(tmp_path, "--seed", "1", duration_h=26) == 2
    assert files(tmp_path) == before


@pytest.mark.parametrize("name", ["site.toml", "scenario.toml", "archive/2026-01-01.parquet"])
def test_a_users_files_are_left_alone(tmp_path, capsys, name):
    theirs = tmp_path / "out" / name
    theirs.parent.mkdir(parents=True)
    theirs.write_text("mine")
    assert simulate(tmp_path, duration_h=2) == 2
    assert "choose another --out" in capsys.readouterr().err
    assert files(tmp_path / "out") == {theirs: b"mine"}


@pytest.mark.parametrize("path", ["data", "data/**/*.parquet", "data/*/*/*.parquet"])
def test_nothing_is_added_to_the_real_archive(tmp_path, capsys, path):
    table = branched_table(archive={"path": path, "time": "time"})
    assert simulate(tmp_path, table=table, out="data/trial") == 2
    assert "inside the archive" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"leaks": [leak(pipe="p1")]}, "did you mean 'P1'?"),
        ({"leaks": [leak(position_m=9000)]}, "beyond the pipe"),
        ({"leaks": [leak(position_m=1, start_h=80)]}, "leaks[1].start_h: after the end"),
        ({"leaks": [leak(position_m=1, end_h=5)]}, "end_h must come after"),
        ({"leaks": [leak(position_m=1, start_h=0)]}, "start leaks and faults later"),
        ({"heads_m": {"IN": 20}}, "heads_m: too low"),
        ({"flows_kg_s": {"IN": 20}}, "its head is held"),
        ({"mode": "fast"}, "'steady' or 'dynamic'"),
        ({"isolations": [{"node": "IN", "start_h": 1}]}, 'set mode = "dynamic"'),
        ({"mode": "dynamic", "isolations": [{"node": "OUT", "start_h": 1}]}, "is no pump"),
    ],
)
def test_a_bad_scenario_is_explained_and_writes_nothing(tmp_path, capsys, scenario, message):
    assert simulate(tmp_path, **scenario) == 2
    error = capsys.readouterr().err
    assert "scenario.toml: " in error
    assert message in error
    assert not (tmp_path / "out").exists()


def test_a_site_with_gauges_alone_is_simulated_checked_and_diagnosed(tmp_path, capsys):
    (tmp_path / "site.toml").write_text(toml_text(without_meters(line_table())))
    assert main(["simulate", str(tmp_path / "site.toml"), "--out", str(tmp_path / "trial")]) == 0
    assert main(["check", str(tmp_path / "trial/site.toml")]) == 0
    said = capsys.readouterr().out
    assert "shut-in   yes" in said
    assert "wave      no. It needs two gauges that read every 0.4 s or faster" in said
    assert "The site has no flow meters" in said
    assert "They do not show a leak that grows" in " ".join(run(tmp_path / "trial").summary)
    (found,) = Store(tmp_path / "trial/out").read_table("leaks").to_dicts()
    true = pl.read_parquet(tmp_path / "trial/truth/leaks.parquet").row(0, named=True)
    assert abs((found["onset"] - true["onset"]).total_seconds()) < 900
    assert found["method"] == "shut-in"


def test_the_demo_finds_the_leak_in_a_district(prefect_api, tmp_path):
    assert main(["demo", "--example", "district", "--out", str(tmp_path)]) == 0
    [leak] = pl.read_parquet(tmp_path / "leaks").to_dicts()
    assert leak["rate_kg_s"] == pytest.approx(1.4, rel=0.25)
    assert "Maple-8" in pl.read_parquet(tmp_path / "search_areas")["pipe"]


def test_an_address_is_not_taken_for_a_local_folder(tmp_path, monkeypatch):
    (tmp_path / "site.toml").write_text(toml_text(line_table()))
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "site.toml", "--out", "s3://bucket/simulated"]) == 2
    assert main(["demo", "--out", "gs://bucket/demo"]) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["site.toml"]
