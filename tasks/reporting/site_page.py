"""A site's page: the evidence behind its headline."""

from datetime import datetime

import polars as pl

from leakflow.tasks.reporting.contents_figure import contents_picture
from leakflow.tasks.reporting.crew_sections import LEAKS_IN_FULL, crew_sections
from leakflow.tasks.reporting.method_figures import methods_picture
from leakflow.tasks.reporting.pressure_figures import (
    fronts_picture,
    shut_in_picture,
    signal_picture,
)
from leakflow.tasks.reporting.profile_figure import profile_picture
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.reporting.sections import PageSection, number_cell, table_of
from leakflow.tasks.reporting.site_measures import percent
from leakflow.tasks.reporting.time_figures import (
    friction_picture,
    history_picture,
    night_flow_picture,
)
from leakflow.tasks.wording.results import describe_loss, describe_rate, local_time
from leakflow.tasks.wording.search_area import distance_along
from leakflow.tasks.wording.site_units import flow_in_site_units

_MOST_ROWS = 14
_FIRST_ROWS, _FIRST_NOTES = 7, 3  # the others are folded away


def site_sections(results: SiteResults) -> list[PageSection]:
    """Return what follows a site's headline: what to do, the evidence, and the methods last."""
    sections = [
        *crew_sections(results),
        PageSection("Along the main", [profile_picture(results)]),
        PageSection("Night flow", [night_flow_picture(results)]),
        PageSection("Readings", [history_picture(results), contents_picture(results)]),
        PageSection("Shut in", [shut_in_picture(results)]),
        _valve_tests(results),
        _leaks_and_faults(results),
        PageSection("Friction", [friction_picture(results)]),
        _days(results),
        _calibration(results),
        *(_methods(results, leak) for leak in results.open_leaks[:LEAKS_IN_FULL] if leak["onset"]),
    ]
    return [section for section in sections if any(section.parts)]


def _methods(results: SiteResults, leak: Row) -> PageSection:
    rows = [
        (
            estimate["method"],
            estimate["pipe"] or ("" if estimate["method"] == "shut-in" else "abstains"),
            number_cell(
                estimate["position_m"], ",.1f" if (estimate["position_m"] or 0) < 500 else ",.0f"
            ),
            number_cell(estimate.get("miss_m"), ",.0f"),
            estimate["rate_kg_s"] and flow_in_site_units(estimate["rate_kg_s"], results.site),
            "The published position."
            if estimate["method"] == "fit" == leak["method"]
            and estimate["position_m"] == leak["position_m"]
            else estimate["note"],
        )
        for estimate in results.rows("estimates", leak_id=leak["leak_id"])
    ]
    table = table_of(["Method", "Pipe", " Position [m]", " Miss [m]", " Rate", "Note"], rows)
    return PageSection(
        f"The methods on {leak['leak_id']}",
        [methods_picture(results, leak), table, fronts_picture(results, leak)],
    )


def _valve_tests(results: SiteResults) -> PageSection:
    site = results.site
    tests = sorted(results.rows("valve_tests"), key=lambda test: test["taken_at"])[::-1]
    rows = [
        (
            local_time(test["taken_at"], site),
            test["status"].replace("_", " "),
            f"{test['assessed_share']:.0%}",
            test["smallest_detectable_kg_s"]
            and flow_in_site_units(test["smallest_detectable_kg_s"], site),
            test["note"],
        )
        for test in tests[:_MOST_ROWS]
    ]
    signals = (
        results.tables["valve_signals"].filter(test_id=tests[0]["test_id"])
        if tests
        else pl.DataFrame()
    )
    table = table_of(["Taken", "Result", " Length assessed", " Smallest detectable", "Note"], rows)
    return PageSection("Valve tests", [signal_picture(signals) if len(signals) else None, table])


