"""The stage `locate`."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from leakflow.schemas.errors import InputError, suggest
from leakflow.schemas.frames import (
    EstimateDetails,
    Estimates,
    HeadProfile,
    Leaks,
    conformed,
    frame_of,
    instant,
    unpacked_rows,
)
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Baseline, Classifier, Detection, Location, PlaceLikelihoods
from leakflow.tasks.inference.checkpoint import problem_of, unpack_checkpoints
from leakflow.tasks.inference.fitting import FitError
from leakflow.tasks.inference.pressure_state import Finding, Wave
from leakflow.tasks.inference.problem import Calibration, calibrations_of
from leakflow.tasks.localization.fit import Placement
from leakflow.tasks.localization.leaks import LeakEstimate, estimate_leaks, growth_kg_s_per_day
from leakflow.tasks.localization.locator import MethodEstimate
from leakflow.tasks.localization.methods import LOCATORS, locators_for
from leakflow.tasks.localization.pressure import place_finding
from leakflow.tasks.localization.profile import head_profile
from leakflow.tasks.localization.wave import (
    NO_FRONTS,
    wave_estimate,
    wave_of,
    why_no_wave,
    with_wave,
)
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sections import section_models, whole_model

Lap = Callable[[str], None]
Row = dict[str, Any]
_ONSET_BLOCKS = 3
_NEW_BASELINE = "A new baseline declares the line leak-free from here."


def locate(
    site: Site,
    baseline: Baseline,
    classifier: Classifier | None,
    detection: Detection,
    *,
    methods: Collection[str] | None = None,
    lap: Lap = lambda _: None,
) -> Location:
    """Size and place each leak by `fit`, and by every other method that the sensors allow.

    `methods` limits those others. `lap` is called with each method's name as it finishes a leak.
    """
    known = ["fit", "wave", *(locator.method for locator in LOCATORS)]
    if unknown := sorted({*(methods or ())} - {*known}):
        raise InputError(f"methods: '{unknown[0]}' is not one; {suggest(unknown[0], known)}")
    models, whole, rows = section_models(site), whole_model(site), _Rows(site)
    by_balance = detection.alarms.filter(by_pressure=False).to_dicts()
    alarms = {(row["section"], row["detected_at"]): row for row in by_balance}
    waves = unpacked_rows(Wave, detection.waves) if alarms else []
    profiles = list[pl.DataFrame]()
    for state in unpack_checkpoints(detection.snapshots) if len(detection.alarms) else ():
        for finding in state.pressure.findings if state.pressure else ():
            alarm = detection.alarms.filter(leak_id=finding.leak_id).row(0, named=True)
            _add_finding(rows, alarm, finding, whole)
        wanted = [i for i in state.closing or range(len(state.log)) if state.log[i].is_alarm]
        if not wanted or state.recent is None:
            continue
        model, running = models[state.section], []
        calibration = calibrations_of(baseline, state.section)[state.baseline]
        within_s = _ONSET_BLOCKS * calibration.block_s + calibration.profile.settling_s
        is_timed = _is_timed(model, calibration)
        for leak in estimate_leaks(state.log, wanted, problem_of(state, model, calibration)):
            lap("fit")
            alarm = alarms[model.section, instant(leak.event.changes[0].detected_s)]
            for method, found in _by_each_method(leak, classifier, methods, lap):
                rows.add_estimate(alarm, method, found, model)
            method = "fit" if leak.placement else "balance"
            if wave := wave_of(leak, waves, within_s):
                rows.add_estimate(alarm, "wave", wave_estimate(wave, whole), whole)
                fitted, leak = leak.placement, with_wave(leak, wave, model, whole)
                method = method if leak.placement is fitted else "fit+wave" if fitted else "wave"
            elif is_timed and leak.fitted:
                rows.add_estimate(alarm, "wave", MethodEstimate(note=NO_FRONTS), model)
            cut_off = [_NEW_BASELINE] * bool(alarm["ended_at"] and not leak.event.end)
            figures = {"rate_kg_s": leak.rate_kg_s, "lost_kg": leak.lost_kg, "method": method}
            figures["rate_is_lower_bound"] = leak.is_lower_bound
            if not alarm["ended_at"]:
                growth = growth_kg_s_per_day(leak, state.now_s, calibration.block_s)
                figures["growth_kg_s_per_day"] = growth
            notes = [*leak.notes, *leak.timing_notes, *cut_off]
            rows.add_leak(alarm | figures, leak.placement, notes, model)
            if leak.placement and not alarm["ended_at"]:
                running.append((leak.placement.place, leak.rate_kg_s))
        if not any(map(len, profiles)):  # one section's is drawn
            profiles.append(head_profile(model, calibration.parameters, state.recent, running))
    return Location(
        frame_of(Leaks, rows.leaks),
        frame_of(Estimates, rows.estimates),
        frame_of(EstimateDetails, rows.details),
        conformed(HeadProfile, *profiles),
        frame_of(PlaceLikelihoods, rows.likelihoods),
    )


class _Rows:
    """The rows of a `Location`, as they come."""

    def __init__(self, site: Site) -> None:
        self._site = site.name
        self.leaks, self.estimates, self.details, self.likelihoods = (list[Row]() for _ in range(4))

    def add_leak(
        self, figures: Row, placed: Placement | None, notes: Sequence[str], model: PipelineModel
    ) -> None:
        found = MethodEstimate(
            placed.place if placed else None, figures["rate_kg_s"], " ".join(notes) or None
        )
        interval = {
            "position_low_m": placed and placed.low_m,
            "position_high_m": placed and placed.high_m,
        }
        self.leaks.append({"site": self._site} | figures | _answer(found, model) | interval)
        key = {"leak_id": figures["leak_id"]}
        self.likelihoods += (key | vars(one) for one in (placed.likelihoods if placed else ()))

    def add_estimate(
        self, alarm: Row, method: str, found: MethodEstimate, model: PipelineModel
    ) -> None:
        key = {"site": self._site, "leak_id": alarm["leak_id"], "method": method}
        self.estimates.append(key | _answer(found, model))
        self.details += (
            {**key, "series": name, "step": i, "value": v if math.isfinite(v) else None}
            for name, values in found.details.items()
            for i, v in enumerate(values)
        )


def _is_timed(model: PipelineModel, calibration: Calibration) -> bool:
    """Whether the baseline's gauges read fast enough for `wave`."""
    counts = np.sort(calibration.profile.count[model.gauges])
    return len(counts) > 1 and not why_no_wave(model.site, calibration.block_s / max(counts[-2], 1))


