"""How any flow runs its sites: under their locks, each failing alone, and then the report."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, date
from pathlib import Path
from typing import Any

import httpx
from prefect import Task, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.futures import PrefectFuture
from prefect.runtime import deployment, flow_run

from leakflow.flows import progress, stages
from leakflow.flows.alerts import AlertScope, last_good_sites, path_digest, raise_alerts
from leakflow.flows.cluster import absolute_store, on_cluster
from leakflow.flows.job import Job, load_sites, prepare
from leakflow.flows.reporting import write_report
from leakflow.flows.stages import SiteOutcome
from leakflow.flows.summary import as_markdown, print_outcomes
from leakflow.schemas.errors import InputError, LeakflowError
from leakflow.schemas.site import Site
from leakflow.storage.manifest import CondensedDay
from leakflow.storage.store import Store

_DAYS_PER_TASK = 16  # a task costs Prefect some 20 ms, and a day often less
_SITES_AT_ONCE = 32  # each holds a lock and its manifest
WORKERS = min(os.cpu_count() or 1, 4)  # more threads only contend for the interpreter
_BAR = "Sites"

Futures = list[PrefectFuture[Any]]


class RunFailed(LeakflowError):
    """Some site or day failed. The others finished, and `outcomes` covers all."""

    def __init__(self, outcomes: Sequence[SiteOutcome]) -> None:
        super().__init__("\n".join(error for outcome in outcomes for error in outcome.errors))
        self.outcomes = list(outcomes)


class Sealed:
    """A job as a task's argument. Bare, Prefect and Dask would search its manifest for futures."""

    def __init__(self, job: Job) -> None:
        self.job = job


@task(name="condense", cache_policy=NO_CACHE, persist_result=False)
def _condense(sealed: Sealed, days: Sequence[date]) -> dict[date, CondensedDay]:
    return stages.condense_days(sealed.job, days)


def load_each(site_files: Sequence[Path]) -> tuple[dict[Path, Site], dict[Path, str]]:
    """Return the sites whose files are right, and what is wrong in each of the others."""
    sites: dict[Path, Site] = {}
    refused: dict[Path, str] = {}
    named: dict[str, Path] = {}
    for path in dict.fromkeys(site_files):
        try:
            site = load_sites([path])[path]
            if (other := named.setdefault(site.name.casefold(), path)) != path:
                load_sites([other, path])  # which words the clash
            sites[path] = site
        except InputError as error:
            refused[path] = str(error)
    return sites, refused


@contextmanager
def reported() -> Iterator[None]:
    """Leave a summary of a run that ends before any site has an outcome."""
    try:
        yield
    except RunFailed:
        raise
    except (LeakflowError, OSError) as error:
        _announce([SiteOutcome("All sites", errors=tuple(str(error).splitlines()))])
        raise


def _with_report(
    outcomes: list[SiteOutcome], store: Store, scope: AlertScope | None
) -> list[SiteOutcome]:
    """Update the report. If it cannot be written, the first outcome says so."""
    watched = outcomes if scope and scope.covers_days else []
    try:
        write_report(store, {o.site: () if o.summary else o.errors for o in watched})
    except (LeakflowError, OSError) as error:
        reason = f"the report was not written ({error}); `leakflow report` tries again"
        return [replace(o, errors=(*o.errors, reason)) for o in outcomes[:1]] + outcomes[1:]
    return outcomes


def _announce(outcomes: Sequence[SiteOutcome]) -> None:
    for outcome in outcomes:
        get_run_logger().info("%s: %s", outcome.site, " ".join(outcome.summary + outcome.errors))
    name, due = flow_run.get_flow_name(), flow_run.get_scheduled_start_time()
    title = f"leakflow {name}, due {due.astimezone(UTC):%Y-%m-%d %H:%M} UTC"
    if deployment.get_id():  # no command is there to print it
        print(title)
        print_outcomes(outcomes)
    try:
        create_markdown_artifact(as_markdown(title, outcomes), key=f"leakflow-{name}")
    except httpx.HTTPError as error:  # the results are published, and stand without it
        get_run_logger().warning("The summary was not stored (%s)", type(error).__name__)


def run_sites(
    sites: Mapping[Path, Site],
    out: str,
    submit: Callable[[Job], Futures],
    scope: AlertScope | None = None,
    dask: str | None = None,
    refused: Mapping[Path, str] | None = None,
) -> list[SiteOutcome]:
    """Run the tasks of sites that have archives, as `run_locked` does."""

    def prepared(path: Path, site: Site, store: Store) -> Futures:
        return submit(prepare(path, site, store))

    return run_locked(sites, out, prepared, scope, dask, refused)


