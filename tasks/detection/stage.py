"""The stage `detect`."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, datetime
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.calendar import day_bounds, days_to_cover, local_day
from leakflow.schemas.frames import (
    Evidence,
    FaultSpells,
    LineContents,
    conformed,
    frame_of,
    instant,
    nested_frame,
)
from leakflow.schemas.resolution import Resolution
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Alarms, Baseline, Coverage, Detection, FrictionSteps, Snapshots
from leakflow.tasks.detection.contents import latest_contents
from leakflow.tasks.detection.detector import Detector
from leakflow.tasks.detection.faults import fault_spells
from leakflow.tasks.detection.friction import friction_steps
from leakflow.tasks.estimation.pipeline import build_model
from leakflow.tasks.estimation.problem import calibrations_of
from leakflow.tasks.estimation.series import build_series
from leakflow.tasks.estimation.snapshot import Snapshot, snapshots_of
from leakflow.tasks.hydraulics.numerics import Floats

_FRICTION_SHOWN_WITHIN = 0.01


def detect(
    site: Site,
    blocks: pl.DataFrame,
    baseline: Baseline,
    resolutions: Sequence[Resolution] = (),
    *,
    days: Sequence[date] | None = None,
    resume: pl.DataFrame | None = None,
) -> Detection:
    """Find leaks and sensor faults, going over the days in order.

    By default `days` are those of the blocks, and any gaps since the baseline. With `resume`, the
    `snapshots` of an earlier call, it carries on from the day after that call's last.
    """
    model, calibrations = build_model(site), calibrations_of(baseline)
    state = Snapshot() if resume is None else snapshots_of(resume.tail(1))[0]
    detector = Detector(model, calibrations, resolutions, state)
    by_day = {day: part for (day,), part in blocks.group_by(local_day(site.zone))}
    if days is None:
        first_s = state.recent.start_s[-1] + 86_400 if state.recent else calibrations[0].start_s
        first = datetime.fromtimestamp(first_s, site.zone).date()
        days = days_to_cover(by_day, first, max(by_day, default=date.min))
        days = [day for day in days if day >= first or not state.recent]
    evidence, coverage = [], []
    for day in days:
        series = build_series(by_day.get(day, blocks[:0]), model)
        figures, is_assessed = detector.advance(series)
        columns = {"time": np.round(series.start_s * 1e6).astype(np.int64), "assessed": is_assessed}
        evidence.append(pl.DataFrame(columns | figures, nan_to_null=True))
        start, end = day_bounds(day, site.zone)
        recorded_share = round(series.duration_s.sum() / (end - start).total_seconds(), 6)
        coverage.append(
            {
                "day": day,
                "recorded_share": min(1.0, recorded_share),
                "assessed_share": is_assessed.mean() if len(series) else 0.0,
                "smallest_detectable_kg_s": evidence[-1]["detectable_kg_s"].median(),
                "friction_change": _friction_change(figures),
            }
        )
    when, name = pl.col("time").cast(pl.Datetime("us", "UTC")), pl.lit(site.name)
    state = detector.state
    faults = sorted(fault_spells(state, model), key=lambda f: (f["start"], f["suspects"]))
    return Detection(
        conformed(Evidence, *(day.with_columns(when, site=name) for day in evidence)),
        frame_of(Coverage, coverage),
        frame_of(Alarms, _alarms(state, site)),
        frame_of(FaultSpells, ({"site": site.name, **fault} for fault in faults)),
        frame_of(FrictionSteps, friction_steps(state.closed + state.log)),
        frame_of(LineContents, latest_contents(state, model, calibrations[state.baseline])),
        nested_frame(Snapshots, [*detector.closings, state]),
    )


def _alarms(state: Snapshot, site: Site) -> Iterator[dict[str, Any]]:
    """Yield the leaks, named by the day of their detection, which later nights cannot revise."""
    counts: Counter[date] = Counter()
    alarms = [event for event in state.closed + state.log if event.is_alarm]
    for event in sorted(alarms, key=lambda event: event.changes[0].detected_s):
        day = datetime.fromtimestamp(event.changes[0].detected_s, site.zone).date()
        counts[day] += 1
        yield {
            "leak_id": f"{site.name}-{day:%Y%m%d}-{counts[day]}",
            "onset": instant(event.onset_s),
            "detected_at": instant(event.changes[0].detected_s),
            "ended_at": event.end and instant(event.end_s),
            "imbalance_kg_s": event.size_at(min(event.end_s, state.now_s)),
            "dismissed": event.is_dismissed,
        }


def _friction_change(figures: dict[str, Floats]) -> float | None:
    weight = np.nan_to_num(figures["friction_weight"])
    if weight.sum() < _FRICTION_SHOWN_WITHIN**-2:
        return None
    return float(
        np.expm1(np.average(np.nan_to_num(figures["ln_friction"]), weights=weight).clip(-5, 5))
    )
