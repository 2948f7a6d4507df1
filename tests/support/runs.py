"""Run the real flow's body on a site's folder, without Prefect's engine, alerts or the report."""

from concurrent.futures import Future
from datetime import date
from types import FunctionType

from leakflow.flows.monitoring import diagnosis
from leakflow.flows.runtime.alerts import AlertScope
from leakflow.flows.runtime.run import Run
from leakflow.schemas.errors import LeakflowError
from leakflow.storage.plan import Request, checked
from leakflow.storage.store import Store

# isort: split
# After leakflow's flows, which turn Prefect's telemetry off.
from prefect import allow_failure
from prefect.exceptions import UnfinishedRun


class InlineRun(Run):
    """Calls each task at once. Any error that is not leakflow's own is raised."""

    def __init__(self, sites, out, *_):
        super().__init__(sites, out)

    def parts(self, plan):
        return [date.max]

    def submit(self, task, *arguments, label=""):
        def resolved(value):
            if isinstance(value, allow_failure):
                return value.unwrap().exception() or value.unwrap().result()
            if isinstance(value, Future) and value.exception():
                raise UnfinishedRun
            return value.result() if isinstance(value, Future) else value

        future = Future()
        try:
            future.set_result(task.fn(*map(resolved, arguments)))
        except (LeakflowError, UnfinishedRun) as error:
            future.set_exception(error)
        self._running[self._current].futures.append(future)
        return future

    def _wait(self, until_fewer_than):
        super()._wait(1)

    def finish(self, report):
        return [self._outcomes[path] for path in self.sites]


# The flow's own code, with only the name `Run` bound differently.
inline_diagnosis = FunctionType(
    diagnosis.fn.__code__, diagnosis.fn.__globals__ | {"Run": InlineRun}
)


def run_locked(folder, store=None, **asked):
    """Return the outcome of a backfill."""
    out = str(store.root if store else folder / "out")
    [outcome] = inline_diagnosis([folder / "site.toml"], out, Request(**asked), AlertScope(), None)
    return outcome


def run(folder, out="out", **asked):
    """Do the same after the command's checks."""
    with checked([folder / "site.toml"], store := Store(folder / out)):
        return run_locked(folder, store, **asked)


def table(folder, name, out="out"):
    return Store(folder / out).read_table(name)
