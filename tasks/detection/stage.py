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
from leakflow.tasks.detection.sections import blame_shared_meters, joined_spells
from leakflow.tasks.estimation.pipeline import section_models
from leakflow.tasks.estimation.problem import calibrations_of
from leakflow.tasks.estimation.series import build_series
from leakflow.tasks.estimation.snapshot import Snapshot, snapshots_of

_FRICTION_SHOWN_WITHIN = 0.01
_ASSESSED_SHARE = 0.9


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
    models = section_models(site)
    states = [Snapshot(section=section) for section in range(len(models))]
    if resume is not None:
        states = snapshots_of(resume.filter(pl.col("closing").is_null()))
    detectors = [
        Detector(
            model,
            calibrations_of(baseline, state.section),
            [found for found in resolutions if found.section in (None, model.section)],
            state,
        )
        for model, state in zip(models, states, strict=True)
    ]
    state, calibrations = states[0], detectors[0].calibrations
    by_day = {day: part for (day,), part in blocks.group_by(local_day(site.zone))}
    if days is None:
        first_s = state.recent.start_s[-1] + 86_400 if state.recent else calibrations[0].start_s
        first = datetime.fromtimestamp(first_s, site.zone).date()
        days = days_to_cover(by_day, first, max(by_day, default=date.min))
        days = [day for day in days if day >= first or not state.recent]
    evidence, coverage = [], []
    for day in days:
        blocks_today = by_day.get(day, blocks[:0])
        sections = [_advance(detector, blocks_today) for detector in detectors]
        blame_shared_meters(detectors)
        evidence.append(whole := sections[0] if len(sections) == 1 else _joined(sections))
        start, end = day_bounds(day, site.zone)
        recorded_s = len(whole) * calibrations[0].block_s
        lacking = [
            model.section
            for model, own in zip(models, sections, strict=True)
            if model.section and own["assessed"].sum() < _ASSESSED_SHARE * len(whole)
        ]
        coverage.append(
            {
                "day": day,
                "recorded_share": min(1.0, round(recorded_s / (end - start).total_seconds(), 6)),
                "assessed_share": whole["assessed"].mean() or 0.0,
                "smallest_detectable_kg_s": whole["detectable_kg_s"].median(),
                "friction_change": _friction_change(pl.concat(sections)),
                "unassessed_sections": "; ".join(lacking) or None,
            }
        )
    when, name = pl.col("time").cast(pl.Datetime("us", "UTC")), pl.lit(site.name)
    faults = joined_spells([[*fault_spells(one.state, one.model)] for one in detectors])
    events = tuple(event for one in detectors for event in one.state.closed + one.state.log)
    contents = (row for d in detectors for row in latest_contents(d.state, d.model, d.calibration))
    closings = [closing for detector in detectors for closing in detector.closings]
    return Detection(
        conformed(Evidence, *(day.with_columns(when, site=name) for day in evidence)),
        frame_of(Coverage, coverage),
        frame_of(Alarms, _alarms(detectors, site)),
        frame_of(FaultSpells, ({"site": site.name, **fault} for fault in faults)),
        frame_of(FrictionSteps, friction_steps(events)),
        frame_of(LineContents, contents),
        nested_frame(Snapshots, [*closings, *(detector.state for detector in detectors)]),
    )


def _advance(detector: Detector, blocks: pl.DataFrame) -> pl.DataFrame:
    """Return the figures of a day's blocks in one section."""
    series = build_series(blocks, detector.model)
    figures, is_assessed = detector.advance(series)
    columns = {"time": np.round(series.start_s * 1e6).astype(np.int64), "assessed": is_assessed}
    return pl.DataFrame(columns | figures, nan_to_null=True)


def _joined(sections: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Return the site's figures: a block is assessed only if it is in every section."""

    def in_all(name: str) -> Any:
        return pl.when(pl.col(name).count() == len(sections))

    by_block = (
        pl.concat(sections)
        .group_by("time")
        .agg(
            pl.col("assessed").sum() == len(sections),
            in_all("imbalance_kg_s").then(pl.col("imbalance_kg_s").sum()),
            *(
                in_all(name).then(pl.col(name).max())
                for name in ("detectable_kg_s", "threshold_kg_s")
            ),
        )
    )
    return by_block.sort("time")


def _alarms(detectors: Sequence[Detector], site: Site) -> Iterator[dict[str, Any]]:
    """Yield the leaks, named by the day of their detection, which later nights cannot revise."""
    counts: Counter[date] = Counter()
    alarms = [(e, d) for d in detectors for e in d.state.closed + d.state.log if e.is_alarm]
    for event, detector in sorted(alarms, key=lambda alarm: alarm[0].changes[0].detected_s):
        day = datetime.fromtimestamp(event.changes[0].detected_s, site.zone).date()
        counts[day] += 1
        yield {
            "leak_id": f"{site.name}-{day:%Y%m%d}-{counts[day]}",
            "onset": instant(event.onset_s),
            "detected_at": instant(event.changes[0].detected_s),
            "ended_at": event.end and instant(event.end_s),
            "imbalance_kg_s": event.size_at(min(event.end_s, detector.state.now_s)),
            "dismissed": event.is_dismissed,
            "section": detector.model.section,
        }


def _friction_change(figures: pl.DataFrame) -> float | None:
    weight = np.nan_to_num(figures["friction_weight"].to_numpy())
    if weight.sum() < _FRICTION_SHOWN_WITHIN**-2:
        return None
    return float(
        np.expm1(
            np.average(np.nan_to_num(figures["ln_friction"].to_numpy()), weights=weight).clip(-5, 5)
        )
    )
