"""The period report: the fleet's and each site's account, as a page and as a table."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import date
from statistics import fmean, median
from typing import Any

import polars as pl

from leakflow.schemas.phrases import counted
from leakflow.tasks.reporting.period_account import Account, Amounts, PeriodLeak, SiteAccount
from leakflow.tasks.reporting.site_measures import percent
from leakflow.tasks.reporting.stage import render
from leakflow.tasks.wording.results import ENOUGH_ASSESSED
from leakflow.tasks.wording.site_units import three_figures

_NAMED_SITES = 8  # in one sentence; the table of sites has them all
_SPREADS = {"to_detect_h": "to_detect_h", "to_repair_h": "to_repair_h", "miss_m": "dig_miss_m"}


def fleet_totals(sites: Sequence[SiteAccount]) -> list[tuple[Account, list[SiteAccount]]]:
    """Return a total for each fluid and unit, with its sites in order of their loss."""
    groups: dict[tuple[str, str], list[SiteAccount]] = {}
    for site in sorted(sites, key=lambda site: (-(site.amounts.leaks or 0), site.name)):
        if not site.is_unread:
            groups.setdefault((site.fluid, site.unit), []).append(site)
    ordered = sorted(groups.items(), key=lambda group: (-len(group[1]), group[0]))
    return [(Account.total(own), own) for _, own in ordered]


def leak_figures(leaks: Sequence[PeriodLeak]) -> dict[str, float | None]:
    """Return how many leaks had each outcome, and the medians and extremes of their figures.

    The leaks that ran at the start, plus those that opened, are the repaired, the stopped and the
    still running.
    """
    outcomes = Counter(leak.outcome for leak in leaks)
    figures: dict[str, float | None] = {
        "leaks_at_start": sum(leak.was_running for leak in leaks),
        "leaks_opened": sum(leak.is_new for leak in leaks),
        "leaks_repaired": outcomes["repaired"],
        "leaks_stopped": outcomes["stopped"],
        "leaks_running": outcomes["running"],
        "false_alarms": outcomes["false alarm"],
        "digs": sum(leak.miss_m is not None for leak in leaks),
    }
    for field, name in _SPREADS.items():
        values = [value for leak in leaks if (value := getattr(leak, field)) is not None]
        figures[f"median_{name}"] = median(values) if values else None
        figures[f"max_{name}"] = max(values, default=None)
    return figures


def period_table(sites: Sequence[SiteAccount], first: date, last: date) -> pl.DataFrame:
    """Return a row for each of the fleet's totals, and then one for each site."""

    def row(account: Account, site: SiteAccount | None = None) -> dict[str, Any]:
        figures = asdict(account.amounts) | {
            "recorded_share": account.recorded_share,
            "assessed_share": account.assessed_share,
            **leak_figures(account.leaks),
        }
        is_known = not (site and site.is_unread)
        return {
            "from": first,
            "to": last,
            "scope": "site" if site else "fleet",
            "site": site.name if site else None,
            "fluid": account.fluid or None,
            "unit": account.unit or None,
            **{name: value if is_known else None for name, value in figures.items()},
            "note": " ".join(site.notes) or None if site else None,
        }

    rows = [row(total) for total, _ in fleet_totals(sites)]
    rows += [row(site, site) for site in sorted(sites, key=lambda site: site.name)]
    table = pl.DataFrame(rows, infer_schema_length=None)
    return table.with_columns(pl.col(pl.Float64).round(4) + 0.0)


def period_summary(sites: Sequence[SiteAccount]) -> list[str]:
    """Return a sentence on the loss of each fluid."""
    return [_headline(total, own) for total, own in fleet_totals(sites)]


def period_page(sites: Sequence[SiteAccount], first: date, last: date) -> str:
    """Return the page. It loads nothing and links to nothing, so that it can be mailed."""
    leaks = [leak for site in sites for leak in site.leaks]
    return render(
        "period.html",
        title=f"Account of losses, {first} to {last}",
        first=first,
        last=last,
        day_count=(last - first).days + 1,
        site_count=len(sites),
        headlines=period_summary(sites),
        concerns=[*_concerns(sites)],
        groups=fleet_totals(sites),
        leaks=leaks,
        assessed_share=fmean(site.assessed_share for site in sites if not site.is_unread),
        enough_assessed=ENOUGH_ASSESSED,
        leak_figures=leak_figures,
        amount=_amount,
        share=_share,
        duration=_duration,
        percent=percent,
        three_figures=three_figures,
    )


