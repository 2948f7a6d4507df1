"""The stage `locate`."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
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
    unpacked_rows,
)
from leakflow.schemas.notes import Note, encode_notes, note
from leakflow.schemas.site import Site
from leakflow.schemas.stages import (
    Baseline,
    Classifier,
    Detection,
    Location,
    Observations,
    PlaceLikelihoods,
)
from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.inference.checkpoint import Checkpoint, problem_of, unpack_checkpoints
from leakflow.tasks.inference.posterior import Candidate, Placement, place
from leakflow.tasks.inference.pressure_state import Finding, Wave
from leakflow.tasks.inference.problem import Calibration, calibrations_of
from leakflow.tasks.inference.voting import Estimator, estimator_name
from leakflow.tasks.localization.district import district_sightings
from leakflow.tasks.localization.district_knn import DistrictVoter
from leakflow.tasks.localization.imbalance import Imbalance, growth_kg_s_per_day, size_leaks
from leakflow.tasks.localization.locator import MethodEstimate, Sighting
from leakflow.tasks.localization.methods import LOCATORS, locators_for
from leakflow.tasks.localization.profile import head_profile
from leakflow.tasks.localization.wave import wave_alarm_notes
from leakflow.tasks.model.district.layout import build_district
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.sections import section_models, whole_model
from leakflow.tasks.wording.notes import word_notes

Lap = Callable[[str], None]
Row = dict[str, Any]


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
    rows = _Rows(site, methods, lap)
    if site.is_district:
        district = build_district(site)
        voter = DistrictVoter(district, baseline, classifier, estimator)
        for seen, loss, fit in district_sightings(district, detection):
            estimates = [("fit", fit)]
            lap("fit")
            if methods is None or "knn" in methods:
                estimates.append(("knn", voter.estimate(loss, fit)))
                lap("knn")
            rows.record(seen, estimates)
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


def _check_estimator(estimator: Estimator | None, classifier: Classifier | None) -> None:
    """Refuse to let one model vote beside tables that give the accuracy of another."""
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


@dataclass
class _Rows:
    """Runs the locators on each sighting, and collects the rows of a `Location`."""

    site: Site
    methods: Collection[str] | None
    lap: Lap
    observations: list[Row] = field(default_factory=list)
    leaks: list[Row] = field(default_factory=list)
    estimates: list[Row] = field(default_factory=list)
    details: list[Row] = field(default_factory=list)
    likelihoods: list[Row] = field(default_factory=list)

    def add(self, seen: Row, sighting: Sighting) -> tuple[Place | None, float]:
        """Add one observation, given its detector's figures. Return its place and its rate."""
        model, estimates = sighting.model, list[tuple[str, MethodEstimate]]()
        # If the loss has since vanished in the noise, the rate that raised the alarm still stands.
        rates_kg_s = (seen["rate_kg_s"], seen.get("imbalance_kg_s"))
        if not (rate_kg_s := next((r for r in rates_kg_s if _is_possible(r, model)), None)):
            return None, 0.0
        seen = seen | {"rate_kg_s": rate_kg_s, "onset": min(seen["onset"], seen["detected_at"])}
        for locator in locators_for(model):
            is_asked = self.methods is None or locator.method in self.methods
            if (locator.is_second_opinion and not is_asked) or not (
                found := locator.locate(sighting)
            ):
                continue
            self.lap(locator.method)
            sighting = replace(sighting, earlier=(*sighting.earlier, found))
            if found.place:
                pipe, position_m = model.drawn_position(found.place)
                found = replace(found, pipe=pipe, position_m=position_m)
            estimates.append((locator.method, found))
        if (
            estimates
            and (lead := estimates[0][1]).lost_kg is not None
            and _is_possible(lead.rate_kg_s, model)
        ):
            seen |= {"rate_kg_s": lead.rate_kg_s, "lost_kg": lead.lost_kg}
        best = self.record(seen, estimates)
        return model.place_at(best.pipe, best.position_m) if best else None, seen["rate_kg_s"]

    def record(
        self, seen: Row, estimates: Sequence[tuple[str, MethodEstimate]]
    ) -> Candidate | None:
        """Add an observation's rows, and return its place. Its detector's own method is first."""
        key = {"site": self.site.name, "leak_id": seen["leak_id"]}
        placements = [
            place(one.likelihood, self.site) if one.likelihood else None for _, one in estimates
        ]
        for (method, found), placement in zip(estimates, placements, strict=True):
            self._add_estimate(key | {"method": method}, found, placement)
        method, found = estimates[0] if estimates else (seen["method"], MethodEstimate())
        placement = placements[0] if estimates else None
        notes, why = (*found.notes, *seen["notes"]), (*found.why_unplaced, *seen["why_unplaced"])
        seen = key | seen | ({"method": method} if placement else {})
        self.observations.append(
            seen | {"notes": encode_notes(notes), "why_unplaced": encode_notes(why)}
        )
        if seen["raises_alarm"]:
            self.leaks.append(
                seen | _position(placement) | {"note": word_notes(why + notes, self.site)}
            )
        if not (placement and (likelihood := found.likelihood)):
            return None
        columns = likelihood.pipes, likelihood.centre_m, likelihood.sd_m, likelihood.misfit
        self.likelihoods += (
            key | {"pipe": pipe, "centre_m": centre_m, "sd_m": sd_m, "misfit": misfit}
            for pipe, centre_m, sd_m, misfit in zip(*columns, strict=True)
        )
        return placement.best

    def location(self, profiles: Sequence[pl.DataFrame] = ()) -> Location:
        """Return the rows as frames."""
        return Location(
            frame_of(Leaks, self.leaks),
            frame_of(Estimates, self.estimates),
            frame_of(EstimateDetails, self.details),
            conformed(HeadProfile, *profiles),
            frame_of(PlaceLikelihoods, self.likelihoods),
            frame_of(Observations, self.observations),
        )

    def _add_estimate(self, key: Row, found: MethodEstimate, placement: Placement | None) -> None:
        row = {"pipe": found.pipe, "position_m": found.position_m, "rate_kg_s": found.rate_kg_s}
        words = word_notes(found.why_unplaced + found.notes, self.site)
        self.estimates.append(key | row | _position(placement) | {"note": words})
        self.details += (
            key | {"series": name, "step": step, "value": value if math.isfinite(value) else None}
            for name, values in found.details.items()
            for step, value in enumerate(values)
        )


def _is_possible(rate_kg_s: float | None, model: PipelineModel) -> bool:
    """Return whether a leak's rate is positive, and no more than the pipes could carry to it."""
    return rate_kg_s is not None and 0 < rate_kg_s < model.most_flow_kg_s


def _position(placement: Placement | None) -> Row:
    if placement is None:
        return {}
    return {
        "pipe": placement.best.pipe,
        "position_m": placement.best.position_m,
        "position_low_m": placement.best_part.from_m,
        "position_high_m": placement.best_part.to_m,
    }
