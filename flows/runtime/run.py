"""How any flow runs its sites: under their locks, each failing alone, and then the report."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, date
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import httpx
from prefect import Task, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import UnfinishedRun
from prefect.futures import PrefectFuture, as_completed
from prefect.runtime import deployment, flow_run
from prefect.task_runners import ThreadPoolTaskRunner

from leakflow.flows.runtime import progress
from leakflow.flows.runtime.alerts import (
    AlertScope,
    last_good_sites,
    path_digest,
    raise_alerts,
    tell_that_nothing_ran,
    with_heartbeat,
)
from leakflow.flows.runtime.cluster import absolute_store, on_cluster
from leakflow.flows.runtime.environment import print_any_text
from leakflow.flows.runtime.outcome import RunFailed, SiteOutcome, as_markdown, print_outcomes
from leakflow.flows.runtime.prefect_internals import for_dask
from leakflow.flows.runtime.workers import WORKERS, import_aside, spare_process, worker_processes
from leakflow.schemas.errors import LeakflowError
from leakflow.schemas.site import Site
from leakflow.storage.plan import Request, SitePlan, plan_run
from leakflow.storage.store import SiteStore, Store

_WORTH_PROCESSES = 16  # site-days, or their like, that pay for starting them
# A spare process needs about 4 s to start and to train, as detection does for this many days. It
# saves little unless reading takes some seconds too, which needs about this many rows.
_DAYS_WORTH_PARTS, _ROWS_WORTH_PARTS = 200, 10_000_000
_SITES_ON_CLUSTER = 32  # at once; each holds a lock and its manifest
_BAR = "Sites"

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def threads(count: int = WORKERS) -> Any:
    """Return a flow's task runner. A task holds its thread while it waits for those before it."""
    return ThreadPoolTaskRunner[Any](count)


class PartlyFailed(LeakflowError):
    """A stage failed for some days. Later stages go on with its `result` for the others."""

    def __init__(self, errors: Sequence[str], result: Any) -> None:
        super().__init__(errors, result)
        self.result = result

    def __str__(self) -> str:
        return "\n".join(self.args[0])


def stage(function: Callable[_Arguments, _Result]) -> Task[_Arguments, _Result]:
    """Make a function a Prefect task. It fails if it is handed another's failure."""

    def received(argument: Any) -> Any:
        if isinstance(argument, Exception) and not isinstance(argument, PartlyFailed):
            raise argument
        return argument.result if isinstance(argument, PartlyFailed) else argument

    @wraps(function)
    def body(*positional: Any, **named: Any) -> _Result:
        return function(*map(received, positional), **{k: received(v) for k, v in named.items()})

    return task(name=function.__name__, cache_policy=NO_CACHE, persist_result=False)(body)


@dataclass
class _Running:
    lock: ExitStack = field(default_factory=ExitStack)
    store: SiteStore | None = None
    futures: list[PrefectFuture[Any]] = field(default_factory=list)
    error: Exception | None = None


