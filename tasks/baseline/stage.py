"""The stage `estimate_baseline`."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.errors import BaselineError
from leakflow.schemas.frames import Baselines, BaselineSensors, frame_of, instant
from leakflow.schemas.notes import Note
from leakflow.schemas.packing import pack
from leakflow.schemas.site import Period, Site
from leakflow.schemas.stages import Baseline, Calibrations
from leakflow.tasks.baseline.calibrate import audit_baseline, calibrate, disagreement_notes
from leakflow.tasks.baseline.district import estimate_district_baseline
from leakflow.tasks.inference.fitting import FitError
from leakflow.tasks.inference.problem import Calibration
from leakflow.tasks.model.contents.compensation import physics_of
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sections import section_models, whole_model
from leakflow.tasks.model.series import build_series
from leakflow.tasks.model.zones import stands_shut_in
from leakflow.tasks.wording.notes import word_notes


def estimate_baseline(site: Site, blocks: pl.DataFrame) -> Baseline:
    """Calibrate friction, sensor errors and noise on each of the site's leak-free periods.

    A site that names none is given its first 24 hours, which may hold a leak that is older than the
    archive. Raises BaselineError if a period is unusable.
    """
    if blocks.is_empty():
        raise BaselineError("baseline: it holds no readings; lengthen or move the baseline")
    if site.is_district:
        return estimate_district_baseline(site, blocks)
    models, block_s = section_models(site), blocks["duration_s"][0]
    periods = site.with_baseline(blocks["time"].sort()[0]).baseline
    whole = whole_model(site)
    # A period in which the line is shut in says nothing about its meters or its friction.
    flowing = [
        p for p in periods if not site.is_pressure_only and not stands_shut_in(whole, blocks, p)
    ]
    found = [
        [replace(one, section=section) for one in _calibrations(model, blocks, flowing, block_s)]
        for section, model in enumerate(models)
    ]
    by_period = [[*zip(models, period, strict=True)] for period in zip(*found, strict=True)]
    sensors = (row for parts in by_period for part in parts for row in _sensors(*part))
    pipes = dict(zip(flowing, map(_pipes, by_period), strict=True))
    audits = {p: _audits(site, p, parts) for p, parts in zip(flowing, by_period, strict=True)}
    rows = (
        {"site": site.name, "baseline_start": p.start, "baseline_end": p.end, "block_s": block_s}
        | pipes.get(p, {})
        | audits.get(p, {})
        for p in periods
    )
    return Baseline(
        frame_of(Baselines, rows),
        frame_of(
            BaselineSensors, {(r["baseline_start"], r["sensor"]): r for r in sensors}.values()
        ),
        frame_of(
            Calibrations, ({"section": c.section, "packed": pack(c)} for own in found for c in own)
        ),
    )


def audit_warnings(
    models: Sequence[PipelineModel], blocks: pl.DataFrame, period: Period
) -> list[str]:
    """Return a warning for each section whose meters disagree in a period beyond their accuracy."""
    warnings = []
    for model in (model for model in models if len(model.meters)):
        with suppress(BaselineError, FitError):  # too few readings to tell
            audit = audit_baseline(build_series(blocks, model), model, period)
            warnings.append(word_notes(disagreement_notes(audit, model, period), model.site))
    return [*filter(None, warnings)]


def _calibrations(
    model: PipelineModel, blocks: pl.DataFrame, periods: Sequence[Period], block_s: float
) -> list[Calibration]:
    series, where = build_series(blocks, model), f" (section {model.section})" * bool(model.section)
    try:
        return [calibrate(series, model, period, block_s) for period in periods]
    except BaselineError as error:
        raise BaselineError(f"{error}{where}") from None
    except FitError:
        raise BaselineError(
            "baseline: no state of the pipes as drawn comes near its readings; "
            f"`leakflow check` looks for the cause{where}"
        ) from None


def _pipes(sections: Sequence[tuple[PipelineModel, Calibration]]) -> dict[str, Any]:
    """Return the columns of `Baselines` that describe the pipes, for one period."""
    ratios: list[float] = []
    for model, calibration in sections:
        drawn, flow_m3_s = model.network, model.network.area_m2[None]  # at 1 m/s
        loss_m = calibration.parameters.network(drawn).head_losses(flow_m3_s)[0]
        by_run = (loss_m / drawn.head_losses(flow_m3_s)[0])[0]
        ratios += [by_run[run] for run in model.run_of_pipe.values()]
    (model, calibration), speed_m_s = sections[0], None
    if calibration.contents:
        speed_m_s = physics_of(model).sound_speed_m_s(calibration.contents)
    return {
        "friction_ratio": np.mean(ratios),
        "sound_speed_m_s": speed_m_s,
    }


def _audits(
    site: Site, period: Period, sections: Sequence[tuple[PipelineModel, Calibration]]
) -> dict[str, Any]:
    """Return the columns of `Baselines` that describe the uncalibrated balance, for one period."""
    loss_kg_s, largest_kg_s, notes = 0.0, 0.0, list[Note]()
    for model, calibration in sections:
        if audit := calibration.audit:
            loss_kg_s += audit.loss_kg_s
            # A loss that is not reported as a leak may be one all the same.
            unreported_kg_s = 0.0 if calibration.old_leak else abs(audit.loss_kg_s)
            largest_kg_s = max(largest_kg_s, unreported_kg_s + audit.allowed_kg_s)
            notes += [] if calibration.old_leak else disagreement_notes(audit, model, period)
    return {
        "baseline_end": min(
            period.end, *(datetime.fromtimestamp(one.end_s, UTC) for _, one in sections)
        ),
        "loss_kg_s": loss_kg_s,
        "largest_old_leak_kg_s": largest_kg_s,
        "is_set_aside": False,
        "note": word_notes(notes, site),
    }


def _sensors(model: PipelineModel, calibration: Calibration) -> Iterator[dict[str, Any]]:
    """Yield the rows of `BaselineSensors`. Each figure is a share of the usual reading."""
    profile, usual = calibration.profile, calibration.profile.level.copy()
    usual[model.gauges] *= model.fluid.pressure_exponent
    correction = calibration.parameters.correct(profile.centre) - profile.centre
    derived = model.boundary.derived  # their usual value is near zero, so the gain is reported
    correction[derived] = calibration.parameters["gain"][derived] * usual[derived]
    correction += calibration.forecast.gain * usual if calibration.forecast else 0.0
    listed = np.r_[model.instruments, derived]
    listed = listed[~np.isin(listed, profile.new_sensors)]
    for sensor in listed[profile.count[listed] > 0]:
        yield {
            "site": model.site.name,
            "baseline_start": instant(calibration.start_s),
            "sensor": model.timeline.name_at(sensor, model.sensors, calibration.start_s),
            "correction": correction[sensor] / usual[sensor],
            "noise": profile.spread[sensor] / usual[sensor],
            "drift": calibration.noise.drift_sd[sensor] / usual[sensor],
        }
