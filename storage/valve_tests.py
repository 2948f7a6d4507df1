"""Load valve tests' files, and check them against their sites and traces."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from leakflow.schemas.errors import InputError, TraceError, suggest
from leakflow.schemas.site import Site
from leakflow.schemas.valve_test import ValveTest, surge_sensors
from leakflow.storage.toml_files import load_toml
from leakflow.storage.traces import read_trace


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