class Run:
    """One run of some sites. With a `scope`, it raises alerts, also for `refused` site files."""

    def __init__(
        self,
        sites: Mapping[Path, Site],
        out: str,
        scope: AlertScope | None = None,
        dask: str | None = None,
        refused: Mapping[Path, str] | None = None,
    ) -> None:
        if dask:  # workers have their own working folders
            sites, out = (
                {path.absolute(): site for path, site in sites.items()},
                absolute_store(out),
            )
        self.sites, self.scope, self.dask, self.refused = sites, scope, dask, refused or {}
        self.store, self._current = Store.at(out), Path()
        self._running, self._outcomes = dict[Path, _Running](), dict[Path, SiteOutcome]()
        self._processes: ExitStack | None = None

    def locked_sites(self) -> Iterator[tuple[Path, Site, SiteStore]]:
        """Yield each site for `submit`, a few at a time, and wait for all their tasks."""
        try:
            self.store.create()
        except (LeakflowError, OSError) as error:
            if self.scope and self.scope.is_nightly:  # nobody is there to read the error
                tell_that_nothing_ran([*self.sites, *self.refused], str(error), self.scope)
            raise
        # Locks are taken in one order by every run, so two runs cannot wait for each other.
        paths = sorted(self.sites, key=lambda path: self.sites[path].name)
        with ExitStack() as stack:
            stack.push(lambda error, *_: self._end_processes() if error else None)
            if self.dask:
                stack.enter_context(on_cluster(self.dask, paths))
                progress.expect(_BAR, len(paths))
                stack.enter_context(progress.remote())
            for self._current in paths:
                site = self.sites[self._current]
                running = self._running[self._current] = _Running()
                try:
                    stack.enter_context(running.lock).enter_context(
                        self.store.site(site.name).writing()
                    )
                except (LeakflowError, OSError) as error:
                    running.error = error
                else:
                    running.store = self.store.site(site.name)
                    yield self._current, site, running.store
                # One more site than workers keeps them busy while another is stored.
                self._wait(_SITES_ON_CLUSTER if self.dask else WORKERS + bool(self._processes))
            self._wait(1)

    def plans(self, request: Request) -> Iterator[SitePlan]:
        """Do as `locked_sites`, and yield what is to be done for each site."""
        for path, site, store in self.locked_sites():
            if self.scope and self.scope.is_nightly:
                request = replace(request, last=self.scope.last_day(site))
            try:
                plan = plan_run(path, site, store, request)
            except Exception as error:
                self.fail(error)
            else:
                if len(self.sites) > 1:
                    self.expect_work(len(self.sites) * len(plan.days_to_ingest))
                yield plan

    def expect_work(self, site_days: int) -> None:
        """Start worker processes for the tasks to come, if so much work can be shared out."""
        if site_days >= _WORTH_PROCESSES and WORKERS > 1 and not (self.dask or self._processes):
            self._processes = ExitStack()
            self._processes.enter_context(worker_processes())

    def parts(self, plan: SitePlan) -> list[date]:
        """Return the last day of each part in which a site is to be read and detected.

        Detection goes over the days in order, and so keeps only one core busy. In the first, long
        backfill of a lone site, a spare process reads each part while the one before is detected.
        """
        if WORKERS == 1 or self.dask or len(self.sites) > 1 or plan.before.assessed:
            return [date.max]
        files = {file.path: file for day in plan.days_to_ingest for file in plan.files[day]}
        rows = sum(file.row_count for file in files.values())
        if len(plan.days) < _DAYS_WORTH_PARTS or rows < _ROWS_WORTH_PARTS:
            return [date.max]
        self._processes = ExitStack()
        self._processes.enter_context(spare_process())
        import_aside("leakflow.flows.runtime.reading")
        # Detection makes a checkpoint on the first day of each month in any case.
        return [*[day for day in plan.days if day.day == 1][2::2], date.max]

    def _end_processes(self) -> None:
        if self._processes:
            self._processes.close()

    def submit(self, task: Task[..., Any], *arguments: Any, label: object = "") -> Any:
        """Start a task for the current site. The last one returns the site's outcome."""
        name = f"{task.name} {self.sites[self._current].name} {label}".strip()
        literal = name.replace("{", "{{").replace("}", "}}")  # Prefect formats it
        futures = self._running[self._current].futures
        arguments = tuple(map(for_dask, arguments)) if self.dask else arguments
        futures.append(task.with_options(task_run_name=literal).submit(*arguments))
        return futures[-1]

    def fail(self, error: Exception) -> None:
        """Give up on the current site."""
        self._running[self._current].error = error

    def finish(
        self, report: Callable[[Store, Mapping[str, Sequence[str]], Sequence[SiteOutcome]], None]
    ) -> list[SiteOutcome]:
        """Write the report, and return the outcomes; raise RunFailed if any has errors.

        A night without errors ends with the heartbeat, which therefore vouches for the report too.
        """
        outcomes = [*(self._outcomes[path] for path in self.sites), *self._refusals()]
        watched = outcomes if self.scope and self.scope.covers_days else []
        try:
            report(self.store, {o.site: () if o.summary else o.errors for o in watched}, watched)
        except (LeakflowError, OSError) as error:
            reason = f"the report was not written ({error}); `leakflow report` tries again"
            outcomes[:1] = [replace(o, errors=(*o.errors, reason)) for o in outcomes[:1]]
        finally:
            self._end_processes()
        if any(outcome.errors for outcome in outcomes):
            raise RunFailed(outcomes)
        if not (self.scope and self.scope.is_nightly):
            return outcomes
        if (warned := with_heartbeat(outcomes)) != outcomes:
            with suppress(LeakflowError, OSError):  # the summary has the warning all the same
                report(self.store, {outcome.site: () for outcome in warned}, warned)
        return warned

    def _wait(self, until_fewer_than: int) -> None:
        while len(self._running) >= until_fewer_than:
            lasts = {r.futures[-1]: path for path, r in self._running.items() if r.futures}
            idle = [path for path, r in self._running.items() if not r.futures or len(lasts) == 1]
            path = idle[0] if idle else lasts[next(as_completed([*lasts]))]
            site, running = self.sites[path], self._running.pop(path)
            with running.lock:
                outcome = _outcome(site, running)
                try:
                    if self.scope:
                        outcome = raise_alerts(path, site, outcome, running.store, self.scope)
                except Exception as error:
                    reason = f"alerts: {failure_reason(site, error)}"
                    outcome = replace(outcome, errors=(*outcome.errors, reason))
            self._outcomes[path] = outcome
            progress.advance(_BAR)

    def _refusals(self) -> Iterator[SiteOutcome]:
        """Fail the sites whose files are wrong, and alert as their last good settings say."""
        known = last_good_sites(list(self.refused), self.store)
        for path, problem in self.refused.items():
            site = known.get(path)
            outcome = SiteOutcome(site.name if site else str(path), errors=(*problem.splitlines(),))
            with ExitStack() as lock:
                name, locked = site.name if site else f"_{path_digest(path)}", None
                with suppress(LeakflowError, OSError):
                    lock.enter_context(self.store.site(name).writing())
                    locked = self.store.site(name)
                outcome = raise_alerts(path, site, outcome, locked, self.scope or AlertScope())
            yield outcome


