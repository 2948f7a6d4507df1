"""The stages of one site's run, between storage and the pure tasks. The flows wrap them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date

import polars as pl

from leakflow import __version__
from leakflow.flows import progress
from leakflow.flows.job import Job, Request, archive_settings, inputs_of
from leakflow.schemas.calendar import day_bounds
from leakflow.schemas.errors import ArchiveError, BaselineError
from leakflow.schemas.frames import Blocks, Evidence
from leakflow.schemas.site import Period
from leakflow.storage.codec import pack, unpack
from leakflow.storage.manifest import AssessedDay, CondensedDay, Manifest, fingerprint, publish
from leakflow.tasks.baseline.calibrate import calibrate
from leakflow.tasks.detection.coverage import Coverage, evidence_frame, measure_coverage
from leakflow.tasks.detection.fold import Monitor, State, advance, register
from leakflow.tasks.ingest.condense import condense
from leakflow.tasks.localization.knn import KnnLocator
from leakflow.tasks.localization.methods import locators
from leakflow.tasks.model.plant import Plant, build_plant
from leakflow.tasks.model.problem import Calibration
from leakflow.tasks.model.record import Record, build_record
from leakflow.tasks.publishing.tables import DayOutcome, build_tables, with_failed_days
from leakflow.tasks.publishing.wording import summarise
from leakflow.tasks.training.classifier import Classifier, train_classifier
from leakflow.tasks.training.report import SCHEMAS, summarise_training, training_tables

# Raise this when stored calibrations or checkpoints no longer mean what the code expects.
# They are then rebuilt from the stored blocks.
_ANALYSIS_REVISION = 1
_TRAINING_REVISION = 1  # likewise for the classifiers and their data sets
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


def condense_days(job: Job, days: Sequence[date]) -> dict[date, CondensedDay]:
    """Store the days' blocks. A day that cannot be read keeps any it had, and gets an error."""
    done, settings = {}, job.ingest_settings
    for day in days:
        inputs = inputs_of(job.files[day])
        try:
            blocks = condense(job.archive.read_day(job.files[day], day), job.site, job.block_s)
            done[day] = CondensedDay(inputs, settings, job.store.put_frame(blocks))
        except ArchiveError as error:
            kept = job.before.condensed.get(day, CondensedDay(inputs, settings))
            done[day] = replace(kept, error=str(error))
        progress.advance("Reading days")
    return done


def diagnose(job: Job, request: Request, fresh: Mapping[date, CondensedDay]) -> SiteOutcome:
    """Calibrate, train, fold over the days that changed, locate the leaks and publish."""
    site, plant, days = job.site, build_plant(job.site), job.days_to_publish(request)
    manifest, errors = _with_inputs(job, fresh)
    try:
        manifest = replace(manifest, calibrations=_calibrate(job, manifest, plant, request.force))
    except BaselineError as error:
        reason = _baseline_failure(job, manifest, error)
        failed = with_failed_days(job.store.read_table("days"), site.name, days, reason)
        tables = {**manifest.tables, "days": job.store.put_frame(failed)}
        publish(job.store, replace(manifest, tables=tables))
        return SiteOutcome(site.name, errors=(*dict.fromkeys(errors), reason))
    manifest = _with_models(job, manifest, plant, request.force)
    knn = KnnLocator([unpack(Classifier, job.store.get(name)) for name in manifest.models])
    monitor = Monitor(plant, _calibrations(job, manifest), locators(knn))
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
    tables = {**manifest.tables, **{name: job.store.put_frame(f) for name, f in frames.items()}}
    publish(job.store, replace(manifest, assessed=assessed, tables=tables))
    summary = summarise(frames, site)
    if not site.baseline:
        summary.append(
            "Warning: the site file has no [baseline], so the first day stands in; "
            "a leak older than that stays unseen."
        )
    return SiteOutcome(site.name, changed, tuple(summary), tuple(dict.fromkeys(errors)))


def train(job: Job, fresh: Mapping[date, CondensedDay], force: bool = False) -> SiteOutcome:
    """Calibrate, train the classifiers unless they are current, and publish their tables."""
    site, plant = job.site, build_plant(job.site)
    manifest, errors = _with_inputs(job, fresh)
    try:
        manifest = replace(manifest, calibrations=_calibrate(job, manifest, plant, force))
    except BaselineError as error:
        reason = _baseline_failure(job, manifest, error)
        return SiteOutcome(site.name, errors=(*dict.fromkeys(errors), reason))
    is_due = force or not _has_models(job, manifest)
    manifest = _with_models(job, manifest, plant, force)
    publish(job.store, manifest)
    tables = {name: job.store.get_frame(manifest.tables[name]) for name in SCHEMAS}
    return SiteOutcome(
        site.name,
        summary=tuple(summarise_training(tables, site)),
        errors=tuple(dict.fromkeys(errors)),
        trained=is_due and not tables["training_set"].is_empty(),
    )


