"""The stage `publish`: the other stages' frames as the published tables."""

from collections.abc import Sequence
from datetime import date, datetime
from typing import Any

import polars as pl

from leakflow.schemas.calendar import day_bounds, local_day
from leakflow.schemas.frames import Days, frame_of
from leakflow.schemas.resolution import Resolution, with_resolutions
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Baseline, Classifier, Detection, Location
from leakflow.tasks.publishing.condition import friction, sensor_faults
from leakflow.tasks.publishing.history import EVIDENCE_DAYS, drawn_days, history_table
from leakflow.tasks.publishing.openings import join_openings

_CLEAR_SHARE = 0.9  # of the day that must be both recorded and assessed

Spans = list[tuple[datetime, datetime | None]]


def publish(
    site: Site,
    blocks: pl.DataFrame,
    baseline: Baseline,
    classifier: Classifier | None,
    detection: Detection,
    location: Location,
    resolutions: Sequence[Resolution] = (),
) -> dict[str, pl.DataFrame]:
    """Return the site's part of each table, by name. Only the latest days' blocks are needed."""
    spans = {
        "leak": detection.alarms.filter(dismissed=False).select("onset", "ended_at").rows(),
        "fault": detection.fault_spells.select("start", "end").rows(),
        "baseline": baseline.baselines.select("baseline_start", "baseline_end").rows(),
    }
    latest = local_day(site.zone).is_in(detection.coverage["day"][-EVIDENCE_DAYS:].to_list())
    drawn = local_day(site.zone).is_in(drawn_days(detection.coverage, detection.alarms))
    now = day_bounds(max(detection.coverage["day"], default=date(1970, 1, 1)), site.zone)[1]
    joined = join_openings(site, location, detection.alarms, baseline.baselines["block_s"][0], now)

    def of_leaks(table: pl.DataFrame) -> pl.DataFrame:
        leak_id, ids = pl.col("leak_id"), joined.leak_id_by_opening
        renamed = table.filter(leak_id.is_in([*ids])).with_columns(leak_id.replace(ids))
        return renamed.sort(leak_id.cast(pl.Enum([*ids.values()])), maintain_order=True)

    return {
        "leaks": with_resolutions(joined.leaks, resolutions),
        "leak_openings": joined.openings,
        "estimates": of_leaks(location.estimates),
        "estimate_details": of_leaks(location.estimate_details),
        "head_profile": location.head_profile,
        "contents": detection.contents,
        "shut_in": detection.shut_in,
        "sensor_faults": sensor_faults(detection.fault_spells),
        "fault_spells": detection.fault_spells,
        "friction": friction(site, baseline, detection),
        "days": frame_of(Days, (_day(row, site, spans) for row in detection.coverage.to_dicts())),
        "evidence": detection.evidence.filter(latest),
        "history": history_table(site, blocks.filter(drawn), detection.evidence.filter(drawn)),
        **learnt_tables(baseline, classifier),
    }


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


def _day(coverage: dict[str, Any], site: Site, spans: dict[str, Spans]) -> dict[str, Any]:
    start, end = day_bounds(coverage["day"], site.zone)

    def touches(kind: str) -> bool:
        return any(first < end and (last is None or last > start) for first, last in spans[kind])

    seen = coverage["recorded_share"] * coverage["assessed_share"]
    notes = [coverage["error"]] if coverage["error"] else []
    if end <= spans["baseline"][0][0]:
        notes.append("Before the baseline.")
    elif not coverage["recorded_share"]:
        notes.append("No readings.")
    elif seen < _CLEAR_SHARE:
        notes.append(f"A leak would have been noticed during only {seen:.1%} of the day.")
        if coverage["unassessed_sections"]:
            notes.append(f"Sections not assessed in full: {coverage['unassessed_sections']}.")
    applies = {
        "failed": coverage["error"],
        "leak": touches("leak"),
        "sensor_fault": coverage["recorded_share"] and touches("fault"),
        "not_assessed": seen < _CLEAR_SHARE,
        "baseline": any(
            last and first <= start and end <= last for first, last in spans["baseline"]
        ),
    }
    status = next((status for status, holds in applies.items() if holds), "clear")
    return coverage | {"site": site.name, "status": status, "note": " ".join(notes) or None}
