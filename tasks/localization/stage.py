"""The stage `locate`: hand each detector's observations to the methods that can place them."""

from collections.abc import Collection, Iterator
from datetime import UTC, datetime

import polars as pl

from leakflow.schemas.errors import InputError, suggest
from leakflow.schemas.frames import (
    instant,
    unpacked_rows,
)
from leakflow.schemas.notes import Note, note
from leakflow.schemas.site import Site
from leakflow.schemas.stages import (
    Baseline,
    Classifier,
    Detection,
    Location,
)
from leakflow.tasks.inference.checkpoint import Checkpoint, problem_of, unpack_checkpoints
from leakflow.tasks.inference.pressure_state import Finding, Wave
from leakflow.tasks.inference.problem import Calibration, calibrations_of
from leakflow.tasks.inference.voting import Estimator, estimator_name
from leakflow.tasks.localization.district import district_sightings
from leakflow.tasks.localization.district_knn import DistrictVoter
from leakflow.tasks.localization.imbalance import Imbalance, growth_kg_s_per_day, size_leaks
from leakflow.tasks.localization.locator import Sighting
from leakflow.tasks.localization.methods import LOCATORS
from leakflow.tasks.localization.profile import head_profile
from leakflow.tasks.localization.rows import Lap, LocationRows, Row
from leakflow.tasks.localization.wave import wave_alarm_notes
from leakflow.tasks.model.district.layout import build_district
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sections import section_models, whole_model


def locate(
    site: Site,
    baseline: Baseline,
    classifier: Classifier | None,
    detection: Detection,
    *,
    methods: Collection[str] | None = None,
    lap: Lap = lambda _: None,
    estimator: Estimator | None = None,
) -> Location:
    """Size and place what each detector saw, by every method that the sensors allow.

    `methods` limits the second opinions; `fit`, `wave` and `shut-in` always run. `lap` is called
    with each method's name as it finishes an observation. `estimator` is a scikit-learn classifier
    that votes for `knn`; a copy of it learns from the classifier's training set.
    """
    known = [locator.method for locator in LOCATORS]
    if unknown := sorted({*(methods or ())} - {*known}):
        raise InputError(f"methods: '{unknown[0]}' is not one; {suggest(unknown[0], known)}")
    _check_estimator(estimator, classifier)
    rows = LocationRows(site, methods, lap)
    if site.is_district:
        _add_district(rows, baseline, classifier, detection, estimator)
        return rows.location()
    models, whole = section_models(site), whole_model(site)
    alarms, profiles = detection.alarms.to_dicts(), list[pl.DataFrame]()
    states = unpack_checkpoints(detection.snapshots) if alarms else []
    for state in states:
        wanted = [i for i in state.closing or range(len(state.log)) if state.log[i].is_alarm]
        if not wanted or state.recent is None:
            continue
        model, running = models[state.section], []
        calibration, *later = calibrations_of(baseline, state.section)[state.baseline :]
        own = {
            a["detected_at"]: a
            for a in alarms
            if a["section"] == model.section and not a["by_pressure"]
        }
        for leak in size_leaks(state.log, wanted, problem_of(state, model, calibration)):
            alarm = own[instant(leak.event.changes[0].detected_s)]
            seen = _imbalance_row(alarm, leak, state, calibration, model)
            seen["notes"] += tuple(
                note("outlasts_baseline", start_at_s=one.start_s)
                for one in later
                if leak.event.onset_s < one.start_s < min(leak.event.end_s, state.now_s)
                and not leak.event.is_dismissed
            )
            sighting = Sighting(model, leak, None, classifier, (*site.pipes,), estimator=estimator)
            at, rate_kg_s = rows.add(seen, sighting)
            running += [(at, rate_kg_s)] if at and seen["is_running"] else []
        if not any(map(len, profiles)):  # the report draws one section's profile
            profiles.append(head_profile(model, calibration.parameters, state.recent, running))
    for seen, finding in _pressure_rows(alarms, states, detection, whole):
        rows.add(seen, Sighting(whole, finding=finding))
    return rows.location(profiles)


