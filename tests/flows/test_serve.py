"""`leakflow serve`, with the Prefect server that it starts on loopback."""

import asyncio
import os
import signal
import socket
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from functools import partial
from zoneinfo import ZoneInfo

import httpx
import pytest

from leakflow.flows.cli import main
from leakflow.flows.runtime import serving
from leakflow.flows.runtime.alerts import AlertScope
from leakflow.schemas.calendar import days_between
from leakflow.schemas.errors import InputError
from leakflow.schemas.site import Site
from leakflow.storage.store import Store
from support.processes import api_client, eventually, free_port, post_to, python
from support.sites import at, leak, line_table, toml_text, write_site

MAIN = "import sys; from leakflow.flows.cli import main; sys.exit(main())"


@contextmanager
def served(folder, port, cron):
    """Yield the process and a function that posts to its API, once it is serving."""
    log = folder / "serve.log"
    command = "serve", "a/site.toml", "b/site.toml", "--port", port, "--cron", cron, "--name", "n"
    own = {"PREFECT_HOME": str(folder / "home"), "PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    own |= {"PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2", "PREFECT_API_URL": ""}

    with (
        log.open("w") as output,
        python(
            "-c", MAIN, *command, cwd=folder, env=os.environ | own, stdout=output, stderr=output
        ) as process,
    ):
        eventually(lambda: "UI is at" in log.read_text() or process.poll() is not None)
        assert process.poll() is None, log.read_text()
        yield process, partial(post_to, f"http://127.0.0.1:{port}/api")
    assert "Traceback" not in log.read_text()


def finished(post, wanted):
    def look():
        runs = [run for run in post("flow_runs/filter") if wanted(run)]
        return next((r for r in runs if r["state_type"] in ("COMPLETED", "FAILED", "CRASHED")), 0)

    run = eventually(look)
    its_pages = {"flow_run_id": {"any_": [run["id"]]}, "type": {"any_": ["markdown"]}}
    [page] = post("artifacts/filter", artifacts=its_pages)
    return run["state_type"], page["data"]


def assert_stops(process, stop, port):
    process.send_signal(stop)
    assert process.wait(60) == 0
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port))


def test_a_service_from_start_to_restart(tmp_path):
    # The archives end yesterday, so that catching up is short.
    today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    start = today - timedelta(3)
    baseline = {"start": start, "end": start + timedelta(1)}
    for name, leaks in ("a", [leak()]), ("b", []):
        table = line_table(name=name, baseline=baseline)
        write_site(tmp_path / name, table, interval_s=60, leaks=leaks, start=start)
    port, store = free_port(), Store(tmp_path / "leakflow-results")

    with served(tmp_path, port, "0 0 * * *") as (process, post):
        assert "<html" in httpx.get(f"http://127.0.0.1:{port}/", follow_redirects=True).text
        state, page = finished(post, lambda run: "catch-up" in run["tags"])
        assert state == "COMPLETED"
        assert "## a: 3 days diagnosed\n\n- LEAK of " in page
        assert store.read_table("days")["day"].max() == today.date() - timedelta(1)
        deployments = {d["entrypoint"].split(".")[-1]: d for d in post("deployments/filter")}
        assert set(deployments) == {"nightly", "backfill", "training"}
        day = str(today.date() - timedelta(1))
        asked = post(
            f"deployments/{deployments['backfill']['id']}/create_flow_run",
            parameters={"first": day, "last": day, "force": True},
        )
        state, page = finished(post, lambda run: run["id"] == asked["id"])
        assert (state, "## b: 1 day diagnosed" in page) == ("COMPLETED", True)
        assert_stops(process, signal.SIGTERM, port)

    (tmp_path / "a/site.toml").write_text("name = ")
    with served(tmp_path, port, "* * * * *") as (process, post):
        assert finished(post, lambda run: run["id"] == asked["id"])[0] == "COMPLETED"
        state, page = finished(post, lambda run: run["auto_scheduled"])
        assert state == "FAILED"
        assert "## a: FAILED, not assessed" in page
        assert "## b: FAILED" not in page
        assert "No leak on" in page or "NOT ASSESSED in full" in page  # the latter after midnight
        assert_stops(process, signal.SIGINT, port)


def test_each_zone_has_its_night_and_a_zone_that_is_left_loses_it(prefect_api, tmp_path):
    def register(*zones):
        files = {zone: [tmp_path / f"{number}.toml"] for number, zone in enumerate(zones)}
        serving.register("zones", files, str(tmp_path), "0 4 * * *")
        ours = {"deployments": {"tags": {"all_": ["leakflow:zones"]}}}
        found = post_to(prefect_api, "deployments/filter", **ours)
        return {s["schedule"]["timezone"]: d for d in found for s in d["schedules"]}

    nights = register("Europe/Oslo", "Asia/Tokyo")
    assert nights["Asia/Tokyo"]["parameters"]["site_files"] == [str(tmp_path / "1.toml")]
    assert set(register("Europe/Oslo")) == {"Europe/Oslo"}
    with api_client(prefect_api) as client:
        for run in post_to(
            prefect_api, "flow_runs/filter", flow_runs={"tags": {"all_": ["catch-up"]}}
        ):
            client.delete(f"flow_runs/{run['id']}")  # nothing will run them


@pytest.mark.parametrize("zone", ["Europe/Oslo", "America/Santiago", "Australia/Lord_Howe"])
@pytest.mark.parametrize("cron", ["0 4 * * *", "30 2 * * *", "0 0 * * *", "30 23 * * *"])
def test_a_year_of_slots_handles_each_day_once(zone, cron):
    from prefect.server.schemas.schedules import CronSchedule

    site = Site.model_validate(line_table(timezone=zone))
    start = datetime(2026, 1, 1, tzinfo=ZoneInfo(zone))
    slots = asyncio.run(CronSchedule(cron=cron, timezone=zone).get_dates(365, start))
    days = [AlertScope(now=at(20_000), due=slot).last_day(site) for slot in slots]
    assert days == days_between(date(2025, 12, 31), date(2026, 12, 30))


def test_catching_up_stops_at_the_last_slot():
    before, after = (serving.last_slot("0 4 * * *", "Europe/Oslo", at(h)) for h in (26.9, 27.1))
    assert (before, after) == (at(3), at(27))


@pytest.mark.parametrize("option", [("--cron", "daily"), ("--cron", "0 4 31 2 *"), ("--port", "0")])
def test_a_wrong_option_is_named(tmp_path, capsys, option):
    assert main(["serve", "site.toml", "--out", str(tmp_path), *option]) == 2
    assert f"error: {option[0]}" in capsys.readouterr().err


def test_a_wrong_file_that_never_ran_is_refused(tmp_path):
    (site := tmp_path / "site.toml").write_text(toml_text(line_table()))
    with pytest.raises(InputError, match="no file matches"):
        serving.sites_by_zone([site], Store(tmp_path / "out"))
