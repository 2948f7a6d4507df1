"""The commands `report --from --to` and `show --site --from --to`, and their pages in a browser."""

import csv
import json
import shutil

import pytest

from leakflow.flows.cli import main
from leakflow.flows.runtime.reporting import write_report
from leakflow.storage.manifest import load_manifest
from leakflow.storage.store import Store
from support.browser import needs_chromium, printed_pages, probed
from support.runs import run, table
from support.sites import leak, line_table, village_table, write_site

HOSTILE = "=cmd|<script>alert(1)</script> ø"
PERIOD = ["--from", "2026-01-02", "--to", "2026-01-03"]
ACCOUNT = "report/periods/2026-01-02_2026-01-03"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two sites. In Tokyo, the leak of the second ends on 2026-01-03 at 01:00."""
    root = tmp_path_factory.mktemp("period")
    leaking = line_table(name=HOSTILE, timezone="Asia/Tokyo")
    sites = [(village_table(name="007"), []), (leaking, [leak(start_h=28, end_h=40)])]
    for number, (site, leaks) in enumerate(sites):
        write_site(root / str(number), site, leaks=leaks, duration_h=72, interval_s=120)
        run(root / str(number), out="../out")
    write_report(Store(root / "out"), {"unreachable": ["the archive is not mounted"]})
    assert main(["report", *PERIOD, "--out", str(root / "out")]) == 0
    return root


def account(out):
    with (out / f"{ACCOUNT}.csv").open(encoding="utf-8-sig", newline="") as file:
        return {row["site"]: row for row in csv.DictReader(file)}


def shown(folder, capsys, *arguments):
    capsys.readouterr()
    assert main(["show", *arguments, "--format", "json", "--out", str(folder / "out")]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_account_is_in_the_sites_unit_and_names_stay_text(folder):
    rows = account(folder / "out")
    assert [*rows] == ["", "'007", f"'{HOSTILE}", "unreachable"]
    lost_m3 = 2.0 * 12 * 3600 / 998.2
    assert (rows[""]["unit"], float(rows[""]["leaks"])) == ("m3", pytest.approx(lost_m3, rel=0.1))
    uses = ["delivered", "customers", "stored", "works", "leaks", "unaccounted"]
    for row in [*rows.values()][:3]:
        assert float(row["supplied"]) == pytest.approx(sum(float(row[use]) for use in uses))
    assert rows["unreachable"]["leaks"] == rows["unreachable"]["leaks_opened"] == ""
    page = (folder / f"out/{ACCOUNT}.html").read_text("utf-8")
    assert "<script" not in page
    assert "unreachable is missing from this account" in page


@pytest.mark.parametrize(
    ("verdict", "column"),
    [(["false-alarm"], "false_alarms"), (["repaired", "--position-m", "3500"], "digs")],
)
def test_a_verdict_reaches_the_account_at_the_next_run(folder, tmp_path, verdict, column):
    root = shutil.copytree(folder, tmp_path / "copy")
    out, found = ["--out", str(root / "out")], table(root, "leaks").row(0, named=True)
    assert main(["resolve", found["leak_id"], "--as", *verdict, *out]) == 0
    assert main(["report", *PERIOD, *out]) == 0
    assert "A verdict is newer" in account(root / "out")[f"'{HOSTILE}"]["note"]
    run(root / "1", out="../out")
    assert main(["report", *PERIOD, *out]) == 0
    row = account(root / "out")[f"'{HOSTILE}"]
    assert (row[column], row["note"], float(row["leaks"]) > 0) == ("1", "", column == "digs")
    if column == "digs":
        miss_m = abs(found["position_m"] - 3500)
        assert float(row["max_dig_miss_m"]) == pytest.approx(miss_m, abs=5)


def test_a_damaged_site_is_named_and_the_others_are_reported(folder, tmp_path, capsys):
    out = shutil.copytree(folder / "out", tmp_path / "out")
    (Store(out).site("007").folder / "manifest.json").write_text("{")
    assert main(["report", *PERIOD, "--out", str(out)]) == 1
    assert "007 is missing from the account" in capsys.readouterr().out
    rows = account(out)
    assert rows[""]["supplied"] == rows[f"'{HOSTILE}"]["supplied"] != ""


def test_lost_balances_are_made_again(folder, tmp_path):
    root = shutil.copytree(folder, tmp_path / "copy")
    part = Store(root / "out").site("007")
    (part.folder / "files" / load_manifest(part).balances).unlink()
    assert run(root / "0", out="../out").errors == ()
    assert table(root, "balances").equals(table(folder, "balances"))


def test_show_selects_by_site_and_by_the_sites_own_days(folder, capsys):
    rows = shown(folder, capsys, "balances", "--site", "007", *PERIOD)
    assert [(row["site"], row["day"]) for row in rows] == [("007", day) for day in PERIOD[1::2]]
    for name in ("leaks", "estimates", "search_areas"):
        assert (
            shown(folder, capsys, name, "--from", "2026-01-03") == shown(folder, capsys, name) != []
        )
        assert shown(folder, capsys, name, "--from", "2026-01-04") == []
        assert shown(folder, capsys, name, "--to", "2026-01-01") == []
    blocks = shown(folder, capsys, "evidence", "--site", HOSTILE, "--from", "2026-01-03")
    assert blocks[0]["time"] == "2026-01-02T15:00:00+00:00"
    # The baseline of 007 ends at midnight, and so does not touch the second day.
    assert [row["site"] for row in shown(folder, capsys, "baselines", *PERIOD)] == [HOSTILE]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("show days --site 0007", "no site '0007'; did you mean '007'?"),
        ("show classifiers --to 2026-01-02", "belong to no day; leave out --from and --to"),
        ("show days --from 2026-01-03 --to 2026-01-02", "swap them"),
        ("report --from 2026-01-03 --to 2026-01-02", "swap them"),
        ("report --from 2026-02-01", "its results run from 2026-01-01 to 2026-01-04"),
        ("report --from 0226-01-01", "is over 100 years"),
    ],
)
def test_a_wrong_selection_is_refused_with_the_cure(folder, capsys, command, words):
    assert main([*command.split(), "--out", str(folder / "out")]) == 2
    assert words in capsys.readouterr().err


@needs_chromium
@pytest.mark.parametrize("path", ["report/index.html", f"{ACCOUNT}.html"])
def test_chromium_shows_the_page_on_a_phone_and_a_desktop(folder, tmp_path, path):
    probe = """[
        page.documentElement.scrollWidth <= width,
        [...page.querySelectorAll("td")].map(td => td.getBoundingClientRect())
            .every(cell => cell.width > 0 && cell.right <= width),
        [...page.querySelectorAll("path.lost")].filter(bar => bar.getBBox().height > 0).length]"""
    assert probed(folder / "out" / path, probe, (360, 1280), tmp_path) == [[True, True, 1]] * 2


@needs_chromium
def test_chromium_prints_the_account_on_few_pages(folder, tmp_path):
    assert 1 <= printed_pages(folder / f"out/{ACCOUNT}.html", tmp_path) <= 3
