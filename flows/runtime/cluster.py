"""Run a flow's tasks on a Dask cluster. Dask is an extra, and is imported only when asked for."""

import importlib.util
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from leakflow import __version__
from leakflow.schemas.errors import InputError, LeakflowError

_CONNECT_TIMEOUT_S = 15
_WORKER_TIMEOUT_S = 120


def check_address(address: str | None) -> None:
    """Refuse an address that is none, or that nothing is installed for."""
    if address is None:
        return
    if not re.fullmatch(r"(\w+://)?[^\s/@]+:\d{1,5}/?", address):
        raise InputError("--dask: give the scheduler's address, such as tcp://127.0.0.1:8786")
    if importlib.util.find_spec("prefect_dask") is None:
        raise InputError("--dask needs the extra `dask`; install 'leakflow[dask]'")


def absolute_store(out: str) -> str:
    """Return the store's location as any process would find it."""
    return out if "://" in out else str(Path(out).absolute())


@contextmanager
def on_cluster(address: str, site_files: Sequence[Path]) -> Iterator[None]:
    """Send the tasks that the current flow run submits to the scheduler at `address`."""
    check_address(address)
    from distributed import WorkerPlugin
    from prefect import settings
    from prefect_dask.task_runners import DaskTaskRunner

    from leakflow.flows.runtime.prefect_internals import current_api_url, use_task_runner

    class Prepare(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            # Before any task imports Prefect, or its telemetry would be on.
            importlib.import_module("leakflow.flows")

    api_url = current_api_url()
    with ExitStack() as stack:
        # Tasks carry these settings with them, so that no worker starts a server of its own.
        own: dict[Any, Any] = {"api.url": api_url, "server.ephemeral.enabled": False}
        stack.enter_context(settings.temporary_settings(own))
        runner = DaskTaskRunner(address=address, client_kwargs={"timeout": _CONNECT_TIMEOUT_S})
        stack.enter_context(runner)
        try:
            client: Any = runner.client
        except (OSError, ValueError):
            raise LeakflowError(
                f"the Dask scheduler at {address} does not answer; "
                "start it, or leave out --dask to run on this machine"
            ) from None
        _check_scheduler(client, address)
        _check_workers(client, address, api_url, site_files)
        client.register_plugin(Prepare(), name="leakflow")
        stack.enter_context(use_task_runner(runner))
        yield


def _check_scheduler(client: Any, address: str) -> None:
    try:  # it unpickles the tasks, so it too must import leakflow before Prefect
        client.run_on_scheduler(check_address, address)
    except (ImportError, InputError):
        raise LeakflowError(
            f"the Dask scheduler at {address} cannot run leakflow; install 'leakflow[dask]' there"
        ) from None


def _check_workers(client: Any, address: str, api_url: str, site_files: Sequence[Path]) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_S)
    except TimeoutError:
        raise LeakflowError(
            f"the Dask scheduler at {address} has no workers; start `dask worker {address}`"
        ) from None
    files = [str(path) for path in site_files]
    answers = client.run(_worker_problem, __version__, api_url, files, on_error="return")
    for worker, problem in answers.items():
        if isinstance(problem, OSError):
            continue  # it has just died, and the scheduler will do without it
        if isinstance(problem, Exception):
            problem = f"cannot run leakflow ({problem}); install 'leakflow[dask]' there"
        if problem:
            raise LeakflowError(f"the Dask worker at {worker} {problem}")


def _worker_problem(version: str, api_url: str, site_files: Sequence[str]) -> str | None:
    """Return why the worker that this runs on cannot take the run's tasks."""
    import httpx

    if version != __version__:
        return f"has leakflow {__version__}; install {version} there"
    if unseen := next((path for path in site_files if not Path(path).is_file()), None):
        return f"cannot see {unseen}; mount the sites and the store at the same paths there"
    try:
        # Any answer will do: tasks bring the credentials and certificates that it may want.
        httpx.get(f"{api_url.rstrip('/')}/health", timeout=_CONNECT_TIMEOUT_S)
    except httpx.TransportError as error:
        if not isinstance(error, httpx.ReadTimeout) and "CERTIFICATE" not in str(error):
            return (
                "cannot reach this run's Prefect server; "
                "set PREFECT_API_URL to one that every worker can reach"
            )
    return None
