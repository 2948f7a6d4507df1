"""The evaluation flow: seeded trials of each site, through every method."""

import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.futures import PrefectFuture
from prefect.task_runners import ThreadPoolTaskRunner

from leakflow.flows import progress
from leakflow.flows.baselines import (
    baseline_failure,
    calibrate_baselines,
    load_calibrations,
    with_inputs,
)
from leakflow.flows.job import load_sites, prepare_if_archived
from leakflow.flows.running import (
    WORKERS,
    Sealed,
    merged,
    reported,
    run_locked,
    run_name,
    submit_site,
)
from leakflow.flows.stages import SiteOutcome
from leakflow.schemas.errors import BaselineError, InputError, LeakflowError
from leakflow.schemas.evaluation import Plan
from leakflow.schemas.site import Site
from leakflow.storage.manifest import CondensedDay, load_manifest, publish
from leakflow.storage.store import SiteStore, Store
from leakflow.tasks.estimation.pipeline import build_model
from leakflow.tasks.evaluation.batch import BatchResult, run_batch
from leakflow.tasks.evaluation.conditions import (
    Conditions,
    calibrated_conditions,
    default_conditions,
)
from leakflow.tasks.evaluation.grid import batch_count
from leakflow.tasks.evaluation.tables import evaluation_tables
from leakflow.tasks.wording.evaluation import summarise_evaluation

_BAR = "Batches of trials"


@task(name="survey", cache_policy=NO_CACHE, persist_result=False)
def _survey(sealed: Sealed, parts: Sequence[dict[date, CondensedDay]]) -> Conditions:
    """Return the conditions of the latest baseline."""
    job = sealed.job
    manifest, _ = with_inputs(job, merged(parts))
    try:
        stored = calibrate_baselines(job, manifest, build_model(job.site), force=False)
        latest = load_calibrations(job, replace(manifest, calibrations=stored))[-1]
        return calibrated_conditions(job.site, latest)
    except BaselineError as error:
        raise BaselineError(baseline_failure(job, manifest, error)) from None
    except InputError as error:
        raise InputError(f"{job.site_file}: {error}") from None


@task(name="trials", cache_policy=NO_CACHE, persist_result=False)
def _trials(conditions: Conditions, plan: Plan, batch: int) -> BatchResult:
    # The thread's own processor time, which other batches and other programs do not stretch.
    result = run_batch(conditions, plan, batch, time.thread_time)
    progress.advance(_BAR)
    return result


@task(name="compare", cache_policy=NO_CACHE, persist_result=False)
def _compare(
    store: SiteStore, site: Site, conditions: Conditions, plan: Plan, results: Sequence[BatchResult]
) -> SiteOutcome:
    """Publish the tables. The rest of the manifest stays as the monitoring left it."""
    frames = evaluation_tables(conditions, plan, results)
    reasons = frames["evaluation_trials"]["note"]
    if not (done := reasons.null_count()):
        raise LeakflowError(f"no trial could be run; in the simulation, {reasons[0]}")
    manifest = load_manifest(store)
    tables = {**manifest.tables, **{name: store.put_frame(f) for name, f in frames.items()}}
    settings = manifest.settings or site.model_dump(mode="json")  # for the report
    publish(store, replace(manifest, settings=settings, tables=tables))
    return SiteOutcome(site.name, summary=tuple(summarise_evaluation(frames)), trials=done)


@flow(name="evaluation", task_runner=ThreadPoolTaskRunner[Any](WORKERS), persist_result=False)
def evaluation(
    site_files: list[Path],
    out: str,
    sizes: tuple[float, ...] = Plan.sizes,
    positions: int = Plan.positions,
    noise: tuple[float, ...] = Plan.noise,
    runs: int = Plan.runs,
    seed: int = Plan.seed,
    dask: str | None = None,
) -> list[SiteOutcome]:
    """Simulate leaks on each site, and publish how each method did."""

    def submit(path: Path, site: Site, store: Store) -> list[PrefectFuture[Any]]:
        surveying: list[PrefectFuture[Any]] = []
        if job := prepare_if_archived(path, site, store):
            surveying = submit_site(job, job.baseline_days_to_condense(), _survey)
        try:
            conditions: Any = surveying[-1] if surveying else default_conditions(site)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        progress.expect(_BAR, batch_count(plan))
        batches: list[Any] = [
            _trials.with_options(task_run_name=f"trials {run_name(site)} {batch + 1}").submit(
                conditions, plan, batch
            )
            for batch in range(batch_count(plan))
        ]
        compare = _compare.with_options(task_run_name=f"compare {run_name(site)}")
        last = compare.submit(store.site(site.name), site, conditions, plan, batches)
        return [*surveying, *batches, last]

    with reported():
        plan = Plan(sizes, positions, noise, runs, seed)
        return run_locked(load_sites(site_files, needs_archive=False), out, submit, dask=dask)
