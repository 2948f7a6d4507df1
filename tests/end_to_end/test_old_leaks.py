from datetime import date

import pytest
from polars.testing import assert_frame_equal

from leakflow.flows.cli import main
from leakflow.schemas.site import Site
from leakflow.storage.store import Store
from leakflow.tasks.reporting.results import SiteResults, headline_of
from support.diagnosis import diagnose, hours
from support.runs import run, table
from support.sites import (
    at,
    gas_table,
    gauged,
    leak,
    line_table,
    toml_text,
    village_table,
    write_site,
)

OLD = leak(rate_kg_s=8, start_h=0)  # of about 110 kg/s
EXACT = {"meter_gain": 0, "zero": 0}
LOW_METER = {"sensor": "F_OUT", "kind": "gain", "size": -0.06, "start_h": 0}
TWICE = [{"start": at(0), "end": at(24)}, {"start": at(48), "end": at(72)}]


def statuses(tables):
    return [day["status"] for day in tables["days"]]


def assert_nights_equal_a_backfill(folder, days):
    run(folder, "whole")
    ids = set()
    for day in range(1, days + 1):
        assert not run(folder, last=date(2026, 1, day)).errors
        ids |= {*table(folder, "leaks")["leak_id"]}
    assert ids == {*table(folder, "leaks", "whole")["leak_id"]}
    for name in ("leaks", "days", "sensor_faults", "baselines"):
        assert_frame_equal(table(folder, name), table(folder, name, "whole"))


def test_a_leak_runs_on_through_a_new_baseline_night_by_night_as_in_a_backfill(tmp_path):
    write_site(tmp_path, line_table(baseline=TWICE), leaks=[leak()], duration_h=120, interval_s=60)
    assert_nights_equal_a_backfill(tmp_path, 5)
    [found] = table(tmp_path, "leaks").to_dicts()
    assert (found["leak_id"], found["ended_at"]) == ("test-20260102-1", None)
    assert "set aside" in found["note"]
    assert table(tmp_path, "baselines")["is_set_aside"].to_list() == [False, True]


@pytest.mark.parametrize("size", [-0.02, 0.02])
def test_a_meter_that_is_changed_with_the_baseline_neither_ends_nor_adds_a_leak(size):
    meter = LOW_METER | {"size": size, "start_h": 48}
    tables = diagnose(
        line_table(baseline=TWICE), leaks=[leak(rate_kg_s=4)], faults=[meter], duration_h=96
    )
    [found] = tables["leaks"]
    assert (found["ended_at"], found["rate_kg_s"]) == (None, pytest.approx(4, rel=0.1))
    assert [fault["suspects"] for fault in tables["sensor_faults"]] == [["F_OUT"]]


def test_a_leak_that_ends_inside_a_new_baseline_ends_when_the_readings_say():
    tables = diagnose(line_table(baseline=TWICE), leaks=[leak(end_h=58)], duration_h=96)
    assert [hours(found["ended_at"]) for found in tables["leaks"]] == [pytest.approx(58, abs=0.2)]
    assert (statuses(tables)[-1], tables["sensor_faults"]) == ("clear", [])


def test_an_old_leak_is_found_and_its_repair_places_it(tmp_path):
    leaks = [OLD | {"end_h": 60}, leak("P2", 2000, 2, 130)]
    write_site(tmp_path, line_table(baseline=[]), leaks=leaks, duration_h=168, interval_s=60)
    assert run(tmp_path, last=date(2026, 1, 2)).summary[0].startswith("LEAK")
    [old] = table(tmp_path, "leaks").to_dicts()
    assert (old["onset"], old["is_older_than_archive"], old["pipe"]) == (at(0), True, None)
    assert_nights_equal_a_backfill(tmp_path, 7)
    old, new = table(tmp_path, "leaks").to_dicts()
    assert hours(old["ended_at"]) == pytest.approx(60, abs=0.2)
    assert old["position_low_m"] < 3500 < old["position_high_m"] < old["position_low_m"] + 500
    assert (new["is_older_than_archive"], new["pipe"]) == (False, "P2")
    assert table(tmp_path, "sensor_faults").is_empty()


@pytest.mark.parametrize(("start_h", "end_h"), [(12, None), (20, None), (0, 15)])
def test_a_leak_that_opens_or_ends_on_the_first_day_is_dated(start_h, end_h):
    leaks = [OLD | {"start_h": start_h, "end_h": end_h}]
    [found] = diagnose(line_table(baseline=[]), leaks=leaks)["leaks"]
    assert found["is_older_than_archive"] == (start_h == 0)
    assert hours(found["onset"]) == pytest.approx(start_h, abs=0.2)
    assert (found["ended_at"] and hours(found["ended_at"])) == pytest.approx(end_h, abs=0.2)
    assert found["position_low_m"] < 3500 < found["position_high_m"]


