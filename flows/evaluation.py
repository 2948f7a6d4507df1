"""The evaluation flow: seeded trials of each site, through every method."""

import time
from collections.abc import Sequence
from pathlib import Path

from prefect import allow_failure, flow

from leakflow.flows import stages
from leakflow.flows.runtime import progress
from leakflow.flows.runtime.outcome import SiteOutcome
from leakflow.flows.runtime.run import Run, announced, stage, threads
from leakflow.flows.runtime.workers import elsewhere
from leakflow.schemas.errors import InputError, LeakflowError
from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.sections import sections_of
from leakflow.schemas.site import Site
from leakflow.schemas.stages import Baseline
from leakflow.storage.checkpoints import StoredBlocks, StoredFrames
from leakflow.storage.manifest import publish_beside
from leakflow.storage.plan import NoArchiveError, Request, plan_run
from leakflow.storage.site_files import load_sites
from leakflow.storage.store import SiteStore
from leakflow.tasks.evaluation.batch import BatchResult, run_batch
from leakflow.tasks.evaluation.conditions import (
    Conditions,
    calibrated_conditions,
    default_conditions,
)
from leakflow.tasks.evaluation.district_conditions import (
    calibrated_district_conditions,
    default_district_conditions,
)
from leakflow.tasks.evaluation.grid import batch_count, suited_grid
from leakflow.tasks.evaluation.tables import evaluation_tables
from leakflow.tasks.inference.problem import calibrations_of
from leakflow.tasks.wording.evaluation import summarise_evaluation

_BAR = "Batches of trials"


@flow(name="evaluation", task_runner=threads(), persist_result=False)
@announced
def evaluation(
    site_files: list[Path],
    out: str,
    sizes: tuple[float, ...] = TrialGrid.sizes,
    positions: int = TrialGrid.positions,
    noise: tuple[float, ...] = TrialGrid.noise,
    runs: int = TrialGrid.runs,
    seed: int = TrialGrid.seed,
    dask: str | None = None,
) -> list[SiteOutcome]:
    """Simulate leaks on each site, and publish how each method did."""
    asked = TrialGrid(sizes, positions, noise, runs, seed)
    run = Run(load_sites(site_files, needs_archive=False), out, dask=dask)
    for path, site, store in run.locked_sites():
        grid = suited_grid(asked, site)
        blocks: allow_failure | None
        try:
            plan = plan_run(path, site, store, Request(baselines_only=True))
            blocks = allow_failure(run.submit(stages.ingest, plan))
            baseline = run.submit(stages.estimate_baseline, blocks)
        except NoArchiveError:
            blocks = baseline = None
        except Exception as error:
            run.fail(error)
            continue
        run.expect_work(grid.trials)
        conditions = run.submit(survey, path, site, blocks, baseline)
        progress.expect(_BAR, count := batch_count(grid))
        batches = [run.submit(trials, conditions, grid, n, label=n + 1) for n in range(count)]
        run.submit(compare, store, site, conditions, grid, batches)
    return run.finish(stages.report)


@stage
def survey(
    site_file: Path,
    site: Site,
    blocks: StoredBlocks | None,
    baseline: StoredFrames[Baseline] | None,
) -> Conditions:
    """Return the flow, noise and friction for the trials, as the latest baseline had them.

    A site without an archive gets the simulator's defaults.
    """
    try:
        if site.is_pressure_only or (baseline and baseline.frames.calibrations.is_empty()):
            raise InputError(
                "sensors: the trials need flow meters, and a baseline with flow; "
                "try the pressure methods with `leakflow simulate`"
            )
        if blocks is None or baseline is None:
            return (default_district_conditions if site.is_district else default_conditions)(site)
        if site.is_district:
            recorded = blocks.of(blocks.plan.baseline_days)
            return calibrated_district_conditions(site, recorded, baseline.frames)
        return calibrated_conditions(
            site, [calibrations_of(baseline.frames, n)[-1] for n in range(len(sections_of(site)))]
        )
    except InputError as error:
        raise InputError(f"{site_file}: {error}") from None


@stage
def trials(conditions: Conditions, grid: TrialGrid, batch: int) -> BatchResult:
    """Run one batch. Methods are timed in the thread's processor time, so load has no effect."""
    result = elsewhere(run_batch)(conditions, grid, batch, time.thread_time)
    progress.advance(_BAR)
    return result


@stage
def compare(
    store: SiteStore,
    site: Site,
    conditions: Conditions,
    grid: TrialGrid,
    results: Sequence[BatchResult],
) -> SiteOutcome:
    """Compare the methods over all the trials, and publish the tables."""
    frames = evaluation_tables(conditions, grid, results)
    reasons = frames["evaluation_trials"]["note"]
    if not (done := reasons.null_count()):
        raise LeakflowError(f"no trial could be run; in the simulation, {reasons[0]}")
    publish_beside(store, site, frames)
    return SiteOutcome(site.name, summary=tuple(summarise_evaluation(frames, site)), trials=done)
