"""A period's account and the fleet's order, from tables whose sums can be done by hand."""

from datetime import date, timedelta

import polars as pl
import pytest

from leakflow.schemas.frames import Balances, Days, Estimates, ResolvedLeaks, ValveTests, conformed
from leakflow.schemas.site import Site
from leakflow.tasks.reporting.fleet_page import by_urgency, fleet_figures, fleet_page
from leakflow.tasks.reporting.period_account import site_account
from leakflow.tasks.reporting.period_page import period_page, period_summary, period_table
from leakflow.tasks.reporting.results import SiteResults
from support.sites import at, gas_table, line_table

M3 = 998.2
FIRST, LAST = date(2026, 1, 11), date(2026, 1, 20)  # the hours 240 to 480
DAY = {
    "recorded_share": 1.0,
    "supplied_kg": 1000 * M3,
    "delivered_kg": 900 * M3,
    "stored_kg": -10 * M3,
    "customers_kg": 0.0,
    "works_kg": 5 * M3,
    "leaks_kg": 100 * M3,
    "unaccounted_kg": 5 * M3,
    "meter_uncertainty_kg": 3 * M3,
    "transferred_kg": 0.0,
    "unrecorded_leaks_kg": 0.0,
}


def results(table=None, sections=(DAY,), assessed_share=1.0, **rows):
    """Return a site whose 30 days are alike."""
    days = [{"day": date(2026, 1, 1) + timedelta(n)} for n in range(30)]
    rows["days"] = [day | {"recorded_share": 1.0, "assessed_share": assessed_share} for day in days]
    rows["balances"] = [day | section for day in days for section in sections]
    schemas = {"days": Days, "balances": Balances, "leaks": ResolvedLeaks}
    schemas |= {"estimates": Estimates, "valve_tests": ValveTests}
    tables = {
        name: conformed(schemas[name], pl.DataFrame(own, infer_schema_length=None))
        for name, own in rows.items()
    }
    return SiteResults(Site.model_validate(table or line_table()), tables)


def leak(name, onset_h, detected_h, ended_h=None, resolution=None, **more):
    hours = {"onset": onset_h, "detected_at": detected_h, "ended_at": ended_h}
    times = {column: hour and at(hour) for column, hour in hours.items()}
    known = {"leak_id": name, "rate_kg_s": 1.0, "method": "fit", "lost_kg": 1e9}
    return known | times | {"resolution": resolution, "resolved_at": at(9000)} | more


def rows_of(*sites, first=FIRST, last=LAST):
    return period_table([site_account(site, first, last) for site in sites], first, last).to_dicts()


def test_sites_add_up_by_fluid_and_their_uncertainties_as_squares():
    second = results(line_table(name="z"), [DAY | {"meter_uncertainty_kg": 4 * M3}], 0.5)
    water, gas, _, site, _ = rows_of(results(), second, results(gas_table(name="gas")))
    terms = ["supplied", "delivered", "stored", "works", "leaks", "unaccounted"]
    assert [site[name] for name in terms] == [10_000, 9000, -100, 50, 1000, 50]
    assert [water[name] for name in terms] == [2 * site[name] for name in terms]
    assert (site["meter_uncertainty"], water["meter_uncertainty"]) == (30, 50)
    assert (water["unit"], water["assessed_share"]) == ("m3", 0.75)
    assert (gas["scope"], gas["unit"], gas["supplied"]) == ("fleet", "kg", 10_000 * M3)


def test_what_passes_between_sections_is_supplied_once():
    passed_on = {"section": "B", "supplied_kg": 900 * M3, "transferred_kg": 900 * M3}
    sections = [DAY | {"section": "A"}, DAY | passed_on | {"delivered_kg": 800 * M3}]
    _, site = rows_of(results(sections=sections))
    assert (site["supplied"], site["delivered"], site["leaks"]) == (10_000, 8000, 2000)


def test_time_without_results_is_not_assessed_and_its_loss_is_unknown():
    _, half = rows_of(results(), first=date(2026, 1, 26), last=date(2026, 2, 4))
    assert (half["recorded_share"], half["assessed_share"], half["supplied"]) == (0.5, 0.5, 5000)
    assert half["note"] == "Its results end on 2026-01-30."
    blind = results(sections=[{"recorded_share": 0.0}], assessed_share=0.0)
    assert {row[name] for row in rows_of(blind) for name in ("supplied", "leaks")} == {None}
    summary = period_summary([site_account(blind, FIRST, LAST)])
    assert summary == ["Water, at 1 site: the loss is unknown."]