def _with_inputs(job: Job, fresh: Mapping[date, CondensedDay]) -> tuple[Manifest, list[str]]:
    """Return the manifest with this run's settings and blocks, and what could not be read."""
    site = job.site
    # A file that has left the archive takes its error with it.
    earlier = {
        day: done if day in job.files else replace(done, error=None)
        for day, done in job.before.condensed.items()
    }
    manifest = replace(
        job.before,
        code_version=__version__,
        site_file=job.site_file.name,
        settings=site.model_dump(mode="json"),
        archive_settings=archive_settings(site),
        inputs=job.archive.files,
        baselines=tuple(period.model_dump(mode="json") for period in job.baselines),
        baseline_inputs=job.baseline_inputs,
        block_s=job.block_s,
        condensed=dict(sorted({**earlier, **fresh}.items())),
    )
    errors = [file.error for file in job.archive.files if file.error and not file.days]
    errors += [day.error for day in fresh.values() if day.error]
    return manifest, errors


def _baseline_failure(job: Job, manifest: Manifest, error: BaselineError) -> str:
    needed = (day for period in job.baselines for day in job.baseline_days(period))
    unread = next(filter(None, (manifest.condensed[day].error for day in needed)), None)
    return f"{job.site_file}: " + (f"baseline: needs {unread}" if unread else str(error))


def _blocks_name(job: Job, manifest: Manifest, day: date) -> str | None:
    done = manifest.condensed.get(day)
    return done.blocks if done and done.settings == job.ingest_settings else None


def _record(job: Job, manifest: Manifest, plant: Plant, day: date) -> Record:
    name = _blocks_name(job, manifest, day)
    blocks: pl.DataFrame = job.store.get_frame(name) if name else Blocks.create_empty()
    return build_record(blocks, plant, job.block_s)


def _baseline_record(job: Job, manifest: Manifest, plant: Plant, period: Period) -> Record:
    first, *rest = (_record(job, manifest, plant, day) for day in job.baseline_days(period))
    return sum(rest, first)


def _model_settings(job: Job) -> str:
    described = job.site.model_dump(mode="json", exclude={"archive", "baseline"})
    return fingerprint(_ANALYSIS_REVISION, described, job.block_s)


def _calibrate(job: Job, manifest: Manifest, plant: Plant, force: bool) -> dict[str, str]:
    """Return each baseline's stored calibration, by the digest of its inputs."""
    stored = {}
    for period in job.baselines:
        days = job.baseline_days(period)
        blocks = [_blocks_name(job, manifest, day) for day in days]
        key = fingerprint(_model_settings(job), period.start, period.end, blocks)
        name = job.before.calibrations.get(key)
        if force or name is None or not job.store.has(name):
            record = _baseline_record(job, manifest, plant, period)
            name = job.store.put(pack(calibrate(record, plant, period, job.block_s)), ".npz")
        stored[key] = name
    return stored


def _calibrations(job: Job, manifest: Manifest) -> list[Calibration]:
    return [unpack(Calibration, job.store.get(name)) for name in manifest.calibrations.values()]


def _training_inputs(manifest: Manifest) -> str:
    return fingerprint(_TRAINING_REVISION, manifest.calibrations)


def _has_models(job: Job, manifest: Manifest) -> bool:
    names = [*manifest.models, *(manifest.tables.get(table, "") for table in SCHEMAS)]
    return manifest.training_inputs == _training_inputs(manifest) and all(map(job.store.has, names))


def _with_models(job: Job, manifest: Manifest, plant: Plant, force: bool) -> Manifest:
    """Return the manifest with a current classifier for each baseline, and their tables."""
    if not force and _has_models(job, manifest):
        return manifest
    trainings = []
    progress.expect("Training", len(job.baselines))
    for period, calibration in zip(job.baselines, _calibrations(job, manifest), strict=True):
        record = _baseline_record(job, manifest, plant, period)
        trainings.append(train_classifier(plant, calibration, record))
        progress.advance("Training")
    frames = training_tables(plant, trainings)
    return replace(
        manifest,
        training_inputs=_training_inputs(manifest),
        models=tuple(job.store.put(pack(done.classifier), ".npz") for done in trainings),
        tables={**manifest.tables, **{n: job.store.put_frame(f) for n, f in frames.items()}},
    )


def _fold(
    job: Job, manifest: Manifest, monitor: Monitor, days: Sequence[date], request: Request
) -> tuple[State, dict[date, AssessedDay], int]:
    """Return the last state, each day's figures, and how many days changed.

    The fold resumes from the last checkpoint before the first day that changed.
    """
    lineage, lineages = fingerprint(list(manifest.calibrations), _TRAINING_REVISION), []
    for day in days:
        lineage = fingerprint(lineage, day, _blocks_name(job, manifest, day))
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
        record = _record(job, manifest, monitor.plant, day)
        state, assessment = advance(state, record, monitor)
        start, end = day_bounds(day, job.site.zone)
        coverage = measure_coverage(record, assessment, (end - start).total_seconds())
        saved = job.store.put(pack(state), ".npz") if day in kept else None
        seen = job.store.put_frame(evidence_frame(record, assessment, job.site.name))
        assessed[day] = AssessedDay(lineage, **vars(coverage), evidence=seen, state=saved)
        progress.advance("Diagnosing days")
    return state, assessed, len(days) - unchanged
