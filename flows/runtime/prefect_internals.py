"""Every use of Prefect that goes beyond its documented API.

A Prefect upgrade may break any function here. `tests/flows/test_prefect_internals.py` tries each
function and names the one that broke. The same tests keep internals out of all other modules.
Each function imports what it needs, so that one broken import does not stop the others.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

from prefect import allow_failure


def create_server_app(is_temporary: bool) -> Any:
    """Return Prefect's server as an ASGI application.

    leakflow serves the application itself, because `prefect server start` takes longer and does
    not stop when its parent is killed. A temporary server runs fewer background services.
    """
    from prefect.server.api.server import create_app

    # `final` lets Prefect free memory that it would need only to build a second application.
    return create_app(ephemeral=is_temporary, final=True)


def flush_logs_and_events(timeout_s: float) -> None:
    """Send the logs and events that Prefect has queued, before their server is stopped.

    Otherwise Prefect tries to send them when Python exits, and waits for a server that is gone.
    """
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    APILogWorker.drain_all(timeout=timeout_s)
    EventsWorker.drain_all(timeout=timeout_s)


def current_api_url() -> str:
    """Return the URL of the server to which the running flow reports."""
    return str(_flow_run_context().client.api_url)


@contextmanager
def use_task_runner(runner: Any) -> Iterator[None]:
    """Send the running flow's tasks to another task runner, which the caller has started.

    Prefect fixes a flow's runner before the flow starts, but `--dask` is a parameter of the run.
    """
    with _flow_run_context().model_copy(update={"task_runner": runner}):
        yield


def _flow_run_context() -> Any:
    from prefect.context import FlowRunContext

    context = FlowRunContext.get()
    assert context is not None, "no flow is running"
    return context


class _PicklableAllowFailure(cast(Any, allow_failure)):  # type: ignore[misc]
    """Prefect's `allow_failure` comes back from pickling with its value inside an extra tuple."""

    def __getnewargs__(self) -> tuple[Any]:
        return (self.unwrap(),)


def for_dask(argument: Any) -> Any:
    """Return a task's argument in a form that can travel between Dask workers.

    Dask drops `allow_failure` from around a future, so a worker wraps the future's result again.
    """
    if not isinstance(argument, allow_failure):
        return argument
    future = cast(Any, argument).unwrap().wrapped_future
    wrapped = future.client.submit(_PicklableAllowFailure, future)
    wrapped.task_run_id = future.task_run_id  # Prefect's UI draws the graph of tasks from this
    return wrapped
