"""What a site learns from its baselines, calibrations and classifiers, kept in its store."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date

import polars as pl

from leakflow import __version__
from leakflow.flows import progress
from leakflow.flows.job import Job, archive_settings
from leakflow.schemas.errors import BaselineError
from leakflow.schemas.frames import Blocks
from leakflow.schemas.site import Period
from leakflow.storage.codec import pack, unpack
from leakflow.storage.manifest import CondensedDay, Manifest, fingerprint
from leakflow.tasks.baseline.calibrate import calibrate
from leakflow.tasks.estimation.pipeline import PipelineModel
from leakflow.tasks.estimation.problem import Calibration
from leakflow.tasks.estimation.series import BlockSeries, build_series, joined
from leakflow.tasks.training.classifier import train_classifier
from leakflow.tasks.training.tables import SCHEMAS, training_tables

# Raise this when stored calibrations or checkpoints no longer mean what the code expects.
# They are then rebuilt from the stored blocks.
_ANALYSIS_REVISION = 1
TRAINING_REVISION = 1  # likewise for the classifiers and their data sets


def with_inputs(job: Job, fresh: Mapping[date, CondensedDay]) -> tuple[Manifest, list[str]]:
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


def baseline_failure(job: Job, manifest: Manifest, error: BaselineError) -> str:
    """Return why the site could not be calibrated, naming an unread file if that is the cause."""
    needed = (day for period in job.baselines for day in job.baseline_days(period))
    unread = next(filter(None, (manifest.condensed[day].error for day in needed)), None)
    return f"{job.site_file}: " + (f"baseline: needs {unread}" if unread else str(error))


def blocks_name(job: Job, manifest: Manifest, day: date) -> str | None:
    """Return the stored file of a day's blocks, if they suit the site's settings."""
    done = manifest.condensed.get(day)
    return done.blocks if done and done.settings == job.ingest_settings else None


def day_record(job: Job, manifest: Manifest, model: PipelineModel, day: date) -> BlockSeries:
    """Return a day's stored blocks as arrays."""
    name = blocks_name(job, manifest, day)
    blocks: pl.DataFrame = job.store.get_frame(name) if name else Blocks.create_empty()
    return build_series(blocks, model, job.block_s)


def _baseline_record(
    job: Job, manifest: Manifest, model: PipelineModel, period: Period
) -> BlockSeries:
    return joined(day_record(job, manifest, model, day) for day in job.baseline_days(period))


def _model_settings(job: Job) -> str:
    described = job.site.model_dump(mode="json", exclude={"alerts", "archive", "baseline"})
    return fingerprint(_ANALYSIS_REVISION, described, job.block_s)


def calibrate_baselines(
    job: Job, manifest: Manifest, model: PipelineModel, force: bool
) -> dict[str, str]:
    """Return each baseline's stored calibration, by the digest of its inputs."""
    stored = {}
    for period in job.baselines:
        days = job.baseline_days(period)
        blocks = [blocks_name(job, manifest, day) for day in days]
        key = fingerprint(_model_settings(job), period.start, period.end, blocks)
        name = job.before.calibrations.get(key)
        if force or name is None or not job.store.has(name):
            series = _baseline_record(job, manifest, model, period)
            name = job.store.put(pack(calibrate(series, model, period, job.block_s)), ".npz")
        stored[key] = name
    return stored


def load_calibrations(job: Job, manifest: Manifest) -> list[Calibration]:
    """Return the manifest's calibrations, in the order of the baselines."""
    return [unpack(Calibration, job.store.get(name)) for name in manifest.calibrations.values()]


def _training_inputs(manifest: Manifest) -> str:
    return fingerprint(TRAINING_REVISION, manifest.calibrations)


def has_models(job: Job, manifest: Manifest) -> bool:
    """Whether the stored classifiers come from the manifest's calibrations."""
    names = [*manifest.models, *(manifest.tables.get(table, "") for table in SCHEMAS)]
    return manifest.training_inputs == _training_inputs(manifest) and all(map(job.store.has, names))


def with_models(job: Job, manifest: Manifest, model: PipelineModel, force: bool) -> Manifest:
    """Return the manifest with a current classifier for each baseline, and their tables."""
    if not force and has_models(job, manifest):
        return manifest
    trainings = []
    progress.expect("Training", len(job.baselines))
    for period, calibration in zip(job.baselines, load_calibrations(job, manifest), strict=True):
        series = _baseline_record(job, manifest, model, period)
        trainings.append(train_classifier(model, calibration, series))
        progress.advance("Training")
    frames = training_tables(model, trainings)
    return replace(
        manifest,
        training_inputs=_training_inputs(manifest),
        models=tuple(job.store.put(pack(done.classifier), ".npz") for done in trainings),
        tables={**manifest.tables, **{n: job.store.put_frame(f) for n, f in frames.items()}},
    )