def test_a_gauge_along_the_line_places_a_large_old_leak():
    site = gauged(line_table(baseline=[]), "J")
    [found] = diagnose(site, leaks=[OLD | {"rate_kg_s": 16}], duration_h=48, seed=1)["leaks"]
    assert found["position_low_m"] < 3500 < found["position_high_m"]
    assert "a leak is likelier" in found["note"]


def test_an_old_leak_of_gas_is_sized():
    scenario = {"leaks": [leak("P1", 20_000, 2, 0)], "duration_h": 48, "errors": EXACT}
    [found] = diagnose(gas_table(baseline=[]), **scenario)["leaks"]
    assert found["rate_kg_s"] == pytest.approx(2, rel=0.1)


def test_a_loss_that_follows_the_flow_is_reported_with_the_meter_as_the_likelier():
    [found] = diagnose(line_table(baseline=[]), faults=[LOW_METER], duration_h=48)["leaks"]
    assert "a faulty meter is likelier" in found["note"]


@pytest.mark.parametrize("is_leak", [True, False])
def test_time_at_rest_tells_a_leak_from_a_meter(is_leak):
    moves = [{"node": "OUT", "at_h": hour, "to": to} for hour, to in ((10, 0), (14, 1))]
    cause = {"leaks": [OLD]} if is_leak else {"faults": [LOW_METER]}
    tables = diagnose(line_table(baseline=[]), moves=moves, duration_h=48, **cause)
    assert ["leak is likelier" in found["note"] for found in tables["leaks"]] == [True] * is_leak
    assert ("stops while the line rests" in (tables["baselines"][0]["note"] or "")) != is_leak


def test_meters_that_are_stated_to_be_rough_raise_nothing():
    site = line_table(baseline=[])
    site["sensors"]["F_OUT"]["accuracy"] = 0.05
    tables = diagnose(site, faults=[LOW_METER], duration_h=48)
    assert (tables["leaks"], tables["baselines"][0]["note"]) == ([], None)


def test_among_customers_an_old_loss_is_a_warning():
    tables = diagnose(village_table(baseline=[]), leaks=[OLD], duration_h=48)
    assert tables["leaks"] == []
    assert "neither metered nor billed" in tables["baselines"][0]["note"]


def test_a_dismissed_old_leak_is_put_down_to_the_meters(tmp_path):
    write_site(tmp_path, line_table(baseline=[]), faults=[LOW_METER], duration_h=96, interval_s=60)
    run(tmp_path)
    main(["resolve", "test-20260101-1", "--as", "false-alarm", "--out", str(tmp_path / "out")])
    run(tmp_path)
    assert table(tmp_path, "leaks")["resolution"].to_list() == ["false-alarm"]
    assert table(tmp_path, "days")["status"].to_list()[1:] == ["clear"] * 3
    assert table(tmp_path, "baselines")["largest_old_leak_kg_s"][0] > 0.06 * 110


def test_with_a_declared_baseline_the_loss_is_a_standing_warning(tmp_path, capsys):
    site = line_table(baseline=[])
    site_file = write_site(tmp_path, site, leaks=[OLD], errors=EXACT, duration_h=48)
    run(tmp_path)
    site_file.write_text(toml_text(site := line_table()))  # the same day, now declared
    summary, words = run(tmp_path).summary, "of the supply going missing"
    assert table(tmp_path, "leaks").is_empty()
    assert any(line.startswith("Warning") and words in line for line in summary)
    assert main(["check", str(site_file)]) == 0
    assert words in (printed := capsys.readouterr().out)
    assert "No mistakes found" not in printed
    store = Store(tmp_path / "out")
    tables = {name: store.read_table(name) for name in ("days", "leaks", "baselines")}
    headline = headline_of(SiteResults(Site.model_validate(site), tables))
    assert headline.status == "clear"
    assert words in headline.sentence
    assert "ruled out only above" in headline.sentence
    assert tables["baselines"]["largest_old_leak_kg_s"][0] > 8


def test_clear_rules_out_an_old_leak_above_what_the_accuracy_allows():
    steady = {"daily_swing": 0, "steps_per_day": 0, "demand_scatter": 0}
    scenario = {"errors": EXACT, "operations": steady, "flows_kg_s": {"OUT": 100}, "duration_h": 48}
    [baseline] = diagnose(line_table(), **scenario)["baselines"]
    # Two meters, each with a gain of 0.5% and a zero of 0.25%, at three standard deviations.
    expected_kg_s = 3 * (2 * (0.5**2 + 0.25**2)) ** 0.5
    assert baseline["largest_old_leak_kg_s"] == pytest.approx(expected_kg_s, rel=0.05)
