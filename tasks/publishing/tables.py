"""Findings as the published tables."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any

import polars as pl

from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.frames import Days, EstimateDetails, Estimates, Leaks, SensorFaults, frame_of
from leakflow.tasks.detection.coverage import Coverage
from leakflow.tasks.detection.detector import Monitor, Register
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.localization.leaks import LeakEstimate

_CLEAR_SHARE = 0.9  # of the day that must be both recorded and assessed


@dataclass(frozen=True)
class DayOutcome:
    """How much of a day was seen, and why it could not be read, if so."""

    coverage: Coverage
    error: str | None = None


def build_tables(
    monitor: Monitor, register: Register, days: Mapping[date, DayOutcome]
) -> dict[str, pl.DataFrame]:
    """Return one site's part of each table."""
    model, site = monitor.model, monitor.model.site.name
    leaks = dict(_identified(register.leaks, model))
    estimates = [
        {
            "site": site,
            "leak_id": leak_id,
            "method": estimate.method,
            **_position(estimate.place, model, estimate.pipe),
            "rate_kg_s": estimate.rate_kg_s,
            "note": estimate.note,
        }
        for leak_id, leak in leaks.items()
        for estimate in leak.estimates
    ]
    details = [
        {
            "site": site,
            "leak_id": leak_id,
            "method": estimate.method,
            "series": series,
            "step": step,
            "value": value if math.isfinite(value) else None,
        }
        for leak_id, leak in leaks.items()
        for estimate in leak.estimates
        for series, values in estimate.details.items()
        for step, value in enumerate(values)
    ]
    faults = [
        {
            "site": site,
            "start": _instant(fault.start_s),
            "end": _instant(fault.end_s),
            "kind": fault.kind,
            "suspects": list(fault.suspects),
            "note": fault.note,
        }
        for fault in sorted(register.faults, key=lambda fault: (fault.start_s, fault.suspects))
    ]
    return {
        "leaks": frame_of(Leaks, (_leak_row(*item, model) for item in leaks.items())),
        "estimates": frame_of(Estimates, estimates),
        "estimate_details": frame_of(EstimateDetails, details),
        "sensor_faults": frame_of(SensorFaults, faults),
        "days": frame_of(
            Days, (_day_row(day, days[day], monitor, register) for day in sorted(days))
        ),
    }


def with_failed_days(
    published: pl.DataFrame | None, site: str, days: Sequence[date], reason: str
) -> pl.DataFrame:
    """Return the `days` table with the days that it lacks marked as failed."""
    rows = {row["day"]: row for row in published.to_dicts()} if published is not None else {}
    failed = {"site": site, "status": "failed", **vars(Coverage()), "note": reason}
    return frame_of(Days, (rows.get(day, {**failed, "day": day}) for day in sorted({*rows, *days})))


def _instant(moment_s: float | None) -> datetime | None:
    return None if moment_s is None else datetime.fromtimestamp(round(moment_s, 2), UTC)


def _identified(
    leaks: Sequence[LeakEstimate], model: PipelineModel
) -> Iterator[tuple[str, LeakEstimate]]:
    """Name leaks by the day of their detection, which later nights cannot revise."""
    counts: Counter[date] = Counter()
    for leak in sorted(leaks, key=lambda leak: leak.detected_s):
        day = datetime.fromtimestamp(leak.detected_s, model.site.zone).date()
        counts[day] += 1
        yield f"{model.site.name}-{day:%Y%m%d}-{counts[day]}", leak


def _position(place: Place | None, model: PipelineModel, pipe: int | None = None) -> dict[str, Any]:
    if place is None:
        return {"pipe": None if pipe is None else model.pipe_name(pipe), "position_m": None}
    return {"pipe": model.pipe_name(place.pipe), "position_m": model.position_m(place)}


def _leak_row(leak_id: str, leak: LeakEstimate, model: PipelineModel) -> dict[str, Any]:
    placement = leak.placement
    return {
        "site": model.site.name,
        "leak_id": leak_id,
        "onset": _instant(leak.onset_s),
        "detected_at": _instant(leak.detected_s),
        "ended_at": _instant(leak.ended_s),
        **_position(placement.place if placement else None, model),
        "position_low_m": placement.low_m if placement else None,
        "position_high_m": placement.high_m if placement else None,
        "rate_kg_s": leak.rate_kg_s,
        "lost_kg": leak.lost_kg,
        "method": "fit" if placement else "balance",
        "note": " ".join(leak.notes) or None,
    }


def _day_row(
    day: date, outcome: DayOutcome, monitor: Monitor, register: Register
) -> dict[str, Any]:
    site, coverage = monitor.model.site, outcome.coverage
    start_s, end_s = (moment.timestamp() for moment in day_bounds(day, site.zone))

    def touches(first_s: float, last_s: float | None) -> bool:
        return first_s < end_s and (last_s is None or last_s > start_s)

    seen = coverage.recorded_share * coverage.assessed_share
    notes = [outcome.error] if outcome.error else []
    if end_s <= monitor.calibrations[0].start_s:
        notes.append("Before the baseline.")
    elif not coverage.recorded_share:
        notes.append("No readings.")
    elif seen < _CLEAR_SHARE:
        notes.append(f"A leak would have been noticed during only {seen:.1%} of the day.")
    if outcome.error:
        status = "failed"
    elif any(
        touches(leak.onset_s, leak.ended_s) for leak in register.leaks if not leak.is_dismissed
    ):
        status = "leak"
    elif coverage.recorded_share and any(touches(f.start_s, f.end_s) for f in register.faults):
        status = "sensor_fault"
    elif seen < _CLEAR_SHARE:
        status = "not_assessed"
    elif any(c.start_s <= start_s and end_s <= c.end_s for c in monitor.calibrations):
        status = "baseline"
    else:
        status = "clear"
    return {
        "site": site.name,
        "day": day,
        "status": status,
        **vars(coverage),
        "note": " ".join(notes) or None,
    }
