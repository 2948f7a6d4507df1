"""One site's published tables, and the headline of its page."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, Literal

import polars as pl

from leakflow.schemas.site import Site
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sections import whole_model
from leakflow.tasks.reporting.site_measures import percent
from leakflow.tasks.wording.results import (
    describe_clear,
    describe_disagreement,
    describe_fault,
    describe_leak,
    local_time,
)
from leakflow.tasks.wording.site_units import flow_in_site_units

Row = dict[str, Any]
Status = Literal["leaking", "sensor fault", "not assessed", "clear"]
BY_URGENCY: tuple[Status, ...] = ("leaking", "sensor fault", "not assessed", "clear")


@dataclass(frozen=True)
class SiteResults:
    """All that a site's pages are drawn from."""

    site: Site
    tables: Mapping[str, pl.DataFrame]
    errors: tuple[str, ...] = ()  # of its latest run
    warnings: tuple[str, ...] = ()  # in that run's summary

    @cached_property
    def run_model(self) -> PipelineModel:
        """The model that the methods work on, with each run of like pipes as one pipe."""
        return whole_model(self.site)

    @cached_property
    def headline(self) -> "Headline":
        return headline_of(self)

    @property
    def pressure_unit(self) -> str:
        """The unit of the site's first gauge, or else of its first level sensor."""
        units = {sensor.quantity: sensor.unit for sensor in [*self.site.sensors.values()][::-1]}
        return units.get("pressure") or units["level"]

    def rows(self, table: str, **equal: Any) -> list[Row]:
        """Return some rows of a table; none if the site has not published it."""
        frame = self.tables.get(table)
        return [] if frame is None else (frame.filter(**equal) if equal else frame).to_dicts()

    def describe(self, leak: Row) -> str:
        """Return the sentence on a leak."""
        return describe_leak(leak, self.site, self.tables.get("search_areas"))

    @cached_property
    def open_leaks(self) -> list[Row]:
        """The leaks that still run, largest first. A later valve test supersedes an earlier one."""
        tests = [test for test in self.rows("valve_tests") if test["status"] in ("leak", "clear")]
        latest = max((test["taken_at"] for test in tests), default=None)

        def is_open(leak: Row) -> bool:
            if leak["onset"] is None:  # a valve test found it
                is_standing = leak.get("resolution") in (None, "confirmed")
                return is_standing and leak["detected_at"] == latest
            return leak["ended_at"] is None and leak.get("resolution") != "false-alarm"

        return sorted(filter(is_open, self.rows("leaks")), key=lambda leak: -leak["rate_kg_s"])


@dataclass(frozen=True)
class Headline:
    """A site's state in one sentence."""

    status: Status
    sentence: str
    as_of: date | None


def headline_of(results: SiteResults) -> Headline:
    """Return the most urgent thing that is true of the site."""
    day = next(reversed(results.rows("days")), None)
    test = max(results.rows("valve_tests"), key=lambda test: test["taken_at"], default=None)
    test_day = test["taken_at"].astimezone(results.site.zone).date() if test else None
    as_of = day["day"] if day else test_day
    if leaks := results.open_leaks:
        more = f" {len(leaks) - 1} more below." if len(leaks) > 1 else ""
        return Headline("leaking", results.describe(leaks[0]) + more, as_of)
    if day and day["status"] == "leak" and (ended := _unexplained_loss(results, day["day"])):
        return Headline("leaking", results.describe(ended), as_of)
    if day and day["status"] == "sensor_fault":
        return Headline("sensor fault", _fault_sentence(results, day), as_of)
    if results.errors:
        sentence = f"Not assessed: the latest run failed. {results.errors[0]}"
        return Headline("not assessed", sentence, as_of)
    if day:
        return Headline(*_of_day(results, day), as_of)
    if test:
        return Headline(*_of_valve_test(results.site, test), as_of)
    return Headline("not assessed", "Not assessed: no day or valve test has been diagnosed.", None)


def _unexplained_loss(results: SiteResults, day: date) -> Row | None:
    """Return the latest leak that ended on a day, and that has no verdict yet."""
    ended = [
        leak
        for leak in results.rows("leaks")
        if leak["ended_at"] and leak["ended_at"].astimezone(results.site.zone).date() >= day
        if leak.get("resolution") is None
    ]
    return max(ended, key=lambda leak: leak["ended_at"], default=None)


def _fault_sentence(results: SiteResults, day: Row) -> str:
    """Return the latest fault, and how much of the day was assessed in spite of it."""
    faults = results.rows("sensor_faults")
    fault = max(faults, key=lambda one: (one["end"] is None, one["end"] or one["start"]))
    assessed = "The day was not assessed, so a leak is not ruled out."
    if (share := day["recorded_share"] * day["assessed_share"]) >= 0.01:  # less would show as 0%
        assessed = f"No leak showed in the {percent(share)} of the day that was assessed."
    return f"{describe_fault(fault, results.site)} {assessed}"


def _of_day(results: SiteResults, day: Row) -> tuple[Status, str]:
    if day["status"] == "clear":
        sentence = describe_clear(day, results.tables.get("baselines"), results.site)
        return "clear", " ".join([sentence, *describe_disagreement(results.tables, results.site)])
    why = {
        "baseline": "It is baseline time, which calibrates the site.",
        "leak": "A leak ran for part of it.",
    }
    sentence = f"Not assessed in full on {day['day']}. {day['note'] or why[day['status']]}"
    return "not assessed", sentence


def _of_valve_test(site: Site, test: Row) -> tuple[Status, str]:
    when = local_time(test["taken_at"], site)
    if test["status"] == "clear":
        smallest = flow_in_site_units(test["smallest_detectable_kg_s"], site)
        return "clear", f"No leak in the valve test of {when}; one of {smallest} would have shown."
    why_not = test["note"] or "Its leaks have since been resolved."
    return "not assessed", f"Not assessed in full by the valve test of {when}. {why_not}"