def _add_district(
    rows: LocationRows,
    baseline: Baseline,
    classifier: Classifier | None,
    detection: Detection,
    estimator: Estimator | None,
) -> None:
    """Add a district's alarms, each with the estimates of `fit` and, if it is asked for, `knn`."""
    district = build_district(rows.site)
    voter = DistrictVoter(district, baseline, classifier, estimator)
    for seen, loss, fit in district_sightings(district, detection):
        estimates = [("fit", fit)]
        rows.lap("fit")
        if rows.is_asked("knn"):
            estimates.append(("knn", voter.estimate(loss, fit)))
            rows.lap("knn")
        rows.record(seen, estimates)


def _check_estimator(estimator: Estimator | None, classifier: Classifier | None) -> None:
    """Refuse an estimator other than the one whose accuracy the classifier's tables give."""
    given = None if estimator is None else estimator_name(estimator)
    for row in classifier.classifiers.to_dicts() if classifier else ():
        if (judged := row.get("estimator")) and judged != given:
            raise InputError(
                f"estimator: the classifier was trained with {judged}; "
                "give the same estimator to locate, or train again without it"
            )


def _imbalance_row(
    alarm: Row, leak: Imbalance, state: Checkpoint, calibration: Calibration, model: PipelineModel
) -> Row:
    """Return an alarm of the balance with the figures that the balance alone gives it."""
    is_running = alarm["ended_at"] is None
    growth = growth_kg_s_per_day(leak.event, state.now_s, calibration.block_s)
    return alarm | {
        "raises_alarm": True,
        "pipes": [*model.run_of_pipe],
        "onset_sd_s": leak.onset_sd_s,
        "seen_until": alarm["ended_at"] or instant(state.now_s),
        "is_running": is_running,
        "rate_kg_s": leak.rate_kg_s,
        "rate_is_lower_bound": leak.is_lower_bound,
        "lost_kg": leak.lost_kg,
        "growth_kg_s_per_day": growth if is_running else None,
        "is_older_than_archive": leak.event.is_old,
        "method": "balance",
        "notes": (
            *leak.notes,
            *[note("ended_by_baseline")] * (not is_running and not leak.event.end),
        ),
        "why_unplaced": leak.why_unplaced,
    }


def _pressure_rows(
    alarms: list[Row], states: list[Checkpoint], detection: Detection, model: PipelineModel
) -> Iterator[tuple[Row, Finding]]:
    """Yield the pressures' alarms, and then the waves that may belong to some alarm."""
    by_id, alarmed_s = {alarm["leak_id"]: alarm for alarm in alarms}, set()
    for state in states:
        for finding in state.pressure.findings if state.pressure else ():
            notes = wave_alarm_notes(finding.wave, not finding.end_s) if finding.wave else ()
            alarmed_s |= {finding.onset_s} if finding.wave else set()
            seen = _finding_row(finding, finding.end_s or state.now_s, notes)
            yield by_id[finding.leak_id] | seen | {"raises_alarm": True}, finding
    for wave in unpacked_rows(Wave, detection.waves) if states else ():
        if wave.rate_kg_s > 0 and wave.onset_s not in alarmed_s:
            finding = Finding.of_wave(wave, (*model.run_of_pipe,))
            name = f"wave-{datetime.fromtimestamp(wave.onset_s, UTC):%Y%m%dT%H%M%S.%f}"
            seen = {"leak_id": name, "source": "wave", "raises_alarm": False}
            yield seen | _finding_row(finding, finding.detected_s, ()), finding


def _finding_row(finding: Finding, seen_until_s: float, notes: tuple[Note, ...]) -> Row:
    return {
        "pipes": [*finding.pipes],
        "onset": instant(finding.onset_s),
        "onset_sd_s": finding.onset_sd_s,
        "detected_at": instant(finding.detected_s),
        "seen_until": instant(seen_until_s),
        "is_running": finding.end_s is None,
        "rate_kg_s": finding.rate_kg_s,
        "rate_is_lower_bound": bool(finding.fall and finding.fall.is_lower_bound),
        "lost_kg": finding.lost_kg,
        "method": "wave" if finding.wave else "shut-in",
        "notes": notes,
        "why_unplaced": (),
    }
