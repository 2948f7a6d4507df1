"""One site's account of a period, from its published tables, and the sums of such accounts.

A meter's error lasts, so the uncertainties of a section's days add up in full. Those of different
sections and sites are taken as independent, and add as a root sum of squares.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from datetime import date, datetime, timedelta
from statistics import fmean
from typing import cast

import polars as pl

from leakflow.schemas.frames import Balances, conformed
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.reporting.site_measures import DailyLosses, LossBars, fluid_name
from leakflow.tasks.wording.site_units import amount_unit, flow_in_site_units

ACCOUNT_TABLES = ("days", "balances", "leaks", "estimates", "valve_tests")
# A dig is compared with the methods that place the published leak, or else with any other.
_PLACING_METHODS = ("fit", "wave")


@dataclass(frozen=True)
class Amounts:
    """The terms of `balances`, summed in one unit. A term that is unknown is None."""

    supplied: float | None = None
    delivered: float | None = None
    customers: float | None = None
    stored: float | None = None
    works: float | None = None
    leaks: float | None = None
    unaccounted: float | None = None
    meter_uncertainty: float | None = None

    @classmethod
    def total(cls, parts: Iterable["Amounts"]) -> "Amounts":
        """Return the sum of what is known."""
        *terms, errors = (
            [value for value in column if value is not None]
            for column in zip(*map(astuple, parts), strict=True)
        )
        sums = [math.fsum(term) if term else None for term in terms]
        sums.append(math.hypot(*errors) if errors else None)
        return cls(*sums)

    @property
    def is_unexplained(self) -> bool:
        """Whether more is unaccounted for than the meters' errors could be, either way.

        The draw of unmetered customers is an estimate of unknown error, which rules out this test.
        """
        return not self.customers and abs(self.unaccounted or 0) > (self.meter_uncertainty or 0)


@dataclass(frozen=True)
class PeriodLeak:
    """One leak or false alarm, and what became of it in the period."""

    leak_id: str
    rate: str  # in the site's unit
    began: date  # or when it was found, if its onset is unknown
    is_dated: bool  # whether its onset is known
    ended: date | None  # None if it ran on after the period
    outcome: str  # "running", "repaired", "stopped" or "false alarm"
    is_new: bool  # whether it opened in the period
    was_running: bool  # whether it ran before the period
    to_detect_h: float | None
    to_repair_h: float | None
    miss_m: float | None  # only if it was dug in the period


@dataclass(frozen=True)
class Account:
    """The figures of one site, or of several that have the same fluid and unit."""

    fluid: str
    unit: str
    amounts: Amounts
    recorded_share: float  # of the period, in which the balance was measured
    assessed_share: float
    leaks: Sequence[PeriodLeak]

    @classmethod
    def total(cls, parts: Sequence["Account"]) -> "Account":
        """Return the sum of accounts that share a fluid and a unit."""
        return Account(
            parts[0].fluid,
            parts[0].unit,
            Amounts.total(part.amounts for part in parts),
            fmean(part.recorded_share for part in parts),
            fmean(part.assessed_share for part in parts),
            [leak for part in parts for leak in part.leaks],
        )


@dataclass(frozen=True)
class SiteAccount(Account):
    """One site's figures, and what qualifies them."""

    name: str
    bars: LossBars | None = None
    unit_kg: float = 1.0
    notes: Sequence[str] = ()
    is_unread: bool = False  # its tables could not be read, so none of its figures is known


def unread_account(name: str, reason: str) -> SiteAccount:
    """Return the account of a site that has no readable results."""
    return SiteAccount("", "", Amounts(), 0.0, 0.0, (), name, notes=(reason,), is_unread=True)


def result_days(results: SiteResults) -> list[date]:
    """Return the first and last day on which a site has results; none if it has no such day."""
    days = results.tables.get("days", pl.DataFrame({"day": []}))["day"]
    tests = (
        test["taken_at"].astimezone(results.site.zone).date()
        for test in results.rows("valve_tests")
    )
    known = [*days.head(1), *days.tail(1), *tests]
    return [min(known), max(known)] if known else []


def site_account(results: SiteResults, first: date, last: date) -> SiteAccount:
    """Return a site's account from the day `first` to the day `last`, by its own clocks."""
    site, unit = results.site, amount_unit(results.site)
    daily = DailyLosses.of(results.tables, first, last)
    whole = results.tables.get("balances")
    rows = conformed(Balances) if whole is None else whole
    sections = rows.filter(pl.col("day").is_between(first, last)).partition_by("section")
    is_assessed = whole is not None and daily.mean_assessed_share > 0
    amounts = [_amounts(section, unit.size, is_assessed) for section in sections]
    recorded_days = [float(section["recorded_share"].sum()) for section in sections]
    return SiteAccount(
        fluid=fluid_name(site),
        unit=unit.name,
        amounts=Amounts.total([Amounts(), *amounts]),
        recorded_share=fmean(recorded_days or [0]) / len(daily.lost_kg),
        assessed_share=daily.mean_assessed_share,
        leaks=[*_period_leaks(results, first, last)],
        name=site.name,
        bars=None if whole is None else daily.bars(),
        unit_kg=unit.size,
        notes=[*_notes(results, sections, first, last)],
    )