def test_each_leak_counts_by_what_became_of_it_in_the_period():
    leaks = [
        leak("over before", 10, 11, 100, "repaired"),
        leak("from before", 200, 210, 258, "repaired", method="operator"),
        leak("repaired", 300, 302, 398, "repaired", method="operator"),
        leak("stopped", 310, 314, 320),
        leak("repaired later", 400, 412, 600, "repaired", method="operator"),
        leak("not really repaired", 410, 411, None, "repaired"),
        leak("false", 420, 421, None, "false-alarm"),
        leak("later", 500, 501),
    ]
    misses = [("from before", "knn", 900), ("from before", "fit", 100), ("repaired", "wave", 20)]
    misses.append(("repaired later", "fit", 5000))
    estimates = [{"leak_id": name, "method": by, "miss_m": m} for name, by, m in misses]
    _, site = rows_of(results(leaks=leaks, estimates=estimates))
    counts = ["at_start", "opened", "repaired", "stopped", "running"]
    assert [site[f"leaks_{name}"] for name in counts] == [1, 4, 2, 1, 2]
    assert (site["false_alarms"], site["digs"], site["note"]) == (1, 2, None)
    assert (site["median_to_detect_h"], site["max_to_detect_h"]) == (3, 12)
    assert (site["median_to_repair_h"], site["max_to_repair_h"]) == (72, 96)
    assert (site["median_dig_miss_m"], site["max_dig_miss_m"]) == (60, 100)


def test_a_valve_tests_leak_lasts_until_the_next_test():
    tests = [{"taken_at": at(250), "status": "leak"}, {"taken_at": at(600), "status": "clear"}]
    site = results(leaks=[leak("tested", None, 250)], valve_tests=tests)
    assert [rows_of(site)[1][name] for name in ("leaks_running", "max_to_detect_h")] == [1, None]
    assert rows_of(site, last=date(2026, 1, 30))[1]["leaks_stopped"] == 1


@pytest.mark.parametrize(("unaccounted_m3", "is_named"), [(2.9, False), (-3.1, True)])
def test_a_balance_beyond_the_meters_uncertainty_is_named(unaccounted_m3, is_named):
    site = results(sections=[DAY | {"unaccounted_kg": unaccounted_m3 * M3}])
    page = period_page([site_account(site, FIRST, LAST)], FIRST, LAST)
    assert ("more than the meters allow" in page) == is_named


def test_the_fleet_is_ordered_by_what_to_do_first():
    def line(name, status, site, **figures):
        return {
            "name": name,
            "status": status,
            "sentence": "",
            "figures": fleet_figures(site) | figures,
        }

    large = results(leaks=[leak("a", 1, 2), leak("b", 3, 4, growth_kg_s_per_day=0.1)])
    lines = [
        line("clear", "clear", results()),
        line("a day behind", "clear", results(assessed_share=0.95), last_day="2026-01-29"),
        line("left behind", "clear", results(), last_day="2026-01-28"),
        line("blind", "not assessed", results(assessed_share=0.2)),
        line("faulty", "sensor fault", results()),
        line("stopped", "leaking", results(leaks=[leak("a", 1, 2, 710)])),
        line("a small leak", "leaking", results(leaks=[leak("a", 1, 2)])),
        line("large", "leaking", large),
        line("gas", "leaking", results(gas_table(), leaks=[leak("a", 1, 2, rate_kg_s=0.1)])),
    ]
    ordered = by_urgency(lines)
    assert [one["name"] for one in ordered] == [one["name"] for one in lines[::-1]]
    assert [one["status"] for one in ordered[-3:]] == ["not assessed", "clear", "clear"]
    page = fleet_page(ordered)
    for text in ("7.21 m3/h", "17.3% of supply", "3,000 m3 lost", "20%", "2 days behind"):
        assert text in page
    assert page.count("growing") == 1


def test_a_district_needs_no_pipes_and_its_leak_no_place():
    day = DAY | {"delivered_kg": 0.0, "customers_kg": 900 * M3}
    whole = results(sections=[day], leaks=[leak("a", 300, 330, method="balance")])
    district = SiteResults(whole.site.model_copy(update={"pipes": {}, "nodes": {}}), whole.tables)
    page = period_page([site_account(district, FIRST, LAST)], FIRST, LAST)
    assert "1,000 m3 lost to leaks, 10.00% of the 10,000 m3 supplied" in page
    assert "Customers, estimated" in page
    assert "more than the meters allow" not in page
    assert fleet_figures(district)["loss"] == "3.61 m3/h"
