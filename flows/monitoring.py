"""The nightly and backfill flows, and the chain that both run."""

from datetime import UTC, date, datetime
from pathlib import Path

from prefect import allow_failure, flow
from prefect.runtime import flow_run

from leakflow.flows import stages
from leakflow.flows.runtime.alerts import AlertScope
from leakflow.flows.runtime.outcome import RunFailed, SiteOutcome
from leakflow.flows.runtime.run import Run, announced, threads
from leakflow.flows.runtime.workers import WORKERS
from leakflow.storage.plan import Request
from leakflow.storage.site_files import load_each, load_sites

__all__ = ["RunFailed", "SiteOutcome", "backfill", "nightly"]


@flow(
    name="diagnosis",
    task_runner=threads(8 * (WORKERS + 1)),
    validate_parameters=False,
    persist_result=False,
)
def diagnosis(
    site_files: list[Path], out: str, request: Request, scope: AlertScope, dask: str | None = None
) -> list[SiteOutcome]:
    """Take each site through the stages. A day that cannot be read does not stop the others."""
    sites, refused = load_each(site_files) if scope.is_nightly else (load_sites(site_files), {})
    run = Run(sites, out, scope, dask, refused)
    for plan in run.plans(request):
        first_part, *later_parts = run.parts(plan)
        blocks = allow_failure(run.submit(stages.ingest, plan, first_part))
        baseline = run.submit(stages.estimate_baseline, blocks)
        detection = run.submit(stages.detect, blocks, baseline)
        for part in later_parts:  # only a long backfill has any
            blocks = allow_failure(run.submit(stages.ingest, plan, part, blocks, baseline))
            detection = run.submit(stages.detect, blocks, baseline, detection)
        training_set = run.submit(stages.simulate_training_set, blocks, baseline)
        classifier = run.submit(stages.train_knn, plan, baseline, training_set)
        location = run.submit(stages.locate, baseline, classifier, detection)
        association = run.submit(stages.associate, detection, location)
        run.submit(stages.publish, baseline, classifier, detection, location, association)
    return run.finish(stages.report)


@flow(name="nightly", persist_result=False)
@announced
def nightly(site_files: list[Path], out: str, day: date | None = None) -> list[SiteOutcome]:
    """Diagnose each day up to `day` that is unpublished or whose inputs changed.

    By default that is the day before the run was due, by each site's clocks. A site whose file
    is wrong fails alone.
    """
    due = datetime.fromtimestamp(flow_run.scheduled_start_time.timestamp(), UTC)
    scope = AlertScope(is_nightly=True, day=day, due=due)
    return diagnosis(site_files, out, Request(), scope)


@flow(name="backfill", persist_result=False)
@announced
def backfill(
    site_files: list[Path],
    out: str,
    first: date | None = None,
    last: date | None = None,
    force: bool = False,
    dask: str | None = None,
) -> list[SiteOutcome]:
    """Diagnose a range of days, by default the whole archive. `force` redoes unchanged ones.

    `dask` is the address of a Dask scheduler, whose workers then do the work.
    """
    return diagnosis(site_files, out, Request(first, last, force), AlertScope(), dask)