def _amounts(section: pl.DataFrame, unit_kg: float, is_assessed: bool) -> Amounts:
    """Return one section's share of its site's amounts."""

    def summed(name: str) -> float:
        return float(section[f"{name}_kg"].sum()) / unit_kg

    leaks = summed("leaks") or (0.0 if is_assessed else None)
    if not section["supplied_kg"].count():
        return Amounts(leaks=leaks)
    # As on a day with a gap, what a leak lost on a day without readings must have been supplied.
    unrecorded = float(section.filter(recorded_share=0)["leaks_kg"].sum()) / unit_kg
    return Amounts(
        summed("supplied") + unrecorded - summed("transferred"),
        summed("delivered") - summed("transferred"),
        summed("customers"),
        summed("stored"),
        summed("works"),
        leaks,
        summed("unaccounted"),
        summed("meter_uncertainty"),
    )


def _period_leaks(results: SiteResults, first: date, last: date) -> Iterator[PeriodLeak]:
    """Yield the leaks that ran or were dug in the period, and the false alarms raised in it."""
    site, known_days = results.site, result_days(results)

    def day_of(moment: datetime) -> date:
        return moment.astimezone(site.zone).date()

    for leak in results.rows("leaks"):
        verdict, detected_at = leak.get("resolution"), leak["detected_at"]
        is_false, ended_at = verdict == "false-alarm", _end_of(leak, results)
        is_old = bool(leak.get("is_older_than_archive"))
        began = day_of(detected_at if is_false else leak["onset"] or detected_at)
        ended = began if is_false else day_of(ended_at) if ended_at else None
        miss_m = None
        if leak["method"] == "operator":
            # A verdict may be entered long after the dig, so the leak's end is the better date.
            dug = min(day_of(leak["resolved_at"]), ended or known_days[-1])
            miss_m = _miss_m(leak, results) if first <= max(dug, began) <= last else None
        if began > last or (ended and ended < first):
            continue
        ended = ended if ended and ended <= last else None
        outcome = "running" if not ended else "repaired" if verdict == "repaired" else "stopped"
        is_dated = leak["onset"] is not None and not is_old
        is_new = began >= first and not (is_old or is_false)
        is_repaired = outcome == "repaired"
        yield PeriodLeak(
            leak_id=leak["leak_id"],
            rate="≥ " * bool(leak.get("rate_is_lower_bound"))
            + flow_in_site_units(leak["rate_kg_s"], site),
            began=began,
            is_dated=is_dated or is_false,
            ended=None if is_false else ended,
            outcome="false alarm" if is_false else outcome,
            is_new=is_new,
            was_running=not (is_new or is_false),
            to_detect_h=_hours(leak["onset"], detected_at) if is_new and is_dated else None,
            to_repair_h=_hours(detected_at, ended_at) if is_repaired and ended_at else None,
            miss_m=miss_m,
        )


def _hours(start: datetime, end: datetime) -> float:
    return max((end - start) / timedelta(hours=1), 0.0)


def _end_of(leak: Row, results: SiteResults) -> datetime | None:
    """Return when a leak stopped. One from a valve test lasts until its repair or the next test."""
    if leak["onset"] is not None:
        return cast(datetime | None, leak["ended_at"])
    ends: list[datetime] = [
        test["taken_at"]
        for test in results.rows("valve_tests")
        if test["status"] in ("leak", "clear") and test["taken_at"] > leak["detected_at"]
    ]
    if leak.get("resolution") == "repaired":
        ends.append(leak["resolved_at"])
    return min(ends, default=None)


def _miss_m(leak: Row, results: SiteResults) -> float | None:
    """Return how far a leak was found from its prediction, along the pipes."""
    misses_m: dict[str, float] = {
        row["method"]: row["miss_m"]
        for row in results.rows("estimates", leak_id=leak["leak_id"])
        if row.get("miss_m") is not None
    }
    return next((misses_m[m] for m in (*_PLACING_METHODS, *misses_m) if m in misses_m), None)


def _notes(
    results: SiteResults, sections: Sequence[pl.DataFrame], first: date, last: date
) -> Iterator[str]:
    """Yield what a reader must know before trusting the site's amounts."""
    if (days := results.tables.get("days")) is None or days.is_empty():
        yield "The site is not monitored day by day, so it has no amounts."
        return
    if (since := days["day"][0]) > first:
        yield f"Its results begin on {since}."
    if (until := days["day"][-1]) < last:
        yield f"Its results end on {until}."
    if (balances := results.tables.get("balances")) is None:
        yield "It has no balances yet. They are published by its next run that succeeds."
        return
    if sections and not balances["supplied_kg"].count():
        yield "It has no mass balance, so only the loss through leaks is known."
    is_unmeasured = pl.col("works_kg").is_null() & (pl.col("recorded_share") > 0)
    if any(len(section.filter(is_unmeasured)) for section in sections):
        yield "The loss in some works could not be measured, and is not booked as works."
    if _has_new_verdict(results, float(balances["leaks_kg"].sum())):
        yield "A verdict is newer than its latest run. Its figures will follow at its next run."


def _has_new_verdict(results: SiteResults, booked_kg: float) -> bool:
    """Return whether a false alarm's loss is still booked, or a dig's miss not yet worked out."""
    leaks = [leak for leak in results.rows("leaks") if leak["onset"] and not leak["is_withdrawn"]]
    real_kg = sum(leak["lost_kg"] or 0 for leak in leaks if leak["resolution"] != "false-alarm")
    dug = {leak["leak_id"] for leak in leaks if leak["method"] == "operator"}
    predicted = {row["leak_id"] for row in results.rows("estimates") if row["position_m"]}
    compared = {row["leak_id"] for row in results.rows("estimates") if row["miss_m"] is not None}
    is_dismissed = any(leak["resolution"] == "false-alarm" for leak in leaks)
    is_still_booked = is_dismissed and booked_kg > real_kg + 1.0  # a kilogram allows for rounding
    return is_still_booked or bool((dug & predicted) - compared)
