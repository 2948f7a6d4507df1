"""The replay flow: each site's own archive, as recorded and with modelled leaks added."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path

from prefect import allow_failure, flow

from leakflow.flows import stages
from leakflow.flows.runtime import progress
from leakflow.flows.runtime.outcome import SiteOutcome
from leakflow.flows.runtime.run import Run, announced, stage, threads
from leakflow.flows.runtime.workers import elsewhere
from leakflow.schemas.errors import InputError, LeakflowError, check_period
from leakflow.schemas.evaluation import TrialGrid
from leakflow.schemas.stages import Baseline
from leakflow.storage.checkpoints import StoredBlocks, StoredFrames
from leakflow.storage.manifest import publish_beside
from leakflow.storage.plan import Request
from leakflow.storage.resolutions import load_resolutions
from leakflow.storage.site_files import load_sites
from leakflow.tasks.evaluation.grid import suited_grid
from leakflow.tasks.evaluation.replay import Recording, Row, as_recorded, replay_run
from leakflow.tasks.evaluation.replay_tables import replay_tables
from leakflow.tasks.wording.evaluation import summarise_replay

_BAR = "Runs of added leaks"


@flow(name="replay", task_runner=threads(), persist_result=False)
@announced
def replay(
    site_files: list[Path],
    out: str,
    first: date | None = None,
    last: date | None = None,
    sizes: tuple[float, ...] = TrialGrid.sizes,
    positions: int = TrialGrid.positions,
    runs: int = TrialGrid.runs,
    seed: int = TrialGrid.seed,
    dask: str | None = None,
) -> list[SiteOutcome]:
    """Add leaks to each site's leak-free days, and publish what was found."""
    check_period(first, last)
    asked = TrialGrid(sizes, positions, (1.0,), runs, seed)
    run = Run(load_sites(site_files), out, dask=dask)
    for plan in run.plans(Request(last=last)):
        grid = suited_grid(asked, plan.site)
        blocks = allow_failure(run.submit(stages.ingest, plan))
        baseline = run.submit(stages.estimate_baseline, blocks)
        run.expect_work(grid.trials)
        recording = run.submit(detect_as_recorded, blocks, baseline, first)
        progress.expect(_BAR, runs)
        found = [
            run.submit(add_leaks, blocks, recording, grid, n, label=n + 1) for n in range(runs)
        ]
        run.submit(publish, blocks, recording, grid, found)
    return run.finish(stages.report)


@stage
def detect_as_recorded(
    blocks: StoredBlocks, baseline: StoredFrames[Baseline], first: date | None
) -> Recording:
    """Run detection on the archive without any added leak."""
    plan, resolutions = blocks.plan, load_resolutions(blocks.plan.store)
    days = [*filter(plan.request.covers, plan.days)]
    try:
        return as_recorded(plan.site, blocks.of, days, baseline.frames, resolutions, first)
    except InputError as error:
        raise InputError(f"{plan.site_file}: {error}") from None


@stage
def add_leaks(blocks: StoredBlocks, recording: Recording, grid: TrialGrid, run: int) -> list[Row]:
    """Add one run's leaks to the readings, one leak at a time, and diagnose each."""
    rows = elsewhere(replay_run)(recording, blocks.of, grid, run)
    progress.advance(_BAR)
    return rows


@stage
def publish(
    blocks: StoredBlocks, recording: Recording, grid: TrialGrid, runs: Sequence[Sequence[Row]]
) -> SiteOutcome:
    """Publish the replay's tables. The added leaks appear in no other table, and raise no alert."""
    site = blocks.plan.site
    tables = replay_tables(recording, grid, (row for rows in runs for row in rows))
    reasons = tables["replay_trials"]["note"]
    if not (done := reasons.null_count()):
        raise LeakflowError(f"no leak could be added: {reasons[0]}")
    publish_beside(blocks.plan.store, site, tables)
    summary = tuple(summarise_replay(tables, site))
    return SiteOutcome(site.name, summary=summary, errors=blocks.errors, trials=done)
