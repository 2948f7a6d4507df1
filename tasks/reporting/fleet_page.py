"""The fleet page: one line for each site, ordered by what to do first.

A site's line is worked out when its own page is drawn, and is kept as JSON. The fleet page then
needs no site's tables.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import date, timedelta
from statistics import multimode
from typing import Any

import polars as pl

from leakflow.schemas.units import DAY_S
from leakflow.tasks.reporting.results import BY_URGENCY, SiteResults, Status
from leakflow.tasks.reporting.site_measures import DailyLosses, fluid_name, percent
from leakflow.tasks.reporting.stage import render
from leakflow.tasks.wording.results import ENOUGH_ASSESSED
from leakflow.tasks.wording.site_units import amount_in_site_units, flow_in_site_units

Line = Mapping[str, Any]

TREND_DAYS = 30
# Sites in different time zones may be one day apart after the same run.
_DAYS_APART = 1
# What to do about a site with a running leak, and about any other site by its status.
_REPAIR = "Find and repair the leak"
_ACTIONS: dict[Status, str] = {
    "leaking": "Explain the loss that has stopped",
    "sensor fault": "Check the sensors",
    "not assessed": "Restore the monitoring",
    "clear": "Nothing to do",
}
_BY_URGENCY = (_REPAIR, *(_ACTIONS[status] for status in BY_URGENCY))


def fleet_figures(results: SiteResults) -> dict[str, Any]:
    """Return the figures for a site's line: its loss now, and its latest days."""
    site, leaks, figures = results.site, results.open_leaks, dict[str, Any]()
    if leaks:
        loss_kg_s = sum(leak["rate_kg_s"] for leak in leaks)
        is_bound = any(leak.get("rate_is_lower_bound") for leak in leaks)
        supply_kg_s = _latest_supply_kg_s(results.tables.get("balances"))
        figures |= {
            "loss_kg_s": loss_kg_s,
            "loss": "≥ " * is_bound + flow_in_site_units(loss_kg_s, site),
            "loss_share": f"{min(loss_kg_s / supply_kg_s, 1):.1%}" if supply_kg_s > 0 else None,
            "is_growing": sum(leak.get("growth_kg_s_per_day") or 0 for leak in leaks) > 0,
            "is_hazardous": fluid_name(site) != "water",
        }
    if (days := results.tables.get("days")) is None or days.is_empty():
        return figures
    last = days["day"][-1]
    daily = DailyLosses.of(results.tables, last - timedelta(TREND_DAYS - 1), last)
    watched_days = min((last - days["day"][0]).days + 1, TREND_DAYS)
    figures |= {
        "last_day": last.isoformat(),
        "watched_days": watched_days,
        "assessed_share": sum(daily.assessed_share) / watched_days,
    }
    if "balances" in results.tables:  # a store of an earlier release gains it at its next run
        lost_kg = sum(daily.lost_kg)
        figures["bars"] = asdict(daily.bars())
        figures["lost"] = amount_in_site_units(lost_kg, site) if lost_kg else None
    return figures


def _latest_supply_kg_s(balances: pl.DataFrame | None) -> float:
    """Return the site's mean supply in the recorded time of its latest day; zero if unknown."""
    if balances is None or balances.is_empty():
        return 0.0
    latest = balances.filter(day=balances["day"][-1])
    if latest["supplied_kg"].has_nulls():
        return 0.0
    supplied_kg = latest["supplied_kg"] - latest["transferred_kg"] - latest["unrecorded_leaks_kg"]
    return float((supplied_kg / latest["recorded_share"]).sum()) / DAY_S


def by_urgency(lines: Sequence[Line]) -> list[Line]:
    """Return the sites' lines, each with its `action`, and with the most urgent at the top.

    Among the leaks, gas and oil go before water, and then the larger loss goes first. Among the
    other sites, the one that was assessed least goes first.
    """
    last_days = [day for line in lines if (day := line.get("figures", {}).get("last_day"))]
    newest = max(last_days, default="")

    def urgency(line: Line) -> tuple[Any, ...]:
        figures = line["figures"]
        return (
            _BY_URGENCY.index(line["action"]),
            not figures.get("is_hazardous"),
            -figures.get("loss_kg_s", 0.0),
            int(100 * figures.get("assessed_share", 0.0) + 1e-6),  # as the page shows it
            line["name"],
        )

    return sorted((_with_action(line, newest) for line in lines), key=urgency)


def _with_action(line: Line, newest: str) -> Line:
    """Return a line with what to do. A site whose results lag the fleet's is no longer clear."""
    figures, status = line.get("figures", {}), line["status"]
    days_behind = 0
    if last_day := figures.get("last_day"):
        days_behind = (date.fromisoformat(newest) - date.fromisoformat(last_day)).days
    days_behind *= days_behind > _DAYS_APART
    if days_behind and status == "clear":
        status = "not assessed"
    action = _REPAIR if "loss" in figures else _ACTIONS[status]
    return {
        **line,
        "figures": figures,
        "status": status,
        "action": action,
        "days_behind": days_behind,
    }


def fleet_page(lines: Sequence[Line]) -> str:
    """Return the page, from the lines that `by_urgency` gives."""
    groups = {
        action: own
        for action in _BY_URGENCY
        if (own := [s for s in lines if s["action"] == action])
    }
    return render(
        "fleet.html",
        title="Leak report",
        groups=groups,
        counts=Counter(line["status"] for line in lines).items(),
        as_of=max(multimode(line["as_of"] for line in lines if line.get("as_of")), default=None),
        trend_days=TREND_DAYS,
        enough_assessed=ENOUGH_ASSESSED,
        percent=percent,
    )
