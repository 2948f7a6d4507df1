"""The valve-test flow."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.futures import PrefectFuture
from prefect.task_runners import ThreadPoolTaskRunner

from leakflow.flows import progress
from leakflow.flows.alerts import AlertScope
from leakflow.flows.running import WORKERS, failure_reason, reported, run_locked, run_name
from leakflow.flows.stages import SiteOutcome
from leakflow.flows.valve_job import ValveJob, examine, load_tests, publish_tests
from leakflow.schemas.site import Site
from leakflow.storage.manifest import StoredTest
from leakflow.storage.store import SiteStore, Store

_BAR = "Valve tests"


@task(name="examine", cache_policy=NO_CACHE, persist_result=False)
def _examine(job: ValveJob, store: SiteStore) -> StoredTest | str:
    try:
        return examine(job, store)
    except Exception as error:  # the site's other tests are still published
        return failure_reason(job.site, error)
    finally:
        progress.advance(_BAR)


@task(name="publish", cache_policy=NO_CACHE, persist_result=False)
def _publish(
    jobs: Sequence[ValveJob], results: Sequence[StoredTest | str], store: SiteStore
) -> SiteOutcome:
    return publish_tests(jobs, results, store)


@flow(name="transient", task_runner=ThreadPoolTaskRunner[Any](WORKERS), persist_result=False)
def transient(test_files: list[Path], out: str) -> list[SiteOutcome]:
    """Find the leaks in each valve test that is new or has changed."""
    by_site: dict[str, list[ValveJob]] = {}

    def submit(_: Path, site: Site, store: Store) -> list[PrefectFuture[Any]]:
        jobs, part, named = by_site[site.name], store.site(site.name), run_name(site)
        progress.expect(_BAR, len(jobs))
        results: list[Any] = [
            _examine.with_options(task_run_name=f"examine {named} {number}").submit(job, part)
            for number, job in enumerate(jobs, 1)
        ]
        last = _publish.with_options(task_run_name=f"publish {named}")
        return [*results, last.submit(jobs, results, part)]

    with reported():
        for job in load_tests(test_files):
            by_site.setdefault(job.site.name, []).append(job)
        sites = {jobs[0].test_file: jobs[0].site for jobs in by_site.values()}
        return run_locked(sites, out, submit, AlertScope(covers_days=False))
