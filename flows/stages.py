"""The stages of one site's run, between storage and the pure tasks. The flows wrap them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date

import polars as pl

from leakflow.flows import progress
from leakflow.flows.baselines import (
    TRAINING_REVISION,
    baseline_failure,
    blocks_name,
    calibrate_baselines,
    day_record,
    has_models,
    load_calibrations,
    with_inputs,
    with_models,
)
from leakflow.flows.job import Job, Request, inputs_of
from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.errors import ArchiveError, BaselineError
from leakflow.schemas.frames import Dropped, Evidence, frame_of
from leakflow.schemas.resolution import SAME_LEAK_WITHIN_S
from leakflow.storage.codec import pack, unpack
from leakflow.storage.manifest import AssessedDay, CondensedDay, Manifest, fingerprint, publish
from leakflow.storage.resolutions import load_resolutions, with_resolutions
from leakflow.tasks.detection.coverage import Coverage, evidence_frame, measure_coverage
from leakflow.tasks.detection.detector import Monitor, State, advance, register
from leakflow.tasks.estimation.pipeline import build_model
from leakflow.tasks.ingest.condense import condense
from leakflow.tasks.localization.knn import KnnLocator
from leakflow.tasks.localization.methods import locators
from leakflow.tasks.publishing.tables import DayOutcome, build_tables, with_failed_days
from leakflow.tasks.training.classifier import Classifier
from leakflow.tasks.training.tables import SCHEMAS, summarise_training
from leakflow.tasks.wording.results import summarise, summarise_dropped

_LATEST_CHECKPOINTS = 3
_EVIDENCE_DAYS = 14


@dataclass(frozen=True)
class SiteOutcome:
    """What a run did for one site."""

    site: str
    days_diagnosed: int = 0
    summary: tuple[str, ...] = ()
    errors: tuple[str, ...] = ()
    trained: bool = False  # by the training flow
    trials: int = 0  # simulated by the evaluation flow
    tests: int = 0  # valve tests that were new or had changed


def condense_days(job: Job, days: Sequence[date]) -> dict[date, CondensedDay]:
    """Store the days' blocks. A day that cannot be read keeps any it had, and gets an error."""
    done, settings = {}, job.ingest_settings
    for day in days:
        inputs = inputs_of(job.files[day])
        try:
            dropped: Counter[str] = Counter()
            readings = job.archive.read_day(job.files[day], day, dropped)
            blocks = condense(readings, job.site, job.block_s, day)
            dropped["spike"] += int(blocks["spikes"].sum())
            name = job.store.put_frame(blocks)
            done[day] = CondensedDay(
                inputs, settings, name, dropped=dict(sorted((+dropped).items()))
            )
        except ArchiveError as error:
            kept = job.before.condensed.get(day, CondensedDay(inputs, settings))
            done[day] = replace(kept, error=str(error))
        progress.advance("Reading days")
    return done


def diagnose(job: Job, request: Request, fresh: Mapping[date, CondensedDay]) -> SiteOutcome:
    """Calibrate, train, fold over the days that changed, locate the leaks and publish."""
    site, model, days = job.site, build_model(job.site), job.days_to_publish(request)
    manifest, errors = with_inputs(job, fresh)
    try:
        manifest = replace(
            manifest, calibrations=calibrate_baselines(job, manifest, model, request.force)
        )
    except BaselineError as error:
        reason = baseline_failure(job, manifest, error)
        failed = with_failed_days(job.store.read_table("days"), site.name, days, reason)
        tables = {**manifest.tables, "days": job.store.put_frame(failed)}
        publish(job.store, replace(manifest, tables=tables))
        return SiteOutcome(site.name, errors=(*dict.fromkeys(errors), reason))
    manifest = with_models(job, manifest, model, request.force)
    knn = KnnLocator([unpack(Classifier, job.store.get(name)) for name in manifest.models])
    resolutions = list(load_resolutions(job.store).values())
    monitor = Monitor(model, load_calibrations(job, manifest), locators(knn), resolutions)
    state, assessed, changed = _fold(job, manifest, monitor, days, request)
    outcomes = {
        day: DayOutcome(
            Coverage(done.recorded_share, done.assessed_share, done.smallest_detectable_kg_s),
            manifest.condensed[day].error if day in manifest.condensed else None,
        )
        for day, done in assessed.items()
    }
    frames = build_tables(monitor, register(state, monitor), outcomes)
    latest = [job.store.get_frame(assessed[day].evidence) for day in days[-_EVIDENCE_DAYS:]]
    frames["evidence"] = pl.concat([Evidence.create_empty(), *latest])
    frames["dropped"] = _dropped(job, manifest)
    tables = {**manifest.tables, **{name: job.store.put_frame(f) for name, f in frames.items()}}
    publish(job.store, replace(manifest, assessed=assessed, tables=tables))
    frames["leaks"] = with_resolutions(frames["leaks"], load_resolutions(job.store))
    summary = summarise(frames, site) + summarise_dropped(frames["dropped"], list(fresh))
    if not site.baseline:
        summary.append(
            "Warning: the site file has no [baseline], so the first day stands in; "
            "a leak older than that stays unseen."
        )
    return SiteOutcome(site.name, changed, tuple(summary), tuple(dict.fromkeys(errors)))


