"""Results in plain words, in the site's own units and time."""

from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import Any

import polars as pl

from leakflow.schemas.phrases import counted
from leakflow.schemas.routes import has_course
from leakflow.schemas.site import Site
from leakflow.tasks.wording.search_area import describe_place
from leakflow.tasks.wording.site_units import amount_in_site_units, flow_in_site_units

# "No leak" is said of a time only if this share of it was both recorded and assessed. The share is
# a definition, which lets a day lose about two hours.
ENOUGH_ASSESSED = 0.9
_LISTED = 5  # a summary lists this many past leaks, and as many faults
# Friction this far above the baseline's is reported. Engineering judgement: one kelvin changes a
# water main's friction by about 0.2%, so the seasons explain less.
_FOULED_SHARE = 0.05


def local_time(moment: datetime, site: Site) -> str:
    """Return a moment as the site's clocks showed it."""
    return f"{moment.astimezone(site.zone):%Y-%m-%d %H:%M %Z}"


def _span(start: datetime, end: datetime | None, site: Site) -> str:
    if end is None:
        return f"since {local_time(start, site)}"
    return f"from {local_time(start, site)} to {local_time(end, site)}"


def describe_rate(leak: Mapping[str, Any], site: Site) -> str:
    """Return a leak's rate, marked if it is only a lower bound."""
    bound = "at least " if leak.get("rate_is_lower_bound") else ""
    return bound + flow_in_site_units(leak["rate_kg_s"], site)


def describe_leak(
    leak: Mapping[str, Any], site: Site, search_areas: pl.DataFrame | None = None
) -> str:
    """Return one sentence that an operator can act on."""
    where = f"in section {leak['section']}" if leak.get("section") else "place unknown"
    if leak["pipe"] in site.pipes:
        where = describe_place(leak, site, search_areas)
    rate = describe_rate(leak, site)
    if leak["onset"] is None:
        when = f"found {local_time(leak['detected_at'], site)}"
    elif leak.get("is_older_than_archive"):
        when = _span(leak["onset"], leak["ended_at"], site).replace(" ", " before ", 1)
    else:
        when = _span(leak["onset"], leak["ended_at"], site)
    if leak.get("resolution") == "false-alarm":
        return f"False alarm, by the operator's verdict, of {rate} {when}."
    what = "Withdrawn leak" if leak.get("is_withdrawn") else "Past leak"
    sentence = f"{what if leak['ended_at'] else 'LEAK'} of {rate} {when}, {where}."
    if leak.get("resolution") == "repaired" and not leak["ended_at"] and leak["onset"]:
        return sentence + " It is marked as repaired, but the latest readings still show it."
    return sentence + (f" Marked as {leak['resolution']}." if leak.get("resolution") else "")


def describe_course(leak: Mapping[str, Any], site: Site) -> str:
    """Return whether a running leak is growing, and its coordinates, as far as they are known."""
    if leak.get("resolution") == "false-alarm":
        return ""
    parts = []
    if growth := leak.get("growth_kg_s_per_day"):
        pace = flow_in_site_units(abs(growth), site)
        parts.append(f"It is {'GROWING' if growth > 0 else 'shrinking'}, by about {pace} a day.")
    elif leak["onset"] and not leak["ended_at"]:
        parts.append("It is not growing." if growth == 0 else "Whether it grows is not yet known.")
    if point := site.lon_lat(leak["pipe"], leak["position_m"]):
        caveat = "" if has_course(site.pipes[leak["pipe"]]) else ", if the pipe runs straight"
        parts.append(f"It lies at latitude {point[1]:.5f}, longitude {point[0]:.5f}{caveat}.")
    return " ".join(parts)


def describe_loss(leak: Mapping[str, Any], site: Site) -> str | None:
    """Return the amount that a leak has lost, marked if it is only a lower bound."""
    if (leak.get("lost_kg") or 0) <= 0:
        return None
    bound = "at least " if leak.get("rate_is_lower_bound") else ""
    return bound + amount_in_site_units(leak["lost_kg"], site)


def describe_in_full(leak: Mapping[str, Any], site: Site, search_areas: pl.DataFrame | None) -> str:
    """Return a leak's sentence, its course, what it has lost and its caveats."""
    parts = [describe_leak(leak, site, search_areas), describe_course(leak, site)]
    if leak.get("resolution") != "false-alarm" and (lost := describe_loss(leak, site)):
        parts.append(f"It lost {lost}." if leak["ended_at"] else f"It has lost {lost} so far.")
    return " ".join(filter(None, [*parts, leak["note"]]))


def describe_fault(fault: Mapping[str, Any], site: Site) -> str:
    """Return one sentence on a sensor fault."""
    when = _span(fault["start"], fault["end"], site)
    if (spells := fault.get("spells") or 1) > 1:
        when += f", in {spells} spells"
    if not fault["suspects"]:
        what = "Line not full" if fault["kind"] == "not_full" else "Unexplained readings"
        return f"{what} {when}."
    sensors = (" and " if fault["kind"] == "clock" else " or ").join(fault["suspects"])
    return f"Sensor fault ({fault['kind'].replace('_', ' ')}) of {sensors} {when}."


def describe_friction(friction: pl.DataFrame | None, site: Site) -> list[str]:
    """Return the latest step in friction, and where it stands if that is worth knowing."""
    if friction is None:
        return []
    lines = [
        f"Friction {'rose' if row['step'] > 0 else 'fell'} by {abs(row['step']):.1%} at "
        f"{local_time(row['step_at'], site)}, as "
        f"{'when a valve is throttled or air collects' if row['step'] > 0 else 'after a cleaning'}."
        for row in friction.drop_nulls("step").tail(1).to_dicts()
    ]
    for day, change in friction.select("day", "change").drop_nulls().tail(1).rows():
        if change >= _FOULED_SHARE:
            lines.append(
                f"On {day} friction was {change:.1%} above the baseline's: more than the seasons "
                "explain, so the pipes may need cleaning."
            )
    return lines