def _leaks_and_faults(results: SiteResults) -> PageSection:
    site = results.site

    def when(moment: datetime | None, otherwise: str = "") -> str:
        return local_time(moment, site) if moment else otherwise

    leaks = [
        (
            leak["leak_id"],
            when(leak["onset"], "unknown"),
            when(leak["ended_at"], "" if leak["onset"] is None else "running"),
            f"{leak['pipe']}, {distance_along(leak['position_m'], leak['pipe'], site)}"
            if leak["pipe"] in site.pipes
            else leak["pipe"],
            describe_rate(leak, site),
            describe_loss(leak, site),
            ": ".join(filter(None, [leak.get("resolution"), leak.get("resolution_note")])),
        )
        for leak in results.rows("leaks")[::-1][: 2 * _MOST_ROWS]
    ]
    faults = [
        (
            " or ".join(f["suspects"]) or "none",
            f["kind"].replace("_", " "),
            when(f["start"]),
            when(f["end"], "continuing"),
            str(f.get("spells") or 1),
            f["note"],
        )
        for f in results.rows("sensor_faults")[::-1][:_MOST_ROWS]
    ]
    # The notes on open leaks are at the page's top.
    closed = [leak for leak in results.rows("leaks")[::-1] if leak not in results.open_leaks]
    notes = [(leak["leak_id"], leak["note"]) for leak in closed[:_MOST_ROWS] if leak["note"]]
    headings = ["Leak", "Onset", "End", "Place", " Rate", " Lost", "Verdict"]
    return PageSection(
        "Latest leaks and sensor faults",
        [
            table_of(headings, leaks, unfolded=_FIRST_ROWS),
            table_of(["Earlier leak", "Note"], notes, unfolded=_FIRST_NOTES),
            table_of(["Sensor", "Fault", "Start", "End", " Spells", "Note"], faults),
        ],
    )


def _days(results: SiteResults) -> PageSection:
    def left_out(day: Row) -> str:
        return ", ".join(
            f"{row['count']:,} ({row['reason']})" for row in results.rows("dropped", day=day["day"])
        )

    rows = [
        (
            str(day["day"]),
            day["status"].replace("_", " "),
            percent(day["recorded_share"]),
            percent(day["assessed_share"]),
            day["smallest_detectable_kg_s"]
            and flow_in_site_units(day["smallest_detectable_kg_s"], results.site),
            left_out(day),
            day["note"],
        )
        for day in results.rows("days")[::-1][:_MOST_ROWS]
    ]
    headings = [
        "Day",
        "Status",
        " Recorded",
        " Assessed",
        " Smallest detectable",
        "Left out",
        "Note",
    ]
    return PageSection("Data quality", [table_of(headings, rows, unfolded=_FIRST_ROWS)])


def _calibration(results: SiteResults) -> PageSection:
    if not (baselines := results.rows("baselines")):
        return PageSection("Calibration")
    site, latest = results.site, [row for row in baselines if not row.get("is_set_aside")][-1]
    start, end = (local_time(latest[f"baseline_{edge}"], site) for edge in ("start", "end"))
    text = f"The baseline runs from {start} to {end}, in blocks of {latest['block_s']:g} s."
    if latest["friction_ratio"] is not None:
        text += f" Friction is {latest['friction_ratio'] - 1:+.1%} against the drawings."
    if latest["sound_speed_m_s"]:
        text += f" The speed of sound is {latest['sound_speed_m_s']:.0f} m/s."
    forms = {"correction": "+.2%", "noise": ".2%", "drift": ".3%"}
    rows = [
        (
            row["sensor"],
            sensor.measures,
            sensor.node,
            *(format(row[k], f) for k, f in forms.items()),
        )
        for row in results.rows("baseline_sensors", baseline_start=latest["baseline_start"])
        if (sensor := site.sensors.get(row["sensor"]))
    ]
    headings = ["Sensor", "Measures", "Node", " Correction", " Noise", " Drift"]
    return PageSection("Calibration", [text, table_of(headings, rows, unfolded=_MOST_ROWS)])
