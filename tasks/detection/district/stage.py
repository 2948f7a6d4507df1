"""The stage `detect` for a district: run its detector over the days, and build the tables."""

import math
from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.calendar import local_days
from leakflow.schemas.frames import (
    Evidence,
    FaultSpells,
    LineContents,
    ShutIn,
    conformed,
    frame_of,
    instant,
    unpacked_rows,
)
from leakflow.schemas.notes import Note, encode_notes, note
from leakflow.schemas.packing import pack
from leakflow.schemas.resolution import Resolution
from leakflow.schemas.site import Site
from leakflow.schemas.stages import (
    Alarms,
    Baseline,
    Coverage,
    Detection,
    FrictionSteps,
    LossChanges,
    MeasuredBalances,
    Snapshots,
    Waves,
)
from leakflow.schemas.units import DAY_S
from leakflow.tasks.detection.alarms import alarm_times, named_alarms
from leakflow.tasks.detection.days import default_days
from leakflow.tasks.detection.district.detector import DayResult, DistrictDetector
from leakflow.tasks.inference.district.state import (
    DistrictState,
    Loss,
    district_calibrations,
)
from leakflow.tasks.model.day_balance import day_balance
from leakflow.tasks.model.district.layout import District, build_district
from leakflow.tasks.wording.notes import word_notes

Row = dict[str, Any]
# A district is assessed while it would show a lasting loss of this share of its supply, unless the
# site file sets `assessed_leak_share`. Customers hide far more than the meters of a main do. All
# ten real districts of Alvisi et al. (2025) meet this on most days, even in summer.
ASSESSED_LEAK_SHARE = 0.5
_MOST_CHANGES = 12  # the course of a growing loss is published as at most this many steps


def detect_district(
    site: Site,
    blocks: pl.DataFrame,
    baseline: Baseline,
    resolutions: Sequence[Resolution],
    days: Sequence[date] | None,
    resume: pl.DataFrame | None,
) -> Detection:
    """Return a district's `Detection`. The arguments are those of the stage `detect`."""
    district, calibrations = build_district(site), district_calibrations(baseline)
    state = DistrictState() if resume is None else unpacked_rows(DistrictState, resume)[0]
    detector = DistrictDetector(district, calibrations, state, resolutions)
    by_day = {day: part for (day,), part in blocks.group_by(local_days(blocks["time"], site.zone))}
    if days is None:
        days = default_days(
            by_day, site, calibrations[0].start_s, state.days[-1].start_s if state.days else None
        )
    evidence, coverage, balances = [], [], list[Row]()
    for day in days:
        result = detector.advance(day, by_day.get(day, blocks[:0]))
        figures, covered = _assessment(
            district, result, calibrations[0].start_s, calibrations[0].end_s
        )
        own = [*_balances(district, day, result)]
        works_kg = sum(row.get("works_kg") or 0.0 for row in own)
        evidence.append(figures)
        coverage.append(covered | {"day": day, "works_kg": works_kg or None})
        balances += own
    state = detector.state
    reported = [loss for loss in state.losses if loss.alarmed_s is not None]
    alarms = [
        alarm_times(loss.onset_s, loss.alarmed_s or 0.0, loss.end_s)
        | {"imbalance_kg_s": loss.rate_kg_s, "section": district.sections[loss.section].name}
        | {"source": "district", "by_pressure": False}
        for loss in reported
    ]
    return Detection(
        conformed(Evidence, *evidence),
        frame_of(Coverage, coverage),
        frame_of(Alarms, named_alarms(site, alarms, resolutions)),
        frame_of(FaultSpells, ({"site": site.name} | row for row in _faults(detector))),
        conformed(FrictionSteps),
        conformed(LineContents),
        frame_of(Snapshots, [{"is_closing": False, "packed": pack(state)}]),
        conformed(Waves),
        conformed(ShutIn),
        frame_of(MeasuredBalances, balances),
        frame_of(LossChanges, (row for loss in reported for row in _changes(district, loss))),
    )


