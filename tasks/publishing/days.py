"""The `days` table: each day's status, and a note on any time that was not assessed.

A day gets the first of these that applies: failed, leak, sensor_fault, not_assessed, baseline and
clear. So a day is clear only if nearly all of it was assessed.
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.calendar import day_bounds_s
from leakflow.schemas.frames import Days, conformed
from leakflow.schemas.notes import Note, decode_notes, note
from leakflow.schemas.site import Site
from leakflow.schemas.site_changes import span_of
from leakflow.schemas.stages import Detection
from leakflow.tasks.wording.notes import word_notes
from leakflow.tasks.wording.results import ENOUGH_ASSESSED

Row = dict[str, Any]
Spans = list[tuple[datetime, datetime | None]]  # an end of None is still to come


def days_table(detection: Detection, site: Site, spans: dict[str, Spans]) -> pl.DataFrame:
    """Return a row for each day. The keys of `spans` are leak, fault, baseline and works."""
    coverage = detection.coverage
    start_s, end_s = day_bounds_s(coverage["day"], site.zone)
    edges_s = {
        kind: np.reshape(
            [(a.timestamp(), b.timestamp() if b else np.inf) for a, b in own], (-1, 2, 1)
        )
        for kind, own in spans.items()
    }

    def touches(kind: str) -> pl.Series:
        overlaps = (edges_s[kind][:, 0] < end_s) & (edges_s[kind][:, 1] > start_s)
        return pl.Series(np.asarray(overlaps.any(axis=0)))

    begins_s, ends_s = edges_s["baseline"][:, 0], edges_s["baseline"][:, 1]
    seen = pl.col("recorded_share") * pl.col("assessed_share")
    is_before = pl.Series(end_s <= begins_s[0])
    applies: dict[str, pl.Expr | pl.Series] = {
        "failed": pl.col("error").is_not_null(),
        "leak": touches("leak"),
        "sensor_fault": (pl.col("recorded_share") > 0) & touches("fault"),
        "not_assessed": seen < ENOUGH_ASSESSED,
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
    """Return how much of a day was not assessed, and why."""
    notes = [note("unreadable", error=day["error"])] if day["error"] else []
    if day["is_before"]:
        notes.append(note("before_baseline"))
    elif not day["recorded_share"]:
        notes.append(note("no_readings"))
    elif day["seen"] < ENOUGH_ASSESSED:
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