def _headline(total: Account, sites: Sequence[SiteAccount]) -> str:
    amounts, subject = (
        total.amounts,
        f"{total.fluid.capitalize()}, at {counted(len(sites), 'site')}",
    )
    if amounts.leaks is None:
        return f"{subject}: the loss is unknown."
    lost = f"{_amount(amounts.leaks, amounts)} {total.unit} lost to leaks"
    lost = lost if amounts.leaks else "no loss to leaks found"
    # A share of the supply means something only if the supply of every leaking site is known.
    if amounts.supplied and all(site.amounts.supplied for site in sites if site.amounts.leaks):
        supplied = f"{_amount(amounts.supplied, amounts)} {total.unit} supplied"
        share = _share(amounts.leaks, amounts)
        lost += f", {share} of the {supplied}" if amounts.leaks else f" in the {supplied}"
    return f"{subject}: {lost}. Time assessed: {percent(total.assessed_share)}."


def _concerns(sites: Sequence[SiteAccount]) -> Iterator[tuple[str, str]]:
    """Yield what a manager should act on, most urgent first, each with the sites concerned."""
    read = [site for site in sites if not site.is_unread]
    running = {site.name: [k.rate for k in site.leaks if k.outcome == "running"] for site in read}
    by_loss = sorted(read, key=lambda s: (s.fluid == "water", -(s.amounts.leaks or 0) * s.unit_kg))
    if count := sum(map(len, running.values())):
        yield (
            f"{count} leak{' was' if count == 1 else 's were'} still running at the end.",
            _listed(
                [f"{s.name} ({', '.join(running[s.name])})" for s in by_loss if running[s.name]]
            ),
        )
    if doubtful := [site for site in read if site.amounts.is_unexplained]:
        doubtful.sort(key=lambda site: -abs(site.amounts.unaccounted or 0) * site.unit_kg)
        yield (
            f"At {counted(len(doubtful), 'site')}, "
            "the balance is off by more than the meters allow. "
            "Check the meters, and look for an old leak.",
            _listed(
                [
                    f"{s.name} ({_amount(s.amounts.unaccounted, s.amounts)} {s.unit})"
                    for s in doubtful
                ]
            ),
        )
    if blind := [site for site in read if site.assessed_share < ENOUGH_ASSESSED]:
        blind.sort(key=lambda site: site.assessed_share)
        yield (
            f"At {counted(len(blind), 'site')}, "
            f"under {ENOUGH_ASSESSED:.0%} of the time was assessed, "
            "so a loss may be missing from this account.",
            _listed([f"{site.name} ({percent(site.assessed_share)})" for site in blind]),
        )
    for site in sites:
        if site.is_unread:
            yield f"{site.name} is missing from this account.", " ".join(site.notes)


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _NAMED_SITES
    return "; ".join(names[:_NAMED_SITES]) + (f"; and {more} more." if more > 0 else ".")


def _amount(value: float | None, among: Amounts) -> str:
    """Return an amount with the decimals of the others in its account, so that they add up.

    >>> _amount(-1234.4, Amounts(supplied=250_000)), _amount(0.1234, Amounts(supplied=82))
    ('\N{MINUS SIGN}1,234', '0.123')
    """
    if value is None:
        return "\N{EN DASH}"
    largest = abs(among.supplied or among.leaks or 1e4)
    decimals = min(max(4 - math.floor(math.log10(largest)), 0), 3)
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def _share(value: float | None, among: Amounts) -> str:
    """Return an amount as a share of the supply; nothing if either is unknown."""
    if value is None or not among.supplied:
        return ""
    return f"{round(value / among.supplied, 4) + 0.0:.2%}".replace("-", "\N{MINUS SIGN}")


def _duration(hours: float | None) -> str:
    """Return a time in the unit that suits it.

    >>> _duration(0.25), _duration(5.26), _duration(84)
    ('15 min', '5.3 h', '3.5 days')
    """
    if hours is None:
        return "\N{EN DASH}"
    if hours < 1:
        return f"{60 * hours:.0f} min"
    return f"{hours:.1f} h" if hours < 48 else f"{hours / 24:.1f} days"