def _assessment(
    district: District, result: DayResult, baseline_start_s: float, baseline_end_s: float
) -> tuple[pl.DataFrame, Row]:
    """Return a day's rows of `Evidence`, and its row of `Coverage` without the day."""
    readings, settings = result.readings, district.site.detection
    is_set = "assessed_leak_share" in settings.model_fields_set
    share = settings.assessed_leak_share if is_set else ASSESSED_LEAK_SHARE
    start_s, end_s = readings.start_s, readings.start_s + readings.step_s
    net_kg_s = district.net_inflow_kg_s(readings)
    in_works = district.timeline.in_works(start_s, end_s)
    is_baseline = (end_s <= baseline_end_s)[:, None]
    blind = {
        "blind_works": in_works[:, None],
        "blind_unmetered": np.isnan(net_kg_s) | (start_s < baseline_start_s)[:, None],
        "blind_learning_demand": np.isnan(result.detectable_kg_s) & ~is_baseline,
        "blind_after_change": result.lacks_reference & ~is_baseline,
    }
    # Erratic demand only makes the detectable leak large. With the other causes there is none.
    is_tested = ~np.any(np.broadcast_arrays(*blind.values()), axis=(0, 2)) & result.is_recorded
    is_erratic = result.detectable_kg_s > share * result.supply_kg_s
    causes = blind | {"blind_erratic_demand": is_erratic & ~is_baseline}
    is_blind, notes = np.zeros(net_kg_s.shape, bool), list[Note]()
    for code, flags in causes.items():
        if (flags & ~is_blind)[result.is_recorded].any():
            notes.append(note(code, share=share))
        is_blind |= flags
    detectable_kg_s = float(result.detectable_kg_s.max())
    columns = {
        "time": (start_s * 1e6).astype(np.int64),
        "imbalance_kg_s": (net_kg_s - result.usual_kg_s).sum(axis=1),
        "detectable_kg_s": np.where(is_blind.any(axis=1), np.nan, detectable_kg_s),
        "threshold_kg_s": np.full(len(start_s), result.limit_kg_s.max()),
        "assessed": ~is_blind.any(axis=1),
    }
    figures = pl.DataFrame({k: v[result.is_recorded] for k, v in columns.items()}, nan_to_null=True)
    lacking = (
        one.name
        for one, flags in zip(district.sections, is_blind.T, strict=True)
        if flags[result.is_recorded].any()
    )
    evidence = figures.with_columns(
        pl.col("time").cast(pl.Datetime("us", "UTC")), site=pl.lit(district.site.name)
    )
    return evidence, {
        "recorded_share": float(result.is_recorded.mean()),
        "assessed_share": figures["assessed"].mean() or 0.0,
        "smallest_detectable_kg_s": detectable_kg_s
        if is_tested.any() and detectable_kg_s >= 0
        else None,
        "unassessed_sections": "; ".join(filter(None, lacking)) or None,
        "causes": encode_notes(notes) if notes else None,
    }


def _balances(district: District, day: date, result: DayResult) -> Iterator[Row]:
    """Yield each section's row of `MeasuredBalances`. The customers count at their usual demand."""
    readings, sensors = result.readings, district.sensors
    end_s, stored_kg_s = readings.start_s + readings.step_s, district.flows_kg_s(readings)[2]
    net_kg_s = district.net_inflow_kg_s(readings)
    in_works = district.timeline.in_works(readings.start_s, end_s)
    customers_kg_s = np.where(np.isnan(result.usual_kg_s), net_kg_s, result.usual_kg_s)
    for at, (inward, section) in enumerate(zip(district.inward.T, district.sections, strict=True)):
        supplying, delivering = np.flatnonzero(inward > 0), np.flatnonzero(inward < 0)
        in_works_kg_s = (net_kg_s - customers_kg_s)[in_works, at]
        yield day_balance(
            day,
            district.site.zone,
            readings.start_s,
            end_s,
            supplied_kg_s=readings.value[:, supplying],
            delivered_kg_s=readings.value[:, delivering],
            stored_kg_s=stored_kg_s[:, at],
            customers_kg_s=customers_kg_s[:, at],
            accuracy=sensors.accuracy[np.append(supplying, delivering)],
            is_transfer=np.isin(supplying, sensors.measuring("line_flow")).astype(float),
            works_kg=max(float(np.nansum(in_works_kg_s)) * readings.step_s, 0.0),
            section=section.name,
        )


def _faults(detector: DistrictDetector) -> Iterator[Row]:
    """Yield `FaultSpells` rows, without the site."""
    district, state = detector.district, detector.state

    def row(start_s: float, end_s: float, kind: str, code: str, sensors: Sequence[int]) -> Row:
        return {
            "start": instant(start_s),
            "end": instant(end_s) if end_s < state.now_s else None,
            "kind": kind,
            "suspects": [district.timeline.name_at(s, district.sensors, start_s) for s in sensors],
            "note": word_notes([note(code)], district.site),
        }

    for one in state.intervals:
        yield row(one.start_s, one.end_s, one.kind, one.kind, [one.sensor])
    # Once a shift is found, the readings are used from their new level.
    for shift in state.shifts:
        end_s = min(shift.found_s, math.nextafter(state.now_s, 0))
        if shift.kind == "logger":
            yield row(
                shift.onset_s, end_s, "shift", "logger_shifted", [district.gauges[shift.index]]
            )
        elif shift.kind == "unexplained":
            yield row(shift.onset_s, end_s, "unexplained", "network_changed", [])


def _changes(district: District, loss: Loss) -> Iterator[Row]:
    """Yield the rows of `LossChanges` that follow a loss's course."""
    parts = np.array_split(
        np.arange(len(loss.rates_kg_s)), min(len(loss.rates_kg_s), _MOST_CHANGES)
    )
    sizes_kg_s = np.diff([loss.rates_kg_s[days].clip(0).mean() for days in parts], prepend=0.0)
    for days, size_kg_s in zip(parts, sizes_kg_s, strict=True):
        yield {
            "section": district.sections[loss.section].name,
            "onset": instant(loss.onset_s),
            "ended_at": None if loss.is_open else instant(loss.end_s),
            "time": instant(loss.onset_s + int(days[0]) * DAY_S),
            "growth_s": 0.0,
            "size_kg_s": size_kg_s,
        }