def describe_blind_spots(site: Site, baselines: pl.DataFrame | None) -> list[str]:
    """Return what a site that keeps no mass balance cannot see."""
    is_resting = (
        baselines is not None and baselines["friction_ratio"].null_count() == len(baselines) > 0
    )
    # A district without loggers has no friction either, though its baseline holds flow.
    if site.is_district or not (site.is_pressure_only or is_resting):
        return []
    why = "The site has no flow meters" if site.is_pressure_only else "The baseline holds no flow"
    return [
        f"{why}, so only the pressures are watched. They show a leak while the line is shut in "
        "under pressure, and one that opens within a second or so between fast gauges. They do not "
        "show a leak that grows, or that is already running, while the line flows."
    ]


def baseline_in_force(baselines: pl.DataFrame | None, day: date, site: Site) -> dict[str, Any]:
    """Return the row of the baseline that calibrates the site on a day; empty if none does."""
    rows = [
        row
        for row in (baselines.to_dicts() if baselines is not None else ())
        if row["baseline_start"].astimezone(site.zone).date() <= day and not row.get("is_set_aside")
    ]
    return rows[-1] if rows else {}


def describe_clear(day: Mapping[str, Any], baselines: pl.DataFrame | None, site: Site) -> str:
    """Return what a clear day rules out: a new leak above what size, and an old one."""
    new = flow_in_site_units(day["smallest_detectable_kg_s"], site)
    old = "A leak that is older than the baseline is not ruled out."
    if old_kg_s := baseline_in_force(baselines, day["day"], site).get("largest_old_leak_kg_s"):
        size = flow_in_site_units(old_kg_s, site)
        old = f"A leak that is older than the baseline is ruled out only above {size}."
    kind = "lasting" if site.is_district else "sudden"
    return f"No leak on {day['day']}; a {kind} one of {new} would have shown. {old}"


def describe_disagreement(tables: Mapping[str, pl.DataFrame], site: Site) -> list[str]:
    """Return the standing warning that the meters disagree in the baseline, if they do."""
    if (days := tables.get("days")) is None or days.is_empty():
        return []
    warning = baseline_in_force(tables.get("baselines"), days["day"][-1], site).get("note")
    return [f"Warning: {warning}"] if warning else []


def summarise(tables: Mapping[str, pl.DataFrame], site: Site) -> list[str]:
    """Return the state of a site, most urgent first."""
    days, leaks, faults = tables["days"], tables["leaks"], tables["sensor_faults"]
    shown = pl.concat(
        [leaks.filter(pl.col("ended_at").is_null()), leaks.drop_nulls("ended_at").tail(_LISTED)]
    )
    lines = [describe_in_full(leak, site, tables.get("search_areas")) for leak in shown.to_dicts()]
    lines += [describe_fault(fault, site) for fault in faults.tail(_LISTED).iter_rows(named=True)]
    if earlier := len(leaks) + len(faults) - len(lines):
        lines.append(f"{earlier} earlier leaks or faults are in the tables.")
    lines += describe_friction(tables.get("friction"), site)
    lines += describe_blind_spots(site, tables.get("baselines"))
    lines += describe_disagreement(tables, site)
    if days.is_empty():
        return [*lines, "NOT ASSESSED: no day to diagnose."]
    last = days.row(-1, named=True)
    if last["status"] == "clear":
        lines.append(describe_clear(last, tables.get("baselines"), site))
    elif last["status"] == "baseline":
        lines.append(f"{last['day']} is baseline time, which calibrates the site.")
    elif last["note"]:
        lines.append(f"NOT ASSESSED in full on {last['day']}: {last['note']}")
    counts = days["status"].value_counts().sort("status").iter_rows()
    tally = ", ".join(f"{count} {status.replace('_', ' ')}" for status, count in counts)
    return [*lines, f"Days from {days['day'][0]} to {last['day']}: {tally}."]


def summarise_valve_test(tables: Mapping[str, pl.DataFrame], site: Site) -> list[str]:
    """Return a test's leaks, then what it assessed. Caveats on the whole test are told once."""
    test = tables["valve_tests"].row(0, named=True)
    caveats, count = test["note"] or "", test["leaks"]
    own_notes = dict(tables["estimates"].select("leak_id", "note").rows())  # without the caveats
    lines = [
        f"{describe_leak(leak, site)} {own_notes[leak['leak_id']] or ''}".strip()
        for leak in tables["leaks"].iter_rows(named=True)
    ]
    verdict = {
        "leak": counted(count, "leak"),
        "clear": "no leak",
        "not_assessed": "NOT ASSESSED in full, though no leak showed",
    }[test["status"]]
    if (smallest_kg_s := test["smallest_detectable_kg_s"]) is not None:
        verdict += (
            f"; {test['assessed_share']:.0%} of the length was assessed, where one of typically "
            f"{flow_in_site_units(smallest_kg_s, site)} would show"
        )
    return [*lines, f"Test of {local_time(test['taken_at'], site)}: {verdict}. {caveats}".strip()]


def summarise_dropped(dropped: pl.DataFrame, days: Sequence[date]) -> list[str]:
    """Return what was left out of the days just read, and of rows that have no day."""
    lately = dropped.filter(pl.col("day").is_null() | pl.col("day").is_in(days))
    counts = lately.group_by("reason").agg(pl.col("count").sum()).sort("reason").iter_rows()
    listed = ", ".join(f"{count:,} ({reason})" for reason, count in counts)
    return [f"Left out of the readings: {listed}."] if days and listed else []
