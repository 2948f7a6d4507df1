"""The nightly and backfill flows, and the way that any flow runs its sites."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Any

from prefect import Task, flow, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.futures import PrefectFuture
from prefect.runtime import flow_run
from prefect.task_runners import ThreadPoolTaskRunner
from prefect.utilities.annotations import quote

from leakflow.flows import progress, stages
from leakflow.flows.job import Job, Request, load_sites, prepare
from leakflow.flows.stages import SiteOutcome
from leakflow.schemas.errors import InputError, LeakflowError
from leakflow.schemas.site import Site
from leakflow.storage.manifest import CondensedDay
from leakflow.storage.store import Store

_DAYS_PER_TASK = 16  # a task costs Prefect some 20 ms, and a day often less
_SITES_AT_ONCE = 32  # each holds a lock and its manifest
WORKERS = min(os.cpu_count() or 1, 4)  # more threads only contend for the interpreter


class RunFailed(LeakflowError):
    """Some site or day failed. The others finished, and `outcomes` covers all."""

    def __init__(self, outcomes: Sequence[SiteOutcome]) -> None:
        super().__init__("\n".join(error for outcome in outcomes for error in outcome.errors))
        self.outcomes = list(outcomes)


@task(name="condense", cache_policy=NO_CACHE, persist_result=False)
def _condense(job: Job, days: Sequence[date]) -> dict[date, CondensedDay]:
    return stages.condense_days(job, days)


@task(name="diagnose", cache_policy=NO_CACHE, persist_result=False)
def _diagnose(job: Job, parts: Sequence[dict[date, CondensedDay]], request: Request) -> SiteOutcome:
    return stages.diagnose(
        job, request, {day: done for part in parts for day, done in part.items()}
    )


@flow(name="nightly", task_runner=ThreadPoolTaskRunner[Any](WORKERS), persist_result=False)
def nightly(site_files: list[Path], out: str, day: date | None = None) -> list[SiteOutcome]:
    """Diagnose each day up to `day` that is unpublished or whose inputs changed.

    By default that is the day before the run was due, by each site's clocks.
    """
    due = datetime.fromtimestamp(flow_run.get_scheduled_start_time().timestamp(), UTC)
    return _run(
        site_files,
        out,
        lambda site: Request(last=day or due.astimezone(site.zone).date() - timedelta(1)),
    )


@flow(name="backfill", task_runner=ThreadPoolTaskRunner[Any](WORKERS), persist_result=False)
def backfill(
    site_files: list[Path],
    out: str,
    first: date | None = None,
    last: date | None = None,
    force: bool = False,
) -> list[SiteOutcome]:
    """Diagnose a range of days, by default the whole archive. `force` redoes unchanged ones."""
    if first and last and first > last:
        raise InputError(f"the first day, {first}, comes after the last, {last}; swap them")
    return _run(site_files, out, lambda _: Request(first, last, force))


def _run(
    site_files: list[Path], out: str, request_for: Callable[[Site], Request]
) -> list[SiteOutcome]:
    def submit(job: Job) -> list[PrefectFuture[Any]]:
        request = request_for(job.site)
        return submit_site(job, job.days_to_condense(request), _diagnose, request)

    return run_sites(site_files, out, submit)


def run_sites(
    site_files: list[Path], out: str, submit: Callable[[Job], list[PrefectFuture[Any]]]
) -> list[SiteOutcome]:
    """Run the tasks of sites that have archives, as `run_locked` does."""
    return run_locked(
        load_sites(site_files), out, lambda path, site, store: submit(prepare(path, site, store))
    )


def run_locked(
    sites: Mapping[Path, Site],
    out: str,
    submit: Callable[[Path, Site, Store], list[PrefectFuture[Any]]],
) -> list[SiteOutcome]:
    """Run each site's tasks under its lock. If some fail, finish the rest and raise RunFailed."""
    store = Store.at(out)
    store.create()
    # Locks are taken in one order by every run, so two runs cannot wait for each other.
    paths = sorted(sites, key=lambda path: sites[path].name)
    outcomes: dict[Path, SiteOutcome] = {}
    for first in range(0, len(paths), _SITES_AT_ONCE):
        with ExitStack() as locks:
            running = {}
            for path in paths[first : first + _SITES_AT_ONCE]:
                site = sites[path]
                try:
                    locks.enter_context(store.site(site.name).writing())
                    running[path] = submit(path, site, store)
                except Exception as error:
                    outcomes[path] = _failure(site, error)
            for path, futures in running.items():
                for future in futures:
                    future.wait()
                try:
                    outcomes[path] = [future.result() for future in futures][-1]
                except Exception as error:
                    outcomes[path] = _failure(sites[path], error)
    ordered = [outcomes[path] for path in sites]
    for outcome in ordered:
        get_run_logger().info("%s: %s", outcome.site, " ".join(outcome.summary))
    if any(outcome.errors for outcome in ordered):
        raise RunFailed(ordered)
    return ordered


def submit_site(
    job: Job, days: Sequence[date], finish: Task[..., Any], *arguments: Any
) -> list[PrefectFuture[Any]]:
    """Condense the days, then start `finish(job, parts, *arguments)`, whose future comes last."""
    named = run_name(job.site)
    progress.expect("Reading days", len(days))
    opaque: Any = quote(job)  # or Prefect would search the whole manifest for futures
    size = min(_DAYS_PER_TASK, max(4, len(days) // WORKERS))
    parts: list[Any] = [
        _condense.with_options(task_run_name=f"condense {named} from {days[first]}").submit(
            opaque, days[first : first + size]
        )
        for first in range(0, len(days), size)
    ]
    last = finish.with_options(task_run_name=f"{finish.name} {named}")
    return [*parts, last.submit(opaque, parts, *arguments)]


def run_name(site: Site) -> str:
    """Return the site's name, safe from Prefect's formatting of task run names."""
    return site.name.replace("{", "{{").replace("}", "}}")


def _failure(site: Site, error: Exception) -> SiteOutcome:
    return SiteOutcome(site.name, errors=(failure_reason(site, error),))


def failure_reason(site: Site, error: Exception) -> str:
    """Return an error as the user is told it, logging the traceback of an unforeseen one."""
    if isinstance(error, LeakflowError):
        reason = str(error)
    elif isinstance(error, OSError):
        reason = f"{error}; put that right and run again"
    else:
        get_run_logger().error("%s failed", site.name, exc_info=error)
        reason = f"internal error ({type(error).__name__}: {error}); LEAKFLOW_DEBUG=1 shows where"
    return reason
