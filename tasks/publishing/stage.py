"""The stage `publish`: the other stages' frames as the published tables."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import polars as pl

from leakflow.schemas.calendar import local_days
from leakflow.schemas.frames import Baselines, Days, frame_of
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Association, Baseline, Classifier, Detection, Location
from leakflow.tasks.publishing.balances import balances_table
from leakflow.tasks.publishing.condition import friction, sensor_faults
from leakflow.tasks.publishing.days import Spans, days_table
from leakflow.tasks.publishing.history import EVIDENCE_DAYS, drawn_days, history_table


def publish(
    site: Site,
    blocks: pl.DataFrame,
    baseline: Baseline,
    classifier: Classifier | None,
    detection: Detection,
    location: Location,
    association: Association,
) -> dict[str, pl.DataFrame]:
    """Return the site's part of each table, by name. Only the latest days' blocks are needed."""
    baseline = _as_detection_used(baseline, detection)
    in_force = baseline.baselines.filter(pl.col("is_set_aside").ne_missing(True))
    spans = {
        "leak": _leaking_spans(association),
        "fault": detection.fault_spells.select("start", "end").rows(),
        "baseline": in_force.select("baseline_start", "baseline_end").rows(),
        "works": [(works.start, works.end) for works in site.works],
    }
    latest_days = detection.coverage["day"][-EVIDENCE_DAYS:].to_list()
    drawn = drawn_days(detection.coverage, detection.alarms)

    def on_days(frame: pl.DataFrame, days: list[date]) -> pl.DataFrame:
        return frame.filter(local_days(frame["time"], site.zone).is_in(days))

    return {
        "leaks": association.leaks,
        "leak_openings": association.leak_openings,
        "search_areas": association.search_areas,
        "estimates": association.estimates,
        "estimate_details": association.estimate_details,
        "head_profile": location.head_profile,
        "contents": detection.contents,
        "shut_in": detection.shut_in,
        "sensor_faults": sensor_faults(detection.fault_spells),
        "fault_spells": detection.fault_spells,
        "friction": friction(site, in_force, detection),
        "days": days_table(detection, site, spans),
        "balances": balances_table(site, detection, association),
        "evidence": on_days(detection.evidence, latest_days),
        "history": history_table(site, on_days(blocks, drawn), on_days(detection.evidence, drawn)),
        **learnt_tables(baseline, classifier),
    }


def _as_detection_used(baseline: Baseline, detection: Detection) -> Baseline:
    """Return the baselines with what only detection knows of them.

    A later baseline is set aside if a leak ran on through it. The loss of a dismissed old leak is
    no longer reported, so it adds to what the first baseline may hide.
    """
    alarms = detection.alarms.filter(by_pressure=False)
    if alarms.is_empty():
        return baseline
    rows, leaks = baseline.baselines.to_dicts(), alarms.filter(dismissed=False)
    for row in rows[1:]:
        start = row["baseline_start"]
        runs_on = (leaks["onset"] < start) & (leaks["ended_at"] > start).fill_null(True)
        row["is_set_aside"] = runs_on.any()
    dismissed = alarms.filter(pl.col("onset") < rows[0]["baseline_end"], dismissed=True)
    if len(dismissed) and rows[0]["largest_old_leak_kg_s"] is not None:  # a district has no limit
        rows[0]["largest_old_leak_kg_s"] += dismissed["imbalance_kg_s"].max()
    return replace(baseline, baselines=frame_of(Baselines, rows))


def _leaking_spans(association: Association) -> Spans:
    """Return the times in which each leak ran, unless it is a false alarm or is withdrawn."""
    leaks = association.leaks.filter(
        pl.col("resolution").ne_missing("false-alarm"), ~pl.col("is_withdrawn")
    )
    openings = association.leak_openings.join(leaks, "leak_id", "semi")
    single = leaks.join(openings, "leak_id", "anti")
    return [span for rows in (single, openings) for span in rows.select("onset", "ended_at").rows()]


def learnt_tables(baseline: Baseline, classifier: Classifier | None) -> dict[str, pl.DataFrame]:
    """Return the tables on what the baselines taught."""
    tables = {"baselines": baseline.baselines, "baseline_sensors": baseline.baseline_sensors}
    return tables | (vars(classifier) if classifier else {})


def with_failed_days(
    published: pl.DataFrame | None, site: str, days: Sequence[date], reason: str
) -> pl.DataFrame:
    """Return the `days` table with the days that it lacks marked as failed."""
    rows = {row["day"]: row for row in published.to_dicts()} if published is not None else {}
    failed = {"site": site, "status": "failed", "recorded_share": 0, "assessed_share": 0}
    fresh = {day: failed | {"day": day, "note": reason} for day in days}
    return frame_of(Days, (row for _, row in sorted((fresh | rows).items())))