def train(job: Job, fresh: Mapping[date, CondensedDay], force: bool = False) -> SiteOutcome:
    """Calibrate, train the classifiers unless they are current, and publish their tables."""
    site, model = job.site, build_model(job.site)
    manifest, errors = with_inputs(job, fresh)
    try:
        manifest = replace(manifest, calibrations=calibrate_baselines(job, manifest, model, force))
    except BaselineError as error:
        reason = baseline_failure(job, manifest, error)
        return SiteOutcome(site.name, errors=(*dict.fromkeys(errors), reason))
    is_due = force or not has_models(job, manifest)
    if is_due:
        manifest = with_models(job, manifest, model, force=True)
    publish(job.store, manifest)
    tables = {name: job.store.get_frame(manifest.tables[name]) for name in SCHEMAS}
    return SiteOutcome(
        site.name,
        summary=tuple(summarise_training(tables, site)),
        errors=tuple(dict.fromkeys(errors)),
        trained=is_due and not tables["training_set"].is_empty(),
    )


def _dropped(job: Job, manifest: Manifest) -> pl.DataFrame:
    counts = {None: job.archive.undated()} | {
        day: done.dropped for day, done in manifest.condensed.items()
    }
    rows = [
        {"site": job.site.name, "day": day, "reason": reason, "count": count}
        for day, by_reason in counts.items()
        for reason, count in sorted(by_reason.items())
    ]
    return frame_of(Dropped, rows)


def _fold(
    job: Job, manifest: Manifest, monitor: Monitor, days: Sequence[date], request: Request
) -> tuple[State, dict[date, AssessedDay], int]:
    """Return the last state, each day's figures, and how many days changed.

    The fold resumes from the last checkpoint before the first day that changed.
    """
    lineage, lineages = fingerprint(list(manifest.calibrations), TRAINING_REVISION), []
    for day in days:
        end_s = day_bounds(day, job.site.zone)[1].timestamp() + SAME_LEAK_WITHIN_S
        words = [
            (w.detected_s, w.verdict, w.pipe, w.position_m)
            for w in monitor.resolutions
            if w.detected_s < end_s
        ]
        lineage = fingerprint(lineage, day, blocks_name(job, manifest, day), *words)
        lineages.append(lineage)
    resume, checkpoint, unchanged = 0, None, 0
    for day, lineage in zip(days, lineages, strict=True):
        done = job.before.assessed.get(day)
        if done is None or done.lineage != lineage or (request.force and request.covers(day)):
            break
        unchanged += 1
        if done.state and job.store.has(done.state):
            resume, checkpoint = unchanged, done.state
    state = unpack(State, job.store.get(checkpoint)) if checkpoint else State()
    kept = {*days[-_LATEST_CHECKPOINTS:], *(day for day in days if day.day == 1)}
    assessed = {
        day: job.before.assessed[day]
        if day in kept
        else replace(job.before.assessed[day], state=None)
        for day in days[:resume]
    }
    progress.expect("Diagnosing days", len(days) - resume)
    for day, lineage in zip(days[resume:], lineages[resume:], strict=True):
        series = day_record(job, manifest, monitor.model, day)
        state, assessment = advance(state, series, monitor)
        start, end = day_bounds(day, job.site.zone)
        coverage = measure_coverage(series, assessment, (end - start).total_seconds())
        saved = job.store.put(pack(state), ".npz") if day in kept else None
        seen = job.store.put_frame(evidence_frame(series, assessment, job.site.name))
        assessed[day] = AssessedDay(lineage, **vars(coverage), evidence=seen, state=saved)
        progress.advance("Diagnosing days")
    return state, assessed, len(days) - unchanged