def run_locked(
    sites: Mapping[Path, Site],
    out: str,
    submit: Callable[[Path, Site, Store], Futures],
    scope: AlertScope | None = None,
    dask: str | None = None,
    refused: Mapping[Path, str] | None = None,
) -> list[SiteOutcome]:
    """Run each site's tasks under its lock. If some fail, finish the rest and raise RunFailed.

    With a `watch`, alerts are raised. `refused` says what is wrong in other sites' files.
    """
    if dask:  # workers have their own working folders
        sites, out = {path.absolute(): site for path, site in sites.items()}, absolute_store(out)
    store = Store.at(out)
    try:
        store.create()
    except (LeakflowError, OSError) as error:
        if scope and scope.is_nightly:  # nobody is there to read the error
            for path, site in sites.items():
                raise_alerts(path, site, _failure(site, error), None, scope)
        raise
    # Locks are taken in one order by every run, so two runs cannot wait for each other.
    paths = sorted(sites, key=lambda path: sites[path].name)
    outcomes: dict[Path, SiteOutcome] = {}
    with ExitStack() as cluster:
        if dask:
            cluster.enter_context(on_cluster(dask, paths))
            progress.expect(_BAR, len(paths))
            cluster.enter_context(progress.remote())
        for first in range(0, len(paths), _SITES_AT_ONCE):
            batch = {path: sites[path] for path in paths[first : first + _SITES_AT_ONCE]}
            outcomes |= _run_batch(batch, store, submit, scope)
    ordered = [outcomes[path] for path in sites]
    if refused and scope:
        ordered += _refuse(refused, store, scope)
    ordered = _with_report(ordered, store, scope)
    _announce(ordered)
    if any(outcome.errors for outcome in ordered):
        raise RunFailed(ordered)
    return ordered


def _run_batch(
    sites: Mapping[Path, Site],
    store: Store,
    submit: Callable[[Path, Site, Store], Futures],
    scope: AlertScope | None,
) -> dict[Path, SiteOutcome]:
    outcomes, running, locked = {}, {}, {}
    with ExitStack() as locks:
        for path, site in sites.items():
            try:
                locks.enter_context(store.site(site.name).writing())
                locked[path] = store.site(site.name)
                running[path] = submit(path, site, store)
            except Exception as error:
                outcomes[path] = _failure(site, error)
        for path, site in sites.items():
            if futures := running.get(path):
                for future in futures:
                    future.wait()
                try:
                    outcomes[path] = [future.result() for future in futures][-1]
                except Exception as error:
                    outcomes[path] = _failure(site, error)
            if scope:
                try:
                    outcomes[path] = raise_alerts(
                        path, site, outcomes[path], locked.get(path), scope
                    )
                except Exception as error:
                    errors = (*outcomes[path].errors, f"alerts: {failure_reason(site, error)}")
                    outcomes[path] = replace(outcomes[path], errors=errors)
            progress.advance(_BAR)
    return outcomes


def _refuse(refused: Mapping[Path, str], store: Store, scope: AlertScope) -> Iterator[SiteOutcome]:
    """Fail the sites whose files are wrong, and alert as their last good settings say."""
    known = last_good_sites(list(refused), store)
    for path, problem in refused.items():
        site = known.get(path)
        outcome = SiteOutcome(site.name if site else str(path), errors=tuple(problem.splitlines()))
        with ExitStack() as lock:
            name, locked = site.name if site else f"_{path_digest(path)}", None
            with suppress(LeakflowError, OSError):
                lock.enter_context(store.site(name).writing())
                locked = store.site(name)
            outcome = raise_alerts(path, site, outcome, locked, scope)
        yield outcome


def submit_site(
    job: Job, days: Sequence[date], finish: Task[..., Any], *arguments: Any
) -> list[PrefectFuture[Any]]:
    """Condense the days, then start `finish(sealed, parts, *arguments)`. Its future comes last."""
    named = run_name(job.site)
    progress.expect("Reading days", len(days))
    sealed = Sealed(job)
    size = min(_DAYS_PER_TASK, max(4, len(days) // WORKERS))
    parts: list[Any] = [
        _condense.with_options(task_run_name=f"condense {named} from {days[first]}").submit(
            sealed, days[first : first + size]
        )
        for first in range(0, len(days), size)
    ]
    last = finish.with_options(task_run_name=f"{finish.name} {named}")
    return [*parts, last.submit(sealed, parts, *arguments)]


def merged(parts: Sequence[Mapping[date, CondensedDay]]) -> dict[date, CondensedDay]:
    """Return the days that `submit_site` condensed in parts."""
    return {day: done for part in parts for day, done in part.items()}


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
    elif type(error).__module__.startswith("distributed."):
        reason = (
            f"the Dask cluster lost its work ({type(error).__name__}); see its logs, and run again"
        )
    else:
        get_run_logger().error("%s failed", site.name, exc_info=error)
        reason = f"internal error ({type(error).__name__}: {error}); LEAKFLOW_DEBUG=1 shows where"
    return reason
