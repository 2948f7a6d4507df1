"""The Prefect server of one call: the user's, a temporary one, or that of `leakflow serve`."""

import os
import socket
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import httpx
from prefect import settings
from prefect.client.orchestration import get_client

from leakflow.flows.runtime.environment import bypass_proxy_for_loopback
from leakflow.flows.runtime.prefect_internals import flush_logs_and_events
from leakflow.flows.runtime.server_process import (
    LOOPBACK,
    STOP_TIMEOUT_S,
    Server,
    cancel_early_start,
    launched,
    temporary_server,
)
from leakflow.flows.runtime.warm_up import share_first_compilation, warm_up
from leakflow.schemas.errors import LeakflowError

_START_TIMEOUT_S = 120


class PrefectUnusable(LeakflowError):
    """No flow can run. The message never quotes the server's URL, which may hold a password."""


@contextmanager
def prefect_server() -> Iterator[str]:
    """Yield the API's URL: the user's server if one is set, else a temporary one on loopback."""
    bypass_proxy_for_loopback()
    if url := settings.get_current_settings().api.url:
        cancel_early_start()
        _check_users_server()
        with _losses_explained():
            yield url
        return

    with temporary_server() as server, ExitStack() as run:
        share_first_compilation(run)
        if not _answers(server, warm_up()):
            last_words = server.log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise PrefectUnusable(
                f"the temporary Prefect server did not start ({last_words or 'no answer'}); "
                "run again, or set PREFECT_API_URL"
            )
        server.keep_empty_database()
        with _reporting_to(server) as url, _losses_explained():
            yield url


@contextmanager
def standing_server(name: str, port: int) -> Iterator[str]:
    """Yield the UI's URL: the user's server if one is set, else one that keeps its database."""
    current = settings.get_current_settings()
    if current.api.url:
        with prefect_server() as url:
            yield str(httpx.URL(current.ui_url or url).copy_with(userinfo=b""))
        return

    bypass_proxy_for_loopback()
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError as error:
        raise LeakflowError(
            f"port {port} cannot be used ({os.strerror(error.errno or 0)}); choose another "
            "--port, or set PREFECT_API_URL if a Prefect server is there"
        ) from None
    folder = current.home / "leakflow" / name
    folder.mkdir(parents=True, exist_ok=True)
    own = {
        "PREFECT_SERVER_UI_ENABLED": "true",
        "PREFECT_SERVER_UI_API_URL": "/api",
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(folder / "ui"),
    }
    with launched(folder, port, own) as server:
        if not _answers(server):
            raise LeakflowError(f"the Prefect server did not start; {server.log} says why")
        with _reporting_to(server):
            yield server.page


def _check_users_server() -> None:
    try:
        with get_client(sync_client=True) as client:
            client.read_flows(limit=1)  # the health check would pass without a password
    except Exception as error:
        raise _unusable(error) from None


@contextmanager
def _losses_explained() -> Iterator[None]:
    try:
        yield
    except (httpx.HTTPError, RuntimeError) as error:
        cause = error if isinstance(error, httpx.HTTPError) else error.__cause__
        if not isinstance(cause, httpx.HTTPError):
            raise
        raise _unusable(cause) from None


def _unusable(error: Exception) -> PrefectUnusable:
    status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else None
    if status in (401, 403):
        return PrefectUnusable(
            f"the Prefect server refuses the login ({status}); correct PREFECT_API_AUTH_STRING, "
            "PREFECT_API_KEY or the password in PREFECT_API_URL"
        )
    return PrefectUnusable(
        f"the Prefect server does not answer ({status or type(error).__name__}); "
        "start it, or unset PREFECT_API_URL to use a temporary one"
    )


@contextmanager
def _reporting_to(server: Server) -> Iterator[str]:
    try:
        with settings.temporary_settings({"api.url": f"{server.page}/api"}):
            yield f"{server.page}/api"
    finally:
        flush_logs_and_events(STOP_TIMEOUT_S)


def _answers(server: Server, meanwhile: Iterable[None] = ()) -> bool:
    deadline, steps = time.monotonic() + _START_TIMEOUT_S, iter(meanwhile)
    with httpx.Client(trust_env=False) as client:
        while server.process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if client.get(f"{server.page}/api/health").is_success:
                    return True
            if next(steps, True):
                time.sleep(0.05)
    return False
