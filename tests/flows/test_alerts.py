"""Alerts and summaries, from real flows to a receiver on loopback."""

import json
import logging
import shutil
import threading
from datetime import date
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from leakflow.flows.cli import main
from leakflow.flows.runtime.outcome import SiteOutcome, as_markdown, print_outcomes
from leakflow.flows.runtime.server import _answers
from leakflow.flows.runtime.server_process import launched
from leakflow.storage.store import Store
from support.processes import command, eventually, free_port, post_to
from support.sites import leak, line_table, toml_text, write_site
from support.valve_rig import trace, write_test

SECRET = "s3cr3t-t0ken"


@pytest.fixture
def receiver():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            box = self.path.split("/")[1]
            if box not in server.down:
                server.received.append((box, message["title"]))
                server.bodies.append(message["message"])
            self.send_response(500 if box in server.down else 200)
            self.end_headers()

        def do_GET(self):
            server.received.append(("heartbeat", self.path))
            self.send_response(500 if "heartbeat" in server.down else 200)
            self.end_headers()

        def log_message(self, *_):
            pass

    def take():
        taken, server.received = sorted(server.received), []
        return taken

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.received, server.bodies, server.down, server.take = [], [], set(), take
        server.url = lambda box: f"json://127.0.0.1:{server.server_port}/{box}/{SECRET}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_the_nights_of_a_site(prefect_api, receiver, tmp_path, monkeypatch, capsys, caplog):
    from leakflow.flows import monitoring

    caplog.set_level(logging.DEBUG)
    name, out = "alerted", tmp_path / "out"
    site = write_site(tmp_path, line_table(name=name), interval_s=60, leaks=[leak()])

    def night(day):
        assert main(["nightly", str(site), "--day", f"2026-01-0{day}", "--out", str(out)]) == 0
        return receiver.take()

    assert night(2) == []  # no destination yet, which must not use up the news
    site.write_text(toml_text(line_table(name=name, alerts={"urls_env": "OWN_URLS"})))
    monkeypatch.setenv("OWN_URLS", receiver.url("own"))
    monkeypatch.setenv("LEAKFLOW_ALERT_URLS", f"{receiver.url('all')} nonsense://{SECRET}")
    receiver.down.add("own")
    capsys.readouterr()
    assert night(2) == [("all", "alerted: LEAK")]
    assert "on pipe P1" in receiver.bodies[0]
    printed = capsys.readouterr().out
    assert "alerted: up to date" in printed
    assert "1 alert did not reach URL 1 of OWN_URLS" in printed
    assert "URL 2 of LEAKFLOW_ALERT_URLS is not an Apprise URL" in printed
    assert "the alert of leak alerted-20260102-1 was NOT DELIVERED" in printed
    fleet_page = out / "report/index.html"
    assert "The alert of leak alerted-20260102-1 was not delivered" in fleet_page.read_text()

    receiver.down.clear()
    monkeypatch.setenv("LEAKFLOW_ALERT_URLS", receiver.url("all"))
    assert night(3) == [("own", "alerted: LEAK")]
    assert "not delivered" not in fleet_page.read_text()
    both = [("all", "alerted: NOT ASSESSED"), ("own", "alerted: NOT ASSESSED")]
    assert night(4) == both
    assert night(2) == []
    assert main(["backfill", str(site), "--out", str(out)]) == 0
    assert receiver.take() == []

    site.write_text("name = ")
    for expected in both, []:
        with pytest.raises(monitoring.RunFailed, match="not valid TOML"):
            monitoring.nightly([site], str(out), date(2026, 1, 5))
        assert receiver.take() == expected

    def events():
        wanted = {"filter": {"resource": {"id": [f"leakflow.site.{name}"]}}}
        found = post_to(prefect_api, "events/filter", **wanted)["events"]
        return len(found) >= 3 and sorted(event["event"] for event in found)

    assert eventually(events) == ["leakflow.leak", *["leakflow.not-assessed"] * 2]
    kept = [
        str(post_to(prefect_api, f"{kind}/filter"))
        for kind in ("artifacts", "logs", "flow_runs", "events")
    ]
    assert "## alerted: up to date" in kept[0]
    kept += [path.read_bytes().decode("latin-1") for path in out.rglob("*") if path.is_file()]
    assert SECRET not in "".join([*kept, printed, *capsys.readouterr(), caplog.text])


