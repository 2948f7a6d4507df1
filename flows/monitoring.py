"""The nightly and backfill flows."""

from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run
from prefect.task_runners import ThreadPoolTaskRunner

from leakflow.flows import stages
from leakflow.flows.alerts import AlertScope
from leakflow.flows.job import Job, Request, load_sites
from leakflow.flows.running import (
    WORKERS,
    Futures,
    RunFailed,
    Sealed,
    load_each,
    merged,
    reported,
    run_sites,
    submit_site,
)
from leakflow.flows.stages import SiteOutcome
from leakflow.schemas.errors import InputError
from leakflow.schemas.site import Site
from leakflow.storage.manifest import CondensedDay

__all__ = ["RunFailed", "SiteOutcome", "backfill", "nightly"]


@task(name="diagnose", cache_policy=NO_CACHE, persist_result=False)
def _diagnose(
    sealed: Sealed, parts: Sequence[dict[date, CondensedDay]], request: Request
) -> SiteOutcome:
    return stages.diagnose(sealed.job, request, merged(parts))


@flow(name="nightly", task_runner=ThreadPoolTaskRunner[Any](WORKERS), persist_result=False)
def nightly(site_files: list[Path], out: str, day: date | None = None) -> list[SiteOutcome]:
    """Diagnose each day up to `day` that is unpublished or whose inputs changed.

    By default that is the day before the run was due, by each site's clocks. A site whose file
    is wrong fails alone.
    """
    due = datetime.fromtimestamp(flow_run.get_scheduled_start_time().timestamp(), UTC)
    scope = AlertScope(is_nightly=True, day=day, due=due)
    with reported():
        sites, refused = load_each(site_files)
        submit = _monitor(lambda site: Request(last=scope.last_day(site)))
        return run_sites(sites, out, submit, scope, refused=refused)


@flow(name="backfill", task_runner=ThreadPoolTaskRunner[Any](WORKERS), persist_result=False)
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
    with reported():
        if first and last and first > last:
            raise InputError(f"the first day, {first}, comes after the last, {last}; swap them")
        submit = _monitor(lambda _: Request(first, last, force))
        return run_sites(load_sites(site_files), out, submit, AlertScope(), dask)


def _monitor(request_for: Callable[[Site], Request]) -> Callable[[Job], Futures]:
    def submit(job: Job) -> Futures:
        request = request_for(job.site)
        return submit_site(job, job.days_to_condense(request), _diagnose, request)

    return submit
