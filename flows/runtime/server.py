"""The Prefect server of one call: the user's, a temporary one, or that of `leakflow serve`."""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx
from prefect import settings
from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker

from leakflow.flows.runtime.server_process import (
    LOOPBACK,
    STOP_TIMEOUT_S,
    Server,
    launched,
    temporary_server,
)
from leakflow.schemas.errors import LeakflowError

_START_TIMEOUT_S = 120


@contextmanager
def prefect_server() -> Iterator[str]:
    """Yield the API's URL: the user's server if one is set, else a temporary one on loopback."""
    if url := settings.get_current_settings().api.url:
        with get_client(sync_client=True) as client:
            if problem := client.api_healthcheck():
                raise LeakflowError(
                    f"the Prefect server does not answer ({type(problem).__name__}); "
                    "start it, or unset PREFECT_API_URL to use a temporary one"
                )
        yield url
        return

    with temporary_server() as server:
        if not _answers(server):
            last_words = server.log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise LeakflowError(
                f"the temporary Prefect server did not start ({last_words or 'no answer'}); "
                "run again, or set PREFECT_API_URL"
            )
        server.keep_empty_database()
        with _reporting_to(server) as url:
            yield url


@contextmanager
def standing_server(name: str, port: int) -> Iterator[str]:
    """Yield the UI's URL: the user's server if one is set, else one that keeps its database."""
    current = settings.get_current_settings()
    if current.api.url:
        with prefect_server() as url:
            yield str(httpx.URL(current.ui_url or url).copy_with(userinfo=b""))
        return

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


@contextmanager
def _reporting_to(server: Server) -> Iterator[str]:
    try:
        with settings.temporary_settings({"api.url": f"{server.page}/api"}):
            yield f"{server.page}/api"
    finally:
        APILogWorker.drain_all(timeout=STOP_TIMEOUT_S)
        EventsWorker.drain_all(timeout=STOP_TIMEOUT_S)


def _answers(server: Server) -> bool:
    deadline = time.monotonic() + _START_TIMEOUT_S
    with httpx.Client(trust_env=False) as client:
        while server.process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if client.get(f"{server.page}/api/health").is_success:
                    return True
            time.sleep(0.1)
    return False
