"""Check a valve test, diagnose it and publish it. Nothing here needs Prefect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from leakflow import __version__
from leakflow.flows.stages import SiteOutcome
from leakflow.schemas.errors import InputError, StoreError, TraceError, suggest
from leakflow.schemas.site import Site
from leakflow.schemas.valve_test import ValveTest, surge_sensors
from leakflow.storage.manifest import StoredTest, fingerprint, load_manifest, publish
from leakflow.storage.store import SiteStore
from leakflow.storage.toml_files import load_toml
from leakflow.storage.traces import read_trace, trace_digest
from leakflow.tasks.transient.diagnose import diagnose_test
from leakflow.tasks.transient.screening import screen_test
from leakflow.tasks.transient.tables import failed_test_tables, valve_test_tables
from leakflow.tasks.wording.results import summarise_valve_test

_REVISION = 1  # raise it when a change to the method should redo stored tests


@dataclass(frozen=True)
class ValveJob:
    """One test, checked and ready to run."""

    test_file: Path
    test: ValveTest
    site: Site

    @property
    def test_id(self) -> str:
        """The name of its results."""
        return self.test.test_id(self.site)

    @property
    def traces(self) -> dict[str, Path]:
        """Its traces' files, by their keys in the test file."""
        names = {"trace": self.test.trace, "reference": self.test.reference}
        return {key: self.test_file.parent / name for key, name in names.items() if name}


def load_tests(test_files: Sequence[Path]) -> list[ValveJob]:
    """Load the tests and their sites, or raise InputError with all that is wrong in them."""
    jobs: dict[str, ValveJob] = {}
    named: dict[str, ValveJob] = {}
    problems = []
    for path in {path.resolve(): path for path in test_files}.values():
        try:
            test = load_toml(path, ValveTest)
            if not (site_file := path.parent / test.site).is_file():
                raise InputError(f"{path}: {_no_file('site', site_file)}")
            job = ValveJob(path, test, load_toml(site_file, Site))
        except InputError as error:
            problems.append(str(error))
            continue
        found = test.conflicts(job.site) or _trace_problems(job)
        if (other := named.setdefault(job.site.name.casefold(), job)).site != job.site:
            found.append(
                f"site: {other.test_file} has a different site named '{other.site.name}'; "
                "give both one site file, or make the names unique"
            )
        elif (other := jobs.setdefault(job.test_id, job)) is not job:
            found.append(f"taken_at: the same as in {other.test_file}; give each test its own time")
        problems += [f"{path}: {problem}" for problem in found]
    if problems:
        raise InputError("\n".join(dict.fromkeys(problems)))
    return list(jobs.values())


def _no_file(key: str, path: Path) -> str:
    return f"{key}: no file {path}; the path counts from the test file's folder"


def _trace_problems(job: ValveJob) -> list[str]:
    found, time, sensors = [], job.test.time, surge_sensors(job.site)
    for key, path in job.traces.items():
        if not path.is_file():
            found.append(_no_file(key, path))
            continue
        try:
            columns = read_trace(path, time, sensors).schema
        except TraceError:
            continue  # not the test file's fault: this test alone fails, in the run
        if time not in columns:
            found.append(f"time: {path} has no column '{time}'; {suggest(time, columns)}")
        elif columns[time].is_temporal() or time in sensors:
            found.append(
                f"time: column '{time}' of {path} does not hold seconds; name one that does"
            )
        if not (present := [name for name in sensors if name in columns]):
            found.append(
                f"{key}: {path} has no pressure sensor's column; "
                f"name a column {' or '.join(map(repr, sensors))}, as in the site's [sensors]"
            )
        sensors = present or sensors
    if len({path.resolve() for path in job.traces.values()}) < len(job.traces):
        found.append("reference: it is the trace itself; give a leak-free test's, or leave it out")
    return found


def examine(job: ValveJob, store: SiteStore) -> StoredTest:
    """Return the test's stored rows: the earlier ones, if nothing has changed."""
    digests = [trace_digest(path) for path in job.traces.values()]
    settings = [
        job.test.model_dump(mode="json", exclude={"site", "trace", "reference"}),
        job.site.model_dump(mode="json", include={"fluid", "nodes", "pipes", "sensors"}),
    ]
    inputs = fingerprint(_REVISION, __version__, digests, settings)
    before = load_manifest(store).valve_tests.get(job.test_id)
    if before and before.inputs == inputs and _is_whole(before, store):
        return before
    traces = [read_trace(p, job.test.time, surge_sensors(job.site)) for p in job.traces.values()]
    screened = screen_test(job.test, job.site, *traces)
    diagnosis = diagnose_test(screened.model, screened.trace_m, screened.reference_m)
    frames = valve_test_tables(job.test, job.site, screened, diagnosis)
    return StoredTest(inputs, digests[0], _put(frames, store))


def publish_tests(
    jobs: Sequence[ValveJob], results: Sequence[StoredTest | str], store: SiteStore
) -> SiteOutcome:
    """Publish one site's tests. A result that is text says why its test failed."""
    manifest, site = load_manifest(store), jobs[0].site
    traces = {result.trace for result in results if isinstance(result, StoredTest)}
    # The same recording under another time is the same test, with `taken_at` corrected.
    tests = {key: test for key, test in manifest.valve_tests.items() if test.trace not in traces}
    summary, errors, fresh = [], [], 0
    for job, result in zip(jobs, results, strict=True):
        before = manifest.valve_tests.get(job.test_id)
        if isinstance(result, StoredTest):
            tests[job.test_id] = result
            fresh += result != before
            frames = {table: store.get_frame(name) for table, name in result.tables.items()}
            summary += summarise_valve_test(frames, site)
        elif before and before.inputs and _is_whole(before, store):
            errors.append(f"{job.test_file}: {result} (this test's earlier results stand)")
        else:
            errors.append(f"{job.test_file}: {result}")
            failed = failed_test_tables(job.test, site, result)
            tests[job.test_id] = StoredTest("", "", _put(failed, store))
    settings = manifest.settings if manifest.assessed else site.model_dump(mode="json")
    publish(store, replace(manifest, settings=settings, valve_tests=dict(sorted(tests.items()))))
    return SiteOutcome(site.name, summary=tuple(summary), errors=tuple(errors), tests=fresh)


def _put(frames: Mapping[str, pl.DataFrame], store: SiteStore) -> dict[str, str]:
    return {table: store.put_frame(frame) for table, frame in frames.items()}


def _is_whole(test: StoredTest, store: SiteStore) -> bool:
    try:
        return all(store.get(name) for name in test.tables.values())
    except StoreError:
        return False
