"""The stage `publish`: the other stages' frames as the published tables."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.calendar import day_bounds_s, local_days
from leakflow.schemas.frames import Baselines, Days, conformed, frame_of
from leakflow.schemas.notes import Note, decode_notes, note
from leakflow.schemas.site import Site
from leakflow.schemas.site_changes import span_of
from leakflow.schemas.stages import Association, Baseline, Classifier, Detection, Location
from leakflow.tasks.publishing.balances import balances_table
from leakflow.tasks.publishing.condition import friction, sensor_faults
from leakflow.tasks.publishing.history import EVIDENCE_DAYS, drawn_days, history_table
from leakflow.tasks.wording.notes import word_notes

_CLEAR_SHARE = 0.9  # of the day that must be both recorded and assessed

Row = dict[str, Any]
Spans = list[tuple[datetime, datetime | None]]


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
        "days": _days(detection, site, spans),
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
    for rate_kg_s in dismissed["imbalance_kg_s"].top_k(1):
        rows[0]["largest_old_leak_kg_s"] += rate_kg_s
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


def _days(detection: Detection, site: Site, spans: dict[str, Spans]) -> pl.DataFrame:
    coverage = detection.coverage
    start_s, end_s = day_bounds_s(coverage["day"], site.zone)
    edges_s = {
        kind: np.reshape(
            [(a.timestamp(), b.timestamp() if b else np.inf) for a, b in own], (-1, 2, 1)
        )
        for kind, own in spans.items()
    }

    def touches(kind: str) -> pl.Series:
        return pl.Series(
            np.asarray(
                ((edges_s[kind][:, 0] < end_s) & (edges_s[kind][:, 1] > start_s)).any(axis=0)
            )
        )

    begins_s, ends_s = edges_s["baseline"][:, 0], edges_s["baseline"][:, 1]
    seen, is_before = (
        pl.col("recorded_share") * pl.col("assessed_share"),
        pl.Series(end_s <= begins_s[0]),
    )
    applies: dict[str, pl.Expr | pl.Series] = {
        "failed": pl.col("error").is_not_null(),
        "leak": touches("leak"),
        "sensor_fault": (pl.col("recorded_share") > 0) & touches("fault"),
        "not_assessed": seen < _CLEAR_SHARE,
        "baseline": pl.Series(np.asarray(((begins_s <= start_s) & (end_s <= ends_s)).any(axis=0))),
    }
    status = pl.coalesce(
        *(pl.when(holds).then(pl.lit(name)) for name, holds in applies.items()), pl.lit("clear")
    )
    days = coverage.with_columns(
        site=pl.lit(site.name), status=status, seen=seen, is_before=is_before
    ).with_columns(start_s=pl.Series(start_s), end_s=pl.Series(end_s))
    noted = days.with_row_index().filter(
        pl.any_horizontal(applies["failed"], applies["not_assessed"], "is_before", touches("works"))
    )
    notes = pl.Series("note", [None] * len(days), pl.String)
    faults, first_s = detection.fault_spells.to_dicts(), begins_s[0].item()
    texts = [
        word_notes(_notes(day, faults, first_s) + _works_notes(day, site), site)
        for day in noted.to_dicts()
    ]
    notes.scatter(noted["index"], pl.Series(texts, dtype=pl.String))
    return conformed(Days, days.with_columns(notes))


def _notes(day: Row, faults: Sequence[Row], watched_from_s: float) -> list[Note]:
    notes = [note("unreadable", error=day["error"])] if day["error"] else []
    if day["is_before"]:
        notes.append(note("before_baseline"))
    elif not day["recorded_share"]:
        notes.append(note("no_readings"))
    elif day["seen"] < _CLEAR_SHARE:
        notes.append(note("partly_assessed", share=day["seen"]))
        if day["unassessed_sections"]:
            notes.append(note("sections_unassessed", sections=day["unassessed_sections"]))
        notes += _causes(day, faults, watched_from_s)
    return notes


def _works_notes(day: Row, site: Site) -> list[Note]:
    """Return the day's works, and what was lost in them."""
    notes = [
        note("works", start_at_s=start_s, end_at_s=end_s, what=f": {what}" if what else "")
        for works in site.works
        for start_s, end_s, what in [(*span_of(works), works.note.rstrip(". "))]
        if start_s < day["end_s"] and end_s > day["start_s"]
    ]
    lost_kg = day["works_kg"] or 0.0
    return notes + [note("lost_in_works", lost_kg=lost_kg)] * (lost_kg > 0)


def _causes(day: Row, faults: Sequence[Row], watched_from_s: float) -> list[Note]:
    """Return why a day with readings was not assessed in full."""
    notes, causes = [], decode_notes(day["causes"] or "[]")
    if (unrecorded := 1 - day["recorded_share"]) >= 0.01:  # less would be shown as 0%
        notes.append(note("partly_recorded", share=unrecorded))
    is_explained = watched_from_s > day["start_s"]
    if is_explained:
        notes.append(note("baseline_begins", start_at_s=watched_from_s))
    for fault in faults if causes else ():
        end_s = fault["end"].timestamp() if fault["end"] else np.inf
        if fault["start"].timestamp() < day["end_s"] and end_s > day["start_s"]:
            if sensors := tuple(fault["suspects"]):
                kind = fault["kind"].replace("_", " ")
                notes.append(note("during_sensor_fault", sensors=sensors, kind=kind))
            else:
                is_explained = True
                is_drained = fault["kind"] == "not_full"
                notes.append(note("during_not_full" if is_drained else "during_unexplained"))
    # Blocks before the baseline, or in a fault of the whole line, have no balance, though the
    # meters gave readings.
    return notes + [c for c in causes if not (is_explained and c.code == "blind_unmetered")]
