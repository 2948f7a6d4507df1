import json
import shutil

import polars as pl
import pytest

from leakflow.flows.cli import main
from support.runs import run, table
from support.sites import leak, line_table, write_site

FIRST, SECOND = "test-20260102-1", "test-20260104-1"


@pytest.fixture(scope="module")
def diagnosed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("resolve")
    leaks = [leak("P1", 3500, 3, 30), leak("P2", 2000, 2, 80)]
    write_site(folder, line_table(), leaks=leaks, duration_h=144, interval_s=60)
    run(folder)
    return folder


@pytest.fixture
def site(diagnosed, tmp_path):
    return shutil.copytree(diagnosed, tmp_path / "site")


def resolve(site, *arguments):
    return main(["resolve", *arguments, "--out", str(site / "out")])


def row(site, leak_id, name="leaks", **where):
    return table(site, name).filter(leak_id=leak_id, **where).row(0, named=True)


def test_a_confirmed_position_shows_at_once_and_survives_reruns_beside_the_prediction(site):
    predicted_m = row(site, FIRST)["position_m"]
    assert (
        resolve(site, FIRST, "--as", "confirmed", "--position-m", "3500", "--note", "=dug up") == 0
    )
    expected = {
        "resolution": "confirmed",
        "resolution_note": "=dug up",
        "position_m": 3500,
        "method": "operator",
    }
    assert row(site, FIRST).items() >= expected.items()
    for asked in ({}, {"force": True}):
        run(site, **asked)
        assert row(site, FIRST).items() >= expected.items()
        estimate = row(site, FIRST, "estimates", method="fit")
        assert estimate["position_m"] == pytest.approx(predicted_m, abs=2)
        assert estimate["miss_m"] == pytest.approx(abs(predicted_m - 3500), abs=2)
    second = row(site, SECOND)
    assert second["resolution"] is None
    assert second["position_low_m"] < 2000 < second["position_high_m"]
    assert run(site).days_diagnosed == 0


def test_a_false_alarm_leaves_the_model_and_is_not_raised_again(site):
    resolve(site, FIRST, "--as", "false-alarm")
    outcome = run(site)
    leaks = table(site, "leaks")
    assert leaks.select("leak_id", "resolution").rows() == [(FIRST, "false-alarm"), (SECOND, None)]
    assert leaks["pipe"][0] is None
    assert table(site, "days")["status"].to_list()[1:4] == ["clear", "clear", "leak"]
    assert sum(line.startswith("LEAK") for line in outcome.summary) == 1


def test_a_leak_with_a_verdict_keeps_its_row_when_a_rerun_no_longer_finds_it(site):
    resolve(site, FIRST, "--as", "repaired")
    before, archive = row(site, FIRST), {p: p.read_bytes() for p in site.glob("archive/*")}
    write_site(site, line_table(), duration_h=144, interval_s=60)
    for _ in range(2):
        summary = run(site).summary
        [kept] = table(site, "leaks").to_dicts()  # the other leak has no verdict, and goes
        same = ("leak_id", "onset", "pipe", "position_m", "rate_kg_s", "lost_kg", "resolution")
        assert [kept[name] for name in same] == [before[name] for name in same]
        assert kept["is_withdrawn"]
        assert "no longer finds it" in summary[0]
        assert "leak" not in table(site, "days")["status"]
    assert main(["report", "--out", str(site / "out")]) == 0
    assert "could not be drawn" not in (site / "out/report/index.html").read_text("utf-8")
    for path, content in archive.items():
        path.write_bytes(content)
    run(site)
    found = table(site, "leaks").select("leak_id", "is_withdrawn").rows()
    assert found == [(FIRST, False), (SECOND, False)]


def test_a_repair_that_the_readings_contradict_is_not_hidden(site):
    resolve(site, FIRST, "--as", "confirmed", "--position-m", "3400", "--note", "weld")
    resolve(site, FIRST, "--as", "repaired")
    summary = run(site).summary
    assert (
        row(site, FIRST).items()
        >= {
            "resolution": "repaired",
            "resolution_note": "weld",
            "position_m": 3400,
            "ended_at": None,
        }.items()
    )
    assert "the latest readings still show it" in summary[0]


def test_the_word_follows_its_leak_when_a_corrected_file_moves_the_detection(site):
    resolve(site, FIRST, "--as", "false-alarm")
    before = row(site, FIRST)["detected_at"]
    path = site / "archive" / "2026-01-02.parquet"
    pl.read_parquet(path).filter(pl.col("time").dt.hour() != 6).write_parquet(path)
    run(site)
    assert row(site, FIRST)["detected_at"] > before
    assert (row(site, FIRST)["resolution"], row(site, FIRST)["pipe"]) == ("false-alarm", None)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["test-20260102-7", "--as", "confirmed"], "did you mean"),
        ([FIRST, "--as", "confirmed", "--position-m", "7000"], "runs from 0 to 6000 m"),
        ([FIRST, "--as", "confirmed", "--position-m", "1", "--pipe", "P9"], "no pipe 'P9'"),
        ([FIRST, "--as", "false-alarm", "--position-m", "1"], "a false alarm has no place"),
    ],
)
def test_a_wrong_word_is_refused_and_nothing_is_stored(site, capsys, arguments, words):
    assert resolve(site, *arguments) == 2
    assert words in capsys.readouterr().err
    assert table(site, "leaks")["resolution"].null_count() == 2


def test_a_position_is_refused_for_a_site_without_pipes(site, capsys):
    manifest = site / "out/_sites/site=test/manifest.json"
    stored = json.loads(manifest.read_bytes())
    stored["settings"]["pipes"] = {}
    manifest.write_text(json.dumps(stored))
    assert resolve(site, FIRST, "--as", "confirmed", "--position-m", "10") == 2
    assert "the site has no pipes; describe the place in --note" in capsys.readouterr().err


def test_a_verdict_that_was_edited_wrongly_is_named(site, capsys):
    entry = {"leak_id": FIRST, "detected_s": 0, "verdict": "fixed", "resolved_s": 0}
    (site / "out/_sites/site=test/resolutions.json").write_text(json.dumps({"entries": [entry]}))
    assert resolve(site, SECOND, "--as", "confirmed") == 1
    assert "resolutions.json: damaged (Invalid enum value 'fixed'" in capsys.readouterr().err


def test_nobody_is_told_to_delete_damaged_verdicts(site, capsys):
    (site / "out/_sites/site=test/resolutions.json").write_text('{"entries": [')
    assert resolve(site, SECOND, "--as", "confirmed") == 1
    said = capsys.readouterr().err
    assert "resolutions.json: damaged; restore it from a backup" in said
    assert "delete it" not in said
