"""A site's page: the evidence behind its headline."""

from datetime import datetime

import polars as pl

from leakflow.tasks.reporting.contents_figure import contents_picture
from leakflow.tasks.reporting.method_figures import (
    methods_picture,
    signal_picture,
)
from leakflow.tasks.reporting.network_figures import network_picture, profile_picture
from leakflow.tasks.reporting.pressure_figures import fronts_picture, shut_in_picture
from leakflow.tasks.reporting.results import Row, SiteResults
from leakflow.tasks.reporting.sections import PageSection, number_cell, table_of
from leakflow.tasks.reporting.time_figures import friction_picture, history_picture
from leakflow.tasks.wording.results import (
    describe_blind_spots,
    describe_course,
    describe_disagreement,
    describe_friction,
    describe_rate,
    flow_in_site_units,
    local_time,
)

_MOST_ROWS = 14
_LEAKS_IN_FULL = 5


def site_sections(results: SiteResults) -> list[PageSection]:
    """Return the evidence that follows a site's headline."""
    sections = [
        PageSection(
            "Where" if results.open_leaks else "The network",
            [*_notes(results), network_picture(results), profile_picture(results)],
        )
    ]
    sections.append(PageSection("Readings", [history_picture(results), contents_picture(results)]))
    sections.append(PageSection("Shut in", [shut_in_picture(results)]))
    sections += [
        _methods(results, leak) for leak in results.open_leaks[:_LEAKS_IN_FULL] if leak["onset"]
    ]
    sections += [
        _valve_tests(results),
        _leaks_and_faults(results),
        PageSection(
            "Friction",
            [
                *describe_friction(results.tables.get("friction"), results.site),
                friction_picture(results),
            ],
        ),
        _days(results),
        _calibration(results),
    ]
    return [section for section in sections if any(section.parts)]


def _notes(results: SiteResults) -> list[str]:
    leaks, lines = results.open_leaks, list(results.errors[:3])
    for number, leak in enumerate(leaks):
        said = leak.get("resolution_note") and f"Operator's note: {leak['resolution_note']}"
        sentence = results.describe(leak) if number else None
        lines.append(
            " ".join(
                filter(None, [sentence, describe_course(leak, results.site), leak["note"], said])
            )
        )
    return lines + describe_blind_spots(results.site, results.tables.get("baselines"))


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
    site, tests = (
        results.site,
        sorted(results.rows("valve_tests"), key=lambda test: test["taken_at"])[::-1],
    )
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
            leak["pipe"] and f"{leak['pipe']}, {leak['position_m']:,.1f} m",
            describe_rate(leak, site),
            number_cell(leak["lost_kg"], ",.0f"),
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
    return PageSection(
        "Latest leaks and sensor faults",
        [
            table_of(["Leak", "Onset", "End", "Place", " Rate", " Lost [kg]", "Verdict"], leaks),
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
            f"{day['recorded_share']:.0%}",
            f"{day['assessed_share']:.0%}",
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
    return PageSection("Data quality", [table_of(headings, rows)])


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
    warnings = describe_disagreement(results.tables, site)
    return PageSection("Calibration", [text, *warnings, table_of(headings, rows)])