def test_a_sensor_fault_is_told_once(prefect_api, receiver, tmp_path, monkeypatch):
    import polars as pl

    monkeypatch.setenv("LEAKFLOW_ALERT_URLS", receiver.url("all"))
    site = write_site(tmp_path, line_table(), interval_s=60)
    for day, from_h in ("02", 12), ("03", 0):
        path = tmp_path / f"archive/2026-01-{day}.parquet"
        stuck = pl.when(pl.col("time").dt.hour() >= from_h).then(None).otherwise("P_OUT")
        pl.read_parquet(path).with_columns(P_OUT=stuck).write_parquet(path)
        main(["nightly", str(site), "--day", f"2026-01-{day}", "--out", str(tmp_path / "out")])
    assert receiver.take() == [("all", "test: sensor fault")]
    assert "(missing) of P_OUT since 2026-01-02 12:00" in receiver.bodies[0]


def test_a_valve_tests_leak_is_told_once(prefect_api, receiver, tmp_path, monkeypatch):
    monkeypatch.setenv("LEAKFLOW_ALERT_URLS", receiver.url("all"))
    test = write_test(tmp_path / "a", trace(leak_at_m=62))
    for expected in [("all", "rig: LEAK")], []:
        assert main(["transient", str(test), "--out", str(tmp_path / "out")]) == 0
        assert receiver.take() == expected


def test_an_unusable_store_is_told_and_untouched(prefect_api, receiver, tmp_path, monkeypatch):
    from leakflow.flows import monitoring
    from leakflow.schemas.errors import StoreError

    monkeypatch.setenv("LEAKFLOW_ALERT_URLS", receiver.url("all"))
    (site := tmp_path / "site.toml").write_text(toml_text(line_table()))
    (out := tmp_path / "out").mkdir()
    (out / "leakflow-store.json").write_text('{"format_version": 99}')
    with pytest.raises(StoreError):
        monitoring.nightly([site], str(out))
    assert receiver.take() == [("all", "test: NOT ASSESSED")]
    assert len(list(out.iterdir())) == 1


def test_the_heartbeat_follows_only_a_good_night(
    prefect_api, receiver, tmp_path, monkeypatch, capsys, caplog
):
    caplog.set_level(logging.DEBUG)
    site = write_site(tmp_path, line_table(), interval_s=60, leaks=[leak()])
    monkeypatch.setenv("LEAKFLOW_ALERT_URLS", receiver.url("all"))
    monkeypatch.setenv(
        "LEAKFLOW_HEARTBEAT_URL", f"http://127.0.0.1:{receiver.server_port}/{SECRET}"
    )

    def night(*down):
        receiver.down = set(down)
        status = main(["nightly", str(site), "--day", "2026-01-02", "--out", str(tmp_path / "out")])
        return status, [box for box, _ in receiver.take()]

    assert night("all") == (0, [])
    assert night() == (0, ["all", "heartbeat"])
    assert night("heartbeat") == (0, ["heartbeat"])
    printed = capsys.readouterr().out
    assert "the call to LEAKFLOW_HEARTBEAT_URL failed (status 500)" in printed
    page = (tmp_path / "out/report/sites/test.html").read_text("utf-8")
    assert "the call to LEAKFLOW_HEARTBEAT_URL failed" in page
    assert SECRET not in printed + caplog.text + page
    site.write_text("name = ")
    assert night() == (2, ["all"])