def _add_finding(rows: _Rows, alarm: Row, finding: Finding, model: PipelineModel) -> None:
    placed, notes = place_finding(finding, model)
    if finding.fall:
        found = MethodEstimate(rate_kg_s=finding.rate_kg_s, note="It gives no position.")
        rows.add_estimate(alarm, "shut-in", found, model)
    if finding.wave:
        rows.add_estimate(alarm, "wave", wave_estimate(finding.wave, model), model)
    figures = {
        "rate_kg_s": finding.rate_kg_s,
        "lost_kg": finding.lost_kg,
        "method": "wave" if placed else "shut-in",
        "rate_is_lower_bound": bool(finding.fall and finding.fall.is_lower_bound),
    }
    rows.add_leak(alarm | figures, placed, notes, model)


def _by_each_method(
    leak: LeakEstimate, classifier: Classifier | None, methods: Collection[str] | None, lap: Lap
) -> Iterator[tuple[str, MethodEstimate]]:
    if leak.fitted is None:
        return
    place = leak.placement.place if leak.placement else None
    yield "fit", MethodEstimate(place, leak.rate_kg_s, " ".join(leak.notes) or None)
    fitted = replace(leak.fitted, classifier=classifier)
    shares = fitted.fit.problem.series.during(leak.event.onset_s, leak.event.end_s).density_share
    density_share = float(shares.mean()) if len(shares) else 1.0
    for locator in locators_for(fitted.model):
        if methods is None or locator.method in methods:
            reason = locator.why_not(fitted.model)
            try:
                found = MethodEstimate(note=reason) if reason else locator.locate(fitted)
            except FitError:
                found = MethodEstimate(note="Its equations have no solution for these readings.")
            found = replace(found, rate_kg_s=found.rate_kg_s and found.rate_kg_s * density_share)
            fitted = replace(fitted, earlier=(*fitted.earlier, found))
            lap(locator.method)
            yield locator.method, found


def _answer(found: MethodEstimate, model: PipelineModel) -> dict[str, Any]:
    pipe = found.place.pipe if found.place else found.pipe
    return {
        "pipe": None if pipe is None else model.pipe_name(pipe),
        "position_m": found.place and model.position_m(found.place),
        "rate_kg_s": found.rate_kg_s,
        "note": found.note,
    }