def _outcome(site: Site, running: _Running) -> SiteOutcome:
    errors, result = [running.error] if running.error else [], None
    for future in running.futures:
        try:
            result = future.result()
        except UnfinishedRun:  # it waited for a task that failed
            result = None
        except Exception as error:
            result = None
            errors.append(error)
    return result if isinstance(result, SiteOutcome) else _failure(site, errors)


def _failure(site: Site, errors: Sequence[Exception]) -> SiteOutcome:
    lines = (line for error in errors for line in failure_reason(site, error).splitlines())
    return SiteOutcome(site.name, errors=(*dict.fromkeys(lines),) or ("its tasks did not finish",))


def failure_reason(site: Site, error: Exception) -> str:
    """Return an error as the user is told it, logging the traceback of an unforeseen one."""
    if isinstance(error, LeakflowError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}; put that right and run again"
    if type(error).__module__.startswith("distributed."):
        return (
            f"the Dask cluster lost its work ({type(error).__name__}); see its logs, and run again"
        )
    get_run_logger().error("%s failed", site.name, exc_info=error)
    return f"internal error ({type(error).__name__}: {error}); LEAKFLOW_DEBUG=1 shows where"


def announced(
    body: Callable[_Arguments, list[SiteOutcome]],
) -> Callable[_Arguments, list[SiteOutcome]]:
    """Leave a flow's outcomes in its log and as an artifact, however it ends."""

    @wraps(body)
    def announcing(*positional: _Arguments.args, **named: _Arguments.kwargs) -> list[SiteOutcome]:
        try:
            outcomes = body(*positional, **named)
        except (LeakflowError, OSError) as error:
            whole = SiteOutcome("All sites", errors=tuple(str(error).splitlines()))
            _announce(error.outcomes if isinstance(error, RunFailed) else [whole])
            raise
        _announce(outcomes)
        return outcomes

    return announcing


def _announce(outcomes: Sequence[SiteOutcome]) -> None:
    for outcome in outcomes:
        get_run_logger().info("%s: %s", outcome.site, " ".join(outcome.summary + outcome.errors))
    name, due = flow_run.flow_name, flow_run.scheduled_start_time
    title = f"leakflow {name}, due {due.astimezone(UTC):%Y-%m-%d %H:%M} UTC"
    if deployment.id:  # no command is there to print it
        print_any_text()
        print(title)
        print_outcomes(outcomes)
    try:
        create_markdown_artifact(as_markdown(title, outcomes), key=f"leakflow-{name}")
    except httpx.HTTPError as error:  # the results are published, and stand without it
        get_run_logger().warning("The summary was not stored (%s)", type(error).__name__)
