"""The commands, over real Prefect flows."""

import csv
import io
import json
import subprocess
import sys
from datetime import datetime, timedelta

import pytest

from leakflow.flows.cli import main
from support.sites import at, leak, line_table, toml_text, write_site


def leakflow(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    return write_site(folder, line_table(name="=main"), interval_s=60, leaks=[leak()])


@pytest.fixture(scope="module")
def out(prefect_api, site):
    for day in ("2026-01-02", "2026-01-03"):
        assert leakflow("nightly", site, "--day", day, "--out", site.parent / "out") == 0
    return site.parent / "out"


def shown(capsys, table, out, style="json"):
    capsys.readouterr()
    assert leakflow("show", table, "--format", style, "--out", out) == 0
    return capsys.readouterr().out


def test_a_corrupt_file_fails_its_day_and_the_rest_finishes(site, out, tmp_path, capsys):
    other = write_site(tmp_path, line_table(name="other {0}"), interval_s=60)
    (tmp_path / "archive/2026-01-02.parquet").write_text("half an export")
    assert leakflow("backfill", other, site, "--out", tmp_path / "out") == 1
    printed = capsys.readouterr()
    assert "2026-01-02.parquet: cannot be read" in printed.err
    assert "Traceback" not in printed.err
    assert "Diagnosing days" in printed.err
    assert "=main: 3 days diagnosed\n  LEAK of " in printed.out
    days = json.loads(shown(capsys, "days", tmp_path / "out"))
    assert [day["status"] for day in days if day["site"] != "=main"][1:] == ["failed", "clear"]
    assert shown(capsys, "leaks", tmp_path / "out") == shown(capsys, "leaks", out)


def test_a_rerun_is_up_to_date_unless_forced(site, out, capsys):
    assert leakflow("backfill", site, "--out", out) == 0
    assert "up to date" in capsys.readouterr().out
    days = ("--from", "2026-01-03", "--to", "2026-01-03")
    assert leakflow("backfill", site, *days, "--force", "--out", out) == 0
    assert "1 day diagnosed" in capsys.readouterr().out


def test_the_server_records_the_runs(out):
    from prefect.client.orchestration import get_client
    from prefect.client.schemas.filters import FlowFilter

    with get_client(sync_client=True) as client:
        runs = client.read_flow_runs(flow_filter=FlowFilter(name={"any_": ["nightly"]}))
    # Other tests share the server, and some of them make a night fail on purpose.
    own = [run for run in runs if run.parameters["out"] == str(out)]
    assert [run.state_name for run in own] == ["Completed", "Completed"]


def test_the_demo_finds_its_leak(prefect_api, tmp_path, capsys):
    assert leakflow("demo", "--out", tmp_path) == 0
    [found] = json.loads(shown(capsys, "leaks", tmp_path))
    assert (found["pipe"], found["position_m"]) == ("Upper", pytest.approx(2150, abs=500))


def test_show_in_three_formats(out, capsys):
    [found] = json.loads(shown(capsys, "leaks", out))
    assert (found["site"], found["ended_at"]) == ("=main", None)
    assert abs(datetime.fromisoformat(found["onset"]) - at(36.3)) < timedelta(minutes=15)
    [row] = csv.DictReader(io.StringIO(shown(capsys, "leaks", out, "csv")))
    assert (row["site"], float(row["position_m"])) == ("'=main", found["position_m"])
    header, line = shown(capsys, "leaks", out, "table").splitlines()
    assert header.split() == list(found)
    assert line[header.index("pipe") :].startswith("P1")
    assert json.loads(shown(capsys, "sensor_faults", out)) == []
    assert shown(capsys, "sensor_faults", out, "csv").startswith("site,start,end,kind,suspects")


def test_help_show_and_refusals_never_import_prefect(site, out):
    wrong = site.with_name("wrong.toml")
    wrong.write_text(toml_text(line_table(baseline={"start": at(500), "end": at(524)})))
    script = """
import sys
from leakflow.flows.cli import main
assert main(["--help"]) == main(["show", "leaks", "--out", sys.argv[1]]) == 0
assert not {"prefect", "numba", "scipy"} & {*sys.modules}
assert main(["backfill", sys.argv[2], "--out", sys.argv[1]]) == 2
assert main(["nightly", sys.argv[2], "--out", sys.argv[1] + "-first-try"]) == 2
assert "prefect" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, out, wrong], check=True)


@pytest.mark.parametrize(
    ("old", "new", "key", "cure"),
    [
        ('"length_m"', '"lenght_m"', "pipes.P1.lenght_m", "did you mean 'length_m'?"),
        ('"timezone"', '"colour" = 1\n"timezone"', "colour: unknown key", "use one of: name"),
        ('"P_IN"', '"P_INN"', "sensors.P_INN", "did you mean 'P_IN'?"),
        ('"time" = "time"', '"time" = "tiem"', "archive.time", "did you mean 'time'?"),
        ('"barg"', '"bar"', "sensors.P_IN.unit", "write 'barg' or 'bara'"),
        ('"m3/h"', '"m3/hh"', "sensors.F_IN.unit", "did you mean 'm3/h'?"),
        ('"UTC"', '"Europe/Olso"', "timezone", "did you mean 'Europe/Oslo'?"),
        ('"to" = "OUT"', '"to" = "OUTT"', "pipes.P2.to", "did you mean 'OUT'?"),
        ('"to" = "OUT"', '"to" = "IN"', "nodes.OUT: not connected", "add the pipe"),
        ('"outflow", "node" = "OUT"', '"outflow", "node" = "J"', "nodes.OUT", "add its flow meter"),
        ('"diameter_m" = 0.3', '"diameter_m" = 300', "pipes.P1", "in metres"),
        ("6000", "-6000", "pipes.P1.length_m", "greater than 0"),
        ("2026-", "2025-", "baseline: no readings", "runs from 2026-01-01 to 2026-01-03"),
        ("2026-01-02", "2025-01-02", "baseline", "'end' must come after 'start'"),
        ("archive/*", "elsewhere/*", "archive.path", "counts from the site file's folder"),
        ('"test"', f'"{"ø" * 50}"', "name", "shorten it"),
        ('"name" =', '"name"', "not valid TOML", "line 1"),
    ],
)
def test_a_wrong_site_file_stops_the_call_with_key_and_cure(
    site, tmp_path, capsys, old, new, key, cure
):
    wrong = site.with_name("wrong.toml")
    wrong.write_text(toml_text(line_table()).replace(old, new), encoding="utf-8")
    assert leakflow("backfill", site, wrong, "--out", tmp_path / "out") == 2
    errors = capsys.readouterr().err
    assert any(f"{wrong}: {key}" in line and cure in line for line in errors.splitlines()), errors
    assert "Starting Prefect" not in errors
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "command",
    [
        "backfill",
        "backfill absent.toml",
        "backfill site.toml --from 2026-01-03 --to 2026-01-01",
        "nightly site.toml --day tomorrow",
        "show pipes",
        "show leaks --out absent",
    ],
)
def test_bad_usage_exits_with_2(site, monkeypatch, capsys, command):
    monkeypatch.chdir(site.parent)
    assert main(command.split()) == 2
    assert capsys.readouterr().out == ""


def test_a_newer_store_is_refused_untouched(site, tmp_path, capsys):
    marker = tmp_path / "leakflow-store.json"
    marker.write_text('{"format_version": 99}')
    for command in (("backfill", site), ("show", "leaks")):
        assert leakflow(*command, "--out", tmp_path) == 1
        assert "upgrade leakflow" in capsys.readouterr().err
    assert (list(tmp_path.iterdir()), marker.read_text()) == ([marker], '{"format_version": 99}')
