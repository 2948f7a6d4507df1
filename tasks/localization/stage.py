"""The stage `locate`."""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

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
)
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Baseline, Classifier, Detection, Location, PlaceLikelihoods
from leakflow.tasks.estimation.fitting import FitError
from leakflow.tasks.estimation.pipeline import PipelineModel, section_models
from leakflow.tasks.estimation.problem import calibrations_of
from leakflow.tasks.estimation.snapshot import problem_of, snapshots_of
from leakflow.tasks.localization.leaks import LeakEstimate, estimate_leaks
from leakflow.tasks.localization.locator import MethodEstimate
from leakflow.tasks.localization.methods import LOCATORS, locators_for
from leakflow.tasks.localization.profile import head_profile

Lap = Callable[[str], None]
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
    known = ["fit", *(locator.method for locator in LOCATORS)]
    if unknown := sorted({*(methods or ())} - {*known}):
        raise InputError(f"methods: '{unknown[0]}' is not one; {suggest(unknown[0], known)}")
    models = section_models(site)
    alarms = {(row["section"], row["detected_at"]): row for row in detection.alarms.to_dicts()}
    leaks, estimates, profiles = [], [], list[pl.DataFrame]()
    details, likelihoods = list[dict[str, Any]](), list[dict[str, Any]]()
    for state in snapshots_of(detection.snapshots) if alarms else ():
        wanted = [i for i in state.closing or range(len(state.log)) if state.log[i].is_alarm]
        if not wanted or state.recent is None:
            continue
        model, running = models[state.section], []
        calibration = calibrations_of(baseline, state.section)[state.baseline]
        for leak in estimate_leaks(state.log, wanted, problem_of(state, model, calibration)):
            lap("fit")
            alarm = alarms[model.section, instant(leak.event.changes[0].detected_s)]
            key = {"site": site.name, "leak_id": alarm["leak_id"]}
            leaks.append(key | alarm | _figures(leak, model, has_ended=bool(alarm["ended_at"])))
            for method, found in _by_each_method(leak, classifier, methods, lap):
                own = key | {"method": method}
                estimates.append(own | _answer(found, model))
                details += (
                    {**own, "series": name, "step": i, "value": v if math.isfinite(v) else None}
                    for name, values in found.details.items()
                    for i, v in enumerate(values)
                )
            likelihoods += (
                key | vars(one) for one in (leak.placement.likelihoods if leak.placement else ())
            )
            if leak.placement and not alarm["ended_at"]:
                running.append((leak.placement.place, leak.rate_kg_s))
        if not any(map(len, profiles)):  # one section's is drawn
            profiles.append(head_profile(model, calibration.parameters, state.recent, running))
    return Location(
        frame_of(Leaks, leaks),
        frame_of(Estimates, estimates),
        frame_of(EstimateDetails, details),
        conformed(HeadProfile, *profiles),
        frame_of(PlaceLikelihoods, likelihoods),
    )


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


def _figures(leak: LeakEstimate, model: PipelineModel, has_ended: bool) -> dict[str, Any]:
    placed, cut_off = leak.placement, [_NEW_BASELINE] * (has_ended and not leak.event.end)
    note = " ".join([*leak.notes, *leak.timing_notes, *cut_off]) or None
    return _answer(
        MethodEstimate(placed.place if placed else None, leak.rate_kg_s, note), model
    ) | {
        "position_low_m": placed and placed.low_m,
        "position_high_m": placed and placed.high_m,
        "lost_kg": leak.lost_kg,
        "rate_is_lower_bound": leak.is_lower_bound,
        "method": "fit" if placed else "balance",
    }
