"""The valve-test flow."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl
from prefect import allow_failure, flow

from leakflow import __version__
from leakflow.flows import stages
from leakflow.flows.runtime import progress
from leakflow.flows.runtime.alerts import AlertScope
from leakflow.flows.runtime.outcome import SiteOutcome
from leakflow.flows.runtime.run import Run, announced, failure_reason, stage, threads
from leakflow.schemas.valve_test import surge_sensors
from leakflow.storage.digests import fingerprint
from leakflow.storage.manifest import StoredTest, load_manifest, publish
from leakflow.storage.store import SiteStore
from leakflow.storage.traces import read_trace, trace_digest
from leakflow.storage.valve_tests import ValveJob, load_tests
from leakflow.tasks.transient.diagnose import diagnose_test
from leakflow.tasks.transient.screening import screen_test
from leakflow.tasks.transient.tables import failed_test_tables, valve_test_tables
from leakflow.tasks.wording.results import summarise_valve_test

_REVISION = 2  # raise it when a change to the method should redo stored tests
_BAR = "Valve tests"


@flow(name="transient", task_runner=threads(), persist_result=False)
@announced
def transient(test_files: list[Path], out: str) -> list[SiteOutcome]:
    """Find the leaks in each valve test that is new or has changed."""
    by_site: dict[str, list[ValveJob]] = {}
    for job in load_tests(test_files):
        by_site.setdefault(job.site.name, []).append(job)
    sites = {jobs[0].test_file: jobs[0].site for jobs in by_site.values()}
    run = Run(sites, out, AlertScope(covers_days=False))
    for _, site, store in run.locked_sites():
        progress.expect(_BAR, len(jobs := by_site[site.name]))
        results = [run.submit(examine, job, store, label=n) for n, job in enumerate(jobs, 1)]
        run.submit(publish_tests, jobs, [*map(allow_failure, results)], store)
    return run.finish(stages.report)


@stage
def examine(job: ValveJob, store: SiteStore) -> StoredTest:
    """Return the test's stored rows: the earlier ones, if nothing has changed."""
    digests = [trace_digest(path) for path in job.traces.values()]
    settings = [
        job.test.model_dump(mode="json", exclude={"site", "trace", "reference"}),
        job.site.model_dump(mode="json", include={"fluid", "nodes", "pipes", "sensors"}),
    ]
    inputs = fingerprint(_REVISION, __version__, digests, settings)
    before = load_manifest(store).valve_tests.get(job.test_id)
    if before and before.inputs == inputs and all(map(store.has, before.tables.values())):
        progress.advance(_BAR)
        return before
    traces = [read_trace(p, job.test.time, surge_sensors(job.site)) for p in job.traces.values()]
    screened = screen_test(job.test, job.site, *traces)
    diagnosis = diagnose_test(screened.model, screened.trace_m, screened.reference_m)
    frames = valve_test_tables(job.test, job.site, screened, diagnosis)
    progress.advance(_BAR)
    return StoredTest(inputs, digests[0], _put(frames, store))


@stage
def publish_tests(
    jobs: Sequence[ValveJob], results: Sequence[StoredTest | Exception], store: SiteStore
) -> SiteOutcome:
    """Publish one site's tests. A result that is an error is a test that failed."""
    manifest, site = load_manifest(store), jobs[0].site
    traces = {result.trace for result in results if isinstance(result, StoredTest)}
    # A stored test with the same trace but another id had its `taken_at` corrected; drop it.
    tests = {key: test for key, test in manifest.valve_tests.items() if test.trace not in traces}
    summary, errors, fresh = [], [], 0
    for job, result in zip(jobs, results, strict=True):
        before = manifest.valve_tests.get(job.test_id)
        if isinstance(result, StoredTest):
            tests[job.test_id] = result
            fresh += result != before
            frames = {table: store.get_frame(name) for table, name in result.tables.items()}
            summary += summarise_valve_test(frames, site)
            continue
        reason = failure_reason(site, result)
        if before and before.inputs and all(map(store.has, before.tables.values())):
            errors.append(f"{job.test_file}: {reason} (this test's earlier results stand)")
        else:
            errors.append(f"{job.test_file}: {reason}")
            failed = failed_test_tables(job.test, site, reason)
            tests[job.test_id] = StoredTest("", "", _put(failed, store))
    # If the site is also monitored, its published days depend on the stored settings.
    settings = manifest.settings if manifest.assessed else site.model_dump(mode="json")
    publish(store, replace(manifest, settings=settings, valve_tests=dict(sorted(tests.items()))))
    return SiteOutcome(site.name, summary=tuple(summary), errors=tuple(errors), tests=fresh)


def _put(frames: Mapping[str, pl.DataFrame], store: SiteStore) -> dict[str, str]:
    return {table: store.put_frame(frame) for table, frame in frames.items()}
