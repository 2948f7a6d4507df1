"""The stage `detect`: run each section's detector and the pressure watch, and build the tables."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.calendar import day_bounds, local_days
from leakflow.schemas.frames import (
    Evidence,
    FaultSpells,
    LineContents,
    ShutIn,
    conformed,
    frame_of,
)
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
    Waves,
)
from leakflow.tasks.detection.alarms import list_alarms
from leakflow.tasks.detection.balances import loss_changes, measured_balance, unmeasured_balance
from leakflow.tasks.detection.blind_blocks import CAUSE, Cause
from leakflow.tasks.detection.contents import latest_contents
from leakflow.tasks.detection.coverage import day_coverage, microseconds, site_figures
from leakflow.tasks.detection.days import default_days
from leakflow.tasks.detection.detector import Detector
from leakflow.tasks.detection.district.stage import detect_district
from leakflow.tasks.detection.faults import fault_spells
from leakflow.tasks.detection.friction import friction_steps
from leakflow.tasks.detection.pressure.findings import findings_of
from leakflow.tasks.detection.pressure.watch import PressureWatch
from leakflow.tasks.detection.sections import blame_shared_meters, joined_spells
from leakflow.tasks.detection.works import lost_in_works_kg
from leakflow.tasks.inference.checkpoint import Checkpoint, pack_checkpoints, unpack_checkpoints
from leakflow.tasks.inference.pressure_state import WHOLE_SITE, ShutInPeriod
from leakflow.tasks.inference.problem import calibrations_of
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sections import section_models, whole_model
from leakflow.tasks.model.series import RawSeries, build_series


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

    By default, `days` are the days of the blocks and any gaps since the baseline. To continue an
    earlier call, pass its checkpoints (the table `snapshots`) as `resume`. Detection then starts on
    the day after that call's last day.
    """
    if site.is_district:
        return detect_district(site, blocks, baseline, resolutions, days, resume)
    # There is one checkpoint for each section, and a last one for the pressure watch.
    models, whole = section_models(site), whole_model(site)
    states = [Checkpoint(section=section) for section in (*range(len(models)), WHOLE_SITE)]
    if resume is not None:
        states = unpack_checkpoints(resume, is_closing=False)
    detectors = [
        Detector(models[state.section], calibrations, resolutions, state)
        for state in states[:-1]
        if (calibrations := calibrations_of(baseline, state.section))
    ]
    periods = baseline.baselines.select(
        pl.col("baseline_start", "baseline_end").to_physical() / 1e6
    )
    watch = PressureWatch(whole, periods.to_numpy(), states[-1], is_alone=not detectors)
    block_s, recent = baseline.baselines["block_s"][0], states[0].recent or states[-1].recent
    by_day = {day: part for (day,), part in blocks.group_by(local_days(blocks["time"], site.zone))}
    if days is None:
        days = default_days(by_day, site, periods[0, 0], recent.start_s[-1] if recent else None)
    is_undivided = [model.site for model in models] == [whole.site]
    evidence, coverage, balances = [], [], list[dict[str, Any]]()
    for day in days:
        blocks_today = by_day.get(day, blocks[:0])
        start, end = day_bounds(day, site.zone)
        for one in detectors:
            _reveal_renewals(one, models[one.state.section], end.timestamp())
        series = build_series(blocks_today, whole)
        parts = [
            (one, series if is_undivided else build_series(blocks_today, one.model))
            for one in detectors
        ]
        in_works_kg, works_kg = [lost_in_works_kg(*part) for part in parts], math.nan
        if parts and whole.timeline.in_works(series.start_s, series.end_s).any():
            # A repair in the works lowers the imbalance, but that is not booked as a gain.
            works_kg = np.maximum(sum(in_works_kg), 0.0)
        sections = [_advance(*part) for part in parts]
        blame_shared_meters(detectors)
        measured = {
            one.state.section: measured_balance(site, day, one, own, lost_kg)
            for (one, own), lost_kg in zip(parts, in_works_kg, strict=True)
        }
        balances += (
            measured.get(n) or unmeasured_balance(site, day, model)
            for n, model in enumerate(models)
        )
        by_pressure_kg_s = watch.advance(*_outside_works(series, blocks_today, whole))
        figures = site_figures(sections, series, by_pressure_kg_s, detectors, whole)
        evidence.append(figures)
        names = [one.model.section for one in detectors]
        coverage.append(
            {"day": day, "works_kg": None if math.isnan(works_kg) else works_kg}
            | day_coverage(figures, sections, names, block_s, (end - start).total_seconds())
        )
    when, name = pl.col("time").cast(pl.Datetime("us", "UTC")), pl.lit(site.name)
    watched = [(one.state, one.model) for one in detectors] or [(watch.state, whole)]
    faults = joined_spells([[*fault_spells(*one)] for one in watched])
    alarms, findings = list_alarms(site, detectors, findings_of(watch), resolutions)
    gauges = replace(watch.state, pressure=replace(watch.memory, findings=findings))
    events = tuple(event for one in detectors for event in one.state.closed + one.state.log)
    contents = (row for d in detectors for row in latest_contents(d.state, d.model, d.calibration))
    closings = [closing for detector in detectors for closing in detector.closings]
    return Detection(
        conformed(Evidence, *(day.with_columns(when, site=name) for day in evidence)),
        frame_of(Coverage, coverage),
        frame_of(Alarms, alarms),
        frame_of(FaultSpells, ({"site": site.name, **fault} for fault in faults)),
        frame_of(FrictionSteps, friction_steps(events)),
        frame_of(LineContents, contents),
        pack_checkpoints([*closings, *(detector.state for detector in detectors), gauges]),
        frame_of(Waves, ({"packed": pack(wave)} for wave in watch.memory.waves)),
        conformed(
            ShutIn, *(_shut_in(n, spell, site) for n, spell in enumerate(watch.memory.spells))
        ),
        frame_of(MeasuredBalances, balances),
        frame_of(LossChanges, (row for one in detectors for row in loss_changes(one))),
    )


