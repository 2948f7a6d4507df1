"""One site's published tables, and the headline of its page."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any, Literal

import polars as pl

from leakflow.schemas.site import Site
from leakflow.tasks.model.pipeline import PipelineModel, build_model
from leakflow.tasks.model.sections import whole_model
from leakflow.tasks.wording.results import (
    describe_clear,
    describe_disagreement,
    describe_fault,
    describe_leak,
    flow_in_site_units,
    local_time,
)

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
    def model(self) -> PipelineModel:
        return build_model(self.site)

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
            if leak["onset"] is None:
                return leak["detected_at"] == latest and leak.get("resolution") in (
                    None,
                    "confirmed",
                )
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
    site, days = results.site, results.rows("days")
    tests = sorted(results.rows("valve_tests"), key=lambda test: test["taken_at"])
    last = days[-1] if days else None
    as_of = (
        last["day"]
        if last
        else tests[-1]["taken_at"].astimezone(site.zone).date()
        if tests
        else None
    )
    if leaks := results.open_leaks:
        more = f" {len(leaks) - 1} more below." if len(leaks) > 1 else ""
        return Headline("leaking", results.describe(leaks[0]) + more, as_of)
    if last and last["status"] == "leak":
        past = max(
            (k for k in results.rows("leaks") if k["ended_at"]),
            key=lambda k: k["ended_at"],
            default=None,
        )
        if past and past.get("resolution") is None:
            return Headline("leaking", results.describe(past), as_of)
    if last and last["status"] == "sensor_fault":
        fault = max(
            results.rows("sensor_faults"), key=lambda f: (f["end"] is None, f["end"] or f["start"])
        )
        seen = last["recorded_share"] * last["assessed_share"]
        return Headline(
            "sensor fault",
            f"{describe_fault(fault, site)} "
            f"No leak showed in the {seen:.0%} of the day that was assessed.",
            as_of,
        )
    if results.errors:
        return Headline(
            "not assessed", f"Not assessed: the latest run failed. {results.errors[0]}", as_of
        )
    if last and last["status"] == "clear":
        sentence = describe_clear(last, results.tables.get("baselines"), site)
        warnings = describe_disagreement(results.tables, site)
        return Headline("clear", " ".join([sentence, *warnings]), as_of)
    if last:
        why = {
            "baseline": "It is baseline time, which calibrates the site.",
            "leak": "A leak ran for part of it.",
        }
        return Headline(
            "not assessed",
            f"Not assessed in full on {as_of}. {last['note'] or why[last['status']]}",
            as_of,
        )
    if not tests:
        return Headline(
            "not assessed", "Not assessed: no day or valve test has been diagnosed.", None
        )
    test, when = tests[-1], local_time(tests[-1]["taken_at"], site)
    if test["status"] == "clear":
        smallest = flow_in_site_units(test["smallest_detectable_kg_s"], site)
        return Headline(
            "clear",
            f"No leak in the valve test of {when}; one of {smallest} would have shown.",
            as_of,
        )
    why_not = test["note"] or "Its leaks have since been resolved."
    return Headline(
        "not assessed", f"Not assessed in full by the valve test of {when}. {why_not}", as_of
    )


def xml_text(text: str) -> str:
    """Return the text without the control characters that an SVG or KML file cannot hold."""
    return "".join(character if character.isprintable() else " " for character in text)