def test_under_cron_a_wrong_site_file_alerts_and_the_others_run(
    prefect_api, receiver, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("LEAKFLOW_ALERT_URLS", receiver.url("all"))
    monkeypatch.chdir(tmp_path)
    write_site(tmp_path, line_table(), interval_s=60, leaks=[leak()])
    Path("torn.toml").write_text("name = ")
    Path("tag.toml").write_text(toml_text(line_table(name="tag")).replace('"P_IN"', '"P_INN"'))
    assert main(["nightly", "torn.toml", "tag.toml", "site.toml", "--day", "2026-01-02"]) == 2
    titles = [title for _, title in receiver.take()]
    assert titles == ["tag: NOT ASSESSED", "test: LEAK", "torn.toml: NOT ASSESSED"]
    errors = capsys.readouterr().err
    assert "not valid TOML" in errors
    assert "did you mean 'P_IN'?" in errors


def test_a_test_alert_says_which_destination_took_it(receiver, monkeypatch, capsys):
    monkeypatch.delenv("LEAKFLOW_ALERT_URLS", raising=False)
    assert main(["test-alert"]) == 1
    assert "alerts go nowhere" in capsys.readouterr().err
    monkeypatch.setenv("LEAKFLOW_ALERT_URLS", f"{receiver.url('up')} {receiver.url('down')}")
    assert main(["test-alert"]) == 0
    assert receiver.take() == [("down", "leakflow: test"), ("up", "leakflow: test")]
    receiver.down.add("down")
    assert main(["test-alert"]) == 1
    printed, errors = capsys.readouterr()
    assert "URL 2 of LEAKFLOW_ALERT_URLS did not take it" in errors
    assert SECRET not in printed + errors


@pytest.mark.parametrize("login", ["in the URL", "apart"])
def test_a_wrong_prefect_password_is_told_and_not_shown(receiver, tmp_path, login):
    port = free_port()
    settings = {"PREFECT_SERVER_API_AUTH_STRING": "me:right", "PREFECT_SERVER_UI_ENABLED": "false"}
    site = write_site(tmp_path, line_table(), interval_s=300)

    def night(password):
        own = {"PREFECT_API_URL": f"http://me:{password}@127.0.0.1:{port}/api"}
        if login == "apart":
            own = {
                "PREFECT_API_URL": f"{server.page}/api",
                "PREFECT_API_AUTH_STRING": f"me:{password}",
            }
        own |= {"LEAKFLOW_ALERT_URLS": receiver.url("all"), "LEAKFLOW_DEBUG": "1"}
        return command("nightly", site, "--day", "2026-01-02", "--out", tmp_path / "out", **own)

    with launched(tmp_path, port, settings, is_temporary=True) as server:
        assert _answers(server)
        refused = night(SECRET)
        assert refused.returncode == 1
        assert b"refuses the login (401)" in refused.stderr
        assert b"Traceback" not in refused.stderr
        assert receiver.take() == [("all", "test: NOT ASSESSED")]
        assert SECRET not in (refused.stdout + refused.stderr).decode() + receiver.bodies[0]
        if login == "in the URL":
            accepted = night("right")
            assert accepted.returncode == 0
            assert b"me:right" not in accepted.stdout + accepted.stderr


URL = f"json://127.0.0.1/{SECRET}"


@pytest.mark.parametrize(
    "alerts", [URL, [URL], {"urls": [URL]}, {"urls_env": URL}, {"urls_env": [URL]}]
)
def test_a_url_in_the_site_file_is_refused_unquoted(tmp_path, capsys, alerts):
    (site := tmp_path / "site.toml").write_text(toml_text(line_table(alerts=alerts)))
    assert main(["nightly", str(site), "--out", str(tmp_path / "out")]) == 2
    errors = capsys.readouterr().err
    assert "urls_env" in errors
    assert SECRET not in errors
    assert not Store(tmp_path / "out").check()


@pytest.mark.parametrize(
    "text",
    [
        "<b>x</b> &amp; `y`",
        "![a](b) [c](d) *e* _f_ ~~g~~",
        "# a | b \\",
        "1. a",
        "- a",
        "---",
        "> a",
    ],
)
def test_users_text_stays_text_in_a_summary(text):
    page = as_markdown(
        "t", [SiteOutcome("fine", summary=("ok",)), SiteOutcome(text, 0, (text,), ("e",))]
    )
    inline = [t.children for t in MarkdownIt().enable("strikethrough").parse(page) if t.children]
    shown = [[(child.type, child.content) for child in children] for children in inline]
    assert shown[1:3] == [[("text", f"{text}: up to date")], [("text", text)]]


@pytest.mark.parametrize("document", ["alerts", "resolutions"])
@pytest.mark.parametrize(("version", "verdict"), [(1, "confirmed"), (2, "repaired")])
def test_a_released_store_keeps_its_verdicts_and_repeats_no_alert(
    prefect_api, receiver, tmp_path, monkeypatch, version, verdict, document
):
    """Either document alone keeps the leak from being sent. The format's release wrote both."""
    fixture = Path(__file__).parents[1] / f"fixtures/store-format-{version}"
    monkeypatch.chdir(shutil.copytree(fixture, tmp_path / "old"))
    shutil.copy(f"{fixture}-documents/{document}.json", "out/_sites/site=test")
    monkeypatch.setenv("LEAKFLOW_ALERT_URLS", receiver.url("all"))
    nightly = ["nightly", "site.toml", "--day", "2026-01-03", "--out", "out"]
    assert main(nightly) == 0
    assert receiver.take() == []
    [found] = Store.at("out").read_table("leaks").to_dicts()
    assert found["leak_id"] == "test-20260102-1"
    if document == "resolutions":
        columns = "resolution", "resolution_note", "method", "pipe", "position_m"
        assert [found[name] for name in columns] == [verdict, "collar", "operator", "P1", 3500]
    else:
        assert found["resolution"] is None
        Path("out/_sites/site=test/alerts.json").unlink()  # only that record held the alert back
        assert main(nightly) == 0
        assert ("all", "test: LEAK") in receiver.take()


def test_printed_outcomes_count_in_english_and_hold_no_terminal_codes(capsys):
    print_outcomes([SiteOutcome("a", summary=("ok",), errors=("bad\x1b[2J.csv",), trials=1)])
    assert capsys.readouterr() == ("a: 1 simulated trial\n  ok\n", "error: a: bad [2J.csv\n")