def _reveal_renewals(detector: Detector, model: PipelineModel, day_end_s: float) -> None:
    """Give a detector the renewals up to a day's end, so that no day depends on later ones."""
    timeline, state = model.timeline.until(day_end_s), detector.state
    if timeline != detector.model.timeline:
        detector.model = replace(model, timeline=timeline)
    # The lookout's tests have no unknowns for a renewal that came after their last block.
    if any(renewal.start_s >= state.now_s for renewal in timeline.renewals):
        detector.state = replace(state, lookout=None)


def _outside_works(
    series: RawSeries, blocks: pl.DataFrame, model: PipelineModel
) -> tuple[RawSeries, pl.DataFrame]:
    """Return what the pressure watch may use of a day: no works, and no step to a new gauge."""
    is_left_out = model.timeline.in_works(series.start_s, series.end_s)
    for renewal in model.timeline.renewals:
        is_left_out |= series.overlaps(renewal.start_s, renewal.start_s + 1e-3)
    blocks = model.timeline.spliced(blocks, model.sensors)
    if is_left_out.any():
        left_out_us = microseconds(series.start_s[is_left_out]).tolist()
        blocks = blocks.filter(~pl.col("time").to_physical().is_in(left_out_us))
        series = series.without(np.outer(is_left_out, np.ones(len(model.sensors), bool)), model)
    return series, blocks


def _advance(detector: Detector, series: RawSeries) -> pl.DataFrame:
    """Return the figures of a day's blocks in one section."""
    figures, is_assessed = detector.advance(series)
    figures[CAUSE][detector.model.timeline.in_works(series.start_s, series.end_s)] = (
        Cause.BLIND_WORKS
    )
    columns = {"time": microseconds(series.start_s), "assessed": is_assessed}
    return pl.DataFrame(columns | figures, nan_to_null=True)


def _shut_in(number: int, spell: ShutInPeriod, site: Site) -> pl.DataFrame:
    columns = {"pressure_pa": spell.pressure_pa, "expected_pa": spell.expected_pa}
    return pl.DataFrame(columns).with_columns(
        time=pl.Series(microseconds(spell.time_s)).cast(pl.Datetime("us", "UTC")),
        site=pl.lit(site.name),
        spell=number,
        zone=pl.lit(spell.name, pl.String),
    )
